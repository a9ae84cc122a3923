"""One plan for several load cases, against enumeration. Each load case is also written out by hand."""

import itertools
import math

import numpy as np
import pytest
from radial_cases import random_study, switched, topologies

import acnet
from acnet import LoadCase
from acnet.case.case import profiles
from acnet.case.devices import Load, Pv
from acnet.verify import check
from tests.algorithms.test_feeder import random_case
from tests.support.switched_feeders import with_ties
from tests.support.unbalanced_cases import feeder


def by_hand(case, load=1.0, pv=1.0, vm_pu=None, band=None, rating=1.0):
    def scaled(device):
        if isinstance(device, Load):
            p, q = (np.multiply(load, power).tolist() for power in (device.p_mw, device.q_mvar))
            return device.replace(p_mw=p, q_mvar=q)
        return device.replace(factor=pv * device.factor) if isinstance(device, Pv) else device

    def rated(branch):
        limits = {key: getattr(branch, key) for key in ("max_i_from_pu", "max_i_to_pu", "max_s_mva")}
        return branch.replace(**{key: most and rating * most for key, most in limits.items()})

    grid = case.grid.replace(
        buses=[bus.replace(min_vm_pu=band[0], max_vm_pu=band[1]) if band else bus for bus in case.grid.buses],
        branches=list(map(rated, case.grid.branches)),
        sources=[source.replace(vm_pu=vm_pu or source.vm_pu) for source in case.grid.sources],
    )
    return case.replace(grid=grid, devices=list(map(scaled, case.devices)))


def named(case, *states, weights=(3, 1), **fields):
    def one(k, load=1.0, pv=1.0, vm_pu=None, band=(None, None), rating=None):
        own = {"vm_pu": vm_pu, "min_vm_pu": band[0], "max_vm_pu": band[1], "weight": weights[k]}
        own["rating_percent"] = rating and 100 * rating
        return LoadCase(name="ab"[k], scale={"load": load, "generation": pv}, **own)

    return case.replace(load_cases=[one(k, **state) for k, state in enumerate(states)], **fields)


def kwh(case, verdict):
    return 1e3 * verdict.loss_mw.sum() * (case.period_h if case.periods > 1 else 1)


def mean_loss(cases, plan, weights=(3, 1)):
    verdicts = [check(case, plan, balance=True) for case in cases]
    if any(verdict.violations for verdict in verdicts):
        return math.inf
    return np.average([kwh(*pair) for pair in zip(cases, verdicts, strict=True)], weights=weights)


def opening(case, opened):
    return {
        "branch": {
            b.id: {"closed": np.full(case.periods, b.id not in opened) + 0.0} for b in case.grid.branches
        }
    }


def assert_is_best(result, best, gap=1e-3):
    if best == math.inf:
        assert result.status == "infeasible"
    else:
        assert (result.status, result.verified) == ("optimal", True)
        assert result.objective == pytest.approx(best, rel=gap) and result.bound <= best * (1 + 1e-6)


