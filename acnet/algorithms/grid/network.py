"""A case as arrays. Powers are in MW and Mvar, and impedances in per unit of 1 MVA.

A shunt is stored as the complex power it draws at 1 pu, the conjugate of its admittance.
"""

from copy import copy
from dataclasses import dataclass, replace
from math import inf, radians
from typing import NamedTuple

import numpy as np

from acnet import graph
from acnet.algorithms.grid import scope
from acnet.algorithms.grid.parallel import Joined, joined, tap_settings, without_split_gangs
from acnet.case.case import Case
from acnet.case.devices import Load, Shunt
from acnet.case.grid import Branch
from acnet.case.record import Array, Id, series
from acnet.circuit import Pi


@dataclass(frozen=True)
class Ratings:
    """The branches that have limits, one a row. Pairs of columns follow the ends of the branch's edge."""

    edge: Array
    share: Array  # of the edge's series current
    shunt: Array
    current: Array
    power: Array
    angle: Array  # least and most across the series impedance, in radians


@dataclass(frozen=True)
class SwitchRules:
    """Linear rules on a configuration: the factors of its open edges add up to no more than `most`."""

    factors: Array  # by rule and edge
    most: Array

    def excess(self, opened: frozenset[int]) -> float:
        """By how much they are broken in all."""
        beyond = self.factors[:, list(opened)].sum(1) - self.most
        return float(beyond[beyond > 1e-6].sum())


class TapEdges(NamedTuple):
    """The edges of a tap changer, which are consecutive, and one transformer's position at each."""

    edges: Array
    positions: Array

    def position_of(self, edge: Array | int) -> Array:
        return np.asarray(self.positions[edge - self.edges[0]])


