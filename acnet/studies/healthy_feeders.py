"""What a restoration leaves alone: the loops and the broken limits that the grid had before the outage."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

from acnet.case.case import Case
from acnet.case.feeding import edges, parts_on_loops, paths_from_root, reached
from acnet.case.grid import Branch, Bus, Grid
from acnet.case.outage import Outage, left_of
from acnet.case.plan import Plan, Violation
from acnet.case.record import Id
from acnet.errors import listing
from acnet.graph import on_loops, reach

_LIMITS = {
    "voltage": ("min_vm_pu", "max_vm_pu"),
    "angle": ("min_angle_degree", "max_angle_degree"),
    "current": ("max_i_from_pu", "max_i_to_pu"),
    "apparent_power": ("max_s_mva",),
    "unbalance": ("max_unbalance_percent",),
    "neutral_current": ("conductors",),  # which have max_neutral_a
}
# By how much a broken limit may get worse. Behind a line or transformer that also feeds the fault, any
# restoration moves it a little. Elsewhere only round-off does.
_COUPLED = dict.fromkeys(_LIMITS, 0.01) | {"voltage": 0.005}
_ROUND_OFF = 1e-4

# By the kind of limit, its element, and whether the value is above it.
Breaches = dict[tuple[str, str, bool], Violation]


def with_loops_held(intact: Case, after: Case, faulted: Collection[Id]) -> Case:
    """Couplers and transformers on a closed loop stay closed, and so does a healthy feeder's ring."""
    assert intact.grid and after.grid and after.switching
    closed = [branch for branch in after.grid.branches if branch.closed]
    if after.switching.topology != "radial" or not parts_on_loops(after.grid):
        return after
    near, fed = _coupled_buses(intact.grid, faulted), reached(after.grid, closed)
    looped = on_loops(paths_from_root(after.grid, (b for b in closed if b.from_bus in fed)))
    held = [
        b.id
        for b in closed
        if b.switchable and b.id in looped and (b.kind != "line" or not near & {b.from_bus, b.to_bus})
    ]
    if not held:
        return after
    branches = (
        b.model_copy(update={"switchable": False}) if b.id in held else b for b in after.grid.branches
    )
    note = f"On a loop as the grid stands, and left closed unless --candidates names them: {listing(held)}."
    grid = after.grid.model_copy(update={"branches": tuple(branches)})
    return after.model_copy(update={"grid": grid, "notes": (*after.notes, note)})


def with_limits_eased(outage: Outage, intact: Case, faulted: Collection[Id], before: Breaches) -> Outage:
    """A limit that is broken before the outage, and still is once the fault is isolated, may stay broken.

    It may not get worse. `before` has those limits.
    """
    assert intact.grid
    if not before:
        return outage
    case = eased(outage.case, before.values(), _coupled_buses(intact.grid, faulted))
    return replace(outage, case=case, broken_before=list(before.values()), rated=outage.case.grid)


def with_broken_limits_eased(case: Case) -> Outage | None:
    """The case as an outage of nothing, in which any limits that it breaks may stay broken, or else None."""
    assert case.grid
    if not (broken := list(breaches(case, {}).values())):
        return None
    lenient = eased(case, broken, {bus.id for bus in case.grid.buses}, "as the grid stands")
    return Outage(lenient, [], [], broken, case.grid)


