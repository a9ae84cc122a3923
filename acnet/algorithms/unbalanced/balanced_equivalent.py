"""`--model balanced`: solve an unbalanced case's balanced equivalent, and check that plan on the phases."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import EQUIVALENT, Algorithm, Problem


def balanced_equivalent(solve: Callable[[Problem], Incumbent]) -> Algorithm:
    """`solve` is the strategy, which it calls for the balanced case."""
    return Algorithm("the balanced equivalent", _objection, partial(_run, solve))


def _objection(problem: Problem) -> str | None:
    return None if problem.run.options.model == EQUIVALENT else "the user has not chosen it"


def _run(solve: Callable[[Problem], Incumbent], problem: Problem) -> None:
    from acnet.multiphase.equivalent import Equivalent  # it loads scipy

    run, equivalents = problem.run, [Equivalent(case) for case in problem.cases]
    part = run.part(equivalents[0].case, model="exact")
    balanced = replace(problem, run=part, cases=[one.case for one in equivalents])
    found = solve(balanced)
    if found.verdicts:
        plans = [one.plan(verdict.state) for one, verdict in zip(equivalents, found.verdicts, strict=True)]
        real = Incumbent(found.objective, plans=plans, verdicts=run.check(problem.cases, plans, balance=True))
        if run.options.method == "deterministic":
            real.prices = balanced.priced().prices
        problem.offer(real)
    problem.incumbent.raise_bound(found.claim)
    problem.searched = True
    run.notes += part.notes
    run.stages += [
        replace(stage, model=f"{EQUIVALENT} {stage.model}".removesuffix(" exact")) for stage in part.stages
    ]
