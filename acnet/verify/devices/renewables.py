"""Wind, sun and water."""

import numpy as np

from acnet.case.devices import Hydro, Renewable
from acnet.verify.audit import DeviceAudit
from acnet.verify.devices.core import audit_device, inverter, level
from acnet.verify.findings import LIMIT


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
    flow, pump = audit.read_power("flow_m3_per_s", flows[0]), audit.read_power("pump_mw")
    spill = audit.read("spill_m3_per_s")
    audit.limit("water_flow", "a flow", flow, (flows[0], flows[-1]), "m³/s", audit.fed, flows[-1])
    audit.limit(
        "water_flow", "a spill", spill, audit.range(0.0, plant.max_spill_m3_per_s), "m³/s", size=flows[-1]
    )
    audit.limit("power", "a pumping power", pump, (0.0, plant.max_pump_mw))
    for t in np.flatnonzero(audit.running(pump) & (flow > LIMIT * flows[-1])).tolist():
        audit.fault("simultaneous", "pumps and runs its turbine at once", t, 0.0, pump[t], "MW")
    gain = 3600 * (audit.series(plant.inflow_m3_per_s) - flow - spill) + pump * plant.pump_m3_per_mwh
    volume = plant.initial_volume_m3 + audit.hours * np.cumsum(gain)
    limits, size = (plant.min_volume_m3, plant.max_volume_m3), 3600 * audit.hours * flows[-1]
    level(audit, "volume_m3", "m³", volume, limits, plant.initial_volume_m3, plant.final, size)
    turbine = audit.columns["turbine_mw"] = np.interp(flow, flows, powers) * audit.live
    inverter(plant, audit, turbine - pump)
    audit.pay("running", plant.cost_per_mwh * turbine)
    audit.pay("spill", 3600 * plant.spill_cost_per_m3 * spill)
