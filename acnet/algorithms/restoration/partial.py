"""Which nodes of a feeder to feed, and by which edges, as a mixed-integer linear program.

Each edge is two arcs, one for each direction of supply, with their own copies of the squared voltages at both
ends. A node's voltage is that of the arc that feeds it. docs/methods/planning.md says why it is a relaxation.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from acnet.algorithms.grid.network import Network
from acnet.case.record import Array
from acnet.solvers.affine import Affine
from acnet.solvers.program import Program

Terms = list[tuple[int, float]]  # columns with their factors
_SPACING = 2.4  # between the flows at which the loss gets its first tangents


@dataclass(frozen=True)
class Arc:
    """Its columns. `flow` is the active and reactive power that arrives, and `squares` their parts of ℓ."""

    edge: int
    tail: int
    head: int
    on: int
    at_tail: int
    at_head: int
    flow: tuple[int, int]
    squares: tuple[int, int]
    head_scale: float  # from the head's squared voltage to that at the impedance


class PartialFeeding:
    """For one period of a network. `worth` is what it gains to feed each node.

    `curtailable` is what curtailing may add to each node's demand: the least and most MW, and then Mvar.
    """

    def __init__(self, net: Network, period: int, worth: Array, curtailable: Array) -> None:
        self.net, self._period = net, period
        self._limits: list[tuple[float, float]] = []
        self._rows: list[tuple[Terms, float, float]] = []
        self._base = float(np.abs(net.demand[:, :, period]).sum()) or 1.0
        self._demand, self._z = net.demand[:, :, period] / self._base, net.impedance * self._base
        self._curtailable = curtailable.reshape(2, 2, -1) / self._base
        self._slopes = [slope for k in range(20) if (slope := 2.5 / net.size * _SPACING**k) < 0.7]
        self._ranges()
        self.fed = [self._column(float(node < net.sources), 1.0) for node in range(net.size)]
        self.arcs = [self._arc(edge, turn) for edge in range(len(net.ends)) for turn in (1, -1)]
        self._into, self._out = defaultdict[int, list[int]](list), defaultdict[int, list[int]](list)
        for k, arc in enumerate(self.arcs):
            self._into[arc.head].append(k)
            self._out[arc.tail].append(k)
        for node in range(net.size):
            self._node(node)
        self.operations = [term for edge in range(len(net.ends)) for term in self._edge(edge)]
        self._rows.append((self.operations, -inf, net.max_operations))
        self.unserved = [(column, -value) for column, value in zip(self.fed, worth.tolist(), strict=True)]
        self.worth = float(worth.sum())

    def program(self, objective: Terms, offset: float = 0.0) -> Program:
        (lower, upper), cost = np.array(self._limits).T, np.zeros(len(self._limits))
        for column, factor in objective:
            cost[column] += factor
        integer = np.isin(np.arange(len(cost)), [*self.fed, *(arc.on for arc in self.arcs)])
        entries = [(k, *term) for k, (terms, _, _) in enumerate(self._rows) for term in terms]
        row, place, value = map(np.array, zip(*entries, strict=True))
        rows = Affine.from_entries(row, place, value, np.zeros(len(self._rows)), len(cost))
        low, high = np.array([limits for _, *limits in self._rows]).T
        program = replace(Program.over(lower, upper, cost), integer=integer).with_cost(cost, offset)
        return program.with_rows(rows, low, high)

    def require(self, terms: Terms, low: float, high: float) -> None:
        self._rows.append((terms, low, high))

    def closed(self, x: Array) -> Array:
        """By edge. One between two unfed nodes stays as it stands."""
        live = np.array([x[arc.on] for arc in self.arcs]).reshape(-1, 2).sum(axis=1) > 0.5
        return live | (self.net.stands_closed & (x[self.fed][self.net.ends] < 0.5).all(axis=1))

    def rule_out(self, x: Array) -> None:
        """Cut off this choice of arcs."""
        terms = [(arc.on, 1.0 if x[arc.on] > 0.5 else -1.0) for arc in self.arcs]
        self.require(terms, -inf, sum(factor > 0 for _, factor in terms) - 1.0)

    def tighten(self, x: Array) -> None:
        """Cut off whatever needs as little loss as this point claims."""
        for arc in (arc for arc in self.arcs if x[arc.on] > 0.5):
            for part in (0, 1):
                self._tangents(arc, part, [x[arc.flow[part]] / (arc.head_scale * x[arc.at_head])])

    def _column(self, low: float, high: float) -> int:
        self._limits.append((low, high))
        return len(self._limits) - 1

    def _ranges(self) -> None:
        """Of the squared voltages, the current, and what can flow back towards the sources."""
        net, (constant, current, impedance) = self.net, self._demand
        low, high = np.maximum(net.min_vm, 0.1), np.minimum(net.max_vm, 2.0)
        low[: net.sources] = high[: net.sources] = np.broadcast_to(net.source_vm, (net.sources, net.periods))[
            :, self._period
        ]
        shunts, ends = np.array([net.shunt, net.stub]) / self._base, high[net.ends] ** 2
        turns = float(np.prod(np.maximum(net.ratio, 1 / net.ratio)))
        drawn = np.abs(constant) / low + np.abs(current) + np.abs(impedance) * high
        drawn += np.abs(self._curtailable).sum(axis=(0, 1)) / low
        self._current = turns * (drawn.sum() + (np.abs(shunts).max(axis=0) * high[net.ends]).sum())
        self._back, rise = [], 0.0
        for part, (least, _) in zip((np.real, np.imag), self._curtailable, strict=True):
            given = np.minimum(
                [part(constant) + least, *part([current * high, impedance * high**2])], 0.0
            ).sum()
            given += (np.minimum(part(shunts).min(axis=0), 0.0) * ends).sum()
            self._back.append(-given if part(self._z).min() >= 0 else self._current * high.max())
            rise += 2 * np.abs(part(self._z)).sum() * self._back[-1]
        # Along a path from a source, a voltage rises only by a ratio or by power that flows back.
        self._low, self._high = (
            low**2,
            np.minimum(high**2, turns**2 * (high[: net.sources].max() ** 2 + rise)),
        )

    def _arc(self, edge: int, turn: int) -> Arc:
        net, z = self.net, self._z[edge]
        (tail, head), scales = net.ends[edge, ::turn].tolist(), (net.ratio[edge] ** -2, 1.0)[::turn]
        on = self._column(0.0, float(head >= net.sources and head != tail))
        copies = [self._column(0.0, self._high[node]) for node in (tail, head)]
        for copy, node in zip(copies, (tail, head), strict=True):
            self.require([(copy, 1.0), (on, -self._low[node])], 0.0, inf)
            self.require([(copy, 1.0), (on, -self._high[node])], -inf, 0.0)
        current = min(self._current, self._rated_current(edge))
        most = current * (scales[1] * self._high[head]) ** 0.5
        p, q = (self._column(-min(back, most), most) for back in self._back)
        squares = self._column(0.0, current**2), self._column(0.0, current**2)
        arc = Arc(edge, tail, head, on, copies[0], copies[1], (p, q), squares, scales[1])
        for part, flow in enumerate(arc.flow):
            self.require([(flow, 1.0), (on, -most)], -inf, 0.0)
            self.require([(flow, 1.0), (on, min(self._back[part], most))], 0.0, inf)
            slopes = [slope for slope in self._slopes if slope < most] + [most] * bool(most < 1)
            self._tangents(arc, part, [*slopes, *(-slope for slope in slopes if slope < self._back[part])])
        self.require([*((square, 1.0) for square in squares), (on, -(current**2))], -inf, 0.0)
        drop = [(p, 2 * z.real), (q, 2 * z.imag), *((square, abs(z) ** 2) for square in squares)]
        self.require([(arc.at_tail, -scales[0]), (arc.at_head, scales[1]), *drop], 0.0, 0.0)
        return arc

    def _rated_current(self, edge: int) -> float:
        """The most in the series impedance: a rating at either end, and what the shunt there adds."""
        net, most = self.net, inf
        rated, turns = net.ratings, np.array([net.ratio[edge], 1.0])
        low, high = self._low[net.ends[edge]] ** 0.5, self._high[net.ends[edge]] ** 0.5
        for row in np.flatnonzero(rated.edge == edge).tolist():
            at_ends = np.minimum(rated.current[row], rated.power[row] / low) + np.abs(rated.shunt[row]) * high
            most = min(most, (1 + 1e-5) * (turns * at_ends).min() / abs(rated.share[row]) / self._base)
        return most

    def _tangents(self, arc: Arc, part: int, slopes: Iterable[float]) -> None:
        """x² / u ≥ 2 σ x − σ² u."""
        for slope in slopes:
            terms = [
                (arc.squares[part], 1.0),
                (arc.flow[part], -2 * slope),
                (arc.at_head, slope**2 * arc.head_scale),
            ]
            self.require(terms, 0.0, inf)

    def _node(self, node: int) -> None:
        arcs, into, out = self.arcs, self._into[node], self._out[node]
        if node < self.net.sources:
            for part, (low, high) in enumerate(
                self.net.supply[:, node, self._period % self.net.supply.shape[2]].reshape(2, 2) / self._base
            ):
                own = self._drawn(node, part, [(self.fed[node], 1.0)], [(self.fed[node], self._low[node])])
                self.require(
                    [*own, *(term for k in out for term in self._sent(k, part))], low - 1e-6, high + 1e-6
                )
            return
        self.require([(self.fed[node], -1.0), *((arcs[k].on, 1.0) for k in into)], 0.0, 0.0)
        for k in out:  # an arc leaves a node that another edge feeds, and at that edge's voltage
            others = [arcs[j] for j in into if j != k ^ 1]
            self.require([(arcs[k].on, -1.0), *((other.on, 1.0) for other in others)], 0.0, inf)
            for w, limits in ((self._low[node], (0.0, inf)), (self._high[node], (-inf, 0.0))):
                fed = [term for other in others for term in ((other.at_head, 1.0), (other.on, -w))]
                self.require([*fed, (arcs[k].at_tail, -1.0), (arcs[k].on, w)], *limits)
        for part in (0, 1):
            # Along a chain, each direction of supply balances by itself.
            groups = (
                [([k], [j for j in out if j != k ^ 1]) for k in into] if len(into) <= 2 else [(into, out)]
            )
            for some, onward in groups:
                self.require(self._balance(node, part, some, onward), 0.0, 0.0)
            if len(into) > 2 and not self._back[part] and not self.net.shunt.any():
                for k in out:
                    self.require(self._balance(node, part, [j for j in into if j != k ^ 1], [k]), 0.0, inf)
                    self.require(self._balance(node, part, [k ^ 1], []), 0.0, inf)

    def _balance(self, node: int, part: int, into: list[int], onward: list[int]) -> Terms:
        """What these arcs bring, less what the node draws while they feed it, less what those send on."""
        arcs, ends = [self.arcs[k] for k in into], [self._shunt(k, part, head=True) for k in into]
        drawn = self._drawn(node, part, [(arc.on, 1.0) for arc in arcs], [(arc.at_head, 1.0) for arc in arcs])
        taken = [*drawn, *ends, *(term for k in onward for term in self._sent(k, part))]
        return [*((arc.flow[part], 1.0) for arc in arcs), *((column, -factor) for column, factor in taken)]

    def _drawn(self, node: int, part: int, fed: Terms, squared: Terms) -> Terms:
        """By its loads, and by its edges as if all were open."""
        take, (constant, current, impedance) = (np.real, np.imag)[part], self._demand[:, node]
        impedance += self.net.stub[self.net.ends == node].sum() / self._base
        terms = [(column, factor * take(constant)) for column, factor in fed]
        least, most = self._curtailable[part, :, node]
        if least or most:
            curtailed = self._column(least, most)
            self.require([(curtailed, -1.0), *((c, f * most) for c, f in fed)], 0.0, inf)
            self.require([(curtailed, -1.0), *((c, f * least) for c, f in fed)], -inf, 0.0)
            terms.append((curtailed, 1.0))
        if take(current):  # the voltage is taken to be anywhere within its limits
            vm = self._column(0.0, self._high[node] ** 0.5)
            self.require([(vm, -1.0), *((c, f * self._high[node] ** 0.5) for c, f in fed)], 0.0, inf)
            self.require([(vm, -1.0), *((c, f * self._low[node] ** 0.5) for c, f in fed)], -inf, 0.0)
            terms.append((vm, take(current)))
        return [*terms, *((column, factor * take(impedance)) for column, factor in squared)]

    def _shunt(self, k: int, part: int, head: bool) -> tuple[int, float]:
        """What an arc draws at one end, beyond what it does while open."""
        arc, end = self.arcs[k], (k + head) % 2
        more = (self.net.shunt[arc.edge, end] - self.net.stub[arc.edge, end]) / self._base
        return arc.at_head if head else arc.at_tail, (more.real, more.imag)[part]

    def _sent(self, k: int, part: int) -> Terms:
        arc = self.arcs[k]
        z = (self._z[arc.edge].real, self._z[arc.edge].imag)[part]
        return [
            (arc.flow[part], 1.0),
            *((square, z) for square in arc.squares),
            self._shunt(k, part, head=False),
        ]

    def _edge(self, edge: int) -> Terms:
        """Ties it to its ends, and gives its number of operations."""
        live = [(arc.on, 1.0) for arc in self.arcs[2 * edge : 2 * edge + 2]]
        if not self.net.stands_closed[edge]:
            return live
        opened = self._column(0.0, float(self.net.switchable[edge]))
        for node in self.net.ends[edge].tolist():
            self.require([(opened, 1.0), *live, (self.fed[node], -1.0)], 0.0, inf)
        return [(opened, 1.0)]
