"""What a robust study has found."""

from dataclasses import dataclass, field
from typing import Any

from acnet.algorithms.incumbent import Incumbent
from acnet.case.case import Case
from acnet.case.plan import Plan
from acnet.case.record import Array
from acnet.case.uncertainty_sets import Range
from acnet.formulations.uncertain import FirstStage

Deviations = dict[Range, Array]


@dataclass
class RobustSolution:
    """Filled in as the study goes, so that one that is cut short still has something to say."""

    ranges: list[Range]
    forecast: Case
    worst_case: Case
    answer: Incumbent = field(default_factory=Incumbent)
    deviations: Deviations = field(default_factory=dict)  # of the worst case
    exact_deviations: Deviations = field(default_factory=dict)  # of the worst found under the exact physics
    dispatch: Plan = field(default_factory=dict)  # of the worst case, in the model that the guarantee is for
    first: FirstStage = field(default_factory=dict)
    iterations: list[dict[str, Any]] = field(default_factory=list)
    robust: dict[str, Any] = field(default_factory=dict)
    guaranteed: bool = True  # False if the objective is only that of the worst case that was found

    @property
    def prices(self) -> Range | None:
        return next((one for one in self.ranges if one.quantity == "price" and not one.certain), None)

    @property
    def moving(self) -> list[Range]:
        """The ranges that the dispatch follows."""
        return [one for one in self.ranges if one.quantity != "price" and not one.certain]
