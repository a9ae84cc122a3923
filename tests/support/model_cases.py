"""Tiny cases for the exact model, and what tests ask of an answer."""

import numpy as np
import pytest

import acnet
from acnet.case.case import Case
from acnet.case.devices import KINDS
from acnet.case.gas import GasNetwork, GasNode, Pipe
from acnet.case.grid import Branch, Bus, Grid, Source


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
