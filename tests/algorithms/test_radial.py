"""The radial search alone, with no general route after it, against SCIP, enumeration and the check."""

import csv
import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest
from radial_cases import FEATURES, SWITCHING, by_scip, random_study, switched, topologies

import acnet
from acnet.algorithms.grid.flow import spanning
from acnet.algorithms.grid.scope import radial_grid
from acnet.algorithms.radial import plans, pricing
from acnet.algorithms.radial.flows import Flows, Quantities
from acnet.algorithms.radial.search import search
from acnet.algorithms.radial.split import DeviceModel, Split
from acnet.algorithms.radial.study import Request
from acnet.objectives import OBJECTIVES
from acnet.verify import check


@dataclass
class Found:
    objective: float = math.inf
    bound: float = -math.inf


def split_of(case, objective):
    model = DeviceModel([case], lambda: None, shared_switching=False)
    model.minimize(OBJECTIVES[objective].expression(model.scenarios[0].system))
    return Split(model, radial_grid(case))


def searched(case, objective="cost"):
    """The last plan's objective by the check, which every plan must pass, and the bound as it was sent."""
    split, found = split_of(case, objective), Found()

    def take(news):
        if news.plan:
            verdict = check(case, split.plans(*news.plan)[0])
            assert not verdict.violations
            found.objective = OBJECTIVES[objective].value(case, verdict)
            assert found.objective == pytest.approx(news.value, rel=1e-5, abs=1e-4)
        if news.bound is not None:
            found.bound = news.bound

    search(split.study, Request(seconds=120, gap=1e-4), take)
    return found


def assert_brackets(found, optimum, plan_within=3e-4, bound_within=math.inf):
    size = max(abs(optimum), 1.0)
    assert found.bound <= optimum + 1e-5 * size
    assert optimum - 2e-4 * size <= found.objective <= optimum + plan_within * size
    assert found.bound >= optimum - bound_within * size


def optimum(case, **options):
    reference = by_scip(case, **options)
    assert reference.status == "optimal"
    return reference.objective


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_with_switching_agrees_with_scip(feature):
    case = random_study(20 + FEATURES.index(feature), [feature], "once", periods=2, buses=5, ties=1)
    assert_brackets(searched(case), optimum(case), bound_within=0.25 if feature == "negative price" else 0.02)


@pytest.mark.parametrize("switching", SWITCHING)
@pytest.mark.parametrize("objective", ["cost", "loss", "emission"])
def test_each_rule_of_switching_and_each_objective_agrees_with_scip(switching, objective):
    case = random_study(11, ["battery", "voltage limits"], switching, periods=2, buses=5)
    # The bound lets a period mix topologies, each with its own use of the store. That tells most on the loss.
    tight = 0.15 if objective == "loss" else 0.05
    assert_brackets(searched(case, objective), optimum(case, objective=objective), bound_within=tight)


@pytest.mark.parametrize("seed", range(12))
def test_features_together_agree_with_scip(seed):
    features = np.random.default_rng(seed).choice(FEATURES, 4, replace=False).tolist()
    case = random_study(seed, features, "charged", periods=1, buses=5)
    assert_brackets(searched(case), optimum(case), plan_within=2e-3)


@pytest.mark.parametrize("relaxation", ["hull", "cones"])
@pytest.mark.parametrize(
    "features",
    [
        (),
        ("voltage limits", "ratings"),
        ("negative price", "supply limit"),
        ("capacitor", "charging", "tap"),
        ("two sources", "free source", "tap"),
    ],
    ids="+".join,
)
def test_the_proof_alone_finds_the_best_of_all_topologies(features, relaxation, monkeypatch):
    monkeypatch.setattr(plans.PlanSearch, "_round", lambda self: False)
    monkeypatch.setattr(plans.PlanSearch, "explore", lambda self, sweeps, count: None)
    monkeypatch.setattr("acnet.algorithms.radial.switching._exchange", lambda candidates, prices: None)
    if relaxation == "cones":
        monkeypatch.setattr(pricing, "UNFOLDED", 0)
    case = random_study(5, features, "once", periods=1, buses=6)
    each = [by_scip(switched(case, opened)) for opened in topologies(case)]
    assert {result.status for result in each} <= {"optimal", "infeasible"}
    best = min(result.objective for result in each if result.objective is not None)
    assert_brackets(searched(case), best, bound_within=0.25 if "negative price" in features else 1e-3)


