"""Narrower ranges, from the power flow linearized at the central state and a bound on what that leaves out.

Discs lose the direction of each change, and on a long feeder they then do not shrink at all. Here a change
has a part along its phasor and a part across it, the decisions act through their slopes, and only the
remainder is bounded by intervals. The limits on the voltages then narrow the decisions too.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from acnet.case.record import Array
from acnet.formulations.phases.envelopes import Powers
from acnet.formulations.phases.snapshot import Snapshot
from acnet.multiphase.ranges import Ranges
from acnet.solvers.affine import Affine, stack

_MOST_ROUNDS, _PROGRESS = 30, 0.97
_CELLS = 6  # on each piece of a curve
_ROUND_OFF = 1e-8


class Linearized:
    """An interval is an array whose first axis has its two ends. A vector has all parts along, then across.

    The decisions are the powers at 1 pu of the devices that can change them, and each tap's δ.
    """

    def __init__(self, snapshot: Snapshot, ranges: Ranges) -> None:
        self.snapshot, self.ranges, ports = snapshot, ranges, ranges.ports
        self._free = free = ports.free
        watched = sparse.vstack([ports.leg_voltage[free], ports.shifted], format="csr")
        centre = np.append(ranges.u[free], ports.shifted @ ranges.centre)
        self._size, turn = np.abs(centre), np.exp(1j * np.angle(centre))
        response = np.conj(turn)[:, None] * ranges.response(watched) * turn

        # A leg's current is (p − j q) times its curve over its voltage, in the direction of that voltage.
        curves, size = ranges.legs.curves[free], self._size[: len(free)]
        middle = (ranges.least + ranges.most)[free] / 2
        self._nominal = np.array([middle.real, middle.imag])
        self._current = curves.at(size) / size
        self._rise = (curves.at(size, order=1) - self._current) / size
        self._curves = [Powers.of(curves, part).times_w(-0.5) for part in (0, 1)]
        along, across = (
            [1, -1j] @ (self._nominal * each) for each in (self._rise, 1j * self._current / size)
        )
        feedback = np.hstack(
            [response * np.pad(each, (0, len(ports.tap_inputs))) for each in (along, across)]
        )
        loop = np.eye(2 * len(centre)) - np.vstack([feedback.real, feedback.imag])
        given = np.column_stack([response, 1j * response, np.conj(turn) * (watched @ ranges.centre - centre)])
        moved = linalg.lu_solve(linalg.lu_factor(loop, overwrite_a=True), np.vstack([given.real, given.imag]))
        self._moved, self._offset, self._spread = moved[:, :-1], moved[:, -1], np.abs(moved[:, :-1])
        self._slopes = self._moved @ self._add_decisions()

    def narrow(self) -> None:
        """Narrow the ranges in place."""
        ranges, free, legs = self.ranges, self._free, slice(len(self._free))
        reach = np.append(ranges.voltage_radius[free], ranges.shifted_radius)
        change, count = np.array([-np.tile(reach, 2), np.tile(reach, 2)]), len(reach)
        by_decisions = Affine(sparse.csr_array(self._slopes[legs]), np.zeros(len(free)))
        for _ in range(_MOST_ROUNDS):
            before, size = change[1] - change[0], self._size[legs]
            along, across = change[:, :count], change[:, count:]
            sine, cosine = self._angles(along[:, legs], across[:, legs])
            rest = _through(self._moved, self._spread, self._remainder(along, across, sine, cosine))
            rest += self._offset + np.array([[-_ROUND_OFF], [_ROUND_OFF]])
            least = _times(np.array([ranges.low[free], ranges.high[free]]), cosine)[0]
            allowed = least - size - rest[1, legs], ranges.high[free] - size - rest[0, legs]
            self._box = np.array(by_decisions.box_within(*allowed, *self._box))
            if (self._box[0] > self._box[1] + _ROUND_OFF).any():
                ranges.low[:] = np.inf
                return
            found = rest + _through(self._slopes, np.abs(self._slopes), self._box)
            change = np.array([np.maximum(change[0], found[0]), np.minimum(change[1], found[1])])
            along, across = change[:, legs], np.abs(change[:, count:][:, legs]).max(axis=0)
            ranges.low[free] = np.maximum(ranges.low[free], size + along[0])
            ranges.high[free] = np.minimum(
                ranges.high[free], np.hypot(np.abs(size + along).max(axis=0), across)
            )
            disc = np.hypot(np.abs(along).max(axis=0), across)
            ranges.voltage_radius[free] = np.minimum(ranges.voltage_radius[free], disc)
            if ranges.empty or not (change[1] - change[0] < _PROGRESS * before - 1e-7).any():
                break
        ranges.narrow()

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Those of the devices' columns, narrowed to what is left of the decisions."""
        powers, shifts = np.split(
            self._box + np.array([[-_ROUND_OFF], [_ROUND_OFF]]), [len(self._middle)], axis=1
        )
        ends = np.hstack([self._middle + powers, self.ranges.network.ratio[self._taps] / (1 + shifts[::-1])])
        return self._decided.box_within(ends[0], ends[1], lower, upper)

    def influence(self) -> Array:
        """By column of the devices, how far one unit moves the legs' voltages, weighed by their power."""
        return np.hypot(*self._nominal) @ np.abs(self._slopes[: len(self._free)]) @ abs(self._decided.matrix)

    def _add_decisions(self) -> sparse.csr_array:
        """Gives the change of the inputs with each, at the central voltages."""
        ranges, free, ports, count = self.ranges, self._free, self.ranges.ports, len(self._size)
        half = (ranges.most - ranges.least)[free] / 2
        part, leg = np.nonzero([half.real, half.imag])
        same = part * len(ranges.legs.devices) + ranges.legs.device[free[leg]]
        _, first, self._decision = np.unique(same, return_index=True, return_inverse=True)
        self._varying, self._middle = (part, leg), self._nominal[part, leg][first]
        self._taps, one, tap = np.unique(ports.tap_branch, return_index=True, return_inverse=True)
        self._tap, reach = len(first) + tap, np.array([half.real, half.imag])[part, leg][first]
        self._box = np.array(
            [np.append(-reach, ports.least_shift[one]), np.append(reach, ports.most_shift[one])]
        )
        drawn = stack(*self.snapshot.drawn)[(part * len(ranges.legs) + free[leg])[first]]
        self._decided = stack(drawn, self.snapshot.ratio[self.snapshot.tapped.searchsorted(self._taps)])
        values = np.append((1 - 2 * part) * self._current[part, leg], self._size[len(free) :])
        places = (
            np.append(part * count + leg, np.arange(len(free), count)),
            np.append(self._decision, self._tap),
        )
        return sparse.csr_array((values, places), shape=(2 * count, self._box.shape[1]))

    def _angles(self, along: Array, across: Array) -> tuple[Array, Array]:
        """The sine and the cosine of the angle by which each leg's voltage may have turned."""
        ranges, size = self.ranges, self._size[: len(self._free)]
        low, high = ranges.low[self._free], ranges.high[self._free]
        sine = np.clip(_times(across, np.array([1 / high, 1 / low])), -1.0, 1.0)
        by_sine = np.where(size + along[0] > 0, np.sqrt(1 - np.abs(sine).max(axis=0) ** 2), -1.0)
        by_disc = 1 - ranges.voltage_radius[self._free] ** 2 / (2 * low * size)
        return sine, np.array([np.maximum(by_sine, by_disc), np.ones(len(size))])

    def _remainder(self, along: Array, across: Array, sine: Array, cosine: Array) -> Array:
        """What the inputs have beyond their linear part."""
        ranges, count = self.ranges, len(self._free)
        squares, size = (ranges.low[self._free] ** 2, ranges.high[self._free] ** 2), self._size[:count]
        more = np.zeros((2, 2, count))
        more[:, self._varying[0], self._varying[1]] = self._box[:, self._decision]

        def off_line(curve: Powers, height: Array | float, slope: Array | float) -> Array:
            factor = curve.factor.copy()
            factor[..., 1] -= np.reshape(height, (-1, 1))
            factor[..., 2] -= np.reshape(slope, (-1, 1))
            _, below, above = replace(curve, factor=factor).corners(*squares, _CELLS)
            return np.array([below.min(axis=1), above.max(axis=1)])

        in_line, turned = [], []  # of each part's current, with the central one and at a right angle to it
        for part, curve in enumerate(self._curves):
            nominal, there, rise = self._nominal[part][None], self._current[part], self._rise[part]
            whole, off_tangent = off_line(curve, 0.0, 0.0), off_line(curve, there - rise * size, rise)
            bent = off_tangent + _times(cosine - 1, off_tangent + there - rise * size)
            in_line.append(_times(nominal, bent) + _times(more[:, part], _times(whole, cosine) - there))
            unlike_impedance = _times(nominal, off_line(curve, 0.0, there / size))
            turned.append(_times(sine, unlike_impedance + _times(more[:, part], whole)))
        of_taps = [_times(self._box[:, self._tap], change[:, count:]) for change in (along, across)]
        return np.hstack([in_line[0] + turned[1], of_taps[0], turned[0] - in_line[1][::-1], of_taps[1]])


def _times(one: Array, other: Array) -> Array:
    corners = one[:, None] * other
    return np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])


def _through(matrix: Array, sizes: Array, interval: Array) -> Array:
    middle, reach = matrix @ interval.mean(axis=0), sizes @ np.abs(interval[1] - interval[0]) / 2
    return np.array([middle - reach, middle + reach])
