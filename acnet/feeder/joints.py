"""The rows that tie modes and pieces together."""

from collections.abc import Iterator
from math import inf

import numpy as np

from acnet.case.record import Array
from acnet.feeder.chains import Chains
from acnet.feeder.layout import Layout
from acnet.feeder.pieces import FLEXIBLE, PASSED_P, PASSED_Q, SHARE, SHORTFALL
from acnet.feeder.program import Rows

Term = tuple[Array, Array, Array]  # row, column, value
Block = tuple[Array, Array | float, list[Term]]  # low, high, and terms whose rows count from zero

VOLTAGE_SCALE = 10  # squared voltages differ by tenths


def joints(layout: Layout) -> Rows:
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


def choices(chains: Chains, mode: Array) -> Iterator[Block]:
    """One mode a chain, one feeder a junction, one position a tap changer, and the cap on operations.

    The columns are shares, each of the mode that is given for it.
    """
    net = chains.net
    columns, feeds, opens = np.arange(len(mode)), chains.feeds[mode], chains.opens[mode]
    yield np.ones(len(chains.first) - 1), 1, [(chains.chain[mode], columns, np.ones(len(mode)))]
    junction = np.searchsorted(chains.junctions, feeds) - net.sources
    yield np.ones(len(chains.junctions) - net.sources), 1, [(junction, columns, 1.0 * (feeds >= 0))]
    if net.max_operations < inf:
        change = np.append((2.0 * net.stands_closed - 1) * net.switchable, 0)[opens]
        spare = net.max_operations - (net.switchable & ~net.stands_closed).sum()
        yield np.array([-inf]), spare, [(0 * mode, columns, change)]
    if net.tap_changers:
        changer, unused = np.append(net.changer, -1)[opens], np.bincount(net.changer[net.changer >= 0]) - 1
        yield unused, unused, [(changer, columns, 1.0 * (changer >= 0))]


def _term(layout: Layout, place: Array, value: Array) -> Term:
    """From a place for each piece and a value for each slot: a row for each place and group."""
    row = place * len(layout.setting.weight) + layout.pieces["group"]
    return layout.on_columns(row[layout.slots["piece"]], np.arange(len(value)), value)


def _balances(layout: Layout) -> Iterator[Block]:
    """What pieces draw at a junction is what its feeder passes on, or what its source may supply."""
    chains, setting, slots, unit = layout.chains, layout.setting, layout.slots, layout.power_unit
    root = np.searchsorted(chains.junctions, layout.pieces["root"])
    fed = np.searchsorted(chains.junctions, chains.feeds[layout.pieces["mode"]])
    for drawn, passed, supply in (
        (slots["drawn"].real, PASSED_P, setting.supply[:2]),
        (slots["drawn"].imag, PASSED_Q, setting.supply[2:]),
    ):
        low, high = np.zeros((2, len(chains.junctions), len(setting.weight)))
        low[: chains.net.sources], high[: chains.net.sources] = supply / unit
        terms = [_term(layout, root, drawn / unit), _term(layout, fed, (slots["kind"] == passed) / -unit)]
        yield low.ravel() - (inf if setting.one_way else 0), high.ravel(), terms


def _voltages(layout: Layout) -> Iterator[Block]:
    """A chain draws at the voltage that some other chain brings to the junction, within that one's limits."""
    chains, setting, pieces = layout.chains, layout.setting, layout.pieces
    piece, kind = layout.slots["piece"], layout.slots["kind"]
    share, shortfall = VOLTAGE_SCALE * (kind == SHARE), VOLTAGE_SCALE * (kind == SHORTFALL)
    root_square = (share * pieces["high"][piece] - shortfall) * (pieces["root"][piece] >= chains.net.sources)
    terms = [_term(layout, pieces["side"], root_square)]
    for side in _other_sides(chains)[pieces["mode"]].T:
        terms.append(_term(layout, side, -VOLTAGE_SCALE * layout.slots["passed"] * (side >= 0)[piece]))
    yield np.full(len(chains.chain_sides) * len(setting.weight), -inf if setting.one_way else 0), 0, terms
    boxed = (pieces["width"] > 0) & (pieces["group"] > 0)
    box = (share * pieces["width"][piece] - shortfall) * boxed[piece]
    yield np.zeros(len(boxed)), inf, [layout.on_columns(piece, np.arange(len(piece)), box)]


def _ranges(layout: Layout) -> Block:
    """What a device draws in a mode stays within its range, times the mode's share."""
    slot = np.flatnonzero(layout.slots["kind"] == FLEXIBLE)
    row, most = np.arange(len(slot)), layout.slots["most"][slot] / layout.power_unit
    share = layout.first_slot[layout.slots["piece"][slot]] + SHARE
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
