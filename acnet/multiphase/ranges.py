"""Ranges that hold each leg's voltage and current in every state of one period that keeps the voltage limits.

The network is linear, so a voltage moves from a central state by at most Σ |Z| |Δ current|. A leg's curve
says how far its current can move while its voltage stays within a disc and a range of magnitudes. The limits
give the first ranges, and the two steps narrow them in turn. Each step keeps every state, on whichever branch
of the power flow it lies.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from acnet.case.record import Array
from acnet.errors import listing
from acnet.multiphase.flow import Flow, leg_currents
from acnet.multiphase.legs import Curves, Legs
from acnet.multiphase.limits import GridLimits, Limits
from acnet.multiphase.network import Network
from acnet.multiphase.ports import Ports, Ratios

ASSUMED = (0.5, 2.0)  # pu across a leg whose current nothing else bounds
_EXTREMES = (1e-7, 1e7)  # pu across a leg. Beyond them its current is past what the arithmetic resolves
_CELLS = 16  # on each piece of a curve
_MOST_ROUNDS, _PROGRESS = 100, 0.99
_AT_ONCE = 128  # right sides of the network's equations


@dataclass(frozen=True)
class Known:
    """What has been shown of the legs' voltages in all the states that matter, as `Ranges` has it."""

    low: Array
    high: Array
    u: Array
    radius: Array
    assumed: Array


