"""The radial search from first plan to proof. No step depends on the time limit, which only ends it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from time import monotonic

import numpy as np

from acnet.algorithms.radial.decomposition import Decomposition, master_of
from acnet.algorithms.radial.dispatch import Dispatch
from acnet.algorithms.radial.master import ScheduleMaster
from acnet.algorithms.radial.plans import Plans
from acnet.algorithms.radial.study import Opened, Schedule, Study
from acnet.algorithms.radial.switching import best_schedule, switch_prices
from acnet.case.record import Array
from acnet.solvers import process

DISPATCH, TOPOLOGY, BOUND = "dispatch", "local search", "bound"
WORK = 4000  # pivots for each block in the first round. Each round doubles them
MOST_WORK = 400_000  # for all blocks of a round together
SMALL = 1500  # edges times snapshots, below which the first round is not worth another process
PATIENCE = 4  # rounds of local search without a better plan, after which a search for no bound ends


@dataclass(frozen=True)
class News:
    """A plan, a bound, or only the step that has begun. A bound of infinity says that there is no plan."""

    step: str
    plan: tuple[Schedule, Array] | None = None
    value: float | None = None
    bound: float | None = None


@dataclass(frozen=True)
class Request:
    seconds: float
    gap: float
    bound: bool = True
    cores: int = 1


def search(study: Study, request: Request, send: Callable[[News], None]) -> None:
    """Ends when the gap is closed, when its bound can rise no further, or when the time is up."""
    with suppress(TimeoutError):
        _Search(study, request, send).run()


class _Search:
    def __init__(self, study: Study, request: Request, send: Callable[[News], None]) -> None:
        self.study, self.request, self.send = study, request, send
        self.deadline, self.step, self.bound = monotonic() + request.seconds, DISPATCH, -inf
        self.plans = Plans(study, self.deadline, request.gap, self._found)
        self._certified: set[Opened] = set()
        self.large = len(study.net.ends) * study.snapshots > SMALL

    def run(self) -> None:
        study, plans = self.study, self.plans
        bounded = self.request.bound and not study.net.held_taps
        if not plans.start():
            return
        if not study.reconfigurable:
            for bound in self._certify(plans.center) if bounded or plans.best is None else ():
                self._raise(bound if bounded else -inf)
            return
        if bounded and self.large and self.request.cores > 1:
            process.prepare(self.request.cores, modules=["acnet.algorithms.radial.pricing"])
        self._begin(TOPOLOGY)
        plans.improve()
        if bounded:
            self._begin(BOUND)
            self._decompose()
        if not self.closed:
            self._explore()

    @property
    def tolerance(self) -> float:
        value = self.plans.value if self.plans.best else self.plans.center.value
        return max(self.request.gap, 1e-7) * abs(value) + 1e-9

    @property
    def enough(self) -> float:
        return self.plans.value - self.tolerance

    @property
    def closed(self) -> bool:
        return self.bound >= self.enough

    def _begin(self, step: str) -> None:
        self.step = step
        self.send(News(step))

    def _found(self, plan: Dispatch) -> None:
        self.send(News(self.step, (plan.schedule, plan.x), plan.value))

    def _raise(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = bound
            self.send(News(self.step, bound=bound))

    def _explore(self) -> None:
        plans, idle = self.plans, 0
        self._begin(TOPOLOGY)
        while idle < PATIENCE and self.study.calendar.steps == 1 and not self.closed:
            before = plans.value
            plans.explore(sweeps=16, count=4)
            idle = 0 if plans.value < before else idle + 1

    def _certify(self, relaxed: Dispatch) -> Iterator[float]:
        """Rising bounds for one schedule, by outer approximation. The master's integers are tried as plans."""
        plans, gap = self.plans, self.request.gap
        master = ScheduleMaster(self.study, relaxed, plans.dispatcher.seconds())
        history = [-inf] * 3
        for _ in range(30):
            bound, x = master.relaxed(gap / 20)
            yield bound
            history.append(bound)
            stalled = (
                bound - history[-4] < 0.05 * self.tolerance or bound > relaxed.value - 0.05 * self.tolerance
            )
            if (
                x is None
                or bound >= self.enough
                or (stalled and not relaxed.strain)
                or not master.separate(x)
            ):
                break
        tried: set[bytes] = set()
        integer, nodes = self.study.devices.program.integer, 100
        while x is not None and integer.any() and bound < self.enough:
            plans.dispatcher.seconds()
            before, (bound, x) = bound, master.mixed(0.6 * gap, nodes)
            yield bound
            if x is None or bound >= self.enough:
                return
            fresh = (choice := x[integer].astype(int).tobytes()) not in tried
            tried.add(choice)
            if fresh and (fixed := plans.offer(relaxed, x)):
                master.learn(fixed)
            separated = master.separate(x)
            history.append(max(bound, history[-1]))
            if master.cut_short:
                nodes *= 4
            elif not (fresh or separated) or (
                len(tried) > 8 and history[-1] - history[-8] < 0.02 * (plans.value - before)
            ):
                return

    def _decompose(self) -> None:
        study, plans = self.study, self.plans
        self._join([])
        work, done = float(WORK), list[Decomposition]()
        parts = self._priced()
        while not self.closed:
            alone = study.snapshots == 1
            shortfall = plans.value - parts.total(parts.values)
            if alone:
                # Each leaf below the best plan is dispatched, so the search needs no lower cutoff than that.
                parts.cutoffs[:] = plans.value - parts.total(np.zeros(1))
                tolerance, margin = (
                    0.95 * self.tolerance,
                    3 * (plans.value - plans.center.value) + self.tolerance,
                )
            else:
                room = self.tolerance - shortfall
                tolerance, margin = (
                    0.9 * room
                    if room > 0.1 * self.tolerance
                    else 0.2 * min(shortfall, parts.candidates.scale.sum() / 20),
                    0.0,
                )
                tolerance = max(tolerance, 0.02 * self.tolerance)
            cores = self.request.cores if self.large or work > 2 * WORK else 1
            parts.advance(tolerance, margin, work, cores, self.deadline - self._reserve)
            if alone:
                self._settle_leaves(parts)
            self._join([*done[-2:], parts])
            plans.dispatcher.seconds()
            if self.closed:
                return
            self._learn(parts)
            waiting = sum(not progress.finished() for progress in parts.progress)
            if study.calendar.steps == 1 and waiting:
                plans.explore(sweeps=8, count=3)
            print(
                "round",
                work,
                round(self.deadline - monotonic(), 1),
                plans.value,
                plans.center.value,
                parts.total(parts.cutoffs),
                parts.total(parts.values),
                parts.total(parts.bounds),
                self.bound,
                waiting,
                len(plans.candidates.topologies),
                sum(len(p.leaves) for p in parts.progress),
            )
            work = min(2 * work, max(MOST_WORK / max(waiting, 2), 4 * WORK))
            reached, unproven = (
                parts.total(parts.values),
                parts.total(parts.values) - parts.total(parts.bounds),
            )
            worth = max(0.05 * self.tolerance, 0.05 * (plans.value - reached), 0.5 * unproven * bool(waiting))
            if not alone and plans.center.value - reached > worth and np.isfinite(unproven):
                fresh = self._priced()
                if fresh.total(fresh.values) - reached > worth:
                    done.append(parts)
                    parts, work = fresh, work / 2
                    continue
            if not waiting:
                return

    @property
    def _reserve(self) -> float:
        """Seconds for the master after the last round."""
        return min(0.3 + 2e-5 * len(self.study.column_snapshot), 0.1 * self.request.seconds)

    def _priced(self) -> Decomposition:
        """At the best prices that the candidates show. A better schedule that turns up on the way is taken."""
        plans = self.plans
        while True:
            prices = switch_prices(plans.candidates, 0.02 * self.tolerance, 25)
            if not plans.attempt(best_schedule(plans.candidates, strict) for strict in (False, True)):
                plans.settle(plans.center)
                return Decomposition(plans.candidates, prices)

    def _join(self, decompositions: list[Decomposition]) -> None:
        if any((parts.bounds == inf).any() for parts in decompositions):
            return self._raise(inf)
        master = master_of(self.study, decompositions, self.plans.center.x, self.deadline)
        return self._raise(master.relaxed(self.request.gap / 20)[0])

    def _learn(self, parts: Decomposition) -> None:
        """Make candidates of the leaves that are better than their snapshots were thought to be."""
        plans, study = self.plans, self.study
        for snapshot, progress in enumerate(parts.progress):
            best = sorted(progress.leaves.items(), key=lambda leaf: leaf[1])[:4]
            for opened, value in (leaf for leaf in best if leaf[1] < parts.cutoffs[snapshot]):
                paid = parts.prices.deviation[
                    snapshot, list((opened - study.tap_edges) ^ study.standing)
                ].sum()
                parts.candidates.learn(opened, snapshot, value - paid - parts.base[snapshot])
        if parts.candidates is not plans.candidates:
            plans.candidates.add(
                parts.candidates.topologies[k]
                for k in np.unique(parts.prices.paid(parts.candidates).argmin(0))
            )
        if plans.attempt(best_schedule(parts.candidates, strict) for strict in (True, False)):
            plans.improve()

    def _settle_leaves(self, parts: Decomposition) -> None:
        """In a study of one snapshot, a leaf is a schedule. Dispatch those that may be better than the best."""
        plans, origin, before = self.plans, parts.total(np.zeros(1)), self.plans.center
        leaves = parts.progress[0].leaves
        for opened in sorted(leaves, key=leaves.__getitem__):
            if origin + leaves[opened] >= self.enough or opened in self._certified:
                continue
            if monotonic() > self.deadline - self._reserve:
                break
            self._certified.add(opened)
            if relaxed := plans.dispatcher.relaxed((opened,), plans.center):
                plans.consider(relaxed)
                leaves[opened] = max(leaves[opened], max(self._certify(relaxed)) - origin)
        if plans.center is not before:
            plans.improve()
