"""The strategy: which algorithms work on a problem, and in what order. See docs/methods/solvers.md."""

import logging
from collections.abc import Sequence

from acnet.algorithms.feeder.algorithm import FEEDER_SEARCH
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.power_flow_plans import AS_IT_STANDS, GREEDY_RESTORATION
from acnet.algorithms.problem import Algorithm, Problem, is_final
from acnet.algorithms.radial.algorithm import RADIAL_SEARCH
from acnet.algorithms.run import NO_TIME_TO_BUILD


def _general_search(problem: Problem) -> None:
    from acnet.algorithms.general.search import search  # it loads Pyomo

    search(problem)


def _objection_to_general_search(problem: Problem) -> str | None:
    final = problem.searched_radially and is_final(problem.run, problem.incumbent, len(problem.cases))
    return "a radial search has left it nothing to gain" if final else None


GENERAL_SEARCH = Algorithm("general search", _objection_to_general_search, _general_search)

STRATEGY = [FEEDER_SEARCH, RADIAL_SEARCH, AS_IT_STANDS, GREEDY_RESTORATION, GENERAL_SEARCH]


def solve(problem: Problem, only: Sequence[Algorithm] = ()) -> Incumbent:
    """Run each algorithm that applies. The incumbent survives a dead solver, the time limit and Ctrl-C."""
    run = problem.run
    for algorithm in only or STRATEGY:
        with run.until_stopped() as stop:
            if reason := algorithm.objection(problem):
                logging.getLogger("acnet").debug("%s does not apply: %s", algorithm.name, reason)
            elif not problem.ceiling_spent:
                algorithm.run(problem)
        if stop.reason == "time limit" and problem.x is None:
            run.notes.append(NO_TIME_TO_BUILD)
    return solve(problem, only) if problem.charge_in_full() else problem.incumbent
