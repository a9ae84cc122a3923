"""The nearest plan to someone else's that holds under the exact physics."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.repair import distances
from acnet.algorithms.repair.moves import binding_limits, moves, with_causes
from acnet.algorithms.repair.search import Repair, RepairSearch
from acnet.algorithms.repair.stated import Stated
from acnet.algorithms.repair.verdict import NOT_PROVEN, verdict_on
from acnet.algorithms.run import Run
from acnet.case.case import Case
from acnet.case.grid import Switching
from acnet.case.plan import HOLDS, HOLDS_ONCE_SET, NEEDS_REPAIR, Plan
from acnet.errors import InputError
from acnet.formulations.registry import MODELS
from acnet.model.decisions import as_operated
from acnet.options import Options
from acnet.results import Result
from acnet.studies.check import made_otherwise, ruled_as
from acnet.studies.given import read_given, stored_plan, switches_a_feeder
from acnet.studies.study import explained, result_of, saved, start
from acnet.verify import Verdict
from acnet.verify.reading import Given

_KEEP_SERVED = "To keep a load served, take its price of shedding out of the case."
_SHED = {"load": "shed_mw", "heat_load": "shed_mw", "gas_load": "shed_m3_per_h"}


def repair(case: Any, plan: Any, **options: Any) -> Result:
    """The plan that holds under the exact physics and moves the least energy from a given one.

    What the plan does not state is free. Its on/off decisions change only if there is no repair with them.

    Args:
        case: As for `solve`.
        plan: As for `check`.
        **options: As for `solve`. `objective` chooses among plans that are equally near.
    """
    run = start("repair", case, Options.of(options, repair))
    return saved(repaired(run, Handed.read(run, plan))[0], run.options)


@dataclass(frozen=True)
class Handed:
    """A user's plan, with the case under the switching rules that it needs, and its check as it is."""

    case: Case
    plan: Plan
    stated: Stated
    as_it_is: Verdict

    @staticmethod
    def read(run: Run, source: Any) -> "Handed":
        case, (stored, edited) = run.case, stored_plan(source, run)
        if stored is not None:
            if not isinstance(stored, Result) or len(stored._solutions) > 1:
                raise InputError("the result holds several plans: give one point's or one scenario's tables")
            case, outage = ruled_as(case, stored)
            if outage and "broken_before" not in stored.details:
                raise InputError("the result is a plan after an outage: use check on it")
            run.notes += made_otherwise(run, stored)
        plan = read_given(source, run) if stored is None or edited else _as_planned(case, stored)
        if not any(row for rows in plan.values() for row in rows.values()):
            raise InputError("the plan states nothing: use solve for the best plan")
        case = _with_switching(case, plan)
        as_it_is = run.check([case], [plan], balance=True)[0]
        return Handed(case, plan, Stated.of(case, plan), as_it_is)


def _as_planned(case: Case, result: Result) -> Plan:
    """A derived model's result has the check's values for what that model leaves open. They are dropped."""
    state = result._solutions[0].state
    if result.model == "exact":
        return state
    omits = MODELS[result.model].omits if result.model in MODELS else frozenset()
    omits |= {"ratio"} if "pressure_bar" in omits else set()
    kept = {
        table: {name: {c: v for c, v in row.items() if c not in omits} for name, row in rows.items()}
        for table, rows in state.items()
    }
    return as_operated(case, kept)


def _with_switching(case: Case, plan: Plan) -> Case:
    """A plan that switches a case with no rules for that makes the states that it gives decisions."""
    if case.switching or not case.grid:
        return case
    branches = case.grid.branches
    closed = Given(case, plan).matrix("branch", [branch.id for branch in branches], "closed")
    differs = np.abs(closed - np.array([[branch.closed] for branch in branches]).reshape(-1, 1)) > 0.5
    if not differs.any():
        return case
    marked = (
        branch.model_copy(update={"switchable": bool(own.any() or (branch.switchable and given.any()))})
        for branch, own, given in zip(branches, differs, ~np.isnan(closed), strict=True)
    )
    rules = Switching(
        topology="radial" if switches_a_feeder(case, plan) else "meshed",
        per_period=bool((differs != differs[:, :1]).any()),
    )
    return case.replace(switching=rules, grid=case.grid.replace(branches=tuple(marked)))


