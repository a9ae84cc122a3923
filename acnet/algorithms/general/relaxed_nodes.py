"""One node of the search for a bound on an unbalanced grid: narrow its ranges, and solve its relaxation."""

import time
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np

from acnet.algorithms.run import OutOfTime
from acnet.case.record import Array
from acnet.formulations.phases.cutoff import below_cutoff
from acnet.formulations.phases.reading import assumptions
from acnet.formulations.phases.slopes import Linearized
from acnet.formulations.phases.snapshot import Relaxed, Snapshot
from acnet.multiphase.ranges import Known, Ranges
from acnet.solvers.cones import semidefinite
from acnet.solvers.conic import Certificate, Conic
from acnet.solvers.draft import Draft
from acnet.solvers.presolve import Contradiction, presolve
from acnet.solvers.program import Program

# Inputs up to which the power flow is linearized: at once, and after a first solve has left a gap.
_FEW_INPUTS, _MOST_INPUTS = 500, 3000
_INPUTS_IN_A_SECOND = 700  # the time to linearize grows with their cube
_NARROWER = 0.6  # the share of the voltages' ranges that is left, below which a node is solved again
_ON_FRACTION = 30.0  # a fraction of a bank's step gains far more than one of a tap's, which is small
_NARROWINGS = 3  # before one solve, for as long as each shrinks the range of an integer


@dataclass(frozen=True)
class Part:
    """The devices' program, and the snapshots of the grid that are tied to it."""

    program: Program
    snapshots: list[Snapshot]


@dataclass(frozen=True)
class Node:
    """Some of the plans, none of which is below `bound`. Those below `ceiling` keep its bounds and ranges."""

    lower: Array
    upper: Array
    bound: float = -inf
    ceiling: float = inf
    known: list[Known] | None = None  # by snapshot
    x: Array | None = None  # the devices' columns in its solution
    multipliers: Array | None = None  # of the devices' rows
    influence: Array | None = None  # by column, how far one unit of it moves the voltages
    narrowed: bool = False  # whether it has shrunk so much since its solve that another is worth while
    notes: list[str] = field(default_factory=list)


def solved(part: Part, node: Node, cutoff: float, seconds: float) -> Node:
    """The node with a bound of its own, and narrowed to what lies below the cutoff.

    If the time does not suffice, it stays as it is and has no solution.
    """
    ends, node = time.monotonic() + seconds, replace(node, x=None, narrowed=False, notes=[])

    def tick() -> None:
        if time.monotonic() > ends:
            raise OutOfTime

    affordable = _INPUTS_IN_A_SECOND * (max(seconds, 0.0) / 3 / max(len(part.snapshots), 1)) ** (1 / 3)
    most_inputs = min(_MOST_INPUTS if node.known else _FEW_INPUTS, affordable)
    try:
        box, each = _Box(part, node), []
        for k, snapshot in enumerate(part.snapshots):
            tick()
            each.append(box.ranges(snapshot, node.known[k] if node.known else None, most_inputs, node.notes))
        draft = Draft(replace(part.program, lower=box.lower, upper=box.upper))
        grids = [Relaxed(draft, *pair, tick) for pair in zip(part.snapshots, each, strict=True)]
    except Contradiction:
        return replace(node, bound=node.ceiling)
    except OutOfTime:
        return node
    program = draft.program(part.program.objective)
    found = Conic(program).certificate(ends - time.monotonic())
    own, known = found.bound(), [ranges.known for ranges in each]
    if not found.solved:  # multipliers that run off without end may show that there is no point
        own = max(own, replace(found, status="PrimalInfeasible").bound())
    node = replace(node, bound=min(max(own, node.bound), node.ceiling))
    if found.is_ray or own == inf:
        return node
    if grids and -inf < own < cutoff < inf:
        duals, node = _dual_matrices(program, found), replace(node, ceiling=min(node.ceiling, cutoff))
        for k, grid in enumerate(grids):
            known[k], box.lower, box.upper = below_cutoff(
                grid, duals[grid.matrices], cutoff - own, box.lower, box.upper
            )
        try:
            box.settle()
        except Contradiction:
            return replace(node, bound=node.ceiling)
    before, after = (sum((one.high - one.low).sum() for one in both) for both in (each, known))
    can_linearize = not node.known and any(
        _FEW_INPUTS < len(one.ports.inputs) <= _MOST_INPUTS for one in each
    )
    return replace(
        node,
        lower=box.lower,
        upper=box.upper,
        known=known,
        x=found.x[: part.program.width],
        multipliers=found.multipliers[: len(part.program.rows)],
        influence=box.influence,
        narrowed=bool(found.solved and (after < _NARROWER * before or can_linearize)),
    )


