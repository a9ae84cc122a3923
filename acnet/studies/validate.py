"""Each derived model against the exact one."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from acnet.algorithms.options import Options
from acnet.algorithms.problem import Problem
from acnet.algorithms.trials import Reference, Trial
from acnet.algorithms.unbounded import endless_gain
from acnet.errors import InputError
from acnet.formulations.registry import MODELS, formulation_named
from acnet.results import Result, Validation
from acnet.results.comparison import COMPARED, broken_limits, claimed_loss_kw, pairs
from acnet.studies.study import explained, result_of, saved, start

_MOST_SLACKS = 20  # listed for each relation
# The quick ones go first, so that what they leave of the time goes to those that need it.
_SLOW = ("polyhedral", "soc")


def validate(case: Any, *, models: str | Iterable[str] | None = None, **options: Any) -> Validation:
    """Solve each derived model, run its plan through the exact physics, and say how wrong it is.

    `models` picks some: `validate("hub21", models=["dc", "taylor"])`. The time limit is for the whole study.
    """
    names, settings = _names(models), Options.of(options, validate)
    if settings.model != "exact" or settings.method != "deterministic":
        raise InputError("validate takes no model and no method: it compares `models` on the case's forecast")
    run = start("validate", case, settings)
    if endless := endless_gain(Problem.of(run)):  # there is no answer to compare the models with
        raise InputError(f"{run.case.name}: {endless[0].message}")
    reference = Reference.solved(run.part(share=0.4))
    trials = {}
    for done, name in enumerate(sorted(names, key=_SLOW.__contains__)):
        waiting = len(names) - done
        trials[name] = Trial.of(run.part(share=min(2 / (waiting + 1), 0.95), model=name), reference)
    # If there is no answer, the reasons for it get what is left of the time.
    exact = explained(run.part(), result_of(reference.run, reference.answer))
    exact.seconds = reference.seconds
    exact.notes = list(dict.fromkeys([*exact.notes, *run.notes]))
    return saved(Validation(exact, [_result(trials[name], reference) for name in names]), run.options)


def _result(trial: Trial, reference: Reference) -> Result:
    exact, is_bound = reference.answer.objective, formulation_named(trial.run.options.model).is_bound
    details: dict[str, Any] = {"is_bound": is_bound, "failure": trial.failure}
    details |= _against("objective_error", trial.answer.objective, exact)
    details |= _in_the_real_network(trial) | _regret(trial, reference) | _tightness(trial)
    result = result_of(trial.run, replace(trial.answer, is_bound=is_bound), **details)
    return replace(result, seconds=trial.seconds)


def _in_the_real_network(trial: Trial) -> dict[str, Any]:
    case, answer = trial.run.case, trial.answer
    plan, verdict = (answer.plans[0], answer.verdicts[0]) if answer.plans else ({}, None)
    compared = list(pairs(case, plan, verdict.state)) if verdict else []
    solved = verdict is not None and verdict.solved
    return {
        "real_objective": trial.run.objective.value(case, verdict) if verdict and solved else None,
        "claimed_loss_kw": claimed_loss_kw(case, plan) if verdict else None,
        "errors": dict.fromkeys(COMPARED) | {pair.quantity: pair.errors() for pair in compared},
        "broken_limits": broken_limits(verdict.violations if verdict else []),
        "compared": [row for pair in compared for row in pair.rows()],
    }


def _regret(trial: Trial, reference: Reference) -> dict[str, Any]:
    again = trial.redispatch
    theirs = reference.decisions(trial.model) if trial.model and trial.answer.plans else None
    differences = [
        {
            "element": f"{table} {name}",
            "decision": column,
            "period": t + 1,
            "value": value,
            "exact": other,
        }
        for (table, name, column, t), value in trial.chosen.items()
        if theirs and (other := theirs[table, name, column, t]) != value
    ]
    found = "infeasible" if again and again.infeasible else "unknown"
    objective = again.objective if again else None
    return {
        "redispatch": (found if objective is None else "feasible") if trial.answer.plans else None,
        "redispatch_objective": objective,
        **_against("regret", objective, reference.answer.objective),
        "different_decisions": None if theirs is None else differences,
    }


def _tightness(trial: Trial) -> dict[str, Any]:
    if trial.slacks is None:
        return {"slack_counts": None, "slacks": None}
    counts: Counter[str] = Counter()
    listed = []
    for slack in trial.slacks:
        counts[slack.relation] += 1
        listed += [slack] * (counts[slack.relation] <= _MOST_SLACKS)
    return {"slack_counts": dict(counts), "slacks": sorted(listed, key=lambda slack: slack.relation)}


def _against(name: str, value: float | None, exact: float | None) -> dict[str, float | None]:
    if value is None or exact is None:
        return {name: None, f"{name}_share": None}
    return {name: value - exact, f"{name}_share": (value - exact) / abs(exact) if exact else None}


def _names(models: str | Iterable[str] | None) -> list[str]:
    given = MODELS if models is None else [models] if isinstance(models, str) else models
    names = list(dict.fromkeys(name for text in given for name in text.replace(",", " ").split()))
    for name in names:
        formulation_named(name)
    if not (names := [name for name in names if name != "exact"]):
        raise InputError("name at least one model to compare with the exact one, such as --models dc,taylor")
    return names
