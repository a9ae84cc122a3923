"""Which cases the radial search takes."""

from dataclasses import dataclass

from acnet.case.case import Case
from acnet.case.grid import Switching
from acnet.case.record import Id
from acnet.feeder.scope import Skeleton, skeleton


@dataclass(frozen=True)
class RadialGrid:
    case: Case  # without its devices, and with only the branches that may operate marked as switchable
    shape: Skeleton
    sources: list[Id]


def radial_grid(case: Case) -> RadialGrid | None:
    """None unless the case has branches, and every configuration that it allows is radial and feeds all."""
    grid, rules = case.grid, case.switching
    if grid is None or not grid.branches or (rules and (rules.topology != "radial" or rules.restoration)):
        return None
    if rules is None or rules.max_operations_per_switch == 0:
        locked = (b.model_copy(update={"switchable": False}) if b.switchable else b for b in grid.branches)
        grid, rules = grid.model_copy(update={"branches": tuple(locked)}), Switching()
    bare = case.model_copy(update={"grid": grid, "switching": rules, "devices": ()})
    shape = skeleton(bare)
    if not (shape and shape.bundles) or any(bus not in shape.node for d in case.devices for bus in d.buses):
        return None
    return RadialGrid(bare, shape, [source.bus for source in grid.sources])