def eased(
    case: Case, broken: Iterable[Violation], near: Collection[Id] = (), when: str = "before the outage"
) -> Case:
    """The case with its limits moved to just beyond these violations, and further at the buses `near`."""
    assert case.grid
    by_label: dict[str, Any] = {f"bus {bus.id}": bus for bus in case.grid.buses}
    by_label |= {f"branch {branch.id}": branch for branch in case.grid.branches}
    changes: dict[str, dict[str, Any]] = defaultdict(dict)
    coupled = False
    for violation in broken:
        element, kind, limit, value = (
            by_label[violation.element],
            violation.kind,
            violation.limit,
            violation.value,
        )
        assert limit is not None and value is not None
        buses = {element.id} if isinstance(element, Bus) else {element.from_bus, element.to_bus}
        room = _COUPLED[kind] if buses.intersection(near) else _ROUND_OFF
        coupled |= bool(buses.intersection(near))
        if kind in ("voltage", "angle"):
            room *= 1.0 if kind == "voltage" else abs(value)
            changes[violation.element][_LIMITS[kind][value > limit]] = value + (
                room if value > limit else -room
            )
        elif kind == "neutral_current":
            most = element.conductors.max_neutral_a * value / limit * (1 + room)
            changes[violation.element]["conductors"] = element.conductors.replace(max_neutral_a=most)
        else:
            keys = (key for key in _LIMITS[kind] if getattr(element, key))
            changes[violation.element] |= {k: getattr(element, k) * value / limit * (1 + room) for k in keys}
    moved = {label: by_label[label].model_copy(update=limits) for label, limits in changes.items()}
    buses_and_branches = {
        "buses": tuple(moved.get(f"bus {bus.id}", bus) for bus in case.grid.buses),
        "branches": tuple(moved.get(f"branch {b.id}", b) for b in case.grid.branches),
    }
    note = (
        f"A limit is already broken {when} at {listing(list(changes))}. It may stay broken there, "
        "and the plan is verified only not to make it worse"
    )
    note += " by more than 0.005 pu or 1%." if coupled else "."
    grid = case.grid.model_copy(update=buses_and_branches)
    return case.model_copy(update={"grid": grid, "notes": (*case.notes, note)})


def with_true_limits(case: Case, outage: Outage) -> Case:
    """A case that was made from the outage's, with the limits that were eased set back."""
    assert case.grid and outage.rated
    buses, branches = (
        {one.id: one for one in parts} for parts in (outage.rated.buses, outage.rated.branches)
    )

    def restored(one: Bus | Branch, true: Bus | Branch) -> Bus | Branch:
        keys = (key for keys in _LIMITS.values() for key in keys if key in vars(true))
        return one.model_copy(update={key: getattr(true, key) for key in keys})

    parts = {
        "buses": tuple(restored(bus, buses[bus.id]) for bus in case.grid.buses),
        "branches": tuple(restored(branch, branches[branch.id]) for branch in case.grid.branches),
    }
    return case.model_copy(update={"grid": case.grid.model_copy(update=parts)})


def still_broken(intact: Case, after: Case, dispatch: Plan) -> Breaches:
    """The limits that this dispatch breaks both before the outage and after it, as they were before."""
    if not (before := breaches(intact, dispatch)):
        return {}
    still = breaches(after, left_of(dispatch, after))
    return {breach: violation for breach, violation in before.items() if breach in still}


def breaches(case: Case, dispatch: Plan) -> Breaches:
    """The worst violation of each limit of the grid."""
    from acnet.verify import check  # it loads scipy

    assert case.grid
    places = {f"bus {bus.id}" for bus in case.grid.buses} | {f"branch {b.id}" for b in case.grid.branches}
    violations = check(case, dispatch, balance=True).violations
    return worst(v for v in violations if v.kind in _LIMITS and v.element in places)


def worst(violations: Iterable[Violation]) -> Breaches:
    found = sorted(violations, key=lambda v: abs((v.value or 0.0) - (v.limit or 0.0)))
    return {(v.kind, v.element, (v.value or 0.0) > (v.limit or 0.0)): v for v in found}


def _coupled_buses(grid: Grid, faulted: Collection[Id]) -> set[Id]:
    """The buses that hang together with these, other than through a source."""
    sources = {source.bus for source in grid.sources}
    inner = (b for b in grid.branches if b.closed and not sources & {b.from_bus, b.to_bus})
    return reach(edges(inner), set(faulted) - sources)
