"""A workbook of `pandapower.to_excel`: a sheet a table, and sheets for types and parameters."""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl.utils import get_column_letter

from acnet.errors import InputError
from acnet.io.formats.pandapower.decoding import Decoder, typed
from acnet.io.formats.pandapower.reading import Cells
from acnet.io.parsing import units
from acnet.io.parsing.layout import NUMBER, filled, is_total, is_units, numeric
from acnet.io.parsing.limits import MAX_TABLE_CELLS
from acnet.io.parsing.text import shown, snake
from acnet.io.parsing.values import Failed, Numbers, blank
from acnet.io.parsing.workbook import Sheet, Workbook

JSON_COLUMNS = ("object", "controller", "recycle", "q_max_characteristic", "q_min_characteristic", "geo")
LABELS = ("name", "zone", "geo")  # no power flow needs them
TEXTS = (*LABELS, "std_type", "type")
PLACED = re.compile(r"(\w+_)?bus|element|vn_kv")  # every element has one of these
SETTINGS = ("parameters", "user_pf_options", "dtypes")


def read_workbook(
    path: Path, empty: dict[str, Any], notes: list[str]
) -> tuple[dict[str, Any], dict[str, Cells]]:
    """The entries of the network, and where each table stands.

    An `empty` network tells pandapower's tables from the user's own.
    """
    book = Workbook(path)
    read = ((title.strip().lower(), book.sheet(title)) for title in book.titles)
    sheets, places = dict[str, pd.DataFrame](), dict[str, Cells]()
    for name, sheet in (pair for pair in read if pair[1].rows):
        elements, said = isinstance(empty.get(name), pd.DataFrame), list[str]()
        sheets[name], places[name] = _frame(sheet, path, elements, said)
        notes += [f"{path}, sheet {name}: {note}" for note in said if not name.startswith("res_")]
    if "bus" not in sheets or "parameters" not in sheets:
        raise InputError(f"{path}: is not a pandapower workbook, which has the sheets bus and parameters")
    if problems := [f"{path}, sheet {n}: {cause}" for n in sheets for cause in _failed(n, sheets[n], empty)]:
        raise InputError(*problems[:50])
    dtypes: dict[str, dict[str, str]] = {}
    for row in sheets.pop("dtypes", pd.DataFrame()).to_dict("records"):
        dtypes.setdefault(row["element"], {})[row["column"]] = row["dtype"]
    entries = _settings(sheets.pop("parameters"))
    entries["user_pf_options"] = _settings(sheets.pop("user_pf_options", pd.DataFrame()))
    for name, frame in sheets.items():
        if name.endswith("_std_types"):
            rows = zip(frame.index, frame.to_dict("records"), strict=True)
            types = {
                label: {key: cell for key, cell in row.items() if cell is not None} for label, row in rows
            }
            entries.setdefault("std_types", {})[name.removesuffix("_std_types")] = types
        elif not name.endswith("_profiles"):
            decoder = Decoder(f"{path}, sheet {name}")
            for column in frame.columns[~frame.columns.duplicated(keep=False)]:
                cells = [_decoded(cell, column, decoder) for cell in frame[column].tolist()]
                frame[column] = pd.Series(cells, frame.index, dtype=object)
            entries[name] = typed(frame, dtypes.get(name, {}))
    return entries, places


def _settings(frame: pd.DataFrame) -> dict[str, Any]:
    """They are one row or, before pandapower 2.7, one column."""
    if list(frame.columns) == ["parameter"]:
        frame = frame.T
    return {
        key: cell for row in frame[:1].to_dict("records") for key, cell in row.items() if cell is not None
    }


def _decoded(cell: Any, column: str, decoder: Decoder) -> Any:
    if not isinstance(cell, str) or not (column in (*JSON_COLUMNS, "points") or "_module" in cell):
        return cell
    try:
        value = decoder.parse(cell.replace("(", "[").replace(")", "]") if column == "points" else cell)
    except json.JSONDecodeError:
        return cell
    return json.dumps(value) if column == "geo" and isinstance(value, dict) else value


def _failed(name: str, frame: pd.DataFrame, empty: dict[str, Any]) -> list[str]:
    """The failed cells that the network needs. Results, and the user's own sheets and columns, may fail."""
    usual = empty.get(name)
    if name.startswith("res_") or not (name in SETTINGS or isinstance(usual, pd.DataFrame)):
        return []
    cells = [*frame.index, *frame.columns]
    for k, column in enumerate(frame.columns):
        if name in SETTINGS or column in getattr(usual, "columns", ()) or units.split(column)[1]:
            cells += frame.iloc[:, k].tolist()
    return [cell.cause for cell in cells if isinstance(cell, Failed)]


