"""A model from `build_model`, lent to a study that writes several formulations into it and gives it back."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr.visitor import identify_variables

from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.case.plan import Plan
from acnet.errors import listing
from acnet.model.block import seal
from acnet.model.start import set_value, start_flows, start_set_points
from acnet.results import Result, Validation
from acnet.studies.additions import AsBuilt
from acnet.studies.custom import bounds_as_constraints, explained_with_additions, start_with_model

_KEPT = 1e-5  # of a constraint's limit, or of 1 if that is smaller


@contextmanager
def lent(study: str, model: Any, options: dict[str, Any], **own: Any) -> Iterator["Lent"]:
    """Afterwards the model has the components, bounds and values that it had."""
    run, origin = start_with_model(study, model, options, **own)
    as_given = _Snapshot(origin)
    try:
        seal(model, False)
        yield Lent(run, origin)
    finally:
        as_given.restore()
        seal(model)


class Lent:
    def __init__(self, run: Run, origin: AsBuilt) -> None:
        self.run, self._origin, self._model = run, origin, origin.problem.model
        changed = [variable for variable, _ in origin.changed_bounds()]
        self._bounds = bounds_as_constraints(self._model.pyomo, changed)
        self._ready = _Snapshot(origin)

    def problem(self, run: Run) -> Problem:
        """With all that the user has changed. There is one model, so the problem before this one is over."""
        self._ready.restore()
        self._model.tick = run.tick
        self._model.start_flat()
        return self._origin.as_changed(run)

    def explained(self, run: Run, result: Result) -> Result:
        if result.objective is not None or result.violations or run.interrupted:
            return result
        self.problem(run)
        return explained_with_additions(run, result, self._origin, dict(self._bounds))

    def annotate(self, validation: Validation) -> None:
        """Name the user's objective, and the user's constraints that a plan breaks in the real network."""
        validation.exact.notes.append("A verdict is on the limits of the case, and not on what was added.")
        if not self._origin.has_its_objective():
            for result in (validation.exact, *validation.models):
                result.minimized, result.objective_unit = "objective", ""
            validation.exact.notes.append(
                "The check cannot work out your objective, so no real one is given."
            )
        self._ready.restore()
        untested: dict[str, None] = {}
        for result in validation.models:
            if result._solutions and result.cost is not None:  # its plan has a power flow
                excesses = self._excesses(result._solutions[0].state)
                untested |= {name: None for name, excess in excesses.items() if excess is None}
                if broken := [f"{name} by {excess:.3g}" for name, excess in excesses.items() if excess]:
                    result.notes.append(f"In the real network its plan breaks your {listing(broken, 5)}.")
        if untested:
            validation.exact.notes.append(
                f"The check has no value for a variable in your {listing(list(untested), 5)}, so that was "
                "kept in each model, but not tested on its plan in the real network."
            )

    def _excesses(self, state: Plan) -> dict[str, float | None]:
        """By how much a checked state breaks each of the user's rows, or None if it lacks a variable."""
        model = self._model.pyomo
        fixed = [(variable, variable.value) for variable, _ in self._origin.bounds if variable.fixed]
        rows = {name: (row.lb, row.body, row.ub) for name, row in self._bounds.items()}
        for row in self._origin.added_rows():
            if row.parent_component() is not model.changed_bounds:
                rows[f"constraint {row.name}"] = row.lb, row.body, row.ub
        rows |= {f"fixed value of {variable.name}": (value, variable, value) for variable, value in fixed}
        for variable, _ in fixed:
            variable.unfix()
        self._load(state)
        excesses = {name: _excess(*row) for name, row in rows.items()}
        self._ready.restore()
        return excesses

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


class _Snapshot:
    """All of a model that a formulation, a fixed decision or a search changes."""

    def __init__(self, origin: AsBuilt) -> None:
        self._model = inner = origin.problem.model
        model = inner.pyomo
        self._name, self._tick, self._typical = model.name, inner.tick, list(model.typical.items())
        self._parts = {part.local_name: part for part in model.component_objects(descend_into=False)}
        self._variables = [
            (variable, variable.lower, variable.upper, variable.value, variable.fixed)
            for variable in model.component_data_objects(pyo.Var)
        ]

    def restore(self) -> None:
        inner, model = self._model, self._model.pyomo
        for part in list(model.component_objects(descend_into=False)):
            if self._parts.get(part.local_name) is not part:
                inner.block.remove(part.local_name)
        for name, part in self._parts.items():
            if model.component(name) is None:
                model.add_component(name, part)
        model.typical.clear_all_values()
        for part, size in self._typical:
            model.typical.set_value(part, size, expand=False)
        for variable, lower, upper, value, fixed in self._variables:
            variable.lower, variable.upper, variable.fixed = lower, upper, fixed
            variable.set_value(value, skip_validation=True)
        model.name, inner.tick = self._name, self._tick
        inner.charge_penalties(in_full=True)
