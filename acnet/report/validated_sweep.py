"""A sweep that validates models, in words: each model's figures by point, and where it stops holding."""

from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import Any

from acnet.case import plan
from acnet.report.series import aligned, describe_points, small
from acnet.report.wording import VERDICTS, cell, goal, sweep_lines, varied
from acnet.results import Points, Result

Row = dict[str, Any]
HOLDS, ONCE_SET, NEEDS_REPAIR = (
    VERDICTS[key] for key in (plan.HOLDS, plan.HOLDS_ONCE_SET, plan.NEEDS_REPAIR)
)
NONE_EXISTS, MISSES, AGREES = (
    "has a plan where none exists",
    "misses the plan that exists",
    "rightly has no plan",
)
NO_ANSWER = "gave no answer"
_SOUND, _WRONG = (HOLDS, ONCE_SET), (NEEDS_REPAIR, NONE_EXISTS, MISSES)
ONCE_SET_MEANS = "Holds once set: the plan holds once the quantities that the model leaves open are set."


def rows_by_model(points: list[Result]) -> dict[str, list[Row | None]]:
    """Each model's row at each point, or None where it was not compared. Any other sweep has no model."""
    given = [{row["model"]: row for row in point.details.get("models", ())} for point in points]
    return {name: [own.get(name) for own in given] for rows in given for name in rows}


def standing(point: Result, row: Row | None) -> str:
    """The model's verdict, unless it or the exact model has no plan."""
    none_exists = point.status == "infeasible"
    if row is None or row["objective"] is None:
        if row is None or row["status"] != "infeasible":
            return NO_ANSWER
        return AGREES if none_exists else NO_ANSWER if point.objective is None else MISSES
    return NONE_EXISTS if none_exists else VERDICTS.get(row["verdict"], NO_ANSWER)


def holds_throughout(points: list[Result], rows: list[Row | None]) -> bool:
    found = set(map(standing, points, rows)) - {AGREES}
    return bool(found) and found <= set(_SOUND)


def error_columns(rows: list[Row | None]) -> Iterator[tuple[str, str, str]]:
    """The key, title and unit of each largest error that these rows have."""
    known = [row for row in rows if row]
    pressure = next((row["pressure_unit"] for row in known if row["pressure_unit"]), "")
    for column in (
        ("voltage_error_pu", "Voltage error", "pu"),
        ("flow_error_mw", "Flow error", "MW"),
        ("pressure_error", "Pressure error", pressure),
    ):
        if any(row[column[0]] is not None for row in known):
            yield column


def model_table(points: list[Result], none: str) -> tuple[list[tuple[str, str]], list[list[str]]]:
    """The columns, each as its title and unit, and a row for each model and point."""
    models, names, first = rows_by_model(points), varied(points), points[0]
    errors = list(error_columns([row for rows in models.values() for row in rows]))
    columns = [("Model", ""), *((name, "") for name in names), (f"Error in {goal(first)}", "")]
    columns += [*(column[1:] for column in errors), ("Limits broken", ""), ("Regret", first.objective_unit)]

    def figures(row: Row | None) -> list[str]:
        if row is None or row["objective"] is None:
            return [none] * (3 + len(errors))
        share, again = row["objective_error_share"], row["redispatch"]
        return [
            none if share is None else f"{100 * share:+z.3f}%",
            *(none if row[key] is None else small(row[key]) for key, *_ in errors),
            f"{row['violations']:,}",
            cell(row["regret"], none) if again in (None, "feasible") else again,
        ]

    cells = [
        [model, *(str(point.details["parameters"][n]) for n in names), *figures(row), _verdict(point, row)]
        for model, rows in models.items()
        for point, row in zip(points, rows, strict=True)
    ]
    return [*columns, ("Verdict", "")], cells


def _verdict(point: Result, row: Row | None) -> str:
    found = standing(point, row)
    return found + " (not proven)" * bool(row and found == NEEDS_REPAIR and row["verdict_proven"] is False)


def findings(points: list[Result]) -> Iterator[tuple[str, str]]:
    """For each model, and each combination of the other parameters, how it fares along the main one."""
    along, lines = sweep_lines(points)
    values = [point.details["parameters"][along] for point in points]
    is_ordered = all(type(value) in (int, float) for value in values)
    for model, rows in rows_by_model(points).items():
        verdicts = list(map(_verdict, points, rows))
        for label, line in lines.items():
            spans = [(found, list(own)) for found, own in groupby(line, verdicts.__getitem__)]
            said = [
                f"{found} at {along} = {_span([values[k] for k in own], is_ordered)}" for found, own in spans
            ]
            text = "; ".join(said) + "."
            for pair in pairwise(line) if is_ordered else ():
                for good, bad in (pair, pair[::-1]):
                    if (
                        standing(points[good], rows[good]) in _SOUND
                        and standing(points[bad], rows[bad]) in _WRONG
                    ):
                        text += f" It stops holding between {values[good]} and {values[bad]}."
            yield model + f", {label}" * bool(label), text[0].upper() + text[1:]


def _span(values: list[Any], is_ordered: bool) -> str:
    return f"{values[0]} to {values[-1]}" if is_ordered and len(values) > 1 else ", ".join(map(str, values))


def caveats(points: list[Result]) -> Iterator[str]:
    models = rows_by_model(points)
    if any(ONCE_SET in map(standing, points, rows) for rows in models.values()):
        yield ONCE_SET_MEANS
    for model, rows in models.items():
        failures = [row["failure"] for row in rows if row and row["failure"]]
        for failure in dict.fromkeys(failures):
            yield f"{model} failed at {failures.count(failure)} of {len(points)} points: {failure}."


def describe(outcome: Points) -> str:
    points = outcome.points
    columns, cells = model_table(points, "-")
    rows = [[", ".join(filter(None, column)) for column in columns], *cells]
    names = [row[0] for row in rows]
    figures = aligned(
        [["" if k and names[k - 1] == row[0] else row[0], *row[1:-1]] for k, row in enumerate(rows)], left=1
    )
    table = [f"{line}  {row[-1]}" for line, row in zip(figures, rows, strict=True)]
    parts = [describe_points(outcome), "\n".join(table)]
    parts.append("\n".join([*aligned(list(findings(points)), left=2), *(f"  {c}" for c in caveats(points))]))
    return "\n\n".join(parts)
