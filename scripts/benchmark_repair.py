"""Repair the active powers of an exact optimum, which need no move, and those of the DC model's optimum.

python scripts/benchmark_repair.py [--dc] [CASE ...]

Without a CASE, it takes the 54 cases of PGLib-OPF up to 300 buses. It fails if an optimum has to be moved.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmark_pglib import published
from measuring import ACNET, header, measure, row

import acnet
from acnet.algorithms import strategy
from acnet.algorithms.problem import Problem
from acnet.case.devices import KINDS
from acnet.options import Options
from acnet.studies.study import start


def write_active_powers(case, model, file):
    """The model's own, before the check has the sources take up any loss."""
    plan = strategy.solve(
        Problem.of(start("solve", case, Options(model=model, bound=model != "exact")))
    ).plans
    lines = [
        f"{kind},{name},{period},{column},{value!r}"
        for kind in (plan[0].keys() & KINDS) - {"load", "shunt", "demand_response"}
        for name, own in plan[0][kind].items()
        for column in (["p_mw"] if "p_mw" in own else own.keys() & {"charge_mw", "discharge_mw"})
        for period, value in enumerate(own[column].tolist(), start=1)
    ]
    file.write_text("\n".join(["kind,element,period,quantity,value", *lines, ""]), encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--dc", action="store_true", help="Repair the DC model's plan.")
    given, moved = parser.parse_args(), False
    cases = given.cases or [str(one.path) for one in published() if one.buses <= 300]
    header("Case", "Seconds", "Peak MB", "Status", "Moved, MWh", "Gap", "Verdict")
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            write_active_powers(case, "dc" if given.dc else "exact", file := Path(folder) / "plan.csv")
            run = measure(*ACNET, "repair", case, str(file), "--json")
        row(acnet.read_case(case).name, *run.cells(), run.result.get("verdict"))
        moved |= not given.dc and run.result.get("objective") != 0
    sys.exit(moved)


if __name__ == "__main__":
    main()
