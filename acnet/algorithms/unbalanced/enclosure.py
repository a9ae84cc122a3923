"""How far from a point the ports can be, in any state that keeps the limits with its decisions in a box.

Each step only uses inequalities that all such states keep, so the enclosure is valid wherever it stops.
"""

from dataclasses import dataclass

import numpy as np

from acnet.algorithms.unbalanced.point import Point, Snapshot
from acnet.case.record import Array
from acnet.multiphase.ranges import Ranges, Unbounded, pieces_within

_ROUNDS, _PROGRESS = 40, 0.95


@dataclass(frozen=True)
class Region:
    """By leg: discs that hold its voltage and its current, and the range of its voltage's size."""

    voltage: Array
    voltage_radius: Array
    current: Array
    current_radius: Array
    least: Array
    most: Array


def whole_region(snapshot: Snapshot) -> tuple[Region | None, set[str]]:
    """What the limits give for the snapshot's box, if that is finite, and the devices that it assumes of."""
    if not (ranges := whole_ranges(snapshot)):
        return None, set()
    parts = ranges.u, ranges.voltage_radius, ranges.current, ranges.current_radius, ranges.low, ranges.high
    return Region(*(part[snapshot.feeder.free] for part in parts)), ranges.assumed_of


def whole_ranges(snapshot: Snapshot) -> Ranges | None:
    feeder, per_unit = snapshot.feeder, snapshot.per_unit
    if not np.isfinite(snapshot.high - snapshot.low).all():
        return None
    middle, half = np.tile(feeder.ports.admittance.conj(), (2, 1)), (snapshot.high - snapshot.low) / 2
    spread = half @ np.abs(per_unit.real) + 1j * (half @ np.abs(per_unit.imag))
    middle[:, feeder.free] = snapshot.drawn + (snapshot.low + half) @ per_unit + np.outer([-1, 1], spread)
    ratios = {
        k: (ratio / (1 + high), ratio / (1 + low))
        for k, ratio, low, high in zip(
            feeder.changers, feeder.network.ratio[feeder.changers], snapshot.low, snapshot.high, strict=False
        )
    }
    try:
        return Ranges(feeder.network, feeder.legs, feeder.grid_limits, middle[0], middle[1], ratios)
    except Unbounded:
        return None


