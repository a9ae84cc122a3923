"""Units that can be switched on and off: generators, CHP units, boilers and heat pumps."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from acnet.case import polygon
from acnet.case.devices.base import FREE, Cost, Device, Fields, IslandFormer, OnBus, Sizable
from acnet.case.record import Efficiency, Id, NonNegative, Positive, Profile


class Unit(Device):
    """The commitment core. Set point: on, 0 or 1. A unit that is not committable is always on.

    Ramps and `cost` apply to the main set point x: a boiler's heat_mw, the others' p_mw. Between two periods
    on, x moves by at most the ramp times the period length. x is at most start_ramp_mw in the first period on
    and stop_ramp_mw in the last before a stop. A limit that is not given is no limit. Before the first
    period a committable unit has been in the state initial_on for initial_h hours (None: long enough), at
    initial_mw (None: no ramp ties the first period to it). Times round up to whole periods, and a minimum
    time that runs past the horizon binds to its end.
    """

    prices: ClassVar[Fields] = ("cost", "start_cost", "stop_cost")

    committable: bool = False
    cost: Cost = FREE
    start_cost: NonNegative = 0.0
    stop_cost: NonNegative = 0.0
    min_up_h: NonNegative = 0.0
    min_down_h: NonNegative = 0.0
    ramp_up_mw_per_h: NonNegative | None = None
    ramp_down_mw_per_h: NonNegative | None = None
    start_ramp_mw: NonNegative | None = None
    stop_ramp_mw: NonNegative | None = None
    initial_on: bool = False
    initial_h: NonNegative | None = None
    initial_mw: float | None = None

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        keys = ("start_cost", "stop_cost", "min_up_h", "min_down_h", "start_ramp_mw", "stop_ramp_mw")
        if not self.committable and (unused := [key for key in keys if getattr(self, key)]):
            yield f"{', '.join(unused)} would have no effect without committable: true"
        if self.committable and not self.initial_on and self.initial_mw:
            yield "initial_mw is given, but initial_on is false"


class Burner(Device):
    """Burns fuel_mw. With a gas_node that fuel is drawn from the gas network, where supplies price it.

    It pays fuel_price_per_mwh on its fuel, and emits emission_kg_per_mwh on its output (a boiler's heat, the
    others' electric power) plus fuel_emission_kg_per_mwh on its fuel.
    """

    prices: ClassVar[Fields] = ("fuel_price_per_mwh",)
    emission_factors: ClassVar[Fields] = ("emission_kg_per_mwh", "fuel_emission_kg_per_mwh")

    gas_node: Id | None = None
    fuel_price_per_mwh: Profile = 0.0
    emission_kg_per_mwh: NonNegative = 0.0
    fuel_emission_kg_per_mwh: NonNegative = 0.0

    @property
    def counts_fuel(self) -> bool:
        paid = self.fuel_price_per_mwh != 0.0
        return self.gas_node is not None or paid or self.fuel_emission_kg_per_mwh > 0


class Generator(Unit, Burner, IslandFormer, Sizable):
    """Set points: on, p_mw, q_mvar. Fuel is p_mw / efficiency. Emission and fuel count positive output only.

    The fields p_mw, q_mvar and vm_pu say how it stands without optimization: it holds vm_pu if that is
    given, and otherwise delivers q_mvar. With holds_voltage, vm_pu binds the optimizer too.
    """

    kind = "generator"
    prices: ClassVar[Fields] = ("reactive_cost",)

    min_p_mw: Profile | None = 0.0
    max_p_mw: Profile | None
    reactive_cost: Cost = FREE  # of q_mvar
    efficiency: Efficiency | None = None
    q_per_p: float | None = None  # if given, q_mvar is this times p_mw
    p_mw: Profile = 0.0
    q_mvar: Profile = 0.0
    vm_pu: Positive | None = None
    holds_voltage: bool = False

    @property
    def rating_mw(self) -> float:
        return np.inf if self.max_p_mw is None else float(np.max(self.max_p_mw))

    def unsizable(self) -> Iterator[str]:
        yield from super().unsizable()
        yield from (key for key in ("committable", "vm_pu", "grid_forming") if getattr(self, key))
        yield from (
            f"no {key}" for key in ("min_p_mw", "min_q_mvar", "max_q_mvar") if getattr(self, key) is None
        )

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if self.counts_fuel and self.efficiency is None:
            yield "a unit whose fuel is counted needs an efficiency"
        if self.holds_voltage and (self.vm_pu is None or self.committable):
            yield "holds_voltage needs vm_pu, and a unit that is always on"
        if self.committable and None in (self.min_p_mw, self.max_p_mw, self.min_q_mvar, self.max_q_mvar):
            yield "a committable unit needs lower and upper limits on p_mw and q_mvar"


class ExternalGrid(Generator):
    """The upstream grid at a source: a generator with no limits unless they are given."""

    kind = "external_grid"

    min_p_mw: Profile | None = None
    max_p_mw: Profile | None = None
    min_q_mvar: Profile | None = None
    max_q_mvar: Profile | None = None


class Chp(Unit, Burner, IslandFormer):
    """Set points: on, p_mw, q_mvar, heat_mw. Fuel is (p_mw + power_loss_factor heat_mw) / efficiency.

    While on, (heat_mw, p_mw) lies in `region`, a simple polygon, or has heat_mw = heat_to_power p_mw; and it
    keeps the limits below. Its running cost is cost(p_mw) + heat_cost(heat_mw) + cross_cost p_mw heat_mw.
    """

    kind = "chp"
    prices: ClassVar[Fields] = ("heat_cost", "cross_cost_per_mw2h")

    heat_node: Id = "heat"
    region: tuple[tuple[NonNegative, NonNegative], ...] = ()  # corners as (heat_mw, p_mw)
    heat_to_power: Positive | None = None
    min_p_mw: NonNegative = 0.0
    max_p_mw: NonNegative | None = None
    min_heat_mw: NonNegative = 0.0
    max_heat_mw: NonNegative | None = None
    heat_cost: Cost = FREE
    cross_cost_per_mw2h: float = 0.0
    efficiency: Efficiency | None = None
    power_loss_factor: NonNegative = 0.0

    def pieces(self) -> list[list[polygon.Point]]:
        """Convex sets of (heat_mw, p_mw), by their corners, whose union is where the unit can run."""
        top_heat = np.inf if self.max_heat_mw is None else self.max_heat_mw
        top_p = np.inf if self.max_p_mw is None else self.max_p_mw
        if self.heat_to_power:
            low = max(self.min_p_mw, self.min_heat_mw / self.heat_to_power)
            high = min(top_p, top_heat / self.heat_to_power)
            return [[(self.heat_to_power * p, p) for p in (low, high)]] if low <= high else []
        box = (self.min_heat_mw, self.min_p_mw), (top_heat, top_p)
        return [part for piece in polygon.convex_pieces(self.region) if (part := polygon.clip(piece, *box))]

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if self.counts_fuel and self.efficiency is None:
            yield "a unit whose fuel is counted needs an efficiency"
        if self.committable and None in (self.min_q_mvar, self.max_q_mvar):
            yield "a committable unit needs lower and upper limits on q_mvar"
        if bool(self.region) == bool(self.heat_to_power):
            yield "give either region or heat_to_power"
        elif self.heat_to_power and self.max_p_mw is None and self.max_heat_mw is None:
            yield "heat_to_power needs max_p_mw or max_heat_mw"
        elif self.region and (fault := polygon.fault(self.region)):
            yield f"its region {fault}"
        elif not any(max(corner) > 0 for piece in self.pieces() for corner in piece):
            yield "its limits leave no operating point but off"


class Boiler(Unit, Burner):
    """Set points: on, heat_mw. Fuel is heat_mw / efficiency."""

    kind = "boiler"

    heat_node: Id = "heat"
    min_heat_mw: NonNegative = 0.0
    max_heat_mw: NonNegative
    efficiency: Positive = 0.9


class HeatPump(Unit, OnBus):
    """Set points: on, and p_mw, which it draws. It delivers cop p_mw of heat and draws q_per_p p_mw Mvar."""

    kind = "heat_pump"

    heat_node: Id = "heat"
    min_p_mw: NonNegative = 0.0
    max_p_mw: NonNegative
    cop: Profile
    q_per_p: float = 0.0
