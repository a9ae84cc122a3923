"""Tokens of the MATLAB language, and the shortcut for tables of plain numbers."""

import re
from typing import NamedTuple

import numpy as np

from acnet.case.record import Array

_GAP = re.compile(r"(?:[ \t\f\xa0]++|[%#][^\n]*+|\.\.\.[^\n]*+\n?)*+")
_BLANK_LINES = re.compile(r"(?:[ \t\n]++|%[^\n]*+)*+")
_TOKEN = re.compile(
    r"(?P<number>(?:\d++(?:\.(?![*/^']|\.\.)\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?)"
    r"|(?P<name>[A-Za-z]\w*+)"
    r"|(?P<mark>\.[*/^']|[<>=~!]=|&&|\|\||.)",
    re.ASCII | re.DOTALL,
)
_STRING = re.compile(r"'(?:[^'\n]|'')*+'" + r'|"(?:[^"\n]|"")*+"')
_BLOCK_MARK = re.compile(r"%([{}])[ \t]*$", re.MULTILINE)
_PLAIN_TABLE = re.compile(r"((?:[-+0-9.eE \t;\n]++|,(?![ \t]*+,)|[Ii]nf|%[^\n]*+)*+)\]")
_COMMENT = re.compile(r"%[^\n]*")


class NotUnderstood(Exception):
    """Why a statement cannot be taken. Whoever catches it adds the file and the line."""


class Token(NamedTuple):
    kind: str  # number, name, string, mark or stop
    text: str
    start: int
    end: int
    spaced: bool  # between brackets, a space before a token can start a new element


class Scanner:
    """`token` is the next token, not yet taken."""

    def __init__(self, text: str) -> None:
        self.text = _without_block_comments(text)
        self.jump(0)

    def jump(self, position: int, after_value: bool = False) -> None:
        gap = _GAP.match(self.text, position)
        assert gap
        start, spaced = gap.end(), gap.end() > position
        # A quote straight after a value transposes it.
        string = _STRING.match(self.text, start) if spaced or not after_value else None
        if found := string or _TOKEN.match(self.text, start):
            self.token = Token(found.lastgroup or "string", found[0], start, found.end(), spaced)
        else:
            self.token = Token("stop", "", start, start, spaced)

    def take(self) -> Token:
        token = self.token
        self.jump(token.end, token.kind != "mark" or token.text in (")", "]", "}", "'", ".'"))
        return token

    def accept(self, *texts: str) -> bool:
        if found := self.token.text in texts:
            self.take()
        return found

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.surprise(f"'{text}'")

    def skip_blank_lines(self) -> None:
        """In one step, as some files end in thousands of lines of comment."""
        if blank := _BLANK_LINES.match(self.text, self.token.start):
            self.jump(blank.end())

    def name(self) -> str:
        if self.token.kind != "name":
            raise self.surprise("a name")
        return self.take().text

    def surprise(self, wanted: str) -> NotUnderstood:
        words = {"": "the end of the file", "\n": "the end of the line"}
        return NotUnderstood(
            f"expected {wanted}, found {words.get(self.token.text, repr(self.token.text[:30]))}"
        )

    def plain_table(self) -> Array | None:
        """At a '[': takes the whole table if it holds only numbers, in rows of equal length."""
        if not (found := _PLAIN_TABLE.match(self.text, self.token.end)):
            return None
        lines = _COMMENT.sub("", found[1]).replace(",", " ").replace(";", "\n")
        if not lines.strip():
            return None
        try:
            table = np.loadtxt(lines.split("\n"), ndmin=2, comments=None)
        except ValueError:
            return None
        self.jump(found.end(), after_value=True)
        return table

    def line(self, position: int) -> tuple[int, str]:
        """The number and the text of the line that holds a position."""
        start = self.text.rfind("\n", 0, position) + 1
        return self.text.count("\n", 0, start) + 1, self.text[start : start + 200].partition("\n")[0]


def _without_block_comments(text: str) -> str:
    """Turns the lines from `%{` to `%}` into line comments, so that line numbers stay."""
    if not _BLOCK_MARK.search(text):
        return text
    lines, depth = text.split("\n"), 0
    for number, line in enumerate(lines):
        depth += line.strip() == "%{"
        if depth:
            lines[number] = "..." if number and lines[number - 1].rstrip().endswith("...") else "%"
            depth -= line.strip() == "%}"
    return "\n".join(lines)
