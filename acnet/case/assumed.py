"""What a plan leaves open, and the values that the check ran it with.

A model with no voltages says nothing of reactive power or taps, and one with no pressures nothing of a
compressor's ratio. A limit that breaks at the assumed values may well hold at others.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from acnet.case.case import Case
from acnet.case.controlled import ruled_places
from acnet.case.devices import DcLine, GasStore, GasSupply, Generator, Hydro, Inverter, Shunt, Store, Unit
from acnet.case.gas import Station, Valve
from acnet.case.plan import ACTIVE, CLOSED, Place, Plan, Violation, without_places
from acnet.case.record import Array, Id
from acnet.errors import listing

Assumed = tuple[str, str, str, Array]  # an element, a quantity, its unit, and its values by period
REPAIR_CHOOSES = "`repair` would choose these values."
_OUTPUTS = ("p_mw", "heat_mw", "charge_mw", "discharge_mw", "flow_m3_per_s", "e_mwh")
_OF_GAS = ("pressure ratio", "opening", "pressure")
_OF_HEAT = ("feed temperature", "mass flow")
_HEAT_LIMITS = {"temperature", "heat_flow", "heat_balance"}
_GAS_LIMITS = {
    "no_gas_solution",
    "pressure",
    "pressure_drop",
    "ratio",
    "gas_flow",
    "line_pack",
    "compressor_power",
}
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


def voltage_controls(case: Case, plan: Plan) -> list[Place]:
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


def pressure_controls(case: Case, plan: Plan) -> list[Place]:
    """The states of valves and stations, if the plan has no pressures to choose them by."""
    arcs = case.gas.arcs if case.gas and _lacks_pressures(case, plan) else ()
    return [(arc.kind, arc.id, "state") for arc in arcs if isinstance(arc, Valve | Station)]


def without_undecided(case: Case, plan: Plan) -> Plan:
    """A derived model's plan, less the controls that it has set at random."""
    return without_places(plan, {*voltage_controls(case, plan), *pressure_controls(case, plan)})


def assumed(case: Case, plans: Sequence[Plan], states: Sequence[Plan]) -> list[dict[str, Any]]:
    """A row for each quantity that the plans leave open, with its range over all periods and scenarios."""
    found: dict[tuple[str, str, str], list[Array]] = defaultdict(list)
    for plan, state in zip(plans, states, strict=True):
        parts = _of_devices(case, plan, state), _in_gas(case, plan, state), _in_grid(case, plan, state)
        for element, quantity, unit, values in chain(*parts, _in_heat(case, plan, state)):
            found[element, quantity, unit].append(values[~np.isnan(values)])
    return [
        {"element": element, "quantity": quantity, "min": known.min(), "max": known.max(), "unit": unit}
        for (element, quantity, unit), parts in found.items()
        if (known := np.concatenate(parts)).size
    ]


def _where_open(plan: Plan, values: Array, *places: Place) -> Array:
    """The values in the periods in which the plan states none of these, and otherwise NaN."""
    for table, name, column in places:
        values = np.where(np.isnan(plan.get(table, {}).get(name, {}).get(column, np.nan)), values, np.nan)
    return values


def _of_devices(case: Case, plan: Plan, state: Plan) -> Iterator[Assumed]:
    """The output of each device that has a choice, and that the check does not use to close a balance."""
    sources = {source.bus for source in case.grid.sources} if case.grid else set()
    for device in case.devices:
        if isinstance(device, Generator):
            has_choice = device.committable or _has_range(device.min_p_mw, device.max_p_mw)
        else:
            has_choice = isinstance(device, Unit | Store | Hydro) or vars(device).get("curtailable", False)
        if isinstance(device, GasStore):
            places = (
                (device.kind, device.name, c) for c in ("flow_m3_per_h", "volume_m3", *device.flow_columns)
            )
            yield (
                device.label,
                "output",
                "m³/h",
                _where_open(plan, state[device.kind][device.name]["flow_m3_per_h"], *places),
            )
        elif has_choice and not (isinstance(device, Generator) and device.bus in sources):
            row = state[device.kind][device.name]
            places = ((device.kind, device.name, column) for column in _OUTPUTS)
            yield (
                device.label,
                "output",
                "MW",
                _where_open(plan, row["p_mw" if "p_mw" in row else "heat_mw"], *places),
            )


def _in_gas(case: Case, plan: Plan, state: Plan) -> Iterator[Assumed]:
    if not ((gas := case.gas) and gas.arcs):
        return
    for arc in gas.arcs:
        row, element = state[arc.kind][arc.id], f"{arc.kind} {arc.id}"
        outlet: Place = "gas_node", arc.to_node, "pressure_bar"
        if isinstance(arc, Station) and (arc.min_ratio != arc.max_ratio or arc.can_bypass):
            # The check runs an active station as near to a ratio of 1 as it may.
            nearest = min(max(1.0, arc.min_ratio), arc.max_ratio or np.inf)
            ratio = np.select([row["state"] == ACTIVE, row["state"] == CLOSED], [nearest, np.nan], 1.0)
            yield element, "pressure ratio", "", _where_open(plan, ratio, (arc.kind, arc.id, "ratio"), outlet)
        if getattr(arc, "state", "") == "decide" or (isinstance(arc, Station) and CLOSED in row["state"]):
            opening = 100.0 * (row["state"] != CLOSED)
            yield element, "opening", "%", _where_open(plan, opening, (arc.kind, arc.id, "state"), outlet)
    supplied = {supply.gas_node for supply in case.of(GasSupply)}
    for node in gas.nodes:
        if node.id in supplied and node.min_pressure_bar < node.max_pressure_bar:
            pressure = np.vectorize(gas.shown)(state["gas_node"][node.id]["pressure_bar"])
            pressure = _where_open(plan, pressure, ("gas_node", node.id, "pressure_bar"))
            yield f"gas node {node.id}", "pressure", gas.pressure_unit, pressure


