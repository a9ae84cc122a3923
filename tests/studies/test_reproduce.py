"""The papers' experiments: how findings are judged, and each paper with real solves."""

import csv
import json
from dataclasses import replace

import pytest
from parallel_tasks import town

import acnet
from acnet.cli import main
from acnet.errors import InputError
from acnet.io.casefile import builtin
from acnet.io.casefile.builtin import folder
from acnet.io.stored import read_result
from acnet.studies.batch import Batch
from acnet.studies.papers.paper import cheaper, every, rising

PAPERS = ["hub21", "hydro-pv-wind", "hydrogen6", "microgrid10", "thermal-storage"]


def printed(name):
    with (folder(name) / "paper.csv").open() as file:
        return {
            (r["source"], r["experiment"], r["quantity"]): float(r["value"]) for r in csv.DictReader(file)
        }


def test_a_difference_counts_only_beyond_the_gaps():
    solved = acnet.solve(town(), gap=0.01)

    def run(objective, bound, status="feasible"):
        return replace(solved, objective=objective, bound=bound, status=status)

    assert cheaper(run(90, 80), run(100, 95)) is True
    assert cheaper(run(100, 95), run(90, 80)) is False
    assert cheaper(run(100, 100), run(100, 100)) is False
    assert cheaper(run(96, 80), run(100, 95)) is None
    assert cheaper(run(90, 80), run(100, None)) is None
    assert cheaper(run(None, None), run(100, 95)) is None
    assert cheaper(run(98.9, None), run(100, None, "optimal")) is True
    assert cheaper(run(99.1, None), run(100, None, "optimal")) is None
    assert rising([run(1, 1), run(3, 3), run(2, 2)]) is False
    assert [every([True, None]), every([None, False]), every([True])] == [None, False, True]


@pytest.mark.parametrize("name", PAPERS)
def test_without_answers_every_printed_figure_is_shown_and_nothing_of_ours_is_claimed(name, monkeypatch):
    monkeypatch.setattr(Batch, "_finished", lambda self, waiting: iter(()))
    outcome = acnet.reproduce(name, set={"uncertainty.samples": 20})
    shown = {
        (c.source, c.experiment, c.quantity): c.paper for c in outcome.comparisons if c.paper is not None
    }
    assert shown == printed(name)
    assert all(comparison.ours is None for comparison in outcome.comparisons)
    assert [f.finding for f in outcome.findings if f.holds is not None and "own Table" not in f.finding] == []
    assert "stand-in" in str(outcome) and "cannot tell" in str(outcome)


def test_tans_objectives_are_cost_plus_three_tenths_of_cvar():
    figures = printed("hydro-pv-wind")
    rows = [key[:2] for key in figures if key[2] == "CVaR"]
    assert len(rows) == 14
    for row in rows:
        expected = figures[*row, "cost"] + 0.3 * figures[*row, "CVaR"]
        assert figures[*row, "objective"] == pytest.approx(expected, abs=1)


@pytest.mark.slow
def test_mirzaeis_two_cases(tmp_path, capsys):
    """The totals are those of a separate implementation of the DC model."""
    assert (
        main(["reproduce", "hydrogen6", "--model", "dc", "--gap", "5e-4", "--json", "--out", str(tmp_path)])
        == 0
    )
    outcome = json.loads(capsys.readouterr().out)
    ours = {(row["experiment"], row["quantity"]): row["ours"] for row in outcome["comparisons"]}
    assert [ours["case 1", "cost"], ours["case 2", "cost"]] == pytest.approx([95666.81, 94721.14], rel=6e-4)
    holds = {row["finding"]: row["holds"] for row in outcome["findings"]}
    assert holds["The cost of case 1 follows from the data, within 0.1%"] is True
    assert holds["The cost of case 2 follows from the data, within 0.1%"] is False
    assert holds["Reread, case 2 costs what is printed, within 0.1%"] is True
    assert holds["The store lowers the cost"] is holds["More heat raises the cost"] is True
    stored = read_result(tmp_path)
    assert stored.to_dict() == outcome
    assert "DOES NOT HOLD" in str(stored) and "92,509.79" in str(stored)
    assert {"comparisons.csv", "findings.csv", "points.csv"} <= {file.name for file in tmp_path.iterdir()}


