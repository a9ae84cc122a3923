"""When the searches on the whole model of an unbalanced grid run: those for plans, and that for a bound."""

from __future__ import annotations

from typing import TYPE_CHECKING

from acnet.algorithms.general.algorithm import on_the_model, program_of
from acnet.algorithms.problem import Advice, Algorithm, Problem

if TYPE_CHECKING:
    from acnet.algorithms.general.steps import Steps

_PATIENCE = 10.0  # seconds for the moves, unless a proof is asked for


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


class _Bounding:
    def __init__(self, problem: Problem) -> None:
        self.has_run = False
        self.refusal: Advice | None = None


def _objection_to_bound(problem: Problem) -> str | None:
    run, case, state = problem.run, problem.run.case, problem.kept(_Bounding)
    if not (case.grid and case.unbalanced and run.options.model == "exact"):
        return "it is for the exact model of an unbalanced grid"
    if problem.closed or not run.left():
        return "the study has ended"
    has_plan = problem.incumbent.objective is not None
    if has_plan and (problem.any_answer or not run.options.bound):
        return "no bound is wanted"
    if case.switching and any(branch.switchable for branch in case.grid.branches):
        return "the topology is a decision"
    return state.refusal or ("it has run" if state.has_run else None)


def _objection_to_early_bound(problem: Problem) -> str | None:
    waits = not problem.optimized or problem.run.options.solver != "auto"
    return _objection_to_bound(problem) or ("the whole model looks for a plan first" if waits else None)


def _bound(problem: Problem) -> None:
    from acnet.algorithms.general.relaxed_search import search

    state = problem.kept(_Bounding)
    state.has_run = True
    if cause := search(problem):
        state.refusal = Advice(f"The semidefinite model of the grid cannot be written, as {cause}.")


BOUND_ON_A_PLAN = Algorithm("a semidefinite bound on the plan", _objection_to_early_bound, _bound, 0.9)
BOUND = Algorithm(
    "the semidefinite bound",
    _objection_to_bound,
    _bound,
    lambda problem: 0.9 if problem.run.options.solver == "auto" else 0.4,
)
DIVE = on_the_model("a dive from the relaxed integers", _objection_to_dive, _dive, share=0.6)
MOVES = on_the_model(
    "switches, taps, banks and sites, moved one or two at a time", _objection_to_moves, _move, 0.4
)
