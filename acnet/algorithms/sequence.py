"""The order in which to operate the switches, with every state on the way checked."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from acnet.algorithms.run import OutOfTime
from acnet.case.case import Case
from acnet.case.devices import DemandResponse, Load
from acnet.case.feeding import DisjointSets, reached
from acnet.case.grid import Branch, Switching
from acnet.case.horizon import in_periods, plan_in_periods
from acnet.case.plan import Plan, Violation
from acnet.case.record import Id
from acnet.verify import Verdict, check

Closed = frozenset[Id]
Move = list[tuple[Branch, str]]  # one operation or two, each with its purpose
# The limits that hold at every instant. Those that tie periods together say nothing of a state on the way.
_INSTANT = (
    "voltage",
    "current",
    "apparent_power",
    "angle",
    "no_ac_solution",
    "balance",
    "power",
    "reactive_power",
    "trade",
)
_TRIES = 25  # checks for each operation, after which the search settles for the least bad order


@dataclass(frozen=True)
class Step:
    """One branch operated, and the grid just after."""

    branch: Branch
    closes: bool
    purpose: str
    figures: dict[str, object]


class Sequencer:
    """From one set of closed branches to the plan's, with the loads and set points of one period.

    With `loops`, a tie may be closed before the branch that it relieves is opened.
    """

    def __init__(self, case: Case, plan: Plan, period: int, loops: bool, deadline: float) -> None:
        assert case.grid and case.switching
        self.grid, self._loops, self._deadline = case.grid, loops, deadline
        self._radial = case.switching.topology == "radial"
        rules = Switching(topology="meshed", restoration=True)
        snapshot = in_periods(case, [period])
        devices = tuple(d for d in snapshot.devices if d.buses or isinstance(d, DemandResponse))
        self._case = snapshot.model_copy(update={"switching": rules, "gas": None, "devices": devices})
        set_points = [
            d for d in devices if not isinstance(d, Load) or d.shed_price_per_mwh is not None or d.candidate
        ]
        held = {*(source.bus for source in case.grid.sources), *(bus for d in set_points for bus in d.buses)}
        taps = ((name, row) for name, row in plan["branch"].items() if "tap_position" in row)
        tables: Plan = {"bus": {bus: plan["bus"][bus] for bus in held}}
        tables["branch"] = {name: {"tap_position": row["tap_position"]} for name, row in taps}
        for device in set_points:
            tables.setdefault(device.kind, {})[device.name] = plan[device.kind][device.name]
        self._plan = plan_in_periods(tables, [period])
        self.goal = frozenset(name for name, row in plan["branch"].items() if row["closed"][period])
        self._place = {branch.id: k for k, branch in enumerate(case.grid.branches)}
        self._stands = frozenset(branch.id for branch in case.grid.branches if branch.closed)
        self._states: dict[Closed, tuple[float, bool, dict[str, object]]] = {}
        self._currents: dict[Closed, np.ndarray] = {}  # in kA, by branch

    def steps(self, start: Closed) -> list[Step]:
        """Raises OutOfTime at the deadline."""
        most, closed = _TRIES * len(start ^ self.goal), start
        moves, steps = self._search(start, len(self._states) + most) or self._least_bad(start), []
        for branch, purpose in (operation for move in moves for operation in move):
            closed ^= {branch.id}
            figures, place = self.figures(closed), self._place[branch.id]
            current = self._currents[closed][place] if purpose == "close a loop" else None
            steps.append(Step(branch, branch.id in closed, purpose, figures | {"loop_current_ka": current}))
        return steps

    def figures(self, closed: Closed) -> dict[str, object]:
        return self._state(closed)[2]

    def _search(self, start: Closed, most: int) -> list[Move] | None:
        """Depth first. No state may break a limit by more than the one before it did."""
        path: list[tuple[Closed, Move, Iterator[Move]]] = [(start, [], self._moves(start))]
        seen = {start}
        while path and len(self._states) <= most:
            closed, _, moves = path[-1]
            if closed == self.goal:
                return [move for _, move, _ in path]
            for move in moves:
                after = closed ^ {branch.id for branch, _ in move}
                if after not in seen and self._excess(closed, move) <= self._state(closed)[0] * (1 + 1e-6):
                    seen.add(after)
                    path.append((after, move, self._moves(after)))
                    break
            else:
                path.pop()
        return None

    def _pending(self, closed: Closed) -> list[Branch]:
        return [branch for branch in self.grid.branches if (branch.id in closed) != (branch.id in self.goal)]

    def _least_bad(self, closed: Closed) -> list[Move]:
        """Where every order breaks a limit, open first: that never closes a loop, and adds no load."""
        pending = self._pending(closed)
        return [
            [(b, "interrupt" if b.id in closed else "pick up")]
            for b in sorted(pending, key=lambda b: b.id not in closed)
        ]

    def _moves(self, closed: Closed) -> Iterator[Move]:
        """Those that cut off nobody come first."""
        live = [branch for branch in self.grid.branches if branch.id in closed]
        pending = self._pending(closed)
        fed = reached(self.grid, live)
        closing = {b: (b.from_bus in fed) + (b.to_bus in fed) for b in pending if b.id not in closed}
        opening = [b for b in pending if b.id in closed]
        if dead := [b for b in opening if b.from_bus not in fed]:
            yield [(branch, "section") for branch in dead]
            return
        yield from ([(branch, "pick up")] for branch, ends in closing.items() if ends == 1)
        ties = [branch for branch, ends in closing.items() if ends == 2]
        if not self._radial:
            yield from ([(branch, "close a loop")] for branch in ties)
        pairs = list(self._exchanges(live, ties, opening)) if self._radial else []
        yield from ([(tie, "close a loop"), (other, "open the loop")] for tie, other in pairs if self._loops)
        yield from ([(other, "interrupt"), (tie, "pick up")] for tie, other in pairs)
        for branch in opening:
            still = not self._radial and reached(self.grid, (b for b in live if b is not branch)) == fed
            yield [(branch, "open the loop" if still else "interrupt")]
        yield from ([(branch, "prepare")] for branch, ends in closing.items() if not ends)

    def _exchanges(
        self, live: list[Branch], ties: list[Branch], opening: list[Branch]
    ) -> Iterator[tuple[Branch, Branch]]:
        """Each tie with each branch that has to open on the loop that it would close."""
        neighbours = defaultdict(list)
        for branch in live:
            neighbours[branch.from_bus].append((branch.to_bus, branch.id))
            neighbours[branch.to_bus].append((branch.from_bus, branch.id))
        queue = [source.bus for source in self.grid.sources]
        above: dict[Id, tuple[Id, Id] | None] = dict.fromkeys(queue)
        for bus in queue:
            for other, name in neighbours[bus]:
                if other not in above:
                    above[other] = bus, name
                    queue.append(other)

        def feeding(bus: Id) -> Iterator[Id]:
            while step := above[bus]:
                bus, name = step
                yield name

        for tie in ties:
            loop = set(feeding(tie.from_bus)) ^ set(feeding(tie.to_bus))
            yield from ((tie, branch) for branch in opening if branch.id in loop)

    def _excess(self, closed: Closed, move: Move) -> float:
        """The most by which a state on the way breaks a limit. Only one that is meant to may have a loop."""
        worst = 0.0
        for branch, purpose in move:
            closed ^= {branch.id}
            excess, looped, _ = self._state(closed)
            worst = max(
                worst,
                math.inf
                if looped and purpose != "close a loop" and not self._looped_before(closed, branch)
                else excess,
            )
        return worst

    def _has_loop(self, closed: Closed) -> bool:
        """Through a switch, among the fed buses. A path between two sources is one too."""
        live = sorted((b for b in self.grid.branches if b.id in closed), key=lambda b: b.switchable)
        joined = DisjointSets(fed := reached(self.grid, live))
        for source in self.grid.sources:
            joined.join(source.bus, self.grid.sources[0].bus)
        return any(not joined.join(b.from_bus, b.to_bus) and b.switchable for b in live if b.from_bus in fed)

    def _looped_before(self, closed: Closed, branch: Branch) -> bool:
        """A grid may have loops as it stands, which are opened one by one."""
        return branch.id not in closed and self._state(closed | {branch.id})[1]

    def _state(self, closed: Closed) -> tuple[float, bool, dict[str, object]]:
        if closed not in self._states:
            if time.monotonic() > self._deadline:
                raise OutOfTime
            rows = dict(self._plan["branch"])
            for name in closed ^ self._stands:
                rows[name] = rows.get(name, {}) | {"closed": np.array([float(name in closed)])}
            verdict = check(self._case, self._plan | {"branch": rows}, balance=True)
            broken = [violation for violation in verdict.violations if violation.kind in _INSTANT]
            looped = self._radial and self._has_loop(closed)
            self._states[closed] = max(map(_share, broken), default=0.0), looped, _figures(verdict, broken)
            self._currents[closed] = np.array([row["i_ka"][0] for row in verdict.state["branch"].values()])
        return self._states[closed]


def _share(violation: Violation) -> float:
    if violation.limit is None or violation.value is None:
        return math.inf
    return abs(violation.value - violation.limit) / (abs(violation.limit) or 1.0)


def _figures(verdict: Verdict, broken: list[Violation]) -> dict[str, object]:
    def column(table: str, name: str) -> np.ndarray:
        return np.array([row[name][0] for row in verdict.state.get(table, {}).values()])

    return {
        "served_kw": 1e3 * float(np.maximum(column("load", "p_mw"), 0.0).sum()),
        "min_vm_pu": np.fmin.reduce(column("bus", "vm_pu")),
        "max_loading_percent": np.fmax.reduce(column("branch", "loading_percent"), initial=np.nan),
        "within_limits": not broken,
        "violation": max(broken, key=_share).message if broken else None,
    }
