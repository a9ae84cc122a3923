"""Demand for power, heat and gas."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from acnet.case.devices.base import Device, Fields, Sizable
from acnet.case.record import Id, NonNegative, Positive, Profile, Share


class Load(Sizable):
    """Draws p_mw (1 − z − i + i V + z V²) at V pu, where z and i are the shares below; q_mvar likewise.

    Set point: shed_mw, only if shedding has a price. It is a part of p_mw, and sheds q_mvar in proportion.
    """

    kind = "load"
    scales: ClassVar = {"load": ("p_mw", "q_mvar")}
    prices: ClassVar[Fields] = ("shed_price_per_mwh",)

    p_mw: Profile
    q_mvar: Profile = 0.0
    const_z_p_share: float = 0.0
    const_i_p_share: float = 0.0
    const_z_q_share: float = 0.0
    const_i_q_share: float = 0.0
    shed_price_per_mwh: NonNegative | None = None
    priority: Positive = 1.0  # after an outage, each MW of it that is not served counts this many times

    @property
    def voltage_dependent(self) -> bool:
        return any((self.const_z_p_share, self.const_i_p_share, self.const_z_q_share, self.const_i_q_share))

    @property
    def rating_mw(self) -> float:
        return float(np.max(self.p_mw))

    def unsizable(self) -> Iterator[str]:
        yield from ["shed_price_per_mwh"] * (self.shed_price_per_mwh is not None)

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if self.shed_price_per_mwh is not None and self.voltage_dependent:
            yield "a voltage-dependent load cannot be shed"


class Shunt(Sizable):
    """Draws step (p_mw + j q_mvar) V², so a capacitor has a negative q_mvar.

    Set point: step, a whole number from 0 to max_step, if controllable.
    """

    kind = "shunt"

    p_mw: float = 0.0
    q_mvar: float = 0.0
    step: NonNegative = 1.0
    max_step: int = 1
    controllable: bool = False

    @property
    def rating_mw(self) -> float:
        """In Mvar."""
        return abs(self.step * self.q_mvar)

    def unsizable(self) -> Iterator[str]:
        yield from ["controllable"] * self.controllable


class DemandResponse(Device):
    """Moves up to `share` of the named load's p_mw, in each period, to other periods.

    Set points: up_mw (more demand) and down_mw (less), with equal sums. Reactive power follows at that
    period's power factor. cost_per_mwh is paid on down_mw, and up_cost_per_mwh on up_mw. What is shed and
    moved away is at most the load.
    """

    kind = "demand_response"
    prices: ClassVar[Fields] = ("cost_per_mwh", "up_cost_per_mwh")

    load: str
    share: Share
    cost_per_mwh: NonNegative = 0.0
    up_cost_per_mwh: NonNegative = 0.0


class HeatLoad(Device):
    """Set point: shed_mw, only if shedding has a price."""

    kind = "heat_load"
    draws_heat = True
    scales: ClassVar = {"heat": ("heat_mw",)}
    prices: ClassVar[Fields] = ("shed_price_per_mwh",)

    heat_node: Id = "heat"
    heat_mw: Profile
    shed_price_per_mwh: NonNegative | None = None


class HeatDump(Device):
    """Lets a node throw heat away. Set point: heat_mw."""

    kind = "heat_dump"
    draws_heat = True
    prices: ClassVar[Fields] = ("cost_per_mwh",)

    heat_node: Id = "heat"
    max_heat_mw: NonNegative | None = None
    cost_per_mwh: float = 0.0


class GasLoad(Device):
    """Set point: shed_m3_per_h, only if shedding has a price."""

    kind = "gas_load"
    prices: ClassVar[Fields] = ("shed_price_per_m3",)

    gas_node: Id
    flow_m3_per_h: Profile
    shed_price_per_m3: NonNegative | None = None
