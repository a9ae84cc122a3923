"""A compressor's motor draws power. The gas network says how much."""

from acnet.case.devices import CompressorMotor
from acnet.model.block import is_number
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _compressor_motor(motor: CompressorMotor, builder: DeviceBuilder) -> None:
    for t, p in enumerate(builder.set_points("p_mw", 0.0, motor.max_p_mw)):
        if is_number(builder.fed[t]) and not builder.fed[t]:  # nothing can feed its bus
            builder.require("dark", t, p <= 0)
        builder.power(motor.bus, t, -p, -motor.q_per_p * p)
