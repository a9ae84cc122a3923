"""Columns that give the unit of the figures beside them, as the exports of meters and markets have."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from acnet.io.parsing.heading_units import Heading, as_unit_of, in_heading, unit_words
from acnet.io.parsing.table import Table, is_remark
from acnet.io.parsing.text import squeeze
from acnet.io.parsing.units import UnitOfMeasure
from acnet.io.parsing.values import blank

_UNIT = re.compile(r"units?(ofmeasure(ment)?)?|uom|einheit|unit[éeà]|unidade?|eenheid|enhe[td]|yksikkö")


@dataclass(frozen=True)
class UnitColumn:
    heading: str
    units: tuple[str, ...]  # the different ones that it holds
    alone: bool = True  # only one column of figures can be meant

    def unit_of(self, field: str, hours: float, about: str) -> tuple[Heading, UnitOfMeasure | None]:
        """What it says, and that as a unit of the field if it is one. ValueError if its rows differ."""
        said = [in_heading(f"x ({unit})")._replace(seen=unit) for unit in self.units]
        if len({one._replace(seen="") for one in said if one.words}) > 1:
            raise ValueError(
                f"{about} is in {' and '.join(self.units[:3])} by {self.heading}; give it in one unit"
            )
        # Beside a price, MWh is what the price is for.
        for text in (self.units[0], *[f"per {self.units[0]}"] * self.alone):
            with suppress(ValueError):
                if own := as_unit_of(f"x ({text})", field, hours):
                    return said[0], own
        return said[0], None


def unit_columns(table: Table, figures: Sequence[str]) -> dict[str, UnitColumn]:
    """By the headings of the `figures`, the column that gives their unit.

    That is one that repeats the heading, as price_unit does, or else the next one to the right. Where a unit
    comes before all figures, it is the next one to the left.
    """
    columns = [one for h in table.header if h not in figures and (one := _unit_column(table, h))]
    named = {
        heading: column
        for column in columns
        for heading in figures
        if _UNIT.sub("", squeeze(column.heading)) == squeeze(heading)
    }
    free = {column.heading: column for column in columns if column not in named.values()}
    order = [h for h in table.header if h in free or (h in figures and h not in named)]
    order = order[::-1] if order and order[0] in free else order
    run: list[str] = []
    for heading in order:
        if heading in free:
            named |= dict.fromkeys(run, replace(free[heading], alone=len(run) == 1))
        run = [] if heading in free else [*run, heading]
    return named


def _unit_column(table: Table, heading: str) -> UnitColumn | None:
    units = tuple(dict.fromkeys(str(cell) for _, cell in table.column(heading) if not blank(cell)))
    headed = bool(_UNIT.search(squeeze(heading))) and len(units) == 1
    powers = all(
        unit == "W" or re.search(r"wh?$|var?$|m3|bar|scf|^kg_per_[sh]$", unit_words(unit)) for unit in units
    )
    return UnitColumn(heading, units) if units and (headed or powers) and not is_remark(heading) else None
