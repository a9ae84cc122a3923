"""The search over the topologies of an unbalanced grid, as an algorithm of the strategy."""

from collections.abc import Callable
from functools import partial

from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import Algorithm, Problem

NAME = "topology search"


def topology_search(solve: Callable[[Problem], Incumbent]) -> Algorithm:
    """`solve` is the strategy, which it calls for the other decisions at each topology."""
    return Algorithm(NAME, _objection, partial(_run, solve))


def _objection(problem: Problem) -> str | None:
    case, options = problem.cases[0], problem.run.options
    if not (case.unbalanced and case.grid and case.switching):
        return "it is for the switches of an unbalanced grid"
    if (options.model, options.solver) != ("exact", "auto") or problem.own_model is not None:
        return "the user has chosen a model or a solver"
    return "the gap is closed" if problem.closed else None


def _run(solve: Callable[[Problem], Incumbent], problem: Problem) -> None:
    # These load scipy.
    from acnet.algorithms.unbalanced.switching.restoration import restore
    from acnet.algorithms.unbalanced.switching.search import reconfigure
    from acnet.algorithms.unbalanced.switching.trials import Trials

    with problem.run.stage("exact", NAME) as stage:
        trials = Trials(problem, solve, stage)
        restoring = trials.topologies.rules.restoration
        problem.searched_topologies = (
            not restoring or trials.only_switches or bool(trials.topologies.switches)
        )
        (restore if restoring else reconfigure)(trials)
        trials.note_doubts()
        best = problem.incumbent
        problem.searched = True
        stage.objective, stage.bound = best.objective, best.bound
        stage.outcome = best.status(problem.run.gap).replace("unknown", "nothing found")
        problem.show(stage)
