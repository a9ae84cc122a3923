"""From MATPOWER's tables to a Case: buses, branches, generators, DC lines and costs."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import Cost, DcLine, Device, Generator, Load, Shunt
from acnet.case.devices.base import FREE
from acnet.case.grid import Branch, Bus, Grid, Source
from acnet.case.record import Array
from acnet.errors import InputError
from acnet.io.formats.matpower.tables import (
    BRANCH,
    BUS,
    BUS_TYPES,
    COST,
    COST_MODELS,
    DCLINE,
    GEN,
    MatpowerTable,
    Remarks,
    limit,
    numbers,
)
from acnet.io.formats.matpower.values import Unknown

_READ = "version baseMVA bus gen branch gencost dcline dclinecost bus_name"
# Labels, and what a solved case carries along.
_WITHOUT_EFFECT = (
    "areas gentype genfuel gen_name branch_name name comments order internal "
    "success et f x iterations om raw mu var lin nle nli qdc nlc cost"
)
_NOT_MODELLED = {
    "user constraints": "A l u user_constraints",
    "user costs": "N H Cw fparm",
    "user variables": "z0 zl zu",
    "callbacks": "userfcn",
    "reserve requirements": "reserves",
    "interface flow limits": "if",
    "soft limits": "softlims",
    "three-phase elements": "bus3p gen3p load3p line3p xfmr3p shunt3p buslink",
    "storage and switch tables": "storage switch",
    "DC grids": "busdc branchdc convdc dcbus dcbranch dcconv bus_dc branch_dc source_dc vsc",
    "FACTS devices": "svc ssc tcsc",
    "branch conductances and asymmetries": "branch_g branch_r_asym branch_x_asym branch_g_asym branch_b_asym",
}
_COSTS = ("gencost", "dclinecost")
_MAX_BUS_NUMBER = 2**53
_TERMS = ("per_h", "per_mwh", "per_mw2h", "per_mw3h")


def to_case(fields: dict[str, Any], path: Path, notes: list[str], cost_faults: list[str] | None) -> Case:
    needed = {*_READ.split(), *" ".join(_NOT_MODELLED.values()).split()} - {"bus_name", *_COSTS}
    unknown = {name: value.problem for name, value in fields.items() if isinstance(value, Unknown)}
    if problems := dict.fromkeys(problem for name, problem in unknown.items() if name in needed):
        raise InputError(*(f"{path}, {problem}" for problem in problems))
    faults = [f"{path}, {unknown[name]}" for name in _COSTS if name in unknown]
    with np.errstate(all="ignore"):  # Inf and NaN are looked for, not warned of
        case = _Converter({k: v for k, v in fields.items() if k not in unknown}, path, faults).case()
    if faults and cost_faults is None:
        raise InputError(*faults)
    if faults and cost_faults is not None:
        cost_faults += faults
        notes = [*notes, f"The costs are not read, so no study of cost is possible: {faults[0]}."]
    return case.model_copy(update={"notes": (*notes, *case.notes)})


class _Converter:
    def __init__(self, fields: dict[str, Any], path: Path, cost_faults: list[str]) -> None:
        self.fields, self.path, self.found, self.cost_faults = fields, path, Remarks(), cost_faults
        self.bus = self._table("bus", BUS, 13)
        self.gen = self._table("gen", GEN, 10)
        self.branch = self._table("branch", BRANCH, 11)
        self.dcline = self._table("dcline", DCLINE, 17)
        self.live = self.bus["BUS_TYPE"] != BUS_TYPES["NONE"]

    def _table(self, name: str, names: dict[str, int], least: int) -> MatpowerTable:
        return MatpowerTable(name, self.fields.get(name), names, least, self.found)

    def _stop_at_problems(self) -> None:
        if self.found.problems:
            raise InputError(*(f"{self.path}: {problem}" for problem in self.found.problems))

    def case(self) -> Case:
        self._check_shape()
        self._stop_at_problems()
        self._check_other_fields()
        self._check_buses()
        branch_kept = self._connected(self.branch, "F_BUS T_BUS")
        gen_on = self._in_service(self.gen, "GEN_BUS", "GEN_STATUS")
        dc_on = self._in_service(self.dcline, "F_BUS T_BUS", "BR_STATUS")
        self._check_branches(branch_kept)
        check_generators(self.gen, gen_on)
        check_dc_lines(self.dcline, dc_on)
        gen_costs, dc_costs = self._costs(gen_on, dc_on)
        self._stop_at_problems()
        held = self._held_voltages(gen_on, dc_on)
        buses, branches, sources = (
            self._buses(),
            self._branches(branch_kept),
            self._sources(gen_on, dc_on, held),
        )
        devices = [
            *generators(self.gen, gen_on, gen_costs, held),
            *self._loads_and_shunts(),
            *dc_lines(self.dcline, dc_on, dc_costs, held),
        ]
        self._stop_at_problems()
        grid = Grid(base_mva=self.fields["baseMVA"].item(), buses=buses, branches=branches, sources=sources)
        return Case(name=self.path.stem, grid=grid, devices=tuple(devices), notes=tuple(self.found.notes))

    def _costs(self, gen_on: Array, dc_on: Array) -> list[dict[int, Cost]]:
        """Of the generators and of the DC lines. There are none if either table has a fault."""
        found = Remarks()
        tables = (MatpowerTable(name, self.fields.get(name), COST, 4, found) for name in _COSTS)
        prices = list(map(costs, tables, (self.gen, self.dcline), (gen_on, dc_on), (True, False)))
        self.cost_faults += [f"{self.path}: {problem}" for problem in found.problems]
        self.found.notes += found.notes
        return [{}, {}] if self.cost_faults else prices

    def _check_shape(self) -> None:
        fields, problems = self.fields, self.found.problems
        problems += [
            f"{name} is missing" for name in ("baseMVA", "bus", "gen", "branch") if name not in fields
        ]
        base = fields.get("baseMVA", np.ones(1))
        if not (isinstance(base, np.ndarray) and base.size == 1 and 0 < base.item() < np.inf):
            problems.append("baseMVA must be one positive number")
        # Without a version, MATPOWER goes by the width of gen. Version 1 never has 13 branch columns.
        old = self.gen.data.shape[1] < 21 and self.branch.data.shape[1] != 13
        version = fields.get("version", "1" if old else "2")
        if isinstance(version, np.ndarray) and version.size == 1:
            version = f"{float(version.item()):g}"
        if not isinstance(version, str) or version not in ("1", "2"):
            problems.append("version must be '1' or '2'")
        elif version == "1":  # its further columns are results
            self.gen.data, self.branch.data = self.gen.data[:, :10], self.branch.data[:, :11]

    def _check_other_fields(self) -> None:
        known = {*_READ.split(), *_WITHOUT_EFFECT.split()}
        others = [name for name, value in self.fields.items() if name not in known and _holds_data(value)]
        for what, names in _NOT_MODELLED.items():
            if given := [name for name in others if name in names.split()]:
                self.found.problems.append(f"{', '.join(given)}: {what} are not modelled")
        self.found.note("Not read, as MATPOWER's case format has no such field: {}.", others)

    def _check_buses(self) -> None:
        bus, ids = self.bus, self.bus["BUS_I"]
        whole = (ids >= 0) & (ids < _MAX_BUS_NUMBER) & (ids == np.floor(ids))
        bus.refuse(~whole, "BUS_I is {}, which is no bus number", "BUS_I")
        bus.refuse_repeats("BUS_I", "bus")
        known = np.isin(bus["BUS_TYPE"], list(BUS_TYPES.values()))
        bus.refuse(~known, "BUS_TYPE is {}, not 1, 2, 3 or 4", "BUS_TYPE")
        bus.require(self.live, "PD QD GS BS BASE_KV VMIN VMAX")
        bus.ordered(self.live, "VMIN", "VMAX")
        isolated = ~self.live
        self.found.note(
            f"Left out as isolated (type 4), with {bus['PD'][isolated].sum():,.6g} MW of load: bus {{}}.",
            [f"{number:.0f}" for number in ids[isolated]],
        )

    def _connected(self, table: MatpowerTable, ends: str) -> Array:
        """The rows that touch no isolated bus."""
        ids, kept = self.bus["BUS_I"], np.ones(len(table), dtype=bool)
        for end in ends.split():
            table.refuse(~np.isin(table[end], ids), "there is no bus {}", end)
            kept &= np.isin(table[end], ids[self.live])
        self.found.note(f"Left out at an isolated bus: {table.name} row {{}}.", numbers(~kept))
        return kept

    def _in_service(self, table: MatpowerTable, ends: str, status: str) -> Array:
        kept = self._connected(table, ends)
        table.require(kept, status)
        self.found.note(
            f"Left out as out of service: {table.name} row {{}}.", numbers(kept & (table[status] <= 0))
        )
        return kept & (table[status] > 0)

    def _check_branches(self, kept: Array) -> None:
        branch = self.branch
        branch.require(kept, "BR_R BR_X BR_B TAP SHIFT", "ANGMIN", "RATE_A ANGMAX")
        branch.ordered(kept, "ANGMIN", "ANGMAX")
        branch.refuse(
            kept & ~np.isin(branch["BR_STATUS"], (0, 1)), "BR_STATUS is {}, not 0 or 1", "BR_STATUS"
        )
        branch.refuse(kept & (branch["F_BUS"] == branch["T_BUS"]), "both ends are on bus {}", "F_BUS")
        for column in ("TAP", "RATE_A"):
            branch.refuse(kept & (branch[column] < 0), column + " is negative")

    def _held_voltages(self, gen_on: Array, dc_on: Array) -> dict[int, float]:
        """The last set point that a generator gives a PV or reference bus counts, or else a converter's."""
        regulated = np.isin(self.gen["GEN_BUS"], self.bus["BUS_I"][self.bus["BUS_TYPE"] != BUS_TYPES["PQ"]])
        converters = self.dcline.rows(dc_on, "F_BUS VF") + self.dcline.rows(dc_on, "T_BUS VT")
        rows = converters + self.gen.rows(gen_on & regulated, "GEN_BUS VG")
        held = {int(bus): vm for _, bus, vm in rows if 0 < vm < np.inf}
        self.found.note(
            "The converter of dcline row {} takes the voltage set point of another unit at its bus.",
            sorted({row for row, bus, vm in converters if vm > 0 and vm != held.get(int(bus))}),
        )
        # Files that are made for an optimal power flow often leave the set points at 0.
        unset = np.isin(self.bus["BUS_I"], [bus for _, bus, _ in rows if bus not in held])
        stated = {int(bus): vm if 0 < vm < np.inf else 1.0 for _, bus, vm in self.bus.rows(unset, "BUS_I VM")}
        self.found.note("Bus {} has no voltage set point above 0, so it stands at VM, or at 1 pu.", [*stated])
        return held | stated

    def _buses(self) -> tuple[Bus, ...]:
        names = self.fields.get("bus_name")
        if not (isinstance(names, list) and len(names) == len(self.bus) and {*map(type, names)} == {str}):
            self.found.note(
                "{} is not read, as it does not hold one name a bus.", ["bus_name"] * (names is not None)
            )
            names = [""] * len(self.bus)
        unlimited = self.live & (self.bus["VMAX"] == 0)
        self.found.note("Voltage limits of 0 are taken as 0.9 and 1.1 pu: bus row {}.", numbers(unlimited))
        made = []
        for row, number, kv, low, high in self.bus.rows(self.live, "BUS_I BASE_KV VMIN VMAX"):
            limits = {"min_vm_pu": low, "max_vm_pu": high} if high else {}
            name = names[row - 1].strip() or None
            made += self.bus.make(Bus, row, id=int(number), name=name, vn_kv=kv or None, **limits)
        return tuple(made)

    def _branches(self, kept: Array) -> tuple[Branch, ...]:
        kv = dict(zip(self.bus["BUS_I"].tolist(), self.bus["BASE_KV"].tolist(), strict=True))
        rows = self.branch.rows(kept, "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS ANGMIN ANGMAX")
        # No power flow reads these two, so any value that is no rating stands for none.
        later = {
            row: {key: mva for key, mva in (("rate_b_mva", b), ("rate_c_mva", c)) if 0 < mva < np.inf}
            for row, b, c in self.branch.rows(kept, "RATE_B RATE_C")
        }
        made = []
        for row, start, end, r, x, b, rating, tap, shift, status, low, high in rows:
            # Some writers give lines a ratio of 1 in place of 0.
            line = not shift and (tap == 0 or (tap == 1 and kv[start] == kv[end]))
            made += self.branch.make(
                Branch,
                row,
                id=row,
                kind="line" if line else "transformer",
                from_bus=int(start),
                to_bus=int(end),
                r_pu=r,
                x_pu=x,
                b_from_pu=b / 2,
                b_to_pu=b / 2,
                ratio=tap or 1.0,
                shift_degree=shift,
                closed=bool(status),
                switchable=line,
                max_s_mva=limit(rating) or None,
                min_angle_degree=low if (low or high) and low > -360 else None,
                max_angle_degree=high if (low or high) and high < 360 else None,
                **later[row],
            )
        return tuple(made)

    def _sources(self, gen_on: Array, dc_on: Array, held: dict[int, float]) -> tuple[Source, ...]:
        bus = self.bus
        # MATPOWER puts a generator at each end of a DC line, so a converter can be a reference.
        feeding = [self.gen["GEN_BUS"][gen_on], self.dcline["F_BUS"][dc_on], self.dcline["T_BUS"][dc_on]]
        supplied = np.isin(bus["BUS_I"], np.concatenate(feeding))
        reference = bus["BUS_TYPE"] == BUS_TYPES["REF"]
        chosen = reference & supplied
        idle = [int(number) for number in bus["BUS_I"][reference & ~supplied]]
        self.found.note("Reference bus {} has no generator in service, and is taken as a load bus.", idle)
        if not chosen.any():  # MATPOWER's power flow makes the same choice
            chosen = np.isin(bus["BUS_I"], feeding[0]) & (bus["BUS_TYPE"] == BUS_TYPES["PV"])
            chosen &= np.cumsum(chosen) == 1
            self.found.note("PV bus {} serves as the reference bus.", [int(n) for n in bus["BUS_I"][chosen]])
        if not chosen.any():
            self.found.problems.append("no reference bus (type 3) has a generator in service")
        made = []
        for row, number, angle, low, high in bus.rows(chosen, "BUS_I VA VMIN VMAX"):
            vm = held[int(number)]
            made += bus.make(
                Source, row, bus=int(number), vm_pu=vm, va_degree=angle, holds_voltage=low == vm == high
            )
        return tuple(made)

    def _loads_and_shunts(self) -> list[Device]:
        bus = self.bus
        loads = bus.rows(self.live & ((bus["PD"] != 0) | (bus["QD"] != 0)), "BUS_I PD QD")
        shunts = bus.rows(self.live & ((bus["GS"] != 0) | (bus["BS"] != 0)), "BUS_I GS BS")
        return [
            *(Load(name=f"load:{n:.0f}", bus=int(n), p_mw=p, q_mvar=q) for _, n, p, q in loads),
            *(Shunt(name=f"shunt:{n:.0f}", bus=int(n), p_mw=g, q_mvar=-b) for _, n, g, b in shunts),
        ]


