"""Prices in an unbalanced grid, from the multipliers of the exact model's rows in one period."""

from collections.abc import Iterator, Mapping

import numpy as np

from acnet.case.record import Id
from acnet.model.block import Key
from acnet.model.relations import UnbalancedFlow

Duals = Mapping[tuple[str, Key], float]  # by a constraint's name and key


def node_prices(flow: UnbalancedFlow, duals: Duals) -> dict[tuple[Id, int], complex]:
    """By bus and phase, what one more MW costs across its limited voltage, and one more Mvar times j.

    The load takes a current from one node to another, whose balances have the multipliers.
    """
    if ("grid_loss", flow.key) not in duals:  # another formulation has written the grid
        return {}
    wiring, keys = flow.network.wiring, flow.phasors.keys[: len(flow.network.wiring.nodes)]
    parts = [[duals.get((f"current_balance_{part}", key), 0.0) for key in keys] for part in ("re", "im")]
    worth, v = np.append(np.dot([1, 1j], parts), 0.0), np.append(flow.phasors.x()[: len(keys)], 0.0)
    prices = {}
    for bus, pair in flow.voltages:
        one, other = (wiring.column(bus, node) for node in pair)
        if bus not in flow.energized or flow.energized[bus].value > 0.5:
            price = np.conj(worth[other] - worth[one]) / np.conj(v[one] - v[other])
            prices[bus, pair[0]] = complex(price - duals["grid_loss", flow.key]) / wiring.base_mva
    return prices


def shadow_prices(flow: UnbalancedFlow, duals: Duals) -> Iterator[tuple[str, float, str, str]]:
    """For the limits on current and unbalance: the element, its gain by unit, the limit and the unit."""
    wiring, limits = flow.network.wiring, flow.phasors.equations.standing_limits
    branches, when = {branch.id: branch for branch in wiring.grid.branches}, flow.key[1:]
    for k, (limit, most) in enumerate(zip(limits.names, limits.high.tolist(), strict=True)):
        name, row = limit.element, f"{limit.kind}_limit"
        if limit.kind == "unbalance" and (dual := duals.get((row, (name, *when)))):
            positive = abs((limits.against[[k]] @ flow.phasors.x())[0])
            yield f"bus {name}", 2 * dual * positive**2 / (100 * most), "max_unbalance_percent", "percent"
        elif limit.kind == "current" and (dual := duals.get((row, (name, *when, k)))):
            yield f"branch {name}", 2 * dual * most / (3 * wiring.base_mva), "max_current", "MVA"
        elif limit.kind == "neutral_current" and (dual := duals.get((row, (name, *when, k)))):
            conductors = branches[name].conductors
            assert conductors and conductors.max_neutral_a
            yield f"branch {name}", 2 * dual * most**2 / conductors.max_neutral_a, "max_neutral_a", "A"
