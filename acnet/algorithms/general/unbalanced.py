"""When the searches on the whole model of an unbalanced grid with integers run. They give no bound."""

from __future__ import annotations

from typing import TYPE_CHECKING

from acnet.algorithms.general.algorithm import on_the_model, program_of

if TYPE_CHECKING:
    from acnet.algorithms.general.steps import Steps

_PATIENCE = 20.0  # seconds for the moves, unless a proof is asked for


def _objection(steps: Steps) -> str | None:
    program = program_of(steps)
    if not steps.run.case.unbalanced or program.convex or not program.discrete:
        return "it is for the exact model of an unbalanced grid, with integers"
    return "the solver works alone" if steps.named and not steps.run.options.warm_start else None


def _objection_to_dive(steps: Steps) -> str | None:
    problem = steps.problem
    if problem.optimized and (problem.searched or problem.any_answer) and not steps.run.options.prove:
        return "there is an optimized plan"
    return _objection(steps)


def _dive(steps: Steps) -> None:
    from acnet.algorithms.general.dives import Dive

    problem = steps.problem
    states = [verdict.state for verdict in problem.incumbent.verdicts or problem.standing()]
    steps.worth_moving = not Dive(steps).search(states)


def _objection_to_moves(steps: Steps) -> str | None:
    has_plan = steps.worth_moving and steps.problem.x is not None
    return None if has_plan else "no dive has left a plan to improve"


def _move(steps: Steps) -> None:
    from acnet.algorithms.general.neighbours import exchange

    seconds = steps.problem.seconds()
    exchange(steps, seconds if steps.run.options.prove else min(seconds, _PATIENCE))


DIVE = on_the_model("a dive from the relaxed integers", _objection_to_dive, _dive, share=0.6)
MOVES = on_the_model(
    "switches, taps, banks and sites, moved one or two at a time", _objection_to_moves, _move, 0.4
)
