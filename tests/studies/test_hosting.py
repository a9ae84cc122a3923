"""Hosting capacity, against pandapower's power flow."""

import itertools
import json

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from model_cases import case_of, device, line, load, market
from planning_nets import fed_graph, feeder, keeps_limits, open_lines
from radial_cases import random_study

import acnet
from acnet.algorithms.hosting import controlled
from acnet.case.grid import Tap
from acnet.cli import main


def takes(net, sizes, q_per_p=0.0):
    """Whether the limits hold with these MW of generation, by bus."""
    added = pp.create_sgens(
        net, list(sizes), list(sizes.values()), [-q_per_p * abs(p) for p in sizes.values()]
    )
    kept = keeps_limits(net)
    net.sgen = net.sgen.drop(added)
    return kept


def most(test, high=20.0):
    low = 0.0
    for _ in range(12):
        low, high = ((low + high) / 2, high) if test((low + high) / 2) else (low, (low + high) / 2)
    return low


@pytest.mark.parametrize(
    ("seed", "kind", "power_factor", "meshed"),
    [
        (0, "generation", 1, False),
        (1, "generation", 0.9, False),
        (2, "load", 0.95, False),
        (3, "generation", 1, True),
    ],
)
def test_each_capacity_keeps_the_limits_and_its_bound_breaks_the_one_that_is_named(
    seed, kind, power_factor, meshed
):
    net = feeder(seed, generation=True)
    net.switch["closed"] |= meshed
    result = acnet.hosting(net, kind=kind, power_factor=power_factor)
    sign, tangent = 1 if kind == "generation" else -1, np.tan(np.arccos(power_factor))
    assert result.status == "optimal" and [row["bus"] for row in result.details["buses"]] == list(range(1, 7))
    for row in result.details["buses"]:
        assert takes(net, {row["bus"]: sign * row["capacity_kw"] / 1e3 * (1 - 1e-7)}, tangent)
        assert not takes(net, {row["bus"]: sign * row["bound_kw"] / 1e3 * (1 + 1e-6)}, tangent)
        assert row["bound_kw"] <= 1.0001 * row["capacity_kw"]
        place, loading, vm = int(row["limit"].split()[-1]), net.res_line.loading_percent, net.res_bus.vm_pu
        assert loading[place] > 100 if "loading" in row["limit"] else abs(vm[place] - 1) > 0.05


def test_mv_oberrhein_at_a_few_buses():
    net = pandapower.networks.mv_oberrhein()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    for row in acnet.hosting(net, buses=[147, 31, 190]).details["buses"]:
        assert takes(net, {row["bus"]: row["capacity_kw"] / 1e3})
        assert not takes(net, {row["bus"]: 1.01 * row["capacity_kw"] / 1e3})


def test_over_a_profile_the_worst_period_binds():
    case = random_study(3, ("battery", "voltage loads"), "none", periods=12)
    case = case.replace(devices=[d.scaled("pv", 0.2) for d in case.devices])
    result = acnet.hosting(case, profile="pv 0")
    shape = case.devices[6].available(12) / case.devices[6].available(12).max()
    for row in result.details["buses"]:
        for factor, periods in ((1, set()), (1.01, {row["period"]})):
            new = load(tuple(-factor * row["capacity_kw"] / 1e3 * shape), name="new", bus=row["bus"])
            assert {
                v.period for v in acnet.check(case.replace(devices=(*case.devices, new))).violations
            } == periods
    flat = acnet.hosting(case).details["buses"]
    assert all(
        a["capacity_kw"] <= b["capacity_kw"] for a, b in zip(flat, result.details["buses"], strict=True)
    )


def test_two_buses_together_take_the_most_of_any_split():
    net = feeder(4)
    result = acnet.hosting(net, buses=[3, 5], together=True, time_limit=30)
    sizes = {row["bus"]: row["capacity_kw"] / 1e3 for row in result.details["buses"]}
    assert takes(net, {bus: 0.9999 * size for bus, size in sizes.items()})
    best = max(
        most(lambda p, s=share: takes(net, {3: s * p, 5: (1 - s) * p})) for share in (0, 0.3, 0.6, 0.8, 1)
    )
    assert (
        1e3 * best <= 1.0001 * result.objective
        and result.objective <= result.bound <= 1.002 * result.objective
    )


