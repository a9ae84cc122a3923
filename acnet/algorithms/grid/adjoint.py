"""The adjoint sweep: how a weighted sum of flows, voltages and currents depends on a radial grid's inputs.

With S the power that arrives at a node, u its squared voltage and ℓ the squared current of its edge:

    S = demand + shunt u + Σ (S + z ℓ) of the nodes that it feeds
    u = u_parent − 2 Re(z* S) − |z|² ℓ
    ℓ = Re(current_by_flow* S) + current_by_square u + a remainder

These equations are linear. So Σ Re(on_flow* S) + on_square u + on_current ℓ is a linear function of the
demands, the roots' u and the remainders, and one solve gives all of its slopes.
"""

from typing import NamedTuple

import numpy as np

from acnet.algorithms.grid.flow import Forest
from acnet.case.record import Array

_SETTLED = 1e-11  # of the largest slope by a demand


class Weights(NamedTuple):
    """Of the sum. Arrays have a row a place of the forest, and a column a sum."""

    on_flow: Array
    on_square: Array
    on_current: Array


class Slopes(NamedTuple):
    by_demand: Array  # by P, plus j times by Q
    by_square: Array  # by a rise of u at a place and all that it feeds; at a root, by its own u
    by_remainder: Array  # the multiplier of each ℓ
    settled: Array  # by column: whether the sweeps converged


def adjoint_sweep(
    forest: Forest,
    z: Array,
    shunt: Array,
    weights: Weights,
    *,
    current_by_flow: Array,
    current_by_square: Array,
    sweeps: int,
) -> Slopes:
    """Each variable holds the sum's derivative by the quantity that it is named after."""
    has_shunts, admittance, z_squared = shunt.any(), shunt.conj(), np.abs(z) ** 2
    flow, current = weights.on_flow, weights.on_current
    for sweep in range(sweeps):
        demand = forest.above(flow)
        square = weights.on_square + current * current_by_square
        square = forest.below(square + (admittance * demand).real if has_shunts else square)
        current = weights.on_current + (z.conj() * (demand - flow)).real - z_squared * square
        last, flow = flow, weights.on_flow + current * current_by_flow - 2 * z * square
        settled = np.abs(flow - last).max(0) <= _SETTLED * np.abs(demand).max(0)
        if sweep and settled.all():
            break
    return Slopes(demand, square, current, settled)
