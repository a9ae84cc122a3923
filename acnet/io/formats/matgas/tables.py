"""The values and tables of a matgas file. It looks like MATLAB, but a table may mix numbers and text."""

import math
import re
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from acnet.case.record import Record
from acnet.errors import InputError, listing
from acnet.io.formats.matpower.scanner import NotUnderstood
from acnet.io.formats.matpower.script import Script, script_text
from acnet.io.formats.matpower.tables import UNLIMITED, causes
from acnet.io.formats.matpower.values import Unknown, Value
from acnet.io.parsing.limits import MAX_GAS_CASE_BYTES, read_bytes
from acnet.io.parsing.reader import MOST_PROBLEMS
from acnet.io.parsing.text import shown

R = TypeVar("R", bound=Record)

_ARC = "id fr_junction to_junction"
_CONTRACT = "name company_name daily_scheduled_flow design_capacity operating_capacity is_firm edi_id"
_WITHDRAWAL = (
    "id junction_id withdrawal_min withdrawal_max withdrawal_nominal is_dispatchable status bid_price"
)
# The columns of each table that has no line of %column_names%. It may end after any of them.
COLUMNS = {
    "junction": "id p_min p_max p_nominal junction_type status pipeline_name edi_id lat lon",
    "pipe": f"{_ARC} diameter length friction_factor p_min p_max status is_bidirectional pipeline_name "
    "num_spatial_discretization_points",
    "compressor": f"{_ARC} c_ratio_min c_ratio_max power_max flow_min flow_max inlet_p_min inlet_p_max "
    "outlet_p_min outlet_p_max status operating_cost directionality compressor_station_name pipeline_name "
    "total_installed_power num_compressor_units compressor_type design_suction_pressure "
    "design_discharge_pressure max_compressed_volume design_fuel_required design_electric_power_required "
    "num_units_for_peak_service peak_year",
    "short_pipe": f"{_ARC} status is_bidirectional pipeline_name",
    "resistor": f"{_ARC} drag diameter status is_bidirectional pipeline_name",
    "loss_resistor": f"{_ARC} p_loss status is_bidirectional pipeline_name",
    "regulator": f"{_ARC} reduction_factor_min reduction_factor_max flow_min flow_max status directionality "
    "discharge_coefficient design_flow_rate design_inlet_pressure design_outlet_pressure pipeline_name",
    "valve": f"{_ARC} status flow_coefficient pipeline_name",
    "receipt": "id junction_id injection_min injection_max injection_nominal is_dispatchable status "
    f"offer_price {_CONTRACT}",
    "delivery": f"{_WITHDRAWAL} {_CONTRACT}",
    "transfer": f"{_WITHDRAWAL} offer_price exchange_point_name pipeline_name other_pipeline_name "
    "design_pressure meter_capacity daily_scheduled_flow",
    "storage": "id junction_id well_diameter well_depth well_friction_factor reservoir_p_max "
    "base_gas_capacity total_field_capacity initial_field_capacity_percent reduction_factor_max c_ratio_max "
    "status flow_injection_rate_min flow_injection_rate_max flow_withdrawal_rate_min "
    "flow_withdrawal_rate_max name owner_name storage_type daily_withdrawal_max seasonal_withdrawal_max "
    "edi_id",
}
_LABEL = re.compile(r"(\w+_)?name|edi_id|sources|version|year|comment")
_NAMES = re.compile(r"%column_names%([^\n]*)\s*\n[^\n]*\Z")


class _Table(list[tuple[int, list[float | str]]]):
    """Each row with the number of its line."""

    names: list[str] | None = None


class _MatgasScript(Script):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._counted = 0, 1  # a position, and its line

    def _operand(self) -> Value:
        if self.token.text not in ("[", "{"):
            return super()._operand()
        table, start = _Table(), self.token.start
        if named := _NAMES.search(self.text, max(start - 5000, 0), start):
            table.names = named[1].split()
        for position, row in self._rows("]" if self.token.text == "[" else "}"):
            if table and len(row) != len(table[0][1]):
                self.blame = position
                raise NotUnderstood(f"this row has {len(row)} values, where the first has {len(table[0][1])}")
            table.append((self._line_at(position), [_cell(value) for value in row]))
        return table

    def _line_at(self, position: int) -> int:
        since, line = self._counted if self._counted[0] <= position else (0, 1)
        self._counted = position, line + self.text.count("\n", since, position)
        return self._counted[1]


def _cell(value: Any) -> float | str:
    if isinstance(value, np.ndarray) and value.size == 1:
        return float(value.item())
    if not isinstance(value, str):
        raise NotUnderstood("each value must be one number, or text in quotes")
    return value


