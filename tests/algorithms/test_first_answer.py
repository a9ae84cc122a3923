"""The cheap plans, with the search taken away so that it cannot make up for them."""

import itertools
from dataclasses import replace

import networkx as nx
import numpy as np
import pandapower as pp
import pyomo.environ as pyo
import pytest
from derived_cases import one_pipe, three_buses
from model_cases import case_of, device, line, load, market
from scipy.optimize import minimize_scalar
from switching_cases import LINES, LOADS, STANDS, flow, grid, ranking, shapes

import acnet
from acnet.algorithms import strategy
from acnet.algorithms.general import bounds, heuristics, steps
from acnet.algorithms.general.heuristics import concentrated
from acnet.algorithms.power_flow_plans import incumbent_of
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import OutOfTime
from acnet.algorithms.stochastic.program import StochasticProgram
from acnet.algorithms.stochastic.search import StochasticSearch
from acnet.algorithms.strategy import GENERAL_SEARCH, solve
from acnet.case.uncertainty import Uncertainty
from acnet.options import Options
from acnet.solvers import gateway
from acnet.solvers.catalogue import HIGHS
from acnet.solvers.job import Update
from acnet.studies.study import start
from acnet.verify import check

GENERAL = {"warm_start": "soc"}  # and not the feeder search


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.setattr("acnet.algorithms.radial.algorithm.radial_grid", lambda case: None)
    cheap = strategy.STRATEGY[: strategy.STRATEGY.index(bounds.CONVEX_MODEL)]
    monkeypatch.setattr(strategy, "STRATEGY", cheap)
    monkeypatch.setattr("acnet.studies.custom.GENERAL_SEARCH", [a for a in cheap if a in GENERAL_SEARCH])


def switched(net=None, **settings):
    keys = {f"switching.{key}": value for key, value in {"topology": "radial", **settings}.items()}
    return acnet.read_case(grid() if net is None else net, set=keys)


def overloaded():
    return next(opened for opened in shapes(nx.is_tree) if flow(opened) is None)


def problem_of(case, **options):
    return Problem.of(start("solve", case, Options(**options)))


def with_open(problem, opened):
    rows = {k: {"closed": np.array([float(k not in opened)])} for k in range(len(LINES))}
    return incumbent_of(problem.run, check(problem.run.case, {"branch": rows}, balance=True))


def test_with_no_time_at_all_the_answer_is_the_case_as_it_stands():
    result = acnet.reconfigure(grid(), time_limit=1e-9, topology="meshed")
    assert (result.status, result.verified, result.actions) == ("feasible", True, [])
    assert result.objective == pytest.approx(flow(frozenset(STANDS))[0], rel=1e-6)
    gas = acnet.solve(one_pipe(250), time_limit=1e-9)
    assert (gas.verified, gas.objective) == (True, pytest.approx(250))


def test_a_case_that_breaks_a_limit_as_it_stands_is_no_answer():
    result = acnet.solve(three_buses(min_vm_pu=0.91), time_limit=1e-9)
    assert (result.status, result.objective) == ("unknown", None)
    assert "below its limit" in next(stage for stage in result.stages if stage.solver == "check").detail


@pytest.mark.parametrize("topology", ["radial", "meshed"])
def test_the_standing_topology_gets_its_best_dispatch(no_search, topology):
    def loss_kw(q_mvar):
        net.sgen["q_mvar"] = q_mvar
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        return 1e3 * net.res_line.pl_mw.sum()

    net, case = grid(), switched(topology=topology)
    pp.create_sgen(net, 3, 0.0)
    least = minimize_scalar(loss_kw, bounds=(0, 2), options={"xatol": 1e-3}).fun
    source = device("generator", bus=3, max_p_mw=0, min_q_mvar=0, max_q_mvar=2)
    result = acnet.solve(case.replace(devices=(*case.devices, source)), objective="loss")
    assert result.verified and not result.actions
    assert result.objective == pytest.approx(least, rel=1e-4) and least < 0.998 * loss_kw(0.0)


def test_a_store_trades_under_the_standing_topology(no_search):
    """It buys 1 MWh at 10 for the hour at 90. The lines have no resistance."""
    ring = [line(k, k, (k + 1) % 3, x_pu=0.01, switchable=True, closed=k != 1) for k in range(3)]
    store = device("battery", bus=1, max_e_mwh=1, initial_e_mwh=0, max_charge_mw=1, max_discharge_mw=1,
                   charge_efficiency=1, discharge_efficiency=1)  # fmt: skip
    devices = market((10.0, 90.0), min_q_mvar=-9, max_q_mvar=9), load(1, bus=2), store
    result = acnet.solve(case_of(*devices, branches=ring, switching=acnet.Switching()))
    assert (result.verified, result.objective) == (True, pytest.approx(20, rel=1e-5))


def test_a_relaxation_is_rounded_where_the_standing_topology_fails(no_search, monkeypatch):
    monkeypatch.setattr(heuristics, "_QUICK", 0)
    result = acnet.reconfigure(grid(overloaded()), **GENERAL)
    assert result.verified and result.bound <= ranking()[0][0]
    assert result.objective == pytest.approx(flow(frozenset(result.open_branches))[0], rel=1e-6)


