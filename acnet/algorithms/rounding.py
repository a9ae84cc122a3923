"""Whole numbers near a relaxed point that keep the rules of the devices and of the topology.

Rounding each variable alone would break minimum times, leave a loop closed or choose two taps. So the nearest
point is found by a small MILP: the model's linear rows, without those of the power flow.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from acnet.case.record import Array
from acnet.solvers.program import Affine, Program


def relaxed(program: Program) -> Program:
    return replace(program, integer=np.zeros_like(program.integer))


def concentrated(x: Array, groups: Iterable[Sequence[int]]) -> Array:
    """Turn five like units that are each on by 0.3 into one that is on, one at 0.5 and three that are off.

    An interior-point method shares a load evenly among like units, and rounding would start all or none.
    Within a group, such as the units in one period, those with the same fraction are taken to be alike.
    """
    x = x.copy()
    for group in groups:
        columns = np.array(group)
        fractions = x[columns].round(4)
        for fraction in np.unique(fractions):
            alike = columns[fractions == fraction]
            x[alike] = np.clip(x[alike].sum() - np.arange(len(alike)), 0.0, 1.0)
    return x


def nearest(program: Program, x: Array, flows: Array, threshold: Array | float = 0.5) -> Program:
    """The MILP. `flows` marks the branch flows. A fraction above `threshold` would rather go up."""
    none = np.arange(0)
    keep = abs(program.rows.matrix) @ flows.astype(float) == 0
    keep[program.terms.row] = False
    # Each integer chooses between two neighbours, so its distance from x is linear.
    below = np.clip(np.floor(x), program.lower, np.maximum(program.upper - 1, program.lower))
    lower = np.where(program.integer, below, program.lower)
    upper = np.where(program.integer, np.minimum(below + 1, program.upper), program.upper)
    rising = np.where(program.integer & (lower < upper), threshold - (x - below), 0.0)
    # The distance counts from 1 at the nearest corner, so that a relative gap means something.
    least = rising @ np.where(program.integer, below, 0.0) + np.minimum(rising, 0.0).sum()
    return Program(
        lower=lower,
        upper=upper,
        integer=program.integer,
        objective=Affine(sparse.csr_array(rising[None, :]), np.array([1.0 - least])),
        rows=program.rows[keep],
        row_lower=program.row_lower[keep],
        row_upper=program.row_upper[keep],
        terms=program.terms[none],
        cones=program.cones[none],
    )
