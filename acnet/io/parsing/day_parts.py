"""Times that are spread over columns: a date in parts, hours with their quarters, settlement periods."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import median_low
from typing import Any

from dateutil.parser import parserinfo

from acnet.errors import InputError
from acnet.io.parsing.clocks import DAY, HOUR, SMALL_HOURS, after_midnight, changing
from acnet.io.parsing.spacing import Times
from acnet.io.parsing.table import Table
from acnet.io.parsing.text import shown
from acnet.io.parsing.time_headings import marks_end, words
from acnet.io.parsing.timestamps import NO_YEAR
from acnet.io.parsing.values import blank

_IN_A_DAY = (24, 48, 96, 144, 288, 1440)
_BRITAIN = "Europe/London"
_MONTHS = parserinfo()


def filled(table: Table, heading: str) -> list[tuple[int, Any]]:
    cells = table.column(heading)
    if missing := [line for line, cell in cells if blank(cell)]:
        raise InputError(*(f"{table.origin.at(line)}, {heading}: has no value" for line in missing[:20]))
    return cells


def number(table: Table, cell: object, part: str = "") -> float | None:
    """Also a month's name, an hour such as HE02, 2B or 02X, and a quarter hour such as H2Q3."""
    with suppress(ValueError):
        return found if abs(found := table.origin.numbers.finite(cell)) < 1e10 else None
    text = str(cell).casefold()
    if part == "month":
        return _MONTHS.month(text[:3])
    if quarter := re.fullmatch(r"h(\d\d?) ?q([1-4])", text):
        return 4 * int(quarter[1]) + int(quarter[2]) - 4
    marked = re.fullmatch(r"(?:he?|hour|q|sp|[pt])? ?(\d{1,5}) ?[abx*]?", text)
    return int(marked[1]) if marked else None


def numbers(table: Table, heading: str, part: str = "") -> list[float]:
    cells = filled(table, heading)
    found = [number(table, cell, part) for _, cell in cells]
    if odd := [one for one, value in zip(cells, found, strict=True) if value is None]:
        what = "a period's number" if part in ("", "count", "time") else f"the number of the {part}"
        raise InputError(
            *(f"{table.origin.at(at)}, {heading}: {shown(c)} is not {what}" for at, c in odd[:20])
        )
    return [value for value in found if value is not None]


def named_step_s(heading: str) -> int | None:
    """The length of the periods that a heading counts, if their name tells it."""
    said = {*words(heading)}
    if minutes := re.search(r"(?i)(?<!\d)(5|10|15|30)[ _-]?min", heading):
        return 60 * int(minutes[1])
    if said & {"qh", "viertelstunde", "kwartier"} or {"quarter", "hour"} <= said:
        return HOUR // 4
    return HOUR // 2 if "half" in said or said == {"hh"} else None


def usual_step_s(heading: str) -> int | None:
    """How long the periods of this name last in most markets."""
    said = {*words(heading)}
    if said & {"ptu", "isp", "pte"} or {"imbalance", "period"} <= said:
        return HOUR // 4
    traded = said & {"settlement", "trading"} and said & {"period", "interval"}
    return HOUR // 2 if traded or said & {"sp", "tp"} else None


def assumed_step(table: Table, heading: str, step_s: float) -> str:
    return (
        f"{table.origin.name}, {heading}: its periods are taken to last {step_s / 60:g} min, "
        "as in most markets. If they do not, give period_h."
    )


