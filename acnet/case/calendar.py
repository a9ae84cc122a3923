"""Time zones, and the calendar months of a case's periods."""

import re
from collections import defaultdict
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

from dateutil import tz


@lru_cache(maxsize=64)
def find_zone(name: str) -> tzinfo | None:
    """By a name such as Europe/Berlin, or an offset such as UTC+1."""
    if found := re.fullmatch(r"(?i)(?:utc|gmt)? ?([+-])([01]?\d)(?::?([0-5]\d))?|utc|gmt", name):
        offset = timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    if not re.fullmatch(r"[A-Z][\w+-]{1,30}(/[\w+-]{1,30}){0,2}", name, re.ASCII):
        return None
    try:
        return ZoneInfo(name)
    except (KeyError, OSError, ValueError):
        return tz.gettz(name)  # dateutil brings the zones along, where the system has none


@lru_cache(maxsize=8)
def months(starts: tuple[str, ...], time_zone: str | None) -> dict[str, list[int]]:
    """By month, such as 2024-03, the periods from 0 that start in it. Empty if the periods have no dates.

    A time that has an offset from UTC is first read off the clocks of `time_zone`.
    """
    zone, found = find_zone(time_zone) if time_zone else None, defaultdict(list)
    for t, text in enumerate(starts):
        try:
            start = datetime.fromisoformat(text)
        except ValueError:
            return {}
        if zone and start.tzinfo:
            start = start.astimezone(zone)
        found[f"{start.year}-{start.month:02}"].append(t)
    return dict(found)
