"""The best dispatch for given topologies, by sequential quadratic programming.

Each step solves the devices' program, with the tangents of the power flow in place of the grid. The loss that
a step adds to them is about Σ r |ΔS|² / u over the edges, which is its quadratic term.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf
from time import monotonic

import numpy as np

from acnet.algorithms.radial.flows import Flows, Quantities
from acnet.algorithms.radial.study import Devices, Schedule, Study
from acnet.case.record import Array
from acnet.solvers.affine import Affine, stack
from acnet.solvers.catalogue import IPOPT
from acnet.solvers.cones import Cones
from acnet.solvers.conic import Conic, ConicSolution
from acnet.solvers.gateway import run_adapter
from acnet.solvers.job import Job, Update
from acnet.solvers.presolve import Contradiction

STEPS = 40
ROUGH, FINE = 1e-7, 1e-9  # the tolerances of the solver
LIMIT = 3e-7  # by which a limit may be passed, as a share; the independent check allows 1e-5
BALANCE = 2e-7  # of the load; the check allows 1e-6
PENALTY = 1e4  # for breaking a row of the grid, where the devices' largest price is 100
NOISE = 1e-7  # of the largest multiplier: a smaller one is what an interior-point method leaves of zero
DAMPING = 1e-4  # the least curvature, as a share of what a typical price would give
STUCK = 0.02  # a strain that changes by a smaller share in a step will not go away
# Of what a typical power is worth: an objective near 0 is found as accurately as one of this size.
SMALL = 1e-3
PATIENCE = 5  # steps after which the damping grows


@dataclass(frozen=True)
class Dispatch:
    """The devices' best point for one schedule. Its prices are multipliers of the grid's rows."""

    schedule: Schedule
    x: Array
    value: float  # in the objective's own unit
    strain: float  # how far the grid's rows are from being met; 0 if they are
    flows: Flows
    prices: Array  # by snapshot and quantity
    operation_price: Array  # by track
    move_price: Array  # of each tap whose moves are counted
    multipliers: Array  # of the rows of the program that was solved


class QpStep:
    """The program of one step. Its columns are the devices', and then the changes of flow.

    Its rows are the devices', the grid's, the count of operations, and those that add up the changes of flow.
    """

    def __init__(
        self,
        devices: Devices,
        schedule: Schedule,
        flows: Flows,
        watched: Array,
        prices: Array,
        damping: float,
    ) -> None:
        study = flows.study
        self.terms = terms = Quantities.of(watched & (flows.values > -inf))
        output = terms.quantity < study.outputs
        self.scale = 1 / np.where(output, study.output_size[np.where(output, terms.quantity, 0)], 1)
        grid = flows.rows(replace(terms, weight=self.scale))
        grid = Affine(grid.matrix, np.nan_to_num(grid.offset)).of(devices.terminals)
        counted = Affine(-devices.operations.matrix, study.counts(schedule) - devices.operations.offset)
        program = devices.program.with_rows(
            stack(grid, counted), np.append(np.where(output, 0, -inf), 0 * counted.offset), 0.0
        )
        self.first, self.size = len(devices.program.rows), program.width
        by_terminals, (row, change, value), self.curvature = _changes(flows, prices, damping)
        count = len(self.curvature)
        by_changes = Affine.from_entries(row, self.size + change, value, np.zeros(count), self.size + count)
        sums, free = by_terminals.of(devices.terminals).widened(count) + by_changes, np.full(count, inf)
        self.program = program.with_columns(-free, free).with_rows(sums, 0.0, 0.0)

    def solve(self, seconds: float, accuracy: float = ROUGH) -> tuple[ConicSolution | None, float]:
        """The solution, and by how much it must break the grid's rows."""
        if found := Conic(self.program).solve(np.pad(self.curvature, (self.size, 0)), seconds, accuracy):
            return found, 0.0
        # A slack lets each of the grid's rows be passed, and each of its equations be missed either way.
        grid, width = self.first + np.arange(len(self.scale)), self.program.width
        equations = grid[self.program.row_lower[grid] == 0]
        rows, signs = np.append(grid, equations), np.repeat([-1.0, 1.0], [len(grid), len(equations)])
        count = len(rows)
        elastic = self.program.with_columns(np.zeros(count), np.full(count, inf), PENALTY)
        slack = Affine.from_entries(
            rows, width + np.arange(count), signs, np.zeros(len(elastic.rows)), width + count
        )
        elastic = replace(elastic, rows=elastic.rows + slack)
        found = Conic(elastic).solve(np.pad(self.curvature, (self.size, count)), seconds)
        strain = inf if found is None else float(found.x[width:].sum())
        return found, strain if strain > LIMIT else 0.0

    def solve_locally(self, start: Array, seconds: float) -> Array | None:
        """For devices that are not convex, by Ipopt. A cone holds each square."""
        count, width = len(self.curvature), self.program.width
        program = self.program.with_columns(np.zeros(count), np.full(count, inf), self.curvature)
        rows, ones = np.arange(count), np.ones(count)
        change, square = (
            Affine.from_entries(rows, first + rows, ones, 0 * ones, width + count)
            for first in (self.size, width)
        )
        none, own = change.times(0.0), program.cones
        cones = Cones(
            stack(own.p, change),
            stack(own.q, none),
            stack(own.b, square),
            stack(own.c, Affine(none.matrix, ones)),
        )
        news: list[Update] = []
        run_adapter(
            IPOPT, Job(replace(program, cones=cones), np.pad(start, (0, 2 * count)), seconds), news.append
        )
        x = news[-1].x
        return x[: self.size] if x is not None and program.violation(x) < 1e-6 else None


