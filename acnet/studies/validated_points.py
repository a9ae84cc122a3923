"""The points of a sweep that validates: each is the exact answer, with a row of figures for each model."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from acnet.algorithms.run import Run
from acnet.results import Result
from acnet.studies.batch import Task
from acnet.studies.combinations import refuse
from acnet.studies.validate import compare, default_models, named_models

_AS_THEY_ARE = ("objective_error", "objective_error_share", "real_objective")
_OF_THE_DECISIONS = ("redispatch", "regret", "regret_share")


def validating(tasks: list[Task], models: str | Iterable[str] | None) -> list[Task]:
    """The models are chosen here, as a worker knows none that the user has registered."""
    named = [] if models is None else named_models(models)
    for task in tasks:
        refuse("validate", task.options, task.case, models=named)
    arguments = ({"names": named or default_models(task.case, task.options)} for task in tasks)
    return [
        replace(task, recipe=_validated, recipe_key="validated", arguments=own)
        for task, own in zip(tasks, arguments, strict=True)
    ]


def _validated(run: Run, names: list[str]) -> Result:
    validation = compare(run, names)
    exact = validation.exact
    rows = [_row(result, exact) for result in validation.models]
    return replace(exact, details=exact.details | {"models": rows})


def _row(result: Result, exact: Result) -> dict[str, Any]:
    details = result.details
    voltage, flow, pressure = (details["errors"][name] or {} for name in ("voltage", "flow", "pressure"))
    return {
        "model": result.model,
        "status": result.status,
        "verdict": details["verdict"],
        "verdict_proven": details["verdict_proven"],
        "objective": result.objective,
        **{name: details[name] for name in _AS_THEY_ARE},
        "voltage_error_pu": voltage.get("max"),
        "flow_error_mw": flow.get("max"),
        "pressure_error": pressure.get("max"),
        "pressure_unit": pressure.get("unit"),
        "violations": None if result.objective is None else len(result.violations),
        "worst_violations": " ".join(row["message"] for row in details["broken_limits"]) or None,
        **{name: details[name] for name in _OF_THE_DECISIONS},
        "failure": details["failure"],
        "notes": " ".join(note for note in result.notes if note not in exact.notes) or None,
        "seconds": result.seconds,
    }
