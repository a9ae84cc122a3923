"""What a heat network's data alone decide: its given flows, the heads they need, and where it may feed."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np

from acnet.case.devices import Device, HeatLoad, HeatMarket, HeatStore
from acnet.case.devices.units import CirculationPump, HeatPump
from acnet.case.heat import HeatNetwork
from acnet.case.record import Array, Id, series

ROUND_OFF = 1e-9  # of the largest flow
_NEWTON_STEPS = 100


def incidence(heat: HeatNetwork) -> Array:
    """By node and pipe: 1 where the supply pipe starts, and −1 where it ends."""
    index = {node.id: k for k, node in enumerate(heat.nodes)}
    matrix = np.zeros((len(index), len(heat.pipes)))
    for k, pipe in enumerate(heat.pipes):
        matrix[index[pipe.from_node], k], matrix[index[pipe.to_node], k] = 1.0, -1.0
    return matrix


def parts(heat: HeatNetwork) -> list[list[int]]:
    """The positions of the nodes of each connected part."""
    members = {node.id: [k] for k, node in enumerate(heat.nodes)}
    for pipe in heat.pipes:
        small, large = sorted((members[pipe.from_node], members[pipe.to_node]), key=len)
        if small is not large:
            large += small
            members |= {heat.nodes[k].id: large for k in small}
    return [sorted(part) for part in {id(part): part for part in members.values()}.values()]


def balancing_nodes(heat: HeatNetwork) -> list[list[int]]:
    """For each part, the nodes that no pipe leads to and that give no flow."""
    reached = {pipe.to_node for pipe in heat.pipes}
    open_ = [node.id not in reached and node.mass_flow_kg_per_s is None for node in heat.nodes]
    return [[k for k in part if open_[k]] for part in parts(heat)]


def fed_by_nodes(heat: HeatNetwork, periods: int) -> Array:
    """By node and period, the flow into the supply pipes, if the nodes give the flows."""
    fed = -np.array([series(node.mass_flow_kg_per_s, periods, 0.0) for node in heat.nodes])
    for part, balancing in zip(parts(heat), balancing_nodes(heat), strict=True):
        fed[balancing[:1]] -= fed[part].sum(axis=0)
    return fed


def given_flows(heat: HeatNetwork, periods: int) -> Array:
    """By pipe and period. Those that follow from the nodes' flows share each loop by their pressure drops."""
    if heat.pipes[0].mass_flow_kg_per_s is not None:
        return np.array([series(pipe.mass_flow_kg_per_s, periods) for pipe in heat.pipes])
    matrix = incidence(heat)
    flows = np.linalg.lstsq(matrix, fed_by_nodes(heat, periods))[0]
    if count := len(heat.pipes) - len(heat.nodes) + len(parts(heat)):
        loops = np.linalg.svd(matrix)[2][-count:]
        flows = _shared(flows, loops, np.array([[heat.resistance(pipe)] for pipe in heat.pipes]))
        _stop_circling(heat, flows)
    return _cleared(flows, flows)


def _shared(flows: Array, loops: Array, resistance: Array) -> Array:
    """Newton's method on the flows round the loops, until the drops round each sum to 0."""
    size = np.abs(flows).max() or 1.0
    for _ in range(_NEWTON_STEPS):
        slope = 2 * resistance * np.maximum(np.abs(flows), 0.1 * ROUND_OFF * size)
        slopes = np.einsum("ip,pt,jp->tij", loops, slope, loops)
        error = (loops @ (resistance * flows * np.abs(flows))).T
        step = loops.T @ np.linalg.solve(slopes, error[..., None])[..., 0].T
        flows = flows - step
        if np.abs(step).max() < 0.01 * ROUND_OFF * size:
            break
    return flows


def _stop_circling(heat: HeatNetwork, flows: Array) -> None:
    """Water flows towards lower pressure, so any that circles is round-off.

    A drop is the square of a flow, so in an idle loop that is as large as the root of the drops' round-off.
    """
    signs, which = np.unique(np.sign(flows), axis=1, return_inverse=True)
    for t in np.flatnonzero(np.array([bool(circle(heat, own)) for own in signs.T])[which]):
        while pipes := list(circle(heat, flows[:, t]).values()):
            flows[pipes, t] -= np.sign(flows[pipes, t]) * np.abs(flows[pipes, t]).min()


