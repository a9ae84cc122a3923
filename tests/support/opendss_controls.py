"""Seeded feeders with OpenDSS's controls, and the engine's own way through a day with them acting."""

import random
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

HOURS = 24
# The engine stops an InvControl's iteration at its tolerances, so these make it converge.
CONVERGED = "varchangetolerance=1e-7 voltagechangetolerance=1e-8 activepchangetolerance=1e-7"
CONVERGED += " deltaq_factor=.25 deltap_factor=.25"
CURVES = """
New XYCurve.vv npts=6 xarray=[.5 .95 .99 1.01 1.05 1.5] yarray=[1 .9 0 0 -.9 -1]
New XYCurve.short npts=2 xarray=[.99 1.02] yarray=[.2 -.3]
New XYCurve.vw npts=3 xarray=[1 1.02 1.1] yarray=[1 1 .2]
New XYCurve.pf npts=4 xarray=[0 .5 .5 1.2] yarray=[1 1 -1 -.88]
New XYCurve.wv npts=4 xarray=[0 .4 1 2] yarray=[0 0 -.5 -.5]
New XYCurve.eff npts=4 xarray=[.1 .2 .4 1] yarray=[.86 .9 .93 .97]
"""
ONE_PHASE = """
New Transformer.r{k} phases=1 buses=[b.{k} r.{k}] kvs=[7.2 7.2] kvas=[2000 2000] xhl=.1 %loadloss=.01
New RegControl.r{k} transformer=r{k} winding=2 ptratio=60 {settings}"""
OPEN_DELTA = """
New Transformer.r{k} phases=1 buses=[b.{k}.2 r.{k}.2] conns=[delta delta] kvs=[12.47 12.47] kvas=[3000 3000]
~ xhl=.1
New RegControl.r{k} transformer=r{k} winding=2 ptratio=104 vreg=121 band=1.5 ctprim=200 r=2 x={k}"""


def _ganged(settings, more=""):
    return f"""
New Transformer.r buses=[b r] kvs=[12.47 12.47] kvas=[6000 6000] xhl=.5 %loadloss=.05 {more}
New RegControl.r transformer=r winding=2 ptratio=60 vreg=122 band=1.5 {settings}"""


def _bank(settings, bank="kvar=600"):
    return f"""{JUMPER}
New Capacitor.c bus1=c kv=12.47 {bank}
New CapControl.c capacitor=c element=line.rc {settings}"""


def _plant(settings, plant="", place="bus1=d kv=12.47", kva=2600):
    return f"""{JUMPER}
New PVSystem.pv {place} kva={kva} pmpp={kva * 0.95} daily=sun {plant}
New InvControl.pv {settings} {CONVERGED}"""