def _changes(flows: Flows, prices: Array, damping: float) -> tuple[Affine, tuple[Array, ...], Array]:
    """Rows that define the changes of flow: their part on the terminals, their own entries, and curvatures.

    Edges in a row with no port between them carry the same change, and are one segment.
    """
    study, ports = flows.study, len(flows.study.port_node)
    width, sources = study.inputs + study.outputs, study.net.sources
    # First comes the change of each source's squared voltage.
    count = study.snapshots * sources
    columns = (np.arange(study.snapshots)[:, None] * width + ports + np.arange(sources)).ravel()
    on_terminals, own = [(np.arange(count), columns, np.ones(count))], []
    curvatures = [np.full(count, damping * study.power_mw)]
    for (some, state), bend in zip(flows.groups, flows.curvature(Quantities.of(prices)), strict=True):
        tree, parent = state.tree, state.tree.forest.parent
        bend = (np.maximum(bend, 0) + damping * np.abs(tree.impedance)) * study.power_mw**2
        by_voltage = tree.forest.below(state.fixed[2] + state.fixed[1] / 2) - state.slope
        at_sources = (some * sources + tree.source[:, None]).ravel()
        curvatures[0] += np.bincount(
            at_sources, (bend * np.abs(by_voltage / study.power_mw) ** 2).ravel(), len(curvatures[0])
        )
        for unit in (1, 1j):
            chosen = np.flatnonzero(study.port_unit == unit)
            at = tree.place[study.port_node[chosen]]
            # A segment begins at each edge that feeds fewer ports than the edge before it.
            below = tree.forest.below(np.bincount(at, minlength=len(parent))) * (parent >= 0)
            heads = (below > 0) & (below != below[parent] * (parent >= 0))
            if not heads.any():
                continue
            segment, segments = heads.cumsum() - 1, int(heads.sum())
            first = count + segments * np.arange(len(some))[:, None]
            inner = np.flatnonzero(heads & (below[parent] > 0))
            entries = (first + segment[at]).ravel(), (some[:, None] * width + chosen).ravel()
            on_terminals.append((*entries, np.full(len(entries[0]), 1 / study.power_mw)))
            entries = (first + segment[parent[inner]]).ravel(), (first + segment[inner]).ravel()
            own.append((*entries, np.ones(len(entries[0]))))
            curvatures.append(np.add.reduceat(bend * (below > 0)[:, None], np.flatnonzero(heads)).T.ravel())
            count += segments * len(some)
    own.append((np.arange(count), np.arange(count), -np.ones(count)))
    rows = Affine.from_parts(on_terminals, np.zeros(count), flows.terminals.size)
    rows = Affine(rows.matrix, -rows(flows.terminals.ravel()))
    return rows, tuple(map(np.concatenate, zip(*own, strict=True))), np.concatenate(curvatures)


