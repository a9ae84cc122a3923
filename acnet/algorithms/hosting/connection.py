"""What is to be connected, how much of it can be, and the independent check of that."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from acnet.algorithms.run import Run
from acnet.case.case import Case
from acnet.case.devices import Load
from acnet.case.plan import Plan
from acnet.case.record import Array, Id, as_profile, series

NO_LIMIT, NOT_WORKED_OUT = "none", "not worked out"
_ENDLESS = 1e4  # as a multiple of the demand


@dataclass(frozen=True)
class Connection:
    """Below unity power factor it absorbs reactive power, whichever way its active power flows."""

    is_load: bool
    profile: Array  # its output in each period, as a share of its size. Below 0, its power is reversed
    power_factor: float

    @property
    def q_per_p(self) -> float:
        return math.tan(math.acos(self.power_factor))

    def injection(self, output: Array | float) -> Array:
        """The MVA that it delivers at these outputs in MW."""
        return (-1 if self.is_load else 1) * output - 1j * self.q_per_p * np.abs(output)


@dataclass
class Capacity:
    """In MW. One that is None has no limit, or was not worked out."""

    bus: Id
    mw: float | None
    bound_mw: float | None
    limit: str
    period: int | None = None
    open_branches: list[Id] | None = None
    proven: bool = True  # whether every smaller size is shown to hold in every period


def endless_mw(case: Case) -> float:
    """A size beyond which a connection counts as having no limit."""
    drawn = sum((series(load.p_mw, case.periods) for load in case.of(Load)), np.zeros(case.periods))
    return _ENDLESS * max(float(np.abs(drawn).max()), 1.0)


def rounding(run: Run) -> float:
    """The share by which a capacity stays below the size at which its limit is met, and a bound above."""
    return min(max(run.gap / 10, 3e-8), 1e-5)


def with_injections(case: Case, injections: Mapping[Id, Array]) -> Case:
    """With these MVA delivered at these buses, by period."""
    probes = (
        Load.model_construct(name=f"\0{k}", bus=bus, p_mw=as_profile(-s.real), q_mvar=as_profile(-s.imag))
        for k, (bus, s) in enumerate(injections.items())
    )
    return case.model_copy(update={"devices": (*case.devices, *probes)})


def starting_from(case: Case, v: Array) -> Plan:
    """A plan from whose voltages the check starts its power flow. Near the nose it may need them."""
    assert case.grid
    rows = zip(case.grid.buses, np.abs(v), np.degrees(np.angle(v)), strict=True)
    return {"bus": {bus.id: {"vm_pu": vm, "va_degree": va} for bus, vm, va in rows}}
