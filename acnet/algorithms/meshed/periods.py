"""A convex model of many periods, split into the devices and one power grid for each period.

The master has the devices and the switches. It knows the grids only by cuts: planes in the devices' set
points, which every plan keeps. A period gives one by dispatching its own devices with all else held.
"""

import math
import time
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from acnet.case.record import Array
from acnet.solvers.affine import Affine, stack
from acnet.solvers.cones import Cones
from acnet.solvers.conic import Conic
from acnet.solvers.duality import lagrangian
from acnet.solvers.program import Program

_PENALTY = 500.0  # on what a balance lacks. The largest cost is 100
_INSIDE, _WIDER = 1e-6, 1e-5  # an idle unit is left this much room, as the solver needs an interior
_FAINT = 1e-7  # of a cut's largest coefficient


@dataclass(frozen=True)
class Dispatch:
    x: Array  # on the period's columns
    cuts: Affine  # each is at most 0, on the columns of the whole
    lack: float  # of the balances


@dataclass(frozen=True)
class Period:
    """`program` has the period's columns, and then those for what its balances lack or have too much."""

    program: Program
    columns: Array  # their places in the whole
    width: int  # of the whole
    grid: Array  # marks the grid's columns
    free: Array  # marks those, and the set points that the dispatch may move
    of_grid: Array  # marks the grid's rows and then its cones

    def dispatch(self, whole: Array, deadline: float, matrices: bool) -> Dispatch:
        """With the other columns as they are in `whole`. Without `matrices`, it is the cone model's."""
        program, count = self.program, len(self.columns)
        at = np.pad(whole[self.columns], (0, program.width - count))
        room = _INSIDE * (program.integer & (program.lower < program.upper))
        at = np.clip(at, program.lower + room, program.upper - room)
        free = np.pad(self.free, (0, program.width - count), constant_values=True)
        held = replace(
            program,
            lower=np.where(free, program.lower, at),
            upper=np.where(free, program.upper, at),
            matrices=program.matrices if matrices else None,
        )
        found = Conic(held).certificate(deadline - time.time(), accuracy=1e-6)
        # The cut rests on the grid's constraints alone, and holds whatever the devices do.
        counted = np.pad(self.of_grid, (0, len(found.multipliers) - len(self.of_grid)), constant_values=True)
        upper = np.where(np.arange(program.width) < count, program.upper, 0.0)
        linear = replace(found.linear, lower=program.lower, upper=upper).with_cost(0 * at)
        kept = np.pad(~self.grid, (0, program.width - count))
        cuts = self._cut(lagrangian(linear, found.x, counted * found.multipliers, kept))
        return Dispatch(found.x[:count], cuts, math.inf if found.is_ray else float(found.x[count:].sum()))

    def _cut(self, plane: tuple[float, Array] | None) -> Affine:
        """A constant and its slopes as a scaled row. A faint slope is replaced by the least that it adds."""
        count, (offset, slopes) = len(self.columns), plane or (0.0, np.zeros(0))
        if not (size := np.abs(slopes).max(initial=0.0)):
            return Affine(sparse.csr_array((0, self.width)), np.zeros(0))
        slopes = slopes[:count] / size
        least = np.where(slopes > 0, self.program.lower[:count], self.program.upper[:count])
        faint = (np.abs(slopes) < _FAINT) & np.isfinite(least)
        constant = np.array([offset / size + slopes[faint] @ least[faint]])
        return Affine.from_entries(np.zeros(count, int), self.columns, slopes * ~faint, constant, self.width)


def dispatch_all(periods: list[Period], whole: Array, deadline: float, matrices: bool) -> list[Dispatch]:
    return [period.dispatch(whole, deadline, matrices) for period in periods]


def split(program: Program, grid: Array, period: Array) -> tuple[Program, list[Period]]:
    """The master and the periods. `grid` marks the grids' columns, and `period` is -1 where there is none.

    The master has all columns, and one more for each grid that has a cost, such as its losses. The grids' own
    integers, which are their taps, are relaxed.
    """
    numbers = np.unique(period[grid])
    program, period = _with_grid_costs(replace(program, integer=program.integer & ~grid), grid, period)
    grid = np.pad(grid, (0, program.width - len(grid)))
    count, cones = len(program.rows), program.cones
    uses = sparse.csr_array(
        sparse.vstack([abs(program.rows.matrix), sum(abs(side.matrix) for side in vars(cones).values())])
    )
    of_grids = uses @ grid > 0
    master = replace(
        program.on_rows(np.flatnonzero(~of_grids[:count])),
        cones=cones[np.flatnonzero(~of_grids[count:])],
        matrices=None,
    )
    master = master.with_rows(_first_planes(master.cones, master.lower, master.upper), -math.inf, 0.0)
    return master, [_period(program, uses, grid, period == number) for number in numbers]


