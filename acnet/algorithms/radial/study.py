"""A radial study as arrays: the devices' program, the grid, and the terminals at which the two meet.

A snapshot is one period of one scenario. Each is a power flow of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from acnet.algorithms.grid.network import Network, SwitchRules
from acnet.algorithms.radial.state import Limits
from acnet.algorithms.radial.taps import TapGroup
from acnet.case.record import Array
from acnet.solvers.affine import Affine
from acnet.solvers.presolve import Reduced, presolve
from acnet.solvers.program import Program

Opened = frozenset[int]  # the open edges of a configuration, with the tap positions that are not in use
Schedule = tuple[Opened, ...]  # one a snapshot
_REMEMBERED_PLACES = 200_000  # configurations are kept for reuse up to this many nodes in all
DISPATCH, TOPOLOGY, BOUND = "dispatch", "topologies", "bound"  # its steps


@dataclass(frozen=True)
class Devices:
    """All of the exact model but the power grid, and what the grid sees of it."""

    program: Program
    terminals: Affine  # snapshot by snapshot, in the order that `Study` gives
    operations: Affine  # of each track, and then the moves of each tap whose moves are counted
    unit: float  # what one unit of the program's objective is worth

    def with_integers_at(self, x: Array) -> "tuple[Devices, Reduced]":
        """What is left to decide. Raises Contradiction if those values cannot go together."""
        reduced = presolve(self.program.with_integers_at(x))
        terminals, operations = reduced.on_kept(self.terminals), reduced.on_kept(self.operations)
        return replace(self, program=reduced.program, terminals=terminals, operations=operations), reduced


@dataclass(frozen=True)
class Calendar:
    """When the topology may change. A track is a sequence of slots, and a slot has one topology.

    Scenarios that may switch differently have a track each.
    """

    slot: Array  # of each snapshot: track × steps + step
    tracks: int
    steps: int
    max_operations: float  # on each track
    max_per_switch: float

    @cached_property
    def first(self) -> Array:
        """By track and step, a snapshot of that slot."""
        return np.unique(self.slot, return_index=True)[1].reshape(self.tracks, self.steps)


@dataclass(frozen=True)
class Study:
    """A snapshot's terminals are the grid's inputs and then its outputs.

    Inputs: the MW or Mvar that devices inject at each port, and each source's squared voltage.
    Outputs: each source's MW, each source's Mvar, the loss, and the squared voltages and the states of
    switches that the devices' program reads.
    """

    net: Network
    demand: Array  # that no decision changes: by power of the voltage, node and snapshot
    port_node: Array
    port_unit: Array  # 1 for active power, and j for reactive
    sensed: Array  # the nodes whose squared voltage is an output
    switches: Array  # the edges whose state is an output: 1 if closed
    used: Array  # by snapshot and output: whether the devices have it
    devices: Devices  # convex apart from its integers, and a relaxation if `exact` is given
    exact: Devices | None
    lift: Affine | None  # from the columns of `devices` to those of `exact`
    column_snapshot: Array  # of each column of `devices`, or -1
    calendar: Calendar
    taps: list[TapGroup]
    power_mw: float  # a typical power
    # Each is at most 0. It has a column for each snapshot and edge, which is 1 where that is open. A switch
    # has its column in the first snapshot of its slot.
    rules: Affine
    start: Schedule
    has_choice: bool  # whether the rules leave more than one schedule

    @property
    def snapshots(self) -> int:
        return len(self.used)

    @property
    def inputs(self) -> int:
        return len(self.port_node) + self.net.sources

    @property
    def outputs(self) -> int:
        return self.used.shape[1]

    @property
    def loss(self) -> int:
        """The loss's place among the outputs."""
        return 2 * self.net.sources

    @property
    def first_switch(self) -> int:
        """Its place among the outputs."""
        return self.loss + 1 + len(self.sensed)

    @cached_property
    def output_size(self) -> Array:
        return np.where(np.arange(self.outputs) <= self.loss, self.power_mw, 1.0)

    @cached_property
    def own_rules(self) -> list[SwitchRules | None]:
        """For each snapshot, the rules that concern no other configuration than its own."""
        if not len(self.rules):
            return [None] * self.snapshots
        edges, matrix, found = np.arange(len(self.net.ends)), self.rules.matrix, []
        by_column, first = matrix.tocsc(), self.calendar.first.ravel()[self.calendar.slot]
        for snapshot in range(self.snapshots):
            part = by_column[:, np.where(self.net.switchable, first[snapshot], snapshot) * len(edges) + edges]
            own = np.flatnonzero(np.diff(part.tocsr().indptr) == np.diff(matrix.indptr))
            found.append(SwitchRules(part[own].toarray(), -self.rules.offset[own]) if len(own) else None)
        return found

    def opened(self, schedule: Schedule) -> Array:
        """By snapshot and edge, 1 where it is open."""
        marks = np.zeros((self.snapshots, len(self.net.ends)))
        for row, opened in zip(marks, schedule, strict=True):
            row[list(opened)] = 1
        return marks

    def keeps_rules(self, schedule: Schedule) -> bool:
        return not len(self.rules) or bool(self.rules(self.opened(schedule).ravel()).max() <= 1e-6)

    def breaks_own_rules(self, schedule: Schedule) -> Array:
        """By snapshot."""
        pairs = zip(self.own_rules, schedule, strict=True)
        return np.array([rules is not None and rules.excess(opened) > 0 for rules, opened in pairs])

    @cached_property
    def ranges(self) -> Array:
        """The least and the most of each terminal, by snapshot."""
        program = self.devices.program
        return np.reshape(self.devices.terminals.range(program.lower, program.upper), (2, self.snapshots, -1))

    @cached_property
    def limits(self) -> Callable[..., Limits | None]:
        """A configuration with its limits in a load case, or None if it is not radial."""
        nets = self.net.load_cases or [self.net]
        remembered = lru_cache(max(_REMEMBERED_PLACES // self.net.size, 8))
        return remembered(lambda opened, load_case=0: Limits.of(nets[load_case], opened))

    @cached_property
    def tap_edges(self) -> Opened:
        return frozenset(np.flatnonzero(self.net.changer >= 0).tolist())

    @cached_property
    def standing(self) -> Opened:
        """The switches that stand open."""
        return frozenset(np.flatnonzero(self.net.switchable & ~self.net.stands_closed).tolist())

    @cached_property
    def load_mw(self) -> Array:
        """By snapshot, what a balance is measured against."""
        drawn = np.maximum(self.demand.sum(0).real, 0).sum(0)
        return np.maximum(drawn, max(0.1 * drawn.max(), 0.01 * self.power_mw))

    def injected(self, inputs: Array) -> Array:
        """By node and snapshot, the complex power of these inputs' ports."""
        power = np.zeros((self.net.size, len(inputs)), complex)
        for part, unit in ((power.real, 1), (power.imag, 1j)):
            ports = np.flatnonzero(self.port_unit == unit)
            part[self.port_node[ports]] = inputs[:, ports].T
        return power

    def operations(self, schedule: Schedule) -> Array:
        """By track and edge, how often a switch changes its state."""
        counts = np.zeros((self.calendar.tracks, len(self.net.ends)))
        for track, snapshots in enumerate(self.calendar.first.tolist()):
            before = self.standing
            for opened in (schedule[snapshot] for snapshot in snapshots):
                counts[track, list(opened ^ before)] += 1
                before = opened
        return counts * self.net.switchable

    def moves(self, schedule: Schedule) -> Array:
        """Of each tap whose moves are counted."""
        counts = np.zeros(
            len(self.devices.operations) - self.calendar.tracks + 1
        )  # the last is for the others
        for group in (group for group in self.taps if group.ties_periods):
            counts[group.counted] = group.moves(group.settings(schedule).reshape(len(group.counted), -1))
        return counts[:-1]

    def counts(self, schedule: Schedule) -> Array:
        """What the devices' `operations` come to."""
        return np.append(self.operations(schedule).sum(1), self.moves(schedule))

    @property
    def most_operations(self) -> float:
        """On a track."""
        calendar = self.calendar
        return min(
            calendar.max_operations, self.net.switchable.sum() * min(calendar.steps, calendar.max_per_switch)
        )

    def allows(self, schedule: Schedule) -> bool:
        """Whether it keeps the caps on operations, the taps' own rules, and the study's."""
        counts, calendar = self.operations(schedule), self.calendar
        return bool(
            counts.sum(1).max() <= calendar.max_operations
            and counts.max(initial=0) <= calendar.max_per_switch
            and all(group.allows(schedule) for group in self.taps)
            and self.keeps_rules(schedule)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "limits"}


@dataclass(frozen=True)
class Block:
    """One snapshot alone, with prices in place of its ties to the other snapshots.

    Its objective is that of `devices`, plus `opening` for each open edge, in the study's own unit.
    """

    net: Network  # of this snapshot, at the dispatch `x`
    opened: Opened  # and its configuration there
    devices: Program
    x: Array
    opening: Array
    ports: Affine  # what each injects
    port: Array  # 2 × its node, and 1 more for reactive power
    outputs: Affine
    linked: Array  # which outputs are tied to the grid. Leaving one loose is a relaxation
    sensed: Array
    switches: Array
    source_vm: Array  # the least and the most
    rewarded: bool  # whether more loss, or a lower voltage, may pay
    scale: float  # the priced loss

    @property
    def first_switch(self) -> int:
        """Its place among the outputs."""
        return len(self.outputs) - len(self.switches)


@dataclass(frozen=True)
class News:
    """A plan, a bound, or only the step that has begun. A bound of infinity says that there is no plan."""

    step: str
    plan: tuple[Schedule, Array] | None = None
    value: float | None = None
    bound: float | None = None


@dataclass(frozen=True)
class Request:
    """What the search is asked for."""

    seconds: float
    gap: float
    bound: bool = True
    cores: int = 1
