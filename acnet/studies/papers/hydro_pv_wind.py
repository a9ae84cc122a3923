"""Tan et al.: schedule (Table 7), devices (9), sampling (10), forecasts (11), periods (12), risk (13)."""

from dataclasses import replace
from typing import Any

import numpy as np

from acnet.algorithms.stochastic.program import StochasticProgram
from acnet.case.devices import Device
from acnet.case.record import Array, as_profile
from acnet.results import Result
from acnet.studies.batch import Task
from acnet.studies.papers.paper import Paper, change, cheaper, every, listed, number, rising, series, signed

PAPER = "Tan, Wang and Jiang (2019)"
METHODS = ("stochastic",)

_BASE, _FORECAST = "all devices", "the forecast alone"
_SCHEDULED = {"CHP": "chp", "hydro": "hydro", "tie line": "market"}
_SAME_KWH = 250.0  # in an hour, which is 2% of the load
_WITHOUT = {"no batteries": ["battery"], "no vehicles": ["ev"], "neither": ["battery", "ev"]}
_SCALED = {f"{kind} {by:+}%": {kind: 1 + by / 100} for kind in ("wind", "pv", "load") for by in (10, -10)}
_MINUTES = (5, 10)
_WEIGHTS = {f"weight {weight}": weight for weight in (0.1, 0.2, 0.3, 0.5, 0.8)}
_ALIKE = 1.0  # percent: objectives that are this close count as the same


def run(paper: Paper) -> None:
    paper.caveats += [
        "Devices are printed, and the net load of periods 28 to 96 is derived from Table 7. Prices, "
        "weather, the night's load, the vehicles' needs, the count of scenarios and the shape of the errors "
        "are stand-ins.",
        "The prices' order, the inflow and the water that the least output takes are fitted to Table 7, and "
        "the prices' levels to the cost and to what vehicles and batteries change in Table 9. So those are "
        "no evidence. The CVaR and Tables 10 to 13 are not fitted.",
        "Table 7 is read as kWh a period, and is compared by the hour with the forecast's schedule. Its "
        "periods 1 to 27 are not in the text. As it never exports, the tie line only imports, though eq. 3 "
        "allows both. The plant has no pump, as no equation has one. Batteries do not charge and discharge "
        "at once.",
        "Eq. 4b weights the scenarios by their probabilities, and not equally. Eqs. 7, 21, 22 and 30 get "
        "the period's length. Vehicles leave full, at an efficiency of 0.8, where Table 6 has 80 kWh and "
        "0.08.",
        "Particle swarm is not run. The weather has no finer detail than its quarter hours, so Table 12 "
        "resamples the day and its scenarios, and shows only what finer decisions are worth.",
    ]
    results = paper.solve(_tasks(paper))
    base, minutes = results[_BASE], [f"{length} minutes" for length in _MINUTES]
    results |= dict.fromkeys(("Latin hypercube", "forecast", "15 minutes"), base)
    _table_7(paper, results[_FORECAST])
    tables = {
        "Table 9": [_BASE, *_WITHOUT],
        "Table 10": ["Latin hypercube", "Monte Carlo", "particle swarm"],
        "Table 11": ["forecast", *_SCALED],
        "Table 12": [*minutes, "15 minutes"],
        "Table 13": list(_WEIGHTS),
    }
    for source, labels in tables.items():
        for label in labels:
            for quantity, value in _figures(results.get(label)).items():
                if (source, label, quantity) in paper.printed:
                    paper.compare(source, label, quantity, "RMB", value)
    _devices(paper, results)
    _forecasts(paper, results)
    for finding, labels in (
        ("Monte Carlo sampling gives", ["Monte Carlo"]),
        ("Shorter periods give", minutes),
    ):
        moves = [change(base.objective, results[label].objective) for label in labels]
        holds = every(None if move is None else abs(move) < _ALIKE for move in moves)
        paper.judge(
            f"{finding} the same objective, within {_ALIKE:g}%", holds, " and ".join(map(signed, moves))
        )
    weighted = [results[label] for label in _WEIGHTS]
    evidence = f"{listed(result.objective for result in weighted)} RMB"
    paper.judge("The objective rises with the weight on risk", rising(weighted), evidence)


def _tasks(paper: Paper) -> list[Task]:
    def task(label: str, keys: dict[str, Any] | None = None, **options: Any) -> Task:
        paths = {f"uncertainty.{key}": value for key, value in {"assess": False, **(keys or {})}.items()}
        return paper.task(label, paths, gap=1e-5, **options)  # the batteries save about 1e-4

    base = task(_BASE)
    return [
        *(_in_periods_of(length, base) for length in _MINUTES),
        base,
        replace(base, label=_FORECAST, options=replace(base.options, method="deterministic")),
        *(task(label, without=kinds) for label, kinds in _WITHOUT.items()),
        task("Monte Carlo", {"sampling": "monte_carlo"}),
        *(task(label, scale=factors) for label, factors in _SCALED.items()),
        *(task(label, {"cvar_weight": weight}) for label, weight in _WEIGHTS.items()),
    ]


