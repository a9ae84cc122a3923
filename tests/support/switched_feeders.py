"""Small unbalanced feeders with ties on one phase and on three, and all their topologies by brute force."""

from itertools import combinations, product

import numpy as np

from acnet.case.devices import Load
from acnet.case.grid import Bus, Switching
from acnet.verify import check
from tests.support.unbalanced_cases import KV, feeder, line


def ring(*devices, tie=(1, 2, 3), amperes=None, periods=1, tie_km=0.5, **limits):
    """Bus 1 feeds 2 and then 3, which has 100 kW on each phase. A tie can feed 3 from 1."""
    case, phases = feeder(0, 2, periods=periods), (1, 2, 3)
    rating = amperes and amperes / 1e3 * np.sqrt(3) * KV
    lines = (
        line("first", 1, 2, phases, 0.5, switchable=True),
        line("second", 2, 3, phases, 0.5, switchable=True),
        line("tie", 1, 3, tie, tie_km, closed=False, switchable=True, max_i_from_pu=rating),
    )
    buses = tuple(Bus(id=bus, vn_kv=KV, nodes=phases, **limits) for bus in (2, 3))
    grid = case.grid.replace(buses=(*case.grid.buses, *buses), branches=(*case.grid.branches, *lines))
    return case.replace(grid=grid, devices=(*case.devices, Load(name="town", bus=3, p_mw=0.3), *devices))


def with_ties(seed, buses=6, *, ties=1, min_vm_pu=0.9, amperes=None, **more):
    """It has one more tie, on a single phase. `amperes` is the rating of each tie."""
    case, rng = feeder(seed, buses, ties=ties, **more), np.random.default_rng(seed)
    grid, joined = case.grid, {(b.from_bus, b.to_bus) for b in case.grid.branches}
    pairs = [(a, b) for a, b in combinations(grid.buses[1:], 2) if (a.id, b.id) not in joined]
    places = [(a.id, b.id, (phase,)) for a, b in pairs for phase in a.nodes if phase in b.nodes]
    single = line("single", *places[rng.integers(len(places))], 0.3, closed=False, switchable=True)
    rating = amperes and amperes / 1e3 * np.sqrt(3) * grid.buses[0].vn_kv / grid.base_mva
    branches = (b if b.closed else b.replace(max_i_from_pu=rating) for b in (*grid.branches, single))
    buses = (bus.replace(min_vm_pu=min_vm_pu) for bus in grid.buses)
    return case.replace(grid=grid.replace(buses=tuple(buses), branches=tuple(branches)))


def every_topology(case, switching=None):
    """Each state of the switches that passes the check, with those that it operates and its verdict."""
    case = case.model_copy(update={"switching": switching or case.switching or Switching()})
    switches = [branch for branch in case.grid.branches if branch.switchable]
    for states in product((0.0, 1.0), repeat=len(switches)):
        chosen = list(zip(switches, states, strict=True))
        rows = {switch.id: {"closed": np.full(case.periods, state)} for switch, state in chosen}
        if not (verdict := check(case, {"branch": rows}, balance=True)).violations:
            yield frozenset(switch.id for switch, state in chosen if switch.closed != state), verdict
