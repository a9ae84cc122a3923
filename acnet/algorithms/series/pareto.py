"""The front of cost against emission: its points by the epsilon-constraint method, and the compromise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from acnet.algorithms.general.search import find_linearization_point
from acnet.algorithms.general.steps import Steps
from acnet.algorithms.incumbent import Incumbent, refutes
from acnet.algorithms.power_flow_plans import AS_IT_STANDS
from acnet.algorithms.problem import Problem
from acnet.algorithms.radial.algorithm import RADIAL_SEARCH
from acnet.algorithms.run import NO_TIME_TO_BUILD, Run
from acnet.algorithms.stochastic.program import StochasticProgram, extensive_form
from acnet.algorithms.stochastic.search import StochasticSearch
from acnet.algorithms.strategy import solve
from acnet.case.record import Array
from acnet.model.build import Model
from acnet.model.totals import cap, cap_shedding, expected, shed, shed_in
from acnet.objectives import EMISSION
from acnet.results import Result
from acnet.solvers.catalogue import HIGHS, IPOPT
from acnet.verify import Verdict

Figures = Sequence[Sequence[float]]  # for each point, the value of each objective
_SAME = 3e-6  # relative. Breaking a tie may give up a third of this


def efficient(points: Figures) -> list[int]:
    """The points that no other matches or beats in both objectives, by rising first objective.

    Of points that differ only by round-off, the first is kept.
    """
    values = np.array(points, dtype=float).reshape(-1, 2)
    noise = _SAME * np.abs(values) + 1e-9
    kept: list[int] = []
    for k, point in enumerate(values):
        if not any((values[j] <= point + noise[k]).all() for j in kept):
            kept = [*(j for j in kept if not (point <= values[j] + noise[j]).all()), k]
    return sorted(kept, key=lambda k: values[k, 0])


def memberships(points: Figures) -> Array:
    """For each point and objective: 1 at the front's best value, falling in a line to 0 at its worst."""
    values = np.array(points, dtype=float)
    worst, width = values.max(axis=0), np.ptp(values, axis=0)
    return np.divide(worst - values, width, out=np.ones_like(values), where=width > 0)


def compromise(points: Figures) -> int:
    """The fuzzy max-min choice: the point whose lesser membership is greatest, and the first if they tie."""
    return int(memberships(points).min(axis=1).round(9).argmax())


def drop_refuted_bounds(points: Sequence[Result]) -> None:
    """Each point's plan is also one of every other point whose limit on emission it keeps."""
    plans = [(p.objective, p.emission) for p in points if p.objective is not None and p.emission is not None]
    for point in points:
        cleanest, limit = "emission_bound" in point.details, point.details.get("emission_limit")
        limit = point.emission if cleanest else limit
        if point.objective is None or not plans:
            continue
        costs = (cost for cost, emission in plans if limit is None or emission <= limit)
        if refutes(min(costs, default=None), point.bound):
            point.status, point.bound, point.gap = "feasible", None, None
        if cleanest and refutes(min(emission for _, emission in plans), point.details["emission_bound"]):
            point.details["emission_bound"] = None


_FIRST_SHARE = 0.7  # of the time, at an end of the front
# A front is flat at one end and steep at the other, so what the first objective's gap leaves open is worth
# far more in the second. Closing that to the same gap would take far longer than the first solve.
_TIE_GAP = 10
_CLEAN_WEIGHT = 200.0  # of emission against cost, each as a share of its own size, where emission comes first
_TIE_SHARE = 0.1  # of the gap: the emission that the radial search may add to break a tie


@dataclass
class FrontPoint:
    """The incumbent's objective and bound are those of the cost."""

    incumbent: Incumbent
    probabilities: list[float]
    values: dict[str, float] = field(default_factory=dict)  # cost, emission, and what is shed; or none
    emission_bound: float | None = None
    first_closed: bool = False  # whether the objective that was minimized first has met its gap
    searched: bool = True  # False if the search found nothing better than its first plan


class _TwoObjectives:
    """One model, for which either objective can be minimized and either limited."""

    def __init__(self, cheapest: Problem, probabilities: list[float]) -> None:
        self.run, self.cheapest, self.probabilities = cheapest.run, cheapest, probabilities
        self.model = cheapest.model
        emissions = [EMISSION.expression(scenario.system) for scenario in self.model.scenarios]
        self.goals = {"cost": self.model.pyomo.objective.expr, "emission": expected(emissions, probabilities)}

    def problem(self, goal: str, part: Run) -> Problem:
        self.model.minimize(self.goals[goal])
        part.stages, part.notes = self.run.stages, self.run.notes
        measure = self.cheapest.measure if goal == "cost" else self._emission
        return Problem(part, self.cheapest.cases, measure, self.model)

    def _emission(self, verdicts: list[Verdict]) -> float:
        return float(np.dot(self.probabilities, [verdict.emission_kg for verdict in verdicts]))

    def values(self, problem: Problem) -> dict[str, float]:
        """What an answer sheds, and its objectives: by the check if the model is exact, else by the model."""
        assert problem.x is not None and self.cheapest.measure
        problem.target.compiled.load(problem.x)
        values, verdicts = shed(self.model, self.probabilities), problem.incumbent.verdicts
        if self.run.options.model == "exact":
            return values | {"cost": self.cheapest.measure(verdicts), "emission": self._emission(verdicts)}
        return values | {name: float(goal() if callable(goal) else goal) for name, goal in self.goals.items()}


