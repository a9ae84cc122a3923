"""The limits of a frozen unbalanced case, as quadratic functions of a few measurements."""

import numpy as np
from scipy import sparse

from acnet.algorithms.hosting.connection import letters
from acnet.algorithms.hosting.limits import Supplies
from acnet.case.case import Case
from acnet.case.legs import stands_for_source
from acnet.case.record import Array
from acnet.multiphase.limits import GridLimits, Limit
from acnet.multiphase.network import Network, Wiring
from acnet.verify.checker import DeviceAudits
from acnet.verify.power import source_levers
from acnet.verify.reading import Given


class Sources:
    """The devices that stand for the sources, whatever the switches and taps."""

    def __init__(self, case: Case, demand_mw: Array) -> None:
        assert case.grid
        buses = [source.bus for source in case.grid.sources]
        there = tuple(d for d in case.devices if d.buses and d.buses[0] in buses and stands_for_source(d))
        case = case.model_copy(update={"devices": there})
        audits = DeviceAudits(case, Given(case, {}), None).audits
        ports = [[port for audit in audits for port in audit.ports if port.bus == bus] for bus in buses]
        self.set_points = np.array([sum((p.s for p in own), np.zeros(case.periods)) for own in ports])
        levers = [source_levers(own, 0, True) for own in ports]
        p, q = ({k: [(k, one) for one in own[part]] for k, own in enumerate(levers)} for part in (0, 1))
        self.supplies = Supplies(audits, dict(enumerate(buses)), p, q, demand_mw)


class PhaseLimits:
    """Each is a row, which is above 0 by about the share by which the limit is passed.

    `linear` gives from x the limited quantities, those that they are measured against, and the sources'
    voltages and currents. A *measurement* is those, followed by the MVA that each source delivers.
    """

    def __init__(self, network: Network, grid_limits: GridLimits, sources: Sources) -> None:
        wiring, limits = network.wiring, grid_limits.under(network)
        self._sources, self._relative = sources, np.flatnonzero(limits.relative)
        terminals = [wiring.picking(wiring.source_nodes), wiring.picking(wiring.source_columns)]
        parts = [limits.quantity, limits.against[self._relative], *terminals]
        self.linear = sparse.csr_array(sparse.vstack(parts))
        ends = np.cumsum([0, *(part.shape[0] for part in parts), len(wiring.grid.sources)]).tolist()
        self._quantity, self._against, self._v, self._i, self._s = map(slice, ends, ends[1:])
        self._by_source = wiring.base_mva * np.eye(len(wiring.grid.sources))[:, wiring.source_number]
        self._floored = np.flatnonzero(limits.low > 0)
        self._weight, self._low = 0.5 / limits.high[:, None] ** 2, limits.low[self._floored, None]
        self.names = [_name(limit, "upper", wiring) for limit in limits.names]
        self.names += [_name(limits.names[k], "lower", wiring) for k in self._floored]
        self.names += sources.supplies.names

    def measure(self, x: Array) -> Array:
        z = self.linear @ x
        return np.vstack([z, self._by_source @ (z[self._v] * np.conj(z[self._i]))])

    def excess(self, z: Array, periods: Array) -> Array:
        """From measurements, with a column a state."""
        square = z[self._quantity].real ** 2 + z[self._quantity].imag ** 2
        upper = square * self._weight - 0.5
        upper[self._relative] += (1 - np.abs(z[self._against]) ** 2) / 2
        supply = self._sources.supplies.excess(self._lack(z, periods), periods)
        return np.vstack([upper, (self._low**2 - square[self._floored]) / 2, supply])

    def spread(self, first: Array, last: Array, radius: Array, periods: Array, *, bowed: bool) -> Array:
        """The most that each row rises above its value on the straight line between two measurements.

        The linear part strays from that line by up to `radius`. `bowed` adds what vanishes at both ends.
        """
        size = np.maximum(np.abs(first[: len(radius)]), np.abs(last[: len(radius)]))
        of_square = radius * (2 * size + radius)
        upper = of_square[self._quantity] * self._weight
        upper[self._relative] += of_square[self._against] / 2
        v, i, supplies = self._v, self._i, self._sources.supplies
        power = self._by_source @ (size[v] * radius[i] + (size[i] + radius[i]) * radius[v])
        if bowed:  # a product of two straight lines is no straight line, nor is a share of it
            power += self._by_source @ np.abs((last[v] - first[v]) * (last[i] - first[i])) / 4
            power += supplies.shares_a_rating * np.abs(last[self._s] - first[self._s])
        supply = supplies.spread((self._lack(first, periods), self._lack(last, periods)), power, periods)
        return np.vstack([upper, of_square[self._floored] / 2, supply])

    def _lack(self, z: Array, periods: Array) -> Array:
        return z[self._s] - self._sources.set_points[:, periods]


def _name(limit: Limit, side: str, wiring: Wiring) -> str:
    if limit.kind == "unbalance":
        return f"unbalance at bus {limit.element}"
    if limit.kind == "neutral_current":
        return f"neutral current of branch {limit.element}"
    if limit.kind == "current":
        where = f"on phase {letters(limit.nodes)}" if limit.nodes[0] <= 3 else "in its neutral"
        return f"loading of branch {limit.element} {where}"
    if wiring.buses[limit.element].grounded:
        return f"{side} voltage at bus {limit.element} on phase {letters(limit.nodes[:1])}"
    return f"{side} voltage at bus {limit.element} between phases {' and '.join(letters(limit.nodes))}"
