"""A result's switching as a list that an operator can follow."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from acnet.algorithms.run import OutOfTime, Run
from acnet.case.outage import Opening
from acnet.results import Action, Result
from acnet.results.result import plain

_OVERTIME = 0.05  # the share by which it may pass the time limit
_LEAST_SECONDS = 1.0


def with_sequence(run: Run, result: Result, isolation: Sequence[Opening] = ()) -> Result:
    """The result with its operations in order as `sequence`, if it is one checked plan."""
    if (
        not (result.verified and len(result._solutions) == 1 and (result.actions or isolation))
        or run.interrupted
    ):
        return result
    left = (1 + _OVERTIME) * run.options.time_limit - run.seconds()
    deadline = time.monotonic() + max(left, _LEAST_SECONDS)
    try:
        rows = [{"step": k, **row} for k, row in enumerate(_rows(run, result, isolation, deadline), start=1)]
    except (OutOfTime, KeyboardInterrupt):
        return replace(
            result, notes=[*result.notes, "There was no time left to put the operations in order."]
        )
    notes = []
    if broken := [row for row in rows if row["violation"] and row["purpose"] != "isolate"]:
        notes.append(
            f"A limit is broken on the way, after step {broken[0]['step']}. {broken[0]['violation']}"
        )
    details = result.details | {"sequence": plain(rows)}
    return replace(result, details=details, notes=[*result.notes, *notes], seconds=run.seconds())


def _rows(
    run: Run, result: Result, isolation: Sequence[Opening], deadline: float
) -> Iterator[dict[str, Any]]:
    from acnet.algorithms.sequence import Sequencer  # it loads scipy

    case, state = result._case, result._solutions[0].state
    assert case.grid and case.switching
    closed = frozenset(branch.id for branch in case.grid.branches if branch.closed)
    for period in sorted({1, *(action.period for action in result.actions)}):
        sequencer = Sequencer(case, state, period - 1, not case.switching.restoration, deadline)
        for branch, switch in isolation if period == 1 else ():
            number, name = (switch.id, switch.name or branch.name) if switch else (None, branch.name)
            action = Action("open", branch.id, number, name, 1, None, branch.from_bus, branch.to_bus)
            yield _row(action, "isolate", sequencer.figures(closed) | {"loop_current_ka": None})
        before = sequencer.figures(closed) | {"loop_current_ka": None}
        for step in sequencer.steps(closed):
            *first, last = (a for a in result.actions if (a.period, a.branch) == (period, step.branch.id))
            # A branch with a switch at each end conducts only once both are closed.
            early = ("prepare", before) if step.closes else (step.purpose, step.figures)
            yield from (_row(action, *early) for action in first)
            yield _row(last, step.purpose, step.figures)
            before = step.figures | {"loop_current_ka": None}
        closed = sequencer.goal


def _row(action: Action, purpose: str, figures: dict[str, object]) -> dict[str, Any]:
    return (
        {key: value for key, value in vars(action).items() if key != "scenario"}
        | {"purpose": purpose}
        | figures
    )
