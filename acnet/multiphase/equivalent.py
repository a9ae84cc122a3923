"""The balanced equivalent of an unbalanced case: what it would be if a bus's phases shared its load evenly.

Every bus keeps the pattern of phasors that it has at no load, so one voltage describes it. A line with n of
the three phases then has 3/n times their impedance, and regulators side by side become one, with one tap.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from acnet.case.case import Case
from acnet.case.devices import KINDS, DemandResponse, Device, Load, OnBus, Shunt
from acnet.case.grid import Branch, Bus, Grid, Source, Tap
from acnet.case.legs import BUS_FIELDS, DEVICE_FIELDS, SOURCE_FIELDS
from acnet.case.phases import GROUND, complex_matrix
from acnet.case.plan import Plan
from acnet.case.record import Array, Id, as_profile
from acnet.multiphase.flow import Flow
from acnet.multiphase.legs import Legs
from acnet.multiphase.network import Network, Wiring

_UNLIMITED = {"min_vm_pu": 0.5, "max_vm_pu": 1.5}
_FLOWS = ("p_from_mw", "p_to_mw")
_JUMPER_OHM = 1e-6
_DEAD = 0.1  # pu at no load


class Equivalent:
    """`case` is balanced, and has the same devices, buses and switches by the same names."""

    def __init__(self, case: Case) -> None:
        self.wiring = wiring = Wiring(case)
        self._grid, self._legs = wiring.grid, Legs(wiring)
        self._pattern = _no_load_pattern(wiring)
        self._banks = _banks(self._grid.branches)
        self._scale: dict[
            tuple[str, str], float
        ] = {}  # a device's power at 1 pu in the equivalent over its own
        buses = [_balanced_bus(bus) for bus in self._grid.buses]
        branches, sources, behind = [self._branch(bank) for bank in self._banks], [], {}
        for source in _in_step(wiring):
            if z := self._source_impedance(source):  # it becomes a branch, with the source behind it
                behind[source.bus] = name = f"source {source.bus}"
                buses.append(_balanced_bus(Bus(id=name, vn_kv=wiring.buses[source.bus].vn_kv, internal=True)))
                branch = Branch(id=name, kind="equivalent", from_bus=name, to_bus=source.bus)
                branches.append(branch.replace(r_pu=z.real, x_pu=z.imag))
            sources.append(source.replace(**SOURCE_FIELDS, bus=behind.get(source.bus, source.bus)))
        grid = Grid(
            base_mva=self._grid.base_mva, buses=tuple(buses), branches=tuple(branches), sources=tuple(sources)
        )
        self.case = case.model_copy(update={"grid": grid, "devices": tuple(self._devices(behind))})

    def plan(self, state: Plan) -> Plan:
        """A state of the equivalent, as a plan for the unbalanced case with all that it claims."""
        plan = {table: dict(rows) for table, rows in state.items()}
        for (kind, name), scale in self._scale.items():
            if "shed_mw" in (row := plan[kind][name]):
                plan[kind][name] = row | {"shed_mw": row["shed_mw"] / scale}
        for kind in KINDS.keys() & plan.keys():  # a voltage that is held is the source's
            plan[kind] = {
                name: {c: v for c, v in row.items() if c != "vm_pu"} for name, row in plan[kind].items()
            }
        vm = {bus.id: state["bus"][bus.id]["vm_pu"] for bus in self._grid.buses if bus.limited}
        plan["bus"] = {bus: {"vm_pu": values} for bus, values in vm.items()}
        limited = ((bus, node) for bus in self._grid.buses for node, _ in bus.limited)
        plan["node"] = {bus.node_id(node): {"service_vm_pu": vm[bus.id]} for bus, node in limited}
        plan["branch"] = {}
        for bank in self._banks:
            row = state["branch"][bank[0].id]
            for branch in bank:
                flows = [row[name] / len(bank) for name in _FLOWS]
                own = dict(
                    zip(_FLOWS, flows if branch.from_bus == bank[0].from_bus else flows[::-1], strict=True)
                )
                if branch.taps:  # regulators with no position in common stay as they stand
                    standing = np.full(
                        self.case.periods, branch.tap_position or branch.taps[0].position, float
                    )
                    own["tap_position"] = row.get("tap_position", standing)
                plan["branch"][branch.id] = own | {"closed": row["closed"]}
        return plan

    def _at(self, bus: Id, nodes: Sequence[int]) -> Array:
        return self._pattern[[self.wiring.column(bus, node) for node in nodes]]

    def _currents(self, bus: Id, nodes: Sequence[int], through: Array | bool = True) -> Array:
        """In these conductors, for a power of 1 at 1 pu. A neutral returns what the phases leave."""
        own, v = self.wiring.buses[bus], self._at(bus, nodes)
        is_phase = np.array([node in own.phases for node in nodes], dtype=bool) & through
        is_neutral = np.array([node in (own.neutral, GROUND) for node in nodes], dtype=bool)
        current = np.where(is_phase, v, 0.0)
        if is_neutral.any():
            current[is_neutral] = -current.sum() / is_neutral.sum()
        elif not own.grounded and is_phase.sum() > 1:
            current[is_phase] -= current[is_phase].mean()
        carried = np.vdot(v, current).real
        return current / carried if carried > _DEAD**2 else 0 * current

    def _per_unit(self, bus: Id) -> float:
        """The ohms that are 1 pu, where a phase has all of the base power."""
        return self.wiring.kv(bus) ** 2 / self._grid.base_mva

    def _source_impedance(self, source: Source) -> complex:
        current = self._currents(source.bus, self.wiring.buses[source.bus].phases)
        ohms = np.vdot(current, complex_matrix(source.r_ohm, source.x_ohm, len(current)) @ current)
        return complex(ohms / self._per_unit(source.bus))

    def _branch(self, bank: list[Branch]) -> Branch:
        first = bank[0]
        own, changes = first.conductors, self._ratings(bank) | {"conductors": None, "taps": ()}
        assert own
        if len(bank) == 1 and own.in_series:
            return first.model_copy(update=changes | self._line(first))
        tapped = [{tap.position: tap.ratio for tap in branch.taps} for branch in bank]
        changes |= self._transformer(bank, [branch.ratio for branch in bank]) | {"tap_position": None}
        if common := sorted(set.intersection(*(set(taps) for taps in tapped if taps)) if any(tapped) else ()):
            circuits = {
                k: self._transformer(
                    bank, [taps.get(k, b.ratio) for b, taps in zip(bank, tapped, strict=True)]
                )
                for k in common
            }
            mean = np.mean([branch.tap_position or 0 for branch in bank if branch.taps])
            position = min(common, key=lambda k: abs(k - mean))
            taps = tuple(Tap(position=k, **circuit) for k, circuit in circuits.items())
            changes |= circuits[position] | {"taps": taps, "tap_position": position}
        if len(bank) > 1:
            changes |= {"kind": "transformer", "switchable": all(branch.switchable for branch in bank)}
        return first.model_copy(update=changes)

    def _ratings(self, bank: list[Branch]) -> dict[str, Any]:
        """The balanced current at which the most loaded conductor is at its limit."""
        ratings = {}
        for side in ("from", "to"):
            most = _limits_at(bank, bus := getattr(bank[0], f"{side}_bus"))
            shares = 3 * np.abs(self._currents(bus, list(most)))
            limit = min(
                (i / share for i, share in zip(most.values(), shares, strict=True) if share), default=math.inf
            )
            ratings[f"max_i_{side}_pu"] = float(limit) if limit < math.inf else None
        return ratings

    def _line(self, branch: Branch) -> dict[str, float]:
        own, base = branch.conductors, self._per_unit(branch.to_bus)
        assert own
        through = np.array([node in self.wiring.buses[branch.to_bus].phases for node in own.to_nodes])
        current, count = self._currents(branch.from_bus, own.from_nodes, through), len(own.from_nodes)
        v, admittance = self._at(branch.from_bus, own.from_nodes), own.admittance
        near, far = (base * np.vdot(v, admittance[k : k + count, k : k + count] @ v) for k in (0, count))
        ratio = self.wiring.kv(branch.to_bus) / self.wiring.kv(branch.from_bus)
        return _circuit(np.vdot(current, own.impedance @ current) / base, near, far, ratio)

    def _transformer(self, bank: list[Branch], ratios: Sequence[float]) -> dict[str, float]:
        """From two trials, as on a test bench: one with no load, and one with a balanced current."""
        ends = bank[0].from_bus, bank[0].to_bus
        nodes = [list(_limits_at(bank, bus)) for bus in ends]
        places = [(bus, node) for bus, own in zip(ends, nodes, strict=True) for node in own]
        y = _nodal_admittance(bank, ratios, places)
        kv = np.array([self.wiring.kv(bus) for bus, _ in places])
        y, count = y * np.outer(kv, kv) / self._grid.base_mva, len(nodes[0])
        coupling = np.abs(y[count:, :count]).max(
            axis=1, initial=0.0
        )  # next to none through a conductor that is open
        given, wanted = (
            self._at(ends[0], nodes[0]),
            self._currents(ends[1], nodes[1], coupling > 1e-4 * coupling.max()),
        )
        inverse = np.linalg.pinv(y[count:, count:], rcond=1e-12)
        free = -inverse @ y[count:, :count] @ given
        gain = abs(np.vdot(wanted, free)) or 1.0
        drawn = np.vdot(given, y[:count] @ np.append(given, free))
        # Windings with no path to the ground take back all the current that they deliver.
        if np.abs(y[count:, count:].sum(axis=1)).max() < 1e-4 * np.abs(y[count:, count:]).max():
            wanted = wanted - wanted.mean()
        return _circuit(np.vdot(wanted, inverse @ wanted), drawn / gain**2, 0j, 1 / gain)

    def _parabolas(self) -> Array:
        """By device and part of its power, the factors of 1, V and V² in the voltage of its bus.

        They fit its legs' curves at the voltages that those have as the case stands.
        """
        legs = self._legs
        at_1_pu = np.abs(legs.voltage[:, : len(self.wiring.nodes)] @ self._pattern[:-1])
        mean = legs.drawn({}).mean(axis=0)
        u = np.abs(legs.voltage @ Flow(Network(self.wiring), legs, mean).solve(mean))
        u, at_1_pu = (np.where(size > _DEAD, size, 1.0) for size in (u, at_1_pu))
        value, slope, bend = (legs.curves.at(u, order) for order in range(3))
        terms = [value - slope * u + bend / 2 * u**2, (slope - bend * u) * at_1_pu, bend / 2 * at_1_pu**2]
        by_device = np.zeros((len(legs.devices), 2, 3))
        np.add.at(by_device, legs.device, (np.array(terms) * legs.share).T)
        return by_device

    def _devices(self, behind: dict[Id, str]) -> Iterator[Device]:
        case, parabolas = self.wiring.case, self._parabolas()
        shifted = {shift.load for shift in case.of(DemandResponse)}  # these must keep a constant power
        for device in case.devices:
            changes: dict[str, Any] = {}
            if isinstance(device, OnBus):
                changes = {key: idle for key, idle in DEVICE_FIELDS.items() if key in vars(device)}
                if (number := self._legs.number.get(device.name)) is None:
                    changes["bus"] = behind.get(device.bus, device.bus)
                elif isinstance(device, Load | Shunt) and device.name not in shifted:
                    changes |= _with_shares(device, parabolas[number])
                    self._scale[device.kind, device.name] = parabolas[number, 0].sum()
            yield device.model_copy(update=changes)


def _balanced_bus(bus: Bus) -> Bus:
    return bus.model_copy(update=BUS_FIELDS | ({} if bus.limited else _UNLIMITED))


def _with_shares(device: Load | Shunt, parabolas: Array) -> Iterator[tuple[str, Any]]:
    """The fields with which a balanced load or shunt follows these parabolas."""
    for part, key, terms in zip("pq", ("p_mw", "q_mvar"), parabolas, strict=True):
        yield key, as_profile(np.multiply(getattr(device, key), terms.sum()))
        if isinstance(device, Load):
            _, current, impedance = np.round(terms / (terms.sum() or 1.0), 12).tolist()
            yield f"const_i_{part}_share", current
            yield f"const_z_{part}_share", impedance


def _circuit(z: complex, near: complex, far: complex, ratio: float) -> dict[str, float]:
    values = {"r_pu": z.real, "x_pu": z.imag, "g_from_pu": near.real, "b_from_pu": near.imag}
    values |= {"g_to_pu": far.real, "b_to_pu": far.imag, "ratio": ratio}
    return {key: round(float(value), 14) for key, value in values.items()}


def _banks(branches: Sequence[Branch]) -> list[list[Branch]]:
    """Each branch alone, but for transformers side by side and the jumpers beside them."""
    beside: dict[Any, list[Branch]] = defaultdict(list)
    for branch in branches:
        beside[frozenset((branch.from_bus, branch.to_bus)) if branch.closed else branch.id].append(branch)
    banks = []
    for group in beside.values():
        are_lines = all(branch.conductors and branch.conductors.in_series for branch in group)
        banks += [[branch] for branch in group] if are_lines else [group]
    return banks


def _ends(branch: Branch) -> list[tuple[Id, tuple[int, ...], float | None]]:
    """Each end's bus, its nodes and its limit on the current."""
    own = branch.conductors
    assert own
    return [
        (branch.from_bus, own.from_nodes, branch.max_i_from_pu),
        (branch.to_bus, own.to_nodes, branch.max_i_to_pu),
    ]


