"""Every radial configuration of a small grid, and a quick way to rule most of them out.

A relaxation can lower any voltage by inventing loss, so with switching it proves little.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice, product

import numpy as np

from acnet import graph
from acnet.algorithms.grid import flow
from acnet.algorithms.grid.network import Network
from acnet.algorithms.grid.scope import skeleton
from acnet.algorithms.hosting.connection import Connection
from acnet.algorithms.unbalanced.switching.topologies import Queue, Topologies, Topology
from acnet.case.case import Case
from acnet.case.feeding import ROOT, reached, zones
from acnet.case.horizon import in_periods
from acnet.case.record import Id
from acnet.multiphase.legs import Legs
from acnet.multiphase.network import Wiring

_SECONDS, _SECONDS_A_CELL = 3e-4, 1e-6  # of one power flow, and for each node and period in it
_MOST_LOOPS, _MANY = 12, 200_000  # loops and configurations that can be listed
_MANY_BY_PHASE = 2_000


class Configurations:
    """Each is a set of open branches. Buses that no switch can part count as one, and so do the sources."""

    def __init__(self, case: Case) -> None:
        assert case.grid and case.switching
        grid, rules = case.grid, case.switching
        fed = reached(grid, (b for b in grid.branches if b.closed or b.switchable))
        zone = zones(grid, (b for b in grid.branches if b.closed and not b.switchable))
        switches = (b for b in grid.branches if b.switchable and b.from_bus in fed)
        ends = {b.id: (zone[b.from_bus], zone[b.to_bus]) for b in switches}
        self._standing = frozenset(b.id for b in grid.branches if not b.closed)
        self._always = self._standing.difference(ends)
        most = 0 if rules.max_operations_per_switch == 0 else rules.max_operations
        self._most_operations = math.inf if most is None else most
        ties = graph.closing_loops((k, *ends[k]) for k in sorted(ends, key=self._standing.__contains__))
        tree = graph.breadth_first(((k, *pair) for k, pair in ends.items() if k not in ties), [ROOT])
        marks: dict[Id, int] = defaultdict(int)  # the fundamental loops that each branch lies on, as bits
        for bit, path in enumerate(graph.tree_paths(tree, map(ends.__getitem__, ties))):
            for k in (ties[bit], *(k for k in ends if k in path)):
                marks[k] += 1 << bit
        # Branches that lie on the same loops form a chain, of which at most one is open.
        self._chains: dict[int, list[Id]] = defaultdict(list)
        for k in sorted(marks, key=lambda k: k not in self._standing):
            self._chains[marks[k]].append(k)
        self._loops = len(ties)

    def at_most(self, count: float) -> bool:
        """Whether there are no more than so many."""
        if self._loops > _MOST_LOOPS:
            return False
        for chains in self._open_chains(list(self._chains), []):
            if (count := count - math.prod(map(len, chains))) < 0:
                return False
        return True

    def __iter__(self) -> Iterator[frozenset[Id]]:
        for chains in self._open_chains(list(self._chains), []):
            every = map(self._always.union, product(*chains))
            yield from (opened for opened in every if len(opened ^ self._standing) <= self._most_operations)

    def around(self, opened: frozenset[Id]) -> list[frozenset[Id]]:
        """Those one exchange away, if all can be listed."""
        return [one for one in self._listed if len(one ^ opened) <= 2]

    @cached_property
    def _listed(self) -> list[frozenset[Id]]:
        return list(self) if self.at_most(_MANY) else []

    def _open_chains(self, marks: list[int], basis: list[int]) -> Iterator[list[list[Id]]]:
        """Open branches leave a tree if each loop has one, and their marks are independent modulo 2."""
        if len(basis) == self._loops:
            yield []
            return
        for k, mark in enumerate(marks[: len(marks) - (self._loops - len(basis)) + 1]):
            rest = mark
            for other in basis:
                rest = min(rest, rest ^ other)
            for chains in self._open_chains(marks[k + 1 :], [*basis, rest]) if rest else ():
                yield [self._chains[mark], *chains]


class PhaseConfigurations:
    """Likewise for an unbalanced grid, phase by phase. They include any loops that the rules allow."""

    def __init__(self, case: Case, tick: Callable[[], None]) -> None:
        assert case.grid
        self._all, self._branches, self._tick = Topologies(Legs(Wiring(case)), {}), case.grid.branches, tick

    def at_most(self, count: float) -> bool:
        return len(self._listed) <= min(count, _MANY_BY_PHASE)

    def __iter__(self) -> Iterator[frozenset[Id]]:
        return map(self._opened, self._listed)

    def around(self, opened: frozenset[Id]) -> list[frozenset[Id]]:
        topology = sum(1 << k for k, switch in enumerate(self._all.switches) if switch.id not in opened)
        return list(map(self._opened, self._all.exchanges(topology)))

    @cached_property
    def _listed(self) -> list[Topology]:
        def going() -> bool:
            self._tick()
            return True

        return list(islice(Queue(self._all, going), _MANY_BY_PHASE + 1))

    def _opened(self, topology: Topology) -> frozenset[Id]:
        states = zip(self._branches, self._all.closed(topology), strict=True)
        return frozenset(branch.id for branch, closed in states if not closed)


class Sieve:
    """Rules out a configuration of a bare feeder that breaks a limit while idle, or at one size."""

    def __init__(self, case: Case, bus: Id, connection: Connection) -> None:
        case = in_periods(case, [*range(case.periods)] * 2)
        self._net = net = Network(case)
        shape = skeleton(case)
        assert shape
        self._node, self._demand = shape.node[bus], net.demand[0, shape.node[bus]].copy()
        self._drawn = -connection.injection(np.append(connection.profile, 0 * connection.profile))
        self._edges = {net.ids[edge]: edge for edge in np.flatnonzero(net.switchable).tolist()}
        self.seconds = _SECONDS + _SECONDS_A_CELL * net.size * net.periods  # for each configuration

    def rules_out(self, opened: frozenset[Id], size: float) -> bool:
        edges = frozenset(self._edges[k] for k in opened if k in self._edges)
        self._net.demand[0, self._node] = self._demand + size * self._drawn
        solved = flow.solve(self._net, edges)
        assert solved
        # Sweeps may fail where there is a solution.
        return self._sags(edges) if math.isinf(solved.excess) else solved.excess > 0

    def _sags(self, edges: frozenset[int]) -> bool:
        """Whether a voltage is too low even with no loss, and with each demand at its least."""
        net, tree = self._net, flow.Radial.of(self._net, edges)
        assert tree
        band = [limits[tree.nodes, None] / tree.gain for limits in (net.min_vm, net.max_vm)]
        demand, drop = tree.referred(net.demand), np.zeros((net.size, net.periods))
        for part, z in ((demand.real, tree.impedance.real), (demand.imag, tree.impedance.imag)):
            if (z < 0).any():
                return False
            least = np.sum([np.minimum(part[k] * band[0] ** k, part[k] * band[1] ** k) for k in range(3)], 0)
            drop += 2 * z * tree.forest.below(least)
        return bool((net.source_vm[tree.source] ** 2 - tree.forest.above(drop) < band[0] ** 2).any())
