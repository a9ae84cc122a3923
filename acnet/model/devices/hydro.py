"""A reservoir, a turbine on its flow-to-power curve, and perhaps a pump."""

from acnet.case.devices import Hydro
from acnet.model.block import Expr, is_number
from acnet.model.cores import deliver, on_curve, switched_on, tie_end
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _hydro(plant: Hydro, builder: DeviceBuilder) -> None:
    least, most = plant.curve[0][0], plant.curve[-1][0]
    inflow, seconds = builder.series(plant.inflow_m3_per_s), 3600 * builder.hours
    on = switched_on(builder) if plant.committable else builder.fed
    flow = builder.set_points_while(on, "flow_m3_per_s", least, most, most, ("least", "most"))
    spill = _spill(builder, plant.max_spill_m3_per_s, max(inflow), size=most)
    pump = builder.set_points_while(builder.fed, "pump_mw", 0.0, plant.max_pump_mw)
    volume = builder.set_points("volume_m3", plant.min_volume_m3, plant.max_volume_m3, size=seconds * most)
    net = []
    for t in builder.periods:
        gain = seconds * (inflow[t] - flow[t] - spill[t]) + builder.hours * plant.pump_m3_per_mwh * pump[t]
        builder.require("volume", t, volume[t] == (volume[t - 1] if t else plant.initial_volume_m3) + gain)
        p = on_curve(builder, "flow", t, plant.curve, flow[t], on[t], (least, most))
        net.append(p - pump[t])
        builder.pay(plant.cost_per_mwh * p + 3600 * plant.spill_cost_per_m3 * spill[t])
        if plant.max_pump_mw:
            pumping = builder.binary("pumping", t)
            builder.require("pump", t, pump[t] <= plant.max_pump_mw * pumping)
            if plant.committable:
                builder.require("stopped", t, on[t] + pumping <= 1)
            builder.require("turbine", t, flow[t] <= most * (1 - pumping))
    tie_end(builder, plant.final, volume[-1], plant.initial_volume_m3)
    deliver(builder, plant, builder.report("p_mw", net), on)


def _spill(builder: DeviceBuilder, limit: float | None, inflow: float, size: float) -> list[Expr]:
    """A plant that is excused may have to let all of its inflow pass, whatever its limit."""
    if limit is None or limit >= inflow or is_number(builder.excused):
        return builder.set_points("spill_m3_per_s", 0.0, limit, size=size)
    spill = builder.set_points("spill_m3_per_s", 0.0, inflow, size=size)
    for t in builder.periods:
        builder.require("spill", t, spill[t] <= limit + builder.shortfall("spill", t, inflow - limit, limit))
    return spill
