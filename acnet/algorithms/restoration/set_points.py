"""What a control room sets besides the switches, and where all that stands before it acts."""

from typing import NamedTuple

import numpy as np

from acnet.case.case import Case
from acnet.case.controlled import freed, ruled_places
from acnet.case.devices import (
    Battery,
    DcLine,
    DemandResponse,
    Device,
    ExternalGrid,
    Generator,
    Hydro,
    Load,
    Market,
    OnBus,
    Shunt,
    Store,
)
from acnet.case.outage import ISLAND
from acnet.case.plan import Plan
from acnet.case.record import Array, Id, Profile
from acnet.case.restoring import own_buses, phases_fed

_UNMOVED = 1e-5  # pu, or of the larger of a set point and its floor: what a solver leaves of no change
_FLOOR = 0.1  # MW or Mvar
_BALANCING = (ExternalGrid, Market, Generator)  # at a source, the first of these takes up the difference


class SetPoint(NamedTuple):
    """Its place in a plan."""

    table: str
    element: Id
    column: str

    def of(self, plan: Plan) -> Array:
        return plan[self.table][self.element][self.column]


def as_they_stand(case: Case, given: Plan) -> dict[SetPoint, Array]:
    """Each set point with its values, as `given` has them or else as the case stands.

    A device has these values whenever its bus is fed. The output that balances a source is no set point,
    and nor is what a local rule sets.
    """
    from acnet.verify import check  # it loads scipy

    ruled, case = ruled_places(case), freed(case, unlimited=True)
    assert case.grid
    devices = tuple(device for device in case.devices if own_buses(case, device))
    rows: Plan = {}
    for device in (d for d in devices if d.name in given.get(d.kind, ())):
        rows.setdefault(device.kind, {})[device.name] = given[device.kind][device.name]
    # Without a grid, no device is dark.
    state = check(
        case.model_copy(update={"grid": None, "gas": None, "heat": None, "devices": devices}), rows
    ).state
    balancing, zeros = _balancing(case), np.zeros(case.periods)
    values = {
        SetPoint(device.kind, device.name, column): state[device.kind][device.name].get(column, zeros)
        for device in devices
        if device.name not in balancing
        for column in _columns(device)
    }
    network = {
        SetPoint("branch", b.id, "tap_position"): b.tap_position or 0 for b in case.grid.branches if b.taps
    }
    for point, value in (network | _voltages(case)).items():
        values[point] = given.get(point.table, {}).get(point.element, {}).get(point.column, zeros + value)
    return {point: own for point, own in values.items() if point not in ruled}


def moved(case: Case, before: dict[SetPoint, Array], state: Plan) -> dict[SetPoint, Array]:
    """For each set point that a checked plan changes, the periods in which it does."""
    changes = {}
    for point, acts in acting(case, before, state).items():
        old, new = before[point], point.of(state)
        size = np.maximum(np.abs(old), 1.0 if point.table == "bus" else _FLOOR)
        if (differs := acts & (np.abs(new - old) > _UNMOVED * size)).any():
            changes[point] = differs
    return changes


def as_period_begins(
    stands: dict[SetPoint, Array], changes: dict[SetPoint, Array], state: Plan, period: int
) -> dict[SetPoint, float]:
    """The set points as they stand, or as the period before left them. `changes` are those of `moved`."""
    values = {point: float(standing[period]) for point, standing in stands.items()}
    for point in (point for point, periods in changes.items() if period and periods[period - 1]):
        available = state[point.table][point.element].get("available_mw") if point.column == "p_mw" else None
        values[point] = min(point.of(state)[period - 1], np.inf if available is None else available[period])
    return values


