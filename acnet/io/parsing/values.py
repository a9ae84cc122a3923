"""Numbers, flags and ids as people write them, and entries that know where they were written.

Each reader of a value raises ValueError with the cause.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, Self

from acnet.case.record import Id
from acnet.errors import hint
from acnet.io.parsing.text import shown

# Far beyond any physical or money figure, yet small enough that squares and products stay finite.
LARGEST = 1e30
_YES = {
    "1",
    "1.0",
    "1,0",
    "true",
    "t",
    "yes",
    "y",
    "on",
    "x",
    "✓",
    "✔",
    "×",
    "wahr",
    "ja",
    "vrai",
    "oui",
    "verdadero",
}
_NO = {"0", "0.0", "0,0", "false", "f", "no", "n", "off", "falsch", "nein", "faux", "non", "falso"}
_BLANK = {"", "-", "–", "—", "na", "n/a", "nan"}
_PLAIN = re.compile(r"[+-]?(\d++\.?\d*+|\.\d++)([eE][+-]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0{1,2})?", re.ASCII)
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "$": None, "€": None, "£": None, "¥": None})
_ERROR = re.compile(
    r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!|ERROR!|NV|WERT!|BEZUG!|ZAHL!"
    r"|NOM\?|VALEUR!|NOMBRE!|N/D|¡\w+(/0)?!|¿NOMBRE\?)|Err:\d{3}",
    re.IGNORECASE,
)

Row = tuple[int, list[Any]]  # its line, and its cells: text, or a workbook's numbers and dates


class Failed(str):
    """A cell whose formula gave an error, or no value. It is a mistake only where its value is needed."""

    cause: str
    timed: bool  # it has the format of a date or a time

    def __new__(cls, text: str, cause: str = "", timed: bool = False) -> Self:
        cell = super().__new__(cls, text)
        cell.cause, cell.timed = cause, timed
        return cell


def text_cell(text: str, address: str = "") -> str:
    """The text, marked as failed if it is a spreadsheet's error such as #DIV/0!."""
    if text[:1] in ("#", "E") and _ERROR.fullmatch(text):
        return Failed(text, f"{f'cell {address}' if address else 'the cell'} holds the error {text}")
    return text


def refuse_failed(value: object) -> None:
    if isinstance(value, Failed):
        raise ValueError(value.cause)


class Numbers:
    """Reads the numbers of one file, whose other cells settle what 1,234 and 1.234 mean."""

    def __init__(self, cells: Callable[[], Iterable[object]] = tuple, separator: str = ",") -> None:
        self._cells = cells
        self._separator = separator

    def __call__(self, value: object) -> float:
        """The number; it may be infinite."""
        if isinstance(value, str):
            number = self._read(value)
        elif isinstance(value, Real) and not isinstance(value, bool):
            number = math.nan if isinstance(value, int) and abs(value) > LARGEST else float(value)
        else:
            raise ValueError(f"{shown(value)} is not a number")
        if not (abs(number) <= LARGEST or math.isinf(number)):
            raise ValueError(f"{shown(value)} is not a number between -{LARGEST:g} and {LARGEST:g}")
        return number

    def finite(self, value: object) -> float:
        if math.isinf(number := self(value)):
            raise ValueError("must be finite")
        return number

    def share(self, value: object) -> float:
        """A finite number, which may be written in percent."""
        if isinstance(value, str) and value.endswith("%"):
            return self.finite(value[:-1]) / 100
        return self.finite(value)

    def _read(self, text: str) -> float:
        if _PLAIN.fullmatch(text) and (text[-4:-3] != "." or not self._point_in_doubt):
            return float(text)
        refuse_failed(text)
        bare = _bare(text)
        if bare.lstrip("+-.").casefold() in ("inf", "infinity", "∞"):
            return -math.inf if bare[0] == "-" else math.inf
        if _EITHER.fullmatch(bare):
            return self._settle(bare)
        if grouped := _GROUPED.fullmatch(bare):
            bare = bare.replace(grouped[1], "")
        if _PLAIN.fullmatch(bare := bare.replace(",", ".")):
            return float(bare)
        unit = re.fullmatch(r"[-+]?[\d.,]+ ?[^\W\d_][\w/]*", bare)
        advice = "; the unit belongs in the key or the heading" if unit else ""
        raise ValueError(f"{shown(text)} is not a number{advice}")

    def _settle(self, text: str) -> float:
        """Read a number such as 1,234 by the marks that the file's other cells use, or refuse it."""
        mark = text[-4]
        decimals, groups = self._marks
        small, large = float(text.replace(",", ".")), float(text.replace(mark, ""))
        if mark not in groups and (decimals == {mark} or (mark == "." and not self._point_in_doubt)):
            return small
        if mark in groups and mark not in decimals:
            return large
        if decimals == {".,".replace(mark, "")} and (mark == "." or self._separator == ","):
            return large
        raise ValueError(f"{text} could mean {small:g} or {large:.0f}; write {small:.4f} or {large:.0f}")

    @cached_property
    def _point_in_doubt(self) -> bool:
        decimals, groups = self._marks
        return "," in decimals or "." in groups or (self._separator == ";" and "." not in decimals)

    @cached_property
    def _marks(self) -> tuple[set[str], set[str]]:
        """The marks that some cell can only mean as a decimal mark, and those it can only mean to group."""
        decimals, groups = set[str](), set[str]()
        texts = {
            cell.removesuffix("%")
            for cell in self._cells()
            if isinstance(cell, str) and ("," in cell or "." in cell)
        }
        for text in map(_bare, texts):
            if _EITHER.fullmatch(text):
                continue
            if grouped := _GROUPED.fullmatch(text):
                groups.add(grouped[1])
                text = text.replace(grouped[1], "")
            if _PLAIN.fullmatch(text.replace(",", ".")):
                decimals.update(mark for mark in ".," if mark in text)
        return decimals, groups


