"""Optimizing a heat network, against calculations on paper, a search by brute force, and the check."""

import math

import numpy as np
import pytest
from heat_cases import CP, branched, network, one_pipe, pipe, town, water_kg
from model_cases import case_of, device, line, market
from scipy.optimize import minimize_scalar

import acnet
from acnet.case.heat_flows import given_flows
from acnet.formulations.derive import derive
from acnet.formulations.soc import Soc
from acnet.model.build import Model
from acnet.solvers.conic import Conic
from acnet.solvers.presolve import presolve
from acnet.verify import check

approx = pytest.approx
FIRST = {"initial_supply_temperature_c": 80, "initial_return_temperature_c": 50}


def solved(case, **options):
    result = acnet.solve(case, **options)
    assert (result.status, result.verified) == ("optimal", True)
    return result


def test_the_plant_feeds_just_hot_enough_and_prices_follow_the_loss():
    result, kept = solved(town(one_pipe())), math.exp(-0.3 * 2000 / (4190 * 10))
    nodes = result.tables["heat_node"].set_index("heat_node")
    assert nodes.at["plant", "feed_temperature_c"] == approx(10 + 55 / kept)
    # More demand cools the return, which then loses less.
    assert nodes["price_per_mwh"].tolist() == approx([40, 40 * kept])
    (row,) = result.details["shadow_prices"]
    assert (row["element"], row["limit"]) == ("heat node town", "min_supply_temperature_c")
    assert row["shadow_price"] == approx(40 * CP * 10 * (1 / kept - kept), rel=1e-4)


def test_the_pipes_are_a_store_that_is_worth_its_heat_capacity():
    """Water takes one period each way, so what is put in comes back two periods later."""
    flow = water_kg() / 7200
    heat = network(
        pipe("plant", "town", mass_flow_kg_per_s=flow, loss_w_per_m_k=0), max_return_temperature_c=100
    )
    case = town(heat, demand=0.3, price=(20.0, 20.0, 80.0, 80.0), period_h=2)
    assert solved(case, set={"heat.transit_time": False}).objective == approx(2 * 0.3 * 200)
    # Each of the two cheap periods can put in the whole of a dear one's 0.3 MW, which takes 15 K.
    assert solved(case).objective == approx(2 * 0.6 * 40)
    narrow = solved(case, set={"heat.max_supply_temperature_c": 70})
    assert narrow.objective == approx(2 * 0.3 * 200 - 2 * 2 * 60 * CP * flow * 5)


@pytest.mark.parametrize(("final", "gain"), [("free", -1), ("at_least_initial", 0), ("initial", 0)])
def test_the_rule_for_the_end_holds(final, gain):
    result = solved(town(one_pipe(final=final, **FIRST), demand=(1.0,) * 3))
    last, first = result.tables["heat_pipe"]["stored_mwh"].iloc[-1], CP * water_kg() * 130 / 3600
    assert np.sign(round(last - first, 6)) == gain


@pytest.mark.parametrize("first", [{}, FIRST | {"final": "free"}])
def test_a_ring_with_flows_that_stop_and_reverse_passes_the_check(first):
    """The model and the check share no equation, so a verified optimum is their agreement."""
    pipes = [pipe(*ends, length_km=0.8) for ends in (("plant", "town"), ("plant", "mill"), ("town", "mill"))]
    flows = {"town": (12.0, 2.0, 0.0, 9.0), "mill": (2.0, 11.0, 0.0, 3.0)}
    heat = network(
        *pipes, flows=flows, ground_temperature_c=(4, 6, 9, 5), min_supply_temperature_c=55, **first
    )
    mill = device("heat_load", name="mill", heat_node="mill", heat_mw=(0.2, 1.2, 0, 0.3))
    result = solved(town(heat, mill, demand=(1.3, 0.2, 0, 1.0), price=(30.0, 90.0, 10.0, 50.0)))
    pipes = result.tables["heat_pipe"].set_index("heat_pipe")
    assert np.sign(pipes.loc["town-mill", "mass_flow_kg_per_s"]).tolist() == [-1, 1, 0, -1]
    drops = pipes["pressure_drop_bar"]
    assert (drops["plant-town"].values + drops["town-mill"].values) == approx(drops["plant-mill"].values)
    assert result.bound == approx(result.objective, rel=1e-7)


