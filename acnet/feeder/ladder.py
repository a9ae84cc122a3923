"""Relaxations from small to fine. A bound from one holds under the next, so the search can change over."""

from dataclasses import dataclass
from math import inf

from acnet.case.record import Array
from acnet.feeder import flow
from acnet.feeder.chains import Chains
from acnet.feeder.exchange import Pool
from acnet.feeder.folding import fold
from acnet.feeder.groups import groupings
from acnet.feeder.pieces import Unsettled
from acnet.feeder.relaxation import Relaxation
from acnet.feeder.setting import is_one_way, prepare
from acnet.feeder.tree import Frontier, Tree

ENTRIES = 8e6  # in the pieces' tables, at about 200 bytes each while they are solved
UNFOLDED = 2e6  # entries beyond which hanging trees are folded, unless limits bind
MODES = 6000  # times groups: beyond this, more groups slow the search more than they help it
HIDDEN = 0.01  # the share of the loss that the first grouping may hide
FINER = 4  # each later one hides this many times less


@dataclass(frozen=True)
class Rung:
    relaxation: Relaxation
    slack: float  # about how far short of the best loss its bounds will stall; 0 if no finer one follows
    limited: bool  # whether it was built knowing that limits bind


class Ladder:
    def __init__(self, chains: Chains, pool: Pool, gap: float) -> None:
        self.chains, self.pool, self.gap = chains, pool, gap
        self._hidden = HIDDEN * FINER
        self._built: tuple[bool, list[list[int]]] | None = None

    def climb(self, last: Rung | None) -> Rung | None:
        """A finer relaxation than the last if one can be built, or else the last one for good."""
        pool, chains = self.pool, self.chains
        assert pool.leader
        if last is None or last.limited == pool.limited:
            self._hidden /= FINER
        scale, whole = abs(pool.leader.loss) or 1.0, self._entries(False)
        members, slack = self._grouping(scale)
        folded = not is_one_way(chains.net) and whole * len(members) > (ENTRIES if pool.limited else UNFOLDED)
        plan = folded, [some.tolist() for some in members]
        if last and plan == self._built:
            return Rung(last.relaxation, slack, pool.limited)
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
                return Rung(relaxation, slack, pool.limited)
        return last and Rung(last.relaxation, 0, pool.limited)

    def _grouping(self, scale: float) -> tuple[list[Array], float]:
        assert self.pool.leader
        most = min(MODES / len(self.chains.chain), ENTRIES / self._entries(True))
        for members, hidden in groupings(self.chains.net, self.pool.leader, self.pool.limited):
            if hidden <= self.gap * scale / 2 or len(members) + 1 > most:
                break
            if hidden <= self._hidden * scale:
                return members, hidden
        return members, 0.0

    def _entries(self, folded: bool) -> float:
        return self.chains.entries(is_one_way(self.chains.net), folded)


class LossTree(Tree):
    """The search for the least loss, in which a power flow settles each configuration."""

    def __init__(self, ladder: Ladder, first: Rung, start: Frontier | None = None) -> None:
        super().__init__(first.relaxation, ladder.pool.deadline, start)
        self.pool, self._ladder, self._rung = ladder.pool, ladder, first

    @property
    def enough(self) -> float:
        """A little inside the gap, to survive rounding."""
        cutoff = self.pool.cutoff
        return self._ceiling if cutoff == inf else cutoff - 0.9 * self._ladder.gap * abs(cutoff)

    @property
    def _limited(self) -> bool:
        return self.pool.limited

    def _refine(self) -> float:
        """Change to a finer relaxation if this one has little more to give."""
        stalls = self._rung.slack and self._waiting[0].bound > self.enough - 2 * self._rung.slack
        if stalls or self.pool.limited > self._rung.limited:
            self._rung = self._ladder.climb(self._rung) or self._rung
            self.relaxation = self._rung.relaxation
        return self.enough - self._rung.slack

    def _try(self, taken: Array) -> bool:
        before = self.pool.cutoff
        found = self.pool.solve(self.chains.opened(taken))
        if found and self.pool.cutoff < before:
            self.pool.polish(found.opened)
        return found is None or found.excess < inf

    def _try_near(self, shares: Array) -> None:
        self.pool.polish(flow.spanning(self.chains.net, self.chains.closedness(shares)))
