"""The case files and stored results of each release open whole, and its studies keep their fields.

data/format1 was written by acnet 0.1, and data/format1-0.2 by acnet 0.2. data/format1-0.3 has the keys of
unbalanced grids, and the results of repairs. None ever changes.
"""

import json
import shutil
from pathlib import Path

import pytest

import acnet
from acnet.cli import main

FIRST = Path(__file__).parent / "data" / "format1"
SECOND = FIRST.with_name("format1-0.2")
THIRD = FIRST.with_name("format1-0.3")
CASE = SECOND / "case"
OPENED = {"branch": {2: {"closed": 0}}}
SERIAL = {"scheduler": "serial"}


def month():
    """Long enough for its arrays to be stored in a file of their own."""
    grid = acnet.Grid(buses=[acnet.Bus(id=1)], sources=[acnet.Source(bus=1)])
    load = acnet.Load(name="town", bus=1, p_mw=[1.0, 2.0] * 360)
    return acnet.Case(grid=grid, periods=720, devices=[acnet.ExternalGrid(name="grid", bus=1), load])


# The calls that wrote the results in SECOND.
STUDIES = {
    "reconfigure": lambda: acnet.reconfigure(CASE, objective="cost"),
    "restoration": lambda: acnet.reconfigure(CASE, outage=[2, 3]),
    "contingency": lambda: acnet.contingency(CASE, outage=[1], **SERIAL),
    "redispatch": lambda: acnet.contingency(CASE, outage=[2], set={"branches.4.closed": True}, **SERIAL),
    "hosting": lambda: acnet.hosting(CASE, buses=[3, 4], kind="load"),
    "siting": lambda: acnet.solve(CASE / "siting.yaml"),
    "sweep": lambda: acnet.sweep(CASE, scale={"load": [1, 1.1]}, **SERIAL),
    "stochastic": lambda: acnet.solve(CASE / "uncertain.yaml", method="stochastic", **SERIAL),
    "robust": lambda: acnet.solve(CASE / "uncertain.yaml", method="robust"),
    "long": lambda: acnet.check(month()),
}
CALLS = {SECOND / study: call for study, call in STUDIES.items()} | {
    THIRD / "check": lambda: acnet.check(THIRD / "case"),
    THIRD / "solve": lambda: acnet.solve(THIRD / "case"),
    THIRD / "repair": lambda: acnet.repair(CASE, OPENED),
    THIRD / "plans": lambda: acnet.validate(CASE, plan=OPENED, models="dc"),
    THIRD / "validated": lambda: acnet.sweep(CASE, scale={"load": [1, 1.1]}, models="dc", **SERIAL),
}
STORED = [*sorted(FIRST.glob("*.json")), *(folder / "result.json" for folder in CALLS)]


def read(file):
    return json.loads(file.read_text(encoding="utf-8"))


def shown(stored):
    return {key: value for key, value in stored.items() if key != "data"}


def fields(value):
    """The path to every field, however deep it lies. Which libraries have a version is no promise."""
    if isinstance(value, list):
        return set().union(*map(fields, value))
    pairs = value.items() if isinstance(value, dict) else ()
    return {(key, *rest) for key, part in pairs if key != "versions" for rest in {(), *fields(part)}}


def objectives(outcome):
    return [
        result["objective"]
        for result in outcome.get("points") or outcome.get("outages") or [outcome.get("exact", outcome)]
    ]


@pytest.mark.parametrize(
    "file", STORED, ids=lambda file: file.parent.name if file.stem == "result" else file.stem
)
def test_a_stored_result_opens_whole(file, tmp_path):
    stored, outcome = read(file), acnet.read_result(file)
    assert outcome.to_dict() == shown(stored)
    outcome.save(tmp_path)
    assert read(tmp_path / "result.json")["data"] == stored["data"]


@pytest.mark.parametrize("folder", CALLS, ids=lambda folder: folder.name)
def test_a_study_still_gives_the_answer_and_the_fields_that_it_stored(folder):
    stored, now = shown(read(folder / "result.json")), CALLS[folder]().to_dict()
    assert objectives(now) == pytest.approx(objectives(stored), rel=2e-3, abs=1e-3)
    assert fields(stored) - fields(now) == set()


@pytest.mark.parametrize(
    ("case", "file"),
    [(FIRST / "case", FIRST / "solve.json"), (CASE / "siting.yaml", SECOND / "siting" / "result.json")],
    ids=["0.1", "0.2"],
)
def test_the_stored_plan_still_fits_the_stored_case(case, file):
    checked = acnet.check(case, file)
    assert checked.verified
    assert checked.cost == pytest.approx(acnet.read_result(file).objective, rel=1e-9)


def test_the_stored_unbalanced_plan_still_fits_its_case():
    checked = acnet.check(THIRD / "case", file := THIRD / "solve" / "result.json")
    assert checked.verified and checked.loss_kw == pytest.approx(acnet.read_result(file).loss_kw, rel=1e-7)


def test_a_stored_result_is_drawn_without_its_case(tmp_path):
    shutil.copy(FIRST / "solve.json", tmp_path / "result.json")
    assert main(["report", str(tmp_path)]) == 0
    assert "sample" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stored: json.dumps(stored | {"format": 2}), "has format 2.*upgrade"),
        (lambda stored: json.dumps(stored)[:500], "is not JSON"),
        (lambda stored: json.dumps(stored | {"data": {"cases": []}}), "is damaged"),
        (lambda stored: json.dumps({k: v for k, v in stored.items() if k != "data"}), "holds no solution"),
        (lambda stored: json.dumps(stored | {"objective": float("nan")}), "is not JSON: it holds NaN"),
        (lambda stored: "[1, 2]", "is not a result"),
    ],
)
def test_a_result_that_cannot_be_read_says_why(change, message, tmp_path):
    stored = read(FIRST / "solve.json")
    (tmp_path / "result.json").write_text(change(stored))
    with pytest.raises(acnet.InputError, match=f"result.json: {message}"):
        acnet.read_result(tmp_path)
