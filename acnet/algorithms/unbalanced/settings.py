"""The best taps and banks of one snapshot at given prices, with a bound: by branch and bound on boxes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from acnet.algorithms.tree import BestFirst
from acnet.algorithms.unbalanced.certificate import EASE, certify
from acnet.algorithms.unbalanced.dispatch import HOLDS, Devices, dispatch
from acnet.algorithms.unbalanced.enclosure import Region
from acnet.algorithms.unbalanced.point import Point, Snapshot, Weights
from acnet.case.record import Array

_WHOLE = 1e-4  # of a step
_NODE_STEPS = 3  # any point of a box gives a valid bound, and one near its best a good one


@dataclass(frozen=True)
class _Box:
    bound: float
    snapshot: Snapshot
    point: Point  # near its best
    weights: Weights
    region: Region


def on_steps(snapshot: Snapshot, decisions: Array) -> Array:
    """The number of the step that each tap and bank is at, with a fraction between two."""
    pairs = zip(snapshot.steps, decisions, strict=False)
    return np.array([np.interp(value, own.values, np.arange(len(own.values))) for own, value in pairs])


def held(snapshot: Snapshot, first: Array, last: Array) -> Snapshot:
    """With each tap and bank between the steps of these numbers."""
    low, high = snapshot.low.copy(), snapshot.high.copy()
    for k, own in enumerate(snapshot.steps):
        low[k], high[k] = own.values[int(first[k])], own.values[int(last[k])]
    return snapshot.within(low, high)


def moved_into(snapshot: Snapshot, point: Point) -> Point:
    return Point(snapshot, np.clip(point.decisions, snapshot.low, snapshot.high), point)


class Settings:
    """It minimizes the Lagrangian of `weights`, with the limits as constraints."""

    def __init__(self, start: Point, weights: Weights, size: float, tick: Callable[[], None]) -> None:
        self.snapshot, self.weights = start.snapshot, weights
        self._start, self._size, self._tick = start, size, tick
        self.best: Point | None = None  # of those at whole steps that keep the limits
        self.value = inf
        self._tried: dict[bytes, float] = {}
        self._tree: BestFirst[_Box] | None = None
        self._tolerance = 0.0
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
        return bool(self._tree) and self._tree is not None and self._tree.least < self.value - self._tolerance

    def dive(self) -> None:
        """Round one tap or bank after the other, each to its better side, and then try single steps."""
        point, weights = self._start, self.weights
        while (fraction := _fractions(point)).max(initial=0.0) > _WHOLE:
            k, at = int(np.argmax(fraction > _WHOLE)), on_steps(point.snapshot, point.decisions)
            sides = [
                self._solve(self._between(point.snapshot, k, step, step), point, weights)
                for step in (np.floor(at[k]), np.ceil(at[k]))
            ]
            if not (solved := [side for side in sides if side]):
                return
            point, weights = min(solved, key=lambda side: self._merit(side[0]))
        self.improve(point, weights)

    def improve(self, point: Point, weights: Weights) -> None:
        """From the steps nearest to a point, move one tap or bank at a time for as long as that pays."""
        at = np.round(on_steps(self.snapshot, point.decisions))
        merit, moves = self._try(at, point, weights), [(k, way) for k in range(len(at)) for way in (1, -1)]
        idle = turn = 0
        while idle < len(moves):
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
        """Bound the whole box. A box within `tolerance` of the best value, or above `enough`, is not split."""
        self._tolerance, self.value = tolerance, min(self.value, enough)
        self._tree = BestFirst([self._bounded(self._start, self.weights, -inf, region)], self._split)

    def branch(self) -> None:
        assert self._tree is not None
        before = self.best
        self._tree.branch()
        if self.best and self.best is not before:
            self.improve(self.best, self.weights)

    def _split(self, box: _Box) -> list[_Box]:
        first, last = (np.round(on_steps(box.snapshot, end)) for end in (box.snapshot.low, box.snapshot.high))
        if box.bound >= self.value or not (first < last).any():
            return []
        # The decision that moves the legs' voltages the most is what keeps the bound low.
        point, count = box.point, len(first)
        effect = np.abs(point.drawn) @ np.abs(point.sensed_moves[: point.legs, :count])
        k = int(np.argmax((effect + 1e-12) * (box.snapshot.high - box.snapshot.low)[:count]))
        middle, parts = (first[k] + last[k]) // 2, []
        for ends in ((first[k], middle), (middle + 1, last[k])):
            part = self._between(box.snapshot, k, *ends)
            found = self._solve(part, point, box.weights)
            # A box in which no power flow is found keeps its parent's bound.
            parts.append(
                self._bounded(*found, box.bound, box.region) if found else replace(box, snapshot=part)
            )
        return parts

    def _bounded(self, point: Point, weights: Weights, known: float, region: Region) -> _Box:
        """The point's box with its bound, narrowed to what may lie below the best value."""
        self._tick()
        snapshot = point.snapshot
        if point.violation <= HOLDS and point.value(weights) < self.value - self._tolerance:
            self._try(np.round(on_steps(self.snapshot, point.decisions)), point, weights)
        floor = certify(point, weights, region, self.value, self.value - 0.1 * self._tolerance)
        first, last = (
            np.ceil(on_steps(snapshot, floor.low) - 1e-9),
            np.floor(on_steps(snapshot, floor.high) + 1e-9),
        )
        if (first > last).any():
            return _Box(inf, snapshot, point, weights, region)
        box = _Box(
            max(floor.bound, known),
            held(snapshot.within(floor.low, floor.high), first, last),
            point,
            weights,
            floor.region,
        )
        has_become_whole = (first == last).all() and (snapshot.low < snapshot.high)[: len(first)].any()
        if (
            has_become_whole
            and box.bound < self.value - self._tolerance
            and (found := self._solve(box.snapshot, point, weights))
        ):
            return self._bounded(*found, box.bound, box.region)
        return box

    def _between(self, snapshot: Snapshot, k: int, first: float, last: float) -> Snapshot:
        ends = [np.round(on_steps(snapshot, end)) for end in (snapshot.low, snapshot.high)]
        ends[0][k], ends[1][k] = first, last
        return held(snapshot, *ends)

    def _solve(
        self, snapshot: Snapshot, near: Point, weights: Weights, steps: int = _NODE_STEPS
    ) -> tuple[Point, Weights] | None:
        """A good point of a box, with the multipliers of its limits."""
        self._tick()
        if not (start := moved_into(snapshot, near)).solved:
            return None
        if (snapshot.low == snapshot.high).all():  # nothing can move, so any broken limit may weigh much
            self._offer(start)
            broken = (excess := start.excess(EASE)) >= max(excess.max(initial=0.0), 1e-12)
            return start, replace(self.weights, limits=1e6 * self._size * broken)
        if (snapshot.low == snapshot.high)[: len(snapshot.steps)].all():
            steps = 12
        found = dispatch(
            Devices.priced(snapshot, self.weights), [start], self._tick, [weights], self._size, steps, 1e-6
        )
        if found is None:
            return start, weights
        self._offer(found.points[0])
        return found.points[0], replace(self.weights, limits=found.weights[0].limits)

    def _try(self, at: Array, near: Point, weights: Weights) -> float:
        if (key := (at + 0.0).tobytes()) not in self._tried:
            found = self._solve(held(self.snapshot, at, at), near, weights)
            self._tried[key] = self._merit(found[0]) if found else inf
        return self._tried[key]

    def _merit(self, point: Point) -> float:
        return point.value(self.weights) + 1e3 * self._size * point.violation * (point.violation > HOLDS)

    def _offer(self, point: Point) -> None:
        is_plan = point.violation <= HOLDS and _fractions(point).max(initial=0.0) < 1e-9
        if is_plan and (value := point.value(self.weights)) < self.value:
            self.best, self.value = point, value


def _fractions(point: Point) -> Array:
    at = on_steps(point.snapshot, point.decisions)
    return np.abs(at - np.round(at))
