"""The power flow of edges that may be only partly closed, as a convex relaxation.

An arc is an edge with a direction, from its tail to its head. It is closed by a share y, and has its own copy
y u of the squared voltage at each end. With S the power that arrives and ℓ the squared current:

    y u_tail = y u_head + 2 Re(z* S) + |z|² ℓ        |S|² ≤ ℓ (y u_head)        ℓ ≤ y × its most

Each holds for y = 0, and for y = 1 it is the power flow with ≤ in the place of one equation.
"""

from math import inf

import numpy as np

from acnet.algorithms.grid.network import Network
from acnet.case.record import Array
from acnet.solvers.affine import Affine
from acnet.solvers.cones import Cones
from acnet.solvers.draft import Draft

PARTS = np.real, np.imag  # of a power: the active and the reactive


class Arcs:
    """Arc k runs along edge[k] to its end head_end[k], which is 0 or 1. Its columns are in `unit` MVA."""

    def __init__(self, draft: Draft, net: Network, unit: float, edge: Array, head_end: Array) -> None:
        self._draft, self._z = draft, net.impedance[edge] * unit
        sides = np.array([1 - head_end, head_end])
        self.tail, self.head = net.ends[edge, sides]
        self._behind_ratio = np.where(sides == 0, net.ratio[edge] ** -2, 1.0)  # a factor on u, at each end
        self._shunt = (net.shunt - net.stub)[edge, sides] / unit  # beyond what the edge draws while open

    def write(
        self, closed: Affine, copies: list[Affine], current: Array, high: Array, back: Array, planes: bool
    ) -> None:
        """`copies` are those at the tails and the heads. `high` is the most of each node's squared voltage.

        `current` is the most in each arc, and `back` the most P and Q that any carries towards its tail.
        With `planes`, ℓ is a sum of one square for P and one for Q, which only their tangents hold up.
        """
        draft, z, self.copies = self._draft, self._z, copies
        at_tail, self._at_head = map(Affine.times, copies, self._behind_ratio)
        self.most = current * np.sqrt(self._behind_ratio[1] * high[self.head])
        least = -np.minimum.outer(back, self.most)
        if planes:
            self.flows = [draft.columns_while(closed, low, self.most) for low in least]
            self._squares = [draft.columns(0.0, current**2) for _ in PARTS]
            self.current = self._squares[0] + self._squares[1]
        else:
            self.flows = [draft.columns(low, self.most) for low in least]
            self.current = draft.columns(0.0, current**2)
            draft.cone(self.flows[0], self.flows[1], self.current, self._at_head)
        drop = self.flows[0].times(2 * z.real) + self.flows[1].times(2 * z.imag)
        draft.require(self._at_head + drop + self.current.times(np.abs(z) ** 2) - at_tail)
        limited = self.current.times(1 / np.maximum(current**2, 1e-12)) - closed
        draft.require(limited[np.flatnonzero(~closed.constant)], -inf, 0.0)

    def add_tangents(self, part: int, arcs: Array, slope: Array) -> None:
        """x² / u ≥ 2 σ x − σ² u, for a slope σ on each of these arcs."""
        plane = self.flows[part][arcs].times(2 * slope) - self._at_head[arcs].times(slope**2)
        self._draft.require(self._squares[part][arcs] - plane, 0.0, inf)

    def cones(self) -> list[Cones]:
        """What the tangents stand for."""
        pairs = zip(self.flows, self._squares, strict=True)
        return [Cones(flow, flow.times(0.0), square, self._at_head) for flow, square in pairs]

    def drawn(self, part: int) -> tuple[Affine, Affine]:
        """What each arc draws from its tail, and from its head."""
        flow, lost = self.flows[part], self.current.times(PARTS[part](self._z))
        at_tail, at_head = map(Affine.times, self.copies, PARTS[part](self._shunt))
        return at_tail + lost + flow, at_head - flow


def demand_with_stubs(net: Network, period: int) -> Array:
    """By power of the voltage and by node, what is drawn while all edges are open."""
    demand, once = net.demand[:, :, period].copy(), np.unique(net.branch_of_edge, return_index=True)[1]
    np.add.at(demand[2], net.ends[once], net.stub[once])
    return demand


def demanded(
    draft: Draft, demand: Array, fed: Affine, squared: Affine, low: Array, high: Array, planes: bool
) -> list[Affine]:
    """The P and Q of loads that are fed by a share, from their copies of squared voltages in this range.

    A voltage lies between the root of its square and that root's chord. With `planes`, the root's tangent
    stands for the root.
    """
    some = np.flatnonzero(demand[1])
    on, square, least, most = fed[some], squared[some], np.sqrt(low[some]), np.sqrt(high[some])
    vm, middle = draft.columns(0.0, most), (least + most) / 2
    draft.require(vm.times(2 * middle) - square - on.times(least * most), 0.0, inf)
    if planes:
        draft.require(vm.times(2 * middle) - square - on.times(middle**2), -inf, 0.0)
    else:
        draft.cone(vm, vm.times(0.0), square, on)
    vm = vm.summed(some, len(fed))
    return [
        fed.times(part(demand[0])) + vm.times(part(demand[1])) + squared.times(part(demand[2]))
        for part in PARTS
    ]
