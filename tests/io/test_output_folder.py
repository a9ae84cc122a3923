"""A result folder whose files are open elsewhere, or that the system does not allow."""

import os
import string
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from model_cases import case_of, device, load, market

import acnet
from acnet.io import output

CASE = case_of(load(1), market(50), device("generator", max_p_mw=2, cost={"per_mwh": 30}))
windows = pytest.mark.skipif(sys.platform != "win32", reason="only Windows has drives and forbidden letters")


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


@pytest.fixture
def opened(monkeypatch):
    """Holds a file as a spreadsheet does. Other systems are made to refuse a move as Windows does."""
    monkeypatch.setattr(output, "_PAUSE", 0)

    @contextmanager
    def holding(file):
        def replace(source, target, real=os.replace):
            if file in (source, target):
                raise PermissionError(13, "Access is denied")
            real(source, target)

        with file.open("rb"), monkeypatch.context() as patch:
            if sys.platform != "win32":
                patch.setattr(os, "replace", replace)
            yield

    return holding


def test_an_open_table_is_named_before_the_case_is_read(tmp_path, opened):
    acnet.solve(CASE, out=tmp_path)
    before = contents(tmp_path)
    with opened(tmp_path / "load.csv"), pytest.raises(acnet.InputError, match=r"load\.csv: is open in"):
        acnet.solve("no such case", out=tmp_path)
    assert contents(tmp_path) == before and len(os.listdir(tmp_path)) == len(before)


@pytest.mark.parametrize("name", ["generator.csv", "load.csv", "result.json"])
def test_a_file_that_is_opened_during_a_solve_costs_neither_result(tmp_path, opened, name):
    """The second result has no generator, so that table is one to remove."""
    acnet.solve(CASE, out=tmp_path)
    before, dearer = contents(tmp_path), acnet.solve(CASE, without=["generator"])
    with opened(tmp_path / name), pytest.raises(acnet.InputError, match=f"{name}: is open in") as refusal:
        dearer.save(tmp_path)
    assert contents(tmp_path) == before
    (kept,) = filter(Path.is_dir, tmp_path.iterdir())
    assert str(refusal.value).endswith(str(kept)) and acnet.read_result(kept).objective == pytest.approx(50)
    dearer.save(tmp_path)
    assert acnet.read_result(tmp_path).objective == pytest.approx(50)
    assert not (tmp_path / "generator.csv").exists()


def test_a_file_that_is_open_for_a_moment_is_waited_for(tmp_path, opened, monkeypatch):
    (file := tmp_path / "a.csv").write_text("old")
    scanner = opened(file)
    scanner.__enter__()
    monkeypatch.setattr(output.time, "sleep", lambda _: scanner.__exit__(None, None, None))
    output.write_files(tmp_path, {"a.csv": "new", "b.csv": "new"})
    assert contents(tmp_path) == {"a.csv": b"new", "b.csv": b"new"} and len(os.listdir(tmp_path)) == 2


def test_the_report_is_drawn_while_a_table_is_open(tmp_path, opened):
    acnet.solve(CASE, out=tmp_path)
    (tmp_path / "report.html").unlink()
    with opened(tmp_path / "load.csv"):
        assert acnet.write_report(tmp_path).is_file()


@pytest.mark.parametrize("name", ["x" * 300, pytest.param("what?", marks=windows)], ids=["long", "letter"])
def test_a_name_that_the_system_forbids_is_refused_before_the_case_is_read(tmp_path, name):
    with pytest.raises(acnet.InputError, match="cannot be written"):
        acnet.solve("no such case", out=tmp_path / "results" / name)
    assert os.listdir(tmp_path) == []


@windows
def test_a_drive_that_is_not_there_is_named():
    drive = next(f"{letter}:" for letter in string.ascii_uppercase[3:] if not os.path.lexists(f"{letter}:/"))
    with pytest.raises(acnet.InputError, match=f"there is no drive {drive}"):
        acnet.solve(CASE, out=f"{drive}/results")