def successors(part: Part, node: Node) -> list[Node]:
    """What to solve in place of a solved node: itself if it has shrunk, its two halves, or nothing."""
    if node.x is None or node.influence is None:
        return []
    if node.narrowed:
        return [node]
    free = part.program.integer & (node.lower < node.upper)
    x = np.clip(node.x, node.lower, node.upper)
    # The range of a tap or a bank loosens the relaxation even where its value is whole.
    fraction, weight = np.where(free, np.abs(x - np.round(x)), 0.0), np.full(len(x), _ON_FRACTION)
    for snapshot in part.snapshots:
        weight[snapshot.ratio.matrix.indices] = 0.0
    on_grid = node.influence * (np.where(free, node.upper - node.lower, 0.0) + weight * fraction)
    elsewhere = fraction * (node.influence == 0)
    score = elsewhere if elsewhere.max() > 0.01 else on_grid if on_grid.any() else fraction - 1e-4
    if score[k := int(score.argmax())] <= 0:
        return []
    margin = (node.upper[k] - node.lower[k]) / 3
    last = np.floor(np.clip(x[k], node.lower[k] + margin, node.upper[k] - margin) if margin < inf else x[k])
    lower, upper = node.lower.copy(), node.upper.copy()
    lower[k], upper[k] = last + 1, last
    return [replace(node, upper=upper), replace(node, lower=lower)]


class _Box:
    """Bounds on the devices' columns. Each step raises Contradiction if they leave no plan."""

    def __init__(self, part: Part, node: Node) -> None:
        self.program, self.lower, self.upper = part.program, node.lower, node.upper
        self.influence = np.zeros(part.program.width)
        self.settle()

    def settle(self) -> None:
        """Round the integers' bounds, and take what follows from the devices' rows."""
        if (self.lower > self.upper + 1e-8).any():
            raise Contradiction
        reduced = presolve(replace(self.program, lower=np.minimum(self.lower, self.upper), upper=self.upper))
        self.lower, self.upper = reduced.expand(reduced.program.lower), reduced.expand(reduced.program.upper)

    def ranges(self, snapshot: Snapshot, known: Known | None, most_inputs: float, notes: list[str]) -> Ranges:
        for left in reversed(range(_NARROWINGS)):
            ranges, before = snapshot.ranges(self.lower, self.upper, known), self._integer_room()
            notes += assumptions(ranges)
            if ranges.empty:
                raise Contradiction
            if not 0 < len(ranges.ports.inputs) <= most_inputs:
                break
            linearized = Linearized(snapshot, ranges)
            linearized.narrow()
            if ranges.empty:
                raise Contradiction
            self.influence = np.maximum(self.influence, linearized.influence())
            self.lower, self.upper = linearized.bounds(self.lower, self.upper)
            self.settle()
            if not left or self._integer_room() == before:
                break
            known = ranges.known
        return ranges

    def _integer_room(self) -> float:
        return float((self.upper - self.lower)[self.program.integer].sum())


def _dual_matrices(program: Program, found: Certificate) -> list[Array]:
    """One for each matrix, and semidefinite, as the bound has used them."""
    assert program.matrices
    duals: dict[int, Array] = {}
    for (which, _), stacked in zip(program.matrices.by_order(), found.on_matrices, strict=True):
        duals.update(zip(which.tolist(), semidefinite(stacked), strict=True))
    return [duals[k] for k in range(len(duals))]
