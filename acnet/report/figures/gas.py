"""The gas network: its map, and its pressures between their limits."""

from collections.abc import Iterator

import numpy as np

from acnet.case.devices import GasSupply
from acnet.case.gas import GasNetwork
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
    named_axis,
    scatter,
    worst_period,
)
from acnet.report.figures.graph import Graph, Style
from acnet.report.figures.placement import place

_MOST_NODES = 40


def charts(shown: Shown) -> Iterator[Chart]:
    if (gas := shown.case.gas) is None or not gas.nodes:
        return
    bar = shown.column("gas_node", (node.id for node in gas.nodes), "pressure_bar")
    pressures = np.array([gas.shown(row) for row in bar])
    if gas.arcs:
        yield _map(shown, gas, pressures)
    if not np.isnan(pressures).all():
        yield _pressures(gas, pressures)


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
