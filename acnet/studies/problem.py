"""A model with an objective, and the best answer that is known for it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from acnet.case.case import Case
from acnet.case.record import Array
from acnet.errors import InputError
from acnet.model.build import Model
from acnet.model.exact import Exact
from acnet.relax.derive import Derived, derive, formulation_named
from acnet.relax.hold import Values, as_operated, load_values, values_of
from acnet.studies.answer import Answer, clearly_below, measured
from acnet.studies.run import Run, sound_bound
from acnet.verify import Verdict, check

_FEASIBLE = 1e-5  # on the scaled rows. It guards what the check does not know, such as a user's constraint


class Problem:
    """`measure` works out the objective from the check's verdicts. Without it, the model's value is taken.

    To hand the route a checked answer from elsewhere, set `answer`. It must keep the model's constraints.
    """

    def __init__(
        self,
        run: Run,
        cases: Sequence[Case],
        model: Model | None,
        measure: Callable[[list[Verdict]], float] | None,
    ) -> None:
        self.run, self.cases, self._model, self.measure = run, cases, model, measure
        self.answer = Answer(is_bound=formulation_named(run.options.model).is_bound)
        self.x: Array | None = None  # the best point of the target model; the answer's, if that has one
        self.solved: Values | None = None  # the exact solution, for `around="solved"`
        self.compile_seconds = 0.0  # of the slowest formulation
        self.at_x = math.inf  # the objective at x
        self._derived: dict[str, Derived] = {}
        self._bounds: list[float] = []

    @staticmethod
    def of(run: Run) -> "Problem":
        """The run's case and objective. Its model is built on first use, which may raise OutOfTime."""
        return Problem(run, [run.case], None, lambda verdicts: measured(run.case, verdicts[0], run.objective))

    @property
    def model(self) -> Model:
        if self._model is None:
            self.run.tick()
            model = Model(self.cases, self.run.tick)
            model.minimize(model.scenarios[0].total(self.run.objective))
            self._model = model
        return self._model

    @property
    def plain(self) -> bool:
        """Whether the check alone can accept a plan: nothing can have been added to a model not yet built."""
        return self._model is None and self.run.options.model == "exact"

    def derived(self, name: str) -> Derived:
        if name not in self._derived:
            model, formulation, began = self.model, self.formulation(name), self.run.seconds()
            derived = derive(model, formulation)
            self.compile_seconds = max(self.compile_seconds, self.run.seconds() - began)
            if derived.formulation.must_be_convex and not derived.compiled.program.convex:
                raise InputError(f"the model {name} has a constraint that is neither linear nor a cone")
            self._derived[name] = derived
        return self._derived[name]

    def formulation(self, name: str) -> Callable[[Any], Exact]:
        """A model with the run's accuracy. For one that is linearized at a solution, that is loaded first."""
        kind, options = formulation_named(name), self.run.options
        solved = options.around == "solved" and not kind.is_bound and self._load_solution()
        return partial(kind, accuracy=options.accuracy, solved=solved)

    def _load_solution(self) -> bool:
        if self.solved is None:
            from acnet.studies.route import follow

            part = self.run.part(
                share=0.5, model="exact", solver="auto", warm_start=True, bound=False, prove=False
            )
            exact = Problem(part, self.cases, self.model, self.measure)
            follow(exact)
            self.solved = exact.solution()
            self.run.stages += part.stages
        if not self.solved:
            self.run.notes.append("No exact solution was found to linearize at, so the flat start was used.")
        load_values(self.model, self.solved)
        return bool(self.solved)

    def solution(self) -> Values:
        """The answer's value of each variable by name, or nothing."""
        if self.x is None:
            return {}
        self.target.compiled.load(self.x)
        return values_of(self.model)

    @property
    def target(self) -> Derived:
        return self.derived(self.run.options.model)

    @property
    def closed(self) -> bool:
        """Whether nothing is left to find."""
        return self.answer.infeasible or self.answer.closed(self.run.gap)

    def judge(self, x: Array) -> Answer | str:
        """The answer that a point of the target model stands for, or why it is none."""
        target, exact = self.target, self.run.options.model == "exact"
        if (violation := target.compiled.program.violation(x)) > _FEASIBLE:
            return f"its point breaks a constraint by {violation:.1e}"
        with self.run.checking():
            plans = target.plans(x)
            verdicts = [
                check(case, plan) if exact else check(case, as_operated(case, plan), balance=True)
                for case, plan in zip(self.cases, plans, strict=True)
            ]
        if exact and (violations := [v for verdict in verdicts for v in verdict.violations]):
            return violations[0].message
        objective = self.measure(verdicts) if exact and self.measure else target.value(x)
        return Answer(objective, plans=plans, verdicts=verdicts, is_bound=target.formulation.is_bound)

    def offer(self, answer: Answer, x: Array | None = None) -> None:
        """Keep a checked answer if it is better, and its point if that is the best of the model's."""
        if answer.objective is None:
            return
        self.run.end_overtime()
        if x is not None and clearly_below(answer.objective, self.at_x):
            self.x, self.at_x = x, answer.objective
        if self.answer.objective is None or clearly_below(answer.objective, self.answer.objective):
            self.answer = replace(answer, bound=sound_bound(self._bounds, answer.objective))

    def raise_bound(self, bound: float) -> None:
        self._bounds.append(bound)
        self.answer = replace(self.answer, bound=sound_bound(self._bounds, self.answer.objective))

    def prove_infeasible(self) -> None:
        """A checked answer outweighs a solver's word."""
        if self.answer.objective is None:
            self.answer = replace(self.answer, infeasible=True, bound=None)
