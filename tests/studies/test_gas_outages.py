"""Outages in a gas network, against what can be served as worked out on paper."""

import math

import pytest
from heat_cases import one_pipe
from model_cases import case_of, column, device, gas_network, line, load, market, near
from scipy.optimize import brentq

import acnet
from acnet.case.gas import ArcSetting, Compressor, Decision, DecisionGroup, Regulator, Valve

SERIAL = {"scheduler": "serial"}


def supply(node, name="well", **fields):
    return device("gas_supply", name=name, gas_node=node, **{"price_per_m3": 1, **fields})


def town(node, flow, **fields):
    return device("gas_load", name=f"at {node}", gas_node=node, flow_m3_per_h=flow, **fields)


def alone(gas, *devices, **fields):
    return case_of(*devices, gas=gas, grid=None, **fields)


def out(case, *words, **options):
    """The result, which is checked, and whose bound meets it."""
    result = acnet.solve(case, outage=words, gap=1e-5, time_limit=60, **options)
    assert (result.status, result.verified) == ("optimal", True), f"{result}\n{result.stages}"
    return result


def gas_lost(result):
    return pytest.approx(result.details["unserved_gas_m3_per_h"], rel=1e-4, abs=1e-3)


def ring():
    """Each pipe alone carries 40 k from 50 to 30 bar. The spur to c hangs on b."""
    pipes = [("a", "b", 20), ("a", "b", 10), ("b", "c", 1e4)]
    gas = gas_network({"a": (50, 50), "b": (30, 50), "c": (29, 50)}, pipes)
    return alone(gas, supply("a", min_flow_m3_per_h=950), town("b", 900), town("c", 100))


def test_a_gas_network_alone_has_each_part_taken_out(tmp_path):
    study = acnet.contingency(ring(), gap=1e-5, out=tmp_path, **SERIAL)
    table = study.tables["outages"]
    assert table["element"].tolist() == ["supply well", "pipe 0", "pipe 1", "pipe 2"]
    assert table["unserved_gas_m3_per_h"].tolist() == near([1000, 600, 200, 100], 0.05)
    assert table["bound"].tolist() == near([10_000, 6000, 2000, 1000], 0.5)  # kW, at 0.01 MWh a m³
    assert set(table["status"]) == {"optimal"}
    assert study.outages[-1].details["unfed_gas_nodes"] == ["c"]
    assert "The worst is supply well, with 1,000.00 m³/h of gas." in repr(study)
    assert repr(acnet.read_result(tmp_path)) == repr(study)
    assert "Gas unserved" in (tmp_path / "report.html").read_text()
    assert "unserved gas" in study.figures()
    assert all(one.details["resumed"] for one in acnet.contingency(ring(), gap=1e-5, out=tmp_path).outages)


def test_what_is_short_in_any_case_is_said():
    study = acnet.contingency(ring(), outage="pipe:2", scale={"gas": 1.3}, gap=1e-5, **SERIAL)
    assert study.outages[0].details["unserved_before"] == pytest.approx(1000, rel=1e-4)
    assert "Even with nothing out" in repr(study)


def test_solve_takes_parts_out_together_and_then_buys_the_cheapest():
    case = ring()
    others = supply("b", "dear", price_per_m3=5), supply("b", "fair", price_per_m3=2, max_flow_m3_per_h=300)
    result = out(case.replace(devices=[*case.devices, *others]), "pipe:0", "pipe 2")
    assert gas_lost(result) == 100
    assert result.cost == pytest.approx(400 + 2 * 300 + 5 * 200, rel=1e-4)


def boosted(**fields):
    """At 40 bar, the pipe carries 10 √(40² − 32²) = 240 of the 400 m³/h."""
    station = Compressor(id=1, from_node="a", to_node="b", max_ratio=1.5, max_flow_m3_per_h=900, **fields)
    gas = gas_network({"a": (40, 40), "b": (32, 60), "c": (32, 60)}, [("b", "c", 10)], compressors=[station])
    return alone(gas, supply("a"), town("c", 400))


@pytest.mark.parametrize(
    ("fields", "lost", "note"),
    [({"can_bypass": True}, 160, "Compressor 1 is bypassed."), ({}, 400, "Compressor 1 is closed, as it")],
)
def test_a_lost_compressor_is_bypassed_if_it_can_be(fields, lost, note):
    result = out(boosted(**fields), "compressor:1")
    assert gas_lost(result) == lost
    assert any(one.startswith(note) for one in result.notes)


