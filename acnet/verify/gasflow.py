"""Finds the gas flows and pressures that follow from a plan's injections, states and ratios."""

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from acnet.case.plan import CLOSED
from acnet.case.record import Array
from acnet.errors import listing
from acnet.verify.audit import Lever, share
from acnet.verify.findings import BALANCE
from acnet.verify.gas import GasState
from acnet.verify.graph import incidence, parts
from acnet.verify.reading import filled

ACCURACY = 1e-12  # of the demand, and of the highest squared pressure
ITERATIONS = 100  # a flow that tends to 0 only halves in each
ROUNDS = 30  # of sharing out compressor fuel and lowering a free reference pressure
LEAST_SLOPE = 1e-9  # keeps a step finite in loops that have no resistance or no flow
NO_SOLUTION = "no gas flow was found that fits the plan's states and pressure ratios"

Supplies = list[tuple[int, Lever]]


def complete(gas: GasState, balance: bool) -> bool:
    """Fill in what the plan leaves open, or with `balance` everything. Say whether all periods solve."""
    solved, lack = True, gas.lack()
    for t in range(gas.found.periods):
        free = [(node, lever) for node, lever in gas.supplies if balance or not lever.given[t]]
        flow, pressure = gas.flow[:, t].copy(), gas.pressure[:, t].copy()
        if not (balance or np.isnan(flow).any() or np.isnan(pressure).any()):
            for node, here in grouped(free, np.arange(len(pressure))).items():
                supply_more(gas, here, t, lack[node, t])
        elif not Simulation(gas, t, free).run():
            solved = False
        elif not balance:  # what the plan does claim must fit the rest
            gas.flow[:, t] = filled(flow, gas.flow[:, t])
            gas.pressure[:, t] = filled(pressure, gas.pressure[:, t])
    return solved


def grouped(supplies: Supplies, label: Array) -> dict[int, Supplies]:
    groups = defaultdict(list)
    for node, lever in supplies:
        groups[int(label[node])].append((node, lever))
    return groups


def supply_more(gas: GasState, supplies: Supplies, t: int, more: float) -> None:
    before = [lever.moved.get(t, lever.value[t]) for _, lever in supplies]
    levers = [lever for _, lever in supplies]
    share(levers, t, more + sum(before) - sum(lever.value[t] for lever in levers))
    for (node, lever), old in zip(supplies, before, strict=True):
        gas.injection[node, t] += lever.moved[t] - old


def report_unreached(gas: GasState, pressure: Array, count: int, t: int) -> None:
    """The `count` nodes of the lowest pressure have none at all."""
    nodes = [gas.ids[k] for k in np.argsort(pressure)[:count]]
    text = f"the gas cannot reach gas node {listing(nodes)}: the pressure runs out on the way"
    gas.found.add("no_gas_solution", f"gas node {nodes[0]}", text, t)


class Simulation:
    """One period. Flows are in shares of the demand, and squared pressures in shares of the highest."""

    def __init__(self, gas: GasState, t: int, free: Supplies) -> None:
        self.gas, self.t, count = gas, t, len(gas.ids)
        self.arcs = arcs = np.flatnonzero(gas.state[:, t] != CLOSED)
        start, end = gas.start[arcs], gas.end[arcs]
        self.part = parts(count, start, end)
        self.free = grouped(free, self.part)
        self.references = self._references()
        self.others = np.setdiff1d(np.arange(count), self.references)
        self.flow_unit, self.square_unit = gas.demand[t], gas.highest.max(initial=0.0) ** 2
        self.resistance = gas.resistance[arcs] * self.flow_unit**2 / self.square_unit
        self.drops = incidence(count, start, end, gas.set_ratio[arcs, t] ** 2)
        self.outflows = incidence(count, start, end, 1 + gas.fuel_share[arcs, t]).T.tocsr()
        self.flow = np.nan_to_num(gas.flow[arcs, t]) / self.flow_unit
        self.square = filled(gas.pressure[:, t], gas.highest[:, 0]) ** 2 / self.square_unit

    def _references(self) -> Array:
        """In each part, the node that fixes the pressure: a supply, best one whose pressure is given."""
        gas, supplied = self.gas, np.zeros(len(self.part), dtype=bool)
        supplied[[node for node, lever in gas.supplies if lever.high[self.t] > 0]] = True
        known = ~np.isnan(gas.pressure[:, self.t])
        order = np.lexsort((-gas.highest[:, 0], -gas.injection[:, self.t], ~known, ~supplied))
        return order[np.unique(self.part[order], return_index=True)[1]]

    def run(self) -> bool:
        gas, t = self.gas, self.t
        self._share(-np.bincount(self.part, gas.injection[:, t]))
        solved = self._newton(least_flow=0.1)
        for _ in range(ROUNDS):
            lack = (self.flow_unit * (self.outflows @ self.flow) - gas.injection[:, t])[self.references]
            if not (solved and (self._share(lack) or self._lower())):
                break
            solved = self._newton()
        gas.flow[:, t] = 0.0 if solved else np.nan
        gas.flow[self.arcs, t] += self.flow * self.flow_unit
        reached = solved & (self.square >= -ACCURACY)
        gas.pressure[:, t] = np.where(reached, np.sqrt(np.abs(self.square) * self.square_unit), np.nan)
        if not solved:
            gas.found.add("no_gas_solution", "gas network", NO_SOLUTION, t)
        elif not reached.all():
            report_unreached(gas, self.square, (~reached).sum(), t)
        return bool(reached.all())

    def _share(self, lack: Array) -> bool:
        """Let the free supplies of each part make up its lack. Say whether any moved."""
        short = [part for part in self.free if abs(lack[part]) > 1e-3 * BALANCE * self.flow_unit]
        for part in short:
            supply_more(self.gas, self.free[part], self.t, lack[part])
        return bool(short)

    def _lower(self) -> bool:
        """Lower the references that the plan leaves open until no node is above its limit."""
        gas, references, excess = self.gas, self.references, np.zeros(len(self.references))
        np.maximum.at(excess, self.part, self.square - gas.highest[:, 0] ** 2 / self.square_unit)
        room = self.square[references] - gas.lowest[references, 0] ** 2 / self.square_unit
        step = np.minimum(excess, room) * np.isnan(gas.pressure[references, self.t])
        self.square[references] -= step
        return bool((step > 1e-9).any())

    def _newton(self, least_flow: float = 0.0) -> bool:
        """`least_flow` is what the first step takes each pipe to carry, as one at rest has no slope."""
        injection, others = self.gas.injection[:, self.t] / self.flow_unit, self.others
        drops, outflows = self.drops[:, others], self.outflows[others]
        for _ in range(ITERATIONS):
            law = self.drops @ self.square - self.resistance * self.flow * np.abs(self.flow)
            error = np.concatenate([law, outflows @ self.flow - injection[others]])
            if np.abs(error).max(initial=0.0) <= ACCURACY * np.abs(self.square).max(initial=1.0):
                return True
            slope = np.maximum(2 * self.resistance * np.maximum(np.abs(self.flow), least_flow), LEAST_SLOPE)
            jacobian = sparse.block_array(
                [[sparse.diags_array(-slope), drops], [outflows, None]], format="csc"
            )
            try:
                step = splu(jacobian).solve(-error)
            except RuntimeError:  # singular
                return False
            self.flow, least_flow = self.flow + step[: len(slope)], 0.0
            self.square[others] += step[len(slope) :]
        return False
