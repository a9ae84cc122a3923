"""From checked plans and a bound to a Result."""

from __future__ import annotations

import hashlib
import platform
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING, Any

import numpy as np

from acnet.case.case import Case, Objective
from acnet.case.plan import Plan
from acnet.case.record import Id
from acnet.result import Action, Result, Solution, Status
from acnet.result.outcome import plain
from acnet.studies.run import CHECK, Run

if TYPE_CHECKING:
    from acnet.verify import Verdict

_PACKAGES = ("acnet", "pyomo", "highspy", "pyscipopt", "casadi", "numpy", "scipy", "pandapower")
_NOTHING = 1e-7  # in the objective's unit; a smaller difference is round-off, even where the objective is 0


@dataclass
class Answer:
    """The best that is known. It has a plan and a verdict for each scenario, or none."""

    objective: float | None = None
    bound: float | None = None
    infeasible: bool = False
    plans: list[Plan] = field(default_factory=list)  # what the model claims
    verdicts: list[Verdict] = field(default_factory=list)  # what the check makes of it
    is_bound: bool = True  # whether `bound` holds for the real network, and not just for an approximation

    @property
    def gap(self) -> float | None:
        if self.objective is None or self.bound is None:
            return None
        difference = self.objective - self.bound
        return 0.0 if difference <= _NOTHING else difference / max(abs(self.objective), _NOTHING)

    def closed(self, gap: float) -> bool:
        # No solver works to less than this, so a smaller gap could never be met.
        return self.gap is not None and self.gap <= max(gap, 1e-7)

    def status(self, gap: float) -> Status:
        if self.objective is None:
            return "infeasible" if self.infeasible else "unknown"
        return "optimal" if self.closed(gap) else "feasible"


def clearly_below(objective: float, held: float) -> bool:
    """By more than round-off."""
    return held == np.inf or objective < held - 1e-7 * abs(held)


def measured(case: Case, verdict: Verdict, objective: Objective) -> float:
    """The objective as the check finds it."""
    if objective in ("cost", "emission"):
        return verdict.cost if objective == "cost" else verdict.emission_kg
    if objective == "loss":
        each = case.switching.operation_loss_mwh if case.switching else 0.0
        mw = verdict.loss_mw.sum() + (each and each * operations(case, verdict) / case.period_h)
    else:
        mw = sum(np.maximum(row["unserved_mw"], 0.0).sum() for row in verdict.state.get("load", {}).values())
    return 1e3 * float(mw) * (case.period_h if case.periods > 1 else 1.0)


def operations(case: Case, verdict: Verdict) -> int:
    """How often a branch changes its state."""
    branches, rows = case.grid.branches if case.grid else (), verdict.state.get("branch", {})
    return int(sum(np.abs(np.diff(rows[b.id]["closed"], prepend=float(b.closed))).sum() for b in branches))


def unit_of(case: Case, objective: Objective) -> str:
    return {"cost": case.currency, "emission": "kg"}.get(objective, "kW" if case.periods == 1 else "kWh")


def result_of(run: Run, answer: Answer, probabilities: Sequence[float] = (1.0,), **details: Any) -> Result:
    case, options, verdicts = run.case, run.options, answer.verdicts
    if not options.bound:
        answer = replace(answer, bound=None)
    numbers = range(1, len(verdicts) + 1) if len(verdicts) > 1 else [None] * len(verdicts)
    violations = [
        replace(v, scenario=s) for s, one in zip(numbers, verdicts, strict=True) for v in one.violations
    ]
    solved = bool(verdicts) and all(verdict.solved for verdict in verdicts)

    def expected(values: list[float]) -> float | None:
        return plain(float(np.dot(probabilities, values))) if solved else None

    initial_loss_kw = plain(1e3 * run.standing().loss_mw.mean()) if case.grid else None
    solvers = "+".join(dict.fromkeys(s.solver for s in run.stages if s.solver != CHECK)) or "none"
    return Result(
        study=run.study,
        name=case.name,
        status=answer.status(run.gap),
        minimized=run.objective,
        objective=answer.objective,
        objective_unit=unit_of(case, run.objective),
        bound=answer.bound if answer.is_bound else None,
        gap=answer.gap if answer.is_bound else None,
        verified=solved and not violations,
        violations=violations,
        cost=expected([verdict.cost for verdict in verdicts]),
        emission=expected([verdict.emission_kg for verdict in verdicts]),
        loss_kw=expected([1e3 * verdict.loss_mw.mean() for verdict in verdicts]) if case.grid else None,
        initial_loss_kw=initial_loss_kw,
        open_branches=open_branches(case, verdicts[int(np.argmax(probabilities))].state)
        if verdicts
        else None,
        actions=[a for s, one in zip(numbers, verdicts, strict=True) for a in _actions(case, one.state, s)],
        model=options.model,
        method=options.method,
        solver=solvers if options.solver == "auto" else options.solver,
        stages=run.stages,
        notes=list(dict.fromkeys([*case.notes, *run.notes])),
        details=plain(details),
        provenance=_provenance(run),
        seconds=run.seconds(),
        _case=case,
        _solutions=[Solution(v.state, v.costs, p) for v, p in zip(verdicts, probabilities, strict=False)],
        _net=run.loaded.net,
        _inputs=run.loaded.files,
    )


def open_branches(case: Case, state: Plan) -> list[Any]:
    rows = state.get("branch", {})
    periods = [[name for name, row in rows.items() if not row["closed"][t]] for t in range(case.periods)]
    return periods if case.periods > 1 else periods[0]


def _actions(case: Case, state: Plan, scenario: int | None) -> list[Action]:
    return sorted(_operations(case, state, scenario), key=lambda action: action.period)


def _operations(case: Case, state: Plan, scenario: int | None) -> Iterator[Action]:
    for branch in case.grid.branches if case.grid else ():
        was, switches = branch.closed, {switch: switch.closed for switch in branch.switches}
        for period, closed in enumerate(map(bool, state["branch"][branch.id]["closed"].tolist()), start=1):
            if closed == was:
                continue
            cuts = [s for s in switches if branch.kind == "switch" or branch.opens_at in ("both", s.end)]
            moved = [s for s in switches if not switches[s]] if closed else cuts
            switches |= dict.fromkeys(moved, was := closed)
            labels: list[tuple[Id | None, str | None]] = [(s.id, s.name or branch.name) for s in moved]
            for switch, name in labels or [(None, branch.name)]:
                yield Action("close" if closed else "open", branch.id, switch, name, period, scenario)


def _provenance(run: Run) -> dict[str, Any]:
    """What it takes to run the study again. The hash is of the case as read, and not of its files."""
    options = vars(run.options) | {"objective": run.objective, "gap": run.gap} | run.arguments
    return {
        "versions": dict(_versions()),
        "options": plain({name: value for name, value in options.items() if name != "out"}),
        "input_sha256": hashlib.sha256(run.case.model_dump_json(exclude={"notes"}).encode()).hexdigest(),
    }


@cache
def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "not installed"
    return found
