"""The semidefinite relaxation: the cone model, and what the loops of a meshed grid ask of it.

The products of the voltages on each clique of a chordal graph form a matrix that is positive semidefinite.
Neighbouring voltages differ in their third or fourth digit, and a solver would lose the rest. So the matrix
is written for one voltage and the differences along a tree, each divided by its impedance, which makes them
about as large as currents. docs/methods/meshed.md has the equations.
"""

import cmath
import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from acnet import graph
from acnet.case.grid import Branch
from acnet.case.record import Array, Id
from acnet.circuit import Pi
from acnet.formulations.cliques import Clique, Pair, chordal_cliques, ordered
from acnet.formulations.exact import FLOWS
from acnet.formulations.soc import Soc
from acnet.model import relations as rel
from acnet.model.block import Expr, Key, is_number, total
from acnet.model.build import Model
from acnet.model.power import PowerBuilder
from acnet.solvers.affine import Affine
from acnet.solvers.cones import Cones, Matrices
from acnet.solvers.program import Program

_SHORTEST, _LONGEST = 1e-3, 1.0  # the impedances, in per unit, that a difference of voltages is divided by

Circuits = list[tuple[Pi, rel.BranchFlow]]  # a branch's, one for each position of its taps


class _Tie(NamedTuple):
    """With no load, the voltage at `tail` is `turn` times that at `head`."""

    tail: Id
    head: Id
    turn: complex
    rigid: bool  # whether that holds under any load
    impedance: float


class Mesh:
    """The buses on loops as nodes, whose voltages U would be nearly equal with no load.

    A bus's voltage is V = `turn` U. Buses whose voltages keep a fixed ratio are one node, as a matrix that
    held both would be singular at every point.
    """

    def __init__(self, power: PowerBuilder) -> None:
        layout, grid = power.layout, power.grid
        usable = layout.closed | {branch.id for branch in layout.free}
        self.branches = [b for b in grid.branches if b.id in layout.looped and b.id in usable]
        ties = []
        for b in self.branches:
            pi = Pi.of(b, power.rebase)
            rigid = not (pi.z or b.taps or power.system.energized) and b.id in layout.closed
            ties.append(_Tie(b.from_bus, b.to_bus, cmath.rect(pi.ratio, pi.shift), rigid, abs(pi.z)))
        buses = dict.fromkeys(bus for tie in ties for bus in (tie.tail, tie.head))
        self.sources = [s for s in grid.sources if s.holds_angle and s.bus in buses]
        held = [s for s in self.sources if s.holds_voltage]
        for source in held[1:]:
            angle = math.radians(source.va_degree - held[0].va_degree)
            turn = cmath.rect(source.vm_pu / held[0].vm_pu, angle)
            ties.append(_Tie(source.bus, held[0].bus, turn, True, 0.0))
        # The turns come from the tree of the stiffest ties.
        ties.sort(key=lambda tie: (not tie.rigid, tie.impedance))
        edges = [(k, tie.tail, tie.head) for k, tie in enumerate(ties)]
        spare = set(graph.closing_loops(edges))
        self.turn: dict[Id, complex] = dict.fromkeys(buses, 1.0)
        for k, parent, child in graph.spanning_order((e for e in edges if e[0] not in spare), buses):
            self.turn[child] = self.turn[parent] * ties[k].turn ** (1 if ties[k].tail == child else -1)
        same = graph.components(((tie.tail, tie.head) for tie in ties if tie.rigid), buses)
        self.buses = list(dict.fromkeys(same.values()))  # one for each node
        number = {bus: k for k, bus in enumerate(self.buses)}
        self.node = {bus: number[same[bus]] for bus in buses}
        lengths: dict[Pair, float] = {}
        for b in self.branches:
            if len(set(pair := self.pair(b.from_bus, b.to_bus))) == 2:
                own = min(max(abs(Pi.of(b, power.rebase).z), _SHORTEST), _LONGEST)
                lengths[pair] = min(lengths.get(pair, own), own)
        for source in self.sources[1:]:
            if len(set(pair := self.pair(source.bus, self.sources[0].bus))) == 2:
                lengths.setdefault(pair, 0.1)
        self.cliques, self.distance = chordal_cliques(lengths)

    def pair(self, a: Id, b: Id) -> Pair:
        return ordered(self.node[a], self.node[b])


