"""Branch and bound over the chains' modes."""

import heapq
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import inf
from time import monotonic
from typing import NamedTuple, Protocol

import numpy as np

from acnet.algorithms.feeder.cut_lp import LpSolution
from acnet.algorithms.grid.chains import Chains
from acnet.case.record import Array

ROOT = 0.04  # of the gap: the root is cut until three rounds gain less
ROUNDS = 3  # of cuts at a node
TOLERANCE = 0.25  # of a node's gap: cuts that could gain less are not worth a solve
PROBES = 20  # untried splits whose halves are solved before a node branches
ROUNDING = 20  # nodes between roundings of the relaxation
LAST = 0.3  # of the root's gap: once no more is left, all of it is searched depth first
DIVE = 0.3  # nodes in this lower share of the gap are searched depth first, which spares pivots


class Bounding(Protocol):
    """A relaxation, as the search sees it."""

    chains: Chains
    scale: float  # the size of the part of the objective that switching can change
    ceiling: float  # more than the objective of any feasible configuration
    # Whether it is written edge by edge. It then needs no cuts, and knows open from closed but no direction.
    by_edge: bool
    pivots: int
    solves: int
    limits_cut: int  # rounds in which a voltage or current limit was broken

    def solve(
        self, allowed: Array, enough: float, tolerance: float, rounds: int, limited: bool
    ) -> LpSolution: ...


class Origin(NamedTuple):
    """The branching that made a node."""

    split: int
    side: int
    moved: float  # the share of the parent's solution that this side rules out


@dataclass(order=True)
class Node:
    bound: float
    allowed: Array = field(compare=False)  # which modes remain
    origin: Origin | None = field(default=None, compare=False)  # None if its gain is known already


@dataclass(frozen=True)
class Frontier:
    """Where a search stopped, so that it can go on later, or in several processes."""

    nodes: list[Node]
    floor: float  # the least bound of what was set aside
    history: Array  # the pseudocosts

    @property
    def bound(self) -> float:
        return min([self.floor, *(node.bound for node in self.nodes)])

    def split(self, count: int) -> "list[Frontier]":
        nodes = sorted(self.nodes)
        return [replace(self, nodes=nodes[k::count]) for k in range(min(count, len(nodes)))]

    @staticmethod
    def joined(parts: "list[Frontier]") -> "Frontier":
        nodes, floor = [node for part in parts for node in part.nodes], min(part.floor for part in parts)
        return Frontier(nodes, floor, np.mean([part.history for part in parts], axis=0))