JUMPER = "New Line.br bus1=b bus2=r switch=yes"
_SUN = "New PVSystem.sun bus1=d kv=12.47 kva=4500 pmpp=4500 daily=sun\n"
_STEPS = "numsteps=3 kvar=[200 200 200]"
_VAR, _WATT = "mode=voltvar vvc_curve1=vv", "mode=voltwatt voltwatt_curve=vw"
_STORE = f"""{JUMPER}
New Loadshape.swing npts=4 interval=6 mult=[-1 .3 1 -.4]
New Storage.s bus1=d kv=12.47 kwrated=900 kva=950 kwhrated=50000 %stored=50 {{}}
New InvControl.s {_VAR} {{}} {CONVERGED}"""
RULES = {
    "regulator": _ganged(""),
    "regulators by phase": "".join(
        ONE_PHASE.format(k=k, settings=f"vreg=121 band=2 ctprim=200 r={k} x=4") for k in (1, 2, 3)
    ),
    "regulator on phase c": _ganged("ptphase=3 ctprim=150 r=3 x=5 maxtapchange=1"),
    "regulator on the highest phase": _ganged("ptphase=max ctprim=150 r=2 x=3"),
    "regulator on the lowest phase": _ganged("ptphase=min ctprim=150 ldc_z=3"),
    "regulator with a remote bus": _ganged("bus=d.2 remoteptratio=58"),
    "regulator with a limit": _ganged("ctprim=100 r=5 x=5 vlimit=125 band=5 vreg=119"),
    "regulator that is locked": _ganged("maxtapchange=0"),
    "regulator at its end": _ganged("vreg=125", "wdg=2 maxtap=1.03 mintap=.97 numtaps=8"),
    "regulator tapped on the other winding": _ganged("tapwinding=1"),
    "regulator on a delta": _ganged("ptratio=104 ptphase=2 ctprim=200 r=1 x=3", "conns=[wye delta]")
    + "\nNew Transformer.earth buses=[r e] conns=[wye delta] kvs=[12.47 4.16] kvas=[6000 6000] xhl=2",
    "regulators in open delta": OPEN_DELTA.format(k=1)
    + OPEN_DELTA.format(k=3)
    + "\nNew Line.br phases=1 bus1=b.2 bus2=r.2 r1=.001 x1=0 r0=.001 x0=0"
    + "\nNew Transformer.earth buses=[r e] conns=[wye delta] kvs=[12.47 4.16] kvas=[6000 6000] xhl=2",
    "regulator that reverses": _SUN + _ganged("reversible=yes revvreg=119 revband=3 revthreshold=200"),
    "regulator that goes to neutral": _SUN + _ganged("reversible=yes revneutral=yes"),
    "regulator for cogeneration": _SUN
    + _ganged("cogen=yes revvreg=120 revband=2 ctprim=200 r=2 revr=1 revx=2"),
    "bank by voltage": _bank("terminal=2 type=voltage ptphase=2 onsetting=117 offsetting=121"),
    "bank by mean voltage": _bank("terminal=2 type=voltage ptphase=avg onsetting=117 offsetting=120", _STEPS),
    "delta bank": _bank("type=voltage ptratio=104 onsetting=118 offsetting=121", "kvar=600 conn=delta"),
    "bank by current": _bank("type=current ctratio=20 ctphase=max onsetting=4 offsetting=3"),
    "bank by kvar": _bank("type=kvar onsetting=180 offsetting=-60", "numsteps=3 kvar=[100 150 200]"),
    "bank with an override": _bank("type=kvar on=900 off=-900 voltoverride=yes vmin=116 vmax=121")
    + "\nMakeBusList\nCapControl.c.vbus=d",
    "bank by power factor": _bank("type=pf onsetting=.96 offsetting=-.99", _STEPS),
    "bank by time": _bank("type=time onsetting=7 offsetting=19", _STEPS),
    "bank overnight": _bank("type=time onsetting=20 offsetting=5"),
    "volt-var": _plant(_VAR, "effcurve=eff"),
    "volt-var beyond its points": _plant("mode=voltvar vvc_curve1=short monvoltagecalc=max"),
    "volt-var first": _plant(f"{_VAR} refreactivepower=varmax", "kvarmax=1000 kvarmaxabs=1500"),
    "volt-var second": _plant(f"{_VAR} refreactivepower=varmax", "wattpriority=yes %pmpp=90"),
    "volt-var by day": _plant(
        f"{_VAR} refreactivepower=varmax", "%pminnovars=25 %pminkvarmax=60 kvarmax=400"
    ),
    "volt-var in delta": _plant(_VAR, "conn=delta varfollowinverter=yes %cutin=30 %cutout=10"),
    "volt-var on one phase": _plant(_VAR, "", "bus1=d.2 phases=1 kv=7.2", 700),
    "volt-var elsewhere": _plant(f"{_VAR} monbus=[c.1.2 b.3] monbusesvbase=[12470 7200] monvoltagecalc=min"),
    "volt-watt": _plant(_WATT, "pf=.95", kva=5000),
    "volt-watt of what is available": _plant(f"{_WATT} voltwattyaxis=pavailablepu", "kvar=300", kva=5000),
    "volt-watt of the rating": _plant(f"{_WATT} voltwattyaxis=kvaratingpu", kva=6000),
    "volt-var and volt-watt": _plant("combimode=vv_vw vvc_curve1=short voltwatt_curve=vw", kva=7000),
    "watt-pf": _plant("mode=wattpf wattpf_curve=pf"),
    "watt-var": _plant("mode=wattvar wattvar_curve=wv refreactivepower=varmax"),
    "watt-var of the headroom": _plant("mode=wattvar wattvar_curve=wv", "irradiance=.9"),
    "watt-pf second": _plant("mode=wattpf wattpf_curve=pf", "wattpriority=yes kvarmaxabs=500 %pmpp=95"),
    "volt-var on an idle store": _STORE.format("", ""),
    "volt-var on a store that follows a shape": _STORE.format(
        "dispmode=follow daily=swing wattpriority=yes kvarmax=700", "refreactivepower=varmax"
    ),
    "all together": f"""
New Transformer.sub buses=[s0 s] conns=[delta wye] kvs=[69 12.47] kvas=[9000 9000] xhl=7
Vsource.source.bus1=s0 basekv=69
New RegControl.sub transformer=sub winding=2 vreg=123 band=2 delay=20 inversetime=yes
{"".join(ONE_PHASE.format(k=k, settings=f"vreg=122 band=2 delay={40 + k}") for k in (1, 2, 3))}
New Capacitor.c bus1=c kv=12.47 kvar=450
New CapControl.c capacitor=c element=line.rc type=kvar onsetting=400 offsetting=-300 delay=30 delayoff=60
New PVSystem.p1 bus1=d kv=12.47 kva=1500 pmpp=1300 daily=sun
New PVSystem.p2 bus1=c.1 phases=1 kv=7.2 kva=300 pmpp=250 daily=sun
New InvControl.all {_VAR} {CONVERGED}""",
}