class Sdp(Soc):
    name = "sdp"

    @property
    def implied_bounds(self) -> tuple[str, ...]:
        return (*FLOWS, "apart", "turned")

    def start(self) -> None:
        self._equations: list[tuple[Expr, Expr, Expr, Expr]] = []
        self.impedances: list[float] = []  # of each equation, or 1 where it is no branch's
        self.has_all_equations = True  # whether a point on all of them is an exact solution

    def branch_current(self, f: rel.BranchFlow) -> None:
        super().branch_current(f)
        if not is_number(f.current_squared):
            self._equations.append((f.p, f.q, f.current_squared, f.w_bus))
            self.impedances.append(math.hypot(f.r, f.x))

    def secant(self, s: rel.Square) -> None:
        super().secant(s)
        if s.side == "both":
            self._equations.append((s.x, 0.0, s.y, 1.0))
            self.impedances.append(1.0)

    def write(self, relation: rel.Relation) -> None:
        super().write(relation)
        concave = isinstance(relation, rel.Square) and relation.side == "below"
        self.has_all_equations &= not (concave or isinstance(relation, rel.Product | rel.Weymouth))

    def equations(self, outputs: Affine) -> Cones:
        """The cones on whose surface every exact solution lies."""
        first = len(outputs) - 4 * len(self._equations)
        return Cones(*(outputs[np.arange(first + k, len(outputs), 4)] for k in range(4)))

    def finish(self, model: Model) -> None:
        """The outputs are, for each scenario and period: each node's |U|², and two for each pair.

        The sides of the equations follow.
        """
        powers = [scenario.power for scenario in model.scenarios if scenario.power]
        self.mesh = mesh = Mesh(powers[0]) if powers else None
        for power in powers:
            assert mesh
            circuits: dict[tuple[Id, int], Circuits] = defaultdict(list)
            for branch, pi, t, flow in power.flows:
                circuits[branch.id, t].append((pi, flow))
                self._rated_current(branch, pi, flow, power, t)
            for t in power.system.periods:
                model.tick()
                self._snapshot(mesh, power, t, circuits)
        self.outputs += [side for sides in self._equations for side in sides]

    def _rated_current(self, branch: Branch, pi: Pi, f: rel.BranchFlow, power: PowerBuilder, t: int) -> None:
        """A rating limits the squared current at each end, which is linear here. The cones alone do not.

        One of apparent power allows S² / w, which lies below its secant between the voltage limits.
        """
        if not pi.z:
            return
        arriving = f.p - f.r * f.current_squared, f.q - f.x * f.current_squared
        for side, bus, y, w, (p, q), ratio, amperes in (
            ("from", branch.from_bus, pi.y_from, f.w_from, (f.p, f.q), pi.ratio, branch.max_i_from_pu),
            ("to", branch.to_bus, -pi.y_to, f.w_to, arriving, 1.0, branch.max_i_to_pu),
        ):
            squared = f.current_squared + abs(y) ** 2 * w + 2 * (y.real * p - y.imag * q)
            voltage = power.system.voltages[bus, t]
            low, high = (voltage.low / ratio) ** 2, (voltage.high / ratio) ** 2
            if amperes and (most := (ratio * amperes / power.rebase) ** 2) < 1e4:
                self.require("rated_current", (*f.key, side), squared <= most * f.on)
            if branch.max_s_mva and low > 0 and (most := (branch.max_s_mva / power.base) ** 2) < 1e4:
                secant = ((low + high) * f.on - w) / (low * high)
                self.require("rated_power", (*f.key, side), squared <= most * secant)

    def _snapshot(
        self, mesh: Mesh, power: PowerBuilder, t: int, circuits: dict[tuple[Id, int], Circuits]
    ) -> None:
        """A pair of nodes has |U_i − U_j|² and Im(U_i conj U_j). Its first branch, if any, gives them."""
        system = power.system
        voltages = [system.voltages[bus, t] for bus in mesh.buses]
        squares = [v.w / abs(mesh.turn[bus]) ** 2 for v, bus in zip(voltages, mesh.buses, strict=True)]
        tops = [v.high / abs(mesh.turn[bus]) for v, bus in zip(voltages, mesh.buses, strict=True)]
        products: dict[Pair, tuple[Expr, Expr]] = {}
        waiting: list[tuple[Branch, Pair, Expr, Expr, Expr]] = []
        given: dict[Pair, set[Id]] = {}
        for branch in mesh.branches:
            own, pair = circuits[branch.id, t], mesh.pair(branch.from_bus, branch.to_bus)
            parts = [_across(mesh, branch, pi, flow) for pi, flow in own]
            apart, imaginary = total(a for a, _ in parts), total(b for _, b in parts)
            state, ends = power.states[branch.id][t].live, {branch.from_bus, branch.to_bus}
            if pair[0] == pair[1]:
                if own[0][0].z or not is_number(state):
                    waiting.append((branch, pair, apart, imaginary, state))
            elif is_number(state) and pair not in products:
                products[pair], given[pair] = (apart, imaginary), ends
            elif not is_number(state) or given[pair] != ends or branch.taps:
                waiting.append((branch, pair, apart, imaginary, state))
        for (i, j), length in mesh.distance.items():
            if (i, j) not in products:
                key, most = system.key(mesh.buses[i], t, mesh.buses[j]), tops[i] * tops[j] / length
                apart = self.var("apart", key, 0.0, ((tops[i] + tops[j]) / length) ** 2)
                products[i, j] = length**2 * apart, length * self.var("turned", key, -most, most)
        for branch, (i, j), apart, imaginary, state in waiting:
            whole = products.get((i, j), (0.0, 0.0))
            self._while_closed(
                system.key(branch.id, t), whole[0] - apart, whole[1] - imaginary, state, tops[i], tops[j]
            )
        first = mesh.sources[0] if mesh.sources else None
        for source in mesh.sources[1:]:
            assert first
            i, j = mesh.node[source.bus], mesh.node[first.bus]
            if i != j:
                apart, imaginary = products[ordered(i, j)]
                real, imaginary = (squares[i] + squares[j] - apart) / 2, imaginary if i < j else -imaginary
                angle = math.radians(source.va_degree - first.va_degree)
                angle -= cmath.phase(mesh.turn[source.bus] / mesh.turn[first.bus])
                key = system.key(source.bus, t)
                self.require("source_angle", key, math.cos(angle) * imaginary == math.sin(angle) * real)
        self.outputs += [*squares, *(part for pair in mesh.distance for part in products[pair])]

    def _while_closed(self, key: Key, apart: Expr, imaginary: Expr, on: Expr, *tops: float) -> None:
        """A pair's two values less a branch's part in them. That is nothing while the branch is closed."""
        if is_number(on):
            self.require("same_apart", key, apart == 0)
            self.require("same_turned", key, imaginary == 0)
            return
        self.require("apart_low", key, apart >= 0)
        self.require("apart_high", key, apart <= sum(tops) ** 2 * (1 - on))
        self.require("turned_low", key, imaginary >= -math.prod(tops) * (1 - on))
        self.require("turned_high", key, imaginary <= math.prod(tops) * (1 - on))

    def completed(self, program: Program, outputs: Affine) -> Program:
        mesh = self.mesh
        if not (mesh and mesh.cliques):
            return program
        place = {pair: len(mesh.buses) + 2 * k for k, pair in enumerate(mesh.distance)}
        parts, first = [], 0
        for clique in mesh.cliques:
            row, column, value = _entries(clique, place)
            parts.append((first + row, column, value))
            first += len(clique.nodes) ** 2
        width, outputs = (
            len(mesh.buses) + 2 * len(place),
            outputs[np.arange(len(outputs) - 4 * len(self._equations))],
        )
        one, snapshots = Affine.from_parts(parts, np.zeros(first), width), len(outputs) // width
        every = sparse.csr_array(sparse.kron(sparse.eye_array(snapshots), one.matrix, format="csr"))
        order = np.tile([len(clique.nodes) for clique in mesh.cliques], snapshots)
        return replace(program, matrices=Matrices(Affine(every, np.zeros(every.shape[0])).of(outputs), order))


