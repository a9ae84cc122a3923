"""The words of one line of a script, split by the engine's own rules, and written back unambiguously."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

_QUOTES = {'"': '"', "(": ")", "[": "]", "{": "}", "'": "'"}
_BARE = re.compile(r"(?:[^ \t,=!/]++|/(?!/))*+")
_BLANKS = re.compile(r"[ \t]*")


class Word(NamedTuple):
    name: str  # what stands before =, if anything
    value: str
    quoted: bool = False  # the engine reads a quoted number as a formula

    def __str__(self) -> str:
        bare = not self.quoted and _BARE.fullmatch(self.value) and self.value[:1] not in ("", *_QUOTES)
        value = self.value if bare else quoted(self.value)
        return f"{self.name}={value}" if self.name else value


def quoted(text: str) -> str:
    for start, end in _QUOTES.items():
        if end not in text:
            return f"{start}{text}{end}"
    raise ValueError(f"no quotes can hold {text[:60]}")


def split(line: str) -> Iterator[Word]:
    """Up to a comment. A word may have no value, and the engine stops reading at such a one."""
    line += " "
    at = _after_blanks(line, 0)
    while at < len(line) - 1:
        text, in_quotes, stop, at = _token(line, at, " ")
        if stop == "=":
            value, in_quotes, _, at = _token(line, at, stop)
            yield Word(text, value, in_quotes)
        else:
            yield Word("", text, in_quotes)


def _after_blanks(line: str, at: int) -> int:
    return found.end() if (found := _BLANKS.match(line, at)) else at


def _token(line: str, at: int, stop: str) -> tuple[str, bool, str, int]:
    """Its text, whether it is quoted, what ends it, and where the next begins."""
    if at >= len(line):
        return "", False, stop, at
    if in_quotes := line[at] in _QUOTES:
        end = line.find(_QUOTES[line[at]], at + 1)
        text, at = line[at + 1 : end], end + 1 if end >= 0 else len(line)
    else:
        found = _BARE.match(line, at)
        assert found
        text, at = found[0], found.end()
        if line[at] in "!/":
            return text, False, "!", len(line)
        stop = line[at] if line[at] in ",=" else " "
    if stop == " ":
        at = _after_blanks(line, at)
    if line[at : at + 1] in (",", "="):
        stop, at = line[at], at + 1
    return text, in_quotes, stop, _after_blanks(line, at)


class Spellings:
    """The engine's names for commands, options or one class's properties, in its order."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = [name.lower() for name in names]
        # A whole name wins over an abbreviation, and an abbreviation stands for the first name that it fits.
        numbered = list(enumerate(self.names))
        self.number = {name[:length]: k for k, name in reversed(numbered) for length in range(1, len(name))}
        self.number |= {name: k for k, name in numbered}

    def whole(self, word: str) -> str | None:
        return None if (k := self.number.get(word.lower())) is None else self.names[k]
