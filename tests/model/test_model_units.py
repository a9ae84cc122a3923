"""Generators, CHP units, boilers and heat pumps against optima worked out on paper."""

import itertools

import numpy as np
import pytest
from model_cases import case_of, column, device, gas_network, load, market, near, optimum, trader

import acnet

ELL = (
    (0, 1),
    (4, 1),
    (4, 2),
    (1, 2),
    (1, 5),
    (0, 5),
)  # as (heat, power); its hull has the edge (4, 2)-(1, 5)


def unit(**fields):
    return device("generator", **{"max_p_mw": 10, **fields})


def committed(**fields):
    """From 2 to 10 MW at 20 a MWh. An hour on earns 10 (price − 20), or loses 2 (20 − price)."""
    return unit(**{"committable": True, "min_p_mw": 2, "cost": {"per_mwh": 20}, **fields})


def heat(heat_mw, **fields):
    return device("heat_load", heat_mw=heat_mw, **fields)


def test_quadratic_costs_meet_at_one_marginal_cost():
    # 10 + 2 a = 12 + 4 b with a + b = 7 gives a = 5 and b = 2: 3 + 50 + 25 + 24 + 8.
    a = unit(name="a", cost={"per_h": 3, "per_mwh": 10, "per_mw2h": 1})
    b = unit(name="b", cost={"per_mwh": 12, "per_mw2h": 2})
    assert column(optimum(case_of(a, b, load(7)), 110), "generator", "p_mw") == near([5, 2], 1e-2)


def test_a_concave_cost_runs_at_an_end():
    # 30 p − 2 p² + 15 (10 − p) is 150 at 0, where it rises, and 100 at 10.
    optimum(case_of(unit(cost={"per_mwh": 30, "per_mw2h": -2}), market(15), load(10)), 100)


def test_a_cubic_cost():
    # 3 p² = 12 at p = 2: 8 + 12 × 3.
    optimum(case_of(unit(cost={"per_mw3h": 1}), market(12), load(5)), 44)


@pytest.mark.parametrize(
    ("points", "demand", "value"),
    [
        (((0, 0), (4, 40), (10, 220)), 7, 100),  # slopes 10 and 30: 40 + 20 × 3
        (((1, 10), (2, 20), (3, 35)), 7, 95),  # the last slope, 15, goes on: 35 + 15 × 4
        (((0, 0), (4, 120), (10, 150)), 5, 100),  # slopes 30 and 5: it would cost 125, and its hull 75
        (((0, 0), (4, 120), (10, 150)), 8, 140),  # 120 + 5 × 4, against 160 bought
    ],
)
def test_piecewise_costs(points, demand, value):
    optimum(case_of(unit(cost={"points": points}), market(20), load(demand)), value)


@pytest.mark.parametrize(
    "cost", [{"points": ((2, 50), (6, 90), (10, 170))}, {"points": ((2, 50), (6, 130), (10, 170))}]
)
def test_a_unit_that_is_off_pays_nothing_of_its_curve(cost):
    # It is off at a price of 5, and at 30 earns 300 − 170.
    result = optimum(case_of(committed(cost=cost), trader((5, 30))), -130)
    assert column(result, "generator", "p_mw") == near([0, 10])


