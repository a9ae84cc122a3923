"""Restoration as an operator would do it: close a tie, and pick up as much as the limits allow."""

from collections.abc import Callable, Iterator

import networkx as nx
import numpy as np

from acnet.case.case import Case
from acnet.case.feeding import reached
from acnet.case.grid import Branch
from acnet.case.plan import Plan
from acnet.case.record import Id

Closed = frozenset[Id]  # of the switchable branches
Unserved = Callable[[Plan], float | None]  # what a plan leaves unserved, or None if it breaks a limit


def pick_up(case: Case, unserved: Unserved) -> None:
    """Try ever larger fed areas through `unserved`, which keeps the best and may raise to end the search."""
    area = _Area(case, unserved)
    closed = area.standing
    if area.value(closed) is None:  # the grid breaks a limit as it stands, so its feeders start dead too
        closed -= {b.id for b in area.switches if area.SOURCES in area.ends(b)}
    tried: set[Id] = set()
    while left := area.value(closed):
        best, least = closed, left
        for tie in area.ties(closed):
            if tie.id in tried:
                continue
            candidate, whole = area.largest_pickup(closed, tie)
            value = area.value(candidate)
            if value is None or value >= left:
                tried.add(tie.id)  # the feeders only gain load, so it would fail again
            elif value < least:
                best, least = candidate, value
                if whole:
                    break
        if best is closed:
            return
        closed = best


class _Area:
    """The grid as zones, within which nothing can be switched."""

    SOURCES = 0

    def __init__(self, case: Case, unserved: Unserved) -> None:
        assert case.grid
        self.grid, self.periods, self._unserved = case.grid, case.periods, unserved
        self.switches = [b for b in self.grid.branches if b.switchable]
        self.standing = frozenset(b.id for b in self.switches if b.closed)
        fixed = [b for b in self.grid.branches if b.closed and not b.switchable]
        graph = nx.Graph((b.from_bus, b.to_bus) for b in fixed)
        graph.add_nodes_from(bus.id for bus in self.grid.buses)
        self._zone = {bus: k for k, buses in enumerate(nx.connected_components(graph), 1) for bus in buses}
        self._zone |= dict.fromkeys(reached(self.grid, fixed), self.SOURCES)
        self._values: dict[Closed, float | None] = {}

    def ends(self, branch: Branch) -> tuple[int, int]:
        return self._zone[branch.from_bus], self._zone[branch.to_bus]

    def value(self, closed: Closed) -> float | None:
        if closed not in self._values:
            rows = {
                b.id: {"closed": np.full(self.periods, float(b.id in closed))}
                for b in self.switches
                if b.closed != (b.id in closed)
            }
            self._values[closed] = self._unserved({"branch": rows})
        return self._values[closed]

    def ties(self, closed: Closed) -> Iterator[Branch]:
        """The open switches between a fed zone and a dead one."""
        fed = nx.node_connected_component(self._graph(closed), self.SOURCES)
        return (b for b in self.switches if sum(zone in fed for zone in self.ends(b)) == 1)

    def largest_pickup(self, closed: Closed, tie: Branch) -> tuple[Closed, bool]:
        """The dead zones nearest to the tie that it can feed, and whether that is all that hang together."""
        graph = self._graph(closed)
        fed = nx.node_connected_component(graph, self.SOURCES)
        first = next(zone for zone in self.ends(tie) if zone not in fed)
        tree = list(nx.bfs_edges(graph, first))
        zones, feeding = [first, *(b for _, b in tree)], [tie.id, *(next(iter(graph[a][b])) for a, b in tree)]

        def with_zones(count: int) -> Closed:
            touching = {name for _, _, name in graph.edges(zones[:count], keys=True)}
            return (closed - touching) | frozenset(feeding[:count])

        # All of it is tried first. After that, bisection: more load seldom mends a broken limit.
        holds, fails, count = 0, len(zones) + 1, len(zones)
        while count > holds:
            holds, fails = (holds, count) if self.value(with_zones(count)) is None else (count, fails)
            count = (holds + fails) // 2
        return with_zones(holds), holds == len(zones)

    def _graph(self, closed: Closed) -> nx.MultiGraph:
        graph = nx.MultiGraph()
        graph.add_nodes_from(self._zone.values())
        graph.add_edges_from((*self.ends(b), b.id, {}) for b in self.switches if b.id in closed)
        return graph