class Dispatcher:
    """Finds dispatches. Its methods give None if there is none, and raise TimeoutError at the deadline."""

    def __init__(self, study: Study, deadline: float, accuracy: float) -> None:
        self.study, self.deadline, self.accuracy = study, deadline, accuracy  # as a share of the objective
        # A typical price of a MW, until there are multipliers.
        cost = np.abs(study.devices.program.objective.matrix.data)
        self.price = (float(np.median(cost)) if len(cost) else 1.0) / study.power_mw

    def seconds(self) -> float:
        if (left := self.deadline - monotonic()) <= 0:
            raise TimeoutError
        return left

    def relaxed(self, schedule: Schedule, near: Dispatch | None = None, beat: float = inf) -> Dispatch | None:
        """The dispatch with the integers relaxed. It ends early once it is clearly above `beat`."""
        return self._optimize(self.study.devices, schedule, near, beat=beat)

    def fixed(self, near: Dispatch, integers: Array, schedule: Schedule | None = None) -> Dispatch | None:
        """The dispatch with these integers, to the accuracy that the check asks for."""
        with suppress(Contradiction):
            devices, reduced = self.study.devices.with_integers_at(integers)
            found = self._optimize(devices, schedule or near.schedule, near, finish=True)
            return found and replace(found, x=reduced.expand(found.x))
        return None

    def exact(self, near: Dispatch) -> Dispatch | None:
        """From a fixed dispatch to one of the exact devices, whose columns its x then has."""
        study = self.study
        if study.exact is None or study.lift is None:
            return near
        start = np.clip(study.lift(near.x), study.exact.program.lower, study.exact.program.upper)
        with suppress(Contradiction):
            devices, reduced = study.exact.with_integers_at(start)
            x, flows, watched = start[reduced.kept], near.flows, self._watched(near.prices)
            for number in range(STEPS // 2):
                watched |= flows.worst_limits(-LIMIT)
                prices = near.prices * study.devices.unit / devices.unit
                step = QpStep(devices, near.schedule, flows, watched, prices, self._damping(number))
                if (found := step.solve_locally(x, self.seconds())) is None:
                    return None
                x, flows = found, Flows(study, near.schedule, devices.terminals(found))
                if self._holds(flows):
                    return replace(
                        near, x=reduced.expand(x), value=devices.unit * devices.program.value(x), flows=flows
                    )
        return None

    def step_at(self, near: Dispatch, devices: Devices | None = None) -> QpStep:
        watched = self._watched(near.prices) | near.flows.worst_limits(-0.01)
        prices = near.prices * (near.flows.values > -inf)
        return QpStep(
            devices or self.study.devices, near.schedule, near.flows, watched, prices, self._damping(0)
        )

    def _watched(self, prices: Array) -> Array:
        """Marks the quantities that get a row: the outputs in use, and the limits that have a price."""
        watched = prices != 0
        watched[:, : self.study.outputs] = self.study.used
        return watched

    def _damping(self, number: int) -> float:
        return DAMPING * self.price * 3.0 ** max(number - PATIENCE, 0)

    def _holds(self, flows: Flows) -> bool:
        """Whether the limits and the balances are kept as closely as the check asks."""
        study = self.study
        size = np.where(np.arange(study.outputs) <= study.loss, study.load_mw[:, None], 0.5)
        within = (flows.values[:, study.outputs :] <= LIMIT).all() and flows.settled.all()
        return bool(within and (np.abs(flows.mismatch()) <= BALANCE * size).all())

    def _optimize(
        self,
        devices: Devices,
        schedule: Schedule,
        near: Dispatch | None,
        finish: bool = False,
        beat: float = inf,
    ) -> Dispatch | None:
        study, program = self.study, devices.program
        start = (
            near.flows.terminals if near else devices.terminals(np.clip(0.0, program.lower, program.upper))
        )
        flows = Flows(study, schedule, start) if near is None or near.schedule != schedule else near.flows
        prices = near.prices if near else np.zeros(flows.values.shape)
        watched, last = self._watched(prices), near
        if near is None:
            prices[:, study.loss] = self.price
        least = SMALL * devices.unit * self.price * study.power_mw * study.snapshots
        for number in range(STEPS):
            watched |= flows.worst_limits(-LIMIT)
            step = QpStep(
                devices, schedule, flows, watched, prices * (flows.values > -inf), self._damping(number)
            )
            found, strain = step.solve(self.seconds(), FINE if finish or self.accuracy < 1e-5 else ROUGH)
            if found is None:
                self.seconds()
                return None
            x, rows = found.x[: step.size], found.multipliers[step.first :]
            multipliers, prices = rows[: len(step.scale)], np.zeros(prices.shape)
            noise = NOISE * max(np.abs(multipliers).max(), self.price * study.power_mw)
            prices[step.terms.snapshot, step.terms.quantity] = (
                step.scale * multipliers * (np.abs(multipliers) > noise)
            )
            flows = Flows(study, schedule, devices.terminals(x))
            owed = prices[:, : study.outputs] * flows.mismatch()  # for what the tangents have missed
            value = devices.unit * (program.value(x) + owed.sum())
            gained = devices.unit * max(
                np.abs(owed).sum(), step.curvature @ found.x[step.size : step.program.width] ** 2
            )
            counts = rows[len(step.scale) :][: len(devices.operations)]
            by_operation, by_move = np.split(counts, [study.calendar.tracks])
            now = Dispatch(
                schedule,
                x,
                value,
                strain,
                flows,
                prices,
                by_operation,
                by_move,
                found.multipliers[: step.first],
            )
            # The step's curvature came from the prices before it, so those must have been real ones.
            steady = last is not None and not last.strain and not strain
            within = bool((flows.values[:, study.outputs :] <= 10 * LIMIT).all() and flows.settled.all())
            converged = gained <= self.accuracy * max(abs(value), least) + 1e-10 * devices.unit
            if steady and converged and (self._holds(flows) if finish else within):
                return now
            if steady and value - gained > beat:  # it will not be the best
                return now
            if number and strain and last and abs(last.strain - strain) <= STUCK * strain:
                return now
            last = now
        # It has not converged, so it counts as strained, and by much if a power flow has no solution.
        return replace(now, strain=max(strain, LIMIT if flows.settled.all() else 1.0))
