"""The summary's lines on a robust study."""

from collections.abc import Iterator
from itertools import groupby

from acnet.report.summary import amount, percent
from acnet.results import Result


def lines(result: Result) -> Iterator[tuple[str, str]]:
    if not (robust := result.details.get("robust")):
        return
    sets = (
        f"{q} ±{100 * robust['error'][q]:g}% with a budget of {budget:g}"
        for q, budget in robust["budget"].items()
    )
    yield "Uncertain", "; ".join(sets)
    yield from _bounds(result)
    yield from (("" if k else "Worst case", text) for k, text in enumerate(_worst_case(result)))
    if robust["price_premium"] is not None:
        yield "Price risk", f"{amount(robust['price_premium'], result.objective_unit)} of the cost"
    if result._solutions and list(robust["budget"]) != ["price"]:
        yield "Exact physics", _exactly(result)


def _bounds(result: Result) -> Iterator[tuple[str, str]]:
    rows, unit = result.details["iterations"], result.objective_unit
    if result.objective is not None:
        model = "under the exact physics" if result.model == "exact" else f"in the {result.model} model"
        yield "Guarantee", f"no realization is above {amount(result.objective, unit)} {model}"
    if rows and (lower := rows[-1]["lower"]) is not None and result.bound is None:
        upper, count = rows[-1]["upper"], len(rows)
        apart = f"{percent((upper - lower) / abs(upper))} lower, " if upper else ""
        yield "Model's bound", f"{amount(lower, unit)}, {apart}after {count} iteration{'s' * (count != 1)}"


def _worst_case(result: Result) -> Iterator[str]:
    rows = result.details["worst_case"]
    for quantity in result.details["robust"]["budget"] if rows else ():
        moves = []
        for factor in sorted({row[quantity] for row in rows} - {1.0}, reverse=True):
            periods = [row["period"] for row in rows if row[quantity] == factor]
            moves.append(f"{100 * (factor - 1):+.3g}% in period{'s' * (len(periods) > 1)} {_runs(periods)}")
        yield f"{quantity} {'; '.join(moves) or 'as forecast'}"


def _runs(periods: list[int]) -> str:
    runs = [
        [period for _, period in run]
        for _, run in groupby(enumerate(periods), lambda pair: pair[1] - pair[0])
    ]
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _exactly(result: Result) -> str:
    robust = result.details["robust"]
    if robust["commitment_holds"]:
        at = robust["exact_objective"]
        return "the commitment holds in the worst case" + (
            "" if at is None else f", at {amount(at, result.objective_unit)}"
        )
    if robust["commitment_holds"] is None:
        return "no dispatch of the worst case was found with this commitment"
    return "the commitment fails: with it, the worst case has no dispatch"
