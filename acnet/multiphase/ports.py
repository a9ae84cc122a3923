"""The network of one period as a linear system, whose free inputs carry all that is not linear.

The inputs are the currents of the legs, and two for each winding whose tap may move. With δ the present ratio
over the true one, less 1, such a winding sees δ times its voltage more, and draws δ times its current more.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from acnet.case.record import Array
from acnet.multiphase.legs import Legs
from acnet.multiphase.limits import GridLimits
from acnet.multiphase.network import Network, incidence

Ratios = Mapping[int, tuple[float, float]]  # by the number of a branch, its least and its greatest ratio


class Ports:
    """The unknowns are x, the inputs, and the number 1. `matrix` takes them to 0, the inputs and 1."""

    def __init__(
        self, network: Network, legs: Legs, limits: GridLimits, free: Array, admittance: Array, ratios: Ratios
    ) -> None:
        """The legs that are marked `free` have an input. Each other one is its `admittance`."""
        wiring = network.wiring
        self.network, self.legs, self.free = network, legs, np.flatnonzero(free)
        self.admittance = np.where(free, 0.0, admittance)
        windings, branch = _windings(network, ratios)
        first = wiring.width + len(self.free)
        self.width = first + 2 * len(branch) + 1
        self.inputs = np.arange(wiring.width, self.width - 1)
        self.tap_inputs = np.arange(first, self.width - 1)  # all voltages, and then all currents
        self.tap_branch = np.tile(branch, 2)
        ends = np.array([ratios[k] for k in self.tap_branch.tolist()]).reshape(-1, 2)
        self.most_shift, self.least_shift = network.ratio[self.tap_branch] / ends.T - 1

        x = self.picking(np.arange(wiring.width))
        more_voltage, more_current = (windings @ self.picking(part) for part in np.split(self.tap_inputs, 2))
        inner = network.terminal_current @ x + network.admittance @ more_voltage
        self.leg_voltage = sparse.csr_array(legs.voltage @ x)
        self.leg_current = self.picking(np.where(free, wiring.width + np.cumsum(free) - 1, -1))
        self.leg_current += sparse.diags_array(self.admittance) @ self.leg_voltage
        self.terminal_voltage = sparse.csr_array(wiring.terminal_voltage @ x)
        self.terminal_current = sparse.csr_array(inner + more_current)
        # The same two behind the taps' inputs, which neither make nor take power.
        self.inner_voltage = sparse.csr_array(self.terminal_voltage + more_voltage)
        self.inner_current = sparse.csr_array(inner)
        # What each of `tap_inputs` is δ times.
        self.shifted = sparse.vstack([windings.T @ self.terminal_voltage, windings.T @ inner], format="csr")
        balance = (
            network.matrix @ x
            + wiring.terminal_voltage.T @ (network.admittance @ more_voltage + more_current)
            + legs.voltage.T @ self.leg_current
            - sparse.csr_array(network.held[:, None]) @ self.picking(np.array([self.width - 1]))
        )
        self.matrix = sparse.vstack(
            [balance, self.picking(np.arange(wiring.width, self.width))], format="csr"
        )
        # The inputs leave out a tapped winding's terminal on the ground, which a neutral's current may need.
        tapped = {wiring.grid.branches[k].id for k in branch.tolist()}
        every = limits.under(network, self.terminal_current)
        known = [not (name.kind == "neutral_current" and name.element in tapped) for name in every.names]
        self.limits = every[np.flatnonzero(known)]

    def picking(self, columns: Array) -> sparse.csr_array:
        """The matrix that gives these unknowns, and 0 for −1."""
        return incidence(columns, np.full(len(columns), -1), self.width)


def _windings(network: Network, ratios: Ratios) -> tuple[sparse.csr_array, Array]:
    """For each winding whose tap may move, a column with its weight on each terminal, and its branch.

    A winding in delta has two terminals and one current, so the columns are those that the currents span.
    """
    wiring = network.wiring
    columns, branches = [np.zeros((len(wiring.tapped), 0))], list[int]()
    for k in (k for k, (least, most) in ratios.items() if least < most):
        terminals = np.flatnonzero(
            (wiring.terminal_branch == k) & wiring.tapped & (wiring.terminal_column >= 0)
        )
        rows = network.admittance[terminals]
        block = rows[:, np.unique(rows.indices)].toarray()
        if not block.size:
            continue
        directions, sizes, _ = np.linalg.svd(np.hstack([block.real, block.imag]), full_matrices=False)
        if sizes[-1] > 1e-3 * sizes[0]:  # each terminal has a current of its own
            directions = np.eye(len(terminals))
        count = int((sizes > 1e-14 * sizes[0]).sum())
        columns.append(np.zeros((len(wiring.tapped), count)))
        columns[-1][terminals] = directions[:, :count]
        branches += [k] * count
    return sparse.csr_array(np.hstack(columns)), np.array(branches, dtype=int)
