"""The products of each junction's coordinates, as columns of a program that form a semidefinite matrix."""

import numpy as np
from scipy import sparse

from acnet.case.record import Array
from acnet.multiphase.junctions import Junctions, padded
from acnet.solvers.affine import Affine
from acnet.solvers.draft import Draft, Limit


class Products:
    """Any voltage or current times the conjugate of one near it is linear in these columns."""

    def __init__(self, draft: Draft, junctions: Junctions) -> None:
        self.draft, self.junctions, self._order = draft, junctions, junctions.order
        low, high = (np.concatenate(ends) for ends in zip(*map(_limits, junctions.reach), strict=True))
        self._entries = draft.matrices(self._order, low, high)
        self._first = np.cumsum(self._order**2) - self._order**2
        require_scaled(draft, self._entries[np.arange(1)], 1.0, 1.0)
        self._link()

    def of(self, one: sparse.csr_array, other: sparse.csr_array) -> tuple[Affine, Affine]:
        """The real and the imaginary part of one × conj(other), row by row."""
        junction, (left, right) = self.junctions.locate(one, other)
        return self.at(junction, left, right)

    def squared(self, rows: sparse.csr_array) -> Affine:
        return self.of(rows, rows)[0]

    def at(self, junction: Array, left: Array, right: Array) -> tuple[Affine, Affine]:
        """Likewise for functions of these junctions' coordinates."""
        parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex))]
        for k in np.unique(self._order[junction]).tolist():
            which = np.flatnonzero(self._order[junction] == k)
            outer = left[which, :k, None] * np.conj(right[which, None, :k])
            mirrored = outer.swapaxes(1, 2)
            weights = np.triu(outer) + np.triu(mirrored, 1) + 1j * np.tril(outer - mirrored, -1)
            entries = self._first[junction[which], None] + np.arange(k * k)
            parts.append((np.repeat(which, k * k), entries.ravel(), weights.ravel()))
        row, column, weight = map(np.concatenate, zip(*parts, strict=True))
        real, imaginary = (
            Affine.from_entries(row, column, part, np.zeros(len(junction)), len(self._entries))
            for part in (weight.real, weight.imag)
        )
        return real.of(self._entries), imaginary.of(self._entries)

    def _link(self) -> None:
        """Two junctions agree on the products of the coordinates that they share."""
        if not (links := self.junctions.links):
            return
        shared = padded([link.shared for link in links], self._order.max())
        sizes = np.array([len(link.shared) for link in links])
        link = np.repeat(np.arange(len(links)), sizes**2)
        line, column = np.divmod(np.arange(len(link)) - (np.cumsum(sizes**2) - sizes**2)[link], sizes[link])
        below, above = np.array([(one.junction, one.above) for one in links])[link].T
        first = (np.cumsum(sizes) - sizes)[link]
        real, imaginary = self.at(above, shared[first + line], shared[first + column])
        own = self._entries[self._first[below] + line * self._order[below] + column]
        self.draft.require(own - real.times(1.0 * (line <= column)) - imaginary.times(1.0 * (line > column)))


def require_scaled(draft: Draft, rows: Affine, low: Limit = 0.0, high: Limit = 0.0) -> None:
    """With 1 as the largest coefficient of each row."""
    size = rows.size()
    size[size == 0] = 1.0
    draft.require(rows.times(1 / size), low / size, high / size)


def _limits(reach: Array) -> tuple[Array, Array]:
    """On the entries of a junction's matrix. Only the first coordinate is not 0 in the central state."""
    largest = reach + 1e-6
    largest[0] += 1.0
    high = np.outer(largest, largest)
    low = np.where(np.eye(len(reach), dtype=bool), 0.0, -high)
    low[0, 0] = max(2 - largest[0], 0.0) ** 2
    return low.ravel(), high.ravel()
