"""The best decisions near a start, by sequential quadratic programming on the power flows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from acnet.algorithms.unbalanced.expansion import Expansion
from acnet.algorithms.unbalanced.point import Point, Snapshot, Weights
from acnet.case.record import Array
from acnet.solvers.affine import Affine, stack
from acnet.solvers.conic import Conic
from acnet.solvers.draft import Draft
from acnet.solvers.program import Program

HOLDS = 8e-6  # an excess up to which a limit counts as kept. The check allows 1e-5
_MOST_STEPS, _SETTLED = 40, 1e-7  # the latter as a share of the objective
_ROWS_AT_ONCE = 25
_PENALTY, _RAISE, _MOST_RAISES = 30.0, 30.0, 2  # on the worst excess, as a multiple of the objective's size
_SECONDS = 60.0


@dataclass(frozen=True)
class Devices:
    """A program, and for each snapshot what the grid has to agree with. Each Affine is of its columns."""

    program: Program
    decisions: list[Affine]  # with a tap by its position
    outputs: list[Affine]
    used: Array  # by snapshot and output, whether anything depends on it

    @staticmethod
    def priced(snapshot: Snapshot, weights: Weights) -> "Devices":
        """For one snapshot by itself, whose decisions and outputs only have these prices."""
        draft = Draft(Program.over(*np.zeros((3, 0))))
        stepped, free = (
            np.arange(len(snapshot.low)) < len(snapshot.steps),
            np.full(len(weights.outputs), np.inf),
        )
        decisions = draft.columns(
            np.where(stepped, -np.inf, snapshot.low), np.where(stepped, np.inf, snapshot.high)
        )
        outputs = draft.columns(-free, free)
        program = draft.program(
            outputs.times(weights.outputs).summed() - decisions.times(weights.prices).summed()
        )
        return Devices(program, [draft.full(decisions)], [draft.full(outputs)], weights.outputs[None] != 0)


@dataclass(frozen=True)
class Dispatch:
    x: Array  # of the devices' program
    points: list[Point]
    weights: list[Weights]  # the multipliers of the step that led here
    value: float  # of the objective, with what the true outputs cost beyond the program's
    mismatch: float  # the most by which an output that is used differs from the program's, in per unit
    size: float  # of one snapshot's part of the objective

    @property
    def violation(self) -> float:
        return max(point.violation for point in self.points)

    @property
    def holds(self) -> bool:
        return self.violation <= HOLDS and self.mismatch < 1e-4


def as_labels(snapshot: Snapshot, decisions: Array) -> tuple[Array, Array]:
    """The decisions as the devices' program has them, and their slopes. Only a tap is not itself."""
    labels, slopes = decisions.copy(), np.ones(len(decisions))
    for k, steps in enumerate(snapshot.steps):
        labels[k] = np.interp(decisions[k], steps.values, steps.labels)
        if len(steps.values) > 1:
            at = int(np.clip(np.searchsorted(steps.values, decisions[k]), 1, len(steps.values) - 1))
            slopes[k] = np.diff(steps.labels)[at - 1] / np.diff(steps.values)[at - 1]
    return labels, slopes


def dispatch(
    devices: Devices,
    start: Sequence[Point],
    tick: Callable[[], None],
    weights: Sequence[Weights] | None = None,
    size: float | None = None,
    steps: int = _MOST_STEPS,
    settled: float = _SETTLED,
) -> Dispatch | None:
    """With the integers relaxed. It may end beyond a limit, and None says that no step could be taken.

    `weights` are multipliers to begin with, and `size` is that of one snapshot's part of the objective.
    """
    search = _Search(devices, list(start), size or 100.0)
    if weights is None:  # a linear step gives the first multipliers
        if not (first := search.step(None, 1.0)):
            return None
        weights = [replace(own, limits=0 * own.limits) for own in first.weights]
        worth = sum(np.abs(w.outputs) @ np.abs(p.outputs) for w, p in zip(weights, start, strict=True))
        search.size = max(worth, np.abs(devices.program.cost) @ np.abs(first.x) / 100, 1e-3) / len(start)
    best: Dispatch | None = None
    reach, raises = 1.0, 0
    for _ in range(steps):
        tick()
        if not (step := search.step(weights, reach)):
            break
        if best and (gain := search.merit(best) - step.promised) < settled * search.size * len(start):
            best = replace(best, weights=step.weights)
            if (
                (best.holds and best.mismatch < 1e-7)
                or (step.slack > HOLDS and raises == _MOST_RAISES)
                or reach < 1e-6
            ):
                break
            if step.slack > HOLDS:
                search.penalty, raises, reach = _RAISE * search.penalty, raises + 1, 1.0
                continue
        trial = search.taken(step)
        if trial and best and search.merit(trial) > search.merit(best) and trial.violation > best.violation:
            trial = search.corrected(trial)
        if trial and (best is None or search.merit(trial) < search.merit(best) + settled * search.size):
            is_good = best is None or search.merit(best) - search.merit(trial) > 0.5 * gain
            best, weights, search.points = trial, trial.weights, trial.points
            reach = min(2 * reach, 1.0) if is_good else step.length / 2
        elif (reach := step.length / 4) < 1e-7:
            break
    return best


