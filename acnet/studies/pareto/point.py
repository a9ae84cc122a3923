"""One point of a front: the least of one objective, and then the least of the other that keeps it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from acnet.case.case import Objective
from acnet.model.caps import cap, cap_shedding, shed, shed_in
from acnet.result import Result
from acnet.solvers.catalogue import HIGHS, IPOPT
from acnet.studies.answer import Answer, result_of
from acnet.studies.problem import Problem
from acnet.studies.route import follow
from acnet.studies.run import OutOfTime, Run
from acnet.studies.solve import explained
from acnet.studies.standing import as_it_stands
from acnet.studies.steps import Steps
from acnet.studies.stochastic import Search, Setting, problem_of
from acnet.verify import Verdict

_FIRST_SHARE = 0.7  # of the time, at an end of the front
# A front is flat at one end and steep at the other, so what the first objective's gap leaves open is worth
# far more in the second. Closing that to the same gap would take far longer than the first solve.
_TIE_GAP = 10


class _Trade:
    """One model, for which either objective can be minimized and either limited."""

    def __init__(self, run: Run, setting: Setting | None) -> None:
        self.run = run
        if setting:
            self.cheapest, self.probabilities = problem_of(run, setting)
        else:
            self.cheapest, self.probabilities = Problem.of(run), [1.0]
        self.model = self.cheapest.model
        weighted = zip(self.probabilities, self.model.scenarios, strict=True)
        self.goals = {
            "cost": self.model.pyomo.objective.expr,
            "emission": sum(probability * scenario.total("emission") for probability, scenario in weighted),
        }

    def problem(self, goal: Objective, part: Run) -> Problem:
        self.model.minimize(self.goals[goal])
        part.stages, part.notes = self.run.stages, self.run.notes
        measure = self.cheapest.measure if goal == "cost" else self._emission
        return Problem(part, self.cheapest.cases, self.model, measure)

    def _emission(self, verdicts: list[Verdict]) -> float:
        return float(np.dot(self.probabilities, [verdict.emission_kg for verdict in verdicts]))

    def values(self, problem: Problem) -> dict[str, float]:
        """What an answer sheds, and its objectives: by the check if the model is exact, else by the model."""
        assert problem.x is not None and self.cheapest.measure
        problem.target.compiled.load(problem.x)
        values, verdicts = shed(self.model, self.probabilities), problem.answer.verdicts
        if self.run.options.model == "exact":
            return values | {"cost": self.cheapest.measure(verdicts), "emission": self._emission(verdicts)}
        return values | {name: float(goal() if callable(goal) else goal) for name, goal in self.goals.items()}


def solve_point(
    run: Run,
    first: Objective,
    aim: float,
    emission_limit: float | None = None,
    most_shed: Mapping[str, float] | None = None,
) -> Result:
    """With no limit on emission this is a row of the payoff table. `aim` is the gap that ends the search."""
    is_end = emission_limit is None
    second: Objective = "emission" if first == "cost" else "cost"
    setting = Setting.of(run) if run.options.method == "stochastic" else None
    # The cheapest end has no cap, so the check alone can accept a plan for it.
    early = _early(run, setting) if is_end and first == "cost" else Answer()
    try:
        trade = _Trade(run, setting)
    except OutOfTime:
        run.notes.append("The time limit passed while the model was being built.")
        return _unimproved(run, early, setting)
    if emission_limit is not None:
        cap(trade.model, "emission", trade.goals["emission"], emission_limit)
    if most_shed is not None:
        cap_shedding(trade.model, trade.probabilities, most_shed)
    leading = trade.problem(first, run.part(share=_FIRST_SHARE if is_end else 0.9, gap=aim))
    leading.run.overtime = max(run.left() - leading.run.options.time_limit, 0.0)
    if setting and early.plans:
        leading.answer = early
    answer = follow(leading)
    if early.plans and not _improves(leading, early):
        return _unimproved(run, replace(early, bound=answer.bound), setting)
    if leading.x is None:
        result = result_of(run, answer if first == "cost" else replace(answer, bound=None))
        return explained(run, result) if most_shed is None else result
    values, bounds = trade.values(leading), {first: answer.bound, second: None}
    # Within a widened gap, searching again finds nothing. At the cleanest end it also bounds the cost.
    search = is_end and (first == "emission" or aim <= run.gap)
    if tied := _break_tie(trade, leading, first, second, search):
        bounds[second] = tied.answer.bound
        if tied.x is not None and (better := trade.values(tied))[second] < _less(values[second], run.gap):
            answer, values = tied.answer, better
    bound = None if bounds["cost"] is None else min(bounds["cost"], values["cost"])
    result = result_of(run, replace(answer, objective=values["cost"], bound=bound), trade.probabilities)
    result.details = _details(result, emission_limit)
    result.details |= {name: value for name, value in values.items() if name not in trade.goals}
    if first == "emission":
        result.details["emission_bound"] = (
            bounds["emission"] if answer.is_bound and run.options.bound else None
        )
        if result.status == "feasible" and leading.closed:
            result.notes.append(
                f"The cleanest point is within {100 * aim:g}% of the least emission. Its gap is that of its "
                "cost at that emission."
            )
    result.cost, result.emission = values["cost"], values["emission"]
    return result


def _early(run: Run, setting: Setting | None) -> Answer:
    if run.options.model != "exact" or not run.options.warm_start:
        return Answer()
    if setting is None:
        return as_it_stands(run)
    search = Search(run, setting)
    search.begin()
    return search.answer


def _improves(leading: Problem, early: Answer) -> bool:
    """Whether the model has a point that is as good as the early plan, but for round-off."""
    assert early.objective is not None
    return leading.at_x <= early.objective + 1e-7 * abs(early.objective) + 1e-9


def _unimproved(run: Run, early: Answer, setting: Setting | None) -> Result:
    """The cheapest end where the search got no further than its first plan, if it had one."""
    probabilities = setting.risk.probabilities.tolist() if setting else [1.0]
    result = result_of(run, early, probabilities)
    if early.plans:
        result.details = _details(result, None) | shed_in(
            [v.state for v in early.verdicts], probabilities, run.case
        )
        result.cost = early.objective
    return result


def _details(result: Result, emission_limit: float | None) -> dict[str, float | None]:
    return {
        "emission_limit": emission_limit,
        "checked_cost": result.cost,
        "checked_emission": result.emission,
    }


def _less(value: float, gap: float) -> float:
    """A gain that is only bought with the slack on the first objective is not worth its untidy numbers."""
    return value - min(gap, 1e-4) * abs(value) - 1e-9


def _break_tie(
    trade: _Trade, leading: Problem, first: str, second: Objective, search: bool
) -> Problem | None:
    """Start from the leading answer with its integers fixed. With `search`, then try all others too."""
    run = trade.run
    assert leading.x is not None
    if not run.left():
        return None
    value = leading.target.value(leading.x)
    slack = float(np.clip(run.gap / 100, 1e-8, 1e-6))  # an interior-point solver needs an interior
    cap(trade.model, first, trade.goals[first], value + slack * abs(value) + 1e-9)
    problem = trade.problem(second, run.part(gap=min(_TIE_GAP * leading.run.gap, 0.5)))
    try:
        steps, program = Steps(problem), problem.target.compiled.program
        steps.finish(problem.target.point_from(leading.target, leading.x))
        if search and (program.discrete or (second == "cost" and run.options.bound)):
            convex = problem.target if program.convex else problem.derived("soc")
            smooth = not (convex.compiled.program.discrete or convex.compiled.program.linear)
            gap = 0.9 * (run.gap if program.linear else problem.run.gap)
            steps.search(convex, IPOPT if smooth else HIGHS, 0.8 * run.left(), gap=gap)
    except OutOfTime:
        pass
    except KeyboardInterrupt:
        run.interrupt()
    return problem
