"""When the flows and pressures of a gas network are tightened."""

from __future__ import annotations

from typing import TYPE_CHECKING

from acnet.algorithms.general.algorithm import on_the_model, program_of
from acnet.algorithms.general.bounds import objection_to_bounding

if TYPE_CHECKING:
    from acnet.algorithms.general.steps import Steps


def _objection(steps: Steps) -> str | None:
    case, options = steps.run.case, steps.run.options
    if not (case.gas and case.gas.pipes):
        return "the case has no gas pipes"
    if steps.named or options.model != "exact" or not options.bound:
        return "the user has chosen how to solve, or wants no bound"
    if case.unbalanced:
        return "it is for balanced grids"
    return "there is no plan to beat" if steps.problem.x is None else objection_to_bounding(steps)


def _tighten(steps: Steps) -> None:
    from acnet.algorithms.gas.search import PipeSearch

    PipeSearch(steps).search(steps.problem.seconds())


PIPE_LIMITS = on_the_model(
    "tightening of gas flows and pressures",
    _objection,
    _tighten,
    lambda steps: 0.4 if program_of(steps).discrete else 0.95,
)
