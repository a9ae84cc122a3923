"""Sums over the horizon and the scenarios: the expected value, the CVaR, and caps on any total."""

import math
from collections.abc import Mapping, Sequence
from itertools import product

from pyomo.repn import generate_standard_repn

from acnet.case.case import Case
from acnet.case.plan import Plan
from acnet.model.block import Expr, limit, total
from acnet.model.build import Model

_SHED = {"shed_mwh": "shed_mw", "shed_m3": "shed_m3_per_h"}  # each total, and the column that it sums


def expected(totals: Sequence[Expr], probabilities: Sequence[float]) -> Expr:
    return total(float(probability) * own for probability, own in zip(probabilities, totals, strict=True))


def cvar(
    model: Model, objective: str, totals: Sequence[Expr], probabilities: Sequence[float], level: float
) -> Expr:
    """threshold + Σ p(s) excess(s) / (1 − level), with excess(s) ≥ total(s) − threshold and ≥ 0.

    Its least value is the CVaR (Rockafellar and Uryasev), so it may only be minimized or bounded above.
    """
    block, tail = model.block, []
    size = _size(model, totals[0])
    threshold = block.var("value_at_risk", (objective,), size=size)
    for number, (probability, own) in enumerate(zip(probabilities, totals, strict=True), 1):
        excess = block.var("excess", (objective, number), 0.0, math.inf, size)
        block.require("tail", (objective, number), excess >= own - threshold)
        tail.append(float(probability) * excess)
    return threshold + total(tail) / (1 - level)


def greatest(model: Model, totals: Sequence[Expr]) -> Expr:
    """At least each of the totals, so it may only be minimized."""
    if len(totals) == 1:
        return totals[0]
    dearest = model.block.var("dearest", ("all",), size=_size(model, totals[0]))
    for number, own in enumerate(totals, 1):
        model.block.require("dearest_of", (number,), dearest >= own)
    return dearest


def _size(model: Model, expression: Expr) -> float:
    """The scale of a total: the most that one typical step of one variable moves it."""
    linear = generate_standard_repn(expression, quadratic=False)
    steps = (
        abs(factor) * model.pyomo.typical.get(variable.parent_component(), 1.0)
        for factor, variable in zip(linear.linear_coefs, linear.linear_vars, strict=True)
    )
    return max(steps, default=0.0) or 1.0


def cap(model: Model, name: str, expression: Expr, most: float) -> None:
    model.block.require("cap", (name,), expression + model.pyomo.zero <= most)


def _shed_parts(model: Model, name: str, probabilities: Sequence[float]) -> list[tuple[float, Expr]]:
    return [
        (probability * scenario.system.case.period_h, variable)
        for probability, scenario in zip(probabilities, model.scenarios, strict=True)
        for devices in scenario.system.columns.values()
        for columns in devices.values()
        for variable in columns.get(_SHED[name], ())
    ]


def shed_in(plans: Sequence[Plan], probabilities: Sequence[float], case: Case) -> dict[str, float]:
    """The expected demand that these plans shed, one a scenario, for what can be shed at all."""
    totals: dict[str, float] = {}
    for probability, plan in zip(probabilities, plans, strict=True):
        for row, (name, column) in product(
            (r for rows in plan.values() for r in rows.values()), _SHED.items()
        ):
            if column in row:
                totals[name] = totals.get(name, 0.0) + probability * case.period_h * float(row[column].sum())
    return totals


def cap_shedding(model: Model, probabilities: Sequence[float], most: Mapping[str, float]) -> None:
    """What `most` does not name is not shed at all."""
    for name in _SHED:
        parts = _shed_parts(model, name, probabilities)
        if most.get(name):
            cap(model, name, total(weight * part for weight, part in parts), most[name])
            continue
        for _, part in parts:
            limit(part, 0.0, 0.0)
