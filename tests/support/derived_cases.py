"""Small networks for the derived models, the check and the reasons for infeasibility."""

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import Battery, ExternalGrid, GasLoad, GasSupply, Generator, Load, Market, Shunt
from acnet.case.gas import GasNetwork, GasNode, Pipe
from acnet.case.grid import Branch, Bus, Grid, Source, Switching


def three_buses(min_vm_pu=0.8, **rating):
    """Impedances and loads all have the angle acos 0.8, so all voltages are in phase.

    The currents are 1 and 0.5 pu, the voltages 1, 0.95 and 0.9 pu, and the losses 40 and 20 kW.
    """
    branches = (
        Branch(id=1, from_bus=0, to_bus=1, r_pu=0.04, x_pu=0.03, **rating),
        Branch(id=2, from_bus=1, to_bus=2, r_pu=0.08, x_pu=0.06),
    )
    buses = tuple(Bus(id=k, min_vm_pu=min_vm_pu) for k in range(3))
    devices = (
        Market(name="grid", bus=0, buy_price_per_mwh=100, min_q_mvar=-9, max_q_mvar=9),
        Load(name="near", bus=1, p_mw=0.38, q_mvar=0.285),
        Load(name="far", bus=2, p_mw=0.36, q_mvar=0.27),
    )
    return Case(grid=Grid(buses=buses, branches=branches, sources=(Source(bus=0),)), devices=devices)


def two_buses(p_mw, *devices, r_pu=0.0, x_pu=0.5, min_vm_pu=0.1):
    branch = Branch(id=1, from_bus=0, to_bus=1, r_pu=r_pu, x_pu=x_pu)
    grid = Grid(
        buses=(Bus(id=0), Bus(id=1, min_vm_pu=min_vm_pu)), branches=(branch,), sources=(Source(bus=0),)
    )
    supply = devices or (ExternalGrid(name="grid", bus=0, cost={"per_mwh": 10}),)
    periods = len(p_mw) if isinstance(p_mw, tuple) else 1
    return Case(periods=periods, grid=grid, devices=(*supply, Load(name="load", bus=1, p_mw=p_mw)))


def one_pipe(flow_m3_per_h, unit="bar"):
    """From 50 bar to at least 40, it carries up to 10 sqrt(50² − 40²) = 300 m³/h."""
    nodes = (
        GasNode(id="well", min_pressure_bar=50, max_pressure_bar=50),
        GasNode(id="town", min_pressure_bar=40, max_pressure_bar=50),
    )
    pipe = Pipe(id=1, from_node="well", to_node="town", k_m3_per_h_per_bar=10)
    devices = (
        GasSupply(name="supply", gas_node="well", price_per_m3=1),
        GasLoad(name="demand", gas_node="town", flow_m3_per_h=flow_m3_per_h),
    )
    return Case(gas=GasNetwork(nodes=nodes, pipes=(pipe,), pressure_unit=unit), devices=devices)


def random_network(seed):
    """Five buses and four gas nodes, radial, meshed or switched by the seed, joined by a gas turbine."""
    rng = np.random.default_rng(seed)
    ends = [(int(rng.integers(k)), k) for k in range(1, 5)] + [(0, 4), (1, 3)] * (seed % 3 > 0)
    switched = seed % 3 == 2
    branches = tuple(
        Branch(
            id=k, from_bus=a, to_bus=b, r_pu=rng.uniform(0.005, 0.02), x_pu=rng.uniform(0.005, 0.03),
            b_from_pu=0.002, b_to_pu=0.002, max_i_from_pu=2.5, max_s_mva=rng.uniform(1.6, 2.5),
            switchable=switched, closed=not switched or k < 4,
        )
        for k, (a, b) in enumerate(ends)
    )  # fmt: skip
    links = [(0, 1), (1, 2), (1, 3)] + [(2, 3)] * (seed % 2)
    gas = GasNetwork(
        nodes=tuple(GasNode(id=k, min_pressure_bar=35, max_pressure_bar=50) for k in range(4)),
        pipes=tuple(
            Pipe(id=k, from_node=a, to_node=b, k_m3_per_h_per_bar=rng.uniform(6, 10))
            for k, (a, b) in enumerate(links)
        ),
    )
    devices = (
        Market(name="grid", bus=0, buy_price_per_mwh=rng.uniform(80, 120), min_q_mvar=-9, max_q_mvar=9),
        *(Load(name=f"load {k}", bus=k, p_mw=rng.uniform(0.2, 0.4), q_mvar=0.1) for k in range(1, 4)),
        Load(name="motors", bus=4, p_mw=0.3, q_mvar=0.1, const_z_p_share=0.3, const_i_p_share=0.3),
        Shunt(name="bank", bus=2, q_mvar=-0.05, max_step=2, controllable=seed % 2 == 0),
        Battery(name="store", bus=3, max_e_mwh=1, initial_e_mwh=0.5, max_charge_mw=0.2, max_discharge_mw=0.2),
        Generator(
            name="turbine", bus=4, max_p_mw=1.2, min_q_mvar=-1, max_q_mvar=1, max_s_mva=1.2, gas_node=3,
            efficiency=0.4, cost={"per_mw2h": rng.uniform(5, 30)},
        ),
        GasSupply(name="well", gas_node=0, price_per_mwh=15),
        GasLoad(name="town", gas_node=2, flow_m3_per_h=rng.uniform(20, 60)),
    )  # fmt: skip
    grid = Grid(buses=tuple(Bus(id=k) for k in range(5)), branches=branches, sources=(Source(bus=0),))
    return Case(grid=grid, gas=gas, devices=devices, switching=Switching() if switched else None)
