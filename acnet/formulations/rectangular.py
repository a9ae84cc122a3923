"""The exact power flow of an unbalanced grid, in rectangular currents and voltages.

The network is linear, and each leg's power is a product. A tap or a switch multiplies some rows, in such a
way that a fraction of it is a real network too: a ratio between two steps, or a resistor.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pyomo.core as pyo

from acnet.case.record import Id
from acnet.model.block import BlockBuilder, Expr, Key, is_number, total
from acnet.model.relations import UnbalancedFlow
from acnet.multiphase.limits import Limits

Complex = tuple[Expr, Expr]
_HALF_OPEN = 0.1  # per unit: the resistance of a switch that is half closed
_NO_JUMP = 1e-12


class Rectangular:
    """Writes one period. `distance` gives the absolute value of a linear expression."""

    def __init__(
        self,
        block: BlockBuilder,
        flow: UnbalancedFlow,
        distance: Callable[[Key, Expr], Expr],
        tick: Callable[[], None],
    ) -> None:
        self.block, self.flow, self.distance, self._tick = block, flow, distance, tick
        self.y, self.equations, self.wiring = flow.phasors, flow.phasors.equations, flow.network.wiring

    def write(self) -> None:
        self._nodes()
        self._drops()
        self._taps_and_switches()
        self._limits()
        # The loss is what the sources deliver, less all that is drawn. This is shorter than a sum of i² r.
        drawn = [*self._legs(), *self._lost_outside()]
        self.block.require("grid_loss", self.flow.key, self.flow.loss + total(drawn) == self._sources())

    def _equal(self, name: str, key: Key, left: Complex, right: Complex = (0.0, 0.0)) -> None:
        self._tick()
        for part, one, other in zip(("re", "im"), left, right, strict=True):
            self.block.require(f"{name}_{part}", key, one == other)

    def _unknown(self, column: int) -> Complex:
        return self.y.real[column], self.y.imaginary[column]

    def _unfed(self, bus: Id) -> Expr:
        return 1 - self.flow.energized[bus] if bus in self.flow.energized else 0

    def _nodes(self) -> None:
        """Kirchhoff's current law. A bus that is left unfed is earthed, which settles its voltage at 0."""
        for k, (real, imaginary) in enumerate(self.y.of(self.equations.leaving)):
            if self.equations.live[k]:
                earthed = _times(self._unfed(self.wiring.nodes[k][0]), self._unknown(k))
                self._equal("current_balance", self.y.keys[k], (real + earthed[0], imaginary + earthed[1]))

    def _drops(self) -> None:
        """A closed conductor keeps Ohm's law, and an open one carries nothing."""
        equations = self.equations
        branches = self.wiring.terminal_branch[equations.current_terminal].tolist()
        rows = zip(equations.currents.tolist(), branches, self.y.of(equations.drop), strict=True)
        for column, branch, drop in rows:
            if not equations.live[column]:
                continue
            if is_number(closed := self.flow.closed[branch]):
                self._equal("drop", self.y.keys[column], drop)
            else:
                resisted = _times(_HALF_OPEN * (1 - closed), self._unknown(column))
                self._equal("drop", self.y.keys[column], _times(closed, drop), resisted)

    def _taps_and_switches(self) -> None:
        """An ideal transformer divides the voltage by its ratio, and multiplies the current by it."""
        equations, wiring, flow = self.equations, self.wiring, self.flow
        for terminal, column in zip(equations.tapped, equations.columns["tapped"], strict=True):
            ratio, outer = flow.ratio[wiring.terminal_branch[terminal]], wiring.terminal_column[terminal]
            self._equal(
                "tap_voltage", self.y.keys[column], _times(ratio, self._unknown(column)), self._unknown(outer)
            )
        parts = (self.y.of(part[equations.varying]) for part in (equations.always, equations.while_closed))
        for terminal, column, always, more in zip(
            equations.varying, equations.columns["varying"], *parts, strict=True
        ):
            branch = wiring.terminal_branch[terminal]
            ratio, more = (
                flow.ratio[branch] if wiring.tapped[terminal] else 1,
                _times(flow.closed[branch], more),
            )
            inner = always[0] + more[0], always[1] + more[1]
            self._equal("terminal_current", self.y.keys[column], _times(ratio, self._unknown(column)), inner)

    def _sources(self) -> Expr:
        """Each holds a voltage behind its impedance. Gives the active power of all of them."""
        wiring, powers = self.wiring, list[Complex]()
        behind = self.y.of(self.equations.source_voltage)
        for k, (node, column) in enumerate(
            zip(wiring.source_nodes, wiring.source_columns.tolist(), strict=True)
        ):
            held = complex(wiring.source_voltage[k])
            self._equal("source_voltage", self.y.keys[column], behind[k], (held.real, held.imag))
            powers.append(_power(self._unknown(node), self._unknown(column)))
        for number, (source, supplied) in enumerate(
            zip(wiring.grid.sources, self.flow.supplied, strict=True)
        ):
            own = [powers[k] for k in np.flatnonzero(wiring.source_number == number)]
            delivered = total(p for p, _ in own), total(q for _, q in own)
            self._equal("source_power", (source.bus, *self.flow.key[1:]), supplied, delivered)
        return total(p for p, _ in self.flow.supplied)

    def _lost_outside(self) -> list[Expr]:
        """In the branches whose loss is not the grid's."""
        equations, terminals = self.equations, np.flatnonzero(~self.wiring.counted)
        parts = (
            self.y.of(part[terminals]) for part in (equations.terminal_voltage, equations.terminal_current)
        )
        return [_power(voltage, current)[0] for voltage, current in zip(*parts, strict=True)]

    def _limits(self) -> None:
        """An unfed bus is given the middle of its range, so that its limits hold."""
        limits, require = self.equations.limits(self.flow.limits), self.block.require
        self._unbalance(limits[self.equations.negative])
        for k, (limit, square) in enumerate(zip(limits.names, self.y.squares(limits.quantity), strict=True)):
            self._tick()
            key, most = (limit.element, *self.flow.key[1:]), float(limits.high[k])
            if limit.kind == "voltage":
                voltage = self.flow.voltages[limit.element, (limit.nodes[0], limit.nodes[1])]
                unfed = self._unfed(limit.element) * ((voltage.low + voltage.high) / 2) ** 2
                require("squared_voltage", voltage.key, voltage.w == square + unfed)
            elif limit.kind != "unbalance":
                require(f"{limit.kind}_limit", (*key, k), square <= most**2)

    def _unbalance(self, limits: Limits) -> None:
        negatives, positives = self.y.of(limits.quantity), self.y.squares(limits.against)
        for k, column in enumerate(self.equations.columns["negative"].tolist()):
            key, (real, imaginary) = self.y.keys[column], self._unknown(column)
            self._equal(
                "negative_sequence", key, _times(float(limits.high[k]), (real, imaginary)), negatives[k]
            )
            room = positives[k] + self._unfed(limits.names[k].element)
            self.block.require("unbalance_limit", key, real**2 + imaginary**2 <= room)

    def _legs(self) -> list[Expr]:
        """Each draws its power at 1 pu, times the factor of its curve. Gives the active power of each."""
        equations, legs, active = self.equations, self.flow.legs, []
        impedance, voltages = legs.curves.impedance, self.y.of(equations.leg_voltage)
        for leg, column, voltage in zip(
            equations.carried.tolist(), equations.columns["carried"], voltages, strict=True
        ):
            key, current = self.y.keys[column], self._unknown(column)
            p, q = _times(float(legs.share[leg]), self.flow.drawn[legs.device[leg]])
            power, unfed = _power(voltage, current), self._unfed(legs.places[leg][0])
            if impedance[leg]:
                self._equal("leg_current", key, current, _power(voltage, (p, q)))
                active.append(power[0])
                continue
            if own := self.y.following.get(leg):
                self._follow(key, leg, voltage, unfed)
                p, q = p * own.p_factor, q * own.q_factor
            # With no voltage any current would do, so that of an unfed leg is held at 0.
            idle = _times(unfed, current)
            self._equal("leg_power", key, (power[0] + idle[0], power[1] - idle[1]), (p, q))
            active.append(p)
        return active

    def _follow(self, key: Key, leg: int, voltage: Complex, unfed: Expr) -> None:
        own, (low, high) = self.y.following[leg], self.equations.leg_range[leg].tolist()
        stand_in = unfed * min(max(1.0, low), high) ** 2
        self.block.require("leg_voltage", key, own.vm**2 == voltage[0] ** 2 + voltage[1] ** 2 + stand_in)
        self.block.require("leg_p_curve", key, own.p_factor == self._curve(key, leg, 0, own.vm))
        if own.q_factor is not own.p_factor:
            self.block.require("leg_q_curve", key, own.q_factor == self._curve(key, leg, 1, own.vm))

    def _curve(self, key: Key, leg: int, part: int, u: Expr) -> Expr:
        """Its first piece, and from each edge on what the next piece has more than the one before."""
        curves, pieces = self.flow.legs.curves, self.equations.pieces(leg)
        terms, exponent = curves.terms[part, leg], float(curves.exponent[part, leg])

        def written(a: float, b: float, c: float, d: float) -> Expr:
            return a + b * u + (c and c * u**2) + (d and d * pyo.exp(exponent * pyo.log(u)))

        factor = written(*terms[pieces[0][1]].tolist())
        for (_, before), (edge, after) in pairwise(pieces):
            a, b, c, d = (terms[after] - terms[before]).tolist()
            if d or not math.isclose(a + b * edge + c * edge**2, 0.0, abs_tol=_NO_JUMP):
                factor += pyo.Expr_if(u > edge, written(a, b, c, d), 0)
            elif b or c:
                # The difference is (u − edge) (b + c (u + edge)), and max(x, 0) is (x + |x|) / 2.
                slope = (b + c * edge) / 2 + c / 2 * u
                factor += slope * (u - edge) + slope * self.distance((*key, part, after), u - edge)
        return factor


def _times(factor: Expr, value: Complex) -> Complex:
    return _product(factor, value[0]), _product(factor, value[1])


def _product(one: Expr, other: Expr) -> Expr:
    """Pyomo keeps a product with 0, which would look like a term to a solver."""
    return 0.0 if any(is_number(part) and not part for part in (one, other)) else one * other


def _power(voltage: Complex, current: Complex) -> Complex:
    """The voltage times the conjugate of the current."""
    (e, f), (a, b) = voltage, current
    return _product(e, a) + _product(f, b), _product(f, a) - _product(e, b)
