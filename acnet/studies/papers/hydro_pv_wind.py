"""Tan et al.: devices (Table 9), sampling (10), forecasts (11), period length (12) and risk weight (13)."""

from dataclasses import replace
from typing import Any

import numpy as np

from acnet.algorithms.stochastic.program import StochasticProgram
from acnet.case.devices import Device
from acnet.case.record import Array, as_profile
from acnet.results import Result
from acnet.studies.batch import Task
from acnet.studies.papers.paper import Paper, change, cheaper, every, listed, rising, signed

PAPER = "Tan, Wang and Jiang (2019)"
METHODS = ("stochastic",)

_BASE = "all devices"
_WITHOUT = {"no batteries": ["battery"], "no vehicles": ["ev"], "neither": ["battery", "ev"]}
_SCALED = {f"{kind} {by:+}%": {kind: 1 + by / 100} for kind in ("wind", "pv", "load") for by in (10, -10)}
_MINUTES = (5, 10)
_WEIGHTS = {f"weight {weight}": weight for weight in (0.1, 0.2, 0.3, 0.5, 0.8)}
_ALIKE = 1.0  # percent: objectives that are this close count as the same


def run(paper: Paper) -> None:
    paper.caveats += [
        "Devices are printed, and the net load of periods 28 to 96 is derived. Prices, weather, inflow, the "
        "vehicles' needs and the shape of the errors are stand-ins, so compare findings, not totals.",
        "Particle swarm is not run. The weather has no finer detail than its quarter hours, so Table 12 "
        "resamples the day and its scenarios, and shows only what finer decisions are worth.",
    ]
    results = paper.solve(_tasks(paper))
    base, minutes = results[_BASE], [f"{length} minutes" for length in _MINUTES]
    results |= dict.fromkeys(("Latin hypercube", "forecast", "15 minutes"), base)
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
