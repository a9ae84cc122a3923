"""What each tap setting costs in each snapshot: for better plans, and for prices that part the snapshots."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import inf

import numpy as np

from acnet.algorithms.radial.dispatch import Dispatch
from acnet.algorithms.radial.study import Opened, Schedule
from acnet.algorithms.radial.taps import TapGroup
from acnet.case.record import Array

NEAREST = 6  # other settings of each snapshot, at which the devices are dispatched anew
REWARDS = 4.0 ** np.arange(-5, 6)  # times a typical snapshot's priced loss


@dataclass(frozen=True)
class TapPrices:
    """What a snapshot pays for each tap position, in the objective's unit.

    Every schedule that is allowed pays at most per_move × its moves + allowance.
    """

    closed: Array  # by snapshot and edge
    per_move: Array
    allowance: float

    def paid(self, opened: Opened, snapshot: int) -> float:
        return float(self.closed[snapshot].sum() - self.closed[snapshot, list(opened)].sum())


class TapCosts:
    """By setting and snapshot, what a group's taps add to the objective, with all else as in a dispatch.

    `held` values a schedule with the devices held, leniently and strictly, as `Candidates.cost_of` does.
    `anew` values it with the devices dispatched anew. It is None where that can change nothing.
    """

    def __init__(
        self,
        center: Dispatch,
        scale: Array,
        held: Callable[[Schedule], Array],
        anew: Callable[[Schedule], Array] | None,
    ) -> None:
        self.center, self.study, self._scale, self._held, self._anew = (
            center,
            center.flows.study,
            scale,
            held,
            anew,
        )
        self._move_prices = np.maximum(center.move_price * self.study.devices.unit, 0)
        self._own: dict[int, Array] = {}  # by group: the lenient and the strict costs
        self._dispatched: dict[int, Array] = {}  # by group: with a new dispatch, or NaN

    def retapped(self, strict: bool) -> Schedule:
        """The dispatch's schedule with each group, in turn, on its best path while the devices are held."""
        schedule = self.center.schedule
        for number, group in enumerate(self.study.taps):
            unchanged = schedule == self.center.schedule
            costs = self._with_devices_held(number) if unchanged else self._valued(group, schedule)
            schedule = self._best(group, schedule, costs[int(strict)])
        return schedule

    def redispatched(self, number: int, reach: float) -> Schedule:
        """With one group on its best path if the devices follow, within so many steps of its present one."""
        group, schedule = self.study.taps[number], self.center.schedule
        near = group.apart.max(2)[:, group.settings(schedule)] <= reach
        return self._best(group, schedule, np.where(near, self._costs(number), inf))

    def for_whole_integers(self, whole: Callable[[Schedule], Array]) -> Iterator[Schedule]:
        """For each group alone, its best path if `whole` values the settings near those of the dispatch."""
        for group in self.study.taps:
            costs = np.nan_to_num(self._nearby(group, whole, slice(NEAREST + 1)), nan=inf, posinf=inf)
            yield self._best(group, self.center.schedule, costs)

    def rule_out(self, number: int, schedule: Schedule, broken: Array) -> None:
        """In these snapshots, the devices could not keep the limits at the schedule's setting."""
        group = self.study.taps[number]
        settings = group.settings(schedule)
        snapshots = np.flatnonzero(broken & (settings != group.settings(self.center.schedule)))
        self._with_new_dispatch(number)[settings[snapshots], snapshots] = inf

    def learn(self, opened: Opened, snapshot: int, cost: float) -> bool:
        """Take the cost of a configuration that keeps its limits. Says whether it moves a tied tap."""
        now, moved = self.center.schedule[snapshot], False
        for number, group in enumerate(self.study.taps):
            if group.is_tied and (opened ^ now) & group.all_edges:
                moved, setting = True, group.setting(opened)
                if setting >= 0 and opened ^ now <= group.all_edges:
                    known = self._with_new_dispatch(number)
                    known[setting, snapshot] = np.fmin(known[setting, snapshot], cost)
        return moved

    def prices(self, tolerance: float) -> TapPrices:
        """Prices at which no setting is better, in a snapshot alone, than the dispatch's.

        A setting pays what it gains. One that loses is rewarded, so that no path comes to pay more than the
        dispatch's. The rewards are kept as low as that allows, as each is one more close call for a block.
        """
        study = self.study
        closed, allowance = np.zeros((study.snapshots, len(study.net.ends))), 0.0
        for number, group in enumerate(study.taps):
            if not group.is_tied:
                continue
            costs, rewards = self._costs(number), self._scale.mean() * np.append(0.0, REWARDS)
            paid, most = self._priced(group, costs, rewards[-1])
            enough, low, high = most + tolerance / len(study.taps), 0, len(rewards) - 1
            while low < high:
                middle = (low + high) // 2
                if (found := self._priced(group, costs, rewards[middle]))[1] <= enough:
                    (paid, most), high = found, middle
                else:
                    low = middle + 1
            closed, allowance = closed + paid, allowance + most
        return TapPrices(closed, self._move_prices, allowance)

    def _priced(self, group: TapGroup, costs: Array, reward: float) -> tuple[Array, float]:
        """The prices by snapshot and edge, and their allowance. A setting's price is on its first edge."""
        paid, edges = np.full((len(self.study.net.ends), self.study.snapshots), -inf), group.edges[:, 0]
        np.maximum.at(paid, edges, -np.minimum(costs, reward))
        paid[paid == -inf] = 0.0
        least = group.least(-paid[edges], self._move_prices)
        return (paid.T, -least) if least < inf else (0 * paid.T, 0.0)

    def _best(self, group: TapGroup, schedule: Schedule, costs: Array) -> Schedule:
        now, costs = group.settings(schedule), costs.copy()
        costs[now, np.arange(len(now))] -= 1e-9 * self._scale  # of equal settings, the one in use
        settings = group.best(costs, self._move_prices + 1e-7 * self._scale.mean())
        return schedule if settings is None else group.at(schedule, settings)

    def _valued(self, group: TapGroup, schedule: Schedule) -> Array:
        options = (group.at(schedule, np.full(len(schedule), k)) for k in range(len(group.edges)))
        return np.stack([self._held(option)[:2] for option in options], axis=1)

    def _with_devices_held(self, number: int) -> Array:
        if number not in self._own:
            self._own[number] = self._valued(self.study.taps[number], self.center.schedule)
        return self._own[number]

    def _with_new_dispatch(self, number: int) -> Array:
        if number not in self._dispatched:
            others = slice(0 if self.center.strain else 1, NEAREST + 1 if self._anew else 0)
            self._dispatched[number] = self._nearby(self.study.taps[number], self._anew or self._held, others)
        return self._dispatched[number]

    def _nearby(self, group: TapGroup, value: Callable[[Schedule], Array], ranks: slice) -> Array:
        """The values of the settings that rank so by their distance from the dispatch's. Others are NaN."""
        schedule = self.center.schedule
        found, now = np.full((len(group.edges), len(schedule)), np.nan), group.settings(schedule)
        for settings in group.nearest[now, ranks].T:
            found[settings, np.arange(len(now))] = value(group.at(schedule, settings))
        return found

    def _costs(self, number: int) -> Array:
        """The best estimates. A setting that the devices cannot mend keeps its strict cost, as a guide."""
        strict, dispatched = self._with_devices_held(number)[1], self._with_new_dispatch(number)
        mended = np.isfinite(dispatched)
        if self.center.strain:  # the two kinds of cost then count from different zeros
            strict = np.where(mended.any(0), inf, strict)
        return np.where(mended, dispatched, strict)
