"""The figures of a sweep that validates models: each model's verdict, errors and regret along it."""

from collections.abc import Iterator

import numpy as np

from acnet.report import validated_sweep as words
from acnet.report.figures.chart import (
    BLUE,
    GREEN,
    GREY,
    PINK,
    RED,
    Chart,
    Spec,
    axis,
    colour,
    mark,
    named_axis,
    scatter,
    stroke,
)  # fmt: skip
from acnet.report.figures.series import sweep_axis
from acnet.report.wording import goal, sweep_lines
from acnet.results import Result

_MARKS = {
    words.HOLDS: (GREEN, "circle"),
    words.ONCE_SET: (BLUE, "diamond"),
    words.NEEDS_REPAIR: (RED, "x"),
    words.NONE_EXISTS: (PINK, "square"),
    words.MISSES: (PINK, "triangle-up"),
    words.AGREES: (GREY, "square-open"),
    words.NO_ANSWER: (GREY, "circle-open"),
}


def charts(points: list[Result]) -> Iterator[Chart]:
    if not (models := words.rows_by_model(points)):
        return
    along, first = sweep_lines(points)[0], points[0]
    yield _verdicts(points)
    caption = "What the model claims, less the exact answer, as a share of that."
    curves = [("objective_error_share", f"Error in {goal(first)}", "%", caption)]
    caption = "What its on/off and switching decisions add to the exact answer."
    curves.append(("regret", "Regret", first.objective_unit, caption))
    caption = "The largest, between what the model claims and what its plan does in the real network."
    curves += [
        (*column, caption) for column in words.error_columns([r for own in models.values() for r in own])
    ]
    for key, title, unit, caption in curves:
        data, layout = _curves(points, key, 100.0 if key.endswith("share") else 1.0)
        if data:
            caption += " A cross at the top: no exact plan keeps them." * ("yaxis2" in layout)
            layout["yaxis"] = axis(title, unit, hoverformat=",.4~g", exponentformat="e", rangemode="tozero")
            yield Chart(f"sweep {key}", f"{title} against {along}", caption, data, layout, half=True)


def _verdicts(points: list[Result]) -> Chart:
    (along, lines), (x, across) = sweep_lines(points), sweep_axis(points)
    labels: list[str] = []
    places: dict[str, list[tuple[float, int]]] = {standing: [] for standing in _MARKS}
    for model, rows in words.rows_by_model(points).items():
        for label, line in lines.items():
            for k in line:
                places[words.standing(points[k], rows[k])].append((x[k], len(labels)))
            labels.append(model + f", {label}" * bool(label))
    data = [
        scatter(standing.capitalize(), own[:, 0], own[:, 1], "markers", hoverinfo="x+name")
        | {"marker": {"color": color, "symbol": symbol, "size": 12}}
        for standing, (color, symbol) in _MARKS.items()
        if len(own := np.array(places[standing]))
    ]
    layout = {"xaxis": across, "yaxis": named_axis(labels) | {"showgrid": True}, "showlegend": True}
    caption = "Each model's plan, under the exact physics."
    return Chart(
        "sweep verdict",
        f"Verdict against {along}",
        caption,
        data,
        layout | {"height": 130 + 28 * len(labels)},
    )


def _curves(points: list[Result], key: str, factor: float) -> tuple[list[Spec], Spec]:
    """A model has one colour in all figures, and a line for each combination of the other parameters."""
    lines, (x, across) = sweep_lines(points)[1], sweep_axis(points)
    data, layout = [], {"xaxis": across, "showlegend": True}
    for m, (model, rows) in enumerate(words.rows_by_model(points).items()):
        y = factor * np.array([row and row[key] for row in rows], dtype=float)
        for n, (label, line) in enumerate(lines.items()):
            name = model + f", {label}" * bool(label)
            style = {"line": stroke(n if label else m) | {"color": colour(m)}, "marker": mark(m)}
            if not np.isnan(y[line]).all():
                data.append(scatter(name, x[line], y[line], "lines+markers", cliponaxis=False, **style))
            lost = [k for k in line if (row := rows[k]) and row["redispatch"] == "infeasible"]
            if key == "regret" and (lost := [k for k in lost if points[k].objective is not None]):
                cross = {"marker": mark(m, 11) | {"symbol": "x"}, "hoverinfo": "x+name", "yaxis": "y2"}
                top = [0.96 - 0.06 * (m % 5)] * len(lost)
                data.append(scatter(f"{name}: infeasible", x[lost], top, "markers", **cross))
                layout["yaxis2"] = {"overlaying": "y", "range": [0, 1], "visible": False}
    return data, layout
