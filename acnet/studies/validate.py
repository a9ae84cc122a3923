"""Each derived model against the exact one."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from acnet.algorithms.diagnosis.unbounded import endless_gain
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.algorithms.series.trials import Reference, StochasticReference, Trial, TwoStageReference
from acnet.case.case import Case
from acnet.case.plan import SIZE
from acnet.errors import InputError
from acnet.formulations.registry import MODELS, formulation_named, listed_models
from acnet.model.layout import Layout
from acnet.options import Options
from acnet.results import Result, Validation
from acnet.results.comparison import (
    COMPARED,
    broken_limits,
    claimed_loss_kw,
    joined,
    pairs,
    phase_errors,
    price_pairs,
)
from acnet.studies.assessment import details as stochastic_details
from acnet.studies.combinations import refusals
from acnet.studies.lent import Lent, lent
from acnet.studies.solve import robust_result
from acnet.studies.study import explained, is_model, result_of, saved, start

_SAME_SIZE = 0.01  # near its optimum a size hardly moves the objective, so a solver leaves it this loose
_MOST_SLACKS = 20  # listed for each relation
# The quick ones go first, so that what they leave of the time goes to those that need it.
_SLOW = ("lpac", "piecewise", "polyhedral", "soc", "sdp")


def validate(case: Any, *, models: str | Iterable[str] | None = None, **options: Any) -> Validation:
    """Solve each derived model, run its plan through the exact physics, and say how wrong it is.

    Args:
        case: As for `solve`. A model from `build_model` has your changes in every solve, and stays as it is.
        models: Only these, such as `["dc", "taylor"]`, or any from `define_model`. By default, all that suit
            the case.
        **options: As for `solve`. With `method`, the plans are stochastic or robust schedules. The time limit
            is for the whole study.
    """
    names, settings = [] if models is None else named_models(models), Options.of(options, validate)
    if is_model(case):
        with lent("validate", case, options, models=names) as own:
            names = names or default_models(own.run.case, own.run.options, pyomo=True)
            own.annotate(validation := compare(own.run, names, own))
        return saved(validation, settings)
    run = start("validate", case, settings, models=names)
    return saved(compare(run, names or default_models(run.case, settings)), settings)


def compare(run: Run, names: list[str], own: Lent | None = None) -> Validation:
    """`own` is the user's model, if it stands for the case."""
    problem_of = own.problem if own else Problem.of
    if endless := endless_gain(problem_of(run)):  # there is no answer to compare the models with
        raise InputError(f"{run.case.name}: {endless[0].message}")
    reference = Reference.solved(run.part(share=0.4), problem_of)
    trials = {}
    for done, name in enumerate(sorted(names, key=_SLOW.__contains__)):
        waiting = len(names) - done
        trials[name] = reference.trial(run.part(share=min(2 / (waiting + 1), 0.95), model=name))
    # If there is no answer, the reasons for it get what is left of the time.
    exact = (own.explained if own else explained)(run.part(), _exact_result(reference))
    exact.seconds = reference.seconds
    exact.notes = list(dict.fromkeys([*exact.notes, *run.notes]))
    return Validation(exact, [_result(trials[name], reference) for name in names])


def default_models(case: Case, options: Options, **own: Any) -> list[str]:
    """One paper's own model must be asked for, and some models are another's without pipes or loops."""
    grid, gas, names = case.grid, case.gas, named_models(MODELS)
    idle = {"shams", *([] if gas and gas.pipes else ["piecewise"])}
    idle |= set() if grid and (grid.unbalanced or Layout.of(grid, case.switching).looped) else {"sdp"}
    idle |= {name for name in names if any(refusals("validate", options, case, models=[name], **own))}
    return [name for name in names if name not in idle]


def _exact_result(reference: Reference) -> Result:
    if isinstance(reference, TwoStageReference):
        reference.run.options = replace(reference.run.options, model="exact")
        return robust_result(reference.run, reference.found)
    figures = stochastic_details(reference.search) if isinstance(reference, StochasticReference) else {}
    return result_of(reference.run, reference.answer, reference.probabilities, **figures)


def _result(trial: Trial, reference: Reference) -> Result:
    exact, is_bound = reference.answer.objective, formulation_named(trial.run.options.model).is_bound
    details: dict[str, Any] = {"is_bound": is_bound, "failure": trial.failure}
    details |= _against("objective_error", trial.answer.objective, exact)
    details |= _in_the_real_network(trial, reference) | _regret(trial, reference) | _tightness(trial)
    result = result_of(
        trial.run,
        replace(trial.answer, is_bound=is_bound and trial.answer.is_bound),
        reference.probabilities,
        **details,
    )
    return replace(result, seconds=trial.seconds, _case=trial.case)


def _in_the_real_network(trial: Trial, reference: Reference) -> dict[str, Any]:
    case, plans, verdicts = trial.case, trial.answer.plans, trial.answer.verdicts
    compared = joined([list(pairs(case, plan, v.state)) for plan, v in zip(plans, verdicts, strict=True)])
    if trial.answer.prices and reference.answer.prices:
        compared += price_pairs(case, trial.answer.prices.nodal, reference.answer.prices.nodal)
    numbers = range(1, len(verdicts) + 1) if len(verdicts) > 1 else [None] * len(verdicts)
    violations = [
        replace(v, scenario=s) for s, one in zip(numbers, verdicts, strict=True) for v in one.violations
    ]
    losses = [loss for plan in plans if (loss := claimed_loss_kw(case, plan)) is not None]
    by_phase = {"phase_errors": phase_errors(compared)} if case.unbalanced else {}
    return by_phase | {
        "real_objective": trial.real,
        "claimed_loss_kw": float(np.dot(reference.probabilities, losses)) if losses else None,
        "errors": dict.fromkeys(COMPARED) | {pair.quantity: pair.errors() for pair in compared},
        "broken_limits": broken_limits(violations),
        "compared": [row for pair in compared for row in pair.rows()],
    }


def _regret(trial: Trial, reference: Reference) -> dict[str, Any]:
    again = trial.redispatch
    theirs = trial.exact_decisions()
    differences = [
        {
            "element": f"{table} {name}",
            "decision": column,
            "period": t + 1,
            "value": value,
            "exact": other,
        }
        for (table, name, column, t), value in trial.chosen.items()
        if theirs and _differs(column, value, other := theirs.get((table, name, column, t), value))
    ]
    found = "infeasible" if again and again.infeasible else "unknown"
    objective = again.objective if again else None
    return {
        "redispatch": (found if objective is None else "feasible") if trial.answer.plans else None,
        "redispatch_objective": objective,
        **_against("regret", objective, reference.answer.objective),
        "different_decisions": None if theirs is None else differences,
    }


def _differs(column: str, value: float, other: float) -> bool:
    return not math.isclose(value, other, rel_tol=_SAME_SIZE if column == SIZE else 0.0)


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


def named_models(models: str | Iterable[str]) -> list[str]:
    if not (names := [name for name in listed_models(models) if name != "exact"]):
        raise InputError("name at least one model to compare with the exact one, such as --models dc,taylor")
    return names
