"""The values that a sweep gives a parameter: `0,6,12`, `0:24:6`, or a Python sequence."""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from typing import Any

MOST_POINTS = 10_000

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?"
_RANGE = re.compile(rf"{_NUMBER}(?:\s*:\s*{_NUMBER})+", re.ASCII)


def values_of(given: Any) -> list[Any]:
    """Each value as `--set` takes it. Raises ValueError with the cause."""
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, str):
        return [value for part in _parts(given) for value in _expanded(part.strip())]
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        return [given]
    if not (values := [value.tolist() if hasattr(value, "tolist") else value for value in given]):
        raise ValueError("has no values")
    return values


def as_data(value: Any) -> Any:
    """For a result: a number, flag or list that was typed as text is shown as what it is."""
    if not isinstance(value, str):
        return value
    try:
        return json.loads(value, parse_constant=str)
    except ValueError:
        return float(value) if re.fullmatch(_NUMBER, value) else value


def _parts(text: str) -> Iterator[str]:
    """Split at the commas outside brackets."""
    depth = start = 0
    for place, letter in enumerate(text):
        depth += (letter in "[{") - (letter in "]}")
        if letter == "," and depth <= 0:
            yield text[start:place]
            start = place + 1
    yield text[start:]


def _expanded(part: str) -> list[str]:
    if not part:
        raise ValueError("has an empty value")
    if not _RANGE.fullmatch(part):
        return [part]
    if part.count(":") != 2:
        raise ValueError(f"write the range {part} as START:STOP:STEP, such as 0:24:6")
    start, stop, step = map(Decimal, part.split(":"))  # in binary, 0.9:1.1:0.1 would miss its end
    if not step or (stop - start) / step < 0:
        raise ValueError(f"a step of {step} does not lead from {start} to {stop}")
    if (count := math.floor((stop - start) / step) + 1) > MOST_POINTS:
        raise ValueError(f"{part} has {count:,} values, and a sweep takes at most {MOST_POINTS:,}")
    return [f"{(start + k * step).normalize():f}" for k in range(count)]
