"""Restoration and N-1 on unbalanced feeders, against a brute force."""

import numpy as np
import pytest

import acnet
from acnet.case.devices import Battery, Ev, Load, Pv
from acnet.case.grid import Branch, Bus, Switching
from acnet.case.phases import Conductors
from acnet.objectives import UNSERVED
from acnet.studies.outage import to_restore
from acnet.verify import check
from tests.support.switched_feeders import every_topology, ring, with_ties
from tests.support.unbalanced_cases import KV, line, rows


def purposes(result):
    return [row["purpose"] for row in result.details["sequence"]]


@pytest.mark.parametrize("seed", range(12))
def test_a_restoration_serves_the_most_load_with_the_fewest_operations(seed):
    case = with_ties(seed + 4, 7, min_vm_pu=[0.9, 0.96][seed % 2], amperes=[60, 30, None][seed % 3])
    case, lost = case.replace(switching=Switching()), ["l3", "l2", "l4", "reg2"][seed % 4]
    after = to_restore(case, [lost], case, None, holds_loops=True).case
    unserved, operations = min(
        (round(UNSERVED.value(after, v), 6), len(moved)) for moved, v in every_topology(after)
    )
    result = acnet.reconfigure(case, outage=[lost])
    assert (result.status, len(result.actions)) == ("optimal", operations)
    assert result.objective == pytest.approx(unserved, abs=1e-5)
    last = result.details["sequence"][-1]
    assert last["served_kw"] == pytest.approx(result.details["served_kw"]) and last["within_limits"]


def test_a_tie_on_one_phase_restores_that_phase():
    result = acnet.reconfigure(ring(tie=(2,)), outage=["second"])
    assert (result.status, result.objective) == ("optimal", pytest.approx(200))
    assert result.details["unfed_nodes"] == ["3.1", "3.3"] and result.details["unfed_buses"] == []
    assert purposes(result) == ["isolate", "pick up"]


def test_a_plant_of_three_phases_on_one_fed_phase_is_idle_and_not_curtailed():
    plant = Pv(name="roof", bus=3, available_mw=0.05, curtailable=False)
    result = acnet.reconfigure(ring(plant, tie=(2,)), outage=["second"])
    assert result.details["curtailed_kw"] == 0 and purposes(result) == ["isolate", "pick up"]


def test_a_limit_on_unbalance_that_was_broken_before_may_stay_broken():
    case = ring(Load(name="farm", bus=2, phases=(1,), p_mw=0.4), max_unbalance_percent=0.3)
    result = acnet.reconfigure(case, outage=["second"])
    assert result.verified and result.objective == 0
    assert [v["kind"] for v in result.details["broken_before"]] == ["unbalance"]


def test_the_tie_carries_the_load_only_within_its_emergency_rating():
    changes = {"branches.tie.emergency_percent": 150}
    served = [
        acnet.reconfigure(ring(amperes=35), outage=["second"], ratings=ratings, set=changes).details[
            "served_kw"
        ]
        for ratings in ("normal", "emergency")
    ]
    assert served == pytest.approx([0, 300])


def test_one_circuit_of_a_double_line_goes_out_alone():
    double = acnet.reconfigure(ring(), outage=["second"], set={"branches.second.circuits": 2})
    longer = [line("second", 2, 3, (1, 2, 3), 1.0) if b.id == "second" else b for b in ring().grid.branches]
    single = check(ring().replace(grid=ring().grid.replace(branches=tuple(longer))), {}, balance=True)
    assert double.actions == [] and double.loss_kw == pytest.approx(1e3 * single.loss_mw[0], rel=1e-4)


def test_each_period_may_have_its_own_restoration():
    case = ring(amperes=30, periods=2).scaled("load", np.array([0.5, 1.0]))
    assert acnet.reconfigure(case, outage=["second"]).objective == pytest.approx(450)
    result = acnet.reconfigure(case, outage=["second"], per_period=True)
    assert (result.status, result.objective) == ("optimal", pytest.approx(300))


@pytest.mark.slow
def test_load_with_a_price_is_shed_down_to_the_rating_of_the_tie():
    result = acnet.reconfigure(ring(amperes=30), outage=["second"], set={"town.shed_price_per_mwh": 100})
    assert result.tables["branch"].loading_percent.max() == pytest.approx(100, abs=0.01)
    assert result.details["served_kw"] == pytest.approx(np.sqrt(3) * KV * 30 * 1.02, rel=0.01)
    assert purposes(result) == ["isolate", "adjust", "pick up"]


