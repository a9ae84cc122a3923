"""A gas network with line pack, simulated forward from a plan's injections, states and ratios."""

from collections.abc import Iterator
from math import inf

import numpy as np

from acnet.case.gas import GasNetwork
from acnet.case.line_pack import segment_ids
from acnet.case.plan import CLOSED, Plan
from acnet.case.record import Array
from acnet.verify.findings import BALANCE, LIMIT, amount
from acnet.verify.gas import RESIDUAL, GasState
from acnet.verify.gasflow import NO_SOLUTION, ROUNDS, Supplies, grouped, report_unreached, supply_more
from acnet.verify.graph import parts
from acnet.verify.reading import Columns, Given, filled
from acnet.verify.transient import Controls, Transient

_CLAIMS = {
    "pressure_bar": ("a pressure", "bar"),
    "flow_m3_per_h": ("a flow", "m³/h"),
    "inflow_m3_per_h": ("an inflow", "m³/h"),
    "outflow_m3_per_h": ("an outflow", "m³/h"),
    "line_pack_m3": ("a line pack", "m³"),
}


class LinePackFlow:
    """A supply whose flow the plan gives keeps that flow, and the pipes take up the difference.

    One whose flow is left open holds its node's pressure. With `balance`, so does one at a fixed pressure.
    """

    def __init__(self, whole: GasNetwork, gas: GasState, given: Given, balance: bool) -> None:
        self.whole, self.gas, self.given, self.balance = whole, gas, given, balance
        self.periods, self.hours, self.claimed = (
            gas.found.periods,
            gas.found.case.period_h,
            gas.pressure.copy(),
        )
        self.controls = Controls(np.full(gas.pressure.shape, np.nan), np.full(gas.flow.shape, np.nan))
        self.physics = Transient(gas, self.controls)
        self.stores = np.zeros(len(gas.ids), bool)  # the nodes at which a pipe holds gas
        self.stores[gas.start[self.physics.per_bar > 0]] = self.stores[gas.end[self.physics.per_bar > 0]] = (
            True
        )
        # The pressure at which a node is held, if it is. If nothing states it, it is as high as it may be.
        first = np.array([node.initial_pressure_bar for node in gas.network.nodes], dtype=float)[:, None]
        stated = filled(self.claimed, np.where(gas.lowest == gas.highest, gas.highest, first))
        self.is_stated, self.set_pressure = ~np.isnan(stated), filled(stated, gas.highest)
        self.holders: list[list[tuple[int, Supplies]]] = []  # by period, each held node with its supplies
        self.first = np.zeros(len(gas.arcs))  # what each pipe holds before the first period
        self.first[gas.is_pipe] = [pipe.initial_line_pack_m3 or 0.0 for pipe in gas.network.pipes]
        self._has_solution = True  # in the period at which the simulation has stopped
        self._find_controls()

    def _find_controls(self) -> None:
        gas, count = self.gas, len(self.gas.ids)
        known: dict[bytes, tuple[Array, Array, list[int]]] = {}
        for t in range(self.periods):
            is_open = gas.state[:, t] != CLOSED
            if (key := is_open.tobytes()) not in known:
                known[key] = self._layout(is_open)
            part, group, closing = known[key]
            self.controls.flow[closing, t] = np.nan if self.balance else gas.flow[closing, t]
            self.holders.append(list(self._holders(t, part, group)))
        # Gas can pass between two pipes if they are joined in any period.
        self.region = np.arange(count)
        for part, _, _ in known.values():
            storing = np.flatnonzero(self.stores)
            _, first, own = np.unique(part[storing], return_index=True, return_inverse=True)
            joined = parts(count, self.region[storing], self.region[storing[first][own]])
            self.region = joined[self.region]
        self.held_regions = {
            int(region)
            for t, holders in enumerate(self.holders)
            for part in [known[(gas.state[:, t] != CLOSED).tobytes()][0]]
            for region in self.region[self.stores & np.isin(part, part[[node for node, _ in holders]])]
        }

    def _layout(self, is_open: Array) -> tuple[Array, Array, list[int]]:
        """Each node's connected part, and its group of nodes that only valves and stations join.

        Also the valves and stations that close a loop within a group.
        """
        gas, count = self.gas, len(self.gas.ids)
        group, closing = np.arange(count), []
        for k in np.flatnonzero(is_open & ~gas.is_pipe).tolist():
            if (own := group[gas.start[k]]) == (other := group[gas.end[k]]):
                closing.append(k)
            group[group == other] = own
        return parts(count, gas.start[is_open], gas.end[is_open]), group, closing

    def _holders(self, t: int, part: Array, group: Array) -> Iterator[tuple[int, Supplies]]:
        """A part that stores nothing is in steady flow, so one of its nodes always holds its pressure."""
        gas, is_steady = self.gas, ~np.isin(part, part[self.stores])
        is_fixed = (gas.lowest == gas.highest)[:, 0]
        label = np.where(is_steady, -1 - part, group)
        free = grouped(
            [(node, lever) for node, lever in gas.supplies if self.balance or not lever.given[t]], label
        )
        for key in sorted({*free, *label[is_steady].tolist()}):
            nodes, supplies = np.flatnonzero(label == key), free.get(key, [])
            can_move = [lever for _, lever in supplies if lever.high[t] > lever.low[t]]
            if key < 0 or any(not lever.given[t] or is_fixed[nodes].any() for lever in can_move):
                is_supplied = np.isin(nodes, [node for node, _ in supplies])
                order = np.lexsort((~is_supplied, ~self.is_stated[nodes, t], ~is_fixed[nodes]))
                yield int(nodes[order[0]]), supplies

    def run(self) -> bool:
        """Say whether all periods have a solution. Those from the first that has none on are left NaN."""
        gas = self.gas
        gas.pressure, gas.flow = filled(self.claimed, gas.size()), np.nan_to_num(gas.flow)
        anchors = self._anchors()
        for _ in range(ROUNDS):
            for t, holders in enumerate(self.holders):
                nodes = [node for node, _ in holders]
                self.controls.pressure[nodes, t] = self.set_pressure[nodes, t]
            if not self.whole.has_first_state:
                self._choose_first_state(anchors)
            reached = self._forward()
            moved = self._share(reached)
            if not (self._lower(anchors, reached) or moved):
                break
        if reached < self.periods:
            if (count := int((gas.pressure[:, reached] < 0).sum())) and self._has_solution:
                report_unreached(gas, gas.pressure[:, reached], count, reached)
            else:
                gas.found.add("no_gas_solution", "gas network", NO_SOLUTION, reached)
            for values in (gas.pressure, gas.flow, gas.stored):
                values[:, reached:] = np.nan
        return reached == self.periods

    def _anchors(self) -> Array:
        """In each region where no supply holds a pressure, the node that sets the level of its line pack."""
        floating = self.stores & ~np.isin(self.region, list(self.held_regions))
        nodes = np.flatnonzero(floating) if not self.whole.has_first_state else np.zeros(0, int)
        nodes = nodes[np.lexsort((-self.gas.injection[nodes].sum(axis=1), ~self.is_stated[nodes, -1]))]
        return nodes[np.unique(self.region[nodes], return_index=True)[1]]

    def _choose_first_state(self, anchors: Array) -> None:
        """The one that the set points lead back to. With `balance`, the supplies make up the day's lack."""
        gas = self.gas
        gas.pressure[anchors, -1] = self.set_pressure[anchors, -1]
        for _ in range(ROUNDS):
            if (lacking := self.physics.periodic(anchors)) is None or not self._make_up(anchors, lacking):
                break
        self.first = self.physics.contents(gas.pressure)[:, -1]

    def _make_up(self, anchors: Array, lacking: Array) -> bool:
        gas, moved = self.gas, False
        for anchor, lack in zip(anchors.tolist(), lacking.tolist(), strict=True):
            if self.balance and abs(lack) > 1e-3 * BALANCE * gas.demand.mean():
                own = self.stores & (self.region == self.region[anchor])
                for t in range(self.periods):
                    part = parts(
                        len(own), *(ends[gas.state[:, t] != CLOSED] for ends in (gas.start, gas.end))
                    )
                    if supplies := [supply for supply in gas.supplies if part[supply[0]] in part[own]]:
                        supply_more(gas, supplies, t, lack)
                        moved = True
        return moved

    def _forward(self) -> int:
        """The number of periods that have a solution with no negative pressure."""
        gas, before = self.gas, self.first
        for t in range(self.periods):
            if t and np.isnan(self.claimed[:, t]).all() and self.whole.has_first_state:
                gas.pressure[:, t], gas.flow[:, t] = (
                    gas.pressure[:, t - 1],
                    gas.flow[:, t - 1],
                )  # a good start
            self._has_solution = self.physics.step(t, before)
            if not self._has_solution or gas.pressure[:, t].min() < -RESIDUAL:
                return t
            before = self.physics.contents(gas.pressure[:, t : t + 1])[:, 0]
        return self.periods

    def _share(self, reached: int) -> bool:
        """Let the supplies that hold a pressure give what it takes. Say whether any has moved."""
        gas, lack, moved = self.gas, self.gas.lack(), False
        for t, holders in enumerate(self.holders[:reached]):
            for node, supplies in holders:
                if supplies and abs(lack[node, t]) > 1e-3 * BALANCE * gas.demand[t]:
                    supply_more(gas, supplies, t, lack[node, t])
                    moved |= any(at != node for at, _ in supplies)  # which changes the flows
        return moved

    def _lower(self, anchors: Array, reached: int) -> bool:
        """Lower the pressures that nothing states, until no node of their region is above its limit."""
        gas, is_set = self.gas, ~np.isnan(self.controls.pressure)
        is_set[anchors, -1] = True
        part, excess = parts(len(gas.ids), gas.start, gas.end), np.zeros(len(gas.ids))
        np.maximum.at(excess, part, (gas.pressure - gas.highest)[:, :reached].max(axis=1, initial=0.0))
        step = np.minimum(excess[part][:, None], self.set_pressure - gas.lowest) * (is_set & ~self.is_stated)
        if lowers := bool((step > 0.1 * LIMIT * self.set_pressure).any()):
            self.set_pressure -= step
        return lowers

    def check(self) -> Plan:
        """Record every violation, and return the tables of the case's own nodes and arcs."""
        gas, state = self.gas, self.gas.check()
        contents, place = (
            self.physics.contents(gas.pressure),
            {p.id: k for k, p in enumerate(gas.network.pipes)},
        )
        state["gas_node"] = {node.id: state["gas_node"][node.id] for node in self.whole.nodes}
        segments, ends = state.pop("pipe", {}), np.zeros((len(self.whole.pipes), 2))
        for number, pipe in enumerate(self.whole.pipes):
            names = segment_ids(self.whole, pipe)
            own = [place[name] for name in names]
            inflow = gas.flow[own[0]] + gas.stored[own[0]] / 2
            outflow = gas.flow[own[-1]] - gas.stored[own[-1]] / 2
            state.setdefault("pipe", {})[pipe.id] = {
                "flow_m3_per_h": (inflow + outflow) / 2,
                "inflow_m3_per_h": inflow,
                "outflow_m3_per_h": outflow,
                "line_pack_m3": contents[own].sum(axis=0),
                "ratio": np.prod([segments[name]["ratio"] for name in names], axis=0),
                "residual": np.max([segments[name]["residual"] for name in names], axis=0),
            }
            ends[number] = self.first[own].sum(), contents[own, -1].sum()
        self._last_state(*ends.T)
        if not self.balance:
            self._claims(state)
        return state

    def _last_state(self, first: Array, last: Array) -> None:
        """No gas may be taken from the pipes that the rule for the last state does not allow."""
        found, pipes = self.gas.found, self.whole.pipes
        rule = (self.whole.final or "at_least_initial") if self.whole.has_first_state else "initial"
        if rule == "free" or np.isnan(last).any():
            return
        least_gain, most_gain = -BALANCE * self.hours * self.gas.demand.sum(), inf
        if rule == "initial":
            most_gain = -least_gain
        if not least_gain <= (gain := last.sum() - first.sum()) <= most_gain:
            word = "more" if gain > 0 else "less"
            text = f"the pipes end with {amount(abs(gain), 'm³')} {word} gas than they began with"
            found.add("line_pack", "gas network", text, None, first.sum(), last.sum(), "m³")
        elif rule != "total":
            gains = (last - first) / np.maximum(first, 1.0)
            for k in np.flatnonzero((np.abs(gains) if rule == "initial" else -gains) > LIMIT).tolist():
                element, amounts = f"pipe {pipes[k].id}", (amount(last[k], "m³"), amount(first[k], "m³"))
                text = f"{element} ends with a line pack of {amounts[0]}, and began with {amounts[1]}"
                found.add("line_pack", element, text, None, first[k], last[k], "m³")

    def _claims(self, state: Plan) -> None:
        """What the plan says of pressures, flows and contents must be what its set points lead to."""
        for table, rows in state.items():
            for name, row in rows.items():
                self._compare(table, name, self.given.row(table, name), row)

    def _compare(self, table: str, name: object, claimed: Columns, true: Columns) -> None:
        gas, element = self.gas, f"{table.replace('_', ' ')} {name}"
        for column in (column for column in _CLAIMS if column in claimed and column in true):
            (what, unit), said, real = _CLAIMS[column], claimed[column], true[column]
            size = gas.demand if unit == "m³/h" else np.abs(real)
            wrong = np.abs(said - real) > LIMIT * size
            if table == "pipe" and unit == "m³/h":  # near rest, no pressure tells two flows apart
                k = self.whole.pipe_constant(next(pipe for pipe in self.whole.pipes if pipe.id == name))
                drop = np.abs(said * np.abs(said) - real * np.abs(real)) / k**2
                wrong &= drop > 1e-3 * RESIDUAL * self.physics.bar_unit**2
            for t in np.flatnonzero(wrong)[:1].tolist():
                values = [gas.network.shown(x[t]) if unit == "bar" else x[t] for x in (said, real)]
                unit = gas.network.pressure_unit if unit == "bar" else unit
                text = (
                    f"the plan gives {element} {what} of {amount(values[0], unit)}, "
                    f"but its set points lead to {amount(values[1], unit)}"
                )
                gas.found.add("claimed_gas", element, text, t, values[1], values[0], unit)
