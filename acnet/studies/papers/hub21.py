"""Shams et al.: the robust cost against the budget and the forecast error, and what the worst case is."""

from dataclasses import replace

import numpy as np

from acnet.case.devices import Market
from acnet.case.record import Array
from acnet.report.wording import spans
from acnet.results import Result
from acnet.studies.papers.paper import Paper, change, cheaper, every, hours_of, listed, rising, series, signed

PAPER = "Shams et al. (2021), Energy 222"
METHODS = ("robust",)

_BUDGETS, _ERRORS = (0, 6, 12, 24), (10, 20)
_RUNS_MW = 0.01
_MOVED = 1e-6  # a factor or an output that differs by less has not moved


def run(paper: Paper) -> None:
    paper.caveats += [
        "Networks and devices are printed. Every profile, the grid connection, reactive limits, the stores' "
        "first and last levels and the energy in gas are stand-ins, and no stop has a cost. The daytime "
        "prices are fitted to the paper's cost at budget 0, so that figure is no evidence. The rises and "
        "the findings are not fitted.",
        "The model is the paper's: eqs. 29 to 32 and 37, a budget at each node, and stores with no modes. "
        "It gives no ξ for eq. 31, no pressures for eq. 37 and no reactive power for heat pumps. Here ξ and "
        "the heat pumps have the loads' power factor, and the pressures are those of the forecast under "
        "exact flow.",
        "Eqs. 6 and 7 as printed forbid every start and stop, and are corrected. Wind may be curtailed, "
        "lines keep their charging, and their ratings are the printed currents at 1 pu. The worst case is "
        "bounded by policies, and not by the paper's dual with big-M constants.",
        "The exact cost is the dearest realization that a search found for the same commitment under AC and "
        "Weymouth flow. No commitment can do better there than the exact bound.",
    ]
    labels = {(b, e): f"budget {b}" + f", error {e}%" * bool(b) for e in _ERRORS for b in _BUDGETS}
    tasks = {
        label: paper.task(
            label, {"uncertainty.budget": budget, "uncertainty.error": error / 100}, model="shams"
        )
        for (budget, error), label in labels.items()
    }
    solved = paper.solve(tasks.values())
    results = {key: solved[label] for key, label in labels.items()}
    certain, (narrow, wide) = solved["budget 0"], _ERRORS
    for label, result in solved.items():
        robust = result.details.get("robust", {})
        paper.compare("Figure 7", label, "cost", "$", result.objective)
        paper.compare("Figure 7", label, "rise", "%", change(certain.objective, result.objective))
        paper.compare("Figure 7", label, "exact cost", "$", robust.get("exact_worst_found"))
        paper.compare("Figure 7", label, "exact bound", "$", robust.get("exact_bound"))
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
    keys = {"uncertainty.budget": 0, "uncertainty.store_modes_first": True}
    with_modes = paper.task("budget 0, with the stores' modes", keys, model="shams")
    forecast, alike = paper.solve(
        [replace(plain, label="deterministic", options=options), with_modes]
    ).values()
    if paper.answered(finding := "Budget 0 is the deterministic model", certain, alike, forecast):
        differs = cheaper(alike, forecast) or cheaper(forecast, alike)
        closed = alike.status == forecast.status == "optimal"
        apart, freed = change(forecast.objective, alike.objective), change(alike.objective, certain.objective)
        evidence = (
            f"they differ by {signed(apart, 3)}, and freeing the stores of their modes makes {signed(freed)}"
        )
        paper.judge(finding, False if differs else closed or None, evidence)
    _worst_cases(paper, middle, full)
    _commitments(paper, [certain, middle, full])
    _dispatch(paper, certain, full)
    holds = [result.details.get("robust", {}).get("commitment_holds") for result in solved.values()]
    evidence = f"in {holds.count(True)} of {len(holds)} runs; the paper does not test this"
    paper.judge(
        "The commitment holds in every realization that was tried under exact flow", every(holds), evidence
    )


def _deviations(result: Result, quantity: str) -> Array:
    """A row a node, or one for all. A column a period."""
    factors = [
        row["factor"] for row in result.details.get("worst_case_by_node", ()) if row["quantity"] == quantity
    ]
    factors = factors or [row.get(quantity, 1.0) for row in result.details["worst_case"]]
    return np.reshape(factors, (-1, result._case.periods)) - 1


def _worst_cases(paper: Paper, middle: Result, full: Result) -> None:
    if paper.answered(finding := "At budget 24 the worst case is more load and heat, and less wind", full):
        signs = {"load": 1, "heat": 1, "wind": -1}
        shares = [100 * (sign * _deviations(full, name) > _MOVED).mean() for name, sign in signs.items()]
        evidence = "load is up in {:.0f}% of the nodes' hours, heat up in {:.0f}%, and wind down in {:.0f}%"
        paper.judge(finding, min(shares) == 100, evidence.format(*shares))
    if paper.answered(finding := "At budget 12 the load rises in the dear hours", middle):
        price = np.array(middle._case.of(Market)[0].buy_price_per_mwh)
        up, dear = _deviations(middle, "load") > _MOVED, price >= np.median(price)
        evidence = f"{(up & dear).sum()} of the {up.sum()} rises are in the dearer half of the day"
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


def _dispatch(paper: Paper, certain: Result, full: Result) -> None:
    """Figures 13 to 15 are of the worst case at the largest budget. Ours is under the exact physics."""
    for kind, subject, ending in (("battery", "batteries", ""), ("heat_store", "the heat store", "s")):
        within, seen = [], []
        for verb in ("charge", "discharge"):
            power, what = series(full, kind, f"{verb}_mw"), f"{subject} {verb}{ending}"
            paper.compare_hours("Figure 13", what, power, _RUNS_MW)
            first, last = (paper.printed["Figure 13", what, f"{end} hour"] for end in ("first", "last"))
            within.append(all(first <= hour <= last for hour in hours_of(power, _RUNS_MW)))
            seen.append(f"{verb} in hours {spans(hours_of(power, _RUNS_MW)) or 'none'}")
        if paper.answered(finding := f"{subject.capitalize()} run{ending} within the paper's hours", full):
            paper.judge(finding, all(within), "; ".join(seen))
    for table, column, name, unit in (
        ("bus", "vm_pu", "voltage", "pu"),
        ("gas_node", "pressure_bar", "pressure", "bar"),
    ):
        if paper.answered(finding := f"The {name} at node 5 is lower at budget 24", certain, full):
            before, after = (
                result._solutions[0].state[table][5][column].mean() for result in (certain, full)
            )
            paper.judge(finding, after < before, f"its mean goes from {before:.4f} to {after:.4f} {unit}")
