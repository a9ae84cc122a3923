"""The words and table cells for hosting capacity, in the terminal and on the page."""

from collections.abc import Iterator
from typing import Any

from acnet.errors import listing
from acnet.report.series import aligned
from acnet.report.wording import amount, counted, horizon, percent
from acnet.results import Result

_MOST_ROWS = 15


def _known(result: Result) -> list[dict[str, Any]]:
    rows = (row for row in result.details["buses"] if row["capacity_kw"] is not None)
    return sorted(rows, key=lambda row: row["capacity_kw"])


def _kw(value: float | None, none: str) -> str:
    return none if value is None else f"{value:,.1f}"


def table(result: Result, none: str) -> tuple[list[str], list[list[str]]]:
    several = result._case.periods > 1
    rows = [*_known(result), *(row for row in result.details["buses"] if row["capacity_kw"] is None)]
    return ["Bus", "Capacity, kW", "At most, kW", "Limit"], [
        [
            str(row["bus"]) + f" ({row['name']})" * bool(row["name"]),
            _kw(row["capacity_kw"], none),
            _kw(row["bound_kw"], none),
            row["limit"] + f" in period {row['period']}" * bool(several and row["period"]),
        ]
        for row in rows
    ]


def findings(result: Result) -> Iterator[str]:
    """The first is the headline."""
    known, asked = _known(result), result.provenance["options"]
    what = asked["kind"]
    if asked["together"]:
        buses, most = counted(len(result.details["buses"]), "bus", "buses"), amount(result.bound, "kW")
        yield f"Together, the {buses} can take {amount(result.objective, 'kW')} more {what}."
        if result.bound is not None:
            yield f"They cannot take more than {most}, so the gap is {percent(result.gap)}."
    elif len(known) == 1:
        yield f"Bus {known[0]['bus']} can take {_kw(known[0]['capacity_kw'], '')} kW more {what}."
    elif known:
        ends = (f"{_kw(row['capacity_kw'], '')} kW at bus {row['bus']}" for row in (known[0], known[-1]))
        yield f"The room for more {what} at a single bus ranges from {' to '.join(ends)}."
    if not asked["together"] and result.gap is not None:
        yield f"The largest gap between a capacity and its bound is {percent(result.gap)}."
    control = f"with control of {listing(asked['control'])}" if asked["control"] else "as the grid stands"
    yield f"Each value passed a check under the exact physics, {control}."


def tiles(result: Result) -> list[tuple[str, str, str]]:
    known, gap = _known(result), ("Gap", percent(result.gap), "to a proven bound")
    if result.provenance["options"]["together"]:
        return [("Capacity", amount(result.objective, "kW"), "at all buses together"), gap]
    picks = (("Least", known[0]), ("Median", known[len(known) // 2]), ("Most", known[-1])) if known else ()
    return [
        *((word, f"{_kw(row['capacity_kw'], '')} kW", f"at bus {row['bus']}") for word, row in picks),
        gap,
    ]


def describe_hosting(result: Result) -> str:
    head, rows = table(result, "-")
    lines = [
        f"{result.name}: hosting capacity, {result.status}"
        + f", over {horizon(result._case)}" * (result._case.periods > 1)
    ]
    shown = [head, *rows[:_MOST_ROWS]]
    figures = aligned([row[:-1] for row in shown], left=1)
    lines += [f"{start}  {row[-1]}" for start, row in zip(figures, shown, strict=True)]
    lines += [f"  and {len(rows) - _MOST_ROWS} more, which can take more"] * (len(rows) > _MOST_ROWS)
    lines += [f"  {sentence}" for sentence in findings(result)] if result.objective is not None else []
    return "\n".join([*lines, *(f"  Note: {note}" for note in result.notes)])
