"""pandapower's three-phase data, against its runpp_3ph."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.toolbox import nets_equal

import acnet

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower.*", "ignore::DeprecationWarning")
UNBALANCED = {"grid.unbalanced": True}
ZERO = {"vk0_percent": 3.5, "vkr0_percent": 1, "mag0_percent": 80, "mag0_rx": 0.2, "si0_hv_partial": 0.7}


def village(group="Dyn", shift=150, side="hv", sn_mva=1):
    net = pp.create_empty_network(sn_mva=sn_mva)
    pp.create_buses(net, 6, [20, 20, 0.4, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, 1.02, 10, s_sc_max_mva=30, rx_max=0.3, x0x_max=2, r0x0_max=0.2)
    for ends, km in (((0, 1), 4), ((2, 3), 0.15), ((3, 4), 0.1), ((2, 4), 0.3)):
        zero = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.35, "c0_nf_per_km": 120}
        pp.create_line_from_parameters(net, *ends, km, 0.2, 0.08, 260, 0.3, parallel=1 + (km == 0.15), **zero)
    pp.create_switch(net, 4, 3, "l", closed=False)
    pp.create_switch(net, 4, 5, "b")
    tap = {"tap_side": side, "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_step_percent": 2.5}
    tap |= {"tap_pos": -1, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net, 1, 2, 0.4, 20.5, 0.41, 1.2, 4, 1, 0.4, shift, vector_group=group, **tap, **ZERO
    )
    pp.create_asymmetric_load(net, 3, 0.04, 0.01, 0, 0.01, 0, 0.004, scaling=0.8, name="farm")
    pp.create_asymmetric_load(net, 5, 0.01, 0.03, 0.005, 0.004, 0.01, type="delta")
    pp.create_asymmetric_load(net, 1, 0.3, 0.05)
    pp.create_asymmetric_sgen(net, 4, p_c_mw=0.015, q_c_mvar=-0.003)
    pp.create_load(net, 4, 0.03, 0.01, type="delta")
    pp.create_load(net, 3, 0.02, 0.005, const_z_p_percent=50)
    pp.create_sgen(net, 5, 0.01, type="wye")
    pp.create_shunt(net, 3, -0.02)
    return net


def assert_as_in_pandapower(net, result):
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10, max_iteration=100)
    nodes = result.tables["node"]
    for phase, own in nodes.groupby("phase"):
        theirs = net.res_bus_3ph.loc[own.bus]
        assert own.vm_pu.to_numpy() == pytest.approx(theirs[f"vm_{phase}_pu"].to_numpy(), abs=1e-6)
        assert own.va_degree.to_numpy() == pytest.approx(theirs[f"va_{phase}_degree"].to_numpy(), abs=1e-4)
    lines = result.tables["branch"].set_index("branch").loc[net.line.index]
    largest = net.res_line_3ph[["i_a_ka", "i_b_ka", "i_c_ka"]].max(axis=1)
    assert lines.i_ka.to_numpy() == pytest.approx(largest.to_numpy(), abs=1e-5)


@pytest.mark.parametrize(
    "kind",
    [
        ("Dyn", 150, "hv", 1),
        ("Dyn", 330, "lv", 10),
        ("YNyn", 0, "lv", 1),
        ("YNyn", 180, "hv", 5),
        ("Yzn", 150, "hv", 1),
    ],
)
def test_a_village(kind):
    net = village(*kind)
    before = copy.deepcopy(net)
    result = acnet.check(net, set=UNBALANCED)
    assert nets_equal(net, before)
    assert_as_in_pandapower(net, result)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_european_feeder():
    net = pn.ieee_european_lv_asymmetric()
    net.sn_mva = 0.1  # runpp_3ph stops at a fixed mismatch in per unit of this
    assert_as_in_pandapower(net, acnet.check(net, set=UNBALANCED))


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_a_tap_is_a_decision_or_a_setting(tmp_path, side):
    pp.to_json(net := village(side=side), tmp_path / "grid.json")
    (tmp_path / "case.yaml").write_text("format: 1\ngrid: {file: grid.json, unbalanced: true, taps: true}")
    planned = acnet.check(tmp_path, {"branch": {"trafo:0": {"tap_position": 1}}}, without=["farm"])
    moved = acnet.check(net, set=UNBALANCED | {"branches.trafo:0.tap_position": 1}, without=["farm"])
    net.trafo.tap_pos, net.asymmetric_load.loc[0, "in_service"] = 1, False
    assert_as_in_pandapower(net, planned)
    assert moved.loss_kw == pytest.approx(planned.loss_kw)


def test_without_the_option_the_phases_are_summed():
    case = acnet.read_case(village())
    assert not case.unbalanced and any("three phases are summed" in note for note in case.notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_gen(net, 3, 0.01), "gen 0: a generator that holds a voltage is not modelled"),
        (lambda net: pp.create_impedance(net, 3, 4, 0.1, 0.1, 1), "impedance 0: .* not modelled"),
        (lambda net: net.line.pop("r0_ohm_per_km"), "line 0, 1, 2, 3: r0_ohm_per_km is missing"),
        (lambda net: net.ext_grid.pop("s_sc_max_mva"), "ext_grid 0: s_sc_max_mva is missing"),
        (lambda net: net.trafo.pop("mag0_percent"), "trafo 0: mag0_percent is missing"),
        (lambda net: net.trafo.update({"vector_group": ["ZNyn"]}), "trafo 0: vector_group must be"),
        (lambda net: net.trafo.update({"vector_group": ["Yd"]}), "asymmetric_load:0:a: is of type wye"),
        (lambda net: net.trafo.insert(0, "rn_ohm", np.ones(1)), "trafo 0: rn_ohm is not modelled"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(change, message):
    change(net := village())
    with pytest.raises(acnet.InputError, match=message):
        acnet.read_case(net, set=UNBALANCED)
