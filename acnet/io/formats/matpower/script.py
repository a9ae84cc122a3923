"""Reads the statements of a `.m` case file: assignments, MATPOWER's column names, `if` and `for`.

A statement that cannot be run leaves the variables that it sets unknown. That is an error only if a table
depends on one.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from acnet.errors import InputError, listing
from acnet.io.formats.matpower.expressions import Evaluator
from acnet.io.formats.matpower.scanner import NotUnderstood
from acnet.io.formats.matpower.tables import DCLINE, INDEX_FUNCTIONS
from acnet.io.formats.matpower.values import (
    DependsOnUnknown,
    Unknown,
    Value,
    assigned,
    deleted,
    known,
    matrix,
)
from acnet.io.parsing.text import decode

_ENDINGS = (";", ",", "\n", "")
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_ENDS = ("end", "endif", "endfor", "endwhile", "endfunction")
# These can change variables that they do not name, or end the file early. So can any other file's script.
_SIDE_EFFECTS = {"eval", "evalc", "evalin", "assignin", "feval", "load", "run", "source", "global", "error"}
_SIDE_EFFECTS |= {"return", "break", "continue", "clear", "clearvars"}
_COMMANDS = {
    "clc",
    "close",
    "format",
    "warning",
    "tic",
    "toc",
    "disp",
    "figure",
    "hold",
    "grid",
    "addpath",
    "save",
}
_MAX_STATEMENTS = 200_000
_MAX_LOOPS = 10  # within each other
_MAX_PROBLEMS = 20
_MAX_FIELD_DEPTH = 10


def script_text(data: bytes, path: Path) -> str:
    return decode(data, path, [])  # no note: a code page can change comments and names only


def read_script(data: bytes, path: Path, notes: list[str]) -> dict[str, Any]:
    """The fields of the MATPOWER case that the file would return."""
    lacking = "is no MATPOWER case: it does not set {}.bus, .gen and .branch"
    return Script(script_text(data, path)).result(path, notes, "mpc", lacking)


class Script(Evaluator):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.outputs: list[str] = []
        self.problems: list[str] = []
        self.passed: dict[int, None] = {}  # the lines of the statements that were not run
        self._open_ifs = self._statements = self._loops = 0

    def result(self, path: Path, notes: list[str], usual: str, lacking: str) -> dict[str, Any]:
        """The fields of the struct that the file returns, or else of the one with the `usual` name."""
        with np.errstate(all="ignore"):  # as in MATLAB, 1/0 is Inf; what reaches a table is checked there
            self.read()
        if self.problems:
            raise InputError(*(f"{path}, {problem}" for problem in self.problems))
        if self.passed:
            notes.append(
                f"Passed over, as no table depends on it: line {listing(list(self.passed))} of {path.name}."
            )
        if len(self.outputs) > 1:  # MATPOWER's format version 1 returns each table by itself
            return {k: v for k, v in self.variables.items() if k in self.outputs} | {"version": "1"}
        name = self.outputs[0] if self.outputs else usual
        if isinstance(case := self.variables.get(name), Unknown):
            raise InputError(f"{path}, {case.problem}")
        if not isinstance(case, dict):
            raise InputError(f"{path}: {lacking.format(name)}")
        return case

    def read(self, end: float = math.inf) -> None:
        """Run the statements before this place in the text."""
        while self.token.text and self.token.start < end and len(self.problems) < _MAX_PROBLEMS:
            if self.accept(*_ENDINGS):
                self.skip_blank_lines()
                continue
            start, open_ifs = self.token, self._open_ifs
            if start.text == "function" and self._statements:
                return  # a local function, which only a call that is not run could reach
            self._statements += 1
            try:
                self._statement()
            except NotUnderstood as fault:
                number, text = self.line(self.blame or self.token.start)
                shown = "".join(filter(str.isprintable, " ".join(text.split())))[:80]
                problem = f"line {number}: cannot take `{shown}`: {fault}"
                self.reset()
                self.token, self._open_ifs = start, open_ifs
                self._pass_over(str(fault) if isinstance(fault, DependsOnUnknown) else problem)
        if self._open_ifs and not self.problems and end == math.inf:
            self.problems.append(f"line {self.line(len(self.text))[0]}: an `if` has no `end`")

    def _pass_over(self, problem: str) -> None:
        """Leave what the statement or block sets unknown, unless there is no telling what that is."""
        start = self.token
        self._skip_statement()
        end, self.token = self.token, start
        targets = _targets(self._texts_before(end.start))
        self.token = end
        if targets is None:
            self.problems += [problem] * (problem not in self.problems)
            return
        self.passed[self.line(start.start)[0]] = None
        for name, *fields in targets:
            self.variables[name] = _with_field(self.variables.get(name), fields[:1], Unknown(problem))

    def _texts_before(self, end: int) -> list[str]:
        texts = []
        while self.token.text and self.token.start < end:
            texts.append(self.take().text)
        return texts

    def _loop(self) -> None:
        self.take()
        bracket, name = self.accept("("), self.name()
        self.expect("=")
        columns = matrix(self.expression())
        if bracket:
            self.expect(")")
        body = self.token
        self._skip_to(*_ENDS)
        end, self.token = self.token, body
        if not end.text or {"break", "continue", "return"} & set(self._texts_before(end.start)):
            raise NotUnderstood("only a loop that runs to its `end` is run")
        self._loops += 1
        try:
            for k in range(columns.shape[1] if columns.size else 0):
                self._statements += 1
                if self._statements > _MAX_STATEMENTS or self._loops > _MAX_LOOPS:
                    self.token = body
                    raise NotUnderstood(f"the file's loops run more than {_MAX_STATEMENTS:,} statements")
                self.variables[name], self.token = columns[:, [k]], body
                self.read(end.start)
        finally:
            self._loops -= 1
        self.token = end
        self.take()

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
                self.variables |= as_variables(names)
        elif word == "for":
            self._loop()
        elif word in ("clear", "clearvars") and not self.variables:
            self._skip_statement()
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
        if self.token.text == "size" and len(names) == 2 and (sizes := matrix(self.expression())).size == 2:
            self.variables |= as_variables(dict(zip(names, sizes[0].tolist(), strict=True)))
            return
        columns = INDEX_FUNCTIONS.get(function := self.name())
        if columns is None:
            raise NotUnderstood(f"{function} is none of {', '.join(INDEX_FUNCTIONS)}")
        if len(names) > len(columns):
            raise NotUnderstood(f"{function} gives only {len(columns)} values")
        if self.accept("("):
            self.expect(")")
        self.variables |= as_variables(dict(zip(names, columns.values(), strict=False)))

    def _assignment(self) -> None:
        path = [self.name()]
        while self.accept(".") and len(path) < _MAX_FIELD_DEPTH:
            path.append(self.name())
        old: Any = self.variables
        for name in path:
            old = old.get(name) if isinstance(known(old), dict) else None
        subscripts = None
        if self.token.text == "(":
            old = np.zeros((0, 0)) if old is None else matrix(known(old))
            subscripts = self.subscripts(old)
        if not self.accept("="):
            raise NotUnderstood("it is no assignment to a variable or to part of a table")
        brackets = self.token.text == "["
        value = as_variables(DCLINE) if self.accept("idx_dcline") else self.expression()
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


def as_variables(numbers: dict[str, int]) -> dict[str, Any]:
    return {name: np.array([[float(number)]]) for name, number in numbers.items()}


def _with_field(struct: Any, path: list[str], value: Value | Unknown) -> Any:
    """A changed copy, as another variable may hold the same struct."""
    if not path or isinstance(struct, Unknown):
        return struct if path else value
    fields = struct if isinstance(struct, dict) else {}
    return fields | {path[0]: _with_field(fields.get(path[0]), path[1:], value)}


def _targets(texts: list[str]) -> list[list[str]] | None:
    """What these statements assign to: each variable and field. None if they may change anything else."""
    statements: list[list[str]] = [[]]
    depth = 0
    for text in texts:
        depth -= text in (")", "]", "}")
        if not depth and text in _ENDINGS:
            statements.append([])
        else:
            statements[-1].append("\0" if text == "=" and not depth else text)
        depth += text in ("(", "[", "{")
    if depth:
        return None
    targets, blocks = [], 0
    for words in filter(None, statements):
        if _SIDE_EFFECTS & {word for before, word in zip(["", *words], words, strict=False) if before != "."}:
            return None
        blocks += (words[0] in _BLOCKS) - (words[0] in _ENDS)
        if words[0] in ("else", "try", "catch", "otherwise", "for", "parfor"):
            words = words[1:] or ["end"]
        if "\0" not in words:
            called = words[0].isidentifier() and words[1:2] == ["("] and words[-1] == ")"
            if not (called or words[0] in (*_COMMANDS, *_BLOCKS, *_ENDS, "elseif", "case")):
                return None
        elif words[0] == "[":
            left = words[: words.index("\0")]
            targets += [[word] for word in left if word.isidentifier()]
        elif words[0].isidentifier() and words[0] not in (*_BLOCKS, "elseif", "case"):
            field = words[2:3] if words[1] == "." and words[2].isidentifier() else []
            targets.append([words[0], *field])
        else:
            return None
    return None if blocks else targets
