"""A heat network run from its set points, against calculations on paper and a simulation in small cells."""

import math

import numpy as np
import pytest
from heat_cases import CP, branched, network, one_pipe, pipe, town, water_kg
from heat_draws import steady_state
from model_cases import device

from acnet.model.transit import Transit
from acnet.verify import check
from acnet.verify.heat_water import Plug

approx = pytest.approx
FIRST = {"initial_supply_temperature_c": 70, "initial_return_temperature_c": 46, "final": "free"}


def feeding(*temperatures):
    return {"heat_node": {"plant": {"feed_temperature_c": np.array(temperatures, float)}}}


def kinds(verdict):
    return {(violation.kind, violation.element) for violation in verdict.violations}


@pytest.mark.parametrize("transit_time", [True, False])
def test_one_pipe_in_steady_state_is_as_on_paper(transit_time):
    verdict = check(town(one_pipe(transit_time=transit_time)), feeding(90))
    kept = math.exp(-0.3 * 2000 / (4190 * 10))
    supply = 10 + 80 * kept
    back = 10 + (supply - 1 / (CP * 10) - 10) * kept
    nodes, bought = verdict.state["heat_node"], CP * 10 * (90 - back)
    assert not verdict.violations
    assert (nodes["town"]["supply_temperature_c"], nodes["plant"]["return_temperature_c"]) == approx(
        (supply, back)
    )
    assert verdict.cost == approx(40 * bought)
    assert verdict.state["heat_pipe"]["plant-town"]["loss_mw"] == approx(bought - 1)


def test_a_step_in_supply_temperature_arrives_after_the_transit_time():
    heat = network(pipe("plant", "town", mass_flow_kg_per_s=10, loss_w_per_m_k=0), **FIRST)
    case = town(heat, demand=(1.0,) * 80, period_h=1 / 60)
    arriving = check(case, feeding(*[70] * 10, *[90] * 70)).state["heat_node"]["town"]["supply_temperature_c"]
    minutes = water_kg() / 10 / 60  # 57.4
    assert arriving == approx(70 + 20 * np.clip(np.arange(80) + 1 - (10 + minutes), 0, 1))


def cells(flows, inlets, ground, rate, first):
    """A pipe of 500 cells, through which whole cells move in each period of a second."""
    water, outlets = np.full(500, float(first)), []
    for flow, inlet, soil in zip(flows, inlets, ground, strict=True):
        half, left = math.exp(-rate / (2 * abs(flow) or 2)), []
        for _ in range(abs(flow) or 1):
            water = soil + (water - soil) * half
            if flow:
                left.append(water[-1 if flow > 0 else 0])
                water = np.r_[inlet, water[:-1]] if flow > 0 else np.r_[water[1:], inlet]
            water = soil + (water - soil) * half
        outlets.append(np.mean(left) if flow else np.nan)
    return outlets, water.mean()


def test_changing_flows_and_ground_agree_with_a_simulation_in_cells():
    """The model traces the water back and the check follows it forward. They share no code."""
    flows = [200, 100, 0, 0, 700, -150, -80, 300, -900, 40, 0, 250]
    random = np.random.default_rng(0)
    inlets, ground = random.uniform(60, 100, 12).tolist(), random.uniform(0, 20, 12).tolist()
    outlets, content = cells(flows, inlets, ground, 0.1, 75)
    plug, transit = Plug(500, 0.1, 75), Transit(flows, ground, 500, 0.1, 1.0, repeat=False)

    def value(blend):
        return blend.constant + 75 * blend.first + sum(share * inlets[t] for t, share in blend.shares.items())

    forward = [plug.step(*step, 1.0) for step in zip(flows, inlets, ground, strict=True)]
    backward = [value(transit.outlet(t)) if flow else np.nan for t, flow in enumerate(flows)]
    assert [*forward, plug.mean()] == approx([*outlets, content], abs=0.02, nan_ok=True)
    assert [*backward, value(transit.content())] == approx([*forward, plug.mean()], abs=1e-9, nan_ok=True)


@pytest.mark.parametrize("seed", range(40))
def test_the_repeating_state_is_that_of_many_rounds(seed):
    """The flows reverse, and a round moves the water on by as little as a hundredth of the pipe."""
    random = np.random.default_rng(seed)
    flows = random.normal(0, random.choice([30, 150, 400]), 5)
    flows[3] = 0
    flows[4] += random.choice([-1, 1]) * random.choice([5, 23.7, 170, 900]) - flows.sum()
    flows, inlets, ground = (one.tolist() for one in (flows, *random.uniform((60, 0), (100, 20), (5, 2)).T))
    rate, steps = random.choice([0, 0.002, 0.1]), list(zip(flows, inlets, ground, strict=True))
    direct, slow, transit = (
        Plug(500, rate, 0),
        Plug(500, rate, 0),
        Transit(flows, ground, 500, rate, 1.0, repeat=True),
    )
    direct.repeat(steps, 1.0)
    for step in steps * 102:
        slow.step(*step, 1.0)
    for t, step in enumerate(steps):
        outlet = slow.step(*step, 1.0)
        assert (direct.step(*step, 1.0), direct.mean()) == approx(
            (outlet, slow.mean()), abs=1e-8, nan_ok=True
        )
        if flows[t]:
            blend = transit.outlet(t)
            assert blend.constant + sum(share * inlets[k] for k, share in blend.shares.items()) == approx(
                outlet, abs=1e-8
            )


