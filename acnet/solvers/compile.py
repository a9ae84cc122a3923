"""Turn a Pyomo model into a scaled Program of linear parts and products, and carry points between the two."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numvalue import NumericConstant
from scipy import sparse

from acnet.case.record import Array
from acnet.errors import InputError
from acnet.solvers.affine import Affine
from acnet.solvers.cones import Cones
from acnet.solvers.expressions import ONE, ExpressionReader, Term, times
from acnet.solvers.large_limits import LARGE_M, narrowed, near_cones, restricted
from acnet.solvers.program import Function, Program, Terms
from acnet.solvers.squares import Linear

_ZERO: Linear = ({}, 0.0)


@dataclass(frozen=True)
class Compiled:
    """A model's variable k is scale[k] x[k], and its objective is objective_scale times the program's."""

    program: Program
    variables: list[Any]
    scale: Array
    objective_scale: float
    outputs: Affine  # the further expressions that were asked for, in their own units
    constraints: list[Any]  # the model's, for each of the first rows and then for each cone that has one
    row_weight: Array  # what each row is its constraint's multiple by
    cone_weight: Array  # likewise for p² + q² − b c. It is negative where the constraint is a lower limit

    @cached_property
    def columns(self) -> dict[int, int]:
        """The column of each variable, by its `id`, as a Pyomo variable cannot be a key."""
        return {id(variable): k for k, variable in enumerate(self.variables)}

    def point(self) -> Array:
        """The model's present values. One that has none starts at the point of its range nearest 0."""
        values = [v.value if v.is_variable_type() else pyo.value(v, exception=False) for v in self.variables]
        x = np.nan_to_num(np.array(values, dtype=float)) / self.scale
        return np.clip(x, self.program.lower, self.program.upper)

    def objective_at(self, x: Array) -> float:
        """The model's own objective. The program's has columns that may lie above what they stand for."""
        if defined := [k for k in self.program.objective.matrix.indices if not self._is_variable(k)]:
            self.load(x)
            x = x.copy()
            x[defined] = self.point()[defined]
        return self.objective_scale * self.program.value(x)

    def _is_variable(self, column: int) -> bool:
        return self.variables[column].is_variable_type()

    def with_program(self, program: Program) -> "Compiled":
        """It may have further columns, which stand for no variable of the model."""
        more = program.width - len(self.variables)
        variables = [*self.variables, *(NumericConstant(0.0) for _ in range(more))]
        scale, outputs = np.append(self.scale, np.ones(more)), self.outputs.widened(more)
        return replace(self, program=program, variables=variables, scale=scale, outputs=outputs)

    def with_implied(self, components: Collection[Any]) -> "Compiled":
        """Mark the variables of these components as having bounds that follow from the constraints."""
        ids = set(map(id, components))
        marked = [v.is_variable_type() and id(v.parent_component()) in ids for v in self.variables]
        return replace(self, program=replace(self.program, implied=np.array(marked, dtype=bool)))

    def restricted(self) -> "Compiled":
        """With the program that `large_limits.restricted` gives."""
        near, rows = near_cones(self.program), len(self.constraints) - len(self.program.cones)
        constraints = self.constraints[:rows] + [self.constraints[rows + k] for k in near]
        return replace(
            self,
            program=restricted(self.program),
            constraints=constraints,
            cone_weight=self.cone_weight[near],
        )

    def duals(self, on_rows: Array, on_cones: Array) -> Iterator[tuple[Any, float]]:
        """From the program's multipliers: what the objective rises by with each constraint's right side.

        A formulation may have added rows and cones, which stand for no constraint.
        """
        rows = len(self.constraints) - (cones := len(self.cone_weight))
        gains = np.append(on_rows[:rows] * self.row_weight[:rows], on_cones[:cones] * self.cone_weight)
        pairs = zip(self.constraints, (0.0 - self.objective_scale * gains).tolist(), strict=True)
        return (pair for pair in pairs if pair[0] is not None)

    def load(self, x: Array) -> None:
        values = np.where(self.program.integer, np.round(x), x * self.scale).tolist()
        for variable, number in zip(self.variables, values, strict=True):
            if variable.is_variable_type():
                variable.set_value(number, skip_validation=True)


def compile_model(
    model: Any, tick: Callable[[], None] = lambda: None, outputs: Iterable[Any] = ()
) -> Compiled:
    """Compile the active parts. `tick` is called often, and may raise to stop the work.

    The suffix `typical`, on a variable's component, gives its typical size.
    """
    reader = ExpressionReader(getattr(model, "typical", {}))
    goals = list(model.component_data_objects(pyo.Objective, active=True))
    if len(goals) != 1 or not goals[0].is_minimizing():
        raise InputError("the model needs exactly one active objective, to minimize")
    objective = reader.objective(goals[0].expr)
    rows: list[tuple[Linear, list[Term], float, float]] = []
    cones: list[tuple[Linear, ...]] = []
    of_rows, of_cones, signs = list[Any](), list[Any](), list[float]()
    own = 0  # the number of rows of the model itself, which come before those of its blocks
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        tick()
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        linear, terms = reader.read(body)
        if terms and (lower is None) != (upper is None):
            sign, limit = (1.0, upper) if lower is None else (-1.0, lower)
            if cone := _as_cone(linear, terms, sign, limit, reader.variables):
                cones.append(cone)
                of_cones.append(constraint)
                signs.append(sign)
                continue
            linear, terms = reader.with_epigraphs(linear, terms, sign)
        rows.append((linear, terms, -np.inf if lower is None else lower, np.inf if upper is None else upper))
        of_rows.append(constraint)
        own += constraint.parent_block() is model
    asked = [reader.linear(expression) for expression in outputs]
    rows += [(linear, terms, 0.0, 0.0) for linear, terms in reader.definitions]
    for column, base in reader.magnitudes.items():
        sides = times(1.0, base), times(-1.0, base)
        rows += [(({**side, column: -1.0}, constant), [], -np.inf, 0.0) for side, constant in sides]
    for column, base in reader.squares.items():
        cones.append((base, _ZERO, ({column: 1.0}, 0.0), ONE))
        of_cones.append(None)
        signs.append(1.0)
    compiled = _assemble(reader, objective, rows, own, cones, asked)
    return replace(compiled, constraints=of_rows + of_cones, cone_weight=compiled.cone_weight * signs)


