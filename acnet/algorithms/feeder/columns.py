"""The linear program of the relaxation: columns for the subtrees' slots, and the linking constraints."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

import numpy as np

from acnet.algorithms.feeder.cut_lp import Rows
from acnet.algorithms.feeder.setting import Setting
from acnet.algorithms.feeder.subtrees import (
    EXCESS,
    FLEXIBLE,
    PASSED_P,
    PASSED_Q,
    SHARE,
    SHORTFALL,
    SubtreeEquations,
)
from acnet.algorithms.grid.chains import Chains
from acnet.case.record import Array

Triplets = tuple[Array, Array, Array]  # row, column, value
RowBlock = tuple[Array, Array | float, list[Triplets]]  # low, high, and terms whose rows count from zero
VOLTAGE_SCALE = 10  # squared voltages differ by tenths


@dataclass(frozen=True)
class NodeRows:
    """Rows of subtrees, with their flows and squared voltages as sparse linear functions of the slots."""

    data: dict[str, Array]  # by row
    row: Array
    slot: Array
    flow: Array
    square: Array

    def at(self, slots: Array) -> tuple[Array, Array]:
        x, size = slots[self.slot], len(self.data["subtree"])
        p, q, square = (
            np.bincount(self.row, c * x, size) for c in (self.flow.real, self.flow.imag, self.square)
        )
        return p + 1j * q, square

    def only(self, chosen: Array) -> "NodeRows":
        on = chosen[self.row]
        data = {key: values[chosen] for key, values in self.data.items()}
        return NodeRows(
            data, (chosen.cumsum() - 1)[self.row[on]], self.slot[on], self.flow[on], self.square[on]
        )


class ColumnLayout:
    """Each slot is a sum of columns, none of which is negative.

    A mode has a column for each corner of the box of its root voltages in the first group of periods. Their
    sum is its share. That spares the rows 0 ≤ shortfall ≤ width · share, which would be most of the program.
    What a subtree passes on is the least that it can, times its share, plus a column.
    """

    def __init__(self, chains: Chains, setting: Setting, loss_unit: float) -> None:
        net = chains.net
        self.chains, self.setting = chains, setting
        self.total_power = np.abs(setting.demand).sum((0, 1)).max() + np.abs(net.shunt).sum()
        self.total_power = self.total_power + setting.flexible.sum((0, 1)).max() / 2 or 1.0
        self.power_unit = self.total_power / max(sum(map(len, net.neighbours[: net.sources])), 1) / 10
        self._read(chains.propagate(np.ones(len(chains.chain), bool)))
        kind, subtree = self.slots["kind"], self.slots["subtree"]
        mode, width, group = (self.subtrees[key][subtree] for key in ("mode", "width", "group"))
        self.first_slot = np.flatnonzero(kind == SHARE)  # of each subtree
        passes = ((kind == PASSED_P) | (kind == PASSED_Q)) & (chains.feeds[mode] >= 0)
        varies = (kind == SHORTFALL) & (width > 0)
        least = self._least_passed()[subtree]
        least = np.where(kind == PASSED_P, least.real, least.imag)
        by_share = np.select([kind == SHARE, passes], [1.0, least])  # each slot's part that follows the share
        corners = self._corners(mode, by_share, width * (varies & (group == 0)))

        own = np.flatnonzero((kind >= EXCESS) | passes | (varies & (group > 0)))
        unit = np.select([kind[own] == SHORTFALL, kind[own] == EXCESS], [0.1, loss_unit], self.power_unit)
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
        """By subtree: all that the other chains could give back, as series impedances only take."""
        chains, subtrees, most = self.chains, self.subtrees, self.setting.most_power
        at, chain = (subtrees["mode"], subtrees["group"]), chains.chain[subtrees["mode"]]
        parts = []
        for part in (np.real, np.imag):
            by_mode = np.zeros((len(chains.chain), len(self.setting.weight)))
            np.add.at(
                by_mode, at, np.minimum(part(subtrees["least"]), 0) * (subtrees["root"] >= chains.net.sources)
            )
            by_chain = np.minimum.reduceat(by_mode, chains.first[:-1])
            others = (by_chain.sum(0) - by_chain)[chain, subtrees["group"]]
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
        """Solve the subtrees, in batches of like width, and lay out their slots end to end."""
        chains, setting = self.chains, self.setting
        batches: dict[int, list] = {}
        for subtree in chains.subtrees:
            if allowed[subtree.mode]:
                has_remainders = subtree.cut < 0 or not setting.one_way
                width = len(chains.rows(subtree, setting.folded)[0]) if has_remainders else 0
                batches.setdefault(width.bit_length(), []).append(subtree)
        groups = len(setting.weight)
        tables: list[list[dict[str, Array]]] = [[], [], [], []]  # by subtree, slot, row and entry
        for subtrees in batches.values():
            trees = SubtreeEquations(
                chains, setting, subtrees * groups, np.arange(groups).repeat(len(subtrees))
            )
            starts = [sum(len(next(iter(part.values()))) for part in table) for table in tables[:3]]
            for table, part in zip(tables, _tables(chains, trees, *starts), strict=True):
                table.append(part)
        self.subtrees, self.slots, nodes, entries = (
            {key: np.concatenate([part[key] for part in table]) for key in table[0]} for table in tables
        )
        self.nodes = NodeRows(nodes, **entries)


def _spread(counts: Array) -> tuple[Array, Array]:
    """Each index as often as it is counted, and its repeats numbered from zero."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (counts.cumsum() - counts)[owner]


