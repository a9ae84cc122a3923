"""The one way to a solver."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

from acnet.solvers import dispatch, process
from acnet.solvers.catalogue import Solver
from acnet.solvers.job import Job, Update


def news(solver: Solver, job: Job) -> Generator[list[Update], None, None]:
    """Run a job, and yield its updates. The last has an outcome, whatever happens to the solver.

    Those that arrive while the caller is busy come together. Closing the iterator ends the solver.
    """
    # The solver is asked to stop early, which leaves it time to hand over its best point.
    asked = replace(job, seconds=max(0.9 * job.seconds, job.seconds - 5))
    try:
        with closing(process.stream(dispatch.run, (solver, asked), job.seconds, job.verbose)) as batches:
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