@pytest.mark.parametrize(
    ("fields", "prices", "value", "p_mw"),
    [
        ({}, (30, 10, 30), -200, [10, 0, 10]),
        ({"start_cost": 15}, (30, 10, 30), -170, [10, 0, 10]),  # a second start is cheaper than losing 20
        ({"start_cost": 15, "stop_cost": 7}, (30, 10, 30), -165, [10, 2, 10]),  # 15 + 7 is not
        ({"start_cost": 15, "initial_on": True}, (30, 10, 30), -185, [10, 0, 10]),
        ({"stop_cost": 7, "initial_on": True}, (10, 10), 7, [0, 0]),
        ({"min_up_h": 3}, (0, 30, 10, 10, 10), -60, [0, 10, 2, 2, 0]),  # 100 − 2 × 20
        ({"min_up_h": 1.2}, (0, 30, 10, 10), -80, [0, 10, 2, 0]),  # rounds up to two periods
        ({"min_up_h": 5}, (10, 10, 30), -100, [0, 0, 10]),  # binds only to the horizon's end
        ({"min_down_h": 2}, (30, 10, 30), -180, [10, 2, 10]),
        ({"min_up_h": 3, "initial_on": True, "initial_h": 1}, (10, 10, 10), 40, [2, 2, 0]),
        ({"min_down_h": 3, "initial_h": 1}, (30, 30, 30), -100, [0, 0, 10]),
        ({"ramp_up_mw_per_h": 3}, (30, 30), -200, [10, 10]),  # a ramp does not limit a start
        ({"start_ramp_mw": 4, "ramp_up_mw_per_h": 3}, (30, 30, 30), -210, [4, 7, 10]),
        ({"stop_ramp_mw": 9}, (30, 0), -90, [9, 0]),  # staying on would earn 100 − 40
        ({"start_ramp_mw": 5, "stop_ramp_mw": 4}, (0, 21, 0), -4, [0, 4, 0]),
        ({"start_ramp_mw": 1}, (30, 30), 0, [0, 0]),  # below its minimum, so it cannot start
        (  # It must come down from 10 to 4 before it stops: 10 (7 + 4).
            {"initial_on": True, "initial_mw": 10, "ramp_down_mw_per_h": 3, "stop_ramp_mw": 4},
            (10, 10, 10),
            110,
            [7, 4, 0],
        ),
        (  # Each MW more in the second hour loses 1 and gains 10 in the third.
            {"committable": False, "initial_mw": 2, "ramp_up_mw_per_h": 3},
            (10, 19, 30),
            20 + 5 - 80,
            [2, 5, 8],
        ),
        ({"min_p_mw": (2, 5), "max_p_mw": (6, 10), "min_up_h": 2}, (30, 10), -10, [6, 5]),
    ],
)
def test_commitment(fields, prices, value, p_mw):
    result = optimum(case_of(committed(**fields), trader(prices)), value)
    assert column(result, "generator", "p_mw") == near(p_mw)


def test_half_hours_scale_energy_ramps_and_times_but_not_starts():
    # An hour up is two periods, and the ramp 2 MW a period: 7 − (20 × 10 − 10 × 8) / 2.
    plant = committed(start_cost=7, min_up_h=1, ramp_down_mw_per_h=4)
    result = optimum(case_of(plant, trader((40, 10, 10)), period_h=0.5), -53)
    assert column(result, "generator", "p_mw") == near([10, 8, 0])


def best_by_enumeration(plant, prices):
    """Over all schedules in whole MW. The limits are whole, and so are the vertices that they make."""
    best = np.inf
    for p in itertools.product([0, 2, 3, 4, 5], repeat=len(prices)):
        cost, before, held = np.dot(20 - prices, p), plant.initial_mw, plant.initial_h
        for now in p:
            if before and now:
                allowed = -plant.ramp_down_mw_per_h <= now - before <= plant.ramp_up_mw_per_h
            elif now:
                allowed, held = now <= plant.start_ramp_mw and held >= plant.min_down_h, 0
                cost += plant.start_cost
            elif before:
                allowed, held = before <= plant.stop_ramp_mw and held >= plant.min_up_h, 0
                cost += plant.stop_cost
            else:
                allowed = True
            cost, before, held = cost if allowed else np.inf, now, held + 1
        best = min(best, cost)
    return best


@pytest.mark.parametrize("seed", range(12))
def test_all_commitment_rules_together_equal_enumeration(seed):
    rng = np.random.default_rng(seed)
    ranges = dict.fromkeys(("min_up_h", "min_down_h", "initial_h"), (1, 4))
    ranges |= dict.fromkeys(("ramp_up_mw_per_h", "ramp_down_mw_per_h"), (1, 3))
    ranges |= dict.fromkeys(("start_ramp_mw", "stop_ramp_mw"), (2, 6))
    ranges |= dict.fromkeys(("start_cost", "stop_cost"), (0, 15))
    fields = {key: int(rng.integers(*ends)) for key, ends in ranges.items()}
    plant = committed(
        max_p_mw=5, initial_on=seed % 2, initial_mw=seed % 2 * int(rng.integers(2, 6)), **fields
    )
    prices = rng.integers(0, 45, 5)
    optimum(case_of(plant, trader(tuple(prices.tolist()))), best_by_enumeration(plant, prices))


