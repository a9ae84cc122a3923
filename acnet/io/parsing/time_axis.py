"""The time columns of a table, known by their cells or their headings, and the period of each row."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from itertools import pairwise, product

from acnet.errors import InputError
from acnet.io.parsing.clocks import DAY, HOUR, in_zone, offset_s, wall_s
from acnet.io.parsing.day_parts import Parts, filled, named_step_s, numbers
from acnet.io.parsing.spacing import Axis, Times, axis_from, spaced, unwound
from acnet.io.parsing.table import Table
from acnet.io.parsing.text import shown, snake, squeeze
from acnet.io.parsing.time_columns import HEADINGS, kinds_of_time, time_columns, unclear_column
from acnet.io.parsing.time_headings import day_comes_first, is_publication, likely_zone, marks_end, zone_in
from acnet.io.parsing.timestamps import NO_DATE, PVGIS, ZONES, day_and_month, length, stamp

__all__ = ["HEADINGS", "time_axis", "time_columns"]

_SECONDS = {"hour": HOUR, "minute": 60, "second": 1, "millisecond": 1e-3, "day": DAY}
# Australia's market operator names each interval by its end, under these headings.
_AEMO = ("settlementdate", "intervaldatetime")


def time_axis(table: Table, period_h: float | None = None, zone: str | None = None) -> Axis | None:
    """Each row's period, if the table has time columns. `period_h` and `zone` are what the case gives.

    Raises InputError if they cannot be read, or are uneven.
    """
    if not table.rows:
        return None
    reading = _Reading(table, kinds_of_time(table), period_h, zone)
    axis = reading.axis()
    if not (axis and (axis.period_h or axis.doubt)) and (doubt := unclear_column(table, reading.kinds)):
        axis = replace(axis or Axis(list(range(len(table.rows))), None), doubt=doubt)
    if axis is None:
        return None
    # Columns with other headings stay at hand as profiles, as a month may be one.
    written = reading.headings("instant", "clock", "date", "zone")
    headings = (*written, *(h for name in HEADINGS if (h := table.heading(name))))
    return _each(axis, lambda one: replace(one, headings=headings, zone=one.zone or zone))


def _each(axis: Axis, change: Callable[[Axis], Axis]) -> Axis:
    """Change each of its readings, which may give more of them."""
    changed = [change(replace(one, others=())) for one in (axis, *axis.others)]
    first, *others = [*changed, *(other for one in changed for other in one.others)]
    return replace(first, others=tuple(replace(one, others=()) for one in others))


class _Reading(Parts):
    def axis(self) -> Axis | None:
        dates = sorted(self.headings("date"), key=lambda h: (is_publication(h), bool(marks_end(h))))
        self.date = dates[0] if dates else None
        self.in_parts = None if self.date else self.dates()
        dated = bool(self.date or self.in_parts)
        columns = [h for h in self.headings("instant", "clock") if dated or not self._idle(h)]
        wanted = [heading for heading in columns if not is_publication(heading)]
        if wanted and (axis := self._stamped(wanted)):
            return axis
        if dated and not (self.date and is_publication(self.date) and self._constant(self.date)):
            return self._numbered_in_days() or self._by_dates()
        return self._undated() or (self._stamped(columns) if columns else None)

    def _constant(self, heading: str) -> bool:
        return len(self.table.rows) > 1 and len({cell for _, cell in self.table.column(heading)}) == 1

    def _idle(self, heading: str) -> bool:
        return self._constant(heading) and snake(heading) not in HEADINGS

    def _place(self, heading: str) -> str:
        return f"{self.table.origin.name}, {heading}"

    def _stamped(self, columns: list[str]) -> Axis | None:
        """Of several columns, such as a start, an end and one in UTC, the one that starts the rows."""
        axes, errors = dict[str, Axis](), []
        for heading in sorted(columns, key=lambda heading: bool(marks_end(heading))):
            try:
                axes[heading] = self._column(heading)
            except InputError as error:
                if not (self._idle(heading) or self._blank(heading)) or len(columns) == 1 == len(self.kinds):
                    errors.append(error)
        if not axes:
            if errors:
                raise errors[0]
            return None
        zoned = [heading for heading, axis in axes.items() if axis.stamps[0].tzinfo]
        alike = zoned or [h for h, axis in axes.items() if axis.stamps[0].year != 1899] or list(axes)
        local = [h for h in alike if any(map(offset_s, axes[h].stamps))]
        heading, *others = local or alike
        axis, paired = axes[heading], False
        for other in others[:1]:
            axis = _agreeing(axis, axes[other])
            later = (_agreeing(axes[other], axis).stamps[0] - axis.stamps[0]).total_seconds()
            if later > 0 and len(self.table.rows) == 1:
                axis = replace(axis, period_h=later / HOUR)
            elif later == -axis.step_s and self._says_end(other) is None:
                heading, axis = other, _agreeing(axes[other], axis)
            paired = abs(later) == axis.step_s or self._says_end(other) is not None
        if zoned and not local:
            bare = [h for h in axes if h not in zoned]
            if bare and self._says_end(bare[0]) and self._says_end(heading) is None and not paired:
                axis, paired = _each(axis, lambda one: one.moved(-one.step_s)), True
            axis = _by_local_clock(axis, axes[bare[0]] if bare else self._local_numbers())
        if paired or self._says_end(heading) is not None:
            return axis
        return _each(axis, lambda one: self._ending_at_midnight(one, heading))

    def _blank(self, heading: str) -> bool:
        return all(cell == "" for _, cell in self.table.column(heading))

    def _local_numbers(self) -> Axis | None:
        with suppress(InputError):
            return self._numbered_in_days() if self.date or self.in_parts else None
        return None

    def _says_end(self, heading: str) -> bool | None:
        """Whether a column's times are the ends of periods, if its heading or its cells say so."""
        cells = [str(cell) for _, cell in self.table.column(heading)]
        with suppress(ValueError, OverflowError):
            if any(length(cells[0], day_first) is not None for day_first in self._orders(heading)[:1]):
                return False
        # A day that runs up to hour 24 names each period by its end, unless it has hour 0 as well.
        hours = {found[1] for cell in cells if (found := re.search(r"(?:^|[ T])(0?0|24):00", cell))}
        if hours == {"24"} or (squeeze(heading) in _AEMO and self.kinds[heading] == "instant"):
            return True
        return marks_end(heading)

    def _orders(self, heading: str | None) -> tuple[bool, ...]:
        """Whether the day comes before the month: one answer if any cell or the heading tells, else both."""
        cells = self.table.column(heading) if heading else []
        found = [(line, cell, *one) for line, cell in cells for one in day_and_month(cell)]
        if not (heading and found):
            return (True,)
        first = next((one for one in found if one[2] > 12 >= one[3]), None)
        second = next((one for one in found if one[3] > 12 >= one[2]), None)
        if first and second:
            raise InputError(
                f"{self.table.origin.at(second[0])}, {heading}: {shown(second[1])} has the month first, "
                f"but {shown(first[1])} in {self.table.origin.word} {first[0]} has the day first"
            )
        told = bool(first) if first or second else day_comes_first(heading)
        return (told,) if told is not None else (True,) if found[0][4] == "." else (True, False)

    def _read_both_ways(self, heading: str | None, read: Callable[[bool], Axis | None]) -> Axis | None:
        """01/02/2024 is read both ways, and the reading that gives even steps is taken."""
        axes, errors = [], []
        for day_first in self._orders(heading):
            try:
                axes += filter(None, [read(day_first)])
            except InputError as error:
                errors.append(error)
        if not axes:
            if errors:
                raise min(errors, key=lambda error: len(error.problems))
            return None
        place = self._place(heading or "")
        if len({(axis.period_h, tuple(axis.periods)) for axis in axes}) > 1:
            raise InputError(f"{place}: day and month can be swapped; write 2024-02-01")
        # The first days of twelve months look like twelve days of January.
        if axes[0].stamps == axes[-1].stamps and not (errors and axes[0].step_s >= DAY):
            return axes[0]

        def noted(axis: Axis) -> Axis:
            note = f"{place}: day and month could be swapped, and {axis.stamps[0]:%d %B %Y} was read."
            return replace(axis, notes=(*axis.notes, note))

        return _each(replace(axes[0], others=(*axes[0].others, *axes[1:])), noted)

    def _cells(self, heading: str, day_first: bool) -> list[datetime]:
        found = []
        for line, cell in filled(self.table, heading):
            try:
                found.append(stamp(cell, day_first))
                if not 1800 < found[-1].year < 9000:
                    raise ValueError
            except (ValueError, OverflowError, TypeError):
                problem = f"{shown(cell)} is not a date or time; write it as 2024-03-31 14:00"
                raise InputError(f"{self.table.origin.at(line)}, {heading}: {problem}") from None
        return found

    def _days(self, day_first: bool) -> list[datetime] | None:
        if not self.date:
            return self.in_parts
        return [day.replace(tzinfo=None) for day in self._cells(self.date, day_first)]

    def _column(self, heading: str) -> Axis:
        beside = self.date if self.kinds[heading] == "clock" else None
        try:
            axis = self._read_both_ways(beside or heading, lambda first: self._written(heading, first))
        except InputError:
            if self.kinds[heading] != "clock" or beside or not (days := self.counted_days()):
                raise
            axis = self._written(heading, True, days)
        assert axis
        if PVGIS.fullmatch(str(self.table.column(heading)[0][1])):
            return _each(self._zoned(axis, heading, "UTC"), self._sampled)
        if squeeze(heading) in _AEMO and self.kinds[heading] == "instant":
            note = f"{self._place(heading)}: its times are taken as the ends of periods, as AEMO writes them."
            axis = _each(
                axis, lambda one: replace(one.moved(0, note), others=(self._as_starts(one, heading),))
            )
        return self._zoned(axis, heading)

    def _written(self, heading: str, day_first: bool, days: list[datetime] | None = None) -> Axis:
        stamps, late = self._cells(heading, day_first), False
        if self.kinds[heading] == "clock" and (days := days or self._days(day_first)):
            pairs, late = zip(stamps, days, strict=True), True
            stamps = [one + (day - NO_DATE) if one.year <= 1900 else one for one, day in pairs]
        after = self.table.header[self.table.header.index(heading) + 1 :][:1]
        if after and self.kinds.get(after[0]) == "zone":
            stamps = list(self._with_offsets(stamps, after[0]))
        if len({one.tzinfo is None for one in stamps}) > 1:
            raise InputError(f"{self._place(heading)}: some times have a time zone and some have none")
        ends, step = self._says_end(heading), self._length(heading, day_first)
        if 3 * len({*stamps}) <= 2 * len(stamps) and (quarters := self.quarters()):
            step, within = quarters
            stamps = [
                one + timedelta(seconds=s - HOUR * bool(ends)) for one, s in zip(stamps, within, strict=True)
            ]
            ends = False
        if len(stamps) == 1 and not step and self.period_h:
            step = HOUR * self.period_h
        return self._spaced(Times(heading, self.marked(stamps), ends, step, late=late))

    def _with_offsets(self, stamps: list[datetime], zones: str) -> Iterator[datetime]:
        for one, (line, name) in zip(stamps, self.table.column(zones), strict=True):
            if (hours := ZONES.get(str(name).casefold())) is None:
                raise InputError(f"{self.table.origin.at(line)}, {zones}: {shown(name)} is no time zone")
            yield one if one.tzinfo else one.replace(tzinfo=timezone(timedelta(hours=hours)))

    def _length(self, heading: str, day_first: bool) -> float | None:
        """Of the intervals in a column. The last of a day ends on the next, which tells day from month."""
        cells = self.table.column(heading)
        try:
            first, last = (length(cells[k][1], day_first) or 0 for k in (0, -1))
        except (ValueError, OverflowError):
            return None
        if abs(first - last) > 25 * DAY:
            raise InputError(f"{self._place(heading)}: its first and last intervals differ in length")
        return max(first, 0) or None

    def _spaced(self, times: Times) -> Axis:
        times = replace(times, skips_days=bool(self.in_parts or self.table.heading("period")))
        axis = axis_from(self.table, times, self.zone)
        return replace(axis, standard=axis.standard or bool(self.in_parts))

    def _zoned(self, axis: Axis, heading: str, usual: str | None = None) -> Axis:
        """In the zone that the heading of the time or of the date names."""
        headings = [heading, *[self.date or ""] * (self.kinds.get(heading) != "instant")]
        named = next(filter(None, map(zone_in, headings)), usual)
        likely = next(filter(None, map(likely_zone, headings)), None)

        def placed(one: Axis) -> Axis:
            if one.stamps[0].tzinfo or (one.stamps[0].year <= 1900 and not one.any_year):
                return one
            if not named or (one.any_year and not named.startswith("UTC")):
                return replace(one, zone=named or likely or one.zone)
            try:
                return replace(one, stamps=tuple(in_zone(one.stamps, one.step_s, named)[0]))
            except ValueError as error:
                raise InputError(f"{self._place(heading)}: {error}") from None

        return _each(axis, placed)

    def _sampled(self, axis: Axis) -> Axis:
        """Weather data gives an hour the time at which it was measured, such as ten or half past."""
        if not (late := wall_s(axis.stamps[0]) % axis.step_s) or axis.step_s > HOUR:
            return axis
        note = f"{self.table.origin.name}: its times are {late / 60:g} min into their periods."
        return replace(axis, others=(axis.moved(-late, note),))

    def _as_starts(self, ended: Axis, heading: str) -> Axis:
        note = f"{self._place(heading)}: its times are taken as the starts of periods, as only those line up."
        return ended.moved(ended.step_s, note)

    def _ending_at_midnight(self, axis: Axis, heading: str) -> Axis:
        """Whole days that run from one step after midnight up to midnight name periods by their ends."""
        first, last, step = axis.stamps[0], axis.stamps[-1], axis.step_s
        if not (
            axis.period_h and step <= 6 * HOUR and wall_s(first) % DAY == step and wall_s(last) % DAY == 0
        ):
            return axis
        if offset_s(first) == step:  # a day of UTC, on a clock further east
            return axis
        note = (
            f"{self._place(heading)}: runs from {first:%H:%M} to midnight, so its times are taken as the "
            "ends of periods. If they are the starts, head the column start."
        )
        return replace(axis.moved(-step, note), others=(self._as_starts(axis.moved(-step), heading),))

    def _numbered_in_days(self) -> Axis | None:
        return self._read_both_ways(self.date, lambda first: self._beside(self._days(first)))

    def _beside(self, days: list[datetime] | None) -> Axis | None:
        """By the numbers of hours or periods beside these days."""
        if not days or any(wall_s(day) % DAY for day in days) or (times := self.times(days)) is None:
            return None
        axis, heading = self._zoned(self._spaced(times), times.heading), times.heading
        if times.ends is not None:
            return axis
        if (ended := self._ending_at_midnight(axis, heading)) is not axis:
            return ended
        if wall_s(axis.stamps[0]) % axis.step_s:
            return self._sampled(axis)
        if not times.numbered or any(wall_s(one) % DAY == 0 for one in axis.stamps):
            return axis
        start, place = axis.stamps[0], self._place(heading)
        notes = [
            f"{place}: has neither hour 0 nor hour 24, and its first period is taken to start at {one:%H:%M}."
            for one in (start, start - timedelta(seconds=axis.step_s))
        ]
        return replace(axis.moved(0, notes[0]), others=(axis.moved(-axis.step_s, notes[1]),))

    def _by_dates(self) -> Axis | None:
        """Dates with no time of day that is understood."""
        heading = self.date or self.headings("day", "yearday")[0]
        counts = self.headings("count", "time")
        days = self.in_parts or [cell for _, cell in self.table.column(heading)]
        if len(days) == 1:
            return self._undated()
        if len({*days}) == len(days) or not (counts or len({*days}) == 1):
            try:
                axis = self._read_both_ways(self.date, lambda first: self._daily(heading, first))
            except InputError:
                if not (counts and (axis := self._undated())):
                    raise
            if axis and not (counts and self.period_h not in (None, axis.period_h)):
                return axis if not axis.stamps else self._zoned(axis, heading)
        if counts and (axis := self._in_dates(counts[0])):
            doubt = f"{self._place(counts[0])}: does not fill a day, so the length of a period is not clear"
            return replace(axis, doubt=axis.doubt or doubt)
        axis = self._undated() or Axis(list(range(len(days))), None)
        doubt = f"{self._place(heading)}: has {len(days)} rows for one date, and no time of day"
        return replace(axis, doubt=doubt) if len(days) > 25 and not axis.period_h else axis

    def _daily(self, heading: str, day_first: bool) -> Axis:
        stamps = self.in_parts or self._cells(heading, day_first)
        return self._spaced(Times(heading, stamps, marks_end(heading)))

    def _in_dates(self, heading: str) -> Axis:
        """Numbers in days that they do not fill must still run on without a gap."""
        try:
            return self._counted(heading)
        except InputError as error:
            advice = (
                f"{self._place(heading)}: does not count 24, 48, 96 or 288 periods in a day; give period_h"
            )
            raise InputError(*error.problems[:3], *[advice] * (not self.period_h)) from None

    def _undated(self) -> Axis | None:
        """Numbers tell the time only under a heading that says so."""
        try:
            return self._running()
        except InputError as error:
            with suppress(InputError):
                days = self.counted_days() or [NO_DATE] * len(self.table.rows)
                if (self.first("day") or self.first("hour")) and (axis := self._in_counted(days)):
                    return axis
            raise error

    def _in_counted(self, days: list[datetime]) -> Axis | None:
        if days[0] != NO_DATE:
            return self._beside(days)
        times = self.times(days)
        return self._beside(days) if times and times.heading == self.first("hour") else None

    def _running(self) -> Axis | None:
        found = self.headings("hour", "minute", "second", "millisecond", "time", "count", "day", "index")
        if not found:
            return None
        moving = [heading for heading in found if not self._constant(heading)]
        heading = (moving or found)[0]
        if not moving and (snake(heading) not in HEADINGS or self.kinds[heading] == "day"):
            return None
        clock = self.first("hour") == heading and self.first("minute") in moving
        if clock and max(numbers(self.table, heading)) <= 24:
            return self._beside([NO_DATE] * len(self.table.rows))
        return self._elapsed(heading) if self.kinds[heading] in _SECONDS else self._counted(heading)

    def _elapsed(self, heading: str) -> Axis:
        kind = self.kinds[heading]
        values = numbers(self.table, heading, kind)
        if len(values) == 1:
            return Axis([0], None)
        if kind == "day" and self.period_h and not any(value % 1 for value in values):
            return self._counted(heading)
        seconds = [value * _SECONDS[kind] for value in values]
        turn = DAY if max(seconds) > HOUR or kind == "hour" else HOUR
        try:
            axis = spaced(self.table, heading, seconds := unwound(seconds, turn))
        except InputError as error:
            # Five minutes are 0.083 hours, or 0.0035 days.
            minutes = [60 * round(second / 60) for second in seconds]
            if kind not in ("hour", "day") or any(
                abs(a - b) > 20 for a, b in zip(minutes, seconds, strict=True)
            ):
                raise
            try:
                axis = spaced(self.table, heading, seconds := unwound(minutes, turn))
            except InputError:
                raise error from None
        first, step, ends = min(seconds) / HOUR, axis.step_s / HOUR, marks_end(heading)
        starts = (first, first - step) if ends is None else (first - step * ends,)
        starts = tuple(hour for hour in starts if hour >= 0) or starts
        of_the_day = squeeze(heading) in ("hour", "hourofday", "hourending")
        return replace(axis, first_h=starts, elapsed=0 in starts and not of_the_day)

    def _counted(self, heading: str) -> Axis:
        seconds = [HOUR * value for value in numbers(self.table, heading)]
        if self.kinds[heading] != "time" and snake(heading) != "t":
            axis, step = spaced(self.table, heading, seconds, HOUR), named_step_s(heading)
            if step and self.period_h in (None, step / HOUR):
                first = max(min(seconds) / HOUR - 1, 0) * step / HOUR
                return replace(axis, period_h=step / HOUR, first_h=(first,))
            return replace(axis, period_h=None)
        axis = spaced(self.table, heading, unwound(seconds, DAY))
        if axis.period_h in (1, None):
            return replace(axis, period_h=None)
        doubt = (
            f"{self._place(heading)}: its numbers are {axis.period_h:g} apart, in no unit "
            f"(such as {heading} (min) would give)"
        )
        return replace(axis, period_h=None, doubt=doubt)


