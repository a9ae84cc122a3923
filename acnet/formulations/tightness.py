"""Where a relaxation's point is off the exact equations."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from pyomo.core import value

from acnet.model import relations as rel
from acnet.model.build import Model

_TIGHT = 1e-5  # of the model's base power, of a squared pressure, or in radians


@dataclass(frozen=True)
class Slack:
    """The model's value less the one that the exact equation gives."""

    relation: str
    element: str
    period: int
    slack: float
    unit: str


def slacks(model: Model) -> Iterator[Slack]:
    """At the variables' present values."""
    model.fit_grid()
    system = model.scenarios[0].system
    for relation in system.relations:
        name, period = relation.key[:2]
        if isinstance(relation, rel.BranchFlow) and abs(lost := _invented_loss(relation)) > _TIGHT:
            yield Slack("current", f"branch {name}", period, 1e3 * system.sizes.power_mw * lost, "kVA")
        elif isinstance(relation, rel.Angle) and abs(turn := _open_angle(relation)) > _TIGHT:
            yield Slack("loop", f"branch {name}", period, math.degrees(turn), "degrees")
        elif isinstance(relation, rel.Weymouth) and (excess := _excess_flow(relation)):
            yield Slack("weymouth", f"pipe {name}", period, excess, "m³/h")


def _invented_loss(f: rel.BranchFlow) -> float:
    if value(f.on) < 0.5 or value(f.w_from) <= 0:
        return 0.0
    return math.hypot(f.r, f.x) * (
        value(f.current_squared) - (value(f.p) ** 2 + value(f.q) ** 2) / value(f.w_from)
    )


def _open_angle(a: rel.Angle) -> float:
    """This branch's part of the angle by which its loops fail to close."""
    if a.difference is None or value(a.flow.on) < 0.5:
        return 0.0
    across = math.atan2(value(a.flow.imaginary), value(a.flow.real))
    return math.remainder(across - value(a.difference), math.tau)


def _excess_flow(w: rel.Weymouth) -> float:
    flow, ends = value(w.flow), (value(w.squared_from), value(w.squared_to))
    drop = ends[0] - ends[1]
    if abs(flow * abs(flow) / w.k**2 - drop) <= _TIGHT * max(ends):
        return 0.0
    return flow - math.copysign(w.k * math.sqrt(abs(drop)), drop)
