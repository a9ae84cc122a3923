"""How far from a point the ports can be, in any state that keeps the limits with its decisions in a box.

Each step only uses inequalities that all such states keep, so it is valid wherever it stops.
"""

import numpy as np

from acnet.algorithms.unbalanced.point import Point, by_parts
from acnet.case.record import Array
from acnet.multiphase.legs import Curves, Legs

# Where no limit bounds a leg's voltage, these do, and the result says so.
COLLAPSED, DOUBLED = 0.5, 2.0
_ROUNDS, _PROGRESS = 60, 0.97
_KNOTS = np.linspace(0.0, 1.0, 5)


def span(curves: Curves, terms: Array, low: Array, high: Array, over: int = 0) -> tuple[Array, Array]:
    """By part and leg, the least and the most of a curve with these terms, divided by u to the power `over`.

    Between two knots a function is no further from their chord than its second derivative allows.
    """
    ends = np.pad(curves.edges, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    start, end = np.maximum(low[:, None], ends[:, :-1]), np.minimum(high[:, None], ends[:, 1:])
    leg, piece = np.nonzero(start <= end)
    start, end = (np.maximum(side[leg, piece], 1e-9) for side in (start, end))
    u, own = start[:, None] + (end - start)[:, None] * _KNOTS, terms[:, leg, piece]
    values, bend = np.zeros((2, *u.shape)), np.zeros((2, len(u)))
    for k, power in enumerate((0, 1, 2, curves.exponent[:, leg])):
        if own[..., k].any():
            e = power - over
            values += own[..., k, None] * u ** (e if k < 3 else e[..., None])
            bend += np.abs(own[..., k] * e * (e - 1)) * np.maximum(start ** (e - 2.0), end ** (e - 2.0))
    room, first = bend * ((end - start) * _KNOTS[1]) ** 2 / 8, np.searchsorted(leg, np.arange(len(low)))
    least, most = values.min(axis=2) - room, values.max(axis=2) + room
    return np.minimum.reduceat(least, first, axis=1), np.maximum.reduceat(most, first, axis=1)


def limited_voltages(legs: Legs, ease: float) -> tuple[Array, Array]:
    """The range of each leg's voltage that its bus's limits give directly. It may be from 0 to infinity."""
    low, high = np.zeros(len(legs)), np.full(len(legs), np.inf)
    for k, (name, leg) in enumerate(legs.places):
        bus = legs.wiring.buses[name]
        scale = legs.wiring.kv(name) * (1.0 if bus.grounded else 3**0.5) / legs.kv[k]
        if leg in bus.limited or leg[::-1] in bus.limited:
            low[k], high[k] = scale * bus.min_vm_pu, scale * bus.max_vm_pu
        elif bus.limited and {*leg} <= {*bus.phases}:
            high[k] = 2 * scale * bus.max_vm_pu
    return low * (1 - ease), high * (1 + ease)


class Enclosure:
    """By port, radii of discs: `sensed` and `answer` round the point's, and `stray` round the tangent's."""

    def __init__(self, point: Point, low: Array, high: Array, voltages: tuple[Array, Array]) -> None:
        """`low` and `high` are the box, less the point's decisions. `voltages` are `limited_voltages`."""
        circuit, feeder = point.circuit, point.snapshot.feeder
        self.point, self.curves, self.first = point, point.legs.curves, circuit.first_leg
        self.size, self.coupling = np.abs(point.u), circuit.between_ports
        self.live = circuit.flow.fed & ~feeder.steady
        self.set_box(low, high)
        collapses = (voltages[0] == 0) & (
            self.curves.terms[:, :, 0, :2].any(axis=(0, 2)) | (self.curves.edges[:, 1] < 0)
        )
        matters = self.live & ((point.drawn != 0) | self.more.any(axis=0))
        self.assumed = matters & (
            collapses | np.isinf(voltages[1])
        )  # the legs that COLLAPSED or DOUBLED bound
        least = np.where(collapses, COLLAPSED * np.minimum(self.size, 1.0), voltages[0])
        most = np.where(np.isinf(voltages[1]), DOUBLED * np.maximum(self.size, 1.0), voltages[1])
        # With the point's own voltage in each range, a point beyond a limit can be the centre too.
        self.least = np.where(matters, np.minimum(least, self.size), self.size)
        self.most = np.where(matters, np.maximum(most, self.size), self.size)
        self.matters = matters
        self.sensed = np.full(len(self.coupling), np.inf)
        self.found = self._contract()
        self.sensed_moves = circuit.sensed @ point.moves
        self.answer_moves = point.moves[circuit.width :]
        self.squared_moves = 2 * (point.u.conj()[:, None] * self.sensed_moves[self.first :]).real
        self.stray = self.sensed + np.abs(self.sensed_moves) @ self.reach
        self._slope = np.pad(sum(map(np.abs, point.slopes)) * self.live, (self.first, 0))
        self.rise = self.curves.at(self.size, order=1) / (2 * self.size)
        self._beyond_tangent = self.curves.terms.copy()
        self._beyond_tangent[..., 0] -= (self.curves.at(self.size) - self.rise * self.size**2)[..., None]
        self._beyond_tangent[..., 2] -= self.rise[..., None]

    def set_box(self, low: Array, high: Array) -> None:
        snapshot = self.point.snapshot
        self.low, self.high, self.reach = low, high, np.maximum(-low, high)
        self.turn = self.reach[np.tile(snapshot.feeder.changer_of, 2)]
        # By part and leg, the most by which its power at 1 pu changes.
        self.more = np.array(
            [self.reach @ abs(part) for part in (snapshot.per_unit.real, snapshot.per_unit.imag)]
        )

    def _contract(self) -> bool:
        """From the limits alone: the curves bound the currents, those bound the voltages, and so on."""
        first, coupling = self.first, self.coupling
        at_taps = np.abs(self.point.circuit.sensed[:first] @ self.point.state)
        loop = np.eye(first) - self.turn[:, None] * coupling[:first, :first]
        # With no negative entry in this inverse, the tap changers cannot drive each other without end.
        closed = np.linalg.pinv(loop)
        if (closed < -1e-9).any() or not np.allclose(closed @ loop, np.eye(first), atol=1e-6):
            return False
        for _ in range(_ROUNDS):
            legs = self._current_changes()
            taps = closed @ (self.turn * (at_taps + coupling[:first, first:] @ legs))
            self.answer, before = np.concatenate([taps, legs]), self._extent()
            self.sensed = np.minimum(self.sensed, coupling @ self.answer)
            self._narrow_voltages(self.size - self.sensed[first:], self.size + self.sensed[first:])
            if self._extent() >= _PROGRESS * before:
                break
        return bool(np.isfinite(self.sensed).all())

    def _extent(self) -> float:
        return float(self.sensed[self.first :][self.matters].sum())

    def _narrow_voltages(self, least: Array, most: Array) -> None:
        self.least = np.clip(least, self.least, self.size)
        self.most = np.clip(most, self.size, self.most)

    def _current_changes(self) -> Array:
        """A leg's current is a function of its voltage's size, turned by its voltage's angle."""
        drawn, own = self.point.drawn, self.curves.at(self.size) / self.size
        least, most = span(self.curves, self.curves.terms, self.least, self.most, over=1)
        by_size = np.abs([drawn.real, drawn.imag]) * np.maximum(most - own, own - least)
        by_size += self.more * np.maximum(most, -least)
        radius = np.minimum(self.sensed[self.first :] / self.size, 1.0)
        turned = np.where(radius < 1, 2 * np.sin(np.arcsin(radius) / 2), 2.0)
        along, across = np.hypot(*by_size), np.abs(by_parts(drawn, own)) * turned
        return (along + across) * self.live

    def remainders(self) -> Array:
        """By port, the most that its answer can differ from its tangent's. It also sets `bent` and `astray`."""
        first, drawn = self.first, self.point.drawn
        self.bent = span(self.curves, self._beyond_tangent, self.least, self.most)
        bent, du, di = np.maximum(-self.bent[0], self.bent[1]), self.sensed[first:], self.answer[first:]
        squared = np.maximum(self.most**2 - self.size**2, self.size**2 - self.least**2)
        by_curve = np.abs([drawn.real, drawn.imag]) * bent + self.more * (np.abs(self.rise) * squared + bent)
        power = du * di + np.abs(by_parts(drawn, self.rise)) * du**2 + np.hypot(*by_curve)
        added = np.concatenate([self.turn * self.sensed[:first], power / self.size * self.live])
        for _ in range(4):
            self.astray = added + self._slope * self.stray  # how far each answer is from the tangent's
            self.stray = np.minimum(self.stray, self.coupling @ self.astray)
        return added

    def narrow(
        self, sensed: Array | float = np.inf, answer: Array | float = np.inf, squared: Array | float = np.inf
    ) -> None:
        """Call `remainders` first. The arguments are further bounds on how far the three tangents move."""
        first = self.first
        self.sensed = np.minimum(
            self.sensed, np.minimum(np.abs(self.sensed_moves) @ self.reach, sensed) + self.stray
        )
        self.answer = np.minimum(
            self.answer, np.minimum(np.abs(self.answer_moves) @ self.reach, answer) + self.astray
        )
        ends, stray = (
            (self.squared_moves * self.low, self.squared_moves * self.high),
            2 * self.size * self.stray[first:],
        )
        down = np.minimum(-np.minimum(*ends).sum(axis=1), squared) + stray
        up = np.minimum(np.maximum(*ends).sum(axis=1), squared) + stray + self.sensed[first:] ** 2
        self._narrow_voltages(np.sqrt(np.maximum(self.size**2 - down, 0.0)), np.sqrt(self.size**2 + up))
        self._narrow_voltages(self.size - self.sensed[first:], self.size + self.sensed[first:])

    def settle(self) -> None:
        """Narrow by the box alone, for as long as that helps."""
        for _ in range(_ROUNDS):
            before = self._extent()
            self.remainders()
            self.narrow()
            if self._extent() >= _PROGRESS * before:
                break
