"""Simulated annealing on branch exchanges, with each node's current held between power flows."""

from collections.abc import Iterator
from math import log
from random import Random
from time import monotonic

import numpy as np

from acnet.feeder import flow
from acnet.feeder.exchange import Pool
from acnet.feeder.flow import Flow
from acnet.feeder.network import Network

HOT, COLD = 0.35, 0.01  # the first and last temperature, as shares of the loss per open edge
STAGES = 8  # temperatures, each of which ends with an exact power flow


def anneal(pool: Pool, sweeps: int, random: Random) -> Iterator[None]:
    """Heat the pool's leader and cool it, moving each open edge `sweeps` times at each temperature."""
    now = start = pool.leader
    assert now and start
    scale = abs(now.loss) / max(len(now.opened), 1)
    for temperature in (scale * np.geomspace(HOT, COLD, STAGES)).tolist():
        walk = Walk(pool.net, now)
        for _ in range(sweeps):
            for tie in range(len(walk.ties)):
                walk.move(tie, temperature, random)
            yield
            if monotonic() > pool.deadline:
                return
        now = pool.solve(frozenset(walk.ties))
        assert now
    for better in pool.descend(now.opened):
        now = better
        yield
    # In a large grid the new configuration is better in some places and worse in others.
    for _ in pool.blend(start if pool.leader and now.opened == pool.leader.opened else now):
        yield


class Walk:
    """A configuration in plain lists by place, which an exchange updates along its loop alone."""

    def __init__(self, net: Network, start: Flow) -> None:
        self.ties = sorted(start.opened)
        self._parent, self._edge = start.forest.parent.tolist(), start.edge.tolist()
        self._current = (start.current @ net.weight).tolist()
        self._ends = start.place[net.ends].tolist()
        # The extra last entries are for a source, whose edge is -1.
        resistance = np.append(net.impedance.real * net.counted, 0)
        resistance[start.edge] = start.resistance
        self._resistance, self._switchable = resistance.tolist(), [*net.switchable.tolist(), False]
        self._stands = net.stands_closed.astype(int).tolist()
        self._spare = max(net.max_operations - flow.operations(net, start.opened), 0)

    def move(self, number: int, temperature: float, random: Random) -> None:
        """Move an open edge round its loop, to each place with the Boltzmann weight of its loss."""
        tie, edges, current, resistance = self.ties[number], self._edge, self._current, self._resistance
        first, second = self._loop(tie)
        around, across = resistance[tie], 0j
        for sign, places in ((2, first), (-2, second)):
            for place in places:
                around += resistance[edges[place]]
                across += sign * resistance[edges[place]] * current[place]
        # The least of the losses, each with Gumbel noise, has that distribution.
        least, chosen = temperature * log(-log(random.random() or 0.5)), None
        for near, far, drop in ((first, second, across), (second, first, -across)):
            for place in near:
                change = ((around * current[place] - drop) * current[place].conjugate()).real
                if change < least + 8 * temperature and self._may_open(edges[place], tie):
                    change += temperature * log(-log(random.random() or 0.5))
                    if change < least:
                        least, chosen = change, (near, far, place)
        if chosen:
            self._exchange(number, *chosen)

    def _may_open(self, edge: int, tie: int) -> bool:
        return self._switchable[edge] and 2 * (self._stands[edge] - self._stands[tie]) <= self._spare

    def _loop(self, tie: int) -> tuple[list[int], list[int]]:
        """The places from each end of an open edge up to where the two paths meet."""
        first: list[int] = []
        second: list[int] = []
        for place, path in zip(self._ends[tie], (first, second), strict=True):
            while place >= 0:
                path.append(place)
                place = self._parent[place]
        while first and second and first[-1] == second[-1]:
            del first[-1], second[-1]
        return first, second

    def _exchange(self, number: int, near: list[int], far: list[int], cut: int) -> None:
        tie, current, count = self.ties[number], self._current, near.index(cut) + 1
        moved = current[cut]
        for place in far:
            current[place] += moved
        for place in near[count:]:
            current[place] -= moved
        # The path from the old open edge to the new one turns round.
        feed = sum(self._ends[tie]) - near[0], tie, moved
        for place in near[:count]:
            following = place, self._edge[place], moved - current[place]
            self._parent[place], self._edge[place], current[place] = feed
            feed = following
        self.ties[number] = feed[1]
        self._spare -= 2 * (self._stands[feed[1]] - self._stands[tie])
