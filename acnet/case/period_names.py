"""How every message names a period: by its number from 1, and by when it starts if the case has times."""

from acnet.case.case import Case


def period_label(case: Case, period: int) -> str:
    """Such as: 15 (2024-03-31 14:00)."""
    return f"{period} ({case.starts[period - 1]})" if case.starts else str(period)


def in_period(case: Case, period: int | None, load_case: str | None = None) -> str:
    """To end a phrase with. Of one period that is no load case, nothing needs saying."""
    when = f" in period {period_label(case, period)}" if period and case.periods > 1 else ""
    name = load_case or case.load_case
    return when + f" {'of' if when else 'in'} load case {name}" * bool(name)


def outcome_name(case: Case, number: int) -> str:
    """Of a result's scenario or load case, by its number from 1."""
    return f"load case {case.load_cases[number - 1].name}" if case.load_cases else f"scenario {number}"


def period_range(case: Case, first: int, last: int) -> str:
    """Such as: periods 25 to 48 (from 2024-01-02 00:00)."""
    if first == last:
        return f"period {period_label(case, first)}"
    return f"periods {first} to {last}" + (f" (from {case.starts[first - 1]})" if case.starts else "")
