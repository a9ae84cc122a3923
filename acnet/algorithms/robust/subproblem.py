"""The subproblem: the worst realization for one commitment, and a bound on the cost of every other."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from acnet.algorithms.robust import schedules
from acnet.algorithms.robust.policies import Policies, Policy
from acnet.algorithms.robust.stages import (
    FeasibilityCut,
    Recourse,
    Simplex,
    TwoStage,
    Unsolved,
    free,
    picking,
)
from acnet.case.record import Array
from acnet.case.uncertainty_sets import joint_patterns, patterns_of
from acnet.solvers.job import Update
from acnet.solvers.program import Program

_PATTERNS = 100  # of one period, up to which budgets by node are tabulated
_SEARCHABLE = 100  # deviations, beyond which the exact search has no hope of improving on a policy
_NEAR = 1e-6  # of a deviation's range: a realization this near to one that is served counts as served
# The values that one deviation can take, and by period and value the binaries of the choices that give it.
Levels = tuple[Array, sparse.sparray]
# Solves a mixed-integer program to a relative gap, or until it has a point below a value.
Search = Callable[[Program, float, float], Update]


@dataclass(frozen=True)
class Realization:
    u: Array  # a row a quantity, a column a period
    cost: float  # infinite if no dispatch serves it
    x: Array | None = None


class Subproblem:
    """`worst` is the dearest realization that was found, and `bound` is proven for all. Costs are scaled."""

    def __init__(
        self, stages: TwoStage, commitment: Array, search: Search, seconds_left: Callable[[], float]
    ) -> None:
        self.ranges, self.commitment = stages.ranges, commitment
        self.search, self.seconds_left = search, seconds_left
        self.recourse, self.patterns = Recourse.of(stages, commitment), self._patterns()
        self.simplex, self.offset = Simplex(self.recourse.rigid(), seconds_left), self.recourse.linear.offset
        self.worst, self.bound = Realization(np.zeros(stages.deviations.shape), -math.inf), math.inf
        self.tables: list[schedules.CostTable] = []
        self._progress: list[float] = []  # the bound after each table
        self._entries: set[schedules.Entry] = set()
        self._known = 0  # entries that the last best schedule knew of
        self._wishes: set[tuple[int, frozenset[schedules.Entry]]] = set()  # what it was asked for so far
        self._candidate = self.worst

    @property
    def tried(self) -> int:
        """The number of schedules so far."""
        return len(self.tables)

    @property
    def provable(self) -> bool:
        """Whether the exact search is worth trying once the bound has stalled."""
        return True

    def _patterns(self) -> Array:
        return patterns_of(self.ranges)

    def violated_cuts(self) -> list[FeasibilityCut]:
        """For each period that has no dispatch under some deviations, the pattern that it misses most."""
        missed = schedules.tabulate(self.recourse, self.patterns, None, self.seconds_left).missed
        return [(t, tuple(self.patterns[row.argmax()].tolist())) for t, row in enumerate(missed) if row.any()]

    def climb(self, starts: Iterable[Array]) -> None:
        """From each start, move to the vertex that the marginal costs point to, while that is dearer."""
        for u in starts:
            last, here = -math.inf, self._dispatch(u)
            while here.x is not None and here.cost > last + 1e-9 * abs(here.cost):
                slopes = self.simplex.slopes(self.recourse.asked)
                u = np.array([one.steepest(slope) for one, slope in zip(self.ranges, slopes, strict=True)])
                last, here = here.cost, self._dispatch(u)
            if here.x is None:
                return

    def tighten(self, gap: float) -> None:
        """Tabulate one more schedule, and try the realization that is dearest under all of them."""
        self.tables.append(
            schedules.tabulate(self.recourse, self.patterns, self._next_schedule(), self.seconds_left)
        )
        ceiling = schedules.ceiling_of(self.tables)
        choices = schedules.choices(self.ranges, self.patterns, self.tables, ceiling)
        u, most = self._dearest(choices, gap)
        if most - self.offset < ceiling - 0.5:  # then some schedule serves each realization
            self.bound = min(self.bound, most)
        self._progress.append(self.bound)
        missed = self.tables[-1].missed
        self._entries |= self._entries_of(u) | {
            (t, int(row.argmax())) for t, row in enumerate(missed) if row.any()
        }
        self._candidate = self._dispatch(u)
        self.climb([u])

    def _dearest(self, choices: Program, gap: float) -> tuple[Array, float]:
        """The realization whose cost, which is the last column, is greatest; and a bound on that cost."""
        dearest = choices.with_cost(np.append(np.zeros(choices.width - 1), -1.0), -self.offset)
        found = self.search(dearest, gap, -math.inf)
        if found.x is None or found.bound is None:
            raise Unsolved
        return self._chosen(found.x), -found.bound

    def stalled(self, count: int, least: float) -> bool:
        """Whether the last tables have not lowered the bound by more than `least`."""
        return len(self._progress) >= count and self._progress[-count] <= self.bound + least

    def prove(self, most: float) -> None:
        """Show that no realization costs more than `most`, or find one that does."""
        own = most - self.offset
        # Only the realizations that no schedule serves within the cost are left to search.
        choices = self._choices(own).fixing(np.array([-1]), np.array([own]))
        found = self.search(farthest(self.recourse, self._levels(), choices, own), 0.0, -_NEAR)
        if found.outcome == "infeasible" or (found.bound is not None and found.bound >= -_NEAR):
            self.bound = min(self.bound, most)
            return
        before = self.worst
        if found.x is not None:
            self.climb([self._chosen(found.x)])
        if self.worst is before:
            raise Unsolved

    def _choices(self, most: float) -> Program:
        ceiling = max(schedules.ceiling_of(self.tables), most + 1.0)
        return schedules.choices(self.ranges, self.patterns, self.tables, ceiling)

    def _levels(self) -> list[Levels]:
        each = sparse.eye_array(self.recourse.asked.shape[1])
        return [
            (np.unique(column), sparse.kron(each, (np.unique(column)[:, None] == column).astype(float)))
            for column in self.patterns.T
        ]

    def _dispatch(self, u: Array) -> Realization:
        self.simplex.limit(self.recourse.asked.ravel(), u.ravel(), u.ravel())
        x = self.simplex.solve()
        here = Realization(u, math.inf if x is None else self.recourse.linear.value(x), x)
        if here.cost > self.worst.cost:
            self.worst = here
        return here

    def _next_schedule(self) -> Array:
        """The best schedule for the periods and patterns that have mattered so far.

        If none is new, the last candidate for the worst case gets extra weight, and failing that its own
        schedule is taken.
        """
        aim = self._candidate if self.tables else self.worst
        if self.tables:
            self._entries |= self._entries_of(self.worst.u)
            favoured = self._entries_of(aim.u) if len(self._entries) == self._known else set()
            self._known, wish = len(self._entries), (len(self._entries), frozenset(favoured))
            if wish not in self._wishes:
                self._wishes.add(wish)
                best = schedules.best_schedule(
                    self.recourse, self.ranges, self.patterns, self._entries, favoured, self.seconds_left
                )
                if best is not None:
                    return best
        assert aim.x is not None
        return aim.x[self.recourse.shares]

    def _entries_of(self, u: Array) -> set[schedules.Entry]:
        """Each period, with the pattern that is nearest to its deviations."""
        return set(enumerate(np.abs(u.T[:, None, :] - self.patterns).sum(axis=2).argmin(axis=1).tolist()))

    def _chosen(self, x: Array) -> Array:
        periods = self.recourse.asked.shape[1]
        return self.patterns[x[: periods * len(self.patterns)].reshape(periods, -1).argmax(axis=1)].T


class PolicySubproblem(Subproblem):
    """For budgets at many nodes. Policies take the place of schedules."""

    def __init__(
        self, stages: TwoStage, commitment: Array, search: Search, seconds_left: Callable[[], float]
    ) -> None:
        super().__init__(stages, commitment, search, seconds_left)
        self.policies: list[Policy] = []

    @cached_property
    def _maker(self) -> Policies:
        return Policies(self.recourse, self.ranges, self.seconds_left)

    @property
    def tried(self) -> int:
        return len(self._progress)

    @property
    def provable(self) -> bool:
        return self.recourse.asked.size <= _SEARCHABLE

    def _patterns(self) -> Array:
        return joint_patterns(self.ranges)

    def tighten(self, gap: float) -> None:
        """Find one more policy, and try the realization that is dearest under all of them."""
        assert self.worst.x is not None
        if policy := self._maker.best(self.worst.x, self._candidate.u if self.policies else None):
            self.policies.append(policy)
            u, most = self._dearest(self._choices(0.0), gap)
            self.bound, self._candidate = min(self.bound, most), self._dispatch(u)
            self.climb([u])
        self._progress.append(self.bound)

    def stalled(self, count: int, least: float) -> bool:
        """A policy takes far longer than a schedule, so it has to gain more."""
        found_none = self.tried > 0 and not self.policies
        return found_none or super().stalled(2, count * least)

    def _choices(self, most: float) -> Program:
        """One level for each deviation, within the budgets. The last column is at most each policy's cost."""
        periods, levels = self.ranges[0].periods, [np.array(one.levels) for one in self.ranges]
        ones = sparse.block_diag(
            [sparse.coo_array(np.ones((1, len(own)))) for own in levels for _ in range(periods)]
        )
        linear = Program.over(*np.zeros((3, 0))).with_columns(np.zeros(ones.shape[1]), 1.0, integer=True)
        linear = linear.with_columns(free(1), np.inf).with_rows(ones, 1.0, 1.0)
        spent = sparse.block_diag([sparse.coo_array(np.tile(np.abs(own), (1, periods))) for own in levels])
        linear = linear.with_rows(spent, -np.inf, [one.budget for one in self.ranges])
        for policy in self.policies:
            gains = (
                g[:, (own > 0).astype(int)] * np.abs(own) for g, own in zip(policy.gains, levels, strict=True)
            )
            row = np.concatenate([*map(np.ravel, gains), [-1.0]])
            linear = linear.with_rows(row[None, :], -policy.base, np.inf)
        return linear

    def _levels(self) -> list[Levels]:
        counts = [one.periods * len(one.levels) for one in self.ranges]
        places = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        return [
            (np.array(one.levels), picking(own, sum(counts)))
            for one, own in zip(self.ranges, places, strict=True)
        ]

    def _chosen(self, x: Array) -> Array:
        picks = ((levels, chosen @ x[: chosen.shape[1]]) for levels, chosen in self._levels())
        return np.array([levels[own.reshape(-1, len(levels)).argmax(axis=1)] for levels, own in picks])


