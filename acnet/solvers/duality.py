"""A lower bound on a convex program from a local solver's point and multipliers, converged or not."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from acnet.case.record import Array
from acnet.solvers.program import Affine, Cones, Program

_ROUNDS = 8
_ROUND_OFF = 1e-14


def dual_bound(program: Program, x: Array, multipliers: Array) -> float | None:
    """Weak duality. The multipliers are those of the rows, then those of the cones.

    Each cone is replaced by a plane that it lies behind. The Lagrangian is then linear, and is minimized over
    the variables' bounds. Where it falls towards a side with no bound, the multipliers are moved until it is
    level there, to round-off. If that fails there is no bound.
    """
    if not (np.isfinite(x).all() and np.isfinite(multipliers).all()):
        return None
    linear = program.with_rows(_planes(program.cones, x), -np.inf, 0.0)
    matrix, cost = linear.rows.matrix, program.cost
    least = np.where(np.isfinite(linear.row_lower), -np.inf, 0.0)
    most = np.where(np.isfinite(linear.row_upper), np.inf, 0.0)
    y, levelled = np.clip(multipliers, least, most), np.zeros(len(cost), dtype=bool)
    for _ in range(_ROUNDS):
        slope = cost + y @ matrix
        end = np.where(slope > 0, program.lower, program.upper)
        noise = _ROUND_OFF * (np.abs(y) @ abs(matrix) + np.abs(cost).max(initial=0.0))
        falling = np.isinf(end) & (np.abs(slope) > noise)
        if not falling.any():
            limit = np.where(y > 0, linear.row_upper, np.where(y < 0, linear.row_lower, 0.0))
            constant = program.offset + y @ (linear.rows.offset - limit)
            bound = float(
                constant + slope @ np.where(np.isinf(end), np.clip(x, linear.lower, linear.upper), end)
            )
            return bound if np.isfinite(bound) else None
        levelled |= falling | (np.isinf(program.lower) & np.isinf(program.upper))
        # An inequality's multiplier moves in proportion to itself, so that it keeps its sign.
        freedom = np.abs(y) + (linear.row_lower == linear.row_upper)
        y = np.clip(y - _correction(matrix[:, levelled], freedom, slope[levelled]), least, most)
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
