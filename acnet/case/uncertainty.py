"""What is not known in advance. docs/how-to/robust.md and docs/how-to/stochastic.md list the keys."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal

from pydantic import Field, field_validator

from acnet.case.record import Id, NonNegative, Record, Share

Quantity = Literal["load", "heat", "wind", "pv", "price"]
QUANTITIES = ("load", "heat", "wind", "pv", "price")
Count = Annotated[int, Field(ge=1)]
_ROUNDING = 1e-5  # what probabilities written to six places may miss 1 by


class Budgets(Record):
    """In period t a quantity is its forecast times 1 + error u[t], where |u[t]| ≤ 1 and Σ |u[t]| ≤ budget.

    Each quantity has a budget of its own, and one factor a period for all its devices. With `budget_by:
    node`, that holds for each bus or heat node apart. Prices always move together.
    """

    uncertain: tuple[Quantity, ...] | None = None  # None: all that the case has
    budget: NonNegative = 0.0
    error: Share = 0.0
    budget_of: dict[Quantity, NonNegative] = Field(default_factory=dict)  # in place of `budget`
    error_of: dict[Quantity, Share] = Field(default_factory=dict)
    budget_by: Literal["quantity", "node"] = "quantity"
    store_modes_first: bool = True  # whether the commitment says when a store may charge, and when discharge
    price_risk: Literal["both", "sales"] = "both"  # "sales": a period of net purchases carries no risk


class Distribution(Record):
    """A random factor on a forecast, with a mean of 1. `std` and `within` are shares of the forecast."""

    kind: Literal["normal", "weibull", "beta", "uniform"] = "normal"
    std: Share | None = None
    within: Share | None = None  # the largest deviation, up or down
    correlation: Share = 0.8  # between two errors an hour apart

    def faults(self) -> Iterator[str]:
        needed, barred = {"uniform": ("within", "std"), "weibull": ("std", "within")}.get(
            self.kind, ("std", None)
        )
        if getattr(self, needed) is None:
            yield f"a {self.kind} distribution needs {needed}"
        if barred and getattr(self, barred) is not None:
            yield f"a {self.kind} distribution takes {needed}, not {barred}"
        if self.kind == "beta" and self.std and self.std >= (1 if self.within is None else self.within):
            yield "a beta distribution's std must be below its within, which is 1 unless given"


class Distributions(Record):
    """A quantity that has none is certain."""

    load: Distribution | None = None
    heat: Distribution | None = None
    wind: Distribution | None = None
    pv: Distribution | None = None
    price: Distribution | None = None


class ScenarioRow(Record):
    """Factors on the forecasts in one period of one scenario, or in all its periods."""

    synonyms: ClassVar = {"solar": "pv", "sun": "pv", "demand": "load", "prob": "probability"}

    scenario: Id
    period: Count | None = None
    probability: Share | None = None
    load: NonNegative = 1.0
    heat: NonNegative = 1.0
    wind: NonNegative = 1.0
    pv: NonNegative = 1.0
    price: float = 1.0


class Sampling(Record):
    distributions: Distributions | None = None  # None: the defaults of the stochastic method
    sampling: Literal["monte_carlo", "latin_hypercube"] = "monte_carlo"
    samples: Count = 1000
    scenario_table: tuple[ScenarioRow, ...] | None = None  # instead of samples
    reduction: Literal["fast_forward", "backward"] = "fast_forward"
    scenarios: Count | None = None  # how many are kept. None: 10 samples, or the whole table
    switching_first: bool = False
    cvar_weight: NonNegative = 0.0
    cvar_level: Annotated[float, Field(ge=0, lt=1)] = 0.95
    assess: bool = True  # the value of the stochastic solution and of perfect information, and the test
    test_scenarios: Annotated[int, Field(ge=0)] = 20

    @field_validator("scenario_table")
    @classmethod
    def _sound_table(cls, rows: tuple[ScenarioRow, ...] | None) -> tuple[ScenarioRow, ...] | None:
        if rows is not None and (faults := list(_table_faults(rows))):
            raise ValueError("; ".join(faults[:10]))
        return rows


def _table_faults(rows: tuple[ScenarioRow, ...]) -> Iterator[str]:
    if not rows:
        yield "has no scenarios"
    for (name, period), count in Counter((row.scenario, row.period) for row in rows).items():
        if count > 1:
            when = "with no period" if period is None else f"for period {period}"
            yield f"scenario {name} has {count} rows {when}"
    stated: dict[Id, set[float]] = defaultdict(set)
    for row in rows:
        stated[row.scenario] |= set() if row.probability is None else {row.probability}
    if not any(stated.values()):
        return
    if unclear := {name: values for name, values in stated.items() if len(values) != 1}:
        for name, values in unclear.items():
            yield f"scenario {name} has {'more than one' if values else 'no'} probability"
    elif abs((whole := math.fsum(min(values) for values in stated.values())) - 1) > _ROUNDING:
        yield f"the probabilities sum to {whole:.6g}, not to 1"


class Uncertainty(Sampling, Budgets):
    """One flat section, as `--set uncertainty.budget=12` addresses it. Each method reads its own keys."""
