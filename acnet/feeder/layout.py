"""The pieces' slots laid end to end, and the columns of the linear program that stand for them."""

from dataclasses import dataclass
from math import inf

import numpy as np

from acnet.case.record import Array
from acnet.feeder.chains import Chains
from acnet.feeder.pieces import EXCESS, FLEXIBLE, PASSED_P, PASSED_Q, SHARE, SHORTFALL, Trees
from acnet.feeder.setting import Setting


@dataclass(frozen=True)
class Watched:
    """Rows of pieces, with their flows and squared voltages as sparse linear functions of the slots."""

    data: dict[str, Array]  # by row
    row: Array
    slot: Array
    flow: Array
    square: Array

    def at(self, slots: Array) -> tuple[Array, Array]:
        x, size = slots[self.slot], len(self.data["piece"])
        p, q, square = (
            np.bincount(self.row, c * x, size) for c in (self.flow.real, self.flow.imag, self.square)
        )
        return p + 1j * q, square

    def only(self, chosen: Array) -> "Watched":
        on = chosen[self.row]
        data = {key: values[chosen] for key, values in self.data.items()}
        return Watched(
            data, (chosen.cumsum() - 1)[self.row[on]], self.slot[on], self.flow[on], self.square[on]
        )


class Layout:
    """Each slot is a sum of columns, none of which is negative.

    A mode has a column for each corner of the box of its root voltages in the first group of periods. Their
    sum is its share. That spares the rows 0 ≤ shortfall ≤ width · share, which would be most of the program.
    What a piece passes on is the least that it can, times its share, plus a column.
    """

    def __init__(self, chains: Chains, setting: Setting, loss_unit: float) -> None:
        net = chains.net
        self.chains, self.setting = chains, setting
        self.total_power = np.abs(setting.demand).sum((0, 1)).max() + np.abs(net.shunt).sum()
        self.total_power = self.total_power + setting.flexible.sum((0, 1)).max() / 2 or 1.0
        self.power_unit = self.total_power / max(sum(map(len, net.neighbours[: net.sources])), 1) / 10
        self._read(chains.propagate(np.ones(len(chains.chain), bool)))
        kind, piece = self.slots["kind"], self.slots["piece"]
        mode, width, group = (self.pieces[key][piece] for key in ("mode", "width", "group"))
        self.first_slot = np.flatnonzero(kind == SHARE)  # of each piece
        passes = ((kind == PASSED_P) | (kind == PASSED_Q)) & (chains.feeds[mode] >= 0)
        varies = (kind == SHORTFALL) & (width > 0)
        least = self._least_passed()[piece]
        by_share = (kind == SHARE) + passes * np.where(kind == PASSED_P, least.real, least.imag)
        corners = self._corners(mode, by_share, width * (varies & (group == 0)))

        own = np.flatnonzero((kind >= EXCESS) | passes | (varies & (group > 0)))
        unit = np.array([1, 0.1, self.power_unit, self.power_unit, loss_unit, self.power_unit])[kind[own]]
        self.column_mode = np.append(self.corner_mode, mode[own])
        others = own, np.arange(len(self.corner_mode), len(self.column_mode)), unit
        slot, column, value = (np.concatenate(part) for part in zip(*corners, others, strict=True))
        order = np.argsort(slot, kind="stable")
        self._slot, self._column, self._value = slot[order], column[order], value[order]
        self._count = np.bincount(slot, minlength=len(kind))
        self._start = self._count.cumsum() - self._count

        most = np.where(varies, width, self.slots["most"] - by_share)
        self.size = np.append(np.ones(len(self.corner_mode)), most[own] / unit)
        loss = self.slots["loss"] * setting.weight[group] / loss_unit
        self.cost = np.bincount(column, loss[slot] * value, len(self.size))

    def _corners(self, mode: Array, by_share: Array, width: Array) -> list[tuple[Array, Array, Array]]:
        """Number the corners, and give the slots' triplets on them."""
        sides = np.flatnonzero(width)
        sides = sides[np.argsort(mode[sides], kind="stable")]
        bit = np.arange(len(sides)) - np.searchsorted(mode[sides], mode[sides])
        counts = 2 ** np.bincount(mode[sides], minlength=len(self.chains.chain))
        self.first_corner = counts.cumsum() - counts
        self.corner_mode = np.repeat(np.arange(len(counts)), counts)
        slot, corner = _spread(counts[mode] * (by_share != 0))
        shares = slot, self.first_corner[mode[slot]] + corner, by_share[slot]
        side, corner = _spread(counts[mode[sides]])
        is_low = (corner >> bit[side]) % 2 == 1
        slot = sides[side[is_low]]
        return [shares, (slot, self.first_corner[mode[slot]] + corner[is_low], width[slot])]

    def _least_passed(self) -> Array:
        """By piece: all that the other chains could give back, as series impedances only take."""
        chains, pieces, most = self.chains, self.pieces, self.setting.most_power
        at, chain = (pieces["mode"], pieces["group"]), chains.chain[pieces["mode"]]
        parts = []
        for part in (np.real, np.imag):
            by_mode = np.zeros((len(chains.chain), len(self.setting.weight)))
            np.add.at(
                by_mode, at, np.minimum(part(pieces["least"]), 0) * (pieces["root"] >= chains.net.sources)
            )
            by_chain = np.minimum.reduceat(by_mode, chains.first[:-1])
            others = (by_chain.sum(0) - by_chain)[chain, pieces["group"]]
            parts.append(np.where((part(chains.net.impedance) >= 0).all(), others, -most))
        return parts[0] + 1j * parts[1]

    def at(self, x: Array) -> Array:
        """The slots at a point of the program."""
        return np.bincount(self._slot, self._value * x[self._column], len(self._count))

    def shares(self, x: Array) -> Array:
        return np.add.reduceat(x[: len(self.corner_mode)], self.first_corner)

    def column_of(self, excess_slot: Array) -> Array:
        return self._column[self._start[excess_slot]]

    def on_columns(self, row: Array, slot: Array, value: Array) -> tuple[Array, Array, Array]:
        """Triplets on slots as triplets on columns."""
        entry, within = _spread(self._count[slot] * (value != 0))
        at = self._start[slot[entry]] + within
        return row[entry], self._column[at], value[entry] * self._value[at]

    def _read(self, allowed: Array) -> None:
        """Solve the pieces, in batches of like width, and lay out their slots end to end."""
        chains, setting = self.chains, self.setting
        batches: dict[int, list] = {}
        for piece in chains.pieces:
            if allowed[piece.mode]:
                wide = len(chains.rows(piece, setting.folded)[0]) * (piece.cut < 0 or not setting.one_way)
                batches.setdefault(wide.bit_length(), []).append(piece)
        groups = len(setting.weight)
        tables: list[list[dict[str, Array]]] = [[], [], [], []]
        for pieces in batches.values():
            trees = Trees(chains, setting, pieces * groups, np.arange(groups).repeat(len(pieces)))
            starts = [sum(len(next(iter(part.values()))) for part in table) for table in tables[:3]]
            for table, part in zip(tables, _tables(chains, trees, *starts), strict=True):
                table.append(part)
        self.pieces, self.slots, nodes, entries = (
            {key: np.concatenate([part[key] for part in table]) for key in table[0]} for table in tables
        )
        self.nodes = Watched(nodes, **entries)


