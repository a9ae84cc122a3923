"""One point of the front of cost against emission, by the epsilon-constraint method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from acnet.algorithms.general import bounds, cheap_plans
from acnet.algorithms.goals import Goal, Rule
from acnet.algorithms.incumbent import Incumbent, clearly_below, lies_above, refutes
from acnet.algorithms.problem import Problem
from acnet.algorithms.radial.algorithm import RADIAL_SEARCH
from acnet.algorithms.run import Run
from acnet.algorithms.stochastic.program import StochasticProgram, extensive_form
from acnet.algorithms.stochastic.search import StochasticSearch
from acnet.algorithms.strategy import solve
from acnet.model.totals import cap_shedding, shed_in
from acnet.objectives import COST, EMISSION
from acnet.verify import Verdict

_FIRST_SHARE = 0.5  # of the time, at the cleanest end
# A front is flat at one end and steep at the other, so what the first objective's gap leaves open is worth
# far more in the second. Closing that to the same gap would take far longer than the first solve.
_TIE_GAP = 10
_TIE_SHARE = 0.1  # of the gap: the emission that the radial search may add to break a tie


@dataclass
class FrontPoint:
    """The incumbent's objective and bound are those of the cost."""

    incumbent: Incumbent
    probabilities: list[float]
    values: dict[str, float] = field(default_factory=dict)  # cost, emission, and what is shed; or none
    emission_bound: float | None = None
    first_closed: bool = False  # whether the objective that was minimized first has met its gap


class _TwoGoals:
    """The problems of one point: either goal can be minimized, and either capped."""

    def __init__(self, run: Run, most_shed: Mapping[str, float] | None) -> None:
        self.run = run
        self.stochastic = StochasticProgram.of(run) if run.options.method == "stochastic" else None
        self.probabilities = chances = self.stochastic.probabilities if self.stochastic else [1.0]
        self._cheapest = base = extensive_form(run, self.stochastic) if self.stochastic else Problem.of(run)
        self.goals = {"cost": base.goal, "emission": Goal.of(EMISSION, base.cases, chances)}

        def sheds_no_more(verdicts: Sequence[Verdict]) -> bool:
            shed = shed_in([verdict.state for verdict in verdicts], chances, run.case)
            return not any(lies_above(amount, most.get(name, 0.0)) for name, amount in shed.items())

        most = most_shed or {}
        rule = Rule("the cap on shedding", lambda model: cap_shedding(model, chances, most), sheds_no_more)
        self._rows = [] if most_shed is None else [rule]

    def problem(self, goal: str, caps: Mapping[str, float], **options: Any) -> Problem:
        part = self.run.part(**options)
        part.stages, part.notes, part.aside = self.run.stages, self.run.notes, goal != "cost"
        capped = [(self.goals[name], most) for name, most in caps.items()]
        return replace(self._cheapest, run=part, goal=self.goals[goal], caps=capped, rows=self._rows)

    def values(self, problem: Problem) -> dict[str, float]:
        """What an answer sheds, and its objectives: by the check if the model is exact, else by the model."""
        costs, emissions = problem.totals(COST), problem.totals(EMISSION)
        return shed_in(problem.incumbent.plans, self.probabilities, self.run.case) | {
            "cost": self.stochastic.risk.objective(costs) if self.stochastic else costs[0],
            "emission": float(np.dot(self.probabilities, emissions)),
        }


def solve_point(
    run: Run, first: str, aim: float, emission_limit: float | None, most_shed: Mapping[str, float] | None
) -> FrontPoint:
    """Minimize the `first` objective to the gap `aim`, and then the other while that one is kept.

    With no limit on emission, this is an end of the front.
    """
    both, second = _TwoGoals(run, most_shed), "emission" if first == "cost" else "cost"
    caps = {} if emission_limit is None else {"emission": emission_limit}
    early = Incumbent()
    if both.stochastic and first == "cost" and not caps and run.options.model == "exact":
        (scenarios := StochasticSearch(run, both.stochastic)).begin()
        early = scenarios.answer
    leading = both.problem(first, caps, share=0.9 if first == "cost" else _FIRST_SHARE, gap=aim)
    leading.run.overtime = max(run.left() - leading.run.options.time_limit, 0.0)
    if early.plans:
        leading.start_from(early)
    if not (best := solve(leading)).plans:
        return FrontPoint(best if first == "cost" else replace(best, bound=None), [1.0])
    values, least = both.values(leading), {first: best.bound, second: None}
    # Within a widened gap, searching again finds nothing. At the cleanest end it also bounds the cost.
    searches = not caps and (first == "emission" or aim <= run.gap)
    if run.left() and (searches or leading.x is not None or aim <= run.gap):
        tied = _break_tie(both, leading, values, searches)
        least[second], gain = tied.incumbent.bound, min(run.gap, 1e-4)
        # A gain that is only bought with the slack on the first objective is not worth its untidy numbers.
        if tied.incumbent.plans and clearly_below(
            (better := both.values(tied))[second], values[second], gain
        ):
            best, values = tied.incumbent, better
    found = replace(best, objective=values["cost"], bound=None)
    found.raise_bound(least["cost"])
    if refutes(values["emission"], least["emission"]):
        least["emission"] = None
    return FrontPoint(found, both.probabilities, values, least["emission"], leading.closed)


def _break_tie(both: _TwoGoals, leading: Problem, values: dict[str, float], searches: bool) -> Problem:
    """Start from the leading answer with its integers fixed. If it `searches`, try all others too."""
    run, first = both.run, leading.goal.name
    second, aim = "emission" if first == "cost" else "cost", leading.run.gap
    slack = float(np.clip(run.gap / 100, 1e-8, 1e-6))  # an interior-point solver needs an interior
    if is_rough := aim > run.gap and leading.searched_radially:
        slack = _TIE_SHARE * aim
    is_linear = leading.x is not None and leading.target.compiled.program.linear
    gap = run.gap if is_linear else aim if is_rough else min(_TIE_GAP * aim, 0.5)
    problem = both.problem(second, {first: values[first] + slack * abs(values[first]) + 1e-9}, gap=gap)
    problem.solved, problem.in_full = leading.solved, leading.in_full
    if run.options.model == "exact":
        problem.start_from(replace(leading.incumbent, objective=values[second], bound=None))
    else:
        problem.start = leading.solution()
    starts = [cheap_plans.GIVEN_START, cheap_plans.PLAN_IN_HAND]
    solve(problem, [RADIAL_SEARCH, *starts, bounds.CONVEX_MODEL, bounds.CONE_MODEL] if searches else starts)
    return problem
