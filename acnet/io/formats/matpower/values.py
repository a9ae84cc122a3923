"""Arithmetic on MATLAB values. A number is a matrix of one row and one column."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
_SAME_NAME = "abs sqrt exp log log10 sin cos tan floor ceil isinf isnan sign"
_ELEMENTWISE: dict[str, Callable[[Array], Array]] = {
    name: getattr(np, name) for name in _SAME_NAME.split()
} | {
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "fix": np.trunc,
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),
    "double": np.asarray,
}
_PAIRWISE: dict[str, Callable[[Array, Array], Array]] = {
    "max": np.fmax,
    "min": np.fmin,
    "mod": lambda a, b: np.where(b == 0, a, np.mod(a, b)),
}
_ALONG: dict[str, Callable[..., Array]] = {
    "sum": np.sum,
    "max": np.fmax.reduce,
    "min": np.fmin.reduce,
    "any": np.any,
    "all": np.all,
}
_COUNTS: dict[str, Callable[[Array], Any]] = {
    "size": lambda table: table.shape,
    "numel": lambda table: table.size,
    "length": lambda table: max(table.shape) if table.size else 0,
    "isempty": lambda table: not table.size,
}
_FILLS = {"zeros": 0.0, "ones": 1.0, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
FUNCTIONS = {*_ELEMENTWISE, *_PAIRWISE, *_ALONG, *_COUNTS, *_FILLS}
FUNCTIONS |= {"find", "repmat", "vertcat", "horzcat", "ismember"}


@dataclass(frozen=True)
class Unknown:
    """What a statement that was not run has left in a variable. It matters only if a table depends on it."""

    problem: str


class DependsOnUnknown(NotUnderstood):
    """Its text is the problem of the statement that was not run."""


def known(value: Any) -> Value:
    if isinstance(value, Unknown):
        raise DependsOnUnknown(value.problem)
    return value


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
    if operator == "*" and 1 not in (a.size, b.size) and a.shape[1] == b.shape[0]:
        fits(*a.shape, b.shape[1])
        return a @ b
    algebra = {"*": a.size != 1 and b.size != 1, "/": b.size != 1, "^": a.size != 1 or b.size != 1}
    if algebra.get(operator):
        raise NotUnderstood(f"'{operator}' is matrix algebra here; '.{operator}' works element by element")
    return _paired(_OPERATORS[operator.lstrip(".")], operator, a, b)


def _paired(function: Callable[[Array, Array], Array], name: str, a: Array, b: Array) -> Array:
    if any(m != n and 1 not in (m, n) for m, n in zip(a.shape, b.shape, strict=True)):
        raise NotUnderstood(f"the sizes on the two sides of '{name}' differ")
    fits(*map(max, a.shape, b.shape))
    return function(a, b)


def span(first: float, step: float, last: float) -> Array:
    steps = (last - first) / step if step else -1.0
    fits(steps)
    return first + step * np.arange(math.floor(max(steps, -1) + 1e-10) + 1, dtype=float)[None, :]


def call(name: str, arguments: Sequence[Array]) -> Array:
    first, count = arguments[0], len(arguments)
    if name in _ELEMENTWISE and count == 1:
        return _ELEMENTWISE[name](first.astype(float))
    if name in _COUNTS and count == 1:
        return np.array(_COUNTS[name](first), dtype=float).reshape(1, -1)
    if name in _PAIRWISE and count == 2:
        return _paired(_PAIRWISE[name], name, first.astype(float), arguments[1].astype(float))
    if name in _ALONG and count == 1 and first.size:
        return _ALONG[name](first, axis=int(len(first) == 1), keepdims=True)
    if name == "find" and count == 1:
        found = np.flatnonzero(first.T) + 1.0
        return found[None, :] if len(first) == 1 else found[:, None]
    if name == "size" and count == 2 and number(arguments[1]) in (1, 2):
        return np.full((1, 1), float(first.shape[int(number(arguments[1])) - 1]))
    if name == "ismember" and count == 2:
        return np.isin(first, arguments[1])
    if name in ("vertcat", "horzcat"):
        return joined(arguments, int(name == "horzcat"))
    if name in _FILLS:
        return np.full(_shape(name, arguments), _FILLS[name])
    if name == "repmat" and count > 1:
        return np.tile(first, _shape(name, arguments[1:], first.size))
    raise NotUnderstood(f"these arguments of {name} are not supported")


def _shape(name: str, arguments: Sequence[Array], each: int = 1) -> list[int]:
    """Rows and columns: as two numbers, a pair, or one number for both."""
    sizes = np.concatenate([argument.ravel() for argument in arguments]).astype(float)
    if len(sizes) not in (1, 2) or not np.isfinite(sizes).all():
        raise NotUnderstood(f"these arguments of {name} are not supported")
    shape = [max(int(size), 0) for size in np.resize(sizes, 2)]
    fits(*shape, each)
    return shape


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
    if len(subscripts) == 1 and (subscripts[0] is None or 1 in table.shape):
        picked = table.T.ravel()[_positions(subscripts[0], table.size)]
        return picked[None, :] if subscripts[0] is not None and len(table) == 1 else picked[:, None]
    if len(subscripts) != 2:
        raise NotUnderstood("a table needs a row and a column index")
    rows, columns = map(_positions, subscripts, table.shape)
    fits(rows.size, columns.size)
    return table[np.ix_(rows, columns)]


def assigned(table: Array, subscripts: Sequence[Subscript], value: Array) -> Array:
    """A copy of the table with some entries set. It grows with zeros where they lie outside it."""
    if len(subscripts) == 1 and min(table.shape) <= 1:  # a list needs only one index
        one = np.ones((1, 1))
        subscripts = [one, subscripts[0]] if len(table) <= 1 else [subscripts[0], one]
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
