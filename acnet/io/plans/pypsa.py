"""What PyPSA decided, from the folder of `export_to_csv_folder`. See docs/reference/pypsa.md."""

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import Chp, DcLine, Device, Generator, Load, Market, Renewable, Store
from acnet.case.grid import Branch, Grid
from acnet.case.plan import Plan
from acnet.case.record import Array, Id, series
from acnet.errors import InputError
from acnet.graph import components
from acnet.io.formats.pypsa.folder import BRANCHES, DEVICES, Components, Export
from acnet.io.parsing.values import Names, label
from acnet.io.plans.names import nearest

_KINDS: dict[str, tuple[type[Device], ...]] = {
    "generators": (Generator, Renewable, Market, Chp),
    "loads": (Load,),
    "storage_units": (Store,),
    "stores": (Store,),
    "links": (DcLine,),
}
# The names that our readers give what PyPSA's importers make generators of, in the importers' order.
_IMPORTED = re.compile(r"(gen|sgen|ext_grid):\d+")
_IMPORT_ORDER = ("gen", "sgen", "ext_grid")
_ROUND_OFF = 1e-6


def pypsa_plan(path: Path, case: Case, notes: list[str] | None = None) -> Plan:
    export = Export(path)
    if not export.solved:
        raise InputError(
            f"{path}: holds no solution; export the network after n.optimize(), n.lpf() or n.pf()"
        )
    if case.grid is None:
        raise InputError(f"{path}: is a plan for a power grid, but the case has none")
    plan = _Solution(export, case, case.grid).read()
    export.reader.finish()
    if notes is not None:
        notes += [note for note in dict.fromkeys(export.reader.notes) if note not in (*notes, *case.notes)]
    return plan


def _periods(export: Export, case: Case) -> list[int]:
    """The snapshot of each period: by its time where both have dates, or else by its position."""
    place = export.path / "snapshots.csv"
    if case.periods > 1 and not math.isclose(export.hours, case.period_h, rel_tol=1e-3):
        raise InputError(
            f"{place}: by their weighting its snapshots last {export.hours:g} h, "
            f"but the case's periods last {case.period_h:g} h"
        )
    if export.times and case.starts and len(case.starts[0]) > len("00:00:00+00:00"):
        starts = [datetime.fromisoformat(text) for text in case.starts]
        zoned = bool(starts[0].tzinfo and export.times[0].tzinfo)
        ours, theirs = ([t if zoned else t.replace(tzinfo=None) for t in ts] for ts in (starts, export.times))
        first = theirs.index(ours[0]) if ours[0] in theirs else export.periods
        if first + case.periods > export.periods:
            raise InputError(
                f"{place}: runs from {export.labels[0]} to {export.labels[-1]}, "
                f"but the case from {case.starts[0]} to {case.starts[-1]}"
            )
        return list(range(first, first + case.periods))
    if export.periods != case.periods:
        raise InputError(f"{place}: has {export.periods} snapshots, but the case has {case.periods} periods")
    return list(range(case.periods))


def _in_order(theirs: dict[int, Hashable], ours: Sequence[tuple[Hashable, Any]]) -> dict[int, Any]:
    """Pair elements by their place, in the order of their tables, wherever both sides have equally many."""
    left, right = defaultdict(list), defaultdict(list)
    for k, place in theirs.items():
        left[place].append(k)
    for place, element in ours:
        right[place].append(element)
    alike = (place for place in left if len(left[place]) == len(right[place]))
    return {k: element for place in alike for k, element in zip(left[place], right[place], strict=True)}


