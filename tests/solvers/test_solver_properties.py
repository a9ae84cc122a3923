"""Seeded properties of what stands between a Pyomo model and a solver."""

import itertools
from dataclasses import replace

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from acnet.solvers import coin, gateway
from acnet.solvers.catalogue import IPOPT, SCIP
from acnet.solvers.coin import functions
from acnet.solvers.compile import compile_model
from acnet.solvers.duality import dual_bound
from acnet.solvers.job import Job
from acnet.solvers.presolve import Contradiction, presolve

GRID = np.array(list(itertools.product((0, 1), (0, 1, 2), (-1, 0, 1), (0, 0.5, 1, 2), (0, 1))), dtype=float)


def grid_model(rng):
    """Small whole coefficients, so that the points of GRID often lie on a row, and presolve has work."""
    model = pyo.ConcreteModel()
    model.a, model.b = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Integers, bounds=(0, 2))
    model.c, model.d, model.e = pyo.Var(bounds=(-1, 1)), pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 1))
    model.typical = pyo.Suffix()
    model.typical[model.d] = float(rng.choice([0.01, 1, 30]))
    variables = a, b, c, d, e = model.a, model.b, model.c, model.d, model.e
    anchor = GRID[rng.integers(len(GRID))]
    for variable, value in zip(variables, anchor.tolist(), strict=True):
        variable.value = value
        if rng.random() < 0.3:
            variable.bounds = value, value

    def linear():
        chosen = rng.choice(5, rng.integers(1, 4), replace=False)
        return sum(int(rng.choice([-2, -1, 1, 3])) * variables[k] for k in chosen) + int(rng.integers(-1, 2))

    shared = linear()
    bodies = [
        linear,
        linear,
        lambda: int(rng.choice([-2, 1, 4])) * shared,
        lambda: d - 2 * a,
        lambda: linear() * linear() + linear(),
        lambda: linear() ** 2 + linear() ** 2 - (d + 1) * e,
        lambda: c**2 + linear() ** 2 - d * b,
        lambda: c**2 - e**2,
        lambda: linear() ** 2 + linear(),
        lambda: linear() * abs(linear()),
        lambda: linear() * pyo.sin(linear()) - pyo.cos(c * d),
        lambda: linear() / (2 + c) + pyo.log(1 + d) - pyo.sqrt(b + e) * pyo.exp(c) + linear() ** 3,
    ]
    model.rows = pyo.ConstraintList()
    for k in rng.integers(len(bodies), size=rng.integers(1, 6)):
        body, room = bodies[k](), float(rng.choice([0, 0, 1, 2, -1], p=[0.25, 0.25, 0.25, 0.2, 0.05]))
        at = pyo.value(body)
        forms = [body <= at + room, body >= at - room, body == at + min(room, 0), body <= 0, -body >= 0]
        model.rows.add(forms[rng.choice(5, p=[0.35, 0.25, 0.2, 0.1, 0.1])])
    model.goal = pyo.Objective(expr=sum(variables) / 8 + bodies[rng.integers(len(bodies))]())
    return model, variables


def pyomo_accepts(model, variables):
    in_bounds = all(v.lb <= v.value <= (np.inf if v.ub is None else v.ub) for v in variables)
    return in_bounds and all(row.slack() > -1e-9 for row in model.rows.values())


def test_compile_and_presolve_keep_the_feasible_set_and_the_objective():
    seen = {"in": 0, "out": 0, "contradiction": 0, "smaller": 0, "cones": 0}
    for seed in range(80):
        model, variables = grid_model(np.random.default_rng(seed))
        compiled = compile_model(model)
        program = compiled.program
        try:
            reduced = presolve(program)
            seen["smaller"] += len(reduced.kept) < len(program.lower)
        except Contradiction:
            reduced, seen["contradiction"] = None, seen["contradiction"] + 1
        seen["cones"] += len(program.cones)
        for point in GRID.tolist():
            for variable, value in zip(variables, point, strict=True):
                variable.set_value(value, skip_validation=True)
            x = np.array([pyo.value(column) for column in compiled.variables]) / compiled.scale
            inside = pyomo_accepts(model, variables)
            if not inside and hash((seed, *point)) % 4:
                continue
            seen["in" if inside else "out"] += 1
            assert (program.violation(x) < 1e-9) == inside, (seed, point)
            kept = (
                reduced is not None
                and np.allclose(reduced.expand(x[reduced.kept]), x, rtol=0, atol=1e-9)
                and reduced.program.violation(x[reduced.kept]) < 1e-9
            )
            assert kept == inside, (seed, point)
            if inside:
                value = compiled.objective_scale * reduced.program.value(x[reduced.kept])
                assert value == pytest.approx(pyo.value(model.goal), abs=1e-9), (seed, point)
    assert all(seen.values()), seen


