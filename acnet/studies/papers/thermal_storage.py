"""Khaloie and Anvari-Moghaddam: profit against the budget of price uncertainty, and the schedules."""

import numpy as np

from acnet.case.record import Array
from acnet.results import Result
from acnet.studies.papers.paper import Paper, change, cheaper, every, listed, rising, series

PAPER = "Khaloie and Anvari-Moghaddam (2020), 29th IEEE International Symposium on Industrial Electronics"
METHODS = ("robust",)

_BUDGETS, _ERRORS = (0, 2, 4, 8, 12, 18, 24), (5, 10)
_SAME_MW = 0.5  # near a flat optimum, outputs are far less certain than the profit


def run(paper: Paper) -> None:
    paper.caveats += [
        "Only the store is printed. Units and prices are stand-ins, and the paper only plots its profits, so "
        "only findings can be compared.",
        "Net purchases carry price risk here, as sales do. --set uncertainty.price_risk=sales gives the "
        "paper's printed form, in which they carry none.",
    ]
    labels = {(b, e): f"budget {b}" + f", error {e}%" * bool(b) for e in _ERRORS for b in _BUDGETS}
    tasks = {
        label: paper.task(label, {"uncertainty.budget": budget, "uncertainty.error": error / 100}, gap=1e-5)
        for (budget, error), label in labels.items()
    }
    solved = paper.solve(tasks.values())
    results = {key: solved[label] for key, label in labels.items()}
    neutral, narrow, wide = solved["budget 0"], *_ERRORS
    for budget in _BUDGETS:
        for error in _ERRORS:
            ours, place = results[budget, error], ("Figures 3 and 4", f"budget {budget}")
            paper.compare(*place, f"profit at {error}% error", "$", _profit(ours))
            paper.compare(*place, f"fall at {error}% error", "%", change(neutral.objective, ours.objective))
    paper.judge(
        "Profit falls as the budget grows",
        every(rising(results[budget, error] for budget in _BUDGETS) for error in _ERRORS),
        f"at {wide}% error, in $: {listed(_profit(results[budget, wide]) for budget in _BUDGETS)}",
    )
    falls = [change(neutral.objective, results[_BUDGETS[-1], error].objective) for error in _ERRORS]
    paper.judge(
        "A wider range of prices costs more profit",
        every(cheaper(results[budget, narrow], results[budget, wide]) for budget in _BUDGETS[1:]),
        f"at the largest budget it falls by {listed(falls[:1], 1)}% and by {listed(falls[1:], 1)}%",
    )
    _schedules(paper, neutral, results[_BUDGETS[-1], wide])


def _profit(result: Result) -> float | None:
    return None if result.objective is None else -result.objective


def _hours(power: Array) -> list[int]:
    return (np.flatnonzero(power > _SAME_MW) + 1).tolist()


def _schedules(paper: Paper, neutral: Result, robust: Result) -> None:
    released = [series(result, "battery", "discharge_mw") for result in (neutral, robust)]
    for budget, hours in zip((_BUDGETS[0], _BUDGETS[-1]), map(_hours, released), strict=True):
        paper.compare("Figure 6", f"budget {budget}", "first hour of discharge", "", min(hours, default=None))
        paper.compare("Figure 6", f"budget {budget}", "last hour of discharge", "", max(hours, default=None))
    if paper.answered(finding := "In no hour do the units make more in the robust schedule", neutral, robust):
        more = series(robust, "generator", "p_mw") - series(neutral, "generator", "p_mw")
        evidence = f"more in {len(_hours(more))} hours; over the day the change is {more.sum():+,.0f} MWh"
        paper.judge(finding, not _hours(more), evidence)
    if paper.answered(finding := "The store sells the same in both schedules", neutral, robust):
        apart = np.abs(released[1] - released[0]).max()
        evidence = f"{released[0].sum():.0f} and {released[1].sum():.0f} MWh, at most {apart:.1f} MW apart"
        paper.judge(finding, apart <= _SAME_MW, evidence)
