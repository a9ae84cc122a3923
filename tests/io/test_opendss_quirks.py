"""Where the engine does something other than a file seems to say, acnet follows it or says so."""

from dataclasses import replace

import pytest

import acnet
from acnet.errors import InputError
from acnet.io.formats import opendss
from acnet.io.plans.file import read_plan
from acnet.verify import check
from tests.io.test_opendss_elements import by_id, with_keys
from tests.io.test_opendss_plan import assert_confirmed, written
from tests.support.opendss_engine import engine
from tests.support.opendss_feeders import ADDITIONS, BANK, as_it_stands, master, voltage_error

pytest.importorskip("dss")

DIFFERS = "The engine solves Master.dss differently"
DELTA_BANK = f"{BANK} conn=delta"
STORE = """
New Loadshape.s npts=4 interval=6 mult=[-.5 .2 1 .6]
New Storage.s bus1=b kv=12.47 kwrated=100 kva=120 kwhrated=1500 %stored=50 daily=s"""


@pytest.mark.parametrize(
    ("addition", "note"),
    [
        ("New Generator.g bus1=b.1 kv=7.2 phases=1 kw=300", "generator:g (Master.dss, line 10) at 4.157 kV"),
        ("New Storage.s bus1=b.1 phases=1 kwrated=300 kva=300 state=discharging", "at 7.2 kV, not 12.47"),
        ("New Load.default bus1=b kw=3000 model=2", ""),
        ("Set frequency=50\nVsource.source.frequency=50", ""),
        (DELTA_BANK, "capacitor:c: the engine gives this delta bank 1.5 times"),
        ("New Load.comma bus1=b kv=12,47", "Master.dss, line 10: a comma divides two values"),
        ("Disable Line.nope", "Master.dss, line 10: disables an element that is not defined"),
    ],
)
def test_acnet_follows_the_engine(tmp_path, addition, note):
    path = master(tmp_path, addition)
    case = acnet.read_case(path)
    state, notes = as_it_stands(case), " ".join(case.notes)
    assert note in notes and DIFFERS not in notes
    assert voltage_error(case, state, engine(path)) < 1e-8
    assert_confirmed(case, state, engine(path, written(path, case, state)))


def test_an_element_that_is_read_wrongly_is_named(tmp_path):
    circuit = opendss._from_engine(master(tmp_path), None)
    circuit.elements = [replace(e, kva=1.01 * e.kva) if e.id == "load:b" else e for e in circuit.elements]
    note = opendss.to_case(circuit).notes[0]
    assert note.startswith(DIFFERS) and note.endswith("these powers differ: load:b by 10.000 kVA.")


@pytest.mark.parametrize(
    ("addition", "element"),
    [
        ("New Generator.g bus1=b kv=12.47 kw=300\nOpen Generator.g 1\n" + BANK, "generator:g"),
        (DELTA_BANK, "capacitor:c"),
    ],
)
def test_where_acnet_differs_it_says_so_and_plan_dss_brings_the_engine_in_line(tmp_path, addition, element):
    path = master(tmp_path, addition)
    case = with_keys(path, "shunts: true")
    assert case.notes[0].startswith(DIFFERS) and f"differ: {element} by" in case.notes[0]
    assert by_id(case.devices)["capacitor:c"].q_mvar == pytest.approx(-0.2)
    state = check(case, {"shunt": {"capacitor:c": {"step": 3}}}, balance=True).state
    assert_confirmed(case, state, engine(path, written(path, case, state)))


def test_a_tap_between_two_positions_shifts_none(tmp_path):
    path = master(tmp_path, f"{ADDITIONS['delta-wye']}\nTransformer.t.wdg=2 tap=1.031")
    case = with_keys(path, "taps: [t]")
    assert by_id(case.grid.branches)["transformer:t"].tap_position == 5
    assert any("its tap of 1.031 is no position" in note for note in case.notes)
    state = check(case, {"branch": {"transformer:t": {"tap_position": 16}}}, balance=True).state
    assert_confirmed(case, state, engine(path, "Transformer.t.wdg=2 tap=1.1"))


