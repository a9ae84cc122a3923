"""Long moves along a line of injections, over any number of kinks, with one factorization for all lines.

A leap solves the power flow at its end, and holds if the tube around its chord keeps the limits. On the chord
each limit is a parabola, and so is the tube's radius. Near the nose no tube exists, and the leaps stall.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from acnet.algorithms.hosting.unbalanced.chords import Errors, Tube, gains, passed_on
from acnet.algorithms.hosting.unbalanced.limits import PhaseLimits
from acnet.case.record import Array
from acnet.multiphase.flow import Flow, leg_currents
from acnet.multiphase.legs import Legs
from acnet.multiphase.network import Network

_MOST_LEAPS, _MOST_FAILURES = 80, 4  # of one line; the latter in a row
_SHORTEST_PU, _FIRST_PU, _LONGEST_PU = 5e-4, 0.04, 0.12  # what a leap may add to a leg's voltage
_GROWTH, _AIM = 3.0, 1.05  # a leap over the one before, and over the way to where a limit is expected
_CAUTION = 0.7  # the part of a tube's room that the next leap takes
_PRECISION = 1e-8  # of the size at which a limit is met
_MOST_GAINS = 2e8  # limits times legs, which take four bytes each


class Leaps:
    """`own` are the legs of the case that are fed, and `drawn` has the legs' powers by period."""

    def __init__(
        self,
        network: Network,
        legs: Legs,
        own: Array,
        drawn: Array,
        limits: PhaseLimits,
        tick: Callable[[], None],
    ) -> None:
        self._network, self._legs, self._own, self._limits, self._tick = network, legs, own, limits, tick
        self._drawn, self._typical = drawn, drawn.mean(axis=0) * legs.curves.impedance
        self._kept: tuple[bytes, Flow, Tube, Array] | None = None
        self._own_gains: tuple[Array, Array] | None = None  # to the legs' voltages, and to the measurements

    def along(
        self,
        used: Array,
        powers: tuple[Array, Array],
        periods: Array,
        x: Array,
        share: Array,
        allowed: Array | None,
        slack: Array,
    ) -> tuple[Array, Array, Array]:
        """The shares and states that are reached, and the row that has ended each line, as of a step.

        `powers` are by line what the legs `used` draw at its start, and its change. A limit is placed to a
        part of the share plus `slack`.
        """
        x, share, met = x.copy(), share.copy(), np.full(len(share), -1)
        if len(self._own) * self._limits.linear.shape[0] > _MOST_GAINS:
            return share, x, met
        (flow, tube, new_gains), (start, change), limits = self._prepared(used), powers, self._limits
        z = limits.measure(x)
        length = self._first_length(flow, change, periods, x, z, 1 - share, allowed)
        rate = np.zeros_like(x)  # of x, on each line's last chord
        going, failures = np.arange(len(share)), np.zeros(len(share), int)
        for _ in range(_MOST_LEAPS):
            self._tick()
            k, t, here = going, periods[going], share[going]
            ahead = np.minimum(here + length[k], 1.0)
            step, drawn = ahead - here, [start[k] + s[:, None] * change[k] for s in (here, ahead)]
            there = flow.solve(drawn[1], x[:, k] + step * rate[:, k])
            z_there, errors = limits.measure(there), tube.errors((x[:, k], there), (drawn[0], drawn[1]))
            enclosed = errors.room >= 1
            if allowed is None:
                inner, expected, outer, row = *np.full((3, len(k)), np.inf), np.zeros(len(k), int)
            else:
                parabolas = self._parabolas(z[:, k], z_there, t, allowed[:, k])
                spreads = self._spreads(z[:, k], z_there, t, errors, new_gains)
                inner, expected, outer, row = _crossings(parabolas, *spreads)
            inner = np.where(enclosed, inner, 0.0)
            holds = inner >= 1
            ends = enclosed & (outer <= 1) & ((outer - inner) * step <= _PRECISION * (here + slack[k]))
            part = np.where(holds, 1.0, np.where(ends, inner, 0.0))
            moved, chord = np.flatnonzero(part), there - x[:, k]
            x[:, k[moved]] += part[moved] * chord[:, moved]
            z[:, k[holds]], share[k] = z_there[:, holds], np.where(holds, ahead, here + part * step)
            rate[:, k[enclosed]] = (chord / step)[:, enclosed]
            met[k] = np.where(share[k] == 1, 0, np.where(ends, 2 + row, -1))
            # After a leap that holds, the next aims just beyond a limit. Otherwise it stops short of one.
            most = np.minimum(np.minimum(_GROWTH, _CAUTION * errors.room), _LONGEST_PU / errors.way)
            further, shorter = (
                np.minimum(_AIM * (expected - 1), most),
                np.fmax(inner, np.fmin(expected, 1) / 4),
            )
            shorter = np.where(enclosed, shorter * (1 - 1e-6), np.fmax(most, 0.2))
            length[k] = np.fmax(
                step * np.where(holds, further, shorter), _PRECISION * (share[k] + slack[k]) / 2
            )
            failures[k] = np.where(holds, 0, failures[k] + 1)
            failures[k[~enclosed & (errors.way < _SHORTEST_PU)]] = _MOST_FAILURES
            if not len(going := k[(met[k] < 0) & (failures[k] < _MOST_FAILURES)]):
                break
        return share, x, met

    def _prepared(self, used: Array) -> tuple[Flow, Tube, Array]:
        """The flow and the tube for these legs, and the gains from the new ones to the measurements."""
        if not self._kept or self._kept[0] != used.tobytes():
            flow, count = Flow(self._network, self._legs.only(used), self._typical[used]), len(self._own)
            across, linear = flow.legs.voltage, self._limits.linear
            own, new = across[:count], across[count:]
            if self._own_gains is None:
                both = gains(flow, sparse.vstack([own, linear], format="csr"), own)
                self._own_gains = both[:count].copy(), both[count:]
            from_new = gains(flow, sparse.vstack([across, linear], format="csr"), new)
            from_own = np.vstack([self._own_gains[0], gains(flow, own, new, mirrored=True).T])
            tube = Tube(flow, self._drawn[:, used], np.hstack([from_own, from_new[: len(used)]]))
            self._kept = used.tobytes(), flow, tube, from_new[len(used) :]
        return self._kept[1:]

    def _first_length(
        self,
        flow: Flow,
        change: Array,
        periods: Array,
        x: Array,
        z: Array,
        left: Array,
        allowed: Array | None,
    ) -> Array:
        """Towards where a limit would be met if the other legs kept their currents."""
        across = flow.legs.voltage
        rate = -flow.factors.solve(across.T @ leg_currents(flow.legs.curves, change, (across @ x).T).T)
        length = np.minimum(left, _FIRST_PU / np.abs(across @ rate).max(axis=0))
        if allowed is None:
            return 2 * length
        parabolas = self._parabolas(z, self._limits.measure(x + length * rate), periods, allowed)
        return length * np.clip(_first_root(*parabolas).min(axis=0), 1e-3, 2.0)

    def _parabolas(
        self, first: Array, last: Array, periods: Array, allowed: Array
    ) -> tuple[Array, Array, Array]:
        """Each limit on a chord, by the terms in 1, t and t²."""
        start, middle, end = (self._limits.excess(z, periods) for z in (first, (first + last) / 2, last))
        bend = 2 * (start + end) - 4 * middle
        return start - allowed, end - start - bend, bend

    def _spreads(
        self, first: Array, last: Array, periods: Array, errors: Errors, new_gains: Array
    ) -> tuple[Array, Array]:
        """What the tube adds to each limit: in the middle of the chord on top of the jumps, and by those."""
        assert self._own_gains
        own_gains, count = self._own_gains[1], len(self._own)

        def spread(error: Array, bowed: bool) -> Array:
            radius = passed_on(own_gains, error[:, :count]) + passed_on(new_gains, error[:, count:])
            return self._limits.spread(first, last, radius.T, periods, bowed=bowed)

        whole = spread(errors.bow + errors.jump, True)
        jump = spread(errors.jump, False) if errors.jump.any() else np.zeros_like(whole)
        return whole - jump, jump


