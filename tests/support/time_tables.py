"""Tables of profiles with their times written in a given form, and the case that they make."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pandas as pd

import acnet


def span(first, days, minutes, zone=None):
    """The starts of the periods in so many days."""
    last = pd.Timestamp(first) + pd.Timedelta(days=days)
    return pd.date_range(first, last, freq=f"{minutes}min", tz=zone, inclusive="left")


def table(header, starts, cells):
    """A row for each start. `cells` is a format, whose fields are listed in test_time_downloads.py."""
    step, counts, lines = starts[1] - starts[0], Counter(), [header]
    ends = starts + step
    columns = {"a": starts, "b": ends, "last": ends - pd.Timedelta(minutes=1)}
    columns["hair"] = starts - pd.to_timedelta(np.arange(len(starts)), "us")
    if starts.tz:
        columns |= {"ua": starts.tz_convert("UTC"), "ub": ends.tz_convert("UTC")}
    for k, row in enumerate(zip(*(column.to_pydatetime() for column in columns.values()), strict=True)):
        a = row[0]
        counts.update([a.date(), wall := a.replace(tzinfo=None)])
        n, repeated = counts[a.date()], counts[wall] > 1
        fields = {"n": n, "h": (n + 3) // 4, "q": a.minute // 15 + 1, "e": a.hour + 1, "r": "NY"[repeated]}
        lines.append(cells.format(k=k, **fields, **dict(zip(columns, row, strict=True))))
    return lines


def numbered(heading, cells, name="price"):
    """These times, each with the number of its row."""
    return [f"{heading};{name}", *(f"{cell};{k}" for k, cell in enumerate(cells))]


def read(folder, head="", load="1", **tables):
    """A load and a market whose price is the column `price`, with the tables in the order given."""
    for name, lines in tables.items():
        (folder / f"{name}.csv").write_text("\n".join(lines), encoding="utf-8")
    files = ", ".join(f"{name}.csv" for name in tables)
    devices = f"devices:\n  load: [{{p_mw: {load}}}]\n  market: [{{buy_price_per_mwh: price}}]\n"
    (folder / "case.yaml").write_text(f"format: 1\n{head}\nprofiles: [{files}]\n{devices}", "utf-8")
    case = acnet.read_case(folder)
    demand, price = case.devices[0].p_mw, case.devices[1].buy_price_per_mwh
    series = {"demand": demand, "price": price}
    lists = {name: np.broadcast_to(values, case.periods).tolist() for name, values in series.items()}
    return SimpleNamespace(**vars(case), **lists, whole=case)
