"""GasLib's XML, read safely, and the quantities of one of its elements."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring
from pydantic import ValidationError

from acnet.case.record import Record
from acnet.errors import InputError
from acnet.io.parsing.limits import read_bytes
from acnet.io.parsing.text import decode

R = TypeVar("R", bound=Record)
Units = dict[str, tuple[float, float]]  # a factor and an offset for each unit
# What isothermal flow through ideal compressors has no use for. Any other unread element is refused.
_UNUSED = {"molarMass", "heatTransferCoefficient", "soilTemperature", "path", "cooledOutputTemperature"}
_UNUSED |= {"increasedOutputTemperature", *(f"coefficient-{x}-heatCapacity" for x in "ABC")}
_LARGEST, _SMALLEST = 1e15, 1e-15  # of a number's size, so that no formula overflows


def _text(data: bytes, path: Path) -> str:
    """The declared encoding counts only if the bytes fit it, as editors leave the declaration as it was."""
    if declared := re.match(rb"""<\?xml[^>]{0,80}encoding=["']((?!utf)[\w-]+)""", data, re.IGNORECASE):
        with suppress(UnicodeError):
            return data.decode(declared[1].decode())
    return decode(data, path, [])


def parse(path: Path, expected: str) -> Element:
    data = read_bytes(path)
    try:
        root: Element = fromstring(_text(data, path), forbid_dtd=True)
    except DefusedXmlException:
        raise InputError(f"{path}: declares a document type or entities, as no GasLib file does") from None
    except (ParseError, ValueError, LookupError) as error:
        raise InputError(f"{path}: is not well-formed XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag != expected:
        raise InputError(f"{path}: starts with <{root.tag}>, where GasLib has <{expected}>")
    return root


class Item:
    """A node or connection. It keeps track of what has been read, so that nothing is passed over."""

    def __init__(self, element: Element, path: Path | str, problems: list[str], named: bool = True) -> None:
        self.element, self.problems = element, problems
        self.id = element.get("id", "").strip()
        self.place = f"{path}: {element.tag} {self.id}".rstrip()
        self.unread = {child.tag for child in element} - _UNUSED
        self.sound = True
        if named and not self.id:
            self.fault("has no id")

    def fault(self, cause: str) -> None:
        self.problems.append(f"{self.place}: {cause}")
        self.sound = False

    def flag(self, attribute: str, default: bool | None = None) -> bool | None:
        if (text := self.element.get(attribute)) is None:
            return default
        if (word := text.strip().casefold()) not in ("0", "1", "false", "true"):
            self.fault(f"{attribute} is {text!r}; it takes 0 or 1")
        return word in ("1", "true")

    def _value(self, child: Element, units: Units) -> float:
        text, unit = child.get("value", ""), child.get("unit", "").strip()
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (value == 0 or _SMALLEST <= abs(value) <= _LARGEST):
            self.fault(f"{child.tag} has the value {text!r}, which is no usable number")
        elif unit not in units:
            known = ", ".join(filter(None, units)) or "none"
            self.fault(f"{child.tag} has {f'the unit {unit!r}' if unit else 'no unit'}; it takes {known}")
        else:
            return value * units[unit][0] + units[unit][1]
        return math.nan

    def get(self, tag: str, units: Units) -> float | None:
        self.unread.discard(tag)
        values = [self._value(child, units) for child in self.element.findall(tag)]
        if len(values) > 1:
            self.fault(f"{tag} is given {len(values)} times")
        return values[0] if values else None

    def need(self, tag: str, units: Units, positive: bool = True) -> float:
        if (value := self.get(tag, units)) is None:
            self.fault(f"{tag} is missing")
        elif value < 0 or (positive and value == 0):
            self.fault(f"{tag} must be {'above' if positive else 'at least'} 0")
        return value if value is not None and self.sound else math.nan

    def limits(self, stem: str, units: Units) -> tuple[float, float]:
        """The tightest of <stemMin>, <stemMax> and each <stem bound="...">."""
        low, high = self.get(stem + "Min", units), self.get(stem + "Max", units)
        lows, highs = [-math.inf if low is None else low], [math.inf if high is None else high]
        self.unread.discard(stem)
        for child in self.element.findall(stem):
            bound, value = child.get("bound"), self._value(child, units)
            if bound not in ("lower", "upper", "both"):
                self.fault(f"{stem} has the bound {bound!r}; it takes lower, upper, both")
            lows += [value] * (bound != "upper")
            highs += [value] * (bound != "lower")
        return max(lows), min(highs)

    def make(self, kind: type[R], /, **fields: Any) -> list[R]:
        """The record, or nothing if the item is faulty. An infinite limit is no limit."""
        try:
            finite = {key: None if value in (math.inf, -math.inf) else value for key, value in fields.items()}
            return [kind(**finite)] if self.sound else []
        except ValidationError as error:
            for fault in error.errors():
                cause = fault["msg"].removeprefix(f"Value error, {self.id}: ")
                self.fault(" ".join([*map(str, fault["loc"]), cause]))
            return []
