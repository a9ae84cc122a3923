"""Stores, renewables, demand, markets and grid controls against optima worked out on paper."""

import math

import pytest
from model_cases import case_of, column, device, gas_network, line, load, market, near, optimum, trader

import acnet
from acnet.case.grid import Switching, Tap

NO_Q = {"min_q_mvar": 0, "max_q_mvar": 0}


def store(kind="battery", **fields):
    sizes = {"max_e_mwh": 10, "initial_e_mwh": 0, "max_charge_mw": 5, "max_discharge_mw": 5}
    return device(kind, **{**sizes, **fields})


@pytest.mark.parametrize(
    ("fields", "prices", "value"),
    [
        ({"charge_efficiency": 0.9, "discharge_efficiency": 0.8}, (10, 50), 50 - 50 * 3.6),
        ({"charge_efficiency": 0.9, "discharge_efficiency": 0.8}, (10, 13), 0),  # 0.72 × 13 is below 10
        ({"max_e_mwh": 2, "charge_efficiency": 0.8}, (10, 50), 25 - 100),
        ({"initial_e_mwh": 4, "min_e_mwh": 1}, (50, 10), -150 + 30),  # it must refill
        ({"initial_e_mwh": 4, "min_e_mwh": 1, "final": "free"}, (50, 10), -150),
        ({}, (-10, -10), -100),
        ({"final": "initial"}, (-20, -10), -100 + 50),
        ({"max_e_mwh": 2, "min_charge_mw": 3}, (10, 50), 0),  # its least charge would overfill it
        ({"min_discharge_mw": 4, "max_e_mwh": 6}, (10, 10, 50, 49), 50 - 250),  # the sixth MWh is stuck
        ({"charge_cost": {"per_h": 7}, "discharge_cost": {"per_h": 9}}, (10, 30, 50), 50 + 16 - 250),
        ({"discharge_cost": {"per_mw2h": 10}}, (10, 50), -40),  # 10 d² − 40 d at d = 2
        ({"discharge_cost": {"points": ((0, 0), (2, 20), (5, 200))}}, (10, 50), 20 + 20 - 100),
        ({"max_s_mva": 3}, (10, 50), 30 - 150),
    ],
)
def test_a_battery(fields, prices, value):
    optimum(case_of(store(**fields), trader(prices)), value)


def test_a_cost_curve_that_pays_a_store_for_idling_is_refused():
    battery = store(discharge_cost={"points": ((2, 10), (5, 70))})  # extended to 0 MW, it is −30
    with pytest.raises(acnet.InputError, match="battery battery: discharge_cost is negative just above 0"):
        acnet.solve(case_of(battery, trader((10, 50))))
    optimum(case_of(battery.replace(min_discharge_mw=2), trader((10, 50))), 50 + 70 - 250)


def test_a_batterys_reactive_power_takes_from_its_rating():
    # 3 Mvar leave 4 MW of the 5 MVA.
    battery = store(max_s_mva=5, max_q_mvar=5)
    optimum(case_of(battery, trader((10, 50), **NO_Q), load(0, q_mvar=(0, 3))), 40 - 200)


@pytest.mark.parametrize(("hours", "kept"), [(1, 0.81), (0.5, 0.9), (2, 0.81**2)])
def test_a_heat_store_loses_heat_by_the_hour(hours, kept):
    # It takes 5 MW at 10, and what it keeps of that saves heat at 50.
    seller, demand = device("heat_market", buy_price_per_mwh=(10, 50)), device("heat_load", heat_mw=(0, 5))
    case = case_of(store("heat_store", loss_per_h=0.19), seller, demand, grid=None, period_h=hours)
    result = optimum(case, hours * (50 + 50 * 5 * (1 - kept)))
    assert column(result, "heat_store", "e_mwh") == near([5 * hours, 0])


def caes(**fields):
    """Fuel costs 10 a MWh from the cavern, and 30 in simple cycle."""
    rates = {"discharge_heat_rate": 1, "simple_cycle_heat_rate": 3, "fuel_price_per_mwh": 10}
    return store("caes", **{"max_simple_cycle_mw": 4, **rates, **fields})


def test_compressed_air_is_in_one_of_three_modes():
    # It charges for 25, and earns 5 (100 − 10) from the cavern and 4 (60 − 30) in simple cycle.
    result = optimum(case_of(caes(), trader((5, 100, 60))), 25 - 450 - 120)
    for mode, powers in (("charge", [5, 0, 0]), ("discharge", [0, 5, 0]), ("simple_cycle", [0, 0, 4])):
        assert column(result, "caes", f"{mode}_mw") == near(powers)