@dataclass
class Parts:
    """The columns of numbers that tell a part of the time."""

    table: Table
    kinds: dict[str, str]  # by heading
    period_h: float | None  # that the case gives
    zone: str | None  # that the case gives

    def headings(self, *kinds: str) -> list[str]:
        return [heading for kind in kinds for heading, own in self.kinds.items() if own == kind]

    def first(self, kind: str) -> str | None:
        """Of a start and an end, the start."""
        return min(self.headings(kind), key=lambda heading: bool(marks_end(heading)), default=None)

    def _read(self, kind: str) -> list[float]:
        return numbers(self.table, heading, kind) if (heading := self.first(kind)) else []

    def dates(self) -> list[datetime] | None:
        """From a year, month and day, or a year and its day. The year may be left out."""
        by_month = bool(self.first("month") and self.first("day"))
        if not (by_month or self.first("yearday") or (self.first("year") and self.first("day"))):
            return None
        days = self._read("day" if by_month or not self.first("yearday") else "yearday")
        months = self._read("month") if by_month else [0.0] * len(days)
        years, found = self._read("year"), []
        if min(days) == 0:  # days of the week, or days that are counted
            return None
        by_month = by_month and max(days) <= 31
        if not years or max(years) <= 1900:
            years = [NO_YEAR + (not by_month and max(days) < 366)] * len(days)
        for (line, _), year, month, day in zip(self.table.rows, years, months, days, strict=True):
            try:
                if year % 1 or month % 1 or day % 1 or not 1 <= day <= 366:
                    raise ValueError
                first = datetime(int(year), int(month) if by_month else 1, 1)
                found.append(first.replace(day=int(day)) if by_month else first + timedelta(days=day - 1))
            except (ValueError, OverflowError):
                given = f"day {day:g}{f' of month {month:g}' * by_month}{f' in {year:g}' * (year > 1900)}"
                raise InputError(f"{self.table.origin.at(line)}: there is no {given}") from None
        return found

    def counted_days(self) -> list[datetime] | None:
        """Days that are only numbered follow one another."""
        days = self._read("day")
        rank = {day: k for k, day in enumerate(sorted({*days}))}
        return [datetime(1700, 1, 1) + timedelta(days=rank[day]) for day in days] or None

    def times(self, days: list[datetime]) -> Times | None:
        """When each row starts, by the numbers beside its day."""
        daily = len({*days}) == len(days) > 2
        if daily and not any(named_step_s(h) or usual_step_s(h) for h in self.headings("count")):
            return None
        if hour := self.first("hour"):
            hours = numbers(self.table, hour, "hour")
            if is_hhmm(hours):
                return self._by_clock(hour, days, [h // 100 * HOUR + h % 100 * 60 for h in hours])
            if max(hours) > 25 and len({*days}) > 1:  # the hours of the year
                least = 1 if min(hours) else 0
                hours = [(h - least) % 24 + least for h in hours]
            return self._by_hour(hour, days, hours)
        for kind, size in (("minute", 60), ("second", 1)):
            if (heading := self.first(kind)) and max(seconds := [size * n for n in self._read(kind)]) <= DAY:
                return self._by_clock(heading, days, seconds)
        for heading in self.headings("time"):
            if is_hhmm(values := numbers(self.table, heading)):
                return self._by_clock(heading, days, [v // 100 * HOUR + v % 100 * 60 for v in values])
            if 0 <= min(values) <= max(values) <= 1 and any(value % 1 for value in values):
                return self._by_clock(heading, days, [60 * round(1440 * value) for value in values])
        return self._by_count(days)

    def _by_clock(self, heading: str, days: list[datetime], seconds: list[float]) -> Times:
        ends = True if max(seconds) == DAY and min(seconds) > 0 else marks_end(heading)
        stamps = [day + timedelta(seconds=round(s)) for day, s in zip(days, seconds, strict=True)]
        return Times(heading, self.marked(stamps), ends, late=True)

    def _by_hour(self, heading: str, days: list[datetime], hours: list[float]) -> Times:
        ends = marks_end(heading)
        if min(hours) > 0 and max(hours) >= 24:
            ends = True
        elif (min(hours), max(hours)) == (1, 23) and changing(days[0].date(), True, self.zone):
            ends = ends is not False
        minutes = self._read("minute")
        if len({*minutes}) == 1 and "min" in words(self.first("minute") or "") and days[0].year < 1900:
            minutes = []  # the least of something
        repeats = 3 * len({*zip(days, hours, strict=True)}) <= 2 * len(hours)
        if len({*minutes}) > 1 and (repeats or len(hours) <= 3):
            seconds = self._read("second") or [0.0] * len(hours)
            inner = [60 * m + s for m, s in zip(minutes, seconds, strict=True)]
            if max(inner) > HOUR:  # the minutes of the day
                return self._by_clock(heading, days, inner)
            if not any(h >= 24 and s for h, s in zip(hours, inner, strict=True)) and not marks_end(heading):
                if max(inner) < HOUR:
                    return self._by_clock(
                        heading, days, [HOUR * h + s for h, s in zip(hours, inner, strict=True)]
                    )
                ends = False
            step = _step(inner)
            within = [s - step * (max(inner) == HOUR) for s in inner]
        elif repeats and (quarters := self.quarters()):
            step, within = quarters
        elif repeats and (counted := self._by_count(days)):
            return counted
        else:
            step = _step([HOUR * h for h in hours]) if len({*hours}) > 1 else HOUR * (self.period_h or 1)
            step = min(step, HOUR) if max(hours) > 24 else step
            back = (step if ends else 0) - 60 * (minutes[0] % 60 if len({*minutes}) == 1 else 0)
            starts = [HOUR * h - back for h in hours]
            return self._numbered(heading, days, starts, step, None if ends is None else False)
        ends = ends or (ends is None and min(hours) == 1)
        starts = [HOUR * (h - ends) + s for h, s in zip(hours, within, strict=True)]
        return self._numbered(heading, days, starts, step, False)

    def quarters(self, cycling: bool = False) -> tuple[float, list[float]] | None:
        """Where a column numbers the parts of an hour: their length, and when each starts within it."""
        for heading in self.headings("count", "minute"):
            values = numbers(self.table, heading)
            if cycling and len({*values}) == len(values):
                continue
            least = 1 if min(values) else 0
            if not any(value % 5 for value in values) and 0 < max(values) <= 60:  # by their minutes
                step = _step([60 * value for value in values])
                return step, [60 * value - step * (max(values) == 60) for value in values]
            count = max(values) - least + 1
            count = 4 if "quarter" in words(heading) and count < 4 else count
            if count in (2, 3, 4, 6, 12):
                return HOUR / count, [(value - least) * HOUR / count for value in values]
        return None

    def _by_count(self, days: list[datetime]) -> Times | None:
        """Numbers that start again each day, such as settlement periods from 1 to 48."""
        others = [h for h in self.table.header if h not in self.kinds]
        if len(others) == 1 or len({*days}) == 1:  # the last column holds figures
            others = others[:-1]
        for heading in self.headings("count", "time", "index") + others:
            if heading in others and not all(str(c).isdecimal() for _, c in self.table.column(heading)):
                continue
            if (places := _places(days, numbers(self.table, heading))) is None or not any(places[1:] or [1]):
                continue
            step = self._step_by_count(days, places)
            if heading in others and not (step and len({*zip(days, places, strict=True)}) == len(days)):
                continue
            if heading in others and Counter(days).most_common(1)[0][1] != max(places) + 1:
                continue
            step, assumed = self._step_by_name(heading, step, len({*days}) == 1)
            if step and max(places) * step < DAY + HOUR:
                british = step == HOUR / 2 and "settlement" in words(heading)
                starts = [step * place for place in places]
                times = self._numbered(heading, days, starts, step, False, _BRITAIN if british else None)
                return replace(times, notes=(assumed_step(self.table, heading, step),) * assumed)
        return None

    def _step_by_name(self, heading: str, filling: float | None, one_day: bool) -> tuple[float | None, bool]:
        """The length of numbered periods, and whether it is assumed. With `filling` they would fill a day."""
        named, usual = named_step_s(heading), usual_step_s(heading)
        given = self.period_h and HOUR * self.period_h
        if named or not usual:
            return named or filling or given, False
        # One date with 24 settlement periods may be a day of hours, or half a day.
        if filling and (filling <= usual or filling == given or not one_day):
            return filling, False
        if given and not filling and given < usual:
            return given, False
        return usual, given != usual

    def _step_by_count(self, days: list[datetime], places: list[float]) -> float | None:
        most = max(places) + 1
        day = days[places.index(most - 1)].date()
        hours = [24, *(h for h in (23, 25) if changing(day, h == 23, self.zone))]
        return next((DAY / n for n in _IN_A_DAY for h in hours if 24 * most == h * n), None)

    def _numbered(
        self,
        heading: str,
        days: list[datetime],
        starts: list[float],
        step: float,
        ends: bool | None,
        zone: str | None = None,
    ) -> Times:
        """Where the clocks change, numbers either follow the clock or count on to 23 or 25 hours."""
        starts = [60 * round(s / 60) if abs(s - 60 * round(s / 60)) < step / 10 else s for s in starts]
        step = 60 * round(step / 60) if step >= 60 else step
        stamps = [day + timedelta(seconds=round(s)) for day, s in zip(days, starts, strict=True)]
        # In Europe, half hours are numbered where the clocks change at 01:00.
        likely = zone or self.zone or (_BRITAIN if step == HOUR / 2 else None)
        rows = defaultdict[datetime, list[int]](list)
        for k, day in enumerate(days):
            rows[day].append(k)
        for day, own in rows.items():
            first, last = min(starts[k] for k in own), max(starts[k] for k in own) + step
            forward, back = (changing(day.date(), way, likely) for way in (True, False))
            unbroken = last - first == step * len(own)
            if last == DAY + HOUR and back and (repeated := _repeated_hour(own, starts)) is not None:
                for k in (k for k in own if starts[k] >= DAY):
                    stamps[k] = (stamps[k] - timedelta(seconds=DAY - repeated)).replace(fold=1)
            elif unbroken and (
                (last == DAY + HOUR and back)
                or (last == DAY - HOUR and forward)
                or (last != DAY and zone and zone in (forward, back))
            ):
                for k in own:
                    stamps[k] = after_midnight(day.date(), starts[k], forward or back or "UTC")
            elif last >= DAY + HOUR and len(rows) > 1:
                line, cell = self.table.column(heading)[max(own, key=starts.__getitem__)]
                cause = "a period before it is missing" if back else "the clocks do not go back on that day"
                raise InputError(
                    f"{self.table.origin.at(line)}, {heading}: {shown(cell)} is past midnight, but {cause}"
                )
        known = step if ends is False or len(starts) == 1 else None
        return Times(heading, self.marked(stamps), ends, known, zone, numbered=True, late=True)

    def marked(self, stamps: list[datetime]) -> list[datetime]:
        """With `fold` set where a column flags the repeated hour."""
        if not (heading := self.first("repeat")):
            return stamps
        flags = [str(cell).casefold() in ("y", "yes", "true", "1") for _, cell in self.table.column(heading)]
        if not any(flags) or any(
            flag and one.hour >= SMALL_HOURS for flag, one in zip(flags, stamps, strict=True)
        ):
            return stamps  # it flags all of summer
        return [one.replace(fold=int(flag)) for one, flag in zip(stamps, flags, strict=True)]


def _step(seconds: Sequence[float]) -> float:
    return median_low([b - a for a, b in pairwise(sorted({*seconds}))] or [HOUR])


def is_hhmm(values: list[float]) -> bool:
    """Whether they are clock times without the colon, such as 30, 100 and 130."""
    plain = all(0 <= value <= 2400 and value % 5 == 0 and value % 100 < 60 for value in values)
    minutes = sorted({value // 100 * 60 + value % 100 for value in values})
    gaps = [(b - a, b) for a, b in pairwise(minutes)]
    step = min(gaps, default=(0, 0))[0]
    odd = [(gap, end) for gap, end in gaps if gap != step]
    skipped = len(odd) == 1 and odd[0][0] == step + 60 and odd[0][1] < 60 * SMALL_HOURS  # by the clocks
    return plain and max(values) >= 100 and bool(gaps) and (skipped or not odd)


def _places(days: list[datetime], values: list[float]) -> list[float] | None:
    """Each row's place in its day, from 0."""
    if any(value % 1 or value < 0 for value in values):
        return None
    running = [value for _, value in sorted(zip(days, values, strict=True))]
    if len({*days}) == 1 or any(b - a != 1 for a, b in pairwise(running)):
        least = 1 if min(values) else 0
        return [value - least for value in values]
    # They run on through the days, of which the first may have begun before the table does.
    counts, first = Counter(days), dict[datetime, float]()
    for day, value in zip(days, values, strict=True):
        first[day] = min(value, first.get(day, value))
    if running[0] > 1 or max(counts.values()) - counts[min(days)] > max(counts.values()) // 24:
        first[min(days)] -= max(counts.values()) - counts[min(days)]
    return [value - first[day] for day, value in zip(days, values, strict=True)]


def _repeated_hour(rows: list[int], starts: list[float]) -> float | None:
    """When the hour starts that is repeated, if hour 25 stands for it in the order 1, 2, 25, 3."""
    ordinary = [starts[k] for k in rows if starts[k] < DAY]
    before = [starts[k] for k in rows[: next(n for n, k in enumerate(rows) if starts[k] >= DAY)]]
    if before and ordinary == sorted(ordinary) and before[-1] < SMALL_HOURS * HOUR:
        return before[-1] // HOUR * HOUR
    return None
