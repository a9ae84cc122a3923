"""Switching problems that take several solves: the N best configurations, and restoration."""

from dataclasses import replace
from typing import TYPE_CHECKING

from acnet.algorithms.feeder.algorithm import FEEDER_SEARCH, best_configurations
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.algorithms.strategy import solve
from acnet.objectives import UNSERVED, operations

if TYPE_CHECKING:
    from acnet.model.build import Model

_OPERATIONS_GAP = 0.01


def ranked_configurations(run: Run, count: int) -> list[Incumbent]:
    """Each one's bound holds for every configuration that is not ranked above it."""
    if FEEDER_SEARCH.objection(problem := Problem.of(run)) is None:
        return best_configurations(problem, count)
    from acnet.model.topology import forbid  # it loads Pyomo

    ranked: list[Incumbent] = []
    with run.until_stopped():
        while len(ranked) < count and run.left() and all(one.plans for one in ranked):
            part = run.part(share=1 / (count - len(ranked)))
            part.stages = run.stages
            problem = Problem.of(part, needs_model=True)
            for number, better in enumerate(ranked):
                forbid(problem.model.scenarios[0].system, better.plans[0], number)
            ranked.append(solve(problem))
    return ranked


def restore(run: Run, unreachable: float) -> Incumbent:
    """Serve as much load as possible, and then use as few operations as that allows.

    `unreachable` is the load on buses that nothing can feed, which are not in the run's case.
    """
    part = run.part(share=0.7)
    part.stages, part.offset = run.stages, unreachable
    served = best = solve(Problem.of(part))
    if served.objective is None:
        return served
    if operations(run.case, served.verdicts[0]):
        best = _fewest_operations(run, served)
        if not best.closed(_OPERATIONS_GAP):
            run.notes.append("It is not proven that the load cannot be restored with fewer operations.")
    unserved = served.objective if best is served else UNSERVED.value(run.case, best.verdicts[0])
    found = replace(
        served, objective=unserved + unreachable, bound=None, plans=best.plans, verdicts=best.verdicts
    )
    found.raise_bound(None if served.bound is None else max(served.bound, 0.0) + unreachable)
    return found


def _fewest_operations(run: Run, served: Incumbent) -> Incumbent:
    """Among the plans that serve as much. The objective is the count, and `served` is the plan to beat."""
    assert served.objective is not None
    part, most = run.part(share=0.25, gap=_OPERATIONS_GAP), served.objective * (1 + 1e-9) + 1e-9
    part.aside = True

    def pose(model: "Model") -> None:
        system = model.scenarios[0].system
        model.block.require("as_much_served", (0,), UNSERVED.expression(system) <= most)
        model.minimize(system.operations)

    problem = Problem(part, [run.case], lambda verdicts: operations(run.case, verdicts[0]), pose=pose)
    problem.start_from(replace(served, objective=operations(run.case, served.verdicts[0]), bound=None))
    solve(problem)
    run.stages += [replace(stage, detail="for the fewest operations") for stage in part.stages]
    return problem.incumbent
