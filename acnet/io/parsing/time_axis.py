"""The time columns of a table, known by their cells or their headings, and the period of each row."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone
from itertools import pairwise
from statistics import median_low
from typing import Any

from acnet.errors import InputError
from acnet.io.parsing.table import Table, is_remark
from acnet.io.parsing.text import shown, snake
from acnet.io.parsing.timestamps import NO_DATE, ZONES, form, length, stamp, zone_in
from acnet.io.parsing.values import blank

_COUNTS = ("period", "step", "time_step", "interval", "t")
_HOURS = ("hour", "hours", "hr", "h", "time_h", "hour_h", "hour_ending", "hour_of_day")
_STAMPS = (
    "timestamp",
    "datetime",
    "time",
    "snapshot",
    "start",
    "start_time",
    "utc",
    "time_utc",
    "local_time",
)
_DATES = ("date", "day")
HEADINGS = (*_STAMPS, *_HOURS, *_COUNTS, *_DATES, "index")
_ENDING = re.compile(r"(^|_)(end|ending|ends|ende|endtime|bis|to|until|stop|fin|he)(_|$)")
_HOUR, _DAY = 3600, 86400
Cells = list[tuple[int, Any]]


@dataclass(frozen=True)
class Axis:
    periods: list[int]  # of each row, from 0
    period_h: float | None  # where the column tells
    headings: tuple[str, ...]  # the columns that tell the time
    notes: tuple[str, ...] = ()
    stamps: tuple[datetime, ...] = ()  # when each period starts, where the table has dates or clock times
    first_h: tuple[float, ...] = ()  # for numbered hours: when the first may start, as 1 can mean 0 to 1


def time_columns(table: Table) -> dict[str, str]:
    """Each column whose cells tell the time, with its form. A zone's name belongs to the time before it."""
    rows, found = table.rows[:: len(table.rows) // 17 + 1], {}
    for k, heading in enumerate(table.header):
        cells = [row[k] for _, row in rows if not blank(row[k])]
        if not cells or is_remark(heading):
            continue
        forms = Counter(map(form, cells))
        if 2 * forms.pop(None, 0) < len(cells):
            timed = "instant" in forms or any(
                form(cell) == "instant" for _, cell in table.column(heading)[:9]
            )
            found[heading] = "instant" if timed else max(forms, key=forms.__getitem__) or ""
        elif _is_unix_time(table.column(heading)[:9]):
            found[heading] = "instant"
        elif found and all(str(cell).casefold() in ZONES for cell in cells):
            found[heading] = "zone"
    return found


def _is_unix_time(cells: Cells) -> bool:
    if not all(re.fullmatch(r"1\d{8}0(000)?|20\d{10}", str(cell)) for _, cell in cells):
        return False
    try:
        steps = {b - a for a, b in pairwise(stamp(cell, True) for _, cell in cells)}
    except (ValueError, TypeError):
        return False
    return len(steps) == 1 and timedelta(minutes=1) <= abs(steps.pop()) <= timedelta(days=1)


def time_axis(table: Table) -> Axis | None:
    """Each row's period, if the table has a time column."""
    if not table.rows:
        return None
    named, forms = [h for name in HEADINGS if (h := table.heading(name))], time_columns(table)
    headings = tuple(dict.fromkeys([*named, *forms]))
    times = [h for h in headings if forms.get(h) in ("instant", "clock")]
    day = next((h for h in headings if forms.get(h) == "date"), None)
    if day is None and (day := table.heading(*_DATES)) and _all_numbers(table, table.column(day), 1000):
        day = None  # days that are only counted
    if times:
        if axis := _best(table, times, day, headings, forms):
            return axis
        named = [heading for heading in named if heading not in times]
    if day and not (named and snake(named[0]) in (*_STAMPS, *_HOURS)):
        if axis := _counted_by_day(table, day, headings):
            return axis
        if len({cell for _, cell in table.column(day)}) > 1 and not named:
            named = [day]
    return _by_heading(table, named[0], None if day == named[0] else day, headings) if named else None


def _best(
    table: Table, times: list[str], day: str | None, headings: tuple[str, ...], forms: dict[str, str]
) -> Axis | None:
    """Of several columns, such as a start, an end and when it was published, the one that starts the rows."""
    axes, errors = [], []
    for heading in sorted(times, key=lambda heading: bool(_ENDING.search(snake(heading)))):
        constant = len(table.rows) > 1 and len({cell for _, cell in table.column(heading)}) == 1
        if constant and not day and snake(heading) not in HEADINGS:
            continue
        after = table.header[table.header.index(heading) + 1 :][:1]
        zone = after[0] if after and forms.get(after[0]) == "zone" else None
        try:
            axes.append(_stamped(table, heading, day, headings, zone))
        except InputError as error:
            errors.append(error)
    if errors and not axes:
        raise errors[0]
    if len(axes) > 1:
        first, second = (axis.stamps[0] for axis in axes[:2])
        if (first.tzinfo is None) != (second.tzinfo is None):  # local time beside UTC
            return axes[first.tzinfo is None]
        if (hours := (second - first).total_seconds() / _HOUR) > 0 and len(table.rows) == 1:
            return replace(axes[0], period_h=hours)
        return axes[hours == -(axes[0].period_h or 1)]
    return axes[0] if axes else None


def _counted_by_day(table: Table, day: str, headings: tuple[str, ...]) -> Axis | None:
    """Dates beside numbers that start again each day, such as settlement periods from 1 to 48."""
    days = [cell for _, cell in table.column(day)]
    counts = Counter(days)
    longest = max(counts.values())
    in_a_day = next((n for n in (24, 48, 96, 288) if abs(longest - n) in (0, n // 24)), None)
    for heading in table.header if in_a_day else ():
        numbers = [str(cell) for _, cell in table.column(heading)]
        if not all(map(str.isdecimal, numbers)) or len(set(zip(days, numbers, strict=True))) < len(days):
            continue
        least = min(map(int, numbers))
        if least <= 1 and all(int(n) - least < counts[d] for d, n in zip(days, numbers, strict=True)):
            assert in_a_day
            dates = replace(table, header=[day], rows=[(table.header_line, [d]) for d in counts])
            daily = _stamped(dates, day, None, ())
            place = dict(zip(counts, daily.periods, strict=True))
            keys = [(place[d], int(n)) for d, n in zip(days, numbers, strict=True)]
            rank, step = {key: k for k, key in enumerate(sorted(keys))}, timedelta(days=1) / in_a_day
            stamps = tuple(daily.stamps[0] + k * step for k in range(len(keys)))
            return Axis([rank[key] for key in keys], 24 / in_a_day, (*headings, heading), (), stamps)
    return None


def _by_heading(table: Table, heading: str, day: str | None, headings: tuple[str, ...]) -> Axis:
    """Numbers tell the time only under a heading that says so."""
    cells = _filled(table, heading)
    odd = [one for one in cells if not _all_numbers(table, [one], 20_000 + len(cells))]
    if 0 < 2 * len(odd) < len(cells):
        places = ((table.origin.at(line), shown(cell)) for line, cell in odd[:20])
        raise InputError(*(f"{at}, {heading}: {cell} is not a period's number" for at, cell in places))
    hours = snake(heading) in _HOURS
    if odd or (day and hours):
        return _stamped(table, heading, day, headings)
    seconds = [table.origin.numbers(cell) * _HOUR for _, cell in cells]
    if snake(heading) not in (*_HOURS, *_STAMPS) or len(set(seconds)) == 1:
        return replace(_spaced(table, heading, headings, seconds, _HOUR), period_h=None)
    axis = _spaced(table, heading, headings, seconds := _unwound(seconds))
    if not (hours and axis.period_h):
        return replace(axis, period_h=None)
    return replace(axis, first_h=(min(seconds) / _HOUR, min(seconds) / _HOUR - axis.period_h))


def _filled(table: Table, heading: str) -> Cells:
    if missing := [line for line, cell in table.column(heading) if blank(cell)]:
        raise InputError(*(f"{table.origin.at(line)}, {heading}: has no value" for line in missing[:20]))
    return table.column(heading)


def _all_numbers(table: Table, cells: list[tuple[int, Any]], below: float) -> bool:
    try:
        return all(abs(table.origin.numbers(cell)) < below for _, cell in cells)
    except ValueError:
        return False


def _stamped(
    table: Table, heading: str, day: str | None, headings: tuple[str, ...], zone: str | None = None
) -> Axis:
    """01/02/2024 is read both ways, and the reading that gives even steps is taken."""
    axes, errors = [], []
    for day_first in (True, False):
        try:
            axes.append(_from_stamps(table, heading, headings, _stamps(table, heading, day, zone, day_first)))
            if seconds := length(table.column(heading)[0][1], day_first):
                axes[-1] = replace(axes[-1], period_h=axes[-1].period_h or seconds / _HOUR)
        except InputError as error:
            errors.append(error)
    if not axes:
        raise min(errors, key=lambda error: ("is not a date" in error.problems[0], len(error.problems)))
    if len({(axis.period_h, tuple(axis.periods)) for axis in axes}) > 1:
        raise InputError(f"{table.origin.name}, {heading}: day and month can be swapped; write 2024-02-01")
    if axes[0].stamps != axes[-1].stamps:
        first = f"{axes[0].stamps[0]:%d %B %Y}"
        note = f"{table.origin.name}, {day or heading}: day and month could be swapped, and {first} was read."
        return replace(axes[0], notes=(*axes[0].notes, note))
    return axes[0]


def _stamps(table: Table, heading: str, day: str | None, zone: str | None, day_first: bool) -> list[datetime]:
    stamps, days, zones = [], day and table.column(day), zone and table.column(zone)
    for k, (line, cell) in enumerate(_filled(table, heading)):
        try:
            if days and snake(heading) in _HOURS and form(cell) is None:
                found = NO_DATE + timedelta(hours=table.origin.numbers(cell))
            else:
                found = stamp(cell, day_first)
            if days and found.year < 1900 + (found.month == 1):
                found += stamp(days[k][1], day_first).replace(tzinfo=None) - NO_DATE
            if zones and found.tzinfo is None:
                found = found.replace(tzinfo=timezone(timedelta(hours=ZONES[str(zones[k][1]).casefold()])))
        except (ValueError, OverflowError, TypeError, KeyError):
            text = shown(f"{days[k][1]} {cell}" if days else cell)
            problem = f"{text} is not a date or time; write it as 2024-03-31 14:00"
            raise InputError(f"{table.origin.at(line)}, {heading}: {problem}") from None
        stamps.append(found)
    if len({found.tzinfo is None for found in stamps}) > 1:
        raise InputError(f"{table.origin.name}, {heading}: some times have a time zone and some have none")
    return stamps


def _from_stamps(table: Table, heading: str, headings: tuple[str, ...], stamps: list[datetime]) -> Axis:
    seconds = [(one if one.tzinfo else one.replace(tzinfo=UTC)).timestamp() for one in stamps]
    notes: list[str] = []
    if stamps[0].year < 1900:
        seconds = _unwound(seconds)
    else:
        seconds, notes = _without_clock_changes(seconds, stamps, table)
    axis = _spaced(table, heading, headings, seconds, dated=stamps[0].year > 1900)
    ordered = [one for _, one in sorted(zip(axis.periods, stamps, strict=True), key=lambda pair: pair[0])]
    # A day that runs up to hour 24 names each period by its end.
    ends = any(
        re.match(r"(.*[ T])?24(:00|$)", str(cell).partition("-")[0]) for _, cell in table.column(heading)
    )
    if axis.period_h and (ends or _ENDING.search(snake(heading))):
        ordered = [one - timedelta(hours=axis.period_h) for one in ordered]
    if ordered[0].tzinfo is None and ordered[0].year > 1900 and (zone := zone_in(heading)):
        first, step = ordered[0].replace(tzinfo=zone).astimezone(UTC), timedelta(hours=axis.period_h or 1)
        ordered = [(first + k * step).astimezone(zone) for k in range(len(ordered))]
    return replace(axis, notes=tuple(notes), stamps=tuple(ordered))


def _unwound(seconds: list[float]) -> list[float]:
    """Add a day to the times that follow midnight, as in 22, 23, 0, 1, or take one off if they run back."""
    if len(seconds) < 3:
        return seconds
    step, days, out = median_low(b - a for a, b in pairwise(seconds)), 0, seconds[:1]
    turn = _DAY if step > 0 else -_DAY
    for before, second in pairwise(seconds):
        days += step != 0 and abs(second - before - step + turn) < 1
        out.append(second + days * turn)
    return out


def _spaced(
    table: Table,
    heading: str,
    headings: tuple[str, ...],
    seconds: list[float],
    step: float | None = None,
    dated: bool = False,
) -> Axis:
    """The rows' periods, if their times are evenly spaced."""
    ticks = [round(second) for second in seconds]
    ordered = sorted(range(len(ticks)), key=ticks.__getitem__)
    gaps = [(a, b, ticks[b] - ticks[a]) for a, b in pairwise(ordered)]
    step = step or median_low([gap for _, _, gap in gaps if gap] or [0])
    cells, problems = table.column(heading), []
    for a, b, gap in (one for one in gaps if one[2] != step or not step):
        place = f"{table.origin.at(cells[b][0])}, {heading}: {shown(cells[b][1])}"
        if gap == 0:
            problems.append(f"{place} is also in {table.origin.word} {cells[a][0]}")
        else:
            problems.append(
                f"{place} follows {shown(cells[a][1])}, so a period is missing or the steps are uneven"
            )
    if problems:
        clocks = len(problems) == 1 and not dated and len(ticks) in (23, 25)
        advice = "; if the clocks change on this day, give dates too, or number the rows in a column period"
        raise InputError(*(problem + (advice if clocks else "") for problem in problems[:20]))
    rank = {tick: k for k, tick in enumerate(sorted(ticks))}
    return Axis([rank[tick] for tick in ticks], step / _HOUR or None, headings)


def _at_change(before: datetime, after: datetime) -> bool:
    """Clocks change in the small hours of a Sunday in spring or autumn."""
    season = after.month in (3, 4, 9, 10, 11) and after.year > 1900
    return season and after.tzinfo is None and after.weekday() == 6 and after.hour <= 4 and before.hour <= 4


def _without_clock_changes(
    seconds: list[float], stamps: list[datetime], table: Table
) -> tuple[list[float], list[str]]:
    """Only the order of the rows tells the two hours of an autumn night apart, so a clear order is kept."""
    order, rising = list(range(len(seconds))), sum(b > a for a, b in pairwise(seconds))
    if rising < 0.9 * len(seconds) - 2:
        order = order[::-1] if rising <= 0.1 * len(seconds) else sorted(order, key=seconds.__getitem__)
    step = median_low([seconds[b] - seconds[a] for a, b in pairwise(order)] or [0])
    out, notes, shift = list(seconds), [], 0.0
    for before, k in pairwise(order):
        jump = seconds[k] - seconds[before] - step
        if step > 0 and abs(jump) == _HOUR and jump != -shift and _at_change(stamps[before], stamps[k]):
            shift -= jump
            notes.append(
                f"{table.origin.at(table.rows[k][0])}: taken as a change of the clocks, "
                f"so {stamps[k]:%Y-%m-%d} has {23 if jump > 0 else 25} hours."
            )
        out[k] += shift
    return out, notes


def without_skipped_hour(table: Table) -> Table:
    """Some markets list the hour that the clocks skip in spring, with no figures."""

    def skipped(cells: list[Any]) -> bool:
        if not any(map(blank, cells)) or any(
            _all_numbers(table, [(0, c)], 1e30) for c in cells if not blank(c)
        ):
            return False
        try:
            when = stamp(next(cell for cell in cells if form(cell) == "instant"), True)
        except (StopIteration, ValueError, OverflowError):
            return False
        return when.month == 3 and when.hour > 0 and _at_change(when, when)

    return replace(table, rows=[row for row in table.rows if not skipped(row[1])])
