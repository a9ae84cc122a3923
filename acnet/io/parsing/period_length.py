"""The length of a case's periods, from what the case gives and what its tables tell."""

import math
from collections.abc import Collection, Mapping

from acnet.errors import InputError
from acnet.io.parsing.spacing import Axis


def period_length(
    axes: Mapping[str, Axis], given: float | None, fixed: str | None, counts: Collection[int]
) -> tuple[float, list[str]]:
    """The length of the case's periods, and notes on the tables that do not tell theirs."""
    steps = {name: axis.period_h for name, axis in axes.items() if axis.period_h}
    doubts = [axis.doubt for axis in axes.values() if axis.doubt]
    if not (given or steps):
        likely = {axis.likely_h for axis in axes.values() if axis.doubt}
        if len(likely) == 1 and (hours := likely.pop()):
            advice = f"Its rows are taken as periods of {duration(hours)}. If they are not, give period_h."
            return hours, [f"{doubt}. {advice}" for doubt in doubts]
        if doubts:
            raise InputError(
                *(f"{doubt}; give period_h, or times such as 2024-03-31 14:00" for doubt in doubts)
            )
        # So many rows are more often a day or a year in shorter periods.
        odd = {name: n for name, axis in axes.items() if (n := len(axis.periods)) in (96, 288, 17520, 35040)}
        advice = "and no times, so each is taken as an hour. If they are shorter, give period_h."
        return 1.0, [f"{name} has {count:,} rows {advice}" for name, count in odd.items()]
    hours = given or (steps[fixed] if fixed else min(steps.values()))
    same = [step for step in steps.values() if math.isclose(step, hours, rel_tol=1e-3)]
    # A step that all tables contradict is a mistake, unless a list has a value for each such period.
    counts = {*counts, *(len(axis.periods) for axis in axes.values() if not axis.period_h)}
    meant = len({*steps.values()}) > 1 or any(
        math.isclose(len(axes[name].periods) * step, count * hours, rel_tol=1e-3)
        for name, step in steps.items()
        for count in counts
    )
    wrong = [name for name in steps if steps[name] not in same and (name == fixed or not (same or meant))]
    if wrong:
        told = f"but the case's periods last {hours:g} h"
        raise InputError(*(f"{name}: its times are {steps[name]:g} h apart, {told}" for name in wrong))
    notes = [f"{doubt}. Its rows are taken as periods of {duration(hours)}." for doubt in doubts if not given]
    return (same[0] if same else hours), notes


def duration(hours: float) -> str:
    return f"{hours:g} h" if hours >= 1 else f"{60 * hours:g} min"
