"""Tables are joined by their times, and not by their rows."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from acnet.errors import InputError
from acnet.io.parsing.time_axis import Axis
from acnet.io.parsing.timestamps import stamp


def labels(stamps: Sequence[datetime]) -> tuple[str, ...]:
    """As a case keeps its times: 2024-03-31 14:00, with the zone's offset if known, or 14:00 alone."""
    detail = "seconds" if any(one.second for one in stamps) else "minutes"
    texts = (one.isoformat(" ", detail) for one in stamps)
    return tuple(text if stamps[0].year > 1900 else text[11:] for text in texts)


def axis_of(times: Sequence[str], period_h: float) -> Axis:
    """Of a case that has these labels."""
    stamps = (datetime.fromisoformat(text) if len(text) > 14 else stamp(text, True) for text in times)
    return Axis(list(range(len(times))), period_h, (), stamps=tuple(stamps))


def is_dated(axis: Axis) -> bool:
    return bool(axis.stamps) and axis.stamps[0].year > 1900


def first_period(axis: Axis, name: str, horizon: Axis, other: str, notes: list[str]) -> int:
    """Which period of the table `name` is the first of the horizon, which comes from `other`.

    Raises InputError if the table does not cover the horizon. Their steps are compared elsewhere.
    """
    count, own, wanted = len(horizon.periods), axis.stamps, horizon.stamps
    if is_dated(axis) and is_dated(horizon):
        if (own[0].tzinfo is None) != (wanted[0].tzinfo is None):
            bare, zoned = (name, other) if own[0].tzinfo is None else (other, name)
            notes.append(f"{bare} names no time zone, and is taken to be in that of {zoned}.")
            own, wanted = (tuple(one.replace(tzinfo=None) for one in some) for some in (own, wanted))
        keys = [[one.timestamp() if one.tzinfo else one for one in some] for some in (own, wanted)]
        for first in (k for k, key in enumerate(keys[0]) if key == keys[1][0]):
            if keys[0][first : first + count] == keys[1]:
                notes += [f"Of {name}, only the times of {other} are used."] * (len(own) > count)
                return first
        if len(own) == count and _starts(axis) == _starts(horizon) and set(keys[0]).isdisjoint(keys[1]):
            notes.append(f"{name} is for other days than {other}, and is joined by the time of day.")
            return 0
    elif not (_starts(axis) and _starts(horizon)) or _starts(axis) & _starts(horizon):
        return 0
    raise InputError(
        f"{name}: its times ({_range(axis)}) do not cover those of {other} ({_range(horizon)}); "
        "to join them by row all the same, number its rows in a column period in their place"
    )


def _starts(axis: Axis) -> set[int]:
    """The seconds after midnight at which the first period may start."""
    hours = [one.hour + one.minute / 60 + one.second / 3600 for one in axis.stamps[:1]] or axis.first_h
    return {round(3600 * hour) % 86400 for hour in hours}


def _range(axis: Axis) -> str:
    if not axis.stamps:
        return f"from hour {axis.first_h[0]:g}"
    return " to ".join(labels([axis.stamps[0], axis.stamps[-1] + timedelta(hours=axis.period_h or 0)]))
