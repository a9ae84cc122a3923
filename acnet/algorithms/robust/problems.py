"""The robust objective as a problem, and a problem with its commitment or its realization given."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from acnet.algorithms.goals import Measure
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.case.case import Case
from acnet.case.record import Array
from acnet.case.uncertainty_sets import Range
from acnet.formulations.derive import Derived
from acnet.formulations.exact import Exact
from acnet.formulations.uncertain import FirstStage, UncertainModel, first_stage_of, protection, worst_prices
from acnet.model.block import Expr
from acnet.model.build import Model
from acnet.model.system import System
from acnet.verify import Verdict


def objective_of(run: Run, system: System, prices: Range | None) -> Expr:
    """One realization's objective at its dearest prices."""
    return run.objective.expression(system) + (protection(system, prices) if prices else 0.0)


def measure_of(run: Run, prices: Range | None, cases: Sequence[Case] = ()) -> Measure:
    """The same from the check, for the dearest of the cases. By default there is only the run's own."""

    def value(case: Case, verdict: Verdict) -> float:
        return run.objective.value(case, verdict) + (
            worst_prices(case, prices, verdict.state)[1] if prices else 0.0
        )

    return lambda verdicts: max(map(value, cases or [run.case], verdicts))


@dataclass(eq=False)
class Restricted(Problem):
    """It fixes columns of the whole problem's formulations, so that each of those is compiled only once."""

    whole: Problem = field(kw_only=True)
    values: dict[int, float] = field(kw_only=True)  # by the identity of a variable

    @staticmethod
    def of_whole(
        whole: Problem, run: Run, measure: Measure, first: FirstStage, u: Array | None = None
    ) -> Restricted:
        model = whole.model
        assert isinstance(model, UncertainModel)
        values = {
            id(variable): float(first[name])
            for name, variable in first_stage_of(model).items()
            if name in first
        }
        for variables, row in zip(model.deviations, () if u is None else u.tolist(), strict=False):
            values |= dict(zip(map(id, variables), row, strict=True))
        problem = Restricted.on(run, model, measure, whole=whole, values=values)
        problem.solved, problem.compile_seconds = whole.solved, whole.compile_seconds
        return problem

    def derived(self, name: str, kind: type[Exact] | None = None) -> Derived:
        if name not in self._derived:
            whole = self.whole.derived(name, kind)
            given = np.array([self.values.get(id(variable), np.nan) for variable in whole.compiled.variables])
            program = whole.compiled.program.fixing(known := ~np.isnan(given), given[known])
            self._derived[name] = replace(whole, compiled=replace(whole.compiled, program=program))
        return self._derived[name]

    def deviation_columns(self) -> Array:
        """In the target model: a row a range, a column a period."""
        assert isinstance(self.model, UncertainModel)
        return self.model.deviation_columns(self.target.compiled)

    def note_penalty(self, model: Model, value: float) -> None:
        """Penalties stay as the whole problem charges them. The check gives a plan's true cost."""
