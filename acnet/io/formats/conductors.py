"""The matrices of lines and transformers in an unbalanced grid, from the data by which they are known."""

import cmath
import math
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from acnet.case.grid import Branch, Bus
from acnet.case.phases import GROUND, Conductors, Matrix
from acnet.case.record import Array, Id
from acnet.graph import components

# From the zero, positive and negative sequence to the phases a, b and c.
_TO_PHASES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
# A winding with no ground leaks this share of its rating to it, so that its voltages to ground are defined.
_LEAK = 1e-6


class Winding(NamedTuple):
    """The ends of a transformer on one bus."""

    nodes: tuple[int, ...]
    across: Array  # from the nodes' voltages in kV, that of each coil in per unit of its rating

    @staticmethod
    def of(pairs: Sequence[tuple[int, int]], kv: float) -> "Winding":
        """With a coil of this rated voltage between each pair of nodes."""
        nodes = tuple(dict.fromkeys(node for ends in zip(*pairs, strict=True) for node in ends))
        signs = [[(node == plus) - (node == minus) for node in nodes] for plus, minus in pairs]
        return Winding(nodes, np.array(signs) / kv)

    @staticmethod
    def star(kv: float, point: int = GROUND) -> "Winding":
        """Three phases with a line-to-line voltage. A delta is its equivalent star, with no zero sequence."""
        return Winding.of([(phase, point) for phase in (1, 2, 3)], kv / math.sqrt(3))


def rows_of(matrix: Array) -> Matrix:
    return tuple(map(tuple, (matrix + 0.0).tolist()))


def from_sequences(zero: complex, positive: complex, negative: complex | None = None) -> Array:
    """The impedance or admittance between three phases. A part of it serves one phase or two."""
    if negative is None:
        return np.asarray(positive * np.eye(3) + (zero - positive) / 3)
    return np.asarray(_TO_PHASES @ np.diag([zero, positive, negative]) @ _TO_PHASES.conj() / 3)


def line(from_nodes: Sequence[int], to_nodes: Sequence[int], ohms: Array, siemens: Array) -> Conductors:
    """A pi section, with half of the whole shunt admittance at each end."""
    shunt = np.kron(np.eye(2), siemens / 2)
    return Conductors(
        from_nodes=tuple(from_nodes),
        to_nodes=tuple(to_nodes),
        r_ohm=rows_of(ohms.real),
        x_ohm=rows_of(ohms.imag),
        g_siemens=rows_of(shunt.real) if shunt.real.any() else (),
        b_siemens=rows_of(shunt.imag) if shunt.imag.any() else (),
    )


def two_port(series: complex, at_from: complex = 0, at_to: complex = 0) -> Array:
    """The matrix of a pi section of three admittances."""
    return np.array([[series + at_from, -series], [-series, series + at_to]], dtype=complex)


def three_phase_coils(zero: Array, positive: Array, lag_degree: float) -> Array:
    """The admittance between the six coils, from each sequence's two-port. The to-side lags."""
    turn = cmath.rect(1.0, math.radians(lag_degree))
    shift = np.array([[1, turn], [1 / turn, 1]])
    sequences = np.stack([zero, positive * shift, positive * shift.conj()], axis=-1)
    return np.block([[from_sequences(*sequences[i, k]) for k in (0, 1)] for i in (0, 1)])


def transformer(
    start: Winding, end: Winding, coils: Array, coil_mva: float, tap_side: Literal["from", "to"]
) -> Conductors:
    """`coils` is the admittance between the coils of both windings, in per unit of `coil_mva`."""
    count = len(start.across)
    across = np.block(
        [
            [start.across, np.zeros((count, len(end.nodes)))],
            [np.zeros((len(end.across), len(start.nodes))), end.across],
        ]
    )
    y = coil_mva * across.T @ coils @ across
    size = np.sqrt(np.abs(y.diagonal()))
    y[np.abs(y) < 1e-13 * np.outer(size, size)] = 0
    nodes, at_to = np.array([*start.nodes, *end.nodes]), np.arange(len(y)) >= len(start.nodes)
    for side in (~at_to, at_to):
        live = side & (nodes != GROUND)
        if np.abs(y[:, live].sum(axis=1)).max() < 1e-9 * size[live].max() ** 2:
            y[live, live] -= 1j * _LEAK * coil_mva * np.abs(across[:, live]).max() ** 2
    y = y[np.ix_(nodes != GROUND, nodes != GROUND)]
    return Conductors(
        from_nodes=tuple(node for node in start.nodes if node != GROUND),
        to_nodes=tuple(node for node in end.nodes if node != GROUND),
        g_siemens=rows_of(y.real),
        b_siemens=rows_of(y.imag),
        tap_side=tap_side,
    )


def without_neutral(buses: Sequence[Bus], branches: Sequence[Branch], sources: Iterable[Id]) -> set[Id]:
    """The buses that lines join to windings, but neither to a source nor to a winding with a neutral."""
    phases, returning, lines = {bus.id: bus.phases for bus in buses}, set(sources), []
    wound = set()
    for branch in branches:
        own = branch.conductors
        assert own
        if own.in_series:
            lines.append((branch.from_bus, branch.to_bus))
            continue
        wound |= {branch.from_bus, branch.to_bus}
        y, count = own.admittance, len(own.from_nodes)
        for bus, first, nodes in ((branch.from_bus, 0, own.from_nodes), (branch.to_bus, count, own.to_nodes)):
            ends = [first + k for k, node in enumerate(nodes) if node in phases[bus]]
            block = y[np.ix_(ends, ends)]
            if abs(block.sum()) > 10 * _LEAK * np.abs(block).max():
                returning.add(bus)
    zone = components(lines, phases)
    three_wire = {zone[bus] for bus in wound} - {zone[bus] for bus in returning if bus in zone}
    return {bus for bus in phases if zone[bus] in three_wire}
