"""A MILP on the tangents of an unbalanced grid's exact model, with the power flow solved out of it.

What is left are the devices and the integers. Of the grid's many limits, it gets those that turn out to bind.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from acnet.case.record import Array
from acnet.formulations.derive import Derived, PlanColumns
from acnet.model.phasors import PHASORS
from acnet.solvers.affine import Affine, stack
from acnet.solvers.program import Program

_FOLLOWING = (*PHASORS, "leg_p_factor", "leg_q_factor", "w", "loss", "source_p", "source_q")
_AT_ONCE, _MOST_ROUNDS = 40, 30  # limits that are added, and how often
_BROKEN = 1e-7
_FAINT = 1e-9  # a slope below this is round-off


class PowerFlowRows:
    """Marks the columns that the power flow decides, and the rows by which it does."""

    def __init__(self, exact: Derived) -> None:
        compiled, program = exact.compiled, exact.compiled.program
        own = len(compiled.constraints) - len(program.cones)
        equal = program.row_lower == program.row_upper
        # The rows after the model's own each define a column, for a function within a function.
        defined = np.array([not variable.is_variable_type() for variable in compiled.variables])
        defined &= np.isinf(program.lower)
        self.columns = PlanColumns(exact).named(_FOLLOWING) | defined
        entries = abs(program.rows.matrix) @ self.columns
        for side in (program.terms.left, program.terms.right):
            entries += np.bincount(program.terms.row, abs(side.matrix) @ self.columns, len(entries))
        physics = exact.formulation.pyomo
        of_the_grid = [
            row.parent_block() is physics and row.parent_component().local_name != "q_balance"
            for row in compiled.constraints[:own]
        ]
        self.rows = np.flatnonzero(
            equal & (entries > 0) & np.append(of_the_grid, np.ones(len(equal) - own, bool))
        )


class Tangents:
    """At one point. Raises RuntimeError if the power flow does not settle its columns there."""

    def __init__(self, program: Program, at: Array, flow: PowerFlowRows) -> None:
        if len(flow.rows) != flow.columns.sum():
            raise RuntimeError("the power flow has not as many rows as columns")
        linear, self.follows = program.linearized(at, np.inf), flow.columns
        defining = linear.rows[flow.rows] - linear.row_lower[flow.rows]
        self._factors = splu(sparse.csc_array(defining.matrix[:, self.follows]))
        self._driving = Affine(defining.matrix[:, ~self.follows], defining.offset)
        self.acts = np.zeros(program.width, bool)  # marks the other columns that the power flow depends on
        self.acts[~self.follows] = abs(self._driving.matrix).sum(axis=0) > 0
        others = np.setdiff1d(np.arange(len(linear.rows)), flow.rows)
        limited = np.flatnonzero(self.follows & (np.isfinite(program.lower) | np.isfinite(program.upper)))
        itself = Affine(sparse.eye_array(program.width, format="csr")[limited], np.zeros(len(limited)))
        self._rows = stack(linear.rows[others], itself)
        self._lower = np.append(linear.row_lower[others], program.lower[limited])
        self._upper = np.append(linear.row_upper[others], program.upper[limited])
        self._known = (abs(self._rows.matrix) @ self.follows == 0) | (self._lower == self._upper)
        self._known_rows = self._condensed(self._rows[self._known])
        self._order = np.flatnonzero(self._known)

    def best(self, within: Program, solve: Callable[[Program], Array | None]) -> Array | None:
        """The best point for the objective, bounds and integers of `within`. `solve` solves a MILP."""
        kept = ~self.follows
        empty = Program.over(within.lower[kept], within.upper[kept], within.cost[kept])
        empty = replace(empty, integer=within.integer[kept], objective=self._condensed(within.objective))
        for _ in range(_MOST_ROUNDS):
            limits = self._lower[self._order], self._upper[self._order]
            if (chosen := solve(empty.with_rows(self._known_rows, *limits))) is None:
                return None
            x = np.zeros(within.width)
            x[kept], x[self.follows] = chosen, -self._factors.solve(self._driving(chosen))
            values = self._rows(x)
            excess = np.maximum(self._lower - values, values - self._upper) * ~self._known
            if not len(broken := np.flatnonzero(excess > _BROKEN)):
                return np.where(within.integer, np.round(x), x)
            # The worst are mostly neighbours that say the same, so they are taken from the whole ranking.
            added = broken[np.argsort(-excess[broken])][:: -(-len(broken) // _AT_ONCE)]
            self._known[added], self._order = True, np.append(self._order, added)
            self._known_rows = stack(self._known_rows, self._condensed(self._rows[added]))
        return None

    def _condensed(self, rows: Affine) -> Affine:
        """The same functions of the columns that are left."""
        through = sparse.csr_array(rows.matrix[:, self.follows])
        parts = [Affine(rows.matrix[:, ~self.follows], rows.offset)]
        reading = np.flatnonzero(np.diff(through.indptr))
        for some in np.array_split(reading, -(-len(reading) // _AT_ONCE)) if len(reading) else ():
            weights = -self._factors.solve(through[some].toarray().T, trans="T").T
            slopes = weights @ self._driving.matrix
            moved = Affine(
                sparse.csr_array(slopes * (np.abs(slopes) > _FAINT)), weights @ self._driving.offset
            )
            parts.append(moved.summed(some, len(rows)))
        return sum(parts[1:], parts[0])
