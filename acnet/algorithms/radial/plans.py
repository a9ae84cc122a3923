"""The search for plans: dispatch and topologies in turn, each for the other's best."""

from collections.abc import Callable, Iterable
from math import inf
from random import Random

import numpy as np

from acnet.algorithms.radial.candidates import Candidates
from acnet.algorithms.radial.commitment import integers_near, rounded
from acnet.algorithms.radial.dispatch import LIMIT, Dispatch, Dispatcher
from acnet.algorithms.radial.study import Opened, Schedule, Study
from acnet.algorithms.radial.switching import SwitchPrices, best_schedule, switch_prices
from acnet.algorithms.radial.tapping import TapCosts
from acnet.case.record import Array

SWEEPS = 4  # at each temperature of the first annealing
KEPT = 40  # candidates that are valued again at a new dispatch
SPANS = 24  # slots and runs of slots that get a branch exchange of their own in one round
SMALL = 0.02  # of the gap: a round that gains less is the last
TRIES = 3  # of the candidates' best schedule, in one round
PRICINGS = 9  # rounds of column generation


class PlanSearch:
    """`center` is the best dispatch with the integers relaxed, and `best` the best whole plan."""

    def __init__(self, study: Study, deadline: float, gap: float, found: Callable[[Dispatch], None]) -> None:
        self.study, self.deadline, self.gap, self._found = study, deadline, gap, found
        self.dispatcher = Dispatcher(study, deadline, float(np.clip(gap / 50, 1e-9, 1e-5)))
        self.random = Random(0)
        self.best: Dispatch | None = None
        self.whole: Dispatch | None = None  # the best plan in the columns of the convex devices
        self._tried: set[Schedule] = set()
        self._rounding_loses = False
        self._polished: Dispatch | None = None
        self._prices: SwitchPrices | None = None
        self._settled: set[Schedule] = set()

    @property
    def value(self) -> float:
        return self.best.value if self.best else inf

    def start(self) -> bool:
        """Dispatch the study's first schedule. Says whether that worked."""
        study, schedule = self.study, self.study.start
        if (center := self.dispatcher.relaxed(schedule)) is None:
            return False
        self.center = self._standing = center
        self._tried.add(schedule)
        self.choose_integers(center, thorough=not study.has_choice)
        if study.has_choice:
            self.candidates = Candidates(center, self.dispatcher)
        return True

    def offer(
        self, near: Dispatch, integers: Array | None, schedule: Schedule | None = None
    ) -> Dispatch | None:
        """Dispatch the convex devices with these integers, and keep the plan if it is the best."""
        fixed = None if integers is None else self.dispatcher.fixed(near, integers, schedule)
        if fixed is None or fixed.strain:
            return fixed
        if fixed.value < self.value and self.study.allows(fixed.schedule):
            exact = self.dispatcher.exact(fixed)
            if exact and exact.value < self.value:
                self.best, self.whole = exact, fixed
                self._found(exact)
        return fixed

    def choose_integers(self, relaxed: Dispatch, thorough: bool = True) -> None:
        """Choose the integers: by rounding and then, while that leaves something to gain, by a search."""
        if relaxed.strain or relaxed.value >= self.value or relaxed.schedule in self._settled:
            return
        integers, hard = rounded(self.study.devices.program, relaxed.x)
        # Once rounding has lost much, it is of use only for a quick plan.
        if not (thorough and hard.any() and self._rounding_loses):
            fixed = self.offer(relaxed, integers)
            if hard.any() and (fixed is None or fixed.strain):  # a unit that a limit needs must stay on
                fixed = self.offer(relaxed, np.where(hard, np.ceil(relaxed.x - 1e-4), integers))
            lost = inf if fixed is None else fixed.value - relaxed.value
            self._rounding_loses = lost > self.gap * abs(relaxed.value)
        gap = self.gap / 5
        for freely in (False, True):
            # Other integers can only win back what these lose in the convex devices' own terms.
            to_gain = (self.whole.value if self.whole else inf) - relaxed.value
            enough = to_gain <= gap * abs(relaxed.value) or (self.best and (freely or not thorough))
            if hard.any() and not enough:
                step = self.dispatcher.step_at(relaxed)
                self.offer(relaxed, integers_near(step, relaxed.x, gap, self.dispatcher.seconds(), freely))
        if thorough:
            self._settled.add(relaxed.schedule)

    def attempt(self, schedules: Iterable[Schedule]) -> bool:
        """Dispatch each new schedule, and move to the first that is better."""
        for schedule in schedules:
            if (found := self.dispatch(schedule, self.center)) and self._beats(found, self.center):
                self.move_to(found)
                return True
        return False

    def attempt_best(self, candidates: Candidates) -> bool:
        """Try the candidates' best schedule. If it is no better, correct its costs and try the next."""
        least = SMALL * self.gap * abs(self.center.value)
        for _ in range(TRIES):
            schedules = [best_schedule(candidates, strict, least) for strict in (False, True)]
            fresh = [schedule for schedule in dict.fromkeys(schedules) if schedule not in self._tried]
            if not fresh or self.attempt(fresh):
                return bool(fresh)
            for schedule in fresh:
                candidates.correct(schedule)
        return False

    def attempt_taps(self, candidates: Candidates) -> bool:
        """Try the best taps for the devices as they are, and then those that need a new dispatch."""
        costs = candidates.tap_costs
        if self.attempt(costs.retapped(strict) for strict in (False, True)):
            return True
        return any(
            self._follow_taps(costs, group, reach)
            for group in range(len(self.study.taps))
            for reach in (inf, 1)
        )

    def _follow_taps(self, costs: TapCosts, group: int, reach: float) -> bool:
        """A dispatch's prices overrate taps far from its own, so the search goes on from a miss."""
        for _ in range(TRIES):
            schedule = costs.redispatched(group, reach)
            if (found := self.dispatch(schedule, self.center, beat=inf)) is None:
                break
            if self._beats(found, self.center):
                self.move_to(found)
                return True
            if found.strain:
                costs.rule_out(group, schedule, found.flows.values[:, self.study.outputs :].max(1) > LIMIT)
            else:
                costs = Candidates(found, self.dispatcher).tap_costs
        return False

    def consider(self, found: Dispatch) -> None:
        """A relaxed dispatch that is not the best may still have the best integers."""
        if self._beats(found, self.center):
            self.move_to(found)
        self.choose_integers(found)

    def dispatch(self, schedule: Schedule, near: Dispatch, beat: float | None = None) -> Dispatch | None:
        """None if it has been tried, or is not allowed."""
        if schedule in self._tried or not self.study.allows(schedule):
            return None
        self._tried.add(schedule)
        return self.dispatcher.relaxed(schedule, near, self.value if beat is None else beat)

    def move_to(self, center: Dispatch) -> None:
        self.center, old = center, self.candidates
        if self.value - center.value > 3 * self.gap * abs(center.value):  # else it can wait for the last move
            self.choose_integers(center, thorough=False)
        self.candidates = Candidates(center, self.dispatcher)
        self.candidates.add(self._leaders(old))

    def improve(self) -> None:
        """Until no new schedule is much better."""
        before = self.center
        while self._round() and (
            before.strain or before.value - self.center.value > SMALL * self.gap * abs(before.value)
        ):
            before = self.center
        self.choose_integers(self.center)
        self.choose_integers(self._standing)  # with whole integers it may still be the better
        self.retap_for_integers()
        self.polish()

    def retap_for_integers(self) -> None:
        """The taps that are best for a part of a capacitor's step may be poor, or wrong, for whole steps."""
        center = self.center
        if center.strain or self.value <= center.value + 0.05 * self.gap * abs(center.value):
            return
        for schedule in self.candidates.retapped_for_whole_integers():
            fresh = schedule not in self._settled and self.study.allows(schedule)
            if fresh and (found := self.dispatcher.relaxed(schedule, center)):
                self.choose_integers(found)

    def polish(self) -> None:
        """Choose topologies and taps again at the best plan's own injections, which its integers moved."""
        while (
            (whole := self.whole)
            and whole is not self._polished
            and whole.value > self.center.value + 0.05 * self.gap * abs(whole.value)
        ):
            candidates, self._polished = Candidates(whole, self.dispatcher, relaxed=False), whole
            candidates.add(self._leaders(self.candidates)[: 2 * KEPT])
            schedules = [best_schedule(candidates, strict=True), candidates.tap_costs.retapped(strict=True)]
            for schedule in dict.fromkeys(schedules):
                if schedule != whole.schedule and self.whole is whole:
                    self.offer(whole, whole.x, schedule)

    def explore(self, sweeps: int, count: int) -> None:
        """For one topology a track: anneal, and follow the best others down with a dispatch of their own."""
        study, before = self.study, self.center
        for snapshots in self._tracks():
            for topology in self.candidates.descend(snapshots, sweeps, self.random, count):
                now, schedule = self.center, self._with(self.center, snapshots, topology)
                while found := self.dispatch(schedule, now, beat=inf):
                    self.consider(found)
                    if not len(study.port_node):
                        break
                    now = found
                    schedule = self._with(
                        now, snapshots, Candidates(now, self.dispatcher).descend(snapshots, count=1)[0]
                    )
        if self.center is not before:
            self.improve()

    def _with(self, near: Dispatch, snapshots: Array, topology: Opened) -> Schedule:
        changed, taps = set(snapshots.tolist()), self.study.tap_edges
        return tuple(
            topology | (opened & taps) if s in changed else opened for s, opened in enumerate(near.schedule)
        )

    def _beats(self, one: Dispatch, other: Dispatch) -> bool:
        if not self.study.allows(other.schedule):
            return True
        if one.strain or other.strain:
            return one.strain < 0.999 * other.strain
        return one.value < other.value - 1e-7 * abs(other.value)

    def _round(self) -> bool:
        study, candidates = self.study, self.candidates
        if study.taps and self.attempt_taps(candidates):
            return True
        if not study.net.switchable.any():
            return False
        for snapshots in self._tracks()[:SPANS]:
            candidates.descend(snapshots, SWEEPS, self.random)
        for snapshots in self._spans():
            candidates.descend(snapshots, count=1)
        for _ in range(3 if study.calendar.steps > 1 else 1):
            switch_prices(candidates, 0.0, 0)
        return self.attempt_best(candidates)

    def priced(self, tolerance: float) -> SwitchPrices:
        """The best prices for the switches. They lead to good candidates too, and so to better schedules."""
        count = self.study.snapshots
        if self._prices is None and count > 1 and self.study.net.switchable.any():
            # A snapshot alone may prefer a topology that is far from all the others.
            for snapshot in self.random.sample(range(count), min(count, SPANS)):
                self.candidates.descend(np.array([snapshot]), SWEEPS, self.random)
        for attempt in range(3):
            self._prices = switch_prices(self.candidates, tolerance, PRICINGS // (1 + attempt), self._prices)
            if not self.attempt_best(self.candidates):
                break
        else:
            self._prices = switch_prices(self.candidates, tolerance, 1, self._prices)
        self.choose_integers(self.center)
        self.polish()
        return self._prices

    def _tracks(self) -> list[Array]:
        calendar = self.study.calendar
        return [np.flatnonzero(calendar.slot // calendar.steps == track) for track in range(calendar.tracks)]

    def _spans(self) -> list[Array]:
        """The snapshots of each run of slots with one topology, and of single slots, or a sample of them."""
        calendar, taps = self.study.calendar, self.study.tap_edges
        if calendar.steps == 1:
            return []
        topologies = [self.center.schedule[snapshot] - taps for snapshot in calendar.first.ravel()]
        starts = [k % calendar.steps == 0 or one != topologies[k - 1] for k, one in enumerate(topologies)]
        spans = []
        for span in (np.cumsum(starts)[calendar.slot] - 1, calendar.slot):
            chosen = self.random.sample(range(span.max() + 1), min(span.max() + 1, SPANS))
            spans += [np.flatnonzero(span == k) for k in chosen]
        return spans

    def _leaders(self, candidates: Candidates) -> list[Opened]:
        costs = candidates.costs(strict=False)
        best = [*np.argsort(costs.sum(1))[: KEPT // 2], *np.unique(costs.argmin(0))[:KEPT]]
        if self._prices:
            best += dict.fromkeys(np.argsort(self._prices.paid(candidates), axis=0)[:KEPT].ravel().tolist())
        return [candidates.topologies[k] for k in best[: 10 * KEPT]]
