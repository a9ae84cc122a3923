"""The Lagrange multipliers at a program's optimum, from the point alone.

They are the duals of a quadratic program in the step from that point: the same objective, the tangents of the
constraints, and a cost on the step's length. So they do not depend on which search found the point, and a
point that is a little off the optimum still has some.
"""

from dataclasses import dataclass, replace

import numpy as np

from acnet.case.record import Array
from acnet.solvers.affine import Affine
from acnet.solvers.conic import Conic
from acnet.solvers.program import Program

_FAR = 1e-2  # a limit that is further off than this cannot bind
# Where two limits say the same, the multiplier goes to the one with less room: a variable's own bound.
_BOUND_ROOM, _ROW_ROOM = 1e-7, 1e-5
_STEP = 1e-4  # the unit of the step, so that the solver's tolerance is far below that room
_NOISE = 2e-5  # of a typical cost


@dataclass(frozen=True)
class Multipliers:
    """What the objective gains as a limit is raised by one. That of a lower limit is negative."""

    rows: Array
    cones: Array  # as p² + q² − b c ≤ limit
    bounds: Array
    error: float  # the most by which a slope of the Lagrangian is not 0, as a share of the largest price


def multipliers(program: Program, x: Array, seconds: float, loose: Array | None = None) -> Multipliers | None:
    """With the integers held. `loose` marks the columns whose bounds only repeat what the rows say."""
    program = program.without_implied_bounds().with_integers_at(x)
    loose = np.zeros(program.width, bool) if loose is None else loose
    linear, free = program.linearized(x, np.inf), (program.lower < program.upper) | loose
    count, value = len(program.rows), linear.rows(x)
    rows = Affine(linear.rows.matrix[:, free], 0 * value)
    room = np.where(np.arange(len(value)) < count, _ROW_ROOM, _BOUND_ROOM)
    equal = linear.row_lower == linear.row_upper
    below, above = (
        np.where(equal, 0.0, _room(way, room)) for way in (value - linear.row_lower, linear.row_upper - value)
    )
    near = np.flatnonzero((np.minimum(below, above) < np.inf) & ~rows.constant)
    room, cost = np.where(loose, 10 * _ROW_ROOM, _BOUND_ROOM), program.cost[free]
    step = Program.over(-_room(x - program.lower, room)[free], _room(program.upper - x, room)[free], cost)
    step = step.with_rows(rows[near], -below[near], above[near])
    if program.matrices:
        matrices, entries = program.matrices, program.matrices.entries
        at = entries(x)
        for which, places in matrices.by_order():
            at[places.diagonal(axis1=1, axis2=2)] += (
                np.maximum(matrices.excess(x)[which, None], 0) + _BOUND_ROOM
            )
        # In steps of the usual unit these constants would be too large for the solver.
        step = replace(step, matrices=replace(matrices, entries=Affine(_STEP * entries.matrix[:, free], at)))
    typical = float(np.median(np.abs(cost[cost != 0]))) if cost.any() else 1.0
    curvature = np.full(len(cost), typical * _STEP / 2)
    if not len(cost) or (found := Conic(step).solve(curvature, seconds, accuracy=1e-8)) is None:
        return None
    on_rows, bounds = np.zeros(len(value)), np.zeros(program.width)
    on_rows[near] = found.multipliers
    bounds[free] = found.on_bounds
    largest = max(np.abs(on_rows).max(initial=0.0), typical)
    on_rows[~equal & (np.abs(on_rows) < _NOISE * typical)] = 0.0
    bounds[np.abs(bounds) < _NOISE * typical] = 0.0
    cones = on_rows[count:] / np.maximum(program.cones.b(x) + program.cones.c(x), 1e-12)
    return Multipliers(on_rows[:count], cones, bounds, np.abs(2 * curvature * found.x).max() / largest)


def _room(slack: Array, more: Array) -> Array:
    return np.where(slack > _FAR, np.inf, (np.maximum(slack, 0.0) + more) / _STEP)
