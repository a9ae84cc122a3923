"""A result's switching and set points as a list that an operator can follow."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import Any

from acnet.algorithms.run import OutOfTime, Run
from acnet.case.grid import Branch
from acnet.case.outage import Opening
from acnet.case.plan import Plan
from acnet.results import Action, Result
from acnet.results.result import plain

_OVERTIME = 0.05  # the share by which it may pass the time limit
_LEAST_SECONDS = 1.0
# Every row has these, and fills in those of its kind.
_FIELDS = (
    *(field.name for field in fields(Action) if field.name != "scenario"),
    "element",
    "setting",
    "value",
)

Row = dict[str, Any]


def with_sequence(
    run: Run, result: Result, isolation: Sequence[Opening] = (), before: Plan | None = None
) -> Result:
    """The result with all that it does in order as `sequence`, if it is one checked plan.

    `before` has the set points to start from, where those are not as the case stands.
    """
    if not (result.verified and len(result._solutions) == 1) or run.interrupted:
        return result
    left = (1 + _OVERTIME) * run.options.time_limit - run.seconds()
    deadline = time.monotonic() + max(left, _LEAST_SECONDS)
    try:
        steps = enumerate(_steps(result, isolation, before or {}, deadline), start=1)
        rows = [{"step": number, **dict.fromkeys(_FIELDS), **row} for number, step in steps for row in step]
    except (OutOfTime, KeyboardInterrupt):
        return replace(
            result, notes=[*result.notes, "There was no time left to put the operations in order."]
        )
    if not rows:
        return result
    notes = []
    if broken := [row for row in rows if row["violation"] and row["purpose"] != "isolate"]:
        notes.append(
            f"A limit is broken on the way, after step {broken[0]['step']}. {broken[0]['violation']}"
        )
    details = result.details | {"sequence": plain(rows)}
    return replace(result, details=details, notes=[*result.notes, *notes], seconds=run.seconds())


def _steps(result: Result, isolation: Sequence[Opening], given: Plan, deadline: float) -> Iterator[list[Row]]:
    """Each step's rows. There are several where set points are moved at once."""
    from acnet.algorithms.restoration.sequence import Sequencer, set_points_before  # it loads scipy

    case, state = result._case, result._solutions[0].state
    assert case.grid
    closed = frozenset(branch.id for branch in case.grid.branches if branch.closed)
    branches, labels = {b.id: b for b in case.grid.branches}, {d.name: d.label for d in case.devices}
    for period in sorted({1, *(action.period for action in result.actions)}):
        sequencer = Sequencer(
            case, state, period - 1, set_points_before(case, state, period - 1, given), deadline
        )
        if not ((steps := sequencer.steps(closed)) or isolation):
            continue
        figures = sequencer.figures(closed) | {"loop_current_ka": None}
        for opening in isolation if period == 1 else ():
            yield [_isolating(opening) | {"purpose": "isolate"} | figures]
        for step in steps:
            after = {"purpose": step.purpose} | step.figures
            if step.branch is None:
                yield [
                    (_of_branch(branches[name]) if table == "branch" else {})
                    | _setting(
                        f"{table} {name}" if table in ("bus", "branch") else labels[str(name)], column, value
                    )
                    | {"period": period}
                    | after
                    for (table, name, column), value in step.values.items()
                ]
            else:
                *first, last = (a for a in result.actions if (a.period, a.branch) == (period, step.branch.id))
                # A branch with a switch at each end conducts only once both are closed.
                early = {"purpose": "prepare"} | figures if step.closes else after
                yield from ([_operation(action) | early] for action in first)
                yield [_operation(last) | after]
            figures = step.figures | {"loop_current_ka": None}
        closed = sequencer.closed_in_plan


def _isolating(opening: Opening) -> Row:
    branch, switch = opening.branch, opening.switch
    row = _of_branch(branch) | {"action": "open", "period": 1}
    if opening.circuits_left:
        return row | _setting(f"branch {branch.id}", "circuits", opening.circuits_left)
    return row | ({"switch": switch.id, "name": switch.name or branch.name} if switch else {})


def _of_branch(branch: Branch) -> Row:
    return {"branch": branch.id, "name": branch.name, "from_bus": branch.from_bus, "to_bus": branch.to_bus}


def _setting(element: str, setting: str, value: float) -> Row:
    return {"action": "set", "element": element, "setting": setting, "value": value}


def _operation(action: Action) -> Row:
    return {key: value for key, value in vars(action).items() if key != "scenario"}
