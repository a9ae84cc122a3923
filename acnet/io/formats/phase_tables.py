"""An unbalanced grid from its buses and branches, as tables or written out in a case file."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from acnet.case.devices import Device, Shunt
from acnet.case.grid import Branch, Bus, Grid
from acnet.case.phases import GROUND, NEUTRAL, PHASES, Conductors, Matrix, Node
from acnet.case.record import Array, Id, NonNegative, Positive
from acnet.errors import listing
from acnet.io.formats import conductors, tables
from acnet.io.formats.tables import BranchRow, BusRow
from acnet.io.formats.transformer_rows import TransformerKeys, transformer_fields
from acnet.io.parsing.phases import letters
from acnet.io.parsing.reader import Item, Reader, Values
from acnet.io.parsing.schema import Keys, schema
from acnet.io.parsing.text import squeeze
from acnet.io.parsing.values import Names, blank


class PhaseBusRow(BusRow):
    synonyms: ClassVar = BusRow.synonyms | dict.fromkeys(("phase", "phasing"), "phases")

    phases: tuple[Node, ...]
    """Its phases, with `n` if its neutral is not solidly grounded; by default those that its lines name, or
    `abc` at a source or if a line names none.
    """
    grounding_ohm: NonNegative
    """The resistance between its neutral `n` and the ground. Its loss is not the grid's."""
    grounded: bool
    """If not, its voltages are limited between phases and its devices are in delta; by default yes, unless
    only windings with no neutral feed it.
    """
    max_unbalance_percent: Positive | None
    """The limit on its negative-sequence voltage over its positive-sequence one, if it has three phases."""


class LineKeys(Keys):
    r_ohm_per_km: Matrix
    """The series resistance: a matrix with a row for each conductor, or the positive sequence's."""
    x_ohm_per_km: Matrix
    """Likewise the reactance."""
    c_nf_per_km: Matrix
    """Likewise the capacitance, which needs `frequency_hz`. A matrix is the nodal one."""
    b_us_per_km: Matrix
    """Likewise the susceptance, in place of the capacitance."""
    r0_ohm_per_km: float
    """The zero sequence's resistance, by default the positive sequence's."""
    x0_ohm_per_km: float
    """Likewise its reactance."""
    c0_nf_per_km: float
    """Likewise its capacitance."""
    b0_us_per_km: float
    """Likewise its susceptance."""
    max_i_ka: Positive | None
    """The limit on the current in each conductor."""
    max_neutral_a: Positive | None
    """The limit on the current in the neutral, or with no such conductor on the sum of the phases'."""


class LineCode(LineKeys):
    """The data that lines of one construction share."""

    synonyms: ClassVar = dict.fromkeys(("name", "code", "line_code"), "id")
    usual: ClassVar = {key: words for key, words in BranchRow.usual.items() if key in LineKeys.model_fields}

    id: Id
    """The name by which lines refer to it."""


class PhaseBranchRow(LineKeys, TransformerKeys, BranchRow):  # type: ignore[misc]
    synonyms: ClassVar = BranchRow.synonyms | dict.fromkeys(("phase", "phasing"), "phases")

    phases: tuple[Node, ...]
    """A line's conductors in the order of its matrices, with `n` for a neutral; by default the phases that
    both buses have, and `n` if either has it. For a one-phase transformer, the one or two that feed it.
    """
    line_code: Id
    """The line code that gives the keys which it does not give itself."""
    r_ohm: Matrix  # type: ignore[assignment]
    """The resistance of its whole length."""
    x_ohm: Matrix  # type: ignore[assignment]
    """Likewise the reactance."""
    c_nf: Matrix  # type: ignore[assignment]
    """Likewise the capacitance."""
    b_us: Matrix  # type: ignore[assignment]
    """Likewise the susceptance."""
    r0_ohm: float
    """The zero sequence's resistance of its whole length."""
    x0_ohm: float
    """Likewise its reactance."""


_QUANTITIES = {"r": "ohm", "x": "ohm", "c": "nf", "b": "us"}
_OF_LINES = {*LineKeys.model_fields, *PhaseBranchRow.__annotations__} - {
    "phases",
    "max_i_ka",
    "max_neutral_a",
}
_INSTEAD = {
    "r_pu x_pu b_pu": "give a line's data in ohms, and a transformer's as sn_mva and vk_percent",
    "ratio": "give from_kv and to_kv, or tap_position and tap_step_percent",
    "shift_degree": "give a vector_group",
    "min_angle_degree max_angle_degree": "leave it out",
}