def subproblem_of(
    stages: TwoStage, commitment: Array, search: Search, seconds_left: Callable[[], float]
) -> Subproblem:
    by_node = any(one.node is not None for one in stages.ranges)
    many = by_node and math.prod(len(one.levels) for one in stages.ranges) > _PATTERNS
    return (PolicySubproblem if many else Subproblem)(stages, commitment, search, seconds_left)


def dual_of(primal: Program, given: Array) -> tuple[Program, sparse.csr_array]:
    """The dual, as a minimum, of a program whose `given` columns are 0; and its slopes in those columns.

    The primal optimum at values v of the given columns is the greatest v · (slopes y) − cost · y.
    """
    free = np.setdiff1d(np.arange(primal.width), given)
    bounded = primal.with_rows(picking(free, primal.width), primal.lower[free], primal.upper[free])
    equal = bounded.row_lower == bounded.row_upper
    below, above = np.isfinite(bounded.row_lower), np.isfinite(bounded.row_upper) & ~equal
    transposed = sparse.csr_array(sparse.vstack([bounded.rows.matrix[below], -bounded.rows.matrix[above]]).T)
    dual = Program.over(
        np.where(equal[below], -np.inf, 0.0), np.full(below.sum(), np.inf), -bounded.row_lower[below]
    )
    dual = dual.with_columns(np.zeros(above.sum()), np.inf, bounded.row_upper[above])
    dual = dual.with_rows(transposed[free], primal.cost[free], primal.cost[free])
    return dual.with_cost(dual.cost, -primal.offset), -transposed[given]