def test_the_expanders_rating_binds_its_output_and_not_the_compressor():
    # It charges at 6 MW, above the 5 MVA. Beside 3 Mvar it makes 4 MW, and then sells the other 2.
    plant = caes(max_charge_mw=6, max_simple_cycle_mw=0, max_s_mva=5, max_q_mvar=5)
    optimum(case_of(plant, trader((5, 100, 20), **NO_Q), load(0, q_mvar=(0, 3, 0))), 30 - 360 - 20)


def test_compressed_air_cannot_charge_while_it_gives_reactive_power():
    optimum(case_of(caes(max_q_mvar=5), trader((5, 100), **NO_Q), load(0, q_mvar=(1, 0))), -4 * 70)


def test_compressed_air_draws_its_fuel_from_the_gas_network():
    # 600 m³/h hold 6 MW of fuel, which make 2 MW in simple cycle: 60 − 200.
    supply = device("gas_supply", gas_node="n", price_per_mwh=10, max_flow_m3_per_h=600)
    plant = caes(gas_node="n", fuel_price_per_mwh=0)
    optimum(case_of(plant, supply, trader(100), gas=gas_network({"n": (1, 50)})), -140)


def test_hydrogen_goes_where_it_earns_most():
    # 5 MW make 3 MWh. Offtake at 70 takes 1, offtake at 0 must have 0.5, and 1.5 make 0.75 MWh at 100.
    offtake = {"min_offtake_mw": (0, 0.5), "max_offtake_mw": 1, "offtake_price_per_mwh": (70, 0)}
    plant = store("hydrogen", charge_efficiency=0.6, discharge_efficiency=0.5, **offtake)
    result = optimum(case_of(plant, trader((10, 100))), 50 - 70 - 75)
    assert column(result, "hydrogen", "offtake_mw") == near([1, 0.5])


@pytest.mark.parametrize(
    ("fields", "hours", "value"),
    [
        ({}, 1, 5 * 20 + 2.5 * 30),  # 7.5 MWh at the socket, in the two cheaper hours of the three
        ({"max_discharge_mw": 5}, 1, 5 * 20 + 5 * 30 - 2 * 90),  # the 2 MWh to spare are sold at 90
        ({"arrival_h": 0.4, "departure_h": 2.2}, 0.5, 2.5 * (20 + 30 + 90)),
    ],
)
def test_a_vehicle_charges_only_while_it_is_plugged_in(fields, hours, value):
    trip = {"arrival_h": 1, "departure_h": 4, "required_e_mwh": 6, "charge_efficiency": 0.8}
    car = store("ev", **{"max_discharge_mw": 0, **trip, **fields})
    optimum(case_of(car, trader((1, 20, 30, 90, 1)), period_h=hours), value)


def hydro(**fields):
    """Its reservoir holds a flow of 10 m³/s for an hour."""
    water = {"max_volume_m3": 36_000, "initial_volume_m3": 0, "curve": ((0, 0), (10, 5))}
    return device("hydro", **{**water, **fields})


@pytest.mark.parametrize(
    ("fields", "prices", "value"),
    [
        ({"inflow_m3_per_s": 4}, (10, 50), -50 * 4),
        ({"inflow_m3_per_s": 4, "curve": ((1, 0.5), (10, 5))}, (10, 50), -5 - 50 * 3.5),  # a least flow
        ({"inflow_m3_per_s": 4, "curve": ((0, 0), (5, 4), (10, 5))}, (40, 50), -40 * 2.4 - 50 * 4),
        # Low flows make little: 8 m³/s at once make 3.4 MW, where the curve's hull would make 4.
        ({"inflow_m3_per_s": 4, "curve": ((0, 0), (5, 1), (10, 5))}, (50, 50), -50 * 3.4),
        # At a negative price it spills what it cannot hold, 5 m³/s, and never runs below its curve.
        ({"inflow_m3_per_s": (15, 0), "spill_cost_per_m3": 0.001}, (-10, 50), 18 - 250),
        ({"inflow_m3_per_s": (15, 0), "max_spill_m3_per_s": 1}, (-10, 50), 20 - 250),
        ({"initial_volume_m3": 18_000, "final": "free", "cost_per_mwh": 2}, (10, 50), -48 * 2.5),
        # 4 MW lift 21,600 m³, which are 6 m³/s and 3 MW.
        ({"max_pump_mw": 4, "pump_m3_per_mwh": 5400}, (10, 50), 40 - 150),
        # Full and unable to spill, it could only burn power by pumping and running at once.
        (
            {"max_pump_mw": 4, "pump_m3_per_mwh": 5400, "initial_volume_m3": 36_000, "max_spill_m3_per_s": 0},
            (-10,),
            0,
        ),
    ],
)
def test_hydro(fields, prices, value):
    optimum(case_of(hydro(**fields), trader(prices)), value)


