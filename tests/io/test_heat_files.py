"""A heat network in a case file, in tables, and in settings."""

import numpy as np
import pytest

import acnet

DEVICES = "devices: {boiler: {heat_node: a, max_heat_mw: 5}, heat_load: {heat_node: c, heat_mw: 1}}"
FLOW = "mass_flow_kg_per_s"
SIZES = "length_m: 500, diameter_mm: 100"
PIPES = f"pipes: {{{SIZES}, each: {{from: [a, b], to: [b, c]}}}}"
LIMITS = "max_supply_temperature_c: 90, min_return_temperature_c: 40, loss_w_per_m_k: 0.2"


def read(folder, heat, devices=DEVICES, **changes):
    (folder / "case.yaml").write_text(f"format: 1\nprofiles: {{night: [1, 0.5]}}\nheat: {heat}\n{devices}\n")
    return acnet.read_case(folder / "case.yaml", **changes)


def test_tables_give_what_the_written_out_network_does(tmp_path):
    (tmp_path / "net").mkdir()
    (tmp_path / "net/nodes.csv").write_text("node,mass_flow_kg_per_min\na,\nb,\nc,600 * night\n")
    (tmp_path / "net/pipes.csv").write_text("from;to;length (km);diameter_m\na;b;0,5;0,1\nb;c;0,5;0,1\n")
    written = read(tmp_path, f"{{{LIMITS}, nodes: [a, b, {{id: c, mass_flow_kg_per_s: [10, 5]}}], {PIPES}}}")
    assert read(tmp_path, f"{{file: net, {LIMITS}}}").heat == written.heat
    assert acnet.check(written).tables["heat_pipe"]["mass_flow_kg_per_s"].tolist() == pytest.approx(
        [10, 5] * 2
    )


def test_settings_reach_the_network_its_nodes_and_its_pipes(tmp_path):
    changes = {
        "heat.ground_temperature_c": "[4, 6]",
        "heat.nodes.c.min_supply_temperature_c": 70,
        "heat.pipes.2.length_m": 800,
        "heat.loss_w_per_m_k": 0.4,
    }
    heat = read(tmp_path, f"{{{LIMITS}, {PIPES}}}", set=changes).heat
    assert (heat.ground_temperature_c, heat.nodes[2].min_supply_temperature_c) == ((4, 6), 70)
    assert [(pipe.length_km, pipe.loss_w_per_m_k) for pipe in heat.pipes] == [(0.5, 0.4), (0.8, 0.4)]


def test_the_ends_of_heat_pipes_are_not_those_of_gas_pipes(tmp_path):
    gas = "gas: {max_pressure_bar: 5, nodes: [1, 2], pipes: {from: 1, to: 2, k_m3_per_h_per_bar: 9}}"
    case = read(
        tmp_path,
        f"{{{LIMITS}, {PIPES}}}\n{gas}",
        set={"heat.pipes.2.from_node": "a", "gas.pipes.1.to_node": 2},
    )
    assert [pipe.from_node for pipe in (*case.heat.pipes, *case.gas.pipes)] == ["a", "a", 1]


def pipes(*more):
    return "pipes: [" + ", ".join(f"{{{SIZES}, {own}}}" for own in more) + "]"


