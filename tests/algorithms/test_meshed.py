"""Meshed grids end at their global optimum, with a bound that knows the loops."""

import itertools

import networkx as nx
import numpy as np
import pytest
from meshed_cases import connected, modified, pglib, random_meshed, ring, wb2, wb5
from model_cases import column
from radial_cases import by_scip, switched
from switching_cases import grid, ranking

import acnet
from acnet.algorithms.general.steps import Steps
from acnet.algorithms.meshed import loops
from acnet.algorithms.meshed.commitment import PeriodSearch
from acnet.algorithms.meshed.loops import LoopSearch
from acnet.algorithms.meshed.relaxation import _above
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.case.case import Loaded
from acnet.options import Options
from acnet.solvers.affine import Affine
from acnet.verify import check


def highest_bound(result):
    """The result's own bound is cut off at the answer, so only a stage can show one that is too high."""
    return max(stage.bound for stage in result.stages if stage.bound is not None)


@pytest.mark.parametrize("seed", range(5))
def test_the_planes_over_a_box_are_above_the_squared_current_and_meet_it_at_the_corners(seed):
    rng = np.random.default_rng(seed)
    (low, high), (least, most) = np.sort(rng.normal(size=2)), np.sort(rng.uniform(0.8, 1.2, 2))
    x, c = (Affine.from_entries(np.array([0]), np.array([k]), np.ones(1), np.zeros(1), 2) for k in (0, 1))
    planes = _above(x, c, *np.array([[low], [high], [least], [most]]))

    def above(*point):
        return min(plane(np.array(point))[0] for plane in planes) - point[0] ** 2 / point[1]

    assert min(above(rng.uniform(low, high), rng.uniform(least, most)) for _ in range(200)) > 0
    assert [above(a, b) for a in (low, high) for b in (least, most)] == pytest.approx([0] * 4, abs=1e-9)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_large_congested_grid_has_the_cone_bound_that_pglib_publishes():
    """Ipopt stalls on these cones."""
    result = acnet.solve(pglib("2869_pegase__api"), model="soc")
    assert (result.status, 1 - result.bound / 3.0630e6) == ("optimal", pytest.approx(0.0118, abs=2e-4))


@pytest.mark.slow
def test_prove_closes_the_gap_that_the_semidefinite_model_leaves():
    plain, proven = acnet.solve(pglib("5_pjm")), acnet.solve(pglib("5_pjm"), prove=True)
    assert plain.status == "feasible" and plain.gap < 0.01
    assert (proven.status, proven.objective) == ("optimal", pytest.approx(17552, abs=0.5))
    assert highest_bound(proven) <= proven.objective


@pytest.mark.parametrize(
    ("make", "best"),
    [
        pytest.param(lambda _: wb2(), 877.78, id="WB2"),
        pytest.param(lambda _: wb5(), 946.58, id="WB5"),
        pytest.param(lambda folder: modified("case9", folder), 3087.84, id="case9mod"),
        pytest.param(lambda folder: modified("case39", folder), 11221.00, id="case39mod1"),
        pytest.param(lambda folder: modified("case118", folder), 129625.03, id="case118mod"),
        pytest.param(lambda _: ring(), None, id="ring"),
    ],
)
def test_networks_with_several_local_optima_end_at_the_global_one(make, best, tmp_path):
    result = acnet.solve(make(tmp_path))
    assert result.verified and highest_bound(result) <= result.objective * (1 + 1e-7)
    assert result.objective == pytest.approx(best or result.bound, rel=1e-4)


@pytest.mark.parametrize(("how", "gap"), [("limits tightened", 1e-4), ("branching", 0.02)])
@pytest.mark.slow
def test_an_optimum_is_proven_though_the_relaxations_are_ten_percent_below_it(
    how, gap, tmp_path, monkeypatch
):
    if how == "branching":
        monkeypatch.setattr(LoopSearch, "narrow", lambda *_: None)
    result = acnet.solve(modified("case9", tmp_path), prove=True, time_limit=90, gap=gap)
    assert any(stage.detail.startswith(how) and stage.bound > 2760 for stage in result.stages)
    assert result.status == "optimal" and highest_bound(result) <= result.objective


