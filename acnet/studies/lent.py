"""A model from `build_model`, lent to a study that writes several formulations into it and gives it back."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.core as pyo

from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.errors import listing
from acnet.model.block import seal
from acnet.results import Result, Validation
from acnet.studies.additions import AsBuilt
from acnet.studies.custom import bounds_as_constraints, explained_with_additions, start_with_model
from acnet.studies.users_rows import UsersRows


@contextmanager
def lent(study: str, model: Any, options: dict[str, Any], **own: Any) -> Iterator["Lent"]:
    """Afterwards the model has the components, bounds and values that it had."""
    run, origin = start_with_model(study, model, options, **own)
    as_given, borrowed = _Snapshot(origin), None
    try:
        seal(model, False)
        yield (borrowed := Lent(run, origin))
    finally:
        if borrowed:
            borrowed.rows.put_back()
        as_given.restore()
        seal(model)


class Lent:
    def __init__(self, run: Run, origin: AsBuilt) -> None:
        self.run, self._origin, self._model = run, origin, origin.problem.model
        changed = [variable for variable, _ in origin.changed_bounds()]
        self._bounds = bounds_as_constraints(self._model.pyomo, changed)
        self._ready, self.rows = _Snapshot(origin), UsersRows(origin, self._bounds)

    def _restore(self) -> None:
        self.rows.put_back()
        self._ready.restore()

    def problem(self, run: Run) -> Problem:
        """With all that the user has changed. There is one model, so the problem before this one is over."""
        self._restore()
        self.rows.leave_out_for(run.options.model)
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
        self._restore()
        untested = dict.fromkeys(name for result in validation.models for name in self.rows.annotate(result))
        if untested:
            validation.exact.notes.append(
                f"The check has no value for a variable in your {listing(list(untested), 5)}, so that was "
                "kept in each model that can state it, but not tested on its plan in the real network."
            )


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
