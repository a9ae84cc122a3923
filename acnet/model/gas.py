"""Gas flow, in squared pressures. With line pack, the pressures themselves are variables too."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from acnet.case.devices import CompressorMotor
from acnet.case.gas import Compressor, DecisionGroup, GasArc, GasNetwork, Pipe, Regulator, Station, Valve
from acnet.case.line_pack import in_segments
from acnet.case.plan import ACTIVE, CLOSED, OPEN
from acnet.case.record import Id
from acnet.errors import InputError
from acnet.graph import on_loops, spanning_order
from acnet.model import relations as rel
from acnet.model.block import Expr, Key, is_number, magnitude, span, total
from acnet.model.line_pack import LinePack
from acnet.model.system import System


class _Rule(NamedTuple):
    """An expression that is at most 0 in one state of an arc, the limit behind it, and its slope in that."""

    excess: Expr
    limit: str = ""
    slope: Expr = 1.0


def add_gas(system: System) -> None:
    """Write the gas network, once the devices have made their injections."""
    if (whole := system.case.gas) is None:
        return
    network = in_segments(whole)
    periods = [GasBuilder(system, network, t) for t in system.periods]
    line_pack = LinePack(system, network, [one.pressures for one in periods]) if whole.line_pack else None
    for period in periods:
        system.tick()
        period.write()
    if line_pack:
        line_pack.finish(whole)


class GasBuilder:
    """Writes one period. Its pressures exist from the start, as line pack ties them to other periods."""

    def __init__(self, system: System, network: GasNetwork, t: int) -> None:
        self.system, self.network, self.t, self.block = system, network, t, system.block
        self.nodes = {node.id: node for node in network.nodes}
        self.squared: dict[Id, Expr] = {}
        self.pressures: dict[Id, Expr] = {}  # without line pack, only where a rule needs them
        self._chosen: dict[tuple[str, Id], dict[int, Expr]] = {}  # 1 for the state that an arc is in
        self._motors = {str(motor.compressor): motor for motor in system.case.of(CompressorMotor)}
        for node in network.nodes:
            limits = node.min_pressure_bar**2, node.max_pressure_bar**2
            squared = self.block.var(
                "pressure_squared", system.key(node.id, t), *limits, system.sizes.pressure_bar**2
            )
            self.squared[node.id] = squared
            pressure = self._pressure(node.id) if network.line_pack else abs(squared) ** 0.5
            system.columns["gas_node"][node.id].setdefault("pressure_bar", []).append(pressure)

    def write(self) -> None:
        system, t = self.system, self.t
        ranges = self._flow_ranges()
        for arc in self.network.arcs:
            low, high = ranges[arc.kind, arc.id]
            flow = self._add_pipe(arc, low, high) if isinstance(arc, Pipe) else self._add_link(arc, low, high)
            system.columns[arc.kind][arc.id].setdefault("flow_m3_per_h", []).append(flow)
            system.gas_m3_per_h[arc.from_node, t].append(-flow)
            system.gas_m3_per_h[arc.to_node, t].append(flow)
            if arc.price_per_m3:
                self._pay_transport(arc, flow)
        for name in self.nodes:
            self.block.balance("gas_balance", system.key(name, t), system.gas_m3_per_h[name, t])
        for number, group in enumerate(self.network.decision_groups, 1):
            self._add_group(group, system.key(number, t))

    def _flow_ranges(self) -> dict[Hashable, tuple[float, float]]:
        """What each arc can carry in any solution, before its own limits."""
        arcs = {(arc.kind, arc.id): arc for arc in self.network.arcs}
        side: dict[Hashable, list[float]] = {
            n: list(span(total(self.system.gas_m3_per_h[n, self.t]))) for n in self.nodes
        }
        # Flow splits into paths, which carry at most what enters or leaves, and cycles. A cycle through a
        # pipe is limited by the pressures; one through no pipe serves nothing, and is not considered.
        entering, leaving = (
            sum(max(sign * ends[k], 0.0) for ends in side.values()) for k, sign in ((1, 1), (0, -1))
        )
        burnt = sum(map(self._most_fuel, self.network.compressors))
        most = min(entering, leaving * (1 + burnt) ** len(self.network.compressors))
        edges = [(name, arc.from_node, arc.to_node) for name, arc in arcs.items()]
        looped = on_loops(edges)
        if any(isinstance(arcs[name], Station) for name in looped):
            most += (1 + burnt) * sum(max(map(abs, self._by_pressure(pipe))) for pipe in self.network.pipes)
        ranges: dict[Hashable, tuple[float, float]] = dict.fromkeys(arcs, (-most, most))
        for compressor in self.network.compressors:
            if share := self._most_fuel(compressor):
                side[compressor.from_node][0] -= share * most
        # An arc on no loop carries what its far side injects. The tree grows from the largest supply, whose
        # own range is often unlimited.
        for name, parent, child in reversed(spanning_order(edges, [max(side, key=lambda n: side[n][1])])):
            low, high = side[child]
            side[parent] = [side[parent][0] + low, side[parent][1] + high]
            if name not in looped:
                low, high = (low, high) if arcs[name].from_node == child else (-high, -low)
                ranges[name] = max(low, -most), min(high, most)
        return ranges

    def _by_pressure(self, pipe: Pipe) -> list[float]:
        drops = span(self.squared[pipe.from_node] - self.squared[pipe.to_node])
        return [math.copysign(self.network.pipe_constant(pipe) * abs(drop) ** 0.5, drop) for drop in drops]

    def _flow(self, name: str, arc: GasArc, low: float, high: float) -> Expr:
        return self.block.var(
            f"{arc.kind}_{name}", self.system.key(arc.id, self.t), low, high, self.system.sizes.gas_m3_per_h
        )

    def _add_pipe(self, pipe: Pipe, low: float, high: float) -> Expr:
        lows, highs = zip((low, high), pipe.flow_limits(), self._by_pressure(pipe), strict=True)
        flow = self._flow("flow", pipe, max(lows), min(highs))
        key, k = self.system.key(pipe.id, self.t), self.network.pipe_constant(pipe)
        ends = self.squared[pipe.from_node], self.squared[pipe.to_node]
        law = rel.Weymouth(key, flow, *ends, k, max(lows), min(highs), pipe.flow_limits())
        if self.network.line_pack:
            law.pressures = self.pressures[pipe.from_node], self.pressures[pipe.to_node]
        self.system.relations.append(law)
        return flow

    def _pay_transport(self, arc: GasArc, flow: Expr) -> None:
        key, carried = self.system.key(arc.id, self.t), self._flow("carried", arc, 0.0, magnitude(flow))
        for sign in (1, -1):
            self.block.require(f"{arc.kind}_transport", (*key, sign), carried >= sign * flow)
        self.system.cost.append(self.system.case.period_h * arc.price_per_m3 * carried)

    def _highest_ratio(self, compressor: Compressor) -> float:
        inlet = max(self.nodes[compressor.from_node].min_pressure_bar, compressor.min_inlet_pressure_bar or 0)
        outlet = self.nodes[compressor.to_node].max_pressure_bar
        most = min(compressor.max_ratio or math.inf, outlet / inlet if inlet else math.inf)
        if math.isinf(most):
            raise InputError(
                f"compressor {compressor.id} needs power, so it needs max_ratio or a lowest inlet pressure"
            )
        return max(most, compressor.min_ratio)

    def _fuel_per_mw(self, compressor: Compressor) -> float:
        """In m³/h for each MW at its shaft."""
        return 0.0 if str(compressor.id) in self._motors else self.network.fuel_m3_per_mwh(compressor)

    def _most_fuel(self, compressor: Compressor) -> float:
        """As a share of its flow."""
        if not compressor.needs_power:
            return compressor.fuel_share
        factor, exponent = self.network.power_law(compressor)
        lift = self._highest_ratio(compressor) ** exponent - 1
        return compressor.fuel_share + factor * lift * self._fuel_per_mw(compressor)

    def _drive(self, compressor: Compressor, flow: Expr, on: Expr) -> None:
        """Its shaft power, which is burnt at the inlet or drawn by its motor."""
        system, key = self.system, self.system.key(compressor.id, self.t)
        (factor, exponent), highest = self.network.power_law(compressor), self._highest_ratio(compressor)
        if math.isinf(most := (highest**exponent - 1) * span(flow)[1] if highest > 1 else 0.0):
            raise InputError(f"compressor {compressor.id} needs power, so it needs max_flow_m3_per_h")
        lifted = self.block.var("compressor_lifted", key, 0.0, most, 0.1 * system.sizes.gas_m3_per_h)
        ends, power = (self.squared[compressor.from_node], self.squared[compressor.to_node]), factor * lifted
        system.relations.append(
            rel.Compression(key, lifted, flow, *ends, on, exponent, compressor.min_ratio, highest)
        )
        system.columns[compressor.kind][compressor.id].setdefault("power_mw", []).append(power)
        if compressor.max_power_mw is not None:
            self.block.require("compressor_power", key, power <= compressor.max_power_mw)
        if motor := self._motors.get(str(compressor.id)):
            drawn = system.columns[motor.kind][motor.name]["p_mw"][self.t]
            efficiency = compressor.drive_efficiency or 1.0
            if motor.max_p_mw is None and not is_number(drawn):
                drawn.upper = 1.1 * factor * most / efficiency  # it never binds, but a relaxation needs one
            self.block.require("compressor_driven", key, efficiency * drawn == power)
        else:
            system.gas_m3_per_h[compressor.from_node, self.t].append(-self._fuel_per_mw(compressor) * power)

    def _add_link(self, arc: GasArc, low: float, high: float) -> Expr:
        """A valve or station is in one of its states, each with its own flow range and pressure rules."""
        system, key, states = self.system, self.system.key(arc.id, self.t), _states(arc)
        low, high = max(low, arc.flow_limits()[0]), min(high, arc.flow_limits()[1])
        chosen = {
            s: self.block.binary(f"{arc.kind}_state", (*key, s)) if len(states) > 1 else 1 for s in states
        }
        self._chosen[arc.kind, arc.id] = chosen
        self.block.require(f"{arc.kind}_one_state", key, total(chosen.values()) == 1)
        if len(states) > 1 and math.isinf(high - low):
            raise InputError(f"{arc.kind} {arc.id} can change state, so it needs max_flow_m3_per_h")
        flows = {}
        for state, on in chosen.items():
            if state != CLOSED:
                least = max(low, 0.0) if state == ACTIVE else low
                name = "active_flow" if state == ACTIVE else "open_flow"
                flows[state] = self._flow(
                    name, arc, *((least, high) if is_number(on) else (min(least, 0), max(high, 0)))
                )
                if not is_number(on):
                    self.block.require(f"{arc.kind}_least", (*key, state), flows[state] >= least * on)
                    self.block.require(f"{arc.kind}_most", (*key, state), flows[state] <= high * on)
            self._add_rules(arc, state, on)
        if isinstance(arc, Compressor):
            system.gas_m3_per_h[arc.from_node, self.t].append(-arc.fuel_share * flows[ACTIVE])
            if arc.needs_power:
                self._drive(arc, flows[ACTIVE], chosen[ACTIVE])
        system.columns[arc.kind][arc.id].setdefault("state", []).append(
            total(s * on for s, on in chosen.items())
        )
        return total(flows.values())

    def _add_group(self, group: DecisionGroup, key: Key) -> None:
        """One decision is taken. It bars the states and the directions of flow that it does not allow."""
        count = len(group.decisions)
        taken = [self.block.binary("decision", (*key, n)) if count > 1 else 1 for n in range(count)]
        self.block.require("one_decision", key, total(taken) == 1)
        asked = defaultdict(list)
        for decision, on in zip(group.decisions, taken, strict=True):
            for setting in decision.settings:
                asked[setting.kind, setting.id].append((setting, on))
        for (kind, name), settings in asked.items():
            for state, chosen in self._chosen[kind, name].items():
                if barring := [on for setting, on in settings if state not in setting.states]:
                    self.block.require("decided", (*key, kind, name, state), chosen + total(barring) <= 1)
            for direction, sign in (("forward", -1), ("backward", 1)):
                barring = [on for setting, on in settings if setting.direction == direction]
                against = sign * self.system.columns[kind][name]["flow_m3_per_h"][-1]
                if barring and (most := span(against)[1]) > 0:
                    if math.isinf(most):
                        raise InputError(f"{kind} {name} has a direction, so it needs max_flow_m3_per_h")
                    place = (*key, kind, name, direction)
                    self.block.require("decided_direction", place, against <= most * (1 - total(barring)))

    def _add_rules(self, arc: GasArc, state: int, on: Expr) -> None:
        """With line pack, the rules are in the pressures, and a relaxation also takes their squares."""
        key, rules = self.system.key(arc.id, self.t, arc.kind, state), list(self._rules(arc, state, 2))
        squares: list[Expr | None] = [None] * len(rules)
        if self.network.line_pack:
            rules, squares = list(self._rules(arc, state, 1)), [rule.excess for rule in rules]
        for number, (rule, squared) in enumerate(zip(rules, squares, strict=True)):
            self.system.relations.append(
                rel.PressureRule((*key, number), rule.excess, on, rule.limit, rule.slope, squared)
            )

    def _rules(self, arc: GasArc, state: int, power: int) -> Iterator[_Rule]:
        """In the pressures to the power 1 or 2."""
        inlet, outlet = (
            (self.pressures, self.squared)[power - 1][end] for end in (arc.from_node, arc.to_node)
        )

        def slope(limit: float) -> float:
            return power * limit ** (power - 1)

        if state == OPEN:
            yield from (_Rule(inlet - outlet), _Rule(outlet - inlet))
            return
        if state == CLOSED:
            limit = arc.max_drop_bar if isinstance(arc, Valve) else None
            yield from self._drop_rule(arc.from_node, arc.to_node, limit, "max_drop_bar")
            yield from self._drop_rule(arc.to_node, arc.from_node, limit, "max_drop_bar")
            return
        assert isinstance(arc, Station)
        yield _Rule(arc.min_ratio**power * inlet - outlet, "min_ratio", slope(arc.min_ratio) * inlet)
        if arc.max_ratio is not None:
            yield _Rule(outlet - arc.max_ratio**power * inlet, "max_ratio", slope(arc.max_ratio) * inlet)
        if (bar := arc.min_inlet_pressure_bar) is not None:
            yield _Rule(bar**power - inlet, "min_inlet_pressure_bar", slope(bar))
        if (bar := arc.max_outlet_pressure_bar) is not None:
            yield _Rule(outlet - bar**power, "max_outlet_pressure_bar", slope(bar))
        if isinstance(arc, Regulator):
            least = None if arc.min_drop_bar is None else -arc.min_drop_bar
            yield from self._drop_rule(arc.from_node, arc.to_node, arc.max_drop_bar, "max_drop_bar")
            yield from self._drop_rule(arc.to_node, arc.from_node, least, "min_drop_bar")

    def _drop_rule(self, high: Id, low: Id, most: float | None, limit: str) -> Iterator[_Rule]:
        """p_high − p_low ≤ most. Only a rule that can bind, and is not 0, needs the unsquared pressures."""
        if most is None or self.nodes[high].max_pressure_bar - self.nodes[low].min_pressure_bar <= most:
            return
        if most or self.network.line_pack:
            yield _Rule(self._pressure(high) - self._pressure(low) - most, limit)
        else:
            yield _Rule(self.squared[high] - self.squared[low], limit, 2 * abs(self.squared[low]) ** 0.5)

    def _pressure(self, name: Id) -> Expr:
        if name not in self.pressures:
            key, node = self.system.key(name, self.t), self.nodes[name]
            limits = node.min_pressure_bar, node.max_pressure_bar
            self.pressures[name] = self.block.var(
                "pressure_bar", key, *limits, self.system.sizes.pressure_bar
            )
            square = rel.Pressure if self.network.line_pack else rel.Square
            self.system.relations.append(
                square((*key, "pressure"), self.squared[name], self.pressures[name], *limits, "both")
            )
        return self.pressures[name]


def _states(arc: GasArc) -> list[int]:
    if isinstance(arc, Station):
        return [ACTIVE] + [OPEN] * arc.can_bypass + [CLOSED] * arc.can_close
    assert isinstance(arc, Valve)
    return {"open": [OPEN], "closed": [CLOSED], "decide": [OPEN, CLOSED]}[arc.state]
