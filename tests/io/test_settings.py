"""A setting has the effect that its user means, or is refused. The references are pandapower and paper."""

import pandapower as pp
import pytest
from pandapower_nets import RATIO, assert_same_voltages, change, feeder, power_flow, with_three_windings
from setting_inputs import write_case

import acnet
from acnet.io.formats.pandapower import from_net, solution_json
from acnet.verify import check

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower.*", "ignore::DeprecationWarning")


def state_of(case):
    return check(case, {}, balance=True).state


def untyped():
    """As SimBench gives its transformers."""
    net = change(feeder(), "trafo", tap_pos=1.0)
    net.trafo["tap_changer_type"] = None
    return net


@pytest.fixture
def in_case_file(tmp_path, monkeypatch):
    def read(net, grid=None, **sections):
        monkeypatch.setattr("acnet.io.formats.pandapower.read_net", lambda path: net)  # which takes a second
        (tmp_path / "grid.json").touch()
        return acnet.read_case(
            write_case(tmp_path, {"grid": {"file": "grid.json", **(grid or {})}, **sections})
        )

    return read


def test_settings_give_the_power_flow_of_the_same_changes_in_pandapower(in_case_file):
    net = with_three_windings(feeder(), **RATIO | {"tap_side": "mv"})
    pp.create_sgen(net, 7, 0.4)
    settings = {"branches.tap_position": -1, "external_grid.vm_pu": 1.04, "devices.sgen:0.p_mw": 1.5}
    cases = acnet.read_case(net, set=settings), in_case_file(net, {"taps": True}, set=settings)
    change(change(net, "trafo", tap_pos=-1.0), "trafo3w", tap_pos=-1.0)
    solved = power_flow(change(change(net, "ext_grid", vm_pu=1.04), "sgen", p_mw=1.5))
    for case in cases:
        assert_same_voltages(solved, state_of(case))
        plant = next(device for device in case.devices if device.name == "sgen:0")
        assert plant.min_p_mw == plant.max_p_mw == 1.5


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"branches.trafo:4.tap_position": 5}, "has the positions -3 to 4"),
        ({"branches.5.tap_position": 1}, "no tap changer is known for branch 5"),
        ({"buses.7.vn_kv": 21}, "would change no power flow"),
        ({"external_grid.p_mw": 3}, "p_mw would have no effect, as it balances the grid"),
        ({"external_grid.holds_voltage": False}, "sources.50.holds_voltage is true"),
    ],
)
def test_a_setting_that_cannot_take_effect_is_refused(settings, words):
    with pytest.raises(acnet.InputError, match=words):
        acnet.read_case(feeder(), set=settings)


def test_a_key_with_no_effect_is_refused_as_an_option_and_noted_in_a_file(tmp_path):
    unit = {"name": "G1", "max_p_mw": 1}
    path = write_case(tmp_path, {"devices": {"generator": [unit | {"efficiency": 0.4}]}})
    assert any("G1: efficiency has no effect" in note for note in acnet.read_case(path).notes)
    with pytest.raises(acnet.InputError, match="efficiency would have no effect, as its fuel has no price"):
        acnet.read_case(path, set={"G1.efficiency": 0.5})
    swept = acnet.read_case(path, set={"G1.efficiency": 0.5, "G1.fuel_price_per_mwh": 0})
    assert swept.devices[0].efficiency == 0.5


def test_a_tap_changer_with_no_type_moves_as_a_ratio_changer(in_case_file):
    net = untyped()
    case = in_case_file(net, {"taps": True})
    assert any("taken as Ratio" in note for note in case.notes)
    state = check(case, {"branch": {"trafo:4": {"tap_position": -2}}}, balance=True).state
    assert_same_voltages(power_flow(change(feeder(), "trafo", tap_pos=-2.0)), state)


@pytest.mark.parametrize("key", ["taps", "shunts"])
def test_decisions_that_the_grid_does_not_have_are_refused(in_case_file, key):
    with pytest.raises(acnet.InputError, match=f"none of the {key} of grid.json can move"):
        in_case_file(change(untyped(), "trafo", tap_pos=3.0), {key: True})


def test_taps_that_the_network_itself_frees_are_named_beside_taps_false(in_case_file):
    case = in_case_file(change(feeder(), "trafo", controllable=True), {"taps": False})
    assert any("taps: has no effect on trafo:4" in note for note in case.notes)


def test_a_plan_that_moves_a_fixed_tap_is_told_that_it_is_no_decision():
    verdict = check(from_net(feeder()), {"branch": {"trafo:4": {"tap_position": 2}}}, balance=True)
    assert "its tap is no decision and stands at 3" in verdict.violations[0].message


