"""Wind and sun: any output up to what is available."""

from acnet.case.devices import Renewable
from acnet.model.cores import deliver
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _renewable(plant: Renewable, builder: DeviceBuilder) -> None:
    available = plant.available(len(builder.periods)).tolist()
    p = builder.set_points_while(builder.fed, "p_mw", 0.0 if plant.curtailable else available, available)
    deliver(builder, plant, p)
    for t in builder.periods:
        builder.pay(plant.cost_per_mwh * p[t])
        builder.pay(plant.curtailment_cost_per_mwh * (available[t] - p[t]))
