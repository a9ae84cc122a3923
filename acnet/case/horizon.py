"""Some of a case's periods as a case of their own."""

from collections.abc import Sequence

import numpy as np

from acnet.case.case import Case, profiles
from acnet.case.controlled import left_at
from acnet.case.devices import Boiler, Device, Ev, Generator, Hydro, Storage, Unit
from acnet.case.gas import GasNetwork
from acnet.case.heat_windows import heat_after
from acnet.case.plan import Plan
from acnet.case.record import Array, as_profile, series
from acnet.case.regulators import CapacitorControl
from acnet.case.tariffs import with_peaks_paid


def in_periods(case: Case, periods: Sequence[int]) -> Case:
    """Each profile keeps its values in these periods, which count from 0. How devices start is unchanged.

    A vehicle is plugged in for those of them in which it was, and is left out if there are none.
    """
    devices = (_in_periods(device, case, periods) for device in case.devices)
    times = tuple(case.times[t] for t in periods) if case.starts else ()
    heat = case.heat and case.heat.in_periods(periods)
    changes: dict[str, object] = {
        "periods": len(periods),
        "times": times,
        "devices": tuple(filter(None, devices)),
    }
    if case.grid and any(isinstance(source.vm_pu, tuple) for source in case.grid.sources):
        cut = (
            s.replace(vm_pu=as_profile(series(s.vm_pu, case.periods)[list(periods)]))
            for s in case.grid.sources
        )
        changes["grid"] = case.grid.model_copy(update={"sources": tuple(cut)})
    return case.model_copy(update=changes | {"uncertainty": None, "heat": heat})


def plan_in_periods(plan: Plan, periods: Sequence[int]) -> Plan:
    chosen = np.array(periods)
    return {
        table: {
            name: {column: values[chosen] for column, values in row.items()} for name, row in rows.items()
        }
        for table, rows in plan.items()
    }


def as_left_by(case: Case, state: Plan, count: int) -> Case:
    """The case with its devices and pipes starting as a checked plan of `count` periods leaves them."""
    rows = ((d, state.get(d.kind, {}).get(d.name, {})) for d in case.devices)
    devices = tuple(device_after(device, row, count * case.period_h) for device, row in rows)
    gas, heat = case.gas and _gas_after(case.gas, state), heat_after(case, state, range(count))
    left = case.model_copy(update={"devices": devices, "gas": gas, "heat": heat})
    return with_peaks_paid(left_at(left, state, -1), state, range(count))


def from_period(case: Case, state: Plan, first: int) -> Case:
    """The periods from `first` on, starting as a checked plan of all periods has things then.

    From period 0, only the pipes change: a plan that chooses their first gas ends with the same.
    """
    if not first:
        return case.model_copy(update={"gas": case.gas and _gas_after(case.gas, state)})
    started = as_left_by(case, plan_in_periods(state, range(first)), first)
    return in_periods(started, range(first, case.periods))


def _gas_after(gas: GasNetwork, state: Plan) -> GasNetwork:
    if not gas.line_pack:
        return gas
    nodes = (
        node.model_copy(
            update={"initial_pressure_bar": float(state["gas_node"][node.id]["pressure_bar"][-1])}
        )
        for node in gas.nodes
    )
    pipes = (
        pipe.model_copy(update={"initial_line_pack_m3": float(state["pipe"][pipe.id]["line_pack_m3"][-1])})
        for pipe in gas.pipes
    )
    return gas.model_copy(update={"nodes": tuple(nodes), "pipes": tuple(pipes)})


def device_after(device: Device, row: dict[str, Array], hours: float) -> Device:
    """The device as it stands after these periods of its plan. A vehicle that was away has no row."""
    changes: dict[str, object] = {}
    if isinstance(device, Ev) and not row:
        changes = {"initial_e_mwh": device.initial_e_mwh * (1 - device.loss_per_h) ** hours}
    elif isinstance(device, Storage | Hydro):
        column = "volume_m3" if isinstance(device, Hydro) else device.level_column
        limits = (getattr(device, f"{side}_{column}") for side in ("min", "max"))
        changes = {f"initial_{column}": float(np.clip(row[column][-1], *limits))}
    elif isinstance(device, Unit):
        outputs = row["heat_mw" if isinstance(device, Boiler) else "p_mw"]
        on = row.get("on", np.ones(len(outputs))) > 0
        lasted = hours * float(np.mean(np.logical_and.accumulate(on[::-1] == on[-1])))
        since: float | None = lasted
        if np.all(on == device.initial_on):
            since = None if device.initial_h is None else device.initial_h + lasted
        output = float(outputs[-1])
        changes = {"initial_on": bool(on[-1]), "initial_h": since, "initial_mw": output if on[-1] else None}
    if isinstance(device, Generator) and device.max_energy_mwh is not None:
        changes["max_energy_mwh"] = max(device.max_energy_mwh - hours * float(row["p_mw"].mean()), 0.0)
    return device.model_copy(update=changes) if changes else device


def _in_periods(device: Device, case: Case, periods: Sequence[int]) -> Device | None:
    changes: dict[str, object] = {
        key: tuple(values[t] for t in periods) for key, values in profiles(device).items()
    }
    if isinstance(rule := vars(device).get("control"), CapacitorControl) and isinstance(rule.hours, tuple):
        changes["control"] = rule.model_copy(update={"hours": tuple(rule.hours[t] for t in periods)})
    if isinstance(device, Ev):
        if not len(plugged := np.flatnonzero(np.isin(periods, device.window(case.periods, case.period_h)))):
            return None
        hours = case.period_h * float(plugged[0]), case.period_h * float(plugged[-1] + 1)
        changes |= dict(zip(("arrival_h", "departure_h"), hours, strict=True))
    return device.model_copy(update=changes) if changes else device
