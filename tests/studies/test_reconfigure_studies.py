"""Locks, caps, ranks, profiles, restoration and meshes, against enumeration with pandapower's power flow."""

import itertools

import networkx as nx
import pytest
from switching_cases import LOADS, STANDS, flow, grid, ranking, shapes

import acnet

ROUTES = pytest.mark.parametrize("route", [{}, {"warm_start": "soc"}], ids=["feeder search", "general route"])


@ROUTES
def test_the_best_three_are_those_of_enumeration(route):
    rows = acnet.reconfigure(grid(), best=3, **route).details["alternatives"]
    assert [(row["loss_kw"], row["open_branches"]) for row in rows] == [
        (pytest.approx(loss, rel=1e-6), opened) for loss, opened in ranking()[:3]
    ]
    assert all(row["verified"] and row["gap"] <= 1e-4 for row in rows)


@ROUTES
@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({"max_actions": 2}, lambda moved: len(moved) <= 2),
        ({"max_actions": 0}, lambda moved: not moved),
        ({"locked": "S4,switch:17"}, lambda moved: not moved & {4, 7}),
        ({"candidates": [2, 6, "S3"]}, lambda moved: moved <= {2, 3, 6}),
    ],
)
def test_only_what_is_allowed_operates(options, allowed, route):
    loss, opened = next(row for row in ranking() if allowed(STANDS ^ set(row[1])))
    result = acnet.reconfigure(grid(), **options, **route)
    assert (result.status, result.open_branches) == ("optimal", opened)
    assert result.loss_kw == pytest.approx(loss, rel=1e-6)
    expected = {("open" if k in opened else "close", 10 + k, f"S{k}") for k in STANDS ^ set(opened)}
    assert {(action.action, action.switch, action.name) for action in result.actions} == expected


def test_a_mesh_is_the_best_connected_grid():
    result = acnet.reconfigure(grid(), topology="meshed")
    assert result.status == "optimal"
    assert result.loss_kw == pytest.approx(ranking(nx.is_connected)[0][0], rel=1e-4)
    assert result.loss_kw < ranking()[0][0]


def day(factors):
    case = acnet.read_case(grid())
    loads = [
        d.replace(p_mw=[f * d.p_mw for f in factors], q_mvar=[f * d.q_mvar for f in factors])
        if d.kind == "load"
        else d
        for d in case.devices
    ]
    return case.replace(periods=len(factors), devices=loads)


@pytest.mark.parametrize(("per_period", "cost"), [(False, 0), (True, 0.05), (True, 1.5), (True, 100)])
def test_a_profile_with_a_switching_cost(per_period, cost):
    factors = (0.3, 1.1)
    options = [[shape for shape in shapes(nx.is_tree) if flow(shape, factor)] for factor in factors]
    best = min(
        flow(a, factors[0])[0] + flow(b, factors[1])[0] + cost * (len(a ^ STANDS) + len(a ^ b))
        for a, b in itertools.product(*options)
        if per_period or a == b
    )
    result = acnet.reconfigure(day(factors), per_period=per_period, switching_cost=cost, gap=1e-5)
    assert (result.status, result.objective_unit) == ("optimal", "kWh")
    assert result.objective == pytest.approx(best, rel=2e-5)


@pytest.mark.parametrize(("outage", "factor"), [(3, 1.0), (0, 1.0), (0, 1.6)])
@pytest.mark.slow
def test_restoration_serves_the_most_with_the_fewest_operations(outage, factor):
    def radial_where_fed(graph):
        return nx.is_tree(graph.subgraph(nx.node_connected_component(graph, 0)))

    plans = [(flow(s, factor, outage), s) for s in shapes(radial_where_fed) if outage in s]
    unserved, moves = min((round(found[1], 3), len((s ^ STANDS) - {outage})) for found, s in plans if found)
    result = acnet.reconfigure(grid(factor=factor, both_ends=True), outage=outage)
    assert (result.status, result.verified, result.minimized) == ("optimal", True, "unserved")
    assert (result.objective, len(result.actions)) == (pytest.approx(unserved, abs=1e-3), moves)
    assert 1e3 * factor * sum(LOADS.get(bus, 0) for bus in result.details["unfed_buses"]) == pytest.approx(
        unserved
    )


def test_with_no_source_left_nothing_is_served():
    result = acnet.reconfigure(grid(), outage="source:0,source:6")
    assert (result.status, result.objective) == ("optimal", pytest.approx(1e3 * sum(LOADS.values())))


def test_load_that_nothing_can_feed_counts_as_unserved():
    result = acnet.reconfigure(grid(both_ends=True), outage=["source:6", "S2"])
    assert (result.objective, result.bound) == (pytest.approx(1e3 * LOADS[3]),) * 2
    assert 3 in result.details["unfed_buses"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outage": 99}, "no branch or source '99'"),
        ({"locked": 99}, "99"),
        ({"topology": "ring"}, "radial"),
        ({"max_actions": -1}, "negative"),
        ({"best": 0}, "1 or more"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(acnet.InputError, match=message):
        acnet.reconfigure(grid(), **options)


@pytest.mark.parametrize("name", ["civanlar16", "baranwu69", "tpc84"])
def test_public_feeders_are_proven_at_their_best_known_losses(shared, name):
    known = {"civanlar16": 466.127, "baranwu69": 99.618, "tpc84": 469.88}[name]
    result = acnet.reconfigure(shared / "feeders" / name)
    assert (result.status, result.verified) == ("optimal", True)
    assert result.loss_kw == pytest.approx(known, abs=5e-3)
