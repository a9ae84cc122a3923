"""An unbalanced grid at one topology, as a linear circuit with ports.

All that is not linear acts at a port: each port senses one quantity of the circuit, and answers with another.
A leg senses its voltage and draws a current. A tap changer that moves away from the circuit's ratio has two
ports for each winding: one senses the winding's voltage and adds a share of it in series, and the other senses
the winding's current and draws the same share of it.

The state is the network's x, followed by the answers of the series ports, the shunt ports and the legs.
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from acnet.case.case import Case
from acnet.case.devices import Shunt
from acnet.case.record import Array
from acnet.multiphase.flow import Flow
from acnet.multiphase.legs import Legs
from acnet.multiphase.limits import GridLimits
from acnet.multiphase.network import Network, Wiring, block_diagonal

_AT_ONCE = 256  # columns of the circuit's inverse


class Feeder:
    """What no tap changes. `changers` are the branches whose tap is a decision."""

    def __init__(self, case: Case) -> None:
        self.wiring = wiring = Wiring(case)
        self.legs, self.limits = Legs(wiring), GridLimits(wiring)
        self.changers = [k for k, branch in enumerate(wiring.grid.branches) if branch.taps and branch.closed]
        self.standing = self.legs.drawn({})
        steady = [isinstance(d, Shunt) and not (d.controllable or d.candidate) for d in self.legs.devices]
        self.steady = np.array(steady, bool)[self.legs.device]  # the legs that are one and the same impedance
        self._find_windings()
        self.circuit = lru_cache(maxsize=8)(self._circuit)

    def _find_windings(self) -> None:
        """A winding between two phases is one port, and the mean of their voltages another.

        With a port for each terminal instead, each would seem to drive a current into the ground.
        """
        wiring, terminals, blocks = self.wiring, list[int](), []
        for k in self.changers:
            own = np.flatnonzero(
                (wiring.terminal_branch == k) & wiring.tapped & (wiring.terminal_column >= 0)
            )
            admittance = wiring.admittance[own][:, own].toarray()
            terminals += own.tolist()
            blocks.append(np.linalg.eigh(admittance.real - admittance.imag)[1])
        at = sparse.eye_array(len(wiring.terminal_branch), format="csr")[terminals]
        self.windings = sparse.csr_array(at.T @ block_diagonal(blocks).real)  # by terminal and winding
        self.changer_of = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks]).astype(int)

    def _circuit(self, ratios: tuple[float, ...]) -> "Circuit":
        ratio = np.array([branch.ratio for branch in self.wiring.grid.branches])
        ratio[self.changers] = ratios
        return Circuit(self, Network(self.wiring, ratio=ratio))

    @cached_property
    def passive(self) -> bool:
        """Whether no branch can make power, apart from round-off. The loss is then convex in the state."""
        for own in (branch.conductors for branch in self.wiring.grid.branches if branch.conductors):
            for matrix in (own.impedance, own.admittance):
                if np.linalg.eigvalsh(matrix + matrix.conj().T)[0] < -1e-8 * np.abs(matrix).max():
                    return False
        return True


class Circuit:
    """The feeder at one ratio of each tap changer. Its matrices act on the state."""

    def __init__(self, feeder: Feeder, network: Network) -> None:
        self.feeder, self.network = feeder, network
        wiring, legs, windings = feeder.wiring, feeder.legs, feeder.windings
        self.flow = Flow(network, legs, feeder.standing.mean(axis=0))
        self.width, self.first_leg = wiring.width, 2 * windings.shape[1]
        self.size = self.width + self.first_leg + len(legs)
        # The voltage and the current at each terminal, on the far side of the ideal tap.
        turns = np.where(wiring.tapped, 1 / network.ratio[wiring.terminal_branch], 1.0)
        voltage = self._placed(sparse.diags_array(turns) @ wiring.terminal_voltage) + self._placed(
            windings, self.width
        )
        by_series_ports = wiring.admittance @ self._placed(windings, self.width)
        current = sparse.diags_array(1 / turns) @ self._placed(network.terminal_current) + by_series_ports
        by_ports = sparse.diags_array(turns) @ by_series_ports + self._placed(
            windings, self.width + windings.shape[1]
        )
        self.limits = feeder.limits.under(network, self._placed(network.terminal_current) + by_ports)
        # What each port senses, and what it takes from the network's equations.
        at_windings = self._placed(windings.T @ wiring.terminal_voltage), windings.T @ current
        self.sensed = sparse.vstack([*at_windings, self._placed(legs.voltage)], format="csr")
        by_taps = (wiring.terminal_voltage.T @ by_ports)[:, self.width : self.width + self.first_leg]
        self.taken = sparse.hstack([by_taps, legs.voltage.T], format="csr")
        self.loss = hermitian(voltage[wiring.counted], current[wiring.counted])
        self.source_voltage = self._placed(wiring.picking(wiring.source_nodes))
        self.source_current = self._placed(wiring.picking(wiring.source_columns))

    def _placed(self, matrix: sparse.sparray, first: int = 0) -> sparse.csr_array:
        """The matrix as one on the whole state, with its columns from `first` on."""
        own = sparse.csr_array(matrix)
        return sparse.csr_array((own.data, own.indices + first, own.indptr), (own.shape[0], self.size))

    @cached_property
    def _factors(self) -> object:
        legs, steady = self.feeder.legs, self.feeder.steady & self.flow.fed
        shunts = sparse.diags_array(np.conj(self.feeder.standing[0]) * steady)
        return splu(sparse.csc_array(self.network.matrix + legs.voltage.T @ shunts @ legs.voltage))

    def coupling(self, rows: sparse.csr_array) -> Array:
        """By row and port: the size of the change in rows @ state if that port alone changes by 1.

        The steady shunts are part of the circuit here, and the other ports stand still.
        """
        sizes = np.zeros((rows.shape[0], self.size - self.width))
        for first in range(0, len(sizes), _AT_ONCE):
            some = rows[first : first + _AT_ONCE]
            back = self._factors.solve(some[:, : self.width].toarray().T.astype(complex), trans="T")  # type: ignore[attr-defined]
            sizes[first : first + _AT_ONCE] = np.abs(some[:, self.width :] - (self.taken.T @ back).T)
        sizes[:, self.first_leg :] *= self.flow.fed & ~self.feeder.steady
        return sizes

    @cached_property
    def between_ports(self) -> Array:
        return self.coupling(self.sensed)


def hermitian(
    left: sparse.csr_array, right: sparse.csr_array, weights: Array | None = None
) -> sparse.csr_array:
    """Q with conj(z) · Q z = Re Σ weights (left z) conj(right z), for every z."""
    product = right.conj().T @ (left if weights is None else sparse.diags_array(weights) @ left)
    return sparse.csr_array((product + product.conj().T) / 2)
