"""Wind, sun and water."""

import numpy as np

from acnet.case.devices import Hydro, Renewable
from acnet.case.record import Array
from acnet.verify.audit import DeviceAudit
from acnet.verify.devices.core import audit_device, inverter, level
from acnet.verify.findings import LIMIT
from acnet.verify.reading import filled


@audit_device.register
def _renewable(plant: Renewable, audit: DeviceAudit) -> None:
    available = plant.available(audit.periods)
    audit.rate(available, plant.rated_mw)
    p = audit.read_power("p_mw", available)
    audit.limit("power", "a power", p, (0.0 if plant.curtailable else available, available), where=audit.fed)
    inverter(plant, audit, p)
    audit.columns.update(available_mw=available, curtailed_mw=np.maximum(available - p, 0.0))
    audit.pay("running", plant.cost_per_mwh * p)
    audit.pay("curtailment", plant.curtailment_cost_per_mwh * audit.columns["curtailed_mw"])


@audit_device.register
def _hydro(plant: Hydro, audit: DeviceAudit) -> None:
    flows, powers = np.array(plant.curve).T
    audit.rate(powers, plant.max_pump_mw)
    idle = filled(audit.stated("on"), 0.0) < 0.5 if plant.committable else False
    flow, pump = audit.read_power("flow_m3_per_s", np.where(idle, 0.0, flows[0])), audit.read_power("pump_mw")
    on = audit.live & _turbine_states(audit, flow > LIMIT * flows[-1]) if plant.committable else audit.live
    spill = audit.read("spill_m3_per_s")
    audit.limit("water_flow", "a flow", flow, (flows[0] * on, flows[-1] * on), "m³/s", audit.fed, flows[-1])
    audit.limit("water_flow", "a spill", spill, (0.0, np.inf), "m³/s", size=flows[-1])
    with audit.duties():
        most = audit.range(None, plant.max_spill_m3_per_s)
        audit.limit("water_flow", "a spill", spill, most, "m³/s", size=flows[-1])
    audit.limit("power", "a pumping power", pump, (0.0, plant.max_pump_mw))
    for t in np.flatnonzero(audit.running(pump) & (flow > LIMIT * flows[-1])).tolist():
        audit.fault("simultaneous", "pumps and runs its turbine at once", t, 0.0, pump[t], "MW")
    gain = 3600 * (audit.series(plant.inflow_m3_per_s) - flow - spill) + pump * plant.pump_m3_per_mwh
    volume = plant.initial_volume_m3 + audit.hours * np.cumsum(gain)
    limits, size = (plant.min_volume_m3, plant.max_volume_m3), 3600 * audit.hours * flows[-1]
    level(audit, "volume_m3", "m³", volume, limits, plant.initial_volume_m3, plant.final, size)
    turbine = audit.columns["turbine_mw"] = np.interp(flow, flows, powers) * on
    inverter(plant, audit, turbine - pump, on)
    audit.pay("running", plant.cost_per_mwh * turbine)
    audit.pay("spill", 3600 * plant.spill_cost_per_m3 * spill)


def _turbine_states(audit: DeviceAudit, flowing: Array) -> Array:
    """When it is on. A plan that does not say so has it on while water flows."""
    stated = audit.read("on", flowing)
    broken = audit.whole("on", stated)
    audit.limit("commitment", "a state", stated, (0.0, 1.0), "", ~broken, 1.0)
    on = np.where(broken, flowing, stated > 0.5)
    audit.columns["on"] = on.astype(float)
    return on
