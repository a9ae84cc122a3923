"""The planes round the gas laws, and the bound that tightening their limits gives."""

from dataclasses import replace

import numpy as np
import pytest
from line_pack_cases import least_cost, ring

import acnet
from acnet.algorithms.gas.algorithm import PIPE_LIMITS
from acnet.algorithms.gas.hulls import Laws
from acnet.algorithms.general.steps import Steps
from acnet.algorithms.problem import Problem
from acnet.algorithms.strategy import solve
from acnet.options import Options
from acnet.solvers.conic import Conic
from acnet.studies.study import start

SCALE = np.array([[1e3, 60.0, 60.0]])


def solutions(shape, constant, a, b):
    """Points that keep a law, from its last two variables."""
    if shape == "product":
        return np.column_stack([a * b, a, b])
    if shape == "power":
        return np.column_stack([a**constant - 1, a, a])
    drop = a**2 - b**2 if shape == "packed pipe" else a - b
    return np.column_stack([constant * np.sign(drop) * np.sqrt(np.abs(drop)), a, b])


def planes_within(shape, constant, low, high, near=None):
    law = Laws(np.array([shape]), np.array([[0, 1, 2]]), SCALE, np.array([constant]), np.ones(1))
    return law.hulls(low / SCALE[0], high / SCALE[0], None if near is None else near / SCALE[0])


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("shape", ["steady pipe", "packed pipe", "product", "power"])
def test_no_plane_cuts_off_a_solution(shape, seed):
    """The limits are those of a few solutions, so that each arc of the rim may be long, short or absent."""
    rng = np.random.default_rng(seed)
    for width_a, width_b in ((60, 60), (0, 30), (30, 0), (0, 0), (1e-3, 1e-3), (2, 40), (40, 2)):
        constant = rng.choice([0.12, 2.0]) if shape == "power" else 10 ** rng.uniform(0, 4)
        least = rng.choice([0.0, 30.0]) + rng.uniform(0, 5, 2) * rng.integers(0, 2)
        a, b = (
            least[k] + w * np.clip(rng.uniform(-0.2, 1.2, 4000), 0, 1)
            for k, w in enumerate((width_a, width_b))
        )
        points = solutions(shape, constant, a, b)
        low, high = points.min(axis=0), points.max(axis=0)
        low[0], high[0] = np.sort(rng.choice(points[:, 0], 2)) if rng.random() < 0.7 else (low[0], high[0])
        points = points[(points[:, 0] >= low[0]) & (points[:, 0] <= high[0])]
        planes = planes_within(shape, constant, low, high, points[0]).planes[0]
        assert (points / SCALE @ planes[:, :3].T - planes[:, 3]).max() < 1e-9


@pytest.mark.parametrize("shape", ["steady pipe", "packed pipe"])
def test_a_flow_that_the_pressures_cannot_drive_is_cut_off(shape):
    """Even if the flow could reverse, so long as it is more than 0.42 times the greatest reverse flow."""
    point = solutions(shape, 30.0, np.array([60.0]), np.array([50.0]))[0]
    low, high = np.array([-0.5 * point[0], 40, 40]), np.array([2 * point[0], 70, 70])
    hulls = planes_within(shape, 30.0, low, high, point)
    assert not len(hulls.facing(point / SCALE[0], 1e-9)[0])
    assert len(hulls.facing(point * [1.01, 1, 1] / SCALE[0], 1e-9)[0])


def tightened_from_a_poor_plan(case):
    """The limits hold for whatever beats the incumbent, which here gets little from its dearer well."""
    problem = Problem.of(start("solve", case, Options.of({"scheduler": "serial", "gap": 1e-6}, acnet.solve)))
    compiled = problem.target.compiled
    upper = compiled.program.upper.copy()
    upper[compiled.columns[id(problem.model.pyomo.gas_supply_flow_m3_per_h["west", 1])]] *= 0.3
    assert Steps(problem).fix_and_solve(compiled.point(), within=replace(compiled.program, upper=upper))
    poor = problem.incumbent.objective
    solve(problem, [PIPE_LIMITS])
    return poor, problem


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", [{}, {"drive": "gas"}, {"segments": 2, "initial_pressure_bar": 45}])
def test_the_bound_is_below_an_optimum_that_the_search_did_not_know(seed, kind):
    poor, problem = tightened_from_a_poor_plan(case := ring(seed, **kind))
    best = least_cost(case)
    assert poor > 1.001 * best
    (stage,) = (stage for stage in problem.run.stages if stage.model == "planes")
    assert 0.9 * best < stage.bound <= best * (1 + 1e-6)
    cones = problem.relaxation.compiled  # which now has the limits and planes too
    assert cones.objective_scale * Conic(cones.program).certificate(10).bound() <= best * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(1, 4))
@pytest.mark.parametrize("line_pack", [False, True])
def test_tightening_alone_bounds_a_ring_whose_pressures_bind(seed, line_pack):
    case = ring(seed, line_pack=line_pack)
    thin = [pipe.replace(k_m3_per_h_per_bar=0.4 * pipe.k_m3_per_h_per_bar) for pipe in case.gas.pipes]
    result = acnet.solve(case := case.replace(gas=case.gas.replace(pipes=thin)), scheduler="serial")
    (stage,) = (stage for stage in result.stages if stage.model == "planes")
    assert "tightened" in stage.detail and stage.bound > 0.99 * result.objective
    pipes = thin if line_pack else [pipe.replace(line_pack_m3_per_bar=0) for pipe in thin]
    assert result.bound <= least_cost(case.replace(gas=case.gas.replace(pipes=pipes))) * (1 + 1e-6)
