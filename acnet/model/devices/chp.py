"""Combined heat and power.

The operating point is a weighted mean of the corners of one convex piece of the region. The weights of a
piece sum to its binary, which is the convex hull of the choice and needs no big-M.
"""

import numpy as np

from acnet.case.devices import Chp
from acnet.case.polygon import Point
from acnet.model.block import Expr, total
from acnet.model.cores import burn, commit, deliver, pay_curve, weighted_square
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _chp(unit: Chp, builder: DeviceBuilder) -> None:
    pieces = unit.pieces()
    heats, powers = zip(*(corner for piece in pieces for corner in piece), strict=True)
    on, p = commit(builder, unit, "p_mw", min(powers), max(powers))
    heat = builder.set_points("heat_mw", 0.0, max(heats))
    deliver(builder, unit, p, on)
    # The quadratic part of the cost is a sum of squares along its principal axes.
    cross = unit.cross_cost_per_mw2h / 2
    weights, axes = np.linalg.eigh([[unit.cost.per_mw2h, cross], [cross, unit.heat_cost.per_mw2h]])
    of_power, of_heat = unit.cost.replace(per_mw2h=0.0), unit.heat_cost.replace(per_mw2h=0.0)
    for t in builder.periods:
        if unit.heat_to_power:
            builder.require("ratio", t, heat[t] == unit.heat_to_power * p[t])
        else:
            _stay_in_region(builder, t, pieces, on[t], heat[t], p[t])
        builder.heat(unit.heat_node, t, heat[t])
        pay_curve(builder, "p", t, of_power, p[t], on[t])
        pay_curve(builder, "heat", t, of_heat, heat[t], on[t])
        for k, (weight, (a, b)) in enumerate(zip(weights.tolist(), axes.T.tolist(), strict=True)):
            if abs(weight) > 1e-14 * np.abs(weights).max():
                builder.pay(
                    weighted_square(builder, f"axis {k + 1}", t, weight, a * p[t] + b * heat[t], on[t])
                )
    fuel = [(p[t] + unit.power_loss_factor * heat[t]) / (unit.efficiency or np.inf) for t in builder.periods]
    burn(builder, unit, fuel, p)


def _stay_in_region(
    builder: DeviceBuilder, t: int, pieces: list[list[Point]], on: Expr, heat: Expr, p: Expr
) -> None:
    chosen = [builder.binary("piece", t, k) for k in range(len(pieces))] if len(pieces) > 1 else [on]
    if len(pieces) > 1:
        builder.require("one_piece", t, total(chosen) == on)
    weighted: list[tuple[Expr, Point]] = []
    for k, piece in enumerate(pieces):
        weights = [builder.var("weight", t, 0, 1, k, number, size=1) for number in range(len(piece))]
        builder.require("weights", t, total(weights) == chosen[k], k)
        weighted += zip(weights, piece, strict=True)
    builder.require("heat", t, heat == total(weight * corner[0] for weight, corner in weighted))
    builder.require("power", t, p == total(weight * corner[1] for weight, corner in weighted))
