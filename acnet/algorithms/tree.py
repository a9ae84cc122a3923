"""A small branch-and-bound tree, which always splits the node with the least bound."""

import heapq
import math
from collections.abc import Callable, Iterable
from itertools import count
from typing import Generic, Protocol, TypeVar


class Bounded(Protocol):
    @property
    def bound(self) -> float: ...


Node = TypeVar("Node", bound=Bounded)


class BestFirst(Generic[Node]):
    """Its nodes and its leaves together hold every plan that the first nodes did."""

    def __init__(self, nodes: Iterable[Node], split: Callable[[Node], list[Node]]) -> None:
        """`split` gives a node's parts with their bounds, or none if the node is a leaf."""
        self._split, self._order = split, count()  # of equal bounds, the older node goes first
        self._heap = sorted((node.bound, next(self._order), node) for node in nodes)
        self._least_leaf = math.inf
        self.made = 0  # how many parts the splits have given

    def __bool__(self) -> bool:
        """Whether a node is left."""
        return bool(self._heap)

    @property
    def least(self) -> float:
        """The bound of the node that is split next."""
        return self._heap[0][0] if self._heap else math.inf

    @property
    def bound(self) -> float:
        """No plan is below this."""
        return min(self.least, self._least_leaf)

    def branch(self) -> None:
        bound, _, node = heapq.heappop(self._heap)
        if not (parts := self._split(node)):
            self._least_leaf = min(self._least_leaf, bound)
        for part in parts:
            heapq.heappush(self._heap, (part.bound, next(self._order), part))
        self.made += len(parts)

    def pruned(self, cutoff: float) -> tuple[list[Node], float]:
        """The nodes below the cutoff, and the bound of all else."""
        rest = [self._least_leaf, *(bound for bound, _, _ in self._heap if bound >= cutoff)]
        return [node for bound, _, node in self._heap if bound < cutoff], min(rest)
