"""acnet overwrites only what it wrote, and checks what a folder holds now."""

import shutil

import pandas as pd
import pytest
from model_cases import case_of, device, load, market

import acnet
from acnet.errors import InputError

CASE = case_of(load(1), market(50), device("generator", max_p_mw=2, cost={"per_mwh": 30}))
MINE = '{"mine": 1}'


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


@pytest.mark.parametrize("name", ["report.html", "result.json", "load.csv", "network.json"])
def test_a_file_of_the_users_own_is_kept(tmp_path, name):
    (tmp_path / name).write_text(MINE)
    for write in (lambda: acnet.solve(CASE, out=tmp_path), lambda: acnet.solve(CASE).save(tmp_path)):
        with pytest.raises(InputError, match=f"{name}: was not written by acnet"):
            write()
        assert contents(tmp_path) == {name: MINE.encode()}


@pytest.mark.parametrize("name", ["report.html", "result.json", "generator.csv"])
def test_a_file_that_the_user_has_replaced_is_kept(tmp_path, name):
    acnet.solve(CASE, out=tmp_path)
    (tmp_path / name).write_text(MINE)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="not written by acnet"):
        acnet.solve(CASE, out=tmp_path)
    assert contents(tmp_path) == before


def test_a_sweep_finds_a_clash_before_it_solves(tmp_path):
    (tmp_path / "points.csv").write_text(MINE)
    with pytest.raises(InputError, match=r"points\.csv"):
        acnet.sweep(CASE, set={"generator.max_p_mw": [1, 2]}, out=tmp_path, scheduler="serial")
    assert [file.name for file in tmp_path.rglob("*")] == ["points.csv"]


@pytest.mark.parametrize("hidden_file", [True, False])
def test_check_goes_by_content_and_says_what_it_checked(tmp_path, hidden_file):
    acnet.solve(CASE, out=tmp_path / "out")
    skipped = None if hidden_file else shutil.ignore_patterns(".*")
    copy = shutil.copytree(tmp_path / "out", tmp_path / "copy", copy_function=shutil.copy, ignore=skipped)
    result = acnet.check(CASE, copy)
    assert result.verified and "result.json was checked" in result.notes[0]
    pd.read_csv(copy / "generator.csv").assign(p_mw=9.5).to_csv(copy / "generator.csv", index=False)
    (copy / "result.json").touch()
    result = acnet.check(CASE, copy)
    assert not result.verified and "generator.csv differs" in result.notes[0]
    assert acnet.solve(CASE, out=copy).verified and acnet.check(CASE, copy).verified
