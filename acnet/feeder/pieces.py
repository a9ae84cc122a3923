"""The branch-flow equations of every piece, solved for what the linear program decides.

A piece has these variables, its slots: its mode's share y; the shortfall s of its root's squared voltage
w = high y − s; the P and Q that it passes on; and an excess δ of squared current over a tangent for each
edge that needs one. Loads of constant current and folded trees add slots like a δ, and so does what devices
draw beyond their least. Every flow and squared voltage in the piece is linear in them.
"""

from dataclasses import dataclass

import numpy as np

from acnet.case.record import Array
from acnet.feeder.chains import Chains, Piece
from acnet.feeder.flow import Forest
from acnet.feeder.setting import Setting, largest, least_of

SHARE, SHORTFALL, PASSED_P, PASSED_Q, EXCESS, FLEXIBLE = range(6)  # the kinds of slot
WIDEST = 3  # radians between the two rays of a folded tree


class Unsettled(ArithmeticError):
    """The linear equations of a piece could not be solved by sweeps."""


class Trees:
    """Pieces, each for one group of periods, laid end to end. Arrays have a row a node of a piece."""

    def __init__(self, chains: Chains, setting: Setting, pieces: list[Piece], groups: Array) -> None:
        net = chains.net
        self.setting = setting
        tables, tip = zip(*(chains.rows(piece, setting.folded) for piece in pieces), strict=True)
        sizes = np.array([len(table) for table in tables])
        self.root = sizes.cumsum() - sizes
        self.piece = np.repeat(np.arange(len(pieces)), sizes)
        self.node, self.edge, parent = np.concatenate(tables).T
        self.fed = self.edge >= 0
        self.forest = Forest(np.where(self.fed, parent + self.root[self.piece], -1).tolist())
        self.mode, self.side, cut, cut_end = np.array([(p.mode, p.side, p.cut, p.cut_end) for p in pieces]).T
        self.tip, self.group = self.root + tip, groups
        self.passes = chains.feeds[self.mode] >= 0
        self.at = self.node, groups[self.piece]  # picks each row's value from an array by node and group

        fed, edge = np.flatnonzero(self.fed), self.edge[self.fed]
        end = (net.ends[edge, 1] == self.node[fed]).astype(int)
        steps = np.zeros(len(self.node))
        steps[fed] = np.log(net.ratio[edge]) * (2 - 4 * end)
        # A node's squared voltage over that referred to the root.
        self.gain = np.exp(self.forest.above(steps))
        self.series_gain = self.gain.copy()
        self.series_gain[fed] = self.gain[np.where(end, fed, self.forest.parent[fed])]
        self.impedance, self.resistance = np.zeros(len(steps), complex), np.zeros(len(steps))
        self.impedance[fed] = net.impedance[edge] / self.series_gain[fed]
        self.resistance[fed] = self.impedance[fed].real * net.counted[edge]

        owned = self.fed | (self.mode < net.sources)[self.piece]  # a junction's demand goes with its feeder
        self.load, self.by_current, self.shunt = setting.demand[:, *self.at] * owned
        self.fixed_loss, self.shunt_loss = setting.own_loss[:, *self.at] * owned
        self.rays, self.ray_loss = setting.rays[:, *self.at] * owned, setting.ray_loss[:, *self.at]
        self.flexible, self.usual = setting.flexible[:, *self.at] * owned, setting.usual[self.at] * owned
        stub, charging = cut >= 0, 0 * self.shunt
        for rows, edges, drawn in (
            (fed, edge, net.shunt[edge, end]),
            (self.forest.parent[fed], edge, net.shunt[edge, 1 - end]),
            (self.tip[stub], cut[stub], net.stub[cut[stub], cut_end[stub]]),
        ):
            np.add.at(charging, rows, drawn)
            np.add.at(self.shunt_loss, rows, drawn.real * net.counted[edges])
        self.shunt += charging
        least = setting.least[self.at] * owned + least_of(
            charging, setting.low[self.at], setting.high[self.at]
        )
        self.least = np.add.reduceat(least, self.root)  # P and Q that each piece can draw for itself

        self.free = self.impedance != 0  # the edges with a δ
        if setting.one_way:
            tips = self.tip[self.piece]
            self.free &= self.passes[self.piece] & (np.arange(len(tips)) <= tips) & (tips < self.forest.stop)
        self.slope = self._touching()

    def _touching(self) -> Array:
        """Flow over squared voltage, near the reference configuration's. Any value gives a valid tangent."""
        setting, tree = self.setting, self.forest
        load = self.load + self.by_current + self.usual
        passed = setting.passed[self.node[self.tip], self.group]
        load[self.tip] += passed * (self.passes & setting.taken[self.mode])
        top = setting.square[self.at][self.root][self.piece]
        square, slope = top, 0 * load
        for _ in range(4):
            current = np.abs(slope) ** 2 * square
            lost = self.impedance * current
            flow = tree.below(load + self.shunt * self.gain * square + lost) - lost
            drop = tree.above((self.impedance.conj() * (2 * flow + lost)).real)
            square = np.maximum(top - drop, 0.7 * top)
            slope = flow / square
            slope /= np.maximum(1, 2 * np.abs(slope * self.impedance))
        if setting.one_way:  # dropping a δ is valid only under a tangent that stays above zero
            slope = np.maximum(slope.real, 0) + 1j * np.maximum(slope.imag, 0)
            least = 2 * (slope.conj() * tree.below(self.load)).real
            most = np.abs(slope) ** 2 * setting.high[self.at][self.root][self.piece]
            slope *= np.where(self.free | (least >= most), 1, np.maximum(least, 0) / np.maximum(most, 1e-300))
        return slope

    def solve(self) -> "Solved":
        high = self.setting.high[self.at]
        current_loads = self.by_current != 0
        excess_slot = self._number(self.free) + EXCESS
        counts = np.add.reduceat(self.free.astype(int), self.root) + EXCESS
        bulge_slot = self._number(current_loads) + counts[self.piece]
        counts += np.add.reduceat(current_loads.astype(int), self.root)
        rayed = self.rays[0] != 0
        ray_slots = (2 * self._number(rayed) + counts[self.piece])[rayed] + [[0], [1]]
        counts += 2 * np.add.reduceat(rayed.astype(int), self.root)
        flexible = []  # for P and then Q: the rows at which devices can draw more, and their slots
        for some in self.flexible > 0:
            flexible.append((np.flatnonzero(some), (self._number(some) + counts[self.piece])[some]))
            counts += np.add.reduceat(some.astype(int), self.root)
        shape = len(self.node), counts.max()

        # |V| is at least its chord between the voltage bounds. A slot like a δ adds the rest.
        low_vm, high_vm = np.sqrt(self.setting.low[self.at]), np.sqrt(high)
        chord = self.by_current / (low_vm + high_vm)
        bulge = np.abs(chord) * (high_vm - low_vm) ** 2 / 4
        load, top, excess = np.zeros(shape, complex), np.zeros(shape), np.zeros(shape)
        load[:, SHARE] = self.load + chord * low_vm * high_vm
        load[self.tip, PASSED_P], load[self.tip, PASSED_Q] = self.passes, 1j * self.passes
        load[current_loads, bulge_slot[current_loads]] = np.exp(1j * np.angle(chord[current_loads]))
        load[rayed.nonzero(), ray_slots] = self.rays[:, rayed]
        for (rows, slots), unit in zip(flexible, (1, 1j), strict=True):
            load[rows, slots] = unit
        top[:, SHARE], top[:, SHORTFALL] = high[self.root][self.piece], -1
        excess[self.free, excess_slot[self.free]] = 1 / np.abs(self.impedance[self.free])

        try:
            flow, square, current = self._sweep(load, (self.shunt + chord) * self.gain, top, excess)
        except Unsettled:  # near voltage collapse; flat tangents are valid too
            self.slope *= 0
            flow, square, current = self._sweep(load, (self.shunt + chord) * self.gain, top, excess)
        loss = self.resistance[:, None] * current + (self.shunt_loss * self.gain)[:, None] * square
        loss[:, SHARE] += self.fixed_loss
        loss[rayed.nonzero(), ray_slots] += self.ray_loss[:, rayed]
        most = np.zeros((len(counts), shape[1]))
        most[self.piece[current_loads], bulge_slot[current_loads]] = bulge[current_loads]
        # δ = |S − slope u|² / u, where u is the referred squared voltage.
        power, scale = self.setting.most_power, np.sqrt(self.gain)
        root = power * scale / np.maximum(low_vm, 1e-6) + np.abs(self.slope) * high_vm / scale
        most[self.piece[self.free], excess_slot[self.free]] = (np.abs(self.impedance) * root**2)[self.free]
        most[:, PASSED_P] = most[:, PASSED_Q] = power
        # The rays make up the difference between a tree's draw and its linear part.
        linear = np.abs(self.load) + np.abs(self.setting.demand[2][self.at]) * high
        most[self.piece[rayed], ray_slots] = (power + linear[rayed]) / np.cos(WIDEST / 2)
        port = np.full(most.shape, -1)
        for part, (rows, slots) in enumerate(flexible):
            most[self.piece[rows], slots] = self.flexible[part, rows]
            port[self.piece[rows], slots] = 2 * self.node[rows] + part
        return Solved(flow, square, np.add.reduceat(loss, self.root), most, counts, excess_slot, port)

    def most_current(self) -> Array:
        """By row, referred: the currents of all that its edge can feed, at their worst voltages."""
        low, high = np.sqrt(self.setting.low[self.at]), np.sqrt(self.setting.high[self.at])
        drawn = largest(self.load, self.load + self.flexible[0] + 1j * self.flexible[1])
        own = drawn / np.maximum(low, 1e-9) + np.abs(self.by_current) + np.abs(self.shunt) * high
        everything = self.setting.most_power / np.sqrt(self.setting.high.max())
        own[self.tip] += everything * self.passes
        return np.minimum(self.forest.below(own * np.sqrt(self.gain)), everything)

    def _sweep(self, load: Array, shunt: Array, top: Array, excess: Array) -> tuple[Array, Array, Array]:
        """Flows, squared voltages and squared currents, with a column a slot."""
        tree, z, slope = self.forest, self.impedance[:, None], self.slope[:, None]
        square, current = top, excess
        for _ in range(100):
            lost = z * current
            flow = tree.below(load + shunt[:, None] * square + lost) - lost
            last, square = square, top - tree.above((z.conj() * (2 * flow + lost)).real)
            current = 2 * (slope.conj() * flow).real - np.abs(slope) ** 2 * square + excess
            settled = np.abs(z * current - lost).max(0) <= 1e-10 * np.abs(flow).max(0)
            change = np.abs(square - last).max()
            if settled.all() and change < 1e-9:
                return flow, square, current
            if change > 1e12:
                break
        raise Unsettled

    def _number(self, chosen: Array) -> Array:
        """The rank of each chosen row within its piece."""
        before = chosen.cumsum() - chosen
        return before - before[self.root][self.piece]


@dataclass(frozen=True)
class Solved:
    """Linear functions of a piece's slots, with a column a slot."""

    flow: Array  # by row: what reaches the node
    square: Array  # by row: its squared voltage, referred to the root
    loss: Array  # by piece
    most: Array  # by piece: the greatest size of each slot
    slots: Array  # by piece: how many columns it uses
    excess_slot: Array  # by row: the column of its δ, which is in units of |z| δ, a power
    port: Array  # by piece: 2 × node for a slot of flexible P, 1 more for Q, and -1 for any other
