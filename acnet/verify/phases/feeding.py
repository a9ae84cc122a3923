"""Which phases of an unbalanced grid a plan feeds."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import Device, Load, OnBus, Shunt
from acnet.case.grid import Branch, Bus, Grid, Switching
from acnet.case.legs import legs_of
from acnet.case.phases import GROUND, PHASES
from acnet.case.plan import Plan
from acnet.case.record import Array, Id
from acnet.case.restoring import partly_fed, phases_fed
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


def back_feed_notes(case: Case, states: Sequence[Plan]) -> list[str]:
    """Warn of the buses that checked plans feed on only some phases, and say what to disconnect there."""
    assert case.grid
    buses, feeding = dict[Id, Bus](), dict[str, None]()
    for state in states:
        own = {bus.id: bus for bus in compress(case.grid.buses, map(any, partly_fed(case, state)))}
        buses |= own
        there = (d for d in case.of(OnBus) if d.bus in own and not vars(d).get("candidate"))
        feeding |= dict.fromkeys(d.label for d in there if _feeds_back(d, own[d.bus], state))
    if not buses:
        return []
    note = f"Bus {listing(list(buses))} is fed on only some phases, which harms three-phase motors there."
    if feeding:
        note += (
            " The figures hold only if these are disconnected from the dark phases, which they would feed "
            f"back: {listing(list(feeding), 30)}."
        )
    if wound := [b.id for b in case.grid.branches if _has_dark_winding(b, buses, states)]:
        note += (
            f" Transformer {listing(wound)} keeps a dark phase's winding connected. On a common core, "
            "it would feed that phase back, which is not modelled."
        )
    return [note]


def _feeds_back(device: OnBus, bus: Bus, state: Plan) -> bool:
    """Whether it joins a dark phase to a live one. Loads and shunts in a grounded wye do not."""
    ends = {node for leg in legs_of(device, bus) for node in leg}
    if isinstance(device, Load | Shunt) and ends & {GROUND, bus.neutral}:
        return False
    return _is_split(bus, ends, state)


def _has_dark_winding(branch: Branch, buses: dict[Id, Bus], states: Sequence[Plan]) -> bool:
    own, bus = branch.conductors, buses.get(branch.from_bus)
    if not (own and bus and not own.in_series and (branch.closed or branch.switchable)):
        return False
    return any(_is_split(bus, set(own.from_nodes), state) for state in states)


def _is_split(bus: Bus, nodes: set[int], state: Plan) -> bool:
    """Whether, in any period, some of the phases among these nodes are fed and others are dark."""
    fed = phases_fed(bus, state)[[phase in nodes for phase in bus.phases]]
    return bool((fed.any(axis=0) & ~fed.all(axis=0)).any())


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
