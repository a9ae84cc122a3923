"""Restoration, switching sequences and N-1, against brute force over pandapower's power flow."""

import copy
import itertools
import json

import networkx as nx
import pandapower as pp
import pandapower.networks
import pytest
from model_cases import case_of, device, line, load, market
from planning_nets import best_restoration, fed_graph, feeder, keeps_limits

import acnet
from acnet.cli import main


def replay(net, result):
    """Operate pandapower's switches step by step."""
    for step in result.details["sequence"]:
        net.switch.loc[step["switch"], "closed"] = step["action"] == "close"
        yield step


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_every_outage_equals_brute_force_and_its_sequence_can_be_followed(seed):
    net = feeder(seed, generation=seed % 2)
    study = acnet.contingency(net, scheduler="serial")
    assert {result.details["element"] for result in study.outages} == {
        "source 0",
        *(f"branch {k}" for k in range(6)),
    }
    unserved = [result.details["unserved_kw"] for result in study.outages]
    assert unserved == sorted(unserved, reverse=True) and unserved[0] == pytest.approx(
        1e3 * net.load.p_mw.sum()
    )
    for result in study.outages[1:]:
        net, outage = feeder(seed, generation=seed % 2), int(result.details["element"].split()[1])
        least, operations = best_restoration(net, outage)
        assert (result.status, result.verified) == ("optimal", True)
        assert result.objective == pytest.approx(least, abs=1e-6)
        assert len({action.branch for action in result.actions}) == operations
        assert [step["switch"] for step in result.details["sequence"][:2]] == [2 * outage, 2 * outage + 1]
        for step in itertools.islice(replay(net, result), 1, None):
            assert nx.is_tree(fed_graph(net)) and keeps_limits(net) and step["within_limits"]
        assert (
            1e3 * net.res_load.p_mw.sum() == pytest.approx(result.details["served_kw"]) == step["served_kw"]
        )


@pytest.mark.slow
def test_feeder33_leaves_one_bus_dark_after_its_hardest_outage():
    result = acnet.reconfigure("feeder33", outage=[28])
    assert (result.status, result.objective, result.details["unfed_buses"]) == ("optimal", 200, [29])


def test_cutting_off_a_bus_without_load_can_save_an_operation():
    """The reactor at bus 3 pulls the voltage down. Dropping it takes one operation, and moving it two."""
    ends = {"a": (0, 1), "lost": (0, 2), "spur": (1, 3), "tie": (1, 2), "spare": (0, 3)}
    branches = [
        acnet.Branch(id=name, from_bus=a, to_bus=b, r_pu=0.02, x_pu=0.03, switchable=True, closed=k < 3)
        for k, (name, (a, b)) in enumerate(ends.items())
    ]
    grid = acnet.Grid(
        buses=[acnet.Bus(id=k) for k in range(4)], branches=branches, sources=[acnet.Source(bus=0)]
    )
    devices = [acnet.Load(name=f"load {bus}", bus=bus, p_mw=1.2) for bus in (1, 2)]
    devices += [acnet.Shunt(name="reactor", bus=3, q_mvar=1.2), acnet.ExternalGrid(name="grid", bus=0)]
    result = acnet.reconfigure(acnet.Case(grid=grid, devices=devices), outage=["lost"])
    assert (result.status, result.objective) == ("optimal", 0)
    assert {(action.action, action.branch) for action in result.actions} == {
        ("close", "tie"),
        ("open", "spur"),
    }


@pytest.mark.parametrize("seed", range(6))
def test_operations_equal_brute_force_with_reactors_in_place_of_loads(seed):
    net = feeder(seed, ties=3)
    net.line["c_nf_per_km"] = 0.0  # the brute force opens both ends of a line, and acnet only one
    for bus in (5, 6 - 3 * (seed % 2)):  # buses 5 and 6 end the feeders
        net.load.loc[bus - 1, ["p_mw", "q_mvar"]] = 0.0
        pp.create_shunt(net, bus, q_mvar=0.9)
    for outage in range(4):
        result = acnet.reconfigure(net, outage=[outage])
        least, operations = best_restoration(copy.deepcopy(net), outage)
        assert result.objective == pytest.approx(least, abs=1e-6)
        assert len({action.branch for action in result.actions}) == operations


