"""Limits that are far beyond what flows, such as the 1e9 that people write for "no limit".

As a bound, such a number costs a solver its digits. As the M of x ≤ M u, it lets x through while u is 0 to
the solver's tolerance. So M is cut to what x can really be, and a limit is left out until a point passes it.
docs/methods/solvers.md gives the argument that the bounds stay valid.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from acnet.case.record import Array
from acnet.solvers.affine import Affine, stack
from acnet.solvers.job import Job, Send, Update
from acnet.solvers.program import Program

# Both are in typical sizes, as the columns are.
LARGE_M = 1e3  # a larger M is cut
FAR = 1e6  # a limit beyond this is left out
_ROUNDS = 50  # of passing bounds from row to row
_ROUGH = 0.1  # the gap of a plan that only has to say how much a good one may cost

Solve = Callable[[Job, Send], Update]


class BigM:
    """The rows that say rest(x) ≤ Σ M y, where each y is a binary or 1 less a binary, and each M is large."""

    def __init__(self, program: Program) -> None:
        self.program, entries = program, program.rows.matrix.tocoo()
        count, upper = len(program.rows), np.isfinite(program.row_upper)
        sign = np.where(upper, 1.0, -1.0)
        limit = sign * (np.where(upper, program.row_upper, program.row_lower) - program.rows.offset)
        factor, binary = sign[entries.row] * entries.data, program.integer & (program.lower == 0)
        large = (binary & (program.upper == 1))[entries.col] & (np.abs(factor) > LARGE_M)
        limit -= np.bincount(entries.row, np.maximum(factor, 0) * large, count)
        # A large least output has a large factor too, but there the binary tightens the row.
        fits = (upper != np.isfinite(program.row_lower)) & (np.abs(limit) <= LARGE_M)
        fits[program.terms.row] = False
        large &= fits[entries.row]
        self.rows, self.row = np.unique(entries.row[large], return_inverse=True)
        self.column, self.factor = entries.col[large], factor[large]
        self.rest = Affine.from_entries(entries.row, entries.col, factor * ~large, -limit, program.width)[
            self.rows
        ]
        self.m = np.zeros(len(self.rows))
        np.maximum.at(self.m, self.row, np.abs(self.factor))

    def __len__(self) -> int:
        return len(self.rows)

    def cut_to(self, most: Array | float) -> Program:
        """The program with each row's M at most this. A row for which that is infinity is left out."""
        program, most = self.program, np.broadcast_to(most, len(self))
        if not len(self):
            return program
        m = np.minimum(np.abs(self.factor), most[self.row])
        shift = -np.bincount(self.row, m * (self.factor > 0))
        cut = self.rest + Affine.from_entries(
            self.row, self.column, np.sign(self.factor) * m, shift, program.width
        )
        # Each row keeps its place and its side, so that its multiplier is still its constraint's.
        sign = np.where(np.isfinite(program.row_upper[self.rows]), 1.0, -1.0) * np.isfinite(most)
        lower, upper, places = (
            program.row_lower.copy(),
            program.row_upper.copy(),
            np.arange(len(program.rows)),
        )
        lower[self.rows], upper[self.rows] = (
            np.where(sign < 0, 0.0, -math.inf),
            np.where(sign > 0, 0.0, math.inf),
        )
        places[self.rows] = len(places) + np.arange(len(self))
        return replace(
            program, rows=stack(program.rows, cut.times(sign))[places], row_lower=lower, row_upper=upper
        )


def without_far_limits(program: Program) -> Program:
    """A relaxation, without the bounds, limits of rows and ratings that are far out."""
    offset = program.rows.offset
    return replace(
        program,
        lower=np.where(program.lower < -FAR, -math.inf, program.lower),
        upper=np.where(program.upper > FAR, math.inf, program.upper),
        row_lower=np.where(_far(offset - program.row_lower, program), -math.inf, program.row_lower),
        row_upper=np.where(_far(program.row_upper - offset, program), math.inf, program.row_upper),
        cones=program.cones[near_cones(program)],
    )


def near_cones(program: Program) -> Array:
    b, c = (np.maximum(side.size(), np.abs(side.offset)) for side in (program.cones.b, program.cones.c))
    return np.flatnonzero(b * c <= FAR)


def _far(room: Array, program: Program) -> Array:
    """An equation is never left out, and the constant of x ≤ M (1 − u) is no limit."""
    return (room > FAR) & (program.row_lower < program.row_upper) & (program.rows.size() <= LARGE_M)


def _left_out(program: Program, loose: Program) -> bool:
    limits = ("lower", "upper", "row_lower", "row_upper")
    same = all(np.array_equal(getattr(program, name), getattr(loose, name)) for name in limits)
    return not same or len(loose.cones) < len(program.cones)


def has_large_limits(program: Program) -> bool:
    return bool(len(BigM(program))) or _left_out(program, without_far_limits(program))


def narrowed(program: Program) -> Program:
    """The same points, with large bounds and Ms cut to what the other rows allow, and some room."""
    if not has_large_limits(program):
        return program
    lower, upper = _implied_bounds(without_far_limits(BigM(program).cut_to(math.inf)))
    lower, upper = -_with_room(-lower), _with_room(upper)
    program = replace(
        program,
        lower=np.where(np.isfinite(program.lower), np.maximum(program.lower, lower), -math.inf),
        upper=np.where(np.isfinite(program.upper), np.minimum(program.upper, upper), math.inf),
    )
    big_m = BigM(program)
    return big_m.cut_to(np.minimum(big_m.m, _with_room(big_m.rest.range(program.lower, program.upper)[1])))


