"""A gas network under a plan: its states, flows and pressures, and the laws and limits they must keep."""

from collections.abc import Callable, Sequence
from math import inf

import numpy as np

from acnet.case.devices import CompressorMotor
from acnet.case.gas import ArcSetting, Compressor, GasArc, GasNetwork, Pipe, Station, Valve
from acnet.case.plan import ACTIVE, CLOSED, OPEN, Plan
from acnet.case.record import Array
from acnet.errors import listing
from acnet.verify.audit import LEAST_SIZE, Feed
from acnet.verify.findings import BALANCE, WHOLE, Findings, amount, demand_size
from acnet.verify.reading import Given, as_table, attribute, filled

RESIDUAL = 1e-6  # of the squared pressure at a pipe's higher end
STATES = {CLOSED: "closed", OPEN: "open", ACTIVE: "active"}


class GasState:
    """Values by node or arc, and period. They start as the plan's claims, with NaN where it makes none.

    With line pack, each pipe of `network` is one segment, and its flow is the mean of inflow and outflow.
    """

    def __init__(self, network: GasNetwork, feeds: Sequence[Feed], given: Given, found: Findings) -> None:
        self.motors = {str(motor.compressor): motor for motor in found.case.of(CompressorMotor)}
        self.network, self.found, self.arcs = network, found, network.arcs
        self.ids = [node.id for node in network.nodes]
        index = {key: k for k, key in enumerate(self.ids)}
        self.start = np.array([index[arc.from_node] for arc in self.arcs], dtype=int)
        self.end = np.array([index[arc.to_node] for arc in self.arcs], dtype=int)
        self.lowest, self.highest = (attribute(network.nodes, f"{x}_pressure_bar") for x in ("min", "max"))
        self.is_pipe = np.array([isinstance(arc, Pipe) for arc in self.arcs], dtype=bool)
        self.resistance = np.zeros(len(self.arcs))  # bar² for (m³/h)²
        self.resistance[self.is_pipe] = [network.pipe_constant(pipe) ** -2 for pipe in network.pipes]
        self.per_bar = np.zeros(len(self.arcs))  # m³ for each bar of a pipe's mean pressure
        if network.line_pack:
            self.per_bar[self.is_pipe] = [network.line_pack_constant(pipe) for pipe in network.pipes]
        self.injection, demand = np.zeros((len(index), given.periods)), np.zeros(given.periods)
        for feed in feeds:
            self.injection[index[feed.node]] += feed.amount
            demand += np.maximum(-feed.amount, 0.0)
        self.demand = demand_size(demand, 1.0)
        self.supplies = [(index[feed.node], feed.lever) for feed in feeds if feed.lever]
        self.pressure = given.matrix("gas_node", self.ids, "pressure_bar")
        self.flow, self.stated_ratio, stated = (
            self._read(given, c) for c in ("flow_m3_per_h", "ratio", "state")
        )
        self.state, ratio = np.full(stated.shape, OPEN), self.ratio()
        for k in np.flatnonzero(~self.is_pipe).tolist():
            self.state[k] = self._states(k, stated[k], filled(ratio[k], self.stated_ratio[k]))
        self.stored = np.zeros(stated.shape)  # in m³/h: what flows into a pipe less what flows out
        self.set_ratio = self._set_ratios(filled(ratio, self.stated_ratio))
        self.fuel_share, self.power_per_flow = np.zeros(stated.shape), np.zeros(stated.shape)
        for k, arc in enumerate(self.arcs):
            if isinstance(arc, Compressor):
                self._drive(k, arc)

    def _set_ratios(self, stated: Array) -> Array:
        """What the stations are set to. One that is active with no set point stays as near to 1 as it may."""
        ratios = np.ones(stated.shape)
        for k, arc in enumerate(self.arcs):
            if isinstance(arc, Station):
                own = np.where(np.abs(stated[k] - 1) < 0.1 * RESIDUAL, 1.0, stated[k])
                own = filled(own, min(max(1.0, arc.min_ratio), arc.max_ratio or inf))
                ratios[k] = np.where(self.state[k] == ACTIVE, own, 1.0)
        return ratios

    def _drive(self, k: int, compressor: Compressor) -> None:
        self.fuel_share[k] = compressor.fuel_share * (self.state[k] == ACTIVE)
        if compressor.needs_power:
            factor, exponent = self.network.power_law(compressor)
            self.power_per_flow[k] = factor * (self.set_ratio[k] ** exponent - 1)
            if str(compressor.id) not in self.motors:
                self.fuel_share[k] += self.power_per_flow[k] * self.network.fuel_m3_per_mwh(compressor)

    def motor_powers(self) -> dict[str, Array]:
        """By a motor's name, the power that its compressor needs it to draw."""
        return {
            motor.name: self.power_per_flow[k] * self.flow[k] / (arc.drive_efficiency or 1.0)
            for k, arc in enumerate(self.arcs)
            if isinstance(arc, Compressor) and (motor := self.motors.get(str(arc.id)))
        }

    def transport_costs(self) -> Array:
        """By arc, over the horizon."""
        prices = np.array([arc.price_per_m3 for arc in self.arcs])
        return self.found.case.period_h * prices * np.nansum(np.abs(self.flow), axis=1)

    def _read(self, given: Given, column: str) -> Array:
        values = np.full((len(self.arcs), given.periods), np.nan)
        for k, arc in enumerate(self.arcs):
            values[k] = given.row(arc.kind, arc.id).get(column, np.nan)
        return values

    def name(self, k: int) -> str:
        return f"{self.arcs[k].kind} {self.arcs[k].id}"

    def ratio(self) -> Array:
        with np.errstate(all="ignore"):
            return self.pressure[self.end] / np.where(self.pressure > 0, self.pressure, np.nan)[self.start]

    def size(self) -> Array:
        """By node, what a pressure near 0 is measured against: its limit, or the highest pressure."""
        return np.minimum(self.highest, np.nanmax(self.pressure, initial=1.0))

    def _states(self, k: int, stated: Array, ratio: Array) -> Array:
        """The plan's states, or else the allowed ones that fit its flows and pressures."""
        allowed = _allowed(self.arcs[k])
        idle, differs = np.abs(self.flow[k]) <= BALANCE * self.demand, np.abs(ratio - 1) > RESIDUAL
        natural = np.full(len(stated), allowed[0])
        if ACTIVE in allowed:
            natural[differs] = ACTIVE
        if CLOSED in allowed:
            natural[differs & idle] = CLOSED
        states = np.round(filled(stated, natural))
        for t in np.flatnonzero(~np.isnan(stated)).tolist():
            whole = abs(stated[t] - states[t]) <= WHOLE
            if not whole or states[t] not in STATES:
                text = f"{self.name(k)} has no state {amount(stated[t], '')}"
                self.found.add("gas_state" if whole else "integer", self.name(k), text, t, None, stated[t])
                states[t] = natural[t]
            elif states[t] not in allowed:
                text = f"{self.name(k)} cannot be {STATES[states[t]]}"
                self.found.add("gas_state", self.name(k), text, t, None, stated[t])
        return states

    def lack(self) -> Array:
        """By node and period, what leaves less what arrives."""
        return self.lack_at(slice(None), self.flow, self.stored)

    def lack_at(self, periods: slice, flow: Array, stored: Array) -> Array:
        """The same in some periods, with these flows."""
        lack = -self.injection[:, periods]
        np.add.at(lack, self.start, flow * (1 + self.fuel_share[:, periods]) + stored / 2)
        np.add.at(lack, self.end, -flow + stored / 2)
        return lack

    def contents(self, pressure: Array) -> Array:
        """By arc and period, what it holds in m³ at these pressures."""
        return self.per_bar[:, None] * (pressure[self.start] + pressure[self.end]) / 2

    def check(self) -> Plan:
        """Record every violation, and return the tables of nodes and arcs."""
        lack = self.lack()
        for k, t in np.argwhere(np.abs(lack) > BALANCE * self.demand):
            self.found.unbalanced("gas_balance", f"gas node {self.ids[k]}", t, lack[k, t], "m³/h")
        limits, size = (self.lowest, self.highest), self.size()
        self._pressures(lambda k: f"gas node {self.ids[k]}", "a pressure", self.pressure, limits, size)
        residual = self._residuals()
        self._flows()
        self._fittings()
        self._decisions()
        state: Plan = {"gas_node": as_table(self.ids, pressure_bar=self.pressure)}
        for k, (arc, ratio) in enumerate(zip(self.arcs, self.ratio(), strict=True)):
            row = {"flow_m3_per_h": self.flow[k], "ratio": ratio}
            row |= {"residual": residual[k]} if self.is_pipe[k] else {"state": self.state[k].astype(float)}
            if isinstance(arc, Compressor):
                row["fuel_m3_per_h"] = self.fuel_share[k] * self.flow[k]
                row |= {"power_mw": self._power(k, arc)} if arc.needs_power else {}
            state.setdefault(arc.kind, {})[arc.id] = row
        return state

    def _power(self, k: int, compressor: Compressor) -> Array:
        power = self.power_per_flow[k] * self.flow[k]
        most = inf if compressor.max_power_mw is None else compressor.max_power_mw
        size = np.nanmax(power, initial=LEAST_SIZE)
        self.found.within(
            "compressor_power", lambda _: self.name(k), "a power", power[None], (-inf, most), size, "MW"
        )
        return power

    def _pressures(
        self,
        name: Callable[[int], str],
        what: str,
        values: Array,
        limits: tuple[Array | float, Array | float],
        size: Array,
    ) -> None:
        self.found.within(
            "pressure", name, what, values, limits, size, self.network.pressure_unit, self.network.shown
        )

    def _residuals(self) -> Array:
        """Weymouth's law. An open valve or a bypass is a pipe with no resistance."""
        inlet, outlet = self.pressure[self.start] ** 2, self.pressure[self.end] ** 2
        drop = self.resistance[:, None] * self.flow * np.abs(self.flow)
        size = np.maximum(np.maximum(inlet, outlet), 1e-6 * self.size()[self.start] ** 2)
        residual = np.abs(inlet - outlet - drop) / size
        for k, t in np.argwhere((residual > RESIDUAL) & (self.state == OPEN)):
            ends = (self.network.shown(self.pressure[node[k], t]) for node in (self.start, self.end))
            between = " and ".join(amount(p, self.network.pressure_unit) for p in ends)
            kind, text = "open_pressure", f"{self.name(k)} is open, but its ends are at {between}"
            if self.is_pipe[k]:
                true = np.sign(inlet - outlet)[k, t] * np.sqrt(
                    abs(inlet[k, t] - outlet[k, t]) / self.resistance[k]
                )
                flows = amount(self.flow[k, t], "m³/h"), amount(true, "m³/h")
                kind, text = "weymouth", f"{self.name(k)} carries {flows[0]}, but {between} drive {flows[1]}"
            self.found.add(kind, self.name(k), text, t, RESIDUAL, residual[k, t])
        return residual

    def _flows(self) -> None:
        low, high = np.array([arc.flow_limits() for arc in self.arcs]).reshape(-1, 2).T[:, :, None]
        size = 0.1 * self.demand  # so that a limit of 0 holds as tightly as a balance does
        low = np.where(self.state == ACTIVE, np.maximum(low, 0.0), low)
        limits = np.where(self.state == CLOSED, 0.0, low), np.where(self.state == CLOSED, 0.0, high)
        flows = {"a flow": self.flow}
        if self.network.line_pack:
            of_pipes = np.where(self.is_pipe[:, None], self.flow, np.nan)
            flows = {"a flow": np.where(self.is_pipe[:, None], np.nan, self.flow)}
            flows |= {"an inflow": of_pipes + self.stored / 2, "an outflow": of_pipes - self.stored / 2}
        for what, values in flows.items():
            self.found.within("gas_flow", self.name, what, values, limits, size, "m³/h")

    def _decisions(self) -> None:
        """In each group, the states and flows must fit one of the decisions."""
        index = {(arc.kind, arc.id): k for k, arc in enumerate(self.arcs)}

        def fits(setting: ArcSetting) -> Array:
            k, sign = (
                index[setting.kind, setting.id],
                {"forward": 1, "backward": -1, None: 0}[setting.direction],
            )
            return np.isin(self.state[k], setting.states) & ~(sign * self.flow[k] < -BALANCE * self.demand)

        for group in self.network.decision_groups:
            fitting = [[fits(setting) for setting in decision.settings] for decision in group.decisions]
            for t in range(self.found.periods):
                misses = [
                    [
                        self.name(index[s.kind, s.id])
                        for s, fit in zip(d.settings, row, strict=True)
                        if not fit[t]
                    ]
                    for d, row in zip(group.decisions, fitting, strict=True)
                ]
                nearest = min(range(len(misses)), key=[len(names) for names in misses].__getitem__)
                if misses[nearest]:
                    text = (
                        f"no decision of group {group.id} allows these states and directions of flow; "
                        f"the nearest, {group.decisions[nearest].id}, differs at {listing(misses[nearest])}"
                    )
                    self.found.add("gas_state", f"decision group {group.id}", text, t)

    def _fittings(self) -> None:
        """The limits of active stations and closed valves."""

        def limit(name: str, missing: float) -> Array:
            return filled(np.array([getattr(arc, name, None) for arc in self.arcs], dtype=float), missing)[
                :, None
            ]

        inlet, outlet, size = self.pressure[self.start], self.pressure[self.end], self.size()[self.start]
        active = np.where(self.state == ACTIVE, 1.0, np.nan)
        ratio = outlet / np.maximum(inlet, 1e-9 * size) * np.where(outlet + inlet > 0, active, np.nan)
        limits = limit("min_ratio", -inf), limit("max_ratio", inf)
        self.found.within("ratio", self.name, "a pressure ratio", ratio, limits, 1.0, "")
        least, most = limit("min_inlet_pressure_bar", -inf), limit("max_outlet_pressure_bar", inf)
        self._pressures(self.name, "an inlet pressure", inlet * active, (least, inf), size)
        self._pressures(self.name, "an outlet pressure", outlet * active, (-inf, most), size)
        valves = np.array([isinstance(arc, Valve) for arc in self.arcs], dtype=bool)[:, None]
        drop = np.where(valves & (self.state == CLOSED), np.abs(inlet - outlet), (inlet - outlet) * active)
        limits, shown = (limit("min_drop_bar", -inf), limit("max_drop_bar", inf)), self.network.shown
        unit = self.network.pressure_unit.removesuffix("g")
        self.found.within(
            "pressure_drop",
            self.name,
            "a pressure drop",
            drop,
            limits,
            size,
            unit,
            lambda x: shown(x) - shown(0),
        )


def _allowed(arc: GasArc) -> list[int]:
    """The states that a valve or station may take. The first is how it stands."""
    if isinstance(arc, Station):
        return [OPEN] * arc.can_bypass + [ACTIVE] + [CLOSED] * arc.can_close
    assert isinstance(arc, Valve)
    return {"open": [OPEN], "closed": [CLOSED], "decide": [OPEN, CLOSED]}[arc.state]
