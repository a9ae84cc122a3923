"""What a robust study has found, and the fields and tables of its result. See docs/how-to/robust.md."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from acnet.algorithms.incumbent import Incumbent
from acnet.case.case import Case
from acnet.case.devices import KINDS
from acnet.case.plan import Plan
from acnet.case.record import Array
from acnet.case.scenarios import forecast
from acnet.case.uncertainty_sets import Range, devices_with
from acnet.formulations.uncertain import FirstStage

_FIGURES = ("worst_found", "price_premium", "exact_objective", "commitment_holds")
_EXACT_FIGURES = ("exact_worst_found", "exact_bound", "exact_realizations", "exact_commitments")
Deviations = dict[Range, Array]


@dataclass
class RobustSolution:
    """Filled in as the study goes, so that one that is cut short still has something to say."""

    ranges: list[Range]
    forecast: Case
    worst_case: Case
    answer: Incumbent = field(default_factory=Incumbent)
    deviations: Deviations = field(default_factory=dict)  # of the worst case
    exact_deviations: Deviations = field(default_factory=dict)  # of the worst found under the exact physics
    dispatch: Plan = field(default_factory=dict)  # of the worst case, in the model that the guarantee is for
    first: FirstStage = field(default_factory=dict)
    iterations: list[dict[str, Any]] = field(default_factory=list)
    robust: dict[str, Any] = field(default_factory=dict)
    guaranteed: bool = True  # False if the objective is only that of the worst case that was found

    @property
    def prices(self) -> Range | None:
        return next((one for one in self.ranges if one.quantity == "price" and not one.certain), None)

    @property
    def moving(self) -> list[Range]:
        """The ranges that the dispatch follows."""
        return [one for one in self.ranges if one.quantity != "price" and not one.certain]

    def details(self) -> dict[str, Any]:
        by_node = any(one.node is not None for one in self.ranges)
        robust = {
            "budget": {one.quantity: one.budget for one in self.ranges},
            "error": {one.quantity: one.error for one in self.ranges},
            "budget_by": "node" if by_node else "quantity",
            "guaranteed": self.guaranteed,
            **dict.fromkeys((*_FIGURES, *_EXACT_FIGURES)),
            **self.robust,
        }
        tables = {}
        for name, deviations in (
            ("worst_case", self.deviations),
            ("exact_worst_case", self.exact_deviations),
        ):
            tables[name] = self._by_quantity(deviations)
            tables |= {f"{name}_by_node": _by_node(deviations)} if by_node else {}
        commitment = [
            {"decision": decision, "name": name, "period": period}
            | {"option": " ".join(map(str, option)) or None, "value": value}
            for (decision, (name, period, *option)), value in self.first.items()
        ]
        dispatch = [
            {"kind": kind, "name": name, "period": t + 1} | {c: row[t] + 0.0 for c, row in columns.items()}
            for kind, devices in self.dispatch.items()
            if kind in KINDS
            for name, columns in devices.items()
            for t in range(self.forecast.periods)
            if columns
        ]
        return {
            "robust": robust,
            "iterations": self.iterations,
            "commitment": commitment,
            **tables,
            "dispatch": dispatch,
        }

    def _by_quantity(self, deviations: Deviations) -> list[dict[str, Any]]:
        """With budgets by node, a factor is that on the quantity's sum over the nodes."""
        case, factors = self.forecast, dict[str, Array]()
        for one in self.ranges if deviations else ():
            share = np.ones(case.periods)
            if one.node is not None:
                own = case.model_copy(update={"devices": devices_with(case, one.quantity, one.node)})
                share = forecast(own, one.quantity) / np.maximum(forecast(case, one.quantity), 1e-300)
            factors[one.quantity] = factors.get(one.quantity, 1.0) + one.error * share * deviations.get(
                one, 0.0
            )
        periods = range(case.periods if factors else 0)
        return [{"period": t + 1} | {quantity: row[t] for quantity, row in factors.items()} for t in periods]


def _by_node(deviations: Deviations) -> list[dict[str, Any]]:
    return [
        {"quantity": one.quantity, "node": one.node, "period": t + 1, "factor": 1 + one.error * u}
        for one, row in deviations.items()
        if one.node is not None
        for t, u in enumerate(row)
    ]
