"""How far a connection can grow under one topology, and the set points that take it there.

In each period the output rises from nothing. Where a limit stops it, the taps and banks move to a setting
that holds at that same output and leads further. So every output up to the capacity has set points that hold.
"""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import chain, count, groupby, product
from typing import Any

import numpy as np

from acnet.algorithms.hosting.climb import Climb, Point
from acnet.algorithms.hosting.connection import NO_LIMIT, endless_mw, letters, with_injections
from acnet.algorithms.hosting.continuation import LOST, STRICT, Continuation
from acnet.algorithms.hosting.controls import Controls, Setting
from acnet.algorithms.hosting.limits import STABILITY
from acnet.algorithms.hosting.moves import proposed_moves
from acnet.algorithms.run import Run
from acnet.case.plan import Plan, Violation
from acnet.case.record import Array, Id
from acnet.errors import listing
from acnet.verify import check

_ALL_SETTINGS = 400  # up to which every setting is tried where a limit stops the output
_SOME_SETTINGS = 24  # that are tried otherwise, and where each needs its own reactive powers
_FINISHING = 0.15  # the share of the time that is kept to finish a schedule whose taps are still moving
_KEPT_CELLS = 2_000_000  # buses times periods, over all the settings whose equations are kept


@dataclass
class Schedule:
    """The set points by which a connection reaches the size `mw`, at which it meets a limit."""

    opened: frozenset[Id] | None  # None is the topology as it stands
    split: Array
    mw: float
    limit: str = NO_LIMIT
    period: int | None = None  # from 0
    idle_holds: bool = True
    final: bool = True  # whether no set points lead beyond `mw`, with this topology and split
    routes: dict[int, list[Point]] = field(default_factory=dict)  # by period; straight lines join the points


def _joined(plans: list[Plan]) -> Plan:
    """One plan from those of single periods."""
    return {
        table: {
            name: {column: np.concatenate([plan[table][name][column] for plan in plans]) for column in row}
            for name, row in rows.items()
        }
        for table, rows in plans[0].items()
    }