def _bare(text: str) -> str:
    """Without a currency sign, and with an accountant's (5) or 5- as -5."""
    if not text.isascii() or "$" in text:
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    text = text.strip().removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    return "-" + text[:-1] if text.endswith("-") else text


def blank(value: object) -> bool:
    """Whether a cell says that it has no value."""
    if isinstance(value, str):
        return len(value) < 5 and value.casefold() in _BLANK
    return value is None or (isinstance(value, float) and math.isnan(value))


def flag(value: object) -> bool:
    word = unicodedata.normalize("NFKC", str(value)).strip().casefold()
    if word in _YES or word in _NO:
        return word in _YES
    raise ValueError(f"{shown(value)} is neither yes nor no; write true or false, yes or no, 1 or 0")


def label(value: object) -> Id:
    """An id: an int where it looks like one. 007 stays text."""
    if isinstance(value, dict | list | bool) or value is None:
        raise ValueError(f"needs a name or a whole number, not {shown(value)}")
    text = str(value).strip()
    return int(whole[1]) if (whole := _WHOLE.fullmatch(text)) else text


class Names:
    """Finds an element by its id, also where capitals or spaces differ and only one element fits."""

    def __init__(self, what: str, ids: Iterable[Id]) -> None:
        self.what = what
        self._exact = {str(key): key for key in ids}
        self._misses = 0

    def get(self, value: object) -> Id | None:
        if (found := self._exact.get(str(value))) is not None:
            return found
        fits = self._loose.get(_loosely(value), [])
        return fits[0] if len(fits) == 1 else None

    def find(self, value: object) -> Id:
        if (found := self.get(value)) is not None:
            return found
        self._misses += 1  # a near miss takes a pass over all ids, and means little among numbers
        wanted = self._misses <= 20 and not isinstance(label(value), int)
        raise ValueError(
            f"there is no {self.what} {shown(value)}{hint(value, self._exact) if wanted else ''}"
        )

    @cached_property
    def _loose(self) -> dict[str, list[Id]]:
        groups: dict[str, list[Id]] = {}
        for key in self._exact.values():
            groups.setdefault(_loosely(key), []).append(key)
        return groups


def _loosely(value: object) -> str:
    return " ".join(str(label(unicodedata.normalize("NFKC", str(value)))).casefold().split())


@dataclass(frozen=True, eq=False)
class Origin:
    """Where values were written: a file, or an option of the command line."""

    name: str
    word: str = "line"  # a workbook has rows
    tabular: bool = False  # its keys are headings, and a blank cell is no value
    numbers: Numbers = field(default_factory=Numbers)
    keyed: bool = True  # if not, its name says all about the place

    def at(self, line: object = None) -> str:
        return self.name if line is None or not self.keyed else f"{self.name}, {self.word} {line}"


class Entry(dict[str, Any]):
    """A row of a table, or a mapping in case.yaml."""

    __slots__ = ("line", "lines", "origin")

    def __init__(
        self, items: Mapping[str, Any] | Iterable[tuple[str, Any]], origin: Origin, line: object = None
    ) -> None:
        super().__init__(items)
        self.origin = origin
        self.line = line
        self.lines: dict[str, object] | None = None  # of each key, where they differ

    def at(self, key: str | None = None) -> str:
        if key is None or not self.origin.keyed:
            return self.origin.at(self.line)
        return f"{self.origin.at(self._line_of(key))}, {key}"

    def inner(self, key: str, value: Mapping[Any, Any]) -> "Entry":
        """A mapping that stands under one of this entry's keys."""
        if isinstance(value, Entry):
            return value
        return Entry({str(k): v for k, v in value.items()}, self.origin, self._line_of(key))

    def only(self, keys: Iterable[str]) -> "Entry":
        part = Entry({key: self[key] for key in keys}, self.origin, self.line)
        part.lines = self.lines
        return part

    def _line_of(self, key: str) -> object:
        return self.lines.get(key, self.line) if self.lines else self.line
