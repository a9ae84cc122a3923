"""The time column of a table: period numbers, hours or timestamps."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from itertools import pairwise
from statistics import median_low
from typing import Any

from dateutil.parser import parse

from acnet.errors import InputError
from acnet.io.parsing.table import Table
from acnet.io.parsing.text import shown, snake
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

_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "bst": 1, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]\.?m\.?)? ?"
    rf"({'|'.join(_ZONES)})? ?(?:([+-])(\d\d):?(\d\d)?)?"
)
_NO_DATE = datetime(1899, 12, 30)  # also day 0 of a spreadsheet's serial dates
_HOUR = 3600


@dataclass(frozen=True)
class Axis:
    periods: list[int]  # of each row, from 0
    period_h: float | None  # where the column tells
    headings: tuple[str, ...]  # the columns that tell the time
    notes: tuple[str, ...] = ()


def time_axis(table: Table) -> Axis | None:
    """Each row's period, if the table has a time column."""
    headings = tuple(dict.fromkeys(h for name in HEADINGS if (h := table.heading(name))))
    if not headings or not table.rows:
        return None
    heading, cells = headings[0], table.column(headings[0])
    day = table.heading(*_DATES)
    if day and day != heading and _all_numbers(table, table.column(day), below=1000):
        day = None  # days that are only counted
    if missing := [line for line, cell in cells if blank(cell)]:
        raise InputError(*(f"{table.origin.at(line)}, {heading}: has no value" for line in missing[:20]))
    odd = [
        (line, cell) for line, cell in cells if not _all_numbers(table, [(line, cell)], 20_000 + len(cells))
    ]
    if 0 < 2 * len(odd) < len(cells):
        raise InputError(
            *(
                f"{table.origin.at(at)}, {heading}: {shown(cell)} is not a period's number"
                for at, cell in odd[:20]
            )
        )
    if not odd and not (day and snake(heading) in _HOURS):
        hours = snake(heading) in _HOURS
        seconds = [table.origin.numbers(cell) * _HOUR for _, cell in cells]
        if snake(heading) not in (*_HOURS, *_STAMPS) or len(set(seconds)) == 1:
            return _counted(table, headings, [round(second / _HOUR, 6) for second in seconds])
        return _spaced(table, headings, _unwound(seconds), None, hours)
    days = table.column(day) if day and day != heading else None
    return _stamped(table, headings, days)


def _all_numbers(table: Table, cells: list[tuple[int, Any]], below: float) -> bool:
    try:
        return all(abs(table.origin.numbers(cell)) < below for _, cell in cells)
    except ValueError:
        return False


def _counted(table: Table, headings: tuple[str, ...], numbers: list[float]) -> Axis:
    """Periods that are numbered 0, 1, 2, ... or 1, 2, 3, ..., in any order."""
    return _spaced(table, headings, [number * _HOUR for number in numbers], None, False, _HOUR)


def _stamped(table: Table, headings: tuple[str, ...], days: list[tuple[int, Any]] | None) -> Axis:
    """01/02/2024 is read both ways, and the reading that gives even steps is taken."""
    axes, errors = [], []
    for day_first in (True, False):
        try:
            stamps = _stamps(table, headings[0], days, day_first)
            seconds = [(s if s.tzinfo else s.replace(tzinfo=UTC)).timestamp() for s in stamps]
            if stamps[0].year < 1900:
                seconds = _unwound(seconds)
            axes.append(_spaced(table, headings, seconds, stamps, True))
        except InputError as error:
            errors.append(error)
    if not axes:
        raise min(errors, key=lambda error: ("is not a date" in error.problems[0], len(error.problems)))
    if len({(axis.period_h, tuple(axis.periods)) for axis in axes}) > 1:
        raise InputError(
            f"{table.origin.name}, {headings[0]}: day and month can be swapped; write 2024-02-01"
        )
    return axes[0]


def _stamps(
    table: Table, heading: str, days: list[tuple[int, Any]] | None, day_first: bool
) -> list[datetime]:
    stamps = []
    for k, (line, cell) in enumerate(table.column(heading)):
        try:
            if days is None:
                stamps.append(_stamp(cell, day_first))
            elif snake(heading) in _HOURS and ":" not in str(cell):
                stamps.append(_stamp(days[k][1], day_first) + timedelta(hours=table.origin.numbers(cell)))
            else:
                clock = _stamp(cell, day_first)
                dated = clock.year > 1900
                stamps.append(clock if dated else clock + (_stamp(days[k][1], day_first) - _NO_DATE))
        except (ValueError, OverflowError, TypeError):
            text = shown(cell if days is None else f"{days[k][1]} {cell}")
            problem = f"{text} is not a date or time; write it as 2024-03-31 14:00"
            raise InputError(f"{table.origin.at(line)}, {heading}: {problem}") from None
    if len({stamp.tzinfo is None for stamp in stamps}) > 1:
        raise InputError(f"{table.origin.name}, {heading}: some times have a time zone and some have none")
    return stamps


