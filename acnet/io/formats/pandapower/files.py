"""Networks from files and by name."""

import difflib
import inspect
import json
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from acnet.errors import InputError
from acnet.io.formats.pandapower.decoding import Decoder
from acnet.io.formats.pandapower.reading import Cells, Net, Reading, numbers
from acnet.io.formats.pandapower.workbook import read_workbook
from acnet.io.parsing.limits import read_bytes
from acnet.io.parsing.text import decode

PICKLES = (".p", ".pkl", ".pickle")
# They hold objects that stay undecoded, or geometry that the upgrade would hand to another decoder.
NOT_UPGRADED = ("controller", "characteristic", "bus_geodata", "line_geodata")


@contextmanager
def quietly() -> Iterator[None]:
    """Keep pandapower's warnings and log lines from the user."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)


def read_net(path: Path) -> Net:
    """The network in a .json or .xlsx file that pandapower 2 or 3 saved. Nothing in the file is run."""
    path = Path(path)
    data = read_bytes(path)
    if path.suffix.lower() in PICKLES or data.startswith(b"\x80"):
        raise InputError(
            f"{path}: is a pickle, and loading one can run any code. If you trust it, convert it with "
            'pandapower.to_json(pandapower.from_pickle(file), "network.json")'
        )
    notes: list[str] = []
    try:
        with quietly():
            if path.suffix.lower() in (".xlsx", ".xlsm", ".xls"):
                import pandapower

                entries, cells = read_workbook(path, pandapower.create_empty_network(), notes)
                return _network(entries, notes, path, cells)
            return _network(_read_json(decode(data, path, notes), path), notes, path)
    except InputError:
        raise
    except Exception as error:  # pandas, openpyxl and pandapower each fail in their own way on a damaged file
        raise InputError(
            f"{path}: is damaged, or is not a pandapower network ({type(error).__name__}: {error!s:.200})"
        ) from None


def _read_json(text: str, path: Path) -> dict[str, Any]:
    try:
        entries = Decoder(str(path)).parse(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: is not valid JSON: {error.msg}") from None
    if not isinstance(entries, dict) or not isinstance(entries.get("bus"), pd.DataFrame):
        raise InputError(f"{path}: is not a network saved by pandapower.to_json: it has no bus table")
    return entries


def _network(
    entries: dict[str, Any], notes: list[str], path: Path, cells: dict[str, Cells] | None = None
) -> Net:
    import pandapower

    written = _version(entries.get("format_version", entries.get("version")))
    if written < (2, 0):
        raise InputError(f"{path}: names no pandapower version from 2.0 on; save it again with a recent one")
    if written > _version(pandapower.__format_version__):
        raise InputError(f"{path}: is in a newer format than pandapower {pandapower.__version__} reads")
    net = pandapower.create_empty_network()
    net["_acnet_notes"] = notes  # from_net passes them on; pandapower saves no "_" key
    net["_acnet_cells"] = cells or {}
    net.std_types.update(entries.pop("std_types", {}))
    entries["format_version"] = ".".join(map(str, written))
    entries["version"] = pandapower.__version__
    for key in ("sn_mva", "f_hz"):
        if isinstance(entries.get(key), str):
            with suppress(ValueError):  # text that is no number is named when the network is read
                entries[key] = float(entries[key])
    # pandapower's writer parses as JSON any text entry that has "_module" in it.
    net.update(
        {
            key: value
            for key, value in entries.items()
            if not key.startswith("_") and not (isinstance(value, str) and "_module" in value)
        }
    )
    _upgrade(net)
    if written < (3, 0):  # pandapower 3 could not run them without upgrading their attributes
        net["controller"] = net.controller.assign(object=None)
        _refuse_star_taps(net, path)
    return net


def _version(text: object) -> tuple[int, ...]:
    return tuple(int(part) for part in [*re.findall(r"\d{1,6}", str(text)), 0, 0, 0][:3])


def _upgrade(net: Net) -> None:
    """Bring an older network to the installed format, with the physics that it had when it was saved."""
    import pandapower

    aside = {key: net.pop(key) for key in NOT_UPGRADED if key in net}
    places = {key: net[key].pop("geo") for key in ("bus", "line", "bus_dc", "line_dc") if "geo" in net[key]}
    for key in places:
        net[key]["geo"] = None
    flags = {tap: net.trafo.get(f"{tap}_phase_shifter") for tap in ("tap", "tap2")}
    pandapower.convert_format(net)
    for tap, flag in flags.items():
        if flag is not None:  # the upgrade takes an ideal phase shifter with a step in percent for a ratio
            net.trafo.loc[numbers(flag) == 1, f"{tap}_changer_type"] = "Ideal"
    for key, geo in places.items():
        net[key]["geo"] = [json.dumps(cell) if isinstance(cell, dict) else cell for cell in geo]
    _place(net, aside.pop("bus_geodata", None), aside.pop("line_geodata", None))
    net.update(aside)


def _refuse_star_taps(net: Net, path: Path) -> None:
    """Version 2 moves the voltage by another amount than version 3, and at times the other way."""
    reading = Reading(net, str(path))
    table = reading.table("trafo3w")
    moved = np.abs(table.number("tap_pos", np.nan) - table.number("tap_neutral", np.nan)) > 0
    table.refuse(
        moved & table.flag("tap_at_star_point", False) & table.flag("in_service", True),
        "pandapower 2 and 3 disagree on a tap at the star point; check it in version 3 and save it there",
    )
    reading.stop_if_wrong()


def _place(net: Net, buses: pd.DataFrame | None, lines: pd.DataFrame | None) -> None:
    """Move pandapower 2's tables of coordinates into the geo columns."""
    if buses is not None and len(buses):
        xy = np.column_stack([numbers(buses.x), numbers(buses.y)])
        known = np.isfinite(xy).all(axis=1)
        points = dict(zip(buses.index[known], xy[known].tolist(), strict=True))
        net.bus["geo"] = [_geojson("Point", points.get(bus)) for bus in net.bus.index]
    if lines is not None and "coords" in lines and len(lines):
        routes = lines.coords.to_dict()
        net.line["geo"] = [_geojson("LineString", routes.get(line)) for line in net.line.index]


def _geojson(shape: str, coordinates: object) -> str | None:
    return json.dumps({"coordinates": coordinates, "type": shape}) if isinstance(coordinates, list) else None


def network_functions() -> dict[str, Callable[[], Net]]:
    """The functions of pandapower.networks that make a network and need no argument."""
    with quietly():
        from pandapower import networks

    def makes_one(name: str, function: Callable[..., Any]) -> bool:
        needed = [
            given
            for given in inspect.signature(function).parameters.values()
            if given.default is given.empty and given.kind not in (given.VAR_KEYWORD, given.VAR_POSITIONAL)
        ]
        return function.__module__.startswith("pandapower.networks.") and name[0] != "_" and not needed

    return {name: f for name, f in inspect.getmembers(networks, inspect.isfunction) if makes_one(name, f)}


def named_net(name: str) -> Net:
    """The network that the function of this name in pandapower.networks makes."""
    functions = network_functions()
    if name not in functions:
        near = difflib.get_close_matches(name.lower(), functions, n=3)
        near = near or [known for known in functions if name and name.lower() in known][:3]
        hint = f"did you mean {' or '.join(near)}?" if near else "try case33bw or mv_oberrhein"
        raise InputError(f"pandapower:{name}: pandapower.networks has no such network; {hint}")
    with quietly():
        return functions[name]()