@pytest.mark.parametrize(
    ("fields", "prices", "value", "on"),
    [
        ({"inflow_m3_per_s": 4}, (10, 50), -50 * 4, [0, 1]),  # always on, it would spend 2 m³/s at 10
        ({"inflow_m3_per_s": 0.9}, (10, 50), 0, [0, 0]),  # 1.8 m³/s are below its least flow
        ({"max_pump_mw": 4, "pump_m3_per_mwh": 5400}, (10, 50), 40 - 150, [0, 1]),
    ],
)
def test_a_committable_turbine_stops(fields, prices, value, on):
    plant = hydro(curve=((2, 1), (10, 5)), committable=True, **fields)
    assert column(optimum(case_of(plant, trader(prices)), value), "hydro", "on") == on


def test_the_check_holds_a_turbine_to_its_state():
    case = case_of(
        hydro(name="dam", curve=((2, 1), (10, 5)), committable=True, inflow_m3_per_s=4), trader((10, 50))
    )

    def faults(**columns):
        return [(v.kind, v.period) for v in acnet.check(case, {"hydro": {"dam": columns}}).violations]

    assert faults(flow_m3_per_s=[0, 8]) == faults(on=[0, 1]) == []
    assert faults(on=[0, 1], flow_m3_per_s=[3, 1]) == [("water_flow", 1), ("water_flow", 2)]


def test_a_turbines_state_is_the_same_in_all_scenarios():
    plant = hydro(curve=((2, 1), (10, 5)), committable=True, inflow_m3_per_s=1)
    rows = [{"scenario": 1, "period": 2, "price": 0.1}, {"scenario": 1}, {"scenario": 2}]
    case = case_of(
        plant.replace(initial_volume_m3=3600), trader((10, 50)), uncertainty={"scenario_table": rows}
    )
    result = acnet.solve(case, method="stochastic", scheduler="serial")
    assert result.verified and result.objective == pytest.approx(-(5 + 50) / 2)
    assert [row["on"] for row in result.details["commitment"]] == [0, 1]


def test_pv_cells_are_warmer_than_the_air():
    plant = device("pv", rated_mw=10, irradiance_w_per_m2=(1000, 500), air_temperature_c=(15, 10))
    optimum(case_of(plant, trader((1, 1))), -(10 * (1 - 0.0047 * 20) + 5))
    with pytest.raises(ValueError, match="either temperature_c"):
        plant.replace(temperature_c=40)


@pytest.mark.parametrize(("up_cost", "value"), [(0, 600 - 40 + 15), (15, 600 - 40 + 30), (30, 600)])
def test_demand_response_can_be_paid_in_both_directions(up_cost, value):
    shift = acnet.DemandResponse(
        name="shift", load="town", share=0.1, cost_per_mwh=15, up_cost_per_mwh=up_cost
    )
    optimum(case_of(load(10, name="town"), shift, market((10, 50))), value)


def test_hydro_in_quarter_hours():
    # The reservoir now holds 40 m³/s for a period. 4 MW lift 6 m³/s, and 2 × 2 flow in: 5 MW.
    plant = hydro(inflow_m3_per_s=2, max_pump_mw=4, pump_m3_per_mwh=5400)
    result = optimum(case_of(plant, trader((10, 50)), period_h=0.25), (40 - 250) / 4)
    assert column(result, "hydro", "volume_m3") == near([8 * 900, 0], 1e-2)


@pytest.mark.parametrize(("curve", "share"), [("linear", 1 / 3), ("cubic", (216 - 27) / (1728 - 27))])
def test_wind_follows_its_speed(curve, share):
    wind = device("wind", rated_mw=3, speed_m_per_s=(2, 6, 20, 26), curve=curve)
    result = optimum(case_of(wind, trader(10)), -30 * (1 + share))
    assert column(result, "wind", "p_mw") == near([0, 3 * share, 3, 0])


def test_wind_is_curtailed_when_that_is_cheaper():
    # Delivering costs 1 + 2, then 1 + 9, against 5 for curtailing.
    wind = device("wind", available_mw=4, cost_per_mwh=1, curtailment_cost_per_mwh=5)
    optimum(case_of(wind, trader((-2, -9))), 4 * (3 + 5))
    optimum(case_of(wind.replace(curtailable=False), trader((-2, -9))), 4 * (3 + 10))


