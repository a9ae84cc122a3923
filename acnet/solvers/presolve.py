"""Remove what is already decided.

With the integers fixed, an open switch or a unit that is off leaves rows like 0 ≤ p ≤ 0, which have no
interior and stall an interior-point method.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from acnet.case.record import Array
from acnet.solvers.affine import Affine, stack
from acnet.solvers.program import Function, Program, Terms

_TOLERANCE = 1e-9  # rows and columns are scaled to about 1
_MOST_ROUNDS = 40


class Contradiction(Exception):
    """The program has no solution."""


@dataclass(frozen=True)
class Reduced:
    program: Program
    kept: Array  # the original columns that remain
    values: Array  # of all original columns; meaningful for the others

    def expand(self, x: Array) -> Array:
        full = self.values.copy()
        full[self.kept] = x
        return full

    def on_kept(self, function: Affine) -> Affine:
        """A function of the original columns, as one of those that remain."""
        free = np.zeros(len(self.values), bool)
        free[self.kept] = True
        return function.given(free, self.values)


def presolve(program: Program) -> Reduced:
    kept, values = np.arange(program.width), np.zeros(program.width)
    for _ in range(_MOST_ROUNDS):
        before = program.width, len(program.rows), len(program.cones)
        program = _bounds_from_rows(_merge_parallel_rows(_simplify_cones(_simplify_terms(program))))
        free = program.upper - program.lower > 1e-12
        values[kept[~free]] = program.lower[~free]
        program, kept = _on_columns(program, free), kept[free]
        if before == (program.width, len(program.rows), len(program.cones)):
            break
    return Reduced(_drop_constant_rows(_simplify_cones(_simplify_terms(program))), kept, values)


def _on_columns(program: Program, free: Array) -> Program:
    if free.all():
        return program
    x, terms = program.lower, program.terms
    return replace(
        program,
        lower=program.lower[free],
        upper=program.upper[free],
        integer=program.integer[free],
        implied=None if program.implied is None else program.implied[free],
        objective=program.objective.given(free, x),
        rows=program.rows.given(free, x),
        terms=replace(terms, left=terms.left.given(free, x), right=terms.right.given(free, x)),
        cones=program.cones.each(lambda part: part.given(free, x)),
        matrices=program.matrices and program.matrices.each(lambda part: part.given(free, x)),
    )


def _on_rows(program: Program, keep: Array) -> Program:
    if keep.all():
        return program
    terms = replace(program.terms, row=(np.cumsum(keep) - 1)[program.terms.row])
    lower, upper = program.row_lower[keep], program.row_upper[keep]
    return replace(program, rows=program.rows[keep], terms=terms, row_lower=lower, row_upper=upper)


def _linear_rows(program: Program) -> Array:
    return np.bincount(program.terms.row, minlength=len(program.rows)) == 0


def _drop_constant_rows(program: Program) -> Program:
    constant, value = program.rows.constant & _linear_rows(program), program.rows.offset
    if np.any(
        constant & ((value < program.row_lower - _TOLERANCE) | (value > program.row_upper + _TOLERANCE))
    ):
        raise Contradiction
    return _on_rows(program, ~constant)


def _simplify_terms(program: Program) -> Program:
    """Move each term that has become linear into its row."""
    terms: Terms = program.terms
    by_right = terms.right.constant
    by_left = (
        ~by_right & terms.left.constant & ((terms.function == Function.IDENTITY) | (terms.left.offset == 0))
    )
    if not np.any(by_right | by_left):
        return program
    linear = terms.left.times(np.where(by_right, terms.factors(terms.right.offset), 0.0))
    linear += terms.right.times(np.where(by_left, terms.left.offset, 0.0))
    count = len(terms)
    into = sparse.csr_array((np.ones(count), (terms.row, np.arange(count))), shape=(len(program.rows), count))
    rows = program.rows + Affine(into @ linear.matrix, into @ linear.offset)
    return replace(program, rows=rows, terms=terms[~(by_right | by_left)])


def _simplify_cones(program: Program) -> Program:
    """Write as rows the cones that have shrunk to a point, or become linear."""
    cones = program.cones
    p, q, b, c = cones.p, cones.q, cones.b, cones.c
    point = (b.constant & (b.offset == 0)) | (c.constant & (c.offset == 0))
    plane = ~point & p.constant & q.constant & (b.constant | c.constant)
    band = ~point & ~plane & q.constant & b.constant & c.constant
    if not np.any(point | plane | band):
        return program
    program = program.with_rows(stack(p[point], q[point]), 0.0, 0.0)
    product = b.times(np.where(c.constant, c.offset, 0.0)) + c.times(np.where(c.constant, 0.0, b.offset))
    program = program.with_rows(product[plane], (p.offset**2 + q.offset**2)[plane], np.inf)
    room = (b.offset * c.offset - q.offset**2)[band]
    if np.any(room < -_TOLERANCE):
        raise Contradiction
    half = np.sqrt(np.maximum(room, 0.0))
    return replace(program.with_rows(p[band], -half, half), cones=cones[~(point | plane | band)])


def _merge_parallel_rows(program: Program) -> Program:
    """Join rows that are multiples of each other, so that two opposed inequalities become one equation."""
    program = _drop_constant_rows(program)
    candidates = np.flatnonzero(_linear_rows(program))
    rows = program.rows[candidates]
    rows.matrix.sort_indices()
    first = rows.matrix.data[rows.matrix.indptr[:-1]]
    rows = rows.times(1 / first)
    fingerprint = rows.matrix @ np.random.default_rng(0).random(program.width)
    _, leaders, group = np.unique(fingerprint, return_index=True, return_inverse=True)
    leader = leaders[group]
    same = (rows + rows[leader].times(-1.0)).constant  # a fingerprint alone is no proof
    leader = np.where(same, leader, np.arange(len(rows)))
    ends = [limit[candidates] / first - rows.offset for limit in (program.row_lower, program.row_upper)]
    low, high = np.minimum(*ends), np.maximum(*ends)
    np.maximum.at(low, leader, low.copy())
    np.minimum.at(high, leader, high.copy())
    merged = np.unique(leader[leader != np.arange(len(rows))])
    if np.any((low - high)[merged] * np.minimum(1.0, np.abs(first[merged])) > _TOLERANCE):
        raise Contradiction
    keep = np.ones(len(program.rows), dtype=bool)
    keep[candidates[np.isin(leader, merged)]] = False
    low, high = low[merged], high[merged]
    joined, size = Affine(rows.matrix[merged], np.zeros(len(merged))), rows[merged].size()
    size /= np.maximum(size * np.abs(first[merged]), 1.0)  # a row with a large M keeps its scale
    high = np.where(high - low < 1e-12, low, high)
    return _on_rows(program, keep).with_rows(joined.times(1 / size), low / size, high / size)


def _bounds_from_rows(program: Program) -> Program:
    """Turn rows of one variable into bounds, fix what a row forces, and drop rows that cannot bind."""
    rows, linear = program.rows, _linear_rows(program)
    least, most = rows.range(program.lower, program.upper)
    if np.any(linear & ((least > program.row_upper + _TOLERANCE) | (most < program.row_lower - _TOLERANCE))):
        raise Contradiction
    counts = np.diff(rows.matrix.indptr)
    row, column, data = np.repeat(np.arange(len(rows)), counts), rows.matrix.indices, rows.matrix.data
    lower, upper = program.lower.copy(), program.upper.copy()
    single = linear & (counts == 1)
    ends = [
        (limit - rows.offset)[single] / data[single[row]] for limit in (program.row_lower, program.row_upper)
    ]
    np.maximum.at(lower, column[single[row]], np.minimum(*ends))
    np.minimum.at(upper, column[single[row]], np.maximum(*ends))
    at_least = (linear & (least >= program.row_upper))[row]
    at_most = (linear & (most <= program.row_lower))[row]
    down, up = column[np.where(data > 0, at_least, at_most)], column[np.where(data > 0, at_most, at_least)]
    upper[down] = np.minimum(upper[down], program.lower[down])
    lower[up] = np.maximum(lower[up], program.upper[up])
    lower = np.where(program.integer, np.ceil(lower - 1e-7), lower)
    upper = np.where(program.integer, np.floor(upper + 1e-7), upper)
    if np.any(lower > upper + _TOLERANCE * 10):
        raise Contradiction
    idle = linear & (least >= program.row_lower) & (most <= program.row_upper)
    if program.implied is not None:
        same = np.isclose(lower, program.lower, rtol=1e-12, atol=0) & np.isclose(
            upper, program.upper, rtol=1e-12, atol=0
        )
        program = replace(program, implied=program.implied & same)
    return _on_rows(replace(program, lower=np.minimum(lower, upper), upper=upper), ~(single | idle))
