"""The results in a MATPOWER case or a PYPOWER dict, after runpf, runopf, rundcpf or rundcopf."""

from collections.abc import Iterator, Mapping
from math import nan
from typing import Any

import numpy as np

from acnet.errors import InputError
from acnet.io.formats.matpower.tables import BRANCH, BUS, BUS_TYPES, DCLINE, GEN, MatpowerTable, Remarks
from acnet.io.formats.matpower.values import Unknown
from acnet.io.parsing.limits import MAX_TABLE_CELLS
from acnet.io.plans.solved import Element, is_lossless

_TABLES = {"bus": (BUS, 13), "gen": (GEN, 10), "branch": (BRANCH, 11), "dcline": (DCLINE, 17)}
_NEEDED = {
    "bus": "BUS_I PD VM VA",
    "gen": "GEN_BUS GEN_STATUS PG QG",
    "branch": "F_BUS T_BUS BR_STATUS PF QF PT QT",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT",
}


def solved_case(fields: Mapping[str, Any], name: str) -> tuple[list[Element], bool]:
    """Its elements, and whether the solution is a DC one."""
    found = Remarks()
    found.problems += [f"{key} is missing" for key in ("bus", "gen", "branch") if key not in fields]
    tables = {key: MatpowerTable(key, _array(fields, key, name), *_TABLES[key], found) for key in _TABLES}
    bus, branch = tables["bus"], tables["branch"]
    if branch.data.shape[1] >= 15 and np.ravel(fields.get("version", "2")).tolist() in (["1"], [1]):
        branch.data = np.insert(branch.data, [11, 11], 0.0, axis=1)  # version 1 has no limits on angles
    if isinstance(order := fields.get("order"), Mapping) and str(order.get("state")) == "i":
        found.problems.append("has MATPOWER's internal numbering; call int2ext on it")
    if np.ravel(fields.get("success", 1)).tolist() == [0]:
        found.problems.append("its last run did not converge, as success is 0")
    elif not found.problems and len(branch) and branch.data.shape[1] < BRANCH["QT"]:
        found.problems.append(
            "is not solved, as branch has no columns PF to QT; "
            "give what runpf, runopf, rundcpf or rundcopf returns, as savecase writes it"
        )
    for key, table in () if found.problems else tables.items():
        table.require(np.ones(len(table), dtype=bool), _NEEDED[key])
        for end in (column for column in _NEEDED[key].split() if column.endswith("_BUS")):
            table.refuse(~np.isin(table[end], bus["BUS_I"]), "there is no bus {}", end)
    ids, counts = np.unique(bus["BUS_I"], return_counts=True)
    bus.refuse(np.isin(bus["BUS_I"], ids[counts > 1]), "bus {} is given more than once", "BUS_I")
    if found.problems:
        raise InputError(*(f"{name}: {problem}" for problem in found.problems))
    elements = list(_elements(**tables))
    return elements, is_lossless(elements)


def _array(fields: Mapping[str, Any], key: str, name: str) -> Any:
    if isinstance(value := fields.get(key), Unknown):
        raise InputError(f"{name}, {value.problem}")
    if value is None:
        return None
    try:
        array = np.atleast_2d(value)
        if array.size > MAX_TABLE_CELLS:
            raise InputError(f"{name}: {key} has more than {MAX_TABLE_CELLS:,} numbers")
        if array.ndim == 2:
            return array.real.astype(float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name}: {key} is not a table of numbers")


def _elements(
    bus: MatpowerTable, gen: MatpowerTable, branch: MatpowerTable, dcline: MatpowerTable
) -> Iterator[Element]:
    def rows(table: MatpowerTable, columns: str) -> list[list[Any]]:
        return table.rows(np.ones(len(table), dtype=bool), columns)

    priced, fed = bus["LAM_P"].any(), set()  # a power flow leaves no prices
    for _, number, kind, p, gs, bs, magnitude, angle, price in rows(
        bus, "BUS_I BUS_TYPE PD GS BS VM VA LAM_P"
    ):
        if kind == BUS_TYPES["NONE"]:
            yield Element("bus", int(number), (), live=False)
            continue
        fed.add(at := int(number))
        figures = {"vm_pu": magnitude, "va_degree": angle, "price_per_mwh": price if priced else nan}
        yield Element("bus", at, (), figures)
        yield Element("load", f"load:{at}", (at,), {"p_mw": -p}, live=bool(p))
        if gs or bs:
            yield Element("shunt", f"shunt:{at}", (at,))
    # VG is only a wish where a unit has reached a reactive limit. VM has the voltage that it got.
    for row, at, status, p, q, most in rows(gen, "GEN_BUS GEN_STATUS PG QG PMAX"):
        figures = {"p_mw": p, "q_mvar": q}
        yield Element("unit", f"gen:{row}", (int(at),), figures, status > 0 and at in fed, size=most)
    flows = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")
    for row, start, end, status, tap, *flow in rows(branch, "F_BUS T_BUS BR_STATUS TAP PF QF PT QT"):
        figures = dict(zip(flows, flow, strict=True)) | {"ratio": tap or 1.0}
        yield Element("branch", row, (int(start), int(end)), figures, status > 0 and {start, end} <= fed)
    for row, start, end, status, *flow in rows(dcline, "F_BUS T_BUS BR_STATUS PF QF PT QT"):
        figures = dict(zip(flows, flow, strict=True)) | {"p_to_mw": -flow[2]}
        live = status > 0 and {start, end} <= fed
        yield Element("dc_line", f"dcline:{row}", (int(start), int(end)), figures, live)
