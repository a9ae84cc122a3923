"""A network with line pack, written so that each segment of a pipe is a pipe of its own."""

import math
from itertools import pairwise

import numpy as np

from acnet.case.case import Case
from acnet.case.gas import GasNetwork, GasNode, Pipe
from acnet.case.record import Id


def has_line_pack(case: Case) -> bool:
    return case.gas is not None and case.gas.line_pack


def steady(case: Case) -> Case:
    """The same case with pipes that store no gas."""
    if not (case.gas and case.gas.line_pack):
        return case
    return case.model_copy(update={"gas": case.gas.model_copy(update={"line_pack": False})})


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
    by_id, has_first_state = {node.id: node for node in network.nodes}, network.has_first_state
    nodes, pipes = list(network.nodes), list[Pipe]()
    for pipe in network.pipes:
        ends, names = (by_id[pipe.from_node], by_id[pipe.to_node]), segment_ids(network, pipe)
        inner = [
            GasNode(
                id=f"{k} inside pipe {pipe.id}",
                min_pressure_bar=min(end.min_pressure_bar for end in ends),
                max_pressure_bar=max(end.max_pressure_bar for end in ends),
            )
            for k in range(1, len(names))
        ]
        nodes += inner
        per_bar = network.line_pack_constant(pipe) / len(names)
        first = _first_contents(pipe, ends, len(names), per_bar) if has_first_state else [None] * len(names)
        common = dict.fromkeys(
            ("length_km", "diameter_mm", "roughness_mm", "friction_factor", "segments")
        ) | {
            "k_m3_per_h_per_bar": network.pipe_constant(pipe) * math.sqrt(len(names)),
            "line_pack_m3_per_bar": per_bar,
            "price_per_m3": pipe.price_per_m3 / len(names),
        }
        for name, (start, end), held in zip(names, pairwise([ends[0], *inner, ends[1]]), first, strict=True):
            own = {"id": name, "from_node": start.id, "to_node": end.id, "initial_line_pack_m3": held}
            pipes.append(pipe.model_copy(update=common | own))
    return network.model_copy(update={"nodes": tuple(nodes), "pipes": tuple(pipes), "max_segment_km": None})


def _first_contents(pipe: Pipe, ends: tuple[GasNode, GasNode], count: int, per_bar: float) -> list[float]:
    """By segment. Along a pipe in steady flow, the squared pressure falls evenly."""
    start, end = (node.initial_pressure_bar for node in ends)
    pressure = np.sqrt(np.linspace(start**2, end**2, count + 1)) if start and end else np.ones(count + 1)
    mean = (pressure[:-1] + pressure[1:]) / 2
    if pipe.initial_line_pack_m3 is None:
        return (per_bar * mean).tolist()
    return (pipe.initial_line_pack_m3 * mean / mean.sum()).tolist()
