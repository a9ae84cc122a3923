"""Plans that need only a power flow and no model: the case as it stands, and a greedy restoration."""

from typing import TYPE_CHECKING

from acnet.algorithms.grid.pickup import pick_up
from acnet.algorithms.incumbent import Incumbent, clearly_below
from acnet.algorithms.run import CHECK, OutOfTime, Run
from acnet.case.plan import Plan

if TYPE_CHECKING:
    from acnet.verify import Verdict


from acnet.algorithms.problem import Algorithm, Problem
from acnet.objectives import UNSERVED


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
    stands = incumbent_of(problem.run, problem.run.standing()).objective
    return None if stands is not None and clearly_below(stands, best.objective) else "it would be no better"


def _as_it_stands(problem: Problem) -> None:
    """Every switch, tap and set point as the case has it, with the sources taking up the balance."""
    run = problem.run
    with run.stage("exact", CHECK) as stage:
        verdict = run.standing()
        found = incumbent_of(run, verdict)
        stage.objective, stage.outcome = found.objective, "feasible" if found.plans else "nothing found"
        stage.detail = "; ".join(["the case as it stands", *(v.message for v in verdict.violations[:1])])
        problem.offer(found)
        problem.show(stage)


def _objection_to_greed(problem: Problem) -> str | None:
    if problem.run.objective is not UNSERVED:
        return "nothing is to be restored"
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
