"""Markets, gas supplies and DC links."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from acnet.case.devices.base import FREE, Cost, Device, Fields, Inverter, OnBus
from acnet.case.record import Id, NonNegative, Positive, Profile, Share


class Trade(Device):
    """Set points: buy_mw and sell_mw, never both at once. Emission counts on what is bought."""

    prices: ClassVar[Fields] = ("buy_price_per_mwh", "sell_price_per_mwh")
    emission_factors: ClassVar[Fields] = ("emission_kg_per_mwh",)

    buy_price_per_mwh: Profile
    sell_price_per_mwh: Profile | None = None  # None: the buying price
    max_buy_mw: Profile | None = None
    max_sell_mw: Profile | None = 0.0
    emission_kg_per_mwh: Profile = 0.0

    @property
    def selling_price(self) -> Profile:
        return self.buy_price_per_mwh if self.sell_price_per_mwh is None else self.sell_price_per_mwh

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if min(np.min(self.max_buy_mw or 0.0), np.min(self.max_sell_mw or 0.0)) < 0:
            yield "max_buy_mw and max_sell_mw cannot be negative"


class Market(Trade, Inverter):
    """Further set point: q_mvar, with no limit unless one is given."""

    kind = "market"
    scales: ClassVar = {"price": ("buy_price_per_mwh", "sell_price_per_mwh")}

    min_q_mvar: Profile | None = None
    max_q_mvar: Profile | None = None


class HeatMarket(Trade):
    kind = "heat_market"

    heat_node: Id = "heat"


class GasSupply(Device):
    """Set point: flow_m3_per_h, into the network. Both prices are paid. A negative flow is an offtake."""

    kind = "gas_supply"
    prices: ClassVar[Fields] = ("price_per_m3", "price_per_mwh")
    emission_factors: ClassVar[Fields] = ("emission_kg_per_mwh",)

    gas_node: Id
    min_flow_m3_per_h: Profile | None = 0.0
    max_flow_m3_per_h: Profile | None = None
    price_per_m3: Profile = 0.0
    price_per_mwh: Profile = 0.0
    emission_kg_per_mwh: NonNegative = 0.0


class DcLine(OnBus):
    """Draws p_mw at `bus` and delivers p_mw (1 − loss_share) − loss_mw at to_bus.

    Set points: p_mw, and q_from_mvar and q_to_mvar, which the converters deliver. The fields p_mw, vm_from_pu
    and vm_to_pu say how it stands without optimization. With holds_voltage they bind the optimizer too.
    """

    kind = "dc_line"
    prices: ClassVar[Fields] = ("cost",)

    to_bus: Id
    p_mw: Profile = 0.0
    min_p_mw: Profile = 0.0
    max_p_mw: Profile | None = None
    loss_share: Share = 0.0
    loss_mw: float = 0.0
    min_q_from_mvar: float | None = None
    max_q_from_mvar: float | None = None
    min_q_to_mvar: float | None = None
    max_q_to_mvar: float | None = None
    vm_from_pu: Positive | None = None
    vm_to_pu: Positive | None = None
    holds_voltage: bool = False
    cost: Cost = FREE
