"""A sweep that validates, on two buses whose figures are worked out on paper."""

import json
import math

import pandas as pd
import pytest

import acnet
from acnet.cli import main

R, LOWEST = 0.1, 0.9  # the voltage reaches its limit at a load of 0.9 MW


def town(backup=True):
    """1 MW is bought at 20, over a resistance. A unit at the load costs 5 to run, and 50 a MWh."""
    line = acnet.Branch(id=1, from_bus=1, to_bus=2, r_pu=R, x_pu=0.0)
    buses = [acnet.Bus(id=1), acnet.Bus(id=2, min_vm_pu=LOWEST)]
    grid = acnet.Grid(base_mva=1, buses=buses, branches=[line], sources=[acnet.Source(bus=1)])
    unit = acnet.Generator(
        name="U", bus=2, max_p_mw=1, cost=acnet.Cost(per_mwh=50, per_h=5), committable=True
    )
    devices = [acnet.Market(name="grid", bus=1, buy_price_per_mwh=20), acnet.Load(name="town", bus=2, p_mw=1)]
    return acnet.Case(name="town", grid=grid, devices=devices + [unit] * backup)


def voltage(load):
    return (1 + math.sqrt(1 - 4 * R * load)) / 2


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sweep")


def sweep(folder, loads, models=("dc", "lindistflow")):
    return acnet.sweep(town(), scale={"load": loads}, models=models, scheduler="serial", out=folder)


@pytest.fixture(scope="module")
def swept(folder):
    return sweep(folder, [0.5, 0.92, 1.2])


def test_the_table_has_a_row_for_each_point_and_model(swept):
    table = swept.tables["models"].set_index(["model", "parameters.load"])
    assert len(table) == 6
    light, bought = table.loc["lindistflow", 0.5], 0.5 / voltage(0.5)
    assert (light.verdict, light.violations, light.regret) == ("holds", 0, 0)
    assert light.objective_error == pytest.approx(20 * (0.5 - bought))
    assert light.flow_error_mw == pytest.approx(bought - 0.5)
    assert light.voltage_error_pu == pytest.approx(math.sqrt(1 - 2 * R * 0.5) - voltage(0.5))
    # It sees the limit only from 0.95 MW on, so at 0.92 it leaves the unit off.
    heavy = table.loc["lindistflow", 0.92]
    assert (heavy.verdict, heavy.violations, heavy.redispatch) == ("needs_repair", 1, "infeasible")
    assert table.loc["lindistflow", 1.2].redispatch == "feasible"


def test_the_summary_and_the_report_say_where_a_model_stops_holding(swept, folder):
    said = "Holds at load = 0.5; needs repair at load = 0.92 to 1.2. It stops holding between 0.5 and 0.92."
    assert str(swept).count(said) == 2
    assert f"dc: {said}" in (folder / "report.html").read_text(encoding="utf-8")
    figures = swept.figures()
    dc = next(trace for trace in figures["sweep objective_error_share"].data if trace.name == "dc")
    assert (dc.x, dc.y[0]) == ((0.5, 0.92, 1.2), pytest.approx(100 * (voltage(0.5) - 1)))
    lost = {trace.name: trace.x for trace in figures["sweep regret"].data if "infeasible" in trace.name}
    assert lost == {"dc: infeasible": (0.92, 1.2), "lindistflow: infeasible": (0.92,)}


def test_it_is_stored_and_resumes_for_the_same_models(swept, folder):
    stored = acnet.read_result(folder)
    pd.testing.assert_frame_equal(stored.tables["models"], swept.tables["models"])
    assert str(stored) == str(swept)
    assert len(pd.read_csv(folder / "models.csv")) == 6
    assert [point.details["resumed"] for point in sweep(folder, [0.5, 0.6]).points] == [True, False]
    assert not sweep(folder, [0.5], "dc").points[0].details["resumed"]
    (plain,) = sweep(folder, [0.5], None).points
    assert plain.details.keys() & {"models", "resumed"} == {"resumed"} and not plain.details["resumed"]


def test_a_plan_where_none_exists_is_told_from_one_that_needs_repair():
    options = {"scale": {"load": [1.2]}, "models": "dc,lindistflow", "scheduler": "serial"}
    text = str(acnet.sweep(town(backup=False), **options))
    assert "dc           Has a plan where none exists at load = 1.2." in text
    assert "lindistflow  Rightly has no plan at load = 1.2." in text


def test_the_command(capsys):
    words = ["sweep", "feeder33", "--scale", "load=0.5", "--validate", "--scheduler", "serial", "--json"]
    assert main([*words, "--models", "dc"]) == 0
    (point,) = json.loads(capsys.readouterr().out)["points"]
    assert [row["model"] for row in point["models"]] == ["dc"]
    assert main([*words, "--model", "dc"]) == 2
    assert "Name them in --models" in "".join(capsys.readouterr())
