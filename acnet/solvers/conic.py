"""Clarabel, for convex programs with a quadratic term in the objective. It ignores the integers."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from acnet.case.record import Array
from acnet.solvers.duality import dual_bound
from acnet.solvers.program import Affine, Program, stack

_SOLVED = ("Solved", "AlmostSolved")


@dataclass(frozen=True)
class ConicSolution:
    """The Lagrangian is the objective plus multipliers @ rows(x), and terms for the bounds and cones."""

    x: Array
    multipliers: Array


class Conic:
    """A program in Clarabel's form, where each slack lies in a cone.

    A row's slack is its limit less its value. That of p² + q² ≤ b c is ((b + c)/2, (b − c)/2, p, q).
    """

    def __init__(self, program: Program) -> None:
        self.program, size, cones = program, program.width, program.cones
        limited = stack(program.rows, Affine(sparse.eye_array(size, format="csr"), np.zeros(size)))
        lower, upper = _limits(program)
        equal = lower == upper
        chosen = [np.flatnonzero(on) for on in (equal, ~equal & (upper < inf), ~equal & (lower > -inf))]
        self._rows = np.concatenate(chosen)
        self._sign = np.repeat([1.0, 1.0, -1.0], [len(some) for some in chosen])
        self._slack = limited[self._rows].times(-self._sign)
        self._kinds = [
            clarabel.ZeroConeT(len(chosen[0])),
            clarabel.NonnegativeConeT(len(self._rows) - len(chosen[0])),
        ]
        self._sides = cones.p
        if len(cones):
            half = cones.b.times(0.5)
            sides = stack(half + cones.c.times(0.5), half + cones.c.times(-0.5), cones.p, cones.q)
            self._sides = sides[np.arange(len(sides)).reshape(4, -1).T.ravel()]
            self._slack = stack(self._slack, self._sides)
            self._kinds += [clarabel.SecondOrderConeT(4)] * len(cones)
        self._matrix = sparse.csc_array(-self._slack.matrix)
        self._matrix.sum_duplicates()

    def solve(self, curvature: Array, seconds: float, accuracy: float = 1e-9) -> ConicSolution | None:
        """The least of objective(x) + curvature @ x², or None if none was found, for whatever reason."""
        program = self.program
        found = self._run(program, curvature, seconds, accuracy)
        if str(found.status) not in _SOLVED:
            return None
        return ConicSolution(
            np.clip(found.x, program.lower, program.upper), self._multipliers(np.array(found.z))
        )

    def bound(self, upper: Array, seconds: float) -> tuple[float, Array | None]:
        """A lower bound with the finite upper limits changed to these, and the solution if there is one.

        The bound comes from the duals alone, whatever the solver says. Infinity says there is no point.
        """
        program = replace(self.program, upper=upper)
        found = self._run(program, np.zeros(len(upper)), seconds, 1e-7)
        x, duals, status = np.nan_to_num(found.x), np.nan_to_num(found.z), str(found.status)
        on_cones = duals[len(self._rows) :].reshape(-1, 4)
        on_cones[:, 0] = np.maximum(on_cones[:, 0], np.linalg.norm(on_cones[:, 1:], axis=1))
        # A dual in the cone is at an acute angle to every slack in it, which is a linear row.
        sides = np.arange(on_cones.size)
        planes = Affine.from_entries(
            sides // 4, sides, -on_cones.ravel(), np.zeros(len(on_cones)), len(sides)
        )
        linear = replace(program, cones=program.cones[np.arange(0)]).with_rows(
            planes.of(self._sides), -inf, 0.0
        )
        multipliers = np.append(self._multipliers(duals), np.ones(len(planes)))
        if "PrimalInfeasible" in status:
            proof = dual_bound(replace(linear, objective=linear.objective.times(0.0)), x, multipliers)
            return inf if proof is not None and proof > 1e-9 * np.abs(duals).max() else -inf, None
        value = dual_bound(linear, x, multipliers)
        return -inf if value is None else value, x if status in _SOLVED else None

    def _multipliers(self, duals: Array) -> Array:
        count = len(self.program.rows)
        return np.bincount(self._rows, self._sign * duals[: len(self._rows)], count + 1)[:count]

    def _run(self, program: Program, curvature: Array, seconds: float, accuracy: float) -> Any:
        lower, upper = _limits(program)
        limits = self._slack.offset.copy()
        limits[: len(self._rows)] += self._sign * np.where(
            self._sign > 0, upper[self._rows], lower[self._rows]
        )
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.time_limit, settings.max_threads = False, max(seconds, 1e-3), 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
        settings.iterative_refinement_enable = accuracy < 1e-7  # it takes a third of the time
        settings.direct_solve_method = "qdldl"
        cost, hessian = program.cost, sparse.diags_array(2 * curvature, format="csc")
        return clarabel.DefaultSolver(hessian, cost, self._matrix, limits, self._kinds, settings).solve()


def _limits(program: Program) -> tuple[Array, Array]:
    return np.append(program.row_lower, program.lower), np.append(program.row_upper, program.upper)
