"""Named Pyomo variables and constraints, made on first use."""

import math
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.var import IndexedVar
from pyomo.repn import generate_standard_repn

from acnet.errors import InputError

Expr = Any  # a number, a Pyomo variable or an expression
Key = tuple[Any, ...]  # the user's id, the period from 1 and, if there are several, the scenario from 1


class _Variables(IndexedVar):
    """Each is made on first use. Once sealed, a new index is an error, as no equation would hold it."""

    sealed = False

    def _getitem_when_not_present(self, index: Any) -> Expr:
        if self.sealed:
            raise InputError(f"the model has no variable {self._named(index)}: {self._nearest(index)}")
        return super()._getitem_when_not_present(index)

    def _named(self, index: Any) -> str:
        return f"{self.local_name}[{', '.join(map(repr, index if isinstance(index, tuple) else (index,)))}]"

    def _nearest(self, index: Any) -> str:
        parts = index if isinstance(index, tuple) else (index,)
        keys = sorted(self, key=lambda key: [str(a) != str(b) for a, b in zip(key, parts, strict=False)])
        return f"the nearest that it has are {', '.join(map(self._named, keys[:3]))}"


def seal(model: Any, sealed: bool = True) -> None:
    """While a user has the model, its variables take no new index."""
    for variables in model.component_objects(pyo.Var):
        if isinstance(variables, _Variables):
            variables.sealed = sealed


class BlockBuilder:
    """Adds variables and constraints to one Pyomo block: `var("w", (17, 3))` makes `w[17, 3]`."""

    def __init__(self, block: Any) -> None:
        self.pyomo = block
        self._components: dict[str, Any] = {}

    def var(
        self, name: str, key: Key, low: float = -math.inf, high: float = math.inf, size: float = 1.0
    ) -> Expr:
        """A continuous variable. `size` is the typical size of all variables of this name."""
        if name not in self._components:
            self.pyomo.model().typical[self._add(name, _Variables(pyo.Any, dense=False))] = size
        variable = self._components[name][key]
        if low > -math.inf or high < math.inf:
            limit(variable, low, high)
        return variable

    def binary(self, name: str, key: Key) -> Expr:
        if name not in self._components:
            self._add(name, _Variables(pyo.Any, dense=False, domain=pyo.Binary))
        return self._components[name][key]

    def integer(self, name: str, key: Key, low: int, high: int) -> Expr:
        if name not in self._components:
            self._add(name, _Variables(pyo.Any, dense=False, domain=pyo.Integers))
        limit(variable := self._components[name][key], low, high)
        return variable

    def require(self, name: str, key: Key, condition: Any) -> None:
        """Add a constraint. One between numbers alone is dropped if true, and infeasible if false."""
        if condition is True:
            return
        if name not in self._components:
            self._add(name, pyo.Constraint(pyo.Any))
        self._components[name][key] = self.pyomo.model().zero == 1 if condition is False else condition

    def balance(self, name: str, key: Key, parts: list[Expr]) -> None:
        """The parts sum to zero. If they are all numbers, the solver's tolerance decides."""
        self.require(name, key, total(parts) + self.pyomo.model().zero == 0)

    def remove(self, name: str) -> None:
        self.pyomo.del_component(name)
        self._components.pop(name, None)

    def _add(self, name: str, component: Any) -> Any:
        self.pyomo.add_component(name, component)
        self._components[name] = component
        return component


def total(parts: Any) -> Expr:
    return pyo.quicksum(parts)


def is_number(expression: Expr) -> bool:
    return isinstance(expression, int | float)


def limit(variable: Expr, low: float, high: float) -> None:
    """Set a variable's bounds. Infinity is no bound."""
    variable.lower = None if low == -math.inf else float(low)
    variable.upper = None if high == math.inf else float(high)


def span(expression: Expr) -> tuple[float, float]:
    """The least and greatest value of a linear expression within its variables' bounds."""
    if is_number(expression):
        return expression, expression
    linear = generate_standard_repn(expression, quadratic=False)
    low = high = linear.constant
    for factor, variable in zip(linear.linear_coefs, linear.linear_vars, strict=True):
        least, most = variable.bounds
        ends = factor * (-math.inf if least is None else least), factor * (math.inf if most is None else most)
        low, high = low + min(ends), high + max(ends)
    return low, high


def magnitude(expression: Expr) -> float:
    return max(map(abs, span(expression)))
