"""The studies beyond one solve, on a day of an unbalanced feeder."""

import pytest

import acnet
from acnet.case.devices import (
    Battery,
    Chp,
    DemandResponse,
    GasSupply,
    Generator,
    HeatLoad,
    HeatPump,
    Load,
    Market,
)
from acnet.case.gas import GasNetwork, GasNode, Pipe
from tests.support.unbalanced_cases import feeder

MODEL = {"solver": "ipopt-wheel", "bound": False}


def day(**more):
    case = feeder(2, 4, inverters=1, periods=3, **more)
    store = {"max_e_mwh": 0.2, "initial_e_mwh": 0.1, "max_charge_mw": 0.1, "max_discharge_mw": 0.1}
    unit = {"min_p_mw": 0.1, "max_p_mw": 0.3, "min_q_mvar": -0.1, "max_q_mvar": 0.1, "committable": True}
    devices = (
        Market(name="grid", bus=0, buy_price_per_mwh=[90, 30, 60], emission_kg_per_mwh=500),
        Battery(name="store", bus=3, phases=(1,), charge_efficiency=0.95, **store),
        Generator(name="unit", bus=2, cost={"per_mwh": 70}, emission_kg_per_mwh=100, **unit),
    )
    return case.replace(devices=(*case.devices[1:], *devices))


@pytest.fixture(scope="module")
def whole():
    result = acnet.solve(day(), **MODEL)
    assert result.verified and result.tables["generator"].on.tolist() == [1, 0, 0]
    return result


def test_windows_come_near_the_whole_day(whole):
    result = acnet.solve(day(), window=2, overlap=1)
    assert result.verified and whole.cost * (1 - 1e-6) <= result.cost <= 1.05 * whole.cost


def test_a_sweep_solves_each_point(whole):
    lighter, same = acnet.sweep(day(), scale={"load": [0.8, 1.0]}, scheduler="serial", **MODEL).points
    assert lighter.verified and lighter.cost < same.cost == pytest.approx(whole.cost)


@pytest.mark.thorough
def test_a_front_trades_cost_for_emission(whole):
    cheapest, middle, cleanest = acnet.pareto(day(), points=3, scheduler="serial").points
    assert cheapest.cost == pytest.approx(whole.cost, rel=1e-3) and middle.verified and cleanest.verified
    assert (
        cheapest.cost < middle.cost < cleanest.cost
        and cheapest.emission > middle.emission > cleanest.emission
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, pytest.param(MODEL, marks=pytest.mark.thorough)])
def test_scenarios_share_a_commitment(options):
    few = {"uncertainty.scenarios": 2, "uncertainty.samples": 10, "uncertainty.assess": False}
    result = acnet.solve(day(), method="stochastic", set=few, gap=0.01, scheduler="serial", **options)
    on = result.tables["generator"].pivot(index="period", columns="scenario", values="on")
    assert result.verified and on[1].tolist() == on[2].tolist()


@pytest.mark.parametrize("quantity", ["price", "pv"])
def test_the_worst_case_costs_more_than_the_forecast(whole, quantity):
    risk = {"uncertainty.uncertain": [quantity], "uncertainty.budget": 1, "uncertainty.error": 0.3}
    result = acnet.solve(day(), method="robust", set=risk)
    assert result.verified and result.cost > whole.cost


def test_gas_heat_and_demand_response_go_with_it():
    nodes = GasNode(id="a", min_pressure_bar=5, max_pressure_bar=5), GasNode(id="b", max_pressure_bar=5)
    gas = GasNetwork(nodes=nodes, pipes=(Pipe(id=1, from_node="a", to_node="b", k_m3_per_h_per_bar=10),))
    devices = (
        GasSupply(name="gas", gas_node="a", price_per_mwh=20),
        Chp(name="chp", bus=3, gas_node="b", efficiency=0.4, heat_to_power=1.1, max_p_mw=0.4),
        HeatLoad(name="town", heat_mw=0.3),
        HeatPump(name="pump", bus=2, phases=(1,), max_p_mw=0.2, cop=3),
        Load(name="mill", bus=3, phases=(2,), p_mw=0.1, band_pu=(0.95, 1.0)),
        DemandResponse(name="shift", load="mill", share=0.3),
    )
    case = day().replace(gas=gas, devices=(*day().devices, *devices))
    by_model, by_default = acnet.solve(case, **MODEL), acnet.solve(case, bound=False)
    assert by_model.verified and by_model.tables["demand_response"].down_mw[0] == pytest.approx(0.03)
    assert by_model.cost == pytest.approx(by_default.cost, rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"warm_start": False},
        {"warm_start": "lindistflow"},
        pytest.param({"prove": True, "time_limit": 30}, marks=pytest.mark.thorough),
    ],
)
def test_each_way_to_start_or_end_gives_the_same_plan(whole, options):
    result = acnet.solve(day(), **options)
    assert result.verified and result.cost == pytest.approx(whole.cost, rel=1e-3)
