"""What any multipliers prove of a convex program, whether or not the solver that gave them converged."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from acnet.case.record import Array
from acnet.solvers.affine import Affine
from acnet.solvers.cones import Cones
from acnet.solvers.program import Program

_ROUNDS = 8
_ROUND_OFF = 1e-14


def dual_bound(program: Program, x: Array, multipliers: Array) -> float | None:
    """Weak duality. The multipliers are those of the rows, then those of the cones.

    Each cone is replaced by a plane that it lies behind. The Lagrangian is then linear, and is minimized over
    the variables' bounds.
    """
    if not np.isfinite(x).all():
        return None
    linear = program.with_rows(_planes(program.cones, x), -np.inf, 0.0) if len(program.cones) else program
    least = lagrangian(linear, x, multipliers, np.zeros(len(x), bool))
    return None if least is None else least[0]


def lagrangian(linear: Program, x: Array, multipliers: Array, kept: Array) -> tuple[float, Array] | None:
    """A constant and slopes on the `kept` columns, whose sum is at most the objective wherever the rows hold.

    The other columns are minimized out over their bounds. Where the Lagrangian falls towards a side with no
    bound, the multipliers are moved until it is level there, to round-off. If that fails there is none.
    """
    if not np.isfinite(multipliers).all():
        return None
    matrix, cost = linear.rows.matrix, linear.cost
    least = np.where(np.isfinite(linear.row_lower), -np.inf, 0.0)
    most = np.where(np.isfinite(linear.row_upper), np.inf, 0.0)
    y, levelled = np.clip(multipliers, least, most), np.zeros(len(cost), dtype=bool)
    for _ in range(_ROUNDS):
        slope = cost + y @ matrix
        end = np.where(kept, 0.0, np.where(slope > 0, linear.lower, linear.upper))
        noise = _ROUND_OFF * (np.abs(y) @ abs(matrix) + np.abs(cost).max(initial=0.0))
        falling = np.isinf(end) & (np.abs(slope) > noise)
        if not falling.any():
            limit = np.where(y > 0, linear.row_upper, np.where(y < 0, linear.row_lower, 0.0))
            constant = linear.offset + y @ (linear.rows.offset - limit)
            constant += slope @ np.where(np.isinf(end), np.clip(x, linear.lower, linear.upper), end)
            return (float(constant), slope * kept) if np.isfinite(constant) else None
        levelled |= falling | (np.isinf(linear.lower) & np.isinf(linear.upper) & ~kept)
        # An inequality's multiplier moves in proportion to itself, so that it keeps its sign.
        freedom = np.abs(y) + (linear.row_lower == linear.row_upper)
        moved = np.clip(y - _correction(matrix[:, levelled], freedom, slope[levelled]), least, most)
        # A column in one row, and with no cost, is level only once that row's multiplier is exactly 0.
        y = np.where(np.abs(moved) < 1e-9 * np.abs(y), 0.0, moved)
    return None


def _planes(cones: Cones, x: Array) -> Affine:
    """The gradient of p² + q² − b c at a point of each cone near x. It is at most 0 on the whole cone."""
    p, q, b, c = cones.p(x), cones.q(x), np.maximum(cones.b(x), 0.0), np.maximum(cones.c(x), 0.0)
    shrink = np.minimum(1.0, np.sqrt(b * c / np.maximum(p**2 + q**2, 1e-300)))
    return (
        cones.p.times(2 * p * shrink) + cones.q.times(2 * q * shrink) + cones.b.times(-c) + cones.c.times(-b)
    )


def _correction(columns: sparse.csr_array, freedom: Array, slope: Array) -> Array:
    """The least change of the multipliers, weighed by their freedom, that adds `slope` to these columns."""
    weighted = sparse.diags_array(freedom) @ columns
    normal = columns.T @ weighted
    # The columns may depend on each other, as angles with no reference do.
    ridge = sparse.diags_array(1e-13 * normal.diagonal() + (normal.diagonal() == 0))
    try:
        return weighted @ splu(sparse.csc_array(normal + ridge)).solve(slope)
    except RuntimeError:
        return np.zeros(len(freedom))
