"""The search of an unbalanced grid at one topology, as algorithms of the strategy."""

from __future__ import annotations

from typing import TYPE_CHECKING

from acnet.algorithms.problem import Algorithm, Problem

if TYPE_CHECKING:
    from acnet.algorithms.unbalanced.search import Search

# Its derivatives are dense. These are the most entries: of the second and of the first ones in all snapshots,
# and of the first ones in a single snapshot, beyond which Ipopt is quicker on the whole model.
_MOST_SECOND, _MOST_FIRST, _MOST_IN_ONE = 2e6, 3e7, 3e6


def _objection(problem: Problem) -> str | None:
    options, case = problem.run.options, problem.run.case
    if not (case.grid and case.unbalanced):
        return "it is for unbalanced grids"
    if (options.model, options.solver, options.warm_start) != ("exact", "auto", True):
        return "the user has chosen a model, a solver or a start"
    if problem.needs_flows:
        return "the problem reads the grid's flows"
    if case.switching and any(branch.switchable for branch in case.grid.branches):
        return "the topology is a decision"
    return "its work is done" if problem.closed else None


def _search(problem: Problem) -> Search | None:
    from acnet.algorithms.unbalanced.search import Search  # it loads Pyomo
    from acnet.algorithms.unbalanced.split import Split
    from acnet.solvers.presolve import Contradiction

    try:
        split = Split(problem)
    except Contradiction:
        problem.incumbent.prove_infeasible()
        return None
    first = [len(snapshot.low) * snapshot.feeder.ports.width for snapshot in split.snapshots]
    fits = sum(len(snapshot.low) ** 2 for snapshot in split.snapshots) <= _MOST_SECOND
    fits &= sum(first) <= _MOST_FIRST and max(first) <= _MOST_IN_ONE
    return Search(problem, split) if fits and not split.reads_voltages else None


def _run(problem: Problem) -> None:
    if search := problem.kept(_search):
        problem.searched = True
        search.search()


def _objection_to_branching(problem: Problem) -> str | None:
    if problem.closed or not problem.run.left():
        return "the study has ended"
    search = problem.kept(_search) if problem.keeps(_search) else None
    return None if search and search.can_go_on else "the phase search has left no box open"


def _branch(problem: Problem) -> None:
    search = problem.kept(_search)
    assert search
    search.go_on()


def _share(problem: Problem) -> float:
    """With taps to choose, the semidefinite model may prove more."""
    grid = problem.run.case.grid
    return 0.5 if grid and any(branch.taps for branch in grid.branches) else 0.9


PHASE_SEARCH = Algorithm("phase search", _objection, _run, _share)
PHASE_BRANCHING = Algorithm("branching on taps, banks and powers", _objection_to_branching, _branch)
