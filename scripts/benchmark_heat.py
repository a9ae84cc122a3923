"""Solve a day of the 33-bus feeder with CHP, heat pumps and a heat network of 30 nodes, to a gap of 1%.

python scripts/benchmark_heat.py [SEED ...]

Each network is solved with given and with free flows, and with a fixed cop and one that follows the supply
temperature. It fails if a gap with a fixed cop is still above 1% after 60 seconds.
"""

import argparse
import json
import sys
import tempfile
from itertools import product
from pathlib import Path

from heat_draws import day
from measuring import ACNET, header, measure, row

GAP = 0.01


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=[1, 2, 3])
    failed = False
    header("Seed", "Flows", "Cop", "Seconds", "Peak MB", "Status", "Cost", "Gap")
    for seed, free, carnot in product(parser.parse_args().seeds, (False, True), (False, True)):
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder) / "case.yaml").write_text(json.dumps(day(seed, free=free, carnot=carnot)))
            run = measure(*ACNET, "solve", file, "--gap", GAP, "--time-limit", 60, "--json")
        row(seed, "free" if free else "given", "Carnot" if carnot else "fixed", *run.cells())
        failed |= not carnot and run.result.get("status") != "optimal"
    sys.exit(failed)


if __name__ == "__main__":
    main()