def test_a_load_of_high_priority_is_served_first():
    net = feeder(1)
    net.load["p_mw"] *= 1.5
    plain = acnet.reconfigure(net, outage=[0])
    bus = plain.details["unfed_buses"][0]
    priority = [50 if at == bus else 1 for at in net.load.bus]
    result = acnet.reconfigure(net, outage=[0], set={f"devices.load:{bus - 1}.priority": 50})
    assert bus not in result.details["unfed_buses"]
    assert result.objective == pytest.approx(best_restoration(net, 0, priority)[0])
    assert result.details["unserved_kw"] >= plain.details["unserved_kw"] and "by priority" in str(result)


def test_a_fault_takes_all_that_lies_between_the_nearest_switches():
    net = feeder(0)  # line 2 joins bus 1 to bus 3, and line 4 goes on to bus 5
    net.switch = net.switch.drop([5, 8])
    result = acnet.reconfigure(net, outage=[2])
    isolating = {step["switch"] for step in result.details["sequence"] if step["purpose"] == "isolate"}
    assert isolating == {4, 9} and 3 in result.details["unfed_buses"]
    assert "The nearest switches also cut out bus 3." in result.notes
    assert acnet.check(net, result).verified


def test_a_feeder_with_no_switch_is_lost_at_its_source():
    branches = line(1, 0, 1, 0.01, 0.01), line(2, 1, 2, 0.01, 0.01), line(3, 0, 3, 0.01, 0.01)
    case = case_of(market(1), *(load(1, name=f"L{k}", bus=k) for k in (1, 2, 3)), branches=branches)
    result = acnet.reconfigure(case, outage=[2])
    assert result.details["unfed_buses"] == [1, 2] and result.details["sequence"][0]["branch"] == 1


@pytest.mark.parametrize(
    "former",
    [
        {"kind": "generator", "max_p_mw": 0.5},
        {
            "kind": "battery",
            "max_e_mwh": 2,
            "initial_e_mwh": 1,
            "max_charge_mw": 1,
            "max_discharge_mw": 0.5,
            "final": "free",
        },
    ],
    ids=lambda former: former["kind"],
)
def test_a_grid_forming_device_carries_as_large_an_island_as_it_can(former, tmp_path):
    branches = tuple(line(k, k - 1, k, 0.01, 0.01, switchable=True) for k in (1, 2, 3))
    loads = (load(p, name=f"L{k}", bus=k, q_mvar=0.05) for k, p in ((1, 0.3), (2, 0.25), (3, 0.2)))
    unit = device(**former, name="G", bus=3, min_q_mvar=-1, max_q_mvar=1)
    case = case_of(market(1), *loads, unit, branches=branches)
    assert acnet.reconfigure(case, outage=[1]).details["served_kw"] == 0
    case = case.replace(devices=(*case.devices[:-1], unit.replace(grid_forming=True)))
    result = acnet.reconfigure(case, outage=[1], out=tmp_path)
    assert (result.status, result.details["islands"], result.details["unfed_buses"]) == (
        "optimal",
        ["G"],
        [1],
    )
    assert result.tables[former["kind"]].p_mw[0] == pytest.approx(0.45 + result.loss_kw / 1e3, abs=1e-6)
    assert all(step["within_limits"] for step in result.details["sequence"])
    assert "form the island of G" in str(result) and "island:" not in str(result)
    assert "2 of the 3 branches are candidates." in result.notes
    assert acnet.check(case, tmp_path).verified


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_a_reconfiguration_closes_each_loop_before_it_opens_it(seed):
    net = feeder(seed, buses=8, ties=3)
    net.line["max_i_ka"], net.bus["min_vm_pu"] = 1.0, 0.8
    net.load.loc[[0, 2, 4], "p_mw"] *= 3
    result, loops = acnet.reconfigure(net), 0
    for step in replay(net, result):
        assert keeps_limits(net) and len(fed_graph(net)) == 8
        if not nx.is_tree(fed_graph(net)):
            loops += 1
            assert step["loop_current_ka"] == pytest.approx(net.res_line.i_ka[step["branch"]], rel=1e-5)
    assert loops == len({action.branch for action in result.actions}) // 2 > 0
    assert 1e3 * net.res_line.pl_mw.sum() == pytest.approx(result.loss_kw)


