"""What a repair has changed, in words and as a table."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from acnet.case.period_names import period_label
from acnet.case.plan import APART, HOLDS, HOLDS_ONCE_SET, NEEDS_REPAIR
from acnet.errors import listing
from acnet.report.wording import amount, cell, counted, spans, verdict_words
from acnet.results import Result

_MOST_LINES = 8
DECISIONS = ("on", "closed", "state")
_VERDICTS = {
    HOLDS: "holds as it is",
    HOLDS_ONCE_SET: "holds once the quantities that it leaves open are set",
    NEEDS_REPAIR: "needs repair",
}
Row = dict[str, Any]


def _ranked(rows: list[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: (row["quantity"] not in DECISIONS, -(row["moved_mwh"] or 0.0)))


def forcing(result: Result) -> list[str]:
    """What forced the changes, the cause of most energy first."""
    energy: dict[str, float] = defaultdict(float)
    for row in _ranked(result.details.get("moves") or []):
        for cause in row["forced_by"].split(APART):
            energy[cause] += row["moved_mwh"] or 0.0
    return sorted(energy, key=lambda cause: -energy[cause])


def repair_lines(result: Result) -> Iterator[tuple[str, str]]:
    """A line for each quantity of each element, over all periods."""
    if result.study != "repair":
        return
    yield "The plan", verdict_words(result, _VERDICTS)
    groups: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in result.details["moves"]:
        groups[f"{row['kind']} {row['name']}", row["quantity"]].append(row)
    totals = [
        {"key": key, "quantity": key[1], "moved_mwh": sum(row["moved_mwh"] or 0.0 for row in rows)}
        for key, rows in groups.items()
    ]
    for k, total in enumerate(_ranked(totals)[:_MOST_LINES]):
        (element, quantity), rows = total["key"], groups[total["key"]]
        largest = _ranked(rows)[0]
        change = f"from {largest['planned']:z.6g} to {largest['repaired']:z.6g}"
        if len(rows) > 1:
            change = f"by {amount(total['moved_mwh'], 'MWh')}" if total["moved_mwh"] else ""
        if result._case.periods > 1:
            when = spans([row["period"] for row in rows], result._case.starts if len(rows) == 1 else ())
            change += f" in period{'s' * (len(rows) > 1)} {when}"
        yield "" if k else "Changes", f"{quantity} of {element} {change.strip()}, for {largest['forced_by']}"
    if len(totals) > _MOST_LINES:
        yield "", f"and {len(totals) - _MOST_LINES} more"


def repair_sentences(result: Result) -> Iterator[str]:
    if result.study != "repair":
        return
    yield f"The given plan {verdict_words(result, _VERDICTS)}.".replace("?.", ", though that is not proven.")
    if count := result.details["changed_decisions"]:
        yield f"The repair changes {counted(count, 'decision')} of the plan."
    if causes := forcing(result):
        yield f"It is forced by {listing(causes, 3)}."


def move_table(result: Result, none: str) -> tuple[list[str], list[list[str]]]:
    head = ["Element", "Quantity", "Period", "Planned", "Repaired", "Moved (MWh)", "Forced by"]
    return head, [
        [
            f"{row['kind']} {row['name']}",
            row["quantity"],
            period_label(result._case, row["period"]),
            *(cell(row[key], none) for key in ("planned", "repaired", "moved_mwh")),
            row["forced_by"],
        ]
        for row in _ranked(result.details.get("moves") or [])
    ]
