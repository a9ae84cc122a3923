"""A case without its heat network, in which each connected part of that is one balance."""

from acnet.case.case import Case
from acnet.case.devices import Device, HeatPump
from acnet.case.devices.units import CirculationPump
from acnet.case.heat import HeatNetwork
from acnet.case.heat_flows import parts
from acnet.case.record import Id, as_profile


def merged_nodes(heat: HeatNetwork | None) -> dict[Id, Id]:
    """For each node, the first of its connected part."""
    return {heat.nodes[k].id: heat.nodes[part[0]].id for part in parts(heat) for k in part} if heat else {}


def as_balances(case: Case) -> Case:
    """Nothing is lost, stored or pumped. A heat pump has the cop of its node's standing temperature."""
    if (heat := case.heat) is None:
        return case
    merged, nodes = merged_nodes(heat), {node.id: node for node in heat.nodes}

    def moved(device: Device) -> Device:
        if (name := vars(device).get("heat_node")) not in merged:
            return device
        changes: dict[str, object] = {"heat_node": merged[name]}
        if isinstance(device, HeatPump) and device.cop is None:
            cop = as_profile(device.cop_at(heat.standing_feed(nodes[name], case.periods)))
            changes |= {"cop": cop, "carnot_share": None, "source_temperature_c": None, "cop_curve": ()}
        return device.model_copy(update=changes)

    devices = tuple(moved(device) for device in case.devices if not isinstance(device, CirculationPump))
    return case.model_copy(update={"heat": None, "devices": devices})
