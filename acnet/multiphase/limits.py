"""Every limit of an unbalanced grid in one form: low ≤ |quantity| / |against| ≤ high, both linear in x."""

import cmath
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from acnet.case.phases import GROUND, PHASES
from acnet.case.record import Array, Id
from acnet.multiphase.network import Network, Wiring

_TURN = cmath.rect(1.0, 2 * math.pi / 3)


@dataclass(frozen=True)
class Limit:
    kind: str  # "voltage", "unbalance", "current" or "neutral_current", as the check names them
    element: Id  # a bus for the first two, and a branch for the others
    nodes: tuple[int, ...]


@dataclass(frozen=True)
class Limits:
    """Only unbalance is measured against another quantity. The other rows of `against` stand for 1."""

    names: list[Limit]
    quantity: sparse.csr_array
    against: sparse.csr_array
    low: Array
    high: Array

    @property
    def relative(self) -> Array:
        return np.diff(self.against.indptr) > 0

    def __getitem__(self, rows: Array) -> "Limits":
        names = [self.names[k] for k in rows.tolist()]
        return Limits(names, self.quantity[rows], self.against[rows], self.low[rows], self.high[rows])

    def values(self, x: Array) -> Array:
        """By column of x, if it has several, and by limit."""
        return np.abs(self.quantity @ x).T / (np.abs(self.against @ x).T + ~self.relative)

    def excess(self, x: Array) -> Array:
        """Likewise by what share of each limit it is passed, which is negative where it holds."""
        values = self.values(x)
        below = np.where(self.low > 0, 1 - values / np.maximum(self.low, 1e-12), -np.inf)
        return np.maximum(values / self.high - 1, below)


class GridLimits:
    """All that the case sets. `under` gives those that apply in one state of the switches and taps."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._names: list[Limit] = []
        self._ranges: list[tuple[float, float]] = []
        self._needs: list[list[int]] = []  # for each, three nodes that must be fed, or none
        # Entries (row, column, weight). A terminal's current has a column after those of x.
        self._quantity: list[tuple[int, int, complex]] = []
        self._against: list[tuple[int, int, complex]] = []
        self._add_buses()
        self._add_branches()
        self._matrices = self._matrix(self._quantity), self._matrix(self._against)

    def under(self, network: Network, currents: sparse.csr_array | None = None) -> Limits:
        """`currents` gives those of the terminals from x and further unknowns, if there are any."""
        currents = network.terminal_current if currents is None else currents
        needs = np.array(self._needs, dtype=int).reshape(-1, 3)
        apply = np.flatnonzero((network.fed[needs] | (needs < 0)).all(axis=1))
        both = sparse.vstack(
            [sparse.eye_array(self._wiring.width, currents.shape[1]), currents], format="csr"
        )
        quantity, against = (sparse.csr_array(matrix @ both) for matrix in self._matrices)
        return Limits(self._names, quantity, against, *np.reshape(self._ranges, (-1, 2)).T)[apply]

    def _matrix(self, entries: list[tuple[int, int, complex]]) -> sparse.csr_array:
        rows, columns, weights = np.array(entries, dtype=complex).reshape(-1, 3).T
        shape = len(self._names), self._wiring.width + len(self._wiring.terminal_branch)
        return sparse.csr_array((weights, (rows.real.astype(int), columns.real.astype(int))), shape=shape)

    def _add(
        self, name: Limit, weights: dict[int, complex], low: float, high: float, needs: list[int]
    ) -> None:
        self._quantity += [(len(self._names), k, weight) for k, weight in weights.items() if k >= 0]
        self._names.append(name)
        self._ranges.append((low, high))
        self._needs.append([*needs, -1, -1, -1][:3])

    def _add_buses(self) -> None:
        wiring = self._wiring
        for bus in wiring.grid.buses:
            scale = 1.0 if bus.grounded else 1 / math.sqrt(3)
            for pair in bus.limited:
                one, other = (wiring.column(bus.id, node) for node in pair)
                name, needs = Limit("voltage", bus.id, pair), [one] if bus.grounded else [one, other]
                self._add(name, {one: scale, other: -scale}, bus.min_vm_pu, bus.max_vm_pu, needs)
            if bus.max_unbalance_percent and bus.phases == PHASES:
                phases = [wiring.column(bus.id, phase) for phase in PHASES]
                self._against += [(len(self._names), k, _TURN**n / 3) for n, k in enumerate(phases)]
                negative = {k: _TURN**-n / 3 for n, k in enumerate(phases)}
                name = Limit("unbalance", bus.id, PHASES)
                self._add(name, negative, 0.0, bus.max_unbalance_percent / 100, phases)

    def _add_branches(self) -> None:
        wiring, first = self._wiring, self._wiring.width
        for branch in wiring.grid.branches:
            own = branch.conductors
            assert own
            for bus, nodes, rating in (
                (branch.from_bus, own.from_nodes, branch.max_i_from_pu),
                (branch.to_bus, own.to_nodes, branch.max_i_to_pu),
            ):
                terminals, first = list(enumerate(nodes, start=first)), first + len(nodes)
                for k, node in terminals:
                    if rating and node != GROUND:
                        most = rating * wiring.grid.base_mva / (3 * wiring.base_mva)
                        self._add(Limit("current", branch.id, (node,)), {k: 1}, 0.0, most, [])
                if own.max_neutral_a:
                    phases = wiring.buses[bus].phases
                    neutral = [(k, node) for k, node in terminals if node not in phases] or terminals
                    name = Limit("neutral_current", branch.id, tuple(node for _, node in neutral))
                    most = own.max_neutral_a / 1e3 * wiring.kv(bus) / wiring.base_mva
                    self._add(name, {k: 1 for k, _ in neutral}, 0.0, most, [])
