"""The branch and bound for the least loss, alone or shared among processes in rounds."""

from collections.abc import Iterator
from copy import deepcopy
from itertools import chain
from math import inf
from random import Random
from time import monotonic

from acnet.algorithms.feeder.exchange import Pool, anneal
from acnet.algorithms.feeder.hierarchy import Level, RelaxationHierarchy
from acnet.algorithms.feeder.tree import Frontier, Tree
from acnet.algorithms.grid import flow
from acnet.algorithms.grid.chains import Chains
from acnet.case.record import Array
from acnet.parallel.tasks import gather

PARTS = 2  # whatever the number of cores, so that the result does not depend on it
SWEEPS = 40  # of the annealing between rounds


def shared_search(
    pool: Pool, gap: float, frontier: Frontier, pivots: int, random: Random, cores: int
) -> Iterator[float]:
    """Each round gives each part of the open nodes this many pivots. Yields the bound as the tree does."""
    while frontier.nodes and monotonic() < pool.deadline:
        found = gather(_search_part, [(pool, gap, part, pivots) for part in frontier.split(PARTS)], cores > 1)
        frontier = Frontier.joined([part for part, _ in found])
        for _, theirs in found:
            for _, opened in theirs.best:
                pool.solve(opened)
            pool.dropped = min(pool.dropped, theirs.dropped)
        yield frontier.bound
        for _ in anneal(pool, SWEEPS, random) if frontier.nodes else ():
            yield frontier.bound


def _search_part(pool: Pool, gap: float, frontier: Frontier, pivots: int) -> tuple[Frontier, Pool]:
    pool = deepcopy(pool)  # each part starts from the same pool, also within one process
    hierarchy = RelaxationHierarchy(Chains(pool.net), pool, gap)
    if (first := hierarchy.refine(None)) is None:
        return Frontier([], frontier.bound, frontier.history), pool
    tree = LossTree(hierarchy, first, frontier)
    for _ in chain(tree.cut_root(), tree.branch()):
        if tree.nodes and tree.pivots > pivots:
            break
    return tree.frontier, pool


class LossTree(Tree):
    """The search for the least loss, in which a power flow settles each configuration."""

    def __init__(self, hierarchy: RelaxationHierarchy, first: Level, start: Frontier | None = None) -> None:
        super().__init__(first.relaxation, hierarchy.pool.deadline, start)
        self.pool, self._hierarchy, self._level = hierarchy.pool, hierarchy, first

    @property
    def enough(self) -> float:
        """A little inside the gap, to survive rounding."""
        cutoff = self.pool.cutoff
        return self._ceiling if cutoff == inf else cutoff - 0.9 * self._hierarchy.gap * abs(cutoff)

    @property
    def _limited(self) -> bool:
        return self.pool.limited

    def _refine(self) -> float:
        """Change to a finer relaxation if this one has little more to give."""
        stalls = self._level.slack and self._waiting[0].bound > self.enough - 2 * self._level.slack
        limits_now_bind = self.pool.limited and not self._level.limited
        if stalls or limits_now_bind:
            self._level = self._hierarchy.refine(self._level) or self._level
            self.relaxation = self._level.relaxation
        return self.enough - self._level.slack

    def _try(self, taken: Array) -> bool:
        before = self.pool.cutoff
        found = self.pool.solve(self.chains.opened(taken))
        if found and self.pool.cutoff < before:
            self.pool.polish(found.opened)
        return found is None or found.excess < inf

    def _try_near(self, shares: Array) -> None:
        self.pool.polish(flow.spanning(self.chains.net, self.chains.closedness(shares)))
