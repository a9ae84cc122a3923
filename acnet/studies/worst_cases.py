"""The fields and tables of a robust result. docs/how-to/robust.md lists them."""

from typing import Any

import numpy as np

from acnet.algorithms.robust.solution import Deviations, RobustSolution
from acnet.case.devices import KINDS
from acnet.case.record import Array
from acnet.case.scenarios import forecast
from acnet.case.uncertainty_sets import devices_with

_FIGURES = ("worst_found", "price_premium", "exact_objective", "commitment_holds")
_EXACT_FIGURES = ("exact_worst_found", "exact_bound", "exact_realizations", "exact_commitments")


def robust_details(found: RobustSolution) -> dict[str, Any]:
    by_node = any(one.node is not None for one in found.ranges)
    robust = {
        "budget": {one.quantity: one.budget for one in found.ranges},
        "error": {one.quantity: one.error for one in found.ranges},
        "budget_by": "node" if by_node else "quantity",
        "guaranteed": found.guaranteed,
        **dict.fromkeys((*_FIGURES, *_EXACT_FIGURES)),
        **found.robust,
    }
    tables = {}
    for name, deviations in (
        ("worst_case", found.deviations),
        ("exact_worst_case", found.exact_deviations),
    ):
        tables[name] = _by_quantity(found, deviations)
        tables |= {f"{name}_by_node": _by_node(deviations)} if by_node else {}
    commitment = [
        {"decision": decision, "name": name, "period": period}
        | {"option": " ".join(map(str, option)) or None, "value": value}
        for (decision, (name, period, *option)), value in found.first.items()
    ]
    dispatch = [
        {"kind": kind, "name": name, "period": t + 1} | {c: row[t] + 0.0 for c, row in columns.items()}
        for kind, devices in found.dispatch.items()
        if kind in KINDS
        for name, columns in devices.items()
        for t in range(found.forecast.periods)
        if columns
    ]
    return {
        "robust": robust,
        "iterations": found.iterations,
        "commitment": commitment,
        **tables,
        "dispatch": dispatch,
    }


def _by_quantity(found: RobustSolution, deviations: Deviations) -> list[dict[str, Any]]:
    """With budgets by node, a factor is that on the quantity's sum over the nodes."""
    case, factors = found.forecast, dict[str, Array]()
    for one in found.ranges if deviations else ():
        share = np.ones(case.periods)
        if one.node is not None:
            own = case.model_copy(update={"devices": devices_with(case, one.quantity, one.node)})
            share = forecast(own, one.quantity) / np.maximum(forecast(case, one.quantity), 1e-300)
        factors[one.quantity] = factors.get(one.quantity, 1.0) + one.error * share * deviations.get(one, 0.0)
    periods = range(case.periods if factors else 0)
    return [{"period": t + 1} | {quantity: row[t] for quantity, row in factors.items()} for t in periods]


def _by_node(deviations: Deviations) -> list[dict[str, Any]]:
    return [
        {"quantity": one.quantity, "node": one.node, "period": t + 1, "factor": 1 + one.error * u}
        for one, row in deviations.items()
        if one.node is not None
        for t, u in enumerate(row)
    ]
