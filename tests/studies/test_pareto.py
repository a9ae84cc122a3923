"""Fronts against figures worked out on paper, enumeration, and Hemmati's Table V."""

import csv
import json
from itertools import permutations, product

import numpy as np
import pytest
from parallel_tasks import town, unit
from radial_cases import random_study
from scipy.optimize import linprog

import acnet
from acnet.case.uncertainty import Uncertainty
from acnet.cli import main
from acnet.errors import InputError
from acnet.io.casefile.builtin import folder
from acnet.studies.front import compromise, efficient, memberships

TWO_BUSES = """\
format: 1
grid:
  base_mva: 100
  buses: [1, 2]
  branches: [{id: 1, from_bus: 1, to_bus: 2, r_pu: 0.03, x_pu: 0}]
  sources: [{bus: 1, vm_pu: 1.0}]
devices:
  load: [{name: town, bus: 2, p_mw: 100}]
  market: [{name: grid, bus: 1, buy_price_per_mwh: 20, emission_kg_per_mwh: 1000}]
  generator: [{name: gas, bus: 2, max_p_mw: 100, cost: {per_mwh: 50}, emission_kg_per_mwh: 400}]
"""


def front(case, points, **options):
    return acnet.pareto(case, points, scheduler="serial", **options)


def values(outcome):
    return np.array([(point.cost, point.emission) for point in outcome.points])


def near(expected):
    return pytest.approx(np.array(expected), rel=2e-5)


def test_the_fuzzy_choice_is_row_7_of_hemmatis_table_5():
    with (folder("microgrid10") / "paper.csv").open() as file:
        table = np.reshape(
            [float(r["value"]) for r in csv.DictReader(file) if r["source"] == "Table V"], (10, 2)
        )
    assert efficient(table) == list(range(10))
    assert compromise(table) + 1 == 7
    assert memberships(table)[6] == pytest.approx([0.703, 0.667], abs=5e-4)


def test_efficient_points_are_those_that_nothing_dominates():
    random = np.random.default_rng(0)
    for _ in range(200):
        points = [tuple(point) for point in random.integers(-3, 4, (8, 2)).tolist()]
        beaten = {b for a, b in permutations(set(points), 2) if a[0] <= b[0] and a[1] <= b[1]}
        assert efficient(points) == [points.index(point) for point in sorted(set(points) - beaten)]


@pytest.mark.parametrize("model", ["exact", "copperplate"])
def test_the_payoff_table_is_lexicographic(model):
    """Lignite is as cheap as coal and dirtier. Oil is as clean as gas and dearer. Neither is ever used."""
    lignite, oil = unit("lignite", 20, 1200), unit("oil", 80, 400)
    coal, gas = unit("coal", 20, 1000, per_h=0, committable=True), unit("gas", 50, 400, committable=True)
    outcome = front(town(lignite, oil, coal, gas), 3, model=model)
    assert values(outcome) == near([(2000, 100_000), (3500, 70_000), (5000, 40_000)])
    assert outcome.compromise == 1
    assert all(point.status == "optimal" and point.verified for point in outcome.points)


@pytest.mark.parametrize("seed", range(3))
def test_a_front_with_commitment_equals_enumeration(seed):
    random = np.random.default_rng(seed)
    prices, fixed = np.sort(random.uniform(10, 80, 4)), random.uniform(100, 900, 4)
    emissions = np.sort(random.uniform(100, 1000, 4))[::-1]
    units = [
        unit(f"U{k}", prices[k], emissions[k], 70, fixed[k], committable=True, min_p_mw=30) for k in range(4)
    ]

    def least(goal, constant, limit):
        found = [np.inf]
        for on in product((0, 1), repeat=4):
            best = linprog(goal, [emissions], [limit], [[1] * 4], [100], [(30 * u, 70 * u) for u in on])
            found += [best.fun + np.dot(constant, on)] if best.success else []
        return min(found)

    outcome = front(town(*units), 6, gap=1e-6)
    points = values(outcome)
    assert points[-1, 1] == pytest.approx(least(emissions, np.zeros(4), 1e9), rel=1e-5)
    assert (np.diff(points[:, 0]) > 0).all() and (np.diff(points[:, 1]) < 0).all()
    for limit in np.linspace(points[0, 1], points[-1, 1], 6) * (1 + 1e-7):
        assert points[points[:, 1] <= limit, 0].min() == pytest.approx(least(prices, fixed, limit), rel=1e-5)
    assert all(point.bound <= point.cost == point.objective for point in outcome.points)


def test_limits_that_give_one_point_give_it_once():
    whole = {"committable": True, "min_p_mw": 100}
    outcome = front(town(unit("coal", 20, 1000, **whole), unit("gas", 50, 400, **whole)), 4)
    assert values(outcome) == near([(2000, 100_000), (5000, 40_000)])
    assert "repeated or dominated: 2 of 4" in str(outcome)


