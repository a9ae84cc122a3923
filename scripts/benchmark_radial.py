"""Time radial studies with devices, periods and switching, one after the other.

python scripts/benchmark_radial.py [--studies FOLDER] [--feeders FOLDER] [--only WORD] [GROUP ...]

studies   each radial case of the folder, with limits of 10 and 60 s, against its reference.csv
scip      the cone model of the same cases on SCIP, with 60 s
draws     other seeded devices and profiles on the feeders
simbench  a day of 1-MV-rural--2-sw, in hours and in quarter hours
taps      a day of 1-MV-rural--0-sw with its two tap changers and a capacitor, under each rule
periods   one day in 24 and in 240 periods
"""

import argparse
import csv
import json
import sys
from pathlib import Path

from measuring import ACNET, header, measure, row

GROUPS = ("studies", "scip", "draws", "simbench", "taps", "periods")
DRAWS = [
    ("baranwu33", "taps"),
    ("baranwu33", "microgrid"),
    ("baranwu69", "inverters"),
    ("baranwu69", "hourly"),
    ("tpc84", "capacitors"),
    ("tpc84", "storage"),
    ("guimaraes202", "inverters"),
]
TAP_DAYS = {
    "ganged": {},
    "one setting": {"tap_per_period": False},
    "at most 1 move": {"max_tap_moves": 1},
    "2 kWh a move": {"tap_move_loss_mwh": 0.002},
    "not ganged": {"gang": None},
    "at most 2 moves, a battery and 6 inverters": {"max_tap_moves": 2, "flexible": True},
    "at most 2 moves, one topology": {"max_tap_moves": 2, "switching": True},
}
COLUMNS = ("Seconds", "Peak MB", "Status", "Objective", "Gap")


def radial_studies(options):
    with (options.studies / "reference.csv").open(encoding="utf-8") as table:
        known = {line["study"]: float(line["objective"]) for line in csv.DictReader(table)}
    return {name: value for name, value in known.items() if "commitment" not in name and options.only in name}


def solve(case, seconds, *more):
    return measure(*ACNET, "solve", case, "--time-limit", seconds, "--json", *more, cap=2 * seconds + 30)


def studies(options):
    header("Study", "Above the reference at 10 s", "At 60 s", *COLUMNS)
    for name, reference in radial_studies(options).items():
        runs = [solve(options.studies / name, 10)]
        runs.append(
            runs[0] if runs[0].result.get("status") == "optimal" else solve(options.studies / name, 60)
        )
        above = [
            f"{100 * (r.result['objective'] / reference - 1):+.3f}%" if r.result.get("verified") else "none"
            for r in runs
        ]
        row(name, *above, *runs[1].cells())


def scip(options):
    """The cone model's objective is that of a relaxation, and is no checked plan."""
    header("Study", *COLUMNS, "Bound")
    for name in radial_studies(options):
        run = solve(options.studies / name, 60, "--model", "soc", "--solver", "scip", "--no-warm-start")
        row(name, *run.cells(), "" if run.result.get("bound") is None else f"{run.result['bound']:,.3f}")


def solve_drawn(seconds, function, *arguments):
    """These cases exist only in Python, so this script solves each in a process of its own."""
    import radial_draws

    import acnet

    print(json.dumps(acnet.solve(getattr(radial_draws, function)(*arguments), time_limit=seconds).to_dict()))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("groups", nargs="*", help="all by default")
    parser.add_argument("--studies", type=Path, help="without it, the first two groups are left out")
    parser.add_argument("--feeders", type=Path, help="without it, the draws are left out")
    parser.add_argument("--only", default="", help="only the studies whose names contain this")
    parser.add_argument("--solve", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.solve:
        return solve_drawn(*options.solve)
    made = {
        "draws": {
            f"{kind} on {name}": ("draw", f"{options.feeders}/{name}", kind, seed)
            for seed, (name, kind) in enumerate(DRAWS if options.feeders else ())
        },
        "simbench": {window: ("simbench_day", window) for window in ("2016-06-21+24x1h", "2016-06-21")},
        "taps": {name: ("tap_day", rules) for name, rules in TAP_DAYS.items()},
        "periods": {
            f"{kind}, {count} periods": ("draw", "feeder33", kind, 0, count)
            for kind in ("fixed", "taps")
            for count in (24, 240)
        },
    }
    for group in options.groups or GROUPS:
        if group in made:
            header("Study", *COLUMNS)
            for name, arguments in (pair for pair in made[group].items() if options.only in pair[0]):
                row(name, *measure(sys.executable, __file__, "--solve", json.dumps([60, *arguments])).cells())
        elif options.studies:
            {"studies": studies, "scip": scip}[group](options)
    return None


if __name__ == "__main__":
    main()
