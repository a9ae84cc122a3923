"""Which phases of an unbalanced grid a plan feeds."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import Device, OnBus
from acnet.case.grid import Grid, Switching
from acnet.case.legs import legs_of
from acnet.case.phases import PHASES
from acnet.case.record import Array
from acnet.errors import listing
from acnet.verify.findings import Findings
from acnet.verify.phases.wiring import wiring_of
from acnet.verify.reading import Given, attribute
from acnet.verify.topology import Topology


def phase_name(node: int) -> str:
    return f"phase {'abc'[node - 1]}" if node in PHASES else f"node {node}"


def dark_phase_notes(case: Case) -> list[str]:
    """Name the devices that lack a phase at a bus that is fed, where no switch could change that."""
    if not (case.grid and case.unbalanced) or case.switching:
        return []
    w, names = wiring_of(case.grid), []
    fed = w.reached(attribute(case.grid.branches, "closed")[:, 0] > 0)
    dark, lit = np.append(False, w.is_phase & ~fed), np.logical_or.reduceat(fed, w.first_node)
    for device in case.of(OnBus) if dark.any() else ():
        legs = legs_of(device, case.grid.buses[number := w.bus_number[device.bus]])
        if lit[number] and any(dark[w.place[device.bus, node]] for leg in legs for node in leg):
            names.append(device.name)
    text = "A load or a shunt works on its other phases, and any other device is idle."
    return [f"No source feeds a phase of {listing(names)}. {text}"] if names else []


class PhaseTopology(Topology):
    """`dark` marks the phases that no source reaches, by place among the voltages and by period.

    A branch with fewer phases than the section beyond it leaves some dark, though their buses are connected.
    """

    def __init__(self, grid: Grid, switching: Switching | None, given: Given, found: Findings) -> None:
        self.wiring = wiring_of(grid)
        self.dark = np.zeros((self.wiring.nodes.stop, given.periods), dtype=bool)
        self._whole = np.ones(given.periods)
        super().__init__(grid, switching, given, found)

    @property
    def all_fed(self) -> bool:
        return not self.dark.any()

    def ratios(self, t: int) -> Array:
        ratio, circuits = self.wiring.ratio.copy(), self.circuits(t)
        for k in self.positions:
            ratio[k] = circuits[k].ratio
        return ratio

    def supply(self, device: Device) -> tuple[Array, bool]:
        if not isinstance(device, OnBus):
            return super().supply(device)
        if not self._has_dark_phase[self.index[device.bus]]:
            return self._whole, True
        ends = self._ends(device)
        fed = ~self.dark[ends].any(axis=1)
        return fed.mean(axis=0), bool(fed.any() or not self._never_fed[ends].any(axis=1).all())

    def _ends(self, device: OnBus) -> Array:
        """By leg, the places of its two nodes."""
        legs = legs_of(device, self.grid.buses[self.index[device.bus]])
        return np.array([[self.wiring.place[device.bus, node] for node in leg] for leg in legs])

    def _dark(self, closed: Array) -> Array:
        return np.append(False, self.wiring.is_phase & ~self.wiring.reached(closed))

    @cached_property
    def _has_dark_phase(self) -> Array:
        """By bus, in any period."""
        return np.logical_or.reduceat(self.dark[self.wiring.nodes].any(axis=1), self.wiring.first_node)

    @cached_property
    def _never_fed(self) -> Array:
        return self._dark(self.closable)

    def _shape(self, periods: list[int]) -> None:
        self._dark_now = self._dark(self.closed[:, periods[0]])
        self.dark[:, periods] = self._dark_now[:, None]
        super()._shape(periods)

    def _paths(self, closed: Array) -> tuple[Array, Array, Array, Array]:
        """A loop is one of a phase, so switches side by side on different phases make none."""
        w = self.wiring
        near, far = w.phase_pairs
        live = closed[w.branch[near]] & ~self._dark_now[w.terminal[near]]
        return w.terminal[near[live]], w.terminal[far[live]], w.branch[near[live]], w.source_node

    def _islands(self, closed: Array, fed: Array) -> Iterator[tuple[str, str, str]]:
        """Also the dark phases of connected buses. What is bare and dark as the case stands may stay so."""
        if (self.feedable & ~fed).any():
            spare = ~self._reached(self.standing[:, 0])
            spare[[self.index[bus] for device in self.found.case.devices for bus in device.buses]] = False
            yield from super()._islands(closed, fed | spare)
        w = self.wiring
        if not (lost := self._dark_now & np.append(False, fed[w.node_bus])).any():
            return
        lost &= ~self._never_fed
        wanted, touched = (
            ~self._dark(self.standing[:, 0]),
            {self.bus_ids[k] for k in w.node_bus[lost[w.nodes]]},
        )
        for device in self.found.case.of(OnBus):
            if device.bus in touched and not vars(device).get("candidate"):
                wanted[self._ends(device)] = True
        lost = (lost & wanted)[w.nodes]
        for phase in PHASES:
            if buses := [self.bus_ids[k] for k in w.node_bus[lost & (w.node_number == phase)]]:
                text = f"no source feeds {phase_name(phase)} of bus {listing(buses, 30)}"
                yield "island", f"bus {listing(buses)}", text
