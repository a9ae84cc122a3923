"""One date, time or interval, as people, markets and spreadsheets write it."""

import re
from datetime import UTC, date, datetime, time, timedelta, timezone
from functools import lru_cache

from dateutil.parser import parse

NO_DATE = datetime(1899, 12, 30)  # also day 0 of a spreadsheet's serial dates
NO_YEAR = 1804  # stands in for a year that is not given: a leap year in which no clocks changed
ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "bst": 1, "eet": 2, "eest": 3}
ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
ZONES |= {"aest": 10, "aedt": 11, "awst": 8, "nzst": 12, "nzdt": 13, "jst": 9}
PVGIS = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d):(\d\d)(\d\d)")
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]\.?m\.?)? ?"
    rf"({'|'.join(ZONES)})? ?(?:([+-])(\d\d?):?(\d\d)?)?"
)
_DATE = re.compile(
    r"(?<![\d.])(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)"
    r"|\d\d?\.?[ -][^\W\d]{3,}\.?[ -](\d{4}|\d\d)|[^\W\d]{3,}\.? \d\d?,? \d{4})(?![\d.])"
)
_YEAR_FIRST = re.compile(r"\D*(\d{4})[-/.](\d\d?)[-/.](\d\d?)\D*")
_YEAR_LAST = re.compile(r"(?<![\d./-])(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?![\d.])")
_ELAPSED = re.compile(r"(?:(\d{1,3}) days?,? )?(\d{1,3}|[0-8]\d{3}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_HOURS = re.compile(r"(\d\d?)[ab]? ?[-–] ?(\d\d?)[ab]?")
# After a date, -01:00 with no spaces is a time zone.
_SPAN = re.compile(r"(?<=[\dmtz]) (?:[-–—]|to|bis) (?=\d)|(?<=[\dz])/(?=\d{4}-)")
_SHORT_SPAN = re.compile(r"(\d\d?:\d\d)[-–](\d\d?:\d\d)")
_YEARLESS = (re.compile(r"^(\d\d?)([/.])(\d\d?)\.? +(?=\d\d?:)"), rf"\1\2\3\g<2>{NO_YEAR} ")
# Other ways to write a date or the time of day, each with its usual spelling.
_RESPELT = (
    _YEARLESS,
    (re.compile("−"), "-"),
    (re.compile(r" uhr$"), ""),
    (re.compile(r"^((?:19|20)\d\d)_(\d\d)_(\d\d)(?!\d)"), r"\1-\2-\3"),
    (re.compile(r"^((?:19|20)\d\d)-?(\d\d)-?(\d\d)[_ -](\d\d)[_-]?(\d\d)(?:[_-]?00)?$"), r"\1-\2-\3 \4:\5"),
    (re.compile(r"^(\d{4}-\d\d-\d\d)_(?=\d\d:)"), r"\1 "),
    (re.compile(r"(\d{4})年(\d\d?)月(\d\d?)日"), r"\1-\2-\3 "),
    (re.compile(r" ?\([a-z/]{3,9}\)"), ""),
    (re.compile(rf"^{PVGIS.pattern}$"), r"\1-\2-\3 \4:\5"),
    (re.compile(r"(?<=\d)[ab](?=:\d\d)"), ""),  # 2A:00 and 2B:00, where the clocks go back
    (re.compile(r"(?<![\d:])(\d\d?)h(\d\d)(?!\d)"), r"\1:\2"),
    (re.compile(r"(?<![\d:.])(\d\d?) ?([ap]m)\b"), r"\1:00 \2"),
    (re.compile(r"^(\d{4}-\d\d-\d\dt\d\d)(z?)$"), r"\1:00\2"),
    (re.compile(r"^([\d./-]{8,10},? \d\d?)\.(\d\d)(?:\.00)?$"), r"\1:\2"),
)


def form(cell: object) -> str | None:
    """What a cell looks like: an instant, a date, a clock time, or none of these."""
    if isinstance(cell, datetime):
        return "instant" if cell.time() != time() else "date"
    if isinstance(cell, date | time | timedelta):
        return "date" if isinstance(cell, date) else "clock"
    if not isinstance(cell, str) or len(cell) > 80:
        return None
    text = _ends(cell)[0]
    if _ELAPSED.fullmatch(text):
        return "clock"
    if re.fullmatch(r"(19|20)\d{6}t\d{4,6}z?", text):
        return "instant"
    dated, timed = _DATE.search(text), _CLOCK.search(text)
    if len(_CLOCK.sub("", _DATE.sub("", text)).strip()) > 12:  # a sentence
        return None
    return "instant" if dated and timed else "date" if dated else "clock" if timed else None


def _ends(cell: object) -> list[str]:
    """The text of an interval's start and end, or of one time. A zone in brackets is left out."""
    text = " ".join(str(cell)[:200].casefold().split())
    for pattern, spelling in _RESPELT:
        if pattern.search(text):
            text = pattern.sub(spelling, text)
    if hours := _HOURS.fullmatch(text := text[:80]):
        return [f"{hours[1]}:00", f"{hours[2]}:00"]
    if short := _SHORT_SPAN.fullmatch(text):
        return [short[1], short[2]]
    parts = _SPAN.split(text, maxsplit=1)
    return parts if all(map(_CLOCK.search, parts)) else [text]


def length(cell: object, day_first: bool) -> float | None:
    """In seconds, if the cell is an interval. Raises ValueError."""
    if not isinstance(cell, str) or len(ends := _ends(cell)) < 2:
        return None
    first, last = (stamp(end, day_first).replace(tzinfo=None) for end in ends)
    seconds = (last - first).total_seconds()
    return seconds if last.year > 1900 else seconds % 86400


def day_and_month(cell: object) -> list[tuple[int, int, str]]:
    """Of each date such as 01/02/2024 in a cell: the two numbers that may be either, and the mark between."""
    found = _YEAR_LAST.findall(re.sub(*_YEARLESS, cell[:80])) if isinstance(cell, str) else ()
    return [(int(first), int(second), mark) for first, mark, second, _ in found]


def stamp(cell: object, day_first: bool) -> datetime:
    """To the nearest second. An interval stands for its start, and a time with no date falls on NO_DATE.

    Raises ValueError.
    """
    if isinstance(cell, datetime):
        return (cell + timedelta(seconds=0.5)).replace(microsecond=0)
    if isinstance(cell, date | time | timedelta):
        return stamp(NO_DATE + cell if isinstance(cell, timedelta) else cell.isoformat(), day_first)
    text = _ends(cell)[0]
    if re.fullmatch(r"\d{5}([.,]\d+)?|1\d{9}(\.\d+)?|\d{13}", text):
        return _from_number(float(text.replace(",", ".")))
    if re.fullmatch(r"(\d{8})(t.*|(\d\d){1,3})?", text):
        return datetime.fromisoformat("T".join(filter(None, (text[:8], text[8:].lstrip("t").upper()))))
    if elapsed := _ELAPSED.fullmatch(text):
        days, hours, minutes, seconds = (float(part or 0) for part in elapsed.groups())
        return NO_DATE + timedelta(days, round(seconds), minutes=minutes, hours=hours)
    if not (clock := _CLOCK.search(text)):
        return _day(text, day_first)
    hour, minute, second = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    if hour > 24 or minute > 59 or second > 60:
        raise ValueError(text)
    hour = hour % 12 + 12 * (clock[4][0] == "p") if clock[4] else hour
    rest = (text[: clock.start()].removesuffix("t") + " " + text[clock.end() :]).strip(" ,")
    found = _day(rest, day_first) if rest else NO_DATE
    found += timedelta(seconds=hour * 3600 + minute * 60 + round(second))
    if not (clock[5] or clock[6]):
        return found
    minutes = (int(clock[7] or 0) * 60 + int(clock[8] or 0)) * (-1 if clock[6] == "-" else 1)
    return found.replace(tzinfo=timezone(timedelta(hours=ZONES.get(clock[5], 0), minutes=minutes)))


def _from_number(number: float) -> datetime:
    """A spreadsheet's serial date, or Unix time in seconds or milliseconds."""
    if number < 1e5:
        return NO_DATE + timedelta(minutes=round(number * 1440))
    seconds = round(number / 1000 if number > 1e11 else number)
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)


@lru_cache(maxsize=4096)
def _day(text: str, day_first: bool) -> datetime:
    """A date with its year, month and day."""
    if found := _YEAR_FIRST.fullmatch(text):
        return datetime(int(found[1]), int(found[2]), int(found[3]))
    text = re.sub(r"([a-z]{3})[a-z]+", r"\1", text)  # many languages share the first letters of a month
    day_first = day_first and not re.match(r"\D*\d{4}", text)
    # dateutil takes what is missing from the default, so two defaults show whether anything is.
    first, second = (
        parse(text, default=datetime(2000 + 4 * k, k, k), dayfirst=day_first, fuzzy=True) for k in (1, 3)
    )
    # It also swaps the day and the month where only that makes a date.
    swapped = any(numbers[day_first] != first.month for numbers in day_and_month(text))
    if first != second or swapped:
        raise ValueError(text)
    return first