def _tables(
    chains: Chains, trees: SubtreeEquations, subtrees: int, slots: int, rows: int
) -> list[dict[str, Array]]:
    """A batch's subtrees, slots, rows and entries, numbered after those of the batches before it."""
    solved, setting = trees.solve(), trees.setting
    used = np.arange(solved.loss.shape[1]) < solved.slots[:, None]
    subtree, kind = np.nonzero(used)
    first = (slots + solved.slots.cumsum() - solved.slots)[trees.subtree]
    low, high = setting.low[trees.at], setting.high[trees.at]
    row, column = np.nonzero(used[trees.subtree] & trees.fed[:, None])
    by_subtree = {
        "mode": trees.mode,
        "side": trees.side,
        "group": trees.group,
        "root": trees.node[trees.root],
        "high": high[trees.root],  # of the root's squared voltage
        "least": trees.least,
        "width": (high - low)[trees.root],  # of its range
    }
    by_slot = {
        "subtree": subtrees + subtree,
        "kind": np.where(solved.port[used] < 0, np.minimum(kind, EXCESS), FLEXIBLE),
        "port": solved.port[used],
        "loss": solved.loss[used],
        "most": solved.most[used],
        "drawn": solved.flow[trees.root][used],  # power at the root
        "passed": (solved.square[trees.tip] * trees.gain[trees.tip, None])[used],  # the tip's u
    }
    feeds_devices = trees.forest.below(trees.flexible.any(0)) > 0
    by_row = {
        "subtree": subtrees + trees.subtree,
        "share": first + SHARE,  # the numbers of two slots
        "excess": first + solved.excess_slot,
        "node": np.where(trees.fed, trees.node, -1),
        "gain": trees.gain,
        "cone": trees.free & ((chains.opens[trees.mode] < 0)[trees.subtree] | feeds_devices),
        "slope": trees.slope,
        "size": np.abs(trees.impedance),  # |z|
        "low": low / trees.gain * trees.fed,
        "high": high / trees.gain,
        "current": np.where(trees.edge < 0, inf, setting.current[trees.edge, trees.at[1]])
        * np.sqrt(trees.series_gain),
        "most_current": trees.most_current(),
    }
    entries = {
        "row": rows + row,
        "slot": first[row] + column,
        "flow": solved.flow[row, column],
        "square": solved.square[row, column],
    }
    return [by_subtree, by_slot, by_row, entries]


def linking_constraints(layout: ColumnLayout) -> Rows:
    """The rows that join the modes: the choices, and the power and voltage at each junction."""
    terms, limits, start = [], [], 0
    for low, high, some in (
        *choices(layout.chains, layout.corner_mode),
        *_balances(layout),
        *_voltages(layout),
        _ranges(layout),
    ):
        terms += [(start + row[v != 0], column[v != 0], v[v != 0]) for row, column, v in some]
        limits.append(np.array(np.broadcast_arrays(low, high), float))
        start += len(low)
    row, column, value = (np.concatenate(part) for part in zip(*terms, strict=True))
    low, high = np.concatenate(limits, 1)
    needed = (np.bincount(row, minlength=start) > 0) & (np.isfinite(low) | np.isfinite(high))
    needed |= (low > 0) | (high < 0)
    on = needed[row]
    return Rows((needed.cumsum() - 1)[row[on]], column[on], value[on], low[needed], high[needed])


