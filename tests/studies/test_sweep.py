"""Sweeps, on a town whose costs can be worked out on paper."""

import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from checkout import ROOT
from parallel_tasks import town, troubled

import acnet
from acnet.case.uncertainty import Uncertainty
from acnet.cli import main
from acnet.errors import InputError
from acnet.io.parsing.ranges import values_of
from acnet.io.stored import read_result
from acnet.options import Options
from acnet.studies.batch import Batch

CASE = """\
format: 1
periods: 2
devices:
  load: [{name: town, p_mw: 100}]
  generator:
    - {name: coal, max_p_mw: 100, cost: {per_mwh: 20}}
    - {name: gas, max_p_mw: 100, cost: {per_mwh: 50}}
"""


def sweep(case, **options):
    return acnet.sweep(case, scheduler="serial", **options).points


def resumed(points):
    return [point.details["resumed"] for point in points]


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("0, 6,12", ["0", "6", "12"]),
        ("0:24:6", ["0", "6", "12", "18", "24"]),
        ("0.9:1.1:0.1", ["0.9", "1", "1.1"]),
        ("100:0:-40,7", ["100", "60", "20", "7"]),
        ("[1,2]", ["[1,2]"]),
        ("[[0,1],[2,3]],{a: 1, b: 2},radial", ["[[0,1],[2,3]]", "{a: 1, b: 2}", "radial"]),
        (range(2), [0, 1]),
        (np.array([[1, 2]]), [[1, 2]]),
        ({"a": 1}, [{"a": 1}]),
        (0.5, [0.5]),
    ],
)
def test_values(given, values):
    assert values_of(given) == values


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs values"),
        ({"scale": {"load": "1,,2"}}, "scale load: has an empty value"),
        ({"scale": {"load": []}}, "has no values"),
        ({"scale": {"load": "1:2"}}, "START:STOP:STEP"),
        ({"scale": {"load": "1:2:0"}}, "does not lead"),
        ({"scale": {"load": "2:1:1"}}, "does not lead"),
        ({"scale": {"load": "0:1e12:1"}}, "at most 10,000"),
        ({"scale": {"load": "1:200:1"}, "set": {"coal.max_p_mw": "1:200:1"}}, "40,000 points"),
        ({"scale": {"load": "1,much"}}, r"not a number \(at load=much\)"),
        ({"scale": {"load": "1,2"}, "model": "ac"}, "no model 'ac'"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        sweep(town(), **options)


def test_a_grid_on_the_command_line(tmp_path, capsys):
    (tmp_path / "case.yaml").write_text(CASE)
    arguments = ["sweep", str(tmp_path), "--set", "coal.max_p_mw=[100,50],80", "--out", str(tmp_path / "out")]
    arguments += ["--scale", "load=0.5:1:0.5", "--scale", "load=3"]
    assert main([*arguments, "--json"]) == 0
    points = json.loads(capsys.readouterr().out)["points"]
    assert [point["parameters"] for point in points] == [
        {"coal.max_p_mw": most, "load": load} for most in ([100, 50], 80) for load in (0.5, 1, 3)
    ]
    assert [point["objective"] for point in points] == pytest.approx([2000, 5500, None, 2000, 5200, None])
    assert [point["status"] for point in points] == ["optimal", "optimal", "infeasible"] * 2
    with (tmp_path / "out" / "points.csv").open() as file:
        assert [float(row["parameters.load"]) for row in csv.DictReader(file)] == [0.5, 1, 3] * 2
    assert read_result(tmp_path / "out").to_dict()["points"] == points
    assert main(arguments) == 0
    shown = capsys.readouterr().out
    assert "5,200.00" in shown and "Resumed: 6 of 6" in shown


def test_a_rerun_solves_only_what_changed(tmp_path):
    def again(case, loads, **options):
        return sweep(case, scale={"load": loads}, out=tmp_path, **options)

    assert resumed(again(town(), [0.5, 1.5])) == [False, False]
    points = again(town(), "1.5,1,0.50")
    assert resumed(points) == [True, False, True]
    assert [point.objective for point in points] == pytest.approx([4500, 2000, 1000])
    assert points[0].tables["generator"]["p_mw"].tolist() == pytest.approx([100, 50])
    assert resumed(again(town(), [1], gap=0.01)) == [False]
    assert resumed(again(town(period_h=2.0), [1])) == [False]
    for file in (tmp_path / "points").glob("*.json"):
        file.write_text(file.read_text()[:200])
    assert resumed(again(town(), [1])) == [False]


@pytest.mark.parametrize(
    ("scheduler", "trouble", "statuses", "note"),
    [
        (None, "exit", ["optimal", "unknown", "optimal"], "its process ended with status 3"),
        ("serial", "refuse", ["optimal", "unknown", "optimal"], "first"),
        ("serial", "interrupt", ["optimal", "unknown", "unknown"], "interrupted"),
    ],
)
def test_trouble_at_one_point_keeps_the_finished_ones(scheduler, trouble, statuses, note, tmp_path):
    def solve(troubles):
        batch = Batch("sweep", town(), Options(scheduler=scheduler, out=tmp_path))
        tasks = [batch.task(f"point {k}", scale={"load": k + 1 / 2}) for k in (0, 0.5, 1)]
        pairs = zip(tasks, troubles, strict=True)
        return batch.solve([replace(t, recipe=troubled, arguments={"trouble": one}) for t, one in pairs])

    points = solve([None, trouble, None])
    assert [point.status for point in points] == statuses
    assert note in points[1].notes[-1]
    assert resumed(solve([None] * 3)) == [status == "optimal" for status in statuses]


def test_an_uncertainty_key_brings_its_method():
    case, budgets = town(uncertainty=Uncertainty(error=0.2)), {"uncertainty.budget": "0,1"}
    points = sweep(case, set=budgets)
    assert [(point.method, point.objective) for point in points] == [
        ("robust", pytest.approx(2000)),
        ("robust", pytest.approx(3000)),
    ]
    points = sweep(case, set=budgets, method="deterministic")
    assert [point.objective for point in points] == pytest.approx([2000, 2000])
    assert "only --method robust reads it" in points[0].notes[-1]


@pytest.mark.parametrize("study", ["sweep", "pareto"])
def test_a_study_begun_with_the_first_release_resumes(study, tmp_path, monkeypatch):
    """A new version number has every point solved again, so it is held at that release's."""
    monkeypatch.setattr("acnet.io.stored._version", lambda: "0.1.0")
    shutil.copytree(ROOT / "tests/data/checkpoints", tmp_path / "points")
    options = {"out": tmp_path, "scheduler": "serial"}
    if study == "sweep":
        points = acnet.sweep(town(), scale={"load": [0.5, 1.5, 1.2]}, **options).points
        assert [(p.objective, p.details["resumed"]) for p in points] == [
            (pytest.approx(1000), True),
            (pytest.approx(4500), True),
            (pytest.approx(3000), False),
        ]
    else:
        points = acnet.pareto(town(), 3, **options).points
        assert [p.cost for p in points] == pytest.approx([2000, 3500, 5000], rel=1e-5)
        assert all(p.details["resumed"] for p in points)