def _holds_data(value: Any) -> bool:
    return bool(value.any()) if isinstance(value, np.ndarray) else bool(value)


def check_generators(gen: MatpowerTable, on: Array) -> None:
    lower, upper = "PMIN QMIN", "PMAX QMAX"
    gen.require(on, "PG QG", lower, upper)
    gen.ordered(on, lower, upper)
    gen.refuse(
        on & _curve_binds(gen),
        "a capability curve that cuts into the P and Q limits is not modelled; PC1 = PC2 = 0 drops it",
    )


def _curve_binds(gen: MatpowerTable) -> Array:
    binds = np.zeros(len(gen), dtype=bool)
    for side, sign in (("MAX", 1), ("MIN", -1)):
        slope = (gen["QC2" + side] - gen["QC1" + side]) / (gen["PC2"] - gen["PC1"])
        for p in (gen["PMIN"], gen["PMAX"]):
            q = gen["QC1" + side] + np.where(slope == 0, 0, slope * (p - gen["PC1"]))
            binds |= sign * (gen["Q" + side] - q) > 1e-9
    return binds & (gen["PC1"] != gen["PC2"])


def generators(
    gen: MatpowerTable, on: Array, prices: dict[int, Cost], held: dict[int, float]
) -> list[Generator]:
    """`held` is the voltage of each bus at which generators hold one."""
    made = []
    for row, bus, p, q, min_p, max_p, min_q, max_q in gen.rows(on, "GEN_BUS PG QG PMIN PMAX QMIN QMAX"):
        # A dispatchable load with one reactive limit has the power factor of that limit.
        tied = -np.inf < min_p < 0 == max_p and bool(min_q) != bool(max_q) and np.isfinite(min_q + max_q)
        made += gen.make(
            Generator,
            row,
            name=f"gen:{row}",
            bus=int(bus),
            p_mw=p,
            q_mvar=q,
            vm_pu=held.get(int(bus)),
            min_p_mw=limit(min_p),
            max_p_mw=limit(max_p),
            min_q_mvar=limit(min_q),
            max_q_mvar=limit(max_q),
            q_per_p=(min_q + max_q) / min_p if tied else None,
            cost=prices.get(row, FREE),
            reactive_cost=prices.get(len(gen) + row, FREE),
        )
    return made


