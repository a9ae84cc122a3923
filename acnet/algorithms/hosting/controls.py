"""What may follow the new connection's output: taps, banks and reactive power."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from acnet.algorithms.hosting.connection import Connection, Site
from acnet.algorithms.hosting.places import places_of
from acnet.case.case import Case
from acnet.case.devices import Generator, Shunt
from acnet.case.plan import Plan
from acnet.case.record import Array, Id, series
from acnet.case.taps import gangs

Setting = tuple[int, ...]  # for each tap changer and bank, a place in its list of positions


@dataclass(frozen=True)
class Stepped:
    """A tap changer or a bank, as a plan names it."""

    table: str
    name: Id
    column: str
    positions: list[float]  # NaN is a branch's own circuit, if that has no position
    stands: float
    followers: tuple[Id, ...] = ()  # the transformers that are ganged with it

    def nearest(self, position: float) -> int:
        return 0 if math.isnan(position) else int(np.nanargmin(np.abs(np.subtract(self.positions, position))))


class Controls:
    """Of a frozen case. Reactive powers are in Mvar: first the new plants', then the existing units'."""

    def __init__(self, case: Case, sites: list[Site], connection: Connection, inverters: bool) -> None:
        assert case.grid
        self.case, self.sites, self.connection = case, sites, connection
        self.stepped = list(_stepped(case))
        self.standing: Setting = tuple(one.nearest(one.stands) for one in self.stepped)
        self.settings = math.prod(len(one.positions) for one in self.stepped)
        self.plants = len(sites) if inverters and not connection.is_load and connection.q_per_p else 0
        ranges = [(unit, _reactive_range(unit, case.periods)) for unit in case.of(Generator) if inverters]
        ranges = [(unit, rows) for unit, rows in ranges if unit.vm_pu is None and (rows[1] < rows[2]).any()]
        self.units = [unit for unit, _ in ranges]
        by_unit = np.reshape([rows for _, rows in ranges], (-1, 3, case.periods))
        # As they stand, the least and the most, by unit and period.
        self.q, self.low, self.high = by_unit.transpose(1, 0, 2)
        self.places = places_of(case, sites)
        rows = [*self.places.sites[: self.plants], *map(self.places.of, self.units)]
        self.per_mvar = np.zeros((self.places.count, len(rows)), complex)  # what each injects, by place
        self.per_mvar[rows, np.arange(len(rows))] = 1j

    @property
    def reactive(self) -> bool:
        return bool(self.plants or self.units)

    def idle_q(self, t: int) -> Array:
        return np.concatenate([np.zeros(self.plants), self.q[:, t]])

    def per_mw(self, split: Array, t: int) -> Array:
        """What 1 MW of this period's output injects by place, without reactive power that is a control."""
        added = np.zeros(len(self.per_mvar), complex)
        power = self.connection.injection(-1.0 if self.connection.profile[t] < 0 else 1.0)
        added[self.places.sites] = split * (power.real if self.plants else power)
        return added

    def neighbours(self, setting: Setting) -> Iterator[Setting]:
        """All tap changers a step at once, as parallel transformers need, and then each one by itself."""
        taps = [int(one.table == "branch") for one in self.stepped]
        for move in (taps, *np.eye(len(setting), dtype=int).tolist()):
            for sign in (1, -1):
                moved = tuple(k + sign * step for k, step in zip(setting, move, strict=True))
                if all(0 <= k < len(one.positions) for k, one in zip(moved, self.stepped, strict=True)):
                    yield moved

    def settings_in(self, state: Plan) -> list[Setting]:
        """The setting in each period of a plan."""
        columns = (map(one.nearest, state[one.table][one.name][one.column]) for one in self.stepped)
        return list(zip(*columns, strict=True))

    def plan(self, opened: frozenset[Id] | None, settings: list[Setting]) -> Plan:
        """With these branches open, or else those that stand open, and a setting for each period."""
        assert self.case.grid
        plan: Plan = {"branch": {}, "shunt": {}}
        if opened is not None:
            states = {b.id: float(b.id not in opened) for b in self.case.grid.branches}
            plan["branch"] = {k: {"closed": np.full(len(settings), closed)} for k, closed in states.items()}
        for one, places in zip(self.stepped, np.transpose(settings), strict=True):
            for name in (one.name, *one.followers):
                plan[one.table].setdefault(name, {})[one.column] = np.array(one.positions, float)[places]
        return plan


def _stepped(case: Case) -> Iterator[Stepped]:
    assert case.grid
    for gang in gangs(case.grid.branches):
        # One that stays open does not follow.
        lead, *others = [b for b in gang if b.closed or (b.switchable and case.switching)] or gang
        each = [{tap.position for tap in b.taps} | {b.tap_position} for b in (lead, *others)]
        common = set.intersection(*each)
        listed = [math.nan] * (None in common) + sorted(float(k) for k in common if k is not None)
        followers = tuple(branch.id for branch in others)
        stands = math.nan if None in common else lead.tap_position or 0
        yield Stepped("branch", lead.id, "tap_position", listed, stands, followers)
    for bank in (shunt for shunt in case.of(Shunt) if shunt.controllable):
        yield Stepped("shunt", bank.name, "step", list(map(float, range(bank.max_step + 1))), bank.step)


def _reactive_range(unit: Generator, periods: int) -> Array:
    """What it delivers as it stands, and the least and the most that its rating leaves room for."""
    rating, p = series(unit.max_s_mva, periods, np.inf), series(unit.p_mw, periods)
    room = np.sqrt(np.maximum(rating**2 - p**2, 0))
    low = np.maximum(series(unit.min_q_mvar, periods, -np.inf), -room)
    high = np.minimum(series(unit.max_q_mvar, periods, np.inf), room)
    return np.array([series(unit.q_mvar, periods), low, high])