def _agreeing(axis: Axis, other: Axis) -> Axis:
    """Where day and month could be swapped in one column, another that runs past midnight tells them."""
    if other.others or not axis.others:
        return axis
    near = (
        one for one in (axis, *axis.others) if abs(wall_s(one.stamps[0]) - wall_s(other.stamps[0])) <= DAY
    )
    return _settled(next(near, axis))


def _settled(axis: Axis) -> Axis:
    return replace(axis, others=(), notes=tuple(note for note in axis.notes if "be swapped" not in note))


def _by_local_clock(utc: Axis, local: Axis | None) -> Axis:
    """The same instants as the local clock beside them shows them, so that tables in either time can join."""
    if local is None or local.period_h != utc.period_h:
        return utc
    for one, clock in product((utc, *utc.others), (local, *local.others)):
        offsets = [wall_s(a) - wall_s(b) for a, b in zip(clock.stamps, one.stamps, strict=True)]
        jumps = Counter(abs(b - a) for a, b in pairwise(offsets))
        if all(abs(s) <= 14 * HOUR and s % 900 == 0 for s in offsets) and jumps.keys() <= {0, HOUR}:
            zones = (timezone(timedelta(seconds=s)) for s in offsets)
            moved = replace(one, stamps=tuple(map(datetime.astimezone, one.stamps, zones)), others=())
            return moved if utc.others and local.others else _settled(moved)
    return utc
