"""The power flow of one snapshot as a function of its decisions, with its first and second derivatives.

The outputs are the loss, each source's active power and each source's reactive power, in MW and Mvar.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from acnet.algorithms.unbalanced.feeder import Feeder
from acnet.case.record import Array
from acnet.multiphase.flow import current_slopes, leg_currents

_TOLERANCE, _ROUND_OFF = 1e-10, 1e-7  # pu, on what the ports sense
_MOST_SWEEPS, _MOST_NEWTON_STEPS = 40, 12


@dataclass(frozen=True)
class Steps:
    """A decision that has only a few values: a tap or a bank."""

    values: Array  # in rising order. A tap's are its δ
    labels: Array  # the position or the step that each stands for


@dataclass(frozen=True)
class Snapshot:
    """One period of one scenario. The tap changers are its first decisions, then the banks, then powers."""

    feeder: Feeder
    drawn: Array  # by leg that is a port, at 1 pu and with every decision at 0
    per_unit: Array  # by decision and such a leg, what one unit of it adds to that
    low: Array
    high: Array
    steps: list[Steps]  # of the first decisions
    rated: Array  # in two rows, the numbers of the MW and the Mvar of each device that has a rating
    ratings: Array  # in MVA

    def within(self, low: Array, high: Array) -> "Snapshot":
        return replace(self, low=low, high=high)

    def on_steps(self, decisions: Array) -> Array:
        """The number of the step that each tap and bank is at, with a fraction between two."""
        pairs = zip(self.steps, decisions, strict=False)
        return np.array([np.interp(value, own.values, np.arange(len(own.values))) for own, value in pairs])

    @property
    def ends(self) -> Array:
        """The numbers of the first and of the last step of each tap and bank in the box."""
        return np.round([self.on_steps(self.low), self.on_steps(self.high)])

    @property
    def settings(self) -> float:
        """How many of the taps and banks together the box holds."""
        return float(np.prod(np.diff(self.ends, axis=0) + 1))

    def between(self, first: Array, last: Array) -> "Snapshot":
        """With each tap and bank between the steps of these numbers."""
        low, high = self.low.copy(), self.high.copy()
        for k, own in enumerate(self.steps):
            low[k], high[k] = own.values[int(first[k])], own.values[int(last[k])]
        return self.within(low, high)

    def labelled(self, decisions: Array) -> Array:
        """The decisions as a plan has them, and the slopes of that. Only a tap's differs from itself."""
        labels, slopes = decisions.copy(), np.ones(len(decisions))
        for k, own in enumerate(self.steps):
            labels[k] = np.interp(decisions[k], own.values, own.labels)
            if len(own.values) > 1:
                at = np.clip(np.searchsorted(own.values, decisions[k]), 1, len(own.values) - 1) - 1
                slopes[k] = np.diff(own.labels)[at] / np.diff(own.values)[at]
        return np.array([labels, slopes])


@dataclass(frozen=True)
class Weights:
    """A Lagrangian: outputs · their weights − decisions · their prices + each limit's excess × its weight."""

    outputs: Array
    prices: Array
    limits: Array


