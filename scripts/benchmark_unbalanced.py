"""Time the studies of unbalanced feeders from the command line, and replay each plan in OpenDSS.

python scripts/benchmark_unbalanced.py FOLDER [GROUP ...] [--distopf PYTHON]

FOLDER has the IEEE and EPRI test feeders, with a reference.csv that gives each one's name and master file.
The inverters, the battery and the day's profiles are stand-ins.
"""

import argparse
import csv
import tempfile
from pathlib import Path

import numpy as np
import yaml
from dss import DSS
from measuring import ACNET, header, measure, row

COLUMNS = ("Study", "Seconds", "Peak MB", "Status", "Objective", "Gap", "Engine's loss, kW")
NARROW = {"min_vm_pu": 0.95, "max_vm_pu": 1.05}
WITH_INVERTERS = {
    "ieee13": 2,
    "ieee34": 2,
    "ieee37": 2,
    "ieee123": 2,
    "european_lv": 2,
    "ckt5": 10,
    "j1": 10,
    "ieee8500": 10,
}


def run_in_engine(*files, commands=()):
    engine = DSS.NewContext()
    engine.AllowEditor = engine.AllowChangeDir = False
    for command in ("set defaultbasefrequency=60", *(f'redirect "{file}"' for file in files), *commands):
        engine.Text.Command = command
    return engine


def loss_with(master, kvar):
    """With this reactive power between each node and the ground, and the taps as the file leaves them."""
    if not kvar:
        return ""
    engine = run_in_engine(master, commands=["set controlmode=off tolerance=1e-8 maxiterations=100"])
    circuit = engine.ActiveCircuit
    for k, (node, value) in enumerate(kvar.items()):
        circuit.SetActiveBus(node.rpartition(".")[0])
        place = f"bus1={node} phases=1 kv={circuit.ActiveBus.kVBase}"
        engine.Text.Command = f"New Load.peer{k} {place} kw=0 kvar={-value} vminpu=0.5 vmaxpu=1.5"
    circuit.Solution.Solve()
    return f"{circuit.Losses[0] / 1e3:,.3f}" if circuit.Solution.Converged else ""


