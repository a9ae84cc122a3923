"""Cases that have no best plan, as devices with no limits can trade ever more at a gain."""

from collections import Counter
from dataclasses import replace

import numpy as np

from acnet.algorithms.problem import Problem
from acnet.case.case import Case
from acnet.case.devices import Device
from acnet.case.plan import Violation
from acnet.errors import listing

_UNITS = ("_mw", "_mvar", "_m3_per_h")


def endless_gain(problem: Problem) -> list[Violation]:
    """The devices along a direction in which any plan can go on for ever, with a falling objective."""
    run = problem.run
    if not (problem.own_model or _may_be_unbounded(run.case)):
        return []
    from acnet.solvers import gateway
    from acnet.solvers.affine import stack
    from acnet.solvers.catalogue import HIGHS
    from acnet.solvers.job import Job
    from acnet.solvers.program import Program

    with run.until_stopped():
        problem.in_full = True
        compiled = problem.derived("exact").compiled
        program, cones, terms = compiled.program, compiled.program.cones, compiled.program.terms
        moves = ~program.integer
        moves[stack(cones.p, cones.q, cones.b, cones.c, terms.left, terms.right).matrix.indices] = False
        lower, upper = -1.0 * (moves & np.isinf(program.lower)), 1.0 * (moves & np.isinf(program.upper))
        cost = program.cost * (lower < upper)
        if not np.any(np.minimum(cost * lower, cost * upper) < 0):
            return []
        limits = (np.where(np.isinf(limit), limit, 0.0) for limit in (program.row_lower, program.row_upper))
        rows = replace(program.rows, offset=0 * program.rows.offset)
        directions = Program.over(lower, upper, cost / np.abs(cost).max()).with_rows(rows, *limits)
        ray = gateway.solve(HIGHS, Job(directions, 0 * cost, run.left() / 4)).x
        if ray is not None and directions.value(ray) < -1e-7 and directions.violation(ray) < 1e-9:
            moved = [compiled.variables[k] for k in np.flatnonzero(np.abs(ray) > 1e-6)]
            return [_named(run.case, [variable for variable in moved if variable.is_variable_type()])]
    return []


def _named(case: Case, variables: list) -> Violation:
    keys = {(v.parent_component().local_name, *np.ravel(v.index())[:1]) for v in variables}
    devices = [
        device.label
        for device in case.devices
        if any(name.startswith(f"{device.kind}_") and device.name in rest for name, *rest in keys)
    ]
    names = listing(devices or sorted({variable.name for variable in variables}))
    text = f"The case is unbounded: with {names}, any plan gets better without end. Give one of them a limit."
    return Violation("unbounded", names, text)


def _may_be_unbounded(case: Case) -> bool:
    """Whether two devices with no limit can trade with no impedance or pipe between them."""
    unlimited = [device for device in case.devices if _lacks_a_limit(device)]
    places = Counter(place for device in unlimited for place in _places(device))
    coupled = case.grid is not None and any(not (b.r_pu or b.x_pu) for b in case.grid.branches)
    if coupled:
        places["buses"] = sum(bool(device.buses) for device in unlimited)
    return max(places.values(), default=0) > 1 and any(device.priced or device.emits for device in unlimited)


def _lacks_a_limit(device: Device) -> bool:
    fields = vars(device).items()
    return any(v is None and key.startswith(("min_", "max_")) and key.endswith(_UNITS) for key, v in fields)


def _places(device: Device) -> list[object]:
    own = vars(device)
    gas = ["gas"] * (own.get("gas_node") is not None)
    return [
        *(("bus", bus) for bus in device.buses),
        *[("heat", own.get("heat_node"))] * (own.get("heat_node") is not None),
        *gas,
    ]