def test_a_node_whose_pressure_cannot_be_reached_loses_only_its_own_demand():
    case = boosted(can_bypass=True)
    nodes = [node.replace(min_pressure_bar=45) if node.id == "b" else node for node in case.gas.nodes]
    case = case.replace(gas=case.gas.replace(nodes=nodes), devices=[*case.devices, town("b", 50)])
    result = out(case, "compressor:1")
    assert (gas_lost(result), result.details["unfed_gas_nodes"]) == (160 + 50, ["b"])


def test_a_lost_supply_holds_no_pressure():
    # The gas from c passes a, which was held at 50 bar. Two pipes of k = 10 √2 are one of 10.
    k = 10 * math.sqrt(2)
    gas = gas_network({"a": (50, 50), "b": (32, 50), "c": (40, 40)}, [("c", "a", k), ("a", "b", k)])
    blocks = [supply("a", name, max_flow_m3_per_h=500) for name in ("first", "second")]
    assert gas_lost(out(alone(gas, *blocks, supply("c"), town("b", 300)), "supplies:a")) == 60


def test_a_supply_whose_pressure_is_too_high_for_the_flow_that_is_left_falls_back():
    # Only a flow of 300 brings b down to 40 bar, and the town that took it is cut off.
    gas = gas_network({"a": (50, 50), "b": (20, 40), "c": (10, 40)}, [("a", "b", 10), ("b", "c", 100)])
    result = out(alone(gas, supply("a"), town("b", 50), town("c", 300)), "pipe:1")
    assert gas_lost(result) == 300
    assert any("the pressure may fall at a supply" in note for note in result.notes)


def test_valves_and_regulators_fail_closed_whatever_their_decisions_ask():
    ends = {"from_node": "a", "max_flow_m3_per_h": 500}
    running = [
        ArcSetting(kind="valve", id=1, state="open"),
        ArcSetting(kind="regulator", id=1, state="active"),
    ]
    gas = gas_network(
        {"a": (40, 50), "b": (40, 50), "c": (5, 10)},
        valves=[Valve(id=1, to_node="b", **ends)],
        regulators=[Regulator(id=1, name="gate", to_node="c", min_flow_m3_per_h=20, **ends)],
        decision_groups=[DecisionGroup(id=1, decisions=[Decision(id=1, settings=running)])],
    )
    case = alone(gas, supply("a"), town("b", 100), town("c", 30))
    study = acnet.contingency(case, outage=["valves", "regulator:gate"], **SERIAL)
    lost = {one.details["element"]: gas_lost(one) for one in study.outages}
    assert lost == {"valve 1": 100, "regulator 1": 30}


def test_an_offtake_is_a_demand_and_a_negative_demand_is_a_supply():
    offtake = supply("c", "export", min_flow_m3_per_h=-300, max_flow_m3_per_h=-100)
    case = alone(ring().gas, supply("a"), town("b", -30), offtake)
    assert gas_lost(out(case, "supply:well")) == 70
    assert gas_lost(out(case, "pipe:2")) == 100


def microgrid(*more, **fields):
    """The thin pipe carries 200 m³/h, or 2 MW. The market sells up to 1 MW of the 2 MW of load."""
    gas = gas_network({"a": (50, 50), "b": (30, 50)}, [("a", "b", 50), ("a", "b", 5)])
    unit = {"bus": 1, "gas_node": "b", "efficiency": 0.4, "max_p_mw": 2, **fields}
    devices = supply("a"), market(50, max_buy_mw=1), load(2, bus=1), device("generator", **unit)
    return case_of(*devices, *more, gas=gas, branches=(line(1, 0, 1, 0, 0.001),))


BOILER = device("boiler", gas_node="b", max_heat_mw=2, min_heat_mw=0.9, efficiency=0.9)


@pytest.mark.parametrize(
    ("more", "fields", "power", "heat"),
    [
        ((), {}, 200, None),
        ((), {"min_p_mw": 1}, 1000, None),  # it would need 2.5 MW, so it trips
        ((), {"no_load_fuel_mw": 2.1}, 1000, None),
        ((), {"initial_mw": 2, "ramp_down_mw_per_h": 0.1}, 200, None),
        ((BOILER, device("heat_load", heat_mw=0.9)), {}, 600, 0),  # the boiler makes more of the gas
        ((BOILER, device("heat_load", heat_mw=0.9, priority=0.1)), {}, 200, 900),
    ],
)
def test_power_and_heat_go_short_of_fuel(more, fields, power, heat):
    details = out(microgrid(*more, **fields), "pipe:0").details
    assert details["unserved_kw"] == pytest.approx(power, rel=1e-4)
    assert details.get("unserved_heat_kw") == (None if heat is None else pytest.approx(heat, abs=0.01))


