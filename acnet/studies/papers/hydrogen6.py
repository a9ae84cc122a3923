"""Mirzaei et al.: a day without the hydrogen store (case 1), with more heat, and with the store (case 2)."""

from typing import Any

import numpy as np

from acnet.case.devices import Wind
from acnet.case.record import Array
from acnet.report.wording import spans
from acnet.results import Result
from acnet.studies.papers.paper import Paper, change, cheaper, hours_of, listed, number, series, signed

PAPER = "Mirzaei et al. (2019), 27th Iranian Conference on Electrical Engineering"
METHODS = ("deterministic",)

_RUNS: dict[str, dict[str, Any]] = {
    "case 1": {"without": ["hydrogen"]},
    "case 1 with 10% more heat": {"without": ["hydrogen"], "scale": {"heat": 1.1}},
    "case 2": {},
}
# Of the 36 readings of the store in the case's README, this one alone comes within 0.1% of the printed cost.
# Eq. 18 multiplies the output by its efficiency, so the round trip is 0.6 / 0.8. Generating is free.
_REREAD = "case 2, reread"
_READING = {
    "hydrogen.charge_efficiency": 0.75,
    "hydrogen.discharge_efficiency": 1.0,
    "hydrogen.max_charge_mw": 20,  # as in Table V
    "hydrogen.discharge_cost": {"per_h": 0, "per_mwh": 0, "per_mw2h": 0},
}
_UNITS = {"CHP": "chp", "G1": "generator", "G2": "generator"}
_SAME_MW, _SAME_PERCENT = 1.0, 0.1  # what counts as the paper's figure


def run(paper: Paper) -> None:
    paper.caveats += [
        "Units and the store are printed, and the grid is from a public source. Wind and heat are derived "
        "from the paper's dispatch, and in some hours fitted to case 1, so agreement there proves little.",
        "The paper's grid is DC, and so are the runs beside its figures. The tank's size and all that exact "
        "AC flow needs besides (resistances, voltage and reactive limits) are stand-ins.",
        "Table IV's columns a and c are swapped back, eqs. 3 and 12 to 14 are corrected, and fixed costs "
        "are paid only while on. The CHP unit's floor is Table III's 81 MW, and not Table II's 68. No start "
        "cost, ramp limit or other use of hydrogen is printed, so there is none.",
        "Case 2, reread, has a round trip of 0.6 / 0.8, no cost of generating, and 20 MW of charge. It was "
        "chosen among 36 readings for its cost, so that match may be chance. Its hours of generation were "
        "not chosen.",
    ]
    linear = [paper.task(label, model="dc", gap=1e-5, **changes) for label, changes in _RUNS.items()]
    exact = [paper.task(f"{label}, exact AC", gap=0.01, **_RUNS[label]) for label in ("case 1", "case 2")]
    linear.append(paper.task(_REREAD, _READING, model="dc", gap=1e-5))
    results = paper.solve([*linear, *([] if "model" in paper.given else exact)])
    for label, result in results.items():
        paper.compare("Totals", label, "cost", "$", result.objective)
        paper.compare("Totals", label, "G1 and G2", "$", _thermal_cost(result))
        paper.compare("Totals", label, "curtailed", "MWh", _curtailed(result))
    first, hotter, stored, reread, *under_ac = results.values()
    _dispatch(paper, {"Table III, forecast heat": first, "Table III, 10% more heat": hotter})
    for hour in range(2, 8):
        for k, result in enumerate((first, stored), start=1):
            wind = number(series(result, "wind", "p_mw")[hour - 1])
            paper.compare("Table V", f"hour {hour}", f"wind in case {k}", "MW", wind)
        paper.compare(
            "Table V", f"hour {hour}", "reread", "MW", number(series(reread, "wind", "p_mw")[hour - 1])
        )
    _findings(paper, first, hotter, stored)
    _reread(paper, reread)
    if under_ac:
        evidence = signed(change(under_ac[0].objective, under_ac[1].objective))
        paper.judge("The store lowers the cost under exact AC flow too", cheaper(*under_ac[::-1]), evidence)


def _thermal_cost(result: Result) -> float | None:
    costs = [money for s in result._solutions for (kind, *_), money in s.costs.items() if kind == "generator"]
    return sum(costs) if result._solutions else None


def _wind_left(result: Result) -> Array:
    case = result._case
    return sum(wind.available(case.periods) for wind in case.of(Wind)) - series(result, "wind", "p_mw")


def _curtailed(result: Result) -> float | None:
    return number(result._case.period_h * _wind_left(result).sum())


def _dispatch(paper: Paper, tables: dict[str, Result]) -> None:
    misses = []
    for source, result in tables.items():
        outputs = {unit: series(result, kind, "p_mw", unit) for unit, kind in _UNITS.items()}
        for t in range(result._case.periods):
            for unit, output in outputs.items():
                paper.compare(source, f"hour {t + 1}", unit, "MW", number(output[t]))
            misses.append(max(abs(outputs[u][t] - paper.printed[source, f"hour {t + 1}", u]) for u in _UNITS))
    if paper.answered(finding := f"Table III's dispatch follows, within {_SAME_MW:g} MW", *tables.values()):
        close = sum(miss <= _SAME_MW for miss in misses)
        evidence = f"in {close} of {len(misses)} hours; the largest difference is {np.max(misses):.2f} MW"
        paper.judge(finding, close == len(misses), evidence)


def _findings(paper: Paper, first: Result, hotter: Result, stored: Result) -> None:
    for label, result in (("case 1", first), ("case 2", stored)):
        printed = paper.printed["Totals", label, "cost"]
        miss = change(printed, result.objective)
        paper.judge(
            f"The cost of {label} follows from the data, within {_SAME_PERCENT:g}%",
            abs(miss) <= _SAME_PERCENT if miss is not None and result.status == "optimal" else None,
            f"ours is {signed(miss, 3)} from the paper's ${printed:,.2f}",
        )
    for finding, low, high in (("More heat raises", first, hotter), ("The store lowers", stored, first)):
        other = hotter if high is hotter else stored
        paper.judge(
            f"{finding} the cost", cheaper(low, high), signed(change(first.objective, other.objective))
        )
        less, more = _curtailed(low), _curtailed(high)
        paper.judge(
            f"{finding} the curtailment of wind",
            None if less is None or more is None else less < more - 0.01,
            f"from {listed([_curtailed(first)], 1)} to {listed([_curtailed(other)], 1)} MWh",
        )


def _reread(paper: Paper, result: Result) -> None:
    if not paper.answered(
        finding := f"Reread, case 2 costs what is printed, within {_SAME_PERCENT:g}%", result
    ):
        return
    miss = change(paper.printed["Totals", _REREAD, "cost"], result.objective) or 0.0
    paper.judge(finding, abs(miss) <= _SAME_PERCENT, f"ours is {signed(miss, 3)} from it")
    g1 = hours_of(series(result, "generator", "p_mw", "G1"), _SAME_MW)
    paper.judge("Reread, G1 runs only in hours 17 and 18", g1 == [17, 18], f"in hours {spans(g1) or 'none'}")
    store = hours_of(series(result, "hydrogen", "discharge_mw"), _SAME_MW)
    paper.judge(
        "Reread, the store rests in those hours",
        not {17, 18} & set(store),
        f"it generates in hours {spans(store) or 'none'}",
    )
