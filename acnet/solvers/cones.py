"""A program's convex constraints: second-order cones, and matrices that are positive semidefinite."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from acnet.case.record import Array
from acnet.solvers.affine import Affine, stack


@dataclass(frozen=True)
class Cones:
    """Convex constraints p² + q² ≤ b c, where the bounds keep b and c from being negative."""

    p: Affine
    q: Affine
    b: Affine
    c: Affine

    def __len__(self) -> int:
        return len(self.p)

    def each(self, change: Callable[[Affine], Affine]) -> "Cones":
        return Cones(change(self.p), change(self.q), change(self.b), change(self.c))

    def __getitem__(self, which: Array) -> "Cones":
        return self.each(lambda part: part[which])

    def excess(self, x: Array) -> Array:
        """How far x is outside each cone; negative inside."""
        b, c = self.b(x), self.c(x)
        return np.sqrt(self.p(x) ** 2 + self.q(x) ** 2 + (b - c) ** 2 / 4) - (b + c) / 2

    def planes(self, x: Array) -> Affine:
        """For each cone the tangent plane, as `plane ≤ 0`, that faces x. It holds on the whole cone."""
        p, q, half = self.p(x), self.q(x), (self.b(x) - self.c(x)) / 2
        norm = np.maximum(np.sqrt(p**2 + q**2 + half**2), 1e-300)
        sides = self.b.times((half / norm - 1) / 2) + self.c.times((-half / norm - 1) / 2)
        return self.p.times(p / norm) + self.q.times(q / norm) + sides

    def as_convex_rows(self, sides: Sequence[Any], lower: Array, upper: Array) -> list[Any]:
        """Rows (p² + q²) / c − b ≤ 0, from the four sides in a modelling library, a list for each.

        Unlike p² + q² − b c, that function is convex, so its tangent at any point keeps the whole cone.
        Where c can be 0 it is raised a little, which only widens the cone.
        """
        lift = np.maximum(1e-6 - self.c.range(lower, upper)[0], 0.0).tolist()
        return [(p**2 + q**2) / (c + more) - b for p, q, b, c, more in zip(*sides, lift, strict=True)]


@dataclass(frozen=True)
class Matrices:
    """Hermitian matrices that are positive semidefinite.

    One of order k has k² rows of `entries`, line by line: its real part on and above the diagonal, and its
    imaginary part below.
    """

    entries: Affine
    order: Array
    own_columns: bool = False  # whether each entry is a number, or a column that is in no other entry

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, which: Array) -> "Matrices":
        """`which` marks those to keep."""
        return replace(self, entries=self.entries[np.flatnonzero(which[self.owner])], order=self.order[which])

    def each(self, change: Callable[[Affine], Affine]) -> "Matrices":
        return replace(self, entries=change(self.entries))

    @cached_property
    def owner(self) -> Array:
        """The matrix of each entry."""
        return np.repeat(np.arange(len(self)), self.order**2)

    def by_order(self) -> Iterator[tuple[Array, Array]]:
        """The matrices of one order, and the rows of their entries by matrix, line and column."""
        first = np.cumsum(self.order**2) - self.order**2
        for k in np.unique(self.order).tolist():
            which = np.flatnonzero(self.order == k)
            yield which, first[which, None, None] + np.arange(k * k).reshape(k, k)

    def excess(self, x: Array) -> Array:
        """By how much each one's least eigenvalue is below 0."""
        values, excess = np.nan_to_num(self.entries(x)), np.zeros(len(self))
        for which, rows in self.by_order():
            excess[which] = -np.linalg.eigvalsh(hermitian(values[rows]))[:, 0]
        return excess

    def levelling(self, slope: Array, duals: Sequence[Array]) -> list[Array]:
        """The duals that cancel this slope on their own columns. An entry that is a number keeps its dual.

        A solver's residual there then costs the bound only as far as it leaves a dual indefinite.
        """
        weights, constant, found = self.entries.matrix @ slope, self.entries.constant, []
        for (_, rows), stacked in zip(self.by_order(), duals, strict=True):
            given = np.triu(stacked.real) + np.tril(stacked.imag, -1)
            found.append(
                hermitian(np.where(constant[rows], given, weights[rows] / (2 - np.eye(rows.shape[1]))))
            )
        return found

    def planes(self, duals: Sequence[Array]) -> Affine:
        """For each matrix H the plane −trace(Z H) ≤ 0. Its dual Z is first made positive semidefinite.

        `duals` has a stack of matrices for each order.
        """
        weights = np.zeros(len(self.entries))
        for (_, rows), stacked in zip(self.by_order(), duals, strict=True):
            kept = semidefinite(stacked)
            weights[rows] = np.triu(kept.real) + np.triu(kept.real, 1) + 2 * np.tril(kept.imag, -1)
        count = len(weights)
        sums = Affine.from_entries(self.owner, np.arange(count), -weights, np.zeros(len(self)), count)
        return sums.of(self.entries)

    def separate_planes(self, duals: Sequence[Array]) -> Affine:
        """A plane for each positive eigenvalue of each dual. Together they cut deeper than their sum."""
        planes, spectra = [], [np.linalg.eigh(stacked) for stacked in duals]
        for k in range(1, self.order.max() + 1):
            parts = []
            for values, vectors in spectra:
                nth = -min(k, order := values.shape[1])
                counts = (values[:, nth] > np.maximum(1e-4 * values[:, -1], 1e-8)) & (k <= order)
                vector = vectors[:, :, nth] * counts[:, None]
                parts.append(vector[:, :, None] * vector.conj()[:, None, :])
            planes.append(self.planes(parts))
        return (every := stack(*planes))[np.flatnonzero(~every.constant)]

    def facing(self, x: Array) -> Affine:
        """The planes that cut off x, one for each negative eigenvalue."""
        values = self.entries(x)
        return self.separate_planes([-hermitian(values[rows]) for _, rows in self.by_order()])


def semidefinite(stacked: Array) -> Array:
    """A stack of Hermitian matrices, with their negative eigenvalues set to 0."""
    values, vectors = np.linalg.eigh(stacked)
    return np.asarray((vectors * np.maximum(values, 0.0)[:, None, :]) @ vectors.conj().swapaxes(1, 2))


def hermitian(entries: Array) -> Array:
    """A stack of matrices, from their entries as `Matrices` has them."""
    above, below = np.triu(entries, 1), np.tril(entries, -1)
    return np.triu(entries) + above.swapaxes(1, 2) + 1j * (below - below.swapaxes(1, 2))
