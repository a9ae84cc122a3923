"""The devices' integers for given topologies: by rounding, and by a mixed-integer step."""

from math import inf

import numpy as np

from acnet.algorithms.radial.dispatch import QpStep
from acnet.case.record import Array
from acnet.solvers.affine import Affine
from acnet.solvers.job import Job, Outcome
from acnet.solvers.outer import OuterApproximation
from acnet.solvers.presolve import Contradiction, presolve
from acnet.solvers.program import Program

SLACK = 1e-6  # by which rounding may break a row, and still count as free
KNOTS = 0.004 * 2.2 ** np.arange(8)  # changes of flow, in typical powers, at which their squares are exact
NODES = 300  # of branch and bound in one step
ATTEMPTS, SELECTIVE = 6, 3  # solves in all, and those after which not yet every integer is branched on


def rounded(program: Program, x: Array) -> tuple[Array, Array]:
    """x with each integer on the side where it breaks its rows least, and which of them do break one."""
    columns = np.flatnonzero(program.integer)
    entries, activity = program.rows.matrix[:, columns].tocoo(), program.rows(x)
    sides = np.array([np.floor(x[columns]), np.ceil(x[columns])])
    broken = np.zeros(sides.shape)
    for side, worst in zip(sides, broken, strict=True):
        moved = activity[entries.row] + entries.data * (side - x[columns])[entries.col]
        beyond = np.maximum(program.row_lower[entries.row] - moved, moved - program.row_upper[entries.row])
        np.maximum.at(worst, entries.col, beyond)
    down, up = broken + 1e-9 * np.abs(sides - x[columns])  # if both break as much, the nearer side
    whole, hard = x.copy(), np.zeros(len(x), bool)
    whole[columns], hard[columns] = np.where(up < down, sides[1], sides[0]), broken.min(0) > SLACK
    return whole, hard


def solve_mixed(outer: OuterApproximation, hard: Array) -> tuple[Outcome, Array | None]:
    """Most integers, such as a store's mode, can be rounded for nothing, and only slow the search down.

    So it branches on the `hard` ones, and adds to them any that its solution cannot round.
    """
    program = outer.program
    for attempt in range(ATTEMPTS):
        outer.integers = np.flatnonzero(hard).astype(np.int32)
        outcome, x = outer.run(whole=True)
        if x is None:
            return outcome, None
        whole, more = rounded(program, x)
        if outcome != "optimal" or not (more & ~hard).any():
            break
        hard |= more if attempt < SELECTIVE else program.integer
    return outcome, whole


def integers_near(step: QpStep, x: Array, gap: float, seconds: float, freely: bool) -> Array | None:
    """The best integers in a step from the relaxed dispatch x. Those that are whole stay, unless `freely`."""
    program = _piecewise(step)
    start = np.pad(x, (0, program.width - len(x)))
    whole, hard = rounded(program, start)
    stay = program.integer & (np.abs(start - whole) < 1e-4) & (not freely)
    try:
        reduced = presolve(program.fixing(stay, whole[stay]))
    except Contradiction:
        return None
    outer = OuterApproximation(Job(reduced.program, start[reduced.kept], seconds))
    outer.cut(start[reduced.kept], deeper_than=-0.05)
    outer.refine(gap)
    outer.set(mip_rel_gap=gap, mip_max_nodes=NODES, mip_allow_restart=False)
    found = solve_mixed(outer, hard[reduced.kept])[1]
    return None if found is None else reduced.expand(found)[: len(x)]


def _piecewise(step: QpStep) -> Program:
    """The step as a linear program: each change of flow is a sum of ever dearer parts, up and down."""
    count, width = len(step.curvature), step.program.width
    knots = np.append(0.0, KNOTS)
    most, slope = np.append(np.diff(knots)[:-1], inf), knots[1:] + knots[:-1]
    parts = 2 * len(most)
    program = step.program.with_columns(
        np.zeros(count * parts), np.tile(most, 2 * count), np.outer(step.curvature, np.tile(slope, 2)).ravel()
    )
    row = np.append(np.arange(count).repeat(parts), np.arange(count))
    column = np.append(width + np.arange(count * parts), step.size + np.arange(count))
    value = np.append(np.tile(np.repeat([1.0, -1.0], len(most)), count), -np.ones(count))
    return program.with_rows(
        Affine.from_entries(row, column, value, np.zeros(count), program.width), 0.0, 0.0
    )
