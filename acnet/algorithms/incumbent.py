"""The incumbent: the best checked plan and the best valid bound."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from acnet.case.plan import Plan, Prices
from acnet.results import Status

if TYPE_CHECKING:
    from acnet.verify import Verdict

_NOTHING = 1e-7  # in the objective's unit; a smaller difference is round-off, even where the objective is 0
ROUND_OFF = 1e-7  # as a share of the objective


@dataclass
class Incumbent:
    """It has a plan and a verdict for each scenario, or none."""

    objective: float | None = None
    bound: float | None = None
    infeasible: bool = False
    plans: list[Plan] = field(default_factory=list)  # what the model claims
    verdicts: list[Verdict] = field(default_factory=list)  # what the check makes of it
    is_bound: bool = True  # whether `bound` holds for the real network, and not just for an approximation
    prices: Prices | None = None

    def __post_init__(self) -> None:
        # All bounds are kept, as a better plan may show the highest one to be wrong.
        self._bounds = [] if self.bound is None else [self.bound]

    def offer(self, other: Incumbent, margin: float = ROUND_OFF) -> bool:
        """Take the other's plans if they are better by this share, and say whether they were."""
        if other.objective is None or not clearly_below(other.objective, self.objective, margin):
            return False
        self.objective, self.plans, self.verdicts = other.objective, other.plans, other.verdicts
        self.infeasible, self.prices = False, other.prices
        self._choose_bound()
        return True

    def raise_bound(self, bound: float | None) -> None:
        """A bound of infinity says that there is no plan."""
        if bound == math.inf:
            self.prove_infeasible()
        elif bound is not None and not self.infeasible:
            self._bounds.append(bound)
            self._choose_bound()

    def prove_infeasible(self) -> None:
        """A checked plan outweighs a solver's word that there is none."""
        if self.objective is None:
            self.infeasible, self.bound, self._bounds = True, None, []

    def merge(self, other: Incumbent, margin: float = ROUND_OFF) -> None:
        """Take all that another search has learnt about the same problem."""
        self.offer(other, margin)
        self.raise_bound(math.inf if other.infeasible else other.bound)

    def _choose_bound(self) -> None:
        """A bound above a checked plan, by more than the solvers' tolerance, is wrong and is dropped."""
        best = math.inf if self.objective is None else self.objective
        sound = [bound for bound in self._bounds if bound <= best + 1e-5 * abs(best) + 1e-6]
        self.bound = min(max(sound), best) if sound else None

    @property
    def gap(self) -> float | None:
        if self.objective is None or self.bound is None:
            return None
        difference = self.objective - self.bound
        return 0.0 if difference <= _NOTHING else difference / max(abs(self.objective), _NOTHING)

    def closed(self, gap: float) -> bool:
        # No solver works to less than round-off, so a smaller gap could never be met.
        return self.gap is not None and self.gap <= max(gap, ROUND_OFF)

    def status(self, gap: float) -> Status:
        if self.objective is None:
            return "infeasible" if self.infeasible else "unknown"
        return "optimal" if self.closed(gap) else "feasible"


def clearly_below(objective: float, best: float | None, margin: float = ROUND_OFF) -> bool:
    return best is None or objective < best - margin * abs(best)
