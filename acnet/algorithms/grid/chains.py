"""The grid as junctions and the chains between them.

A junction is a source, or a node where three or more loop edges meet. A chain is the path between two
junctions, with the trees that hang on it. A *mode* is one way for a chain to run: open at one of its edges,
or closed and feeding the junction at one end.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from acnet import graph
from acnet.algorithms.grid.flow import Flow, Radial
from acnet.algorithms.grid.network import Network
from acnet.case.record import Array


@dataclass(frozen=True)
class Side:
    """A chain as the tree that one of its ends would feed: rows of node, feeding edge and parent row.

    What hangs on a node comes before the next node of the chain, so the tree up to any edge is a prefix.
    """

    chain: int
    root: int
    rows: Array
    path: list[int]  # the rows of the chain's own nodes, from the root to the far junction


@dataclass(frozen=True)
class Subtree:
    """A tree that one mode feeds from one junction: the first `size` rows of a side."""

    mode: int
    side: int
    size: int
    tip: int  # the row of its last node on the chain
    cut: int = -1  # the open edge that follows the tip, if any
    cut_end: int = 0  # which end of that edge the tip is


class _Mode(NamedTuple):
    chain: int
    feeds: int = -1  # a junction
    opens: int = -1  # an edge


class Chains:
    """A radial configuration takes one mode a chain, such that one chain feeds each junction but a source.

    A chain's modes are consecutive and in order: it feeds its first junction; it is open at its first
    switchable edge, ..., at its last; it feeds its last junction. What hangs on a source is a chain of its
    own, with one mode.
    """

    def __init__(self, net: Network) -> None:
        self.net = net
        self.sides: list[Side] = []
        self.subtrees: list[Subtree] = []
        self._modes: list[_Mode] = []
        self.hanging, self._core = graph.peel(net.neighbours, range(net.sources))
        self.junctions = [n for n, near in enumerate(self._core) if n < net.sources or len(near) > 2]
        self._edges: list[list[int]] = []
        for source in range(net.sources):
            side = self._side([source], [], own=True)
            self.subtrees.append(Subtree(source, side, len(self.sides[side].rows), tip=0))
            self._modes.append(_Mode(source))
            self._edges.append([])
        seen: set[int] = set()
        for junction, path in graph.chains(self._core, self.junctions):
            edges, nodes = map(list, zip(*path, strict=True))
            if edges[0] not in seen:  # from its other end
                seen.update(edges)
                self._add([junction, *nodes], edges)
        self.chain_sides = self.sides[:]  # without those of the hanging trees, which follow
        self.hanging_trees: list[Subtree] = []  # of each node that is not itself in one
        for node in range(net.size):
            if node < net.sources or (self._core[node] and self.hanging[node]):
                side = self._side([node], [], own=True)
                self.hanging_trees.append(Subtree(0, side, len(self.sides[side].rows), tip=0))
        # For each mode: its chain, the junction it feeds or -1, and the edge it opens or -1.
        self.chain, self.feeds, self.opens = np.array(self._modes).T
        self.first = np.searchsorted(self.chain, np.arange(len(self._edges) + 1))  # mode of each chain
        # The junction it feeds, counting those that are not sources from 1; or 0.
        self._fed_junction = np.searchsorted(self.junctions[net.sources :], self.feeds, "right")

    def rows(self, subtree: Subtree, folded: bool) -> tuple[Array, int]:
        """A subtree's rows, with or without its hanging trees, and which of them is its tip."""
        side = self.sides[subtree.side]
        if not folded:
            return side.rows[: subtree.size], subtree.tip
        tip = side.path.index(subtree.tip)
        return np.column_stack([side.rows[side.path[: tip + 1], :2], np.arange(-1, tip)]), tip

    def entries(self, one_way: bool, folded: bool) -> float:
        """How many numbers the subtrees' equations take for one group of periods."""
        on_path = np.array(
            [self.sides[subtree.side].path.index(subtree.tip) + 1.0 for subtree in self.subtrees]
        )
        rows = np.array([subtree.size for subtree in self.subtrees])
        # Each row has a number for each slot. Four slots are always there, and the others are remainders.
        if one_way:  # only the edges that pass power on have a remainder
            passes_on = [subtree.cut < 0 for subtree in self.subtrees]
            return float(rows @ (4 + np.where(passes_on, on_path, 0)))
        if folded:  # each node on the path has its edge's remainder, and two slots for its tree
            return float(on_path @ (4 + 3 * on_path))
        return float(rows @ (4.0 + rows))

    def edge_chains(self) -> tuple[Array, Array]:
        """The chain of each edge that is in one, and those edges."""
        sizes = [len(edges) for edges in self._edges]
        return np.arange(len(sizes)).repeat(sizes), np.array([e for edges in self._edges for e in edges], int)

    def opened(self, taken: Array) -> frozenset[int]:
        """The edges that these modes open."""
        return frozenset(self.opens[taken & (self.opens >= 0)].tolist())

    def modes_of(self, found: Flow | Radial) -> Array:
        """Which modes a configuration takes."""
        taken = np.isin(self.opens, list(found.opened))
        taken[: self.net.sources] = True
        for mode in np.flatnonzero(self.feeds >= 0):
            taken[mode] = found.edge[found.place[self.feeds[mode]]] in self._edges[self.chain[mode]]
        return taken

    def closedness(self, shares: Array) -> Array:
        """For a mix of modes, how far each edge is from where its chain is open: above 1 if it is not."""
        score = np.full(len(self.net.ends), 2.0)
        cut = self.opens >= 0
        open_share = np.bincount(self.chain, shares * cut)
        score[self.opens[cut]] = 1 - open_share[self.chain[cut]] - 1e-3 * shares[cut]
        return score

    def half(self, allowed: Array, split: int, side: int) -> Array:
        """Keep a chain's modes up to and with `split` (side 0), or those after it (side 1).

        The splits that are numbered after the modes, one a chain, keep it open (side 0) or closed (side 1).
        """
        if split >= len(self.chain):
            unwanted = self.opens >= 0 if side else self.opens < 0
            return self.propagate(allowed & ~(unwanted & (self.chain == split - len(self.chain))))
        chain, kept = self.chain[split], allowed.copy()
        kept[slice(self.first[chain], split + 1) if side else slice(split + 1, self.first[chain + 1])] = False
        return self.propagate(kept)

    def propagate(self, allowed: Array) -> Array:
        """Apply one mode a chain and one feeder a junction. Nothing is allowed if they cannot hold."""
        chain, junction = self.chain, self._fed_junction
        while True:
            in_chain = np.bincount(chain, allowed)
            at_junction = np.bincount(junction, allowed, len(self.junctions) - self.net.sources + 1)
            at_junction[0] = 2  # the modes that feed no junction: none is forced for that reason
            if not (in_chain.all() and at_junction.all()):
                return np.zeros_like(allowed)
            forced = allowed & ((in_chain[chain] == 1) | (at_junction[junction] == 1))
            rivals = np.bincount(junction, forced)
            rivals[0] = 0
            # A mode is out if another of its chain, or another that feeds its junction, is forced.
            out = allowed & (np.maximum(np.bincount(chain, forced)[chain], rivals[junction]) > forced)
            if not out.any():
                return allowed
            allowed = allowed & ~out

    def _add(self, nodes: list[int], edges: list[int]) -> None:
        """A chain with its two sides, its modes and their subtrees."""
        chain = len(self._edges)
        ahead, back = self._side(nodes, edges), self._side(nodes[::-1], edges[::-1])
        self._edges.append(edges)
        self._add_through(chain, back, nodes[0])
        for k, edge in enumerate(edges):
            if self.net.switchable[edge] or self.net.changer[edge] >= 0:
                near = int(self.net.ends[edge, 0] != nodes[k])
                for side, reach, end in ((ahead, k, near), (back, len(edges) - 1 - k, 1 - near)):
                    path = self.sides[side].path
                    self.subtrees.append(
                        Subtree(len(self._modes), side, path[reach + 1], path[reach], edge, end)
                    )
                self._modes.append(_Mode(chain, opens=edge))
        self._add_through(chain, ahead, nodes[-1])

    def _add_through(self, chain: int, side: int, far: int) -> None:
        """The mode that feeds the far junction, unless that is a source or the chain's other end too."""
        tree = self.sides[side]
        if far >= self.net.sources and far != tree.root:
            self.subtrees.append(Subtree(len(self._modes), side, len(tree.rows), tip=tree.path[-1]))
            self._modes.append(_Mode(chain, feeds=far))

    def _side(self, nodes: list[int], edges: list[int], own: bool = False) -> int:
        """Add a side, and give its number. Only with `own` does it have the trees that hang on its root."""
        rows: list[tuple[int, int, int]] = []
        path: list[int] = []
        for node, edge in zip(nodes, [-1, *edges], strict=True):
            stack = [(node, edge, path[-1] if path else -1)]
            path.append(len(rows))
            while stack:
                rows.append(stack.pop())
                if edge >= 0 or own:
                    stack += [(child, via, len(rows) - 1) for via, child in self.hanging[rows[-1][0]]]
        self.sides.append(Side(len(self._edges), nodes[0], np.array(rows), path))
        return len(self.sides) - 1
