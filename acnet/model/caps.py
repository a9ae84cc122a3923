"""Limits on totals over the horizon: on one objective while another is minimized, and on shed demand."""

from collections.abc import Mapping, Sequence
from itertools import product

from acnet.case.case import Case
from acnet.case.plan import Plan
from acnet.model.build import Model
from acnet.model.sheet import Expr, limit, total

_SHED = {"shed_mwh": "shed_mw", "shed_m3": "shed_m3_per_h"}  # each total, and the column that it sums


def cap(model: Model, name: str, expression: Expr, most: float) -> None:
    model.sheet.require("cap", (name,), expression + model.pyomo.zero <= most)


def _shed_parts(model: Model, name: str, probabilities: Sequence[float]) -> list[tuple[float, Expr]]:
    return [
        (probability * scenario.system.case.period_h, variable)
        for probability, scenario in zip(probabilities, model.scenarios, strict=True)
        for devices in scenario.system.columns.values()
        for columns in devices.values()
        for variable in columns.get(_SHED[name], ())
    ]


def shed(model: Model, probabilities: Sequence[float]) -> dict[str, float]:
    """The expected demand that is shed at the model's present values, for what can be shed at all."""
    parts = {name: _shed_parts(model, name, probabilities) for name in _SHED}
    return {name: sum(weight * part.value for weight, part in own) for name, own in parts.items() if own}


def shed_in(plans: Sequence[Plan], probabilities: Sequence[float], case: Case) -> dict[str, float]:
    """The same for plans, one a scenario."""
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
