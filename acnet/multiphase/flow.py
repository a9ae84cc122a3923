"""The searches' power flow of an unbalanced grid, and how its solution moves."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from acnet.case.record import Array
from acnet.multiphase.legs import Curves, Legs
from acnet.multiphase.network import Network

_TOLERANCE = 1e-10  # pu, on the fed legs' voltages. A dark phase floats, and round-off moves it by more
_ROUND_OFF = 1e-7  # a step below this that no longer shrinks has reached what the arithmetic allows
_MOST_SWEEPS, _MOST_NEWTON_STEPS = 60, 15


def leg_currents(curves: Curves, drawn: Array, u: Array) -> Array:
    """At the complex voltages u. The legs are along the last axis."""
    size = np.maximum(np.abs(u), 1e-9)
    return np.conj(curves.power(drawn, size)) * u / size**2


def current_slopes(curves: Curves, drawn: Array, u: Array) -> tuple[Array, Array]:
    """A leg's current changes by the first times du, plus the second times the conjugate of du."""
    size = np.maximum(np.abs(u), 1e-9)
    rise = np.conj(curves.power(drawn, size, order=1)) / (2 * size)
    return rise, (rise - np.conj(curves.power(drawn, size)) / size**2) * (u / size) ** 2


class Flow:
    """One factorization serves any powers of the legs, and many sets of them at once."""

    def __init__(self, network: Network, legs: Legs, typical: Array) -> None:
        """The loads and shunts at the powers `typical` go into the matrix, which speeds the iteration."""
        self.network, self.legs, self.fed = network, legs, legs.fed(network)
        self.admittance = np.conj(typical) * (legs.passive | legs.may_float) * self.fed
        held = legs.voltage.T @ sparse.diags_array(self.admittance) @ legs.voltage
        self.factors = splu(sparse.csc_array(network.matrix + held))

    def solve(self, drawn: Array, start: Array | None = None) -> Array:
        """x for the powers that the legs draw at 1 pu. Each row of powers gets a column, which may be NaN."""
        powers, across = np.atleast_2d(drawn) * self.fed, self.legs.voltage
        first = self.factors.solve(self.network.held) if start is None else start
        first = np.broadcast_to(first.reshape(len(first), -1), (len(first), len(powers)))
        x, going, last = first.copy(), np.arange(len(powers)), np.full(len(powers), np.inf)
        u = (across @ x).T
        for _ in range(_MOST_SWEEPS):
            rest = leg_currents(self.legs.curves, powers[going], u) - self.admittance * u
            x[:, going] = new = self.factors.solve(self.network.held[:, None] - across.T @ rest.T)
            before, u = u, (across @ new).T
            step = np.abs(u - before)[:, self.fed].max(axis=1, initial=0.0)
            unsettled = ~((step < _TOLERANCE) | ((step < _ROUND_OFF) & (step >= last)))
            going, u, last = going[unsettled], u[unsettled], step[unsettled]
            if not len(going):
                break
        for k, step in zip(going.tolist(), last.tolist(), strict=True):
            x[:, k] = self._by_newton(powers[k], x[:, k] if step < 1e-2 else first[:, k])
        return x if drawn.ndim > 1 else x[:, 0]

    def _by_newton(self, drawn: Array, x: Array) -> Array:
        network, across = self.network, self.legs.voltage
        for _ in range(_MOST_NEWTON_STEPS):
            lack = network.held - network.matrix @ x
            lack -= across.T @ leg_currents(self.legs.curves, drawn, across @ x)
            try:
                step = Tangent(network, self.legs, drawn, x).response(lack)
            except RuntimeError:  # the Jacobian is singular
                break
            x = x + step
            if np.abs(across @ step)[self.fed].max(initial=0.0) < _ROUND_OFF:
                return x
        return np.full(len(x), np.nan)


class Tangent:
    """The power flow linearized at a solution."""

    def __init__(self, network: Network, legs: Legs, drawn: Array, x: Array) -> None:
        self.legs, self.u = legs, legs.voltage @ x
        slopes = current_slopes(legs.curves, drawn * legs.fed(network), self.u)
        direct, mirrored = (legs.voltage.T @ sparse.diags_array(slope) @ legs.voltage for slope in slopes)
        plus, minus = network.matrix + direct + mirrored, network.matrix + direct - mirrored
        parts = [[plus.real, -minus.imag], [plus.imag, minus.real]]
        self._factors = splu(sparse.block_array(parts, format="csc"))

    def response(self, injected: Array) -> Array:
        """The change of x, for a change on the right side of the network's equations, or several."""
        both = self._factors.solve(np.concatenate([injected.real, injected.imag]))
        return both[: len(injected)] + 1j * both[len(injected) :]

    def to_power(self, more: Array) -> Array:
        """The change of x if the legs draw this much more at 1 pu: a column for each row of `more`."""
        return self.response(-(self.legs.voltage.T @ leg_currents(self.legs.curves, more, self.u).T))

    def adjoint(self, weights: Array) -> Array:
        """y, with which Re(conj(weights) · response(b)) is Re(conj(y) · b) for every b."""
        both = self._factors.solve(np.concatenate([weights.real, weights.imag]), trans="T")
        return both[: len(weights)] + 1j * both[len(weights) :]
