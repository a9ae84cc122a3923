"""OpenDSS scripts of our own drawing: a short trunk, and one kind of thing after another to hang on it."""

import numpy as np

from acnet.verify import check

TRUNK = """
Clear
New Circuit.trunk bus1=s basekv=12.47 pu=1.02 angle=10 mvasc3=300 mvasc1=280
New Linecode.oh nphases=3 units=km rmatrix=[.28|.1 .29|.09 .1 .28] xmatrix=[.66|.31 .65|.24 .27 .66]
~ cmatrix=[9.4|-3 9.9|-1.2 -2.2 9]
New Line.sa bus1=s bus2=a linecode=oh length=2
New Line.ab bus1=a bus2=b linecode=oh length=3
New Load.a1 bus1=a.1 phases=1 kv=7.2 kw=600 kvar=250
New Load.b bus1=b kv=12.47 kw=900 pf=0.9
"""
BASES = "Set VoltageBases=[12.47 4.16 0.48 0.4 0.208]\nCalcV\nSolve\n"
SERVICE = (
    "New Load.x bus1=x conn=delta kv=.48 kw=200 pf=.9\nNew Load.y bus1=x.1.2 phases=1 kv=.48 kw=70 pf=.9"
)
REGULATOR = """
New Transformer.reg buses=[b r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=.1 %loadloss=.01
New RegControl.reg transformer=reg winding=2 vreg=124 band=1 ptratio=60
New Load.r bus1=r kv=12.47 kw=500 pf=.95 model=2
"""
BANK = "New Capacitor.c bus1=b kv=12.47 numsteps=3 kvar=[200 200 200] states=[1 1 0]"
TIE = """
New Line.ac bus1=a bus2=c linecode=oh length=9 switch=no
New SwtControl.ac switchedobj=Line.ac
New Load.c bus1=c kv=12.47 kw=700 pf=.9
New Line.tie bus1=s bus2=c linecode=oh length=1
"""
DAY = """
New Loadshape.day npts=4 interval=6 mult=[.4 .9 1 .7] qmult=[.3 .8 1 .9]
New Loadshape.sun npts=4 interval=6 mult=[0 1 .5 0]
New TShape.warm npts=4 interval=6 temp=[10 50 40 15]
New XYCurve.heat npts=2 xarray=[0 100] yarray=[1.1 .7]
Load.a1.daily=day
New PVSystem.pv bus1=b kv=12.47 kva=500 pmpp=560 pf=.97 daily=sun tdaily=warm p-tcurve=heat
"""


def _two_windings(connections, buses="b x"):
    return f"""
New Transformer.t buses=[{buses}] conns=[{connections}] kvs=[12.47 .48] kvas=[500 500] xhl=4
{SERVICE}"""


def _three_windings(connections, more=""):
    return f"""
New Transformer.t windings=3 buses=[b m x] conns=[{connections}] kvs=[12.47 4.16 .48] kvas=[900 600 400]
~ xhl=6 xht=9 xlt=4 %rs=[.4 .5 .7] %imag=1 %noloadloss=.2 taps=[1.02 1 .99] {more}
New Load.m bus1=m.2.3 phases=1 kv=4.16 kw=150 pf=.9
{SERVICE}"""


def _loads(rule):
    """In their band, above it and below it."""
    return "\n".join(
        f"New Load.m{k} bus1=b.{k} phases=1 kv={kv} kw=200 kvar=90 {rule}"
        for k, kv in enumerate((7.2, 6.5, 8.2), start=1)
    )


