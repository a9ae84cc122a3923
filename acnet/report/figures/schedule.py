"""Storage levels, what is on and what is closed by period, and where each CHP unit runs."""

from collections.abc import Iterator

import numpy as np

from acnet.case.case import committable
from acnet.case.devices import Chp, Hydro, Shunt, Storage
from acnet.case.record import Array
from acnet.report.figures.chart import (
    BLUE,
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
    stroke,
    text,
)  # fmt: skip
from acnet.report.wording import counted

_MOST_STORES, _MOST_ROWS, _MOST_REGIONS = 14, 40, 12
_OFF = "#e4e7eb"


def charts(shown: Shown) -> Iterator[Chart]:
    if not shown.state:
        return
    if shown.case.periods > 1:
        yield from _storage(shown)
        yield from _commitment(shown)
        yield from _switching(shown)
        yield from _steps(shown)
    units = shown.case.of(Chp)
    for unit in units[:_MOST_REGIONS]:
        yield _region(shown, unit, _some(_MOST_REGIONS, len(units), "first", "CHP units"))


def _some(most: int, count: int, which: str, what: str) -> str:
    return f" Only the {most} {which} of {count:,} {what} are drawn." if count > most else ""


def _storage(shown: Shown) -> Iterator[Chart]:
    case = shown.case
    stores = [(s, s.level_column, s.initial_level, s.level_limits[1], s.units[0]) for s in case.of(Storage)]
    lakes = [(h, "volume_m3", h.initial_volume_m3, h.max_volume_m3, "m³") for h in case.of(Hydro)]
    data: list[Spec] = []
    # A time on the axis is a period's start, and a number is its end.
    first, moment = (1, "Start") if case.starts else (0, "End")
    for device, column, initial, size, unit in sorted([*stores, *lakes], key=lambda row: -row[3]):
        if size and (level := shown.own(device, column)) is not None:
            levels, name = np.r_[initial, level], f"{shown.called(device)} ({size:,.10g} {unit})"
            line = scatter(name, first + np.arange(len(levels)), 100 * levels / size, line=stroke(len(data)))
            said = hover(
                text(shown.called(device)), f"{moment} of period %{{x}}: %{{customdata:,.4~r}} {unit}"
            )
            data.append(line | {"customdata": numbers(levels), "hovertemplate": said})
    if data:
        layout = {"xaxis": period_axis(case), "yaxis": axis("Level", "% of capacity", range=[-3, 103])}
        caption = "At the end of each period; period 0 is the start."
        if case.starts:
            caption = "At the start of each period, and at the end of the last."
        caption += _some(_MOST_STORES, len(data), "largest", "stores")
        yield Chart("storage", "Storage levels", caption, data[:_MOST_STORES], layout | {"showlegend": True})


def _commitment(shown: Shown) -> Iterator[Chart]:
    units = committable(shown.case)
    if rows := [(shown.called(unit), on) for unit in units if (on := shown.own(unit, "on")) is not None]:
        yield _states(shown, "commitment", "Commitment", "Committable units", rows, ("off", "on"))


def _switching(shown: Shown) -> Iterator[Chart]:
    branches = shown.case.grid.branches if shown.case.grid else ()
    closed = shown.column("branch", (branch.id for branch in branches), "closed")
    rows = [
        (branch.name or f"Branch {branch.id}", row)
        for branch, row in zip(branches, closed, strict=True)
        if (row != branch.closed).any()
    ]
    if rows:
        yield _states(shown, "switching", "Switching", "Branches that operate", rows, ("open", "closed"))


