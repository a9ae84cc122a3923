"""The best taps and banks of one snapshot at given prices, with a bound: by branch and bound on boxes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import permutations
from math import inf

import numpy as np

from acnet.algorithms.tree import BestFirst
from acnet.algorithms.unbalanced.certificate import certify
from acnet.algorithms.unbalanced.dispatch import HOLDS, dispatch
from acnet.algorithms.unbalanced.enclosure import Region
from acnet.algorithms.unbalanced.point import Point, Snapshot, Weights
from acnet.algorithms.unbalanced.step import Devices
from acnet.case.record import Array

_WHOLE = 1e-4  # of a step
_LEAST_EFFECT = 1e-4  # pu, on the voltages: a power that moves them less is not split
_PATIENCE = 300  # boxes that may pass with no progress, and as many again as it has taken so far
_FEW_STEPS, _MANY_STEPS = 2, 12  # any point of a box gives a valid bound, but a plan needs the best
# Weights on the limits, as multiples of the objective's size: those to try in a bound, that for a single
# state which breaks one, and that by which such a state is ranked.
_MOST_WEIGHTS, _ON_BROKEN, _PENALTY = (3.0, 30.0, 1e3), 1e6, 1e3


@dataclass(frozen=True)
class _Box:
    bound: float
    snapshot: Snapshot
    point: Point  # near its best
    weights: Weights
    region: Region


class Settings:
    """It minimizes the outputs and decisions at the prices of `weights`, within the limits."""

    def __init__(self, start: Point, weights: Weights, size: float, goes_on: Callable[[], bool]) -> None:
        """`size` is that of the objective."""
        self.snapshot, self.weights = start.snapshot, weights
        self._start, self._size, self._goes_on = start, size, goes_on
        self.best: Point | None = None  # of those at whole steps that keep the limits
        self.value = inf
        self._tried: dict[bytes, float] = {}
        self._tree: BestFirst[_Box] | None = None
        self._tolerance = 0.0
        self._progress = inf, 0  # the gap when it last fell by a tenth, and the number of boxes then
        self._offer(start)

    @property
    def bound(self) -> float:
        return -inf if self._tree is None else min(self._tree.bound, self.value)

    @property
    def branched(self) -> int:
        return 0 if self._tree is None else self._tree.made

    @property
    def open(self) -> bool:
        """Whether branching can still raise the bound."""
        gap, since = self._progress
        if gap < inf and self.branched > 2 * since + _PATIENCE:
            return False
        return self._tree is not None and self._tree.least < self.value - self._tolerance

    def dive(self) -> None:
        """Round one tap or bank after the other, each to its better side, and then try single steps."""
        point, weights = self._better([(self._start, self.weights), *self._from_corners()])
        while self._goes_on() and (fractions := _fractions(point) > _WHOLE).any():
            k = int(np.argmax(fractions))
            at = point.snapshot.on_steps(point.decisions)[k]
            sides = (_between(point.snapshot, k, step, step) for step in (np.floor(at), np.ceil(at)))
            if not any(found := [self._solve(side, point, weights) for side in sides]):
                break
            point, weights = self._better(found)
        self._improve(point, weights)

    def _from_corners(self) -> list[tuple[Point, Weights] | None]:
        """Beyond their bands the loads are impedances, so the lowest and the highest voltages may pay."""
        snapshot, start = self.snapshot, self._start
        raises = start.squared(start.sensed_moves).sum(axis=0) > 0
        corners = (np.where(raises, *ends) for ends in permutations((snapshot.low, snapshot.high)))
        others = (
            Point(snapshot, np.where(np.isfinite(corner), corner, start.decisions)) for corner in corners
        )
        return [self._solve(snapshot, other, self.weights, _MANY_STEPS) for other in others]

    def _better(self, found: list[tuple[Point, Weights] | None]) -> tuple[Point, Weights]:
        return min(filter(None, found), key=lambda one: self._merit(one[0]))

    def _improve(self, point: Point, weights: Weights) -> None:
        """From the steps nearest to a point, move one tap or bank at a time for as long as that pays."""
        at = np.round(self.snapshot.on_steps(point.decisions))
        merit, moves = self._try(at, point, weights), [(k, way) for k in range(len(at)) for way in (1, -1)]
        idle = turn = 0
        while idle < len(moves) and self._goes_on():
            k, way = moves[turn % len(moves)]
            other = at + way * (np.arange(len(at)) == k)
            inside = 0 <= other[k] < len(self.snapshot.steps[k].values)
            if (
                inside
                and (found := self._try(other, self.best or point, weights)) < merit - 1e-9 * self._size
            ):
                at, merit, idle = other, found, 0
            else:
                idle, turn = idle + 1, turn + 1

    def begin(self, region: Region, tolerance: float, enough: float = inf) -> None:
        """Bound the whole box. One within `tolerance` of the best value, or above `enough`, is not split."""
        self._tolerance, self.value = tolerance, min(self.value, enough)
        self._tree = BestFirst([self._bounded(self._start, self.weights, -inf, region)], self._split)

    def branch(self) -> None:
        assert self._tree is not None
        before = self.best
        if not self.branched:  # a gap may also mean that the plan is only a local optimum
            self._from_corners()
        self._tree.branch()
        if self.best and self.best is not before:
            self._improve(self.best, self.weights)
        if self.value - self.bound < 0.9 * self._progress[0]:
            self._progress = self.value - self.bound, self.branched

    def _split(self, box: _Box) -> list[_Box]:
        parts = []
        for part in _halves(box.snapshot, box.point) if box.bound < self.value else ():
            found = self._solve(part, box.point, box.weights)
            # A box in which no power flow is found keeps its parent's bound.
            parts.append(
                self._bounded(*found, box.bound, box.region) if found else replace(box, snapshot=part)
            )
        return parts

    def _bounded(self, point: Point, weights: Weights, known: float, region: Region) -> _Box:
        """The point's box with its bound, narrowed to what may lie below the best value."""
        snapshot, centre, enough = point.snapshot, point, self.value - 0.1 * self._tolerance
        if is_wide := snapshot.settings > 1:
            if point.violation <= HOLDS and point.value(weights) < self.value - self._tolerance:
                self._try(np.round(self.snapshot.on_steps(point.decisions)), point, weights)
            # The terms of higher order are smallest about the middle.
            middle, count = (snapshot.low + snapshot.high) / 2, len(snapshot.steps)
            centre = Point(snapshot, np.append(middle[:count], point.decisions[count:]), point)
        # They grow with the limits' weights, which are only penalties where the point breaks a limit.
        is_penalty = point.violation > HOLDS and (snapshot.low < snapshot.high).any()
        total, floors = weights.limits.sum() / self._size, []
        for most in _MOST_WEIGHTS[:1] if is_wide else _MOST_WEIGHTS if is_penalty else (inf,):
            own = replace(weights, limits=weights.limits / max(total / most, 1.0))
            about = centre if centre.solved else point
            floors.append(certify(about, own, region, self.value, enough, self._goes_on))
            if floors[-1].bound >= enough or total <= most or not self._goes_on():
                break
        floor = max(floors, key=lambda one: one.bound)
        narrower = snapshot.within(floor.low, floor.high)
        box = _Box(max(floor.bound, known), narrower.between(*narrower.ends), point, weights, floor.region)
        has_halved = is_wide and 2 * box.snapshot.settings <= snapshot.settings
        if has_halved and box.bound < enough and (found := self._solve(box.snapshot, point, weights)):
            return self._bounded(*found, box.bound, box.region)
        return box

    def _solve(
        self, snapshot: Snapshot, near: Point, weights: Weights, steps: int = _FEW_STEPS
    ) -> tuple[Point, Weights] | None:
        """A good point of a box, with the multipliers of its limits."""
        if not (start := near.moved_into(snapshot)).solved:
            return None
        if (snapshot.low == snapshot.high).all():
            self._offer(start)
            excess = start.excess()
            is_worst = excess >= excess.max(initial=HOLDS)
            return start, replace(self.weights, limits=_ON_BROKEN * self._size * is_worst)
        devices, known = Devices.priced(snapshot, self.weights), ([weights], self._size)
        steps = _MANY_STEPS if snapshot.settings == 1 else steps
        if not (found := dispatch(devices, [start], self._goes_on, known, steps, settled=1e-6)):
            return start, weights
        self._offer(found.points[0])
        return found.points[0], replace(self.weights, limits=found.weights[0].limits)

    def _try(self, at: Array, near: Point, weights: Weights) -> float:
        if (key := (at + 0.0).tobytes()) not in self._tried:
            found = self._solve(self.snapshot.between(at, at), near, weights)
            self._tried[key] = self._merit(found[0]) if found else inf
        return self._tried[key]

    def _merit(self, point: Point) -> float:
        broken = point.violation if point.violation > HOLDS else 0.0
        return point.value(self.weights) + _PENALTY * self._size * broken

    def _offer(self, point: Point) -> None:
        is_plan = point.violation <= HOLDS and _fractions(point).max(initial=0.0) < 1e-9
        if is_plan and (value := point.value(self.weights)) < self.value:
            self.best, self.value = point, value


