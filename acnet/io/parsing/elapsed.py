"""Numbers that run on through a table with no dates: elapsed time, or the numbers of its periods."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

from acnet.errors import InputError
from acnet.io.parsing.clocks import DAY, HOUR
from acnet.io.parsing.day_parts import assumed_step, named_step_s, number, numbers, usual_step_s
from acnet.io.parsing.spacing import Axis, spaced, unwound
from acnet.io.parsing.table import Table
from acnet.io.parsing.text import snake, squeeze
from acnet.io.parsing.time_headings import is_abbreviated, marks_end, words

SECONDS = {"hour": HOUR, "minute": 60, "second": 1, "millisecond": 1e-3, "day": DAY}
_RUNNING = {"elapsed", "since", "sim", "simulation", "time", "year"}


def _values(table: Table, heading: str) -> list[float]:
    return [number(table, cell) or 0.0 for _, cell in table.column(heading)]


def counts_up(table: Table, heading: str) -> bool:
    """Whether a column's numbers rise from 0, or from their first step."""
    values = _values(table, heading)
    rises = all(b > a for a, b in pairwise(values))
    return rises and len(values) > 1 and values[0] in (0, values[1] / 2)


def runs_on(table: Table, heading: str) -> bool:
    """Whether a column's numbers move as a time's do. A duration's do not."""
    if is_abbreviated(heading):
        return counts_up(table, heading)
    values = _values(table, heading)
    steps = Counter(round(b - a, 6) for a, b in pairwise(values) if b != a)
    return len({*values}) == len(values) or 2 * max(steps.values(), default=0) > len(values) - 1


def elapsed(table: Table, heading: str, unit: str) -> Axis:
    seconds = [value * SECONDS[unit] for value in numbers(table, heading, unit)]
    if len(seconds) == 1:
        return Axis([0], None)
    turn = DAY if max(seconds) > HOUR or unit == "hour" else HOUR
    try:
        axis = spaced(table, heading, seconds := unwound(seconds, turn))
    except InputError:
        # Five minutes are written as 0.083 hours, or as 0.0035 days.
        minutes = [60 * round(second / 60) for second in seconds]
        if SECONDS[unit] < HOUR or any(abs(a - b) > 20 for a, b in zip(minutes, seconds, strict=True)):
            raise
        axis = spaced(table, heading, seconds := unwound(minutes, turn))
    first, step, ends = min(seconds) / HOUR, axis.step_s / HOUR, marks_end(heading)
    starts: tuple[float, ...] = (first, first - step) if ends is None else (first - step * ends,)
    starts = tuple(hour for hour in starts if hour >= 0) or starts
    said = {*words(heading)}
    hour = said & {"hour", "he", "stunde", "hora", "ora", "heure", "uur"} and not said & _RUNNING
    of_the_day = squeeze(heading) in ("hour", "hourofday", "hourending") or (
        (hour or said & {"day", "midnight"}) and unit != "day" and max(seconds) <= DAY
    )
    return replace(axis, first_h=starts, elapsed=0 in starts and not of_the_day)


def counted(table: Table, heading: str, kind: str, period_h: float | None) -> Axis:
    """They tell the order of the rows, and the length of a period only by a name such as quarter hour."""
    seconds = [HOUR * value for value in numbers(table, heading)]
    if kind != "time" and snake(heading) != "t":
        axis, step = spaced(table, heading, seconds, HOUR), named_step_s(heading)
        if snake(heading) == "quarter" and len(seconds) > 4:  # and so not of a year
            step = HOUR // 4
            step = step if period_h in (None, step / HOUR) else None
        usual = usual_step_s(heading)
        if usual and not step and period_h in (None, usual / HOUR):
            if not (period_h or "settlement" in words(heading)):
                doubt = f"{table.origin.name}, {heading}: does not tell how long its periods last"
                return replace(axis, period_h=None, doubt=doubt, likely_h=usual / HOUR)
            step = usual
            if not period_h and max(seconds) / HOUR not in (46, 48, 50):
                axis = replace(axis, notes=(assumed_step(table, heading, usual),))
        if step:
            first = max(min(seconds) / HOUR - 1, 0) * step / HOUR
            return replace(axis, period_h=step / HOUR, first_h=(first,))
        return replace(axis, period_h=None)
    axis = spaced(table, heading, unwound(seconds, DAY))
    doubt = (
        f"{table.origin.name}, {heading}: its numbers are {axis.period_h or 1:g} apart, in no unit, "
        f"which a heading such as {heading} (min) would give"
    )
    return replace(axis, period_h=None, doubt="" if axis.period_h in (1, None) else doubt)