def unbalanced_grid(
    reader: Reader,
    buses: Iterable[Item],
    branches: Iterable[Item],
    codes: Iterable[Item],
    base_mva: float,
    sources: Iterable[object],
) -> tuple[Grid, list[Device]]:
    """As `grid_from_rows`. `sources` are the buses that are sources without saying so themselves."""
    with_codes = _with_codes(reader, branches, list(codes))
    bus_rows, rows = tables.read_rows(reader, buses, with_codes, schema(PhaseBusRow), schema(PhaseBranchRow))
    roots = {row["id"] for row in bus_rows if row.get("is_source") and "id" in row}
    roots.update(map(reader.names.get("bus", Names("bus", ())).get, sources))
    named = _named_phases(rows)
    made = [(row, bus) for row in bus_rows if (bus := _bus(reader, row, named, roots))]
    by_id = {bus.id: bus for _, bus in made}
    lines = tuple(filter(None, (_branch(reader, row, by_id, base_mva) for row in rows)))
    if not reader.problems:
        _refuse_loose_nodes(reader, made, lines, roots)
    if uncoupled := [row["id"] for row in rows if "id" in row and _is_uncoupled(row, by_id)]:
        reader.notes.append(
            f"The phases of branch {listing(uncoupled)} are not coupled, as neither a matrix nor r0_ohm and "
            "x0_ohm are given. On real lines, unequal loads drop the voltage more."
        )
    if grounded := [bus.id for row, bus in made if row.get("grounding_ohm")]:
        reader.notes.append(
            f"The loss in the grounding of bus {listing(grounded)} is not part of the grid's, as in OpenDSS. "
            "It is in the table shunt, and in what the sources supply."
        )
    three_wire = conductors.without_neutral(list(by_id.values()), lines, roots)
    grid = Grid(
        base_mva=base_mva,
        buses=tuple(bus.replace(grounded=row.get("grounded", bus.id not in three_wire)) for row, bus in made),
        branches=lines,
        sources=tuple(filter(None, (tables.source_of(reader, row) for row, _ in made))),
    )
    return grid, [device for row, bus in made for device in (*tables.devices_of(row), *_grounding(row, bus))]


def _with_codes(reader: Reader, branches: Iterable[Item], codes: list[Item]) -> Iterator[Item]:
    """Each branch, with the keys of its line code before its own."""
    keys, slots = schema(LineCode), schema(PhaseBranchRow).slots
    rows = [reader.values(keys, item) for item in codes]
    tables.unique(reader, "line code", rows)
    known = {row["id"]: row for row in rows if "id" in row or reader.complete(row, ["id"])}
    names = Names("line code", known)
    for item in branches:
        given = [
            (e, key) for e in item for key in e if (s := slots.get(squeeze(key))) and s.field == "line_code"
        ]
        if not (given := [(entry, key) for entry, key in given if not blank(entry[key])]):
            yield item
            continue
        entry, key = given[-1]
        with reader.at(entry.at(key)):
            if (code := known[names.find(entry[key])]).sound:
                found = filter(None, (code.source(field) for field in code if field != "id"))
                yield (*(own.only([name]) for own, name in found), *item)


def _is_transformer(row: Values) -> bool:
    return row.get("kind") == "transformer" or not row.keys().isdisjoint(TransformerKeys.model_fields)


def _is_uncoupled(row: Values, buses: dict[Id, Bus]) -> bool:
    """Whether a line of several phases has only the positive sequence, and no neutral conductor."""
    ends = [buses[row[key]] for key in ("from_bus", "to_bus") if row.get(key) in buses]
    wires = row.get("phases") or min((bus.nodes for bus in ends), key=len, default=())
    single = any(isinstance(row.get(key), float) and row[key] for key in ("x_ohm", "x_ohm_per_km"))
    plain = single and row.get("kind", "line") == "line" and not any(key[1] == "0" for key in row)
    return plain and len(wires) > 1 and NEUTRAL not in wires