def test_a_loop_that_would_overload_a_line_is_opened_first():
    """The transformers differ by 30°, so the tie cannot be closed while both feed."""
    branches = (
        line("t1", 0, 1, 0.001, 0.01, kind="transformer"),
        line("t2", 0, 2, 0.001, 0.01, kind="transformer", shift_degree=30),
        line("long", 1, 3, 0.03, 0.03, switchable=True, max_s_mva=2),
        line("short", 2, 3, 0.01, 0.01, switchable=True, closed=False, max_s_mva=2),
    )
    steps = acnet.reconfigure(case_of(market(1), load(1, bus=3), branches=branches)).details["sequence"]
    assert [(s["branch"], s["purpose"], s["served_kw"]) for s in steps] == [
        ("long", "interrupt", 0),
        ("short", "pick up", 1000),
    ]


@pytest.mark.slow
def test_a_meshed_grid_has_the_broken_limits_that_pandapower_finds_and_is_redispatched():
    net = pandapower.networks.case9()
    net.line["max_i_ka"] *= 0.62
    study = acnet.contingency(net, scheduler="serial", time_limit=10)
    base = acnet.solve(net, bound=False) if not acnet.check(net).verified else acnet.check(net)
    net.gen["p_mw"] = base.tables["generator"].p_mw.to_numpy()
    vm = base.tables["bus"].vm_pu
    net.gen["vm_pu"], net.ext_grid["vm_pu"] = vm[net.gen.bus].to_numpy(), vm[0]
    ring = [r for r in study.outages if r.details["element"] in [f"branch {k}" for k in (1, 2, 4, 5, 7, 8)]]
    for result in ring:
        net.line["in_service"] = net.line.index != int(result.details["element"].split()[1])
        pp.runpp(net, numba=False)
        overloaded = {row["element"] for row in result.details["broken_limits"] if row["kind"] == "current"}
        assert overloaded == {f"branch {k}" for k in net.line.index[net.res_line.loading_percent > 100]}
        assert result.verified and result.details["mended"] in (
            (result.objective == 0,) if result.details["broken_limits"] else (None,)
        )
    assert {True, False} <= {result.details["mended"] for result in ring}


def test_the_expected_energy_not_supplied_is_rate_times_repair_times_load(tmp_path):
    (tmp_path / "buses.csv").write_text("bus,vn_kv,p_kw,is_source\n0,20,0,1\n1,20,100,0\n2,20,50,0\n")
    rows = "from_bus,to_bus,r_ohm,x_ohm,failure_rate_per_year,repair_h\n0,1,1,1,0.1,4\n1,2,1,1,0.5,2\n"
    (tmp_path / "branches.csv").write_text(rows)
    study = acnet.contingency(tmp_path, scheduler="serial")
    assert study.eens_kwh_per_year == pytest.approx(0.1 * 4 * 150 + 0.5 * 2 * 50)
    assert {"unserved", "eens"} <= set(study.figures())


def test_the_command_prints_json_stores_and_resumes(tmp_path, capsys):
    command = [
        "contingency",
        "feeder33",
        "--outage",
        "16,5",
        "--outage",
        "source:0",
        "--out",
        str(tmp_path),
        "--json",
    ]
    for resumed in (False, True):
        assert main(command) == 0
        outages = json.loads(capsys.readouterr().out)["outages"]
        assert [one["element"] for one in outages] == ["source 0", "branch 16", "branch 5"]
        assert [one["resumed"] for one in outages] == [resumed] * 3
    stored = acnet.read_result(tmp_path)
    assert (
        stored.tables["outages"].unserved_kw.round().tolist() == [3715, 0, 0]
        and len(stored.tables["sequence"]) == 5
    )
    assert "close branch" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"outage": [99]}, "no branch or source '99'"),
        ({"topology": "ring"}, "no topology"),
        ({"method": "robust"}, "--method"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(acnet.InputError, match=words):
        acnet.contingency("feeder33", **arguments)
