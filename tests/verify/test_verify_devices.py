"""Each device's check: costs worked out on paper, and one violation for one planted fault."""

import numpy as np
import pytest

from acnet.case import devices as d
from acnet.case.case import Case
from acnet.case.grid import Branch, Bus, Grid, Source, Switching
from acnet.errors import InputError
from acnet.verify import check
from acnet.verify.devices import audit_device
from acnet.verify.devices.units import distance_outside

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

GRID = Grid(buses=[Bus(id=0)], sources=[Source(bus=0)])
HOUSE = d.Load(name="house", bus=0, p_mw=10, q_mvar=5)
AROUND = [
    d.ExternalGrid(name="grid", bus=0),
    HOUSE,
    d.HeatMarket(name="town", buy_price_per_mwh=0, max_sell_mw=None),
]
ELL = ((0, 1), (4, 1), (4, 2), (1, 2), (1, 5), (0, 5))
X = {"name": "x", "bus": 0}
TANK = {"max_e_mwh": 4, "initial_e_mwh": 2, "max_charge_mw": 2, "max_discharge_mw": 2}

UNIT = d.Generator(**X, min_p_mw=1, max_p_mw=5, max_q_mvar=3, committable=True)
CHP = d.Chp(**X, region=ELL, committable=True)
BATTERY = d.Battery(**X, **TANK)
CAES = d.Caes(**X, **TANK, max_simple_cycle_mw=2, max_q_mvar=1)
EV = d.Ev(**X, max_e_mwh=4, initial_e_mwh=0, max_charge_mw=2, arrival_h=0.5, departure_h=3, required_e_mwh=2)
HYDRO = d.Hydro(
    **X,
    curve=((0, 0), (1, 2), (2, 3)),
    max_volume_m3=2e4,
    initial_volume_m3=1e4,
    final="free",
    max_pump_mw=1,
    pump_m3_per_mwh=1000,
)
SHIFT = d.DemandResponse(name="x", load="house", share=0.2, cost_per_mwh=3)
BOILER = d.Boiler(name="x", max_heat_mw=2, efficiency=0.8, fuel_price_per_mwh=4)
PUMP = d.HeatPump(**X, max_p_mw=1, cop=3, q_per_p=0.5)
WIND = d.Wind(**X, available_mw=2)
BANK = d.Shunt(**X, q_mvar=-1, controllable=True, max_step=2)


def run(device, period_h=1.0, **columns):
    case = Case(periods=3, period_h=period_h, grid=GRID, devices=[*AROUND, device])
    verdict = check(case, {device.kind: {"x": columns}})
    if not verdict.violations:
        again = check(case, verdict.state)
        assert (again.violations, again.costs) == ([], pytest.approx(verdict.costs))
    return verdict


