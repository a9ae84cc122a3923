"""Past a limit, input is refused before memory is spent on it."""

import tracemalloc
import zipfile

import openpyxl
import pytest

from acnet.case.case import check_model_size
from acnet.errors import InputError
from acnet.io.load import load
from acnet.io.parsing import limits
from acnet.io.parsing.table import read_table


def refused(message, read, *args, **options):
    load("feeder33")  # so that what is imported on use is not counted
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read(*args, **options)
        assert tracemalloc.get_traced_memory()[1] < 30 * 2**20
    finally:
        tracemalloc.stop()


DOUBLINGS = "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(60))
LOADS = f"{{p_mw: 1, scale: [1], each: {{name: {list(range(300))}}}}}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a0: &a0 [1, 1]\n" + DOUBLINGS, "values with its aliases written out"),
        ("a: &a [*a]", "names no anchor that ends before it"),
        ("a: " + "[" * 101 + "]" * 101, "nested more than 100 levels"),
        ("a: " + "[" * 100_000, "nested more than|nesting depth"),
        ("a0: &a0 []\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}]\n" for k in range(200)), "nested more than"),
        ("grid: feeder33\nperiods: 1000000000", "1,000,000,000 periods; the limit is 200,000"),
        (f"grid: {{buses: {list(range(300))}, sources: {{bus: 0}}}}\nperiods: 200000", "300 buses × 200,000"),
        (f"periods: 200000\ndevices: {{load: {LOADS}}}", "300 devices × 200,000"),
    ],
    ids=["aliases", "cycle", "nesting", "endless nesting", "nested aliases", "periods", "buses", "devices"],
)
def test_case_files(tmp_path, text, message):
    (tmp_path / "case.yaml").write_text("format: 1\n" + text)
    refused(message, load, tmp_path)


def test_periods_that_are_set():
    refused("the limit is 200,000", load, "feeder33", set={"periods": 10**12})


def test_scenarios_count():
    check_model_size(1000, 8760, 5)
    refused("6 scenarios", check_model_size, 1000, 8760, 6)


@pytest.mark.parametrize("name", ["case.yaml", "buses.csv", "grid.m", "grid.net"])
def test_file_size(tmp_path, name):
    with open(tmp_path / name, "wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    refused("MiB; the limit is", load, tmp_path / name)


def workbook(path, change):
    """A workbook with one table, whose sheet's XML is changed."""
    book = openpyxl.Workbook()
    book.active.append(["hour", "demand"])
    book.active.append([1, 5])
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in parts.items():
            archive.writestr(name, change(data) if name.endswith("sheet1.xml") else data)
    return path


def test_a_workbook_that_unpacks_to_too_much(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", lambda data: data + b" " * 40 * 2**20)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 2**20)
    refused("unpacks to 40.0 MiB", read_table, path)


@pytest.mark.parametrize("padding", [0, 10_000])
def test_a_workbook_with_entities(tmp_path, padding):
    prologue = b" " * padding + b'<!DOCTYPE x [<!ENTITY a "5">]>'
    path = workbook(tmp_path / "a.xlsx", lambda data: prologue + data.replace(b">5<", b">&a;<"))
    refused("(?i)entities", read_table, path)


def test_a_workbook_that_claims_to_be_huge(tmp_path):
    path = workbook(tmp_path / "a.xlsx", lambda data: data.replace(b"A1:B2", b"A1:XFD1048576"))
    assert read_table(path).rows == [(2, [1, 5])]


def test_too_many_cells(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_CELLS", 1000)
    (tmp_path / "a.csv").write_text("a,b\n" + "1,2\n" * 600)
    refused("more than 1,000 cells", read_table, tmp_path / "a.csv")
    path = workbook(tmp_path / "a.xlsx", lambda data: data.replace(b'"B2"', b'"XFD2"'))
    refused("more than 1,000 cells", read_table, path)


def test_a_pickle_is_refused_with_the_reason(tmp_path):
    refused("can run any code", load, tmp_path / "grid.p")
