"""The cuts that Bonmin and Couenne get hold at every plan, and let the wheel's Bonmin finish a feeder."""

import numpy as np
import pytest
from radial_cases import FEATURES, random_study, topologies

import acnet
from acnet.algorithms.problem import Problem
from acnet.formulations.derive import PlanColumns
from acnet.formulations.hull import Hull
from acnet.options import Options
from acnet.solvers.job import Job
from acnet.solvers.outer import OuterApproximation
from acnet.studies.study import start


def least(derived, program):
    x = OuterApproximation(Job(program, np.zeros(program.width), 30)).refine(1e-8)[1]
    return np.inf if x is None else derived.value(x)


def problem_of(case):
    return Problem.of(start("check", case, Options(objective="loss")))


@pytest.mark.parametrize("seed", range(10))
def test_the_cuts_cut_off_no_topology_and_raise_the_loss_of_none(seed):
    features = np.random.default_rng(seed).choice(FEATURES, 3, replace=False).tolist()
    case = random_study(seed, [f for f in features if f != "tap"], periods=1, buses=8)
    if seed % 2:  # power then flows one way
        case = random_study(seed, periods=1, buses=8)
        case = case.replace(devices=tuple(d for d in case.devices if d.kind != "pv"))
    problem = problem_of(case)
    cones, hull = problem.derived("soc"), problem.derived("hull", Hull)
    for opened in list(topologies(case))[:8]:
        plan = {"branch": {b.id: {"closed": np.array([b.id not in opened])} for b in case.grid.branches}}
        plain, cut = (
            least(one, PlanColumns(one).fixing(one.compiled.program, [plan], ["closed"]))
            for one in (cones, hull)
        )
        assert cut <= plain * (1 + 1e-4) + 1e-4


def test_the_cuts_close_a_third_of_the_relaxations_gap():
    problem = problem_of(acnet.read_case("feeder33").replace(switching=acnet.Switching()))
    hull = problem.derived("hull", Hull)
    program = hull.compiled.program
    own = [k for k, v in enumerate(hull.compiled.variables) if v.parent_block() is not problem.model.pyomo]
    uncut = program.on_rows(abs(program.rows.matrix[:, own]).sum(axis=1) == 0)
    assert 0 < 139.551 - least(hull, program) < (139.551 - least(hull, uncut)) * 2 / 3


@pytest.mark.slow
def test_the_wheels_bonmin_finds_the_best_of_33_buses_by_itself():
    result = acnet.reconfigure("feeder33", solver="bonmin-wheel", warm_start=False)
    assert result.verified and result.loss_kw == pytest.approx(139.551, abs=1e-3)
    assert (result.status, result.bound) == ("feasible", None)
    assert (
        "By itself, bonmin found 139.551 kW in the hull model, and searched to the end." in result.notes[-1]
    )


@pytest.mark.parametrize(("seed", "features"), [(0, ["battery"]), (1, ["tap"]), (2, ["negative price"])])
@pytest.mark.slow
def test_bonmin_gets_the_plan_of_the_default_search_with_devices(seed, features):
    case = random_study(seed, features, periods=1)
    named = acnet.solve(case, solver="bonmin-wheel", time_limit=60)
    assert named.verified and named.objective == pytest.approx(acnet.solve(case).objective, rel=1e-3)
    assert "bonmin" in [stage.solver for stage in named.stages]
