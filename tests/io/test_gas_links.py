"""matgas and MPNG files in a case file, which adds to them."""

import pytest
from gas_files import CONNECTION, GRID, MPNG, edited, links, matgas, written

import acnet


def case_file(folder, text, **changes):
    written(folder, gas=matgas(), grid=GRID, link=links(), mpng=MPNG, day=CONNECTION)
    (folder / "case.yaml").write_text(f"format: 1\n{text}", "utf-8")
    return acnet.read_case(folder, **changes)


def test_a_linked_matgas_case_takes_line_pack_profiles_and_devices(tmp_path):
    case = case_file(
        tmp_path,
        "profiles: {shape: [0.5, 1, 1.2]}\ngrid: {file: grid.m, scale: {load: shape}}\n"
        "gas: {file: gas.m, link: link.json, line_pack: true, energy_mj_per_kg: 45}\n"
        "devices: {gas_load: [{name: mill, gas_node: 2, flow_kg_per_s: 2 * shape}]}",
    )
    density, names = case.gas.density_kg_per_m3, {device.name: device for device in case.devices}
    assert case.gas.energy_mwh_per_m3 == pytest.approx(45 * density / 3600)
    assert names["mill"].flow_m3_per_h[0] == pytest.approx(3600 / density)
    assert (names["gen:2"].gas_node, names["load:2"].p_mw) == (3, (40, 80, 96))
    assert not any("converted at" in note for note in case.notes)
    result = acnet.solve(case)
    assert result.verified and "line_pack_m3" in result.tables["pipe"]


def test_a_case_file_gives_what_the_files_give_together(tmp_path):
    case = case_file(tmp_path, "name: mpng+grid\ngrid: grid.m\ngas: {file: mpng.m, link: day.m}")
    assert case == acnet.read_case(f"{tmp_path}/mpng.m+grid.m+day.m")


def test_mpngs_periods_are_split_to_the_cases(tmp_path):
    text = "grid: grid.m\ngas: {file: mpng.m, link: day.m, without: [demand:3:2]}\nperiod_h: "
    case = case_file(tmp_path, text + "4")
    assert case.of(acnet.Load)[0].p_mw == (40, 40, 40, 40, 80, 80)
    assert [load.name for load in case.of(acnet.GasLoad)] == ["demand:3:1"]
    with pytest.raises(acnet.InputError, match="cannot be split into the case's periods of 6 h"):
        case_file(tmp_path, text + "6")


def test_mpngs_one_period_is_a_day(tmp_path):
    written(tmp_path, once=edited(CONNECTION, "16 8", "24", "0 0; 40 80", "0; 40", "0 0; 0 0", "0; 0"))
    assert case_file(tmp_path, "grid: grid.m\ngas: {file: mpng.m, link: once.m}").period_h == 24


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gas: {file: gas.m, link: link.json}", "link: needs a MATPOWER file as the grid"),
        ("grid: feeder33\ngas: {file: gas.m, link: link.json}", "link: needs a MATPOWER file as the grid"),
        ("grid: grid.m\ngas: {nodes: [1], link: link.json}", "link: needs a matgas file or an MPNG gas case"),
        ("grid: grid.m\ngas: {file: gas.m, link: lnik.json}", "there is no file .*did you mean link.json"),
        ("grid: grid.m\ngas: {file: gas.m, link: day.m}", "is not a GasPowerModels link file"),
        ("grid: grid.m\ngas: {file: grid.m, link: day.m}", "is neither a matgas file nor an MPNG gas case"),
        ("grid: gas.m", "gas.m holds no power grid"),
    ],
)
def test_a_link_that_does_not_fit(tmp_path, text, message):
    with pytest.raises(acnet.InputError, match=message):
        case_file(tmp_path, text)
