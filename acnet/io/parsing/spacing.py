"""From a time in each row to evenly spaced periods, across midnight and changes of the clocks."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from itertools import pairwise
from statistics import median_low

from acnet.errors import InputError
from acnet.io.parsing.clocks import (
    DAY,
    HOUR,
    SMALL_HOURS,
    changes,
    changing,
    is_skipped,
    offset_s,
    wall_s,
    zone_by_change,
)
from acnet.io.parsing.table import Table
from acnet.io.parsing.text import shown
from acnet.io.parsing.timestamps import NO_YEAR, form


@dataclass(frozen=True)
class Axis:
    """The time of a table."""

    periods: list[int]  # of each row, from 0
    period_h: float | None  # where the columns tell
    headings: tuple[str, ...] = ()  # the columns that tell the time
    notes: tuple[str, ...] = ()
    stamps: tuple[datetime, ...] = ()  # when each period starts, where the table has dates or clock times
    first_h: tuple[float, ...] = ()  # for numbered hours: when the first may start, as 1 can mean 0 to 1
    elapsed: bool = False  # those hours count from the start of the horizon, at whatever time of day
    zone: str | None = None  # of stamps that have no offset, if anything tells it
    any_year: bool = False  # a typical year, or none is given
    standard: bool = False  # of a kind that keeps standard time all year, as weather data does
    doubt: str = ""  # why columns that look like a time do not give the length of a period
    likely_h: float | None = None  # the length to assume in that doubt, if nothing else gives one
    swappable: str = ""  # the column whose day and month could be the other way round
    others: tuple["Axis", ...] = ()  # less likely readings, for another table to choose among

    @property
    def step_s(self) -> int:
        return round(HOUR * (self.period_h or 1))

    def moved(self, seconds: float, *notes: str) -> "Axis":
        stamps = tuple(one + timedelta(seconds=seconds) for one in self.stamps)
        return replace(self, stamps=stamps, notes=(*self.notes, *notes), others=())


@dataclass(frozen=True)
class Times:
    """A time for each row, as written."""

    heading: str  # the column that messages name
    stamps: list[datetime]
    ends: bool | None = None  # whether they are the ends of periods, if anything says so
    step_s: float | None = None  # if more than their spacing tells it
    zone: str | None = None
    numbered: bool = False  # worked out from the numbers of hours or periods
    late: bool = False  # times after midnight may stand beside the date of the day before
    skips_days: bool = False  # it may be a choice of days
    notes: tuple[str, ...] = ()


def axis_from(table: Table, times: Times, likely_zone: str | None) -> Axis:
    """Raises InputError if the times are uneven."""
    if not _is_yearless(times):
        try:
            return _even(table, times, likely_zone)
        except InputError as error:
            failure = error
        attempts = [_on_the_minute, _typical, *[_with_chosen_days] * times.skips_days]
    else:
        attempts, failure = [_typical], InputError()
    for attempt in attempts:
        try:
            if axis := attempt(table, times, likely_zone):
                return axis
        except InputError as error:
            failure = failure if failure.problems else error
    raise failure


def _is_yearless(times: Times) -> bool:
    return times.stamps[0].year in (NO_YEAR, NO_YEAR + 1)


def _on_the_minute(table: Table, times: Times, likely_zone: str | None) -> Axis | None:
    """A spreadsheet's times drift to 00:14:59, and some meters end a day at 23:59."""

    def rounded(one: datetime) -> datetime:
        if (one.hour, one.minute) == (23, 59):
            return one + timedelta(seconds=60 - one.second)
        off = (one.second + 30) % 60 - 30
        return one - timedelta(seconds=off) if off and abs(off) <= 5 else one

    stamps = list(map(rounded, times.stamps))
    if stamps == times.stamps:
        return None
    axis = _even(table, replace(times, stamps=stamps), likely_zone)
    note = f"{table.origin.name}, {times.heading}: some times are a little off, and were rounded."
    return replace(axis, notes=(*axis.notes, note))


def _typical(table: Table, times: Times, likely_zone: str | None) -> Axis | None:
    """A typical year takes each month from another year."""
    stamps, yearless = times.stamps, _is_yearless(times)
    if not yearless and not any(a.year != b.year and (b.month - a.month) == 1 for a, b in pairwise(stamps)):
        return None
    years = [0]
    for before, one in pairwise(stamps):
        years.append(years[-1] + ((before.month, one.month) == (12, 1)))
    # Midnight at the end of 28 February does not make a leap year.
    days = (k for k, one in enumerate(stamps) if (one.month, one.day) == (2, 29))
    daily = not any(one.hour for one in stamps)
    leap = next((k for k in days if daily or stamps[k].hour), None)
    first = NO_YEAR + 1 if leap is None else NO_YEAR - years[leap]
    moved = [in_year(one, first + year) for one, year in zip(stamps, years, strict=True)]
    axis = _even(table, replace(times, stamps=moved), None, skips_days=yearless)
    note = f"{table.origin.name}: its months are from different years, and are read as one typical year."
    return replace(axis, any_year=True, standard=True, notes=axis.notes + (note,) * (not yearless))