@pytest.mark.parametrize("switching", ["once", "hourly", "charged", "capped", "capped each"])
@pytest.mark.parametrize("seed", range(3))
def test_the_schedule_is_the_best_of_all_sequences_of_topologies(seed, switching):
    case = random_study(seed, ["charging"], switching, periods=3, buses=6)
    fixed = {"curtailable": False, "min_q_mvar": 0.0, "max_q_mvar": 0.0, "max_s_mva": None}
    case = case.replace(devices=[d.replace(**fixed) if d.kind == "pv" else d for d in case.devices])
    rules, standing = case.switching, {b.id for b in case.grid.branches if not b.closed}
    losses = [
        (opened, check(switched(case, opened), {}, balance=True).loss_mw) for opened in topologies(case)
    ]
    best = math.inf
    for sequence in (
        itertools.product(losses, repeat=3) if rules.per_period else ([one] * 3 for one in losses)
    ):
        states = [standing, *(opened for opened, _ in sequence)]
        operated = [branch for before, after in itertools.pairwise(states) for branch in before ^ after]
        most = max(map(operated.count, operated), default=0)
        if len(operated) <= (rules.max_operations or 99) and most <= (rules.max_operations_per_switch or 99):
            lost = sum(loss[t] for t, (_, loss) in enumerate(sequence))
            best = min(best, 1e3 * (lost + rules.operation_loss_mwh * len(operated)))
    assert_brackets(searched(case, "loss"), best, plan_within=1e-5, bound_within=0.1)


def random_flows(study, rng, shrink=1.0):
    schedule = (spanning(study.net, np.arange(len(study.net.ends)) % 3.0),) * study.snapshots
    low, high = np.nan_to_num(study.ranges, posinf=0, neginf=0)
    flows = Flows(study, schedule, low + (high - low) * (0.5 + shrink * rng.uniform(-0.5, 0.5, low.shape)))
    flows.terminals[:, study.inputs :] = flows.values[:, : study.outputs]
    return schedule, flows


PHYSICS = [
    "two sources",
    "free source",
    "voltage loads",
    "charging",
    "tap",
    "ratings",
    "capacitor",
    "battery",
]


def with_angle_limits(case):
    limited = [branch.replace(min_angle_degree=-20, max_angle_degree=15) for branch in case.grid.branches]
    return case.replace(grid=case.grid.replace(branches=limited))


@pytest.mark.parametrize("seed", range(6))
def test_a_tangent_of_the_power_flow_errs_only_to_second_order(seed):
    study, rng = (
        split_of(with_angle_limits(random_study(seed, PHYSICS)), "loss").study,
        np.random.default_rng(seed),
    )
    schedule, flows = random_flows(study, rng, shrink=0.3)
    terms = Quantities.of(flows.values > -math.inf)
    moved = Flows(study, schedule, flows.terminals + 1e-5 * rng.normal(size=flows.terminals.shape))
    true = moved.values.copy()
    true[:, : study.outputs] -= moved.terminals[:, study.inputs :]
    assert np.abs(moved.values[:, : study.outputs] - flows.values[:, : study.outputs]).max() > 1e-6
    assert flows.rows(terms)(moved.terminals.ravel()) == pytest.approx(
        true[terms.snapshot, terms.quantity], abs=1e-8
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_valid_plane_cuts_off_no_power_flow_whatever_its_weights(seed):
    study, rng = (
        split_of(with_angle_limits(random_study(seed, PHYSICS)), "loss").study,
        np.random.default_rng(seed),
    )
    flows = random_flows(study, rng)[1]
    weights = np.zeros(flows.values.shape)
    weights[:, : study.outputs] = rng.normal(size=study.used.shape)
    terms = Quantities.of(weights)
    cuts, tangents, tested, cut_by_a_tangent = (
        [flows.rows(terms, valid=True), flows.summed(terms, valid=True)],
        flows.rows(terms),
        0,
        False,
    )
    for _ in range(150):
        other = random_flows(study, rng)[1]
        if other.values[:, study.outputs :][:, : 2 * study.net.size].max() <= 0:
            assert max(rows(other.terminals.ravel()).max() for rows in cuts) <= 1e-9
            tested, cut_by_a_tangent = (
                tested + 1,
                cut_by_a_tangent or tangents(other.terminals.ravel()).max() > 1e-5,
            )
    assert tested >= 10
    assert cut_by_a_tangent


def test_a_load_that_no_topology_can_carry_is_proven_infeasible():
    case = random_study(3, ["voltage limits"], "hourly").scaled("load", 6.0)
    assert by_scip(case).status == "infeasible"
    assert searched(case) == Found(math.inf, math.inf)


def test_a_grid_that_breaks_its_limits_as_it_stands_is_mended_by_switching():
    feeder = acnet.read_case("feeder33", set={"bus.min_vm_pu": 0.94})
    battery = acnet.Battery(
        name="idle", bus=5, max_e_mwh=0.01, initial_e_mwh=0.005, max_charge_mw=0.001, max_discharge_mw=0.001
    )
    assert not acnet.check(feeder).verified
    with_device = acnet.reconfigure(feeder.replace(devices=[*feeder.devices, battery]))
    assert (with_device.solver, with_device.status) == ("radial search", "optimal")
    assert with_device.objective == pytest.approx(acnet.reconfigure(feeder).objective, rel=2e-4)


def test_the_stages_say_what_ran():
    result = acnet.solve(random_study(0, ["battery"], "hourly"))
    assert (result.status, result.verified, result.solver) == ("optimal", True, "radial search")
    assert [stage.detail for stage in result.stages] == ["dispatch", "topologies", "bound"]
    quick = acnet.solve(random_study(0, ["battery"], "hourly"), bound=False)
    assert quick.bound is None
    assert quick.objective == pytest.approx(result.objective, rel=1e-3)


def test_a_gap_that_the_radial_search_leaves_goes_to_the_general_route():
    case = random_study(7, ["negative price"], "once", periods=1, buses=5, ties=1)
    result = acnet.solve(case)
    assert result.solver.startswith("radial search+")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum(case), rel=2e-4)


