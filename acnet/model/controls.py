"""The rows of local rules, on the model of the case in which what they set is free.

Every state at which the rules come to rest keeps these rows. They do not say which position within a dead
band a controller reaches, so the model bounds the case, and the check decides what a plan achieves.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from acnet.case.case import Case
from acnet.case.control import along
from acnet.case.controlled import Stepper, followers, ratings, set_power, steppers
from acnet.case.devices import Controlled
from acnet.case.record import Array
from acnet.model.block import Expr, is_number, span, total
from acnet.model.device_builder import DeviceBuilder, is_one
from acnet.model.system import System

_PIECES = 8  # of each sloping part of cos φ(P), whose reactive power is no straight line


class Strip(NamedTuple):
    """A quantity lies between two straight lines on each segment. Each array is by segment and end."""

    column: str
    value: Expr
    low: Array
    high: Array


def add_rules(system: System, case: Case, *, devices_alone: bool = False) -> None:
    """`case` has the rules. With `devices_alone`, only those are written that read no voltage."""
    if case.unbalanced:  # its model has no one voltage at a bus, and only bounds the case
        return
    for device, control in followers(case):
        if not (devices_alone and control.reads_voltage):
            system.tick()
            _Inverter(system, device).write()
    for stepper in () if devices_alone else steppers(case):
        if not (stepper.control.r_pu or stepper.control.x_pu):
            _at_rest(system, stepper)


def _at_rest(system: System, stepper: Stepper) -> None:
    """The voltage is within the dead band, or no step is left that would move it there."""
    (low, high), ends = stepper.control.band, (stepper.positions[0], stepper.positions[-1])
    reach = abs(ends[1] - ends[0])
    for (table, name, column), host in zip(stepper.places, stepper.branches or [stepper.shunt], strict=True):
        row, bus = system.columns[table][name], vars(host)["from_bus" if stepper.branches else "bus"]
        for t, position in enumerate(row.get(column, ())):
            if (stepper.bus, t) not in system.voltages or (bus, t) not in system.voltages or not reach:
                continue
            voltage = system.voltages[stepper.bus, t]
            states = [system.energized.get((one, t), 1) for one in (bus, stepper.bus)]
            idle = total(
                1 - state for state in (*states, *(row["closed"][t : t + 1] if stepper.branches else ()))
            )
            for side, end, sign, edge, limit in (
                ("high", ends[0], 1, high, voltage.high),
                ("low", ends[1], -1, low, voltage.low),
            ):
                if (beyond := sign * (limit**2 - edge**2)) > 0:
                    key = system.key(name, t, table, side)
                    at_end = system.block.binary("control_at_end", key)
                    away = (position - end) * (1 if end == min(ends) else -1)
                    system.block.require("control_at_end_rule", key, away <= reach * (1 - at_end + idle))
                    system.block.require(
                        "dead_band", key, sign * (voltage.w - edge**2) <= beyond * (at_end + idle)
                    )


class _Inverter:
    def __init__(self, system: System, device: Controlled) -> None:
        assert device.control
        self.builder, self.device, self.control = DeviceBuilder(system, device), device, device.control
        self.row = system.columns[device.kind][device.name]
        self.rated, self.most = ratings(device)
        self.set_low, self.set_high = set_power(device, system.case.periods)

    def write(self) -> None:
        builder, row, control = self.builder, self.row, self.control
        for t in builder.periods:
            on = row["on"][t] if "on" in row and not is_one(row["on"][t]) else builder.fed[t]
            p = row["p_mw"][t] if "p_mw" in row else row["discharge_mw"][t] - row["charge_mw"][t]
            if is_number(on) and not on:
                continue
            if control.power_factor and np.isinf(self.most):
                builder.require(
                    "power_factor", t, row["q_mvar"][t] == float(control.q_per_p(self.rated)) * p, "rule"
                )
            elif control.sets_reactive_power and not (control.q_of_u or self._is_site):
                self._by_power(t, p, row["q_mvar"][t], on)
            if control.reads_voltage and not self._is_site:
                self._by_voltage(t, p, row["q_mvar"][t], on)

    @property
    def _is_site(self) -> bool:
        """Its curves grow with a size that is not known yet, so only their ranges are kept."""
        return bool(vars(self.device).get("candidate"))

    def _by_voltage(self, t: int, p: Expr, q: Expr, on: Expr) -> None:
        control, rated, most = self.control, self.rated, self.most
        vm, (low, high) = self.builder.voltage(self.device.bus, t), (self.set_low[t], self.set_high[t])
        q_curve = [
            (u, float(control.reactive_base(rated, most)) * share) for u, share in control.curve("q_of_u")
        ]
        p_curve = [(u, float(rated) * share) for u, share in control.curve("p_of_u")]
        # The room that the active power leaves for the reactive power, at the least and at the most.
        powers = [max(abs(low), abs(high)), 0.0 if p_curve else np.clip(0.0, low, high)]
        rooms = [
            most if control.priority == "reactive" or np.isinf(most) else np.sqrt(max(most**2 - x**2, 0.0))
            for x in powers
        ]
        levels = [sign * float(room) for room in rooms for sign in (-1, 0, 1)] if np.isfinite(most) else []
        knots = _knots(span(vm), *_corners(q_curve, levels), *_corners(p_curve, [low, high]))
        at, strips = np.array(list(pairwise(knots))), []
        if q_curve:
            asked = [np.clip(along(tuple(q_curve), at), -room, room) for room in rooms]
            strips.append(Strip("q", q, np.minimum(*asked), np.maximum(*asked)))
        if control.curtails and np.isfinite([low, high]).all():
            least = control.powers(np.full(at.shape, low), at, rated, most)[0]
            cap = along(tuple(p_curve), at) if p_curve else np.full(at.shape, high)
            strips.append(Strip("p", p, least, np.minimum(cap, high)))
        self._keep("u", t, vm, at, strips, on)

    def _by_power(self, t: int, p: Expr, q: Expr, on: Expr) -> None:
        control, rated, (low, high) = self.control, self.rated, span(p)
        if not (-np.inf < low < high < np.inf) or control.priority == "reactive":
            return  # its limits say all that is known
        corners = [
            float(rated) * share for share, _ in (*control.curve("q_of_p"), *control.curve("cos_phi_of_p"))
        ]
        for (a, first), (b, last) in pairwise(control.curve("cos_phi_of_p")):
            corners += (rated * np.linspace(a, b, _PIECES + 1)).tolist() if first != last else []
        at = np.array(list(pairwise(_knots((low, high), 0.0, *corners))))
        if control.q_of_p:
            lines = [rated * along(control.curve("q_of_p"), at / rated)]
        else:  # tan φ is monotonic on each segment
            lines = [at * control.q_per_p(at[:, [end]] / rated) for end in (0, 1)]
        cut = np.any([np.hypot(at, line) > self.most for line in lines], axis=(0, 2))
        lines.append(np.where(cut[:, None], 0.0, lines[0]))
        self._keep("p", t, p, at, [Strip("q", q, np.min(lines, axis=0), np.max(lines, axis=0))], on)

    def _keep(self, name: str, t: int, x: Expr, at: Array, strips: Sequence[Strip], on: Expr) -> None:
        """While the device is on, x lies on one of the segments `at`, and each quantity within its strip."""
        builder, count = self.builder, len(at)
        if not strips:
            return
        chosen = [builder.binary("curve_segment", t, name, k) for k in range(count)] if count > 1 else [on]
        shares = [builder.var("curve_share", t, 0.0, 1.0, name, k, size=1) for k in range(count)]
        for k, (share, segment) in enumerate(zip(shares, chosen, strict=True)):
            builder.require("curve_share", t, share <= segment, name, k)
        if count > 1:
            builder.require("curve_segment", t, total(chosen) == on, name)

        def line(values: Array) -> Expr:
            parts = zip(values.tolist(), chosen, shares, strict=True)
            return total(first * segment + (last - first) * share for (first, last), segment, share in parts)

        def between(label: str, value: Expr, low: Expr, high: Expr | None) -> None:
            if high is None:
                builder.require("curve", t, value == low, name, label)
            else:
                builder.require("curve_low", t, value >= low, name, label)
                builder.require("curve_high", t, value <= high, name, label)

        first, last = (float(end) * (1 - on) for end in (at.min(), at.max()))
        between("x", x, line(at) + first, None if is_one(on) else line(at) + last)
        for strip in strips:
            is_line = np.allclose(strip.low, strip.high, rtol=0, atol=1e-12)
            between(strip.column, strip.value, line(strip.low), None if is_line else line(strip.high))


def _corners(curve: Sequence[tuple[float, float]], levels: Sequence[float]) -> list[float]:
    """Where a curve has its points, and where it crosses these levels."""
    crossings = (
        x + (level - y) / (next_y - y) * (next_x - x)
        for (x, y), (next_x, next_y) in pairwise(curve)
        for level in levels
        if min(y, next_y) < level < max(y, next_y)
    )
    return [*(x for x, _ in curve), *crossings]


def _knots(ends: tuple[float, float], *corners: float) -> list[float]:
    inside = {round(float(x), 12) for x in corners if ends[0] + 1e-9 < x < ends[1] - 1e-9}
    return [ends[0], *sorted(inside), ends[1]]
