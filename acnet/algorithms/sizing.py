"""Where size costs nothing, a solver may build more than its plan uses. The rest is taken off here."""

from dataclasses import replace

import numpy as np

from acnet.algorithms.problem import Problem
from acnet.case.devices import Battery, Generator, Renewable
from acnet.case.plan import Plan
from acnet.case.sites import site_groups
from acnet.objectives import COST
from acnet.verify import check

_HALVINGS = 20
_ROOM = 1 + 1e-4  # so that the size does not rest on the check's tolerance


def trim_sizes(problem: Problem) -> None:
    """Give each site the least size that its set points allow, found for all at once by bisection."""
    run, best, case = problem.run, problem.incumbent, problem.cases[0]
    if not best.verdicts or best.objective is None or run.options.model != "exact":
        return
    state = best.verdicts[0].state
    sites = [
        (rules, device)
        for rules, devices in site_groups(case)
        for device in devices
        if isinstance(device, Generator | Renewable | Battery)
        and state[device.kind][device.name]["size_mw"][0] > 0
        if not (run.objective is COST and rules.cost_per_mw)
    ]
    if not sites:
        return

    def with_sizes(sizes: np.ndarray) -> Plan:
        plan = {table: dict(rows) for table, rows in state.items()}
        for (_, device), size in zip(sites, sizes, strict=True):
            row = plan[device.kind][device.name]
            plan[device.kind][device.name] = {c: row[c] for c in row if c != "e_mwh"} | {
                "size_mw": np.full(case.periods, size)
            }
        return plan

    built = high = np.array([state[device.kind][device.name]["size_mw"][0] for _, device in sites])
    low = np.zeros(len(sites))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        broken = {v.element for v in check(case, with_sizes(middle)).violations if v.kind != "size"}
        small = np.array([device.label in broken for _, device in sites])
        low, high = np.where(small, middle, low), np.where(small, high, middle)
    least, steps = np.array([(rules.min_size_mw, rules.step_mw or np.nan) for rules, _ in sites]).T
    needed = np.where(low > 0, np.maximum(high, least), 0.0)
    sizes = np.where(
        np.isnan(steps), np.maximum(_ROOM * high, least) * (low > 0), steps * np.ceil(needed / steps - 1e-4)
    )
    found = problem.checked([with_sizes(np.minimum(sizes, built))])
    if not isinstance(found, str) and (found.objective or 0.0) <= best.objective + 1e-9 * abs(best.objective):
        problem.incumbent = replace(
            best, objective=found.objective, plans=found.plans, verdicts=found.verdicts, bound=None
        )
        problem.incumbent.raise_bound(best.bound)