def _in_heat(case: Case, plan: Plan, state: Plan) -> Iterator[Assumed]:
    if (heat := case.heat) is None:
        return
    for node in heat.nodes:
        if _has_range(*heat.feed_limits(node, case.periods)):
            place: Place = "heat_node", node.id, "feed_temperature_c"
            feed = _where_open(plan, state["heat_node"][node.id][place[2]], place)
            yield f"heat node {node.id}", "feed temperature", "°C", feed
    for pipe in heat.pipes if heat.is_free else ():
        place = pipe.kind, pipe.id, "mass_flow_kg_per_s"
        yield (
            f"heat pipe {pipe.id}",
            "mass flow",
            "kg/s",
            _where_open(plan, state[pipe.kind][pipe.id][place[2]], place),
        )


def _in_grid(case: Case, plan: Plan, state: Plan) -> Iterator[Assumed]:
    if not (case.grid and case.grid.branches):
        return
    ruled = ruled_places(case)
    for place in (place for place in voltage_controls(case, {}) if place not in ruled):
        table, name, column = place
        values = state[table][name].get(column, np.full(case.periods, np.nan))
        yield f"{table} {name}", column.replace("_", " "), "", _where_open(plan, values, place)
    sources = {source.bus: source for source in case.grid.sources}
    holders = [unit for unit in case.of(Generator) if unit.vm_pu is not None]
    firm = {unit.bus for unit in case.of(Generator) if unit.holds_voltage}
    firm |= {bus for bus, source in sources.items() if source.holds_voltage}
    held = {bus: source.vm_pu for bus, source in sources.items()} | {unit.bus: unit.vm_pu for unit in holders}
    given: dict[Id, list[Place]] = {bus: [("bus", bus, "vm_pu")] for bus in held}
    for unit in holders:
        columns = ("vm_pu",) if unit.bus in sources else ("vm_pu", "q_mvar")
        given[unit.bus] += [(unit.kind, unit.name, column) for column in columns]
    for bus, vm_pu in held.items():
        if bus not in firm and vm_pu is not None:
            yield (
                f"bus {bus}",
                "voltage set point",
                "pu",
                _where_open(plan, np.atleast_1d(vm_pu), *given[bus]),
            )
    # At a source, or where a unit holds the voltage, the power flow settles the reactive power.
    for device in case.devices:
        own, row, ends = vars(device), state[device.kind][device.name], []
        if isinstance(device, Inverter) and device.bus not in sources and own.get("q_per_p") is None:
            ends = [""] * ((device.kind, device.name, "q_mvar") not in ruled)
        elif isinstance(device, DcLine):
            ends = ["_from", "_to"]
        for end in ends:
            q, vm = f"q{end}_mvar", f"vm{end}_pu"
            if own.get(vm) is None and _has_range(own[f"min_{q}"], own[f"max_{q}"]):
                places = ((device.kind, device.name, column) for column in (q, vm))
                yield device.label, "reactive power", "Mvar", _where_open(plan, row[q], *places)


def _has_range(low: Any, high: Any) -> bool:
    return low is None or high is None or bool(np.any(np.less(low, high)))


def bearing_on(rows: Sequence[dict[str, Any]], violations: Sequence[Violation]) -> list[dict[str, Any]]:
    """The assumed values in each network whose limits are broken."""
    kinds = {violation.kind for violation in violations}
    in_gas, in_grid = (not kinds.isdisjoint(limits) for limits in (_GAS_LIMITS, _GRID_LIMITS))
    broken = dict.fromkeys(_OF_GAS, in_gas) | dict.fromkeys(_OF_HEAT, not kinds.isdisjoint(_HEAT_LIMITS))
    return [row for row in rows if broken.get(row["quantity"], in_grid)]


def assumed_notes(model: str, rows: Sequence[dict[str, Any]], violations: Sequence[Violation]) -> list[str]:
    """So that a model is not blamed for what it never spoke of."""
    said = _in_words(bearing_on(rows, violations))
    return [f"The check assumed what the {model} model leaves open: {said}. {REPAIR_CHOOSES}"] if said else []


def assumed_of_a_plan(rows: Sequence[dict[str, Any]]) -> list[str]:
    said = _in_words(rows)
    return [f"The check assumed what the plan leaves open: {said}. {REPAIR_CHOOSES}"] if said else []


def _in_words(rows: Sequence[dict[str, Any]]) -> str:
    by_quantity = defaultdict(list)
    for row in rows:
        ends = dict.fromkeys(f"{row[end]:z.4g}" for end in ("min", "max"))
        value = f"{' to '.join(ends)} {row['unit']}".strip()
        by_quantity[row["quantity"]].append(f"{value} at {row['element']}")
    return "; ".join(f"{quantity} {listing(values, 3)}" for quantity, values in by_quantity.items())
