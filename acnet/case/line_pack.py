"""A network with line pack, written so that each segment of a pipe is a pipe of its own."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from acnet.case.case import Case
from acnet.case.gas import GasNetwork, GasNode, Pipe
from acnet.case.plan import Plan
from acnet.case.record import Array, Id

_BY_SIZE = ("length_km", "diameter_mm", "roughness_mm", "friction_factor", "segments")


def has_line_pack(case: Case) -> bool:
    return case.gas is not None and case.gas.line_pack


def steady(case: Case) -> Case:
    """The same case with pipes that store no gas and no heat."""
    if case.heat and case.heat.stores_heat:
        case = case.model_copy(update={"heat": case.heat.steady()})
    if not (case.gas and case.gas.line_pack):
        return case
    return case.model_copy(update={"gas": case.gas.model_copy(update={"line_pack": False})})


def with_first_state(
    network: GasNetwork, pressures: Mapping[Id, float | None], contents: Mapping[Id, float | None]
) -> GasNetwork:
    """By node in bar, and by pipe in m³."""
    nodes = (n.model_copy(update={"initial_pressure_bar": pressures.get(n.id)}) for n in network.nodes)
    pipes = (p.model_copy(update={"initial_line_pack_m3": contents.get(p.id)}) for p in network.pipes)
    return network.model_copy(update={"nodes": tuple(nodes), "pipes": tuple(pipes)})


def starting_like(network: GasNetwork, other: GasNetwork) -> GasNetwork:
    pressures = {node.id: other.first_pressure(node) for node in other.nodes}
    return with_first_state(network, pressures, {pipe.id: pipe.initial_line_pack_m3 for pipe in other.pipes})


def starting_as_ended(network: GasNetwork, plan: Plan) -> GasNetwork:
    """With the plan's last line pack as its first state, and its last pressures if the plan has them."""

    def last(table: str, column: str) -> dict[Id, float]:
        return {name: float(row[column][-1]) for name, row in plan.get(table, {}).items() if column in row}

    pressures = {name: bar for name, bar in last("gas_node", "pressure_bar").items() if bar > 0}
    return with_first_state(network, pressures, last("pipe", "line_pack_m3"))


def through_time(network: GasNetwork, state: Plan, period_h: float) -> Array:
    """By pipe of a checked plan, its line pack before the first period and then at the end of each."""
    rows = [state["pipe"][pipe.id] for pipe in network.pipes]
    gains = [period_h * (row["inflow_m3_per_h"][0] - row["outflow_m3_per_h"][0]) for row in rows]
    held = np.array([row["line_pack_m3"] for row in rows])
    return np.column_stack([held[:, 0] - gains, held])


def without_segments(network: GasNetwork, plan: Plan) -> Plan:
    """A plan of the network `in_segments`, less the rows of what lies inside the pipes."""
    own = {"gas_node": {node.id for node in network.nodes}, "pipe": {pipe.id for pipe in network.pipes}}
    return plan | {
        table: {name: row for name, row in plan[table].items() if name in own[table]}
        for table in own.keys() & plan.keys()
    }


def segment_ids(network: GasNetwork, pipe: Pipe) -> list[Id]:
    """What a pipe has become in the network `in_segments`, from its `from_node` on."""
    count = network.segments_of(pipe) if network.line_pack else 1
    return [pipe.id] if count == 1 else [f"{pipe.id}, segment {k}" for k in range(1, count + 1)]


def in_segments(network: GasNetwork) -> GasNetwork:
    """Each pipe has one segment, its two constants, and its first line pack if there is a first state.

    The case's own nodes come first. Inside a pipe, the pressure keeps the wider of the limits of its ends.
    """
    if not network.line_pack:
        return network
    nodes = {
        n.id: n.model_copy(update={"initial_pressure_bar": network.first_pressure(n)}) for n in network.nodes
    }
    pipes, has_first_state = list[Pipe](), network.has_first_state
    for pipe in network.pipes:
        ends, names = (nodes[pipe.from_node], nodes[pipe.to_node]), segment_ids(network, pipe)
        count, inner = len(names), [f"inside pipe {pipe.id} after segment {k}" for k in range(1, len(names))]
        low, high = min(end.min_pressure_bar for end in ends), max(end.max_pressure_bar for end in ends)
        nodes |= {name: GasNode(id=name, min_pressure_bar=low, max_pressure_bar=high) for name in inner}
        per_bar = network.line_pack_constant(pipe) / count
        first = _first_contents(pipe, ends, count, per_bar) if has_first_state else [None] * count
        common = dict.fromkeys(_BY_SIZE) | {
            "k_m3_per_h_per_bar": network.pipe_constant(pipe) * math.sqrt(count),
            "line_pack_m3_per_bar": per_bar,
            "price_per_m3": pipe.price_per_m3 / count,
        }
        path = pairwise([pipe.from_node, *inner, pipe.to_node])
        for name, (start, end), held in zip(names, path, first, strict=True):
            own = {"id": name, "from_node": start, "to_node": end, "initial_line_pack_m3": held}
            pipes.append(pipe.model_copy(update=common | own))
    spent = dict.fromkeys(("max_segment_km", "initial_pressure_bar"))
    return network.model_copy(update={"nodes": tuple(nodes.values()), "pipes": tuple(pipes), **spent})


def _first_contents(pipe: Pipe, ends: tuple[GasNode, GasNode], count: int, per_bar: float) -> list[float]:
    """By segment. Along a pipe in steady flow, the squared pressure falls evenly."""
    start, end = (node.initial_pressure_bar for node in ends)
    pressure = np.sqrt(np.linspace(start**2, end**2, count + 1)) if start and end else np.ones(count + 1)
    mean = (pressure[:-1] + pressure[1:]) / 2
    if pipe.initial_line_pack_m3 is None:
        return (per_bar * mean).tolist()
    return (pipe.initial_line_pack_m3 * mean / mean.sum()).tolist()
