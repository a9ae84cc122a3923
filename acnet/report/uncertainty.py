"""The summary's lines on scenarios and risk, and on the worst case of a robust study."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

from acnet.report.wording import amount, percent
from acnet.results import Result

_WORDS = {
    "monte_carlo": "Monte Carlo samples",
    "latin_hypercube": "Latin hypercube samples",
    "table": "in the table",
    "fast_forward": "fast forward selection",
    "backward": "backward reduction",
}


def stochastic_lines(result: Result) -> Iterator[tuple[str, str]]:
    details, unit = result.details, result.objective_unit
    if details.get("expected") is not None:
        if details["cvar_weight"]:
            added = f"the {result.minimized} above adds {details['cvar_weight']:g} × CVaR"
            yield "Expected", f"{amount(details['expected'], unit)}; {added}"
        values = [row["objective"] for row in details["scenarios"]]
        yield "By scenario", f"{amount(min(values))} to {amount(max(values), unit)}"
        tail = f"VaR {amount(details['var'])} and CVaR {amount(details['cvar'], unit)}"
        yield "Risk", f"{tail} at {100 * details['cvar_level']:g}%"
    if sampling := details.get("sampling"):
        yield "Scenarios", _sampling(sampling)
    if vss := details.get("vss"):
        failed = vss["infeasible_scenarios"]
        hopeless = f"unlimited: the mean scenario's commitment fails in {failed} scenario{'s' * (failed > 1)}"
        yield "VSS", hopeless if failed else _worth(vss, unit, "over committing for the mean scenario")
    if evpi := details.get("evpi"):
        yield "EVPI", _worth(evpi, unit, "for knowing the scenario first")
    if test := details.get("out_of_sample"):
        yield "Out of sample", _test(test, unit)


def _sampling(sampling: dict[str, Any]) -> str:
    source = f"{sampling['samples']:,} {_WORDS[sampling['method']]}"
    if not sampling["reduction"]:
        return source
    method = _WORDS[sampling["reduction"]]
    return f"{sampling['scenarios']:,} of {source}, by {method}, at a distance of {sampling['distance']:.3g}"


def _worth(figure: dict[str, Any], unit: str, meaning: str) -> str:
    if figure["value"] is None:
        return "unknown: a solve that it needs gave no answer"
    value, low, high = (
        None if figure[key] is None else round(figure[key], 6) for key in ("value", "low", "high")
    )
    within = f"proven {amount(low)} to {amount(high)}" if high is not None else "not bounded"
    return f"{amount(value, unit)} {meaning} ({'exact' if amount(low) == amount(high) else within})"


def _test(test: dict[str, Any], unit: str) -> str:
    parts = [f"{test['solved']} of {test['scenarios']} fresh scenarios served"]
    parts += [
        f"{test[key]} {word}"
        for key, word in (("infeasible", "infeasible"), ("unknown", "undecided"))
        if test[key]
    ]
    if test["mean"] is not None:
        error = "" if test["standard_error"] is None else f" ± {amount(test['standard_error'])}"
        parts += [f"mean {amount(test['mean'])}{error} {unit}", f"worst {amount(test['worst'])}"]
        parts += [] if test["gap"] is None else [f"gaps up to {percent(test['gap'])}"]
    return ", ".join(parts)


def robust_lines(result: Result) -> Iterator[tuple[str, str]]:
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
