"""The limits that a plan runs up against, in words."""

from collections.abc import Iterator

import numpy as np

from acnet.case.case import Case
from acnet.case.gas import GasNetwork
from acnet.case.plan import Plan
from acnet.case.record import Id, series
from acnet.errors import listing

_NEAR = 1e-3  # of a limit
_OUTPUTS = ("p_mw", "heat_mw", "buy_mw", "flow_m3_per_h")


def limits_met(case: Case, state: Plan) -> list[str]:
    """Sentences that name what keeps a plan from serving more."""
    met = [*_of_grid(case, state), *_of_devices(case, state), *_of_heat(case, state)]
    found = [f"With every limit kept, these are reached: {listing(met)}."] if met else []
    return found + (list(_of_pipes(case.gas, state)) if case.gas else [])


def _of_grid(case: Case, state: Plan) -> Iterator[str]:
    for branch in case.grid.branches if case.grid else ():
        if np.any(state["branch"][branch.id]["loading_percent"] >= 100 * (1 - _NEAR)):
            yield f"the rating of branch {branch.id}"
        amps = branch.conductors.max_neutral_a if branch.conductors else None
        if amps and np.any(1e3 * state["branch"][branch.id]["neutral_ka"] >= amps * (1 - _NEAR)):
            yield f"the neutral current of branch {branch.id}"
    for bus in case.grid.buses if case.grid else ():
        if bus.min_vm_pu < bus.max_vm_pu and np.any(state["bus"][bus.id]["vm_pu"] <= bus.min_vm_pu + 1e-4):
            yield f"the lowest voltage of bus {bus.id}"
        most = bus.max_unbalance_percent
        if most and np.any(state["bus"][bus.id]["unbalance_percent"] >= most * (1 - _NEAR)):
            yield f"the unbalance of bus {bus.id}"


def _of_devices(case: Case, state: Plan) -> Iterator[str]:
    for device in case.devices:
        row = state[device.kind][device.name]
        for column in (column for column in _OUTPUTS if column in row):
            most = series(vars(device).get(f"max_{column}"), case.periods)
            if np.any((row[column] >= (1 - _NEAR) * most) & (most > 0)):
                yield f"max_{column} of {device.label}"


def _of_heat(case: Case, state: Plan) -> Iterator[str]:
    if (heat := case.heat) is None:
        return
    for node in heat.nodes:
        row = state["heat_node"][node.id]
        if np.any(row["feed_temperature_c"] >= (1 - _NEAR) * heat.feed_limits(node, case.periods)[1]):
            yield f"the highest supply temperature of heat node {node.id}"
        if np.any(row["cooled_temperature_c"] <= (1 + _NEAR) * heat.return_limits(node, case.periods)[0]):
            yield f"the lowest return temperature of heat node {node.id}"
    for pipe in heat.pipes if heat.is_free else ():
        if np.any(
            state["heat_pipe"][pipe.id]["mass_flow_kg_per_s"] >= (1 - _NEAR) * heat.free_limits(pipe)[1]
        ):
            yield f"the largest flow of heat pipe {pipe.id}"


def _of_pipes(gas: GasNetwork, state: Plan) -> Iterator[str]:
    """A pipe at its flow limit, and the one that takes most pressure on the way to a node that lacks it."""
    pressure = {name: row["pressure_bar"] for name, row in state["gas_node"].items()}
    for pipe in gas.pipes:
        flow, (low, high) = state["pipe"][pipe.id]["flow_m3_per_h"], pipe.flow_limits()
        if np.any((flow >= (1 - _NEAR) * high) & (high > 0) | (flow <= (1 - _NEAR) * low) & (low < 0)):
            yield f"Pipe {pipe.id} is at its flow limit."
    named: set[Id] = set()
    for node in gas.nodes:
        t, upstream, seen, way = int(np.argmin(pressure[node.id])), [node.id], {node.id}, []
        if pressure[node.id][t] > node.min_pressure_bar + _NEAR * max(pressure[n][t] for n in pressure):
            continue
        for here in upstream:
            for pipe in (pipe for pipe in gas.pipes if here in (pipe.from_node, pipe.to_node)):
                there = pipe.from_node if here == pipe.to_node else pipe.to_node
                if pressure[there][t] > pressure[here][t]:
                    way.append((pressure[there][t] - pressure[here][t], pipe))
                    upstream += [there] * (there not in seen)
                    seen.add(there)
        if way and (pipe := max(way, key=lambda step: step[0])[1]).id not in named:
            named.add(pipe.id)
            ends = sorted((gas.shown(pressure[n][t]) for n in (pipe.from_node, pipe.to_node)), reverse=True)
            flow = abs(state["pipe"][pipe.id]["flow_m3_per_h"][t])
            yield (
                f"Pipe {pipe.id} is too thin for more: {flow:.4g} m³/h "
                f"take it from {ends[0]:.4g} to {ends[1]:.4g} {gas.pressure_unit}, "
                f"and gas node {node.id} is at its lowest pressure."
            )
