"""A gas case in matgas or MPNG's format: alone, or with a MATPOWER case and the file that links the two."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from acnet.case.case import Case, Loaded
from acnet.errors import InputError
from acnet.io.formats.matpower import LinkedGrid, read_matpower
from acnet.io.formats.matpower.script import script_text
from acnet.io.parsing.limits import read_bytes

MATGAS, MPNG = "a matgas file", "an MPNG gas case"
LINKS, CONNECTION = "a GasPowerModels link file", "an MPNG connection file"
_LINK_OF = {MATGAS: LINKS, MPNG: CONNECTION}
# The fields of a script that tell what it is.
_FIELDS = {
    None: "bus",
    MPNG: r"node\.(?:info|dem)|well",
    MATGAS: "junction|receipt|gas_specific_gravity",
    CONNECTION: r"power\.time|interc\.(?:comp|term)",
}
_EXAMPLE = "as in gas.m+grid.m+{}"


def kind_of(path: Path) -> str | None:
    """Which of the four kinds of file it is, by what it holds. None for any other, such as MATPOWER's."""
    if (suffix := path.suffix.casefold()) not in (".m", ".json"):
        return None
    data = read_bytes(path)
    if suffix == ".json":
        plain = data.replace(b"\0", b"")  # UTF-16 too
        return LINKS if b'"delivery_gen"' in plain and b"pandapowerNet" not in plain else None
    text = script_text(data, path)
    found = (
        kind for kind, fields in _FIELDS.items() if re.search(rf"(?m)^[ \t]*\w+\.(?:{fields})\s*=", text)
    )
    return next(found, None)


def read_together(paths: Sequence[Path]) -> Loaded:
    """One case from a gas case, and perhaps a MATPOWER case and a link file, in any order."""
    files: dict[str, Path] = {}
    for path in paths:
        if not read_bytes(path).strip():
            raise InputError(f"{path}: is empty")
        kind = kind_of(path)
        if not kind and path.suffix.casefold() not in (".m", ".mat"):
            raise InputError(
                f"{path}: is no MATPOWER, matgas or MPNG case, and no file that links them; "
                "join other formats in a case.yaml"
            )
        role = "gas case" if kind in _LINK_OF else "link file" if kind else "MATPOWER case"
        if role in files:
            raise InputError(f"{path}: is a second {role}, after {files[role]}")
        files[role] = path
    gas, grid, link = (files.get(role) for role in ("gas case", "MATPOWER case", "link file"))
    if not gas or (link and not grid):
        assert link
        raise InputError(
            f"{link}: is {kind_of(link)}; name its gas case and its MATPOWER case with it, "
            + _EXAMPLE.format(link.name)
        )
    faults: list[str] = []
    case = with_gas(read_matpower(grid, faults) if grid else None, gas, grid, link)
    loaded = Loaded(case.model_copy(update={"name": "+".join(p.stem for p in (gas, grid) if p)}))
    return replace(loaded, files=tuple(paths), cost_faults=tuple(faults))


def with_gas(
    power: Case | None, gas: Path, grid: Path | None, link: Path | None, period_h: float | None = None
) -> Case:
    """The gas case in the file `gas`, with the case `power` that was read from the file `grid`.

    `period_h` is the length that the periods of an MPNG connection are to be split into.
    """
    from acnet.io.formats import matgas, mpng

    if (kind := kind_of(gas)) not in _LINK_OF:
        raise InputError(f"{gas}: is neither {MATGAS} nor {MPNG}, so it takes no link file")
    assert kind
    if link and kind_of(link) != _LINK_OF[kind]:
        raise InputError(f"{link}: is not {_LINK_OF[kind]}, which {gas.name} needs as {kind}")
    if link:
        assert power and grid
        linked = LinkedGrid.of(power, grid)
        if kind == MATGAS:
            return matgas.read_linked(gas, linked, link)
        return mpng.read_connected(gas, linked, link, period_h)
    case = matgas.read_matgas(gas) if kind == MATGAS else mpng.read_mpng(gas)
    if power is None:
        return case
    apart = "Nothing joins the grid to the gas network, as no link file is named."
    parts = {"devices": (*power.devices, *case.devices), "notes": (*power.notes, *case.notes, apart)}
    return case.replace(grid=power.grid, **parts)
