"""Power-to-gas, gas stores and quadratic supply costs against optima worked out on paper."""

import numpy as np
import pytest
from model_cases import case_of, column, device, gas_network, line, load, market, near, optimum

import acnet

NODE = gas_network({"n": (40, 50)})
HEAT = {"heat_node": "heat", "heat_share": 0.2}


def supply(price, **fields):
    return device("gas_supply", gas_node="n", price_per_m3=price, **fields)


def town(flow, **fields):
    return device("gas_load", **{"gas_node": "n", "flow_m3_per_h": flow, **fields})


def cavern(**fields):
    sizes = {"max_volume_m3": 1000, "initial_volume_m3": 0}
    flows = {"max_injection_m3_per_h": 500, "max_withdrawal_m3_per_h": 500}
    return device("gas_store", **{"gas_node": "n", **sizes, **flows, **fields})


def plant(**fields):
    """A MWh makes 60 m³."""
    return device("power_to_gas", **{"gas_node": "n", "max_p_mw": 5, "efficiency": 0.6, **fields})


def day(prices=(1, 3), **fields):
    return case_of(cavern(**fields), supply(prices), town(600), gas=NODE, grid=None)


@pytest.mark.parametrize(
    ("fields", "prices", "saved"),
    [
        ({"injection_efficiency": 0.9, "withdrawal_efficiency": 0.8}, (1, 3), 3 * 360 - 500),
        ({"injection_price_per_m3": 0.5, "withdrawal_price_per_m3": 0.25}, (1, 3), 500 * 1.25),
        ({"injection_price_per_m3": 1.5, "withdrawal_price_per_m3": 0.6}, (1, 3), 0),
        ({"loss_per_h": 0.1}, (1, 3), 3 * 450 - 500),
        ({"max_volume_m3": 200}, (1, 3), 400),
        ({"max_volume_m3": 200, "min_injection_m3_per_h": 300}, (1, 3), 0),
        ({"initial_volume_m3": 400, "min_volume_m3": 100}, (3, 1), 600),  # it must refill
        ({"initial_volume_m3": 400, "min_volume_m3": 100, "final": "free"}, (3, 1), 900),
        # To inject and withdraw at once would earn 500 more.
        ({"injection_price_per_m3": -1, "final": "initial"}, (2, 2), 500),
    ],
)
def test_a_gas_store(fields, prices, saved):
    optimum(day(prices, **fields), 600 * sum(prices) - saved)


@pytest.mark.parametrize(
    ("fields", "value"),
    [
        ({}, 5 * 20 + 300 + 600),  # its gas costs 1/3 and then 4/3, against 1
        ({"cost": {"per_mw2h": 10}}, 1200 - 40),  # 10 p² − 40 p at p = 2
        ({"min_p_mw": 1}, 1000 + 20),
        ({"min_p_mw": 1, "committable": True, "start_cost": 30}, 1000 + 30),
        ({"ramp_down_mw_per_h": 2}, 1000 + 3 * 20),
    ],
)
def test_power_to_gas(fields, value):
    optimum(case_of(plant(**fields), market((20, 80)), supply(1), town(600), gas=NODE), value)


def test_waste_heat_is_used_and_limits_the_plant():
    # With the heat that it saves, a MWh is worth 60 + 0.2 × 150. The 0.8 MW of heat take 4 MW.
    heat = device("heat_load", heat_mw=0.8), device("heat_market", buy_price_per_mwh=150)
    result = optimum(case_of(plant(**HEAT), market(80), supply(1), town(600), *heat, gas=NODE), 320 + 360)
    assert column(result, "power_to_gas", "heat_mw") == near([0.8])
    assert column(result, "power_to_gas", "gas_m3_per_h") == near([240], 0.01)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [({"heat_share": 0.2}, "needs both"), (HEAT | {"efficiency": 0.9}, "add up to more than 1")],
)
def test_waste_heat_that_cannot_be_is_refused(fields, cause):
    with pytest.raises(ValueError, match=cause):
        plant(**fields)


