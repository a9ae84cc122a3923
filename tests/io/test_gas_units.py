"""Gas by mass and in standard cubic feet, in a case file, a table, a profile, a setting and a plan."""

import pytest

import acnet

# A cubic foot is 28.316846592 litres, and 60 °F is 288.70556 K.
MMSCF = 28316.846592 * 273.15 / 288.70556
MMSCFD = MMSCF / 24
GAS = "gas: {max_pressure_bar: 50, nodes: [1, 2], pipes: [{from: 1, to: 2, k_m3_per_h_per_bar: 900}], %s}"


def read(folder, devices, gas="density_kg_per_m3: 0.8", more="", **changes):
    (folder / "case.yaml").write_text(f"format: 1\n{GAS % gas}\ndevices: {{{devices}}}\n{more}", "utf-8")
    return acnet.read_case(folder, **changes)


def test_flows_volumes_and_prices_in_keys(tmp_path):
    case = read(
        tmp_path,
        "gas_load: [{gas_node: 2, flow_kg_per_s: 2, shed_price_per_t: 500}, {gas_node: 2, flow_mmscfd: 3}], "
        "gas_supply: [{gas_node: 1, max_flow_t_per_h: 4, price_per_mmscf: 5000, "
        "quadratic_cost_s_per_kg2: 2}], "
        "gas_store: [{gas_node: 1, max_volume_mmscf: 2, initial_volume_kg: 80, max_injection_scfh: 1e6, "
        "max_withdrawal_mmscf_per_day: 1}]",
    )
    by_mass, by_scf, well, store = case.devices
    assert (by_mass.flow_m3_per_h, by_mass.shed_price_per_m3) == pytest.approx((9000, 0.4))
    assert by_scf.flow_m3_per_h == pytest.approx(3 * MMSCFD)
    assert (well.max_flow_m3_per_h, well.price_per_m3) == pytest.approx((5000, 5000 / MMSCF))
    assert well.quadratic_cost_h_per_m6 * 9000**2 == pytest.approx(3600 * 2 * 2**2)  # an hour at 2 kg/s
    assert (store.max_volume_m3, store.initial_volume_m3) == pytest.approx((2 * MMSCF, 100))
    assert (store.max_injection_m3_per_h, store.max_withdrawal_m3_per_h) == pytest.approx((MMSCF, MMSCFD))
    assert not any("kg/m³" in note for note in case.notes)


def test_the_density_may_stand_after_the_keys_that_need_it(tmp_path):
    gas = "energy_mj_per_kg: 45, valves: [{from: 1, to: 2, max_flow_kg_per_h: 8}], density_g_per_m3: 800"
    network = read(tmp_path, "gas_supply: [{gas_node: 1}]", gas).gas
    assert (network.energy_mwh_per_m3, network.valves[0].max_flow_m3_per_h) == pytest.approx((0.01, 10))


def test_a_density_that_is_assumed_is_noted(tmp_path):
    case = read(tmp_path, "gas_load: [{gas_node: 2, flow_kg_per_h: 785}]", gas="")
    assert case.devices[0].flow_m3_per_h == pytest.approx(1000)
    assert sum("converted at 0.785 kg/m³" in note for note in case.notes) == 1


def test_a_table_of_devices(tmp_path):
    (tmp_path / "loads.csv").write_text("gas_node,Flow (kg/s),Shed price ($/MMSCF)\n2,2,1000\n")
    (load,) = read(tmp_path, "gas_load: loads.csv").devices
    assert (load.flow_m3_per_h, load.shed_price_per_m3) == pytest.approx((9000, 1000 / MMSCF))


@pytest.mark.parametrize(
    ("header", "cells", "key", "flow"),
    [
        ("town_kg_per_s", "2", "flow_m3_per_h", 9000),
        ("Town (kg/s)", "2", "flow_mmscfd", 9000),
        ("Town [MMSCFD]", "2", "flow_kg_per_s", 2 * MMSCFD),
        ("town,unit", "2,kg/s", "flow_m3_per_h", 9000),
        ("town_kg", "2", "flow_m3_per_h", 5),  # in half an hour
        ("town", "2", "flow_kg_per_s", 9000),
    ],
)
def test_a_profile_is_in_its_columns_unit_or_else_the_keys(tmp_path, header, cells, key, flow):
    (tmp_path / "day.csv").write_text(f"{header}\n{cells}\n{cells}\n")
    case = read(
        tmp_path, f"gas_load: [{{gas_node: 2, {key}: town}}]", more="period_h: 0.5\nprofiles: day.csv"
    )
    assert case.devices[0].flow_m3_per_h == pytest.approx((flow, flow))


def test_water_has_no_units_of_gas(tmp_path):
    hydro = "hydro: [{bus: 1, curve: [[0, 0], [1, 1]], max_volume_m3: 9, initial_volume_m3: 1, %s}]"
    with pytest.raises(acnet.InputError, match="inflow_kg_per_s: unknown key"):
        read(tmp_path, hydro % "inflow_kg_per_s: 1")
    with pytest.raises(acnet.InputError, match="is in kg_per_s, which is no unit of inflow_m3_per_s"):
        read(tmp_path, hydro % "inflow_m3_per_s: river", more="profiles: {river_kg_per_s: [1]}")


def test_a_setting_takes_the_density_of_the_case_or_the_one_that_is_set(tmp_path):
    town, flow = "gas_load: [{name: town, gas_node: 2, flow_m3_per_h: 1}]", {"town.flow_kg_per_s": "2"}
    case = read(tmp_path, town, set=flow | {"gas.pipes.1.k_mmscfd_per_psi": 0.1})
    assert case.devices[0].flow_m3_per_h == pytest.approx(9000)
    assert case.gas.pipes[0].k_m3_per_h_per_bar == pytest.approx(0.1 * MMSCFD * 14.503774)
    lighter = read(tmp_path, town, set=flow | {"gas.density_kg_per_m3": 0.72})
    assert lighter.devices[0].flow_m3_per_h == pytest.approx(10_000)
    assert not any("density" in note for note in (*case.notes, *lighter.notes))


def test_a_plan_by_mass(tmp_path):
    town = "{name: town, gas_node: 2, flow_m3_per_h: 9000, shed_price_per_m3: 2}"
    case = read(tmp_path, f"gas_load: [{town}], gas_supply: [{{gas_node: 1}}]")
    result = acnet.check(case, plan={"gas_load": {"town": {"shed_kg_per_s": 1}}})
    assert result.objective == pytest.approx(2 * 4500)
