"""Budgeted sets: a forecast times 1 + error u[t], with |u[t]| ≤ 1 and Σ |u[t]| ≤ budget."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import get_args

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import Device, Renewable
from acnet.case.record import Array
from acnet.case.uncertainty import Quantity
from acnet.errors import InputError


@dataclass(frozen=True)
class Range:
    """The budgeted set of one uncertain quantity."""

    quantity: str
    budget: float  # at most the number of periods
    error: float
    periods: int
    may_rise: bool = True  # False where more of it can never hurt, so that only shortfalls are searched

    @property
    def certain(self) -> bool:
        return not (self.budget and self.error)

    @property
    def levels(self) -> list[float]:
        """The values that u[t] takes at the vertices. A convex function is greatest at one of those."""
        sizes = {1.0} if self.budget >= self.periods else {0.0, min(self.budget, 1.0), self.budget % 1}
        return sorted({-size + 0.0 for size in sizes} | (sizes if self.may_rise else set()))

    @property
    def vertices(self) -> int:
        whole, moved = math.floor(self.budget), math.ceil(self.budget)
        places = math.comb(self.periods, whole) * (self.periods - whole if moved > whole else 1)
        return places * (2**moved if self.may_rise else 1)

    def steepest(self, slope: Array) -> Array:
        """The u that maximizes slope · u."""
        gain = np.abs(slope) if self.may_rise else np.maximum(-slope, 0.0)
        rank = np.argsort(np.argsort(-gain, kind="stable"))
        return np.clip(self.budget - rank, 0.0, 1.0) * np.where((slope >= 0) & self.may_rise, 1.0, -1.0) + 0.0


def devices_with(case: Case, quantity: str) -> list[Device]:
    return [device for device in case.devices if quantity in device.scales]


def ranges_of(case: Case, objective: str) -> list[Range]:
    """The set of each quantity that the case calls uncertain."""
    given = case.uncertainty
    if given is None:
        raise InputError(
            "the robust method needs a budget and an error: give the case an uncertainty section, "
            "or add --set uncertainty.budget=1 --set uncertainty.error=0.1"
        )
    present = [
        q for q in get_args(Quantity) if devices_with(case, q) and (q != "price" or objective == "cost")
    ]
    named = present if given.uncertain is None else given.uncertain
    problems = [
        f"uncertainty.uncertain: prices cannot change the {objective}"
        if quantity == "price" and objective != "cost"
        else f"uncertainty.uncertain: the case has no {'market' if quantity == 'price' else quantity}"
        for quantity in named
        if quantity not in present
    ]
    problems += [
        f"uncertainty.{key}.{quantity}: it is not among the uncertain quantities ({', '.join(named)})"
        for key in ("budget_of", "error_of")
        for quantity in getattr(given, key)
        if quantity not in named
    ]
    if problems or not named:
        raise InputError(
            *problems or ["nothing is uncertain: the robust method needs a load, heat, wind, pv or price"]
        )
    return [
        Range(
            quantity,
            min(given.budget_of.get(quantity, given.budget), float(case.periods)),
            given.error_of.get(quantity, given.error),
            case.periods,
            may_rise=not all(map(_free_to_waste, devices_with(case, quantity))),
        )
        for quantity in present
        if quantity in named
    ]


def _free_to_waste(device: Device) -> bool:
    return isinstance(device, Renewable) and device.curtailable and device.curtailment_cost_per_mwh <= 0


def patterns_of(ranges: Sequence[Range]) -> Array:
    """The deviations that one period can have at a vertex: a row a pattern, a column a quantity."""
    return np.array(list(product(*(one.levels for one in ranges))))


def realized(case: Case, ranges: Sequence[Range], u: Array) -> Case:
    """The case as it turns out. `u` has a row a quantity and a column a period."""
    for one, row in zip(ranges, u, strict=True):
        case = case.scaled(one.quantity, 1 + one.error * row)
    return case
