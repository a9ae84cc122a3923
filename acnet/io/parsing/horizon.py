"""Tables are joined by their times, and not by their rows."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from acnet.case.case import check_model_size
from acnet.case.record import Array
from acnet.errors import InputError
from acnet.io.parsing.clocks import (
    DAY,
    HOUR,
    SMALL_HOURS,
    changes,
    changing,
    in_zone,
    wall_s,
    with_offset,
    zone_named,
)
from acnet.io.parsing.period_length import duration, period_length
from acnet.io.parsing.spacing import Axis, in_year
from acnet.io.parsing.timeline import Spans, from_zero, locate, timeline
from acnet.io.parsing.timestamps import stamp

_BY_ROW = "to join them by row all the same, number its rows in a column period in their place"


class Rows(NamedTuple):
    """Which periods of a table each period of the case takes: from `first` up to, but not with, `last`."""

    first: Array
    last: Array
    period_h: float  # of the table
    order: Array | None = None  # of its periods, where a typical year is laid over real ones

    def taken(self, values: Array) -> Array:
        """A value holds through a longer period, and shorter ones give their mean."""
        values = values if self.order is None else values[self.order]
        sums = np.add.reduceat(np.append(values, 0.0), np.column_stack((self.first, self.last)).ravel())
        return sums[::2] / (self.last - self.first)


@dataclass
class Horizon:
    period_h: float
    times: tuple[str, ...] = ()
    zone: str | None = None
    rows: dict[str, Rows] = field(default_factory=dict)  # of the tables that have times
    notes: list[str] = field(default_factory=list)


def labels(stamps: Sequence[datetime]) -> tuple[str, ...]:
    """As a case keeps its times: 2024-03-31 14:00, with the zone's offset if known, or 14:00 alone."""
    detail = "seconds" if any(one.second for one in stamps) else "minutes"
    texts = (one.isoformat(" ", detail) for one in stamps)
    return tuple(text if stamps[0].year > 1900 else text[11:] for text in texts)


def axis_of(times: Sequence[str], period_h: float, zone: str | None = None) -> Axis:
    """Of a case that has these labels."""
    stamps = (datetime.fromisoformat(text) if len(text) > 14 else stamp(text, True) for text in times)
    return Axis(list(range(len(times))), period_h, stamps=tuple(stamps), zone=zone)


def is_dated(axis: Axis) -> bool:
    return bool(axis.stamps) and axis.stamps[0].year > 1900


def join(
    axes: Mapping[str, Axis],
    period_h: float | None = None,
    zone: str | None = None,
    fixed: str | None = None,
    counts: Collection[int] = (),
    daily: bool = True,
) -> Horizon:
    """The periods that these tables share, and each table's rows for them. Raises InputError.

    `period_h` and `zone` are what the case gives, and `counts` the lengths of its lists. The periods of the
    table named `fixed` are the horizon. Otherwise the shortest table gives its span, and the finest its step.
    If `daily`, a table of the hours of a day holds on every day.
    """
    hours, notes = period_length(axes, period_h, fixed, counts)
    timed = {name: axis for name, axis in axes.items() if axis.stamps or axis.first_h}
    readings = [
        [replace(one, period_h=one.period_h or hours) for one in (a, *a.others)] for a in timed.values()
    ]
    horizon = Horizon(hours)
    if timed and not 1 <= hours * HOUR <= 366 * DAY * 100:
        raise InputError(f"{next(iter(timed))}: has times, which periods of {hours:g} h cannot follow")
    if timed:
        for chosen in islice(product(*readings), 16 if any(a.others for a in timed.values()) else 0):
            with suppress(InputError):
                horizon = _Join(
                    dict(zip(timed, chosen, strict=True)), hours, zone, fixed, False, daily
                ).horizon
                break
        else:
            likeliest = {name: some[0] for name, some in zip(timed, readings, strict=True)}
            horizon = _Join(likeliest, hours, zone, fixed, True, daily).horizon
    for name, axis in axes.items():
        if name not in timed:
            notes += axis.notes
            if horizon.times and not (axis.headings or axis.doubt or name == fixed):
                notes.append(f"{name} has no times, and its rows are taken in order from {horizon.times[0]}.")
    horizon.notes += notes
    return horizon


