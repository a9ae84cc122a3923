"""A block's relaxation edge by edge, as a cone program.

The hull of the modes copies each device into every mode of its chain. Where most buses have one, that is too
large, and this weaker relaxation takes its place. An edge is closed by the share y of the modes that do not
open it, and has its own copy y u of the squared voltage at each end:

    |S|² ≤ ℓ (y u_from)        y u_to = y u_from − 2 Re(z* S) + |z|² ℓ        ℓ ≤ y × its most
"""

from dataclasses import replace
from math import inf
from time import monotonic

import numpy as np

from acnet.algorithms.feeder.columns import choices
from acnet.algorithms.feeder.cut_lp import LpSolution
from acnet.algorithms.feeder.setting import Setting
from acnet.algorithms.grid.chains import Chains
from acnet.algorithms.grid.flow import Radial
from acnet.algorithms.radial.study import Block
from acnet.case.record import Array
from acnet.solvers.affine import Affine, stack
from acnet.solvers.cones import Cones
from acnet.solvers.conic import Conic

PIVOTS = 0.25  # for each column: the simplex iterations that take as long as one solve


class ConeRelaxation:
    """Powers are in `unit`, and the program's objective is in hundredths of the block's scale."""

    by_edge = True

    def __init__(self, chains: Chains, setting: Setting, block: Block, deadline: float) -> None:
        self.chains, self.setting, self.block, self._deadline = chains, setting, block, deadline
        self.scale, self.ceiling = block.scale, inf
        self.pivots = self.solves = self.limits_cut = 0
        net, low, high = chains.net, setting.low[:, 0], setting.high[:, 0]
        self.unit = setting.most_power / max(sum(map(len, net.neighbours[: net.sources])), 1) / 10 or 1.0
        self._most = np.minimum(setting.current, setting.most_power / np.sqrt(high.max())) / self.unit
        flow = self._most * np.sqrt(high[net.ends[:, 0]]) / net.ratio
        self._switched = np.isin(np.arange(len(net.ends)), chains.opens)
        self._by_current = np.flatnonzero(net.demand[1, :, 0])
        boxes = [
            (np.zeros(len(chains.chain)), np.ones(len(chains.chain))),
            (low, high),
            (-flow, flow),
            (-flow, flow),
            (0 * flow, self._most**2),
        ]
        boxes += [(0 * end, high[end]) for end in net.ends[self._switched].T]
        boxes.append((np.sqrt(low[self._by_current]), np.sqrt(high[self._by_current])))
        self._chain, self._in_chain = chains.edge_chains()
        boxes += [(0 * self._most[self._in_chain], self._most[self._in_chain]), ([0.0], [inf])]
        lower, upper = np.concatenate(boxes, axis=1)
        opening = np.append(block.opening, 0)[chains.opens]
        program = block.devices.with_columns(lower, upper, np.pad(opening, (0, len(lower) - len(opening))))
        self._program = replace(program, objective=program.objective.times(100 / self.scale))
        sizes = [len(box[0]) for box in boxes]
        self._columns = np.split(len(block.x) + np.arange(len(lower)), np.cumsum(sizes)[:-1])
        self._write(*(self._variables(columns) for columns in self._columns))
        self._conic = Conic(self._program)

    def solve(
        self, allowed: Array, enough: float, tolerance: float, rounds: int, limited: bool = False
    ) -> LpSolution:
        """A bound for the configurations of these modes, and the modes' shares. It needs no cuts."""
        upper = self._program.upper.copy()
        upper[self._columns[0]] = allowed
        self.solves, self.pivots = self.solves + 1, self.pivots + int(PIVOTS * len(upper))
        value, x = self._conic.bound(upper, self._deadline - monotonic())
        if x is None:
            return LpSolution(value * self.scale / 100)
        shares = x[self._columns[0]]
        return LpSolution(value * self.scale / 100, shares * (allowed & (shares > 1e-5)), 0 * shares)

    def _variables(self, columns: Array) -> Affine:
        rows = np.arange(len(columns))
        return Affine.from_entries(
            rows, columns, np.ones(len(rows)), np.zeros(len(rows)), len(self._program.lower)
        )

    def _require(self, rows: Affine, low: Array | float = 0.0, high: Array | float = 0.0) -> None:
        self._program = self._program.with_rows(rows, low, high)

    def _cone(self, *sides: Affine) -> None:
        cones = Cones(*map(stack, vars(self._program.cones).values(), sides))
        self._program = replace(self._program, cones=cones)

    def _write(self, shares: Affine, u: Affine, p: Affine, q: Affine, current: Affine, *rest: Affine) -> None:
        net = self.chains.net
        chains = self.chains
        setting = self.setting
        switched = np.flatnonzero(self._switched)
        edges, low, high = len(net.ends), setting.low[:, 0], setting.high[:, 0]
        for least, most, terms in choices(chains, np.arange(len(shares))):
            self._require(
                Affine.from_entries(*terms[0], np.zeros(len(least)), len(shares)).of(shares), least, most
            )
        opened = _summed(shares[np.flatnonzero(chains.opens >= 0)], chains.opens[chains.opens >= 0], edges)
        closed, ends = _plus(opened.times(-1.0), 1.0), []
        for node, own in zip(net.ends.T, rest[:2], strict=True):
            ends.append(u[node].times(1.0 * ~self._switched) + _summed(own, switched, edges))
            for part, share in (
                (own, closed[switched]),
                (u[node[switched]] + own.times(-1.0), opened[switched]),
            ):
                self._require(part + share.times(-low[node[switched]]), 0.0, inf)
                self._require(part + share.times(-high[node[switched]]), -inf, 0.0)
        z, inner = net.impedance * self.unit, ends[0].times(1 / net.ratio**2)
        drop = p.times(2 * z.real) + q.times(2 * z.imag) + current.times(-(np.abs(z) ** 2))
        self._require(ends[1] + drop + inner.times(-1.0))
        self._require(
            (current.times(1 / np.maximum(self._most**2, 1e-12)) + closed.times(-1.0))[switched], -inf, 0.0
        )
        self._cone(p, q, current, inner)
        # A voltage lies between the root of its square and that root's chord.
        vm, some = rest[2], self._by_current
        self._cone(vm, vm.times(0.0), u[some], _plus(vm.times(0.0), 1.0))
        self._require(
            vm.times(np.sqrt(low[some]) + np.sqrt(high[some])) + u[some].times(-1.0),
            np.sqrt(low * high)[some],
            inf,
        )
        self._balance(u, _summed(vm, some, net.size), (p, q), current, ends)
        self._limit_spread(shares, u, current, *rest[3:])

    def _limit_spread(
        self, shares: Affine, u: Affine, current: Affine, on_path: Affine, spread: Affine
    ) -> None:
        """A voltage differs from its source's by at most the sum of |z| |I| along the path between them.

        Without this, edges that are partly open let a voltage take any value within its limits, and iron
        loss is charged at the lowest. The path to a junction has only chains that feed one. Voltages are
        divided by their gain in the block's own configuration, so a ratio counts only where it differs.
        """
        net, chains, edges = self.chains.net, self.chains, self._in_chain
        tree = Radial.of(net, self.block.opened)
        assert tree
        gain, feeding = tree.gain[tree.place, 0], np.flatnonzero(chains.feeds >= 0)
        low, high = np.sqrt([self.setting.low[:, 0], self.setting.high[:, 0]]) / gain
        feeds = _summed(shares[feeding], chains.chain[feeding], len(chains.first))[self._chain]
        self._cone(on_path, on_path.times(0.0), current[edges], feeds)
        first, second = net.ends[edges].T
        by_current = on_path.times(np.abs(net.impedance[edges]) * self.unit / gain[second])
        by_ratio = feeds.times(np.abs(gain[first] / gain[second] / net.ratio[edges] - 1) * high[first])
        self._require(_summed(by_current + by_ratio, 0 * edges, 1) + spread.times(-1.0))
        nodes = np.array(chains.junctions[net.sources :], int)
        square, spread = u[nodes].times(gain[nodes] ** -2), spread[0 * nodes]
        least, most = low[: net.sources].min(), high[: net.sources].max()
        self._require(square + spread.times(2 * least), least**2, inf)
        self._require(square + spread.times(-most - high[nodes]), -inf, most**2)

    def _balance(
        self, u: Affine, vm: Affine, flows: tuple[Affine, Affine], current: Affine, ends: list[Affine]
    ) -> None:
        block, net, unit = self.block, self.chains.net, self.unit
        extra, sources = len(self._program.lower) - len(block.x), np.arange(net.sources)
        ports, outputs = block.ports.widened(extra), block.outputs.widened(extra)
        moved = _plus(ports, -block.ports(block.x))  # the network's demand has the rest
        for number, (part, flow) in enumerate(zip((np.real, np.imag), flows, strict=True)):
            constant, by_vm, by_square = part(net.demand[:, :, 0])
            shunts = [
                end.times(part(net.shunt - net.stub)[:, k]) + u[net.ends[:, k]].times(part(net.stub[:, k]))
                for k, end in enumerate(ends)
            ]
            lost = current.times(part(net.impedance) * unit**2)
            if number == 0:
                loss = _summed((shunts[0] + shunts[1] + lost).times(net.counted), 0 * net.ends[:, 0], 1)
                loss += _summed(u.times(net.idle_loss), np.zeros(net.size, int), 1)
            drawn = _plus(vm.times(by_vm) + u.times(by_square), constant)
            drawn += _summed(shunts[0] + flow.times(unit), net.ends[:, 0], net.size)
            drawn += _summed(shunts[1] + lost + flow.times(-unit), net.ends[:, 1], net.size)
            own = np.flatnonzero(block.port % 2 == number)
            given = _summed(moved[own], block.port[own] // 2, net.size) + _summed(
                outputs[number * net.sources + sources], sources, net.size
            )
            self._require((drawn + given.times(-1.0)).times(1 / unit))
        sensed = stack(loss.times(1 / unit), u[block.sensed])
        claimed = outputs[np.arange(2 * net.sources, len(outputs))].times(
            np.append(1 / unit, np.ones(len(block.sensed)))
        )
        self._require((sensed + claimed.times(-1.0))[np.flatnonzero(block.linked[2 * net.sources :])])


def _summed(rows: Affine, into: Array, count: int) -> Affine:
    return Affine.from_entries(into, np.arange(len(rows)), np.ones(len(rows)), np.zeros(count), len(rows)).of(
        rows
    )


def _plus(rows: Affine, constant: Array | float) -> Affine:
    return Affine(rows.matrix, rows.offset + constant)
