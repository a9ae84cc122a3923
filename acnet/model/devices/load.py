"""Demand for power, heat and gas, of which a part can be shed at a price."""

from acnet.case.devices import GasLoad, HeatLoad, Load
from acnet.case.restoring import is_a_duty
from acnet.model.block import Expr, is_number
from acnet.model.device_builder import DeviceBuilder, add_device
from acnet.model.relations import Product


def _shed(
    builder: DeviceBuilder, column: str, demand: list[float], price: float | None, size: float | None = None
) -> list[Expr]:
    if price is None:
        return [0.0] * len(demand)
    shed = builder.set_points(column, 0.0, [max(value, 0.0) for value in demand], size)
    for part in shed:
        builder.pay(price * part)
    return shed


def _served(builder: DeviceBuilder, load: Load, t: int, shed_share: Expr) -> tuple[Expr, Expr, Expr]:
    """The share of a load that is served: by itself, times the voltage, and times its square."""

    if builder.system.case.unbalanced:  # each leg follows its own voltage, which the grid's model writes
        return (1 - shed_share,) * 3

    def times(name: str, voltage: Expr) -> Expr:
        if is_number(shed_share):
            return voltage
        shed = builder.var(f"shed_{name}", t, 0.0, voltage.ub, size=1)
        builder.relate(Product(builder.key(t, "shed", name), shed, shed_share, voltage))
        return voltage - shed

    has_i, has_z = load.const_i_p_share or load.const_i_q_share, load.const_z_p_share or load.const_z_q_share
    return (
        1 - shed_share,
        times("vm", builder.voltage(load.bus, t)) if has_i else 0.0,
        times("w", builder.squared_voltage(load.bus, t)) if has_z else 0.0,
    )


@add_device.register
def _load(load: Load, builder: DeviceBuilder) -> None:
    p, q = builder.series(load.p_mw), builder.series(load.q_mvar)
    shed = _shed(builder, "shed_mw", p, load.shed_price_per_mwh)
    restoring = builder.system.case.switching is not None and builder.system.case.switching.restoration

    for t in builder.periods:
        shed_share = shed[t] / p[t] if p[t] > 0 else 0.0
        constant, by_current, by_impedance = _served(builder, load, t, shed_share)
        active, reactive = (
            nominal * ((1 - const_z - const_i) * constant + const_i * by_current + const_z * by_impedance)
            for nominal, const_z, const_i in (
                (p[t], load.const_z_p_share, load.const_i_p_share),
                (q[t], load.const_z_q_share, load.const_i_q_share),
            )
        )
        builder.power(load.bus, t, -active, -reactive)
        if restoring:
            fed, unserved = builder.system.energized.get((load.bus, t), 1), shed[t]
            if dark := builder.system.dark_share.get(load.name):
                fed, unserved = (1 - dark) * fed, (1 - dark) * unserved
            builder.system.unserved_mwh.append(
                load.priority * builder.hours * (max(p[t], 0.0) * (1 - fed) + unserved)
            )


def _short(builder: DeviceBuilder, column: str, duty: str, demand: list[float]) -> list[Expr]:
    """What a demand with no shedding price lacks if a restoration excuses it."""
    owed = sum(max(value, 0.0) for value in demand)
    return builder.report(column, [builder.shortfall(duty, t, value, owed) for t, value in enumerate(demand)])


@add_device.register
def _heat_load(load: HeatLoad, builder: DeviceBuilder) -> None:
    demand = builder.series(load.heat_mw)
    unserved = _shed(builder, "shed_mw", demand, load.shed_price_per_mwh)
    if load.shed_price_per_mwh is None and not is_number(builder.excused):
        unserved = _short(builder, "shed_mw", "heat", demand)
    for t, shed in enumerate(unserved):
        builder.heat(load.heat_node, t, shed - demand[t])


@add_device.register
def _gas_load(load: GasLoad, builder: DeviceBuilder) -> None:
    demand, size = builder.series(load.flow_m3_per_h), builder.system.sizes.gas_m3_per_h
    unserved = _shed(builder, "shed_m3_per_h", demand, load.shed_price_per_m3, size)
    if is_a_duty(builder.system.case, load) and not is_number(builder.excused):
        unserved = _short(builder, "shed_m3_per_h", "gas", demand)
    for t, shed in enumerate(unserved):
        builder.gas(load.gas_node, t, shed - demand[t])
