"""A proven lower bound on a Lagrangian, over all states of a snapshot with the decisions in a box.

About a point, the Lagrangian is a quadratic in the decisions, plus terms of the third order and above that
the enclosure bounds. The quadratic is made convex by terms that are negative within the box, and is then
minimized. Only states below a cutoff matter. They lie in an ellipsoid, which narrows the enclosure, and that
in turn raises the bound.
"""

from dataclasses import dataclass
from math import inf

import numpy as np
from scipy.linalg import solve_triangular

from acnet.algorithms.unbalanced.enclosure import Enclosure
from acnet.algorithms.unbalanced.point import Expansion, Point, Weights
from acnet.case.record import Array

EASE = 1.1e-5  # the check lets a plan pass each limit by 1e-5 of it, so the bound must hold for that plan too
_ROUNDS = 12


@dataclass(frozen=True)
class Floor:
    """No state in the box is below `bound`, and none outside `low` and `high` is below the cutoff."""

    bound: float
    low: Array
    high: Array
    assumed: Array | None = None  # marks the legs whose voltage it takes to be neither collapsed nor doubled


def certify(
    point: Point, weights: Weights, voltages: tuple[Array, Array], cutoff: float, enough: float
) -> Floor:
    """The point lies in its snapshot's box. The work ends once the bound has reached `enough`."""
    snapshot, centre = point.snapshot, point.decisions
    nothing = Floor(-inf, snapshot.low, snapshot.high)
    loss_is_convex = weights.outputs[0] == 0 or (weights.outputs[0] > 0 and snapshot.feeder.passive)
    if not (loss_is_convex and np.isfinite(snapshot.high - snapshot.low).all()):
        return nothing
    enclosure = Enclosure(point, snapshot.low - centre, snapshot.high - centre, voltages)
    if not enclosure.found:
        return nothing
    enclosure.settle()
    proof, bound = _Proof(Expansion(point, weights, EASE), enclosure), -inf
    for _ in range(_ROUNDS):
        before, bound = bound, max(bound, proof.tighten(cutoff))
        if bound >= enough or not bound - before > 0.05 * (enough - bound):
            break
    return Floor(min(bound, cutoff), centre + enclosure.low, centre + enclosure.high, enclosure.assumed)


