"""What holds a voltage: external grids, generators, DC lines and extended wards. Also the costs of units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from acnet.case.devices import DcLine, ExternalGrid, Generator
from acnet.case.devices.base import FREE, Cost
from acnet.case.feeding import links
from acnet.case.grid import Branch, Source
from acnet.case.record import Array
from acnet.errors import listing
from acnet.graph import components
from acnet.io.formats.pandapower.reading import NetTable, Reading

PRICED = ["ext_grid", "gen", "sgen", "load", "storage", "dcline"]
DRAWING = ["load", "storage", "dcline"]
COEFFICIENTS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")


class Costs:
    """Each element's cost of active ("p") and reactive ("q") power, by its device's set point."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.found: dict[tuple[str, str], Cost] = {}
        self.used: set[tuple[str, str]] = set()
        self._polynomials(reading.table("poly_cost"))
        self._pieces(reading.table("pwl_cost"))

    def given(self, table: NetTable) -> Array:
        return np.array([(name, "p") in self.found for name in table.ids()], dtype=bool)

    def of(self, table: NetTable, power: str) -> list[Cost]:
        keys = [(name, power) for name in table.ids()]
        self.used.update(keys)
        return [self.found.get(key, FREE) for key in keys]

    def note_unused(self) -> None:
        out = {f"{element}:{index}" for element, rows in self.reading.left_out.items() for index in rows}
        if unused := sorted({name for name, _ in self.found.keys() - self.used} - out):
            self.reading.notes.append(
                f"The cost of {listing(unused)} is not counted: only controllable elements have one."
            )

    def _owners(self, table: NetTable) -> list[str]:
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

    def _polynomials(self, table: NetTable) -> None:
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

    def _pieces(self, table: NetTable) -> None:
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
        table.note(
            np.isin(table.text("et"), DRAWING) & np.array([len(curve) > 2 for curve in curves], dtype=bool),
            "its pieces are taken as written, for the power that is drawn. pandapower's OPF puts their ends "
            "at the opposite power.",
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


def limited(table: NetTable, quantity: str) -> Array:
    return np.isfinite(table.limit(f"min_{quantity}")) | np.isfinite(table.limit(f"max_{quantity}"))


def enforced(table: NetTable, quantity: str) -> Array:
    """A set point, within its limits if the power flow options say so."""
    values = table.number(quantity)
    if not (table.element in ("gen", "sgen") and table.reading.options.get(f"enforce_{quantity[0]}_lims")):
        return values
    return np.fmin(np.fmax(values, table.limit(f"min_{quantity}")), table.limit(f"max_{quantity}"))


def _first_in_island(sources: list[int], branches: Sequence[Branch]) -> Array:
    """Which of these buses no earlier one is connected to."""
    island = components(links(b for b in branches if b.closed) if len(sources) > 1 else (), sources)
    return ~pd.Index([island[bus] for bus in sources]).duplicated()


def _turned(cost: Cost, loss_share: float, loss_mw: float) -> Cost:
    """A DC line is priced by what it draws at from_bus. Running back, that is loss_mw less its kept share."""
    kept = 1 - loss_share
    if cost == FREE or kept <= 0:
        return cost
    return Cost(
        per_h=cost.per_h + loss_mw * (cost.per_mwh + loss_mw * cost.per_mw2h),
        per_mwh=-kept * (cost.per_mwh + 2 * loss_mw * cost.per_mw2h),
        per_mw2h=kept**2 * cost.per_mw2h,
        points=tuple(((loss_mw - drawn) / kept, money) for drawn, money in reversed(cost.points)),
    )


class Supply:
    def __init__(self, reading: Reading, costs: Costs) -> None:
        self.reading, self.costs = reading, costs
        self.grids, self.gens = reading.in_service("ext_grid", "bus"), reading.in_service("gen", "bus")
        self.links = reading.in_service("dcline", "from_bus", "to_bus")
        self.slack = self.gens.flag("slack", False)
        # A gen is controllable by default, so one made for a plain power flow would be free and boundless.
        marked = self.gens.flag("controllable", True)
        self.free = marked & (limited(self.gens, "p_mw") | costs.given(self.gens))
        self.gens.note(marked & ~self.free, "held at p_mw and vm_pu, having no cost and no limit on p_mw.")

    def set_points(self) -> pd.DataFrame:
        """Of each external grid and generator: bus, vm_pu, va_degree, whether it is held, and is a source."""
        grids, gens = self.grids, self.gens
        angle = grids.number("va_degree", 0.0) * bool(
            self.reading.options.get("calculate_voltage_angles", True)
        )
        columns = {
            "bus": (grids.whole("bus"), gens.whole("bus")),
            "vm_pu": (grids.positive("vm_pu"), gens.positive("vm_pu")),
            "va_degree": (angle, np.zeros(len(gens))),
            "held": (~grids.flag("controllable", False), ~self.free),
            "source": (np.ones(len(grids), dtype=bool), self.slack),
        }
        return pd.DataFrame({key: np.concatenate(parts) for key, parts in columns.items()})

    def sources(self, nodes: Array, branches: Sequence[Branch]) -> list[Source]:
        reading, points, links = self.reading, self.set_points(), self.links
        converters = (
            pd.DataFrame({"bus": links.whole(f"{end}_bus"), "vm_pu": links.positive(f"vm_{end}_pu")})
            for end in ("from", "to")
        )
        voltages = pd.concat([points[["bus", "vm_pu"]], *converters], ignore_index=True)
        for frame in (points, voltages):
            frame["node"] = nodes[reading.buses.rows_of(frame.bus.to_numpy())]
        for column, rows in (("vm_pu", voltages), ("va_degree", points[: len(self.grids)])):
            clash = ~np.isclose(rows[column], rows.groupby("node")[column].transform("first"), equal_nan=True)
            reading.buses.refuse(
                np.isin(reading.buses.index, rows.bus[clash]), f"{column} is set to two values"
            )
        if not points.source.any():
            reading.refuse("there is no source: no ext_grid, and no gen with slack=True, is in service")
        points["held"] = points.groupby("bus").held.transform("any")
        points["va_degree"] = points[points.source].groupby("node").va_degree.transform("first")
        first = points[points.source].drop_duplicates("bus")
        table = reading.buses.take(reading.buses.rows_of(first.bus.to_numpy()))
        leads = _first_in_island(first.bus.tolist(), branches)
        table.note(
            ~leads & ~first.node.duplicated().to_numpy(),
            "another source feeds the same island. As in pandapower's OPF, an optimization may move "
            "this one's angle, and so decide its power.",
        )
        return table.records(
            Source,
            bus=first.bus.to_numpy(),
            vm_pu=first.vm_pu.to_numpy(),
            va_degree=first.va_degree.to_numpy(),
            holds_voltage=first.held.to_numpy(),
            holds_angle=leads,
        )

    def _unit(self, table: NetTable) -> dict[str, Any]:
        common = {"name": table.ids(), "bus": table.whole("bus"), "vm_pu": table.positive("vm_pu")}
        costs = {"cost": self.costs.of(table, "p"), "reactive_cost": self.costs.of(table, "q")}
        return common | costs | {key: table.limit(key) for key in LIMITS}

    def external_grids(self) -> list[ExternalGrid]:
        return self.grids.records(ExternalGrid, **self._unit(self.grids))

    def generators(self) -> list[Generator]:
        table, fields = self.gens, self._unit(self.gens)
        p_mw = enforced(table, "p_mw") * table.number("scaling", 1.0)
        for key in ("min_p_mw", "max_p_mw"):
            fields[key] = np.where(self.free | self.slack, fields[key], p_mw)
        return table.records(Generator, p_mw=p_mw, holds_voltage=~self.free, **fields)

    def dc_lines(self) -> list[DcLine]:
        table = self.links
        p_mw, loss_mw = table.number("p_mw"), table.number("loss_mw", 0.0)
        back = (p_mw < 0) | ((p_mw == 0) & (loss_mw != 0))  # pandapower takes an idle line's loss at from_bus
        table.note(back, "runs from to_bus to from_bus, as p_mw is not positive.")
        fields = {}
        for end, other in (("from", "to"), ("to", "from")):
            for key in ("min_q_{}_mvar", "max_q_{}_mvar", "vm_{}_pu", "{}_bus"):
                read = table.whole if "bus" in key else table.positive if "vm" in key else table.limit
                fields[key.format(end)] = np.where(back, read(key.format(other)), read(key.format(end)))
        share = table.number("loss_percent", 0.0) / 100
        rows = zip(self.costs.of(table, "p"), back.tolist(), share.tolist(), loss_mw.tolist(), strict=True)
        return table.records(
            DcLine,
            name=table.ids(),
            bus=fields.pop("from_bus"),
            p_mw=np.abs(p_mw),
            max_p_mw=table.limit("max_p_mw"),
            loss_share=share,
            loss_mw=loss_mw,
            cost=[_turned(cost, *losses) if turned else cost for cost, turned, *losses in rows],
            **fields,
        )


def ward_sources(xwards: NetTable) -> list[Generator]:
    return xwards.records(
        Generator,
        name=xwards.ids(":source"),
        bus=xwards.ids(),
        vm_pu=xwards.positive("vm_pu"),
        holds_voltage=True,
        max_p_mw=0.0,
        min_q_mvar=None,
        max_q_mvar=None,
    )
