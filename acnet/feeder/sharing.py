"""A long branch and bound, shared among processes in rounds."""

from collections.abc import Iterator
from copy import deepcopy
from itertools import chain
from random import Random
from time import monotonic

from acnet.feeder.anneal import anneal
from acnet.feeder.chains import Chains
from acnet.feeder.exchange import Pool
from acnet.feeder.ladder import Ladder, LossTree
from acnet.feeder.tree import Frontier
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
    ladder = Ladder(Chains(pool.net), pool, gap)
    if (first := ladder.climb(None)) is None:
        return Frontier([], frontier.bound, frontier.history), pool
    tree = LossTree(ladder, first, frontier)
    for _ in chain(tree.cut_root(), tree.branch()):
        if tree.nodes and tree.pivots > pivots:
            break
    return tree.frontier, pool