@pytest.mark.parametrize("first", [{}, FIRST])
def test_pipes_that_lose_nothing_conserve_energy_under_changing_flows(first):
    flows, demand = (10.0, 3.0, 0.0, 14.0, 6.0), (1.0, 0.3, 0.0, 1.5, 0.6)
    heat = network(pipe("plant", "town", mass_flow_kg_per_s=flows, loss_w_per_m_k=0), **first)
    state = check(town(heat, demand=demand), feeding(80, 95, 70, 75, 90)).state
    own = state["heat_pipe"]["plant-town"]
    began = CP * water_kg() * (70 + 46) / 3600 if first else own["stored_mwh"][-1]
    gained = state["heat_node"]["plant"]["heat_mw"] - demand
    assert np.diff(own["stored_mwh"], prepend=began) == approx(gained, abs=1e-9)
    assert np.isnan(state["heat_node"]["town"]["supply_temperature_c"][2])


def test_two_plants_mix_by_their_flows():
    pipes = [
        pipe(start, "town", mass_flow_kg_per_s=m, loss_w_per_m_k=0)
        for start, m in (("plant", 6), ("second", 2))
    ]
    case = town(network(*pipes), device("boiler", heat_node="second", max_heat_mw=2))
    plan = {"heat_node": {"plant": {"feed_temperature_c": 90}, "second": {"feed_temperature_c": 70}}}
    verdict = check(case, plan)
    assert not verdict.violations
    assert verdict.state["heat_node"]["town"]["supply_temperature_c"] == approx(85)
    assert verdict.state["boiler"]["boiler"]["heat_mw"] == approx(CP * 2 * (70 - 85 + 1 / (CP * 8)))


def test_a_pump_draws_its_flow_times_the_head():
    case = town(
        one_pipe(min_head_bar=1), device("circulation_pump", heat_node="plant", max_p_mw=1, efficiency=0.8)
    )
    speed = 10 / (975 * math.pi * 0.075**2)
    drop_pa = (2 * math.log10(1500) + 1.138) ** -2 * 2000 / 0.15 * 975 * speed**2 / 2
    state = check(case, {}).state
    assert state["circulation_pump"]["circulation_pump"]["p_mw"] == approx(
        10 / 975 * (2 * drop_pa + 1e5) / 0.8e6
    )
    assert state["market"]["market"]["buy_mw"] == approx(
        state["circulation_pump"]["circulation_pump"]["p_mw"]
    )
    assert kinds(check(case, {"circulation_pump": {"circulation_pump": {"p_mw": 0}}})) == {
        ("pump", "circulation_pump circulation_pump")
    }


@pytest.mark.parametrize(
    ("heat", "plan", "demand", "broken"),
    [
        (one_pipe(), feeding(101), 1.5, ("temperature", "heat node plant")),
        (one_pipe(), feeding(65.5), 1.0, ("temperature", "heat node town")),
        (one_pipe(), feeding(80), 2.5, ("temperature", "heat node town")),
        (
            one_pipe(),
            feeding(80) | {"heat_market": {"heat_market": {"buy_mw": 1}}},
            1.0,
            ("heat_balance", "heat node plant"),
        ),
        (one_pipe(0.0), {}, 1.0, ("heat_balance", "heat node town")),
        (
            one_pipe(),
            {"heat_pipe": {"plant-town": {"mass_flow_kg_per_s": 9}}},
            1.5,
            ("heat_flow", "heat pipe plant-town"),
        ),
        (one_pipe(60.0, free_flows=True), feeding(70), 1.0, ("heat_flow", "heat pipe plant-town")),
        (
            one_pipe(**FIRST | {"final": "at_least_initial"}),
            feeding(68),
            1.0,
            ("final_level", "heat network"),
        ),
    ],
)
def test_each_limit_is_held(heat, plan, demand, broken):
    assert kinds(check(town(heat, demand=demand), plan)) == {broken}


def test_free_flows_as_they_stand_cool_the_water_to_its_limit():
    case = branched()
    nodes = [node.replace(mass_flow_kg_per_s=None) for node in case.heat.nodes]
    verdict = check(case.replace(heat=case.heat.replace(nodes=nodes)), {})
    assert not verdict.violations
    assert verdict.state["heat_node"]["town"]["cooled_temperature_c"] == approx(30, abs=1e-4)
    lost = sum(row["loss_mw"] for row in verdict.state["heat_pipe"].values())
    assert verdict.state["boiler"]["boiler"]["heat_mw"] == approx(np.array([1.5, 1.8, 1.3, 1.6]) + lost)


def test_thirty_nodes_agree_with_pandapipes():
    """The values are those of pandapipes 0.18.0, as scripts/peers/heat.py gives them for this network."""
    recorded = {
        1: (85.0, 47.485),
        5: (83.054, 46.077),
        15: (84.222, 46.927),
        20: (82.164, 47.163),
        30: (81.326, 46.322),
    }
    state = check(steady_state(1)[1], {}).state
    for node, temperatures in recorded.items():
        own = [state["heat_node"][node][f"{side}_temperature_c"].item() for side in ("supply", "return")]
        assert own == approx(temperatures, abs=0.02)
    assert sum(row["loss_mw"] for row in state["heat_pipe"].values()) == approx(0.253062, rel=1e-3)
    assert state["heat_node"][1]["head_bar"] == approx(9.4768, rel=0.02)
