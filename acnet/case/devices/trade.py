"""Markets, gas supplies and DC links."""

from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np

from acnet.case.devices.base import FREE, Cost, Device, Fields, Inverter, OnBus
from acnet.case.record import Id, NonNegative, Positive, Profile, Share


class Trade(Device):
    """Buys and sells at given prices, but never both at once.

    Set points: `buy_mw` and `sell_mw`.
    """

    prices: ClassVar[Fields] = ("buy_price_per_mwh", "sell_price_per_mwh", "peak_price_per_mw")
    emission_factors: ClassVar[Fields] = ("emission_kg_per_mwh",)

    buy_price_per_mwh: Profile
    """The price of what is bought."""
    sell_price_per_mwh: Profile | None = None
    """The price of what is sold, by default the buying price."""
    max_buy_mw: Profile | None = None
    """The most that can be bought."""
    max_sell_mw: Profile | None = 0.0
    """The most that can be sold."""
    emission_kg_per_mwh: Profile = 0.0
    """The emission of what is bought."""
    peak_price_per_mw: NonNegative = 0.0
    """The demand charge: what each billing period costs for each MW of its highest purchase."""
    peak_over: Literal["horizon", "month"] = "horizon"
    """The billing period: the whole horizon, or each calendar month in which a period starts."""
    free_peak_mw: Profile = 0.0
    """The part of each peak that is not charged, as it is contracted or has been reached before; of a
    profile, the highest value in the billing period counts.
    """

    @property
    def selling_price(self) -> Profile:
        return self.buy_price_per_mwh if self.sell_price_per_mwh is None else self.sell_price_per_mwh

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if min(np.min(self.max_buy_mw or 0.0), np.min(self.max_sell_mw or 0.0)) < 0:
            yield "max_buy_mw and max_sell_mw cannot be negative"
        if np.min(self.free_peak_mw) < 0:
            yield "free_peak_mw cannot be negative"


class Market(Trade, Inverter):
    """A connection at which power is bought and sold.

    Set points: `buy_mw`, `sell_mw` and `q_mvar`.
    """

    kind = "market"
    scales: ClassVar = {"price": ("buy_price_per_mwh", "sell_price_per_mwh")}

    min_q_mvar: Profile | None = None
    """The lower limit on the reactive power that it delivers."""
    max_q_mvar: Profile | None = None
    """The upper limit on the reactive power that it delivers."""


class HeatMarket(Trade):
    """A connection at which heat is bought and sold.

    Set points: `buy_mw` and `sell_mw`.
    """

    kind = "heat_market"

    heat_node: Id = "heat"
    """The heat node that it is connected to."""


class GasSupply(Device):
    """Feeds gas into the network. A negative flow is an offtake.

    Set point: `flow_m3_per_h`.
    """

    kind = "gas_supply"
    prices: ClassVar[Fields] = ("price_per_m3", "price_per_mwh", "quadratic_cost_h_per_m6")
    emission_factors: ClassVar[Fields] = ("emission_kg_per_mwh",)

    gas_node: Id
    """The gas node that it feeds."""
    min_flow_m3_per_h: Profile | None = 0.0
    """The lower limit on the flow into the network."""
    max_flow_m3_per_h: Profile | None = None
    """The upper limit on the flow into the network."""
    price_per_m3: Profile = 0.0
    """The price of the gas by volume."""
    price_per_mwh: Profile = 0.0
    """The price of the gas by energy, which is paid on top of that by volume."""
    quadratic_cost_h_per_m6: NonNegative = 0.0
    """The coefficient of the square of the flow, in m³/h, in the money that it costs an hour."""
    emission_kg_per_mwh: NonNegative = 0.0
    """The emission of the gas that it supplies."""


class DcLine(OnBus):
    """A DC link. It draws a power p at `bus`, and delivers p × (1 − `loss_share`) − `loss_mw` at `to_bus`.

    Set points: `p_mw`, and `q_from_mvar` and `q_to_mvar`, which the converters deliver.
    """

    kind = "dc_line"
    prices: ClassVar[Fields] = ("cost",)

    to_bus: Id
    """The bus at which it delivers."""
    p_mw: Profile = 0.0
    """The power that it draws as it stands, without optimization."""
    min_p_mw: Profile = 0.0
    """The lower limit on the power that it draws at `bus`."""
    max_p_mw: Profile | None = None
    """The upper limit on the power that it draws at `bus`."""
    loss_share: Share = 0.0
    """The share of the power drawn that is lost."""
    loss_mw: float = 0.0
    """The fixed loss."""
    min_q_from_mvar: float | None = None
    """The lower limit on the reactive power that it delivers at `bus`."""
    max_q_from_mvar: float | None = None
    """The upper limit on the reactive power that it delivers at `bus`."""
    min_q_to_mvar: float | None = None
    """The lower limit on the reactive power that it delivers at `to_bus`."""
    max_q_to_mvar: float | None = None
    """The upper limit on the reactive power that it delivers at `to_bus`."""
    vm_from_pu: Positive | None = None
    """The voltage that it holds at `bus` as it stands, without optimization."""
    vm_to_pu: Positive | None = None
    """The voltage that it holds at `to_bus` as it stands, without optimization."""
    holds_voltage: bool = False
    """Whether the optimizer, too, must keep `vm_from_pu` and `vm_to_pu`."""
    cost: Cost = FREE
    """The cost of the power that it draws."""
