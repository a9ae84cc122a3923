"""Works out MATLAB expressions over the file's own variables. A number is a matrix of one element."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from acnet.case.record import Array
from acnet.io.formats.matpower.scanner import NotUnderstood, Scanner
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


# From the loosest binding to the tightest. Signs bind tighter than these, and powers tighter still.
_LEVELS = ("||", "&&", "|", "&", "< <= > >= == ~= !=", ":", "+ -", "* / .* ./")
_BINDING = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators.split()}
_MAX_DEPTH = 30
_MAX_WORK = 5 * MAX_TABLE_CELLS  # numbers computed in one file, which bounds both time and memory


class Evaluator(Scanner):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.variables: dict[str, Any] = {}
        self.blame: int | None = None  # where a fault lies, if not at the token
        self._brackets: list[str] = []
        self._ends: list[int] = []  # what `end` means inside each open index
        self._work = 0

    def reset(self) -> None:
        self.blame, self._brackets, self._ends = None, [], []

    def counted(self, table: Array) -> Array:
        self._work += table.size
        if self._work > _MAX_WORK:
            raise NotUnderstood(f"the file computes more than {_MAX_WORK:,} numbers")
        return table

    def expression(self, level: int = 0) -> Value:
        value = self._signed(with_powers=True)
        while (binding := _BINDING.get(self.token.text, -1)) >= level and not self._starts_element():
            operator = self.take().text
            right = self.expression(binding + 1)
            if operator != ":":
                value = operate(operator, value, right)
            elif self.accept(":"):
                value = span(number(value), number(right), number(self.expression(binding + 1)))
            else:
                value = span(number(value), 1.0, number(right))
            self.counted(value)
        return value

    def subscripts(self, table: Array | None) -> list[Subscript]:
        """Takes `(a, b)`: the indices into a table, or the arguments of a function."""
        self._open()
        found: list[Subscript] = []
        while not found or self.accept(","):
            if table is not None:
                self._ends.append(table.shape[min(len(found), 1)] if self._two_indices(found) else table.size)
            found.append(None if table is not None and self.accept(":") else matrix(self.expression()))
            if table is not None:
                self._ends.pop()
        self._close(")")
        return found

    def _two_indices(self, earlier: list[Subscript]) -> bool:
        """Looks ahead for a comma, as `end` is the last row in (end, 1) but the last entry in (end)."""
        token, depth = self.token, 0
        while not earlier and depth >= 0 and self.token.text and (depth or self.token.text != ","):
            text = self.take().text
            depth += (text in ("(", "[", "{")) - (text in (")", "]", "}"))
        self.token = token
        return depth >= 0

    def _separated(self) -> bool:
        return self.token.spaced and self._brackets[-1:] in (["["], ["{"])

    def _starts_element(self) -> bool:
        """[1 -2] has two elements, while [1 - 2] and [1-2] have one."""
        after = self.text[self.token.end : self.token.end + 1]
        return self.token.text in ("+", "-") and self._separated() and not after.isspace()

    def _open(self) -> None:
        self._brackets.append(self.take().text)
        if len(self._brackets) > _MAX_DEPTH:
            raise NotUnderstood(f"brackets are nested more than {_MAX_DEPTH} deep")

    def _close(self, bracket: str) -> None:
        self.expect(bracket)
        self._brackets.pop()

    def _signed(self, with_powers: bool) -> Value:
        signs = []
        while self.token.text in ("+", "-", "~", "!"):
            signs.append(self.take().text)
        value = self._operand()
        while with_powers and self.token.text in ("^", ".^", "'", ".'"):
            operator = self.take().text
            if operator.endswith("'"):
                value = value if isinstance(value, list) else matrix(value).T
            else:
                value = self.counted(operate(operator, value, self._signed(with_powers=False)))
        for sign in reversed(signs):
            table = self.counted(matrix(value))
            value = table == 0 if sign in "~!" else table * (-1.0 if sign == "-" else 1.0)
        return value

    def _operand(self) -> Value:
        kind, text = self.token.kind, self.token.text
        if kind == "number":
            self.take()
            return np.array([[float(text.lower().replace("d", "e"))]])
        if kind == "string":
            self.take()
            return text[1:-1].replace(2 * text[0], text[0])
        if kind == "name":
            return self._named()
        if text == "[":
            return self.counted(self._table() if (plain := self.plain_table()) is None else plain)
        if text == "{":
            return [cell for _, row in self._rows("}") for cell in row]
        if text != "(":
            raise self.surprise("a value")
        self._open()
        value = self.expression()
        self._close(")")
        return value

    def _named(self) -> Value:
        name = self.take().text
        if name in self.variables:
            return self._part_of(self.variables[name], name)
        if name == "end" and self._ends:
            return np.array([[float(self._ends[-1])]])
        if name in CONSTANTS:
            return np.array([[CONSTANTS[name]]])
        if name in FUNCTIONS and self.token.text == "(" and not self._separated():
            return self.counted(call(name, [a for a in self.subscripts(None) if a is not None]))
        raise NotUnderstood(f"{name} is neither a variable of this file nor a supported function")

    def _part_of(self, value: Value, name: str) -> Value:
        while self.accept("."):
            field = self.name()
            name += f".{field}"
            if not isinstance(value, dict) or field not in value:
                raise NotUnderstood(f"{name} is not defined")
            value = value[field]
        if self.token.text == "(" and not self._separated():
            return self.counted(select(matrix(value), self.subscripts(matrix(value))))
        return value

    def _rows(self, closing: str) -> Iterator[tuple[int, list[Value]]]:
        """Each row between brackets, with its position in the text."""
        opened, endings = self.token.start, (";", "\n", "", closing)
        self._open()
        while self.token.text != closing:
            if not self.token.text:
                self.blame = opened
                raise NotUnderstood(f"its bracket is not closed by '{closing}'")
            start, row = self.token.start, []
            while self.token.text not in endings:
                row.append(self.expression())
                if not (self.accept(",") or self.token.spaced or self.token.text in endings):
                    raise self.surprise(f"a space, a comma or '{closing}'")
            if row:
                yield start, row
            self.accept(";", "\n")
        self._close(closing)

    def _table(self) -> Array:
        rows = [(at, self.counted(joined(list(map(matrix, row)), 1))) for at, row in self._rows("]")]
        widths = Counter(row.shape[1] for _, row in rows if row.size)
        if len(widths) > 1:
            usual = widths.most_common(1)[0][0]
            self.blame, odd = next((at, row) for at, row in rows if row.size and row.shape[1] != usual)
            raise NotUnderstood(f"this row has {odd.shape[1]} numbers, where others have {usual}")
        return joined([row for _, row in rows], 0)
