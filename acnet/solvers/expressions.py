"""Read Pyomo expressions as linear parts and products of them."""

from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import InequalityExpression
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import value

from acnet.errors import InputError
from acnet.solvers.program import Function
from acnet.solvers.squares import Linear, as_squares, groups

_SUMS = {nodes.SumExpression, nodes.LinearExpression}
_CALLS = {nodes.UnaryFunctionExpression, nodes.AbsExpression}
ONE: Linear = ({}, 1.0)
_UNSUPPORTED = "cannot solve with {}: use + − * /, whole powers, sqrt, exp, log, sin, cos and abs"


class Term(NamedTuple):
    """factor * left * function(right). A square has `left is right`."""

    factor: float
    left: Linear
    function: Function
    right: Linear


class ExpressionReader:
    """Numbers the variables as it meets them. A nested nonlinearity gets a column and a definition."""

    def __init__(self, typical: Any) -> None:
        """`typical` gives the typical size of some components' variables."""
        self._sizes = {id(component): size for component, size in typical.items()}
        self.columns: dict[int, int] = {}
        self.variables: list[Any] = []  # a Pyomo variable, or the expression that a column stands for
        self.definitions: list[tuple[Linear, list[Term]]] = []  # each is zero
        # Columns that are only held at or above what they stand for, each with its linear argument.
        self.squares: dict[int, Linear] = {}
        self.magnitudes: dict[int, Linear] = {}

    def size(self, column: int) -> float:
        variable = self.variables[column]
        continuous = variable.is_variable_type() and variable.is_continuous()
        return self._sizes.get(id(variable.parent_component()), 1.0) if continuous else 1.0

    def read(self, expression: Any) -> tuple[Linear, list[Term]]:
        coefficients: dict[int, float] = {}
        terms: list[Term] = []
        constant = self._add(expression, 1.0, coefficients, terms)
        return (coefficients, constant), terms

    def linear(self, expression: Any) -> Linear:
        (coefficients, constant), terms = self.read(expression)
        if not terms:
            return coefficients, constant
        column = self._column_for(expression)
        self.definitions.append((({**coefficients, column: -1.0}, constant), terms))
        return {column: 1.0}, 0.0

    def objective(self, expression: Any) -> Linear:
        """One column stands for all that is not convex in it."""
        linear, terms = self.with_epigraphs(*self.read(expression), 1.0)
        if not terms:
            return linear
        column = self._column_for(expression - self._written(linear))
        self.definitions.append((({column: -1.0}, 0.0), terms))
        return _plus([linear, ({column: 1.0}, 0.0)])

    def with_epigraphs(self, linear: Linear, terms: list[Term], sign: float) -> tuple[Linear, list[Term]]:
        """For a sum that is better the lower `sign` times it is: give each convex part a column above it.

        A relaxation keeps such a column's cone or rows, where it would drop an equation.
        """
        parts, rest = [linear], list[Term]()
        quadratic = [term for term in terms if term.function is Function.IDENTITY]
        products = [(sign * term.factor, term.left, term.right) for term in quadratic]
        for group in groups(products):
            if (found := as_squares([products[k] for k in group], self.size)) is None:
                rest += [quadratic[k] for k in group]
                continue
            parts.append(times(sign, found[1]))
            parts += [self._above(sign * weight, base, 2) for weight, base in found[0]]
        for term in (term for term in terms if term.function is not Function.IDENTITY):
            if term.function is Function.ABS and term.left is ONE and sign * term.factor > 0:
                parts.append(self._above(term.factor, term.right, 1))
            else:
                rest.append(term)
        return (linear, terms) if len(rest) == len(terms) else (_plus(parts), rest)

    def _above(self, factor: float, base: Linear, power: int) -> Linear:
        """factor * |base| ** power, by a column whose typical size is 1."""
        size = max((abs(a) * self.size(k) for k, a in base[0].items()), default=0.0)
        if not (size and factor):
            return {}, factor * abs(base[1]) ** power
        written = self._written(base := times(1 / size, base))
        column = self._column_for(written**2 if power == 2 else abs(written))
        (self.squares if power == 2 else self.magnitudes)[column] = base
        return {column: factor * size**power}, 0.0

    def _column_for(self, expression: Any) -> int:
        self.variables.append(expression)
        return len(self.variables) - 1

    def _written(self, linear: Linear) -> Any:
        return sum(factor * self.variables[column] for column, factor in linear[0].items()) + linear[1]

    def _add(self, node: Any, factor: float, coefficients: dict[int, float], terms: list[Term]) -> float:
        """Add factor * node to the coefficients and terms, and return its constant part."""
        kind = node.__class__
        if kind is nodes.MonomialTermExpression:
            scale, node = node.args
            factor *= scale if scale.__class__ in native_numeric_types else value(scale)
        elif kind in native_numeric_types:
            return factor * node
        elif kind in _SUMS:
            return sum([self._add(part, factor, coefficients, terms) for part in node.args])
        elif kind is nodes.NegationExpression:
            return self._add(node.args[0], -factor, coefficients, terms)
        elif kind is nodes.ProductExpression and node.args[0].__class__ in native_numeric_types:
            return self._add(node.args[1], factor * node.args[0], coefficients, terms)
        elif not getattr(node, "is_variable_type", bool)():
            return self._add_compound(node, factor, coefficients, terms)
        if node.fixed:
            return factor * node.value
        column = self.columns.get(id(node))
        if column is None:
            column = self.columns[id(node)] = len(self.variables)
            self.variables.append(node)
        coefficients[column] = coefficients.get(column, 0.0) + factor
        return 0.0

    def _add_compound(
        self, node: Any, factor: float, coefficients: dict[int, float], terms: list[Term]
    ) -> float:
        if _fixed(node):
            return factor * value(node)
        if node.is_named_expression_type():
            return self._add(node.expr, factor, coefficients, terms)
        first, last = node.args[0], node.args[-1]
        if isinstance(node, nodes.DivisionExpression) and _fixed(last):
            return self._add(first, factor / value(last), coefficients, terms)
        if isinstance(node, nodes.ProductExpression):
            for scale, other in ((first, last), (last, first)):
                if _fixed(scale):
                    return self._add(other, factor * value(scale), coefficients, terms)
        terms.append(Term(factor, *self._product(node, first, last)))
        return 0.0

    def _product(self, node: Any, first: Any, last: Any) -> tuple[Linear, Function, Linear]:
        if isinstance(node, nodes.ProductExpression):
            if last.__class__ in _CALLS:
                return self.linear(first), _function(last), self.linear(last.args[0])
            return self.linear(first), Function.IDENTITY, self.linear(last)
        if isinstance(node, nodes.DivisionExpression):
            return self.linear(first), Function.INVERSE, self.linear(last)
        if node.__class__ in _CALLS:
            return ONE, _function(node), self.linear(first)
        if _is_step(node):
            low, high = first.args
            return self.linear(node.args[1]), Function.STEP, self.linear(high - low)
        if isinstance(node, nodes.PowExpression) and _fixed(last):
            base, power = self.linear(first), value(last)
            if power == 0.5:
                return ONE, Function.SQRT, base
            if power >= 2 and power == int(power):
                return base, Function.IDENTITY, base if power == 2 else self.linear(first ** (power - 1))
        raise InputError(_UNSUPPORTED.format(node))


