"""A heat network in the other studies."""

import json

import numpy as np
import pytest
from heat_cases import branched, network, one_pipe, pipe, town
from heat_draws import day
from model_cases import case_of, device, line, load, market

import acnet

approx = pytest.approx
FIRST = {"initial_supply_temperature_c": 80, "initial_return_temperature_c": 50}


def on_a_feeder(*devices, heat):
    supply = market(50.0, min_q_mvar=-9, max_q_mvar=9, max_sell_mw=9)
    branches = [line(k, k, k + 1, 0.01, 0.01) for k in range(2)]
    return case_of(supply, load(0.3, bus=2), *devices, branches=branches, heat=heat)


@pytest.mark.parametrize(("window", "overlap", "coldest"), [(2, 0, None), (5, 3, 65)])
def test_windows_hand_over_water_that_takes_longer_than_a_step(window, overlap, coldest):
    """The whole plan is checked from the first temperatures, to a millionth of the demand."""
    flows = (4.0, 3.0, 0.0, 5.0, 4.0, 6.0, 3.0, 4.0, 5.0)
    heat = network(
        pipe("plant", "town", mass_flow_kg_per_s=flows),
        ground_temperature_c=tuple(range(9)),
        min_supply_temperature_c=coldest,
        min_return_temperature_c=coldest and 30,
        max_return_temperature_c=100,
        **FIRST,
    )
    case = town(heat, demand=tuple(0.1 * flow for flow in flows), price=(30.0, 90.0, 50.0) * 3)
    rolled, whole = acnet.solve(case, window=window, overlap=overlap), acnet.solve(case)
    assert (rolled.verified, rolled.bound) == (True, None)
    assert whole.objective < rolled.objective


def test_validate_says_what_the_node_balance_and_steady_flow_miss():
    case = town(one_pipe(feed_temperature_c=80), demand=(1.0, 1.0), price=(30.0, 90.0))
    validation = acnet.validate(case, models=["heat_balance", "steady"])
    balance, steady = validation.models
    assert balance.objective == approx(120)
    assert balance.details["real_objective"] == approx(acnet.check(case).cost)
    assert balance.details["errors"]["heat price"]["max"] > 0
    assert steady.objective == approx(acnet.solve(case, set={"heat.transit_time": False}).objective)
    assert validation.exact.objective < steady.objective < balance.details["real_objective"]


def test_an_infeasible_case_names_the_temperature_that_it_needs():
    result = acnet.solve(town(one_pipe(min_return_temperature_c=45), demand=2.5))
    assert result.status == "infeasible"
    assert (
        "Heat node town needs its water cooled to a temperature of 39.05 °C" in result.violations[0].message
    )


def test_a_repair_moves_a_feed_temperature_that_is_too_low():
    repaired = acnet.repair(town(one_pipe()), {"heat_node": {"plant": {"feed_temperature_c": 60}}})
    (move,) = repaired.details["moves"]
    assert (repaired.verified, move["quantity"]) == (True, "feed_temperature_c")
    assert move["repaired"] == approx(65.79, abs=0.01)


@pytest.mark.parametrize("free", [False, True])
def test_a_stored_result_is_read_checked_and_drawn(free, tmp_path):
    result = acnet.solve(branched(free=free, demand=(1.0, 1.3)), gap=0.03, out=tmp_path)
    assert acnet.read_result(tmp_path).tables["heat_pipe"].equals(result.tables["heat_pipe"])
    (tmp_path / "result.json").unlink()
    checked = acnet.check(branched(free=free, demand=(1.0, 1.3)), tmp_path)
    assert (checked.verified, checked.cost) == (True, approx(result.cost))
    assert "Coldest supply  65.0 °C at heat node" in str(result)
    along = result.figures()["heat_temperature"]
    assert sorted(along.data[1].x) == [0, 2, 4, 4]
    assert set(np.round(along.data[1].y, 4)) <= set(
        result.tables["heat_node"]["supply_temperature_c"].round(4)
    )


def test_hosting_looks_at_the_grid_alone():
    devices = town(one_pipe(), demand=1.5).devices[1:]
    capacities = [
        acnet.hosting(on_a_feeder(*own, heat=heat), scheduler="serial")
        for own, heat in ((devices, one_pipe()), ((), None))
    ]
    with_heat, without = (found.tables["buses"] for found in capacities)
    assert with_heat["capacity_kw"].tolist() == approx(without["capacity_kw"].tolist())
    assert with_heat["capacity_kw"].min() > 0


@pytest.mark.slow
def test_an_outage_that_darkens_the_only_plant_leaves_all_heat_unserved():
    plant = device(
        "heat_pump", bus=2, heat_node="plant", max_p_mw=1, carnot_share=0.5, source_temperature_c=10
    )
    case = on_a_feeder(plant, device("heat_load", heat_node="town", heat_mw=1.0), heat=one_pipe())
    result = acnet.reconfigure(case, outage=[1])
    assert (result.details["unserved_kw"], result.details["unserved_heat_kw"]) == approx((300, 1000))
    assert any("counts as a plain balance" in note for note in result.notes)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize("free", [False, True])
def test_a_day_of_the_feeder_with_thirty_heat_nodes_is_within_a_percent(free, tmp_path):
    (file := tmp_path / "case.yaml").write_text(json.dumps(day(1, free=free, carnot=False)))
    result = acnet.solve(file, gap=0.01, time_limit=600)
    assert (result.status, result.verified) == ("optimal", True)
