"""Siting and sizing, against brute force over pandapower's power flow and against the literature."""

import copy
import itertools

import highspy
import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from derived_cases import three_buses
from model_cases import case_of, column, device, load, market, trader
from planning_nets import fed_graph, feeder, keeps_limits, open_lines
from pydantic import ValidationError

import acnet
from acnet import Candidate


def with_device(source, *devices, **changes):
    case = acnet.read_case(source)
    return case.replace(devices=(*case.devices, *devices), **changes)


def built(result):
    return {row["bus"]: pytest.approx(row["size_mw"], abs=1e-4) for row in result.details["sites"]}


def highest_bound(result):
    return max(stage.bound for stage in result.stages if stage.bound is not None)


def loss_kw(net):
    return 1e3 * net.res_line.pl_mw.sum() if keeps_limits(net) else float("inf")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_two_capacitors_in_steps_equal_brute_force(seed):
    net = feeder(seed, buses=6)
    rules = Candidate(max_count=2, step_mw=0.4, max_size_mw=1.2, cost_per_mw=100, budget=170)
    result = acnet.solve(
        with_device(net, device("shunt", bus=1, q_mvar=-1, candidate=rules)), objective="loss"
    )
    pp.create_shunts(net, range(1, 6), 0.0)
    losses = {}
    for buses, sizes in itertools.product(
        itertools.combinations(range(1, 6), 2), itertools.product((0.4, 0.8, 1.2), repeat=2)
    ):
        if 100 * sum(sizes) <= 170:
            net.shunt["q_mvar"] = [-dict(zip(buses, sizes, strict=True)).get(bus, 0.0) for bus in range(1, 6)]
            losses[buses, sizes] = loss_kw(net)
    best = min(losses, key=losses.get)
    assert (result.status, result.loss_kw) == ("optimal", pytest.approx(losses[best], rel=1e-4))
    assert highest_bound(result) <= losses[best] * (1 + 1e-6)
    assert (
        result.cost == pytest.approx(100 * sum(row["size_mw"] for row in result.details["sites"]))
        and result.cost <= 170
    )


@pytest.mark.slow
def test_a_generator_with_switching_equals_brute_force():
    net, losses = feeder(1, buses=5), {}
    net.line["c_nf_per_km"] = 0.0  # so that it does not matter at which end a line is opened
    unit = device("generator", bus=1, min_p_mw=1.5, max_p_mw=1.5, candidate=Candidate(min_size_mw=1.5))
    result = acnet.reconfigure(with_device(net, unit), time_limit=30)
    pp.create_sgen(net, 1, 1.5)
    for bus, opened in itertools.product(range(1, 5), itertools.combinations(net.line.index, 2)):
        open_lines(net, opened)
        if nx.is_tree(fed := fed_graph(net)) and len(fed) == 5:
            net.sgen["bus"] = bus
            losses[bus, opened] = loss_kw(net)
    bus, opened = min(losses, key=losses.get)
    assert (result.status, built(result), result.open_branches) == ("optimal", {bus: 1.5}, list(opened))
    assert result.loss_kw == pytest.approx(losses[bus, opened], rel=1e-6)


@pytest.mark.slow
def test_three_generators_on_feeder33_give_the_loss_of_the_literature(tmp_path):
    text = "format: 1\ngrid: {file: feeder33}\ndevices:\n  generator:\n"
    (tmp_path / "case.yaml").write_text(
        text + "    - {name: DG, max_p_kw: 3000, candidate: {max_count: 3}}\n"
    )
    result = acnet.solve(tmp_path, out=tmp_path / "out")
    assert (result.status, result.loss_kw) == ("optimal", pytest.approx(71.46, abs=0.005))
    assert {row["bus"]: round(row["size_mw"], 2) for row in result.details["sites"]} == {
        13: 0.75,
        23: 1.1,
        29: 1.07,
    }
    assert result.tables["generator"].name.tolist() == ["DG at 13", "DG at 23", "DG at 29"]
    assert acnet.check(tmp_path, tmp_path / "out").verified and "site_map" in result.figures()
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "33 devices" in page and "1 candidate" in page  # the source and 32 loads


SCENARIOS = {"low": (0.7, 0.3), "high": (0.3, 1.6)}  # the probability, and the factor on the loads


def with_scenarios(case, **keys):
    rows = [{"scenario": name, "probability": p, "load": load} for name, (p, load) in SCENARIOS.items()]
    return case.replace(uncertainty={"scenario_table": rows, **keys})


def two_sizes(net, **rules):
    """A unit that runs at its size, 0.5 or 1 MW, at one bus. A MWh from the grid costs 100."""
    rules = Candidate(step_mw=0.5, **rules)
    unit = device("generator", bus=1, min_p_mw=1, max_p_mw=1, candidate=rules)
    case = acnet.read_case(net, without="external_grid")
    return case.replace(devices=(*case.devices, trader(100, min_q_mvar=-9, max_q_mvar=9), unit))


