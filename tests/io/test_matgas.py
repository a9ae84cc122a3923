"""GasModels' matgas files and GasPowerModels' links, against flows that are worked out on paper."""

import math

import pytest
from gas_files import GRID, MPNG, edited, links, matgas, written

import acnet
from acnet.io.parsing import limits

DENSITY = 101325 * 0.6 * 0.02896 / (8.314 * 273.15)
KG_PER_S = 3600 / DENSITY


def most_flow(inlet_pa, outlet_pa=3e6):
    """Of the pipe, in kg/s."""
    return math.pi * 0.25**2 * math.sqrt(0.5 * (inlet_pa**2 - outlet_pa**2) / (0.01 * 5e4 * 360**2))


def read(folder, *changes, more=""):
    text = edited(matgas(), *changes).replace("\nend\n", f"\n{more}\nend\n")
    return acnet.read_case(*written(folder, gas=text))


def solved(case, **options):
    result = acnet.solve(case, gap=1e-6, **options)
    assert result.verified, result
    return result


def received(result):
    return result.tables["gas_supply"].set_index("name").flow_m3_per_h["receipt:1"] / KG_PER_S


def test_the_pipe_carries_what_its_friction_and_the_speed_of_sound_allow(tmp_path):
    case = read(tmp_path)
    result, flow = solved(case), most_flow(6e6)
    assert received(result) == pytest.approx(flow, rel=1e-5)
    assert result.objective == pytest.approx(3600 * (0.2 * flow - 0.5 * (flow - 20)), rel=1e-5)
    assert (case.gas.nodes[0].x, case.gas.nodes[0].y) == (-3, 50.5)
    assert case.notes[-1] == "Not read from gas.m: compressor.operating_cost."


def test_a_limit_on_the_power_holds_and_burns_nothing(tmp_path):
    flow = most_flow(5e6)
    watt = flow * 286.76 / 0.6 * 288 * 3.5 * (1.25 ** (0.4 / 1.4) - 1)
    result = solved(read(tmp_path, "50000000.0", repr(watt)))
    assert received(result) == pytest.approx(flow, rel=1e-4)


def test_si_us_and_per_unit_give_one_case(tmp_path):
    mmscfd = 101325 * 0.6 * 0.02896 / (8.314 * 288) * 0.02832e6 / 86400
    bases = "mgc.units = 'si'; mgc.is_per_unit = 1; mgc.base_pressure = 2e6; mgc.base_length = 5000;"
    texts = {
        "si": matgas(),
        "us": matgas("mgc.units = 'usc';", 6894.75729, 1609.64, 0.0254, mmscfd, 745.7),
        "pu": matgas(bases + " mgc.base_flow = 40;", 2e6, 5000, 1.0, 40, 40, 2.5e-8 / 40),
        "default_base": matgas(bases, 2e6, 5000, 1.0, 2e6 / 360, 2e6 / 360, 2.5e-8 * 360 / 2e6),
    }

    def figures(text):
        # With a ratio of up to 15, the limit on the power can bind.
        case = acnet.read_case(*written(tmp_path, gas=edited(text, "5 1 2 1 1.5", "5 1 2 1 15")))
        assert case.gas.compressors[0].max_power_mw == pytest.approx(50)
        records = (case.gas, *case.gas.nodes, *case.gas.arcs, *case.devices)
        return [value for record in records for value in vars(record).values() if isinstance(value, float)]

    for name, text in texts.items():
        assert figures(text) == pytest.approx(figures(texts["si"]), rel=1e-8), name


@pytest.mark.parametrize(("directionality", "inlet_pa"), [(0, 6e6), (2, 4e6), (1, None)])
def test_gas_that_flows_back_through_a_compressor(tmp_path, directionality, inlet_pa):
    case = read(tmp_path, "5 1 2", "5 2 1", " 0 200.0 3", " -200 200.0 3", "10 1\n", f"10 {directionality}\n")
    if inlet_pa:
        assert received(solved(case)) == pytest.approx(most_flow(inlet_pa), rel=1e-5)
    else:
        assert acnet.solve(case).status == "infeasible"


