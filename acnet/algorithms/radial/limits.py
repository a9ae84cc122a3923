"""The limits of one radial configuration, each as a function of one place that must not be above zero.

At a place, S is the power that arrives, u the referred squared voltage and ℓ the squared current of the edge
that feeds it. Every limit is convex in them, so each of its tangents holds at every feasible point.
"""

from dataclasses import dataclass

import numpy as np

from acnet.case.record import Array
from acnet.feeder.flow import Radial
from acnet.feeder.network import Network

LOW, HIGH, LOADING = range(3)  # the kinds: lower voltages, upper voltages, and branches' ratings and angles
_PER_RATED = 6  # limits of a rated branch: power and current at each end, and two angles


def kinds(net: Network) -> Array:
    """The kind of each limit, by its number. The numbers are the same in every configuration."""
    return np.repeat([LOW, HIGH, LOADING], [net.size, net.size, _PER_RATED * len(net.ratings.edge)])


@dataclass(frozen=True)
class Form:
    """by_flow S + by_conjugate S* + by_square u + by_current ℓ, with one row a limit."""

    by_flow: Array
    by_conjugate: Array
    by_square: Array
    by_current: Array


class Limits:
    """Limit k is weight |E|² + Re(F) + constant ≤ 0, where E and F are forms. It is near a share of its size.

    Only the limits that apply have a row. The voltages come first.
    """

    def __init__(self, net: Network, tree: Radial) -> None:
        self.tree, square = tree, tree.gain[:, 0] ** 2
        high, opened = net.max_vm.copy(), ~tree.closed
        np.minimum.at(high, net.ends[opened], net.stub_max_vm[opened])
        self.low, self.high = net.min_vm[tree.nodes] ** 2 / square, high[tree.nodes] ** 2 / square  # on u
        places, none = np.arange(net.size), np.zeros(net.size)
        # The columns are number, place, constant, weight, and then those of F and of E.
        rows = [
            (tree.nodes, places, self.low * square / 2, *[none] * 3, -square / 2, *[none] * 5),
            (net.size + tree.nodes, places, -self.high * square / 2, *[none] * 3, square / 2, *[none] * 5),
            *_branch_rows(net, tree),
        ]
        number, place, self.constant, self.weight, *forms = map(np.concatenate, zip(*rows, strict=True))
        self.number, self.place = number, place
        self.linear, self.squared = Form(*forms[:4]), Form(*forms[4:])
        self.row = np.full(len(kinds(net)), -1)
        self.row[number] = np.arange(len(number))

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


def _value(form: Form, rows: Array, flow: Array, square: Array, current: Array) -> Array:
    by_power = form.by_flow[rows] * flow + form.by_conjugate[rows] * flow.conj()
    return by_power + form.by_square[rows] * square + form.by_current[rows] * current


def _branch_rows(net: Network, tree: Radial) -> list[tuple[Array, ...]]:
    rated = net.ratings
    if not len(rated.edge):
        return []
    on = np.flatnonzero(tree.closed[rated.edge])
    ends = tree.place[net.ends[rated.edge[on]]]
    place = ends.max(1)  # a place comes after the one that feeds it
    z, share, none = tree.impedance[place, 0], np.conj(rated.share[on]), np.zeros(len(on))
    number, rows = 2 * net.size + _PER_RATED * on, []
    for end in (0, 1):
        sends, gain = ends[:, end] != place, tree.gain[ends[:, end], 0] ** 2
        # The end's true squared voltage. At the sending end it is u + 2 Re(z* S) + |z|² ℓ.
        square = gain * np.array([sends * z.conj(), sends * z, none + 1, sends * np.abs(z) ** 2])
        power = np.array([np.where(sends, share, -share), none, none, sends * share * z])
        power = power + rated.shunt[on, end] * square
        rows.append((number + end, place, none - 0.5, 0.5 / rated.power[on] ** 2, *(0 * square), *power))
        rows.append(
            (number + 2 + end, place, none, 0.5 / rated.current[on, end] ** 2, *(-square / 2), *power)
        )
    rows = [tuple(column[row[3] > 0] for column in row) for row in rows]
    for side, sign in enumerate((-1, 1)):
        # V_sending V* = u + z S* must lie on the near side of the limit's ray.
        limit, way = rated.angle[on, side], np.where(ends[:, 1] == place, 1, -1)
        some = np.abs(limit) < np.pi / 2
        turn = -1j * sign * way * np.exp(-1j * way * np.where(some, limit, 0))
        row = number + 4 + side, place, none, none, none, turn * z, turn, *[none] * 5
        rows.append(tuple(column[some] for column in row))
    return rows
