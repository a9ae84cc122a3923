"""What the input calls its elements, and where its lines run."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import KINDS
from acnet.case.grid import Grid
from acnet.case.record import Id

if TYPE_CHECKING:
    import pandas as pd

_BUS_COLUMNS = ("bus", "from_bus", "to_bus")


@dataclass(frozen=True)
class Labels:
    """What a pandapower net has and a case does not keep. The keys are ids as text."""

    devices: dict[str, str] = field(default_factory=dict)
    routes: dict[str, list[list[float]]] = field(default_factory=dict)
    length_km: dict[str, float] = field(default_factory=dict)
    grid: Grid | None = None  # as it was read, where a result has only what an outage leaves of it

    def dumped(self) -> dict[str, Any]:
        """In JSON's types, and without what is empty."""
        grid = self.grid and self.grid.model_dump(mode="json", exclude_defaults=True)
        return {key: value for key, value in (vars(self) | {"grid": grid}).items() if value}

    @staticmethod
    def read(dumped: dict[str, Any]) -> "Labels":
        return replace(Labels(**dumped), grid=Grid(**dumped["grid"]) if "grid" in dumped else None)

    @staticmethod
    def of(net: Any, case: Case) -> "Labels":
        if net is None:
            return Labels()
        rows = {d.name: found.groups() for d in case.devices if (found := re.match(r"(\w+):(\d+)", d.name))}
        names = {table: _column(net, table, "name") for table in {table for table, _ in rows.values()}}
        devices = {key: names[table].get(int(row)) for key, (table, row) in rows.items()}
        routes = {str(line): _route(geo) for line, geo in _column(net, "line", "geo").items()}
        return Labels(
            {key: str(name) for key, name in devices.items() if name not in (None, "")},
            {line: route for line, route in routes.items() if route},
            {str(line): float(km) for line, km in _column(net, "line", "length_km").items() if km < np.inf},
        )


def labels_of(result: Any) -> Labels:
    """Those that were kept with a result, or else those of its net."""
    return result._labels or Labels.of(result._net, result._case)


def _column(net: Any, table: str, column: str) -> dict[int, Any]:
    frame = net.get(table)
    return frame[column].dropna().to_dict() if column in getattr(frame, "columns", ()) else {}


def _route(geo: Any) -> list[list[float]]:
    with suppress(ValueError, TypeError, LookupError):
        points = np.array((json.loads(geo) if isinstance(geo, str) else geo)["coordinates"], dtype=float)
        if points.ndim == 2 and min(points.shape) > 1 and np.isfinite(points).all():
            return points[:, :2].tolist()
    return []


class Names:
    """The names that the input gives beside the ids, for tables and for sentences."""

    def __init__(self, result: Any) -> None:
        case, labels = result._case, labels_of(result)
        self.devices, grid = labels.devices, labels.grid or case.grid
        self.buses, self.branches = _named(grid.buses if grid else ()), _named(grid.branches if grid else ())
        # By what messages call them, such as "bus 7".
        self._of_elements = {d.label: name for d in case.devices if (name := self.devices.get(d.name))}
        self._of_elements |= {f"bus {key}": name for key, name in self.buses.items()}
        self._of_elements |= {f"branch {key}": name for key, name in self.branches.items()}

    def in_tables(self, tables: "dict[str, pd.DataFrame]") -> "dict[str, pd.DataFrame]":
        """Each column of ids is followed by one of their names, if any has one."""
        for title, table in tables.items():
            for column, added, names in self._columns(title, table):
                if names and column in table and added not in table:
                    codes, ids = table[column].astype(str).factorize()
                    found = np.array([*(self._name(names, key, column) for key in ids), None], object)
                    if found.any():
                        table.insert(list(table).index(column) + 1, added, found[codes])
        return tables

    def _columns(self, title: str, table: "pd.DataFrame") -> Iterator[tuple[str, str, dict[str, str]]]:
        if title.removesuffix("_summary") in KINDS or {"kind", "name"} <= set(table):
            yield "name", "label", self.devices
        for column in _BUS_COLUMNS:
            if not (column == "bus" and title in ("bus", "buses")):  # these have it as their name
                yield column, f"{column}_name", self.buses
        if title != "branch":
            yield "branch", "branch_name", self.branches
        for column in ("element", "outage", "limit"):
            yield column, f"{column}_name", self._of_elements

    @staticmethod
    def _name(names: dict[str, str], key: str, column: str) -> str | None:
        if column == "limit":  # such as: upper voltage at bus 7
            return names.get(" ".join(key.split(" ")[-2:]))
        return names.get(key) or names.get(key.removesuffix(".0"))  # an empty cell makes floats of numbers

    def in_text(self, text: str) -> str:
        """With each element's name after its id, as in: bus 7 (Mill Lane). A list of ids stays as it is."""

        def named(found: re.Match[str]) -> str:
            name = found["id"] and self._of_elements.get(f"{found['kind'].lower()} {found['id']}")
            return f"{found[0]} ({name})" if name and name not in text else found[0]

        return self._mention.sub(named, text) if self._of_elements else text

    @cached_property
    def _mention(self) -> re.Pattern[str]:
        """A name may itself hold words like "bus 7", which are passed over."""
        kinds = "|".join(["bus", "branch", *map(re.escape, KINDS)])
        mention = rf"(?<![\w.])(?P<kind>{kinds}|^Bus|^Branch) (?P<id>\w+(?:[:.-]\w+)*+)"
        alike = sorted({name for name in self._of_elements.values() if re.search(mention, name)}, key=len)
        passed = "".join(rf"{re.escape(name)}(?!\w)|" for name in reversed(alike))
        return re.compile(rf"{passed}{mention}(?!\w| \(|(?:,| and) \S*\d)")


def _named(elements: Iterable[Any]) -> dict[str, str]:
    pairs: Iterator[tuple[Id, str | None]] = ((one.id, one.name) for one in elements)
    return {str(key): name for key, name in pairs if name and name != str(key)}
