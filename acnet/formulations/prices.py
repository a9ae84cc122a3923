"""Nodal prices and shadow prices, read from the multipliers at an answer. See docs/how-to/prices.md."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import identify_variables

from acnet.case.line_pack import in_segments, segment_ids
from acnet.case.plan import Plan, Prices, ShadowPrice
from acnet.case.record import Array, Id
from acnet.formulations.phase_prices import node_prices, shadow_prices
from acnet.model import relations as rel
from acnet.model.build import Model
from acnet.model.unbalanced import UnbalancedBuilder
from acnet.solvers.compile import Compiled
from acnet.solvers.kinks import on_sides_of
from acnet.solvers.multipliers import Multipliers, multipliers
from acnet.solvers.program import Program

_BALANCES = {
    "p_balance": ("bus", "price_per_mwh"),
    "q_balance": ("bus", "price_per_mvarh"),
    "gas_balance": ("gas_node", "price_per_m3"),
    "heat_balance": ("heat_node", "price_per_mwh"),
}
# A device's rules that are limits of their own. Any other on one set point is that set point's limit.
_RULES = {
    "ramp_up": ("ramp_up", "MW"),
    "ramp_down": ("ramp_down", "MW"),
    "stop_ramp": ("stop_ramp_mw", "MW"),
    "departure": ("required_e_mwh", "MWh"),
}
# The gas network's rules that are limits: the kind of arc, the limit and its unit.
_GAS_RULES = {
    "pipe_least_flow": ("pipe", "min_flow_m3_per_h", "m³/h"),
    "pipe_most_flow": ("pipe", "max_flow_m3_per_h", "m³/h"),
    "compressor_power": ("compressor", "max_power_mw", "MW"),
    "last_line_pack": ("pipe", "final_line_pack_m3", "m³"),
}
# The bounds on these only repeat limits that rules state, so they must not take those limits' prices.
_DERIVED = {"compressor_lifted", "squared_ratio", "lift", "raised"}
_UNITS = {"mw": "MW", "mvar": "Mvar", "mwh": "MWh", "m3_per_h": "m³/h", "m3_per_s": "m³/s", "m3": "m³"}
_SQUARED = {"w": ("bus", "vm_pu", "pu"), "pressure_squared": ("gas node", "pressure_bar", "bar")}
_PLAIN = {"vm": _SQUARED["w"], "pressure_bar": _SQUARED["pressure_squared"]}
_OF_HEAT = {  # each variable, and the limit that bounds it
    **dict.fromkeys(("heat_feed_temperature_c", "heat_supply_temperature_c"), "supply_temperature_c"),
    **dict.fromkeys(("heat_cooled_temperature_c", "heat_return_temperature_c"), "return_temperature_c"),
    "heat_pipe_mass_flow_kg_per_s": "mass_flow_kg_per_s",
}
_ERROR = 0.02  # of the largest price: beyond it the point is no optimum, and has no prices


class PriceReader:
    """For one scenario's model, at the point x. `program` may have more rows than the compiled one."""

    def __init__(self, model: Model, compiled: Compiled, x: Array) -> None:
        self.compiled, self.x, self.system = compiled, x, model.scenarios[0].system
        self.case, self._unbalanced = self.system.case, model.scenarios[0].unbalanced
        self.nodal: Plan = defaultdict(lambda: defaultdict(dict))
        self.duals: list[tuple[Any, float]] = []  # each constraint with its dual, as Pyomo defines it
        self._limits: dict[tuple[str, str, int, str], float] = defaultdict(float)
        self._arcs = {(arc.kind, arc.id): arc for arc in self.case.gas.arcs} if self.case.gas else {}
        heat = self.case.heat
        self._with_given_flow = {node.id for node in heat.nodes} if heat and not heat.is_free else set()
        self._inside: dict[Id, Id] = {}  # the pipe of each node between two segments
        if (gas := self.case.gas) and gas.line_pack:
            ends = {segment.id: segment.to_node for segment in in_segments(gas).pipes}
            for pipe in gas.pipes:
                names = segment_ids(gas, pipe)
                self._arcs |= {("pipe", name): pipe for name in names}
                self._inside |= {ends[name]: pipe.id for name in names[:-1]}
        self._branches = {branch.id: branch for branch in self.case.grid.branches} if self.case.grid else {}

    def read(self, program: Program, seconds: float) -> Multipliers | None:
        flows = dict(self._gas_flows())
        if self._unbalanced:  # its optimum may lie on the edge of a load's band
            program = on_sides_of(program, self.x)
        loose = np.zeros(program.width, bool)
        loose[[k for k, limit in flows.items() if limit is None]] = True
        found = multipliers(program, self.x, seconds, loose)
        if found is None or found.error > _ERROR:
            return None
        compiled, count = self.compiled, len(self.compiled.program.rows)
        compiled.load(self.x)
        self.duals = list(compiled.duals(found.rows[:count], found.cones))
        limits = (rel.Circle, rel.PressureRule, rel.Angle)
        relations = {(type(r), r.key): r for r in self.system.relations if isinstance(r, limits)}
        for constraint, dual in self.duals:
            name = constraint.parent_component().local_name
            if name in _BALANCES:
                self._nodal(name, constraint.index(), math.nan if self._stands(name, constraint) else dual)
            elif dual:
                self._of_constraint(name, constraint, dual, relations)
        if self._unbalanced:
            self._of_phases(self._unbalanced)
        self._of_bounds(program.with_integers_at(self.x), found, flows)
        return found

    def limit(self, element: str, limit: str, period: int, gain: float, unit: str) -> None:
        self._limits[element, limit, period, unit] += abs(gain)

    def rating(self, name: Id, side: str | None, period: int, gain: float) -> None:
        """`gain` is for a rise of the rating by its own size. `side` is None for one of apparent power."""
        branch, grid = self._branches[name], self.case.grid
        assert grid
        mva = branch.max_s_mva if side is None else grid.base_mva * getattr(branch, f"max_i_{side}_pu")
        assert mva
        self.limit(
            f"branch {name}", "max_s_mva" if side is None else "max_current", period, gain / mva, "MVA"
        )

    def angle(self, name: Id, side: str, period: int, per_radian: float) -> None:
        self.limit(f"branch {name}", f"{side}_angle_degree", period, math.radians(per_radian), "degree")

    def prices(self) -> Prices:
        nodal = {table: dict(rows) for table, rows in self.nodal.items()}
        limits = [
            ShadowPrice(
                element, limit, period, gain, f"{self.case.currency} per {unit}".removesuffix(" per ")
            )
            for (element, limit, period, unit), gain in self._limits.items()
            if gain > 0
        ]
        return Prices(nodal, sorted(limits, key=lambda row: row.period))

    def _stands(self, name: str, balance: Any) -> bool:
        """Whether it is that of a heat network's node through whose devices no water and no heat passes."""
        if name != "heat_balance" or balance.index()[0] not in self._with_given_flow:
            return False
        return all(abs(one.value or 0.0) < 1e-6 for one in identify_variables(balance.body))

    def _nodal(self, name: str, key: tuple, dual: float) -> None:
        (table, column), (node, period) = _BALANCES[name], key[:2]
        if table == "gas_node" and node in self._inside:
            return
        row = self.nodal[table][node]
        if column not in row:
            row[column] = np.full(self.case.periods, np.nan)
        base = self._unbalanced.wiring.base_mva if self._unbalanced else self.system.sizes.power_mw
        row[column][period - 1] = dual / ((base if table == "bus" else 1.0) * self.case.period_h)

    def _of_phases(self, grid: UnbalancedBuilder) -> None:
        duals = {(row.parent_component().local_name, row.index()): dual for row, dual in self.duals}
        for flow in grid.flows:
            for element, gain, limit, unit in shadow_prices(flow, duals):
                self.limit(element, limit, flow.period + 1, gain, unit)
            self.by_phase(node_prices(flow, duals), flow.period)

    def by_phase(self, prices: dict[tuple[Id, int], complex], t: int) -> None:
        """A bus's price is the mean of its phases', as a load there is shared equally among them."""
        places: dict[tuple[str, Id], list[complex]] = defaultdict(list)
        for (bus, node), price in prices.items():
            places["node", f"{bus}.{node}"].append(price)
            places["bus", bus].append(price)
        for (table, name), own in places.items():
            price, row = sum(own) / (len(own) * self.case.period_h), self.nodal[table][name]
            for column, part in (("price_per_mwh", price.real), ("price_per_mvarh", price.imag)):
                row.setdefault(column, np.full(self.case.periods, np.nan))[t] = part

    def _of_constraint(self, name: str, constraint: Any, dual: float, relations: dict[Any, Any]) -> None:
        key = constraint.index()
        # A linear model has a polygon for the circle, whose sides have one more index.
        if name == "rating" and (
            circle := relations.get((rel.Circle, key)) or relations.get((rel.Circle, key[:-1]))
        ):
            key, square = circle.key, circle.radius**2 * pyo.value(circle.w)
            gain = dual * (2 * square if constraint.body.polynomial_degree() == 2 else square**0.5)
            if circle.of_branch:
                self.rating(key[0], key[-2] if key[-1] == "i" else None, key[1], gain)
            else:
                device = next(device for device in self.case.devices if device.name == key[0])
                self.limit(device.label, "max_s_mva", key[1], gain / circle.radius, "MVA")
        elif name == "angle_limit":
            self.angle(key[0], "min" if dual > 0 else "max", key[1], dual)
        elif name in ("angle_low", "angle_high") and (angle := relations.get((rel.Angle, key))):
            product = math.hypot(pyo.value(angle.flow.real), pyo.value(angle.flow.imaginary))
            self.angle(key[0], "min" if name == "angle_low" else "max", key[1], dual * product)
        elif name == "pressure" and (rule := relations.get((rel.PressureRule, key))) and rule.limit:
            gain = dual * pyo.value(rule.slope) * round(pyo.value(rule.on))
            self.limit(f"{key[2]} {key[0]}", rule.limit, key[1], gain, "bar" * rule.limit.endswith("bar"))
        elif name in _GAS_RULES:
            kind, limit, unit = _GAS_RULES[name]
            element = f"{kind} {key[0]}" if (kind, key[0]) in self._arcs else "gas network"
            self.limit(element, limit, key[1], dual, unit)
        elif own := _own_rule(name):
            self.limit(f"{own[0]} {key[0]}", own[1], key[1], dual, own[2])

    def _of_bounds(self, program: Program, found: Multipliers, flows: dict[int, Any]) -> None:
        compiled = self.compiled
        gains, free = self._as_bounds(program, found)
        gains *= compiled.objective_scale / compiled.scale
        set_points = {
            id(variable): (device, column, t)
            for device in self.case.devices
            for column, variables in self.system.columns[device.kind][device.name].items()
            for t, variable in enumerate(variables)
        }
        for k in np.flatnonzero(free & (gains != 0)).tolist():
            variable, side = compiled.variables[k], "max" if gains[k] > 0 else "min"
            name = variable.parent_component().local_name if variable.is_variable_type() else ""
            if named := _SQUARED.get(name) or _PLAIN.get(name):
                (kind, column, unit), (node, period) = named, variable.index()[:2]
                slope = 2 * abs(variable.value) ** 0.5 if name in _SQUARED else 1.0
                if kind == "gas node" and node in self._inside:
                    kind, node = "pipe", self._inside[node]
                self.limit(f"{kind} {node}", f"{side}_{column}", period, gains[k] * slope, unit)
            elif name in _OF_HEAT:
                self._of_heat(name, variable, side, gains[k])
            elif arc := flows.get(k):
                self.limit(
                    f"{arc.kind} {arc.id}", f"{side}_flow_m3_per_h", variable.index()[1], gains[k], "m³/h"
                )
            elif id(variable) in set_points:
                device, column, t = set_points[id(variable)]
                unit = next((unit for end, unit in _UNITS.items() if column.endswith(f"_{end}")), "")
                # That shed load or a charge cannot be negative is no limit that anyone could ease.
                own = side == "max" or abs(self.x[k]) > 1e-6
                own |= column in ("p_mw", "q_mvar", "e_mwh", "volume_m3") and hasattr(device, f"min_{column}")
                if unit and own:
                    self.limit(device.label, f"{side}_{column}", t + 1, gains[k], unit)

    def _of_heat(self, name: str, variable: Any, side: str, gain: float) -> None:
        """A bound that is derived from others has some room, so only one at the user's limit has a price."""
        heat, (element, period), limit = self.case.heat, variable.index()[:2], f"{side}_{_OF_HEAT[name]}"
        assert heat
        if name.startswith("heat_pipe"):
            ends = heat.free_limits(next(pipe for pipe in heat.pipes if pipe.id == element))
            own, kind, unit = ends[side == "max"], "pipe", "kg/s"
        else:
            limits = heat.supply_limits if "supply" in limit else heat.return_limits
            by_period = limits(next(node for node in heat.nodes if node.id == element), self.case.periods)
            own, kind, unit = by_period[side == "max"][period - 1], "node", "K"
        if math.isclose(variable.value, own, abs_tol=1e-3):
            self.limit(f"heat {kind} {element}", limit, period, gain, unit)

    def _as_bounds(self, program: Program, found: Multipliers) -> tuple[Array, Array]:
        """Each column's multiplier, with those of the rules on it alone, and whether it has room to move."""
        compiled, movable = self.compiled, program.lower < program.upper
        rows = program.rows.given(movable, self.x)
        count = len(compiled.constraints) - len(compiled.cone_weight)
        single = np.flatnonzero((np.diff(rows.matrix.indptr) == 1) & (program.row_lower < program.row_upper))
        names = {
            r: compiled.constraints[r].parent_component().local_name for r in single[single < count].tolist()
        }
        single = np.array(
            [r for r, name in names.items() if name.endswith("_rule") and not _own_rule(name)], int
        )
        first = rows.matrix.indptr[single]
        column, factor = np.flatnonzero(movable)[rows.matrix.indices[first]], rows.matrix.data[first]
        ends = [(limit - rows.offset)[single] / factor for limit in (program.row_lower, program.row_upper)]
        lower, upper = program.lower.copy(), program.upper.copy()
        np.maximum.at(lower, column, np.minimum(*ends))
        np.minimum.at(upper, column, np.maximum(*ends))
        return found.bounds + np.bincount(
            column, factor * found.rows[single], program.width
        ), upper - lower > 1e-9

    def _gas_flows(self) -> Iterator[tuple[int, Any]]:
        """The column of each flow, with its arc if it is at the user's limit. Other bounds are derived."""
        names = {
            f"{kind}_{name}": kind for kind, _ in self._arcs for name in ("flow", "active_flow", "open_flow")
        }
        derived = _DERIVED | {f"{kind}_carried" for kind, _ in self._arcs}
        for k, variable in enumerate(self.compiled.variables if names else ()):
            name = variable.parent_component().local_name if variable.is_variable_type() else ""
            if name in derived:
                yield k, None
            elif kind := names.get(name):
                arc, flow = self._arcs[kind, variable.index()[0]], self.x[k] * self.compiled.scale[k]
                limits = (*arc.flow_limits(), *[0.0] * ("active" in name))
                near = 1e-6 * self.compiled.scale[k]
                yield k, arc if any(abs(flow - limit) < near for limit in limits) else None


def _own_rule(name: str) -> tuple[str, str, str] | None:
    """The kind of device, the limit and its unit."""
    for rule, (limit, unit) in _RULES.items():
        if name.endswith(ending := f"_{rule}_rule"):
            return name.removesuffix(ending), limit, unit
    return None
