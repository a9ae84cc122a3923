"""A heat network under given flows, in which every equation is linear in the temperatures."""

import math
from collections import Counter, defaultdict

import numpy as np

from acnet.case.case import Case
from acnet.case.devices.units import CirculationPump
from acnet.case.heat import HeatNetwork, HeatNode, HeatPipe, past_of
from acnet.case.heat_flows import (
    fed_flows,
    following_nodes,
    free_roles,
    given_flows,
    has_feed_temperature,
    least_heads,
)
from acnet.case.record import Array, Id, series
from acnet.graph import breadth_first
from acnet.model.block import Expr, total
from acnet.model.system import System
from acnet.model.transit import Blend, Transit

SIZE_K = 50.0  # a typical temperature, for the solvers
SIDES = ("supply", "return")
_ROOM_K = 0.01  # by which a derived bound is widened, so that it never binds
_NEGLIGIBLE = 1e-12  # a share of a mean temperature


def temperature(system: System, name: str, node: Id, t: int, low: float, high: float) -> Expr:
    return system.block.var(f"heat_{name}_temperature_c", system.key(node, t), low, high, SIZE_K)


def feed_temperatures(system: System, node: HeatNode) -> list[Expr]:
    """The set points of a node's plants. They are made when the network or a heat pump first asks."""
    row, heat = system.columns["heat_node"][node.id], system.case.heat
    assert heat
    if "feed_temperature_c" not in row:
        least, most = heat.feed_limits(node, len(system.periods))
        if heat.is_free and not any(pipe.to_node == node.id for pipe in heat.pipes):
            least = np.clip(_needed_supply(system.case, node.id) - _ROOM_K, least, most)
        low, high = least.tolist(), most.tolist()
        row["feed_temperature_c"] = [
            temperature(system, "feed", node.id, t, low[t], high[t]) for t in system.periods
        ]
    return row["feed_temperature_c"]


def _needed_supply(case: Case, start: Id) -> Array:
    """With free flows, the supply temperature below which some node is too cold even at the largest flows.

    It narrows the range of a heat pump's cop, and so the relaxation. Only unmixed water is followed.
    """
    heat = case.heat
    assert heat
    ground, arriving = series(heat.ground_temperature_c, case.periods), Counter(p.to_node for p in heat.pipes)
    feeds = free_roles(heat, case.devices)[0]
    unmixed = {
        node.id: node
        for node, own in zip(heat.nodes, feeds, strict=True)
        if not own and arriving[node.id] == 1
    }
    edges = ((pipe, pipe.from_node, pipe.to_node) for pipe in heat.pipes if pipe.to_node in unmixed)
    needed, gain = ground, {start: 1.0}
    for pipe, parent, child in breadth_first(edges, [start]):
        gain[child] = gain[parent] * math.exp(
            min(pipe.loss_mw_per_k / (heat.cp * heat.free_limits(pipe)[1]), 1.0)
        )
        needed = np.maximum(
            needed, ground + gain[child] * (heat.supply_limits(unmixed[child], case.periods)[0] - ground)
        )
    return needed


def pump_powers(system: System) -> dict[Id, tuple[CirculationPump, list[Expr]]]:
    """By node, its circulation pump and what that draws."""
    pumps = system.case.of(CirculationPump)
    return {pump.heat_node: (pump, system.columns[pump.kind][pump.name]["p_mw"]) for pump in pumps}


