"""What a problem says of switches and taps, taken out of the devices' program and put to the search.

A row on switches alone becomes a rule that every schedule must keep, and so does a state that is fixed. A
switch that the goal reads, or a row on devices too, becomes an output of the grid, as a voltage does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from acnet.algorithms.grid.flow import spanning
from acnet.algorithms.grid.network import Network
from acnet.algorithms.radial.study import Calendar, Schedule
from acnet.case.plan import Plan
from acnet.case.record import Array, Id
from acnet.model.block import Expr, is_number, limit
from acnet.model.system import System
from acnet.solvers.affine import Affine, stack
from acnet.solvers.program import Program

# The grid holds a state that is an output at 0 or 1. A bound there too would leave its price undetermined.
_LOOSE = (-1.0, 2.0)


class _State(NamedTuple):
    """A variable of the devices' model. It is the sum of the `worth` of its closed edges."""

    variable: Expr
    snapshots: Array  # in which it holds. The rules name it by the first
    edges: Array  # a switch's one, or one for each position of a tap
    worth: Array


class Switches:
    def __init__(self, net: Network, calendar: Calendar, systems: Sequence[System]) -> None:
        self._net, self._snapshots = net, len(calendar.slot)
        self._states = list({id(s.variable): s for s in _states(net, calendar, systems)}.values())
        self.variables = [state.variable for state in self._states]
        self._spanning = {id(state.variable) for state in self._states if len(state.snapshots) > 1}
        self._read: list[int] = []  # the states that are outputs
        self._pull = np.zeros((self._snapshots, len(net.ends)))  # 1 if fixed closed, and -1 if fixed open

    def take_rules(self, program: Program, states: Affine) -> Program:
        """The program without what the rules take over. `states` are the variables on its columns."""
        in_edges, free = self._in_edges(), np.flatnonzero(~states.constant)
        columns, number = states.matrix[free].indices, np.arange(len(free))
        of_devices = np.isin(np.arange(program.width), columns, invert=True)
        alone = abs(program.rows.matrix) @ of_devices == 0
        values = Affine.from_entries(columns, number, np.ones(len(free)), np.zeros(program.width), len(free))
        rows = stack(program.rows[np.flatnonzero(alone)].of(values.of(in_edges[free])), in_edges)
        low, high = states.range(program.lower, program.upper)
        low, high = np.append(program.row_lower[alone], low), np.append(program.row_upper[alone], high)
        rules = stack(Affine(rows.matrix, rows.offset - high), Affine(-rows.matrix, low - rows.offset))
        most = rules.range(np.zeros(self._pull.size), np.ones(self._pull.size))[1]
        self.rules = rules[np.flatnonzero(most > 1e-6)]
        for k in np.flatnonzero(states.constant).tolist():
            _, snapshots, edges, worth = self._states[k]
            at, fits = np.ix_(snapshots, edges), worth == states.offset[k]
            self._pull[at] = np.where(fits & (self._pull[at] >= 0), 1, -1)  # parallel taps share their edges

        program, cones = program.on_rows(np.flatnonzero(~alone)), vars(program.cones).values()
        is_read = np.isin(columns, stack(program.objective, program.rows, *cones).matrix.indices)
        self._read = free[is_read].tolist()
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[columns[is_read]], upper[columns[is_read]] = _LOOSE
        return replace(program, lower=lower, upper=upper)

    @property
    def read_edges(self) -> Array:
        return np.unique([self._states[k].edges[0] for k in self._read]).astype(int)

    def outputs(self) -> Iterator[tuple[int, int, int]]:
        """Each one's snapshot, its place among `read_edges`, and its place among `variables`."""
        edges = self.read_edges.tolist()
        for k in self._read:
            state = self._states[k]
            yield from ((snapshot, edges.index(state.edges[0]), k) for snapshot in state.snapshots.tolist())

    def spans_snapshots(self, variable: Expr) -> bool:
        return id(variable) in self._spanning

    @property
    def has_choice(self) -> bool:
        """Whether some loop has no edge that is fixed open."""
        net = self._net
        return bool(((self._pull < 0).sum(1) < len(net.ends) - net.size + net.sources).any())

    def start(self, near: Sequence[Plan]) -> Schedule:
        """The radial schedule nearest to these plans, or to the grid as it stands, with what is fixed."""
        net, closed = self._net, np.tile(self._net.stands_closed, (self._snapshots, 1))

        def planned(name: Id, column: str) -> Array:
            return np.concatenate([plan["branch"][name][column] for plan in near])

        if near:
            for edge in np.flatnonzero(net.switchable).tolist():
                closed[:, edge] = planned(net.ids[edge], "closed") == 1
            closed[:, net.changer >= 0] = True
            for name, (edges, positions) in net.tap_edges.items():
                closed[:, edges] &= planned(name, "tap_position")[:, None] == positions
        preferences, which = np.unique(closed + 2 * self._pull, axis=0, return_inverse=True)
        trees = [spanning(net, preference) for preference in preferences]
        return tuple(trees[k] for k in which.ravel().tolist())

    def load(self, closed: Array) -> None:
        """Set the variables, from the states by edge and snapshot."""
        for variable, snapshots, edges, worth in self._states:
            variable.set_value(float(worth @ closed[edges, snapshots[0]]), skip_validation=True)

    def _in_edges(self) -> Affine:
        """The variables, on the columns of `Study.rules`."""
        parts = [
            (np.full(len(edges), k), snapshots[0] * len(self._net.ends) + edges, -worth)
            for k, (_, snapshots, edges, worth) in enumerate(self._states)
        ]
        none = np.zeros(0, int)
        all_closed = np.array([state.worth.sum() for state in self._states])
        return Affine.from_parts([(none, none, np.zeros(0)), *parts], all_closed, self._pull.size)


def _states(net: Network, calendar: Calendar, systems: Sequence[System]) -> Iterator[_State]:
    names = np.array(net.ids, object)
    for number, system in enumerate(systems):
        assert system.case.grid
        for branch in system.case.grid.branches:
            for column, variables in system.columns["branch"][branch.id].items():
                is_switch, first = column == "closed", number * len(system.periods)
                edges = np.flatnonzero((names == branch.id) & net.switchable)
                for snapshot, variable in enumerate(variables, start=first):
                    if len(edges) and is_switch:
                        slot = np.flatnonzero(calendar.slot == calendar.slot[snapshot])
                        yield _State(variable, slot, edges, np.ones(1))
                    elif not is_switch and (tap := net.tap_edges.get(branch.id)):
                        yield _State(variable, np.array([snapshot]), tap.edges, 1.0 * tap.positions)
                    elif is_switch and not is_number(variable):  # nothing can feed it, so it stays
                        limit(variable, branch.closed, branch.closed)