def repaired(run: Run, handed: Handed, known: Sequence[Verdict] = ()) -> tuple[Result, Incumbent]:
    """`known` are plans that hold, so the repair is no farther than any that has the plan's decisions."""
    run.case, stated = handed.case, handed.stated
    found = RepairSearch(run, stated, [handed.as_it_is, *known]).repair(share=0.85)
    answer = found.answer
    changes = moves(stated, found) if answer.plans else []
    if answer.plans and not changes:
        verdict, is_proven = HOLDS_ONCE_SET if handed.as_it_is.violations else HOLDS, True
    elif answer.infeasible or found.must_change:
        verdict, is_proven = NEEDS_REPAIR, True
    else:
        part = run.part(share=0.9)
        verdict, is_proven = verdict_on(part, stated, handed.as_it_is)
        run.take_stages(part.stages, "verdict")
    run.notes += [NOT_PROVEN] * (not is_proven) + list(_notes(run, stated, found, verdict))
    broken = handed.as_it_is.violations if verdict == NEEDS_REPAIR else []
    result = result_of(
        run,
        answer,
        verdict=verdict,
        verdict_proven=is_proven,
        changed_decisions=len(stated.changed(answer.verdicts[0].state)) if answer.plans else None,
        moves=with_causes(run.case, changes, broken, found),
        binding_limits=binding_limits(found),
    )
    return explained(run, replace(result, minimized=distances.MOVED, objective_unit="MWh")), answer


def _notes(run: Run, stated: Stated, found: Repair, verdict: str) -> Iterator[str]:
    answer = found.answer
    if not answer.plans:
        if stated.sizes:
            yield "The sizes that the plan builds were kept. With others there may be a repair."
        return
    if answer.objective and verdict != NEEDS_REPAIR:
        yield (
            "The verdict lets the sources take up the difference, as the check does. "
            "The repair counts that as energy moved, since the plan states what they deliver."
        )
    if not found.fewest_proven:
        yield "It is not proven that so many decisions have to change, and the bound is for no more changes."
    if not found.ties_broken:
        yield f"The time did not suffice to find the least {run.objective.name} among equally near plans."
    if answer.bound and not answer.closed(run.gap):
        yield f"No repair is nearer by more than {answer.objective - answer.bound:.3g} MWh."  # type: ignore[operator]
    free, more = _shedding(run.case, stated, answer.verdicts[0].state)
    if free > distances.round_off_mwh(stated):
        yield (
            f"The repair sheds {free:.4g} MWh of demand. That does not count as moved, as the plan does not "
            f"say what those loads get. {_KEEP_SERVED}"
        )
    if more > distances.round_off_mwh(stated):
        yield f"The repair sheds {more:.4g} MWh more than the plan, as that moves the least. {_KEEP_SERVED}"


def _shedding(case: Case, stated: Stated, state: Plan) -> tuple[float, float]:
    """The MWh that are shed where the plan says nothing of it, and those beyond what it states."""
    said = {(one.table, one.name): one.planned for one in stated.energies}
    per_unit = {"shed_mw": 1.0, "shed_m3_per_h": case.gas.energy_mwh_per_m3 if case.gas else 0.0}
    free = more = 0.0
    for table, column in _SHED.items():
        for name, row in state.get(table, {}).items():
            planned, shed = said.get((table, name), np.nan), row.get(column, np.zeros(case.periods))
            free += per_unit[column] * float(np.where(np.isnan(planned), shed, 0.0).sum())
            more += per_unit[column] * float(np.fmax(shed - planned, 0.0).sum())
    return case.period_h * free, case.period_h * more