def _with_room(most: Array) -> Array:
    """So that the new limit is never met, and round-off cannot make it wrong."""
    return 2 * np.maximum(most, 0.0) + 1


def _implied_bounds(program: Program) -> tuple[Array, Array]:
    linear = np.setdiff1d(np.arange(len(program.rows)), program.terms.row)
    rows, lower, upper = program.rows[linear], program.lower, program.upper
    for _ in range(_ROUNDS):
        wide = np.sum(upper > LARGE_M) + np.sum(lower < -LARGE_M) + np.isinf([lower, upper]).sum()
        lower, upper = rows.box_within(program.row_lower[linear], program.row_upper[linear], lower, upper)
        if wide == np.sum(upper > LARGE_M) + np.sum(lower < -LARGE_M) + np.isinf([lower, upper]).sum():
            break
    return lower, upper


def restricted(program: Program) -> Program:
    """Well scaled, and good for finding plans. Where it cuts an M, its bound says nothing of the program."""
    return without_far_limits(BigM(program).cut_to(LARGE_M))


def solve_with_large_limits(solve: Solve, job: Job, send: Send) -> Update:
    """Solve programs that have no large numbers in place of the job's, unless its large limits do bind."""
    program, big_m = job.program, BigM(job.program)
    loose = BigM(without_far_limits(program))

    def plan(share: float, gap: float) -> Array | None:
        part = replace(job, program=restricted(program), gap=gap, cutoff=None)
        last = solve(_share(part, share), lambda update: send(Update(update.x)))
        found = last.x is not None and last.outcome in ("optimal", "local optimum", "time limit")
        return last.x if found else None

    known, cutoff, most = None, math.inf, loose.m
    if len(big_m):
        known = job.start if job.start_is_feasible else plan(0.3, max(job.gap, _ROUGH))
        if known is not None:
            cutoff = program.value(known) + 0.01 * abs(program.value(known)) + 1
        most = np.minimum(most, _most_within(loose, cutoff, _share(job, 0.3)))

    def limited(update: Update) -> Update:
        """What costs more than the cutoff may have been cut off."""
        if update.outcome == "infeasible" and known is not None:
            return Update(outcome="failed", detail="it lost a point that is known")
        return update if update.bound is None else replace(update, bound=min(update.bound, cutoff))

    unproven = most > FAR
    relaxed = replace(job, program=loose.cut_to(np.where(unproven, math.inf, most)))
    if known is not None:
        relaxed = replace(relaxed, start=known, start_is_feasible=True)
    share = 0.5 if unproven.any() else 1.0
    last = limited(solve(_share(relaxed, share), lambda update: send(limited(update))))
    if last.x is None or last.outcome in ("unbounded", "failed"):
        if last.outcome in ("unbounded", "failed"):
            return solve(job, send)
        return last if known is None else replace(last, x=known)
    excess = program.violation(last.x) - relaxed.program.violation(last.x)
    if excess <= 1e-6:
        return last
    if without_far_limits(big_m.cut_to(math.inf)).violation(last.x) < big_m.cut_to(math.inf).violation(
        last.x
    ):
        return solve(job, send)  # a far limit binds
    x = plan(1.0, job.gap)
    detail = "a limit is too large for a close bound: give it a value near what can flow"
    if x is not None and last.bound is not None:
        value = program.value(x)
        if value - last.bound <= job.gap * abs(value) + 1e-7:
            return Update(x, last.bound, "optimal")
    return Update(known if x is None else x, last.bound, "stopped", detail)


def _share(job: Job, share: float) -> Job:
    return replace(job, seconds=share * job.seconds_left(), issued=time.time())


def _most_within(big_m: BigM, cutoff: float, job: Job) -> Array:
    """For each row, an M that is enough for every point whose objective is at most the cutoff."""
    from acnet.solvers.outer import OuterApproximation  # it loads HiGHS

    program = big_m.cut_to(math.inf).convex_part().with_rows(big_m.program.objective, -math.inf, cutoff)
    outer, rest = OuterApproximation(replace(job, program=program)), big_m.rest

    def greatest(cost: Array) -> float:
        outer.set_cost(-cost)
        for _ in range(8):
            outcome, x = outer.run_with_planes()
            if outcome != "optimal" or x is None:
                return -math.inf if outcome == "infeasible" else math.inf
            if cost @ x <= LARGE_M / 3 or not outer.cut(x):
                break
        return float(cost @ x)

    # Where a row's rest has a floor, one solve for the sum of all such rows may settle them all.
    least, most = rest.range(program.lower, program.upper)
    summed = least > -LARGE_M
    together = greatest(summed @ rest.matrix) + (rest.offset - least)[summed].sum()
    most = np.where(summed, np.minimum(most, np.where(summed, least, 0.0) + together), most)
    alone = np.bincount(big_m.row) == 1
    for k in np.flatnonzero(_with_room(most) > LARGE_M).tolist():
        if job.seconds_left() <= 0.01:
            break
        # The row needs its M only while its binary frees it. Then the opposite mode's row has no M.
        ((entry, *_),), count = np.nonzero(big_m.row == k), outer.highs.getNumRow()
        opposed = (big_m.column == big_m.column[entry]) & (big_m.factor * big_m.factor[entry] < 0)
        if alone[k] and len(held := big_m.row[opposed & alone[big_m.row]]):
            outer.add(rest[held], -math.inf, 0.0)
        most[k] = min(most[k], greatest(rest.matrix[[k]].toarray()[0]) + rest.offset[k])
        outer.delete_rows(np.arange(count, outer.highs.getNumRow()))
    return _with_room(most)
