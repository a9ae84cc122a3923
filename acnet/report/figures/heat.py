"""The heat network: its map, the temperatures along it and through the day, and the heat that it stores."""

from collections.abc import Iterator

import numpy as np

from acnet.case.heat import HeatNetwork
from acnet.case.heat_flows import parts
from acnet.case.period_names import period_label
from acnet.case.record import Array
from acnet.graph import distances
from acnet.report.figures.chart import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    Chart,
    Shown,
    Spec,
    axis,
    given_places,
    hover,
    period_axis,
    rule,
    scatter,
    text,
    worst_period,
)
from acnet.report.figures.graph import Graph, Style
from acnet.report.figures.placement import place

_SIDES = {"Supply": RED, "Return": BLUE}


def charts(shown: Shown) -> Iterator[Chart]:
    if (heat := shown.case.heat) is None:
        return
    view = _View(shown, heat)
    yield view.map()
    if not np.isnan(view.temperatures["Supply"]).all():
        yield view.along()
        if shown.case.periods > 1:
            yield view.by_period()
            yield view.energy()


class _View:
    def __init__(self, shown: Shown, heat: HeatNetwork) -> None:
        self.shown, self.heat, self.case = shown, heat, shown.case
        index = {node.id: k for k, node in enumerate(heat.nodes)}
        self.names = [node.name or node.id for node in heat.nodes]
        self.links = [(index[pipe.from_node], index[pipe.to_node]) for pipe in heat.pipes]
        self.temperatures = {side: self._of_nodes(f"{side.lower()}_temperature_c") for side in _SIDES}
        fed = np.nan_to_num(np.maximum(-self._of_nodes("mass_flow_kg_per_s"), 0.0)).sum(axis=1)
        self.plants = [max(part, key=fed.__getitem__) for part in parts(heat)]  # the largest of each part
        self.sources = [k for k in index.values() if k in self.plants or fed[k] > 1e-4 * fed.max()]
        edges = ((pipe.length_km, *link) for pipe, link in zip(heat.pipes, self.links, strict=True))
        self.km = np.array([km for _, km in sorted(distances(edges, self.plants).items())])
        self.broken = shown.broken([f"heat node {node.id}" for node in heat.nodes])
        self.period = worst_period(self.temperatures["Supply"], self.broken)

    def _of_nodes(self, column: str) -> Array:
        return self.shown.column("heat_node", (node.id for node in self.heat.nodes), column)

    def _of_pipes(self, column: str) -> Array:
        return self.shown.column("heat_pipe", (pipe.id for pipe in self.heat.pipes), column)

    def map(self) -> Chart:
        shown, heat, flow = self.shown, self.heat, self._of_pipes("mass_flow_kg_per_s")
        size = np.nan_to_num(np.abs(flow))
        large = (size >= (split := float(f"{size.max() / 3:.1g}"))) & (split > 0)
        styles = [
            Style("Pipes", ~large, GREY),
            Style(f"Pipes with {split:,.10g} kg/s or more", large, INK, 4),
            Style("Pipes beyond a limit", shown.broken([f"heat pipe {p.id}" for p in heat.pipes]), RED, 6),
        ]
        graph = Graph(
            place(given_places(heat.nodes), self.links, [], self.plants),
            heat.nodes,
            heat.pipes,
            self.links,
            ("Heat node", "Supply", "°C"),
            self.temperatures["Supply"],
            self.sources,
            self.broken,
            styles,
            ["Pipe"] * len(heat.pipes),
            {"Flow: {} kg/s": flow, "Loss: {} kW": 1e3 * self._of_pipes("loss_mw")} if shown.state else {},
            times=self.case.starts,
        )
        caption = "Point at a node or a pipe for its values." if shown.state else "There is no plan to show."
        return graph.chart("heat_network", "The heat network", caption, self.period)

    def _limits(self) -> tuple[Array, Array]:
        """By node and period, the lowest supply temperature and the highest. NaN is no limit."""
        low, high = np.swapaxes(
            [self.heat.supply_limits(n, self.case.periods) for n in self.heat.nodes], 0, 1
        )
        return np.where(np.isinf(low), np.nan, low), high

    def along(self) -> Chart:
        """Each pipe from its inlet to its outlet, so that mixing shows as a jump at a node."""
        t, (start, end), data = self.period, np.transpose(self.links), list[Spec]()
        forward, gaps = self._of_pipes("mass_flow_kg_per_s")[:, t] >= 0, np.full(len(start), np.nan)
        for side, color in _SIDES.items():
            inlet, outlet = np.where(forward == (side == "Supply"), (start, end), (end, start))
            mixed, leaving = (
                self.temperatures[side][:, t],
                self._of_pipes(f"{side.lower()}_outlet_temperature_c"),
            )
            x = np.c_[self.km[inlet], self.km[outlet], self.km[outlet], gaps].ravel()
            y = np.c_[mixed[inlet], leaving[:, t], mixed[outlet], gaps].ravel()
            lines: Spec = {"line": {"color": color, "width": 1.5}, "hoverinfo": "skip", "legendgroup": side}
            points: Spec = {"marker": {"color": color, "size": 7}, "legendgroup": side, "showlegend": False}
            points |= {"customdata": [text(name) for name in self.names]}
            said = hover("Heat node %{customdata}", f"{side}: %{{y:.2f}} °C")
            data += [
                scatter(side, x, y, **lines),
                scatter(side, self.km, mixed, "markers", hovertemplate=said, **points),
            ]
        lowest = self._limits()[0][:, t]
        if np.ptp(lowest) == 0:
            data.append(rule("Lowest supply", [0, self.km.max()], lowest[:2], GREY))
        elif not np.isnan(lowest).all():
            dash = {"symbol": "line-ew", "size": 12, "line": {"color": GREY, "width": 2}}
            data.append(scatter("Lowest supply", self.km, lowest, "markers", marker=dash))
        layout = {"xaxis": axis("Distance from the largest plant", "km"), "yaxis": axis("Temperature", "°C")}
        why = "the most violations" if self.broken.any() else "the coldest supply"
        caption = f"In period {period_label(self.case, t + 1)}, which has {why}. " * (self.case.periods > 1)
        caption += "A jump at a node is where streams mix."
        return Chart("heat_temperature", "Temperatures along the heat network", caption, data, layout)

    def by_period(self) -> Chart:
        plant, far, x = self.plants[0], int(np.argmax(self.km)), np.arange(1, self.case.periods + 1)
        data = [
            scatter(
                f"{side} at {self.names[k]}",
                x,
                self.temperatures[side][k],
                line={"color": color, "dash": dash},
            )
            for side, color in _SIDES.items()
            for k, dash in ((plant, "solid"), (far, "dot"))
        ]
        low, high = self._limits()
        data.append(rule("Supply limits", np.r_[x, np.nan, x], np.r_[low[far], np.nan, high[plant]], GREY))
        layout = {"xaxis": period_axis(self.case), "yaxis": axis("Temperature", "°C")}
        caption = (
            f"At the largest plant, and at the node that is furthest from it, {self.km[far]:.3g} km away."
        )
        return Chart("heat_temperature_by_period", "Temperatures by period", caption, data, layout)

    def energy(self) -> Chart:
        x, lost = np.arange(1, self.case.periods + 1), self._of_pipes("loss_mw").sum(axis=0)
        data = [scatter("Lost to the ground", x, lost, line={"color": INK})]
        caption = "Each period is a steady state, so the pipes store nothing."
        if self.heat.stores_heat:
            stored = self._of_nodes("heat_mw").sum(axis=0) - lost
            bars = scatter("Stored in the pipes", x, stored, marker={"color": ORANGE}) | {"type": "bar"}
            data.insert(0, {key: value for key, value in bars.items() if key != "mode"})
            caption = "Below 0, the pipes give back heat that they have stored."
        layout = {"xaxis": period_axis(self.case), "yaxis": axis("Heat", "MW", rangemode="tozero")}
        return Chart("heat_pipes", "Heat that the pipes store and lose", caption, data, layout)
