"""A boiler turns fuel into heat."""

from acnet.case.devices import Boiler
from acnet.model.cores import burn, commit, pay_curve
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _boiler(unit: Boiler, builder: DeviceBuilder) -> None:
    on, heat = commit(builder, unit, "heat_mw", unit.min_heat_mw, unit.max_heat_mw)
    for t in builder.periods:
        builder.heat(unit.heat_node, t, heat[t])
        pay_curve(builder, "heat", t, unit.cost, heat[t], on[t])
    burn(builder, unit, [part / unit.efficiency for part in heat], heat)