def test_a_tap_changer_that_can_be_switched_is_held_for_the_first_plan_and_gives_no_bound():
    case = random_study(2, ["tap"], "once", periods=1, buses=5, ties=0)
    first, *others = case.grid.branches
    twin = first.replace(id="twin", to_bus=2, switchable=True, closed=False)
    case = case.replace(grid=case.grid.replace(branches=[first, *others, twin]))
    result = acnet.solve(case)
    first = result.stages[0]
    assert "twin as they stand" in first.detail
    assert (first.solver, first.bound) == ("radial search", None)
    assert result.objective <= first.objective
    assert result.objective == pytest.approx(optimum(case), rel=2e-4)


@pytest.mark.parametrize(("switching_first", "cvar_weight"), [(False, 0.0), (True, 0.0), (False, 1.0)])
def test_scenarios_agree_with_scip_on_the_model_of_them_all(switching_first, cvar_weight):
    table = [
        {"scenario": "low", "load": 0.6, "pv": 1.0},
        {"scenario": "high", "load": 1.5, "pv": 0.2, "price": 1.3},
    ]
    keys = acnet.Uncertainty(
        scenario_table=table, switching_first=switching_first, cvar_weight=cvar_weight, assess=False
    )
    case = random_study(4, ["turbine"], "charged", periods=2, buses=5, ties=1).replace(uncertainty=keys)
    result, best = acnet.solve(case, method="stochastic", gap=1e-4), optimum(case, method="stochastic")
    own = [s for s in result.stages if s.solver == "radial search" and s.detail.startswith("all scenarios")]
    assert_brackets(Found(own[-1].objective, own[-1].bound), best, plan_within=1e-3, bound_within=0.02)
    assert result.verified


@pytest.mark.slow
@pytest.mark.thorough
def test_the_result_does_not_depend_on_the_number_of_processes():
    case = random_study(1, ["battery"], "charged", periods=24, buses=20, ties=3).scaled("load", 0.2)
    apart, serial = (acnet.solve(case, gap=0.01, scheduler=scheduler) for scheduler in (None, "serial"))
    assert "bound" in [stage.detail for stage in apart.stages]
    assert (apart.objective, apart.bound) == (serial.objective, serial.bound)


@pytest.mark.parametrize(
    "name", ["inverters33", "capacitors69", "hourly33", "microgrid33", "overvoltage33", "day880"]
)
def test_the_plans_of_the_shared_studies_are_no_worse_than_their_references(name, shared):
    with (shared / "studies" / "reference.csv").open(encoding="utf-8") as table:
        reference = {row["study"]: float(row["objective"]) for row in csv.DictReader(table)}[name]
    result = acnet.solve(shared / "studies" / name, bound=False)
    assert result.verified
    assert result.objective <= 1.0005 * reference
