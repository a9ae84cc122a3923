"""The bound of a study with switching: each snapshot is priced and searched alone, and the master joins them."""

from contextlib import closing
from dataclasses import replace
from math import inf
from time import monotonic

import numpy as np

from acnet.algorithms.radial.candidates import Candidates
from acnet.algorithms.radial.dispatch import Dispatch
from acnet.algorithms.radial.flows import Terms
from acnet.algorithms.radial.master import Master, lossless_cuts
from acnet.algorithms.radial.pricing import Block, Order, Progress, advance
from acnet.algorithms.radial.study import Study
from acnet.algorithms.radial.switching import SwitchPrices
from acnet.case.record import Array
from acnet.feeder.tree import Frontier
from acnet.parallel.tasks import map_tasks
from acnet.solvers.program import Affine, Program, stack


class Decomposition:
    """The snapshots at one set of prices. Whatever the prices are, each block's bound is a valid cut.

    A block's devices pay their own costs, and the multipliers of the rows that tie them to other snapshots.
    With `grid_only` they pay only what their injections are worth to the grid. That is a weaker cut for the
    relaxed devices, but it leaves their costs to the master, where the integers can raise them.
    """

    def __init__(
        self, candidates: Candidates, prices: SwitchPrices, grid_only: Dispatch | None = None
    ) -> None:
        self.candidates, self.prices, self.study = candidates, prices, candidates.study
        study, center, program = self.study, grid_only or candidates.center, candidates.study.devices.program
        by_grid = center.flows.summed(Terms.of(center.prices)).of(study.devices.terminals).matrix
        row_snapshot = _snapshots(program.rows, study.column_snapshot)
        sides = [_snapshots(part, study.column_snapshot) for part in vars(program.cones).values()]
        cone_snapshot = np.max(sides, axis=0)
        cone_snapshot[((np.array(sides) != cone_snapshot) & (np.array(sides) != _NONE)).any(0)] = -1
        own = np.zeros(len(program.lower))
        if grid_only is None:
            own = program.objective.matrix.toarray()[0] + by_grid.sum(0)
            own += (center.multipliers * (row_snapshot < 0)) @ program.rows.matrix
        self.columns: list[Array] = []
        self.blocks: list[Block] = []
        width = study.inputs + study.outputs
        for snapshot in range(study.snapshots):
            terminals, mine = (
                study.devices.terminals[snapshot * width + np.arange(width)],
                study.column_snapshot == snapshot,
            )
            free = mine.copy()
            free[terminals.matrix.indices] = True
            cost = study.devices.unit * (own * mine - by_grid[[snapshot]].toarray()[0])
            local = _part(program, free, row_snapshot == snapshot, cone_snapshot == snapshot, cost)
            self.columns.append(np.flatnonzero(free))
            self.blocks.append(self._block(snapshot, center, local, terminals.given(free, center.x)))
        self.progress = [Progress() for _ in self.blocks]
        # A block's value at the dispatch, without the prices of its switches.
        self.base = np.array(
            [block.devices.value(block.x) - block.devices.objective.offset[0] for block in self.blocks]
        )
        self.cutoffs = self.base + prices.paid(candidates).min(0)
        self._origin = candidates.center.value - self.base.sum() - prices.rebate(candidates)

    def _block(self, snapshot: int, center: Dispatch, devices: Program, terminals: Affine) -> Block:
        study, flows, ports = self.study, center.flows, len(self.study.port_node)
        demand = study.demand[:, :, [snapshot]]
        demand[0] -= flows.injected[:, [snapshot]]
        deviation, prices = self.prices.deviation[snapshot], center.prices[snapshot]
        # A switch that stands open deviates when it is not open.
        offset = deviation @ ~study.net.stands_closed
        low, high = study.ranges[:, snapshot]
        bounded = (np.isfinite(low) | np.isfinite(high))[study.inputs :]
        upper_voltages = prices[study.outputs + study.net.size :][: study.net.size]
        return Block(
            net=study.net.loaded(demand, np.sqrt(flows.source_square[:, [snapshot]]), np.ones(1)),
            opened=center.schedule[snapshot],
            devices=replace(devices, objective=Affine(devices.objective.matrix, np.array([offset]))),
            x=center.x[self.columns[snapshot]],
            opening=deviation * np.where(study.net.stands_closed, 1, -1),
            ports=terminals[np.arange(ports)],
            port=2 * study.port_node + (study.port_unit != 1),
            outputs=terminals[np.arange(study.inputs, len(terminals))],
            linked=study.used[snapshot]
            & (bounded | (prices[: study.outputs] != 0) | (np.arange(study.outputs) == study.loss)),
            sensed=study.sensed,
            source_vm=np.sqrt([low[ports : study.inputs], high[ports : study.inputs]]),
            rewarded=bool((prices[: study.loss + 1] < 0).any() or upper_voltages.any()),
            scale=float(self.candidates.scale[snapshot]),
        )

    def total(self, values: Array) -> float:
        """About the study's objective, if the blocks had these values."""
        return self._origin + float(values.sum())

    @property
    def bounds(self) -> Array:
        return np.array([progress.bound for progress in self.progress])

    @property
    def values(self) -> Array:
        """The least that each block is known to reach."""
        return np.minimum(
            self.cutoffs, [min(progress.leaves.values(), default=inf) for progress in self.progress]
        )

    def advance(self, tolerance: float, margin: float, work: float, cores: int, deadline: float) -> None:
        """Give each unfinished block about this much work. With few blocks, their nodes are shared out."""
        share = self.candidates.scale / self.candidates.scale.sum()
        waiting = [k for k, progress in enumerate(self.progress) if not progress.finished()]
        orders: list[tuple[int, Order]] = []
        for k in waiting:
            progress = self.progress[k]
            order = Order(self.blocks[k], progress, self.cutoffs[k], margin, tolerance * share[k], work)
            # Always in two, so that the result does not depend on the number of cores.
            parts = (
                progress.frontier.split(2) if progress.frontier and len(waiting) == 1 else [progress.frontier]
            )
            orders += [(k, replace(order, progress=replace(progress, frontier=part))) for part in parts]
        batches = [orders[k :: 6 * cores] for k in range(min(6 * cores, len(orders)))]
        found: dict[int, list[tuple[int, Progress]]] = {k: [] for k in waiting}
        arguments = [([order for _, order in batch], deadline) for batch in batches]
        with closing(
            map_tasks(advance, arguments, None if cores > 1 and len(batches) > 1 else "serial")
        ) as replies:
            for index, reply in replies:
                if isinstance(reply, Exception):
                    raise reply
                for (k, _), progress in zip(batches[index], reply, strict=True):
                    found[k].append((index, progress))
        for k, parts_found in found.items():
            self.progress[k] = _joined(
                [progress for _, progress in sorted(parts_found, key=lambda pair: pair[0])]
            )

    def cuts(self, first: int, width: int) -> Affine:
        """Rows that are at most 0, on the devices' columns and, from `first`, one a snapshot for its switches."""
        study, snapshots = self.study, np.arange(self.study.snapshots)
        row = np.append(snapshots.repeat([len(columns) for columns in self.columns]), snapshots)
        costs = [block.devices.objective.matrix.toarray()[0] / study.devices.unit for block in self.blocks]
        value = -np.concatenate([*costs, np.ones(study.snapshots)])
        blocks = Affine.from_entries(
            row,
            np.concatenate([*self.columns, first + snapshots]),
            value,
            self.bounds / study.devices.unit,
            width,
        )
        track = study.calendar.slot // study.calendar.steps
        paid = Affine.from_entries(
            track, first + snapshots, np.ones(len(track)), -self.prices.allowance / study.devices.unit, width
        )
        operations = study.devices.operations.times(-self.prices.per_operation / study.devices.unit)
        return stack(blocks, paid + operations.widened(width - len(study.column_snapshot)))


