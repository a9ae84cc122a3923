"""Figures as words and table cells, the same in the terminal and on the page."""

from collections.abc import Sequence
from itertools import groupby

from acnet.case.case import Case
from acnet.case.outage import SOURCE, stands_for_island
from acnet.case.plan import HOLDS, HOLDS_ONCE_SET, NEEDS_REPAIR
from acnet.report.key_figures import curtailed, shed
from acnet.results import Action, Result
from acnet.results.series import not_reached

_GOALS = {"moved": "energy moved", "unserved": "unserved load"}
_NO_SOLUTION = ("no_ac_solution", "no_gas_solution")
VERDICTS = {HOLDS: "holds", HOLDS_ONCE_SET: "holds once set", NEEDS_REPAIR: "needs repair"}
MODELS_LEGEND = (
    "Only a relaxation gives a bound. Real: the model's plan, run through the exact physics. Regret: "
    "what its on/off and switching decisions add to the exact answer, when all else is optimized exactly. "
    "For a given plan, it is what the repaired plan adds. Holds once set: the plan holds with the right "
    "values for what it leaves open."
)


def amount(value: float | None, unit: str = "") -> str:
    if value is None:
        return "none"
    value = round(value, 9) + 0.0  # what is left is round-off
    number = f"{value:,.{3 if abs(value) < 1e3 else 2}f}" if abs(value) >= 1 or not value else f"{value:.4g}"
    return f"{number} {unit}".rstrip()


def percent(share: float | None) -> str:
    return "unknown" if share is None else f"{100 * share:.4f}%" if share < 1e-3 else f"{100 * share:.2f}%"


def varied(points: list[Result]) -> list[str]:
    """The parameters of a sweep that take more than one value, or else all."""
    values = [point.details.get("parameters", {}) for point in points]
    return [name for name in values[0] if any(v[name] != values[0][name] for v in values)] or [*values[0]]


def sweep_lines(points: list[Result]) -> tuple[str, dict[str, list[int]]]:
    """The parameter with the most values, and the points along it for each combination of the others."""
    names, given = varied(points), [point.details["parameters"] for point in points]
    along = max(names, key=lambda name: len({str(own[name]) for own in given}))
    values = [own[along] for own in given]
    if not all(type(value) in (int, float) for value in values):
        values = [list(map(str, values)).index(str(value)) for value in values]
    lines: dict[str, list[int]] = {}
    for k in sorted(range(len(points)), key=values.__getitem__):
        label = ", ".join(f"{other} = {given[k][other]}" for other in names if other != along)
        lines.setdefault(label, []).append(k)
    return along, lines


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def goal(result: Result) -> str:
    """What `objective` is."""
    name = _GOALS.get(result.minimized, result.minimized)
    if result.details.get("cvar_weight"):
        return f"risk-weighted {name}"
    return {"stochastic": "expected ", "robust": "worst-case "}.get(result.method, "") + name


def cell(value: float | None, none: str) -> str:
    return none if value is None else amount(value)


def forgone_columns(results: list[Result], none: str) -> dict[tuple[str, str], list[str]]:
    """By title and unit, what each result sheds and curtails. A column of nothing is left out."""
    amounts: dict[tuple[str, str], dict[int, float]] = {}
    for k, result in enumerate(results):
        for one in shed(result):
            amounts.setdefault((f"Shed {one.what}", one.unit), {})[k] = one.amount
        if plants := curtailed(result):
            amounts.setdefault(("Curtailed", plants.unit), {})[k] = plants.amount
    return {
        column: [amount(own.get(k, 0.0)) if result._solutions else none for k, result in enumerate(results)]
        for column, own in amounts.items()
    }


def point_table(points: list[Result], none: str) -> tuple[list[tuple[str, str]], list[list[str]]]:
    """The columns of a sweep, each as its title and unit, and a row for each point."""
    first, names = points[0], varied(points)
    emits = first.minimized != "emission" and any(point.emission for point in points)
    columns = [*((name, "") for name in names), (goal(first).capitalize(), first.objective_unit)]
    forgone = forgone_columns(points, none)
    columns += [*[("Emission", "kg")] * emits, *forgone, ("Status", ""), ("Gap", ""), ("Verified", "")]
    rows = [
        [
            *(str(point.details["parameters"][name]) for name in names),
            cell(point.objective, none),
            *[cell(point.emission, none)] * emits,
            *(cells[k] for cells in forgone.values()),
            "not reached" if not_reached(point) else point.status,
            *(
                [none] * 2
                if point.objective is None
                else [percent(point.gap), "yes" if point.verified else "no"]
            ),
        ]
        for k, point in enumerate(points)
    ]
    return columns, rows


def has_plan(result: Result) -> bool:
    """Of a validation's column. A user's plan need not claim an objective."""
    return result.objective is not None or bool(result.details.get("is_plan"))


def verdict_words(result: Result, words: dict[str, str] = VERDICTS) -> str:
    """A question mark says that it is not proven. A result of an earlier release has none."""
    verdict = words.get(result.details.get("verdict") or "", "")
    return verdict + "?" * bool(verdict and not result.details["verdict_proven"])


def model_cells(result: Result, none: str) -> dict[str, str]:
    """What a validation says of one model."""
    details = result.details
    share, again = details["objective_error_share"], details["redispatch"]
    unsolved = any(violation.kind in _NO_SOLUTION for violation in result.violations)
    status = "failed" if details["failure"] and result.objective is None else result.status
    return {
        "status": "not reached" if not_reached(result) else "given" if details.get("is_plan") else status,
        "verdict": verdict_words(result) or none,
        "claimed": cell(result.objective, none),
        "error": none if share is None else f"{100 * share:+z.3f}%",
        "bound": cell(result.bound, none),
        "real": "no solution" if unsolved else cell(details["real_objective"], none),
        "violations": f"{len(result.violations):,}" if has_plan(result) else none,
        "regret": cell(details["regret"], none) if again in (None, "feasible") else again,
        "seconds": f"{result.seconds:.1f}",
    }


def period_length(case: Case) -> str:
    return f"{case.period_h:g} h" if case.period_h >= 1 else f"{60 * case.period_h:g} min"


def horizon(case: Case) -> str:
    """As it was read, so that a wrong step shows at once."""
    periods = f"{counted(case.periods, 'period')} of {period_length(case)}"
    return f"{periods} from {case.starts[0]}" if case.starts else periods


def operated(action: Action) -> str:
    """The switch or branch with its name and end buses, as the options of a study take it too."""
    if stands_for_island(action.branch):
        return f"the {action.name}"
    if action.branch == f"{SOURCE}{action.from_bus}":
        return f"the breaker of the source at bus {action.from_bus}"
    number = f"branch {action.branch}" if action.switch is None else f"switch {action.switch}"
    ends = f"{action.from_bus}-{action.to_bus}"
    if action.from_bus is None or action.name == ends:
        return f"{action.name} ({number})" if action.name else number
    return f"{action.name} ({number}: {ends})" if action.name else f"{number} ({ends})"


def spans(periods: list[int], starts: Sequence[str] = ()) -> str:
    """Such as 3-5, 9. With the case's times: 3-5 (from 02:00), 9 (08:00)."""
    words = []
    for _, pairs in groupby(enumerate(periods), lambda pair: pair[1] - pair[0]):
        first, *later = (period for _, period in pairs)
        start = f" ({'from ' * bool(later)}{starts[first - 1]})" if starts else ""
        words.append(f"{first}-{later[-1]}{start}" if later else f"{first}{start}")
    return ", ".join(words)
