"""Shams et al.: the robust cost against the budget and the forecast error, and what the worst case is."""

from dataclasses import replace

import numpy as np

from acnet.case.devices import Market
from acnet.case.record import Array
from acnet.results import Result
from acnet.studies.papers.paper import Paper, change, cheaper, every, listed, rising, series, signed

PAPER = "Shams et al. (2021), Energy 222"
METHODS = ("robust",)

_BUDGETS, _ERRORS = (0, 6, 12, 24), (10, 20)
_MOVED = 1e-6  # a factor or an output that differs by less has not moved


def run(paper: Paper) -> None:
    paper.caveats += [
        "Networks and devices are printed. Every profile, the grid connection and the energy in gas are "
        "stand-ins, and the paper only plots its costs, so compare findings, not totals.",
        "The robust cost holds for a linear model, as in the paper. The last column is the same commitment "
        "in the worst case under exact AC and Weymouth flow.",
    ]
    labels = {(b, e): f"budget {b}" + f", error {e}%" * bool(b) for e in _ERRORS for b in _BUDGETS}
    tasks = {
        label: paper.task(label, {"uncertainty.budget": budget, "uncertainty.error": error / 100})
        for (budget, error), label in labels.items()
    }
    solved = paper.solve(tasks.values())
    results = {key: solved[label] for key, label in labels.items()}
    certain, (narrow, wide) = solved["budget 0"], _ERRORS
    for label, result in solved.items():
        exact = result.details.get("robust", {}).get("exact_objective")
        paper.compare("Figure 7", label, "cost", "$", result.objective)
        paper.compare("Figure 7", label, "rise", "%", change(certain.objective, result.objective))
        paper.compare("Figure 7", label, "exact cost", "$", exact)
    middle, full = results[12, wide], results[24, wide]
    rise = change(certain.objective, full.objective)
    paper.compare("Conclusion", "largest budget and error", "rise in cost", "%", rise)
    paper.judge(
        "The cost rises with the budget",
        every(rising(results[budget, error] for budget in _BUDGETS) for error in _ERRORS),
        f"at {wide}% error, in $: {listed(results[budget, wide].objective for budget in _BUDGETS)}",
    )
    paper.judge(
        "The cost rises with the error",
        every(cheaper(results[budget, narrow], results[budget, wide]) for budget in _BUDGETS[1:]),
        f"at budget 24, {signed(change(certain.objective, results[24, narrow].objective), 1)} "
        f"and {signed(rise, 1)}",
    )
    plain = tasks["budget 0"]
    options = replace(plain.options, method="deterministic", model=certain.model)
    (forecast,) = paper.solve([replace(plain, label="deterministic", options=options)]).values()
    if paper.answered(finding := "Budget 0 is the deterministic model", certain, forecast):
        differs = cheaper(certain, forecast) or cheaper(forecast, certain)
        closed = certain.status == forecast.status == "optimal"
        evidence = f"they differ by {signed(change(forecast.objective, certain.objective), 3)}"
        paper.judge(finding, False if differs else closed or None, evidence)
    _worst_cases(paper, middle, full)
    _commitments(paper, [certain, middle, full])
    holds = [result.details.get("robust", {}).get("commitment_holds") for result in solved.values()]
    evidence = f"in {holds.count(True)} of {len(holds)} runs; the paper does not test this"
    paper.judge("The commitment holds in the worst case under exact flow", every(holds), evidence)


def _deviations(result: Result, quantity: str) -> Array:
    return np.array([row.get(quantity, 1.0) - 1 for row in result.details["worst_case"]])


def _worst_cases(paper: Paper, middle: Result, full: Result) -> None:
    if paper.answered(finding := "At budget 24 the worst case is more load and heat, and less wind", full):
        signs = {"load": 1, "heat": 1, "wind": -1}
        hours = [int((sign * _deviations(full, name) > _MOVED).sum()) for name, sign in signs.items()]
        evidence = "load is up in {} hours, heat up in {}, and wind down in {}".format(*hours)
        paper.judge(finding, min(hours) == full._case.periods, evidence)
    if paper.answered(finding := "At budget 12 the load rises in the dear hours", middle):
        price = np.array(middle._case.of(Market)[0].buy_price_per_mwh)
        up = _deviations(middle, "load") > _MOVED
        dear = price >= np.median(price)
        evidence = f"{(up & dear).sum()} of the {up.sum()} hours are in the dearer half of the day"
        paper.judge(finding, bool(up.any()) and not (up & ~dear).any(), evidence)


def _commitments(paper: Paper, results: list[Result]) -> None:
    if paper.answered(finding := "The CHP units' commitment does not change", *results):
        on = [series(result, "chp", "on") for result in results]
        evidence = f"unit hours at budgets 0, 12 and 24: {listed(hours.sum() for hours in on)}"
        paper.judge(finding, all(np.array_equal(hours, on[0]) for hours in on), evidence)
    if paper.answered(finding := "Boilers run in more hours as the budget grows", *results):
        # A boiler may stay on for free with no output, so the hours in which it makes heat are counted.
        boilers = [result._solutions[0].state["boiler"].values() for result in results]
        hours = [sum(int((row["heat_mw"] > _MOVED).sum()) for row in rows) for rows in boilers]
        evidence = f"boiler hours with output at budgets 0, 12 and 24: {listed(hours)}"
        paper.judge(finding, hours == sorted(hours) and hours[0] < hours[-1], evidence)
