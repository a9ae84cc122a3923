"""MATPOWER case files, read without running them."""

from pathlib import Path
from typing import Any

from acnet.case.case import Case
from acnet.io.formats.matpower.convert import to_case
from acnet.io.formats.matpower.matfile import read_matfile
from acnet.io.formats.matpower.script import read_script
from acnet.io.parsing.limits import read_bytes


def read_matpower(path: Path, cost_faults: list[str] | None = None) -> Case:
    """The case in a `.m` or `.mat` file. Faults in its costs go into `cost_faults`, if that is given."""
    notes: list[str] = []
    return to_case(read_fields(path, notes), path, notes, cost_faults)


def read_fields(path: Path, notes: list[str]) -> dict[str, Any]:
    data = read_bytes(path)
    return read_matfile(data, path) if path.suffix.lower() == ".mat" else read_script(data, path, notes)
