"""A case's tables by column name, and the problems and notes found in them."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from acnet.case.record import Array, Record
from acnet.errors import listing

R = TypeVar("R", bound=Record)


class Remarks:
    def __init__(self) -> None:
        self.problems: list[str] = []
        self.notes: list[str] = []

    def note(self, text: str, items: Array | Sequence[object]) -> None:
        if len(items):
            self.notes.append(text.format(listing(list(items))))


class MatpowerTable:
    """A numeric field. Columns that it lacks beyond the first `least` are 0."""

    def __init__(self, name: str, value: Any, columns: dict[str, int], least: int, found: Remarks) -> None:
        self.name, self.columns, self.found = name, columns, found
        self.data = np.zeros((0, least))
        if value is None or (isinstance(value, np.ndarray) and not value.size):
            return
        if not isinstance(value, np.ndarray):
            found.problems.append(f"{name} is not a table of numbers")
        elif value.shape[1] < least:
            found.problems.append(f"{name} has {value.shape[1]} columns, but needs {least}")
        else:
            self.data = value.astype(float)

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, column: str) -> Array:
        number = self.columns[column]
        return self.data[:, number - 1] if number <= self.data.shape[1] else np.zeros(len(self))

    def rows(self, wanted: Array, columns: str) -> list[list[Any]]:
        """For each wanted row: its number from 1, then its values in these columns."""
        lists = [self[column][wanted].tolist() for column in columns.split()]
        return list(map(list, zip(numbers(wanted), *lists, strict=True)))

    def refuse(self, bad: Array, cause: str, column: str | None = None) -> None:
        """One problem for all bad rows. The cause may hold {} for their values in a column."""
        if bad.any():
            shown = listing(list(dict.fromkeys(f"{v:.15g}" for v in self[column][bad]))) if column else ""
            self.found.problems.append(f"{self.name} row {listing(numbers(bad))}: {cause.format(shown)}")

    def require(self, wanted: Array, finite: str, lower: str = "", upper: str = "") -> None:
        """Numbers in these columns. A lower limit may be -Inf and an upper one Inf."""
        for columns, allowed in ((finite, math.nan), (lower, -math.inf), (upper, math.inf)):
            for column in columns.split():
                bad = wanted & ~np.isfinite(self[column]) & (self[column] != allowed)
                self.refuse(bad, column + " is {}", column)

    def ordered(self, wanted: Array, lower: str, upper: str) -> None:
        for low, high in zip(lower.split(), upper.split(), strict=True):
            self.refuse(wanted & (self[low] > self[high]), f"{low} is above {high}")

    def make(self, kind: type[R], row: int, /, **fields: Any) -> list[R]:
        """The record, or nothing if it is not valid."""
        try:
            return [kind(**fields)]
        except ValidationError as error:
            for fault in error.errors():
                cause = " ".join([*map(str, fault["loc"][:1]), fault["msg"].removeprefix("Value error, ")])
                self.found.problems.append(f"{self.name} row {row}: {cause}")
            return []


def numbers(wanted: Array) -> list[int]:
    """The numbers, from 1, of the wanted rows."""
    return list((np.flatnonzero(wanted) + 1).tolist())


def limit(value: float) -> float | None:
    return None if math.isinf(value) else value