def circle(heat: HeatNetwork, flows: Array) -> dict[Id, int]:
    """The nodes of a loop round which one period's flows run, each with the position of the pipe into it."""
    order, between = TopologicalSorter[Id](), {}
    for k in np.flatnonzero(flows).tolist():
        start, end = (heat.pipes[k].from_node, heat.pipes[k].to_node)[:: 1 if flows[k] > 0 else -1]
        order.add(end, start)
        between[start, end] = k
    try:
        order.prepare()
    except CycleError as error:
        return {end: between[start, end] for start, end in pairwise(error.args[1])}
    return {}


def fed_flows(heat: HeatNetwork, flows: Array) -> Array:
    """By node and period, what its plants feed into the supply pipes. What consumers take is negative."""
    return _cleared(incidence(heat) @ flows, flows)


def _cleared(values: Array, flows: Array) -> Array:
    return np.where(np.abs(values) <= ROUND_OFF * np.abs(flows).max(), 0.0, values)


def pressure_drops(heat: HeatNetwork, flows: Array) -> Array:
    """By pipe and period, in bar along its supply pipe."""
    return np.array([[heat.resistance(pipe)] for pipe in heat.pipes]) * flows * np.abs(flows)


def least_heads(heat: HeatNetwork, flows: Array) -> Array:
    """By node and period, the difference between supply and return pressure, with the lowest at its limit.

    Where given flows do not close the drops round a loop, the heads fit them by least squares.
    """
    heads = np.linalg.lstsq(incidence(heat).T, 2 * pressure_drops(heat, flows))[0]
    for part in parts(heat):
        heads[part] += heat.min_head_bar - heads[part].min(axis=0)
    return heads


def devices_by_node(heat: HeatNetwork, devices: Iterable[Device]) -> dict[Id, list[Device]]:
    """The devices that deliver or draw heat at each node."""
    found = defaultdict(list)
    for device in devices:
        if not isinstance(device, CirculationPump):
            found[vars(device).get("heat_node")].append(device)
    return {node.id: found[node.id] for node in heat.nodes}


def delivers_heat(device: Device) -> bool:
    return not device.draws_heat or (isinstance(device, HeatLoad) and bool(np.min(device.heat_mw) < 0))


def takes_heat(device: Device) -> bool:
    if isinstance(device, HeatMarket):
        return device.max_sell_mw is None or bool(np.any(device.max_sell_mw))
    return device.draws_heat or isinstance(device, HeatStore)


def free_roles(heat: HeatNetwork, devices: Iterable[Device]) -> tuple[Array, Array]:
    """With free flows, by node: whether water may pass its devices into the supply, and into the return.

    Pipes keep their direction. So a node that none leads to only feeds, and one that none leaves only takes.
    """
    matrix, at = incidence(heat), devices_by_node(heat, devices).values()
    first, last = ~(matrix < 0).any(axis=1), ~(matrix > 0).any(axis=1)
    feeds, takes = (np.array([any(map(does, here)) for here in at]) for does in (delivers_heat, takes_heat))
    return first | (feeds & ~last), last | (takes & ~first)


def feeding_nodes(heat: HeatNetwork, devices: Iterable[Device], periods: int) -> Array:
    """By node, whether it ever feeds the supply pipes, or may."""
    if heat.is_free:
        return free_roles(heat, devices)[0]
    return np.asarray((fed_flows(heat, given_flows(heat, periods)) > 0).any(axis=1))


def following_nodes(devices: Iterable[Device]) -> set[Id]:
    """Those with a heat pump whose cop follows the feed temperature."""
    return {d.heat_node for d in devices if isinstance(d, HeatPump) and d.cop is None}


def has_feed_temperature(heat: HeatNetwork, devices: Sequence[Device], periods: int) -> Array:
    """By node: it feeds, or it has a heat pump whose cop follows that set point."""
    following = following_nodes(devices)
    return feeding_nodes(heat, devices, periods) | np.array([node.id in following for node in heat.nodes])
