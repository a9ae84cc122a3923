"""One quadratic program: the devices' rows, with each snapshot's power flow expanded about a point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from acnet.algorithms.unbalanced.expansion import Expansion
from acnet.algorithms.unbalanced.point import Point, Snapshot, Weights
from acnet.case.record import Array
from acnet.solvers.affine import Affine, columns, stack
from acnet.solvers.cones import Cones
from acnet.solvers.conic import Conic, ConicSolution
from acnet.solvers.program import Program

_ROWS_AT_ONCE = 25
_MISMATCH = 100.0  # what a unit of it in an output costs, as a multiple of one beyond a limit
_TRACE = 1e-7  # of the objective: what an interior point leaves on a row that does not bind
_NEAR = 0.25  # of the ranges and the weights: within this, the second derivatives are not found again
_SECONDS = 60.0


@dataclass(frozen=True)
class Devices:
    """A program, and what the snapshots have to agree with, one after the other."""

    program: Program
    decisions: Affine  # with a tap by its position
    outputs: Affine
    used: Array  # by snapshot and output, whether anything depends on it

    @staticmethod
    def priced(snapshot: Snapshot, weights: Weights) -> "Devices":
        """For one snapshot by itself, whose decisions and outputs only have these prices."""
        cost, count = np.append(-weights.prices, weights.outputs), len(snapshot.low)
        ends, powers = np.outer([-np.inf, np.inf], np.ones(len(cost))), slice(len(snapshot.steps), count)
        ends[:, powers] = snapshot.low[powers], snapshot.high[powers]
        decisions, outputs = (columns(own, len(cost)) for own in np.split(np.arange(len(cost)), [count]))
        return Devices(Program.over(ends[0], ends[1], cost), decisions, outputs, weights.outputs[None] != 0)


def with_ratings(program: Program, decisions: Affine, snapshots: Sequence[Snapshot]) -> Program:
    """With a cone for each rating of the snapshots."""
    firsts = np.cumsum([0, *(len(one.low) for one in snapshots)])
    rated = np.hstack([first + one.rated for first, one in zip(firsts, snapshots, strict=False)])
    if not rated.size:
        return program
    p, q = (decisions[own].times(1 / np.concatenate([one.ratings for one in snapshots])) for own in rated)
    cones, one = program.cones, p.times(0.0) + 1.0
    return replace(
        program, cones=Cones(stack(cones.p, p), stack(cones.q, q), stack(cones.b, one), stack(cones.c, one))
    )


@dataclass(frozen=True)
class Step:
    x: Array  # of the devices' program
    decisions: list[Array]
    weights: list[Weights]  # its multipliers
    promised: float  # its objective, with the penalties
    excess: Array  # the worst that is left in each snapshot
    length: float  # the largest move, as a share of its range


class Stepper:
    """Its columns are the devices', the moves as shares of their ranges, the roots of the second-order terms,
    each snapshot's worst excess, and what each output falls short and runs over.
    """

    def __init__(self, devices: Devices, snapshots: Sequence[Snapshot]) -> None:
        self.devices, self._used = devices, np.flatnonzero(devices.used)
        self._low = np.concatenate([one.low for one in snapshots])
        self._high = np.concatenate([one.high for one in snapshots])
        self._stepped = np.concatenate([np.arange(len(one.low)) < len(one.steps) for one in snapshots])
        counts, bases = [len(one.low) for one in snapshots], [one.feeder.wiring.base_mva for one in snapshots]
        width = self._high - self._low
        self._width = np.where(np.isfinite(width) & (width > 0), width, np.repeat(bases, counts))
        self._bases = np.repeat(bases, devices.used.shape[1])[self._used]
        self._own = np.split(np.arange(len(width)), np.cumsum(counts)[:-1])  # each snapshot's decisions
        self._rows = [np.zeros(0, int) for _ in snapshots]  # the limits that the steps have met so far
        self._known_roots: dict[int, tuple[Array, Array, Array, Array]] = {}  # each after where it was found
        sizes = [len(width), len(width), len(snapshots), len(self._used), len(self._used)]
        added = np.split(devices.program.width + np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self._moves, self._roots, self._excess, self._short, self._over = added
        self._program = devices.program.with_columns(np.repeat([-np.inf, -np.inf, 0, 0, 0], sizes), np.inf)
        self._agreed = stack(devices.decisions, devices.outputs[self._used]).matrix.tocoo()

    def step(
        self,
        points: Sequence[Point],
        weights: Sequence[Weights] | None,
        reach: float,
        size: float,
        penalty: float,
    ) -> Step | None:
        """Without weights it is linear. `penalty` is a multiple of `size`, that of a snapshot's objective."""
        roots = [
            self._root(k, point, weights[k] if weights else None) / size**0.5
            for k, point in enumerate(points)
        ]
        for k, point in enumerate(points):
            self._watch(k, point.excess())
        while step := self._solve(points, roots, reach, size, penalty):
            excesses = (
                point.excess() + point.excess_gradients @ (new - point.decisions) - left
                for point, new, left in zip(points, step.decisions, step.excess, strict=True)
            )
            # Limits join the program as its steps break them.
            if not (weights and sum(self._watch(k, excess) for k, excess in enumerate(excesses))):
                break
        return step

    def _watch(self, k: int, excess: Array) -> int:
        broken = np.setdiff1d(np.flatnonzero(excess > 1e-8), self._rows[k])
        worst = broken[np.argsort(-excess[broken])]
        # Neighbours break their limits together, so some from all over the list are taken too.
        chosen = np.union1d(worst[:5], worst[:: 1 + len(worst) // _ROWS_AT_ONCE])
        self._rows[k] = np.concatenate([self._rows[k], chosen])
        return len(chosen)

    def _root(self, k: int, point: Point, weights: Weights | None) -> Array:
        """An upper triangle R, with which |R moves|² is the convex part of the second-order term."""
        width = (self._width * (self._high > self._low))[self._own[k]]
        if not (weights and width.any()):
            return np.zeros((0, len(width)))
        if known := self._known_roots.get(k):
            decisions, outputs, limits, root = known
            is_near = np.abs((point.decisions - decisions) / self._width[self._own[k]]).max() < _NEAR
            scale = np.abs(outputs).max()
            if (
                is_near
                and np.abs(np.append(weights.outputs - outputs, weights.limits - limits)).max()
                <= _NEAR * scale
            ):
                return root
        values, vectors = np.linalg.eigh(Expansion(point, weights).hessian() * np.outer(width, width))
        kept = values > 1e-9 * np.abs(values).max()
        root = (vectors[:, kept] * np.sqrt(values[kept])).T
        root = np.asarray(np.linalg.qr(root, mode="r")) if len(root) else root
        self._known_roots[k] = point.decisions, weights.outputs, weights.limits, root
        return root

    def _solve(
        self, points: Sequence[Point], roots: list[Array], reach: float, size: float, penalty: float
    ) -> Step | None:
        here = np.concatenate([point.decisions for point in points])
        labels, slopes = np.hstack([point.snapshot.labelled(point.decisions) for point in points])
        rows, limits = self._tangents(points, roots, labels, slopes)
        lower, upper = self._program.lower.copy(), self._program.upper.copy()
        # The devices' own rows limit the powers, so that the multipliers say what each is worth to them.
        far = np.where(np.isfinite(self._high - self._low) & (reach >= 1), np.inf, reach)
        lower[self._moves] = np.maximum(
            np.where(self._stepped, (self._low - here) / self._width, -np.inf), -far
        )
        upper[self._moves] = np.minimum(
            np.where(self._stepped, (self._high - here) / self._width, np.inf), far
        )
        cost, curvature = self._program.cost / size, np.zeros(len(lower))
        cost[self._excess], cost[self._short], cost[self._over] = penalty, *[_MISMATCH * penalty] * 2
        curvature[self._roots] = 1.0
        program = replace(self._program.with_cost(cost), lower=lower, upper=upper)
        program = program.with_rows(rows, np.where(np.isin(np.arange(len(rows)), limits), -np.inf, 0.0), 0.0)
        if any(len(point.snapshot.ratings) for point in points):
            after = columns(self._moves, program.width).times(self._width) + here
            program = with_ratings(program, after, [point.snapshot for point in points])
        if not (found := Conic(program).solve(curvature, _SECONDS)):
            return None
        x, moved, excess = found.x[: self.devices.program.width], found.x[self._moves], found.x[self._excess]
        decisions = np.clip(here + self._width * moved, self._low, self._high)
        return Step(
            x,
            [decisions[own] for own in self._own],
            self._multipliers(points, found, limits, size),
            promised=self.devices.program.value(x) + size * (penalty * excess.sum() + curvature @ found.x**2),
            excess=excess,
            length=float(np.abs(moved).max(initial=0.0)),
        )

    def _tangents(
        self, points: Sequence[Point], roots: list[Array], labels: Array, slopes: Array
    ) -> tuple[Affine, Array]:
        """Rows for the decisions, the outputs, and each snapshot's limits and roots; and which are limits."""
        devices, agreed, count = self.devices, self._agreed, len(labels)
        scale = 1 / np.append(slopes * self._width, self._bases)
        outputs = np.concatenate([point.outputs for point in points])
        offsets = [
            scale
            * np.append(devices.decisions.offset - labels, (devices.outputs.offset - outputs)[self._used])
        ]
        parts = [(agreed.row, agreed.col, scale[agreed.row] * agreed.data)]

        def add(rows: Array, columns: Array, values: Array | float) -> None:
            parts.append(tuple(each.ravel() for each in np.broadcast_arrays(rows, columns, values)))  # type: ignore[arg-type]

        of_outputs = count + np.arange(len(self._used))
        add(np.arange(count), self._moves, -1.0)
        add(of_outputs, self._short, 1.0)
        add(of_outputs, self._over, -1.0)
        first, limits = len(scale), []
        for k, (point, own, watched, root) in enumerate(
            zip(points, self._own, self._rows, roots, strict=True)
        ):
            moves, width, rows = (
                self._moves[own],
                self._width[own],
                of_outputs[self._used // len(point.outputs) == k],
            )
            add(rows[:, None], moves, -point.gradients[devices.used[k]] * width / point.base_mva)
            rows, of_root = np.split(first + np.arange(len(watched) + len(root)), [len(watched)])
            add(rows[:, None], moves, point.excess_gradients[watched] * width)
            add(rows, self._excess[k], -1.0)
            add(of_root[:, None], moves, root)
            add(of_root, self._roots[own[: len(root)]], -1.0)
            offsets += [point.excess()[watched], np.zeros(len(root))]
            limits.append(rows)
            first += len(rows) + len(root)
        return Affine.from_parts(parts, np.concatenate(offsets), self._program.width), np.concatenate(limits)

    def _multipliers(
        self, points: Sequence[Point], found: ConicSolution, limits: Array, size: float
    ) -> list[Weights]:
        on_rows, count = found.multipliers[len(self._program.rows) :], len(self._width)
        prices = (on_rows[:count] + self._at_ends(found.on_bounds) * self._width) * ~self._stepped
        outputs = np.zeros(self.devices.used.shape)
        outputs.flat[self._used] = -_without_traces(on_rows[count : count + len(self._used)]) / self._bases
        on_limits = np.split(_without_traces(on_rows[limits]), np.cumsum(list(map(len, self._rows)))[:-1])
        weights = []
        for k, (point, own) in enumerate(zip(points, self._own, strict=True)):
            of_limits = np.bincount(self._rows[k], on_limits[k], 2 * len(point.feeder.limits.high))
            weights.append(
                Weights(
                    size * outputs[k],
                    size * _without_traces(prices[own]) / self._width[own],
                    size * of_limits,
                )
            )
        return weights

    def _at_ends(self, on_bounds: Array) -> Array:
        """The multiplier of each decision that is one column at a bound, which the snapshot's box has too."""
        matrix: sparse.csr_array = self.devices.decisions.matrix
        single = np.flatnonzero(np.diff(matrix.indptr) == 1)
        own, once = np.unique(matrix.indices[matrix.indptr[single]], return_index=True)
        found = np.zeros(matrix.shape[0])
        found[single[once]] = on_bounds[own] / matrix.data[matrix.indptr[single[once]]]
        return found


def _without_traces(multipliers: Array) -> Array:
    return multipliers * (np.abs(multipliers) > _TRACE)
