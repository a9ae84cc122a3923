"""Draw a chart for print with Matplotlib, as Plotly's own export needs a browser.

It knows the part of Plotly's schema that the report uses. Sizes are in points here, and in pixels there.
"""

import html
import io
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.ticker import Formatter, MaxNLocator, MultipleLocator

from acnet.case.record import Array
from acnet.report.figures.chart import GREY, Chart, Spec, colour

COLUMN_MM, PAGE_MM = 88.0, 180.0
_MM, _PIXEL = 72 / 25.4, 0.55
_TALLEST = 200 * _MM
_STYLE = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # both come with Matplotlib, and the first matches Times
    "font.size": 8,
    "text.parse_math": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "acnet",  # the same figure gives the same file
    "axes.linewidth": 0.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e4e7eb",
    "grid.linewidth": 0.4,
    "hatch.linewidth": 0.5,
    "legend.frameon": False,
    "legend.borderpad": 0,
    "legend.borderaxespad": 0.3,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.3,
    **{f"{axis}tick.major.{key}": x for axis in "xy" for key, x in (("width", 0.5), ("size", 2.5))},
}
_DASHES = {"solid": "-", "dash": "--", "dot": ":", "dashdot": "-.", "longdash": (0, (8, 3))}
_SYMBOLS: dict[str, Any] = {
    "circle": "o",
    "square": "s",
    "diamond": Path([(0, 1), (1, 0), (0, -1), (-1, 0), (0, 1)], closed=True),
    "triangle-up": "^",
    "triangle-down": "v",
    "cross": "P",
    "x": "X",
    "star": "*",
    "line-ew": "_",
    "line-ns": "|",
    "hourglass": Path([(-1, 1), (1, 1), (-1, -1), (1, -1), (-1, 1)], closed=True),
    "bowtie": Path([(-1, -1), (-1, 1), (1, -1), (1, 1), (-1, -1)], closed=True),
}


def render(chart: Chart, suffix: str, width_mm: float | None, creator: str) -> bytes:
    """The content of a .pdf or .svg file."""
    with matplotlib.style.context(["default", _STYLE]):
        about = {"Creator": creator, "CreationDate" if suffix == "pdf" else "Date": None}
        draw(chart, width_mm).savefig(file := io.BytesIO(), format=suffix, metadata=about)
    return file.getvalue()


def draw(chart: Chart, width_mm: float | None = None) -> Figure:
    """Unless a width is given, a map is as wide as a page, and any other figure as one of its two columns."""
    layout = chart.layout
    is_map = layout.get("xaxis", {}).get("visible") is False
    width = _MM * (width_mm or (PAGE_MM if is_map else COLUMN_MM))
    height = layout.get("height", 340) * 0.45 * (width / (_MM * COLUMN_MM)) ** 0.4
    if is_map:
        height = max(1.05 * width * np.ptp(layout["yaxis"]["range"]) / 1000, 85)
    elif names := _row_names(layout, width):
        labelled = sum(trace["type"] == "bar" and "text" in trace for trace in chart.data)  # in each row
        height = (60 if "ticktext" in layout["xaxis"] else 38) + len(names) * (
            4 + 8 * max(labelled, *(name.count("\n") + 1 for name in names))
        )
    # Text is measured in whole dots, so they must be small.
    figure = Figure((width / 72, min(height, _TALLEST) / 72), dpi=288, layout="constrained")
    FigureCanvasAgg(figure)
    pixel = _PIXEL * (min(width / (_MM * PAGE_MM), 1) ** 0.7 if is_map else 1)
    sheet = _Sheet(chart, figure, _panels(figure, layout), pixel)
    for k, trace in enumerate(chart.data):
        {"scatter": sheet.scatter, "bar": sheet.bar, "heatmap": sheet.heatmap}[trace["type"]](trace, k)
    for name, axes in sheet.panels.items():
        _set_axis(axes, "x", layout.get("xaxis", {}))
        _set_axis(axes, "y", layout.get(name.replace("y", "yaxis"), {}))
    if names := _row_names(layout, width):
        sheet.panels["y"].set_yticklabels(names)
    if is_map:
        sheet.panels["y"].set_axis_off()
    if period := period_shown(chart):
        sheet.panels["y"].set_title(period, loc="left", fontsize=8, pad=2)
    sheet.finish()
    return figure


def period_shown(chart: Chart) -> str:
    """A map on paper stands where the page's slider starts."""
    for slider in chart.layout.get("sliders", ()):
        return _plain(slider["currentvalue"]["prefix"] + slider["steps"][slider["active"]]["label"])
    return ""