def test_a_free_flow_weighs_loss_against_pumping_as_a_search_by_hand_does():
    pump = device("circulation_pump", heat_node="plant", max_p_mw=1)
    heat = one_pipe(None, min_supply_temperature_c=40)
    resistance = (2 * math.log10(1500) + 1.138) ** -2 * 2000 / 0.15 / (2 * 975 * (math.pi * 0.075**2) ** 2)

    def cost(flow):
        kept = math.exp(-0.3 * 2000 / (4190 * flow))
        feed, back = 10 + (20 + 1 / (CP * flow)) / kept, 10 + 20 * kept
        return 40 * CP * flow * (feed - back) + 50 * 2 * resistance * flow**3 / (975 * 0.7e6)

    best, result = minimize_scalar(cost, bounds=(4, 20)), solved(town(heat, pump), gap=1e-4)
    assert result.objective == approx(best.fun, rel=1e-6)
    assert result.tables["heat_pipe"]["mass_flow_kg_per_s"].item() == approx(best.x, rel=1e-3)
    assert any("store no heat" in note for note in result.notes)


@pytest.mark.parametrize(
    ("keys", "cop"),
    [
        ({"carnot_share": 0.5, "source_temperature_c": 5}, lambda t: 0.5 * (t + 273.15) / (t - 5)),
        ({"cop_curve": ((50, 4), (60, 3.5))}, lambda t: 4 - (t - 50) / 20),
        ({"cop_curve": ((40, 5), (60, 3), (90, 2.4))}, lambda t: 3 - (t - 60) / 50),
    ],
)
def test_a_heat_pump_follows_the_supply_temperature(keys, cop):
    unit = device("heat_pump", heat_node="plant", max_p_mw=1, **keys)
    result, kept = solved(town(one_pipe(), unit, price=500.0)), math.exp(-0.3 * 2000 / (4190 * 10))
    feed, back = 10 + 55 / kept, 10 + (55 - 1 / (CP * 10)) * kept
    assert result.objective == approx(50 * CP * 10 * (feed - back) / cop(feed), rel=1e-5)


def two_ways():
    """The junction has a load beside its heat pump, so it feeds when power is cheap and takes when dear."""
    return branched(
        device("heat_load", name="near", heat_node="junction", heat_mw=0.2), free=True, demand=(1.0, 1.3)
    )


def test_a_node_with_free_flows_may_feed_or_take():
    nodes = solved(two_ways(), gap=0.02).tables["heat_node"].set_index("heat_node")
    assert np.sign(nodes.loc["junction", "mass_flow_kg_per_s"]).tolist() == [-1, 1]


@pytest.mark.parametrize("seed", range(4))
def test_the_relaxation_keeps_every_plan_that_passes_the_check(seed):
    """Plans are drawn far from any optimum, and the relaxation must still have a point with their flows."""
    random, case = np.random.default_rng(seed), two_ways()
    case = case.replace(
        heat=case.heat.replace(nodes=[acnet.HeatNode(id=node.id) for node in case.heat.nodes])
    )
    feeds = {node: {"feed_temperature_c": random.uniform(80, 100, 2)} for node in ("plant", "junction")}
    flows = {
        f"junction-{node}": {"mass_flow_kg_per_s": random.uniform(1, 1.3, 2) * m}
        for node, m in (("town", 7), ("mill", 3))
    }
    flows["plant-junction"] = {
        "mass_flow_kg_per_s": sum(r["mass_flow_kg_per_s"] for r in flows.values()) + 1.2
    }
    checked = check(case, {"heat_node": feeds, "heat_pipe": flows})
    assert not checked.violations
    model = Model([case])
    for table in ("heat_node", "heat_pipe", "boiler", "heat_pump", "circulation_pump"):
        for name, row in model.scenarios[0].system.columns[table].items():
            for column, t in ((column, t) for column in row.keys() - {"on"} for t in range(2)):
                value = float(checked.state[table][name][column][t])
                model.block.require(
                    "drawn", (table, name, column, t), (value - 1e-6, row[column][t], value + 1e-6)
                )
    model.minimize(0)
    program = presolve(derive(model, Soc).compiled.program).program
    assert program.convex
    assert Conic(program).solve(np.zeros(program.width), 20, 1e-7)


