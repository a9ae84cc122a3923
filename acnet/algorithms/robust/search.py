"""The two robust methods: uncertain prices alone, and two stages with uncertain loads or renewables."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from acnet.algorithms.general.search import find_linearization_point
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import Problem
from acnet.algorithms.robust.generation import ColumnAndConstraintGeneration, iteration
from acnet.algorithms.robust.model import UncertainModel, protection, worst_prices
from acnet.algorithms.robust.sets import Range, ranges_of, realized
from acnet.algorithms.robust.stages import TwoStage
from acnet.algorithms.run import NO_TIME_TO_BUILD, Run
from acnet.algorithms.strategy import solve
from acnet.case.case import Case
from acnet.case.devices import KINDS
from acnet.case.plan import Plan
from acnet.case.record import Array
from acnet.errors import InputError
from acnet.formulations.polyhedral import Polyhedral
from acnet.formulations.registry import formulation_named
from acnet.model.block import limit
from acnet.verify import Verdict, check

_LINEAR = "lindistflow"  # the smallest model that has voltages and pressures
_SEARCH_SHARE = 0.85  # of the time. The rest is kept for the worst case under the exact physics


@dataclass
class RobustSolution:
    """Filled in as the study goes, so that one that is cut short still has something to say."""

    ranges: list[Range]
    worst_case: Case
    answer: Incumbent = field(default_factory=Incumbent)
    deviations: dict[str, Array] = field(default_factory=dict)  # of the worst case, by quantity
    dispatch: Plan = field(default_factory=dict)  # of the worst case, in the model that the guarantee is for
    commitment: list[dict[str, Any]] = field(default_factory=list)
    iterations: list[dict[str, Any]] = field(default_factory=list)
    robust: dict[str, Any] = field(default_factory=dict)

    def details(self) -> dict[str, Any]:
        """What a robust result has beyond any other. docs/robust.md lists it."""
        ranges, periods = self.ranges, range(self.worst_case.periods)
        factors = {
            one.quantity: 1 + one.error * self.deviations[one.quantity] for one in ranges if self.deviations
        }
        robust = {
            "budget": {one.quantity: one.budget for one in ranges},
            "error": {one.quantity: one.error for one in ranges},
            **dict.fromkeys(("worst_found", "price_premium", "exact_objective", "commitment_holds")),
            **self.robust,
        }
        return {
            "robust": robust,
            "iterations": self.iterations,
            "commitment": self.commitment,
            "worst_case": [
                {"period": t + 1, **{q: row[t] for q, row in factors.items()}} for t in periods if factors
            ],
            "dispatch": [
                {
                    "kind": kind,
                    "name": name,
                    "period": t + 1,
                    **{column: row[t] + 0.0 for column, row in columns.items()},
                }
                for kind, devices in self.dispatch.items()
                if kind in KINDS
                for name, columns in devices.items()
                for t in periods
                if columns
            ],
        }


def solve_robustly(run: Run) -> RobustSolution:
    """The decisions whose worst case is cheapest."""
    ranges = ranges_of(run.case, run.objective.name)
    staged = any(one.quantity != "price" for one in ranges)
    if all(one.certain for one in ranges):
        run.notes.append("The budget or the error is 0, so the forecast is the only realization.")
    if staged and run.options.model == "exact":
        run.options = replace(run.options, model=_LINEAR)
    found = RobustSolution(ranges, run.case)
    with run.until_stopped(NO_TIME_TO_BUILD):
        (two_stage if staged else price_only)(run, found)
    return found


def price_only(run: Run, found: RobustSolution) -> None:
    """Prices change no constraint, so one solve of any model does, with the protection in its objective."""
    _solve_once(_problem(run, run.case, _model(run, found), found), found)
    if found.answer.plans:
        found.dispatch = found.answer.plans[0]
        _at_worst_prices(run, found, exact=run.options.model == "exact")


def two_stage(run: Run, found: RobustSolution) -> None:
    """Commit in a linear model, and then try that commitment's worst case under the exact physics."""
    if not issubclass(formulation_named(run.options.model), Polyhedral):
        raise InputError(
            f"uncertain loads, heat, wind or pv need a linear model, and {run.options.model} is not one: "
            "use lindistflow, taylor, polyhedral, dc or copperplate"
        )
    model, part = _model(run, found), run.part(share=_SEARCH_SHARE)
    part.stages, part.notes = run.stages, run.notes
    problem = _problem(part, run.case, model, found)
    x, u = _commit_without_penalties(problem, model, found)
    if x is None:
        problem = _problem(part, run.case, model, found)
        problem.in_full = bool(model.ranges)  # with none it is one ordinary solve
        x, u = _commit(problem, model, found)
    compiled = problem.target.compiled
    decided = [compiled.variables[k] for k in np.flatnonzero(compiled.program.integer)]
    # A relaxation's own integers are directions of flow, which the real network is not held to in advance.
    restricted = bool(model.ranges) and any(v.parent_block() is not model.pyomo for v in decided)
    restricted |= bool(model.ranges and model.scenarios[0].system.penalized) and not problem.in_full
    found.answer.is_bound = problem.target.formulation.is_bound and not restricted
    if x is None:
        return
    found.dispatch, found.worst_case = problem.target.plans(x)[0], realized(run.case, model.ranges, u)
    found.deviations = {one.quantity: row for one, row in zip(model.ranges, u, strict=True)}
    found.answer.plans = [found.dispatch]
    found.answer.verdicts = [check(found.worst_case, found.dispatch, balance=True)]
    found.commitment = [_decision(variable) for variable in decided]
    model.realize(u)
    for variable in decided:
        limit(variable, variable.value, variable.value)
    exact = False
    try:
        exact = _dispatch_exactly(run, model, found)
    finally:
        _at_worst_prices(run, found, exact=exact)