def master_of(study: Study, decompositions: list[Decomposition], x: Array, deadline: float) -> Master:
    devices, size = study.devices, len(study.column_snapshot)
    # Where the switches have no price, a snapshot pays nothing for them.
    free = np.array([np.where(d.prices.deviation.any(1), inf, 0.0) for d in decompositions]).ravel()
    program = devices.program.with_rows(devices.operations, 0.0, study.most_operations).with_columns(
        -free, free
    )
    master = Master(study, program, x, deadline - monotonic())
    master.add(lossless_cuts(study).of(devices.terminals))
    for number, decomposition in enumerate(decompositions):
        master.add(decomposition.cuts(size + number * study.snapshots, len(program.lower)))
    return master


_NONE = -2  # the snapshot of a row with no columns


def _snapshots(rows: Affine, column_snapshot: Array) -> Array:
    """The snapshot that all of each row's columns belong to, or -1."""
    row, owner = (
        np.arange(len(rows)).repeat(np.diff(rows.matrix.indptr)),
        column_snapshot[rows.matrix.indices],
    )
    found = np.full(len(rows), _NONE)
    found[row] = owner
    found[row[found[row] != owner]] = -1
    return found


def _part(program: Program, columns: Array, rows: Array, cones: Array, cost: Array) -> Program:
    none, rows = np.zeros(len(columns)), np.flatnonzero(rows)
    part = Program.over(program.lower[columns], program.upper[columns], cost[columns])
    if cones.any():
        part = replace(
            part, cones=program.cones[np.flatnonzero(cones)].each(lambda side: side.given(columns, none))
        )
    return replace(
        part,
        rows=program.rows[rows].given(columns, none),
        row_lower=program.row_lower[rows],
        row_upper=program.row_upper[rows],
    )


def _joined(parts: list[Progress]) -> Progress:
    frontiers = [part.frontier for part in parts if part.frontier]
    if len(frontiers) < len(parts):
        return Progress(hopeless=any(part.hopeless for part in parts))
    leaves = {opened: value for part in parts for opened, value in part.leaves.items()}
    return Progress(Frontier.joined(frontiers), leaves, any(part.limited for part in parts))
