"""How far one plan is from what another states, as goals of a problem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from acnet.algorithms.goals import Goal
from acnet.algorithms.repair.stated import SQUARED, SetPoint, Stated
from acnet.case.plan import Decisions, Place, Plan
from acnet.model.block import Expr, is_number, span, total
from acnet.model.build import Model
from acnet.model.system import System
from acnet.verify import Verdict
from acnet.verify.findings import BALANCE, LIMIT

MOVED, DECISIONS = "moved", "decisions"


def round_off_mwh(stated: Stated) -> float:
    """A sum of moves below this is no move: the check lets the balances miss by as much.

    A long horizon gets no more than a day, or a real move in one of its periods could pass for round-off.
    """
    return BALANCE * stated.period_mwh * min(stated.periods, 24)


def round_off_share(stated: Stated) -> float:
    """Likewise for the other set points."""
    return LIMIT * max(sum(len(one.periods) for one in stated.settings), 1) ** 0.5


def energy_moved(stated: Stated) -> Goal:
    return distance(MOVED, stated.energies, round_off_mwh(stated))


def anything_changed(stated: Stated) -> Goal:
    """It is 0 only if both the energies and the other set points are kept."""
    scale = round_off_share(stated) / round_off_mwh(stated)
    energies = [replace(one, weight=scale * one.weight) for one in stated.energies]
    return distance("changes", [*energies, *stated.settings], round_off_share(stated))


def distance(name: str, points: Sequence[SetPoint], round_off: float = 0.0) -> Goal:
    """By how much the weighted sum of the absolute differences is above a round-off."""

    def expression(model: Model) -> Expr:
        system = model.scenarios[0].system
        parts = (float(one.weight[t]) * _absolute(system, one, t) for one in points for t in one.periods)
        # A checked plan can be a little nearer than any exact one, and must not seem to refute a bound.
        return total(parts) - 1.25 * round_off

    def value(verdicts: Sequence[Verdict]) -> float:
        return max(summed(points, verdicts[0].state) - round_off, 0.0)

    reads_voltages = any(column == "vm_pu" for one in points for *_, column in one.terms)
    return Goal(name, expression, value, needs_flows=reads_voltages)


def summed(points: Sequence[SetPoint], state: Plan) -> float:
    return sum(float(one.distance(state).sum()) for one in points)


def _absolute(system: System, point: SetPoint, t: int) -> Expr:
    """At least the absolute difference, so it may only be minimized or capped."""
    terms = (float(factor[t]) * _in_model(system, place, t) for place, factor in point.terms.items())
    difference = total(terms) - float(point.target[t])
    if is_number(difference):
        return abs(difference)
    low, high = span(difference)
    if low >= 0 or high <= 0:
        return difference if low >= 0 else -difference
    key, size = system.key(point.name, t, point.table), _size(system, point)
    up, down = (
        system.block.var(f"{point.quantity}_{way}", key, 0.0, most, size)
        for way, most in (("raised", high), ("lowered", -low))
    )
    system.block.require(f"{point.quantity}_planned", key, difference == up - down)
    return up + down


def _size(system: System, point: SetPoint) -> float:
    sizes, column = system.sizes, next(iter(point.terms))[2]
    if column.endswith(("_mw", "_mvar")):
        return sizes.power_mw
    if column.endswith("_m3_per_h"):
        return sizes.gas_m3_per_h
    return sizes.pressure_bar**2 if column == "pressure_bar" else 1.0


def _in_model(system: System, place: Place, t: int) -> Expr:
    table, name, column = place
    if column in SQUARED:
        if table == "gas_node":
            return system.block.pyomo.pressure_squared[system.key(name, t)]
        return system.voltages[name, t].w if (name, t) in system.voltages else 0.0
    if expressions := system.columns[table][name].get(column):
        return expressions[t]
    # What the case leaves no choice in stays as it stands.
    if column == "step":
        return next(vars(device)["step"] for device in system.case.devices if device.name == name)
    if column == "tap_position" and system.case.grid:
        return next(branch.tap_position or 0 for branch in system.case.grid.branches if branch.id == name)
    return 0.0


def decisions_changed(choices: Decisions) -> Goal:
    """Each element counts once in each period in which it differs."""

    def expression(model: Model) -> Expr:
        system = model.scenarios[0].system
        return total(_differs(system, *key, value) for key, value in choices.items())

    def value(verdicts: Sequence[Verdict]) -> float:
        state = verdicts[0].state
        return float(np.sum([state[a][b][c][t] != taken for (a, b, c, t), taken in choices.items()]))

    return Goal(DECISIONS, expression, value)


def _differs(system: System, table: str, name: object, column: str, t: int, taken: float) -> Expr:
    if column == "state":
        chosen, key = system.block.pyomo.component(f"{table}_state"), (*system.key(name, t), taken)
        return 1 - chosen[key] if key in chosen else 1
    state = system.columns[table][name][column][t]  # type: ignore[index]
    return state if taken == 0 else 1 - state if taken == 1 else 1
