"""A case after an outage in its gas network: what is lost, what that cuts off, and who is excused."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from acnet import graph
from acnet.case.case import Case
from acnet.case.devices import (
    Burner,
    Caes,
    CirculationPump,
    CompressorMotor,
    DemandResponse,
    Device,
    GasLoad,
    GasStore,
    GasSupply,
    HeatLoad,
    PowerToGas,
    Unit,
)
from acnet.case.gas import Compressor, GasArc, GasNetwork, GasNode, Station, Valve
from acnet.case.heat_balance import as_balances
from acnet.case.record import Id, as_profile
from acnet.case.restoring import AfterGasOutage, with_generation_free, with_loads_sheddable
from acnet.errors import listing

Part = tuple[str, Id]  # the kind of an arc or a device, and its id or name
_ARCS = ("pipes", "valves", "compressors", "regulators")
_EASED = (
    "No state kept every pressure limit, even with all demand shed. So any station may close, the pressure "
    "may fall at a supply, and what is cut off is shut in."
)
AS_BALANCES = (
    "No state kept the heat network's temperatures, even with all demand shed. So it counts as a plain "
    "balance, with no loss, no stored heat and no limits."
)
_COOLING = (
    "No state kept the heat network's lowest supply temperatures, even with all demand shed. So they do not "
    "hold, and heat counts as served for as long as the water is warmer than it may return."
)
EASINGS = (_EASED, _COOLING, AS_BALANCES)  # the notes on limits that a result was not held to


@dataclass(frozen=True)
class GasOutage:
    case: Case  # in which any demand may go unserved. Its notes say what was assumed
    unfed_nodes: list[Id]  # that no supply reaches at their lowest pressure


def gas_outages(case: Case) -> dict[str, list[Part]]:
    """All that can fail in the gas network, by label. The supplies at one node may also fail together."""
    arcs = (arc for arc in (case.gas.arcs if case.gas else ()) if getattr(arc, "state", None) != "closed")
    found: dict[str, list[Part]] = {f"{arc.kind} {arc.id}": [(arc.kind, arc.id)] for arc in arcs}
    by_node: dict[Id, list[Part]] = defaultdict(list)
    for supply in filter(_feeds, case.of(GasSupply)):
        by_node[supply.gas_node].append((supply.kind, supply.name))
        found[f"supply {supply.name}"] = by_node[supply.gas_node][-1:]
    found |= {f"supplies at {node}": parts for node, parts in by_node.items() if len(parts) > 1}
    return found | {f"store {store.name}": [(store.kind, store.name)] for store in case.of(GasStore)}


def ever_easier(case: Case, lost: Collection[Part]) -> Iterator[GasOutage]:
    """A case `with_plain_demands` after the outage. Each is for when those before it have no plan."""
    by_heat = [case]
    if (heat := case.heat) and heat.has_first_state:
        free = {"min_supply_temperature_c": None}
        nodes = tuple(node.model_copy(update=free) for node in heat.nodes)
        cooling = heat.model_copy(update=free | {"nodes": nodes})
        by_heat.append(case.model_copy(update={"heat": cooling, "notes": (*case.notes, _COOLING)}))
    if heat:
        by_heat.append(as_balances(case).model_copy(update={"notes": (*case.notes, AS_BALANCES)}))
    for eased in (False, True):
        for one in by_heat:
            yield _after(one, lost, eased)


def _after(case: Case, lost: Collection[Part], eased: bool) -> GasOutage:
    assert case.gas
    failed = {vars(d)["gas_node"] for d in case.devices if (d.kind, d.name) in lost}
    devices = [device for device in case.devices if (device.kind, device.name) not in lost]
    sources = {vars(device)["gas_node"] for device in filter(_feeds, devices)}
    gas, notes = _without_arcs(_not_held(case.gas, failed - sources), lost, eased)
    highest = _highest_pressures(gas, sources)
    unfed = {node.id for node in gas.nodes if highest.get(node.id, -math.inf) < node.min_pressure_bar}
    kept, dry = set(highest), unfed
    if gas.line_pack and not eased:
        holding = {pipe.from_node for pipe in gas.pipes if gas.line_pack_constant(pipe)}
        drawing = set(_highest_pressures(gas, holding))
        kept, dry = kept | drawing, unfed - drawing
    users = {vars(device).get("gas_node") for device in devices} - dry
    # Where nobody takes gas any more, a pressure has no use to keep.
    floor = min(node.min_pressure_bar for node in gas.nodes) if gas.line_pack and not eased else 0.0
    sinking = (unfed - users) | (sources - {load.gas_node for load in case.of(GasLoad)} if eased else set())
    nodes = (n.model_copy(update={"min_pressure_bar": floor}) if n.id in sinking else n for n in gas.nodes)
    gas = _only(gas, [node for node in nodes if node.id in kept])
    left = _without_dry(devices, gas, dry)
    if unfed:
        notes.append(
            f"No supply reaches gas node {listing([n.id for n in case.gas.nodes if n.id in unfed])}."
        )
    if stopped := [d.name for d in devices if isinstance(d, Burner) and d.name not in {k.name for k in left}]:
        notes.append(f"These have no fuel, and are off: {listing(stopped)}.")
    notes += [_EASED] * eased
    after: Case = AfterGasOutage.model_construct(**vars(case))
    after = after.model_copy(
        update={
            "gas": gas if gas.nodes else None,
            "devices": tuple(map(_excused, left)),
            "notes": (*case.notes, *notes),
        }
    )
    after = with_loads_sheddable(with_generation_free(_without_dead_grid(after, case)))
    return GasOutage(after, [node.id for node in case.gas.nodes if node.id in unfed])


def _feeds(device: Device) -> bool:
    """Whether it can put gas into the network."""
    if isinstance(device, GasSupply):
        return device.max_flow_m3_per_h is None or np.max(device.max_flow_m3_per_h) > 0
    if isinstance(device, GasStore):
        return device.max_withdrawal_m3_per_h > 0
    return isinstance(device, PowerToGas) and device.max_p_mw > 0


def with_plain_demands(case: Case) -> Case:
    """An offtake that a supply must make is a demand, and a negative demand is a supply that must run."""
    devices = (one for device in case.devices for one in _as_supply_and_demand(device))
    return case.model_copy(update={"devices": tuple(devices)})


def _as_supply_and_demand(device: Device) -> Iterator[Device]:
    if isinstance(device, GasSupply) and np.min(device.max_flow_m3_per_h or 0.0) < 0:
        owed = np.maximum(np.negative(device.max_flow_m3_per_h or 0.0), 0.0)
        limits = ((key, getattr(device, key)) for key in ("min_flow_m3_per_h", "max_flow_m3_per_h"))
        yield device.model_copy(update={key: as_profile(owed + x) for key, x in limits if x is not None})
        yield GasLoad(
            name=f"offtake of {device.name}", gas_node=device.gas_node, flow_m3_per_h=as_profile(owed)
        )
    elif isinstance(device, GasLoad) and np.min(device.flow_m3_per_h) < 0:
        drawn, fed = (
            as_profile(np.maximum(np.multiply(sign, device.flow_m3_per_h), 0.0)) for sign in (1, -1)
        )
        yield device.model_copy(update={"flow_m3_per_h": drawn})
        limits_of_feed: dict[str, Any] = {"min_flow_m3_per_h": fed, "max_flow_m3_per_h": fed}
        yield GasSupply(name=f"feed of {device.name}", gas_node=device.gas_node, **limits_of_feed)
    else:
        yield device


def _not_held(gas: GasNetwork, failed: Collection[Id]) -> GasNetwork:
    """Where the last supply has failed, a node has the limits of its neighbours, if those are wider."""
    by_id, steps = {node.id: node for node in gas.nodes}, graph.neighbours(map(_edge, gas.arcs))

    def freed(node: GasNode) -> GasNode:
        around = [node, *(by_id[other] for _, other in steps.get(node.id, ()))]
        limits = {"min_pressure_bar": min(one.min_pressure_bar for one in around)}
        if node.min_pressure_bar == node.max_pressure_bar:  # any other upper limit is what the node stands
            limits["max_pressure_bar"] = max(one.max_pressure_bar for one in around)
        return node.model_copy(update=limits)

    return gas.model_copy(update={"nodes": tuple(freed(n) if n.id in failed else n for n in gas.nodes)})


def _edge(arc: GasArc) -> graph.Edge:
    return (arc.kind, arc.id), arc.from_node, arc.to_node


def _without_arcs(gas: GasNetwork, lost: Collection[Part], eased: bool) -> tuple[GasNetwork, list[str]]:
    """A station's bypass stays, as a valve. No arc that is left has to carry any gas."""
    notes, bypasses = [], []

    def idling(arc: Any) -> Any:
        low, high = arc.flow_limits()
        changes: dict[str, Any] = {"min_flow_m3_per_h": 0.0} if low > 0 else {}
        changes |= {"min_flow_m3_per_h": low, "max_flow_m3_per_h": 0.0} if high < 0 else {}
        return arc.model_copy(
            update=changes | ({"can_close": True} if eased and isinstance(arc, Station) else {})
        )

    for arc in (arc for arc in gas.arcs if (arc.kind, arc.id) in lost and isinstance(arc, Valve | Station)):
        name = f"{arc.kind.capitalize()} {arc.id}"
        if isinstance(arc, Valve):
            notes.append(f"{name} is closed.")
        elif not arc.can_bypass:
            notes.append(f"{name} is closed, as it cannot be bypassed.")
        else:
            shared = {key: getattr(arc, key) for key in GasArc.model_fields}
            state = "decide" if arc.can_close or eased else "open"
            bypasses.append(Valve(**shared).replace(id=f"bypass of {arc.kind} {arc.id}", state=state))
            notes.append(f"{name} is bypassed{', or closed where that serves more' * (state == 'decide')}.")
    arcs = {key: [arc for arc in getattr(gas, key) if (arc.kind, arc.id) not in lost] for key in _ARCS}
    arcs["valves"] += bypasses
    return gas.model_copy(update={key: tuple(map(idling, own)) for key, own in arcs.items()}), notes


