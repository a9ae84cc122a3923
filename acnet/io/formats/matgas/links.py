"""GasPowerModels' link file, which feeds generators from deliveries by their heat rate curves."""

import json
import math
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from acnet.case.case import Case
from acnet.case.devices import Generator
from acnet.case.gas import Valve
from acnet.errors import InputError, listing
from acnet.io.formats.matgas.network import NetworkReader
from acnet.io.formats.matgas.tables import Row
from acnet.io.formats.matpower import LinkedGrid
from acnet.io.parsing.limits import MAX_GAS_CASE_BYTES, check_nesting, read_bytes
from acnet.io.parsing.reader import MOST_PROBLEMS
from acnet.io.parsing.text import decode

_CURVE = "heat_rate_curve_coefficients"
_KEYS = ("delivery", "gen", _CURVE, "status")


@dataclass(frozen=True)
class Link:
    place: str
    delivery: int
    gen: int  # its row
    curve: tuple[float, ...]  # MW of fuel: the coefficients of p², p and 1
    in_service: bool


@dataclass(frozen=True)
class Links:
    links: list[Link]
    notes: list[str]


def read_links(path: Path) -> Links:
    notes: list[str] = []
    text = decode(read_bytes(path, MAX_GAS_CASE_BYTES), path, notes)
    check_nesting(text, path)

    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise InputError(f"{path}: the key {key!r} is given twice in one object")
            found[key] = value
        return found

    try:
        part = json.loads(text, object_pairs_hook=once_each, parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: is not valid JSON: {error.msg}") from None
    unread, way = [], ""
    for key in ("it", "dep", "delivery_gen"):
        if not isinstance(part, dict) or not isinstance(part.get(key), dict):
            raise InputError(f"{path}: needs an object {way}{key}")
        unread += [way + other for other in part if other not in (key, "multiinfrastructure")]
        part, way = part[key], f"{way}{key}."
    links, problems = [], []
    for key, entry in part.items():
        try:
            links.append(_link(f"{path}: link {key}", entry))
            unread += [f"{other} of a link" for other in entry if other not in _KEYS]
        except ValueError as error:
            problems.append(f"{path}: link {key}: {error}")
    if problems:
        raise InputError(*problems[:MOST_PROBLEMS])
    if unread:
        notes.append(f"Not read from {path.name}: {listing(list(dict.fromkeys(unread)))}.")
    return Links(links, notes)


def _link(place: str, entry: Any) -> Link:
    if missing := [key for key in _KEYS if not isinstance(entry, dict) or key not in entry]:
        raise ValueError(f"has no {listing(missing)}")
    ids = []
    for key in ("delivery", "gen"):
        value = entry[key].get("id") if isinstance(entry[key], dict) else None
        if not (found := re.fullmatch(r"\s*(-?\d{1,15})(\.0)?\s*", str(value))):
            raise ValueError(f'{key} needs a whole number as its id, as in {{"id": "3"}}')
        ids.append(int(found[1]))
    curve = entry[_CURVE]
    numbers = isinstance(curve, list) and all(type(c) is float and math.isfinite(c) for c in curve)
    if not numbers or len(curve) != 3 or min(curve[1:]) < 0:
        raise ValueError(f"{_CURVE} needs three numbers, of which only the first may be negative")
    if entry["status"] not in (0, 1):
        raise ValueError("status must be 0 or 1")
    return Link(place, ids[0], ids[1], tuple(watt / 1e6 for watt in curve), bool(entry["status"]))


def linked(network: NetworkReader, grid: LinkedGrid, given: Links) -> Case:
    """Each generator draws at its delivery's junction, in place of that delivery."""
    _check(network, grid, given.links)
    units, remarks = grid.generators, network.remarks
    deliveries = {row.id: row for row in network.live["delivery"]}
    changed: dict[str, Generator | None] = {}
    fed: dict[int, list[Generator]] = defaultdict(list)
    for link in (link for link in given.links if link.gen in units):
        unit = units[link.gen]
        if not link.in_service:
            changed[unit.name] = None
            remarks["Left out, as its link is out of service: {}."].append(unit.name)
        elif link.delivery not in deliveries:
            changed[unit.name] = unit.replace(min_p_mw=0.0, max_p_mw=0.0, p_mw=0.0)
            remarks["Held at 0 MW, as its delivery is out of service: {}."].append(unit.name)
        elif link.curve[0] and unit.max_p_mw is None:
            raise InputError(f"{link.place}: a quadratic heat rate needs a finite PMAX in gen row {link.gen}")
        else:
            rise, rate, idle = link.curve
            fed[link.delivery].append(
                unit.replace(heat_rate_rise_per_mw=rise, heat_rate=rate, no_load_fuel_mw=idle)
            )
            text = "Taken as given, though it is an efficiency above 100%: the heat rate of {}."
            remarks[text] += [unit.name] * (rate < 1)
    for delivery, burners in fed.items():
        node = _outlet(network, deliveries[delivery], burners)
        changed |= {unit.name: unit.replace(gas_node=node) for unit in burners}
    gas = network.case(linked=fed)
    devices = (changed.get(device.name, device) for device in grid.case.devices)
    notes = (*grid.case.notes, *gas.notes, *given.notes)
    return grid.case.replace(gas=gas.gas, devices=(*filter(None, devices), *gas.devices), notes=notes)


def _check(network: NetworkReader, grid: LinkedGrid, links: list[Link]) -> None:
    file, seen = network.file, set()
    deliveries = {row.id for row in file.rows["delivery"]}
    if links and not file.top.has("energy_factor"):
        file.top.fault("energy_factor is missing, which turns the generators' fuel into gas")
    for link in links:
        if link.delivery not in deliveries:
            file.problems.append(f"{link.place}: {file.path.name} has no delivery {link.delivery}")
        if not 1 <= link.gen <= len(grid.gen):
            file.problems.append(f"{link.place}: {grid.path.name} has no gen row {link.gen}")
        elif link.gen in seen:
            file.problems.append(f"{link.place}: gen {link.gen} has a link already, and can have only one")
        seen.add(link.gen)
    file.stop_at_problems()


def _outlet(network: NetworkReader, row: Row, burners: list[Generator]) -> int | str:
    """The node that they draw from. Where the delivery's limits can bind, it lies behind an open valve."""
    (low, high), junction = network.traded_range(row), network.nodes[row.whole("junction_id")]
    if row.has("bid_price"):
        network.remarks["As in GasPowerModels, no bid_price is earned at {}."].append(row.label)
    if not row.flag("is_dispatchable"):
        # GasPowerModels would draw the fixed flow, and yet give the generators no fuel.
        text = "Not dispatchable in the file, but what its generators burn takes the place of its flow: {}."
        network.remarks[text].append(row.label)
        return junction.id
    most_mw = 0.0
    for unit in burners:
        p, rate = max(unit.rating_mw, 0.0), unit.heat_rate or 0.0
        most_mw += unit.no_load_fuel_mw + (rate + max(unit.heat_rate_rise_per_mw, 0.0) * p) * p
    if low <= 0 and most_mw / network.units.gas.energy_mwh_per_m3 <= high:
        return junction.id
    network.parts["nodes"].append(junction.replace(id=row.name))
    flows = {"min_flow_m3_per_h": max(low, 0.0), "max_flow_m3_per_h": high}
    network.parts["valves"] += row.make(
        Valve, id=row.name, from_node=junction.id, to_node=row.name, state="open", **flows
    )
    return row.name
