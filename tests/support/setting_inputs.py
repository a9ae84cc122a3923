"""A tiny case of each kind of input, as the document of its case.yaml and the files that it names."""

import csv
import json

import pandapower as pp
import pandas as pd
from pandapower_nets import CABLE, IRON, RATIO, TRAFO

from acnet.case.devices import KINDS

BUSES = [
    {"id": 1, "is_source": True, "p_mw": 0, "q_mvar": 0},
    {"id": 2, "p_mw": 1, "q_mvar": 0.3},
    {"id": 3, "p_mw": 0.5, "q_mvar": 0.1},
]
# One row for each way to give an impedance, and a state.
BRANCHES = [
    {"id": 1, "from_bus": 1, "to_bus": 2, "r_ohm": 1, "x_ohm": 2, "c_nf": 300},
    {"id": 2, "from_bus": 2, "to_bus": 3, "r_pu": 0.02, "x_pu": 0.03},
    {"id": 3, "from_bus": 1, "to_bus": 3, "r_ohm_per_km": 0.4, "x_ohm_per_km": 0.3, "length_km": 4},
]
SHARED = {"vn_kv": 20, "base_mva": 10, "frequency_hz": 50}

PRICED = {"fuel_price_per_mwh": 30, "efficiency": 0.4}
UNIT = {"committable": True, "initial_on": True, "initial_mw": 0.2, "min_up_h": 3, "ramp_up_mw_per_h": 0.3}
REACTIVE = {"min_q_mvar": -0.5, "max_q_mvar": 0.5}
STORE = {"max_e_mwh": 2, "initial_e_mwh": 1, "max_charge_mw": 0.5, "max_discharge_mw": 0.5}
SITED = {"candidate": {"buses": [2, 3], "cost_per_mw": 5, "cost_per_site": 1}}
SUN = {"bus": 2, "rated_mw": 1, "irradiance_w_per_m2": 500}
# Each kind with what gives most of its keys a meaning. Where that leaves some out, it comes again.
DEVICES = {
    "load": [{"bus": 2, "p_mw": 1, **SITED}, {"bus": 2, "p_mw": 1, "q_mvar": 0.2}],
    "shunt": [{"bus": 2, "q_mvar": -0.2, "max_step": 2}, {"bus": 2, "q_mvar": -0.2, "controllable": True}],
    "demand_response": [{"load": "load 2", "share": 0.2}],
    "generator": [
        {"bus": 2, "max_p_mw": 1, "p_mw": 0.5, **UNIT, **PRICED, **REACTIVE},
        {"bus": 3, "max_p_mw": 1, "vm_pu": 1.01, **REACTIVE},
        {"bus": 2, "max_p_mw": 1, "gas_node": 2, "heat_rate": 2.5},
    ],
    "external_grid": [{"bus": 2, "min_p_mw": 0, "max_p_mw": 1, "p_mw": 0.5, **UNIT, **PRICED, **REACTIVE}],
    "chp": [
        {"bus": 2, "heat_to_power": 1.5, "max_p_mw": 1, **UNIT, **PRICED, **REACTIVE},
        {"bus": 2, "region": [[0, 0.2], [0, 1], [0.9, 0.8]]},
    ],
    "boiler": [{"max_heat_mw": 1, **UNIT, **PRICED}, {"max_heat_mw": 1, "committable": True}],
    "heat_pump": [
        {"bus": 2, "max_p_mw": 1, "cop": 3, **UNIT},
        {"bus": 2, "heat_node": 1, "max_p_mw": 1, "carnot_share": 0.5, "source_temperature_c": 10},
        {"bus": 2, "heat_node": 1, "max_p_mw": 1, "cop_curve": [[50, 4], [90, 2]]},
    ],
    "heat_load": [{"heat_mw": 1}],
    "heat_dump": [{}],
    "heat_market": [{"buy_price_per_mwh": 50, "max_buy_mw": 2, "max_sell_mw": 1}],
    "heat_store": [STORE],
    "market": [
        {"bus": 2, "buy_price_per_mwh": 50, "max_buy_mw": 2, "max_sell_mw": 1},
        {"bus": 2, "buy_price_per_mwh": 50, "peak_price_per_mw": 100},
    ],
    "battery": [{"bus": 2, **STORE, **REACTIVE}],
    "caes": [
        {
            "bus": 2,
            **STORE,
            **REACTIVE,
            "max_simple_cycle_mw": 1,
            "discharge_heat_rate": 1.2,
            "fuel_price_per_mwh": 30,
        }
    ],
    "hydrogen": [{"bus": 2, **STORE, "max_offtake_mw": 0.2}],
    "ev": [{"bus": 2, **STORE, "departure_h": 2, "required_e_mwh": 1.5}],
    "wind": [{"bus": 2, "rated_mw": 1, "speed_m_per_s": [8, 24]}, {"bus": 2, "available_mw": 1}],
    "pv": [SUN | {"air_temperature_c": 20}, SUN],
    "hydro": [
        {
            "bus": 2,
            "curve": [[0, 0], [1, 0.5]],
            "max_volume_m3": 9000,
            "initial_volume_m3": 5000,
            "max_pump_mw": 0.3,
            "pump_m3_per_mwh": 5000,
        }
    ],
    "dc_line": [{"bus": 2, "to_bus": 3, "max_p_mw": 1, "p_mw": 0.1, "vm_to_pu": 1.0}],
    "gas_supply": [{"gas_node": 1, "max_flow_m3_per_h": 900}],
    "gas_store": [
        {
            "gas_node": 2,
            "max_volume_m3": 400,
            "initial_volume_m3": 200,
            "max_injection_m3_per_h": 100,
            "max_withdrawal_m3_per_h": 100,
        }
    ],
    "power_to_gas": [
        {
            "bus": 2,
            "gas_node": 2,
            "max_p_mw": 1,
            "efficiency": 0.5,
            "heat_node": "heat",
            "heat_share": 0.2,
            **UNIT,
        }
    ],
    "compressor_motor": [{"bus": 2, "compressor": 1, "max_p_mw": 1}],
    "circulation_pump": [{"bus": 2, "heat_node": 1, "max_p_mw": 1}],
    "gas_load": [{"gas_node": 2, "flow_m3_per_h": 100}],
}
GAS = {
    "max_pressure_bar": 16,
    "min_pressure_bar": 2,
    "nodes": [{"id": 1}, {"id": 2}, {"id": 3}],
    "pipes": [
        {"from_node": 1, "to_node": 2, "length_km": 5, "diameter_mm": 200, "roughness_mm": 0.05},
        {"from_node": 1, "to_node": 3, "k_m3_per_h_per_bar": 90, "length_km": 4, "diameter_mm": 100},
    ],
    "valves": [{"from_node": 2, "to_node": 3}],
    **{arcs: [{"from_node": 2, "to_node": 3, "can_bypass": True}] for arcs in ("compressors", "regulators")},
}
DRIVEN = {"from_node": 2, "to_node": 3, "max_ratio": 1.5, "max_flow_m3_per_h": 900, "efficiency": 0.8}
PACKED = GAS | {
    "line_pack": True,
    "initial_pressure_bar": 10,
    "pipes": [*GAS["pipes"], GAS["pipes"][0] | {"roughness_mm": None, "friction_factor": 0.02}],
    "compressors": [
        DRIVEN | {"drive_efficiency": 0.3},
        DRIVEN | {"efficiency": None, "power_kwh_per_m3": 0.4, "fuel_m3_per_mwh": 300},
    ],
}