def check_dc_lines(dcline: MatpowerTable, on: Array) -> None:
    lower, upper = "PMIN QMINF QMINT", "PMAX QMAXF QMAXT"
    dcline.require(on, "PF LOSS0 LOSS1 PMIN", "QMINF QMINT", upper)
    dcline.ordered(on, lower, upper)


def dc_lines(
    dcline: MatpowerTable, on: Array, prices: dict[int, Cost], held: dict[int, float]
) -> list[DcLine]:
    keys = ("min_p_mw", "max_p_mw", "min_q_from_mvar", "max_q_from_mvar", "min_q_to_mvar", "max_q_to_mvar")
    columns = "F_BUS T_BUS PF LOSS0 LOSS1 PMIN PMAX QMINF QMAXF QMINT QMAXT"
    made = []
    for row, start, end, p, loss, share, *limits in dcline.rows(on, columns):
        # A negative limit is on the power at the to-bus.
        limits[:2] = [(most + loss) / (1 - share) if most < 0 and share < 1 else most for most in limits[:2]]
        made += dcline.make(
            DcLine,
            row,
            name=f"dcline:{row}",
            bus=int(start),
            to_bus=int(end),
            p_mw=p,
            loss_mw=loss,
            loss_share=share,
            vm_from_pu=held[int(start)],
            vm_to_pu=held[int(end)],
            cost=prices.get(row, FREE),
            **dict(zip(keys, map(limit, limits), strict=True)),
        )
    return made


