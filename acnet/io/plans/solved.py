"""Another tool's solution of a grid, laid over the case. Elements are found by where they are connected."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from math import inf, isclose, nan
from typing import Any

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import DcLine, Device, Inverter, Load, Shunt, Unit
from acnet.case.grid import Branch
from acnet.case.record import Id
from acnet.errors import InputError, listing
from acnet.io.parsing.reader import MOST_PROBLEMS, Reader
from acnet.io.parsing.text import squeeze
from acnet.io.plans.implied import shed
from acnet.io.plans.names import Target, Vocabulary, nearest
from acnet.io.plans.objects import Values

Figures = dict[str, float]
_REACTIVE = ("q_", "vm_")  # how the columns begin that a DC model has no word on
_AGREEMENT = 1e-3  # other tools round their data


@dataclass
class Element:
    """A bus, branch, unit, load, shunt or dc_line, with the id that acnet's reader of the tool gives it.

    A unit's or a load's power is what it delivers. A link's active power is what flows into it at each end.
    Only a bus has a voltage. A unit that had to hold a rounded one would pass its reactive limits.
    """

    family: str
    id: Id
    buses: tuple[Id, ...]
    figures: Figures = field(default_factory=dict)
    live: bool = True
    name: str | None = None  # of a bus
    size: float | None = None  # its most power, which tells the units at one bus apart


def is_lossless(elements: Sequence[Element]) -> bool:
    """Whether the flows are a DC model's: there are some, none is reactive, and none is lost."""
    rows = [one.figures for one in elements if one.family == "branch" and one.live]
    columns = ("p_from_mw", "p_to_mw", "q_from_mvar")
    p, back, q = (np.array([row.get(column, nan) for row in rows]) for column in columns)
    return bool((np.abs(p) > 0).any() and not ((np.abs(q) > 0) | (np.abs(p + back) > 1e-9)).any())


