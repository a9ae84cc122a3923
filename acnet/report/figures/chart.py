"""What all figures share: the state that they show, their style, and a figure as data in Plotly's schema."""

import html
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from acnet.case.case import Case
from acnet.case.load_cases import each_case
from acnet.case.plan import Plan, Violation
from acnet.case.record import Array, Id
from acnet.report.wording import period_length
from acnet.results import Result
from acnet.results.labels import labels_of

Spec = dict[str, Any]
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, PINK, SKY, RED, YELLOW = COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442",
)  # fmt: skip
INK, GREY, PALE = "#1f2933", "#7b8794", "#cbd2d9"
_DASHES = ("solid", "dash", "dot", "dashdot")
_SYMBOLS = ("circle", "square", "diamond", "triangle-up", "triangle-down", "cross", "x")
_AXIS = {
    "gridcolor": "#e9ecf0",
    "linecolor": PALE,
    "zerolinecolor": GREY,
    "automargin": True,
    "exponentformat": "none",
    "separatethousands": True,
    "title": {"standoff": 8, "font": {"size": 13}},
    "ticklabelstandoff": 4,
}
_THEME = {
    "font": {"family": "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif", "size": 12, "color": INK},
    "paper_bgcolor": "white",
    "plot_bgcolor": "white",
    "xaxis": _AXIS,
    "yaxis": _AXIS,
    "hovermode": "closest",
    "hoverlabel": {"namelength": -1},
    "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom", "traceorder": "normal"},
    "modebar": {"orientation": "v"},
    "margin": {"l": 60, "r": 30, "t": 30, "b": 45},
}


@dataclass
class Chart:
    """`title` and `caption` are plain text. Whatever stands in `data` and `layout` has been through `text`.

    The page takes these as they are: Plotly's own classes take far longer to build than the data does.
    """

    name: str
    title: str
    caption: str
    data: list[Spec]
    layout: Spec
    frames: list[Spec] = field(default_factory=list)
    half: bool = False  # two fit side by side

    def spec(self) -> Spec:
        layout = {"template": {"layout": _THEME}, "height": 340, **self.layout}
        return {"data": self.data, "layout": layout, "frames": self.frames}


def text(value: object) -> str:
    """A name as Plotly must be given it to show it as typed: no tags, formulas or placeholders."""
    return html.escape(str(value), quote=False).replace("$", "&#36;").replace("%{", "&#37;{")


def numbers(values: ArrayLike, digits: int = 6) -> list[Any]:
    """Rounded to that many digits of the largest, which keeps the page small. What is unknown is None."""
    array = np.asarray(values, dtype=float)
    known = np.isfinite(array)
    size = np.abs(array[known]).max(initial=0.0) or 1.0
    rounded = np.round(array, min(digits - 1 - int(np.floor(np.log10(size))), 12)) + 0.0
    return np.where(known, rounded.astype(object), np.array(None)).tolist()


def axis(title: str, unit: str = "", **more: Any) -> Spec:
    return {"title": {"text": text(f"{title} ({unit})" if unit else title)}, **more}


