"""Three-phase LinDistFlow as rows of a model.

The network is linear, so it is solved beforehand for each power and ratio that is a decision. A row then ties
one voltage or current to those decisions, and only a limit that they can reach needs one.
"""

import math
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numeric_expr import LinearExpression
from pyomo.core.expr.visitor import identify_variables

from acnet.case.plan import Plan
from acnet.case.record import Array
from acnet.errors import InputError
from acnet.formulations.polyhedral import FAR, Polyhedral
from acnet.model import relations as rel
from acnet.model.block import Expr, is_number, span
from acnet.model.build import Model
from acnet.multiphase.flow import Flow
from acnet.multiphase.lindistflow import Flows, LinearFlow, NoLoad
from acnet.multiphase.network import Network

_NEGLIGIBLE = 1e-9  # a factor in per unit, or a share of the largest curvature of the loss


class LinearPhases:
    """One period. `moves` are the variables that say how far each decision is from the reference point."""

    def __init__(self, rows: Polyhedral, flow: rel.UnbalancedFlow, flat: NoLoad, solved: bool) -> None:
        self.rows, self.flow, self.flat = rows, flow, flat
        if not all(map(is_number, (*flow.closed, *flow.energized.values()))):
            raise InputError("lindistflow takes an unbalanced grid only with its switches as they stand")
        # The active powers of all devices, their reactive powers, and the branches' ratios.
        inputs = [*(p for p, _ in flow.drawn), *(q for _, q in flow.drawn), *flow.ratio]
        low, high = np.array([span(one) for one in inputs], dtype=float).reshape(-1, 2).T
        standing = flat.standing[flow.period]
        at = np.concatenate([standing.real, standing.imag, flow.network.ratio])
        at = np.clip([pyo.value(one) for one in inputs] if solved else at, low, high)
        self._free = np.flatnonzero(low < high)
        self._low, self._high = (low - at)[self._free], (high - at)[self._free]
        self.moves = [rows.var("move", (*flow.key, k)) for k in self._free.tolist()]
        for k, move in zip(self._free.tolist(), self.moves, strict=True):
            rows.require("moved", (*flow.key, k), move == inputs[k] - float(at[k]))
        drawn, ratio = self._split(at)
        self._linear = LinearFlow(flat, drawn, ratio)
        self._base = (solved and self._exact(drawn, ratio)) or self._linear.base
        self._slopes: Flows | None = self._response(np.eye(len(self._free)))

    def _split(self, values: Array) -> tuple[Array, Array]:
        count = len(self.flow.drawn)
        return values[:count] + 1j * values[count : 2 * count], values[2 * count :]

    def _exact(self, drawn: Array, ratio: Array) -> Flows | None:
        """The true state at the reference point, whose losses are then held."""
        legs, network = self.flow.legs, Network(self.flat.wiring, self.flow.network.closed, ratio)
        powers = drawn[legs.device] * legs.share
        x = Flow(network, legs, powers).solve(powers)
        return self.flat.exactly(network, x) if np.isfinite(x).all() else None

    def _response(self, moves: Array) -> Flows:
        every = np.zeros((2 * len(self.flow.drawn) + len(self.flow.ratio), moves.shape[1]))
        every[self._free] = moves
        return self._linear.response(*self._split(every))

    def _sum(self, constant: float, factors: Array) -> Expr:
        kept = np.flatnonzero(np.abs(factors) > _NEGLIGIBLE).tolist()
        terms = {"linear_coefs": factors[kept].tolist(), "linear_vars": [self.moves[k] for k in kept]}
        return LinearExpression(constant=float(constant), **terms) if kept else float(constant)

    def _parts(self, constant: complex, factors: Array) -> tuple[Expr, Expr]:
        return self._sum(constant.real, factors.real), self._sum(constant.imag, factors.imag)

    def _reach(self, base: Array, slopes: Array) -> tuple[Array, Array]:
        """The least and the most that real quantities can be."""
        with np.errstate(invalid="ignore"):
            ends = np.where(np.abs(slopes) > _NEGLIGIBLE, [slopes * self._low, slopes * self._high], 0.0)
        return base[:, 0] + ends.min(axis=0).sum(axis=1), base[:, 0] + ends.max(axis=0).sum(axis=1)

    def write(self, read: set[int]) -> None:
        """`read` has the ids of the variables that the rest of the model uses."""
        rows, flow, base, slopes = self.rows, self.flow, self._base, self._slopes
        assert slopes
        for k, powers in enumerate(flow.supplied):
            p, q = self._parts(base.supplied[k, 0], slopes.supplied[k])
            rows.require("supplied_p", (*flow.key, k), powers[0] == p)
            rows.require("supplied_q", (*flow.key, k), powers[1] == q)
        lost, more = (part.into.real[self.flat.wiring.counted].sum(axis=0) for part in (base, slopes))
        rows.require("lost", flow.key, flow.loss == self._sum(lost[0], more))
        limits, (least, most) = self.flat.voltages, self._reach(base.squared, slopes.squared)
        may_bind = (least < limits.low**2) | (most > limits.high**2)
        for k, name in enumerate(limits.names):
            voltage = flow.voltages[name.element, (name.nodes[0], name.nodes[1])]
            if may_bind[k] or id(voltage.w) in read:
                rows.require(
                    "drop", voltage.key, voltage.w == self._sum(base.squared[k, 0], slopes.squared[k])
                )
        self._circles(base, slopes)
        # The loss is a quadratic form in the moves and 1.
        carriers = np.hstack([slopes.carriers, base.carriers])
        self._loss, self._slopes = (carriers.conj().T @ (self.flat.resistance @ carriers)).real, None

    def _circles(self, base: Flows, slopes: Flows) -> None:
        """Currents, and unbalance against the positive sequence at the reference point."""
        limits = self.flat.others
        radius = limits.high * np.where(limits.relative, np.abs(base.against[:, 0]), 1.0)
        sizes = [
            np.abs(self._reach(part(base.phasors), part(slopes.phasors))).max(axis=0)
            for part in (np.real, np.imag)
        ]
        for k in np.flatnonzero(np.hypot(*sizes) > radius).tolist():
            name = limits.names[k]
            p, q = self._parts(base.phasors[k, 0] / radius[k], slopes.phasors[k] / radius[k])
            circle = rel.Circle((name.element, *self.flow.key[1:], name.kind, k), p, q, 1.0, 1.0, True)
            self.rows.polygon(circle, 1.0, self.rows.accuracy, inside=True)

    def estimated_loss(self) -> Expr:
        """Σ r i², as a sum of squares along the principal axes of the decisions' ranges."""
        narrow = self._high - self._low <= FAR
        low, high = np.where(narrow, self._low, -1.0), np.where(narrow, self._high, 1.0)
        middle, half = np.append((low + high) / 2, 1.0), (high - low) / 2
        curvature, axes = np.linalg.eigh(self._loss[:-1, :-1] * np.outer(half, half))
        slope = 2 * self._loss[:-1] @ middle
        parts = [self._sum(middle @ self._loss @ middle - slope @ middle[:-1], slope)]
        for k in np.flatnonzero(curvature > _NEGLIGIBLE * curvature.max(initial=0.0)).tolist():
            key, width = (*self.flow.key, "loss", k), np.abs(axes[:, k]).sum()
            factors, reach = axes[:, k] / half / width, 1.0 if narrow.all() else math.inf
            along, square = self.rows.var("loss_axis", key), self.rows.var("loss_square", key, 0.0)
            self.rows.require("loss_along", key, along == self._sum(-factors @ middle[:-1], factors))
            self.rows.square(rel.Square(key, square, along, -reach, reach, "above"))
            parts.append(float(curvature[k] * width**2) * square)
        return sum(parts)

    def solution(self) -> Flows:
        """At the variables' present values."""
        return self._base.plus(self._response(np.array([[move.value] for move in self.moves]).reshape(-1, 1)))


