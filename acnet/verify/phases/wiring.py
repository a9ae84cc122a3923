"""The conductors of an unbalanced grid as arrays, and the linear circuit of one state of switches and taps.

A voltage is in per unit of its bus's vn_kv / √3, and a power in MVA. A terminal is one conductor at one end
of a branch. The unknowns are the voltages, then the currents of the series conductors, then the sources'.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from math import sqrt
from weakref import finalize

import numpy as np
from scipy import sparse

from acnet.case.grid import Grid
from acnet.case.phases import GROUND, PHASES, Conductors, Matrix
from acnet.case.record import Array
from acnet.verify.graph import parts
from acnet.verify.reading import attribute

EARTH = 0  # the place of the ground among the voltages
_WOUND = 1e-6  # a weaker coupling between the two ends of a branch is no winding
Entries = tuple[Array, Array, Array]  # rows, columns and values
_KNOWN: dict[int, "Wiring"] = {}


def wiring_of(grid: Grid) -> "Wiring":
    """A grid cannot change, so it is read once for as long as it lives."""
    if id(grid) not in _KNOWN:
        _KNOWN[id(grid)] = Wiring(grid)
        finalize(grid, _KNOWN.pop, id(grid), None)
    return _KNOWN[id(grid)]


def _blocks(real: Sequence[Matrix], imaginary: Sequence[Matrix], sizes: Array) -> Entries:
    """Square matrices along a diagonal. One that is not given is 0."""
    block = np.repeat(np.arange(len(sizes)), sizes**2)
    values = np.zeros(len(block), dtype=complex)
    for part, matrices in ((values.real, real), (values.imag, imaginary)):
        given = np.array([bool(matrix) for matrix in matrices], dtype=bool)
        part[given[block]] = np.fromiter(chain.from_iterable(chain.from_iterable(matrices)), float)
    rows, columns = np.divmod(np.arange(len(block)) - _starts(sizes**2)[block], sizes[block])
    first, kept = _starts(sizes)[block], values != 0
    return (first + rows)[kept], (first + columns)[kept], values[kept]


def _starts(sizes: Array) -> Array:
    return np.cumsum(sizes) - sizes


class Wiring:
    """All that no switch or tap changes."""

    def __init__(self, grid: Grid) -> None:
        self.bus_number = {bus.id: k for k, bus in enumerate(grid.buses)}
        self.bus_kv = attribute(grid.buses, "vn_kv")[:, 0] / sqrt(3)
        self._read_nodes(grid)
        conductors = [branch.conductors for branch in grid.branches if branch.conductors]
        self._read_terminals(grid, conductors)
        self._read_series(conductors)
        self._read_admittances(conductors)
        self._read_cuts(grid)
        self._read_sources(grid)
        self._read_services(grid)

    def _read_nodes(self, grid: Grid) -> None:
        """`nodes` picks them from the voltages, whose first is the ground's."""
        nodes = [(bus.id, node) for bus in grid.buses for node in bus.nodes]
        self.node_ids = [bus.node_id(node) for bus in grid.buses for node in bus.nodes]
        self.nodes = slice(1, 1 + len(nodes))
        self.place = {node: k for k, node in enumerate(nodes, start=1)}
        self.place |= {(bus.id, GROUND): EARTH for bus in grid.buses}
        counts = np.array([len(bus.nodes) for bus in grid.buses])
        self.first_node = _starts(counts)
        self.node_bus = np.repeat(np.arange(len(counts)), counts)
        self.node_number = np.array([node for _, node in nodes])
        neutral = attribute(grid.buses, "neutral")[self.node_bus, 0]
        self.is_phase = np.isin(self.node_number, PHASES) & (self.node_number != neutral)

    def _read_terminals(self, grid: Grid, conductors: list[Conductors]) -> None:
        """End 2k is the from-end of branch k, and end 2k + 1 its to-end."""
        buses = [bus for branch in grid.branches for bus in (branch.from_bus, branch.to_bus)]
        nodes = [nodes for own in conductors for nodes in (own.from_nodes, own.to_nodes)]
        self.end_size = np.array([len(here) for here in nodes], dtype=int)
        self.first_terminal = _starts(self.end_size)
        self.end = np.repeat(np.arange(len(nodes)), self.end_size)
        self.branch, self.at_to_end = self.end // 2, self.end % 2 == 1
        places = [self.place[bus, node] for bus, here in zip(buses, nodes, strict=True) for node in here]
        self.terminal = np.array(places, dtype=int)
        self.kv = self.bus_kv[np.array([self.bus_number[bus] for bus in buses], dtype=int)][self.end]
        self.on_phase = np.append(False, self.is_phase)[self.terminal]
        taps_at_to_end = np.array([own.tap_side == "to" for own in conductors], dtype=bool)
        self.tapped = taps_at_to_end[self.branch] == self.at_to_end
        self.ratio = attribute(grid.branches, "ratio")[:, 0]

    def _read_series(self, conductors: list[Conductors]) -> None:
        """`near` and `far` are the two terminals of each series conductor."""
        in_series = np.array([own.in_series for own in conductors], dtype=bool)
        self.in_series = in_series[self.branch]
        self.near = np.flatnonzero(self.in_series & ~self.at_to_end)
        self.far = np.flatnonzero(self.in_series & self.at_to_end)
        lines = [own for own in conductors if own.in_series]
        sizes = self.end_size[::2][in_series]
        rows, columns, ohms = _blocks([own.r_ohm for own in lines], [own.x_ohm for own in lines], sizes)
        self.impedance = rows, columns, ohms / self.kv[self.near[rows]] ** 2

    def _read_admittances(self, conductors: list[Conductors]) -> None:
        """`links` are the pairs of terminals that feed each other, through a conductor or a winding."""
        sizes = self.end_size[::2] + self.end_size[1::2]
        g, b = [own.g_siemens for own in conductors], [own.b_siemens for own in conductors]
        rows, columns, siemens = _blocks(g, b, sizes)
        self.admittance = rows, columns, siemens * self.kv[rows] * self.kv[columns]
        own = np.bincount(rows, np.abs(siemens) * (rows == columns), len(self.end))
        wound = ~self.at_to_end[rows] & self.at_to_end[columns]
        wound &= np.abs(siemens) > _WOUND * np.sqrt(own[rows] * own[columns])
        self.links = np.append(self.near, rows[wound]), np.append(self.far, columns[wound])

    def _read_cuts(self, grid: Grid) -> None:
        """While a branch hangs by one end, each terminal at the other has a voltage of its own."""
        opens_at = np.array([branch.opens_at for branch in grid.branches], dtype=str)
        self.can_hang = opens_at != "both"
        cut = self.can_hang[self.branch] & ((opens_at == "to")[self.branch] == self.at_to_end)
        cut &= self.in_series | (self.terminal != EARTH)  # a winding stays grounded
        self.voltages = self.nodes.stop + int(cut.sum())
        self.while_open = self.terminal.copy()
        self.while_open[cut] = np.arange(self.nodes.stop, self.voltages)

    def _read_sources(self, grid: Grid) -> None:
        sources = grid.sources
        phases = [grid.buses[self.bus_number[source.bus]].phases for source in sources]
        sizes = np.array([len(own) for own in phases])
        self.source = np.repeat(np.arange(len(sources)), sizes)
        places = [self.place[s.bus, phase] for s, own in zip(sources, phases, strict=True) for phase in own]
        self.source_node = np.array(places, dtype=int)
        degrees = attribute(sources, "va_degree")[self.source, 0] - 120 * (np.concatenate(phases) - 1)
        self.emf = attribute(sources, "vm_pu")[self.source, 0] * np.exp(1j * np.radians(degrees))
        rows, columns, ohms = _blocks([s.r_ohm for s in sources], [s.x_ohm for s in sources], sizes)
        kv = self.bus_kv[self.node_bus[self.source_node - 1]]
        self.source_impedance = rows, columns, ohms / kv[rows] ** 2
        self.width = self.voltages + len(self.near) + len(places)
        self.series_currents = self.voltages + np.arange(len(self.near))
        self.source_currents = np.arange(self.width - len(places), self.width)

    def _read_services(self, grid: Grid) -> None:
        """For each node, the voltage against which its own is limited, or −1 if it is not."""
        self.against = np.full(len(self.node_ids), -1)
        for bus in grid.buses:
            for one, other in bus.limited:
                self.against[self.place[bus.id, one] - 1] = self.place[bus.id, other]
        self.grounded = attribute(grid.buses, "grounded")[self.node_bus, 0] > 0
        whole = [k for k, bus in enumerate(grid.buses) if len(bus.nodes) >= 3 and bus.phases == PHASES]
        self.three_phase = np.array(whole, dtype=int)
        places = [self.place[grid.buses[k].id, phase] for k in whole for phase in PHASES]
        self.abc = np.array(places, dtype=int).reshape(-1, 3).T

    @cached_property
    def phase_pairs(self) -> tuple[Array, Array]:
        """The terminals at the two ends of each phase. A transformer's are paired in their order."""
        along = self.on_phase[self.near] & self.on_phase[self.far]
        wound = np.flatnonzero(self.on_phase & ~self.in_series)
        end, counts = self.end[wound], np.bincount(self.end[wound], minlength=len(self.end_size))
        paired = wound[np.arange(len(wound)) - _starts(counts)[end] < counts[end ^ 1]]
        at_to_end = self.at_to_end[paired]
        return np.append(self.near[along], paired[~at_to_end]), np.append(self.far[along], paired[at_to_end])

    def reached(self, closed: Array) -> Array:
        """Marks the nodes to which conductors and windings lead from a source."""
        one, other = (self.terminal[ends] for ends in self.links)
        joins = closed[self.branch[self.links[0]]] & (one != EARTH) & (other != EARTH)
        part = parts(self.nodes.stop, one[joins], other[joins])
        return np.isin(part, part[self.source_node])[self.nodes]


