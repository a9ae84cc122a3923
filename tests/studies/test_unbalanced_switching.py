"""Reconfiguration of unbalanced feeders, against a brute force and against the OpenDSS engine."""

from itertools import combinations, pairwise, product

import numpy as np
import pytest

import acnet
from acnet.algorithms.unbalanced.switching import search as switching_search
from acnet.case.devices import Battery, Market
from acnet.case.grid import Bus, Switching
from acnet.verify import check
from tests.support.opendss_engine import engine, public_feeder
from tests.support.switched_feeders import every_topology, with_ties
from tests.support.unbalanced_cases import feeder, line


def operated(result):
    return {action.branch for action in result.actions}


def with_branches(case, *more, without=(), buses=()):
    kept = (branch for branch in case.grid.branches if branch.id not in without)
    return case.replace(grid=case.grid.replace(buses=(*case.grid.buses, *buses), branches=(*kept, *more)))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("topology", ["radial", "meshed"])
def test_the_ranking_equals_a_brute_force(topology, seed):
    case = with_ties(seed + 3, amperes=[None, 60][seed % 2])
    losses = sorted(1e3 * v.loss_mw[0] for _, v in every_topology(case, Switching(topology=topology)))
    result = acnet.reconfigure(case, topology=topology, best=3)
    assert result.status == "optimal" and result.verified
    assert [row["objective"] for row in result.details["alternatives"]] == pytest.approx(losses[:3])


@pytest.mark.parametrize("seed", range(4))
def test_operations_are_capped_and_priced(seed):
    case = with_ties(seed + 4, ties=2)
    found = [(len(moved), 1e3 * verdict.loss_mw[0]) for moved, verdict in every_topology(case)]
    capped = acnet.reconfigure(case, max_actions=2)
    assert capped.objective == pytest.approx(min(loss for count, loss in found if count <= 2))
    priced = acnet.reconfigure(case, switching_cost=0.3)
    assert priced.objective == pytest.approx(min(loss + 0.3 * count for count, loss in found))
    assert capped.status == priced.status == "optimal"


def varying(seed, **more):
    """Three periods, between which the load moves from bus to bus."""
    case, rng = with_ties(seed, periods=3, **more), np.random.default_rng(seed)
    for bus in case.grid.buses:
        case = case.scaled("load", rng.uniform(0.1, 1.8, 3), bus.id)
    return case


@pytest.mark.parametrize(
    "rules", [{"operation_loss_mwh": 1e-4}, {"max_operations": 2}, {"max_operations_per_switch": 1}]
)
def test_a_topology_for_each_period_equals_the_best_of_all_schedules(rules):
    case = varying(4)
    losses = {moved: 1e3 * verdict.loss_mw for moved, verdict in every_topology(case)}
    values = []
    for schedule in product(losses, repeat=3):
        moves = [name for one, other in pairwise((frozenset(), *schedule)) for name in one ^ other]
        most_of_one = max(map(moves.count, moves), default=0)
        if len(moves) <= rules.get("max_operations", 99) and most_of_one <= rules.get(
            "max_operations_per_switch", 9
        ):
            charge = 1e3 * rules.get("operation_loss_mwh", 0.0) * len(moves)
            values.append(sum(losses[one][t] for t, one in enumerate(schedule)) + charge)
    result = acnet.reconfigure(case.replace(switching=Switching(**rules)), per_period=True, best=2)
    assert [row["objective"] for row in result.details["alternatives"]] == pytest.approx(sorted(values)[:2])
    assert result.status == "optimal"
    assert acnet.reconfigure(case).objective == pytest.approx(min(map(sum, losses.values())))


def test_the_least_cost_takes_each_period_at_its_price():
    case = varying(4)
    case = case.replace(
        devices=(Market(name="market", bus=0, buy_price_per_mwh=(10, 300, 20)), *case.devices[1:])
    )
    bought = [verdict.state["market"]["market"]["p_mw"] for _, verdict in every_topology(case)]
    costs = np.array(bought) * [10, 300, 20]
    assert acnet.reconfigure(case, objective="cost").objective == pytest.approx(costs.sum(axis=1).min())
    result = acnet.reconfigure(case, objective="cost", per_period=True)
    assert (result.status, result.objective) == ("optimal", pytest.approx(costs.min(axis=0).sum()))


def test_switches_side_by_side_on_different_phases_are_no_loop():
    case = feeder(0, 5, ties=1)
    (first,) = (branch for branch in case.grid.branches if branch.id == "l2")
    single = [line(f"l2{k}", first.from_bus, first.to_bus, (k,), 0.3, switchable=True) for k in (1, 2, 3)]
    case = with_branches(case, *single, without=["l2"])
    result = acnet.reconfigure(case)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(min(1e3 * v.loss_mw[0] for _, v in every_topology(case)))
    (outage,) = acnet.contingency(case, outage=["l21"], scheduler="serial").outages
    assert "mended" not in outage.details  # it is restored as a radial grid


def test_a_tie_on_one_phase_does_not_relieve_a_line_of_three():
    case = with_branches(feeder(0, 4, ties=1), without=["tie0"])
    start = next(bus for bus in (1, 2) if all({b.from_bus, b.to_bus} != {bus, 3} for b in case.grid.branches))
    result = acnet.reconfigure(
        with_branches(case, line("tie", start, 3, (1,), 0.01, closed=False, switchable=True))
    )
    assert (result.status, result.actions) == ("optimal", [])


