"""JSON Schema for the values of case.yaml: numbers, flags, ids and profiles as people write them.

The reader takes every value as text, but an editor gives it a YAML type first. So each kind of value allows
the types that its usual spellings get. Patterns must mean the same in Python and in JavaScript.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, get_args

from pydantic.fields import FieldInfo

from acnet.io.parsing.table import SUFFIXES

Json = dict[str, Any]

_MONEY = "[$€£¥]?"
_NUMBER = rf"[-+−(]?{_MONEY} ?-?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)? ?{_MONEY}\)?"
_FLAGS = ("true", "false", "yes", "no", "on", "off", "y", "n", "x", "1", "0")
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


def ref(name: str) -> Json:
    return {"$ref": f"#/definitions/{name}"}


def array(item: Json) -> Json:
    return {"type": "array", "items": item}


def either(*options: Json) -> Json:
    return {"anyOf": list(options)}


def keys_pattern(keys: Iterable[str]) -> str:
    """A pattern for exactly these keys, with the words that they share written once: max_p_(kw|mw)."""
    return f"^{_alternatives([key.split('_') for key in keys])}$"


def _alternatives(keys: Sequence[Sequence[str]]) -> str:
    rests = defaultdict(list)
    for first, *rest in keys:
        rests[first].append(rest)
    firsts = defaultdict(list)
    for first, tails in sorted(rests.items()):
        ending = f"_{_alternatives(longer)}" if (longer := list(filter(None, tails))) else ""
        firsts[f"({ending})?" if ending and not all(tails) else ending].append(first)
    return _group([_group(words) + ending for ending, words in firsts.items()])


def _group(options: Sequence[str]) -> str:
    return options[0] if len(options) == 1 else f"({'|'.join(options)})"


def _any_case(words: Iterable[str]) -> str:
    """JSON Schema has no flag that ignores capitals."""
    return _group([re.sub("[a-z]", lambda found: f"[{found[0]}{found[0].upper()}]", word) for word in words])


def _written(types: list[str], patterns: Sequence[str], expected: str) -> Json:
    """A value of one of these types, or text that fits a pattern."""
    return {
        "type": [*types, "string"],
        "pattern": f"^{_group(patterns)}$",
        "errorMessage": f"Needs {expected}.",
    }


def choice(options: Sequence[str]) -> Json:
    """An editor offers the options as they are listed, and allows them in any capitals."""
    listed = [int(option) if option.isdigit() else option for option in options]
    loose = _any_case(option.replace("_", "[-_ ]?") for option in options)
    return either({"enum": listed}, _written([], [loose], f"one of {', '.join(options)}"))


def bounds(field: FieldInfo) -> dict[str, float]:
    """The limits on the numbers in a field, also where they stand in a union or a list."""
    rules = [*field.metadata, *_rules(field.annotation)]
    return {word: getattr(rule, op) for rule in rules for op, word in _BOUNDS.items() if hasattr(rule, op)}


def _rules(annotation: Any) -> Iterator[Any]:
    for part in get_args(annotation):
        yield from part.metadata if isinstance(part, FieldInfo) else _rules(part)


def simple_values() -> dict[str, Json]:
    """By the form of a `Shape`. With _or_none, a value may also say that there is none."""
    none, percent = _any_case(("none", "null")), f"{_NUMBER}%"
    no_limit = [none, rf"[-+]?\.?{_any_case(('inf', 'infinity'))}"]
    suffixes = _any_case(suffix.lstrip(".") for suffix in SUFFIXES)
    listed = {"items": ref("number"), "minItems": 1, "minLength": 1}
    profile = "Needs a number, a list with one number a period, a profile's name, or a product of them."
    return {
        "number": _written(["number"], [_NUMBER], "a number; the unit belongs in the key"),
        "number_or_none": _written(
            ["number", "null"], [_NUMBER, *no_limit], "a number or null; the unit belongs in the key"
        ),
        "share": _written(["number"], [_NUMBER, percent], "a share, such as 0.1 or 10%"),
        "share_or_none": _written(
            ["number", "null"], [_NUMBER, percent, *no_limit], "a share, such as 0.1 or 10%"
        ),
        "whole": _written(["integer"], [_NUMBER], "a whole number"),
        "whole_or_none": _written(["integer", "null"], [_NUMBER, none], "a whole number or null"),
        "profile": {"type": ["number", "string", "array"], **listed, "errorMessage": profile},
        "profile_or_none": {"type": ["number", "string", "array", "null"], **listed, "errorMessage": profile},
        "flag": either(
            {"type": "boolean", "errorMessage": "Needs true or false."},
            _written(["integer"], [_any_case(_FLAGS)], "true or false") | {"minimum": 0, "maximum": 1},
        ),
        # 007 and true are text to the reader, but a number and a flag to YAML.
        "text": {"type": ["string", "number", "boolean", "null"], "errorMessage": "Needs text."},
        "id": {"type": ["string", "number"], "errorMessage": "Needs a name or a number."},
        "node": _written(["integer"], [r"\d+", _any_case(("a", "b", "c", "n", "ground"))], "a node"),
        "nodes": _written(["number", "array"], ["([abcnABCN]|[lL]?[0-9]|[-.,;/+ ])+"], "phases, such as abc")
        | {"items": ref("node")},
        "matrix": _written(["number", "array"], [_NUMBER, r".*\|.*"], "a number, or the rows of a matrix")
        | {"items": either(ref("number"), array(ref("number")))},
        "none": _written(["null"], [none], "null"),
        "table": _written([], [rf".*\.{suffixes}(#.*)?"], "a list of mappings or a table's file name"),
    }
