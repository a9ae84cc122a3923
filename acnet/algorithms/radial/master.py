"""Lower bounds: the devices' program, with valid cuts in place of the grid."""

from collections.abc import Callable
from math import inf

import numpy as np

from acnet.algorithms.radial.commitment import rounded, solve_mixed
from acnet.algorithms.radial.dispatch import LIMIT, Dispatch
from acnet.algorithms.radial.flows import Flows, Quantities
from acnet.algorithms.radial.study import Study
from acnet.case.record import Array
from acnet.solvers.affine import Affine
from acnet.solvers.job import Job
from acnet.solvers.outer import OuterApproximation
from acnet.solvers.program import Program


def usable(cuts: Affine, width: int) -> Affine:
    """Rows that are at most 0, scaled for a solver. One whose constant is not finite says nothing."""
    always_met = cuts.constant & (cuts.offset <= 1e-6)
    cuts = cuts[np.flatnonzero(np.isfinite(cuts.offset) & ~always_met)]
    size = cuts.size()
    return cuts.times(1 / np.where(size > 0, size, 1.0)).widened(width - cuts.matrix.shape[1])


class Master:
    """The master problem. Its optimum, in the objective's unit, is a bound. Infinity means no plan."""

    def __init__(self, study: Study, program: Program, x: Array, seconds: float) -> None:
        self.study, self._extra = study, program.width - len(x)
        self._outer = OuterApproximation(Job(program, np.pad(x, (0, self._extra)), seconds))
        self.cut_short = False  # whether the last branch and bound ended at its limit of nodes
        self._last = np.pad(x, (0, self._extra))
        self.integer = program.integer
        self.touch(x)
        self._hard = rounded(program, np.pad(x, (0, self._extra)))[1]  # the integers to branch on

    def touch(self, x: Array) -> None:
        """Add the planes of the devices' own cones near this point."""
        self._outer.cut(np.pad(x, (0, self._extra)), deeper_than=-0.02)

    def add(self, cuts: Affine) -> None:
        self._outer.add(usable(cuts, self._outer.program.width), -inf, 0.0)

    def relaxed(self, accuracy: float) -> tuple[float, Array | None]:
        """The bound and its point, with the integers relaxed."""
        outcome, x = self._outer.refine(accuracy)
        if x is None:
            return inf if outcome == "infeasible" else -inf, None
        return self.study.devices.unit * self._outer.program.value(x), self._take(x)

    def mixed(self, gap: float, nodes: int) -> tuple[float, Array | None]:
        """The bound and the best point, after no more than so many nodes of branch and bound."""
        outer = self._outer
        outer.set(mip_rel_gap=gap, mip_max_nodes=min(nodes, 2**31 - 1), mip_allow_restart=False)
        outcome, x = solve_mixed(outer, self._hard)
        self.cut_short = outcome != "optimal"
        if outcome == "infeasible" or x is None:
            return inf if outcome == "infeasible" else -inf, None
        info = outer.highs.getInfo()
        linear = info.objective_function_value if outcome == "optimal" else -inf
        bound = info.mip_dual_bound if len(outer.integers) else linear
        outer.cut(x)
        return self.study.devices.unit * bound, self._take(x)

    def _take(self, x: Array) -> Array:
        """Keep a solution, and give the devices' part of it."""
        self._last = x
        return x[: len(x) - self._extra]


class ScheduleMaster(Master):
    """For one schedule, whose power flows give the cuts."""

    def __init__(self, study: Study, near: Dispatch, seconds: float) -> None:
        self.schedule = near.schedule
        super().__init__(study, self._program(study, near), near.x, seconds)
        self._priced = np.zeros(near.prices.shape, bool)
        self.learn(near)

    def learn(self, near: Dispatch) -> None:
        """Cut at a dispatch: each priced quantity alone, and all of a snapshot's together at their prices."""
        terms = Quantities.of(near.prices)
        self._priced |= near.prices != 0
        self.touch(near.x)
        self.add(self._cuts(near.flows, lambda flows: flows.rows(terms, valid=True), terms.snapshot))
        # Together they can be valid as tangents, where one alone is not.
        several = np.bincount(terms.snapshot, minlength=self.study.snapshots)[terms.snapshot] > 1
        every = np.arange(self.study.snapshots)
        self.add(self._cuts(near.flows, lambda flows: flows.summed(terms[several], valid=True), every))

    def separate(self, x: Array) -> bool:
        """Cut off a point of the master where the power flow contradicts it in a way that matters."""
        study, terminals = self.study, self.study.devices.terminals
        flows = Flows(study, self.schedule, terminals(x))
        weights, error = flows.worst_limits(10 * LIMIT).astype(float), flows.mismatch()
        (low, high), true = study.ranges[:, :, study.inputs :], flows.values[:, : study.outputs]
        is_supply = np.arange(study.outputs) < study.net.sources  # a source's MW
        matters = self._priced[:, : study.outputs] | (true < low) | (true > high) | is_supply
        weights[:, : study.outputs] = np.sign(error) * matters * (np.abs(error) > 1e-7 * study.output_size)
        terms = Quantities.of(weights)
        cuts = self._cuts(flows, lambda own: own.rows(terms, valid=True), terms.snapshot)
        deep = np.flatnonzero(cuts(self._last) > 1e-7 * cuts.size())
        self.add(cuts[deep])
        return len(deep) > 0

    def _program(self, study: Study, near: Dispatch) -> Program:
        counts = study.counts(near.schedule)
        return study.devices.program.with_rows(study.devices.operations, counts, counts)

    def _cuts(self, flows: Flows, planes: Callable[[Flows], Affine], snapshots: Array) -> Affine:
        """On the master's columns. `planes` gives them on the terminals, each in one of these snapshots."""
        return planes(flows).of(self.study.devices.terminals)


def lossless_cuts(study: Study) -> Affine:
    """Rows on the terminals that hold in every topology: the sources supply at least what is drawn.

    There are none if a resistance or a conductance is negative.
    """
    net, snapshots = study.net, np.arange(study.snapshots)
    width, ports = study.inputs + study.outputs, np.flatnonzero(study.port_unit == 1)
    passive = min(part.real.min() for part in (net.impedance, net.shunt, net.stub, net.idle_loss)) >= 0
    vm = np.array([net.min_vm, net.max_vm])[:, :, None]
    drawn = np.sum([(study.demand[k].real * vm**k).min(0) for k in range(3)], axis=(0, 1))
    # The iron of a transformer that cannot be opened is always fed.
    iron = (net.shunt.real * net.min_vm[net.ends] ** 2).sum(1) * ~net.switchable * (net.changer < 0)
    # Two rows a snapshot: drawn + iron − all MW that are injected or supplied ≤ 0, and iron − loss ≤ 0.
    giving = np.append(ports, study.inputs + np.arange(net.sources))
    rows = np.append(snapshots.repeat(len(giving)), len(snapshots) + snapshots)
    columns = np.append(
        (snapshots[:, None] * width + giving).ravel(), snapshots * width + study.inputs + study.loss
    )
    lost = np.where(study.used[:, study.loss], iron @ net.counted, -inf)
    offset = np.append(drawn + iron.sum(), lost) if passive else np.full(2 * len(snapshots), -inf)
    return Affine.from_entries(rows, columns, -np.ones(len(rows)), offset, len(snapshots) * width)
