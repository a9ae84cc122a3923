"""The power flow of one snapshot as a function of its decisions, with its first and second derivatives.

The outputs are the loss, each source's active power and each source's reactive power, in MW and Mvar.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from acnet.algorithms.unbalanced.circuit import Feeder, hermitian
from acnet.case.record import Array
from acnet.multiphase.flow import Tangent, current_slopes, leg_currents


@dataclass(frozen=True)
class Steps:
    """A decision that has only a few values: a tap or a bank."""

    values: Array  # in rising order. For a tap they are one over its ratios
    labels: Array  # the position or the step that each stands for


@dataclass(frozen=True)
class Snapshot:
    """One period of one scenario. The tap changers are its first decisions, then the banks, then powers."""

    feeder: Feeder
    drawn: Array  # by leg, at 1 pu and with every decision at 0
    per_unit: sparse.csr_array  # by decision and leg, what one unit of it adds to that
    low: Array
    high: Array
    steps: list[Steps]  # of the first decisions

    def within(self, low: Array, high: Array) -> "Snapshot":
        return replace(self, low=low, high=high)


@dataclass(frozen=True)
class Weights:
    """A Lagrangian: outputs · their weights − decisions · their prices + each limit's excess × its weight.

    An excess is that of the squared quantity, over twice the squared limit. The upper limits come first.
    """

    outputs: Array
    prices: Array
    limits: Array


class Point:
    """The snapshot at these decisions. If `solved` is false, nothing else may be asked of it."""

    def __init__(self, snapshot: Snapshot, decisions: Array, near: "Point | None" = None) -> None:
        self.snapshot, self.decisions, feeder = snapshot, decisions, snapshot.feeder
        self.legs, self.base_mva = feeder.legs, feeder.wiring.base_mva
        self.circuit = circuit = feeder.circuit(tuple((1 / decisions[: len(feeder.changers)]).tolist()))
        self.drawn = (snapshot.drawn + decisions @ snapshot.per_unit) * circuit.flow.fed
        self.x = circuit.flow.solve(self.drawn, near.x if near and near.circuit is circuit else None)
        self.solved = bool(np.isfinite(self.x).all())
        if not self.solved:
            return
        self.u = np.where(
            circuit.flow.fed, self.legs.voltage @ self.x, 1.0
        )  # a dark leg draws nothing anyway
        currents = leg_currents(self.legs.curves, self.drawn, self.u)
        self.state = np.concatenate([self.x, np.zeros(circuit.first_leg), currents])
        supplied = circuit.network.supplied(self.x)
        self.outputs = self.base_mva * np.hstack([circuit.network.loss(self.x), supplied.real, supplied.imag])
        limits = circuit.limits
        self._quantity, self._against = limits.quantity @ self.state, limits.against @ self.state

    def excess(self, ease: float = 0.0) -> Array:
        """Of each upper limit, and then of each lower one, if all are eased by this share."""
        limits, squared = self.circuit.limits, np.abs(self._quantity) ** 2
        against = np.abs(self._against) ** 2 + ~limits.relative
        above = squared / limits.high**2 - (1 + ease) ** 2 * against
        below = (1 - ease) ** 2 - squared / np.maximum(limits.low, 1e-9) ** 2
        return np.concatenate([above, np.where(limits.low > 0, below, -np.inf)]) / 2

    @cached_property
    def violation(self) -> float:
        return float(self.excess().max(initial=0.0))

    def value(self, weights: Weights) -> float:
        """Of the Lagrangian without the limits."""
        return float(weights.outputs @ self.outputs - weights.prices @ self.decisions)

    @cached_property
    def _tangent(self) -> Tangent:
        return Tangent(self.circuit.network, self.legs, self.drawn, self.x)

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        return current_slopes(self.legs.curves, self.drawn, self.u)

    @cached_property
    def moves(self) -> Array:
        """By entry of the state and by decision, the derivative."""
        circuit, feeder = self.circuit, self.snapshot.feeder
        first, own = circuit.first_leg, np.tile(feeder.changer_of, 2)
        ports = np.zeros((circuit.size - circuit.width, len(self.decisions)), complex)
        ports[np.arange(first), own] = circuit.sensed[:first] @ self.state
        more = self.snapshot.per_unit.toarray() * circuit.flow.fed
        ports[first:] = leg_currents(self.legs.curves, more, self.u).T
        x = self._tangent.response(-(circuit.taken @ ports)) if ports.size else np.zeros((circuit.width, 0))
        (direct, mirrored), du = self.slopes, self.legs.voltage @ x
        ports[first:] += direct[:, None] * du + mirrored[:, None] * du.conj()
        return np.vstack([x, ports])

    def at_ports(self, weights: Array) -> Array:
        """For each column w, the y with Re(conj(w) · change of state) = Re(conj(y) · what the ports add)."""
        circuit, (direct, mirrored) = self.circuit, self.slopes
        on_currents = weights[circuit.width + circuit.first_leg :]
        on_legs = direct.conj()[:, None] * on_currents + mirrored[:, None] * on_currents.conj()
        back = self._tangent.adjoint(weights[: circuit.width] + self.legs.voltage.T @ on_legs)
        return weights[circuit.width :] - circuit.taken.conj().T @ back

    @cached_property
    def gradients(self) -> Array:
        """By output and decision."""
        circuit, wiring = self.circuit, self.snapshot.feeder.wiring
        loss = 2 * ((circuit.loss @ self.state).conj() @ self.moves).real
        v, i = (self.x[columns, None] for columns in (wiring.source_nodes, wiring.source_columns))
        by_phase = self.moves[wiring.source_nodes] * i.conj() + v * self.moves[wiring.source_columns].conj()
        supplied = (wiring.source_number == np.arange(len(wiring.grid.sources))[:, None]) @ by_phase
        return self.base_mva * np.vstack([loss, supplied.real, supplied.imag])

    @cached_property
    def excess_gradients(self) -> Array:
        limits = self.circuit.limits
        squared = (self._quantity.conj()[:, None] * (limits.quantity @ self.moves)).real
        above = squared / limits.high[:, None] ** 2
        if limits.relative.any():
            above -= (self._against.conj()[:, None] * (limits.against @ self.moves)).real
        return np.vstack([above, -squared / np.maximum(limits.low[:, None], 1e-9) ** 2])


class Expansion:
    """A Lagrangian about a point. It is quadratic in the state, and so is each port's law but for its curve.

    Let z be the change of the state and d that of the decisions. The Lagrangian then changes by exactly
    gradient · d + conj(z) · form z + d · Re(mixed z), plus the priced remainders of the legs' curves.
    """

    def __init__(self, point: Point, weights: Weights, ease: float = 0.0) -> None:
        self.point, self.weights, circuit = point, weights, point.circuit
        self.active = active = np.flatnonzero(weights.limits)
        self.value = point.value(weights) + weights.limits[active] @ point.excess(ease)[active]
        self._list_products(ease)
        own = point.base_mva * weights.outputs[0] * circuit.loss + hermitian(
            self.left, self.right, self.factors
        )
        slope = 2 * (own @ point.state)
        self.gradient = (slope.conj() @ point.moves).real - weights.prices
        multipliers, first = point.at_ports(slope[:, None])[:, 0], circuit.first_leg
        # A leg's law is u conj(i) = s. This is what one unit of power beyond its tangent is worth.
        self.leg_price = multipliers[first:] / point.u * (circuit.flow.fed & ~point.snapshot.feeder.steady)
        size = np.abs(point.u)
        self.rise = point.legs.curves.at(size, order=1) / (2 * size)  # of each curve, in the squared voltage
        self.power_rise = by_parts(point.drawn, self.rise)
        voltage = circuit.sensed[first:]
        current = sparse.eye_array(len(size), circuit.size, k=circuit.width + first, format="csr")
        by_current = sparse.diags_array((self.leg_price * self.power_rise).real) @ voltage
        by_current -= sparse.diags_array(self.leg_price.conj()) @ current
        self.form = own + hermitian(voltage, by_current)
        self.mixed = self._mixed(multipliers[:first]) @ circuit.sensed

    def _list_products(self, ease: float) -> None:
        """All of the Lagrangian but the loss, as the sum of Re factors × (left z) conj(right z)."""
        circuit, wiring = self.point.circuit, self.point.snapshot.feeder.wiring
        p, q = self.weights.outputs[1:].reshape(2, -1)
        limits, lower = circuit.limits, self.active >= len(circuit.limits.high)
        rows, halves = self.active % max(len(limits.high), 1), self.weights.limits[self.active] / 2
        own = halves * np.where(lower, -1.0, 1.0) / np.where(lower, limits.low[rows], limits.high[rows]) ** 2
        quantity, against = limits.quantity[rows], limits.against[rows]
        self.left = sparse.vstack([circuit.source_voltage, quantity, against], format="csr")
        self.right = sparse.vstack([circuit.source_current, quantity, against], format="csr")
        supply = self.point.base_mva * (p - 1j * q)[wiring.source_number]
        self.factors = np.concatenate([supply, own, -halves * (1 + ease) ** 2])

    def _mixed(self, of_taps: Array) -> sparse.csr_array:
        """By decision and port. A tap multiplies what its ports sense, and a bank its squared voltage."""
        point, first = self.point, len(of_taps)
        more = point.snapshot.per_unit.tocoo()
        worth = (self.leg_price[more.col] * by_parts(more.data, self.rise[:, more.col])).real
        rows = np.concatenate([np.tile(point.snapshot.feeder.changer_of, 2), more.row])
        columns = np.concatenate([np.arange(first), first + more.col])
        values = np.concatenate([of_taps.conj(), 2 * worth * point.u[more.col].conj()])
        return sparse.csr_array((values, (rows, columns)), (len(point.decisions), first + len(point.u)))

    @cached_property
    def _pulled(self) -> Array:
        return self.form @ self.point.moves

    @cached_property
    def hessian(self) -> Array:
        """Half the second derivatives in the decisions, without the bend of the curves."""
        moves = self.point.moves
        whole = (
            moves.real.T @ self._pulled.real + moves.imag.T @ self._pulled.imag + (self.mixed @ moves).real
        )
        return (whole + whole.T) / 2

    def bend(self) -> Array:
        """What the curves add to that."""
        point, size = self.point, np.abs(self.point.u)
        second = (point.legs.curves.at(size, order=2) - 2 * self.rise) / (2 * size) ** 2
        worth = (self.leg_price * by_parts(point.drawn, second)).real / 2
        squared = 2 * (point.u.conj()[:, None] * (point.legs.voltage @ point.moves[: len(point.x)])).real
        return squared.T @ (worth[:, None] * squared)

    def across(self) -> Array:
        """By port and decision, y such that the Lagrangian has the term Re(conj(y d) · what the ports add)."""
        return self.point.at_ports(2 * self._pulled + self.mixed.conj().T.toarray())


def by_parts(power: Array, factors: Array) -> Array:
    """The active power times the first factor, and the reactive power times the second."""
    return power.real * factors[0] + 1j * power.imag * factors[1]
