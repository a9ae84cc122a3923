"""The two robust methods: uncertain prices alone, and two stages with uncertain loads or renewables."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from acnet.algorithms.goals import Goal
from acnet.algorithms.problem import Problem
from acnet.algorithms.robust.exact import Dispatch, ExactSearch, Searched
from acnet.algorithms.robust.generation import ColumnAndConstraintGeneration, iteration
from acnet.algorithms.robust.problems import Restricted, measure_of, objective_of
from acnet.algorithms.robust.solution import RobustSolution
from acnet.algorithms.robust.stages import TwoStage
from acnet.algorithms.run import NO_TIME_TO_BUILD, Run
from acnet.algorithms.sizing import trim_sizes
from acnet.algorithms.strategy import find_linearization_point, solve
from acnet.case.plan import Plan
from acnet.case.record import Array
from acnet.case.uncertainty_sets import ranges_of, realized
from acnet.formulations.derive import PlanColumns
from acnet.formulations.uncertain import FirstStage, UncertainModel, worst_prices
from acnet.model.block import limit
from acnet.verify import check

_LINEAR = "lindistflow"  # the smallest model that has voltages and pressures
_SEARCH_SHARE = 0.7  # of the time. The rest is kept for the exact physics


def solve_robustly(
    run: Run, *, exact: bool = False, exact_bound: bool = True, solved: Problem | None = None
) -> RobustSolution:
    """The decisions whose worst case is cheapest. With `exact`, no figure is that of a linear model.

    `solved` is the problem of uncertain prices, if the caller has solved it already.
    """
    found = RobustSolution(ranges_of(run.case, run.objective.name), run.case, run.case)
    if all(one.certain for one in found.ranges):
        run.notes.append("The budget or the error is 0, so the forecast is the only realization.")
    with run.until_stopped(NO_TIME_TO_BUILD):
        if has_two_stages(run):
            _TwoStages(run, found).solve(exact, exact_bound and run.options.bound)
        else:
            _price_only(run, found, solved)
    return found


def has_two_stages(run: Run) -> bool:
    return any(one.quantity != "price" for one in ranges_of(run.case, run.objective.name))


def price_problem(run: Run) -> Problem:
    """Prices change no constraint, so one solve of any model does, with the protection in its objective."""
    prices = RobustSolution(ranges_of(run.case, run.objective.name), run.case, run.case).prices
    goal = Goal(
        f"{run.objective.name} at the dearest prices",
        lambda model: objective_of(run, model.scenarios[0].system, prices),
        measure_of(run, prices),
    )
    return Problem(run, [run.case], goal)


def _price_only(run: Run, found: RobustSolution, problem: Problem | None) -> None:
    if problem is None:
        solve(problem := price_problem(run))
    trim_sizes(problem)
    found.answer = answer = problem.incumbent
    found.robust["worst_found"] = answer.objective
    found.iterations.append(iteration(1, answer.bound, answer.objective, answer.objective, run.seconds()))
    if answer.plans:
        found.dispatch = answer.plans[0]
        found.deviations = {one: np.zeros(one.periods) for one in found.ranges}
        _at_worst_prices(found, exact=run.options.model == "exact")


def _model(run: Run, found: RobustSolution, store_modes: bool) -> UncertainModel:
    model = UncertainModel(run.case, found.moving, run.tick, store_modes=store_modes)
    model.minimize(objective_of(run, model.scenarios[0].system, found.prices))
    return model


class _Commitment:
    """The result of the search in the linear model: `x` is the dispatch of the worst case `u`."""

    def __init__(self, problem: Problem, iterations: list[dict[str, Any]]) -> None:
        model = problem.model
        assert isinstance(model, UncertainModel)
        self.problem = problem
        self.u: Array = np.zeros((0, problem.run.case.periods))
        if not model.ranges:
            self.answer = answer = solve(problem)
            self.x, self.worst_found = problem.x, answer.objective
            seconds = problem.run.seconds()
            iterations.append(iteration(1, answer.bound, answer.objective, answer.objective, seconds))
            return
        find_linearization_point(problem)
        model.release()
        compiled = problem.target.compiled
        stages = TwoStage.of(compiled, model.ranges, model.deviation_columns(compiled))
        units, scale = PlanColumns(problem.target).of(("on",)), compiled.objective_scale
        search = ColumnAndConstraintGeneration(problem.run, stages, scale, iterations, units)
        search.close()
        self.answer, self.x, self.u, self.worst_found = search.answer, search.x, search.u, search.worst_found

    @property
    def decided(self) -> list[tuple[Any, int]]:
        compiled = self.problem.target.compiled
        assert self.x is not None
        return [(compiled.variables[k], round(self.x[k])) for k in np.flatnonzero(compiled.program.integer)]

    @property
    def first(self) -> FirstStage:
        return {(v.parent_component().local_name, v.index()): value for v, value in self.decided}


class _TwoStages:
    """Commit in a linear model, and then search for that commitment's worst case under the exact physics."""

    def __init__(self, run: Run, found: RobustSolution) -> None:
        self.run, self.found, self.named = run, found, run.options.model != "exact"
        if not self.named:
            run.options = replace(run.options, model=_LINEAR)
        assert run.case.uncertainty
        self.model = _model(run, found, run.case.uncertainty.store_modes_first)

    def solve(self, exact: bool, exact_bound: bool) -> None:
        run, found = self.run, self.found
        linear = self._commit()
        if linear.x is None:
            return
        self._take(linear)
        search = ExactSearch(run, self.model, found.prices, linear.first)
        with run.until_stopped():
            search.search(linear.u, recommit=not self.named, bound=exact_bound)
        best = search.best
        if best.tried and (exact or best is not search.searched[0]):
            if best is not search.searched[0]:
                run.notes.append(_why_recommitted(search.searched[0].worst, run.options.model))
            if not exact and (again := self._guarantee(linear, best.first)):
                self._take(linear := again)
                with run.until_stopped():
                    search.try_also(best, linear.u)
            else:
                self._take_exact(best, search)
        self._finish(linear, best, search)

    def _part(self, share: float) -> Run:
        part = self.run.part(share=share)
        part.stages, part.notes = self.run.stages, self.run.notes
        return part

    def _commit(self) -> _Commitment:
        """Beside a huge penalty the other costs would vanish, so commitments that pay none come first."""
        model, found, part = self.model, self.found, self._part(_SEARCH_SHARE)

        def problem() -> Problem:
            return Problem.on(part, model, measure_of(part, found.prices))

        linear, penalized = None, model.scenarios[0].system.penalized if model.ranges else []
        if bounds := [(variable, variable.bounds) for variable, _, _ in penalized]:
            for variable, end, _ in penalized:
                limit(variable, end, end)
            try:
                linear = _Commitment(problem(), found.iterations)
            finally:
                for variable, own in bounds:
                    variable.bounds = own
        if restricted := linear is not None and linear.x is not None:
            part.notes.append("Only commitments that pay no very large penalty were searched.")
        else:
            found.iterations.clear()
            (whole := problem()).in_full = bool(model.ranges)  # with none it is one ordinary solve
            linear = _Commitment(whole, found.iterations)
        assert linear
        target = linear.problem.target
        # A relaxation's own integers are directions of flow, which the real network does not fix in advance.
        integers = (target.compiled.variables[k] for k in np.flatnonzero(target.compiled.program.integer))
        restricted |= bool(model.ranges) and any(v.parent_block() is not model.pyomo for v in integers)
        found.answer = linear.answer
        found.answer.is_bound = target.formulation.is_bound and not restricted
        return linear

    def _guarantee(self, linear: _Commitment, first: FirstStage) -> _Commitment | None:
        """Another commitment's worst case in the linear model. The lower bound stays that of all."""
        part, rows = self.run.part(share=0.8), self.found.iterations
        with self.run.until_stopped() as stop:
            problem = Restricted.of_whole(linear.problem, part, measure_of(part, self.found.prices), first)
            again = _Commitment(problem, [])
        self.run.take_stages(part.stages, "the new commitment")
        if stop.reason or again.x is None:
            return None
        again.answer = replace(linear.answer, objective=again.answer.objective)
        seconds = self.run.seconds()
        rows.append(
            iteration(len(rows) + 1, again.answer.bound, again.answer.objective, again.worst_found, seconds)
        )
        return again

    def _take(self, linear: _Commitment) -> None:
        found = self.found
        assert linear.x is not None
        found.answer, found.first = linear.answer, linear.first
        found.robust["worst_found"] = linear.worst_found
        self._show(linear.u, linear.problem.target.plans(linear.x)[0])

    def _show(self, u: Array, dispatch: Plan) -> None:
        """Make this realization the result's worst case."""
        found = self.found
        found.dispatch, found.worst_case = dispatch, realized(self.run.case, self.model.ranges, u)
        found.deviations = {one: np.zeros(one.periods) for one in found.ranges}
        found.deviations |= dict(zip(self.model.ranges, u, strict=True))
        found.answer.plans = [dispatch]
        found.answer.verdicts = [check(found.worst_case, dispatch, balance=True)]

    def _take_exact(self, best: Searched, search: ExactSearch) -> None:
        """The result is that of the exact search alone, which guarantees nothing."""
        found, worst = self.found, best.worst
        self.run.options = replace(self.run.options, model="exact")
        found.guaranteed, found.first, found.robust["worst_found"] = False, best.first, worst.answer.objective
        found.answer = search.bounded(best)
        if worst.answer.plans:
            self._show(worst.u, worst.answer.plans[0])

    def _finish(self, linear: _Commitment, best: Searched, search: ExactSearch) -> None:
        """Say what the exact search found, and show the worst case as the exact physics has it."""
        run, found = self.run, self.found
        shown = best.at(linear.u) if found.guaranteed else best.worst
        if best.tried:
            worst = best.worst
            found.exact_deviations = dict(zip(self.model.ranges, worst.u, strict=True))
            search.master = search.bounded(best)
            undecided = not (worst.answer.plans or worst.answer.infeasible)
            found.robust |= {
                "commitment_holds": None if undecided else bool(worst.answer.plans),
                "exact_worst_found": worst.answer.objective,
                "exact_bound": search.master.bound if run.options.bound else None,
                "exact_realizations": len(best.tried),
                "exact_commitments": len(search.searched),
            }
            if found.guaranteed and worst.answer.infeasible and worst is not shown:
                shown = worst if self._show_failure(linear, worst) else shown
            if not best.complete:
                run.notes.append("The search under the exact physics was cut short.")
        if search.master.infeasible:
            run.notes.append("Under the exact physics, no commitment serves every realization.")
        if shown and shown.answer.plans:
            found.answer.plans, found.answer.verdicts = shown.answer.plans, shown.answer.verdicts
            found.robust["exact_objective"] = shown.answer.objective
        if found.answer.plans:
            _at_worst_prices(found, exact=bool(shown and shown.answer.plans))

    def _show_failure(self, linear: _Commitment, failure: Dispatch) -> bool:
        """Show the realization that breaks the commitment, and not the dearest, so the check says why."""
        part = self.run.part(realized(self.run.case, self.model.ranges, failure.u))
        measure = measure_of(part, self.found.prices)
        answer = solve(Restricted.of_whole(linear.problem, part, measure, linear.first, failure.u))
        if answer.plans:
            self.found.robust["worst_found"] = answer.objective
            self._show(failure.u, answer.plans[0])
        return bool(answer.plans)


def _why_recommitted(worst: Dispatch, model: str) -> str:
    fault = "has no dispatch in one realization" if worst.cost == math.inf else "is not the cheapest"
    return f"Under the exact physics the {model} model's own commitment {fault}, so another was chosen."


def _at_worst_prices(found: RobustSolution, *, exact: bool) -> None:
    """Complete the worst case with the prices that are dearest for the dispatch that is shown."""
    if prices := found.prices:
        plan = found.answer.plans[0]
        u, found.robust["price_premium"] = worst_prices(found.worst_case, prices, plan)
        found.deviations[prices], found.worst_case = u, realized(found.worst_case, [prices], u[None, :])
        found.answer.verdicts = [check(found.worst_case, plan, balance=not exact)]
