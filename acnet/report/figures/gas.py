"""The gas network: its map, its pressures between their limits, its line pack and its compressors' power."""

from collections.abc import Iterator

import numpy as np

from acnet.case.devices import GasSupply
from acnet.case.gas import GasNetwork
from acnet.case.line_pack import through_time
from acnet.case.plan import CLOSED
from acnet.case.record import Array
from acnet.report.figures.chart import (
    BLUE,
    GREEN,
    GREY,
    INK,
    PINK,
    RED,
    Chart,
    Shown,
    axis,
    given_places,
    hover,
    named_axis,
    numbers,
    period_axis,
    scatter,
    stroke,
    text,
    worst_period,
)
from acnet.report.figures.graph import Graph, Style
from acnet.report.figures.placement import place

_MOST_NODES, _MOST_LINES = 40, 6


def charts(shown: Shown) -> Iterator[Chart]:
    if (gas := shown.case.gas) is None or not gas.nodes:
        return
    bar = shown.column("gas_node", (node.id for node in gas.nodes), "pressure_bar")
    pressures = np.array([gas.shown(row) for row in bar])
    if gas.arcs:
        yield _map(shown, gas, pressures)
    if not np.isnan(pressures).all():
        yield _pressures(gas, pressures)
        yield from _line_pack(shown, gas)
        yield from _compressor_power(shown, gas)


def _arcs(shown: Shown, gas: GasNetwork, column: str) -> Array:
    return np.concatenate([shown.column(arc.kind, [arc.id], column) for arc in gas.arcs])


def _map(shown: Shown, gas: GasNetwork, pressures: Array) -> Chart:
    index = {node.id: k for k, node in enumerate(gas.nodes)}
    links = [(index[arc.from_node], index[arc.to_node]) for arc in gas.arcs]
    sources = list(dict.fromkeys(index[supply.gas_node] for supply in shown.case.of(GasSupply)))
    flow, broken = _arcs(shown, gas, "flow_m3_per_h"), shown.broken([f"gas node {n.id}" for n in gas.nodes])
    graph = Graph(
        place(given_places(gas.nodes), links, [], sources[:1]),
        gas.nodes,
        gas.arcs,
        links,
        ("Gas node", "Pressure", gas.pressure_unit),
        pressures,
        sources,
        broken,
        list(_styles(shown, gas, np.nan_to_num(np.abs(flow)))),
        [arc.kind.capitalize() for arc in gas.arcs],
        {"Flow: {} m³/h": flow} if shown.state else {},
        times=shown.case.starts,
    )
    caption = (
        "Point at a node or a pipe for its values." if shown.state else "There is no plan to show on it."
    )
    return graph.chart("gas_network", "The gas network", caption, worst_period(pressures, broken))


def _styles(shown: Shown, gas: GasNetwork, flow: Array) -> Iterator[Style]:
    kinds = np.array([[arc.kind] * shown.case.periods for arc in gas.arcs])
    closed, split = _arcs(shown, gas, "state") == CLOSED, float(f"{flow.max() / 2:.1g}")
    pipes, large = kinds == "pipe", (flow >= split) & (split > 0)
    yield Style("Pipe", pipes & ~large, GREY)
    yield Style(f"Pipe with {split:,.10g} m³/h or more", pipes & large, INK, 4)
    yield Style("Closed", closed, GREY, 1.5, "dot")
    for kind, color, symbol in (
        ("compressor", BLUE, "triangle-up"),
        ("regulator", GREEN, "triangle-down"),
        ("valve", PINK, "bowtie"),
    ):
        yield Style(kind.capitalize(), (kinds == kind) & ~closed, color, 2.5, symbol=symbol)
    yield Style("Arc beyond a limit", shown.broken([f"{arc.kind} {arc.id}" for arc in gas.arcs]), RED, 6)


