"""Assemble a case, or several scenarios of it, into one Pyomo model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

import acnet.model.devices  # noqa: F401  (each device registers its model)
from acnet.case.case import Case, Objective
from acnet.case.plan import Plan
from acnet.model.angles import bus_angles, start_angles
from acnet.model.exact import Exact
from acnet.model.gas import Gas
from acnet.model.layout import Layout
from acnet.model.power import Power, add_voltages
from acnet.model.sheet import Expr, Sheet, is_number, total
from acnet.model.site import Site
from acnet.model.system import Sizes, System
from acnet.model.topology import add_energized

_WHOLE = ("on", "closed", "state", "step", "tap_position")


@dataclass(frozen=True)
class Scenario:
    system: System
    power: Power | None

    def total(self, objective: Objective) -> Expr:
        """Money, kWh of loss (kW for one period) or kg over the horizon."""
        system = self.system
        if objective in ("loss", "unserved"):
            energy = total(system.loss_mwh if objective == "loss" else system.unserved_mwh)
            return 1e3 * energy / (system.case.period_h if system.case.periods == 1 else 1.0)
        return total(system.cost if objective == "cost" else system.emission_kg)

    def plan(self, formulation: Exact) -> Plan:
        """The present values of the variables."""
        system, periods = self.system, self.system.periods
        plan: Plan = {
            table: {
                name: {column: _values(column, values) for column, values in columns.items()}
                for name, columns in rows.items()
            }
            for table, rows in system.columns.items()
        }
        if self.power:
            angles, plan["bus"] = bus_angles(self.power), {}
            for bus in self.power.layout.group:
                vm = [formulation.magnitude(system.voltages[bus, t]) for t in periods]
                plan["bus"][bus] = {
                    "vm_pu": np.array(vm),
                    "va_degree": np.degrees([angles[bus, t] for t in periods]),
                }
        _blank_unfed(system, plan)
        return plan


def _blank_unfed(system: System, plan: Plan) -> None:
    """An unfed bus has no voltage, and what the model holds for the devices on it means nothing."""
    dead = {place for place, fed in system.energized.items() if fed.value < 0.5}
    for bus, t in dead:
        plan["bus"][bus]["vm_pu"][t] = plan["bus"][bus]["va_degree"][t] = np.nan
    for device in system.case.devices if dead else ():
        unfed = [t for t in system.periods if any((bus, t) in dead for bus in device.buses)]
        for column in plan[device.kind][device.name].keys() & {"p_mw", "q_mvar"}:
            plan[device.kind][device.name][column][unfed] = 0.0


def _values(column: str, expressions: list[Expr]) -> Any:
    values = np.array([e if is_number(e) else e() for e in expressions], dtype=float)
    return np.round(values) if column in _WHOLE else values


class Model:
    """`pyomo` holds the linear constraints, and in its block `physics` one formulation of the relations."""

    def __init__(self, cases: Sequence[Case], tick: Callable[[], None] = lambda: None) -> None:
        self.pyomo = pyo.ConcreteModel(name=cases[0].name)
        self.pyomo.typical = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        self.pyomo.zero = pyo.Var(bounds=(0, 0))  # keeps a balance of numbers alone a constraint
        self.sheet, self.tick = Sheet(self.pyomo), tick
        sizes, self.layout = Sizes.of(cases[0]), self._layout(cases[0])
        numbers = range(1, len(cases) + 1) if len(cases) > 1 else [None]
        systems = (System(case, self.sheet, sizes, s, tick) for case, s in zip(cases, numbers, strict=True))
        with PauseGC():  # nothing made here is garbage, and looking for some takes a third of the time
            self.scenarios = [self._write(system) for system in systems]
        self.start_flat()

    def _layout(self, case: Case) -> Layout | None:
        """Without one, the power grid is not written."""
        return Layout.of(case.grid, case.switching) if case.grid else None

    def _write(self, system: System) -> Scenario:
        case, power = system.case, None
        if case.grid and self.layout:
            add_voltages(system, case.grid, self.layout)
            add_energized(system, self.layout)
        for device in case.devices:
            self.tick()
            Site(system, device).columns_of(device)
        if case.grid and self.layout:
            power = Power(system, case.grid, self.layout)
            power.write()
        for t in system.periods if case.gas else ():
            Gas(system, case.gas, t).write()  # type: ignore[arg-type]
        for (node, t), parts in system.heat_mw.items():
            self.sheet.balance("heat_balance", system.key(node, t), parts)
        return Scenario(system, power)

    def minimize(self, expression: Expr) -> None:
        self.pyomo.del_component("objective")
        self.pyomo.objective = pyo.Objective(expr=expression + self.pyomo.zero)

    def formulate(self, formulation: Callable[[Any], Exact] = Exact) -> Exact:
        """Replace the constraints of all relations. Nothing else in the model changes."""
        if self.pyomo.component("physics") is not None:
            for variable in self.pyomo.physics.component_objects(pyo.Var):
                self.pyomo.typical.clear_value(variable, expand=False)
            self.pyomo.del_component("physics")
        self.pyomo.physics = pyo.Block()
        written = formulation(self.pyomo.physics)
        for scenario in self.scenarios:
            for relation in scenario.system.relations:
                self.tick()
                written.write(relation)
        return written

    def start_flat(self) -> None:
        """Voltages of 1 pu, the highest pressures, and everything else as near 0 as it may be."""
        for component in self.pyomo.component_objects(pyo.Var, descend_into=False):
            wanted = {"w": 1.0, "vm": 1.0, "pressure_squared": np.inf, "pressure_bar": np.inf}.get(
                component.name, 0.0
            )
            for variable in component.values():
                if not variable.fixed:
                    low, high = variable.bounds
                    variable.set_value(
                        min(max(wanted, -np.inf if low is None else low), np.inf if high is None else high),
                        skip_validation=True,
                    )
        self.fit_angles()

    def fit_angles(self) -> None:
        """A relaxation has no angles, so they are worked out from its flows."""
        for scenario in self.scenarios:
            if scenario.power:
                start_angles(scenario.power)
