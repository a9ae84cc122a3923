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
from acnet.result import Stage
from acnet.studies.answer import Answer
from acnet.studies.options import Options
from acnet.studies.problem import Problem
from acnet.studies.route import follow
from acnet.studies.run import OutOfTime, Run
from acnet.studies.solve import best_answer


@dataclass(frozen=True)
class Task:
    label: str
    case: Case
    commitment: Commitment = ()


@dataclass
class Solved:
    answer: Answer = field(default_factory=Answer)
    stages: list[Stage] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    interrupted: bool = False
    seconds: float = 0.0


def solve_task(task: Task, options: Options) -> Solved:
    run, answer = Run("solve", task.case, options, Loaded(task.case)), Answer()
    try:
        if task.commitment:
            problem = Problem.of(run)
            hold(problem.model, task.commitment)
            answer = follow(problem)
        else:
            answer = best_answer(run)
    except OutOfTime:
        pass
    return Solved(answer, run.stages, run.notes, run.interrupted, run.seconds())


def solve_all(run: Run, tasks: Sequence[Task], gap: float, share: float, least: float = 0.0) -> list[Solved]:
    """Give the tasks even parts of a share of the time that is left, but `least` seconds each.

    Tasks for which no time is left come back empty.
    """
    solved, options = [Solved() for _ in tasks], run.options
    waves = math.ceil(len(tasks) / tasks_at_once(options.scheduler))
    if not tasks or run.left() <= least:
        return solved
    seconds = max(share * run.left() / waves, least, 1e-3)
    own = replace(options, objective=run.objective, method="deterministic", gap=gap, time_limit=seconds)
    own = replace(own, out=None, set=None, scale=None)
    replies = map_tasks(
        solve_task, [(task, own) for task in tasks], options.scheduler, verbose=options.verbose
    )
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
        run.notes += [note for note in one.notes if note not in run.notes]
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
