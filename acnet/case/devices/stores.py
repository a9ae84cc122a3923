"""Devices that store energy."""

from collections.abc import Iterator
from typing import ClassVar, Literal

from acnet.case.devices.base import FREE, Cost, Device, Fields, IslandFormer, OnBus, Sizable
from acnet.case.devices.units import Burner
from acnet.case.record import Efficiency, Id, NonNegative, Profile, Share


class Store(Device):
    """Stores energy. It never charges and discharges at once, and both powers are measured at the network.

    Over a period of h hours, it keeps the share (1 − `loss_per_h`)^h of its energy, and gains h ×
    (`charge_efficiency` × charge − discharge / `discharge_efficiency`).

    A cost that is negative just above 0 MW needs a minimum power, or it would have no optimum.

    Set points: `charge_mw` and `discharge_mw`. The result's `e_mwh` is the energy at the end of a period.
    """

    prices: ClassVar[Fields] = ("charge_cost", "discharge_cost")

    min_e_mwh: NonNegative = 0.0
    """The least energy that it must hold."""
    max_e_mwh: NonNegative
    """The most energy that it can hold."""
    initial_e_mwh: NonNegative
    """The energy that it holds before the first period."""
    final: Literal["at_least_initial", "initial", "free"] = "at_least_initial"
    """Whether it must end with at least its initial energy, with exactly that, or with any."""
    min_charge_mw: NonNegative = 0.0
    """The least power that it draws while it charges."""
    max_charge_mw: NonNegative
    """The most power that it can draw."""
    min_discharge_mw: NonNegative = 0.0
    """The least power that it delivers while it discharges."""
    max_discharge_mw: NonNegative
    """The most power that it can deliver."""
    charge_efficiency: Efficiency = 1.0
    """The share of the energy drawn that reaches the store."""
    discharge_efficiency: Efficiency = 1.0
    """The share of the energy taken from the store that reaches the network."""
    loss_per_h: Share = 0.0
    """The share of the stored energy that is lost each hour."""
    charge_cost: Cost = FREE
    """The cost of the power that it draws, paid only while it charges."""
    discharge_cost: Cost = FREE
    """The cost of the power that it delivers, paid only while it discharges."""

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if not self.min_e_mwh <= self.initial_e_mwh <= self.max_e_mwh:
            yield "initial_e_mwh is outside min_e_mwh and max_e_mwh"
        if self.charge_cost.per_h < 0 or self.discharge_cost.per_h < 0:
            yield "a store's cost per_h cannot be negative"


class Battery(Store, IslandFormer, Sizable):
    """A battery behind an inverter.

    Set points: `charge_mw`, `discharge_mw` and `q_mvar`.
    """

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
    """A store of heat, such as a hot water tank.

    Set points: `charge_mw` and `discharge_mw`.
    """

    kind = "heat_store"

    heat_node: Id = "heat"
    """The heat node that it is connected to."""


class Caes(Store, Burner, IslandFormer):
    """Compressed air energy storage. At any time it charges, discharges, or runs on fuel alone (simple
    cycle).

    The limits on reactive and apparent power are the expander's. They apply while it discharges or runs in
    simple cycle, and it delivers no reactive power while it charges.

    Set points: `charge_mw`, `discharge_mw`, `simple_cycle_mw` and `q_mvar`.
    """

    kind = "caes"
    prices: ClassVar[Fields] = ("simple_cycle_cost",)

    max_simple_cycle_mw: NonNegative = 0.0
    """The most power that it can deliver from fuel alone."""
    simple_cycle_cost: Cost = FREE
    """The cost of the power that it delivers from fuel alone."""
    discharge_heat_rate: NonNegative = 0.0
    """The MWh of fuel that it burns for each MWh that it discharges."""
    simple_cycle_heat_rate: NonNegative = 0.0
    """The MWh of fuel that it burns for each MWh in simple cycle."""

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if None in (self.min_q_mvar, self.max_q_mvar):
            yield "the expander needs lower and upper limits on q_mvar"


class Hydrogen(Store, IslandFormer):
    """A hydrogen tank that an electrolyser charges and a turbine discharges.

    Offtake is hydrogen that is taken from the tank for other uses.

    Set points: `charge_mw`, `discharge_mw`, `offtake_mw` and `q_mvar`.
    """

    kind = "hydrogen"
    prices: ClassVar[Fields] = ("offtake_price_per_mwh",)

    min_offtake_mw: Profile = 0.0
    """The lower limit on the offtake."""
    max_offtake_mw: Profile = 0.0
    """The upper limit on the offtake."""
    offtake_price_per_mwh: Profile = 0.0
    """The price that the offtake earns."""


class Ev(Store, OnBus):
    """An electric vehicle or a fleet, plugged in for the periods that lie wholly between arrival and
    departure.

    Set points: `charge_mw` and `discharge_mw`.
    """

    kind = "ev"

    max_discharge_mw: NonNegative = 0.0
    """The most power that it can feed back."""
    final: Literal["free"] = "free"
    """Always `free`, since `required_e_mwh` says what it must end with."""
    arrival_h: NonNegative = 0.0
    """When it is plugged in, counted from the start of the horizon."""
    departure_h: NonNegative
    """When it leaves, counted from the start of the horizon."""
    required_e_mwh: NonNegative
    """The least energy that it must hold at the end of its last period plugged in."""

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