class Ranges:
    """By leg and in its own per unit: low ≤ |u| ≤ high, and discs about `u` and `current` that hold both.

    If `empty`, no state keeps the limits. The legs that are marked `assumed` start from ASSUMED, so the
    ranges hold only for the states that keep that.
    """

    def __init__(
        self,
        network: Network,
        legs: Legs,
        limits: GridLimits,
        least: Array,
        most: Array,
        ratios: Ratios | None = None,
        known: Known | None = None,
        *,
        centred: bool = True,
    ) -> None:
        """Each leg's power at 1 pu lies in the finite box between the corners `least` and `most`.

        Unless `centred`, it saves the power flow, and the discs are wider.
        """
        ratio, fed = network.ratio.copy(), legs.fed(network)
        for k, ends in (ratios or {}).items():
            ratio[k] = 2 / (1 / ends[0] + 1 / ends[1])
        self.network = Network(network.wiring, network.closed, ratio) if ratios else network
        self.legs, self.limits, self.ratios = legs, limits, ratios or {}
        self.least, self.most = least * fed, most * fed
        self._middle = (self.least + self.most) / 2
        linear = (self.least == self.most) & (legs.curves.impedance | (self._middle == 0))
        self.low, self.high = (np.full(len(legs), end) for end in _EXTREMES)
        self.voltage_radius = np.full(len(legs), 2 * _EXTREMES[1])
        self.assumed = np.zeros(len(legs), bool)
        self._find_centre(centred)
        if known:
            self.low, self.high, self.assumed = known.low.copy(), known.high.copy(), known.assumed
            self.voltage_radius = known.radius + np.abs(known.u - self.u)
        self._enclose(~linear, np.conj(self._middle))
        endless = (self.low < 0.1) & (legs.curves.edges[:, 0] < 0) | (self.high > 10)
        if (endless := endless & ~linear).any() and not self.empty:
            self.assumed = self.assumed | endless
            self.low[endless] = np.maximum(self.low[endless], ASSUMED[0])
            self.high[endless] = np.minimum(self.high[endless], ASSUMED[1])
            self.narrow()

    @property
    def empty(self) -> bool:
        return bool((self.low > self.high + 1e-6).any())

    @property
    def assumed_of(self) -> set[str]:
        """The devices with a leg that is marked `assumed`."""
        return {self.legs.devices[k].label for k in self.legs.device[self.assumed]}

    @property
    def current_radius(self) -> Array:
        radius = np.abs(self.ports.admittance) * self.voltage_radius
        radius[self.ports.free] = self.input_radius[: len(self.ports.free)]
        return radius

    @property
    def known(self) -> Known:
        return Known(self.low, self.high, self.u, self.voltage_radius, self.assumed)

    @property
    def shifted_radius(self) -> Array:
        """How far `ports.shifted` can be from its central values."""
        return self._on_taps @ self.input_radius

    def response(self, rows: sparse.csr_array) -> Array:
        """How these linear functions of the unknowns of `ports` change with each input."""
        return np.hstack([np.zeros((rows.shape[0], 0)), *(rows @ moved for _, moved in self._responses())])

    def radius(self, rows: sparse.csr_array) -> Array:
        """How far these linear functions of the unknowns of `ports` can be from their values at `centre`."""
        parts = (np.abs(rows @ moved) @ self.input_radius[inputs] for inputs, moved in self._responses())
        return sum(parts, np.zeros(rows.shape[0]))

    def may_bind(self) -> Array:
        """By limit of `ports`, whether a state within the ranges might pass it."""
        limits = self.ports.limits
        both = sparse.vstack([limits.quantity, limits.against], format="csr")
        value, against = np.split(np.abs(both @ self.centre), 2)
        reach, other_reach = np.split(self.radius(both), 2)
        above = value + reach > limits.high * (against - other_reach + ~limits.relative)
        return np.asarray(above | ((value - reach < limits.low) & (limits.low > 0)))

    def fold_impedances(self) -> None:
        """Take from `ports` the inputs of the legs that are an impedance all through their range."""
        curves = self.legs.curves
        piece = curves.piece(self.low)
        terms = curves.terms[:, np.arange(len(piece)), piece]
        folds = (piece == curves.piece(self.high)) & ~terms[..., [0, 1, 3]].any(axis=(0, 2))
        free = np.isin(np.arange(len(piece)), self.ports.free)
        if (folds := folds & free & (self.least == self.most)).any() and not self.empty:
            admittance = self._middle.real * terms[0, :, 2] - 1j * self._middle.imag * terms[1, :, 2]
            self._enclose(free & ~folds, np.where(folds, admittance, self.ports.admittance))

    def _find_centre(self, by_flow: bool) -> None:
        """Any point will do, and the power flow in the middle of the box gives the smallest discs."""
        legs = self.legs
        flow = Flow(self.network, legs, self._middle)
        x = flow.solve(self._middle) if by_flow else np.array(np.nan)
        self.u = legs.voltage @ (x if np.isfinite(x).all() else flow.factors.solve(self.network.held))
        self.u[np.abs(self.u) < _EXTREMES[0]] = _EXTREMES[0]
        self.current = leg_currents(legs.curves, self._middle, self.u)

    def _enclose(self, free: Array, admittance: Array) -> None:
        self.ports = ports = Ports(self.network, self.legs, self.limits, free, admittance, self.ratios)
        self._factors = splu(sparse.csc_array(ports.matrix))
        given = np.zeros(ports.width, complex)
        given[ports.inputs[: len(ports.free)]], given[-1] = self.current[ports.free], 1.0
        self.centre = self._factors.solve(given)
        self._misses = np.abs(ports.leg_voltage @ self.centre - self.u)
        self._start_from(ports.limits)
        self.narrow()

    def _responses(self) -> Iterator[tuple[Array, Array]]:
        """Some inputs at a time, and for each a column with the unknowns' change."""
        inputs = self.ports.inputs
        for first in range(0, len(inputs), _AT_ONCE):
            some = np.arange(first, min(first + _AT_ONCE, len(inputs)))
            yield some, self._factors.solve(self.ports.picking(inputs[some]).T.toarray().astype(complex))

    def _start_from(self, limits: Limits) -> None:
        """A leg has the limits of its own two nodes. Without any, it is tied to a limited voltage beside it.

        For the two halves of a split-phase service, what that voltage leaves unexplained is very small.
        """
        rows = {(n.element, frozenset(n.nodes)): k for k, n in enumerate(limits.names) if n.kind == "voltage"}
        beside = {(bus, node): k for (bus, nodes), k in rows.items() for node in nodes if node}
        own = np.array([rows.get((bus, frozenset(leg)), -1) for bus, leg in self.legs.places], dtype=int)
        near = np.array([[beside.get((bus, n), -1) for n in leg] for bus, leg in self.legs.places], dtype=int)
        near, weight = near.reshape(-1, 2), _largest(self.ports.leg_voltage)
        direct = np.flatnonzero(own >= 0)
        scale = weight[direct] / _largest(limits.quantity[own[direct]])
        self.low[direct] = np.maximum(self.low[direct], scale * limits.low[own[direct]])
        self.high[direct] = np.minimum(self.high[direct], scale * limits.high[own[direct]])
        grounded = np.array([self.legs.wiring.buses[bus].grounded for bus, _ in self.legs.places], bool)
        between = (own < 0) & (near >= 0).all(axis=1) & grounded
        opposed = weight[between] * limits.high[near[between]].sum(axis=1)
        self.high[between] = np.minimum(self.high[between], opposed)

        self._tied = np.flatnonzero((own < 0) & (near >= 0).any(axis=1))
        anchors = limits[near[self._tied].max(axis=1)]
        at_centre = anchors.quantity @ self.centre
        turn = self.u[self._tied] / np.where(at_centre == 0, 1.0, at_centre)
        self._anchored = np.abs(turn) * anchors.low, np.abs(turn) * anchors.high
        rest = self.ports.leg_voltage[self._tied] - sparse.diags_array(turn) @ anchors.quantity
        self._rest_at_centre = np.abs(rest @ self.centre)
        watched = sparse.vstack([self.ports.leg_voltage, rest, self.ports.shifted], format="csr")
        parts = np.split(np.abs(self.response(watched)), np.cumsum([len(self.legs), len(self._tied)]))
        self._on_legs, self._on_rest, self._on_taps = parts

    def narrow(self) -> None:
        """Go on from the present ranges, which a caller may have narrowed."""
        free, size, tied = self.ports.free, np.abs(self.u), self._tied
        for _ in range(_MOST_ROUNDS):
            before = self.voltage_radius, self.high - self.low
            currents = self._current_radius(free)
            self.input_radius = np.append(currents, self._tap_radius(currents))
            reach = self._misses + self._on_legs @ self.input_radius
            rest = self._rest_at_centre + self._on_rest @ self.input_radius
            self.low, self.high = np.maximum(self.low, size - reach), np.minimum(self.high, size + reach)
            self.low[tied] = np.maximum(self.low[tied], self._anchored[0] - rest)
            self.high[tied] = np.minimum(self.high[tied], self._anchored[1] + rest)
            self.voltage_radius = np.minimum(self.voltage_radius, np.minimum(reach, size + self.high))
            pairs = zip((self.voltage_radius, self.high - self.low), before, strict=True)
            if self.empty or not any((new < _PROGRESS * old - 1e-7).any() for new, old in pairs):
                return

    def _tap_radius(self, currents: Array) -> Array:
        """Each input of a tap is δ times something that the inputs move, which is a linear inequality."""
        ports, count = self.ports, len(currents)
        shift = np.maximum(-ports.least_shift, ports.most_shift)
        alone = np.abs(ports.shifted @ self.centre) + self._on_taps[:, :count] @ currents
        feedback = shift[:, None] * self._on_taps[:, count:]
        if len(shift) and np.abs(np.linalg.eigvals(feedback)).max() > 0.999:
            raise Unbounded("its taps can drive a current round a loop")
        return np.abs(np.linalg.solve(np.eye(len(shift)) - feedback, shift * alone))

    def _current_radius(self, which: Array) -> Array:
        """For a unit of power, |Δ current|² is (Δ size)² + size × size at the centre × |Δ direction|²."""
        curves, centre = self.legs.curves[which], np.abs(self.u[which])
        knots, real = cells_within(curves, self.low[which], self.high[which])
        least, most = current_sizes(curves, knots)
        there = (curves.at(centre) / centre)[:, None, None]
        apart = np.maximum(np.maximum(knots[:-1] - centre, centre - knots[1:]), 0.0)
        turned = np.clip((self.voltage_radius[which] ** 2 - apart**2) / (knots[:-1] * centre), 0.0, 4.0)
        largest = np.maximum(-least, most) * real.T
        squared = np.maximum(most - there, there - least) ** 2 * real.T + largest * np.abs(there) * turned
        moved, largest = np.sqrt(squared.max(axis=(1, 2))), largest.max(axis=(1, 2))
        middle, half = self._middle[which], (self.most - self.least)[which] / 2
        apiece = np.abs(middle.real) * moved[0] + np.abs(middle.imag) * moved[1]
        by_voltage = np.where(curves.alike, np.abs(middle) * moved[0], apiece)
        return np.asarray(by_voltage + np.hypot(half.real * largest[0], half.imag * largest[1]))


