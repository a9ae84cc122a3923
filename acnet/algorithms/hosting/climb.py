"""One period's output raised along straight lines, with the reactive powers steered away from the limits.

A linear program only proposes each line. What counts is the part of it that the continuation has followed.
"""

from dataclasses import dataclass, replace

import numpy as np

from acnet.algorithms.hosting.continuation import LOST, Continuation
from acnet.algorithms.hosting.controls import Controls, Setting
from acnet.algorithms.hosting.limits import STABILITY
from acnet.case.record import Array

_MOST_LINES, _MOST_REPAIRS = 150, 8
_SETTLED = 2e-6  # a line that gains less than this share of the output is not worth following
_OFF_THE_NOSE = 1e-6  # the share of the output by which the lines keep their distance from it
_MVAR_PER_MW = 2.0  # how far a reactive power may move on one line, against the output
_RELUCTANCE = 1e-3  # the charge on moving a reactive power, so that those which do not help stay put
_LOOK_AHEAD = 0.01  # the share of the output over which the tangents are asked whether more would fit
_RUN_UPS = (0.03, 0.25, 1.0)  # the shares of the way that are taken back, in turn, to get past a jump
_MOST_JUMPS = 12
_LEAST_ROOM = 1e-3  # that is kept from every limit on the way past one


@dataclass(frozen=True)
class Point:
    """A state of one period."""

    setting: Setting
    p: float  # the new connection's output in MW, over all its buses and in whichever direction
    q: Array
    u: Array


