"""Upper bounds on the worst case from a *policy*, for sets with too many patterns to tabulate.

Under a policy the shares are fixed, and a period's dispatch is a base point plus one response for each
quantity's rise and one for its fall. The base point keeps from every limit the margin that all responses
together can use, so the policy serves the whole set. A dispatch that is free to leave it can only be cheaper.

A linear program chooses the responses. It knows only the limits that have been seen to matter, and its answer
is then given the margins of all limits, so that a limit it does not know can cost money but never validity.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from acnet.algorithms.robust.stages import Recourse, Simplex, picking
from acnet.case.record import Array
from acnet.case.uncertainty_sets import Range
from acnet.solvers.program import Program

_NONE = 1e-9  # a response, a margin or a multiplier that is smaller is round-off
_BROKEN = 1e3  # times the largest cost: the price of passing a limit that the responses did not know
_CALM = 1e-4  # times the largest cost: the price of moving a limit, so that none moves for nothing
_FARTHEST = 1e2  # typical sizes, for one response
_ROUNDS = 40  # of learning limits
_SIGNS = (-1.0, 1.0)


@dataclass(frozen=True)
class Policy:
    """A realization costs at most `base` plus, for each deviation, its size times its gain."""

    base: float
    gains: Array  # by range, period, and fall or rise


class _Period:
    """How one period's limits and cost, which is the last row, can respond to its deviations.

    Whatever keeps the period's equations changes them by `forced` u + `free` w, for any w.
    """

    def __init__(self, limits: Array, forced: Array, free: Array) -> None:
        self.limits, self.forced, self.free = limits, forced, free
        self.rigid = np.abs(free[:-1]).max(axis=1, initial=0.0) < _NONE  # the limits that no w moves

    def steer(self, known: Array, room: Array, kinds: Array) -> None:
        """Write the responses as `base` u + `levers` z, where z are those of some of the known limits.

        What they leave open is used to move the other limits least, by the room that each has.
        Ranges whose `base` is alike on the known limits form a group, and share their z.
        """
        self.known = np.flatnonzero(np.append(known[self.limits] & ~self.rigid, True))
        _, triangle, order = linalg.qr(self.free[self.known[:-1]].T, mode="economic", pivoting=True)
        steered = self.known[order[: np.sum(np.abs(np.diag(triangle)) > 1e-7)]]
        if len(steered):
            levers = self.free @ linalg.pinv(self.free[steered])
            idle = self.free @ linalg.null_space(self.free[steered])
        else:
            levers, idle = self.free[:, :0], self.free
        both = np.hstack([self.forced - levers @ self.forced[steered], levers])
        if idle.shape[1]:
            weights = np.append(1 / (room[self.limits] + 0.02), 0.0)[:, None]
            both -= idle @ linalg.lstsq(weights * idle, weights * both, cond=1e-9)[0]
        self.base, self.levers = np.split(both, [self.forced.shape[1]], axis=1)
        self.sizes = np.abs(self.base[self.known]).max(axis=0)
        shapes = self.base[self.known] / np.maximum(self.sizes, _NONE)
        _, first, group = np.unique(
            np.vstack([shapes.round(7) + 0.0, kinds]), axis=1, return_index=True, return_inverse=True
        )
        self.shapes, self.group = shapes[:, first].T, group.ravel()

    def responses(self, z: Array) -> Array:
        """By row, range and sign. `z` is by group, sign and lever."""
        own = np.einsum("fl,jsl->fjs", self.levers, z[self.group]) * self.sizes[:, None]
        return own + self.base[:, :, None] * _SIGNS


class Policies:
    """The policies of one commitment. Its limits are `matrix` x ≤ `most`."""

    def __init__(
        self, recourse: Recourse, ranges: Sequence[Range], seconds_left: Callable[[], float]
    ) -> None:
        self.ranges, self.seconds_left, self.asked = ranges, seconds_left, recourse.asked
        linear = recourse.rigid().fixing(recourse.asked.ravel(), np.zeros(recourse.asked.size))
        self.unit = float(np.abs(linear.cost).max()) or 1.0
        self.cost, equal = linear.cost / self.unit, linear.row_lower == linear.row_upper
        self.equations = linear.on_rows(equal)
        moving = np.flatnonzero(linear.lower < linear.upper)
        sides = sparse.vstack([linear.rows.matrix[~equal], picking(moving, linear.width)], format="csr")
        most = np.concatenate(
            [linear.row_upper[~equal], linear.upper[moving], -linear.row_lower[~equal], -linear.lower[moving]]
        )
        finite = np.isfinite(most)
        period = np.tile(np.append(recourse.row_period[~equal], recourse.period[moving]), 2)[finite]
        self.matrix = sparse.csr_array(sparse.vstack([sides, -sides], format="csr")[finite])
        self.most = most[finite]
        self.reach = np.array([min(one.budget, 1.0) for one in ranges])  # the most of one deviation
        self.allowed = np.array([(True, one.may_rise) for one in ranges])  # by range: to fall, and to rise
        self.known = np.zeros(len(self.most), bool)  # the limits that have been seen to matter
        periods = [
            self._period(t, np.flatnonzero(period == t), moving[recourse.period[moving] == t], own)
            for t, own in enumerate(recourse.row_period[equal] == np.arange(self.asked.shape[1])[:, None])
        ]
        # There is no policy where only another period could take up a deviation, as through a store.
        self.periods = [] if None in periods else [one for one in periods if one]

    def _period(self, t: int, limits: Array, columns: Array, rows: Array) -> _Period | None:
        equations = self.equations.rows.matrix[rows]
        own, asked = equations[:, columns].toarray(), equations[:, self.asked[:, t]].toarray() * self.reach
        particular = -linalg.lstsq(own, asked, cond=1e-11)[0]
        if np.abs(own @ particular + asked).max() > _NONE:
            return None
        watched = np.vstack([self.matrix[limits][:, columns].toarray(), self.cost[columns]])
        return _Period(limits, watched @ particular, watched @ linalg.null_space(own, rcond=1e-11))

    def best(self, x: Array, favoured: Array | None) -> Policy | None:
        """The policy of least worst case, plus cost at a favoured realization. `x` is any dispatch."""
        found, room = None, np.maximum(self.most - self.matrix @ x, 0.0)
        if not self.periods:
            return None
        if not self.known.any():
            self.known |= self._base_point(np.zeros(len(self.most)))[1]
        for _ in range(_ROUNDS):
            for period in self.periods:
                period.steer(self.known, room, self.allowed[:, 1])
            if (levers := self._choose_responses(favoured)) is None:
                break
            responses = [period.responses(z) for period, z in zip(self.periods, levers, strict=True)]
            margins = np.zeros(len(self.most))
            for period, own in zip(self.periods, responses, strict=True):
                margins[period.limits] = self._margins(own[:-1])
            base, binding = self._base_point(margins)
            if base is not None:
                gains = np.stack([own[-1] for own in responses], axis=1) / self.reach[:, None, None]
                found = Policy(self.unit * base, self.unit * gains)
            if not (new := binding & (margins > _NONE) & ~self.known).any():
                break
            self.known |= new
        return found

    def _margins(self, responses: Array) -> Array:
        return np.maximum(responses * self.allowed, 0.0).max(axis=2).sum(axis=1)

    def _base_point(self, margins: Array) -> tuple[float | None, Array]:
        """The least cost that keeps these margins, or None, and the limits that bind or stand in the way."""
        width, count = self.equations.width, len(self.most)
        linear = self.equations.with_cost(self.cost).with_columns(np.zeros(count), np.inf, _BROKEN)
        passing = sparse.hstack([self.matrix, -sparse.eye_array(count)])
        simplex = Simplex(linear.with_rows(passing, -np.inf, self.most - margins), self.seconds_left)
        if (x := simplex.solve()) is None:
            return None, np.zeros(count, bool)
        kept = x[width:].max(initial=0.0) <= 1e-7
        return float(self.cost @ x[:width]) if kept else None, np.abs(simplex.prices()[-count:]) > _NONE

    def _choose_responses(self, favoured: Array | None) -> list[Array] | None:
        """Each period's z. The worst case is priced by the dual of the budgets, as for a schedule."""
        count, most = len(self.ranges), self.most.copy()
        # Each period's part of three sets of rows: a margin covers its responses (`blocks` ≥ `floors`), the
        # base point keeps the margins (`uses`), and the budgets' duals cover each gain (`prices`).
        blocks, floors, uses, prices = [], [], [], []
        costs, uppers = [], []  # of each period's columns
        for t, period in enumerate(self.periods):
            rigid = np.flatnonzero(period.rigid)
            most[period.limits[rigid]] -= self._margins(period.forced[rigid, :, None] * _SIGNS)
            # The columns are the two parts of z by group and sign, then a margin by group and known limit.
            (groups, known), levers = period.shapes.shape, period.levers[period.known]
            levers, each = np.where(np.abs(levers) > _NONE, levers, 0.0), sparse.eye_array(groups)
            by_z = sparse.kron(sparse.eye_array(2 * groups), np.hstack([-levers, levers]))
            block = sparse.hstack([by_z, sparse.kron(each, np.tile(np.eye(known), (2, 1)))], format="csr")
            rises = np.bincount(period.group, self.allowed[:, 1]) > 0
            used = np.repeat(np.stack([np.ones(groups, bool), rises], axis=1).ravel(), known)
            blocks.append(block[used])
            floors.append(np.hstack([-period.shapes, period.shapes]).ravel()[used])
            totals = np.bincount(period.group, period.sizes)[None, :]
            margins = sparse.kron(
                sparse.coo_array(totals),
                picking(period.limits[period.known[:-1]], len(most)).T @ np.eye(known)[:-1],
            )
            uses.append(sparse.hstack([sparse.csr_array((len(most), by_z.shape[1])), margins]))
            gains = picking(by_z.shape[1] + known * (period.group + 1) - 1, block.shape[1])
            prices.append(sparse.diags_array(period.sizes) @ gains)
            weights = np.zeros((groups, 2))
            if favoured is not None:
                u = favoured[:, t]
                np.add.at(weights, (period.group, (u > 0).astype(int)), period.sizes * np.abs(u) / self.reach)
            by_move = (
                np.outer(weights, np.append(levers[-1], -levers[-1])) + _CALM * np.repeat(totals, 2)[:, None]
            )
            costs.append(np.append(by_move, np.zeros(groups * known)))
            uppers.append(np.append(np.full(by_z.shape[1], _FARTHEST), np.full(groups * known, np.inf)))
        cost, entries = np.concatenate(costs), count * len(self.periods)
        linear = self.equations.with_cost(self.cost * (1 if favoured is None else 2))
        linear = linear.with_columns(0 * cost, np.concatenate(uppers), cost)
        budgets = np.array([one.budget for one in self.ranges]) / self.reach
        linear = linear.with_columns(np.zeros(count + entries), np.inf, np.append(budgets, np.ones(entries)))
        linear = linear.with_rows(sparse.hstack([self.matrix, *uses]), -np.inf, most)
        linear = self._with_own_rows(linear, sparse.block_diag(blocks), np.concatenate(floors))
        thresholds = sparse.vstack([sparse.eye_array(count)] * len(self.periods))
        gains = sparse.hstack([-sparse.block_diag(prices), thresholds, sparse.eye_array(entries)])
        simplex = Simplex(self._with_own_rows(linear, gains, 0.0), self.seconds_left)
        if (x := simplex.solve()) is None:
            return None
        parts = np.split(x[self.equations.width :], np.cumsum([len(part) for part in uppers]))
        return [
            -np.diff(part[own < np.inf].reshape(len(period.shapes), 2, 2, -1), axis=2)[:, :, 0]
            for part, own, period in zip(parts, uppers, self.periods, strict=False)
        ]

    def _with_own_rows(self, linear: Program, rows: sparse.sparray, least: Array | float) -> Program:
        """Rows on the columns that follow those of the base point."""
        before = sparse.csr_array((rows.shape[0], self.equations.width))
        return linear.with_rows(sparse.hstack([before, rows]), least, np.inf)
