"""What the relaxation reads of the model: a few linear expressions for each period of each scenario."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from acnet.case.record import Array
from acnet.errors import InputError
from acnet.formulations.phases.snapshot import Relaxed, Snapshot
from acnet.formulations.soc import Soc
from acnet.model import relations as rel
from acnet.model.block import Expr, is_number
from acnet.multiphase.ranges import Ranges, Unbounded, assumption
from acnet.solvers.affine import Affine
from acnet.solvers.draft import Draft
from acnet.solvers.program import Program


class Devices(Soc):
    """The cone model of all but an unbalanced grid. Its outputs are what that grid is tied to."""

    name = "devices"
    ties_voltages = False  # a bound needs them only if a rule reads them

    def start(self) -> None:
        self.flows: list[rel.UnbalancedFlow] = []

    def unbalanced_flow(self, flow: rel.UnbalancedFlow) -> None:
        if flow.energized or not all(map(is_number, flow.closed)):
            raise Unbounded("its switches are decisions")
        self.flows.append(flow)
        self.outputs += [expression for group in self._groups(flow) for expression in group]

    def snapshots(self, outputs: Affine) -> list[Snapshot]:
        """From the outputs in compiled form."""
        found, first = [], 0
        for flow in self.flows:
            ends = first + np.cumsum([0, *map(len, self._groups(flow))])
            p, q, ratio, totals, squares = (outputs[np.arange(*ends[k : k + 2])] for k in range(5))
            legs, tapped, first = flow.legs, _tapped(flow), ends[-1]
            drawn = p[legs.device].times(legs.share), q[legs.device].times(legs.share)
            ratios = ([tap.ratio for tap in legs.wiring.grid.branches[k].taps] for k in tapped)
            extremes = np.array([(min(each), max(each)) for each in ratios]).reshape(-1, 2)
            found.append(
                Snapshot(flow.network, legs, flow.limits, drawn, tapped, ratio, extremes, totals, squares)
            )
        return found

    def _groups(self, flow: rel.UnbalancedFlow) -> list[list[Expr]]:
        return [
            [p for p, _ in flow.drawn],
            [q for _, q in flow.drawn],
            [flow.ratio[k] for k in _tapped(flow)],
            [flow.loss, *(p for p, _ in flow.supplied), *(q for _, q in flow.supplied)],
            [voltage.w for voltage in flow.voltages.values()] if self.ties_voltages else [],
        ]


class DevicesAndVoltages(Devices):
    name = "devices and voltages"
    ties_voltages = True
    unbalanced_flow = Devices.unbalanced_flow


@contextmanager
def refusing() -> Iterator[None]:
    """For a user who has asked for this model."""
    try:
        yield
    except Unbounded as cause:
        raise InputError(f"the model sdp cannot be written for this unbalanced grid, as {cause}") from None


def with_grids(
    program: Program, snapshots: Sequence[Snapshot], tick: Callable[[], None]
) -> tuple[Program, list[str]]:
    """The devices' program with the relaxation of each snapshot, and what that assumes."""
    draft, notes = Draft(program), []
    for snapshot in snapshots:
        ranges = snapshot.ranges(program.lower, program.upper)
        notes += assumptions(ranges)
        if ranges.empty:
            return program.with_rows(program.objective.times(0.0), 1.0, 1.0), notes
        Relaxed(draft, snapshot, ranges, tick)
    return draft.program(program.objective), list(dict.fromkeys(notes))


def assumptions(ranges: Ranges) -> list[str]:
    """A note, if the ranges do not hold for all states."""
    devices = np.unique(ranges.legs.device[ranges.assumed])
    return [assumption([ranges.legs.devices[k].label for k in devices])] if len(devices) else []


def _tapped(flow: rel.UnbalancedFlow) -> Array:
    return np.flatnonzero([not is_number(ratio) for ratio in flow.ratio])
