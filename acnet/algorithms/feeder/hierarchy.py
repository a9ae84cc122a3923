"""Relaxations from small to fine, which differ in how they group the periods and whether they fold trees.

The mean of a group's flows meets its mean demand at less loss, so every grouping gives a bound. A bound from
one level holds under the next, so the search can change over.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from acnet.algorithms.feeder.exchange import Pool
from acnet.algorithms.feeder.relaxation import Relaxation
from acnet.algorithms.feeder.setting import is_one_way, prepare
from acnet.algorithms.feeder.subtrees import Unsettled, fold
from acnet.algorithms.grid.chains import Chains
from acnet.algorithms.grid.flow import Flow
from acnet.algorithms.grid.network import Network
from acnet.case.record import Array

ENTRIES = 8e6  # in the subtrees' tables, at about 200 bytes each while they are solved
UNFOLDED = 2e6  # entries beyond which hanging trees are folded, unless limits bind
MODES = 6000  # times groups: beyond this, more groups slow the search more than they help it
HIDDEN = 0.01  # the share of the loss that the first grouping may hide
FINER = 4  # each later one hides this many times less


@dataclass(frozen=True)
class Level:
    relaxation: Relaxation
    slack: float  # about how far short of the best loss its bounds will stall; 0 if no finer one follows
    limited: bool  # whether it was built knowing that limits bind


class RelaxationHierarchy:
    def __init__(self, chains: Chains, pool: Pool, gap: float) -> None:
        self.chains, self.pool, self.gap = chains, pool, gap
        self._hidden = HIDDEN * FINER
        self._built: tuple[bool, list[list[int]]] | None = None

    def refine(self, last: Level | None) -> Level | None:
        """A finer level than the last if one can be built, or else the last one, marked as final."""
        pool, chains = self.pool, self.chains
        assert pool.leader
        if last is None or last.limited == pool.limited:
            self._hidden /= FINER
        scale, whole = abs(pool.leader.loss) or 1.0, self._entries(folded=False)
        members, slack = self._grouping(scale)
        folded = not is_one_way(chains.net) and whole * len(members) > (ENTRIES if pool.limited else UNFOLDED)
        plan = folded, [some.tolist() for some in members]
        if last and plan == self._built:
            return Level(last.relaxation, slack, pool.limited)
        if self._entries(folded) * len(members) <= ENTRIES:
            try:
                setting = prepare(chains, pool.leader, members)
                relaxation = Relaxation(
                    chains, fold(chains, setting) if folded else setting, scale, pool.deadline
                )
            except Unsettled:
                pass
            else:
                self._built = plan
                return Level(relaxation, slack, pool.limited)
        return last and Level(last.relaxation, 0, pool.limited)

    def _grouping(self, scale: float) -> tuple[list[Array], float]:
        """The periods of each group, and the loss that they hide; 0 if no finer grouping would follow."""
        assert self.pool.leader
        most = min(MODES / len(self.chains.chain), ENTRIES / self._entries(folded=True))
        for members, hidden in groupings(self.chains.net, self.pool.leader, self.pool.limited):
            if hidden <= self.gap * scale / 2 or len(members) + 1 > most:
                break
            if hidden <= self._hidden * scale:
                return members, hidden
        return members, 0.0

    def _entries(self, folded: bool) -> float:
        return self.chains.entries(is_one_way(self.chains.net), folded)


def groupings(net: Network, reference: Flow, limited: bool) -> Iterator[tuple[list[Array], float]]:
    """Ever finer groupings of the periods, each with about how much loss its means leave out."""
    periods = np.arange(net.periods)
    if (net.demand[1:] != net.demand[1:, :, :1]).any():  # the mean of a product is not that of its factors
        yield list(periods[:, None]), 0.0
        return
    weighted = reference.current * np.sqrt(np.abs(reference.resistance))[:, None]
    points = np.concatenate([weighted.real, weighted.imag]).T
    # A mean stands only for periods that have the same weight, limits and voltages at the sources.
    traits = np.vstack([net.load_case, np.broadcast_to(net.source_vm, (net.sources, net.periods))])
    kind = np.unique(traits, axis=1, return_inverse=True)[1].ravel()
    groups = [periods[kind == k] for k in range(kind.max() + 1)]
    if limited:  # a mean would hide the periods in which limits bind
        extreme = np.unique([(points**2).sum(1).argmax(), np.abs(reference.voltage).sum(0).argmax()])
        rest = (np.setdiff1d(some, extreme) for some in groups)
        groups = [some for some in (*rest, *extreme[:, None]) if len(some)]
    while True:
        spreads = [points[some] - points[some].mean(0) for some in groups]
        hidden = (
            np.array([(spread**2).sum() for spread in spreads]) * net.weight[[some[0] for some in groups]]
        )
        yield list(groups), float(hidden.sum())
        widest = int(hidden.argmax())
        side = _split(spreads[widest])
        if side.all() or not side.any():
            return
        groups[widest : widest + 1] = groups[widest][side], groups[widest][~side]


def _split(spread: Array) -> Array:
    """Which side of the centre each point is on, along the direction in which they vary most."""
    along = spread @ spread[(spread**2).sum(1).argmax()]
    for _ in range(5):
        along = spread @ (along @ spread) / (np.abs(along).max() or 1)
    return along > 0
