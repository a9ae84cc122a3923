"""Tiny cases for the robust methods, and references that enumerate the set's vertices."""

import math
from itertools import combinations, product

import numpy as np
from scipy.optimize import linprog

from acnet.case.case import Case
from acnet.case.devices import Battery, Generator, Load, Market, Wind
from acnet.case.grid import Branch, Bus, Grid, Source
from acnet.case.uncertainty import Uncertainty

ONE_BUS = Grid(buses=(Bus(id=1, vn_kv=20),), sources=(Source(bus=1),))


def one_bus(periods, *devices, **uncertainty):
    return Case(periods=periods, grid=ONE_BUS, devices=devices, uncertainty=Uncertainty(**uncertainty))


def vertices(periods, budget):
    whole, rest = min(math.floor(budget), periods), budget % 1 if budget < periods else 0
    for places in combinations(range(periods), whole):
        for extra in [t for t in range(periods) if t not in places] if rest else [None]:
            sizes = dict.fromkeys(places, 1.0) | ({} if extra is None else {extra: rest})
            for signs in product((-1, 1), repeat=len(sizes)):
                u = np.zeros(periods)
                u[list(sizes)] = np.multiply(list(sizes.values()), signs)
                yield u


def random_plant(seed, periods=3, **uncertainty):
    """A unit with a floor and ramps, a store, wind and a load, behind a weak tie to a market."""
    rng = np.random.default_rng(seed)

    def profile(low, high):
        return tuple(rng.uniform(low, high, periods).round(2).tolist())

    unit = Generator(
        name="unit",
        bus=1,
        committable=True,
        min_p_mw=rng.uniform(1, 3),
        max_p_mw=7,
        start_cost=rng.uniform(5, 40),
        cost={"per_mwh": rng.uniform(30, 50), "per_h": 15},
        ramp_up_mw_per_h=rng.uniform(0.5, 2),
    )
    store = Battery(
        name="store",
        bus=1,
        max_e_mwh=2,
        initial_e_mwh=1,
        max_charge_mw=1,
        max_discharge_mw=1,
        charge_efficiency=0.9,
    )
    market = Market(
        name="grid", bus=1, buy_price_per_mwh=profile(15, 90), max_buy_mw=rng.uniform(1, 3), max_sell_mw=0.5
    )
    wind, load = (
        Wind(name="wind", bus=1, available_mw=profile(0, 2)),
        Load(name="load", bus=1, p_mw=profile(2, 6)),
    )
    return one_bus(periods, unit, store, market, wind, load, **uncertainty)


def plant_cost(case, on, charging, load, wind, prices):
    """A plant's least cost at its dearest row of `prices`, written apart from acnet's model."""
    (unit, store, market, farm, demand), n = case.devices, case.periods
    eye, zero, sums = np.eye(n), np.zeros((n, n)), np.tri(n)
    # Columns: the unit, charge, discharge, purchase and wind by period, and then the market's bill.
    level = np.hstack([zero, store.charge_efficiency * sums, -sums, zero, zero])
    rows, limits = [level, -level, -level[-1:]], [*[1.0] * 2 * n, 0.0]
    for t in (t for t in range(1, n) if on[t - 1] and on[t]):
        rows, limits = (
            [*rows, (np.eye(5 * n)[t] - np.eye(5 * n)[t - 1])[None]],
            [*limits, unit.ramp_up_mw_per_h],
        )
    bills = np.zeros((len(prices), 5 * n + 1))
    bills[:, 3 * n : 4 * n], bills[:, -1] = prices * np.array(market.buy_price_per_mwh), -1
    found = linprog(
        [*[unit.cost.per_mwh] * n, *[0] * 4 * n, 1],
        A_ub=np.vstack([np.pad(np.vstack(rows), ((0, 0), (0, 1))), bills]),
        b_ub=[*limits, *[0] * len(prices)],
        A_eq=np.hstack([eye, -eye, eye, eye, eye, np.zeros((n, 1))]),
        b_eq=load * np.array(demand.p_mw),
        bounds=[
            *((unit.min_p_mw * k, unit.max_p_mw * k) for k in on),
            *((0, k) for k in charging),
            *((0, 1 - k) for k in charging),
            *[(-market.max_sell_mw, market.max_buy_mw)] * n,
            *((0, most) for most in wind * np.array(farm.available_mw)),
            (None, None),
        ],
    )
    starts = np.sum(np.diff([0, *on]) > 0)
    return found.fun + unit.start_cost * starts + unit.cost.per_h * sum(on) if found.success else math.inf


