"""Seeded random radial studies, and their optima by other means than the radial search."""

import itertools

import networkx as nx
import numpy as np

import acnet
from acnet import (
    Battery,
    Boiler,
    Branch,
    Bus,
    Case,
    Chp,
    Cost,
    DcLine,
    DemandResponse,
    GasNetwork,
    GasNode,
    GasSupply,
    Generator,
    Grid,
    HeatLoad,
    Load,
    Market,
    Pipe,
    Pv,
    Shunt,
    Source,
    Switching,
)
from acnet.case.grid import Tap

FEATURES = (
    "battery",
    "turbine",
    "capacitor",
    "tap",
    "voltage limits",
    "ratings",
    "supply limit",
    "negative price",
    "two sources",
    "free source",
    "voltage loads",
    "charging",
    "flexible loads",
    "dc line",
    "gas and heat",
)
SWITCHING = {
    "none": None,
    "once": Switching(),
    "hourly": Switching(per_period=True),
    "charged": Switching(per_period=True, cost_per_operation=0.4, operation_loss_mwh=0.004),
    "capped": Switching(per_period=True, max_operations=3),
    "capped each": Switching(per_period=True, max_operations_per_switch=1, cost_per_operation=0.05),
}


def random_study(seed, features=(), switching="once", periods=2, buses=6, ties=2):
    """Its PV exceeds the load at times, so power flows back to the source."""
    rng = np.random.default_rng(seed)
    sources = 2 if "two sources" in features else 1
    band = {"min_vm_pu": 0.96, "max_vm_pu": 1.025} if "voltage limits" in features else {}
    grid = Grid(
        base_mva=10,
        buses=tuple(Bus(id=bus, **band) for bus in range(buses)),
        branches=_branches(rng, features, buses, ties, sources),
        sources=tuple(
            Source(bus=bus, vm_pu=1.01, holds_voltage="free source" not in features) for bus in range(sources)
        ),
    )

    def profile(low, high):
        return tuple(rng.uniform(low, high, periods).tolist())

    def somewhere():
        return int(rng.integers(sources, buses))

    devices = []
    for bus in range(sources):
        price = np.array(profile(30, 90))
        if "negative price" in features:
            price[0] = -20
        most = (
            {"max_buy_mw": 2.0 / sources, "max_sell_mw": 0.2}
            if "supply limit" in features
            else {"max_sell_mw": 50}
        )
        selling = tuple((price - 0.3 * np.abs(price)).tolist())
        devices.append(
            Market(
                name=f"market {bus}",
                bus=bus,
                buy_price_per_mwh=tuple(price.tolist()),
                sell_price_per_mwh=selling,
                emission_kg_per_mwh=profile(200, 600),
                **most,
            )
        )
    for bus in range(sources, buses):
        p, more = np.array(profile(0.1, 0.7)), {}
        if "voltage loads" in features and bus % 2:
            more = {"const_z_p_share": 0.4, "const_i_p_share": 0.3, "const_z_q_share": 1}
        elif "flexible loads" in features or "supply limit" in features:
            more = {"shed_price_per_mwh": 400}
        devices.append(
            Load(
                name=f"load {bus}", bus=bus, p_mw=tuple(p.tolist()), q_mvar=tuple((0.4 * p).tolist()), **more
            )
        )
    for k in range(2):
        inverter = {"min_q_mvar": -0.3, "max_q_mvar": 0.3, "max_s_mva": 2.0} if k else {}
        devices.append(Pv(name=f"pv {k}", bus=somewhere(), available_mw=profile(0, 2.2), **inverter))
    if "battery" in features:
        size = {"max_e_mwh": 1, "initial_e_mwh": 0.5, "max_charge_mw": 0.5, "max_discharge_mw": 0.5}
        devices.append(
            Battery(name="battery", bus=somewhere(), charge_efficiency=0.9, discharge_efficiency=0.9, **size)
        )
    if "turbine" in features:
        cost = Cost(per_h=4, per_mwh=45, per_mw2h=10)
        devices.append(
            Generator(
                name="turbine",
                bus=somewhere(),
                committable=True,
                min_p_mw=0.3,
                max_p_mw=0.9,
                max_q_mvar=0.4,
                cost=cost,
                start_cost=3,
                min_up_h=2,
                emission_kg_per_mwh=400,
            )
        )
    if "capacitor" in features:
        devices.append(
            Shunt(name="capacitor", bus=somewhere(), q_mvar=-0.25, step=0, max_step=3, controllable=True)
        )
    if "flexible loads" in features:
        devices.append(DemandResponse(name="shift", load="load 4", share=0.3, cost_per_mwh=2))
    if "dc line" in features:
        reactive = {
            f"{side}_q_{end}_mvar": q for side, q in (("min", -0.2), ("max", 0.2)) for end in ("from", "to")
        }
        devices.append(
            DcLine(name="link", bus=sources, to_bus=buses - 1, max_p_mw=0.5, loss_share=0.02, **reactive)
        )
    gas = None
    if "gas and heat" in features:
        nodes = tuple(GasNode(id=name, min_pressure_bar=3, max_pressure_bar=4) for name in "abc")
        pipes = tuple(
            Pipe(id=a + b, from_node=a, to_node=b, k_m3_per_h_per_bar=55) for a, b in ("ab", "bc", "ac")
        )
        gas = GasNetwork(nodes=nodes, pipes=pipes)
        devices += [
            GasSupply(name="gas", gas_node="a", price_per_mwh=20, emission_kg_per_mwh=200),
            Chp(name="chp", bus=somewhere(), gas_node="c", efficiency=0.4, heat_to_power=1.1, max_p_mw=1),
            Boiler(name="boiler", gas_node="b", efficiency=0.9, max_heat_mw=2),
            HeatLoad(name="heat", heat_mw=profile(0.5, 1.2)),
        ]
    return Case(grid=grid, gas=gas, devices=tuple(devices), periods=periods, switching=SWITCHING[switching])