_HEAT_PIPE = {"length_km": 1, "diameter_mm": 100}
HEAT = {
    "min_supply_temperature_c": 60,
    "max_supply_temperature_c": 90,
    "min_return_temperature_c": 30,
    "loss_w_per_m_k": 0.2,
    "nodes": [{"id": 1}, {"id": 2}, {"id": 3}],
    "pipes": [{"from_node": 1, "to_node": 2, **_HEAT_PIPE}, {"from_node": 1, "to_node": 3, **_HEAT_PIPE}],
}
_FIRST = {"initial_supply_temperature_c": 70, "initial_return_temperature_c": 40}
_CHAIN = (1, 2, 8), (2, 3, 4)  # in which the first pipe's end can move and leave no node alone
_GIVEN = {
    "pipes": [{"from_node": a, "to_node": b, "mass_flow_kg_per_s": m, **_HEAT_PIPE} for a, b, m in _CHAIN]
}
_HEATED = {
    "heat_pump": [{"bus": 2, "heat_node": node, "max_p_mw": 1, "cop": 3} for node in (1, 2)],
    "heat_load": [{"heat_node": node, "heat_mw": 0.5} for node in (2, 3)],
    "circulation_pump": [{"bus": 2, "heat_node": 1, "max_p_mw": 1}],
}
_RUNS = {"kind": "compressor", "id": 1, "state": "running"}
DECISIONS = [{"id": 1, "decisions": [{"id": 1, "settings": [_RUNS]}]}]
SCENARIOS = [
    {"scenario": 1, "load": 0.9},
    {"scenario": 2, "load": 1.1},
    {"scenario": 2, "period": 2, "load": 1.2},
]

