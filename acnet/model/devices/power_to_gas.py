"""Power-to-gas turns the power p into efficiency × p of gas, and heat_share × p of heat."""

from acnet.case.devices import PowerToGas
from acnet.model.cores import commit, pay_curve
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _power_to_gas(plant: PowerToGas, builder: DeviceBuilder) -> None:
    gas = builder.system.case.gas
    assert gas
    on, p = commit(builder, plant, "p_mw", plant.min_p_mw, plant.max_p_mw)
    for t in builder.periods:
        builder.power(plant.bus, t, -p[t], -plant.q_per_p * p[t])
        builder.gas(plant.gas_node, t, plant.efficiency / gas.energy_mwh_per_m3 * p[t])
        if plant.heat_node is not None:
            builder.heat(plant.heat_node, t, plant.heat_share * p[t])
        pay_curve(builder, "p", t, plant.cost, p[t], on[t])