@pytest.mark.parametrize(
    ("table", "inlet_pa"),
    [
        ("mgc.short_pipe = [5 2 1 1 1];", 4e6),
        ("mgc.short_pipe = [5 2 1 1 0];", None),
        ("mgc.valve = [5 1 2 1];", 4e6),
        ("mgc.regulator = [5 1 2 0 0.9 -200 200 1];", 3.6e6),
        ("mgc.regulator = [5 2 1 0 0.9 -200 200 1];", 4e6),
        ("mgc.loss_resistor = [5 2 1 5e5 1 1];", 3.5e6),
        ("mgc.valve = [5 1 2 1];\n%column_names% flow_direction\nmgc.valve_data = [-1];", None),
    ],
)
def test_other_arcs_in_the_place_of_the_compressor(tmp_path, table, inlet_pa):
    case = read(tmp_path, "1 10 1\n", "0 10 1\n", more=table)
    assert "Left out as out of service: compressor 5." in case.notes
    if inlet_pa:
        assert received(solved(case)) == pytest.approx(most_flow(inlet_pa), rel=1e-5)
    else:
        assert acnet.solve(case).status == "infeasible"


def test_a_resistor_loses_its_drag_times_the_dynamic_pressure(tmp_path):
    result = solved(read(tmp_path, "1 10 1\n", "0 10 1\n", more="mgc.resistor = [5 1 2 8 0.3 1];"))
    inlet, outlet, _ = result.tables["gas_node"].pressure_bar * 1e5
    density = (inlet + outlet) / 2 / 360**2
    speed = received(result) / density / (math.pi * 0.15**2)
    assert inlet - outlet == pytest.approx(8 * density * speed**2 / 2, rel=1e-4)


def test_transfers_stores_and_named_columns(tmp_path):
    columns = "id status junction_id total_field_capacity base_gas_capacity initial_field_capacity_percent"
    rates = " ".join(
        f"flow_{way}_rate_{end}" for way in ("injection", "withdrawal") for end in ("min", "max")
    )
    case = read(
        tmp_path,
        more="mgc.transfer = [1 2 -5 7 0 1 1 0.6 0.3; 2 2 0 0 4 0 1 0 0];\n"
        f"%column_names% {columns} {rates}\nmgc.storage = [9 1 3 8000 1000 0.5 0 2 0 3];",
    )
    free, fixed, store = case.devices[3:]
    assert (free.min_flow_m3_per_h, free.max_flow_m3_per_h) == pytest.approx((-7 * KG_PER_S, 5 * KG_PER_S))
    assert (free.price_per_m3, fixed.flow_m3_per_h) == pytest.approx((0.3 * DENSITY, 4 * KG_PER_S))
    levels = store.min_volume_m3, store.initial_volume_m3, store.max_volume_m3
    assert [level * DENSITY for level in levels] == pytest.approx([1000, 4000, 8000])
    assert (store.gas_node, store.max_withdrawal_m3_per_h) == (3, pytest.approx(3 * KG_PER_S))


def test_what_is_not_modelled_is_named(tmp_path):
    more = (
        "mgc.ne_pipe = [8 1 3 0.5 100 0.01 0 1 1 99];\nmgc.price_zone = [1 0 0 'a'];\nmgc.tariff = [1 2];\n"
        "%column_names% elevation age\nmgc.junction_data = [0 1; 120 1; 30 1];\n"
        "mgc.economic_weighting = 0.9;\nmgc.horizon = 24;"
    )
    notes = " ".join(read(tmp_path, "0.01 3000000.0", "0.01 3500000.0", more=more).notes)
    for part in (
        "1 candidate pipes",
        "price_zone",
        "span 120 m",
        "economic_weighting = 0.9",
        "tighter limits of pipe 7",
        "horizon, junction.age, compressor.operating_cost, tariff.",
    ):
        assert part in notes


