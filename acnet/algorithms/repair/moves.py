"""What a repair has changed, and what forced each change.

Two things tell: the limits that the plan breaks as it is, and those with a shadow price in MWh moved.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from acnet.algorithms.repair import distances
from acnet.algorithms.repair.search import Repair
from acnet.algorithms.repair.stated import SetPoint, Stated
from acnet.case.case import Case
from acnet.case.devices import KINDS
from acnet.case.plan import APART, OF_NETWORKS, ShadowPrice, Violation, share_beyond
from acnet.case.record import Id
from acnet.model.system import Sizes
from acnet.verify.findings import BALANCE

_MOST_NAMED = 3
_TRACE = 1e-5  # of the energy moved
_WORTH_NAMING = 0.2  # of what easing the limit that matters most would save
_LOSSES_ALONE = 0.35  # the most by which marginal losses set the nodal prices of a period apart
# These follow from what a plan leaves open, or from the networks, and not from a device's own set points.
_NOT_OWN = ("reactive_power", "claimed_level", "held_voltage")
_LIMITED = {
    "voltage": "vm_pu",
    "apparent_power": "s_mva",
    "current": "current",
    "pressure": "pressure_bar",
    "reactive_power": "q_mvar",
    "power": "p_mw",
    "heat": "heat_mw",
    "level": "level",
    "temperature": "temperature_c",
    "gas_supply": "flow_m3_per_h",
}
_IN_WORDS = {
    "trade": "the trading limit",
    "integer": "the whole steps",
    "simultaneous": "one mode at a time",
    "store_flow": "the limits on the flow",
    "shedding": "the most that is shed",
}
_LASTING = (
    "level",
    "final_level",
    "ramp",
    "energy",
    "min_up_time",
    "min_down_time",
    "required_energy",
    "shifted_energy",
)


@dataclass(frozen=True)
class Move:
    """`moved_mwh` is None for a decision, and for a set point that is no energy."""

    kind: str
    name: Id
    quantity: str
    period: int
    planned: float
    repaired: float
    moved_mwh: float | None

    @property
    def element(self) -> str:
        return f"{self.kind.replace('_', ' ') if self.kind not in KINDS else self.kind} {self.name}"


def moves(stated: Stated, repair: Repair) -> list[Move]:
    """Each change, by period."""
    state, found = repair.answer.verdicts[0].state, list[Move]()
    for (table, name, column, t), taken in stated.changed(state).items():
        found.append(Move(table, name, column, t + 1, stated.decisions[table, name, column, t], taken, None))

    def beyond(points: list[SetPoint], round_off: float, is_energy: bool) -> Iterator[Move]:
        for one in points:
            distance, reached = one.distance(state), one.reached(state)
            for t in np.flatnonzero(distance > round_off).tolist():
                mwh = float(distance[t]) if is_energy else None
                value = round(float(reached[t]), 9) + 0.0
                yield Move(one.table, one.name, one.quantity, t + 1, one.planned[t], value, mwh)

    if moved := repair.answer.objective:
        # A solver leaves traces on set points that it does not move, and larger ones beside large moves.
        least = BALANCE * stated.period_mwh
        found += beyond(stated.energies, float(np.clip(_TRACE * moved, least, 100 * least)), True)
    found += beyond(stated.settings, distances.round_off_share(stated), False)
    return sorted(found, key=lambda move: move.period)


def with_causes(
    case: Case, found: list[Move], broken: list[Violation], repair: Repair
) -> list[dict[str, Any]]:
    """`broken` are the limits that the plan itself is to blame for."""
    causes = _Causes(case, broken, repair, found)
    return [vars(move) | {"forced_by": causes.of(move)} for move in found]


def binding_limits(repair: Repair) -> list[dict[str, Any]]:
    """Each limit at which the nearest plan rests, with the MWh that easing it by one unit would save."""
    return [
        {"element": row.element, "limit": row.limit, "period": row.period}
        | {"saved_mwh": row.shadow_price, "per": _unit(row)}
        for row in (repair.limits.limits if repair.limits else ())
    ]


def _unit(row: ShadowPrice) -> str:
    return row.unit.partition(" per ")[2]


def _named(violation: Violation) -> str:
    """As a shadow price names the same limit."""
    limit, value = violation.limit, violation.value
    if violation.kind in _LIMITED and limit is not None and value is not None:
        return f"{'min' if value < limit else 'max'}_{_LIMITED[violation.kind]} of {violation.element}"
    return f"{_IN_WORDS.get(violation.kind, violation.kind.replace('_', ' '))} of {violation.element}"


class _Causes:
    def __init__(self, case: Case, broken: list[Violation], repair: Repair, found: list[Move]) -> None:
        self.case, self.prices = case, repair.limits
        self.periods_of: dict[str, set[int]] = defaultdict(set)
        for move in found:
            self.periods_of[move.element].add(move.period)
        self.held = {s.bus for s in (case.grid.sources if case.grid else ()) if s.holds_voltage}
        places = {"power": "bus", "heat": "heat_node", "gas": "gas_node"}
        self.carriers = {
            device.label: {carrier for carrier, key in places.items() if vars(device).get(key) is not None}
            for device in case.devices
        }
        sizes = Sizes.of(case)
        # A usual easing of a limit in each unit, by which limits in different units are ranked.
        self.easing = {"pu": 0.01, "degree": 1.0, "bar": 0.01 * sizes.pressure_bar, "": 0.01, "K": 1.0}
        self.easing |= {"MVA": 0.1 * sizes.power_mw, "m³/h": 0.01 * sizes.gas_m3_per_h}
        self.own: dict[str, list[Violation]] = defaultdict(list)
        self.in_networks: dict[int | None, list[Violation]] = defaultdict(list)
        for violation in broken:
            if violation.element.startswith(OF_NETWORKS):
                self.in_networks[violation.period].append(violation)
            else:
                self.own[violation.element].append(violation)
        self.priced: dict[int, list[ShadowPrice]] = defaultdict(list)
        for row in self.prices.limits if self.prices else ():
            self.priced[row.period].append(row)

    def of(self, move: Move) -> str:
        """A device's own limits come first, then the networks', and then another device's in its place."""
        t, at_any_time = move.period, self._own(move.element, None, move)
        if move.kind == "bus" and move.name in self.held:
            return "the voltage that the case holds there"
        if move.quantity in ("e_mwh", "volume_m3"):
            return at_any_time or f"the energy balance of {move.element}"
        if move.moved_mwh is None:
            nearby = self._own(move.element, t, move) or self._broken(t, most=1)
            return nearby or at_any_time or self._binding(t) or "the repair's other changes"
        # Only a device on the same network can have another stand in for it.
        peers = [name for name in self.own if _carrier(move) in self.carriers.get(name, ())]
        others = (self._own(name, t, move) for name in peers)
        other_periods = (self._in_networks(when) for when in sorted(self.periods_of[move.element]))
        earlier_or_later = (self._own(name, None, move) for name in peers if t in self.periods_of[name])
        shifts = move.kind == "gas_store" or move.quantity in (
            "charge_mw",
            "discharge_mw",
            "up_mw",
            "down_mw",
        )
        return (
            self._own(move.element, t, move)
            or self._in_networks(t)
            or at_any_time
            or next(filter(None, (*others, *earlier_or_later)), "")
            or (next(filter(None, other_periods), "") if shifts else "")
            or APART.join(filter(None, (self._broken(t, most=1), f"the balance of {_carrier(move)}")))
        )

    def _own(self, element: str, period: int | None, move: Move) -> str:
        """The limits of a device that the plan breaks: in a period, or else those that tie periods."""
        own = self.own.get(element, [])
        own = [v for v in own if (v.kind in _LASTING if period is None else v.period == period)]
        names = (_named(v) for v in own if v.kind not in _NOT_OWN or move.moved_mwh is None)
        return APART.join(list(dict.fromkeys(names))[:_MOST_NAMED])

    def _in_networks(self, period: int) -> str:
        if not self.prices:
            return self._broken(period)
        return "" if self._losses_explain(period) else self._binding(period)

    def _broken(self, period: int, most: int = _MOST_NAMED) -> str:
        """The networks' limits that the plan breaks the most."""
        found = sorted((*self.in_networks[period], *self.in_networks[None]), key=share_beyond, reverse=True)
        return APART.join(list(dict.fromkeys(map(_named, found)))[:most])

    def _binding(self, period: int) -> str:
        """The limits of the networks, and of reactive power, whose easing would save the most."""
        worth = {
            f"{row.limit} of {row.element}": row.shadow_price
            * self.easing.get(_unit(row), self.easing["MVA"])
            for row in self.priced[period]
            if row.element.startswith(OF_NETWORKS) or _unit(row) in ("Mvar", "MVA")
        }
        ranked = sorted(worth, key=worth.__getitem__, reverse=True)[:_MOST_NAMED]
        return APART.join(name for name in ranked if worth[name] >= _WORTH_NAMING * worth[ranked[0]])

    def _losses_explain(self, period: int) -> bool:
        """Whether more demand would move about as much at every node. Then no limit stands between them."""
        assert self.prices
        for table, column in (("bus", "price_per_mwh"), ("gas_node", "price_per_m3")):
            prices = np.array([row[column][period - 1] for row in self.prices.nodal.get(table, {}).values()])
            per_mwh = self.case.gas.energy_mwh_per_m3 if self.case.gas and table == "gas_node" else 1.0
            if np.isfinite(prices).any() and np.nanmax(prices) - np.nanmin(prices) > _LOSSES_ALONE * per_mwh:
                return False
        return True


def _carrier(move: Move) -> str:
    if move.quantity.endswith("_m3_per_h"):
        return "gas"
    is_heat = move.quantity == "heat_mw" or (move.kind.startswith("heat_") and move.kind != "heat_pump")
    return "heat" if is_heat else "power"
