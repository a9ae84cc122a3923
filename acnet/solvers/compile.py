"""Turn a Pyomo model into a scaled Program, and carry points between the two."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from acnet.case.record import Array
from acnet.errors import InputError
from acnet.solvers.expressions import ONE, Linear, Reader, Term
from acnet.solvers.program import Affine, Cones, Function, Program, Terms

_ZERO: Linear = ({}, 0.0)


@dataclass(frozen=True)
class Compiled:
    """A model's variable k is scale[k] x[k], and its objective is objective_scale times the program's."""

    program: Program
    variables: list[Any]
    scale: Array
    objective_scale: float
    outputs: Affine  # the further expressions that were asked for, in their own units

    def point(self) -> Array:
        """The model's present values. One that has none starts at the point of its range nearest 0."""
        values = [v.value if v.is_variable_type() else pyo.value(v, exception=False) for v in self.variables]
        x = np.nan_to_num(np.array(values, dtype=float)) / self.scale
        return np.clip(x, self.program.lower, self.program.upper)

    def with_implied(self, components: Collection[Any]) -> "Compiled":
        """Mark the variables of these components as having bounds that follow from the constraints."""
        ids = set(map(id, components))
        marked = [v.is_variable_type() and id(v.parent_component()) in ids for v in self.variables]
        return replace(self, program=replace(self.program, implied=np.array(marked, dtype=bool)))

    def load(self, x: Array) -> None:
        values = np.where(self.program.integer, np.round(x), x * self.scale).tolist()
        for variable, value in zip(self.variables, values, strict=True):
            if variable.is_variable_type():
                variable.set_value(value, skip_validation=True)


def compile_model(
    model: Any, tick: Callable[[], None] = lambda: None, outputs: Iterable[Any] = ()
) -> Compiled:
    """Compile the active parts. `tick` is called often, and may raise to stop the work.

    The suffix `typical`, on a variable's component, gives its typical size.
    """
    reader = Reader()
    goals = list(model.component_data_objects(pyo.Objective, active=True))
    if len(goals) != 1 or not goals[0].is_minimizing():
        raise InputError("the model needs exactly one active objective, to minimize")
    objective = reader.linear(goals[0].expr)
    rows: list[tuple[Linear, list[Term], float, float]] = []
    cones: list[tuple[Linear, ...]] = []
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        tick()
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        linear, terms = reader.read(body)
        if terms and (lower is None) != (upper is None):
            sign, limit = (1.0, upper) if lower is None else (-1.0, lower)
            if cone := _as_cone(linear, terms, sign, limit, reader.variables):
                cones.append(cone)
                continue
        rows.append((linear, terms, -np.inf if lower is None else lower, np.inf if upper is None else upper))
    asked = [reader.linear(expression) for expression in outputs]
    rows += [(linear, terms, 0.0, 0.0) for linear, terms in reader.definitions]
    return _assemble(reader.variables, getattr(model, "typical", {}), objective, rows, cones, asked)


def _times(factor: float, linear: Linear) -> Linear:
    return {column: factor * value for column, value in linear[0].items()}, factor * linear[1]


def _as_cone(
    linear: Linear, terms: list[Term], sign: float, limit: float, variables: list[Any]
) -> tuple[Linear, ...]:
    """(p, q, b, c) if sign * row ≤ sign * limit says p² + q² ≤ b c with b, c ≥ 0; otherwise empty."""
    squares = [t for t in terms if t.left is t.right and sign * t.factor > 0]
    others = [t for t in terms if not (t.left is t.right and sign * t.factor > 0)]
    if not 1 <= len(squares) <= 2 or len(others) > 1:
        return ()
    p, q = [*(_times(abs(t.factor) ** 0.5, t.left) for t in squares), _ZERO][:2]
    rest = _times(-sign, (linear[0], linear[1] - limit))
    if not others:
        return p, q, rest, ONE
    b, c = _times(-sign * others[0].factor, others[0].left), others[0].right
    plain = others[0].function is Function.IDENTITY and not rest[0] and rest[1] == 0
    return (p, q, b, c) if plain and _never_negative(b, variables) and _never_negative(c, variables) else ()


