"""The one way to a solver: a job is presolved and handed to its adapter, in a child process."""

import threading
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from importlib import import_module

import numpy as np

from acnet.parallel import process
from acnet.solvers.catalogue import Solver
from acnet.solvers.job import Job, Send, Update
from acnet.solvers.presolve import Contradiction, presolve

_BEAT = 0.5  # seconds


def news(solver: Solver, job: Job) -> Generator[list[Update], None, None]:
    """Run a job, and yield its updates. The last has an outcome, whatever happens to the solver.

    Those that arrive while the caller is busy come together. Closing the iterator ends the solver.
    """
    # The solver is asked to stop early, which leaves it time to hand over its best point.
    asked = replace(job, seconds=max(0.9 * job.seconds, job.seconds - 5))
    try:
        with closing(process.stream(run_adapter, (solver, asked), job.seconds, job.verbose)) as batches:
            yield from batches
    except TimeoutError:
        yield [Update(outcome="time limit", detail="ended by force")]
    except process.ChildFailed as error:
        died = isinstance(error, process.ChildDied)
        yield [Update(outcome="died" if died else "failed", detail=str(error))]


def updates(solver: Solver, job: Job) -> Generator[Update, None, None]:
    """The news, with what comes together merged into one update."""
    with closing(news(solver, job)) as batches:
        yield from map(merged, batches)


def merged(news: list[Update]) -> Update:
    x = next((update.x for update in reversed(news) if update.x is not None), None)
    bound = max((update.bound for update in news if update.bound is not None), default=None)
    return replace(news[-1], x=x, bound=bound)


def solve(solver: Solver, job: Job) -> Update:
    """Run a job to its end."""
    return merged(list(updates(solver, job)))


def run_adapter(solver: Solver, job: Job, send: Send) -> None:
    """Presolve a job and hand it to its solver's adapter. This runs in the child process."""
    try:
        reduced = presolve(job.program)
    except Contradiction:
        return send(Update(outcome="infeasible", detail="its limits contradict each other"))
    program = reduced.program
    if not program.width:
        return send(Update(reduced.values, program.value(np.zeros(0)), "optimal"))
    if program.discrete and not solver.integers:
        raise ValueError(f"{solver.name} would ignore the integer variables")
    if not (program.convex or solver.nonconvex):
        raise ValueError(f"{solver.name} would ignore the non-convex constraints")
    if not solver.integers:
        program = program.without_implied_bounds()

    sending = threading.Lock()

    def forward(update: Update) -> None:
        with sending:
            send(update if update.x is None else replace(update, x=reduced.expand(update.x)))

    start = np.clip(job.start[reduced.kept], program.lower, program.upper)
    adapter = import_module(f"acnet.solvers.{solver.adapter}")
    with _heartbeat(forward):
        last = adapter.solve(solver, replace(job, program=program, start=start), forward)
    return forward(last)


@contextmanager
def _heartbeat(send: Send) -> Iterator[None]:
    """Send empty updates, so that a caller with points still to finish need not wait for a silent solver."""
    ended = threading.Event()

    def beat() -> None:
        while not ended.wait(_BEAT):
            send(Update())

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
