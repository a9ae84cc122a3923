"""Which buses a source can reach."""

from collections import defaultdict
from collections.abc import Iterable

from acnet.case.case import Case
from acnet.case.devices import DemandResponse, Load
from acnet.case.grid import Branch, Grid
from acnet.case.record import Id, series
from acnet.case.restoring import relied_on
from acnet.errors import listing


class DisjointSets:
    """Union-find for Kruskal's algorithm, which the branch and bound runs in its inner loop."""

    def __init__(self, members: Iterable[Id]) -> None:
        self._above = {member: member for member in members}

    def find(self, member: Id) -> Id:
        above = self._above
        while above[member] != member:
            above[member] = above[above[member]]
            member = above[member]
        return member

    def join(self, first: Id, second: Id) -> bool:
        """Merge two sets, and say whether they were apart."""
        first, second = self.find(first), self.find(second)
        self._above[first] = second
        return first != second


def reached(grid: Grid, branches: Iterable[Branch]) -> set[Id]:
    """The buses that these branches connect to a source.

    Every command asks this first, and importing a graph library would take longer than a small study does.
    """
    neighbours = defaultdict(list)
    for branch in branches:
        neighbours[branch.from_bus].append(branch.to_bus)
        neighbours[branch.to_bus].append(branch.from_bus)
    queue = [source.bus for source in grid.sources]
    seen = set(queue)
    for bus in queue:
        for other in neighbours[bus]:
            if other not in seen:
                seen.add(other)
                queue.append(other)
    return seen


def without_unfed(case: Case) -> Case:
    """The case without the buses that no decision can feed, and with a note that names them.

    The far bus of an open branch that still hangs on a fed bus stays, as the branch's charging is real.
    In a restoration, a dark device stays if others rely on it, as that excuses them from their duties.
    """
    if case.grid is None:
        return case
    grid = case.grid
    fed = reached(grid, (b for b in grid.branches if b.closed or (b.switchable and case.switching)))
    if len(fed) == len(grid.buses):
        return case
    branches = [b for b in grid.branches if {b.from_bus, b.to_bus} <= fed or _hangs_on(b, fed)]
    ends = {bus for branch in branches for bus in (branch.from_bus, branch.to_bus)}
    idle = [device for device in case.devices if not set(device.buses) <= fed]
    if case.switching and case.switching.restoration:
        missed = {other.name: other for device in case.devices for other in relied_on(case, device)}
        idle = [device for device in idle if device.name not in missed]
        ends |= {bus for device in missed.values() for bus in device.buses}
    names = {device.name for device in idle}
    names |= {shift.name for shift in case.of(DemandResponse) if shift.load in names}
    note = f"No source feeds bus {listing([bus.id for bus in grid.buses if bus.id not in fed])}."
    if idle:
        lost = sum(
            series(d.p_mw, case.periods).mean() for d in idle if isinstance(d, Load) and not d.candidate
        )
        note += f" Left out there, with {1e3 * lost:,.1f} kW of load: {listing([d.name for d in idle])}."
    buses = tuple(bus for bus in grid.buses if bus.id in fed or bus.id in ends)
    changes = {
        "grid": grid.replace(buses=buses, branches=tuple(branches)),
        "devices": tuple(device for device in case.devices if device.name not in names),
        "notes": case.notes
        if any(n.startswith("No source feeds") for n in case.notes)
        else (*case.notes, note),
    }
    return case.model_copy(update=changes)


def _hangs_on(branch: Branch, fed: set[Id]) -> bool:
    live_end = {"from": branch.to_bus, "to": branch.from_bus, "both": None}[branch.opens_at]
    return live_end in fed


def parts_on_loops(grid: Grid) -> list[Branch]:
    """The closed branches that complete a loop as the grid stands, with lines taken last.

    Lines that run side by side and cannot be switched count as one.
    """
    joined, found, fixed = DisjointSets(bus.id for bus in grid.buses), [], set()
    for source in grid.sources:
        joined.join(source.bus, grid.sources[0].bus)
    for branch in sorted(
        (b for b in grid.branches if b.closed), key=lambda b: (b.kind == "line", b.switchable)
    ):
        ends = frozenset((branch.from_bus, branch.to_bus))
        if not joined.join(branch.from_bus, branch.to_bus) and (branch.switchable or ends not in fixed):
            found.append(branch)
        fixed |= set() if branch.switchable else {ends}
    return found