def in_year(when: datetime, year: int) -> datetime:
    """29 February becomes 1 March in a year that has none."""
    return when.replace(year=year, day=1) + timedelta(days=when.day - 1)


def _with_chosen_days(table: Table, times: Times, likely_zone: str | None) -> Axis:
    return _even(table, times, likely_zone, skips_days=True)


def _even(table: Table, times: Times, likely_zone: str | None, skips_days: bool = False) -> Axis:
    stamps, notes = _past_midnight(table, times)
    seconds = [wall_s(one) - offset_s(one) for one in stamps]
    order = _in_order(stamps, seconds, likely_zone)
    gaps = [seconds[b] - seconds[a] for a, b in pairwise(order)]
    step = round(times.step_s or 0) if times.numbered else 0
    step = step or median_low([gap for gap in gaps if gap > 0] or [0])
    shift, level, skipped = 0, 0, list[datetime]()
    margins = [
        timedelta(hours=hours) for hours in range(2 if times.ends else 1)
    ]  # an end comes that much later
    for (before, k), gap in zip(pairwise(order), gaps, strict=True):
        jump = gap - step
        if (
            step
            and jump
            and jump != level
            and any(
                _is_change(stamps[before] - back, stamps[k] - back, jump, likely_zone) for back in margins
            )
        ):
            shift, level = shift - jump, jump
            notes.append(
                f"{table.origin.at(table.rows[k][0])}: taken as a change of the clocks, "
                f"so {stamps[k]:%Y-%m-%d} has {23 if jump > 0 else 25} hours."
            )
        elif skips_days and jump and step < DAY and _skips_days(stamps[k], jump):
            shift -= jump
            skipped.append(stamps[k])
        seconds[k] += shift
    if skipped:
        notes.append(
            f"{table.origin.name}: leaves out the days before {skipped[0].day} {skipped[0]:%B}"
            f"{' and others' * (len(skipped) > 1)}, and its periods are taken to follow one another."
        )
    axis = spaced(table, times.heading, seconds, step or None, dated=stamps[0].year > 1900)
    period_h = axis.period_h or (times.step_s and times.step_s / HOUR) or None
    ordered = [stamps[k].replace(fold=0) for k in sorted(order, key=axis.periods.__getitem__)]
    if times.ends and period_h:
        ordered = starts_of(ordered, round(period_h * HOUR), likely_zone)
    zone = times.zone if times.numbered else zone_shown(ordered, step, likely_zone, bool(times.ends))
    return replace(axis, period_h=period_h, notes=(*times.notes, *notes), stamps=tuple(ordered), zone=zone)


def zone_shown(starts: Sequence[datetime], step: int, likely: str | None, ended: bool) -> str | None:
    """The zone that a change of the clocks tells. An hour that ends with it does not show when it was."""
    first = min(changes(starts, step), default=None)
    if first is None or step > HOUR or (ended and step == HOUR) or starts[0].tzinfo:
        return None
    return zone_by_change(starts[first - 1], starts[first], step, likely)


def starts_of(ends: Sequence[datetime], step: int, likely_zone: str | None) -> list[datetime]:
    # An end may be written as 00:14 or 00:14:59, the last moment that the period still holds.
    short = next((s for s in (1, 60) if s < step and (wall_s(ends[0]) + s) % step == 0), 0)
    starts = [one - timedelta(seconds=step - short) for one in ends]
    if (
        likely_zone
        and step <= HOUR
        and is_skipped(starts[0], likely_zone)
        and not is_skipped(ends[0], likely_zone)
    ):
        starts[0] -= timedelta(hours=1)
    for k, (before, one) in enumerate(pairwise(ends), 1):
        # A period that ends as the clocks change began by the old clock.
        changed = abs(wall_s(one) - wall_s(before) - step) == HOUR and not one.minute
        if changed and (step < HOUR or (step == HOUR and _ends_by_new_clock(before, one, likely_zone))):
            starts[k] = before
    return starts


def _ends_by_new_clock(before: datetime, end: datetime, likely_zone: str | None) -> bool:
    """Where 02:00 becomes 03:00, the hour from 01:00 is said to end at either. Only the zone tells which."""
    if end.tzinfo:
        return True
    zone, hour = changing(end.date(), end > before, likely_zone), timedelta(hours=1)
    as_ends, as_starts = (zone_by_change(before - k * hour, end - k * hour, HOUR, zone) for k in (0, 1))
    return as_ends is not None and (as_ends == zone or as_starts is None)


def _is_change(before: datetime, after: datetime, jump: int, likely_zone: str | None) -> bool:
    night = abs(jump) == HOUR and after.tzinfo is None and after.hour < SMALL_HOURS
    return (
        night
        and before.hour not in range(SMALL_HOURS, 23)
        and bool(changing(after.date(), jump > 0, likely_zone))
    )


def _skips_days(after: datetime, jump: int) -> bool:
    """Weather data leaves out 29 February, and a study may pick days from each season."""
    leap_day = jump == DAY and (after.month, after.day) == (3, 1)
    return leap_day or (jump % DAY == 0 and jump >= 6 * DAY)


