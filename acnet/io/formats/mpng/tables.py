"""The tables of MPNG's files, by the names of their columns."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from acnet.case.record import Array
from acnet.errors import InputError, listing
from acnet.io.formats.matpower.script import Script, as_variables, script_text
from acnet.io.formats.matpower.tables import UNLIMITED, MatpowerTable, Remarks, numbered
from acnet.io.formats.matpower.values import Unknown
from acnet.io.parsing.limits import MAX_GAS_CASE_BYTES, read_bytes

COLUMNS = {
    "node.info": numbered("NODE_I NODE_TYPE PR PRMAX PRMIN OVP UNP COST_OVP COST_UNP GD NGD"),
    "well": numbered("WELL_NODE G PW GMAX GMIN WELL_STATUS COST_G"),
    "pipe": numbered("F_NODE T_NODE FG_O K_O DIAM LNG FMAX_O FMIN_O COST_O"),
    "comp": numbered("F_NODE T_NODE TYPE_C FG_C PC_C GC_C RATIO_C B_C Z_C ALPHA BETA GAMMA FMAX_C COST_C"),
    "sto": numbered(
        "STO_NODE STO STO_0 STOMAX STOMIN FSTO FSTO_OUT FSTO_IN FSTOMAX FSTOMIN S_STATUS COST_STO COST_OUT "
        "COST_IN"
    ),
    "power.energy": numbered("GEN_ID MAX_ENER"),
    "interc.comp": numbered("COMP_ID BUS_ID"),
    "interc.term": numbered("GEN_ID NODE_ID EFF"),
}
DRIVES = numbered("COMP_P COMP_G")
_WITHOUT_EFFECT = ("version", "pbase", "fbase", "wbase", "wellnames")  # the bases only scale MPNG's solver


class _MpngScript(Script):
    def _statement(self) -> None:
        if not self.accept("define_constants_gas"):
            super()._statement()
            return
        for names in (*COLUMNS.values(), DRIVES, numbered("DEM WELL")):
            self.variables |= as_variables(names)


class MpngFile:
    """A gas case or a connection, with each field under its whole path, such as node.info."""

    def __init__(self, path: Path, usual: str) -> None:
        self.path, self.found = path, Remarks()
        script = _MpngScript(script_text(read_bytes(path, MAX_GAS_CASE_BYTES), path))
        self._fields = dict(_flat(script.result(path, self.found.notes, usual, "does not set {}")))
        if unknown := dict.fromkeys(v.problem for v in self._fields.values() if isinstance(v, Unknown)):
            raise InputError(*(f"{path}, {problem}" for problem in unknown))

    def take(self, name: str) -> Any:
        if isinstance(value := self._fields.pop(name, None), np.ndarray):
            return np.where(np.abs(value) >= UNLIMITED, np.copysign(np.inf, value), value)
        return value

    def table(self, name: str) -> MatpowerTable:
        return MatpowerTable(name, self.take(name), COLUMNS[name], len(COLUMNS[name]), self.found)

    def matrix(
        self, name: str, rows: int | None, columns: int | None, what: str, needed: bool = True
    ) -> Array:
        """Finite numbers in this shape, which `what` puts into words. Otherwise it is empty."""
        value = self.take(name)
        if value is None or not np.size(value):
            self.found.problems += [f"{name} is missing"] * needed
        elif not isinstance(value, np.ndarray):
            self.found.problems.append(f"{name} is not a table of numbers")
        elif value.shape != (rows or len(value), columns or value.shape[1]):
            self.found.problems.append(f"{name} is {len(value)} by {value.shape[1]}, but needs {what}")
        elif (bad := ~np.isfinite(value).all(axis=1)).any():
            self.found.problems.append(f"{name} row {bad.argmax() + 1}: each value must be a finite number")
        else:
            return value.astype(float)
        return np.zeros((0, 0))

    def stop_at_problems(self) -> None:
        if self.found.problems:
            raise InputError(*(f"{self.path}: {problem}" for problem in self.found.problems))

    def notes(self) -> list[str]:
        """With one on the fields that were not taken."""
        unread = [name for name in self._fields if name not in _WITHOUT_EFFECT]
        return self.found.notes + [f"Not read from {self.path.name}: {listing(unread)}."] * bool(unread)


def _flat(struct: dict[str, Any], way: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        yield from _flat(value, f"{way}{name}.") if isinstance(value, dict) else [(way + name, value)]


def every(table: MatpowerTable) -> Array:
    return np.ones(len(table), dtype=bool)