def test_given_flows_keep_the_radial_search():
    case = town(one_pipe(), price=(10.0, 60.0))
    unit = device("heat_pump", bus=1, heat_node="plant", max_p_mw=0.3, cop=3)
    supply = market(50.0, min_q_mvar=-1, max_q_mvar=1)
    on_a_line = case_of(supply, unit, *case.devices[1:], branches=[line(1, 0, 1, 0.01, 0.01)], heat=case.heat)
    assert {stage.solver for stage in solved(on_a_line).stages} == {"radial search"}


def pump_in_town(free, **limits):
    """The mill needs 85 °C, so the town gets hotter water than it is owed. Heat is dear at the plant."""
    pipes = [pipe("plant", end, loss_w_per_m_k=0) for end in ("town", "mill")]
    heat = network(*pipes, flows={"town": 10.0, "mill": 10.0}, free_flows=free, **limits)
    nodes = [n.replace(min_supply_temperature_c=85) if n.id == "mill" else n for n in heat.nodes]
    return town(
        heat.replace(nodes=nodes),
        device("heat_load", name="mill", heat_node="mill", heat_mw=1),
        device("heat_pump", heat_node="town", max_p_mw=2, carnot_share=0.5, source_temperature_c=10),
    )


@pytest.mark.parametrize("free", [False, True])
def test_a_heat_pump_at_a_node_that_takes_water_works_against_that_water(free):
    case = pump_in_town(free, max_return_temperature_c=100)
    result = solved(case, gap=0.02)
    node = result.tables["heat_node"].set_index("heat_node").loc["town"]
    hottest = max(node["supply_temperature_c"], node["cooled_temperature_c"])
    assert hottest >= 85 - 1e-4
    assert (node["cooled_temperature_c"] > 86) != free  # only given flows let it warm the return
    assert result.tables["heat_pump"]["cop"].item() == approx(
        0.5 * (hottest + 273.15) / (hottest - 10), rel=1e-4
    )


@pytest.mark.parametrize(
    ("feed", "p_mw", "is_broken"),
    [(65, 0.2, True), (85, 0.2, False), (85, 0.5, True), (95, 0.5, False), (65, 0, False)],
)
def test_the_check_holds_a_running_heat_pump_to_the_water_that_arrives_and_leaves(feed, p_mw, is_broken):
    feeds = {"plant": {"feed_temperature_c": 85}, "town": {"feed_temperature_c": feed}}
    plan = {"heat_node": feeds, "heat_pump": {"heat_pump": {"p_mw": p_mw}}}
    verdict = check(pump_in_town(False, max_return_temperature_c=100), plan)
    assert [one.element for one in verdict.violations] == ["heat_pump heat_pump"] * is_broken


def test_an_idle_loop_carries_no_water():
    pipes = [
        pipe("plant", "town", length_km=0.91),
        pipe("plant", "mill", length_km=1.52, diameter_mm=80),
        pipe("plant", "town", length_km=2.18, diameter_mm=200).replace(id="second"),
    ]
    draws = np.random.default_rng(0).uniform(1, 6, (2, 40))
    draws[0, ::2] = 0
    heat = network(*pipes, flows={"town": tuple(draws[0]), "mill": tuple(draws[1])})
    flows = given_flows(town(heat, demand=(0.0,) * 40).heat, 40)
    assert not flows[::2, ::2].any()
    assert [flows[0] + flows[2], flows[1]] == approx(draws, abs=1e-12)


@pytest.mark.parametrize("rest", [1e-2, -1e-6])
def test_a_flow_that_nearly_cancels_over_the_horizon_passes_the_check(rest):
    heat = one_pipe((5.0, 5.0, -5.0, rest - 5), min_supply_temperature_c=30, min_return_temperature_c=10)
    more = (
        device("boiler", heat_node="town", max_heat_mw=3),
        device("heat_load", name="near", heat_node="plant", heat_mw=0.4),
    )
    result = solved(town(heat, *more, demand=(0.3, 0.3, 0, 0), period_h=0.25))
    assert result.bound == approx(result.objective, rel=1e-6)


@pytest.mark.parametrize("more", [(), (device("heat_dump", heat_node="town"),)])
def test_a_consumer_without_flow_has_no_price(more):
    result = solved(town(one_pipe((10.0, 0.0), transit_time=False), *more, demand=(1.0, 0.0)))
    prices = result.tables["heat_node"].set_index("heat_node").loc["town", "price_per_mwh"]
    assert prices.isna().tolist() == [False, True]
