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
from acnet.multiphase.limits import Limits
from acnet.multiphase.ranges import Ranges
from acnet.solvers.affine import Affine, stack

_MOST_ROUNDS, _PROGRESS = 30, 0.97
_CELLS = 6  # on each piece of a curve
_ROUND_OFF = 1e-8
_ROOM = np.array([[-_ROUND_OFF], [_ROUND_OFF]])


class Linearized:
    """An interval is an array whose first axis has its two ends. A vector has all parts along, then across.

    It watches the voltage of each leg that has an input, what each tap's inputs are δ times, and the limited
    voltages of which some of those are sums. The decisions are the powers at 1 pu of the devices that can
    change them, and each tap's δ.
    """

    _box: Array  # the interval of the decisions, from their central values

    def __init__(self, snapshot: Snapshot, ranges: Ranges) -> None:
        self.snapshot, self.ranges, ports = snapshot, ranges, ranges.ports
        self._free, self._inputs = ports.free, len(ports.inputs)
        sensed = sparse.vstack([ports.leg_voltage[ports.free], ports.shifted], format="csr")
        self._limits, self._sums, weights = _as_limited_voltages(sensed, len(ports.free), ports.limits)
        watched = sparse.vstack([sensed, self._limits.quantity], format="csr")
        at_centre = watched @ ranges.centre
        centre = np.append(ranges.u[ports.free], at_centre[len(ports.free) :])
        self._size, turn = np.abs(centre), np.exp(1j * np.angle(centre))
        response = np.conj(turn)[:, None] * ranges.response(watched) * turn[: self._inputs]
        weights = np.conj(turn[self._sums])[:, None] * weights * turn[self._inputs :]
        self._weights = np.block([[weights.real, -weights.imag], [weights.imag, weights.real]])
        self._misses = np.abs(at_centre - centre)[self._sums]

        # A leg's current is (p − j q) times its curve over its voltage, in the direction of that voltage.
        curves, size = ranges.legs.curves[ports.free], self._size[: len(ports.free)]
        middle = (ranges.least + ranges.most)[ports.free] / 2
        self._nominal = np.array([middle.real, middle.imag])
        self._current = curves.at(size) / size
        self._rise = (curves.at(size, order=1) - self._current) / size
        self._curves = [Powers.of(curves, part).times_w(-0.5) for part in (0, 1)]
        loop = np.eye(2 * len(centre))
        for first, slope in ((0, self._rise), (len(centre), 1j * self._current / size)):
            feedback = response[:, : len(size)] * ([1, -1j] @ (self._nominal * slope))
            loop[:, first : first + len(size)] -= np.vstack([feedback.real, feedback.imag])
        given = np.column_stack([response, 1j * response, np.conj(turn) * (at_centre - centre)])
        moved = linalg.lu_solve(linalg.lu_factor(loop, overwrite_a=True), np.vstack([given.real, given.imag]))
        self._moved, self._offset, self._spread = moved[:, :-1], moved[:, -1], np.abs(moved[:, :-1])
        self._slopes = self._moved @ self._add_decisions()

    def narrow(self) -> None:
        """Narrow the ranges in place."""
        ranges, free, count = self.ranges, self._free, len(self._size)
        limited = np.append(np.arange(len(free)), np.arange(self._inputs, count))
        size, legs = self._size[limited], slice(len(free))
        sizes = np.hstack(
            [[ranges.low[free], ranges.high[free]], [self._limits.low + 1e-9, self._limits.high]]
        )
        reach = np.concatenate(
            [ranges.voltage_radius[free], ranges.shifted_radius, ranges.radius(self._limits.quantity)]
        )
        change = np.array([-np.tile(reach, 2), np.tile(reach, 2)])
        along, across = change[:, :count], change[:, count:]  # views, which narrow with it
        by_decisions = Affine(sparse.csr_array(self._slopes[limited]), np.zeros(len(limited)))
        for _ in range(_MOST_ROUNDS):
            before = change[1] - change[0]
            sine, cosine = _angles(size, sizes, along[:, limited], across[:, limited], reach[limited])
            allowed = np.array([_times(sizes, cosine)[0], sizes[1]]) - size
            along[:, limited] = _common(along[:, limited], allowed)
            self._narrow_sums(change)
            remainder = self._remainder(along, across, sine[:, legs], cosine[:, legs])
            rest = _through(self._moved, self._spread, remainder) + self._offset + _ROOM
            self._box = np.array(by_decisions.box_within(*(allowed - rest[::-1, limited]), *self._box))
            change[:] = _common(change, rest + _through(self._slopes, np.abs(self._slopes), self._box))
            along[:, limited] = _common(along[:, limited], allowed)
            self._narrow_sums(change)
            if (self._box[0] > self._box[1] + _ROUND_OFF).any() or (change[0] > change[1] + 1e-6).any():
                ranges.low[:] = np.inf
                return
            sideways = np.abs(across).max(axis=0)
            farthest = np.hypot(np.abs(size + along[:, limited]).max(axis=0), sideways[limited])
            sizes = _common(sizes, np.array([size + along[0, limited], farthest]))
            reach = np.minimum(reach, np.hypot(np.abs(along).max(axis=0), sideways))
            (ranges.low[free], ranges.high[free]), ranges.voltage_radius[free] = sizes[:, legs], reach[legs]
            if not (change[1] - change[0] < _PROGRESS * before - 1e-7).any():
                break
        ranges.narrow()

    def _narrow_sums(self, change: Array) -> None:
        """Taps may move the phases far apart, but the limits of each still hold a voltage between two."""
        count = len(self._size)
        sums, parts = (np.append(rows, count + rows) for rows in (self._sums, np.arange(self._inputs, count)))
        found = _through(self._weights, np.abs(self._weights), change[:, parts])
        change[:, sums] = _common(
            change[:, sums], found + _ROOM + np.outer([-1, 1], np.tile(self._misses, 2))
        )

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Those of the devices' columns, narrowed to what is left of the decisions."""
        powers, shifts = np.split(self._box + _ROOM, [len(self._middle)], axis=1)
        ends = np.hstack([self._middle + powers, self.ranges.network.ratio[self._taps] / (1 + shifts[::-1])])
        return self._decided.box_within(ends[0], ends[1], lower, upper)

    def influence(self) -> Array:
        """By column of the devices, how far one unit moves the legs' voltages, weighed by their power."""
        return np.hypot(*self._nominal) @ np.abs(self._slopes[: len(self._free)]) @ abs(self._decided.matrix)

    def _add_decisions(self) -> sparse.csr_array:
        """Gives the change of the inputs with each, at the central voltages."""
        ranges, free, ports, count = self.ranges, self._free, self.ranges.ports, self._inputs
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
        values = np.append((1 - 2 * part) * self._current[part, leg], self._size[len(free) : count])
        places = (
            np.append(part * count + leg, np.arange(len(free), count)),
            np.append(self._decision, self._tap),
        )
        return sparse.csr_array((values, places), shape=(2 * count, self._box.shape[1]))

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
        of_taps = [
            _times(self._box[:, self._tap], change[:, count : self._inputs]) for change in (along, across)
        ]
        return np.hstack([in_line[0] + turned[1], of_taps[0], turned[0] - in_line[1][::-1], of_taps[1]])


def _as_limited_voltages(rows: sparse.csr_array, legs: int, limits: Limits) -> tuple[Limits, Array, Array]:
    """Some limits, the rows that are sums of their voltages, and the weights of those sums.

    The first rows are those of legs, which have their own limits already.
    """
    voltages = limits[np.flatnonzero([name.kind == "voltage" for name in limits.names])]
    weights = sparse.csr_array(rows @ (voltages.quantity.real > 0).T.astype(float))
    is_sum = abs(rows - weights @ voltages.quantity).sum(axis=1) == 0
    is_own_limit = (np.diff(weights.indptr) == 1) & (np.arange(rows.shape[0]) < legs)
    sums = np.flatnonzero(is_sum & ~is_own_limit)
    used = np.unique(weights[sums].indices)
    return voltages[used], sums, weights[sums][:, used].toarray()


def _angles(size: Array, sizes: Array, along: Array, across: Array, reach: Array) -> tuple[Array, Array]:
    """The sine and the cosine of the angle by which a voltage of this central size may have turned."""
    sine = np.clip(_times(across, 1 / sizes), -1.0, 1.0)
    by_sine = np.where(size + along[0] > 0, np.sqrt(1 - np.abs(sine).max(axis=0) ** 2), -1.0)
    by_disc = 1 - reach**2 / (2 * sizes[0] * size)
    return sine, np.array([np.maximum(by_sine, by_disc), np.ones(len(size))])


def _common(one: Array, other: Array) -> Array:
    return np.array([np.maximum(one[0], other[0]), np.minimum(one[1], other[1])])


def _times(one: Array, other: Array) -> Array:
    corners = one[:, None] * other
    return np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])


def _through(matrix: Array, sizes: Array, interval: Array) -> Array:
    middle, reach = matrix @ interval.mean(axis=0), sizes @ np.abs(interval[1] - interval[0]) / 2
    return np.array([middle - reach, middle + reach])
