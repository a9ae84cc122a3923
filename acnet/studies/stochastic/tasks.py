"""Scenarios solved one by one, wherever the scheduler runs them."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace

from acnet.case.case import Case
from acnet.errors import InputError
from acnet.io.load import Loaded
from acnet.model.stages import Commitment, hold
from acnet.parallel.tasks import TaskFailed, map_tasks, tasks_at_once
from acnet.relax.hold import Values
from acnet.result import Stage
from acnet.studies import radial
from acnet.studies.answer import Answer
from acnet.studies.deadline import before, deadline_of
from acnet.studies.options import Options
from acnet.studies.problem import Problem
from acnet.studies.route import NO_TIME_TO_BUILD, first_answer, follow
from acnet.studies.run import OutOfTime, Run
from acnet.studies.solve import best_answer

_FIRST_GAP = 0.02
_STARTING = 2.0  # seconds. With less time left, a worker would spend it all on its imports


@dataclass(frozen=True)
class Task:
    label: str
    case: Case
    commitment: Commitment = ()
    first: bool = False  # any answer will do
    start: Values | None = None  # another scenario's solution, whose integers are tried first


@dataclass
class Solved:
    answer: Answer = field(default_factory=Answer)
    stages: list[Stage] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    interrupted: bool = False
    seconds: float = 0.0
    solution: Values | None = None  # of a first answer that had no start


def solve_task(task: Task, options: Options, deadline: float | None = None) -> Solved:
    """`deadline` is the study's, by the system's clock."""
    run, answer = Run("solve", task.case, before(options, deadline), Loaded(task.case), aside=True), Answer()
    solution = None
    try:
        if (task.commitment or task.first) and not radial.applies(run, task.commitment):
            problem = Problem.of(run)
            if task.commitment:
                hold(problem.model, task.commitment)
            answer = first_answer(problem, task.start) if task.first else follow(problem)
            solution = problem.solution() if task.first and not task.start else None
        else:
            answer = best_answer(run, task.commitment)
    except OutOfTime:
        pass
    except KeyboardInterrupt:
        run.interrupt()
    return Solved(answer, run.stages, run.notes, run.interrupted, run.seconds(), solution)


def solve_here(run: Run, task: Task) -> Solved:
    """In this process, which has its imports behind it, and with all the time that is left."""
    return solve_all(run, [task], run.gap, None, scheduler="serial")[0]


def solve_all(
    run: Run,
    tasks: Sequence[Task],
    gap: float,
    share: float | None,
    least: float = 0.0,
    scheduler: str | None = None,
) -> list[Solved]:
    """Give the tasks even parts of a share of the time that is left, but `least` seconds each.

    With no share, each may take all that is left. Tasks for which no time is left come back empty.
    """
    solved, options = [Solved() for _ in tasks], run.options
    scheduler = scheduler or ("serial" if run.left() < _STARTING else options.scheduler)
    waves = math.ceil(len(tasks) / tasks_at_once(scheduler))
    if not tasks or run.left() <= least:
        return solved
    seconds = run.left() if share is None else max(share * run.left() / waves, least)
    own = replace(options, objective=run.objective, method="deterministic", out=None, set=None, scale=None)
    own = replace(own, gap=gap, time_limit=max(seconds, 1e-3))
    if tasks[0].first:  # should the cheap plans fail, the search stops at a rough answer
        own = replace(own, gap=max(gap, _FIRST_GAP), bound=False, prove=False)
    deadline = deadline_of(run.left(), scheduler)
    run.show(Stage(tasks[0].label if len(tasks) == 1 else f"{len(tasks)} scenarios", options.solver))
    calls = [(task, own, deadline) for task in tasks]
    replies = map_tasks(solve_task, calls, scheduler, verbose=options.verbose)
    try:
        with closing(replies):
            for index, reply in replies:
                solved[index] = _received(run, tasks[index], reply)
                if run.left() <= least:
                    break
    except KeyboardInterrupt:
        run.interrupt()
    for task, one in zip(tasks, solved, strict=True):  # in the tasks' order, whichever ended first
        run.stages += [replace(s, detail=f"{task.label}; {s.detail}".removesuffix("; ")) for s in one.stages]
        # One task's want of time says nothing of the study's.
        run.notes += [note for note in one.notes if note not in (*run.notes, NO_TIME_TO_BUILD)]
    return solved


def insist(run: Run, tasks: Sequence[Task], gap: float, share: float) -> list[Answer]:
    """For tasks that are all needed: those left undecided get the time that the others did not use."""
    answers = [Answer() for _ in tasks]
    for _ in range(2):
        undecided = [k for k, answer in enumerate(answers) if answer.objective is None]
        solved = solve_all(run, [tasks[k] for k in undecided], gap, share)
        for k, one in zip(undecided, solved, strict=True):
            answers[k] = one.answer
        if any(answer.infeasible for answer in answers):
            break
    return answers


def _received(run: Run, task: Task, reply: Solved | Exception) -> Solved:
    """A lost worker loses its own scenario only. Bad input and bugs are raised."""
    if isinstance(reply, TaskFailed):
        reply = Solved(stages=[Stage(run.options.model, run.options.solver, "died", detail=str(reply))])
    elif isinstance(reply, InputError):
        raise InputError(*(f"{task.label}: {problem}" for problem in reply.problems))
    elif isinstance(reply, Exception):
        raise reply
    if reply.interrupted:
        run.interrupt()
    answer, solver = reply.answer, reply.stages[-1].solver if reply.stages else "no solver"
    run.show(Stage(task.label, solver, answer.status(run.gap), answer.objective, answer.bound))
    return reply
