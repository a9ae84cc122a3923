"""Moves of several taps and banks at once, for a feeder with too many settings to try them one by one.

An integer program on the limits' tangents only proposes each move.
"""

from collections.abc import Iterator

import numpy as np

from acnet.case.record import Array

_MOST_STEPS = (8, 3, 1)  # of one tap in one move, as the tangents are trusted less and less
_CAUTION = 0.03  # the share of each step's effect that is left as room for the limits' curvature
_RELUCTANCE = 1e-4  # the charge on a step, so that the taps which do not help stay put
_MOST_NODES = 200  # of the program's search


def proposed_moves(excess: Array, per_step: Array, per_rise: Array, room: Array) -> Iterator[Array]:
    """Steps after which the limits hold at the same output, and the output can rise the most.

    `per_step` is by limit and control, and `per_rise` is each limit's change over the largest rise that
    counts. `room` has the steps that each control can take up, and then down.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import

    count = per_step.shape[1]
    effects = np.hstack([per_step, -per_step]) + _CAUTION * np.abs(np.tile(per_step, 2))
    # Where the output lowers a limit's excess, the same output is the harder test.
    rows = np.column_stack([effects, np.maximum(per_rise, 0.0)])
    for most in _MOST_STEPS:
        upper = np.append(np.minimum(room, most), 1.0)
        near = excess + np.maximum(rows, 0.0) @ upper > 0
        scale = np.maximum(np.abs(rows[near]).max(axis=1), 1e-9)
        found = milp(
            np.append(np.full(2 * count, _RELUCTANCE), -1.0),
            constraints=LinearConstraint(rows[near] / scale[:, None], ub=-excess[near] / scale),
            integrality=np.append(np.ones(2 * count), 0),
            bounds=Bounds(0.0, upper),
            options={"node_limit": _MOST_NODES, "mip_rel_gap": 0.01},
        )
        if found.x is not None:
            yield np.round(found.x[:count] - found.x[count:-1]).astype(int)
