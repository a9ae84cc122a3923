"""The linear network of an unbalanced grid, by modified nodal analysis.

The unknowns x are the nodes' voltages, the current in each series conductor, and the current from each phase
of a source. So no impedance is ever inverted, and a switch may have none.

Voltages are in per unit of the bus's vn_kv / √3, and powers in per unit of `base_mva`, on one phase.
"""

import cmath
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from acnet.case.case import Case
from acnet.case.devices import Load
from acnet.case.grid import Branch
from acnet.case.phases import GROUND, Leg, complex_matrix
from acnet.case.record import Array, Id

# Each node leaks this much and each conductor resists this much, so that a node that floats and a loop of
# ideal switches have a solution.
_TINY = 1e-13


def incidence(plus: Array, minus: Array, width: int, weight: Array | float = 1.0) -> sparse.csr_array:
    """Row k is weight[k] × (x[plus[k]] − x[minus[k]]). The column −1 stands for the ground."""
    rows, columns = np.tile(np.arange(len(plus)), 2), np.concatenate([plus, minus]).astype(int)
    weights = np.broadcast_to(weight, len(plus))
    values, real = np.concatenate([weights, -weights]), columns >= 0
    return sparse.csr_array((values[real], (rows[real], columns[real])), shape=(len(plus), width))


def block_diagonal(blocks: Sequence[Array]) -> sparse.csr_array:
    """Of square blocks. It is much quicker than scipy's for thousands of them."""
    sizes = np.array([len(block) for block in blocks], dtype=int)
    first, width = np.repeat(np.cumsum(sizes) - sizes, sizes), np.repeat(sizes, sizes)
    starts = np.concatenate([[0], np.cumsum(width)])
    columns = np.arange(starts[-1]) - np.repeat(starts[:-1] - first, width)
    values = np.concatenate([np.zeros(0, complex), *(block.ravel() for block in blocks)])
    matrix = sparse.csr_array((values, columns, starts), shape=(len(width), len(width)))
    matrix.eliminate_zeros()
    return matrix


def hanging_admittance(branch: Branch) -> Array:
    """In siemens, what an open branch still shows the end that stays connected."""
    own = branch.conductors
    assert own
    y, count = own.admittance, len(own.from_nodes)
    at_from, shown = np.arange(len(y)) < count, np.zeros_like(y)
    if branch.opens_at == "both":
        return shown
    live = at_from == (branch.opens_at == "to")
    cut = ~live & (np.array([*own.from_nodes, *own.to_nodes]) != GROUND)
    if own.in_series:
        far = y[np.ix_(~live, ~live)]
        beyond = far @ np.linalg.inv(np.eye(count) + own.impedance @ far)
    else:
        beyond = -y[np.ix_(live, cut)] @ np.linalg.pinv(y[np.ix_(cut, cut)]) @ y[np.ix_(cut, live)]
    shown[np.ix_(live, live)] = y[np.ix_(live, live)] + beyond
    return shown


