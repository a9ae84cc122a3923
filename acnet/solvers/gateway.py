"""The one way to a solver: a job is presolved and handed to its adapter, in a child process."""

import threading
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module

import numpy as np

from acnet.parallel import process
from acnet.solvers import kinks
from acnet.solvers.catalogue import CLARABEL, HIGHS, IPOPT, Solver
from acnet.solvers.job import Job, Send, Update, by_tangents
from acnet.solvers.large_limits import Solve, has_large_limits, solve_with_large_limits
from acnet.solvers.presolve import Contradiction, presolve

_BEAT, _GRACE = 0.5, 5.0  # seconds
# The largest cost of a program is 100.
_FAINT, _DUAL_TOLERANCE = 1e-4, 1e-7
_REACH = 10.0  # typical sizes, by which a variable may be wrong if its cost goes unseen
_RAISED = 1e5


def news(solver: Solver, job: Job) -> Generator[list[Update], None, None]:
    """Run a job, and yield its updates. The last has an outcome, whatever happens to the solver.

    Those that arrive while the caller is busy come together. Closing the iterator ends the solver.
    """
    # The solver is asked to stop early, which leaves it time to hand over its best point.
    asked = replace(job, seconds=max(0.9 * job.seconds, job.seconds - 5))
    grace = _GRACE if solver is CLARABEL else 0.0  # it has no bound to send until it stops
    try:
        with closing(
            process.stream(run_adapter, (solver, asked), job.seconds, job.verbose, grace)
        ) as batches:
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
    sending = threading.Lock()

    def forward(update: Update) -> None:
        with sending:
            send(update)

    def plainly(job: Job, send: Send) -> Update:
        return _with_faint_costs(solver, job, send)

    def carefully(job: Job, send: Send) -> Update:
        if has_large_limits(job.program):
            return solve_with_large_limits(partial(_presolved, plainly), job, send)
        return plainly(job, send)

    with _heartbeat(forward):
        if job.kinked and not solver.proves and kinks.has_kinks(job.program):
            last = _presolved(lambda job, _: _past_kinks(solver, job), job, forward)
        else:
            last = _presolved(carefully, job, forward)
    send(last)


def _past_kinks(solver: Solver, job: Job) -> Update:
    def solve(one: Solver, job: Job) -> Update:
        news: list[Update] = []
        run_adapter(one, replace(job, kinked=False), news.append)
        return news[-1]

    # A solver that branches would use all the time, and leave none for its plan.
    seconds = job.seconds * (0.8 if solver.integers else 1.0)
    last = solve(solver, replace(job, program=kinks.rounded_off(job.program), seconds=seconds))
    if last.outcome == "infeasible":  # which is proven of the rounded program only
        return replace(last, outcome="nothing found")
    if last.x is None or last.outcome == "nothing found":
        return last
    return replace(last, x=kinks.settled(partial(solve, IPOPT if solver.integers else solver), job, last.x))


def _presolved(solve: Solve, job: Job, send: Send) -> Update:
    try:
        reduced = presolve(job.program)
    except Contradiction:
        return Update(outcome="infeasible", detail="its limits contradict each other")
    program = reduced.program
    if not program.width:
        return Update(reduced.values, program.value(np.zeros(0)), "optimal")

    def expanded(update: Update) -> Update:
        return update if update.x is None else replace(update, x=reduced.expand(update.x))

    start = np.clip(job.start[reduced.kept], program.lower, program.upper)
    first = None if job.branch_first is None else job.branch_first[reduced.kept]
    job = replace(job, program=program, start=start, branch_first=first)
    return expanded(solve(job, lambda update: send(expanded(update))))


def _with_faint_costs(solver: Solver, job: Job, send: Send) -> Update:
    """A solver takes a cost near its tolerance for none, and its bound may then be too high by that cost.

    So its bounds are lowered by as much. If that is more than the gap, it solves again with all costs raised.
    """
    program, cost = job.program, np.abs(job.program.cost)
    faint = cost[(cost > 0) & (cost < _FAINT)]
    if not (solver.proves and len(faint)):
        return _adapted(solver, job, send)

    def solve(factor: float) -> tuple[Update, float]:
        doubt = np.minimum(faint, _DUAL_TOLERANCE / factor)[factor * faint < _FAINT].sum()
        doubt = _REACH * (doubt + _DUAL_TOLERANCE / factor)

        def lowered(update: Update) -> Update:
            return update if update.bound is None else replace(update, bound=update.bound / factor - doubt)

        raised = replace(program, objective=program.objective.times(factor))
        cutoff = None if job.cutoff is None else factor * (job.cutoff + doubt)
        last = _adapted(solver, replace(job, program=raised, cutoff=cutoff), lambda news: send(lowered(news)))
        return lowered(last), doubt

    last, doubt = solve(1.0)
    if (
        last.outcome == "optimal"
        and last.x is not None
        and doubt > 0.02 * job.gap * abs(program.value(last.x))
    ):
        send(replace(last, outcome=None))
        again = solve(_RAISED)[0]
        return last if again.x is None else again
    return last


def _adapted(solver: Solver, job: Job, send: Send) -> Update:
    program = job.program
    if program.discrete and not solver.integers:
        raise ValueError(f"{solver.name} would ignore the integer variables")
    if not (program.convex or solver.nonconvex):
        raise ValueError(f"{solver.name} would ignore the non-convex constraints")
    if program.matrices and solver not in (CLARABEL, HIGHS):
        raise ValueError(f"{solver.name} would ignore the semidefinite constraints")
    if solver.nonconvex and not solver.integers:
        job = replace(job, program=program.without_implied_bounds())
    solve: Solve = partial(import_module(f"acnet.solvers.{solver.adapter}").solve, solver)
    return _confirmed(solve, job, send) if solver.name == "bonmin" and by_tangents(job) else solve(job, send)


def _confirmed(solve: Solve, job: Job, send: Send) -> Update:
    """Bonmin's B-QG finds points early, but can end before the best. Its slower B-OA then looks below it."""

    def value(update: Update) -> float:
        holds = update.x is not None and job.program.violation(update.x) < 1e-3
        return job.program.value(update.x) if holds and update.x is not None else np.inf

    first = solve(job, send)
    if first.outcome not in ("local optimum", "nothing found"):
        return first
    if (best := value(first)) < np.inf:
        send(Update(first.x))
        job = replace(job, cutoff=best - job.gap * abs(best))
    second = solve(replace(job, confirming=True), send)
    if value(second) < best:
        return second
    return replace(first, outcome="time limit") if second.outcome == "time limit" else first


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
