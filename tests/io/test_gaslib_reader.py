import contextlib
import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acnet.case.devices import GasLoad, GasSupply
from acnet.errors import InputError
from acnet.io.formats.gaslib import read_gaslib

FLOW = '<flowMin unit="m_cube_per_s" value="-100"/><flowMax unit="1000m_cube_per_hour" value="500"/>'
PRESSURE = '<pressureMin unit="barg" value="29"/><pressureMax unit="Pa" value="7e6"/>'
NET = f"""<?xml version="1.0" encoding="UTF-8"?>
<network xmlns="http://gaslib.zib.de/Gas" xmlns:framework="http://gaslib.zib.de/Framework">
<framework:nodes>
  <source id="a" x="1" y="2"><height value="0"/>{PRESSURE}{FLOW}
    <gasTemperature unit="Fahrenheit" value="50"/><calorificValue unit="MJ_per_m_cube" value="36"/>
    <normDensity unit="kg_per_m_cube" value="0.8"/><molarMass unit="kg_per_kmol" value="18"/>
    <pseudocriticalPressure unit="bar" value="46"/><pseudocriticalTemperature unit="K" value="190"/>
  </source>
  <innode id="b"><height unit="meter" value="120"/>{PRESSURE}</innode>
  <sink id="c">{PRESSURE}{FLOW}</sink>
</framework:nodes>
<framework:connections>
  <pipe id="p" from="a" to="b">{FLOW}<length unit="m" value="2500"/><diameter unit="cm" value="50"/>
    <roughness unit="mm" value="0.05"/><pressureMax unit="bar" value="68"/></pipe>
  <shortPipe id="s" from="b" to="c">{FLOW}</shortPipe>
  <valve id="v" from="a" to="c">{FLOW}<pressureDifferentialMax unit="bar" value="20"/></valve>
  <resistor id="drag" from="a" to="b">{FLOW}<dragFactor value="8"/><diameter unit="m" value="0.4"/></resistor>
  <resistor id="fixed" from="a" to="b">{FLOW}<pressureLoss unit="bar" value="1.5"/></resistor>
  <controlValve id="r" from="b" to="c" internalBypassRequired="0">{FLOW}
    <pressureDifferentialMin unit="bar" value="1"/><pressureDifferentialMax unit="bar" value="10"/>
    <pressureLossIn unit="bar" value="0.5"/><pressureLossOut unit="bar" value="0.25"/></controlValve>
  <compressorStation id="k" from="a" to="b">{FLOW}<dragFactorIn value="3"/>
    <pressureInMin unit="bar" value="35"/><pressureOutMax unit="barg" value="65"/></compressorStation>
</framework:connections>
</network>"""
SCN = """<boundaryValue xmlns="http://gaslib.zib.de/Gas"><scenario id="day">
  <node type="entry" id="a"><pressure bound="lower" unit="barg" value="50"/>
    <flow bound="lower" unit="m_cube_per_hour" value="1000"/>
    <flow bound="upper" unit="m_cube_per_s" value="50"/></node>
  <node type="exit" id="c"><flow bound="both" unit="1000m_cube_per_hour" value="90"/></node>
</scenario></boundaryValue>"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gaslib")

    def read(net=NET, scn=SCN, encoding="utf-8"):
        (folder / "x.net").write_text(net, encoding)
        (folder / "x.scn").write_text(scn, encoding)
        return read_gaslib(folder / "x.net")

    return read


def test_units_and_limits(read):
    case = read()
    gas, pipe = case.gas, case.gas.pipes[0]
    assert case.grid is None
    limits = [bar for node in gas.nodes for bar in (node.min_pressure_bar, node.max_pressure_bar)]
    assert limits == pytest.approx([51.01325, 68, 30.01325, 68, 30.01325, 70])
    assert (pipe.length_km, pipe.diameter_mm, pipe.roughness_mm) == (2.5, 500, 0.05)
    assert pipe.flow_limits() == (-360_000, 500_000)
    assert (gas.temperature_k, gas.energy_mwh_per_m3, gas.density_kg_per_m3) == pytest.approx(
        (283.15, 0.01, 0.8)
    )
    assert gas.compressibility == pytest.approx(0.883, abs=1e-3)  # Papay at 52.8 bar
    assert case.devices == (
        GasSupply(name="entry:a", gas_node="a", min_flow_m3_per_h=1000, max_flow_m3_per_h=180_000),
        GasLoad(name="exit:c", gas_node="c", flow_m3_per_h=90_000),
    )
    assert all(word in " ".join(case.notes) for word in ("120 m", "Papay", "Compressor", "Resistors"))


def test_valves_and_stations(read):
    gas = read().gas
    assert [(v.id, v.state, v.max_drop_bar) for v in gas.valves[:2]] == [
        ("s", "open", None),
        ("v", "decide", 20),
    ]
    regulator, (station,) = gas.regulators[-1], gas.compressors
    assert (regulator.min_drop_bar, regulator.max_drop_bar, regulator.can_bypass) == (1.75, 10.75, False)
    assert (station.min_inlet_pressure_bar, station.max_outlet_pressure_bar) == (35, 66.01325)
    assert station.can_bypass and station.can_close


def test_a_drag_resistor_loses_its_share_of_the_dynamic_pressure(read):
    gas = read().gas
    flow = gas.pipe_constant(gas.pipes[1]) * math.sqrt(60**2 - 59**2)
    density = 0.8 * (59.5 / 1.01325) * (273.15 / 283.15) / gas.compressibility
    speed = flow / 3600 * 0.8 / density / (math.pi * 0.2**2)
    assert 8 * density * speed**2 / 2 == pytest.approx(1e5)


def test_a_fixed_loss_acts_in_the_direction_of_flow(read):
    gas = read().gas
    assert [(r.from_node, r.min_drop_bar, r.max_drop_bar, r.flow_limits()) for r in gas.regulators[:2]] == [
        ("a", 1.5, 1.5, (0, 500_000)),
        ("b", 1.5, 1.5, (0, 360_000)),
    ]
    assert (gas.valves[2].state, gas.valves[2].max_drop_bar) == ("closed", 1.5)


def test_an_exit_may_be_nominated_as_a_range_of_power(read):
    flow = '<flow bound="both" unit="1000m_cube_per_hour" value="90"/>'
    power = '<power bound="lower" unit="MW" value="1"/><power bound="upper" unit="kW" value="2000"/>'
    offtake = read(scn=SCN.replace(flow, power)).devices[1]
    assert (offtake.min_flow_m3_per_h, offtake.max_flow_m3_per_h) == pytest.approx((-200, -100))


@pytest.mark.parametrize(
    "left", ["", '<node type="entry" id="a"><pressureMin unit="bar" value="50"/></node>']
)
def test_a_node_without_a_flow_in_the_nomination(read, left):
    scn = re.sub(r'(?s)<node type="entry".*?</node>', left, SCN)
    free, idle = read(scn=scn), read(scn=scn.replace('id="day"', 'id="day" defaultPowerAndFlowZero="true"'))
    assert free.devices[0].max_flow_m3_per_h == 500_000 and "free within their flow limits: a" in str(
        free.notes
    )
    assert (idle.devices[0].min_flow_m3_per_h, idle.devices[0].max_flow_m3_per_h) == (0, 0)
    assert idle.devices[1].flow_m3_per_h == 90_000 and "free" not in str(idle.notes)


def test_a_nomination_may_change_the_gas_and_describe_itself(read):
    scn = SCN.replace('id="a">', 'id="a"><calorificValue unit="kWh_per_m_cube" value="11"/>')
    scn = scn.replace('id="day">', 'id="day"><meta><author>An operator</author></meta>')
    assert read(scn=scn).gas.energy_mwh_per_m3 == pytest.approx(0.011)


def test_a_pipe_with_no_length_is_a_short_pipe(read):
    valve = read(NET.replace('value="2500"', 'value="0"')).gas.valves[0]
    assert (valve.id, valve.state) == ("p", "open")


def test_mistakes_are_reported_together(read):
    net = NET.replace('unit="cm"', 'unit="inch"').replace('id="s" from="b"', 'id="s" from="z"')
    net = net.replace("<pressureLossIn", "<pressureSet").replace('value="1.5"', 'value="1,5"')
    with pytest.raises(InputError) as error:
        read(net, SCN.replace('value="90"', 'value="900"'))
    expected = ["pipe p: diameter has the unit 'inch'", "shortPipe s: 'from' is 'z'", "'1,5'"]
    expected += ["controlValve r: pressureSet is not modelled", "sink c: its limits and nomination"]
    assert len(error.value.problems) == 5
    assert all(part in str(error.value) for part in expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_encodings(read, encoding):
    assert read(encoding=encoding) == read()


@pytest.mark.parametrize("encoding", ["gbk", "iso-8859-1"])
def test_a_declared_encoding(read, encoding):
    net = f'<?xml version="1.0" encoding="{encoding}"?><!-- ü -->' + NET[NET.index("<network") :]
    assert read(net=net, scn=SCN, encoding=encoding) == read()


def test_entities_are_refused(read):
    with pytest.raises(InputError, match="entities"):
        read(scn='<!DOCTYPE x [<!ENTITY a "90">]>' + SCN.replace("90", "&a;"))


def test_the_nomination_must_be_beside_the_network(tmp_path):
    (path := tmp_path / "x.net").write_text(NET)
    with pytest.raises(InputError, match=r"x\.scn"):
        read_gaslib(path)
    (tmp_path / "winter.scn").write_text(SCN)
    (tmp_path / "._winter.scn").write_bytes(b"\0\5\26\7")  # as macOS leaves on a shared drive
    assert "winter.scn" in read_gaslib(path).notes[0]
    (tmp_path / "summer.scn").write_text(SCN)
    with pytest.raises(InputError, match=r"summer\.scn, winter\.scn"):
        read_gaslib(path)


SPOTS = [found.span() for found in re.finditer(r'(?<==")[^"]*|(?<=<)\w+(?= [^>]*/>)', NET + SCN)]
WORDS = [
    "",
    "0",
    "-1",
    "1e14",
    "1e-14",
    "1e999",
    "nan",
    "a",
    "c",
    "p",
    "bar",
    "K",
    "both",
    "exit",
    "flow",
    "<",
]


@settings(derandomize=True, deadline=None, database=None, max_examples=600)
@given(st.dictionaries(st.sampled_from(SPOTS), st.sampled_from(WORDS), min_size=1, max_size=3))
@pytest.mark.slow
def test_an_edited_file_gives_a_case_or_an_input_error(read, edits):
    text = NET + SCN
    for (start, end), word in sorted(edits.items(), reverse=True):
        text = text[:start] + word + text[end:]
    net, mark, scn = text.partition("</network>")
    with contextlib.suppress(InputError):
        gas = read(net + mark, scn).gas
        assert all(0 < gas.pipe_constant(pipe) < math.inf for pipe in gas.pipes)


@pytest.mark.parametrize(
    ("nodes", "pipes", "stations"), [(11, 8, 2), (24, 20, 3), (40, 39, 6), (135, 141, 29)]
)
def test_published_networks(shared, nodes, pipes, stations):
    case = read_gaslib(shared / f"gas/gaslib/GasLib-{nodes}/GasLib-{nodes}.net")
    assert (len(case.gas.nodes), len(case.gas.pipes), len(case.gas.compressors)) == (nodes, pipes, stations)
    supply = sum(device.max_flow_m3_per_h for device in case.of(GasSupply))
    assert supply == pytest.approx(sum(load.flow_m3_per_h for load in case.of(GasLoad)))
