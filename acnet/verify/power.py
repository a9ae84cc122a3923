"""A plan's AC power flow: who holds which voltage, who takes up the difference, and what is left over."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from math import isnan

import numpy as np

from acnet.case.record import Array, Id
from acnet.errors import listing
from acnet.verify.audit import Lever, Port, share
from acnet.verify.findings import BALANCE, VOLTAGE, Findings, amount, demand_size
from acnet.verify.newton import Admittances, Newton, NodeInjections
from acnet.verify.reading import Given
from acnet.verify.topology import Topology

Levers = list[tuple[int, Lever]]  # each with its bus


class Roles:
    """In one period, which devices hold a node's voltage and which may move to balance it.

    All is by node. `controls` are the ports that can deliver reactive power, each with its bus.
    """

    def __init__(
        self,
        net: Admittances,
        sources: Array,
        controls: Sequence[tuple[int, Port]],
        t: int,
        claimed_vm: Array,
        balance: bool,
    ) -> None:
        self.firm = np.full(net.count, np.nan)  # the voltage that a source or a device holds
        self.claimed = self.firm.copy()  # the plan's voltage, where a device could hold it
        self.named = {
            int(net.node[bus]): int(bus) for bus in sources
        }  # the bus that stands for it in messages
        at_source: dict[int, list[tuple[int, Port]]] = {node: [] for node in self.named}
        holders: dict[int, Levers] = defaultdict(list)
        scale = np.abs(net.factor)
        for bus, port in controls:
            node, q = int(net.node[bus]), port.q
            if node in at_source:
                at_source[node].append((bus, port))
            if q is None or not q.active[t]:
                continue
            if port.hold is not None and not isnan(port.hold[t]):
                if port.insists or (node not in holders and node not in at_source):
                    self.firm[node] = port.hold[t] / scale[bus]
                holders[node].append((bus, q))
            elif q.low[t] < q.high[t] and not balance:
                self.claimed[node] = claimed_vm[bus] / scale[bus]
            self.named.setdefault(node, bus)
        slack = {}
        for node, ports in at_source.items():
            slack[node], reactive = _slack(ports, t)
            holders[node] += [x for x in reactive if not any(x[1] is lever for _, lever in holders[node])]
        self.p, self.q = _free(slack, t, balance), _free(holders, t, balance)


def _slack(ports: list[tuple[int, Port]], t: int) -> tuple[Levers, Levers]:
    """The active and the reactive levers that balance a source."""
    p = _first([(bus, port.p) for bus, port in ports if port.p and port.p.active[t]])
    # A unit that takes up active power is on, though it may have had no output before.
    on = [
        (bus, port.q)
        for bus, port in ports
        if port.q and (port.q.active[t] or any(port.p is x for _, x in p))
    ]
    return p, _first([(bus, q) for bus, q in on if q.low[t] < q.high[t]] or on)


def _first(levers: Levers) -> Levers:
    best = min((lever.rank for _, lever in levers), default=0)
    return [(bus, lever) for bus, lever in levers if lever.rank == best]


def _free(levers: dict[int, Levers], t: int, balance: bool) -> dict[int, Levers]:
    free = {node: [x for x in here if balance or not x[1].given[t]] for node, here in levers.items()}
    return {node: here for node, here in free.items() if here}


class PowerFlow:
    """Voltages, injections and branch flows by element and period, in pu and MVA. NaN: no solution."""

    def __init__(
        self, topology: Topology, ports: Sequence[Port], given: Given, balance: bool, found: Findings
    ) -> None:
        self.topology, self.balance, self.found = topology, balance, found
        self.base = topology.grid.base_mva
        self.claimed_vm = given.matrix("bus", topology.bus_ids, "vm_pu")
        self.claimed_va = np.radians(given.matrix("bus", topology.bus_ids, "va_degree"))
        self.controls = [(topology.index[port.bus], port) for port in ports if port.q]
        self._add_up(ports)
        self.v = np.full(self.s.shape, np.nan, dtype=complex)
        self.injection = np.zeros_like(self.v)
        self.s_from = np.zeros(topology.closed.shape, dtype=complex)
        self.s_to, self.angle = self.s_from.copy(), np.full(topology.closed.shape, np.nan)
        self.solved = np.zeros(given.periods, dtype=bool)
        p, q = (given.matrix("branch", topology.branch_ids, c) for c in ("p_from_mw", "q_from_mvar"))
        for periods in topology.groups():
            self._solve_group(periods, (np.nan_to_num(p) + 1j * np.nan_to_num(q))[:, periods])
        for values in (self.injection, self.s_from, self.s_to):
            values[:, ~self.solved] = complex(np.nan, np.nan)

    def _add_up(self, ports: Sequence[Port]) -> None:
        shape = self.claimed_vm.shape
        self.s, self.s_i, self.s_z = (np.zeros(shape, dtype=complex) for _ in range(3))
        each = np.zeros((len(ports), shape[1]), dtype=complex)
        buses = np.array([self.topology.index[port.bus] for port in ports], dtype=int)
        for name in ("s", "s_i", "s_z"):
            if rows := [k for k, port in enumerate(ports) if getattr(port, name) is not None]:
                values = np.array([getattr(ports[k], name) for k in rows], dtype=complex)
                np.add.at(getattr(self, name), buses[rows], values)
                each[rows] += values
        self.demand = demand_size(np.maximum(-each.real, 0).sum(axis=0), 0.01 * self.base)
        self.size_pu = max(self.demand.max(), np.abs(each).sum(axis=0).max() / 2) / self.base

    def _solve_group(self, periods: list[int], claimed_flows: Array) -> None:
        net = Admittances(self.topology, periods[0], self.size_pu)
        newton, last = Newton(net), None
        for t in periods:
            u = self._solve_period(newton, t, last)
            if u is not None:
                self.solved[t], self.v[:, t], last = True, net.voltages(u), u
        v = self.v[:, periods]
        flows = net.flows(v, self.injection[:, periods] / self.base, claimed_flows / self.base)
        self.s_from[:, periods], self.s_to[:, periods] = (self.base * s for s in flows)
        across = np.angle(v[net.start] * np.conj(v[net.end] * net.turns[:, None])) + net.shift[:, None]
        self.angle[:, periods] = np.where(net.closed[:, None], np.degrees(across), np.nan)

    def _solve_period(self, newton: Newton, t: int, last: Array | None) -> Array | None:
        net = newton.network
        roles = Roles(net, self.topology.sources, self.controls, t, self.claimed_vm[:, t], self.balance)
        flow = self._problem(net, roles, t)
        if flow is None:
            return None
        hints = [self._claimed(net, t), *([] if last is None else [last])]
        best: tuple[Array, Findings] | None = None
        for vm in self._choices(roles, flow):
            if (u := newton.solve(replace(flow, vm=vm), hints)) is None:
                continue
            found = self._leftovers(net, replace(flow, vm=vm), roles, u, t)
            if best is None or len(found.violations) < len(best[1].violations):
                best = u, found
            if not found.violations:
                break
        if best is None:
            self._unsolved("the power flow does not converge, so the grid may be unable to carry it", t)
            return None
        self.found.violations += best[1].violations
        self._settle(net, flow, roles, best[0], t)
        return best[0]

    def _unsolved(self, reason: str, t: int) -> None:
        self.found.add("no_ac_solution", "grid", f"no AC solution was found for the plan: {reason}", t)

    def _problem(self, net: Admittances, roles: Roles, t: int) -> NodeInjections | None:
        if len(net.shorted):
            names = listing([self.topology.branch_ids[k] for k in net.shorted])
            self._unsolved(f"branch {names} form a loop with no impedance whose ratios disagree", t)
            return None
        slack, va = np.zeros(net.count, dtype=bool), np.zeros(net.count)
        fixed: dict[int, tuple[Id, complex]] = {}
        for source, bus in zip(self.topology.grid.sources, self.topology.sources, strict=True):
            node, factor = net.node[bus], net.factor[bus]
            wishes = () if source.holds_voltage else (self.claimed_vm[bus, t], roles.firm[node] * abs(factor))
            vm = next((vm for vm in wishes if not np.isnan(vm)), source.vm_pu) / abs(factor)
            held = source.holds_angle or isnan(self.claimed_va[bus, t])
            angle = (np.radians(source.va_degree) if held else self.claimed_va[bus, t]) - np.angle(factor)
            other, u = fixed.setdefault(node, (source.bus, vm * np.exp(1j * angle)))
            if abs(u - vm * np.exp(1j * angle)) > VOLTAGE:
                self._unsolved(
                    f"the sources at bus {other} and {source.bus} differ, with no impedance between them", t
                )
                return None
            slack[node], roles.firm[node], va[node] = True, vm, angle
        scale = np.abs(net.factor)
        s = (
            net.gather
            @ np.column_stack([self.s[:, t], self.s_i[:, t] * scale, self.s_z[:, t] * scale**2])
            / self.base
        )
        return NodeInjections(s[:, 0], s[:, 1], s[:, 2], slack, roles.firm, va, self.demand[t] / self.base)

    def _choices(self, roles: Roles, flow: NodeInjections) -> list[Array]:
        """The voltages to hold, to be tried in turn.

        Near the limit of a meshed grid, voltages are ill-conditioned in the reactive powers; across small
        impedances it is the other way round. A plan that holds in either form is a solution.
        """
        most = np.where(np.isnan(roles.firm), roles.claimed, roles.firm)
        needed = flow.slack.copy()
        needed[list(roles.q)] = True
        return [most, np.where(needed, most, np.nan)] if (~needed & ~np.isnan(most)).any() else [most]

    def _claimed(self, net: Admittances, t: int) -> Array:
        u = np.full(net.count, np.nan, dtype=complex)
        u[net.node[net.fed]] = (self.claimed_vm[:, t] * np.exp(1j * self.claimed_va[:, t]) / net.factor)[
            net.fed
        ]
        return u

    def _lack(self, net: Admittances, flow: NodeInjections, u: Array) -> Array:
        """By node, in MVA, what must be delivered on top of the set points."""
        return self.base * (net.outflow(u) - flow.injection(np.abs(u)))

    def _leftovers(self, net: Admittances, flow: NodeInjections, roles: Roles, u: Array, t: int) -> Findings:
        found, lack, ids = Findings(self.found.periods), self._lack(net, flow, u), self.topology.bus_ids
        p, q = lack.real * flow.slack, lack.imag * ~np.isnan(flow.vm)
        p[list(roles.p)], q[list(roles.q)] = 0.0, 0.0
        tolerance = BALANCE * self.demand[t]
        for node in np.flatnonzero(np.maximum(np.abs(p), np.abs(q)) > tolerance).tolist():
            gap, unit = (p[node], "MW") if abs(p[node]) > tolerance else (q[node], "Mvar")
            found.unbalanced("balance", f"bus {ids[roles.named[node]]}", t, gap, unit)
        if not found.violations:
            v = net.voltages(u)
            self._held(np.abs(v), t, found)
            if not self.balance and not found.violations:
                self._claims(v, t, found)
        return found

    def _held(self, vm: Array, t: int, found: Findings) -> None:
        for bus, port in self.controls:
            if (
                port.insists
                and port.q
                and port.q.active[t]
                and port.hold is not None
                and abs(vm[bus] - port.hold[t]) > VOLTAGE
            ):
                true, held = amount(vm[bus], "pu"), amount(port.hold[t], "pu")
                text = f"bus {port.bus} is at {true}, but a device there must hold {held}"
                found.add("held_voltage", f"bus {port.bus}", text, t, port.hold[t], vm[bus], "pu")

    def _claims(self, v: Array, t: int, found: Findings) -> None:
        """Report the bus whose claimed voltage is furthest from the true one."""
        vm, va = self.claimed_vm[:, t], self.claimed_va[:, t]
        turn = np.angle(v * np.exp(-1j * va))
        for error, claimed, scale, unit in (
            (np.abs(v) - vm, vm, 1.0, "pu"),
            (turn, va, 180 / np.pi, "degrees"),
        ):
            if (np.abs(error) > VOLTAGE).any():
                k = np.nanargmax(np.abs(error))
                element = f"bus {self.topology.bus_ids[k]}"
                said = scale * claimed[k]
                true = scale * (claimed[k] + error[k])
                text = f"{element} is at {amount(true, unit)}, but the plan says {amount(said, unit)}"
                found.add("claimed_voltage", element, text, t, said, true, unit)
                return

    def _settle(self, net: Admittances, flow: NodeInjections, roles: Roles, u: Array, t: int) -> None:
        """Move the free levers, and book what each bus really injects."""
        lack, vm = self._lack(net, flow, u), np.nan_to_num(np.abs(net.voltages(u)))
        injection = self.s[:, t] + vm * (self.s_i[:, t] + vm * self.s_z[:, t])
        for free, unit, amounts in ((roles.p, 1, lack.real.copy()), (roles.q, 1j, lack.imag.copy())):
            for node, here in free.items():
                share([lever for _, lever in here], t, amounts[node], from_lowest=unit == 1j)
                lack[node] -= unit * amounts[node]
                for bus, lever in here:
                    injection[bus] += unit * (lever.moved[t] - lever.value[t])
        injection[list(roles.named.values())] += lack[list(roles.named)]
        self.injection[:, t] = injection
