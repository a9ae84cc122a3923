import math

import pytest
from derived_cases import one_pipe, three_buses, two_buses
from model_cases import case_of, device, gas_network

import acnet
from acnet.case.devices import Boiler, Ev, ExternalGrid, Generator, HeatLoad
from acnet.case.gas import ATMOSPHERE_BAR, BAR_PER_PSI
from acnet.cli import main


def reasons(case, **options):
    result = acnet.solve(case, **options)
    assert result.objective is None and not result.verified
    return result, {(v.kind, v.element): v for v in result.violations}


def test_a_voltage_limit_is_named_with_the_value_needed():
    result, found = reasons(three_buses(min_vm_pu=0.92))
    assert result.status == "infeasible" and "this is proven" in str(result)
    assert found["voltage", "bus 2"].message == "Bus 2 needs a voltage of 0.9 pu; its limit is 0.92."
    assert set(found) == {("voltage", "bus 2"), ("unserved", "load far")}


def test_a_rating_is_named_with_the_value_needed():
    needed = reasons(three_buses(max_s_mva=0.95))[1]["apparent_power", "branch 1"]
    assert (needed.value, needed.limit) == pytest.approx((1.0, 0.95))


@pytest.mark.parametrize("times", [40, 4000])
def test_a_rating_that_is_far_too_low_is_named(times):
    assert "branch 1" in str(reasons(three_buses(max_s_mva=1 / times))[0]).lower()


def test_demand_just_above_what_can_be_delivered_is_never_solved():
    supply = Generator(name="unit", bus=0, max_p_mw=0.5, min_q_mvar=-1, max_q_mvar=1, cost={"per_mwh": 1})
    result, found = reasons(two_buses((0.4, 0.50005), supply))
    lack = found["unserved", "load load"]
    assert result.status == "infeasible" and (lack.period, lack.value) == (2, pytest.approx(0.5, abs=1e-6))
    assert "Generator unit needs" in str(result) and "0.50005 MW in period 2" in str(result)


def test_demand_beyond_voltage_collapse_is_given_as_unserved():
    """At 0.9 pu, a reactance of 0.5 carries 0.9 sqrt(1 − 0.81) / 0.5."""
    found = reasons(two_buses(1.2, min_vm_pu=0.9))[1]
    assert found["unserved", "load load"].value == pytest.approx(1.8 * math.sqrt(0.19), rel=1e-5)


def test_a_pressure_is_given_in_the_users_unit():
    result, found = reasons(one_pipe(400, "psig"))
    needed = found["pressure", "gas node town"]
    assert (needed.value, needed.unit) == (pytest.approx((30 - ATMOSPHERE_BAR) / BAR_PER_PSI), "psig")
    assert "Gas node town needs a pressure of 420.4 psig; its limit is 565.5." in str(result)
    assert found["unserved", "gas_load demand"].value == pytest.approx(300)


def test_a_long_thin_pipe_never_gets_a_negative_pressure():
    result, found = reasons(one_pipe(600, "barg"))
    assert result.status == "infeasible"
    assert 0 < found["pressure", "gas node town"].value < 1
    assert found["pressure", "gas node well"].value == pytest.approx(60 - ATMOSPHERE_BAR, abs=0.1)


def test_the_thin_pipe_of_several_is_named():
    pipes = [("a", "b", 500), ("b", "c", 0.1), ("c", "d", 500)]
    ends = device("gas_supply", gas_node="a"), device("gas_load", gas_node="d", flow_m3_per_h=1000)
    result = reasons(case_of(*ends, gas=gas_network(dict.fromkeys("abcd", (30, 50)), pipes)))[0]
    assert "Pipe 1 is too thin for more: 4 m³/h take it from 50 to 30 bar" in " ".join(result.notes)


def test_a_devices_own_promise_is_named():
    car = Ev(
        name="car", bus=1, max_e_mwh=1, initial_e_mwh=0, max_charge_mw=0.1, arrival_h=0, departure_h=2,
        required_e_mwh=0.5,
    )  # fmt: skip
    found = reasons(two_buses((0.1, 0.1), ExternalGrid(name="grid", bus=0), car))[1]
    assert {element for _, element in found} == {"ev car"}


def test_heat_that_cannot_be_served_is_named():
    heat = Boiler(name="boiler", max_heat_mw=1), HeatLoad(name="homes", heat_mw=(0.5, 1.25))
    lack = reasons(two_buses((0.1, 0.1), ExternalGrid(name="grid", bus=0), *heat))[1][
        "unserved", "heat_load homes"
    ]
    assert (lack.period, lack.value, lack.limit) == (2, pytest.approx(1), 1.25)


def test_running_out_of_time_is_no_proof():
    result = acnet.solve("hub21", time_limit=1e-3)
    assert result.status == "unknown" and "does not prove" in str(result)


def test_an_approximation_proves_nothing_of_the_network():
    result = acnet.solve(three_buses(min_vm_pu=0.92), model="taylor")
    assert (result.status, result.violations) == ("infeasible", []) and "may have a plan" in str(result)


@pytest.mark.slow
def test_debug_adds_diagnostics_on_standard_error(capsys):
    assert main(["solve", "feeder33", "--set", "grid.min_vm_pu=0.914", "--debug"]) == 1
    out, err = capsys.readouterr()
    assert "Bus 17 needs a voltage of 0.91309 pu" in out and "IDAES" not in out
    assert "Model Statistics" in err and "w[17,1]" in err and "failed" not in err