def _never_negative(linear: Linear, variables: list[Any]) -> bool:
    ends: list[tuple[float, Any]] = [
        (a, getattr(variables[k], "lb" if a > 0 else "ub", None)) for k, a in linear[0].items()
    ]
    return all(end is not None for _, end in ends) and linear[1] + sum(a * end for a, end in ends) >= 0


def _affine(parts: list[Linear], scale: Array) -> Affine:
    starts = np.cumsum([0, *(len(part[0]) for part in parts)])
    columns = np.fromiter(chain.from_iterable(part[0] for part in parts), int, starts[-1])
    data = np.fromiter(chain.from_iterable(part[0].values() for part in parts), float, starts[-1])
    matrix = sparse.csr_array((data * scale[columns], columns, starts), shape=(len(parts), len(scale)))
    matrix.eliminate_zeros()
    return Affine(matrix, np.array([part[1] for part in parts], dtype=float))


def _size(part: Affine) -> Array:
    return np.where(part.constant, np.abs(part.offset), part.size())


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def _balanced(cones: Cones) -> Cones:
    """Scale each cone so that its sides have coefficients near 1.

    A small rating is scaled to a radius of 1 instead, so that the solvers' tolerance is relative to it.
    """
    width, skew = _or_one(np.maximum(_size(cones.p), _size(cones.q))), _or_one(_size(cones.c))
    width = np.clip(np.sqrt(_size(cones.b) * skew), 1e-3 * width, width)
    return Cones(
        cones.p.times(1 / width),
        cones.q.times(1 / width),
        cones.b.times(skew / width**2),
        cones.c.times(1 / skew),
    )


def _assemble(
    variables: list[Any],
    typical: Any,
    objective: Linear,
    rows: list[tuple[Linear, list[Term], float, float]],
    cones: list[tuple[Linear, ...]],
    outputs: list[Linear],
) -> Compiled:
    sizes = {id(component): size for component, size in typical.items()}
    facts = [
        (*v.bounds, not v.is_continuous(), sizes.get(id(v.parent_component()), 1.0))
        if v.is_variable_type()
        else (None, None, False, 1.0)
        for v in variables
    ]
    lower, upper, integer, scale = np.array(facts, dtype=float).reshape(-1, 4).T
    scale = np.where(integer, 1.0, scale)
    linear = _affine([row[0] for row in rows], scale)
    listed = [(number, term) for number, row in enumerate(rows) for term in row[1]]
    at = np.array([number for number, _ in listed], dtype=int)
    function = np.array([term.function for _, term in listed], dtype=int)
    left = _affine([term.left for _, term in listed], scale).times(np.array([t.factor for _, t in listed]))
    right = _affine([term.right for _, term in listed], scale)
    size = linear.size()
    np.maximum.at(
        size,
        at,
        _size(left) * np.where(np.isin(function, (Function.IDENTITY, Function.ABS)), _size(right), 1),
    )
    weight = 1 / _or_one(size)
    goal = _affine([objective], scale)
    objective_scale = float(_or_one(goal.size())[0]) / 100  # keeps small costs above solvers' tolerances
    program = Program(
        lower=np.where(np.isnan(lower), -np.inf, lower) / scale,
        upper=np.where(np.isnan(upper), np.inf, upper) / scale,
        integer=integer.astype(bool),
        objective=goal.times(1 / objective_scale),
        rows=linear.times(weight),
        row_lower=weight * np.array([row[2] for row in rows], dtype=float),
        row_upper=weight * np.array([row[3] for row in rows], dtype=float),
        terms=Terms(at, function, left.times(weight[at]), right),
        cones=_balanced(Cones(*(_affine([cone[k] for cone in cones], scale) for k in range(4)))),
    )
    return Compiled(program, variables, scale, objective_scale, _affine(outputs, scale))
