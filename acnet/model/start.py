"""A start for the exact model from a power flow. From a flat start, Ipopt can stall on a meshed grid."""

import math

from acnet.case.plan import Plan
from acnet.model.build import Model, Scenario
from acnet.model.power import Power
from acnet.model.sheet import Expr, is_number


def start_at(model: Model, states: list[Plan]) -> None:
    """Set the voltages, flows and set points to those of completed plans, one a scenario."""
    model.start_flat()
    for scenario, state in zip(model.scenarios, states, strict=True):
        _set_points(scenario, state)
        if scenario.power:
            _grid(scenario.power, state)
    model.fit_angles()


def _set(variable: Expr, value: float) -> None:
    if (
        not is_number(variable)
        and variable.is_variable_type()
        and not variable.fixed
        and math.isfinite(value)
    ):
        variable.set_value(float(value), skip_validation=True)


def _set_points(scenario: Scenario, state: Plan) -> None:
    for table, rows in scenario.system.columns.items():
        for name, columns in rows.items():
            for column, values in state.get(table, {}).get(name, {}).items():
                for variable, value in zip(columns.get(column, ()), values, strict=False):
                    _set(variable, value)


def _grid(power: Power, state: Plan) -> None:
    for (bus, t), voltage in power.system.voltages.items():
        vm = state["bus"][bus]["vm_pu"][t]
        _set(voltage.w, vm**2)
        if voltage.vm is not None:
            _set(voltage.vm, vm)
    for branch, pi, t, flow in power.flows:
        row = state["branch"][branch.id]
        on = row["closed"][t] and (not branch.taps or row["tap_position"][t] == flow.key[-1])
        _set(flow.on, on)
        if on:
            w = state["bus"][branch.from_bus]["vm_pu"][t] ** 2 / pi.ratio**2
            s = complex(row["p_from_mw"][t], row["q_from_mvar"][t]) / power.base - pi.y_from.conjugate() * w
            for variable, value in ((flow.p, s.real), (flow.q, s.imag), (flow.current, abs(s) ** 2 / w)):
                _set(variable, value)