class Circuit:
    """`matrix` @ x = `emf`, less the currents that the devices draw from the nodes."""

    def __init__(self, wiring: Wiring, closed: Array, ratio: Array) -> None:
        self.wiring = w = wiring
        self.at = np.where(closed[w.branch], w.terminal, w.while_open)  # each terminal's voltage
        self._live = (closed | w.can_hang)[w.branch]
        rows, columns, values = self._into_terminals(np.where(w.tapped, ratio[w.branch], 1.0))
        self.currents = sparse.csr_array((values, (rows, columns)), (len(w.end), w.width))
        entries = [(self.at[rows], columns, values), *self._drops(), *self._sources()]
        rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
        # The ground has no balance of currents, and its voltage is 0.
        kept = (rows != EARTH) & (columns != EARTH) & (values != 0)
        places = np.append(rows[kept], EARTH), np.append(columns[kept], EARTH)
        self.matrix = sparse.csr_array((np.append(values[kept], 1.0), places), (w.width, w.width))
        self.emf = np.zeros((w.width, 1), dtype=complex)
        self.emf[w.source_currents, 0] = w.emf

    def _into_terminals(self, turns: Array) -> Entries:
        """From x, the current that flows into its branch at each terminal."""
        w, (rows, columns, y) = self.wiring, self.wiring.admittance
        on = self._live[w.near]
        return (
            np.concatenate([rows, w.near, w.far]),
            np.concatenate([self.at[columns], w.series_currents, w.series_currents]),
            np.concatenate(
                [self._live[rows] * y / (turns[rows] * turns[columns]), on, on * -w.kv[w.far] / w.kv[w.near]]
            ),
        )

    def _drops(self) -> list[Entries]:
        """Along a conductor, v_near − v_far − Z i = 0. In an open one, i = 0."""
        w, (rows, columns, z) = self.wiring, self.wiring.impedance
        own, on = w.series_currents, self._live[w.near].astype(float)
        return [
            (own, self.at[w.near], on),
            (own, self.at[w.far], on * -w.kv[w.far] / w.kv[w.near]),
            (own[rows], own[columns], on[rows] * -z),
            (own, own, on - 1),
        ]

    def _sources(self) -> list[Entries]:
        """A source delivers i to its node, and v + Z i is the voltage that it holds."""
        w, (rows, columns, z) = self.wiring, self.wiring.source_impedance
        own, ones = w.source_currents, np.ones(len(w.source))
        return [(w.source_node, own, -ones), (own, w.source_node, ones), (own[rows], own[columns], z)]
