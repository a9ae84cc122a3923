"""The exact model's variables for an unbalanced grid in one period, and their values from a power flow.

Each complex unknown is two variables, such as `v_re[bus, period, node]` and `v_im[bus, period, node]`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from acnet.case.record import Array
from acnet.model.block import BlockBuilder, Expr, Key
from acnet.model.equations import Equations
from acnet.multiphase.flow import leg_currents
from acnet.multiphase.network import Network

_COMPLEX = ("v", "i", "source_i", "winding_v", "terminal_i", "leg_i", "v_negative")
PHASORS = (*(f"{name}_{part}" for name in _COMPLEX for part in ("re", "im")), "leg_vm")  # their names
_ROUND_OFF = 1e-15  # of a coefficient: a real or imaginary part below this is none


@dataclass(frozen=True, slots=True)
class Following:
    """For a leg whose power follows its voltage: that voltage, and its p and q over those at 1 pu."""

    vm: Expr
    p_factor: Expr
    q_factor: Expr  # the same variable, if the two curves are alike


class Phasors:
    def __init__(self, block: BlockBuilder, equations: Equations, when: Key) -> None:
        """`when` is the period and any scenario, as a key has them."""
        self._block, self.equations = block, equations
        self.keys: list[Key] = []
        self.real: list[Expr] = []
        self.imaginary: list[Expr] = []
        var = block.var
        for (name, element, *more), live in zip(self._names(), equations.live.tolist(), strict=True):
            self.keys.append(key := (element, *when, *more))
            self.real.append(var(f"{name}_re", key) if live else 0.0)
            self.imaginary.append(var(f"{name}_im", key) if live else 0.0)
        self.following = dict(self._following())

    def _names(self) -> Iterator[tuple]:
        """For each unknown, the name of its variables, its element, and its place on that."""
        equations, wiring, legs = self.equations, self.equations.wiring, self.equations.legs
        branches = wiring.grid.branches
        first = np.searchsorted(wiring.terminal_branch, wiring.terminal_branch)

        def at(name: str, terminals: Array) -> Iterator[tuple]:
            """A branch's terminals count from 1, through its from-end and then its to-end."""
            places = wiring.terminal_branch[terminals].tolist(), (terminals - first[terminals] + 1).tolist()
            return ((name, branches[branch].id, number) for branch, number in zip(*places, strict=True))

        yield from (("v", bus, node) for bus, node in wiring.nodes)
        yield from at("i", wiring.series_from)
        yield from (("source_i", *wiring.nodes[k]) for k in wiring.source_nodes)
        yield from (("i", branch, f"w{number}") for _, branch, number in at("i", equations.windings))
        yield from at("winding_v", equations.tapped)
        yield from at("terminal_i", equations.varying)
        for leg in equations.carried.tolist():
            yield "leg_i", legs.devices[legs.device[leg]].name, legs.places[leg][1][0]
        yield from (("v_negative", equations.standing_limits.names[k].element) for k in equations.negative)

    def _following(self) -> Iterator[tuple[int, Following]]:
        equations, curves, var = self.equations, self.equations.legs.curves, self._block.var
        constant = (curves.terms == [1, 0, 0, 0]).all(axis=(0, 3))  # by leg and piece
        alike = (curves.terms[0] == curves.terms[1]).all(axis=(1, 2)) & np.equal(*curves.exponent)
        impedance = curves.impedance
        for leg, column in zip(equations.carried.tolist(), equations.columns["carried"], strict=True):
            if not (impedance[leg] or all(constant[leg, piece] for _, piece in equations.pieces(leg))):
                key = self.keys[column]
                vm, p = var("leg_vm", key, *equations.leg_range[leg]), var("leg_p_factor", key)
                yield leg, Following(vm, p, p if alike[leg] else var("leg_q_factor", key))

    def of(self, matrix: sparse.csr_array) -> list[tuple[Expr, Expr]]:
        """The real and the imaginary part of each row of the matrix times y."""
        matrix = sparse.csr_array(matrix @ sparse.diags_array(self.equations.live.astype(complex)))
        real, imaginary = matrix.copy(), matrix.copy()
        for part, values in ((real, matrix.data.real), (imaginary, matrix.data.imag)):
            part.data = np.where(np.abs(values) > _ROUND_OFF * np.abs(matrix.data), values, 0.0)
        both = sparse.block_array([[real, -imaginary], [imaginary, real]], format="csr")
        both.eliminate_zeros()
        variables = self.real + self.imaginary
        terms = [
            variables[k] if factor == 1 else MonomialTermExpression((factor, variables[k]))
            for factor, k in zip(both.data.tolist(), both.indices.tolist(), strict=True)
        ]
        rows = [_sum(terms[first:end]) for first, end in pairwise(both.indptr.tolist())]
        return list(zip(rows[: matrix.shape[0]], rows[matrix.shape[0] :], strict=True))

    def squares(self, matrix: sparse.csr_array) -> list[Expr]:
        """The squared magnitude of each row of the matrix times y."""
        return [real**2 + imaginary**2 for real, imaginary in self.of(matrix)]

    def x(self) -> Array:
        """The network's unknowns, as the variables hold them now."""
        x, live = np.zeros(self.equations.wiring.width, complex), self.equations.live
        for k in np.flatnonzero(live[: len(x)]).tolist():
            x[k] = complex(self.real[k].value or 0.0, self.imaginary[k].value or 0.0)
        return x

    def set_to(self, network: Network, drawn: Array, x: Array) -> None:
        """To the power flow x of this state of the switches and taps, where the legs draw this at 1 pu."""
        equations, legs, wiring = self.equations, self.equations.legs, self.equations.wiring
        ratio = np.where(wiring.tapped, network.ratio[wiring.terminal_branch], 1.0)
        seen, across = wiring.terminal_voltage @ x / ratio, legs.voltage @ x
        unbalance = equations.standing_limits[equations.negative]
        y = np.concatenate(
            [
                x,
                (wiring.admittance @ seen * network.closed[wiring.terminal_branch])[equations.windings],
                seen[equations.tapped],
                (network.terminal_current @ x)[equations.varying],
                leg_currents(legs.curves, drawn, across)[equations.carried],
                unbalance.quantity @ x / unbalance.high,
            ]
        )
        live = np.flatnonzero(equations.live)
        for k, value in zip(live.tolist(), y[live].tolist(), strict=True):
            self.real[k].set_value(value.real, skip_validation=True)
            self.imaginary[k].set_value(value.imag, skip_validation=True)
        vm = np.clip(np.where(legs.fed(network), np.abs(across), 1.0), *equations.leg_range.T)
        values = np.vstack([vm, legs.curves.at(vm)]).T.tolist()
        for leg, own in self.following.items():
            for variable, value in zip((own.vm, own.p_factor, own.q_factor), values[leg], strict=True):
                variable.set_value(value, skip_validation=True)


def _sum(terms: list[Expr]) -> Expr:
    return LinearExpression(terms) if len(terms) > 1 else terms[0] if terms else 0.0