FAULTS = [
    ("power", 2, UNIT, {"p_mw": [1, 5.001, 0]}),
    ("power", 2, UNIT, {"p_mw": [1, 0.5, 0]}),
    ("reactive_power", 1, UNIT, {"p_mw": 1, "q_mvar": [-0.1, 0, 3]}),
    ("reactive_power", 3, UNIT, {"on": [1, 1, 0], "p_mw": [1, 1, 0], "q_mvar": 1}),
    ("apparent_power", 3, UNIT.replace(max_s_mva=5), {"p_mw": [4, 4, 4.1], "q_mvar": 3}),
    ("commitment", 2, UNIT, {"on": [1, 0, 1], "p_mw": 2}),
    ("commitment", 2, BOILER, {"on": [1, 0, 1]}),
    ("integer", 2, UNIT, {"on": [1, 0.4, 1], "p_mw": 2}),
    ("ramp", 3, UNIT.replace(ramp_up_mw_per_h=1), {"p_mw": [3, 1, 2.5]}),
    ("ramp", 1, UNIT.replace(ramp_down_mw_per_h=1, initial_on=True, initial_mw=5), {"p_mw": [3, 2, 0]}),
    ("ramp", 2, UNIT.replace(start_ramp_mw=2), {"p_mw": [0, 3, 5]}),
    ("ramp", 3, UNIT.replace(stop_ramp_mw=2), {"p_mw": [5, 3, 0]}),
    ("min_up_time", 3, UNIT.replace(min_up_h=2.5), {"p_mw": [1, 1, 0]}),
    ("min_down_time", 2, UNIT.replace(min_down_h=3, initial_h=1), {"p_mw": [0, 1, 1]}),
    ("region", 2, CHP, {"p_mw": [5, 3, 0], "heat_mw": [1, 2, 0]}),
    ("region", 1, d.Chp(**X, heat_to_power=2, max_p_mw=3), {"p_mw": 1, "heat_mw": [1, 2, 2]}),
    ("heat", 1, CHP.replace(max_heat_mw=3), {"p_mw": 1, "heat_mw": [4, 3, 0]}),
    ("heat", 1, BOILER, {"heat_mw": [3, 2, 0]}),
    ("power", 1, PUMP, {"p_mw": [2, 1, 0]}),
    ("simultaneous", 1, BATTERY, {"charge_mw": [1, 0, 0], "discharge_mw": [1, 0, 0]}),
    ("level", 2, BATTERY, {"p_mw": [-2, -1, 2]}),
    ("final_level", 3, BATTERY, {"discharge_mw": [1, 0, 0]}),
    ("final_level", 3, d.HeatStore(name="x", **TANK, final="initial"), {"charge_mw": [1, 0, 0]}),
    ("claimed_level", 2, BATTERY, {"e_mwh": [2, 3, 3]}),
    ("power", 1, BATTERY.replace(min_charge_mw=1), {"charge_mw": [0.5, 0, 1]}),
    ("simultaneous", 1, CAES, {"charge_mw": [1, 0, 0], "simple_cycle_mw": 1}),
    ("reactive_power", 1, CAES, {"charge_mw": [1, 0, 0], "q_mvar": 1}),
    ("offtake", 1, d.Hydrogen(**X, **TANK, final="free"), {"offtake_mw": [1, 0, 0]}),
    ("window", 1, EV, {"charge_mw": 1}),
    ("required_energy", 3, EV, {"charge_mw": [0, 1, 0.5]}),
    ("water_flow", 1, HYDRO, {"flow_m3_per_s": [2.1, 0, 0]}),
    ("level", 3, HYDRO, {"spill_m3_per_s": 1}),
    ("simultaneous", 1, HYDRO, {"flow_m3_per_s": [1, 0, 0], "pump_mw": 1}),
    ("power", 3, WIND, {"p_mw": [0, 2, 2.1]}),
    ("power", 1, WIND.replace(curtailable=False), {"p_mw": [1, 2, 2]}),
    ("shift", 1, SHIFT, {"up_mw": [3, 0, 0], "down_mw": [0, 2, 1]}),
    ("shifted_energy", None, SHIFT, {"down_mw": 1}),
    ("shedding", 2, HOUSE.replace(name="x"), {"shed_mw": [0, 1, 0]}),
    ("shedding", 2, d.HeatLoad(name="x", heat_mw=1, shed_price_per_mwh=1), {"shed_mw": [1, 2, 0]}),
    ("step", 3, BANK, {"step": [0, 2, 3]}),
    ("integer", 2, BANK, {"step": [0, 1.5, 2]}),
    ("trade", 1, d.Market(**X, buy_price_per_mwh=1), {"sell_mw": [1, 0, 0]}),
    (
        "simultaneous",
        1,
        d.Market(**X, buy_price_per_mwh=1, max_sell_mw=1),
        {"sell_mw": [1, 0, 0], "buy_mw": 1},
    ),
    ("heat_balance", 2, d.HeatLoad(name="x", heat_node="far", heat_mw=(0, 1, 0)), {}),
]


@pytest.mark.parametrize(("kind", "period", "device", "columns"), FAULTS)
def test_one_planted_fault_gives_that_violation(kind, period, device, columns):
    assert [(v.kind, v.period) for v in run(device, **columns).violations] == [(kind, period)]


