"""A linear model in two stages: the commitment, then the deviations and the dispatch that follows them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from acnet.case.record import Array
from acnet.case.uncertainty_sets import Range
from acnet.solvers.compile import Compiled
from acnet.solvers.highs_model import HighsModel
from acnet.solvers.presolve import Reduced, presolve
from acnet.solvers.program import Program

_FEASIBLE = 1e-6  # on scaled rows; a solver's point that misses one by more is not believed
# A period from 0, and each quantity's deviation in it, for which the master must have a dispatch.
FeasibilityCut = tuple[int, tuple[float, ...]]


class Part(NamedTuple):
    """Of a program."""

    rows: Array
    columns: Array
    given: Array  # a value for each of those columns, or NaN if it is free


class Unsolved(Exception):
    """The solver gave neither a solution nor a proof that there is none."""


def free(count: int) -> Array:
    """The lower bounds of so many free columns."""
    return np.full(count, -np.inf)


def picking(columns: Array, width: int) -> sparse.csr_array:
    """Row k has a 1 in columns[k]."""
    count = len(columns)
    return sparse.csr_array((np.ones(count), (np.arange(count), columns)), shape=(count, width))


def period_span(matrix: sparse.csr_array, period: Array) -> tuple[Array, Array]:
    """Each row's first and last period. Columns of period −1 do not count; a row of only those gets −1."""
    entries = matrix.tocoo()
    timed = period[entries.col] >= 0
    first, last = np.full(matrix.shape[0], period.max() + 1), np.full(matrix.shape[0], -1)
    np.minimum.at(first, entries.row[timed], period[entries.col[timed]])
    np.maximum.at(last, entries.row[timed], period[entries.col[timed]])
    return np.minimum(first, last), last


def copies(whole: Program, shared: Array, parts: list[Part]) -> tuple[Program, sparse.csr_array]:
    """The shared columns first and once, and then each part with columns of its own. There is no objective.

    Also returns a row for each part: its cost, without that of the shared columns.
    """
    tied, own, costs, columns = [], [], [], [np.flatnonzero(shared)]
    cost = whole.cost
    for rows, its, _ in parts:
        block = whole.rows.matrix[rows]
        tied.append(block[:, columns[0]])
        own.append(block[:, its])
        costs.append(sparse.csr_array(cost[its][None, :]))
        columns.append(its)
    source, rows = np.concatenate(columns), np.concatenate([part.rows for part in parts])
    given = np.concatenate([np.full(len(columns[0]), np.nan), *(part.given for part in parts)])
    lower, upper = (np.where(np.isnan(given), bound[source], given) for bound in (whole.lower, whole.upper))
    matrix = sparse.csr_array(sparse.hstack([sparse.vstack(tied), sparse.block_diag(own)], format="csr"))
    stacked = replace(Program.over(lower, upper, np.zeros(len(source))), integer=whole.integer[source])
    stacked = stacked.with_rows(matrix, whole.row_lower[rows], whole.row_upper[rows])
    untouched = sparse.csr_array((len(parts), len(columns[0])))
    return stacked, sparse.csr_array(sparse.hstack([untouched, sparse.block_diag(costs)], format="csr"))