def _rising(seconds: Sequence[float]) -> list[int]:
    """The rows from first to last, or from last to first if the table runs backwards."""
    rows = list(range(len(seconds)))
    return rows if sum((b > a) - (b < a) for a, b in pairwise(seconds)) >= 0 else rows[::-1]


def _in_order(stamps: list[datetime], seconds: list[int], likely_zone: str | None) -> list[int]:
    """The rows in the order of time. Unless it is marked, the repeated hour of autumn is the later rows."""
    rows, marked = _rising(seconds), any(one.fold for one in stamps)
    gaps = [seconds[b] - seconds[a] for a, b in pairwise(rows)]
    step = median_low(gaps or [0])
    if not marked and all(
        gap == step > 0 or _is_change(stamps[a], stamps[b], gap - step, likely_zone)
        for (a, b), gap in zip(pairwise(rows), gaps, strict=True)
    ):
        return rows
    if stamps[0].tzinfo:
        return sorted(rows, key=seconds.__getitem__)
    seen, again, last = set[datetime](), set[int](), dict[date, datetime]()
    for k in rows:
        one = stamps[k]
        if one.fold if marked else one in seen:
            again.add(k)
            last[one.date()] = max(one, last.get(one.date(), one))
        seen.add(one)

    def place(k: int) -> tuple[date, bool, int]:
        day = stamps[k].date()
        back = day in last and changing(day, False, likely_zone) is not None
        return day, back and (k in again or stamps[k] > last[day]), seconds[k]

    return sorted(rows, key=place)


def _past_midnight(table: Table, times: Times) -> tuple[list[datetime], list[str]]:
    """Add a day to the times that follow midnight but have the date of the day before, or none."""
    stamps = list(times.stamps)
    seconds = list(map(wall_s, stamps))
    if stamps[0].year == 1899:
        turned = unwound(seconds, DAY)
        return [one + timedelta(seconds=b - a) for one, a, b in zip(stamps, seconds, turned, strict=True)], []
    rows, notes = _rising(seconds), list[str]()
    step = _usual_step([seconds[k] for k in rows])
    for before, k in pairwise(rows if len(rows) > 3 and 0 < step <= 6 * HOUR else ()):
        if seconds[k] + DAY == seconds[before] + step and (times.late or seconds[k] % DAY == 0):
            seconds[k], stamps[k] = seconds[k] + DAY, stamps[k] + timedelta(days=1)
            place = table.origin.at(table.rows[k][0])
            notes = notes or [f"{place}: follows midnight with the old date, and is taken as the next day."]
    return stamps, notes


def _usual_step(seconds: Sequence[float]) -> float:
    """The step that at least half the rows take from the one before, or 0 if they are in no order."""
    gaps = Counter(round(b - a) for a, b in pairwise(seconds))
    step = max(gaps, key=lambda gap: (gaps[gap], -abs(gap)), default=0)
    return step if 2 * gaps[step] >= gaps.total() else 0


def unwound(seconds: Sequence[float], turn: int) -> list[float]:
    """Add a turn of the clock where it starts again, as in 22, 23, 0, 1, or take one off if it runs back."""
    if len(seconds) < 3:
        return list(seconds)
    step, turns, out = _usual_step(seconds), 0, [seconds[0]]
    turn = turn if step > 0 else -turn
    for before, second in pairwise(seconds):
        turns += step != 0 and abs(second - before - step + turn) < 1
        out.append(second + turns * turn)
    return out


def spaced(
    table: Table, heading: str, seconds: Sequence[float], step: float | None = None, dated: bool = False
) -> Axis:
    """The rows' periods, if their times are evenly spaced."""
    ticks = [round(second) for second in seconds]
    ordered = sorted(range(len(ticks)), key=ticks.__getitem__)
    gaps = [(a, b, ticks[b] - ticks[a]) for a, b in pairwise(ordered)]
    step = step or median_low([gap for _, _, gap in gaps if gap] or [0])
    cells, problems = table.column(heading), []
    for a, b, gap in [one for one in gaps if one[2] != step or not step][:20]:
        place = f"{table.origin.at(cells[b][0])}, {heading}: {shown(cells[b][1])}"
        if gap == 0:
            problems.append(f"{place} is also in {table.origin.word} {cells[a][0]}{_differing(table, a, b)}")
        else:
            problems.append(
                f"{place} follows {shown(cells[a][1])}, so a period is missing or the steps are uneven"
            )
    if problems:
        clocks = len(problems) == 1 and not dated and len(ticks) in (23, 25)
        advice = "; if the clocks change on this day, give dates too, or number the rows in a column period"
        raise InputError(*(problem + (advice if clocks else "") for problem in problems))
    rank = {tick: k for k, tick in enumerate(sorted(ticks))}
    return Axis([rank[tick] for tick in ticks], step / HOUR or None)


def _differing(table: Table, a: int, b: int) -> str:
    """Advice for a download that has a row for each time and place."""
    for heading, first, second in zip(table.header, table.rows[a][1], table.rows[b][1], strict=True):
        if first != second and all(str(cell)[:1].isalpha() and not form(cell) for cell in (first, second)):
            return f"; keep the rows of one {heading}"
    return ""