FUEL = {"fuel_price_per_mwh": 2, "emission_kg_per_mwh": 10, "fuel_emission_kg_per_mwh": 1}
ON_PAPER = [  # periods last 2 hours
    (
        UNIT.replace(
            cost=d.Cost(per_h=1, per_mwh=2, per_mw2h=3), start_cost=7, stop_cost=5, efficiency=0.5, **FUEL
        ),
        {"p_mw": [2, 0, 1]},
        {"running": 2 * (17 + 6), "start": 14, "stop": 5, "fuel": 24},
        72,
        {"on": [1, 0, 1], "fuel_mw": [4, 0, 2]},
    ),
    (
        UNIT.replace(cost=d.Cost(points=((2, 10), (3, 12), (4, 20)))),
        {"p_mw": [1, 2.5, 5]},
        {"running": 2 * (8 + 11 + 28)},
        0,
        {},
    ),
    (UNIT.replace(ramp_up_mw_per_h=1, min_up_h=9), {"p_mw": [0, 3, 5]}, {}, 0, {}),
    (
        CHP.replace(
            heat_cost=d.Cost(per_mwh=1), cross_cost_per_mw2h=1, efficiency=0.5, power_loss_factor=0.25, **FUEL
        ),
        {"p_mw": [2, 0, 0], "heat_mw": [4, 0, 0]},
        {"running": 24, "fuel": 24},
        52,
        {"distance_outside_mw": [0, 0, 0]},
    ),
    (BOILER, {"heat_mw": [2, 0, 0]}, {"fuel": 20}, 0, {"fuel_mw": [2.5, 0, 0]}),
    (PUMP, {"p_mw": [1, 0, 0]}, {}, 0, {"heat_mw": [3, 0, 0], "q_mvar": [0.5, 0, 0]}),
    (
        BATTERY.replace(
            loss_per_h=0.5,
            charge_efficiency=0.75,
            discharge_efficiency=0.5,
            final="free",
            charge_cost=d.Cost(per_h=3),
        ),
        {"charge_mw": [2, 0, 0], "discharge_mw": [0, 0.125, 0]},
        {"running": 6},
        0,
        {"e_mwh": [3.5, 0.375, 0.09375], "p_mw": [-2, 0.125, 0]},
    ),
    (
        CAES.replace(discharge_heat_rate=1, simple_cycle_heat_rate=3, max_s_mva=0.75, **FUEL),
        {"charge_mw": [1, 0, 0], "discharge_mw": [0, 0.5, 0], "simple_cycle_mw": [0, 0, 0.5]},
        {"fuel": 8},
        24,
        {"e_mwh": [4, 3, 3], "p_mw": [-1, 0.5, 0.5]},
    ),
    (
        d.Hydrogen(**X, **TANK, max_offtake_mw=1, offtake_price_per_mwh=5),
        {"charge_mw": 1, "offtake_mw": 1},
        {"sale": -30},
        0,
        {"e_mwh": [2, 2, 2]},
    ),
    (EV.replace(arrival_h=0), {"p_mw": [1, 0, 0]}, {}, 0, {"e_mwh": [2, 2, 2]}),
    (
        HYDRO.replace(inflow_m3_per_s=(1, 0, 0), cost_per_mwh=2, spill_cost_per_m3=0.01),
        {"flow_m3_per_s": [1.5, 0, 0], "pump_mw": [0, 1, 0], "spill_m3_per_s": [0, 0, 1]},
        {"running": 10, "spill": 72},
        0,
        {"p_mw": [2.5, -1, 0], "volume_m3": [6400, 8400, 1200]},
    ),
    (
        WIND.replace(curtailment_cost_per_mwh=3, min_q_mvar=1, max_q_mvar=2),
        {"p_mw": [0.5, np.nan, 2]},
        {"curtailment": 9},
        0,
        {"curtailed_mw": [1.5, 0, 0], "q_mvar": [1, 1, 1]},
    ),
    (SHIFT, {"up_mw": [2, 0, 0], "down_mw": [0, 1, 1]}, {"running": 12}, 0, {"q_mvar": [1, -0.5, -0.5]}),
    (
        HOUSE.replace(name="x", shed_price_per_mwh=9),
        {"shed_mw": [4, 0, 0]},
        {"shedding": 72},
        0,
        {"q_mvar": [3, 5, 5]},
    ),
    (
        d.Market(**X, buy_price_per_mwh=(1, 2, 3), emission_kg_per_mwh=5),
        {"buy_mw": 1},
        {"purchase": 12},
        30,
        {},
    ),
]


@pytest.mark.parametrize(("device", "columns", "costs", "emission_kg", "state"), ON_PAPER)
def test_costs_emission_and_state_on_paper(device, columns, costs, emission_kg, state):
    verdict = run(device, period_h=2, **columns)
    assert verdict.violations == []
    assert {item: money for (_, _, item), money in verdict.costs.items()} == pytest.approx(costs)
    assert verdict.emission_kg == pytest.approx(emission_kg)
    for column, values in state.items():
        assert verdict.state[device.kind]["x"][column] == pytest.approx(values)


@pytest.mark.parametrize("corners", [ELL, ELL[::-1], (*ELL, ELL[0])])
def test_distance_from_an_ell_is_that_from_its_two_boxes(corners):
    heat, p = np.mgrid[-1:6:0.25, -1:6:0.25].reshape(2, -1)
    boxes = [np.hypot(heat - heat.clip(0, wide), p - p.clip(1, tall)) for wide, tall in ((4, 2), (1, 5))]
    assert distance_outside(corners, heat, p) == pytest.approx(np.minimum(*boxes), abs=1e-12)


