"""Our figures beside a paper's, for the terminal."""

import textwrap
from collections.abc import Iterator
from itertools import groupby

from acnet.report.points import aligned, remarks
from acnet.results.series import Comparison, Reproduction

_WIDTH = 110
_VERDICTS = {True: "holds", False: "DOES NOT HOLD", None: "cannot tell"}


def describe(outcome: Reproduction) -> str:
    results = outcome.points
    lines = [f"{results[0].name}: {outcome.paper}"]
    lines += [_wrapped(caveat, "  ") for caveat in outcome.caveats]
    for source, rows in groupby(outcome.comparisons, lambda row: row.source):
        lines += ["", source, *_table(list(rows))]
    lines += ["", "Findings"]
    for one in outcome.findings:
        lines.append(_wrapped(f"{one.finding}: {one.evidence}.", f"  {_VERDICTS[one.holds]:<15}"))
    optimal, verified = sum(r.status == "optimal" for r in results), sum(r.verified for r in results)
    standing = f"{optimal} solved to the gap asked for, {verified} verified under the exact physics"
    lines += ["", f"{len(results)} runs: {standing}"]
    return "\n".join([*lines, *remarks(results)])


def _wrapped(text: str, lead: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead))


def _table(rows: list[Comparison]) -> Iterator[str]:
    """A line an experiment. A quantity has a column for the paper only if the paper prints it."""
    cells = {(row.experiment, row.quantity): row for row in rows}
    columns = [
        (quantity, unit, side)
        for quantity, unit in dict.fromkeys((row.quantity, row.unit) for row in rows)
        for side in ("paper", "ours")
        if side == "ours" or any(row.paper is not None for row in rows if row.quantity == quantity)
    ]
    titles = [", ".join(filter(None, (quantity, unit))) for quantity, unit, _ in columns]
    table = [
        ["", *(title if title not in titles[:k] else "" for k, title in enumerate(titles))],
        ["", *(side for *_, side in columns)],
    ]
    for experiment in dict.fromkeys(row.experiment for row in rows):
        values = [(getattr(cells.get((experiment, name)), side, None), unit) for name, unit, side in columns]
        table.append([experiment, *("-" if v is None else f"{v:z,.{2 if u else 0}f}" for v, u in values)])
    return aligned(table, left=1)
