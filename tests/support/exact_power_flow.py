"""The exact model as a power flow, so that its physics can be compared with other tools'."""

import numpy as np

from acnet.algorithms.general.steps import Steps
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import OutOfTime, Run
from acnet.case.case import Case, Loaded
from acnet.case.devices import DcLine, Device, ExternalGrid, Generator, Load, Shunt
from acnet.case.plan import Plan
from acnet.case.record import as_profile
from acnet.options import Options
from acnet.verify import check

_RATINGS = ("max_i_from_pu", "max_i_to_pu", "max_s_mva", "min_angle_degree", "max_angle_degree")
_CONVERTERS = ("min_q_from_mvar", "max_q_from_mvar", "min_q_to_mvar", "max_q_to_mvar")


def as_power_flow(case: Case) -> Case:
    """The grid with every set point as it stands and no limit, so that nothing is left to decide."""
    grid, stands = case.grid, check(case, {}, balance=True).state
    assert grid
    roots = {source.bus for source in grid.sources}
    devices: list[Device] = [ExternalGrid(name=f"slack {bus}", bus=bus) for bus in roots]
    devices += [_held(device, stands) for device in case.devices if not set(device.buses) <= roots]
    free = grid.replace(
        buses=tuple(bus.replace(min_vm_pu=0.3, max_vm_pu=2.0) for bus in grid.buses),
        branches=tuple(branch.replace(taps=(), **dict.fromkeys(_RATINGS)) for branch in grid.branches),
        sources=tuple(source.replace(holds_voltage=True, holds_angle=True) for source in grid.sources),
    )
    return case.replace(grid=free, gas=None, devices=tuple(devices), switching=None)


def _held(device: Device, stands: Plan) -> Device:
    if isinstance(device, Load):
        return device.replace(shed_price_per_mwh=None)
    if isinstance(device, Shunt):
        return device.replace(controllable=False)
    if isinstance(device, DcLine):
        limits = {"min_p_mw": device.p_mw, "max_p_mw": device.p_mw, **dict.fromkeys(_CONVERTERS)}
        return device.replace(**limits, holds_voltage=True)
    row = stands[device.kind][device.name]
    p = as_profile(row["p_mw"])
    vm_pu = device.vm_pu if isinstance(device, Generator) else None
    q = None if vm_pu else as_profile(row.get("q_mvar", 0.0))
    limits = {"p_mw": p, "min_p_mw": p, "max_p_mw": p, "q_mvar": q or 0.0, "min_q_mvar": q, "max_q_mvar": q}
    place = {"name": device.name, "bus": device.buses[0], "vm_pu": vm_pu, "holds_voltage": bool(vm_pu)}
    return Generator.model_validate({**place, **limits})


def exact_power_flow(case: Case, seconds: float = 60.0) -> Plan | None:
    """The model's own voltages and flows, or None if it has no solution.

    A power flow has several solutions, so Ipopt starts near the check's: at its values rounded to two digits.
    """
    fixed = as_power_flow(case)
    options = Options(objective="loss", bound=False, time_limit=seconds)
    problem = Problem.of(Run("solve", fixed, options, Loaded(fixed)))
    try:
        compiled = problem.target.compiled
    except OutOfTime:
        return None
    problem.model.start_at([check(fixed, {}, balance=True).state])
    Steps(problem).fix_and_solve(np.array([float(f"{value:.1e}") for value in compiled.point()]))
    return problem.incumbent.plans[0] if problem.incumbent.plans else None
