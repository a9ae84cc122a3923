"""Arithmetic on MATLAB values. A number is a matrix of one row and one column."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from acnet.case.record import Array
from acnet.io.formats.matpower.scanner import NotUnderstood
from acnet.io.parsing.limits import MAX_TABLE_CELLS

# A matrix, a string, a cell array (as a flat list) or a struct.
Value = Array | str | list[Any] | dict[str, Any]
# None stands for a lone colon.
Subscript = Array | None

CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
CONSTANTS |= {"eps": 2.0**-52, "true": True, "false": False}

_OPERATORS: dict[str, Callable[[Array, Array], Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}
_ELEMENTWISE: dict[str, Callable[[Array], Array]] = {
    name: getattr(np, name)
    for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "floor", "ceil", "isinf", "isnan")
} | {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
FUNCTIONS = {*_ELEMENTWISE, "find", "size", "zeros", "ones"}


def matrix(value: Value) -> Array:
    if not isinstance(value, np.ndarray):
        raise NotUnderstood("a number is needed where there is text, a cell array or a struct")
    return value


def number(value: Value) -> float:
    if matrix(value).size != 1 or not math.isfinite(found := float(matrix(value).item())):
        raise NotUnderstood("a single finite number is needed")
    return found


def fits(*sizes: float) -> None:
    if math.prod(max(size, 1) for size in sizes) > MAX_TABLE_CELLS:
        raise NotUnderstood(f"it makes a table of more than {MAX_TABLE_CELLS:,} numbers")


def operate(operator: str, first: Value, second: Value) -> Array:
    a, b = (matrix(value).astype(float, copy=False) for value in (first, second))
    algebra = {"*": a.size != 1 and b.size != 1, "/": b.size != 1, "^": a.size != 1 or b.size != 1}
    if algebra.get(operator):
        raise NotUnderstood(f"'{operator}' is matrix algebra here; '.{operator}' works element by element")
    if any(m != n and 1 not in (m, n) for m, n in zip(a.shape, b.shape, strict=True)):
        raise NotUnderstood(f"the sizes on the two sides of '{operator}' differ")
    fits(*map(max, a.shape, b.shape))
    return _OPERATORS[operator.lstrip(".")](a, b)


def span(first: float, step: float, last: float) -> Array:
    steps = (last - first) / step if step else -1.0
    fits(steps)
    return first + step * np.arange(math.floor(max(steps, -1) + 1e-10) + 1, dtype=float)[None, :]


def call(name: str, arguments: Sequence[Array]) -> Array:
    if name in _ELEMENTWISE and len(arguments) == 1:
        return _ELEMENTWISE[name](arguments[0].astype(float))
    if name == "find" and len(arguments) == 1:
        found = np.flatnonzero(arguments[0].T) + 1.0
        return found[None, :] if len(arguments[0]) == 1 else found[:, None]
    if name == "size" and len(arguments) == 2 and number(arguments[1]) in (1, 2):
        return np.full((1, 1), float(arguments[0].shape[int(number(arguments[1])) - 1]))
    if name in ("zeros", "ones") and len(arguments) == 2:
        shape = [max(int(number(argument)), 0) for argument in arguments]
        fits(*shape)
        return np.full(shape, float(name == "ones"))
    raise NotUnderstood(f"these arguments of {name} are not supported")


def joined(parts: Sequence[Array], axis: int) -> Array:
    """Matrices side by side (axis 1) or one above the other (axis 0)."""
    parts = [part for part in parts if part.size]
    if len({part.shape[1 - axis] for part in parts}) > 1:
        raise NotUnderstood("the parts of this row differ in height")
    fits(sum(part.size for part in parts))
    return np.concatenate(parts, axis) if parts else np.zeros((0, 0))


def _positions(subscript: Subscript, size: int, may_grow: bool = False) -> Array:
    if subscript is None:
        return np.arange(size)
    flat = subscript.T.ravel()
    wanted = np.flatnonzero(flat) + 1 if flat.dtype == bool else flat
    good = (wanted >= 1) & (wanted <= (MAX_TABLE_CELLS if may_grow else size)) & (wanted == np.floor(wanted))
    if not good.all():
        raise NotUnderstood(f"index {wanted[~good][0]:g} is not a whole number from 1 to {size}")
    return wanted.astype(int) - 1


def select(table: Array, subscripts: Sequence[Subscript]) -> Array:
    if len(subscripts) == 1 and (subscripts[0] is None or (1 in table.shape and table.size > 1)):
        picked = table.T.ravel()[_positions(subscripts[0], table.size)]
        return picked[None, :] if subscripts[0] is not None and len(table) == 1 else picked[:, None]
    if len(subscripts) != 2:
        raise NotUnderstood("a table needs a row and a column index")
    rows, columns = map(_positions, subscripts, table.shape)
    fits(rows.size, columns.size)
    return table[np.ix_(rows, columns)]


def assigned(table: Array, subscripts: Sequence[Subscript], value: Array) -> Array:
    """A copy of the table with some entries set. It grows with zeros where they lie outside it."""
    if len(subscripts) != 2:
        raise NotUnderstood("a table needs a row and a column index")
    sizes = table.shape if any(table.shape) else value.shape
    rows, columns = (_positions(s, size, may_grow=True) for s, size in zip(subscripts, sizes, strict=True))
    shape = (rows.size, columns.size)
    if value.size != 1 and value.shape != shape and not (1 in shape and value.shape == shape[::-1]):
        raise NotUnderstood("the sizes on the two sides of '=' differ")
    growth = [
        max(int(i.max(initial=-1)) + 1 - n, 0) for i, n in zip((rows, columns), table.shape, strict=True)
    ]
    fits(*shape)
    fits(table.shape[0] + growth[0], table.shape[1] + growth[1])
    result = np.pad(table.astype(float), [(0, more) for more in growth])
    result[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(shape)
    return result


def deleted(table: Array, subscripts: Sequence[Subscript]) -> Array:
    """The table without some rows or columns: `table(rows, :) = []`."""
    if len(subscripts) != 2 or all(subscript is not None for subscript in subscripts):
        raise NotUnderstood("only whole rows or columns can be deleted")
    axis = 0 if subscripts[1] is None else 1
    return np.delete(table, _positions(subscripts[axis], table.shape[axis]), axis)
