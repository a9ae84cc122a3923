"""A plan's decisions and set points, held in a compiled model."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from pyomo.repn import generate_standard_repn
from scipy import sparse

from acnet.case.devices import KINDS
from acnet.case.plan import Plan
from acnet.case.record import Array
from acnet.model.sheet import Expr, is_number
from acnet.relax.derive import Derived
from acnet.solvers.program import Affine, Program

NETWORK = (
    "closed",
    "tap_position",
    "step",
    "state",
)  # the plan's columns of switches, taps, banks and valves
_FLOWS = ("p", "q", "current_squared")
_ROOM = 1e-6  # round a set point, on the scaled columns, as a plan is only as exact as its solver


class Columns:
    """Where the columns of a plan lie in a compiled model."""

    def __init__(self, derived: Derived) -> None:
        self.model, self.compiled = derived.model, derived.compiled
        self._index = {id(variable): k for k, variable in enumerate(self.compiled.variables)}

    @cached_property
    def flows(self) -> Array:
        """Marks the variables of the branch flows."""
        parts = (self.model.pyomo.component(name) for name in _FLOWS)
        places = (self._index.get(id(v)) for part in parts if part is not None for v in part.values())
        return self._marks(k for k in places if k is not None)

    def of(self, names: Collection[str]) -> Array:
        """Marks the integer variables that decide these columns."""
        places = (k for _, _, _, _, e in self._cells(names) for k in self._linear(e)[0])
        return self._marks(places) & self.compiled.program.integer

    def units_by_period(self) -> list[list[int]]:
        """The variables that say whether a unit is on, for each scenario and period."""
        groups = defaultdict(list)
        for number, _, _, t, on in self._cells(("on",)):
            if (k := self._index.get(id(on))) is not None:
                groups[number, t].append(k)
        return list(groups.values())

    def holding(self, program: Program, plans: Sequence[Plan], names: Collection[str]) -> Program:
        """With these columns as the plans have them, unless the model has fixed them otherwise."""
        lower, upper = program.lower.copy(), program.upper.copy()
        sums: list[tuple[dict[int, float], float]] = []
        for expression, value in self._stated(plans, names):
            factors, constant = self._linear(expression)
            if len(factors) == 1:
                ((k, factor),) = factors.items()
                lower[k] = upper[k] = np.clip(round((value - constant) / factor), lower[k], upper[k])
            elif factors:
                sums.append((factors, constant - round(value)))
        matrix = sparse.lil_array((len(sums), len(lower)))
        for row, (factors, _) in enumerate(sums):
            matrix[row, list(factors)] = list(factors.values())
        rows = Affine(sparse.csr_array(matrix), np.array([constant for _, constant in sums], dtype=float))
        return replace(program, lower=lower, upper=upper).with_rows(rows, 0.0, 0.0)

    def at_set_points(self, program: Program, plans: Sequence[Plan]) -> Program:
        """With the devices running as the plans have them."""
        lower, upper = program.lower.copy(), program.upper.copy()
        for variable, value in self._stated(plans, None):
            if (k := self._index.get(id(variable))) is not None and not program.integer[k]:
                x = min(max(value / self.compiled.scale[k], lower[k]), upper[k])
                lower[k], upper[k] = max(x - _ROOM, lower[k]), min(x + _ROOM, upper[k])
        return replace(program, lower=lower, upper=upper)

    def _marks(self, places: Iterator[int]) -> Array:
        marks = np.zeros(len(self._index), dtype=bool)
        marks[np.fromiter(places, int)] = True
        return marks

    def _cells(self, names: Collection[str] | None) -> Iterator[tuple[int, tuple, str, int, Expr]]:
        """Scenario, element, column, period and expression: of these columns, or of all the devices'."""
        for number, scenario in enumerate(self.model.scenarios):
            for table, rows in scenario.system.columns.items():
                for name, columns in rows.items() if names or table in KINDS else ():
                    for column in (c for c in columns if not names or c in names):
                        for t, expression in enumerate(columns[column]):
                            if not is_number(expression):
                                yield number, (table, name), column, t, expression

    def _stated(self, plans: Sequence[Plan], names: Collection[str] | None) -> Iterator[tuple[Expr, float]]:
        for number, (table, name), column, t, expression in self._cells(names):
            values = plans[number].get(table, {}).get(name, {}).get(column)
            if values is not None and math.isfinite(values[t]):
                yield expression, float(values[t])

    def _linear(self, expression: Expr) -> tuple[dict[int, float], float]:
        if (k := self._index.get(id(expression))) is not None:
            return {k: 1.0}, 0.0
        linear = generate_standard_repn(expression, quadratic=False)
        places = (self._index.get(id(variable)) for variable in linear.linear_vars)
        pairs = zip(places, linear.linear_coefs, strict=True)
        return {k: factor * self.compiled.scale[k] for k, factor in pairs if k is not None}, linear.constant
