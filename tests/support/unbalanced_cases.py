"""Small unbalanced feeders of our own drawing, made from a seed."""

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import ExternalGrid, Load, Pv, Shunt
from acnet.case.grid import Branch, Bus, Grid, Source, Tap
from acnet.case.phases import Conductors

KV = 4.16
LOAD_MODELS = (
    {},
    {},
    {"const_z_p_share": 1.0, "const_z_q_share": 1.0},
    {"const_i_p_share": 1.0, "const_i_q_share": 1.0},
    {"p_exponent": 0.8, "q_exponent": 3.0},
)


def rows(matrix):
    return tuple(map(tuple, np.asarray(matrix, dtype=float).tolist()))


def line(name, start, end, phases, km, **more):
    own, mutual = np.eye(len(phases)), 1 - np.eye(len(phases))
    z = km * ((0.30 + 0.62j) * own + (0.09 + 0.27j) * mutual)
    charging = np.kron(np.eye(2), km * 1e-6 * (2 * own - 0.5 * mutual))
    conductors = Conductors(
        from_nodes=phases, to_nodes=phases, r_ohm=rows(z.real), x_ohm=rows(z.imag), b_siemens=rows(charging)
    )
    return Branch(id=name, from_bus=start, to_bus=end, conductors=conductors, **more)


def regulator(name, start, end, phase, positions=()):
    """On one phase, in steps of 1.25%. Its tap is a decision among `positions`, if there are any."""
    y = np.array([[1, -1], [-1, 1]]) / (0.002 + 0.01j)
    conductors = Conductors(
        from_nodes=(phase,), to_nodes=(phase,), g_siemens=rows(y.real), b_siemens=rows(y.imag)
    )
    taps = tuple(Tap(position=k, ratio=1 + 0.0125 * k) for k in positions)
    ends = {"from_bus": start, "to_bus": end}
    return Branch(id=name, kind="transformer", **ends, conductors=conductors, tap_position=0, taps=taps)


def feeder(seed, buses=8, *, inverters=0, taps=(), banks=0, ties=0, periods=1, band=(0.95, 1.05), devices=()):
    """Bus 0 is the source, and three regulators feed bus 1. Buses 1 to 3 have three phases."""
    rng = np.random.default_rng(seed)
    phases, parents = {0: (1, 2, 3), 1: (1, 2, 3)}, {}
    branches = [regulator(f"reg{phase}", 0, 1, phase, taps) for phase in (1, 2, 3)]
    shape = rng.uniform(0.5, 1.0, periods) if periods > 1 else 1.0
    own = [ExternalGrid(name="supply", bus=0)]
    for bus in range(2, buses):
        parents[bus] = parent = int(rng.integers(max(1, bus - 3), bus))
        count = len(phases[parent]) if bus < 4 or rng.random() < 0.6 else rng.integers(1, 3)
        phases[bus] = tuple(sorted(rng.permutation(phases[parent])[:count].tolist()))
        branches.append(line(f"l{bus}", parent, bus, phases[bus], rng.uniform(0.2, 0.7), switchable=ties > 0))
        legs = [{"phases": (phase,)} for phase in phases[bus]]
        legs += [{"phases": phases[bus], "connection": "delta"}] * (len(phases[bus]) > 1 and bus % 2)
        for k, leg in enumerate(legs):
            p = rng.uniform(0.2, 1.0) / buses * shape
            power = {"p_mw": _profile(p), "q_mvar": _profile(rng.uniform(0.2, 0.6) * p)}
            model = {**LOAD_MODELS[rng.integers(len(LOAD_MODELS))], "band_pu": band}
            model["impedance_below_pu"] = 0.5 if band else 0.0
            own.append(Load(name=f"load {bus}{'abcd'[k]}", bus=bus, **power, **leg, **model))
    whole = [bus for bus in range(1, buses) if len(phases[bus]) == 3]
    apart = [(a, b) for a in whole for b in whole if a < b and parents[b] != a]
    for k, (a, b) in enumerate(rng.permutation(apart)[:ties].tolist()):
        branches.append(
            line(f"tie{k}", a, b, (1, 2, 3), rng.uniform(0.2, 0.7), closed=False, switchable=True)
        )
    for k in range(inverters):
        bus, size = int(rng.integers(2, buses)), rng.uniform(0.05, 0.2)
        place = {"bus": bus, "phases": (int(rng.choice(phases[bus])),) if k % 3 else ()}
        limits = {"min_q_mvar": -size, "max_q_mvar": size, "max_s_mva": 1.2 * size}
        own.append(Pv(name=f"pv{k}", available_mw=size, **place, **limits))
    for k in range(banks):
        bank = {"q_mvar": -rng.uniform(0.1, 0.3), "step": 0, "max_step": 2, "controllable": True}
        own.append(Shunt(name=f"bank{k}", bus=int(rng.integers(2, buses)), **bank))
    source = Source(bus=0, vm_pu=1.02, r_ohm=rows(0.005 * np.eye(3)), x_ohm=rows(0.03 * np.eye(3) + 0.005))
    nodes = tuple(Bus(id=bus, vn_kv=KV, nodes=here) for bus, here in phases.items())
    grid = Grid(buses=nodes, branches=tuple(branches), sources=(source,))
    return Case(name=f"unbalanced {seed}", periods=periods, grid=grid, devices=(*own, *devices))


def with_buses(case, **changes):
    return case.replace(grid=case.grid.replace(buses=tuple(b.replace(**changes) for b in case.grid.buses)))


def with_branch(case, name, **changes):
    branches = tuple(b.replace(**changes) if b.id == name else b for b in case.grid.branches)
    return case.replace(grid=case.grid.replace(branches=branches))


def without_jumps(case):
    """A load with an exponent jumps at the ends of its band, so these loads get none."""
    plain = {"p_exponent": None, "q_exponent": None}
    return case.replace(devices=tuple(d.replace(**plain) if isinstance(d, Load) else d for d in case.devices))


def _profile(values):
    return tuple(values.tolist()) if np.ndim(values) else float(values)
