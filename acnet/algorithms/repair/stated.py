"""What a plan states, as a repair counts it: decisions, energies, and the other set points.

Whatever else the plan has, such as a flow or the voltage of a load's bus, only follows from these.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import (
    CompressorMotor,
    DcLine,
    Device,
    Ev,
    GasStore,
    GasSupply,
    Generator,
    Hydro,
    Shunt,
    Storage,
    Trade,
)
from acnet.case.gas import Station, Valve
from acnet.case.heat_flows import has_feed_temperature
from acnet.case.plan import ACTIVE, SIZE, Decisions, Place, Plan
from acnet.case.record import Array, Id
from acnet.model.system import Sizes
from acnet.verify.columns import DeviceColumns
from acnet.verify.findings import LIMIT, WHOLE
from acnet.verify.reading import Columns, Given, filled

STEPPED = ("tap_position", "step")
SQUARED = ("vm_pu", "pressure_bar")  # the model has their squares, so a term in one of these is in its square
_WIDE_K = 30.0  # a usual range of a supply temperature
_WIDE_PU = 0.1  # a change of voltage that weighs as much as a tap's whole range


@dataclass(frozen=True)
class SetPoint:
    """A stated quantity. In each period it is kept if Σ factor × column over its terms equals `target`."""

    table: str
    name: Id
    quantity: str
    planned: Array  # NaN where the plan does not state it
    terms: dict[Place, Array]
    target: Array
    weight: Array  # of a unit of difference: MWh for an energy, and otherwise a share of its usual range

    @staticmethod
    def of(place: Place, planned: Array, weight: float, **factors: float) -> "SetPoint":
        """One column, or else the sum of the element's columns with these factors."""
        (table, name, quantity), ones = place, np.ones(len(planned))
        terms = {
            (table, name, column): factor * ones for column, factor in (factors or {quantity: 1}).items()
        }
        return SetPoint(*place, planned, terms, planned, weight * ones)

    @property
    def periods(self) -> list[int]:
        return np.flatnonzero(~np.isnan(self.planned)).tolist()

    def difference(self, state: Plan) -> Array:
        """By period, what a checked plan has beyond the target. It is 0 where nothing is stated."""
        total = -self.target
        for (table, name, column), factor in self.terms.items():
            total = total + factor * state[table][name].get(column, 0.0) ** (1 + (column in SQUARED))
        return np.where(np.isnan(self.planned), 0.0, np.nan_to_num(total))

    def distance(self, state: Plan) -> Array:
        return np.nan_to_num(self.weight) * np.abs(self.difference(state))

    def reached(self, state: Plan) -> Array:
        """The quantity in a checked plan."""
        if self.quantity == "ratio":
            return state[self.table][self.name]["ratio"]
        if self.quantity.startswith(("vm_", "pressure_")):
            ((table, name, column),) = self.terms
            return state[table][name][column]
        return self.planned + self.difference(state)


@dataclass(frozen=True)
class Stated:
    decisions: Decisions  # on or off, open or closed, and the states of valves and stations
    choices: Decisions  # those of them that the case lets a plan choose
    sizes: Decisions  # of what is built
    energies: list[SetPoint]
    settings: list[SetPoint]  # Mvar, held voltages, taps, banks, ratios, supply pressures and levels
    period_mwh: float  # the energy that the plan states in its largest period, or a typical one
    periods: int

    @staticmethod
    def of(case: Case, plan: Plan) -> "Stated":
        return _Reading(case, plan).stated()

    @property
    def steps(self) -> Decisions:
        """The taps and banks."""
        stepped = (one for one in self.settings if one.quantity in STEPPED)
        return {(*next(iter(one.terms)), t): one.planned[t] for one in stepped for t in one.periods}

    def without(self, places: set[Place]) -> "Stated":
        """With these quantities left open."""

        def kept(points: list[SetPoint]) -> list[SetPoint]:
            return [one for one in points if (one.table, one.name, one.quantity) not in places]

        return replace(self, energies=kept(self.energies), settings=kept(self.settings))

    def changed(self, state: Plan) -> Decisions:
        """The stated decisions that a checked plan takes otherwise, each as that plan has it."""
        taken = {key: state[key[0]][key[1]][key[2]][key[3]] for key in self.decisions}
        return {key: float(value) for key, value in taken.items() if value != self.decisions[key]}


