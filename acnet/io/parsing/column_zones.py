"""The time zone of a table's column, by whatever in the table names it."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from acnet.errors import InputError
from acnet.io.parsing.clocks import changes, in_zone, zone_named
from acnet.io.parsing.day_parts import Parts
from acnet.io.parsing.readings import each_reading
from acnet.io.parsing.spacing import Axis
from acnet.io.parsing.text import shown
from acnet.io.parsing.time_columns import names_zones
from acnet.io.parsing.zone_names import after_clock, likely_zone, unknown_zone, zone_in, zone_of


class ZonedColumns(Parts):
    @property
    def date(self) -> str | None:
        return self.first("date")

    def _place(self, heading: str) -> str:
        return f"{self.table.origin.name}, {heading}"

    def _zone_of_rows(self) -> str | None:
        """The zone that columns give for all rows alike."""
        zones = {
            zone_of(cell) for h in self.headings("zone") for cell in {c for _, c in self.table.column(h)}
        }
        return zones.pop() if len(zones) == 1 else None

    def _with_offsets(self, stamps: list[datetime], zones: str) -> Iterator[datetime]:
        for one, (line, name) in zip(stamps, self.table.column(zones), strict=True):
            if (zone := zone_of(name)) is None:
                raise InputError(f"{self.table.origin.at(line)}, {zones}: {shown(name)} is no time zone")
            yield one if one.tzinfo else one.replace(tzinfo=zone_named(zone))

    def _zone_texts(self, heading: str) -> list[str]:
        """Where a column's zone may be named: in its heading, the date's, its cells or a column of zones."""
        texts = [heading, self.date] if self.date and self.kinds.get(heading) != "instant" else [heading]
        unread = (h for h in self.table.header if names_zones(h) and h not in self.kinds)
        cells = [after_clock(cell for _, cell in self.table.column(heading))]
        cells += [" ".join(sorted({str(cell) for _, cell in self.table.column(h)})) for h in unread]
        return texts + [f"({text})" for text in cells if text]

    def _zone_said(self, heading: str, clocks_change: bool = True) -> str | None:
        texts = self._zone_texts(heading)
        likely = (likely_zone(text, self.zone, clocks_change) for text in texts)
        return next(filter(None, (*map(zone_in, texts), *likely)), None)

    def _zoned(self, axis: Axis, heading: str, usual: str | None = None) -> Axis:
        """In the zone that the table names for this column."""
        texts = self._zone_texts(heading)
        named = next(filter(None, map(zone_in, texts)), usual or self._zone_of_rows())

        def placed(one: Axis) -> Axis:
            if one.stamps[0].tzinfo:
                return one
            if not named:
                if likely := self._zone_said(heading, bool(changes(one.stamps, one.step_s))):
                    return replace(one, zone=likely)
                if unknown := next(filter(None, map(unknown_zone, texts)), None):
                    return one.moved(
                        0,
                        f"{self._place(heading)}: {shown(unknown)} was not read as a time zone. "
                        "If it is one, write it in the heading as (UTC+5:30) or (Asia/Kolkata).",
                    )
                return one
            if one.stamps[0].year <= 1900 and not (one.any_year and named.startswith("UTC")):
                return replace(one, zone=named)
            try:
                return replace(one, stamps=tuple(in_zone(one.stamps, one.step_s, named)[0]))
            except ValueError as error:
                raise InputError(f"{self._place(heading)}: {error}") from None

        return each_reading(axis, placed)