class Solved:
    """`name` is the source's, for messages. A `linear` solution has no voltage or reactive power."""

    def __init__(self, name: str, linear: bool, case: Case, words: Vocabulary, reader: Reader) -> None:
        if case.grid is None:
            raise InputError(f"{name}: is a solved power grid, but the case has none")
        if case.periods != 1:
            raise InputError(
                f"{name}: is solved for one period, but the case has {case.periods}; "
                "give a table with a row for each period"
            )
        self.name, self.linear, self.case, self.grid = name, linear, case, case.grid
        self.words, self.reader = words, reader
        self.remarks: dict[str, list[object]] = defaultdict(list)
        self.missed = 0

    def values(self, elements: Sequence[Element]) -> Iterator[Values]:
        buses = self._buses(elements)
        for one in elements:
            if one.family == "bus" and one.id in buses:
                yield from self._stated("bus", buses[one.id], one.figures)
            elif one.family == "bus" and one.live:
                self._unknown(one, [bus.id for bus in self.grid.buses])
        if self.missed:  # all that is connected to these buses would only be listed too
            return
        others = [one for one in elements if one.family != "bus" and all(b in buses for b in one.buses)]
        for one in others:
            one.buses = tuple(buses[bus] for bus in one.buses)
        for one, own in self._pairs(others):
            if isinstance(own, Branch):
                yield from self._stated("branch", own.id, self._branch(one, own))
            else:
                yield from self._stated(own.kind, own.name, self._device(one, own))
        if self.linear:
            self.reader.notes.append(
                f"{self.name} is a DC solution, so it states no reactive power and no voltage magnitude."
            )
        self.reader.notes += [f"{self.name} {text}: {listing(ids)}." for text, ids in self.remarks.items()]

    def _stated(self, table: str, key: Id, figures: Figures) -> Iterator[Values]:
        for name, value in figures.items():
            column = self.words.columns(table).get(squeeze(name))
            if column is None or value != value or (self.linear and name.startswith(_REACTIVE)):
                continue
            if abs(value) == inf:
                self.reader.fail(f"{self.name}: {name} of {table} {key} is infinite")
            if name == "va_degree" and abs(value) > 180:  # a DC model adds up phase shifts
                value = (value + 180) % 360 - 180
            yield Values(Target(table, key, column), np.array([value + 0.0]), self.name)

    def _buses(self, elements: Sequence[Element]) -> dict[Id, Id]:
        """The case's id of each bus. Tools that renumber buses keep the old numbers as names."""
        theirs = [one for one in elements if one.family == "bus"]
        ends = [one.buses for one in elements if one.family == "branch" and one.live]
        links = {frozenset((branch.from_bus, branch.to_bus)) for branch in self.grid.branches}
        tries = []
        for own in ("id", "name"):
            ids = {str(word): bus.id for bus in self.grid.buses if (word := getattr(bus, own)) is not None}
            for key in ("id", "name"):
                found = {one.id: ids[word] for one in theirs if (word := str(getattr(one, key))) in ids}
                tries += [found] * (len({*found.values()}) == len(found))
        best = max(tries, key=lambda found: sum(frozenset(map(found.get, pair)) in links for pair in ends))
        if best is not tries[0]:
            self.reader.notes.append(f"{self.name} has other bus numbers, so buses were matched by name.")
        return best

    def _pairs(self, elements: Sequence[Element]) -> Iterator[tuple[Element, Any]]:
        members: dict[str, dict[Id, Any]] = defaultdict(dict, branch={b.id: b for b in self.grid.branches})
        families = {device.name: _family(device) for device in self.case.devices}
        for device in self.case.devices:
            members[families[device.name]][device.name] = device
        places: dict[Hashable, tuple[list[Element], dict[Id, Any]]] = defaultdict(lambda: ([], {}))
        for family, rows in members.items():
            for key, own in rows.items() if family else ():
                ends = (own.from_bus, own.to_bus) if family == "branch" else own.buses
                places[family, frozenset(ends)][1][key] = own
        for one in elements:
            # A load that can be controlled is a unit, and may be so on one side only.
            if one.family in ("unit", "load") and families.get(str(one.id)) in ("unit", "load"):
                one.family = families[str(one.id)]
            places[one.family, frozenset(one.buses)][0].append(one)
        for theirs, ours in places.values():
            keys = self._keys(theirs, ours)
            for one in theirs:
                if one.id in keys:
                    yield one, ours[keys[one.id]]
                elif one.live and one.family in ("load", "shunt"):
                    self.remarks["has a load or a shunt that the case lacks"].append(one.id)
                elif one.live:
                    self._unknown(one, list(members[one.family]))
            for key in (key for key in ours if key not in keys.values()):
                what = "branch " if isinstance(ours[key], Branch) else ""
                self.remarks["says nothing on these parts of the case"].append(f"{what}{key}")

    def _keys(self, theirs: list[Element], ours: dict[Id, Any]) -> dict[Id, Id]:
        """Among those of one family at one place. Row numbers shift once idle rows are deleted."""
        same = {one.id: one.id for one in theirs if one.id in ours}
        live = [one for one in theirs if one.live]
        if len(same) == len(ours) and all(one.id in same for one in live):
            return same
        for some in (some for some in (theirs, live) if len(some) == len(ours)):
            keys, sizes = list(ours), {key: vars(own).get("max_p_mw") or 0.0 for key, own in ours.items()}
            if sorted(sizes.values()) == sorted(one.size or 0.0 for one in some):
                some, keys = (
                    sorted(some, key=lambda one: one.size or 0.0),
                    sorted(keys, key=sizes.__getitem__),
                )
            if len(some) > 1 and some[0].family == "unit" and len(same) < len(ours):
                text = "has other names for units that share a bus, which were paired by size and order"
                self.remarks[text] += [f"{one.id} as {key}" for one, key in zip(some, keys, strict=True)]
            return {one.id: key for one, key in zip(some, keys, strict=True)}
        return same

    def _unknown(self, one: Element, known: list[Id]) -> None:
        self.missed += 1
        near = nearest(str(one.id), list(map(str, known))) if self.missed <= MOST_PROBLEMS else ""
        where = " and ".join(map(str, one.buses))
        where = f" {'between' if len(one.buses) > 1 else 'at'} bus {where}" if where else ""
        if one.id in known:
            near = f"; its own {one.id} is connected elsewhere"
        self.reader.fail(f"{self.name}: the case has no {one.family} {one.id}{where}{near}")

    def _branch(self, one: Element, branch: Branch) -> Figures:
        figures = dict(one.figures)
        turned = one.buses[0] != branch.from_bus
        position, ratio = figures.pop("tap_position", nan), figures.pop("ratio", nan)
        if ratio == ratio and not turned and not isclose(ratio, branch.ratio, rel_tol=_AGREEMENT):
            tap = min(branch.taps, key=lambda tap: abs(tap.ratio - ratio), default=None)
            if tap and isclose(ratio, tap.ratio, rel_tol=_AGREEMENT):
                position = tap.position
            else:
                self.remarks["has a ratio that the case's transformer lacks"].append(f"branch {branch.id}")
        if branch.tap_position is not None and not (self.linear and position == branch.tap_position):
            figures["tap_position"] = position
        return {"closed": float(one.live)} | (_turned(figures) if turned else figures)

    def _device(self, one: Element, device: Device) -> Figures:
        figures = dict(one.figures)
        if isinstance(device, Shunt):
            step = figures.get("step", nan) if one.live else 0.0
            return {} if step == device.step and (self.linear or not device.controllable) else {"step": step}
        if isinstance(device, DcLine):
            figures = figures if one.buses[0] == device.bus else _turned(figures)
            figures["p_mw"] = figures.pop("p_from_mw", nan)
            return figures if one.live else {"p_mw": 0.0, "q_from_mvar": 0.0, "q_to_mvar": 0.0}
        if not one.live:
            figures = {"p_mw": 0.0, "q_mvar": 0.0}
        if isinstance(device, Load):
            return self._load(device, -figures.get("p_mw", nan))
        if isinstance(device, Unit) and (device.committable or not one.live):
            figures["on"] = float(one.live)
        return figures

    def _load(self, load: Load, served: float) -> Figures:
        demand = float(np.ravel(load.p_mw)[0])
        lack = float(shed(demand, np.array(served))) if load.shed_price_per_mwh is not None else 0.0
        if abs(demand - lack - served) > _AGREEMENT * abs(demand) + 1e-6:
            self.remarks["was solved for another demand than the case has"].append(load.name)
        return {} if load.shed_price_per_mwh is None else {"shed_mw": lack}


def _family(device: Device) -> str:
    if isinstance(device, Load | Shunt | DcLine):
        return device.kind
    return "unit" if isinstance(device, Inverter) else ""


def _turned(figures: Figures) -> Figures:
    """Of a link that runs the other way in the case."""
    return {
        name.replace("_from_", "_to_") if "_from_" in name else name.replace("_to_", "_from_"): value
        for name, value in figures.items()
    }
