"""Polynomial and piecewise-linear costs."""

from typing import Any

import numpy as np

from acnet.case.devices.base import FREE, Cost
from acnet.case.record import Array
from acnet.errors import listing
from acnet.io.pandapower.reading import Reading, Table

PRICED = ["ext_grid", "gen", "sgen", "load", "storage", "dcline"]
DRAWING = ["load", "storage", "dcline"]
COEFFICIENTS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}


class Costs:
    """Each element's cost of active ("p") and reactive ("q") power, by its device's set point."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.found: dict[tuple[str, str], Cost] = {}
        self.used: set[tuple[str, str]] = set()
        self._polynomials(reading.table("poly_cost"))
        self._pieces(reading.table("pwl_cost"))

    def given(self, table: Table) -> Array:
        return np.array([(name, "p") in self.found for name in table.ids()], dtype=bool)

    def of(self, table: Table, power: str) -> list[Cost]:
        keys = [(name, power) for name in table.ids()]
        self.used.update(keys)
        return [self.found.get(key, FREE) for key in keys]

    def note_unused(self) -> None:
        out = {f"{element}:{index}" for element, rows in self.reading.left_out.items() for index in rows}
        if unused := sorted({name for name, _ in self.found.keys() - self.used} - out):
            self.reading.notes.append(
                f"The cost of {listing(unused)} is not counted: only controllable elements have one."
            )

    def _owners(self, table: Table) -> list[str]:
        kinds = table.text("et")
        table.refuse(~np.isin(kinds, PRICED), f"et must be one of {', '.join(PRICED)}")
        return [f"{kind}:{index}" for kind, index in zip(kinds, table.whole("element").tolist(), strict=True)]

    def _add(self, owner: str, power: str, cost: Cost) -> None:
        if cost == FREE:
            return
        if (owner, power) in self.found:
            self.reading.refuse(f"{owner} has more than one cost")
        elif power == "q" and owner.startswith("dcline"):
            self.reading.refuse(f"{owner}: a cost of reactive power on a DC line is not modelled")
        self.found[owner, power] = cost

    def _polynomials(self, table: Table) -> None:
        owners, kinds = self._owners(table), table.text("et")
        sign = np.where(np.isin(kinds, DRAWING), -1.0, 1.0)
        for power, columns in COEFFICIENTS.items():
            c0, c1, c2 = (table.number(column, 0.0) * sign for column in columns)
            table.note(
                (sign < 0) & ((c0 != 0) | (c2 != 0)),
                "the constant and quadratic terms count with a minus sign, as in pandapower's OPF.",
            )
            c1 = np.where(kinds == "dcline", -c1, c1)  # its set point is what it draws
            costs = table.records(Cost, per_h=c0, per_mwh=c1, per_mw2h=c2)
            for owner, cost in zip(owners, costs, strict=False):
                self._add(owner, power, cost)

    def _pieces(self, table: Table) -> None:
        owners, powers = self._owners(table), table.text("power_type")
        table.refuse(~np.isin(powers, ["p", "q"]), "power_type must be p or q")
        cells = table.frame["points"].tolist() if "points" in table.frame else [None] * len(table)
        curves = [
            _curve(cell, owner.startswith(("load", "storage")))
            for cell, owner in zip(cells, owners, strict=True)
        ]
        table.refuse(
            np.array([not curve for curve in curves], dtype=bool),
            "points must be a list of [from, to, price], each starting where the last one ends",
        )
        for owner, power, cost in zip(owners, powers, table.records(Cost, points=curves), strict=False):
            self._add(owner, power, cost)


def _curve(pieces: Any, mirrored: bool) -> tuple[tuple[float, float], ...]:
    """The corners of a cost whose first piece, extended, passes through the origin. Empty if malformed."""
    try:
        low, high, price = np.array(pieces, dtype=float).T
    except (TypeError, ValueError, OverflowError):
        return ()
    if low.ndim != 1 or not len(low) or np.any(low[1:] != high[:-1]) or not np.all(low < high):
        return ()
    power, money = np.r_[low[0], high], np.cumsum(np.r_[low[0] * price[0], (high - low) * price])
    return tuple(sorted(zip((-power if mirrored else power).tolist(), money.tolist(), strict=True)))
