"""The power flow of one configuration in many snapshots, its limits, and planes under their weighted sums.

With S the power that arrives at a place, u its referred squared voltage and ℓ its edge's squared current:

    S = demand + Σ (S + z ℓ) of the places that it feeds
    u = u_parent − 2 Re(z* S) − |z|² ℓ
    ℓ = |S|² / u

Once a plane stands in for each ℓ the equations are linear, and one adjoint sweep turns any weighted sum of
S, u and ℓ into a function of the demand and the sources' voltages. The sweep also gives each ℓ's multiplier.
ℓ lies above its tangent, so where no multiplier is negative the result is a lower bound at every solution.

A limit is a function of S, u and ℓ at one place that must not be above zero. Every limit is convex in them,
so each of its tangents holds at every feasible point.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from acnet.algorithms.feeder.setting import largest, least_of
from acnet.algorithms.grid.adjoint import Weights, adjoint_sweep
from acnet.algorithms.grid.flow import Radial
from acnet.algorithms.grid.network import Network
from acnet.case.record import Array

LOW, HIGH, LOADING = range(3)  # the kinds: lower voltages, upper voltages, and branches' ratings and angles
POWER, CURRENT, ANGLE = 0, 2, 4  # where a rated branch's limits begin: two ends, two ends, least and most
PER_RATED = 6
_SWEEPS = 60
_NARROWINGS = 6  # passes of interval arithmetic over the equations
Box = tuple[Array, Array]  # the least and the most; for a power, of its real and imaginary parts apart


def kinds(net: Network) -> Array:
    """The kind of each limit, by its number. The numbers are the same in every configuration."""
    return np.repeat([LOW, HIGH, LOADING], [net.size, net.size, PER_RATED * len(net.ratings.edge)])


class Form(NamedTuple):
    """by_flow S + by_conjugate S* + by_square u + by_current ℓ, with one entry a limit."""

    by_flow: Array
    by_conjugate: Array
    by_square: Array
    by_current: Array


class _Rows(NamedTuple):
    """Some limits. Each of their forms is an array with a line for each part of a `Form`."""

    number: Array
    place: Array
    constant: Array
    weight: Array
    linear: Array
    squared: Array

    def only(self, kept: Array) -> "_Rows":
        return _Rows(*(column[..., kept] for column in self))


def _form(none: Array, **parts: Array) -> Array:
    """The parts that are not given are `none`."""
    return np.array(Form(none, none, none, none)._replace(**parts))


def _linear_rows(number: Array, place: Array, constant: Array, **parts: Array) -> _Rows:
    none = np.zeros(len(place))
    return _Rows(number, place, constant, weight=none, linear=_form(none, **parts), squared=_form(none))


class Limits:
    """Limit k is weight |squared|² + Re(linear) + constant ≤ 0, where `squared` and `linear` are forms.

    Its value is about the share by which it is passed. Only the limits that apply have a row, and the
    voltages come first.
    """

    def __init__(self, net: Network, tree: Radial) -> None:
        self.tree, square = tree, tree.gain[:, 0] ** 2
        high, opened = net.max_vm.copy(), ~tree.closed
        np.minimum.at(high, net.ends[opened], net.stub_max_vm[opened])
        self.low, self.high = net.min_vm[tree.nodes] ** 2 / square, high[tree.nodes] ** 2 / square  # on u
        # The lower and then the upper voltage limits, as (low − u) / 2 and (u − high) / 2 in true voltages.
        places, half = np.arange(2 * net.size) % net.size, np.concatenate([-square, square]) / 2
        numbers, limit = np.concatenate([tree.nodes, net.size + tree.nodes]), np.append(self.low, self.high)
        every = _linear_rows(numbers, places, -half * limit, by_square=half)
        if len(net.ratings.edge):
            rows = every, *_branch_rows(net, tree)
            every = _Rows(*(np.concatenate(column, -1) for column in zip(*rows, strict=True)))
        self.number, self.place = every.number, every.place
        self.constant, self.weight = every.constant, every.weight
        self.linear, self.squared = Form(*every.linear), Form(*every.squared)
        self.row = np.full(len(kinds(net)), -1)
        self.row[self.number] = np.arange(len(self.number))

    @staticmethod
    def of(net: Network, opened: frozenset[int]) -> "Limits | None":
        tree = Radial.of(net, opened)
        return None if tree is None else Limits(net, tree)

    def values(self, flow: Array, square: Array, current: Array) -> Array:
        """By row and snapshot."""
        voltages = 2 * len(square)
        values = self.constant[:, None] + self.linear.by_square.real[:, None] * square[self.place]
        if len(rows := np.arange(voltages, len(self.place))[:, None]):
            at = flow[self.place[voltages:]], square[self.place[voltages:]], current[self.place[voltages:]]
            curved = self.weight[rows] * np.abs(_value(self.squared, rows, *at)) ** 2
            values[voltages:] = self.constant[rows] + _value(self.linear, rows, *at).real + curved
        return values

    def tangents(self, rows: Array, flow: Array, square: Array, current: Array) -> tuple[Array, ...]:
        """For each row at its own point: a, b, c and e of the tangent Re(a* S) + b u + c ℓ + e."""
        linear, squared = self.linear, self.squared
        power = _value(squared, rows, flow, square, current)
        slope = 2 * self.weight[rows] * power.conj()
        return (
            (linear.by_flow[rows] + slope * squared.by_flow[rows]).conj()
            + (linear.by_conjugate[rows] + slope * squared.by_conjugate[rows]),
            (linear.by_square[rows] + slope * squared.by_square[rows]).real,
            (linear.by_current[rows] + slope * squared.by_current[rows]).real,
            self.constant[rows] - self.weight[rows] * np.abs(power) ** 2,
        )

    def easing(self, rows: Array, flow: Array, square: Array, current: Array) -> Array:
        """How fast each row falls with its limit: per pu of voltage, per radian, or per rating's own size."""
        rated = 2 * self.weight[rows] * np.abs(_value(self.squared, rows, flow, square, current)) ** 2
        other = np.where(
            rows < 2 * len(self.low),
            np.sqrt(2 * np.abs(self.constant[rows])),
            np.abs(_value(self.linear, rows, flow, square, current)),
        )
        return np.where(self.weight[rows] > 0, rated, other)