class _Proof:
    def __init__(self, expansion: Expansion, enclosure: Enclosure) -> None:
        self.expansion, self.enclosure, circuit = expansion, enclosure, expansion.point.circuit
        self.free = free = np.flatnonzero(enclosure.high > enclosure.low)
        self.gradient, self.hessian = expansion.gradient[free], expansion.hessian[np.ix_(free, free)]
        across = expansion.across()[:, free] if len(free) else enclosure.sensed_moves[:, free]
        self._rows = np.vstack(
            [
                *(
                    part
                    for own in (across, enclosure.sensed_moves[:, free], enclosure.answer_moves[:, free])
                    for part in (own.real, own.imag)
                ),
                enclosure.squared_moves[:, free],
            ]
        )
        # A limit's square with a positive weight can only add to the Lagrangian.
        sources = circuit.source_voltage.shape[0]
        harmful = np.flatnonzero(
            (expansion.factors != 0)
            & ((np.arange(len(expansion.factors)) < sources) | (expansion.factors.real < 0))
        )
        self._sides = [circuit.coupling(side[harmful]) for side in (expansion.left, expansion.right)]
        self._factors = np.abs(expansion.factors[harmful])

    def tighten(self, cutoff: float) -> float:
        """The bound with the present enclosure, which is then narrowed to the states below the cutoff."""
        enclosure, free = self.enclosure, self.free
        added, value = enclosure.remainders(), self.expansion.value
        rest = self._higher_orders()
        if not len(free):
            enclosure.narrow()
            return value - rest
        low, high = enclosure.low[free], enclosure.high[free]
        ports, best = len(added), None
        for lift in self._lifts(low, high, rest + 1e-9 * abs(value), added):
            # With y = factorᵀ d, the Lagrangian is at least value + |y + shift|² − |shift|² − what is lost.
            inverse = solve_triangular(
                np.linalg.cholesky(self.hessian + np.diag(lift)), np.eye(len(free)), lower=True
            )
            own = inverse @ (self.gradient - lift * (low + high)) / 2
            real, imaginary = np.split(self._rows[: 2 * ports] @ inverse.T / 2, 2)
            sizes = np.hypot(real, imaginary)
            by_ports = min(np.linalg.norm(added @ sizes), added @ np.linalg.norm(sizes, axis=1))
            bound = value + lift @ (low * high) - (np.linalg.norm(own) + by_ports) ** 2 - rest
            if best is None or bound > best[0]:
                best = bound, inverse, own, by_ports
        assert best
        bound, inverse, own, by_ports = best
        if bound < cutoff < inf:
            self._keep_within(inverse, -inverse.T @ own, (cutoff - bound) ** 0.5 + by_ports)
        else:
            enclosure.narrow()
        return float(bound)

    def _lifts(self, low: Array, high: Array, lost: float, added: Array) -> list[Array]:
        """Weights on (d − low)(d − high), which is negative in the box, that make the quadratic convex."""
        width = np.maximum(high - low, 1e-12)
        downhill = np.where(self.gradient > 0, -low, high)
        # Such a term takes the slope from a decision that rests against the end of its range.
        resting = np.abs(self.gradient) * width * (downhill < 0.05 * width)
        values, vectors = np.linalg.eigh(self.hessian * np.outer(width, width) + np.diag(resting))
        sizes = np.abs(vectors)
        by_direction = sizes @ (np.maximum(-values, 0.0) * sizes.sum(axis=0))
        alike = np.full(len(width), max(-values[0], 0.0))
        convex = resting + min(by_direction, alike, key=np.sum) + 1e-11 * np.abs(values).max() + 1e-30
        # A little more keeps the ellipsoid short where the Lagrangian is flat.
        real, imaginary = np.split(self._rows[: 2 * len(added)], 2)
        pushed = (added @ np.hypot(real, imaginary) + np.abs(self.gradient) * (resting == 0)) * width
        return [(convex + share * pushed + lost / len(width)) / width**2 for share in (0.01, 0.1, 1.0)]

    def _higher_orders(self) -> float:
        """The most that the curves' remainders take away, and the terms in the stray alone."""
        expansion, enclosure, first = self.expansion, self.enclosure, self.enclosure.first
        price, drawn = expansion.leg_price, expansion.point.drawn
        worth, power = np.array([price.real, -price.imag]), np.array([drawn.real, drawn.imag])
        corners = [
            worth * (power + side * enclosure.more) * bent for side in (-1, 1) for bent in enclosure.bent
        ]
        lost = -np.min(corners, axis=0).sum()
        lost += (np.abs(worth * enclosure.rise) * enclosure.more).sum(axis=0) @ enclosure.sensed[first:] ** 2
        du, di = enclosure.stray[first:], enclosure.astray[first:]
        lost += np.abs(price) @ (du * di) + np.maximum(-(price * expansion.power_rise).real, 0.0) @ du**2
        left, right = (side @ enclosure.astray for side in self._sides)
        return float(lost + self._factors @ (left * right))

    def _keep_within(self, inverse: Array, centre: Array, radius: float) -> None:
        """Narrow to the ellipsoid of the decisions `centre` + inverseᵀ y, with |y| ≤ radius."""
        enclosure, ports = self.enclosure, len(self.enclosure.sensed)
        rows = self._rows[2 * ports :]
        lengths, offsets = np.linalg.norm(rows @ inverse.T, axis=1), np.abs(rows @ centre)
        discs = [
            radius * np.hypot(*lengths[own].reshape(2, -1)) + np.hypot(*offsets[own].reshape(2, -1))
            for own in (slice(0, 2 * ports), slice(2 * ports, 4 * ports))
        ]
        low, high, reach = (
            enclosure.low.copy(),
            enclosure.high.copy(),
            radius * np.linalg.norm(inverse, axis=0),
        )
        # The point itself stays in the box, as the enclosure is round it.
        low[self.free] = np.clip(centre - reach, low[self.free], 0.0)
        high[self.free] = np.clip(centre + reach, 0.0, high[self.free])
        enclosure.set_box(low, high)
        enclosure.narrow(*discs, (radius * lengths + offsets)[4 * ports :])
