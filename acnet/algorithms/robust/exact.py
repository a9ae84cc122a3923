"""Two stages under AC and Weymouth flow: a search for a commitment's worst case, and a master for the next.

The dispatch is not convex there, so its worst case is only searched for. The master's bound is proven: its
realizations are in the set, and its cone model is a relaxation.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from acnet.algorithms.general.heuristics import relaxed
from acnet.algorithms.general.steps import Steps
from acnet.algorithms.goals import Goal, Rule
from acnet.algorithms.incumbent import Incumbent, clearly_below, lies_above
from acnet.algorithms.problem import Problem
from acnet.algorithms.robust.problems import Restricted, measure_of, objective_of
from acnet.algorithms.robust.stages import Simplex, Unsolved
from acnet.algorithms.run import Run
from acnet.algorithms.strategy import solve
from acnet.case.record import Array
from acnet.case.uncertainty_sets import Range, joint_patterns, realized, vertices_of
from acnet.formulations.uncertain import FirstStage, UncertainModel, first_stage_of, tie_first_stage
from acnet.model.block import Expr
from acnet.model.build import Model
from acnet.model.totals import greatest
from acnet.solvers.catalogue import IPOPT

_ALL_VERTICES = 40  # a set with no more is tried vertex by vertex
_CLIMBS = 4  # steps of one ascent
_ROUNDS = 6  # commitments
_STEP = 1e-3  # typical sizes by which the linearized model may leave its point
_EXACT: dict[str, Any] = {"model": "exact", "solver": "auto", "prove": False, "warm_start": True}


@dataclass(frozen=True)
class Dispatch:
    """A commitment in one realization."""

    u: Array
    answer: Incumbent
    x: Array | None = None

    @property
    def cost(self) -> float:
        """Infinite if no dispatch was found, whether or not it is proven that there is none."""
        return math.inf if self.answer.objective is None else self.answer.objective


@dataclass
class Searched:
    """A commitment, and the realizations that it has been tried in."""

    first: FirstStage
    tried: list[Dispatch] = field(default_factory=list)
    complete: bool = False  # whether the search came to its end

    @property
    def worst(self) -> Dispatch:
        return max(self.tried, key=lambda one: (one.cost, one.answer.infeasible))

    def at(self, u: Array) -> Dispatch | None:
        return next((one for one in self.tried if np.array_equal(one.u, u)), None)


class ExactSearch:
    """No commitment's worst case is below the bound of `master`."""

    def __init__(self, run: Run, model: UncertainModel, prices: Range | None, first: FirstStage) -> None:
        self.run, self.ranges, self.prices = run, model.ranges, prices
        self.searched, self.master = [Searched(first)], Incumbent()
        self.aim = run.gap if run.options.gap is not None else max(run.gap, run.rough_gap)
        self._model = model
        self._whole: Problem | None = None
        self._posed: list[Array] = []  # the realizations that the master has had

    @property
    def best(self) -> Searched:
        """The cheapest in its worst case. An earlier one stays unless the gain is more than the gap."""
        best, *others = self.searched
        for one in (one for one in others if one.complete):
            if one.worst.cost < math.inf and self._gains(one.worst.cost, best):
                best = one
        return best

    def _gains(self, cost: float, over: Searched) -> bool:
        return over.worst.cost == math.inf or clearly_below(cost, over.worst.cost, self.aim)

    def search(self, start: Array, *, recommit: bool, bound: bool) -> None:
        """`start` is the linear model's worst case. Without `recommit`, no other commitment is tried."""
        self._alternate(start, recommit, bound)
        # An early commitment may look the best only because it has not met the later realizations.
        while self.run.left() and self.best.worst.cost < math.inf and (unmet := self._unmet(self.best)):
            self.try_also(self.best, unmet[0])

    def bounded(self, searched: Searched) -> Incumbent:
        """A commitment's worst case so far, with the master's bound."""
        found = Incumbent(searched.worst.answer.objective)
        bound = self.master.claim
        # One that has not met all of the master's realizations may lie below a bound that is right.
        if bound is not None and not (self._unmet(searched) and lies_above(bound, searched.worst.cost)):
            found.raise_bound(bound)
        return found

    def _unmet(self, searched: Searched) -> list[Array]:
        return [u for u in self._posed if not searched.at(u)]

    def _alternate(self, start: Array, recommit: bool, bound: bool) -> None:
        known: list[Array] = []
        for _ in range(_ROUNDS):
            newest = self.searched[-1]
            self._find_worst(newest, [start, *known])
            worst = newest.worst
            if any(np.array_equal(worst.u, u) for u in known) or not self.run.left():
                return
            # A realization with no dispatch says little of the cost, so the first master also gets the start.
            needs_start = not known and worst.cost == math.inf and worst.u is not start
            known += [worst.u, start] if needs_start else [worst.u]
            if not (bound or (recommit and self.best.worst.cost == math.inf)):
                return
            first, cost = self._solve_master(known)
            if not (recommit and first and self._gains(cost, self.best)):
                return
            if any(first == one.first for one in self.searched):
                return
            self.searched.append(Searched(first))

    def try_also(self, searched: Searched, u: Array) -> None:
        if not searched.at(u):
            searched.tried.append(self._dispatch(searched.first, u))

    def _find_worst(self, searched: Searched, starts: Sequence[Array]) -> None:
        """It ends at the first realization for which no dispatch is found."""
        few = math.prod(one.vertices for one in self.ranges) <= _ALL_VERTICES
        for u in self._candidates(searched, starts, few):
            if searched.tried and not self.run.left():
                return
            self.try_also(searched, u)
            if searched.worst.cost == math.inf:
                break
        searched.complete = bool(self.run.left())

    def _candidates(self, searched: Searched, starts: Sequence[Array], few: bool) -> Iterator[Array]:
        yield from starts
        if few:
            yield from (np.array(rows) for rows in product(*map(vertices_of, self.ranges)) if rows)
            return
        for pattern in joint_patterns(self.ranges):
            yield from self._strained(searched.first, pattern, np.arange(self.run.case.periods))
        for _ in range(_CLIMBS):
            before = searched.worst
            if (slopes := self._slopes(searched.first, before)) is None:
                return
            yield np.array([one.steepest(slope) for one, slope in zip(self.ranges, slopes, strict=True)])
            if not clearly_below(before.cost, searched.worst.cost, 0.01 * self.aim):
                return

    def _strained(self, first: FirstStage, pattern: Array, periods: Array) -> Iterator[Array]:
        """Realizations that may have no dispatch.

        One solve tries an extreme in all periods at once, beyond the budget. Where that fails, the periods
        are halved until they are within it.
        """
        u = np.zeros((len(pattern), self.run.case.periods))
        u[:, periods] = pattern[:, None]
        if all(np.abs(row).sum() <= one.budget for one, row in zip(self.ranges, u, strict=True)):
            yield u
        elif self.run.left() and self._relaxed(self._problem(first, u), "an extreme") is None:
            for half in np.array_split(periods, 2):
                yield from self._strained(first, pattern, half)

    def _problem(self, first: FirstStage, u: Array) -> Restricted:
        if self._whole is None:
            if not self._model.is_physical:
                self._model = UncertainModel(self.run.case, self.ranges, self.run.tick)
                self._model.minimize(objective_of(self.run, self._model.scenarios[0].system, self.prices))
            self._model.release()
            self._whole = Problem.on(self.run.part(**_EXACT), self._model)
        case = realized(self.run.case, self.ranges, u)
        part = self.run.part(case, share=0.5, bound=False, **_EXACT)
        return Restricted.of_whole(self._whole, part, measure_of(part, self.prices), first, u)

    def _relaxed(self, problem: Restricted, label: str) -> Array | None:
        """A point of the exact model with what the commitment leaves open, such as stores' modes, relaxed."""
        steps, target = Steps(problem), problem.target
        problem.model.start_flat()
        job = steps.job(relaxed(target.compiled.program), target.compiled.point(), problem.run.left())
        x = steps.solve("exact", IPOPT, job, "integers relaxed").x
        self._log(problem.run, label)
        return None if x is None or job.program.violation(x) > 1e-5 else x

    def _dispatch(self, first: FirstStage, u: Array) -> Dispatch:
        problem, label = self._problem(first, u), "a realization, with the commitment kept"
        if problem.target.compiled.program.discrete and (x := self._relaxed(problem, label)) is not None:
            Steps(problem).fix_and_solve(x)
        if problem.x is None:
            solve(problem)
        self._log(problem.run, label)
        return Dispatch(u, problem.incumbent, problem.x)

    def _log(self, part: Run, label: str) -> None:
        """A bound with the commitment kept says nothing of the study."""
        self.run.take_stages((replace(stage, bound=None) for stage in part.stages), label)
        part.stages.clear()

    def _slopes(self, first: FirstStage, at: Dispatch) -> Array | None:
        """How the cost moves with each deviation: the multipliers of the model, linearized at its optimum."""
        assert at.x is not None
        problem = self._problem(first, at.u)
        program, columns = problem.target.compiled.program.with_integers_at(at.x), problem.deviation_columns()
        linear = program.linearized(at.x, _STEP).without_constants()
        # A row of deviations alone would take a part of their multipliers.
        others = np.isin(np.arange(linear.width), columns, invert=True).astype(float)
        try:
            simplex = Simplex(linear.on_rows(abs(linear.rows.matrix) @ others > 0), self.run.left)
            return None if simplex.solve() is None else simplex.slopes(columns)
        except Unsolved:
            return None

    def _solve_master(self, realizations: Sequence[Array]) -> tuple[FirstStage, float]:
        """The best commitment for these realizations, if one is found, and what the dearest of them costs."""
        run, names, self._posed = self.run, self.searched[0].first.keys(), list(realizations)

        def dearest(model: Model) -> Expr:
            return greatest(model, [objective_of(run, one.system, self.prices) for one in model.scenarios])

        part = run.part(run.case, share=0.6, gap=self.aim, **_EXACT)
        cases = [realized(run.case, self.ranges, u) for u in realizations]
        goal = Goal("the dearest realization", dearest, measure_of(part, self.prices, cases))
        # The first stage is every binary of the model, so those of the grid too.
        tied = Rule("one first stage", lambda model: tie_first_stage(model, names), needs_flows=True)
        problem = Problem(part, cases, goal, rows=[tied])
        answer = solve(problem)
        self.master.raise_bound(answer.claim)
        self._log(part, f"exact master problem {len(self.searched)}")
        if problem.x is None or answer.objective is None:
            return {}, math.inf
        problem.target.compiled.load(problem.x)
        chosen = first_stage_of(problem.model)
        return {name: round(chosen[name].value) for name in names if name in chosen}, answer.objective
