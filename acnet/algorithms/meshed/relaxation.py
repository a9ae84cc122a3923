"""The semidefinite model within a box on its variables. docs/methods/meshed.md has the equations.

Every exact solution has ℓ = (p² + q²) / w on each branch, where the model has only ≥. Within a box, that
function lies below four planes, which close in on it as the box shrinks.
"""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from acnet.case.record import Array
from acnet.solvers.affine import Affine, stack
from acnet.solvers.cones import Cones
from acnet.solvers.conic import Conic
from acnet.solvers.large_limits import FAR
from acnet.solvers.presolve import Contradiction, Reduced, presolve
from acnet.solvers.program import Program

_WIDEST = 200.0  # in typical sizes. The planes over a wider box cut off nothing
_NARROWEST = 1e-4  # the solver needs an interior
_PASSES, _ROUND_OFF = 10, 1e-8
_COST = 100.0  # the largest cost in a compiled model
_ROUGH = 1e-5  # the accuracy of a solve for one side of the box


@dataclass(frozen=True)
class Box:
    """No plan within these limits on the columns is below `bound`. `x` is the model's best point there."""

    lower: Array
    upper: Array
    bound: float = -math.inf
    x: Array | None = None

    def meet(self, other: "Box") -> "Box":
        lower, upper = np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper)
        return Box(lower, upper, math.inf if np.any(lower > upper) else max(self.bound, other.bound), self.x)

    def cut(self, column: int, sign: int, limit: float) -> "Box":
        """The part in which sign × the column is at least sign × the limit."""
        lower, upper = self.lower.copy(), self.upper.copy()
        (lower if sign > 0 else upper)[column] = limit
        return self.meet(Box(lower, upper))


