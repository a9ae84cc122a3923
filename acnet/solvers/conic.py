"""Clarabel, for convex programs with a quadratic term in the objective. It ignores the integers."""

from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from acnet.case.record import Array
from acnet.solvers.program import Affine, Program, stack

_SOLVED = ("Solved", "AlmostSolved")


@dataclass(frozen=True)
class Solution:
    """The Lagrangian is the objective plus multipliers @ rows(x), and terms for the bounds and cones."""

    x: Array
    multipliers: Array


def solve_conic(
    program: Program, curvature: Array, seconds: float, accuracy: float = 1e-9
) -> Solution | None:
    """The least of objective(x) + curvature @ x², or None if none was found, for whatever reason."""
    size, count = len(program.lower), len(program.rows)
    limited = stack(program.rows, Affine(sparse.eye_array(size, format="csr"), np.zeros(size)))
    lower, upper = np.append(program.row_lower, program.lower), np.append(program.row_upper, program.upper)
    equal = lower == upper
    chosen = [np.flatnonzero(on) for on in (equal, ~equal & (upper < np.inf), ~equal & (lower > -np.inf))]
    rows, sign = np.concatenate(chosen), np.repeat([1.0, 1.0, -1.0], [len(some) for some in chosen])
    # Clarabel wants each slack in a cone: limit − row for the rows, and ((b + c)/2, (b − c)/2, p, q).
    slack = limited[rows].times(-sign)
    slack = Affine(slack.matrix, slack.offset + sign * np.where(sign > 0, upper[rows], lower[rows]))
    kinds = [clarabel.ZeroConeT(len(chosen[0])), clarabel.NonnegativeConeT(len(rows) - len(chosen[0]))]
    if len(cones := program.cones):
        half = cones.b.times(0.5)
        sides = stack(half + cones.c.times(0.5), half + cones.c.times(-0.5), cones.p, cones.q)
        slack = stack(slack, sides[np.arange(len(sides)).reshape(4, -1).T.ravel()])
        kinds += [clarabel.SecondOrderConeT(4)] * len(cones)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, max(seconds, 1e-3), 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
    settings.direct_solve_method = "qdldl"
    matrix = sparse.csc_array(-slack.matrix)
    matrix.sum_duplicates()
    cost, hessian = program.objective.matrix.toarray()[0], sparse.diags_array(2 * curvature, format="csc")
    found = clarabel.DefaultSolver(hessian, cost, matrix, slack.offset, kinds, settings).solve()
    if str(found.status) not in _SOLVED:
        return None
    multipliers = np.bincount(rows, sign * np.array(found.z)[: len(rows)], count + size)[:count]
    return Solution(np.clip(found.x, program.lower, program.upper), multipliers)
