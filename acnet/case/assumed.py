"""What a derived model's plan leaves open, and the values that the check ran it with.

A model with no voltages says nothing of reactive power or taps, and one with no pressures nothing of a
compressor's ratio. A limit that breaks at the assumed values may well hold at others.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import DcLine, GasSupply, Generator, Inverter, Shunt
from acnet.case.gas import Station, Valve
from acnet.case.plan import ACTIVE, CLOSED, Plan, Violation
from acnet.case.record import Array, Id
from acnet.errors import listing

Column = tuple[str, Id, str]  # a table, an element and one of its columns
Assumed = tuple[str, str, str, Array]  # an element, a quantity, its unit, and its values by period
_OF_GAS = ("pressure ratio", "opening", "pressure")
_GAS_LIMITS = {"no_gas_solution", "pressure", "pressure_drop", "ratio", "gas_flow"}
_GRID_LIMITS = {
    "no_ac_solution",
    "voltage",
    "held_voltage",
    "angle",
    "current",
    "apparent_power",
    "reactive_power",
}


def _has(plan: Plan, table: str, column: str) -> bool:
    return any(column in row for row in plan.get(table, {}).values())


def _lacks_voltages(case: Case, plan: Plan) -> bool:
    return bool(case.grid and case.grid.branches) and not _has(plan, "bus", "vm_pu")


def _lacks_pressures(case: Case, plan: Plan) -> bool:
    return bool(case.gas and case.gas.arcs) and not _has(plan, "gas_node", "pressure_bar")


def voltage_controls(case: Case, plan: Plan) -> list[Column]:
    """The taps and banks that a plan with no voltages sets at random. A phase shifter moves active power."""
    if not (case.grid and _lacks_voltages(case, plan)):
        return []
    shifts = _has(plan, "branch", "p_from_mw")
    taps = [
        branch.id
        for branch in case.grid.branches
        if branch.taps and not (shifts and len({tap.shift_degree for tap in branch.taps}) > 1)
    ]
    banks = [shunt.name for shunt in case.of(Shunt) if shunt.controllable]
    return [
        *(("branch", name, "tap_position") for name in taps),
        *(("shunt", name, "step") for name in banks),
    ]


def pressure_controls(case: Case, plan: Plan) -> list[Column]:
    """The states of valves and stations, if the plan has no pressures to choose them by."""
    arcs = case.gas.arcs if case.gas and _lacks_pressures(case, plan) else ()
    return [(arc.kind, arc.id, "state") for arc in arcs if isinstance(arc, Valve | Station)]


def assumed(case: Case, plans: Sequence[Plan], states: Sequence[Plan]) -> list[dict[str, Any]]:
    """A row for each quantity that the plans leave open, with its range over all periods and scenarios."""
    found: dict[tuple[str, str, str], list[Array]] = defaultdict(list)
    for plan, state in zip(plans, states, strict=True):
        for element, quantity, unit, values in (*_in_gas(case, plan, state), *_in_grid(case, plan, state)):
            found[element, quantity, unit].append(values[~np.isnan(values)])
    return [
        {"element": element, "quantity": quantity, "min": known.min(), "max": known.max(), "unit": unit}
        for (element, quantity, unit), parts in found.items()
        if (known := np.concatenate(parts)).size
    ]


def _in_gas(case: Case, plan: Plan, state: Plan) -> Iterator[Assumed]:
    if not ((gas := case.gas) and _lacks_pressures(case, plan)):
        return
    for arc in gas.arcs:
        row, element = state[arc.kind][arc.id], f"{arc.kind} {arc.id}"
        if isinstance(arc, Station) and (arc.min_ratio != arc.max_ratio or arc.can_bypass):
            # The check runs an active station as near to a ratio of 1 as it may.
            nearest = min(max(1.0, arc.min_ratio), arc.max_ratio or np.inf)
            ratio = np.select([row["state"] == ACTIVE, row["state"] == CLOSED], [nearest, np.nan], 1.0)
            yield element, "pressure ratio", "", ratio
        if getattr(arc, "state", "") == "decide" or (isinstance(arc, Station) and CLOSED in row["state"]):
            yield element, "opening", "%", 100.0 * (row["state"] != CLOSED)
    supplied = {supply.gas_node for supply in case.of(GasSupply)}
    for node in gas.nodes:
        if node.id in supplied and node.min_pressure_bar < node.max_pressure_bar:
            pressure = np.vectorize(gas.shown)(state["gas_node"][node.id]["pressure_bar"])
            yield f"gas node {node.id}", "pressure", gas.pressure_unit, pressure


def _in_grid(case: Case, plan: Plan, state: Plan) -> Iterator[Assumed]:
    if not (case.grid and _lacks_voltages(case, plan)):
        return
    for table, name, column in voltage_controls(case, plan):
        yield f"{table} {name}", column.replace("_", " "), "", state[table][name].get(column, np.empty(0))
    sources = {source.bus: source for source in case.grid.sources}
    held = {unit.bus: unit.vm_pu for unit in case.of(Generator) if unit.vm_pu is not None}
    firm = {unit.bus for unit in case.of(Generator) if unit.holds_voltage}
    firm |= {bus for bus, source in sources.items() if source.holds_voltage}
    for bus, vm_pu in ({bus: source.vm_pu for bus, source in sources.items()} | held).items():
        if bus not in firm and vm_pu is not None:
            yield f"bus {bus}", "voltage set point", "pu", np.array([vm_pu])
    # At a source, or where a unit holds the voltage, the power flow settles the reactive power.
    for device in case.devices:
        own, row = vars(device), state[device.kind][device.name]
        if isinstance(device, Inverter) and device.bus not in sources and own.get("vm_pu") is None:
            if own.get("q_per_p") is None and _has_range(device.min_q_mvar, device.max_q_mvar):
                yield device.label, "reactive power", "Mvar", row["q_mvar"]
        elif isinstance(device, DcLine):
            for end in ("from", "to"):
                limits = own[f"min_q_{end}_mvar"], own[f"max_q_{end}_mvar"]
                if own[f"vm_{end}_pu"] is None and _has_range(*limits):
                    yield device.label, "reactive power", "Mvar", row[f"q_{end}_mvar"]


def _has_range(low: Any, high: Any) -> bool:
    return low is None or high is None or bool(np.any(np.less(low, high)))


def bearing_on(rows: Sequence[dict[str, Any]], violations: Sequence[Violation]) -> list[dict[str, Any]]:
    """The assumed values in each network whose limits are broken."""
    kinds = {violation.kind for violation in violations}
    in_gas, in_grid = (not kinds.isdisjoint(limits) for limits in (_GAS_LIMITS, _GRID_LIMITS))
    return [row for row in rows if (in_gas if row["quantity"] in _OF_GAS else in_grid)]


def assumed_notes(model: str, rows: Sequence[dict[str, Any]], violations: Sequence[Violation]) -> list[str]:
    """So that a model is not blamed for what it never spoke of."""
    by_quantity = defaultdict(list)
    for row in bearing_on(rows, violations):
        ends = dict.fromkeys(f"{row[end]:z.4g}" for end in ("min", "max"))
        value = f"{' to '.join(ends)} {row['unit']}".strip()
        by_quantity[row["quantity"]].append(f"{value} at {row['element']}")
    said = "; ".join(f"{quantity} {listing(values, 3)}" for quantity, values in by_quantity.items())
    note = f"The check assumed what the {model} model leaves open: {said}. Other values may keep the limits."
    return [note] if said else []