@pytest.mark.parametrize("seed", range(20))
def test_derivatives_equal_finite_differences(seed):
    rng = np.random.default_rng(seed)
    program = compile_model(grid_model(rng)[0]).program.without_cones()
    problem, derived = functions(program)
    x, y = rng.uniform(0.1, 0.9, len(program.lower)), rng.normal(size=len(program.rows))
    steps = 1e-6 * np.eye(len(x))

    def differences(function):
        return np.array([(function(x + step) - function(x - step)) / 2e-6 for step in steps]).T

    def jacobian(at):
        return derived["jac_g"](at, [])[1].full()

    def same(ours, theirs):
        np.testing.assert_allclose(ours, theirs, atol=1e-6 * (1 + np.abs(theirs).max()))

    same(casadi.Function("g", [problem["x"]], [problem["g"]])(x).full().ravel(), program.activity(x))
    same(derived["grad_f"](x, [])[1].full().ravel(), differences(program.value))
    same(jacobian(x), differences(program.activity))
    same(derived["hess_lag"](x, [], 1.0, y).full(), np.triu(differences(lambda at: y @ jacobian(at))))


def cone_program(rng):
    """Two variables are free, two have one bound, and only the rows and cones keep them finite."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(6), bounds=lambda _, k: [(None, None), (0, None), (-1, 2)][k // 2])
    x, draw = list(model.x.values()), lambda low, high: float(rng.uniform(low, high))
    model.rows = pyo.ConstraintList()
    model.rows.add(x[0] ** 2 + x[1] ** 2 <= x[2] * (x[4] + 1.5))
    model.rows.add((x[0] - draw(-1, 1)) ** 2 <= x[3])
    model.rows.add(x[0] + draw(-1, 1) * x[2] == draw(-1, 1) * x[4] + x[5])
    model.rows.add(x[1] - draw(-1, 1) * x[3] == draw(-1, 1) * x[5] + draw(-0.2, 0.2))
    model.rows.add(x[2] + x[3] <= 10 ** draw(0.5, 2))
    model.goal = pyo.Objective(expr=sum(draw(-1, 1) * variable for variable in x))
    return compile_model(model).program


def solved(solver, program):
    news = []
    gateway.run_adapter(solver, Job(program, np.ones(len(program.lower)), 60, gap=1e-8), news.append)
    return news[-1]


@pytest.mark.parametrize("seed", range(8))
def test_the_dual_bound_never_exceeds_the_optimum_converged_or_not(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    program = cone_program(rng)
    reference = solved(SCIP, program)
    assert reference.outcome == "optimal"
    optimum = program.value(reference.x)
    slack, options = 1e-5 * (1 + abs(optimum)), coin.ipopt_options
    last = solved(IPOPT, program)
    assert last.outcome == "optimal" and last.bound == pytest.approx(optimum, abs=slack)
    bounds = []
    for most in (0, 1, 2, 4, 7):
        monkeypatch.setattr(coin, "ipopt_options", lambda job, most=most: {**options(job), "max_iter": most})
        bounds.append(solved(IPOPT, program).bound)
    for _ in range(30):
        multipliers = rng.normal(size=5) * 10 ** rng.uniform(-1, 3)
        bounds.append(dual_bound(program, rng.normal(size=6), multipliers))
    found = [bound for bound in bounds if bound is not None]
    assert found and max(found) <= optimum + slack


@pytest.mark.parametrize("free", [False, True])
def test_a_faint_slope_towards_no_bound_is_not_passed_over(free):
    """x earns next to nothing, but can go very far: the optimum is y = 1, x = 1e12, and worth −1000."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(None if free else 0, None)), pyo.Var(bounds=(0, 1))
    model.reach = pyo.Constraint(expr=1e-12 * model.x <= model.y)
    model.goal = pyo.Objective(expr=model.y - 1.001e-9 * model.x)
    compiled = compile_model(model)
    assert dual_bound(compiled.program, np.zeros(2), np.zeros(1)) is None
    bound = dual_bound(compiled.program, np.zeros(2), np.full(1, 1e-9))
    assert compiled.objective_scale * bound == pytest.approx(-1000)


@pytest.mark.parametrize("seed", range(10))
def test_the_dual_bound_of_a_linear_program_is_below_scipys_optimum(seed):
    """With no bounds at all, an unbounded program must get none."""
    rng = np.random.default_rng(seed)
    matrix, limits, cost = rng.normal(size=(7, 3)), rng.uniform(0, 1, 7), rng.normal(size=3)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3))
    model.goal = pyo.Objective(expr=sum(float(c) * x for c, x in zip(cost, model.x.values(), strict=True)))
    model.rows = pyo.ConstraintList()
    for row, limit in zip(matrix.tolist(), limits.tolist(), strict=True):
        model.rows.add(sum(a * x for a, x in zip(row, model.x.values(), strict=True)) <= limit)
    compiled = compile_model(model)
    reference = linprog(cost, matrix, limits, bounds=(None, None))
    program = replace(compiled.program, objective=compiled.program.objective.times(compiled.objective_scale))
    bounds = [dual_bound(program, rng.normal(size=3), rng.exponential(size=7)) for _ in range(20)]
    found = [bound for bound in bounds if bound is not None]
    assert max(found) <= reference.fun + 1e-9 if reference.status == 0 else not found