def _value(form: Form, rows: Array, flow: Array, square: Array, current: Array) -> Array:
    by_power = form.by_flow[rows] * flow + form.by_conjugate[rows] * flow.conj()
    return by_power + form.by_square[rows] * square + form.by_current[rows] * current


def _branch_rows(net: Network, tree: Radial) -> Iterator[_Rows]:
    """The limits of the rated branches that are closed. Each lies at the place that its branch feeds."""
    rated = net.ratings
    on = np.flatnonzero(tree.closed[rated.edge])
    ends = tree.place[net.ends[rated.edge[on]]]
    place = ends.max(1)  # a place comes after the one that feeds it
    z, share, none = tree.impedance[place, 0], np.conj(rated.share[on]), np.zeros(len(on))
    first = 2 * net.size + PER_RATED * on
    # The squared voltage, and the power that enters the series impedance, at the two ends.
    sending_square = _form(none, by_flow=z.conj(), by_conjugate=z, by_square=none + 1, by_current=abs(z) ** 2)
    sent, received = _form(none, by_flow=share, by_current=share * z), _form(none, by_flow=-share)
    fed_square = _form(none, by_square=none + 1)
    for end in (0, 1):
        sends = ends[:, end] != place
        square = tree.gain[ends[:, end], 0] ** 2 * np.where(sends, sending_square, fed_square)
        power = np.where(sends, sent, received) + rated.shunt[on, end] * square
        # |power|² ≤ rating², and |power|² ≤ rating² × square, each divided by 2 rating².
        by_power, by_current = 0.5 / rated.power[on] ** 2, 0.5 / rated.current[on, end] ** 2
        yield _Rows(first + POWER + end, place, none - 0.5, by_power, 0 * square, power).only(by_power > 0)
        yield _Rows(first + CURRENT + end, place, none, by_current, -square / 2, power).only(by_current > 0)
    for side, sign in enumerate((-1, 1)):
        # V_sending V* = u + z S* must lie on the near side of the limit's ray.
        limit, way = rated.angle[on, side], np.where(ends[:, 1] == place, 1, -1)
        applies = np.abs(limit) < np.pi / 2
        turn = -1j * sign * way * np.exp(-1j * way * np.where(applies, limit, 0))
        rows = _linear_rows(first + ANGLE + side, place, none, by_conjugate=turn * z, by_square=turn)
        yield rows.only(applies)


