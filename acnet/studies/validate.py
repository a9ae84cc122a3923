"""Each derived model, and each plan from another tool, against the exact answer."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from acnet.algorithms.diagnosis.unbounded import endless_gain
from acnet.algorithms.problem import Problem
from acnet.algorithms.repair.stated import Stated
from acnet.algorithms.repair.verdict import NOT_PROVEN, verdict_on
from acnet.algorithms.run import Run
from acnet.algorithms.series.trials import Reference, StochasticReference, Trial, TwoStageReference
from acnet.case.assumed import assumed, bearing_on, without_undecided
from acnet.case.case import Case
from acnet.case.load_cases import each_case
from acnet.case.plan import HOLDS, NEEDS_REPAIR, SIZE
from acnet.errors import InputError
from acnet.formulations.registry import MODELS, formulation_named, listed_models
from acnet.model.decisions import as_operated
from acnet.model.layout import Layout
from acnet.options import Options
from acnet.results import Result, Status, Validation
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
from acnet.studies.plan_trials import GivenPlan, labelled, read_plans
from acnet.studies.solve import robust_result
from acnet.studies.study import explained, is_model, result_of, saved, start

_SAME_SIZE = 0.01  # near its optimum a size hardly moves the objective, so a solver leaves it this loose
_VERDICT_SECONDS = 30.0  # that a model's verdict may take, or as long as the exact answer did
_MOST_SLACKS = 20  # listed for each relation
# Segments times periods. Beyond it, line pack makes the models with many planes or binaries too slow to try.
_MOST_TIED_PIPES = 300
# The quick ones go first, so that what they leave of the time goes to those that need it.
_SLOW = ("lpac", "piecewise", "polyhedral", "soc", "sdp")


def validate(
    case: Any, *, models: str | Iterable[str] | None = None, plan: Any = None, **options: Any
) -> Validation:
    """Solve each derived model, run its plan through the exact physics, and say how wrong it is.

    Args:
        case: As for `solve`. A model from `build_model` has your changes in every solve, and stays as it is.
        models: Only these, such as `["dc", "taylor"]`, or any from `define_model`. By default, all that suit
            the case, or none beside a `plan`.
        plan: A plan as for `check`, or a list of them. Each is checked and repaired. To name one's column,
            give it as a pair, such as `[("mine", table)]`.
        **options: As for `solve`. With `method`, the plans are stochastic or robust schedules. The time limit
            is for the whole study.
    """
    names, settings = [] if models is None else named_models(models), Options.of(options, validate)
    sources = labelled(plan)
    if is_model(case):
        with lent("validate", case, options, models=names, plans=bool(sources)) as own:
            names = names or default_models(own.run.case, own.run.options, pyomo=True)
            own.annotate(validation := compare(own.run, names, own))
        return saved(validation, settings)
    run = start("validate", case, settings, models=names, plans=bool(sources))
    plans = read_plans(run, sources, taken=["exact", *names])
    names = names or ([] if plans else default_models(run.case, settings))
    return saved(compare(run, names, plans=plans), settings)


def compare(
    run: Run, names: list[str], own: Lent | None = None, plans: Sequence[GivenPlan] = ()
) -> Validation:
    """`own` is the user's model, if it stands for the case."""
    problem_of = own.problem if own else Problem.of
    if endless := endless_gain(problem_of(run)):  # there is no answer to compare the models with
        raise InputError(f"{run.case.name}: {endless[0].message}")
    reference = Reference.solved(run.part(share=0.4), problem_of)
    trials, verdicts, waiting = {}, {}, len(names) + len(plans)
    for given in plans:
        given.repair(run.part(share=min(2 / (waiting + 1), 0.95)), reference)
        waiting -= 1
    for name in sorted(names, key=_SLOW.__contains__):
        part = run.part(share=min(2 / (waiting + 1), 0.95), model=name)
        trials[name] = reference.trial(part)
        verdicts[name] = _verdict(part, trials[name], reference)
        waiting -= 1
    # If there is no answer, the reasons for it get what is left of the time.
    exact = (own.explained if own else explained)(run.part(), _exact_result(reference))
    exact.seconds = reference.seconds
    exact.notes = list(dict.fromkeys([*exact.notes, *run.notes]))
    columns = [_plan_result(given, reference) for given in plans]
    return Validation(exact, columns + [_result(trials[name], reference, verdicts[name]) for name in names])


