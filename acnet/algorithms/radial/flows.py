"""The power flows of a schedule, and their planes as rows on the terminals.

A quantity is an output of the grid or, numbered after the outputs, a limit. Its row is the grid's value less
the devices' terminal for an output, and the limit's value for a limit.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from acnet.algorithms.radial.state import FlowState, Plane, Ranges, kinds
from acnet.algorithms.radial.study import Opened, Schedule, Study
from acnet.case.record import Array
from acnet.solvers.affine import Affine

_ROUND_OFF = 1e-13  # of a row's largest slope: what running sums leave in the feeders that it does not touch
_ENTRIES = 50_000  # places times sums in one adjoint sweep, which then stays in the processor's cache


@dataclass(frozen=True)
class Quantities:
    """Quantities of snapshots, each with a weight."""

    snapshot: Array
    quantity: Array
    weight: Array

    def __getitem__(self, which: Array) -> "Quantities":
        return Quantities(self.snapshot[which], self.quantity[which], self.weight[which])

    @staticmethod
    def of(weights: Array) -> "Quantities":
        """From a table by snapshot and quantity."""
        snapshot, quantity = np.nonzero(weights)
        return Quantities(snapshot, quantity, weights[snapshot, quantity].astype(float))


class Flows:
    """`values` has each quantity by snapshot. A limit that does not apply is minus infinity."""

    def __init__(self, study: Study, schedule: Schedule, terminals: Array) -> None:
        self.study, self.terminals = study, terminals.reshape(study.snapshots, -1)
        ports, sources = len(study.port_node), study.net.sources
        self.injected = study.injected(self.terminals)
        self.source_square = self.terminals[:, ports : study.inputs].T
        members: dict[tuple[Opened, int], list[int]] = defaultdict(list)
        for snapshot, opened in enumerate(schedule):
            members[opened, int(study.net.load_case[snapshot]) if study.net.load_cases else 0].append(
                snapshot
            )
        self.values = np.full((study.snapshots, study.outputs + len(kinds(study.net))), -np.inf)
        self.settled = np.zeros(study.snapshots, bool)
        self.groups: list[tuple[Array, FlowState]] = []
        for key, listed in members.items():
            limits, some = study.limits(*key), np.array(listed)
            assert limits
            state = FlowState(
                limits, study.demand[:, :, some], self.injected[:, some], self.source_square[:, some]
            )
            tree = state.tree
            supply, sensed = state.flow[tree.place[:sources]], tree.place[study.sensed]
            outputs = supply.real, supply.imag, state.loss, state.square[sensed] * tree.gain[sensed] ** 2
            self.values[some, : study.first_switch] = np.vstack(outputs).T
            self.values[some, study.first_switch : study.outputs] = tree.closed[study.switches]
            self.values[some, study.outputs + limits.number[:, None]] = limits.values(
                state.flow, state.square, state.current
            )
            self.settled[some] = state.settled
            self.groups.append((some, state))

    def mismatch(self) -> Array:
        """By snapshot and output, the grid's value less the devices'."""
        study = self.study
        return (self.values[:, : study.outputs] - self.terminals[:, study.inputs :]) * study.used

    def worst_limits(self, above: float) -> Array:
        """Marks, in each snapshot and feeder, the limit of each kind that is broken most."""
        study, kind = self.study, kinds(self.study.net)
        marked = np.zeros(self.values.shape, bool)
        for some, state in self.groups:
            limits, tree = state.limits, state.tree
            values = self.values[some, study.outputs + limits.number[:, None]]
            row, column = np.nonzero(values > above)
            feeder = ((tree.edge < 0) | (tree.edge[tree.forest.parent] < 0)).cumsum()
            key = (column * (feeder[-1] + 1) + feeder[limits.place[row]]) * 3 + kind[limits.number[row]]
            order = np.argsort(-values[row, column], kind="stable")
            worst = order[np.unique(key[order], return_index=True)[1]]
            marked[some[column[worst]], study.outputs + limits.number[row[worst]]] = True
        return marked

    def rows(self, terms: Quantities, valid: bool = False) -> Affine:
        """A row for each term. They are tangents or, if `valid`, at most 0 at every solution."""
        return self._rows(terms, np.arange(len(terms.weight)), len(terms.weight), valid, apart=True)

    def summed(self, terms: Quantities, valid: bool = False) -> Affine:
        """Likewise, a row for each snapshot: the sum of its terms."""
        return self._rows(terms, terms.snapshot, self.study.snapshots, valid, apart=False)

    def curvature(self, terms: Quantities) -> list[Array]:
        """For each group, by place and snapshot: what a change ΔS adds to the terms' sum, over |ΔS|²."""
        found = []
        for some, state in self.groups:
            own = terms[np.isin(terms.snapshot, some)]
            column = np.searchsorted(some, own.snapshot)
            *weights, _ = self._weights(state, own, column, column, len(some))
            bend = np.nan_to_num(state.tangent(np.arange(len(some)), *weights).multiplier) / state.square
            row = self._limit_rows(state, own)
            on = row >= 0
            np.add.at(
                bend, (state.limits.place[row[on]], column[on]), own.weight[on] * state.limits.weight[row[on]]
            )
            found.append(bend)
        return found

    def by_demand(self, terms: Quantities) -> Array:
        """By node and snapshot, the slope of the terms' sum in the active and, as its imaginary part, the
        reactive demand."""
        slopes = np.zeros(self.injected.shape, complex)
        for some, state in self.groups:
            own = terms[np.isin(terms.snapshot, some)]
            column = np.searchsorted(some, own.snapshot)
            *weights, _ = self._weights(state, own, column, column, len(some))
            slopes[state.tree.nodes[:, None], some] = state.tangent(np.arange(len(some)), *weights).price
        return slopes

    def by_limit(self, terms: Quantities) -> Array:
        """How fast each of these terms, which are limits, falls as its limit is eased."""
        slopes = np.zeros(len(terms.weight))
        for some, state in self.groups:
            on = np.isin(terms.snapshot, some)
            row = self._limit_rows(state, terms[on])
            at = state.limits.place[row], np.searchsorted(some, terms.snapshot[on])
            slopes[on] = state.limits.easing(row, state.flow[at], state.square[at], state.current[at])
        return terms.weight * slopes

    def _rows(self, terms: Quantities, row: Array, count: int, valid: bool, apart: bool) -> Affine:
        study = self.study
        width, offset = study.inputs + study.outputs, np.zeros(count)
        output = terms.quantity < study.outputs
        entries = [
            (
                row[output],
                (terms.snapshot * width + study.inputs + terms.quantity)[output],
                -terms.weight[output],
            )
        ]
        for some, state in self.groups:
            chosen = np.flatnonzero(np.isin(terms.snapshot, some))
            own, local = terms[chosen], np.searchsorted(some, terms.snapshot[chosen])
            root = self._roots(state, own) if apart else np.full(len(chosen), -1)
            column = _packed(local, root) if apart else np.unique(local, return_inverse=True)[1]
            ranges, step = cache(partial(self._ranges, some, state)), max(_ENTRIES // study.net.size, 1)
            for first in range(0, column.max(initial=-1) + 1, step):
                on = np.flatnonzero((column >= first) & (column < first + step))
                within = column[on] - first
                at = np.zeros(within.max() + 1, int)
                at[within] = local[on]
                a, b, c, constant = self._weights(state, own[on], local[on], within, len(at))
                plane = state.support(at, a, b, c, ranges) if valid else state.tangent(at, a, b, c)
                np.add.at(offset, row[chosen[on]], constant)
                rows, lead = np.unique(row[chosen[on]], return_index=True)
                total, slopes = self._on_inputs(state, plane, within[lead], root[on][lead])
                offset[rows] += total
                columns = own.snapshot[on][lead, None] * width + np.arange(study.inputs)
                entries.append((rows.repeat(study.inputs), columns.ravel(), slopes.ravel()))
        return Affine.from_parts(entries, offset, study.snapshots * width)

    def _on_inputs(self, state: FlowState, plane: Plane, column: Array, root: Array) -> tuple[Array, Array]:
        """Each row's constant and slopes: those of its column, in its source's tree or in all."""
        study, tree = self.study, state.tree
        roots, ports = tree.place[: study.net.sources], tree.place[study.port_node]
        mine = (root[:, None] == np.arange(len(roots))) | (root[:, None] < 0)
        by_tree = np.add.reduceat(plane.constant, np.sort(roots))[np.argsort(np.argsort(roots))]
        by_port = -(plane.price[ports].conj() * study.port_unit[:, None]).real
        slopes = np.vstack([by_port, plane.by_square[roots]])[:, column].T
        kept = np.hstack([mine[:, tree.source[ports]], mine])
        return np.where(mine, by_tree[:, column].T, 0).sum(1), np.where(
            kept & (np.abs(slopes) > _ROUND_OFF * np.abs(slopes).max(1)[:, None]), slopes, 0
        )

    def _limit_rows(self, state: FlowState, terms: Quantities) -> Array:
        """Each term's row among the configuration's limits, or -1."""
        number = terms.quantity - self.study.outputs
        return np.where(number >= 0, state.limits.row[np.maximum(number, 0)], -1)

    def _places(self, state: FlowState, terms: Quantities) -> Array:
        study, row = self.study, self._limit_rows(state, terms)
        sources = np.arange(study.net.sources)
        nodes = np.concatenate([sources, sources, [0], study.sensed]).astype(int)
        return np.where(
            row >= 0,
            state.limits.place[row],
            state.tree.place[nodes[np.minimum(terms.quantity, len(nodes) - 1)]],
        )

    def _roots(self, state: FlowState, terms: Quantities) -> Array:
        """The source whose tree each term lies in. The loss lies in all, which is -1."""
        return np.where(terms.quantity == self.study.loss, -1, state.tree.source[self._places(state, terms)])

    def _weights(
        self, state: FlowState, terms: Quantities, local: Array, column: Array, count: int
    ) -> tuple[Array, ...]:
        """The terms as weights on S, u and ℓ by place and column, and each term's constant."""
        study, tree, quantity = self.study, state.tree, terms.quantity
        place, row = self._places(state, terms), self._limit_rows(state, terms)
        on_flow = (quantity < study.net.sources) + 1j * (
            (quantity >= study.net.sources) & (quantity < study.loss)
        )
        on_square = ((quantity > study.loss) & (quantity < study.first_switch)) * tree.gain[place, 0] ** 2
        on_current, constant = np.zeros((2, len(place)))
        of_switch = (quantity >= study.first_switch) & (quantity < study.outputs)
        constant[of_switch] = tree.closed[study.switches[quantity[of_switch] - study.first_switch]]
        on, at = row >= 0, (place[row >= 0], local[row >= 0])
        on_flow[on], on_square[on], on_current[on], constant[on] = state.limits.tangents(
            row[on], state.flow[at], state.square[at], state.current[at]
        )
        lost = np.bincount(column, terms.weight * (quantity == study.loss), count)
        a = np.zeros((study.net.size, count), complex)
        b, c = np.outer(tree.shunt_loss, lost), np.outer(tree.resistance, lost)
        for total, part in ((a, on_flow), (b, on_square), (c, on_current)):
            np.add.at(total, (place, column), terms.weight * part)
        return a, b, c, terms.weight * constant

    def _ranges(self, some: Array, state: FlowState) -> Ranges:
        study = self.study
        low, high = study.ranges[:, some]
        sources = slice(len(study.port_node), study.inputs)
        return Ranges(
            state, (study.injected(low), study.injected(high)), (low[:, sources].T, high[:, sources].T)
        )


def _packed(snapshot: Array, root: Array) -> Array:
    """A column for each term. The trees of different sources do not meet, so their terms can share one."""
    key = snapshot * (root.max(initial=0) + 2) + root + 1
    order = np.argsort(key, kind="stable")
    rank = np.empty(len(key), int)
    rank[order] = np.arange(len(key)) - np.searchsorted(key[order], key[order])
    return np.unique((snapshot * (len(key) + 1) + rank) * 2 + (root < 0), return_inverse=True)[1]
