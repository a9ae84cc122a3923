"""Time zones, and the days on which their clocks change."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import pairwise

from acnet.case.calendar import find_zone
from acnet.io.parsing.text import shown

HOUR, DAY = 3600, 86400
SMALL_HOURS = 5  # clocks have changed by this hour of the day
# In Europe, all clocks change at one instant, so the hour on the clock tells the zone.
_EUROPE = ("Europe/Berlin", "Europe/London", "Europe/Helsinki")
# One zone for each other calendar of changes.
_ELSEWHERE = (
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
    "America/Mexico_City",
    "America/Santiago",
    "America/Sao_Paulo",
    "Asia/Jerusalem",
)


def zone_named(name: str) -> tzinfo:
    """By a name such as Europe/Berlin, or an offset such as UTC+1. Raises ValueError."""
    if zone := find_zone(name):
        return zone
    raise ValueError(f"{shown(name)} is no time zone; write it as Europe/Berlin, America/Chicago or UTC+1")


def offset_s(when: datetime) -> int:
    return round((when.utcoffset() or timedelta()).total_seconds())


def wall_s(when: datetime) -> int:
    """What the clock on the wall shows, in seconds since the first day of the calendar."""
    return when.toordinal() * DAY + when.hour * HOUR + when.minute * 60 + when.second


@lru_cache(maxsize=4096)
def changing(day: date, forward: bool, likely: str | None = None) -> str | None:
    """A zone whose clocks go forward, or back, in the night before this day: the likely one if they do."""
    if day.year <= 1900:
        return None
    for name in filter(None, (likely, *_EUROPE, *_ELSEWHERE)):
        noon = datetime.combine(day, time(12), zone_named(name))
        if offset_s(noon) - offset_s(noon - timedelta(days=1)) == (HOUR if forward else -HOUR):
            return name
    return None


def is_skipped(when: datetime, zone: str) -> bool:
    """Whether the zone's clocks jump over this time, which has no offset of its own."""
    before, after = (offset_s(when.replace(tzinfo=zone_named(zone), fold=fold)) for fold in (0, 1))
    return not when.tzinfo and when.year > 1900 and before < after


def after_midnight(day: date, seconds: float, zone: str) -> datetime:
    """What the clocks show so long after a day starts. Its `fold` is 1 if they show it a second time."""
    midnight = datetime.combine(day, time(), zone_named(zone))
    return (
        (midnight.astimezone(UTC) + timedelta(seconds=seconds))
        .astimezone(midnight.tzinfo)
        .replace(tzinfo=None)
    )


def changes(stamps: Sequence[datetime], step_s: int) -> dict[int, int]:
    """The periods before which the clocks jump, and by how many seconds."""
    jumps = (wall_s(after) - wall_s(before) - step_s for before, after in pairwise(stamps))
    return {k: jump for k, jump in enumerate(jumps, 1) if abs(jump) == HOUR}


def zone_by_change(before: datetime, after: datetime, step_s: int, likely: str | None) -> str | None:
    """The zone in which one period starts at `before` and the next at `after`, if that tells it."""
    for name in filter(None, (likely, *_EUROPE)):
        start = before.replace(tzinfo=zone_named(name), fold=0).astimezone(UTC)
        shows = [(start + timedelta(seconds=s)).astimezone(zone_named(name)) for s in (0, step_s)]
        if list(map(wall_s, shows)) == [wall_s(before), wall_s(after)]:
            return name
    return None


def in_zone(stamps: Sequence[datetime], step_s: int, name: str) -> tuple[list[datetime], bool]:
    """Clock times with their offsets from UTC, and whether they keep to standard time in summer.

    Raises ValueError if their clocks change on other days than the zone's.
    """
    zone = zone_named(name)
    for fold in (0, 1):  # the first may lie in either pass of a repeated hour
        if found := _following(stamps, step_s, stamps[0].replace(tzinfo=zone, fold=fold)):
            return found, False
    if changes(stamps, step_s):
        raise ValueError(f"its clocks do not change when those of {name} do")
    standard = min(offset_s(datetime(stamps[0].year, month, 1, tzinfo=zone)) for month in (1, 7))
    return [one.replace(tzinfo=timezone(timedelta(seconds=standard))) for one in stamps], True


def _following(stamps: Sequence[datetime], step_s: int, first: datetime) -> list[datetime] | None:
    found, step = [with_offset(first)], timedelta(seconds=step_s)
    for before, one in pairwise(stamps):
        if step_s > HOUR or wall_s(one) - wall_s(before) > step_s + HOUR:
            found.append(with_offset(one.replace(tzinfo=first.tzinfo)))
            continue
        found.append(with_offset((found[-1] + step).astimezone(first.tzinfo)))
        # Numbered hours do not say in which of the small hours the clocks changed.
        if wall_s(found[-1]) != wall_s(one) and one.hour >= SMALL_HOURS:
            return None
    return found


def with_offset(when: datetime) -> datetime:
    """With a plain offset. Python subtracts two times of one named zone as if its clocks never changed."""
    return when.replace(tzinfo=timezone(timedelta(seconds=offset_s(when))), fold=0)