def _branches(rng, features, buses, ties, sources):
    pairs = [(int(rng.integers(max(k - 2, 0), k)), k) for k in range(sources, buses)]
    pairs += [tuple(rng.choice(range(1, buses), 2, replace=False).tolist()) for _ in range(ties)]
    branches = []
    for k, (a, b) in enumerate(pairs):
        data = {"r_pu": rng.uniform(0.03, 0.15), "x_pu": rng.uniform(0.02, 0.15), "switchable": True}
        if "tap" in features and not k:
            circuit = {"r_pu": 0.02, "x_pu": 0.15, "g_from_pu": 2e-4}
            taps = tuple(Tap(position=step, ratio=1 + 0.015 * step, **circuit) for step in (-1, 0, 1))
            data = circuit | {"kind": "transformer", "taps": taps, "tap_position": 0}
        else:
            a, b = (a, b)[:: rng.choice([1, -1])]
            if "charging" in features:
                data |= {
                    "b_from_pu": 0.004,
                    "b_to_pu": 0.004,
                    "opens_at": str(rng.choice(["both", "from", "to"])),
                }
        if "ratings" in features and k:
            data |= rng.choice([{"max_i_from_pu": 0.13}, {"max_i_to_pu": 0.16}, {"max_s_mva": 1.5}])
        branches.append(Branch(id=k, from_bus=a, to_bus=b, closed=k < buses - sources, **data))
    return tuple(branches)


def topologies(case):
    """Every radial configuration, as its set of open branches."""
    grid = case.grid
    merged = {source.bus: "source" for source in grid.sources}
    nodes = {merged.get(bus.id, bus.id) for bus in grid.buses}
    for opened in itertools.combinations(
        [b.id for b in grid.branches if b.switchable], len(grid.branches) - len(nodes) + 1
    ):
        graph = nx.MultiGraph(
            [
                [merged.get(end, end) for end in (b.from_bus, b.to_bus)]
                for b in grid.branches
                if b.id not in opened
            ]
        )
        if len(graph) == len(nodes) and nx.is_tree(graph):
            yield set(opened)


def switched(case, opened):
    branches = tuple(branch.replace(closed=branch.id not in opened) for branch in case.grid.branches)
    return case.replace(grid=case.grid.replace(branches=branches), switching=None)


def by_scip(case, **options):
    """SCIP on the exact model, from a flat start."""
    return acnet.solve(case, solver="scip", warm_start=False, **{"gap": 1e-4, "time_limit": 60} | options)
