"""The one reader of tables, CSV or .xlsx: it finds the header and the rows, and leaves cells as written."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

from acnet.errors import InputError, choices
from acnet.io.parsing import limits, units
from acnet.io.parsing.text import decode, shown, snake, squeeze
from acnet.io.parsing.values import Entry, Numbers, Origin, blank

SUFFIXES = (".csv", ".xlsx", ".tsv", ".txt")
REMARKS = {"comment", "comments", "note", "notes", "remark", "remarks", "description", "provenance"}

_TOP = 40  # the header is among this many rows
_NUMERIC = re.compile(r"[-+−(]?[$€£]?[\d.,]*\d([eE][-+]?\d+)?\)?")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)

Row = tuple[int, list[Any]]  # its line, and its cells: text, or a workbook's numbers and dates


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
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or path.suffix.casefold() == ".xlsx":
        title, rows = _sheet(path, named[2] if named else None, sheet, notes)
        name, word, separator = f"{path}, sheet {title}", "row", ""
    else:
        separator, rows = _delimited(decode(data, path, notes), path)
        name, word = str(path), "line"
    origin = Origin(name, word, True, Numbers(lambda: chain.from_iterable(c for _, c in body), separator))
    line, header, body = _frame(rows, known, origin, notes)
    return Table(path, origin, header, body, notes, line)


def sheet_names(path: Path) -> list[str]:
    book = _workbook(path)
    return list(book.sheetnames)


def _delimited(text: str, path: Path) -> tuple[str, list[Row]]:
    if declared := re.match(r'"?sep=(.)"?[,;]*\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = max(";\t,|", key=lambda mark: _evenness(text[:20_000], mark))
    if text.count(separator) + text.count("\n") > limits.MAX_TABLE_CELLS:
        raise InputError(f"{path}: has more than {limits.MAX_TABLE_CELLS:,} cells")
    # A remark's own quotes must not open a cell.
    text = re.sub(r"(?m)^#[ #].*$|^#$", lambda line: line[0].replace('"', ""), text)
    text = re.sub(r"(?m)^```\w*$", "", text)  # pasted with the fence that it was shown in
    rows, line = [], 1
    try:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        for cells in reader:
            if any(cells := [_unwrapped(cell.strip()) for cell in cells]):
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
    lines = (line for line in text.split("\n") if line.strip() and not line.startswith("# "))
    rows = [re.sub(r'"[^"]*"', "q", line).split(separator) for line in islice(lines, 200)]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return False, 0, False
    worded = {len(row) for row in rows[:_TOP] if not any(_NUMERIC.search(cell[:1]) for cell in row[:1])}
    width, count = widths.most_common(1)[0]
    # Decimal commas split rows evenly too, but not the header.
    return any(other >= width for other in worded), count, True


def _workbook(path: Path) -> Any:
    import openpyxl

    limits.check_workbook(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            return openpyxl.load_workbook(io.BytesIO(limits.read_bytes(path)), read_only=True, data_only=True)
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path}: is not an .xlsx workbook, or is damaged ({error})") from None


def _sheet(path: Path, asked: str | None, usual: str | None, notes: list[str]) -> tuple[str, list[Row]]:
    sheets = {sheet.title: sheet for sheet in _workbook(path).worksheets}
    wanted = squeeze(asked or usual or path.stem)
    titles = [title for title in sheets if squeeze(title) == wanted]
    if asked and not titles:
        raise InputError(f"{path}: there is no sheet {asked!r}{choices(asked, sheets)}")
    titles = titles[:1] or [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    try:
        with warnings.catch_warnings(action="ignore"):
            filled = {title: rows for title in titles if (rows := list(_cells(sheets[title], path)))}
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path}: is damaged ({error})") from None
    tables = [title for title, rows in filled.items() if _has_figures(rows)] or list(filled)
    if len(tables) > 1:
        raise InputError(
            f"{path}: has several sheets ({', '.join(tables)}); name one, as in {path.name}#{tables[0]}"
        )
    if not tables:
        raise InputError(f"{path}: is empty")
    if len(filled) > 1:
        notes.append(f"{path}: only sheet {tables[0]} was read.")
    return tables[0], filled[tables[0]]


def _has_figures(rows: list[Row]) -> bool:
    return any(_numeric(cell) for _, cells in rows[1:_TOP] for cell in cells)


def _cells(sheet: Any, path: Path) -> Iterator[Row]:
    sheet.reset_dimensions()  # the size that a sheet declares can be wrong, or huge
    count = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if (count := count + len(values) + 1) > limits.MAX_TABLE_CELLS or line > 2**20:
            raise InputError(f"{path}: has more than {limits.MAX_TABLE_CELLS:,} cells or {2**20:,} rows")
        cells = [v.strip() if isinstance(v, str) else "" if v is None else v for v in values]
        if any(cell != "" for cell in cells):
            yield line, cells


def _numeric(cell: object) -> bool:
    return not isinstance(cell, str) or (len(cell) < 40 and bool(_NUMERIC.fullmatch(cell)))


def _filled(cells: list[Any]) -> int:
    return len(cells) - cells.count("")


def _is_comment(cells: list[Any]) -> bool:
    return isinstance(cells[0], str) and (
        cells[0][:2] in ("# ", "##") or (cells[0][:1] == "#" and _filled(cells) == 1)
    )


def _header_index(rows: list[Row], known: Collection[str]) -> int:
    """The row with the most known headings; failing that, the first that is as wide as the table."""
    top = [cells for _, cells in rows[:_TOP]]
    scores = [sum(squeeze(str(cell)) in known for cell in cells if cell != "") for cells in top]
    if max(scores) > 1:
        return scores.index(max(scores))
    plain = [k for k, cells in enumerate(top) if not _is_comment(cells)] or [0]
    width = Counter(_filled(top[k]) for k in reversed(plain)).most_common(1)[0][0]
    if width == 1 and not any(_filled(top[k]) > 1 for k in plain):
        return next((a for a, b in pairwise(plain) if any(map(_numeric, top[b]))), plain[0])
    # pandas leaves the heading of its row labels blank.
    unnamed = {a for a, b in pairwise(plain) if top[a][0] == "" and any(map(_numeric, top[b][1:]))}
    wide = (k for k in plain if _filled(top[k]) >= max(2 - (k in unnamed), width - (top[k][0] == "")))
    return next(wide, plain[0])


def _frame(
    rows: list[Row], known: Collection[str], origin: Origin, notes: list[str]
) -> tuple[int, list[str], list[Row]]:
    """The header's line, the headings, and the rows below them with one cell a heading."""
    if not rows:
        raise InputError(f"{origin.name}: is empty")
    start = _header_index(rows, known)
    line, first = rows[start]
    header = [" ".join(str(cell).split()) for cell in first]
    if all(_numeric(cell) for cell in first if cell != ""):
        raise InputError(f"{origin.at(line)}: the table needs a header that names its columns")
    above = [
        at
        for at, cells in rows[:start]
        if _filled(cells) >= _filled(first) > 2 and any(map(_numeric, filter(None, cells)))
    ]
    if above:
        raise InputError(f"{origin.at(above[0])}: there is data above the header in {origin.word} {line}")
    body = [row for row in rows[start + 1 :] if row[1] != first and not _is_comment(row[1])]
    if body and _is_units(body[0][1]):
        if all(map(blank, body[0][1])):
            notes.append(f"{origin.at(body[0][0])} holds only dashes, and was taken as a row of units.")
        unit_row = body.pop(0)[1] + [""] * len(header)
        header = [_with_unit(heading, unit) for heading, unit in zip(header, unit_row, strict=False)]
    body = _without_footer(body, _filled(first), origin, notes)
    if len(header) * len(body) > limits.MAX_TABLE_CELLS:
        raise InputError(f"{origin.name}: has more than {limits.MAX_TABLE_CELLS:,} cells")
    return line, *_aligned(header, body, origin, line)


