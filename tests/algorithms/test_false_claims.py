"""A bound or a proof of infeasibility that a checked plan contradicts is dropped, noted and logged."""

import math
from dataclasses import replace

import pytest
from checkout import ROOT
from derived_cases import three_buses

import acnet
from acnet.algorithms import strategy
from acnet.algorithms.incumbent import Incumbent, refutes
from acnet.algorithms.problem import Algorithm
from acnet.parallel import faults
from acnet.parallel.tasks import map_tasks
from acnet.studies.front import drop_refuted_bounds

pytest_plugins = ["pytester"]
COST = 80.0  # of the three buses: 0.8 MW at 100 a MWh


def claiming(monkeypatch, bound, *, alone=False):
    """A first algorithm claims this bound for the study's own problem."""

    def objection(problem):
        return "not the study's" if problem.run.parent else None

    liar = Algorithm("liar", objection, lambda problem: problem.incumbent.raise_bound(bound))
    others = [
        replace(one, objection=lambda p, own=one.objection: own(p) if p.run.parent or not alone else "off")
        for one in strategy.STRATEGY
    ]
    monkeypatch.setattr(strategy, "STRATEGY", [liar, *others])


@pytest.mark.false_claim
@pytest.mark.parametrize("claim", [100.01, math.inf])
@pytest.mark.parametrize("plan_first", [True, False])
def test_a_false_claim_is_noted_once_in_either_order(claim, plan_first):
    best, before = Incumbent(), faults.count()
    steps = [lambda: best.offer(Incumbent(100.0)), lambda: best.raise_bound(claim)]
    for step in steps if plan_first else reversed(steps):
        step()
    best.raise_bound(90.0)
    assert (best.status(1e-4), best.bound, len(faults.since(before))) == ("feasible", 90.0, 1)


@pytest.mark.false_claim
def test_a_copy_with_a_better_plan_is_not_optimal_by_the_old_bound():
    assert replace(Incumbent(100.0, 99.0), objective=90.0).status(1e-4) == "feasible"


def test_round_off_is_no_false_claim(fault_log):
    assert Incumbent(100.0, 100.0005).bound == 100.0 and Incumbent(0.0, 5e-7).gap == 0
    assert not fault_log.exists()


@pytest.mark.false_claim
def test_the_result_says_so_and_the_next_result_does_not(monkeypatch):
    claiming(monkeypatch, 2 * COST)
    result = acnet.solve(three_buses())
    assert result.objective == pytest.approx(COST) and (result.bound or 0) <= result.objective
    assert "claimed a bound of 160, but a checked plan reaches" in result.notes[0]
    assert not any("claimed" in note for note in acnet.check(three_buses()).notes)


@pytest.mark.false_claim
def test_a_case_is_not_infeasible_if_the_search_for_the_reason_finds_a_plan(monkeypatch):
    claiming(monkeypatch, math.inf, alone=True)
    result = acnet.solve(three_buses())
    assert result.status == "unknown" and "claimed that there is no plan" in result.notes[0]


@pytest.mark.false_claim
def test_a_false_claim_in_another_process_reaches_the_study_and_the_log(fault_log):
    before = faults.count()
    assert list(map_tasks(refutes, [(1.0, 2.0)])) == [(0, True)]
    (note,) = faults.since(before)
    assert "a bound of 2," in note and note in fault_log.read_text(encoding="utf-8")


@pytest.mark.false_claim
def test_one_point_of_a_front_refutes_anothers_bound_only_within_its_limit():
    checked = acnet.check(three_buses())

    def point(cost, emission, limit):
        figures = {"objective": cost, "bound": cost, "emission": emission, "status": "optimal"}
        return replace(checked, **figures, details={"emission_limit": limit})

    points = [point(10.0, 9.0, None), point(14.0, 6.0, 6.0), point(13.0, 4.0, 4.0)]
    drop_refuted_bounds(points)
    assert [(p.status, p.bound) for p in points] == [("optimal", 10), ("feasible", None), ("optimal", 13)]


def test_a_test_fails_on_a_false_claim_unless_it_is_marked(pytester):
    pytester.makeconftest((ROOT / "tests" / "conftest.py").read_text(encoding="utf-8"))
    body = "def test_{}():\n    refutes(1.0, 2.0)\n"
    head = "import pytest\nfrom acnet.algorithms.incumbent import refutes\n"
    pytester.makepyfile(f"{head}{body.format('plain')}@pytest.mark.false_claim\n{body.format('marked')}")
    outcome = pytester.runpytest_inprocess()
    outcome.assert_outcomes(passed=2, errors=1)
    outcome.stdout.fnmatch_lines(["*teardown of test_plain*", "*claimed a bound of 2,*"])
