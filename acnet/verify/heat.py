"""Heat under a plan: the balance of each plain node, and a heat network run from its set points.

Those are the devices' heat, the temperature at which each plant feeds, and the flows if they are free.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from acnet.case import heat_flows
from acnet.case.case import Case
from acnet.case.devices import HeatPump
from acnet.case.plan import Plan
from acnet.case.record import Array, Id
from acnet.verify.audit import LEAST_SIZE, Feed, Lever
from acnet.verify.findings import BALANCE, LIMIT, Findings, amount, demand_size
from acnet.verify.heat_water import Side
from acnet.verify.reading import Given, as_table, filled

_SIZE_K = 100.0  # what a limit near 0 °C is measured against
_MOST_ROUNDS = 300  # of the search for flows that a plan leaves open


def heat_tolerance(feeds: Sequence[Feed], periods: int) -> Array:
    demand = sum((np.maximum(-feed.amount, 0.0) for feed in feeds), np.zeros(periods))
    return BALANCE * demand_size(demand, LEAST_SIZE)


def check_balances(feeds: Sequence[Feed], tolerance: Array, balance: bool, found: Findings) -> None:
    """The feeds of each node must sum to 0."""
    nodes: dict[Id, list[Feed]] = defaultdict(list)
    for feed in feeds:
        nodes[feed.node].append(feed)
    for node, here in nodes.items():
        lack = -np.sum([feed.amount for feed in here], axis=0)
        for t in np.flatnonzero(np.abs(lack) > tolerance).tolist():
            levers = [f.lever for f in here if f.lever and (balance or not f.lever.given[t])]
            rest = _take_up(levers, int(t), lack[t])
            if abs(rest) > tolerance[t]:
                found.unbalanced("heat_balance", f"heat node {node}", t, rest, "MW")


def _take_up(levers: list[Lever], t: int, lack: float) -> float:
    """Move levers within their limits and return what is left. Dumping starts last and stops first."""
    for lever in sorted(levers, key=lambda lever: lever.rank, reverse=bool(lack > 0)):
        now = lever.value[t]
        step = min(max(lack, min(lever.low[t] - now, 0.0)), max(lever.high[t] - now, 0.0))
        lever.moved[t], lack = now + step, lack - step
    return lack


class HeatState:
    """A heat network's flows and temperatures, by node or pipe, and period."""

    def __init__(
        self, case: Case, feeds: Sequence[Feed], given: Given, tolerance: Array, found: Findings
    ) -> None:
        assert case.heat
        self.case, self.heat, self.found, self.tolerance = case, case.heat, found, tolerance
        heat, periods = self.heat, case.periods
        self.ids, self.pipe_ids = [node.id for node in heat.nodes], [pipe.id for pipe in heat.pipes]
        index = {name: k for k, name in enumerate(self.ids)}
        self.delivered = np.zeros((len(index), periods))
        for feed in (feed for feed in feeds if feed.node in index):
            self.delivered[index[feed.node]] += feed.amount
        self.supply_limits, self.return_limits, self.feed_limits = (
            tuple(np.swapaxes([limits(node, periods) for node in heat.nodes], 0, 1))
            for limits in (heat.supply_limits, heat.return_limits, heat.feed_limits)
        )
        standing = np.array([heat.standing_feed(node, periods) for node in heat.nodes])
        self.feed = filled(given.matrix("heat_node", self.ids, "feed_temperature_c"), standing)
        self.stated = given.matrix("heat_pipe", self.pipe_ids, "mass_flow_kg_per_s")
        self.roles = heat_flows.free_roles(heat, case.devices)
        own = heat_flows.given_flows(heat, periods) if heat.gives_flows else np.nan
        flows = filled(self.stated, own) if heat.is_free else np.asarray(own)
        self._run(self._serving(flows) if np.isnan(flows).any() else flows)

    def _run(self, flows: Array) -> None:
        heat, hours = self.heat, self.case.period_h
        self.flows, self.fed = flows, heat_flows.fed_flows(heat, flows)
        self.supply, self.back = Side(heat, "supply", flows, hours), Side(heat, "return", flows, hours)
        self.settled = self.supply.run(np.maximum(self.fed, 0.0), self.feed)
        # A trickle would make a huge temperature of the round-off in a consumer's heat.
        self.capacity = heat.cp * np.where(self.fed < 0, -self.fed, np.nan)
        cooled = self.supply.mixed + self.delivered / self.capacity
        nearest = np.clip(cooled, *self.return_limits)
        self.cooled = np.where(np.abs(cooled - nearest) * self.capacity <= self.tolerance, nearest, cooled)
        if heat.is_free:  # and so is a flow through a node that may take none
            trickle = (-self.fed <= self._flow_tolerance()) & (self.fed < 0)
            self.cooled, self.capacity = (
                np.where(trickle, nearest, self.cooled),
                np.where(trickle, np.nan, self.capacity),
            )
        self.settled &= self.back.run(np.maximum(-self.fed, 0.0), self.cooled)

    def _flow_tolerance(self) -> Array:
        return BALANCE * demand_size(np.maximum(self.fed, 0.0).sum(axis=0), LEAST_SIZE)

    def _serving(self, stated: Array) -> Array:
        """Free flows that the plan leaves open: the least at which each consumer gets its heat.

        Each plant feeds the heat of its devices, but the first that no pipe leads to feeds the rest.
        """
        heat, (feeds, takes) = self.heat, (role[:, None] for role in self.roles)
        matrix, least = heat_flows.incidence(heat), np.array([[heat.free_limits(p)[0]] for p in heat.pipes])
        first, last = matrix.min(axis=1) >= 0, matrix.max(axis=1) <= 0
        others = np.ones(len(matrix), bool)
        others[[next(k for k in part if first[k]) for part in heat_flows.parts(heat)]] = False
        to_pipes, (coldest, _) = np.linalg.inv(matrix[others]), self.return_limits
        # The end of a branch keeps the least flow of its pipes, and any other plant at its start too.
        idle = (matrix @ least) * (first | last)[:, None]
        supply, back, fed = self.feed, coldest, None
        for _ in range(_MOST_ROUNDS):
            spreads = np.maximum([self.feed - back, supply - coldest], 1.0)
            wanted = (
                np.where(self.delivered > 0, feeds / spreads[0], takes / spreads[1])
                * self.delivered
                / heat.cp
            )
            wanted = np.where(np.abs(idle) > wanted * np.sign(idle), idle, wanted)
            if fed is not None and np.abs(wanted - fed).max() <= 0.01 * BALANCE * np.abs(fed).max():
                break
            fed = wanted if fed is None else (fed + 2 * wanted) / 3
            self._run(filled(stated, to_pipes @ fed[others]))
            supply, back = filled(self.supply.mixed, self.feed), filled(self.back.mixed, coldest)
        return self.flows

    def exchanged_mw(self) -> Array:
        """The heat that the water takes from each node's devices. What consumers draw sets their return."""
        heating = self.heat.cp * self.fed * (self.feed - self.back.mixed)
        return np.where(self.fed > 0, heating, np.where(np.isnan(self.capacity), 0.0, self.delivered))

    def feeds(self) -> list[Feed]:
        return [Feed(name, -mw) for name, mw in zip(self.ids, self.exchanged_mw(), strict=True)]

    def lifts(self) -> dict[Id, Array]:
        """By node, the kg/s that it feeds times the head there, in bar."""
        return dict(
            zip(
                self.ids,
                np.maximum(self.fed, 0.0) * heat_flows.least_heads(self.heat, self.flows),
                strict=True,
            )
        )

    def _node(self, k: int) -> str:
        return f"heat node {self.ids[k]}"

    def _pipe(self, k: int) -> str:
        return f"heat pipe {self.pipe_ids[k]}"

    def check(self) -> Plan:
        """Record every violation, and return the tables of nodes and pipes."""
        heat, supply, back = self.heat, self.supply, self.back
        feed = np.where(
            heat_flows.has_feed_temperature(heat, self.case.devices, self.case.periods)[:, None],
            self.feed,
            np.nan,
        )
        alone = np.abs(feed - supply.mixed) < 1e-9  # so that one temperature is not named twice
        for what, values, limits in (
            ("a feed temperature", feed, self.feed_limits),
            ("a supply temperature", np.where(alone, np.nan, supply.mixed), self.supply_limits),
            ("its water cooled to a temperature", self.cooled, self.return_limits),
            (
                "a return temperature",
                np.where(np.abs(self.cooled - back.mixed) < 1e-9, np.nan, back.mixed),
                (-np.inf, self.return_limits[1]),
            ),
        ):
            self.found.within("temperature", self._node, what, values, limits, _SIZE_K, "°C")
        if not self.settled:
            text = "the temperatures of the heat network do not settle, as its water hardly leaves the pipes"
            self.found.add("temperature", "heat network", text)
        self._check_flows()
        self._check_end()
        nodes = as_table(
            self.ids,
            supply_temperature_c=supply.mixed,
            return_temperature_c=back.mixed,
            feed_temperature_c=feed,
            cooled_temperature_c=self.cooled,
            mass_flow_kg_per_s=-self.fed,
            heat_mw=self.exchanged_mw(),
            head_bar=heat_flows.least_heads(heat, self.flows),
        )
        stored = {"stored_mwh": (supply.stored_mwh() + back.stored_mwh())[:, 1:]} if heat.stores_heat else {}
        pipes = as_table(
            self.pipe_ids,
            mass_flow_kg_per_s=self.flows,
            supply_outlet_temperature_c=supply.outlet,
            return_outlet_temperature_c=back.outlet,
            loss_mw=supply.loss_mw() + back.loss_mw(),
            pressure_drop_bar=heat_flows.pressure_drops(heat, self.flows),
            **stored,
        )
        return {"heat_node": nodes, "heat_pipe": pipes}

    def check_heat_pump(self, unit: HeatPump, heat_mw: Array) -> None:
        """Where its node takes water, the temperature that sets its cop is no lower than that water's.

        While it stands still, the node's highest feed temperature counts, whatever the plan gives.
        """
        k = self.ids.index(unit.heat_node)
        runs = heat_mw > self.tolerance
        water = np.fmax(np.where(runs, self.supply.mixed[k], np.nan), self.cooled[k])
        least = np.where(np.isnan(self.capacity[k]), np.nan, water)[None]
        feed = np.where(runs, self.feed[k], self.feed_limits[1][k])[None]
        what = "for the water that its node takes, a feed temperature"
        self.found.within("temperature", lambda _: unit.label, what, feed, (least, np.inf), _SIZE_K, "°C")

    def _check_flows(self) -> None:
        heat, found, tolerance = self.heat, self.found, self._flow_tolerance()
        if not heat.is_free:
            found.within(
                "heat_flow",
                self._pipe,
                "a flow",
                self.stated,
                (self.flows, self.flows),
                tolerance / LIMIT,
                "kg/s",
            )
            return
        low, high = np.array([heat.free_limits(pipe) for pipe in heat.pipes]).T[:, :, None]
        found.within("heat_flow", self._pipe, "a flow", self.flows, (low, high), high, "kg/s")
        feeds, takes = (role[:, None] for role in self.roles)
        for k, t in np.argwhere(((self.fed > tolerance) & ~feeds) | ((self.fed < -tolerance) & ~takes)):
            more = f"{amount(abs(self.fed[k, t]), 'kg/s')} {'more' if self.fed[k, t] > 0 else 'less'}"
            text = f"{self._node(k)} gives {more} supply water than it gets, which its devices cannot pass"
            found.add("heat_flow", self._node(k), text, t, 0.0, self.fed[k, t], "kg/s")
        exchanged = self.exchanged_mw()
        for k, t in np.argwhere(exchanged * np.sign(self.fed) < -self.tolerance):
            way = "feeds the supply, but cools" if self.fed[k, t] > 0 else "takes supply water, but heats"
            text = f"{self._node(k)} {way} it by {amount(abs(exchanged[k, t]), 'MW')}"
            found.add("heat_flow", self._node(k), text, t, 0.0, exchanged[k, t], "MW")

    def _check_end(self) -> None:
        heat = self.heat
        if not heat.has_first_state or heat.final == "free":
            return
        first = (
            sum(heat.cp * heat.water_kg(pipe) * sum(heat.first_temperatures(pipe)) for pipe in heat.pipes)
            / 3600
        )
        last = float((self.supply.stored_mwh() + self.back.stored_mwh())[:, -1].sum())
        if (abs(last - first) if heat.final == "initial" else first - last) > LIMIT * abs(first):
            text = f"the heat pipes end with {amount(last, 'MWh')}, but began with {amount(first, 'MWh')}"
            self.found.add("final_level", "heat network", text, None, first, last, "MWh")