@dataclass
class _RadialPoint:
    """A point on a large radial grid, by the radial search."""

    run: Run
    stochastic: StochasticProgram | None
    aim: float
    most_shed: Mapping[str, float] | None

    def __post_init__(self) -> None:
        self.probabilities = self.stochastic.probabilities if self.stochastic else [1.0]

    def solve(self, first: str, emission_limit: float | None) -> FrontPoint | None:
        """None if the radial search does not apply, or finds nothing."""
        weights = (1.0, 0.0) if first == "cost" else (0.0, 1.0)
        leading = self._search(weights, emission_limit, 0.95 if first == "cost" else 0.4)
        if not leading.plans:
            return None
        answer = leading if first == "cost" else self._cheapest_like(leading)
        values = shed_in([verdict.state for verdict in answer.verdicts], self.probabilities, self.run.case)
        values |= {"cost": self._cost(answer.verdicts), "emission": self._emission(answer.verdicts)}
        sound = first == "emission" and not refutes(values["emission"], leading.bound)
        emission_bound = leading.bound if sound else None
        return FrontPoint(answer, self.probabilities, values, emission_bound, leading.closed(self.aim))

    def _cheapest_like(self, cleanest: Incumbent) -> Incumbent:
        """The cheapest plan that emits at most a small share of the gap more."""
        least, cost = self._emission(cleanest.verdicts), self._cost(cleanest.verdicts)
        most = least + _TIE_SHARE * self.aim * abs(least)
        answer = self._search((1.0, 0.0), most, 0.45)
        answer.offer(replace(cleanest, objective=cost))
        if answer.plans is cleanest.plans and least:
            # The search starts from the grid as it stands, which may not keep so tight a limit. A price can.
            priced = self._search((1.0, _CLEAN_WEIGHT * abs(cost / least)), None, 0.9, bound=False)
            if priced.plans and self._emission(priced.verdicts) <= most:
                answer.offer(replace(priced, objective=self._cost(priced.verdicts)))
        return answer

    def _problem(self, run: Run) -> Problem:
        return extensive_form(run, self.stochastic) if self.stochastic else Problem.of(run)

    def _cost(self, verdicts: list[Verdict]) -> float:
        measure = self._problem(self.run).measure
        assert measure
        return measure(verdicts)

    def _emission(self, verdicts: list[Verdict]) -> float:
        return float(np.dot(self.probabilities, [verdict.emission_kg for verdict in verdicts]))

    def _search(
        self, weights: tuple[float, float], most_kg: float | None, share: float, **options: Any
    ) -> Incumbent:
        """Minimize a weighted sum of cost and emission."""
        part = self.run.part(share=share, gap=self.aim, **options)
        part.stages, part.notes, part.aside = self.run.stages, self.run.notes, bool(weights[1])
        problem = self._problem(part)

        def pose(model: Model) -> None:
            cost = self._problem(part).pose_on(model).pyomo.objective.expr
            emitted = expected(
                [EMISSION.expression(one.system) for one in model.scenarios], self.probabilities
            )
            model.minimize(weights[0] * cost + weights[1] * emitted)
            if most_kg is not None:
                cap(model, "emission", emitted, most_kg)
            if self.most_shed is not None:
                cap_shedding(model, self.probabilities, self.most_shed)

        problem.pose = pose
        problem.measure = lambda found: weights[0] * self._cost(found) + weights[1] * self._emission(found)
        if not RADIAL_SEARCH.objection(problem):
            RADIAL_SEARCH.run(problem)
        return Incumbent() if problem.ceiling_spent else problem.incumbent


