"""A plan in Python's own forms: nested mappings, DataFrames and Series.

The keys that lead to some values say whose they are, as the parts of a heading do. A DataFrame becomes a
table, and is read as one from a file is.
"""

import re
import sys
from collections.abc import Iterator, Mapping, Sized
from datetime import date
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from acnet.case.case import Case
from acnet.case.record import Array
from acnet.errors import InputError, hint, listing
from acnet.io.parsing import limits
from acnet.io.parsing.reader import Reader
from acnet.io.parsing.table import Table
from acnet.io.parsing.text import shown, squeeze
from acnet.io.parsing.time_columns import is_usual
from acnet.io.parsing.values import Numbers, Origin, blank, label
from acnet.io.plans.names import BARE, Target, Vocabulary, table_named
from acnet.io.plans.table import KNOWN_HEADINGS, PlanTable

if TYPE_CHECKING:
    import pandas as pd

Keys = tuple[str, ...]
_DEEPEST = 5  # a kind, an element, a column and a period, and one to spare


class Values(NamedTuple):
    """One column of one element, in the case's unit."""

    target: Target
    values: Array
    place: str


def is_pandas(value: object, *kinds: str) -> bool:
    """Without loading pandas, as whoever has one of its objects has loaded it."""
    module = sys.modules.get("pandas")
    return module is not None and isinstance(
        value, tuple(getattr(module, kind) for kind in kinds or ("DataFrame", "Series"))
    )