def _steps(shown: Shown) -> Iterator[Chart]:
    """Tap changers and banks, whether the plan moves them or their own controllers do."""
    case = shown.case
    taps = [b for b in case.grid.branches if b.taps] if case.grid else []
    rows = [(b.name or f"Branch {b.id}", shown.column("branch", [b.id], "tap_position")[0]) for b in taps]
    banks = (bank for bank in case.of(Shunt) if bank.controllable or bank.control)
    rows += [(shown.called(bank), shown.column(bank.kind, [bank.name], "step")[0]) for bank in banks]
    moves = [(name, row, np.nansum(np.abs(np.diff(row)))) for name, row in rows if not np.isnan(row).all()]
    if not any(count for *_, count in moves):
        return
    periods, data = np.arange(1, case.periods + 1), list[Spec]()
    for name, row, count in sorted(moves, key=lambda one: -one[2])[:_MOST_STORES]:
        line = stroke(len(data)) | {"shape": "hv" if case.starts else "hvh"}
        data.append(scatter(f"{name}: {counted(round(count), 'step')}", periods, row, line=line))
    caption = "With the steps that each takes between the first period and the last."
    caption += _some(_MOST_STORES, len(moves), "busiest", "tap changers and banks")
    whole: Spec = {"dtick": 1} if np.nanmax([np.abs(row) for _, row, _ in moves]) <= 6 else {}
    layout = {"xaxis": period_axis(case), "yaxis": axis("Position", **whole), "showlegend": True}
    yield Chart("taps", "Taps and banks by period", caption, data, layout)


def _states(
    shown: Shown, name: str, title: str, what: str, rows: list[tuple[str, Array]], words: tuple[str, str]
) -> Chart:
    caption = f"{what}. Blue is {words[1]} and grey is {words[0]}."
    caption += _some(_MOST_ROWS, len(rows), "busiest", "rows")
    if len(rows) > _MOST_ROWS:
        rows = sorted(rows, key=lambda row: -np.count_nonzero(np.diff(row[1])))[:_MOST_ROWS]
    states = (np.array([row for _, row in rows]) > 0.5).astype(int).tolist()
    cells = {
        "type": "heatmap",
        "x0": 1,
        "z": states,
        "zmin": 0,
        "zmax": 1,
        "colorscale": [[0, _OFF], [1, BLUE]],
        "showscale": False,
        "xgap": 2 * (shown.case.periods <= 100),
        "ygap": 3,
        "text": [[words[state] for state in row] for row in states],
        "hovertemplate": hover("Period %{x}: %{text}"),
    }
    layout = {
        "xaxis": period_axis(shown.case),
        "yaxis": named_axis([label for label, _ in rows]),
        "height": 85 + 22 * len(rows),
    }
    return Chart(name, f"{title} by period", caption, [cells], layout)


def _region(shown: Shown, unit: Chp, remark: str) -> Chart:
    heat, p, on = (shown.column(unit.kind, [unit.name], column)[0] for column in ("heat_mw", "p_mw", "on"))
    pieces, running = unit.pieces(), np.flatnonzero(on > 0.5)
    corners = np.array([corner for piece in pieces for corner in (*piece, piece[0], (np.nan, np.nan))])
    area = {"fill": "toself", "fillcolor": "rgba(0,114,178,0.18)", "hoverinfo": "skip"}
    # Where the region is in several convex pieces, their edges would cut across it.
    line = {"color": BLUE, "width": 1.5 * (len(pieces) == 1)}
    points = scatter("Operating points", heat[running], p[running], "markers") | {
        "marker": {"color": ORANGE, "size": 9, "line": {"color": "black", "width": 0.7}},
        "customdata": (running + 1).tolist(),
        "hovertemplate": hover("Period %{customdata}", "Power: %{y:,.4~r} MW", "Heat: %{x:,.4~r} MW"),
    }
    data = [scatter("Where it can run", corners[:, 0], corners[:, 1], line=line, **area), points]
    layout = {
        "xaxis": axis("Heat", "MW", rangemode="tozero"),
        "yaxis": axis("Power", "MW", rangemode="tozero"),
    }
    caption = f"It runs in {len(running):,} of {len(on):,} period{'s' * (len(on) > 1)}.{remark}"
    return Chart(
        f"chp {unit.name}",
        f"Operating region of {unit.name}",
        caption,
        data,
        layout | {"height": 300},
        half=True,
    )