class Bench:
    def __init__(self, folder, scratch, distopf):
        with (folder / "reference.csv").open() as table:
            self.masters = {line["name"]: folder.resolve() / line["master"] for line in csv.DictReader(table)}
        self.scratch, self.distopf = scratch, distopf

    def with_inverters(self, name, every):
        """A PV system beside every so many loads: half the load's kW, and 0.6 of it as kvar either way."""
        engine, lines = run_in_engine(self.masters[name]), [f'Redirect "{self.masters[name]}"']
        circuit = engine.ActiveCircuit
        for k, load in enumerate(circuit.Loads):
            if k % every == 0 and (kw := load.kW) > 0:
                element = circuit.ActiveCktElement
                place = f"bus1={element.BusNames[0]} phases={element.NumPhases} kv={load.kV}"
                size = f"pmpp={0.5 * kw} kva={0.8 * kw} kvarmax={0.6 * kw} kvarmaxabs={0.6 * kw}"
                rule = f"conn={'delta' if load.IsDelta else 'wye'} vminpu=0.5 vmaxpu=1.5"
                lines.append(f"New PVSystem.inverter{k} {place} {size} {rule}")
        master = self.scratch / f"{name}-{every}.dss"
        master.write_text("\n".join([*lines, "Solve", ""]))
        return master

    def study(self, label, command, master, *options, grid=(), replay=True, **keys):
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        case = {"format": 1, "grid": {"file": str(master), "ratings": False, **dict(grid)}, **keys}
        (folder / "case.yaml").write_text(yaml.safe_dump(case))
        out = ("--out", folder / "out") * replay
        run, loss = measure(*ACNET, command, folder / "case.yaml", *options, *out, "--json", cap=900), ""
        if (plan := folder / "out" / "plan.dss").exists():
            engine = run_in_engine(master, plan)
            loss = f"{engine.ActiveCircuit.Losses[0] / 1e3:,.3f}"
        if outages := run.result.get("outages"):
            proven = sum(outage["status"] == "optimal" for outage in outages)
            run.result["status"] = f"{proven} of {len(outages)} optimal"
        row(label, *run.cells(), loss)

    def check(self):
        for name in ("ieee123", "european_lv", "ieee8500"):
            self.study(f"`check` {name}", "check", self.masters[name], replay=False)

    def inverters(self):
        for name, every in WITH_INVERTERS.items():
            master = self.with_inverters(name, every)
            self.study(f"{name}, inverters", "solve", master, "--time-limit", 120, grid={"inverters": True})
            for model in ("lindist", "branchflow") if self.distopf else ():
                peer = measure(
                    self.distopf, Path(__file__).parent / "peers" / "unbalanced.py", master, model, cap=120
                )
                row(
                    f"The same by distopf, `{model}`",
                    *peer.cells(),
                    loss_with(master, peer.result.get("kvar")),
                )

    def taps(self):
        free, minute = {"taps": True, "shunts": True, "inverters": True}, ("--time-limit", 60)
        self.study("ieee13, taps", "solve", self.masters["ieee13"], *minute, grid={"taps": True})
        for name in ("ieee13", "ieee123"):
            master = self.with_inverters(name, 2)
            self.study(f"{name}, inverters, taps and banks", "solve", master, *minute, grid=free)
            self.study("The same within 0.95 and 1.05 pu", "solve", master, *minute, grid=free | NARROW)

    def day(self):
        hours = np.arange(24)
        demand = 0.5 + 0.5 * np.exp(-(((hours - 18) / 4) ** 2)) + 0.2 * np.exp(-(((hours - 8) / 2) ** 2))
        sun = np.maximum(np.sin((hours - 6) * np.pi / 12), 0.0)
        inverter = {"min_q_kvar": -250, "max_q_kvar": 250, "max_s_kva": 550}
        plants = [
            {"name": f"pv{bus}", "bus": bus, "available_kw": (500 * sun).tolist(), **inverter}
            for bus in (48, 65, 83)
        ]
        store = {"max_e_kwh": 2000, "initial_e_kwh": 1000, "max_charge_kw": 500, "max_discharge_kw": 500}
        battery = {"name": "store", "bus": 76, "charge_efficiency": 0.9, **store, **inverter}
        market = {"name": "supply", "bus": 150, "buy_price_per_mwh": (40 + 60 * demand).tolist()}
        keys = {"periods": 24, "devices": {"pv": plants, "battery": [battery], "market": [market]}}
        for objective in ("loss", "cost"):
            label, options = (
                f"ieee123, a day with PV and a battery, least {objective}",
                ("--objective", objective),
            )
            self.study(
                label,
                "solve",
                self.masters["ieee123"],
                *options,
                "--time-limit",
                60,
                grid={"scale": {"load": demand.tolist()}},
                replay=False,
                **keys,
            )

    def planning(self):
        for name in ("ieee123_switches", "ieee8500", "ieee9500"):
            self.study(f"`reconfigure` {name}", "reconfigure", self.masters[name], "--time-limit", 100)
        self.study(
            "`contingency` ieee123_switches", "contingency", self.masters["ieee123_switches"], replay=False
        )
        for name in ("ieee123", "european_lv"):
            self.study(f"`hosting` {name}, every bus", "hosting", self.masters[name], replay=False)


def main():
    groups = ("check", "inverters", "taps", "day", "planning")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("groups", nargs="*", default=groups, help=f"of {', '.join(groups)}; all by default")
    parser.add_argument("--distopf", help="a Python that has distopf, with the program ipopt on PATH")
    options = parser.parse_args()
    header(*COLUMNS)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options.folder, Path(scratch), options.distopf)
        for group in options.groups:
            getattr(bench, group)()


if __name__ == "__main__":
    main()