def acting(case: Case, points: dict[SetPoint, Array], state: Plan) -> dict[SetPoint, Array]:
    """For each set point, the periods in which a checked plan gives it a meaning.

    It has none while its device is dark, or balances an island. Nor has a voltage that no unit holds.
    """
    assert case.grid
    never, sources = np.zeros(case.periods, dtype=bool), {source.bus for source in case.grid.sources}
    fed = {bus: ~np.isnan(row["vm_pu"]) for bus, row in state["bus"].items()}
    buses = {bus.id: bus for bus in case.grid.buses}
    when = {
        ("branch", b.id): fed[b.from_bus] & (state["branch"][b.id]["closed"] > 0)
        for b in case.grid.branches
        if b.taps
    }
    when |= {("bus", bus): ~never for bus in sources}
    for device in (device for device in case.devices if own_buses(case, device)):
        runs = np.all([fed[bus] for bus in own_buses(case, device)], axis=0)
        if case.unbalanced and isinstance(device, OnBus):
            phases = phases_fed(buses[device.bus], state, device.phases)
            runs = phases.any(axis=0) if isinstance(device, Load | Shunt) else phases.all(axis=0)
        if isinstance(device, Generator | Battery) and (link := state["branch"].get(ISLAND + device.name)):
            runs = runs & (link["closed"] == 0)
        when[device.kind, device.name] = runs
        for bus in _held_by(device):
            on = state[device.kind][device.name].get("on", 1.0) > 0
            when["bus", bus] = when.get(("bus", bus), never) | (runs & on)
    return {point: when[point.table, point.element] for point in points}


def _balancing(case: Case) -> set[str]:
    assert case.grid
    names: set[str] = set()
    for source in case.grid.sources:
        here = [device for device in case.devices if device.buses == [source.bus]]
        ranks = ([device.name for device in here if isinstance(device, kind)] for kind in _BALANCING)
        names.update(next(filter(None, ranks), ()))
    return names


def _held_by(device: Device) -> dict[Id, float]:
    """The voltages that it holds with its reactive power, by bus."""
    if isinstance(device, DcLine):
        ends = {device.bus: device.vm_from_pu, device.to_bus: device.vm_to_pu}
        return {bus: vm_pu for bus, vm_pu in ends.items() if vm_pu}
    return {device.bus: device.vm_pu} if isinstance(device, Generator) and device.vm_pu else {}


def _voltages(case: Case) -> dict[SetPoint, Profile]:
    assert case.grid
    held: dict[Id, Profile] = {
        bus: vm_pu for device in reversed(case.devices) for bus, vm_pu in _held_by(device).items()
    }
    held |= {source.bus: source.vm_pu for source in case.grid.sources}
    fixed = {source.bus for source in case.grid.sources if source.holds_voltage}
    points = {SetPoint("bus", bus, "vm_pu"): vm_pu for bus, vm_pu in held.items() if bus not in fixed}
    free = (source for source in case.grid.sources if not source.holds_angle)
    return points | {SetPoint("bus", source.bus, "va_degree"): source.va_degree for source in free}


def _columns(device: Device) -> list[str]:
    """Its set points that act on the power grid. A unit that holds a voltage is not told its Mvar."""
    held = _held_by(device)
    if isinstance(device, Load):
        return ["shed_mw"] * (device.shed_price_per_mwh is not None)
    if isinstance(device, Shunt):
        return ["step"] * device.controllable
    if isinstance(device, DemandResponse):
        return ["up_mw", "down_mw"]
    if isinstance(device, DcLine):
        ends = {"q_from_mvar": device.bus, "q_to_mvar": device.to_bus}
        return ["p_mw", *(column for column, bus in ends.items() if bus not in held)]
    fields = vars(device)
    if isinstance(device, Store):
        active = ["charge_mw", "discharge_mw", *["simple_cycle_mw"] * ("max_simple_cycle_mw" in fields)]
    else:
        active = ["flow_m3_per_s", "pump_mw"] if isinstance(device, Hydro) else ["p_mw"]
    reactive = ["q_mvar"] * ("min_q_mvar" in fields and not held)
    return [*["on"] * bool(fields.get("committable")), *active, *reactive]
