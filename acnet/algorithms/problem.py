"""What the algorithms work on, and what an algorithm is.

Pyomo takes a second to import and the feeder search does without it, so the model is imported on first use.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from acnet.algorithms.incumbent import ROUND_OFF, Incumbent, clearly_below
from acnet.algorithms.run import Run
from acnet.case.case import Case
from acnet.case.plan import Plan
from acnet.case.record import Array
from acnet.errors import InputError
from acnet.objectives import COST
from acnet.results import Stage

if TYPE_CHECKING:
    from acnet.algorithms.prices import PriceReader
    from acnet.formulations.derive import Derived
    from acnet.formulations.exact import Exact
    from acnet.model.build import Model, Values
    from acnet.model.decisions import Commitment
    from acnet.verify import Verdict

_FEASIBLE = 1e-5  # on the scaled rows. It guards what the check does not know, such as a user's constraint
NO_PRICES = "There are no prices, as the time did not suffice to find them at an optimal dispatch."
_PRICE_SHARE = 0.1  # of the time limit
_LEAST_SECONDS = 2.0  # that the general search needs to build its models
_LARGE = 3000  # buses times snapshots, beyond which the general search has no hope of narrowing a gap


@dataclass(frozen=True)
class Algorithm:
    name: str
    objection: Callable[[Problem], str | None]  # why it does not apply to a problem, or None if it does
    run: Callable[[Problem], None]  # offers its plans and bounds to the problem


@dataclass(eq=False)
class Problem:
    """The cases of one or more scenarios, what to minimize over them, and the incumbent."""

    run: Run
    cases: Sequence[Case]
    # The objective from the check's verdicts. Without it, the model's own value is taken.
    measure: Callable[[list[Verdict]], float] | None
    built: Model | None = None  # the model with its objective, once it exists
    pose: Callable[[Model], None] | None = None  # gives a new model its objective, if that is not the run's
    fixed: Commitment = ()  # decisions that are already made
    shared_switching: bool = False  # whether all scenarios have the same topologies
    needs_model: bool = False  # whether the caller wants the model's own point, and not just a plan
    any_answer: bool = False  # whether the first plan will do
    start: Values | None = None  # for `any_answer`: a solution whose integers are tried first

    def __post_init__(self) -> None:
        self.incumbent = Incumbent(is_bound=is_bound(self.run.options.model))
        self.searched = False  # whether a search has worked on the incumbent, and not only a power flow
        self.searched_radially = False  # whether the feeder search or the radial search has run
        self.x: Array | None = None  # the best point of the target model
        self.at_x: float | None = None  # the objective there
        # The objective of the radial search's best plan, and what reads its prices within so many seconds.
        self.radial_prices: tuple[float | None, Callable[[float], PriceReader | None]] | None = None
        self.solved: Values | None = None  # the exact solution to linearize at, for `around="solved"`
        self.compile_seconds = 0.0  # of the slowest formulation
        self.in_full = False  # whether the model charges penalties in full, and not up to a ceiling
        self._underpriced: float | None = None  # the model's value of its best point, if that pays a penalty
        self._derived: dict[str, Derived] = {}

    @staticmethod
    def of(run: Run, **fields: Any) -> Problem:
        """The run's own case and objective."""
        return Problem(run, [run.case], lambda verdicts: run.objective.value(run.case, verdicts[0]), **fields)

    @property
    def closed(self) -> bool:
        """Whether nothing is left to find."""
        return self.incumbent.infeasible or self.incumbent.closed(self.run.gap) or self.ceiling_spent

    @property
    def ceiling_spent(self) -> bool:
        """Whether the best point pays a penalty, and the search with a ceiling on those has done its part."""
        if self._underpriced is None:
            return False
        reached = Incumbent(self._underpriced, min(self.incumbent.bound or -math.inf, self._underpriced))
        return reached.closed(self.run.gap) or self.run.left() < self.run.seconds()

    def note_penalty(self, model: Model, value: float) -> None:
        """Say that the model's variables hold its best point so far, to which it gives this value."""
        self._underpriced = value if not self.in_full and model.pays_penalty() else None

    def charge_in_full(self) -> bool:
        """Begin again with the true penalties, if the best point pays one. Says whether it does."""
        if self._underpriced is None:
            return False
        self.in_full, self._underpriced, self._derived, self.searched_radially = True, None, {}, False
        claimed = self.measure is None or self.run.options.model != "exact"
        if claimed:  # the objective is the model's own, and so too low
            self.incumbent = Incumbent(bound=self.incumbent.bound, is_bound=self.incumbent.is_bound)
        if claimed or self.pose:
            self.x = self.at_x = None
        if self.pose:  # it may scale variables of its own by the prices
            self.built = None
        return True

    @property
    def plain(self) -> bool:
        """Whether the check alone can accept a plan, as the model has no constraint beyond the case's."""
        return not (self.built or self.pose or self.fixed or self.start) and self.run.options.model == "exact"

    def objection_to_radial_search(self) -> str | None:
        """What rules out both the feeder search and the radial search, whatever the grid."""
        options = self.run.options
        if (options.model, options.solver, options.warm_start) != ("exact", "auto", True):
            return "the user has chosen a model, a solver or a start"
        if self.built or self.needs_model:
            return "it works without the whole model"
        return "its work is done" if self.searched_radially or self.closed else None

    def start_from(self, known: Incumbent) -> None:
        """Hand in what another search has found. Its plans must keep this problem's constraints."""
        self.incumbent.merge(known)
        self.searched = True

    def checked(self, plans: Sequence[Plan], *, balance: bool = False) -> Incumbent | str:
        """The plans with their objective if they pass the check, or else the first fault."""
        verdicts = self.run.check(self.cases, plans, balance=balance)
        if violations := [violation for verdict in verdicts for violation in verdict.violations]:
            return violations[0].message
        objective = self.measure(verdicts) if self.measure else None
        return Incumbent(objective, plans=[verdict.state for verdict in verdicts], verdicts=verdicts)

    def offer_plans(self, plans: Sequence[Plan]) -> None:
        """Check one plan a scenario, with the sources taking up the balance, and keep them if best."""
        assert self.plain, "the model may have constraints that the check does not know"
        if not isinstance(found := self.checked(plans, balance=True), str):
            self.offer(found)

    def offer(self, found: Incumbent, x: Array | None = None, margin: float = ROUND_OFF) -> None:
        """Keep checked plans if they are better, and their point if it is the best of the model's."""
        if found.objective is None:
            return
        self.run.end_overtime()
        if x is not None and clearly_below(found.objective, self.at_x):
            self.x, self.at_x = x, found.objective
            if self.model.scenarios[0].system.penalized:
                self.target.compiled.load(x)
                self.note_penalty(self.model, self.target.value(x))
        self.incumbent.offer(found, margin)

    def show(self, stage: Stage) -> None:
        self.run.show(stage, self.incumbent.objective, self.incumbent.bound)

    def pose_on(self, model: Model) -> Model:
        """Give a new model this problem's objective and constraints."""
        from acnet.model.decisions import fix_commitment

        model.charge_penalties(self.in_full)
        if self.pose:
            self.pose(model)
        else:
            model.minimize(self.run.objective.expression(model.scenarios[0].system))
        if self.fixed:
            fix_commitment(model, self.fixed)
        return model

    @property
    def model(self) -> Model:
        """The exact model. Building it may raise OutOfTime."""
        if self.built is None:
            self.run.tick()
            from acnet.model.build import Model

            self.built = self.pose_on(Model(self.cases, self.run.tick))
        return self.built

    @property
    def target(self) -> Derived:
        """The model in the formulation that the user asked for."""
        return self.derived(self.run.options.model)

    @property
    def relaxation(self) -> Derived:
        """The model in the formulation that gives its bound."""
        from acnet.formulations.registry import bounding_formulation

        return self.derived(bounding_formulation(self.model))

    def derived(self, name: str, kind: type[Exact] | None = None) -> Derived:
        """`kind` is for a formulation that is no `--model`."""
        if name not in self._derived:
            model, formulation, began = self.model, kind or self.formulation(name), self.run.seconds()
            from acnet.formulations.derive import derive

            model.charge_penalties(self.in_full)
            derived = derive(model, formulation)
            self.compile_seconds = max(self.compile_seconds, self.run.seconds() - began)
            if derived.formulation.must_be_convex and not derived.compiled.program.convex:
                raise InputError(f"the model {name} has a constraint that is neither linear nor a cone")
            self._derived[name] = derived
        return self._derived[name]

    def formulation(self, name: str) -> Callable[[Any], Exact]:
        """A formulation with the run's accuracy. If it is linearized at a solution, that is loaded first."""
        from acnet.formulations.registry import formulation_named

        kind, options = formulation_named(name), self.run.options
        if at_solution := self.linearizes_at_solution(name):
            assert self.solved is not None, "find_linearization_point comes first"
            if not self.solved:
                self.run.notes.append(
                    "No exact solution was found to linearize at, so the flat start was used."
                )
            self.model.load(self.solved)
        solved = at_solution and bool(self.solved)
        return partial(kind, accuracy=options.accuracy, segments=options.segments, solved=solved)

    def linearizes_at_solution(self, name: str) -> bool:
        if is_bound(name):
            return False
        from acnet.formulations.registry import formulation_named

        needed = formulation_named(name).needs_pressures and self.run.case.gas is not None
        return needed or self.run.options.around == "solved"

    def solution(self) -> Values:
        """The value of each variable at the best point, by name, or nothing if there is no point."""
        if self.x is None:
            return {}
        self.target.compiled.load(self.x)
        return self.model.values()

    def read_prices(self) -> PriceReader | None:
        """The multipliers at the incumbent. They may take a little longer than the time limit allows."""
        run, best = self.run, self.incumbent.objective
        if best is None or run.interrupted or len(self.cases) > 1:
            return None
        from acnet.algorithms.prices import PriceReader

        def is_best(objective: float | None) -> bool:
            return objective is not None and not clearly_below(best, objective, 1e-5)

        seconds = max(run.options.time_limit - run.seconds(), _PRICE_SHARE * run.options.time_limit)
        if self.x is not None and is_best(self.at_x):
            reader = PriceReader(self.model, self.target.compiled, self.x)
            return reader if reader.read(self.target.compiled.program, seconds) else None
        return (
            self.radial_prices[1](seconds) if self.radial_prices and is_best(self.radial_prices[0]) else None
        )

    def priced(self) -> Incumbent:
        """The incumbent, with its prices if it is a plan of least cost."""
        if self.run.objective is COST and self.incumbent.objective is not None:
            if reader := self.read_prices():
                self.incumbent.prices = reader.prices()
            elif not self.run.interrupted:
                self.run.notes.append(NO_PRICES)
        return self.incumbent

    def judge(self, x: Array) -> Incumbent | str:
        """The checked plans that a point of the target model stands for, or why it is no solution."""
        from acnet.model.decisions import as_operated

        target = self.target
        if (violation := target.compiled.program.violation(x)) > _FEASIBLE:
            return f"its point breaks a constraint by {violation:.1e}"
        with self.run.checking():
            plans = target.plans(x)
            if self.run.options.model != "exact":  # such a plan may break limits, which the result lists
                operated = list(map(as_operated, self.cases, plans))
                verdicts = self.run.check(self.cases, operated, balance=True)
                return Incumbent(target.compiled.objective_at(x), plans=plans, verdicts=verdicts)
            found = self.checked(plans)
        if isinstance(found, str):
            return found
        objective = found.objective if self.measure else target.compiled.objective_at(x)
        return replace(found, objective=objective, plans=plans)


def is_bound(model: str) -> bool:
    """Whether the optimum of the formulation of this name is a bound on the exact one."""
    if model == "exact":
        return True
    from acnet.formulations.registry import formulation_named

    return formulation_named(model).is_bound


def is_final(run: Run, best: Incumbent, scenarios: int) -> bool:
    """Whether what a search of the radial grid has found leaves the general search nothing to gain."""
    assert run.case.grid
    if best.infeasible or best.closed(run.gap) or run.left() <= _LEAST_SECONDS * (best.objective is not None):
        return True
    large = len(run.case.grid.buses) * run.case.periods * scenarios > _LARGE and best.bound is not None
    return best.objective is not None and (not run.options.bound or (large and not run.options.prove))
