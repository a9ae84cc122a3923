"""The search for a bound. What it finds on its way is tried as a plan."""

from collections.abc import Callable, Iterator
from math import inf
from time import monotonic

import numpy as np

from acnet.algorithms.radial import tap_master
from acnet.algorithms.radial.decomposition import Decomposition, master_of
from acnet.algorithms.radial.dispatch import Dispatch
from acnet.algorithms.radial.master import Master, ScheduleMaster
from acnet.algorithms.radial.plans import PlanSearch
from acnet.algorithms.radial.study import Opened, Schedule
from acnet.algorithms.radial.tap_master import TapMaster
from acnet.parallel import process
from acnet.solvers.conic import Conic

WORK = 600_000  # pivots for all blocks together, in the first round after their roots
BLOCK_WORK = 30_000  # and at most for one. Each later round doubles both
MOST_WORK = 16  # times those
SMALL = 500  # edges times snapshots, below which the first round is not worth another process
FEW_EDGES = 25  # with fewer, a block takes hardly longer than its root
REPRICINGS = 4
SIMPLEX_COLUMNS = 3000  # the most in a master that goes to the simplex method
NODES = 100  # of the master's first branch and bound


class BoundSearch:
    """Raises the bound: by outer approximation for one topology, and by decomposition for all."""

    def __init__(self, plans: PlanSearch, cores: int, raised: Callable[[float], None]) -> None:
        self.plans, self.study, self._cores, self._raised = plans, plans.study, cores, raised
        self.bound = -inf
        self._large = len(self.study.net.ends) * self.study.snapshots > SMALL
        self._pivots = min(max(WORK / self.study.snapshots, 2000), BLOCK_WORK)
        self._certified: dict[Opened, float] = {}  # leaves that left their block, with their own bounds
        self._tried: set[Opened] = set()
        # The blocks stop early enough for the master to use their last bounds.
        reserve = min(0.3 + 5e-5 * len(self.study.column_snapshot), 0.1 * (plans.deadline - monotonic()))
        self._deadline = plans.deadline - reserve

    @property
    def tolerance(self) -> float:
        value = self.plans.value if self.plans.best else self.plans.center.value
        return max(self.plans.gap, 1e-7) * abs(value) + 1e-9

    @property
    def enough(self) -> float:
        return self.plans.value - self.tolerance

    @property
    def closed(self) -> bool:
        return self.bound >= self.enough

    def without_losses(self) -> None:
        """A first, rough bound for any topology."""
        if self._large and self._cores > 1:
            process.prepare(self._cores, False, ["acnet.algorithms.radial.pricing"])
        self._join([])

    def for_one_topology(self) -> None:
        for bound in self._certify(self.plans.center):
            self._raise(bound)

    def for_all_topologies(self) -> None:
        plans, earlier = self.plans, list[Decomposition]()
        if not self.closed and tap_master.fits(self.study):
            for bound in self._certify(
                plans.center, TapMaster(self.study, plans.center, plans.dispatcher.seconds)
            ):
                self._raise(bound)
        if self.closed:
            return
        parts, work = self._priced(), float(not self._large or len(self.study.net.ends) < FEW_EDGES)
        while self._round(parts, earlier, work):
            waiting = len(parts.waiting(self._room(parts), self._margin))
            if self.study.calendar.steps == 1 and waiting:
                plans.explore(sweeps=8, count=3)
            if len(earlier) < REPRICINGS and (fresh := self._repriced(parts, waiting)):
                earlier, parts, work = [*earlier, parts], fresh, max(work, 1)
            elif waiting:
                work = min(max(2 * work, 1), MOST_WORK)
            else:
                self._with_integers([*earlier, parts], work)
                return

    def _raise(self, bound: float) -> None:
        if (bound := min([bound, *self._certified.values()])) > self.bound:
            self.bound = bound
            self._raised(bound)

    def _join(self, decompositions: list[Decomposition]) -> None:
        """The bound with the integers relaxed."""
        if any((parts.bounds == inf).any() for parts in decompositions):
            return self._raise(inf)
        plans, program = self.plans, master_of(self.study, decompositions)
        # The cuts are parallel to the objective, on which the simplex method stalls in a large program.
        if program.width > SIMPLEX_COLUMNS:
            bound = Conic(program).bound(program.upper, plans.dispatcher.seconds())[0]
            if bound > -inf:
                return self._raise(self.study.devices.unit * bound)
        master = Master(self.study, program, plans.center.x, plans.dispatcher.seconds())
        return self._raise(master.relaxed(plans.gap / 20)[0])

    def _priced(self) -> Decomposition:
        prices = self.plans.priced(max(0.03 * self.tolerance, 2e-4 * self.plans.candidates.scale.sum()))
        return Decomposition(self.plans.candidates, prices)

    def _round(self, parts: Decomposition, earlier: list[Decomposition], work: float) -> bool:
        """Search the blocks, and join their bounds. Says whether to go on."""
        plans, alone = self.plans, self.study.snapshots == 1
        cores = self._cores if self._large or work > 1 else 1
        if alone:
            # Each leaf below the best plan is dispatched, so the search needs no lower cutoff than that.
            parts.cutoffs[:] = plans.value - parts.total(np.zeros(1))
        parts.advance(self._room(parts), self._margin, work * self._pivots, cores, self._deadline)
        if alone:
            self._settle_leaves(parts)
        self._join([*earlier, parts])
        if self.closed or monotonic() > self._deadline:
            return False
        self._learn(parts)
        return not self.closed

    @property
    def _margin(self) -> float:
        """With one snapshot, how far above the best leaf another may still have the best integers."""
        plans = self.plans
        return (
            3 * abs(plans.value - plans.center.value) + self.tolerance if self.study.snapshots == 1 else 0.0
        )

    def _room(self, parts: Decomposition) -> float:
        """How far all blocks together may stay open: what the gap allows, if it can be closed."""
        if self.study.snapshots == 1:
            return 0.95 * self.tolerance
        shortfall = self.plans.value - parts.total(parts.values)
        if shortfall < 0.9 * self.tolerance:
            return 0.9 * (self.tolerance - shortfall)
        return max(0.1 * self.tolerance, 0.1 * min(shortfall, parts.candidates.scale.sum() / 20))

    def _repriced(self, parts: Decomposition, waiting: int) -> Decomposition | None:
        """New prices, if they promise enough to begin the blocks again."""
        plans, reached = self.plans, parts.total(parts.values)
        if self.study.snapshots == 1 or not np.isfinite(reached) or any(p.hopeless for p in parts.progress):
            return None
        unproven = (reached - parts.total(parts.bounds)) * bool(waiting)
        room = self.tolerance - (plans.value - reached)
        worth = max(
            0.05 * self.tolerance,
            0.1 * (plans.center.value - reached),
            0.3 * room,
            0.5 * unproven,
        )
        if plans.center.value - reached <= worth:
            return None
        fresh = self._priced()
        return fresh if fresh.total(fresh.values) - reached > worth else None

    def _with_integers(self, decompositions: list[Decomposition], work: float) -> None:
        """Where the gap is that of the devices' integers, give the master cuts with which to close it."""
        plans, center = self.plans, self.plans.center
        integers_matter = plans.value - center.value > 0.2 * (plans.value - self.bound)
        if self.study.snapshots == 1 or not (integers_matter or len(self.study.switches)):
            return
        nodes, at = NODES, plans.whole or center
        for _ in range(3):
            parts = Decomposition(plans.candidates, plans.priced(self.tolerance), grid_only=at)
            while parts.waiting(0.15 * self.tolerance) and monotonic() < self._deadline:
                parts.advance(
                    0.15 * self.tolerance, 0.0, max(work, 1) * self._pivots, self._cores, self._deadline
                )
            decompositions, before = [*decompositions, parts], self.bound
            master = Master(
                self.study, master_of(self.study, decompositions), at.x, plans.dispatcher.seconds()
            )
            bound, x = master.mixed(0.3 * plans.gap, nodes)
            self._raise(bound)
            if self.closed or (found := plans.offer(plans.center, x)) is None:
                return
            plans.polish()
            if self.closed or self.bound - before < 0.1 * (plans.value - self.bound):
                return
            nodes, at = 4 * nodes, found

    def _certify(self, relaxed: Dispatch, master: ScheduleMaster | None = None) -> Iterator[float]:
        """Rising bounds by outer approximation: for one schedule, or for all that a given master allows."""
        plans, history = self.plans, [-inf] * 3
        master = master or ScheduleMaster(self.study, relaxed, plans.dispatcher.seconds())
        for _ in range(30):
            bound, x = master.relaxed(plans.gap / 20)
            yield bound
            history.append(max(bound, history[-1]))
            stalled = min(bound - history[-4], relaxed.value - bound) < 0.05 * self.tolerance
            if (
                x is None
                or bound >= self.enough
                or (stalled and not relaxed.strain)
                or not master.separate(x)
            ):
                break
        tried: set[tuple[bytes, Schedule]] = set()
        integer, nodes = self.study.devices.program.integer, NODES
        while x is not None and master.integer.any() and history[-1] < self.enough:
            plans.dispatcher.seconds()
            bound, x = master.mixed(0.6 * plans.gap, nodes)
            yield bound
            history.append(max(bound, history[-1]))
            if x is None or bound >= self.enough:
                return
            fresh = (choice := (x[integer].astype(int).tobytes(), master.schedule)) not in tried
            tried.add(choice)
            if fresh and (fixed := plans.offer(relaxed, x, master.schedule)):
                master.learn(fixed)
            separated = master.separate(x)
            slow = len(history) > 12 and history[-1] - history[-8] < 0.02 * (plans.value - history[-1])
            if master.cut_short:
                nodes *= 4
            elif slow or not (fresh or separated):
                return

    def _learn(self, parts: Decomposition) -> None:
        """Make candidates of the leaves that are better than their snapshots were thought to be."""
        plans, study, candidates = self.plans, self.study, parts.candidates
        found = []
        for snapshot, progress in enumerate(parts.progress):
            best = sorted(progress.leaves.items(), key=lambda leaf: leaf[1])[:4]
            for opened, value in (leaf for leaf in best if leaf[1] < parts.cutoffs[snapshot]):
                found.append(opened - study.tap_edges)
                paid = parts.prices.deviation[snapshot, list(found[-1] ^ study.standing)].sum()
                paid += parts.tap_prices.paid(opened, snapshot)
                candidates.learn(opened, snapshot, value - paid - parts.base[snapshot])
        plans.candidates.add(found)
        if plans.attempt_best(candidates) or (study.taps and plans.attempt_taps(candidates)):
            plans.improve()

    def _settle_leaves(self, parts: Decomposition) -> None:
        """With one snapshot, a leaf is a schedule. Dispatch those that may be better than the best."""
        plans, origin, before = self.plans, parts.total(np.zeros(1)), self.plans.center
        leaves = parts.progress[0].leaves
        for opened in sorted(leaves.keys() - self._tried, key=leaves.__getitem__):
            if origin + leaves[opened] >= self.enough or monotonic() > self._deadline:
                break
            self._tried.add(opened)
            if relaxed := plans.dispatcher.relaxed((opened,), plans.center):
                plans.consider(relaxed)
                if (bound := max(self._certify(relaxed))) > origin + leaves[opened]:
                    self._certified[opened], leaves[opened] = bound, inf
        if plans.center is not before and monotonic() < self._deadline:
            plans.improve()