@pytest.mark.parametrize(
    ("heat", "said"),
    [
        (f"loss_w_per_m_k: 0.2, {PIPES}", "heat node a, b, c: max_supply_temperature_c is missing"),
        (f"{LIMITS}, nodes: [a, b], {PIPES}", "there is no heat node 'c'"),
        (f"{LIMITS}, nodes: [a, b, c, d], {PIPES}", "heat node d: is on no pipe"),
        (f"{LIMITS}, min_supply_temperature_c: [80, 95], {PIPES}", "min_supply_temperature_c is above"),
        (
            f"{LIMITS}, initial_supply_temperature_c: 70, {PIPES}",
            "give both initial_supply_temperature_c and",
        ),
        (f"{LIMITS}, ground_temperature_c: 45, {PIPES}", "free flows need a min_return_temperature_c"),
        (f"{LIMITS}, {pipes('from: a, to: b', 'from: c, to: b')}", "heat node c: no pipe leads to it"),
        (f"{LIMITS}, {pipes('from: a, to: b', 'from: b, to: c', 'from: a, to: c')}", "has a loop"),
        (
            f"{LIMITS}, {pipes('from: a, to: b, mass_flow_kg_per_s: 3', 'from: b, to: c')}",
            "heat pipe 2: mass_flow_kg_per_s is missing",
        ),
        (
            f"{LIMITS}, {pipes(f'from: a, to: b, {FLOW}: 3', f'from: b, to: c, {FLOW}: [3, 4]')}",
            "heat node b: its supply pipes take 1 kg/s more than they bring in period 2",
        ),
        (
            f"{LIMITS}, {pipes(*(f'from: {a}, to: {b}, {FLOW}: 3' for a, b in ('ab', 'bc', 'ca')))}",
            "the given flows circle",
        ),
        (
            f"{LIMITS}, nodes: [{{id: a, {FLOW}: -2}}, b, {{id: c, {FLOW}: 3}}], {PIPES}",
            "sum to 1 kg/s",
        ),
        (f"{LIMITS}, ground_temperature_c: [5, 283], {PIPES}", "is 283 °C in period 2, but the ground must"),
        (
            f"{LIMITS}, nodes: [a, b, {{id: c, feed_temperature_c: 353}}], {PIPES}",
            "node c: feed_temperature_c is",
        ),
        (f"{LIMITS}, min_supply_temperature_k: 70, {PIPES}", "is -203.15 °C, but water must"),
        (f"{LIMITS}, pipes: {{from: a, to: c, length_m: 9, diameter_mm: 0.1}}", "is the diameter in metres"),
    ],
)
def test_a_faulty_network_is_refused_with_its_cause(tmp_path, heat, said):
    with pytest.raises(acnet.InputError, match=said):
        read(tmp_path, f"{{{heat}}}")


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ("heat_node: a", "give one of cop, carnot_share and cop_curve"),
        ("heat_node: a, carnot_share: 0.5", "need each other"),
        ("heat_node: a, carnot_share: 0.5, source_temperature_k: 10", "is -263.15 °C, but a source must"),
        ("heat_node: x, cop_curve: [[50, 3], [60, 2]]", "no heat network has the node 'x'"),
        ("heat_node: a, cop_curve: [[50, 3], [60, 2]]", "cop_curve falls to 0"),
        ("heat_node: a, carnot_share: 0.5, source_temperature_c: [10, 45]", "but does not in period 2"),
    ],
)
def test_a_cop_that_cannot_follow_the_temperature_is_refused(tmp_path, keys, said):
    with pytest.raises(acnet.InputError, match=said):
        read(tmp_path, f"{{{LIMITS}, {PIPES}}}", f"devices: {{heat_pump: {{max_p_mw: 1, {keys}}}}}")


def test_a_device_that_misses_the_network_and_a_missing_pump_are_noted(tmp_path):
    notes = " ".join(read(tmp_path, f"{{{LIMITS}, {PIPES}}}", DEVICES.replace("heat_node: c, ", "")).notes)
    assert "heat_node is not in the heat network" in notes
    assert "Heat node a: has no circulation_pump" in notes


def test_a_pump_at_a_node_that_never_feeds_is_noted(tmp_path):
    pumps = (
        "circulation_pump: [{name: main, heat_node: a, max_p_mw: 1}, {name: far, heat_node: c, max_p_mw: 1}]"
    )
    notes = read(tmp_path, f"{{{LIMITS}, {PIPES}}}", f"{DEVICES[:-1]}, {pumps}}}").notes
    assert [note.split(":")[0] for note in notes if "never feeds" in note] == ["circulation_pump far"]


@pytest.mark.parametrize(
    ("heading", "value", "key", "given"),
    [
        ("soil", 283.15, "k", "soil"),
        ("soil", 0, "k", 283.15),
        ("soil", 0, "f", "[50]"),
        ("soil_k", 283.15, "c", "soil_k"),
        ("soil_c", 10, "k", "soil_c"),
        ("Soil (K)", 283.15, "c", "soil"),
        ("Soil [°F]", 50, "c", "soil"),
        ("Soil (°C)", 10, "k", "soil"),
        ("Soil (Kelvin)", 283.15, "c", "soil_kelvin"),
    ],
)
def test_a_temperature_is_in_the_scale_that_its_profile_or_else_its_key_names(
    tmp_path, heading, value, key, given
):
    (tmp_path / "soil.csv").write_text(f"{heading},other\n{value},1\n", encoding="utf-8")
    heat = f"{{{LIMITS}, {PIPES}, ground_temperature_{key}: {given}}}"
    (tmp_path / "case.yaml").write_text(f"format: 1\nprofiles: soil.csv\nheat: {heat}\n{DEVICES}\n")
    case = acnet.read_case(tmp_path / "case.yaml")
    assert np.ravel(case.heat.ground_temperature_c) == pytest.approx([10])
    assert not [note for note in case.notes if "not applied" in note]


def test_a_table_of_nodes_may_be_in_kelvin(tmp_path):
    (tmp_path / "nodes.csv").write_text("node,min supply temperature (K)\na,\nb,\nc,343.15\n")
    heat = read(tmp_path, f"{{{LIMITS}, nodes: nodes.csv, {PIPES}}}").heat
    assert heat.nodes[2].min_supply_temperature_c == pytest.approx(70)
