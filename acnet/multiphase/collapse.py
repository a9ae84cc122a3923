"""A proof that a grid cannot keep its limits, where its voltages collapse or its power flow fails.

Each leg is taken as an admittance, and a current for what that leaves unexplained. The size of that current
depends on the size of the leg's voltage alone, so the proof holds at any angles, on any branch of the power
flow. If those currents together cannot lift the linear circuit into its limits, no state keeps them.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from acnet.case.record import Array
from acnet.multiphase.legs import Curves
from acnet.multiphase.ports import Ports
from acnet.multiphase.ranges import Ranges, cells_within, current_sizes

_MOST_ROUNDS, _PROGRESS = 12, 0.95
_MARGIN = 1e-4  # the share by which a limit must be missed, which is more than the check lets pass


def collapses(ranges: Ranges) -> bool:
    """Whether it is proven that no state within these ranges keeps the limits."""
    if ranges.empty:
        return True
    live = np.flatnonzero((ranges.least != 0) | (ranges.most != 0))
    curves, powers = ranges.legs.curves[live], np.array([ranges.least[live], ranges.most[live]])
    low, high = ranges.low[live], ranges.high[live]
    for _ in range(_MOST_ROUNDS):
        admittance, unexplained = _as_admittances(curves, powers, low, high)
        if (found := _terms(ranges, live, admittance, unexplained)) is None:
            return False
        legs, limited, floor, ceiling, is_voltage = found
        least, most = _sizes(limited)
        if ((most < floor) | (least > ceiling)).any():
            return True
        least, most = _sizes(legs)
        if is_voltage.any():
            tied = _tied(legs, limited[is_voltage], floor[is_voltage], ceiling[is_voltage])
            least, most = np.maximum(least, tied[0]), np.minimum(most, tied[1])
        width, low, high = high - low, np.maximum(low, least), np.minimum(high, most)
        if (low > high * (1 + _MARGIN)).any():
            return True
        high = np.maximum(low, high)
        if not (high - low < _PROGRESS * width - 1e-7).any():
            break
    return False


def _as_admittances(curves: Curves, powers: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """By leg, an admittance, and the most by which its current differs from that one's within its range.

    `powers` has the two corners of the box of its power at 1 pu.
    """
    knots, real = cells_within(curves, low, high)
    sizes, at_ends = np.array(current_sizes(curves, knots)), curves.at(low) / low + curves.at(high) / high
    slopes, misses = [], []
    for part, ends in enumerate((powers.real, powers.imag)):
        slopes.append(slope := ends.mean(axis=0) * at_ends[part] / (low + high))
        currents = np.concatenate([sizes[:, part] * end for end in ends])
        misses.append(np.abs([currents - slope * u for u in (knots[:-1], knots[1:])]).max(axis=(0, 1)))
    exact = curves.impedance & (powers[0] == powers[1])
    return slopes[0] - 1j * slopes[1], (np.hypot(*misses) * real.T).max(axis=(0, 1)) * ~exact


def _terms(ranges: Ranges, live: Array, admittance: Array, unexplained: Array) -> tuple[Array, ...] | None:
    """The legs' voltages and the limited quantities, the limits of those, and which of them are voltages.

    Each quantity is its row's first entry, plus each other one times an unknown whose size is at most 1.
    """
    every = np.zeros(len(ranges.legs), complex)
    every[live] = admittance
    ports = Ports(
        ranges.network, ranges.legs, ranges.limits, np.zeros(len(every), bool), every, ranges.ratios
    )
    across, first = ports.leg_voltage[live], 1 + len(live)
    inputs = [ports.picking(np.array([ports.width - 1])), across, ports.picking(ports.tap_inputs)]
    try:
        x = splu(sparse.csc_array(ports.matrix)).solve(sparse.vstack(inputs).T.toarray().astype(complex))
    except RuntimeError:  # the matrix is singular
        return None
    x[:, 1:first] *= unexplained
    # Each input of a tap is δ times something that the inputs move.
    moved = np.maximum(-ports.least_shift, ports.most_shift)[:, None] * np.abs(ports.shifted @ x)
    feedback = moved[:, first:]
    if not np.isfinite(x).all() or (len(moved) and np.abs(np.linalg.eigvals(feedback)).max() > 0.999):
        return None
    x[:, first:] *= np.linalg.solve(np.eye(len(moved)) - feedback, moved[:, :first].sum(axis=1))
    limits = ports.limits[np.flatnonzero(~ports.limits.relative)]
    is_voltage = np.array([name.kind == "voltage" for name in limits.names], bool) & np.isfinite(limits.high)
    return (
        across @ x,
        limits.quantity @ x,
        limits.low * (1 - _MARGIN),
        limits.high * (1 + _MARGIN),
        is_voltage,
    )


def _sizes(rows: Array) -> tuple[Array, Array]:
    """The least and the greatest size of each quantity."""
    centre, reach = np.abs(rows[:, 0]), np.abs(rows[:, 1:]).sum(axis=1)
    return centre - reach, centre + reach


def _tied(legs: Array, limited: Array, floor: Array, ceiling: Array) -> tuple[Array, Array]:
    """The range of each leg's voltage, as a multiple of the limited one that follows it best, and a rest.

    For a leg between two phases, that may be a voltage behind a delta winding.
    """
    own = np.maximum((np.abs(limited) ** 2).sum(axis=1), 1e-300)
    turn = legs @ limited.conj().T / own
    rest = np.sqrt(np.maximum((np.abs(legs) ** 2).sum(axis=1)[:, None] - np.abs(turn) ** 2 * own, 0.0))
    best = np.argmin(np.abs(turn) * (ceiling - floor) + 2 * rest, axis=1)
    turn = turn[np.arange(len(legs)), best]
    rest = np.abs(legs - turn[:, None] * limited[best]).sum(axis=1)
    return np.abs(turn) * floor[best] - rest, np.abs(turn) * ceiling[best] + rest
