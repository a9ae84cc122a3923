"""Kinds of input that have broken other optimizers, each solved and held to its right value."""

import math

import pandapower as pp
import pytest
from model_cases import case_of, column, device, gas_network, line, load, market, near, optimum, trader
from pandapower_nets import CABLE, assert_same_voltages, change, feeder, loss_mw, power_flow

import acnet
from acnet.case.case import Case
from acnet.case.grid import Switching

ROUTES = pytest.mark.parametrize("warm_start", [True, "soc"], ids=["default", "general"])


def assert_power_flow(result, net):
    solved = power_flow(net)
    assert (result.status, result.verified) == ("optimal", True)
    assert_same_voltages(solved, result._solutions[0].state)
    assert result.loss_kw == pytest.approx(1e3 * loss_mw(solved), rel=1e-6)
    return solved


def two_buses(p_mw, km=5, **cable):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_line_from_parameters(net, 0, 1, km, **{**CABLE, **cable})
    pp.create_load(net, 1, p_mw)
    return net


def matpower(folder, rating_mva, base_kv=20):
    """Bus 1 is at 1.02 pu and sells at 10. Bus 2 takes 50 MW and sells at 50. The line has no loss."""
    path = folder / "two.m"
    path.write_text(f"""function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1.02 0 {base_kv} 1 1.02 1.02; 2 1 50 0 0 0 1 1 0 {base_kv} 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1.02 100 1 99 0; 2 0 0 0 0 1 100 1 99 0];
mpc.branch = [1 2 0 0.1 0 {rating_mva} 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 50 0];
""")
    return path