class Point:
    """The snapshot at these decisions. If `solved` is false, nothing else may be asked of it."""

    def __init__(self, snapshot: Snapshot, decisions: Array, near: "Point | None" = None) -> None:
        self.snapshot, self.decisions, self.feeder = snapshot, decisions, snapshot.feeder
        feeder, self.base_mva, self.legs = self.feeder, self.feeder.wiring.base_mva, len(self.feeder.free)
        self.drawn, self.shifts = snapshot.drawn + decisions @ snapshot.per_unit, decisions[feeder.changer_of]
        start = near.state if near and near.solved else feeder.state(np.zeros(len(feeder.ports.inputs)))
        self.solved: bool = self._by_sweeps(start) or self._by_newton(start)
        if self.solved:
            self.u, loss = self.sensed[: self.legs], (self.state.conj() @ (feeder.loss @ self.state)).real
            supplied = feeder.by_source(
                (feeder.source_voltage @ self.state) * (feeder.source_current @ self.state).conj()
            )
            self.outputs = self.base_mva * np.hstack([loss, supplied.real, supplied.imag])
            self.limited, self._against = (
                feeder.limits.quantity @ self.state,
                feeder.limits.against @ self.state,
            )

    def moved_into(self, snapshot: Snapshot) -> "Point":
        """The nearest point of another box."""
        return Point(snapshot, np.clip(self.decisions, snapshot.low, snapshot.high), self)

    def _go_to(self, state: Array) -> None:
        self.state, self.sensed = state, self.feeder.sensed @ state
        currents = leg_currents(self.feeder.curves, self.drawn, self.sensed[: self.legs])
        self.answers = np.concatenate([currents, self.shifts * self.sensed[self.legs :]])

    def _by_sweeps(self, start: Array) -> bool:
        self._go_to(start)
        last = np.inf
        for _ in range(_MOST_SWEEPS):
            before = self.sensed
            self._go_to(self.feeder.state(self.answers))
            step = np.abs(self.sensed - before).max(initial=0.0)
            if step < _TOLERANCE or last <= step < _ROUND_OFF:
                return True
            if not step < 10:
                break
            last = step
        return False

    def _by_newton(self, start: Array) -> bool:
        """Where the loads are what holds a floating winding's voltage, or near the nose."""
        self._go_to(start)
        for _ in range(_MOST_NEWTON_STEPS):
            try:
                step = self._response(self.answers - self.state[self.feeder.ports.inputs])
            except RuntimeError:  # the Jacobian is singular
                return False
            self._go_to(self.state + step)
            del self._tangent, self.slopes
            if np.abs(self.feeder.sensed @ step).max() < _ROUND_OFF:
                return True
        return False

    def excess(self) -> Array:
        """Of each upper limit and then each lower one.

        It is that of the squared quantity over twice the squared limit, and so about a share of the limit.
        """
        limits, squared = self.feeder.limits, np.abs(self.limited) ** 2
        against = np.abs(self._against) ** 2 + ~limits.relative
        above = squared / limits.high**2 - against
        below = 1 - squared / np.maximum(limits.low, 1e-9) ** 2
        return np.concatenate([above, np.where(limits.low > 0, below, -np.inf)]) / 2

    @cached_property
    def violation(self) -> float:
        overload = np.hypot(*self.decisions[self.snapshot.rated]) / self.snapshot.ratings - 1
        return float(max(self.excess().max(initial=0.0), overload.max(initial=0.0)))

    def value(self, weights: Weights) -> float:
        """Of the Lagrangian without the limits."""
        return float(weights.outputs @ self.outputs - weights.prices @ self.decisions)

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """An answer changes by the first times what is sensed, plus the second times its conjugate."""
        direct, mirrored = current_slopes(self.feeder.curves, self.drawn, self.sensed[: self.legs])
        return np.concatenate([direct, self.shifts]), np.concatenate([mirrored, 0 * self.shifts])

    @cached_property
    def _tangent(self) -> Any:
        return splu(self.feeder.jacobian(*self.slopes))

    def _response(self, added: Array) -> Array:
        """The tangent's change of the state, if the ports add this to their answers."""
        width, inputs = len(self.state), self.feeder.ports.inputs
        given = np.zeros((2 * width, *added.shape[1:]))
        given[inputs], given[width + inputs] = added.real, added.imag
        both = self._tangent.solve(given) if given.size else given
        return both[:width] + 1j * both[width:]

    def adjoint(self, weights: Array) -> Array:
        """The y with Re(conj(weights) · change of the state) = Re(conj(y) · what the equations gain)."""
        both = self._tangent.solve(np.concatenate([weights.real, weights.imag]), trans="T")
        return both[: len(weights)] + 1j * both[len(weights) :]

    @cached_property
    def by_decisions(self) -> Array:
        """By port and decision, the derivative of the answer while what it senses stands still."""
        added, changer_of = np.zeros((len(self.sensed), len(self.decisions)), complex), self.feeder.changer_of
        added[: self.legs] = leg_currents(self.feeder.curves, self.snapshot.per_unit, self.u).T
        added[self.legs + np.arange(len(changer_of)), changer_of] = self.sensed[self.legs :]
        return added

    @cached_property
    def moves(self) -> Array:
        """By entry of the state and by decision, the derivative."""
        return self._response(self.by_decisions)

    @cached_property
    def sensed_moves(self) -> Array:
        return self.feeder.sensed @ self.moves

    def squared(self, sensed: Array) -> Array:
        """The tangent's change of each leg's squared voltage, for columns of changes in what is sensed."""
        return 2 * (self.u.conj()[:, None] * sensed[: self.legs]).real

    @cached_property
    def rise(self) -> Array:
        """By part and leg, the slope of its curve in the squared voltage."""
        return self.feeder.curves.at(np.abs(self.u), order=1) / (2 * np.abs(self.u))

    @cached_property
    def gradients(self) -> Array:
        """By output and decision."""
        feeder, moves = self.feeder, self.moves
        loss = 2 * ((feeder.loss @ self.state).conj() @ moves).real
        v, i = feeder.wiring.source_nodes, feeder.wiring.source_columns
        supplied = feeder.by_source(
            moves[v] * self.state[i, None].conj() + self.state[v, None] * moves[i].conj()
        )
        return self.base_mva * np.vstack([loss, supplied.real, supplied.imag])

    @cached_property
    def excess_gradients(self) -> Array:
        limits = self.feeder.limits
        squared = (self.limited.conj()[:, None] * (limits.quantity @ self.moves)).real
        above = squared / limits.high[:, None] ** 2
        if limits.relative.any():
            above -= (self._against.conj()[:, None] * (limits.against @ self.moves)).real
        return np.vstack([above, -squared / np.maximum(limits.low[:, None], 1e-9) ** 2])
