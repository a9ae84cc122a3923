"""The one reader of tables, CSV or .xlsx: it finds the header and the rows, and leaves cells as written."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from acnet.errors import InputError, choices, listing
from acnet.io.parsing import limits
from acnet.io.parsing.layout import NUMBER, TOP, filled, frame, has_periods, is_time, numeric
from acnet.io.parsing.text import decode, snake, squeeze
from acnet.io.parsing.values import Entry, Failed, Numbers, Origin, text_cell
from acnet.io.parsing.values import Row as Row

if TYPE_CHECKING:
    from acnet.io.parsing.workbook import Sheet, Workbook

SUFFIXES = (".csv", ".xlsx", ".tsv", ".txt")
REMARKS = {"comment", "comments", "note", "notes", "remark", "remarks", "description", "provenance"}


@dataclass(frozen=True)
class Table:
    path: Path
    origin: Origin
    header: list[str]
    rows: list[Row]
    notes: list[str]
    header_line: int

    def entries(self) -> list[Entry]:
        return [Entry(zip(self.header, cells, strict=True), self.origin, line) for line, cells in self.rows]

    def column(self, heading: str) -> list[tuple[int, Any]]:
        index = self.header.index(heading)
        return [(line, cells[index]) for line, cells in self.rows]

    def heading(self, *names: str) -> str | None:
        """The heading that spells the first of these names that the table has."""
        found = {squeeze(heading): heading for heading in self.header}
        return next((found[squeeze(name)] for name in names if squeeze(name) in found), None)


def is_remark(heading: str) -> bool:
    return snake(heading).rpartition("_")[2] in REMARKS


def names_table(text: str) -> bool:
    return text.casefold().endswith(SUFFIXES) or ".xlsx#" in text.casefold()


def read_table(file: limits.File, known: Collection[str] = (), sheet: str | None = None) -> Table:
    """Read a file, or one sheet as in book.xlsx#loads. `known` headings, squeezed, help to find the header.

    `sheet` is the sheet to take, if the workbook has one of that name and the file's name asks for none.
    """
    named = re.fullmatch(r"(.*\.xlsx)#(.+)", str(file), re.IGNORECASE)
    path = Path(named[1] if named else file)
    notes: list[str] = []
    data = limits.read_bytes(path)
    found = None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or path.suffix.casefold() == ".xlsx":
        title, found = _sheet(path, named[2] if named else None, sheet, notes)
        name, word, separator = f"{path}, sheet {title}", "row", ""
        rows = found.rows
        for _, cells in rows:
            cells[:] = map(_rounded, cells)
    else:
        separator, rows = _delimited(decode(data, path, notes), path)
        name, word = str(path), "line"
    origin = Origin(name, word, True, Numbers(lambda: chain.from_iterable(c for _, c in body), separator))
    line, header, body = frame(rows, known, origin, notes)
    if len(header) * len(body) > limits.MAX_TABLE_CELLS:
        raise InputError(f"{name}: has more than {limits.MAX_TABLE_CELLS:,} cells")
    if found and (merged := found.spread(body, [k for k, text in enumerate(header) if text or not k])):
        notes.append(f"{name}: each of the merged cells {listing(merged)} has the value that they show.")
    header, body = _aligned(header, body, origin, line)
    if has_periods(known):
        _refuse_failed_times(header, body, origin)
        notes += _fill_dates(header, body, origin)
    return Table(path, origin, header, body, notes, line)


def read_export(path: Path) -> Table:
    """A program's CSV file. Its first row is the header, and any name may stand in it or begin a row."""
    notes: list[str] = []
    separator, rows = _delimited(decode(limits.read_bytes(path), path, notes), path)
    if not rows:
        raise InputError(f"{path}: is empty")
    (line, header), body = rows[0], rows[1:]
    if len(header) * len(body) > limits.MAX_TABLE_CELLS:
        raise InputError(f"{path}: has more than {limits.MAX_TABLE_CELLS:,} cells")
    origin = Origin(
        str(path), "line", True, Numbers(lambda: chain.from_iterable(c for _, c in body), separator)
    )
    header, body = _aligned(header, body, origin, line, str)
    return Table(path, origin, header, body, notes, line)


def sheet_names(path: Path) -> list[str]:
    return _workbook(path).titles


