"""Steady-state gas flow, in squared pressures."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from acnet.case.gas import Compressor, DecisionGroup, GasArc, GasNetwork, Pipe, Regulator, Station, Valve
from acnet.case.plan import ACTIVE, CLOSED, OPEN
from acnet.case.record import Id
from acnet.errors import InputError
from acnet.graph import on_loops, spanning_order
from acnet.model import relations as rel
from acnet.model.block import Expr, Key, is_number, span, total
from acnet.model.system import System


class _Rule(NamedTuple):
    """An expression that is at most 0 in one state of an arc, the limit behind it, and its slope in that."""

    excess: Expr
    limit: str = ""
    slope: Expr = 1.0


class GasBuilder:
    """Writes one period, once the devices have made their injections."""

    def __init__(self, system: System, network: GasNetwork, t: int) -> None:
        self.system, self.network, self.t, self.block = system, network, t, system.block
        self.nodes = {node.id: node for node in network.nodes}
        self.squared: dict[Id, Expr] = {}
        self._pressures: dict[Id, Expr] = {}
        self._chosen: dict[tuple[str, Id], dict[int, Expr]] = {}  # 1 for the state that an arc is in

    def write(self) -> None:
        system, t = self.system, self.t
        for node in self.network.nodes:
            limits = node.min_pressure_bar**2, node.max_pressure_bar**2
            squared = self.block.var(
                "pressure_squared", system.key(node.id, t), *limits, system.sizes.pressure_bar**2
            )
            self.squared[node.id] = squared
            system.columns["gas_node"][node.id].setdefault("pressure_bar", []).append(abs(squared) ** 0.5)
        ranges = self._flow_ranges()
        for arc in self.network.arcs:
            low, high = ranges[arc.kind, arc.id]
            flow = self._add_pipe(arc, low, high) if isinstance(arc, Pipe) else self._add_link(arc, low, high)
            system.columns[arc.kind][arc.id].setdefault("flow_m3_per_h", []).append(flow)
            system.gas_m3_per_h[arc.from_node, t].append(-flow)
            system.gas_m3_per_h[arc.to_node, t].append(flow)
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
        burnt = sum(compressor.fuel_share for compressor in self.network.compressors)
        most = min(entering, leaving * (1 + burnt) ** len(self.network.compressors))
        edges = [(name, arc.from_node, arc.to_node) for name, arc in arcs.items()]
        looped = on_loops(edges)
        if any(isinstance(arcs[name], Station) for name in looped):
            most += (1 + burnt) * sum(max(map(abs, self._by_pressure(pipe))) for pipe in self.network.pipes)
        ranges: dict[Hashable, tuple[float, float]] = dict.fromkeys(arcs, (-most, most))
        for compressor in self.network.compressors:
            side[compressor.from_node][0] -= compressor.fuel_share * most if compressor.fuel_share else 0.0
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
        ends = self.squared[pipe.from_node], self.squared[pipe.to_node]
        k = self.network.pipe_constant(pipe)
        self.system.relations.append(
            rel.Weymouth(
                self.system.key(pipe.id, self.t), flow, *ends, k, max(lows), min(highs), pipe.flow_limits()
            )
        )
        return flow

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
            for number, (excess, *named) in enumerate(self._rules(arc, state)):
                system.relations.append(rel.PressureRule((*key, arc.kind, state, number), excess, on, *named))
        if isinstance(arc, Compressor):
            system.gas_m3_per_h[arc.from_node, self.t].append(-arc.fuel_share * flows[ACTIVE])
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

    def _rules(self, arc: GasArc, state: int) -> Iterator[_Rule]:
        inlet, outlet = self.squared[arc.from_node], self.squared[arc.to_node]
        if state == OPEN:
            yield from (_Rule(inlet - outlet), _Rule(outlet - inlet))
            return
        if state == CLOSED:
            limit = arc.max_drop_bar if isinstance(arc, Valve) else None
            yield from self._drop_rule(arc.from_node, arc.to_node, limit, "max_drop_bar")
            yield from self._drop_rule(arc.to_node, arc.from_node, limit, "max_drop_bar")
            return
        assert isinstance(arc, Station)
        yield _Rule(arc.min_ratio**2 * inlet - outlet, "min_ratio", 2 * arc.min_ratio * inlet)
        if arc.max_ratio is not None:
            yield _Rule(outlet - arc.max_ratio**2 * inlet, "max_ratio", 2 * arc.max_ratio * inlet)
        if (bar := arc.min_inlet_pressure_bar) is not None:
            yield _Rule(bar**2 - inlet, "min_inlet_pressure_bar", 2 * bar)
        if (bar := arc.max_outlet_pressure_bar) is not None:
            yield _Rule(outlet - bar**2, "max_outlet_pressure_bar", 2 * bar)
        if isinstance(arc, Regulator):
            least = None if arc.min_drop_bar is None else -arc.min_drop_bar
            yield from self._drop_rule(arc.from_node, arc.to_node, arc.max_drop_bar, "max_drop_bar")
            yield from self._drop_rule(arc.to_node, arc.from_node, least, "min_drop_bar")

    def _drop_rule(self, high: Id, low: Id, most: float | None, limit: str) -> Iterator[_Rule]:
        """p_high − p_low ≤ most. Only a rule that can bind, and is not 0, needs the unsquared pressures."""
        if most is None or self.nodes[high].max_pressure_bar - self.nodes[low].min_pressure_bar <= most:
            return
        if most:
            yield _Rule(self._pressure(high) - self._pressure(low) - most, limit)
        else:
            yield _Rule(self.squared[high] - self.squared[low], limit, 2 * abs(self.squared[low]) ** 0.5)

    def _pressure(self, name: Id) -> Expr:
        if name not in self._pressures:
            key, node = self.system.key(name, self.t), self.nodes[name]
            limits = node.min_pressure_bar, node.max_pressure_bar
            self._pressures[name] = self.block.var(
                "pressure_bar", key, *limits, self.system.sizes.pressure_bar
            )
            self.system.relations.append(
                rel.Square((*key, "pressure"), self.squared[name], self._pressures[name], *limits, "both")
            )
        return self._pressures[name]


def _states(arc: GasArc) -> list[int]:
    if isinstance(arc, Station):
        return [ACTIVE] + [OPEN] * arc.can_bypass + [CLOSED] * arc.can_close
    assert isinstance(arc, Valve)
    return {"open": [OPEN], "closed": [CLOSED], "decide": [OPEN, CLOSED]}[arc.state]
