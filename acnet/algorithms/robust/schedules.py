"""Upper bounds on the worst case, from a *schedule*: values for the shares that serve many realizations.

Under one schedule a realization costs the sum of its periods' costs, which a table holds for every pattern.
A dispatch that is free to leave the schedule can only be cheaper.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from acnet.algorithms.robust.stages import Part, Recourse, Simplex, copies, free, picking
from acnet.case.record import Array
from acnet.case.uncertainty_sets import Range
from acnet.solvers.program import Program

_MET = 1e-7  # a deviation that is missed by less counts as served
_FAVOUR = 1.0  # the weight of a favoured realization, beside that of the dearest

Entry = tuple[int, int]  # a period and a pattern


@dataclass(frozen=True)
class CostTable:
    """A row a period, a column a pattern."""

    cost: Array
    missed: Array  # how far the deviations are from any that can be served; the cost counts only at 0


def tabulate(
    recourse: Recourse, patterns: Array, schedule: Array | None, seconds_left: Callable[[], float]
) -> CostTable:
    """With no schedule each period stands alone, and what it misses no dispatch can serve."""
    linear, slack = recourse.linear.on_rows(recourse.row_period >= 0), recourse.slack
    simplex = Simplex(linear if schedule is None else linear.fixing(recourse.shares, schedule), seconds_left)
    periods, distance = recourse.asked.shape[1], recourse.distance
    cost = np.zeros(linear.width) if schedule is None else linear.cost
    table = CostTable(np.zeros((periods, len(patterns))), np.ones((periods, len(patterns))))
    for k, pattern in enumerate(patterns):
        asked = np.repeat(pattern, periods)
        simplex.limit(recourse.asked.ravel(), asked, asked)
        x = _cheapest(simplex, cost, slack, 0.0)
        if x is None and (nearest := _cheapest(simplex, distance, slack, np.inf)) is not None:
            x = _cheapest(simplex, cost, slack, np.maximum(nearest[slack], 0.0))
        if x is not None:
            missed = recourse.by_period(distance, x)
            table.cost[:, k] = recourse.by_period(cost, x)
            table.missed[:, k] = np.where(missed > _MET, missed, 0.0)
    return table


def _cheapest(simplex: Simplex, cost: Array, slack: Array, most: Array | float) -> Array | None:
    simplex.limit(slack, 0.0, most)
    simplex.set_cost(cost)
    return simplex.solve()


def best_schedule(
    recourse: Recourse,
    ranges: Sequence[Range],
    patterns: Array,
    entries: Collection[Entry],
    favoured: Collection[Entry],
    seconds_left: Callable[[], float],
) -> Array | None:
    """The schedule that serves these entries of the table, and makes their dearest combination cheapest.

    That combination is priced by the dual of its budgets: the least Σ budget λ + Σ η[t], where η[t] is at
    least each entry's cost − λ · |pattern|. Favoured entries, which are one realization, count extra.
    """
    linear, shared, (periods, ks) = recourse.rigid(), recourse.period < 0, np.array(sorted(entries)).T
    parts = []
    for t, k in zip(periods, ks, strict=True):
        given = np.full(linear.width, np.nan)
        given[recourse.asked[:, t]] = patterns[k]
        columns = np.flatnonzero(recourse.period == t)
        parts.append(Part(np.flatnonzero(recourse.row_period == t), columns, given[columns]))
    parts.append(Part(np.flatnonzero(recourse.row_period < 0), np.zeros(0, dtype=int), np.zeros(0)))
    stacked, costs = copies(linear, shared, parts)
    weights = np.array([_FAVOUR if entry in favoured else 0.0 for entry in sorted(entries)])
    stacked = stacked.with_cost(weights @ costs[:-1])
    count = recourse.asked.shape[1]
    stacked = stacked.with_columns(np.zeros(len(ranges)), np.inf, [one.budget for one in ranges])
    stacked = stacked.with_columns(free(count), np.inf, 1.0)
    rows = sparse.hstack([costs[:-1], sparse.csr_array(-np.abs(patterns[ks])), -picking(periods, count)])
    x = Simplex(stacked.with_rows(rows, -np.inf, 0.0), seconds_left).solve()
    return None if x is None else x[: shared.sum()]


def choices(ranges: Sequence[Range], patterns: Array, tables: Sequence[CostTable], ceiling: float) -> Program:
    """One pattern a period within the budgets, as binaries in the order of a table's entries.

    The last column is at most the choice's cost under each schedule, where one that it misses counts as above
    the ceiling. Nothing is minimized.
    """
    periods, count = ranges[0].periods, len(patterns)
    linear = (
        Program.over(*np.zeros((3, 0)))
        .with_columns(np.zeros(periods * count), 1.0, integer=True)
        .with_columns(free(1), np.inf)
    )
    linear = linear.with_rows(sparse.kron(sparse.eye_array(periods), np.ones((1, count))), 1.0, 1.0)
    linear = linear.with_rows(np.tile(np.abs(patterns.T), periods), -np.inf, [one.budget for one in ranges])
    for table in tables:
        least = table.cost.min(axis=1, keepdims=True)
        # Every period adds at least its least, so one entry of this size lifts a sum over the ceiling.
        lifted = (ceiling - least.sum()) * (1 + table.missed)
        extra = np.where(table.missed > 0, lifted, table.cost - least)
        linear = linear.with_rows(np.append(extra.ravel(), -1.0)[None, :], -least.sum(), np.inf)
    return linear


def ceiling_of(tables: Sequence[CostTable]) -> float:
    """Clearly above the cost of any realization under a schedule that serves it."""
    dearest = max(table.cost.max(axis=1).sum() for table in tables)
    return float(dearest + 1.0 + 0.01 * abs(dearest))
