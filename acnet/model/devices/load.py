"""Demand for power, heat and gas, of which a part can be shed at a price."""

from acnet.case.devices import GasLoad, HeatLoad, Load
from acnet.model.block import Expr
from acnet.model.device_builder import DeviceBuilder, add_device


def _shed(
    builder: DeviceBuilder, column: str, demand: list[float], price: float | None, size: float | None = None
) -> list[Expr]:
    if price is None:
        return [0.0] * len(demand)
    shed = builder.set_points(column, 0.0, [max(value, 0.0) for value in demand], size)
    for part in shed:
        builder.pay(price * part)
    return shed


@add_device.register
def _load(load: Load, builder: DeviceBuilder) -> None:
    p, q = builder.series(load.p_mw), builder.series(load.q_mvar)
    shed = _shed(builder, "shed_mw", p, load.shed_price_per_mwh)
    restoring = builder.system.case.switching is not None and builder.system.case.switching.restoration

    def at_voltage(t: int, const_z: float, const_i: float) -> Expr:
        by_square = const_z * builder.squared_voltage(load.bus, t) if const_z else 0.0
        return (
            1 - const_z - const_i + by_square + (const_i * builder.voltage(load.bus, t) if const_i else 0.0)
        )

    for t in builder.periods:
        served = 1 - shed[t] / p[t] if p[t] > 0 else 1.0
        active = p[t] * served * at_voltage(t, load.const_z_p_share, load.const_i_p_share)
        reactive = q[t] * served * at_voltage(t, load.const_z_q_share, load.const_i_q_share)
        builder.power(load.bus, t, -active, -reactive)
        if restoring:
            fed = builder.system.energized.get((load.bus, t), 1)
            builder.system.unserved_mwh.append(
                load.priority * builder.hours * (max(p[t], 0.0) * (1 - fed) + shed[t])
            )


@add_device.register
def _heat_load(load: HeatLoad, builder: DeviceBuilder) -> None:
    demand = builder.series(load.heat_mw)
    for t, shed in enumerate(_shed(builder, "shed_mw", demand, load.shed_price_per_mwh)):
        builder.heat(load.heat_node, t, shed - demand[t])


@add_device.register
def _gas_load(load: GasLoad, builder: DeviceBuilder) -> None:
    demand, size = builder.series(load.flow_m3_per_h), builder.system.sizes.gas_m3_per_h
    for t, shed in enumerate(_shed(builder, "shed_m3_per_h", demand, load.shed_price_per_m3, size)):
        builder.gas(load.gas_node, t, shed - demand[t])
