"""Discrete decisions: read them from a plan, fix them in a model, or make them the same in all scenarios."""

from acnet.case.assumed import pressure_controls, voltage_controls
from acnet.case.case import Case
from acnet.case.devices import Generator
from acnet.case.plan import DISCRETE, Plan
from acnet.case.record import Id
from acnet.model.block import Expr, is_number, limit
from acnet.model.build import Model, Scenario

Decision = tuple[str, Id, int]  # a table, an element, and a period from 1
Commitment = tuple[tuple[Decision, int], ...]
Decisions = dict[tuple[str, Id, str, int], int]  # by table, element, column and period from 0


def first_stage(scenario: Scenario, switching: bool) -> dict[Decision, Expr]:
    """The binary variables of the units' states and, with `switching`, of the branches'."""
    found: dict[int, tuple[Decision, Expr]] = {}
    for table, rows in scenario.system.columns.items():
        for name, columns in rows.items():
            for period, variable in enumerate(columns.get(_column(table, switching), ()), start=1):
                if not is_number(variable):  # one variable may serve all periods
                    found.setdefault(id(variable), ((table, name, period), variable))
    return dict(found.values())


def add_nonanticipativity(model: Model, switching: bool) -> None:
    """Make each first-stage decision the same in all scenarios."""
    first, *others = (first_stage(scenario, switching) for scenario in model.scenarios)
    for number, own in enumerate(others, start=2):
        model.tick()
        for decision, variable in own.items():
            model.block.require("same_in_all_scenarios", (*decision, number), variable == first[decision])


def decided(plan: Plan, switching: bool) -> Commitment:
    """The first stage of a plan."""
    values = (
        ((table, name, period), round(value))
        for table, rows in plan.items()
        for name, columns in rows.items()
        for period, value in enumerate(columns.get(_column(table, switching), ()), start=1)
    )
    return tuple(values)


def fix_commitment(model: Model, commitment: Commitment) -> None:
    """Take these decisions as made. Call it before the model is compiled."""
    values = dict(commitment)
    for scenario in model.scenarios:
        for decision, variable in first_stage(scenario, switching=True).items():
            if decision in values:
                limit(variable, values[decision], values[decision])


def _column(table: str, switching: bool) -> str:
    return "closed" if table == "branch" and switching else "on"


def decisions(model: Model, plan: Plan) -> Decisions:
    """The plan's commitments, switches, taps, steps and valve states, where the model has a choice.

    What a derived model's plan leaves open is no decision of that model's.
    """
    case = model.scenarios[0].system.case
    left_open = {*voltage_controls(case, plan), *pressure_controls(case, plan)}
    return {
        (table, name, column, t): round(plan[table][name][column][t])
        for table, rows in model.scenarios[0].system.columns.items()
        for name, columns in rows.items()
        for column in DISCRETE
        if (table, name, column) not in left_open
        for t, expression in enumerate(columns.get(column, ()))
        if not is_number(expression)
    }


def fix_decisions(model: Model, chosen: Decisions) -> None:
    """Fix these decisions in a model of one scenario."""
    system = model.scenarios[0].system
    for (table, name, column, t), choice in chosen.items():
        expression = system.columns[table][name][column][t]
        if expression.is_variable_type():
            limit(expression, choice, choice)
        else:
            model.block.require("held", system.key(name, t, table, column), expression == choice)


def as_operated(case: Case, plan: Plan) -> Plan:
    """A derived model's plan as set points.

    A unit that regulates a voltage is given no Mvar. Without voltages, taps and banks stay as they stand.
    """
    left_out = set(voltage_controls(case, plan))
    left_out |= {(unit.kind, unit.name, "q_mvar") for unit in case.of(Generator) if unit.vm_pu is not None}
    return {
        table: {
            name: {column: values for column, values in row.items() if (table, name, column) not in left_out}
            for name, row in rows.items()
        }
        for table, rows in plan.items()
    }
