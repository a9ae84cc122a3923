"""Devices that store energy."""

from collections.abc import Iterator
from typing import ClassVar, Literal

from acnet.case.devices.base import FREE, Cost, Device, Fields, IslandFormer, OnBus, Sizable
from acnet.case.devices.units import Burner
from acnet.case.record import Efficiency, Id, NonNegative, Profile, Share


class Store(Device):
    """The storage core. Set points: charge_mw and discharge_mw, measured at the network; never both at once.

    e[t] = (1 − loss_per_h)^h e[t−1] + h (charge_efficiency charge − discharge / discharge_efficiency) is
    e_mwh at the end of a period of h hours. A power is 0 or at least its minimum, and each cost applies
    only while its power is above 0. `final` ties the last level to the initial one.
    """

    prices: ClassVar[Fields] = ("charge_cost", "discharge_cost")

    min_e_mwh: NonNegative = 0.0
    max_e_mwh: NonNegative
    initial_e_mwh: NonNegative
    final: Literal["at_least_initial", "initial", "free"] = "at_least_initial"
    min_charge_mw: NonNegative = 0.0
    max_charge_mw: NonNegative
    min_discharge_mw: NonNegative = 0.0
    max_discharge_mw: NonNegative
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    loss_per_h: Share = 0.0
    charge_cost: Cost = FREE
    discharge_cost: Cost = FREE

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if not self.min_e_mwh <= self.initial_e_mwh <= self.max_e_mwh:
            yield "initial_e_mwh is outside min_e_mwh and max_e_mwh"
        if self.charge_cost.per_h < 0 or self.discharge_cost.per_h < 0:
            yield "a store's cost per_h cannot be negative"


class Battery(Store, IslandFormer, Sizable):
    """Further set point: q_mvar."""

    kind = "battery"

    @property
    def rating_mw(self) -> float:
        return max(self.max_charge_mw, self.max_discharge_mw)

    def unsizable(self) -> Iterator[str]:
        yield from super().unsizable()
        yield from (
            key for key in ("min_charge_mw", "min_discharge_mw", "grid_forming") if getattr(self, key)
        )
        yield from (
            f"per_h in {key}" for key in ("charge_cost", "discharge_cost") if getattr(self, key).per_h
        )
        yield from (f"no {key}" for key in ("min_q_mvar", "max_q_mvar") if getattr(self, key) is None)


class HeatStore(Store):
    kind = "heat_store"

    heat_node: Id = "heat"


class Caes(Store, Burner, IslandFormer):
    """Compressed air. Further set points: simple_cycle_mw, made from fuel alone, and q_mvar.

    It is in one mode at a time. Fuel is discharge_heat_rate discharge_mw + simple_cycle_heat_rate
    simple_cycle_mw. The reactive and apparent-power limits are the expander's: they apply to discharge_mw +
    simple_cycle_mw, and q_mvar is 0 while the unit charges.
    """

    kind = "caes"
    prices: ClassVar[Fields] = ("simple_cycle_cost",)

    max_simple_cycle_mw: NonNegative = 0.0
    simple_cycle_cost: Cost = FREE
    discharge_heat_rate: NonNegative = 0.0  # MWh of fuel for a MWh of power
    simple_cycle_heat_rate: NonNegative = 0.0

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if None in (self.min_q_mvar, self.max_q_mvar):
            yield "the expander needs lower and upper limits on q_mvar"


class Hydrogen(Store, IslandFormer):
    """An electrolyser (charge), a tank and a turbine (discharge). Further set points: offtake_mw, q_mvar.

    Offtake is hydrogen taken from the tank for other uses, and earns its price.
    """

    kind = "hydrogen"
    prices: ClassVar[Fields] = ("offtake_price_per_mwh",)

    min_offtake_mw: Profile = 0.0
    max_offtake_mw: Profile = 0.0
    offtake_price_per_mwh: Profile = 0.0


class Ev(Store, OnBus):
    """A vehicle or fleet, plugged in for the periods that lie wholly between arrival_h and departure_h.

    Hours count from the start of the horizon. It holds initial_e_mwh at the start and at least
    required_e_mwh at the end of its last period plugged in.
    """

    kind = "ev"

    max_discharge_mw: NonNegative = 0.0
    final: Literal["free"] = "free"
    arrival_h: NonNegative = 0.0
    departure_h: NonNegative
    required_e_mwh: NonNegative

    def window(self, periods: int, hours: float) -> list[int]:
        """The periods, from 0, in which it is plugged in."""
        first, last = self.arrival_h - 1e-9, self.departure_h + 1e-9
        return [t for t in range(periods) if t * hours >= first and (t + 1) * hours <= last]

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if self.departure_h <= self.arrival_h:
            yield "departure_h is not after arrival_h"
        if self.required_e_mwh > self.max_e_mwh:
            yield "required_e_mwh is above max_e_mwh"
