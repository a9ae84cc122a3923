"""Plants that turn power into gas."""

from acnet.case.devices import PowerToGas
from acnet.verify.audit import DeviceAudit, Feed, Port
from acnet.verify.devices.core import audit_device
from acnet.verify.devices.units import _commit


@audit_device.register
def _power_to_gas(plant: PowerToGas, audit: DeviceAudit) -> None:
    audit.rate(plant.max_p_mw)
    p = audit.read_power("p_mw")
    audit.limit("power", "a power", p, (plant.min_p_mw, plant.max_p_mw), where=_commit(plant, audit, p))
    audit.columns["q_mvar"] = plant.q_per_p * p
    audit.ports.append(Port(plant.bus, -p * complex(1, plant.q_per_p)))
    if gas := audit.context.case.gas:  # a study of the grid alone leaves it out
        made = audit.columns["gas_m3_per_h"] = plant.efficiency * p / gas.energy_mwh_per_m3
        audit.gas.append(Feed(plant.gas_node, made))
    if plant.heat_node is not None:
        heat = audit.columns["heat_mw"] = plant.heat_share * p
        audit.heat.append(Feed(plant.heat_node, heat))
