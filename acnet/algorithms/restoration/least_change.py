"""The dispatch after an outage that moves the set points least.

The unserved load alone leaves most set points open, and a solver would move them all for nothing.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from acnet.algorithms.goals import Goal
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import Problem
from acnet.algorithms.restoration.set_points import SetPoint, as_they_stand, moved
from acnet.algorithms.run import Run
from acnet.algorithms.strategy import solve
from acnet.case.plan import Plan
from acnet.objectives import UNSERVED

if TYPE_CHECKING:
    from acnet.model.block import Expr
    from acnet.model.build import Model
    from acnet.model.system import System

# What one unit of a set point counts, where moving active power by a typical amount counts 1.
_WEIGHTS = {"tap_position": 0.01, "step": 0.01, "on": 0.01, "vm_pu": 1.0, "va_degree": 0.01}
_REACTIVE = 0.1  # of active power, as it costs nothing
_UNSERVED, _DUTY = 1e3, 1e2  # a typical amount of unserved load, and a duty that is missed in full
_NOT_YET_VALUED = 1e9  # above what any plan moves, so that a plan in hand is only the start
_GAP = 1e-3
_LEAST_MOVE = 0.1  # is added to the objective, so that a gap has a meaning where nothing need move


def least_change(
    run: Run, before: Plan, start: Incumbent, *, switching: Plan | None = None, most: float | None = None
) -> Incumbent:
    """A checked plan with its unserved load as the objective, or none. There is no bound.

    It serves load first, then meets duties, and then stays near `before`. It keeps the branch states of
    `switching`, and leaves at most `most` unserved. If it finds nothing, it gives back `start`.
    """
    case = run.case
    stands = as_they_stand(case, before)

    def change(model: "Model") -> "Expr":
        system = model.scenarios[0].system
        unserved = system.total(system.unserved_mwh) / (case.period_h * system.sizes.power_mw)
        moves = system.total(
            _move(system, point, t, old[t]) for point, old in stands.items() for t in system.periods
        )
        missed = _DUTY * system.total(system.shortfalls) + (_UNSERVED * unserved if most is None else 0.0)
        return _LEAST_MOVE + moves + missed

    from acnet.model.decisions import decided

    part = run.part(gap=_GAP, bound=False, prove=False)
    part.aside = True
    problem = Problem(
        part,
        [case],
        Goal("change", change, None, needs_flows=True),
        caps=[] if most is None else [(replace(Goal.of(UNSERVED, [case]), value=None), most)],
        fixed=decided(switching or {}, ("closed",)),
    )
    if start.plans:
        problem.start_from(Incumbent(_NOT_YET_VALUED, plans=start.plans, verdicts=start.verdicts))
    found = solve(problem)
    run.take_stages(part.stages, "for the least change")
    if not found.verdicts:
        return Incumbent(infeasible=found.infeasible)
    return Incumbent(UNSERVED.value(case, found.verdicts[0]), plans=found.plans, verdicts=found.verdicts)


def with_least_change(run: Run, found: Incumbent, before: Plan) -> Incumbent:
    """A plan with the same switching that serves as much, and moves no set point that it need not."""
    case, verdict = run.case, found.verdicts[0]
    # A device that is dark throughout can do nothing about its duties. Heat may have other sources.
    by_period = case.switching is not None and case.switching.per_period
    could_do_more = any(by_period or duty.kind == "heat_demand" for duty in verdict.unmet_duties)
    if not (could_do_more or moved(case, as_they_stand(case, before), verdict.state)):
        return found
    most = UNSERVED.value(case, verdict) * (1 + 1e-9) + 1e-9
    switching = switching_of(verdict.state)
    if not (before or could_do_more):
        unmoved = Problem.of(run).checked([switching], balance=True)
        if (
            not isinstance(unmoved, str)
            and UNSERVED.value(case, unmoved.verdicts[0]) <= most
            and len(unmoved.verdicts[0].unmet_duties) <= len(verdict.unmet_duties)
        ):
            return unmoved
    if run.left():
        nearest = least_change(run, before, found, switching=switching, most=most)
        if nearest.verdicts[0] is not verdict and UNSERVED.value(case, nearest.verdicts[0]) <= most * (
            1 + 1e-6
        ):
            return nearest
    run.notes.append("There was no time left to look for a plan that moves fewer set points.")
    return found


def switching_of(state: Plan) -> Plan:
    """A checked plan's branch states, and nothing else of it."""
    return {"branch": {name: {"closed": row["closed"]} for name, row in state["branch"].items()}}


def _move(system: "System", point: SetPoint, t: int, old: float) -> "Expr":
    """How far a set point is from its old value, in typical powers."""
    from acnet.model.block import is_number

    table, element, column = point
    if table == "bus" and column == "vm_pu":
        new, old = system.voltages[element, t].w if (element, t) in system.voltages else 0.0, old**2
    elif table == "bus":
        new = np.degrees(1.0) * system.angles.get((element, t), 0.0)
    else:
        values = system.columns[table][element].get(column)
        new = values[t] if values and column != "shed_mw" else 0.0
    if is_number(new):
        return 0.0
    weight = _WEIGHTS.get(column) or (_REACTIVE if column.endswith("_mvar") else 1.0) / system.sizes.power_mw
    key = system.key(element, t, table, column)
    move = system.block.var("moved", key, 0.0)
    system.block.require("moved_up", key, move >= weight * (new - float(old)))
    system.block.require("moved_down", key, move >= weight * (float(old) - new))
    return move