class _Join:
    """Of tables that have times. With `other_days`, one for other days is joined by the time of day."""

    def __init__(
        self,
        axes: dict[str, Axis],
        hours: float,
        zone: str | None,
        fixed: str | None,
        other_days: bool,
        daily: bool,
    ) -> None:
        self.axes, self.step, self.other_days = axes, round(hours * HOUR), other_days
        self.notes = [note for axis in axes.values() for note in axis.notes]
        self.orders: dict[str, Array] = {}
        if any(axis.any_year for axis in axes.values()):
            self._lay_over_real_years()
        dated = {name: a for name, a in axes.items() if is_dated(a) or a.any_year}
        if len(dated) > 1:
            self.spans = timeline(dated, zone, self.notes)
        else:
            self.spans = {name: from_zero(axis) for name, axis in dated.items()}
        self.name = (
            fixed if fixed in axes and (fixed in dated or not dated) else self._shortest(dated or axes)
        )
        self.clock = self.name  # the table whose times the case shows
        self.stamps, self.wanted = self._periods()
        self.shown, self.zone = self._on_the_clock(zone)
        rows = {name: (daily and self._by_time_of_day(name)) or self._rows(name) for name in axes}
        times = labels(self.shown) if self.shown and (self.step < DAY or self.shown[0].year > 1900) else ()
        self.horizon = Horizon(hours, times, self.zone, rows, self.notes)

    def _lay_over_real_years(self) -> None:
        """A typical year holds for the year of the other tables."""
        dated = [name for name, axis in self.axes.items() if is_dated(axis)]
        real = self.axes[self._shortest(dated)].stamps if dated else ()
        for name, axis in self.axes.items():
            if not (axis.any_year and real):
                continue
            first, stamps, margin = axis.stamps[0], list[datetime](), timedelta(days=1)
            years = range((real[0] - margin).year - 1, (real[-1] + margin).year + 1)
            if len(axis.stamps) * axis.step_s < 365 * DAY:
                last = axis.stamps[-1]
                reaching = (
                    y for y in years if in_year(last, y + last.year - first.year).date() >= real[0].date()
                )
                years = range(year := next(reaching, real[0].year), year + 1)
            check_model_size(1, (len(years) - 3) * len(axis.stamps))
            order = []
            for year in years:
                own = _in_year(axis.stamps, year)
                order += [own[when] for when in sorted(own)]
                stamps += sorted(own)
            self.orders[name] = np.array(order)
            self.axes[name] = replace(axis, stamps=tuple(stamps), periods=list(range(len(stamps))))
            self.notes.append(f"{name} is for no year in particular, and is joined by the day of the year.")

    def _shortest(self, names: Collection[str]) -> str:
        def size(name: str) -> tuple[bool, int, bool, bool]:
            axis = self.axes[name]
            return not axis.stamps, len(axis.periods) * axis.step_s, axis.any_year, axis.step_s != self.step

        return min(names, key=size)

    def _periods(self) -> tuple[Sequence[datetime], Spans]:
        """The case's periods: those of the shortest table, in the case's step."""
        axis = self.axes[self.name]
        spans = self.spans.get(self.name) or from_zero(axis)
        if axis.step_s == self.step:
            return axis.stamps, spans
        for name, own in self.spans.items():
            if self.axes[name].step_s == self.step and self.name in self.spans:
                inside = np.flatnonzero(locate(spans, own)[2])
                if own.only(inside).seconds == spans.seconds:
                    self.clock = name
                    return [self.axes[name].stamps[k] for k in inside], own.only(inside)
        if self.step and axis.step_s % self.step == 0:
            check_model_size(1, len(axis.periods) * axis.step_s // self.step)
            inner = range(0, axis.step_s, self.step)
            stamps = [one + timedelta(seconds=s) for one in axis.stamps for s in inner]
            starts = np.add.outer(spans.starts, np.array(inner)).ravel()
            return stamps, Spans(starts, starts + self.step)
        each = self.step // axis.step_s
        if not each or self.step % axis.step_s or len(axis.periods) % each:
            raise InputError(
                f"{self.name}: its {len(axis.periods)} periods of {duration(axis.step_s / HOUR)} do not make "
                f"whole periods of {duration(self.step / HOUR)}; give a period_h that fits all tables"
            )
        return axis.stamps[::each], Spans(spans.starts[::each], spans.ends[each - 1 :: each])

    def _rows(self, name: str) -> Rows:
        axis, shortest = self.axes[name], self.axes[self.name]
        both_dated = name in self.spans and self.name in self.spans
        first, last, covered = locate(self.spans[name], self.wanted) if both_dated else self._from_start(name)
        if both_dated and not covered.all():
            own = self.spans[name]
            apart = own.ends[-1] <= self.wanted.starts[0] or own.starts[0] >= self.wanted.ends[-1]
            if self.other_days and apart and own.seconds == self.wanted.seconds:
                first, last, covered = self._from_start(name)
                self.notes.append(
                    f"{name} is for other days than {self.name}, and is joined by the time of day."
                )
        elif both_dated and self.spans[name].seconds > self.wanted.seconds and name not in self.orders:
            self.notes.append(f"Of {name}, only the times of {self.name} are used.")
        elif not both_dated and is_dated(shortest):
            self.notes.append(f"{name} has no dates, and is taken to start with {self.name}.")
        if not covered.all():
            nested = axis.step_s % self.step == 0 or self.step % axis.step_s == 0
            raise InputError(
                f"{name}: its times ({_range(axis)}) do not cover those of {self.name} ({_range(shortest)})"
                + (f"; {_BY_ROW}" if nested else " in whole periods; give a period_h that fits all tables")
            )
        return self._taken(name, first, last)

    def _by_time_of_day(self, name: str) -> Rows | None:
        """A table with the hours of one day and no date, such as a tariff, if it has all that are needed."""
        axis, shortest, own = self.axes[name], self.axes[self.name], from_zero(self.axes[name])
        if name == self.name or name in self.spans or axis.elapsed or shortest.elapsed or own.seconds > DAY:
            return None
        hours = axis.first_h
        if self.shown:
            walls = np.array([wall_s(one) for one in self._in_zone_of(axis)])
            # Hours 1 to 24 are the ends of a day's hours, unless the horizon is those very 24 from 01:00.
            together = [h for h in hours if round(HOUR * h) % DAY == walls[0] % DAY]
            if together and own.seconds == self.wanted.seconds:
                hours = (together[0],)
            elif 0 in hours and own.seconds == DAY:
                hours = (0,)
        else:
            walls = round(HOUR * shortest.first_h[0]) + self.step * np.arange(len(self.wanted.starts))
        start = wall_s(axis.stamps[0]) if axis.stamps else round(HOUR * hours[0])
        since = (walls - start) % DAY
        first, last, covered = locate(own, Spans(since, since + self.step))
        in_step = own.seconds == self.wanted.seconds and np.array_equal(
            since, self.step * np.arange(len(since))
        )
        if not covered.all() or (in_step and _start_together(axis, shortest)):
            return None
        self.notes.append(
            f"{name} has no dates, and is joined by the time of day{f' in {self.zone}' * bool(self.zone)}. "
            f"Its first period starts at {start % DAY // HOUR:02}:{start % HOUR // 60:02}."
        )
        return self._taken(name, first, last)

    def _in_zone_of(self, axis: Axis) -> Sequence[datetime]:
        """The case's periods on the clock of a table, as far as both zones are known."""
        zone = (axis.stamps and axis.stamps[0].tzinfo) or (axis.zone and zone_named(axis.zone))
        stamps = self.shown
        if not zone or not (stamps[0].tzinfo or (self.zone and self.zone != axis.zone)):
            return stamps
        stamps = stamps if stamps[0].tzinfo else in_zone(stamps, self.step, self.zone or "UTC")[0]
        return [one.astimezone(zone) for one in stamps] if stamps[0].year > 1900 else stamps

    def _taken(self, name: str, first: Array, last: Array) -> Rows:
        axis = self.axes[name]
        if axis.step_s != self.step:
            table, case = duration(axis.step_s / HOUR), duration(self.step / HOUR)
            held, mean = f"Each value holds through its {table}.", "Each period takes the mean of its values."
            how = held if axis.step_s > self.step else mean
            self.notes.append(f"{name} has steps of {table}, and the case periods of {case}. {how}")
        return Rows(first, last, axis.step_s / HOUR, self.orders.get(name))

    def _from_start(self, name: str) -> tuple[Array, Array, Array]:
        """Where dates cannot tell, a table must start at the same time of day, and last as long."""
        axis, shortest = self.axes[name], self.axes[self.name]
        own, count = from_zero(axis), len(self.wanted.starts)
        if axis.step_s == self.step and len(axis.periods) != count and _start_together(axis, shortest):
            raise InputError(f"{name}: has {len(axis.periods)} periods, but the case has {count}")
        starts = self.step * np.arange(count)
        first, last, covered = locate(own, Spans(starts, starts + self.step))
        if is_dated(axis) and changes(axis.stamps, axis.step_s) and changes(self.stamps, self.step):
            # In another year the clocks change on other days.
            walls, wanted = (
                np.array([wall_s(t) - wall_s(some[0]) for t in some]) for some in (axis.stamps, self.stamps)
            )
            walls = np.maximum.accumulate(walls)
            first = np.searchsorted(walls, wanted, "right") - 1
            last = np.maximum(np.searchsorted(walls, wanted + self.step), first + 1)
        return first, last, covered & (own.seconds == count * self.step and _start_together(axis, shortest))

    def _on_the_clock(self, zone: str | None) -> tuple[Sequence[datetime], str | None]:
        """When the periods start, on the clock of the case's zone if it gives one, and that zone."""
        stamps, own = self.stamps, self.axes[self.clock].zone
        if not stamps or stamps[0].year <= 1900:
            return stamps, None
        if zone and not stamps[0].tzinfo and own and own != zone:
            try:
                stamps = in_zone(stamps, self.step, own)[0]
            except ValueError as error:
                raise InputError(f"{self.clock}: {error}") from None
            if len(self.spans) == 1:  # or their timeline has said so
                self.notes.append(f"The times of {self.clock} are taken to be those of {own}.")
        elif (
            zone and not stamps[0].tzinfo and len(self.spans) == 1 and _never_changes(stamps, self.step, zone)
        ):
            self.notes.append(f"The clocks of {self.clock} never change, though those of {zone} do.")
        if zone and stamps[0].tzinfo:
            stamps = [with_offset(one.astimezone(zone_named(zone))) for one in stamps]
        return stamps, zone or own


def first_period(axis: Axis, name: str, horizon: Axis, other: str, notes: list[str]) -> int:
    """Which period of the table `name` is the first of the horizon, which comes from `other`.

    Raises InputError if the table does not cover the horizon. Their steps are compared elsewhere.
    """
    if not (horizon.stamps and (axis.stamps or axis.first_h)):
        return 0
    readings = [replace(one, zone=one.zone or horizon.zone, any_year=False) for one in (axis, *axis.others)]
    axes = {other: horizon, name: replace(readings[0], others=tuple(readings[1:]))}
    joined = join(axes, horizon.period_h, horizon.zone, other, daily=False)
    # The notes of the reading that lined up take the place of the likeliest one's.
    notes[:] = [*(note for note in notes if note not in axis.notes), *joined.notes]
    return int(joined.rows[name].first[0])


def _in_year(stamps: Sequence[datetime], year: int) -> dict[datetime, int]:
    """Each time of a typical year in a real one, with its period. A missing 29 February repeats the 28th."""
    found = {}
    for k, one in enumerate(stamps):
        moved = in_year(one, year + one.year - stamps[0].year)
        if moved.day == one.day:
            found[moved] = k
        if (one.month, one.day) == (2, 28) and (moved + timedelta(days=1)).month == 2:
            found[moved + timedelta(days=1)] = k
    return found


def _never_changes(stamps: Sequence[datetime], step_s: int, zone: str) -> bool:
    """Whether they run on evenly through a night in which the zone's clocks change."""
    nights = {one.date() for one in stamps[1:] if one.hour == SMALL_HOURS and step_s <= HOUR}
    nights -= {stamps[0].date()} if stamps[0].hour else set()
    changed = any(changing(day, forward, zone) == zone for day in nights for forward in (True, False))
    return changed and not changes(stamps, step_s)


def _start_together(axis: Axis, other: Axis) -> bool:
    if (axis.elapsed and other.stamps) or (other.elapsed and axis.stamps):
        return True
    return bool(_starts(axis) & _starts(other))


def _starts(axis: Axis) -> set[int]:
    """The seconds after midnight at which the first period may start."""
    return {wall_s(one) % DAY for one in axis.stamps[:1]} or {
        round(HOUR * hour) % DAY for hour in axis.first_h
    }


def _range(axis: Axis) -> str:
    if not axis.stamps:
        return f"{len(axis.periods) * axis.step_s / HOUR:g} h from hour {axis.first_h[-1]:g}"
    return " to ".join(labels([axis.stamps[0], axis.stamps[-1] + timedelta(seconds=axis.step_s)]))
