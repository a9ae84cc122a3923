"""Ipopt and Bonmin, as the CasADi wheel ships them."""

from typing import Any

import casadi
import numpy as np

from acnet.solvers.catalogue import Solver
from acnet.solvers.derivatives import functions
from acnet.solvers.duality import dual_bound
from acnet.solvers.job import Job, Outcome, Send, Update
from acnet.solvers.program import Program
from acnet.solvers.settings import bonmin_options, ipopt_options

_OUTCOMES: dict[str, Outcome] = {
    "Solve_Succeeded": "local optimum",
    "Solved_To_Acceptable_Level": "local optimum",
    "Feasible_Point_Found": "local optimum",
    "Infeasible_Problem_Detected": "nothing found",
    "Maximum_WallTime_Exceeded": "time limit",
    "SUCCESS": "local optimum",
    "INFEASIBLE": "nothing found",
    "LIMIT_EXCEEDED": "time limit",
}


def solve(solver: Solver, job: Job, send: Send) -> Update:
    program, size = _padded(job.program.without_cones()), len(job.start)
    problem, options = functions(program)
    options |= {"print_time": False, "no_nlp_grad": True, "calc_lam_p": False, "error_on_fail": False}
    if solver.name == "bonmin":
        options |= {"discrete": program.integer.tolist(), "bonmin": bonmin_options(job), "calc_lam_x": False}
        options |= {"calc_multipliers": False}
    else:
        options["ipopt"] = {**ipopt_options(job), "max_wall_time": job.seconds_left(), "sb": "yes"}
    nlp: Any = casadi.nlpsol("nlp", solver.name, problem, options)
    start = np.pad(job.start, (0, len(program.lower) - size))
    limits = {"lbx": program.lower, "ubx": program.upper, "lbg": program.row_lower, "ubg": program.row_upper}
    answer = nlp(x0=start, **limits)
    x, status = answer["x"].full().ravel()[:size], nlp.stats()["return_status"]
    outcome = _OUTCOMES.get(status, "failed")
    if solver.name == "ipopt" and job.program.convex:
        bound = dual_bound(job.program, x, answer["lam_g"].full().ravel())
        value = job.program.value(x)
        tight = (
            bound is not None and outcome == "local optimum" and value - bound <= 1e-5 * max(abs(value), 1)
        )
        return Update(x, bound, "optimal" if tight else outcome, status)
    return Update(x, None, outcome, status)


def _padded(program: Program) -> Program:
    """Add idle columns if redundant equations outnumber the variables, which Ipopt would refuse."""
    extra = int(np.sum(program.row_lower == program.row_upper)) - len(program.lower)
    if extra < 0:
        return program
    ones = np.ones(extra + 1)  # a square system would have its objective ignored
    return program.with_columns(-ones, ones)
