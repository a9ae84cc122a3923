"""Times that can be read in two ways: day or month first, as starts or as ends, in UTC or by a local clock.

An axis is its likeliest reading, and keeps the others for a second column or table to choose among.
"""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from itertools import pairwise, product

from acnet.errors import InputError
from acnet.io.parsing.clocks import DAY, HOUR, changes, offset_s, wall_s
from acnet.io.parsing.spacing import Axis, starts_of, zone_shown
from acnet.io.parsing.table import Table
from acnet.io.parsing.text import shown
from acnet.io.parsing.time_headings import day_comes_first
from acnet.io.parsing.timestamps import day_and_month


def each_reading(axis: Axis, change: Callable[[Axis], Axis]) -> Axis:
    """Change each of its readings, which may give more of them."""
    changed = [change(replace(one, others=())) for one in (axis, *axis.others)]
    first, *others = [*changed, *(other for one in changed for other in one.others)]
    return replace(first, others=tuple(replace(one, others=()) for one in others))


def day_orders(table: Table, heading: str | None) -> tuple[bool, ...]:
    """Whether the day comes before the month: one answer if any cell or the heading tells, else both."""
    cells = table.column(heading) if heading else []
    found = [(line, cell, *one) for line, cell in cells for one in day_and_month(cell)]
    if not (heading and found):
        return (True,)
    first = next((one for one in found if one[2] > 12 >= one[3]), None)
    second = next((one for one in found if one[3] > 12 >= one[2]), None)
    if first and second:
        raise InputError(
            f"{table.origin.at(second[0])}, {heading}: {shown(second[1])} has the month first, "
            f"but {shown(first[1])} in {table.origin.word} {first[0]} has the day first"
        )
    if (told := bool(first) if first or second else day_comes_first(heading)) is not None:
        return (told,)
    return (True,) if found[0][4] == "." else (True, False)


def in_either_order(table: Table, heading: str | None, read: Callable[[bool], Axis | None]) -> Axis | None:
    """01/02/2024 in this column is read both ways, and the reading that gives even steps is taken."""
    axes, errors, place = list[Axis](), [], f"{table.origin.name}, {heading}"
    for day_first in day_orders(table, heading):
        try:
            axes += filter(None, [read(day_first)])
        except InputError as error:
            errors.append(error)
    if not axes:
        if errors:
            raise min(errors, key=lambda error: len(error.problems))
        return None
    if len({(axis.period_h, tuple(axis.periods)) for axis in axes}) > 1:
        raise InputError(f"{place}: day and month can be swapped; write 2024-02-01")
    # The first days of twelve months look like twelve days of January.
    if axes[0].stamps == axes[-1].stamps and not (errors and axes[0].step_s >= DAY):
        return axes[0]
    both = replace(axes[0], others=(*axes[0].others, *axes[1:]))
    return each_reading(both, lambda one: replace(one, swappable=place))


def with_order_noted(axis: Axis) -> Axis:
    if not axis.swappable:
        return axis
    first = axis.stamps[0].strftime("%d %B" if axis.any_year else "%d %B %Y")
    note = f"{axis.swappable}: day and month could be swapped, and {first} was read."
    return replace(axis, notes=(*axis.notes, note))


def agreeing(axis: Axis, other: Axis) -> Axis:
    """Where day and month could be swapped in one column, another that runs past midnight tells them."""
    if other.swappable or not axis.swappable:
        return axis
    for one in (axis, *axis.others):
        if abs(wall_s(one.stamps[0]) - wall_s(other.stamps[0])) <= DAY:
            return replace(one, others=(), swappable="")
    return axis


def by_local_clock(utc: Axis, local: Axis) -> Axis:
    """The same instants as the local clock beside them shows them, so that tables in either time can join."""
    found = []
    for one, clock in product((utc, *utc.others), (local, *local.others)):
        offsets = [wall_s(a) - wall_s(b) + offset_s(b) for a, b in zip(clock.stamps, one.stamps, strict=True)]
        steady = {abs(b - a) for a, b in pairwise(offsets)} <= {0, HOUR}
        if steady and all(abs(s) <= 14 * HOUR and s % 900 == 0 for s in offsets):
            zones = (timezone(timedelta(seconds=s)) for s in offsets)
            stamps = tuple(map(datetime.astimezone, one.stamps, zones))
            found.append(replace(one, stamps=stamps, others=(), swappable=clock.swappable and one.swappable))
    return replace(found[0], others=tuple(found[1:])) if found else utc


def as_ends(axis: Axis, place: str, why: str, likely_zone: str | None, named: bool) -> Axis:
    """These times as the ends of their periods, and as the starts only if nothing else lines up.

    Unless its zone is `named`, the hour at which the clocks change tells it anew.
    """
    starts = starts_of(axis.stamps, axis.step_s, likely_zone)
    zone = axis.zone
    if changes(starts, axis.step_s) and not named:
        zone = zone_shown(starts, axis.step_s, None, ended=True)
    note = f"{place}: {why}, so its times are taken as the ends of periods. If not, head the column start."
    other = axis.moved(0, f"{place}: its times are taken as the starts of periods, as only those line up.")
    return replace(axis, stamps=tuple(starts), zone=zone, notes=(*axis.notes, note), others=(other,))


def ends_at_midnight(axis: Axis) -> bool:
    """Whole days that run from one step after midnight up to midnight name periods by their ends."""
    first, last, step = axis.stamps[0], axis.stamps[-1], axis.step_s
    whole = axis.period_h and step <= 6 * HOUR and wall_s(first) % DAY == step and wall_s(last) % DAY == 0
    return bool(whole) and offset_s(first) != step  # or they are days of UTC, on a clock further east


def as_samples(axis: Axis, name: str) -> Axis:
    """Weather data gives an hour the time at which it was measured, such as ten or half past."""
    if not (late := wall_s(axis.stamps[0]) % axis.step_s) or axis.step_s > HOUR:
        return axis
    note = f"{name}: its times are taken to lie {late / 60:g} min into their periods."
    return replace(axis, others=(axis.moved(-late, note),))


def from_either_hour(axis: Axis, place: str) -> Axis:
    """Without hour 0 or hour 24, hour 1 may run from 01:00 or up to it."""
    said = f"{place}: has neither hour 0 nor hour 24, and its first period is taken to start at"
    first, other = (
        axis.moved(-back, f"{said} {axis.stamps[0] - timedelta(seconds=back):%H:%M}.")
        for back in (0, axis.step_s)
    )
    return replace(first, others=(other,))