class Tree(ABC):
    """Branching splits one chain's modes into the earlier and the later, which directs one edge."""

    def __init__(self, relaxation: Bounding, deadline: float, start: Frontier | None = None) -> None:
        self.chains, self.relaxation, self._deadline = relaxation.chains, relaxation, deadline
        self._scale, self._ceiling = relaxation.scale, relaxation.ceiling
        self._all = self.chains.propagate(np.ones(len(self.chains.chain), bool))
        start = start or Frontier(
            [Node(-inf, self._all)], inf, np.zeros((2, 2, len(self._all) + len(self.chains.first)))
        )
        self._waiting, self._floor = sorted(start.nodes), start.floor
        self._stack: list[Node] = []
        # By side and split: the summed rise of the bound per unit of share moved, and how often it was seen.
        self._rises, self._seen = start.history.copy()
        self._root = -inf
        self.nodes = self.pivots = self.solves = 0

    @property
    def bound(self) -> float:
        """On every configuration that has not been settled."""
        return min([self._floor, *(node.bound for node in self._stack + self._waiting[:1])])

    @property
    def frontier(self) -> Frontier:
        return Frontier(self._stack + self._waiting, self._floor, np.array([self._rises, self._seen]))

    @property
    @abstractmethod
    def enough(self) -> float:
        """The bound at which a node is set aside."""

    @property
    @abstractmethod
    def _limited(self) -> bool:
        """Whether limits are known to bind."""

    @abstractmethod
    def _try(self, taken: Array) -> bool:
        """Solve the configuration of one mode a chain, and say whether that settles it."""

    @abstractmethod
    def _try_near(self, shares: Array) -> None:
        """Look for configurations near a relaxed one."""

    @abstractmethod
    def _refine(self) -> float:
        """Called before each descent. Returns the bound near which this relaxation will stall."""

    def cut_root(self) -> Iterator[None]:
        """Add cuts at the root until they gain little. It yields after each round."""
        history = [-inf] * 3
        for rounds in (0, *[1] * 100):
            point = self._solve(self._all, 1e-4 * self._scale, rounds)
            history.append(root := max(point.value, history[-1]))
            self._root = root
            self._waiting = [replace(node, bound=max(node.bound, root)) for node in self._waiting]
            yield
            gap = min(self.enough - root, self._scale / 10)
            stalled = root - history[-4] <= ROOT * gap
            if point.x is None or self.relaxation.by_edge or not gap > 0 or stalled:
                break

    def branch(self) -> Iterator[None]:
        """Search until done or out of time, pausing after each node."""
        while self._waiting:
            stall = self._refine()
            self._stack = [heapq.heappop(self._waiting)]
            lowest = self._stack[0].bound
            rest = min(stall - lowest, self._scale / 4)
            nearly_closed = rest < LAST * (stall - self._root) < inf
            depth_first_below = lowest + (rest if nearly_closed else DIVE * rest)
            while self._stack:
                if monotonic() > self._deadline:
                    return
                for child in self._expand(self._stack.pop())[::-1]:
                    if child.bound > depth_first_below:
                        heapq.heappush(self._waiting, child)
                    else:
                        self._stack.append(child)
                yield

    def _solve(
        self,
        allowed: Array,
        tolerance: float,
        rounds: int,
        enough: float | None = None,
        limited: bool = False,
    ) -> LpSolution:
        relaxation, enough = self.relaxation, self.enough if enough is None else enough
        pivots, solves = relaxation.pivots, relaxation.solves
        point = relaxation.solve(allowed, enough, tolerance, rounds, limited or self._limited)
        self.pivots += relaxation.pivots - pivots
        self.solves += relaxation.solves - solves
        return point

    def _expand(self, node: Node) -> list[Node]:
        bound, allowed = node.bound, node.allowed
        if not allowed.any():
            return []
        if bound >= self.enough:
            return self._set_aside(bound)
        self.nodes += 1
        if (single := self._is_single(allowed)) and self._try(allowed):
            return []
        tolerance = TOLERANCE * min(self.enough - bound, 0.02 * self._scale)
        point = self._solve(allowed, tolerance, 20 if single else ROUNDS)
        if node.origin:
            self._learn(*node.origin, self._rise(bound, point.value))
        bound = max(bound, point.value)
        if point.x is not None and bound < self.enough:
            self._seek(point.x)
        if single or bound >= self.enough:
            return self._set_aside(bound)
        if point.x is None or point.reduced is None:
            return self._halve(bound, allowed, 0)
        with_mode = point.value + point.reduced  # a bound on the configurations that take each mode
        if (hopeless := allowed & (with_mode >= self.enough)).any():
            self._set_aside(float(with_mode[hopeless].min()))
            allowed = self.chains.propagate(allowed & ~hopeless)
        if self._is_single(allowed) or point.x[~allowed].max(initial=0) > 1e-6:
            return [Node(bound, allowed)]
        return self._branch(bound, allowed, point.x)

    def _branch(self, bound: float, allowed: Array, shares: Array) -> list[Node]:
        """Pseudocost branching, with strong branching on splits that have not been tried."""
        chain = self.chains.chain
        used = np.flatnonzero((shares > 1e-4) & allowed)
        # A split lies halfway between two modes of one chain that are both in use.
        splits = (used[:-1] + used[1:] - 1)[chain[used[:-1]] == chain[used[1:]]] // 2
        if not len(splits):
            return self._halve(bound, allowed, shares + np.roll(shares, -1))
        earlier = shares.cumsum()[splits] - chain[splits]  # as the shares of each chain before add up to 1
        opened = np.bincount(chain, shares * (self.chains.opens >= 0))
        if self.relaxation.by_edge and len(mixed := np.flatnonzero((opened > 1e-3) & (opened < 1 - 1e-3))):
            splits, earlier = len(chain) + mixed, opened[mixed]
        moved = np.clip([1 - earlier, earlier], 1e-4, 1)
        mean = self._rises.sum() / max(self._seen.sum(), 1) or self._scale
        seen = self._seen[:, splits]
        rises = np.where(seen, self._rises[:, splits] / np.maximum(seen, 1), mean) * moved
        bounds, probed = np.full(rises.shape, bound), []
        order = np.argsort(-self._score(rises))
        for k in order[seen.min(0)[order] == 0][:PROBES]:
            probed.append(k)
            for side in (0, 1):
                half = self.chains.half(allowed, splits[k], side)
                value = self._solve(half, 0, 0).value if half.any() else inf
                bounds[side, k], rises[side, k] = max(value, bound), self._rise(bound, value)
                self._learn(splits[k], side, moved[side, k], rises[side, k])
            if bounds[:, k].max() >= self.enough:
                break
        else:
            k = self._score(rises).argmax()
        return [
            Node(
                float(bounds[side, k]),
                self.chains.half(allowed, splits[k], side),
                None if k in probed else Origin(splits[k], side, moved[side, k]),
            )
            for side in np.argsort(rises[:, k])
        ]

    def _halve(self, bound: float, allowed: Array, preference: Array | int) -> list[Node]:
        """Split a node whose relaxed solution suggests no split."""
        last = self.chains.first[self.chains.chain + 1] - 1
        counted = allowed.cumsum()
        split = int(np.argmax((allowed & (counted[last] > counted)) * (1 + preference)))
        return [Node(bound, self.chains.half(allowed, split, side)) for side in (0, 1)]

    def _score(self, rises: Array) -> Array:
        return np.maximum(rises, 1e-6 * self._scale).prod(0)

    def _rise(self, before: float, after: float) -> float:
        return 0.0 if after <= before else min(min(after, self.enough) - before, self._scale)

    def _learn(self, split: int, side: int, moved: float, rise: float) -> None:
        self._rises[side, split] += rise / moved
        self._seen[side, split] += 1

    def _is_single(self, allowed: Array) -> bool:
        """Whether each chain has no more than one mode left."""
        chains = len(self.chains.first) - 1
        return bool(allowed.sum() <= chains)

    def _seek(self, shares: Array) -> None:
        """Try a relaxed solution that takes whole modes, and now and then round one that does not."""
        if shares[shares > 1e-6].min() > 1 - 1e-6:
            self._try(shares > 0.5)
        elif self.nodes % ROUNDING == 1:
            self._try_near(shares)

    def _set_aside(self, bound: float) -> list[Node]:
        """Prune a node. Its bound still limits the bound of the whole search."""
        if bound < self._ceiling:
            self._floor = min(self._floor, bound)
        return []
