"""Branch and bound on the semidefinite model: first on the integers, then on flows and voltages."""

import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from acnet.algorithms.meshed.relaxation import Box, Relaxation
from acnet.algorithms.tree import BestFirst
from acnet.case.record import Array

_WHOLE = 1e-6  # an integer variable this close to a whole number is taken to be one
_EXACT = 1e-7  # a point this close to every equation is an exact one
_NARROWEST = 1e-4  # in typical sizes
_MARGIN = 0.2  # the least share of a range that each part gets


@dataclass
class Explored:
    boxes: list[Box] = field(default_factory=list)  # those that are still open
    least: float = math.inf  # the least bound of the others
    points: list[Box] = field(default_factory=list)  # those whose point has whole integers
    leaves: list[Box] = field(default_factory=list)  # those of them that no split would tell more about
    solves: int = 0


def explore(relaxation: Relaxation, boxes: list[Box], cutoff: float, pause: float, end: float) -> Explored:
    """Split the box with the least bound, again and again. No split begins after `pause`."""
    found = Explored()

    def split(box: Box) -> list[Box]:
        parts = [relaxation.propagated(part, cutoff) for part in _parts(relaxation, box)]
        if not parts and box.x is not None:
            found.leaves.append(box)
        parts = [relaxation.solved(part, end) if part.bound < cutoff else part for part in parts]
        for part in parts:
            if part.bound < cutoff and part.x is not None and is_whole(relaxation, part.x):
                found.points.append(part)
        return parts

    tree = BestFirst(boxes, split)
    while tree.least < cutoff and (time.time() < pause or not tree.made):
        tree.branch()
    (found.boxes, found.least), found.solves = tree.pruned(cutoff), tree.made
    found.points = one_for_each_choice(relaxation, found.points)
    return found


def is_whole(relaxation: Relaxation, x: Array) -> bool:
    return bool(np.all(np.abs(x - np.round(x))[relaxation.program.integer] < 0.01))


def choice_of(relaxation: Relaxation, box: Box) -> bytes:
    assert box.x is not None
    return np.round(box.x[relaxation.program.integer]).astype(int).tobytes()


def one_for_each_choice(relaxation: Relaxation, boxes: list[Box]) -> list[Box]:
    """For each choice of the integers, the box whose point is nearest to the equations."""
    nearest: dict[bytes, tuple[float, Box]] = {}
    for box in boxes:
        assert box.x is not None
        choice, excess = choice_of(relaxation, box), relaxation.excess(box.x).sum()
        if choice not in nearest or excess < nearest[choice][0]:
            nearest[choice] = excess, box
    return [box for _, box in nearest.values()]


def _parts(relaxation: Relaxation, box: Box) -> list[Box]:
    """Two boxes that together hold all exact solutions of this one, or none if a split would gain nothing."""
    if (x := box.x) is None:
        return []
    box, free = replace(box, x=None), relaxation.program.integer & (box.lower < box.upper)
    fraction = np.where(free, np.abs(x - np.round(x)), -1.0)
    choice = None if fraction.max() > _WHOLE else _widest(relaxation, box, x)
    if choice is None:  # an integer is not whole, or x is exact and the integers may still change
        if not free.any():
            return []
        column = int(fraction.argmax())
        below = min(max(math.floor(x[column]), box.lower[column]), box.upper[column] - 1)
        return [box.cut(column, -1, below), box.cut(column, 1, below + 1)]
    low, high, at = box.lower[choice], box.upper[choice], x[choice]
    if math.isfinite(margin := _MARGIN * (high - low)):
        at = min(max(at, low + margin), high - margin)
    else:
        at = min(max(at, low + 1), high - 1)
    return [box.cut(choice, -1, at), box.cut(choice, 1, at)]


def _widest(relaxation: Relaxation, box: Box, x: Array) -> int | None:
    """Of the equation that x misses most, the column whose range leaves the most room for that."""
    columns, equations = relaxation.columns, relaxation.equations
    open_ = (columns >= 0) & ((box.upper - box.lower)[columns] > _NARROWEST)
    excess = np.where(open_.any(1), relaxation.excess(x), 0.0)
    if excess.max(initial=0.0) < _EXACT:
        return None
    worst = int(excess.argmax())
    cone = equations[np.array([worst])]
    sides, room = (cone.p, cone.q, cone.c), np.zeros(3)
    p, q, c = values = [side(x)[0] for side in sides]
    for k, (value, side) in enumerate(zip(values, sides, strict=True)):
        low, high = np.ravel(side.range(box.lower, box.upper))
        room[k] = max(value - low, 1e-9) * max(high - value, 1e-9)  # by which a secant is above a square
    room[2] *= (p**2 + q**2 + 1e-9) / max(c, 1e-9) ** 2  # the curvature of (p² + q²) / c in c, over that in p
    return int(columns[worst, np.where(open_[worst], room, -1.0).argmax()])
