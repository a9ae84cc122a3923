"""The tables of PyPSA's `export_to_csv_folder`, which leaves out every column that has only its default."""

import math
import re
from collections.abc import Mapping
from datetime import datetime
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from acnet.case.case import check_model_size
from acnet.case.record import Array, Record
from acnet.errors import InputError, hint, listing
from acnet.io.parsing.layout import is_time
from acnet.io.parsing.reader import Reader
from acnet.io.parsing.table import Table, read_export
from acnet.io.parsing.text import snake
from acnet.io.parsing.values import Names, blank, flag, label

R = TypeVar("R", bound=Record)


class Export:
    """A network's folder. Mistakes and notes are gathered in `reader`."""

    def __init__(self, path: Path) -> None:
        self.path, self.reader = path, Reader(path)
        self.stems = {file.stem for file in path.glob("*.csv") if not file.name.startswith((".", "~$"))}
        self.unread = set(self.stems)
        self._components: dict[str, Components] = {}
        network = self.table("network")
        rows = network.entries() if network else []
        self.attributes = {key.lstrip("_"): value for row in rows[:1] for key, value in row.items()}
        self._snapshots = self.table("snapshots")
        self.labels = self._labels()
        self.periods = len(self.labels)
        if is_time(self.labels[0]) and not self.times:
            self.note(
                "The snapshots ({}) are not written as 2030-01-31 14:00, so only their order counts.",
                self.labels[:1],
            )

    def table(self, stem: str) -> Table | None:
        if stem not in self.stems:
            return None
        self.unread.discard(stem)
        table = read_export(self.path / f"{stem}.csv")
        self.reader.files.append(table.path)
        self.reader.notes += table.notes
        return table

    def __getitem__(self, stem: str) -> "Components":
        if stem not in self._components:
            self._components[stem] = Components(self, stem)
        return self._components[stem]

    def note(self, text: str, names: list[str]) -> None:
        if names:
            self.reader.notes.append(text.format(listing(names)))

    def _labels(self) -> list[str]:
        if (table := self._snapshots) is None:
            return ["now"]
        name = table.origin.name
        if table.heading("timestep"):
            raise InputError(f"{name}: investment periods are not modelled; export one of them as a network")
        if not (heading := table.heading("snapshot", "name", "index")) or not table.rows:
            raise InputError(f"{name}: needs a column snapshot in its first line, and a row for each")
        check_model_size(1, len(table.rows))
        return [str(cell) for _, cell in table.column(heading)]

    def weighting(self, name: str) -> float:
        """The one value of a snapshot weighting. Early releases had one weighting for all uses."""
        table = self._snapshots
        if table is None or not (heading := table.heading(name, "weightings")):
            return 1.0
        values = numbers(table, heading, self.reader, math.nan)
        self.reader.finish()
        if len(odd := np.flatnonzero(~(np.isclose(values, values[0]) & (values > 0) & (values < np.inf)))):
            raise InputError(
                f"{table.origin.at(table.rows[odd[0]][0])}, {heading}: is {values[odd[0]]:g}, but all "
                "snapshots need the same weighting above 0, as the periods of a case are equally long"
            )
        return float(values[0])

    @cached_property
    def hours(self) -> float:
        """How long a snapshot lasts. PyPSA goes by the weightings, and never by the times."""
        return self.weighting("stores" if len(self["storage_units"]) + len(self["stores"]) else "objective")

    @cached_property
    def times(self) -> list[datetime]:
        """When the snapshots start, if they are dates."""
        try:
            dated = all(re.match(r"\d{4}-\d\d-\d\d", text) for text in self.labels)
            times = [datetime.fromisoformat(text) for text in self.labels] if dated else []
        except ValueError:
            return []
        return times if len({time.tzinfo is None for time in times}) == 1 else []

    @property
    def evenly_timed(self) -> bool:
        steps = ((later - earlier).total_seconds() / 3600 for earlier, later in pairwise(self.times))
        return bool(self.times) and all(math.isclose(step, self.hours, rel_tol=1e-3) for step in steps)

    @property
    def optimized(self) -> bool:
        sized = any("p_nom_opt" in self[stem].columns for stem in ("generators", "storage_units", "links"))
        return sized or not blank(self.attributes.get("objective"))

    @property
    def before_1_0(self) -> bool:
        return str(self.attributes.get("pypsa_version", "")).startswith("0.")

    @property
    def solved(self) -> bool:
        return bool(self.stems & {"generators-p", "storage_units-p", "stores-p", "loads-p", "buses-p"})

    @cached_property
    def has_ac_flow(self) -> bool:
        """Whether `pf` ran last. Its reactive powers outlive a later optimization, but not its losses."""
        if not self.stems & {"buses-q", "generators-q", "lines-q0", "transformers-q0"}:
            return False
        lines = self["lines"]
        p0, p1 = lines.result("p0"), lines.result("p1")
        should_lose = (p0 != 0) & (lines.static("r", 0.0) > 0)
        return not should_lose.any() or bool((p0 != -p1).any())

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return {label(text): t for t, text in enumerate(self.labels)}

    def periods_of(self, table: Table) -> list[int]:
        """The snapshot of each row of a series, which begins with the snapshot's position or label."""
        keys = [label(cells[0]) for _, cells in table.rows]
        if len(keys) != self.periods:
            raise InputError(f"{table.origin.name}: has {len(keys)} rows, for {self.periods} snapshots")
        positions = self._positions if set(keys) != set(range(self.periods)) else {key: key for key in keys}
        left = dict(positions)
        for (line, _), key in zip(table.rows, keys, strict=True):
            if left.pop(key, None) is None:
                cause = "is given twice" if key in positions else "is not in snapshots.csv"
                raise InputError(f"{table.origin.at(line)}: the snapshot {key!r} {cause}")
        return [int(positions[key]) for key in keys]


