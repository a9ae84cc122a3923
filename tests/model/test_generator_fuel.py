"""A generator's fuel curve, energy limit and even draw of gas, against optima worked out on paper."""

import pytest
from model_cases import case_of, column, device, gas_network, load, market, near, optimum

import acnet

NODE = gas_network({"n": (40, 50)})


def unit(**fields):
    return device("generator", **{"max_p_mw": 10, **fields})


def well(price, **fields):
    return device("gas_supply", gas_node="n", price_per_m3=price, **fields)


def test_fuel_follows_the_heat_rate_curve():
    """Fuel costs 10 a MWh, so the next MW costs 10 (2 + 2 × 0.25 p), which meets the market's 40 at 4 MW."""
    curve = unit(gas_node="n", heat_rate=2, heat_rate_rise_per_mw=0.25, no_load_fuel_mw=3)
    optimum(case_of(curve, well(0.1), load(10), market(40), gas=NODE), 10 * (3 + 8 + 4) + 6 * 40)


def test_gas_that_must_be_taken_is_not_burnt_above_the_curve():
    curve = unit(gas_node="n", heat_rate=2, heat_rate_rise_per_mw=0.25, cost=acnet.Cost(per_mwh=100))
    taken = well(0.0, min_flow_m3_per_h=1200)
    optimum(case_of(curve, taken, load(10), market(40), gas=NODE), 4 * 100 + 6 * 40)


def test_limited_energy_goes_to_the_dearest_hours():
    case = case_of(unit(max_energy_mwh=30), load(10), market((10, 50, 30)), period_h=2)
    result = optimum(case, 2 * (10 * 10 + 5 * 30))
    assert column(result, "generator", "p_mw") == near([0, 10, 5])
    over = acnet.check(case, plan={"generator": [1, 10, 5]})
    assert [(v.kind, v.value) for v in over.violations] == [("energy", 32)]


def test_an_even_draw_spreads_the_gas_of_the_peak():
    """The well gives fuel for 5 MW in each hour, or for 10 MW in one."""
    rest = well(0.1, max_flow_m3_per_h=1000), load(10), market((10, 50))
    fired = {"gas_node": "n", "efficiency": 0.5}
    optimum(case_of(unit(**fired), *rest, gas=NODE), 10 * 10 + 5 * 20 + 5 * 50)
    result = optimum(case_of(unit(**fired, even_gas_draw=True), *rest, gas=NODE), 10 * 10 + 10 * 20)
    assert column(result, "generator", "gas_m3_per_h") == near([1000, 1000])


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"efficiency": 0.5, "heat_rate": 2}, "either efficiency or heat_rate"),
        ({"heat_rate_rise_per_mw": 1, "max_p_mw": None}, "needs max_p_mw"),
        ({"even_gas_draw": True}, "needs a gas_node"),
    ],
)
def test_what_does_not_fit_is_refused(fields, cause):
    with pytest.raises(ValueError, match=cause):
        unit(**fields)