def by_power_flow(net, bus, size, factor=1.0):
    """The loss in kW, and what is bought in MW."""
    net = copy.deepcopy(net)
    net.load[["p_mw", "q_mvar"]] *= factor
    pp.create_sgen(net, bus, size)
    return loss_kw(net), net.res_ext_grid.p_mw.sum()


PLACES = [(1, 0.0), *itertools.product(range(1, 5), (0.5, 1.0))]


@pytest.mark.parametrize("objective", ["cost", "loss"])
@pytest.mark.slow
def test_one_site_serves_all_scenarios_as_brute_force_finds(objective):
    net, values = feeder(0, buses=5), {}
    case = with_scenarios(two_sizes(net, cost_per_mw=99, cost_per_site=0.5))
    result = acnet.solve(case, method="stochastic", objective=objective, gap=1e-6, scheduler="serial")
    for bus, size in PLACES:
        flows = (by_power_flow(net, bus, size, factor) for _, factor in SCENARIOS.values())
        investment = 99 * size + 0.5 * (size > 0)
        values[bus, size] = [loss if objective == "loss" else 100 * mw + investment for loss, mw in flows]
    weights = [p for p, _ in SCENARIOS.values()]
    bus, size = min(values, key=lambda place: np.dot(weights, values[place]))
    least, foresight = (
        np.dot(weights, values[bus, size]),
        np.dot(weights, np.min(list(values.values()), axis=0)),
    )
    assert foresight < least - 1e-3, "each scenario alone would build something else"
    assert (result.status, result.verified, built(result)) == ("optimal", True, {bus: size})
    assert result.objective == pytest.approx(least, rel=1e-5) and highest_bound_of_all(result) <= least + 1e-4
    assert result.details["evpi"]["value"] == pytest.approx(least - foresight, abs=1e-3)
    assert acnet.check(case, result).verified


def highest_bound_of_all(result):
    whole = (s.bound for s in result.stages if s.detail.startswith("all scenarios") and s.bound is not None)
    return max(whole, default=result.bound)


@pytest.mark.parametrize("model", ["exact", "dc"])
@pytest.mark.parametrize(("per_mw", "size", "cost"), [(40, 0.3, 12 + 39), (20, 1.6, 32), (0, 1.6, 0)])
def test_a_size_is_paid_for_once_and_covers_the_scenarios_that_it_pays_in(per_mw, size, cost, model):
    """A MW beyond the low demand saves 100 with a probability of 0.3."""
    unit = device("generator", max_p_mw=5, candidate=Candidate(cost_per_mw=per_mw))
    case = with_scenarios(case_of(market(100), load(1), unit))
    result = acnet.solve(case, method="stochastic", model=model, gap=1e-6, scheduler="serial")
    assert (result.objective, result.verified) == (pytest.approx(cost, abs=1e-4), True)
    assert result.tables["generator"].size_mw.tolist() == pytest.approx([size, size], rel=1e-3)
    assert result.details["commitment"] == []


def test_a_size_is_chosen_for_the_dearest_prices():
    """At 110 a MW does not pay against the forecast of 100, but it does against 120."""
    unit = device("generator", max_p_mw=5, candidate=Candidate(cost_per_mw=110))
    case = case_of(
        market(100), load(1), unit, uncertainty={"uncertain": ["price"], "budget": 1, "error": 0.2}
    )
    result = acnet.solve(case, method="robust")
    assert (result.status, result.objective, built(result)) == ("optimal", pytest.approx(110), {0: 1})
    assert built(acnet.solve(case)) == {}


@pytest.mark.parametrize(
    "model", ["polyhedral", "lindistflow", "taylor", "lpac", "shams", "dc", "copperplate"]
)
def test_a_linear_model_sizes_an_inverter_as_a_linear_program(model, tmp_path):
    """A MW of PV has half a MVA of inverter, and saves 50 for 30."""
    pv = device("pv", available_mw=2, max_s_mva=1, candidate=Candidate(max_size_mw=9, cost_per_mw=30))
    case = case_of(market(100), load(1), pv)
    result = acnet.solve(case, model=model)
    assert (result.objective, built(result), result.verified) == (pytest.approx(60), {0: 2}, True)
    (file,) = acnet.export(case, tmp_path / "model.lp", model=model)
    highs = highspy.Highs()
    highs.readModel(str(file))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(60)


