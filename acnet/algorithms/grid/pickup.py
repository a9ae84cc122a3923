"""Restoration as an operator would do it: close a tie, and pick up as much as the limits allow."""

from collections.abc import Callable, Hashable, Iterator

import numpy as np

from acnet import graph
from acnet.case.case import Case
from acnet.case.feeding import ROOT, zones
from acnet.case.grid import Branch
from acnet.case.plan import Plan
from acnet.case.record import Id

Closed = frozenset[Id]  # of the switchable branches
Unserved = Callable[[Plan], float | None]  # what a plan leaves unserved, or None if it breaks a limit


def pick_up(case: Case, unserved: Unserved) -> None:
    """Try ever larger fed areas through `unserved`, which keeps the best and may raise to end the search."""
    area = _Area(case, unserved)
    closed = area.standing
    if area.value(closed) is None:  # the grid breaks a limit as it stands, so its feeders start dead too
        closed -= {b.id for b in area.switches if ROOT in area.ends(b)}
    tried: set[Id] = set()
    while left := area.value(closed):
        best, least = closed, left
        for tie in area.ties(closed):
            if tie.id in tried:
                continue
            candidate, whole = area.largest_pickup(closed, tie)
            value = area.value(candidate)
            if value is None or value >= left:
                tried.add(tie.id)  # the feeders only gain load, so it would fail again
            elif value < least:
                best, least = candidate, value
                if whole:
                    break
        if best is closed:
            return
        closed = best


class _Area:
    """The grid as zones, within which nothing can be switched."""

    def __init__(self, case: Case, unserved: Unserved) -> None:
        assert case.grid
        self.grid, self.periods, self._unserved = case.grid, case.periods, unserved
        self.switches = [b for b in self.grid.branches if b.switchable]
        self.standing = frozenset(b.id for b in self.switches if b.closed)
        self._zone = zones(self.grid, (b for b in self.grid.branches if b.closed and not b.switchable))
        self._values: dict[Closed, float | None] = {}

    def ends(self, branch: Branch) -> tuple[Hashable, Hashable]:
        return self._zone[branch.from_bus], self._zone[branch.to_bus]

    def value(self, closed: Closed) -> float | None:
        if closed not in self._values:
            rows = {
                b.id: {"closed": np.full(self.periods, float(b.id in closed))}
                for b in self.switches
                if b.closed != (b.id in closed)
            }
            self._values[closed] = self._unserved({"branch": rows})
        return self._values[closed]

    def ties(self, closed: Closed) -> Iterator[Branch]:
        """The open switches between a fed zone and a dead one."""
        fed = graph.reach(self._edges(closed), [ROOT])
        return (b for b in self.switches if sum(zone in fed for zone in self.ends(b)) == 1)

    def largest_pickup(self, closed: Closed, tie: Branch) -> tuple[Closed, bool]:
        """The dead zones nearest to the tie that it can feed, and whether that is all that hang together."""
        edges = self._edges(closed)
        fed = graph.reach(edges, [ROOT])
        first = next(zone for zone in self.ends(tie) if zone not in fed)
        tree = graph.breadth_first(edges, [first])
        nearest, feeding = [first, *(zone for _, _, zone in tree)], [tie.id, *(name for name, _, _ in tree)]
        steps = graph.neighbours(edges)

        def with_zones(count: int) -> Closed:
            touching = {name for zone in nearest[:count] for name, _ in steps[zone]}
            return (closed - touching) | frozenset(feeding[:count])

        # All of it is tried first. After that, bisection: more load seldom mends a broken limit.
        holds, fails, count = 0, len(nearest) + 1, len(nearest)
        while count > holds:
            holds, fails = (holds, count) if self.value(with_zones(count)) is None else (count, fails)
            count = (holds + fails) // 2
        return with_zones(holds), holds == len(nearest)

    def _edges(self, closed: Closed) -> list[graph.Edge]:
        return [(b.id, *self.ends(b)) for b in self.switches if b.id in closed]
