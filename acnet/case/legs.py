"""How devices are connected to an unbalanced grid. A device's power is shared equally among its legs."""

from collections.abc import Iterator
from math import sqrt

from acnet.case.devices import Device, Load, OnBus, Shunt
from acnet.case.grid import Bus, Grid
from acnet.case.phases import GROUND, Leg

# The fields that mean something only in an unbalanced grid, with their defaults.
DEVICE_FIELDS = {
    "phases": (),
    "connection": None,
    "neutral": None,
    "leg_kv": None,
    "band_pu": None,
    "limits_current": False,
    "impedance_below_pu": 0.0,
    "p_exponent": None,
    "q_exponent": None,
}
BUS_FIELDS = {"nodes": (), "neutral": None, "grounded": True, "max_unbalance_percent": None}
SOURCE_FIELDS = {"r_ohm": (), "x_ohm": ()}
_BALANCED_CIRCUIT = ("r_pu", "x_pu", "g_from_pu", "b_from_pu", "g_to_pu", "b_to_pu", "shift_degree")
_BALANCED_LIMITS = ("max_s_mva", "rate_b_mva", "rate_c_mva", "min_angle_degree", "max_angle_degree")


def in_delta(device: OnBus, bus: Bus) -> bool:
    return device.connection == "delta" if device.connection else not bus.grounded


def legs_of(device: OnBus, bus: Bus) -> list[Leg]:
    """Two phases in delta are one leg, and three are three."""
    phases = device.phases or bus.phases
    if in_delta(device, bus):
        return list(zip(phases, (*phases[1:], phases[0]), strict=True))[: 1 if len(phases) == 2 else None]
    neutral = (bus.neutral or GROUND) if device.neutral is None else device.neutral
    return [(phase, neutral) for phase in phases]


def leg_kv(device: OnBus, bus: Bus) -> float:
    """The voltage across one of its legs that is 1 pu to the device."""
    assert bus.vn_kv
    return device.leg_kv or (bus.vn_kv if in_delta(device, bus) else bus.vn_kv / sqrt(3))


def stands_for_source(device: Device) -> bool:
    """Whether, at the bus of a source, it has no legs but delivers a part of what that source delivers."""
    return not (isinstance(device, Load | Shunt) or vars(device).get("phases"))


def _in_use(record: object, fields: dict) -> list[str]:
    return [key for key, idle in fields.items() if vars(record).get(key, idle) != idle]


def grid_problems(grid: Grid) -> Iterator[str]:
    """A grid is balanced throughout, or unbalanced throughout."""
    if not grid.unbalanced:
        cause = "needs an unbalanced grid, whose buses all have nodes"
        for bus in grid.buses:
            yield from (f"bus {bus.id}: {key} {cause}" for key in _in_use(bus, BUS_FIELDS))
        for source in grid.sources:
            yield from (f"source {source.bus}: {key} {cause}" for key in _in_use(source, SOURCE_FIELDS))
        yield from (f"branch {b.id}: conductors {cause}" for b in grid.branches if b.conductors)
        return
    buses = {bus.id: bus for bus in grid.buses}
    for bus in grid.buses:
        missing = (key for key in ("nodes", "vn_kv") if not getattr(bus, key))
        yield from (f"bus {bus.id}: in an unbalanced grid it needs {key}" for key in missing)
    for branch in grid.branches:
        place = f"branch {branch.id}"
        if not (own := branch.conductors):
            yield f"{place}: in an unbalanced grid it needs conductors"
            continue
        circuits = (branch, *branch.taps)
        balanced = [key for key in _BALANCED_CIRCUIT if any(getattr(one, key) for one in circuits)]
        balanced += [key for key in _BALANCED_LIMITS if getattr(branch, key) is not None]
        yield from (f"{place}: {key} has no meaning in an unbalanced grid" for key in balanced)
        if own.in_series and (branch.ratio != 1 or branch.taps):
            yield f"{place}: a ratio or taps need a transformer, with an admittance and no r_ohm or x_ohm"
        for end, nodes in ((branch.from_bus, own.from_nodes), (branch.to_bus, own.to_nodes)):
            unknown = {*nodes} - {GROUND, *buses[end].nodes} if end in buses else ()
            yield from (f"{place}: bus {end} has no node {node}" for node in sorted(unknown))
    for source in (source for source in grid.sources if source.bus in buses):
        place, count = f"source {source.bus}", len(buses[source.bus].phases)
        if any(len(matrix) not in (0, count) for matrix in (source.r_ohm, source.x_ohm)):
            yield f"{place}: r_ohm and x_ohm need a row for each of its {count} phases"
        if not (source.holds_voltage and source.holds_angle):
            yield f"{place}: in an unbalanced grid a source holds its voltage and its angle"


def device_problems(device: Device, buses: dict) -> Iterator[str]:
    """`buses` are the grid's, by their ids."""
    if not isinstance(device, OnBus) or (bus := buses.get(device.bus)) is None:
        return
    if not bus.nodes:
        used = _in_use(device, DEVICE_FIELDS)
        yield from (f"{device.label}: {key} needs an unbalanced grid" for key in used)
        return
    if vars(device).get("candidate"):  # its own bus is not used
        return
    phases = device.phases or bus.phases
    for node in sorted({*phases, device.neutral or GROUND} - {GROUND, *bus.nodes}):
        yield f"{device.label}: bus {bus.id} has no node {node}, but {', '.join(map(str, bus.nodes))}"
    if in_delta(device, bus) and len(phases) not in (2, 3):
        yield f"{device.label}: a delta connection needs two or three phases"
    elif not phases or any(one == other for one, other in legs_of(device, bus)):
        yield f"{device.label}: each of its legs needs two different nodes"