def _row_names(layout: Spec, width: float) -> list[str]:
    names = layout.get("yaxis", {}).get("ticktext", ())
    return [textwrap.fill(_plain(name), int(width / 9)) for name in names]


def _panels(figure: Figure, layout: Spec) -> dict[str, Axes]:
    """By Plotly's name of its vertical axis. Each other one lies over the first, or above or below it."""
    given: dict[str, Spec] = {"y": {}}
    given |= {key.replace("axis", ""): x for key, x in layout.items() if key.startswith("yaxis")}
    spans = {name: spec.get("domain", [0, 1]) for name, spec in given.items() if "overlaying" not in spec}
    order = sorted(spans, key=lambda name: -spans[name][0])
    heights = [np.ptp(spans[name]) for name in order]
    stacked = figure.subplots(len(order), sharex=True, squeeze=False, height_ratios=heights)
    panels = dict(zip(order, stacked[:, 0], strict=True))
    figure.align_ylabels()
    return panels | {name: panels[given[name]["overlaying"]].twinx() for name in given if name not in spans}


@dataclass
class _Sheet:
    chart: Chart
    figure: Figure
    panels: dict[str, Axes]
    pixel: float
    keys: list[tuple[Any, str]] = field(default_factory=list)  # of the legend
    labels: list[Text] = field(default_factory=list)  # of points
    tops: dict[str, Any] = field(default_factory=lambda: defaultdict(float))  # of each stack so far
    last: Array = field(default_factory=lambda: np.zeros(0))  # the values of the trace before

    def scatter(self, trace: Spec, k: int) -> None:
        axes, mode, line = self.panels[trace.get("yaxis", "y")], trace["mode"], trace.get("line", {})
        x, y = _values(trace["x"]), _values(trace["y"])
        if not np.isfinite(x + y).any():  # such as a class of branch that only another period has
            return
        area = {"facecolor": _colour(trace.get("fillcolor", "none")), "linewidth": 0, "zorder": 1}
        if group := trace.get("stackgroup"):
            self._name(trace, axes.fill_between(x, self.tops[group], self.tops[group] + y, **area))
            self.tops[group] = self.tops[group] + y
            return
        style: Spec = {"color": line.get("color", colour(k)), "linestyle": "none", "zorder": 2 + k / 1e3}
        if "lines" in mode:
            style["linestyle"] = _DASHES[line.get("dash", "solid")]
            style["linewidth"] = self.pixel * line.get("width", 2)
            style["drawstyle"] = "steps-mid" if line.get("shape") == "hvh" else "default"
        marker = trace.get("marker", {})
        if "colorscale" in marker:
            self._coloured(axes, x, y, marker, style["zorder"])
        else:
            style |= self._marker(marker, style["color"]) if "markers" in mode else {}
            key: Any = axes.plot(x, y, **style)[0]
            if trace.get("fill") == "tonexty":
                axes.fill_between(x, self.last, y, **area)
            elif trace.get("fill") == "toself":
                for piece in np.split(np.c_[x, y], np.flatnonzero(np.isnan(x))):
                    if len(corners := piece[~np.isnan(piece[:, 0])]):
                        key = axes.fill(*corners.T, **area)[0]
            self._name(trace, key)
        if "text" in mode:
            self._label(axes, x, y, trace)
        self.last = y

    def _marker(self, marker: Spec, otherwise: str) -> Spec:
        symbol, edge = marker.get("symbol", "circle"), marker.get("line", {})
        fill, hollow = marker.get("color", otherwise), symbol.endswith("-open")
        return {
            "marker": _SYMBOLS[symbol.removesuffix("-open")],
            "markersize": self.pixel * marker.get("size", 6) * (1.25 if "diamond" in symbol else 1),
            "markerfacecolor": "none" if hollow else fill,
            "markeredgecolor": fill if hollow else edge.get("color", fill),
            "markeredgewidth": self.pixel * edge.get("width", hollow),
            "alpha": marker.get("opacity"),
        }

    def _coloured(self, axes: Axes, x: Array, y: Array, marker: Spec, zorder: float) -> None:
        """A marker with no value has the name of a colour instead."""
        low, high = marker["cmin"], marker["cmax"]
        known = [c for c in marker["color"] if not isinstance(c, str)]
        if known and self.chart.frames and self.chart.name == "price_map":
            # Prices differ far more between periods than between buses, and only one period is drawn.
            low, high = min(known), max(*known, min(known) + 1e-3)
        scale = ScalarMappable(Normalize(low, high), marker["colorscale"].lower())
        fills: Any = [c if isinstance(c, str) else scale.cmap(scale.norm(c)) for c in marker["color"]]
        edge = {"edgecolors": marker["line"]["color"], "linewidths": self.pixel * marker["line"]["width"]}
        axes.scatter(x, y, (self.pixel * marker["size"]) ** 2, fills, zorder=zorder, **edge)
        slender = self.figure.get_figheight() * 72 / 7
        title = _plain(marker["colorbar"]["title"]["text"])
        bar = self.figure.colorbar(scale, ax=axes, label=title, pad=0.01, aspect=slender, format=_Figures())
        bar.solids.set(rasterized=False, edgecolor="face")  # type: ignore[union-attr]

    def _label(self, axes: Axes, x: Array, y: Array, trace: Spec) -> None:
        above, _, side = trace["textposition"].partition(" ")
        font, apart = trace.get("textfont", {}), self.pixel * trace["marker"].get("size", 6) / 2 + 1
        offset = apart * (side == "right"), apart if above == "top" else -apart
        style: Spec = {
            "ha": "left" if side == "right" else "center",
            "va": "bottom" if above == "top" else "top",
            "color": font.get("color", "black"),
            "weight": font.get("weight", "normal"),
            "fontsize": 7,
            "bbox": {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0},
        }
        for at, words in zip(zip(x, y, strict=True), trace["text"], strict=False):
            if words and np.isfinite(at).all():
                self.labels.append(
                    axes.annotate(_plain(words), at, offset, textcoords="offset points", **style)
                )

    def bar(self, trace: Spec, k: int) -> None:
        axes, flat = self.panels[trace.get("yaxis", "y")], trace.get("orientation") == "h"
        at, amounts = (_values(trace[key]) for key in ("yx" if flat else "xy"))
        known, marker = np.isfinite(amounts), trace["marker"]
        size, base = 1 - self.chart.layout.get("bargap", 0.2), np.zeros(len(at))
        if self.chart.layout.get("barmode") == "relative":
            base += np.where(amounts < 0, self.tops["below"], self.tops["above"])
            self.tops["above"] = self.tops["above"] + np.fmax(amounts, 0)
            self.tops["below"] = self.tops["below"] + np.fmin(amounts, 0)
            known &= amounts != 0
        else:
            beside = [n for n, other in enumerate(self.chart.data) if other["type"] == "bar"]
            size /= len(beside)
            at = at + size * (beside.index(k) - (len(beside) - 1) / 2)
        if not known.any():
            return
        style = {"color": np.broadcast_to(marker["color"], len(at))[known].tolist(), "linewidth": 0}
        style |= {"hatch": "/////", "edgecolor": "white"} if marker.get("pattern", {}).get("shape") else {}
        bars = (axes.barh if flat else axes.bar)(at[known], amounts[known], size, base[known], **style)
        axes.use_sticky_edges = not base.any()
        if "text" in trace:
            axes.bar_label(
                bars, [_plain(words) for words in np.array(trace["text"])[known]], padding=2, size=7
            )
        self._name(trace, bars[0])

    def heatmap(self, trace: Spec, k: int) -> None:
        """Of two states, which is all that the report draws."""
        (_, off), (_, on) = trace["colorscale"]
        gap = 0.1 * bool(trace["xgap"])
        for row, states in enumerate(trace["z"]):
            starts = np.arange(len(states)) if gap else np.flatnonzero(np.diff(states, prepend=-1))
            lengths = np.diff(starts, append=len(states))
            cells = list(zip(trace["x0"] + starts - 0.5 + gap / 2, lengths - gap, strict=True))
            fills = [on if states[t] else off for t in starts]
            self.panels["y"].broken_barh(cells, (row - 0.43, 0.86), facecolors=fills)
        self.panels["y"].margins(x=0.005)

    def _name(self, trace: Spec, key: Any) -> None:
        if trace.get("name") and trace.get("showlegend", True):
            if isinstance(key, Line2D):
                key, drawn = Line2D([], []), key
                key.update_from(drawn)
                key.set(markersize=np.clip(drawn.get_markersize(), 3.5, 7), drawstyle="default")
            self.keys.append(
                (key, textwrap.fill(_plain(trace["name"]), int(15 * self.figure.get_figwidth())))
            )

    def finish(self) -> None:
        """Add the legend, and clear up what overlaps at this size."""
        if self.keys and self.chart.layout.get("showlegend", len(self.chart.data) > 1):
            self._legend()
        for label in self.labels:
            label.set_in_layout(False)
        self.figure.draw_without_rendering()
        for axes in self.panels.values():
            self._part_ticks(axes)
        self.figure.draw_without_rendering()
        taken: list[Any] = []
        for label in sorted(self.labels, key=lambda label: label.get_fontweight() == "normal"):
            box = label.get_window_extent().padded(2)
            # A bold one names a switch that operates, so it always stays.
            if label.get_fontweight() == "normal" and box.count_overlaps(taken):
                label.remove()
            else:
                taken.append(box)

    def _legend(self) -> None:
        keys, names = zip(*self.keys, strict=True)
        for columns in range(min(len(keys), 8), 0, -1):
            legend = self.figure.legend(keys, names, loc="outside upper center", ncols=columns)
            box = legend.get_window_extent()
            if columns == 1 or box.width < 0.98 * self.figure.bbox.width:
                break
            legend.remove()
        self._heighten(box.height)

    def _part_ticks(self, axes: Axes) -> None:
        """Names are set upright, and numbers and times are thinned out."""
        spec = self.chart.layout.get("xaxis", {})
        if not axes.axison or not _crowded(axes):
            return
        if "ticktext" in spec and "range" in spec:
            axes.tick_params("x", labelrotation=90, labelsize=7)
            self._heighten(max(label.get_window_extent().height for label in axes.get_xticklabels()))
        for step in range(2, 7):
            if not _crowded(axes):
                break
            if "ticktext" in spec:
                axes.set_xticks(spec["tickvals"][::step], [*map(_plain, spec["ticktext"][::step])])
            else:
                axes.xaxis.set_major_locator(_round_numbers(spec, 7 - step))

    def _heighten(self, dots: float) -> None:
        self.figure.set_figheight(self.figure.get_figheight() + dots / self.figure.dpi)