class Climb:
    """In one period, with one topology and one setting of the taps. `split` shares the output among buses."""

    def __init__(self, grid: Continuation, controls: Controls, split: Array, t: int) -> None:
        self.grid, self.controls, self.t = grid, controls, t
        self._per_mw, self._periods = controls.per_mw(split, t), np.array([t])
        self._cone = controls.connection.q_per_p * split[: controls.plants]
        self._idle_q, self._changes = controls.idle_q(t), np.column_stack([self._per_mw, controls.per_mvar])
        self._nose: tuple[Array, Array] | None = None  # the outward normal of the one last met, and its place

    def idle(self, setting: Setting) -> Point:
        return Point(setting, 0.0, self._idle_q, self.grid.idle[:, self.t])

    def added(self, p: float, q: Array) -> Array:
        return p * self._per_mw + self.controls.per_mvar @ (q - self._idle_q)

    def excess(self, point: Point) -> Array:
        return self.grid.excess(self._periods, point.u[:, None], self.added(point.p, point.q)[:, None])[:, 0]

    def slopes(self, point: Point) -> tuple[Array, Array]:
        """Each limit's excess, and how fast it grows with the output and with each reactive power."""
        return self.grid.slopes(self.t, point.u, self.added(point.p, point.q), self._changes)

    def line(self, start: Point, p: float, q: Array, *, limited: bool = True) -> tuple[Point, str | None]:
        """Where the line towards this output and these reactive powers ends, and the limit that ends it."""
        ends = self.added(start.p, start.q)[:, None], self.added(p, q)[:, None]
        if np.array_equal(*ends):
            return replace(start, p=p), None
        end = self.grid.follow(self._periods, start.u[:, None], *ends, limited=limited)
        if limit := end.limit[0]:
            p, q = start.p + float(end.share[0]) * (p - start.p), start.q + end.share[0] * (q - start.q)
        return Point(start.setting, p, q, end.u[:, 0]), limit

    def between(self, start: Point, end: Point, p: float) -> Point:
        """The point at this output on a line that has been followed."""
        q = start.q + (end.q - start.q) * (p - start.p) / (end.p - start.p)
        return self.line(start, p, q, limited=False)[0]

    def towards(self, start: Point, target: float) -> tuple[list[Point], str | None]:
        """The ends of the lines by which the output rises, and any limit that stops it short."""
        end, limit = self.onwards(start, target)
        if limit is None or not self.controls.reactive:
            return [end], limit
        points, limit = self._steered(start, end, limit, target)
        for _ in range(_MOST_JUMPS):
            if not (self._at_a_jump(points[-1], limit) and (further := self._past_the_jump(points, target))):
                break
            points, limit = further
        return points, limit

    def _at_a_jump(self, point: Point, limit: str | None) -> bool:
        """Whether the lines have stopped although the limits' tangents lead on."""
        if not self.grid.jumps or limit in (None, STABILITY) or not point.p:
            return False
        reach = _LOOK_AHEAD * point.p
        move = self._proposal(point, reach, reach, 0.01)
        return limit == LOST or (move is not None and move[0] > 0.05 * reach)

    def _past_the_jump(self, points: list[Point], target: float) -> tuple[list[Point], str | None] | None:
        """A route that leads further, if one is found.

        The tangents do not see a jump coming, and on its edge it is too late to steer. So the route turns
        off earlier, and keeps as much room from each limit as the jump takes.
        """
        first, edge = points[0], points[-1]
        beyond = self.line(edge, edge.p * (1 + 1e-4), edge.q, limited=False)[0]
        room = 2 * np.abs(self.excess(beyond) - self.excess(edge)) + _LEAST_ROOM
        for share in _RUN_UPS:
            p = edge.p - share * (edge.p - first.p)
            kept = [first, *(point for point in points[1:] if point.p < p)]
            if p > first.p:
                kept.append(self.between(kept[-1], points[len(kept)], p))
            route, limit = self._steered(kept[-1], kept[-1], LOST, target, room)
            if limit and not self._at_a_jump(route[-1], limit):  # now the room is used up too
                rest, limit = self._steered(route[-1], route[-1], limit, target)
                route += rest[1:]
            if limit is None or route[-1].p > (1 + 1e-4) * edge.p:
                return [*kept, *route[1:]], limit
        return None

    def _steered(
        self, start: Point, end: Point, limit: str | None, target: float, room: Array | float = 0.0
    ) -> tuple[list[Point], str | None]:
        """On from a first line, which `limit` has ended. The next aim to keep `room` from the limits."""
        # `reach` is how far in MW the tangents are trusted. It grows with each line that holds.
        points, reach, caution = [start], max(end.p / 2, 0.01 * self.grid.demand_mw(self.t)), 0.1
        for _ in range(_MOST_LINES):
            if limit == STABILITY:  # no line can start from the nose itself
                self._note_nose(points[-1], end)
            elif limit != LOST and end.p > points[-1].p:
                points.append(end)
            here = points[-1]
            move = self._proposal(here, reach, target - here.p, caution, room)
            if move is None or move[0] < _SETTLED * here.p + 1e-9:
                end, limit = self.onwards(here, target)
                if limit is None or move is None or end.p < (1 + 5 * _SETTLED) * here.p + 1e-8:
                    return [*points, end], limit
                reach = end.p - here.p
                continue
            arrives = move[0] >= (1 - 1e-9) * (target - here.p)
            end, limit = self.line(here, target if arrives else here.p + move[0], here.q + move[1])
            if limit is None and arrives:
                return [*points, end], None
            if limit is None:
                reach, caution = min(2 * reach, max(reach, end.p)), max(caution / 2, 0.01)
            else:
                length = max(move[0], np.abs(move[1]).max() / _MVAR_PER_MW)
                reach, caution = max((end.p - here.p) / move[0], 0.3) * length, min(2 * caution, 0.4)
        end, limit = self.onwards(points[-1], target)
        return [*points, end], limit

    def mended(self, point: Point, allowed: float) -> Point:
        """At the same output, with the reactive powers moved until the limits hold, if they can."""
        low, high = self._range(point.p)
        point = self.line(point, point.p, np.clip(point.q, low, high), limited=False)[0]
        reach, worst = max(point.p, self.grid.demand_mw(self.t)) / 4, self.excess(point).max()
        for _ in range(_MOST_REPAIRS):
            if worst <= allowed or (move := self._proposal(point, reach, None, 1.0)) is None:
                break
            end, limit = self.line(point, point.p, point.q + move[1], limited=False)
            if limit is None and (now := self.excess(end).max()) < worst:
                point, worst = end, now
            elif np.abs(move[1]).max() < 1e-6 * reach:
                break
            else:
                reach /= 4
        return point

    def onwards(self, start: Point, target: float) -> tuple[Point, str | None]:
        """With the new plants at the power factors that they have."""
        q = start.q.copy()
        q[: self.controls.plants] *= target / start.p if start.p else 0.0
        return self.line(start, target, q)

    def _note_nose(self, start: Point, nose: Point) -> None:
        """Keep the plane that touches the nose. There, any injection turns the voltages the same way."""
        turns = self.grid.turns(self.t, nose.u, self.added(nose.p, nose.q), self._changes)
        way = np.append(nose.p - start.p, nose.q - start.q)
        normal = ((turns @ way).conj() @ turns).real
        if np.isfinite(normal).all() and normal.any():
            self._nose = normal / np.linalg.norm(normal), np.append((1 - _OFF_THE_NOSE) * nose.p, nose.q)

    def _range(self, p: float) -> tuple[Array, Array]:
        """A unit that balances the grid's reactive power is no control."""
        fixed = [unit.name in self.grid.balancing for unit in self.controls.units]
        stands = self.controls.q[:, self.t]
        low, high = (np.where(fixed, stands, q[:, self.t]) for q in (self.controls.low, self.controls.high))
        return np.concatenate([-p * self._cone, low]), np.concatenate([p * self._cone, high])

    def _proposal(
        self, here: Point, reach: float, most: float | None, caution: float, room: Array | float = 0.0
    ) -> tuple[float, Array] | None:
        """The changes of output and of reactive powers that gain the most, by the limits' tangents.

        Each limit is left a distance of `caution` times the gain, as room for its curvature. Without the
        `most` that the output may rise, it stays, and the gain is only that distance.
        """
        from scipy.optimize import linprog  # slow to import, and only inverter control needs it

        count, plants = len(here.q), self.controls.plants
        excess, slopes = self.slopes(here)
        excess = excess + room
        if self._nose:
            normal, place = self._nose
            excess = np.append(excess, normal @ (np.append(here.p, here.q) - place))
            slopes = np.vstack([slopes, normal])
        if not np.isfinite(slopes).all():
            return None
        slopes, excess = reach * slopes, excess if most is None else np.minimum(excess, 0.0)
        steep = np.linalg.norm(slopes, axis=1)
        near = (excess + (1 + _MVAR_PER_MW) * np.abs(slopes).sum(axis=1) > 0) & (steep > 1e-9 * reach)
        # The variables, in units of the reach: the gain, the output, and the reactive powers up and down.
        slopes, moves = slopes[near] / steep[near, None], np.hstack([np.eye(count), -np.eye(count)])
        rows = [np.column_stack([np.full(len(slopes), caution), slopes[:, 0], slopes[:, 1:] @ moves])]
        low, high = self._range(here.p)
        free = np.maximum([high - here.q, here.q - low], 0.0) / reach
        sides = [-excess[near] / steep[near], *free[:, :plants].copy()]
        rows += [np.column_stack([np.zeros(plants), -self._cone, sign * moves[:plants]]) for sign in (1, -1)]
        free[:, :plants] = np.inf
        bounds: list[tuple[float | None, float]] = [(None, 0.01), (0.0, 0.0)]
        if most is not None:
            bounds = [(0.0, 1.0), (0.0, min(1.0, most / reach))]
            rows.append(np.array([[1.0, -1.0, *np.zeros(2 * count)]]))
            sides.append(np.zeros(1))
        bounds += [(0.0, one) for one in np.minimum(free, _MVAR_PER_MW).ravel()]
        charges = [-1.0, -2 * _RELUCTANCE, *[_RELUCTANCE / count] * (2 * count)]
        found = linprog(charges, np.vstack(rows), np.concatenate(sides), bounds=bounds)
        if not found.success:
            return None
        rise = reach * float(found.x[1])
        return rise, np.clip(here.q + reach * moves @ found.x[2:], *self._range(here.p + rise)) - here.q
