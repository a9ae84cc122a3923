"""The cells of an .xlsx workbook as a spreadsheet shows them, for acnet's tables and for pandapower's."""

import io
import re
import warnings
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.numbers import is_date_format, is_timedelta_format
from openpyxl.utils import get_column_letter
from openpyxl.utils.datetime import from_excel
from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser
from openpyxl.worksheet.cell_range import CellRange

from acnet.errors import InputError
from acnet.io.parsing import limits
from acnet.io.parsing.text import as_seen
from acnet.io.parsing.values import Failed, Row, text_cell

_DAY = 86400
_FIRST_DATE = 10_000  # days: a larger number has a date in it, whatever its format shows
_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_UNSAVED = "a formula with no saved value; recalculate the workbook in a spreadsheet program and save it"

_Cell = dict[str, Any]  # as openpyxl parses it


class Sheet(NamedTuple):
    rows: list[Row]  # those that hold anything, with "" in an empty cell
    merged: list[CellRange]

    def spread(self, rows: list[Row], columns: list[int]) -> list[CellRange]:
        """Give each of these rows and columns the value of a cell that is merged over it.

        Text that is merged across columns is a caption, and stays where it is. Returns what was spread.
        """
        lines, spread = [line for line, _ in rows], []
        for area in self.merged:
            below = rows[bisect_left(lines, area.min_row) : bisect_right(lines, area.max_row)]
            if not below or below[0][0] != area.min_row or len(below[0][1]) < area.min_col:
                continue
            value = below[0][1][area.min_col - 1]
            worded = isinstance(value, str) and not (isinstance(value, Failed) or value.endswith("%"))
            last = area.min_col if worded else area.max_col
            across = columns[bisect_left(columns, area.min_col - 1) : bisect_left(columns, last)]
            for _, cells in below if across else ():
                cells += [""] * (across[-1] + 1 - len(cells))
                for k in across:
                    cells[k] = value if cells[k] == "" else cells[k]
            if value != "" and len(below) * len(across) > 1:
                spread.append(area)
        return spread


class Workbook:
    def __init__(self, path: Path) -> None:
        limits.check_workbook(path)
        self.path, self._room = path, limits.MAX_TABLE_CELLS
        try:
            with warnings.catch_warnings(action="ignore"):
                data = io.BytesIO(limits.read_bytes(path))
                reader = ExcelReader(data, read_only=True, data_only=True, keep_links=False)
                reader.read()
            settings = reader.archive.read(reader.parser.workbook_part_name)
        except Exception as error:  # openpyxl passes on whatever its parsers raise
            raise InputError(f"{path}: is not an .xlsx workbook, or is damaged ({error})") from None
        # A script that writes formulas asks the spreadsheet program to work them out on opening.
        self._uncalculated = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
        self._strings, self._epoch = reader.shared_strings, reader.wb.epoch
        self._sheets = {sheet.title: sheet for sheet in reader.wb.worksheets}
        self.titles = list(self._sheets)
        self.visible = [title for title, sheet in self._sheets.items() if sheet.sheet_state == "visible"]

    def sheet(self, title: str) -> Sheet:
        try:
            with warnings.catch_warnings(action="ignore"), self._sheets[title]._get_source() as source:
                parser = _Parser(source, self._strings, data_only=True)
                rows = self._rows(parser, self._sheets[title])
            merged = list(parser.merged_cells.mergeCell) if parser.merged_cells else []
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{self.path}: is damaged ({error})") from None
        last, width = (rows[-1][0], max(len(cells) for _, cells in rows)) if rows else (0, 0)
        self._take(sum(min(area.size["rows"], last) * min(area.max_col, width) for area in merged), last)
        return Sheet(rows, merged)

    def _take(self, cells: int, line: int) -> None:
        self._room -= cells
        if self._room < 0 or line > 2**20:
            raise InputError(f"{self.path}: has more than {limits.MAX_TABLE_CELLS:,} cells or {2**20:,} rows")

    def _rows(self, parser: "_Parser", sheet: Any) -> list[Row]:
        form_of = cache(lambda style: _form(ReadOnlyCell(sheet, 1, 1, None, "n", style).number_format))

        def failed(cell: _Cell, text: str, what: str) -> Failed:
            timed = form_of(cell["style_id"]).startswith(("date", "clock", "elapsed"))
            return Failed(text, f"cell {_address(cell['row'], cell['column'] - 1)} holds {what}", timed)

        rows: dict[int, list[Any]] = {}
        times: dict[int, list[_Time]] = defaultdict(list)  # by column
        for line, cells in parser.parse():
            width = max((cell["column"] for cell in cells), default=0)
            self._take(width + 1, line)
            row = rows[line] = [""] * width
            for cell in cells:
                value, k = cell["value"], cell["column"] - 1
                if cell["data_type"] == "e" and value:
                    row[k] = failed(cell, value, f"the error {value}")
                elif isinstance(value, str):
                    row[k] = text_cell(as_seen(value.replace("_x000D_", "")).strip(), _address(line, k))
                elif type(value) in (int, float) and (form := form_of(cell["style_id"])):
                    if form in ("percent", "percent sign"):
                        row[k] = _percent(value * 100 if form == "percent" else value)
                    else:
                        row[k] = value
                        times[k] += [_Time(line, round(value * _DAY), form)] * (0 <= value < 2.9e6)
                elif value is not None:
                    row[k] = value
        for k, column in times.items():
            for time, shown in zip(column, _times(column, self._epoch), strict=True):
                rows[time.line][k] = shown
        for cell in parser.unsaved(self._uncalculated):
            rows[cell["row"]][cell["column"] - 1] = failed(cell, "#FORMULA", _UNSAVED)
        return [(line, row) for line, row in sorted(rows.items()) if row.count("") < len(row)]