def _is_units(cells: list[Any]) -> bool:
    if any(_numeric(cell) for cell in cells):
        return False
    if set(cells) <= {"-", ""} and len(cells) > 1:
        return True
    words = [cell for cell in cells if not blank(cell)]
    found = [word for word in words if units.unit_words(word) or units.is_money(word)]
    return 2 * len(found) >= len(words) > 0


def _with_unit(heading: str, unit: str) -> str:
    """A heading that has the unit already stays as it is, unless its money is in cents."""
    said = units.in_heading(f"({unit.strip('[]()')})")
    repeated = snake(heading).endswith(f"_{said.words or snake(unit)}") and not said.cents
    if blank(unit) or not heading or repeated or units.is_money(unit):
        return heading
    return f"{heading} ({unit.strip('[]()')})"


def _without_footer(body: list[Row], width: int, origin: Origin, notes: list[str]) -> list[Row]:
    while body:
        line, cells = body[-1]
        first = str(next(cell for cell in cells if cell != ""))
        sentence = _filled(cells) == 1 < width and len(first.split()) > 2 and not first[0].isdigit()
        if not (sentence or _TOTAL.fullmatch(first)):
            break
        notes.append(f"{origin.at(line)} was left out as a footer: {shown(first)}.")
        body.pop()
    return body


def _aligned(header: list[str], body: list[Row], origin: Origin, line: int) -> tuple[list[str], list[Row]]:
    width = len(header)
    counts = Counter(squeeze(heading) for heading in header if heading)
    twice = {squeeze(heading): heading for heading in header if counts[squeeze(heading)] > 1}
    problems = [f"{origin.at(line)}: the column {heading} is given twice" for heading in twice.values()]
    for at, cells in body:
        if len(cells) > width and _filled(cells[width:]):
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
