"""The N best configurations."""

from acnet.algorithms.feeder.algorithm import FEEDER_SEARCH, best_configurations
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.algorithms.strategy import solve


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