def costs(table: MatpowerTable, owners: MatpowerTable, on: Array, with_reactive: bool) -> dict[int, Cost]:
    """The cost in each row whose owner is in service. Reactive costs follow in a second block of rows."""
    if len(table) not in (0, len(owners), len(owners) * (1 + with_reactive)):
        table.found.problems.append(
            f"{table.name} has {len(table)} rows, but {owners.name} has {len(owners)}"
        )
        return {}
    on = np.resize(on, len(table))
    piecewise, count = table["MODEL"] == COST_MODELS["PW_LINEAR"], table["NCOST"]
    unknown = ~np.isin(table["MODEL"], list(COST_MODELS.values()))
    table.refuse(on & unknown, "MODEL is {}, not 1 (piecewise linear) or 2 (polynomial)", "MODEL")
    width = count * (1 + piecewise)
    misfit = ~((count >= 0) & (count == np.floor(count)) & (width <= table.data.shape[1] - 4))
    table.refuse(on & misfit, "NCOST is {}, which does not fit the numbers after it", "NCOST")
    prices: dict[int, Cost] = {}
    for row in numbers(on & ~unknown & ~misfit):
        data = table.data[row - 1, 4 : 4 + int(width[row - 1])].tolist()
        if piecewise[row - 1]:
            made = table.make(Cost, row, points=tuple(zip(data[::2], data[1::2], strict=True)))
        elif any(data[: -len(_TERMS)]):
            table.found.problems.append(f"{table.name} row {row}: a cost above degree 3 is not modelled")
            continue
        else:
            made = table.make(Cost, row, **dict(zip(_TERMS, reversed(data), strict=False)))
        if made:
            prices[row] = made[0]
    table.found.note(
        f"The piecewise cost in {table.name} row {{}} is not convex. It is followed point by point, "
        "where MATPOWER takes the highest of its segments' lines.",
        [row for row, cost in prices.items() if not _convex(cost)],
    )
    return prices


def _convex(cost: Cost) -> bool:
    slopes = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(cost.points)]
    return all(later >= earlier - 1e-9 * abs(earlier) for earlier, later in pairwise(slopes))
