"""Inside the child process: presolve a job and hand it to its solver's adapter."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module

import numpy as np

from acnet.solvers.catalogue import Solver
from acnet.solvers.job import Job, Send, Update
from acnet.solvers.presolve import Contradiction, presolve

_BEAT = 0.5  # seconds


def run(solver: Solver, job: Job, send: Send) -> None:
    try:
        reduced = presolve(job.program)
    except Contradiction:
        return send(Update(outcome="infeasible", detail="its limits contradict each other"))
    program = reduced.program
    if not len(program.lower):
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
