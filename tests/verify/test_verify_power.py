"""The check's power flow against pandapower's and against values worked out on paper."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

from acnet.case.case import Case
from acnet.case.devices import Cost, DcLine, ExternalGrid, Generator, Load, Market, Pv, Shunt
from acnet.case.grid import Branch, Bus, Grid, Source, Switching, Tap
from acnet.errors import InputError
from acnet.io.formats.pandapower import from_net
from acnet.verify import check

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:acnet")


def line(key, a, b, **fields):
    return Branch(**{"id": key, "from_bus": a, "to_bus": b, "r_pu": 0.01, "x_pu": 0.02, **fields})


def grid_case(branches, *devices, sources=(0,), **fields):
    buses = [
        Bus(id=k, vn_kv=20) for k in sorted({b.from_bus for b in branches} | {b.to_bus for b in branches})
    ]
    grid = Grid(buses=buses, branches=branches, sources=[Source(bus=bus) for bus in sources])
    upstream = [ExternalGrid(name=f"grid {bus}", bus=bus, cost=Cost(per_mwh=10)) for bus in sources]
    return Case(grid=grid, devices=[*upstream, *devices], **fields)


def load(bus, p_mw=1.0, **fields):
    return Load(name=f"load {bus}", bus=bus, p_mw=p_mw, **fields)


def kinds(verdict):
    return [violation.kind for violation in verdict.violations]


def ring(**fields):
    ends = [(0, 1), (1, 2), (2, 3), (3, 0)]
    branches = [line(k, *ends[k], switchable=k > 0, closed=k < 3) for k in range(4)]
    return grid_case(branches, load(2), load(3, 0.1), **fields)


@pytest.mark.parametrize(
    "name", ["case33bw", "mv_oberrhein", "create_cigre_network_lv", "case300", "case1888rte"]
)
def test_voltages_and_losses_equal_pandapowers(name):
    net = getattr(pn, name)()
    case = from_net(net)
    verdict = check(case, {}, balance=True)
    pp.runpp(net, numba=False, tolerance_mva=1e-8)
    for column in ("vm_pu", "va_degree"):
        ours = [verdict.state["bus"][bus][column][0] for bus in net.bus.index]
        assert ours == pytest.approx(net.res_bus[column].to_numpy(), abs=1e-6)
    assert verdict.loss_mw[0] == pytest.approx(net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum(), rel=1e-6)
    assert kinds(check(case, verdict.state)) == kinds(verdict)


def test_a_resistive_line_on_paper():
    # V (1 − V) / 0.1 = 0.475 at V = 0.95, so the current is 0.5 and the loss 0.025.
    verdict = check(grid_case([line(0, 0, 1, r_pu=0.1, x_pu=0, max_s_mva=2)], load(1, 0.475), period_h=2), {})
    assert verdict.violations == []
    assert verdict.state["bus"][1]["vm_pu"] == pytest.approx([0.95])
    assert verdict.state["bus"][0]["p_mw"] == pytest.approx([0.5])
    branch = {column: values[0] for column, values in verdict.state["branch"][0].items()}
    assert (branch["loss_kw"], branch["loading_percent"]) == pytest.approx((25, 25))
    assert branch["i_ka"] == pytest.approx(0.5 / 20 / 3**0.5)
    assert verdict.costs == pytest.approx({("external_grid", "grid 0", "running"): 10.0})


def test_voltage_dependent_devices_on_paper():
    # An ideal transformer holds them at 0.95 pu.
    devices = load(1, const_z_p_share=0.5, const_i_p_share=0.2), Shunt(name="bank", bus=1, q_mvar=-1, step=2)
    state = check(grid_case([line(0, 0, 1, r_pu=0, x_pu=0, ratio=1 / 0.95)], *devices), {}).state
    drawn = 0.3 + 0.2 * 0.95 + 0.5 * 0.95**2
    assert state["load"]["load 1"]["p_mw"] == pytest.approx([drawn])
    assert state["branch"][0]["p_from_mw"] == pytest.approx([drawn])
    assert state["shunt"]["bank"]["q_mvar"] == pytest.approx([-2 * 0.95**2])
    assert state["external_grid"]["grid 0"]["q_mvar"] == pytest.approx([-2 * 0.95**2])


@pytest.mark.parametrize("size", [0, 1e-12, 1e-9, 1e-8, 3e-8, 1e-7])
@pytest.mark.parametrize("p_mw", [0.01, 1.0])
def test_couplers_carry_the_flow_past_a_parallel_line(size, p_mw):
    couplers = [line(k, k - 1, k, r_pu=size, x_pu=size) for k in (1, 2, 3)]
    case = grid_case([line(0, 0, 3), *couplers, line(4, 3, 4, shift_degree=150)], load(4, p_mw))
    state = check(case, {}).state
    alone = check(grid_case([line(4, 0, 4, shift_degree=150)], load(4, p_mw)), {}).state
    assert state["bus"][4]["va_degree"] == pytest.approx(alone["bus"][4]["va_degree"], abs=1e-4)
    assert state["branch"][2]["p_from_mw"] == pytest.approx(alone["branch"][4]["p_from_mw"], rel=1e-4)
    rounded = {**state, "bus": {k: {"vm_pu": row["vm_pu"].round(9)} for k, row in state["bus"].items()}}
    assert check(case, rounded).violations == []


def test_a_loop_of_couplers_keeps_the_plans_split():
    case = grid_case([line(k, 0, 1, r_pu=0, x_pu=0, max_s_mva=s) for k, s in enumerate((0.3, 0.9))], load(1))
    assert kinds(check(case, {})) == ["apparent_power"]
    assert kinds(check(case, {"branch": {0: {"p_from_mw": 0.2}, 1: {"p_from_mw": 0.8}}})) == []
    assert kinds(check(case, {"branch": {0: {"p_from_mw": 0.0}, 1: {"p_from_mw": 0.1}}})) == [
        "apparent_power"
    ]


def test_ratios_that_disagree_round_a_loop_of_couplers_have_no_solution():
    case = grid_case([line(k, 0, 1, r_pu=0, x_pu=0, ratio=1 + k / 50) for k in (0, 1)], load(1))
    assert kinds(check(case, {})) == ["no_ac_solution"]


@pytest.mark.parametrize("opens_at", ["from", "to"])
def test_a_cable_open_at_one_end_acts_as_one_that_ends_at_an_empty_bus(opens_at):
    ends, data = (0, 1) if opens_at == "to" else (1, 0), {"b_from_pu": 0.2, "b_to_pu": 0.3, "ratio": 1.02}
    hanging = check(grid_case([line(0, *ends, closed=False, opens_at=opens_at, **data)]), {})
    closed = check(grid_case([line(0, *ends, **data)]), {})
    assert hanging.violations == []
    assert np.isnan(hanging.state["bus"][1]["vm_pu"]).all()
    assert hanging.state["bus"][0]["q_mvar"] == pytest.approx(closed.state["bus"][0]["q_mvar"])
    assert hanging.loss_mw == pytest.approx(closed.loss_mw)


def test_two_sources_exchange_power_by_their_angles():
    case = grid_case([line(0, 0, 1, r_pu=0, x_pu=0.5, max_angle_degree=25)], sources=(0, 1))
    case = case.replace(grid=case.grid.replace(sources=[Source(bus=0, va_degree=30), Source(bus=1)]))
    verdict = check(case, {})
    assert verdict.state["external_grid"]["grid 1"]["p_mw"] == pytest.approx([-1])
    assert kinds(verdict) == ["angle"]


def test_taps_and_dc_lines():
    taps = [Tap(position=k, ratio=1 + k / 20) for k in (-1, 0, 1)]
    link = DcLine(name="link", bus=0, to_bus=1, p_mw=0.5, loss_share=0.1, loss_mw=0.05)
    case = grid_case([line(0, 0, 1, r_pu=0, x_pu=0, tap_position=0, taps=taps)], load(1), link, periods=2)
    state = check(case, {"branch": {0: {"tap_position": [0, 1]}}}).state
    assert state["bus"][1]["vm_pu"] == pytest.approx([1, 1 / 1.05])
    assert state["branch"][0]["p_from_mw"] == pytest.approx([0.6, 0.6])
    assert kinds(check(case, {"branch": {0: {"tap_position": [0, 2]}}})) == ["tap"]
    assert kinds(check(case, {"branch": {0: {"tap_position": [0, 0.5]}}})) == ["integer"]


def machine(name, bus, q, **fields):
    return Generator(name=name, bus=bus, max_p_mw=5, min_q_mvar=-q, max_q_mvar=q, **fields)


def test_generators_hold_their_voltage_and_share_by_range():
    machines = machine("small", 1, 1, vm_pu=1.01), machine("large", 1, 3, vm_pu=1.01)
    case = grid_case([line(0, 0, 1, r_pu=0)], *machines)
    state = check(case, {}, balance=True).state["generator"]
    assert [row["q_mvar"][0] for row in state.values()] == pytest.approx([0.505 / 4, 0.505 * 3 / 4])
    for plan, vm_pu in (
        ({"generator": {"large": {"vm_pu": 1.02}}}, 1.02),
        ({"bus": {1: {"vm_pu": 1.03}}}, 1.03),
        ({"bus": {1: {"vm_pu": 1.03}}, "generator": {name: {"q_mvar": 0} for name in state}}, 1.0),
    ):
        assert check(case, plan, balance=True).state["bus"][1]["vm_pu"] == pytest.approx([vm_pu])


def test_a_held_voltage_binds():
    plan = check(grid_case([line(0, 0, 1)], machine("unit", 1, 1, vm_pu=1.0)), {}).state
    case = grid_case([line(0, 0, 1)], machine("unit", 1, 1, vm_pu=1.01, holds_voltage=True))
    assert kinds(check(case, plan)) == ["held_voltage"]


def test_a_market_balances_before_a_generator_and_keeps_its_limits():
    market = Market(name="market", bus=0, buy_price_per_mwh=30, sell_price_per_mwh=20, max_sell_mw=0.5)
    case = grid_case([line(0, 0, 1, r_pu=0)], periods=3).replace(
        devices=[market, machine("unit", 0, 1), load(1)]
    )
    plan = {"generator": {"unit": {"p_mw": [0.25, 1.25, 2]}}, "market": {"market": {"buy_mw": 9}}}
    verdict = check(case, plan, balance=True)
    assert [(v.kind, v.period) for v in verdict.violations] == [("trade", 3)]
    assert verdict.costs == pytest.approx(
        {("market", "market", "purchase"): 22.5, ("market", "market", "sale"): -25}
    )


def test_a_unit_at_the_source_starts_to_balance():
    case = grid_case([line(0, 0, 1)]).replace(
        devices=[machine("unit", 0, 1, committable=True, start_cost=7), load(1)]
    )
    verdict = check(case, {}, balance=True)
    assert (verdict.violations, verdict.cost) == ([], 7)
    assert kinds(check(case, {"generator": {"unit": {"on": 0}}}, balance=True)) == ["balance"]


@pytest.mark.parametrize(
    ("table", "key", "column", "change", "kind"),
    [
        ("external_grid", "grid 0", "p_mw", 1e-5, "balance"),
        ("external_grid", "grid 0", "q_mvar", 1e-5, "balance"),
        ("generator", "unit", "p_mw", 0.01, "balance"),
        ("generator", "unit", "q_mvar", 0.01, "balance"),
        ("bus", 1, "vm_pu", 1e-4, "claimed_voltage"),
        ("bus", 2, "vm_pu", 1e-4, "claimed_voltage"),
        ("bus", 2, "va_degree", 0.01, "claimed_voltage"),
        ("branch", 3, "closed", 0.4, "integer"),
    ],
)
def test_one_corrupt_number_gives_one_violation(table, key, column, change, kind):
    case = ring(periods=2)
    case = case.replace(devices=[*case.devices, machine("unit", 1, 1, p_mw=0.3, q_mvar=0.1)])
    plan = check(case, {}).state
    assert check(case, plan).violations == []
    plan[table][key][column][1] += change
    assert [(v.kind, v.period) for v in check(case, plan).violations] == [(kind, 2)]


@pytest.mark.parametrize(
    ("data", "kind", "limit"),
    [
        ({"max_i_to_pu": 1.0}, "current", 1 / 20 / 3**0.5),
        ({"max_s_mva": 1.005}, "apparent_power", 1.005),
        ({"r_pu": 0.1}, "voltage", 0.9),
    ],
)
def test_one_broken_limit_gives_one_violation(data, kind, limit):
    (violation,) = check(grid_case([line(0, 0, 1, **data)], load(1)), {}).violations
    assert (violation.kind, violation.limit) == (kind, pytest.approx(limit))


def test_limits_hold_to_a_hundred_thousandth():
    for excess, expected in ((0.9e-5, []), (1.1e-5, ["apparent_power"])):
        case = grid_case([line(0, 0, 1, r_pu=0, x_pu=0, max_s_mva=1)], load(1, 1 + excess))
        assert kinds(check(case, {})) == expected


def test_the_nose_of_the_curve():
    # A resistance of 0.1 pu delivers at most 2.5 pu.
    verdict = check(grid_case([line(0, 0, 1, r_pu=0.1, x_pu=0)], load(1, (2.49975, 2.50025)), periods=2), {})
    assert [(v.kind, v.period) for v in verdict.violations] == [("voltage", 1), ("no_ac_solution", 2)]
    assert not verdict.solved
    assert verdict.state["bus"][1]["vm_pu"] == pytest.approx([0.505, np.nan], nan_ok=True)
    assert np.isnan(verdict.loss_mw[1])


@pytest.mark.parametrize(
    ("rules", "states", "kind", "words"),
    [
        ({}, {3: 1}, "loop", "loop through branch 0, 1, 2, 3"),
        ({}, {1: 0}, "island", "bus 2, 3"),
        ({}, {0: 0, 3: 1}, "switching", "not switchable"),
        ({}, {2: [1, 0, 0], 3: [0, 1, 1]}, "switching", "one topology"),
        ({"max_operations": 1}, {2: 0, 3: 1}, "operations", "2 switching operations"),
        (
            {"topology": "meshed", "per_period": True, "max_operations_per_switch": 1},
            {3: [1, 0, 0]},
            "operations",
            "2 times",
        ),
    ],
)
def test_one_switching_fault_gives_one_violation(rules, states, kind, words):
    plan = {"branch": {key: {"closed": closed} for key, closed in states.items()}}
    (violation,) = check(ring(periods=3, switching=Switching(**rules)), plan).violations
    assert violation.kind == kind
    assert words in violation.message


def test_operations_are_costed_and_without_rules_states_are_just_taken():
    plan = {"branch": {"2": {"closed": [0, 1]}, "3": {"closed": [1, 0]}}}
    verdict = check(ring(periods=2, switching=Switching(per_period=True, cost_per_operation=3)), plan)
    assert verdict.violations == []
    assert verdict.costs["branch", "2", "switching"] == verdict.costs["branch", "3", "switching"] == 6
    assert check(ring(), {"branch": {3: {"closed": 1}}}).violations == []


def test_fixed_loops_are_allowed_but_a_switch_between_sources_is_not():
    branches = [line(0, 0, 1), line(1, 0, 1), line(2, 1, 2, switchable=True, closed=False)]
    case = grid_case(branches, load(1), sources=(0, 2), switching=Switching())
    assert check(case, {}).violations == []
    (violation,) = check(case, {"branch": {2: {"closed": 1}}}).violations
    assert "between two sources" in violation.message


def test_restoration_leaves_devices_idle():
    branches = [line(0, 0, 1), line(1, 1, 2, switchable=True)]
    devices = load(2, shed_price_per_mwh=100), Pv(name="roof", bus=2, available_mw=0.2)
    case = grid_case(branches, *devices, switching=Switching(restoration=True))
    verdict = check(case, {"branch": {1: {"closed": 0}}})
    assert (verdict.violations, verdict.cost) == ([], 100)
    assert verdict.state["load"]["load 2"]["unserved_mw"] == [1]
    assert check(case, verdict.state).violations == []
    verdict.state["pv"]["roof"]["p_mw"][0] = 0.1
    assert kinds(check(case, verdict.state)) == ["unfed"]


def test_a_bad_plan_is_refused_with_all_its_problems():
    plan = {"laod": {"x": {}}, "branch": {9: {}, 0: {"closed": [1, 1, 1]}}, "bus": {1: {"vm_pu": np.inf}}}
    with pytest.raises(InputError) as error:
        check(ring(periods=2), plan)
    for problem, words in zip(
        error.value.problems, ("did you mean load", "no branch 9", "2 periods", "infinite"), strict=True
    ):
        assert words in problem


@pytest.mark.parametrize("seed", range(25))
def test_random_grids_obey_kirchhoff_and_their_state_is_a_valid_plan(seed):
    rng = np.random.default_rng(seed)
    ends = [(int(rng.integers(k)), k) for k in range(1, 9)] + [
        rng.choice(9, 2, replace=False).tolist() for _ in range(3)
    ]
    sizes = rng.choice([0, 1e-8, 0.01, 0.02], len(ends))
    branches = [
        line(k, *ends[k], r_pu=z, x_pu=2 * z, b_to_pu=z, ratio=1 + z / 4 * (z > 1e-3))
        for k, z in enumerate(sizes)
    ]
    loads = [load(k, tuple(rng.uniform(-0.1, 0.3, 3)), q_mvar=0.05, const_z_q_share=0.4) for k in range(9)]
    case = grid_case(branches, *loads, machine("unit", 8, 1, p_mw=0.4, q_mvar=0.2), periods=3)
    verdict = check(case, {}, balance=True)
    for bus, row in verdict.state["bus"].items():
        out = sum(
            verdict.state["branch"][k][f"p_{end}_mw"] + 1j * verdict.state["branch"][k][f"q_{end}_mvar"]
            for k, pair in enumerate(ends)
            for end, at in zip(("from", "to"), pair, strict=True)
            if at == bus
        )
        assert out == pytest.approx(row["p_mw"] + 1j * row["q_mvar"], abs=2e-7)
    plan = copy.deepcopy(verdict.state)
    again = check(case, plan)
    assert again.violations == verdict.violations == []
    assert again.cost == pytest.approx(verdict.cost)
    np.testing.assert_equal(plan, verdict.state)
