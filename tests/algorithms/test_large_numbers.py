"""A huge limit that means "no limit", and a huge price that means "never", change no answer."""

import pytest
import small_milp
from model_cases import case_of, column, device, everything, gas_network, line, load, market, optimum, trader

import acnet
from acnet.algorithms.problem import Problem
from acnet.algorithms.strategy import solve
from acnet.options import Options
from acnet.studies.study import start

HUGE = (9999.0, 1e6, 1e9, 1e12)


def agrees_with_the_milp(site, expected, objective="cost"):
    result = acnet.solve(small_milp.as_case(site), objective=objective, gap=1e-5, time_limit=60)
    assert (result.status, result.verified) == ("optimal", True), result
    assert result.objective == pytest.approx(expected, rel=3e-5, abs=1e-4)
    bounds = [stage.bound for stage in result.stages if stage.bound is not None]
    assert max([result.bound, *bounds]) <= expected + 1e-6 * abs(expected) + 1e-4


@pytest.mark.parametrize("seed", range(40))
def test_raising_slack_limits_and_unused_penalties_changes_no_answer(seed):
    objective = "emission" if seed % 5 == 4 else "cost"
    site = next(
        site
        for site in map(small_milp.draw, range(seed, 4000, 40))
        if small_milp.has_slack_limits(site, objective)
        and small_milp.optimum(small_milp.changed(site, penalty=3e4), objective)
        == pytest.approx(small_milp.optimum(site, objective))
    )
    expected, huge = small_milp.optimum(site, objective), HUGE[seed % 4]
    for numbers in ({}, {"limit": huge}, {"penalty": huge}, {"limit": 1e12, "penalty": 1e12}):
        agrees_with_the_milp(small_milp.changed(site, **numbers), expected, objective)


@pytest.mark.parametrize("price", HUGE)
def test_a_penalty_that_must_be_paid_is_paid_in_full(price):
    result = optimum(case_of(load(5, shed_price_per_mwh=price), market(30, max_buy_mw=4)), price + 120)
    assert column(result, "load", "shed_mw") == pytest.approx([1])


@pytest.mark.parametrize("limit", HUGE)
def test_a_huge_unit_must_start_to_serve_a_small_load(limit):
    unit = device("generator", max_p_mw=limit, committable=True, start_cost=100, cost={"per_mwh": 20})
    assert column(optimum(case_of(load(0.005), unit), 100.1), "generator", "on") == [1]


def test_a_huge_limit_that_binds_is_kept():
    unit = device("generator", max_p_mw=1e5, committable=True, start_cost=100, cost={"per_mwh": 20})
    result = acnet.solve(case_of(load(1), unit, trader(30)))
    assert result.verified and result.objective == pytest.approx(100 + 20e5 - 30 * (1e5 - 1), rel=1e-4)
    assert result.bound <= result.objective


def feeder(limit, price):
    reactive = {"min_q_mvar": -limit, "max_q_mvar": limit}
    return case_of(
        load((1, 2), bus=2, q_mvar=0.5, shed_price_per_mwh=price),
        market((40, 90), sell_price_per_mwh=10, max_buy_mw=limit, max_sell_mw=limit, **reactive),
        device("generator", bus=1, max_p_mw=limit, committable=True, start_cost=9, cost={"per_mwh": 60}),
        branches=(
            line("a", 0, 1, 0.01, 0.02, max_s_mva=limit),
            line("b", 1, 2, 0.01, 0.01, max_i_from_pu=limit),
        ),
    )


def gas_ring(limit, price):
    gas = gas_network(dict.fromkeys("abc", (30, 60)), [("a", "b", 20), ("b", "c", 10), ("a", "c", 5)])
    return case_of(
        device("gas_load", gas_node="c", flow_m3_per_h=800, shed_price_per_m3=price),
        device("gas_supply", name="cheap", gas_node="a", price_per_m3=0.2, max_flow_m3_per_h=100 * limit),
        device("gas_supply", name="dear", gas_node="c", price_per_m3=0.5, max_flow_m3_per_h=100 * limit),
        gas=gas,
    )


@pytest.mark.parametrize("network", [feeder, gas_ring])
@pytest.mark.parametrize("huge", HUGE[::3])
def test_a_network_gives_the_same_answer(network, huge):
    expected, result = (
        acnet.solve(network(20.0, 3000.0), gap=1e-5),
        acnet.solve(network(huge, huge), gap=1e-4),
    )
    assert (result.status, result.verified) == ("optimal", True)
    assert result.objective == pytest.approx(expected.objective, rel=1e-4)
    assert result.bound <= expected.objective * (1 + 1e-6)


