"""The keys under `grid` that only an unbalanced grid has."""

from acnet.case.grid import Grid
from acnet.case.phases import Conductors
from acnet.errors import InputError
from acnet.io.formats.conductors import from_sequences, rows_of
from acnet.io.formats.phase_tables import PhaseBranchRow, PhaseBusRow
from acnet.io.formats.tables import BranchRow, BusRow
from acnet.io.parsing.reader import Item, Reader, Values
from acnet.io.parsing.schema import Keys, schema
from acnet.io.parsing.text import squeeze

LIMITS = ("max_unbalance_percent", "max_neutral_a")
NEEDS = "needs an unbalanced grid: an OpenDSS file, or unbalanced: true under grid"


class ZeroSequence(Keys):
    r0_ohm: float
    """The zero sequence's resistance, beside one number for `r_ohm`, which is the positive sequence's."""
    x0_ohm: float
    """Likewise its reactance."""


def write_out_impedance(reader: Reader, source: Values, phases: int) -> None:
    """Replace a source's sequence impedances by its matrices."""
    for part in "rx":
        key, zero = f"{part}_ohm", source.pop(f"{part}0_ohm", None)
        if isinstance(positive := source.get(key), float):
            matrix = from_sequences(positive if zero is None else zero, positive)
            source[key] = rows_of(matrix[:phases, :phases])
        elif zero is not None:
            reader.fail(f"{source.at(f'{part}0_ohm')}: needs one number for {key} beside it")
        if min(zero or 0.0, positive if isinstance(positive, float) else 0.0) < 0 and part == "r":
            reader.fail(f"{source.at(key)}: a resistance cannot be negative")


def with_limits(reader: Reader, keys: Values, grid: Grid) -> Grid:
    """The limits that are given for the whole grid, at each bus and line that has none of its own."""
    given = {key: keys[key] for key in LIMITS if keys.get(key) is not None}
    for key, limit in given.items():
        if not grid.unbalanced or limit <= 0:
            reader.fail(f"{keys.at(key)}: {'must be greater than 0' if grid.unbalanced else NEEDS}")
            return grid
    if percent := given.get("max_unbalance_percent"):
        limit = {"max_unbalance_percent": percent}
        buses = (
            b if b.internal or b.max_unbalance_percent else b.model_copy(update=limit) for b in grid.buses
        )
        grid = grid.model_copy(update={"buses": tuple(buses)})
    if amperes := given.get("max_neutral_a"):

        def limited(own: Conductors | None) -> Conductors | None:
            unlimited = own and own.in_series and not own.max_neutral_a
            return own.model_copy(update={"max_neutral_a": amperes}) if own and unlimited else own

        branches = (b.model_copy(update={"conductors": limited(b.conductors)}) for b in grid.branches)
        grid = grid.model_copy(update={"branches": tuple(branches)})
    return grid


def refuse_phase_keys(reader: Reader, grid: Values, buses: list[Item], branches: list[Item]) -> None:
    """In a balanced grid, say what such keys need. A table's column is only noted as unused."""
    places = [grid.at("line_codes")] * ("line_codes" in grid)
    for items, balanced, unbalanced in ((buses, BusRow, PhaseBusRow), (branches, BranchRow, PhaseBranchRow)):
        own = schema(unbalanced).slots.keys() - schema(balanced).slots.keys()
        entries = (entry for item in items for entry in item if not entry.origin.tabular)
        places += [entry.at(key) for entry in entries for key in entry if squeeze(key) in own]
    if places:
        raise InputError(f"{places[0]}: {NEEDS}")