def _delimited(text: str, path: Path) -> tuple[str, list[Row]]:
    if declared := re.match(r'"?sep=(.)"?[,;]*\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = max(";\t,|", key=lambda mark: _evenness(text[:20_000], mark))
    if text.count(separator) + text.count("\n") > limits.MAX_TABLE_CELLS:
        raise InputError(f"{path}: has more than {limits.MAX_TABLE_CELLS:,} cells")
    # A remark's own quotes must not open a cell.
    text = re.sub(r"(?m)^#[ #].*$|^#$", lambda line: line[0].replace('"', ""), text)
    rows, line = [], 1
    try:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        for cells in reader:
            if any(cells := [text_cell(_unwrapped(cell.strip())) for cell in cells]):
                rows.append((line, cells))
            if reader.line_num > line and any(cell.count(separator) > 1 < cell.count("\n") for cell in cells):
                raise csv.Error("a quote is never closed")
            line = reader.line_num + 1
    except (csv.Error, ValueError) as error:
        raise InputError(f"{path}, line {line}: cannot be read as a table: {error}") from None
    return separator, rows


def _unwrapped(cell: str) -> str:
    """Spreadsheets are told to keep text as it is by ="007" or '=name."""
    if cell[:1] not in ("=", "'"):
        return cell
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell[0] == "'" and cell[1:2] in tuple("=+-@") else cell


def _evenness(text: str, separator: str) -> tuple[bool, int, bool]:
    """How well a separator fits: a header, and then many rows, split into the same number of cells."""
    lines = (
        line for line in text.split("\n") if line.strip() and not re.match(r"# |[^,;\t]+:\t[^\t]*$", line)
    )
    rows = [re.sub(r'"[^"]*"', "q", line).split(separator) for line in islice(lines, 200)]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return False, 0, False
    worded = {len(row) for row in rows[:TOP] if not any(NUMBER.search(cell[:1]) for cell in row[:1])}
    width, count = widths.most_common(1)[0]
    # Decimal commas split rows evenly too, but not the header.
    return any(other >= width for other in worded), count, True


def _workbook(path: Path) -> "Workbook":
    from acnet.io.parsing.workbook import Workbook

    return Workbook(path)


def _sheet(path: Path, asked: str | None, usual: str | None, notes: list[str]) -> tuple[str, "Sheet"]:
    book, wanted = _workbook(path), squeeze(asked or usual or path.stem)
    titles = [title for title in book.titles if squeeze(title) == wanted]
    if asked and not titles:
        raise InputError(f"{path}: there is no sheet {asked!r}{choices(asked, book.titles)}")
    sheets = {title: sheet for title in titles[:1] or book.visible if (sheet := book.sheet(title)).rows}
    tables = [title for title, sheet in sheets.items() if _has_figures(sheet.rows)] or list(sheets)
    if len(tables) > 1:
        raise InputError(
            f"{path}: has several sheets ({', '.join(tables)}); name one, as in {path.name}#{tables[0]}"
        )
    if not tables:
        raise InputError(f"{path}: is empty")
    if len(sheets) > 1:
        notes.append(f"{path}: only sheet {tables[0]} was read.")
    return tables[0], sheets[tables[0]]


def _has_figures(rows: list[Row]) -> bool:
    cells = (cell for _, row in rows[1:TOP] for cell in row if not isinstance(cell, Failed))
    return any(numeric(cell) or is_time(cell) for cell in cells)


def _rounded(cell: object) -> object:
    """A spreadsheet shows 15 digits, so the 2.9999999999999996 that a formula gives is the whole number 3."""
    if isinstance(cell, float) and (near := float(f"{cell:.15g}")).is_integer() and abs(near) < 1e15:
        return int(near)
    return cell


def _refuse_failed_times(header: list[str], body: list[Row], origin: Origin) -> None:
    """A failed cell is refused where it is read. One among the times might keep them from being seen."""
    failed = [(at, k, c) for at, cells in body for k, c in enumerate(cells) if isinstance(c, Failed)]
    timed = {k for _, cells in body[:TOP] for k, cell in enumerate(cells) if is_time(cell)}
    keys = {k for k in timed or {0} if failed and not is_remark(header[k])}
    if problems := [f"{origin.at(at)}, {header[k]}: {cell.cause}" for at, k, cell in failed if k in keys]:
        raise InputError(*problems[:20])


def _fill_dates(header: list[str], body: list[Row], origin: Origin) -> Iterator[str]:
    """A date that is merged over its hours is saved to CSV in the first of its rows alone."""
    for k, heading in enumerate(header if len(body) > 1 else ()):
        first = body[0][1][k]
        dated = is_time(first) and ":" not in str(first).removesuffix(" 00:00:00") and not is_remark(heading)
        gaps = [n for n, (_, cells) in enumerate(body) if cells[k] == ""] if dated else []
        if 2 * len(gaps) >= len(body):
            for n in gaps:
                body[n][1][k] = body[n - 1][1][k]
            yield f"{origin.name}, {heading}: each date holds for the blank cells below it."


def _aligned(
    header: list[str], body: list[Row], origin: Origin, line: int, key: Callable[[str], str] = squeeze
) -> tuple[list[str], list[Row]]:
    width = len(header)
    counts = Counter(key(heading) for heading in header if heading)
    twice = {key(heading): heading for heading in header if counts[key(heading)] > 1}
    problems = [f"{origin.at(line)}: the column {heading} is given twice" for heading in twice.values()]
    for at, cells in body:
        if len(cells) > width and filled(cells[width:]):
            advice = "; put quotes round a cell that holds the separator" if origin.word == "line" else ""
            problems.append(f"{origin.at(at)}: has {len(cells)} cells, but the header has {width}{advice}")
        elif len(cells) != width:
            cells[:] = cells[:width] + [""] * (width - len(cells))
    for k in range(width):
        if not header[k] and not problems and any(cells[k] != "" for _, cells in body):
            if any(header[:k]):
                problems.append(f"{origin.at(line)}: column {k + 1} has values but no heading")
            header[k] = "index"  # as pandas writes its row labels
    if problems:
        raise InputError(*problems[:50])
    if all(header):
        return header, body
    kept = [k for k in range(width) if header[k]]
    return [header[k] for k in kept], [(at, [cells[k] for k in kept]) for at, cells in body]
