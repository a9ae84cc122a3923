"""What Bonmin or Couenne found and proved by itself, apart from what other solvers gave it or added."""

from collections.abc import Sequence

from acnet.algorithms.incumbent import lies_above
from acnet.algorithms.run import ENDED_WITH, IDLE, Run
from acnet.results import Stage

_ENDINGS = {
    "time limit": "before its time ran out",
    "interrupted": "before it was interrupted",
    "died": "before it died",
    "failed": "before it failed",
    "stopped": "before it stopped",
}


def by_itself(run: Run, best: float | None) -> list[str]:
    """A note for the result, if the user has named one of the two. `best` is the study's objective."""
    name = run.options.solver.removesuffix("-wheel")
    if name not in ("bonmin", "couenne"):
        return []
    if not (own := [stage for stage in run.stages if stage.solver == name]):
        return [f"{name} did not run, so nothing in this result is its own."]
    found = [stage for stage in own if stage.objective is not None]
    if run.options.method != "deterministic" or run.study == "pareto":
        return [f"By itself, {name} found a point in {len(found)} of its {len(own)} solves."]
    proof = " As a local solver it proves nothing." * (name == "bonmin")
    text = _findings(own, found, run.objective.unit(run.case), best)
    return [f"By itself, {name} {text}.{proof}"]


def _findings(own: Sequence[Stage], found: Sequence[Stage], unit: str, best: float | None) -> str:
    idle = own[-1].outcome == IDLE
    if found:
        text = f"found {found[-1].objective:,.6g} {unit} in the {found[-1].model} model"
    else:
        text = "found nothing" + " better than the plan that it was given" * idle
    bounds = [stage.bound for stage in own if stage.bound is not None]
    if bounds and best is not None and lies_above(max(bounds), best):
        return f"{text}, and claimed a bound that the answer contradicts"
    if bounds:
        return f"{text}, and proved that nothing is below {max(bounds):,.6g} {unit}"
    ending = next((words for outcome, words in _ENDINGS.items() if _ended_with(own[-1], outcome)), None)
    return f"{text} {ending}" if ending else f"{text}, and searched to the end"


def _ended_with(stage: Stage, outcome: str) -> bool:
    return stage.outcome == outcome or stage.detail == ENDED_WITH + outcome
