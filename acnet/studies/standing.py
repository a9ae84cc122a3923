"""Answers that need only the check, and no model: the case as it stands, and a greedy restoration."""

from contextlib import suppress

from acnet.case.plan import Plan
from acnet.studies.answer import Answer, measured
from acnet.studies.run import CHECK, OutOfTime, Run
from acnet.verify import Verdict, check


def answer_of(run: Run, verdict: Verdict) -> Answer:
    """The plan that the check has completed, if it passes."""
    if verdict.violations or not verdict.solved:
        return Answer()
    return Answer(measured(run.case, verdict, run.objective), plans=[verdict.state], verdicts=[verdict])


def as_it_stands(run: Run) -> Answer:
    """Every switch, tap and set point as the case has it, with the sources taking up the balance."""
    with run.stage("exact", CHECK) as stage:
        verdict = run.standing()
        answer = answer_of(run, verdict)
        stage.objective, stage.outcome = answer.objective, "feasible" if answer.plans else "nothing found"
        stage.detail = "; ".join(["the case as it stands", *(v.message for v in verdict.violations[:1])])
        run.show(stage, answer.objective)
    return answer


def greedy_restoration(run: Run) -> Answer:
    from acnet.algorithms.pickup import pick_up

    best = Answer()

    def unserved(plan: Plan) -> float | None:
        nonlocal best
        if not run.left():
            raise OutOfTime
        with run.checking():
            answer = answer_of(run, check(run.case, plan, balance=True))
        if answer.objective is not None and (best.objective is None or answer.objective < best.objective):
            best, stage.objective = answer, answer.objective
            run.show(stage, answer.objective)
        return answer.objective

    try:
        with run.stage("exact", CHECK) as stage, suppress(OutOfTime):
            stage.detail = "ties closed one by one"
            pick_up(run.case, unserved)
            stage.outcome = "feasible" if best.plans else "nothing found"
    except KeyboardInterrupt:
        run.interrupt()
    return best