def test_pv_follows_the_weather_within_its_inverter():
    # 10 × 0.5 (1 − 0.004 × 20) = 4.6 MW. Then 10 MW are there, but 3 Mvar leave 4 of the 5 MVA.
    weather = {"irradiance_w_per_m2": (500, 1000), "temperature_c": (45, 25)}
    pv = device("pv", rated_mw=10, temperature_coefficient_per_k=-0.004, max_s_mva=5, max_q_mvar=5, **weather)
    optimum(case_of(pv, trader(10, **NO_Q), load(0, q_mvar=(0, 3))), -86)


def test_demand_moves_at_each_periods_power_factor():
    # The first hour takes 1 MW more, from the dearest: 10 × 5 + 50 × 7 + 49 × 4 + 2.
    shift = device("demand_response", load="load", share=0.25, cost_per_mwh=2)
    result = optimum(case_of(shift, load((4, 8, 0, 4), q_mvar=(2, 2, 0, 1)), market((10, 50, 1, 49))), 598)
    assert column(result, "market", "q_mvar") == near([2.5, 1.75, 0, 1])


def test_what_is_shed_cannot_also_be_moved():
    # All 4 MW are shed at 30 in the dear hour but the 2 that move: 10 × 6 + 30 × 2. Nothing is left to sell.
    shift = device("demand_response", load="load", share=0.5)
    optimum(case_of(load(4, shed_price_per_mwh=30), shift, trader((10, 100))), 120)


def test_a_market_buys_and_sells_at_its_two_prices_within_its_limits():
    # The unit costs 20. Buy 3 at 10; stand alone between 15 and 30; sell 2 at 40.
    trade = market((10, 30, 50), sell_price_per_mwh=(5, 15, 40), max_buy_mw=3, max_sell_mw=2)
    plant = device("generator", max_p_mw=10, cost={"per_mwh": 20})
    result = optimum(case_of(trade, plant, load(4)), 50 + 80 + 120 - 80)
    assert column(result, "market", "buy_mw") == near([3, 0, 0])
    assert column(result, "market", "sell_mw") == near([0, 0, 2])


def test_a_market_that_sells_dearer_than_it_buys_is_no_money_pump():
    # Buying 1 MW costs 10. Making 4 and selling 3 costs 80 − 90. Both at once would cost less still.
    trade = market(10, sell_price_per_mwh=30, max_buy_mw=5, max_sell_mw=3)
    plant = device("generator", max_p_mw=10, cost={"per_mwh": 20})
    optimum(case_of(trade, plant, load(1)), -10)
    with pytest.raises(acnet.InputError, match="sells dearer than it buys"):
        acnet.solve(case_of(trade.replace(max_buy_mw=None), plant, load(1)))


def test_power_heat_and_gas_are_shed_only_at_a_price():
    supplies = (
        market(10, max_buy_mw=3),
        device("heat_market", buy_price_per_mwh=20, max_buy_mw=1),
        device("gas_supply", gas_node="n", price_per_m3=0.5, max_flow_m3_per_h=60),
    )
    demands = [
        load(4, q_mvar=2, shed_price_per_mwh=1000),
        device("heat_load", heat_mw=3, shed_price_per_mwh=100),
        device("gas_load", gas_node="n", flow_m3_per_h=100, shed_price_per_m3=2),
    ]
    gas = gas_network({"n": (1, 50)})
    result = optimum(case_of(*supplies, *demands, gas=gas, period_h=0.5), (1030 + 220 + 110) / 2)
    assert column(result, "market", "q_mvar") == near([1.5])
    demands[0] = load(4)
    assert acnet.solve(case_of(*supplies, *demands, gas=gas)).status == "infeasible"


@pytest.mark.parametrize(("shares", "drawn"), [({"const_z_p_share": 1}, 0.81), ({"const_i_p_share": 1}, 0.9)])
def test_a_voltage_dependent_load_is_cheapest_at_the_lowest_voltage(shares, drawn):
    case = case_of(market(10), load(2, **shares))
    free = case.grid.replace(sources=(case.grid.sources[0].replace(holds_voltage=False),))
    optimum(case.replace(grid=free), 20 * drawn)


