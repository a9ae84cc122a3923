"""The linear equations of an unbalanced grid, in the form that the exact model is written in.

A solver measures each row against its largest coefficient. So a transformer of tiny impedance is not left as
a huge admittance: it gets currents of its own, and a voltage drop for each, as a line has.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from acnet.case.record import Array
from acnet.multiphase.legs import PIECES, Legs
from acnet.multiphase.limits import GridLimits, Limits
from acnet.multiphase.network import Network, block_diagonal, incidence

_STIFF = 30.0  # per unit: an admittance above this is written as an impedance
_FLOATS, _ROUND_OFF = 1e-10, 1e-14  # an admittance to the ground that is none: in per unit, and as a share
_HAIR = 1e-9  # per unit: a piece of a load's curve that is narrower than this is left out


class Equations:
    """The complex unknowns y begin with the network's x, and go on with:

    - `windings`: the currents into some terminals of the stiff transformers;
    - `tapped`: the voltages behind the taps that are decisions;
    - `varying`: the currents into the terminals at which a tap or a switch multiplies them;
    - `carried`: the currents of the legs that are fed;
    - `negative`: each limited negative-sequence voltage, as a share of its limit.

    Each of these names lists its terminals, legs or limits, and `columns` has their places in y.
    """

    def __init__(self, network: Network, legs: Legs, limits: GridLimits, switched: Array) -> None:
        """`switched` marks the branches whose state is a decision. They are closed in `network`."""
        self.network, self.legs, self.wiring = network, legs, network.wiring
        wiring, branch = self.wiring, self.wiring.terminal_branch
        self.carried = np.flatnonzero(legs.fed(network))
        reached = self._reached()
        at_live_node = np.append(reached, False)[wiring.terminal_column]
        on = (network.closed & (np.bincount(branch, at_live_node, len(switched)) > 0))[branch]
        self.windings, across, into, impedance, rest = _stiff_parts(network, on)
        moves = on & wiring.tapped & np.array([bool(b.taps) for b in wiring.grid.branches], bool)[branch]
        certain, free = on & ~switched[branch], on & switched[branch]
        change = sparse.csr_array(_only(free) @ (rest - wiring.hanging))
        varies = moves | (abs(change).sum(axis=1) > 0)
        self.tapped, self.varying = np.flatnonzero(moves & at_live_node), np.flatnonzero(varies)
        self.standing_limits = limits.under(network)  # as functions of x
        self.negative = np.flatnonzero(self.standing_limits.relative)

        self.width, self.columns = wiring.width, dict[str, Array]()
        for name in ("windings", "tapped", "varying", "carried", "negative"):
            self.columns[name] = self.width + np.arange(len(getattr(self, name)))
            self.width += len(self.columns[name])
        # An unknown that is not live is 0, and the model has no variable for it.
        self.live = np.append(reached, np.ones(self.width - wiring.width, bool))

        turns = np.where(wiring.tapped, 1 / network.ratio[branch], 1.0)
        self.terminal_voltage = self.picking(wiring.terminal_column)
        seen = _only(turns * ~moves) @ self.terminal_voltage + self._at_terminals("tapped")
        series, wound = self.picking(wiring.series_columns), self.picking(self.columns["windings"])
        by_series = _only(on) @ self._widened(wiring.series_current)
        # Each series conductor and each winding has a current, and a drop that is 0 while it is closed.
        self.currents = np.append(wiring.series_columns, self.columns["windings"])
        self.current_terminal = np.append(wiring.series_from, self.windings)
        drops = series @ by_series.T @ seen - wiring.impedance @ series, across @ seen - impedance @ wound
        self.drop = sparse.vstack(drops, format="csr")
        # Behind any tap, a terminal takes the first of these, and the second too while its switch is closed.
        shunt = _only(certain) @ rest + _only(~certain) @ wiring.hanging
        self.always = sparse.csr_array(by_series + into @ wound + shunt @ seen)
        self.while_closed = sparse.csr_array(change @ seen)
        self.terminal_current = sparse.csr_array(
            _only(turns * ~varies) @ self.always + self._at_terminals("varying")
        )
        self.leg_voltage = self._widened(legs.voltage)[self.carried]
        supply, at_source = self.picking(wiring.source_columns), self.picking(wiring.source_nodes)
        self.source_voltage = sparse.csr_array(at_source + wiring.source_impedance @ supply)
        leaving = self.terminal_voltage.T @ self.terminal_current - at_source.T @ supply
        leaving += self.leg_voltage.T @ self.picking(self.columns["carried"])
        # The currents that leave each node.
        self.leaving = sparse.csr_array(leaving)[: len(wiring.nodes)] + self._earthing()
        self.leg_range = self._leg_ranges()

    def picking(self, columns: Array) -> sparse.csr_array:
        """The matrix that gives these entries of y, and 0 for −1."""
        return incidence(columns, np.full(len(columns), -1), self.width)

    def limits(self, limits: GridLimits) -> Limits:
        """As functions of y."""
        return limits.under(self.network, self.terminal_current)

    def pieces(self, leg: int) -> list[tuple[float, int]]:
        """The pieces of its curve that the limits let a leg reach, each after the voltage where it begins."""
        low, high = self.leg_range[leg].tolist()
        edges = [low, *(min(max(edge, low), high) for edge in self.legs.curves.edges[leg].tolist()), high]
        wide = [(edges[k], k) for k in range(PIECES) if edges[k + 1] > edges[k] + _HAIR]
        return wide or [(low, int((low > self.legs.curves.edges[leg]).sum()))]

    def _widened(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(matrix @ sparse.eye_array(matrix.shape[1], self.width))

    def _at_terminals(self, name: str) -> sparse.csr_array:
        columns = np.full(len(self.wiring.terminal_branch), -1)
        columns[getattr(self, name)] = self.columns[name]
        return self.picking(columns)

    def _reached(self) -> Array:
        """Marks the entries of x on which a source has any effect."""
        legs = abs(self.legs.voltage[self.carried])
        part = connected_components((abs(self.network.matrix) + legs.T @ legs) > 0, directed=False)[1]
        return np.isin(part, part[self.wiring.source_nodes])

    def _earthing(self) -> sparse.csr_array:
        """For each part that floats, such as a delta with no charging, the sum of its voltages at one node.

        No current can leave such a part. So this one is 0, which settles the voltages to the ground.
        """
        wiring, network, count = self.wiring, self.network, len(self.wiring.nodes)
        coupled, legs = network.admittance.tocoo(), self.legs.ends[self.carried]
        same_end = (wiring.at_to_end[coupled.row] == wiring.at_to_end[coupled.col]) & (coupled.data != 0)
        conducting = network.closed[wiring.terminal_branch[wiring.series_from]]
        terminals = [
            np.append(wiring.series_from[conducting], coupled.row[same_end]),
            np.append(wiring.series_to[conducting], coupled.col[same_end]),
        ]
        pairs = np.hstack([wiring.terminal_column[terminals], legs.T])
        one, other = pairs[:, (pairs >= 0).all(axis=0)]
        joined = sparse.coo_array((np.ones(len(one)), (one, other)), shape=(count, count))
        parts, part = connected_components(joined, directed=False)
        members = sparse.csc_array((np.ones(count), (np.arange(count), part)), shape=(wiring.width, parts))
        # What a rise of all its voltages together would change, beyond the round-off of its admittances.
        rows = sparse.vstack([network.matrix, self.legs.voltage[self.carried]])
        felt = (abs(rows @ members) - _ROUND_OFF * (abs(rows) @ members)).max(axis=0).toarray().ravel()
        floating = np.flatnonzero(felt[part] < _FLOATS)
        first = np.unique(part, return_index=True)[1]
        return sparse.csr_array(
            (np.ones(len(floating)), (first[part[floating]], floating)), (count, self.width)
        )

    def _leg_ranges(self) -> Array:
        """By leg, its least and greatest voltage. Only one across a limited pair of nodes has a range."""
        ranges = np.tile([0.0, np.inf], (len(self.legs), 1))
        for leg, (name, pair) in enumerate(self.legs.places):
            bus = self.wiring.buses[name]
            if pair in bus.limited or pair[::-1] in bus.limited:
                kv = self.wiring.kv(name) if bus.grounded else bus.vn_kv
                ranges[leg] = np.array([bus.min_vm_pu, bus.max_vm_pu]) * kv / self.legs.kv[leg]
        return ranges


def _only(weights: Array) -> sparse.dia_array:
    return sparse.diags_array(weights.astype(float))


def _stiff_parts(
    network: Network, on: Array
) -> tuple[Array, sparse.csr_array, sparse.csr_array, sparse.csr_array, sparse.csr_array]:
    """Some terminals whose currents j become unknowns, and the matrices A, B, Z and Y that go with them.

    With the terminals' voltages v, A v = Z j, and the admittances take the currents B j + Y v.
    """
    wiring, count = network.wiring, len(on)
    stiff = on & (wiring.terminal_column >= 0) & (np.abs(wiring.admittance.diagonal()) > _STIFF)
    terminals = np.flatnonzero(np.isin(wiring.terminal_branch, wiring.terminal_branch[stiff]))
    chosen, across, into, impedances, rests = [], [], [], [], []
    for branch in np.unique(wiring.terminal_branch[stiff]):
        own = terminals[wiring.terminal_branch[terminals] == branch]
        y = wiring.admittance[own][:, own].toarray()
        pivots, rest = _eliminated(y, stiff[own])
        z = np.linalg.inv(y[np.ix_(pivots, pivots)])
        chosen += own[pivots].tolist()
        across.append(z @ y[pivots])
        into.append(y[:, pivots] @ z)
        impedances.append(z)
        rests.append(rest)
    spread = incidence(terminals, np.full(len(terminals), -1), count)
    a, b = (sparse.block_diag([np.zeros((0, 0)), *blocks], format="csr") for blocks in (across, into))
    others = _only(~np.isin(np.arange(count), terminals)) @ wiring.admittance
    rest = sparse.csr_array(others + spread.T @ block_diagonal(rests) @ spread)
    return np.array(chosen, int), a @ spread, spread.T @ b, block_diagonal(impedances), rest


def _eliminated(y: Array, eligible: Array) -> tuple[list[int], Array]:
    """Gauss's elimination, for as long as a pivot is stiff: the pivots, and the admittance that is left."""
    pivots, rest = list[int](), y
    while (sizes := np.abs(rest.diagonal()) * eligible).max() > _STIFF:
        pivots.append(k := int(sizes.argmax()))
        rest = rest - np.outer(rest[:, k], rest[k]) / rest[k, k]
        rest[k] = rest[:, k] = 0.0
    return pivots, rest