def _crowded(axes: Axes) -> bool:
    low, high = sorted(axes.get_xlim())
    shown = (label for label in axes.get_xticklabels() if low <= label.get_position()[0] <= high)
    boxes = [label.get_window_extent().padded(1 if label.get_rotation() else 6) for label in shown]
    return any(one.overlaps(other) for one, other in pairwise(boxes))


def _set_axis(axes: Axes, which: str, spec: Spec) -> None:
    axis, limits = getattr(axes, f"{which}axis"), getattr(axes, f"set_{which}lim")
    logarithmic = spec.get("type") == "log"
    if logarithmic:
        getattr(axes, f"set_{which}scale")("log")
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    elif "tickvals" in spec:
        axis.set_ticks(spec["tickvals"], [*map(_plain, spec["ticktext"])])
    else:
        axis.set_major_locator(MultipleLocator(spec["dtick"]) if spec.get("dtick") else _round_numbers(spec))
        axis.set_major_formatter(_Figures())
    if "range" in spec:
        limits(np.power(10.0, spec["range"]) if logarithmic else spec["range"])
    elif spec.get("rangemode") == "tozero":
        limits(min(limits()[0], 0), max(limits()[1], 0))
    if "scaleanchor" in spec:
        axes.set_aspect("equal", anchor="C")
    if spec.get("visible") is False:
        axis.set_visible(False)
        return
    if which == "y" or axes.get_subplotspec().is_last_row():  # type: ignore[union-attr]
        room = 72 * axes.figure.get_size_inches()["xy".index(which)]  # type: ignore[union-attr]
        room *= getattr(axes.get_position(), "width" if which == "x" else "height")
        axis.set_label_text(
            textwrap.fill(_plain(spec.get("title", {}).get("text", "")), max(int(room / 3.3), 12))
        )
    axis.grid(spec.get("showgrid", "overlaying" not in spec))
    low, high = limits()
    if spec.get("zeroline", True) and low < 0 < high:
        (axes.axvline if which == "x" else axes.axhline)(0, color=GREY, linewidth=0.5, zorder=1.5)


def _round_numbers(spec: Spec, most: int = 6) -> MaxNLocator:
    return MaxNLocator(most, steps=[1, 2, 5, 10], integer="dtick" in spec or spec.get("showgrid") is False)


class _Figures(Formatter):
    """Each tick in full, with no offset or factor at the end of the axis for a reader to miss."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        step = abs(values[1] - values[0]) if len(values) > 1 else abs(values[0]) or 1.0
        decimals = next(n for n in range(330) if np.allclose(np.round(values, n), values, 0, step / 1e3))
        if decimals > 5 and max(map(abs, values)) < 1e-3:
            written = [f"{x:.3g}" if (x := round(value, decimals)) else "0" for value in values]
        else:
            written = [f"{value:z,.{decimals}f}" for value in values]
        return [words.replace("-", "−") for words in written]


def _plain(words: str) -> str:
    """Undoes `chart.text`."""
    return html.unescape(words.replace("<br>", "\n"))


def _values(values: Sequence[float | None]) -> Array:
    return np.array(values, dtype=float)


def _colour(css: str) -> Any:
    if not css.startswith("rgba("):
        return css
    *channels, opacity = map(float, css[5:-1].split(","))
    return *(channel / 255 for channel in channels), opacity