class Wiring:
    """What no switch or tap changes: the numbering, and each branch's matrices.

    A terminal is one conductor at one end of a branch. Those of a branch lie together, its from-end first.
    """

    def __init__(self, case: Case) -> None:
        assert case.grid
        self.case, self.grid = case, case.grid
        demand = sum(np.max(np.hypot(load.p_mw, load.q_mvar)) for load in case.of(Load))
        self.base_mva = float(demand or case.grid.base_mva) / 3
        self.buses = {bus.id: bus for bus in case.grid.buses}
        self.nodes = [(bus.id, node) for bus in case.grid.buses for node in bus.nodes]
        self._index = {place: k for k, place in enumerate(self.nodes)}
        self.node_kv = np.array([self.kv(bus) for bus, _ in self.nodes])
        self._read_branches(case.grid.branches)
        self._read_sources()
        self.width = len(self.nodes) + len(self.series_from) + len(self.source_nodes)
        self.series_columns = len(self.nodes) + np.arange(len(self.series_from))
        self.source_columns = np.arange(self.width - len(self.source_nodes), self.width)

    def kv(self, bus: Id) -> float:
        """The voltage that is 1 pu at its nodes."""
        return (self.buses[bus].vn_kv or 0.0) / math.sqrt(3)

    def column(self, bus: Id, node: int) -> int:
        """Of a node's voltage, or −1 for the ground."""
        return -1 if node == GROUND else self._index[bus, node]

    def across(self, legs: Sequence[tuple[Id, Leg]], kv: Array) -> sparse.csr_array:
        """From x, the voltage across each of these pairs of nodes, in per unit of `kv`."""
        ends = np.array([[self.column(bus, node) for node in leg] for bus, leg in legs], int).reshape(-1, 2)
        return incidence(ends[:, 0], ends[:, 1], self.width, np.array([self.kv(bus) for bus, _ in legs]) / kv)

    def _read_branches(self, branches: Sequence[Branch]) -> None:
        terminals: list[tuple[int, bool, bool, int, int, float]] = []
        admittances, hanging, impedances, starts = [], [], [], list[int]()
        for k, branch in enumerate(branches):
            own = branch.conductors
            assert own
            if own.in_series:
                starts += range(len(terminals), len(terminals) + len(own.from_nodes))
                impedances.append(own.impedance)
            for side, bus in (("from", branch.from_bus), ("to", branch.to_bus)):
                terminals += [
                    (k, side == "to", side == own.tap_side, node, self.column(bus, node), self.kv(bus))
                    for node in getattr(own, f"{side}_nodes")
                ]
            admittances.append(own.admittance)
            hanging.append(hanging_admittance(branch))
        branch_of, at_to, tapped, number, column, kv = np.array(terminals).reshape(-1, 6).T
        self.terminal_branch, self.terminal_column = branch_of.astype(int), column.astype(int)
        self.terminal_node, self.terminal_kv = number.astype(int), kv
        self.at_to_end, self.tapped = at_to > 0, tapped > 0
        scale = sparse.diags_array(kv / math.sqrt(self.base_mva))
        self.admittance = sparse.csr_array(scale @ block_diagonal(admittances) @ scale)
        self.hanging = sparse.csr_array(scale @ block_diagonal(hanging) @ scale)
        # The two terminals of each series conductor. Its current is in per unit at the from-end.
        self.series_from = np.array(starts, dtype=int)
        counts = np.array([len(z) for z in impedances], dtype=int)
        self.series_to = self.series_from + np.repeat(counts, counts)
        scale = sparse.diags_array(math.sqrt(self.base_mva) / kv[self.series_from])
        self.impedance = sparse.csr_array(scale @ block_diagonal(impedances) @ scale)

    def _read_sources(self) -> None:
        nodes, held, impedances = [], [], []
        for source in self.grid.sources:
            phases = self.buses[source.bus].phases
            nodes += [self.column(source.bus, phase) for phase in phases]
            held += [
                cmath.rect(source.steady_vm_pu, math.radians(source.va_degree - 120 * (k - 1)))
                for k in phases
            ]
            ohms = complex_matrix(source.r_ohm, source.x_ohm, len(phases))
            impedances.append(ohms * self.base_mva / self.kv(source.bus) ** 2)
        self.source_nodes, self.source_voltage = np.array(nodes, dtype=int), np.array(held)
        self.source_number = np.repeat(np.arange(len(impedances)), [len(z) for z in impedances])
        self.source_impedance = block_diagonal(impedances)

    def picking(self, columns: Array) -> sparse.csr_array:
        """The matrix that gives these entries of x, and 0 for −1."""
        return incidence(columns, np.full(len(columns), -1), self.width)

    @cached_property
    def terminal_voltage(self) -> sparse.csr_array:
        return self.picking(self.terminal_column)

    @cached_property
    def series_current(self) -> sparse.csr_array:
        """From x, what the series conductors take from each terminal."""
        ends, kv = np.concatenate([self.series_from, self.series_to]), self.terminal_kv
        weights = np.concatenate([np.ones(len(self.series_from)), -kv[self.series_to] / kv[self.series_from]])
        return sparse.csr_array((weights, (ends, np.tile(self.series_columns, 2))), (len(kv), self.width))

    @cached_property
    def counted(self) -> Array:
        """The terminals of the branches whose loss is the grid's."""
        return np.array([b.kind != "equivalent" for b in self.grid.branches], bool)[self.terminal_branch]

    @cached_property
    def links(self) -> tuple[Array, Array]:
        """Pairs of terminals of which either feeds the other: by a conductor, or by a winding."""
        coupled = self.admittance.tocoo()
        size = np.sqrt(np.abs(self.admittance.diagonal()))
        strong = np.abs(coupled.data) > 1e-6 * size[coupled.row] * size[coupled.col]
        wound = strong & (self.at_to_end[coupled.row] < self.at_to_end[coupled.col])
        return np.append(self.series_from, coupled.row[wound]), np.append(self.series_to, coupled.col[wound])


