"""Switch states, radiality and the count of operations."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise

from acnet.case.feeding import ROOT
from acnet.case.grid import Branch, Switching
from acnet.case.plan import Plan
from acnet.case.record import Id
from acnet.model.block import Expr, total
from acnet.model.layout import Layout
from acnet.model.system import System


@dataclass(frozen=True)
class SwitchState:
    """Whether a branch is closed and fed, and in a radial grid which of its ends feeds the other."""

    closed: Expr
    live: Expr
    forward: Expr
    backward: Expr


def add_energized(system: System, layout: Layout) -> None:
    """In restoration, a binary for each group of buses says whether it is fed."""
    switching = system.case.switching
    if not (switching and switching.restoration and system.case.grid):
        return
    system.dead = {bus.id for bus in system.case.grid.buses} - layout.fed
    for t in system.periods:
        for bus, group in layout.group.items():
            if group != ROOT:
                key = system.key(group, t if switching.per_period else 0)
                system.energized[bus, t] = system.block.binary("energized", key)


def add_topology(system: System, layout: Layout) -> dict[Id, list[SwitchState]]:
    """Each branch's state in each period."""
    grid, switching = system.case.grid, system.case.switching
    assert grid
    states = {
        b.id: [SwitchState(*[int(b.id in layout.closed)] * 4)] * len(system.periods) for b in grid.branches
    }
    if switching is None:
        return states
    for t in system.periods:
        if t == 0 or switching.per_period:
            chosen = _choose(system, layout, switching, t)
        for branch in layout.free:
            states[branch.id][t] = chosen[branch.id]
        for branch in grid.branches:
            if branch.id in layout.closed and (branch.from_bus, t) in system.energized:
                states[branch.id][t] = SwitchState(1, *[system.energized[branch.from_bus, t]] * 3)
    switches = [b for b in grid.branches if b.switchable and {b.from_bus, b.to_bus} <= layout.fed]
    _count_operations(
        system, switching, {b.id: [int(b.closed), *(s.closed for s in states[b.id])] for b in switches}
    )
    return states


def _choose(system: System, layout: Layout, switching: Switching, t: int) -> dict[Id, SwitchState]:
    """A connected grid: each group draws one unit of a fictitious flow from the sources.

    A radial grid also gives each group exactly one parent. That alone would allow a ring cut off from the
    sources, if the ring has its own generation or no load.
    """
    assert system.case.grid
    block, group = system.block, layout.group
    always = [
        b for b in system.case.grid.branches if b.id in layout.closed and group[b.from_bus] != group[b.to_bus]
    ]
    count = len(set(group.values())) - 1
    inflow: dict[Hashable, list[Expr]] = defaultdict(list)
    parents: dict[Hashable, list[Expr]] = defaultdict(list)
    states = {}
    for branch in [*layout.free, *always] if layout.free else []:
        key, tail, head = system.key(branch.id, t), group[branch.from_bus], group[branch.to_bus]
        states[branch.id] = state = _state(system, branch, t, branch.id in layout.closed, switching)
        parents[head].append(state.forward)
        parents[tail].append(state.backward)
        reach = block.var("reach", key, -count, count, size=count or 1)
        block.require("reach_forward", key, reach <= count * state.forward)
        block.require("reach_backward", key, reach >= -count * state.backward)
        inflow[head].append(reach)
        inflow[tail].append(-reach)
    for node, flows in inflow.items():
        key = system.key("sources" if node == ROOT else node, t)
        fed = 0 if node == ROOT else system.energized.get((node, t), 1)  # type: ignore[arg-type]
        if node != ROOT:
            block.require("reached", key, total(flows) == fed)
        if switching.topology == "radial":
            block.require("root" if node == ROOT else "one_parent", key, total(parents[node]) == fed)
    return states


def _state(system: System, branch: Branch, t: int, always: bool, switching: Switching) -> SwitchState:
    block, key = system.block, system.key(branch.id, t)
    closed = 1 if always else block.binary("closed", key)
    live = _live(system, branch, t, closed) if switching.restoration else closed
    if switching.topology != "radial":
        return SwitchState(closed, live, live, live)
    # On a tree the parents are unique, so these need not be integers.
    forward, backward = block.var("forward", key, 0, 1), block.var("backward", key, 0, 1)
    block.require("one_direction", key, forward + backward == live)
    return SwitchState(closed, live, forward, backward)


def _live(system: System, branch: Branch, t: int, closed: Expr) -> Expr:
    """A closed branch has both ends fed, or neither."""
    block, key = system.block, system.key(branch.id, t)
    live = block.var("live", key, 0, 1)
    block.require("live_if_closed", key, live <= closed)
    for end, bus in enumerate((branch.from_bus, branch.to_bus)):
        fed = system.energized.get((bus, t), 1)
        block.require("live_if_fed", (*key, end), live <= fed)
        block.require("live_if_both", (*key, end), live >= closed + fed - 1)
    return live


def _count_operations(system: System, switching: Switching, history: dict[Id, list[Expr]]) -> None:
    caps = switching.max_operations, switching.max_operations_per_switch
    priced = switching.cost_per_operation or switching.operation_loss_mwh or switching.restoration
    if not priced and caps == (None, None):
        return
    block, counts = system.block, []
    for name, (initial, *states) in history.items():
        changes = [1 - states[0] if initial else states[0]]
        for t, (before, after) in enumerate(pairwise(states), start=1):
            if before is not after:
                changes.append(change := block.var("operated", system.key(name, t), 0, 1))
                block.require("closes", system.key(name, t), change >= after - before)
                block.require("opens", system.key(name, t), change >= before - after)
        counts.append(total(changes))
        if switching.max_operations_per_switch is not None:
            block.require(
                "switch_operations", system.key(name, 0), counts[-1] <= switching.max_operations_per_switch
            )
    if switching.max_operations is not None:
        block.require("operations", system.key("all", 0), total(counts) <= switching.max_operations)
    system.operations = total(counts)
    system.cost.append(switching.cost_per_operation * system.operations)
    system.loss_mwh.append(switching.operation_loss_mwh * system.operations)


def forbid(system: System, plan: Plan, number: int) -> None:
    """Rule out the switching of a plan."""
    grid, rules = system.case.grid, system.case.switching
    assert grid and rules
    # Any other radial grid that feeds every bus closes one of the switches that this one has open.
    by_closing = rules.topology == "radial" and not rules.restoration
    changes = []
    for branch in (branch for branch in grid.branches if branch.switchable):
        for t, closed in enumerate(plan["branch"][branch.id]["closed"][: None if rules.per_period else 1]):
            if not (closed and by_closing):
                state = system.columns["branch"][branch.id]["closed"][t]
                changes.append(1 - state if closed else state)
    system.block.require("another_topology", system.key(number, 0), total(changes) >= 1)
