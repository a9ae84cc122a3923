"""Tiny cases for the exact model, and what tests ask of an answer."""

import numpy as np
import pytest

import acnet
from acnet.case.case import Case
from acnet.case.devices import KINDS
from acnet.case.gas import Compressor, GasNetwork, GasNode, Pipe, Regulator, Valve
from acnet.case.grid import Branch, Bus, Grid, Source, Switching, Tap
from acnet.case.heat import HeatNetwork, HeatNode, HeatPipe


def device(kind, **fields):
    """A device that is named after its kind and stands on bus 0, unless the fields say otherwise."""
    place = {"bus": 0} if "bus" in KINDS[kind].model_fields else {}
    return KINDS[kind](**{"name": kind, **place, **fields})


def load(p_mw, **fields):
    return device("load", p_mw=p_mw, **fields)


def market(price, **fields):
    return device("market", buy_price_per_mwh=price, **fields)


def trader(price, **fields):
    """Buys and sells at one price."""
    return market(price, max_sell_mw=None, **fields)


def case_of(*devices, branches=(), vm_pu=1.0, band=(0.9, 1.1), **fields):
    """Fed at bus 0, with the buses that the branches name. The profiles give the number of periods."""
    profiles = [v for d in devices for v in vars(d).values() if type(v) is tuple and v and np.isscalar(v[0])]
    ids = dict.fromkeys([0, *(end for b in branches for end in (b.from_bus, b.to_bus))])
    buses = tuple(Bus(id=k, min_vm_pu=band[0], max_vm_pu=band[1]) for k in ids)
    grid = Grid(buses=buses, branches=branches, sources=(Source(bus=0, vm_pu=vm_pu),))
    return Case(**{"periods": max(map(len, profiles), default=1), "grid": grid, "devices": devices, **fields})


def line(name, from_bus, to_bus, r_pu=0.0, x_pu=0.0, **fields):
    return Branch(id=name, from_bus=from_bus, to_bus=to_bus, r_pu=r_pu, x_pu=x_pu, **fields)


def gas_network(pressures, pipes=(), **fields):
    """Pressure limits by node, and pipes as (from, to, k). A cubic metre holds 0.01 MWh."""
    return GasNetwork(
        nodes=tuple(GasNode(id=n, min_pressure_bar=a, max_pressure_bar=b) for n, (a, b) in pressures.items()),
        pipes=tuple(
            Pipe(id=number, from_node=a, to_node=b, k_m3_per_h_per_bar=k)
            for number, (a, b, k) in enumerate(pipes)
        ),
        **{"energy_mwh_per_m3": 0.01, **fields},
    )


def optimum(case, value, study=acnet.solve, **options):
    """The case has this optimum: the answer is checked, and the bound meets it from below."""
    result = study(case, **{"gap": 1e-6, "time_limit": 60, **options})
    assert (result.status, result.verified) == ("optimal", True), f"{result}\n{result.stages}"
    assert result.objective == pytest.approx(value, rel=1e-5, abs=1e-6)
    assert result.bound <= result.objective
    # The bound that is reported is cut off at the answer, so only a stage shows a model that is too tight.
    bounds = [stage.bound for stage in result.stages if stage.bound is not None]
    assert max(bounds, default=value) <= value + 1e-4 * abs(value) + 1e-5
    return result


def column(result, kind, name, element=None):
    table = result.tables[kind]
    if element is not None:
        table = table[table[kind if kind in table else "name"] == element]
    return table[name].tolist()


def near(values, tolerance=1e-4):
    return pytest.approx(values, abs=tolerance)


