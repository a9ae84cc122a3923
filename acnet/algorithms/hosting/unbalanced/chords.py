"""How far the power flow can stray from the straight line between two of its solutions.

The network is linear. So on that chord only the legs' currents are wrong, each by an amount that its own
curve bounds, kinks and jumps included. If the voltages that those errors cause feed back with a gain below
1, every solution on the way lies in a tube around the chord. docs/methods/planning.md has the argument.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from acnet.case.record import Array
from acnet.multiphase.flow import Flow
from acnet.multiphase.legs import PIECES, Curves

_MOST_ROUNDS = 14
_INFLATION = 1.1  # of a radius that is tried, so that it comes to contain its own image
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
    holds: Array  # by line


class Tube:
    """For the legs of one flow. `gain` is by leg and leg, from a current to a voltage."""

    def __init__(self, flow: Flow, gain: Array) -> None:
        self._flow, self._gain, curves = flow, gain, flow.legs.curves
        # A leg's current for a unit of power is u times a sum of terms c |u|^a. By part, leg, piece and term:
        c, a = np.abs(curves.terms), np.zeros(curves.terms.shape) + np.array([-2.0, -1.0, 0.0, -2.0])
        a[..., -1] += curves.exponent[..., None]
        self._least, self._most = (end(np.where(c > 0, a, 0.0), axis=(0, 2, 3)) for end in (np.min, np.max))
        # Bounds on the first and second derivatives at 1 pu, by piece and leg.
        self._steep = (c * (np.abs(1 + a / 2) + np.abs(a / 2))).sum(axis=3).max(axis=0).T
        self._bent = (c * np.abs(a) * (np.abs(a + 2) + 1)).sum(axis=3).max(axis=0).T
        self._edges, self._linear = curves.edges.T, curves.impedance
        self._kink, self._jump = np.transpose([_at_edge(curves, k) for k in range(PIECES - 1)], (1, 0, 2))
        alike = (curves.terms[0] == curves.terms[1]).all(axis=(1, 2))
        self._alike = alike & (curves.exponent[0] == curves.exponent[1])

    def errors(self, u: tuple[Array, Array], drawn: tuple[Array, Array]) -> Errors:
        """From the legs' voltages and powers at the two ends of each chord, by line and leg."""
        way, power, rise = (
            np.abs(u[1] - u[0]),
            np.maximum(*map(self._size, drawn)),
            self._size(drawn[1] - drawn[0]),
        )
        nearest = np.clip(-(u[0] * np.conj(u[1] - u[0])).real / (way**2 + 1e-300), 0, 1)
        least, most = np.abs(u[0] + nearest * (u[1] - u[0])), np.maximum(*map(np.abs, u))
        steep, bent, kink, _ = self._over(least, most)
        defect = (power * way * (bent * way / 2 + kink) + rise * steep * way) / 4
        # The flow's matrix has the admittance of an impedance already.
        beyond_matrix = np.maximum(*(np.abs(np.conj(s) - self._flow.admittance) for s in drawn))
        radius, holds = np.zeros((2, *way.shape)), np.zeros(len(way), bool)
        for _ in range(_MOST_ROUNDS):
            off = passed_on(self._gain, radius.reshape(-1, way.shape[1])).reshape(radius.shape)
            steep, _, _, jump = self._over(least - off.sum(axis=0), most + off.sum(axis=0))
            # A chord may cross an edge twice, and the tube once more.
            image = [defect, 3 * (power + rise) * jump] + np.where(
                self._linear, beyond_matrix, power * steep
            ) * off
            holds = (image <= radius + _LEAST).all(axis=(0, 2))
            if (holds | ~(off.max(axis=(0, 2)) < 1)).all():
                break
            radius = np.where(holds[:, None], radius, _INFLATION * image)
        return Errors(*np.where(holds[:, None], image, 0.0), holds)  # type: ignore[call-arg]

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
    """By leg, how much the slope of the current changes at its k-th edge, and how much the current does."""
    real = np.isfinite(curves.edges[:, k]) & (curves.edges[:, k] > 0)
    u, piece = np.where(real, curves.edges[:, k], 1.0), np.full(len(real), k)
    value, slope = (np.abs(curves.at(u, n, piece + 1) - curves.at(u, n, piece)).max(axis=0) for n in (0, 1))
    return real * (slope + value / u) / u, real * (value > 1e-12) * value / u