def test_a_grid_that_only_the_loops_make_infeasible_is_proven_so():
    """The cone model sends the load round the weak line. In truth that line takes a third or more."""
    lines = [(0, 1, 0.2), (0, 2, None), (2, 1, None)]
    case = acnet.Case(
        grid=acnet.Grid(
            buses=[acnet.Bus(id=k, min_vm_pu=0.98, max_vm_pu=1.02) for k in range(3)],
            branches=[
                acnet.Branch(id=k, from_bus=a, to_bus=b, r_pu=0.001, x_pu=0.01, max_s_mva=most)
                for k, (a, b, most) in enumerate(lines)
            ],
            sources=[acnet.Source(bus=0)],
        ),
        devices=[acnet.Market(name="grid", bus=0, buy_price_per_mwh=1), acnet.Load(name="L", bus=1, p_mw=1)],
    )
    assert acnet.solve(case, model="soc").status == "optimal"
    result = acnet.solve(case)
    assert result.status == "infeasible"
    assert ("sdp", "infeasible") in [(stage.model, stage.outcome) for stage in result.stages]


def test_meshed_switching_equals_brute_force_over_pandapowers_power_flow():
    result = acnet.reconfigure(grid(), topology="meshed")
    loss, opened = ranking(nx.is_connected)[0]
    assert (result.status, result.open_branches) == ("optimal", opened)
    assert highest_bound(result) <= loss * (1 + 1e-6) and result.loss_kw == pytest.approx(loss, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_meshed_switching_with_devices_is_no_worse_than_any_topology(seed):
    case = random_meshed(seed, switching=True, buses=5)
    each = [acnet.solve(switched(case, opened), bound=False).objective for opened in connected(case)]
    best, result = min(value for value in each if value is not None), acnet.solve(case, time_limit=6)
    assert result.verified and result.objective <= best + 1e-4 * abs(best)
    assert highest_bound(result) <= best + 1e-6 * abs(best)


def committed(periods=3):
    """PGLib's five-bus grid over three hours. Two dear units may stop, and a battery joins the hours."""
    case, shape = acnet.read_case(pglib("5_pjm")), np.array([0.55, 1.0, 0.7][:periods])
    rules = {"committable": True, "start_cost": 900, "initial_on": False}
    devices = [
        d.replace(p_mw=tuple(d.p_mw * shape), q_mvar=tuple(d.q_mvar * shape))
        if d.kind == "load"
        else d.replace(min_p_mw=0.3 * d.max_p_mw, **rules)
        if d.bus in (3, 4)
        else d
        for d in case.devices
    ]
    return case.replace(periods=periods, devices=tuple(devices))


@pytest.mark.slow
def test_a_commitment_under_ac_flow_equals_enumeration():
    case = committed()
    result = acnet.solve(case, time_limit=10)
    assert "split into devices and periods" in [stage.detail for stage in result.stages]
    units = [d for d in case.devices if getattr(d, "committable", False)]
    costs = {}  # of one hour with some units on
    for t, on in itertools.product(range(3), itertools.product((0, 1), repeat=2)):
        off = [unit.name for unit, state in zip(units, on, strict=True) if not state]
        hour = [
            d.replace(p_mw=d.p_mw[t], q_mvar=d.q_mvar[t])
            if d.kind == "load"
            else d.replace(committable=False, start_cost=0)
            for d in case.devices
            if d.name not in off
        ]
        costs[t, on] = acnet.solve(
            case.replace(periods=1, devices=tuple(hour)), bound=False, time_limit=3
        ).objective
    plans = itertools.product(itertools.product((0, 1), repeat=2), repeat=3)
    best = min(
        sum(costs[hour] or np.inf for hour in enumerate(plan))
        + 900 * np.sum(np.diff([(0, 0), *plan], axis=0) > 0)
        for plan in plans
    )
    assert result.verified and result.objective == pytest.approx(best, rel=1e-5)
    assert highest_bound(result) <= best
    assert (
        0
        < sum(column(result, "generator", "on", units[1].name))
        + sum(column(result, "generator", "on", units[0].name))
        < 6
    )


@pytest.mark.parametrize("seed", [1, 4, 7])
@pytest.mark.slow
def test_the_split_into_periods_takes_other_devices_and_agrees_with_scip(seed):
    case = random_meshed(seed, periods=2, buses=5)
    store = {"max_e_mwh": 1, "initial_e_mwh": 0.5, "max_charge_mw": 0.5, "max_discharge_mw": 0.5}
    unit = {"committable": True, "min_p_mw": 0.3, "max_p_mw": 0.8, "cost": {"per_h": 5, "per_mwh": 40}}
    more = (
        acnet.Battery(name="store", bus=3, charge_efficiency=0.9, **store),
        acnet.Generator(name="G", bus=4, **unit),
    )
    case = case.replace(devices=(*case.devices, *more))
    result, other = acnet.solve(case, time_limit=6), by_scip(case, time_limit=4)
    assert "split into devices and periods" in [stage.detail for stage in result.stages]
    assert result.verified and result.objective <= other.objective + 1e-3 * abs(other.objective)
    assert highest_bound(result) <= other.objective + 1e-6 * abs(other.objective)


def two_units_on_a_ring():
    """The relaxations invent loss to make room for the cheap unit, so their best schedules have no plan."""
    ends = [(1, 0), (2, 1), (3, 2), (2, 4), (1, 2), (3, 0)]
    r, x = [0.005, 0.0126, 0.0096, 0.0349, 0.0053, 0.0232], [0.0055, 0.0091, 0.0109, 0.0392, 0.0057, 0.0268]
    ring = acnet.Grid(
        buses=[acnet.Bus(id=k, min_vm_pu=0.9968, max_vm_pu=1.0345) for k in range(5)],
        sources=[acnet.Source(bus=0, vm_pu=1.028)],
        branches=[
            acnet.Branch(id=k, from_bus=a, to_bus=b, r_pu=r[k], x_pu=x[k]) for k, (a, b) in enumerate(ends)
        ],
    )
    demand = {2: (0.0963, 0.1433, 0.0375, 0.0559), 3: (0.3491, 0.4111, 0.203, 0.2391)}
    demand[4] = 0.3528, 0.4097, 0.0477, 0.0554
    devices = [acnet.Load(name=f"L{k}", bus=k, p_mw=pq[:2], q_mvar=pq[2:]) for k, pq in demand.items()]
    devices += [
        acnet.Pv(name="pv", bus=2, available_mw=[0.6565, 0.2045], curtailable=False),
        acnet.Market(name="grid", bus=0, buy_price_per_mwh=[59, 86], max_sell_mw=50),
    ]
    for name, p, price, start in (("large", 0.69, 41, 6), ("small", 0.41, 43, 1)):
        size, cost = {"min_p_mw": p, "max_p_mw": p}, acnet.Cost(per_mwh=price)
        devices.append(
            acnet.Generator(name=name, bus=4, committable=True, start_cost=start, cost=cost, **size)
        )
    return acnet.Case(periods=2, grid=ring, devices=devices)


def cheapest_schedule(case):
    def checked(on):
        rows = zip(case.devices[-2:], np.reshape(on, (2, 2)).astype(float), strict=True)
        plan = {"generator": {unit.name: {"on": row, "p_mw": unit.max_p_mw * row} for unit, row in rows}}
        return check(case, plan, balance=True)

    return min(v.cost for v in map(checked, itertools.product((0, 1), repeat=4)) if not v.violations)


def steps_of(case):
    return Steps(Problem.of(Run("solve", case, Options(scheduler="serial"), Loaded(case))))


@pytest.mark.slow
def test_the_branching_finds_the_plan_that_it_proves_though_no_slice_gives_it_a_turn(monkeypatch):
    monkeypatch.setattr(loops, "_POINTS", 0)
    search = LoopSearch(steps_of(case := two_units_on_a_ring()))
    search.bound(100)
    search.branch(200)
    best = search.problem.incumbent
    assert best.objective == pytest.approx(cheapest_schedule(case)) and best.closed(1e-3)


@pytest.mark.slow
def test_the_search_by_periods_goes_on_to_integers_that_have_a_plan():
    steps = steps_of(case := two_units_on_a_ring())
    PeriodSearch(steps, steps.problem.derived("sdp")).search(200)
    assert steps.problem.incumbent.objective == pytest.approx(cheapest_schedule(case))
