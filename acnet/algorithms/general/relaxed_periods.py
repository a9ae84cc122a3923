"""The relaxation of an unbalanced grid as a part for each snapshot, with prices on the rows between them."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from acnet.algorithms.general.relaxed_nodes import Node, Part
from acnet.case.record import Array
from acnet.formulations.phases.snapshot import Snapshot
from acnet.multiphase.flow import Flow, Tangent
from acnet.multiphase.network import Network
from acnet.solvers.affine import Affine, stack
from acnet.solvers.conic import Conic

_SEVERAL = -2
_STEP = 1e-4  # of a column, for a difference of the totals


class Periods:
    """At any prices, the least values of the parts add up to a bound on the whole."""

    def __init__(self, whole: Part, snapshot_of: Array) -> None:
        """`snapshot_of` has a number for each column. Those of no snapshot are a last part."""
        self._whole, program, count = whole, whole.program, len(whole.snapshots)
        self._home = np.full(program.width, count)
        for k, snapshot in enumerate(whole.snapshots):
            self._home[snapshot_of == snapshot_of[snapshot.totals.matrix.indices[0]]] = k
        cones, self._free = program.cones, program.lower < program.upper
        self._of_row, self._of_cone = (
            self._owner(program.rows),
            self._owner(cones.p, cones.q, cones.b, cones.c),
        )
        # A part has a copy of each fixed column, and of any other that its grid reads.
        self.columns = [(self._home == k) | ~self._free for k in range(count + 1) if (self._home == k).any()]
        for marks, one in zip(self.columns, whole.snapshots, strict=False):
            marks[stack(*one.drawn, one.ratio, one.totals, one.squares).matrix.indices] = True

    @property
    def are_tied(self) -> bool:
        return bool((self._of_row == _SEVERAL).any() or (np.sum(self.columns, axis=0) > 1)[self._free].any())

    def estimated_prices(self, x: Array | None, seconds: float) -> Array | None:
        """The rows' multipliers with each grid linearized at x, or in the middle, and without its limits."""
        program = linear = self._whole.program
        if x is None:
            x = np.asarray(np.nan_to_num([program.lower, program.upper], posinf=0.0, neginf=0.0).mean(axis=0))
        for snapshot in self._whole.snapshots:
            if (totals := totals_near(snapshot, x)) is None:
                return None
            linear = linear.with_rows(snapshot.totals - totals, 0.0, 0.0)
        found = Conic(linear).certificate(seconds)
        return found.multipliers[: len(program.rows)] if found.solved else None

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
        """By row of these functions, the part that has all of its free columns."""
        least, most = np.full(len(sides[0]), len(self._home)), np.full(len(sides[0]), -1)
        for entries in (side.matrix.tocoo() for side in sides):
            free = self._free[entries.col]
            np.minimum.at(least, entries.row[free], self._home[entries.col[free]])
            np.maximum.at(most, entries.row[free], self._home[entries.col[free]])
        return np.where(least < most, _SEVERAL, np.maximum(most, 0))


def totals_near(snapshot: Snapshot, x: Array) -> Affine | None:
    """The loss and the sources' powers, to first order in the devices' powers."""
    (p, q), ratio = snapshot.drawn, snapshot.network.ratio.copy()
    ratio[snapshot.tapped] = np.clip(snapshot.ratio(x), *snapshot.ratio_ends.T)
    network, drawn = Network(snapshot.network.wiring, snapshot.network.closed, ratio), p(x) + 1j * q(x)
    state = Flow(network, snapshot.legs, drawn).solve(drawn)
    if not np.isfinite(state).all():
        return None
    read = np.unique(stack(p, q).matrix.indices)
    more = (p.matrix + 1j * q.matrix)[:, read].toarray().T * snapshot.legs.fed(network)
    moves = Tangent(network, snapshot.legs, drawn, state).to_power(more)
    states = np.column_stack([state, state[:, None] + _STEP * moves])
    supplied = network.supplied(states)
    totals, slopes = (
        np.vstack([network.loss(states), supplied.real, supplied.imag]),
        np.zeros((len(snapshot.totals), len(x))),
    )
    slopes[:, read] = (totals[:, 1:] - totals[:, :1]) / _STEP
    return Affine(sparse.csr_array(slopes), totals[:, 0] - slopes @ x)