@dataclass(frozen=True)
class Relaxation:
    program: Program
    equations: Cones  # every exact solution has p² + q² = b c
    weight: Array  # what a unit of b's excess matters, for each

    @cached_property
    def columns(self) -> Array:
        """By equation, the column that p, q and c each are a multiple of, or -1."""
        matrices = (side.matrix for side in (self.equations.p, self.equations.q, self.equations.c))
        return np.column_stack(
            [np.where(np.diff(m.indptr) == 1, np.append(m.indices, -1)[m.indptr[:-1]], -1) for m in matrices]
        )

    def whole(self) -> Box:
        return Box(self.program.lower, self.program.upper)

    def excess(self, x: Array) -> Array:
        """How far x is off each equation."""
        p, q, b, c = (side(x) for side in vars(self.equations).values())
        return self.weight * np.maximum(b - (p**2 + q**2) / np.maximum(c, 1e-9), 0.0)

    @cached_property
    def _rows(self) -> Affine:
        return stack(self.program.rows, self.program.objective, *vars(self.equations).values())

    def propagated(self, box: Box, cutoff: float) -> Box:
        """Pass the limits on through the rows and the equations, so that a split reaches other branches."""
        # A sum with a limit that is far out would lose the others' digits.
        lower, upper = (
            np.where(box.lower < -FAR, -math.inf, box.lower),
            np.where(box.upper > FAR, math.inf, box.upper),
        )
        program = self.program
        for _ in range(_PASSES):
            # Its rows are the program's, the objective, and then p, q, b and c of all equations.
            ends = np.array(self._rows.range(lower, upper))
            lows, highs = ends[:, len(program.rows) + 1 :].reshape(2, 4, -1)
            (least_b, least_c), (most_b, most_c) = np.maximum(lows[2:], 0.0), np.maximum(highs[2:], 0.0)
            # The least and the most of p², and of q².
            least = np.maximum(np.maximum(lows[:2], -highs[:2]), 0.0) ** 2
            most = np.maximum(lows[:2] ** 2, highs[:2] ** 2)
            with np.errstate(invalid="ignore", divide="ignore"):
                # p² + q² = b c, solved for |p| and |q|, for b, and for c.
                reach = np.sqrt(np.maximum(most_b * most_c - least[::-1], 0.0))
                least, most = least.sum(0), most.sum(0)
                low = np.r_[program.row_lower, -math.inf, *-reach, least / most_c, least / most_b]
                high = np.r_[program.row_upper, cutoff, *reach, most / least_c, most / least_b]
            low[~np.isfinite(low)], high[~np.isfinite(high)] = -math.inf, math.inf
            lower, upper = self._rows.box_within(low - _ROUND_OFF, high + _ROUND_OFF, lower, upper)
            if np.any(lower > upper):
                return replace(box, bound=max(cutoff, box.bound), x=None)
        # Only the columns that the planes rest on keep their new limits. The others' would slow the solver.
        kept = np.isin(np.arange(len(lower)), self.columns)
        return box.meet(
            Box(np.where(kept, lower - _NARROWEST, -math.inf), np.where(kept, upper + _NARROWEST, math.inf))
        )

    def solved(self, box: Box, deadline: float) -> Box:
        """The box with its bound raised to the model's, and with the model's point if there is one."""
        try:
            reduced = self._within(box)
        except Contradiction:
            return replace(box, bound=math.inf, x=None)
        found = Conic(reduced.program).certificate(deadline - time.time())
        bound = max(box.bound, found.bound())
        return replace(box, bound=bound, x=None if found.is_ray else reduced.expand(found.x))

    def narrowed(self, box: Box, sides: list[tuple[int, int]], cutoff: float, deadline: float) -> Box:
        """Move each side, a column and a sign, as far in as the points below the cutoff allow."""
        for column, sign in sides:
            if time.time() > deadline or box.bound == math.inf:
                break
            try:
                reduced = self._within(box, cutoff)
            except Contradiction:
                return replace(box, bound=math.inf)
            if not (cost := sign * _COST * (reduced.kept == column)).any():
                continue
            found = Conic(reduced.program.with_cost(cost)).certificate(
                deadline - time.time(), accuracy=_ROUGH
            )
            if (least := found.bound() / _COST) == math.inf:
                return replace(box, bound=math.inf)
            # The side stops a little short of the opposite one, unless it passes that and empties the box.
            other = box.upper[column] if sign > 0 else -box.lower[column]
            box = box.cut(column, sign, sign * (min(least, other - _NARROWEST) if least <= other else least))
        return box

    def _within(self, box: Box, cutoff: float = math.inf) -> Reduced:
        program = replace(self.program, lower=box.lower, upper=box.upper)
        if np.any(box.lower > box.upper):
            raise Contradiction
        program = program.with_rows(self._planes(box), -math.inf, 0.0)
        if cutoff < math.inf:
            program = program.with_rows(program.objective.times(1 / _COST), -math.inf, 1 / _COST * cutoff)
        return presolve(program)

    def _planes(self, box: Box) -> Affine:
        """Rows that are at most 0. They are b less a plane above p² / c and one above q² / c."""
        sides = self.equations.p, self.equations.q, self.equations.c
        p, q, c = (np.array(side.range(box.lower, box.upper)) for side in sides)  # the least and the most
        with np.errstate(invalid="ignore"):
            narrow = np.maximum(p[1] - p[0], q[1] - q[0]) < _WIDEST
        useful = np.flatnonzero(narrow & (c[0] > 0) & np.isfinite(c[1]))
        cones, p, q, c = self.equations[useful], p[:, useful], q[:, useful], c[:, useful]
        above = _above(cones.p, cones.c, *p, *c), _above(cones.q, cones.c, *q, *c)
        planes = stack(*(cones.b + (first + second).times(-1.0) for first, second in product(*above)))
        return planes.times(1 / np.maximum(planes.size(), 1e-9))


def _above(x: Affine, c: Affine, low: Array, high: Array, least: Array, most: Array) -> list[Affine]:
    """The two planes of the concave envelope of x² / c, for low ≤ x ≤ high and 0 < least ≤ c ≤ most.

    Each is the secant in x at one end of c's range, and passes through one more corner.
    """
    planes = []
    for end, square in ((least, np.minimum(low**2, high**2)), (most, np.maximum(low**2, high**2))):
        slope = square / (least * most)
        plane = x.times((low + high) / end) + c.times(-slope)
        planes.append(Affine(plane.matrix, plane.offset - low * high / end + slope * end))
    return planes
