"""The relaxation of an unbalanced grid as a part for each snapshot, with prices on the rows between them."""

from dataclasses import replace
from functools import partial

import numpy as np

from acnet.algorithms.general.relaxed_nodes import Node, Part
from acnet.case.record import Array
from acnet.solvers.affine import Affine, stack

_SEVERAL = -2


class Periods:
    """At any prices, the least values of the parts add up to a bound on the whole."""

    def __init__(self, whole: Part, snapshot_of: Array) -> None:
        """`snapshot_of` has a number for each column. Those of no snapshot are a last part."""
        self._whole, program, count = whole, whole.program, len(whole.snapshots)
        self._home = np.full(program.width, count)
        for k, snapshot in enumerate(whole.snapshots):
            self._home[snapshot_of == snapshot_of[snapshot.totals.matrix.indices[0]]] = k
        cones = program.cones
        self._of_row, self._of_cone = (
            self._owner(program.rows),
            self._owner(cones.p, cones.q, cones.b, cones.c),
        )
        # A part has a copy of any other part's column that its grid reads.
        self.columns = [self._home == k for k in range(count + 1) if (self._home == k).any()]
        for marks, one in zip(self.columns, whole.snapshots, strict=False):
            marks[stack(*one.drawn, one.ratio, one.totals, one.squares).matrix.indices] = True

    @property
    def are_tied(self) -> bool:
        return bool((self._of_row == _SEVERAL).any() or (np.sum(self.columns, axis=0) > 1).any())

    def priced(self, root: Node) -> tuple[list[tuple[Part, Node]], float]:
        """The parts with their first nodes, and the constant. The prices are the root's multipliers, or 0."""
        program, parts = self._whole.program, []
        prices = 0.0 if root.multipliers is None else root.multipliers * (self._of_row == _SEVERAL)
        prices = np.where(
            np.isfinite(np.where(prices > 0, program.row_upper, program.row_lower)), prices, 0.0
        )
        limit = np.where(prices > 0, program.row_upper, np.where(prices < 0, program.row_lower, 0.0))
        cost = program.cost + prices @ program.rows.matrix
        for k, marks in enumerate(self.columns):
            change = partial(Affine.given, free=marks, x=np.zeros(program.width))
            own = program.on_rows(self._of_row == k)
            own = replace(
                own,
                lower=root.lower[marks],
                upper=root.upper[marks],
                integer=own.integer[marks],
                rows=change(own.rows),
                terms=replace(own.terms, left=change(own.terms.left), right=change(own.terms.right)),
                cones=own.cones[self._of_cone == k].each(change),
                implied=None,
            ).with_cost((cost * (self._home == k))[marks])
            snapshots = [one.given(change) for one in self._whole.snapshots[k : k + 1]]
            parts.append(
                (Part(own, snapshots), Node(own.lower, own.upper, known=root.known and root.known[k : k + 1]))
            )
        return parts, program.offset + float(prices @ (program.rows.offset - limit))

    def _owner(self, *sides: Affine) -> Array:
        """By row of these functions, the part that has all of its columns."""
        least, most = np.full(len(sides[0]), len(self._home)), np.full(len(sides[0]), -1)
        for entries in (side.matrix.tocoo() for side in sides):
            np.minimum.at(least, entries.row, self._home[entries.col])
            np.maximum.at(most, entries.row, self._home[entries.col])
        return np.where(least < most, _SEVERAL, np.maximum(most, 0))
