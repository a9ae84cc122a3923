"""Models in which limits, or demand, give way at a price. Their least price explains an infeasible case.

Many bounds in the model follow from the case's limits. So the model is built on a case with wide limits,
and the true ones are then added, each with a slack.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pyomo.core as pyo

from acnet.case.case import Case
from acnet.case.devices import KINDS, Device, GasLoad, GasSupply, HeatLoad, HeatPump, Load
from acnet.case.gas import GasNetwork
from acnet.case.grid import Branch, Grid
from acnet.case.heat import LIMITS, WATER_C, HeatNetwork, HeatNode, HeatPipe
from acnet.case.record import as_profile, series
from acnet.model.block import Expr, Key, limit, total
from acnet.model.build import Model
from acnet.model.line_pack import last_gains
from acnet.model.relations import Circle, UnbalancedFlow
from acnet.multiphase.limits import GridLimits
from acnet.multiphase.network import Wiring

_WIDER = 10.0  # times a rating or a flow limit
_LEAST_SHARE = 1e-3  # of the squared demand: a lower rating weighs no more than this one
_VOLTAGES = 0.5, 1.5
_LEAST_BAR = 1.02  # just above the atmosphere, so that no gauge pressure is negative
_HIGHER = 3.0  # times a highest pressure
_HOTTER_K = 80.0  # than a highest temperature
_DEARER = 10.0  # a pipe's highest pressure and a device's limits are the last to be passed
_RATINGS = ("max_i_from_pu", "max_i_to_pu", "max_s_mva")
_SET_POINTS = ("p_mw", "q_mvar", "heat_mw", "flow_m3_per_h", "offtake_mw", "e_mwh", "volume_m3")
_RULES = (
    "least",
    "most",
    "least_q",
    "most_q",
    "ramp_up",
    "ramp_down",
    "stop_ramp",
    "departure",
    "final_level",
)


def with_wide_limits(case: Case) -> Case:
    return case.replace(
        grid=case.grid and _wide_grid(case, case.grid),
        gas=case.gas and _wide_gas(case.gas),
        heat=case.heat and _wide_heat(case, case.heat),
    )


def _wide_grid(case: Case, grid: Grid) -> Grid:
    """A rating may be far too low, as from a slip of its unit, so each is widened beyond the whole demand."""
    low, high = _VOLTAGES
    buses = (b.replace(min_vm_pu=min(b.min_vm_pu, low), max_vm_pu=max(b.max_vm_pu, high)) for b in grid.buses)
    if grid.unbalanced:  # no bound in its model follows from the other limits, so they are left out
        buses = (bus.replace(max_unbalance_percent=None) for bus in buses)
        return grid.replace(buses=tuple(buses), branches=tuple(map(_unrated, grid.branches)))
    mva = sum(np.hypot(load.p_mw, load.q_mvar).max() for load in case.of(Load))
    least = dict(zip(_RATINGS, (mva / grid.base_mva, mva / grid.base_mva, mva), strict=True))
    branches = (
        b.replace(**{name: _WIDER * max(own, least[name]) for name in _RATINGS if (own := getattr(b, name))})
        for b in grid.branches
    )
    return grid.replace(buses=tuple(buses), branches=tuple(branches))


def _unrated(branch: Branch) -> Branch:
    assert branch.conductors
    conductors = branch.conductors.model_copy(update={"max_neutral_a": None})
    return branch.model_copy(update={**dict.fromkeys(_RATINGS), "conductors": conductors})


def _wide_gas(gas: GasNetwork) -> GasNetwork:
    nodes = (
        n.replace(
            initial_pressure_bar=gas.first_pressure(n),
            min_pressure_bar=min(n.min_pressure_bar, _LEAST_BAR),
            max_pressure_bar=_HIGHER * n.max_pressure_bar,
        )
        for n in gas.nodes
    )
    pipes = (pipe.replace(min_flow_m3_per_h=None, max_flow_m3_per_h=None) for pipe in gas.pipes)
    compressors = (compressor.replace(max_power_mw=None) for compressor in gas.compressors)
    final = "free" if gas.has_first_state else gas.final
    return gas.replace(nodes=tuple(nodes), pipes=tuple(pipes), compressors=tuple(compressors), final=final)


def _wide_heat(case: Case, heat: HeatNetwork) -> HeatNetwork:
    """Water may be nearly as cold as the ground. Where a cop follows the temperature, it stays positive."""
    periods = case.periods
    coldest = np.maximum(series(heat.ground_temperature_c, periods) + 1.0, WATER_C[0])

    def wide(node: HeatNode) -> HeatNode:
        following = [unit for unit in case.of(HeatPump) if unit.cop is None and unit.heat_node == node.id]
        low, high = heat.feed_limits(node, periods)
        high = high + _HOTTER_K * all(unit.cop_at(high + _HOTTER_K).min() > 0 for unit in following)
        high = np.minimum(high, WATER_C[1])
        least = np.minimum(heat.return_limits(node, periods)[0], coldest)
        ends = as_profile(low) if following else None, *map(as_profile, (high, least, high))
        return node.replace(**dict(zip(LIMITS, ends, strict=True)))

    def wider(pipe: HeatPipe) -> HeatPipe:
        low, high = heat.free_limits(pipe)
        return pipe.replace(min_mass_flow_kg_per_s=low / _WIDER, max_mass_flow_kg_per_s=_WIDER * high)

    pipes = tuple(map(wider, heat.pipes)) if heat.is_free else heat.pipes
    return heat.replace(nodes=tuple(map(wide, heat.nodes)), pipes=pipes, **dict.fromkeys(LIMITS))


def with_shedding(case: Case) -> Case:
    """Every demand can go unserved, and the gas that it would have drawn need not be taken."""

    def yielding(device: Device) -> Device:
        if isinstance(device, GasSupply):
            return device.replace(min_flow_m3_per_h=0.0)
        price = _shed_price(device)
        return device.replace(**{price: 0.0}) if price else device

    return case.replace(devices=tuple(map(yielding, case.devices)))


def firm_demands(case: Case) -> Iterator[tuple[Device, str]]:
    """The demands that `with_shedding` makes sheddable, each with its column."""
    for device in filter(_shed_price, case.devices):
        yield device, "shed_m3_per_h" if isinstance(device, GasLoad) else "shed_mw"


def _shed_price(device: Device) -> str | None:
    if isinstance(device, GasLoad):
        return "shed_price_per_m3" if device.shed_price_per_m3 is None else None
    if vars(device).get("candidate"):  # it need not be built, so it is no firm demand
        return None
    can = isinstance(device, HeatLoad | Load) and device.shed_price_per_mwh is None
    return "shed_price_per_mwh" if can else None


def unserved(case: Case, model: Model) -> Expr:
    """In MW, of a model of `with_shedding(case)`. Gas counts by its energy."""
    columns, energy = model.scenarios[0].system.columns, case.gas.energy_mwh_per_m3 if case.gas else 0.0
    return total(
        (1.0 if column == "shed_mw" else energy) * total(columns[device.kind][device.name][column])
        for device, column in firm_demands(case)
    )


class Excess:
    """The sum of the shares by which a model of `with_wide_limits(case)` passes the case's own limits."""

    def __init__(self, case: Case, model: Model, *, of_devices: bool) -> None:
        self.model, self.system, self._parts = model, model.scenarios[0].system, list[Expr]()
        if unbalanced := model.scenarios[0].unbalanced:
            limits = GridLimits(Wiring(case))
            for flow in unbalanced.flows:
                self._phases(flow, limits)
        elif case.grid:
            self._grid(case.grid)
        if case.gas:
            self._gas(case.gas)
        if case.heat:
            self._heat(case.heat)
        if of_devices:
            self._set_points()
            self._rules()
        self.total = total(self._parts)

    def _slack(self, key: Key, weight: float) -> Expr:
        self._parts.append(weight * (slack := self.model.block.var("excess", key, 0.0)))
        return slack

    def _soft(
        self,
        key: Key,
        x: Expr,
        ends: tuple[float | None, float | None],
        size: float,
        weights: tuple[float, float],
    ) -> None:
        for sign, end, weight in zip((-1, 1), ends, weights, strict=True):
            if end is not None and abs(end) < float("inf"):
                slack = self._slack((*key, sign), weight)
                self.model.block.require("soft", (*key, sign), sign * (x - end) <= size * slack)

    def _grid(self, grid: Grid) -> None:
        """A square moves by twice the share of its root, hence the weights."""
        buses = {bus.id: bus for bus in grid.buses}
        for (name, _), voltage in self.system.voltages.items():
            ends = buses[name].min_vm_pu ** 2, buses[name].max_vm_pu ** 2
            self._soft(("voltage", *voltage.key), voltage.w, ends, 1.0, (0.5, 0.5))
        assert self.system.case.grid
        pairs = {
            b.id: (b, wide) for b, wide in zip(grid.branches, self.system.case.grid.branches, strict=True)
        }
        for c in [c for c in self.system.relations if isinstance(c, Circle) and c.of_branch]:
            name = "max_s_mva" if c.key[-1] == "s" else f"max_i_{c.key[-2]}_pu"
            own, wide = (getattr(branch, name) for branch in pairs[c.key[0]])
            # The slack is measured against a rating of the size of the flows, which keeps it near 1.
            radius, share = c.radius / _WIDER, (_WIDER * own / wide) ** 2
            slack = self._slack(c.key, 0.5 / max(share, _LEAST_SHARE))
            self.system.relations.append(
                replace(c, key=(*c.key, "soft"), radius=radius, w=share * c.w + slack)
            )

    def _phases(self, flow: UnbalancedFlow, own: GridLimits) -> None:
        """The limits of an unbalanced grid in one period."""
        phasors, limits = flow.phasors, flow.phasors.equations.limits(own)
        squares = zip(phasors.squares(limits.quantity), phasors.squares(limits.against), strict=True)
        for k, (name, (square, against)) in enumerate(zip(limits.names, squares, strict=True)):
            key, low, high = (name.kind, name.element, *flow.key[1:], k), limits.low[k], limits.high[k]
            if name.kind == "voltage":
                w = flow.voltages[name.element, (name.nodes[0], name.nodes[1])].w
                self._soft(key, w, (float(low**2), float(high**2)), 1.0, (0.5, 0.5))
            else:
                allowed = (against if name.kind == "unbalance" else 1.0) + self._slack(key, 0.5)
                self.model.block.require("soft", key, square <= float(high**2) * allowed)

    def _gas(self, gas: GasNetwork) -> None:
        system, size = self.system, max(node.max_pressure_bar for node in gas.nodes) ** 2
        for t in system.periods:
            for node in gas.nodes:
                key, ends = system.key(node.id, t), (node.min_pressure_bar**2, node.max_pressure_bar**2)
                weights = 0.5 * _DEARER ** (ends[0] == ends[1]), 0.5 * _DEARER
                self._soft(("pressure", *key), self.model.pyomo.pressure_squared[key], ends, size, weights)
            for pipe in gas.pipes:
                most = abs(pipe.max_flow_m3_per_h or system.sizes.gas_m3_per_h)
                for column in ("inflow", "outflow") if gas.line_pack else ("flow",):
                    flow = system.columns["pipe"][pipe.id][f"{column}_m3_per_h"][t]
                    self._soft((column, *system.key(pipe.id, t)), flow, pipe.flow_limits(), most, (1.0, 1.0))
            for one in (one for one in gas.compressors if one.max_power_mw is not None):
                power, key = system.columns[one.kind][one.id]["power_mw"][t], system.key(one.id, t)
                self._soft(
                    ("power", *key), power, (None, one.max_power_mw), one.max_power_mw or 1.0, (1.0, 1.0)
                )
        if gas.line_pack and gas.has_first_state:
            held = size**0.5 * sum(map(gas.line_pack_constant, gas.pipes)) / max(len(gas.pipes), 1)
            ends = 0.0, 0.0 if gas.last_state_rule == "initial" else np.inf
            for name, gain in last_gains(system, gas, gas.last_state_rule).items():
                self._soft(("line_pack", name), gain, ends, held, (1.0, 1.0))

    def _heat(self, heat: HeatNetwork) -> None:
        system, pyomo, periods = self.system, self.model.pyomo, len(self.system.periods)
        for node in heat.nodes:
            back = heat.return_limits(node, periods)
            limits = {"feed": heat.feed_limits(node, periods), "supply": heat.supply_limits(node, periods)}
            limits |= {"cooled": back, "return": (np.full(periods, -np.inf), back[1])}
            for (name, (low, high)), t in product(limits.items(), system.periods):
                variables, key = pyomo.component(f"heat_{name}_temperature_c"), system.key(node.id, t)
                if variables is not None and key in variables:
                    ends = float(low[t]), float(high[t])
                    self._soft(("heat", name, *key), variables[key], ends, ends[1], (1.0, 1.0))
        for pipe, t in product(heat.pipes if heat.is_free else (), system.periods):
            flow, ends = system.columns[pipe.kind][pipe.id]["mass_flow_kg_per_s"][t], heat.free_limits(pipe)
            self._soft((pipe.kind, *system.key(pipe.id, t)), flow, ends, ends[1], (1.0, 1.0))

    def _set_points(self) -> None:
        for kind in KINDS:
            for column in _SET_POINTS:
                if (variables := self.model.pyomo.component(f"{kind}_{column}")) is not None:
                    size = self.model.pyomo.typical[variables]
                    for key, x in variables.items():
                        self._soft((kind, column, *key), x, x.bounds, size, (_DEARER, _DEARER))
                        room = _WIDER * size + max((abs(end) for end in x.bounds if end), default=0.0)
                        limit(x, *_widened(x.bounds, room, signed=column in ("p_mw", "q_mvar")))

    def _rules(self) -> None:
        for kind in KINDS:
            for rule in _RULES:
                if (rows := self.model.pyomo.component(f"{kind}_{rule}_rule")) is not None:
                    rows.deactivate()
                    for key, row in rows.items():
                        size = self.system.sizes.power_mw
                        self._soft((kind, rule, *key), row.body, (row.lb, row.ub), size, (_DEARER, _DEARER))


def _widened(ends: tuple[float | None, float | None], room: float, *, signed: bool) -> tuple[float, float]:
    low, high = -float("inf") if ends[0] is None else ends[0], float("inf") if ends[1] is None else ends[1]
    return low - room if signed else min(low, 0.0), high + room


def give_way(model: Model, constraints: Sequence[Any]) -> list[Expr]:
    """Write each of a user's constraints again, in the block `give_way`, with a slack in its own unit."""
    block = model.pyomo.give_way = pyo.Block()
    block.slack, block.rows = pyo.Var(range(len(constraints)), bounds=(0, None)), pyo.ConstraintList()
    for row, slack in zip(constraints, block.slack.values(), strict=True):
        if row.has_lb():
            block.rows.add(row.body + slack >= row.lb)
        if row.has_ub():
            block.rows.add(row.body - slack <= row.ub)
    return list(block.slack.values())
