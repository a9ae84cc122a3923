"""Connectivity: what hangs together, what a root reaches, and what lies on a loop.

A graph is its edges. Parallel edges, and an edge from a node to itself, are allowed. Every answer follows the
order of the edges, so a run can be repeated. This module imports no library, as loading one would take
longer than a small study does.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from heapq import heappop, heappush
from itertools import count
from typing import Any

Link = tuple[Any, Any]  # two nodes
Edge = tuple[Any, Any, Any]  # a name and two nodes
Step = tuple[Any, Any]  # the name of an edge, and the node that it leads to
Neighbours = Mapping[Any, Sequence[Step]] | Sequence[Sequence[Step]]  # the steps from each node


class _DisjointSets:
    """Union-find. A node that has not been joined to any is a set of its own."""

    def __init__(self) -> None:
        self._above: dict[Hashable, Hashable] = {}

    def find(self, node: Hashable) -> Hashable:
        above = self._above
        while node in above:
            parent = above[node]
            above[node] = node = above.get(parent, parent)
        return node

    def join(self, first: Hashable, second: Hashable) -> bool:
        """Merge two sets, and say whether they were apart."""
        first, second = self.find(first), self.find(second)
        if first != second:
            self._above[first] = second
        return first != second


def components(links: Iterable[Link], nodes: Iterable[Hashable]) -> dict[Any, Any]:
    """For each of these nodes, the first of them that it is connected to. That may be itself."""
    joined, first = _DisjointSets(), dict[Hashable, Hashable]()
    for a, b in links:
        joined.join(a, b)
    return {node: first.setdefault(joined.find(node), node) for node in nodes}


def closing_loops(edges: Iterable[Edge], roots: Sequence[Hashable] = ()) -> list[Any]:
    """The names of the edges that close a loop with those before them. The roots count as one node.

    The other edges are the spanning forest that prefers the earlier ones (Kruskal).
    """
    joined = _DisjointSets()
    for root in roots:
        joined.join(root, roots[0])
    return [name for name, a, b in edges if not joined.join(a, b)]


def neighbours(edges: Iterable[Edge]) -> dict[Any, list[Step]]:
    """The steps from each node. A node that is on no edge has none."""
    steps = defaultdict(list)
    for name, a, b in edges:
        steps[a].append((name, b))
        steps[b].append((name, a))
    return steps


def _grow(steps: Neighbours, roots: Iterable[Any], seen: set[Hashable]) -> Iterator[Edge]:
    queue = [root for root in roots if root not in seen]
    seen.update(queue)
    for parent in queue:
        for name, child in steps[parent]:
            if child not in seen:
                seen.add(child)
                queue.append(child)
                yield name, parent, child


def breadth_first(edges: Iterable[Edge], roots: Iterable[Hashable]) -> list[Edge]:
    """The trees that grow from all roots at once, as (name, parent, child), with the nearest first."""
    return list(_grow(neighbours(edges), roots, set()))


def spanning_order(edges: Iterable[Edge], roots: Iterable[Hashable] = ()) -> list[Edge]:
    """A breadth-first tree for each component, as (name, parent, child), with parents first.

    A tree grows from the first of `roots` in its component, or else from its first node.
    """
    steps, seen = neighbours(edges), set[Hashable]()
    return [edge for root in (*roots, *steps) for edge in _grow(steps, [root], seen)]


def reach(edges: Iterable[Edge], roots: Collection[Hashable]) -> set[Any]:
    """The roots, and all that is connected to one."""
    return {*roots, *(child for _, _, child in breadth_first(edges, roots))}


def depth_first(edges: Iterable[Edge], roots: Sequence[Hashable]) -> list[Any]:
    """The nodes that the roots reach, each followed by all that lies beyond it."""
    steps, stack, order = neighbours(edges), list(reversed(roots)), dict[Hashable, None]()
    while stack:
        if (node := stack.pop()) not in order:
            order[node] = None
            stack += [other for _, other in reversed(steps[node])]
    return list(order)


def distances(edges: Iterable[tuple[float, Any, Any]], roots: Iterable[Hashable]) -> dict[Any, float]:
    """From the nearest root to each node that one reaches (Dijkstra). Each edge is named by its length."""
    steps, order = neighbours(edges), count()  # nodes of mixed types cannot break ties
    queue, found = [(0.0, next(order), root) for root in roots], {}
    while queue:
        distance, _, node = heappop(queue)
        if node not in found:
            found[node] = distance
            for length, other in steps[node]:
                if other not in found:
                    heappush(queue, (distance + length, next(order), other))
    return found


def tree_paths(tree: Iterable[Edge], links: Iterable[Link]) -> Iterator[set[Any]]:
    """For each link, the names of the edges of the loop that it would close in a tree.

    The tree is given as (name, parent, child). All its roots count as one node.
    """
    above = {child: (name, parent) for name, parent, child in tree}

    def to_root(node: Hashable) -> Iterator[Any]:
        while node in above:
            name, node = above[node]
            yield name

    return (set(to_root(a)) ^ set(to_root(b)) for a, b in links)


def on_loops(edges: Sequence[Edge]) -> set[Any]:
    """The names of the edges that are not bridges."""
    tree = spanning_order((k, a, b) for k, (_, a, b) in enumerate(edges))
    above, depth = {}, defaultdict[Hashable, int](int)
    for k, parent, child in tree:
        above[child], depth[child] = (k, parent), depth[parent] + 1
    looped = set(range(len(edges))) - {k for k, _, _ in tree}
    # Each edge outside the tree closes a loop. That shrinks to its top node, so no edge is walked twice.
    shrunk = _DisjointSets()
    for _, a, b in [edges[k] for k in looped]:
        while (a := shrunk.find(a)) != (b := shrunk.find(b)):
            lower = a if depth[a] >= depth[b] else b
            k, parent = above[lower]
            looped.add(k)
            shrunk.join(lower, parent)
    return {edges[k][0] for k in looped}


def peel(
    steps: Sequence[Sequence[Step]], roots: Collection[int]
) -> tuple[list[list[Step]], list[list[Step]]]:
    """By node, the steps into the trees that hang on it, and the steps that are left without those trees.

    The nodes are numbered from 0. A tree hangs if it has no root, and one edge joins it to the rest.
    """
    core = [list(near) for near in steps]
    hanging: list[list[Step]] = [[] for _ in core]
    leaves = [node for node, near in enumerate(core) if len(near) == 1 and node not in roots]
    for leaf in (leaf for leaf in leaves if core[leaf]):
        name, node = core[leaf].pop()
        core[node].remove((name, leaf))
        hanging[node].append((name, leaf))
        if len(core[node]) == 1 and node not in roots:
            leaves.append(node)
    return hanging, core


def chains(steps: Neighbours, junctions: Collection[Any]) -> Iterator[tuple[Any, list[Step]]]:
    """Each path between two junctions, once from each of its ends: that end, and the steps from it.

    Every other node on the way must have two edges.
    """
    stops = set(junctions)
    for junction in junctions:
        for name, node in steps[junction]:
            path = [(name, node)]
            while node not in stops:
                name, node = next(step for step in steps[node] if step[0] != name)
                path.append((name, node))
            yield junction, path
