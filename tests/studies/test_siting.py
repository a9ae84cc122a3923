"""Siting and sizing, against brute force over pandapower's power flow and against the literature."""

import itertools

import networkx as nx
import pandapower as pp
import pytest
from derived_cases import three_buses
from model_cases import case_of, column, device, load, market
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
    case = with_device("feeder33", device("generator", max_p_mw=1, candidate=Candidate()))
    for study, options in (
        (acnet.validate, {}),
        (acnet.solve, {"method": "stochastic"}),
        (acnet.reconfigure, {"outage": [3]}),
    ):
        with pytest.raises(acnet.InputError, match="candidate"):
            study(case, **options)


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
