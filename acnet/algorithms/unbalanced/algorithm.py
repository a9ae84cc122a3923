"""The search for an unbalanced grid at one topology, as an algorithm of the strategy."""

from acnet.algorithms.problem import Algorithm, Problem

_MOST_ENTRIES = 2_000_000  # of the dense second derivatives, over all snapshots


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


def _run(problem: Problem) -> None:
    from acnet.algorithms.unbalanced.search import Search  # it loads Pyomo
    from acnet.algorithms.unbalanced.split import Split
    from acnet.solvers.presolve import Contradiction

    try:
        split = Split(problem)
    except Contradiction:
        problem.incumbent.prove_infeasible()
        return
    if not split.reads_voltages and sum(len(one.low) ** 2 for one in split.snapshots) <= _MOST_ENTRIES:
        problem.searched = True
        with problem.run.until_stopped():
            Search(problem, split).search()


PHASE_SEARCH = Algorithm("phase search", _objection, _run)