def everything():
    """Three half hours on a switched ring behind a tap changer, with a meshed gas network."""
    taps = tuple(Tap(position=k, r_pu=0.001, x_pu=0.004, ratio=1 + 0.02 * k) for k in (-1, 0))
    cable = {"b_from_pu": 0.005, "b_to_pu": 0.005, "max_i_from_pu": 6, "switchable": True}
    branches = (
        line("transformer", 0, 1, 0.001, 0.004, kind="transformer", tap_position=0, taps=taps, max_s_mva=9),
        line("a", 1, 2, 0.004, 0.006, **cable),
        line("b", 2, 3, 0.006, 0.004, **cable),
        line("c", 3, 1, 0.003, 0.005, closed=False, opens_at="to", **cable),
    )
    gas = gas_network(
        {"well": (30, 40), "head": (30, 60), "east": (30, 60), "west": (30, 60), "town": (5, 10)},
        [("head", "east", 30), ("head", "west", 20), ("east", "west", 10)],
        compressors=(Compressor(id=1, from_node="well", to_node="head", max_ratio=1.4, efficiency=0.8),),
        regulators=(Regulator(id=1, from_node="west", to_node="town"),),
        valves=(Valve(id=1, from_node="well", to_node="west", max_flow_m3_per_h=2000),),
    )
    tank = {"max_e_mwh": 1, "initial_e_mwh": 0.3, "max_charge_mw": 0.4, "max_discharge_mw": 0.4}
    tank |= {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}
    inverter = {"min_q_mvar": -0.2, "max_q_mvar": 0.2, "max_s_mva": 1.1}
    converters = {f"{end}_q_{side}_mvar": 0 for end in ("min", "max") for side in ("from", "to")}
    devices = (
        market((20, 120, 60), sell_price_per_mwh=(10, 90, 40), max_sell_mw=1, emission_kg_per_mwh=400),
        device("external_grid", min_p_mw=0, max_p_mw=0.2, min_q_mvar=0, max_q_mvar=0, cost={"per_mwh": 70}),
        load((3, 5, 4), bus=2, q_mvar=(1, 1.5, 1), shed_price_per_mwh=900),
        load(2, name="motors", bus=3, q_mvar=0.8, const_z_p_share=0.3),
        device("demand_response", load="load", share=0.1, cost_per_mwh=3),
        device("shunt", bus=2, q_mvar=-0.3, controllable=True),
        device(
            "generator", bus=2, min_p_mw=0.3, max_p_mw=1, committable=True, start_cost=2, min_up_h=1,
            gas_node="east", efficiency=0.4, cost={"per_mw2h": 4}, **inverter,
        ),
        device(
            "chp", bus=3, region=((0, 0.2), (1, 0.2), (1, 0.5), (0.4, 0.5), (0.4, 1), (0, 1)),
            committable=True, gas_node="west", efficiency=0.35, cost={"per_mw2h": 2},
            heat_cost={"per_mw2h": 1}, cross_cost_per_mw2h=1, **inverter,
        ),
        device("boiler", max_heat_mw=2, gas_node="town"),
        device("heat_pump", bus=3, max_p_mw=0.2, cop=3, q_per_p=0.2),
        device("heat_load", heat_mw=(1.5, 1, 2)),
        device("heat_market", buy_price_per_mwh=70),
        device("heat_dump"),
        device("heat_store", loss_per_h=0.02, **tank),
        device("battery", bus=2, **tank, **inverter),
        device(
            "caes", bus=3, max_simple_cycle_mw=0.3, discharge_heat_rate=1.2, simple_cycle_heat_rate=3,
            gas_node="east", **tank, **inverter,
        ),
        device("hydrogen", bus=1, min_offtake_mw=0.05, max_offtake_mw=0.1, offtake_price_per_mwh=50, **tank),
        device("ev", bus=2, departure_h=1, required_e_mwh=0.4, **tank),
        device(
            "hydro", bus=1, curve=((0, 0), (1, 0.3), (2, 0.5)), inflow_m3_per_s=0.5, max_volume_m3=9000,
            initial_volume_m3=3000, max_pump_mw=0.3, pump_m3_per_mwh=9000,
        ),
        device("wind", bus=3, rated_mw=1, speed_m_per_s=(9, 5, 13), **inverter),
        device("pv", bus=2, rated_mw=1, irradiance_w_per_m2=(0, 800, 400)),
        device("dc_line", bus=1, to_bus=2, max_p_mw=0.5, loss_share=0.01, **converters),
        device("gas_supply", gas_node="well", price_per_mwh=18),
        device("gas_load", gas_node="town", flow_m3_per_h=100),
        device(
            "gas_store", gas_node="town", max_volume_m3=40, initial_volume_m3=20, max_injection_m3_per_h=20,
            max_withdrawal_m3_per_h=20,
        ),
        device("power_to_gas", bus=1, gas_node="east", max_p_mw=0.1, efficiency=0.6),
        device("compressor_motor", bus=1, compressor=1),
        device("circulation_pump", bus=1, heat_node="heat", max_p_mw=0.1),
        device("heat_load", name="street", heat_node="street", heat_mw=0.2),
    )  # fmt: skip
    main = HeatPipe(
        id=1, from_node="heat", to_node="street", length_km=0.3, diameter_mm=50, loss_w_per_m_k=0.2,
        mass_flow_kg_per_s=1.5, initial_supply_temperature_c=70, initial_return_temperature_c=40,
    )  # fmt: skip
    nodes = HeatNode(id="heat"), HeatNode(id="street")
    heat = HeatNetwork(nodes=nodes, pipes=(main,), max_supply_temperature_c=90, min_return_temperature_c=30)
    switching = Switching(cost_per_operation=0.1)
    return case_of(*devices, branches=branches, gas=gas, heat=heat, period_h=0.5, switching=switching)