def _halves(snapshot: Snapshot, point: Point) -> list[Snapshot]:
    """The decision that moves the legs' voltages the most keeps a bound low. Steps are split first."""
    weights = np.abs(point.drawn) / max(np.abs(point.drawn).sum(), 1e-12)
    effect = (weights @ np.abs(point.sensed_moves[: point.legs]) + 1e-12) * (snapshot.high - snapshot.low)
    if snapshot.settings > 1:
        k, (first, last) = int(np.argmax(effect[: len(snapshot.steps)])), snapshot.ends
        middle = (first[k] + last[k]) // 2
        return [_between(snapshot, k, first[k], middle), _between(snapshot, k, middle + 1, last[k])]
    if effect.max(initial=0.0) < _LEAST_EFFECT:
        return []
    k, low, high = int(np.argmax(effect)), snapshot.low.copy(), snapshot.high.copy()
    low[k] = high[k] = (low[k] + high[k]) / 2
    return [snapshot.within(snapshot.low, high), snapshot.within(low, snapshot.high)]


def _between(snapshot: Snapshot, k: int, first: float, last: float) -> Snapshot:
    ends = snapshot.ends
    ends[:, k] = first, last
    return snapshot.between(*ends)


def _fractions(point: Point) -> Array:
    at = point.snapshot.on_steps(point.decisions)
    return np.abs(at - np.round(at))
