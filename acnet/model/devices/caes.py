"""Compressed air: a store whose expander burns fuel, and can also run on fuel alone."""

from acnet.case.devices import Caes, Mode
from acnet.model.cores import burn, deliver, store
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _caes(plant: Caes, builder: DeviceBuilder) -> None:
    stored = store(
        builder,
        plant,
        other_mode=Mode("simple_cycle", 0.0, plant.max_simple_cycle_mw, plant.simple_cycle_cost),
    )
    discharge, simple = stored.power["discharge"], stored.power["simple_cycle"]
    output = [discharge[t] + simple[t] for t in builder.periods]
    deliver(builder, plant, output, on=[builder.fed[t] - stored.charging[t] for t in builder.periods])
    for t, charge in enumerate(stored.power["charge"]):
        builder.power(plant.bus, t, -charge)
    fuel = [
        plant.discharge_heat_rate * discharge[t] + plant.simple_cycle_heat_rate * simple[t]
        for t in builder.periods
    ]
    burn(builder, plant, fuel, output)