def _stamp(cell: object, day_first: bool) -> datetime:
    if isinstance(cell, datetime):
        return cell
    if isinstance(cell, date | time | timedelta):
        return _NO_DATE + cell if isinstance(cell, timedelta) else _stamp(cell.isoformat(), day_first)
    text = " ".join(str(cell).casefold().split())[:80]
    if re.fullmatch(r"\d{5}([.,]\d+)?|\d{10}(\.\d+)?|\d{13}", text):
        return _from_number(float(text.replace(",", ".")))
    if re.match(r"\d{8}(t|$)", text):
        return datetime.fromisoformat(text.upper())
    text = re.sub(r"(?<=:\d\d)( - .*|[-–]\d\d?:\d\d$)" if _is_span(text) else "$^", "", text)
    if not (clock := _CLOCK.search(text)):
        return _day(text, day_first)
    hour, minute, second = int(clock[1]), int(clock[2]), int(clock[3] or 0)
    if hour > 24 or minute > 59 or second > 59:
        raise ValueError(text)
    hour = hour % 12 + 12 * (clock[4][0] == "p") if clock[4] else hour
    rest = (text[: clock.start()].removesuffix("t") + " " + text[clock.end() :]).strip(" ,")
    stamp = (_day(rest, day_first) if rest else _NO_DATE) + timedelta(0, hour * _HOUR + minute * 60 + second)
    if not (clock[5] or clock[6]):
        return stamp
    offset = _ZONES.get(clock[5], 0) * 60 + (int(clock[7] or 0) * 60 + int(clock[8] or 0)) * (
        -1 if clock[6] == "-" else 1
    )
    return (stamp - timedelta(minutes=offset)).replace(tzinfo=UTC)


def _is_span(text: str) -> bool:
    """Markets label a period '00:00 - 01:00'. After a date, -01:00 is a time zone."""
    return bool(re.search(r":\d\d - \d|^\d\d?:\d\d[-–]\d\d?:\d\d$", text))


def _from_number(number: float) -> datetime:
    """A spreadsheet's serial date, or Unix time in seconds or milliseconds."""
    if number < 1e5:
        return _NO_DATE + timedelta(minutes=round(number * 1440))
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=number / 1000 if number > 1e11 else number)


@lru_cache(maxsize=4096)
def _day(text: str, day_first: bool) -> datetime:
    """A date with its year, month and day. With points between them, the day comes before the month."""
    text = re.sub(r"([a-z]{3})[a-z]+", r"\1", text)  # many languages share the first letters of a month
    day_first = not re.match(r"\D*\d{4}", text) and (day_first or "." in text)
    # dateutil takes what is missing from the default, so two defaults show whether anything is.
    first, second = (
        parse(text, default=datetime(2000 + 4 * k, k, k), dayfirst=day_first, fuzzy=True) for k in (1, 3)
    )
    if first != second:
        raise ValueError(text)
    return first


def _unwound(seconds: list[float]) -> list[float]:
    """Add a day to the times that follow midnight, as in 22, 23, 0, 1."""
    if len(seconds) < 3:
        return seconds
    step, days, out = median_low(b - a for a, b in pairwise(seconds)), 0, seconds[:1]
    for before, second in pairwise(seconds):
        days += step > 0 and abs(second - before - step + 24 * _HOUR) < 1
        out.append(second + days * 24 * _HOUR)
    return out


def _spaced(
    table: Table,
    headings: tuple[str, ...],
    seconds: list[float],
    stamps: list[datetime] | None,
    timed: bool,
    step: float | None = None,
) -> Axis:
    """The rows' periods, if their times are evenly spaced apart from changes of the clock."""
    notes: list[str] = []
    if stamps:
        seconds, notes = _without_clock_changes(seconds, stamps, table)
    ticks = [round(second) for second in seconds]
    ordered = sorted(range(len(ticks)), key=ticks.__getitem__)
    gaps = [(a, b, ticks[b] - ticks[a]) for a, b in pairwise(ordered)]
    step = step or median_low([gap for _, _, gap in gaps if gap] or [0])
    cells, problems = table.column(headings[0]), []
    for a, b, gap in gaps:
        place = f"{table.origin.at(cells[b][0])}, {headings[0]}: {shown(cells[b][1])}"
        if gap == 0:
            problems.append(f"{place} is also in {table.origin.word} {cells[a][0]}")
        elif gap != step:
            problems.append(
                f"{place} follows {shown(cells[a][1])}, so a period is missing or the steps are uneven"
            )
    if problems:
        clocks = len(problems) == 1 and not stamps and len(ticks) in (23, 25)
        advice = "; if the clocks change on this day, give dates too, or number the rows in a column period"
        raise InputError(*(problem + (advice if clocks else "") for problem in problems[:20]))
    rank = {tick: k for k, tick in enumerate(sorted(set(ticks)))}
    return Axis(
        [rank[tick] for tick in ticks], step / _HOUR if timed and step else None, headings, tuple(notes)
    )


def _at_change(before: datetime, after: datetime) -> bool:
    """Clocks change in the small hours of a Sunday in spring or autumn."""
    season = after.month in (3, 4, 9, 10, 11) and after.year > 1900
    return season and after.tzinfo is None and after.weekday() == 6 and after.hour <= 4 and before.hour <= 4


def _without_clock_changes(
    seconds: list[float], stamps: list[datetime], table: Table
) -> tuple[list[float], list[str]]:
    step = median_low([b - a for a, b in pairwise(seconds)] or [0])
    out, notes, shift = seconds[:1], [], 0.0
    for k in range(1, len(seconds)):
        jump = seconds[k] - seconds[k - 1] - step
        if step > 0 and abs(jump) == _HOUR and jump != -shift and _at_change(stamps[k - 1], stamps[k]):
            shift -= jump
            notes.append(
                f"{table.origin.at(table.rows[k][0])}: taken as a change of the clocks, "
                f"so {stamps[k]:%Y-%m-%d} has {23 if jump > 0 else 25} hours."
            )
        out.append(seconds[k] + shift)
    return out, notes
