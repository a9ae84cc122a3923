"""How far the power flow can stray from the straight line between two of its solutions.

The network is linear. So on that chord only the legs' currents are wrong, each by an amount that its own
curve bounds, kinks and jumps included. If the voltages that those errors cause feed back with a gain below
1, every solution on the way lies in a tube around the chord. docs/methods/planning.md has the argument.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from acnet.case.record import Array
from acnet.multiphase.flow import Flow, Tangent
from acnet.multiphase.legs import PIECES, Curves

_MOST_ROUNDS, _MOST_WIDENINGS = 14, 3
_INFLATION = 1.1  # of a radius that is tried, so that it comes to contain its own image
_WIDTH = 0.25  # of a tube that the tangent has to prove, against the chord's length
_MOST_GAIN, _GAIN_TOLERANCE = 0.7, 0.05
_LEAST_CHANGE = 0.05  # of a leg's slope, so that every leg has a weight
_AT_ONCE = 64  # columns of one solve
_LEAST = 1e-15  # keeps products of single precision away from underflow, which is slow


def gains(flow: Flow, rows: sparse.csr_array, legs: sparse.csr_array, *, mirrored: bool = False) -> Array:
    """By row and leg, the most that a unit of the leg's current changes that row of x.

    With `mirrored`, the current is the row's and the voltage is the leg's.
    """
    found = np.empty((rows.shape[0], legs.shape[0]), np.float32, order="F")
    for first in range(0, legs.shape[0], _AT_ONCE):
        injected = legs[first : first + _AT_ONCE].toarray().T.astype(complex)
        moved = rows @ flow.factors.solve(injected, trans="T" if mirrored else "N")
        found[:, first : first + _AT_ONCE] = np.abs(moved) + _LEAST
    return found


def passed_on(gain: Array, errors: Array) -> Array:
    """From errors by line and leg, their effects by line and row."""
    return np.asarray((errors + _LEAST).astype(np.float32) @ gain.T, float)


@dataclass(frozen=True)
class Errors:
    """By line and leg. At the share t of the chord, a current is off by at most 4 t (1 − t) bow + jump."""

    bow: Array
    jump: Array
    room: Array  # by line, about how many times as long the chord may be. Below 1, no tube is known
    way: Array  # by line, the most that a leg's voltage moves


class _Chords(NamedTuple):
    """By line and leg."""

    way: Array  # how far the voltage moves
    least: Array  # of its magnitude
    most: Array
    power: Array  # the most, at 1 pu
    rise: Array  # how far the power moves
    defect: Array  # how far the current is from its own chord in the middle, apart from jumps
    beyond_matrix: Array


class Tube:
    """For the legs of one flow, which draw `drawn` by period. `gain` is from their currents to voltages."""

    def __init__(self, flow: Flow, drawn: Array, gain: Array) -> None:
        self._flow, self._gain, curves = flow, gain, flow.legs.curves
        self._edges, self._linear = curves.edges.T, curves.impedance
        alike = (curves.terms[0] == curves.terms[1]).all(axis=(1, 2))
        self._alike = alike & (curves.exponent[0] == curves.exponent[1])
        # Only a load's two parts can have different curves, and its power is the same all along a line.
        active = np.abs(drawn.real) / np.maximum(np.abs(drawn.real) + np.abs(drawn.imag), 1e-300)

        def mixed(by_part: Array) -> Array:
            ends = active.min(axis=0), active.max(axis=0)
            return np.maximum(*(share * by_part[0] + (1 - share) * by_part[1] for share in ends))

        # A leg's current for a unit of power is u times a sum of terms c |u|^a. By part, piece, leg and term:
        c = np.abs(curves.terms).swapaxes(1, 2)
        a = np.zeros(c.shape) + np.array([-2.0, -1.0, 0.0, -2.0])
        a[..., -1] += curves.exponent[:, None]
        self._least, self._most = (end(np.where(c > 0, a, 0.0), axis=(0, 1, 3)) for end in (np.min, np.max))
        # Bounds on its first and second derivatives at 1 pu.
        self._steep = mixed((c * (np.abs(1 + a / 2) + np.abs(a / 2))).sum(axis=3))
        self._bent = mixed((c * np.abs(a) * (np.abs(a + 2) + 1)).sum(axis=3))
        at_edges = np.transpose([_at_edge(curves, k) for k in range(PIECES - 1)], (1, 2, 0, 3))
        self._kink, self._jump = map(mixed, at_edges)

    def errors(self, x: tuple[Array, Array], drawn: tuple[Array, Array]) -> Errors:
        """From the two ends of each chord: the states, a column a line, and the powers, a row a line."""
        first, last = ((self._flow.legs.voltage @ end).T for end in x)
        way = np.abs(last - first)
        nearest = np.clip(-(first * np.conj(last - first)).real / (way**2 + 1e-300), 0, 1)
        least, most = np.abs(first + nearest * (last - first)), np.maximum(np.abs(first), np.abs(last))
        power, rise = np.maximum(*map(self._size, drawn)), self._size(drawn[1] - drawn[0])
        steep, bent, kink, _ = self._over(least, most)
        defect = (power * way * (bent * way / 2 + kink) + rise * steep * way) / 4
        # The flow's matrix has the admittance of an impedance already.
        beyond_matrix = np.maximum(*(np.abs(np.conj(s) - self._flow.admittance) for s in drawn))
        chords = _Chords(way, least, most, power, rise, defect, beyond_matrix)
        found, holds = self._by_magnitudes(chords)
        room = np.where(holds, np.inf, 0.0)
        for k in np.flatnonzero(~holds & np.isfinite(way).all(axis=1)).tolist():
            with suppress(RuntimeError):  # the tangent is singular
                middle = (drawn[0][k] + drawn[1][k]) / 2, (x[0][:, k] + x[1][:, k]) / 2
                tangent = Tangent(self._flow.network, self._flow.legs, *middle)
                found[:, [k]], room[k] = self._by_tangent(_Chords(*(one[[k]] for one in chords)), tangent)
        bow, jump = np.where(room[:, None] >= 1, found, 0.0)
        return Errors(bow, jump * self._jump.any(), room, way.max(axis=1))

    def _by_magnitudes(self, chords: _Chords) -> tuple[Array, Array]:
        """The errors, and by line whether they hold, if all that feeds back adds up in phase."""
        radius = np.zeros((2, *chords.way.shape))
        for _ in range(_MOST_ROUNDS):
            off = passed_on(self._gain, radius.reshape(-1, radius.shape[2])).reshape(radius.shape)
            own, slope, _ = self._within(chords, off.sum(axis=0))
            image = own + slope * off
            holds = (image <= radius + _LEAST).all(axis=(0, 2))
            if (holds | ~(off.max(axis=(0, 2)) < 1)).all():
                break
            radius = np.where(holds[:, None], radius, _INFLATION * image)
        return image, holds

    def _by_tangent(self, chord: _Chords, tangent: Tangent) -> tuple[Array, float]:
        """The errors of one line, and its room, on a feeder so weak that the phase angles matter.

        The tangent takes up what feeds back in the middle of the chord, so only the legs' changes of slope
        are left. Weighted by those, the errors of the voltages are bounded by their sum of squares.
        """
        width = _WIDTH * (chord.way + np.quantile(chord.way, 0.9))
        for _ in range(_MOST_WIDENINGS):
            own, slope, change = self._within(chord, width)
            weight = np.sqrt(change + _LEAST_CHANGE * chord.power + _LEAST)
            if not (gain := _weighted_gain(tangent, weight[0])) < _MOST_GAIN:
                return own, _MOST_GAIN / gain
            reach = np.sqrt(passed_on(self._squared_gain, (slope / weight) ** 2))  # by Cauchy and Schwarz
            # A sum of squares overrates an error at a few legs, so it is also taken one round later.
            first = passed_on(self._gain, own[:, 0])[:, None]
            second = passed_on(self._gain, (slope * first)[:, 0])[:, None]
            now, later = (
                gain / (1 - gain) * np.linalg.norm(error / weight, axis=2, keepdims=True)
                for error in (own, (slope + change) * first)
            )
            off = first + np.minimum(reach * now, second + reach * later)
            if (room := float((width / off.sum(axis=0)).min())) >= 1:
                return own + slope * off, min(_MOST_GAIN / gain, 2 * room)
            if not own[1].any():  # only jumps need a width that a shorter chord would not save
                break
            width = np.maximum(width, 2 * off.sum(axis=0))
        return own, room

    @cached_property
    def _squared_gain(self) -> Array:
        return np.maximum(self._gain, np.sqrt(np.float32(_LEAST))) ** 2

    def _within(self, chords: _Chords, width: Array) -> tuple[Array, Array, Array]:
        """In a tube: the legs' own bows and jumps, the slopes of their currents, and how far those change."""
        steep, bent, kink, jump = self._over(chords.least - width, chords.most + width)
        own = np.array([chords.defect, chords.power * jump * (1 + chords.way / chords.least)])
        slope = np.where(self._linear, chords.beyond_matrix, chords.power * steep)
        change = chords.power * (bent * (chords.way / 2 + width) + kink) + chords.rise * steep / 2
        return own, slope, change

    def _size(self, drawn: Array) -> Array:
        return np.where(self._alike, np.abs(drawn), np.abs(drawn.real) + np.abs(drawn.imag))

    def _over(self, least: Array, most: Array) -> tuple[Array, Array, Array, Array]:
        """Between these voltages: the largest slope and curvature, and the sums of the kinks and jumps."""
        least = np.maximum(least, 1e-3)
        reaches, starts = most >= self._edges[:, None], least <= self._edges[:, None]
        on = np.ones((PIECES, *least.shape), bool)
        on[1:] &= reaches
        on[:-1] &= starts
        scale = np.maximum(np.minimum(least, 1.0) ** self._least, np.maximum(most, 1.0) ** self._most)
        steep, bent = (scale * (on * bound[:, None]).max(axis=0) for bound in (self._steep, self._bent))
        kink, jump = (((reaches & starts) * size[:, None]).sum(axis=0) for size in (self._kink, self._jump))
        return steep + jump / least, (bent + 2 * jump / least) / least, kink, jump


