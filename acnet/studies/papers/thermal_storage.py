"""Khaloie and Anvari-Moghaddam: profit against the budget of price uncertainty, and the schedules."""

import numpy as np

from acnet.report.wording import spans
from acnet.results import Result
from acnet.studies.papers.paper import Paper, change, cheaper, every, hours_of, listed, rising, series

PAPER = "Khaloie and Anvari-Moghaddam (2020), 29th IEEE International Symposium on Industrial Electronics"
METHODS = ("robust",)

_BUDGETS, _ERRORS = (0, 2, 4, 8, 12, 18, 24), (5, 10)
_SAME_MW = 0.5  # near a flat optimum, outputs are far less certain than the profit


def run(paper: Paper) -> None:
    paper.caveats += [
        "Only the store is printed. Units, prices and the store's first level are stand-ins, no stop has a "
        "cost, and the paper only plots its profits, so only findings can be compared.",
        "The prices are fitted to the text: three cheap hours, 3 to 5, and three dear ones, 20 to 22, so "
        "close that the store only just pays. So the hours of Figures 6 and 7 are no evidence. Figure 8 "
        "shows that such prices explain the paper's finding, and not that they are the paper's.",
        "Only net sales carry price risk, as eq. 25 is printed. Eqs. 14 to 16 are corrected.",
        "Figure 7 splits the charge between the market and the units. Only their sum enters eqs. 1 and 25, "
        "so every split costs the same, and the 3 MW that move there are not compared.",
    ]
    labels = {(b, e): f"budget {b}" + f", error {e}%" * bool(b) for e in _ERRORS for b in _BUDGETS}
    labels |= {(b, max(_ERRORS)): f"budget {b}, error {max(_ERRORS)}%" for b in range(1, _BUDGETS[-1])}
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
    _idle_store(paper, [results[budget, wide] for budget in range(_BUDGETS[-1] + 1)])


def _profit(result: Result) -> float | None:
    return None if result.objective is None else -result.objective


def _schedules(paper: Paper, neutral: Result, robust: Result) -> None:
    same = {
        verb: [
            paper.compare_hours(
                "Figures 6 and 7",
                f"{verb} at budget {budget}",
                series(result, "battery", f"{verb}_mw"),
                _SAME_MW,
            )
            for budget, result in ((_BUDGETS[0], neutral), (_BUDGETS[-1], robust))
        ]
        for verb in ("discharge", "charge")
    }
    if paper.answered(finding := "In no hour do the units make more in the robust schedule", neutral, robust):
        more = series(robust, "generator", "p_mw") - series(neutral, "generator", "p_mw")
        up, down = hours_of(more, _SAME_MW), hours_of(-more, _SAME_MW)
        paper.judge(finding, not up, f"more in {len(up)} hours, and less in hours {spans(down) or 'none'}")
        most = int(np.argmin(more)) + 1
        finding = "The units' output falls most in hour 3, 5, 20, 21 or 22"
        paper.judge(
            finding, bool(down) and most in (3, 5, 20, 21, 22), f"by {-more.min():.0f} MW in hour {most}"
        )
    if paper.answered(finding := "The store sells the same in both schedules", neutral, robust):
        released = [series(result, "battery", "discharge_mw") for result in (neutral, robust)]
        apart = np.abs(released[1] - released[0]).max()
        evidence = f"{released[0].sum():.0f} and {released[1].sum():.0f} MWh, at most {apart:.1f} MW apart"
        paper.judge(finding, apart <= _SAME_MW and all(same["discharge"]), evidence)
    if paper.answered(finding := "The store charges in the cheapest hours in both", neutral, robust):
        hours = (spans(hours_of(series(r, "battery", "charge_mw"), _SAME_MW)) for r in (neutral, robust))
        paper.judge(
            finding, every(same["charge"]), "in hours {} and {}".format(*(text or "none" for text in hours))
        )


def _idle_store(paper: Paper, by_budget: list[Result]) -> None:
    sold = np.array([series(result, "battery", "discharge_mw").sum() for result in by_budget])
    idle = [] if np.isnan(sold).any() else np.flatnonzero(sold <= _SAME_MW).tolist()
    paper.compare("Figure 8", "the store is idle", "from budget", "", min(idle, default=None))
    paper.compare("Figure 8", "the store is idle", "to budget", "", max(idle, default=None))
    if paper.answered(finding := "The store is idle at budgets 3 to 21, and runs at the others", *by_budget):
        paper.judge(finding, idle == list(range(3, 22)), f"it is idle at budgets {spans(idle) or 'none'}")
