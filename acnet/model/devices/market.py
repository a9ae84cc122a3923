"""Markets for power and heat, and gas supplies."""

import math

from acnet.case.devices import GasSupply, HeatMarket, Market, Trade
from acnet.case.tariffs import billing_periods
from acnet.model.block import Expr
from acnet.model.cores import deliver, positive_part, weighted_square
from acnet.model.device_builder import DeviceBuilder, add_device


def _trade(builder: DeviceBuilder, market: Trade, column: str) -> list[Expr]:
    """The net purchase. The part bought is a variable of its own only where it is priced or counted apart."""
    most_in = builder.series(market.max_buy_mw, math.inf)
    most_out = builder.series(market.max_sell_mw, math.inf)
    buying, selling = builder.series(market.buy_price_per_mwh), builder.series(market.selling_price)
    emission = builder.series(market.emission_kg_per_mwh)
    net = builder.set_points(column, [-most for most in most_out], most_in)
    builder.report("buy_mw", [(abs(part) + part) / 2 for part in net])
    builder.report("sell_mw", [(abs(part) - part) / 2 for part in net])
    for t in builder.periods:
        bought = net[t]
        if most_out[t] and (buying[t] != selling[t] or emission[t]):
            bought = builder.var("bought_mw", t, 0.0, most_in[t])
            builder.require("bought", t, bought >= net[t])
            if selling[t] > buying[t] or emission[t] < 0:  # buying and selling at once would pay
                if math.isinf(most_in[t] + most_out[t]):
                    raise builder.refuse(
                        "it sells dearer than it buys, so it needs max_buy_mw and max_sell_mw"
                    )
                buys = builder.binary("buys", t)
                builder.require("buying", t, bought <= most_in[t] * buys)
                builder.require("selling", t, bought - net[t] <= most_out[t] * (1 - buys))
        builder.pay(selling[t] * net[t] + (buying[t] - selling[t]) * bought)
        builder.emit(emission[t] * bought)
    _charge_peaks(builder, market, net, most_in)
    return net


def _charge_peaks(builder: DeviceBuilder, market: Trade, net: list[Expr], most_in: list[float]) -> None:
    """A peak belongs to no period, so its key has the period 0, and then the billing period's name."""
    free_mw = builder.series(market.free_peak_mw)
    for name, periods in billing_periods(market, builder.system.case).items():
        free, most = (max(values[t] for t in periods) for values in (free_mw, most_in))
        charged = builder.var("charged_peak_mw", -1, 0.0, max(most - free, 0.0), name)
        for t in periods:
            builder.require("peak", t, net[t] <= free + charged)
        builder.pay(0.0, once=market.peak_price_per_mw * charged)


@add_device.register
def _market(market: Market, builder: DeviceBuilder) -> None:
    deliver(builder, market, _trade(builder, market, "p_mw"))


@add_device.register
def _heat_market(market: HeatMarket, builder: DeviceBuilder) -> None:
    for t, heat in enumerate(_trade(builder, market, "heat_mw")):
        builder.heat(market.heat_node, t, heat)


@add_device.register
def _gas_supply(supply: GasSupply, builder: DeviceBuilder) -> None:
    gas, size = builder.system.case.gas, builder.system.sizes.gas_m3_per_h
    assert gas
    per_m3, per_mwh = builder.series(supply.price_per_m3), builder.series(supply.price_per_mwh)
    for t, flow in enumerate(
        builder.owed_set_points("flow_m3_per_h", supply.min_flow_m3_per_h, supply.max_flow_m3_per_h, size)
    ):
        builder.gas(supply.gas_node, t, flow)
        builder.pay((per_m3[t] + per_mwh[t] * gas.energy_mwh_per_m3) * flow)
        if supply.quadratic_cost_h_per_m6:
            builder.pay(weighted_square(builder, "flow", t, supply.quadratic_cost_h_per_m6, flow, 1, size))
        if supply.emission_kg_per_mwh:  # an offtake takes no emission back
            supplied = positive_part(builder, "supplied", t, flow, held_down=False, size=size)
            builder.emit(supply.emission_kg_per_mwh * gas.energy_mwh_per_m3 * supplied)
