"""Hosting capacity as a search: at several buses together, or with switches, taps and inverters.

A topology or a split counts only as far as its schedule leads, whoever has proposed it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from acnet.algorithms.grid.scope import is_bare_feeder
from acnet.algorithms.hosting.connection import NO_LIMIT, Capacity, Connection, rounding
from acnet.algorithms.hosting.continuation import STRICT
from acnet.algorithms.hosting.controls import Controls, Setting
from acnet.algorithms.hosting.proposals import Proposal, Snapshot, propose
from acnet.algorithms.hosting.schedules import Schedule, Scheduler
from acnet.algorithms.hosting.topologies import Configurations, Sieve
from acnet.algorithms.incumbent import refutes
from acnet.algorithms.run import Run
from acnet.case.record import Array, Id
from acnet.errors import listing
from acnet.results import Stage

_WIDE, _NARROW = 2.0, 1.05  # the largest size tried, over the best so far: for a plan, and for the bound
_ROUNDS = 8
_FLOW = "power flow"


@dataclass
class Hosted:
    buses: list[Capacity]
    bound_mw: float | None = None  # on their sum
    stages: list[Stage] = field(default_factory=list)
    set_points: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def as_it_stands(alone: list[Capacity]) -> Hosted:
    """All at the bus that takes the most without control."""
    first = max(alone, key=lambda one: one.mw or 0.0)
    sizes = (first if one is first else replace(first, bus=one.bus, mw=0.0) for one in alone)
    return Hosted([replace(one, bound_mw=None) for one in sizes])


def most_hosted(run: Run, alone: list[Capacity], connection: Connection, inverters: bool) -> Hosted:
    """The run's case is frozen. `alone` are the buses' capacities as the grid stands."""
    search = _Search(run, alone, Controls(run.case, [one.bus for one in alone], connection, inverters))
    with run.until_stopped():
        search.search()
    hosted = search.checked()
    total = sum(math.inf if one.mw is None else one.mw for one in hosted.buses)
    if total < math.inf and search.bound is not None and not refutes(-total, -search.bound):
        hosted.bound_mw = max(search.bound, total)
    if hosted.bound_mw is None and search.out_of_reach:
        hosted.notes.append(
            f"At bus {listing([one.bus for one in alone])}, a solver finds a larger size that holds, but no "
            "way up to it was found. It may lie beyond a peak of the voltage, or on the lower branch."
        )
    if len(alone) == 1:
        hosted.buses[0].bound_mw = hosted.bound_mw
    return replace(hosted, stages=run.stages)


class _Search:
    def __init__(self, run: Run, alone: list[Capacity], controls: Controls) -> None:
        assert run.case.grid
        self.run, self.alone, self.controls, self.together = run, alone, controls, len(alone) > 1
        profile, first = controls.connection.profile, (as_it_stands(alone).buses[0].period or 1) - 1
        self.scheduler = Scheduler(run, controls, first)
        self.found: list[Schedule] = []  # each leads further than the one before
        self.bound: float | None = None
        self.out_of_reach = False  # whether a solver has a plan beyond the best, to which no way is known
        self._snapshots: list[Snapshot] = [(first if profile[first] else int(profile.argmax()), 1.0)]
        self._stands_open = frozenset(b.id for b in run.case.grid.branches if not b.closed)

    @property
    def reached(self) -> float:
        return self.found[-1].mw if self.found else 0.0

    def search(self) -> None:
        run, sizes = self.run, np.array([one.mw or 0.0 for one in self.alone])
        splits = [np.eye(len(sizes))[sizes.argmax()]]
        if self.together:
            splits.append(sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes)))
        with run.stage("exact", _FLOW) as stage:
            stage.detail = "the topology as it stands"
            standing = [self._try(None, split) for split in splits][-1]
            stage.outcome = "feasible" if self.found else "nothing found"
        if standing.limit == NO_LIMIT and standing.idle_holds:
            return
        self._learn(standing, 0.0)
        if not (self.together or run.case.switching) and standing.final:
            self.bound = self.reached * (1 + rounding(run))
            return
        enumerated = self._enumerate(stage.seconds, standing.final)
        if self.bound is None and (self.together or (run.case.switching and not enumerated)):
            borne_out = self._grow(_WIDE * max(self.reached, sizes.sum()) or 1.0)
            if self.together and self.found and not borne_out:
                self._shift()
        if self.bound is None and run.options.bound:
            self._prove()

    def checked(self) -> Hosted:
        """The best schedule that passes the independent check, or else the grid as it stands."""
        self.scheduler.hurried, hosted, buses = False, as_it_stands(self.alone), self.controls.buses
        for found in reversed(self.found):
            if found.limit == NO_LIMIT:
                opened = None if found.opened is None else self._listed(found.opened)
                return Hosted([Capacity(bus, None, None, NO_LIMIT, None, opened) for bus in buses])
            found = self.scheduler.ending_at(found, found.mw * (1 - rounding(self.run)))
            if violations := self.scheduler.violations(found):
                hosted.notes = [f"The check refused set points that were found. {violations[0].message}"]
                continue
            opened = None if found.opened is None else self._listed(found.opened)
            sizes = zip(buses, (found.mw * found.split).tolist(), strict=True)
            shares = [Capacity(*one, None, found.limit, (found.period or 0) + 1, opened) for one in sizes]
            return Hosted(shares, set_points=list(self._set_points(found)), notes=hosted.notes)
        return hosted

    def _listed(self, opened: frozenset[Id]) -> list[Id]:
        assert self.run.case.grid
        return [branch.id for branch in self.run.case.grid.branches if branch.id in opened]

    def _try(self, opened: frozenset[Id] | None, split: Array, hints: Sequence[Setting] = ()) -> Schedule:
        floor = self.reached * (1 + 1e-7) if self.found else -1.0
        found = self.scheduler.schedule(None if opened == self._stands_open else opened, split, floor, hints)
        if found.idle_holds and found.mw > floor:
            self.found.append(found)
        return found

    def _enumerate(self, seconds_each: float, final: bool) -> bool:
        """Try every radial configuration for one bus, if the time suffices. Says whether it does."""
        run, controls, rules = self.run, self.controls, self.run.case.switching
        if self.together or not (rules and rules.topology == "radial" and run.options.bound):
            return False
        sieve, every, step = None, Configurations(run.case), 1 + 0.9 * run.gap
        if is_bare_feeder(run.case) and not controls.reactive and self.scheduler.allowed == STRICT:
            sieve = Sieve(run.case, controls.buses[0], controls.connection)
        if not every.at_most(run.left() / (sieve.seconds if sieve else seconds_each + 0.01)):
            return False
        with run.stage("exact", _FLOW) as stage:
            stage.detail = "every radial configuration"
            for opened in every:
                run.tick()
                if opened != self._stands_open and not (
                    sieve and sieve.rules_out(opened, step * self.reached)
                ):
                    final &= self._try(opened, np.ones(1)).final
            stage.outcome = "optimal" if final else "feasible"
        if final:
            self.bound = self.reached * max(step if sieve else 1.0, 1 + rounding(run))
        return True

    def _follow(self, proposal: Proposal) -> tuple[bool, bool]:
        """Whether its schedule leads as far as it claims, and if not, whether that gives a new snapshot."""
        claimed = float(proposal.sizes.sum())
        split = proposal.sizes / claimed if claimed else np.full(len(self.alone), 1 / len(self.alone))
        found = self._try(proposal.opened, split, proposal.settings)
        if found.idle_holds and found.mw >= claimed * (1 - self.run.gap / 4):
            return True, False
        return False, self._learn(found, claimed)

    def _learn(self, found: Schedule, claimed: float) -> bool:
        """Add the snapshots in which a schedule fails short of this size. Says whether any is new."""
        if (t := found.period) is None:
            return False
        shares = [1.0] if found.idle_holds else [0.0]
        if found.idle_holds and (t, 1.0) in self._snapshots and claimed:
            sizes = self.scheduler.worst_size(found, claimed), found.mw * (1 + self.run.gap / 4)
            shares = [round(size / claimed, 6) for size in sizes if size < claimed]
        new = [(t, share) for share in dict.fromkeys(shares) if (t, share) not in self._snapshots]
        self._snapshots += new
        return bool(new)

    def _grow(self, most: float) -> bool:
        """Proposals under a wide cap, which one at the cap raises. Says whether the last was borne out."""
        if self.run.case.switching and (idle := (self._snapshots[0][0], 0.0)) not in self._snapshots:
            self._snapshots.append(idle)
        for _ in range(_ROUNDS):
            self.run.tick()
            if (proposal := propose(self.run, self.controls, self._snapshots, 0.0, most, False)[0]) is None:
                break
            holds, learnt = self._follow(proposal)
            if holds and proposal.sizes.max() < 0.999 * most:
                return True
            if not (holds or learnt):
                break
            most *= _WIDE**2 if holds else 1.0
        return False

    def _shift(self) -> None:
        """Move ever smaller parts of the sum from bus to bus, for as long as that gains."""
        part, count = 0.25, len(self.alone)
        with self.run.stage("exact", _FLOW) as stage:
            stage.detail, until = "shares moved between the buses", self.run.left() / 2
            while part > self.run.gap / 10 + 1e-6 and self.run.left() > until:
                before = self.reached
                for k, sign in product(range(count), (1, -1)):
                    best = self.found[-1]
                    split = np.maximum(best.split + sign * part * np.eye(count)[k], 0.0)
                    self._try(best.opened, split / split.sum(), [r[-1].setting for r in best.routes.values()])
                part /= 1 if self.reached > before * (1 + self.run.gap / 100) else 2
            stage.outcome = "feasible"

    def _prove(self) -> None:
        """A connection passes through every size on its way up, so only those just above need a bound."""
        run, closely = self.run, False
        for _ in range(_ROUNDS):
            run.tick()
            reached = self.reached * (1 - rounding(run))
            least, most = 0.0 if self.together else reached, _NARROW * reached or 1.0
            if closely:  # the sizes that break a limit may be few
                least, most = reached * (1 + 0.4 * run.gap), reached * (1 + 0.8 * run.gap)
            proposal, highest = propose(run, self.controls, self._snapshots, least, most, True)
            if highest is not None and highest < (1 - 1e-5) * most and self._believes(highest, least):
                self.bound = min(max(highest, least, reached), math.inf if self.bound is None else self.bound)
            if proposal is None or (self.bound is not None and self.bound <= reached * (1 + run.gap)):
                return
            holds, learnt = self._follow(proposal)
            self.out_of_reach = not holds
            if self.reached > reached * (1 + run.gap / 4):
                closely = False
            elif not (closely or self.together) and reached and run.gap:
                closely = True
            elif not learnt:
                return

    def _believes(self, highest: float, least: float) -> bool:
        """Whether a solver's bound agrees with the best schedule, if that is one of the solver's plans."""
        if not self.found or least > self.reached or self.scheduler.allowed > STRICT:
            return True
        radial = self.found[-1].opened is not None or all(
            violation.kind not in ("loop", "island") for violation in self.run.standing().violations
        )
        return not (radial and refutes(-self.reached * (1 - rounding(self.run)), -highest))

    def _set_points(self, found: Schedule) -> Iterator[dict[str, Any]]:
        """For each control that ever leaves its place, its value at each point of each period's route."""
        controls = self.controls
        names = [(f"{one.table} {one.name}", one.column) for one in controls.stepped]
        names += [(f"new plant at bus {bus}", "q_mvar") for bus in controls.buses[: controls.plants]]
        names += [(unit.name, "q_mvar") for unit in controls.units]
        steps, rows = len(controls.stepped), []
        moved = np.zeros(len(names), bool)
        for t, route in sorted(found.routes.items()):
            for point in route:
                moved[:steps] |= np.not_equal(point.setting, controls.standing)
                moved[steps:] |= np.abs(point.q - controls.idle_q(t)) > 1e-9
                positions = (one.positions[k] for one, k in zip(controls.stepped, point.setting, strict=True))
                rows.append((t, point.p, [*positions, *point.q.tolist()]))
        for (t, p, values), k in product(rows, np.flatnonzero(moved)):
            place = {
                "bus": None if self.together else controls.buses[0],
                "period": t + 1,
                "output_kw": 1e3 * p,
            }
            yield place | {"element": names[k][0], "set_point": names[k][1], "value": values[k]}
