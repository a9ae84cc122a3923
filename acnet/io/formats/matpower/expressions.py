"""Works out MATLAB expressions over numbers and the file's own variables."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from acnet.case.record import Array
from acnet.io.formats.matpower.scanner import NotUnderstood, Scanner
from acnet.io.formats.matpower.values import (
    CONSTANTS,
    FUNCTIONS,
    Subscript,
    Value,
    call,
    joined,
    known,
    matrix,
    number,
    operate,
    select,
    span,
)
from acnet.io.parsing.limits import MAX_TABLE_CELLS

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
            return self._part_of(known(self.variables[name]), name)
        if name == "end" and self._ends:
            return np.array([[float(self._ends[-1])]])
        if name in FUNCTIONS and self.token.text == "(" and not self._separated():
            return self.counted(call(name, [a for a in self.subscripts(None) if a is not None]))
        if name in CONSTANTS:
            return np.array([[CONSTANTS[name]]])
        if name == "struct":
            if self.accept("("):
                self.expect(")")
            return {}
        raise NotUnderstood(f"{name} is neither a variable of this file nor a supported function")

    def _part_of(self, value: Value, name: str) -> Value:
        while self.accept("."):
            field = self.name()
            name += f".{field}"
            if not isinstance(value, dict) or field not in value:
                raise NotUnderstood(f"{name} is not defined")
            value = known(value[field])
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