def test_a_junction_that_is_out_of_service_takes_its_elements_along(tmp_path):
    case = read(tmp_path, "0 1 'north line' '3'", "0 0 'north line' '3'")
    assert [device.name for device in case.devices] == ["receipt:1"]
    assert "Left out at a junction that is out of service: pipe 7, delivery 1, delivery 2." in case.notes


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("7 2 3", "7 2 4", "line 19: pipe 7: there is no junction 4"),
        ("7 2 3", "7.5 2 3", "line 19: pipe: id is 7.5, not a whole number"),
        ("7 2 3", "7 2 2", "line 19: pipe 7: both ends are on node 2"),
        ("3 0.5", "3 0", "line 19: pipe 7: diameter is 0, and must be above 0"),
        ("3 0.5", "3 'wide'", "line 19: pipe 7: diameter is 'wide', not a number"),
        ("3 0.5", "3 NaN", "line 19: pipe 7: diameter is 'nan', not a number"),
        ("3 0.5", "3 wide", "line 19: cannot take `7 2 3 wide"),
        (" 50.6 -2", " 50.6", "line 14: .* this row has 9 values, where the first has 10"),
        ("2 3 0 200", "1 3 0 200", "line 32: delivery 1: its id is given twice"),
        ("6000000.0 1\n", "6000000.0\n", "line 19: pipe 7: status is missing"),
        ("4000000.0 1 1", "7000000.0 1 1", "line 13: junction 1: is a slack junction, whose p_nominal"),
        ("10 1\n", "10 3\n", "compressor 5: directionality is 3, not 0 or 1 or 2"),
        ("'si'", "'metric'", "units must be 'si' or 'usc'"),
        ("'si'", "[1 2]", "units must be 'si' or 'usc'"),
        ("mgc.temperature = 288;", "", "temperature is missing"),
        ("'si';", "'si'; mgc.is_per_unit = 1;", "base_pressure is missing"),
        ("\nend", "\n%column_names% a\nmgc.pipe_data = [1; 2];", "pipe_data has 2 rows, but pipe has 1"),
        ("mgc.pipe =", "%column_names% id\nmgc.pipe =", "pipe has 9 columns, but %column_names% gives 1"),
        ("\nend", "\nmgc.valve = 3;", "valve is not a table"),
    ],
)
def test_a_fault_is_reported_with_its_place(tmp_path, old, new, message):
    with pytest.raises(acnet.InputError, match=rf"gas\.m[,:] .*{message}"):
        read(tmp_path, old, new)


def test_a_file_above_the_limit_is_refused(tmp_path):
    with pytest.raises(acnet.InputError, match=r"the limit is 8\.0 MiB"):
        read(tmp_path, more="%" + " " * limits.MAX_GAS_CASE_BYTES)


def coupled(folder, *changes, link=None, grid=GRID):
    return written(folder, gas=edited(matgas(), *changes), grid=grid, link=link or links())


def test_a_generator_burns_its_deliverys_gas(tmp_path):
    """80 MW need 1,000 × 80² + 2e6 × 80 + 3e6 W, and a joule is 2.5e-8 m³ of 0.75 kg each."""
    link = links({"heat_rate_curve_coefficients": [1e3, 2e6, 3e6]}, gas_ne_weight=1)
    result = solved(coupled(tmp_path, " 0.2\n", " 0\n", link=link))
    assert received(result) == pytest.approx(20 + 169.4e6 * 2.5e-8 * 0.75, rel=1e-5)
    assert "Not read from link.json: gas_ne_weight." in result.notes


def test_a_deliverys_limit_holds_its_generators_back(tmp_path):
    """1.5 kg/s are 40 MW of power."""
    result = solved(coupled(tmp_path, "2 3 0 200.0", "2 3 0 1.5"))
    assert result.tables["generator"].p_mw.tolist() == pytest.approx([40, 40], abs=1e-3)