def feeder(folder, rule, seed=0):
    """A trunk s-a-b and a tail r-c-d, with loads and a day by chance. The rule joins b to r."""
    chance, hours = random.Random(seed), np.arange(1, HOURS + 1)
    load = [0.65 - 0.35 * np.cos((h - 3) * np.pi / 12) + chance.uniform(-0.1, 0.1) for h in hours]
    sun = [max(np.sin((h - 6) * np.pi / 13), 0) * chance.uniform(0.8, 1.1) for h in hours]
    lines = [
        "New Circuit.day bus1=s basekv=12.47 pu=1.02 mvasc3=300 mvasc1=280",
        "New Linecode.oh units=km rmatrix=[.28|.1 .29|.09 .1 .28] xmatrix=[.66|.31 .65|.24 .27 .66]",
        f"New Loadshape.load npts={HOURS} interval=1 mult={np.round(load, 3).tolist()}",
        f"New Loadshape.sun npts={HOURS} interval=1 mult={np.round(sun, 3).tolist()}",
    ]
    for start, end in ("sa", "ab", "rc", "cd"):
        km = chance.uniform(2.5, 4)
        lines.append(f"New Line.{start}{end} bus1={start} bus2={end} linecode=oh length={km:.2f}")
        for k in (1, 2, 3):
            power = (
                f"kw={chance.randint(200, 380)} pf=.9 model={chance.choice((1, 2, 5))} vminpu=.8 vmaxpu=1.2"
            )
            lines.append(f"New Load.{end}{k} bus1={end}.{k} phases=1 kv=7.2 {power} daily=load")
    settings = (
        "Set VoltageBases=[69 12.47 4.16]\nCalcV\nSet maxcontroliter=3000 maxiterations=200 tolerance=1e-9"
    )
    (path := Path(folder) / "Master.dss").write_text("\n".join([*lines, CURVES, rule, settings, "Solve\n"]))
    return path


@dataclass
class Step:
    """The engine's state at the end of a period."""

    volts: dict[str, complex]  # by "bus.node"
    ratios: dict[str, float]  # of each regulated transformer's tap
    steps: dict[str, int]  # closed in each capacitor
    loss_kw: float


class Acting:
    """The engine after a master file, with its controls left on."""

    def __init__(self, master):
        library = pytest.importorskip("dss").DSS
        library.AllowEditor = library.AllowChangeDir = False
        self.dss = library.NewContext()
        self.circuit = self.dss.ActiveCircuit
        self.run("set defaultbasefrequency=60", f'redirect "{Path(master).absolute()}"')
        self.run("set maxiterations=200 maxcontroliter=3000", "solve", "set tolerance=1e-8")
        self._tapped = {control.Transformer: control.TapWinding for control in self.circuit.RegControls}

    def run(self, *commands):
        for command in commands:
            self.dss.Text.Command = command

    def solve(self, *commands):
        self.run(*commands, "solve")
        circuit, ratios, steps = self.circuit, {}, {}
        assert circuit.Solution.Converged, "the engine finds no power flow"
        for name, winding in self._tapped.items():
            circuit.Transformers.Name, circuit.Transformers.Wdg = name, winding
            ratios[f"transformer:{circuit.Transformers.Name}"] = circuit.Transformers.Tap
        for bank in circuit.Capacitors:
            steps[f"capacitor:{bank.Name}"] = int(sum(bank.States)) * (
                not circuit.ActiveCktElement.IsOpen(1, 0)
            )
        volts = dict(zip(circuit.AllNodeNames, np.array(circuit.AllBusVolts).view(complex), strict=True))
        return Step(volts, ratios, steps, circuit.Losses[0] / 1000)

    def day(self, hours=HOURS, mode="daily"):
        self.run(f"set mode={mode} number=1 stepsize=1h controlmode=static")
        return [self.solve() for _ in range(hours)]


def differences(case, state, steps):
    """The largest in any node's voltage, in pu; and the taps and banks that differ, with their periods."""
    worst, wrong = 0.0, []
    for t, step in enumerate(steps):
        for bus in (bus for bus in case.grid.buses if not bus.internal):
            for node in map(bus.node_id, bus.nodes):
                row = state["node"][node]
                own = np.nan_to_num(row["vm_pu"][t] * np.exp(1j * np.radians(row["va_degree"][t])))
                worst = max(worst, abs(own - step.volts.get(node, 0) * np.sqrt(3) / 1000 / bus.vn_kv))
        for branch in (branch for branch in case.grid.branches if branch.control):
            position = state["branch"][branch.id]["tap_position"][t]
            ratio = next(tap.ratio for tap in branch.taps if tap.position == position)
            wrong += [(branch.id, t)] * (abs(ratio - step.ratios[branch.id]) > 1e-6)
        for name, closed in step.steps.items():
            own = [row["step"][t] for key, row in state["shunt"].items() if f"{key}:".startswith(f"{name}:")]
            wrong += [(name, t)] * bool(sum(own) != closed)
    return worst, wrong


def replayed(master, *scripts):
    """The engine's state after a plan's scripts, and after its taps and banks have then been free to act."""
    engine = Acting(master)
    held = engine.solve(*(f'redirect "{script}"' for script in scripts))
    enable = (f"batchedit {kind}..* enabled=yes" for kind in ("regcontrol", "capcontrol"))
    return held, engine.solve(*enable, "set controlmode=static")
