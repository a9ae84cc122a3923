"""Three-phase LinDistFlow for any network: lossless flows, with the phasors' ratios as they are at no load.

Let x₀ be the state at no load, with the sources at 1 pu and all ratios 1. To first order, a state x has the
squared voltages Re(conj(x₀) z), where z = 2x − x₀. So z obeys the network's own equations with each ratio
squared, if every leg draws twice the current that its power has at x₀. On a line this is the usual
w' = w − 2 Re(Z* S), and it needs no rule of its own for a delta, a split phase or a loop.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from acnet.case.record import Array
from acnet.errors import InputError
from acnet.multiphase.legs import Legs
from acnet.multiphase.limits import GridLimits
from acnet.multiphase.network import Network

_PASSES = 4  # to find the voltages at which the loads' curves are linearized
_NEAR_PU = 0.7, 1.3  # which lie within these
_FLOATS = 1e3  # a change in a leg's squared voltage, for each unit of power, that no real grid has


@dataclass(frozen=True)
class Flows:
    """Columns of states, or of changes in one. All is in per unit of the wiring's base."""

    squared: Array  # of each limited voltage
    phasors: Array  # of each other limit's quantity
    against: Array  # what those are measured against, which is 0 but for unbalance
    supplied: Array  # by source
    into: Array  # by terminal, the power that flows into its branch
    carriers: Array  # the terminals' voltages and then the series currents, on which the loss depends

    def plus(self, other: "Flows", factor: float = 1.0) -> "Flows":
        return Flows(*(getattr(self, one.name) + factor * getattr(other, one.name) for one in fields(self)))


class NoLoad:
    """What all periods of one topology share."""

    def __init__(self, network: Network, legs: Legs, limits: GridLimits) -> None:
        self.wiring = wiring = network.wiring
        self.network, self.legs = Network(wiring, network.closed, np.ones(len(network.ratio))), legs
        self.held = np.abs(self.network.held)  # the sources' voltages
        self.x = splu(self.network.matrix).solve(np.exp(1j * np.angle(self.network.held)) * (self.held > 0))
        self.voltage, self.current = wiring.terminal_voltage @ self.x, self.network.terminal_current @ self.x
        self.u = legs.voltage @ self.x
        self.fed = legs.fed(self.network) & (np.abs(self.u) > 1e-6)
        self.per_power = np.conj(self.fed / np.where(self.fed, self.u, 1.0))  # its current for a power of 1
        first = np.flatnonzero(np.diff(legs.device, prepend=-1))
        self.standing = (legs.drawn({}) / legs.share)[:, first]  # by period and device
        count = len(wiring.tapped)
        self.series = sparse.diags_array(1.0 * network.closed[wiring.terminal_branch]) @ wiring.series_current
        # The limits' quantities follow from x and the terminals' currents, one below the other.
        every = limits.under(
            self.network, sparse.eye_array(count, wiring.width + count, k=wiring.width).tocsr()
        )
        of_voltage = np.array([name.kind == "voltage" for name in every.names], dtype=bool)
        self.voltages, self.others = every[np.flatnonzero(of_voltage)], every[np.flatnonzero(~of_voltage)]
        self.flat_voltages = self.voltages.quantity @ np.append(self.x, self.current)
        # The loss is the Hermitian form of this matrix in a state's carriers.
        counted = np.append(wiring.counted, wiring.counted[wiring.series_from])
        both = sparse.diags_array(1.0 * counted) @ sparse.block_diag(
            [self.network.admittance, wiring.impedance]
        )
        self.resistance = sparse.csr_array(both + both.conj().T) / 2

    def exactly(self, network: Network, x: Array) -> Flows:
        """The same quantities of a true state."""
        wiring, x = self.wiring, x[:, None]
        voltage, current = wiring.terminal_voltage @ x, network.terminal_current @ x
        turns = np.where(wiring.tapped, network.ratio[wiring.terminal_branch], 1.0)[:, None]
        both = np.vstack([x, current])
        return Flows(
            np.abs(self.voltages.quantity @ both) ** 2,
            self.others.quantity @ both,
            self.others.against @ both,
            network.supplied(x),
            voltage * np.conj(current),
            np.vstack([voltage / turns, x[wiring.series_columns]]),
        )


