"""One solve for each value, or combination of values, of some parameters."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any

from acnet.case.uncertainty import Budgets, Sampling
from acnet.errors import InputError
from acnet.io.parsing.ranges import MOST_POINTS, as_data, values_of
from acnet.io.parsing.text import snake
from acnet.options import Options
from acnet.results import Points
from acnet.results.result import plain
from acnet.studies.batch import Batch, Task
from acnet.studies.study import saved

Axis = tuple[str, str]  # "set" or "scale", and the path or kind


def sweep(
    case: Any, *, validate: bool = False, models: str | Iterable[str] | None = None, **options: Any
) -> Points:
    """Solve a case once for each combination of parameter values, in parallel.

    For example, `sweep("hub21", scale={"load": [0.9, 1.0, 1.1]})`.

    Args:
        case: As for `solve`.
        validate: Also compare derived models with the exact one at each point. The table `models` then has a
            row for each point and model.
        models: As for `validate`. It implies `validate=True`.
        **options: As for `solve`, but `set` and `scale` take several values for each name. A text is read as
            on the command line, such as "0:24:6". A list that is one value goes inside another list. The time
            limit is for each point. With `out`, a rerun resumes.
    """
    given = Options.of(options, sweep)
    axes = _axes(given)
    method, notes = _method([name for (_, name), values in axes.items() if len(values) > 1], options)
    validates = validate or models is not None
    batch = Batch("validate" if validates else "sweep", case, replace(given, method=method))
    grid = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    tasks = [_task(batch, point) for point in grid]
    if validates:
        from acnet.studies.validated_points import validating  # it loads Pyomo

        tasks = validating(tasks, models)
    results = batch.solve(tasks)
    for point, result in zip(grid, results, strict=True):
        parameters = {name: as_data(value) for (_, name), value in point.items()}
        result.details = {"parameters": plain(parameters), **result.details}
        result.notes = [*result.notes, *notes]
    return saved(Points("sweep", results), batch.options)


def _axes(options: Options) -> dict[Axis, list[Any]]:
    axes = {}
    for flag in ("set", "scale"):
        for name, given in (getattr(options, flag) or {}).items():
            try:
                axes[flag, str(name)] = values_of(given)
            except ValueError as error:
                raise InputError(f"{flag} {name}: {error}") from None
    if not axes:
        raise InputError("a sweep needs values, such as --scale load=0.9,1,1.1 or --set PATH=0:24:6")
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise InputError(f"the sweep has {count:,} points, and takes at most {MOST_POINTS:,}")
    return axes


def _method(varied: Iterable[str], options: dict[str, Any]) -> tuple[str, list[str]]:
    """A deterministic solve reads no uncertainty key, so a sweep of one means the method that does."""
    readers = {}
    for path in varied:
        section, key, *_ = (*map(snake, path.split(".")), "")
        for method, record in (("stochastic", Sampling), ("robust", Budgets)):
            if section == "uncertainty" and key in record.model_fields:
                readers[path] = method
    method = options.get("method") or next(iter(readers.values()), "deterministic")
    return method, [
        f"The method is {method}, since {path} is swept."
        if reader == method
        else f"{path} changes nothing here: only --method {reader} reads it."
        for path, reader in readers.items()
        if reader != options.get("method")
    ]


def _task(batch: Batch, point: dict[Axis, Any]) -> Task:
    label = ", ".join(f"{name}={value}" for (_, name), value in point.items())
    changes = {
        kind: {name: value for (flag, name), value in point.items() if flag == kind}
        for kind in ("set", "scale")
    }
    try:
        return batch.task(label, **changes)
    except InputError as error:
        raise InputError(*(f"{problem} (at {label})" for problem in error.problems)) from None
