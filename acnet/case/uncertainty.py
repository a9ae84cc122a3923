"""What is not known in advance: the keys of the robust and the stochastic method."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from typing import Annotated, ClassVar, Literal, get_args

from pydantic import Field, field_validator

from acnet.case.record import Id, NonNegative, Record, Share

Quantity = Literal["load", "heat", "wind", "pv", "price", "gas"]
QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)  # a quantity's place here seeds its samples
Count = Annotated[int, Field(ge=1)]
_ROUNDING = 1e-5  # what probabilities written to six places may miss 1 by


def by_default(present: list[Quantity], named: Collection[str] = ()) -> list[Quantity]:
    """The quantities that are uncertain if no list says which. Beside any other, gas has to be named."""
    return [quantity for quantity in present if quantity != "gas" or quantity in named] or present


class Budgets(Record):
    """The robust method minimizes the cost of the worst case within a budget of forecast errors."""

    uncertain: tuple[Quantity, ...] | None = None
    """The quantities that are uncertain, by default all that the case has; `gas` is among those only if
    `budget_of` or `error_of` names it, or if there is no other.
    """
    budget: NonNegative = 0.0
    """How many periods can be fully wrong; it may be a fraction, and more than the horizon counts as the
    horizon.
    """
    error: Share = 0.0
    """The largest deviation, as a share of the forecast from 0 to 1."""
    budget_of: dict[Quantity, NonNegative] = Field(default_factory=dict)
    """Another `budget` for single quantities, as in `{wind: 6}`."""
    error_of: dict[Quantity, Share] = Field(default_factory=dict)
    """Another `error` for single quantities, as in `{price: 0.1}`."""
    budget_by: Literal["quantity", "node"] = "quantity"
    """With `node`, each bus, heat node or gas node has its own deviations and its own budget; prices still
    move together.
    """
    store_modes_first: bool = True
    """Whether the commitment says in which periods a store may charge, and in which discharge."""
    price_risk: Literal["both", "sales"] = "both"
    """With `sales`, only periods of net income carry price risk, as Khaloie and Anvari-Moghaddam print it."""


class Distribution(Record):
    """A random factor on a forecast. It has a mean of 1 and is never negative."""

    kind: Literal["normal", "weibull", "beta", "uniform"] = "normal"
    """The shape of the distribution."""
    std: Share | None = None
    """The standard deviation, as a share of the forecast; every kind needs it but `uniform`, which takes
    none.
    """
    within: Share | None = None
    """The largest deviation up or down, as a share of the forecast; `uniform` needs it, `weibull` takes none,
    and for the others it is 1 unless given.
    """
    correlation: Share = 0.8
    """The correlation of two errors an hour apart: 0 makes periods independent, and 1 gives one factor for
    the whole horizon.
    """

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
    """The forecast error of each quantity. A quantity that is not named is certain."""

    load: Distribution | None = None
    """The error of the demand for power."""
    heat: Distribution | None = None
    """The error of the demand for heat."""
    wind: Distribution | None = None
    """The error of the available wind power."""
    pv: Distribution | None = None
    """The error of the available solar power."""
    price: Distribution | None = None
    """The error of the power markets' prices."""
    gas: Distribution | None = None
    """The error of the gas loads' demand."""


class ScenarioRow(Record):
    """Factors on the forecasts in one period of one scenario, or in all its periods."""

    synonyms: ClassVar = {"solar": "pv", "sun": "pv", "demand": "load", "prob": "probability"}

    scenario: Id
    """The name of the scenario."""
    period: Count | None = None
    """The period, counted from 1; a row without one holds for every period that has no row of its own."""
    probability: Share | None = None
    """The scenario's probability, on one or all of its rows; if no scenario has one, all are equally
    likely.
    """
    load: NonNegative = 1.0
    """The factor on the demand for power."""
    heat: NonNegative = 1.0
    """The factor on the demand for heat."""
    wind: NonNegative = 1.0
    """The factor on the available wind power."""
    pv: NonNegative = 1.0
    """The factor on the available solar power."""
    price: float = 1.0
    """The factor on the power markets' prices, which alone may be negative."""
    gas: NonNegative = 1.0
    """The factor on the gas loads' demand."""


class Sampling(Record):
    """The stochastic method minimizes the expected cost plus `cvar_weight` × CVaR."""

    distributions: Distributions | None = None
    """The forecast errors to sample from; without this key, the method's own defaults apply."""
    sampling: Literal["monte_carlo", "latin_hypercube"] = "monte_carlo"
    """How samples are drawn; `latin_hypercube` puts one in each equally likely interval of each period."""
    samples: Count = 1000
    """How many samples are drawn, up to 10,000; `--seed` fixes them."""
    scenario_table: tuple[ScenarioRow, ...] | None = None
    """Your own scenarios, in place of samples."""
    reduction: Literal["fast_forward", "backward"] = "fast_forward"
    """How scenarios are chosen: `fast_forward` adds one at a time, and `backward` merges one at a time."""
    scenarios: Count | None = None
    """How many scenarios are kept, by default 10 of the samples or the whole table."""
    switching_first: bool = False
    """Whether the switch states, like the commitment, are the same in all scenarios."""
    cvar_weight: NonNegative = 0.0
    """The weight of the conditional value at risk (CVaR) in the objective."""
    cvar_level: Annotated[float, Field(ge=0, lt=1)] = 0.95
    """The confidence level of CVaR, which is the mean of the worst 1 − `cvar_level` of the outcomes."""
    assess: bool = True
    """Whether to work out the value of the stochastic solution (VSS), that of perfect information (EVPI) and
    the out-of-sample test.
    """
    test_scenarios: Annotated[int, Field(ge=0)] = 20
    """How many fresh scenarios the out-of-sample test has; 0 leaves it out."""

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
    """What is not known in advance: the demand for power, heat and gas, wind, sun and prices.

    The stochastic and the robust method each read their own keys, and the deterministic method reads none.
    """
