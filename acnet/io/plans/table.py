"""The shapes of a plan's table. Each comes down to cells that name an element, a column and a period."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from math import isclose
from typing import Any, NamedTuple

from acnet.case.case import Case
from acnet.case.devices import KINDS
from acnet.errors import InputError, choices
from acnet.io.parsing.horizon import axis_of, first_period, is_dated
from acnet.io.parsing.layout import numeric
from acnet.io.parsing.reader import Reader
from acnet.io.parsing.table import Row, Table, is_remark
from acnet.io.parsing.text import snake, squeeze
from acnet.io.parsing.time_axis import time_axis
from acnet.io.parsing.time_columns import HEADINGS, is_usual, time_columns
from acnet.io.parsing.values import blank, label, refuse_failed
from acnet.io.plans.names import Target, Vocabulary, table_named

# In order of preference: a table of generators may have a column bus, and one of branches a column name.
_ARCS = ("branch", "line", "switch", "pipe", "heat_pipe", "valve", "compressor", "regulator")
_ELEMENTS = ("element", "device", "component", "asset", "id", *_ARCS, "name")
_PLACES = ("bus", "gas_node", "node", "unit", "heat_node")
_QUANTITIES = ("quantity", "variable", "attribute", "set_point", "parameter", "column")
_TABLES = ("table", "kind", "type", "element_type")
_DESCRIPTIVE = ("from_bus", "to_bus", "from_node", "to_node", "vn_kv", "scenario", "load_case", "index")
_NAMES = ("label", "bus_name", "from_bus_name", "to_bus_name", "branch_name")  # that stand beside the ids
_LABELS = {
    squeeze(name) for name in (*_ELEMENTS, *_PLACES, *_TABLES, *_DESCRIPTIVE, *_NAMES, "load", "phase")
}
_NO_ELEMENT = "needs a column element, to say whose set points these are"
KNOWN_HEADINGS = _LABELS | {squeeze(name) for name in (*HEADINGS, *_QUANTITIES, "value", "closed", "on")}


class Cell(NamedTuple):
    target: Target
    period: int | None  # from 0; None is every period
    value: Any
    line: int
    heading: str


class PlanTable:
    """`kind` is the table that the file's name suggests. An `own` table is one that acnet wrote.

    `keys` has the parts of those headings that come in parts, as a DataFrame's may.
    """

    def __init__(
        self,
        table: Table,
        case: Case,
        words: Vocabulary,
        reader: Reader,
        kind: str | None,
        own: bool,
        keys: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        table = _of_load_case(table, case.load_case)
        self.table, self.case, self.words, self.reader = table, case, words, reader
        self.kind, self.own, self.keys = kind, own, keys or {}
        # A device may be called wind or H1. Its column then holds neither names nor times.
        self.devices = {heading for heading in table.header if self._is_device(heading)}
        self.labels = table = _without(table, self.devices)
        self.element = table.heading(*[kind] if kind in _PLACES else (), *_ELEMENTS, *KINDS, *_PLACES)
        # A spreadsheet turns a node's id such as 1.2 into a number or a date, but leaves its bus and phase.
        by_phase = case.unbalanced and table.heading("bus") and table_named(self.element) in ("bus", "node")
        self.phase = table.heading("phase") if by_phase else None
        self.element = table.heading("bus") if self.phase else self.element
        self.value = table.heading("value") if self.element else None
        self.quantity = table.heading(*_QUANTITIES) if self.element else None
        self.times = [h for name in HEADINGS if (h := table.heading(name)) and self._tells_time(name)]
        # A column of names may look like times, as the branch 1-2 does.
        others = (
            h for h in time_columns(table) if h != self.element and squeeze(h) not in _LABELS - {"index"}
        )
        self.times += [heading for heading in others if heading not in self.times]

    def cells(self) -> Iterator[Cell]:
        if not self.table.rows:
            return iter(())
        if (heading := self.table.heading("scenario")) and len(
            {c for _, c in self.table.column(heading)}
        ) > 1:
            raise InputError(f"{self.table.origin.name}: holds several scenarios; keep the rows of one")
        if not self.element and self.table.heading("value") and self.table.heading(*_QUANTITIES):
            raise InputError(f"{self.table.origin.name}: {_NO_ELEMENT}")
        cells = self._by_element(self.element) if self.element else self._wide()
        return (cell for cell in cells if cell.period is None or 0 <= cell.period < self.case.periods)

    def _is_device(self, heading: str) -> bool:
        found = [key for kind, key in self.words.elements(heading, None) if kind in KINDS]
        if not found or (is_usual(heading) and heading not in found):
            return False
        cells = (cell for _, cell in self.table.column(heading) if not blank(cell))
        if not all(isinstance(cell, int | float) or numeric(cell) for cell in cells):
            return False
        return not any(self.words.is_column(h) and not is_usual(h) for h in self.table.header)

    def _tells_time(self, name: str) -> bool:
        if name == "step" and self.element and not self.value:  # also a shunt's set point
            words = {str(cell) for _, cell in self.table.column(self.element)}
            return not any(self.words.elements(word, "shunt") for word in words)
        return name != "index" or not self.element

    def _data_headings(self) -> list[str]:
        used = (*self.times, self.element, self.quantity)
        return [
            h
            for h in self.table.header
            if h in self.devices or not (h in used or is_remark(h) or squeeze(h) in _LABELS)
        ]

    def _wide(self) -> Iterator[Cell]:
        """A row a period, and a column for each quantity of each element."""
        targets = {}
        for heading in self._data_headings():
            if heading in self.keys:
                target = self.words.path(self.keys[heading], None)
            elif isinstance(target := self.words.heading(heading, self.kind), str) and self.kind:
                other = self.words.heading(heading, None)
                target = other if isinstance(other, Target) else target
            if isinstance(target, Target):
                targets[heading] = target
            elif self.words.is_column(heading) and len(self.keys.get(heading, ())) < 2:
                self.reader.fail(f"{self.table.origin.name}: {_NO_ELEMENT}")
            else:
                self.reader.fail(f"{self.table.origin.name}, column {heading}: {target}")
        rows = len(self.table.rows)
        if self.times:
            periods = self._axis(self.labels)
        else:
            periods = [None] if rows == 1 else list(range(self._counted(rows)))
        for heading, target in targets.items():
            for (line, value), period in zip(self.table.column(heading), periods, strict=True):
                yield Cell(target, period, value, line, heading)

    def _by_element(self, element: str) -> Iterator[Cell]:
        """A row an element: with a quantity and its value, a column a set point, or a column a period."""
        headings = self._data_headings()
        across = self._periods_across(headings)
        if self.quantity and not across and not self.value:
            raise InputError(f"{self.table.origin.name}: has a column {self.quantity}, but no column value")
        if self.value and not self.quantity:
            raise InputError(f"{self.table.origin.name}: has a column value, but no column quantity")
        unit = self.table.heading("unit", "units") if self.quantity else None
        unit = None if unit == element else unit
        if self.quantity and not across:
            for heading in (h for h in headings if h not in (self.value, unit)):
                self.reader.fail(f"{self.table.origin.name}: unknown column {heading}")
            headings = [str(self.value)]
        rows, kinds = self.table.entries(), self.table.heading(*_TABLES)
        series = [
            tuple(row.get(h or "") for h in (element, kinds, self.quantity, self.phase)) for row in rows
        ]
        unknown = set()
        for row, period in zip(rows, self._periods(series), strict=True):
            with self.reader.at(row.at(element)):
                word = _word(row[element])
                kind = self._kind(word, element, row.get(kinds or ""))
                if self.phase and not blank(row[self.phase]):
                    word, kind = self.words.node(word, row[self.phase]), "node"
                if not self.words.elements(word, kind):
                    if (word, kind) in unknown:
                        continue
                    unknown.add((word, kind))
                    raise ValueError(self.words.no_element(word, kind))
                for heading in across or headings:
                    if blank(row[heading]):
                        continue
                    quantity = (
                        _with_unit(row[self.quantity], row.get(unit or "")) if self.quantity else heading
                    )
                    if isinstance(target := self.words.target(word, quantity, kind), Target):
                        assert isinstance(row.line, int)
                        yield Cell(target, across.get(heading, period), row[heading], row.line, heading)
                    elif self.quantity or self.words.is_column(quantity):
                        self.reader.fail(f"{row.at(self.quantity or heading)}: {target}")
                    elif not self.own or "did you mean" in target or "the unit is part" in target:
                        self.reader.fail(f"{row.origin.name}, column {heading}: {target}")

    def _kind(self, word: str, element: str, stated: object) -> str | None:
        """The table of a row's element: as the row says, or else its heading, or else the file's name."""
        named = table_named(element)
        if named == "node" and not self.case.unbalanced:  # it is a bus, or a node of the gas network
            named = None
        if not blank(stated):
            # A branch's own kind is such as transformer.
            if named or self.kind == "branch" or squeeze(str(stated)) == "transformer":
                return named or "branch"
            if not table_named(stated):
                raise ValueError(f"there is no kind {stated!r}{choices(stated, self.words.members)}")
            return table_named(stated)
        fits = self.words.elements(word, self.kind) or not self.words.elements(word, None)
        return named or (self.kind if fits else None)

    def _periods_across(self, headings: list[str]) -> dict[str, int | None]:
        """The period of each heading, if the headings are times."""
        times = [heading for heading in headings if heading[:1].isdigit()]
        if not (self.quantity and times) or self.value:
            return {}
        for heading in (
            h for h in headings if h not in times and squeeze(h) not in ("units", "total", "sum")
        ):
            self.reader.fail(f"{self.table.origin.name}: unknown column {heading}")
        rows = [(self.table.header_line, [time]) for time in times]
        return dict(zip(times, self._axis(replace(self.table, header=["period"], rows=rows)), strict=True))

    def _periods(self, series: Sequence[Hashable]) -> list[int | None]:
        """Each row's period. Rows of one series have the same element and quantity."""
        if not self.times:
            return [None] * len(series)
        columns = [self.table.header.index(heading) for heading in self.times]
        times: list[Any] = [tuple(cells[k] for k in columns) for _, cells in self.table.rows]
        # Where the clocks go back, one time stands for two periods.
        twice, seen = len(set(times)) < self.case.periods, Counter[Hashable]()
        first: dict[Hashable, Row] = {}
        for k, (line, _) in enumerate(self.table.rows):
            seen[series[k], times[k]] += twice
            times[k] = times[k], seen[series[k], times[k]]
            first.setdefault(times[k], (line, list(times[k][0])))
        distinct = replace(self.table, header=self.times, rows=list(first.values()))
        period_of = dict(zip(first, self._axis(distinct), strict=True))
        return [period_of[time] for time in times]

    def _axis(self, table: Table) -> list[int | None]:
        axis = time_axis(table, self.case.period_h, self.case.time_zone)
        if axis is None:  # such as one date on every row
            return (
                [None] * len(table.rows)
                if len(table.rows) == 1
                else list(range(self._counted(len(table.rows))))
            )
        horizon = axis_of(self.case.starts, self.case.period_h, self.case.time_zone)
        if not (is_dated(axis) and is_dated(horizon)):
            self._counted(len(axis.periods))
        if axis.period_h and not isclose(axis.period_h, self.case.period_h, rel_tol=1e-3):
            raise InputError(
                f"{table.origin.name}: its times are {axis.period_h:g} h apart, "
                f"but the case's periods last {self.case.period_h:g} h"
            )
        self.reader.notes += axis.notes
        first = first_period(axis, table.origin.name, horizon, "the case", self.reader.notes)
        return [period - first for period in axis.periods]

    def _counted(self, periods: int) -> int:
        if periods != self.case.periods:
            raise InputError(
                f"{self.table.origin.name}: has {periods} periods, but the case has {self.case.periods}"
            )
        return periods


