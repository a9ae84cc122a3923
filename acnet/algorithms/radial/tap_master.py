"""The master with the taps among its integers, for a grid in which nothing can be switched.

A cut comes from the power flow at one setting of the taps. It is lifted to each other setting by the least
that its own cut differs from it, over all that the devices can inject. Caps and prices on moves are then
plain rows, and so no price has to stand for them, or for a store's level.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf, prod

import numpy as np

from acnet.algorithms.radial.dispatch import LIMIT, Dispatch
from acnet.algorithms.radial.flows import Flows, Quantities
from acnet.algorithms.radial.master import ScheduleMaster
from acnet.algorithms.radial.study import Study
from acnet.algorithms.radial.taps import as_one
from acnet.case.record import Array
from acnet.solvers.affine import Affine, columns
from acnet.solvers.program import Program

MOST_SETTINGS = 400  # of all taps together
MOST_CHOICES = 20_000  # settings times snapshots
_SURELY = 1e-5  # a limit that no dispatch brings nearer than this rules a setting out


def fits(study: Study) -> bool:
    settings = prod(len(group.edges) for group in study.taps)
    small = settings <= MOST_SETTINGS and settings * study.snapshots <= MOST_CHOICES
    return bool(study.taps) and small and not study.net.switchable.any()


class TapMaster(ScheduleMaster):
    """After the devices' columns come a binary for each setting that a snapshot may take, and the moves.

    Its `schedule` is that of its last solution.
    """

    def __init__(self, study: Study, near: Dispatch, seconds: Callable[[], float]) -> None:
        self._group, self._seconds = as_one(study.taps), seconds
        self._box = study.ranges.reshape(2, -1)
        count, group = study.snapshots, self._group
        self._schedules = [group.at(near.schedule, np.full(count, k)) for k in range(len(group.edges))]
        possible = np.array([self._may_hold(study, k, near) for k in range(len(group.edges))]).T
        possible = np.asarray(possible[group.snapshots].all(1))  # by track, period and setting
        first = study.devices.program.width
        # By snapshot and setting: its column, or -1.
        self._column = np.empty((count, len(group.edges)), int)
        self._column[group.snapshots] = np.where(
            possible, first + possible.cumsum().reshape(possible.shape) - 1, -1
        )[:, None]
        super().__init__(study, near, seconds())
        self._hard[self._column[self._column >= 0]] = True

    def _may_hold(self, study: Study, setting: int, near: Dispatch) -> Array:
        """By snapshot: false if a valid cut shows that a limit is broken whatever the devices do."""
        self._seconds()
        flows = Flows(study, self._schedules[setting], near.flows.terminals)
        terms = Quantities.of(flows.worst_limits(LIMIT).astype(float))
        broken = flows.rows(terms, valid=True).range(*self._box)[0] > _SURELY
        return np.bincount(terms.snapshot[broken], minlength=study.snapshots) == 0

    def _program(self, study: Study, near: Dispatch) -> Program:
        group, devices, tracks = self._group, study.devices, study.calendar.tracks
        first, count = devices.program.width, len(np.unique(self._column[self._column >= 0]))
        program = devices.program.with_rows(devices.operations[np.arange(tracks)], 0.0, 0.0)
        program = program.with_columns(np.zeros(count), np.ones(count))
        program = replace(program, integer=program.integer | (np.arange(program.width) >= first))
        program = program.with_rows(self._chosen(np.ones(self._column.shape), program.width), 1.0, 1.0)
        if len(study.rules):
            program = program.with_rows(study.rules.of(self._opened(study, program.width)), -inf, 0.0)
        moving = np.unique(group.counted[group.counted >= 0])
        held = np.setdiff1d(np.arange(len(devices.operations) - tracks), moving)
        program = program.with_rows(devices.operations[tracks + held].widened(count), 0.0, 0.0)
        for number in range(len(group.branches)):
            program = self._with_moves(study, program, number)
        return program

    def _with_moves(self, study: Study, program: Program, number: int) -> Program:
        """A tap's moves are the times that it passes each of its positions, which is the tightest count."""
        branch, positions = self._group.branches[number], self._group.positions[:, number]
        counted, periods = self._group.counted[:, number], self._group.snapshots.shape[2]
        if branch.tap_per_period and (counted < 0).all():
            return program
        stands, scenario = branch.tap_position, np.arange(study.snapshots) // periods
        known = np.append(positions[(self._column >= 0).any(0)], positions[:1] if stands is None else stands)
        starts, moves = np.arange(study.snapshots) % periods == 0, list[Array]()
        for level in range(known.min(), known.max()):
            above = self._chosen(np.tile(1.0 * (positions > level), (study.snapshots, 1)), program.width)
            before = above[np.arange(study.snapshots) - ~starts]
            if stands is not None:
                before = before.times(1.0 * ~starts) + starts * float(stands > level)
            moves.append(program.width + np.arange(study.snapshots))
            most = np.where(starts | branch.tap_per_period, 1.0, 0.0)
            program = program.with_columns(0 * most, most)
            for sign in (1.0, -1.0):
                passed = (above - before).times(sign).widened(study.snapshots)
                program = program.with_rows(columns(moves[-1], program.width) - passed, 0.0, inf)
        if (counted < 0).all():
            return program
        count = study.devices.operations[study.calendar.tracks + counted]
        count = count.widened(program.width - count.matrix.shape[1])
        made = columns(np.array(moves, int).ravel(), program.width)
        program = program.with_rows(
            count - made.summed(np.tile(scenario, len(moves)), len(counted)), 0.0, 0.0
        )
        return program.with_rows(count, 0.0, inf if branch.max_tap_moves is None else branch.max_tap_moves)

    def _chosen(self, worth: Array, width: int, snapshots: Array | None = None) -> Affine:
        """For each row of `worth`, its entry at the setting that is chosen in its snapshot."""
        own = self._column if snapshots is None else self._column[snapshots]
        row, setting = np.nonzero(own >= 0)
        return Affine.from_entries(row, own[row, setting], worth[row, setting], np.zeros(len(own)), width)

    def _opened(self, study: Study, width: int) -> Affine:
        """The columns of the study's rules."""
        edges, (snapshot, setting) = self._group.edges, np.nonzero(self._column >= 0)
        row = (snapshot[:, None] * len(study.net.ends) + edges[setting]).ravel()
        column, taps = self._column[snapshot, setting].repeat(edges.shape[1]), 1.0 * (study.net.changer >= 0)
        return Affine.from_entries(row, column, -np.ones(len(row)), np.tile(taps, study.snapshots), width)

    def _cuts(self, flows: Flows, planes: Callable[[Flows], Affine], snapshots: Array) -> Affine:
        own, width = planes(flows), self._outer.program.width
        lifts = np.zeros((len(own), len(self._schedules)))
        for setting in np.flatnonzero((self._column[snapshots] >= 0).any(0)).tolist():
            self._seconds()
            apart = planes(Flows(self.study, self._schedules[setting], flows.terminals)) - own
            apart.matrix.eliminate_zeros()
            lifts[:, setting] = apart.range(*self._box)[0]
        lifts[self._column[snapshots] < 0] = 0.0
        valid = np.flatnonzero(np.isfinite(lifts).all(1))
        cuts = own[valid].of(self.study.devices.terminals).widened(self._extra)
        return cuts + self._chosen(lifts[valid], width, snapshots[valid])

    def _take(self, x: Array) -> Array:
        settings = np.where(self._column >= 0, x[self._column], -1.0).argmax(1)
        self.schedule = self._group.at(self.schedule, settings)
        return super()._take(x)