def test_a_small_load_behind_a_transformer_with_a_shift_of_150_degrees():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [20, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    pp.create_load(net, 1, 0.01)
    assert assert_power_flow(acnet.solve(net), net).res_bus.va_degree[1] == near(-150, 0.1)


@pytest.mark.parametrize("pinned", [False, True])
def test_nothing_to_decide_gives_the_power_flow(pinned):
    net = feeder()
    if pinned:
        limits = {"min_p_mw": 1, "max_p_mw": 1, "min_q_mvar": 0.2, "max_q_mvar": 0.2}
        pp.create_sgen(net, 7, 1, 0.2, controllable=True, **limits)
    assert_power_flow(acnet.solve(net), net)


def test_a_loading_limit_binds_on_the_current():
    # With no charging, 80% of 0.1 kA at 1.02 × 20 kV bring in sqrt(3) × 20.4 × 0.08 MW at unity power factor.
    net = two_buses(5, max_i_ka=0.1, c_nf_per_km=0, x_ohm_per_km=1e-6, max_loading_percent=80)
    pp.create_sgen(net, 1, 0, controllable=True, min_p_mw=0, max_p_mw=5, min_q_mvar=0, max_q_mvar=0)
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_poly_cost(net, 0, "sgen", 50)
    bought, lost = math.sqrt(3) * 20.4 * 0.08, 3 * 0.08**2 * 1.0
    result = optimum(net, 10 * bought + 50 * (5 + lost - bought))
    (p_mw,) = column(result, "generator", "p_mw")
    assert power_flow(change(net, "sgen", p_mw=p_mw)).res_line.loading_percent[0] == near(80, 1e-3)


def test_a_matpower_rating_binds_on_apparent_power(tmp_path):
    # The current is 0.3 / 1.02 pu, and the line takes 0.1 times its square in reactive power.
    sent = 100 * math.sqrt(0.3**2 - (0.1 * (0.3 / 1.02) ** 2) ** 2)
    optimum(matpower(tmp_path, 30), 10 * sent + 50 * (50 - sent))


def test_scaling_parallel_lines_derating_and_iron_loss():
    net = change(change(feeder(), "load", scaling=0.7), "line", 5, parallel=2, df=0.8)
    pp.create_sgen(net, 7, 2, 0.3, scaling=0.4)
    result = acnet.solve(change(net, "trafo", parallel=2, df=0.9))
    lines, ours = assert_power_flow(result, net).res_line, result.tables["branch"].set_index("branch")
    for name in ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading_percent"):
        assert ours[name][list(lines.index)].tolist() == near(lines[name].tolist(), 1e-5)


@ROUTES
@pytest.mark.parametrize("closed", [True, False])
def test_a_coupler_beside_a_line_stays_a_switch(warm_start, closed):
    net = two_buses(2, c_nf_per_km=0)
    pp.create_switch(net, 0, 1, "b", closed=closed)
    pp.create_switch(net, 0, 0, "l", closed=not closed)
    result = optimum(net, 0, acnet.reconfigure, warm_start=warm_start)
    assert result.open_branches == [0]
    assert column(result, "branch", "p_from_mw", "switch:0") == near([2])


@ROUTES
def test_a_cable_that_is_open_at_one_end_keeps_its_charging(warm_start):
    net = two_buses(2, km=1)
    pp.create_line_from_parameters(net, 0, 1, 60, **CABLE)
    pp.create_switch(net, 1, 1, "l", closed=False)
    pp.create_switch(net, 1, 0, "l")
    solved = assert_power_flow(acnet.solve(net), net)
    assert solved.res_line.q_from_mvar[1] < -1.9  # ω C V² = 314 × 15 µF × (20.4 kV)²
    assert_power_flow(acnet.reconfigure(net, warm_start=warm_start), net)


def test_all_lines_of_a_feeder_with_no_switches_are_candidates():
    result = acnet.reconfigure("pandapower:case33bw")
    assert (result.status, result.verified, result.open_branches) == ("optimal", True, [6, 8, 13, 31, 36])
    assert result.objective == near(139.551, 5e-4)
    assert "all 37 lines are candidates" in str(result)


def test_a_base_voltage_and_a_rating_of_zero(tmp_path):
    optimum(matpower(tmp_path, 0, base_kv=0), 500)


@pytest.mark.parametrize(
    ("lowest", "rating", "most"),
    [(0.1, {}, 1.0), (0.9, {}, 1.8 * math.sqrt(0.19)), (0.1, {"max_i_from_pu": 1.2}, 0.96)],
    ids=["collapse", "voltage", "current"],
)
def test_demand_a_hair_above_what_the_line_delivers_is_never_solved(lowest, rating, most):
    # Through a reactance of 0.5, a current i arrives at v = sqrt(1 − i² / 4), and v i is at most 1.
    def case(share):
        branch = line(1, 0, 1, 0, 0.5, **rating)
        return case_of(market(10), load(share * most, bus=1), branches=(branch,), band=(lowest, 1.1))

    optimum(case(0.9999), 9.999 * most)
    result = acnet.solve(case(1.0001), time_limit=3)
    assert result.status in ("infeasible", "unknown") and result.objective is None and not result.verified


@pytest.mark.parametrize("study", [acnet.solve, acnet.reconfigure])
def test_buses_with_nothing_attached(study):
    net = two_buses(2)
    _, end = pp.create_buses(net, 2, 20)
    pp.create_line_from_parameters(net, 1, end, 1, **{**CABLE, "c_nf_per_km": 0})
    assert_power_flow(study(net), net)


@ROUTES
@pytest.mark.parametrize("angle_limit", [None, 5])
def test_an_open_point_may_see_more_than_any_closed_line(warm_start, angle_limit):
    # The load at the end of six lines has a seventh to the source, which is the only one too weak to feed it.
    # Each closed line drops under 0.04 pu and 5°, and the open one sees over 0.15 pu and 20°.
    limits = {"min_angle_degree": -angle_limit, "max_angle_degree": angle_limit} if angle_limit else {}
    chain = [line(k, k, k + 1, 0.01, 0.06, switchable=True, **limits) for k in range(6)]
    tie = line(6, 6, 0, 0.2, 0.01, switchable=True, **limits)
    case = case_of(device("external_grid"), load(1, bus=6), branches=(*chain, tie), band=(0.5, 1.1))
    # For r = 0.06 and x = 0.36, the squared voltage solves w² − (1 − 2 r) w + r² + x² = 0.
    w = 0.44 + math.sqrt(0.44**2 - 0.06**2 - 0.36**2)
    result = optimum(case, 60 / w, acnet.reconfigure, warm_start=warm_start)
    assert result.open_branches == [6]
    assert column(result, "bus", "vm_pu")[6] < 0.85 and column(result, "bus", "va_degree")[6] < -20


def test_a_negative_price_buys_no_invented_loss():
    # 1 pu of current brings 0.95 MW and loses 0.05.
    case = case_of(market(-10), load(0.95, bus=1), branches=(line(1, 0, 1, 0.05),))
    assert optimum(case, -10).loss_kw == near(50)
    cone = acnet.solve(case, model="soc")
    assert cone.objective < -10.01 and cone.loss_kw == near(50)


def test_generation_against_the_upper_voltage_limit_hides_behind_no_invented_loss():
    # At 1.05 pu, with no reactive power, |1.05 − (0.05 + 0.02j) i| = 1. The grid gets 1.05 i − 0.05 i².
    branch, pv = line(1, 0, 1, 0.05, 0.02), device("pv", bus=1, available_mw=3, curtailment_cost_per_mwh=100)
    squared = 0.05**2 + 0.02**2
    current = (1.05 * 0.05 - math.sqrt((1.05 * 0.05) ** 2 - squared * (1.05**2 - 1))) / squared
    case = case_of(trader(10), pv, branches=(branch,), band=(0.9, 1.05))
    result = optimum(case, 100 * (3 - 1.05 * current) - 10 * (1.05 * current - 0.05 * current**2))
    assert result.loss_kw == near(50 * current**2, 1e-2)
    assert not acnet.solve(case, model="soc").verified


@ROUTES
@pytest.mark.parametrize("ring", ["generator", "empty"])
def test_a_ring_behind_a_costly_link_is_neither_an_island_nor_a_loop(warm_start, ring):
    # Opening the link and closing the ring has the right count of lines, and would lose less.
    cable = {"switchable": True, "g_from_pu": 0.01}
    lines = [line("link", 0, 1, 0.05, 0.05, **cable), line("other", 0, 2, 0.05, 0.05, closed=False, **cable)]
    lines += [line(k, k, k % 3 + 1, 0.001, 0.001, switchable=True, closed=k < 3) for k in (1, 2, 3)]
    own = [device("generator", bus=2, max_p_mw=2), load(1, bus=2)] * (ring == "generator")
    case = case_of(device("external_grid"), *own, branches=lines)
    result = optimum(case, 10, acnet.reconfigure, warm_start=warm_start)
    assert sorted(isinstance(name, str) for name in result.open_branches) == [False, True]
    meshed = optimum(case.replace(switching=Switching(topology="meshed")), 10, warm_start=warm_start)
    assert not {"link", "other"} <= set(meshed.open_branches)


FULL = {"max_e_mwh": 1, "initial_e_mwh": 1, "max_charge_mw": 4, "max_discharge_mw": 4}
FULL |= {"charge_efficiency": 0.5, "discharge_efficiency": 0.5}


@pytest.mark.parametrize("kind", ["battery", "hydrogen", "caes"])
def test_a_full_store_burns_no_power_at_a_negative_price(kind):
    # Charging at 4 MW and discharging at 1 would keep the level and earn 30.
    result = optimum(case_of(device(kind, **FULL), trader(-10)), 0)
    assert column(result, kind, "charge_mw") == near([0])


def test_a_full_heat_store_is_no_dump_for_a_chp_unit():
    # The 1 MW of heat that is wanted allows 1 MW of power: 10 + 50 × 3.
    chp = device("chp", heat_to_power=1, max_p_mw=4, cost={"per_mwh": 10})
    devices = chp, device("heat_store", **FULL), device("heat_load", heat_mw=1), market(50), load(4)
    optimum(case_of(*devices), 160)


def test_a_missing_ramp_is_no_limit():
    # The cheap unit makes 1 and 2 MW, and the other jumps from 0 to 7.
    slow = device("generator", name="slow", max_p_mw=9, ramp_up_mw_per_h=1, cost={"per_mwh": 10})
    quick = device("generator", name="quick", max_p_mw=9, cost={"per_mwh": 30})
    optimum(case_of(slow, quick, load((1, 9))), 30 + 210)


@pytest.mark.parametrize(
    ("pipes", "flows", "pressures"),
    [
        ([("well", "town", 10), ("town", "a", 10), ("b", "a", 10)], [300, 0, 0], [50, 40, 40, 40]),
        (
            [("well", "a", 5), ("well", "b", 5), ("a", "town", 10), ("b", "town", 10), ("a", "b", 10)],
            [150, 150, 150, 150, 0],
            [50, math.sqrt(1375), 40, 40],
        ),
    ],
    ids=["dead end", "symmetric loop"],
)
def test_a_pipe_with_no_flow(pipes, flows, pressures):
    gas = gas_network({"well": (50, 50)} | dict.fromkeys(("town", "a", "b"), (1, 60)), pipes)
    supply = device("gas_supply", gas_node="well", price_per_m3=1)
    case = Case(gas=gas, devices=(supply, device("gas_load", gas_node="town", flow_m3_per_h=300)))
    result = optimum(case, 300)
    assert column(result, "pipe", "flow_m3_per_h") == near(flows, 1e-3)
    assert column(result, "gas_node", "pressure_bar") == near(pressures, 1e-6)


def test_a_long_thin_pipe_with_too_much_demand_names_the_pressure():
    gas = gas_network({"well": (50, 50), "town": (0, 50)}, [("well", "town", 1)])
    thin = gas.pipes[0].replace(k_m3_per_h_per_bar=None, length_km=200, diameter_mm=50, roughness_mm=0.05)
    demand = device("gas_load", gas_node="town", flow_m3_per_h=1.2 * 50 * gas.pipe_constant(thin))
    result = acnet.solve(
        Case(gas=gas.replace(pipes=(thin,)), devices=(device("gas_supply", gas_node="well"), demand))
    )
    assert (result.status, result.objective) == ("infeasible", None)
    pressures = [v for v in result.violations if v.kind == "pressure"]
    assert pressures and all(v.value >= 0 and "gas node" in v.element for v in pressures)


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ("region: [[0, 0], [2, 2], [2, 0], [0, 2]]", "crosses itself"),
        ("region: [[0, 1], [2, 1], [2, 2], [0, 2]], min_p_mw: 3", "no operating point but off"),
        ("heat_to_power: 2, min_p_mw: 2, max_heat_mw: 3", "no operating point but off"),
    ],
)
def test_an_impossible_chp_unit_is_refused_by_name(tmp_path, limits, cause):
    (tmp_path / "case.yaml").write_text(
        "format: 1\ngrid: {buses: [1], sources: [{bus: 1}]}\n"
        f"devices:\n  chp:\n    - {{name: Mill, bus: 1, committable: true, {limits}}}\n"
    )
    with pytest.raises(acnet.InputError, match=f"Mill.*{cause}"):
        acnet.solve(tmp_path)
