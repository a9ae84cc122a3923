"""Markets, gas supplies and DC links."""

import numpy as np

from acnet.case.devices import DcLine, GasSupply, HeatMarket, Market, Trade
from acnet.case.record import Array
from acnet.case.tariffs import billing_periods
from acnet.verify.audit import DeviceAudit, Feed, Lever, Port
from acnet.verify.devices.core import MARKET, audit_device, hold, inverter, one_at_a_time, per_hour, reactive
from acnet.verify.reading import Columns, filled


def _both_ways(net: Array) -> Columns:
    return {"buy_mw": np.maximum(net, 0.0), "sell_mw": np.maximum(-net, 0.0)}


def _trade(market: Trade, audit: DeviceAudit, net_column: str, rank: int) -> Lever:
    """What is bought less what is sold. A plan may give just that, in `net_column`."""
    most_buy, most_sell = (audit.series(most, np.inf) for most in (market.max_buy_mw, market.max_sell_mw))
    net = np.where(audit.gives("buy_mw", "sell_mw"), 0.0, filled(audit.stated(net_column), 0.0))
    buy, sell = (audit.read_power(column, default) for column, default in _both_ways(net).items())
    audit.rate(most_buy, most_sell, buy, sell)
    audit.limit("trade", "a purchase", buy, (0.0, most_buy))
    audit.limit("trade", "a sale", sell, (0.0, most_sell))
    one_at_a_time(audit, "buys and sells", buy, sell)
    audit.pay("purchase", audit.series(market.buy_price_per_mwh) * buy)
    audit.pay("sale", -audit.series(market.selling_price) * sell)
    free = audit.series(market.free_peak_mw)
    for periods in billing_periods(market, audit.context.case).values():
        audit.pay_once("peak", market.peak_price_per_mw * max(buy[periods].max() - free[periods].max(), 0.0))
    audit.emit(audit.series(market.emission_kg_per_mwh) * buy)
    audit.columns[net_column] = buy - sell
    given = audit.gives("buy_mw", "sell_mw", net_column)
    return audit.lever(buy - sell, (-most_sell, most_buy), given, _both_ways, rank)


@audit_device.register
def _market(market: Market, audit: DeviceAudit) -> None:
    lever = _trade(market, audit, "p_mw", MARKET)
    inverter(market, audit, lever.value, rank=MARKET).p = lever


@audit_device.register
def _heat_market(market: HeatMarket, audit: DeviceAudit) -> None:
    lever = _trade(market, audit, "heat_mw", 0)
    audit.heat.append(Feed(market.heat_node, lever.value, lever))


@audit_device.register
def _gas_supply(supply: GasSupply, audit: DeviceAudit) -> None:
    assert audit.context.case.gas
    column, limits = "flow_m3_per_h", audit.range(supply.min_flow_m3_per_h, supply.max_flow_m3_per_h)
    flow, energy = audit.read(column, np.clip(0.0, *limits)), audit.context.case.gas.energy_mwh_per_m3
    audit.size = 1.0
    audit.rate(*limits, flow, unit="m³/h")
    audit.owed("gas_supply", "a flow", flow, limits, "m³/h")
    price = audit.series(supply.price_per_m3) + energy * audit.series(supply.price_per_mwh)
    audit.pay("purchase", price * np.maximum(flow, 0.0) + supply.quadratic_cost_h_per_m6 * flow**2)
    audit.pay("sale", price * np.minimum(flow, 0.0))
    audit.emit(supply.emission_kg_per_mwh * energy * np.maximum(flow, 0.0))
    lever = audit.lever(flow, limits, audit.gives(column), lambda value: {column: value})
    audit.gas.append(Feed(supply.gas_node, flow, lever))


@audit_device.register
def _dc_line(line: DcLine, audit: DeviceAudit) -> None:
    p, limits = audit.read_power("p_mw", line.p_mw), audit.range(line.min_p_mw, line.max_p_mw)
    audit.rate(*limits, p)
    audit.limit("power", "a power", p, limits, where=audit.fed)
    audit.pay("running", per_hour(line.cost, p) * audit.live)
    delivered = audit.columns["delivered_mw"] = (p * (1 - line.loss_share) - line.loss_mw) * audit.live
    for end, port in (("from", Port(line.bus, -p)), ("to", Port(line.to_bus, delivered))):
        q, vm = f"q_{end}_mvar", f"vm_{end}_pu"
        reactive(
            audit, port, q, audit.range(getattr(line, f"min_{q}"), getattr(line, f"max_{q}")), audit.live
        )
        hold(audit, port, q, vm, getattr(line, vm), line.holds_voltage)
