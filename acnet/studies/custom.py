"""Hand the Pyomo model of a case to the user, and solve it once they have added to it."""

from dataclasses import replace
from typing import Any

import pyomo.environ as pyo  # with the writers and solvers, which a user expects of a model

from acnet.algorithms.diagnosis.infeasibility import constraints_at_fault
from acnet.algorithms.general.algorithm import is_large
from acnet.algorithms.general.cheap_plans import STANDING_IN_THE_MODEL
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.algorithms.strategy import FAST_SEARCHES, GENERAL_SEARCH, LINEARIZATION_POINT, find_point, solve
from acnet.errors import InputError
from acnet.formulations.derive import formulate
from acnet.model.block import seal
from acnet.objectives import COST
from acnet.options import Options
from acnet.results import Result
from acnet.studies.additions import AsBuilt
from acnet.studies.combinations import idle_notes, refuse
from acnet.studies.study import check_out, explained, result_of, saved, start, unbounded
from acnet.studies.users_rows import UsersRows

_OVERTIME = 60.0  # seconds beyond the limit, at most, for an answer that is in hand to pass through the model


def build_model(case: Any, **options: Any) -> Any:
    """The exact model of a case as a Pyomo ConcreteModel. Add to it, and give it to `solve`.

    The block `physics` is written anew for each derived model, so changes to it are not kept.

    Args:
        case: As for `solve`.
        **options: `objective`, `set`, `scale` and `without`, as for `solve`.
    """
    problem = Problem.of(start("build_model", case, Options.of(options, build_model)))
    problem.in_full = True
    formulate(problem.model)
    problem.model.pyomo._acnet = AsBuilt(problem)
    seal(problem.model.pyomo)
    return problem.model.pyomo


def start_with_model(study: str, model: Any, options: dict[str, Any], **own: Any) -> tuple[Run, AsBuilt]:
    """As `start`, for a model in place of a case."""
    origin: AsBuilt | None = getattr(model, "_acnet", None)
    if origin is None:
        raise InputError("only a Pyomo model from acnet.build_model can be solved, and not a clone of one")
    built = origin.problem.run
    refuse(study, Options.of(options, solve_model), built.case, pyomo=True, **own)
    run = Run(study, built.case, replace(built.options, **options), built.loaded)
    check_out(study, run.options, run.case, run.loaded.net)
    run.notes += idle_notes(study, run.options, run.case, **own)
    run.notes.append("The model was changed in Python. The check covers the case, and not what was added.")
    origin.refuse_what_is_not_read()
    return run, origin


def solve_model(model: Any, options: dict[str, Any]) -> Result:
    """Afterwards the model's variables hold the answer, and its suffix `dual`, if any, the multipliers."""
    run, origin = start_with_model("solve", model, options)
    inner = origin.problem.model
    same_goal, changed = origin.has_its_objective(), origin.changed_bounds()
    added = bounds_as_constraints(model, [variable for variable, _ in changed])
    users = UsersRows(origin, added)
    users.leave_out_for(run.options.model)
    inner.tick, problem, physics = run.tick, origin.as_changed(run), model.physics
    suffix, duals = model.component("dual"), dict[Any, float]()
    suffix = suffix if isinstance(suffix, pyo.Suffix) and suffix.import_enabled() else None
    try:
        seal(model, False)
        solve(problem, FAST_SEARCHES)
        inner.start_flat()
        if not (result := unbounded(replace(problem)) if problem.incumbent.bound is None else None):
            _finish(problem, wants_duals=suffix is not None)
            costs = same_goal and run.objective is COST
            if (costs or suffix is not None) and (reader := problem.read_prices()):
                problem.incumbent.prices = reader.prices() if costs else None
                duals = {_place(row): dual for row, dual in reader.duals} if suffix is not None else {}
            result = result_of(run, problem.incumbent)
        if result.objective is None and not (result.violations or run.interrupted):
            kept = {name: row for name, row in added.items() if row.active}
            result = explained_with_additions(run, result, origin, kept)
        users.put_back()
        if run.options.model != "exact":
            users.annotate(result)
    finally:
        users.put_back()
        model.del_component("changed_bounds")
        inner.tick = lambda: None
        inner.charge_penalties(in_full=True)
        if model.physics is not physics:
            formulate(inner)
        seal(model)
        for variable, (lower, upper) in changed:
            variable.lower, variable.upper = lower, upper
    problem.load_incumbent()
    users.put_back()  # the answer has its own value for a fixed variable that the model lacks
    if suffix is not None:  # the block `physics` is new, so its constraints are found by name
        rows = model.component_data_objects(pyo.Constraint, active=True)
        suffix.clear()
        for row in (row for row in rows if _place(row) in duals):
            suffix[row] = duals[_place(row)]
    if not same_goal:
        result.minimized, result.objective_unit = "objective", ""
    return saved(result, run.options)


def bounds_as_constraints(model: Any, variables: list[Any]) -> dict[str, Any]:
    """Formulations set bounds of their own, so the user's are kept as constraints. Gives each by its name."""
    model.changed_bounds, added = pyo.ConstraintList(), {}
    for variable in variables:
        (low, high), name = variable.bounds, variable.name
        if low is not None and high is not None and low > high:  # no solver takes such a variable
            variable.bounds = high, low
            added[f"lower bound on {name}"] = model.changed_bounds.add(variable >= low)
            added[f"upper bound on {name}"] = model.changed_bounds.add(variable <= high)
        elif (low, high) != (None, None):
            added[f"bound on {name}"] = model.changed_bounds.add((low, variable, high))
    return added


def _finish(problem: Problem, wants_duals: bool) -> None:
    """Go on with the whole model, and give it a point of its own unless that would take long."""
    run = problem.run
    solve(problem, GENERAL_SEARCH)
    if not problem.incumbent.plans:
        run.overtime = _OVERTIME
        solve(problem, [LINEARIZATION_POINT, STANDING_IN_THE_MODEL])
    elif wants_duals or not is_large(run):
        run.overtime = _OVERTIME * wants_duals
        find_point(problem)
    run.end_overtime()


def _place(row: Any) -> tuple[Any, ...]:
    """Its name, in a form that outlasts the block `physics` being written anew."""
    block = row.parent_block()
    return (
        block.name if block.parent_block() else block.local_name,
        row.parent_component().local_name,
        row.index(),
    )


def explained_with_additions(run: Run, result: Result, origin: AsBuilt, added: dict[str, Any]) -> Result:
    """Name what the user has added that stands in the way of a plan, or else what in the case does."""
    inner = origin.problem.model
    model, values = inner.pyomo, []
    for row in origin.added_rows():
        if row.parent_component() is not model.changed_bounds:
            added[f"constraint {row.name}"] = row
    for variable, bounds in origin.bounds:
        variable.bounds = bounds
        if variable.fixed:
            values.append((variable, variable.value))
            variable.unfix()
            added[f"fixed value of {variable.name}"] = model.changed_bounds.add(variable == variable.value)
    try:
        violations = constraints_at_fault(run, inner, added) if added and run.left() else []
    finally:
        for variable, value in values:
            variable.fix(value)
    return (
        replace(result, violations=violations, seconds=run.seconds())
        if violations
        else explained(run, result, amended=bool(added))
    )
