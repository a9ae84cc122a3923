"""An outage in a gas network: the least energy that goes unserved, and the best plan among those."""

from dataclasses import dataclass, replace

import numpy as np

from acnet.algorithms.goals import Goal
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import Problem
from acnet.algorithms.restoration.least_change import MISSED
from acnet.algorithms.run import Run
from acnet.algorithms.strategy import GENERAL_SEARCH, solve
from acnet.case.case import Case
from acnet.case.devices import GasStore
from acnet.case.horizon import in_periods
from acnet.case.plan import Plan
from acnet.case.restoring import demands, share_missed
from acnet.objectives import OBJECTIVES, UNSERVED_ENERGY, in_energy_unit

_TRACE = 1e-5  # of a demand: what an interior-point method leaves of none
_SAME = 1e-7  # of the unserved energy: by this much a later step may serve less
_SMALL = 2000  # buses × periods
_SERVING = 0.7  # of the time
_STEP_SECONDS = 5.0  # for a step that only chooses among equal plans, or as long as the search took
_DUTIES_OPEN = "It is not proven that the devices must miss so much of their duties."


def least_unserved(run: Run, gap: float, best: bool) -> Incumbent:
    """Among the plans that serve the most, one that misses least of the devices' duties.

    With `best`, it is the best of those by the case's own objective.
    """
    case, found = run.case, _most_served(run, gap)
    if not found.verdicts:
        return found
    chosen = found
    if share_missed(found.verdicts[0].unmet_duties):
        chosen = _among_equals(run, chosen, MISSED, _DUTIES_OPEN)
    if best:
        goal = Goal.of(OBJECTIVES[case.default_objective], [case])
        doubt = f"It is not proven that no plan serves as much at less {goal.name}."
        chosen = _among_equals(run, chosen, goal, doubt, share=1.0)
    answer = replace(chosen, bound=None)
    answer.raise_bound(found.bound)
    return answer


def holds_gas(case: Case) -> bool:
    """Whether gas can be kept from one period for a later one."""
    return case.periods > 1 and case.gas is not None and (case.gas.line_pack or bool(case.of(GasStore)))


def _searched(problem: Problem) -> Incumbent:
    """These goals leave most set points open, and that slows the radial search more than the general one."""
    case = problem.run.case
    size = case.periods * len(case.grid.buses if case.grid else ())
    return solve(problem, () if case.unbalanced or case.switching or size > _SMALL else GENERAL_SEARCH)


def _most_served(run: Run, gap: float, share: float = _SERVING) -> Incumbent:
    part = run.part(share=share, gap=gap)
    part.stages, part.offset, part.overtime = run.stages, run.offset, (1 - share) * run.left()
    problem = Problem.of(part)
    problem.incumbent = _DownToTraces(trace=_trace(run.case))
    problem.incumbent.raise_bound(0.0)
    found = _searched(problem)
    answer = _cleaned(run, found) if found.verdicts else Incumbent(infeasible=found.infeasible)
    answer.raise_bound(found.bound)
    return answer


def _trace(case: Case) -> float:
    """The unserved energy that cannot be told from none, even at the smallest load."""
    asked = (one.weight * float(one.asked.sum()) for one in demands(case) if one.asked.any())
    return _TRACE * in_energy_unit(case, min(asked, default=0.0))


@dataclass
class _DownToTraces(Incumbent):
    """No gap can close at 0, so a plan that sheds only a trace ends the search."""

    trace: float = 0.0

    def closed(self, gap: float) -> bool:
        return super().closed(gap) or (self.objective is not None and self.objective <= self.trace)


def _cleaned(run: Run, found: Incumbent) -> Incumbent:
    """The plan with its unserved energy as the objective, and without traces of shedding if it holds so."""
    case, verdict = run.case, found.verdicts[0]
    plan: Plan = {table: dict(rows) for table, rows in verdict.state.items()}
    traces = False
    for one in demands(case):
        shed = one.shed(verdict.state)
        kept = np.where(shed > _TRACE * one.asked.max(), shed, 0.0)
        plan[one.kind][one.name], traces = {one.column: kept}, traces or bool((kept != shed).any())
    for balance in (False, True) if traces else ():
        if not isinstance(clean := Problem.of(run).checked([plan], balance=balance), str):
            return clean
    return Incumbent(UNSERVED_ENERGY.value(case, verdict), plans=found.plans, verdicts=found.verdicts)


def _among_equals(run: Run, found: Incumbent, goal: Goal, doubt: str, share: float = 0.0) -> Incumbent:
    """The best plan by this goal that does as well by demand and duties. `doubt` is noted unless proven."""
    case, verdicts = run.case, found.verdicts
    assert goal.value and found.objective is not None
    seconds = max(share * run.left(), min(0.6 * run.left(), max(_STEP_SECONDS, run.seconds())), 1e-3)
    part = run.part(time_limit=seconds)
    part.aside = True
    caps = [(Goal.of(UNSERVED_ENERGY, [case]), found.objective * (1 + _SAME))]
    caps += [] if goal is MISSED else [(MISSED, share_missed(verdicts[0].unmet_duties) * (1 + _SAME))]
    problem = Problem(part, [case], goal, caps=caps)
    problem.start_from(Incumbent(goal.value(verdicts), plans=found.plans, verdicts=verdicts))
    if goal is MISSED:
        problem.incumbent.raise_bound(0.0)
    best = _searched(problem)
    run.take_stages(part.stages, f"for the {goal.name}")
    run.notes += [doubt] * (part.options.bound and not problem.closed)
    best = _cleaned(run, best)
    return found if best.objective and not found.objective else best


def periods_served(run: Run, most: int) -> tuple[int, bool]:
    """For how many periods from the first, up to `most`, a plan is found that serves all demand.

    It also says whether the search came to its end in time. Short horizons are quick, so they come first.
    """
    served, fails = 0, most + 1
    while fails - served > 1 and run.left():
        count = min(2 * served or 1, (served + fails) // 2)
        part = run.part(in_periods(run.case, range(count)), share=0.7, bound=False, prove=False)
        found = _most_served(part, run.gap, share=1.0)
        run.take_stages(part.stages, f"for serving all in the first {count} of the periods")
        if found.objective is None and not found.infeasible:
            break
        is_served = found.objective is not None and found.objective <= _trace(part.case)
        served, fails = (count, fails) if is_served else (served, count)
    return served, fails - served == 1
