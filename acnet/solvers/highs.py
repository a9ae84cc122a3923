"""HiGHS, for linear programs and, through tangent planes added where they are needed, for cones."""

import time
from typing import Any

import numpy as np

from acnet.case.record import Array
from acnet.solvers.catalogue import Solver
from acnet.solvers.job import Job, Send, Update
from acnet.solvers.outer import OuterApproximation

_FAR = 5  # times the gap
_DIVE_SHARE = 0.15  # of the undecided variables, rounded in one step
_MOST_SOLVES = 150
_PASSED = (4, 20)  # points of a round that are brought into the cones, without matrices and with them


def solve(solver: Solver, job: Job, send: Send) -> Update:
    program, outer = job.program, OuterApproximation(job)
    outer.cut(job.start, deeper_than=-np.inf)
    if program.matrices:
        outer.by_interior_point(program)
    outcome, x = outer.refine(job.gap / (3 if program.discrete else 10), send)
    if x is None or not program.discrete:
        return Update(x, None if x is None else program.value(x), outcome)
    outer.prune()
    return _Search(outer, send, program.value(x)).run(x)


class _Search:
    """Rounds of branch and bound on the planes so far. Each round's points add planes for the next."""

    def __init__(self, outer: OuterApproximation, send: Send, bound: float) -> None:
        self.outer, self.send, self.bound = outer, send, bound
        self.job, self.program = outer.job, outer.program
        self.best: Array | None = None
        self.seen: list[Array] = []  # points that a round passed on its way
        self.tried: set[bytes] = set()
        self._told = 0.0

    def run(self, root: Array) -> Update:
        outer, gap = self.outer, self.job.gap
        if self.job.start_is_feasible and not self.closed:
            self._try(self.job.start)
        given = self.best
        for upward in () if self.job.brisk else (False, True):
            if not self.closed and (x := dive(outer, root, upward)) is not None:
                self._try(x)
        if not self.program.linear:
            # Every round would repeat these, and with a point in hand they take half the time for nothing.
            outer.set(mip_allow_restart=False, mip_heuristic_run_root_reduced_cost=False)
            outer.set(mip_heuristic_run_rens=self.best is given)  # a start may be far from the best
        outer.highs.cbMipInterrupt.subscribe(self._on_progress)
        outer.highs.cbMipImprovingSolution.subscribe(self._on_point)
        share = 1.0 if self.program.linear else 0.95  # of the gap; the rest is for the planes' error
        while not self.closed:
            outer.set(mip_rel_gap=share * gap)
            outcome, x = outer.run(whole=True, start=self.best)
            if outcome not in ("optimal", "time limit"):
                # Planes never cut off a point in the cones, so with one known, "infeasible" is round-off.
                return Update(self.best, self.bound, outcome if self.best is None else "failed")
            self.bound = max(self.bound, outer.highs.getInfo().mip_dual_bound)
            if x is not None and outcome == "time limit" and self.best is not None:
                self.send(
                    Update(x)
                )  # there is no time to bring it into the cones, but its integers may serve
            if x is None or self.program.linear or outcome == "time limit":
                return Update(
                    x if self.best is None or (x is not None and self.program.linear) else self.best,
                    self.bound,
                    outcome,
                )
            self.send(Update(bound=self.bound))
            passed, self.seen = self.seen[-_PASSED[bool(self.program.matrices)] :], []
            fresh = self._try(x)
            for point in passed:
                if not self.closed:
                    self._try(point)
            if not (outer.cut(x) or fresh or self.closed):
                return Update(self.best, self.bound, "stopped", "no plane cuts off the best point")
            outer.permanent, share = outer.highs.getNumRow(), max(0.9 * share, 0.6)
        return Update(self.best, self.bound, "optimal")

    @property
    def closed(self) -> bool:
        if self.job.cutoff is not None and self.bound >= self.job.cutoff:
            return True
        value = np.inf if self.best is None else self.program.value(self.best)
        return self.best is not None and value - self.bound <= self.job.gap * abs(value) + 1e-7

    def _try(self, x: Array) -> bool:
        """Solve for x's integers in the cones, unless that has been done. Says whether they were new."""
        choice = np.round(x[self.outer.integers]).astype(int).tobytes()
        if choice in self.tried:
            return False
        self.tried.add(choice)
        found = self.outer.refine_at(x, self.job.gap / 20)
        if found is not None and (
            self.best is None or self.program.value(found) < self.program.value(self.best)
        ):
            self.best = found
            self.send(Update(found))
        return True

    def _on_progress(self, event: Any) -> None:
        if time.monotonic() - self._told > 0.2 and np.isfinite(event.data_out.mip_dual_bound):
            self._told = time.monotonic()
            self.send(Update(bound=event.data_out.mip_dual_bound))

    def _on_point(self, event: Any) -> None:
        self.seen.append(np.array(event.data_out.mip_solution))
        if self.best is None or self.program.linear or self._far_better(self.seen[-1], self.best):
            self.send(Update(self.seen[-1]))

    def _far_better(self, x: Array, best: Array) -> bool:
        """Such a point should not wait for the end of its round, which may never come."""
        value = self.program.value(best)
        return self.program.value(x) < value - _FAR * self.job.gap * abs(value)


