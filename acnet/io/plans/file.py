"""A plan from any tool: set points and switch states in one table, a workbook, or a folder of tables."""

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import KINDS, Storage
from acnet.case.plan import Plan
from acnet.case.record import Array, Id
from acnet.errors import InputError, hint, listing
from acnet.io.formats import exists, is_pypsa, neighbour
from acnet.io.formats.matpower import read_fields
from acnet.io.parsing import units
from acnet.io.parsing.reader import Reader
from acnet.io.parsing.table import SUFFIXES, Table, sheet_names
from acnet.io.parsing.values import blank, refuse_failed
from acnet.io.plans.implied import by_levels, implied
from acnet.io.plans.matpower import solved_case
from acnet.io.plans.names import Target, Vocabulary, table_named
from acnet.io.plans.objects import Objects, Values, is_pandas
from acnet.io.plans.pypsa import pypsa_plan
from acnet.io.plans.solved import Element, Solved
from acnet.io.plans.table import KNOWN_HEADINGS, Cell, PlanTable
from acnet.verify.columns import DeviceColumns

_START_BYTES = 4096
_AGREEMENT = 0.01  # other tools round their results


def read_plan(source: Any, case: Case, notes: list[str] | None = None) -> Plan:
    """What a source states, in the case's own ids and units, and NaN elsewhere. See docs/reference/files.md.

    What had to be assumed or was passed over is added to `notes`.
    """
    if isinstance(source, str | PathLike) and is_pypsa(Path(source)):
        return pypsa_plan(Path(source), case, notes)
    reader, words = Reader(), Vocabulary(case)
    filling = _Filling(case, words, reader)
    name = str(source) if isinstance(source, str | PathLike) else "plan"
    if solution := _solution(source, name, reader):
        may_be_empty = False
        for values in Solved(name, solution[1], case, words, reader).values(solution[0]):
            filling.put(values)
    elif isinstance(source, str | PathLike):
        may_be_empty = _read_files(Path(source), filling)
    elif isinstance(source, Mapping) or is_pandas(source):
        may_be_empty = _read_objects(source, filling)
    else:
        raise InputError(
            f"a plan is a Result, a path, a mapping or a DataFrame, not a {type(source).__name__}"
        )
    if not reader.problems:
        filling.check_results()
    if not (filling.plan or reader.problems or may_be_empty):
        reader.fail(f"{name}: holds no set point and no switch state")
    if words.bare:
        reader.notes.append(
            f"The plan names no quantity for {listing(list(words.bare))}, so its figures were read as MW."
        )
    plan = filling.with_switches()
    reader.finish()
    if notes is not None:
        notes += dict.fromkeys(reader.notes)
    return plan


