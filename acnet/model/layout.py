"""What the grid's graph alone decides: which switches are free, and which branches can lie on a loop."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import networkx as nx

from acnet.case.feeding import reached
from acnet.case.grid import Branch, Grid, Switching
from acnet.case.record import Id

ROOT = ("sources",)  # all sources as one node; no id can equal it
Edge = tuple[Any, Any, Any]  # a name and two ends


def spanning_order(edges: Iterable[Edge], first: Hashable = ROOT) -> list[Edge]:
    """A breadth-first forest as (name, parent, child), parents first, with `first` as a root."""
    graph = nx.Graph()
    graph.add_node(first)
    for name, a, b in edges:
        if not graph.has_edge(a, b):
            graph.add_edge(a, b, name=name)
    tree: list[Edge] = []
    reached: set[Hashable] = set()
    for root in (node for node in graph if node not in reached):
        for parent, child in nx.bfs_edges(graph, root):
            tree.append((graph[parent][child]["name"], parent, child))
            reached.add(child)
    return tree


def on_loops(edges: Sequence[Edge]) -> set[Hashable]:
    """The names of the edges that are not bridges."""
    count = Counter(frozenset(ends) for _, *ends in edges)
    blocks = nx.biconnected_components(nx.Graph(ends for _, *ends in edges))
    bridges = {ends for ends in map(frozenset, blocks) if len(ends) == 2 and count[ends] == 1}
    return {name for name, *ends in edges if frozenset(ends) not in bridges}


@dataclass(frozen=True)
class Layout:
    fed: set[Id]  # the buses that can be fed
    group: dict[Id, Hashable]  # buses joined by branches that cannot open; the sources' group is ROOT
    closed: set[Id]  # branches that are closed in every solution
    free: list[Branch]  # branches whose state is a decision
    looped: set[Hashable]  # branches that can lie on a closed loop, or on a path between two sources

    @staticmethod
    def of(grid: Grid, switching: Switching | None) -> "Layout":
        switches = [b for b in grid.branches if b.switchable and switching]
        fixed = [b for b in grid.branches if b.closed and not (b.switchable and switching)]
        fed = reached(grid, fixed + switches)
        fixed, switches = ([b for b in branches if b.from_bus in fed] for branches in (fixed, switches))
        joined = nx.utils.UnionFind()
        joined.union(*(source.bus for source in grid.sources))
        for branch in fixed:
            joined.union(branch.from_bus, branch.to_bus)
        root = joined[grid.sources[0].bus]
        group = {
            bus.id: ROOT if joined[bus.id] == root else joined[bus.id] for bus in grid.buses if bus.id in fed
        }
        radial = switching is not None and switching.topology == "radial"
        if radial:  # a switch within a group would close a loop
            switches = [b for b in switches if group[b.from_bus] != group[b.to_bus]]
        optional = on_loops([(b.id, group[b.from_bus], group[b.to_bus]) for b in switches])
        if switching and switching.restoration:
            optional = {b.id for b in switches}
        closed = {b.id for b in fixed} | {b.id for b in switches if b.id not in optional}
        looped = on_loops(edges_from_root(grid, fixed if radial else fixed + switches))
        return Layout(fed, group, closed, [b for b in switches if b.id in optional], looped)

    def meshes(self, grid: Grid) -> list[Edge]:
        """The branches that need angles, and a nameless edge from ROOT to each source that holds one."""
        looped: list[Edge] = [(b.id, b.from_bus, b.to_bus) for b in grid.branches if b.id in self.looped]
        return [*looped, *((None, ROOT, source.bus) for source in grid.sources if source.holds_angle)]


def edges_from_root(grid: Grid, branches: Iterable[Branch]) -> list[Edge]:
    """The branches as edges, with all sources merged into ROOT."""
    node: dict[Id, Hashable] = {source.bus: ROOT for source in grid.sources}
    return [(b.id, node.get(b.from_bus, b.from_bus), node.get(b.to_bus, b.to_bus)) for b in branches]
