"""A study that ends early says what it did not reach, and a rolled solve goes on from where it was."""

import itertools
from contextlib import contextmanager

import pytest
from model_cases import case_of, column, device, load, market
from parallel_tasks import town
from radial_cases import random_study

import acnet
from acnet.algorithms.run import Run, listener
from acnet.algorithms.series.rolling import Rolling
from acnet.algorithms.stochastic.search import StochasticSearch
from acnet.case.uncertainty import Uncertainty
from acnet.report.page import page

BATTERY = device("battery", max_e_mwh=5, initial_e_mwh=5, max_charge_mw=1, max_discharge_mw=1, final="free")
DAY = case_of(market((10, 90, 80, 15, 95, 70)), load(1), BATTERY, times=[f"0{h}:00" for h in range(6)])


@contextmanager
def ctrl_c_in_window(number):
    calls, window = itertools.count(1), Rolling._window

    def interrupted(*arguments, **keywords):
        if next(calls) == number:
            raise KeyboardInterrupt
        return window(*arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Rolling, "_window", interrupted)
        yield


@contextmanager
def ctrl_c_after(words):
    """When the first stage or point with these words in its name has ended."""
    once = iter([True])

    def listen(stage, best, bound):
        if words in stage.model and stage.outcome != "running" and next(once, False):
            raise KeyboardInterrupt

    token = listener.set(listen)
    try:
        yield
    finally:
        listener.reset(token)


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr("acnet.report.folder._add_report", lambda *_: [])


def test_an_interrupted_roll_is_no_answer_and_goes_on_to_the_same_plan(tmp_path):
    with ctrl_c_in_window(3):
        part = acnet.solve(DAY, window=2, out=tmp_path)
    assert (part.status, part.verified, part.objective) == ("unknown", False, None)
    assert "Not reached: periods 5 to 6 (from 04:00). The finished windows are saved" in str(part)
    assert "The windows got through 4 of 6 periods." in page(part)
    with ctrl_c_in_window(2):  # which never comes, as only one window is left
        whole = acnet.solve(DAY, window=2, out=tmp_path)
    assert whole.verified and whole.details == {"finished_periods": 6, "resumed": True}
    # Four hours leave 1 MWh in the store, which serves the hour at 95.
    assert column(whole, "battery", "e_mwh") == pytest.approx([4, 3, 2, 1, 0, 0], abs=1e-6)
    assert whole.objective == pytest.approx(70)


@pytest.mark.parametrize("change", [{"scale": {"load": 2}}, {"overlap": 1}, {"gap": 0.01}, "version"])
def test_windows_of_another_case_option_or_version_are_not_taken(change, tmp_path, monkeypatch):
    with ctrl_c_in_window(2):
        assert acnet.solve(DAY, window=2, out=tmp_path).details["finished_periods"] == 2
    if change == "version":
        monkeypatch.setattr("acnet.io.stored._version", lambda: "another")
    with ctrl_c_in_window(1):
        again = acnet.solve(DAY, window=2, out=tmp_path, **({} if change == "version" else change))
    assert again.details == {"finished_periods": 0, "resumed": False}


@pytest.mark.parametrize("damage", [lambda raw: raw[:200], lambda raw: raw.replace(b"battery", b"battary")])
def test_a_damaged_window_is_solved_again(damage, tmp_path):
    with ctrl_c_in_window(2):
        acnet.solve(DAY, window=3, out=tmp_path)
    (file,) = (tmp_path / "windows").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    again = acnet.solve(DAY, window=3, out=tmp_path)
    assert again.verified and not again.details["resumed"]


@pytest.mark.parametrize("switching", ["once", "capped"])
def test_a_resumed_roll_keeps_its_topology_and_its_count_of_operations(switching, tmp_path):
    case = random_study(5, ("battery",), switching, periods=4)
    with ctrl_c_in_window(2):
        first = acnet.solve(case, window=2, gap=0.05, out=tmp_path)
    with ctrl_c_in_window(2):
        again = acnet.solve(case, window=2, gap=0.05, out=tmp_path)
    assert again.verified and again.actions and again.stages[: len(first.stages)] == first.stages


def test_the_bounds_of_saved_windows_count(tmp_path):
    case = case_of(market((10, 20, 30)), load(1))
    with ctrl_c_in_window(3):
        acnet.solve(case, window=1, out=tmp_path)
    again = acnet.solve(case, window=1, out=tmp_path)
    assert (again.status, again.details["resumed"], again.bound) == ("optimal", True, pytest.approx(60))


def test_a_roll_that_runs_out_of_time_says_how_far_it_got(monkeypatch):
    keep = Rolling._keep

    def last(*arguments):
        monkeypatch.setattr(Run, "left", lambda run: 0.0)
        keep(*arguments)

    monkeypatch.setattr(Rolling, "_keep", last)
    said = str(acnet.solve(DAY, window=2))
    assert "Not reached within the time limit: periods 3 to 6 (from 02:00)." in said and "--out" in said


def test_an_interrupted_sweep_counts_and_names_the_points_that_are_left():
    with ctrl_c_after("load="):
        swept = acnet.sweep(town(), scale={"load": [0.5, 1, 1.5]}, scheduler="serial")
    assert "Not reached, as the study was interrupted: 2 of 3 (load=1, load=1.5)." in str(swept)
    assert "Not reached, as the study was interrupted: 2 points." in page(swept)


def test_an_interrupted_front_names_its_missing_points():
    with ctrl_c_after("the cleanest end"):
        said = str(acnet.pareto(town(), 4, scheduler="serial"))
    assert "Not reached, as the study was interrupted: at most 80,000 kg, at most 60,000 kg." in said
    assert "chosen from 2 of the 4 points" in said


def test_a_model_that_was_not_reached_has_not_failed():
    with ctrl_c_after("dc"):
        compared = acnet.validate(town(), models=["dc", "soc"])
    late = acnet.validate(town(), models=["dc", "soc"], time_limit=1e-6)
    assert "Not reached within the time limit: dc, soc." in str(late)
    assert "Not reached, as the study was interrupted:" in str(compared) and "soc." in str(compared)
    assert "ailed" not in str(compared) + str(late) and "before any model was compared" in page(late)


@pytest.mark.parametrize(
    ("step", "missing"),
    [
        ("begin", "a plan for scenario 1, 2."),
        ("_solve_wait_and_see", "the best plan for scenario 1, 2 alone."),
    ],
)
def test_an_interrupted_stochastic_solve_names_its_scenarios(step, missing, monkeypatch):
    def interrupt(search):
        raise KeyboardInterrupt

    monkeypatch.setattr(StochasticSearch, step, interrupt)
    case = town(uncertainty=Uncertainty(samples=4, scenarios=2))
    said = str(acnet.solve(case, method="stochastic", scheduler="serial"))
    assert f"Not reached in 2 of 2 scenarios: {missing}" in said