NO_Q = {"min_q_mvar": 0, "max_q_mvar": 0}


def test_reactive_limits_call_on_a_dearer_unit_and_one_that_is_off_gives_none():
    # With 3 Mvar of demand the dear unit must be on, at its 2 MW: 10 × 6 + (10 × 4 + 20 × 2).
    cheap, dear = unit(name="cheap", max_q_mvar=2, cost={"per_mwh": 10}), committed(max_q_mvar=5)
    result = optimum(case_of(cheap, dear, load(6, q_mvar=(2, 3))), 140)
    assert column(result, "generator", "on", "generator") == [0, 1]


def test_an_apparent_power_limit_and_a_reactive_cost():
    # 3 Mvar leave 4 MW of the 5 MVA: 10 × 4 + 2 × 9 + 50 × 2.
    plant = unit(max_q_mvar=5, max_s_mva=5, cost={"per_mwh": 10}, reactive_cost={"per_mw2h": 2})
    optimum(case_of(plant, market(50, **NO_Q), load(6, q_mvar=3)), 158)


def test_a_fixed_power_factor():
    # It alone can give the 2 Mvar, and then makes 4 MW: 30 × 4 + 10 × 2.
    plant = unit(max_q_mvar=5, q_per_p=0.5, cost={"per_mwh": 30})
    optimum(case_of(plant, market(10, **NO_Q), load(6, q_mvar=2)), 140)


def test_emission_as_the_objective():
    # A MWh emits 100 + 200 / 0.5 kg from the unit, and 300 or 800 bought: 2 (6 × 300 + 4 × 500 + 2 × 800).
    fuel = {"efficiency": 0.5, "fuel_price_per_mwh": 5, "fuel_emission_kg_per_mwh": 200}
    plant = unit(max_p_mw=4, emission_kg_per_mwh=100, **fuel)
    case = case_of(plant, trader(50, emission_kg_per_mwh=(300, 800)), load(6), period_h=2)
    assert optimum(case, 10_800, objective="emission").cost == near(2 * (300 + 40 + 100))
    assert optimum(case, 560).emission == near(2 * (4000 + 600 + 1600))


def test_an_export_earns_no_emission_back():
    grid = device("external_grid", emission_kg_per_mwh=500, cost={"per_mwh": 1})
    optimum(case_of(grid, device("pv", available_mw=(5, 1)), load(2)), 500, objective="emission")


def test_a_unit_that_can_also_draw_power_burns_only_what_its_output_needs():
    # Fuel earns 10, so a MWh made earns 20. It makes the 1 MW that is wanted, and draws 2 at a price of −30.
    plant = unit(min_p_mw=-2, efficiency=0.5, fuel_price_per_mwh=-10)
    optimum(case_of(plant, market((5, -30)), load(1)), -20 - 90)
    # Gas that must be taken forces 3 MW out of it, though selling costs money.
    supply = device("gas_supply", gas_node="n", min_flow_m3_per_h=600)
    plant = plant.replace(fuel_price_per_mwh=0, gas_node="n")
    optimum(case_of(plant, supply, trader(-10), gas=gas_network({"n": (1, 50)})), 30)


def test_a_chp_unit_with_a_fixed_ratio_follows_the_heat():
    # 6 MW of heat allow 3 MW of power: 20 × 3 + 1 × 6 + 50 × 2.
    chp = device("chp", heat_to_power=2, max_p_mw=5, cost={"per_mwh": 20}, heat_cost={"per_mwh": 1})
    devices = chp, market(50), load(5), heat(6)
    optimum(case_of(*devices), 166)
    # With a dump that takes 2 MW at 3 a MWh: 20 × 4 + 8 + 50 + 6.
    optimum(case_of(*devices, device("heat_dump", max_heat_mw=2, cost_per_mwh=3)), 144)


@pytest.mark.parametrize(
    ("square", "value"),
    [
        (1, -28),  # p² + h² + p h − 10 p − 8 h is least at p = 4, h = 2
        (0, -52),  # without h² it is not convex: least at h = 6, p = 2, against −25 at h = 0
    ],
)
def test_a_chp_units_cross_term(square, value):
    region = ((0, 0), (6, 0), (6, 6), (0, 6))
    costs = {"cost": {"per_mw2h": 1}, "heat_cost": {"per_mw2h": square}, "cross_cost_per_mw2h": 1}
    buyer = device("heat_market", buy_price_per_mwh=8, max_sell_mw=None)
    optimum(case_of(device("chp", region=region, **costs), trader(10), buyer), value)