def test_like_units_on_a_mesh_are_not_all_started(no_search, monkeypatch):
    """2.4 MW need three of the five units of 1 MW, at 100 an hour each and 10 a MWh."""
    monkeypatch.setattr(heuristics, "_QUICK", 0)
    mesh = [line(k, k, (k + 1) % 3, x_pu=0.01) for k in range(3)]
    each = {"min_p_mw": 0.4, "max_p_mw": 1, "min_q_mvar": -1, "max_q_mvar": 1, "committable": True}
    units = [device("generator", name=f"G{k}", cost={"per_h": 100, "per_mwh": 10}, **each) for k in range(5)]
    result = acnet.solve(case_of(*units, load(2.4, bus=1), branches=mesh))
    assert (result.verified, result.objective) == (True, pytest.approx(324, rel=1e-5))


def test_a_small_model_is_rounded_once_a_point_of_its_search_has_failed(monkeypatch):
    def all_off(solver, job, real=gateway.news):
        if len(job.program.cones) and job.program.discrete:
            yield [Update(np.zeros_like(job.start), outcome="time limit")]
        else:
            yield from real(solver, job)

    monkeypatch.setattr(gateway, "news", all_off)
    monkeypatch.setattr(strategy, "STRATEGY", [a for a in strategy.STRATEGY if a is not bounds.GLOBAL_SOLVER])
    unit = device("generator", max_p_mw=1, max_q_mvar=1, committable=True, cost={"per_h": 100, "per_mwh": 10})
    result = acnet.solve(case_of(unit, load(0.5, bus=1), branches=[line(1, 0, 1, x_pu=0.01)]))
    assert (result.verified, result.objective) == (True, pytest.approx(105, rel=1e-5))


def test_only_equal_fractions_of_one_group_are_concentrated():
    x = np.array([0.4, 0.4, 0.4, 0.7, 0.4, 0.4])
    assert concentrated(x, [[0, 1, 2, 3], [4]]) == pytest.approx([1, 0.2, 0, 0.7, 0.4, 0.4])


def test_a_forbidden_topology_is_no_cheap_plan(no_search):
    problem = problem_of(switched(), objective="loss")
    assert solve(replace(problem, excluded=with_open(problem, STANDS).plans)).objective is None


def test_the_standing_plan_must_keep_a_users_constraint():
    """As it stands the unit is idle, which is cheapest: 1 MW at 20. Half of it at 50 makes 35."""
    case = case_of(market(20), load(1), device("generator", max_p_mw=1, cost={"per_mwh": 50}))
    assert acnet.solve(case).objective == pytest.approx(20)
    model = acnet.build_model(case)
    model.must_run = pyo.Constraint(expr=model.generator_p_mw["generator", 1] >= 0.5)
    assert acnet.solve(model).objective == pytest.approx(35)


def test_a_changed_model_takes_the_standing_plan_where_that_keeps_its_constraints(no_search):
    unit = device("generator", min_p_mw=0.2, max_p_mw=1, committable=True, cost={"per_mwh": 50})
    for least, cost in ((0.0, pytest.approx(20)), (0.5, None)):
        model = acnet.build_model(case_of(market(20), load(1), unit))
        model.must_run = pyo.Constraint(expr=model.generator_p_mw["generator", 1] >= least)
        assert acnet.solve(model).objective == cost


def test_a_start_leaves_a_users_fixed_variable_alone():
    case = switched()
    model = acnet.build_model(case, objective="loss")
    model.closed[7, 1].fix(1)
    best = next(loss for loss, opened in ranking() if 7 not in opened)
    assert acnet.solve(model).objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(("outage", "factor"), [(3, 1.0), (0, 1.0), (0, 1.6), (1, 1.5)])
def test_a_greedy_restoration_holds_in_pandapower_and_needs_no_model(monkeypatch, outage, factor):
    def no_time(*_):
        raise OutOfTime

    monkeypatch.setattr("acnet.model.build.Model", no_time)
    result = acnet.reconfigure(grid(factor=factor, both_ends=True), outage=outage)
    opened = frozenset(result.open_branches)
    assert result.verified and result.objective == pytest.approx(flow(opened, factor, outage)[1], abs=1e-3)
    idle = flow(frozenset({outage, *STANDS}), factor, outage)
    assert result.objective < (idle[1] if idle else 1e3 * factor * sum(LOADS.values())) - 1


def test_a_greedy_restoration_of_an_overloaded_grid_starts_with_its_feeders_dead():
    case = switched(grid(factor=4.0, both_ends=True), restoration=True)
    found = solve(problem_of(case), strategy.FAST_SEARCHES)
    opened = frozenset(name for name, row in found.plans[0]["branch"].items() if not row["closed"][0])
    assert flow(frozenset(STANDS), 4.0) is None and found.objective == pytest.approx(
        flow(opened, 4.0)[1], abs=1e-3
    )
    assert found.objective < 4e3 * sum(LOADS.values()) - 1


