"""How a gas network with line pack is run: which supplies hold a pressure, and which keep their flow."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from acnet.case.plan import CLOSED
from acnet.case.record import Array
from acnet.verify.gas import GasState
from acnet.verify.gasflow import Supplies, grouped
from acnet.verify.graph import parts
from acnet.verify.reading import filled


class Layout(NamedTuple):
    """The network with some valves and stations closed."""

    part: Array  # by node, its connected part
    group: Array  # by node, its set of nodes that only valves and stations join
    closing: list[int]  # the valves and stations that close a loop within a group
    looping: list[int]  # those that close any loop, also with pipes


class Controls:
    """A supply whose flow the plan gives keeps that flow, and the pipes take up the difference.

    One whose flow is left open holds its node's pressure, if that is stated or no other supply holds one.
    With `balance`, a supply at a fixed pressure holds it whatever the plan gives.
    """

    def __init__(self, gas: GasState, balance: bool) -> None:
        self.gas, self.balance, periods = gas, balance, gas.found.periods
        self.stores = np.zeros(len(gas.ids), bool)  # the nodes at which a pipe holds gas
        self.stores[np.append(gas.start[gas.per_bar > 0], gas.end[gas.per_bar > 0])] = True
        self._is_fixed = (gas.lowest == gas.highest)[:, 0]
        first = np.array([node.initial_pressure_bar for node in gas.network.nodes], dtype=float)
        stated = filled(gas.pressure, np.where(self._is_fixed, gas.highest[:, 0], first)[:, None])
        # By node and period, the pressure at which it would be held: if none is stated, its highest.
        self.is_stated, self.set_pressure = ~np.isnan(stated), filled(stated, gas.highest)
        self.is_held = np.zeros(stated.shape, bool)
        # By arc and period, the flows that are not left to the pressures, and otherwise NaN.
        self.kept_flow = np.where(gas.state == CLOSED, 0.0, np.nan)
        self.holders: list[list[tuple[int, Supplies]]] = []  # by period, each held node with its supplies
        open_arcs, which = np.unique(gas.state != CLOSED, axis=1, return_inverse=True)
        layouts = [self._layout(is_open) for is_open in open_arcs.T]
        self.part = np.array([layouts[k].part for k in which.ravel()]).T  # by node and period
        for t in range(periods):
            layout = layouts[which.ravel()[t]]
            if not balance:
                self._keep_flows(t, layout)
            self.holders.append(list(self._holders(t, layout)))
            self.is_held[[node for node, _ in self.holders[t]], t] = True
        self.region = self._regions(layouts)

    def _keep_flows(self, t: int, layout: Layout) -> None:
        """Near rest, the flow round a loop is far more sensitive to a ratio than the reverse.

        So where a plan claims both, the flow is taken, and must lead to the pressures that it claims.
        """
        gas, is_claimed = self.gas, ~np.isnan(self.gas.pressure[:, t])
        kept = layout.closing + [
            k for k in layout.looping if is_claimed[gas.start[k]] & is_claimed[gas.end[k]]
        ]
        self.kept_flow[kept, t] = gas.flow[kept, t]

    def _layout(self, is_open: Array) -> Layout:
        gas, count, links = self.gas, len(self.gas.ids), np.flatnonzero(is_open & ~self.gas.is_pipe).tolist()
        group, closing = self._joined(np.arange(count), links)
        part, looping = self._joined(parts(count, gas.start[gas.is_pipe], gas.end[gas.is_pipe]), links)
        return Layout(part, group, closing, looping)

    def _joined(self, label: Array, links: list[int]) -> tuple[Array, list[int]]:
        """The nodes' labels once these arcs join them, and those arcs whose ends were joined already."""
        needless = []
        for k in links:
            if (own := label[self.gas.start[k]]) == (other := label[self.gas.end[k]]):
                needless.append(k)
            label = np.where(label == other, own, label)
        return label, needless

    def _regions(self, layouts: list[Layout]) -> Array:
        """By node that stores. Two are in one region if gas can pass between them, at once or over time."""
        storing, linked = np.flatnonzero(self.stores), []
        for layout in layouts:
            _, first, own = np.unique(layout.part[storing], return_index=True, return_inverse=True)
            linked.append(storing[first][own])
        return parts(len(self.stores), np.tile(storing, len(layouts)), np.concatenate(linked))

    def _holders(self, t: int, layout: Layout) -> Iterator[tuple[int, Supplies]]:
        """A part that stores nothing is in steady flow, so exactly one of its nodes holds its pressure."""
        gas, part = self.gas, layout.part
        is_steady = (np.bincount(part, self.stores) == 0)[part]
        label = np.where(is_steady, -1 - part, layout.group)
        free = grouped([(n, lever) for n, lever in gas.supplies if self.balance or not lever.given[t]], label)
        able = []
        for key in sorted({*free, *label[is_steady].tolist()}):
            nodes, supplies = np.flatnonzero(label == key), free.get(key, [])
            movable = [lever for _, lever in supplies if lever.high[t] > lever.low[t]]
            if key < 0 or any(not lever.given[t] or self._is_fixed[nodes].any() for lever in movable):
                supplied = {node for node, _ in supplies}
                node = max(
                    nodes.tolist(), key=lambda n: (self._is_fixed[n], self.is_stated[n, t], n in supplied)
                )
                able.append(
                    (self.is_stated[node, t], sum(lever.high[t] for lever in movable), node, supplies)
                )
        held = set()
        for is_stated, _, node, supplies in sorted(able, key=lambda one: one[:2], reverse=True):
            if is_stated or part[node] not in held:
                held.add(part[node])
                yield node, supplies

    def anchors(self) -> Array:
        """A node of each region in which no supply ever holds a pressure, best one whose last is stated."""
        by_period = self.part + len(self.stores) * np.arange(self.part.shape[1])
        reached = np.isin(by_period, by_period[self.is_held]).any(axis=1) & self.stores
        nodes = np.flatnonzero(self.stores & ~np.isin(self.region, self.region[reached]))
        nodes = nodes[np.lexsort((-self.gas.injection[nodes].sum(axis=1), ~self.is_stated[nodes, -1]))]
        return nodes[np.unique(self.region[nodes], return_index=True)[1]]

    def in_region(self, anchor: int) -> Array:
        """By node, whether it stores gas in the region of this one."""
        return self.stores & (self.region == self.region[anchor])
