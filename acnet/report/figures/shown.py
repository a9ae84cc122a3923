"""The one state of a result that its figures show."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acnet.case.case import Case
from acnet.case.plan import Plan, Violation
from acnet.case.record import Array, Id
from acnet.results import Result


@dataclass(frozen=True)
class Shown:
    """Of several scenarios, the likeliest. `state` is empty where there is no answer."""

    case: Case
    state: Plan
    violations: Sequence[Violation]
    scenario: int | None = None  # from 1

    @staticmethod
    def of(result: Result) -> "Shown":
        case, solutions = result._case, result._solutions
        if len(solutions) <= 1:
            return Shown(case, solutions[0].state if solutions else {}, result.violations)
        number = 1 + int(np.argmax([solution.probability for solution in solutions]))
        rows = [row for row in result.details.get("scenario_factors", ()) if row["scenario"] == number]
        for quantity in rows[0].keys() - {"scenario", "period"} if rows else ():
            case = case.scaled(quantity, np.array([row[quantity] for row in rows]))
        violations = [v for v in result.violations if v.scenario in (None, number)]
        return Shown(case, solutions[number - 1].state, violations, number)

    def column(self, table: str, names: Iterable[Id], column: str) -> Array:
        """A row a name and a column a period; NaN where there is no value."""
        rows, missing = self.state.get(table, {}), np.full(self.case.periods, np.nan)
        values = [rows.get(name, {}).get(column, missing) for name in names]
        return np.array(values, dtype=float).reshape(-1, self.case.periods)

    def own(self, device: Any, column: str) -> Array | None:
        return self.state.get(device.kind, {}).get(device.name, {}).get(column)

    def broken(self, elements: Sequence[str]) -> NDArray[np.bool_]:
        """Where a violation names one of these, such as "bus 17", by element and period."""
        index = {element: k for k, element in enumerate(elements)}
        found = np.zeros((len(elements), self.case.periods), dtype=bool)
        for violation in self.violations:
            if (k := index.get(violation.element)) is not None:
                found[k, violation.period - 1 if violation.period else slice(None)] = True
        return found


def worst_period(values: Array, broken: NDArray[np.bool_]) -> int:
    """The period, from 0, with the most violations, or else with the lowest value."""
    if broken.any():
        return int(np.argmax(broken.sum(axis=0)))
    return int(np.argmin(np.nan_to_num(values, nan=np.inf).min(axis=0)))


def given_places(nodes: Sequence[Any]) -> NDArray[np.complex128]:
    return np.array([np.nan if None in (n.x, n.y) else complex(n.x, n.y) for n in nodes], dtype=complex)
