"""The equations of a gas network with line pack, solved by Newton's method for some periods at once."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from acnet.case.record import Array
from acnet.verify.gas import GasState
from acnet.verify.gas_controls import Controls
from acnet.verify.gasflow import ACCURACY, ITERATIONS, LEAST_SLOPE

_MOST_DENSE = 200  # unknowns, up to which a dense solve is quicker than a sparse one


class Transient:
    """Each node balances with what its pipes store, and each pipe keeps Weymouth's law with its mean flow.

    That law is written with p |p|, so that a pressure that runs out shows as one below 0. The unknowns are
    the pressures and then the flows, by period. A held pressure takes the place of its node's balance, and a
    kept flow that of its arc's law.
    """

    def __init__(self, gas: GasState, controls: Controls) -> None:
        self.gas, self.controls, self.hours = gas, controls, gas.found.case.period_h
        self.flow_unit, self.bar_unit = float(gas.demand.max()), float(gas.size().max(initial=1.0))
        self._units = np.repeat([self.bar_unit, self.flow_unit], [len(gas.ids), len(gas.arcs)])[:, None]
        # The slope of a node's balance in each pressure of one of its pipes.
        self._storing = gas.per_bar[:, None] * self.bar_unit / (4 * self.hours * self.flow_unit)
        # A pipe at rest has no slope, so each is taken to carry at least what is lost in the round-off.
        self._least_slope = np.where(
            gas.is_pipe, 1e-7 * gas.resistance**0.5 * self.flow_unit / self.bar_unit, LEAST_SLOPE
        )[:, None]
        # A balance is only as exact as the contents of its pipes.
        self._tolerance = np.full(self._units.shape, ACCURACY)
        self._tolerance[: len(gas.ids)] *= max(1.0, 4 * self._storing.max(initial=0.0))

    def step(self, t: int, before: Array) -> bool:
        """Work out one period from what the pipes hold before it. Say whether that has a solution."""
        return self._solve(slice(t, t + 1), before, np.zeros(0, int)) is not None

    def periodic(self, anchors: Array) -> Array | None:
        """Work out all periods so that the last leads into the first.

        Each of the `anchors` keeps its last pressure. Returns the steady inflow in m³/h that each lacks for
        its region to end as it began, or None if no solution is found.
        """
        return self._solve(slice(None), None, anchors)

    def _solve(self, periods: slice, before: Array | None, anchors: Array) -> Array | None:
        gas, controls, count = self.gas, self.controls, len(self.gas.ids)
        held = np.where(controls.is_held[:, periods], controls.set_pressure[:, periods], np.nan)
        fixed = np.vstack([held, controls.kept_flow[:, periods]])
        is_free = np.isnan(fixed)
        x = np.where(is_free, np.vstack([gas.pressure[:, periods], gas.flow[:, periods]]), fixed)
        pressure, flow, lacking = x[:count], x[count:], np.zeros(len(anchors))
        for iteration in range(ITERATIONS):
            contents = gas.contents(pressure)
            earlier = np.roll(contents, 1, axis=1) if before is None else before[:, None]
            stored = (contents - earlier) / self.hours
            error = self._errors(periods, pressure, flow, stored)
            error[anchors] -= lacking[:, None] / self.flow_unit
            if not np.isfinite(worst := np.abs(error[is_free]).max(initial=0.0)):
                return None
            allowed = self._tolerance * max(1.0, np.abs(pressure).max() / self.bar_unit) ** 2
            if (np.abs(error) <= allowed)[is_free].all():
                gas.pressure[:, periods], gas.flow[:, periods] = pressure, flow
                gas.stored[:, periods] = stored
                return lacking
            # A first step from far away takes each pipe to carry something.
            speed = np.maximum(np.abs(flow), 0.1 * self.flow_unit * (iteration == 0 and worst > 1e-3))
            slopes = self._slopes(periods, pressure, speed, before is None, anchors)
            if (step := _newton_step(slopes, error, is_free)) is None:
                return None
            lacking += (
                self.flow_unit * step[anchors, -1]
            )  # which stands in the place of the anchor's pressure
            step[anchors, -1] = 0.0
            x += self._units * step
        return None

    def _errors(self, periods: slice, pressure: Array, flow: Array, stored: Array) -> Array:
        """What each node lacks, and by how much each arc misses its law, both scaled."""
        gas, square = self.gas, pressure * np.abs(pressure)
        of_pipes = square[gas.start] - square[gas.end] - gas.resistance[:, None] * flow * np.abs(flow)
        of_links = gas.set_ratio[:, periods] * pressure[gas.start] - pressure[gas.end]
        law = np.where(gas.is_pipe[:, None], of_pipes / self.bar_unit**2, of_links / self.bar_unit)
        return np.vstack([gas.lack_at(periods, flow, stored) / self.flow_unit, law])

    def _slopes(
        self, periods: slice, pressure: Array, speed: Array, is_periodic: bool, anchors: Array
    ) -> tuple[Array, Array, Array]:
        """The rows, columns and values of the Jacobian, by period. `speed` is the size of each flow."""
        gas, is_pipe = self.gas, self.gas.is_pipe[:, None]
        index = np.arange(pressure.size + speed.size).reshape(pressure.shape[1], -1).T
        start, end, arcs = index[gas.start], index[gas.end], index[len(pressure) :]
        steep = 2 * np.abs(pressure) / self.bar_unit
        friction = 2 * gas.resistance[:, None] * speed * self.flow_unit / self.bar_unit**2
        storing = np.broadcast_to(self._storing, arcs.shape)
        entries = [
            (start, arcs, 1 + gas.fuel_share[:, periods]),
            (end, arcs, np.full(arcs.shape, -1.0)),
            (arcs, start, np.where(is_pipe, steep[gas.start], gas.set_ratio[:, periods])),
            (arcs, end, -np.where(is_pipe, steep[gas.end], 1.0)),
            (arcs, arcs, -np.maximum(friction, self._least_slope)),
        ]
        for row in (start, end):
            entries += [(row, column, storing) for column in (start, end)]
            if is_periodic:
                entries += [(row, np.roll(column, 1, axis=1), -storing) for column in (start, end)]
        rows, columns, values = (np.concatenate(part).ravel() for part in zip(*entries, strict=True))
        if len(anchors):
            balances, last = index[anchors].ravel(), np.repeat(index[anchors, -1], index.shape[1])
            values = np.append(np.where(np.isin(columns, last), 0.0, values), np.full(len(last), -1.0))
            rows, columns = np.append(rows, balances), np.append(columns, last)
        return rows, columns, values


def _newton_step(slopes: tuple[Array, Array, Array], error: Array, is_free: Array) -> Array | None:
    """It is 0 where a value is not free, and None if the equations are singular."""
    (rows, columns, values), free = slopes, is_free.T.ravel()
    place, size, kept = np.cumsum(free) - 1, int(free.sum()), free[rows] & free[columns]
    rows, columns, values = place[rows[kept]], place[columns[kept]], values[kept]
    step, wanted = np.zeros(len(free)), -error.T.ravel()[free]
    try:
        if size <= _MOST_DENSE:
            matrix = np.bincount(rows * size + columns, values, size * size).reshape(size, size)
            step[free] = np.linalg.solve(matrix, wanted)
        else:
            step[free] = splu(sparse.csc_array((values, (rows, columns)), shape=(size, size))).solve(wanted)
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    return step.reshape(-1, len(error)).T
