"""A Lagrangian about a point, to the second order.

The Lagrangian is a quadratic in the state. So is each port's law but for the curves: a leg keeps
u conj(i) = s, and a tap's port answers with a product. With the laws priced so that the slope in the state
vanishes, the change of the Lagrangian is exactly

    gradient · d + a quadratic form in the change z of the state + a form in both d and z,

plus the priced remainders of the curves beyond their tangents in the squared voltage.
"""

import numpy as np
from scipy import sparse

from acnet.algorithms.unbalanced.point import Point, Weights
from acnet.case.record import Array


class Expansion:
    def __init__(self, point: Point, weights: Weights) -> None:
        self.point, self.weights, self.feeder = point, weights, point.feeder
        active = np.flatnonzero(weights.limits)
        self.value = point.value(weights) + weights.limits[active] @ point.excess()[active]
        self._list_products(active)
        self._of_loss = point.base_mva * weights.outputs[0]
        slope = 2 * self._of_loss * (self.feeder.loss @ point.state)
        slope += ((self._factors * (self._left @ point.state)).conj() @ self._right).conj()
        slope += (self._factors * (self._right @ point.state).conj() @ self._left).conj()
        self._of_equations = point.adjoint(slope)
        of_ports = self._of_equations[self.feeder.ports.inputs]
        self.gradient = (of_ports.conj() @ point.by_decisions).real - weights.prices
        self._of_taps = of_ports[point.legs :]
        self.leg_price = of_ports[: point.legs] / point.u  # of the complex power that a leg draws

    def of_node_currents(self) -> Array:
        """By node, y such that drawing a current i there costs Re(conj(y) i)."""
        return -self._of_equations[: len(self.feeder.wiring.nodes)]

    def worth(self, power: Array, factors: Array) -> Array:
        """Of the legs' active powers times the first factors, and reactive powers times the second."""
        return self.leg_price.real * power.real * factors[0] - self.leg_price.imag * power.imag * factors[1]

    def _list_products(self, active: Array) -> None:
        """All of the Lagrangian but the loss, as the sum of Re factors × (left state) conj(right state)."""
        feeder, limits = self.feeder, self.feeder.limits
        p, q = self.weights.outputs[1:].reshape(2, -1)
        self._left, self._right = feeder.source_voltage, feeder.source_current
        self._factors = self.point.base_mva * (p - 1j * q)[feeder.wiring.source_number]
        if len(active):
            (lower, rows), halves = np.divmod(active, len(limits.high)), self.weights.limits[active] / 2
            own = (
                halves
                * np.where(lower, -1.0, 1.0)
                / np.where(lower, limits.low[rows], limits.high[rows]) ** 2
            )
            squared = limits.quantity[rows], limits.against[rows]
            self._left, self._right = (
                sparse.vstack([side, *squared], format="csr") for side in (self._left, self._right)
            )
            self._factors = np.concatenate([self._factors, own, -halves])

    def _form(self, answers: Array, sensed: Array, loss: Array, left: Array, right: Array) -> Array:
        """The two forms for columns of changes, of which the first belong to the decisions."""
        point, legs, changer_of = self.point, self.point.legs, self.feeder.changer_of
        du, by_squared_voltage = sensed[:legs], self.worth(point.drawn, point.rise)[:, None]
        whole = self._of_loss * loss + real_product(right, self._factors[:, None] * left)
        whole += real_product(du, by_squared_voltage * du - self.leg_price.conj()[:, None] * answers[:legs])
        # A bank multiplies its squared voltage, and a tap what its ports sense.
        whole[: len(point.decisions)] += self.worth(point.snapshot.per_unit, point.rise) @ point.squared(
            sensed
        )
        np.add.at(whole, changer_of, (self._of_taps.conj()[:, None] * sensed[legs:]).real)
        return (whole + whole.T) / 2

    def over_answers(self, answers: Array, sensed: Array) -> Array:
        """The matrix of the quadratic terms, for columns of changes in the ports' answers."""
        feeder = self.feeder
        loss = real_product(answers, feeder.loss_between_ports @ answers) if self._of_loss else np.zeros(1)
        return self._form(
            answers, sensed, loss, *(side @ feeder.response @ answers for side in (self._left, self._right))
        )

    def hessian(self) -> Array:
        """Half the second derivatives in the decisions, with the bend of the curves."""
        point, moves, size = self.point, self.point.moves, np.abs(self.point.u)
        loss, answers = real_product(moves, self.feeder.loss @ moves), moves[self.feeder.ports.inputs]
        second = (self.feeder.curves.at(size, order=2) - 2 * point.rise) / (2 * size) ** 2
        squared = point.squared(point.sensed_moves)
        bend = squared.T @ (self.worth(point.drawn, second)[:, None] / 2 * squared)
        return self._form(answers, point.sensed_moves, loss, self._left @ moves, self._right @ moves) + bend


def real_product(one: Array, other: Array) -> Array:
    """The real part of conj(one)ᵀ other."""
    return np.vstack([one.real, one.imag]).T @ np.vstack([other.real, other.imag])
