"""The scenarios that a study works on, from the case's keys and the seed."""

from dataclasses import dataclass
from typing import Any

from acnet.case.case import Case
from acnet.case.devices import Unit
from acnet.case.plan import Plan
from acnet.case.sampling import QUANTITIES, Distribution, Sampling
from acnet.errors import InputError
from acnet.io.limits import check_model_size
from acnet.model.stages import Commitment, decided
from acnet.scenarios.draw import DEFAULTS, draw
from acnet.scenarios.reduce import MOST_SCENARIOS, points, reduce
from acnet.scenarios.risk import Risk
from acnet.scenarios.sets import Scenarios, forecast, from_table
from acnet.studies.answer import Answer
from acnet.studies.run import Run

_KEPT = 10  # of the samples, unless the case says otherwise


@dataclass(frozen=True)
class Setting:
    keys: Sampling
    distributions: dict[str, Distribution]  # of the quantities that the case has
    drawn: int  # scenarios before the reduction
    distance: float
    scenarios: Scenarios
    cases: list[Case]
    risk: Risk

    @staticmethod
    def of(run: Run) -> "Setting":
        case, keys = run.case, run.case.uncertainty or Sampling()
        drawn = len({row.scenario for row in keys.scenario_table}) if keys.scenario_table else keys.samples
        count = min(keys.scenarios or (drawn if keys.scenario_table else _KEPT), drawn)
        _check_size(case, keys, drawn, count)
        distributions = _distributions(run, keys)
        whole = _whole(run, keys, distributions)
        if drawn < (keys.scenarios or 0):
            run.notes.append(
                f"uncertainty.scenarios is {keys.scenarios}, but there are only {drawn} to keep."
            )
        reduced = reduce(points(whole, case), whole.probabilities, count, keys.reduction)
        kept = whole.only(reduced.kept, reduced.probabilities)
        risk = Risk(kept.probabilities, keys.cvar_weight, keys.cvar_level)
        return Setting(keys, distributions, drawn, reduced.distance, kept, kept.cases(case), risk)

    def mean(self, case: Case) -> Case:
        return self.scenarios.mean().cases(case)[0]

    def commitment(self, case: Case, answer: Answer) -> Commitment:
        """The first stage of a scenario's answer, in one order whatever found it."""
        plan = answer.plans[0]
        stage: Plan = {}
        for unit in case.of(Unit):
            if unit.committable and unit.name in plan.get(unit.kind, {}):
                stage.setdefault(unit.kind, {})[unit.name] = plan[unit.kind][unit.name]
        if switching := self.keys.switching_first and case.switching is not None:
            stage["branch"] = answer.verdicts[0].state["branch"]
        return decided(stage, switching)

    def details(self) -> dict[str, Any]:
        keys, reduced = self.keys, self.drawn > len(self.scenarios)
        return {
            "sampling": {
                "method": "table" if keys.scenario_table else keys.sampling,
                "samples": self.drawn,
                "reduction": keys.reduction if reduced else None,
                "scenarios": len(self.scenarios),
                "distance": self.distance,
            },
            "cvar_weight": keys.cvar_weight,
            "cvar_level": keys.cvar_level,
            "scenario_factors": [
                {"scenario": k + 1, "period": t + 1}
                | {quantity: values[k, t] for quantity, values in self.scenarios.factors.items()}
                for k, case in enumerate(self.cases)
                for t in range(case.periods)
            ],
        }


def _check_size(case: Case, keys: Sampling, drawn: int, count: int) -> None:
    sizes = {
        "scenario_table" if keys.scenario_table else "samples": drawn,
        "test_scenarios": keys.test_scenarios,
    }
    for key, size in sizes.items():
        if size > MOST_SCENARIOS:
            raise InputError(f"uncertainty.{key}: has {size:,} scenarios; the limit is {MOST_SCENARIOS:,}")
    check_model_size(1, case.periods, drawn)
    tested = keys.test_scenarios if keys.assess else 0
    check_model_size(len(case.grid.buses) if case.grid else 1, case.periods, max(count, tested))


def _distributions(run: Run, keys: Sampling) -> dict[str, Distribution]:
    present = [quantity for quantity in QUANTITIES if forecast(run.case, quantity).any()]
    if keys.distributions is not None:
        given = {quantity: one for quantity, one in keys.distributions if one is not None}
        run.notes += [
            f"The case has no {quantity}, so its distribution is not used."
            for quantity in given
            if quantity not in present
        ]
        return {quantity: one for quantity, one in given.items() if quantity in present}
    if keys.scenario_table:
        return {}
    listed = ", ".join(f"{q} {DEFAULTS[q].kind} with std {DEFAULTS[q].std}" for q in present)
    run.notes.append(f"The case gives no uncertainty.distributions, so these were assumed: {listed}.")
    return {quantity: DEFAULTS[quantity] for quantity in present}


def _whole(run: Run, keys: Sampling, distributions: dict[str, Distribution]) -> Scenarios:
    case = run.case
    if keys.scenario_table:
        given = from_table(keys.scenario_table, case.periods)
        run.notes += [
            f"The case has no {quantity}, so that column of the scenario table changes nothing."
            for quantity in given.factors
            if not forecast(case, quantity).any()
        ]
        return given
    if not distributions:
        raise InputError(
            "nothing in this case is uncertain: --method stochastic needs uncertainty.distributions for a "
            f"quantity that the case has ({', '.join(QUANTITIES)}), or an uncertainty.scenario_table"
        )
    stratified = keys.sampling == "latin_hypercube"
    return draw(case, distributions, keys.samples, run.options.seed, stratified=stratified)
