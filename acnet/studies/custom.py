"""Hand the Pyomo model of a case to the user, and solve it once they have added to it."""

from dataclasses import dataclass, replace
from typing import Any

import pyomo.environ as pyo

from acnet.algorithms.options import Options
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.algorithms.strategy import solve
from acnet.errors import InputError
from acnet.formulations.derive import formulate
from acnet.results import Result
from acnet.studies.solve import unbounded
from acnet.studies.study import result_of, saved, start

_OF_THE_CASE = ("objective", "set", "scale", "without")


@dataclass
class _Origin:
    problem: Problem
    objective: Any  # the expression as built
    bounds: list[tuple[Any, tuple[float | None, float | None]]]  # of each variable as built

    def __deepcopy__(self, memo: Any) -> None:
        """A clone of the model has other variables, so it is no longer ours."""


def build_model(case: Any, **options: Any) -> Any:
    """The exact model of a case as a Pyomo ConcreteModel. Add to it, and give it to `solve`.

    It takes the options `objective`, `set`, `scale` and `without`. The block `physics` is written anew
    for each derived model, so changes to it are not kept.
    """
    if others := [name for name in options if name not in _OF_THE_CASE]:
        raise InputError(f"give {', '.join(others)} to solve, and not to build_model")
    problem = Problem.of(start("solve", case, Options(**options)))
    problem.in_full = True
    formulate(problem.model)
    model = problem.model.pyomo
    bounds = [(variable, variable.bounds) for variable in model.component_data_objects(pyo.Var)]
    model._acnet = _Origin(problem, model.objective.expr, bounds)
    return model


def solve_model(model: Any, options: dict[str, Any]) -> Result:
    """Afterwards the model's variables hold the answer."""
    origin: _Origin | None = getattr(model, "_acnet", None)
    if origin is None:
        raise InputError("only a Pyomo model from acnet.build_model can be solved, and not a clone of one")
    if fixed := [name for name in options if name in _OF_THE_CASE]:
        raise InputError(f"give {', '.join(fixed)} to build_model, and not to solve")
    built, inner = origin.problem.run, origin.problem.model
    run = Run("solve", built.case, replace(built.options, **options), built.loaded)
    if run.options.method != "deterministic":
        raise InputError("a model from build_model is deterministic")
    run.notes.append("The model was changed in Python. The check covers the case, and not what was added.")
    goal = model.component("objective")
    same_goal = goal is not None and goal.active and goal.expr is origin.objective
    # Formulations set bounds of their own, so the user's are kept as constraints.
    changed = [(variable, variable.bounds) for variable, bounds in origin.bounds if variable.bounds != bounds]
    model.changed_bounds = pyo.ConstraintList()
    for variable, (low, high) in changed:
        if (low, high) != (None, None):
            model.changed_bounds.add((low, variable, high))
    inner.tick = run.tick
    problem = Problem(run, [run.case], origin.problem.measure if same_goal else None, inner)
    try:
        inner.start_flat()
        result = unbounded(replace(problem)) or result_of(run, solve(problem))
    finally:
        model.del_component("changed_bounds")
        inner.tick = lambda: None
        inner.charge_penalties(in_full=True)
        formulate(inner)
        for variable, bounds in changed:
            variable.bounds = bounds
    if problem.x is not None:
        problem.target.compiled.load(problem.x)
    if not same_goal:
        result.minimized, result.objective_unit = "objective", ""
    return saved(result, run.options)
