"""Checked access to a network's tables, a whole column at a time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pydantic import ValidationError

from acnet.case.record import Array, Id, Record
from acnet.errors import InputError, listing

Net = Any  # a pandapowerNet
R = TypeVar("R", bound=Record)

NO_LIMIT = 1e9  # pandapower writes this, or more, for a power limit that does not exist


@dataclass(frozen=True)
class Cells:
    """Where a table stands in the sheet of a workbook."""

    rows: dict[Any, int]  # by index
    letters: dict[str, str]  # by column, with "" for the index

    def of(self, indices: list[Any], column: str) -> str:
        """For a message: the cells of these elements, or their rows if there is no such column."""
        letter = self.letters.get(column, "")
        found = [f"{letter}{self.rows[index]}" for index in indices if index in self.rows]
        return f" ({'cell' if letter else 'row'}{'s' * (len(found) > 1)} {listing(found)})" if found else ""


class Reading:
    """One pass over a network, with what it found wrong, assumed and left out."""

    def __init__(self, net: Net, name: str) -> None:
        self.net, self.name = net, name
        self.problems: dict[str, None] = {}  # an ordered set
        self.notes: list[str] = list(net.get("_acnet_notes", ()))
        self.left_out: dict[str, list[int]] = defaultdict(list)
        options = net.get("user_pf_options")
        self.options: Mapping[str, Any] = options if isinstance(options, Mapping) else {}
        self.base_mva = self.positive("sn_mva", net.get("sn_mva"))
        self.f_hz = self.positive("f_hz", net.get("f_hz"))
        self.buses = self.table("bus")
        self._vn_kv = self.buses.positive("vn_kv")
        self._live = self.buses.flag("in_service", True)
        if not len(self.buses) and not self.problems:
            self.refuse("the network has no bus")
        self.stop_if_wrong()

    def refuse(self, problem: str) -> None:
        self.problems[f"{self.name}: {problem}"] = None

    def cells(self, element: str, indices: list[Any], column: str = "") -> str:
        sheet: Cells | None = self.net.get("_acnet_cells", {}).get(element)
        return sheet.of(indices, column) if sheet else ""

    def stop_if_wrong(self) -> None:
        if self.problems:
            raise InputError(*self.problems)

    def positive(self, key: str, value: Any) -> float:
        if isinstance(value, int | float | np.integer | np.floating) and 0 < value < 1e100:
            return float(value)
        self.refuse(f"{key} must be a positive number, not {value!r:.40}")
        return 1.0

    def table(self, element: str) -> "NetTable":
        frame = self.net.get(element)
        if frame is not None and not isinstance(frame, pd.DataFrame):
            self.refuse(f"{element} is not a table")
        elif frame is not None and len(frame):
            index = numbers(frame.index.to_series()) if frame.index.nlevels == 1 else np.array([np.nan])
            if not (whole := (np.abs(index) < 2**53) & (index == np.round(index))).all():
                wrong = frame.index[int(np.argmin(whole))]
                place = self.cells(element, [None if pd.isna(wrong) else wrong])
                self.refuse(f"the index of {element} must hold whole numbers, not {wrong!s:.40}{place}")
            elif (twice := pd.Index(index).duplicated()).any():
                repeated = np.unique(index[twice]).astype(int).tolist()
                self.refuse(
                    f"{element} {listing(repeated)}: the index is repeated{self.cells(element, repeated)}"
                )
            elif not frame.columns.is_unique:
                self.refuse(f"{element} has two columns of one name")
            else:
                return NetTable(self, element, frame.set_axis(index.astype(np.int64)))
        return NetTable(self, element, pd.DataFrame(index=pd.Index([], dtype=np.int64)))

    def in_service(self, element: str, *bus_columns: str) -> "NetTable":
        """The rows that are in service, on buses that are in service."""
        table = self.table(element).on_known_buses(*bus_columns)
        live = table.flag("in_service", True)
        for column in bus_columns:
            live &= self.live(table.whole(column))
        return table.keeping(live)

    def vn_kv(self, buses: Array) -> Array:
        return self._vn_kv[self.buses.rows_of(buses)]

    def live(self, buses: Array) -> Array:
        return self._live[self.buses.rows_of(buses)]


@dataclass(frozen=True)
class NetTable:
    """Some rows of one element's table. A wrong value is reported to the reading, and reading goes on."""

    reading: Reading
    element: str
    frame: pd.DataFrame

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def index(self) -> Array:
        return self.frame.index.to_numpy()

    def ids(self, suffix: str = "") -> list[str]:
        return [f"{self.element}:{index}{suffix}" for index in self.index.tolist()]

    def rows_of(self, indices: Array) -> Array:
        """The position of each index, or -1."""
        return self.frame.index.get_indexer(pd.Index(indices))

    def take(self, rows: Array) -> "NetTable":
        return NetTable(self.reading, self.element, self.frame.iloc[rows])

    def keeping(self, rows: Array) -> "NetTable":
        self.reading.left_out[self.element] += self.index[~rows].tolist()
        return self.take(rows)

    def on_known_buses(self, *columns: str) -> "NetTable":
        known = np.ones(len(self), dtype=bool)
        for column in columns:
            buses = self.number(column)
            found = np.isin(buses, self.reading.buses.index)
            for bus in np.unique(buses[~found & np.isfinite(buses)]):
                self.refuse(buses == bus, f"{column} is {bus:.15g}, and there is no such bus")
            known &= found
        return self.take(known)

    def place(self, rows: Array) -> str:
        return f"{self.element} {listing(pd.unique(self.index[rows]).tolist())}"

    def refuse(self, rows: Array, cause: str) -> None:
        if rows.any():
            # A cause that lies in one column begins with its name.
            cells = self.reading.cells(self.element, self.index[rows].tolist(), cause.split()[0])
            self.reading.refuse(f"{self.place(rows)}: {cause}{cells}")

    def note(self, rows: Array, remark: str) -> None:
        if rows.any() and (note := f"{self.place(rows)}: {remark}") not in self.reading.notes:
            self.reading.notes.append(note)

    def number(self, column: str, default: Array | float | None = None) -> Array:
        """A column of numbers. Without a default, each row needs a finite one."""
        values = np.full(len(self), np.nan)
        garbled = np.zeros(len(self), dtype=bool)
        if column in self.frame:
            values = numbers(self.frame[column])
            garbled = np.isnan(values) & self.frame[column].notna().to_numpy()
            self.refuse(garbled, f"{column} is not a number")
        if default is not None:
            return np.where(np.isnan(values), default, values)
        self.refuse(~np.isfinite(values) & ~garbled, f"{column} is missing")
        return values

    def positive(self, column: str, default: Array | float | None = None) -> Array:
        values = self.number(column, default)
        self.refuse(values <= 0, f"{column} must be above 0")
        return values

    def whole(self, column: str) -> Array:
        values = self.number(column)
        fits = (np.abs(values) < 2**53) & (values == np.round(values))
        self.refuse(~fits & np.isfinite(values), f"{column} must be a whole number")
        return np.where(fits, values, -1).astype(np.int64)

    def limit(self, column: str) -> Array:
        """A column of power limits, with NaN for none."""
        values = self.number(column, np.nan)
        return np.where(np.abs(values) < NO_LIMIT, values, np.nan)

    def flag(self, column: str, default: bool) -> Array:
        if column not in self.frame:
            return np.full(len(self), default)
        values = numbers(self.frame[column])
        wrong = self.frame[column].notna().to_numpy() & ~np.isin(values, (0, 1))
        self.refuse(wrong, f"{column} must be true or false")
        return np.where(np.isnan(values), default, values == 1)

    def text(self, column: str) -> Array:
        """A column of text, with "" where there is none."""
        if column not in self.frame:
            return np.full(len(self), "", dtype=object)
        cells = self.frame[column].astype(object)
        return np.where(cells.notna(), cells.map(str).to_numpy(dtype=object), "")

    def names(self) -> list[str | None]:
        return [name or None for name in self.text("name").tolist()]

    def records(self, kind: type[R], /, **fields: Any) -> list[R]:
        """One record a row. A field is an array, a list, or one value for all. NaN becomes None."""
        if self.reading.problems:  # what is missing has been named, and would only be named again
            return []
        return list(self._records(kind, {key: self._cells(value) for key, value in fields.items()}))

    def _cells(self, value: Any) -> list[Any]:
        if not isinstance(value, np.ndarray):
            return value if isinstance(value, list) else [value] * len(self)
        if value.dtype.kind == "f" and np.isnan(value).any():
            value = np.where(np.isnan(value), None, value.astype(object))  # type: ignore[call-overload]
        return list(value.tolist())

    def _records(self, kind: type[R], fields: dict[str, list[Any]]) -> Iterator[R]:
        for index, *cells in zip(self.index.tolist(), *fields.values(), strict=True):
            try:
                yield kind(**dict(zip(fields, cells, strict=True)))
            except ValidationError as error:
                first = error.errors()[0]
                cause = first["msg"].rpartition(": ")[2].removeprefix("Value error, ")
                if first["loc"]:
                    cause = f"its data give no valid {first['loc'][0]} ({cause.lower()})"
                self.refuse(self.index == index, cause)


def row_of(element: Id) -> tuple[str, int]:
    """The table and index behind an id such as 4 (a line), "load:5" or "trafo3w:0:hv"."""
    if isinstance(element, int):
        return "line", element
    table, index = element.split(":")[:2]
    return table, int(index)


def numbers(cells: pd.Series) -> Array:
    """The cells as floats, with NaN for whatever is no number."""
    if cells.dtype.kind not in "biuf":
        return np.fromiter(map(_number, cells.tolist()), float, len(cells))
    return cells.to_numpy(dtype=float, na_value=np.nan, copy=True)


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan
