"""Linear rows that enclose the legs' curves, and products of two quantities, over their ranges."""

from dataclasses import dataclass
from math import inf

import numpy as np

from acnet.case.record import Array
from acnet.formulations.phases.products import require_scaled
from acnet.multiphase.legs import Curves
from acnet.multiphase.ranges import pieces_within
from acnet.solvers.affine import Affine
from acnet.solvers.draft import Draft

_CELLS = 24  # on each piece of a curve
_MOST_SPLITS = 3  # each may double the lines on one side of a curve
_STRAIGHT = 1e-12


@dataclass(frozen=True)
class Ranged:
    """Linear functions of the columns, with limits that they keep."""

    value: Affine
    low: Array
    high: Array

    def __getitem__(self, rows: Array) -> "Ranged":
        return Ranged(self.value[rows], self.low[rows], self.high[rows])

    @property
    def fixed(self) -> Array:
        return np.asarray(self.high - self.low <= _STRAIGHT * np.abs(self.high))


@dataclass(frozen=True)
class Powers:
    """A function of each leg's squared voltage w. On each piece of its curve it is Σ factor × w^exponent."""

    curves: Curves
    factor: Array  # by leg, piece and term
    exponent: Array  # by leg and term

    @staticmethod
    def of(curves: Curves, part: int) -> "Powers":
        """The curve of the active power, which is part 0, or of the reactive power."""
        plain = np.tile([0.0, 0.5, 1.0], (len(curves.edges), 1))
        return Powers(curves, curves.terms[part], np.column_stack([plain, curves.exponent[part] / 2]))

    def __getitem__(self, legs: Array) -> "Powers":
        return Powers(self.curves[legs], self.factor[legs], self.exponent[legs])

    def times_w(self, exponent: float) -> "Powers":
        return Powers(self.curves, self.factor, self.exponent + exponent)

    def squared(self) -> "Powers":
        i, j = np.triu_indices(self.exponent.shape[1])
        factor = self.factor[..., i] * self.factor[..., j] * np.where(i == j, 1, 2)
        return Powers(self.curves, factor, self.exponent[:, i] + self.exponent[:, j])

    def corners(self, low: Array, high: Array, cells: int = _CELLS) -> tuple[Array, Array, Array]:
        """By leg, points w with values below and above the function, whose convex hull holds its graph.

        Between two points h apart, a function leaves its chord by at most h² / 8 times its second derivative.
        """
        starts, ends, real = pieces_within(self.curves, np.sqrt(low), np.sqrt(high))
        step = (ends**2 - starts**2)[..., None] / cells
        knots = starts[..., None] ** 2 + step * np.arange(cells + 1)
        below, above = np.zeros((2, *knots.shape))
        for k in np.flatnonzero(self.factor.any(axis=(0, 1))):
            exponent = self.exponent[:, None, k, None]
            term = self.factor[..., k, None] * knots**exponent
            sag = (exponent * (exponent - 1) * term / knots**2)[..., [0, -1]] * step**2 / 8
            below += term - np.maximum(sag.max(axis=-1, keepdims=True), 0.0)
            above += term - np.minimum(sag.min(axis=-1, keepdims=True), 0.0)
        below[~real], above[~real] = inf, -inf
        shape = len(knots), knots.shape[1] * knots.shape[2]
        return knots.reshape(shape), below.reshape(shape), above.reshape(shape)


def enclosed(
    draft: Draft, function: Powers, w: Ranged, tolerance: float, wanted: Array | bool = True
) -> Ranged:
    """The function's value: a new column between lines that follow its convex hull, unless it is a line.

    Where it is not `wanted` it is 0.
    """
    knots, below, above = function.corners(w.low, w.high)
    legs = np.arange(len(knots))
    slope = _chord(knots, above, legs, *_ends(knots, above))
    top = (above - slope[:, None] * knots).max(axis=1)
    straight = top - (below - slope[:, None] * knots).min(axis=1) < _STRAIGHT
    bent, low, high = np.flatnonzero(~straight & wanted), below.min(axis=1), above.max(axis=1)
    straight &= wanted
    own = draft.columns(low[bent], high[bent])
    for sign, values in ((1.0, above[bent]), (-1.0, -below[bent])):
        which, slopes, heights = _lines_above(knots[bent], values, tolerance)
        require_scaled(draft, own[which].times(sign) - w.value[bent[which]].times(slopes), -inf, heights)
    line = w.value.times(slope * straight) + np.where(straight, top, 0.0)
    return Ranged(line + own.summed(bent, len(legs)), low, high)


def product(draft: Draft, a: Ranged, b: Ranged) -> Ranged:
    """A new column within McCormick's four planes, unless one of the two is a number."""
    corners = np.array([a.low * b.low, a.high * b.high, a.low * b.high, a.high * b.low])
    low, high, both = corners.min(axis=0), corners.max(axis=0), np.flatnonzero(~a.fixed & ~b.fixed)
    size = np.maximum(-low, high)[both]
    own = draft.columns(low[both] / size, high[both] / size).times(size)
    x, y = a[both], b[both]
    planes = (x.low, y.low, 1), (x.high, y.high, 1), (x.low, y.high, -1), (x.high, y.low, -1)
    for at_x, at_y, sign in planes:
        plane = x.value.times(at_y) + y.value.times(at_x) - at_x * at_y
        require_scaled(draft, (own - plane).times(sign), 0.0, inf)
    linear = b.value.times(a.low * a.fixed) + a.value.times(b.low * (b.fixed & ~a.fixed))
    return Ranged(linear + own.summed(both, len(low)), low, high)


def _ends(knots: Array, values: Array) -> tuple[Array, Array]:
    """For each row, its highest point at either end of the range."""
    first, last = knots <= knots[:, :1] + _STRAIGHT, knots >= knots[:, -1:] - _STRAIGHT
    return np.where(first, values, -inf).argmax(axis=1), np.where(last, values, -inf).argmax(axis=1)


def _chord(knots: Array, values: Array, rows: Array, left: Array, right: Array) -> Array:
    run, rise = (part[rows, right] - part[rows, left] for part in (knots, values))
    return np.divide(rise, run, out=np.zeros(len(rows)), where=run > 1e-9)


def _lines_above(knots: Array, values: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """Rows, slopes and heights at 0. A chord is split at the point farthest above it, or raised to that."""
    rows, (left, right), lines = np.arange(len(knots)), _ends(knots, values), []
    for splits in range(_MOST_SPLITS + 1):
        slope = _chord(knots, values, rows, left, right)
        heights = values[rows] - slope[:, None] * knots[rows]
        farthest, height = heights.argmax(axis=1), heights.max(axis=1)
        split = (height - heights[np.arange(len(rows)), left] > tolerance) & (splits < _MOST_SPLITS)
        lines.append((rows[~split], slope[~split], height[~split]))
        rows = np.tile(rows[split], 2)
        left, right = np.append(left[split], farthest[split]), np.append(farthest[split], right[split])
    which, slopes, tops = map(np.concatenate, zip(*lines, strict=True))
    return which, slopes, tops