@pytest.mark.parametrize("model", ["exact", "soc"])
def test_quadratic_supplies_share_the_demand_at_one_marginal_cost(model):
    # 1 + 0.002 a = 1.2 + 0.006 b, and a + b = 500.
    supplies = (
        supply(1, name="a", quadratic_cost_h_per_m6=0.001),
        supply(1.2, name="b", quadratic_cost_h_per_m6=0.003),
    )
    result = acnet.solve(case_of(*supplies, town(500), market(0), gas=NODE), model=model, gap=1e-6)
    assert result.objective == pytest.approx(400 + 160 + 120 + 30, rel=1e-5)
    assert column(result, "gas_supply", "flow_m3_per_h") == near([400, 100], 1)
    assert column(result, "gas_node", "price_per_m3") == near([1.8], 0.01)


def feeder(*devices, **fields):
    branches = line("a", 0, 1, 0.002, 0.002), line("b", 1, 2, 0.002, 0.002)
    return case_of(*devices, market((20, 80)), load(1, bus=2), branches=branches, gas=NODE, **fields)


def test_a_radial_grid_stores_the_gas_that_it_makes():
    result = acnet.solve(feeder(plant(bus=2, q_per_p=0.1), cavern(), supply(1), town((0, 300))), gap=1e-4)
    assert (result.status, result.verified) == ("optimal", True)
    assert column(result, "gas_store", "volume_m3") == near([300, 0], 0.1)
    assert {"power", "storage"} <= result.figures().keys()
    bars = {trace.name: list(trace.y) for trace in result.figures()["gas dispatch"].data}
    assert (bars["gas_store"], bars["power_to_gas"]) == (near([-300, 300], 0.1), near([300, 0], 0.1))


def test_a_candidate_is_built_where_the_losses_are_least():
    candidate = plant(candidate={"buses": (1, 2), "cost_per_mw": 10, "max_size_mw": 10})
    result = acnet.solve(feeder(candidate, supply(1), town(240)))
    assert result.verified
    assert column(result, "power_to_gas", "size_mw", "power_to_gas at 1") == near([4, 4], 0.01)


def test_windows_carry_the_level_over():
    result = acnet.solve(day((1, 2, 4, 3), initial_volume_m3=100), window=3, overlap=2)
    assert result.verified
    assert column(result, "gas_store", "volume_m3") == near([600, 1000, 500, 100], 0.01)


@pytest.mark.parametrize(
    ("plan", "kinds"),
    [
        ({"injection_m3_per_h": [400, 0], "withdrawal_m3_per_h": [0, 400]}, set()),
        ({"flow_m3_per_h": [-600, 0]}, {"store_flow"}),
        ({"flow_m3_per_h": [100, -100]}, {"level"}),
        ({"injection_m3_per_h": [400, 0], "withdrawal_m3_per_h": [100, 0]}, {"simultaneous"}),
    ],
)
def test_the_check_of_a_gas_store(plan, kinds):
    columns = {name: np.array(values, float) for name, values in plan.items()}
    result = acnet.check(day(), {"gas_store": {"gas_store": columns}})
    assert {violation.kind for violation in result.violations} == kinds


def test_a_file_may_give_only_the_levels(tmp_path):
    (path := tmp_path / "plan.csv").write_text(
        "kind,name,period,volume_m3\ngas_store,gas_store,1,360\ngas_store,gas_store,2,0\n"
    )
    result = acnet.check(day(injection_efficiency=0.9), path)
    assert result.objective == pytest.approx(1000 + 3 * 240)


def test_a_repair_cuts_a_withdrawal_to_what_is_stored():
    result = acnet.repair(day(), {"gas_store": {"gas_store": {"flow_m3_per_h": np.array([-500.0, 600.0])}}})
    assert result.verified
    assert column(result, "gas_store", "withdrawal_m3_per_h") == near([0, 500], 0.1)
    assert result.objective == pytest.approx(100 * 0.01, rel=1e-3)