@pytest.mark.parametrize(("method", "keys"), [("stochastic", {"scenarios": 3}), ("robust", {"budget": 1})])
@pytest.mark.slow
def test_a_study_of_uncertainty_gives_the_same_answer(method, keys):
    keys = {f"uncertainty.{key}": value for key, value in keys.items()}
    plain, huge = (
        acnet.solve(feeder(*numbers), method=method, set=keys, gap=1e-4, scheduler="serial")
        for numbers in ((20.0, 3000.0), (1e9, 1e9))
    )
    assert huge.objective == pytest.approx(plain.objective, rel=3e-4)


@pytest.mark.parametrize("objective", ["cost", "loss", "emission"])
def test_the_models_objective_is_the_checks_for_every_device(objective):
    """Every device emits if it can, and a gas supply may also take gas off."""
    case = everything()
    devices = [
        d.replace(emission_kg_per_mwh=50) if "emission_kg_per_mwh" in vars(d) else d for d in case.devices
    ]
    burning = ("generator", "chp", "boiler", "caes")
    devices = [d.replace(fuel_emission_kg_per_mwh=30) if d.kind in burning else d for d in devices]
    offtake = {"min_flow_m3_per_h": -50, "max_flow_m3_per_h": (-10, 50, 50), "emission_kg_per_mwh": 300}
    devices.append(device("gas_supply", name="export", gas_node="east", price_per_mwh=25, **offtake))
    options = Options(objective=objective, solver="ipopt", gap=0.05, bound=False, time_limit=60)
    problem = Problem.of(start("solve", case.replace(devices=tuple(devices)), options))
    answer = solve(problem)
    assert problem.target.value(problem.x) == pytest.approx(problem.at_x, rel=1e-5)
    assert answer.objective <= problem.at_x


def test_gas_that_is_taken_off_earns_no_credit_for_emission():
    supplies = [
        device("gas_supply", name="a", gas_node=1, emission_kg_per_mwh=100, max_flow_m3_per_h=1000),
        device("gas_supply", name="b", gas_node=1, emission_kg_per_mwh=200, min_flow_m3_per_h=-500),
    ]
    case = case_of(
        *supplies, device("gas_load", gas_node=1, flow_m3_per_h=100), gas=gas_network({1: (50, 50)})
    )
    optimum(case, 100, objective="emission")


def test_a_relaxation_that_starts_unbounded_does_not_end_the_solve():
    grids = [device("external_grid", name=f"grid {c}", cost={"per_mw2h": 1, "per_mwh": c}) for c in (20, 30)]
    unit = device("generator", min_p_mw=2, max_p_mw=5, committable=True, cost={"per_mwh": 10})
    optimum(case_of(load(10), *grids, unit), 175)


def test_a_huge_unit_with_nothing_to_do_stays_off():
    unit = device(
        "generator", committable=True, max_p_mw=9999, min_p_mw=1.33, start_ramp_mw=1.27, stop_ramp_mw=3
    )
    optimum(case_of(unit, market((66.45, 61.65, 41.13), max_sell_mw=1.55), period_h=0.25), 0)


@pytest.mark.parametrize("branches", [(), (line("a", 0, 1, 0.01, 0.01),)], ids=["one bus", "a grid"])
def test_an_unbounded_case_names_its_devices(branches):
    case = case_of(load(1), market(20, name="north"), trader(30, name="south"), branches=branches)
    result = acnet.solve(case, time_limit=30)
    assert (result.status, result.objective, result.bound) == ("unknown", None, None)
    (violation,) = result.violations
    assert violation.kind == "unbounded" and "north" in violation.message and "south" in violation.message
    assert "load" not in violation.message
    optimum(case.replace(devices=(*case.devices[:2], market(30, name="south", max_sell_mw=2))), 0)


def test_a_transmission_pipe_has_no_coefficient_that_a_solver_would_take_for_zero():
    """SCIP drops what is below 1e-9, and would then prove a bound of another model."""
    gas = gas_network(dict.fromkeys("abc", (40, 70)), [("a", "b", 2e5), ("b", "c", 2e5), ("a", "c", 1e5)])
    supplies = [device("gas_supply", name=node, gas_node=node, price_per_m3=1) for node in "ab"]
    loads = [device("gas_load", name=f"town {node}", gas_node=node, flow_m3_per_h=5e4) for node in "abc"]
    run = start("solve", acnet.Case(gas=gas, devices=(*supplies, *loads)), Options())
    terms = Problem.of(run).target.compiled.program.terms
    assert len(terms) and min(terms.left.size().min(), terms.right.size().min()) > 1e-7