def solve_point(
    run: Run, first: str, aim: float, emission_limit: float | None, most_shed: Mapping[str, float] | None
) -> FrontPoint:
    """Minimize the `first` objective to the gap `aim`, and then the other while that one is kept.

    With no limit on emission, this is an end of the front.
    """
    is_end, second = emission_limit is None, "emission" if first == "cost" else "cost"
    stochastic = StochasticProgram.of(run) if run.options.method == "stochastic" else None
    probabilities = stochastic.probabilities if stochastic else [1.0]
    if aim > run.gap and (
        point := _RadialPoint(run, stochastic, aim, most_shed).solve(first, emission_limit)
    ):
        return point
    # The cheapest end has no cap, so the check alone can accept a plan for it.
    early = _early(run, stochastic) if is_end and first == "cost" else Incumbent()
    with run.until_stopped(NO_TIME_TO_BUILD) as stop:
        both = _TwoObjectives(
            extensive_form(run, stochastic) if stochastic else Problem.of(run), probabilities
        )
    if stop.reason:
        return _unimproved(run, early, probabilities)
    if emission_limit is not None:
        cap(both.model, "emission", both.goals["emission"], emission_limit)
    if most_shed is not None:
        cap_shedding(both.model, probabilities, most_shed)
    leading = both.problem(first, run.part(share=_FIRST_SHARE if is_end else 0.9, gap=aim))
    leading.run.overtime = max(run.left() - leading.run.options.time_limit, 0.0)
    if stochastic and early.plans:
        leading.start_from(early)
    best = solve(leading)
    if early.plans and not _improves(leading, early):
        early.raise_bound(best.claim)
        return _unimproved(run, early, probabilities)
    if leading.x is None:
        return FrontPoint(best if first == "cost" else replace(best, bound=None), [1.0])
    values, bounds = both.values(leading), {first: best.bound, second: None}
    # Within a widened gap, searching again finds nothing. At the cleanest end it also bounds the cost.
    search = is_end and (first == "emission" or aim <= run.gap)
    if tied := _break_tie(both, leading, first, second, search):
        bounds[second] = tied.incumbent.bound
        if tied.x is not None and (better := both.values(tied))[second] < _less(values[second], run.gap):
            best, values = tied.incumbent, better
    found = replace(best, objective=values["cost"], bound=None)
    found.raise_bound(bounds["cost"])
    if refutes(values["emission"], bounds["emission"]):
        bounds["emission"] = None
    return FrontPoint(found, probabilities, values, bounds["emission"], leading.closed)


def _unimproved(run: Run, early: Incumbent, probabilities: list[float]) -> FrontPoint:
    """The cheapest end where the search got no further than its first plan, if it had one."""
    point = FrontPoint(early, probabilities, searched=False)
    if early.objective is not None:
        point.values = shed_in([verdict.state for verdict in early.verdicts], probabilities, run.case)
        point.values["cost"] = early.objective
        point.values["emission"] = float(np.dot(probabilities, [v.emission_kg for v in early.verdicts]))
    return point


def _early(run: Run, stochastic: StochasticProgram | None) -> Incumbent:
    if run.options.model != "exact" or not run.options.warm_start:
        return Incumbent()
    if stochastic is None:
        AS_IT_STANDS.run(problem := Problem.of(run))
        return problem.incumbent
    search = StochasticSearch(run, stochastic)
    search.begin()
    return search.answer


def _improves(leading: Problem, early: Incumbent) -> bool:
    """Whether the model has a point that is as good as the early plan, but for round-off."""
    assert early.objective is not None
    return leading.at_x is not None and leading.at_x <= early.objective + 1e-7 * abs(early.objective) + 1e-9


def _less(value: float, gap: float) -> float:
    """A gain that is only bought with the slack on the first objective is not worth its untidy numbers."""
    return value - min(gap, 1e-4) * abs(value) - 1e-9


def _break_tie(
    both: _TwoObjectives, leading: Problem, first: str, second: str, search: bool
) -> Problem | None:
    """Start from the leading answer with its integers fixed. With `search`, then try all others too."""
    run = both.run
    assert leading.x is not None
    if not run.left():
        return None
    value = leading.target.value(leading.x)
    slack = float(np.clip(run.gap / 100, 1e-8, 1e-6))  # an interior-point solver needs an interior
    cap(both.model, first, both.goals[first], value + slack * abs(value) + 1e-9)
    problem = both.problem(second, run.part(gap=min(_TIE_GAP * leading.run.gap, 0.5)))
    with run.until_stopped():
        find_linearization_point(problem)
        steps, program = Steps(problem), problem.target.compiled.program
        steps.fix_and_solve(problem.target.point_from(leading.target, leading.x))
        if search and (program.discrete or (second == "cost" and run.options.bound)):
            convex = problem.target if program.convex else problem.relaxation
            smooth = not (convex.compiled.program.discrete or convex.compiled.program.linear)
            gap = 0.9 * (run.gap if program.linear else problem.run.gap)
            steps.search(convex, IPOPT if smooth else HIGHS, 0.8 * run.left(), gap=gap)
    return problem
