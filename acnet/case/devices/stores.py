"""Devices that store energy or gas."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

from acnet.case.devices.base import FREE, Controlled, Cost, Device, Fields, IslandFormer, OnBus, Sizable
from acnet.case.devices.units import Burner
from acnet.case.record import Efficiency, Id, NonNegative, Profile, Share

Ending = Literal["at_least_initial", "initial", "free"]


@dataclass(frozen=True)
class Mode:
    """A way to run that excludes the others, in the unit of its set point."""

    name: str
    least: float
    most: float
    cost: Cost = FREE
    efficiency: float = 1.0


class Storage(Device):
    """What stores of energy and of gas share: a level, which one mode raises and another lowers.

    A field `min_`, `max_` and `initial_` goes with the column of the level.
    """

    level_column: ClassVar[str]
    flow_ending: ClassVar[str]  # of the modes' set points
    units: ClassVar[tuple[str, str]]  # of the level and of the flows

    if TYPE_CHECKING:  # each kind has these fields, and describes them in its own words
        final: Ending
        loss_per_h: float

    @property
    def modes(self) -> tuple[Mode, Mode]:
        """How it is filled, and how it is emptied."""
        raise NotImplementedError

    @property
    def flow_columns(self) -> list[str]:
        return [mode.name + self.flow_ending for mode in self.modes]

    @property
    def level_limits(self) -> tuple[float, float]:
        return getattr(self, f"min_{self.level_column}"), getattr(self, f"max_{self.level_column}")

    @property
    def initial_level(self) -> float:
        return getattr(self, f"initial_{self.level_column}")

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        (low, high), column = self.level_limits, self.level_column
        if not low <= self.initial_level <= high:
            yield f"initial_{column} is outside min_{column} and max_{column}"


class Store(Storage):
    """Stores energy. It never charges and discharges at once, and both powers are measured at the network.

    Over a period of h hours, it keeps the share (1 − `loss_per_h`)^h of its energy, and gains h ×
    (`charge_efficiency` × charge − discharge / `discharge_efficiency`).

    A cost that is negative just above 0 MW needs a minimum power, or it would have no optimum.

    Set points: `charge_mw` and `discharge_mw`. The result's `e_mwh` is the energy at the end of a period.
    """

    prices: ClassVar[Fields] = ("charge_cost", "discharge_cost")
    level_column, flow_ending, units = "e_mwh", "_mw", ("MWh", "MW")

    min_e_mwh: NonNegative = 0.0
    """The least energy that it must hold."""
    max_e_mwh: NonNegative
    """The most energy that it can hold."""
    initial_e_mwh: NonNegative
    """The energy that it holds before the first period."""
    final: Ending = "at_least_initial"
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

    @property
    def modes(self) -> tuple[Mode, Mode]:
        into = self.min_charge_mw, self.max_charge_mw, self.charge_cost, self.charge_efficiency
        out = self.min_discharge_mw, self.max_discharge_mw, self.discharge_cost, self.discharge_efficiency
        return Mode("charge", *into), Mode("discharge", *out)

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if self.charge_cost.per_h < 0 or self.discharge_cost.per_h < 0:
            yield "a store's cost per_h cannot be negative"


class Battery(Store, IslandFormer, Controlled, Sizable):
    """A battery behind an inverter.

    Set points: `charge_mw`, `discharge_mw` and `q_mvar`.
    """

    kind = "battery"

    @property
    def rating_mw(self) -> float:
        return max(self.max_charge_mw, self.max_discharge_mw)

    @property
    def installed_mw(self) -> float:
        return self.rating_mw

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if self.control and self.control.curtails:
            yield "a battery's control cannot cut its active power, by p_of_u or priority: reactive"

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


class GasStore(Storage):
    """A store of gas, such as a cavern or a tank. It never injects and withdraws at once, and both flows are
    measured at the network.

    Over a period of h hours, it keeps the share (1 − `loss_per_h`)^h of its gas, and gains h ×
    (`injection_efficiency` × injection − withdrawal / `withdrawal_efficiency`).

    Set points: `injection_m3_per_h` and `withdrawal_m3_per_h`. The result's `volume_m3` is the gas at the end
    of a period.
    """

    kind = "gas_store"
    prices: ClassVar[Fields] = ("injection_price_per_m3", "withdrawal_price_per_m3")
    level_column, flow_ending, units = "volume_m3", "_m3_per_h", ("m³", "m³/h")

    gas_node: Id
    """The gas node that it is connected to."""
    min_volume_m3: NonNegative = 0.0
    """The least gas that it must hold, such as its cushion."""
    max_volume_m3: NonNegative
    """The most gas that it can hold."""
    initial_volume_m3: NonNegative
    """The gas that it holds before the first period."""
    final: Ending = "at_least_initial"
    """Whether it must end with at least its initial gas, with exactly that, or with any."""
    min_injection_m3_per_h: NonNegative = 0.0
    """The least flow that it takes from the network while it is filled."""
    max_injection_m3_per_h: NonNegative
    """The most flow that it can take from the network."""
    min_withdrawal_m3_per_h: NonNegative = 0.0
    """The least flow that it feeds into the network while it is emptied."""
    max_withdrawal_m3_per_h: NonNegative
    """The most flow that it can feed into the network."""
    injection_efficiency: Efficiency = 1.0
    """The share of the gas taken from the network that reaches the store."""
    withdrawal_efficiency: Efficiency = 1.0
    """The share of the gas taken from the store that reaches the network."""
    loss_per_h: Share = 0.0
    """The share of the stored gas that is lost each hour."""
    injection_price_per_m3: float = 0.0
    """The price of putting gas in; a negative one is what stored gas is worth."""
    withdrawal_price_per_m3: float = 0.0
    """The price of taking gas out."""

    @property
    def modes(self) -> tuple[Mode, Mode]:
        into = self.min_injection_m3_per_h, self.max_injection_m3_per_h
        out = self.min_withdrawal_m3_per_h, self.max_withdrawal_m3_per_h
        return (
            Mode("injection", *into, Cost(per_mwh=self.injection_price_per_m3), self.injection_efficiency),
            Mode("withdrawal", *out, Cost(per_mwh=self.withdrawal_price_per_m3), self.withdrawal_efficiency),
        )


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