ASSUMPTION = f"The bound holds for states with {ASSUMED[0]:g} to {ASSUMED[1]:g} pu across each leg of "


def assumption(devices: Sequence[str]) -> str:
    """The note for a bound that rests on ASSUMED."""
    return f"{ASSUMPTION}{listing(devices)}. The buses' limits alone do not rule out a collapse there."


class Unbounded(Exception):
    """No finite ranges were found. The message says why."""


def pieces_within(curves: Curves, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """By leg and piece of its curve: where it starts and ends in the range, and whether it is in it."""
    edges = np.pad(curves.edges, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    low, high = low[:, None], np.maximum(low, high)[:, None]
    real = (edges[:, :-1] <= high) & (edges[:, 1:] >= low)
    return np.clip(edges[:, :-1], low, high), np.clip(edges[:, 1:], low, high), real


def cells_within(curves: Curves, low: Array, high: Array) -> tuple[Array, Array]:
    """The voltages that divide the range, by knot, piece and leg. By leg, the pieces that are in it."""
    starts, ends, real = pieces_within(curves, low, high)
    knots = starts + np.linspace(0, 1, _CELLS + 1)[:, None, None] * (ends - starts)
    return knots.swapaxes(1, 2), real


def current_sizes(curves: Curves, knots: Array) -> tuple[Array, Array]:
    """By part, cell, piece and leg, limits on the curve over u. Each of its terms is monotone in a cell."""
    a, b, c, d = curves.terms.transpose(3, 0, 2, 1)[:, :, None]
    terms = [a / knots, b + c * knots]
    if d.any():
        terms.append(d * knots ** (curves.exponent[:, None, None] - 1))
    least, most = (sum(pick(t[:, :-1], t[:, 1:]) for t in terms) for pick in (np.minimum, np.maximum))
    return np.asarray(least), np.asarray(most)


def _largest(rows: sparse.csr_array) -> Array:
    return np.asarray(abs(rows).max(axis=1).toarray()) if rows.shape[0] else np.zeros(0)