def test_objectives_that_agree_give_one_point():
    outcome = front(town(unit("coal", 60, 1000), unit("gas", 50, 400)), 5)
    assert (values(outcome), outcome.compromise) == (near([(5000, 40_000)]), 0)


@pytest.mark.parametrize(
    ("most", "expected"),
    [(100, [(2000, 100_000), (5000, 40_000)]), (45, [(13_150, 63_000)])],
)
def test_no_point_is_clean_by_blackout(most, expected):
    units = unit("coal", 20, 1000, most), unit("gas", 50, 400, most)
    outcome = front(town(*units, load={"shed_price_per_mwh": 1000}), 2)
    assert values(outcome) == near(expected)
    assert outcome.points[-1].details["shed_mwh"] == pytest.approx(max(100 - 2 * most, 0), abs=1e-4)


@pytest.mark.parametrize(("weight", "costs"), [(0, [1200, 2100, 3000]), (1, [3000, 4200, 7500])])
def test_a_stochastic_front_limits_the_expected_emission(weight, costs):
    """The mean load is 60 MW. With CVaR, the middle point burns its 30 MW of gas where the load is low."""
    table = [
        {"scenario": 1, "probability": 0.75, "load": 0.5},
        {"scenario": 2, "probability": 0.25, "load": 0.9},
    ]
    keys = Uncertainty(scenario_table=table, cvar_weight=weight, cvar_level=0.75)
    outcome = front(town(uncertainty=keys), 3, method="stochastic")
    assert values(outcome) == near(list(zip(costs, [60_000, 42_000, 24_000], strict=True)))
    assert [point.details["checked_cost"] for point in outcome.points] == near([1200, 2100, 3000])


def test_a_front_under_ac_flow_from_the_command_line(tmp_path, capsys):
    """With no reactance, P pu bought at 1 pu delivers P − r P²."""
    (tmp_path / "case.yaml").write_text(TWO_BUSES)
    arguments = ["pareto", str(tmp_path), "--points", "4", "--out", str(tmp_path / "out"), "--json"]
    assert main(arguments) == 0
    printed = json.loads(capsys.readouterr().out)
    most = (1 - np.sqrt(1 - 4 * 0.03)) / (2 * 0.03)
    bought = np.linspace(0, most, 10_001)
    made = 1 - bought + 0.03 * bought**2
    emissions = np.linspace(1e5 * most, 4e4, 4)
    costs = np.interp(emissions, 1e5 * bought + 4e4 * made, 2000 * bought + 5000 * made)
    assert [point["emission"] for point in printed["points"]] == near(emissions)
    assert [point["cost"] for point in printed["points"]] == near(costs)
    assert all(point["verified"] and point["status"] == "optimal" for point in printed["points"])
    assert printed["compromise"] == compromise(np.column_stack([costs, emissions]))
    assert main(arguments) == 0
    assert [point["resumed"] for point in json.loads(capsys.readouterr().out)["points"]] == [True] * 4


def test_an_infeasible_case_has_no_compromise():
    outcome = front(town(unit("coal", 20, 1000, 50)), 3)
    assert ([point.status for point in outcome.points], outcome.compromise) == (["infeasible"], None)
    assert "infeasible" in str(outcome)


@pytest.mark.parametrize(
    ("case", "points", "options", "message"),
    [
        (town(), 1, {}, "from 2 to"),
        (town(), 2.5, {}, "whole number"),
        (town(), 3, {"method": "robust"}, "Use --method stochastic"),
        (town(), 3, {"objective": "loss"}, "Leave out --objective"),
        (town(unit("coal", 20, 0)), 3, {}, "nothing emits"),
        (town(unit("coal", 0, 1000)), 3, {}, "nothing has a cost"),
    ],
)
def test_bad_input_is_refused(case, points, options, message):
    with pytest.raises(InputError, match=message):
        front(case, points, **options)


@pytest.mark.slow
def test_a_large_radial_front_comes_from_the_radial_search_and_keeps_its_limits():
    case = random_study(0, ["battery"], periods=18)
    dirty = [d.replace(emission_kg_per_mwh=900) if d.kind == "market" else d for d in case.devices]
    clean = acnet.Generator(name="clean", bus=3, max_p_mw=1, cost={"per_mwh": 150}, emission_kg_per_mwh=100)
    case = case.replace(devices=(*dirty, clean))
    cheapest, middle, cleanest = acnet.pareto(case, points=3, scheduler="serial").points
    assert all(point.verified and point.solver == "radial search" for point in (cheapest, middle, cleanest))
    assert middle.emission <= middle.details["emission_limit"] * (1 + 1e-6)
    assert cheapest.cost == pytest.approx(acnet.solve(case).objective, rel=5e-3)
    assert cleanest.emission == pytest.approx(acnet.solve(case, objective="emission").objective, rel=5e-3)
    assert cheapest.cost < middle.bound <= middle.cost < cleanest.cost