def read_outside(model: Model, physics: Any) -> set[int]:
    """The ids of the variables in the objective, and in the constraints that are not the formulation's."""
    rows = model.pyomo.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
    own = (row for row in rows if row.parent_block() is not physics)
    return {id(variable) for row in own for variable in identify_variables(row.expr)}


def add_flows(periods: list[LinearPhases], plan: Plan) -> None:
    """Write into a plan every voltage and active flow that the model claims, with a row or without."""
    flat, solutions = periods[0].flat, [period.solution() for period in periods]
    vm = np.sqrt(np.maximum(np.hstack([one.squared for one in solutions]), 0.0))
    buses: dict[Any, dict[str, Array]] = {}
    for name, values in zip(flat.voltages.names, vm, strict=True):
        plan["node"][flat.wiring.buses[name.element].node_id(name.nodes[0])]["service_vm_pu"] = values
        buses[name.element] = {
            "vm_pu": np.minimum(buses.get(name.element, {"vm_pu": values})["vm_pu"], values)
        }
    plan["bus"], wiring = buses, flat.wiring
    ends = np.zeros((2 * len(wiring.grid.branches), len(periods)))
    into = wiring.base_mva * np.hstack([one.into.real for one in solutions])
    np.add.at(ends, 2 * wiring.terminal_branch + wiring.at_to_end, into)
    for branch, at_from, at_to in zip(wiring.grid.branches, ends[::2], ends[1::2], strict=True):
        plan["branch"][branch.id] |= {"p_from_mw": at_from, "p_to_mw": at_to}