def farthest(recourse: Recourse, levels_of: Sequence[Levels], choices: Program, most: float) -> Program:
    """The exact search for a realization that has no dispatch within the cost `most`, less the offset.

    The realizations that have one form a convex set. A realization's distance from it is the optimum of a
    linear program, whose dual is generated here. The distance changes by at most 1 for each unit of a
    deviation, so the duals that multiply the deviations lie within ±1. The optimum is minus the greatest
    distance over the choices, whose columns come first.
    """
    linear, periods = recourse.linear, recourse.asked.shape[1]
    size = np.abs(linear.cost).max(initial=1.0)
    primal = linear.with_rows(linear.cost[None, :] / size, -np.inf, most / size).with_cost(recourse.distance)
    dual, slopes = dual_of(primal, recourse.asked.ravel())
    both = choices.with_columns(dual.lower, dual.upper, dual.cost)
    both = both.with_rows(_after(choices.width, dual.rows.matrix), dual.row_lower, dual.row_upper)
    # A slope is split into one part for each level of its deviation, and only the chosen level's is not 0.
    for q, (levels, chosen) in enumerate(levels_of):
        before, each, count = both.width, sparse.eye_array(periods), periods * len(levels)
        both = both.with_columns(-np.ones(count), 1.0, -np.tile(levels, periods))
        parts = _after(before, sparse.eye_array(count))
        chosen = sparse.hstack([chosen, sparse.csr_array((count, both.width - chosen.shape[1]))])
        both = both.with_rows(chosen - parts, 0.0, np.inf).with_rows(chosen + parts, 0.0, np.inf)
        own = _after(choices.width, slopes[q * periods : (q + 1) * periods])
        summed = _after(before - own.shape[1], sparse.kron(each, np.ones((1, len(levels)))))
        both = both.with_rows(sparse.hstack([own, -summed]), 0.0, 0.0)
    return both


def _after(columns: int, matrix: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(sparse.hstack([sparse.csr_array((matrix.shape[0], columns)), matrix]))
