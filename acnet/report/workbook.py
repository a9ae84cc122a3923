"""results.xlsx: every table as a sheet, in which a name is always text."""

import io
import math
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from acnet.case.devices import KINDS
from acnet.case.plan import NETWORK_TABLES
from acnet.io.ownership import SEAL
from acnet.io.stored import members
from acnet.report.page import notes
from acnet.report.page.verdict import verdict
from acnet.report.users_grid import on_users_grid
from acnet.results import Outcome
from acnet.results.labels import Names
from acnet.results.long import MOST_ROWS, is_long

_LONGEST_TITLE, _LONGEST_TEXT = 31, 32_767
_MOST_DIGITS = 15
_MOST_LONG_ROWS = 50_000  # of a long horizon's table, which has a summary. A year of quarter hours fits
_FIGURES = (
    "status minimized objective objective_unit bound gap verified cost emission loss_kw initial_loss_kw"
)
# What XML cannot hold is written as _xHHHH_, and so is an underscore that would start such a code.
_ESCAPED = re.compile(r"[\x00-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}[_\x00-\x08\x0b-\x1f])")
_NO_CHARACTER = re.compile("[\ud800-\udfff\ufffe\uffff]")
_BOLD = Font(bold=True)


def workbook(outcome: Outcome, tables: dict[str, pd.DataFrame]) -> bytes:
    """With a `SEAL` as the archive's comment, which is lost when a spreadsheet saves the file."""
    book, titles = Workbook(write_only=True), _Titles()
    book.properties.creator = "acnet"
    first, contents = book.create_sheet(titles.new("summary")), []
    long = is_long(members(outcome)[0])
    for name, table in sorted(
        tables.items(), key=lambda item: item[0] in (*KINDS, *NETWORK_TABLES, "stages")
    ):
        if long and len(table) > _MOST_LONG_ROWS:
            contents.append((name, f"is only in {name}.csv, as it has {len(table):,} rows"))
            continue
        for start in range(0, len(table), MOST_ROWS):
            part = table.iloc[start : start + MOST_ROWS]
            _write_table(book.create_sheet(title := titles.new(name)), part)
            contents.append((title, f"{name}.csv, rows {start + 1:,} to {start + len(part):,}"))
    first.column_dimensions["A"].width, first.column_dimensions["B"].width = 24, 24
    for label, value in _summary(outcome, contents):
        first.append([_heading(first, label), _cell(first, value)])
    book.save(content := io.BytesIO())
    with zipfile.ZipFile(content, "a") as archive:
        archive.comment = SEAL.encode()
    return content.getvalue()


def _summary(outcome: Outcome, contents: list[tuple[str, str]]) -> Iterator[tuple[str, Any]]:
    results, shown = members(outcome), on_users_grid(outcome)
    found, names = verdict(shown), Names(results[0])
    yield "case", results[0].name
    yield "study", getattr(outcome, "study", "validate")
    yield "assessment", found.badge
    yield from (("", names.in_text(sentence)) for sentence in (found.headline, *found.sentences))
    yield from (
        (key, value) for key in _FIGURES.split() if (value := getattr(outcome, key, None)) is not None
    )
    yield from (("note", note) for note in notes(shown))
    yield from (("", None), ("sheet", "what it holds"), *contents)


class _Titles:
    """A sheet's name is short, lacks some signs, and differs from all others in more than its capitals."""

    def __init__(self) -> None:
        self._taken = {"history"}  # Excel keeps it for itself

    def new(self, name: str) -> str:
        stem = re.sub(r"[^\w .-]|_(?=x[0-9A-Fa-f]{4}_)", "-", name).strip() or "table"
        title, count = stem[:_LONGEST_TITLE], 1
        while title.casefold() in self._taken:
            ending = f" ({(count := count + 1)})"
            title = stem[: _LONGEST_TITLE - len(ending)] + ending
        self._taken.add(title.casefold())
        return title


def _write_table(sheet: Any, table: pd.DataFrame) -> None:
    columns = [_values(str(heading), column) for heading, column in table.items()]
    for k, (heading, values) in enumerate(zip(table, columns, strict=True), start=1):
        texts = (len(str(value)) for value in values[:1000] if isinstance(value, str | datetime))
        width = max(len(str(heading)) + 4, max(texts, default=0) + 2, 10)
        sheet.column_dimensions[get_column_letter(k)].width = min(width, 60)
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(len(columns))}{len(table) + 1}"
    sheet.append([_heading(sheet, str(heading)) for heading in table])
    for row in zip(*columns, strict=True):
        sheet.append([_cell(sheet, value) for value in row])


def _values(heading: str, column: pd.Series) -> list[Any]:
    """Times become dates, unless they have an offset from UTC, which a spreadsheet's dates cannot hold."""
    values = column.astype(object).where(column.notna(), None).tolist()
    if heading == "time" or heading.startswith("time_of_"):
        with suppress(ValueError, TypeError):
            dates = {text: datetime.fromisoformat(text) for text in set(values) if text}
            if not any(date.tzinfo or date.year <= 1900 for date in dates.values()):
                return list(map(dates.get, values))
    return values


def _cell(sheet: Any, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, str) and _is_plain(value):
        return value  # much quicker than a cell of our own
    if isinstance(value, int) and abs(value) < 10**_MOST_DIGITS:
        return value
    if isinstance(value, datetime):
        cell = WriteOnlyCell(sheet, value)
        cell.number_format = "yyyy-mm-dd hh:mm" + ":ss" * bool(value.second)
        return cell
    is_list = isinstance(value, Iterable) and not isinstance(value, str | dict)
    return _text(sheet, ", ".join(map(str, value)) if is_list else str(value))


@lru_cache(maxsize=4096)
def _is_plain(text: str) -> bool:
    """Whether it is a short run of words that nothing takes for a number, a formula or a code."""
    return bool(re.fullmatch(r"(?!true$|false$)[a-z][a-z0-9 .:-]{0,200}", text, re.IGNORECASE | re.ASCII))


def _text(sheet: Any, text: str) -> Any:
    """The mark of a quoted text keeps it one even when the cell is edited."""
    text = _ESCAPED.sub(lambda found: f"_x{ord(found[0]):04X}_", _NO_CHARACTER.sub("\ufffd", text))
    cell = WriteOnlyCell(sheet, text.encode("utf-16-le")[: 2 * _LONGEST_TEXT].decode("utf-16-le", "ignore"))
    cell.data_type = "s"
    cell.quotePrefix = not text[:1].isalpha() or text.casefold() in ("true", "false")
    return cell


def _heading(sheet: Any, text: str) -> Any:
    cell = _text(sheet, text)
    cell.font = _BOLD
    return cell
