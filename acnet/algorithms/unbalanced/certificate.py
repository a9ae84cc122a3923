"""A proven lower bound on a Lagrangian, over all states of a snapshot with the decisions in a box.

About a point, the Lagrangian is a quadratic in the decisions and in the ports' remainders, which the
enclosure bounds. Terms that are negative within those bounds make the quadratic convex, and its least value
is then a bound. Only states below a cutoff matter. They lie in an ellipsoid, which narrows the enclosure,
and that in turn raises the bound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh, lapack
from scipy.optimize import lsq_linear

from acnet.algorithms.unbalanced.enclosure import Enclosure, Region
from acnet.algorithms.unbalanced.expansion import Expansion
from acnet.algorithms.unbalanced.point import Point, Weights
from acnet.case.record import Array

_ROUNDS, _PASSES, _BALANCINGS = 25, 4, 4
# A curve's kink is bounded by a parabola and a constant. These are the parabolas' stiffnesses to choose from,
# and the shares of a leg's range at which one is charged for, which take turns.
_STIFFNESS = np.array([0.0, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0])
_SHARES = (0.5, 0.25, 1.2)
_SPARE = 0.3  # of what the bound loses anyway, for a rounder ellipsoid


@dataclass(frozen=True)
class Floor:
    """No state in the box is below `bound`, and those below the cutoff lie in this smaller box and region."""

    bound: float
    low: Array
    high: Array
    region: Region


def certify(
    point: Point,
    weights: Weights,
    region: Region,
    cutoff: float,
    enough: float,
    goes_on: Callable[[], bool] = lambda: True,
) -> Floor:
    """The box is the point's snapshot's, and the region holds it. The work ends at a bound of `enough`."""
    snapshot, centre = point.snapshot, point.decisions
    if not (enclosure := Enclosure(point, region)).found:
        return Floor(-inf, snapshot.low, snapshot.high, region)
    proof, bound = _Proof(Expansion(point, weights), enclosure), -inf
    is_last = cutoff == inf and (snapshot.low == snapshot.high)[: len(snapshot.steps)].all()
    cutoff = proof.value if is_last else cutoff  # with no plan to beat, the point's own value serves
    shares, turn, stalled = _SHARES if snapshot.settings == 1 else _SHARES[:1], 0, 0
    for _ in range(_ROUNDS):
        before, bound = bound, max(bound, proof.tighten(cutoff, shares[turn % len(shares)]))
        helped = bound - before > 0.1 * (min(enough, proof.value) - bound)
        turn, stalled = turn + (not helped), 0 if helped else stalled + 1
        if bound >= min(enough, cutoff) or stalled == len(shares) or not goes_on():
            break
    if is_last:
        return Floor(min(bound, cutoff), snapshot.low, snapshot.high, region)
    return Floor(min(bound, cutoff), centre + enclosure.low, centre + enclosure.high, enclosure.region())


class _Proof:
    def __init__(self, expansion: Expansion, enclosure: Enclosure) -> None:
        self.expansion, self.enclosure, self.value = expansion, enclosure, expansion.value
        self.form = expansion.over_answers(enclosure.answer_moves, enclosure.sensed_moves)
        self.gradient = np.pad(expansion.gradient, (0, 2 * len(enclosure.bent)))
        self._add_ratings()

    def _add_ratings(self) -> None:
        """A rating that binds gets the weight that takes up the slope of its powers inside the box."""
        point, enclosure = self.expansion.point, self.enclosure
        rated, squared = point.snapshot.rated, point.snapshot.ratings**2
        powers, room = point.decisions[rated], np.minimum(-enclosure.low, enclosure.high)[rated]
        binding = (
            powers * (room > 1e-4 * point.snapshot.ratings) * ((powers**2).sum(axis=0) > 0.999 * squared)
        )
        weight = -(self.gradient[rated] * binding).sum(axis=0) / (
            2 * (binding**2).sum(axis=0) + 1e-6 * squared
        )
        weight = np.maximum(weight, 0.0)
        self.value += weight @ ((powers**2).sum(axis=0) - squared)
        self.gradient[rated] += 2 * weight * powers
        self.form[rated, rated] += weight

    def tighten(self, cutoff: float, share: float) -> float:
        """The bound with the present enclosure, which is then narrowed to the states below the cutoff."""
        enclosure = self.enclosure
        remainders = enclosure.settle()
        for _ in range(_PASSES if enclosure.point.snapshot.steps else 1):
            before = enclosure.high - enclosure.low
            enclosure.keep_limits(remainders)
            if enclosure.empty:
                return inf
            if (enclosure.high - enclosure.low >= 0.95 * before).all():
                break
            remainders = enclosure.settle()
        lost, sag = self._curves(share)
        low, high = (
            np.concatenate([end, *[side * remainders] * 2])
            for end, side in ((enclosure.low, -1), (enclosure.high, 1))
        )
        # Each variable is its middle + half × x, with x within ±1. The point need not lie in the box.
        middle, half, free = (low + high) / 2, (high - low) / 2, np.flatnonzero(high > low)
        whole = self.form - enclosure.squared_moves.T @ (sag[:, None] * enclosure.squared_moves)
        constant = self.value - lost + middle @ (self.gradient + whole @ middle)
        if not len(free):
            return float(constant)
        slope = ((self.gradient + 2 * whole @ middle) * half)[free]
        form = whole[np.ix_(free, free)] * np.outer(half[free], half[free])
        rests = (middle * np.sign(self.gradient) > 0.9 * half)[free]
        stepped, decisions = np.searchsorted(free, [len(enclosure.point.snapshot.steps), len(enclosure.low)])
        lift = _lift(form, np.abs(self.gradient * half)[free], rests, lost, int(stepped))
        form[np.diag_indices(len(free))] += lift
        best, inverse = _least_in_box(form, slope, int(decisions))
        # The quadratic lies above its tangent there by the form, and this is the least of that tangent.
        rise = 2 * form @ best + slope
        bound = float(constant - lift.sum() + best @ (form @ best + slope - rise) - np.abs(rise).sum())
        if bound < cutoff < inf:
            axes = np.zeros((len(low), len(free) + 1))
            axes[free] = half[free, None] * np.column_stack([best, (cutoff - bound) ** 0.5 * inverse.T])
            axes[:, 0] += middle
            self._keep_within(axes, remainders)
        return inf if enclosure.empty else bound

    def _curves(self, share: float) -> tuple[float, Array]:
        """Their remainders cost at most a constant + Σ sag × (the tangent's change of |u|²)²."""
        enclosure, point, price = self.enclosure, self.expansion.point, self.expansion.leg_price
        worth, power = np.array([price.real, -price.imag]), np.array([point.drawn.real, point.drawn.imag])
        ends = worth * (power - enclosure.more), worth * (power + enclosure.more)
        positive, negative = np.maximum(np.maximum(*ends), 0.0), np.maximum(-np.minimum(*ends), 0.0)
        below, above = enclosure.beyond_tangent(_STIFFNESS)
        constants = np.maximum(np.maximum(-positive * below, negative * above), 0.0)
        sags, size = _STIFFNESS[:, None, None] * np.maximum(positive, negative), enclosure.size
        # The loss is steep in the powers, and flat in the taps. So what the taps can do is charged in full.
        taps, reach = len(point.feeder.changers), np.maximum(enclosure.most - size, size - enclosure.least)
        by_taps = np.abs(enclosure.squared_moves[:, :taps]) @ enclosure.reach[:taps] / (2 * size)
        charged = np.maximum(share * reach, by_taps)
        chosen = np.argmin(constants + sags * charged**2, axis=0)[None]
        constant, sag = (
            np.take_along_axis(each, chosen, axis=0)[0].sum(axis=0) for each in (constants, sags)
        )
        # |u| changes as |u|² does, over the sum of the two sizes. |u|² changes as its tangent, plus |du|².
        apart, sag = enclosure.sensed[: point.legs] ** 2, sag / (size + enclosure.least) ** 2
        slack = np.clip(apart / (2 * charged + 1e-12), 0.05, 2.0)
        constant += (
            sag * (1 + 1 / slack) * apart**2
            + (np.abs(worth * point.rise) * enclosure.more).sum(axis=0) * apart
        )
        return float(constant.sum()), sag * (1 + slack)

    def _keep_within(self, axes: Array, remainders: Array) -> None:
        """Narrow to the ellipsoid whose centre is the first column, and whose axes are the others."""
        enclosure, count = self.enclosure, len(self.enclosure.low)
        centre, reach = axes[:count, 0], np.linalg.norm(axes[:count, 1:], axis=1) + 1e-12
        enclosure.set_box(
            np.maximum(centre - reach, enclosure.low), np.minimum(centre + reach, enclosure.high)
        )
        answer, sensed = (
            moves.real @ axes + 1j * (moves.imag @ axes)
            for moves in (enclosure.answer_moves, enclosure.sensed_moves)
        )
        enclosure.narrow(remainders, *map(_radius, (answer, sensed, enclosure.point.squared(sensed))))


def _lift(form: Array, slopes: Array, rests: Array, lost: float, stepped: int) -> Array:
    """Weights on x² − 1, which is negative in the box, with which the form is convex.

    The first variables, the taps and banks, hold nearly all that is not convex.
    """
    # Such a term takes the slope from a decision that rests against the end of its range.
    lift = slopes * np.where(rests, 0.5, 0.01)
    lift += 1e-11 * np.abs(form).max() + 1e-30
    own, across, rest = form[:stepped, :stepped], form[stepped:, :stepped], form[stepped:, stepped:]
    lift[stepped:] += (convex := _to_convex(rest + np.diag(lift[stepped:])))
    lift += _SPARE * (convex.sum() + lost) / len(lift)
    if stepped and len(rest):
        # A variable's weight is right where the taps and banks pull it to the end of its range.
        more = np.linalg.norm(across, axis=1)
        for _ in range(_BALANCINGS):
            used, pulled = more, cho_solve(cho_factor(rest + np.diag(lift[stepped:] + more)), across)
            more = more * np.linalg.norm(pulled, axis=1)
        lift[stepped:] += used
        own = own - across.T @ pulled
    lift[:stepped] += 1.01 * _to_convex(own + np.diag(lift[:stepped]))
    return lift


def _to_convex(form: Array) -> Array:
    """A small diagonal that outweighs each direction in which the form is concave."""
    if not len(form):
        return np.zeros(0)
    values, vectors = eigh(form, subset_by_value=(-inf, 0.0), check_finite=False)
    by_direction = np.abs(vectors) @ (-values * np.abs(vectors).sum(axis=0))
    alike = np.full(len(form), -values.min(initial=0.0))
    return min(by_direction, alike, key=np.sum) + 1e-11 * np.abs(form).max()


def _least_in_box(form: Array, slope: Array, count: int) -> tuple[Array, Array]:
    """Where a convex quadratic is least with its first variables within ±1, and the inverse of its root.

    The other variables are minimized out. What is left is a small problem of least squares.
    """
    root = np.linalg.cholesky(form[::-1, ::-1])[::-1, ::-1]
    inverse = lapack.dtrtri(root, lower=0)[0]
    target = -inverse @ slope / 2
    if count:
        own, scale = root[:count, :count].T, np.abs(root[:count, :count]).max()
        target[:count] = own @ lsq_linear(own / scale, target[:count] / scale, (-1, 1), "bvls", 1e-13).x
    return target @ inverse, inverse


def _radius(axes: Array) -> Array:
    """Each row takes the ellipsoid to an ellipse in the plane, which a disc round 0 of this radius holds."""
    own = axes[:, 1:]
    return np.abs(axes[:, 0]) + np.sqrt(
        ((own * own.conj()).real.sum(axis=1) + np.abs((own * own).sum(axis=1))) / 2
    )
