"""The summary and the report say what a plan gives up, where it is tight, and when. Values are from paper."""

import pytest
from model_cases import case_of, device, line, load, market

import acnet
from acnet.case.gas import GasNetwork, GasNode
from acnet.case.uncertainty import Uncertainty
from acnet.report.page import page
from acnet.report.wording import spans

TIMES = ("2024-06-01 12:00", "2024-06-01 12:30", "2024-06-01 13:00")


def lines(outcome, label):
    rows = (row.strip().partition("  ") for row in str(outcome).splitlines())
    return [text.strip() for own, _, text in rows if own == label]


def short_town(**changes):
    """100 MW for a demand of 300."""
    unit = device("generator", max_p_mw=100, cost={"per_mwh": 50})
    return case_of(unit, load(300, name="town", shed_price_per_mwh=1000)).replace(**changes)


def test_shed_power_is_given_with_its_share():
    assert lines(acnet.solve(short_town()), "Shed") == ["200 MW, 66.7% of the power demand, at town"]


def test_shed_heat_and_gas_and_curtailed_energy_are_given_with_their_dates():
    devices = (
        market(10, max_sell_mw=10),
        device("pv", name="roof", rated_mw=4, available_mw=(2, 4, 2)),
        device("heat_load", name="radiators", heat_mw=(0, 0, 3), shed_price_per_mwh=9),
        device("gas_load", name="kiln", gas_node=1, flow_m3_per_h=(40, 0, 0), shed_price_per_m3=9),
    )
    gas = GasNetwork(nodes=(GasNode(id=1, max_pressure_bar=5),))
    case = case_of(*devices[:3]).replace(period_h=0.5, times=TIMES, gas=gas, devices=devices)
    plan = {
        "pv": {"roof": {"p_mw": [2, 2, 1]}},
        "heat_load": {"radiators": {"shed_mw": [0, 0, 3]}},
        "gas_load": {"kiln": {"shed_m3_per_h": [40, 0, 0]}},
    }
    result = acnet.check(case, plan)
    assert lines(result, "Shed") == [
        f"1.5 MWh, 100% of the heat demand, at radiators; up to 3 MW in period 3 ({TIMES[2]})",
        f"20 m³, 100% of the gas demand, at kiln; up to 40 m³/h in period 1 ({TIMES[0]})",
    ]
    assert lines(result, "Curtailed") == [
        f"1.5 MWh, 37.5% of what was available, at roof; up to 2 MW in period 2 ({TIMES[1]})"
    ]
    assert "It curtails 1.500 MWh." in page(result)
    assert not lines(acnet.check(case.replace(devices=devices[:2])), "Curtailed")


def test_scenarios_give_the_expected_and_the_largest_shedding():
    rows = [
        {"scenario": "mild", "probability": 0.75, "load": 0.25},
        {"scenario": "cold", "probability": 0.25},
    ]
    uncertain = Uncertainty(scenario_table=[{"load": 1.0} | row for row in rows], assess=False)
    result = acnet.solve(short_town(uncertainty=uncertain), method="stochastic", scheduler="serial")
    assert lines(result, "Shed") == [
        "50 MW on average, 38.1% of the power demand, at town, in 1 of 2 scenarios; "
        "up to 200 MW in scenario 2"
    ]


def test_a_robust_plan_gives_the_shedding_of_its_worst_case():
    result = acnet.solve(short_town(uncertainty=Uncertainty(error=0.1, budget=1)), method="robust")
    assert lines(result, "Shed")[0].startswith("230 MW in the worst case, 69.7%")


def test_a_sweep_and_a_validation_have_a_column_or_row_of_shedding():
    swept = acnet.sweep(short_town(), scale={"load": [0.25, 1]}, scheduler="serial")
    head, first, second = (row.split() for row in str(swept).splitlines()[1:4])
    assert head[3:6] == ["Shed", "power,", "MWh"] and (first[2], second[2]) == ("0.000", "200.000")
    assert "Demand is shed in 1 point." in page(swept)
    compared = str(acnet.validate(short_town(), models="dc"))
    assert "Shed: 200 MW" in compared and "Shed power, MWh 200.000" in " ".join(compared.split())


def test_a_rise_in_voltage_and_its_violation_have_a_date():
    """With no reactance, v (v - 1) = r p, so 2.2 MW over 0.05 pu give 1.1 pu, and 4.8 MW give 1.2."""
    plant = device("pv", bus=1, rated_mw=5, available_mw=(0, 4.8, 2.2))
    case = case_of(market(1, max_sell_mw=9), plant, branches=(line(1, 0, 1, 0.05, 0.0),)).replace(times=TIMES)
    result = acnet.check(case, set={"grid.max_vm_pu": 1.15})
    assert lines(result, "Highest voltage") == [f"1.2000 pu at bus 1 in period 2 ({TIMES[1]})"]
    assert result.violations[0].message.startswith(f"In period 2 ({TIMES[1]}), bus 1 has a voltage")
    assert not lines(acnet.check("feeder33"), "Highest voltage")


def test_spans_of_periods_say_when_they_start():
    assert spans([1, 2, 4]) == "1-2, 4"
    assert spans([1, 2, 4], ("00:00", "01:00", "02:00", "03:00")) == "1-2 (from 00:00), 4 (03:00)"


@pytest.mark.parametrize("outage", [1, "source:0"])
def test_the_report_of_an_island_has_only_the_users_buses_and_branches(outage):
    branches = tuple(line(k, k - 1, k, 0.01, 0.01, switchable=True) for k in (1, 2))
    unit = device("generator", name="G", bus=2, max_p_mw=1, min_q_mvar=-1, max_q_mvar=1, grid_forming=True)
    result = acnet.reconfigure(case_of(market(1), load(0.3, bus=1), unit, branches=branches), outage=[outage])
    shown = page(result).partition("<main>")[2].partition("<script>")[0]
    drawn = "".join(figure.to_json() for figure in result.figures().values())
    assert result.details["islands"] == ["G"] and "3 buses · 2 branches" in shown
    assert "island:" not in shown + drawn and "no source" not in drawn
