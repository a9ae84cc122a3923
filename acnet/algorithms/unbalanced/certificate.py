"""A proven lower bound on a Lagrangian, over all states of a snapshot with the decisions in a box.

About a point, the Lagrangian is a quadratic in the decisions and in the ports' remainders, which the enclosure
bounds. Terms that are negative within those bounds make the quadratic convex, and its least value is then a
bound. Only states below a cutoff matter. They lie in an ellipsoid, which narrows the enclosure, and that in
turn raises the bound.
"""

from dataclasses import dataclass
from math import inf

import numpy as np
from scipy.linalg import eigh, lapack

from acnet.algorithms.unbalanced.enclosure import Enclosure, Region
from acnet.algorithms.unbalanced.expansion import Expansion
from acnet.algorithms.unbalanced.point import Point, Weights
from acnet.case.record import Array

EASE = 1.1e-5  # the check lets a plan pass each limit by 1e-5 of it, so the bound must hold for that plan too
_ROUNDS = 25
# A curve's kink is bounded by a parabola and a constant. These are the parabolas' stiffnesses to choose from,
# and the share of a leg's range at which one is charged for.
_STIFFNESS = np.array([0.0, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0])
_SHARE = 0.2
_SPARE = 0.3  # of what the bound loses anyway, for a rounder ellipsoid


@dataclass(frozen=True)
class Floor:
    """No state in the box is below `bound`, and those below the cutoff lie in this smaller box and region."""

    bound: float
    low: Array
    high: Array
    region: Region


def certify(point: Point, weights: Weights, region: Region, cutoff: float, enough: float) -> Floor:
    """The box is the point's snapshot's, and the region holds it. The work ends at a bound of `enough`."""
    snapshot, centre = point.snapshot, point.decisions
    if not (enclosure := Enclosure(point, region)).found:
        return Floor(-inf, snapshot.low, snapshot.high, region)
    proof, bound = _Proof(Expansion(point, weights, EASE), enclosure), -inf
    for _ in range(_ROUNDS):
        before, bound = bound, max(bound, proof.tighten(cutoff))
        if bound >= enough or not bound - before > 0.1 * (min(enough, proof.value) - bound):
            break
    return Floor(min(bound, cutoff), centre + enclosure.low, centre + enclosure.high, enclosure.region())