@dataclass(frozen=True)
class Plane:
    """Σ over places of constant − Re(price* injection), and of by_square × u at the roots. A column a sum."""

    constant: Array
    price: Array
    by_square: Array
    multiplier: Array  # of each ℓ


class FlowState:
    """Arrays have a row a place, and a column a snapshot. Where no solution is found, losses are ignored."""

    def __init__(self, limits: Limits, fixed: Array, injected: Array, source_square: Array) -> None:
        self.limits, self.tree = limits, limits.tree
        self.fixed = self.tree.referred(fixed)
        demand = self.fixed.copy()
        demand[0] -= injected[self.tree.nodes]
        voltage, self.phasor, self.settled = self.tree.sweep(demand, np.sqrt(source_square))
        self.flow, self.square = voltage * self.phasor.conj(), np.abs(voltage) ** 2
        self.current = np.abs(self.phasor) ** 2 * self.settled
        if not self.settled.all():
            drop = self.tree.forest.above(2 * (self.tree.impedance.conj() * self.flow).real)
            self.square = np.where(self.settled, self.square, np.maximum(self.square - drop, 0.01))
        self.loss = self.tree.resistance @ self.current + self.tree.shunt_loss @ self.square

    @cached_property
    def slope(self) -> Array:
        """σ of the tangent ℓ ≥ 2 Re(σ* S) − |σ|² u."""
        return self.flow / self.square * self.settled

    def tangent(self, at: Array, a: Array, b: Array, c: Array) -> Plane:
        """The plane that touches Σ Re(a* S) + b u + c ℓ, in the snapshots `at`, one a column."""
        slope = self.slope[:, at]
        return self._plane(at, Weights(a, b, c), 2 * slope, -(np.abs(slope) ** 2), np.zeros(slope.shape))

    def support(self, at: Array, a: Array, b: Array, c: Array, ranges: "Callable[[], Ranges]") -> Plane:
        """A plane that is below that sum at every solution. Its constant is not finite if there is none.

        An ℓ with a negative multiplier is replaced by a plane above it. Whatever then still errs to the wrong
        side is paid for in full.
        """
        plane = self.tangent(at, a, b, c)
        if (plane.multiplier >= 0).all() and not self.fixed[1].any():
            return plane
        box, slope = ranges(), self.slope[:, at]
        over = plane.multiplier < 0  # the ℓ that get a plane above them
        (least, most), (low, high) = ([end[:, at] for end in pair] for pair in (box.flow, box.square))
        with np.errstate(all="ignore"):
            # P² ≤ (least + most) P − least × most, and Q² likewise.
            by_flow = np.where(over, (least + most) / low, 2 * slope)
            constant = np.where(over, -(least.real * most.real + least.imag * most.imag) / low, 0)
            plane = self._plane(at, Weights(a, b, c), by_flow, -(np.abs(slope) ** 2) * ~over, constant)
            # The most by which each ℓ can differ from its plane, which counts if its multiplier changed sign.
            shift = least_of(-slope, low, high), -least_of(slope, low, high)
            error = np.where(
                over,
                -(largest(least, most) ** 2) / low,
                largest(least + shift[0], most + shift[1]) ** 2 / low,
            )
            owed = np.where((plane.multiplier > 0) == over, plane.multiplier * error, 0)
            owed[plane.multiplier == 0] = 0
            # The root of u lies below its tangent, by the most at an end of its range.
            vm, weight = np.sqrt(self.square[:, at]), (plane.price.conj() * self.fixed[1][:, at]).real
            below = np.maximum((np.sqrt(low) - vm) ** 2, (np.sqrt(high) - vm) ** 2) / (2 * vm)
            owed -= np.where(weight > 0, weight * below, 0)
        return Plane(plane.constant + owed, plane.price, plane.by_square, plane.multiplier)

    def _plane(self, at: Array, weights: Weights, by_flow: Array, by_square: Array, constant: Array) -> Plane:
        """The weighted sum, with ℓ = Re(by_flow* S) + by_square u + constant."""
        z, (power, by_current, shunt) = self.tree.impedance, self.fixed[:, :, at]
        # A load of constant current draws along the tangent |V| ≈ vm / 2 + u / (2 vm).
        vm = np.sqrt(self.square[:, at])
        slopes = adjoint_sweep(
            self.tree.forest,
            z,
            shunt + by_current / (2 * vm),
            weights,
            current_by_flow=by_flow,
            current_by_square=by_square,
            sweeps=_SWEEPS,
        )
        by_loads = (slopes.by_demand.conj() * (power + by_current * vm / 2)).real
        total = np.where(slopes.settled, by_loads + slopes.by_remainder * constant, np.nan)
        return Plane(total, slopes.by_demand, slopes.by_square, slopes.by_remainder * (z != 0))


