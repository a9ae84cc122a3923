"""The figures of stochastic and robust studies."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from acnet.report.figures.chart import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALE,
    RED,
    Chart,
    Spec,
    axis,
    hover,
    numbers,
    period_axis,
    rule,
    scatter,
    text,
)  # fmt: skip
from acnet.report.wording import amount
from acnet.results import Result

_QUANTITIES = {"pv": "PV output", "wind": "wind output", "heat": "heat demand", "gas": "gas demand"}


def charts(result: Result) -> Iterator[Chart]:
    details = result.details
    if details.get("expected") is not None:
        yield _distribution(result)
    if (rows := details.get("scenario_factors")) and result._case.periods > 1:
        yield from (_scenarios(result, rows, q) for q in rows[0] if q not in ("scenario", "period"))
    if len(details.get("iterations", ())) > 1:
        yield _bounds(result)
    if rows := details.get("worst_case"):
        yield from (_worst_case(result, rows, quantity) for quantity in details["robust"]["budget"])


def _distribution(result: Result) -> Chart:
    details, unit, goal = result.details, result.objective_unit, result.minimized
    rows, level = details["scenarios"], f"{100 * details['cvar_level']:g}%"
    x, y = np.array([(row["objective"], 100 * row["probability"]) for row in rows], dtype=float).T
    stems = np.c_[x, x, x * np.nan].ravel(), np.c_[0 * y, y, y].ravel()
    data = [
        scatter("", *stems, line={"color": BLUE, "width": 2}, showlegend=False, hoverinfo="skip"),
        scatter("Scenario", x, y, "markers", marker={"color": BLUE, "size": 10})
        | {
            "hovertext": [text(f"Scenario {row['scenario']} ({row['name']})") for row in rows],
            "hovertemplate": hover("%{hovertext}", f"%{{x:,.2f}} {text(unit)}", "Probability: %{y:.3~r}%"),
        },
    ]
    for key, name, color, dash in (
        ("expected", "Expected", INK, "dash"),
        ("var", f"VaR at {level}", ORANGE, "dot"),
        ("cvar", f"CVaR at {level}", RED, "longdash"),
    ):
        data.append(
            rule(f"{name}: {amount(details[key])}", [details[key]] * 2, [0, 1.15 * y.max()], color, dash)
        )
    caption = f"CVaR is the mean {goal} of the worst {100 * (1 - details['cvar_level']):.3g}% of outcomes."
    if fresh := [r["objective"] for r in details.get("test_scenarios", ()) if r["objective"] is not None]:
        tick = {"symbol": "line-ns", "size": 12, "line": {"color": GREEN, "width": 2}}
        data.append(scatter("Fresh scenario", fresh, [-0.06 * y.max()] * len(fresh), "markers", marker=tick))
        data[-1]["hoverinfo"] = "x"
        caption += " The fresh scenarios played no part in the decision, and so test it."
    layout = {"xaxis": axis(goal.capitalize(), unit, zeroline=False), "yaxis": axis("Probability", "%")}
    return Chart("distribution", f"The distribution of {goal}", caption, data, layout)


def _scenarios(result: Result, rows: list[dict[str, Any]], quantity: str) -> Chart:
    case, name = result._case, _QUANTITIES.get(quantity, quantity)
    factors = 100 * np.array([row[quantity] for row in rows]).reshape(-1, case.periods) - 100
    periods = np.r_[np.arange(1, case.periods + 1), np.nan]
    every = np.tile(periods, len(factors)), np.c_[factors, factors[:, 0]].ravel().round(2)
    data = [scatter("All scenarios", *every, line={"color": PALE, "width": 1})]
    if result._solutions:
        k = int(np.argmax([solution.probability for solution in result._solutions]))
        data.append(
            scatter(f"Scenario {k + 1}, the likeliest", periods[:-1], factors[k], line={"color": BLUE})
        )
    layout = {"xaxis": period_axis(case), "yaxis": axis("Against the forecast", "%"), "height": 280}
    return Chart(f"scenarios {quantity}", f"Scenarios of {name}", "", data, layout, half=True)


def _bounds(result: Result) -> Chart:
    rows = result.details["iterations"]
    numbered = [row["iteration"] for row in rows]
    data = [
        scatter(name, numbered, [row[key] for row in rows], "lines+markers", line={"color": color})
        | {"marker": {"symbol": symbol, "size": 10}}
        for key, name, color, symbol in (
            ("upper", "Upper bound: the guarantee so far", RED, "triangle-down"),
            ("worst_found", "Worst case found", GREY, "circle-open"),
            ("lower", "Lower bound", BLUE, "triangle-up"),
        )
    ]
    layout = {
        "xaxis": axis("Iteration", dtick=1 + len(rows) // 15),
        "yaxis": axis(f"Worst-case {result.minimized}", result.objective_unit),
        "hovermode": "x",
    }
    caption = "The best commitment's worst case lies between the bounds. Each iteration adds a realization."
    if any(row["upper"] is None for row in rows):
        caption += " An upper bound is missing until a commitment is proven to serve every realization."
    return Chart("bounds", "The robust bounds", caption, data, layout)


def _worst_case(result: Result, rows: list[dict[str, Any]], quantity: str) -> Chart:
    robust, name = result.details["robust"], _QUANTITIES.get(quantity, quantity)
    error, ends = 100 * robust["error"][quantity], [0.5, len(rows) + 0.5]
    moves = np.array([100 * (row[quantity] - 1) for row in rows])
    bars: Spec = {
        "type": "bar",
        "name": "Worst case",
        "x": [row["period"] for row in rows],
        "y": numbers(moves),
    }
    data = [
        bars | {"marker": {"color": BLUE}, "hovertemplate": hover("Period %{x}: %{y:+.3~r}%")},
        rule("Largest error", [*ends, np.nan, *ends], [error, error, np.nan, -error, -error]),
    ]
    layout = {"xaxis": period_axis(result._case), "yaxis": axis("Against the forecast", "%"), "height": 280}
    caption = f"Within ±{error:g}%, and a budget of {robust['budget'][quantity]:g}."
    if robust.get("budget_by") == "node" and quantity != "price":
        caption += " Each node has that budget, and the bars are of the sum over the nodes."
    return Chart(f"worst_case {quantity}", f"The worst case of {name}", caption, data, layout, half=True)
