"""A radial heat network whose flows are decisions. Each period is a steady state."""

import math
from collections import defaultdict

from acnet.case.heat import HeatNetwork
from acnet.case.heat_flows import following_nodes, free_roles, has_feed_temperature
from acnet.case.record import Id, series
from acnet.graph import spanning_order
from acnet.model import relations as rel
from acnet.model.block import Expr, limit, span, total
from acnet.model.heat import feed_temperatures, pump_powers, temperature
from acnet.model.system import System

Range = tuple[float, float]

_ROOM = 1e-3  # by which a derived bound is widened, so that it never binds and takes no part of a price


class FreeFlows:
    """Writes all periods, once the devices have made their injections."""

    def __init__(self, system: System, heat: HeatNetwork) -> None:
        self.system, self.heat, self.block, periods = system, heat, system.block, len(system.periods)
        feeds, takes = free_roles(heat, system.case.devices)
        self.roles = {node.id: (feeds[k], takes[k]) for k, node in enumerate(heat.nodes)}
        own = zip(heat.nodes, has_feed_temperature(heat, system.case.devices, periods), strict=True)
        self.feed = {node.id: feed_temperatures(system, node) for node, has in own if has}
        self.following = following_nodes(system.case.devices)
        self.supply_limits = {node.id: heat.supply_limits(node, periods) for node in heat.nodes}
        self.return_limits = {node.id: heat.return_limits(node, periods) for node in heat.nodes}
        self.ground = series(heat.ground_temperature_c, periods).tolist()
        tree = spanning_order((k, pipe.from_node, pipe.to_node) for k, pipe in enumerate(heat.pipes))
        self.order = list(dict.fromkeys(end for _, *ends in tree for end in ends))
        self.pipes_at: dict[Id, list[tuple[int, int]]] = defaultdict(list)  # with 1 where one starts, or −1
        for k, pipe in enumerate(heat.pipes):
            self.pipes_at[pipe.from_node].append((k, 1))
            self.pipes_at[pipe.to_node].append((k, -1))
        tops = sorted(heat.free_limits(pipe)[1] for pipe in heat.pipes)
        self.size = tops[len(tops) // 2] / 3  # a typical flow
        self.size_mw = heat.cp * self.size * 40.0

    def write(self) -> None:
        for t in self.system.periods:
            self.system.tick()
            self._write(t)

    def _write(self, t: int) -> None:
        system, heat, ground = self.system, self.heat, self.ground[t]
        # No water is hotter than the hottest that is fed, or colder than the ground.
        hottest = max(self.feed[name][t].ub for name, (feeds, _) in self.roles.items() if feeds)
        hottest += _ROOM * (hottest - ground)
        nodes = {}
        for name in self.roles:
            low, high = (float(end[t]) for end in self.supply_limits[name])
            most = min(float(self.return_limits[name][1][t]), hottest)
            supply = temperature(system, "supply", name, t, max(low, ground), min(high, max(hottest, low)))
            back = temperature(system, "return", name, t, ground, most)
            nodes[name] = rel.WaterNode(system.key(name, t), supply, back)
            for column, value in (("supply_temperature_c", supply), ("return_temperature_c", back)):
                system.columns["heat_node"][name].setdefault(column, []).append(value)
        spans = {name: span(total(system.heat_mw.get((name, t), ()))) for name in nodes}
        exchanges = {name: self._exchange_range(name, t, node, spans[name]) for name, node in nodes.items()}
        ranges = self._narrowed(exchanges)
        pipes = [self._add_pipe(k, t, nodes, ranges[k]) for k in range(len(heat.pipes))]
        for name, node in nodes.items():
            self._add_exchange(name, t, node, exchanges[name], spans[name])
            leaving = [sign * pipes[k].flow for k, sign in self.pipes_at[name]]
            own = [-sign * one.flow for sign, one in ((1, node.feeding), (-1, node.taking)) if one]
            self.block.balance("heat_mass_balance", node.key, leaving + own)
        relation = rel.HeatFlow(system.key("heat", t), heat.cp, ground, list(nodes.values()), pipes)
        system.relations.append(relation)
        self._bound_returns(relation)
        self._add_pumps(t, nodes, relation)

    def _exchange_range(self, name: Id, t: int, node: rel.WaterNode, heat_mw: Range) -> Range:
        """What a node can feed into the supply: its heat, over the widest and the narrowest spread."""
        (feeds, takes), cp, low, high = self.roles[name], self.heat.cp, 0.0, 0.0

        def flows(least_mw: float, most_mw: float, hot: Range, cold: Range) -> Range:
            widest, narrowest = hot[1] - cold[0], hot[0] - cold[1]
            least = max(least_mw, 0.0) / (cp * widest) if widest > 0 else 0.0
            return least, max(most_mw, 0.0) / (cp * narrowest) if narrowest > 0 else math.inf

        if feeds:
            low, high = flows(*heat_mw, self.feed[name][t].bounds, node.back.bounds)
        if takes:
            cooled = float(self.return_limits[name][0][t]), node.back.ub
            least, most = flows(-heat_mw[1], -heat_mw[0], node.supply.bounds, cooled)
            low, high = low or -most, -least or high
        return low - _ROOM * abs(low), high + _ROOM * abs(high)

    def _narrowed(self, exchanges: dict[Id, Range]) -> list[Range]:
        """The pipes' flows within what the balance of each node leaves them. `exchanges` is narrowed too."""
        ranges = [self.heat.free_limits(pipe) for pipe in self.heat.pipes]

        def within(own: Range, low: float, high: float) -> Range:
            low, high = low - _ROOM * abs(low), high + _ROOM * abs(high)
            return min(max(own[0], low), own[1]), max(min(own[1], high), own[0])

        for name in (*reversed(self.order), *self.order):
            leaving = {k: sorted(sign * end for end in ranges[k]) for k, sign in self.pipes_at[name]}
            low, high = (sum(ends[side] for ends in leaving.values()) for side in (0, 1))
            least, most = exchanges[name] = within(exchanges[name], low, high)
            for k, sign in self.pipes_at[name]:
                ends = least - (high - leaving[k][1]), most - (low - leaving[k][0])
                ranges[k] = within(ranges[k], *sorted(sign * end for end in ends))
        return ranges

    def _add_pipe(self, k: int, t: int, nodes: dict[Id, rel.WaterNode], flows: Range) -> rel.WaterPipe:
        system, pipe, ground = self.system, self.heat.pipes[k], self.ground[t]
        key, start, end = system.key(pipe.id, t), nodes[pipe.from_node], nodes[pipe.to_node]
        flow = self.block.var("heat_pipe_mass_flow_kg_per_s", key, *flows, self.size)
        system.columns["heat_pipe"][pipe.id].setdefault("mass_flow_kg_per_s", []).append(flow)
        outlets = (
            temperature(system, f"{side}_outlet", pipe.id, t, ground - _ROOM, inlet.ub + _ROOM)
            for side, inlet in (("supply", start.supply), ("return", end.back))
        )
        leak, friction = pipe.loss_mw_per_k / self.heat.cp, 2 * self.heat.resistance(pipe)
        return rel.WaterPipe(key, start, end, flow, leak, friction, *outlets)

    def _add_exchange(self, name: Id, t: int, node: rel.WaterNode, flows: Range, heat_mw: Range) -> None:
        """Water passes a node's devices one way at a time."""
        (feeds, takes), key = self.roles[name], node.key

        def exchange(way: str, sign: int, outlet: Expr) -> rel.Exchange:
            low, high = (max(end, 0.0) for end in sorted(sign * end for end in flows))
            least, most = (max(end, 0.0) for end in sorted(sign * end for end in heat_mw))
            flow = self.block.var(f"heat_{way}_kg_per_s", key, low, high, self.size)
            # With one way only, the devices keep the heat from falling below 0.
            is_signed = (feeds and takes) or min(sign * end for end in heat_mw) < 0
            carried = self.block.var(
                f"heat_{way}_mw", key, 0.0 if is_signed else -math.inf, size=self.size_mw
            )
            self.system.heat_mw[name, t].append(-sign * carried)
            return rel.Exchange(flow, outlet, carried, least, most)

        if feeds:
            node.feeding = exchange("fed", 1, self.feed[name][t])
        if takes:
            least = float(self.return_limits[name][0][t])
            most = max(node.back.ub, least)
            node.taking = exchange("taken", -1, temperature(self.system, "cooled", name, t, least, most))
        if not (node.taking and node.taking.flow.ub):
            return
        follows, is_feeding = name in self.following, 0.0
        if (node.feeding and node.feeding.flow.ub) or (follows and not node.taking.flow.lb):
            is_feeding = self.block.binary("heat_feeds", key)
            for way, one, on in (("fed", node.feeding, is_feeding), ("taken", node.taking, 1 - is_feeding)):
                if one and one.flow.ub:
                    self.block.require(f"heat_{way}_way", key, one.flow <= one.flow.ub * on)
        if follows:  # while it takes water, its heat pumps work against that
            feed = self.feed[name][t]
            room = max(node.supply.ub - feed.lb, 0.0)
            self.block.require("heat_above_supply", key, feed >= node.supply - room * is_feeding)

    def _bound_returns(self, flow: rel.HeatFlow) -> None:
        """Return water is no colder than the coldest that a consumer gives, cooled at the least flow."""
        lowest: dict[int, float] = {}
        onward = defaultdict(list)
        for pipe in flow.pipes:
            onward[id(pipe.start)].append(pipe)
        waiting = list(flow.nodes)
        while waiting:
            node = waiting.pop()
            if later := [pipe.end for pipe in onward[id(node)] if id(pipe.end) not in lowest]:
                waiting += [node, *later]
                continue
            excess = [node.taking.outlet.lb - flow.ground] if node.taking else []
            for pipe in onward[id(node)]:
                excess.append(lowest[id(pipe.end)] * math.exp(-pipe.leak / pipe.flow.lb))
            lowest[id(node)] = min(excess)
            limit(node.back, min(flow.ground + (1 - _ROOM) * min(excess), node.back.ub), node.back.ub)

    def _add_pumps(self, t: int, nodes: dict[Id, rel.WaterNode], flow: rel.HeatFlow) -> None:
        """A pump lifts what its node feeds by the head there. What it draws beyond that is throttled."""
        system, heat = self.system, self.heat
        if not (pumps := pump_powers(system)):
            return
        # The least heads serve as well as any, and no two of those differ by more than all drops together.
        most = heat.min_head_bar + sum(pipe.friction * pipe.flow.ub**2 for pipe in flow.pipes)
        for node in flow.nodes:
            node.head = self.block.var("heat_head_bar", node.key, heat.min_head_bar, (1 + _ROOM) * most)
            if one := node.feeding:
                one.lift = self.block.var("heat_lift", node.key, size=self.size)
                system.relations.append(rel.Product((*node.key, "lift"), one.lift, one.flow, node.head))
        for pipe in flow.pipes:
            square = self.block.var("heat_pipe_flow_squared", pipe.key, size=self.size**2)
            system.relations.append(
                rel.Square((*pipe.key, "heat"), square, pipe.flow, pipe.flow.lb, pipe.flow.ub, "both")
            )
            self.block.require(
                "heat_drop", pipe.key, pipe.start.head - pipe.end.head == pipe.friction * square
            )
        for name, (pump, p) in pumps.items():
            if one := nodes[name].feeding:
                needed = heat.hydraulic_mw(pump.efficiency) * one.lift
                self.block.require("circulation_pump_power", system.key(pump.name, t), p[t] >= needed)