@pytest.mark.thorough
def test_a_plant_is_curtailed_if_the_tie_cannot_carry_its_output():
    plant = Pv(name="field", bus=3, available_mw=0.9, curtailable=False)
    result = acnet.reconfigure(ring(plant, amperes=50), outage=["second"])
    assert (result.status, result.objective) == ("optimal", 0)
    assert result.details["curtailed_kw"] == pytest.approx(600 - np.sqrt(3) * KV * 50 * 1.02, rel=0.03)


@pytest.mark.thorough
def test_a_battery_forms_an_island():
    sizes = {"max_e_mwh": 2.0, "initial_e_mwh": 1.5, "max_charge_mw": 0.5, "max_discharge_mw": 0.5}
    battery = Battery(name="store", bus=3, grid_forming=True, min_q_mvar=-0.2, max_q_mvar=0.2, **sizes)
    result = acnet.reconfigure(ring(battery), outage=["second"], locked=["tie"])
    assert result.verified and result.objective == pytest.approx(0, abs=1e-4)
    assert result.details["islands"] == ["store"]


def test_a_dark_vehicle_misses_its_charge_and_does_not_bar_the_answer():
    car = Ev(
        name="car",
        bus=2,
        phases=(1,),
        max_e_mwh=0.05,
        max_charge_mw=0.02,
        initial_e_mwh=0.0,
        required_e_mwh=0.01,
        arrival_h=0,
        departure_h=1,
    )
    result = acnet.reconfigure(ring(car), outage=["first", "second"])
    assert result.objective == 0 and [duty["element"] for duty in result.details["unmet_duties"]] == [
        "ev car"
    ]


def with_lateral(case):
    """Two lines with no switch lead from bus 3 to a service transformer, its drop and a house."""
    y = np.array([[1, -KV / 0.4], [-KV / 0.4, (KV / 0.4) ** 2]]) / (1 + 3j)
    winding = Conductors(from_nodes=(1,), to_nodes=(1,), g_siemens=rows(y.real), b_siemens=rows(y.imag))
    branches = (
        line("lateral", 3, 4, (1,), 0.2),
        line("further", 4, 5, (1,), 0.2),
        Branch(id="service", kind="transformer", from_bus=5, to_bus=6, conductors=winding),
        line("drop", 6, 7, (1,), 0.02),
    )
    buses = tuple(Bus(id=bus, vn_kv=KV if bus < 6 else 0.4, nodes=(1,)) for bus in range(4, 8))
    grid = case.grid.replace(buses=(*case.grid.buses, *buses), branches=(*case.grid.branches, *branches))
    return case.replace(grid=grid, devices=(*case.devices, Load(name="house", bus=7, p_mw=0.005)))


def test_outages_between_the_same_switches_share_one_answer(tmp_path):
    case = with_lateral(ring())
    acnet.contingency(case, scheduler="serial", out=tmp_path)
    found = {one.details["element"]: one for one in acnet.read_result(tmp_path).outages}
    same = {label: one.details["same_as"] for label, one in found.items() if "same_as" in one.details}
    assert same == {"branch further": "branch lateral", "branch drop": "branch service"}
    for name, unserved in {"further": 305, "drop": 5, "second": 0, "reg1": 105}.items():
        alone, shared = acnet.reconfigure(case, outage=[name]), found[f"branch {name}"]
        assert alone.objective == pytest.approx(unserved) == shared.objective
        assert alone.loss_kw == pytest.approx(shared.loss_kw) and len(shared.tables["bus"])
    assert [row["branch"] for row in found["branch lateral"].details["sequence"]] == ["second"]


def test_with_no_switching_the_buses_beyond_the_outage_stay_dark():
    (outage,) = acnet.contingency(ring(), outage=["second"], topology="meshed", scheduler="serial").outages
    assert (outage.status, outage.objective) == ("optimal", pytest.approx(300))


def test_a_meshed_feeder_keeps_its_load_without_switching():
    outages = acnet.contingency(
        ring(), outage=["second"], set={"branches.tie.closed": True}, scheduler="serial"
    )
    assert (outages.outages[0].objective, outages.outages[0].details["broken_limits"]) == (0, [])


@pytest.mark.thorough
def test_no_tie_closes_into_a_state_with_no_power_flow():
    steps = acnet.reconfigure("phases13", outage=["reg_b"]).details["sequence"]
    assert [step["violation"] for step in steps if step["action"] == "close"] == [None]
