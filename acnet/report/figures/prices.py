"""Nodal prices over the periods, for each carrier."""

from collections.abc import Iterator

import numpy as np

from acnet.report.figures.chart import BLUE, GREY, Chart, Shown, axis, named_axis, period_axis, scatter

_CARRIERS = (
    ("power", "bus", "price_per_mwh", "MWh"),
    ("reactive power", "bus", "price_per_mvarh", "Mvarh"),
    ("gas", "gas_node", "price_per_m3", "m³"),
    ("heat", "heat_node", "price_per_mwh", "MWh"),
)
_MOST_NODES = 24  # whose names fit side by side in half the page


def charts(shown: Shown) -> Iterator[Chart]:
    case = shown.case
    for carrier, table, column, unit in _CARRIERS:
        names = [name for name, row in shown.state.get(table, {}).items() if column in row]
        prices = shown.column(table, names, column)
        if not np.any(np.abs(prices) > 1e-4):
            continue
        layout = {"yaxis": axis("Price", f"{case.currency}/{unit}")}
        if case.periods > 1:
            periods, band = (
                np.arange(1, case.periods + 1),
                {"fill": "tonexty", "fillcolor": "rgba(0,114,178,0.12)"},
            )
            data = [
                scatter("Lowest", periods, np.fmin.reduce(prices), line={"color": GREY}),
                scatter("Highest", periods, np.fmax.reduce(prices), line={"color": BLUE}, **band),
            ]
            layout["xaxis"], caption = period_axis(case), "The range over all nodes."
        else:
            order = np.argsort(-prices[:, 0])
            chosen = order[np.unique(np.linspace(0, len(order) - 1, _MOST_NODES).round().astype(int))]
            data = [
                scatter("Price", np.arange(len(chosen)), prices[chosen, 0], "markers", marker={"color": BLUE})
            ]
            layout["xaxis"] = named_axis([names[k] for k in chosen], downward=False) | axis("Node")
            caption = "From the dearest node to the cheapest." + " Some between are left out." * (
                len(chosen) < len(names)
            )
        yield Chart(f"price of {carrier}", f"Price of {carrier}", caption, data, layout, half=True)
