"""Who delivers and draws power, heat and gas, and what it costs."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from acnet.case.devices import (
    Burner,
    Device,
    GasLoad,
    GasStore,
    HeatLoad,
    HeatMarket,
    Load,
    Market,
    PowerToGas,
    Trade,
)
from acnet.case.record import Array, Id, series
from acnet.report.figures.chart import (
    COLOURS,
    GREY,
    INK,
    Chart,
    Shown,
    Spec,
    axis,
    numbers,
    period_axis,
    row_bars,
    scatter,
    stroke,
    text,
)  # fmt: skip
from acnet.results import Result

_FILLS = (*COLOURS[:-1], GREY, COLOURS[-1])
_MOST_BARS, _MOST_ROWS, _MOST_PRICES = 200, 15, 4
_NOTHING = 1e-5  # of the largest: what a solver leaves of zero


def charts(shown: Shown) -> Iterator[Chart]:
    devices, grid = shown.case.devices, shown.case.grid
    # What stands at no bus of the grid moves another carrier, such as hydrogen.
    elsewhere = {bus for d in devices for bus in d.buses} - {bus.id for bus in grid.buses} if grid else set()
    devices = tuple(d for d in devices if not (d.buses and elsewhere.issuperset(d.buses)))
    for carrier, delivered, load, market in (
        ("power", partial(_power, elsewhere=elsewhere), Load, Market),
        ("heat", _heat, HeatLoad, HeatMarket),
    ):
        flows = [(d, np.nan_to_num(mw)) for d in devices if (mw := delivered(shown, d)) is not None]
        largest = max((np.abs(mw).max() for _, mw in flows), default=0.0)
        parts = [
            (d, mw) for d, mw in flows if not isinstance(d, load) and np.abs(mw).max() > _NOTHING * largest
        ]
        if shown.case.periods > 1 and parts:
            demand = -sum((mw for d, mw in flows if isinstance(d, load)), np.zeros(shown.case.periods))
            yield _by_period(
                shown, carrier, _grouped(shown, parts), demand, [d for d in devices if isinstance(d, market)]
            )
        elif len(parts) > 1:
            rows = _largest(_by_name(shown, parts))
            bars = row_bars(list(rows), list(rows.values()), f"{carrier.capitalize()} delivered", "MW")
            yield Chart(carrier, f"{carrier.capitalize()} dispatch", "", *bars)
    yield from _gas(shown)


def _gas(shown: Shown) -> Iterator[Chart]:
    """Only where gas is stored or made. Elsewhere the supplies simply follow the demand."""
    case = shown.case
    has_devices = any(isinstance(device, GasStore | PowerToGas) for device in case.devices)
    if not (case.gas and case.periods > 1 and (case.gas.line_pack or has_devices)):
        return
    parts, demand = [], np.zeros(case.periods)
    for device in (device for device in case.devices if vars(device).get("gas_node") is not None):
        burns = isinstance(device, Burner)
        column = "gas_m3_per_h" if burns or isinstance(device, PowerToGas) else "flow_m3_per_h"
        if (flow := shown.own(device, column)) is None:
            continue
        if isinstance(device, GasLoad):
            demand += np.nan_to_num(flow)
        else:
            parts.append((device, np.nan_to_num(-flow if burns else flow)))
    largest = max((np.abs(flow).max() for _, flow in parts), default=0.0)
    if parts := [(device, flow) for device, flow in parts if np.abs(flow).max() > _NOTHING * largest]:
        chart = _by_period(shown, "gas", _grouped(shown, parts), demand, [], "m³/h")
        rest = " Compressor fuel and line pack make up the difference to the demand."
        yield replace(chart, name="gas dispatch", caption=chart.caption + rest)


def _power(shown: Shown, device: Device, elsewhere: set[Id]) -> Array | None:
    if (p := shown.own(device, "p_mw")) is None or device.delivers_power:
        return p
    if (passed_on := shown.own(device, "delivered_mw")) is None:
        return -p
    return passed_on * (device.buses[-1] not in elsewhere) - p * (device.buses[0] not in elsewhere)


def _heat(shown: Shown, device: Device) -> Array | None:
    heat = shown.own(device, "heat_mw")
    return -heat if heat is not None and device.draws_heat else heat


def kind_name(kind: str) -> str:
    return kind.upper() if kind in ("chp", "pv", "ev", "caes") else kind.replace("_", " ").capitalize()


def _by_name(shown: Shown, parts: list[tuple[Device, Array]]) -> dict[str, float]:
    """Devices that the input gives one name are told apart by their ids."""
    counts = Counter(shown.called(device) for device, _ in parts)
    return {d.name if counts[shown.called(d)] > 1 else shown.called(d): float(mw[0]) for d, mw in parts}


def _grouped(shown: Shown, parts: list[tuple[Device, Array]]) -> list[tuple[str, Array]]:
    """A series for each device. Minor kinds are summed, and so are others until the colours suffice."""
    largest = max(np.abs(mw).max() for _, mw in parts)
    kinds: dict[str, list[tuple[str, Array]]] = defaultdict(list)
    for device, mw in parts:
        kinds[device.kind].append((shown.called(device), mw))
    for kind in sorted(kinds, key=lambda kind: -len(kinds[kind])):
        rows, crowded = kinds[kind], sum(map(len, kinds.values())) > len(_FILLS)
        if len(rows) > 1 and (crowded or all(np.abs(mw).max() < 0.1 * largest for _, mw in rows)):
            kinds[kind] = [(f"{kind_name(kind)} ({len(rows)})", np.sum([mw for _, mw in rows], axis=0))]
    return [row for rows in kinds.values() for row in rows]


def _by_period(
    shown: Shown,
    carrier: str,
    parts: list[tuple[str, Array]],
    demand: Array,
    markets: list[Trade],
    unit: str = "MW",
) -> Chart:
    case = shown.case
    periods = np.arange(1, case.periods + 1)
    data = [trace for k, (name, mw) in enumerate(parts) for trace in _stacked(k, name, periods, mw)]
    if demand.any():
        data.append(
            scatter("Demand served", periods, demand, line={"color": INK, "width": 2, "shape": "hvh"})
        )
    layout: Spec = {
        "xaxis": period_axis(case),
        "yaxis": axis(carrier.capitalize(), unit, hoverformat=",.4~r"),
        "barmode": "relative",
        "bargap": 0.12 if case.periods <= 48 else 0,
        "hovermode": "x unified",
        "showlegend": True,
        "height": 380,
    }
    markets = [market for market in markets if np.any(market.buy_price_per_mwh)][:_MOST_PRICES]
    for k, market in enumerate(markets):
        price = series(market.buy_price_per_mwh, case.periods)
        line = stroke(k) | {"color": INK, "shape": "hvh"}
        data.append(scatter(f"Price at {market.name}", periods, price, line=line, yaxis="y2"))
        data[-1]["showlegend"] = len(markets) > 1
    if markets:
        layout["yaxis"]["domain"], layout["xaxis"]["anchor"] = [0.3, 1], "y2"
        layout |= {"yaxis2": axis("Price", f"{case.currency}/MWh", domain=[0, 0.24]), "height": 500}
    title = f"{carrier.capitalize()} dispatch" + " against price" * bool(markets)
    caption = "Above zero is delivered; below zero is drawn, stored or sold."
    return Chart(carrier, title, caption + " The price is that of buying." * bool(markets), data, layout)


def _stacked(k: int, name: str, periods: Array, mw: Array) -> Iterator[Spec]:
    fill = _FILLS[k % len(_FILLS)]
    if len(periods) <= _MOST_BARS:
        pattern = {"shape": "/" if k >= len(_FILLS) else "", "fgcolor": "white", "bgcolor": fill}
        marker = {"color": fill, "pattern": pattern, "line": {"width": 0}}
        yield {"type": "bar", "name": text(name), "x": periods.tolist(), "y": numbers(mw), "marker": marker}
        return
    # A bar a period would be thousands of shapes, where an area is one.
    sides = [(side, part) for side, part in (("up", mw.clip(min=0)), ("down", mw.clip(max=0))) if part.any()]
    for side, part in sides:
        named = {"legendgroup": str(k), "showlegend": side == sides[0][0]}
        yield scatter(name, periods, part.round(6), "none", stackgroup=side, fillcolor=fill, **named)


def _largest(rows: dict[str, float]) -> dict[str, float]:
    """In falling order, with the smallest as one."""
    names = sorted(rows, key=lambda name: -abs(rows[name]))
    kept, rest = (names, []) if len(names) <= _MOST_ROWS + 1 else (names[:_MOST_ROWS], names[_MOST_ROWS:])
    others = {f"{len(rest):,} others": sum(rows[name] for name in rest)} if rest else {}
    return {name: rows[name] for name in sorted(kept, key=lambda name: -rows[name])} | others


def costs(result: Result) -> Iterator[Chart]:
    rows: dict[str, float] = defaultdict(float)
    for solution in result._solutions:
        for (kind, _, item), money in solution.costs.items():
            rows[f"{kind_name(kind)}: {item.replace('_', ' ')}"] += solution.probability * money
    total = sum(map(abs, rows.values()))
    if len(rows := _largest({name: x for name, x in rows.items() if abs(x) > _NOTHING * total})) > 1:
        title = "Expected cost" if len(result._solutions) > 1 else "Cost"
        bars = row_bars(list(rows), list(rows.values()), title, result._case.currency)
        caption = "As the check worked it out." + " Below zero is income." * (min(rows.values()) < 0)
        yield Chart("cost", f"{title} by item", caption, *bars)
