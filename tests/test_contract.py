"""What a release promises: its names, options and fields.

A new name is added to data/contract.json on purpose, and none is ever taken out.
"""

import inspect
import json
from pathlib import Path

import typer.main

import acnet
from acnet.cli.app import app
from acnet.studies.options import Keywords

DATA = Path(__file__).parent / "data"


def offered():
    commands = typer.main.get_command(app).commands
    exported = {name: getattr(acnet, name) for name in sorted(acnet.__all__)}
    result, validation, front = studies()
    plan = {"coal": 90, "gas": 0}
    repair, judged = acnet.repair(town(), plan).to_dict(), acnet.validate(town(), plan=plan).to_dict()
    fields = {
        "result": result,
        "stage": result["stages"][0],
        "violation": acnet.check("feeder33", open=[32]).to_dict()["violations"][0],
        "action": acnet.check("feeder33", open=[6, 8, 13, 31, 36]).to_dict()["actions"][0],
        "validate": validation,
        "validate model": validation["models"][0].keys() - result.keys(),
        "pareto": front,
        "repair": repair.keys() - result.keys(),
        "repair move": repair["moves"][0],
        "validate plan": judged["models"][0].keys() - validation["models"][0].keys(),
        "pareto point": front["points"][0].keys() - result.keys(),
    }
    for method in ("stochastic", "robust"):
        keys = {
            "uncertainty.scenarios": 2,
            "uncertainty.test_scenarios": 1,
            "uncertainty.budget": 1,
            "uncertainty.error": 0.1,
        }
        fields[method] = (
            acnet.solve(town(), method=method, set=keys, scheduler="serial").to_dict().keys() - result.keys()
        )
    return {
        "python": {name: members(value) for name, value in exported.items()}
        | {"options": sorted(Keywords.__annotations__)},
        "commands": {
            name: sorted(o for p in c.params for o in p.opts) for name, c in sorted(commands.items())
        },
        "json": {name: sorted(keys) for name, keys in fields.items()},
    }


def members(value):
    if inspect.isfunction(value):
        return list(inspect.signature(value).parameters)
    if issubclass(value, Exception):
        return sorted(vars(value()))
    names = getattr(value, "model_fields", None) or {*dir(value), *value.__dataclass_fields__}
    return sorted(name for name in names if not name.startswith("_"))


def town():
    units = [
        acnet.Generator(
            name=name, bus=1, max_p_mw=100, cost=acnet.Cost(per_mwh=price), emission_kg_per_mwh=kg
        )
        for name, price, kg in (("coal", 20, 1000), ("gas", 50, 400))
    ]
    grid = acnet.Grid(buses=[acnet.Bus(id=1)], sources=[acnet.Source(bus=1)])
    return acnet.Case(grid=grid, devices=[*units, acnet.Load(name="town", bus=1, p_mw=100)])


def studies():
    outcomes = (
        acnet.solve(town()),
        acnet.validate(town(), models="dc"),
        acnet.pareto(town(), points=2, scheduler="serial"),
    )
    return [outcome.to_dict() for outcome in outcomes]


def test_names_options_and_fields_are_the_promised_ones():
    assert offered() == json.loads((DATA / "contract.json").read_text())
