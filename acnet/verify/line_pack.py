"""A gas network with line pack, simulated forward from a plan's injections, states and ratios."""

from dataclasses import replace

import numpy as np

from acnet.case.gas import GasNetwork
from acnet.case.line_pack import segment_ids
from acnet.case.plan import Plan
from acnet.case.record import Array, Id
from acnet.verify.findings import BALANCE, LIMIT, amount
from acnet.verify.gas import RESIDUAL, GasState
from acnet.verify.gas_controls import Controls
from acnet.verify.gasflow import NO_SOLUTION, ROUNDS, grouped, report_unreached, supply_more
from acnet.verify.reading import Columns, Given, filled
from acnet.verify.transient import Transient

_CLAIMS = {
    "pressure_bar": ("a pressure", "bar"),
    "flow_m3_per_h": ("a flow", "m³/h"),
    "inflow_m3_per_h": ("an inflow", "m³/h"),
    "outflow_m3_per_h": ("an outflow", "m³/h"),
    "line_pack_m3": ("a line pack", "m³"),
}


class LinePackFlow:
    """`gas` has the network in segments, and `whole` is the case's own.

    With no first state, the simulation starts from the one that the set points lead back to. Where no supply
    holds a pressure, the level of that state is the plan's to choose, by what it has in its last period.
    """

    def __init__(self, whole: GasNetwork, gas: GasState, given: Given, balance: bool) -> None:
        self.whole, self.gas, self.given, self.balance = whole, gas, given, balance
        self.periods, self.hours = gas.found.periods, gas.found.case.period_h
        self.is_periodic, self.controls = not whole.has_first_state, Controls(gas, balance)
        self.physics = Transient(gas, self.controls)
        self.first = np.zeros(len(gas.arcs))  # what each pipe holds before the first period
        self.first[gas.is_pipe] = [pipe.initial_line_pack_m3 or 0.0 for pipe in gas.network.pipes]
        place = {pipe.id: k for k, pipe in enumerate(gas.network.pipes)}
        self._segments = {pipe.id: [place[name] for name in segment_ids(whole, pipe)] for pipe in whole.pipes}
        self._has_start: Array = ~np.isnan(gas.pressure.sum(axis=0))  # by period, for Newton's method
        self._ran_out = False  # of pressure, in the period at which the simulation has stopped

    def run(self) -> bool:
        """Say whether all periods have a solution. Those from the first that has none on are left NaN."""
        gas, controls = self.gas, self.controls
        self._follow_demand()
        anchors, level = controls.anchors(), controls.set_pressure[controls.is_stated]
        start = level.mean() if level.size else gas.size()
        gas.pressure = filled(gas.pressure, np.where(controls.is_stated, controls.set_pressure, start))
        gas.flow = np.nan_to_num(gas.flow)
        for rounds_left in reversed(range(ROUNDS)):
            reached, lacking = self._simulate(anchors)
            moved = self._share(reached)
            if not (
                rounds_left and (self._make_up(anchors, lacking) or moved or self._level(anchors, reached))
            ):
                break
        if self.is_periodic:
            reached = self._forward()
        if reached < self.periods:
            if self._ran_out:
                pressure = gas.pressure[: len(self.whole.nodes), reached]
                report_unreached(gas, pressure, max(int((pressure < 0).sum()), 1), reached)
            else:
                gas.found.add("no_gas_solution", "gas network", NO_SOLUTION, reached)
            for values in (gas.pressure, gas.flow, gas.stored):
                values[:, reached:] = np.nan
        return reached == self.periods

    def _follow_demand(self) -> None:
        """The supplies that the plan leaves open first share each period's demand, as in steady flow."""
        gas = self.gas
        for t, part in enumerate(self.controls.part.T):
            left_open = [(node, lever) for node, lever in gas.supplies if not lever.given[t]]
            for key, supplies in grouped(left_open, part).items():
                supply_more(gas, supplies, t, -gas.injection[part == key, t].sum())

    def _simulate(self, anchors: Array) -> tuple[int, Array]:
        """The number of periods that are solved, and what each anchor's region lacks in m³/h to end well."""
        gas, none = self.gas, np.zeros(len(anchors))
        if self.is_periodic:
            gas.pressure[anchors, -1] = self.controls.set_pressure[anchors, -1]
            lacking = self.physics.periodic(anchors)
            self.first = gas.contents(gas.pressure[:, -1:])[:, 0]
            self._has_start |= lacking is not None
            return (0, none) if lacking is None else (self.periods, lacking)
        reached, rule = self._forward(), self.whole.last_state_rule
        if reached < self.periods or rule == "free":
            return reached, none
        used = (self.first - gas.contents(gas.pressure[:, -1:])[:, 0]) / (self.periods * self.hours)
        lacking = np.array([used[self.controls.in_region(anchor)[gas.start]].sum() for anchor in anchors])
        return reached, lacking if rule == "initial" else np.maximum(lacking, 0.0)

    def _forward(self) -> int:
        """The number of periods that have a solution with no negative pressure."""
        gas, before = self.gas, self.first
        for t in range(self.periods):
            if t and not self._has_start[t]:
                gas.pressure[:, t], gas.flow[:, t] = gas.pressure[:, t - 1], gas.flow[:, t - 1]
            self._has_start[t] = is_solved = self.physics.step(t, before)
            self._ran_out = is_solved and gas.pressure[:, t].min() < -RESIDUAL
            if self._ran_out or not is_solved:
                return t
            before = gas.contents(gas.pressure[:, t : t + 1])[:, 0]
        return self.periods

    def _share(self, reached: int) -> bool:
        """Let the supplies that hold a pressure give what it takes. Say whether that changes the flows."""
        gas, lack, moved = self.gas, self.gas.lack(), False
        for t, holders in enumerate(self.controls.holders[:reached]):
            for node, supplies in holders:
                if supplies and abs(lack[node, t]) > 1e-3 * BALANCE * gas.demand[t]:
                    supply_more(gas, supplies, t, lack[node, t])
                    moved |= any(at != node for at, _ in supplies)
        return moved

    def _make_up(self, anchors: Array, lacking: Array) -> bool:
        """With `balance`, a region's supplies make up what it lacks, each by the room that it has."""
        gas, part, moved = self.gas, self.controls.part, False
        for anchor, lack in zip(anchors.tolist(), lacking.tolist(), strict=True):
            if not self.balance or abs(lack) <= 1e-3 * BALANCE * gas.demand.mean():
                continue
            own, room = part[self.controls.in_region(anchor)], np.zeros((len(gas.supplies), self.periods))
            is_joined = np.zeros(room.shape, bool)
            for k, (node, lever) in enumerate(gas.supplies):
                now = np.array([lever.moved.get(t, value) for t, value in enumerate(lever.value)])
                is_joined[k] = (own == part[node]).any(axis=0)
                room[k] = np.clip(lever.high - now if lack > 0 else now - lever.low, 0.0, None)
            room = np.where(is_joined, np.minimum(room, abs(lack) * self.periods), 0.0)
            if room.sum() < abs(lack) * self.periods:  # then they pass their limits, and are blamed for that
                room = room + is_joined * (abs(lack) * self.periods - room.sum()) / max(is_joined.sum(), 1)
            for k, t in np.argwhere(room).tolist():
                supply_more(gas, [gas.supplies[k]], t, lack * self.periods * room[k, t] / room.sum())
                moved = True
        return moved

    def _level(self, anchors: Array, reached: int) -> bool:
        """Move the set pressures that nothing states, and say whether any has moved.

        An anchor's goes to where its region holds what the plan says. Failing that, each is lowered until no
        node that it reaches is above its limit.
        """
        gas, controls = self.gas, self.controls
        is_open = controls.is_held & ~controls.is_stated
        part, excess = controls.part[:, :reached], np.zeros(gas.pressure.shape)
        np.maximum.at(excess, (part, np.arange(reached)), (gas.pressure - gas.highest)[:, :reached])
        excess = np.take_along_axis(excess, controls.part, axis=0).max(axis=1, keepdims=True)
        step = np.clip(controls.set_pressure - gas.lowest, 0.0, excess)
        for anchor in anchors[~controls.is_stated[anchors, -1]] if self.is_periodic and reached else ():
            is_open[anchor, -1], pipes = True, controls.in_region(anchor)[gas.start] & (gas.per_bar > 0)
            if not np.isnan(surplus := (self.first - self._claimed_last())[pipes].sum()):
                step[anchor, -1] = surplus / gas.per_bar[pipes].sum()
        if moves := bool((np.abs(step) > 0.01 * LIMIT * controls.set_pressure)[is_open].any()):
            controls.set_pressure -= step * is_open
        return moves

    def _claimed_last(self) -> Array:
        """By arc, an equal share of what the plan has in its pipe in the last period."""
        claimed = np.full(len(self.first), np.nan)
        for name, own in self._segments.items():
            claimed[own] = self.given.row("pipe", name).get("line_pack_m3", [np.nan])[-1] / len(own)
        return claimed

    def check(self) -> Plan:
        """Record every violation, and return the tables of the case's own nodes and arcs."""
        gas, known = self.gas, len(self.gas.found.violations)
        state = gas.check()
        self._blame_whole_pipes(known)
        contents, rows = gas.contents(gas.pressure), list(state.pop("pipe", {}).values())
        state["gas_node"] = {node.id: state["gas_node"][node.id] for node in self.whole.nodes}
        for name, own in self._segments.items():
            inflow = gas.flow[own[0]] + gas.stored[own[0]] / 2
            outflow = gas.flow[own[-1]] - gas.stored[own[-1]] / 2
            state.setdefault("pipe", {})[name] = {
                "flow_m3_per_h": (inflow + outflow) / 2,
                "inflow_m3_per_h": inflow,
                "outflow_m3_per_h": outflow,
                "line_pack_m3": contents[own].sum(axis=0),
                "ratio": np.prod([rows[k]["ratio"] for k in own], axis=0),
                "residual": np.max([rows[k]["residual"] for k in own], axis=0),
            }
        ends = self.first, contents[:, -1]
        self._last_state(*(np.array([held[own].sum() for own in self._segments.values()]) for held in ends))
        if not self.balance:
            leeway = self._flow_leeway()
            for table, named in state.items():
                for name, row in named.items():
                    self._compare(table, name, row, leeway)
        return state

    def _blame_whole_pipes(self, start: int) -> None:
        """From this violation on. Its message still says where in the pipe it is."""
        gas, found, owners = self.gas, self.gas.found, dict[str, str]()
        for name, own in self._segments.items():
            inside = [*map(gas.name, own), *(f"gas node {gas.ids[gas.end[k]]}" for k in own[:-1])]
            owners |= dict.fromkeys(inside, f"pipe {name}")
        violations = found.violations[start:]
        del found.violations[start:]
        seen = set()  # what leaves one segment enters the next, and is told once
        for old in violations:
            new = replace(old, element=owners.get(old.element, old.element))
            if (key := (new.kind, new.element, new.period, amount(new.value or 0.0, ""))) not in seen:
                seen.add(key)
                found.violations.append(new)
                found.quantities |= {new: found.quantities[old]} if old in found.quantities else {}

    def _last_state(self, first: Array, last: Array) -> None:
        """No gas may be taken from the pipes that the rule for the last state does not allow."""
        found, pipes, rule = self.gas.found, self.whole.pipes, self.whole.last_state_rule
        if rule == "free" or np.isnan(last).any():
            return
        # What the balances may miss, or in an idle network the round-off of the contents themselves.
        allowed = max(BALANCE * self.hours * self.gas.demand.sum(), 1e-3 * LIMIT * first.sum())
        gain = last.sum() - first.sum()
        if (abs(gain) if rule == "initial" else -gain) > allowed:
            word = "more" if gain > 0 else "less"
            text = f"the pipes end with {amount(abs(gain), 'm³')} {word} gas than they began with"
            found.add("line_pack", "gas network", text, None, first.sum(), last.sum(), "m³")
        elif rule != "total":
            gains = (last - first) / np.maximum(first, 1.0)
            for k in np.flatnonzero((np.abs(gains) if rule == "initial" else -gains) > LIMIT).tolist():
                element, amounts = f"pipe {pipes[k].id}", (amount(last[k], "m³"), amount(first[k], "m³"))
                text = f"{element} ends with a line pack of {amounts[0]}, and began with {amounts[1]}"
                found.add("line_pack", element, text, None, first[k], last[k], "m³")

    def _flow_leeway(self) -> Array:
        """By period. Near rest, no pressure decides the flow of a pipe, or of the arcs beside it."""
        gas, pipes = self.gas, self.gas.is_pipe
        flow, resistance = gas.flow[pipes], gas.resistance[pipes, None]
        unseen = 1e-3 * RESIDUAL * self.physics.bar_unit**2 / resistance
        return LIMIT * gas.demand + (np.sqrt(flow**2 + unseen) - np.abs(flow)).sum(axis=0)

    def _compare(self, table: str, name: Id, true: Columns, leeway: Array) -> None:
        """What the plan says of pressures, flows and contents must be what its set points lead to."""
        gas, element, claimed = self.gas, f"{table.replace('_', ' ')} {name}", self.given.row(table, name)
        for column in (column for column in _CLAIMS if column in claimed and column in true):
            (what, unit), said, real = _CLAIMS[column], claimed[column], true[column]
            wrong = np.abs(said - real) > LIMIT * np.abs(real) + (leeway if unit == "m³/h" else 0.0)
            for t in np.flatnonzero(wrong)[:1].tolist():
                values = [gas.network.shown(x[t]) if unit == "bar" else x[t] for x in (said, real)]
                unit = gas.network.pressure_unit if unit == "bar" else unit
                text = (
                    f"the plan gives {element} {what} of {amount(values[0], unit)}, "
                    f"but its set points lead to {amount(values[1], unit)}"
                )
                gas.found.add("claimed_gas", element, text, t, values[1], values[0], unit)