def test_an_open_switch_to_a_bus_with_nothing_on_it_stays_open():
    spur = line("spur", 2, "dummy", (1, 2, 3), 0.001, closed=False, switchable=True)
    case = with_branches(feeder(1, 5, ties=1), spur, buses=[Bus(id="dummy", vn_kv=4.16, nodes=(1, 2, 3))])
    result = acnet.reconfigure(case, switching_cost=1e-3)
    assert result.status == "optimal" and "spur" not in operated(result)


def test_the_order_closes_the_tie_before_it_opens_the_loop():
    result = acnet.reconfigure(with_ties(4, 7), max_actions=2)
    assert [row["purpose"] for row in result.details["sequence"]] == ["close a loop", "open the loop"]
    assert result.details["sequence"][0]["loop_current_ka"] > 0


def test_a_feeder_that_no_topology_mends_is_told_which_comes_nearest():
    result = acnet.reconfigure(with_ties(4, 7, min_vm_pu=1.01))
    assert result.status == "infeasible"
    assert any("comes nearest" in note for note in result.notes)
    assert "voltage" in {violation.kind for violation in result.violations}


@pytest.mark.parametrize("seed", range(3))
def test_branch_exchange_finds_the_best_of_many_topologies_and_claims_no_bound(seed, monkeypatch):
    case = feeder(seed, 12, ties=3)
    best = acnet.reconfigure(case)
    monkeypatch.setattr(switching_search, "_FEW", 1)
    monkeypatch.setattr(switching_search, "_MOST", 1)
    found = acnet.reconfigure(case)
    assert (best.status, found.status, found.bound) == ("optimal", "feasible", None)
    assert found.objective == pytest.approx(best.objective)
    assert any(note.startswith("There is no bound") for note in found.notes)


@pytest.mark.slow
def test_with_banks_each_topology_gets_its_own_best_steps():
    case = with_ties(3, 5, banks=1)
    free = case.replace(switching=Switching())
    losses = []
    for (_, verdict), step in product(every_topology(case), range(3)):
        rows = {name: {"closed": row["closed"]} for name, row in verdict.state["branch"].items()}
        stepped = check(free, {"branch": rows, "shunt": {"bank0": {"step": np.array([step])}}}, balance=True)
        losses += [1e3 * stepped.loss_mw[0]] * (not stepped.violations)
    result = acnet.reconfigure(case, gap=1e-3)
    assert result.objective == pytest.approx(min(losses))
    assert result.bound is None or result.bound <= min(losses) * (1 + 1e-6)


@pytest.mark.thorough
def test_a_battery_that_ties_the_periods_together_leaves_no_bound_over_schedules():
    battery = Battery(
        name="store", bus=3, max_e_mwh=0.2, initial_e_mwh=0.1, max_charge_mw=0.1, max_discharge_mw=0.1
    )
    case = varying(4, devices=[battery])
    once, by_period = (acnet.reconfigure(case, per_period=choice, gap=0.01) for choice in (False, True))
    assert by_period.verified and by_period.objective <= once.objective * 1.01
    assert by_period.bound is None and any("tie the periods" in note for note in by_period.notes)


def test_a_large_feeder_that_no_topology_mends_gets_a_plan_that_makes_it_no_worse(monkeypatch):
    monkeypatch.setattr(switching_search, "_FEW", 1)
    monkeypatch.setattr(switching_search, "_MOST", 1)
    case = with_ties(4, 7, min_vm_pu=1.01)
    result = acnet.reconfigure(case)
    assert (result.status, result.verified) == ("feasible", True)
    assert result.loss_kw < result.initial_loss_kw and result.details["broken_before"]
    lowest = [one.tables["bus"].set_index("bus").vm_pu for one in (acnet.check(case), result)]
    assert (lowest[1] >= np.minimum(lowest[0] - 0.005, 1.01)).all()
    assert acnet.check(case, result).verified


def by_the_engine(master, ties, switches):
    """The losses of all radial states, best first. Each tie stays open, or relieves one of the switches."""
    dss = engine(master).dss
    circuit = dss.ActiveCircuit

    def solved(opened):
        for name in (*ties, *switches):
            dss.Text.Command = f"line.{name}.enabled={name not in opened}"
            dss.Text.Commands([f"close line.{name} {end}" for end in (1, 2)])
        dss.Text.Command = "solve tolerance=1e-7"
        fed = {node for node, pu in zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True) if pu > 0.4}
        return circuit.Losses[0] / 1000, fed

    needed = solved(ties)[1]
    # Opening a switch that leaves a node dark with every tie closed is never part of a radial state.
    on_loops = [name for name in switches if needed <= solved([name])[1]]
    states = (solved(opened) for opened in combinations([*ties, *on_loops], len(ties)))
    return sorted(loss for loss, fed in states if needed <= fed)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["ieee123_switches", "ieee8500"])
def test_a_public_feeder_equals_an_enumeration_by_the_engine(name):
    master = public_feeder(name)
    wide = {"buses.min_vm_pu": 0.4, "buses.max_vm_pu": 1.6, "grid.ratings": False}
    result = acnet.reconfigure(master, best=20, set=wide)
    free = [branch for branch in result._case.grid.branches if branch.switchable]
    ties, switches = ([b.name for b in free if b.closed == closed] for closed in (False, True))
    assert result.status == "optimal"
    ranked = [row["loss_kw"] for row in result.details["alternatives"]]
    expected = by_the_engine(master, ties, switches)
    assert ranked == pytest.approx(expected, rel=1e-4)