def _in_periods_of(minutes: int, base: Task) -> Task:
    """The same day and the same scenarios, since a fresh sample would differ by more than the periods do."""
    case, scenarios = base.case, StochasticProgram.of(base.start("reproduce")).scenarios
    old = round(60 * case.period_h)
    periods = case.periods * old // minutes

    def resampled(values: Any) -> Array:
        return np.repeat(values, old, axis=-1).reshape(*np.shape(values)[:-1], periods, minutes).mean(axis=-1)

    def profiles(device: Device) -> dict[str, Any]:
        return {key: as_profile(resampled(v)) for key, v in device if np.shape(v) == (case.periods,)}

    factors = {quantity: resampled(values) for quantity, values in scenarios.factors.items()}
    table = [
        {"scenario": k, "period": t + 1, "probability": probability}
        | {q: v[k, t] for q, v in factors.items()}
        for k, probability in enumerate(scenarios.probabilities)
        for t in range(periods)
    ]
    assert case.uncertainty
    finer = case.replace(
        periods=periods,
        period_h=minutes / 60,
        devices=tuple(device.replace(**profiles(device)) for device in case.devices),
        uncertainty=case.uncertainty.replace(scenario_table=table),
    )
    return replace(base, label=f"{minutes} minutes", case=finer)


def _figures(result: Result | None) -> dict[str, float | None]:
    details = result.details if result else {}
    objective = result.objective if result else None
    return {"cost": details.get("expected"), "CVaR": details.get("cvar"), "objective": objective}


def _table_7(paper: Paper, result: Result) -> None:
    case, misses = result._case, []
    for hour in range(8, 25):
        label, within = f"hour {hour}", np.floor(np.arange(case.periods) * case.period_h + 1e-9) == hour - 1
        ours = {
            name: 1e3 * case.period_h * series(result, kind, "p_mw")[within].sum()
            for name, kind in _SCHEDULED.items()
        }
        for name, kwh in ours.items():
            paper.compare("Table 7", label, name, "kWh", number(kwh))
        misses.append(max(abs(kwh - paper.printed["Table 7", label, name]) for name, kwh in ours.items()))
    if paper.answered(finding := f"Table 7's schedule follows, within {_SAME_KWH:g} kWh an hour", result):
        close = sum(miss <= _SAME_KWH for miss in misses)
        evidence = f"in {close} of {len(misses)} hours; the largest difference is {max(misses):,.0f} kWh"
        paper.judge(finding, close == len(misses), evidence)


def _devices(paper: Paper, results: dict[str, Result]) -> None:
    def beside(label: str) -> str:
        printed = change(*(paper.printed["Table 9", one, "objective"] for one in (label, _BASE)))
        ours = change(results[label].objective, results[_BASE].objective)
        return f"{signed(ours, 3)}, and {signed(printed, 3)} in the paper"

    base = results[_BASE]
    paper.judge(
        "Batteries lower the objective", cheaper(base, results["no batteries"]), beside("no batteries")
    )
    paper.judge("Vehicles raise the objective", cheaper(results["no vehicles"], base), beside("no vehicles"))


def _forecasts(paper: Paper, results: dict[str, Result]) -> None:
    def moved(label: str, quantity: str) -> float | None:
        return change(_figures(results[_BASE])[quantity], _figures(results[label])[quantity])

    for finding, quantity, sign in (("lowers the expected cost", "cost", -1), ("raises the CVaR", "CVaR", 1)):
        moves = [moved(label, quantity) for label in ("wind +10%", "pv +10%")]
        holds = every(None if move is None else sign * move > 0 for move in moves)
        paper.judge(f"More wind or sun {finding}", holds, " and ".join(signed(move, 3) for move in moves))
    if paper.answered(
        finding := "Load matters far more than wind or sun", *(results[k] for k in (_BASE, *_SCALED))
    ):
        sizes = {label: abs(moved(label, "objective") or 0.0) for label in _SCALED}
        load = min(size for label, size in sizes.items() if "load" in _SCALED[label])
        others = max(size for label, size in sizes.items() if "load" not in _SCALED[label])
        evidence = (
            f"a tenth of it moves the objective by at least {load:.1f}%, and of them by at most {others:.2f}%"
        )
        paper.judge(finding, load > 10 * others, evidence)
