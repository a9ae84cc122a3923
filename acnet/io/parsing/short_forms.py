"""Times that are written short: a clock of 12 hours beside a column of AM and PM, and years of two digits."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from acnet.errors import InputError
from acnet.io.parsing.clocks import wall_s
from acnet.io.parsing.day_parts import filled, number
from acnet.io.parsing.readings import each_reading
from acnet.io.parsing.spacing import Axis
from acnet.io.parsing.table import Table
from acnet.io.parsing.text import shown
from acnet.io.parsing.time_columns import is_afternoon

_HOUR = re.compile(r"(?<![\d:+])\d\d?(?=[:h]\d\d)")
_SHORT_DATE = re.compile(r"(?<![\d./:-])(\d\d)([-/.])(\d\d)\2(\d\d)(?![\d.])")


def _with_column(table: Table, heading: str, cells: list[Any]) -> Table:
    k = table.header.index(heading)
    rows = [
        (line, [*row[:k], cell, *row[k + 1 :]]) for (line, row), cell in zip(table.rows, cells, strict=True)
    ]
    return replace(table, rows=rows)


def with_24_hours(table: Table, kinds: dict[str, str]) -> Table:
    """A column of AM and PM belongs to the time of day before it, or else to the one after it."""
    for flags in (heading for heading, kind in kinds.items() if kind == "meridiem"):
        k = table.header.index(flags)
        nearest = [*reversed(table.header[:k]), *table.header[k + 1 :]]
        heading = next((h for h in nearest if kinds.get(h) in ("instant", "clock", "hour", "time")), None)
        if heading is None:
            continue
        cells, later = [cell for _, cell in filled(table, heading)], []
        for line, flag in filled(table, flags):
            if (afternoon := is_afternoon(flag)) is None:
                raise InputError(f"{table.origin.at(line)}, {flags}: {shown(flag)} is neither AM nor PM")
            later.append(12 * afternoon)
        values = [value for cell in cells if (value := number(table, cell)) is not None]
        if len(values) == len(cells):
            hour = 100 if min(values) >= 100 else 1  # as in 130 for 01:30
            if max(values) < 13 * hour:
                moved = [value % (12 * hour) + add * hour for value, add in zip(values, later, strict=True)]
                table = _with_column(table, heading, [int(v) if v % 1 == 0 else v for v in moved])
        elif all(int(hour) <= 12 for cell in cells for hour in _HOUR.findall(str(cell))):
            pairs = zip(cells, later, strict=True)
            table = _with_column(
                table, heading, [_HOUR.sub(partial(_later, add), str(c)) for c, add in pairs]
            )
    return table


def _later(hours: int, found: re.Match[str]) -> str:
    return f"{int(found[0]) % 12 + hours:02}"


def with_year_at_either_end(
    table: Table, kinds: dict[str, str], read: Callable[[Table], Axis | None]
) -> Axis | None:
    """24-07-01 may have its year first or last. The heading tells, or else the shorter span."""
    short = [
        heading
        for heading, kind in kinds.items()
        if kind in ("instant", "date") and _SHORT_DATE.search(str(table.column(heading)[0][1]))
    ]
    if not short or re.search(r"(?i)(mm|dd)[-/.](yy|jj|aa)", short[0]):
        return read(table)
    turned = table
    for heading in short:
        turned = _with_column(turned, heading, [_year_first(cell) for _, cell in table.column(heading)])
    if re.search(r"(?i)yy[-/.]mm|jj[-/.]mm[-/.]tt", short[0]):
        return read(turned)
    try:
        first = read(turned)
    except InputError:
        return read(table)
    try:
        last = read(table)
    except InputError:
        last = None
    if not (first and first.stamps) or (last and (not last.stamps or _span_s(last) < _span_s(first))):
        return last or first

    def noted(axis: Axis) -> Axis:
        said = f"{table.origin.name}, {short[0]}: its year has two digits and may stand first or last"
        return axis.moved(0, f"{said}, and {axis.stamps[0]:%d %B %Y} was read.")

    if last and _span_s(last) == _span_s(first):
        return each_reading(replace(last, others=(*last.others, first, *first.others)), noted)
    return each_reading(first, noted)


def _year_first(cell: object) -> str:
    return _SHORT_DATE.sub(lambda d: f"{19 if d[1] >= '70' else 20}{d[1]}-{d[3]}-{d[4]}", str(cell))


def _span_s(axis: Axis) -> int:
    return wall_s(axis.stamps[-1]) - wall_s(axis.stamps[0])
