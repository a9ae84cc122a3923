"""Load that moves between periods: Σ up = Σ down, at each period's own power factor."""

from acnet.case.devices import DemandResponse, Load
from acnet.model.block import total
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _demand_response(shift: DemandResponse, builder: DeviceBuilder) -> None:
    load = next(load for load in builder.system.case.of(Load) if load.name == shift.load)
    p = builder.series(load.p_mw)
    q = builder.series(load.q_mvar)
    shed = builder.columns_of(load).get("shed_mw")
    most = [shift.share * max(value, 0.0) for value in p]
    up, down = (builder.set_points_while(builder.fed, column, 0.0, most) for column in ("up_mw", "down_mw"))
    builder.require("same_energy", 0, total(up) == total(down))
    for t in (t for t in builder.periods if most[t]):
        builder.power(load.bus, t, down[t] - up[t], q[t] / p[t] * (down[t] - up[t]))
        builder.pay(shift.cost_per_mwh * down[t] + shift.up_cost_per_mwh * up[t])
        if shed:
            builder.require("within_load", t, shed[t] + down[t] <= p[t])
