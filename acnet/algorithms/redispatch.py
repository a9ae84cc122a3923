"""An outage in a meshed grid: the limits that it breaks, and the least load that a redispatch must shed."""

from dataclasses import replace
from typing import Any

import numpy as np

from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import CHECK, Run
from acnet.algorithms.strategy import solve
from acnet.case.case import Case
from acnet.case.devices import KINDS, Generator, Load
from acnet.case.plan import Plan, Violation

_NO_SHEDDING = 1e-5  # of a load: what an interior-point method leaves of nothing
_GAP = 0.01


def held(case: Case, state: Plan) -> Plan:
    """What stays as it is when a branch trips. A generator that controls its voltage goes on doing so."""
    plan = {table: rows for table, rows in state.items() if table not in ("bus", "branch")}
    plan["bus"] = {bus: {"vm_pu": row["vm_pu"]} for bus, row in state["bus"].items()}
    taps = ((name, row) for name, row in state["branch"].items() if "tap_position" in row)
    plan["branch"] = {name: {"tap_position": row["tap_position"]} for name, row in taps}
    for unit in (unit for unit in case.of(Generator) if unit.vm_pu is not None):
        row = {column: values for column, values in plan[unit.kind][unit.name].items() if column != "q_mvar"}
        plan[unit.kind] = plan[unit.kind] | {unit.name: row}
    return plan


def dispatch_after(run: Run, before: Plan, cut_off: float) -> tuple[list[Violation], Incumbent]:
    """`cut_off` is the load on the buses that have lost every source, which are not in the run's case."""
    problem = Problem.of(run)
    with run.stage("exact", CHECK) as stage:
        verdict = run.check([run.case], [_left_of(before, run.case)], balance=True)[0]
        stage.outcome, stage.detail = (
            "nothing found" if verdict.violations else "feasible",
            "the dispatch as before",
        )
    if not verdict.violations:
        unserved = run.objective.value(run.case, verdict)
        problem.offer(Incumbent(unserved, plans=[verdict.state], verdicts=[verdict]))
    if not problem.incumbent.plans or problem.incumbent.objective:
        problem = _shedding(run)
    found = problem.incumbent
    answer = replace(
        found, objective=None if found.objective is None else found.objective + cut_off, bound=None
    )
    answer.raise_bound(max(found.bound or 0.0, 0.0) + cut_off)
    return verdict.violations, answer


def _left_of(plan: Plan, case: Case) -> Plan:
    assert case.grid
    known: dict[str, set[Any]] = {
        "bus": {bus.id for bus in case.grid.buses},
        "branch": {branch.id for branch in case.grid.branches},
    }
    known |= {kind: {device.name for device in case.devices if device.kind == kind} for kind in KINDS}
    return {
        table: {name: row for name, row in rows.items() if name in known.get(table, rows)}
        for table, rows in plan.items()
    }


def _shedding(run: Run) -> Problem:
    """Any load may be shed in part, unless it depends on the voltage. The bound is sought only if some is."""
    case = run.case
    free = {"shed_price_per_mwh": 0.0}
    loads = (
        d.model_copy(update=free)
        if isinstance(d, Load) and d.shed_price_per_mwh is None and not d.voltage_dependent
        else d
        for d in case.devices
    )
    sheddable = case.model_copy(update={"devices": tuple(loads)})
    first = Problem.of(run.part(sheddable, share=0.6, bound=False, prove=False))
    first.run.stages = run.stages
    found = solve(first)
    if found.verdicts and (plan := _without_shedding(case, found.verdicts[0].state)):
        problem = Problem.of(run)
        problem.offer_plans([plan])
        if problem.incumbent.plans:
            return problem
    run.case = sheddable
    if not (run.options.bound and run.left()) or found.infeasible:
        return first
    second = Problem.of(run.part(gap=max(run.gap, _GAP) if run.options.gap is None else run.gap))
    second.run.stages = run.stages
    second.start_from(found)
    solve(second)
    return second


def _without_shedding(case: Case, state: Plan) -> Plan | None:
    rows = state.get("load", {})
    if any(
        np.any(rows[load.name]["unserved_mw"] > _NO_SHEDDING * (np.abs(load.p_mw) + 1.0))
        for load in case.of(Load)
    ):
        return None
    return state | {"load": {}}