def _limits_at(bank: list[Branch], bus: Id) -> dict[int, float]:
    """The nodes that a bank touches at one of its buses, each with the most current that it carries there."""
    most: dict[int, float] = defaultdict(float)
    for end, nodes, rating in (end for branch in bank for end in _ends(branch)):
        for node in sorted({*nodes} - {GROUND}) if end == bus else ():
            most[node] += rating or math.inf
    return most


def _nodal_admittance(bank: list[Branch], ratios: Sequence[float], places: list[tuple[Id, int]]) -> Array:
    """In siemens, between these nodes."""
    y = np.zeros((len(places), len(places)), dtype=complex)
    for branch, ratio in zip(bank, ratios, strict=True):
        own = branch.conductors
        assert own
        terminals = [(bus, node) for bus, nodes, _ in _ends(branch) for node in nodes]
        turns = [1 / ratio if bus == getattr(branch, f"{own.tap_side}_bus") else 1.0 for bus, _ in terminals]
        seen = np.array([[terminal == place for place in places] for terminal in terminals]) * np.c_[turns]
        admittance = own.admittance
        if own.in_series:  # a jumper, which may have no impedance at all
            series = np.linalg.inv(own.impedance + _JUMPER_OHM * np.eye(len(own.from_nodes)))
            admittance = admittance + np.kron([[1, -1], [-1, 1]], series)
        y += seen.T @ admittance @ seen
    return y


