"""Linear functions of a program's columns, as sparse matrices."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from acnet.case.record import Array


@dataclass(frozen=True)
class Affine:
    """The vector matrix @ x + offset."""

    matrix: sparse.csr_array
    offset: Array

    def __call__(self, x: Array) -> Array:
        return self.matrix @ x + self.offset

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, rows: Array) -> "Affine":
        return Affine(self.matrix[rows], self.offset[rows])

    def __add__(self, other: "Affine | Array | float") -> "Affine":
        """A function of fewer columns does not depend on the later ones."""
        if not isinstance(other, Affine):
            return Affine(self.matrix, self.offset + other)
        if more := other.width - self.width:
            return self.widened(more) + other if more > 0 else self + other.widened(-more)
        return Affine(self.matrix + other.matrix, self.offset + other.offset)

    def __neg__(self) -> "Affine":
        return Affine(-self.matrix, -self.offset)

    def __sub__(self, other: "Affine | Array | float") -> "Affine":
        return self + -other

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    def summed(self, into: Array | int = 0, count: int = 1) -> "Affine":
        """`count` sums, where `into` says which of them each row is part of."""
        rows = np.arange(len(self))
        sums = Affine.from_entries(into + 0 * rows, rows, np.ones(len(rows)), np.zeros(count), len(rows))
        return sums.of(self)

    def times(self, factors: Array | float) -> "Affine":
        each, matrix = np.broadcast_to(factors, len(self)), self.matrix.copy()
        matrix.data *= np.repeat(each, np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        return Affine(matrix, each * self.offset)

    def widened(self, count: int) -> "Affine":
        """The same function, of this many more columns."""
        matrix = self.matrix
        shape = len(self), matrix.shape[1] + count
        return Affine(
            sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=shape), self.offset
        )

    def of(self, inner: "Affine") -> "Affine":
        """This function of another's value."""
        return Affine(self.matrix @ inner.matrix, self(inner.offset))

    def given(self, free: Array, x: Array) -> "Affine":
        """The same function of the free columns, with the others held at x."""
        return Affine(self.matrix[:, free], self(np.where(free, 0.0, x)))

    @staticmethod
    def from_entries(row: Array, column: Array, value: Array, offset: Array, width: int) -> "Affine":
        """Repeated entries add up."""
        on = value != 0
        matrix = sparse.csr_array((value[on], (row[on], column[on])), shape=(len(offset), width))
        matrix.eliminate_zeros()
        return Affine(matrix, offset)

    @staticmethod
    def from_parts(parts: Iterable[Sequence[Array]], offset: Array, width: int) -> "Affine":
        """From several sets of rows, columns and values."""
        row, column, value = map(np.concatenate, zip(*parts, strict=True))
        return Affine.from_entries(row, column, value, offset, width)

    @property
    def constant(self) -> Array:
        return np.diff(self.matrix.indptr) == 0

    def size(self) -> Array:
        """Each row's largest coefficient."""
        largest = np.zeros(len(self))
        rows = np.repeat(np.arange(len(self)), np.diff(self.matrix.indptr))
        np.maximum.at(largest, rows, np.abs(self.matrix.data))
        return largest

    def range(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Each row's least and greatest value over a box."""
        rows = np.repeat(np.arange(len(self)), np.diff(self.matrix.indptr))
        ends = self.matrix.data * lower[self.matrix.indices], self.matrix.data * upper[self.matrix.indices]
        least, most = (np.bincount(rows, pick(*ends), len(self)) for pick in (np.minimum, np.maximum))
        return least + self.offset, most + self.offset

    def box_within(self, low: Array, high: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """A smaller box, given limits on the rows: a column can only take up what the others leave."""
        row, column = np.repeat(np.arange(len(self)), np.diff(self.matrix.indptr)), self.matrix.indices
        lower, upper = lower.copy(), upper.copy()
        for sign, limit in ((1.0, high), (-1.0, low)):
            factor = sign * self.matrix.data
            least = factor * np.where(factor > 0, lower[column], upper[column])
            endless, least = np.isinf(least), np.where(np.isinf(least), 0.0, least)
            others = np.bincount(row, least, len(self))[row] - least
            known = np.bincount(row, endless, len(self))[row] == endless
            end = np.where(known, (sign * (limit - self.offset))[row] - others, np.inf) / factor
            np.minimum.at(upper, column[factor > 0], end[factor > 0])
            np.maximum.at(lower, column[factor < 0], end[factor < 0])
        return lower, upper

    def written(self, variables: list[Any], total: Callable[[Any], Any] = sum) -> list[Any]:
        """Each row as an expression in a modelling library's variables."""
        starts, columns, data = (
            a.tolist() for a in (self.matrix.indptr, self.matrix.indices, self.matrix.data)
        )
        return [
            total(data[k] * variables[columns[k]] for k in range(starts[row], starts[row + 1])) + offset
            for row, offset in enumerate(self.offset.tolist())
        ]


def stack(*parts: Affine) -> Affine:
    matrix = sparse.csr_array(sparse.vstack([part.matrix for part in parts], format="csr"))
    return Affine(matrix, np.concatenate([part.offset for part in parts]))


def columns(which: Array, width: int) -> Affine:
    """The values of these columns."""
    count = len(which)
    return Affine.from_entries(np.arange(count), which, np.ones(count), np.zeros(count), width)
