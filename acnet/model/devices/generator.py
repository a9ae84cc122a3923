"""Thermal units, micro-turbines and the external grid."""

from acnet.case.devices import Generator
from acnet.model.block import Expr, span, total
from acnet.model.cores import burn, commit, deliver, pay_curve, positive_part
from acnet.model.device_builder import DeviceBuilder, add_device
from acnet.model.relations import Square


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
        fuel = [_fuel(unit, builder, t, output[t], on[t]) for t in builder.periods]
        burn(builder, unit, fuel, output, unit.even_gas_draw)
    if unit.max_energy_mwh is not None:
        builder.require("energy", 0, builder.hours * total(p) <= unit.max_energy_mwh)
    if unit.holds_voltage and unit.vm_pu:
        builder.hold_voltage(unit.bus, unit.vm_pu)


def _fuel(unit: Generator, builder: DeviceBuilder, t: int, output: Expr, on: Expr) -> Expr:
    """The square is held from both sides, as burning more can pay where gas must be taken."""
    fuel = unit.no_load_fuel_mw * on + (unit.fuel_per_mwh or 0.0) * output
    if not unit.heat_rate_rise_per_mw:
        return fuel
    low, high = span(output)
    square = builder.var("output_squared", t, 0.0, high**2, size=builder.system.sizes.power_mw**2)
    builder.relate(Square(builder.key(t, "fuel"), square, output, low, high, "both"))
    return fuel + unit.heat_rate_rise_per_mw * square
