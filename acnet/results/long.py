"""Summaries of a long horizon, whose tables have more rows than anyone can read."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from acnet.case.case import Case
from acnet.case.plan import NETWORK_TABLES, Plan, Violation

Rows = list[dict[str, Any]]
LONG = 672  # periods: four weeks of hours, or one of quarter hours
MOST_ROWS = 1_048_575  # that a spreadsheet opens


class Solved(Protocol):
    """What is read here of a Result."""

    _case: Case
    violations: list[Violation]

    @property
    def _solutions(self) -> Sequence[Any]: ...


def is_long(result: Solved) -> bool:
    return result._case.periods > LONG and len(result._solutions) == 1


def real_voltages(case: Case, state: Plan) -> Plan:
    """Without the voltage of an internal bus that no branch reaches, which is only a balance of energy."""
    if not (case.grid and (balances := {bus.id for bus in case.grid.buses if bus.internal})):
        return state
    balances -= {bus for branch in case.grid.branches for bus in (branch.from_bus, branch.to_bus)}
    buses = dict(state.get("bus", {}))
    for bus in balances & buses.keys():
        buses[bus] = {key: values for key, values in buses[bus].items() if key not in ("vm_pu", "va_degree")}
    return state | {"bus": buses} if buses else state


def summaries(result: Solved) -> dict[str, Rows]:
    """Tables with a row an element and column, with a row a period, and with a row a broken limit."""
    state, periods = real_voltages(result._case, result._solutions[0].with_prices), result._case.periods
    tables = {
        f"{kind}_summary": [
            {kind if kind in NETWORK_TABLES else "name": name, "column": column, **_extremes(values)}
            for name, row in rows.items()
            for column, values in row.items()
            if not np.isnan(values).all()
        ]
        for kind, rows in state.items()
    }
    totals = {"period": np.arange(1, periods + 1)}
    for name, kind, column, combine in (
        ("min_vm_pu", "bus", "vm_pu", np.fmin),
        ("max_vm_pu", "bus", "highest_vm_pu" if result._case.unbalanced else "vm_pu", np.fmax),
        ("max_unbalance_percent", "bus", "unbalance_percent", np.fmax),
        ("max_loading_percent", "branch", "loading_percent", np.fmax),
        ("loss_kw", "branch", "loss_kw", np.add),
        *((f"{kind}_p_mw", kind, "p_mw", np.add) for kind in state if kind not in NETWORK_TABLES),
    ):
        if values := [row[column] for row in state.get(kind, {}).values() if column in row]:
            totals[name] = combine.reduce(values)
    totals["violations"] = np.bincount([v.period or 0 for v in result.violations], minlength=periods + 1)[1:]
    tables["periods"] = [dict(zip(totals, row, strict=True)) for row in zip(*totals.values(), strict=True)]
    return tables | {"broken_limits": by_limit(result.violations)}


def by_limit(violations: list[Violation]) -> Rows:
    """Each limit once, with its worst period. Those that are broken most often come first."""
    groups = defaultdict(list)
    for v in violations:
        groups[v.kind, v.element, None not in (v.limit, v.value) and (v.value or 0) > (v.limit or 0)].append(
            v
        )
    worst = (
        (len(own), max(own, key=lambda v: abs((v.value or 0) - (v.limit or 0)))) for own in groups.values()
    )
    rows = [{"periods": count, **vars(violation)} for count, violation in worst]
    return sorted(rows, key=lambda row: -row["periods"])


def _extremes(values: np.ndarray) -> dict[str, Any]:
    low, high = int(np.nanargmin(values)), int(np.nanargmax(values))
    mean = np.nanmean(values)
    return {
        "min": values[low],
        "mean": mean,
        "max": values[high],
        "period_of_min": low + 1,
        "period_of_max": high + 1,
    }
