"""What several devices share: unit commitment, cost curves, storage, fuel and inverters."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from acnet.case.devices import Burner, Caes, Cost, Inverter, Mode, Storage, Unit
from acnet.model.block import Expr, is_number, magnitude, span, total
from acnet.model.device_builder import DeviceBuilder, Limit, is_one
from acnet.model.relations import Circle, Product, Square

Points = Sequence[tuple[float, float]]
_LARGE = 100.0  # times a typical power, or times what a store can take in a period
_STEEP = 1e4  # times the slopes before it: a segment of a cost curve that is a penalty
_CHANGES = ("starts", "stops", "stays")


def commit(
    builder: DeviceBuilder, unit: Unit, column: str, least: Limit, most: Limit
) -> tuple[list[Expr], list[Expr]]:
    """The unit's state u and main set point x, with least u ≤ x ≤ most u, minimum times and ramps.

    start[t] − stop[t] = u[t] − u[t−1]. A unit that is not committable has u = 1 while it is fed.
    One that loses its supply stops at once, whatever its ramps.
    """
    low, high, fed = builder.series(least, -math.inf), builder.series(most, math.inf), builder.fed
    reach = max(map(abs, [*low, *high, unit.initial_mw or 0.0]))
    if not unit.committable:
        x, always = builder.set_points_while(fed, column, low, high), [1] * len(low)
        if all(map(is_one, fed)):
            _ramp(builder, unit, x, always, [0] * len(low), math.inf)
        elif reach < math.inf:  # with no limit on the output, only the check can hold the ramps
            freed = [reach * (2 - before - now) for before, now in pairwise([1, *fed])]
            _ramp(builder, unit, x, always, freed, math.inf)
        return fed, x
    on = switched_on(builder)
    x = builder.set_points(column, [min(v, 0.0) for v in low], [max(v, 0.0) for v in high])
    ramps = unit.ramp_up_mw_per_h, unit.ramp_down_mw_per_h, unit.start_ramp_mw, unit.stop_ramp_mw
    if ramps != (None,) * 4 and reach > _LARGE * builder.system.sizes.power_mw:
        # A large limit is later cut to what can flow, for which it has to stand alone before a binary.
        start, stop, stays = ([builder.binary(name, t) for t in builder.periods] for name in _CHANGES)
        for t in builder.periods:
            builder.require("stays", t, stays[t] == on[t] - start[t])
    else:  # the rules below leave start and stop no choice, so they need not be integers
        start, stop = (
            [builder.var(name, t, 0, 1, size=1) for t in builder.periods] for name in ("start", "stop")
        )
        stays = [on[t] - start[t] for t in builder.periods]
    for t in builder.periods:
        builder.require("least", t, x[t] >= low[t] * on[t])
        if _binds(unit.start_ramp_mw, high[t]):
            builder.require("most", t, x[t] <= high[t] * stays[t] + unit.start_ramp_mw * start[t])
        else:
            builder.require("most", t, x[t] <= high[t] * on[t])
        builder.require("change", t, start[t] - stop[t] == on[t] - (on[t - 1] if t else int(unit.initial_on)))
        if t and _binds(unit.stop_ramp_mw, high[t - 1]):
            most_before = high[t - 1] * (stays[t] + 1 - fed[t]) + unit.stop_ramp_mw * stop[t]
            builder.require("stop_ramp", t, x[t - 1] <= most_before)
        builder.pay(0.0, once=unit.start_cost * start[t] + unit.stop_cost * stop[t])
    if _binds(unit.stop_ramp_mw, unit.initial_mw or 0.0):
        if is_one(fed[0]):
            stop[0].setub(0)
        else:
            builder.require("stop_ramp", 0, stop[0] <= 1 - fed[0])
    _minimum_times(builder, unit, on, start, stop)
    _ramp(builder, unit, x, stays, [reach * (start[t] + stop[t]) for t in builder.periods], 2 * reach)
    return on, x


def switched_on(builder: DeviceBuilder) -> list[Expr]:
    """The binary set point `on`, which is 0 while the device is dark."""
    on = builder.report("on", [builder.binary("on", t) for t in builder.periods])
    for t, fed in enumerate(builder.fed):
        if not is_one(fed):
            builder.require("on_if_fed", t, on[t] <= fed)
    return on


def _binds(ramp: float | None, high: float) -> bool:
    return ramp is not None and ramp < high


def _minimum_times(
    builder: DeviceBuilder, unit: Unit, on: list[Expr], start: list[Expr], stop: list[Expr]
) -> None:
    """Σ start over the last `up` periods ≤ u[t], and Σ stop over the last `down` ≤ 1 − u[t]."""

    def periods(hours: float) -> int:
        return math.ceil(hours / builder.hours - 1e-9)

    up, down = max(periods(unit.min_up_h), 1), max(periods(unit.min_down_h), 1)
    owed_h = (
        0.0
        if unit.initial_h is None
        else (unit.min_up_h if unit.initial_on else unit.min_down_h) - unit.initial_h
    )
    excused = builder.excused if unit.min_up_h else 0
    builder.system.shortfalls.append(excused)
    for t in builder.periods:
        builder.require("min_up", t, total(start[max(t - up + 1, 0) : t + 1]) <= on[t] + up * excused)
        if not is_number(excused):
            builder.require("started", t, start[t] <= on[t])
        builder.require("min_down", t, total(stop[max(t - down + 1, 0) : t + 1]) <= 1 - on[t])
        if t < periods(owed_h) and unit.initial_on and not is_number(excused):
            builder.require("initial_state", t, on[t] >= 1 - excused)
        elif t < periods(owed_h):
            builder.require("initial_state", t, on[t] == int(unit.initial_on))


def _ramp(
    builder: DeviceBuilder, unit: Unit, x: list[Expr], stays: list[Expr], freed: list[Expr], widest: float
) -> None:
    """|x[t] − x[t−1]| ≤ rate × hours while the unit stays on. No step can be above `widest`.

    `freed` is the largest output there is when the unit starts or stops, and otherwise 0.
    """
    for t in builder.periods:
        before = x[t - 1] if t else unit.initial_mw
        for name, sign, rate in (
            ("ramp_up", 1, unit.ramp_up_mw_per_h),
            ("ramp_down", -1, unit.ramp_down_mw_per_h),
        ):
            if before is not None and rate is not None and (step := rate * builder.hours) < widest:
                builder.require(name, t, sign * (x[t] - before) <= step * stays[t] + freed[t])


def pay_curve(builder: DeviceBuilder, name: str, t: int, cost: Cost, x: Expr, on: Expr = 1) -> None:
    """Pay `cost` at x, which is 0 while `on` is 0."""
    money = cost.per_h * on + cost.per_mwh * x
    if cost.per_mw2h:
        money += weighted_square(builder, name, t, cost.per_mw2h, x, on)
    if cost.per_mw3h:
        money += cost.per_mw3h * _cube(builder, name, t, x)
    if cost.points:
        money += _pieces(builder, name, t, cost.points, x, on)
    builder.pay(money)


def _bounded(builder: DeviceBuilder, x: Expr) -> tuple[float, float]:
    low, high = span(x)
    if math.isinf(high - low):
        raise builder.refuse("a cost that is not convex needs lower and upper limits on the output")
    return low, high


def weighted_square(
    builder: DeviceBuilder, name: str, t: int, weight: float, x: Expr, on: Expr, size: float | None = None
) -> Expr:
    """weight x², through a variable that is held only on the side that a cost presses against."""
    low, high = span(x) if weight > 0 else _bounded(builder, x)
    size = size or builder.system.sizes.power_mw
    y = builder.var("square", t, -math.inf if weight > 0 else 0.0, math.inf, name, size=size**2)
    builder.relate(Square(builder.key(t, name), y, x, low, high, "above" if weight > 0 else "below", on))
    return weight * y


def _cube(builder: DeviceBuilder, name: str, t: int, x: Expr) -> Expr:
    (low, high), size = _bounded(builder, x), builder.system.sizes.power_mw
    square = builder.var("square", t, 0.0, max(low**2, high**2), name, "cube", size=size**2)
    cube = builder.var("cube", t, low**3, high**3, name, size=size**3)
    builder.relate(Square(builder.key(t, name, "cube"), square, x, low, high, "both"))
    builder.relate(Product(builder.key(t, name), cube, x, square))
    return cube


def _lines(points: Points) -> list[tuple[float, float]]:
    """Each segment's slope and intercept."""
    slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(points)]
    return [(slope, y - slope * x) for slope, (x, y) in zip(slopes, points, strict=False)]