class Network:
    """Nodes, of which the first are sources, and edges. Edge e joins ends[e, 0] to ends[e, 1].

    From its first end an edge is an ideal ratio and then a series impedance. It draws shunt[e] at its ends
    while closed, and stub[e] while open. Phase shifts move no power in a radial grid, so they appear only in
    the angle limits. A tap changer is a set of parallel edges, one a setting, of which one is closed.
    """

    def __init__(self, case: Case, shape: scope.Skeleton | None = None, most_settings: int = 0) -> None:
        """Given its `shape`, the grid alone is read, and `loaded` supplies the demand.

        Parallel taps that are not ganged are held if they have more than `most_settings` together.
        """
        if case.unbalanced:
            raise ValueError("these arrays hold a balanced grid")
        bare, shape = shape is not None, shape or scope.skeleton(case)
        assert case.grid and case.switching and shape
        self.periods = 1 if bare else case.periods
        self.weight = np.full(self.periods, 1 / self.periods)  # of each period's loss
        # Each period's load case, and their networks if they differ. Its own limits are then the widest.
        self.load_case, self.load_cases = np.zeros(self.periods, int), list[Network]()
        self.size = max(shape.node.values()) + 1
        self.sources = len(case.grid.sources)
        self.max_operations = inf if case.switching.max_operations is None else case.switching.max_operations
        self.rules: SwitchRules | None = None
        self._base = case.grid.base_mva
        self.demand = np.zeros((3, self.size, self.periods), complex)  # draws demand[k] |V|^k, summed over k
        self.source_vm = np.ones((self.sources, 1))  # one column, or one a period
        self.supply = np.multiply.outer([-inf, inf, -inf, inf], self.source_vm)  # least and most P, then Q
        self.supply_rating = np.full((self.sources, 1), inf)
        if not bare:
            self._read_demand(case, shape.node)
            self._read_sources(case)
        shape = self._with_taps(shape, most_settings)
        self._read_buses(case, shape)
        self._read_edges(shape)
        self.ratings = self._ratings(shape)
        steps = graph.neighbours((edge, a, b) for edge, (a, b) in enumerate(self.ends.tolist()))
        self.neighbours = [steps[node] for node in range(self.size)]

    @property
    def branch_of_edge(self) -> Array:
        """A number for each edge, which the positions of a tap changer share."""
        return np.cumsum((self.changer < 0) | (np.diff(self.changer, prepend=-1) != 0)) - 1

    @staticmethod
    def joined(nets: "list[Network]", weights: list[float]) -> "Network":
        """Load cases of one grid, with their periods one after the other."""
        if len(nets) == 1:
            return nets[0]
        net = nets[0].limited_as(nets, nets[0].periods)
        net.weight = np.concatenate([weight * one.weight for one, weight in zip(nets, weights, strict=True)])
        net.periods = len(net.weight)
        for name in ("demand", "source_vm", "supply"):
            setattr(net, name, np.concatenate([getattr(one, name) for one in nets], -1))
        return net

    def limited_as(self, nets: "list[Network]", periods: int) -> "Network":
        """With the limits of each of these load cases in turn, for this many periods."""
        net = copy(self)
        net.load_cases, net.load_case = nets, np.arange(len(nets)).repeat(periods)
        net.min_vm, net.max_vm = np.min([n.min_vm for n in nets], 0), np.max([n.max_vm for n in nets], 0)
        net.stub_max_vm = np.max([n.stub_max_vm for n in nets], 0)
        widest = {key: np.max([getattr(n.ratings, key) for n in nets], 0) for key in ("current", "power")}
        net.ratings = replace(self.ratings, **widest)
        return net

    def during(self, periods: Array) -> "Network":
        """The grid with the limits of these periods alone. `loaded` gives it their demand."""
        if not self.load_cases:
            return self
        if len(set(which := self.load_case[periods])) == 1:
            return self.load_cases[which[0]]
        net = copy(self)
        net.load_case = which
        return net

    def limits_by_period(self) -> "list[tuple[Network, Array | slice]]":
        """Each set of limits, with the periods in which it holds."""
        own = ((net, np.flatnonzero(self.load_case == k)) for k, net in enumerate(self.load_cases))
        return [(net, periods) for net, periods in own if len(periods)] or [(self, slice(None))]

    def open_ids(self, opened: frozenset[int]) -> frozenset[Id]:
        return self._always_open | {self.ids[edge] for edge in opened}

    def loaded(self, demand: Array, source_vm: Array, weight: Array, rules: SwitchRules | None) -> "Network":
        """The same grid in other periods, with no limit on the supply."""
        net = copy(self)
        net.rules, net.load_case = rules, self.load_case if self.load_cases else np.zeros(len(weight), int)
        net.periods, net.demand, net.source_vm, net.weight = len(weight), demand, source_vm, weight
        net.supply = np.multiply.outer([-inf, inf, -inf, inf], np.ones(source_vm.shape))
        return net

    def tap_positions(self, closed: Array) -> dict[Id, Array]:
        """Of each transformer whose tap is a decision, from whether each edge, a row, is closed."""
        return {name: own.positions @ closed[own.edges] for name, own in self.tap_edges.items()}

    def _with_taps(self, shape: scope.Skeleton, most_settings: int) -> scope.Skeleton:
        """Give each setting of a bundle's taps an edge. Where that cannot be done, they are held."""
        tapped = {k: bundle for k, bundle in enumerate(shape.bundles) if any(b.taps for b in bundle)}
        settings = {k: tap_settings(bundle, shape.node, most_settings) for k, bundle in tapped.items()}
        settings = without_split_gangs(settings, tapped)
        self.held_taps = [b.id for k, own in tapped.items() if not settings[k] for b in own if b.taps]
        self.tap_changers: list[Id] = []  # the first branch of each
        self.tap_edges: dict[Id, TapEdges] = {}
        bundles: list[list[Branch]] = []
        changer: list[int] = []
        for k, bundle in enumerate(shape.bundles):
            if not (options := settings.get(k)):
                bundles.append(bundle)
                changer.append(-1)
                continue
            positions = np.array([[b.tap_position or 0 for b in option] for option in options])
            stands = np.abs(positions - [b.tap_position or 0 for b in bundle]).sum(1).argmin()
            edges = len(bundles) + np.arange(len(options))
            self.tap_edges |= {
                b.id: TapEdges(edges, own) for b, own in zip(bundle, positions.T, strict=True) if b.taps
            }
            for number, (lead, *others) in enumerate(options):
                bundles.append(
                    [lead.model_copy(update={"closed": number == stands, "opens_at": "both"}), *others]
                )
            changer += [len(self.tap_changers)] * len(options)
            self.tap_changers.append(bundle[0].id)
        self.changer = np.array(changer, int)  # -1 for an edge with no tap
        return replace(shape, bundles=bundles)

    def _read_demand(self, case: Case, node: dict[Id, int]) -> None:
        balancing = {device.name for some in scope.suppliers(case).values() for device in some}
        for device in case.devices:
            drawn = self.demand[:, node[device.buses[0]]]
            if isinstance(device, Load):
                p, q = np.asarray(device.p_mw), 1j * np.asarray(device.q_mvar)
                drawn[0] += p + q
                if device.voltage_dependent:
                    current = p * device.const_i_p_share + q * device.const_i_q_share
                    impedance = p * device.const_z_p_share + q * device.const_z_q_share
                    drawn[0] -= current + impedance
                    drawn[1] += current
                    drawn[2] += impedance
            elif isinstance(device, Shunt):
                drawn[2] += device.step * complex(device.p_mw, device.q_mvar)
            elif isinstance(device, scope.Supplier) and device.name not in balancing:
                p, _, q, _ = scope.output_range(device, case.periods)  # its least is also its most
                drawn[0] -= p + 1j * q

    def _read_sources(self, case: Case) -> None:
        assert case.grid
        found = scope.suppliers(case)
        held = (scope.held_voltage(case.grid, s, found[s.bus]) for s in case.grid.sources)
        self.source_vm = np.array([series(vm_pu, case.periods) for vm_pu in held])
        ranges = [sum(scope.output_range(d, case.periods) for d in some) for some in found.values()]
        self.supply = np.stack(ranges, axis=1)
        self.supply_rating = np.array([series(some[0].max_s_mva, 1, inf) for some in found.values()])

    def _read_buses(self, case: Case, shape: scope.Skeleton) -> None:
        assert case.grid
        self.min_vm, self.max_vm = np.zeros(self.size), np.full(self.size, inf)
        buses = [bus for bus in case.grid.buses if bus.id in shape.node]
        nodes = [shape.node[bus.id] for bus in buses]
        np.maximum.at(self.min_vm, nodes, [bus.min_vm_pu for bus in buses])
        np.minimum.at(self.max_vm, nodes, [bus.max_vm_pu for bus in buses])
        self.idle_loss = np.zeros(self.size)  # at 1 pu, in branches that are always open
        self._always_open = frozenset(branch.id for branch in shape.always_open)
        for branch in shape.always_open:
            for bus, drawn, most in zip((branch.from_bus, branch.to_bus), *self._stub(branch), strict=True):
                if (k := shape.node.get(bus)) is not None:
                    self.demand[2, k] += drawn
                    self.idle_loss[k] += 0.0 if branch.kind == "equivalent" else drawn.real
                    self.max_vm[k] = min(self.max_vm[k], most)

    def _read_edges(self, shape: scope.Skeleton) -> None:
        leads = [bundle[0] for bundle in shape.bundles]
        self.ids = [b.id for b in leads]
        self.ends = np.array([(shape.node[b.from_bus], shape.node[b.to_bus]) for b in leads], int)
        self.ends = self.ends.reshape(-1, 2)
        self.ratio = np.array([b.ratio for b in leads])
        self.switchable = np.array([b.switchable for b in leads], bool)
        self.stands_closed = np.array([b.closed for b in leads], bool)
        self.counted = np.array([b.kind != "equivalent" for b in leads], float)  # 1 if its loss counts
        circuits = [self._pi(b) for b in leads]
        self.impedance = np.array([pi.z for pi in circuits], complex)
        self.shunt = np.array([pi.shunts() for pi in circuits], complex).reshape(-1, 2).conj()
        stubs = [self._stub(b) for b in leads]
        self.stub = np.array([drawn for drawn, _ in stubs], complex).reshape(-1, 2)
        self.stub_max_vm = np.array([most for _, most in stubs]).reshape(-1, 2)
        for edge, bundle in enumerate(shape.bundles):
            if len(bundle) > 1:
                one = self._joined(edge, shape)
                self.impedance[edge], self.ratio[edge], self.shunt[edge] = (
                    one.z,
                    one.ratio,
                    one.shunts.sum(0).conj(),
                )

    def _joined(self, edge: int, shape: scope.Skeleton) -> Joined:
        bundle = shape.bundles[edge]
        return joined([self._pi(b) for b in bundle], [self._direction(b, edge, shape) for b in bundle])

    def _ratings(self, shape: scope.Skeleton) -> Ratings:
        edges, shares, shunts, currents, powers, angles = [], [], [], [], [], []
        self.rated: list[tuple[Id, int]] = []  # each row's branch, and its direction along its edge
        for edge, bundle in enumerate(shape.bundles):
            for k, b in enumerate(bundle):
                low = -inf if b.min_angle_degree is None else b.min_angle_degree
                high = inf if b.max_angle_degree is None else b.max_angle_degree
                if not (b.max_i_from_pu or b.max_i_to_pu or b.max_s_mva or low > -inf or high < inf):
                    continue
                one, way = self._joined(edge, shape), self._direction(b, edge, shape)
                self.rated.append((b.id, way))
                edges.append(edge)
                shares.append(one.shares[k])
                shunts.append(one.shunts[k].conj())
                currents.append(self._currents(b)[::way])
                powers.append(b.max_s_mva or inf)
                angles.append([way * radians(limit - b.shift_degree) for limit in (low, high)][::way])
        return Ratings(*map(np.array, (edges, shares, shunts, currents, powers, angles)))

    def _direction(self, b: Branch, edge: int, shape: scope.Skeleton) -> int:
        """1 if a branch runs along its edge, and -1 if against it. As a step, it puts a pair in order."""
        return 1 if shape.node[b.from_bus] == self.ends[edge, 0] else -1

    def _pi(self, b: Branch) -> Pi:
        return Pi.of(b, 1 / self._base)

    def _currents(self, b: Branch) -> tuple[float, float]:
        return self._base * (b.max_i_from_pu or inf), self._base * (b.max_i_to_pu or inf)

    def _stub(self, b: Branch) -> tuple[list[complex], list[float]]:
        """What an open branch draws at each end, and the voltage there at which it reaches a rating."""
        drawn, most = [0j, 0j], [inf, inf]
        for end, y in enumerate(self._pi(b).hanging(b.opens_at) if b.opens_at != "both" else ()):
            if y:
                drawn[end] = y.conjugate()
                most[end] = min(self._currents(b)[end] / abs(y), ((b.max_s_mva or inf) / abs(y)) ** 0.5)
        return drawn, most