class Row:
    """One element, or the file's own values. A value that is faulty is reported, and read as NaN."""

    def __init__(self, file: "MatgasFile", table: str, line: int, cells: dict[str, Any]) -> None:
        self.file, self.table, self.cells, self.sound = file, table, cells, True
        self.place = f"{file.path}, line {line}: {table}" if table else str(file.path)
        self.id = self.whole("id") if table else 0
        self.place += f" {self.id}" if table and self.sound else ""

    @property
    def label(self) -> str:
        return f"{self.table} {self.id}"

    @property
    def name(self) -> str:
        return f"{self.table}:{self.id}"

    def fault(self, cause: str) -> None:
        self.sound = False
        self.file.problems.append(f"{self.place}: {cause}")

    def has(self, column: str) -> bool:
        self.file.asked.add((self.table, column))
        return column in self.cells

    def number(self, column: str, default: float | None = None, least: float = -math.inf) -> float:
        if not self.has(column) and default is not None:
            return default
        value = self.cells.get(column)
        if not isinstance(value, float) or not math.isfinite(value):
            self.fault(
                f"{column} is missing" if value is None else f"{column} is {shown(value)}, not a number"
            )
        elif abs(value) >= UNLIMITED:
            self.fault(f"{column} is {value:g}, which is too large")
        elif value < least:
            self.fault(f"{column} is {value:g}, and must be at least {least:g}")
        else:
            return value
        return math.nan

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) <= 0:
            self.fault(f"{column} is {value:g}, and must be above 0")
            return math.nan
        return value

    def limit(self, column: str, default: float | None = None) -> float:
        """A number that may stand for no limit."""
        if self.has(column) and isinstance(value := self.cells[column], float) and abs(value) >= UNLIMITED:
            return math.copysign(math.inf, value)
        return self.number(column, default)

    def whole(self, column: str, default: int | None = None, options: tuple[int, ...] = ()) -> int:
        if math.isnan(value := self.number(column, default)):
            return 0
        if value != int(value) or (options and value not in options):
            wanted = " or ".join(map(str, options)) or "a whole number"
            self.fault(f"{column} is {value:g}, not {wanted}")
        return int(value)

    def flag(self, column: str, default: bool | None = None) -> bool:
        return self.whole(column, default, (0, 1)) == 1

    def make(self, record: type[R], /, **fields: Any) -> list[R]:
        """The record, or nothing if the row has a fault. An infinite limit is none."""
        try:
            fields = {key: None if value in (math.inf, -math.inf) else value for key, value in fields.items()}
            return [record(**fields)] if self.sound else []
        except ValidationError as error:
            for cause in causes(error):
                self.fault(cause.removeprefix(f"{fields.get('id', fields.get('name'))}: "))
            return []


class MatgasFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.problems: list[str] = []
        self.notes: list[str] = []
        self.asked: set[tuple[str, str]] = set()  # each table and column that a reader has used
        script = _MatgasScript(script_text(read_bytes(path, MAX_GAS_CASE_BYTES), path))
        fields = script.result(path, self.notes, "mgc", "is no matgas file: it does not set {}.junction")
        if unknown := dict.fromkeys(v.problem for v in fields.values() if isinstance(v, Unknown)):
            raise InputError(*(f"{path}, {problem}" for problem in unknown))
        tables = {name: value for name, value in fields.items() if isinstance(value, _Table) and value}
        single = {name: value for name, value in fields.items() if not isinstance(value, _Table)}
        self.problems += [f"{path}: {name} is not a table" for name in single if name in COLUMNS]
        numbers = {
            name: float(v.item()) for name, v in single.items() if isinstance(v, np.ndarray) and v.size == 1
        }
        self.top = Row(self, "", 0, single | numbers)
        self.rows = {name: self._rows(name, tables) for name in COLUMNS}
        self.others = {name: len(table) for name, table in tables.items()}  # by name, their numbers of rows
        if not self.rows["junction"]:
            self.problems.append(f"{path}: has no junction")
        self.stop_at_problems()

    def _rows(self, name: str, tables: dict[str, _Table]) -> list[Row]:
        """Takes a table out of `tables`, with those that give it further columns, such as pipe_data."""
        table = tables.pop(name, _Table())
        cells = self._named(name, table, COLUMNS[name].split())
        for other in [key for key in tables if key.startswith(f"{name}_") and tables[key].names]:
            if len(more := tables.pop(other)) != len(table):
                self._refuse(other, more, f"has {len(more)} rows, but {name} has {len(table)}")
                continue
            for own, added in zip(cells, self._named(other, more, []), strict=False):
                if twice := own.keys() & added.keys():
                    self._refuse(other, more, f"gives {listing(sorted(twice))}, which {name} has already")
                    break
                own |= added
        rows = [Row(self, name, line, own) for (line, _), own in zip(table, cells, strict=False)]
        seen = set()
        for row in (row for row in rows if row.sound):
            if row.id in seen:
                row.fault("its id is given twice")
            seen.add(row.id)
        return rows

    def _named(self, name: str, table: _Table, usual: list[str]) -> list[dict[str, Any]]:
        width, names = len(table[0][1]) if table else 0, table.names or usual
        if table.names and width != len(names):
            self._refuse(name, table, f"has {width} columns, but %column_names% gives {len(names)}")
            return []
        names = names + [f"column {k + 1}" for k in range(len(names), width)]
        return [dict(zip(names, row, strict=False)) for _, row in table]

    def _refuse(self, name: str, table: _Table, cause: str) -> None:
        self.problems.append(f"{self.path}, line {table[0][0]}: {name} {cause}")

    def stop_at_problems(self) -> None:
        if self.problems:
            raise InputError(*list(dict.fromkeys(self.problems))[:MOST_PROBLEMS])

    def unread(self) -> list[str]:
        """The values, columns and tables that no reader has asked for, but for labels."""
        columns = [
            (row.table, column)
            for rows in ([self.top], *self.rows.values())
            for row in rows[:1]
            for column in row.cells
        ]
        left = [place for place in columns if place not in self.asked] + [("", name) for name in self.others]
        return [".".join(filter(None, place)) for place in left if not _LABEL.fullmatch(place[1])]
