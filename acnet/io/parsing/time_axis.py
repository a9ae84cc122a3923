"""The period of each row of a table, by those of its time columns that tell the most."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cached_property, partial

from acnet.errors import InputError
from acnet.io.parsing import readings
from acnet.io.parsing.clocks import DAY, HOUR, offset_s, wall_s
from acnet.io.parsing.column_zones import ZonedColumns
from acnet.io.parsing.day_parts import filled, numbers
from acnet.io.parsing.elapsed import SECONDS, counted, elapsed, runs_on
from acnet.io.parsing.readings import each_reading, in_either_order
from acnet.io.parsing.short_forms import with_24_hours, with_year_at_either_end
from acnet.io.parsing.spacing import Axis, Times, axis_from
from acnet.io.parsing.table import Table
from acnet.io.parsing.text import shown, squeeze
from acnet.io.parsing.time_columns import is_usual, kinds_of_time, rising_column, unclear_column
from acnet.io.parsing.time_headings import is_publication, marks_end, words
from acnet.io.parsing.timestamps import NO_DATE, PVGIS, length, stamp

# Australia's market operator names each interval by its end, under these headings.
_AEMO = ("settlementdate", "intervaldatetime")


def time_axis(table: Table, period_h: float | None = None, zone: str | None = None) -> Axis | None:
    """Each row's period, if the table has time columns. `period_h` and `zone` are what the case gives.

    Raises InputError if they cannot be read, or are uneven.
    """
    if not table.rows:
        return None
    kinds = kinds_of_time(table)
    read = partial(_axis, kinds=kinds, period_h=period_h, zone=zone)
    return with_year_at_either_end(with_24_hours(table, kinds), kinds, read)


def _axis(table: Table, kinds: dict[str, str], period_h: float | None, zone: str | None) -> Axis | None:
    # When the figures were published is a last resort.
    delivery = {heading: kind for heading, kind in kinds.items() if not is_publication(heading)}
    try:
        axis = _Columns(table, delivery, period_h, zone).axis()
        if axis is None and delivery != kinds:
            axis = _Columns(table, kinds, period_h, zone).axis()
    except OverflowError:
        raise InputError(f"{table.origin.name}: its times lie outside the calendar") from None
    if not (axis and (axis.period_h or axis.doubt)) and (doubt := unclear_column(table, kinds)):
        axis = replace(axis or Axis(list(range(len(table.rows))), None), doubt=doubt)
    if axis is None and (doubt := rising_column(table)):
        axis = Axis(list(range(len(table.rows))), None, doubt=doubt, likely_h=1.0)
    if axis is None:
        return None
    # Numbers under other headings stay at hand as profiles, as a month may be one.
    headings = tuple(h for h in table.header if is_usual(h) or kinds.get(h) in ("instant", "clock", "date"))
    axis = each_reading(axis, lambda one: replace(one, headings=headings, zone=one.zone or zone))
    return each_reading(axis, readings.with_order_noted)


class _Columns(ZonedColumns):
    def axis(self) -> Axis | None:
        """By times as people write them, or else by numbers beside a date, or else by numbers alone."""
        if axis := self._stamped():
            return axis
        if self.date or self.in_parts:
            return self._numbered_in_days() or self._by_dates()
        return self._undated()

    @cached_property
    def in_parts(self) -> list[datetime] | None:
        return None if self.date else self.dates()

    def _days(self, day_first: bool) -> list[datetime] | None:
        if not self.date:
            return self.in_parts
        return [day.replace(tzinfo=None) for day in self._cells(self.date, day_first)]

    def _constant(self, heading: str) -> bool:
        return len(self.table.rows) > 1 and len({cell for _, cell in self.table.column(heading)}) == 1

    def _stamped(self) -> Axis | None:
        axes, errors = dict[str, Axis](), list[InputError]()
        for heading in sorted(self.headings("instant", "clock"), key=lambda h: bool(marks_end(h))):
            try:
                axes[heading] = self._column(heading)
            except InputError as error:
                errors += [error] * (is_usual(heading) or not self._constant(heading))
        if errors and not axes:
            raise errors[0]
        return self._best(axes) if axes else None

    def _best(self, axes: dict[str, Axis]) -> Axis:
        """Of several columns, such as a start, an end and one in UTC, the one that starts the rows."""
        axes = axes | self._utc_beside_local(axes)
        zoned = [heading for heading, axis in axes.items() if axis.stamps[0].tzinfo]
        local = [heading for heading in zoned if any(map(offset_s, axes[heading].stamps))]
        dated = [heading for heading, axis in axes.items() if axis.stamps[0].year != NO_DATE.year]
        heading, *others = local or zoned or dated or axes
        axis, known = axes[heading], self._says_end(heading) is not None
        if others:
            axis, other = readings.agreeing(axis, axes[others[0]]), readings.agreeing(axes[others[0]], axis)
            later = (other.stamps[0] - axis.stamps[0]).total_seconds()
            if later > 0 and len(self.table.rows) == 1:
                axis = replace(axis, period_h=later / HOUR)
            elif later == -axis.step_s:
                axis = other
            known = known or abs(later) == axis.step_s or self._says_end(others[0]) is not None
        bare = next((h for h in dated if h not in zoned), None)
        if zoned and (not local or "local" in words(bare or "")):
            if bare and self._says_end(bare) and not known:
                axis, known = each_reading(axis, lambda one: one.moved(-one.step_s)), True
            with suppress(InputError):  # UTC alone tells the periods
                if clock := axes[bare] if bare else self._numbered_in_days():
                    axis = readings.by_local_clock(axis, clock)
        return axis if known else each_reading(axis, partial(self._starts_or_ends, heading))

    def _utc_beside_local(self, axes: dict[str, Axis]) -> dict[str, Axis]:
        """Beside a column of local times, one with no zone that shows other times is in UTC."""
        local, *others = sorted(axes, key=lambda heading: "local" not in words(heading))
        if len(others) != 1 or "local" not in words(local) or "local" in words(plain := others[0]):
            return {}
        first, second = axes[plain].stamps[0], axes[local].stamps[0]
        if first.tzinfo or second.tzinfo or first == second or marks_end(plain) != marks_end(local):
            return {}
        note = f"{self._place(plain)}: is taken to be in UTC, as {local} shows other times."
        return {plain: self._zoned(each_reading(axes[plain], lambda one: one.moved(0, note)), plain, "UTC")}

    def _starts_or_ends(self, heading: str, axis: Axis) -> Axis:
        """Where neither the heading nor another column says which they are."""
        place, first = self._place(heading), axis.stamps[0]
        named = self._zone_said(heading)
        if readings.ends_at_midnight(axis):
            why = f"runs from {first:%H:%M} to midnight"
            return readings.as_ends(axis, place, why, named or self.zone, bool(named))
        if squeeze(heading) in _AEMO and axis.period_h and wall_s(first) % DAY:
            return readings.as_ends(
                axis, place, "is headed as in AEMO's files", named or self.zone, bool(named)
            )
        return axis

    def _says_end(self, heading: str) -> bool | None:
        """Whether a column's times are the ends of periods, if its heading or its cells say so."""
        cells = [str(cell) for _, cell in self.table.column(heading)]
        for day_first in (True, False):
            with suppress(ValueError, OverflowError):
                if length(cells[0], day_first) is not None:
                    return False
        # A day that runs up to hour 24 names each period by its end, unless it has hour 0 as well.
        hours = {found[1] for cell in cells if (found := re.search(r"(?:^|[ T])(0?0|24):00", cell))}
        return True if hours == {"24"} else marks_end(heading)

    def _column(self, heading: str) -> Axis:
        is_clock = self.kinds[heading] == "clock"
        try:
            axis = in_either_order(
                self.table, self.date if is_clock else heading, partial(self._written, heading)
            )
        except InputError:
            if not is_clock or self.date or self.in_parts or not (days := self.counted_days()):
                raise
            axis = self._written(heading, True, days)
        assert axis
        if PVGIS.fullmatch(str(self.table.column(heading)[0][1])):
            return readings.as_samples(self._zoned(axis, heading, "UTC"), self.table.origin.name)
        return self._zoned(axis, heading)

    def _cells(self, heading: str, day_first: bool) -> list[datetime]:
        cells, found = filled(self.table, heading), dict[object, datetime]()
        for line, cell in (one for one in cells if one[1] not in found):
            try:
                found[cell] = stamp(cell, day_first)
                if not 1800 < found[cell].year < 9000:
                    raise ValueError
            except (ValueError, OverflowError, TypeError):
                problem = f"{shown(cell)} is not a date or time; write it as 2024-03-31 14:00"
                raise InputError(f"{self.table.origin.at(line)}, {heading}: {problem}") from None
        return [found[cell] for _, cell in cells]

    def _written(self, heading: str, day_first: bool, days: list[datetime] | None = None) -> Axis:
        stamps = self._cells(heading, day_first)
        if self.kinds[heading] == "clock" and (days := days or self._days(day_first)):
            pairs = zip(stamps, days, strict=True)
            stamps = [one + (day - NO_DATE) if one.year <= 1900 else one for one, day in pairs]
        after = self.table.header[self.table.header.index(heading) + 1 :][:1]
        if after and self.kinds.get(after[0]) == "zone" and not self._zone_of_rows():
            stamps = list(self._with_offsets(stamps, after[0]))
        if len({one.tzinfo is None for one in stamps}) > 1:
            raise InputError(f"{self._place(heading)}: some times have a time zone and some have none")
        ends, step = self._says_end(heading), self._length(heading, day_first)
        if 3 * len({*stamps}) <= 2 * len(stamps) and (quarters := self.quarters(cycling=True)):
            step, within = quarters
            back, ends = HOUR * bool(ends), False
            stamps = [one + timedelta(seconds=s - back) for one, s in zip(stamps, within, strict=True)]
        return self._spaced(Times(heading, self.marked(stamps), ends, step, late=bool(days)))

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
        in_parts = self.kinds.get(times.heading) != "instant" and bool(self.in_parts)
        times = replace(times, skips_days=in_parts or bool(self.table.heading("period")))
        axis = axis_from(self.table, times, self._zone_said(times.heading) or self.zone)
        return replace(axis, standard=axis.standard or in_parts)

    def _numbered_in_days(self) -> Axis | None:
        return in_either_order(self.table, self.date, lambda first: self._beside(self._days(first)))

    def _beside(self, days: list[datetime] | None) -> Axis | None:
        """By the numbers of hours or periods beside these days."""
        if not days or any(wall_s(day) % DAY for day in days) or (times := self.times(days)) is None:
            return None
        axis = self._zoned(self._spaced(times), times.heading)
        if times.ends is not None:
            return axis
        if readings.ends_at_midnight(axis):
            return self._starts_or_ends(times.heading, axis)
        if wall_s(axis.stamps[0]) % axis.step_s:
            return readings.as_samples(axis, self.table.origin.name)
        if times.numbered and all(wall_s(one) % DAY for one in axis.stamps):
            return readings.from_either_hour(axis, self._place(times.heading))
        return axis

    def _by_dates(self) -> Axis | None:
        """Dates with no time of day that is understood."""
        heading, rows = self.date or self.headings("day", "yearday")[0], len(self.table.rows)
        dates = len({*(self.in_parts or (cell for _, cell in self.table.column(heading)))})
        count = next(
            (h for h in self.headings("count", "time") if is_usual(h) or runs_on(self.table, h)), None
        )
        if dates == 1 and not count and (rows > 1 or not is_usual(heading)):
            axis = self._undated()
            if (axis and axis.period_h) or (rows <= 25 and not is_usual(heading)):
                return axis
            doubt = f"{self._place(heading)}: has {rows} rows for one date, and no time of day"
            return replace(axis or Axis(list(range(rows)), None), doubt=doubt)
        if dates == rows or not count:
            try:
                axis = in_either_order(self.table, self.date, partial(self._daily, heading))
            except InputError:
                if not count:
                    raise
            else:
                if axis and (not count or self.period_h in (None, axis.period_h) or rows == 1):
                    return self._zoned(axis, heading)
        assert count
        doubt = f"{self._place(count)}: does not fill a day, so the length of a period is not clear"
        try:
            axis = counted(self.table, count, self.kinds[count], self.period_h)
        except InputError as error:
            raise InputError(
                *error.problems[:3], *[f"{doubt}; give period_h"] * (not self.period_h)
            ) from None
        return replace(axis, doubt=axis.doubt or doubt)

    def _daily(self, heading: str, day_first: bool) -> Axis:
        return self._spaced(
            Times(heading, self.in_parts or self._cells(heading, day_first), marks_end(heading))
        )

    def _undated(self) -> Axis | None:
        """Numbers tell the time only under a heading that says so."""
        hour, minute, one_day = self.first("hour"), self.first("minute"), [NO_DATE] * len(self.table.rows)
        if hour and minute and not self._constant(minute) and max(numbers(self.table, hour)) <= 24:
            try:
                return self._beside(self.counted_days() or one_day)
            except InputError:
                if squeeze(hour) == "hh":  # which is an hour only beside its minutes
                    raise
        kinds = ("hour", "minute", "second", "millisecond", "time", "count", "day", "index")
        found = [h for h in self.headings(*kinds) if is_usual(h) or runs_on(self.table, h)]
        moving = [heading for heading in found if not self._constant(heading)]
        if not (heading := next(iter(moving or found), None)) or (
            self.kinds[heading] == "day" and not moving
        ):
            return None
        kind = self.kinds[heading]
        try:
            if kind in SECONDS and not (kind == "day" and self.period_h):
                return elapsed(self.table, heading, kind)
            return counted(self.table, heading, kind, self.period_h)
        except InputError:
            with suppress(InputError):  # the numbers may start again in each hour or day
                days = self.counted_days() or (one_day if kind == "time" or self.quarters() else None)
                if axis := self._beside(days):
                    return axis
            raise