def _of_load_case(table: Table, name: str | None) -> Table:
    """The rows of this load case, and those that name none."""
    if not (heading := table.heading("load_case")):
        return table
    cells = ["" if blank(cell) else _word(cell).strip() for _, cell in table.column(heading)]
    if name is None and len(set(cells) - {""}) > 1:
        raise InputError(
            f"{table.origin.name}: holds several load cases, and the case has none; keep the rows of one"
        )
    rows = [row for row, cell in zip(table.rows, cells, strict=True) if name is None or cell in (name, "")]
    if table.rows and not rows:
        table.notes.append(f"{table.origin.name} has no row for the load case {name}.")
    return replace(table, rows=rows)


def _without(table: Table, headings: set[str]) -> Table:
    kept = [k for k, heading in enumerate(table.header) if heading not in headings]
    rows = [(line, [cells[k] for k in kept]) for line, cells in table.rows] if headings else table.rows
    return replace(table, header=[table.header[k] for k in kept], rows=rows)


def _word(cell: object) -> str:
    refuse_failed(cell)
    if blank(cell) and cell != "NA":
        raise ValueError("has no value")
    return cell if isinstance(cell, str) else str(label(cell))


def _with_unit(quantity: object, unit: object) -> str:
    """A quantity and its unit as one name: P and kW are p_kw."""
    name = _word(quantity)
    return name if blank(unit) or snake(name).endswith(f"_{snake(str(unit))}") else f"{name} {unit}"