def choices(chains: Chains, mode: Array) -> Iterator[RowBlock]:
    """One mode a chain, one feeder a junction, the cap on operations, the rules, one position a tap changer.

    The columns are shares, each of the mode that is given for it.
    """
    net = chains.net
    columns, feeds, opens = np.arange(len(mode)), chains.feeds[mode], chains.opens[mode]
    yield np.ones(len(chains.first) - 1), 1, [(chains.chain[mode], columns, np.ones(len(mode)))]
    junction = np.searchsorted(chains.junctions, feeds) - net.sources
    yield np.ones(len(chains.junctions) - net.sources), 1, [(junction, columns, 1.0 * (feeds >= 0))]
    if net.max_operations < inf:
        # Count from all switches closed. To open one adds an operation, or saves one if it stands open.
        change = np.append(np.where(net.stands_closed, 1.0, -1.0) * net.switchable, 0)[opens]
        spare = net.max_operations - (net.switchable & ~net.stands_closed).sum()
        yield np.array([-inf]), spare, [(0 * mode, columns, change)]
    if net.rules:
        factors = np.pad(net.rules.factors, ((0, 0), (0, 1)))[:, opens]  # a mode that opens no edge has -1
        rule, column = np.nonzero(factors)
        yield np.full(len(factors), -inf), net.rules.most, [(rule, column, factors[rule, column])]
    if net.tap_changers:
        # All positions but one are open.
        changer, unused = np.append(net.changer, -1)[opens], np.bincount(net.changer[net.changer >= 0]) - 1
        yield unused, unused, [(changer, columns, 1.0 * (changer >= 0))]


def _term(layout: ColumnLayout, place: Array, value: Array) -> Triplets:
    """From a place for each subtree and a value for each slot: a row for each place and group."""
    row = place * len(layout.setting.weight) + layout.subtrees["group"]
    return layout.on_columns(row[layout.slots["subtree"]], np.arange(len(value)), value)


def _balances(layout: ColumnLayout) -> Iterator[RowBlock]:
    """What subtrees draw at a junction is what its feeder passes on, or what its source may supply."""
    chains, setting, slots, unit = layout.chains, layout.setting, layout.slots, layout.power_unit
    root = np.searchsorted(chains.junctions, layout.subtrees["root"])
    fed = np.searchsorted(chains.junctions, chains.feeds[layout.subtrees["mode"]])
    for drawn, passed, supply in (
        (slots["drawn"].real, PASSED_P, setting.supply[:2]),
        (slots["drawn"].imag, PASSED_Q, setting.supply[2:]),
    ):
        low, high = np.zeros((2, len(chains.junctions), len(setting.weight)))
        low[: chains.net.sources], high[: chains.net.sources] = supply / unit
        terms = [_term(layout, root, drawn / unit), _term(layout, fed, (slots["kind"] == passed) / -unit)]
        yield low.ravel() - (inf if setting.one_way else 0), high.ravel(), terms


def _voltages(layout: ColumnLayout) -> Iterator[RowBlock]:
    """A chain draws at the voltage that some other chain brings to the junction, within that one's limits."""
    chains, setting, subtrees = layout.chains, layout.setting, layout.subtrees
    subtree, kind = layout.slots["subtree"], layout.slots["kind"]
    share, shortfall = VOLTAGE_SCALE * (kind == SHARE), VOLTAGE_SCALE * (kind == SHORTFALL)
    root_square = (share * subtrees["high"][subtree] - shortfall) * (
        subtrees["root"][subtree] >= chains.net.sources
    )
    terms = [_term(layout, subtrees["side"], root_square)]
    for side in _other_sides(chains)[subtrees["mode"]].T:
        terms.append(_term(layout, side, -VOLTAGE_SCALE * layout.slots["passed"] * (side >= 0)[subtree]))
    yield np.full(len(chains.chain_sides) * len(setting.weight), -inf if setting.one_way else 0), 0, terms
    boxed = (subtrees["width"] > 0) & (subtrees["group"] > 0)
    box = (share * subtrees["width"][subtree] - shortfall) * boxed[subtree]
    yield np.zeros(len(boxed)), inf, [layout.on_columns(subtree, np.arange(len(subtree)), box)]


def _ranges(layout: ColumnLayout) -> RowBlock:
    """What a device draws in a mode stays within its range, times the mode's share."""
    slot = np.flatnonzero(layout.slots["kind"] == FLEXIBLE)
    row, most = np.arange(len(slot)), layout.slots["most"][slot] / layout.power_unit
    share = layout.first_slot[layout.slots["subtree"][slot]] + SHARE
    terms = [
        layout.on_columns(row, share, most),
        layout.on_columns(row, slot, 0 * most - 1 / layout.power_unit),
    ]
    return 0 * most, inf, terms


def _other_sides(chains: Chains) -> Array:
    """For each mode, the sides of other chains at the junction that it feeds, padded with -1."""
    at: dict[int, list[int]] = {}
    for number, side in enumerate(chains.chain_sides):
        at.setdefault(side.root, []).append(number)
    lists = [
        [side for side in at.get(junction, ()) if chains.sides[side].chain != chain]
        for chain, junction in zip(chains.chain.tolist(), chains.feeds.tolist(), strict=True)
    ]
    width = max(map(len, lists))
    return np.array([sides + [-1] * (width - len(sides)) for sides in lists], int)
