"""What the OpenDSS reader makes of each kind of element, against the engine."""

import numpy as np
import pytest

import acnet
from acnet.case.equipment import equipment
from acnet.errors import InputError
from acnet.io.branch_names import BranchNames
from tests.support.opendss_engine import engine, public_feeder, reference_rows
from tests.support.opendss_feeders import (
    ADDITIONS,
    BANK,
    DAY,
    REGULATOR,
    as_it_stands,
    loss_kw,
    master,
    voltage_error,
)

pytest.importorskip("dss")


def with_keys(path, keys, name="Master.dss"):
    (file := path.parent / "case.yaml").write_text(f"format: 1\ngrid: {{file: {name}, {keys}}}")
    return acnet.read_case(file)


def by_id(records):
    return {getattr(record, "id", None) or record.name: record for record in records}


@pytest.mark.parametrize("addition", ADDITIONS)
def test_voltages_and_loss_are_the_engines(tmp_path, addition):
    path = master(tmp_path, ADDITIONS[addition])
    case, solved = acnet.read_case(path), engine(path)
    state = as_it_stands(case)
    assert voltage_error(case, state, solved) < 1e-6
    assert loss_kw(case, state) == pytest.approx(solved.loss_kw, rel=1e-5)
    assert not case.notes[0].startswith(("The engine solves", "Nothing connects"))


@pytest.mark.parametrize(
    ("addition", "bus", "neutral", "grounded"),
    [
        ("four wires", "y", 4, True),
        ("delta-wye", "x", None, True),
        ("split phase", "x", None, True),
        ("delta-delta", "x", None, False),
        ("open wye-open delta", "x", None, False),
        ("floating wye-delta", "b", None, True),
        ("capacitors", "b", None, True),
    ],
)
def test_a_bus_knows_its_neutral_and_its_earthing(tmp_path, addition, bus, neutral, grounded):
    found = by_id(acnet.read_case(master(tmp_path, ADDITIONS[addition])).grid.buses)[bus]
    assert (found.neutral, found.grounded) == (neutral, grounded)


@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee37", "ieee123"])
def test_public_feeders_start_at_the_engines_taps_and_within_their_limits(name):
    result, row = acnet.check(public_feeder(name)), reference_rows()[name]
    taps = {b.tap_position for b in result._case.grid.branches} - {None}
    assert taps == {int(tap.partition("=")[2]) for tap in row["regulator_taps"].split()}
    assert result.verified and result.loss_kw == pytest.approx(float(row["loss_kw"]), abs=1e-3)
    assert not result.notes[0].startswith(("The engine solves", "Nothing connects"))


def test_three_windings_are_one_piece_of_equipment(tmp_path):
    grid = acnet.read_case(master(tmp_path, ADDITIONS["three windings"])).grid
    assert [branch.from_bus for branch in equipment(grid)["transformer:t"]] == ["b", "m", "x"]


def test_a_switch_keeps_its_micro_ohm(tmp_path):
    switch = by_id(acnet.read_case(master(tmp_path, ADDITIONS["tiny switch"])).grid.branches)["line:sw"]
    assert switch.switchable and switch.kind == "switch"
    np.testing.assert_allclose(switch.conductors.impedance, 1e-6 * np.eye(3), rtol=1e-12, atol=1e-20)


def test_without_bases_or_a_solve_a_bus_has_the_rating_of_what_feeds_it(tmp_path):
    path = master(tmp_path, ADDITIONS["split phase"] + REGULATOR, bases="")
    case = acnet.read_case(path)
    assert by_id(case.grid.buses)["x"].vn_kv == pytest.approx(0.12 * 3**0.5)
    assert voltage_error(case, as_it_stands(case), engine(path)) < 1e-6
    assert any("no voltage base" in note for note in case.notes)


def test_a_base_that_the_list_lacks_is_not_the_nearest_one(tmp_path):
    case = acnet.read_case(master(tmp_path, ADDITIONS["delta-wye"], "Set VoltageBases=[12.47]\nCalcV"))
    assert by_id(case.grid.buses)["x"].vn_kv == 0.48


def test_keys_under_grid_make_decisions(tmp_path):
    path = master(tmp_path, f"{REGULATOR}{BANK}{DAY}{ADDITIONS['storage']}")
    held, case = acnet.read_case(path), with_keys(path, "taps: true, shunts: [Capacitor.C], inverters: true")
    regulator, devices = by_id(case.grid.branches)["transformer:reg"], by_id(case.devices)
    assert [tap.position for tap in regulator.taps] == list(range(-16, 17))
    assert regulator.tap_position == engine(path).dss.ActiveCircuit.RegControls.TapNumber != 0
    assert (devices["capacitor:c"].step, devices["capacitor:c"].max_step) == (2, 3)
    assert devices["capacitor:c"].controllable and not by_id(held.devices)["capacitor:c"].controllable
    assert (devices["pvsystem:pv"].min_q_mvar, devices["pvsystem:pv"].max_s_mva) == (-0.5, 0.5)
    assert (devices["storage:busy"].kind, by_id(held.devices)["storage:busy"].kind) == (
        "battery",
        "generator",
    )
    assert not any(branch.taps for branch in held.grid.branches)
    with pytest.raises(InputError, match="has no transformer or autotrans regg; did you mean reg"):
        with_keys(path, "taps: [regg]")


