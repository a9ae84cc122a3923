"""Gas demand that is scaled or uncertain, against values worked out on paper."""

import numpy as np
import pytest
from model_cases import case_of, device, gas_network, load, market

import acnet
from acnet.case.sampling import DEFAULTS, draw

SERIAL = {"scheduler": "serial", "gap": 1e-6}


def towns(*more, **uncertainty):
    """The first 1,000 m³/h cost 1 each, and more cost 3. The towns take 900, and then 1,000."""
    devices = (
        device("gas_supply", name="cheap", gas_node="a", price_per_m3=1, max_flow_m3_per_h=1000),
        device("gas_supply", name="dear", gas_node="a", price_per_m3=3, max_flow_m3_per_h=1000),
        device("gas_load", name="near", gas_node="a", flow_m3_per_h=(800, 200)),
        device("gas_load", name="far", gas_node="b", flow_m3_per_h=(100, 800), shed_price_per_m3=9),
    )
    gas = gas_network({"a": (50, 50), "b": (10, 50)}, [("a", "b", 100)])
    fields = {"uncertainty": acnet.Uncertainty(**uncertainty)} | ({} if more else {"grid": None})
    return case_of(*devices, *more, gas=gas, **fields)


def test_a_sweep_scales_the_gas_loads():
    points = acnet.sweep(towns(), scale={"gas": [0.5, 1.1]}, **SERIAL).points
    assert [point.objective for point in points] == pytest.approx([950, 990 + 1300], rel=1e-5)


def test_a_table_of_scenarios_has_a_column_for_gas():
    rows = [
        {"scenario": 1, "gas": 0.5, "probability": 0.25},
        {"scenario": 2, "gas": 1.1, "probability": 0.75},
    ]
    case = towns(scenario_table=rows, assess=False)
    result = acnet.solve(case, method="stochastic", **SERIAL)
    assert result.objective == pytest.approx(0.25 * 950 + 0.75 * 2290, rel=1e-5)
    assert acnet.check(case, result).verified


def test_samples_of_gas_demand_are_each_served_at_their_own_cost():
    result = acnet.solve(towns(samples=50, scenarios=2, assess=False), method="stochastic", **SERIAL)
    flows = np.reshape([row["gas"] for row in result.details["scenario_factors"]], (2, 2)) * [900, 1000]
    costs = (flows + 2 * np.maximum(flows - 1000, 0)).sum(axis=1)
    assert [row["objective"] for row in result.details["scenarios"]] == pytest.approx(costs, rel=1e-5)


def test_gas_is_drawn_apart_from_load():
    drawn = draw(towns(), {key: DEFAULTS[key] for key in ("load", "gas")}, 2000, seed=0).factors
    assert drawn["gas"].std() == pytest.approx(0.05, rel=0.05)
    assert abs(np.corrcoef(drawn["gas"].ravel(), drawn["load"].ravel())[0, 1]) < 0.1


@pytest.mark.parametrize(
    ("keys", "extra"),
    [
        ({}, 3 * 100),  # both towns rise in period 2
        ({"budget_by": "node"}, 80 + 3 * 80),  # each rises at its own peak
    ],
)
def test_the_worst_case_of_gas_demand(keys, extra):
    result = acnet.solve(towns(budget=1, error=0.1, **keys), method="robust", **SERIAL)
    assert result.objective == pytest.approx(1900 + extra, rel=1e-4)


@pytest.mark.parametrize(("keys", "uncertain"), [({}, []), ({"error_of": {"gas": 0.2}}, ["gas"])])
def test_beside_other_quantities_gas_is_uncertain_only_if_it_is_named(keys, uncertain):
    case = towns(load(1), market(10), budget=1, error=0.1, **keys)
    result = acnet.solve(case, method="robust", **SERIAL)
    assert list(result.details["robust"]["budget"]) == ["load", "price", *uncertain]