def _pressures(gas: GasNetwork, pressures: Array) -> Chart:
    low, high = np.fmin.reduce(pressures, axis=1), np.fmax.reduce(pressures, axis=1)
    least, most = np.array(
        [[gas.shown(n.min_pressure_bar), gas.shown(n.max_pressure_bar)] for n in gas.nodes]
    ).T
    chosen = np.sort(np.argsort(np.minimum(low - least, most - high))[:_MOST_NODES])
    x, gaps = np.arange(len(chosen)), np.full(len(chosen), np.nan)
    dash = {"symbol": "line-ew", "size": 16, "line": {"color": RED, "width": 2}}
    data = [
        scatter("Limits", np.r_[x, x], np.r_[least[chosen], most[chosen]], "markers", marker=dash),
        scatter("Pressure", np.c_[x, x, gaps].ravel(), np.c_[low[chosen], high[chosen], gaps].ravel())
        | {"mode": "lines+markers", "line": {"color": BLUE, "width": 4}, "marker": {"size": 8}},
    ]
    names = [gas.nodes[k].name or gas.nodes[k].id for k in chosen]
    layout = {
        "xaxis": named_axis(names, downward=False) | axis("Gas node"),
        "yaxis": axis("Pressure", gas.pressure_unit),
    }
    caption = "From the lowest to the highest of all periods. " * (pressures.shape[1] > 1)
    caption += f"The {len(chosen)} nodes nearest to a limit." * (len(chosen) < len(gas.nodes))
    return Chart("pressure", "Gas pressure and its limits", caption, data, layout)


def _line_pack(shown: Shown, gas: GasNetwork) -> Iterator[Chart]:
    case = shown.case
    if not (gas.line_pack and gas.pipes and case.periods > 1):
        return
    held = through_time(gas, shown.state, case.period_h)
    # A time on the axis is a period's start, and a number is its end.
    first, moment = (1, "Start") if case.starts else (0, "End")
    widest = np.argsort(np.fmin.reduce(held, axis=1) - np.fmax.reduce(held, axis=1))[:_MOST_LINES]
    lines = [("All pipes", held.sum(axis=0), {"color": INK, "width": 4})]
    if len(gas.pipes) > 1:
        lines += [
            (f"Pipe {gas.pipes[k].name or gas.pipes[k].id}", held[k], stroke(n)) for n, k in enumerate(widest)
        ]
    data = [
        scatter(name, first + np.arange(len(own)), own - own[0], line=style, customdata=numbers(own))
        | {"hovertemplate": hover(text(name), f"{moment} of period %{{x}}: %{{customdata:,.4~r}} m³")}
        for name, own, style in lines
    ]
    caption = f"The gas in the pipes, against the {held[:, 0].sum():,.0f} m³ that they hold at the start."
    caption += f" The {len(widest)} pipes that swing most are drawn too." * (len(widest) < len(gas.pipes))
    layout = {"xaxis": period_axis(case), "yaxis": axis("Gained since the start", "m³"), "showlegend": True}
    yield Chart("line_pack", "Line pack", caption, data, layout)


def _compressor_power(shown: Shown, gas: GasNetwork) -> Iterator[Chart]:
    driven = [compressor for compressor in gas.compressors if compressor.needs_power]
    if not driven or shown.case.periods == 1:
        return
    power = shown.column("compressor", (compressor.id for compressor in driven), "power_mw")
    periods, data = 1 + np.arange(shown.case.periods), []
    for n, k in enumerate(np.argsort(-np.nansum(power, axis=1))[:_MOST_LINES]):
        name = f"Compressor {driven[k].name or driven[k].id}"
        said = hover(text(name), "Period %{x}: %{y:,.4~r} MW")
        data.append(scatter(name, periods, power[k], line=stroke(n) | {"shape": "hvh"}, hovertemplate=said))
    caption = "At the shaft. " + f"The {len(data)} compressors that take most." * (len(data) < len(driven))
    yaxis = axis("Power", "MW", rangemode="tozero")
    layout = {"xaxis": period_axis(shown.case), "yaxis": yaxis, "showlegend": True}
    yield Chart("compressor_power", "Compressor power", caption.strip(), data, layout)
