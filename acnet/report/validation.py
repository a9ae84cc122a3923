"""The terminal table of a validation: a column a model, then the worst of each."""

from collections.abc import Callable, Iterator
from typing import Any

from acnet.errors import listing
from acnet.report.summary import amount, percent
from acnet.results import Result, Validation

_NONE = "-"
_NO_SOLUTION = ("no_ac_solution", "no_gas_solution")


def describe(outcome: Validation) -> str:
    exact, models = outcome.exact, outcome.models
    rows = [["", *(result.model for result in models)]]
    rows += [[label, *map(cell, models)] for label, cell in _rows(exact, models)]
    rows = [row for row in rows if set(row[1:]) != {_NONE}]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    width = max(len(result.model) for result in models)
    remarks = [
        f"{'' if k else result.model:<{width}}  {line}"
        for result in models
        for k, line in enumerate(_remarks(result, exact))
    ]
    notes = [f"Note: {note}" for note in exact.notes]
    return "\n\n".join("\n".join(part) for part in (list(_head(exact)), table, remarks, notes) if part)


def _head(exact: Result) -> Iterator[str]:
    figures = ""
    if exact.objective is not None:
        figures = (
            f", {exact.minimized} {amount(exact.objective, exact.objective_unit)}, gap {percent(exact.gap)}"
        )
    yield f"{exact.name}: the exact model is {exact.status}{figures} ({exact.seconds:.1f} s)"
    yield from (f"  {violation.message}" for violation in exact.violations[:3])


def _rows(exact: Result, models: list[Result]) -> Iterator[tuple[str, Callable[[Result], str]]]:
    goal, unit = exact.minimized, exact.objective_unit
    yield "Status", lambda r: "failed" if r.details["failure"] and r.objective is None else r.status
    yield f"Claimed {goal}, {unit}", lambda r: _number(r.objective)
    yield "  against exact", lambda r: _signed(r.details["objective_error_share"])
    yield "  is a bound", lambda r: "yes" if r.details["is_bound"] else "no"
    yield "  proven down to", lambda r: _number(r.bound)
    yield f"Real {goal}, {unit}", _real
    yield "Limits broken", lambda r: _NONE if r.objective is None else str(len(r.violations))
    yield f"Regret, {unit}", _regret
    yield "Decisions that differ", lambda r: _count(r.details["different_decisions"])
    for quantity in models[0].details["errors"]:
        units = [error["unit"] for r in models if (error := r.details["errors"][quantity])]
        if units:
            yield f"{quantity.capitalize()} error, {units[0]}", _error(quantity, lambda e: _small(e["max"]))
            yield "  RMS", _error(quantity, lambda e: _small(e["rms"]))
            yield "  worst at", _error(quantity, lambda e: e["element"].removeprefix("gas "))
            if exact._case.periods > 1:
                yield "  in period", _error(quantity, lambda e: str(e["period"]))
    yield "Not tight", lambda r: _NONE if (c := r.details["slack_counts"]) is None else str(sum(c.values()))
    yield "Time, s", lambda r: f"{r.seconds:.1f}"


def _number(value: float | None) -> str:
    return _NONE if value is None else amount(round(value, 9) + 0.0)


def _small(value: float) -> str:
    if value >= 1e-4:
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:.0e}" if value else "0"


def _signed(share: float | None) -> str:
    return _NONE if share is None else f"{round(100 * share, 3) + 0.0:+.3f}%"


def _count(rows: list[Any] | None) -> str:
    return _NONE if rows is None else str(len(rows))


def _real(result: Result) -> str:
    unsolved = any(violation.kind in _NO_SOLUTION for violation in result.violations)
    return "no solution" if unsolved else _number(result.details["real_objective"])


def _regret(result: Result) -> str:
    regret, status = result.details["regret"], result.details["redispatch"]
    return _number(regret) if status in (None, "feasible") else status


def _error(quantity: str, text: Callable[[dict[str, Any]], str]) -> Callable[[Result], str]:
    return lambda result: text(error) if (error := result.details["errors"][quantity]) else _NONE


def _remarks(result: Result, exact: Result) -> Iterator[str]:
    details, timed = result.details, result._case.periods > 1
    if details["failure"]:
        yield f"Failed: {details['failure']}."
    for row in details["broken_limits"]:
        more = f" The worst of {row['count']}." if row["count"] > 1 and row["excess"] is not None else ""
        yield row["message"] + (more or (f" And {row['count'] - 1} more." if row["count"] > 1 else ""))
    if differences := details["different_decisions"]:
        elements = list(dict.fromkeys(row["element"] for row in differences))
        yield f"Decides otherwise on {listing(elements, 6)}."
    for relation, count in (details["slack_counts"] or {}).items():
        worst = next(row for row in details["slacks"] if row["relation"] == relation)
        where = worst["element"] + (f" in period {worst['period']}" if timed else "")
        size = f"{_small(abs(worst['slack']))} {worst['unit']}"
        yield f"Not tight: {count} {relation} equation{'s' * (count > 1)}, by up to {size} on {where}."
    yield from (note for note in result.notes if note not in exact.notes)