def test_a_script_alone_takes_those_keys_as_settings(tmp_path):
    path = master(tmp_path, f"{REGULATOR}Line.sa.normamps=100")
    case = acnet.read_case(path, set={"grid.taps": "[reg]", "grid.ratings": 2, "grid.min_vm_pu": 0.95})
    assert case.grid == with_keys(path, "taps: true, ratings: 2, min_vm_pu: 0.95").grid
    assert BranchNames(case.grid.branches).get("Line.SA") == ["line:sa"]


def test_only_ratings_and_limits_that_the_file_states_count(tmp_path):
    stated = "Line.sa.normamps=100 emergamps=150\nTransformer.t.normhkva=400\nSet normvminpu=.94"
    path = master(tmp_path, f"{ADDITIONS['delta-wye']}\n{stated}")
    case, solved = acnet.read_case(path), engine(path)
    rows, branches = as_it_stands(case)["branch"], by_id(case.grid.branches)
    assert rows["line:sa"]["loading_percent"][0] == pytest.approx(solved.amps("line.sa"))
    assert branches["transformer:t"].max_i_from_pu == pytest.approx(0.4 / case.grid.base_mva)
    assert (branches["line:sa"].emergency_percent, branches["line:ab"].max_i_from_pu) == (150, None)
    assert (case.grid.buses[0].min_vm_pu, case.grid.buses[0].max_vm_pu) == (0.94, 1.1)
    doubled = by_id(with_keys(path, "ratings: 2").grid.branches)["line:sa"]
    assert doubled.max_i_to_pu == pytest.approx(2 * branches["line:sa"].max_i_to_pu)
    assert not any(branch.max_i_from_pu for branch in with_keys(path, "ratings: false").grid.branches)


def test_coordinates_are_read_wherever_the_script_names_them(tmp_path):
    (tmp_path / "XY.csv").write_text("S, 1, 2\na, 3.5, -4\n")
    buses = acnet.read_case(master(tmp_path, "BusCoords xy.CSV\nSetBusXY b 7 8")).grid.buses
    assert [(bus.x, bus.y) for bus in buses] == [(1, 2), (3.5, -4), (7, 8)]


SHAPES = f"""{DAY}
New Loadshape.kw npts=2 interval=12 mult=[300 700] useactual=yes
New Loadshape.uneven npts=3 interval=0 hour=[0 9 24] mult=[.2 1.1 .2]
New Loadshape.week npts=8 interval=6 mult=[1 .9 .8 .7 .6 .5 .4 .3]
Load.b.daily=kw
New Load.fixed bus1=b kv=12.47 kw=100 daily=day status=fixed
New Load.exempt bus1=b kv=12.47 kw=100 daily=day yearly=week status=exempt
New Generator.g bus1=a kv=12.47 kw=200 pf=.9 daily=uneven
Set loadmult=.9"""


@pytest.mark.parametrize(("window", "mode", "first"), [("day", "daily", 0), ("3+4", "yearly", 3)])
def test_periods_follow_the_shapes_as_the_engine_does(tmp_path, window, mode, first):
    path = master(tmp_path, SHAPES)
    case = acnet.read_case(f"{path}@{window}")
    state = as_it_stands(case)
    assert (case.periods, case.period_h) == (4, 6)
    for t in range(4):
        at_hour = f"set mode={mode} number=1 stepsize=6h controlmode=off hour={6 * (first + t)}"
        assert voltage_error(case, state, engine(path, at_hour), t) < 1e-6


def test_a_longer_period_is_the_mean_of_its_steps(tmp_path):
    case = with_keys(master(tmp_path, DAY), "ratings: true", "Master.dss@06:00+2x12h")
    assert by_id(case.devices)["load:a1"].p_mw == pytest.approx((0.6 * 0.95, 0.6 * 0.55))


@pytest.mark.parametrize(
    ("addition", "window", "message"),
    [
        ("New Load.six bus1=b kv=12.47 model=6", "", r"line 10: load:six: load model 6 is not modelled"),
        ("New Load.z bus1=b kv=12.47 model=8 zipv=[0 0 1 0 0 1 .93]", "", "load:z: a ZIPV cutoff above"),
        ("New Generator.g bus1=b model=5", "", "generator:g: generator model 5 is not modelled"),
        ("New PVSystem.p bus1=b balanced=yes", "", "pvsystem:p: balanced=yes is not modelled"),
        ("New Isource.i bus1=b amps=3", "", "line 10: isource.i: the class isource is not modelled"),
        ("New UPFC.u bus1=a bus2=b", "", "line 10: UPFC.u: the class upfc is not modelled"),
        ("New Transformer.t windings=4 buses=[b c d e]", "", "transformer:t: on three or more buses"),
        ("New Vsource.v bus1=a.1 bus2=a.2 phases=1 basekv=12.47", "", "vsource:v: only a source that is"),
        ("", "@day", "needs load shapes"),
        (DAY, "@tuesday", "after @ give day, year"),
        (DAY, "@0+999999", "the limit is 200,000"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(tmp_path, addition, window, message):
    with pytest.raises(InputError, match=message):
        acnet.read_case(f"{master(tmp_path, addition)}{window}")
