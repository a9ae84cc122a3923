"""Where a relaxation's point is off the exact equations."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from pyomo.core import value

from acnet.formulations.heat import spreads
from acnet.model import relations as rel
from acnet.model.build import Model

_TIGHT = 1e-5  # of the model's base power, of a voltage or a squared pressure, or in radians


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
    system = model.scenarios[0].system
    flows = [relation for relation in system.relations if isinstance(relation, rel.UnbalancedFlow)]
    claims = [list(_outputs(flow)) for flow in flows]
    model.fit_grid()
    for flow, claimed in zip(flows, claims, strict=True):
        for (name, element, said, scale, unit), (_, _, real, *_) in zip(claimed, _outputs(flow), strict=True):
            if abs(said - real) > _TIGHT:
                yield Slack(name, element, flow.period + 1, scale * (said - real), unit)
    for relation in system.relations:
        name, period = relation.key[:2]
        if isinstance(relation, rel.BranchFlow) and abs(lost := _invented_loss(relation)) > _TIGHT:
            yield Slack("current", f"branch {name}", period, 1e3 * system.sizes.power_mw * lost, "kVA")
        elif isinstance(relation, rel.Angle) and abs(turn := _open_angle(relation)) > _TIGHT:
            yield Slack("loop", f"branch {name}", period, math.degrees(turn), "degrees")
        elif isinstance(relation, rel.Weymouth) and (excess := _excess_flow(relation)):
            yield Slack("weymouth", f"pipe {name}", period, excess, "m³/h")
        elif isinstance(relation, rel.HeatFlow):
            yield from _invented_heat(relation)


def _invented_heat(flow: rel.HeatFlow) -> Iterator[Slack]:
    """The heat that each node exchanges, less what its flow and its temperatures carry."""
    size = max(abs(value(one.heat_mw)) for node in flow.nodes for _, one, _ in spreads(node))
    for node in flow.nodes:
        for _, one, spread in spreads(node):
            if abs(excess := value(one.heat_mw - flow.cp * one.flow * spread)) > _TIGHT * size:
                yield Slack("heat", f"heat node {node.key[0]}", node.key[1], 1e3 * excess, "kW")


def _outputs(flow: rel.UnbalancedFlow) -> Iterator[tuple[str, str, float, float, str]]:
    """What an unbalanced grid gives the rest of the model, in per unit, with the scale to its own unit.

    Its relaxation has no equation of a single branch, so these are held against the power flow.
    """
    wiring = flow.network.wiring
    kilo = 1e3 * wiring.base_mva
    yield "loss", "the grid", value(flow.loss), kilo, "kW"
    for source, (p, q) in zip(wiring.grid.sources, flow.supplied, strict=True):
        yield "active supply", f"bus {source.bus}", value(p), kilo, "kW"
        yield "reactive supply", f"bus {source.bus}", value(q), kilo, "kvar"
    for (bus, (node, _)), voltage in flow.voltages.items():
        yield "voltage", f"bus {bus} {wiring.buses[bus].service(node)}", value(voltage.w) ** 0.5, 1.0, "pu"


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
