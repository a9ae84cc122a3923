"""Unit commitment on a meshed grid, by Benders' method. docs/methods/meshed.md describes it."""

import math
import time
from contextlib import closing
from dataclasses import replace

import numpy as np

from acnet.algorithms.general.heuristics import PrimalHeuristics, relaxed
from acnet.algorithms.general.steps import Steps
from acnet.algorithms.incumbent import clearly_below
from acnet.algorithms.meshed.periods import dispatch_all, split
from acnet.case.record import Array
from acnet.formulations.derive import Derived, PlanColumns
from acnet.results import Stage
from acnet.solvers import gateway
from acnet.solvers.affine import stack
from acnet.solvers.catalogue import CLARABEL, HIGHS
from acnet.solvers.job import Update

_RELAXED_ROUNDS = 6  # at most. They are cheap, and teach the master most of what the grids need
_MASTER_SECONDS, _LONGER = 4.0, 1.4  # for the first round with integers, and the factor for each next one
_LACK = 1e-3  # in typical sizes
_IDLE_ROUNDS = 3
_OTHER_CHOICES = 8  # of the integers, at most, if the master's best has no plan
_GAIN = 0.02  # of the gap: a round that closes less is idle


class PeriodSearch:
    """`derived` is the semidefinite model, or the cone model where that would take too long."""

    def __init__(self, steps: Steps, derived: Derived) -> None:
        self.steps, self.problem, self.run, self.derived = steps, steps.problem, steps.run, derived
        self.whole, self.scale = derived.compiled.program.convex_part(), derived.compiled.objective_scale
        master, self.periods = split(self.whole, *PlanColumns(derived).grids())
        self.cones, self.master = master.cones, replace(master, cones=master.cones[np.arange(0)])
        self._has_plan: dict[bytes, bool] = {}  # for each choice of the integers that was tried
        self._end = 0.0

    def search(self, seconds: float) -> bool:
        """Says whether it was still gaining when its time ran out."""
        problem, self._end = self.problem, time.time() + seconds
        with self.run.stage(self.derived.formulation.name, f"{HIGHS.name}+{CLARABEL.name}") as stage:
            stage.detail = "split into devices and periods"
            y, idle, allowed = self._relaxed_rounds(stage), 0, _MASTER_SECONDS
            while y is not None and idle < _IDLE_ROUNDS and self._open:
                before, last = self._gap, self._round(stage, y, allowed)
                if last.outcome == "time limit":
                    y, allowed = y if last.x is None else last.x, _LONGER * allowed
                else:
                    y, idle = last.x, 0 if self._gap < (1 - _GAIN) * before else idle + 1
            if y is not None:
                self._next_best(y)
            late = not (self._open or problem.closed)
            stage.outcome = "time limit" if late else "optimal" if problem.closed else "stopped"
        return late

    @property
    def _open(self) -> bool:
        return not self.problem.closed and self.run.left() > 0 and time.time() < self._end

    @property
    def _gap(self) -> float:
        gap = self.problem.incumbent.gap
        return math.inf if gap is None else gap

    def _relaxed_rounds(self, stage: Stage) -> Array | None:
        """Rounds on the cone model with the integers relaxed, from every unit on. Gives the last point."""
        problem, y = self.problem, np.clip(self.master.integer, self.master.lower, self.master.upper)
        if problem.x is not None:
            y[: self.whole.width] = self.derived.point_from(problem.target, problem.x)
        for _ in range(_RELAXED_ROUNDS):
            x = self._dispatch(y, matrices=False)
            if not self._open:
                return None
            last = gateway.solve(HIGHS, self.steps.job(relaxed(self.master), y, self._end - time.time()))
            self.steps.raise_bound(
                stage, self.derived, math.inf if last.outcome == "infeasible" else last.bound
            )
            if last.x is None:
                return None
            y = last.x
            if x is not None and self.master.value(x) - self.master.value(y) < 2e-3 * abs(
                self.master.value(x)
            ):
                break
        if self.whole.matrices and problem.x is not None:
            self._dispatch(y, matrices=True)
        return y

    def _round(self, stage: Stage, y: Array, seconds: float) -> Update:
        """One solve of the master. Its points are dispatched as they come, for cuts and for plans."""
        gap, last = max(min(self._gap / 5, 0.005), self.run.gap / 3), Update()
        seconds, cutoff = min(seconds, self._end - time.time()), self.steps.cutoff(self.derived)
        job = self.steps.job(self.master, y, seconds, gap=gap, cutoff=cutoff)
        with closing(gateway.updates(HIGHS, job)) as updates:
            for update in updates:
                fresh = update.x is not None and (last.x is None or not np.array_equal(update.x, last.x))
                last = gateway.merged([last, update])
                self.steps.raise_bound(
                    stage, self.derived, math.inf if last.outcome == "infeasible" else last.bound
                )
                if fresh and last.x is not None and self._open and self._promising(last.x):
                    self._make_exact(self._dispatch(last.x, matrices=True))
                if self.problem.closed:
                    break
        return last

    def _next_best(self, y: Array) -> None:
        """Where the relaxation invents loss, its best integers may have no plan. Then try the next ones."""
        master = self.master
        for _ in range(_OTHER_CHOICES):
            if not self._open or self._has_plan.get(self._choice(y), True):
                return
            master, seconds = master.excluding(y), min(_MASTER_SECONDS, self._end - time.time())
            x = gateway.solve(HIGHS, self.steps.job(master, y, seconds, gap=self.run.gap)).x
            if x is None or not self._promising(x):
                return
            self._make_exact(self._dispatch(y := x, matrices=True))
            self._has_plan.setdefault(self._choice(y), False)

    def _choice(self, x: Array) -> bytes:
        return np.round(x[self.master.integer]).astype(int).tobytes()

    def _promising(self, x: Array) -> bool:
        return clearly_below(self.scale * self.master.value(x), self.problem.incumbent.objective)

    def _dispatch(self, y: Array, matrices: bool) -> Array | None:
        """Dispatch each period with y's integers, and add the cuts. Gives the point if it lacks nothing."""
        cores, x, lack = min(self.run.cores, len(self.periods)), y.copy(), 0.0
        shares = [self.periods[core::cores] for core in range(cores)]
        cuts = [self.cones[np.flatnonzero(self.cones.excess(y) > 1e-6)].planes(y)]
        calls = [(share, y, self._end, matrices) for share in shares]
        for core, dispatches in self.steps.apart(dispatch_all, calls):
            for period, found in zip(shares[core], dispatches, strict=True):
                x[period.columns[period.free]], lack = found.x[period.free], max(lack, found.lack)
                cuts.append(found.cuts)
        self.master = self.master.with_rows(stack(*cuts), -math.inf, 0.0)
        return x if lack < _LACK else None

    def _make_exact(self, x: Array | None) -> None:
        if x is None or not self._promising(x):
            return
        if (choice := self._choice(x)) not in self._has_plan:
            chosen, x = self.master.integer[: self.whole.width], x[: self.whole.width]
            held, heuristics = self.whole.fixing(chosen, np.round(x[chosen])), PrimalHeuristics(self.steps)
            self._has_plan[choice] = heuristics.complete(self.derived, held, x, "with the integers fixed")