class _Reading:
    def __init__(self, case: Case, plan: Plan) -> None:
        self.case, self.given, self.typical = case, Given(case, plan), Sizes.of(case)
        self.columns, self.unknown = DeviceColumns(case), np.full(case.periods, np.nan)
        self.decisions: Decisions = {}
        self.choices: Decisions = {}

    def stated(self) -> Stated:
        energies, settings, sizes = (
            list[SetPoint](),
            [*self._of_grid(), *self._of_gas(), *self._of_heat()],
            Decisions(),
        )
        for device in self.case.devices:
            if row := self.given.row(device.kind, device.name):
                self._decide((device.kind, device.name, "on"), getattr(device, "committable", False))
                energies += self._energies(device, row)
                settings += self._settings(device, row)
                if not np.isnan(size := row.get(SIZE, self.unknown)).all():
                    sizes[device.kind, device.name, SIZE, 0] = float(np.nanmax(size))
        energies, settings = ([one for one in own if one.periods] for own in (energies, settings))
        by_period = sum((np.nan_to_num(one.weight * np.abs(one.planned)) for one in energies), np.zeros(1))
        period_mwh = max(float(by_period.max()), self.typical.power_mw * self.case.period_h)
        return Stated(self.decisions, self.choices, sizes, energies, settings, period_mwh, self.case.periods)

    def _read(self, table: str, name: Id, column: str) -> Array:
        return self.given.row(table, name).get(column, self.unknown)

    def _decide(self, place: Place, is_choice: bool) -> None:
        """A fraction, as a relaxed commitment has, decides nothing."""
        values = self._read(*place)
        for t in np.flatnonzero(np.abs(values - np.round(values)) <= WHOLE).tolist():
            self.decisions[(*place, t)] = round(values[t])
            if is_choice:
                self.choices[(*place, t)] = round(values[t])

    def _energies(self, device: Device, row: Columns) -> Iterator[SetPoint]:
        hours, gas = self.case.period_h, self.case.gas

        def stated(column: str, values: Array | None = None, **factors: float) -> SetPoint:
            per_unit = gas.energy_mwh_per_m3 if gas and column.endswith("_m3_per_h") else 1.0
            values = row.get(column, self.unknown) if values is None else values
            return SetPoint.of((device.kind, device.name, column), values, hours * per_unit, **factors)

        def gives(*columns: str) -> Array:
            return np.any([~np.isnan(row.get(column, self.unknown)) for column in columns], axis=0)

        net = "heat_mw" if hasattr(device, "heat_node") else "p_mw"
        if isinstance(device, CompressorMotor):  # what it draws follows from its compressor's flow and ratio
            return
        if isinstance(device, Storage):
            net = "flow_m3_per_h" if isinstance(device, GasStore) else net
            modes, sign = (*device.flow_columns, "simple_cycle_mw"), -1 if isinstance(device, Ev) else 1
            yield from map(stated, (*modes, "offtake_mw"))
            whole = row.get(net, self.unknown)
            factors = dict(zip(modes, (-sign, sign, sign), strict=True))
            yield stated(net, np.where(gives(*modes), np.nan, whole), **factors)
        elif isinstance(device, Trade):
            bought = self.columns.worked_out(device, row)[net]
            yield stated(net, np.where(gives(net, "buy_mw", "sell_mw"), bought, np.nan))
        elif isinstance(device, Hydro):
            by_water = np.where(gives("flow_m3_per_s"), self.columns.worked_out(device, row)["p_mw"], np.nan)
            yield stated("p_mw", whole := filled(by_water, row.get("p_mw", self.unknown)))
            yield stated("pump_mw", np.where(np.isnan(whole), row.get("pump_mw", self.unknown), np.nan))
        else:
            read = [c for c in self.columns.names([device])[0] if c.endswith(("_mw", "_m3_per_h"))]
            read += [column for column in ("shed_mw", "shed_m3_per_h") if column in row]
            # A unit that is off delivers nothing, even if the case has it run.
            idle = np.where(row.get("on", self.unknown) == 0, 0.0, np.nan)
            idle = self.unknown if getattr(device, "committable", True) else idle
            for column in (column for column in dict.fromkeys(read) if column != SIZE):
                yield stated(column, filled(row.get(column, self.unknown), idle))

    def _levels(self, device: Storage | Hydro, row: Columns) -> SetPoint:
        """A level is a set point unless it simply follows from the powers that the plan states."""
        column = device.level_column if isinstance(device, Storage) else "volume_m3"
        most = getattr(device, f"max_{column}")
        level, follows = row.get(column, self.unknown), self.columns.worked_out(device, row)[column]
        powers = ["p_mw", "heat_mw", "flow_m3_per_h", "flow_m3_per_s"]
        powers += device.flow_columns if isinstance(device, Storage) else []
        is_known = np.logical_and.accumulate(
            ~np.isnan([row.get(c, self.unknown) for c in powers]).all(axis=0)
        )
        is_implied = is_known & (np.abs(level - follows) <= LIMIT * most)
        return SetPoint.of(
            (device.kind, device.name, column), np.where(is_implied, np.nan, level), 1 / (most or 1.0)
        )

    def _settings(self, device: Device, row: Columns) -> Iterator[SetPoint]:
        own = device.kind, device.name
        if isinstance(device, Shunt):
            yield SetPoint.of((*own, "step"), row.get("step", self.unknown), 1 / max(device.max_step, 1))
        if isinstance(device, Storage | Hydro):
            yield self._levels(device, row)
        if isinstance(device, Hydro):
            yield SetPoint.of(
                (*own, "spill_m3_per_s"), self._read(*own, "spill_m3_per_s"), 1 / device.curve[-1][0]
            )
        ends = {"_from": device.bus, "_to": device.to_bus} if isinstance(device, DcLine) else {}
        if not ends and "q_mvar" in self.columns.names([device])[0]:
            ends = {"": device.buses[0]}
        for end, bus in ends.items():
            # As in the check, a held voltage comes before a reactive power.
            held = self.unknown if self.case.unbalanced else row.get(f"vm{end}_pu", self.unknown)
            yield _voltage((*own, f"vm{end}_pu"), bus, held)
            q = np.where(np.isnan(held), row.get(f"q{end}_mvar", self.unknown), np.nan)
            yield SetPoint.of((*own, f"q{end}_mvar"), q, 1 / self.typical.power_mw)

    def _of_grid(self) -> Iterator[SetPoint]:
        if not (grid := self.case.grid):
            return
        for branch in (branch for branch in grid.branches if self.given.row("branch", branch.id)):
            self._decide(("branch", branch.id, "closed"), bool(self.case.switching) and branch.switchable)
            place, positions = ("branch", branch.id, "tap_position"), [tap.position for tap in branch.taps]
            if positions or branch.tap_position is not None:
                yield SetPoint.of(place, self._read(*place), 1 / max(len(positions) - 1, 1))
        # A bus's voltage is a set point where a source or a unit with no other set point regulates it.
        regulated = {source.bus: self.unknown for source in grid.sources}
        for unit in self.case.of(Generator):
            if unit.vm_pu is not None and unit.bus not in regulated:
                own = (self._read(unit.kind, unit.name, column) for column in ("q_mvar", "vm_pu"))
                regulated[unit.bus] = np.fmax(*own)
        for bus, other in regulated.items() if not grid.unbalanced else ():
            held = np.where(np.isnan(other), self._read("bus", bus, "vm_pu"), np.nan)
            yield _voltage(("bus", bus, "vm_pu"), bus, held)

    def _of_gas(self) -> Iterator[SetPoint]:
        if not (gas := self.case.gas):
            return
        ones, weight = np.ones(self.case.periods), 0.5 / self.typical.pressure_bar**2
        for arc in (arc for arc in gas.arcs if isinstance(arc, Valve | Station)):
            is_choice = arc.state == "decide" if isinstance(arc, Valve) else arc.can_bypass or arc.can_close
            self._decide((arc.kind, arc.id, "state"), is_choice)
            if isinstance(arc, Station):
                inlet, outlet = (("gas_node", node, "pressure_bar") for node in (arc.from_node, arc.to_node))
                with np.errstate(all="ignore"):
                    ratio = self._read(*outlet) / self._read(*inlet)
                ratio = np.where(np.isfinite(ratio), ratio, self._read(arc.kind, arc.id, "ratio"))
                ratio = np.where(
                    filled(self._read(arc.kind, arc.id, "state"), ACTIVE) == ACTIVE, ratio, np.nan
                )
                terms = {outlet: ones, inlet: -(ratio**2)}
                yield SetPoint(arc.kind, arc.id, "ratio", ratio, terms, 0 * ones, weight * ones)
        supplies = self.case.of(GasSupply)
        for node in dict.fromkeys(supply.gas_node for supply in supplies):
            bar = self._read(*(place := ("gas_node", node, "pressure_bar")))
            if gas.line_pack:
                # Beside a stated flow a pressure only follows, but the last one sets the first line pack.
                flows = [self._read(s.kind, s.name, "flow_m3_per_h") for s in supplies if s.gas_node == node]
                is_set = np.isnan(np.sum(flows, axis=0))
                is_set[-1] |= not gas.has_first_state
                bar = np.where(is_set, bar, np.nan)
            yield SetPoint(*place, bar, {place: ones}, bar**2, weight * ones)

    def _of_heat(self) -> Iterator[SetPoint]:
        if not (heat := self.case.heat):
            return
        has_set_point = has_feed_temperature(heat, self.case.devices, self.case.periods)
        for node in compress(heat.nodes, has_set_point):
            place = "heat_node", node.id, "feed_temperature_c"
            yield SetPoint.of(place, self._read(*place), 1 / _WIDE_K)
        for pipe in heat.pipes if heat.is_free else ():
            place = "heat_pipe", pipe.id, "mass_flow_kg_per_s"
            yield SetPoint.of(place, self._read(*place), 1 / heat.free_limits(pipe)[1])


def _voltage(place: Place, bus: Id, vm_pu: Array) -> SetPoint:
    ones = np.ones(len(vm_pu))
    return SetPoint(*place, vm_pu, {("bus", bus, "vm_pu"): ones}, vm_pu**2, 0.5 / _WIDE_PU * ones)
