"""The figures of a validation: what each model claims against what the real network does."""

from collections.abc import Iterator

import numpy as np

from acnet.case.period_names import in_period
from acnet.errors import listing
from acnet.report.figures.chart import (
    BLUE,
    INK,
    ORANGE,
    Chart,
    Spec,
    axis,
    hover,
    mark,
    named_axis,
    row_bars,
    rule,
    scatter,
    text,
)  # fmt: skip
from acnet.report.series import assumed_at_fault
from acnet.report.wording import has_plan
from acnet.results import Result, Validation

_MOST_POINTS = 600  # of one model in one figure


def charts(outcome: Validation) -> Iterator[Chart]:
    models = outcome.models
    if answered := list(filter(has_plan, models)):
        yield _objectives(outcome.exact, answered)
    if any(result.violations for result in answered):
        bars = row_bars(
            [r.model for r in answered], [len(r.violations) for r in answered], "Violations", "count"
        )
        caption = "Each model's plan, run through the exact physics. An element counts once in each period."
        if unfair := [r.model for r in answered if assumed_at_fault(r)]:
            caption += f" For {listing(unfair)}, values that the model leaves open were assumed."
        yield Chart("broken_limits", "Limits broken in the real network", caption, *bars)
    units = {row["quantity"]: row["unit"] for result in models for row in result.details["compared"]}
    for quantity, unit in units.items():
        if data := [trace for k, result in enumerate(models) for trace in _errors(k, result, quantity, unit)]:
            layout = {
                "xaxis": axis(f"Real {quantity}", unit, zeroline=False),
                "yaxis": axis("Claimed less real", unit, exponentformat="e"),
                "showlegend": True,
                "legend": {"itemsizing": "constant"},
            }
            caption = "A point is an element in a period. An exact model lies on zero."
            caption += " The real price is the exact answer's." * quantity.endswith("price")
            if any(len(trace["x"]) == _MOST_POINTS for trace in data):
                caption += " The largest errors are drawn, and a sample of the rest."
            title = f"{quantity.capitalize()}: approximate against exact"
            yield Chart(f"error {quantity}", title, caption, data, layout, half=True)


def _objectives(exact: Result, models: list[Result]) -> Chart:
    rows, goal = np.arange(len(models)), exact.minimized
    claimed, real = [r.objective for r in models], [r.details["real_objective"] for r in models]
    ring = {"color": BLUE, "symbol": "circle-open", "size": 14, "line": {"width": 2}}
    diamond = {"color": ORANGE, "symbol": "diamond", "size": 10}
    data = [
        scatter(name, np.array(values, dtype=float), rows, "markers", marker=marker, hoverinfo="x+name")
        for name, values, marker in (
            ("Claimed", claimed, ring),
            ("Its plan in the real network", real, diamond),
        )
    ]
    if exact.objective is not None:
        data.append(rule("The exact answer", [exact.objective] * 2, [-1, len(models)], INK))
    layout = {
        "xaxis": axis(goal.capitalize(), exact.objective_unit, zeroline=False),
        "yaxis": named_axis([result.model for result in models]) | {"showgrid": True},
        "height": 110 + 32 * len(models),
    }
    caption = "A plan that breaks limits can come out below the exact answer."
    return Chart("objective", f"Claimed and real {goal}", caption, data, layout)


def _errors(k: int, result: Result, quantity: str, unit: str) -> Iterator[Spec]:
    rows = [row for row in result.details["compared"] if row["quantity"] == quantity]
    claimed, real = (np.array([row[key] for row in rows], dtype=float).ravel() for key in ("claimed", "real"))
    error, periods = claimed - real, result._case.periods
    chosen = np.argsort(-np.abs(error))[: np.count_nonzero(~np.isnan(error))]
    if len(chosen) > _MOST_POINTS:
        worst = _MOST_POINTS // 6
        spread = np.linspace(worst, len(chosen) - 1, _MOST_POINTS - worst).astype(int)
        chosen = np.r_[chosen[:worst], chosen[spread]]
    if len(chosen):
        places = (rows[i // periods]["element"] + in_period(result._case, i % periods + 1) for i in chosen)
        said = hover(text(result.model), "%{hovertext}", f"Real: %{{x}} {unit}", f"Error: %{{y:.3~g}} {unit}")
        yield scatter(result.model, real[chosen], error[chosen], "markers", hovertemplate=said) | {
            "marker": mark(k, 7 if len(chosen) < 100 else 4) | {"opacity": 0.75},
            "hovertext": [text(place) for place in places],
        }
