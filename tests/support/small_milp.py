"""Seeded sites with power, heat and gas on one node each, and their optimum by a MILP written apart."""

import copy
import math

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from acnet.case.case import Case
from acnet.case.devices import KINDS
from acnet.case.gas import GasNetwork, GasNode
from acnet.case.grid import Bus, Grid, Source

WIDE = 300.0  # stands for any limit that may be slack, in MW, MWh or hundreds of m³/h
PENALTY = 3000.0  # stands for any price that may never be paid
ENERGY = 0.01  # MWh in a m³


def draw(seed):
    rng = np.random.default_rng(seed)
    periods = int(rng.integers(1, 5))

    def some(low, high):
        return round(float(rng.uniform(low, high)), 2)

    def profile(low, high):
        return tuple(some(low, high) for _ in range(periods))

    def wide_or(low, high):
        return WIDE if rng.random() < 0.6 else some(low, high)

    def maybe(chance, **fields):
        return fields if rng.random() < chance else {}

    buying = profile(30, 90)
    selling = tuple(round(price * some(0.1, 0.5), 2) for price in buying)
    market = {
        "buy_price_per_mwh": buying,
        "sell_price_per_mwh": selling,
        "emission_kg_per_mwh": some(100, 500),
    }
    devices = [
        {"kind": "load", "p_mw": profile(0.5, 6), **maybe(0.6, shed_price_per_mwh=PENALTY)},
        {"kind": "market", "max_buy_mw": wide_or(2, 6), "max_sell_mw": wide_or(0, 2), **market},
    ]
    for _ in range(rng.integers(1, 4)):
        unit = {"kind": "generator", "max_p_mw": wide_or(2, 6), "cost": {"per_mwh": some(35, 80)}}
        unit |= {"emission_kg_per_mwh": some(100, 900), **maybe(0.3, ramp_up_mw_per_h=wide_or(1, 4))}
        if rng.random() < 0.75:
            unit |= {"committable": True, "min_p_mw": some(0, 1.5), "start_cost": some(0, 60)}
            unit |= maybe(0.3, start_ramp_mw=wide_or(1.5, 3)) | maybe(0.3, stop_ramp_mw=wide_or(1.5, 3))
            unit |= maybe(0.3, min_q_mvar=-WIDE, max_q_mvar=WIDE) | maybe(0.1, start_cost=PENALTY)
            unit["cost"]["per_h"] = some(0, 20)
        devices.append(unit)
    if rng.random() < 0.6:
        store = {"max_e_mwh": wide_or(1, 5), "initial_e_mwh": some(0, 1), "charge_efficiency": some(0.7, 1)}
        devices.append({"kind": "battery", "max_charge_mw": wide_or(1, 2), "max_discharge_mw": WIDE, **store})
    if rng.random() < 0.5:
        devices.append(
            {"kind": "pv", "available_mw": profile(0, 4), **maybe(0.5, curtailment_cost_per_mwh=PENALTY)}
        )
    if rng.random() < 0.5:
        boiler = {"committable": True, "min_heat_mw": some(0, 1), "start_cost": some(0, 20), "gas_node": 1}
        supply = {"price_per_m3": some(0.2, 0.6), "emission_kg_per_mwh": 200.0, "gas_node": 1}
        devices += [
            {"kind": "heat_load", "heat_mw": profile(0.2, 3), **maybe(0.5, shed_price_per_mwh=PENALTY)},
            {"kind": "boiler", "max_heat_mw": WIDE, **boiler},
            {"kind": "heat_pump", "max_p_mw": wide_or(0.2, 1), "cop": 3.0, **maybe(0.5, committable=True)},
            {"kind": "heat_dump", "max_heat_mw": WIDE},
            {"kind": "gas_supply", "max_flow_m3_per_h": 100 * WIDE, **supply},
        ]
    return {"periods": periods, "period_h": float(rng.choice([0.25, 1, 2])), "devices": devices}


def changed(site, limit=WIDE, penalty=PENALTY):
    """The site with other numbers for its wide limits and its penalties."""
    site, new = copy.deepcopy(site), {WIDE: limit, -WIDE: -limit, 100 * WIDE: 100 * limit, PENALTY: penalty}
    for device in site["devices"]:
        device.update(
            {key: new[value] for key, value in device.items() if type(value) is float and value in new}
        )
    return site


def as_case(site):
    devices = []
    for number, fields in enumerate(copy.deepcopy(site["devices"])):
        kind = KINDS[fields.pop("kind")]
        devices.append(
            kind(name=f"d{number}", **({"bus": 1} if "bus" in kind.model_fields else {}), **fields)
        )
    gas = GasNetwork(nodes=(GasNode(id=1, max_pressure_bar=5),), energy_mwh_per_m3=ENERGY)
    grid = Grid(buses=(Bus(id=1),), sources=(Source(bus=1),))
    return Case(
        periods=site["periods"], period_h=site["period_h"], grid=grid, gas=gas, devices=tuple(devices)
    )