def _highest_pressures(gas: GasNetwork, sources: Collection[Id]) -> dict[Id, float]:
    """For each node that gas from these can reach, the most pressure that it can arrive with.

    That is with no flow, when a pipe loses nothing.
    """
    limit = {node.id: node.max_pressure_bar for node in gas.nodes}
    steps = defaultdict(list)  # from a node: the next, and the most by which the pressure is multiplied
    for arc in (arc for arc in gas.arcs if getattr(arc, "state", None) != "closed"):
        if isinstance(arc, Station):
            steps[arc.from_node].append((arc.to_node, arc.max_ratio or math.inf))
        if not isinstance(arc, Station) or arc.can_bypass:
            steps[arc.from_node].append((arc.to_node, 1.0))
            steps[arc.to_node].append((arc.from_node, 1.0))
    highest, waiting = {node: limit[node] for node in sources}, list(sources)
    for node in waiting:
        for other, ratio in steps[node]:
            if (arriving := min(ratio * highest[node], limit[other])) > highest.get(other, 0.0):
                highest[other] = arriving
                waiting.append(other)
    return highest


def _only(gas: GasNetwork, nodes: Sequence[GasNode]) -> GasNetwork:
    """With the arcs between these nodes. A combined decision asks nothing of an arc that is gone."""
    ids = {node.id for node in nodes}
    arcs = {key: tuple(a for a in getattr(gas, key) if {a.from_node, a.to_node} <= ids) for key in _ARCS}
    left = {(arc.kind, arc.id) for own in arcs.values() for arc in own}
    groups = []
    for group in gas.decision_groups:
        decisions = (
            one.model_copy(update={"settings": tuple(s for s in one.settings if (s.kind, s.id) in left)})
            for one in group.decisions
        )
        groups.append(group.model_copy(update={"decisions": tuple(decisions)}))
    binding = tuple(group for group in groups if all(one.settings for one in group.decisions))
    return gas.model_copy(update=arcs | {"nodes": tuple(nodes), "decision_groups": binding})


