"""The equations of a gas network with line pack, solved by Newton's method for some periods at once."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from acnet.case.plan import CLOSED
from acnet.case.record import Array
from acnet.verify.gas import GasState
from acnet.verify.gasflow import ACCURACY, ITERATIONS, LEAST_SLOPE


@dataclass
class Controls:
    """How the network is run, by node or arc and period. NaN where the physics decides."""

    pressure: Array  # that a supply holds, whose flow then follows
    flow: Array  # of a valve or station that closes a loop with no pipe, which pressures cannot decide


class Transient:
    """Each node balances with what its pipes store, and each pipe keeps Weymouth's law with its mean flow.

    That law is written with p |p|, so that a pressure that runs out shows as one below 0.
    """

    def __init__(self, gas: GasState, controls: Controls) -> None:
        self.gas, self.controls, self.hours = gas, controls, gas.found.case.period_h
        self.per_bar = np.zeros(len(gas.arcs))
        self.per_bar[gas.is_pipe] = [gas.network.line_pack_constant(pipe) for pipe in gas.network.pipes]
        self.flow_unit, self.bar_unit = float(gas.demand.max()), float(gas.size().max(initial=1.0))

    def contents(self, pressure: Array) -> Array:
        """By arc and period, in m³."""
        return self.per_bar[:, None] * (pressure[self.gas.start] + pressure[self.gas.end]) / 2

    def step(self, t: int, before: Array) -> bool:
        """Work out one period from what the pipes hold before it. Say whether that has a solution."""
        return self._solve(np.array([t]), before, np.zeros(0, int)) is not None

    def periodic(self, anchors: Array) -> Array | None:
        """Work out all periods so that the last leads into the first.

        Where no supply holds a pressure, one node keeps its last pressure. Returns the steady inflow in m³/h
        that each of these `anchors` lacks for its part of the network to end as it began.
        """
        return self._solve(np.arange(self.gas.found.periods), None, anchors)

    def _solve(self, periods: Array, before: Array | None, anchors: Array) -> Array | None:
        gas, controls = self.gas, self.controls
        held, kept = controls.pressure[:, periods], controls.flow[:, periods]
        kept = np.where(gas.state[:, periods] == CLOSED, 0.0, kept)
        pressure = np.where(np.isnan(held), gas.pressure[:, periods], held)
        flow, lacking = np.where(np.isnan(kept), gas.flow[:, periods], kept), np.zeros(len(anchors))
        free = np.concatenate([np.isnan(held).ravel(), np.isnan(kept).ravel()])
        # A held pressure takes the place of its node's balance, and a kept flow that of its arc's law.
        rows, columns = np.flatnonzero(free), np.append(free, np.ones(len(anchors), bool))
        columns[(anchors + 1) * len(periods) - 1] = False
        # A node's balance is only as exact as the contents of its pipes.
        tolerance = ACCURACY * max(
            1.0, self.per_bar.max(initial=0.0) * self.bar_unit / self.hours / self.flow_unit
        )
        for iteration in range(ITERATIONS):
            contents = self.contents(pressure)
            earlier = np.roll(contents, 1, axis=1) if before is None else before[:, None]
            stored = (contents - earlier) / self.hours
            balance, law = self._errors(periods, pressure, flow, stored)
            balance[anchors] -= lacking[:, None] / self.flow_unit
            error = np.concatenate([balance.ravel(), law.ravel()])[rows]
            if not np.isfinite(error).all():
                return None
            if np.abs(error).max(initial=0.0) <= tolerance:
                gas.pressure[:, periods], gas.flow[:, periods], gas.stored[:, periods] = (
                    pressure,
                    flow,
                    stored,
                )
                return lacking
            # A pipe at rest has no slope, so a first step from far away takes each to carry something.
            least_flow = 0.1 * self.flow_unit * (iteration == 0 and np.abs(error).max() > 1e-3)
            slopes = self._slopes(
                periods, pressure, np.maximum(np.abs(flow), least_flow), before is None, anchors
            )
            step = np.zeros(len(columns))
            try:
                step[columns] = splu(sparse.csc_array(slopes[rows][:, columns])).solve(-error)
            except RuntimeError:  # singular
                return None
            pressure = pressure + self.bar_unit * step[: pressure.size].reshape(pressure.shape)
            flow = flow + self.flow_unit * step[pressure.size : len(free)].reshape(flow.shape)
            lacking = lacking + self.flow_unit * step[len(free) :]
        return None

    def _errors(self, periods: Array, pressure: Array, flow: Array, stored: Array) -> tuple[Array, Array]:
        """What each node lacks, and by how much each arc misses its law, both scaled."""
        gas = self.gas
        lack = -gas.injection[:, periods]
        np.add.at(lack, gas.start, flow * (1 + gas.fuel_share[:, periods]) + stored / 2)
        np.add.at(lack, gas.end, -flow + stored / 2)
        square = pressure * np.abs(pressure)
        of_pipes = square[gas.start] - square[gas.end] - gas.resistance[:, None] * flow * np.abs(flow)
        of_links = gas.set_ratio[:, periods] * pressure[gas.start] - pressure[gas.end]
        law = np.where(gas.is_pipe[:, None], of_pipes / self.bar_unit**2, of_links / self.bar_unit)
        return lack / self.flow_unit, law

    def _slopes(
        self, periods: Array, pressure: Array, speed: Array, is_periodic: bool, anchors: Array
    ) -> sparse.csr_array:
        """Of those errors, in the scaled pressures, flows and lacks. `speed` is the size of each flow."""
        gas, is_pipe = self.gas, self.gas.is_pipe[:, None]
        nodes = np.arange(pressure.size).reshape(pressure.shape)
        arcs = pressure.size + np.arange(speed.size).reshape(speed.shape)
        start, end, size = nodes[gas.start], nodes[gas.end], pressure.size + speed.size
        steep = 2 * np.abs(pressure) / self.bar_unit
        friction = 2 * gas.resistance[:, None] * speed * self.flow_unit / self.bar_unit**2
        entries: list[tuple[Array, Array, Array | float]] = [
            (start, arcs, 1 + gas.fuel_share[:, periods]),
            (end, arcs, -1.0),
            (arcs, start, np.where(is_pipe, steep[gas.start], gas.set_ratio[:, periods])),
            (arcs, end, -np.where(is_pipe, steep[gas.end], 1.0)),
            (arcs, arcs, -np.maximum(friction, LEAST_SLOPE)),
            (nodes[anchors], size + np.arange(len(anchors))[:, None], -1.0),
        ]
        storing = self.per_bar[:, None] * self.bar_unit / (4 * self.hours * self.flow_unit)
        for row in (start, end):
            for column in (start, end):
                entries.append((row, column, storing))
                entries += [(row, np.roll(column, 1, axis=1), -storing)] * is_periodic
        spread = [[part.ravel() for part in np.broadcast_arrays(*entry)] for entry in entries]
        row, column, values = map(np.concatenate, zip(*spread, strict=True))
        return sparse.csr_array((values, (row, column)), shape=(size, size + len(anchors)))
