"""An unbalanced grid at one topology, as one linear circuit for all periods and all positions of its taps.

All that is not linear acts at a port, which senses one quantity of the circuit and answers with another. A
leg senses its voltage and draws a current. A tap changer's ports answer with δ times what they sense, where δ
is its middle ratio over its true one, less 1. The legs are the first ports.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from acnet.case.case import Case
from acnet.case.devices import Shunt
from acnet.case.record import Array
from acnet.multiphase.legs import Legs
from acnet.multiphase.limits import GridLimits
from acnet.multiphase.network import Network, Wiring
from acnet.multiphase.ports import Ports


class Feeder:
    """Its matrices act on the state, which is the unknowns of `Ports`."""

    def __init__(self, case: Case) -> None:
        self.wiring = wiring = Wiring(case)
        self.legs, self.grid_limits, branches = Legs(wiring), GridLimits(wiring), wiring.grid.branches
        self.changers = [k for k, branch in enumerate(branches) if branch.taps and branch.closed]
        ratios = [sorted(tap.ratio for tap in branches[k].taps) for k in self.changers]
        ratio = np.array([branch.ratio for branch in branches], float)
        ratio[self.changers] = [own[len(own) // 2] for own in ratios]
        self.network = Network(wiring, ratio=ratio)
        # A shunt that nothing switches is part of the circuit.
        steady = [isinstance(d, Shunt) and not (d.controllable or d.candidate) for d in self.legs.devices]
        fed = self.legs.fed(self.network)
        ends = {k: (own[0], own[-1]) for k, own in zip(self.changers, ratios, strict=True)}
        free, admittance = (
            fed & ~np.array(steady, bool)[self.legs.device],
            np.conj(self.legs.drawn({})[0]) * fed,
        )
        self.ports = ports = Ports(self.network, self.legs, self.grid_limits, free, admittance, ends)
        self.free, self.limits, self.curves = ports.free, ports.limits, self.legs.curves[ports.free]
        self.changer_of = np.searchsorted(self.changers, ports.tap_branch)  # by port of a tap changer
        self.sensed = sparse.vstack([ports.leg_voltage[ports.free], ports.shifted], format="csr")
        self.answers = ports.picking(ports.inputs)
        self.loss = hermitian(ports.inner_voltage[wiring.counted], ports.inner_current[wiring.counted])
        self.source_voltage, self.source_current = map(
            ports.picking, (wiring.source_nodes, wiring.source_columns)
        )
        self._factors = splu(sparse.csc_array(ports.matrix))

    def state(self, answers: Array) -> Array:
        given = np.zeros(self.ports.width, complex)
        given[self.ports.inputs], given[-1] = answers, 1.0
        return self._factors.solve(given)

    def by_source(self, by_phase: Array) -> Array:
        return (self.wiring.source_number == np.arange(len(self.wiring.grid.sources))[:, None]) @ by_phase

    @cached_property
    def response(self) -> Array:
        """By entry of the state and by port, the change if that port's answer alone changes by 1."""
        return self._factors.solve(self.answers.T.toarray().astype(complex))

    @cached_property
    def between_ports(self) -> Array:
        """Likewise of what each port senses."""
        return self.sensed @ self.response

    @cached_property
    def limited_by_ports(self) -> Array:
        """Likewise of each quantity that has a limit."""
        return self.limits.quantity @ self.response

    @cached_property
    def loss_between_ports(self) -> Array:
        return self.response.conj().T @ (self.loss @ self.response)

    @cached_property
    def real_matrix(self) -> sparse.csc_array:
        return sparse.csc_array(as_real(self.ports.matrix))

    def jacobian(self, direct: Array, mirrored: Array) -> sparse.csc_array:
        """On real and imaginary parts, with the answers' slopes in what they sense and in its conjugate."""
        sensed, width = self._entries, self.ports.width
        one, other = direct[sensed.row] * sensed.data, mirrored[sensed.row] * sensed.data.conj()
        values = np.concatenate(
            [(one + other).real, (other - one).imag, (one + other).imag, (one - other).real]
        )
        rows = (self.ports.inputs[sensed.row] + width * np.array([[0], [0], [1], [1]])).ravel()
        columns = (sensed.col + width * np.array([[0], [1], [0], [1]])).ravel()
        return self.real_matrix - sparse.csc_array((values, (rows, columns)), self.real_matrix.shape)

    @cached_property
    def _entries(self) -> sparse.coo_array:
        return self.sensed.astype(complex).tocoo()


def as_real(matrix: sparse.csr_array) -> sparse.sparray:
    return sparse.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def hermitian(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """Q with conj(z) · Q z = Re Σ (left z) conj(right z), for every z."""
    product = right.conj().T @ left
    return sparse.csr_array((product + product.conj().T) / 2)
