"""Heat thrown away."""

from acnet.case.devices import HeatDump
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _heat_dump(dump: HeatDump, builder: DeviceBuilder) -> None:
    for t, heat in enumerate(builder.set_points("heat_mw", 0.0, dump.max_heat_mw)):
        builder.heat(dump.heat_node, t, -heat)
        builder.pay(dump.cost_per_mwh * heat)