def _fixed(node: Any) -> bool:
    """Whether it is a constant. Stops at the first free variable, which Pyomo's own test does not."""
    if not hasattr(node, "is_expression_type"):
        return True
    return all(map(_fixed, node.args)) if node.is_expression_type() else node.is_fixed()


def _is_step(node: Any) -> bool:
    """Whether it is `Expr_if(a < b, anything, 0)`, as the jump in a load's curve is written."""
    if not isinstance(node, nodes.Expr_ifExpression):
        return False
    condition, _, otherwise = node.args
    is_zero = otherwise.__class__ in native_numeric_types and otherwise == 0
    return isinstance(condition, InequalityExpression) and condition.strict and is_zero


def _function(call: Any) -> Function:
    name = call.getname().upper()
    if name not in Function.__members__:
        raise InputError(_UNSUPPORTED.format(call))
    return Function[name]


def times(factor: float, linear: Linear) -> Linear:
    return {column: factor * value for column, value in linear[0].items()}, factor * linear[1]


def _plus(parts: list[Linear]) -> Linear:
    coefficients: dict[int, float] = {}
    for part, _ in parts:
        for column, factor in part.items():
            coefficients[column] = coefficients.get(column, 0.0) + factor
    return coefficients, sum(constant for _, constant in parts)