def _named_phases(rows: Sequence[Values]) -> dict[Id, set[int]]:
    """By bus, the conductors that its branches name. A line that names none may have all three phases."""
    named, open_ended = defaultdict[Id, set[int]](set), set()
    for row in (row for row in rows if {"from_bus", "to_bus"} <= row.keys()):
        ends, own = (row["from_bus"], row["to_bus"]), row.get("phases", ())
        split = row.get("vector_group", "").casefold() == "split"
        for bus, nodes in zip(ends, (own, (1, 2) if split else own), strict=True):
            named[bus].update(nodes)
            if not nodes:
                open_ended.add(bus)
    return {bus: nodes | {*PHASES} if bus in open_ended else nodes for bus, nodes in named.items()}


def _bus(reader: Reader, row: Values, named: dict[Id, set[int]], roots: set[Id | None]) -> Bus | None:
    if not (reader.complete(row, ["id", "vn_kv"]) and (bus := tables.bus_of(reader, row))):
        return None
    implied = {*PHASES} if bus.id in roots else named.get(bus.id, {*PHASES}) & {*PHASES, NEUTRAL}
    nodes = sorted(row.get("phases") or implied)
    if not {*nodes} <= {*PHASES, NEUTRAL} or not {*nodes} & {*PHASES}:
        reader.fail(f"{row.at('phases')}: a bus has one or more of the phases a, b and c, and may have n")
        return None
    ohms = row.get("grounding_ohm")
    if ohms is not None and (ohms < 0 or NEUTRAL not in nodes or (ohms and bus.id in roots)):
        reader.fail(f"{row.at('grounding_ohm')}: needs 0 or more, at a bus that has an n and is no source")
        return None
    if ohms == 0 or bus.id in roots:  # a source holds its voltages against the ground
        nodes = [node for node in nodes if node != NEUTRAL]
    own = {"nodes": tuple(nodes), "neutral": NEUTRAL if NEUTRAL in nodes else None}
    return reader.make(
        Bus, vars(bus) | own | {"max_unbalance_percent": row.get("max_unbalance_percent")}, row
    )


def _grounding(row: Values, bus: Bus) -> Iterator[Shunt]:
    if ohms := row.get("grounding_ohm"):
        p_mw = row["vn_kv"] ** 2 / 3 / ohms
        yield Shunt(name=f"grounding {bus.id}", bus=bus.id, phases=(NEUTRAL,), neutral=GROUND, p_mw=p_mw)


def _refuse_loose_nodes(
    reader: Reader, buses: Sequence[tuple[Values, Bus]], branches: Sequence[Branch], roots: set[Id | None]
) -> None:
    reached = defaultdict[Id, set[int]](set)
    for branch in branches:
        assert branch.conductors
        reached[branch.from_bus].update(branch.conductors.from_nodes)
        reached[branch.to_bus].update(branch.conductors.to_nodes)
    for row, bus in buses:
        loose = tuple(node for node in bus.nodes if node not in reached.get(bus.id, bus.nodes))
        if loose and bus.id not in roots:
            reader.fail(f"{row.at('phases')}: no branch reaches {letters(loose)} at bus {bus.id}")


def _branch(reader: Reader, row: Values, buses: dict[Id, Bus], base_mva: float) -> Branch | None:
    wound = _is_transformer(row)
    if not tables.is_whole(reader, row, ["sn_mva", "vk_percent"] * wound, buses):
        return None
    start, end = buses[row["from_bus"]], buses[row["to_bus"]]
    try:
        _refuse_foreign_keys(row, wound)
        own = transformer_fields(row, start, end, base_mva) if wound else _line(row, start, end, base_mva)
        fields = tables.common_fields(row, "transformer" if wound else "line") | own | {"max_s_mva": None}
    except ValueError as error:
        reader.fail(f"{row.at()}: branch {row['id']}: {error}")
        return None
    if (most := row.get("max_neutral_a")) is not None:
        limited = vars(fields["conductors"]) | {"max_neutral_a": most}
        if not (own_conductors := reader.make(Conductors, limited, row)):
            return None
        fields["conductors"] = own_conductors
    return reader.make(Branch, fields, row)