class _Solution:
    def __init__(self, export: Export, case: Case, grid: Grid) -> None:
        self.export, self.case, self.grid = export, case, grid
        self.periods, self.ac = _periods(export, case), export.has_ac_flow
        self.plan: Plan = {}
        # PyPSA's importer joins the buses on either side of a closed switch.
        couplers = [(b.from_bus, b.to_bus) for b in grid.branches if b.kind == "switch" and b.closed]
        self.node = components(couplers, (bus.id for bus in grid.buses))
        self.bus = self._buses()
        self.taken: set[str] = set()

    def read(self) -> Plan:
        self._generators()
        self._stores("storage_units", "state_of_charge")
        self._stores("stores", "e")
        self._links()
        self._loads()
        processes = self.export["processes"]
        processes.refuse(processes.active, "a process is not modelled")
        if self.grid.branches:
            self._flows()
        self._bus_claims()
        return self.plan

    def _result(self, table: Components, attribute: str, default: float = 0.0) -> Array:
        return table.result(attribute, default)[self.periods]

    def _state(self, kind: str, key: Id, **columns: Array) -> None:
        for column, values in columns.items():
            if not np.isnan(values).all():
                self.plan.setdefault(kind, {}).setdefault(key, {})[column] = values + 0.0

    def _buses(self) -> list[Id | None]:
        """Ours for each of PyPSA's. Its names are our ids or our names, whichever joins them as we do."""
        buses, names = self.grid.buses, self.export["buses"].names
        if len(buses) == 1:
            return [buses[0].id] * len(names)
        ids, by_name = Names("bus", (bus.id for bus in buses)), {label(b.name): b.id for b in buses if b.name}
        joined = {frozenset((self.node[b.from_bus], self.node[b.to_bus])) for b in self.grid.branches}
        tables = [self.export[stem] for stem in BRANCHES]
        ends = [
            pair for table in tables for pair in zip(table.buses("bus0"), table.buses("bus1"), strict=True)
        ]

        def fit(found: list[Id | None]) -> tuple[int, int]:
            agree = (frozenset(self.node.get(found[k]) for k in pair) in joined for pair in ends)
            return sum(agree), len(found) - found.count(None)

        return max([ids.get(name) for name in names], [by_name.get(label(name)) for name in names], key=fit)

    def _places(self, table: Components, attribute: str = "bus") -> list[Hashable]:
        return [self.node.get(self.bus[k]) for k in table.buses(attribute)]

    def _devices(self, table: Components, p: Array) -> Iterator[tuple[int, Any]]:
        """Each component with its device. One that has none is a mistake, unless it is idle or a load."""
        kinds, at = _KINDS[table.stem], self._places(table, "bus0" if table.stem == "links" else "bus")
        imported = {d.name: d for d in self.case.devices if _IMPORTED.fullmatch(d.name)}
        ours: dict[str, Any] = {
            d.name: d
            for d in self.case.devices
            if isinstance(d, kinds) and d.buses and d.name not in self.taken
        }
        ours |= imported if table.stem == "generators" else {}
        names, found, elsewhere = Names("device", ours), {}, {}
        # PYPOWER's generator G0 is row 1 of a MATPOWER case, which may leave out some rows.
        by_row = table.stem == "generators" and "mva_base" in table.columns
        for k in np.flatnonzero(table.active).tolist():
            name = table.names[k]
            row = [f"gen:{int(name[1:]) + 1}"] if by_row and re.fullmatch(r"G\d{1,9}", name) else []
            for key in filter(None, map(names.get, (f"{DEVICES[table.stem]}:{name}", name, *row))):
                if at[k] not in (None, self.node[ours[str(key)].bus]):
                    elsewhere[k] = ours[str(key)]
                elif k not in found and key not in self.taken:
                    found[k] = ours[str(key)]
                    self.taken.add(str(key))
        rest = [d for d in ours.values() if d.name not in self.taken]
        if table.stem != "loads":
            rest = [d for d in rest if d.name in imported and not by_row]
            rest.sort(key=lambda device: _IMPORT_ORDER.index(device.name.partition(":")[0]))
        unnamed = {k: at[k] for k in np.flatnonzero(table.active).tolist() if k not in found}
        placed = _in_order(unnamed, [(self.node[device.bus], device) for device in rest])
        self.taken.update(device.name for device in placed.values())
        if table.stem != "loads":
            pairs = [f"{table.names[k]} is {device.name}" for k, device in sorted(placed.items())]
            self.export.note(f"PyPSA's {table.stem} were matched by their bus and their order: {{}}.", pairs)
        idle: list[str] = []
        free = [name for name in ours if name not in self.taken] or list(ours)
        for count, k in enumerate(k for k in unnamed if k not in placed):
            name = table.names[k]
            if table.stem == "loads" or not (np.abs(p[:, k]) > _ROUND_OFF).any():
                idle.append(name + _nearest(name, free, len(idle)))
            elif k in elsewhere:
                device = elsewhere[k]
                self.export.reader.fail(
                    f"{table.at(k)}: is at another bus than {device.label}, at bus {device.bus}"
                )
            else:
                near = nearest(name, free) if count < 20 else ""
                self.export.reader.fail(f"{table.at(k)}: the case has no such {DEVICES[table.stem]}{near}")
        cause = (
            "match no load of the case" if table.stem == "loads" else "stand idle, and are not in the case"
        )
        self.export.note(f"These of PyPSA's {table.stem} {cause}: {{}}.", idle)
        return iter(sorted((found | placed).items()))

    def _power(self, table: Components, sign: float = 1.0) -> tuple[Array, Array]:
        """What each delivers. Only a non-linear power flow says anything of reactive power."""
        signs = table.static("sign", sign)
        p = signs * self._result(table, "p")
        return p, signs * self._result(table, "q") if self.ac else np.full(p.shape, np.nan)

    def _generators(self) -> None:
        table = self.export["generators"]
        (p, q), status = self._power(table), self._result(table, "status", 1.0)
        commits = table.flag("committable") & self.export.optimized
        whole = np.abs(status - np.round(status)) <= 1e-5
        self.export.note(
            "The status of {} is left open where it is neither 0 nor 1.",
            table.named(commits & ~whole.all(axis=0)),
        )
        # A power flow gives a unit's set point even while the optimum has it off.
        on = np.where(
            whole & ~(self.ac & (np.hypot(p, q) > _ROUND_OFF) & (status < 0.5)), np.round(status), np.nan
        )
        differing = []
        for k, device in self._devices(table, p):
            if isinstance(device, Load):  # a static generator of pandapower's that is not controllable
                differing += [table.names[k]] * self._differs(device, -p[:, k])
                continue
            power = (
                _both_ways(p[:, k], "buy_mw", "sell_mw") if isinstance(device, Market) else {"p_mw": p[:, k]}
            )
            self._state(device.kind, device.name, **power, q_mvar=q[:, k])
            if commits[k] and getattr(device, "committable", False):
                self._state(device.kind, device.name, on=on[:, k])
        self.export.note(
            "The case fixes the power of {} at another value than PyPSA's, and keeps its own.", differing
        )

    def _stores(self, stem: str, level: str) -> None:
        table = self.export[stem]
        (p, q), energy = self._power(table), self._result(table, level, 0.0 if stem == "stores" else np.nan)
        powers = _both_ways(p, "discharge_mw", "charge_mw")
        if not self.ac and self.export.stems & {f"{stem}-p_dispatch", f"{stem}-p_store"}:
            # A linear optimum may charge and discharge at once, to be rid of energy.
            out, into = self._result(table, "p_dispatch"), self._result(table, "p_store")
            if np.allclose(out - into, p, atol=_ROUND_OFF):
                powers = {"discharge_mw": out, "charge_mw": into}
        for k, device in self._devices(table, p):
            self._state(device.kind, device.name, **{key: values[:, k] for key, values in powers.items()})
            if hasattr(device, "max_q_mvar"):
                self._state(device.kind, device.name, q_mvar=q[:, k])
            if self.export.optimized and not self.ac:  # a power flow does not follow the levels
                self._state(device.kind, device.name, e_mwh=energy[:, k])

    def _links(self) -> None:
        table = self.export["links"]
        p, ends = self._result(table, "p0"), self._places(table, "bus1")
        for k, device in self._devices(table, p):
            if ends[k] not in (None, self.node[device.to_bus]):
                self.export.reader.fail(
                    f"{table.at(k)}: ends at another bus than {device.label}, at {device.to_bus}"
                )
            none = np.full(len(p), 0.0 if self.ac else np.nan)
            self._state(device.kind, device.name, p_mw=p[:, k], q_from_mvar=none, q_to_mvar=none)

    def _loads(self) -> None:
        """PyPSA serves every load in full. It sheds by generators, which are matched as any others."""
        table, differing = self.export["loads"], []
        p = -self._power(table, -1.0)[0]
        for k, load in self._devices(table, p):
            differing += [table.names[k]] * self._differs(load, p[:, k])
            if load.shed_price_per_mwh is not None:
                self._state(load.kind, load.name, shed_mw=np.zeros(len(p)))
        self.export.note("PyPSA planned for another demand than the case has, at its load {}.", differing)

    def _differs(self, load: Load, p: Array) -> bool:
        return not np.allclose(series(load.p_mw, len(p)), p, rtol=1e-4, atol=_ROUND_OFF)

    def _ends(self, branch: Branch) -> tuple[Hashable, Hashable]:
        return self.node[branch.from_bus], self.node[branch.to_bus]

    def _flows(self) -> None:
        ours = {branch.id: branch for branch in self.grid.branches if branch.kind != "switch"}
        ids, taken = Names("branch", ours), set[Id]()
        for stem, kind in BRANCHES.items():
            table, found = self.export[stem], dict[int, Branch]()
            ends = list(zip(self._places(table, "bus0"), self._places(table, "bus1"), strict=True))
            rows = (
                table.static("original_index", np.nan) + 1
            )  # from PYPOWER, whose rows are a MATPOWER case's ids
            for k in np.flatnonzero(table.active).tolist():
                for key in map(ids.get, (f"{kind}:{table.names[k]}", table.names[k], rows[k])):
                    fits = key is not None and (None in ends[k] or {*ends[k]} == {*self._ends(ours[key])})
                    if key is not None and fits and k not in found and key not in taken:
                        found[k] = ours[key]
                        taken.add(key)
            rest = [
                (frozenset(self._ends(b)), b) for b in ours.values() if b.id not in taken and b.kind == kind
            ]
            unnamed = {k: frozenset(ends[k]) for k in np.flatnonzero(table.active).tolist() if k not in found}
            found |= _in_order(dict(unnamed), rest)
            flows = {"p_{}_mw": "p", "q_{}_mvar": "q"} if self.ac else {"p_{}_mw": "p"}
            values = {name + end: self._result(table, name + end) for name in flows.values() for end in "01"}
            for k, branch in found.items():
                turned = ends[k] == self._ends(branch)[::-1]
                for end, side in zip("10" if turned else "01", ("from", "to"), strict=True):
                    claims = {column.format(side): values[name + end][:, k] for column, name in flows.items()}
                    self._state("branch", branch.id, **claims)
            self._unmatched(table, [k for k in unnamed if k not in found], [b.id for _, b in rest])

    def _bus_claims(self) -> None:
        table = self.export["buses"]
        claims = {"vm_pu": self._result(table, "v_mag_pu", 1.0)} if self.ac else {}
        if "buses-marginal_price" in self.export.stems:  # a solution with commitment has no prices
            claims["price_per_mwh"] = self._result(table, "marginal_price")
        # The angles of PyPSA's optimum are worked out afterwards, without the phase shifts.
        shifted = any(branch.shift_degree for branch in self.grid.branches) and self.export.optimized
        if "buses-v_ang" in self.export.stems and (self.ac or not shifted):
            claims["va_degree"] = self._from_sources(np.degrees(self._result(table, "v_ang")))
        for k, bus in enumerate(self.bus):
            if bus is not None and (len(self.grid.buses) > 1 or len(table) == 1):
                self._state("bus", bus, **{column: values[:, k] for column, values in claims.items()})
        lacking = [k for k, bus in enumerate(self.bus) if bus is None]
        self._unmatched(table, lacking, [bus.id for bus in self.grid.buses if bus.id not in self.bus])

    def _from_sources(self, angles: Array) -> Array:
        """Each island's angles, turned so that its source has the case's."""
        closed = ((branch.from_bus, branch.to_bus) for branch in self.grid.branches if branch.closed)
        island = components(closed, (bus.id for bus in self.grid.buses))
        theirs = {self.node[bus]: k for k, bus in enumerate(self.bus) if bus is not None}
        turn: dict[Hashable, Array] = {}
        for source in sorted(self.grid.sources, key=lambda source: not source.holds_angle):
            if (k := theirs.get(self.node[source.bus])) is not None:
                turn.setdefault(island[source.bus], source.va_degree - angles[:, k])
        return np.column_stack(
            [angles[:, k] + turn.get(island.get(bus), np.nan) for k, bus in enumerate(self.bus)]
        )

    def _unmatched(self, table: Components, which: list[int], ours: Sequence[Id]) -> None:
        names = [table.names[k] + _nearest(table.names[k], ours, count) for count, k in enumerate(which)]
        self.export.note(
            f"These of PyPSA's {table.stem} match none of the case, and are not compared: {{}}.", names
        )


def _nearest(name: str, ours: Sequence[Id], count: int) -> str:
    """Only for the first few names, which are all that a note lists."""
    near = nearest(name, list(map(str, ours))) if count < 8 else ""
    return near and f" ({near.removeprefix('; ')})"


def _both_ways(net: Array, delivered: str, drawn: str) -> dict[str, Array]:
    return {delivered: np.maximum(net, 0.0), drawn: np.maximum(-net, 0.0)}
