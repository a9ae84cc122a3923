"""Each pandapower element gives the physics of pandapower's own power flow, or is refused by name."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from exact_power_flow import exact_power_flow
from pandapower.control import DiscreteTapControl
from pandapower_nets import (
    CABLE,
    IRON,
    RATIO,
    TAP,
    TRAFO,
    assert_agrees,
    assert_same_voltages,
    change,
    feeder,
    power_flow,
    with_everything,
    with_three_windings,
)

from acnet.case.devices import Shunt
from acnet.case.feeding import without_unfed
from acnet.errors import InputError
from acnet.io.formats.pandapower import from_net, solution_json
from acnet.verify import check

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower.*", "ignore::DeprecationWarning")

CHANGERS = {
    "ratio": RATIO,
    "ratio with an angle": RATIO | {"tap_step_degree": 60.0},
    "symmetrical": RATIO | {"tap_changer_type": "Symmetrical", "tap_step_degree": 90.0},
    "ideal in degrees": TAP | {"tap_changer_type": "Ideal", "tap_step_percent": 0.0, "tap_step_degree": 1.5},
    "ideal in percent": RATIO | {"tap_changer_type": "Ideal"},
}


def coupled(net, **fields):
    bus = pp.create_bus(net, 20, index=40)
    pp.create_load(net, bus, 1, 0.3)
    pp.create_switch(net, 7, bus, "b", **fields)


def ring(net):
    pp.create_line_from_parameters(net, 10, 7, 12, **CABLE, index=20)
    return net


def dependent(net):
    shares = {"const_z_p_percent": 30.0, "const_i_p_percent": 20.0, "const_z_q_percent": 70.0}
    return change(net, "load", 2, **shares, const_i_q_percent=10.0)


ELEMENTS = {
    "as it is": lambda net: None,
    "everything": with_everything,
    "scaling": lambda net: (change(net, "load", scaling=0.7), pp.create_sgen(net, 7, 2, 1, scaling=0.4)),
    "parallel lines": lambda net: change(net, "line", parallel=2, df=0.8, g_us_per_km=3.0),
    "parallel transformers": lambda net: change(net, "trafo", parallel=3, df=0.9),
    "uneven leakage": lambda net: change(
        net, "trafo", leakage_resistance_ratio_hv=0.2, leakage_reactance_ratio_hv=0.7
    ),
    "pi transformer": lambda net: pp.set_user_pf_options(net, trafo_model="pi"),
    "warm lines": lambda net: (
        change(net, "line", temperature_degree_celsius=70.0, alpha=0.004),
        pp.set_user_pf_options(net, consider_line_temperature=True),
    ),
    "impedance": lambda net: pp.create_impedance(net, 10, 7, 0.02, 0.05, 10, gf_pu=0.01, bt_pu=0.03),
    "impedance between levels": lambda net: (
        pp.create_impedance(net, 7, 31, 0.02, 0.05, 10),
        pp.create_load(net, 31, 1),
    ),
    "ward": lambda net: pp.create_ward(net, 7, 0.2, 0.1, 0.3, -0.2),
    "extended ward": lambda net: pp.create_xward(net, 7, 0.2, 0.1, 0.3, -0.2, 2, 20, 1.01, index=3),
    "storage": lambda net: [pp.create_storage(net, 7, p, 2, q_mvar=0.1, scaling=0.5) for p in (-1, 0.4)],
    "motor": lambda net: pp.create_motor(
        net, 7, 1, 0.8, efficiency_percent=90, loading_percent=70, scaling=2
    ),
    "shunt": lambda net: pp.create_shunt(net, 7, -0.5, 0.01, vn_kv=21, step=2, max_step=3),
    "generators": lambda net: [pp.create_gen(net, 7, p, 0.99, scaling=0.5) for p in (1, 2)],
    "slack generator": lambda net: (
        change(net, "ext_grid", in_service=False),
        pp.create_gen(net, 3, 0, 1.01, slack=True),
    ),
    "two external grids": lambda net: pp.create_ext_grid(net, 7, 0.99, -141),
    "controllable elements": lambda net: (
        pp.create_sgen(net, 7, 1, 0.2, controllable=True, min_p_mw=0, max_p_mw=2),
        pp.create_load(net, 7, 1, 0.2, controllable=True, min_p_mw=0, max_p_mw=2),
        pp.create_storage(net, 7, 0.5, 2, controllable=True, min_p_mw=-1, max_p_mw=1),
    ),
    "three phases": lambda net: (
        pp.create_asymmetric_load(net, 7, 0.1, 0.2, 0.3, 0.1, scaling=2),
        pp.create_asymmetric_sgen(net, 12, 0.3, 0, 0.1, 0.1),
    ),
    "DC line": lambda net: pp.create_dcline(net, 3, 7, 2, 1.5, 0.05, 1.018, 0.99),
    "DC line backwards": lambda net: pp.create_dcline(net, 3, 7, -2, 1.5, 0.05, 1.018, 0.99),
    "idle DC line": lambda net: pp.create_dcline(net, 3, 7, 0, 1.5, 0.05, 1.018, 0.99),
    "voltage-dependent load": dependent,
    "voltage-dependent load beside others": lambda net: (
        pp.create_load(dependent(net), 7, 1, 0.2),
        pp.create_sgen(net, 7, 0.5),
        pp.create_ward(net, 7, 0.2, 0.1, 0.3, -0.2),
    ),
    "voltage dependence turned off": lambda net: pp.set_user_pf_options(
        dependent(net), voltage_depend_loads=False
    ),
    "coupler": coupled,
    "open coupler": lambda net: coupled(net, closed=False),
    "switch with impedance": lambda net: coupled(net, z_ohm=0.4),
    "cable open at its end": lambda net: pp.create_switch(ring(net), 7, 20, "l", closed=False),
    "cable open at its start": lambda net: pp.create_switch(ring(net), 10, 20, "l", closed=False),
    "cable open at both ends": lambda net: pp.create_switches(ring(net), [7, 10], [20, 20], "l", False),
    "transformer open below": lambda net: pp.create_switch(net, 10, 4, "t", closed=False),
    "transformer open above": lambda net: pp.create_switch(with_three_windings(net), 3, 4, "t", closed=False),
    "winding open": lambda net: pp.create_switch(with_three_windings(net), 12, 9, "t3", closed=False),
    "high winding open": lambda net: pp.create_switch(with_three_windings(net), 3, 9, "t3", closed=False),
    "winding on a bus out of service": lambda net: change(
        with_three_windings(net), "bus", 31, in_service=False
    ),
    "three windings out of service": lambda net: change(
        with_three_windings(net), "trafo3w", in_service=False
    ),
    "line out of service": lambda net: change(net, "line", 1, in_service=False),
    "bus out of service": lambda net: change(net, "bus", 7, in_service=False),
    "load out of service": lambda net: change(net, "load", 6, in_service=False),
    "island with a generator": lambda net: (
        change(net, "trafo", in_service=False),
        pp.create_gen(net, 7, 5, 1.0),
    ),
    "iron loss at the star point": lambda net: pp.set_user_pf_options(
        with_three_windings(net), trafo3w_losses="star"
    ),
    "iron loss on the low side": lambda net: pp.set_user_pf_options(
        with_three_windings(net), trafo3w_losses="lv"
    ),
    "second tap changer": lambda net: change(
        net, "trafo", **{key.replace("tap", "tap2"): x for key, x in (RATIO | {"tap_side": "lv"}).items()}
    ),
    "tap changer with no type": lambda net: change(net, "trafo", tap_changer_type=""),
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_an_element_agrees(name):
    net = feeder()
    ELEMENTS[name](net)
    assert_agrees(net)


@pytest.mark.parametrize("changer", CHANGERS)
def test_a_tap_changer_on_every_side_of_two_and_three_windings(changer):
    net = feeder()
    for side in ("hv", "lv"):
        fields = CHANGERS[changer] | {"tap_side": side}
        pp.create_transformer_from_parameters(net, 3, 12, **TRAFO, **IRON, **fields, shift_degree=150)
    for index, side in enumerate(("hv", "mv", "lv")):
        with_three_windings(net, index, **CHANGERS[changer] | {"tap_side": side})
    assert_agrees(net)


@pytest.mark.parametrize("degree", [np.nan, 0.0, 30.0])
def test_tap_changers_at_the_star_point(degree):
    net = feeder()
    for index, side in enumerate(("hv", "mv", "lv")):
        fields = RATIO | {"tap_side": side, "tap_step_degree": degree}
        with_three_windings(net, index, **fields, tap_at_star_point=True)
    assert_agrees(net)


def tabular(net, table, side):
    steps = np.arange(-3, 5)
    columns = {"id_characteristic": 0, "step": steps, "voltage_ratio": 1 + steps / 90, "angle_deg": steps / 3}
    for winding in ("", "_hv", "_mv", "_lv"):
        columns |= {f"vk{winding}_percent": 11 + steps / 5, f"vkr{winding}_percent": 0.3 + steps / 50}
    net["trafo_characteristic_table"] = pd.DataFrame(columns)
    fields = {"tap_changer_type": "Tabular", "tap_dependency_table": True, "tap_side": side}
    net[table]["id_characteristic_table"] = pd.array([0], dtype="Int64")
    return change(net, table, **fields)


@pytest.mark.parametrize(
    ("table", "side", "star"),
    [("trafo", side, False) for side in ("hv", "lv")]
    + [("trafo3w", side, star) for side in ("hv", "mv", "lv") for star in (False, True)],
)
def test_tabular_tap_changers(table, side, star):
    assert_agrees(tabular(with_three_windings(feeder(), **RATIO, tap_at_star_point=star), table, side))


def test_a_shunt_with_a_table_of_steps():
    net = feeder()
    columns = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.4, -1.1], "p_mw": [0.01, 0.03]}
    net["shunt_characteristic_table"] = pd.DataFrame(columns)
    pp.create_shunt(net, 7, -9, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0)
    assert_agrees(net)


@pytest.mark.parametrize("name", ["example_multivoltage", "example_simple", "create_cigre_network_hv"])
def test_pandapowers_own_examples(name):
    assert_agrees(getattr(pn, name)())


@pytest.mark.parametrize("name", ["everything", "example_multivoltage", "case145"])
@pytest.mark.slow
def test_the_exact_model_with_all_set_points_fixed(name):
    net = with_everything(dependent(feeder())) if name == "everything" else getattr(pn, name)()
    assert_same_voltages(power_flow(net), exact_power_flow(from_net(net)))


def test_what_is_left_out_or_not_run_is_noted():
    net = change(change(feeder(), "load", 6, in_service=False), "line", 1, in_service=False)
    DiscreteTapControl(net, 4, 0.99, 1.01)
    notes = " ".join(without_unfed(assert_agrees(net)).notes)
    for words in (
        "controller 0: not run",
        "left out: load 6",
        "bus 7, 31",
        "2,000.0 kW",
        "(1) are open ties",
    ):
        assert words in notes


def test_without_switches_every_line_is_a_candidate():
    case = from_net(pn.case33bw())
    assert [branch.switchable for branch in case.grid.branches] == [True] * 37
    assert [branch.id for branch in case.grid.branches if not branch.closed] == [32, 33, 34, 35, 36]
    assert any("all 37 lines" in note for note in case.notes)
    switched = from_net(with_everything(feeder())).grid.branches
    assert [branch.id for branch in switched if branch.switchable] == [5, 1]


def test_the_net_is_not_changed():
    net = with_everything(feeder())
    before = copy.deepcopy(net)
    case = from_net(net, taps=True, shunts=True)
    plan = {"branch": {1: {"closed": 1}, "trafo:4": {"tap_position": 0}}, "shunt": {"shunt:0": {"step": 0}}}
    solution_json(case, check(case, plan, balance=True).state, net)
    assert list(net) == list(before)
    for key, value in before.items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(net[key], value)
        else:
            assert net[key] == value


@pytest.mark.parametrize("position", [-3, 4])
@pytest.mark.parametrize("kind", ["ratio with an angle", "ideal in degrees", "table"])
def test_a_decided_tap_or_step_acts_as_if_it_were_set_in_pandapower(kind, position):
    net = with_everything(feeder())
    tabular(net, "trafo", "lv") if kind == "table" else change(net, "trafo", **CHANGERS[kind])
    case = from_net(net, taps=True, shunts=True)
    plan = {
        "branch": {key: {"tap_position": position} for key in ("trafo:4", "trafo3w:9:hv")},
        "shunt": {"shunt:0": {"step": 3}},
    }
    change(change(net, "trafo", tap_pos=position), "trafo3w", tap_pos=position)
    assert_same_voltages(power_flow(change(net, "shunt", step=3)), check(case, plan, balance=True).state)


def test_only_the_chosen_taps_and_shunts_are_decisions():
    def decisions(**choice):
        case = from_net(net, **choice)
        taps = {branch.id: len(branch.taps) for branch in case.grid.branches if branch.taps}
        return taps, [shunt.name for shunt in case.of(Shunt) if shunt.controllable]

    net = with_everything(feeder())
    assert decisions() == ({}, [])
    assert decisions(taps=["trafo3w:9"], shunts=["shunt:0"]) == ({"trafo3w:9:hv": 8}, ["shunt:0"])
    change(net, "trafo", controllable=True)
    assert decisions() == ({"trafo:4": 8}, [])
    with pytest.raises(InputError, match="taps: there is no trafo:0"):
        decisions(taps=["trafo:0"])


def test_costs_are_those_of_pandapowers_optimal_power_flow():
    net = change(feeder(), "bus", min_vm_pu=0.9, max_vm_pu=1.1)
    change(net, "trafo", shift_degree=0.0).ext_grid.index = [0]  # pandapower's OPF takes it for a position
    limits = {"controllable": True, "min_p_mw": 0.5, "max_p_mw": 2, "min_q_mvar": 0, "max_q_mvar": 0.5}
    pp.create_poly_cost(net, 0, "ext_grid", 40, cp0_eur=3)
    pp.create_poly_cost(net, pp.create_sgen(net, 7, 1, **limits), "sgen", 10, cp2_eur_per_mw2=12)
    pp.create_poly_cost(net, pp.create_load(net, 12, 1, **limits), "load", -50)
    pp.runopp(net, numba=False)
    plan = {
        "generator": {
            name: {key: sign * net[f"res_{table}"][key].iloc[-1] for key in ("p_mw", "q_mvar")}
            for name, table, sign in (("sgen:0", "sgen", 1), ("load:7", "load", -1))
        }
    }
    assert check(from_net(net), plan, balance=True).cost == pytest.approx(net.res_cost, rel=1e-5)


REFUSALS = {
    "svc 0: a static var compensator": lambda net: pp.create_svc(net, 7, 1, -10, 1, 140),
    "tcsc 0: a thyristor": lambda net: pp.create_tcsc(net, 10, 7, 1, -10, 1, 140),
    "ssc 0: a static synchronous": lambda net: pp.create_ssc(net, 7, 0.1, 5),
    "impedance 0: an impedance that differs": lambda net: pp.create_impedance(net, 10, 7, 0.1, 0.1, 1, 0.2),
    "distributed_slack is not modelled": lambda net: pp.set_user_pf_options(net, distributed_slack=True),
    "there is no source": lambda net: change(net, "ext_grid", in_service=False),
    "bus 50: vm_pu is set to two values": lambda net: pp.create_gen(net, 50, 1, 1.0),
    "load 6: bus is 99, and there is no such bus": lambda net: change(net, "load", 6, bus=99),
    "line 5: r_ohm_per_km is missing": lambda net: change(net, "line", 5, r_ohm_per_km=np.nan),
    "trafo 4: vkr_percent is above": lambda net: change(net, "trafo", vkr_percent=13.0),
    "trafo 4: tap_changer_type must be": lambda net: change(net, "trafo", tap_changer_type="Magic"),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_what_is_wrong_or_not_modelled_is_refused_by_name(words):
    net = feeder()
    REFUSALS[words](net)
    with pytest.raises(InputError, match=words):
        from_net(net)


def test_all_problems_are_reported_at_once_and_idle_elements_are_none():
    net = feeder()
    pp.create_svc(net, 7, 1, -10, 1, 140, in_service=False)
    assert_agrees(net)
    for spoil in (few := list(REFUSALS.values())[-4:]):
        spoil(net)
    with pytest.raises(InputError) as error:
        from_net(net)
    assert len(error.value.problems) == len(few)