def cost_at_zero(cost: Cost) -> float:
    """What an hour costs as the output falls to 0."""
    if not cost.points:
        return cost.per_h
    return cost.per_h + _lines(cost.points)[sum(x < 0 for x, _ in cost.points[1:-1])][1]


def _pieces(builder: DeviceBuilder, name: str, t: int, points: Points, x: Expr, on: Expr) -> Expr:
    lines = _lines(points)
    steepest = max(abs(slope) for slope, _ in lines) or 1.0
    if np.any(np.diff([slope for slope, _ in lines]) < -1e-9 * steepest):
        return on_curve(builder, name, t, points, x, on, _bounded(builder, x))
    for k in range(len(lines) - 1, 0, -1):
        if lines[k][0] > _STEEP * max(abs(slope) for slope, _ in lines[:k]) > 0:
            # In one variable with the others, so steep a segment would hide them.
            beyond = builder.var("beyond", t, 0.0, math.inf, name, k)
            builder.require("beyond", t, beyond >= x - points[k][0] * on, name, k)
            return (lines[k][0] - lines[k - 1][0]) * beyond + _pieces(
                builder, name, t, points[: k + 1], x, on
            )
    # A convex cost is the highest of its lines. The variable is in MW at the steepest price.
    y = builder.var("curve", t, -math.inf, math.inf, name)
    for k, (slope, intercept) in enumerate(lines):
        builder.require("curve", t, steepest * y >= slope * x + intercept * on, name, k)
    return steepest * y