def _across(mesh: Mesh, branch: Branch, pi: Pi, f: rel.BranchFlow) -> tuple[Expr, Expr]:
    """|U_i − U_j|² and Im(U_i conj U_j) for the branch's nodes in order, or 0 while this circuit is open.

    With A the voltage behind the ideal transformer, U_from − U_to is (miss A + z I) / turn_to. `miss` is 0 on
    the tree that gave the turns.
    """
    head = mesh.turn[branch.to_bus]
    ratio = cmath.rect(pi.ratio, pi.shift) * head / mesh.turn[branch.from_bus]
    miss = ratio - 1 if abs(ratio - 1) > 1e-14 else 0j
    cross = miss * pi.z.conjugate()
    apart = (
        abs(miss) ** 2 * f.w_from
        + 2 * (cross.real * f.p - cross.imag * f.q)
        + abs(pi.z) ** 2 * f.current_squared
    )
    imaginary = miss.imag * f.real + (1 + miss.real) * f.imaginary
    sign = 1 if mesh.node[branch.from_bus] < mesh.node[branch.to_bus] else -1
    return apart / abs(head) ** 2, sign * imaginary / abs(head) ** 2


def _entries(clique: Clique, place: dict[Pair, int]) -> tuple[Array, Array, Array]:
    """The entries of a clique's matrix as sums of one snapshot's outputs: rows, outputs and weights.

    Line a of the matrix stands for (U_a − U_parent) / length, and the first for U itself.
    """
    nodes, count = clique.nodes.tolist(), len(clique.nodes)
    output = np.array([[place.get(ordered(i, j), 0) for j in nodes] for i in nodes])
    sign = np.sign(clique.nodes[None, :] - clique.nodes[:, None])
    a, b = np.indices((count, count))
    ends = ((np.arange(count), 1 / clique.length), (clique.parent, (np.arange(count) > 0) / -clique.length))
    parts = []
    for i, first in ends:
        for j, second in ends:
            weight, pair = first[a] * second[b], (i[a], j[b])
            # Re(U_i conj U_j) = (|U_i|² + |U_j|² − |U_i − U_j|²) / 2, and the squares cancel in a difference.
            weight = weight * np.where(a <= b, -0.5 * np.abs(sign[pair]), sign[pair])
            parts.append(((a * count + b).ravel(), (output[pair] + (a > b)).ravel(), weight.ravel()))
        parts.append((np.arange(count), clique.nodes[i], first * np.where(np.arange(count), 0.5, 1.0)))
    row, column, value = map(np.concatenate, zip(*parts, strict=True))
    return row, column, value
