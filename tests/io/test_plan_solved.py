"""Solved pandapower networks and MATPOWER cases as plans."""

import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower_nets import change, feeder, power_flow, with_everything
from scipy.io import savemat

import acnet
from acnet.errors import InputError
from acnet.io.formats.pandapower import from_net
from acnet.io.plans.file import is_pandapower_file, read_plan
from acnet.verify import check


def columns(plan):
    return {column for rows in plan.values() for row in rows.values() for column in row}


def assert_true(case, plan, tolerance=1e-6):
    """Every figure that the plan states is what the exact physics gives for its set points."""
    state = check(case, plan, balance=True).state
    for kind, rows in plan.items():
        for key, row in rows.items():
            for column in row.keys() - {"price_per_mwh"}:
                assert row[column] == pytest.approx(state[kind][key][column], abs=tolerance), (key, column)


@pytest.fixture(scope="module")
def net():
    net = with_everything(feeder())
    pp.create_sgen(net, 10, 1, 0.2, scaling=0.5, controllable=True, min_p_mw=0, max_p_mw=2)
    pp.create_load(net, fused := pp.create_bus(net, 20), 0.5, 0.1, controllable=True, min_p_mw=0, max_p_mw=1)
    pp.create_switch(net, 12, fused, "b")
    pp.create_dcline(net, 3, 10, -1, 2, 0.01, 1.02, 1.01)
    return net


def test_a_power_flow_with_other_decisions_than_the_case_has(net, tmp_path):
    case, other = from_net(net, taps=True, shunts=True), copy.deepcopy(net)
    change(other, "trafo", tap_pos=1.0)
    change(other, "shunt", step=1)
    change(other, "switch", 0, closed=True)
    change(other, "sgen", 0, in_service=False)
    change(other, "sgen", 1, p_mw=3.0)
    plan = read_plan(solved := power_flow(other), case)
    assert_true(case, plan)
    assert plan["generator"]["sgen:1"]["p_mw"] == 1.5 and plan["generator"]["storage:0"]["p_mw"] == 0.4
    assert plan["pv"]["sgen:0"]["p_mw"] == 0 and plan["dc_line"]["dcline:0"]["p_mw"] == 1
    assert plan["branch"]["trafo:4"]["tap_position"] == plan["shunt"]["shunt:0"]["step"] == 1
    assert {"vm_pu", "va_degree", "q_mvar", "p_from_mw", "p_to_mw", "closed"} <= columns(plan)
    pp.to_json(solved, file := tmp_path / "net.json")
    assert_true(case, read_plan(file, case))
    (tmp_path / "result.json").write_text('{"format": 1, "study": "solve"}')
    assert is_pandapower_file(file) and not is_pandapower_file(tmp_path / "result.json")


@pytest.mark.parametrize("solve", [pp.runopp, pp.rundcopp, pp.rundcpp])
def test_only_an_ac_solution_states_voltages_and_only_an_optimum_prices(solve):
    net = change(feeder(), "trafo", shift_degree=0.0)
    net.ext_grid.index = [0]  # pandapower's optimal power flow needs that
    pp.create_gen(net, 7, 1, controllable=True, min_p_mw=0, max_p_mw=2, min_q_mvar=-1, max_q_mvar=1)
    pp.create_poly_costs(net, [0, 0], ["ext_grid", "gen"], [40, 20])
    case, notes = from_net(net), []
    solve(net, numba=False)
    plan = read_plan(net, case, notes)
    assert plan["generator"]["gen:0"]["p_mw"] == pytest.approx(1 if solve is pp.rundcpp else 2, abs=1e-3)
    assert ("price_per_mwh" in columns(plan)) == (solve is not pp.rundcpp)
    if solve is pp.runopp:
        assert_true(case, plan, 1e-3)
        assert plan["bus"][50]["price_per_mwh"] == pytest.approx(40, abs=0.01)
    else:
        assert columns(plan) - {"price_per_mwh"} == {"p_mw", "va_degree", "closed", "p_from_mw", "p_to_mw"}
        assert "DC solution" in notes[0]


def test_loads_are_shed_or_noted_and_mistakes_are_named():
    net, notes = feeder(), []
    case = acnet.read_case(net, set={"load.load:6.shed_price_per_mwh": 900})
    assert read_plan(power_flow(net), case)["load"] == {"load:6": {"shed_mw": 0}}
    solved = power_flow(change(feeder(), "load", scaling=0.5))
    assert read_plan(solved, case, notes)["load"] == {"load:6": {"shed_mw": 1.5}}
    assert notes == ["plan was solved for another demand than the case has: load:2."]
    with pytest.raises(InputError, match=r"is not solved.*runpp"):
        read_plan(net, case)
    with pytest.raises(InputError, match="one period, but the case has 2"):
        read_plan(solved, case.replace(periods=2))
    pp.create_sgen(solved, 7, 1)
    with pytest.raises(InputError, match="no result for sgen 0"):
        read_plan(solved, case)
    with pytest.raises(InputError, match="the case has no unit sgen:0 at bus 7; the nearest is ext_grid:2"):
        read_plan(power_flow(solved), case)


