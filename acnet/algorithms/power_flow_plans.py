"""Plans that need only a power flow and no model: the case as it stands, and a greedy restoration."""

from typing import TYPE_CHECKING

from acnet.algorithms.grid.pickup import pick_up
from acnet.algorithms.incumbent import Incumbent, clearly_below
from acnet.algorithms.problem import BALANCED_ONLY, Algorithm, Problem
from acnet.algorithms.run import CHECK, OutOfTime, Run
from acnet.case.plan import Plan
from acnet.objectives import UNSERVED

if TYPE_CHECKING:
    from acnet.verify import Verdict


def incumbent_of(run: Run, verdict: "Verdict") -> Incumbent:
    """The plan that the check has completed, if it passes."""
    if verdict.violations or not verdict.solved:
        return Incumbent()
    return Incumbent(run.objective.value(run.case, verdict), plans=[verdict.state], verdicts=[verdict])


def _objection(problem: Problem) -> str | None:
    if not problem.plain:
        return "the model may have constraints that the check does not know"
    return None if problem.run.options.warm_start else "the user wants no warm start"


def _objection_to_standing(problem: Problem) -> str | None:
    best = problem.incumbent
    if (reason := _objection(problem)) or not (best.plans or best.infeasible):
        return reason
    stands = problem.accepted(problem.standing())
    better = not isinstance(stands, str) and clearly_below(stands.objective or 0.0, best.objective)
    return None if better else "it would be no better"


def _as_it_stands(problem: Problem) -> None:
    """Every switch, tap and set point as the case has it, with the sources taking up the balance."""
    with problem.run.stage("exact", CHECK) as stage:
        stage.detail = "the case as it stands"
        if isinstance(found := problem.accepted(problem.standing()), str):
            stage.outcome, stage.detail = "nothing found", f"{stage.detail}; {found}"
        else:
            stage.outcome, stage.objective = "feasible", found.objective
            problem.offer(found)
        problem.show(stage)


def _objection_to_greed(problem: Problem) -> str | None:
    if problem.run.case.unbalanced:
        return BALANCED_ONLY
    if problem.goal.name != UNSERVED.name or problem.rules:
        return "it only restores, and under no further rule"
    return "it has run" if problem.incumbent.bound is not None else _objection(problem)


def restore_greedily(problem: Problem, set_points: Plan | None = None) -> None:
    """With these set points, and the others as they stand."""
    run = problem.run
    problem.incumbent.raise_bound(0.0)
    best = Incumbent()

    def unserved(plan: Plan) -> float | None:
        if not run.left():
            raise OutOfTime
        found = incumbent_of(run, run.check([run.case], [plan | (set_points or {})], balance=True)[0])
        if best.offer(found, margin=0.0):
            stage.objective = best.objective
            problem.offer(best)
            problem.show(stage)
        return found.objective

    with run.until_stopped(), run.stage("exact", CHECK) as stage:
        stage.detail = "ties closed one by one"
        pick_up(run.case, unserved)
        stage.outcome = "feasible" if best.plans else "nothing found"


AS_IT_STANDS = Algorithm("the case as it stands", _objection_to_standing, _as_it_stands)
GREEDY_RESTORATION = Algorithm("greedy restoration", _objection_to_greed, restore_greedily)