MATPOWER = """function mpc = tiny
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1.1 0.9;
    2 2 1 0.3 0 0.2 1 1 0 20 1 1.1 0.9; 3 1 1 0.2 0 0 1 1 0 0 1 1.1 0.9];
mpc.gen = [1 1 0 5 -5 1.02 10 1 5 0; 2 0.5 0 2 -2 1.01 10 1 2 0];
mpc.branch = [1 2 0.02 0.04 0.01 5 0 0 0 0 1 -360 360; 2 3 0.01 0.05 0 5 0 0 1.02 0 1 -360 360];
mpc.gencost = [2 0 0 2 30 0; 2 0 0 2 40 0];
"""
_LIMITS = '<pressureMin unit="bar" value="30"/><pressureMax unit="bar" value="70"/>'
_FLOW = '<flowMin unit="m_cube_per_s" value="-100"/><flowMax unit="m_cube_per_s" value="100"/>'
GASLIB = f"""<network xmlns="http://gaslib.zib.de/Gas" xmlns:framework="http://gaslib.zib.de/Framework">
<framework:nodes>
  <source id="1">{_LIMITS}{_FLOW}
    <gasTemperature unit="K" value="283"/><molarMass unit="kg_per_kmol" value="18"/>
    <calorificValue unit="MJ_per_m_cube" value="36"/><normDensity unit="kg_per_m_cube" value="0.8"/>
    <pseudocriticalPressure unit="bar" value="46"/><pseudocriticalTemperature unit="K" value="190"/></source>
  <innode id="2">{_LIMITS}</innode>
  <sink id="3">{_LIMITS}{_FLOW}</sink>
</framework:nodes>
<framework:connections>
  <pipe id="p" from="1" to="2">{_FLOW}<length unit="km" value="9"/><diameter unit="mm" value="500"/>
    <roughness unit="mm" value="0.05"/></pipe>
  <shortPipe id="s" from="2" to="3">{_FLOW}</shortPipe>
  <compressorStation id="k" from="1" to="3">{_FLOW}</compressorStation>
</framework:connections>
</network>"""
NOMINATION = """<boundaryValue xmlns="http://gaslib.zib.de/Gas"><scenario id="day">
  <node type="entry" id="1"><flow bound="both" unit="m_cube_per_s" value="20"/></node>
  <node type="exit" id="3"><flow bound="both" unit="m_cube_per_s" value="20"/></node>
</scenario></boundaryValue>"""


def substation():
    """Two transformers, of which one has its tap as a decision, and a line with a switch."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [110, 20, 20, 20], index=[1, 2, 3, 4])
    pp.create_ext_grid(net, 1, 1.02)
    taps = RATIO | {"tap_min": 0, "tap_max": 1, "tap_pos": 1}
    for bus in (2, 4):
        pp.create_transformer_from_parameters(net, 1, bus, **TRAFO, **IRON, **taps)
    net.trafo["controllable"] = [False, True]
    pp.create_switch(net, 3, pp.create_line_from_parameters(net, 2, 3, 2, **CABLE), "l")
    pp.create_load(net, 3, 2, 0.5, profile="town")
    pp.create_sgen(net, 3, 0.4, 0.1)
    pp.create_sgen(net, 3, 0.3, type="Wind_MV", profile="calm")
    pp.create_gen(net, 4, 0.5, 1.04)
    pp.create_shunt(net, 2, -0.3, max_step=2)
    times = {"time": ["01.01.2016 00:00", "01.01.2016 00:15"]}
    columns = {
        "load": {"town_pload": [0.6, 0.7], "town_qload": [0.5, 0.6]},
        "renewables": {"calm": [0.3, -1e-5]},
    }
    tables = ("load", "renewables", "powerplants", "storage")
    net["profiles"] = {name: pd.DataFrame(times | columns.get(name, {})) for name in tables}
    return net


def lay_out(folder, monkeypatch):
    """Write the networks' files. Decoding a pandapower file and loading SimBench would take seconds."""
    net = substation()
    monkeypatch.setattr("acnet.io.formats.pandapower.read_net", lambda path: net)
    monkeypatch.setattr("acnet.io.formats.simbench.simbench_net", lambda code: net)
    files = {"grid.json": "", "tiny.m": MATPOWER, "gas.net": GASLIB, "gas.scn": NOMINATION}
    files |= {"wide/gas.net": GASLIB.replace('"500"', '"600"'), "wide/gas.scn": NOMINATION}
    (folder / "wide").mkdir()
    for name, text in files.items():
        (folder / name).write_text(text)