def matpower(dc=False):
    """Three buses with a unit and a branch out of service, solved by pandapower."""
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 3, 100, index=[1, 2, 5])
    pp.create_ext_grid(net, 1, 1.02)
    pp.create_gen(net, 2, 30, 1.01)
    pp.create_load(net, 5, 80, 20)
    pp.create_lines_from_parameters(net, [1, 2], [5, 5], 1, 2, 10, 0, 9)
    (pp.rundcpp if dc else pp.runpp)(net, numba=False)
    bus = [
        [n, kind, p, p / 4, 0, 0, 1, 1 if dc else at.vm_pu, at.va_degree, 100, 1, 1.1, 0.9, 40 + n]
        for (n, at), kind, p in zip(net.res_bus.iterrows(), (3, 2, 1), (0, 0, 80), strict=True)
    ]
    units = [(2, 0, 0, 0), (1, *net.res_ext_grid.iloc[0], 1), (2, *net.res_gen.iloc[0, :2], 1)]
    gen = [[at, p, 7 if dc else q, 99, -99, 1, 100, on, 200, 0] for at, p, q, on in units]
    flows = [(1, 2, 0, [0] * 4), (1, 5, 1, net.res_line.iloc[0, :4]), (2, 5, 1, net.res_line.iloc[1, :4])]
    branch = [[a, b, 0.02, 0.1, 0, 0, 0, 0, 0, 0, on, -360, 360, *flow] for a, b, on, flow in flows]
    tables = {"bus": np.array(bus), "gen": np.array(gen), "branch": np.array(branch)}
    return {"version": "2", "baseMVA": 100.0, **tables}


def written(path, ppc):
    text = "function mpc = solved\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    for key in ("bus", "gen", "branch", "dcline"):
        rows = "".join(" ".join(map(str, row)) + ";\n" for row in ppc.get(key, ()))
        text += f"mpc.{key} = [\n{rows}];\n"
    path.write_text(text)
    return path


def test_a_matpower_solution_in_each_form_and_with_its_idle_rows_deleted(tmp_path):
    whole = matpower()
    short = whole | {"gen": whole["gen"][1:], "branch": whole["branch"][1:]}
    savemat(tmp_path / "whole.mat", {"results": whole})
    files = [written(tmp_path / "whole.m", whole), written(tmp_path / "short.m", short)]
    for file, unit in zip(files, ("gen:3", "gen:2"), strict=True):
        case = acnet.read_case(file)
        for source in (whole, short, tmp_path / "whole.mat", *files):
            plan = read_plan(source, case)
            assert_true(case, plan)
            assert plan["generator"][unit]["p_mw"] == 30 and plan["bus"][5]["price_per_mwh"] == 45
            assert {"vm_pu", "q_mvar", "p_to_mw"} <= columns(plan)


def test_a_matpower_dc_solution_with_a_dc_line_and_a_unit_that_is_off(tmp_path):
    ppc = matpower(dc=True) | {
        "dcline": np.array([[1, 2, 1, 10, 9, 3, 4, 1, 1, 0, 20, -9, 9, -9, 9, 1, 0.0]])
    }
    case = acnet.read_case(written(tmp_path / "case.m", ppc))
    ppc["gen"][2, 7] = 0
    plan = read_plan(ppc, case)
    assert plan["generator"] == {"gen:2": {"p_mw": pytest.approx(50)}, "gen:3": {"p_mw": 0, "on": 0}}
    assert plan["dc_line"] == {"dcline:1": {"p_mw": 10}}
    assert "vm_pu" not in columns(plan)
    for fault, message in (
        ({"branch": ppc["branch"][:, :13]}, "is not solved"),
        ({"success": False}, "did not converge"),
        ({"gen": "none"}, "gen is not a table of numbers"),
        ({"bus": ppc["bus"][:2]}, "branch row 2, 3: there is no bus 5"),
        ({"bus": np.vstack([ppc["bus"], [6, *ppc["bus"][0, 1:]]])}, "no bus 6; the nearest are 5, 2, 1"),
    ):
        with pytest.raises(InputError, match=message):
            read_plan(ppc | fault, case)
