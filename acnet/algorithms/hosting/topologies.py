"""One connection on a small feeder, under every radial configuration in turn.

A relaxation can lower any voltage by inventing loss, so with switching it proves little.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import product

import networkx as nx
import numpy as np

from acnet.algorithms.feeder import flow
from acnet.algorithms.feeder.network import Network
from acnet.algorithms.feeder.scope import skeleton
from acnet.algorithms.run import Run
from acnet.case.case import Case
from acnet.case.record import Array, Id

_SECONDS, _SECONDS_A_CELL = 3e-4, 1e-6  # of one power flow, and for each node and period in it
_MOST_LOOPS = 12


class Configurations:
    """`drawn` is what 1 MW of the new connection draws in each period of this bare feeder."""

    def __init__(self, case: Case, bus: Id, drawn: Array) -> None:
        self.net, shape = Network(case), skeleton(case)
        assert shape
        self._node, self._drawn, self._demand = (
            shape.node[bus],
            drawn,
            self.net.demand[0, shape.node[bus]].copy(),
        )
        self.size, self.opened = 0.0, frozenset[Id]()  # the best so far
        self._chains, self._loops = self._by_loops()

    def seconds(self) -> float:
        """About how long `search` takes."""
        if self._loops > _MOST_LOOPS:
            return math.inf
        each, count = _SECONDS + _SECONDS_A_CELL * self.net.size * self.net.periods, 0
        for chains in self._open_chains(list(self._chains), []):
            if (count := count + math.prod(map(len, chains))) * each > 3600:
                return math.inf
        return count * each

    def search(self, run: Run, start: float) -> float:
        """A size that no configuration takes. Only those that take more than the best so far are bisected."""
        self.size, step = start, 1 + 0.9 * run.gap
        for chains in self._open_chains(list(self._chains), []):
            for opened in map(frozenset, product(*chains)):
                run.tick()
                if self._takes(opened, low := max(step * self.size, 1e-6)):
                    high = 1.1 * low
                    while self._takes(opened, high) and high < 1e6:
                        low, high = high, 2 * high
                    while high > low * (1 + 0.1 * run.gap):
                        middle = (low + high) / 2
                        low, high = (middle, high) if self._takes(opened, middle) else (low, middle)
                    self.size, self.opened = low, self.net.open_ids(opened)
        return step * self.size

    def _takes(self, opened: frozenset[int], size: float) -> bool:
        self.net.demand[0, self._node] = self._demand + size * self._drawn
        solved = flow.solve(self.net, opened)
        return solved is not None and not solved.excess

    def _by_loops(self) -> tuple[dict[int, list[int]], int]:
        """The switchable edges by the fundamental loops that they lie on, as bits; and the loops' count."""
        net, marks = self.net, np.zeros(len(self.net.ends), object)
        ends = np.where(net.ends < net.sources, 0, net.ends).tolist()
        ties = sorted(flow.spanning(net, net.stands_closed.astype(float)))
        tree = nx.Graph((*pair, {"edge": edge}) for edge, pair in enumerate(ends) if edge not in ties)
        tree.add_node(0)
        for bit, tie in enumerate(ties):
            path = nx.utils.pairwise(nx.shortest_path(tree, *ends[tie]))
            marks[[tie, *(tree[a][b]["edge"] for a, b in path)]] += 1 << bit
        chains = defaultdict(list)
        for edge in np.flatnonzero(net.switchable & (marks != 0)).tolist():
            chains[marks[edge]].append(edge)
        return chains, len(ties)

    def _open_chains(self, marks: list[int], basis: list[int]) -> Iterator[list[list[int]]]:
        """Open edges leave a tree if there is one for each loop, and their marks are independent modulo 2."""
        if len(basis) == self._loops:
            yield []
            return
        for k, mark in enumerate(marks[: len(marks) - (self._loops - len(basis)) + 1]):
            rest = mark
            for other in basis:
                rest = min(rest, rest ^ other)
            for chains in self._open_chains(marks[k + 1 :], [*basis, rest]) if rest else ():
                yield [self._chains[mark], *chains]
