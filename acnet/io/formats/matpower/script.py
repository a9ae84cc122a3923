"""Reads the statements of a `.m` case file: assignments, MATPOWER's column names and `if` blocks."""

from pathlib import Path
from typing import Any

import numpy as np

from acnet.errors import InputError
from acnet.io.formats.matpower.expressions import Evaluator, Value, assigned, deleted, matrix
from acnet.io.formats.matpower.scanner import NotUnderstood
from acnet.io.formats.matpower.tables import DCLINE, INDEX_FUNCTIONS
from acnet.io.parsing.text import decode

_ENDINGS = (";", ",", "\n", "")
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_ENDS = ("end", "endif", "endfor", "endwhile", "endfunction")
_MAX_PROBLEMS = 20
_MAX_FIELD_DEPTH = 10


def read_script(data: bytes, path: Path) -> dict[str, Any]:
    """The fields of the case that the file would return."""
    script = _Script(decode(data, path, []))  # no note: a code page can change comments and names only
    with np.errstate(all="ignore"):  # as in MATLAB, 1/0 is Inf; what reaches a table is checked there
        script.read()
    if script.problems:
        raise InputError(*(f"{path}, {problem}" for problem in script.problems))
    if len(script.outputs) > 1:  # format version 1 returns each table by itself
        return {k: v for k, v in script.variables.items() if k in script.outputs} | {"version": "1"}
    name = script.outputs[0] if script.outputs else "mpc"
    if not isinstance(case := script.variables.get(name), dict):
        raise InputError(f"{path}: is no MATPOWER case: it does not set {name}.bus, .gen and .branch")
    return case


class _Script(Evaluator):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.outputs: list[str] = []
        self.problems: list[str] = []
        self._open_ifs = 0

    def read(self) -> None:
        first = True
        while self.token.text and len(self.problems) < _MAX_PROBLEMS:
            if self.accept(*_ENDINGS):
                self.skip_blank_lines()
                continue
            start = self.token
            if start.text == "function" and not first:
                return  # a local function, which only a call that is refused could reach
            first = False
            try:
                self._statement()
            except NotUnderstood as fault:
                number, text = self.line(self.blame or self.token.start)
                shown = "".join(filter(str.isprintable, " ".join(text.split())))[:80]
                self.problems.append(f"line {number}: cannot take `{shown}`: {fault}")
                self.reset()
                self.token = start
                self._skip_statement()
        if self._open_ifs and not self.problems:
            self.problems.append(f"line {self.line(len(self.text))[0]}: an `if` has no `end`")

    def _statement(self) -> None:
        word = self.token.text
        if self.accept("function"):
            self._header()
        elif self.accept("if"):
            self._enter_if()
            return
        elif word in ("else", "elseif") and self._open_ifs:
            self._skip_to(*_ENDS)
            return
        elif self.accept(*_ENDS):
            self._open_ifs = max(self._open_ifs - 1, 0)
        elif self.accept("return"):
            self._open_ifs = 0
            self.jump(len(self.text))
        elif self.accept("define_constants"):
            for names in INDEX_FUNCTIONS.values():
                self.variables |= _as_variables(names)
        elif word in _BLOCKS:
            raise NotUnderstood(f"`{word}` blocks are not run")
        elif word == "[":
            self._column_names()
        else:
            self._assignment()
        if self.token.text not in _ENDINGS:
            raise self.surprise("the end of the statement")

    def _names(self) -> list[str]:
        self.expect("[")
        names = []
        while not self.accept("]"):
            names.append("~" if self.accept("~") else self.name())
            self.accept(",")
        return names

    def _header(self) -> None:
        self.outputs = self._names() if self.token.text == "[" else [self.name()]
        self.expect("=")
        while self.token.text not in ("\n", ";", ""):
            self.take()

    def _column_names(self) -> None:
        names = self._names()
        self.expect("=")
        columns = INDEX_FUNCTIONS.get(function := self.name())
        if columns is None:
            raise NotUnderstood(f"{function} is none of {', '.join(INDEX_FUNCTIONS)}")
        if len(names) > len(columns):
            raise NotUnderstood(f"{function} gives only {len(columns)} values")
        if self.accept("("):
            self.expect(")")
        self.variables |= _as_variables(dict(zip(names, columns.values(), strict=False)))

    def _assignment(self) -> None:
        path = [self.name()]
        while self.accept(".") and len(path) < _MAX_FIELD_DEPTH:
            path.append(self.name())
        old: Any = self.variables
        for name in path:
            old = old.get(name) if isinstance(old, dict) else None
        subscripts = self.subscripts(matrix(old)) if old is not None and self.token.text == "(" else None
        if not self.accept("="):
            raise NotUnderstood("it is no assignment to a variable or to part of a table")
        brackets = self.token.text == "["
        value = _as_variables(DCLINE) if self.accept("idx_dcline") else self.expression()
        if subscripts is not None and brackets and matrix(value).shape == (0, 0):
            value = self.counted(deleted(old, subscripts))
        elif subscripts is not None:
            value = self.counted(assigned(old, subscripts, matrix(value)))
        self.variables[path[0]] = _with_field(self.variables.get(path[0]), path[1:], value)

    def _enter_if(self) -> None:
        """Moves to the first branch whose condition holds, or past the block."""
        while not ((condition := matrix(self.expression())).size and condition.all()):
            self._skip_to("else", "elseif", *_ENDS)
            if not self.accept("elseif"):
                self.accept("else")
                break
        self._open_ifs += 1

    def _skip_to(self, *words: str) -> None:
        """Moves to the next of these words that is outside brackets and inner blocks."""
        brackets = blocks = 0
        while self.token.text and (brackets or blocks or self.token.text not in words):
            text = self.take().text
            brackets = max(brackets + (text in ("(", "[", "{")) - (text in (")", "]", "}")), 0)
            if text == "." and self.token.kind == "name":
                self.take()  # a field may have a keyword's name, as mpc.if has
            elif not brackets:
                blocks = max(blocks + (text in _BLOCKS) - (text in _ENDS), 0)

    def _skip_statement(self) -> None:
        if self.accept(*_BLOCKS):
            self._skip_to(*_ENDS)
            self.take()
        else:
            self._skip_to(*_ENDINGS)


def _as_variables(numbers: dict[str, int]) -> dict[str, Any]:
    return {name: np.array([[float(number)]]) for name, number in numbers.items()}


def _with_field(struct: Value | None, path: list[str], value: Value) -> Value:
    """A changed copy, as another variable may hold the same struct."""
    if not path:
        return value
    fields = struct if isinstance(struct, dict) else {}
    return fields | {path[0]: _with_field(fields.get(path[0]), path[1:], value)}
