"""Where size costs nothing, a solver may build more than its plan uses. The rest is taken off here."""

from dataclasses import replace

import numpy as np

from acnet.algorithms.problem import Problem
from acnet.case.devices import Battery, Generator, Renewable
from acnet.case.plan import Plan
from acnet.case.record import Array
from acnet.case.sites import site_groups
from acnet.objectives import COST

_HALVINGS = 20
_ROOM = 1 + 1e-4  # so that the size does not rest on the check's tolerance


def trim_sizes(problem: Problem) -> None:
    """Give each site the least size that its set points allow in every case, found by bisection."""
    run, best, cases, value = problem.run, problem.incumbent, problem.cases, problem.goal.value
    if not (value and best.verdicts and all(verdict.solved for verdict in best.verdicts)):
        return
    states = [verdict.state for verdict in best.verdicts]
    sites = [
        (rules, device)
        for rules, devices in site_groups(cases[0])
        for device in devices
        if isinstance(device, Generator | Renewable | Battery)
        and states[0][device.kind][device.name]["size_mw"][0] > 0
        if not (run.objective is COST and rules.cost_per_mw)
    ]
    if not sites:
        return

    def with_sizes(plans: list[Plan], sizes: Array) -> list[Plan]:
        plans = [{table: dict(rows) for table, rows in plan.items()} for plan in plans]
        for plan in plans:
            for (_, device), size in zip(sites, sizes, strict=True):
                row = {c: values for c, values in plan[device.kind][device.name].items() if c != "e_mwh"}
                plan[device.kind][device.name] = row | {"size_mw": np.full(run.case.periods, size)}
        return plans

    built = high = np.array([states[0][device.kind][device.name]["size_mw"][0] for _, device in sites])
    low = np.zeros(len(sites))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        verdicts = run.check(cases, with_sizes(states, middle), balance=False)
        broken = {v.element for verdict in verdicts for v in verdict.violations if v.kind != "size"}
        small = np.array([device.label in broken for _, device in sites])
        low, high = np.where(small, middle, low), np.where(small, high, middle)
    least, steps = np.array([(rules.min_size_mw, rules.step_mw or np.nan) for rules, _ in sites]).T
    needed = np.where(low > 0, np.maximum(high, least), 0.0)
    sizes = np.where(
        np.isnan(steps), np.maximum(_ROOM * high, least) * (low > 0), steps * np.ceil(needed / steps - 1e-4)
    )
    sizes = np.minimum(sizes, built)
    verdicts, before = run.check(cases, with_sizes(states, sizes), balance=False), value(best.verdicts)
    # A derived model's plan may break limits, but no more than it did.
    holds = all(
        len(new.violations) <= len(old.violations) for new, old in zip(verdicts, best.verdicts, strict=True)
    )
    if holds and value(verdicts) <= before + 1e-9 * abs(before):
        objective = value(verdicts) if run.options.model == "exact" else best.objective
        plans = with_sizes(best.plans, sizes)
        problem.incumbent = replace(best, objective=objective, plans=plans, verdicts=verdicts, bound=None)
        problem.incumbent.raise_bound(best.bound)
