"""Taps through time: the settings that are one decision, their moves, and the shortest path through them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np

from acnet.algorithms.grid.network import Network
from acnet.case.grid import Branch
from acnet.case.record import Array, Id
from acnet.case.taps import counts_moves, gangs
from acnet.graph import components

Schedule = tuple[frozenset[int], ...]


@dataclass(frozen=True)
class Budget:
    """A cap, and what each change of the setting uses of it."""

    first: Array  # by setting, from how the taps stand
    change: Array  # by the setting before and after
    most: float


@dataclass(frozen=True)
class TapGroup:
    """Transformers whose taps are decided together, as they run in parallel or are ganged.

    A path is a setting for each period. Scenarios that may tap differently have a track, and a path, each.
    """

    branches: list[Branch]
    positions: Array  # by setting and transformer
    edges: Array  # by setting: those that it closes
    all_edges: frozenset[int]
    snapshots: Array  # by track, scenario in it, and period
    counted: Array  # by scenario and transformer, its place among the study's counts of moves, or -1

    @cached_property
    def ties_periods(self) -> bool:
        return any(counts_moves(b) or not b.tap_per_period for b in self.branches)

    @property
    def is_tied(self) -> bool:
        """Whether the setting of one snapshot has a price or a bearing on another's."""
        return self.ties_periods or self.snapshots.shape[1] > 1

    @cached_property
    def apart(self) -> Array:
        """By two settings and transformer, the steps between them."""
        return np.abs(self.positions[:, None] - self.positions)

    @cached_property
    def nearest(self) -> Array:
        """For each setting, all settings from the nearest on. Parallel taps are best moved together."""
        shifts = self.positions[:, None] - self.positions
        return np.argsort(np.abs(shifts).max(2) + 0.75 * np.ptp(shifts, axis=2), axis=1, kind="stable")

    @cached_property
    def _away(self) -> Array:
        """By setting and transformer, the steps from where it stands."""
        stands = np.array([b.tap_position for b in self.branches], float)
        return np.nan_to_num(np.abs(self.positions - stands)).astype(int)

    @cached_property
    def _most(self) -> Array:
        return np.array([inf if b.max_tap_moves is None else b.max_tap_moves for b in self.branches])

    @cached_property
    def _stays(self) -> Array:
        return np.array([not b.tap_per_period for b in self.branches])

    @cached_property
    def _numbers(self) -> dict[frozenset[int], int]:
        return {frozenset(edges): k for k, edges in enumerate(self.edges.tolist())}

    def setting(self, opened: frozenset[int]) -> int:
        """That of a configuration, or -1 if it has a gang's taps at different positions."""
        return self._numbers.get(self.all_edges - opened, -1)

    def settings(self, schedule: Schedule) -> Array:
        return np.array([self.setting(opened) for opened in schedule])

    def at(self, schedule: Schedule, settings: Array) -> Schedule:
        """The schedule with these settings, one a snapshot."""
        pairs = zip(schedule, self.edges[settings].tolist(), strict=True)
        return tuple((opened | self.all_edges).difference(edges) for opened, edges in pairs)

    def moves(self, paths: Array) -> Array:
        """By path and transformer."""
        return self._away[paths[:, 0]] + self.apart[paths[:, :-1], paths[:, 1:]].sum(1)

    def allows(self, schedule: Schedule) -> bool:
        paths = self.settings(schedule)[self.snapshots]
        if (paths < 0).any() or (paths != paths[:, :1]).any():
            return False
        moves, first = self.moves(paths[:, 0]), self._away[paths[:, 0, 0]]
        return bool((moves <= self._most).all() and (moves == first)[:, self._stays].all())

    def best(self, costs: Array, move_prices: Array) -> Array | None:
        """The settings of an allowed schedule that costs little, from the costs by setting and snapshot.

        It costs the least, unless taps that move apart each have a cap. None if all cost infinity.
        """
        if not self.is_tied:
            return np.asarray(costs.argmin(0))
        settings, capped = np.zeros(costs.shape[1], int), np.flatnonzero(self._most < inf)
        for snapshots, own, price in self._tracks(costs, move_prices):
            value, path = self._shortest(own, price)
            if (self.moves(path[None]) > self._most).any():
                # One budget for all, of which each change uses as much as its longest move.
                least = self._most.min()
                first = (self._away + least - self._most)[:, capped].max(1).astype(int)
                budget = Budget(first, self.apart[..., capped].max(2), least)
                value, path = self._shortest(own, price, budget)
            if value == inf:
                return None
            settings[snapshots] = path
        return settings

    def least(self, costs: Array, move_prices: Array) -> float:
        """No allowed schedule costs less, with its moves at these prices."""
        total, capped = 0.0, np.flatnonzero(self._most < inf)
        for _, own, price in self._tracks(costs, move_prices):
            value, path = self._shortest(own, price)
            if (self.moves(path[None]) > self._most).any():
                # Each cap alone is a relaxation, and so is their sum.
                for some in (*capped[:, None], *[capped] * (len(capped) > 1)):
                    first, change = self._away[:, some].sum(1), self.apart[..., some].sum(2)
                    value = max(
                        value, self._shortest(own, price, Budget(first, change, self._most[some].sum()))[0]
                    )
            total += value
        return total

    def _tracks(self, costs: Array, move_prices: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Each track's snapshots, its costs by period and setting, and each transformer's price of a move."""
        prices = np.append(move_prices, 0.0)[self.counted].reshape(*self.snapshots.shape[:2], -1).sum(1)
        for snapshots, price in zip(self.snapshots, prices, strict=True):
            yield snapshots, costs[:, snapshots].sum(1).T, price

    def _shortest(self, costs: Array, price: Array, budget: Budget | None = None) -> tuple[float, Array]:
        """Dynamic programming over the periods. A state is a setting, and how much of the budget is used."""
        count = len(self.positions)
        budget = budget or Budget(np.zeros(count, int), np.zeros((count, count), int), 0)
        change = np.where(self.apart[..., self._stays].any(2), inf, self.apart @ price)[..., None]
        used, settings = np.arange(int(budget.most) + 1), np.arange(count)
        earlier = np.maximum(used - budget.change[..., None], -1)  # the last column is out of reach
        total = np.where(budget.first[:, None] <= used, (costs[0] + self._away @ price)[:, None], inf)
        came_from = []
        for own in costs[1:]:
            arriving = (
                np.column_stack([total, np.full(count, inf)])[settings[:, None, None], earlier] + change
            )
            came_from.append(arriving.argmin(0))
            total = arriving.min(0) + own[:, None]
        path, left = [int(total[:, -1].argmin())], used[-1]
        for before in reversed(came_from):
            path.append(before[path[-1], max(left, 0)])
            left -= budget.change[path[-1], path[-2]]
        return float(total[:, -1].min()), np.array(path[::-1])


def tap_groups(
    net: Network, branches: Sequence[Branch], periods: int, counts: list[dict[Id, int]], shared: bool
) -> list[TapGroup]:
    """`counts` has, for each scenario, the place of each transformer among the counts of moves."""
    free = [b for b in branches if b.id in net.tap_edges]
    changer = {b.id: int(net.changer[net.tap_edges[b.id].edges[0]]) for b in free}
    links = [(changer[gang[0].id], changer[b.id]) for gang in gangs(free) for b in gang]
    lead, members = components(links, changer.values()), defaultdict(list)
    for branch in free:
        members[lead[changer[branch.id]]].append(branch)
    snapshots = np.arange(len(counts) * periods).reshape(1 if shared else len(counts), -1, periods)
    groups = []
    for own in members.values():
        edges = _settings(net, own, changer)
        column = {k: place for place, k in enumerate(net.changer[edges[0]].tolist())}
        positions = [net.tap_edges[b.id].position_of(edges[:, column[changer[b.id]]]) for b in own]
        every = frozenset(np.flatnonzero(np.isin(net.changer, list(column))).tolist())
        counted = np.array([[places.get(b.id, -1) for b in own] for places in counts])
        groups.append(TapGroup(own, np.column_stack(positions), edges, every, snapshots, counted))
    return groups


def as_one(groups: Sequence[TapGroup]) -> TapGroup:
    """With a setting for each combination of theirs."""
    choices = np.indices([len(group.edges) for group in groups]).reshape(len(groups), -1)
    return TapGroup(
        [branch for group in groups for branch in group.branches],
        np.hstack([group.positions[own] for group, own in zip(groups, choices, strict=True)]),
        np.hstack([group.edges[own] for group, own in zip(groups, choices, strict=True)]),
        frozenset().union(*(group.all_edges for group in groups)),
        groups[0].snapshots,
        np.hstack([group.counted for group in groups]),
    )


def _settings(net: Network, branches: list[Branch], changer: dict[Id, int]) -> Array:
    """The ways to close one edge of each of their changers, with each gang at one position."""
    gang_of = {b.id: k for k, gang in enumerate(gangs(branches)) for b in gang}
    found: list[tuple[list[int], dict[int, int]]] = [([], {})]  # the edges so far, and the gangs' positions
    for number in dict.fromkeys(changer[b.id] for b in branches):
        own = [b.id for b in branches if changer[b.id] == number]
        options = [
            (edge, {gang_of[name]: int(net.tap_edges[name].position_of(edge)) for name in own})
            for edge in np.flatnonzero(net.changer == number).tolist()
        ]
        found = [
            ([*edges, edge], before | at)
            for edges, before in found
            for edge, at in options
            if all(before.get(gang, position) == position for gang, position in at.items())
        ]
    return np.array([edges for edges, _ in found], int)