@pytest.mark.parametrize(
    "rule", ["varfollowinverter=yes", "%cutin=0 %cutout=0 %pminnovars=30 %pminkvarmax=60"]
)
def test_an_inverters_limits_on_kvar_follow_its_power(tmp_path, rule):
    plants = f"""
New Loadshape.sun npts=4 interval=6 mult=[0 .25 .5 1]
New PVSystem.p bus1=b kv=12.47 pmpp=100 kva=200 kvarmax=80 kvar=80 daily=sun {rule}
New Storage.s bus1=b kv=12.47 {rule} %cutout=5"""
    path = master(tmp_path, plants)
    devices = by_id(with_keys(path, "inverters: true", "Master.dss@day").devices)
    dss, most = engine(path, "set mode=daily number=1 stepsize=6h").dss, []
    for _ in range(4):
        dss.ActiveCircuit.SetActiveElement("pvsystem.p")
        most.append(-dss.ActiveCircuit.ActiveCktElement.TotalPowers[1] / 1000)
        dss.Text.Command = "solve"
    assert devices["pvsystem:p"].max_q_mvar == pytest.approx(most, abs=1e-6) and most[0] < 1e-6 < most[3]
    assert devices["storage:s"].min_q_mvar == devices["storage:s"].max_q_mvar


@pytest.mark.parametrize("rule", ["dispmode=follow pf=.9", "chargetrigger=.3 dischargetrigger=.8"])
def test_a_store_follows_its_shape_until_it_is_empty(tmp_path, rule):
    path = master(tmp_path, f"{STORE} {rule}")
    case = acnet.read_case(f"{path}@day")
    state = as_it_stands(case)
    for t in range(4):
        solved = engine(path, "set mode=daily number=1 stepsize=6h controlmode=off", *["solve"] * t)
        assert voltage_error(case, state, solved, t) < 1e-6
    assert by_id(with_keys(path, "inverters: true", "Master.dss@day").devices)["storage:s"].kind == "battery"


def test_a_load_that_a_typo_loses_is_the_first_note(tmp_path):
    lateral = "New Line.c bus1=b.1 bus2=c.1 phases=1\nNew Load.phase bus1=c.2 phases=1 kv=7.2 kw=40"
    notes = acnet.check(
        master(tmp_path, f"New Load.typo bus1=bb kv=12.47 kw=333\n{lateral}\nShow losses")
    ).notes
    assert "load:typo (333.0 kW at bus bb; Master.dss, line 10)" in notes[0]
    assert "load:phase (40.0 kW at bus c.2; Master.dss, line 12)" in notes[0]


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("New Load.x bus1=b kv=12.47 kw=3,5", "line 10: load:x: its power is not a number"),
        ("New Generator.x bus1=b kv=12.47 kw=3,5", "line 10: generator:x: its power is not a number"),
        ("New Storage.x bus1=b kv=12.47 %effcharge=120", "line 10: storage:x: .* charge_efficiency"),
        ("New Line.Z bus1=b bus2=c length=0", "line 10: line.z: its impedance cannot be inverted"),
    ],
)
def test_a_bad_value_is_refused_where_its_element_is_defined(tmp_path, addition, message):
    with pytest.raises(InputError, match=message):
        acnet.read_case(master(tmp_path, addition))


def test_a_plan_takes_the_scripts_names(tmp_path):
    path = master(tmp_path, f"{ADDITIONS['delta-wye']}\n{BANK}")
    case, file = with_keys(path, "taps: [t], shunts: true"), tmp_path / "plan.csv"
    file.write_text("element,tap_position,step\nTransformer.T,3,\nCapacitor.C,,1\n")
    plan = read_plan(file, case)
    assert (plan["branch"]["transformer:t"]["tap_position"], plan["shunt"]["capacitor:c"]["step"]) == (3, 1)
    file.write_text("element,quantity,value\nb,shed_kw,3\nc,step,1\n")
    with pytest.raises(InputError, match=r"did you mean load:b\?\n.*did you mean capacitor:c\?"):
        read_plan(file, case)
    with pytest.raises(InputError, match="is a script for OpenDSS, and no plan"):
        read_plan(path, case)
