"""The report says what the result holds, and writing it never harms the result."""

import html
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from report_cases import DEMAND, NAME, PRICES, STORE, STUDIES, UNIT, outcome, town

import acnet
from acnet.case.devices import Load, Market
from acnet.cli import main
from acnet.report.page import page
from acnet.results.series import Comparison, Finding, Reproduction

TOWN = {"network", "voltage", "voltage_range", "gas_network", "pressure", "power", "heat", "storage"}
TOWN |= {"commitment", f"chp {UNIT}", "cost"}
PRICED = {"price_map", *(f"price of {carrier}" for carrier in ("power", "reactive power", "gas", "heat"))}
COMPARED = ("voltage", "flow", "loss", "pressure", "price", "gas price", "heat price")
FIGURES = {
    "solve": TOWN | PRICED,
    "reconfigure": {"network_before", "network", "voltage"},
    "check": {"network", "voltage"},
    "infeasible": {"network", "gas_network"},
    "unknown": {"network", "gas_network"},
    "validate": TOWN | PRICED | {"objective", *(f"error {quantity}" for quantity in COMPARED)},
    "overloaded": {"network", "gas_network", "objective", "broken_limits"},
    "stochastic": TOWN | {"distribution", "scenarios load", "scenarios heat", "scenarios price"},
    "robust": TOWN | {"worst_case load", "worst_case heat", "worst_case price"},
    "pareto": TOWN | {"front"},
    "sweep": {"sweep objective", "sweep emission", "sweep loss_kw"},
}


def words(result):
    """The page as a reader sees it, less its figures."""
    body = page(result).partition("<main>")[2].partition("</main>")[0]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def traces(figure):
    return {html.unescape(trace.name): trace for trace in figure.data}


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_has_the_figures_that_apply_and_their_axes_have_units(study):
    figures = outcome(study).figures()
    assert set(figures) - {"bounds"} == FIGURES[study]
    for name, figure in figures.items():
        for axis in (figure.layout.xaxis, figure.layout.yaxis):
            unitless = axis.visible is False or axis.ticktext or axis.title.text == "Iteration"
            assert unitless or re.search(r"\(.+\)$", axis.title.text), name


@pytest.mark.parametrize("study", STUDIES)
def test_a_stored_result_gives_the_same_report(study, tmp_path):
    assert tmp_path / "report.html" in outcome(study).save(tmp_path)
    first = (tmp_path / "report.html").read_bytes()
    (tmp_path / "report.html").unlink()
    drawn = ("report.html", "comparison.tex")
    others = {file: file.stat().st_mtime_ns for file in tmp_path.iterdir() if file.name not in drawn}
    assert acnet.write_report(tmp_path).read_bytes() == first
    assert {f: f.stat().st_mtime_ns for f in tmp_path.iterdir() if f.name not in drawn} == others


def test_the_verdict_on_feeder33_has_the_published_figures():
    result = outcome("reconfigure")
    said = words(result)
    assert "Verified and optimal The loss falls by 31.1%, from 202.677 to 139.551 kW." in said
    assert (
        "Open branch 6 (6-7), branch 8 (8-9), branch 13 (13-14), branch 31 (31-32). Close branch 32" in said
    )
    assert result.provenance["input_sha256"] in said
    assert "The loss falls by 31.1%" in result._repr_html_()


def test_the_maps_of_feeder33_show_it_before_and_after():
    figures = outcome("reconfigure").figures()
    before, after = traces(figures["network_before"]), traces(figures["network"])
    assert min(before["nodes"].marker.color) == pytest.approx(0.9131, abs=1e-4)
    assert min(after["nodes"].marker.color) == pytest.approx(0.9378, abs=1e-4)
    assert before["nodes"].marker.cmin == after["nodes"].marker.cmin
    assert after["Opened by the plan"].text == ("6", "8", "13", "31")
    assert "Opened by the plan" not in before


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"status": "feasible", "gap": 0.05}, "Verified, not proven optimal"),
        ({"status": "feasible", "gap": None, "bound": None}, "unknown how far from optimal"),
        ({"model": "dc", "gap": None, "bound": None}, "The dc model gives no bound"),
        ({"model": "dc", "verified": False}, "its plan fails the check"),
    ],
)
def test_the_verdict_claims_no_more_than_is_proven(changes, phrase):
    said = words(replace(outcome("solve"), **changes))
    assert phrase in said
    assert "Verified and optimal" not in said


@pytest.mark.parametrize(
    ("study", "phrase"),
    [
        ("check", "The plan is not feasible. A check under the exact physics finds 21 violations."),
        ("infeasible", "Infeasible No plan keeps every limit."),
        ("unknown", "No plan was found. Nor is it proven that there is none."),
        ("overloaded", "No model gives a plan that holds in the real network. Needs repair"),
        ("sweep", "Proven infeasible: 1 point."),
        ("sweep", "For point 2: No plan keeps every limit"),
    ],
)
def test_a_failure_is_said_plainly(study, phrase):
    assert phrase in words(outcome(study))


def test_the_verdict_says_what_is_shed():
    devices = (
        Market(name="grid", bus=0, buy_price_per_mwh=50, max_buy_mw=1),
        Load(name="homes", bus=0, p_mw=DEMAND, shed_price_per_mwh=1000),
    )
    assert "It sheds 1.500 MWh of power demand." in words(acnet.solve(town(devices=devices, gas=None)))


