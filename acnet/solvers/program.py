"""A model as sparse arrays: what is sent to a solver's process, and what its answer is measured against."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from acnet.case.record import Array
from acnet.solvers.affine import Affine, stack
from acnet.solvers.cones import Cones, Matrices

_ROUNDING = 3e-3  # the width over which a kink or a jump is rounded off


class Function(IntEnum):
    IDENTITY = 0
    SIN = 1
    COS = 2
    ABS = 3
    SQRT = 4
    EXP = 5
    LOG = 6
    INVERSE = 7
    STEP = 8  # 1 above 0, and else 0
    ROUNDED_ABS = 9
    ROUNDED_STEP = 10

    def of(self, value: Any, library: Any = np) -> Any:
        """Apply it with numpy, or with a modelling library that uses the same names."""
        plain: dict[Function, Callable[[Any], Any]] = {
            Function.IDENTITY: lambda v: v,
            Function.ABS: getattr(library, "fabs", abs),
            Function.INVERSE: lambda v: 1 / v,
            Function.STEP: lambda v: library.Expr_if(v > 0, 1, 0) if hasattr(library, "Expr_if") else v > 0,
            Function.ROUNDED_ABS: lambda v: library.sqrt(v**2 + _ROUNDING**2),
            Function.ROUNDED_STEP: lambda v: 0.5 + 0.5 * v / library.sqrt(v**2 + _ROUNDING**2),
        }
        return (plain.get(self) or getattr(library, self.name.lower()))(value)


@dataclass(frozen=True)
class Terms:
    """Nonlinear parts of rows: term k adds left[k] * function[k](right[k]) to row[k]."""

    row: Array
    function: Array
    left: Affine
    right: Affine

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, which: Array) -> "Terms":
        return Terms(self.row[which], self.function[which], self.left[which], self.right[which])

    def factors(self, right: Array) -> Array:
        values = right.copy()
        with np.errstate(all="ignore"):
            for code in np.unique(self.function):
                values[self.function == code] = Function(code).of(right[self.function == code])
        return values


@dataclass(frozen=True)
class Program:
    """Minimize objective(x) subject to row_lower ≤ rows(x) + terms(x) ≤ row_upper, cones and bounds."""

    lower: Array
    upper: Array
    integer: Array
    objective: Affine  # one row
    rows: Affine
    row_lower: Array
    row_upper: Array
    terms: Terms
    cones: Cones
    implied: Array | None = None  # columns whose bounds follow from the rows
    matrices: Matrices | None = None

    @staticmethod
    def over(lower: Array, upper: Array, cost: Array) -> "Program":
        """Continuous columns with no rows."""
        none, nothing = Affine(sparse.csr_array((0, len(cost))), np.zeros(0)), np.zeros(0, int)
        goal = Affine(sparse.csr_array(cost[None, :]), np.zeros(1))
        terms = Terms(nothing, nothing, none, none)
        continuous = np.zeros(len(cost), bool)
        return Program(
            lower, upper, continuous, goal, none, none.offset, none.offset, terms, Cones(*[none] * 4)
        )

    @property
    def width(self) -> int:
        return len(self.lower)

    @property
    def cost(self) -> Array:
        """The objective's coefficients, as a new dense array."""
        return self.objective.matrix.toarray()[0]

    @property
    def offset(self) -> float:
        """The objective's constant."""
        return float(self.objective.offset[0])

    def with_cost(self, cost: Array, offset: float = 0.0) -> "Program":
        return replace(self, objective=Affine(sparse.csr_array(cost[None, :]), np.array([offset])))

    def on_rows(self, rows: Array) -> "Program":
        """With only these rows. It must have no nonlinear terms."""
        return replace(
            self, rows=self.rows[rows], row_lower=self.row_lower[rows], row_upper=self.row_upper[rows]
        )

    def without_constants(self) -> "Program":
        """The same program with its rows' constants moved into their limits."""
        rows, shift = self.rows, self.rows.offset
        lower, upper = self.row_lower - shift, self.row_upper - shift
        return replace(self, rows=Affine(rows.matrix, 0 * shift), row_lower=lower, row_upper=upper)

    def fixing(self, columns: Array, values: Array) -> "Program":
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[columns] = upper[columns] = values
        return replace(self, lower=lower, upper=upper)

    @property
    def convex(self) -> bool:
        """Apart from its integers."""
        return not len(self.terms)

    @property
    def linear(self) -> bool:
        return self.convex and not (len(self.cones) or self.matrices)

    @property
    def jumps(self) -> bool:
        """Whether a row is not continuous, which no global solver takes."""
        return bool(np.any(self.terms.function == Function.STEP))

    @property
    def discrete(self) -> bool:
        return bool(np.any(self.integer & (self.lower < self.upper)))

    def value(self, x: Array) -> float:
        return float(self.objective(x)[0])

    def activity(self, x: Array) -> Array:
        products = self.terms.left(x) * self.terms.factors(self.terms.right(x))
        return self.rows(x) + np.bincount(self.terms.row, products, len(self.rows))

    def violation(self, x: Array) -> float:
        """The most by which x breaks a row, a cone, a bound or integrality."""
        activity, fraction = self.activity(x), np.abs(x - np.round(x))[self.integer]
        parts = self.row_lower - activity, activity - self.row_upper, self.lower - x, x - self.upper
        negative = self.matrices.excess(x) if self.matrices else np.zeros(0)
        worst = np.concatenate([*parts, self.cones.excess(x), negative, fraction, [0.0]]).max()
        return float(np.nan_to_num(worst, nan=np.inf))

    def with_integers_at(self, x: Array) -> "Program":
        whole = np.clip(np.round(x), self.lower, self.upper)
        lower, upper = (np.where(self.integer, whole, bound) for bound in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def with_rows(self, rows: Any, lower: ArrayLike, upper: ArrayLike) -> "Program":
        """`rows` is an Affine, or a dense or sparse matrix that may leave out the last columns."""
        if not isinstance(rows, Affine):
            matrix = sparse.csr_array(rows)
            rows = Affine(matrix, np.zeros(matrix.shape[0])).widened(self.width - matrix.shape[1])
        return replace(
            self,
            rows=stack(self.rows, rows),
            row_lower=np.concatenate([self.row_lower, np.broadcast_to(lower, len(rows))]),
            row_upper=np.concatenate([self.row_upper, np.broadcast_to(upper, len(rows))]),
        )

    def with_columns(
        self, lower: Array, upper: ArrayLike, cost: ArrayLike = 0.0, integer: bool = False
    ) -> "Program":
        """With one more column for each entry of `lower`. They are in no row yet."""
        count, terms = len(lower), self.terms
        goal = np.append(self.objective.matrix.toarray(), np.broadcast_to(cost, count))
        return replace(
            self,
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, np.broadcast_to(upper, count)),
            integer=np.append(self.integer, np.full(count, integer)),
            objective=Affine(sparse.csr_array(goal[None, :]), self.objective.offset),
            rows=self.rows.widened(count),
            terms=replace(terms, left=terms.left.widened(count), right=terms.right.widened(count)),
            cones=self.cones.each(lambda part: part.widened(count)),
            implied=None if self.implied is None else np.pad(self.implied, (0, count)),
            matrices=self.matrices and self.matrices.each(lambda part: part.widened(count)),
        )

    def excluding(self, x: Array) -> "Program":
        """Without x's choice of the binary variables."""
        binary, ones = self.integer & (self.lower == 0) & (self.upper == 1), np.round(x) == 1
        flips = sparse.csr_array((np.where(ones, -1.0, 1.0) * binary)[None, :])
        return self.with_rows(Affine(flips, np.array([float(np.sum(ones & binary))])), 1.0, np.inf)

    def without_implied_bounds(self) -> "Program":
        """For interior-point methods, which a bound that is met but does not bind slows several times."""
        if self.implied is None:
            return self
        lower, upper = np.where(self.implied, -np.inf, self.lower), np.where(self.implied, np.inf, self.upper)
        return replace(self, lower=lower, upper=upper, implied=None)

    def convex_part(self) -> "Program":
        """A relaxation: the rows with nonlinear terms no longer bind."""
        free = np.isin(np.arange(len(self.rows)), self.terms.row)
        lower, upper = np.where(free, -np.inf, self.row_lower), np.where(free, np.inf, self.row_upper)
        return replace(self, row_lower=lower, row_upper=upper, terms=self.terms[np.arange(0)])

    def linearized(self, x: Array, reach: float) -> "Program":
        """The linear program of its tangents within `reach` of x. At an optimum, multipliers agree."""
        terms, step = self.terms, 1e-6
        left, right = terms.left(x), terms.right(x)
        slope = left * np.nan_to_num((terms.factors(right + step) - terms.factors(right - step)) / (2 * step))
        slope[terms.function == Function.STEP] = 0.0
        tangents = terms.left.times(terms.factors(right)) + terms.right.times(slope)
        into = Affine.from_entries(
            terms.row, np.arange(len(terms)), np.ones(len(terms)), np.zeros(len(self.rows)), len(terms)
        )
        linear = replace(
            self,
            lower=np.clip(x - reach, self.lower, self.upper),
            upper=np.clip(x + reach, self.lower, self.upper),
            rows=self.rows + into.of(Affine(tangents.matrix, tangents.offset - slope * right)),
            terms=terms[np.arange(0)],
            cones=self.cones[np.arange(0)],
        )
        return linear.with_rows(self.cones.planes(x), -np.inf, 0.0)

    def without_cones(self) -> "Program":
        """The same program with each cone written as a last row, p p + q q − b c ≤ 0."""
        cones, terms, count = self.cones, self.terms, len(self.cones)
        lowered = Terms(
            np.concatenate([terms.row, np.tile(len(self.rows) + np.arange(count), 3)]),
            np.concatenate([terms.function, np.zeros(3 * count, dtype=int)]),
            stack(terms.left, cones.p, cones.q, cones.b.times(-1.0)),
            stack(terms.right, cones.p, cones.q, cones.c),
        )
        longer = self.with_rows(cones.p.times(0.0), -np.inf, 0.0)
        return replace(longer, terms=lowered, cones=cones[np.arange(0)])

    def written_rows(
        self, variables: list[Any], library: Any, total: Callable[[Any], Any] = sum
    ) -> list[Any]:
        """Each row with its terms, as an expression in a modelling library."""
        rows, terms = self.rows.written(variables, total), self.terms
        sides = zip(terms.left.written(variables, total), terms.right.written(variables, total), strict=True)
        for row, code, (left, right) in zip(terms.row, terms.function, sides, strict=True):
            rows[row] = rows[row] + left * Function(code).of(right, library)
        return rows
