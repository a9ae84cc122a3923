"""What the words in a plan stand for: an element of the case, and one of its columns in some unit."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

from acnet.case.case import Case
from acnet.case.devices import KINDS
from acnet.case.gas import GasArc, GasNode
from acnet.case.plan import ACTIVE, CLOSED, OPEN
from acnet.case.record import Id
from acnet.errors import choices, hint, listing
from acnet.io.branch_names import BranchNames
from acnet.io.parsing import units
from acnet.io.parsing.text import shown, snake, squeeze
from acnet.io.parsing.values import Names, Numbers, flag, label
from acnet.verify.columns import NETWORK_COLUMNS, DeviceColumns

# "switch" is no table of a Plan: a grid's real switches set the state of their branches.
_NETWORK = NETWORK_COLUMNS | {"switch": (("closed",), ())}
# Results that a plan keeps, to be compared with the truth.
_CLAIMS = ("price_per_mwh", "price_per_m3", "p_to_mw")
BARE = ""  # the quantity under a heading that names only a device
_MOST_SEARCHES = 100  # for the nearest names, as each takes a pass over all
_SYNONYMS = {
    "p_mw": ("power_mw", "output_mw"),
    "e_mwh": ("energy_mwh", "level_mwh", "soc_mwh"),
    "on": ("status", "state", "committed"),
    "closed": ("status", "state", "in_service"),
    "state": ("status",),
    "tap_position": ("tap_pos", "tap"),
}
_WORDS = {
    "closed": {"closed": 1, "close": 1, "open": 0, "opened": 0},
    "state": {"closed": CLOSED, "open": OPEN, "bypass": OPEN, "bypassed": OPEN, "active": ACTIVE},
}
_BREAK = re.compile(r"[\s._:|/(\[-]+")


class Column(NamedTuple):
    name: str
    unit: units.UnitOfMeasure = units.SAME
    read: bool = True  # if not, it is a result, which the check works out for itself
    inverted: bool = False

    def value(self, cell: object, numbers: Numbers) -> float:
        if self.name not in ("on", "closed", "state"):
            return self.unit(numbers.finite(cell))
        if (word := str(cell).casefold()) in (words := _WORDS.get(self.name, {})):
            return words[word]
        try:
            number = numbers.finite(cell)  # a state of 0.5 is for the check to report
        except ValueError:
            if self.name == "state" and not self.unit.name:
                raise ValueError(f"{shown(cell)} is not a state; write closed, open or active") from None
            number = float(flag(cell))
        return 1 - number if self.inverted else number


class BusNode(NamedTuple):
    bus: Id
    phase: str
    name: None = None


class HeatNode(NamedTuple):
    name: None = None


class Target(NamedTuple):
    table: str
    key: Id
    column: Column


@cache
def _tables(kinds: tuple[str, ...]) -> dict[str, str]:
    forms = {name: [name, name + "s", name + "es", name[:-1] + "ies"] for name in (*kinds, *_NETWORK)}
    forms["branch"] += ["line", "lines"]
    return {squeeze(form): name for name in forms for form in forms[name]}


def table_named(word: object) -> str | None:
    """The table that a word names, in the singular or the plural."""
    return _tables(tuple(KINDS)).get(squeeze(str(word)))  # a user may add a kind at any time


class Vocabulary:
    """The elements of a case by table, and the columns of each table."""

    def __init__(self, case: Case) -> None:
        self.devices = DeviceColumns(case)
        self._density = case.gas.density_kg_per_m3 if case.gas else 1.0
        self.members: dict[str, dict[Id, Any]] = defaultdict(dict)
        for table, key, member in _members(case):
            self.members[table][key] = member
        self.members = dict(self.members)
        self._ids = {table: Names(table, members) for table, members in self.members.items()}
        self._branches = BranchNames(case.grid.branches if case.grid else ())
        self.columns = cache(self._columns)
        self.elements = cache(self._elements)
        self.target = cache(self._target)
        self.no_element = cache(self._no_element)
        self.is_column = cache(self._is_column)
        self.bare: dict[str, None] = {}  # the names that stood for a quantity too

    def _columns(self, table: str) -> dict[str, Column]:
        """By every spelling, squeezed."""
        read, results = _NETWORK.get(table) or self.devices.names(self.members[table].values())
        spelled = [(name, name) for name in (*read, *results)]
        spelled += [(word, name) for name in read for word in _SYNONYMS.get(name, ())]
        columns: dict[str, Column] = {}
        members = self.members.get(table, {}).values()
        of_gas = any(isinstance(one, GasArc | GasNode) or hasattr(one, "gas_node") for one in members)
        for word, name in spelled:
            for spelling, unit in units.spellings(word, of_gas).items():
                column = Column(name, unit.at_density(self._density), name in read or name in _CLAIMS)
                columns.setdefault(squeeze(spelling), column)
        if "closed" in read:
            columns["open"] = Column("closed", inverted=True)
        if table == "valve":
            yes_no = units.UnitOfMeasure("flag")
            columns |= {"open": Column("state", yes_no), "closed": Column("state", yes_no, inverted=True)}
        # 'G1 (kW)' says enough where a device delivers only one thing.
        if len(main := [name for name in ("p_mw", "heat_mw") if name in read]) == 1:
            columns |= {unit.name: Column(main[0], unit) for unit in units.spellings(main[0]).values()}
        delivered = {"load": "p_mw", "hydro": "p_mw", "heat_load": "heat_mw"}.get(table, "".join(main[:1]))
        if delivered:
            columns[BARE] = columns[squeeze(delivered)]
        return columns

    def set_points(self, table: str) -> list[str]:
        names = list(dict.fromkeys(column.name for column in self.columns(table).values() if column.read))
        return [name for name in names if name not in _CLAIMS] or names

    @cached_property
    def _by_name(self) -> dict[str, tuple[Names, dict[Any, list[Id]]]]:
        """Buses, branches and the like have an id, and may have a name too."""
        found = {}
        for table in self.members.keys() - KINDS.keys():
            keys = defaultdict(list)
            for key, member in self.members[table].items():
                if member.name:
                    keys[member.name].append(key)
            found[table] = Names(table, keys), dict(keys)
        return found

    @cached_property
    def _nodes(self) -> dict[tuple[Id, str], Id]:
        return {(node.bus, node.phase): key for key, node in self.members.get("node", {}).items()}

    def node(self, bus: str, phase: object) -> str:
        """The id of a bus's node, from its letter or its number. Raises ValueError."""
        key, word = self._ids["bus"].find(bus), str(label(phase)).casefold()
        found = self._nodes.get((key, word), f"{key}.{word}")
        if found not in self.members["node"]:
            raise ValueError(f"bus {key} has no phase {shown(phase)}")
        return str(found)

    def _within(self, table: str | None, word: str) -> list[tuple[str, Id]]:
        if table == "switch" and table not in self.members:
            table = "branch"
        if table is None or table not in self.members:
            return []
        if (key := self._ids[table].get(word)) is not None:
            return [(table, key)]
        names, keys = self._by_name.get(table, (Names(table, ()), {}))
        return [(table, key) for key in keys.get(names.get(word), ())]

    def _elements(self, word: str, table: str | None = None) -> list[tuple[str, Id]]:
        """All that a word can name: an id or a name, alone or after its kind, as in 'branch 7'."""
        found = [one for t in ([table] if table else self.members) for one in self._within(t, word)]
        for gap in () if found else _BREAK.finditer(word, 0, 40):
            if (kind := table_named(word[: gap.start()])) and table in (None, kind):
                found += self._within(kind, word[gap.end() :])
        if not found and "." in word:  # as OpenDSS writes it
            tables = [table] if table else self.members
            found = [one for t in tables for one in self._within(t, word.replace(".", ":", 1))]
        if not found and table in (None, "branch") and ("-" in word or "(" in word):
            return [("branch", key) for key in self._branches.get(word)]
        return found

    def _fits(self, word: str, quantity: str, table: str | None) -> list[Target]:
        spelled = squeeze(quantity)
        fits = [
            Target(t, key, c) for t, key in self.elements(word, table) if (c := self.columns(t).get(spelled))
        ]
        fits = [fit for fit in fits if fit.column.read] or fits
        # A coupler is both a switch and a branch, under one name.
        couplers = [self.members["branch"][fit.key].switches for fit in fits if fit.table == "branch"]
        twins = {switches[0].id for switches in couplers if len(switches) == 1}
        return [fit for fit in fits if not (fit.table == "switch" and fit.key in twins)]

    def _target(self, word: str, quantity: str, table: str | None) -> Target | str:
        """What an element's name and a quantity stand for, or else the cause."""
        if fits := self._fits(word, quantity, table):
            return _only(fits, word)
        if not (elements := self.elements(word, table)):
            return self.no_element(word, table)
        if near := self._with_class(word, table, quantity):
            return f"{elements[0][0]} {elements[0][1]} has no set point {shown(quantity)}{near}"
        return self._no_column(elements[0][0], quantity)

    def heading(self, heading: str, table: str | None) -> Target | str:
        """What a heading such as G1.p_mw, 'G1 P (kW)' or p_mw_G1 stands for, or else the cause."""
        if fits := self._fits(heading, BARE, table):
            self.bare[heading] = None
            return _only(fits, heading)
        cuts = [(heading[: gap.start()], heading[gap.end() :]) for gap in _BREAK.finditer(heading, 1, 200)]
        cuts = cuts[::-1] + [(after.rstrip(")]"), before) for before, after in cuts]
        for word, quantity in cuts:
            if fits := self._fits(word, quantity, table):
                return _only(fits, word)
        if elements := self.elements(heading, table):
            return f"names no quantity; write {heading}.{self.set_points(elements[0][0])[0]}"
        for word, quantity in cuts:
            if self.elements(word, table):
                return self.target(word, quantity, table)
        known = (word for word, quantity in reversed(cuts[: len(cuts) // 2]) if self.is_column(quantity))
        return self.no_element(next(known, heading.rpartition(".")[0] or heading), table)

    def sorted(self, keys: Sequence[str]) -> tuple[str | None, str | None, list[str]]:
        """The kind and the quantity among some keys, in whatever order, and the other keys."""
        rest = list(keys)
        kinds = [key for key in keys if table_named(key) in self.members] or list(filter(table_named, keys))
        table = table_named(rest.pop(rest.index(kinds[0]))) if kinds else None
        quantities = [key for key in reversed(rest) if self.is_column(key)]
        if quantity := next((q for q in quantities if len(rest) > 1 or not self.elements(q, table)), None):
            del rest[len(rest) - 1 - rest[::-1].index(quantity)]
        return table, quantity, rest

    def path(self, keys: Sequence[str], table: str | None) -> Target | str:
        """What keys such as generator, G1 and p_mw stand for, or else the cause."""
        kind, quantity, rest = self.sorted(keys)
        if not rest and kind and (word := next((k for k in keys if self.elements(k, None)), None)):
            kind, rest = None, [word]  # a device may be named as a kind is
        kind = kind or table
        if len(rest) == 1:
            return self.target(rest[0], quantity, kind) if quantity else self.heading(rest[0], kind)
        if len(rest) == 2 and not quantity:
            return self.target(*(rest[::-1] if self.elements(rest[1], kind) else rest), kind)
        if not rest:
            return "names no element"
        return f"there is no kind {shown(rest[0])}{choices(rest[0], self.members)}"

    def _is_column(self, quantity: str) -> bool:
        spelled = squeeze(quantity)
        return bool(spelled) and any(spelled in self.columns(table) for table in self.members)

    def _no_element(self, word: str, table: str | None) -> str:
        known = self._known
        if table:
            known = [*map(str, self.members.get(table, ())), *self._by_name.get(table, (None, ()))[1]]
        near = nearest(word, known) if self.no_element.cache_info().misses <= _MOST_SEARCHES else ""
        return f"the case has no {table or 'element'} {shown(word)}{self._with_class(word, table) or near}"

    @cached_property
    def _classed(self) -> dict[str, list[tuple[str, Id]]]:
        """Ids such as load:b, by what follows the colon."""
        found = defaultdict[str, list[tuple[str, Id]]](list)
        for table, members in self.members.items():
            for key in (key for key in members if isinstance(key, str) and ":" in key):
                found[key.partition(":")[2].casefold()].append((table, key))
        return found

    def _with_class(self, word: str, table: str | None, quantity: str = "") -> str:
        """A hint at the ids of which the word lacks only the class."""
        keys = [
            str(key)
            for own, key in self._classed.get(word.casefold(), ())
            if table in (None, own) and (not quantity or squeeze(quantity) in self.columns(own))
        ]
        return f"; did you mean {' or '.join(keys[:3])}?" if keys else ""

    @cached_property
    def _known(self) -> list[str]:
        devices = [str(key) for table in self.members if table in KINDS for key in self.members[table]]
        others = (name for _, keys in self._by_name.values() for name in keys)
        return [*devices, *others]

    def _no_column(self, table: str, quantity: str) -> str:
        names = self.set_points(table)
        near = units.near_miss(snake(quantity), (word for name in names for word in units.spellings(name)))
        return f"a {table} has no set point {shown(quantity)}{near or choices('', names)}"


def nearest(word: str, known: Sequence[str]) -> str:
    """The end of a message about a name that matches nothing."""
    if word.isdecimal() and (numbers := [name for name in known if name.isdecimal()]):
        found = sorted(numbers, key=lambda name: abs(float(name) - float(word)))[:3]
    elif slip := hint(word, known):
        return slip
    else:
        spelled = {name.casefold(): name for name in known[:5000]}
        found = [spelled[one] for one in difflib.get_close_matches(word.casefold()[:100], spelled, cutoff=0)]
    return f"; the nearest {'are' if len(found) > 1 else 'is'} {listing(found)}" if found else ""


def _only(fits: Sequence[Target], word: str) -> Target | str:
    if len(fits) == 1:
        return fits[0]
    return f"{shown(word)} could be {' or '.join(f'{fit.table} {fit.key}' for fit in fits[:3])}; write it so"


def _members(case: Case) -> Iterator[tuple[str, Id, Any]]:
    yield from ((device.kind, device.name, device) for device in case.devices)
    if case.grid:
        yield from (("branch", branch.id, branch) for branch in case.grid.branches)
        yield from (("switch", s.id, s) for branch in case.grid.branches for s in branch.switches)
        yield from (("bus", bus.id, bus) for bus in case.grid.buses)
        nodes = ((bus, node) for bus in case.grid.buses for node in bus.nodes)
        yield from (("node", bus.node_id(k), BusNode(bus.id, bus.letter(k))) for bus, k in nodes)
    if case.gas:
        yield from ((arc.kind, arc.id, arc) for arc in case.gas.arcs)
        yield from (("gas_node", node.id, node) for node in case.gas.nodes)
    heat_nodes = (vars(device).get("heat_node") for device in case.devices)
    yield from (("heat_node", node, HeatNode()) for node in heat_nodes if node is not None)
    if case.heat:
        yield from (("heat_node", node.id, node) for node in case.heat.nodes)
        yield from ((pipe.kind, pipe.id, pipe) for pipe in case.heat.pipes)
