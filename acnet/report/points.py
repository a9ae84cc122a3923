"""A sweep or a front as a table for the terminal."""

from collections.abc import Iterable, Iterator, Sequence

from acnet.errors import listing
from acnet.report.summary import amount, percent, summary
from acnet.results import Points, Result


def describe(outcome: Points) -> str:
    results = outcome.points
    if not results:
        return f"{outcome.study}: no points"
    if outcome.study == "pareto" and outcome.compromise is None:
        return summary(results[0])
    first, count = results[0], f"{len(results)} point{'s' * (len(results) != 1)}"
    is_front = outcome.compromise is not None
    head = f"{first.name}: {'cost against emission' if is_front else 'sweep'}, {count}"
    head += "" if first.method == "deterministic" else f", {first.method}"
    head += "" if first.model == "exact" else f", in the {first.model} model"
    rows = _front(outcome) if is_front else _sweep(results)
    return "\n".join([head, *aligned(rows), *remarks(results)])


def aligned(rows: Sequence[Sequence[str]], left: int = 0) -> Iterator[str]:
    """The first `left` columns hold text, and the others figures."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (cell.ljust(widths[k]) if k < left else cell.rjust(widths[k]) for k, cell in enumerate(row))
        yield ("  " + "  ".join(cells)).rstrip()


def remarks(results: Iterable[Result]) -> Iterator[str]:
    results = list(results)
    if resumed := sum(bool(result.details.get("resumed")) for result in results):
        yield f"  Resumed: {resumed} of {len(results)} were read from an earlier run."
    for note in dict.fromkeys(note for result in results for note in result.notes):
        labels = [_label(result) for result in results if note in result.notes]
        where = f" ({listing(labels, 5)})" if all(labels) and len(labels) < len(results) else ""
        yield f"  Note{where}: {note}"


def _label(result: Result) -> str:
    values = (f"{name}={value}" for name, value in result.details.get("parameters", {}).items())
    return result.details.get("experiment") or " ".join(values)


_STANDING = ["Status", "Gap", "Verified", "Time"]


def _standing(result: Result) -> list[str]:
    if result.objective is None:
        return [result.status, "", "", f"{result.seconds:.1f} s"]
    return [result.status, percent(result.gap), "yes" if result.verified else "no", f"{result.seconds:.1f} s"]


def _sweep(results: list[Result]) -> list[list[str]]:
    values = [result.details.get("parameters", {}) for result in results]
    names = [name for name in values[0] if any(v[name] != values[0][name] for v in values)] or [*values[0]]
    first = results[0]
    emits = first.minimized != "emission" and any(result.emission for result in results)
    head = [*names, f"{first.minimized.capitalize()}, {first.objective_unit}", *["Emission, kg"] * emits]
    rows = [
        [
            *(str(own[name]) for name in names),
            amount(r.objective),
            *[amount(r.emission)] * emits,
            *_standing(r),
        ]
        for own, r in zip(values, results, strict=True)
    ]
    return [[*head, *_STANDING], *rows]


def _front(outcome: Points) -> list[list[str]]:
    unit = outcome.points[0].objective_unit
    rows = [["Point", f"Cost, {unit}", "Emission, kg", "Membership", *_STANDING, ""]]
    for k, result in enumerate(outcome.points):
        least = min(result.details["cost_membership"], result.details["emission_membership"])
        figures = [str(k), amount(result.cost), amount(result.emission), f"{least:.3f}"]
        rows.append([*figures, *_standing(result), "compromise" * (k == outcome.compromise)])
    return rows
