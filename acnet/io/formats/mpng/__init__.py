"""MPNG's gas cases, alone or with their MATPOWER case and their connection file."""

from pathlib import Path

from acnet.case.case import Case
from acnet.io.formats.matpower import LinkedGrid
from acnet.io.formats.mpng.connection import Connection
from acnet.io.formats.mpng.network import DAY_H, NetworkReader


def read_mpng(path: Path) -> Case:
    """One period of a day, so that the cost is MPNG's."""
    return NetworkReader(path).case(Case(name=path.stem, period_h=DAY_H))


def read_connected(path: Path, grid: LinkedGrid, connection: Path, period_h: float | None) -> Case:
    return Connection(connection, NetworkReader(path), grid, period_h).case()
