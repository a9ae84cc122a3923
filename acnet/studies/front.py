"""The points of a front as a whole: which are efficient, their compromise, and their bounds."""

from collections.abc import Sequence

import numpy as np

from acnet.algorithms.incumbent import Incumbent, refutes
from acnet.case.record import Array
from acnet.results import Result

Figures = Sequence[Sequence[float]]  # for each point, the value of each objective
_SAME = 3e-6  # relative. Breaking a tie may give up a third of this


def efficient(points: Figures) -> list[int]:
    """The points that no other matches or beats in both objectives, by rising first objective.

    Of points that differ only by round-off, the first is kept.
    """
    values = np.array(points, dtype=float).reshape(-1, 2)
    noise = _SAME * np.abs(values) + 1e-9
    kept: list[int] = []
    for k, point in enumerate(values):
        if not any((values[j] <= point + noise[k]).all() for j in kept):
            kept = [*(j for j in kept if not (point <= values[j] + noise[j]).all()), k]
    return sorted(kept, key=lambda k: values[k, 0])


def memberships(points: Figures) -> Array:
    """For each point and objective: 1 at the front's best value, falling in a line to 0 at its worst."""
    values = np.array(points, dtype=float)
    worst, width = values.max(axis=0), np.ptp(values, axis=0)
    return np.divide(worst - values, width, out=np.ones_like(values), where=width > 0)


def compromise(points: Figures) -> int:
    """The fuzzy max-min choice: the point whose lesser membership is greatest, and the first if they tie."""
    return int(memberships(points).min(axis=1).round(9).argmax())


def drop_refuted_bounds(points: Sequence[Result]) -> None:
    """Each point's plan is also one of every other point whose limit on emission it keeps."""
    plans = [(p.objective, p.emission) for p in points if p.objective is not None and p.emission is not None]
    for point in points:
        cleanest, limit = "emission_bound" in point.details, point.details.get("emission_limit")
        limit = point.emission if cleanest else limit
        if point.objective is None or not plans:
            continue
        costs = (cost for cost, emission in plans if limit is None or emission <= limit)
        if refutes(min(costs, default=None), point.bound):
            point.status, point.bound, point.gap = Incumbent(point.objective).status(0.0), None, None
        if cleanest and refutes(min(emission for _, emission in plans), point.details["emission_bound"]):
            point.details["emission_bound"] = None