class _Parser(WorkSheetParser):
    """openpyxl's public readers give a formula or its value, never both, and stream no merged cells."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._empty: list[_Cell] = []
        self._zero: list[_Cell] = []
        self._calculated = False

    def parse_cell(self, element: Any) -> _Cell:
        cell: _Cell = super().parse_cell(element)
        if element.find(FORMULA_TAG) is not None:
            cell["row"] = self.row_counter
            empty_text = element.get("t") == "str" and element.find(VALUE_TAG) is not None
            if cell["value"] is None and not empty_text:
                self._empty.append(cell)
            elif cell["value"]:
                self._calculated = True
            else:
                self._zero.append(cell)
        return cell

    def unsaved(self, uncalculated: bool) -> list[_Cell]:
        """The formulas with no value. XlsxWriter puts a 0 in place of every one."""
        return self._empty + (self._zero if uncalculated and not self._calculated else [])


class _Time(NamedTuple):
    line: int
    seconds: int  # whole, as a spreadsheet shows them: a formula that is filled down drifts by milliseconds
    form: str


def _address(line: int, k: int) -> str:
    return f"{get_column_letter(k + 1)}{line}"


def _form(number_format: str) -> str:
    """What a format makes of a number, such as "percent" or "date minutes". It is "" for a plain number."""
    first = number_format.split(";")[0]
    codes = _LITERALS.sub("", first).casefold()
    if is_timedelta_format(first):
        return "elapsed"
    if is_date_format(first):
        clock = "h" in codes or "s" in codes
        kind = "clock" if clock and "d" not in codes and "y" not in codes else "date"
        return f"{kind} minutes" if clock and "s" not in codes else kind
    return "percent" if "%" in codes else "percent sign" if re.search(r'\\%|" ?%"', first) else ""


def _percent(number: float) -> str:
    text = f"{number:.15g}"
    return f"{text}0%" if text[-4:-3] == "." else f"{text}%"  # 1.234 might be taken for thousands


def _times(column: list[_Time], epoch: datetime) -> Iterator[object]:
    """A column's dates as datetimes, and its clock times as text."""
    exact = [time.seconds for time in column]
    shown = [time.seconds - time.seconds % 60 * time.form.endswith("minutes") for time in column]
    seconds = shown if len(set(shown)) == len(set(exact)) else exact  # unless only the seconds differ
    undated = [second for second in seconds if second < _FIRST_DATE * _DAY]
    days = max(undated, default=0) > _DAY
    for time, second in zip(column, seconds, strict=True):
        if second >= _FIRST_DATE * _DAY or (time.form.startswith("date") and second > _DAY):
            yield from_excel(second // _DAY, epoch) + timedelta(seconds=second % _DAY)
        else:
            # A whole day is the 24:00 that ends it, unless the clock runs on into the next.
            hours, rest = divmod(second % _DAY if days and time.form != "elapsed" else second, 3600)
            yield f"{hours:02}:{rest // 60:02}" + (f":{rest % 60:02}" if rest % 60 else "")
