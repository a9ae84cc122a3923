"""Starting values for the exact model from a power flow, and bus angles from branch flows.

From a flat start, Ipopt can stall on a meshed grid.
"""

import math
from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from acnet.case.feeding import ROOT
from acnet.case.plan import Plan
from acnet.case.record import Id
from acnet.graph import spanning_order
from acnet.model.block import Expr, is_number
from acnet.model.power import PowerBuilder
from acnet.model.system import System


def set_value(variable: Expr, value: float) -> None:
    if (
        not is_number(variable)
        and variable.is_variable_type()
        and not variable.fixed
        and math.isfinite(value)
    ):
        variable.set_value(float(value), skip_validation=True)


def start_set_points(system: System, state: Plan) -> None:
    for table, rows in system.columns.items():
        for name, columns in rows.items():
            for column, values in state.get(table, {}).get(name, {}).items():
                for variable, value in zip(columns.get(column, ()), values, strict=False):
                    set_value(variable, value)


def start_flows(power: PowerBuilder, state: Plan) -> None:
    for (bus, t), voltage in power.system.voltages.items():
        vm = state["bus"][bus]["vm_pu"][t]
        set_value(voltage.w, vm**2)
        if voltage.vm is not None:
            set_value(voltage.vm, vm)
    for branch, pi, t, flow in power.flows:
        row = state["branch"][branch.id]
        on = row["closed"][t] and (not branch.taps or row["tap_position"][t] == flow.key[-1])
        set_value(flow.on, on)
        if on:
            w = state["bus"][branch.from_bus]["vm_pu"][t] ** 2 / pi.ratio**2
            s = complex(row["p_from_mw"][t], row["q_from_mvar"][t]) / power.base - pi.y_from.conjugate() * w
            for variable, value in (
                (flow.p, s.real),
                (flow.q, s.imag),
                (flow.current_squared, abs(s) ** 2 / w),
            ):
                set_value(variable, value)


def _now(variable: Expr, otherwise: float) -> float:
    return variable if is_number(variable) else otherwise if variable.value is None else variable.value


def bus_angles(power: PowerBuilder) -> dict[tuple[Id, int], float]:
    """Radians by bus and period. Where the flows do not close a loop, the weak branches take up the error."""
    voltages = power.system.voltages
    number = {place: k for k, place in enumerate(voltages, start=1)}  # 0 is the reference
    links = [
        (number[s.bus, t], 0, math.radians(s.va_degree), 1e9)
        for s in power.grid.sources
        if s.holds_angle
        for t in power.system.periods
    ]
    for branch, pi, t, flow in power.flows:
        if _now(flow.on, 1.0) > 0.5:
            w = _now(voltages[branch.from_bus, t].w, 1.0) / pi.ratio**2
            product = w - pi.z.conjugate() * complex(_now(flow.p, 0.0), _now(flow.q, 0.0))
            across = pi.shift + math.atan2(product.imag, product.real)
            links.append(
                (number[branch.from_bus, t], number[branch.to_bus, t], across, 1 / (abs(pi.z) + 1e-6))
            )
    along_tree: dict[object, float] = defaultdict(float)
    for k, parent, child in spanning_order(((k, a, b) for k, (a, b, _, _) in enumerate(links)), [0]):
        tail, _, across, _ = links[k]
        along_tree[child] = along_tree[parent] + (across if child == tail else -across)
    angles = np.array([along_tree[k] for k in range(len(number) + 1)])
    tails, heads, differences, weights = map(np.array, zip(*links, strict=True))
    error = (differences - angles[tails] + angles[heads] + math.pi) % math.tau - math.pi
    if np.abs(error).max() > 1e-7:
        rows, signs = np.tile(np.arange(len(links)), 2), np.repeat([1.0, -1.0], len(links))
        incidence = sparse.csc_array(
            (signs, (rows, np.concatenate([tails, heads]))), (len(links), len(angles))
        )[:, 1:]
        laplacian = incidence.T @ sparse.diags_array(weights) @ incidence + 1e-9 * sparse.eye_array(
            len(number)
        )
        angles[1:] += spsolve(laplacian.tocsc(), incidence.T @ (weights * error))
    return dict(zip(number, angles[1:].tolist(), strict=True))


def start_angles(power: PowerBuilder) -> None:
    """Set the angle variables to fit the present flows."""
    system = power.system
    if not system.angles:
        return
    angles = bus_angles(power)
    # A mesh with no source has its own reference, so its angles are carried over as differences.
    edges = power.layout.meshes(power.grid)
    tree = [(parent, child) for _, parent, child in spanning_order(edges, [ROOT]) if parent != ROOT]
    for variable in system.angles.values():
        variable.set_value(variable.lb if variable.lb == variable.ub else 0.0)
    for t in system.periods:
        for parent, child in tree:
            here, there = (parent, t), (child, t)
            step = angles[there] - angles[here]
            system.angles[there].set_value(system.angles[here].value + step, skip_validation=True)
