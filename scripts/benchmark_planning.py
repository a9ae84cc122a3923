"""Time the planners' studies from the command line: outages, hosting capacity, siting and a year.

python scripts/benchmark_planning.py [--feeders FOLDER] [GROUP ...]
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import ACNET, header, measure, row

import acnet

GRID = "1-MV-rural--0-sw"
GENERATORS = """format: 1
grid: {file: feeder33}
devices:
  generator:
    - {name: DG, max_p_kw: 3000, candidate: {max_count: 3}}
"""


def study(label, *words):
    row(label, *(run := measure(*ACNET, *words, "--json")).cells())
    return run.result


def outages(options, folder):
    names = {"feeder33": "feeder33", "mv_oberrhein": "pandapower:mv_oberrhein"}
    names |= {"mantovani136": options.feeders / "mantovani136"} if options.feeders else {}
    for name, case in names.items():
        run = measure(*ACNET, "contingency", case, "--json")
        results = run.result["outages"]
        proven = sum(result["status"] == "optimal" for result in results)
        row(f"`contingency {name}`", *run.cells()[:2], f"{proven} of {len(results)} optimal", "", "")
        for result in sorted(results, key=lambda result: -result["seconds"])[:2]:
            word = result["provenance"]["options"]["outage"][0]
            study(
                f"`reconfigure {name} --outage {word}`",
                "reconfigure",
                case,
                "--outage",
                word,
                "--time-limit",
                60,
            )


def hosting(options, folder):
    study("`hosting mv_oberrhein`", "hosting", "pandapower:mv_oberrhein")
    for words in (
        "--buses 17,32 --together",
        "--buses 17 --control inverters",
        "--buses 17 --control switching",
    ):
        study(f"`hosting feeder33 {words}`", "hosting", "feeder33", *words.split(), "--time-limit", 60)


def siting(options, folder):
    (folder / "case.yaml").write_text(GENERATORS)
    study("Three generators on `feeder33`", "solve", folder)
    study("The same with switching", "reconfigure", folder, "--time-limit", 60)


def year(options, folder):
    study(f"`check simbench:{GRID}@year`", "check", f"simbench:{GRID}@year")
    rolled = measure(sys.executable, __file__, "--child", "rolled")
    row("A year of hours on 33 buses, with PV and batteries", *rolled.cells())
    peer = measure(sys.executable, __file__, "--child", "pandapower", cap=900)
    row(f"pandapower's time series on `{GRID}`", *peer.cells()[:2], "", "", "")


def rolled():
    """`day33` as it is switched, with stand-in seasons and weather on its day."""
    from acnet.case.horizon import in_periods

    day, rng = np.arange(8760) // 24, np.random.default_rng(0)
    winter = np.cos(2 * np.pi * day / 365)
    case = in_periods(acnet.read_case("day33", without=["switching"]), [t % 24 for t in range(8760)])
    case = case.scaled("load", (0.9 + 0.1 * winter) * rng.uniform(0.9, 1, 8760))
    case = case.scaled("pv", (0.7 - 0.3 * winter) * rng.uniform(0.3, 1, 365)[day])
    result = acnet.solve(case.scaled("price", rng.uniform(0.7, 1.3, 365)[day]), window=192, overlap=24)
    return {"status": result.status, "objective": result.objective}


def pandapower():
    import simbench
    from pandapower.timeseries import OutputWriter, run_timeseries

    net = simbench.get_simbench_net(GRID)
    simbench.apply_const_controllers(
        net, simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    )
    OutputWriter(net, output_path=None, log_variables=[("res_bus", "vm_pu"), ("res_line", "loading_percent")])
    run_timeseries(net, range(len(net.profiles["load"])), verbose=False)
    return {}


def main():
    groups = {group.__name__: group for group in (outages, hosting, siting, year)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(groups)}; all by default")
    parser.add_argument("--feeders", type=Path, help="without it, mantovani136 is left out")
    parser.add_argument("--child", choices=("rolled", "pandapower"), help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps({"rolled": rolled, "pandapower": pandapower}[options.child]()))
        return
    header("Study", "Seconds", "Peak MB", "Status", "Objective", "Gap")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.groups or groups:
            groups[name](options, Path(folder))


if __name__ == "__main__":
    main()
