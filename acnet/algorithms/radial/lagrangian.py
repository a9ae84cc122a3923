"""The devices' program with the rows that tie snapshots together priced, and no longer enforced."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from acnet.algorithms.radial.commitment import rounded
from acnet.algorithms.radial.dispatch import Dispatch, Dispatcher, QpStep
from acnet.algorithms.radial.flows import Flows, Quantities
from acnet.algorithms.radial.study import Devices, Schedule
from acnet.case.record import Array
from acnet.solvers.affine import Affine
from acnet.solvers.cones import Cones
from acnet.solvers.program import Program

_NONE = -2  # the snapshot of a row with no columns
_MENDED = 1e-3  # a limit that one step leaves broken by less than this would hold after the next


class Lagrangian:
    """At the multipliers of a relaxed dispatch, which is then the best of each snapshot alone too."""

    def __init__(self, center: Dispatch) -> None:
        self.center, self.study = center, center.flows.study
        study, program = self.study, self.study.devices.program
        self._rows = _snapshots(program.rows, study.column_snapshot)
        sides = np.array([_snapshots(part, study.column_snapshot) for part in vars(program.cones).values()])
        self._cones = np.where(((sides != sides.max(0)) & (sides != _NONE)).any(0), -1, sides.max(0))
        tied = center.multipliers * (self._rows < 0)
        self._cost = program.cost + tied @ program.rows.matrix

    def blocks(self, grid_only: Dispatch | None = None) -> list[tuple[Array, Program, Affine]]:
        """Each snapshot's columns, its program in the objective's unit, and its terminals.

        A column that several snapshots see is in each of them, at what it is worth to that one's grid. With
        `grid_only` all columns are priced so, at that dispatch.
        """
        study, program, at = self.study, self.study.devices.program, grid_only or self.center
        by_grid = at.flows.summed(Quantities.of(at.prices)).of(study.devices.terminals).matrix
        own = self._cost + by_grid.sum(0) if grid_only is None else 0.0
        width, none, found = study.inputs + study.outputs, np.zeros(program.width), []
        in_rows = abs(program.rows.matrix)
        for snapshot in range(study.snapshots):
            terminals = study.devices.terminals[snapshot * width + np.arange(width)]
            mine = study.column_snapshot == snapshot
            free = mine.copy()
            free[terminals.matrix.indices] = True
            cost = study.devices.unit * (own * mine - by_grid[[snapshot]].toarray()[0])
            part = Program.over(program.lower[free], program.upper[free], cost[free])
            rows = np.flatnonzero(in_rows @ ~free == 0)  # a row that is priced may be enforced as well
            part = replace(
                part,
                rows=program.rows[rows].given(free, none),
                row_lower=program.row_lower[rows],
                row_upper=program.row_upper[rows],
            )
            if len(cones := np.flatnonzero(self._cones == snapshot)):
                part = replace(
                    part,
                    cones=Cones(*(side[cones].given(free, none) for side in vars(program.cones).values())),
                )
            found.append((np.flatnonzero(free), part, terminals.given(free, none)))
        return found

    def costs(self, schedule: Schedule, dispatcher: Dispatcher, within: float = _MENDED) -> Array:
        """About what each snapshot adds to the objective under this schedule, once it is dispatched anew.

        It is infinite where the devices cannot keep the limits, but for `within`.
        """
        step = self._step(schedule, dispatcher)
        return self._costs_at(schedule, _solved(step, dispatcher), within)

    def whole_costs(self, schedule: Schedule, dispatcher: Dispatcher, within: float = _MENDED) -> Array:
        """Likewise with whole integers: in each snapshot, the best of rounding them, down, and up."""
        step = self._step(schedule, dispatcher)
        if (x := _solved(step, dispatcher)) is None:
            return np.full(self.study.snapshots, np.inf)
        program, (nearest, hard) = step.program, rounded(self._parted.program, x)
        if not hard.any():
            return self._costs_at(schedule, x, within)
        found, columns = [], np.flatnonzero(hard)
        for whole in np.unique([nearest[hard], np.floor(x[hard]), np.ceil(x[hard])], axis=0):
            step.program = program.fixing(columns, whole)
            found.append(self._costs_at(schedule, _solved(step, dispatcher), within))
        return np.asarray(np.min(found, axis=0))

    def leeway(self, price: Array, dispatcher: Dispatcher) -> Array:
        """How far each port would fall, and rise, if its power were worth this much less, or more.

        The price is by snapshot, and the result by direction, port and snapshot.
        """
        study, center, ports = self.study, self.center, len(self.study.port_node)
        step, worth = dispatcher.step_at(center, self._parted), np.zeros(center.flows.terminals.shape)
        worth[:, :ports] = price[:, None] / study.devices.unit
        pull = Affine(sparse.csr_array(worth.reshape(1, -1)), np.zeros(1)).of(study.devices.terminals)
        step.curvature = 1e-3 * step.curvature
        whole = step.program
        moves = np.zeros((2, ports, study.snapshots))
        for move, sign in zip(moves, (-1.0, 1.0), strict=True):
            step.program = replace(
                whole, objective=whole.objective + pull.times(-sign).widened(len(step.curvature))
            )
            if found := step.solve(dispatcher.seconds())[0]:
                moved = (
                    study.devices.terminals(found.x[: step.size]).reshape(worth.shape)
                    - center.flows.terminals
                )
                move[:] = sign * np.maximum(sign * moved[:, :ports].T, 0)
        return moves

    def _step(self, schedule: Schedule, dispatcher: Dispatcher) -> QpStep:
        flows = Flows(self.study, schedule, self.center.flows.terminals)
        return dispatcher.step_at(replace(self.center, schedule=schedule, flows=flows), self._parted)

    def _costs_at(self, schedule: Schedule, x: Array | None, within: float) -> Array:
        study, center = self.study, self.center
        if x is None:
            return np.full(study.snapshots, np.inf)
        flows = Flows(study, schedule, study.devices.terminals(x))
        costs = np.bincount(study.column_snapshot + 1, self._cost * (x - center.x), study.snapshots + 1)[1:]
        costs += (center.prices[:, : study.outputs] * (flows.mismatch() - center.flows.mismatch())).sum(1)
        balanced = (np.abs(flows.mismatch()) < 10 * _MENDED * study.output_size).all(1)
        holds = flows.settled & balanced & (flows.values[:, study.outputs :].max(1) < within)
        holds &= ~study.breaks_own_rules(schedule)
        return np.where(holds, study.devices.unit * costs, np.inf)

    @cached_property
    def _parted(self) -> Devices:
        devices, x = self.study.devices, self.center.x
        program, rows = devices.program, np.flatnonzero(self._rows >= 0)
        held = self.study.column_snapshot < 0
        program = program.on_rows(rows).with_cost(self._cost * ~held)
        held[devices.operations.matrix.indices] = False
        parted = program.fixing(held, x[held])
        return replace(devices, program=parted)


def _solved(step: QpStep, dispatcher: Dispatcher) -> Array | None:
    found = step.solve(dispatcher.seconds())[0]
    return None if found is None else found.x[: step.size]


def _snapshots(rows: Affine, column_snapshot: Array) -> Array:
    """The snapshot that all of each row's columns belong to, or -1."""
    row = np.arange(len(rows)).repeat(np.diff(rows.matrix.indptr))
    owner = column_snapshot[rows.matrix.indices]
    found = np.full(len(rows), _NONE)
    found[row] = owner
    found[row[found[row] != owner]] = -1
    return found
