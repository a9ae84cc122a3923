"""Prices that dwarf all others, such as the 1e9 that people write for "never shed".

Beside such a price the others vanish in a solver's tolerance. So the model can charge a ceiling in its place.
No plan then costs more than it really does, so bounds hold. A plan that pays no penalty costs the same.
"""

import math
from collections.abc import Sequence
from typing import Any

import pyomo.core as pyo
from pyomo.repn import generate_standard_repn

from acnet.model.block import total
from acnet.model.system import System

ORDINARY = 1e4  # a price below this, on a MWh, a m³ or a start, is never taken for a penalty
_CEILING = 1e3  # times the dearest ordinary use of a typical size
_NONE = 1e-7  # of a typical size: what an interior-point solver leaves of nothing


def separate_penalties(model: Any, systems: Sequence[System]) -> None:
    """Write each cost as its part up to the ceiling, plus the parameter `in_full` times the rest."""
    case = systems[0].case
    operation = case.switching.cost_per_operation if case.switching else 0.0
    if max([operation, *(d.highest_price for system in systems for d in system.case.devices)]) < ORDINARY:
        return

    def size(variable: Any) -> float:
        return float(model.typical.get(variable.parent_component(), 1.0))

    costs = [[generate_standard_repn(part, quadratic=False) for part in system.cost] for system in systems]
    linear = (part for parts in costs for part in parts if part.is_linear())
    prices = [
        (abs(c), size(v)) for part in linear for c, v in zip(part.linear_coefs, part.linear_vars, strict=True)
    ]
    worths = [price * typical for price, typical in prices] or [0.0]
    ordinary = (price * typical for price, typical in prices if price < ORDINARY)
    ceiling = _CEILING * max(ordinary, default=min(worths))
    if max(worths) <= 10 * ceiling:
        return
    model.in_full = pyo.Param(initialize=1, mutable=True)
    for system, parts in zip(systems, costs, strict=True):
        for k, part in enumerate(parts):
            kept, rest, at_ends = [], [], [part.constant]
            for price, variable in zip(part.linear_coefs, part.linear_vars, strict=True):
                end, most = variable.lb if price > 0 else variable.ub, ceiling / size(variable)
                if abs(price) <= most or end is None:
                    kept.append(price * variable)
                    continue
                system.penalized.append((variable, end, size(variable)))
                at_ends.append(price * end)
                kept.append(math.copysign(most, price) * (variable - end))
                rest.append((price - math.copysign(most, price)) * (variable - end))
            if rest and part.is_linear():
                constant = math.fsum(at_ends)  # a penalty on what is left undone cancels here
                constant *= abs(constant) > 1e-14 * abs(part.constant)
                system.cost[k] = constant + total(kept) + model.in_full * total(rest)


def settle(system: System) -> bool:
    """Clear the round-off that a penalty would blow up, and say whether the present values pay one."""
    pays = False
    for variable, end, size in system.penalized:
        if variable.value is None or abs(variable.value - end) <= _NONE * size:
            variable.set_value(end, skip_validation=True)
        else:
            pays = True
    return pays