def test_violations_are_marked_on_the_map():
    result = outcome("check")
    drawn, buses = traces(result.figures()["network"]), result.tables["bus"]
    ringed = set(zip(drawn["Beyond a limit"].x, drawn["Beyond a limit"].y, strict=True))
    marked = [place in ringed for place in zip(drawn["nodes"].x, drawn["nodes"].y, strict=True)]
    assert marked == (buses.vm_pu < 0.95).tolist()


@pytest.mark.parametrize("study", ["solve", "stochastic"])
def test_the_dispatch_adds_up_to_the_demand_and_the_loss(study):
    result = outcome(study)
    figures, state = result.figures(), max(result._solutions, key=lambda s: s.probability).state
    loss_mw = sum(row["loss_kw"] for row in state["branch"].values()) / 1e3
    for name, loss in (("power", loss_mw), ("heat", 0)):
        bars = np.sum([trace.y for trace in figures[name].data if trace.type == "bar"], axis=0)
        assert bars - loss == pytest.approx(traces(figures[name])["Demand served"].y, abs=1e-4)


def test_a_scenario_is_drawn_with_its_own_prices():
    result = outcome("stochastic")
    number = result.tables["scenarios"].set_index("scenario").probability.idxmax()
    factors = result.tables["scenario_factors"].query(f"scenario == {number}").price.to_numpy()
    assert traces(result.figures()["power"])["Price at grid"].y == pytest.approx(factors * PRICES)


def test_the_slider_and_the_store_follow_the_tables():
    result = outcome("solve")
    figures, buses = result.figures(), result.tables["bus"]
    nodes = [trace.name for trace in figures["network"].data].index("nodes")
    assert [frame.name for frame in figures["network"].frames] == ["1", "2", "3"]
    for period, frame in enumerate(figures["network"].frames, start=1):
        assert frame.data[nodes].marker.color == pytest.approx(buses.vm_pu[buses.period == period], abs=1e-4)
    levels = traces(figures["storage"])[f"{STORE} (1 MWh)"].y
    assert levels == pytest.approx([25, *100 * result.tables["battery"].e_mwh], abs=1e-4)


def test_a_level_stands_at_its_own_time():
    result = outcome("solve")
    timed = replace(result, _case=result._case.replace(times=("06:00", "07:00", "08:00")))
    figure = timed.figures()["storage"]
    line, ticks = traces(figure)[f"{STORE} (1 MWh)"], figure.layout.xaxis
    levels, at = (
        dict(zip(line.x, line.y, strict=True)),
        dict(zip(ticks.ticktext, ticks.tickvals, strict=True)),
    )
    assert levels[at["06:00"]] == 25
    assert levels[at["07:00"]] == pytest.approx(100 * result.tables["battery"].e_mwh[0], abs=1e-4)


def test_a_long_horizon_keeps_its_hardest_period():
    demand = np.ones(500)
    demand[123] = 2
    devices = (
        Market(name="grid", bus=0, buy_price_per_mwh=50),
        Load(name="homes", bus=1, p_mw=tuple(demand)),
    )
    figures = acnet.check(town(devices=devices, gas=None, periods=500)).figures()
    slider = figures["network"].layout.sliders[0]
    assert len(slider.steps) < 100
    assert slider.steps[slider.active].label == "124"
    assert np.argmax(traces(figures["power"])["grid"].y) == 123


def test_a_reproduction_sets_our_figures_beside_the_papers():
    rows = [Comparison("Table 1", name, "cost", "$", x, 2.0) for name, x in (("base", 1.0), ("more", None))]
    findings = [Finding("It is cheap", False, "it is dear"), Finding("It runs", True, "it does")]
    result = Reproduction(
        "reproduce", [outcome("solve")], paper="Someone", comparisons=rows, findings=findings
    )
    assert "1 of the paper's 2 findings holds here." in words(result)
    assert "base 2.00 [1.00] more 2.00" in words(result)
    assert traces(result.figures()["Table 1: cost"])["The paper"].x == (1.0, None)


def test_names_stay_text_in_a_notebook():
    card = outcome("solve")._repr_html_()
    assert NAME not in card
    assert NAME in html.unescape(card)


def test_a_failure_in_drawing_loses_no_result(tmp_path, monkeypatch, caplog):
    outcome("solve").save(tmp_path)
    monkeypatch.setattr("acnet.report.page.page", lambda outcome: 1 / 0)
    files = outcome("check").save(tmp_path)
    assert {"result.json", "bus.csv", "violations.csv"} <= {file.name for file in files}
    assert acnet.read_result(tmp_path).study == "check"
    assert not (tmp_path / "report.html").exists()  # it was of the earlier result
    assert "ZeroDivisionError" in caplog.text


def test_the_command(tmp_path, capsys):
    assert main(["report", str(tmp_path)]) == 2
    assert "result.json" in capsys.readouterr().err
    outcome("check").save(tmp_path)
    assert main(["report", str(tmp_path / "result.json"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == {"files": [str(tmp_path / "report.html")]}
    (tmp_path / "report.html").unlink()
    (tmp_path / "report.html").mkdir()
    assert main(["report", str(tmp_path)]) == 2
    assert "report.html: was not written by acnet" in capsys.readouterr().err
