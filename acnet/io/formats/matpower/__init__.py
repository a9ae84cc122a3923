"""MATPOWER case files, read without running them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from acnet.case.case import Case
from acnet.case.devices import Generator
from acnet.io.formats.matpower.convert import to_case
from acnet.io.formats.matpower.matfile import read_matfile
from acnet.io.formats.matpower.script import read_script
from acnet.io.formats.matpower.tables import BUS, GEN, MatpowerTable, Remarks
from acnet.io.parsing.limits import read_bytes


def read_matpower(path: Path, cost_faults: list[str] | None = None) -> Case:
    """The case in a `.m` or `.mat` file. Faults in its costs go into `cost_faults`, if that is given."""
    notes: list[str] = []
    return to_case(read_fields(path, notes), path, notes, cost_faults)


@dataclass(frozen=True)
class LinkedGrid:
    """A MATPOWER case with its tables, to whose rows the links to a gas network refer."""

    case: Case
    path: Path
    bus: MatpowerTable
    gen: MatpowerTable

    @classmethod
    def of(cls, case: Case, path: Path) -> "LinkedGrid":
        fields, found = read_fields(path, []), Remarks()
        bus, gen = (MatpowerTable(k, fields[k], names, 1, found) for k, names in (("bus", BUS), ("gen", GEN)))
        return cls(case, path, bus, gen)

    @property
    def generators(self) -> dict[int, Generator]:
        """Those in service, by their rows."""
        return {int(unit.name.removeprefix("gen:")): unit for unit in self.case.of(Generator)}


def read_fields(path: Path, notes: list[str]) -> dict[str, Any]:
    data = read_bytes(path)
    return read_matfile(data, path) if path.suffix.lower() == ".mat" else read_script(data, path, notes)
