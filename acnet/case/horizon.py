"""Some of a case's periods as a case of their own."""

from collections.abc import Sequence

import numpy as np

from acnet.case.case import Case, profiles
from acnet.case.devices import Device, Ev
from acnet.case.plan import Plan


def in_periods(case: Case, periods: Sequence[int]) -> Case:
    """Each profile keeps its values in these periods, which count from 0. How devices start is unchanged.

    A vehicle is plugged in for those of them in which it was, and is left out if there are none.
    """
    devices = (_in_periods(device, case, periods) for device in case.devices)
    times = tuple(case.times[t] for t in periods) if case.starts else ()
    changes = {"periods": len(periods), "times": times, "devices": tuple(filter(None, devices))}
    return case.model_copy(update=changes | {"uncertainty": None})


def plan_in_periods(plan: Plan, periods: Sequence[int]) -> Plan:
    chosen = np.array(periods)
    return {
        table: {
            name: {column: values[chosen] for column, values in row.items()} for name, row in rows.items()
        }
        for table, rows in plan.items()
    }


def _in_periods(device: Device, case: Case, periods: Sequence[int]) -> Device | None:
    changes: dict[str, object] = {
        key: tuple(values[t] for t in periods) for key, values in profiles(device).items()
    }
    if isinstance(device, Ev):
        if not len(plugged := np.flatnonzero(np.isin(periods, device.window(case.periods, case.period_h)))):
            return None
        hours = case.period_h * float(plugged[0]), case.period_h * float(plugged[-1] + 1)
        changes |= dict(zip(("arrival_h", "departure_h"), hours, strict=True))
    return device.model_copy(update=changes) if changes else device