class _Milp:
    def __init__(self):
        self.columns, self.rows = [], []

    def var(self, high, cost=0.0, emission=0.0, low=0.0, whole=False):
        self.columns.append((low, high, whole, cost, emission))
        return len(self.columns) - 1

    def row(self, terms, low=-math.inf, high=0.0):
        self.rows.append((terms, low, high))

    def least(self, objective):
        low, high, whole, cost, emission = np.array(self.columns, dtype=float).T
        matrix = np.zeros((len(self.rows), len(low)))
        for k, (terms, _, _) in enumerate(self.rows):
            for factor, column in terms:
                matrix[k, column] += factor
        rows = LinearConstraint(matrix, [row[1] for row in self.rows], [row[2] for row in self.rows])
        goal = cost if objective == "cost" else emission
        return milp(
            goal, constraints=rows, integrality=whole, bounds=Bounds(low, high), options={"mip_rel_gap": 0}
        ).fun


def _unit(m, d, site, most, least):
    """The main set point in each period."""
    h, cost, x, on = site["period_h"], d.get("cost", {}), [], []
    for t in range(site["periods"]):
        x.append(m.var(most, h * cost.get("per_mwh", 0), h * d.get("emission_kg_per_mwh", 0)))
        on.append(m.var(1, h * cost.get("per_h", 0), low=not d.get("committable"), whole=True))
        was = [(1, on[t - 1])] if t else []
        m.row([(1, x[t]), (-most, on[t])])
        m.row([(-1, x[t]), (least, on[t])])
        m.row([(-1, on[t]), (1, m.var(1, d.get("start_cost", 0))), *was], 0, math.inf)
        if "start_ramp_mw" in d:
            m.row([(1, x[t]), *((-most, column) for _, column in was)], high=d["start_ramp_mw"])
        if t and "stop_ramp_mw" in d:
            m.row([(1, x[t - 1]), (-most, on[t])], high=d["stop_ramp_mw"])
        if t and "ramp_up_mw_per_h" in d:
            m.row([(1, x[t]), (-1, x[t - 1]), (most, on[t - 1])], high=h * d["ramp_up_mw_per_h"] + most)
    return x


def optimum(site, objective="cost"):
    """None if there is no plan."""
    m, h, periods = _Milp(), site["period_h"], range(site["periods"])
    power, heat, gas = ([[] for _ in periods] for _ in range(3))
    for d in site["devices"]:
        kind = d["kind"]
        if kind == "generator":
            for t, x in enumerate(_unit(m, d, site, d["max_p_mw"], d.get("min_p_mw", 0))):
                power[t].append((1, x))
        elif kind == "boiler":
            for t, x in enumerate(_unit(m, d, site, d["max_heat_mw"], d["min_heat_mw"])):
                heat[t].append((1, x))
                gas[t].append((-1 / 0.9 / ENERGY, x))
        elif kind == "heat_pump":
            for t, x in enumerate(_unit(m, d, site, d["max_p_mw"], 0)):
                heat[t].append((d["cop"], x))
                power[t].append((-1, x))
        level = m.var(d["initial_e_mwh"], low=d["initial_e_mwh"]) if kind == "battery" else None
        for t in periods:
            if kind in ("load", "heat_load", "pv"):
                amount = d[{"load": "p_mw", "heat_load": "heat_mw", "pv": "available_mw"}[kind]][t]
                price = d.get(
                    "shed_price_per_mwh", d.get("curtailment_cost_per_mwh", 0 if kind == "pv" else None)
                )
                sign, undone = (
                    1 if kind == "pv" else -1,
                    m.var(amount * (price is not None), h * (price or 0)),
                )
                (heat if kind == "heat_load" else power)[t] += [
                    (sign, m.var(amount, low=amount)),
                    (-sign, undone),
                ]
            elif kind == "market":
                bought = m.var(d["max_buy_mw"], h * d["buy_price_per_mwh"][t], h * d["emission_kg_per_mwh"])
                power[t] += [(1, bought), (-1, m.var(d["max_sell_mw"], -h * d["sell_price_per_mwh"][t]))]
            elif kind == "heat_dump":
                heat[t].append((-1, m.var(d["max_heat_mw"])))
            elif kind == "gas_supply":
                gas[t].append((1, m.var(d["max_flow_m3_per_h"], h * d["price_per_m3"], h * 200 * ENERGY)))
            elif kind == "battery":
                into, out, charging = m.var(d["max_charge_mw"]), m.var(math.inf), m.var(1, whole=True)
                before, level = level, m.var(d["max_e_mwh"], low=d["initial_e_mwh"] * (t == periods[-1]))
                m.row([(1, level), (-1, before), (-h * d["charge_efficiency"], into), (h, out)], 0, 0)
                m.row([(1, into), (-d["max_charge_mw"], charging)])
                m.row([(1, out), (d["max_discharge_mw"], charging)], high=d["max_discharge_mw"])
                power[t] += [(1, out), (-1, into)]
    for terms in (*power, *heat, *gas):
        m.row(terms, 0, 0)
    return m.least(objective)


def has_slack_limits(site, objective="cost"):
    first, second = optimum(site, objective), optimum(changed(site, limit=3 * WIDE), objective)
    return first is not None and math.isclose(first, second, rel_tol=1e-6, abs_tol=1e-6)
