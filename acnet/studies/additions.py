"""What a user has changed in a model from `build_model`, stated as a problem that every search can read.

The radial search has a model of the devices alone. The user's rows and objective are written into it with
its own variables in the place of those that have the same names.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numvalue import is_constant
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from acnet.algorithms.goals import Goal, Rule
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.errors import InputError
from acnet.model.block import Expr
from acnet.model.build import Model

_READ = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)  # of the components that can be active
_OFF_THE_FLOWS = ("zero", "w", "closed", "pressure_squared", "pressure_bar")  # beside devices and gas arcs


class AsBuilt:
    """A record of the model as the user got it."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._model = problem, problem.model.pyomo
        model, case = self._model, problem.run.case
        # Under a name, the case's objective can be found again within the user's.
        model.case_objective = pyo.Expression(expr=model.objective.expr)
        problem.model.minimize(model.case_objective)
        self._objective = model.objective.expr
        self.bounds = [(variable, variable.bounds) for variable in model.component_data_objects(pyo.Var)]
        self._bounds_by_id = {id(variable): bounds for variable, bounds in self.bounds}
        self._parts = {part.name: part for part in model.component_objects(pyo.Var, descend_into=False)}
        self._is_integer = {id(variable): variable.is_integer() for variable, _ in self.bounds}
        rows = model.component_data_objects(pyo.Constraint, descend_into=False)
        self._rows = {id(row): (row, row.expr) for row in rows}
        kinds = {device.kind for device in case.devices} | {
            a.kind for a in (case.gas.arcs if case.gas else ())
        }
        self._kinds = tuple(f"{kind}_" for kind in (*kinds, "site"))

    def __deepcopy__(self, memo: Any) -> None:
        """A clone of the model has other variables, so it is no longer ours."""

    def refuse_what_is_not_read(self) -> None:
        model = self._model
        if gone := [name for name, part in self._parts.items() if model.component(name) is not part]:
            raise InputError(f"acnet's variable {gone[0]} has been replaced: give yours another name")
        for part in model.component_objects(active=True):
            if part.ctype not in _READ and hasattr(part, "deactivate"):
                raise InputError(
                    f"{part.name}: acnet cannot solve a model with a {part.ctype.__name__}: "
                    "write it with binaries and ordinary constraints"
                )
        for variable in self._users_variables():
            low, _, step = variable.domain.get_interval()
            if not (step == 0 or (step == 1 and (low or 0) % 1 == 0)):
                raise InputError(
                    f"{variable.name}: its domain is neither a range nor a run of whole numbers: "
                    "write its values with binaries"
                )

    def changed_bounds(self) -> list[tuple[Any, tuple[Expr, Expr]]]:
        """The variables whose bounds the user has set, or has crossed, with those bounds as given."""
        changed = [
            variable
            for variable, bounds in self.bounds
            if variable.bounds != bounds or not (is_constant(variable.lower) and is_constant(variable.upper))
        ]
        crossed = (v for v in self._users_variables() if v.has_lb() and v.has_ub() and v.lb > v.ub)
        return [(variable, (variable.lower, variable.upper)) for variable in (*changed, *crossed)]

    def _users_variables(self) -> Iterator[Any]:
        for variable in self._model.component_data_objects(pyo.Var):
            if id(variable) not in self._is_integer and variable.parent_block() is not self._model.physics:
                yield variable

    def has_its_objective(self) -> bool:
        goals = self._objectives()
        return len(goals) == 1 and goals[0].expr is self._objective and goals[0].is_minimizing()

    def added_rows(self) -> Iterator[Any]:
        """The active constraints that are new, or are no longer as they were built."""
        for row in self._model.component_data_objects(pyo.Constraint, active=True):
            _, as_built = self._rows.get(id(row), (None, None))
            if row.expr is not as_built and row.parent_block() is not self._model.physics:
                yield row

    def read_by(self, row: Any) -> list[Any]:
        """Those of acnet's variables that the user has put into a row."""
        _, as_built = self._rows.get(id(row), (None, None))
        before = set() if as_built is None else set(map(id, self._variables([as_built])))
        return [variable for variable in self._variables([row.expr]) if id(variable) not in before]

    def read_by_objective(self) -> list[Any]:
        return list(self._variables([goal.expr for goal in self._objectives()]))

    def undo(self, row: Any, bounded: list[Any]) -> None:
        """Take a row of the user's out of force, and give these variables the bounds that they had."""
        if id(row) in self._rows:
            row.set_value(self._rows[id(row)][1])
        else:
            row.deactivate()
        for variable in bounded:
            variable.bounds = self._bounds_by_id.get(id(variable), variable.bounds)

    def as_changed(self, run: Run) -> Problem:
        base, ours = self.problem, [variable for variable, _ in self.bounds]
        rows = [row.expr for row in self.added_rows()]
        rows += [variable == variable.value for variable in ours if variable.fixed]
        problem = Problem(run, [run.case], base.goal, own_model=base.model)
        if not self.has_its_objective():
            goals = self._objectives()
            if len(goals) != 1 or not goals[0].is_minimizing():  # compiling the model refuses that
                return Problem.on(run, base.model)
            total = goals[0].expr
            goal = Goal(
                "objective", lambda model: self._on(model, [total])[0], None, self._reads_flows([total])
            )
            problem = replace(problem, goal=goal)

        def write(model: Model) -> None:
            for number, row in enumerate(self._on(model, rows)):
                model.block.require("users_rule", (number,), row)

        loosened = any(not row.active or row.parent_component() is None for row, _ in self._rows.values())
        retyped = any(variable.is_integer() != self._is_integer[id(variable)] for variable in ours)
        rule = Rule("the user's constraints", write, None, loosened or retyped or self._reads_flows(rows))
        return replace(problem, rows=[rule]) if rows or rule.needs_flows else problem

    def _objectives(self) -> list[Any]:
        return list(self._model.component_data_objects(pyo.Objective, active=True))

    def _variables(self, expressions: list[Expr]) -> Iterator[Any]:
        """Those of the model as built that these read, other than through the case's objective."""
        for expression in expressions:
            rest = replace_expressions(expression, {id(self._model.case_objective): self._model.zero})
            for variable in identify_variables(rest):
                if id(variable) in self._is_integer or variable.parent_block() is self._model.physics:
                    yield variable

    def _reads_flows(self, expressions: list[Expr]) -> bool:
        names = {variable.parent_component().name for variable in self._variables(expressions)}
        if self.problem.run.case.unbalanced and names & {"w", "closed"}:  # only the whole model has those
            return True
        return not all(name in _OFF_THE_FLOWS or name.startswith(self._kinds) for name in names)

    def _on(self, model: Model, expressions: list[Expr]) -> list[Expr]:
        """The expressions in another model of the same case. The user's own variables stay as they are."""
        twins = {id(variable): _twin(variable, model) for variable in self._variables(expressions)}
        twins[id(self._model.case_objective)] = self.problem.goal.expression(model)
        return [replace_expressions(expression, twins) for expression in expressions]


def _twin(variable: Any, model: Model) -> Expr:
    name, key, system = variable.parent_component().name, variable.index(), model.scenarios[0].system
    if name == "w":
        return system.voltages[key[0], key[1] - 1].w
    if name == "closed":
        return system.columns["branch"][key[0]]["closed"][key[1] - 1]
    return model.pyomo.component(name)[key]
