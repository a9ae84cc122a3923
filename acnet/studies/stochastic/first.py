"""One commitment with a plan in every scenario, which comes before any bound."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from acnet.case.case import Case
from acnet.case.plan import Plan
from acnet.model.stages import Commitment
from acnet.relax.hold import as_operated
from acnet.studies.answer import Answer
from acnet.studies.run import CHECK, OutOfTime, Run
from acnet.studies.standing import answer_of
from acnet.studies.stochastic.setting import Setting
from acnet.studies.stochastic.tasks import Task, solve_all, solve_here
from acnet.verify import check

_ROUNDS = 3  # of commitments, each with the units of the one before and those that a scenario lacked
# What follows the weather and the demand, or takes up the balance, is left to the check.
_FOLLOWING = ("bus", "gas_node", "pipe", "load", "heat_load", "gas_load", "wind", "pv")
_BALANCING = ("market", "external_grid", "heat_market", "gas_supply")
_OF_A_NETWORK = ("closed", "tap_position", "state")


def first_plans(run: Run, setting: Setting) -> Iterator[list[Answer]]:
    """Answers for the scenarios, which share a commitment if they are all there."""
    cases, exact = setting.cases, run.options.model == "exact"
    if exact and run.options.warm_start:
        yield _by_the_check(run, cases, {}, "the scenarios as they stand")
    guide = solve_here(run, Task("the mean scenario", setting.mean(run.case), first=True))
    for number in range(1, _ROUNDS + 1):
        if not guide.answer.plans:
            return
        commitment, answers = setting.commitment(run.case, guide.answer), [Answer() for _ in cases]
        label = f"first commitment {number}"
        if exact:
            answers = _by_the_check(run, cases, _schedule(run.case, guide.answer.plans[0]), label)
        missing = [k for k, answer in enumerate(answers) if not answer.plans]
        tasks = [
            Task(f"scenario {k + 1}, {label}", cases[k], commitment, True, guide.solution) for k in missing
        ]
        for k, solved in zip(missing, solve_all(run, tasks, run.gap, None), strict=True):
            answers[k] = solved.answer
        yield answers
        failed = next((k for k, answer in enumerate(answers) if not answer.plans), None)
        if failed is None or not commitment or number == _ROUNDS:
            return
        label = f"scenario {failed + 1}, more units"
        guide = solve_here(run, Task(label, cases[failed], _running(commitment), first=True))


def _running(commitment: Commitment) -> Commitment:
    return tuple((decision, on) for decision, on in commitment if on and decision[0] != "branch")


def _schedule(case: Case, plan: Plan) -> Plan:
    """The part of one scenario's plan that another could follow."""
    schedule = {t: rows for t, rows in as_operated(case, plan).items() if t not in (*_FOLLOWING, *_BALANCING)}
    for table in schedule.keys() & {"branch", "valve", "compressor", "regulator"}:
        rows = schedule[table]
        schedule[table] = {name: {c: row[c] for c in _OF_A_NETWORK if c in row} for name, row in rows.items()}
    return schedule


def _by_the_check(run: Run, cases: Sequence[Case], plan: Plan, detail: str) -> list[Answer]:
    """Run one plan in each scenario, with the sources taking up the difference, while it mostly holds."""
    answers, lead = [Answer() for _ in cases], 0
    with run.stage("exact", CHECK) as stage, suppress(OutOfTime):
        stage.detail = detail
        for k, case in enumerate(cases):
            run.tick()
            with run.checking():
                answers[k] = answer_of(run, check(case, plan, balance=True))
            if (lead := lead + (1 if answers[k].plans else -1)) < -1:
                break
        stage.outcome = "feasible" if all(answer.plans for answer in answers) else "nothing found"
    return answers
