"""What can be wrong with a heat network as a whole, or with the devices on it."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from acnet.case import heat_flows as flows_of
from acnet.case.devices import Device
from acnet.case.devices.units import CirculationPump, HeatPump
from acnet.case.heat import INITIAL, LIMITS, WATER_C, HeatNetwork, HeatRecord
from acnet.case.record import Array, series
from acnet.errors import listing

# What has each temperature that is not the water's, and its range in °C.
_RANGES = {
    "ground_temperature_c": ("the ground", -50.0, 60.0),
    "source_temperature_c": ("a source", -90.0, 250.0),
}


def heat_problems(heat: HeatNetwork | None, devices: Sequence[Device], periods: int) -> list[str]:
    """Each group of problems is only looked for if there are none of the groups before."""
    if found := [*_of_names(heat, devices), *(_of_lengths(heat, periods) if heat else ())]:
        return found
    if heat is None:
        return []
    if found := [*_of_temperatures(heat, devices)]:
        return found
    if found := [*_of_limits(heat, periods), *_of_first_state(heat), *_of_stated_flows(heat, periods)]:
        return found
    found = [*_of_heat_pumps(heat, devices, periods)]
    if heat.is_free:
        return [*found, *_of_free_flows(heat, devices, periods)]
    return [*found, *_of_given_flows(heat, devices, flows_of.given_flows(heat, periods))]


def _when(marked: Array) -> str:
    return f" in period {int(np.argmax(marked)) + 1}" if len(marked) > 1 else ""


def _of_names(heat: HeatNetwork | None, devices: Sequence[Device]) -> Iterator[str]:
    nodes = {node.id for node in heat.nodes} if heat else set()
    for device in devices:
        if isinstance(device, CirculationPump) and device.heat_node not in nodes:
            yield f"{device.label}: no heat network has the node {device.heat_node!r}"
        elif isinstance(device, HeatPump) and device.cop is None and device.heat_node not in nodes:
            yield (
                f"{device.label}: its efficiency follows the supply temperature, "
                f"but no heat network has the node {device.heat_node!r}; give cop"
            )
    pumps = Counter(device.heat_node for device in devices if isinstance(device, CirculationPump))
    yield from (f"heat node {node} has {n} circulation pumps; give one" for node, n in pumps.items() if n > 1)
    if heat is None:
        return
    for what, elements in (("node", heat.nodes), ("pipe", heat.pipes)):
        counts = Counter(str(element.id) for element in elements)
        yield from (f"heat {what} {key} is given {n} times" for key, n in counts.items() if n > 1)
    ends = [(pipe.id, end) for pipe in heat.pipes for end in (pipe.from_node, pipe.to_node)]
    yield from (f"heat pipe {pipe}: there is no heat node {end!r}" for pipe, end in ends if end not in nodes)
    piped = {end for _, end in ends}
    if not heat.pipes:
        yield "the heat network has no pipes"
    elif alone := [node.id for node in heat.nodes if node.id not in piped]:
        yield f"heat node {listing(alone)}: is on no pipe; a node that is left out is a plain balance"


def _records(heat: HeatNetwork) -> Iterator[tuple[str, HeatRecord]]:
    yield "the heat network", heat
    yield from ((f"heat node {node.id}", node) for node in heat.nodes)
    yield from ((f"heat pipe {pipe.id}", pipe) for pipe in heat.pipes)


def _of_temperatures(heat: HeatNetwork, devices: Sequence[Device]) -> Iterator[str]:
    for place, record in (*_records(heat), *((d.label, d) for d in devices if isinstance(d, HeatPump))):
        for key, value in vars(record).items():
            if key.endswith("temperature_c") and value is not None:
                (what, low, high), values = _RANGES.get(key, ("water", *WATER_C)), np.atleast_1d(value)
                if (beyond := (values < low) | (values > high)).any():
                    yield (
                        f"{place}: {key} is {values[np.argmax(beyond)]:g} °C{_when(beyond)}, but {what} must "
                        f"be at {low:g} to {high:g} °C; a name in °C ends in _c, and one in kelvin in _k"
                    )


def _of_lengths(heat: HeatNetwork, periods: int) -> Iterator[str]:
    for place, record in _records(heat):
        for key, values in record.profiles().items():
            if len(values) != periods:
                yield f"{place}: {key} has {len(values)} values, but the case has {periods} periods"


def _of_limits(heat: HeatNetwork, periods: int) -> Iterator[str]:
    if lacking := [node.id for node in heat.nodes if heat.own(node, LIMITS[1]) is None]:
        yield f"heat node {listing(lacking)}: {LIMITS[1]} is missing; the network may give one for all nodes"
        return
    for node in heat.nodes:
        supply, back = heat.supply_limits(node, periods), heat.return_limits(node, periods)
        for low, high, first, second in ((*supply, 0, 1), (*back, 2, 3), (back[0], supply[1], 2, 1)):
            if (crossed := low > high).any():
                yield f"heat node {node.id}: {LIMITS[first]} is above {LIMITS[second]}{_when(crossed)}"
                break


def _of_first_state(heat: HeatNetwork) -> Iterator[str]:
    given = [[value is not None for value in heat.first_temperatures(pipe)] for pipe in heat.pipes]
    if np.any(given) and not np.all(given):
        lacking = [pipe.id for pipe, own in zip(heat.pipes, given, strict=True) if not all(own)]
        yield f"heat pipe {listing(lacking)}: give both {' and '.join(INITIAL)} for all pipes, or for none"


def _of_stated_flows(heat: HeatNetwork, periods: int) -> Iterator[str]:
    lacking = [pipe.id for pipe in heat.pipes if pipe.mass_flow_kg_per_s is None]
    by_nodes = any(node.mass_flow_kg_per_s is not None for node in heat.nodes)
    if len(lacking) < len(heat.pipes):
        if by_nodes:
            yield "the heat network: give mass_flow_kg_per_s for its pipes or for its nodes, but not for both"
        elif lacking:
            yield f"heat pipe {listing(lacking)}: mass_flow_kg_per_s is missing, which other pipes give"
        return
    fed = flows_of.fed_by_nodes(heat, periods)
    for part, balancing in (
        zip(flows_of.parts(heat), flows_of.balancing_nodes(heat), strict=True) if by_nodes else ()
    ):
        left = fed[part].sum(axis=0)
        if len(balancing) > 1:
            names = listing([heat.nodes[k].id for k in balancing])
            yield f"heat node {names}: no pipe leads to these, so all but one need mass_flow_kg_per_s"
        elif (off := np.abs(left) > flows_of.ROUND_OFF * np.abs(fed).max()).any():
            yield (
                f"heat node {heat.nodes[part[0]].id}: the flows of the nodes that it is connected to sum to "
                f"{-left[np.argmax(off)]:.6g} kg/s{_when(off)}, and not to 0; leave out the main plant's"
            )


def _of_heat_pumps(heat: HeatNetwork, devices: Sequence[Device], periods: int) -> Iterator[str]:
    nodes = {node.id: node for node in heat.nodes}
    for unit in (device for device in devices if isinstance(device, HeatPump) and device.cop is None):
        node = nodes[unit.heat_node]
        low, high = heat.feed_limits(node, periods)
        low, high = (
            pick(end, heat.standing_feed(node, periods)) for pick, end in ((np.fmin, low), (np.fmax, high))
        )
        if unit.carnot_share and (level := low <= series(unit.source_temperature_c, periods)).any():
            yield (
                f"{unit.label}: source_temperature_c must lie below the {LIMITS[0]} "
                f"of heat node {node.id}, but does not{_when(level)}"
            )
        elif min(unit.cop_at(low).min(), unit.cop_at(high).min()) <= 0:
            yield f"{unit.label}: cop_curve falls to 0 within the supply temperatures of heat node {node.id}"


def _of_free_flows(heat: HeatNetwork, devices: Sequence[Device], periods: int) -> Iterator[str]:
    if len(heat.pipes) > len(heat.nodes) - len(flows_of.parts(heat)):
        yield "the heat network has a loop, so its flows cannot be free: give mass_flow_kg_per_s"
    ground = series(heat.ground_temperature_c, periods)
    cold = [
        node.id
        for node in heat.nodes
        if heat.own(node, LIMITS[2]) is None
        or (
            np.minimum(heat.return_limits(node, periods)[0], heat.feed_limits(node, periods)[0]) <= ground
        ).any()
    ]
    if cold:
        yield f"heat node {listing(cold)}: free flows need a {LIMITS[2]}, and limits above the ground's"
    reached = {pipe.to_node for pipe in heat.pipes}
    for node, here in flows_of.devices_by_node(heat, devices).items():
        if node not in reached and not any(map(flows_of.delivers_heat, here)):
            yield (
                f"heat node {node}: no pipe leads to it, and none of its devices delivers heat; "
                "a free flow goes from from_node to to_node, so is a pipe the wrong way round?"
            )


def _of_given_flows(heat: HeatNetwork, devices: Sequence[Device], flows: Array) -> Iterator[str]:
    at = flows_of.devices_by_node(heat, devices)
    for node, fed in zip(heat.nodes, flows_of.fed_flows(heat, flows), strict=True):
        if (fed > 0).any() and not any(map(flows_of.delivers_heat, at[node.id])):
            yield (
                f"heat node {node.id}: its supply pipes take {fed[np.argmax(fed > 0)]:.6g} kg/s more "
                f"than they bring{_when(fed > 0)}, but none of its devices delivers heat; "
                "if that is round-off, give the flows of the nodes in place of the pipes'"
            )
    for pipe, flow in zip(heat.pipes, flows, strict=True):
        if (over := np.abs(flow) > (pipe.max_mass_flow_kg_per_s or np.inf) * (1 + flows_of.ROUND_OFF)).any():
            yield f"heat pipe {pipe.id}: its given flow is above max_mass_flow_kg_per_s{_when(over)}"
    for signs in np.unique(np.sign(flows), axis=1).T:
        if nodes := list(flows_of.circle(heat, signs)):
            yield f"the given flows circle through heat node {listing(nodes)}, with no pump"
            return