def on_curve(
    builder: DeviceBuilder, name: str, t: int, points: Points, x: Expr, on: Expr, ends: tuple[float, float]
) -> Expr:
    """The curve's exact value at x, with a binary a segment. Its end segments extend to `ends`."""
    lines = _lines(points)
    if len(lines) == 1:
        return lines[0][0] * x + lines[0][1] * on
    knots = [min(ends[0], points[0][0]), *(knot for knot, _ in points[1:-1]), max(ends[1], points[-1][0])]
    chosen = [builder.binary("segment", t, name, k) for k in range(len(lines))]
    parts, size = [], max(map(abs, knots))
    size = min(size, _LARGE * max(map(abs, knots[1:-1]))) or builder.system.sizes.power_mw
    for k, (low, high) in enumerate(pairwise(knots)):
        parts.append(builder.var("part", t, min(low, 0.0), max(high, 0.0), name, k, size=size))
        builder.require("segment_low", t, parts[k] >= low * chosen[k], name, k)
        builder.require("segment_high", t, parts[k] <= high * chosen[k], name, k)
    builder.require("one_segment", t, total(chosen) == on, name)
    builder.require("parts", t, total(parts) == x, name)
    return total(slope * parts[k] + intercept * chosen[k] for k, (slope, intercept) in enumerate(lines))


def _needs_state(mode: Mode) -> bool:
    return mode.least > 0 or mode.cost.per_h > 0 or bool(mode.cost.points)


@dataclass(frozen=True)
class Stored:
    power: dict[str, list[Expr]]  # by mode: filling, emptying and any other
    charging: list[Expr]
    level: list[Expr]

    @property
    def net(self) -> list[Expr]:
        filling, emptying, *_ = self.power.values()
        return [out - into for out, into in zip(emptying, filling, strict=True)]


def store(
    builder: DeviceBuilder,
    device: Storage,
    *,
    other_mode: Mode | None = None,
    withdrawn_mw: list[Expr] | None = None,
    window: Collection[int] | None = None,
    size: float | None = None,
) -> Stored:
    """e[t] = keep e[t−1] + hours (η_in charge[t] − discharge[t] / η_out − withdrawn[t]).

    It runs in one mode at a time, and only in the periods of `window`. `size` is that of a typical flow.
    """
    keep, hours = (1 - device.loss_per_h) ** builder.hours, builder.hours
    (into, out), (lowest, highest), initial = device.modes, device.level_limits, device.initial_level
    # No period can move more than the store holds, however large its limits are.
    room = _LARGE * (highest / hours + max(map(magnitude, withdrawn_mw or [0.0]))) / into.efficiency
    modes = [replace(mode, most=min(mode.most, room)) for mode in (into, out)]
    modes += [other_mode] if other_mode else []
    for mode in modes:
        # Ever less power would earn the same, and none would earn nothing: there is no best plan.
        if mode.most > 0 == mode.least and cost_at_zero(mode.cost) < -1e-9:
            raise builder.refuse(f"{mode.name}_cost is negative just above 0 MW: give it the point [0, 0]")
    usable = [float(window is None or t in window) for t in builder.periods]
    power = {
        m.name: builder.set_points_while(
            builder.fed, m.name + device.flow_ending, 0.0, [m.most * use for use in usable], size
        )
        for m in modes
    }
    charging = [_one_mode(builder, t, modes, power) if usable[t] else 0 for t in builder.periods]
    floor = [lowest] * len(usable)
    if lowest and device.loss_per_h and not is_number(builder.excused):
        floor = [lowest * keep ** (t + 1) for t in builder.periods]  # what its leak alone can do
    level = builder.set_points(device.level_column, floor, highest, size)
    for t in builder.periods:
        if floor[t] < lowest:
            short = builder.shortfall("level", t, lowest - floor[t], lowest)
            builder.require("least_level", t, level[t] >= lowest - short)
        gain = (
            into.efficiency * power[into.name][t]
            - power[out.name][t] / out.efficiency
            - (withdrawn_mw[t] if withdrawn_mw else 0.0)
        )
        builder.require("level", t, level[t] == keep * (level[t - 1] if t else initial) + hours * gain)
    tie_end(builder, device.final, level[-1], initial)
    return Stored(power, charging, level)