def test_a_grid_goes_dark_with_its_only_plant():
    case = microgrid(min_q_mvar=-1, max_q_mvar=1, bus=0)
    result = out(case.replace(devices=[d for d in case.devices if d.kind != "market"]), "supply:well")
    assert result.details["unserved_kw"] == 2000


def test_a_battery_gives_up_its_last_level_only_as_far_as_load_needs():
    sizes = {"max_e_mwh": 1, "initial_e_mwh": 1, "max_charge_mw": 1, "max_discharge_mw": 1}
    result = out(microgrid(device("battery", bus=1, **sizes)), "pipe:0")
    assert result.objective == 0
    assert column(result, "battery", "e_mwh") == near([0.8], 1e-3)
    assert [duty["kind"] for duty in result.details["unmet_duties"]] == ["final_level"]


def test_a_heat_network_that_loses_its_plant_goes_cold():
    plant = device("boiler", gas_node="b", heat_node="plant", max_heat_mw=3)
    case = microgrid(plant, device("heat_load", heat_node="town", heat_mw=1)).replace(heat=one_pipe())
    assert out(case, "supply:well").details["unserved_heat_kw"] == pytest.approx(1000)


def test_the_water_in_the_pipes_serves_for_a_while():
    # It takes almost an hour through the pipe, and 10 kg/s give 1.5 MW by cooling from 95 to 59 °C.
    first = {"initial_supply_temperature_c": 95, "initial_return_temperature_c": 55}
    plant = device("boiler", gas_node="b", heat_node="plant", max_heat_mw=3)
    case = microgrid(plant, device("heat_load", heat_node="town", heat_mw=1.5))
    case = case.replace(heat=one_pipe(**first), period_h=0.5)
    study = acnet.contingency(case, outage="supply:well", **SERIAL)
    assert study.outages[0].details["unserved_heat_kw"] == 0
    assert "After supply well: No state kept the heat network's lowest supply" in repr(study)


def test_a_coupled_case_takes_out_its_gas_network_only_if_asked():
    plain = acnet.contingency(microgrid(), **SERIAL)
    assert {one.details["element"] for one in plain.outages} == {"branch 1", "source 0"}
    assert "Give --outage gas" in repr(plain)
    both = acnet.contingency(microgrid(), outage="power,gas", **SERIAL)
    lost = {one.details["element"]: round(one.details["unserved_kw"]) for one in both.outages}
    assert lost == {"branch 1": 2000, "source 0": 2000, "supply well": 1000, "pipe 0": 200, "pipe 1": 0}


@pytest.mark.parametrize("topology", ["radial", "meshed"])
def test_a_dark_compressor_leaves_gas_unserved(topology):
    motor = device("compressor_motor", bus=1, compressor=1)
    pumped = boosted(efficiency=0.8, drive_efficiency=0.9)
    devices = *pumped.devices, market(50), load(1), motor
    case = case_of(*devices, gas=pumped.gas, branches=(line(1, 0, 1, 0.001, 0.001),))
    (result,) = acnet.contingency(case, outage=[1], topology=topology, **SERIAL).outages
    assert (result.details["unserved_kw"], result.verified) == (0, True)
    assert result.details["unserved_gas_m3_per_h"] == pytest.approx(160, rel=2e-3)


def test_a_dark_power_to_gas_plant_leaves_gas_unserved():
    plant = device("power_to_gas", bus=1, gas_node="a", min_p_mw=0.1, max_p_mw=1, efficiency=0.5)
    devices = supply("a", max_flow_m3_per_h=70), town("a", 100), market(50), load(1), plant
    case = case_of(*devices, gas=gas_network({"a": (40, 50)}), branches=(line(1, 0, 1, 0.001, 0.001),))
    (result,) = acnet.contingency(case, outage=[1], **SERIAL).outages
    assert result.details["unserved_gas_m3_per_h"] == pytest.approx(30, rel=2e-3)
    assert [duty["kind"] for duty in result.details["unmet_duties"]] == ["gas_demand"]


def packed(periods=6, first=45.0):
    """The pipe behind the valve holds 100 m³ a bar."""
    gas = gas_network({"a": (45, 45), "b": (20, 50), "c": (40, 50)}, [("b", "c", 40)])
    nodes = [node.replace(initial_pressure_bar=first) for node in gas.nodes]
    pipes = [pipe.replace(line_pack_m3_per_bar=100) for pipe in gas.pipes]
    valve = Valve(id=1, from_node="a", to_node="b", state="open")
    gas = gas.replace(nodes=nodes, pipes=pipes, valves=[valve], line_pack=True)
    return alone(gas, supply("a"), town("c", 200), periods=periods)


