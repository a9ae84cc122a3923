"""Whatever is done to a file, reading it gives a case, a plan or an InputError that says something."""

import csv
import io
import re
import shutil

import numpy as np
import pytest
from checkout import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

from acnet.errors import InputError
from acnet.io.load import load
from acnet.io.parsing.table import read_table
from acnet.io.plans.file import read_plan
from acnet.verify.reading import Given

SAMPLE = ROOT / "tests/data/format1/case"
CASE = load(SAMPLE).case
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=80)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MARKS = [
    *",;\t\n\"'#:-*&[]{}%.|=! \0é²٣",
    "",
    "<<: ",
    "*battery",
    "\n  - ",
    "[]",
    "{}",
    "[[]]",
    "{a: b}",
    "[1, 2]",
]
NUMBERS = [
    "0",
    "-1",
    "2",
    "1e30",
    "1e-320",
    "1e999",
    "inf",
    "nan",
    "1,234",
    "9" * 5000,
    "24:00",
    "2024-13-01",
]
WORDS = [
    "null",
    "yes",
    "each",
    "bus",
    "id",
    "name",
    "step",
    "period",
    "hour",
    "date",
    "time",
    "value",
    "unit",
]
WORDS += [
    "quantity",
    "kind",
    "G1",
    "p_mw",
    "closed",
    "shape",
    "buses.csv",
    "scale",
    "file",
    "switch",
    "Total",
]
pieces = st.sampled_from(MARKS + NUMBERS + WORDS)
edits = st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 3), pieces), min_size=1, max_size=3)

PLANS = [
    "element,period,quantity,value,unit\n"
    + "".join(f"G1,{t},p,100,kW\n5,{t},closed,no,\n" for t in range(4)),
    "kind,name,step,p_kw,open\ngenerator,G1,,5,\nshunt,bank,1,,\nbranch,5,,,1\nload,homes,,,\n",
    "date,hour,G1.p_mw,C1.state,bus 2 vm_pu\n"
    + "".join(f"2024-03-31,{6 * t},0.5,open,1\n" for t in range(4)),
    "element,quantity,00:00,06:00,12:00,18:00\nB1,p_kw,1,2,3,4\nhydro 3,p_mw,0,0,0,0\n",
]


def edited(text, changes):
    """Each change puts a piece in the place of up to three words or marks."""
    tokens = re.findall(r"[\w.]+|\s+|.", re.sub(r"(?m)^#.*\n", "", text))
    for place, length, piece in changes:
        start = place * 7919 % len(tokens) if tokens else 0
        tokens[start : start + length] = [piece]
    return "".join(tokens)


def outcome(read, *args, **options):
    try:
        return read(*args, **options)
    except InputError as error:
        assert error.problems and all(len(problem) > 10 for problem in error.problems)


def assert_sound(loaded):
    """A case that was read passes all validation again, part by part."""
    if loaded:
        case = loaded.case.replace()
        for part in (*case.devices, *((*case.grid.buses, *case.grid.branches) if case.grid else ())):
            part.replace()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("edited")


@pytest.mark.parametrize("name", sorted(file.name for file in SAMPLE.iterdir()))
@seeded
@given(changes=edits)
@pytest.mark.slow
def test_an_edited_case(folder, name, changes):
    shutil.copytree(SAMPLE, folder, dirs_exist_ok=True)
    (folder / name).write_bytes(edited((SAMPLE / name).read_text(encoding="utf-8"), changes).encode())
    assert_sound(outcome(load, folder))
    if name in ("buses.csv", "branches.csv"):
        assert_sound(outcome(load, folder / name))


@pytest.mark.parametrize("text", PLANS, ids=["long", "rows", "wide", "across"])
@seeded
@given(changes=edits)
def test_an_edited_plan(folder, text, changes):
    (folder / "plan.csv").write_text(text)
    assert read_plan(folder / "plan.csv", CASE)
    (folder / "plan.csv").write_bytes(edited(text, changes).encode())
    if plan := outcome(read_plan, folder / "plan.csv", CASE):
        Given(CASE, plan)  # raises if it names what the case lacks


PATHS = [
    "devices",
    "G1",
    "battery",
    "CHP",
    "grid",
    "gas",
    "buses",
    "branches",
    "nodes",
    "pipes",
    "sources",
    "1",
]
PATHS += [
    "switching",
    "uncertainty",
    "cost",
    "region",
    "periods",
    "period_h",
    "name",
    "id",
    "bus",
    "from_bus",
]
PATHS += [
    "r_ohm",
    "max_i_a",
    "vn_kv",
    "min_vm_pu",
    "locked",
    "taps",
    "error_of",
    "load",
    "p_mw",
    "scenario_table",
]


@settings(seeded, max_examples=500)
@given(
    st.dictionaries(
        st.lists(st.sampled_from(PATHS), min_size=1, max_size=3).map(".".join), pieces, max_size=2
    )
)
def test_any_setting(changes):
    assert_sound(outcome(load, CASE, set=changes))


@seeded
@given(st.binary(max_size=40) | st.lists(pieces, max_size=12).map(lambda parts: "".join(parts).encode()))
def test_any_bytes_as_a_table(folder, data):
    (folder / "any.csv").write_bytes(data)
    if table := outcome(read_table, folder / "any.csv"):
        assert all(len(cells) == len(table.header) for _, cells in table.rows)


@seeded
@given(
    st.lists(st.lists(st.integers(-(10**7), 10**7), min_size=3, max_size=3), min_size=1, max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_numbers_come_back_as_written_or_not_at_all(folder, rows, separator, mark, encoding):
    text = io.StringIO()
    cells = ([str(number / 1000).replace(".", mark) for number in row] for row in rows)
    csv.writer(text, delimiter=separator).writerows([["ä", "b", "c"], *cells])
    (folder / "numbers.csv").write_bytes(text.getvalue().encode(encoding))
    table = read_table(folder / "numbers.csv")
    try:
        found = [[table.origin.numbers(cell) for cell in cells] for _, cells in table.rows]
    except ValueError as error:
        assert "could mean" in str(error)
    else:
        np.testing.assert_array_equal(found, np.array(rows) / 1000)