def test_an_approximation_takes_a_capacitor_at_one_per_unit():
    """It must lift the far bus to 0.92 pu."""
    bank = device("shunt", bus=2, q_mvar=-1, candidate=Candidate(buses=(2,), cost_per_mw=10))
    result = acnet.solve(with_device(three_buses(0.92), bank), model="lindistflow")
    # The squared voltage falls by 2 (r p + x q) along each line, and a Mvar at the far bus lifts it by 2 Σx.
    fall = 2 * (0.04 * 0.74 + 0.03 * 0.555 + 0.08 * 0.36 + 0.06 * 0.27)
    assert built(result) == {2: (0.92**2 - 1 + fall) / (2 * 0.09)}


def test_the_regret_keeps_what_a_model_builds():
    """Without loss, the unit saves less than it costs. With loss, it pays."""
    net = feeder(0, buses=5)
    validation = acnet.validate(two_sizes(net, cost_per_mw=100.2), models="copperplate,soc", gap=1e-6)
    costs = {place: 100 * by_power_flow(net, *place)[1] + 100.2 * place[1] for place in PLACES}
    (bus, size), (lossless, cone) = min(costs, key=costs.get), validation.models
    assert (built(validation.exact), built(lossless), built(cone)) == ({bus: size}, {}, {bus: size})
    assert lossless.details["regret"] == pytest.approx(costs[1, 0.0] - costs[bus, size], rel=1e-3)
    assert lossless.details["different_decisions"] == [
        {
            "element": f"generator generator at {bus}",
            "decision": "size_mw",
            "period": 1,
            "value": 0,
            "exact": size,
        }
    ]
    assert (cone.details["regret"], cone.details["different_decisions"]) == (pytest.approx(0, abs=1e-4), [])


def test_a_battery_and_pv_grow_until_they_stop_paying():
    """A MW of PV saves 50 for 30, up to the demand. A MW of battery moves 0.5 MWh from 10 to 100 for 40."""
    pv = device("pv", available_mw=(0, 2, 0), candidate=Candidate(max_size_mw=9, cost_per_mw=30))
    size = {"max_e_mwh": 1, "initial_e_mwh": 0, "max_charge_mw": 2, "max_discharge_mw": 2, "max_s_mva": 2}
    battery = device("battery", **size, candidate=Candidate(max_size_mw=9, cost_per_mw=40, cost_per_site=3))
    result = acnet.solve(case_of(market((10, 50, 100)), load((0, 1, 0.6)), pv, battery), gap=1e-6)
    assert {row["kind"]: row["size_mw"] for row in result.details["sites"]} == pytest.approx(
        {"pv": 1, "battery": 1.2}
    )
    assert column(result, "battery", "e_mwh") == pytest.approx([0.6, 0.6, 0], abs=1e-5)
    assert (result.status, result.objective) == ("optimal", pytest.approx(30 + 40 * 1.2 + 3 + 6))


@pytest.mark.parametrize(
    ("sizes", "kind"),
    [({1: 0.5, 2: 0.5, 3: 0.5}, "sites"), ({1: 0.3}, "size"), ({1: 2.5}, "size"), ({1: 2, 2: 2}, "budget")],
)
def test_the_check_holds_a_plan_to_the_rules(sizes, kind):
    rules = Candidate(max_count=2, step_mw=0.5, cost_per_mw=1, budget=3)
    case = with_device("feeder33", device("generator", name="G", max_p_mw=2, candidate=rules))
    plan = {"generator": {f"G at {bus}": {"size_mw": size} for bus, size in sizes.items()}}
    assert [violation.kind for violation in acnet.check(case, plan).violations] == [kind]


def test_a_site_delivers_no_more_than_is_built():
    case = with_device("feeder33", device("generator", name="G", max_p_mw=2, candidate=Candidate()))
    (violation,) = acnet.check(case, {"generator": {"G at 5": {"size_mw": 0.5, "p_mw": 0.6}}}).violations
    assert (violation.kind, violation.limit) == ("power", 0.5)


def test_what_cannot_be_sited_is_refused():
    with pytest.raises(ValidationError, match="a candidate cannot have committable"):
        device("generator", max_p_mw=1, committable=True, candidate=Candidate())
    with pytest.raises(acnet.InputError, match="candidate: there is no bus 99"):
        with_device("feeder33", device("generator", max_p_mw=1, candidate=Candidate(buses=[99])))


@pytest.mark.parametrize(
    "fields",
    [
        {"kind": "load", "p_mw": 0.2},
        {"kind": "shunt", "q_mvar": 0.2},
        {"kind": "generator", "max_p_mw": 1e-3},
    ],
)
def test_an_infeasible_case_with_a_candidate_names_its_limit_and_its_firm_load(fields):
    """The far bus is at 0.9 pu, and no candidate lifts it to 0.92."""
    candidate = device(**fields, bus=1, candidate=Candidate(buses=(1,), cost_per_mw=-100))
    result = acnet.solve(with_device(three_buses(min_vm_pu=0.92), candidate))
    assert result.status == "infeasible"
    assert [violation.element for violation in result.violations] == ["bus 2", "load far"]