def default_models(case: Case, options: Options, **own: Any) -> list[str]:
    """One paper's own model must be asked for, and some models are another's without pipes or loops."""
    grid, gas, names = case.grid, case.gas, named_models(MODELS)
    idle = {"shams", *([] if gas and gas.pipes else ["piecewise"])}
    if gas and gas.line_pack and case.periods * sum(map(gas.segments_of, gas.pipes)) > _MOST_TIED_PIPES:
        idle |= {"piecewise", "polyhedral"}
    idle |= set() if grid and (grid.unbalanced or Layout.of(grid, case.switching).looped) else {"sdp"}
    idle |= {name for name in names if any(refusals("validate", options, case, models=[name], **own))}
    return [name for name in names if name not in idle]


def _exact_result(reference: Reference) -> Result:
    if isinstance(reference, TwoStageReference):
        reference.run.options = replace(reference.run.options, model="exact")
        return robust_result(reference.run, reference.found)
    figures = stochastic_details(reference.search) if isinstance(reference, StochasticReference) else {}
    return result_of(reference.run, reference.answer, reference.probabilities, **figures)


def _verdict(run: Run, trial: Trial, reference: Reference) -> dict[str, Any]:
    """On a derived model's plan. With scenarios it is the worst of theirs."""
    plans, checked = trial.answer.plans, trial.answer.verdicts
    if not checked:
        return {"verdict": None, "verdict_proven": None}
    cases = (
        reference.search.stochastic.cases
        if isinstance(reference, StochasticReference)
        else each_case(trial.case)
    )
    verdict, is_proven = HOLDS, True
    for case, plan, as_it_is in zip(cases, plans, checked, strict=True):
        if not as_it_is.violations:
            continue
        plan = without_undecided(case, plan)
        if not bearing_on(assumed(case, [plan], [as_it_is.state]), as_it_is.violations):
            verdict = NEEDS_REPAIR  # it has left nothing open, so the check has said all
            break
        seconds = min(run.left(), max(_VERDICT_SECONDS, reference.seconds))
        part = run.part(case, model="exact", method="deterministic", solver="auto", warm_start=True)
        part.options = replace(part.options, time_limit=max(seconds, 1e-3), prove=False)
        verdict, is_proven = verdict_on(part, Stated.of(case, as_operated(case, plan)), as_it_is)
        if verdict == NEEDS_REPAIR:
            break
    trial.run.notes += [NOT_PROVEN] * (not is_proven)
    return {"verdict": verdict, "verdict_proven": is_proven}


def _plan_result(given: GivenPlan, reference: Reference) -> Result:
    """The plan as it is, with its repair in place of a model's re-dispatch."""
    trial, repaired = given.trial, given.repaired
    details: dict[str, Any] = {"is_plan": True, "is_bound": False, "failure": None}
    details |= _against("objective_error", trial.answer.objective, reference.answer.objective)
    details |= _in_the_real_network(trial, reference) | _regret(trial, reference) | _tightness(trial)
    details |= {"assumed": assumed(trial.case, trial.answer.plans, [trial.answer.verdicts[0].state])}
    details |= {"claimed_loss_kw": given.claimed_loss_kw, "moved_mwh": repaired.objective}
    details |= {"moved_bound_mwh": repaired.bound, "repair_status": repaired.status}
    details |= {
        key: repaired.details[key] for key in ("verdict", "verdict_proven", "changed_decisions", "moves")
    }
    result = result_of(trial.run, replace(trial.answer, prices=None), **details)
    result.notes = list(dict.fromkeys([*result.notes, *repaired.notes, *_doubts(given, reference)]))
    status: Status = "feasible" if result.verified else "unknown"
    return replace(result, model=given.label, status=status, stages=repaired.stages, seconds=repaired.seconds)


def _doubts(given: GivenPlan, reference: Reference) -> Iterator[str]:
    exact, repaired = reference.answer, given.repaired
    if repaired.objective is not None and repaired.status != "optimal":
        yield "Its repair is not proven to be the nearest, and a nearer one would have another regret."
    if repaired.objective is not None and exact.objective is not None and not exact.closed(reference.run.gap):
        unit = reference.run.objective.unit(reference.run.case)
        more = "" if exact.bound is None else f", by up to {exact.objective - exact.bound:.4g} {unit}"
        yield f"The exact answer is not proven optimal, so the regret may be higher{more}."


def _result(trial: Trial, reference: Reference, verdict: dict[str, Any]) -> Result:
    exact, is_bound = reference.answer.objective, formulation_named(trial.run.options.model).is_bound
    details: dict[str, Any] = {"is_bound": is_bound, "failure": trial.failure, **verdict}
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
    each = [list(pairs(case, plan, v.state)) for plan, v in zip(plans, verdicts, strict=True)]
    compared = joined(each, [f"load case {one.name}" for one in case.load_cases])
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