def dive(outer: OuterApproximation, x: Array, upward: bool) -> Array | None:
    """A first integer point, by rounding a few variables at a time and solving again.

    Those nearest to an integer go first or, with `upward`, those nearest to the next one up. Upward suits
    units, which are cheaper to leave on than to miss; nearest suits switches.
    """
    columns, program = outer.integers, outer.program
    lower, upper = program.lower[columns], program.upper[columns]
    chosen, solves = np.arange(0), 0
    # A step takes a fraction of the first solve, unless the simplex method stalls on one with no solution.
    patience = 0.5 + 2 * outer.highs.getRunTime()
    while solves < _MOST_SOLVES and outer.job.seconds_left() > 0.01:
        if not len(chosen):
            chosen, values = _next(outer, x, upward)
            other = 2 * np.floor(x[columns]) + 1 - values  # the integer on the other side
            if not len(chosen):
                outer.release()
                return x
        low, high = lower.copy(), upper.copy()
        low[chosen] = high[chosen] = values[chosen]
        outer.restrict(low, high)
        (outcome, found), solves = outer.run(confirm=False, seconds=patience), solves + 1
        if outcome == "optimal" and found is not None:
            lower, upper, x, chosen = low, high, found, np.arange(0)
            outer.cut(x, deeper_than=1e-3)
        elif len(chosen) > 1:
            chosen = chosen[: len(chosen) // 2]
        elif values is not other:
            values = other
        else:
            break
    outer.release()
    return None


def _next(outer: OuterApproximation, x: Array, upward: bool) -> tuple[Array, Array]:
    """Which integer variables to round next, and to what. Those that can be rounded for nothing come last."""
    value = x[outer.integers]
    part = value - np.floor(value + 1e-6)
    (rise, fall), cost = _room(outer, x), outer.program.cost[outer.integers]
    free_up, free_down = (rise >= 1 - part - 1e-7) & (cost <= 0), (fall >= part - 1e-7) & (cost >= 0)
    hard = np.flatnonzero((part > 1e-6) & ~free_up & ~free_down)
    if not len(hard):
        return np.flatnonzero(part > 1e-6), np.where(free_up, np.ceil(value), np.floor(value))
    target = np.ceil(value) if upward else np.round(value)
    order = np.argsort(np.abs(target - value)[hard], kind="stable")
    return hard[order[: max(1, int(_DIVE_SHARE * len(hard)))]], target


def _room(outer: OuterApproximation, x: Array) -> tuple[Array, Array]:
    """How far each integer variable alone can rise, and fall, before it breaks a row."""
    program = outer.program
    entries, activity = program.rows.matrix[:, outer.integers].tocoo(), program.rows(x)
    above, below = (program.row_upper - activity)[entries.row], (activity - program.row_lower)[entries.row]
    rise, fall = np.full((2, len(outer.integers)), np.inf)
    np.minimum.at(rise, entries.col, np.where(entries.data > 0, above, below) / np.abs(entries.data))
    np.minimum.at(fall, entries.col, np.where(entries.data > 0, below, above) / np.abs(entries.data))
    return rise, fall
