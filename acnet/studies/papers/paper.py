"""A paper's printed figures, and the comparisons that its experiments gather.

A difference between two optima counts only if it is wider than their gaps.
"""

import csv
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from acnet.case.record import Array
from acnet.results import Result
from acnet.results.series import Comparison, Finding, Reproduction
from acnet.studies.batch import Batch, Task

FIGURES = "paper.csv"


class Paper:
    def __init__(self, batch: Batch, folder: Path, given: Mapping[str, Any]) -> None:
        self.batch, self.given = batch, {name: value for name, value in given.items() if value is not None}
        with (folder / FIGURES).open(encoding="utf-8", newline="") as file:
            self.printed = {
                (row["source"], row["experiment"], row["quantity"]): float(row["value"])
                for row in csv.DictReader(file)
            }
        self.results: list[Result] = []
        self.comparisons: list[Comparison] = []
        self.findings: list[Finding] = []
        self.caveats: list[str] = []
        if changed := batch.options.set:
            self.caveats.append(f"The case was changed for this run: {', '.join(changed)}.")

    def task(self, label: str, set: Mapping[str, Any] | None = None, **options: Any) -> Task:
        """An experiment. The user's options win over its own, but its `set` wins over the user's."""
        own = {name: value for name, value in options.items() if not self.given.get(name)}
        if "gap" in self.given:
            own.pop("gap", None)
        return self.batch.task(label, set={**(self.batch.options.set or {}), **(set or {})}, **own)

    def solve(self, tasks: Iterable[Task]) -> dict[str, Result]:
        tasks = list(tasks)
        return self.keep(dict(zip((task.label for task in tasks), self.batch.solve(tasks), strict=True)))

    def keep(self, results: dict[str, Result]) -> dict[str, Result]:
        self.results += [replace(r, details={"experiment": name, **r.details}) for name, r in results.items()]
        return results

    def compare(self, source: str, experiment: str, quantity: str, unit: str, ours: float | None) -> None:
        printed = self.printed.get((source, experiment, quantity))
        self.comparisons.append(Comparison(source, experiment, quantity, unit, printed, ours))

    def judge(self, finding: str, holds: bool | None, evidence: str) -> None:
        self.findings.append(Finding(finding, None if holds is None else bool(holds), evidence))

    def compare_hours(self, source: str, what: str, power: Array, least: float = 1e-4) -> bool | None:
        """Compare when something runs with the hours that the paper gives. Says whether they are the same."""
        hours = hours_of(power, least)
        for quantity, pick in (("first hour", min), ("last hour", max)):
            self.compare(source, what, quantity, "", pick(hours, default=None))
        first, last = (int(self.printed[source, what, f"{end} hour"]) for end in ("first", "last"))
        return None if np.isnan(power).any() else hours == list(range(first, last + 1))

    def answered(self, finding: str, *results: Result) -> bool:
        """Whether these runs have answers. If not, the finding is left open."""
        if missing := sum(result.objective is None for result in results):
            self.judge(finding, None, f"{missing} of its {len(results)} runs found no answer")
        return not missing

    def outcome(self, title: str) -> Reproduction:
        return Reproduction(
            self.batch.study,
            self.results,
            paper=title,
            caveats=self.caveats,
            comparisons=self.comparisons,
            findings=self.findings,
        )


def _least(result: Result) -> float:
    """What the optimum of the run's own model cannot be below."""
    if result.bound is not None:
        return result.bound
    if result.status == "optimal" and result.objective is not None:  # an approximation, solved to its gap
        return result.objective - result.provenance["options"]["gap"] * abs(result.objective)
    if (rows := result.details.get("iterations")) and rows[-1]["lower"] is not None:
        return rows[-1]["lower"]
    return -math.inf


def cheaper(first: Result, second: Result) -> bool | None:
    """Whether the first optimum is below the second, or None if the gaps leave that open."""
    if first.objective is None or second.objective is None:
        return None
    noise = 1e-7 * abs(second.objective)
    if first.objective < _least(second) - noise:
        return True
    return False if second.objective <= _least(first) + noise else None


def every(verdicts: Iterable[bool | None]) -> bool | None:
    verdicts = list(verdicts)
    return False if False in verdicts else None if None in verdicts else True


def rising(results: Iterable[Result]) -> bool | None:
    return every(cheaper(first, second) for first, second in pairwise(results))


def change(before: float | None, after: float | None) -> float | None:
    """In percent."""
    return None if not before or after is None else 100 * (after - before) / abs(before)


def signed(percent: float | None, places: int = 2) -> str:
    return "unknown" if percent is None else f"{percent:+z.{places}f}%"


def listed(values: Iterable[float | None], places: int = 0) -> str:
    return "; ".join("none" if value is None else f"{value:z,.{places}f}" for value in values)


def series(result: Result, kind: str, column: str, name: str | None = None) -> Array:
    """A column's expected value in each period, for one device or summed over a kind. NaN with no answer."""
    total = np.full(result._case.periods, 0.0 if result._solutions else np.nan)
    for solution in result._solutions:
        for device, columns in solution.state.get(kind, {}).items():
            if name in (None, device):
                total += solution.probability * columns[column]
    return total


def hours_of(power: Array, least: float = 1e-4) -> list[int]:
    """The periods, from 1, in which a power is above `least` MW."""
    return (np.flatnonzero(power > least) + 1).tolist()


def number(value: float) -> float | None:
    return None if math.isnan(value) else float(value)
