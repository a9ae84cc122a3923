"""The limits of buses and branches under a solved power flow, and their tables."""

from math import inf, sqrt

import numpy as np

from acnet.case.grid import Grid
from acnet.case.plan import Plan
from acnet.case.record import Array, Id
from acnet.verify.findings import LIMIT, Findings
from acnet.verify.power import PowerFlow
from acnet.verify.reading import Columns, as_table, attribute
from acnet.verify.topology import Topology


def grid_state(flow: PowerFlow, found: Findings) -> Plan:
    """Check every limit of the grid, and return the tables "bus" and "branch"."""
    topology, vm = flow.topology, np.abs(flow.v)
    buses, branches = topology.grid.buses, topology.grid.branches
    limits = attribute(buses, "min_vm_pu"), attribute(buses, "max_vm_pu")
    found.within("voltage", lambda k: f"bus {buses[k].id}", "a voltage", vm, limits, 1.0, "pu")

    def name(k: int) -> str:
        return f"branch {branches[k].id}"

    limits = attribute(branches, "min_angle_degree", -inf), attribute(branches, "max_angle_degree", inf)
    found.within("angle", name, "an angle difference", flow.angle, limits, np.degrees(1.0), "degrees")
    apparent, rating = np.maximum(np.abs(flow.s_from), np.abs(flow.s_to)), attribute(branches, "max_s_mva")
    found.within("apparent_power", name, "an apparent power", apparent, (-inf, rating), 0.0, "MVA")
    i_ka, loading = _currents(flow, found)
    branch = branch_table(topology, flow.s_from, flow.s_to, np.fmax(loading, apparent / rating), i_ka=i_ka)
    va, s = np.degrees(np.angle(flow.v)), flow.injection
    return {
        "bus": as_table(topology.bus_ids, vm_pu=vm, va_degree=va, p_mw=s.real, q_mvar=s.imag),
        "branch": branch,
    }


def branch_table(
    topology: Topology, s_from: Array, s_to: Array, loading: Array, **currents: Array
) -> dict[Id, Columns]:
    table = as_table(
        topology.branch_ids,
        closed=topology.closed.astype(float),
        p_from_mw=s_from.real,
        q_from_mvar=s_from.imag,
        p_to_mw=s_to.real,
        q_to_mvar=s_to.imag,
        loss_kw=1e3 * (s_from + s_to).real,
        loading_percent=100 * loading,
        **currents,
    )
    for k, positions in topology.positions.items():
        table[topology.branch_ids[k]]["tap_position"] = positions
    return table


def _currents(flow: PowerFlow, found: Findings) -> tuple[Array, Array]:
    """Check each branch at its more loaded end. Return its larger current in kA, and its loading."""
    topology, branches = flow.topology, flow.topology.grid.branches
    ends = np.stack([topology.start, topology.end])
    current = np.abs([flow.s_from, flow.s_to]) / flow.base / np.nan_to_num(np.abs(flow.v), nan=1.0)[ends]
    limit = np.stack([attribute(branches, "max_i_from_pu"), attribute(branches, "max_i_to_pu")])
    ka_per_pu = flow.base / sqrt(3) / attribute(topology.grid.buses, "vn_kv")[ends]
    shares = current / limit
    loading = np.fmax(*shares)
    for k, t in np.argwhere(loading > 1 + LIMIT):
        end = np.nanargmax(shares[:, k, t])
        scale, unit = (1.0, "pu") if np.isnan(ka_per_pu[end, k, 0]) else (ka_per_pu[end, k, 0], "kA")
        most, value = scale * limit[end, k, 0], scale * current[end, k, t]
        found.beyond("current", f"branch {branches[k].id}", "a current", t, most, value, unit)
    return np.fmax(*(current * ka_per_pu)), loading


def loss_mw(grid: Grid, into_branches: Array, solved: Array) -> Array:
    counted = np.array([branch.kind != "equivalent" for branch in grid.branches], dtype=bool)
    return np.where(solved, into_branches.real[counted].sum(axis=0), np.nan)