@pytest.mark.parametrize("seed", [0, 2])
@pytest.mark.slow
def test_with_switching_it_equals_the_best_of_all_topologies(seed):
    net, best = feeder(seed, buses=5), 0.0
    net.line["c_nf_per_km"] = 0.0  # so that it does not matter at which end a line is opened
    result = acnet.hosting(net, buses=[4], control="switching", time_limit=30)
    for opened in itertools.combinations(net.line.index, 2):
        open_lines(net, opened)
        if nx.is_tree(fed := fed_graph(net)) and len(fed) == 5 and keeps_limits(net):
            best = max(best, most(lambda p: takes(net, {4: p})))
    (row,) = result.details["buses"]
    assert row["capacity_kw"] == pytest.approx(1e3 * best, rel=2e-3) and result.status == "optimal"
    assert 1e3 * best <= row["bound_kw"]


def test_taps_and_inverters_each_let_more_connect_and_other_devices_do_not_give_way():
    circuit = {"r_pu": 0.002, "x_pu": 0.005}
    taps = tuple(Tap(position=k, ratio=1 + 0.02 * k, **circuit) for k in (-1, 0, 1))
    branches = (
        line("t", 0, 1, **circuit, kind="transformer", taps=taps, tap_position=0),
        line("l", 1, 2, 0.02, 0.01),
    )
    devices = (
        market(50, max_sell_mw=None),
        load(0.2, bus=2, shed_price_per_mwh=1),
        device("pv", bus=2, available_mw=1),
    )
    case = case_of(*devices, branches=branches, band=(0.95, 1.05))
    plain = acnet.hosting(case, buses=[2]).objective
    lowered = case.replace(
        grid=case.grid.replace(branches=(branches[0].replace(ratio=1.02, taps=()), branches[1]))
    )
    absorbing = acnet.hosting(case, buses=[2], power_factor=0.95).objective
    for control, expected in (
        ("taps", acnet.hosting(lowered, buses=[2]).objective),
        ("inverters", absorbing),
    ):
        result = acnet.hosting(case, buses=[2], control=[control], time_limit=30)
        assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=1e-3))
        assert expected > 1.1 * plain and result.bound >= 0.9999 * expected


def test_a_size_beyond_the_peak_of_the_voltage_does_not_count():
    """On a reactive line the voltage rises past its limit, and falls back within it at a larger output."""
    branches = line(1, 0, 1, 0.03, 0.1), line(2, 0, 2, 0.03, 0.1)
    case = case_of(market(1, max_sell_mw=None), load(0.01, bus=1), branches=branches, band=(0.9, 1.04))
    alone = sum(row["capacity_kw"] for row in acnet.hosting(case).details["buses"])
    assert not acnet.check(case.replace(devices=(*case.devices, load(-5, name="new", bus=2)))).violations
    together = acnet.hosting(case, buses=[1, 2], together=True, time_limit=20)
    assert together.objective == pytest.approx(alone, rel=2e-3) and alone < 5000


@pytest.mark.parametrize("together", [False, True])
def test_a_grid_that_breaks_a_limit_takes_nothing(together):
    result = acnet.hosting("feeder33", buses=[17, 32], together=together, set={"grid.min_vm_pu": 0.95})
    assert (result.objective, result.details["buses"][0]["limit"]) == (0, "lower voltage at bus 17")
    assert (result.status, result.bound) == ("optimal", 0)
    assert any("breaks a limit as it stands" in note for note in result.notes)


def test_a_source_takes_what_its_market_may_sell_or_says_why_it_has_no_capacity():
    case = case_of(
        market(1, name="spot", max_sell_mw=2), load(0.5, bus=1), branches=(line(1, 0, 1, 0, 0.01),)
    )
    (row,) = acnet.hosting(case, buses=0).details["buses"]
    assert (row["capacity_kw"], row["limit"]) == (pytest.approx(2500, rel=1e-4), "supply by market spot")
    result = acnet.hosting("feeder33", buses=0)
    assert result.status == "unknown" and "Bus 0 is a source, which holds its voltage" in str(result)