def _crossings(
    parabolas: tuple[Array, Array, Array], bow: Array, jump: Array
) -> tuple[Array, Array, Array, Array]:
    """By line, the shares of the chord at which a limit may first be met, is expected, and must have been.

    Last comes the row that is expected.
    """
    start, slope, bend = parabolas
    # No other row gets near 0 before the next leap's end.
    reach = 1 + _GROWTH
    near = np.flatnonzero(
        (start + jump + bow + reach * np.maximum(slope + reach * np.maximum(bend, 0), 0) >= 0).any(axis=1)
    )
    near = np.append(near, 0)
    start, slope, bend, bow, jump = (one[near] for one in (start, slope, bend, bow, jump))
    inner, expected, outer = (
        _first_root(start + side * jump, slope + 4 * side * bow, bend - 4 * side * bow) for side in (1, 0, -1)
    )
    return inner.min(axis=0), expected.min(axis=0), outer.min(axis=0), near[expected.argmin(axis=0)]


def _first_root(start: Array, slope: Array, bend: Array) -> Array:
    """The least t from 0 on at which a parabola is not below 0. It is infinite if there is none."""
    below = slope + np.sqrt(slope**2 - 4 * bend * start)
    return np.where(start < 0, np.where(below > 0, -2 * start / below, np.inf), 0.0)
