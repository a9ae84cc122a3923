"""Least-loss switching by the feeder search, which needs no Pyomo model."""

import math
from collections.abc import Generator
from contextlib import closing
from functools import partial

import numpy as np

from acnet import feeder
from acnet.case.plan import Plan
from acnet.case.record import Id
from acnet.solvers import process
from acnet.studies.answer import Answer, measured
from acnet.studies.run import Run


def applies(run: Run) -> bool:
    options = run.options
    default = (options.model, options.solver, options.warm_start) == ("exact", "auto", True)
    priced = run.case.switching is not None and run.case.switching.operation_loss_mwh > 0
    return default and not priced and run.objective == "loss" and feeder.applies(run.case)


def search(run: Run, count: int = 1) -> list[Answer]:
    """The best configurations, each checked. There is always one answer, though it may hold no plan."""
    case, last = run.case, None
    unit = 1e3 * (case.periods * case.period_h if case.periods > 1 else 1.0)  # from a mean in MW
    try:
        with run.stage("exact", "feeder search") as stage, closing(_steps(run, count)) as steps:
            try:
                for last in steps:
                    stage.objective = unit * last.best[0][0] if last.best else None
                    stage.bound = None if last.bound in (None, math.inf) else unit * last.bound
                    stage.detail = last.stage
                    run.show(stage, stage.objective, stage.bound)
                    run.standing()  # the result needs it, and it takes as long as a small search
                stage.outcome = _outcome(run, last, Answer(stage.objective, stage.bound))
            except TimeoutError:
                stage.outcome = "time limit"
            except process.ChildFailed as error:
                stage.outcome, stage.detail = "died", str(error)
    except KeyboardInterrupt:
        run.interrupt()
    if last is None or not last.best:
        return [Answer(bound=stage.bound, infeasible=last is not None and last.bound == math.inf)]
    answers = [answer for _, opened in last.best if (answer := _checked(run, opened))]
    if len(answers) < len(last.best):
        stage.outcome = "failed the check"
        return answers or [Answer()]
    # Whatever ranks above the k-th was found too, so its bound is that of all that were not found.
    rest = None if last.bound_rest is None else unit * last.bound_rest
    for answer in answers:
        assert answer.objective is not None
        answer.bound = None if rest is None else min(rest, answer.objective)
    return answers


def _outcome(run: Run, last: feeder.Step | None, claimed: Answer) -> str:
    if last is not None and last.bound == math.inf:
        return "infeasible"
    if claimed.objective is None:
        return "nothing found"
    if claimed.closed(run.gap):
        return "optimal"
    return "local optimum" if run.left() > 0.1 * run.options.time_limit else "time limit"


def _steps(run: Run, count: int) -> Generator[feeder.Step, None, None]:
    seconds = run.left()
    search = partial(
        feeder.search,
        run.case,
        seconds=max(0.9 * seconds, seconds - 2),
        gap=0.99 * run.gap,
        count=count,
        bound=run.options.bound,
        cores=run.cores,
    )
    with closing(process.stream(process.relay, (search,), seconds, run.options.verbose)) as batches:
        yield from (batch[-1] for batch in batches)


def _checked(run: Run, opened: frozenset[Id]) -> Answer | None:
    from acnet.verify import check

    case = run.case
    assert case.grid
    states = {b.id: {"closed": np.full(case.periods, float(b.id not in opened))} for b in case.grid.branches}
    plan: Plan = {"branch": states}
    with run.checking():
        verdict = check(case, plan, balance=True)
    if verdict.violations or not verdict.solved:
        return None
    return Answer(measured(case, verdict, "loss"), plans=[plan], verdicts=[verdict])
