import numpy as np
import pytest
from robust_cases import enumerated, one_bus, random_plant, vertices

import acnet
from acnet.case.devices import Battery, Generator, Load, Market
from acnet.errors import InputError


def robust(case, **options):
    return acnet.solve(case, method="robust", **{"gap": 1e-7, **options})


def factors(result, quantity="price"):
    return [row[quantity] for row in result.details["worst_case"]]


def trader(**uncertainty):
    """Buys 2 MWh at 10, and sells it at 50."""
    store = Battery(name="store", bus=1, max_e_mwh=2, initial_e_mwh=0, max_charge_mw=2, max_discharge_mw=2)
    market = Market(name="market", bus=1, buy_price_per_mwh=(10, 50), max_sell_mw=9)
    return one_bus(2, store, market, **uncertainty)


@pytest.mark.parametrize(("seed", "budget"), [(0, 0), (1, 0.5), (2, 1), (3, 1.5), (4, 2), (5, 3), (6, 7)])
def test_equals_enumeration_of_the_vertices(seed, budget):
    case = random_plant(seed, uncertain=("price",), budget=budget, error=0.5)
    result = robust(case)
    assert (result.status, result.model, result.verified) == ("optimal", "exact", True)
    assert result.objective == pytest.approx(enumerated(case), rel=1e-6)
    assert result.cost == pytest.approx(result.objective, rel=1e-6)  # the check's, at the worst prices


@pytest.mark.parametrize(
    ("budget", "risk", "cost", "worst"),
    [(1, "both", -60, [1, 0.8]), (2, "both", -56, [1.2, 0.8]), (2, "sales", -60, [1, 0.8])],
)
def test_purchases_carry_risk_as_sales_do(budget, risk, cost, worst):
    result = robust(trader(budget=budget, error=0.2, price_risk=risk))
    assert result.objective == pytest.approx(cost)
    assert result.details["robust"]["price_premium"] == pytest.approx(cost + 80)
    assert factors(result) == pytest.approx(worst)


def test_a_spread_that_the_error_can_swallow_is_not_traded():
    assert robust(trader(budget=2, error=0.7)).objective == pytest.approx(0, abs=1e-6)


def test_two_markets_with_their_own_selling_and_negative_prices():
    markets = [
        Market(
            name="a",
            bus=1,
            buy_price_per_mwh=(40, -10, 70),
            sell_price_per_mwh=(30, -20, 60),
            max_buy_mw=2,
            max_sell_mw=4,
        ),
        Market(name="b", bus=1, buy_price_per_mwh=(45, 5, 80), max_buy_mw=5),
    ]
    unit = Generator(name="unit", bus=1, max_p_mw=6, cost={"per_mwh": 50})
    load = Load(name="load", bus=1, p_mw=3)
    case = one_bus(3, *markets, unit, load, uncertain=("price",), budget=1.5, error=0.1).replace(period_h=0.5)
    # The bills are 125, -15 and -180 an hour, and the unit makes 6 MW in the last period.
    cost = max(0.5 * (300 + np.dot([125, -15, -180], 1 + 0.1 * u)) for u in vertices(3, 1.5))
    for model in ("exact", "copperplate"):
        assert robust(case, model=model).objective == pytest.approx(cost)


def test_units_charge_the_store_with_no_purchase():
    result = robust("thermal-storage", gap=1e-4, set={"devices.market.max_buy_mw": 0})
    assert result.verified
    assert result.tables["battery"]["charge_mw"].sum() > 200
    assert result.tables["market"]["buy_mw"].max() < 1e-5


def test_profit_falls_with_the_budget_from_the_deterministic_one():
    costs = [
        robust("thermal-storage", gap=1e-5, set={"uncertainty.budget": budget}).objective
        for budget in (0, 6, 24)
    ]
    assert costs[0] == pytest.approx(acnet.solve("thermal-storage", gap=1e-5).objective, rel=2e-5)
    assert costs[0] < costs[1] < costs[2] < 0


@pytest.mark.parametrize(
    ("uncertainty", "options", "message"),
    [
        ({"uncertain": ("heat",)}, {}, "the case has no heat"),
        ({"uncertain": ("price",)}, {"objective": "emission"}, "prices cannot change the emission"),
        ({"uncertain": ()}, {}, "nothing is uncertain"),
        ({"error_of": {"wind": 0.1}}, {}, "error_of.wind: it is not among"),
    ],
)
def test_refuses_by_name(uncertainty, options, message):
    with pytest.raises(InputError, match=message):
        robust(trader(**uncertainty), **options)


def test_needs_an_uncertainty_section():
    with pytest.raises(InputError, match="needs a budget and an error"):
        robust(trader().replace(uncertainty=None))