def is_pandapower_file(path: Path) -> bool:
    """Whether a .json file is pandapower's, and so no result of acnet. Only its start is read."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return b'"_module"' in file.read(_START_BYTES).replace(b"\0", b"")
    except (OSError, ValueError):
        return False


def _solution(source: Any, name: str, reader: Reader) -> tuple[list[Element], bool] | None:
    """The elements of a solved grid and whether it is a DC solution, if the source is one."""
    path = Path(source) if isinstance(source, str | PathLike) and exists(Path(source)) else None
    suffix = path.suffix.casefold() if path and not path.is_dir() else ""
    if path and suffix in (".m", ".mat"):
        return solved_case(read_fields(path, reader.notes), name)
    if isinstance(source, Mapping) and "baseMVA" in source:
        return solved_case(source, name)
    saved = path and (
        (suffix == ".json" and (path.name != "result.json" or is_pandapower_file(path)))
        or (suffix == ".xlsx" and {"bus", "parameters"} <= {*sheet_names(path)})
        or suffix in (".p", ".pkl", ".pickle")
    )
    if not (saved or any(cls.__name__ == "pandapowerNet" for cls in type(source).__mro__)):
        return None
    from acnet.io.formats.pandapower import read_net
    from acnet.io.plans.pandapower import solved_net

    return solved_net(read_net(path) if path else source, name)


def _read_files(path: Path, filling: "_Filling") -> bool:
    """Fill in the plan, and say whether acnet wrote the files."""
    case, words, reader = filling.case, filling.words, filling.reader
    try:
        path = path.parent if path.name == "result.json" else path
        own = exists((path if path.is_dir() else path.parent) / "result.json")
        sources = list(_sources(path, words, own, reader))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    for source, kind in sources:
        with reader.at(str(source)):
            table = reader.table(source, KNOWN_HEADINGS, "plan")
            ours = own and kind is not None
            for cell in PlanTable(table, case, words, reader, kind, ours).cells():
                filling.add(cell, table, ours)
    return own


def _read_objects(source: Any, filling: "_Filling") -> bool:
    """Fill in the plan, and say whether there were only mappings."""
    tables = 0
    for part in Objects(filling.case, filling.words, filling.reader).parts(source):
        if isinstance(part, Values):
            filling.put(part)
            continue
        tables += 1
        with filling.reader.at(part.table.origin.name):
            for cell in part.cells():
                filling.add(cell, part.table, False, lenient=bool(part.element))
    return not tables


def _sources(path: Path, words: Vocabulary, own: bool, reader: Reader) -> Iterator[tuple[Path, str | None]]:
    """Each table to read, with the kind of element that its name suggests."""
    if path.is_dir():
        files = (file for file in path.iterdir() if file.suffix.casefold() in SUFFIXES)
        named = {file: file.stem for file in sorted(files) if not file.name.startswith((".", "~$"))}
    elif path.suffix.casefold() == ".xlsx" and exists(path):
        named = {Path(f"{path}#{sheet}"): sheet for sheet in sheet_names(path)}
    elif path.suffix.casefold() == ".dss":
        folder = f"its folder, {path.parent}" if own else "a table of set points, or the folder of a result"
        raise InputError(f"{path}: is a script for OpenDSS, and no plan that acnet reads; give {folder}")
    elif exists(path) or "#" in path.name:
        named = {}
    else:
        raise InputError(f"{path}: there is no such file or folder{neighbour(path)}")
    if not any(map(table_named, named.values())):
        if path.is_dir():
            raise InputError(f"{path}: holds no table named for a kind of element, such as generator.csv")
        yield path, table_named(path.name.partition("#")[2] or path.stem)
        return
    for source, name in named.items():
        if kind := table_named(name):
            yield source, kind
        elif not own and (near := hint(name, words.members)):
            reader.fail(f"{source}: is named for no kind of element{near}")
        elif not own:
            reader.notes.append(f"{source} is named for no kind of element, and was not read.")


class _Filling:
    """Gathers the cells of all tables into a plan."""

    def __init__(self, case: Case, words: Vocabulary, reader: Reader) -> None:
        self.case, self.words, self.reader = case, words, reader
        self.plan: Plan = {}
        self.results: Plan = {}
        self.places: dict[tuple[str, Id, str], str] = {}  # where each column begins
        # Results that may come from one of acnet's own, and so be stale or depend on the grid's state.
        self.lenient: set[tuple[str, Id, str]] = set()

    def put(self, given: Values) -> None:
        kind, key, column = given.target
        row = (self.plan if column.read else self.results).setdefault(kind, {}).setdefault(key, {})
        if column.name in row:
            self.reader.fail(f"{given.place}: {column.name} of {kind} {key} is given twice")
        row[column.name], self.places[kind, key, column.name] = given.values, given.place
        self.lenient.add((kind, key, column.name))

    def add(self, cell: Cell, table: Table, own: bool, lenient: bool = False) -> None:
        (kind, key, column), when = cell.target, slice(None) if cell.period is None else cell.period
        # In acnet's own tables, results go stale once a set point is edited.
        if blank(cell.value) or (own and not column.read):
            return
        row = (self.plan if column.read else self.results).setdefault(kind, {}).setdefault(key, {})
        if column.name not in row:
            row[column.name] = np.full(self.case.periods, np.nan)
            self.places[kind, key, column.name] = f"{table.origin.at(cell.line)}, {cell.heading}"
            self.lenient.update([(kind, key, column.name)] * lenient)
        try:
            earlier = row[column.name][when]
            if (earlier == earlier) if cell.period is not None else not np.isnan(earlier).all():
                raise ValueError(self._twice(cell.target, cell.period))
            refuse_failed(value := cell.value)
            if isinstance(value, str) and value.endswith("%") and units.is_ratio(column.name):
                value = table.origin.numbers.share(value)
            row[column.name][when] = column.value(value, table.origin.numbers)
        except ValueError as error:
            self.reader.fail(f"{table.origin.at(cell.line)}, {cell.heading}: {error}")

    def _twice(self, target: Target, period: int | None) -> str:
        text = f"{target.column.name} of {target.table} {target.key} is given twice"
        if self.case.periods == 1:
            return text
        return f"{text}; a column period is needed" if period is None else f"{text} for period {period + 1}"

    def check_results(self) -> None:
        """Refuse a result that was meant as a set point, such as a firm load's power."""
        for store in self.case.of(Storage):
            if row := self.plan.get(store.kind, {}).get(store.name):
                row |= by_levels(store, row, self.case.period_h)
        passed, devices = [], DeviceColumns(self.case, self.plan)
        for kind, rows in self.results.items():
            for key, stated in rows.items():
                given = self.plan.get(kind, {}).get(key, {})
                if kind in KINDS:
                    if more := implied(self.words.members[kind][key], stated, given):
                        given = self.plan.setdefault(kind, {})[key] = given | more
                    with np.errstate(all="ignore"):
                        found = devices.worked_out(self.words.members[kind][key], given)
                    wrong = [
                        name
                        for name in stated
                        if name not in more and (name not in found or _differ(stated[name], found[name]))
                    ]
                else:
                    # Most heat nodes have no set point, and their results stand beside those of the plants.
                    wrong = [] if given or (kind == "heat_node" and self.plan.get(kind)) else list(stated)
                for name in wrong:
                    if (kind, key, name) in self.lenient:
                        passed.append(f"{name} of {kind} {key}")
                        continue
                    self.reader.fail(
                        f"{self.places[kind, key, name]}: {name} of {kind} {key} cannot be set, as it "
                        f"follows from the case and from {', '.join(self.words.set_points(kind))}; "
                        "leave it out, or change the case"
                    )
        if passed:
            self.reader.notes.append(
                f"The plan's {listing(passed)} cannot be set, and what follows from the case "
                "and the set points was taken instead."
            )

    def with_switches(self) -> Plan:
        """The plan with each branch closed while all its switches are."""
        states = self.plan.pop("switch", {})
        for branch in self.case.grid.branches if self.case.grid and states else ():
            if not (named := [switch for switch in branch.switches if switch.id in states]):
                continue
            stated = np.array([states[switch.id]["closed"] for switch in named])
            standing = np.array([[switch.closed] for switch in named])
            others = all(switch.closed for switch in branch.switches if switch.id not in states)
            closed = np.where(np.isnan(stated), standing, stated).min(axis=0) * others
            # A line that is out of service stays so, whatever its switches do.
            closed *= branch.closed or not all(switch.closed for switch in branch.switches)
            row = self.plan.setdefault("branch", {}).setdefault(branch.id, {})
            if "closed" in row and _differ(row["closed"], closed):
                self.reader.fail(
                    f"{self.places['branch', branch.id, 'closed']}: "
                    f"the state of branch {branch.id} contradicts that of its switch {named[0].id}"
                )
            row["closed"] = closed
        return self.plan


def _differ(stated: Array, found: Array) -> bool:
    return bool((np.abs(stated - found) > _AGREEMENT * np.abs(found).max() + 1e-6).any())