class Enclosure:
    """By port, the radii `sensed` and `answer` of discs round the point's values.

    Each answer is its tangent's plus a remainder. So every change is linear in the variables: the decisions,
    the real parts of the remainders, and their imaginary parts.
    """

    def __init__(self, point: Point, region: Region) -> None:
        self.point, self.legs, self.size, self.curves = (
            point,
            point.legs,
            np.abs(point.u),
            point.feeder.curves,
        )
        self.set_box(point.snapshot.low - point.decisions, point.snapshot.high - point.decisions)
        # With the point's own voltage in each range, a point beyond a limit can be the centre too.
        self.least, self.most = np.minimum(region.least, self.size), np.maximum(region.most, self.size)
        self.answer = region.current_radius + np.abs(region.current - point.answers[: self.legs])
        self._limited: tuple[Array, Array, Array] | None = None
        coupling = np.abs(point.feeder.between_ports)
        self.found = self._add_taps(coupling) and self._find_moves()
        if not self.found:
            return
        self.sensed = coupling @ self.answer
        by_region = region.voltage_radius + np.abs(region.voltage - point.u)
        self.sensed[: self.legs] = np.minimum(self.sensed[: self.legs], by_region)
        self._beyond_tangent = self.curves.terms.copy()
        self._beyond_tangent[..., 0] -= (self.curves.at(self.size) - point.rise * self.size**2)[..., None]
        self._beyond_tangent[..., 2] -= point.rise[..., None]

    def _find_moves(self) -> bool:
        point, between = self.point, self.point.feeder.between_ports
        is_linear = (self.curves.impedance | (point.drawn == 0)) & ~self.more.any(axis=0)
        self.bent = np.flatnonzero(np.append(~is_linear, self.turn > 0))  # the ports that have a remainder
        units, ports = np.eye(len(between))[:, self.bent], len(between)
        added = np.hstack([point.by_decisions, units, 1j * units])
        direct, mirrored = point.slopes[0][:, None] * between, point.slopes[1][:, None] * between.conj()
        plus, minus = direct + mirrored, direct - mirrored
        feedback = np.block([[plus.real, -minus.imag], [plus.imag, minus.real]])
        try:
            both = np.linalg.solve(np.eye(2 * ports) - feedback, np.vstack([added.real, added.imag]))
        except np.linalg.LinAlgError:
            return False
        self.answer_moves = both[:ports] + 1j * both[ports:]
        self.sensed_moves = between @ self.answer_moves
        self.squared_moves = point.squared(self.sensed_moves)
        self._sizes = [
            self._by_discs(moves) for moves in (self.answer_moves, self.sensed_moves, self.squared_moves)
        ]
        return True

    def _by_discs(self, moves: Array) -> Array:
        """The most that each row moves for a unit of each decision, and for each remainder in a unit disc."""
        own, real, imaginary = np.split(moves, len(self.low) + np.array([0, len(self.bent)]), axis=1)
        return np.hstack([np.abs(own), (np.abs(real + 1j * imaginary) + np.abs(real - 1j * imaginary)) / 2])

    def region(self) -> Region:
        legs, point = self.legs, self.point
        return Region(
            point.u, self.sensed[:legs], point.answers[:legs], self.answer[:legs], self.least, self.most
        )

    def set_box(self, low: Array, high: Array) -> None:
        """Both are less the point's decisions."""
        per_unit, low, high = self.point.snapshot.per_unit, low.copy(), high.copy()
        for k, steps in enumerate(self.point.snapshot.steps):
            values = steps.values - self.point.decisions[k]
            inside = values[(low[k] - 1e-12 <= values) & (values <= high[k] + 1e-12)]
            low[k], high[k] = inside.min(initial=np.inf), inside.max(initial=-np.inf)
        self.empty = bool((low > high).any())
        if self.empty:
            return
        self.low, self.high, self.reach = low, high, np.maximum(-low, high)
        self.turn = self.reach[self.point.feeder.changer_of]
        # By part and leg, the most by which its power at 1 pu changes.
        self.more = np.array([self.reach @ np.abs(part) for part in (per_unit.real, per_unit.imag)])

    def _add_taps(self, coupling: Array) -> bool:
        """Their answers follow from the legs', unless tap changers can drive each other round a loop."""
        legs, shift = self.legs, np.abs(self.point.shifts) + self.turn
        feedback = shift[:, None] * coupling[legs:, legs:]
        if len(shift) and np.abs(np.linalg.eigvals(feedback)).max() > 0.999:
            return False
        alone = self.turn * np.abs(self.point.sensed[legs:]) + shift * (coupling[legs:, :legs] @ self.answer)
        self.answer = np.append(self.answer, np.abs(np.linalg.solve(np.eye(len(shift)) - feedback, alone)))
        return True

    def beyond_tangent(self, stiffness: Array) -> tuple[Array, Array]:
        """What a leg's curve has beyond its tangent, plus and minus a stiffness × (change of voltage)².

        By stiffness, part and leg, these are the least of the sum and the most of the difference.
        """
        start, end, real = pieces_within(self.curves, np.maximum(self.least, 1e-6), self.most)
        leg, piece = np.nonzero(real)
        middle, half = (start + end)[leg, piece] / 2, (end - start)[leg, piece] / 2
        a, b, c, d = np.moveaxis(self._beyond_tangent[:, leg, piece], -1, 0)
        value, slope, error = a + middle * (b + middle * c), b + 2 * c * middle, 0.0
        if d.any():  # a power of the voltage is its parabola in the middle, with an error of the third order
            e = self.curves.exponent[:, leg]
            value, slope = value + d * middle**e, slope + d * e * middle ** (e - 1)
            c = c + d * e * (e - 1) * middle ** (e - 2) / 2
            third = np.maximum((middle - half) ** (e - 3), (middle + half) ** (e - 3))
            error = np.abs(d * e * (e - 1) * (e - 2)) * third * half**3 / 6
        k, away, first = (
            stiffness[:, None, None],
            middle - self.size[leg],
            np.searchsorted(leg, np.arange(self.legs)),
        )
        ends = []
        for sign in (1.0, -1.0):
            line, bend = sign * slope + 2 * k * away, sign * c + k
            at = np.clip(-line / np.maximum(2 * bend, 1e-300 + 1e-12 * np.abs(line)), -half, half)
            least = sign * value + k * away**2 + at * (line + at * bend) - error
            least = np.minimum(
                least, sign * value + k * away**2 - np.abs(line) * half + bend * half**2 - error
            )
            ends.append(sign * np.minimum.reduceat(least, first, axis=2))
        return ends[0], ends[1]

    def remainders(self) -> Array:
        """For each port that has one, the most that it can be."""
        legs, drawn, rise = self.legs, self.point.drawn, np.abs(self.point.rise)
        below, above = self.beyond_tangent(np.zeros(1))
        bent, du, power = np.maximum(-below, above)[0], self.sensed[:legs], np.abs([drawn.real, drawn.imag])
        squared = np.maximum(self.most**2 - self.size**2, self.size**2 - self.least**2)
        by_curve = power * (bent + rise * du**2) + self.more * (bent + rise * squared)
        of_legs = (du * self.answer[:legs] + np.hypot(*by_curve)) / self.size
        return np.append(of_legs, self.turn * self.sensed[legs:])[self.bent]

    def narrow(
        self,
        remainders: Array,
        answer: Array | float = np.inf,
        sensed: Array | float = np.inf,
        squared: Array | float = np.inf,
    ) -> None:
        """By the box and the remainders. The other arguments are further bounds on the three changes."""
        reach, count = np.append(self.reach, remainders), len(self.low)
        self.answer = np.minimum(self.answer, np.minimum(self._sizes[0] @ reach, answer))
        self.sensed = np.minimum(self.sensed, np.minimum(self._sizes[1] @ reach, sensed))
        du, middle = self.sensed[: self.legs], self.squared_moves[:, :count] @ (self.low + self.high) / 2
        half = self._sizes[2] @ np.append((self.high - self.low) / 2, remainders)
        down, up = np.minimum(half - middle, squared), np.minimum(half + middle, squared) + du**2
        least = np.maximum(np.sqrt(np.maximum(self.size**2 - down, 0.0)), self.size - du)
        most = np.minimum(np.sqrt(self.size**2 + np.maximum(up, 0.0)), self.size + du)
        self.least, self.most = np.clip(least, self.least, self.size), np.clip(most, self.size, self.most)

    def keep_limits(self, remainders: Array) -> None:
        """Narrow the box: each decision can only take up the room that the others leave within a limit."""
        point, limits, count = self.point, self.point.feeder.limits, len(self.low)
        if self._limited is None:
            moves = point.feeder.limited_by_ports @ self.answer_moves
            squared = 2 * (point.limited.conj()[:, None] * moves).real
            self._limited = squared[:, :count], self._by_discs(squared)[:, count:], self._by_discs(moves)
        slopes, by_remainders, radii = self._limited
        stray, now = by_remainders @ remainders, np.abs(point.limited) ** 2
        above = np.where(limits.relative, np.inf, limits.high**2) - now + stray
        below = now + stray + (radii @ np.append(self.reach, remainders)) ** 2 - limits.low**2
        rows = np.vstack([slopes, -slopes])
        room = np.append(above, below) + 1e-9 - np.minimum(rows * self.low, rows * self.high).sum(axis=1)
        tight = room < np.abs(rows) @ (self.high - self.low)
        if (room < 0).any():
            self.empty = True
        elif tight.any():
            rows, width = rows[tight], room[tight, None] / np.maximum(np.abs(rows[tight]), 1e-300)
            high = np.minimum(self.high, self.low + np.where(rows > 0, width, np.inf).min(axis=0))
            self.set_box(
                np.maximum(self.low, self.high - np.where(rows < 0, width, np.inf).min(axis=0)), high
            )

    def settle(self) -> Array:
        """Narrow for as long as that helps, and return the remainders."""
        for _ in range(_ROUNDS):
            before = self.sensed.sum()
            self.narrow(remainders := self.remainders())
            if self.sensed.sum() >= _PROGRESS * before:
                break
        return remainders
