"""A heat pump turns power into cop times as much heat."""

from acnet.case.devices import HeatPump
from acnet.model.cores import commit, pay_curve
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _heat_pump(unit: HeatPump, builder: DeviceBuilder) -> None:
    on, p = commit(builder, unit, "p_mw", unit.min_p_mw, unit.max_p_mw)
    for t, cop in enumerate(builder.series(unit.cop)):
        builder.power(unit.bus, t, -p[t], -unit.q_per_p * p[t])
        builder.heat(unit.heat_node, t, cop * p[t])
        pay_curve(builder, "p", t, unit.cost, p[t], on[t])
