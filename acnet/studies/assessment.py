"""What a commitment costs in each scenario, what it is worth, and how it fares in fresh ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.stochastic.program import StochasticProgram
from acnet.algorithms.stochastic.search import StochasticSearch
from acnet.algorithms.stochastic.tasks import ScenarioTask, solve_all
from acnet.case.plan import SIZE
from acnet.case.sampling import draw


def details(search: StochasticSearch) -> dict[str, Any]:
    """What a stochastic result has beyond any other. docs/how-to/stochastic.md lists it."""
    figures = distribution(search)
    return (
        figures | assessment(search) if search.stochastic.keys.assess and search.best is not None else figures
    )


def _sampling(stochastic: StochasticProgram) -> dict[str, Any]:
    keys, reduced = stochastic.keys, stochastic.drawn > len(stochastic.scenarios)
    return {
        "sampling": {
            "method": "table" if keys.scenario_table else keys.sampling,
            "samples": stochastic.drawn,
            "reduction": keys.reduction if reduced else None,
            "scenarios": len(stochastic.scenarios),
            "distance": stochastic.distance,
        },
        "cvar_weight": keys.cvar_weight,
        "cvar_level": keys.cvar_level,
        "scenario_factors": [
            {"scenario": k + 1, "period": t + 1}
            | {quantity: values[k, t] for quantity, values in stochastic.scenarios.factors.items()}
            for k, case in enumerate(stochastic.cases)
            for t in range(case.periods)
        ],
    }


def distribution(search: StochasticSearch) -> dict[str, Any]:
    stochastic, best = search.stochastic, search.best
    answers = [Incumbent() for _ in stochastic.cases] if best is None else search.under[best]
    named = zip(stochastic.scenarios.names, stochastic.risk.probabilities, answers, strict=True)
    rows = [
        {"scenario": number, "name": name, "probability": probability, **_row(answer)}
        for number, (name, probability, answer) in enumerate(named, start=1)
    ]
    values, risk = np.array([answer.objective for answer in answers], dtype=float), stochastic.risk
    measures = {"expected": risk.expected, "var": risk.var, "cvar": risk.cvar}
    return {
        **_sampling(stochastic),
        **{name: None if best is None else measure(values) for name, measure in measures.items()},
        "scenarios": rows,
        "commitment": [
            {"kind": kind, "name": name, "period": t + 1, "on": on}
            for (kind, name, column, t), on in best or ()
            if column != SIZE
        ],
    }


def _row(answer: Incumbent) -> dict[str, Any]:
    verdict = answer.verdicts[0] if answer.verdicts and answer.verdicts[0].solved else None
    return {
        "objective": answer.objective,
        "cost": verdict and verdict.cost,
        "emission": verdict and verdict.emission_kg,
        "verified": verdict is not None and not verdict.violations,
    }


def assessment(search: StochasticSearch) -> dict[str, Any]:
    figures = {"vss": _vss(search), "evpi": _evpi(search)}
    if not search.run.options.bound:
        figures = {name: figure | {"low": 0.0, "high": None} for name, figure in figures.items()}
    return figures | _out_of_sample(search)


def _difference(above: Incumbent, below: Incumbent) -> dict[str, float | None]:
    """The difference of two optima, the first never the lower: an estimate, and a proven range."""

    def less(a: float | None, b: float | None) -> float | None:
        return None if a is None or b is None else max(a - b, 0.0)

    return {
        "value": less(above.objective, below.objective),
        "low": less(above.bound, below.objective) or 0.0,
        "high": less(above.objective, below.bound),
    }


def _vss(search: StochasticSearch) -> dict[str, Any]:
    """The value of the stochastic solution: what it costs to commit for the mean scenario instead."""
    if search.for_mean is None:
        return _difference(Incumbent(), search.answer) | {"mean_objective": None, "infeasible_scenarios": 0}
    answers = search.under[search.for_mean]
    mean = Incumbent(search.value(answers), search.value(answers, "bound"))
    failed = sum(answer.infeasible for answer in answers)
    return _difference(mean, search.answer) | {
        "mean_objective": mean.objective,
        "infeasible_scenarios": failed,
    }


def _evpi(search: StochasticSearch) -> dict[str, Any]:
    """The expected value of perfect information: what knowing the scenario first would save."""
    if search.coupled and not (search.wait_and_see and all(one.plans for one in search.wait_and_see)):
        return _difference(search.answer, Incumbent()) | {"foresight_objective": None}
    known = zip(*search.under.values(), strict=True)
    least = [Incumbent(min(a.objective for a in own if a.objective is not None)) for own in known]
    wait_and_see = Incumbent(search.value(least), search.value(search.wait_and_see, "bound"))
    return _difference(search.answer, wait_and_see) | {"foresight_objective": wait_and_see.objective}


def _out_of_sample(search: StochasticSearch) -> dict[str, Any]:
    run, stochastic, count = search.run, search.stochastic, search.stochastic.keys.test_scenarios
    if count and not stochastic.distributions:
        run.notes.append("There is no out-of-sample test: fresh scenarios need uncertainty.distributions.")
    if not (count and stochastic.distributions):
        return {}
    fresh = draw(run.case, stochastic.distributions, count, run.options.seed, stream=1).cases(run.case)
    tasks = [
        ScenarioTask(f"test scenario {k}", case, search.best or ()) for k, case in enumerate(fresh, start=1)
    ]
    # With little time, a few scenarios that are solved say more than many that are not.
    solved = solve_all(run, tasks, search.part_gap, share=0.9, least=search.slowest)
    answers = [one.answer if run.options.bound else replace(one.answer, bound=None) for one in solved]
    values = np.array([answer.objective for answer in answers if answer.objective is not None])
    gaps = [answer.gap for answer in answers if answer.objective is not None]
    infeasible = sum(answer.infeasible for answer in answers)
    summary = {
        "scenarios": count,
        "solved": len(values),
        "infeasible": infeasible,
        "unknown": count - len(values) - infeasible,
        "mean": values.mean() if len(values) else None,
        "standard_error": values.std(ddof=1) / len(values) ** 0.5 if len(values) > 1 else None,
        "worst": values.max() if len(values) else None,
        "gap": None if None in gaps else max(filter(None, gaps), default=0.0 if gaps else None),
    }
    rows = [
        {"scenario": number, "status": answer.status(run.gap), **_row(answer)}
        | {"bound": answer.bound if answer.is_bound else None}
        for number, answer in enumerate(answers, start=1)
    ]
    return {"out_of_sample": summary, "test_scenarios": rows}
