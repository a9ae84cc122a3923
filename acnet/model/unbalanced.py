"""An unbalanced grid in the model: its switches, taps and sources, and one relation for each period."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np
from pyomo.core import value

from acnet.case.devices import Shunt
from acnet.case.grid import Branch
from acnet.case.phases import Leg
from acnet.case.plan import Plan
from acnet.case.record import Array, Id
from acnet.errors import InputError
from acnet.model import relations as rel
from acnet.model.block import Expr, is_number, total
from acnet.model.equations import Equations
from acnet.model.layout import Layout
from acnet.model.phasors import Phasors
from acnet.model.start import set_value
from acnet.model.system import System
from acnet.model.taps import add_tap_rules
from acnet.model.topology import add_topology
from acnet.multiphase.flow import Flow
from acnet.multiphase.legs import Legs
from acnet.multiphase.limits import GridLimits
from acnet.multiphase.network import Network, Wiring

_TYPICAL_LOSS = 0.1  # per unit, which is about 3% of the demand


class UnbalancedBuilder:
    """Declares the power flow, once the devices have made their injections."""

    def __init__(self, system: System, layout: Layout) -> None:
        self.system, self.layout = system, layout
        self.wiring = wiring = Wiring(system.case)
        self.grid, self.legs, self.limits = wiring.grid, Legs(wiring), GridLimits(wiring)
        free = {branch.id for branch in layout.free}
        switched = np.array([branch.id in free for branch in self.grid.branches], bool)
        always = np.array([branch.id in layout.closed for branch in self.grid.branches], bool)
        self.network = Network(wiring, switched | always)
        self.equations = Equations(self.network, self.legs, self.limits, switched)
        dark = np.bincount(self.legs.device, self.legs.share * ~self.legs.fed(self.network))
        system.dark_share = {
            d.name: round(s, 12) for d, s in zip(self.legs.devices, dark.tolist(), strict=True) if s
        }
        limits = self.equations.standing_limits
        self._limited = limits[np.flatnonzero([one.kind == "voltage" for one in limits.names])]
        self.flows: list[rel.UnbalancedFlow] = []
        # The integers that choose the taps: by branch and period, each with its value at every position.
        self._taps: dict[tuple[Id, int], list[tuple[Expr, Callable[[int], int]]]] = {}

    def write(self) -> None:
        system, branches = self.system, self.grid.branches
        self._refuse_other_buses()
        states = add_topology(system, self.layout)
        pairs = [(one.element, (one.nodes[0], one.nodes[1])) for one in self._limited.names]
        for t in system.periods:
            system.tick()
            closed = [states[branch.id][t].closed for branch in branches]
            for branch, state in zip(branches, closed, strict=True):
                if is_number(state) and not {branch.from_bus, branch.to_bus} & self.layout.fed:
                    state = int(branch.closed)
                system.columns["branch"][branch.id].setdefault("closed", []).append(state)
            flow = rel.UnbalancedFlow(
                system.key("grid", t),
                period=t,
                network=self.network,
                legs=self.legs,
                limits=self.limits,
                drawn=[self._drawn(device.name, device.bus, t) for device in self.legs.devices],
                closed=closed,
                ratio=[self._ratio(*each, t) for each in zip(branches, self.network.closed, strict=True)],
                energized={bus: fed for (bus, when), fed in system.energized.items() if when == t},
                supplied=[self._supplied(source.bus, t) for source in self.grid.sources],
                loss=system.block.var("loss", system.key("grid", t), size=_TYPICAL_LOSS),
                voltages={(bus, pair): self._voltage(bus, pair, t) for bus, pair in pairs},
                phasors=Phasors(system.block, self.equations, system.key("grid", t)[1:]),
            )
            system.loss_mwh.append(self.wiring.base_mva * system.case.period_h * flow.loss)
            system.relations.append(flow)
            self.flows.append(flow)
        add_tap_rules(system, lambda b, t: states[b.id][t].live if (b.id, t) in self._taps else 0)

    def _refuse_other_buses(self) -> None:
        own = {(device.name, device.bus) for device in self.legs.devices}
        for name, bus, _ in self.system.on_legs:
            if (name, bus) not in own:
                raise InputError(f"{name}: in an unbalanced grid a device has legs at one bus only")

    def _drawn(self, name: str, bus: Id, t: int) -> tuple[Expr, Expr]:
        parts, base = self.system.on_legs.get((name, bus, t), ()), self.wiring.base_mva
        return -sum(p for p, _ in parts) / base, -sum(q for _, q in parts) / base

    def _supplied(self, bus: Id, t: int) -> tuple[Expr, Expr]:
        """The devices that stand for a source deliver this together."""
        system, key, base = self.system, self.system.key(bus, t), self.wiring.base_mva
        p, q = system.block.var("source_p", key), system.block.var("source_q", key)
        system.block.balance("p_balance", key, [*(part / base for part in system.p_mw[bus, t]), -p])
        system.relations.append(
            rel.ReactiveBalance(key, [*(part / base for part in system.q_mvar[bus, t]), -q])
        )
        return p, q

    def _voltage(self, bus: Id, pair: Leg, t: int) -> rel.Voltage:
        key, own = self.system.key(bus, t, pair[0]), self.wiring.buses[bus]
        low, high = own.min_vm_pu, own.max_vm_pu
        return rel.Voltage(key, self.system.block.var("w", key, low**2, high**2), low, high)

    def _ratio(self, branch: Branch, can_close: bool, t: int) -> Expr:
        """Even steps are one whole number, whose fractions are the ratios in between. Others are binaries."""
        if not (branch.taps and can_close):
            return branch.ratio
        block, key = self.system.block, self.system.key(branch.id, t)
        taps = sorted(branch.taps, key=lambda tap: tap.position)
        first, last = taps[0], taps[-1]
        step = (last.ratio - first.ratio) / max(len(taps) - 1, 1)
        steps = ((b.position - a.position, b.ratio - a.ratio) for a, b in pairwise(taps))
        if all(count == 1 and abs(rise - step) < 1e-12 for count, rise in steps):
            position = block.integer("tap_position", key, first.position, last.position)
            ratio = first.ratio - step * first.position + step * position
            self._taps[branch.id, t] = [(position, int)]
        else:
            chosen = [(tap, block.binary("tap", (*key, tap.position))) for tap in taps]
            block.require("one_tap", key, total(on for _, on in chosen) == 1)
            position = total(tap.position * on for tap, on in chosen)
            ratio = total(tap.ratio * on for tap, on in chosen)
            self._taps[branch.id, t] = [(on, tap.position.__eq__) for tap, on in chosen]
        self.system.columns["branch"][branch.id].setdefault("tap_position", []).append(position)
        return ratio

    def start_at(self, state: Plan) -> None:
        """Set the switches, taps and banks as a plan has them, or else as they stand."""
        system, branches = self.system, {branch.id: branch for branch in self.grid.branches}

        def stated(table: str, name: Id, column: str, t: int, standing: float) -> int:
            values = state.get(table, {}).get(name, {}).get(column)
            return round(standing if values is None or math.isnan(values[t]) else values[t])

        for (name, t), integers in self._taps.items():
            position = stated("branch", name, "tap_position", t, branches[name].tap_position or 0)
            for variable, value_at in integers:
                set_value(variable, value_at(position))
        for t in system.periods:
            for branch in self.layout.free:
                closed = stated("branch", branch.id, "closed", t, branch.closed)
                set_value(system.columns["branch"][branch.id]["closed"][t], closed)
            for bank in (shunt for shunt in system.case.of(Shunt) if shunt.controllable):
                step = stated(bank.kind, bank.name, "step", t, bank.step)
                set_value(system.columns[bank.kind][bank.name]["step"][t], step)

    def fit(self) -> None:
        """Set the grid's variables to the power flow of the present set points, where there is one."""
        solvers: dict[bytes, Flow] = {}
        for flow in self.flows:
            self.system.tick()
            closed, ratio = np.round(_present(flow.closed)), _present(flow.ratio)
            powers = _present(part for both in flow.drawn for part in both)
            drawn = (powers[::2] + 1j * powers[1::2])[self.legs.device] * self.legs.share
            if (key := closed.tobytes() + ratio.tobytes()) not in solvers:
                solvers = {key: Flow(Network(self.wiring, closed, ratio), self.legs, drawn)}
            solver, network = solvers[key], solvers[key].network
            with np.errstate(all="ignore"):
                x = solver.solve(drawn)
            if not np.isfinite(x).all():  # with the loads as impedances there is always a solution
                x = solver.factors.solve(network.held)
            flow.phasors.set_to(network, drawn * solver.fed, x)
            set_value(flow.loss, float(network.loss(x)))
            for (p, q), power in zip(flow.supplied, network.supplied(x).tolist(), strict=True):
                set_value(p, power.real)
                set_value(q, power.imag)
            for voltage, vm in zip(flow.voltages.values(), self._limited.values(x).tolist(), strict=True):
                set_value(voltage.w, vm**2)

    def voltage_tables(self, magnitude: Callable[[rel.Voltage], float]) -> Plan:
        """The voltages that the variables' present values claim. A bus has the lowest of its phases'."""
        shape = len(self.flows)
        nodes: dict[Id, dict] = defaultdict(lambda: {"service_vm_pu": np.full(shape, np.nan)})
        buses: dict[Id, dict] = defaultdict(lambda: {"vm_pu": np.full(shape, np.nan)})
        for t, flow in enumerate(self.flows):
            dead = {bus for bus, fed in flow.energized.items() if fed.value < 0.5}
            for (bus, pair), voltage in flow.voltages.items():
                if bus not in dead:
                    nodes[f"{bus}.{pair[0]}"]["service_vm_pu"][t] = vm = magnitude(voltage)
                    buses[bus]["vm_pu"][t] = np.fmin(buses[bus]["vm_pu"][t], vm)
        return {"node": dict(nodes), "bus": dict(buses)}


def _present(expressions: Iterable[Expr]) -> Array:
    """Their values now. One that has none counts as 0."""
    return np.array([e if is_number(e) else value(e, exception=False) or 0.0 for e in expressions], float)