def _spread(counts: Array) -> tuple[Array, Array]:
    """Each index as often as it is counted, and its repeats numbered from zero."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (counts.cumsum() - counts)[owner]


def _tables(chains: Chains, trees: Trees, pieces: int, slots: int, rows: int) -> list[dict[str, Array]]:
    """A batch's pieces, slots, rows and entries, numbered after those of the batches before it."""
    solved, setting = trees.solve(), trees.setting
    used = np.arange(solved.loss.shape[1]) < solved.slots[:, None]
    piece, kind = np.nonzero(used)
    first = (slots + solved.slots.cumsum() - solved.slots)[trees.piece]
    low, high = setting.low[trees.at], setting.high[trees.at]
    row, column = np.nonzero(used[trees.piece] & trees.fed[:, None])
    by_piece = {
        "mode": trees.mode,
        "side": trees.side,
        "group": trees.group,
        "root": trees.node[trees.root],
        "high": high[trees.root],
        "least": trees.least,
        "width": (high - low)[trees.root],
    }
    by_slot = {
        "piece": pieces + piece,
        "kind": np.where(solved.port[used] < 0, np.minimum(kind, EXCESS), FLEXIBLE),
        "port": solved.port[used],
        "loss": solved.loss[used],
        "most": solved.most[used],
        "drawn": solved.flow[trees.root][used],
        "passed": (solved.square[trees.tip] * trees.gain[trees.tip, None])[used],
    }
    feeds_devices = trees.forest.below(trees.flexible.any(0)) > 0
    by_row = {
        "piece": pieces + trees.piece,
        "share": first + SHARE,
        "excess": first + solved.excess_slot,
        "node": np.where(trees.fed, trees.node, -1),
        "gain": trees.gain,
        "cone": trees.free & ((chains.opens[trees.mode] < 0)[trees.piece] | feeds_devices),
        "slope": trees.slope,
        "size": np.abs(trees.impedance),
        "low": low / trees.gain * trees.fed,
        "high": high / trees.gain,
        "current": np.append(setting.current, inf)[trees.edge] * np.sqrt(trees.series_gain),
        "most_current": trees.most_current(),
    }
    entries = {
        "row": rows + row,
        "slot": first[row] + column,
        "flow": solved.flow[row, column],
        "square": solved.square[row, column],
    }
    return [by_piece, by_slot, by_row, entries]