def write_case(folder, document):
    """A grid whose `file` is "tables" has its rows written there."""
    if (grid := document.get("grid")) and grid.get("file") == "tables":
        (folder / "tables").mkdir(exist_ok=True)
        for name in ("buses", "branches"):
            with (folder / "tables" / f"{name}.csv").open("w", newline="") as file:
                table = csv.DictWriter(file, list({key: 0 for row in grid[name] for key in row}))
                table.writeheader()
                table.writerows(grid[name])
        document = document | {"grid": {k: v for k, v in grid.items() if k not in ("buses", "branches")}}
    (folder / "case.yaml").write_text(json.dumps({"format": 1} | document))
    return folder / "case.yaml"


def with_device(kind):
    """The least case that can hold the devices of a kind, and whatever their keys can refer to."""
    devices = [one | {"name": f"tried {k}"} for k, one in enumerate(DEVICES[kind])]
    line = {"from_bus": 1, "r_pu": 0.02, "x_pu": 0.03}
    grid = {"base_mva": 10, "buses": BUSES, "branches": [line | {"to_bus": 2}, line | {"to_bus": 3}]}
    if kind != "demand_response":
        grid["buses"] = [{"id": 1, "is_source": True}, 2, 3]
    fields, document, others = KINDS[kind].model_fields, {"periods": 2}, {}
    if "bus" in fields or "load" in fields:
        document["grid"] = grid
    if "gas_node" in fields:
        document["gas"], others["gas_supply"] = {"max_pressure_bar": 16, "nodes": [1, 2]}, [{"gas_node": 1}]
    if "compressor" in fields:
        compressors = [DRIVEN | {"drive_efficiency": 0.9, "from_node": 1, "to_node": n} for n in (2, 3)]
        document["gas"] = {"max_pressure_bar": 16, "nodes": [1, 2, 3], "compressors": compressors}
        others |= {"gas_supply": [{"gas_node": 1}], "gas_load": DEVICES["gas_load"]}
    if kind in ("heat_pump", "circulation_pump"):
        document["heat"], others["boiler"] = HEAT, [{"heat_node": 1, "max_heat_mw": 1}]
    if "heat_node" in fields:
        others["heat_market"] = [{"buy_price_per_mwh": 90}]
    return document | {"devices": others | {kind: devices + others.get(kind, [])}}


INPUTS = {
    "inline": {"periods": 2, "grid": {"buses": BUSES, "branches": BRANCHES, **SHARED}},
    "inline gas": {"gas": GAS, "devices": {"gas_supply": [{"gas_node": 1, "price_per_mwh": 30}]}},
    "line pack": {"periods": 2, "gas": PACKED, "devices": {"gas_supply": [{"gas_node": 1}]}},
    "free heat flows": {"grid": {"file": "tiny.m"}, "heat": HEAT, "devices": _HEATED},
    "given heat flows": {
        "periods": 2,
        "grid": {"file": "tiny.m"},
        "heat": HEAT | _GIVEN | _FIRST,
        "devices": _HEATED,
    },
    "tables": {"periods": 2, "grid": {"file": "tables", "buses": BUSES, "branches": BRANCHES, **SHARED}},
    "pandapower": {"grid": {"file": "grid.json"}},
    "SimBench": {"grid": {"file": "simbench:substation@0+2"}},
    "MATPOWER": {"grid": {"file": "tiny.m"}},
    "GasLib": {"gas": {"file": "gas.net"}},
    "built-in": {"grid": {"file": "feeder33"}},
}