def shortened(name, rows, tmp_path, monkeypatch):
    """Have `reproduce` run the paper's case on these rows of its profiles, counted from 1."""
    acnet.init(name, tmp_path)
    file = tmp_path / "paper-profiles.csv"
    head, *lines = file.read_text("utf-8").splitlines()
    kept = (f"{k},{lines[row - 1].partition(',')[2]}" for k, row in enumerate(rows, start=1))
    file.write_text("\n".join([head, *kept]), "utf-8")
    monkeypatch.setattr(builtin, "variant", lambda name: tmp_path / "paper.yaml")


def verdicts(outcome):
    return {one.finding: one.holds for one in outcome.findings}


def ours(outcome):
    return {(one.source, one.experiment, one.quantity): one.ours for one in outcome.comparisons}


@pytest.mark.slow
def test_khaloies_store_rests_at_middling_budgets():
    outcome = acnet.reproduce("thermal-storage")
    holds = verdicts(outcome)
    assert holds["The store is idle at budgets 3 to 21, and runs at the others"] is True
    assert (
        holds["Profit falls as the budget grows"]
        is holds["The store sells the same in both schedules"]
        is True
    )
    assert all(run.verified and run._case.uncertainty.price_risk == "sales" for run in outcome.points)


@pytest.mark.slow
def test_shams_model_with_budgets_by_node_on_three_hours(tmp_path, monkeypatch):
    shortened("hub21", [4, 12, 19], tmp_path, monkeypatch)
    outcome = acnet.reproduce("hub21", time_limit=60)
    holds, figures = verdicts(outcome), ours(outcome)
    assert holds["The cost rises with the error"] is holds["Budget 0 is the deterministic model"] is True
    full = next(run for run in outcome.points if run.details["experiment"] == "budget 24, error 20%")
    assert (full.model, full.details["robust"]["budget_by"], full.verified) == ("shams", "node", True)
    cost, bound, exact = (
        figures["Figure 7", "budget 24, error 20%", q] for q in ("cost", "exact bound", "exact cost")
    )
    assert cost < bound <= exact < 1.04 * cost  # the losses
    assert full.tables["heat_pump"]["q_mvar"].sum() > 0


@pytest.mark.slow
@pytest.mark.thorough
def test_tans_tables_on_ten_hours(tmp_path, monkeypatch):
    shortened("hydro-pv-wind", range(1, 41), tmp_path, monkeypatch)
    outcome = acnet.reproduce(
        "hydro-pv-wind", set={"uncertainty.samples": 20, "uncertainty.scenarios": 2}, gap=1e-4
    )
    holds, figures = verdicts(outcome), ours(outcome)
    assert (
        holds["Vehicles raise the objective"] is holds["The objective rises with the weight on risk"] is True
    )
    cost, cvar, objective = (figures["Table 9", "all devices", q] for q in ("cost", "CVaR", "objective"))
    assert objective == pytest.approx(cost + 0.3 * cvar)
    supplied = sum(figures["Table 7", "hour 10", name] for name in ("CHP", "hydro", "tie line"))
    assert supplied == pytest.approx(600 + 5840.8 + 6814.4, rel=0.02)
    assert all(run.verified for run in outcome.points)


@pytest.mark.slow
@pytest.mark.thorough
def test_hemmatis_tables_on_two_scenarios_of_two_hours(tmp_path, monkeypatch):
    shortened("microgrid10", [3, 19], tmp_path, monkeypatch)
    outcome = acnet.reproduce("microgrid10", method="stochastic", set={"uncertainty.scenarios": 2}, gap=5e-3)
    holds, figures = verdicts(outcome), ours(outcome)
    assert holds["Demand response lowers the cost"] is holds["Less emission costs more"] is True
    mean = sum(
        figures["Table II", f"rank {k}", "probability"] * figures["Table II", f"rank {k}", "cost"]
        for k in (1, 2)
    )
    assert mean / 100 == pytest.approx(figures["Table IV", "CAES + TES + DR + switching", "cost"])
    assert figures["Table VI", "row 6", "simple cycle"] > 0 and all(run.verified for run in outcome.points)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("feeder33", {}, "no paper for 'feeder33'"),
        ("hub21", {"method": "stochastic"}, "does not go with --method stochastic"),
        ("hydrogen6", {"without": ["wind"]}, "does not go with --without"),
    ],
)
def test_bad_input_is_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        acnet.reproduce(name, **options)
