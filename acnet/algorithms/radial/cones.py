"""A block's relaxation edge by edge, as a cone program.

The hull of the modes copies each device into every mode of its chain. Where most buses have one, that is too
large, and this weaker relaxation takes its place. Each edge is one arc of `grid/arcs.py`, and is closed by
the share of the modes that do not open it.
"""

from math import inf
from time import monotonic

import numpy as np

from acnet.algorithms.feeder.columns import choices
from acnet.algorithms.feeder.cut_lp import LpSolution
from acnet.algorithms.feeder.setting import Setting
from acnet.algorithms.grid.arcs import Arcs, demand_with_stubs, demanded
from acnet.algorithms.grid.chains import Chains
from acnet.algorithms.grid.flow import Radial
from acnet.algorithms.radial.study import Block
from acnet.case.record import Array
from acnet.solvers.affine import Affine
from acnet.solvers.conic import Conic
from acnet.solvers.draft import Draft

PIVOTS = 0.25  # for each column: the simplex iterations that take as long as one solve


class ConeRelaxation:
    """Powers are in `unit`, and the program's objective is in hundredths of the block's scale."""

    by_edge = True

    def __init__(self, chains: Chains, setting: Setting, block: Block, deadline: float) -> None:
        self.chains, self.setting, self.block, self._deadline = chains, setting, block, deadline
        self.scale, self.ceiling = block.scale, inf
        self.pivots = self.solves = self.limits_cut = 0
        net, self._low, self._high = chains.net, setting.low[:, 0], setting.high[:, 0]
        self.unit = setting.most_power / max(sum(map(len, net.neighbours[: net.sources])), 1) / 10 or 1.0
        self._most = (
            np.minimum(setting.current[:, 0], setting.most_power / np.sqrt(self._high.max())) / self.unit
        )
        self._draft = draft = Draft(block.devices)
        self._modes = len(block.x) + np.arange(len(chains.chain))  # the columns of their shares
        self._shares = draft.columns(0.0, np.ones(len(chains.chain)))
        for least, most, terms in choices(chains, np.arange(len(chains.chain))):
            sums = Affine.from_entries(*terms[0], np.zeros(len(least)), len(chains.chain))
            draft.require(sums.of(self._shares), least, most)
        opening, edges = np.flatnonzero(chains.opens >= 0), np.arange(len(net.ends))
        self._opened = self._shares[opening].summed(chains.opens[opening], len(edges))
        self._squared = draft.columns(self._low, self._high)
        self._arcs = arcs = Arcs(draft, net, self.unit, edges, 0 * edges)
        copies = [self._copy(arcs.tail), self._copy(arcs.head)]
        arcs.write(-self._opened + 1.0, copies, self._most, self._high, np.full(2, inf), planes=False)
        self._balance()
        self._limit_spread()
        objective = block.devices.objective + self._opened.times(block.opening).summed()
        self._conic = Conic(draft.program(objective.times(100 / self.scale)))

    def solve(
        self, allowed: Array, enough: float, tolerance: float, rounds: int, limited: bool = False
    ) -> LpSolution:
        """A bound for the configurations of these modes, and the modes' shares. It needs no cuts."""
        upper = self._conic.program.upper.copy()
        upper[self._modes] = allowed
        self.solves, self.pivots = self.solves + 1, self.pivots + int(PIVOTS * len(upper))
        value, x = self._conic.bound(upper, self._deadline - monotonic())
        if x is None:
            return LpSolution(value * self.scale / 100)
        shares = x[self._modes]
        return LpSolution(value * self.scale / 100, shares * (allowed & (shares > 1e-5)), 0 * shares)

    def _copy(self, node: Array) -> Affine:
        """Each edge's copy of the squared voltage at this end. One that no mode opens has the node's own."""
        stays = self._opened.constant
        switched = np.flatnonzero(~stays)
        opened, low, high = self._opened[switched], self._low[node[switched]], self._high[node[switched]]
        copy = self._draft.columns_while(-opened + 1.0, low, high)
        self._draft.require_while(opened, self._squared[node[switched]] - copy, low, high)
        return copy.summed(switched, len(node)) + self._squared[node].times(1.0 * stays)

    def _limit_spread(self) -> None:
        """A voltage differs from its source's by at most the sum of |z| |I| along the path between them.

        Without this, edges that are partly open let a voltage take any value within its limits, and iron
        loss is charged at the lowest. The path to a junction has only chains that feed one. Voltages are
        divided by their gain in the block's own configuration, so a ratio counts only where it differs.
        """
        draft, net, chains = self._draft, self.chains.net, self.chains
        (chain, edges), tree = chains.edge_chains(), Radial.of(net, self.block.opened)
        assert tree
        gain, feeding = tree.gain[tree.place, 0], np.flatnonzero(chains.feeds >= 0)
        low, high = np.sqrt([self._low, self._high]) / gain
        feeds = self._shares[feeding].summed(chains.chain[feeding], len(chains.first))[chain]
        on_path, spread = draft.columns(0.0, self._most[edges]), draft.columns(np.zeros(1), inf)
        draft.cone(on_path, on_path.times(0.0), self._arcs.current[edges], feeds)
        first, second = net.ends[edges].T
        by_current = on_path.times(np.abs(net.impedance[edges]) * self.unit / gain[second])
        by_ratio = feeds.times(np.abs(gain[first] / gain[second] / net.ratio[edges] - 1) * high[first])
        draft.require((by_current + by_ratio).summed() - spread)
        nodes = np.array(chains.junctions[net.sources :], int)
        square, spread = self._squared[nodes].times(gain[nodes] ** -2), spread[0 * nodes]
        least, most = low[: net.sources].min(), high[: net.sources].max()
        draft.require(square + spread.times(2 * least), least**2, inf)
        draft.require(square - spread.times(most + high[nodes]), -inf, most**2)

    def _balance(self) -> None:
        """At each node. The block's outputs are the supplies, the loss, and some voltages and switches."""
        draft, block, net, arcs, squared = self._draft, self.block, self.chains.net, self._arcs, self._squared
        moved, sources = block.ports - block.ports(block.x), np.arange(net.sources)  # the demand has the rest
        demand, fed = demand_with_stubs(net, 0) / self.unit, squared.times(0.0) + 1.0
        for part, drawn in enumerate(demanded(draft, demand, fed, squared, self._low, self._high, False)):
            at_tail, at_head = arcs.drawn(part)
            drawn += at_tail.summed(arcs.tail, net.size) + at_head.summed(arcs.head, net.size)
            own = np.flatnonzero(block.port % 2 == part)
            given = moved[own].summed(block.port[own] // 2, net.size)
            given += block.outputs[part * net.sources + sources].summed(sources, net.size)
            draft.require(drawn - given.times(1 / self.unit))
        idle = net.idle_loss.copy()
        np.add.at(idle, net.ends, net.stub.real * net.counted[:, None])
        at_tail, at_head = arcs.drawn(0)
        loss = (at_tail + at_head).times(net.counted).summed()
        loss += squared.times(idle / self.unit).summed()
        seen = draft.full(loss, squared[block.sensed], -self._opened[block.switches] + 1.0)
        rows = 2 * net.sources + np.arange(len(seen))
        claimed = block.outputs[rows].times(np.append(1 / self.unit, np.ones(len(seen) - 1)))
        draft.require((seen - claimed)[np.flatnonzero(block.linked[rows])])
