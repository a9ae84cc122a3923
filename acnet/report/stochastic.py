"""The summary's lines on scenarios, risk and the worth of a commitment."""

from collections.abc import Iterator
from typing import Any

from acnet.report.summary import amount, percent
from acnet.results import Result

_WORDS = {
    "monte_carlo": "Monte Carlo samples",
    "latin_hypercube": "Latin hypercube samples",
    "table": "in the table",
    "fast_forward": "fast forward selection",
    "backward": "backward reduction",
}


def lines(result: Result) -> Iterator[tuple[str, str]]:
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