class Simplex(HighsModel):
    """A linear program that is solved again and again, and whose solutions are verified."""

    refusal = Unsolved

    def __init__(self, linear: Program, seconds_left: Callable[[], float]) -> None:
        self.linear, self.seconds_left = linear, seconds_left
        super().__init__(linear.lower, linear.upper, linear.cost, primal_feasibility_tolerance=1e-8)
        self.lower, self.upper, matrix = linear.lower.copy(), linear.upper.copy(), linear.rows.matrix
        self.add_rows(linear.row_lower, linear.row_upper, matrix.indptr, matrix.indices, matrix.data)

    def limit(self, columns: Array, lower: Array | float, upper: Array | float) -> None:
        self.lower[columns], self.upper[columns] = lower, upper
        self.set_bounds(columns, self.lower[columns], self.upper[columns])

    def solve(self) -> Array | None:
        """The optimum, or None if there is no point."""
        for _ in range(2):
            if not (seconds := self.seconds_left()):
                break
            if (outcome := self.optimize(seconds)) == "infeasible":
                return None
            if outcome == "optimal" and self._holds(x := np.array(self.highs.getSolution().col_value)):
                return x
            self.forget_basis()
        raise Unsolved

    def slopes(self, columns: Array) -> Array:
        """How the optimum moves with each of these fixed columns."""
        return np.array(self.highs.getSolution().col_dual)[columns]

    def prices(self) -> Array:
        """How the optimum moves with the limit of each row."""
        return np.array(self.highs.getSolution().row_dual)

    def _holds(self, x: Array) -> bool:
        rows = self.linear.rows.matrix @ x
        misses = self.linear.row_lower - rows, rows - self.linear.row_upper, self.lower - x, x - self.upper
        return bool(np.concatenate(misses).max() <= _FEASIBLE)


@dataclass(frozen=True)
class TwoStage:
    """Every integer column is decided first, so that the dispatch is a linear program."""

    whole: Program
    ranges: Sequence[Range]
    deviations: Array  # their columns: a row a quantity, a column a period
    period: Array  # of each column, from 0; −1 for the first stage

    @staticmethod
    def of(compiled: Compiled, ranges: Sequence[Range], columns: Array) -> "TwoStage":
        whole = replace(compiled.program.without_constants(), implied=None)  # all code here expects that
        period = np.array([_period(variable, columns.shape[1]) for variable in compiled.variables])
        return TwoStage(
            whole, ranges, columns, np.where(whole.integer | (whole.lower == whole.upper), -1, period)
        )

    @property
    def first(self) -> Array:
        return self.period < 0

    def master(
        self,
        realizations: Sequence[Array],
        feasibility_cuts: Iterable[FeasibilityCut],
        served: Sequence[Array] = (),
    ) -> Program:
        """The master problem: the first stage in the leading columns, and a dispatch for each realization.

        It pays for the dearest of those. A feasibility cut adds the constraints of one period alone, which
        every realization with those deviations must meet. So the optimum is a lower bound, unless
        there are `served` deviations, which need a dispatch at any cost and may lie beyond the set.
        """
        whole, (begins, ends) = self.whole, period_span(self.whole.rows.matrix, self.period)
        parts = [self._part(ends >= 0, ~self.first, u) for u in (*realizations, *served)]
        for t, pattern in feasibility_cuts:
            u = np.broadcast_to(np.array(pattern)[:, None], self.deviations.shape)
            parts.append(self._part((begins == t) & (ends == t), self.period == t, u))
        parts.append(self._part(ends < 0, np.zeros(whole.width, dtype=bool), realizations[0]))
        stacked, costs = copies(whole, self.first, parts)
        cost = np.append(whole.cost[self.first], np.zeros(stacked.width - self.first.sum()))
        size = np.abs(whole.cost[~self.first]).max(initial=1.0)
        stacked = stacked.with_cost(cost, whole.offset).with_columns(free(1), np.inf, size)
        count = len(realizations)
        dearest = picking(np.zeros(count, dtype=int), 1)
        return stacked.with_rows(sparse.hstack([costs[:count] / size, -dearest]), -np.inf, 0.0)

    def _part(self, rows: Array, columns: Array, u: Array) -> Part:
        given = np.full(self.whole.width, np.nan)
        given[self.deviations] = u
        return Part(np.flatnonzero(rows), np.flatnonzero(columns), given[columns])


def _period(variable: Any, periods: int) -> int:
    """From the variable's key. Any answer would be valid: a wrong one only weakens the search's bounds."""
    key = variable.index()
    return key[1] - 1 if isinstance(key, tuple) and len(key) > 1 and key[1] in range(1, periods + 1) else 0