def test_a_dc_line_feeds_another_grid_less_its_losses():
    # 4 MW arrive as 0.9 × 4 − 0.1: 10 × 4 + 1 × 4 + 50 × 1.5.
    link = device("dc_line", to_bus=1, max_p_mw=4, loss_share=0.1, loss_mw=0.1, cost={"per_mwh": 1})
    link = link.replace(min_q_from_mvar=0, max_q_from_mvar=0, min_q_to_mvar=-2, max_q_to_mvar=2)
    far = market(50, name="far", bus=1, **NO_Q), load(5, bus=1, q_mvar=1)
    case = case_of(link, market(10), *far, branches=(line(1, 0, 1, 0.01, 0.01, closed=False),))
    sources = (*case.grid.sources, case.grid.sources[0].replace(bus=1))
    result = optimum(case.replace(grid=case.grid.replace(sources=sources)), 119)
    assert column(result, "dc_line", "q_to_mvar") == near([1])


def loss_kw(r, p, v=1.0):
    """In a resistance that feeds p at unity power factor: the current solves (v − r i) i = p."""
    return 1e3 * r * ((v - math.sqrt(v**2 - 4 * r * p)) / (2 * r)) ** 2


@pytest.mark.parametrize(("most", "step", "left_mvar"), [(5, 3, 0), (3, 3, 0), (2, 2, 0.1)])
def test_a_switched_capacitor_cancels_what_it_can_of_the_reactive_demand(most, step, left_mvar):
    # The bus is to be at 0.95 pu, where a step gives 0.1 Mvar. The source must then be at |0.95 + r i|.
    current = complex(0.95, -left_mvar) / 0.95
    bank = device("shunt", bus=1, q_mvar=-0.1 / 0.95**2, step=0, max_step=most, controllable=True)
    devices = device("external_grid"), bank, load(0.95, bus=1, q_mvar=0.3)
    case = case_of(*devices, branches=(line(1, 0, 1, 0.05),), vm_pu=abs(0.95 + 0.05 * current))
    assert column(optimum(case, 50 * abs(current) ** 2), "shunt", "step") == [step]


def test_a_tap_gives_the_highest_voltage_that_the_limit_allows():
    # Behind the ratio are 1.1, 1.05, 1 or 0.95 pu, and 1 MW drops about 0.05 of that. The limit is 1.03.
    taps = tuple(Tap(position=k, r_pu=0.05, ratio=1 / (1 - 0.05 * k)) for k in (-2, -1, 0, 1))
    transformer = line(1, 0, 1, 0.05, kind="transformer", tap_position=0, taps=taps)
    devices = device("external_grid"), load((1, 0.1, 2), bus=1)
    value = loss_kw(0.05, 1, 1.05) + loss_kw(0.05, 0.1) + loss_kw(0.05, 2, 1.1)
    result = optimum(case_of(*devices, branches=(transformer,), band=(0.9, 1.03)), value)
    assert column(result, "branch", "tap_position") == [-1, 0, -2]


@pytest.mark.parametrize(
    ("rules", "thin"),
    [
        ({}, [1, 0, 1]),
        ({"cost_per_operation": 1}, [1, 0, 1]),
        ({"cost_per_operation": 4}, [0, 0, 1]),  # the first hour's gain of about 10 is not worth 4 operations
        ({"cost_per_operation": 6}, [0, 0, 0]),
        ({"max_operations": 5, "cost_per_operation": 0.1}, [0, 0, 1]),  # if free, the first hour would tie
        ({"max_operations": 1}, [0, 0, 0]),
        ({"max_operations_per_switch": 1}, [0, 0, 1]),
        ({"per_period": False}, [0, 0, 0]),
    ],
)
def test_switching_each_period_with_a_cost_and_caps(rules, thin):
    # Two lines to one bus. The thin one loses 10 kW at 1 MW, and cannot carry 2 MW; the other loses 20 kW.
    demand, resistance = (1, 2, 1), (0.02, 0.01)
    lines = (
        line("thick", 0, 1, resistance[0], switchable=True),
        line("thin", 0, 1, resistance[1], switchable=True, closed=False, max_s_mva=1.5),
    )
    switching = Switching(**{"per_period": True, **rules})
    case = case_of(market(1000), load(demand, bus=1), branches=lines, switching=switching)
    operations = 2 * sum(a != b for a, b in zip([0, *thin], thin, strict=False))
    losses = sum(loss_kw(resistance[k], p) for k, p in zip(thin, demand, strict=True))
    result = optimum(case, 4000 + losses + switching.cost_per_operation * operations)
    assert result.open_branches == [["thick"] if k else ["thin"] for k in thin]
    assert len(result.actions) == operations