def _without_dry(devices: Sequence[Device], gas: GasNetwork, dry: Collection[Id]) -> list[Device]:
    """Without those at nodes that have no gas. Compressed air that needs none to discharge goes on."""
    driven, left = {str(arc.id) for arc in gas.arcs if isinstance(arc, Compressor)}, list[Device]()
    for device in devices:
        if vars(device).get("gas_node") not in dry:
            left += [device] * (not isinstance(device, CompressorMotor) or str(device.compressor) in driven)
        elif isinstance(device, Caes) and not device.discharge_heat_rate:
            without_fuel = {"gas_node": None, "max_simple_cycle_mw": 0.0}
            left.append(device.model_copy(update=without_fuel))
    return left


def _excused(device: Device) -> Device:
    """Any demand may be shed. A unit on the gas network may trip at once, whatever its least output."""
    changes: dict[str, Any] = {}
    if isinstance(device, GasLoad) and device.shed_price_per_m3 is None:
        changes = {"shed_price_per_m3": 0.0}
    elif isinstance(device, HeatLoad) and device.shed_price_per_mwh is None:
        changes = {"shed_price_per_mwh": 0.0}
    elif isinstance(device, Unit) and vars(device).get("gas_node") is not None:
        changes = {"ramp_down_mw_per_h": None, "stop_ramp_mw": None}
        # Those that deliver power are freed with the other plants.
        least = vars(device).get("min_heat_mw") or vars(device).get("min_p_mw")
        if not (device.delivers_power or device.committable) and least:
            changes |= {"committable": True, "initial_on": True}
    return device.model_copy(update=changes) if changes else device


def _without_dead_grid(case: Case, before: Case) -> Case:
    """A grid that has lost the last of its plants has no voltage to keep."""
    if any(d.delivers_power for d in case.devices) or not any(d.delivers_power for d in before.devices):
        return case
    if any(isinstance(d, CompressorMotor | CirculationPump) for d in case.devices):
        return case  # only a grid can say that these have no power
    devices = tuple(d for d in case.devices if not (d.buses or isinstance(d, DemandResponse)))
    notes = (*case.notes, "No plant is left to feed the grid.")
    return case.model_copy(update={"grid": None, "switching": None, "devices": devices, "notes": notes})