@dataclass(frozen=True)
class Recourse:
    """The dispatch that follows a commitment, written so that its periods come apart.

    A row that spans periods, such as a store's level or a ramp, is split into one row a period, each held to
    a *share*, and one row on the shares alone. With the shares free that changes nothing. With the shares
    fixed, each period can be dispatched knowing only its own deviations. The model's deviations are the
    columns `asked`, give or take the columns `slack`.
    """

    linear: Program
    period: Array  # of each column; −1 for a share
    row_period: Array
    asked: Array  # a row a quantity, a column a period
    slack: Array
    reduced: Reduced
    width: int  # of the whole model

    @staticmethod
    def of(stages: TwoStage, commitment: Array) -> "Recourse":
        whole, count = stages.whole.fixing(stages.first, commitment), stages.deviations.size
        width, eye = whole.width, sparse.eye_array(count)
        whole = whole.with_columns(free(count), np.inf).with_columns(np.zeros(2 * count), np.inf)
        ties = sparse.hstack([picking(stages.deviations.ravel(), width), -eye, eye, -eye])
        reduced = presolve(whole.with_rows(ties, 0.0, 0.0))
        period = np.append(stages.period, np.tile(stages.period[stages.deviations.ravel()], 3))[reduced.kept]
        added = np.flatnonzero(reduced.kept >= width)  # presolve keeps them all: their rows force nothing
        linear = _with_shares(reduced.program.without_constants(), period)
        period = np.append(period, np.full(linear.width - len(period), -1))
        asked = added[:count].reshape(stages.deviations.shape)
        return Recourse(
            linear, period, period_span(linear.rows.matrix, period)[1], asked, added[count:], reduced, width
        )

    @property
    def shares(self) -> Array:
        return np.flatnonzero(self.period < 0)

    @property
    def distance(self) -> Array:
        """The cost that adds up the slack."""
        return np.isin(np.arange(self.linear.width), self.slack).astype(float)

    def rigid(self) -> Program:
        """With no slack."""
        return self.linear.fixing(self.slack, np.zeros(len(self.slack)))

    def point(self, x: Array) -> Array:
        """A solution in the columns of the whole model."""
        return self.reduced.expand(x[: len(self.reduced.kept)])[: self.width]

    def by_period(self, weights: Array, x: Array) -> Array:
        timed = self.period >= 0
        return np.bincount(self.period[timed], (weights * x)[timed], self.asked.shape[1])


def _with_shares(linear: Program, period: Array) -> Program:
    begins, ends = period_span(linear.rows.matrix, period)
    spanning, equal = begins < ends, linear.row_lower == linear.row_upper
    split = linear.on_rows(~spanning)
    sides = (  # which rows, the limit of their shares' sum, and the range of each part less its share
        (equal, linear.row_lower, 0.0, 0.0),
        (~equal & np.isfinite(linear.row_lower), linear.row_lower, 0.0, np.inf),
        (~equal & np.isfinite(linear.row_upper), linear.row_upper, -np.inf, 0.0),
    )
    for kind, limit, low, high in sides:
        rows = np.flatnonzero(spanning & kind)
        entries = linear.rows.matrix[rows].tocoo()
        pairs, share = np.unique(np.stack([entries.row, period[entries.col]]), axis=1, return_inverse=True)
        count, before = pairs.shape[1], split.width
        parts = sparse.csr_array((entries.data, (share.ravel(), entries.col)), shape=(count, before))
        sums = sparse.csr_array(
            (np.ones(count), (pairs[0], before + np.arange(count))), shape=(len(rows), before + count)
        )
        split = split.with_columns(free(count), np.inf)
        split = split.with_rows(sparse.hstack([parts, -sparse.eye_array(count)]), low, high)
        split = split.with_rows(sums, limit[rows], limit[rows])
    return split
