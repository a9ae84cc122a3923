"""Which points make a Pareto front, and the fuzzy compromise among them."""

from collections.abc import Sequence

import numpy as np

from acnet.case.record import Array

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
