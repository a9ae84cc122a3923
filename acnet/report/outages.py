"""The words and table cells for outages and switching sequences, in the terminal and on the page."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from acnet.case.gas_outage import EASINGS
from acnet.case.outage import stands_for_island
from acnet.case.period_names import in_period
from acnet.errors import listing
from acnet.report.series import aligned
from acnet.report.wording import amount, cell, counted, operated, percent
from acnet.results import Action, Result
from acnet.results.series import Contingencies, not_reached

_MOST_ROWS, _MOST_STEPS = 15, 20
# What goes unserved, by its field: the carrier and the unit.
UNSERVED = {
    "unserved_kw": ("power", "kW"),
    "unserved_heat_kw": ("heat", "kW"),
    "unserved_gas_m3_per_h": ("gas", "m³/h"),
}
_COLUMNS = {
    "unserved_kw": "Unserved, kW",
    "unserved_heat_kw": "Heat unserved, kW",
    "unserved_gas_m3_per_h": "Gas unserved, m³/h",
    "served_for_h": "All served for, h",
}
_NONE = 5e-4  # which is printed as 0.000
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


def is_gas_outage(result: Result) -> bool:
    """The first field is there even if a study has found no answer."""
    return "unserved_before" in result.details or "unfed_gas_nodes" in result.details


def lacking(result: Result) -> str:
    """Such as: 80.000 kW of power and 12.000 m³/h of gas. Nothing if all is served."""
    parts = ((result.details.get(key) or 0.0, *words) for key, words in UNSERVED.items())
    amounts = [f"{amount(x, unit)} of {carrier}" for x, carrier, unit in parts if x >= _NONE]
    return " and ".join(filter(None, (", ".join(amounts[:-1]), *amounts[-1:])))


def unserved_lines(result: Result) -> Iterator[tuple[str, str]]:
    """After an outage in the gas network, with what is cut off as well as what is shed."""
    if is_gas_outage(result) and (words := lacking(result)):
        yield "Not served", words + " on average" * (result._case.periods > 1)
        if hours := result.details.get("served_for_h"):
            yield "", f"all can be served for the first {hours:g} h"


def reached(outcome: Contingencies) -> list[Result]:
    """The outages that had their turn before the study ended."""
    return [result for result in outcome.outages if not not_reached(result)]


def outage_table(outcome: Contingencies, none: str) -> tuple[list[str], list[list[str]]]:
    results = reached(outcome)
    meshed = any("mended" in r.details for r in results)
    rated = any(r.details["outage_h_per_year"] is not None for r in results)
    switched = not meshed and not (results and all(map(is_gas_outage, results)))
    shown = [key for key in _COLUMNS if any(key in r.details for r in results) or key == "unserved_kw"]
    if not any(r.details.get("served_kw") or r.details.get("unserved_kw") for r in results) and shown[1:]:
        shown.remove("unserved_kw")
    head = ["Outage", *(_COLUMNS[key] for key in shown), "Gap", *["EENS, kWh a year"] * rated]
    if "unserved_kw" in shown and shown[1:]:
        head[1] = "Power unserved, kW"
    head += ["Broken limits", "Redispatch mends"] if meshed else ["Operations"] * switched
    rows = []
    for result in results:
        details, broken = result.details, result.details.get("broken_limits", ())
        row = [
            label(result),
            cell(details.get(shown[0]), result.status if result.objective is None else none),
            *(cell(details.get(key), none) for key in shown[1:]),
            percent(result.gap) if result.verified else none,
        ]
        row += [cell(details["eens_kwh_per_year"], none)] * rated
        if meshed:
            count = none if is_gas_outage(result) else str(len(broken))
            row += [count, _MENDED[details["mended"]] if broken else none]
        elif switched:
            row.append(str(len(result.actions)) if result.verified else none)
        rows.append(row)
    return head, rows


def findings(outcome: Contingencies) -> Iterator[str]:
    """The first is the headline."""
    results = reached(outcome)
    of_gas = list(filter(is_gas_outage, results))
    losing = [r for r in results if (lacking(r) if of_gas else (r.details.get("unserved_kw") or 0) >= _NONE)]
    what = "demand" if of_gas else "load"
    unknown = [r.details["element"] for r in results if r.objective is None]
    if losing:
        most = lacking(losing[0]) if of_gas else amount(losing[0].details["unserved_kw"], "kW")
        worst = f"{label(losing[0])}, with {most}"
        which = f"{len(losing)} of {counted(len(results), 'outage')}"
        yield f"{which} leave{'s' * (len(losing) == 1)} {what} unserved. The worst is {worst}."
    else:
        which = f"{len(results) - len(unknown)} of {counted(len(results), 'outage')}"
        yield f"All {what} is served after {which}."
    if of_gas and (before := of_gas[0].details["unserved_before"] or 0.0) >= _NONE:
        figure = amount(before, of_gas[0].objective_unit)
        yield f"Even with nothing out, the best plan found leaves {figure} unserved."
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
    for note in EASINGS:
        if some := [r.details["element"] for r in results if note in r.notes]:
            yield f"After {listing(some, 5)}: {note}"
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
