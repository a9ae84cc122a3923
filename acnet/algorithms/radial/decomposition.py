"""The bound with switching: each snapshot is priced and searched alone, and the master joins them."""

from dataclasses import replace
from itertools import chain
from math import inf

import numpy as np

from acnet.algorithms.feeder.tree import Frontier
from acnet.algorithms.radial.candidates import Candidates
from acnet.algorithms.radial.dispatch import Dispatch
from acnet.algorithms.radial.master import lossless_cuts, usable
from acnet.algorithms.radial.pricing import PricingJob, Progress, advance
from acnet.algorithms.radial.study import Block, Study
from acnet.algorithms.radial.switching import SwitchPrices
from acnet.case.record import Array
from acnet.parallel.tasks import gather
from acnet.solvers.affine import Affine, stack
from acnet.solvers.program import Program

TAP_SLACK = 1e-5  # of the priced loss: what the bound may give up for lower rewards on tap positions
FINAL = 0.3  # of the room: a block sets aside for good only what is this near to its cutoff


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
        self.tap_prices = candidates.tap_costs.prices(TAP_SLACK * candidates.scale.sum())
        parts = candidates.lagrangian.blocks(grid_only)
        self.columns = [columns for columns, _, _ in parts]
        center = grid_only or candidates.center
        self.blocks = [self._block(snapshot, center, *part[1:]) for snapshot, part in enumerate(parts)]
        self.progress = [Progress() for _ in self.blocks]
        # A block's value at the dispatch, without the prices of its switches.
        self.base = np.array([block.devices.value(block.x) - block.devices.offset for block in self.blocks])
        self.cutoffs = self.base + prices.paid(candidates).min(0)
        self._share = candidates.scale / candidates.scale.sum()
        self._origin = candidates.center.value - self.base.sum() - prices.rebate(candidates)
        moved = self.tap_prices.per_move @ self.study.moves(candidates.center.schedule)
        self._origin -= moved + self.tap_prices.allowance

    def _block(self, snapshot: int, center: Dispatch, devices: Program, terminals: Affine) -> Block:
        study, flows, ports = self.study, center.flows, len(self.study.port_node)
        demand = study.demand[:, :, [snapshot]]
        demand[0] -= flows.injected[:, [snapshot]]
        deviation, prices = self.prices.deviation[snapshot], center.prices[snapshot]
        # A switch that stands open deviates when it is not open.
        offset = deviation @ ~study.net.stands_closed + self.tap_prices.closed[snapshot].sum()
        low, high = study.ranges[:, snapshot]
        bounded = (np.isfinite(low) | np.isfinite(high))[study.inputs :]
        upper_voltages = prices[study.outputs + study.net.size :][: study.net.size]
        return Block(
            net=study.net.during(np.array([snapshot])).loaded(
                demand, np.sqrt(flows.source_square[:, [snapshot]]), np.ones(1), study.own_rules[snapshot]
            ),
            opened=center.schedule[snapshot],
            devices=replace(devices, objective=Affine(devices.objective.matrix, np.array([offset]))),
            x=center.x[self.columns[snapshot]],
            opening=deviation * np.where(study.net.stands_closed, 1, -1) - self.tap_prices.closed[snapshot],
            ports=terminals[np.arange(ports)],
            port=2 * study.port_node + (study.port_unit != 1),
            outputs=terminals[np.arange(study.inputs, len(terminals))],
            linked=study.used[snapshot]
            & (bounded | (prices[: study.outputs] != 0) | (np.arange(study.outputs) == study.loss)),
            sensed=study.sensed,
            switches=study.switches,
            source_vm=np.sqrt([low[ports : study.inputs], high[ports : study.inputs]]),
            rewarded=bool((prices[: study.loss + 1] < 0).any() or upper_voltages.any() or len(study.sensed)),
            scale=float(self.candidates.scale[snapshot]),
        )

    def total(self, values: Array) -> float:
        """About the study's objective, if the blocks had these values."""
        return self._origin + float(values.sum())

    @property
    def bounds(self) -> Array:
        return np.array([progress.bound for progress in self.progress])

    def waiting(self, room: float, margin: float = 0.0) -> list[int]:
        """The blocks that are open by more than their share of this room."""
        targets = np.minimum(self.cutoffs, self.values + margin) - room * self._share
        return [k for k, progress in enumerate(self.progress) if not progress.reaches(targets[k])]

    @property
    def values(self) -> Array:
        """The least that each block is known to reach."""
        return np.minimum(
            self.cutoffs, [min(progress.leaves.values(), default=inf) for progress in self.progress]
        )

    def advance(self, room: float, margin: float, work: float, cores: int, deadline: float) -> None:
        """Give each waiting block about this much work. The nodes of a single one are shared out."""
        waiting = self.waiting(room, margin)
        # Leaves that are still to be found will take from the room, unless the cutoff is a plan's.
        final = room * (1.0 if margin else FINAL)
        orders: list[tuple[int, PricingJob]] = []
        for k in waiting:
            progress = self.progress[k]
            order = PricingJob(
                self.blocks[k],
                progress,
                self.cutoffs[k],
                margin,
                final * self._share[k],
                room * self._share[k],
                work,
            )
            # Always in two, so that the result does not depend on the number of cores.
            parts = (
                progress.frontier.split(2) if progress.frontier and len(waiting) == 1 else [progress.frontier]
            )
            orders += [(k, replace(order, progress=replace(progress, frontier=part))) for part in parts]
        batches = [orders[k :: 6 * cores] for k in range(min(6 * cores, len(orders)))]
        replies = gather(advance, [([order for _, order in batch], deadline) for batch in batches], cores > 1)
        found: dict[int, list[Progress]] = {k: [] for k in waiting}
        for (k, _), progress in zip(chain(*batches), chain(*replies), strict=True):
            found[k].append(progress)
        for k, results in found.items():
            self.progress[k] = _joined(results)

    def cuts(self, first: int, width: int) -> Affine:
        """Rows that are at most 0. From column `first` on is what each snapshot pays for its switches."""
        study, snapshots = self.study, np.arange(self.study.snapshots)
        row = np.append(snapshots.repeat([len(columns) for columns in self.columns]), snapshots)
        costs = [block.devices.cost / study.devices.unit for block in self.blocks]
        value = -np.concatenate([*costs, np.ones(study.snapshots)])
        blocks = Affine.from_entries(
            row,
            np.concatenate([*self.columns, first + snapshots]),
            value,
            self.bounds / study.devices.unit,
            width,
        )
        prices, taps, tracks = self.prices, self.tap_prices, study.calendar.tracks
        track = study.calendar.slot // study.calendar.steps
        paid = Affine.from_entries(
            track, first + snapshots, np.ones(len(track)), -prices.allowance / study.devices.unit, width
        )
        counts = study.devices.operations.times(
            -np.append(prices.per_operation, taps.per_move) / study.devices.unit
        )
        counts = counts.widened(width - len(study.column_snapshot))
        paid += counts[np.arange(tracks)]
        if any(group.is_tied for group in study.taps):  # their allowance is for all tracks together
            paid = (
                stack(paid, counts[np.arange(tracks, len(counts))]).summed()
                + -taps.allowance / study.devices.unit
            )
        return stack(blocks, paid)


