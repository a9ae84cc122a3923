"""YAML as entries, lists and text. The field that takes a value decides its type, so `no` can be a name."""

from collections.abc import Iterator
from typing import Any

import yaml

from acnet.errors import InputError
from acnet.io.parsing.limits import MAX_NESTING, MAX_YAML_VALUES
from acnet.io.parsing.values import Entry, Origin

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")}


def parse(text: str, origin: Origin) -> tuple[Any, list[str]]:
    """The document, and the keys that it repeats. Raises InputError if it is not YAML."""
    try:
        builder = _Builder(yaml.parse(text, _LOADER), origin)
        return builder.document(), builder.problems
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax(error, text, origin)) from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{origin.name}: is not valid YAML: {str(error).splitlines()[0]}") from None


def _syntax(error: yaml.MarkedYAMLError, text: str, origin: Origin) -> str:
    line = error.problem_mark.line if error.problem_mark else 0
    written = "".join(text.split("\n")[line : line + 1])
    cause = str(error.problem)
    if "\t" in written[: len(written) - len(written.lstrip())]:
        cause = "it is indented with a tab; use spaces"
    elif error.context and error.context_mark and error.context_mark.line != line:
        cause += f", {error.context} that begins in line {error.context_mark.line + 1}"
    elif "mapping values" in cause:
        cause += "; check the indentation, and put quotes round text that holds a colon"
    return f"{origin.at(line + 1)}: is not valid YAML: {cause}"


class _Builder:
    def __init__(self, events: Iterator[Any], origin: Origin) -> None:
        self.events, self.origin = events, origin
        self.problems: list[str] = []
        self.anchors: dict[str, tuple[Any, int, int]] = {}  # each with its count of values and its height
        self.count = 0
        self.deepest = 0

    def document(self) -> Any:
        found = None
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent) and (value := self.value(next(self.events), 0)):
                if found is not None:
                    raise self.refusal(event, "begins a second document, but a file holds one case")
                found = value
        return found

    def refusal(self, event: Any, cause: str) -> InputError:
        return InputError(f"{self.origin.at(event.start_mark.line + 1)}: {cause}")

    def grow(self, event: Any, count: int, depth: int) -> None:
        self.count += count
        self.deepest = max(self.deepest, depth)
        if self.count > MAX_YAML_VALUES:
            raise self.refusal(
                event, f"has more than {MAX_YAML_VALUES:,} values with its aliases written out"
            )
        if depth > MAX_NESTING:
            raise self.refusal(event, f"is nested more than {MAX_NESTING} levels deep")

    def value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.refusal(event, f"*{event.anchor} names no anchor that ends before it")
            value, count, height = self.anchors[str(event.anchor)]
            self.grow(event, count, depth + height)
            return value
        if event.tag not in (None, "!") and event.tag not in _PLAIN_TAGS:
            raise self.refusal(event, f"the tag {event.tag} is not allowed")
        before, outer, self.deepest = self.count, self.deepest, depth
        self.grow(event, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            value = (
                None
                if not event.style and event.value in ("null", "Null", "NULL", "~")
                else event.value.strip()
            )
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.value(inner, depth + 1) for inner in self.until(yaml.SequenceEndEvent)]
        else:
            value = self.mapping(event, depth)
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - before, self.deepest - depth
        self.deepest = max(self.deepest, outer)
        return value

    def until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self.events), end):
            yield event

    def mapping(self, start: Any, depth: int) -> Entry:
        entry = Entry({}, self.origin, start.start_mark.line + 1)
        entry.lines = lines = dict[str, object]()
        merged: list[Any] = []
        for event in self.until(yaml.MappingEndEvent):
            key, value = self.value(event, depth + 1), self.value(next(self.events), depth + 1)
            if not isinstance(key, str):
                raise self.refusal(event, "a key must be a word")
            if key == "<<":
                merged += value if isinstance(value, list) else [value]
            elif key in entry:
                self.problems += self.refusal(
                    event, f"{key} is given twice; it is also in line {lines[key]}"
                ).problems
            else:
                entry[key], lines[key] = value, event.start_mark.line + 1
        for other in merged:
            if not isinstance(other, Entry):
                raise self.refusal(start, "<< needs a mapping")
            for key in (key for key in other if key not in entry):
                entry[key], lines[key] = other[key], (other.lines or {}).get(key)
        return entry
