"""A circulation pump. The heat network says what it must draw."""

from acnet.case.devices.units import CirculationPump
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _circulation_pump(pump: CirculationPump, builder: DeviceBuilder) -> None:
    for t, p in enumerate(builder.set_points("p_mw", 0.0, pump.max_p_mw)):
        builder.power(pump.bus, t, -p, -pump.q_per_p * p)
