"""Named series with one value a period, and products of them such as `0.3 * demand_kw`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from acnet.case.record import Array, Profile, as_profile
from acnet.errors import InputError, choices
from acnet.io.parsing import units
from acnet.io.parsing.table import Table, is_remark
from acnet.io.parsing.text import shown, snake, squeeze
from acnet.io.parsing.timestamps import time_axis
from acnet.io.parsing.values import Numbers, blank


@dataclass
class Profiles:
    # A column is read when it is first used, so that a table may hold text that nothing needs.
    columns: dict[str, tuple[str, Callable[[], Array]]] = field(default_factory=dict)
    lengths: dict[str, int] = field(default_factory=dict)  # by the place that gives them
    steps: dict[str, float] = field(default_factory=dict)  # in hours, where a time column tells
    broken: bool = False  # a table could not be read, so an unknown column is no further mistake

    def add(self, name: str, values: Callable[[], Array], place: str) -> None:
        if squeeze(name) in self.columns:
            raise InputError(f"{place}: the profile {name} is given twice")
        self.columns[squeeze(name)] = snake(name), values

    def add_table(self, table: Table) -> list[str]:
        """Add each column, in the order of time, and return notes on how the times were read."""
        if not table.rows:
            raise InputError(f"{table.origin.name}: has a header but no rows")
        axis = time_axis(table)
        order = np.argsort(axis.periods) if axis else np.arange(len(table.rows))
        for heading in table.header:
            if not is_remark(heading) and not (axis and heading in axis.headings):
                self.add(heading, cache(partial(_column, table, heading, order)), table.origin.name)
        self.lengths[table.origin.name] = len(table.rows)
        if axis and axis.period_h:
            self.steps[table.origin.name] = axis.period_h
        return list(axis.notes) if axis else []

    def product(self, text: str, name: str, unit: units.UnitOfMeasure, numbers: Numbers) -> Profile:
        """The value of field `name`. A column whose own name has a unit is in that unit, not the key's."""
        value: Array | float = 1.0
        stated = []
        for term in map(str.strip, text.replace("×", "*").split("*")):
            try:
                value = value * numbers.finite(term)
            except ValueError:
                if (found := self._find(term)) is None:
                    if not term[:1].isalpha():
                        raise
                    raise self._unknown(term) from None
                column, values = found
                value = value * values() * (0.01 if column.endswith("_percent") else 1.0)
                stated += [own] if (own := units.stated(column, name)) else []
        if len(stated) > 1:
            raise ValueError(f"{shown(text)} multiplies two columns that each have a unit")
        return as_profile((stated[0] if stated else unit)(value))  # type: ignore[arg-type]

    def _find(self, term: str) -> tuple[str, Callable[[], Array]] | None:
        """The column of that name, or else the only one with that name in another unit."""
        if squeeze(term) in self.columns:
            return self.columns[squeeze(term)]
        stem = units.split(snake(term))[0]
        fits = [found for found in self.columns.values() if units.split(found[0])[0] == stem]
        if len(fits) != 1:
            return None
        # Dropping the unit from the heading must not make demand_kw a demand in MW.
        return fits[0] if len("".join(units.split(fits[0][0])[1])) > 1 else None

    def _unknown(self, term: str) -> Exception:
        if self.broken:
            return InputError()
        if not self.columns:
            return ValueError(f"{shown(term)} is not a number, and there are no profiles that it could name")
        return ValueError(
            f"there is no profile {shown(term)}{choices(term, (n for n, _ in self.columns.values()))}"
        )


def _column(table: Table, heading: str, order: Array) -> Array:
    values, problems = [], []
    for line, cell in table.column(heading):
        try:
            if blank(cell):
                raise ValueError("has no value")
            if isinstance(cell, str) and cell.endswith("%"):
                share = 1 if snake(heading).endswith("_percent") else 100
                values.append(table.origin.numbers.finite(cell[:-1]) / share)
            else:
                values.append(table.origin.numbers.finite(cell))
        except ValueError as error:
            problems.append(f"{table.origin.at(line)}, {heading}: {error}")
    if problems:
        raise InputError(*problems[:20])
    return np.array(values)[order]
