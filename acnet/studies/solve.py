"""The best dispatch or schedule. What loads Pyomo is imported on use, as a bare feeder does without it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from acnet.algorithms import strategy
from acnet.algorithms.options import Options
from acnet.algorithms.problem import Problem
from acnet.algorithms.reconfiguration import restore
from acnet.algorithms.run import Run
from acnet.case.case import Case
from acnet.case.devices import Load
from acnet.case.record import series
from acnet.errors import InputError
from acnet.objectives import UNSERVED, in_energy_unit
from acnet.results import Result
from acnet.studies.study import explained, result_of, saved, start, unbounded

if TYPE_CHECKING:
    from acnet.algorithms.robust.solution import RobustSolution


def solve(case: Any, **options: Any) -> Result:
    """The best dispatch or schedule of a case, checked and with a bound. One period is an optimal power flow.

    `case` is a built-in name, a path, a Case, a pandapower net or a networkx graph. The options are those of
    the command line: `solve("hub21", gap=0.01, scale={"load": 1.1}, without=["battery"])`.
    """
    if type(case).__module__.startswith("pyomo."):
        from acnet.studies.custom import solve_model

        return solve_model(case, options)
    run = start("solve", case, Options.of(options, solve))
    return saved(by_method(run), run.options)


def by_method(run: Run) -> Result:
    if run.objective is UNSERVED:
        return _restored(run)
    if endless := unbounded(Problem.of(run)):
        return endless
    method = {"deterministic": _deterministic, "stochastic": _stochastic, "robust": _robust}
    return explained(run, method[run.options.method](run))


def _deterministic(run: Run) -> Result:
    problem = Problem.of(run)
    strategy.solve(problem)
    return result_of(run, problem.priced())


def _stochastic(run: Run) -> Result:
    from acnet.algorithms.stochastic.assess import details
    from acnet.algorithms.stochastic.search import StochasticSearch

    search = StochasticSearch(run)
    search.complete()
    figures = details(search)
    return result_of(run, search.answer, search.stochastic.probabilities, **figures)


def _robust(run: Run) -> Result:
    from acnet.algorithms.robust.search import solve_robustly

    return robust_result(run, solve_robustly(run))


def robust_result(run: Run, found: "RobustSolution", **details: Any) -> Result:
    """Its tables and its report are of the worst case. One that was only searched for is never optimal."""
    result = result_of(run, found.answer, **found.details(), **details)
    status = "feasible" if result.status == "optimal" and not found.guaranteed else result.status
    return replace(result, status=status, _case=found.worst_case)


def _restored(run: Run) -> Result:
    case, whole = run.case, run.loaded.case
    if run.options.method != "deterministic":
        raise InputError("restoration is deterministic: leave out --method")
    answer = restore(run, _demand(whole) - _demand(case))
    if answer.objective is None:
        return result_of(run, answer)
    assert whole.grid
    fed = {bus for bus, row in answer.verdicts[0].state["bus"].items() if not np.isnan(row["vm_pu"]).any()}
    unfed = [bus.id for bus in whole.grid.buses if bus.id not in fed and not bus.internal]
    per_kw = in_energy_unit(case, case.periods * case.period_h) / 1e3
    served, unserved = (_demand(whole) - answer.objective) / per_kw, answer.objective / per_kw
    return result_of(run, answer, served_kw=served, unserved_kw=unserved, unfed_buses=unfed)


def _demand(case: Case) -> float:
    mw = sum(np.maximum(series(load.p_mw, case.periods), 0.0).sum() for load in case.of(Load))
    return in_energy_unit(case, case.period_h * float(mw))
