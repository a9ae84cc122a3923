"""The periods of several tables on one line of time, whatever clocks they keep."""

from collections.abc import Mapping, Sequence
from datetime import date, datetime
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from acnet.case.record import Array
from acnet.errors import InputError
from acnet.io.parsing.clocks import DAY, HOUR, changes, in_zone, offset_s, wall_s
from acnet.io.parsing.spacing import Axis

_ADVICE = "name its zone in the heading, as in time (UTC+1) or time (America/Chicago), or give time_zone"


class Spans(NamedTuple):
    """When each period starts and ends, in seconds."""

    starts: Array
    ends: Array

    def only(self, chosen: Array) -> "Spans":
        return Spans(self.starts[chosen], self.ends[chosen])

    @property
    def seconds(self) -> int:
        return int((self.ends - self.starts).sum())


def locate(own: Spans, wanted: Spans) -> tuple[Array, Array, Array]:
    """For each wanted period: the first own one in it, the one after the last, and whether they cover it.

    They do if it lies within one of them, or is made of several whole ones.
    """
    first = np.searchsorted(own.starts, wanted.starts, "right") - 1
    last = np.searchsorted(own.starts, wanted.ends)
    start, end = own.starts[first], own.ends[last - 1]
    within = (last - first == 1) & (end >= wanted.ends)
    return first, last, (first >= 0) & (within | ((start == wanted.starts) & (end == wanted.ends)))


def from_zero(axis: Axis) -> Spans:
    starts = axis.step_s * np.arange(len(axis.periods))
    return Spans(starts, starts + axis.step_s)


def timeline(axes: Mapping[str, Axis], zone: str | None, notes: list[str]) -> dict[str, Spans]:
    """Of tables with dates, by their names. `zone` is the one that the case gives.

    A table whose zone is not known is taken to keep a local clock of the others. Raises InputError if it
    cannot.
    """
    stamps = {name: list(axis.stamps) for name, axis in axes.items()}
    zones = {axis.zone for axis in axes.values()} - {None}
    if len(zones) > 1 or any(some[0].tzinfo for some in stamps.values()):
        for name, axis in axes.items():
            if axis.zone and not stamps[name][0].tzinfo:
                stamps[name] = _in_its_zone(name, axis, zone, notes)
    zoned = [name for name in axes if stamps[name][0].tzinfo]
    bare = [name for name in axes if name not in zoned]
    starts = {name: np.array([wall_s(one) - offset_s(one) for one in stamps[name]]) for name in zoned}
    if bare:
        local = sorted(zoned, key=lambda name: not any(map(offset_s, stamps[name])))[:1]
        clock = _Clock({name: axes[name] for name in (*local, *bare)}, stamps, notes)
        for other in local:
            for name in bare:
                if changes(stamps[name], axes[name].step_s) and not any(map(offset_s, stamps[other])):
                    raise InputError(f"{name}: its clocks change, and {other} is in UTC; {_ADVICE}")
                notes.append(
                    f"{name} names no time zone, and is taken to be in that of {other}. "
                    "If it is not, give time_zone."
                )
            lead = clock.seconds(other)[0] - starts[other][0]
            starts = {name: some + lead for name, some in starts.items()}
        starts |= {name: clock.seconds(name) for name in bare}
    spans = {name: Spans(starts[name], starts[name] + axis.step_s) for name, axis in axes.items()}
    finest = min(axes, key=lambda name: axes[name].step_s)
    for name in (name for name in axes if axes[name].step_s > HOUR):
        _stretch(spans[name], changes(stamps[finest], axes[finest].step_s), starts[finest])
    return spans


def _in_its_zone(name: str, axis: Axis, given: str | None, notes: list[str]) -> list[datetime]:
    assert axis.zone
    try:
        stamps, standard = in_zone(axis.stamps, axis.step_s, axis.zone)
    except ValueError as error:
        raise InputError(f"{name}: {error}; {_ADVICE}") from None
    if standard:
        notes.append(
            f"The clocks of {name} never change, so it is taken to keep the winter time of {axis.zone}."
        )
    elif axis.zone != given:
        notes.append(f"The times of {name} are taken to be those of {axis.zone}.")
    return stamps


def _stretch(spans: Spans, jumps: Mapping[int, int], finest: Array) -> None:
    """A day, or a block of hours, is an hour shorter or longer when the clocks change in it."""
    starts, ends = spans
    ends[:-1] = np.where(np.abs(starts[1:] - ends[:-1]) == HOUR, starts[1:], ends[:-1])
    ends[-1] -= sum(jump for k, jump in jumps.items() if starts[-1] < finest[k] < ends[-1])


class _Clock:
    """The clock that several tables share. It changes whenever one of them shows that it does."""

    def __init__(self, axes: Mapping[str, Axis], stamps: Mapping[str, Sequence[datetime]], notes: list[str]):
        self.axes, self.notes = axes, notes
        self.walls = {name: np.array(list(map(wall_s, stamps[name]))) for name in axes}
        self.own = {name: changes(stamps[name], axis.step_s) for name, axis in axes.items()}
        # By its day: who shows it, the first time after it, and the jump.
        self.changes = {
            int(self.walls[name][k]) // DAY: (name, int(self.walls[name][k]), jump)
            for name, own in self.own.items()
            for k, jump in own.items()
        }

    def seconds(self, name: str) -> Array:
        walls, axis = self.walls[name], self.axes[name]
        own = {int(walls[k]) // DAY: k for k in self.own[name]}
        found = walls.copy()
        for day, (other, after, jump) in self.changes.items():
            if day in own:
                found[own[day] :] -= jump
            elif axis.step_s > HOUR or walls[0] >= after:
                found[walls >= after] -= jump
            elif np.any((walls >= after + HOUR * (jump < 0)) & (walls < after + 2 * HOUR)):
                return self._unchanging(name, other, day)
            else:
                found[walls >= after + HOUR] -= jump
        return found

    def _unchanging(self, name: str, other: str, day: int) -> Array:
        said = f"{name}: its clocks do not change on {date.fromordinal(day)}, as those of {other} do"
        if self.own[name] or not self.axes[name].standard:
            raise InputError(f"{said}; {_ADVICE}")
        self.notes.append(f"{said}, so it is taken to keep their winter time.")
        levels = accumulate((-jump for _, (_, _, jump) in sorted(self.changes.items())), initial=0)
        return self.walls[name] + max(levels)
