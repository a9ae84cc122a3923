"""The rules of tap changers: ganged ones move as one, and moves are capped, priced or ruled out.

A rule concerns only the periods in which a transformer is closed and fed. In the others its tap rests.
"""

from collections.abc import Callable, Sequence
from itertools import combinations

from acnet.case.grid import Branch
from acnet.case.taps import counts_moves, gangs
from acnet.model.block import Expr, is_number, total
from acnet.model.system import System

InService = Callable[[Branch, int], Expr]  # 1 if a transformer is closed and fed in a period, and else 0


def add_tap_rules(system: System, in_service: InService) -> None:
    """Call it once the taps' positions are among the system's columns."""
    assert system.case.grid
    for gang in gangs(system.case.grid.branches):
        gang = [b for b in gang if not all(_is(in_service(b, t), 0) for t in system.periods)]
        tie_gang(system, gang, in_service)
        for branch in (b for b in gang if counts_moves(b) or not b.tap_per_period):
            _limit_moves(system, branch, in_service)


def tie_gang(system: System, gang: Sequence[Branch], in_service: InService) -> None:
    for one, other in combinations(gang, 2):
        for t in system.periods:
            away = 2 - in_service(one, t) - in_service(other, t)
            pair = _position(system, one, t), _position(system, other, t)
            _equal_unless(system, "ganged", system.key(one.id, t, other.id), *pair, _reach(gang) * away)


def charge_moves(system: System, branch: Branch, count: Expr) -> None:
    system.cost.append(branch.cost_per_tap_move * count)
    system.loss_mwh.append(branch.tap_move_loss_mwh * count)


def _limit_moves(system: System, branch: Branch, in_service: InService) -> None:
    block, reach, steps = system.block, _reach([branch]), []
    before: Expr = branch.tap_position
    for t in system.periods:
        key, now = system.key(branch.id, t), _position(system, branch, t)
        if not _is(on := in_service(branch, t), 1):
            low, high = min(_known(branch)), max(_known(branch))
            now, chosen = block.var("tap_rests_at", key, low, high), now
            _equal_unless(system, "tap_in_service", key, now, chosen, reach * (1 - on))
        if t and not branch.tap_per_period:
            _equal_unless(system, "one_tap_setting", key, now, before, 0)
        elif before is not None and counts_moves(branch):
            steps.append(block.var("tap_moves", key, 0, reach))
            block.require("tap_rises", key, steps[-1] >= now - before)
            block.require("tap_falls", key, steps[-1] >= before - now)
        before = now
    if steps and branch.max_tap_moves is not None:
        block.require("max_tap_moves", system.key(branch.id, 0), total(steps) <= branch.max_tap_moves)
    charge_moves(system, branch, total(steps))


def _equal_unless(system: System, name: str, key: tuple, one: Expr, other: Expr, room: Expr) -> None:
    if one is other:
        return
    if _is(room, 0):
        system.block.require(name, (*key, 0), one == other)
        return
    for sign in (1, -1):
        system.block.require(name, (*key, sign), sign * (one - other) <= room)


def _position(system: System, branch: Branch, t: int) -> Expr:
    return system.columns["branch"][branch.id]["tap_position"][t]


def _known(branch: Branch) -> list[int]:
    """Its positions, and the one that the model gives it while it is out of service."""
    return [branch.tap_position or 0, *(tap.position for tap in branch.taps)]


def _reach(branches: Sequence[Branch]) -> int:
    positions = [position for branch in branches for position in _known(branch)]
    return max(positions) - min(positions)


def _is(expression: Expr, number: int) -> bool:
    return is_number(expression) and expression == number