class Network:
    """One state of the switches and taps. `matrix` @ x = `held`, less the currents drawn at the nodes."""

    def __init__(self, wiring: Wiring, closed: Array | None = None, ratio: Array | None = None) -> None:
        """Both are by branch, and by default as the grid stands."""
        branches = wiring.grid.branches
        self.wiring = wiring
        self.closed = np.array([b.closed for b in branches], bool) if closed is None else closed.astype(bool)
        self.ratio = np.array([b.ratio for b in branches], float) if ratio is None else ratio
        on = self.closed[wiring.terminal_branch]
        turns = sparse.diags_array(np.where(wiring.tapped, 1 / self.ratio[wiring.terminal_branch], 1.0))
        own = _only(on) @ wiring.admittance + _only(~on) @ wiring.hanging
        self.admittance = sparse.csr_array(turns @ own @ turns)  # between terminals
        series, voltage = _only(on) @ wiring.series_current, wiring.terminal_voltage
        # From x, the current into the branch at each terminal.
        self.terminal_current = sparse.csr_array(self.admittance @ voltage + series)
        conductors, conducting = wiring.picking(wiring.series_columns), on[wiring.series_from]
        drop = _only(conducting) @ wiring.impedance + _only(~conducting)
        supply, at_source = wiring.picking(wiring.source_columns), wiring.picking(wiring.source_nodes)
        self.matrix = sparse.csc_array(
            voltage.T @ self.terminal_current
            + series.T @ voltage
            - conductors.T @ drop @ conductors
            - at_source.T @ supply
            - supply.T @ (at_source + wiring.source_impedance @ supply)
            + sparse.diags_array(np.where(np.arange(wiring.width) < len(wiring.nodes), _TINY, -_TINY))
        )
        self.held = -(supply.T @ wiring.source_voltage)

    @cached_property
    def fed(self) -> Array:
        """By node, whether conductors and windings lead to it from a source. The ground comes last."""
        wiring, count = self.wiring, len(self.wiring.nodes)
        one, other = (wiring.terminal_column[ends] for ends in wiring.links)
        real = self.closed[wiring.terminal_branch[wiring.links[0]]] & (one >= 0) & (other >= 0)
        joined = sparse.coo_array((np.ones(real.sum()), (one[real], other[real])), shape=(count, count))
        part = connected_components(joined, directed=False)[1]
        return np.append(np.isin(part, part[wiring.source_nodes]), False)

    def loss(self, x: Array) -> Array:
        """In per unit, for each column of x."""
        into = (self.wiring.terminal_voltage @ x) * np.conj(self.terminal_current @ x)
        return into.real[self.wiring.counted].sum(axis=0)

    def supplied(self, x: Array) -> Array:
        """The complex power that each source delivers to its bus, in per unit."""
        wiring = self.wiring
        by_phase = x[wiring.source_nodes] * np.conj(x[wiring.source_columns])
        return np.add.reduceat(by_phase, np.flatnonzero(np.diff(wiring.source_number, prepend=-1)))


def _only(marked: Array) -> sparse.dia_array:
    return sparse.diags_array(marked.astype(float))
