"""GasModels' matgas files, alone or with the link file and the MATPOWER case of GasPowerModels."""

from pathlib import Path

from acnet.case.case import Case
from acnet.io.formats.matgas.links import linked, read_links
from acnet.io.formats.matgas.network import NetworkReader
from acnet.io.formats.matgas.tables import MatgasFile
from acnet.io.formats.matpower import LinkedGrid


def read_matgas(path: Path) -> Case:
    return NetworkReader(MatgasFile(path)).case()


def read_linked(path: Path, grid: LinkedGrid, link: Path) -> Case:
    return linked(NetworkReader(MatgasFile(path)), grid, read_links(link))
