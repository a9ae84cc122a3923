"""MATPOWER case files, read without running them."""

from pathlib import Path

from acnet.case.case import Case
from acnet.io.formats.matpower.convert import to_case
from acnet.io.formats.matpower.matfile import read_matfile
from acnet.io.formats.matpower.script import read_script
from acnet.io.parsing.limits import read_bytes


def read_matpower(path: Path) -> Case:
    """The case in a `.m` or `.mat` file."""
    read = read_matfile if path.suffix.lower() == ".mat" else read_script
    return to_case(read(read_bytes(path), path), path)