class _Proof:
    def __init__(self, expansion: Expansion, enclosure: Enclosure) -> None:
        self.expansion, self.enclosure, self.value = expansion, enclosure, expansion.value
        self.form = expansion.over_answers(enclosure.answer_moves, enclosure.sensed_moves)
        self.gradient = np.pad(expansion.gradient, (0, 2 * len(enclosure.bent)))

    def tighten(self, cutoff: float) -> float:
        """The bound with the present enclosure, which is then narrowed to the states below the cutoff."""
        enclosure = self.enclosure
        remainders, (lost, sag) = enclosure.settle(), self._curves()
        # Each variable is scaled so that its range has a width of 2.
        low, high = (
            np.concatenate([end, *[side * remainders] * 2])
            for end, side in ((enclosure.low, -1), (enclosure.high, 1))
        )
        free = np.flatnonzero(high > low)
        if not len(free):
            return self.value - lost
        half, middle = (high - low)[free] / 2, (high + low)[free] / (high - low)[free]
        squared, gradient = enclosure.squared_moves[:, free] * half, self.gradient[free] * half
        form = self.form[np.ix_(free, free)] * np.outer(half, half) - squared.T @ (sag[:, None] * squared)
        lift = self._lift(form, gradient, middle, lost)
        inverse = lapack.dtrtri(np.linalg.cholesky(form + np.diag(lift)), lower=1)[0]
        shift = inverse @ (gradient / 2 - lift * middle)
        bound = float(self.value - lost - lift @ (1 - middle**2) - shift @ shift)
        if bound < cutoff < inf:  # the variables are centre + axes @ y, with |y| ≤ 1
            axes = np.zeros((len(low), len(free) + 1))
            axes[free] = half[:, None] * np.column_stack(
                [-shift @ inverse, (cutoff - bound) ** 0.5 * inverse.T]
            )
            self._keep_within(axes, remainders)
        return bound

    def _curves(self) -> tuple[float, Array]:
        """Their remainders cost at most a constant + Σ sag × (the tangent's change of |u|²)²."""
        enclosure, point, price = self.enclosure, self.expansion.point, self.expansion.leg_price
        worth, power = np.array([price.real, -price.imag]), np.array([point.drawn.real, point.drawn.imag])
        ends = worth * (power - enclosure.more), worth * (power + enclosure.more)
        positive, negative = np.maximum(np.maximum(*ends), 0.0), np.maximum(-np.minimum(*ends), 0.0)
        below, above = enclosure.beyond_tangent(_STIFFNESS)
        constants = np.maximum(np.maximum(-positive * below, negative * above), 0.0)
        sags, size = _STIFFNESS[:, None, None] * np.maximum(positive, negative), enclosure.size
        charged = _SHARE * np.maximum(enclosure.most - size, size - enclosure.least)
        chosen = np.argmin(constants + sags * charged**2, axis=0)[None]
        constant, sag = (
            np.take_along_axis(each, chosen, axis=0)[0].sum(axis=0) for each in (constants, sags)
        )
        # The change of |u| is that of |u|² over the sum of the two sizes. That of |u|² is its tangent's + |du|².
        apart, sag = enclosure.sensed[: point.legs] ** 2, sag / (size + enclosure.least) ** 2
        slack = np.clip(apart / (2 * charged + 1e-12), 0.05, 2.0)
        constant += (
            sag * (1 + 1 / slack) * apart**2
            + (np.abs(worth * point.rise) * enclosure.more).sum(axis=0) * apart
        )
        return float(constant.sum()), sag * (1 + slack)

    def _lift(self, form: Array, gradient: Array, middle: Array, lost: float) -> Array:
        """Weights on (x − middle)² − 1, which is negative in the box, with which the form is convex."""
        # Such a term takes the slope from a decision that rests against the end of its range.
        rests = middle * np.sign(gradient) > 0.9
        lift = np.abs(gradient) * np.where(rests, 0.5, 0.05)
        values, vectors = eigh(form + np.diag(lift), subset_by_value=(-inf, 0.0), check_finite=False)
        by_direction = np.abs(vectors) @ (-values * np.abs(vectors).sum(axis=0))
        convex = min(by_direction, np.full(len(lift), -values.min(initial=0.0)), key=np.sum)
        spare = _SPARE * (convex.sum() + lost) / len(lift)
        return lift + convex + spare + 1e-11 * np.abs(form).max() + 1e-30

    def _keep_within(self, axes: Array, remainders: Array) -> None:
        """The first column is the ellipsoid's centre."""
        enclosure, count = self.enclosure, len(self.enclosure.low)
        centre, reach = axes[:count, 0], np.linalg.norm(axes[:count, 1:], axis=1)
        # The point itself stays in the box, as the enclosure is round it.
        enclosure.set_box(
            np.clip(centre - reach, enclosure.low, 0.0), np.clip(centre + reach, 0.0, enclosure.high)
        )
        answer, sensed = (
            moves.real @ axes + 1j * (moves.imag @ axes)
            for moves in (enclosure.answer_moves, enclosure.sensed_moves)
        )
        enclosure.narrow(remainders, *map(_radius, (answer, sensed, enclosure.point.squared(sensed))))


def _radius(axes: Array) -> Array:
    """Each row takes the ellipsoid to an ellipse in the plane. This is that of a disc round 0 that holds it."""
    own = axes[:, 1:]
    return np.abs(axes[:, 0]) + np.sqrt(
        ((own * own.conj()).real.sum(axis=1) + np.abs((own * own).sum(axis=1))) / 2
    )