def test_a_chp_unit_stays_out_of_its_regions_notch():
    # At 2 MW of heat the region allows 2 MW of power: 10 × 2 + 50 × 3. Its hull would allow 4, for 90.
    rest = market(50), load(5), heat(2)
    optimum(case_of(device("chp", region=ELL, cost={"per_mwh": 10}), *rest), 170)
    hull = tuple(corner for corner in ELL if corner != (1, 2))
    optimum(case_of(device("chp", region=hull, cost={"per_mwh": 10}), *rest), 90)


@pytest.mark.parametrize("region", [ELL, ELL[::-1]])
def test_a_chp_unit_changes_between_its_regions_arms_and_off(region):
    # Power at 50: (1, 5) and 3 MW from the boiler, 50 + 90, against (4, 2) for 20 + 150.
    # At 20: (4, 2) for 20 + 60. At 0, with no heat wanted, it is off.
    chp = device("chp", region=region, cost={"per_mwh": 10}, committable=True)
    boiler = device("boiler", max_heat_mw=9, cost={"per_mwh": 30})
    result = optimum(case_of(chp, boiler, market((50, 20, 0)), load(5), heat((4, 4, 0))), 220)
    assert column(result, "chp", "p_mw") == near([5, 2, 0])
    assert column(result, "chp", "heat_mw") == near([1, 4, 0])


def test_a_chp_unit_gets_only_the_gas_that_its_pipe_carries():
    # 30 sqrt(50² − 40²) = 900 m³/h hold 9 MW, so p + 0.2 × 3 = 0.4 × 9 and p = 3: 0.1 × 900 + 100 × 2.
    gas = gas_network({"well": (50, 50), "plant": (40, 50)}, [("well", "plant", 30)])
    fuel = {"gas_node": "plant", "efficiency": 0.4, "power_loss_factor": 0.2}
    chp = device("chp", region=((0, 0), (6, 0), (6, 6), (0, 6)), **fuel)
    supply = device("gas_supply", gas_node="well", price_per_m3=0.1)
    result = optimum(case_of(chp, supply, market(100), load(5), heat(3), gas=gas), 290)
    assert column(result, "gas_node", "pressure_bar") == near([50, 40])


def test_a_boiler_with_a_minimum_and_no_grid():
    # Its heat costs 16 / 0.8. It cannot run at 1 MW: 50 + (5 + 20 × 4 + 50 × 2).
    fields = {"min_heat_mw": 2, "max_heat_mw": 4, "efficiency": 0.8, "fuel_price_per_mwh": 16}
    boiler = device("boiler", committable=True, start_cost=5, **fields)
    optimum(case_of(boiler, device("heat_market", buy_price_per_mwh=50), heat((1, 6)), grid=None), 235)


def test_a_heat_pump_runs_while_it_beats_the_boiler():
    # Its heat costs 60 / 4, then 60 / 1.5, against 30: 60 + 30 × 2 + 30 × 6.
    pump = device("heat_pump", max_p_mw=1, cop=(4, 1.5), q_per_p=0.3)
    boiler = device("boiler", max_heat_mw=9, cost={"per_mwh": 30})
    result = optimum(case_of(pump, boiler, market(60), heat(6)), 300)
    assert column(result, "market", "q_mvar") == near([0.3, 0])


def test_heat_nodes_balance_apart():
    boilers = [
        device("boiler", name=node, heat_node=node, max_heat_mw=9, cost={"per_mwh": price})
        for node, price in (("east", 10), ("west", 30))
    ]
    demands = heat(1, name="a", heat_node="east"), heat(2, name="b", heat_node="west")
    optimum(case_of(*boilers, *demands, grid=None), 70)


def test_a_cost_that_is_not_convex_needs_limits():
    plant = unit(max_p_mw=None, cost={"per_mwh": 30, "per_mw2h": -2})
    with pytest.raises(acnet.InputError, match=r"generator generator: .* needs lower and upper limits"):
        acnet.solve(case_of(plant, load(1)))