@pytest.mark.parametrize(("quantity", "table"), [("wind", "sgen"), ("load", "load")])
def test_scaling_follows_what_an_element_is_in_pandapower(quantity, table):
    net = change(feeder(), "load", 6, const_z_p_percent=40.0)
    for bus, p_mw, free in ((7, 1, False), (7, -0.01, False), (12, 0.5, False), (10, 0.7, True)):
        pp.create_sgen(net, bus, p_mw, type="Wind_MV", controllable=free, min_p_mw=0, max_p_mw=2)
    pp.create_load(net, 10, 1, 0.2, controllable=True, min_p_mw=0, max_p_mw=2)
    case = acnet.read_case(net, scale={quantity: 0.5})
    net[table]["scaling"] = 0.5
    assert_same_voltages(power_flow(net), state_of(case))
    left = {device.name.partition(":")[0] for device in acnet.read_case(net, without=[quantity]).devices}
    assert left == {"ext_grid", "sgen", "load"} - {table}


def test_tables_in_per_unit_take_their_base_from_the_case_file(tmp_path):
    buses = [{"bus": 1, "p_mw": 0, "is_source": "yes"}, {"bus": 2, "p_mw": 40, "is_source": "no"}]
    branches = [{"from_bus": 1, "to_bus": 2, "r_pu": 0.01, "x_pu": 0.04}]
    grid = {"file": "tables", "buses": buses, "branches": branches, "base_mva": 100}
    # The far bus is at 0.99585 pu, so the loss is 0.01 × (0.4 / 0.99585)² pu.
    assert acnet.check(write_case(tmp_path, {"grid": grid})).loss_kw == pytest.approx(161.33, abs=0.01)


def test_failure_data_in_a_pandapower_table_are_read_or_named():
    net = feeder()
    net.line["failure_rate_per_year"], net.line["repair_h"] = [0.1, None, 0.3], 4
    net.trafo["Repair time (min)"], net.trafo["failures_per_km"] = 90, 0.2
    case = from_net(net)
    read = {b.id: (b.failure_rate_per_year, b.repair_h) for b in case.grid.branches}
    assert read == {8: (0.1, 4), 5: (None, 4), 1: (0.3, 4), "trafo:4": (None, 1.5)}
    assert any("trafo 4: failures_per_km is not read" in note for note in case.notes)
    with pytest.raises(acnet.InputError, match="line 5: repair_h must be finite, and not negative"):
        from_net(change(net, "line", 5, repair_h=-1))


def test_a_line_derated_to_zero_has_no_limit_as_in_pandapowers_opf():
    case = from_net(change(feeder(), "line", 5, df=0.0))
    assert [b.id for b in case.grid.branches if b.max_i_from_pu is None] == [5]
    assert any("line 5: df is 0" in note for note in case.notes)


def test_network_json_is_the_network_with_its_settings():
    net = change(change(untyped(), "load", 6, const_z_p_percent=40.0), "line", 5, parallel=2, df=0.8)
    settings = {
        "branches.trafo:4.tap_position": -1,
        "branches.5.r_ohm": 0.9,
        "branches.5.max_i_ka": 0.2,
        "branches.1.from_bus": 10,
        "branches.8.ratio": 1.01,
        "load.const_z_p_share": 0,
        "grid.min_vm_pu": 0.95,
    }
    case = acnet.read_case(net, set=settings, scale={"load": 1.3})
    state = state_of(case)
    solved = power_flow(pp.from_json_string(solution_json(case, state, net)))
    assert_same_voltages(solved, state)
    assert solved.res_line.loading_percent[5] == pytest.approx(state["branch"][5]["loading_percent"][0])
    assert (solved.trafo.tap_pos[4], solved.bus.min_vm_pu[7], solved.line.length_km[5]) == (-1, 0.95, 3)


def test_network_json_is_an_equivalent_where_no_row_can_hold_a_change(caplog):
    net = with_three_windings(feeder())
    case = acnet.read_case(net, set={"branches.trafo3w:9:lv.x_pu": 0.09})
    state = state_of(case)
    solved = power_flow(pp.from_json_string(solution_json(case, state, net)))
    solved["bus"] = solved.bus.loc[net.bus.index]
    assert_same_voltages(solved, state)
    assert "cannot hold the change to branch trafo3w:9:lv" in caplog.text


def test_a_key_that_only_another_method_reads_is_noted():
    result = acnet.solve("feeder33", set={"uncertainty.budget": 1})
    assert "uncertainty.budget changes nothing here: only --method robust reads it." in result.notes


def test_scaling_that_leaves_a_device_invalid_names_it(tmp_path):
    path = write_case(tmp_path, {"devices": {"load": [{"name": "works", "p_mw": 1, "candidate": {}}]}})
    with pytest.raises(acnet.InputError, match="works: a candidate needs a rating above 0"):
        acnet.read_case(path, scale={"load": 0})