class Ranges:
    """Boxes that hold S and u at every solution that keeps its voltage limits, whatever the devices do."""

    def __init__(self, state: FlowState, injected: Box, source_square: Box) -> None:
        tree, fixed = state.tree, state.fixed
        forest, z, root = tree.forest, tree.impedance, (tree.edge < 0)[:, None]
        top = [end[tree.source] for end in source_square]
        low = np.where(root, top[0], state.limits.low[:, None])
        high = np.where(root, top[1], state.limits.high[:, None])
        least_current, most_current = 0 * low, np.inf + low
        with np.errstate(all="ignore"):
            for _ in range(_NARROWINGS):
                vm = np.sqrt(low), np.sqrt(high)
                least, most = (fixed[0] - end[tree.nodes] for end in injected[::-1])
                least = least + least_of(fixed[1], *vm) + least_of(fixed[2], low, high)
                most = most - least_of(-fixed[1], *vm) - least_of(-fixed[2], low, high)
                # No edge carries more than the currents of all that it feeds.
                most_current = np.minimum(most_current, forest.below(largest(least, most) / vm[0]) ** 2)
                lost = least_of(z, least_current, most_current), -least_of(-z, least_current, most_current)
                least, most = forest.below(least + lost[0]) - lost[0], forest.below(most + lost[1]) - lost[1]
                least_drop = 2 * _least_product(z, least, most) + np.abs(z) ** 2 * least_current
                most_drop = -2 * _least_product(-z, least, most) + np.abs(z) ** 2 * most_current
                low = np.maximum(low, top[0] - forest.above(most_drop))
                high = np.maximum(np.minimum(high, top[1] - forest.above(least_drop)), low)
                nearest = np.hypot(np.clip(0, least.real, most.real), np.clip(0, least.imag, most.imag))
                least_current = nearest**2 / high
                most_current = np.minimum(most_current, largest(least, most) ** 2 / low)
        self.flow, self.square = (least, most), (low, high)


def _least_product(z: Array, least: Array, most: Array) -> Array:
    """The least Re(z* S), for S in a box."""
    return (least_of(z.real, least.real, most.real) + least_of(z.imag, least.imag, most.imag)).real