def _with_grid_costs(program: Program, grid: Array, period: Array) -> tuple[Program, Array]:
    """Move each grid's cost to a new column that is at least as large. Also gives each column's period."""
    cost, width = program.cost, program.width
    paying = np.flatnonzero(grid & (cost != 0))
    numbers, row = np.unique(period[paying], return_inverse=True)
    sums = Affine.from_entries(row, paying, cost[paying] / 100, np.zeros(len(numbers)), width)
    least = sums.range(program.lower, program.upper)[0]
    program = program.with_cost(cost * ~grid, program.offset).with_columns(least, math.inf, 100.0)
    rows = sparse.hstack([sums.matrix, -sparse.eye_array(len(numbers))], format="csr")
    return program.with_rows(rows, -math.inf, 0.0), np.append(period, numbers)


def _period(program: Program, uses: sparse.csr_array, grids: Array, own: Array) -> Period:
    """`own` marks the period's columns, and `uses` has the columns in each row and then in each cone."""
    grid, count = grids & own, len(program.rows)
    movable = np.flatnonzero(own & ~program.integer)
    part = uses[:, movable]
    # The dispatch may move each continuous column that a run of constraints joins to the grid.
    group = connected_components(part.T @ part, directed=False)[1]
    free = np.zeros(program.width, bool)
    free[movable[np.isin(group, group[grid[movable]])]] = True
    chosen, of_grid = uses @ free > 0, uses @ grid > 0  # marks on the constraints
    used = chosen @ uses > 0  # and on the columns that the chosen ones need
    rows, matrices = np.flatnonzero(chosen[:count]), program.matrices
    if matrices:
        matrices = matrices[np.bincount(matrices.owner, abs(matrices.entries.matrix) @ grid) > 0]
        used |= abs(matrices.entries.matrix).sum(0) > 0

    def narrow(part: Affine) -> Affine:
        return Affine(part.matrix[:, used], part.offset)

    wider = np.where(of_grid[rows], 0.0, _WIDER)
    local = replace(
        Program.over(program.lower[used], program.upper[used], (program.cost * free)[used]),
        integer=program.integer[used],
        cones=program.cones[np.flatnonzero(chosen[count:])].each(narrow),
        matrices=matrices and matrices.each(narrow),
        implied=None if program.implied is None else program.implied[used],
    )
    # A row that joins the grid to a device may be missed, at a price.
    joining = np.flatnonzero((of_grid & (uses @ (~grid & (program.lower < program.upper)) > 0))[rows])
    misses = sparse.eye_array(len(rows), format="csr")[:, joining]
    body = narrow(program.rows[rows])
    body = Affine(sparse.csr_array(sparse.hstack([body.matrix, misses, -misses])), body.offset)
    local = local.with_columns(np.zeros(2 * len(joining)), math.inf, _PENALTY)
    local = local.with_rows(body, program.row_lower[rows] - wider, program.row_upper[rows] + wider)
    return Period(local, np.flatnonzero(used), program.width, grid[used], free[used], of_grid[chosen])


def _first_planes(cones: Cones, lower: Array, upper: Array) -> Affine:
    """Tangents of the cones that are a square, such as a unit's cost, spread over the range of its root."""
    (low, high), most = cones.p.range(lower, upper), cones.c.range(lower, upper)[1]
    squares = np.flatnonzero(cones.q.constant & np.isfinite(high - low) & (most > 0) & (most < math.inf))
    cones, planes = cones[squares], []
    for share in (0.0, 0.25, 0.5, 0.75, 1.0):
        slope = (low + share * (high - low))[squares] / most[squares]
        planes.append(cones.p.times(2 * slope) + cones.b.times(-1.0) + cones.c.times(-(slope**2)))
    return stack(*planes)
