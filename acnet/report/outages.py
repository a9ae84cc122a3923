"""The words and table cells for outages and switching sequences, in the terminal and on the page."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from acnet.case.outage import stands_for_island
from acnet.errors import listing
from acnet.report.series import aligned
from acnet.report.wording import amount, cell, counted, operated, percent
from acnet.results import Action, Result
from acnet.results.series import Contingencies

_MOST_ROWS = 15
_MENDED = {True: "yes", False: "no", None: "not found"}


def step_words(row: dict[str, Any]) -> str:
    """Such as: close branch 32 (20-7)."""
    action = Action(**{field.name: row.get(field.name) for field in fields(Action)})  # type: ignore[arg-type]
    return f"{'form' if stands_for_island(action.branch) else action.action} {operated(action)}"


def step_remark(row: dict[str, Any]) -> str:
    if row["loop_current_ka"] is not None:
        return f"a loop, with {1e3 * row['loop_current_ka']:,.1f} A"
    served = f"{row['served_kw']:,.0f} kW served"
    return {
        "isolate": "isolates the fault",
        "interrupt": served,
        "pick up": served,
        "close a loop": "a loop",
    }.get(row["purpose"], "")


def label(result: Result) -> str:
    name = result.details["element_name"]
    return result.details["element"] + f" ({name})" * bool(name)


def outage_table(outcome: Contingencies, none: str) -> tuple[list[str], list[list[str]]]:
    results = outcome.outages
    meshed, rated = any("mended" in r.details for r in results), outcome.eens_kwh_per_year is not None
    head = ["Outage", "Unserved, kW", "Gap", *["EENS, kWh a year"] * rated]
    head += ["Broken limits", "Redispatch mends"] if meshed else ["Operations"]
    rows = []
    for result in results:
        details, broken = result.details, result.details.get("broken_limits", ())
        row = [
            label(result),
            cell(details.get("unserved_kw"), result.status),
            percent(result.gap) if result.verified else none,
        ]
        row += [cell(details["eens_kwh_per_year"], none)] * rated
        if meshed:
            row += [str(len(broken)), _MENDED[details["mended"]] if broken else none]
        else:
            row.append(str(len(result.actions)) if result.verified else none)
        rows.append(row)
    return head, rows


def findings(outcome: Contingencies) -> Iterator[str]:
    """The first is the headline."""
    results = outcome.outages
    losing = [r for r in results if (r.details.get("unserved_kw") or 0.0) >= 5e-4]
    unknown = [r.details["element"] for r in results if r.objective is None]
    if losing:
        worst = f"{label(losing[0])}, with {amount(losing[0].details['unserved_kw'], 'kW')}"
        which = f"{len(losing)} of {counted(len(results), 'outage')}"
        yield f"{which} leave{'s' * (len(losing) == 1)} load unserved. The worst is {worst}."
    else:
        yield f"All load is served after {len(results) - len(unknown)} of {counted(len(results), 'outage')}."
    if unknown:
        yield f"No state within the limits was found after the outage of {listing(unknown)}."
    if broken := [r for r in results if r.details.get("broken_limits")]:
        mended = sum(bool(r.details["mended"]) for r in broken)
        which = counted(len(broken), "outage breaks", "outages break")
        yield f"With the dispatch as before, {which} a limit. Redispatch alone mends {mended}."
    if (eens := outcome.eens_kwh_per_year) is not None:
        count = sum(r.details["eens_kwh_per_year"] is not None for r in results)
        rated = f"{counted(count, 'outage')} with failure data"
        yield f"The expected energy not supplied is {amount(eens, 'kWh')} a year, from {rated}."


def describe_outages(outcome: Contingencies) -> str:
    results = outcome.outages
    head, rows = outage_table(outcome, "-")
    lines = [
        f"{results[0].name}: contingency, {counted(len(results), 'outage')}",
        *aligned([head, *rows[:_MOST_ROWS]], left=1),
    ]
    lines += [f"  and {len(rows) - _MOST_ROWS} more, which are no worse"] * (len(rows) > _MOST_ROWS)
    lines += [f"  {sentence}" for sentence in findings(outcome)]
    if resumed := sum(bool(result.details.get("resumed")) for result in results):
        lines.append(f"  Resumed: {resumed} of {len(results)} were read from an earlier run.")
    common = [note for note in results[0].notes if all(note in result.notes for result in results)]
    failed = [
        f"{r.details['element']}: {note}" for r in results for note in r.notes if note.startswith("No answer")
    ]
    return "\n".join([*lines, *(f"  Note: {note}" for note in [*common, *failed[:_MOST_ROWS]])])