class LinearFlow:
    """One period. A power that depends on the voltage is linear in its square, and a tap in its ratio."""

    def __init__(self, flat: NoLoad, drawn: Array, ratio: Array) -> None:
        """`drawn` is by device and `ratio` by branch, at the reference point."""
        self.flat, self.ratio = flat, ratio
        wiring, legs, network = flat.wiring, flat.legs, flat.network
        self._turns = np.where(wiring.tapped, ratio[wiring.terminal_branch] ** -2.0, 1.0)
        self._to_nodes = sparse.csr_array(wiring.terminal_voltage.T @ network.admittance)
        matrix = (
            network.matrix + self._to_nodes @ sparse.diags_array(self._turns - 1) @ wiring.terminal_voltage
        )
        nominal, held = drawn[legs.device] * legs.share, (network.held * flat.held)[:, None]
        self.u = self._typical_voltages(splu(sparse.csc_array(matrix)), held, nominal)
        slope = legs.curves.power(nominal, self.u, order=1) / (2 * self.u)
        # Through the slopes, the right side depends on Re(conj(u₀) z), so real and imaginary parts go apart.
        drawing = legs.voltage.T @ sparse.diags_array(2 * np.conj(slope) * flat.per_power)
        squaring = sparse.diags_array(np.conj(flat.u)) @ legs.voltage
        tied = sparse.vstack([drawing.real, drawing.imag]) @ sparse.hstack([squaring.real, -squaring.imag])
        parts = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
        self._factors = splu(sparse.csc_array(sparse.block_array(parts) + tied))
        fixed = legs.curves.power(nominal, self.u) - slope * self.u**2
        self._z = self._solve(held - self._from_nodes(fixed[:, None]), fixed[:, None])
        self.base = self._flows(self._z, 0.0, 1.0)

    def _from_nodes(self, power: Array) -> Array:
        return self.flat.legs.voltage.T @ (2 * np.conj(power) * self.flat.per_power[:, None])

    def _squared(self, z: Array) -> Array:
        return (np.conj(self.flat.u)[:, None] * (self.flat.legs.voltage @ z)).real

    def _typical_voltages(self, factors: Any, held: Array, nominal: Array) -> Array:
        u = np.ones(len(nominal))
        for _ in range(_PASSES):
            z = factors.solve(held - self._from_nodes(self.flat.legs.curves.power(nominal, u)[:, None]))
            u = np.sqrt(np.clip(self._squared(z)[:, 0], *np.square(_NEAR_PU)))
        return u

    def _solve(self, right: Array, power: Array) -> Array:
        real, imaginary = np.split(self._factors.solve(np.vstack([right.real, right.imag])), 2)
        z, legs = real + 1j * imaginary, self.flat.legs
        floating = np.abs(legs.voltage @ z) > _FLOATS * (1 + np.abs(power).sum(axis=0))
        if floating.any():
            device = legs.devices[legs.device[np.argmax(floating.any(axis=1))]]
            raise InputError(
                f"{device.label}: lindistflow has no voltage for a wye whose neutral floats, "
                "so connect it in delta or ground the neutral"
            )
        return z

    def response(self, more_drawn: Array, more_ratio: Array) -> Flows:
        """The change for each column of these, which are by device and by branch."""
        wiring, legs = self.flat.wiring, self.flat.legs
        power = legs.curves.power((more_drawn[legs.device].T * legs.share), self.u[None]).T
        per_ratio = -2 * wiring.tapped * self._turns / self.ratio[wiring.terminal_branch]
        seen = per_ratio[:, None] * (wiring.terminal_voltage @ self._z) * more_ratio[wiring.terminal_branch]
        return self._flows(self._solve(-self._from_nodes(power) - self._to_nodes @ seen, power), seen, 0.0)

    def _flows(self, z: Array, seen: Array | float, whole: float) -> Flows:
        """`seen` is what a tap's move adds to its terminals' z. `whole` is 1 for a state, 0 for a change."""
        flat, wiring = self.flat, self.flat.wiring
        inner = self._turns[:, None] * (wiring.terminal_voltage @ z) + seen
        current = (flat.network.admittance @ inner + flat.series @ z + whole * flat.current[:, None]) / 2
        x = (z + whole * flat.x[:, None]) / 2
        both, of_voltages = np.vstack([x, current]), flat.voltages.quantity[:, : wiring.width] @ z
        by_phase = flat.x[wiring.source_nodes, None] * np.conj(x[wiring.source_columns])
        return Flows(
            (np.conj(flat.flat_voltages)[:, None] * of_voltages).real,
            flat.others.quantity @ both,
            flat.others.against @ both,
            np.add.reduceat(by_phase, np.flatnonzero(np.diff(wiring.source_number, prepend=-1))),
            flat.voltage[:, None] * np.conj(current),
            np.vstack([(inner + whole * flat.voltage[:, None]) / 2, x[wiring.series_columns]]),
        )