def enumerated(case):
    """A plant's min-max-min over every commitment, every choice of the store's modes and every vertex."""
    given, n = case.uncertainty, case.periods

    def factors(quantity):
        budget = given.budget_of.get(quantity, given.budget) if quantity in given.uncertain else 0
        return 1 + given.error * np.array(list(vertices(n, budget)))

    best, realizations = math.inf, list(product(factors("load"), factors("wind")))
    for on, charging in product(product((1, 0), repeat=n), repeat=2):
        worst = -math.inf
        for k, (load, wind) in enumerate(realizations):
            worst = max(worst, plant_cost(case, on, charging, load, wind, factors("price")))
            if worst >= best:
                realizations.insert(0, realizations.pop(k))  # likely to rule out the next choice too
                break
        best = min(best, worst)
    return best


def feeder(*devices, periods=2, min_vm_pu=0.9, **uncertainty):
    grid = Grid(
        base_mva=10,
        buses=tuple(Bus(id=k, vn_kv=20, min_vm_pu=min_vm_pu) for k in (1, 2)),
        branches=(Branch(id=1, from_bus=1, to_bus=2, r_pu=0.05, x_pu=0.05),),
        sources=(Source(bus=1, holds_voltage=True),),
    )
    return Case(periods=periods, grid=grid, devices=devices, uncertainty=Uncertainty(**uncertainty))


def hubs(seed, periods=2, **uncertainty):
    """Two loads, wind, a unit and a store along a feeder whose voltage limit can bind."""
    rng = np.random.default_rng(seed)

    def profile(low, high):
        return tuple(rng.uniform(low, high, periods).round(2).tolist())

    grid = Grid(
        base_mva=10,
        buses=tuple(Bus(id=k, vn_kv=20, min_vm_pu=0.975) for k in range(3)),
        branches=tuple(Branch(id=k, from_bus=k - 1, to_bus=k, r_pu=0.03, x_pu=0.02) for k in (1, 2)),
        sources=(Source(bus=0),),
    )
    store = {"max_e_mwh": 1, "initial_e_mwh": 0.5, "max_charge_mw": 0.5, "max_discharge_mw": 0.5}
    devices = (
        Market(name="grid", bus=0, buy_price_per_mwh=profile(15, 70), max_buy_mw=9),
        Generator(
            name="unit", bus=2, committable=True, min_p_mw=1, max_p_mw=5, cost={"per_mwh": 60, "per_h": 20}
        ),
        Battery(name="store", bus=1, charge_efficiency=0.9, **store),
        Load(name="near", bus=1, p_mw=profile(1.5, 3.5)),
        Load(name="far", bus=2, p_mw=profile(1.5, 3.5)),
        Wind(name="wind", bus=2, available_mw=profile(0, 1.5)),
    )
    return Case(
        periods=periods,
        grid=grid,
        devices=devices,
        uncertainty=Uncertainty(uncertain=("load", "wind"), budget_by="node", **uncertainty),
    )


def hubs_cost(case, on, charging, near, far, wind):
    """The least cost of `hubs` in lossless branch flow, written apart from acnet's model."""
    (market, _, _, *loads, farm), n = case.devices, case.periods
    near, far = near * np.array(loads[0].p_mw), far * np.array(loads[1].p_mw)
    eye, zero, sums = np.eye(n), np.zeros((n, n)), np.tri(n)
    # Columns: the unit, charge, discharge, purchase and wind by period.
    level = np.hstack([zero, 0.9 * sums, -sums, zero, zero])
    drop = 2 * 0.003 * np.hstack([-eye, zero, zero, eye, -eye])  # to the far bus, less its own load's part
    first = 2 * 0.003 * np.hstack([zero, zero, zero, eye, zero])
    room = 1 - 0.975**2
    found = linprog(
        [*[60] * n, *[0] * 2 * n, *market.buy_price_per_mwh, *[0] * n],
        A_ub=np.vstack([level, -level, -level[-1:], drop, first]),
        b_ub=[*[0.5] * 2 * n, 0.0, *(room - 2 * 0.003 * far), *[room] * n],
        A_eq=np.hstack([eye, -eye, eye, eye, eye]),
        b_eq=near + far,
        bounds=[
            *((k, 5 * k) for k in on),
            *((0, 0.5 * (k != 0)) for k in charging),
            *((0, 0.5 * (k != 1)) for k in charging),
            *[(0, 9)] * n,
            *((0, most) for most in wind * np.array(farm.available_mw)),
        ],
    )
    return found.fun + 20 * sum(on) if found.success else math.inf


def hubs_enumerated(case):
    """The min-max-min of `hubs` over every commitment and every vertex of each node's own set."""
    given, n = case.uncertainty, case.periods
    factors = [1 + given.error * u for u in vertices(n, given.budget)]
    modes = product((1, 0), repeat=n) if given.store_modes_first else [[None] * n]
    best, realizations = math.inf, list(product(factors, repeat=3))
    for on, charging in product(product((1, 0), repeat=n), modes):
        worst = -math.inf
        for k, realization in enumerate(realizations):
            if (worst := max(worst, hubs_cost(case, on, charging, *realization))) >= best:
                realizations.insert(0, realizations.pop(k))
                break
        best = min(best, worst)
    return best