def master_of(study: Study, decompositions: list[Decomposition]) -> Program:
    """The devices, with cuts that hold in every topology."""
    devices, size = study.devices, len(study.column_snapshot)
    # Where the switches and taps have no price, a snapshot pays nothing for them.
    priced = [d.prices.deviation.any(1) | d.tap_prices.closed.any(1) for d in decompositions]
    free = np.where(np.ravel(priced), inf, 0.0)
    most = np.where(np.arange(len(devices.operations)) < study.calendar.tracks, study.most_operations, inf)
    program = devices.program.with_rows(devices.operations, 0.0, most).with_columns(-free, free)
    outputs = np.arange(len(devices.terminals)) % (study.inputs + study.outputs) - study.inputs
    states = devices.terminals[np.flatnonzero(outputs >= study.first_switch)].matrix.indices
    is_state = np.isin(np.arange(program.width), states)
    lower, upper = np.where(is_state, 0.0, program.lower), np.where(is_state, 1.0, program.upper)
    program = replace(program, lower=lower, upper=upper, integer=program.integer | is_state)
    cuts, width = [lossless_cuts(study).of(devices.terminals)], program.width
    cuts += [parts.cuts(size + k * study.snapshots, width) for k, parts in enumerate(decompositions)]
    return program.with_rows(stack(*(usable(rows, width) for rows in cuts)), -inf, 0.0)


def _joined(parts: list[Progress]) -> Progress:
    frontiers = [part.frontier for part in parts if part.frontier]
    if len(frontiers) < len(parts):
        return Progress(hopeless=any(part.hopeless for part in parts))
    boxes = np.array([part.box for part in parts])
    box = None if boxes.ndim < 3 else np.array([boxes[:, 0].min(0), boxes[:, 1].max(0)])
    leaves = {opened: value for part in parts for opened, value in part.leaves.items()}
    return Progress(Frontier.joined(frontiers), leaves, any(part.limited for part in parts), box)
