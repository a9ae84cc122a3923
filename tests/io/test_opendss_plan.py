"""The engine, given plan.dss, confirms the plan."""

import sys
import zipfile

import numpy as np
import pytest

import acnet
from acnet.io.formats.opendss import plan
from acnet.verify import check
from tests.support.opendss_engine import engine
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
from tests.support.unbalanced_cases import line

pytest.importorskip("dss")


def written(path, case, *states):
    for name, text in plan.plan_scripts(case, states).items():
        (path.parent / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return path.parent / "plan.dss"


def assert_confirmed(case, state, solved, period=0):
    assert voltage_error(case, state, solved, period) < 1e-6
    assert loss_kw(case, state, period) == pytest.approx(solved.loss_kw, rel=1e-5)


def with_grid_keys(path, keys):
    (file := path.parent / "case.yaml").write_text(f"format: 1\ngrid: {{file: Master.dss, {keys}}}")
    return file


@pytest.mark.parametrize("addition", ADDITIONS)
def test_scaled_loads_and_plants_of_each_kind(tmp_path, addition):
    path = master(tmp_path, ADDITIONS[addition])
    case = acnet.read_case(path).scaled("load", 0.8).scaled("pv", 0.5)
    state = as_it_stands(case)
    assert_confirmed(case, state, engine(path, written(path, case, state)))


@pytest.mark.parametrize("tie", ["open tie", "disabled tie"])
def test_taps_banks_switches_and_inverters_hold_against_the_files_controls(tmp_path, tie):
    control = "New CapControl.c capacitor=c element=line.ab type=voltage ptratio=60 on=110 off=112"
    path = master(tmp_path, f"{ADDITIONS[tie]}{REGULATOR}{BANK}\n{control}{DAY}")
    path.write_text(path.read_text() + "Set mode=daily number=3\nSolve")
    case = acnet.read_case(with_grid_keys(path, "taps: true, shunts: true, inverters: true"))
    branches = {"transformer:reg": {"tap_position": -7}, "line:tie": {"closed": 1}, "line:ac": {"closed": 0}}
    chosen = {
        "branch": branches,
        "shunt": {"capacitor:c": {"step": 1}},
        "pv": {"pvsystem:pv": {"q_mvar": -0.1}},
    }
    state = check(case, chosen, balance=True).state
    solved = engine(path, written(path, case, state), "set controlmode=static")
    assert_confirmed(case, state, solved)


@pytest.mark.parametrize(
    ("addition", "branch"),
    [
        ("three windings", "transformer:t:2"),
        ("split phase", "transformer:t"),
        ("delta-delta", "transformer:t"),
    ],
)
def test_the_tap_of_any_transformer(tmp_path, addition, branch):
    path = master(tmp_path, ADDITIONS[addition])
    case = acnet.read_case(with_grid_keys(path, "taps: [t]"))
    state = check(case, {"branch": {branch: {"tap_position": 9}}}, balance=True).state
    assert_confirmed(case, state, engine(path, written(path, case, state)))


def test_the_cases_own_devices_and_changes(tmp_path):
    path = master(tmp_path, f"{BANK}\n{ADDITIONS['four wires']}")
    changes = {"sources.s.vm_pu": 1.03, "load:b.const_i_p_share": 0.4}
    case = acnet.read_case(path, without=["capacitor:c", "load:a1"], set=changes)
    own = [
        acnet.Pv(name="roof", bus="y", phases=(3,), available_mw=0.01, min_q_mvar=0.002, max_q_mvar=0.002),
        acnet.Generator(
            name="g", bus="a", phases=(1, 3), connection="delta", p_mw=0.2, max_p_mw=1, band_pu=(0.8, 0.9)
        ),
        acnet.Load(name="mixed", bus="b", p_mw=0.3, q_mvar=0.1, p_exponent=1.3, const_z_q_share=0.5),
        acnet.Shunt(name="bank", bus="a", connection="delta", q_mvar=-0.2),
        acnet.Load(name="shed", bus="a", p_mw=0.5, q_mvar=0.2, shed_price_per_mwh=100),
    ]
    grid = case.grid.replace(branches=(*case.grid.branches, line("second", "s", "b", (1, 3), 4.0)))
    case = case.replace(grid=grid, devices=[*case.devices, *own])
    state = check(case, {"load": {"shed": {"shed_mw": 0.2}}}, balance=True).state
    assert_confirmed(case, state, engine(path, written(path, case, state)))


def test_each_period_and_scenario_has_a_script_that_may_run_in_any_order(tmp_path, monkeypatch):
    path = master(tmp_path, DAY + ADDITIONS["storage"])
    case = acnet.read_case(f"{path}@day")
    battery = {"charge_mw": np.array([0.02, 0.0, 0.0, 0.0]), "discharge_mw": np.array([0.0, 0.0, 0.01, 0.0])}
    states = [
        check(one, {"battery": {"storage:idle": battery}}, balance=True).state
        for one in (case, case.scaled("load", 1.2))
    ]
    first = written(path, case, *states)
    assert_confirmed(case, states[0], engine(path, first))
    later = (tmp_path / "plan-scenario-1-period-4.dss", tmp_path / "plan-scenario-2-period-3.dss")
    assert_confirmed(case, states[1], engine(path, first, *later), period=2)
    monkeypatch.setattr(plan, "MAX_FILES", 3)
    written(path, case, states[0])
    assert zipfile.ZipFile(tmp_path / "plan-periods.zip").namelist()[-1] == "plan-period-4.dss"


@pytest.mark.parametrize("outside", [False, True])
def test_a_load_that_could_lie_on_either_side_of_its_bands_end_lies_on_the_plans(tmp_path, outside):
    """With vmaxpu between the two, it draws more and is inside its band, or draws less and is above it."""
    load = "New Load.c bus1=b.2 phases=1 kv=6.6 kw=900 model=4 cvrwatts=2 cvrvars=2"
    inside = engine(master(tmp_path, f"{load} vmaxpu=2")).volts["b.2"]
    edge = abs(inside) / 6600 + 0.001
    sides = [f"{load} vmaxpu=2", f"{load} vmaxpu={edge} model=1"]
    plan_case = acnet.read_case(master(tmp_path, sides[outside]))
    state, other = as_it_stands(plan_case), engine(master(tmp_path, sides[not outside]))
    assert voltage_error(plan_case, state, other) > 1e-3
    path = master(tmp_path, f"{load} vmaxpu={edge}")
    case = acnet.read_case(path)
    assert_confirmed(case, state, engine(path, written(path, case, state)))


def test_after_an_outage_the_engine_has_the_same_buses_dark(tmp_path):
    path = master(tmp_path, ADDITIONS["open tie"])
    result = acnet.reconfigure(path, outage="Line.sa")
    solved = engine(path, written(path, result._case, result._solutions[0].state))
    assert solved.loss_kw == pytest.approx(result.loss_kw, rel=1e-5)
    assert solved.vm_pu["b.1"] < 1e-6 < 0.9 < solved.vm_pu["c.1"]


def test_no_name_becomes_a_command(tmp_path):
    path = master(tmp_path, 'New "Load.two words" bus1=b kv=12.47 kw=50')
    name = 'x" kw=9\nLoad.b.kw=1\r! /* (@a)\u2028Load.b.kw=2'
    case = acnet.read_case(path).scaled("load", 0.9)
    case = case.replace(devices=[*case.devices, acnet.Load(name=name, bus="a", p_mw=0.1)])
    state = as_it_stands(case)
    script = written(path, case, state)
    assert not any(line.startswith("Load") for line in script.read_text(encoding="utf-8").splitlines())
    assert_confirmed(case, state, engine(path, script))


def test_a_transformer_that_the_case_changes_is_warned_of(tmp_path, caplog):
    path = master(tmp_path, ADDITIONS["delta-wye"])
    case = acnet.read_case(path, set={"branches.transformer:t.ratio": 1.02})
    assert "Warning: branch transformer:t" in written(path, case, as_it_stands(case)).read_text()
    assert "transformer:t" in caplog.text


@pytest.mark.slow
def test_a_solved_plan_is_written_and_written_again_without_the_engine(tmp_path, monkeypatch):
    path = master(tmp_path, f"{REGULATOR}{BANK}{DAY}")
    result = acnet.solve(with_grid_keys(path, "shunts: true, inverters: true"), out=tmp_path / "out")
    assert engine(path, tmp_path / "out/plan.dss").loss_kw == pytest.approx(result.loss_kw, rel=1e-4)
    monkeypatch.setitem(sys.modules, "dss", None)
    acnet.read_result(tmp_path / "out").save(tmp_path / "again")
    assert (tmp_path / "again/plan.dss").read_text() == (tmp_path / "out/plan.dss").read_text()
    (tmp_path / "again/plan.dss").write_text("! mine")
    result.save(tmp_path / "again")
    assert (tmp_path / "again/plan.dss").read_text() == "! mine"


def test_each_load_case_has_its_own_loads_and_source_voltage(tmp_path):
    path = master(tmp_path, "")
    own = [
        acnet.LoadCase(name="peak", vm_pu=1.04),
        acnet.LoadCase(name="low", scale={"load": 0.3}, vm_pu=1.0),
    ]
    result = acnet.check(acnet.read_case(path).replace(load_cases=own))
    first = written(path, result._case, *(solution.state for solution in result._solutions))
    for number, name in enumerate(("peak", "low"), start=1):
        one, script = result.load_case(name), path.parent / f"plan-scenario-{number}.dss"
        assert_confirmed(one._case, one._solutions[0].state, engine(path, first, script))