ADDITIONS = {
    **{f"load model {model}": _loads(f"model={model}") for model in (1, 2, 3, 5, 7)},
    "load model 4": _loads("model=4 cvrwatts=.7 cvrvars=2.6"),
    "load model 8": _loads("model=8 zipv=[.3 .2 .55 1.4 -.9 .5 .6]"),
    "multiplier": _loads("status=fixed") + "\nLoad.m2.status=exempt\nSet loadmult=.7",
    "growth": "New GrowthShape.g npts=2 year=[1 2] mult=[1.1 1.05]\nLoad.b.growth=g\nSet %growth=4 year=3",
    "odd legs": """
New Load.open bus1=b.1.2.3 phases=2 conn=delta kv=12.47 kw=300
New Load.corner bus1=a.1.2.0 conn=delta kv=12.47 kw=300 model=2
New Load.star bus1=b.1.2.3.4 kv=12.47 kw=300 model=2
New Load.two bus1=b.3.1 phases=2 kv=12.47 kva=200 pf=-.9""",
    "delta-wye": _two_windings("delta wye"),
    "wye-delta": _two_windings("wye delta"),
    "floating wye-delta": _two_windings("wye delta", "b.1.2.3.4 x"),
    "delta-delta": _two_windings("delta delta"),
    "open wye-open delta": f"""
New Transformer.t1 phases=1 buses=[b.1 x.1.2] kvs=[7.2 .48] kvas=[250 250] xhl=3
New Transformer.t2 phases=1 buses=[b.2 x.2.3] kvs=[7.2 .48] kvas=[250 250] xhl=3
{SERVICE}""",
    "split phase": """
New Transformer.t phases=1 windings=3 buses=[b.2 x.1.0 x.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50] %imag=.5
~ xhl=2 xht=2 xlt=1.4 %rs=[.6 1.2 1.2] %noloadloss=.2
New Load.x1 bus1=x.1 phases=1 kv=.12 kw=9
New Load.x12 bus1=x.1.2 phases=1 kv=.24 kw=20""",
    "three windings": _three_windings("wye wye delta"),
    "three windings that lead": _three_windings("delta wye wye", "leadlag=lead"),
    "autotransformer": """
New AutoTrans.t buses=[b m] conns=[series wye] kvs=[12.47 4.16] kvas=[900 900] xhx=5
New Load.m bus1=m.2 phases=1 kv=2.4 kw=150 pf=.9""",
    "four wires": """
New Transformer.t buses=[b x.1.2.3.4] conns=[delta wye] kvs=[12.47 .4] kvas=[400 400] xhl=4
New Reactor.earth bus1=x.4 phases=1 r=2 x=.1
New WireData.w rac=.3 runits=km gmrac=.5 radius=.7 gmrunits=cm radunits=cm normamps=250
New LineGeometry.g nconds=4 nphases=4 units=m cond=1 wire=w x=0 h=8 cond=2 wire=w x=.3 h=8 units=m
~ cond=3 wire=w x=.6 h=8 units=m cond=4 wire=w x=.9 h=8 units=m
New Line.xy bus1=x.1.2.3.4 bus2=y.1.2.3.4 geometry=g length=.1 units=km
New Reactor.rod bus1=y.4 bus2=y.0 phases=1 r=10 x=0
New Load.y bus1=y.1.4 phases=1 kv=.23 kw=20
New PVSystem.y bus1=y.2.4 phases=1 kv=.23 kva=8 pmpp=7""",
    "regulator": REGULATOR,
    "capacitors": f"""{BANK}
New Capacitor.delta bus1=a conn=delta kv=12.47 kvar=300
New Capacitor.uneven bus1=a kv=12.47 numsteps=2 kvar=[100 250] states=[0 1]
New Capacitor.filter bus1=a.2 phases=1 kv=7.2 kvar=100 r=2 xl=20
New Capacitor.floating bus1=b bus2=b.4.4.4 kv=12.47 kvar=150
New Capacitor.off bus1=b.3 phases=1 kv=7.2 kvar=900
New CapControl.off capacitor=off element=line.ab type=voltage ptratio=60 on=110 off=115""",
    "reactors": """
New Reactor.shunt bus1=b kv=12.47 kvar=300 rp=9000
New Reactor.series bus1=b bus2=c r=.1 x=2
New Capacitor.series bus1=c bus2=d cuf=[2000]
New Load.d bus1=d kv=12.47 kw=400""",
    "tiny switch": """
New Line.sw bus1=b bus2=c switch=y r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0
New Load.c bus1=c kv=12.47 kw=400""",
    "open tie": f"{TIE}Open Line.tie 2",
    "disabled tie": f"{TIE}Disable Line.tie",
    "loop with an open conductor": f"{TIE}Open Line.tie 1 2",
    "dead end": "New Line.bc bus1=b bus2=c linecode=oh\nNew Load.c bus1=c kv=12.47\nOpen Line.bc 1",
    "second source": "New Vsource.two bus1=b basekv=12.47 pu=1.01 angle=9 z1=[1 5] z0=[2 9]",
    "source on one phase": "New Vsource.two bus1=b.2 phases=1 basekv=7.2 angle=-111 z1=[1 5] z0=[1 5]",
    "generators": """
New Generator.g bus1=b kv=12.47 kw=400 pf=.95
New Generator.high bus1=a conn=delta kv=11 kw=200 kvar=-50
New Generator.z bus1=a.3 phases=1 kv=7.2 kw=100 model=2
New Generator.limited bus1=a.2 phases=1 kv=6 kw=100 model=7
Set genmult=.8""",
    "generator that holds its voltage": """
New Generator.g bus1=b kv=12.47 kw=400 model=3 vpu=1.03 maxkvar=150 minkvar=-150""",
    "pv": f"{DAY}New PVSystem.one bus1=a.2 phases=1 kv=6 kva=90 pmpp=100 kvar=40 limitcurrent=yes",
    "current limits": """
New PVSystem.wye bus1=b kv=15 kva=400 pmpp=300 kvar=-100 limitcurrent=yes
New PVSystem.delta bus1=a conn=delta kv=15 kva=400 pmpp=300 pf=.9 limitcurrent=yes
New Generator.g bus1=a.2 phases=1 kv=9 kw=100 pf=1 model=7""",
    "volt-var": f"""{DAY}
New XYCurve.vv npts=4 xarray=[.5 .98 1.04 1.5] yarray=[1 1 -1 -1]
Edit PVSystem.pv irradiance=.5
New InvControl.vv mode=voltvar vvc_curve1=vv
Set maxcontroliter=100""",
    "storage": """
New Storage.idle bus1=b kv=12.47 kwrated=300 kva=330 kwhrated=900 %stored=50
New Storage.busy bus1=a kv=12.47 kwrated=200 kva=200 kwhrated=900 state=discharging %discharge=60""",
}


def master(folder, addition="", bases=BASES):
    (path := folder / "Master.dss").write_text(f"{TRUNK}{addition}\n{bases}", encoding="utf-8")
    return path


def as_it_stands(case):
    return check(case, {}, balance=True).state


def loss_kw(case, state, period=0):
    counted = (branch.id for branch in case.grid.branches if branch.kind != "equivalent")
    rows = [state["branch"][name] for name in counted]
    return 1000 * sum(np.nan_to_num(row["p_from_mw"][period] + row["p_to_mw"][period]) for row in rows)


def voltage_error(case, state, solved, period=0):
    """The largest distance, in pu, between a node's voltage in a state and in the engine."""
    kv, errors = {bus.id: bus.vn_kv for bus in case.grid.buses}, []
    for node, volts in solved.volts.items():
        vm, va = (state["node"][node][key][period] for key in ("vm_pu", "va_degree"))
        ours = np.nan_to_num(vm * np.exp(1j * np.radians(va)))
        errors.append(abs(ours - volts * np.sqrt(3) / 1000 / kv[node.rpartition(".")[0]]))
    return max(errors)