class Objects:
    def __init__(self, case: Case, words: Vocabulary, reader: Reader) -> None:
        self.case, self.words, self.reader = case, words, reader

    def parts(self, source: Any) -> Iterator[Values | PlanTable]:
        if isinstance(source, Mapping):
            source = self._without_other_tables(source)
        return self._walk(source, (), "plan")

    def _without_other_tables(self, source: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """A result's tables also list such things as its costs."""
        if not any(map(table_named, source)):
            return source
        others = [
            key
            for key, value in source.items()
            if isinstance(key, str)
            and is_pandas(value, "DataFrame")
            and not (table_named(key) or hint(key, self.words.members) or self.words.is_column(key))
            and not self.words.elements(key, None)
            and not all(self.words.is_column(str(heading)) for heading in value.columns)
        ]
        if others:
            self.reader.notes.append(
                f"These tables of the plan are named for no kind of element, and were not read: "
                f"{listing(others, 30)}."
            )
        return {key: value for key, value in source.items() if key not in others}

    def _walk(self, value: Any, keys: Keys, place: str) -> Iterator[Values | PlanTable]:
        if isinstance(value, Mapping) and self._is_by_period(value, keys):
            import pandas as pd

            value = pd.Series(dict(value))
        with self.reader.at(place):
            if isinstance(value, Mapping):
                if len(keys) >= _DEEPEST:
                    raise ValueError("is nested too deeply; a plan goes by kind, element and column")
                if not value and len(keys) == 2 and (kind := table_named(keys[0])):
                    self._need(keys[1], kind)
                for key, inner in value.items():
                    yield from self._walk(inner, (*keys, *_words(key)), f"{place}[{_plain(key)!r}]")
            elif is_pandas(value, "DataFrame"):
                yield self._table(value, keys, place)
            elif is_pandas(value, "Series") and not (len(keys) == 3 and value.index.dtype.kind != "M"):
                yield self._table(self._framed(value, keys), keys, place)
            elif value is not None or len(keys) > 1:
                yield self._values(value, keys, place)

    def _need(self, word: str, kind: str) -> None:
        if not self.words.elements(word, kind):
            raise ValueError(self.words.no_element(word, kind))

    def _is_by_period(self, value: Mapping[Any, Any], keys: Keys) -> bool:
        """As `DataFrame.to_dict` writes a column, or as a variable is indexed by element and period."""
        if not value or any(
            isinstance(inner, Sized) and not isinstance(inner, str) for inner in value.values()
        ):
            return False
        if all(isinstance(key, tuple) and len(key) == 2 and _is_when(key[1]) for key in value):
            return not all(table_named(key[0]) or self.words.is_column(str(key[0])) for key in value)
        return all(map(_is_when, value)) and self._has_element(keys)

    def _has_element(self, keys: Keys) -> bool:
        return bool(self.words.sorted(keys)[2]) or any(self.words.elements(key, None) for key in keys)

    def _values(self, value: Any, keys: Keys, place: str) -> Values:
        if isinstance(target := self.words.path(keys, None), str):
            raise ValueError(target)
        column, periods = target.column, self.case.periods
        try:
            cells: Any = np.asarray(value)
            if cells.dtype.kind in "biuf" and not column.inverted:
                numbers: Any = column.unit(cells.astype(float))
            else:
                read = (np.nan if blank(c) else column.value(c, Numbers()) for c in cells.ravel().tolist())
                numbers = np.fromiter(read, float).reshape(cells.shape)
            values = np.full(periods, numbers, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(
                f"{target.table} {target.key}: {column.name} needs one number, "
                f"or one for each of {periods} periods"
            ) from None
        if np.isinf(values).any():
            raise ValueError(f"{target.table} {target.key}: {column.name} is infinite")
        return Values(target, values, place)

    def _framed(self, series: "pd.Series", keys: Keys) -> "pd.DataFrame":
        """Its name counts where the keys leave something open."""
        _, quantity, rest = self.words.sorted(keys)
        named = isinstance(series.name, str | tuple) or (series.name is not None and not rest)
        own = [word for word in _words(series.name) if word not in keys] if named else []
        if quantity and (rest or self._lists_elements(series.index, keys)):
            own = []
        elif self._lists_elements(series.index, keys):
            own = own if isinstance(series.name, str) else []
        elif rest:
            own = [word for word in own if not self.words.elements(word, None)]
        return series.to_frame(own[0] if len(own) == 1 else tuple(own) or BARE)

    def _lists_elements(self, index: "pd.Index", keys: Keys) -> bool:
        return any(
            self._level(index, k, keys) != "time" for k in range(index.nlevels) if index.nlevels > 1
        ) or (self._level(index, 0, keys) == "element")

    def _level(self, index: "pd.Index", k: int, keys: Keys) -> str:
        """Whether a level of an index holds elements, quantities, times or mere numbers."""
        level = index.get_level_values(k)
        if level.name is not None and is_usual(str(level.name)):
            return "time"
        if level.name is not None and table_named(level.name):
            return "element"
        if level.dtype.kind in "iuf":
            return "index"
        names = [name for name in level.unique()[:1000] if isinstance(name, str)]
        kind = self.words.sorted(keys)[0]
        if names and all(map(self.words.is_column, names)):
            return "quantity"
        if any(self.words.elements(name, kind) for name in names):
            return "element"
        return "element" if names and not any(name[:1].isdigit() for name in names) else "time"

    def _table(self, frame: "pd.DataFrame", keys: Keys, place: str) -> PlanTable:
        if frame.size > limits.MAX_TABLE_CELLS:
            raise InputError(f"{place}: has more than {limits.MAX_TABLE_CELLS:,} cells")
        kind, quantity, rest = self.words.sorted(keys)
        own = [tuple(word for word in _words(key) if word) for key in frame.columns]
        header = [".".join(words) or (keys[-1] if keys else "value") for words in own]
        columns = [_cells(frame.iloc[:, k]) for k in range(frame.shape[1])]
        paths = {heading: (*keys, *words) for heading, words in zip(header, own, strict=True)}
        labels = self._labels(frame.index, header, own, keys)
        if "element" in labels or any(map(table_named, labels)):
            if own == [()]:
                header = [quantity or "p_mw"]
            elif all(map(_is_when, frame.columns)) and "quantity" not in labels:  # a column a period
                labels["quantity"] = [quantity or "p_mw"] * len(frame)
        elif quantity and "value" in header and own != [()] and "quantity" not in header:
            labels["quantity"] = [quantity] * len(frame)
        header, columns = [*labels, *header], [*labels.values(), *columns]
        if twice := sorted({heading for heading in header if header.count(heading) > 1}):
            raise InputError(*(f"{place}: the column {heading} is given twice" for heading in twice))
        if (
            kind is None
            and header
            and squeeze(header[0]) in ("bus", "gasnode", "heatnode")
            and "period" in header
        ):
            kind = table_named(header[0])  # as in a result's tables, where a column name may follow
        rows = [(k, list(cells)) for k, cells in enumerate(zip(*columns, strict=True))]
        table = Table(Path(), Origin(place, "row", True), header, rows, [], 0)
        found = PlanTable(table, self.case, self.words, self.reader, kind, False, paths)
        if found.element and rest:
            near = hint(rest[0], self.words.members)
            raise InputError(f"{place}: there is no kind {shown(rest[0])}{near}")
        return found

    def _labels(
        self, index: "pd.Index", header: list[str], own: list[Keys], keys: Keys
    ) -> dict[str, list[Any]]:
        """The levels of an index, as columns under headings that say what they hold."""
        labels: dict[str, list[Any]] = {}
        holds = [self._level(index, k, keys) for k in range(index.nlevels)]
        said = [h for h in header if squeeze(h) in KNOWN_HEADINGS or table_named(h)]
        said = [h for h in said if not (self.words.is_column(h) or self.words.elements(h, None))]
        # Numbers are ids where nothing else says whose the values are.
        nobody = not any(map(self._has_element, (keys, *own)))
        wide = index.nlevels == 1 and not nobody and not any(map(_is_when, map(label, header)))
        if nobody and holds == ["index"] and own == [()] and not any(self.words.sorted(keys)):
            raise ValueError("does not say whose values these are; give the Series a device's name")
        for k, (name, what) in enumerate(zip(index.names, holds, strict=True)):
            if what == "element" and wide and (periods := _numbered(index.get_level_values(k))):
                labels["period"] = periods
                continue
            if what == "index" and squeeze(str(name)) in KNOWN_HEADINGS:
                what = str(name)
            elif what == "index" and said and name is None and index.nlevels == 1 and own != [()]:
                continue
            elif what == "index" and nobody and not ({"element"} & {*holds, *labels}):
                what = "element"
            elif what == "index" and (index.nlevels > 1 or len(index) > 1):
                what = "period"
            elif what == "index":
                continue
            elif name is not None and (table_named(name) or what == "time"):
                what = str(name) if table_named(name) or is_usual(str(name)) else what
            if what not in header:
                labels[what] = _cells(index.get_level_values(k))
        return labels


def _is_when(key: object) -> bool:
    return isinstance(key, Integral | date)


def _numbered(level: "pd.Index") -> list[int]:
    """The numbers in labels such as t1 and t2, by which algebraic models name their periods."""
    found = [re.fullmatch(r"(\D+)(\d{1,6})", str(name)) for name in level]
    parts = [one for one in found if one]
    return [int(one[2]) for one in parts] if all(found) and len({one[1] for one in parts}) == 1 else []


def _plain(key: Any) -> Any:
    return key.item() if isinstance(key, np.generic) else key


def _words(key: Any) -> Keys:
    parts = key if isinstance(key, tuple) else (key,)
    return tuple(part if isinstance(part, str) else str(label(str(part))) for part in parts)


def _cells(values: Any) -> list[Any]:
    """As a file would have them: times as text, and a blank for what is missing."""
    cells = values.tolist()
    if values.dtype.kind not in "biuf":
        cells = [c.start_time if is_pandas(c, "Period") else c for c in cells]
        cells = [str(c) if isinstance(c, date) else c for c in cells]
    return ["" if missing else cell for cell, missing in zip(cells, values.isna().tolist(), strict=True)]