def _in_step(wiring: Wiring) -> Iterator[Source]:
    """The sources, with their angles less the shifts that transformers and phases put between them."""
    first, *others = wiring.grid.sources
    yield first
    if not others:
        return
    grid = wiring.grid.model_copy(update={"sources": (first,)})
    alone = Wiring(wiring.case.model_copy(update={"grid": grid}))
    network = Network(alone, np.ones(len(grid.branches)))
    v = splu(network.matrix).solve(network.held)
    for number, source in enumerate(others, start=1):
        phase = np.flatnonzero(wiring.source_number == number)[0]
        if network.fed[node := wiring.source_nodes[phase]]:
            lead = np.angle(wiring.source_voltage[phase] / v[node], deg=True)
            source = source.model_copy(update={"va_degree": first.va_degree + float(lead)})
        yield source


def _no_load_pattern(wiring: Wiring) -> Array:
    """By node, with the ground last: the phasors at no load, scaled so that each bus is at 1 pu."""
    branches, count = wiring.grid.branches, len(wiring.nodes)
    v = np.array([np.exp(-2j * np.pi / 3 * (node - 1)) * (node <= 3) for _, node in wiring.nodes])
    # A node that is dark as the grid stands takes its phasor from the grid with all switches closed.
    for closed in (np.ones(len(branches)), None):
        network = Network(wiring, closed, np.ones(len(branches)))
        v = np.where(network.fed[:-1], splu(network.matrix).solve(network.held)[:count], v)
    v = np.append(v, 0.0)
    for bus in wiring.grid.buses:
        own = [wiring.column(bus.id, node) for node in bus.nodes]
        if not bus.grounded and len(bus.phases) > 1:  # it may float
            v[own] -= v[[wiring.column(bus.id, node) for node in bus.phases]].mean()
        pairs = bus.limited or [(node, GROUND) for node in bus.phases]
        sizes = [abs(v[wiring.column(bus.id, a)] - v[wiring.column(bus.id, b)]) for a, b in pairs]
        size = sum(sizes) / max(len(sizes), 1)
        if size > _DEAD:
            v[own] /= size / math.sqrt(3) if bus.limited and not bus.grounded else size
    return v
