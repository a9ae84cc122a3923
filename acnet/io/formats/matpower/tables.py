"""MATPOWER's tables by the names of their columns, which count from 1, and the problems found in them."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from acnet.case.record import Array, Record
from acnet.errors import listing


def numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


BUS_TYPES = numbered("PQ PV REF NONE")
COST_MODELS = numbered("PW_LINEAR POLYNOMIAL")
BUS = numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN")
# The order is that of each index function's outputs, which is not always the order of the columns.
BRANCH = (
    numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | numbered("PF QF PT QT MU_SF MU_ST", 14)
    | numbered("ANGMIN ANGMAX", 12)
    | numbered("MU_ANGMIN MU_ANGMAX", 20)
)
GEN = (
    numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11)
)
COST = numbered("MODEL STARTUP SHUTDOWN NCOST COST")
DCLINE = numbered("F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1")

INDEX_FUNCTIONS = {
    "idx_bus": BUS_TYPES | BUS,
    "idx_brch": BRANCH,
    "idx_gen": GEN,
    "idx_cost": COST_MODELS | COST,
}


UNLIMITED = 1e20  # gas cases write 1e30 or 1e100 for no limit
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

    def refuse_repeats(self, column: str, what: str) -> None:
        unique, counts = np.unique(self[column], return_counts=True)
        self.refuse(np.isin(self[column], unique[counts > 1]), what + " {} is given more than once", column)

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
            self.found.problems += [f"{self.name} row {row}: {cause}" for cause in causes(error)]
            return []


def causes(error: ValidationError) -> list[str]:
    faults = ((fault["loc"][:1], fault["msg"].removeprefix("Value error, ")) for fault in error.errors())
    return [" ".join([*map(str, field), message]) for field, message in faults]


def numbers(wanted: Array) -> list[int]:
    """The numbers, from 1, of the wanted rows."""
    return list((np.flatnonzero(wanted) + 1).tolist())


def limit(value: float) -> float | None:
    return None if math.isinf(value) else value
