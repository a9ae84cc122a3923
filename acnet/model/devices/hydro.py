"""A reservoir, a turbine on its flow-to-power curve, and perhaps a pump."""

from acnet.case.devices import Hydro
from acnet.model.block import Expr
from acnet.model.cores import deliver, on_curve, tie_end
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _hydro(plant: Hydro, builder: DeviceBuilder) -> None:
    least, most = plant.curve[0][0], plant.curve[-1][0]
    inflow, seconds = builder.series(plant.inflow_m3_per_s), 3600 * builder.hours
    on: list[Expr] = [1] * len(inflow)
    if plant.committable:
        on = builder.report("on", [builder.binary("on", t) for t in builder.periods])
    flow = builder.set_points("flow_m3_per_s", 0.0 if plant.committable else least, most, size=most)
    spill = builder.set_points("spill_m3_per_s", 0.0, plant.max_spill_m3_per_s, size=most)
    pump = builder.set_points("pump_mw", 0.0, plant.max_pump_mw)
    volume = builder.set_points("volume_m3", plant.min_volume_m3, plant.max_volume_m3, size=seconds * most)
    net = []
    for t in builder.periods:
        gain = seconds * (inflow[t] - flow[t] - spill[t]) + builder.hours * plant.pump_m3_per_mwh * pump[t]
        builder.require("volume", t, volume[t] == (volume[t - 1] if t else plant.initial_volume_m3) + gain)
        p = on_curve(builder, "flow", t, plant.curve, flow[t], on[t], (least, most))
        if plant.committable:
            builder.require("least", t, flow[t] >= least * on[t])
            builder.require("most", t, flow[t] <= most * on[t])
        net.append(p - pump[t])
        builder.pay(plant.cost_per_mwh * p + 3600 * plant.spill_cost_per_m3 * spill[t])
        if plant.max_pump_mw:
            pumping = builder.binary("pumping", t)
            builder.require("pump", t, pump[t] <= plant.max_pump_mw * pumping)
            if plant.committable:
                builder.require("stopped", t, on[t] + pumping <= 1)
            builder.require("turbine", t, flow[t] <= most * (1 - pumping))
    tie_end(builder, plant.final, volume[-1], plant.initial_volume_m3)
    deliver(builder, plant, net, on)
