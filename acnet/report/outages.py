"""The words and table cells for outages and switching sequences, in the terminal and on the page."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from acnet.case.outage import stands_for_island
from acnet.case.period_names import in_period
from acnet.errors import listing
from acnet.report.series import aligned
from acnet.report.wording import amount, cell, counted, operated, percent
from acnet.results import Action, Result
from acnet.results.series import Contingencies, not_reached

_MOST_ROWS, _MOST_STEPS = 15, 20
_MENDED = {True: "yes", False: "no", None: "not found"}


def step_words(row: dict[str, Any]) -> str:
    """Such as: close branch 32 (20-7)."""
    if row["action"] == "set":
        element, setting, value = row["element"], row["setting"], row["value"]
        if setting == "circuits":
            return f"open {element}, but for {counted(round(value), 'circuit')}"
        if setting == "on":
            return f"{'start' if value else 'stop'} {element}"
        return f"set {element} to {setting} = {round(value, 6) + 0.0:.6g}"
    action = Action(**{field.name: row.get(field.name) for field in fields(Action)})  # type: ignore[arg-type]
    return f"{'form' if stands_for_island(action.branch) else action.action} {operated(action)}"


def step_lines(result: Result) -> Iterator[tuple[str, str]]:
    """A restoration's steps in full, and so are those of a plan that does more than switch."""
    rows = result.details.get("sequence", ())
    adjusted = [row for row in rows if row["action"] == "set" and row["purpose"] != "isolate"]
    if (adjusted or result.minimized == "unserved") and len(rows) <= _MOST_STEPS:
        for row in rows:
            when = in_period(result._case, row["period"]) * any(other["period"] > 1 for other in rows)
            yield f"Step {row['step']}", ": ".join(filter(None, (step_words(row) + when, step_remark(row))))
    elif rows:
        breaks = len({(r["period"], r["branch"]) for r in rows if r["purpose"] == "interrupt"})
        facts = [counted(breaks, "interruption") if breaks else "no interruption"]
        if currents := [row["loop_current_ka"] for row in rows if row["loop_current_ka"] is not None]:
            facts.append(f"loops of up to {1e3 * max(currents):,.1f} A")
        yield "Sequence", f"{counted(rows[-1]['step'], 'step')}, with {' and '.join(facts)}"
        if adjusted:
            yield (
                "",
                f"among them: {listing(list(map(step_words, adjusted)), 3)}",
            )


def step_remark(row: dict[str, Any]) -> str:
    if row["loop_current_ka"] is not None:
        return f"a loop, with {1e3 * row['loop_current_ka']:,.1f} A"
    served = f"{row['served_kw']:,.0f} kW served"
    if row.get("setting") == "shed_mw":
        return served
    return {
        "isolate": "isolates the fault",
        "interrupt": served,
        "pick up": served,
        "close a loop": "a loop",
    }.get(row["purpose"], "")


def label(result: Result) -> str:
    name = result.details["element_name"]
    return result.details["element"] + f" ({name})" * bool(name)


def reached(outcome: Contingencies) -> list[Result]:
    """The outages that had their turn before the study ended."""
    return [result for result in outcome.outages if not not_reached(result)]


def outage_table(outcome: Contingencies, none: str) -> tuple[list[str], list[list[str]]]:
    results = reached(outcome)
    meshed = any("mended" in r.details for r in results)
    rated = any(r.details["outage_h_per_year"] is not None for r in results)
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
    results = reached(outcome)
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
    if left := [r.details["element"] for r in outcome.outages if not_reached(r)]:
        which = f"{len(left)} of {len(outcome.outages)} ({listing(left, 5)})"
        yield f"Not reached, as the study was interrupted: {which}."
    for key, what in (
        ("curtailed_kw", "generation is curtailed or tripped"),
        ("unmet_duties", "a device misses a duty"),
    ):
        if some := [r.details["element"] for r in results if r.details.get(key)]:
            yield f"After {counted(len(some), 'outage')}, {what}: {listing(some, 5)}."
    if eased := list(
        dict.fromkeys(v["element"] for r in results for v in r.details.get("broken_before", ()))
    ):
        yield f"The intact grid already breaks a limit at {listing(eased, 5)}, which need not be mended."
    yield from _energy_not_supplied(outcome)


def _energy_not_supplied(outcome: Contingencies) -> Iterator[str]:
    rated = [r.details for r in outcome.outages if r.details["outage_h_per_year"] is not None]
    if (eens := outcome.eens_kwh_per_year) is not None:
        source = f"{counted(len(rated), 'outage')} with failure data"
        yield f"The expected energy not supplied is {amount(eens, 'kWh')} a year, from {source}."
        if unproven := [
            r.details["element"]
            for r in outcome.outages
            if r.details["eens_kwh_per_year"] and r.status != "optimal"
        ]:
            yield f"That is an upper estimate, as more load may be restorable after {listing(unproven, 5)}."
    elif rated:
        known = sum(details["eens_kwh_per_year"] or 0.0 for details in rated)
        lacking = listing([d["element"] for d in rated if d["eens_kwh_per_year"] is None], 5)
        yield (
            f"The expected energy not supplied is unknown, as there is no answer for {lacking}. "
            f"The other outages give {amount(known, 'kWh')} a year."
        )


def describe_outages(outcome: Contingencies) -> str:
    results = outcome.outages
    head, rows = outage_table(outcome, "-")
    rows = [
        row for row, result in zip(rows, reached(outcome), strict=True) if "same_as" not in result.details
    ]
    lines = [
        f"{results[0].name}: contingency, {counted(len(results), 'outage')}",
        *aligned([head, *rows[:_MOST_ROWS]], left=1),
    ]
    lines += [f"  and {len(rows) - _MOST_ROWS} more, which are no worse"] * (len(rows) > _MOST_ROWS)
    if alike := sum("same_as" in result.details for result in results):
        lines.append(f"  Not shown: {counted(alike, 'outage')} between the same switches as another one.")
    lines += [f"  {sentence}" for sentence in findings(outcome)]
    if resumed := sum(bool(result.details.get("resumed")) for result in results):
        lines.append(f"  Resumed: {resumed} of {len(results)} were read from an earlier run.")
    solved = reached(outcome)
    common = [
        note for one in solved[:1] for note in one.notes if all(note in other.notes for other in solved)
    ]
    failed = [
        f"{r.details['element']}: {note}"
        for r in reached(outcome)
        for note in r.notes
        if note.startswith("No answer")
    ]
    return "\n".join([*lines, *(f"  Note: {note}" for note in [*common, *failed[:_MOST_ROWS]])])