def period_axis(case: Case) -> Spec:
    """The values are the periods' numbers. Where the case has times, the ticks show those."""
    each, style = f"{period_length(case)} each", {"showgrid": False, "zeroline": False}
    if not case.starts:
        return axis("Period", each, **style, **({"dtick": 1} if case.periods <= 12 else {}))
    round_steps = (max(round(hours / case.period_h), 1) for hours in (0.25, 0.5, 1, 2, 3, 6, 12, 24, 48, 168))
    step = next((n for n in round_steps if case.periods <= 8 * n), case.periods // 8 + 1)
    shown, labels, before = range(0, case.periods, step), [], ""
    for day, _, clock in (case.starts[t].rpartition(" ") for t in shown):
        label = text(clock[:5]) + (f"<br>{text(day)}" if day != before else "")
        labels.append(text(day) if day and step * case.period_h > 168 else label)
        before = day
    return axis("Start of the period", each, **style, tickvals=[t + 1 for t in shown], ticktext=labels)


def named_axis(names: Sequence[object], downward: bool = True) -> Spec:
    """Names at 0, 1, 2 and so on. As categories, Plotly would merge equal names and read some as dates."""
    ends = [-0.6, len(names) - 0.4]
    return {
        "tickvals": list(range(len(names))),
        "ticktext": [text(name) for name in names],
        "range": ends[::-1] if downward else ends,
        "showgrid": False,
        "zeroline": False,
    }


def colour(k: int) -> str:
    return (*COLOURS[:-1], INK)[k % len(COLOURS)]  # yellow is too faint for a line


def stroke(k: int) -> Spec:
    return {"color": colour(k), "dash": _DASHES[k % len(_DASHES)], "width": 2}


def mark(k: int, size: float = 8) -> Spec:
    return {"color": colour(k), "symbol": _SYMBOLS[k % len(_SYMBOLS)], "size": size}


def scatter(name: object, x: ArrayLike, y: ArrayLike, mode: str = "lines", **more: Any) -> Spec:
    return {
        "type": "scatter",
        "name": text(name),
        "x": numbers(x, 8),
        "y": numbers(y, 8),
        "mode": mode,
    } | more


def rule(name: str, x: ArrayLike, y: ArrayLike, color: str = RED, dash: str = "dash", **more: Any) -> Spec:
    """A limit or a reference, named in the legend."""
    return scatter(name, x, y, line={"color": color, "dash": dash, "width": 1.5}, hoverinfo="skip", **more)


def hover(*lines: str) -> str:
    return "<br>".join(lines) + "<extra></extra>"


def row_bars(names: Sequence[object], values: ArrayLike, title: str, unit: str) -> tuple[list[Spec], Spec]:
    """The data and layout of one labelled bar a name."""
    amounts = np.asarray(values, dtype=float)
    low, high = amounts.min(initial=0.0), amounts.max(initial=0.0)
    room = 0.14 * ((high - low) or 1.0)
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": numbers(amounts, 8),
        "y": list(range(len(names))),
        "text": [f"{x:,.0f}" if abs(x) >= 1e3 else f"{x:.4g}" for x in amounts],
        "textposition": "outside",
        "marker": {"color": [BLUE if x >= 0 else ORANGE for x in amounts]},
        "hoverinfo": "skip",
    }
    across = axis(title, unit, range=[low - room * (low < 0), high + room])
    return [bars], {"xaxis": across, "yaxis": named_axis(names), "height": 90 + 26 * len(names)}


@dataclass(frozen=True)
class Shown:
    """Of several scenarios, the likeliest. `state` is empty where there is no answer."""

    case: Case
    state: Plan
    violations: Sequence[Violation]
    scenario: int | None = None  # from 1
    islands: Sequence[str] = ()  # the devices that hold an island's voltage
    labels: Mapping[str, str] = field(default_factory=dict)  # the input's own names of devices

    @staticmethod
    def of(result: Result) -> "Shown":
        case, solutions, labels = result._case, result._solutions, labels_of(result).devices
        if len(solutions) <= 1:
            state = solutions[0].with_prices if solutions else {}
            return Shown(case, state, result.violations, None, result.details.get("islands", ()), labels)
        number = 1 + int(np.argmax([solution.probability for solution in solutions]))
        case = each_case(case)[number - 1] if case.load_cases else case
        rows = [row for row in result.details.get("scenario_factors", ()) if row["scenario"] == number]
        for quantity in rows[0].keys() - {"scenario", "period"} if rows else ():
            case = case.scaled(quantity, np.array([row[quantity] for row in rows]))
        violations = [v for v in result.violations if v.scenario in (None, number)]
        return Shown(case, solutions[number - 1].state, violations, number, labels=labels)

    def called(self, device: Any) -> str:
        return self.labels.get(device.name, device.name)

    def column(self, table: str, names: Iterable[Id], column: str) -> Array:
        """A row a name and a column a period; NaN where there is no value."""
        rows, missing = self.state.get(table, {}), np.full(self.case.periods, np.nan)
        values = [rows.get(name, {}).get(column, missing) for name in names]
        return np.array(values, dtype=float).reshape(-1, self.case.periods)

    def own(self, device: Any, column: str) -> Array | None:
        return self.state.get(device.kind, {}).get(device.name, {}).get(column)

    def broken(self, elements: Sequence[str]) -> NDArray[np.bool_]:
        """Where a violation names one of these, such as "bus 17", by element and period."""
        index = {element: k for k, element in enumerate(elements)}
        found = np.zeros((len(elements), self.case.periods), dtype=bool)
        for violation in self.violations:
            if (k := index.get(violation.element)) is not None:
                found[k, violation.period - 1 if violation.period else slice(None)] = True
        return found


def worst_period(values: Array, broken: NDArray[np.bool_]) -> int:
    """The period, from 0, with the most violations, or else with the lowest value."""
    if broken.any():
        return int(np.argmax(broken.sum(axis=0)))
    return int(np.argmin(np.nan_to_num(values, nan=np.inf).min(axis=0)))


def given_places(nodes: Sequence[Any]) -> NDArray[np.complex128]:
    return np.array([np.nan if None in (n.x, n.y) else complex(n.x, n.y) for n in nodes], dtype=complex)