def tie_end(builder: DeviceBuilder, final: str, last: Expr, initial: float) -> None:
    """Hold the last level to the initial one, as `final` says."""
    if final == "free":
        return
    t = builder.periods[-1]
    wanted = initial - builder.shortfall("final_level", t, initial, initial)
    if final == "initial":
        wanted += builder.shortfall("final_room", t, last.ub - initial, initial)
    builder.require("final_level", t, last == wanted if final == "initial" else last >= wanted)


def _one_mode(builder: DeviceBuilder, t: int, modes: list[Mode], power: dict[str, list[Expr]]) -> Expr:
    """Allow one mode in period t, and return whether it is charging.

    A mode with no minimum and no fixed cost needs no binary: it is on when all others are off.
    """
    filling, modes = modes[0].name, [mode for mode in modes if mode.most > 0]
    needed = isinstance(builder.device, Caes) or any(map(_needs_state, modes))
    if not (builder.system.store_modes or needed):
        for mode in modes:
            pay_curve(builder, mode.name, t, mode.cost, power[mode.name][t])
        return 0
    rest = next((m for m in reversed(modes) if not _needs_state(m) and m.name != filling), None)
    on = {mode.name: builder.binary("mode", t, mode.name) for mode in modes if mode is not rest}
    builder.require("one_mode", t, total(on.values()) <= 1)
    if rest:
        on[rest.name] = 1 - total(on.values())
    for mode in modes:
        builder.require("least", t, power[mode.name][t] >= mode.least * on[mode.name], mode.name)
        builder.require("most", t, power[mode.name][t] <= mode.most * on[mode.name], mode.name)
        pay_curve(builder, mode.name, t, mode.cost, power[mode.name][t], on[mode.name])
    return on.get(filling, 0)


def burn(
    builder: DeviceBuilder, burner: Burner, fuel_mw: list[Expr], output_mw: list[Expr], evenly: bool = False
) -> None:
    """Pay for fuel, count its emission, and draw it from the gas network if the unit is on one."""
    price, gas = builder.series(burner.fuel_price_per_mwh), builder.system.case.gas
    drawn = [total(fuel_mw) / len(fuel_mw)] * len(fuel_mw) if evenly else fuel_mw
    for t in builder.periods:
        builder.pay(price[t] * fuel_mw[t])
        builder.emit(burner.emission_kg_per_mwh * output_mw[t] + burner.fuel_emission_kg_per_mwh * fuel_mw[t])
        if gas and burner.gas_node is not None:
            builder.gas(burner.gas_node, t, -drawn[t] / gas.energy_mwh_per_m3)


def positive_part(
    builder: DeviceBuilder, name: str, t: int, p: Expr, held_down: bool, size: float | None = None
) -> Expr:
    """At least max(p, 0), and no more if it is `held_down`. Without limits, only the check can hold it."""
    low, high = span(p)
    if low >= 0 or high <= 0:
        return p if low >= 0 else 0.0
    output = builder.var(name, t, 0.0, high, size=size)
    builder.require("output", t, output >= p)
    if held_down and math.isfinite(high - low):
        makes = builder.binary("makes", t)
        builder.require("making", t, output <= high * makes)
        builder.require("taking", t, output - p <= -low * (1 - makes))
    return output


def deliver(
    builder: DeviceBuilder, device: Inverter, p_mw: list[Expr], on: list[Expr] | None = None
) -> list[Expr]:
    """Deliver p_mw to the bus, with p² + q² ≤ max_s_mva² and q = 0 while off. Returns q."""
    rating = math.inf if device.max_s_mva is None else device.max_s_mva
    low = [max(v, -rating) for v in builder.series(device.min_q_mvar, -math.inf)]
    high = [min(v, rating) for v in builder.series(device.max_q_mvar, math.inf)]
    if not any(low + high):
        q = builder.report("q_mvar", [0.0] * len(low))
    else:
        q = builder.set_points_while(on or builder.fed, "q_mvar", low, high, rules=("least_q", "most_q"))
    for t in builder.periods:
        builder.power(device.bus, t, p_mw[t], q[t])
        if rating < math.inf:
            builder.relate(Circle(builder.key(t), p_mw[t], q[t], rating, 1.0, of_branch=False))
    return q
