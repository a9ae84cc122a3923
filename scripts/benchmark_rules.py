"""Time the studies that add a rule to their case: a ranking, a regret, a front, and a user's own rows.

python scripts/benchmark_rules.py [NAME ...]

All devices, prices and emission factors here are stand-ins.
"""

import json
import sys

import numpy as np
from measuring import header, measure, row

import acnet


def two_generators():
    feeder, reactive = acnet.read_case("feeder33"), {"min_q_mvar": -0.3, "max_q_mvar": 0.3}
    units = [acnet.Generator(name=f"G{bus}", bus=bus, max_p_mw=1.0, **reactive) for bus in (17, 32)]
    return feeder.replace(devices=[*feeder.devices, *units], switching=acnet.Switching())


def plain():
    """`feeder33` with two generators, reconfigured"""
    return acnet.reconfigure(two_generators())


def ranking():
    """The same with `--best 2`"""
    return acnet.reconfigure(two_generators(), best=2)


def validation():
    """The same as the exact side of `validate --models lindistflow`"""
    return acnet.validate(two_generators(), models=["lindistflow"]).exact


def cap():
    """The same from `build_model`, with a cap on the generators' sum"""
    import pyomo.environ as pyo

    model = acnet.build_model(two_generators())
    model.cap = pyo.Constraint(expr=sum(model.generator_p_mw[name, 1] for name in ("G17", "G32")) <= 1)
    return acnet.solve(model)


def peak_charge():
    """A week of hours on SimBench's `1-LV-semiurb4--0-sw` with a battery, and a peak charge in the model"""
    import pyomo.environ as pyo

    week, hours = acnet.read_case("simbench:1-LV-semiurb4--0-sw@2016-01-11+168x1h"), range(1, 169)
    prices = (80 + 40 * np.sin(2 * np.pi * np.arange(168) / 24 - 2)).tolist()
    market = acnet.Market(name="grid", bus=week.grid.sources[0].bus, buy_price_per_mwh=prices)
    size = {"max_e_mwh": 0.1, "initial_e_mwh": 0.05, "max_charge_mw": 0.03, "max_discharge_mw": 0.03}
    battery = acnet.Battery(name="battery", bus=week.of(acnet.Load)[-1].bus, charge_efficiency=0.9, **size)
    devices = [device for device in week.devices if device.kind != "external_grid"]
    model = acnet.build_model(week.replace(devices=[*devices, market, battery]))
    model.peak = pyo.Var(bounds=(0, None))
    model.is_peak = pyo.Constraint(hours, rule=lambda m, t: m.peak >= m.market_p_mw["grid", t])
    model.objective.expr += 2000 * model.peak
    return acnet.solve(model)


def front():
    """Six points of the front of `day33` with an hourly emission: the one with the widest gap"""
    hours = np.arange(24)
    emission = (350 + 150 * np.cos(2 * np.pi * hours / 24) + 60 * np.sin(1.1 * hours)).tolist()
    points = acnet.pareto("day33", 6, time_limit=120, set={"market.emission_kg_per_mwh": emission}).points
    assert len(points) == 6
    return max(points, key=lambda point: np.inf if point.gap is None else point.gap)


def main():
    studies = {one.__name__: one for one in (plain, ranking, validation, cap, peak_charge, front)}
    if sys.argv[1:2] == ["--child"]:
        result = studies[sys.argv[2]]().to_dict()
        print(json.dumps({key: result[key] for key in ("status", "objective", "gap", "seconds")}))
        return
    header("Study", "Its solve, s", "Seconds", "Peak MB", "Status", "Objective", "Gap")
    for name in sys.argv[1:] or studies:
        run = measure(sys.executable, __file__, "--child", name)
        row(studies[name].__doc__, f"{run.result.get('seconds', np.nan):.1f}", *run.cells())


if __name__ == "__main__":
    main()