def _as_cone(
    linear: Linear, terms: list[Term], sign: float, limit: float, variables: list[Any]
) -> tuple[Linear, ...]:
    """(p, q, b, c) if sign * row ≤ sign * limit says p² + q² ≤ b c with b, c ≥ 0; otherwise empty."""
    squares = [t for t in terms if t.left is t.right and sign * t.factor > 0]
    others = [t for t in terms if not (t.left is t.right and sign * t.factor > 0)]
    if not 1 <= len(squares) <= 2 or len(others) > 1:
        return ()
    p, q = [*(times(abs(t.factor) ** 0.5, t.left) for t in squares), _ZERO][:2]
    rest = times(-sign, (linear[0], linear[1] - limit))
    if not others:
        return p, q, rest, ONE
    b, c = times(-sign * others[0].factor, others[0].left), others[0].right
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


def _balanced(cones: Cones) -> tuple[Cones, Array]:
    """Scale each cone so that its sides have coefficients near 1, and say by what p² was multiplied.

    A small rating is scaled to a radius of 1 instead, so that the solvers' tolerance is relative to it.
    """
    width, skew = _or_one(np.maximum(_size(cones.p), _size(cones.q))), _or_one(_size(cones.c))
    width = np.clip(np.sqrt(_size(cones.b) * skew), 1e-3 * width, width)
    return Cones(
        cones.p.times(1 / width),
        cones.q.times(1 / width),
        cones.b.times(skew / width**2),
        cones.c.times(1 / skew),
    ), 1 / width**2


def _assemble(
    reader: ExpressionReader,
    objective: Linear,
    rows: list[tuple[Linear, list[Term], float, float]],
    own: int,
    cones: list[tuple[Linear, ...]],
    outputs: list[Linear],
) -> Compiled:
    variables = reader.variables
    facts = [
        (*v.bounds, not v.is_continuous(), reader.size(k))
        if v.is_variable_type()
        else (None, None, False, 1.0)
        for k, v in enumerate(variables)
    ]
    lower, upper, integer, scale = np.array(facts, dtype=float).reshape(-1, 4).T
    lower[[*reader.squares, *reader.magnitudes]] = 0.0
    linear = _affine([row[0] for row in rows], scale)
    listed = [(number, term) for number, row in enumerate(rows) for term in row[1]]
    at = np.array([number for number, _ in listed], dtype=int)
    function = np.array([term.function for _, term in listed], dtype=int)
    left = _affine([term.left for _, term in listed], scale).times(np.array([t.factor for _, t in listed]))
    right = _affine([term.right for _, term in listed], scale)
    # In f |f|, a large flow's size would leave the other factor below what a solver takes for 0.
    moved = np.where(np.isin(function, (Function.IDENTITY, Function.ABS)), _or_one(_size(right)), 1.0)
    left, right, size = left.times(moved), right.times(1 / moved), linear.size()
    np.maximum.at(size, at, _size(left))
    # Divided by a large M, a row's other coefficients would vanish in the solvers' tolerance. The Ms of
    # a formulation's block come from the laws of the network, and are left as they are.
    continuous = Affine(linear.matrix[:, integer == 0], linear.offset).size()
    large = (size > LARGE_M * continuous) & (continuous > 0) & (np.arange(len(size)) < own)
    large[at] = False
    weight = 1 / _or_one(np.where(large, continuous, size))
    goal = _affine([objective], scale)
    objective_scale = float(_or_one(goal.size())[0]) / 100  # keeps small costs above solvers' tolerances
    balanced, cone_weight = _balanced(Cones(*(_affine([cone[k] for cone in cones], scale) for k in range(4))))
    program = Program(
        lower=np.where(np.isnan(lower), -np.inf, lower) / scale,
        upper=np.where(np.isnan(upper), np.inf, upper) / scale,
        integer=integer.astype(bool),
        objective=goal.times(1 / objective_scale),
        rows=linear.times(weight),
        row_lower=weight * np.array([row[2] for row in rows], dtype=float),
        row_upper=weight * np.array([row[3] for row in rows], dtype=float),
        terms=Terms(at, function, left.times(weight[at]), right),
        cones=balanced,
    )
    return Compiled(
        narrowed(program), variables, scale, objective_scale, _affine(outputs, scale), [], weight, cone_weight
    )
