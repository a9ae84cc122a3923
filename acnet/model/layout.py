"""What the grid's graph alone decides: which switches are free, and which branches can lie on a loop."""

from collections.abc import Hashable
from dataclasses import dataclass

from acnet.case.feeding import ROOT, edges, edges_from_root, reached, zones
from acnet.case.grid import Branch, Grid, Switching
from acnet.case.record import Id
from acnet.graph import Edge, on_loops


@dataclass(frozen=True)
class Layout:
    fed: set[Id]  # the buses that can be fed
    group: dict[Id, Hashable]  # buses joined by branches that cannot open; the sources' group is ROOT
    closed: set[Id]  # branches that are closed in every solution
    free: list[Branch]  # branches whose state is a decision
    looped: set[Hashable]  # branches that can lie on a closed loop, or on a path between two sources

    @staticmethod
    def of(grid: Grid, switching: Switching | None) -> "Layout":
        switches = [b for b in grid.branches if b.switchable and switching]
        fixed = [b for b in grid.branches if b.closed and not (b.switchable and switching)]
        fed = reached(grid, fixed + switches)
        fixed, switches = ([b for b in branches if b.from_bus in fed] for branches in (fixed, switches))
        group = {bus: zone for bus, zone in zones(grid, fixed).items() if bus in fed}
        radial = switching is not None and switching.topology == "radial"
        if radial:  # a switch within a group would close a loop
            switches = [b for b in switches if group[b.from_bus] != group[b.to_bus]]
        optional = on_loops([(b.id, group[b.from_bus], group[b.to_bus]) for b in switches])
        if switching and switching.restoration:
            optional = {b.id for b in switches}
        closed = {b.id for b in fixed} | {b.id for b in switches if b.id not in optional}
        looped = on_loops(edges_from_root(grid, fixed if radial else fixed + switches))
        return Layout(fed, group, closed, [b for b in switches if b.id in optional], looped)

    def meshes(self, grid: Grid) -> list[Edge]:
        """The branches that need angles, and a nameless edge from ROOT to each source that holds one."""
        looped = edges(b for b in grid.branches if b.id in self.looped)
        return [*looped, *((None, ROOT, source.bus) for source in grid.sources if source.holds_angle)]
