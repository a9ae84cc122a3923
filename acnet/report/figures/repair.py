"""What a repair has changed: the planned value against the repaired one, in a figure for each quantity."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from acnet.report.figures.chart import (
    BLUE,
    GREY,
    ORANGE,
    Chart,
    Shown,
    Spec,
    axis,
    hover,
    named_axis,
    numbers,
    period_axis,
    scatter,
    text,
)
from acnet.report.repair import DECISIONS, Row

_MOST_BARS, _MOST_PANELS = 12, 5
_QUANTITIES = {  # any other goes by the name of its column
    "p_mw": ("power", "MW"),
    "heat_mw": ("heat", "MW"),
    "shed_mw": ("shed demand", "MW"),
    "flow_m3_per_h": ("gas flow", "m³/h"),
    "q_mvar": ("reactive power", "Mvar"),
    "vm_pu": ("voltage", "pu"),
    "e_mwh": ("level", "MWh"),
    "injection_m3_per_h": ("injection", "m³/h"),
    "withdrawal_m3_per_h": ("withdrawal", "m³/h"),
    "volume_m3": ("level", "m³"),
    "pressure_bar": ("pressure", "bar"),
    "feed_temperature_c": ("feed temperature", "°C"),
    "mass_flow_kg_per_s": ("mass flow", "kg/s"),
    "on": ("commitment", "1 is on"),
    "closed": ("switching", "1 is closed"),
}


def charts(shown: Shown, moves: list[Row]) -> Iterator[Chart]:
    """The quantity that moves the most energy comes first."""
    groups: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in moves:
        groups[row["quantity"]][f"{row['kind'].replace('_', ' ')} {row['name']}"].append(row)
    energy = {q: sum(row["moved_mwh"] or 0.0 for row in moves if row["quantity"] == q) for q in groups}
    for k, quantity in enumerate(sorted(groups, key=lambda quantity: -energy[quantity])):
        ranked = sorted(groups[quantity].items(), key=lambda pair: -_change(pair[1]))
        words, unit = _QUANTITIES.get(quantity, (quantity, ""))
        steps = {"dtick": 1} if quantity in DECISIONS else {}
        if shown.case.periods == 1:
            drawn, caption = dict(ranked[:_MOST_BARS]), "Only what the repair changes is drawn."
            data, layout = _bars(drawn, axis(words.capitalize(), unit, **steps))
        else:
            drawn, caption = dict(ranked[:_MOST_PANELS]), "Markers show the periods that the repair changes."
            data, layout = _panels(shown, drawn, unit, steps)
        if len(drawn) < len(ranked):
            caption += f" These are the {len(drawn)} of {len(ranked):,} elements that change the most."
        name = f"repair {quantity}" if k else "repair"
        yield Chart(name, f"Planned and repaired {words}", caption, data, layout | {"showlegend": True})


def _change(rows: list[Row]) -> float:
    return sum(row["moved_mwh"] or abs(row["repaired"] - row["planned"]) for row in rows)


def _bars(elements: dict[str, list[Row]], across: Spec) -> tuple[list[Spec], Spec]:
    values = {key: [rows[0][key] for rows in elements.values()] for key in ("planned", "repaired")}
    data = [
        {
            "type": "bar",
            "orientation": "h",
            "name": key.capitalize(),
            "x": numbers(amounts, 8),
            "y": list(range(len(elements))),
            "text": [f"{x:,.0f}" if abs(x) >= 1e3 else f"{round(x, 6):z.4g}" for x in amounts],
            "textposition": "outside",
            "marker": marker,
            "hoverinfo": "skip",
        }
        for (key, amounts), marker in zip(
            values.items(), ({"color": ORANGE, "pattern": {"shape": "/"}}, {"color": BLUE}), strict=True
        )
    ]
    ends = [0.0, *values["planned"], *values["repaired"]]
    low, high, room = min(ends), max(ends), 0.2 * (np.ptp(ends) or 1.0)
    across = across | {"range": [float(low - room * (low < 0)), float(high + room)]}
    return data, {"xaxis": across, "yaxis": named_axis([*elements]), "height": 110 + 44 * len(elements)}


def _panels(shown: Shown, elements: dict[str, list[Row]], unit: str, steps: Spec) -> tuple[list[Spec], Spec]:
    """One an element, from the top. The first axis is the lowest, as the periods are written under that."""
    count, periods, data = len(elements), shown.case.periods, list[Spec]()
    across = period_axis(shown.case)
    layout: Spec = {"xaxis": across, "height": 130 + 110 * count}
    for k, (element, rows) in enumerate(elements.items()):
        place = count - 1 - k
        number, domain = str(place + 1) * bool(place), [place / count, (place + 0.88) / count]
        layout[f"yaxis{number}"] = axis(element, unit, domain=domain, zeroline=False, **steps)
        at, planned, repaired = (
            np.array([r[key] for r in rows]) for key in ("period", "planned", "repaired")
        )
        panel: Spec = {"yaxis": f"y{number}"}
        behind: Spec = panel | {"showlegend": False, "hoverinfo": "skip"}
        whole = shown.column(rows[0]["kind"], [rows[0]["name"]], rows[0]["quantity"])[0]
        if np.allclose(whole[at - 1], repaired, atol=1e-6):  # some set points are no column of a plan
            line = {"color": BLUE, "width": 1.5, "shape": "hvh"}
            data.append(scatter("", np.arange(1, periods + 1), whole, line=line, **behind))
        x, y = np.repeat(at, 3), np.c_[planned, repaired, np.full(len(at), np.nan)].ravel()
        data.append(scatter("", x, y, line={"color": GREY, "width": 1, "dash": "dot"}, **behind))
        for name, values, marker in (
            ("Planned", planned, {"color": ORANGE, "symbol": "diamond", "size": 7}),
            ("Repaired", repaired, {"color": BLUE, "size": 6}),
        ):
            said = hover(text(element), f"{name} in period %{{x}}: %{{y:,.4~r}}")
            legend: Spec = {"showlegend": not k, "legendgroup": name, "hovertemplate": said}
            data.append(scatter(name, at, values, "markers", marker=marker, **panel, **legend))
    return data, layout
