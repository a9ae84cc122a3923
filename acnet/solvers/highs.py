"""HiGHS, for linear programs and, through tangent planes added where they are needed, for cones."""

import time
from typing import Any

import numpy as np

from acnet.case.record import Array
from acnet.solvers.catalogue import Solver
from acnet.solvers.dive import dive
from acnet.solvers.job import Job, Send, Update
from acnet.solvers.outer import Outer

_FAR = 5  # times the gap


def solve(solver: Solver, job: Job, send: Send) -> Update:
    program, outer = job.program, Outer(job)
    outer.cut(job.start, deeper_than=-np.inf)
    outcome, x = outer.refine(job.gap / (3 if program.discrete else 10), send)
    if x is None or not program.discrete:
        return Update(x, None if x is None else program.value(x), outcome)
    outer.prune()
    return _Search(outer, send, program.value(x)).run(x)


class _Search:
    """Rounds of branch and bound on the planes so far. Each round's points add planes for the next."""

    def __init__(self, outer: Outer, send: Send, bound: float) -> None:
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
        for upward in (False, True):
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
            passed, self.seen = self.seen[-4:], []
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
