"""Local solves of a program with kinks and jumps, such as those at the ends of a load's voltage band.

The optimum often lies on one, where Newton's method cannot settle. So the program is first solved with each
rounded off, and then exactly, with each held on the side on which it has landed.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from acnet.case.record import Array
from acnet.solvers.affine import Affine
from acnet.solvers.job import Job, Update
from acnet.solvers.program import Function, Program

_NEAR = 0.02  # only a kink as near as this is walled off. Others are looked at after the solve
_WALL = 1e3  # the cost of passing a wall, where the largest cost of a program is 100
_CLEAR = 1e-6  # by how much a wall keeps clear of a jump
_ON_IT = 1e-8
_GAIN = 1e-5  # of the objective: another round is not worth less
_MOST_ROUNDS = 10


def has_kinks(program: Program) -> bool:
    return bool(_kinks(program).any())


def _kinks(program: Program) -> Array:
    """Marks the terms. The f |f| of a pipe is among them, though it has a slope everywhere."""
    return np.isin(program.terms.function, (Function.ABS, Function.STEP))


def rounded_off(program: Program) -> Program:
    function = program.terms.function.copy()
    function[function == Function.ABS] = Function.ROUNDED_ABS
    function[function == Function.STEP] = Function.ROUNDED_STEP
    return replace(program, terms=replace(program.terms, function=function))


def settled(solve: Callable[[Job], Update], job: Job, x: Array) -> Array:
    """From a solution of the rounded program, one of the true program with the same integers, if possible."""
    program, kinks = job.program.with_integers_at(x), _kinks(job.program)
    argument, jumps = program.terms.right[kinks], program.terms.function[kinks] == Function.STEP
    side, best = _sides(program, x), None
    for _ in range(_MOST_ROUNDS):
        held, start = _walled(program, side, x)
        last = solve(replace(job, program=held, start=start, near_optimum=True))
        if last.x is None or last.outcome != "local optimum":
            break
        x = last.x[: program.width]
        room = side * argument(x)
        if (crossed := room < np.where(jumps, 0.0, -_ON_IT)).any():
            side[crossed] *= -1
            continue
        gain = np.inf if best is None else program.value(best) - program.value(x)
        best = x if gain > 0 else best
        # A point that presses against a kink is as feasible on its other side, and may do better there.
        pressing = ~jumps & (room < _CLEAR) & ~argument.constant
        if gain < _GAIN * abs(program.value(x)) or not pressing.any():
            break
        side[pressing] *= -1
    return x if best is None else best


def on_sides_of(program: Program, x: Array) -> Program:
    """The smooth program that is this one near x, with a last row for each kink or jump that is near."""
    smooth, walls, least = _on_sides(program, _sides(program, x), x)
    return smooth.with_rows(walls, least, np.inf)


def _sides(program: Program, x: Array) -> Array:
    return np.where(program.terms.right[_kinks(program)](x) > 0, 1.0, -1.0)


def _on_sides(program: Program, side: Array, x: Array) -> tuple[Program, Affine, Array]:
    """The program with each kink and jump as it is on that side, the walls, and the least of each wall."""
    terms, kinks = program.terms, _kinks(program)
    jumps, sign = terms.function == Function.STEP, np.ones(len(terms))
    sign[kinks] = side
    signed = terms.right.times(sign)
    right = signed.times(1.0 * ~jumps) + 1.0 * (jumps & (sign > 0))
    smooth = replace(terms, function=np.where(kinks, Function.IDENTITY, terms.function), right=right)
    near = np.flatnonzero(kinks & (signed(x) < _NEAR) & ~signed.constant)
    return replace(program, terms=smooth), signed[near], _CLEAR * jumps[near]


def _walled(program: Program, side: Array, x: Array) -> tuple[Program, Array]:
    """A wall can be passed at a price, as the sides may not all go together. Also gives x as a start."""
    smooth, walls, least = _on_sides(program, side, x)
    rows = Affine(sparse.hstack([walls.matrix, sparse.eye_array(len(walls))], format="csr"), walls.offset)
    held = smooth.with_columns(np.zeros(len(walls)), np.inf, _WALL).with_rows(rows, least, np.inf)
    return held, np.append(x, np.maximum(least - walls(x), 0.0))
