"""The cliques of a chordal graph that holds the grid's, and a well-scaled basis for each."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from acnet.case.record import Array

Pair = tuple[int, int]  # two nodes, the lower first


@dataclass(frozen=True)
class Clique:
    """Nodes in the order of a shortest tree through them. The first is the root, and its own parent."""

    nodes: Array
    parent: Array  # as a place in `nodes`
    length: Array  # of the way to the parent


def effort(order: int | Array) -> float | Array:
    """The arithmetic that a matrix of this order adds to one step of an interior-point method."""
    return (order * (2.0 * order + 1)) ** 3


def chordal_cliques(lengths: dict[Pair, float]) -> tuple[list[Clique], dict[Pair, float]]:
    """The cliques of more than two nodes, and a distance for every pair in one.

    Nodes are eliminated by least fill. A clique is merged into its parent where that takes less effort.
    """
    distance = dict(lengths)
    eliminated = _eliminate(distance)
    place = {node: k for k, (node, _) in enumerate(eliminated)}
    members: dict[int, set[int]] = {node: {node, *later} for node, later in eliminated}
    for node, later in eliminated:
        if later:
            parent = min(later, key=place.__getitem__)
            own, other = members[node], members[parent]
            if effort(len(own | other)) <= effort(len(own)) + effort(len(other)):
                other |= members.pop(node)
    return [_spanned(sorted(nodes), distance) for nodes in members.values() if len(nodes) > 2], distance


def _eliminate(distance: dict[Pair, float]) -> list[tuple[int, set[int]]]:
    """Each node with its neighbours at the time. Those are joined, at their distance by way of it."""
    neighbours: dict[int, set[int]] = {}
    for a, b in distance:
        neighbours.setdefault(a, set()).add(b)
        neighbours.setdefault(b, set()).add(a)

    def rank(node: int) -> tuple[int, int, int]:
        near = neighbours[node]
        return sum(len(near - neighbours[other]) - 1 for other in near), len(near), node

    ranks = {node: rank(node) for node in neighbours}
    heap, eliminated = sorted(ranks.values()), []
    while heap:
        entry = heapq.heappop(heap)
        if ranks.get(node := entry[-1]) != entry:
            continue
        del ranks[node]
        near = neighbours.pop(node)
        eliminated.append((node, near))
        touched = set(near)
        for other in near:
            neighbours[other].remove(node)
        for a, b in combinations(sorted(near), 2):
            through = distance[ordered(a, node)] + distance[ordered(b, node)]
            distance[a, b] = min(distance.get((a, b), through), through)
            if b not in neighbours[a]:
                touched |= neighbours[a] & neighbours[b]
                neighbours[a].add(b)
                neighbours[b].add(a)
        for other in touched:
            ranks[other] = rank(other)
            heapq.heappush(heap, ranks[other])
    return eliminated


def ordered(a: int, b: int) -> Pair:
    return (a, b) if a < b else (b, a)


def _spanned(nodes: Sequence[int], distance: dict[Pair, float]) -> Clique:
    """By Prim's method, from the most central node. Pairs that merging has made get their distance here."""
    count = len(nodes)
    between = np.zeros((count, count))
    pairs = list(combinations(range(count), 2))
    for i, j in pairs:
        between[i, j] = between[j, i] = distance.get((nodes[i], nodes[j]), np.inf)
    for k in range(count):
        between = np.minimum(between, between[:, k, None] + between[k])
    for i, j in pairs:
        distance.setdefault((nodes[i], nodes[j]), between[i, j])
    order, parent, length = [int(between.sum(1).argmin())], [0], [1.0]
    while rest := [k for k in range(count) if k not in order]:
        reach = between[np.ix_(order, rest)]
        above, nearest = np.unravel_index(reach.argmin(), reach.shape)
        order.append(rest[nearest])
        parent.append(int(above))
        length.append(reach.min())
    return Clique(np.array(nodes)[order], np.array(parent), np.array(length))
