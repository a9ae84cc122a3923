"""Thermal units, micro-turbines and the external grid."""

import math

from acnet.case.devices import Generator
from acnet.model.cores import burn, commit, deliver, pay_curve, positive_part
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _generator(unit: Generator, builder: DeviceBuilder) -> None:
    on, p = commit(builder, unit, "p_mw", unit.min_p_mw, unit.max_p_mw)
    q = deliver(builder, unit, p, on)
    for t in builder.periods:
        pay_curve(builder, "p", t, unit.cost, p[t], on[t])
        pay_curve(builder, "q", t, unit.reactive_cost, q[t], on[t])
        if unit.q_per_p is not None:
            builder.require("power_factor", t, q[t] == unit.q_per_p * p[t])
    if unit.counts_fuel or unit.emission_kg_per_mwh:
        # Burning more than the output needs could pay where fuel has a negative price, or must be taken.
        tempting = [
            unit.gas_node is not None or price < 0 for price in builder.series(unit.fuel_price_per_mwh)
        ]
        output = [positive_part(builder, "output_mw", t, p[t], tempting[t]) for t in builder.periods]
        burn(builder, unit, [part / (unit.efficiency or math.inf) for part in output], output)
    if unit.holds_voltage and unit.vm_pu:
        builder.hold_voltage(unit.bus, unit.vm_pu)
