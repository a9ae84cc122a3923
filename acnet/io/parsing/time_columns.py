"""Which columns of a table tell the time, by their cells or their headings."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

from acnet.io.parsing.clocks import DAY, SMALL_HOURS, changing, wall_s
from acnet.io.parsing.day_parts import is_hhmm, number
from acnet.io.parsing.elapsed import counts_up
from acnet.io.parsing.table import Row, Table, is_remark
from acnet.io.parsing.text import shown, snake, squeeze
from acnet.io.parsing.time_headings import is_abbreviated, mentions_time, part_of_time, words
from acnet.io.parsing.timestamps import ZONES, form, stamp
from acnet.io.parsing.units import split
from acnet.io.parsing.values import blank
from acnet.io.parsing.zone_names import zone_of

# A column with one of these headings tells the time, whatever it holds.
HEADINGS = (
    *("timestamp", "datetime", "time", "snapshot", "start", "start_time", "utc", "time_utc", "local_time"),
    *("hour", "hours", "hr", "h", "time_h", "hour_h", "hour_ending", "hour_of_day"),
    *("period", "step", "time_step", "interval", "t", "date", "day", "index"),
)
_ALWAYS = {squeeze(name): part_of_time(name) or "time" for name in HEADINGS} | {"index": "index"}
# Above these, a column holds serial dates or Unix times.
_LARGEST = {"date": 1000, "day": 1000, "minute": 1e9, "second": 1e9, "millisecond": 1e9}
_LENGTHS = {"duration", "length", "resolution", "dt", "period", "step", "interval", "hours", "minutes"}
_ZONE = re.compile(r"timezone|zeitzone|tz|(utc|gmt|tz)offset")
_REPEAT_FLAGS = ("dstflag", "repeatedhourflag", "repeathourflag")
_LONG_NUMBER = re.compile(r"1\d{8}0(000|\.0+)?|20\d{8}(\d\d){0,2}")
_UNREAD = re.compile(
    r"\d[:ht]\d\d|^\d{4}[-/]w?\d\d|^\d\d?[-/._]\d\d?[-/._ ]|^p\d*t\d+[hms]$"
    r"|(?<!\d)(19|20)\d\d(\D\d\d?\D\d|[01]\d[0-3]\d\D\d)",
    re.IGNORECASE,
)
_AFTERNOON = {"am": False, "vorm": False, "午前": False, "上午": False}
_AFTERNOON |= {"pm": True, "nachm": True, "午後": True, "下午": True}
_MINUTES = ("mm", "mi", "mn")
# The usual lengths of a period, in hours, minutes, seconds and milliseconds.
_STEPS = (0.25, 0.5, 5, 10, 15, 30, 300, 600, 900, 1800, 300_000, 600_000, 900_000, 1_800_000)


def is_usual(heading: str) -> bool:
    return squeeze(heading) in _ALWAYS


def is_afternoon(cell: object) -> bool | None:
    return _AFTERNOON.get(squeeze(str(cell)))


def names_zones(heading: str) -> bool:
    return bool(_ZONE.fullmatch(squeeze(heading)))


def time_columns(table: Table) -> list[str]:
    """The columns that tell the time, besides numbers under one of `HEADINGS`."""
    return [h for h, kind in kinds_of_time(table).items() if _ALWAYS.get(squeeze(h)) != kind]


def kinds_of_time(table: Table) -> dict[str, str]:
    """Each column that tells the time, with what it holds.

    That is an `instant`, a `date` or a `clock` time as people write them; a `zone` for the time before it; a
    flag for the hour that the clocks `repeat`; AM or PM, the `meridiem`; or numbers, which are named for
    their part of the time.
    """
    found: dict[str, str] = {}
    for k, heading in enumerate(table.header):
        sample = [*table.rows[:9], *table.rows[9 :: len(table.rows) // 17 + 1]]
        cells = [row[k] for _, row in sample if not blank(row[k])]
        if not cells or is_remark(heading):
            continue
        zoned = names_zones(heading)
        if found and all(zone_of(cell) if zoned else str(cell).casefold() in ZONES for cell in cells):
            found[heading] = "zone"
        elif squeeze(heading) in _REPEAT_FLAGS:
            found[heading] = "repeat"
        elif isinstance(cells[0], str) and all(is_afternoon(cell) is not None for cell in cells):
            found[heading] = "meridiem"
        elif kind := (
            _by_cells(table, heading, cells)
            or _by_neighbours(table, k, found)
            or _by_heading(table, heading, cells)
        ):
            found[heading] = kind
    return found


def _by_neighbours(table: Table, k: int, found: dict[str, str]) -> str | None:
    """MM is a month, a minute or a rainfall, and HH an hour, a half hour or a household."""
    if (name := squeeze(heading := table.header[k])) not in ("hh", "ss", *_MINUTES):
        return None
    values = [number(table, cell) for _, cell in table.column(heading)]
    whole = [value for value in values if value is not None and value >= 0 and value % 1 == 0]
    if len(whole) < len(values):
        return None
    before, after = found.get(table.header[k - 1]), squeeze("".join(table.header[k + 1 : k + 2]))
    if name == "hh":
        dated = before in ("date", "day", "yearday", "year") and _is_regular(table, heading, "hour")
        if max(whole) <= 24 and (dated or after in _MINUTES or part_of_time(after) == "minute"):
            return "hour"
        return (
            "count" if max(whole) > 24 and whole[:2] == [1, 2] and _is_regular(table, heading, "") else None
        )
    if max(whole) <= 60 and before == ("minute" if name == "ss" else "hour"):
        return "second" if name == "ss" else "minute"
    beside_day = before in ("year", "day") or part_of_time(after) == "day"
    return "month" if name != "ss" and beside_day and 1 <= min(whole) <= max(whole) <= 12 else None


def _by_cells(table: Table, heading: str, cells: list[Any]) -> str | None:
    forms = Counter(map(form, cells))
    if 2 * forms.pop(None, 0) >= len(cells):
        return "instant" if _is_long_number(cells[:9]) else None
    if "instant" not in forms:
        return max(forms, key=forms.__getitem__)
    # A date may be written with its midnight, and then stands in many rows.
    with suppress(ValueError, OverflowError):
        dates = {cell for _, cell in table.column(heading)}
        if len(dates) < len(table.rows) and all(wall_s(_either_way(cell)) % DAY == 0 for cell in dates):
            return "date"
    return "instant"


def _either_way(cell: object) -> datetime:
    try:
        return stamp(cell, True)
    except ValueError:
        return stamp(cell, False)


def _is_long_number(cells: list[Any]) -> bool:
    """Unix time, or a date and time written as one number."""
    if not all(_LONG_NUMBER.fullmatch(str(cell)) for cell in cells):
        return False
    try:
        steps = {b - a for a, b in pairwise(stamp(cell, True) for cell in cells)}
    except (ValueError, TypeError):
        return False
    return len(steps) == 1 and timedelta(minutes=1) <= abs(steps.pop()) <= timedelta(days=1)


def _by_heading(table: Table, heading: str, cells: list[Any]) -> str | None:
    always = _ALWAYS.get(squeeze(heading))
    if not (part := always or part_of_time(heading)):
        return None
    values = [value for cell in cells if (value := number(table, cell, part)) is not None]
    if 2 * len(values) <= len(cells) or min(values) > _LARGEST.get(part, 20_000):
        # Not numbers that count anything, so dates or times in a form that shows less clearly.
        if part in ("date", "day"):
            readable = all(re.fullmatch(r"\d{5}([.,]\d+)?|\d{8}", str(cell)) for cell in cells)
            return "date" if readable or (always and re.search(r"\d", str(cells[0]))) else None
        serial = all(re.fullmatch(r"[345]\d{4}([.,]\d+)?|1\d{9}(\.\d+)?", str(cell)) for cell in cells)
        return "instant" if always or (serial and part in ("time", "second")) else None
    if part == "date":
        return "day" if always else None
    if always or (part in ("year", "month", "day", "yearday") and not any(value % 1 for value in values)):
        return part
    if "min" in words(heading) and table.heading(heading.casefold().replace("min", "max")):
        return None
    whole = not any(value % 1 for value in values)
    if is_abbreviated(heading) and not (whole and len(words(heading)) == 1 and max(values) <= 300):
        return part if counts_up(table, heading) else None
    return part if (whole or part != "count") and _is_regular(table, heading, part) else None


def _is_regular(table: Table, heading: str, part: str) -> bool:
    """Whether its numbers rise from 0 or are mostly evenly spaced, as a measurement's are not."""
    values = [value for _, cell in table.column(heading) if (value := number(table, cell, part)) is not None]
    if values == sorted({*values}) and values[0] == 0:
        return True
    gaps = [b - a for a, b in pairwise(sorted({*values}))]
    usual = sorted(gaps)[(len(gaps) - 1) // 2] if gaps else 0
    return 3 * sum(abs(gap - usual) <= usual / 7 for gap in gaps) >= 2 * len(gaps)


def unclear_column(table: Table, known: dict[str, str]) -> str:
    """Why a table whose periods have no length yet may not be hourly, if a column suggests so."""
    for heading in table.header if len(table.rows) > 1 else ():
        cells = [cell for _, cell in table.column(heading)]
        if is_remark(heading) or known.get(heading) in ("count", "time", "index", "instant", "clock", "date"):
            continue
        place = f"{table.origin.name}, {heading}"
        if number(table, cells[0]) is None:
            worded = mentions_time(heading) and len({*cells}) == len(cells)
            digits = all(
                _UNREAD.search(str(cell)) or (worded and re.search(r"\d", str(cell))) for cell in cells
            )
            named = worded and (heading in known or is_usual(heading))
            if named or (digits and all(len(str(cell)) < 40 for cell in cells)):
                return f"{place}: {shown(cells[0])} looks like a time, but is not understood"
            continue
        said, values = {*words(heading)}, [number(table, cell) or 0.0 for cell in cells]
        gaps = {round(b - a, 6) for a, b in pairwise(values)}
        if gaps == {0} and said & _LENGTHS:
            if part_of_time(re.sub("(?i)duration|length|resolution|dt", "time", heading)) and values[
                0
            ] not in (1, 60):
                return f"{place}: looks like the length of a period, but is not read as one"
        elif 36_526 < values[0] < 55_000 and _are_minutes([1440 * gap for gap in gaps]):
            return f"{place}: looks like a spreadsheet's dates, but is not headed time"
        elif len(gaps) == 1 and min(gaps) > 0 and mentions_time(heading):
            longer = known.get(heading) in ("year", "month", "yearday") or said == {"week"}
            if longer or (
                gaps != {1}
                and len(values) > 3
                and "per" not in said
                and heading == table.header[0] != table.header[-1]
            ):
                return f"{place}: looks like a time, but does not tell the length of a period"
    return ""


def rising_column(table: Table) -> str:
    """A first column that rises from 0 as times do, under some other heading, may yet be a profile."""
    heading = table.header[0]
    if len(table.header) < 2 or len(table.rows) < 5 or split(snake(heading))[1]:
        return ""
    values = [number(table, cell) or 0.0 for _, cell in table.column(heading)]
    gaps = {round(b - a, 6) for a, b in pairwise(values)}
    even = len(gaps) == 1 and min(gaps) in _STEPS
    if values[0] == 0 and (even or (len(gaps) > 1 and min(gaps) > 0 and is_hhmm(values))):
        return (
            f"{table.origin.name}, {heading}: rises as times do, but is not headed as one, such as time (min)"
        )
    return ""


def _are_minutes(gaps: list[float]) -> bool:
    return any(all(abs(gap - step) < 0.1 for gap in gaps) for step in (5, 10, 15, 30))


def without_skipped_hour(table: Table) -> Table:
    """Some markets list the hour that the clocks skip in spring, with no figures."""
    if not any(blank(cell) for _, cells in table.rows for cell in cells):
        return table
    kinds = kinds_of_time(table)

    def skipped(row: Row) -> bool:
        figures = [cell for heading, cell in zip(table.header, row[1], strict=True) if heading not in kinds]
        if not any(map(blank, figures)) or any(number(table, c) is not None for c in figures if not blank(c)):
            return False
        for heading, cell in zip(table.header, row[1], strict=True):
            for day_first in (True, False) if kinds.get(heading) in ("instant", "date") else ():
                with suppress(ValueError, OverflowError):
                    when = stamp(cell, day_first)
                    night = kinds[heading] == "date" or 0 < when.hour < SMALL_HOURS
                    if night and changing(when.date(), True):
                        return True
        return False

    rows = [row for row in table.rows if not skipped(row)]
    return replace(table, rows=rows) if rows else table