def test_without_a_bound_buses_together_get_their_best_topology_though_the_solver_misses_it(monkeypatch):
    def never_switching(run, *arguments, propose=controlled.propose):
        run.case = run.case.replace(switching=None)
        return propose(run, *arguments)

    monkeypatch.setattr(controlled, "propose", never_switching)
    branches = (
        line("head", 0, 1, 0.007, 0.007, max_i_from_pu=7, switchable=True),
        line("spur", 1, 2, 0.004, 0.004, switchable=True),
        line("tie", 0, 2, 0.007, 0.002, max_i_from_pu=5, closed=False, switchable=True),
    )
    case = case_of(market(1, max_sell_mw=None), load(0.3, bus=1), branches=branches, band=(0.9, 1.05))
    apart = case.grid.replace(branches=[b.replace(closed=b.id != "spur") for b in branches])
    best = acnet.hosting(case.replace(grid=apart)).tables["buses"].capacity_kw.sum()
    result = acnet.hosting(case, buses=[1, 2], together=True, control="switching", bound=False)
    assert result.objective == pytest.approx(best, rel=1e-3)


def test_a_note_names_the_buses_at_which_pandapower_would_make_the_plant_follow_the_voltage():
    net = feeder(0)
    pp.create_load(net, 3, 0.1, const_z_p_percent=100)
    assert "The loads at bus 3 depend on the voltage" in str(acnet.hosting(net, buses=[2, 3]))
    assert "depend on the voltage" not in str(acnet.hosting(net, buses=[2]))


def test_a_profile_takes_a_pandapower_element_by_its_own_name():
    net = feeder(0)
    pp.create_load(net, 3, 0.1, const_z_p_percent=100)  # which makes the plant a negative load
    pp.create_sgens(net, [3, 4, 5], 0.1, name=["farm", "roof", "roof"])
    assert acnet.hosting(net, buses=2, profile="farm").objective == acnet.hosting(net, buses=2).objective
    with pytest.raises(acnet.InputError, match="are all named 'roof'"):
        acnet.hosting(net, profile="roof")


def test_arguments_may_be_text_none_or_numpy_values():
    plain = acnet.hosting("feeder33", buses=[17], power_factor=0.9).objective
    odd = acnet.hosting("feeder33", buses=np.int64(17), power_factor="0.9", control=None, profile=np.ones(1))
    assert odd.objective == plain and odd.provenance["options"]["power_factor"] == 0.9


def test_the_command_prints_json_and_draws_a_map(tmp_path, capsys):
    assert main(["hosting", "feeder33", "--json", "--out", str(tmp_path)]) == 0
    rows = json.loads(capsys.readouterr().out)["buses"]
    assert len(rows) == 32 and {"bus", "capacity_kw", "limit"} <= rows[0].keys()
    stored = acnet.read_result(tmp_path)
    assert "hosting_map" in stored.figures() and "at a single bus ranges from" in str(stored)
    assert "The buses, the weakest first" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"kind": "pv"}, "no kind 'pv'"),
        ({"buses": [99]}, "no fed bus is named '99'"),
        ({"together": True}, "needs --buses"),
        ({"control": "taps"}, "no tap changer"),
        ({"control": "switches"}, "did you mean switching"),
        ({"profile": [1, 2]}, "has 2 values"),
        ({"profile": "sun"}, "named 'sun'"),
        ({"power_factor": 1.2}, "from 0.1 to 1"),
        ({"power_factor": "high"}, "a number from 0.1 to 1, not 'high'"),
        ({"power_factor": [0.9]}, "a number from 0.1 to 1"),
        ({"kind": ["load"]}, "no kind"),
        ({"control": True}, "control: takes one value or a list"),
        ({"buses": {3: 1}}, "buses: takes one value or a list"),
        ({"buses": 2.5}, "no fed bus is named '2.5'"),
        ({"profile": [-1]}, "one is above 0"),
        ({"solver": "highs"}, r"Choose another --solver\.$"),
        ({"together": "no"}, "True or False"),
        ({"buses": [0, 1], "together": True}, "bus 0 has no limit alone"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(acnet.InputError, match=words):
        acnet.hosting("feeder33", **arguments)
