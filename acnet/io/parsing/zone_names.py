"""The time zone that a heading or a cell names."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime

from acnet.io.parsing.clocks import offset_s, zone_named
from acnet.io.parsing.time_headings import PLACE, is_known, words
from acnet.io.parsing.timestamps import ZONES

# Each place with the names of its clock all year, of its winter time and of its summer time.
# People write CET in summer too, but EST where the clocks never change.
_CLOCKS = {
    "Europe/Berlin": ("cet mez", "", "cest mesz"),
    "Europe/Helsinki": ("eet oez", "", "eest oesz"),
    "Europe/London": ("wet wez", "gmt", "bst west wesz"),
    "America/New_York": ("et ept", "est", "edt"),
    "America/Chicago": ("ct cpt", "cst", "cdt"),
    "America/Denver": ("mt mpt", "mst", "mdt"),
    "America/Los_Angeles": ("pt ppt", "pst", "pdt"),
    "America/Anchorage": ("akt", "akst", "akdt"),
    "Australia/Sydney": ("aet", "aest", "aedt"),
    "Australia/Adelaide": ("", "acst", "acdt"),
    "Pacific/Auckland": ("nzt", "nzst", "nzdt"),
}
_UNCHANGING = {"jst": 9, "kst": 9, "hkt": 8, "sgt": 8, "awst": 8, "msk": 3, "sast": 2, "brt": -3, "hst": -10}
_PLACE_OF = {name: place for place, names in _CLOCKS.items() for name in " ".join(names).split()}
_SPELLED = re.compile(
    r"\b(?:(?:central|eastern|western) european(?: summer)?|british summer"
    r"|(?:australian )?(?:eastern|central|mountain|pacific)(?: standard| daylight| prevailing)?)\b"
)
_OFFSET = re.compile(r"(?<![a-z])(?:utc|gmt)[ _]?([+-]) ?([01]?\d(?::?[0-5]\d)?)(?![\d:]|[.,]\d)")
_DASHES = str.maketrans("−–—‑＋", "----+")
_ABBREVIATION = re.compile(r"(?<![A-Za-z])[A-Z]{1,3}T(?![A-Za-z])|(?<![a-z])[a-z]{1,2}[sd]t$")
_AFTER_CLOCK = re.compile(r":\d\d(?: ?[AaPp][Mm])? ?\(?(?![AP]M)([A-Z]{2,5}|[A-Z][a-z]+/[\w/]+)\)?$")


def zone_in(heading: str) -> str | None:
    """The zone that a heading names for sure, as "MTU (CET/CEST)", "HourUTC" and "time (Asia/Tokyo)" do."""
    heading = heading.translate(_DASHES)
    with suppress(ValueError):  # Etc/GMT+1 is an hour behind UTC
        if (place := PLACE.search(heading)) and zone_named(place[0]):
            return place[0]
    names = {word for word in words(heading) if word in _PLACE_OF}
    if len(names) > 1 and len(places := {_PLACE_OF[name] for name in names}) == 1:
        return places.pop()
    if found := _OFFSET.search(heading.casefold()):
        return f"UTC{found[1]}{found[2]}"
    unread = re.search(r"(?i)(utc|gmt)[ _]?[+-] ?\d", heading)
    return "UTC" if {"utc", "gmt"} & {*words(heading)} and not unread else None


def zone_of(cell: object) -> str | None:
    """The zone that a cell names, as CEST, +02:00, 2 and Europe/Berlin do."""
    text = str(ZONES.get(str(cell).casefold(), cell)).translate(_DASHES)
    text = f"+{text}" if text.isdecimal() else text
    with suppress(ValueError):
        if zone_named(text):
            return text
    return None


def after_clock(cells: Iterable[object]) -> str:
    """What stands after the times of day in these cells, as HKT does in 14:00 HKT."""
    worded = (cell for cell in cells if isinstance(cell, str) and not cell[-1:].isdigit())
    return " ".join(sorted({found[1] for cell in worded if (found := _AFTER_CLOCK.search(cell))}))


def likely_zone(heading: str, given: str | None, clocks_change: bool) -> str | None:
    """The zone that an abbreviation in a heading most often stands for.

    CST is China's time, and IST India's or Ireland's, if the zone that the case gives goes by that name.
    """
    spelled = " ".join(words(PLACE.sub("", heading)))
    said = _SPELLED.sub(lambda name: "".join(word[0] for word in name[0].split()) + "t", spelled).split()
    for name in said:
        place = _PLACE_OF.get(name)
        if place and name in _CLOCKS[place][0].split():
            return place
        for zone in filter(None, (given, place)):
            seasons = [datetime(2024, month, 1, tzinfo=zone_named(zone)) for month in (1, 7)]
            if zone == place:
                winter, summer = sorted(seasons, key=offset_s)
                seasons = [winter if name in _CLOCKS[place][1].split() else summer]
            else:
                seasons = [one for one in seasons if (one.tzname() or "").casefold() == name]
            if seasons:
                return zone if clocks_change or len(seasons) == 2 else _fixed(offset_s(seasons[0]))
        if name in _UNCHANGING:
            return f"UTC{_UNCHANGING[name]:+}"
    return None


def _fixed(seconds: int) -> str:
    hours, minutes = divmod(abs(seconds) // 60, 60)
    return f"UTC{'-' if seconds < 0 else '+'}{hours}" + f":{minutes:02}" * bool(minutes)


def unknown_zone(heading: str) -> str | None:
    """The part of a heading that may be meant as a zone, where none was understood."""
    bracketed = re.findall(r"[\[(]([^\[\]()]*[^\W\d][^\[\]()]*)[\])]", heading)
    if offset := re.search(r"(?i)(utc|gmt)\W+\d[\d:.,]*", heading):
        return offset[0]
    return next((text for text in (*bracketed, *_ABBREVIATION.findall(heading)) if not is_known(text)), None)