def _refuse_foreign_keys(row: Values, wound: bool) -> None:
    for keys, advice in _INSTEAD.items():
        if key := next((key for key in keys.split() if row.get(key) is not None), None):
            raise ValueError(f"{key} has no meaning in an unbalanced grid; {advice}")
    if wound and row.get("kind", "transformer") != "transformer":
        raise ValueError(f"it has the keys of a transformer, but its kind is {row['kind']}")
    if wound and (foreign := row.keys() & _OF_LINES):
        raise ValueError(f"{min(foreign)} is for a line; a transformer has sn_mva and vk_percent")
    if not wound and row.get("max_s_mva") is not None:
        raise ValueError("a line's limit is on the current in each conductor; give max_i_a")
    if len(set(row.get("phases", ()))) < len(row.get("phases", ())):
        raise ValueError("phases names a conductor twice")


def _line(row: Values, start: Bus, end: Bus, base_mva: float) -> dict[str, Any]:
    if start.vn_kv != end.vn_kv:
        raise ValueError(
            f"it joins {start.vn_kv:g} kV to {end.vn_kv:g} kV, so it needs sn_mva and vk_percent"
        )
    shared = [phase for phase in start.phases if phase in end.phases]
    wires = row.get("phases") or (*shared, *[NEUTRAL] * bool(start.neutral or end.neutral))
    for bus in (start, end):
        if lacking := tuple(wire for wire in wires if wire not in (*bus.phases, NEUTRAL)):
            raise ValueError(f"bus {bus.id} has no phase {letters(lacking)}, but {letters(bus.phases)}")
    if not shared:
        raise ValueError(
            f"its buses share no phase: they have {letters(start.phases)} and {letters(end.phases)}"
        )
    r, x, c, b = (_matrix(row, quantity, wires) for quantity in _QUANTITIES)
    if (r is None or x is None) and row.get("kind") != "switch":
        raise ValueError("it needs a line_code, or r_ohm and x_ohm, which may be per km")
    if c is not None and (b is not None or row.get("frequency_hz", 0) <= 0):
        raise ValueError("a capacitance needs frequency_hz, and no susceptance beside it")
    if c is not None:
        b = 2 * math.pi * row["frequency_hz"] * c / 1e3
    r, x, b = (np.zeros((len(wires),) * 2) if part is None else part for part in (r, x, b))
    if np.linalg.eigvalsh(r)[0] < -1e-9 * np.abs(r).max():
        raise ValueError("its resistance is negative, or smaller than that between its conductors")
    ends = ([wire if wire in bus.nodes else GROUND for wire in wires] for bus in (start, end))
    limit = tables.current_limits(row, (start.vn_kv, end.vn_kv), base_mva)
    return {"conductors": conductors.line(next(ends), next(ends), r + 1j * x, 1e-6j * b), **limit}


def _matrix(row: Values, quantity: str, wires: tuple[int, ...]) -> Array | None:
    """Of the whole line, from a matrix or from the sequences. None if the row gives neither."""
    unit = _QUANTITIES[quantity]
    key, value = _whole_length(row, f"{quantity}_{unit}")
    zero_key, zero = _whole_length(row, f"{quantity}0_{unit}")
    if zero is not None and (value is None or value.ndim or NEUTRAL in wires):
        raise ValueError(f"{zero_key} needs one number for {key}, and a line with no neutral conductor")
    if value is None:
        return None
    if zero is not None:
        return conductors.from_sequences(float(zero), float(value))[: len(wires), : len(wires)]
    if not value.ndim:
        return value * np.eye(len(wires))
    if len(value) != len(wires):
        raise ValueError(f"{key} has {len(value)} rows, but the line has the conductors {letters(wires)}")
    if not np.allclose(value, value.T, rtol=1e-6, atol=0):
        raise ValueError(f"{key} is not symmetric")
    return value


def _whole_length(row: Values, whole: str) -> tuple[str, Array | None]:
    """The key that gives a quantity, and its value for the whole line."""
    per_km = f"{whole}_per_km"
    if per_km not in row:
        return whole, np.array(row[whole]) if whole in row else None
    if whole in row:
        raise ValueError(f"give {whole} or {per_km}, not both")
    if row.get("length_km", 0) <= 0:
        raise ValueError(f"{per_km} needs a length_km above 0")
    return per_km, np.array(row[per_km]) * row["length_km"]