def binding_states(case, options):
    """Limits that cut off the best topology in one load case, and that the other one could not keep."""
    states = [{"load": 1.0, "pv": 0.0, "vm_pu": 1.03}, {"load": 0.3, "pv": 1.0, "vm_pu": 0.99}]
    flows = [check(by_hand(case, **states[0], band=(0.5, 1.5)), plan, balance=True) for plan in options]
    lowest = sorted(min(row["vm_pu"].min() for row in f.state["bus"].values()) for f in flows if f.solved)
    states[0] |= {"band": (float(lowest[-len(lowest) // 4]) - 1e-4, 1.2)}
    states[1] |= {"band": (0.8, 1.025)}
    if any(branch.max_i_from_pu or branch.max_s_mva for branch in case.grid.branches):
        states[0]["rating"], states[1]["rating"] = 1.5, 0.6
    return states


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("features", [("generation",), ("generation", "limits", "charging", "periods")])
def test_the_feeder_search_finds_the_one_best_topology(seed, features):
    case, weights = random_case(seed, features, buses=8, ties=2), [(3, 1), (0, 1), (1, 0)][seed % 3]
    options = [opening(case, opened) for opened in topologies(case)]
    states = binding_states(case, options)
    cases = [by_hand(case, **state) for state in states]
    losses = sorted(mean_loss(cases, plan, weights) for plan in options)
    result = acnet.reconfigure(named(case, *states, weights=weights), best=2, scheduler="serial")
    assert_is_best(result, losses[0])
    assert [stage.solver for stage in result.stages] == ["feeder search"]
    ranked = [row["objective"] for row in result.details["alternatives"]]
    assert ranked == pytest.approx([loss for loss in losses[:2] if loss < math.inf], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_radial_search_keeps_each_load_cases_own_limits(seed):
    """A price on operations keeps the feeder search off."""
    case = random_case(seed, ("generation", "limits"), buses=8, ties=2)
    options = {frozenset(opened): opening(case, opened) for opened in topologies(case)}
    states = binding_states(case, options.values())
    cases, stands = (
        [by_hand(case, **state) for state in states],
        {b.id for b in case.grid.branches if not b.closed},
    )
    best = min(mean_loss(cases, plan) + 0.01 * len(stands ^ opened) for opened, plan in options.items())
    result = acnet.reconfigure(named(case, *states), switching_cost=0.01, scheduler="serial")
    assert_is_best(result, best)
    assert best == math.inf or {stage.solver for stage in result.stages} == {"radial search"}


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_each_load_case_dispatches_its_own_store_under_one_topology(seed):
    case = random_study(seed, ("battery", "ratings"), ties=1)
    states = (
        {"pv": 0.0, "vm_pu": 1.03, "band": (0.97, 1.04)},
        {"load": 0.4, "band": (0.9, 1.02), "rating": 0.7},
    )

    def cost(opened):
        results = [acnet.solve(switched(by_hand(case, **state), opened), gap=1e-5) for state in states]
        return np.average([math.inf if r.objective is None else r.objective for r in results], weights=(3, 1))

    best, result = min(map(cost, topologies(case))), acnet.solve(named(case, *states), gap=1e-4)
    assert result.verified == (best < math.inf)
    if result.verified:
        assert result.objective == pytest.approx(best, rel=1e-3, abs=0.02)
        assert result.bound <= best + 1e-4 * abs(best)


def tapped(seed):
    case = random_study(seed, ("tap",), switching="none", periods=1)
    devices = [
        d.replace(curtailable=False, min_q_mvar=0, max_q_mvar=0) if isinstance(d, Pv) else d
        for d in case.devices
    ]
    return case.replace(devices=devices), next(branch for branch in case.grid.branches if branch.taps)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_one_tap_setting_holds_in_all_unless_each_may_have_its_own(seed):
    (case, changer), states = (
        tapped(seed),
        ({"pv": 0.0, "vm_pu": 1.0}, {"load": 0.3, "pv": 0.2, "vm_pu": 1.04, "band": (0.9, 1.04)}),
    )
    cases = [by_hand(case, **state) for state in states]
    plans = [{"branch": {changer.id: {"tap_position": np.array([1.0 * t.position])}}} for t in changer.taps]
    common = min(mean_loss(cases, plan) for plan in plans)
    own = np.average([min(mean_loss([one], plan, [1]) for plan in plans) for one in cases], weights=(3, 1))
    assert seed or own < common * (1 - 2e-3)
    assert_is_best(acnet.solve(named(case, *states), objective="loss"), common)
    assert_is_best(acnet.solve(named(case, *states, load_cases_common=()), objective="loss"), own)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_an_unbalanced_feeder_has_one_topology(seed):
    case = with_ties(seed, 5).replace(switching=acnet.Switching())
    states = (
        {"load": 1.2, "vm_pu": 1.04, "band": (0.95, 1.06)},
        {"load": 0.3, "vm_pu": 0.97, "band": (0.9, 1.0)},
    )
    switches = [branch.id for branch in case.grid.branches if branch.switchable]
    every = (set(some) for n in range(len(switches)) for some in itertools.combinations(switches, n))
    cases = [by_hand(case, **state) for state in states]
    result = acnet.reconfigure(named(case, *states), scheduler="serial")
    assert_is_best(result, min(mean_loss(cases, opening(case, opened)) for opened in every))
    assert acnet.check(named(case, *states), result).objective == pytest.approx(result.objective)


@pytest.mark.thorough
def test_an_unbalanced_feeder_has_one_setting_of_its_regulators():
    case, states = feeder(0, 4, taps=(-4, 0, 4), band=None), ({"vm_pu": 1.0}, {"load": 0.3, "vm_pu": 1.08})
    cases = [by_hand(case, **state) for state in states]
    plans = (
        {"branch": {f"reg{k}": {"tap_position": np.array([1.0 * at])} for k, at in enumerate(setting, 1)}}
        for setting in itertools.product((-4, 0, 4), repeat=3)
    )
    best, result = (
        min(mean_loss(cases, plan) for plan in plans),
        acnet.solve(named(case, *states), time_limit=60),
    )
    assert result.verified and result.objective == pytest.approx(best, rel=1e-3)
    assert result.bound is None or result.bound <= best * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("switching_cost", [None, pytest.param(1e-9, marks=pytest.mark.thorough)])
def test_a_sources_voltage_follows_a_profile(seed, switching_cost):
    case, profile = random_case(seed, ("generation",), buses=8, ties=2), (1.04, 0.97, 1.0)
    cases = [by_hand(case, vm_pu=vm_pu) for vm_pu in profile]
    best = 3 * min(mean_loss(cases, opening(case, opened), None) for opened in topologies(case))
    devices = [d.replace(**{key: values[0] for key, values in profiles(d).items()}) for d in case.devices]
    case = case.replace(
        periods=3, devices=devices, grid=case.grid.replace(sources=[acnet.Source(bus=0, vm_pu=profile)])
    )
    result = acnet.reconfigure(case, switching_cost=switching_cost, scheduler="serial")
    assert_is_best(result, best, gap=2e-3)
    assert result.tables["bus"].query("bus == 0").vm_pu.tolist() == pytest.approx(profile)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(2))
def test_a_controller_settles_in_each_load_case_under_one_topology(seed):
    case, changer = tapped(seed)
    control = acnet.StepControl(vm_pu=1.02, dead_band_pu=0.03)
    branches = [b.replace(control=control) if b is changer else b for b in case.grid.branches]
    case = case.replace(grid=case.grid.replace(branches=branches), switching=acnet.Switching())
    states = {"pv": 0.0, "vm_pu": 0.99}, {"load": 0.3, "pv": 0.2, "vm_pu": 1.05, "band": (0.9, 1.06)}
    cases = [by_hand(case, **state) for state in states]
    result = acnet.reconfigure(named(case, *states), scheduler="serial")
    assert_is_best(result, min(mean_loss(cases, opening(case, opened)) for opened in topologies(case)))
    assert result.tables["branch"].query("branch == @changer.id").tap_position.nunique() == 2


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(2))
def test_loops_and_hourly_topologies_are_common_to_all_too(seed):
    case, states = (
        random_case(seed, ("generation",), buses=5, ties=1),
        [{"pv": 0.0}, {"load": 0.3, "vm_pu": 1.02}],
    )
    cases, radial = [by_hand(case, **state) for state in states], list(topologies(case))
    best = min(mean_loss(cases, opening(case, opened)) for opened in radial)
    devices = [d.replace(**{key: values[0] for key, values in profiles(d).items()}) for d in case.devices]
    twice = named(case.replace(periods=2, devices=devices), *states)
    assert_is_best(acnet.reconfigure(twice, per_period=True, scheduler="serial"), 2 * best, gap=2e-3)
    looped = mean_loss([one.replace(switching=None) for one in cases], opening(case, ()))
    result = acnet.reconfigure(named(case, *states), topology="meshed", time_limit=60, scheduler="serial")
    assert result.verified and result.objective == pytest.approx(min(best, looped), rel=1e-3)
    assert result.bound <= min(best, looped) * (1 + 1e-6)