class GivenFlows:
    """Writes all periods, once the devices have made their injections."""

    def __init__(self, system: System, heat: HeatNetwork) -> None:
        self.system, self.heat, self.periods = system, heat, len(system.periods)
        self.flows = given_flows(heat, self.periods)
        self.fed = fed_flows(heat, self.flows)
        self.ground, self.past = series(heat.ground_temperature_c, self.periods).tolist(), past_of(heat)
        self.following = following_nodes(system.case.devices)
        self.mixed: dict[tuple[str, Id, int], Expr] = {}
        # By side, node and period: the flow and the temperature of each stream that arrives.
        self.streams: dict[tuple[str, Id, int], list[tuple[float, Expr]]] = defaultdict(list)

    def write(self) -> None:
        system, heat = self.system, self.heat
        wet = defaultdict[Id, np.ndarray](lambda: np.zeros(self.periods, bool))
        for pipe, flow in zip(heat.pipes, self.flows, strict=True):
            wet[pipe.from_node] |= flow != 0
            wet[pipe.to_node] |= flow != 0
        feeding = has_feed_temperature(heat, system.case.devices, self.periods)
        for node, fed, feeds in zip(heat.nodes, self.fed.tolist(), feeding, strict=True):
            self._add_node(node, fed, wet[node.id], feed_temperatures(system, node) if feeds else [])
        gains = []
        for pipe, flow in zip(heat.pipes, self.flows.tolist(), strict=True):
            system.tick()
            system.columns["heat_pipe"][pipe.id]["mass_flow_kg_per_s"] = flow
            gains += [self._add_pipe(pipe, flow, side) for side in SIDES]
        for (side, name, t), streams in self.streams.items():
            whole = sum(flow for flow, _ in streams)
            mean = total(flow / whole * arriving for flow, arriving in streams)
            system.block.require(
                f"heat_{side}_mixing", system.key(name, t), self.mixed[side, name, t] == mean
            )
        if heat.has_first_state and heat.final != "free":
            gain = total(gains) + system.block.pyomo.zero
            rule = gain == 0 if heat.final == "initial" else gain >= 0
            system.block.require("heat_final", system.key("pipes", self.periods - 1), rule)
        self._add_pumps()

    def _add_node(self, node: HeatNode, fed: list[float], wet: np.ndarray, feed: list[Expr]) -> None:
        """Where no water flows, a node has no temperatures, and its devices must balance each other."""
        system, heat = self.system, self.heat
        (low, high), (least, most) = (
            heat.supply_limits(node, self.periods),
            heat.return_limits(node, self.periods),
        )
        for t in np.flatnonzero(wet).tolist():
            supply = self.mixed["supply", node.id, t] = temperature(
                system, "supply", node.id, t, low[t], high[t]
            )
            back = self.mixed["return", node.id, t] = temperature(
                system, "return", node.id, t, -math.inf, most[t]
            )
            if fed[t] > 0:
                self.streams["supply", node.id, t].append((fed[t], feed[t]))
                system.heat_mw[node.id, t].append(-heat.cp * fed[t] * (feed[t] - back))
            elif fed[t] < 0:
                cooled = temperature(system, "cooled", node.id, t, least[t], most[t])
                self.streams["return", node.id, t].append((-fed[t], cooled))
                system.heat_mw[node.id, t].append(-heat.cp * fed[t] * (supply - cooled))
                if node.id in self.following:  # its heat pumps work against the water that passes them
                    for name, water in (("supply", supply), ("cooled", cooled)):
                        system.block.require(f"heat_above_{name}", system.key(node.id, t), feed[t] >= water)
        for side in SIDES:
            column = [self.mixed.get((side, node.id, t), math.nan) for t in system.periods]
            system.columns["heat_node"][node.id][f"{side}_temperature_c"] = column

    def _add_pipe(self, pipe: HeatPipe, flows: list[float], side: str) -> Expr:
        """One of its two pipes. Returns the MWh that it gains over a horizon with first temperatures."""
        heat, past = self.heat, self.past
        start, end = (pipe.from_node, pipe.to_node)[:: 1 if side == "supply" else -1]
        before, earlier = len(past.ground_temperature_c), getattr(past, f"{side}_temperature_c")
        flows = [*past.mass_flow_kg_per_s.get(pipe.id, ()), *flows]
        water, first = heat.water_kg(pipe), heat.first_temperatures(pipe)[SIDES.index(side)] or 0.0
        ground, seconds = [*past.ground_temperature_c, *self.ground], 3600 * self.system.case.period_h
        rate = pipe.loss_mw_per_k / (heat.cp * water)
        transit = Transit(flows, ground, water, rate, seconds, repeat=not heat.has_first_state)

        def inlet(k: int) -> Expr:
            node = start if flows[k] > 0 else end
            return earlier[node][k] if k < before else self.mixed[side, node, k - before]

        def mean(blend: Blend) -> Expr:
            shares = (share * inlet(k) for k, share in blend.shares.items() if share > _NEGLIGIBLE)
            return blend.constant + blend.first * first + total(shares)

        for k in (k for k in range(before, len(flows)) if flows[k]):
            if heat.stores_heat:
                outlet = mean(transit.outlet(k))
            else:
                outlet = ground[k] + math.exp(-rate * water / abs(flows[k])) * (inlet(k) - ground[k])
            self.streams[side, end if flows[k] > 0 else start, k - before].append((abs(flows[k]), outlet))
        return heat.cp * water / 3600 * (mean(transit.content()) - first) if heat.has_first_state else 0.0

    def _add_pumps(self) -> None:
        system, pumps = self.system, pump_powers(self.system)
        work = np.maximum(self.fed, 0.0) * least_heads(self.heat, self.flows) if pumps else self.fed
        for node, own in zip(self.heat.nodes, work.tolist(), strict=True):
            for t in system.periods if node.id in pumps else ():
                pump, p = pumps[node.id]
                needed = self.heat.hydraulic_mw(pump.efficiency) * own[t]
                system.block.require("circulation_pump_power", system.key(pump.name, t), p[t] == needed)