def numbers(table: Table, heading: str, reader: Reader, empty: float) -> Array:
    values = np.full(len(table.rows), empty, dtype=float)
    for k, (line, cell) in enumerate(table.column(heading)):
        try:
            if not blank(cell):
                values[k] = table.origin.numbers(cell)
        except ValueError as error:
            reader.fail(f"{table.origin.at(line)}, {heading}: {error}")
            values[k] = 1.0  # so that the mistake causes no others
    return values


class Components:
    """All components of one kind, such as `generators`. A series has a row a snapshot, and a column each."""

    def __init__(self, export: Export, stem: str) -> None:
        self.export, self.stem, self.reader = export, stem, export.reader
        self.table = table = export.table(stem)
        if table:  # as a spreadsheet's user may have spelled them
            tidy = [snake(heading) for heading in table.header]
            table.header[:] = tidy if len(set(tidy)) == len(tidy) else table.header
        self.columns = table.header[1:] if table else []
        self.unread = set(self.columns)
        self.names = [str(cells[0]) for _, cells in table.rows] if table else []
        check_model_size(len(self.names), export.periods)
        if table and len(self.names) and self._lacks_header(table):
            raise InputError(f"{table.origin.at(table.header_line)}: needs a header that begins with name")
        self.index: dict[Any, int] = {}
        for k, name in enumerate(self.names):
            if self.index.setdefault(label(name), k) != k or not name:
                raise InputError(f"{self.at(k)}: {'the name is given twice' if name else 'has no name'}")
        self.active = self.flag("active", True)

    def _lacks_header(self, table: Table) -> bool:
        """Releases before 1.0 head the names with the kind of component, as in StorageUnit."""
        first, kind = table.header[0].casefold().replace("_", ""), self.stem.replace("_", "")
        return first not in ("name", "index") and not kind.startswith(first)

    def __len__(self) -> int:
        return len(self.names)

    def at(self, k: int) -> str:
        assert self.table
        return f"{self.table.origin.at(self.table.rows[k][0])} ({self.names[k]})"

    def named(self, which: Array | np.bool) -> list[str]:
        return [self.names[k] for k in np.flatnonzero(which & self.active)]

    def text(self, attribute: str, default: str = "") -> Array:
        self.unread.discard(attribute)
        cells = self.table.column(attribute) if self.table and attribute in self.columns else None
        return np.array(
            [str(c) or default for _, c in cells] if cells else [default] * len(self), dtype=object
        )

    def flag(self, attribute: str, default: bool = False) -> Array:
        values = np.full(len(self), default)
        for k, word in enumerate(self.text(attribute, str(default))):
            with self.reader.at(f"{self.at(k)}, {attribute}"):
                values[k] = flag(word)
        return values

    def buses(self, attribute: str = "bus") -> Array:
        """The position of each one's bus in buses.csv."""
        buses, words = self.export["buses"], self.text(attribute)
        if self.table and len(self) and attribute not in self.columns:
            raise InputError(f"{self.table.origin.name}: has no column {attribute}")
        found = np.array([buses.index.get(label(word), -1) for word in words], dtype=int)
        if len(unknown := np.flatnonzero(found < 0)[:20]):
            causes = (f"there is no bus {words[k]!r}{hint(words[k], buses.names)}" for k in unknown)
            raise InputError(
                *(f"{self.at(k)}, {attribute}: {c}" for k, c in zip(unknown, causes, strict=True))
            )
        return found

    def static(self, attribute: str, default: float) -> Array:
        self.unread.discard(attribute)
        if self.table is None or attribute not in self.columns:
            return np.full(len(self), default, dtype=float)
        values = numbers(self.table, attribute, self.reader, math.nan)
        if math.isfinite(default):
            self.export.note(
                f"The {attribute} of {self.stem} {{}} is blank, and taken as {default:g}.",
                self.named(np.isnan(values)),
            )
        return np.where(np.isnan(values), default, values)

    def series(self, attribute: str, default: float) -> Array:
        """An input that may vary in time. A series takes the place of the static value."""
        return self.timed(attribute, self.static(attribute, default), gaps=math.isnan(default))

    def result(self, attribute: str, default: float = 0.0) -> Array:
        return self.timed(attribute, np.full(len(self), default), gaps=True)

    def timed(self, attribute: str, otherwise: Array, gaps: bool) -> Array:
        values = np.broadcast_to(otherwise, (self.export.periods, len(self)))
        if (table := self.export.table(f"{self.stem}-{attribute}")) is None:
            return values
        values, periods = values.copy(), self.export.periods_of(table)
        names = Names(self.stem, self.names)
        for name in table.header[1:]:
            if (k := self.index.get(label(names.get(name) or name))) is None:
                near = hint(name, self.names)
                self.reader.fail(f"{table.origin.name}, column {name}: is not in {self.stem}.csv{near}")
                continue
            values[periods, k] = own = numbers(table, name, self.reader, math.nan)
            for row in np.flatnonzero(np.isinf(own) | (np.isnan(own) & (not gaps)))[:3]:
                self.reader.fail(f"{table.origin.at(table.rows[row][0])}, {name}: needs a finite number")
        return values

    def constant(self, attribute: str, default: float, where: Array | bool = True) -> Array:
        """An input that PyPSA lets vary in time, and acnet does not."""
        values = self.series(attribute, default)
        self.refuse(varies(values) & where, f"{attribute} varies in time, which is not modelled")
        return values[0]

    def capacity(self, attribute: str, nominal: Array | None = None) -> Array:
        """As it is given, or as PyPSA chose it."""
        chosen, best = self.flag(f"{attribute}_extendable"), self.static(f"{attribute}_opt", 0.0)
        if not self.export.optimized:
            self.refuse(chosen, f"{attribute} is extendable and has no optimum; export after n.optimize()")
        self.export.note(
            f"The capacity of {self.stem} {{}} is fixed at {attribute}_opt. Capital costs do not count.",
            self.named(chosen),
        )
        return np.where(
            chosen, np.maximum(best, 0), self.static(attribute, 0) if nominal is None else nominal
        )

    def unmodelled(self, defaults: Mapping[str, float]) -> None:
        for attribute, default in defaults.items():
            values = self.series(attribute, default)
            given = ~np.isnan(values) if math.isnan(default) else values != default
            self.refuse(given.any(axis=0), f"{attribute} is not modelled")

    def refuse(self, which: Array | np.bool, cause: str) -> None:
        """One problem for all such components that are active."""
        if len(found := np.flatnonzero(which & self.active)):
            others = f"; likewise {listing([self.names[k] for k in found[1:]])}" if len(found) > 1 else ""
            self.reader.fail(f"{self.at(found[0])}: {cause}{others}")

    def make(self, kind: type[R], k: int, /, **fields: Any) -> list[R]:
        """The record, or nothing if it is not valid."""
        try:
            return [kind(**fields)]
        except ValidationError as error:
            for fault in error.errors()[:1]:
                cause = " ".join([*map(str, fault["loc"][:1]), fault["msg"].removeprefix("Value error, ")])
                self.reader.fail(f"{self.at(k)}: {cause.replace('Input should', 'must')}")
            return []


def varies(values: Array) -> Array:
    return ~((values == values[0]) | (np.isnan(values) & np.isnan(values[0]))).all(axis=0)


def distinct_names(export: Export, kinds: Mapping[str, str]) -> dict[str, list[str]]:
    """By table, each component's name in a case. One that two tables share takes its kind first: load:L0."""
    tables: dict[Any, int] = {}
    for key in (key for stem in kinds for key in export[stem].index):
        tables[key] = tables.get(key, 0) + 1
    return {
        stem: [name if tables[label(name)] == 1 else f"{kind}:{name}" for name in export[stem].names]
        for stem, kind in kinds.items()
    }


BRANCHES = {"lines": "line", "transformers": "transformer"}
DEVICES = {
    "generators": "generator",
    "loads": "load",
    "storage_units": "storage_unit",
    "stores": "store",
    "links": "link",
    "shunt_impedances": "shunt",
}
