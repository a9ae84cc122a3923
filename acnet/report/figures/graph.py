"""Draw a network: nodes coloured by a value, edges by their class, and a slider over the periods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acnet.case.record import Array
from acnet.report.figures.chart import GREY, INK, RED, Chart, Spec, hover, numbers, text
from acnet.report.figures.placement import Link, Placement, Places, routes

Mask = NDArray[np.bool_]

_MOST_VALUES, _MOST_FRAMES = 40_000, 96  # in all frames of the slider together
_MOST_HOVERS = 2_000  # on edges; a browser slows down with every marker
_MOST_LABELS, _LONGEST_LABEL = 70, 20
_HALF_LETTER = 3.4  # pixels


@dataclass(frozen=True)
class Style:
    """One class of edge, and where it holds, by edge and period. A `symbol` marks the edge's middle."""

    name: str
    where: Mask
    color: str
    width: float = 2.0
    dash: str = "solid"
    symbol: str | None = None


@dataclass
class Graph:
    """`nodes` and `edges` are records with an id and a name. Arrays have a row each and a column a period."""

    placement: Placement
    nodes: Sequence[Any]
    edges: Sequence[Any]
    links: Sequence[Link]
    words: tuple[str, str, str]  # for a node, for its value, and that value's unit
    values: Array
    sources: Sequence[int]
    broken: Mask  # nodes that a violation names
    styles: list[Style]
    edge_words: Sequence[str]
    readings: dict[str, Array] = field(default_factory=dict)  # of the edges, by "Flow: {} MW"
    scale: tuple[float, float] | None = None
    times: Sequence[str] = ()  # of the periods, if the case has any
    parts: dict[str, Array] = field(default_factory=dict)  # of each node's value, by name, for its hover
    partly_fed: Mask = field(default_factory=lambda: np.zeros((0, 0), dtype=bool))

    def chart(self, name: str, title: str, caption: str, period: int = 0) -> Chart:
        periods, places = self.values.shape[1], np.concatenate([self.placement.places, self._middles])
        most = int(np.clip(_MOST_VALUES // (len(self.nodes) + len(self.edges)), 2, _MOST_FRAMES))
        shown = sorted({period, *np.linspace(0, periods - 1, min(periods, most)).astype(int).tolist()})
        hidden = {"visible": False}
        layout: Spec = {
            "xaxis": hidden | {"range": [places.real.min() - 40, places.real.max() + 40]},
            "yaxis": hidden | {"range": [places.imag.min() - 25, places.imag.max() + 30]},
            "height": int(max(np.ptp(places.imag), 110)) + 110 + 70 * (periods > 1),
            "margin": {"l": 5, "r": 90, "t": 40, "b": 5},
            "showlegend": True,
        }
        if self.placement.to_scale:
            layout["yaxis"]["scaleanchor"] = "x"
        data = [fixed | moving for fixed, moving in zip(self._fixed(), self._moving(period), strict=True)]
        next(trace for trace in data if trace["name"] == "nodes")["marker"] |= self._colouring()
        if periods == 1:
            return Chart(name, title, caption, data, layout)
        layout["sliders"] = [_slider(shown, period, self.times)]
        frames = [{"name": str(t + 1), "data": list(self._moving(t))} for t in shown]
        if len(shown) < periods:
            caption += f" The slider holds {len(shown)} of the {periods:,} periods."
        return Chart(name, title, caption, data, layout, frames)

    @cached_property
    def _paths(self) -> list[Places]:
        return routes(self.placement, self.links)

    @cached_property
    def _middles(self) -> Places:
        return np.array([(p[len(p) // 2] + p[(len(p) - 1) // 2]) / 2 for p in self._paths], dtype=complex)

    @cached_property
    def _styles(self) -> list[Style]:
        return [style for style in self.styles if style.where.any()]

    @cached_property
    def _hovered(self) -> list[int]:
        """All edges or, in a large network, those with the highest first reading."""
        first = next(iter(self.readings.values()), np.zeros((len(self.edges), 1)))
        return sorted(np.argsort(-np.nan_to_num(np.abs(first)).max(axis=1))[:_MOST_HOVERS].tolist())

    @property
    def _size(self) -> float:
        return float(np.clip(110 / np.sqrt(len(self.nodes)), 3, 14))

    def _fixed(self) -> Iterator[Spec]:
        """What does not change with the period, trace by trace as in `_moving`."""
        thin = float(np.clip(self._size / 10, 0.45, 1))
        for style in self._styles:
            line = {"color": style.color, "width": thin * style.width, "dash": style.dash}
            named = {"legendgroup": style.name, "showlegend": not style.symbol}
            yield _trace(style.name, mode="lines", line=line, **named)
        lines = (text(label).format(f"%{{customdata[{k}]:,.4~r}}") for k, label in enumerate(self.readings))
        yield _trace("edges", **_at(self._middles[self._hovered]), showlegend=False) | {
            "marker": {"size": 6, "opacity": 0, "color": GREY},
            "hovertext": [_label(self.edge_words[k], self.edges[k]) for k in self._hovered],
            "hovertemplate": hover("%{hovertext}", *lines),
            "hoverinfo": "all",
        }
        if len(self.sources):
            square = {"symbol": "square-open", "size": self._size + 6, "color": INK, "line": {"width": 1.5}}
            yield _trace("Source", **_at(self.placement.places[self.sources]), marker=square)
        yield self._nodes()
        for style in (style for style in self._styles if style.symbol):
            marker = {"symbol": style.symbol, "size": 7 + 6 * thin, "color": style.color}
            yield _trace(style.name, marker=marker | {"line": {"color": "white", "width": 1}}) | {
                "mode": "markers+text" if style.where.sum(axis=0).max() <= 12 else "markers",
                "textposition": "bottom center",
                "textfont": {"color": style.color, "size": 12, "weight": 700, "shadow": "auto"},
                "legendgroup": style.name,
            }
        if self.broken.any():
            ring = {"symbol": "circle-open", "size": self._size + 5, "color": RED, "line": {"width": 2}}
            yield _trace("Beyond a limit", marker=ring)
        if self.partly_fed.any():
            frame = {"symbol": "diamond-open", "size": self._size + 9, "color": INK, "line": {"width": 1.5}}
            yield _trace("A phase is unfed", marker=frame)

    def _nodes(self) -> Spec:
        node, quantity, _ = self.words
        value = [] if np.isnan(self.values).all() else [f"{quantity}: %{{customdata}}"]
        trace = _trace("nodes", **_at(self.placement.places), showlegend=False, hoverinfo="all")
        trace["hovertext"] = [_label(node, record) for record in self.nodes]
        trace["hovertemplate"] = hover("%{hovertext}", *value)
        if len(self.nodes) <= _MOST_LABELS:
            trace["text"] = list(self._labels())
            trace |= {"mode": "markers+text", "textposition": "top center", "cliponaxis": False}
            trace["textfont"] = {"size": 11, "shadow": "auto"}
        return trace

    def _labels(self) -> Iterator[str]:
        """Each node's name, or else its id, where it covers no earlier label. The hover always has both."""
        taken: list[tuple[complex, int]] = []
        for record, at in zip(self.nodes, self.placement.places, strict=True):
            beside = [(abs((at - other).real), size) for other, size in taken if abs((at - other).imag) < 13]
            options = (str(record.name or record.id), str(record.id))
            free = (s for s in options if all(apart > _HALF_LETTER * (len(s) + n) for apart, n in beside))
            if label := next((s for s in free if len(s) <= _LONGEST_LABEL), ""):
                taken.append((at, len(label)))
            yield text(label)

    def _colouring(self) -> Spec:
        marker = {"size": self._size, "line": {"color": INK, "width": 0.6 * (self._size > 5)}}
        if np.isnan(self.values).all():
            return marker | {"color": "white" if self._size > 5 else GREY}
        low, high = self.scale or (float(np.nanmin(self.values)), float(np.nanmax(self.values)))
        title = {"text": text(f"{self.words[1]} ({self.words[2]})"), "side": "right"}
        bar = {"title": title, "thickness": 12, "outlinewidth": 0, "exponentformat": "none"}
        bar["separatethousands"] = True
        return marker | {"colorscale": "Viridis", "cmin": low, "cmax": max(high, low + 1e-3), "colorbar": bar}

    def _moving(self, t: int) -> Iterator[Spec]:
        gap = np.array([complex(np.nan, np.nan)])
        for style in self._styles:
            parts = [part for k in np.flatnonzero(style.where[:, t]) for part in (self._paths[k], gap)]
            yield _at(np.concatenate(parts or [gap]))
        readings = [numbers(values[self._hovered, t], 5) for values in self.readings.values()]
        rows = [["none" if x is None else x for x in row] for row in zip(*readings, strict=True)]
        yield {"type": "scatter", "customdata": rows}
        if len(self.sources):
            yield {"type": "scatter"}
        values = numbers(self.values[:, t], 5)
        said = ["none" if x is None else f"{x:g} {self.words[2]}" for x in values]
        for name, part in self.parts.items():
            for k in np.flatnonzero(~np.isnan(part[:, t])).tolist():
                said[k] += f"<br>{name}: {part[k, t]:.4f}"
        yield {
            "type": "scatter",
            "customdata": said,
            "marker": {"color": ["white" if x is None else x for x in values]},
        }
        for style in (style for style in self._styles if style.symbol):
            chosen = np.flatnonzero(style.where[:, t])
            names = [_short(self.edges[k]) for k in chosen.tolist()]
            yield _at(self._middles[chosen] if len(chosen) else gap) | {"text": names}
        if self.broken.any():
            yield _at(np.r_[self.placement.places[self.broken[:, t]], gap])
        if self.partly_fed.any():
            yield _at(np.r_[self.placement.places[self.partly_fed[:, t]], gap])


def _trace(name: str, **more: Any) -> Spec:
    return {"type": "scatter", "name": text(name), "mode": "markers", "hoverinfo": "skip"} | more


def _at(places: Places) -> Spec:
    x, y = numbers([places.real, places.imag], 5)
    return {"type": "scatter", "x": x, "y": y}


def _label(word: str, record: Any) -> str:
    return text(f"{word} {record.id}" + (f": {record.name}" if record.name else ""))


def _short(record: Any) -> str:
    return next(
        (text(word) for word in (record.name, record.id) if word is not None and len(str(word)) <= 12), ""
    )


def _slider(shown: list[int], first: int, times: Sequence[str]) -> Spec:
    labels = {t: text(times[t]) if times else str(t + 1) for t in shown}
    at_once = {"mode": "immediate", "frame": {"duration": 0, "redraw": True}, "transition": {"duration": 0}}
    return {
        "active": shown.index(first),
        "currentvalue": {"prefix": "" if times else "Period ", "font": {"size": 13}},
        "pad": {"t": 0, "b": 5, "l": 50 if times else 10},
        "steps": [{"label": labels[t], "method": "animate", "args": [[str(t + 1)], at_once]} for t in shown],
    }
