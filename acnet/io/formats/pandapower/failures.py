"""Failure rates and repair times, from columns that the user has added to a network's tables."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from acnet.case.grid import Branch
from acnet.io.formats.pandapower.reading import Reading, row_of
from acnet.io.formats.tables import BranchRow
from acnet.io.parsing.schema import schema
from acnet.io.parsing.text import squeeze

_FIELDS = ("failure_rate_per_year", "repair_h")
_BRANCHES = ("line", "trafo", "trafo3w", "impedance", "switch")
_OTHERS = ("bus", "ext_grid", "gen", "sgen", "storage", "dcline")
_LIKELY = re.compile(r"fail|repair|mttr|mtbf|outage|faultrate")


def with_failure_data(reading: Reading, branches: Sequence[Branch]) -> tuple[Branch, ...]:
    """The columns are named as in a table of branches. Each winding has its transformer's figures."""
    data: dict[tuple[str, int], dict[str, float]] = defaultdict(dict)
    for element in (*_BRANCHES, *_OTHERS):
        frame = reading.net.get(element)
        columns = frame.columns if isinstance(frame, pd.DataFrame) else ()
        for column in (column for column in columns if _LIKELY.search(squeeze(str(column)))):
            _read_column(reading, element, column, data)
    if not data:
        return tuple(branches)
    return tuple(branch.model_copy(update=data.get(row_of(branch.id))) for branch in branches)


def _read_column(
    reading: Reading, element: str, column: str, data: dict[tuple[str, int], dict[str, float]]
) -> None:
    table, slot = reading.table(element), schema(BranchRow).slots.get(squeeze(column))
    filled = table.text(column) != ""
    if slot is None or slot.field not in _FIELDS:
        table.note(filled, f"{column} is not read. The columns that count are {' and '.join(_FIELDS)}.")
        return
    is_branch = table.text("et") == "b" if element == "switch" else np.full(len(table), element in _BRANCHES)
    table.note(filled & ~is_branch, f"{column} is not read, as only a branch has failure data.")
    table = table.take(filled & is_branch)
    values = table.number(column, np.nan)
    table.refuse((values < 0) | np.isinf(values), f"{column} must be finite, and not negative")
    rows = [data[element, index] for index in table.index.tolist()]
    table.refuse(np.array([slot.field in row for row in rows], dtype=bool), f"two columns give {slot.field}")
    for row, value in zip(rows, values.tolist(), strict=True):
        row[slot.field] = slot.unit(value)