def test_heat_is_dumped_last_and_only_balanced_on_request():
    market = d.HeatMarket(name="town", buy_price_per_mwh=1, max_sell_mw=0.25)
    case = Case(periods=2, devices=[BOILER, d.HeatLoad(name="h", heat_mw=1), market, d.HeatDump(name="fan")])
    plan = {
        "boiler": {"x": {"heat_mw": [2, 0]}},
        "heat_market": {"town": {"buy_mw": 0}},
        "heat_dump": {"fan": {"heat_mw": 0.5}},
    }
    assert [(v.kind, v.value) for v in check(case, plan).violations] == [
        ("heat_balance", 0.5),
        ("heat_balance", -1.5),
    ]
    verdict = check(case, plan, balance=True)
    assert verdict.violations == []
    assert verdict.state["heat_market"]["town"]["heat_mw"] == pytest.approx([-0.25, 1])
    assert verdict.state["heat_dump"]["fan"]["heat_mw"] == pytest.approx([0.75, 0])


def test_every_kind_has_a_check_and_one_without_is_refused(monkeypatch):
    ours = [kind for kind in d.KINDS.values() if kind.__module__.startswith("acnet.")]
    assert [kind for kind in ours if audit_device.dispatch(kind) is audit_device.dispatch(d.Device)] == []
    monkeypatch.setitem(d.KINDS, "flywheel", None)  # so that the class below is forgotten afterwards

    class Flywheel(d.OnBus):
        kind = "flywheel"

    with pytest.raises(InputError, match="flywheel x: no check"):
        run(Flywheel(**X))


def cut_off(device, **columns):
    """The device is on bus 0, which a switch cuts off from the source in the second period."""
    tie = Branch(id="tie", from_bus="source", to_bus=0, switchable=True)
    grid = Grid(buses=[Bus(id="source"), Bus(id=0)], branches=[tie], sources=[Source(bus="source")])
    devices = [d.ExternalGrid(name="grid", bus="source"), *AROUND[1:], device]
    case = Case(periods=3, grid=grid, devices=devices, switching=Switching(restoration=True, per_period=True))
    return case, {"branch": {"tie": {"closed": [1, 0, 1]}}, device.kind: {"x": columns}}


@pytest.mark.parametrize(
    ("device", "column"),
    [
        (d.Generator(**X, p_mw=2, min_p_mw=1, max_p_mw=5, q_mvar=1, min_q_mvar=1, max_q_mvar=1), "p_mw"),
        (UNIT, "p_mw"),
        (CHP, "p_mw"),
        (PUMP, "p_mw"),
        (BATTERY, "charge_mw"),
        (CAES, "simple_cycle_mw"),
        (EV.replace(required_e_mwh=0), "charge_mw"),
        (HYDRO, "pump_mw"),
        (WIND.replace(curtailable=False), "p_mw"),
        (d.DcLine(name="x", bus="source", to_bus=0, p_mw=1, min_p_mw=1, loss_mw=0.1), "p_mw"),
        (BANK, None),
        (HOUSE.replace(name="x", const_z_p_share=1), None),
        (SHIFT, None),
    ],
)
def test_in_restoration_an_unfed_device_neither_draws_nor_delivers(device, column):
    case, plan = cut_off(device)
    verdict = check(case, plan)
    state = verdict.state
    assert verdict.violations == check(case, state).violations == []
    assert state["load"]["house"]["unserved_mw"] == pytest.approx([0, 10, 0])
    assert state[device.kind]["x"]["p_mw"][1] == state["external_grid"]["grid"]["p_mw"][1] == 0
    assert state["external_grid"]["grid"]["q_mvar"][1] == 0
    assert np.isnan(state["bus"][0]["vm_pu"]).tolist() == [False, True, False]
    if column:
        violations = check(*cut_off(device, **{column: [np.nan, 1, np.nan]})).violations
        assert [(v.kind, v.element, v.period) for v in violations] == [("unfed", f"{device.kind} x", 2)]


def test_without_restoration_the_same_plan_has_an_island():
    case, plan = cut_off(WIND)
    verdict = check(case.replace(switching=Switching(per_period=True)), plan)
    assert [(v.kind, v.element, v.period) for v in verdict.violations] == [("island", "bus 0", 2)]
    assert verdict.state["load"]["house"]["unserved_mw"] == pytest.approx([0, 10, 0])
