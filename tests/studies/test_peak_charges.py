"""A market's charge for its peak, against values on paper and against the charge built by hand."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest

import acnet
from acnet import Battery, Boiler, Candidate, Case, Generator, HeatLoad, HeatMarket, InputError, Load, Market
from acnet.case.grid import Bus, Grid, Source, Switching
from acnet.case.load_case import LoadCase
from tests.support.meshed_cases import random_meshed
from tests.support.radial_cases import by_scip
from tests.support.switched_feeders import every_topology, with_ties

LOAD = (1.0, 3.0, 2.0, 4.0)
TIMES = ("2024-01-31 22:00", "2024-01-31 23:00", "2024-02-01 00:00", "2024-02-01 01:00")
BOUGHT, MADE = 50, 150  # a MWh


def site(load=LOAD, times=TIMES, more=(), **tariff):
    """One bus, at which an engine can shave the peak."""
    devices = [
        Load(name="works", bus=0, p_mw=load),
        Market(name="grid", bus=0, buy_price_per_mwh=BOUGHT, **tariff),
        Generator(name="engine", bus=0, max_p_mw=10, cost={"per_mwh": MADE}),
        *more,
    ]
    grid = Grid(buses=[Bus(id=0)], sources=[Source(bus=0)])
    return Case(periods=len(load), times=times, grid=grid, devices=devices)


def least(load, price, free=0.0):
    """The cost of one billing period. The best peak is 0, the free one, or one of the loads."""
    load = np.array(load)
    return min(
        BOUGHT * np.minimum(load, peak).sum()
        + MADE * np.maximum(load - peak, 0).sum()
        + price * max(peak - free, 0)
        for peak in (0, free, *load)
    )


def with_market(case, **tariff):
    market = Market(name="market", bus=0, buy_price_per_mwh=80, max_sell_mw=None, **tariff)
    return case.replace(devices=[market, *(d for d in case.devices if d.kind != "external_grid")])


def test_the_peak_of_the_horizon_is_shaved_for_as_long_as_that_pays():
    result = acnet.solve(site(peak_price_per_mw=250))
    assert (result.status, result.objective) == ("optimal", pytest.approx(50 * 7 + 150 * 3 + 250 * 2))
    assert result.tables["cost"].set_index("item").cost["peak"] == pytest.approx(500)
    (row,) = result.tables["peaks"].itertuples()
    assert (row.billing_period, row.peak_mw, row.cost) == ("horizon", pytest.approx(2), pytest.approx(500))


@pytest.mark.parametrize("free", [0.0, 1.5, (2.5, 0.0, 0.0, 0.0)])
def test_each_month_has_a_peak_of_its_own(free):
    result = acnet.solve(site(peak_price_per_mw=150, peak_over="month", free_peak_mw=free))
    first, second = np.broadcast_to(free, 4)[[0, 2]]
    assert result.objective == pytest.approx(least(LOAD[:2], 150, first) + least(LOAD[2:], 150, second))
    assert result.bound == pytest.approx(result.objective, rel=1e-3)
    assert list(result.tables["peaks"].billing_period) == ["2024-01", "2024-02"]


@pytest.mark.parametrize(("zone", "peaks"), [(None, [3, 4]), ("Europe/Berlin", [1, 4]), ("UTC-1", [3, 4])])
def test_the_check_bills_by_the_clocks_of_the_time_zone(zone, peaks):
    case = site(times=[f"{time}+00:00" for time in TIMES], peak_price_per_mw=100, peak_over="month")
    result = acnet.check(case.replace(time_zone=zone))
    assert list(result.tables["peaks"].peak_mw) == pytest.approx(peaks)
    assert result.cost == pytest.approx(BOUGHT * sum(LOAD) + 100 * sum(peaks))


@pytest.mark.parametrize("times", [(), ("22:00", "23:00", "00:00", "01:00")])
def test_months_need_dates(times):
    with pytest.raises(InputError, match=r"market grid: peak_over is month, but .* no dates"):
        acnet.solve(site(times=times, peak_price_per_mw=100, peak_over="month"))


def test_a_sale_earns_no_peak_back():
    result = acnet.check(site(load=(-1.0, -2.0), times=(), max_sell_mw=None, peak_price_per_mw=100))
    assert result.cost == pytest.approx(-3 * BOUGHT)


def test_a_heat_market_charges_for_its_peak_too():
    devices = [
        HeatLoad(name="houses", heat_mw=LOAD),
        HeatMarket(name="district", buy_price_per_mwh=BOUGHT, peak_price_per_mw=250),
        Boiler(name="boiler", max_heat_mw=10, cost={"per_mwh": MADE}),
    ]
    assert acnet.solve(Case(periods=4, devices=devices)).objective == pytest.approx(least(LOAD, 250))


def test_a_window_finds_the_peak_of_its_month_paid_and_has_no_bound():
    """Two periods at 2 MW are worth their peak, but one alone is not, unless the peak has been paid."""
    times = [f"2024-01-31 {hour}:00" for hour in range(20, 24)] + ["2024-02-01 00:00", "2024-02-01 01:00"]
    case = site((2.0, 2.0, 2.0, 0.0, 2.0, 0.0), times, peak_price_per_mw=150, peak_over="month")
    result = acnet.solve(case, window=2)
    assert list(result.tables["market"].buy_mw) == pytest.approx([2, 2, 2, 0, 0, 0], abs=1e-6)
    assert result.objective == pytest.approx(6 * BOUGHT + 2 * 150 + 2 * MADE)
    assert result.bound is None


def test_the_peak_is_in_the_nodal_price_of_the_periods_that_set_it():
    prices = acnet.solve(site(peak_price_per_mw=250)).tables["bus"].price_per_mwh
    assert list(prices) == pytest.approx([BOUGHT, MADE, BOUGHT + 250 - 2 * (MADE - BOUGHT), MADE], abs=0.01)


def test_each_scenario_pays_its_own_peak():
    table = [{"scenario": "low", "load": 0.5}, {"scenario": "high", "load": 1.5}]
    case = site(peak_price_per_mw=250).replace(uncertainty={"scenario_table": table})
    result = acnet.solve(case, method="stochastic", scheduler="serial")
    assert result.objective == pytest.approx(least(LOAD, 250))
    assert sorted(result.tables["peaks"].peak_mw) == pytest.approx([1, 3])


def test_the_worst_case_is_the_dearest_of_all_corners():
    load = (1.0, 3.0, 2.9, 4.0)
    keys = {"uncertain": ["load"], "budget": 2, "error": 0.2}
    result = acnet.solve(site(load, peak_price_per_mw=250).replace(uncertainty=keys), method="robust")
    corners = (np.array(u) for u in product((-1, 0, 1), repeat=4) if np.abs(u).sum() <= 2)
    worst = max(least((1 + 0.2 * u) * load, 250) for u in corners)
    assert (result.status, result.objective) == ("optimal", pytest.approx(worst, rel=1e-4))


def test_a_battery_is_built_to_shave_the_peak():
    rules = Candidate(buses=[0], cost_per_mw=60, max_size_mw=5)
    sizes = {"max_e_mwh": 1, "initial_e_mwh": 0, "max_charge_mw": 1, "max_discharge_mw": 1}
    store = Battery(name="B", bus=0, candidate=rules, **sizes)
    case = site((1.0, 3.0), (), [store], peak_price_per_mw=90)
    result = acnet.solve(case)
    assert result.details["sites"][0]["size_mw"] == pytest.approx(1, rel=1e-3)
    assert result.objective == pytest.approx(4 * BOUGHT + 2 * 90 + 60, rel=1e-4)


def test_a_repair_pays_for_the_peak_of_its_plan():
    plan = {"generator": {"engine": {"p_mw": [0, 0, 0, 0.5]}}}
    result = acnet.repair(site(max_buy_mw=3, peak_price_per_mw=100), plan)
    assert result.cost == pytest.approx(9 * BOUGHT + MADE + 3 * 100, rel=1e-4)


@pytest.mark.parametrize("per_period", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_the_radial_search_proves_what_the_charge_built_by_hand_comes_to(per_period):
    feeder = acnet.read_case("feeder33", without=["external_grid"]).scaled("load", np.array([0.5, 0.9, 0.7]))
    store = Battery(name="B", bus=17, max_e_mwh=1, initial_e_mwh=0.5, max_charge_mw=0.5, max_discharge_mw=0.5)
    rules = Switching(per_period=True, max_operations=2) if per_period else None
    case = feeder.replace(periods=3, devices=[*feeder.devices, store], switching=rules)
    result = acnet.solve(with_market(case, peak_price_per_mw=400))
    assert (result.status, result.solver) == ("optimal", "radial search")
    model = acnet.build_model(with_market(case))
    model.peak = pyo.Var(bounds=(0, 10))
    model.below = pyo.Constraint([1, 2, 3], rule=lambda m, t: m.market_p_mw["market", t] <= m.peak)
    model.objective.expr += 400 * model.peak
    by_hand = acnet.solve(model)
    assert result.bound <= by_hand.objective * (1 + 1e-6)
    assert result.objective == pytest.approx(by_hand.objective, rel=1e-3)


@pytest.mark.thorough
def test_a_meshed_grid_has_a_bound_below_the_plan_of_a_global_solver():
    case = with_market(random_meshed(1, periods=2, buses=4), peak_price_per_mw=300)
    ours, best = acnet.solve(case), by_scip(case, time_limit=20)
    assert ours.bound <= best.objective * (1 + 1e-6)
    assert ours.objective == pytest.approx(best.objective, rel=2e-3)


def test_each_load_case_pays_its_own_peak():
    cases = [LoadCase(name="low", scale={"load": 0.5}), LoadCase(name="high", scale={"load": 1.5})]
    result = acnet.solve(site(peak_price_per_mw=250).replace(load_cases=cases))
    assert dict(result.tables["peaks"][["load_case", "peak_mw"]].values) == pytest.approx(
        {"low": 1, "high": 3}
    )


def test_an_unbalanced_grid_is_not_switched_period_by_period():
    case = with_ties(4, 5, periods=2)
    case = with_market(case, peak_price_per_mw=500)
    bought = [verdict.state["market"]["market"]["p_mw"] for _, verdict in every_topology(case)]
    lowest = np.min(bought, axis=0)
    best = 80 * lowest.sum() + 500 * lowest.max()
    result = acnet.reconfigure(case, objective="cost", per_period=True)
    assert result.objective == pytest.approx(best, rel=1e-3)
    assert result.bound is None or result.bound <= best * (1 + 1e-6)
