"""What a solved relaxation shows of the states that could still beat the best plan.

With Z the dual matrix of a junction and y its coordinates, each state's objective is at least the bound plus
Σ y* Z y. So a better state lies in an ellipsoid, whose shadow on any voltage or current is a disc. One sweep
up the tree of junctions and one down find all of those.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from acnet.case.record import Array
from acnet.formulations.phases.snapshot import Relaxed
from acnet.multiphase.junctions import Junctions
from acnet.multiphase.ranges import Known
from acnet.solvers.affine import stack

_FOR_FLAT_DIRECTIONS = 0.1  # about the share by which the ellipsoid grows, so that it has no endless axis


class Ellipsoid:
    """It holds all states in which Σ y* Z y is at most `room`."""

    def __init__(self, junctions: Junctions, duals: Sequence[Array], room: float) -> None:
        self._junctions, order = junctions, junctions.order
        forms, steps = [dual.copy() for dual in duals], []
        least = _FOR_FLAT_DIRECTIONS * room / max(len(junctions.ports.inputs), 1)
        # Each junction's own coordinates are minimized out, which leaves a form in those that it shares.
        for link in reversed(junctions.links):
            form, k = forms[link.junction], len(link.shared)
            reach = junctions.reach[link.junction][k:] + 1e-6
            curvature, axes = np.linalg.eigh(form[k:, k:] * np.outer(reach, reach))
            added = np.maximum(least - curvature, 0.0)
            room += added @ np.abs(axes).sum(axis=0) ** 2  # the most that it adds within the ranges
            axes = axes * reach[:, None]
            inverse = axes / (curvature + added) @ axes.conj().T
            best = -inverse @ form[k:, :k]
            forms[link.above] += link.shared.conj().T @ (form[:k, :k] + form[:k, k:] @ best) @ link.shared
            steps.append((link, np.vstack([link.shared, best @ link.shared]), inverse))
        self._room = max(room - forms[0][0, 0].real, least)
        self._centre = np.zeros((len(order), order.max()), complex)
        self._shape = np.zeros((len(order), order.max(), order.max()), complex)
        self._centre[0, 0] = 1.0
        for link, follows, inverse in reversed(steps):
            (own, above), k = follows.shape, len(link.shared)
            self._centre[link.junction, :own] = follows @ self._centre[link.above, :above]
            inherited = follows @ self._shape[link.above, :above, :above] @ follows.conj().T
            self._shape[link.junction, :own, :own] = inherited
            self._shape[link.junction, k:own, k:own] += inverse

    def discs(self, rows: sparse.csr_array) -> tuple[Array, Array]:
        """The centre and the radius for each of these linear functions of the unknowns."""
        junction, (weights,) = self._junctions.locate(rows)
        squared = np.einsum("ki,kij,kj->k", weights, self._shape[junction], weights.conj()).real
        radius = 1.001 * np.sqrt(self._room * np.abs(squared)) + 1e-8  # a little more, for round-off
        return (weights * self._centre[junction]).sum(axis=1), radius


def below_cutoff(
    relaxed: Relaxed, duals: Sequence[Array], room: float, lower: Array, upper: Array
) -> tuple[Known, Array, Array]:
    """For the states within `room` of the bound: the legs' voltages, and bounds on the devices' columns."""
    ranges, ports, snapshot = relaxed.ranges, relaxed.ports, relaxed.snapshot
    ellipsoid, free = Ellipsoid(relaxed.products.junctions, duals, room), ports.free
    u, radius = ellipsoid.discs(ports.leg_voltage)
    low, high = np.maximum(ranges.low, np.abs(u) - radius), np.minimum(ranges.high, np.abs(u) + radius)
    better = radius < ranges.voltage_radius
    known = Known(
        low, high, np.where(better, u, ranges.u), np.minimum(radius, ranges.voltage_radius), ranges.assumed
    )

    current, reach = ellipsoid.discs(ports.leg_current[free])
    power, spread = u[free] * np.conj(current), high[free] * reach + np.abs(current) * radius[free]
    rows, ends = [], []
    for drawn, curve, middle in zip(snapshot.drawn, relaxed.curves, (power.real, power.imag), strict=True):
        legs = np.flatnonzero((curve.low > 0) & ~drawn[free].constant)
        nominal = [
            (middle + side)[legs] / end[legs] for side in (-spread, spread) for end in (curve.low, curve.high)
        ]
        rows.append(drawn[free[legs]])
        ends.append([np.min(nominal, axis=0), np.max(nominal, axis=0)])

    # A tap's δ is its first input over the voltage of that winding.
    taps, first = np.unique(ports.tap_branch, return_index=True)
    (more, more_radius), (v, v_radius) = map(
        ellipsoid.discs, (ports.picking(ports.tap_inputs[first]), ports.shifted[first])
    )
    if len(clear := np.flatnonzero(np.abs(v) > v_radius)):
        shift = more[clear] / v[clear]
        spread = (more_radius[clear] + np.abs(shift) * v_radius[clear]) / (np.abs(v) - v_radius)[clear]
        shifts = np.clip([shift.real + spread, shift.real - spread], -0.9, None)
        rows.append(snapshot.ratio[snapshot.tapped.searchsorted(taps[clear])])
        ends.append(ranges.network.ratio[taps[clear]] / (1 + shifts))
    least, most = np.hstack(ends)
    return known, *stack(*rows).box_within(least, most, lower, upper)
