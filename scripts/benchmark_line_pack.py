"""Solve a day of a coupled gas and power system with line pack and in steady state, at several diameters.

python scripts/benchmark_line_pack.py CASE [FACTOR ...]

CASE gives each pipe by its two constants. A factor on the diameters multiplies k by its power 2.5, and the
line pack by its square.
"""

import argparse
import json
import tempfile
from itertools import product
from pathlib import Path

import yaml
from measuring import ACNET, header, measure, row

LIMITS = {True: 120, False: 60}  # seconds, with line pack and without


def with_diameters(document, factor, line_pack):
    pipes = [
        pipe
        | {"k_m3_per_h_per_bar": pipe["k_m3_per_h_per_bar"] * factor**2.5}
        | {"line_pack_m3_per_bar": pipe["line_pack_m3_per_bar"] * factor**2}
        for pipe in document["gas"]["pipes"]
    ]
    return document | {"gas": document["gas"] | {"pipes": pipes, "line_pack": line_pack}}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("factors", nargs="*", type=float, default=[1.0, 0.8, 0.7, 0.6])
    arguments = parser.parse_args()
    document = yaml.safe_load(arguments.case.read_text(encoding="utf-8"))
    header("Diameters", "Flow", "Seconds", "Peak MB", "Status", "Cost", "Gap")
    for factor, line_pack in product(arguments.factors, LIMITS):
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "case.yaml"
            file.write_text(json.dumps(with_diameters(document, factor, line_pack)))
            run = measure(*ACNET, "solve", file, "--time-limit", LIMITS[line_pack], "--json")
        row(factor, "line pack" if line_pack else "steady", *run.cells())


if __name__ == "__main__":
    main()