@pytest.mark.parametrize("rank", [0, 2])
def test_an_answer_that_is_handed_in_is_the_start_and_is_never_lost(rank):
    (least, _), (loss, opened) = ranking()[0], ranking()[rank]
    problem = problem_of(switched(), objective="loss")
    problem.start_from(given := replace(with_open(problem, opened), bound=0.5 * least))
    answer = solve(problem, GENERAL_SEARCH)
    assert answer.objective <= given.objective and answer.objective == pytest.approx(least, rel=1e-6)
    assert answer.closed(1e-4) and given.bound == 0.5 * least
    assert not any("as it stands" in stage.detail for stage in problem.run.stages)
    assert next(s.objective for s in problem.run.stages if s.solver == "ipopt") == pytest.approx(
        loss, rel=1e-6
    )


def test_an_answer_that_is_handed_in_outlasts_solvers_that_die(monkeypatch):
    def dying(solver, job):
        yield [Update(outcome="died")]

    monkeypatch.setattr(gateway, "news", dying)
    problem = problem_of(switched(), objective="loss")
    problem.start_from(given := replace(with_open(problem, ranking()[1][1]), bound=1.0))
    answer = solve(problem, GENERAL_SEARCH)
    assert (answer.objective, answer.bound, answer.plans) == (given.objective, 1.0, given.plans)


def test_a_point_is_finished_while_its_search_is_silent(monkeypatch):
    """The search is real, but after its points it sends only empty updates until there is an answer."""

    def lingering(solver, job, real=gateway.news):
        *updates, last = itertools.chain.from_iterable(real(solver, job))
        if job.program.discrete:
            yield [*updates, replace(last, outcome=None)]
            answered.append(problem.incumbent.objective)
        yield [last]

    answered, problem = [], problem_of(switched(), objective="loss")
    monkeypatch.setattr(gateway, "news", lingering)
    monkeypatch.setattr(steps, "_FIRST_PAUSE", 0.0)
    steps.Steps(problem).search(problem.derived("soc"), HIGHS, 60)
    assert answered == [pytest.approx(ranking()[0][0], rel=1e-4)]


def test_an_earlier_point_is_finished_if_the_last_has_no_solution(monkeypatch):
    def two_points(solver, job, real=gateway.news):
        if job.program.discrete:
            yield [Update(points[0]), Update(points[1]), Update(outcome="time limit")]
        else:
            yield from real(solver, job)

    problem, points = problem_of(switched(), objective="loss"), []
    cones, (loss, good) = problem.derived("soc"), ranking()[1]
    for opened in (good, overloaded()):
        for (name, _), variable in problem.model.pyomo.closed.items():
            variable.set_value(int(name not in opened))
        points.append(cones.compiled.point())
    monkeypatch.setattr(gateway, "news", two_points)
    monkeypatch.setattr(type(cones.compiled.program), "violation", lambda self, x: 0.0)
    steps.Steps(problem).search(cones, HIGHS, 60)
    assert problem.incumbent.objective == pytest.approx(loss, rel=1e-6)


def town(most_bought, loads):
    """At L MW an hour costs 50 L from the market, or 1000 + 20 L with the unit on."""
    unit = device("generator", max_p_mw=100, committable=True, cost={"per_h": 1000, "per_mwh": 20})
    rows = [{"scenario": k, "load": factor} for k, factor in enumerate(loads)]
    supply = market(50, max_buy_mw=most_bought, emission_kg_per_mwh=500)
    return case_of(unit, supply, load(100), uncertainty=Uncertainty(scenario_table=rows))


@pytest.mark.parametrize(
    ("most_bought", "on", "cost"), [(None, 0, 50 * 25), (50, 1, 1000 + 20 * 25)], ids=["holds", "needs more"]
)
def test_a_first_commitment_has_a_plan_in_every_scenario(most_bought, on, cost):
    """The mean load is 25 MW, for which the unit is off. 60 MW cannot all be bought within 50."""
    run = start("solve", town(most_bought, (0.05, 0.1, 0.6)), Options(scheduler="serial"))
    search = StochasticSearch(run, StochasticProgram.of(run))
    search.begin()
    assert search.best == ((("generator", "generator", "on", 0), on),) and not search.bounds
    assert search.answer.objective == pytest.approx(cost)


@pytest.mark.parametrize("name", ["microgrid10", "hub21"])
def test_the_built_in_days_have_a_stochastic_answer_before_any_bound(monkeypatch, name):
    monkeypatch.setattr(StochasticSearch, "complete", StochasticSearch.begin)
    keys = {"uncertainty.scenarios": 2, "uncertainty.samples": 20, "uncertainty.assess": False}
    result = acnet.solve(name, method="stochastic", scheduler="serial", set=keys)
    assert (result.status, result.verified, result.bound) == ("feasible", True, None)
    assert [row["verified"] for row in result.details["scenarios"]] == [True, True]


def test_a_front_with_no_time_has_its_cheapest_end_as_the_case_stands():
    (point,) = acnet.pareto(town(None, (1,)), scheduler="serial", time_limit=1e-9).points
    assert (point.verified, point.cost, point.emission) == (True, pytest.approx(5000), pytest.approx(50_000))
