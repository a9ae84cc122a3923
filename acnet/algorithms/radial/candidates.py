"""Good topologies, each valued in every snapshot with the devices held at one dispatch."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from math import inf
from random import Random
from time import monotonic

import numpy as np

from acnet.algorithms.feeder.exchange import Pool, anneal, exchanges
from acnet.algorithms.radial.dispatch import LIMIT, Dispatch, Dispatcher
from acnet.algorithms.radial.flows import Flows
from acnet.algorithms.radial.lagrangian import Lagrangian
from acnet.algorithms.radial.state import HIGH, LOADING, LOW, FlowState, kinds
from acnet.algorithms.radial.study import Opened, Schedule
from acnet.algorithms.radial.tapping import TapCosts
from acnet.case.record import Array

SAMPLED = 24  # snapshots of a longer run that its branch exchange looks at
FREE = 0.03  # of the price of loss: a port that moves for so little is free
MOST_PORTS = 400  # beyond which the gain from a new dispatch is not estimated
STRIDES = 12  # of that estimate
MENDED = 1e-4  # by which one step of the dispatch may leave a limit broken at another tap setting
PENALTY = 1e3  # times a snapshot's priced loss, for each unit by which a limit is broken


@dataclass(frozen=True)
class Neighbours:
    """The branch exchanges of a topology, and what each is estimated to cost in each snapshot."""

    tie: Array
    edge: Array
    change: Array


class Candidates:
    """A topology is a set of open switches. It costs what it adds to the objective at a dispatch's prices.

    A limit that binds is priced by how far the worst of its kind moves. The devices may or may not be able to
    mend a broken limit, so costs come in two forms, of which the strict one has a penalty for it.
    """

    def __init__(self, center: Dispatch, dispatcher: Dispatcher, relaxed: bool = True) -> None:
        """Unless the dispatch is a `relaxed` one, nothing is dispatched anew."""
        self.center, self.study, self.deadline = center, dispatcher.study, dispatcher.deadline
        self._dispatcher, self._relaxed = dispatcher, relaxed
        study, prices = self.study, center.prices * center.flows.study.devices.unit
        self.taps = [opened & study.tap_edges for opened in center.schedule]
        self._kinds = [
            study.outputs + np.flatnonzero(kinds(study.net) == kind) for kind in (LOW, HIGH, LOADING)
        ]
        self._prices = prices[:, : study.outputs]
        self._limit_prices = np.array([prices[:, some].sum(1) for some in self._kinds])
        sources = study.net.sources
        self._supply_price = prices[:, :sources] + 1j * prices[:, sources : study.loss]
        self.loss_price = prices[:, study.loss] + self._supply_price.real.mean(1)
        # The size of what switching can change, by snapshot.
        priced = np.abs(self.loss_price * center.flows.values[:, study.loss])
        self.scale = np.maximum(
            priced, max(0.1 * priced.mean(), 1e-6 * abs(center.value) / study.snapshots, 1e-9)
        )
        self._zero = self._value(center.flows)[0]
        leeway = np.zeros((2, 0, study.snapshots))
        if relaxed and 0 < len(study.port_node) <= MOST_PORTS and not center.strain:
            leeway = self.lagrangian.leeway(FREE * np.abs(self.loss_price), dispatcher)
        self._free = np.flatnonzero(np.abs(leeway).max((0, 2)) > 1e-3 * study.power_mw)
        self._leeway, self._usual = leeway[:, self._free], np.zeros((len(self._free), study.snapshots))
        for some, state in center.flows.groups:
            self._usual[:, some] = self._worth(some, state)
        self.topologies: list[Opened] = []
        self.index: dict[Opened, int] = {}
        self._costs: list[Array] = []  # of each topology
        self._dispatched: list[Array] = []  # with a new dispatch, or NaN
        self._with_taps: dict[tuple[Opened, int], Opened] = {}
        self.explored: dict[Opened, Neighbours] = {}
        self.add(opened - study.tap_edges for opened in center.schedule)
        self.chosen = np.array([self.index[opened - study.tap_edges] for opened in center.schedule])

    @cached_property
    def lagrangian(self) -> Lagrangian:
        return Lagrangian(self.center)

    @cached_property
    def tap_costs(self) -> TapCosts:
        (low, high), anew = self.study.ranges[:, :, : self.study.inputs], None
        if self._relaxed and self.study.taps and (low < high).any():
            anew = partial(self.lagrangian.costs, dispatcher=self._dispatcher, within=MENDED)
        held = self._strained_cost if self.center.strain else self.cost_of
        return TapCosts(self.center, self.scale, held, anew)

    def retapped_for_whole_integers(self) -> Iterator[Schedule]:
        whole = partial(self.lagrangian.whole_costs, dispatcher=self._dispatcher, within=MENDED)
        return self.tap_costs.for_whole_integers(whole)

    def costs(self, strict: bool, redispatched: bool = False) -> Array:
        """By topology and snapshot. If `redispatched`, less what a new dispatch is estimated to gain."""
        costs, dispatched = np.array(self._costs), np.array(self._dispatched)
        held = np.where(np.isinf(dispatched), costs[:, 1], costs[:, int(strict)] - redispatched * costs[:, 2])
        return np.where(np.isfinite(dispatched), dispatched, held)

    def redispatch(self, paid: Array, count: int) -> None:
        """Dispatch anew, in each snapshot, the `count` topologies that are next best at these prices."""
        snapshots, costs = np.arange(self.study.snapshots), self.costs(strict=False, redispatched=True) + paid
        costs[~np.isnan(self._dispatched)] = costs[self.chosen, snapshots] = inf
        for chosen in np.argsort(costs, axis=0)[:count]:
            if not (costs[chosen, snapshots] < inf).any():
                break
            self.correct(self.schedule(chosen))

    def correct(self, schedule: Schedule) -> None:
        """Dispatch each snapshot of a schedule of candidates anew, where that has not been done."""
        found = self.lagrangian.costs(schedule, self._dispatcher)
        for snapshot, opened in enumerate(schedule):
            number = self.index[opened - self.study.tap_edges]
            if np.isnan(self._dispatched[number][snapshot]) and number != self.chosen[snapshot]:
                self._dispatched[number][snapshot] = found[snapshot]

    def deviations(self) -> Array:
        """By topology and edge: 1 where a switch is not as it stands."""
        changed = np.zeros((len(self.topologies), len(self.study.net.ends)))
        for row, opened in zip(changed, self.topologies, strict=True):
            row[list(opened ^ self.study.standing)] = 1
        return changed

    def schedule(self, chosen: Array) -> Schedule:
        """From a topology's number for each snapshot."""
        pairs = enumerate(self.topologies[k] for k in chosen.tolist())
        return tuple(self._with_taps.get((opened, s), opened | self.taps[s]) for s, opened in pairs)

    def add(self, topologies: Iterable[Opened]) -> int:
        """Value those that are new and radial, and say how many there were."""
        before = len(self.topologies)
        for opened in topologies:
            if opened not in self.index and self.study.limits(opened | self.taps[0]):
                self.index[opened] = len(self.topologies)
                self.topologies.append(opened)
                self._costs.append(self.cost_of(tuple(opened | taps for taps in self.taps)))
                self._dispatched.append(np.full(self.study.snapshots, np.nan))
        return len(self.topologies) - before

    def cost_of(self, schedule: Schedule) -> Array:
        """By snapshot: the lenient cost, the strict one, and what a new dispatch may gain."""
        flows = self._flows(schedule)
        value, broken = self._value(flows)
        value += PENALTY * self.scale * self.study.breaks_own_rules(schedule)
        return np.array(
            [value - self._zero, value - self._zero + PENALTY * self.scale * broken, self._gain(flows)]
        )

    def learn(self, opened: Opened, snapshot: int, cost: float) -> None:
        """Take the cost of a configuration with the devices dispatched anew, which keeps its limits."""
        topology = opened - self.study.tap_edges
        self.add([topology])
        if self.tap_costs.learn(opened, snapshot, cost):  # such a tap cannot move in one snapshot alone
            return
        number = self.index[topology]
        if cost < np.fmin(self._dispatched[number], self._costs[number][1])[snapshot]:
            self._dispatched[number][snapshot], self._with_taps[topology, snapshot] = cost, opened

    def neighbours(self, topology: Opened) -> Neighbours:
        if topology not in self.explored:
            net, parts = self.study.net, []
            for some, state in self._flows(tuple(topology | taps for taps in self.taps)).groups:
                tree, found = state.tree, exchanges(net, state.tree, state.phasor)
                on = net.switchable[found.tie] & net.switchable[tree.edge[found.place]]
                tie, place = found.tie[on], found.place[on]
                # The load that moves may go to a source with another price.
                other = tree.source[tree.place[net.ends[tie, (found.sign[on] > 0).astype(int)]]]
                dearer = self._supply_price[some].T[other] - self._supply_price[some].T[tree.source[place]]
                parts.append(
                    (
                        some,
                        found.change[on] * self.loss_price[some] + (dearer.conj() * state.flow[place]).real,
                    )
                )
            change = np.empty((len(tie), self.study.snapshots))
            for some, values in parts:
                change[:, some] = values
            self.explored[topology] = Neighbours(tie, tree.edge[place], change)
        return self.explored[topology]

    def descend(
        self, snapshots: Array, sweeps: int = 0, random: Random | None = None, count: int = 3
    ) -> list[Opened]:
        """Add the best that branch exchange, and then annealing, find for these snapshots' priced loss."""
        study, flows = self.study, self.center.flows
        if len(snapshots) > SAMPLED:  # spread over the loads, from the lightest to the heaviest
            ranked = snapshots[np.argsort(flows.values[snapshots, study.loss], kind="stable")]
            snapshots = ranked[np.linspace(0, len(ranked) - 1, SAMPLED).round().astype(int)]
        demand, weight = study.demand[:, :, snapshots], np.maximum(self.loss_price[snapshots], 0) + 1e-12
        demand[0] -= flows.injected[:, snapshots]
        source_vm, middle = np.sqrt(flows.source_square[:, snapshots]), snapshots[len(snapshots) // 2]
        net = study.net.during(snapshots).loaded(
            demand, source_vm, weight / weight.sum(), study.own_rules[middle]
        )
        pool = Pool(net, count, self.deadline)
        pool.polish(self.center.schedule[middle])
        for _ in anneal(pool, sweeps, random) if random else ():
            pass
        # The devices may mend a limit, so the least loss of all is worth a look too.
        ranked_all = sorted(pool.ranks, key=lambda opened: pool.ranks[opened])
        least = min(ranked_all, key=lambda opened: (pool.ranks[opened][0] == inf, pool.ranks[opened][1]))
        found = [opened - study.tap_edges for opened in (*ranked_all[:count], least)]
        self.add(found)
        return found

    def _strained_cost(self, schedule: Schedule) -> Array:
        """As `cost_of`, but by the loss alone, as the other prices of a strained dispatch are penalties."""
        flows = self._flows(schedule)
        broken = self._value(flows)[1] + self.study.breaks_own_rules(schedule)
        lost, before = (own.values[:, self.study.loss] for own in (flows, self.center.flows))
        return np.tile(self.scale * (lost / np.maximum(before, 1e-12) - 1 + PENALTY * broken), (2, 1))

    def _flows(self, schedule: Schedule) -> Flows:
        if monotonic() > self.deadline:
            raise TimeoutError
        return Flows(self.study, schedule, self.center.flows.terminals)

    def _worth(self, some: Array, state: FlowState) -> Array:
        """About what a further MW or Mvar at each free port would save."""
        tree, study = state.tree, self.study
        at = tree.place[study.port_node[self._free]]
        saved = tree.forest.above(2 * tree.resistance[:, None] * state.slope)[at] * self.loss_price[some]
        return (
            (saved + self._supply_price[some].T[tree.source[at]]).conj() * study.port_unit[self._free, None]
        ).real

    def _gain(self, flows: Flows) -> Array:
        """The free ports move to where the loss is least, by accelerated projected gradients."""
        study, gain = self.study, np.zeros(self.study.snapshots)
        for some, state in flows.groups if len(self._free) else ():
            tree, unit = state.tree, study.port_unit[self._free]
            at, places = tree.place[study.port_node[self._free]], np.arange(study.net.size)[:, None]
            fed = (places <= at) & (at < tree.forest.stop[:, None])
            shared = (fed.T * tree.resistance) @ fed * (unit[:, None] == unit)
            slope = (self._worth(some, state) - self._usual[:, some]) / np.maximum(
                self.loss_price[some], 1e-12
            )
            stride = 1 / np.maximum(2 * np.abs(shared).sum(1), 1e-12)[:, None]
            (low, high) = self._leeway[:, :, some]
            move = ahead = 0 * slope
            for number in range(STRIDES):
                last = move
                move = np.minimum(np.maximum(ahead + stride * (slope - 2 * shared @ ahead), low), high)
                ahead = move + number / (number + 3) * (move - last)
            gain[some] = (move * (slope - shared @ move)).sum(0) * np.maximum(self.loss_price[some], 0)
        return np.maximum(gain, 0) * flows.settled

    def _value(self, flows: Flows) -> tuple[Array, Array]:
        """By snapshot, the priced flow, and how far it breaks its limits."""
        worst = np.array([flows.values[:, some].max(1, initial=-1.0) for some in self._kinds])
        value = (self._prices * flows.values[:, : self.study.outputs]).sum(1) + (
            self._limit_prices * worst
        ).sum(0)
        broken = np.where(worst > 10 * LIMIT, worst + 1e-3, 0).sum(0)
        study, outputs = self.study, flows.values[:, : self.study.loss]
        low, high = study.ranges[:, :, study.inputs :][:, :, : study.loss]
        beyond = np.maximum(low - outputs, outputs - high).max(1) / study.power_mw
        broken += np.where(beyond > 1e-4, beyond, 0)
        return value + PENALTY * self.scale * ~flows.settled, broken + ~flows.settled
