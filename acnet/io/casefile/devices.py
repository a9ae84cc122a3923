"""The devices section. Each kind's keys come from its class, so a new kind needs no code here."""

from collections import Counter
from collections.abc import Iterator

from acnet.case.case import Case, check_case_size
from acnet.case.devices import KINDS, Device, ExternalGrid, Market
from acnet.case.legs import DEVICE_FIELDS, device_problems
from acnet.case.record import Id
from acnet.errors import choices
from acnet.io.casefile.edits import refuse_site
from acnet.io.casefile.shorthands import keys_of, write_out
from acnet.io.formats.tables import unique
from acnet.io.parsing.reader import Item, Reader, Values
from acnet.io.parsing.text import snake, squeeze


def read_devices(reader: Reader, top: Values, case: Case) -> Case:
    section = top.section(reader, "devices")
    items: list[tuple[type[Device], Item]] = []
    for key in section or ():
        assert section is not None
        if (kind := kind_named(key)) is None:
            reader.fail(f"{section.at(key)}: there is no such kind of device{choices(key, KINDS)}")
        elif section[key] not in (None, ""):
            items += [(kind, item) for item in reader.items(section, key, keys_of(kind))]
    check_case_size(case, case.periods, len(items))
    if not case.unbalanced:
        items = [(kind, _without_phases(reader, item)) for kind, item in items]
    rows = [(kind, reader.values(keys_of(kind), item)) for kind, item in items]
    taken = {device.name for device in case.devices}
    _name(rows, taken)
    unique(reader, "the name", (row for _, row in rows), "name")
    buses = [bus.id for bus in case.grid.buses[:1]] if case.grid else []
    made = [_device(reader, kind, row, "grid" not in top, buses) for kind, row in rows]
    by_id = {bus.id: bus for bus in case.grid.buses} if case.grid and case.unbalanced else {}
    for (_, row), device in zip(rows, made, strict=True):
        if device and by_id:
            reader.fail(*(f"{row.at('phases')}: {problem}" for problem in device_problems(device, by_id)))
        if row["name"] in taken:
            reader.fail(
                f"{row.at('name')}: the network has a device named {row['name']}; change that one under set"
            )
    return case.model_copy(update={"devices": (*case.devices, *filter(None, made))})


def _without_phases(reader: Reader, item: Item) -> Item:
    """A balanced case does not use a table's columns on phases. Written as keys, they are refused."""
    row = item[-1]
    unused = [key for key in row if row.origin.tabular and snake(key) in DEVICE_FIELDS]
    for key in unused:
        if (note := f"{row.origin.name}: the column {key} is not used.") not in reader.notes:
            reader.notes.append(note)
    return (*item[:-1], row.only(key for key in row if key not in unused)) if unused else item


def kind_spellings(name: str) -> tuple[str, ...]:
    """A kind's name in the singular and the plural."""
    return name, name + "s", name[:-1] + "ies"


def kind_named(word: str) -> type[Device] | None:
    spelled = {squeeze(form): kind for name, kind in KINDS.items() for form in kind_spellings(name)}
    return spelled.get(squeeze(word))


def with_markets(case: Case) -> Case:
    """A market at a source takes the place of the unpriced external grid there, which would undercut it."""
    markets = {market.bus: market for market in case.of(Market)}
    gone = {grid.name: grid for grid in case.of(ExternalGrid) if grid.bus in markets and not grid.priced}
    notes = [
        f"Market {markets[grid.bus].name} takes the place of {name}, whose power limits no longer apply."
        for name, grid in gone.items()
        if {grid.min_p_mw, grid.max_p_mw, grid.min_q_mvar, grid.max_q_mvar} != {None}
    ]
    devices = tuple(device for device in case.devices if device.name not in gone)
    return case.model_copy(update={"devices": devices, "notes": (*case.notes, *notes)})


def _name(rows: list[tuple[type[Device], Values]], taken: set[str]) -> None:
    """Call a device with no name after its kind and its place, as in 'load 7'."""
    used = taken | {row["name"] for _, row in rows if row.get("name")}
    counts: Counter[str] = Counter()
    for kind, row in rows:
        if not row.get("name"):
            place = next(
                (row[key] for key in ("bus", "heat_node", "gas_node", "load") if row.get(key) is not None), ""
            )
            stem = f"{kind.kind} {place}".strip()
            row["name"] = next(name for name in _numbered(stem, counts) if name not in used)
            used.add(row["name"])


def _numbered(stem: str, counts: Counter[str]) -> Iterator[str]:
    while True:
        counts[stem] += 1
        yield stem if counts[stem] == 1 else f"{stem} ({counts[stem]})"


def _device(
    reader: Reader, kind: type[Device], row: Values, one_bus: bool, first_bus: list[Id]
) -> Device | None:
    if one_bus and "bus" in row.schema.required and not row.source("bus"):
        row["bus"] = 1
    refuse_site(reader, row)
    if row.get("candidate") and not row.source("bus") and first_bus:
        row["bus"] = next(iter(row["candidate"].buses or first_bus))
    if not reader.complete(row, row.schema.required):
        return None
    return reader.make(kind, row, row) if write_out(reader, kind, row) else None
