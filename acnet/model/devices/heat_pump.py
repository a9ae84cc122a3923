"""A heat pump turns power into cop times as much heat. Its cop may follow the supply temperature."""

import numpy as np

from acnet.case.devices import HeatPump
from acnet.case.devices.units import KELVIN
from acnet.model.block import Expr
from acnet.model.cores import commit, on_curve, pay_curve
from acnet.model.device_builder import DeviceBuilder, add_device
from acnet.model.heat import feed_temperatures
from acnet.model.relations import Product

_ROOM = 1e-3  # round the range of a cop, so that the temperature's own limits are those that bind


@add_device.register
def _heat_pump(unit: HeatPump, builder: DeviceBuilder) -> None:
    on, p = commit(builder, unit, "p_mw", unit.min_p_mw, unit.max_p_mw)
    if unit.cop is None:
        heat = _following(unit, builder, p)
    else:
        heat = [cop * p[t] for t, cop in enumerate(builder.series(unit.cop))]
    for t in builder.periods:
        builder.power(unit.bus, t, -p[t], -unit.q_per_p * p[t])
        builder.heat(unit.heat_node, t, heat[t])
        pay_curve(builder, "p", t, unit.cost, p[t], on[t])


def _following(unit: HeatPump, builder: DeviceBuilder, p: list[Expr]) -> list[Expr]:
    """Its heat, at the cop of its node's feed temperature."""
    network = builder.system.case.heat
    assert network
    feed = feed_temperatures(builder.system, next(n for n in network.nodes if n.id == unit.heat_node))
    low, high = np.transpose([one.bounds for one in feed])
    knots = (np.clip(knot, low, high) for knot, _ in unit.cop_curve)
    cops = np.array([unit.cop_at(temperature) for temperature in (low, high, *knots)])
    heats = []
    for t, source in enumerate(builder.series(unit.source_temperature_c)):
        least, most = float(cops[:, t].min()), float(cops[:, t].max())
        if least == most:
            heats.append(most * p[t])
            continue
        cop = builder.var("cop", t, (1 - _ROOM) * least, (1 + _ROOM) * most, size=1)
        if share := unit.carnot_share:  # cop = share T / (T − source), with T in kelvin
            lifted = share * (source + KELVIN)
            builder.relate(Product(builder.key(t, "carnot"), lifted, cop - share, feed[t] - source))
        else:
            builder.require(
                "cop", t, cop == on_curve(builder, "cop", t, unit.cop_curve, feed[t], 1, feed[t].bounds)
            )
        heats.append(builder.var("made", t, 0.0, cop.ub * unit.max_p_mw))
        builder.relate(Product(builder.key(t, "heat"), heats[-1], cop, p[t]))
    return heats