def test_links_to_what_is_fixed_or_out_of_service(tmp_path):
    fixed = acnet.read_case(coupled(tmp_path, link=links({"delivery": {"id": 1}})))
    assert [d.name for d in fixed.devices] == ["gen:1", "gen:2", "load:2", "receipt:1", "delivery:2"]
    assert any("Not dispatchable" in note and "delivery 1" in note for note in fixed.notes)
    off = acnet.read_case(coupled(tmp_path, link=links({"status": 0})))
    assert "Left out, as its link is out of service: gen:2." in off.notes
    dry = acnet.read_case(coupled(tmp_path, "0 1 1 0.5", "0 1 0 0.5"))
    assert (dry.devices[1].name, dry.devices[1].max_p_mw) == ("gen:2", 0)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (links({"gen": {"id": "3"}}), "link 1: grid.m has no gen row 3"),
        (links({"delivery": {"id": "9"}}), "link 1: gas.m has no delivery 9"),
        (links({}, {}), "link 2: gen 2 has a link already"),
        (links({"gen": 2}), "link 1: gen needs a whole number as its id"),
        (links({"heat_rate_curve_coefficients": [1, 2]}), "link 1: heat_rate_curve_coefficients needs three"),
        (links({"status": "on"}), "link 1: status must be 0 or 1"),
        (links({}, {}).replace('"2": {', '"1": {'), "the key '1' is given twice"),
        (links()[:-9], "line 19: is not valid JSON"),
        ('{"delivery_gen": {}}', "needs an object it"),
    ],
)
def test_a_faulty_link_is_reported_with_its_place(tmp_path, link, message):
    with pytest.raises(acnet.InputError, match=rf"link\.json[,:] {message}"):
        acnet.read_case(coupled(tmp_path, link=link))


def test_the_files_are_named_in_any_order_as_a_list_or_with_plus(tmp_path):
    folder = tmp_path / "a+b"
    folder.mkdir()
    gas, grid, link = coupled(folder)
    case = acnet.read_case([gas, grid, link])
    assert case.name == "gas+grid"
    assert case == acnet.read_case(f"{link}+{grid} + {gas}") == acnet.read_case(f"{gas}+grid.m+link.json")
    assert "as no link file is named" in acnet.read_case((grid, gas)).notes[-1]


def test_files_that_make_no_case_together(tmp_path):
    gas, grid, link = coupled(tmp_path)
    (other,) = written(tmp_path, other=MPNG)
    (tmp_path / "a.csv").write_text("bus")
    (tmp_path / "none.m").touch()
    for files, message in (
        (link, "is a GasPowerModels link file; name its gas case and its MATPOWER case with it"),
        ([gas, link], "name its gas case and its MATPOWER case"),
        ([gas, grid, "none.m"], "none.m: is empty"),
        ([grid, grid], "is a second MATPOWER case"),
        ([other, grid, link], "is not an MPNG connection file, which other.m needs"),
        ([gas, "a.csv"], "join other formats in a case.yaml"),
        (f"{gas}+{tmp_path}/gird.m", "gird.m: there is no such file; did you mean grid.m"),
    ):
        with pytest.raises(acnet.InputError, match=message):
            acnet.read_case(files)


def test_a_transfer_earns_its_bid_and_costs_its_offer(tmp_path):
    inward, outward = read(tmp_path, more="mgc.transfer = [1 2 -5 7 0 1 1 0.3 0.6];").devices[3:]
    assert (inward.max_flow_m3_per_h, inward.price_per_m3) == pytest.approx((5 * KG_PER_S, 0.6 * DENSITY))
    assert (outward.min_flow_m3_per_h, outward.price_per_m3) == pytest.approx((-7 * KG_PER_S, 0.3 * DENSITY))