@dataclass(frozen=True)
class _Step:
    x: Array
    decisions: list[Array]
    weights: list[Weights]
    promised: float  # the merit that its model gives
    slack: float
    length: float  # the largest move, as a share of its range


class _Search:
    def __init__(self, devices: Devices, points: list[Point], size: float) -> None:
        self.devices, self.points, self.size, self.penalty = devices, points, size, _PENALTY
        self._rows = [np.zeros(0, int) for _ in points]  # the limits that the steps have met so far
        self._widths = [
            np.where(np.isfinite(width) & (width > 0), width, point.base_mva)
            for point in points
            for width in [point.snapshot.high - point.snapshot.low]
        ]

    def merit(self, at: Dispatch) -> float:
        return at.value + self.penalty * self.size * sum(point.violation for point in at.points)

    def taken(self, step: _Step) -> Dispatch | None:
        devices = self.devices
        points = [Point(old.snapshot, new, old) for old, new in zip(self.points, step.decisions, strict=True)]
        if not all(point.solved for point in points):
            return None
        off = [p.outputs - own(step.x) for p, own in zip(points, devices.outputs, strict=True)] * devices.used
        value = devices.program.value(step.x) + np.vdot([w.outputs for w in step.weights], off)
        return Dispatch(
            step.x, points, step.weights, value, np.abs(off).max() / points[0].base_mva, self.size
        )

    def corrected(self, trial: Dispatch) -> Dispatch | None:
        """A step along a curved limit ends a little beyond it. One more step comes back."""
        kept, self.points = self.points, trial.points
        step = self.step(trial.weights, 0.25)
        found = self.taken(step) if step else None
        self.points = kept
        return found

    def step(self, weights: Sequence[Weights] | None, reach: float) -> _Step | None:
        """Limits join the quadratic program as its steps break them."""
        roots = [self._root(k, weights and weights[k]) for k in range(len(self.points))]
        for k, point in enumerate(self.points):
            self._watch(k, point.excess())
        while step := self._solve(roots, reach):
            added = [
                self._watch(k, point.excess() + point.excess_gradients @ (new - point.decisions) - step.slack)
                for k, (point, new) in enumerate(zip(self.points, step.decisions, strict=True))
            ]
            if not (weights and any(added)):
                break
        return step

    def _watch(self, k: int, excess: Array) -> bool:
        broken = np.setdiff1d(np.flatnonzero(excess > 1e-8), self._rows[k])
        worst = broken[np.argsort(-excess[broken])]
        # Neighbours break their limits together, so some from all over the list are taken too.
        chosen = np.union1d(worst[:5], worst[:: 1 + len(worst) // _ROWS_AT_ONCE])
        self._rows[k] = np.concatenate([self._rows[k], chosen])
        return len(chosen) > 0

    def _root(self, k: int, weights: Weights | None) -> Array:
        """R, such that |R move|² is the convex part of the second-order term, for moves as shares of ranges."""
        point, width = self.points[k], self._widths[k]
        free = point.snapshot.high > point.snapshot.low
        if not (weights and free.any()):
            return np.zeros((0, len(width)))
        expansion = Expansion(point, weights)
        values, vectors = np.linalg.eigh(expansion.hessian() * np.outer(width * free, width * free))
        kept = values > 1e-9 * np.abs(values).max()
        return (vectors[:, kept] * np.sqrt(values[kept])).T

    def _solve(self, roots: list[Array], reach: float) -> _Step | None:
        devices, points, count = self.devices, self.points, len(self.points)
        draft, widths = Draft(devices.program), np.concatenate(self._widths)
        here = np.concatenate([point.decisions for point in points])
        low, high = (np.concatenate([getattr(p.snapshot, end) for p in points]) for end in ("low", "high"))
        # The devices' own rows limit the powers, so that their multipliers say what each is worth to them.
        stepped = np.concatenate([np.arange(len(p.decisions)) < len(p.snapshot.steps) for p in points])
        far = np.inf if reach >= 1 else reach
        far = np.where(np.isfinite(high - low), far, reach)
        ends = (
            np.where(stepped, (end - here) / widths, side) for end, side in ((low, -np.inf), (high, np.inf))
        )
        moves = draft.columns(*(np.clip(end, -far, far) for end in ends))
        labels, slopes = map(
            np.concatenate, zip(*(as_labels(p.snapshot, p.decisions) for p in points), strict=True)
        )
        first = len(devices.program.rows)
        draft.require((stack(*devices.decisions) - labels).times(1 / (slopes * widths)) - moves)
        used = np.flatnonzero(devices.used)
        bases = np.repeat([point.base_mva for point in points], devices.used.shape[1])[used]
        tangents = _linear([p.gradients for p in points], np.concatenate([p.outputs for p in points]), widths)
        short, over = (draft.columns(np.zeros(len(used)), np.inf) for _ in range(2))
        draft.require((stack(*devices.outputs) - tangents.of(moves))[used].times(1 / bases) + short - over)
        slack, rows = draft.columns(np.zeros(count), np.inf), self._rows
        excess = np.concatenate([p.excess()[own] for p, own in zip(points, rows, strict=True)])
        limits = _linear(
            [p.excess_gradients[own] for p, own in zip(points, rows, strict=True)], excess, widths
        )
        draft.require(limits.of(moves) - slack[np.repeat(np.arange(count), list(map(len, rows)))], -np.inf)
        bent = sum(map(len, roots))
        squared = draft.columns(np.full(bent, -np.inf), np.inf)
        draft.require(_linear(roots, np.zeros(bent), self.size**-0.5).of(moves) - squared)
        price = self.penalty * self.size
        goal = devices.program.objective + (slack.summed() + (short + over).summed().times(100.0)).times(
            price
        )
        program, curvature = draft.program(goal.times(1 / self.size)), np.zeros(squared.width)
        curvature[squared.width - bent :] = 1.0
        if not (found := Conic(program).solve(curvature, _SECONDS)):
            return None
        y, width = self.size * found.multipliers[first:], devices.program.width
        on_links, on_outputs, on_limits = np.split(y, np.cumsum([len(here), len(used), len(excess)]))[:3]
        prices = (on_links / widths + self._at_ends(self.size * found.on_bounds[:width])) * ~stepped
        outputs = np.zeros(devices.used.size)
        outputs[used] = -on_outputs / bases
        moved = moves(found.x[: moves.width])
        starts = np.cumsum(list(map(len, self._widths)))[:-1]
        weights = [
            self._weights(k, *own)
            for k, own in enumerate(
                zip(
                    outputs.reshape(count, -1),
                    np.split(prices, starts),
                    np.split(on_limits, np.cumsum(list(map(len, rows)))[:-1]),
                    strict=True,
                )
            )
        ]
        left = slack(found.x[: slack.width])
        promised = (
            devices.program.value(found.x[:width]) + price * left.sum() + self.size * curvature @ found.x**2
        )
        decisions = np.split(np.clip(here + widths * moved, low, high), starts)
        return _Step(
            found.x[:width], decisions, weights, promised, left.max(), np.abs(moved).max(initial=0.0)
        )

    def _at_ends(self, on_bounds: Array) -> Array:
        """The multiplier of a decision that is one column at its bound. The snapshot's box has that bound."""
        matrix = stack(*self.devices.decisions).matrix
        single = np.flatnonzero(np.diff(matrix.indptr) == 1)
        columns, once = np.unique(matrix.indices[matrix.indptr[single]], return_index=True)
        found = np.zeros(matrix.shape[0])
        found[single[once]] = on_bounds[columns] / matrix.data[matrix.indptr[single[once]]]
        return found

    def _weights(self, k: int, outputs: Array, prices: Array, on_rows: Array) -> Weights:
        """Without the traces that an interior point leaves on what does not bind."""
        point, trace = self.points[k], 1e-7 * self.size
        limits = np.zeros(2 * len(point.feeder.limits.high))
        limits[self._rows[k]] = on_rows * (on_rows > 10 * trace)
        outputs = outputs * (np.abs(outputs) * point.base_mva > 10 * trace)
        return Weights(outputs, prices * (np.abs(prices) * self._widths[k] > trace), limits)


def _linear(blocks: list[Array], offset: Array, scale: Array | float) -> Affine:
    """A block for each snapshot, with the columns scaled."""
    matrix = sparse.csr_array(sparse.block_diag([sparse.coo_array(block) for block in blocks]))
    return Affine(sparse.csr_array(matrix * scale), offset)