def _frame(sheet: Sheet, path: Path, elements: bool, notes: list[str]) -> tuple[pd.DataFrame, Cells]:
    """The header is the first row with text past its first cell. The index is its unnamed column."""
    width = max(len(cells) for _, cells in sheet.rows)
    if width * len(sheet.rows) > MAX_TABLE_CELLS:
        raise InputError(f"{path}: has more than {MAX_TABLE_CELLS:,} cells")
    rows = [cells + [""] * (width - len(cells)) for _, cells in sheet.rows]
    used = [n for n, column in enumerate(zip(*rows, strict=True)) if any(cell != "" for cell in column)]
    top = next((k for k, row in enumerate(rows) if any(row[n] != "" for n in used[1:])), 0)
    header, body = rows[top], rows[top + 1 :]
    numbered = [(line, row) for (line, _), row in zip(sheet.rows[top + 1 :], body, strict=True)]
    if body and is_units(numbered) and _repeats_units(header, body[0]):
        del body[0], numbered[0]
    sheet.spread(numbered, used)
    index = used[0]
    if header[index] != "" and body:
        index = next((n for n in used if header[n] == "" and body[0][n] != "" and _is_index(body, n)), index)
    if elements:
        footers = [(line, row) for line, row in numbered if _is_footer(header, row, index)]
        for line, row in footers[:5]:
            first = next(cell for cell in row if cell != "")
            notes.append(f"row {line} is no element, and was left out: {shown(first)}.")
        numbered = [one for one in numbered if one not in footers]
        body = [row for _, row in numbered]
    kept = {
        n: header[n] if isinstance(header[n], Failed) else _label(str(header[n]))
        for n in used
        if header[n] != "" and (n != index or not body)
    }
    for n in (n for n, label in kept.items() if elements and label in LABELS):
        for row in (row for row in body if isinstance(row[n], Failed)):
            notes.append(f"{row[n].cause}, and its {kept[n]} is left blank.")
            row[n] = ""
    numbers = Numbers(lambda: (row[n] for row in body for n in kept if kept[n] not in TEXTS), "")
    letters = {label: get_column_letter(n + 1) for n, label in (*kept.items(), (index, ""))}
    cells = [
        [_value(row[n], label, numbers, f"{letters[label]}{line}") for n, label in kept.items()]
        for line, row in numbered
    ]
    labels = [None if row[index] == "" else row[index] for row in body]
    lines = {_key(label): line for label, (line, _) in zip(labels, numbered, strict=True)}
    return pd.DataFrame(cells, labels, list(kept.values()), dtype=object), Cells(lines, letters)


def _key(index: Any) -> Any:
    return int(index) if isinstance(index, str) and index.isdecimal() else index


def _is_index(body: list[list[Any]], n: int) -> bool:
    """Whether a column is filled, but for the rows of a footer."""
    gaps = [k for k, row in enumerate(body) if row[n] == ""]
    return not gaps or (gaps[0] + len(gaps) == len(body) and len(gaps) <= gaps[0])


def _is_footer(header: list[Any], row: list[Any], index: int) -> bool:
    """A total or a remark has no index. Nor has an element that was added by hand, which is a mistake."""
    if isinstance(row[index], Failed) or numeric(row[index]):
        return False
    words = [cell for cell in row if cell != "" and not numeric(cell)]
    places = [cell for name, cell in zip(header, row, strict=True) if PLACED.fullmatch(_label(str(name)))]
    if any(map(is_total, words)) or len(words) == filled(row) <= 2:
        return True
    return (
        bool(places)
        and not any(map(numeric, places))
        and (row[index] != "" or len(words) in (0, filled(row)))
    )


def _repeats_units(header: list[Any], row: list[Any]) -> bool:
    """Whether a row of units says only what the names of the columns do. pandapower converts no unit."""
    pairs = zip(header, row, strict=True)
    return all(blank(unit) or snake(str(name)).endswith(snake(unit)) for name, unit in pairs)


def _value(cell: Any, column: str, numbers: Numbers, address: str) -> Any:
    """Text may be a number, as 0,5 is. 12% is 12 in a column such as vk_percent, and 0.12 in scaling."""
    if not isinstance(cell, str) or column in TEXTS or not NUMBER.fullmatch(cell) or cell.isdecimal():
        return None if cell == "" else cell
    if column.endswith("version"):
        return cell
    try:
        return numbers(cell.removesuffix("%")) / (
            100 if cell.endswith("%") and "percent" not in column else 1
        )
    except ValueError as error:
        return Failed(cell, f"cell {address}: {error}")


def _label(text: str) -> str:
    """pandapower's own columns are in lower case, with underscores. A user's voltLvl is left as it is."""
    text = "_".join(text.replace("-", " ").split())
    return text if text[:1].islower() and "_" not in text else text.lower()
