"""Small outcomes of every kind, each solved once, with awkward names wherever a user can give one."""

from functools import cache

import acnet
from acnet.case.case import Case
from acnet.case.devices import Battery, Boiler, Chp, Cost, GasSupply, Generator, HeatLoad, Load, Market
from acnet.case.gas import GasNetwork, GasNode, Pipe
from acnet.case.grid import Branch, Bus, Grid, Source
from acnet.case.uncertainty import Uncertainty

NAME = '<b>A & "B"</b>'
UNIT = "</script><i>$x$</i> &amp; %{y}"
STORE = "<a href='page'>store</a>"
PRICES, DEMAND = (20.0, 90.0, 60.0), (1.0, 2.0, 1.5)


def town(**changes):
    """Three buses, two gas nodes and three hours."""
    buses = (Bus(id=0), Bus(id=1, name=NAME), Bus(id=NAME))
    lines = (
        Branch(id="a", from_bus=0, to_bus=1, r_pu=0.01, x_pu=0.01, max_s_mva=4),
        Branch(id="b", name=NAME, from_bus=1, to_bus=NAME, r_pu=0.01, x_pu=0.01, max_s_mva=2.2),
    )
    gas = GasNetwork(
        nodes=(
            GasNode(id="well", min_pressure_bar=5, max_pressure_bar=5),
            GasNode(id=NAME, max_pressure_bar=5),
        ),
        pipes=(Pipe(id=1, from_node="well", to_node=NAME, k_m3_per_h_per_bar=200),),
    )
    devices = (
        Market(name="grid", bus=0, buy_price_per_mwh=PRICES, emission_kg_per_mwh=800),
        Load(name="homes", bus=NAME, p_mw=DEMAND),
        Battery(name=STORE, bus=1, max_e_mwh=1, initial_e_mwh=0.25, max_charge_mw=0.5, max_discharge_mw=0.5),
        Generator(name="engine", bus=1, max_p_mw=1, committable=True, cost=Cost(per_h=5, per_mwh=70)),
        Chp(name=UNIT, bus=1, region=((0, 0.1), (0, 0.6), (0.5, 0.5), (0.3, 0.1)), cost=Cost(per_mwh=50)),
        Boiler(name="boiler", max_heat_mw=2, gas_node=NAME),
        HeatLoad(name="radiators", heat_mw=0.8),
        GasSupply(name="well", gas_node="well", price_per_mwh=20),
    )
    grid = Grid(buses=buses, branches=lines, sources=(Source(bus=0),))
    return Case(**{"name": NAME, "periods": 3, "grid": grid, "gas": gas, "devices": devices} | changes)


_QUICK = {"gap": 0.01, "scheduler": "serial"}
STUDIES = {
    "solve": lambda: acnet.solve(town(), gap=0.01),
    "reconfigure": lambda: acnet.reconfigure("feeder33", best=2),
    "check": lambda: acnet.check("feeder33", set={"grid.min_vm_pu": 0.95}),
    "infeasible": lambda: acnet.solve(town(), scale={"load": 2}),
    "unknown": lambda: acnet.solve(town(), time_limit=1e-6),
    "validate": lambda: acnet.validate(town(), models=["lindistflow", "copperplate"], gap=0.01),
    "overloaded": lambda: acnet.validate(town(), models=["copperplate"], scale={"load": 2}),
    "stochastic": lambda: acnet.solve(
        town(uncertainty=Uncertainty(samples=20, scenarios=2, test_scenarios=2)),
        method="stochastic",
        **_QUICK,
    ),
    "robust": lambda: acnet.solve(
        town(), method="robust", gap=0.01, set={"uncertainty.budget": 1, "uncertainty.error": 0.05}
    ),
    "pareto": lambda: acnet.pareto(town(), points=3, **_QUICK),
    "sweep": lambda: acnet.sweep(town(), scale={"load": [0.5, 1, 2]}, **_QUICK),
}


@cache
def outcome(study):
    return STUDIES[study]()
