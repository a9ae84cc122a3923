"""pandapower's JSON, decoded here: its own decoder imports and calls whatever a file names."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from acnet.errors import InputError
from acnet.io.formats.pandapower.reading import numbers
from acnet.io.parsing.limits import MAX_TABLE_CELLS, check_nesting

MAX_LAYERS = 8  # of JSON inside a string inside JSON
# Kept as they are written, and never made into objects: controllers, their data and their characteristics.
INERT = re.compile(r"pandapower\.(control|timeseries|protection)(\.[a-zA-Z]\w*)*:([A-Z]\w*|method)")
NET = re.compile(r"pandapower(\.auxiliary|\.network)?:pandapowerNet")
FRAME = re.compile(r"pandas(\.core\.frame)?:DataFrame")
SERIES = re.compile(r"pandas(\.core\.series)?:Series")
SEQUENCE = re.compile(
    r"builtins:(tuple|set|frozenset)|numpy:array|pandas:(Range|U?Int64|Float64|Multi)?Index"
)
SCALAR = re.compile(r"numpy:(bool_?|u?int(8|16|32|64|c)|float(16|32|64)|u?longlong)|builtins:complex")
NUMERIC = re.compile(r"(u?int|U?Int)(8|16|32|64)|[fF]loat(32|64)|bool|boolean")
WORDS = {"true": True, "yes": True, "false": False, "no": False}


class Decoder:
    """Turns the text into dicts, lists, numbers and tables. A network becomes a dict of its entries."""

    def __init__(self, place: str) -> None:
        self.place = place
        self.layers = 0

    def parse(self, text: str) -> Any:
        check_nesting(text, self.place)
        if self.layers >= MAX_LAYERS:
            raise InputError(f"{self.place}: has JSON nested in strings more than {MAX_LAYERS} levels deep")
        self.layers += 1
        try:
            return json.loads(text, object_hook=self._object)
        finally:
            self.layers -= 1

    def _object(self, entry: dict[str, Any]) -> Any:
        if "_module" not in entry or "_class" not in entry:
            return entry
        kind, content = f"{entry['_module']}:{entry['_class']}", entry.get("_object")
        if SCALAR.fullmatch(kind):
            return _scalar(kind, content)
        if SEQUENCE.fullmatch(kind):
            return list(content or ())
        if not any(known.fullmatch(kind) for known in (NET, FRAME, SERIES, INERT)):
            raise InputError(
                f"{self.place}: names the class {kind.replace(':', '.')!r:.120}. Only pandapower's networks "
                "and controllers and the data types of pandas and numpy are read, since loading anything "
                "else could run code. Remove it and save the network again."
            )
        if INERT.fullmatch(kind):
            return self._inert(entry, content)
        if isinstance(content, str):
            content = self._inner(content, kind)
        if not isinstance(content, dict):
            raise InputError(f"{self.place}: a {entry['_class']} has no content")
        if NET.fullmatch(kind):
            return content
        if SERIES.fullmatch(kind):
            split = entry.get("orient") == "split"
            return pd.Series(content["data"], content["index"]) if split else pd.Series(content)
        return self._frame(content, entry)

    def _inert(self, entry: dict[str, Any], content: Any) -> Any:
        """What is inside is decoded only to be vetted."""
        if isinstance(content, str) and entry["_class"] != "method":
            self._inner(content, entry["_class"])
        elif not isinstance(content, str | int):
            return None  # its parts are decoded already, and cannot be written back as they were
        return {key: entry[key] for key in ("_module", "_class", "_object")}

    def _inner(self, text: str, kind: str) -> Any:
        try:
            return self.parse(text)
        except json.JSONDecodeError:
            raise InputError(
                f"{self.place}: a {kind.rpartition(':')[2]} holds {text!r:.60}, which is not valid JSON"
            ) from None

    def _frame(self, content: dict[str, Any], entry: dict[str, Any]) -> pd.DataFrame:
        if entry.get("orient", "split") == "split":
            columns, index, rows = content["columns"], content["index"], content["data"]
            rows = rows if columns else [[] for _ in index]  # pandas writes no rows for an index alone
            if len(rows) != len(index) or any(len(row) != len(columns) for row in rows):
                raise InputError(f"{self.place}: a table has rows that do not fit its index or its columns")
            frame = pd.DataFrame(rows or None, index, columns, dtype=object)
        else:
            labels = {label for column in content.values() for label in column}
            if len(labels) * len(content) > MAX_TABLE_CELLS:
                raise InputError(f"{self.place}: a table has more than {MAX_TABLE_CELLS:,} cells")
            frame = pd.DataFrame(content, dtype=object)
        dtypes = entry.get("dtype")
        return typed(frame, dtypes if isinstance(dtypes, dict) else {})


def _scalar(kind: str, content: Any) -> Any:
    if "bool" in kind:
        return content in ("true", True)
    if "complex" in kind:  # as a short-circuit study leaves them; pandapower can write only numpy's
        return np.complex128(complex(content))
    return float(content) if "float" in kind else int(content)


def typed(frame: pd.DataFrame, dtypes: dict[Any, Any]) -> pd.DataFrame:
    """A table of objects, with each column in its stated type wherever that loses nothing."""
    index = numbers(frame.index.to_series()) if frame.index.nlevels == 1 else np.array([np.nan])
    if np.all((np.abs(index) < 2**53) & (index % 1 == 0)):
        frame = frame.set_axis(index.astype(np.int64))
    if not frame.columns.is_unique or not len(frame.columns):
        return frame
    return pd.DataFrame({key: _column(frame[key], str(dtypes.get(key, ""))) for key in frame}, frame.index)


def _column(cells: pd.Series, dtype: str) -> Any:
    if cells.empty:  # as most tables are
        return pd.array([], dtype if NUMERIC.fullmatch(dtype) else object)
    missing = cells.isna().to_numpy()
    if not NUMERIC.fullmatch(dtype):
        return np.where(missing, None, cells.to_numpy()) if dtype else cells.infer_objects().to_numpy()
    if dtype.startswith("bool"):  # as typed into a workbook
        cells = cells.map(lambda cell: WORDS.get(cell.lower(), cell) if isinstance(cell, str) else cell)
    values = numbers(cells)
    if np.any(np.isnan(values) & ~missing):
        return cells.to_numpy()  # so that the reader can name the cell
    try:
        cast = pd.Series(values).astype(dtype)
    except (TypeError, ValueError):
        return values
    return cast.array if np.array_equal(numbers(cast), values, equal_nan=True) else values