def _at_edge(curves: Curves, k: int) -> tuple[Array, Array]:
    """By part and leg, how much the current's slope changes at the k-th edge, and how much it jumps."""
    real = np.isfinite(curves.edges[:, k]) & (curves.edges[:, k] > 0)
    u, piece = np.where(real, curves.edges[:, k], 1.0), np.full(len(real), k)
    value, slope = (np.abs(curves.at(u, n, piece + 1) - curves.at(u, n, piece)) for n in (0, 1))
    return real * (slope + 3 * value / u) / u, real * (value > 1e-12) * value / u


def _weighted_gain(tangent: Tangent, weight: Array) -> float:
    """The largest singular value of the map from the legs' currents to voltages, weighted at both ends."""
    across = tangent.legs.voltage

    def there_and_back(parts: Array) -> Array:
        voltages = weight * (across @ tangent.response(across.T @ (weight * parts.view(complex))))
        return np.asarray(weight * (across @ tangent.adjoint(across.T @ (weight * voltages)))).view(float)

    size = 2 * len(weight)
    operator = LinearOperator((size, size), lambda parts: there_and_back(parts.ravel().copy()), dtype=float)
    start = np.random.default_rng(0).normal(size=size)
    found = eigsh(operator, 1, v0=start, ncv=min(size, 8), tol=_GAIN_TOLERANCE, return_eigenvectors=False)
    return float(np.sqrt(found[0] * (1 + 2 * _GAIN_TOLERANCE)))
