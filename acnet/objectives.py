"""What can be minimized. Each objective is written twice on purpose: for the model, and for the check."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import Load
from acnet.case.restoring import demands
from acnet.case.taps import moves, positions_in_service

if TYPE_CHECKING:
    from acnet.model.block import Expr
    from acnet.model.system import System
    from acnet.verify import Verdict


@dataclass(frozen=True)
class Objective:
    name: str
    unit: Callable[[Case], str]
    expression: Callable[[System], Expr]  # its linear expression in one scenario of the model
    value: Callable[[Case, Verdict], float]  # its value for a plan, from the check


def energy_unit(case: Case) -> str:
    """Loss and unserved load are an energy over several periods, but a power for a single one."""
    return "kW" if case.periods == 1 else "kWh"


def in_energy_unit(case: Case, mwh: Expr) -> Expr:
    return 1e3 * mwh / (case.period_h if case.periods == 1 else 1.0)


def operations(case: Case, verdict: Verdict) -> int:
    """How many times a branch is opened or closed."""
    branches, rows = case.grid.branches if case.grid else (), verdict.state.get("branch", {})
    return int(sum(np.abs(np.diff(rows[b.id]["closed"], prepend=float(b.closed))).sum() for b in branches))


def _loss(case: Case, verdict: Verdict) -> float:
    each = case.switching.operation_loss_mwh if case.switching else 0.0
    mwh = case.period_h * float(verdict.loss_mw.sum()) + (each and each * operations(case, verdict))
    for branch in (b for b in (case.grid.branches if case.grid else ()) if b.taps and b.tap_move_loss_mwh):
        mwh += branch.tap_move_loss_mwh * moves(branch, positions_in_service(branch, verdict.state))
    return in_energy_unit(case, mwh)


def _unserved(case: Case, verdict: Verdict) -> float:
    rows = verdict.state.get("load", {})
    mw = sum(load.priority * np.maximum(rows[load.name]["unserved_mw"], 0.0).sum() for load in case.of(Load))
    return in_energy_unit(case, case.period_h * float(mw))


def _shed_in_model(system: System) -> Expr:
    rows = ((one.weight, system.columns[one.kind][one.name][one.column]) for one in demands(system.case))
    return in_energy_unit(system.case, system.total(weight * part for weight, row in rows for part in row))


def _shed(case: Case, verdict: Verdict) -> float:
    return in_energy_unit(
        case, sum(one.weight * float(one.shed(verdict.state).sum()) for one in demands(case))
    )


COST = Objective("cost", lambda case: case.currency, lambda s: s.total(s.cost), lambda _, v: v.cost)
LOSS = Objective("loss", energy_unit, lambda s: in_energy_unit(s.case, s.total(s.loss_mwh)), _loss)
EMISSION = Objective("emission", lambda _: "kg", lambda s: s.total(s.emission_kg), lambda _, v: v.emission_kg)
# A restoration minimizes this one, and it cannot be chosen for any other study.
UNSERVED = Objective(
    "unserved", energy_unit, lambda s: in_energy_unit(s.case, s.total(s.unserved_mwh)), _unserved
)
# Likewise after an outage in the gas network, where power, heat and gas all count.
UNSERVED_ENERGY = Objective("unserved energy", energy_unit, _shed_in_model, _shed)

OBJECTIVES = {objective.name: objective for objective in (COST, LOSS, EMISSION)}
