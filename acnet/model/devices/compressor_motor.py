"""A compressor's motor draws power. The gas network says how much."""

import math

from acnet.case.devices import CompressorMotor
from acnet.model.block import is_number
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _compressor_motor(motor: CompressorMotor, builder: DeviceBuilder) -> None:
    limits = zip(builder.fed, builder.series(motor.max_p_mw, math.inf), strict=True)
    most = [0.0 if is_number(fed) and not fed else high for fed, high in limits]  # nothing can feed its bus
    for t, p in enumerate(builder.set_points("p_mw", 0.0, most)):
        builder.power(motor.bus, t, -p, -motor.q_per_p * p)
