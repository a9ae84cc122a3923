"""Any other solver that Pyomo knows, and what holds for every solver that acnet does not bring itself."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from acnet.solvers.catalogue import Solver
from acnet.solvers.job import Job, Outcome, Send, Update

_ENDED = pyo.TerminationCondition
_OUTCOMES: dict[Any, Outcome] = {
    **dict.fromkeys((_ENDED.optimal, _ENDED.globallyOptimal), "optimal"),
    **dict.fromkeys((_ENDED.maxTimeLimit, _ENDED.maxIterations, _ENDED.maxEvaluations), "time limit"),
    _ENDED.locallyOptimal: "local optimum",
    _ENDED.infeasible: "infeasible",
    _ENDED.unbounded: "unbounded",
}
# Names of the options for the time limit and the gap, by a part of the solver's name.
_OPTIONS = {
    "gurobi": ("TimeLimit", "MIPGap"),
    "cplex": ("timelimit", "mip_tolerances_mipgap"),
    "xpress": ("maxtime", "miprelstop"),
    "cbc": ("seconds", "ratioGap"),
    "glpk": ("tmlim", "mipgap"),
    "baron": ("MaxTime", "EpsR"),
    "highs": ("time_limit", "mip_rel_gap"),
    "scip": ("limits/time", "limits/gap"),
}
_ROUGH = 1e-3  # on the scaled rows; well above any solver's own tolerance


def write(job: Job, *, convex_cones: bool = False) -> Any:
    """The job as a Pyomo model, whose variables are `x`. A cone is a quadratic row, or a convex one."""
    program, model = job.program if convex_cones else job.program.without_cones(), pyo.ConcreteModel()
    lower, upper = program.lower.tolist(), program.upper.tolist()
    model.x = pyo.Var(range(len(job.start)), bounds=lambda _, k: (lower[k], upper[k]))
    x = list(model.x.values())
    for variable, whole, value in zip(x, program.integer, job.start.tolist(), strict=True):
        variable.domain = pyo.Integers if whole else pyo.Reals
        variable.set_value(value, skip_validation=True)
    model.rows = pyo.ConstraintList()
    rows = program.written_rows(x, pyo)
    for row, low, high in zip(rows, program.row_lower.tolist(), program.row_upper.tolist(), strict=True):
        model.rows.add(row == low if low == high else (low, row, high))
    sides = [side.written(x) for side in vars(program.cones).values()]
    for row in program.cones.as_convex_rows(sides, program.lower, program.upper):
        model.rows.add(row <= 0)
    model.goal = pyo.Objective(expr=program.objective.written(x)[0])
    return model


def judged(solver: Solver, job: Job, claim: Update) -> Update:
    """A solver's claim, less what it cannot prove and what its own point contradicts."""
    outcome, x = claim.outcome, claim.x
    if outcome == "infeasible":
        return Update(outcome=outcome if solver.proves else "nothing found", detail=claim.detail)
    if outcome in ("optimal", "local optimum"):
        if x is None:
            return Update(outcome="failed", detail="it claimed an optimum, and gave no point")
        if (violation := job.program.violation(x)) > _ROUGH:
            # A solver that is wrong about its point is not believed about its bound either.
            return Update(outcome="failed", detail=f"its optimum breaks a constraint by {violation:.1e}")
    if not solver.proves or outcome not in ("optimal", "time limit"):
        return replace(claim, bound=None, outcome="local optimum" if outcome == "optimal" else outcome)
    if x is not None and claim.bound is not None and job.program.violation(x) <= _ROUGH:
        value = job.program.value(x)
        if claim.bound > value + _ROUGH * (1 + abs(value)):
            return Update(x, None, "failed", "its bound is above its own solution")
    return claim


def solve(solver: Solver, job: Job, send: Send) -> Update:
    model, interface = write(job), pyo.SolverFactory(solver.name)
    for name, (seconds, gap) in _OPTIONS.items():
        if name in solver.name:
            interface.options[seconds], interface.options[gap] = max(1, int(job.seconds_left())), job.gap
    if "highs" in solver.name:
        interface.options["threads"] = (
            1  # HiGHS keeps its first count, and refuses a later solve with another
        )
    if solver.name.startswith("scip_") and not job.verbose:
        # SCIP waits for ever once its log has filled Pyomo's pipe, which happens soon on Windows.
        interface.options["display/verblevel"] = 0
    if isinstance(interface, PersistentSolver):
        interface.set_instance(model)
    results = interface.solve(model, load_solutions=False, tee=job.verbose)
    ended, x, bound = results.solver.termination_condition, None, results.problem.lower_bound
    if len(results.solution) and ended != _ENDED.infeasible:
        results.solver.status = pyo.SolverStatus.ok  # whatever it says, the point is measured afterwards
        model.solutions.load_from(results)
        x = np.array([variable.value for variable in model.x.values()], dtype=float)
        x = np.where(np.isnan(x), job.start, x)
    bound = float(bound) if isinstance(bound, Real) and abs(float(bound)) < 1e19 else None
    return judged(solver, job, Update(x, bound, _OUTCOMES.get(ended, "failed"), str(ended)))