class Scheduler:
    """The run's case is frozen, with the controls free."""

    def __init__(self, run: Run, controls: Controls, first_period: int) -> None:
        assert run.case.grid
        self.run, self.case, self.controls = run, run.case, controls
        self.profile, self._endless = np.abs(controls.connection.profile), endless_mw(run.case)
        self._order = sorted(range(self.case.periods), key=lambda t: (t != first_period, -self.profile[t]))
        buses = len(run.case.grid.buses)
        # The leaps of an unbalanced grid keep a matrix of its limits by its legs.
        kept = max(_KEPT_CELLS // (buses * (self.case.periods + buses // 4 * run.case.unbalanced)), 4)
        self._grid = lru_cache(min(kept, _ALL_SETTINGS))(self._continuation)
        self._unruled = self.case.model_copy(update={"switching": None})
        self._open_ended = False  # whether the last search for a setting has left any untried
        # With a regulator on each phase, one step of one tap at a time takes too long and stops short.
        self._guided = run.case.unbalanced and controls.settings > _ALL_SETTINGS
        self._kept_back = 0.0  # the seconds at which the taps stop moving, so that a schedule gets finished
        self.hurried = False  # whether they have
        # A limit that the grid meets only within the check's tolerance counts as kept.
        self.allowed, grid = STRICT, self._grid(None, controls.standing)
        if grid.solved.all() and not check(self._unruled, {}, balance=True).violations:
            nothing = np.zeros((len(controls.per_mvar), self.case.periods))
            self.allowed += max(grid.excess(np.arange(self.case.periods), grid.idle, nothing).max(), 0.0)

    def schedule(
        self, opened: frozenset[Id] | None, split: Array, floor: float, hints: Sequence[Setting] = ()
    ) -> Schedule:
        """It is left unfinished once it cannot exceed `floor`. The settings in `hints` are tried first."""
        found, self._kept_back = Schedule(opened, split, self._endless), _FINISHING * self.run.left()
        for t in self._order:
            self._walk(found, t, hints)
            if found.mw <= floor or not found.idle_holds:
                break
        if found.period is not None:
            self._order.sort(key=lambda t: t != found.period)
        return found

    def worst_size(self, found: Schedule, beyond: float) -> float:
        """Between a schedule's size and a larger one, where its last set points pass a limit the most."""
        assert found.period is not None
        point, worst = found.routes[found.period][-1], (-np.inf, found.mw)
        climb = self._climb(found, point.setting, found.period)
        shares = [*np.geomspace(1e-3, 0.1, 6), *np.linspace(0.15, 0.9, 9)]
        for size in found.mw + (beyond - found.mw) * np.array(shares):
            point, limit = climb.line(point, size * self.profile[found.period], point.q, limited=False)
            if limit:
                break
            worst = max(worst, (climb.excess(point).max(), size))
        return float(worst[1])

    def ending_at(self, found: Schedule, mw: float) -> Schedule:
        """Cut off at this size, and with as few lines as keep the limits."""
        routes = {}
        for t, route in found.routes.items():
            p = mw * self.profile[t]
            last = next(k for k, point in enumerate(route) if point.p >= p or point is route[-1])
            route = route[: last + 1]
            if last and route[-1].p > p:
                route[-1] = self._climb(found, route[-1].setting, t).between(route[-2], route[-1], p)
            routes[t] = self._straightened(found, t, self._changing_early(found, t, route))
        return replace(found, mw=mw, routes=routes)

    def violations(self, found: Schedule) -> list[Violation]:
        """What the independent check finds with the connection idle, and at its full size."""
        case, controls = self._unruled if found.opened is None else self.case, self.controls
        violations = []
        for end in (0, -1):
            points = [found.routes[t][end] for t in range(case.periods)]
            q = np.transpose([point.q for point in points])
            by_place = [point.p * controls.per_mw(found.split, t) for t, point in enumerate(points)]
            added = np.transpose(by_place)[controls.places.sites]
            added[: controls.plants] += 1j * q[: controls.plants]
            claims = [self._grid(found.opened, point.setting).claims(point.u[:, None]) for point in points]
            plan = controls.plan(found.opened, [point.setting for point in points])
            plan |= _joined(claims)
            for unit, row in zip(controls.units, q[controls.plants :], strict=True):
                plan.setdefault(unit.kind, {})[unit.name] = {"q_mvar": row}
            trial = with_injections(case, dict(zip(controls.sites, added, strict=True)))
            violations += check(trial, plan, balance=True).violations
        return violations

    def set_points(self, found: Schedule) -> list[dict[str, Any]]:
        """For each control that ever leaves its place, its value at each point of each period's route."""
        controls, rows = self.controls, []
        names = [
            (f"{one.table} {listing([one.name, *one.followers])}", one.column) for one in controls.stepped
        ]
        names += [(f"new plant at bus {site}", "q_mvar") for site in controls.sites[: controls.plants]]
        names += [(unit.name, "q_mvar") for unit in controls.units]
        moved, site = np.zeros(len(names), bool), controls.sites[0]
        whose: dict[str, Any] = {"bus": site.bus} | ({"phases": letters(site.phases)} if site.phases else {})
        if len(controls.sites) > 1:
            whose = dict.fromkeys(whose)
        for t, route in sorted(found.routes.items()):
            sign = -1 if controls.connection.profile[t] < 0 else 1
            for point in route:
                steps = np.subtract(point.setting, controls.standing)
                moved |= np.abs([*steps, *point.q - controls.idle_q(t)]) > 1e-9
                positions = (one.positions[k] for one, k in zip(controls.stepped, point.setting, strict=True))
                place = whose | {"period": t + 1, "output_kw": 1e3 * sign * point.p or 0.0}
                rows.append((place, [*positions, *point.q.tolist()]))
        return [
            place | {"element": names[k][0], "set_point": names[k][1], "value": values[k]}
            for (place, values), k in product(rows, np.flatnonzero(moved))
        ]

    def _continuation(self, opened: frozenset[Id] | None, setting: Setting) -> Continuation:
        plan = self.controls.plan(opened, [setting] * self.case.periods)
        return self.controls.places.under(plan, self.run.tick)

    def _climb(self, found: Schedule, setting: Setting, t: int) -> Climb:
        return Climb(self._grid(found.opened, setting), self.controls, found.split, t)

    def _walk(self, found: Schedule, t: int, hints: Sequence[Setting]) -> None:
        """Add this period's route, and lower the size if that ends short of it."""
        controls, target = self.controls, found.mw * self.profile[t]
        idle = Point(controls.standing, 0.0, controls.idle_q(t), np.empty(0))
        if (start := next(self._holding(found, t, idle, [controls.standing, *hints]), None)) is None:
            found.mw, found.period, found.idle_holds, found.final = 0.0, t, False, not self._open_ended
            return
        points, limit = self._climb(found, start.setting, t).towards(start, target)
        route = [start, *points]
        lost, gain = limit == LOST, 1 + (self.run.gap / 10 if controls.reactive or self._guided else 1e-7)
        while limit:
            for point in self._holding(found, t, route[-1], hints, moves=True):
                points, ending = self._climb(found, point.setting, t).towards(point, target)
                lost |= ending == LOST
                if ending is None or points[-1].p > gain * point.p + 1e-8:
                    route, limit = [*route, point, *points], ending
                    break
            else:
                found.mw, found.limit, found.period = route[-1].p / self.profile[t], limit, t
                found.final = not (lost or self._open_ended)
                break
        found.routes[t] = route

    def _holding(
        self, found: Schedule, t: int, here: Point, first: Sequence[Setting], moves: bool = False
    ) -> Iterator[Point]:
        """The states that hold at this output, nearby settings first. With `moves`, not its own setting."""
        controls, order = self.controls, count()
        most = _SOME_SETTINGS if controls.reactive or controls.settings > _ALL_SETTINGS else _ALL_SETTINGS
        seen = {here.setting} if moves else set()
        waiting, self._open_ended = [(0.0, next(order), here.setting)], controls.reactive
        batch: Iterable[Setting] = chain(first, self._proposed(found, t, here) if self._guided else ())
        # The period that is walked first sets the size, and leaves some time for the others to follow.
        until = self._kept_back * (1 if found.routes or self.case.periods == 1 else 3)
        while True:
            for setting in batch:
                if moves and self._guided and self.run.left() < until:
                    self.hurried = self._open_ended = True
                    return
                if setting not in seen:
                    seen.add(setting)
                    point, excess = self._state(found, t, here, setting)
                    heapq.heappush(waiting, (float(np.maximum(excess, 0).sum()), next(order), setting))
                    if point and excess.max() <= self.allowed + STRICT / 2:
                        yield point
            if not waiting or len(seen) >= most + len(first):
                break
            batch = list(controls.neighbours(heapq.heappop(waiting)[-1]))
        self._open_ended |= len(seen) < controls.settings

    def _proposed(self, found: Schedule, t: int, here: Point) -> Iterator[Setting]:
        """Settings that may lead much further, by what one step of each tap and bank does to the limits."""
        if (point := self._reached(found, t, here, here.setting)) is None:
            return
        climb, places = self._climb(found, here.setting, t), np.array(here.setting)
        excess, slopes = climb.slopes(point)
        room = np.array([[len(one.positions) - 1 for one in self.controls.stepped] - places, places])
        per_step = np.zeros((len(excess), len(places)))
        for k, step in enumerate(np.diag(np.where(places > 0, -1, np.minimum(room[0], 1)))):
            if other := self._reached(found, t, here, tuple((places + step).tolist())):
                per_step[:, k] = step[k] * (self._climb(found, other.setting, t).excess(other) - excess)
            else:
                room[:, k] = 0
        # While the connection is idle, the taps move only as far as they must.
        per_rise = slopes[:, 0] * here.p
        if np.isfinite(per_rise).all():
            for move in proposed_moves(excess - self.allowed - STRICT, per_step, per_rise, room.ravel()):
                yield tuple((places + move).tolist())

    def _state(self, found: Schedule, t: int, here: Point, setting: Setting) -> tuple[Point | None, Array]:
        """At the same output with another setting, and each limit's excess."""
        if (point := self._reached(found, t, here, setting)) is None:
            return None, np.array([np.inf])
        climb = self._climb(found, setting, t)
        if self.controls.reactive:
            point = climb.mended(point, self.allowed)
        return point, climb.excess(point)

    def _reached(self, found: Schedule, t: int, here: Point, setting: Setting) -> Point | None:
        """The same output and reactive powers with this setting: from idle, and so on the upper branch."""
        self.run.tick()
        if not self._grid(found.opened, setting).solved[t]:
            self._open_ended |= bool(here.p)
            return None
        climb = self._climb(found, setting, t)
        if (u := climb.grid.state(t, climb.added(here.p, here.q))) is not None:
            return Point(setting, here.p, here.q, u)
        point, limit = climb.line(climb.idle(setting), here.p, here.q, limited=False)
        if limit:
            self._open_ended |= limit != STABILITY
        return None if limit else point

    def _changing_early(self, found: Schedule, t: int, route: list[Point]) -> list[Point]:
        """With each change of setting moved off the limit, halfway back to where the new one holds."""
        moved = route[:1]
        for point in route[1:]:
            if point.setting != moved[-1].setting and len(moved) > 1 and moved[-2].p < point.p:
                old, new = (self._climb(found, one.setting, t) for one in (moved[-1], point))
                earliest = new.onwards(point, moved[-2].p)[0]
                if (p := (earliest.p + point.p) / 2) < point.p:
                    moved[-1:] = old.between(moved[-2], moved[-1], p), new.between(point, earliest, p)
            moved.append(point)
        return moved

    def _straightened(self, found: Schedule, t: int, route: list[Point]) -> list[Point]:
        kept = []
        for setting, same in groupby(route, lambda point: point.setting):
            points, climb = list(same), self._climb(found, setting, t)
            while points:
                kept.append(here := points[0])
                points = [point for point in points if point.p > here.p]
                far = len(points) - 1
                while far > 0 and climb.line(here, points[far].p, points[far].q)[1]:
                    far //= 2
                points = points[far:]
        return kept
