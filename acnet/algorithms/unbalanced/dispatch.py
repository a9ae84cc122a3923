"""The best decisions near a start, by sequential quadratic programming on the power flows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from acnet.algorithms.unbalanced.point import Point, Weights
from acnet.algorithms.unbalanced.step import Devices, Step, Stepper
from acnet.case.record import Array

HOLDS = 8e-6  # an excess up to which a limit counts as kept. The check allows 1e-5
_AGREES = 1e-6  # pu, between an output and the devices' value of it
_PENALTIES = (30.0, 1e3, 3e4)  # on the worst excess, as multiples of the objective's size
_IDLE_STEPS = 4
_SHORTEST = 1e-6  # of a step, as a share of the ranges


@dataclass(frozen=True)
class Dispatch:
    x: Array  # of the devices' program
    points: list[Point]
    weights: list[Weights]
    value: float  # of the objective, with what the true outputs cost beyond the program's
    mismatch: float  # the most by which an output that is used differs from the program's, in per unit
    size: float  # of one snapshot's part of the objective

    @property
    def violation(self) -> float:
        return max(point.violation for point in self.points)

    def merit(self, penalty: float) -> float:
        return self.value + penalty * self.size * sum(point.violation for point in self.points)


def dispatch(
    devices: Devices,
    start: Sequence[Point],
    goes_on: Callable[[], bool],
    known: tuple[Sequence[Weights], float] | None = None,
    steps: int = 40,
    settled: float = 1e-7,
) -> Dispatch | None:
    """With the integers relaxed. It may end beyond a limit, and None says that no step could be taken.

    `known` has multipliers to begin with, and the size of the objective. The search has `settled` once a step
    promises less than that share of it.
    """
    stepper, points = Stepper(devices, [point.snapshot for point in start]), list(start)
    if not (known := known or _first_multipliers(stepper, points)):
        return None
    (weights, size), penalties, reach = known, list(_PENALTIES), 1.0
    best: Dispatch | None = None
    least, merits = settled * size * len(points), list[float]()
    for _ in range(steps):
        if (best and not goes_on()) or not (step := stepper.step(points, weights, reach, size, penalties[0])):
            break
        if best and (gain := best.merit(penalties[0]) - step.promised) < least:
            best = replace(best, weights=step.weights)
            if step.excess.max() > HOLDS and len(penalties) > 1:
                penalties, reach = penalties[1:], 1.0
                continue
            if step.excess.max() > HOLDS or (best.violation <= HOLDS and best.mismatch < _AGREES):
                break
        trial, merit = _taken(devices, points, step, size), best.merit(penalties[0]) if best else np.inf
        if trial and best and trial.merit(penalties[0]) > merit and trial.violation > best.violation:
            # A step along a curved limit ends a little beyond it, and one more step comes back.
            back = stepper.step(trial.points, trial.weights, step.length / 4, size, penalties[0])
            trial = _taken(devices, trial.points, back, size) if back else None
        if trial and (achieved := merit - trial.merit(penalties[0])) > -least:
            went_well = best is None or achieved > 0.25 * gain or gain < least
            best, weights, points = trial, trial.weights, trial.points
            reach = min(2 * reach, 1.0) if went_well else step.length / 2
        else:
            reach = step.length / 4
        # At the kinks of many loads' curves the steps keep their promises ever less.
        merits.append(
            best.merit(penalties[0])
            if best and best.violation <= HOLDS and best.mismatch < _AGREES
            else np.inf
        )
        if reach < _SHORTEST or (
            len(merits) > _IDLE_STEPS and merits[-1 - _IDLE_STEPS] < merits[-1] + least < np.inf
        ):
            break
    return best


def _first_multipliers(stepper: Stepper, points: list[Point]) -> tuple[list[Weights], float] | None:
    """A linear step shows what the outputs are worth. The largest cost of a program is 100."""
    if not (step := stepper.step(points, None, 1.0, 100.0, _PENALTIES[0])):
        return None
    worth = sum(np.abs(own.outputs) @ np.abs(p.outputs) for own, p in zip(step.weights, points, strict=True))
    size = max(worth, np.abs(stepper.devices.program.cost) @ np.abs(step.x) / 100, 1e-3) / len(points)
    return [replace(own, limits=0 * own.limits) for own in step.weights], float(size)


def _taken(devices: Devices, before: list[Point], step: Step, size: float) -> Dispatch | None:
    points = [Point(old.snapshot, new, old) for old, new in zip(before, step.decisions, strict=True)]
    if not all(point.solved for point in points):
        return None
    off = (
        np.concatenate([point.outputs for point in points]) - devices.outputs(step.x)
    ) * devices.used.ravel()
    value = devices.program.value(step.x) + np.concatenate([own.outputs for own in step.weights]) @ off
    return Dispatch(step.x, points, step.weights, float(value), np.abs(off).max() / points[0].base_mva, size)
