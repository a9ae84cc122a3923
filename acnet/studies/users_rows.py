"""A user's rows in a derived model: which of them it cannot state, and which its plan breaks.

A row is a constraint, a bound or a fixed value. Each goes by a name such as "bound on w[2,1]".
"""

from collections.abc import Iterator
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr.visitor import identify_variables

from acnet.case.plan import Plan
from acnet.errors import listing
from acnet.formulations.registry import formulation_named
from acnet.model.start import set_value, start_flows, start_set_points
from acnet.results import Result
from acnet.studies.additions import AsBuilt

_KEPT = 1e-5  # of a constraint's limit, or of 1 if that is smaller


class UsersRows:
    def __init__(self, origin: AsBuilt, bounds: dict[str, Any]) -> None:
        """`bounds` are those that the user has changed, as constraints."""
        self._origin, self._model = origin, origin.problem.model
        own = self._model.pyomo.changed_bounds
        added = (row for row in origin.added_rows() if row.parent_component() is not own)
        self._bounds, self._rows = bounds, bounds | {f"constraint {row.name}": row for row in added}
        self._fixed = {f"fixed value of {v.name}": (v, v.value) for v, _ in origin.bounds if v.fixed}
        self._aside: list[tuple[Any, Any]] = []
        self._left_out: dict[str, dict[str, set[str]]] = {}  # by model and row, the quantities that it lacks
        self._in_objective: dict[str, set[str]] = {}

    def leave_out_for(self, model: str) -> None:
        """Set aside the rows on quantities that this model does not have, until `put_back`."""
        origin, lacks = self._origin, formulation_named(model).lacks

        def lacking(variables: Any) -> set[str]:
            return {what for variable in variables if (what := lacks(variable.parent_component().name))}

        left_out = self._left_out[str(model)] = {}
        for name, row in self._rows.items():
            if quantities := lacking(variables := origin.read_by(row)):
                left_out[name] = quantities
                self._aside.append((row, row.expr))
                origin.undo(row, variables if name in self._bounds else [])
        for name, (variable, _) in self._fixed.items():
            if quantities := lacking([variable]):
                left_out[name] = quantities
                variable.unfix()
        self._in_objective[str(model)] = lacking(origin.read_by_objective())

    def put_back(self) -> None:
        """The caller restores the variables' bounds, as it must after any formulation."""
        for row, expression in self._aside:
            row.set_value(expression)
            row.activate()
        self._aside = []
        for variable, value in self._fixed.values():
            variable.fix(value, skip_validation=True)

    def left_out_notes(self, model: str) -> Iterator[str]:
        if left_out := self._left_out.get(model):
            quantities = " or ".join(sorted(set().union(*left_out.values())))
            yield f"The {model} model has no {quantities}, so it leaves out your {listing([*left_out], 5)}."
        if quantities := " or ".join(sorted(self._in_objective.get(model, ()))):
            yield f"The {model} model has no {quantities}, so it misjudges that part of your objective."

    def annotate(self, result: Result) -> list[str]:
        """Add notes to a derived model's result. Gives the rows that it keeps and the check cannot test."""
        result.notes += self.left_out_notes(result.model)
        if not result._solutions:
            return []
        has_power_flow, left_out = result.cost is not None, self._left_out.get(result.model, {})
        excesses = self._excesses(result._solutions[0].state) if has_power_flow else {}
        if unknown := [name for name in left_out if excesses.get(name) is None]:
            result.notes.append(f"The check cannot tell whether its plan keeps your {listing(unknown, 5)}.")
        if kept := [name for name in left_out if excesses.get(name) == 0]:
            result.notes.append(f"In the real network its plan keeps your {listing(kept, 5)}.")
        if broken := [f"{name} by {excess:.3g}" for name, excess in excesses.items() if excess]:
            result.notes.append(f"In the real network its plan breaks your {listing(broken, 5)}.")
        return [name for name, excess in excesses.items() if excess is None and name not in left_out]

    def _excesses(self, state: Plan) -> dict[str, float | None]:
        """By how much a checked state breaks each row, or None if it lacks a variable."""
        rows = {name: (row.lb, row.body, row.ub) for name, row in self._rows.items()}
        rows |= {name: (value, variable, value) for name, (variable, value) in self._fixed.items()}
        before = [(v, v.value) for v in self._model.pyomo.component_data_objects(pyo.Var)]
        for variable, _ in self._fixed.values():
            variable.unfix()
        try:
            self._load(state)
            return {name: _excess(*row) for name, row in rows.items()}
        finally:
            for variable, value in before:
                variable.set_value(value, skip_validation=True)
            self.put_back()

    def _load(self, state: Plan) -> None:
        """Only the variables that the check works out have a value afterwards."""
        model, scenario = self._model.pyomo, self._model.scenarios[0]
        for variable in model.component_data_objects(pyo.Var):
            if not variable.fixed and variable is not model.zero:
                variable.set_value(None)
        start_set_points(scenario.system, state)
        if scenario.power:
            start_flows(scenario.power, state)
        if scenario.unbalanced:
            scenario.unbalanced.start_at(state)
            for t, flow in enumerate(scenario.unbalanced.flows):
                for (bus, pair), voltage in flow.voltages.items():
                    set_value(voltage.w, state["node"][f"{bus}.{pair[0]}"]["service_vm_pu"][t] ** 2)
        for (node, period), squared in (model.component("pressure_squared") or {}).items():
            set_value(squared, state["gas_node"][node]["pressure_bar"][period - 1] ** 2)


def _excess(low: float | None, body: Any, high: float | None) -> float | None:
    if any(variable.value is None for variable in identify_variables(body)):
        return None
    if not isinstance(value := pyo.value(body, exception=False), int | float):
        return None
    sides = ((side * (value - end), end) for side, end in ((-1, low), (1, high)) if end is not None)
    return max((excess for excess, end in sides if excess > _KEPT * max(abs(end), 1.0)), default=0.0)
