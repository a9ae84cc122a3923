"""For `validate`: a user's plan, as it is and as it is repaired."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.repair.stated import Stated
from acnet.algorithms.repair.verdict import balancing_devices
from acnet.algorithms.run import Run
from acnet.algorithms.series.trials import Reference, Trial
from acnet.case.plan import Decisions, Plan, Prices
from acnet.objectives import LOSS, in_energy_unit
from acnet.results import Result
from acnet.results.comparison import claimed_loss_kw
from acnet.studies.repair import Handed, repaired

_PRICES = {"bus": "price_per_mwh", "gas_node": "price_per_m3", "heat_node": "price_per_mwh"}


def labelled(plan: Any) -> list[tuple[str, Any]]:
    """Each source with the heading of its column: the one given, or its file's name."""

    def is_pair(one: Any) -> bool:
        return isinstance(one, tuple) and len(one) == 2 and isinstance(one[0], str)

    def heading(source: Any) -> str:
        if isinstance(source, str | PathLike):
            path = Path(source).resolve()
            return (path.parent if path.name == "result.json" else path).stem
        return "plan"

    sources = [] if plan is None else plan if isinstance(plan, list) else [plan]
    return [one if is_pair(one) else (heading(one), one) for one in sources]


def read_plans(run: Run, sources: Sequence[tuple[str, Any]], taken: list[str]) -> list["GivenPlan"]:
    """All are read before anything is solved. A heading that is taken gets a number."""
    plans: list[GivenPlan] = []
    for label, source in sources:
        used, part = [*taken, *(one.label for one in plans)], run.part()
        labels = (label, *(f"{label} {k}" for k in range(2, len(used) + 2)))
        handed = Handed.read(part, source)
        run.loaded = part.loaded  # with the plan's file, which `out` must not replace
        plans.append(GivenPlan(next(one for one in labels if one not in used), handed, part.notes))
    return plans


@dataclass
class GivenPlan:
    label: str
    handed: Handed
    notes: list[str]
    trial: Trial = field(init=False)
    repaired: Result = field(init=False)

    @property
    def claimed_loss_kw(self) -> float | None:
        """Only a plan with the flows at both ends of every branch claims a loss."""
        case, rows = self.handed.case, self.handed.plan.get("branch", {})
        branches = case.grid.branches if case.grid else ()
        if not all({"p_from_mw", "p_to_mw"} <= rows.get(b.id, {}).keys() for b in branches if b.closed):
            return None
        loss = claimed_loss_kw(case, self.handed.plan)
        return loss if loss is not None and np.isfinite(loss) else None

    def repair(self, run: Run, reference: Reference) -> None:
        handed, exact = self.handed, reference.answer
        case, stated = handed.case, handed.stated
        is_same_case = case is run.case
        own = run.part(solver="auto", warm_start=True, prove=False, gap=run.options.gap or 1e-3)
        own.study, own.aside = "repair", True
        self.repaired, found = repaired(own, handed, exact.verdicts if is_same_case else [])
        again = Incumbent(infeasible=found.infeasible)
        if found.verdicts:
            value = run.objective.value(case, found.verdicts[0])
            again = Incumbent(value, plans=found.plans, verdicts=found.verdicts)
            if is_same_case:
                exact.offer(replace(again, prices=exact.prices), margin=0.0)
        if not is_same_case:
            self.notes.append(
                "It switches the grid, which the exact answer may not, so it can be the better."
            )
        run.case, run.notes, run.options = case, self.notes, replace(run.options, bound=False)
        answer = Incumbent(self._claim(run, stated), plans=[handed.plan], verdicts=[handed.as_it_is])
        answer.prices = Prices(nodal, []) if (nodal := _prices(handed.plan)) else None
        self.trial = Trial(run, case, answer, chosen=stated.choices, redispatch=again)
        self.trial.real = run.objective.value(case, handed.as_it_is) if handed.as_it_is.solved else None

        def exact_decisions() -> Decisions | None:
            if not (stated.choices and reference.answer.verdicts):
                return None
            return stated.choices | stated.changed(reference.answer.verdicts[0].state)

        self.trial.exact_decisions = exact_decisions

    def _claim(self, run: Run, stated: Stated) -> float | None:
        """The objective at its own set points, if it says what the sources deliver."""
        case = self.handed.case
        if run.objective is LOSS:
            kw = self.claimed_loss_kw
            return None if kw is None else in_energy_unit(case, kw * case.periods * case.period_h / 1e3)
        whole = {(one.table, one.name) for one in stated.energies if len(one.periods) == case.periods}
        if not all((device.kind, device.name) in whole for device in balancing_devices(case)):
            return None
        value = run.objective.value(case, run.check([case], [self.handed.plan], balance=False)[0])
        return value if np.isfinite(value) else None


def _prices(plan: Plan) -> Plan:
    tables = (
        (table, {name: {column: row[column]} for name, row in plan.get(table, {}).items() if column in row})
        for table, column in _PRICES.items()
    )
    return {table: rows for table, rows in tables if rows}
