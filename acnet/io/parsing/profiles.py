"""Named series with one value a period, and products of them such as `0.3 * demand_kw`."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from acnet.case.record import Array
from acnet.errors import InputError, choices
from acnet.io.parsing import units
from acnet.io.parsing.heading_units import as_unit_of, in_heading, is_cent, same_currency
from acnet.io.parsing.horizon import Rows
from acnet.io.parsing.spacing import Axis
from acnet.io.parsing.table import Table, is_remark
from acnet.io.parsing.text import shown, snake, squeeze
from acnet.io.parsing.time_axis import time_axis
from acnet.io.parsing.time_columns import without_skipped_hour
from acnet.io.parsing.time_headings import part_of_time
from acnet.io.parsing.unit_columns import UnitColumn, unit_columns
from acnet.io.parsing.values import Numbers, blank


@dataclass(frozen=True)
class _Column:
    name: str
    heading: str
    place: str
    values: Callable[[], Array]  # read on first use, so that a table may hold text that nothing needs
    beside: UnitColumn | None = None


@dataclass
class Profiles:
    notes: list[str]
    columns: dict[str, _Column] = field(default_factory=dict)
    lengths: dict[str, int] = field(default_factory=dict)  # by the place that gives them
    axes: dict[str, Axis] = field(default_factory=dict)  # of the tables
    rows: dict[str, Rows] = field(default_factory=dict)  # of the tables that are joined by their times
    period_h: float = 1.0
    currency: str = "$"
    broken: bool = False  # a table could not be read, so an unknown column is no further mistake

    def add(
        self, name: str, values: Callable[[], Array], place: str, beside: UnitColumn | None = None
    ) -> None:
        if squeeze(name) in self.columns:
            raise InputError(f"{place}: the profile {name} is given twice")
        self.columns[squeeze(name)] = _Column(snake(name), name, place, values, beside)

    def add_table(self, table: Table, period_h: float | None, zone: str | None) -> None:
        """Add each column, in the order of time. `period_h` and `zone` are what the case gives."""
        table, place = without_skipped_hour(table), table.origin.name
        if not table.rows:
            raise InputError(f"{place}: has a header but no rows")
        axis = time_axis(table, period_h, zone) or Axis(list(range(len(table.rows))), None)
        order = np.argsort(axis.periods)
        series = [h for h in table.header if h not in axis.headings and not part_of_time(h)]
        beside = unit_columns(table, [h for h in series if _has_figures(table, h)])
        for heading in table.header:
            if is_remark(heading) or heading in axis.headings:
                continue
            # Two exports may each have a column such as Currency or Month, which is no profile.
            if squeeze(heading) not in self.columns or (
                _has_figures(table, heading) and not part_of_time(heading)
            ):
                self.add(heading, cache(partial(_column, table, heading, order)), place, beside.get(heading))
        self.lengths[place], self.axes[place] = len(table.rows), axis

    def product(
        self, text: str, name: str, numbers: Numbers
    ) -> tuple[Array | float, units.UnitOfMeasure | None]:
        """The figures for field `name`, and their unit if a column's own name gives one."""
        value: Array | float = 1.0
        stated = []
        for term in map(str.strip, text.replace("×", "*").split("*")):
            try:
                value = value * numbers.finite(term)
            except ValueError:
                if (column := self._find(term)) is None:
                    if not term[:1].isalpha():
                        raise
                    raise self._unknown(term) from None
                share, own = self._unit(column, name)
                value = value * self._values(column) * share
                stated += [own] if own else []
        if len(stated) > 1:
            raise ValueError(f"{shown(text)} multiplies two columns that each have a unit")
        return value, stated[0] if stated else None

    def _values(self, column: _Column) -> Array:
        rows = self.rows.get(column.place)
        return rows.taken(column.values()) if rows else column.values()

    def _unit(self, column: _Column, name: str) -> tuple[float, units.UnitOfMeasure | None]:
        """A factor for percent, cents and thousands, and the column's unit as one of the field's."""
        said, about = in_heading(column.heading), f"{column.place}: the column {column.heading}"
        hours = self.rows[column.place].period_h if column.place in self.rows else self.period_h
        own = as_unit_of(column.heading, name, hours)
        if beside := column.beside:
            listed, unit = beside.unit_of(name, hours, about)
            if not (own or said.seen):
                said, own = listed._replace(currency=said.currency or listed.currency), unit
                self.notes += [f"{about} is taken to be in {listed.seen}, as {beside.heading} says."] * bool(
                    own
                )
            elif own and unit and beside.alone and (own[1:], said.cents) != (unit[1:], listed.cents):
                raise ValueError(f"{about} is in {said.seen}, but {beside.heading} says {listed.seen}")
        if own and own.name.endswith(units.A_PERIOD):
            self.notes.append(f"{about} is taken as an amount in each period of {hours:g} h.")
        elif said.seen and not own and said.words not in ("percent", "pu"):
            self.notes.append(f"{about} is in {said.seen}, which is no unit of {name} and was not applied.")
        if own and said.times != 1:
            self.notes.append(f"{about} is taken to be in units of {said.seen}.")
        elif own and said.unread and said.unread.casefold() != self.currency.casefold():
            self.notes.append(f"{about} has {said.unread} before its unit, which was not applied.")
        if said.currency and not same_currency(said.currency, self.currency):
            self.notes.append(
                f"{about} is in {said.currency} and the case's currency is {self.currency}. "
                "No rate of exchange was applied."
            )
        cents = said.cents and not is_cent(self.currency)
        return (0.01 if cents or said.words == "percent" else 1.0) * (said.times if own else 1.0), own

    def _find(self, term: str) -> _Column | None:
        """The column of that name, or else the only one with that name in another unit."""
        if squeeze(term) in self.columns:
            return self.columns[squeeze(term)]
        stem, unit = units.split(snake(term))
        fits = [column for column in self.columns.values() if stem in _stems(column)]
        if len(fits) != 1:
            return None
        # Dropping the unit from the heading must not make demand_kw a demand in MW.
        said = in_heading(fits[0].heading)
        bare = snake(re.sub(r" \([^()]*\)$", "", fits[0].heading))
        if unit and bare == snake(term) and said.words != "_".join(unit):
            raise ValueError(f"{fits[0].place}: the column {fits[0].heading} has two units")
        return fits[0] if said.words or said.seen else None

    def _unknown(self, term: str) -> Exception:
        if self.broken:
            return InputError()
        if not self.columns:
            return ValueError(f"{shown(term)} is not a number, and there are no profiles that it could name")
        names = (column.name for column in self.columns.values())
        return ValueError(f"there is no profile {shown(term)}{choices(term, names)}")


def _stems(column: _Column) -> set[str]:
    """What is left of its name without the unit: "Price (EUR/MWh)" is price."""
    bare = snake(re.split(r"[\[(\uff08\uff3b]", column.heading)[0])
    return {units.split(column.name)[0], units.split(bare)[0]}


def _has_figures(table: Table, heading: str) -> bool:
    return any(not isinstance(cell, str) or cell[-1:].isdigit() for _, cell in table.column(heading)[:20])


def _column(table: Table, heading: str, order: Array) -> Array:
    values, problems = [], []
    for line, cell in table.column(heading):
        try:
            if blank(cell):
                raise ValueError("has no value")
            if isinstance(cell, str) and cell.endswith("%"):
                share = 1 if in_heading(heading).words == "percent" else 100
                values.append(table.origin.numbers.finite(cell[:-1]) / share)
            else:
                values.append(table.origin.numbers.finite(cell))
        except ValueError as error:
            problems.append(f"{table.origin.at(line)}, {heading}: {error}")
    if problems:
        raise InputError(*problems[:20])
    return np.array(values)[order]