def _commit_without_penalties(
    problem: Problem, model: UncertainModel, found: RobustSolution
) -> tuple[Array | None, Array]:
    """Beside a huge penalty the other costs would vanish, so a commitment that never pays one comes first."""
    if not (model.ranges and (penalized := model.scenarios[0].system.penalized)):
        return None, np.zeros(0)
    bounds = [(variable, variable.bounds) for variable, _, _ in penalized]
    for variable, end, _ in penalized:
        limit(variable, end, end)
    try:
        x, u = _commit(problem, model, found)
    finally:
        for variable, own in bounds:
            variable.bounds = own
    if x is None:
        found.iterations.clear()
    else:
        problem.run.notes.append("Only commitments that pay no very large penalty were searched.")
    return x, u


def _commit(problem: Problem, model: UncertainModel, found: RobustSolution) -> tuple[Array | None, Array]:
    """The best commitment with its worst case's dispatch, as a point of the linear model, and that case."""
    if not model.ranges:
        _solve_once(problem, found)
        return problem.x, np.zeros((0, problem.run.case.periods))
    find_linearization_point(problem)
    model.release()
    compiled = problem.target.compiled
    stages = TwoStage.of(compiled, model.ranges, model.deviations)
    search = ColumnAndConstraintGeneration(problem.run, stages, compiled.objective_scale, found.iterations)
    search.close()
    found.answer, found.robust["worst_found"] = search.answer, search.worst_found
    return search.x, search.u


def _decision(variable: Any) -> dict[str, Any]:
    name, period, *option = variable.index()
    return {
        "decision": variable.parent_component().local_name,
        "name": name,
        "period": period,
        "option": " ".join(map(str, option)) or None,
        "value": round(variable.value),
    }


def _solve_once(problem: Problem, found: RobustSolution) -> None:
    found.answer = answer = solve(problem)
    found.robust["worst_found"], seconds = answer.objective, problem.run.seconds()
    found.iterations.append(iteration(1, answer.bound, answer.objective, answer.objective, seconds))


def _prices(found: RobustSolution) -> Range | None:
    return next((one for one in found.ranges if one.quantity == "price" and not one.certain), None)


def _model(run: Run, found: RobustSolution) -> UncertainModel:
    moving = [one for one in found.ranges if one.quantity != "price" and not one.certain]
    model, prices = UncertainModel(run.case, moving, run.tick), _prices(found)
    scenario = model.scenarios[0]
    model.minimize(
        run.objective.expression(scenario.system) + (protection(scenario.system, prices) if prices else 0.0)
    )
    return model


def _problem(run: Run, case: Case, model: UncertainModel, found: RobustSolution) -> Problem:
    prices = _prices(found)

    def measure(verdicts: list[Verdict]) -> float:
        premium = worst_prices(case, prices, verdicts[0].state)[1] if prices else 0.0
        return run.objective.value(case, verdicts[0]) + premium

    return Problem(run, [case], measure, model)


def _dispatch_exactly(run: Run, model: UncertainModel, found: RobustSolution) -> bool:
    """Solve the worst case under the exact physics with the first stage kept. Says whether that succeeded."""
    part = run.part(found.worst_case, model="exact", solver="auto", bound=False, prove=False, warm_start=True)
    exact = solve(_problem(part, found.worst_case, model, found)) if run.left() else Incumbent()
    # A bound with the commitment kept says nothing of the study.
    run.stages += [
        replace(s, bound=None, detail="the worst case, with the commitment kept") for s in part.stages
    ]
    if exact.objective is not None:
        found.answer.plans, found.answer.verdicts = exact.plans, exact.verdicts
        found.robust |= {"exact_objective": exact.objective, "commitment_holds": True}
    elif not (verdict := found.answer.verdicts[0]).violations and verdict.solved:
        found.robust["commitment_holds"] = True
    elif exact.infeasible:
        found.robust["commitment_holds"] = False
    return exact.objective is not None


def _at_worst_prices(run: Run, found: RobustSolution, *, exact: bool) -> None:
    """Complete the worst case with the prices that are dearest for the dispatch that is shown."""
    answer = found.answer
    found.deviations = {one.quantity: np.zeros(one.periods) for one in found.ranges} | found.deviations
    if prices := _prices(found):
        u, found.robust["price_premium"] = worst_prices(found.worst_case, prices, answer.plans[0])
        found.deviations["price"], found.worst_case = u, realized(found.worst_case, [prices], u[None, :])
        answer.verdicts = [check(found.worst_case, answer.plans[0], balance=not exact)]
