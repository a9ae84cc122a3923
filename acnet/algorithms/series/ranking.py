"""The N best configurations."""

import math
from dataclasses import replace

from acnet.algorithms.feeder.algorithm import FEEDER_SEARCH, best_configurations
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.algorithms.strategy import solve


def ranked_configurations(run: Run, count: int) -> list[Incumbent]:
    """Each one's bound holds for every configuration that is not ranked above it."""
    if FEEDER_SEARCH.objection(problem := Problem.of(run)) is None:
        return best_configurations(problem, count)
    found: list[Incumbent] = []
    while len(found) < count and (run.left() or not found) and all(one.plans for one in found):
        part = run.part(share=1 / (count - len(found)))
        part.stages, part.aside = run.stages, bool(found)
        problem = Problem.of(part, excluded=[one.verdicts[0].state for one in found])
        problem.incumbent.raise_bound(found[-1].bound if found else None)
        found.append(solve(problem))
    # A search that was cut short may have missed a configuration that a later one has found.
    ranked = sorted(found, key=lambda one: math.inf if one.objective is None else one.objective)
    bounds = [-math.inf if one.claim is None else one.claim for one in ranked]
    least = [min(bounds[rank:]) for rank in range(len(ranked))]
    return [
        replace(one, bound=bound if math.isfinite(bound) else None)
        for one, bound in zip(ranked, least, strict=True)
    ]