def test_line_pack_is_drawn_down_to_the_lowest_pressure():
    result = out(packed(), "valve:1")
    assert gas_lost(result) == (1200 - 100 * (45 - 40)) / 6
    assert result.details["served_for_h"] == 2
    assert any("the case's first state" in note for note in result.notes)


@pytest.mark.parametrize("period", [1, 3])
def test_the_pipes_start_with_the_gas_of_the_healthy_plan(period):
    # The healthy flow is steady, so c is at the pressure that Weymouth's law gives.
    at_c = brentq(lambda p: 40 * math.sqrt(45**2 - p**2) - 200, 40, 45)
    case = packed(periods=8, first=None)
    case = case.replace(devices=[supply("a", quadratic_cost_h_per_m6=1), case.devices[1]])
    result, hours = out(case, "supply:well", from_period=period), 9 - period
    assert gas_lost(result) == 200 - 100 * ((45 + at_c) / 2 - 40) / hours


def test_a_store_has_what_the_healthy_plan_has_put_in():
    flows = {"max_injection_m3_per_h": 150, "max_withdrawal_m3_per_h": 150}
    tank = device("gas_store", gas_node="a", max_volume_m3=500, initial_volume_m3=0, **flows)
    case = alone(gas_network({"a": (40, 50)}), supply("a", price_per_m3=(1, 3, 3)), town("a", 100), tank)
    result = out(case, "supply:well", from_period=2)
    assert (gas_lost(result), result.details["served_for_h"]) == (25, 1)


@pytest.mark.parametrize(
    ("study", "options", "cause"),
    [
        (acnet.solve, {"outage": "pipe:7"}, "has no 'pipe:7' in service"),
        (acnet.solve, {"outage": [1]}, "use contingency or reconfigure"),
        (acnet.solve, {"outage": "pipe:0", "from_period": 2}, "a period from 1 to 1"),
        (acnet.solve, {"outage": "pipe:0", "model": "dc"}, "--outage does not go with --model"),
        (acnet.solve, {"from_period": 1}, "needs --outage"),
        (acnet.contingency, {"from_period": 1}, "is for outages in the gas network"),
        (acnet.contingency, {"outage": "gas", "max_actions": 1}, "are for outages in the power grid"),
        (acnet.reconfigure, {"outage": "pipe:0"}, "solve and contingency also take out"),
    ],
)
def test_what_cannot_be_is_refused(study, options, cause):
    with pytest.raises(acnet.InputError, match=cause):
        study(microgrid(), **options)


@pytest.mark.thorough
def test_hub21_loses_the_heat_of_a_node_that_is_cut_off():
    heat = next(one for one in acnet.read_case("hub21").of(acnet.HeatLoad) if one.heat_node == 19)
    study = acnet.contingency("hub21", outage="pipe:5", time_limit=100, **SERIAL)
    (result,) = study.outages
    assert result.details["unserved_heat_kw"] == pytest.approx(1e3 * sum(heat.heat_mw) / 24, rel=1e-4)
    assert (result.status, result.details["unserved_kw"]) == ("optimal", 0)


@pytest.mark.thorough
def test_gas40_needs_its_line_pack_to_lose_a_compressor(shared):
    case, options = shared / "coupled" / "gas40.yaml", {"outage": "compressor:4", "time_limit": 200, **SERIAL}
    (steady,) = acnet.contingency(case, set={"gas.line_pack": False}, **options).outages
    # Steady flow sheds 1,631 MWh on this day even with nothing out.
    assert steady.details["unserved_before"] == pytest.approx(1631e3, rel=1e-3)
    assert steady.bound > steady.details["unserved_before"]
    (stored,) = acnet.contingency(case, **options).outages
    assert (stored.objective, stored.verified, stored.details["served_for_h"]) == (0, True, 24)


@pytest.mark.parametrize("line_pack", [False, True])
@pytest.mark.parametrize("word", ["pipe:0", "pipe:2", "supply:well"])
def test_the_plan_for_an_outage_passes_the_check_of_its_own_case_alone(word, line_pack):
    case = ring()
    pipes = [pipe.replace(line_pack_m3_per_bar=10 if line_pack else None) for pipe in case.gas.pipes]
    case = case.replace(periods=2, gas=case.gas.replace(line_pack=line_pack, pipes=pipes))
    result = acnet.solve(case, outage=word, gap=0.05, time_limit=20)
    checked = acnet.check(case, result)
    assert checked.verified and any(note.startswith("Out of service") for note in checked.notes)
    if word == "pipe:0":
        assert not acnet.check(case, result, scale={"gas": 1.5}).verified
