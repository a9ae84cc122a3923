"""A plan's AC power flow: who holds which voltage, who takes up the difference, and what is left over."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from math import isnan

import numpy as np

from acnet.case.record import Array, Id, series
from acnet.errors import listing
from acnet.verify.audit import Lever, Port, share
from acnet.verify.findings import BALANCE, VOLTAGE, Findings, amount, demand_size
from acnet.verify.newton import MANY, Admittances, Newton, NodeInjections
from acnet.verify.reading import Given, filled
from acnet.verify.topology import Topology, alike

Levers = list[tuple[int, Lever]]  # each with its bus
_AT_ONCE = 500_000  # elements times periods, so that a year needs no more memory than its results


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
        self.held: dict[int, tuple[int, Array]] = {}  # the bus whose voltage a device holds, and at what
        self.claimed = np.full(net.count, np.nan)  # the plan's voltage, where a device could hold it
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
                    self.held[node] = bus, port.hold
                holders[node].append((bus, q))
            elif q.low[t] < q.high[t] and not balance:
                self.claimed[node] = claimed_vm[bus] / scale[bus]
            self.named.setdefault(node, bus)
        slack = {}
        for node, ports in at_source.items():
            slack[node], reactive = _slack(ports, t)
            holders[node] += [x for x in reactive if not any(x[1] is lever for _, lever in holders[node])]
        self.p, self.q = _free(slack, t, balance), _free(holders, t, balance)

    def needed(self, slack: Array) -> Array:
        """The nodes whose voltage has to be held, as their reactive power is not given."""
        held = slack.copy()
        held[list(self.q)] = True
        return held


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


def source_levers(ports: Sequence[Port], t: int, balance: bool) -> list[list[Lever]]:
    """Of the ports at one source, the active and the reactive levers that are free to balance it."""
    both = _slack([(0, port) for port in ports], t)
    return [[lever for _, lever in levers if balance or not lever.given[t]] for levers in both]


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
        self._prepare(topology, ports, given, balance, found)
        for periods in topology.groups():
            self._solve_group(np.array(periods))
        for values in (self.injection, self.s_from, self.s_to):
            values[:, ~self.solved] = complex(np.nan, np.nan)

    def _prepare(
        self, topology: Topology, ports: Sequence[Port], given: Given, balance: bool, found: Findings
    ) -> None:
        self.topology, self.balance, self.found = topology, balance, found
        self.start = given.start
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
        self.claimed_flows = [
            given.matrix("branch", topology.branch_ids, c) for c in ("p_from_mw", "q_from_mvar")
        ]

    def _add_up(self, ports: Sequence[Port]) -> None:
        shape = self.claimed_vm.shape
        self.s, self.s_i, self.s_z = (np.zeros(shape, dtype=complex) for _ in range(3))
        drawn, sizes, count = np.zeros(shape[1]), np.zeros(shape[1]), 1 + _AT_ONCE // shape[1]
        for some in (ports[first : first + count] for first in range(0, len(ports), count)):
            each = np.zeros((len(some), shape[1]), dtype=complex)
            buses = np.array([self.topology.index[port.bus] for port in some], dtype=int)
            for name in ("s", "s_i", "s_z"):
                if rows := [k for k, port in enumerate(some) if getattr(port, name) is not None]:
                    values = np.array([getattr(some[k], name) for k in rows], dtype=complex)
                    np.add.at(getattr(self, name), buses[rows], values)
                    each[rows] += values
            drawn, sizes = drawn + np.maximum(-each.real, 0).sum(axis=0), sizes + np.abs(each).sum(axis=0)
        self.demand = demand_size(drawn, 0.01 * self.base)
        self.size_pu = max(self.demand.max(), sizes.max() / 2) / self.base

    def _solve_group(self, periods: Array) -> None:
        net = Admittances(self.topology, periods[0], self.size_pu)
        newton, last = Newton(net), None
        for part in np.array_split(periods, 1 + len(periods) * len(self.s) // _AT_ONCE):
            for same in self._same_roles(net, part) if len(part) >= MANY else ():
                self._solve_together(newton, same)
            for t in part[~self.solved[part]].tolist():
                if (u := self._solve_period(newton, t, last)) is not None:
                    last = u
            self._branch_flows(net, part)

    def _branch_flows(self, net: Admittances, periods: Array) -> None:
        v, (p, q) = self.v[:, periods], (np.nan_to_num(part[:, periods]) for part in self.claimed_flows)
        flows = net.flows(v, self.injection[:, periods] / self.base, (p + 1j * q) / self.base)
        self.s_from[:, periods], self.s_to[:, periods] = (self.base * s for s in flows)
        across = np.angle(v[net.start] * np.conj(v[net.end] * net.turns[:, None])) + net.shift[:, None]
        self.angle[:, periods] = np.where(net.closed[:, None], np.degrees(across), np.nan)

    def _same_roles(self, net: Admittances, periods: Array) -> list[Array]:
        """The larger sets of periods in which the same devices hold voltages and balance the sources."""
        marks, at_sources = (
            [np.zeros(len(periods), dtype=bool)],
            set(net.node[self.topology.sources].tolist()),
        )
        for bus, port in self.controls:
            if port.hold is not None or net.node[bus] in at_sources:
                marks += [] if port.hold is None else [np.isnan(port.hold[periods])]
                for lever in filter(None, (port.p, port.q)):
                    marks += [
                        lever.active[periods],
                        lever.given[periods],
                        lever.low[periods] < lever.high[periods],
                    ]
        return [periods[same] for same in alike(np.array(marks)) if len(same) >= MANY]

    def _solve_together(self, newton: Newton, periods: Array) -> None:
        """Settle the periods that balance and bear out the plan's voltages. The others are solved alone."""
        net, first = newton.network, int(periods[0])
        roles = Roles(
            net, self.topology.sources, self.controls, first, self.claimed_vm[:, first], self.balance
        )
        if isinstance(flows := self.problem(net, roles, periods), str):
            return
        flows.vm[~roles.needed(flows.slack)] = np.nan
        u = newton.solve_many(flows, None if self.start is None else net.by_node(self.start[:, periods]))
        v, sound = net.voltages(u), ~np.isnan(u[0])
        sound &= ~(np.abs(self._unmet(net, flows, roles, u)) > BALANCE * self.demand[periods]).any(
            axis=(0, 1)
        )
        for bus, port in self.controls:
            if port.insists and port.hold is not None:
                sound &= ~(np.abs(np.abs(v[bus]) - port.hold[periods]) > VOLTAGE)
        if not self.balance:
            sound &= ~(np.abs(self._off_claims(v, periods)) > VOLTAGE).any(axis=(0, 1))
        self._settle(net, flows.at(sound), roles, u[:, sound], periods[sound])

    def _solve_period(self, newton: Newton, t: int, last: Array | None) -> Array | None:
        net = newton.network
        roles = Roles(net, self.topology.sources, self.controls, t, self.claimed_vm[:, t], self.balance)
        if isinstance(flows := self.problem(net, roles, np.array([t])), str):
            self._unsolved(flows, t)
            return None
        flow = flows.at(0)
        known = self._claimed(net, t) if self.start is None else net.by_node(self.start[:, t])
        hints = [known, *([] if last is None else [last])]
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
        self._settle(net, flows, roles, best[0][:, None], np.array([t]))
        return best[0]

    def _unsolved(self, reason: str, t: int) -> None:
        self.found.add("no_ac_solution", "grid", f"no AC solution was found for the plan: {reason}", t)

    def problem(self, net: Admittances, roles: Roles, periods: Array) -> NodeInjections | str:
        """Or why these periods can have no solution."""
        if len(net.shorted):
            names = listing([self.topology.branch_ids[k] for k in net.shorted])
            return f"branch {names} form a loop with no impedance whose ratios disagree"
        slack, scale = np.zeros(net.count, dtype=bool), np.abs(net.factor)[:, None]
        firm, va = np.full((net.count, len(periods)), np.nan), np.zeros((net.count, len(periods)))
        for node, (bus, hold) in roles.held.items():
            firm[node] = hold[periods] / scale[bus]
        fixed: dict[int, tuple[Id, Array]] = {}
        for source, bus in zip(self.topology.grid.sources, self.topology.sources, strict=True):
            node, vm, angle = (
                net.node[bus],
                series(source.vm_pu, len(self.solved))[periods],
                np.radians(source.va_degree),
            )
            if not source.holds_voltage:
                vm = filled(self.claimed_vm[bus, periods], filled(firm[node] * scale[bus], vm))
            if not source.holds_angle:
                angle = filled(self.claimed_va[bus, periods], angle)
            slack[node], firm[node], va[node] = True, vm / scale[bus], angle - np.angle(net.factor[bus])
            other, u = fixed.setdefault(node, (source.bus, own := firm[node] * np.exp(1j * va[node])))
            if np.abs(u - own).max() > VOLTAGE:
                return f"the sources at bus {other} and {source.bus} differ, with no impedance between them"
        parts = (part[:, periods] * scale**k for k, part in enumerate((self.s, self.s_i, self.s_z)))
        s, s_i, s_z = np.hsplit(net.gather @ np.hstack(list(parts)) / self.base, 3)
        return NodeInjections(s, s_i, s_z, slack, firm, va, self.demand[periods] / self.base)

    def _choices(self, roles: Roles, flow: NodeInjections) -> list[Array]:
        """The voltages to hold, to be tried in turn.

        Near the limit of a meshed grid, voltages are ill-conditioned in the reactive powers; across small
        impedances it is the other way round. A plan that holds in either form is a solution.
        """
        most, needed = filled(flow.vm, roles.claimed), roles.needed(flow.slack)
        return [most, np.where(needed, most, np.nan)] if (~needed & ~np.isnan(most)).any() else [most]

    def _claimed(self, net: Admittances, t: int) -> Array:
        return net.by_node(self.claimed_vm[:, t] * np.exp(1j * self.claimed_va[:, t]))

    def _lack(self, net: Admittances, flow: NodeInjections, u: Array) -> Array:
        """By node, in MVA, what must be delivered on top of the set points."""
        return self.base * (net.outflow(u) - flow.injection(np.abs(u)))

    def _unmet(self, net: Admittances, flow: NodeInjections, roles: Roles, u: Array) -> Array:
        """The active and the reactive power that each node lacks, and that no device there may make up."""
        lack = self._lack(net, flow, u)
        p, q = (lack.real.T * flow.slack).T, lack.imag * ~np.isnan(flow.vm)
        p[list(roles.p)], q[list(roles.q)] = 0.0, 0.0
        return np.array([p, q])

    def _off_claims(self, v: Array, t: int | Array) -> Array:
        """By how much each bus's magnitude, and its angle, is above what the plan claims."""
        return np.array(
            [np.abs(v) - self.claimed_vm[:, t], np.angle(v * np.exp(-1j * self.claimed_va[:, t]))]
        )

    def _leftovers(self, net: Admittances, flow: NodeInjections, roles: Roles, u: Array, t: int) -> Findings:
        found, ids = Findings(self.found.case), self.topology.bus_ids
        p, q = self._unmet(net, flow, roles, u)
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
        rise, turn = self._off_claims(v, t)
        for error, claimed, scale, unit in (
            (rise, self.claimed_vm[:, t], 1.0, "pu"),
            (turn, self.claimed_va[:, t], 180 / np.pi, "degrees"),
        ):
            if (np.abs(error) > VOLTAGE).any():
                k = np.nanargmax(np.abs(error))
                element = f"bus {self.topology.bus_ids[k]}"
                said = scale * claimed[k]
                true = scale * (claimed[k] + error[k])
                text = f"{element} is at {amount(true, unit)}, but the plan says {amount(said, unit)}"
                found.add("claimed_voltage", element, text, t, said, true, unit)
                return

    def _settle(self, net: Admittances, flows: NodeInjections, roles: Roles, u: Array, t: Array) -> None:
        """Take the voltages of these periods, move the free levers, and book what each bus really injects."""
        self.solved[t], self.v[:, t] = True, net.voltages(u)
        lack, vm = self._lack(net, flows, u), np.nan_to_num(np.abs(self.v[:, t]))
        injection, periods = self.s[:, t] + vm * (self.s_i[:, t] + vm * self.s_z[:, t]), t.tolist()
        for free, unit, amounts in ((roles.p, 1, lack.real.copy()), (roles.q, 1j, lack.imag.copy())):
            for node, here in free.items():
                levers = [lever for _, lever in here]
                for period, extra in zip(periods, amounts[node].tolist(), strict=True):
                    share(levers, period, extra, from_lowest=unit == 1j)
                lack[node] -= unit * amounts[node]
                for bus, lever in here:
                    injection[bus] += unit * ([lever.moved[period] for period in periods] - lever.value[t])
        injection[list(roles.named.values())] += lack[list(roles.named)]
        self.injection[:, t] = injection
