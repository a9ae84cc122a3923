"""Where controllers with a dead band come to rest, period after period.

Each period starts where the one before ended, which seems to need the power flows one by one. Instead, the
whole way is walked with estimates where a flow is not known yet. Then all those flows are solved together,
and the walk is repeated until it needs no estimate.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from acnet.case.controlled import Stepper
from acnet.case.record import Array

State = tuple[int, ...]  # for each controller, the index of its position
# The voltage that each controller measures in these periods, by controller and period. NaN: it is idle.
Measure = Callable[[State, Array], Array]
_BLOCK = 1500  # periods that are first solved at the positions in which the one before them has ended


@dataclass
class Way:
    states: list[State] = field(default_factory=list)  # at the end of each period
    hunting: dict[int, list[State]] = field(default_factory=dict)  # by period, the states that repeat


class Stepping:
    def __init__(
        self, steppers: Sequence[Stepper], periods: int, measure: Measure, each: int | None = None
    ) -> None:
        """After `each` periods, the controllers start again."""
        self.each = each or periods
        self.measure, self.start = measure, tuple(one.stands for one in steppers)
        self.rules = [(*one.control.band, len(one.positions) - 1, one.control.delay_s) for one in steppers]
        self.known: list[dict[State, list[float]]] = [{} for _ in range(periods)]
        self.wanted: dict[State, list[int]] = defaultdict(list)
        self._shifts: dict[tuple[State, State], list[float]] = {}
        self.gain = np.zeros((len(steppers), len(steppers)))  # what each one's step adds to each reading

    def follow(self) -> Way:
        way, periods = Way(), len(self.known)
        for first in range(0, periods, _BLOCK):
            self._walk(way, range(first, min(first + _BLOCK, periods)))
        return way

    def _walk(self, way: Way, periods: range) -> None:
        begins = way.states[-1] if periods.start % self.each else self.start
        self.wanted[begins] = list(periods)
        self._solve()
        if len(periods) > 1 and not self.gain.any():
            moving = (t for t in periods if self._moved(begins, self.known[t][begins]) != begins)
            if (t := next(moving, None)) is not None:
                self._learn_gain(begins, t)
        while len(way.states) < periods.stop:
            state = way.states[-1] if way.states else self.start
            for t in range(len(way.states), periods.stop):
                state, cycle = self._rest(state if t % self.each else self.start, t)
                if not self.wanted:
                    way.states.append(state)
                    way.hunting |= {t: cycle} if cycle else {}
            self._solve()

    def _solve(self) -> None:
        for state, periods in self.wanted.items():
            for t, readings in zip(periods, self.measure(state, np.array(periods)).T.tolist(), strict=True):
                self.known[t][state] = readings
        self.wanted.clear()

    def _learn_gain(self, state: State, t: int) -> None:
        """From one period. It only steers the estimates."""
        for k, (_, _, top, _) in enumerate(self.rules):
            if top:
                step = 1 if state[k] < top else -1
                other = (*state[:k], state[k] + step, *state[k + 1 :])
                self.wanted[other] = [t]
                self._solve()
                self.gain[:, k] = np.nan_to_num(
                    np.subtract(self.known[t][other], self.known[t][state]) / step
                )
        self._shifts.clear()

    def _rest(self, state: State, t: int) -> tuple[State, list[State]]:
        """The state that they reach from this one, and the cycle if they never rest."""
        passed = [state]
        while (moved := self._moved(state, self._readings(state, t))) != state:
            if moved in passed:
                return moved, passed[passed.index(moved) :]
            if self.wanted and not self.gain.any():  # there is nothing to estimate from
                break
            passed.append(state := moved)
        return state, []

    def _readings(self, state: State, t: int) -> list[float]:
        """The true ones, or else an estimate from the latest power flow of that period."""
        if (readings := self.known[t].get(state)) is not None:
            return readings
        self.wanted[state].append(t)
        latest = next(reversed(self.known[t]))
        if (shift := self._shifts.get((latest, state))) is None:
            shift = self._shifts[latest, state] = (self.gain @ np.subtract(state, latest)).tolist()
        return [reading + more for reading, more in zip(self.known[t][latest], shift, strict=True)]

    def _moved(self, state: State, readings: list[float]) -> State:
        """After one step of those that are outside their bands and have the shortest delay."""
        steps = [
            (delay, k, 1 if reading < low else -1)
            for k, ((low, high, top, delay), reading) in enumerate(zip(self.rules, readings, strict=True))
            if (reading < low and state[k] < top) or (reading > high and state[k] > 0)
        ]
        if not steps:
            return state
        moved, first = list(state), min(steps)[0]
        for delay, k, step in steps:
            moved[k] += step * (delay == first)
        return tuple(moved)
