"""Hosting capacity as a search: at several buses together, or with switches, taps and inverters.

A topology or a split counts only as far as its schedule leads, whoever has proposed it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from acnet.algorithms.grid.configurations import Configurations
from acnet.algorithms.grid.scope import is_bare_feeder
from acnet.algorithms.hosting.connection import BACK_OFFS, NO_LIMIT, Capacity, Connection, rounding
from acnet.algorithms.hosting.continuation import STRICT
from acnet.algorithms.hosting.controls import Controls, Setting
from acnet.algorithms.hosting.proposals import Proposal, Snapshot, propose
from acnet.algorithms.hosting.schedules import Schedule, Scheduler
from acnet.algorithms.hosting.topologies import PhaseConfigurations, Sieve
from acnet.algorithms.incumbent import refutes
from acnet.algorithms.run import Run
from acnet.case.record import Array, Id
from acnet.multiphase.ranges import ASSUMPTION
from acnet.results import Stage

_WIDE, _NARROW = 2.0, 1.05  # the largest size tried, over the best so far: for a plan, and for the bound
_ROUNDS = 8
_WIDENINGS, _LOOSE_SHARE = 3, 0.2  # the solves for a loose bound, and the share of the time for each
_HEADROOM, _MOST_RISE = 1.1, 1.4  # the next cap over the last bound, which counts up to this many caps
_FEW = 40  # radial configurations of which all get a split
_QUICK = 0.05  # the share of the time that trying every configuration may take where no bound is wanted
_FLOW = "power flow"


@dataclass
class Hosted:
    buses: list[Capacity] = field(default_factory=list)  # empty if no schedule has passed the check
    bound_mw: float | None = None  # on their sum
    stages: list[Stage] = field(default_factory=list)
    set_points: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    out_of_time: bool = False  # whether the time limit has left its gap open
    out_of_reach: bool = False  # whether a solver has a plan beyond the best, to which no way is known


def has_loop(run: Run) -> bool:
    """Whether the grid stands with a loop that its rules of switching forbid."""
    return any(violation.kind == "loop" for violation in run.standing().violations)


def most_hosted(run: Run, alone: list[Capacity], connection: Connection, inverters: bool) -> Hosted:
    """The run's case is frozen. `alone` are the buses' capacities as the grid stands."""
    search = _Search(run, alone, Controls(run.case, [one.site for one in alone], connection, inverters))
    with run.until_stopped() as stop:
        search.search()
    run.overtime, hosted = math.inf, search.hosted  # no time limit stops the last check
    hosted.buses = search.checked()
    if search.bound is not None and not refutes(-search.capacity, -search.bound):
        hosted.bound_mw = search.bound
        hosted.notes += search.caveats
    hosted.out_of_time |= search.scheduler.hurried
    hosted.out_of_time = (hosted.out_of_time or stop.reason == "time limit") and not search.closed
    return hosted


class _Search:
    def __init__(self, run: Run, alone: list[Capacity], controls: Controls) -> None:
        assert run.case.grid
        self.run, self.alone, self.controls, self.together = run, alone, controls, len(alone) > 1
        profile, first = (
            controls.connection.profile,
            (max(alone, key=lambda one: one.mw or 0).period or 1) - 1,
        )
        self.scheduler, self._grid = Scheduler(run, controls, first), run.case.grid
        self.hosted = Hosted(stages=run.stages)
        self.found: list[Schedule] = []  # each leads further than the one before
        self.bound: float | None = None
        self.caveats: list[str] = []  # what the solve that gave the bound has assumed
        self._last_notes: list[str] = []
        self._snapshots: list[Snapshot] = [(first if profile[first] > 0 else int(profile.argmax()), 1.0)]
        self._stands_open = frozenset(b.id for b in self._grid.branches if not b.closed)
        self._looped = bool(run.case.switching) and has_loop(run)
        self._even = np.full(len(alone), 1 / len(alone))

    @property
    def reached(self) -> float:
        """The size at which the best schedule meets its limit."""
        return self.found[-1].mw if self.found else 0.0

    @property
    def capacity(self) -> float:
        return self.reached * (1 - rounding(self.run))

    @property
    def closed(self) -> bool:
        return self.bound is not None and self.bound <= self.capacity * (1 + self.run.gap)

    def search(self) -> None:
        run, rules, sizes = self.run, self.run.case.switching, np.array([one.mw or 0.0 for one in self.alone])
        with run.stage("exact", _FLOW) as stage:
            stage.detail = "the topology as it stands"
            standing = self._try(None, np.eye(len(sizes))[sizes.argmax()])
            if self.together:
                standing = self._try(None, sizes / sizes.sum() if sizes.any() else self._even)
            stage.outcome = "feasible" if self.found else "nothing found"
        if self.found and standing.limit == NO_LIMIT:
            return
        self._learn(standing, 0.0)
        if not (self.together or rules) and standing.final:
            self.bound = self.reached * (1 + rounding(run))
            return
        radial: Configurations | PhaseConfigurations | None = None
        if rules and run.case.unbalanced:
            radial = PhaseConfigurations(run.case, run.tick)
        elif rules and rules.topology == "radial":
            radial = Configurations(run.case)
        all_tried = radial and not self.together and self._enumerate(radial, stage.seconds, standing.final)
        if self.together or (rules and not all_tried):
            claimed = self._grow(most := _WIDE * max(self.reached, sizes.sum()) or 1.0)
            if radial:
                claimed = max(claimed, self._exchange(radial, most))
            if self.together and self.found and not math.isclose(claimed, self.reached, rel_tol=run.gap / 2):
                self._shift()
        if self.bound is None and run.options.bound:
            self._prove()

    def checked(self) -> list[Capacity]:
        """By the best schedule that passes the independent check."""
        for found in reversed(self.found):
            ids = (branch.id for branch in self._grid.branches)
            opened = None if found.opened is None else [k for k in ids if k in found.opened]
            if found.limit == NO_LIMIT:
                return [Capacity(one.site, None, None, NO_LIMIT, None, opened) for one in self.alone]
            for drop in (rounding(self.run), *(BACK_OFFS if self.run.case.unbalanced else ())):
                cut = self.scheduler.ending_at(found, found.mw * (1 - drop))
                if not (violations := self.scheduler.violations(cut)):
                    break
            if not violations:
                found = cut
                self.hosted.set_points = self.scheduler.set_points(found)
                sizes = zip(self.controls.sites, (found.mw * found.split).tolist(), strict=True)
                return [Capacity(*one, None, found.limit, (found.period or 0) + 1, opened) for one in sizes]
            self.hosted.notes = [f"The check refused set points that were found. {violations[0].message}"]
        return []

    def _try(self, opened: frozenset[Id] | None, split: Array, hints: Sequence[Setting] = ()) -> Schedule:
        floor = self.reached * (1 + 1e-7) if self.found else -1.0
        found = self.scheduler.schedule(None if opened == self._stands_open else opened, split, floor, hints)
        if found.idle_holds and found.mw > floor and not (self._looped and found.opened is None):
            self.found.append(found)
        return found

    def _enumerate(
        self, every: Configurations | PhaseConfigurations, seconds_each: float, final: bool
    ) -> bool:
        """Try every radial configuration for one bus, if the time suffices. Says whether it does.

        `final` is whether the topology as it stands is known to lead no further.
        """
        run, controls, sieve, final = self.run, self.controls, None, final or self._looped
        if is_bare_feeder(run.case) and not controls.reactive and self.scheduler.allowed == STRICT:
            sieve = Sieve(run.case, controls.sites[0].bus, controls.connection)
        seconds = run.left() * (1.0 if run.options.bound else _QUICK)
        if not every.at_most(seconds / (sieve.seconds if sieve else seconds_each + 0.01)):
            return False
        sieved = 0.0  # no configuration that the sieve has ruled out reaches this size
        with run.stage("exact", _FLOW) as stage:
            stage.detail = "every radial configuration"
            for opened in (opened for opened in every if opened != self._stands_open):
                run.tick()
                if sieve and sieve.rules_out(opened, size := self.capacity * (1 + 0.9 * run.gap)):
                    sieved = size
                else:
                    final &= self._try(opened, self._even).final
            stage.outcome = "optimal" if final else "feasible"
        if final:
            self.bound = max(sieved, self.reached * (1 + rounding(run)))
        return True

    def _propose(
        self,
        least: float,
        most: float,
        *,
        bound: bool = False,
        opened: frozenset[Id] | None = None,
        share: float = 0.3,
    ) -> tuple[Proposal | None, float | None]:
        """From a solver, which chooses the topology too unless `opened` gives it."""
        run, case = self.run, self.run.case
        run.tick()
        if opened is not None:
            branches = tuple(b.model_copy(update={"closed": b.id not in opened}) for b in self._grid.branches)
            grid = self._grid.model_copy(update={"branches": branches})
            case = case.model_copy(update={"grid": grid, "switching": None})
        part = run.part(case, share=share, objective="cost", bound=bound, gap=run.gap / 2)
        answer = propose(part, self.controls, self._snapshots, least, most)
        self._last_notes = [note for note in dict.fromkeys(part.notes) if note.startswith(ASSUMPTION)]
        stages = [replace(stage, objective=None, bound=None) for stage in part.stages]
        run.take_stages(stages, f"up to {1e3 * most:,.0f} kW")
        self.hosted.out_of_time |= not part.left() or any(s.outcome == "time limit" for s in stages[-1:])
        return answer

    def _follow(self, proposal: Proposal) -> tuple[bool, bool]:
        """Whether its schedule leads as far as it claims, and if not, whether that gives a new snapshot."""
        claimed = float(proposal.sizes.sum())
        split = proposal.sizes / claimed if claimed else self._even
        found = self._try(proposal.opened if self.run.case.switching else None, split, proposal.settings)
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

    def _grow(self, most: float, opened: frozenset[Id] | None = None) -> float:
        """Follow proposals under a wide cap, which one at the cap raises. Gives the last one's size."""
        if self.run.case.switching and (idle := (self._snapshots[0][0], 0.0)) not in self._snapshots:
            self._snapshots.append(idle)
        claimed = 0.0
        for _ in range(_ROUNDS):
            if (proposal := self._propose(0.0, most, opened=opened)[0]) is None:
                break
            claimed, (holds, learnt) = float(proposal.sizes.sum()), self._follow(proposal)
            if holds and proposal.sizes.max() >= 0.999 * most:
                most *= _WIDE**2
            elif not learnt or claimed < self.reached:
                break
        return claimed

    def _exchange(self, every: Configurations | PhaseConfigurations, most: float) -> float:
        """Try each configuration one exchange from the best, or all of a few. Gives the largest proposal."""
        tried, few, until, claimed = set[frozenset[Id]](), every.at_most(_FEW), self.run.left() / 2, 0.0
        near = cache(every.around)
        while self._has_time(until):
            best = self.found[-1] if self.found else Schedule(None, self._even, 0.0)
            around = self._stands_open if best.opened is None else best.opened
            if (
                opened := next((one for one in (every if few else near(around)) if one not in tried), None)
            ) is None:
                break
            tried.add(opened)
            if self._try(opened, best.split).idle_holds and self.together:
                claimed = max(claimed, self._grow(most, opened))
        return claimed

    def _shift(self) -> None:
        """Move ever smaller parts of the sum from bus to bus, for as long as that gains."""
        part, until = 0.25, self.run.left() / 2
        with self.run.stage("exact", _FLOW) as stage:
            stage.detail = "shares moved between the buses"
            while part > self.run.gap / 10 + 1e-6 and self._has_time(until):
                before = self.reached
                for one_bus, sign in product(np.eye(len(self.alone)), (1, -1)):
                    best = self.found[-1]
                    split = np.maximum(best.split + sign * part * one_bus, 0.0)
                    self._try(best.opened, split / split.sum(), [r[-1].setting for r in best.routes.values()])
                part /= 1 if self.reached > before * (1 + self.run.gap / 100) else 2
            stage.outcome = "feasible"

    def _has_time(self, kept_back: float) -> bool:
        self.hosted.out_of_time |= (late := self.run.left() <= kept_back)
        return not late

    def _prove(self) -> None:
        """A connection passes through every size on its way up, so only those just above need a bound."""
        run, closely = self.run, False
        if run.case.unbalanced and not run.case.switching and self.together:
            self._bound_loosely()
            if self.closed:
                return
        for _ in range(_ROUNDS):
            reached = self.capacity
            least, most = 0.0 if self.together else reached, _NARROW * reached or 1.0
            if closely:  # the sizes that break a limit may be few
                least, most = reached * (1 + 0.4 * run.gap), reached * (1 + 0.8 * run.gap)
            proposal, highest = self._propose(least, most, bound=True, share=0.9)
            self._take_bound(highest, least, most)
            if proposal is None or self.closed:
                return
            holds, learnt = self._follow(proposal)
            self.hosted.out_of_reach = not holds
            if self.reached > reached * (1 + run.gap / 4):
                closely = False
            elif not (closely or self.together) and reached and run.gap:
                closely = True
            elif not learnt:
                return

    def _bound_loosely(self) -> None:
        """A bound counts only below the cap. Where the relaxation is loose, the cap rises until one is."""
        most, late = _NARROW * self.capacity or 1.0, self.hosted.out_of_time
        for _ in range(_WIDENINGS):
            highest = self._propose(0.0, most, bound=True, share=_LOOSE_SHARE)[1]
            self._take_bound(highest, 0.0, most)
            if highest is None or self.bound is not None:
                break
            most = _HEADROOM * min(max(highest, most), _MOST_RISE * most)
        self.hosted.out_of_time = late  # these solves had only a small share of it

    def _take_bound(self, highest: float | None, least: float, most: float) -> None:
        if highest is not None and highest < (1 - 1e-5) * most and self._believes(highest, least):
            bound = max(highest, least, self.capacity)
            if self.bound is None or bound < self.bound:
                self.bound, self.caveats = bound, self._last_notes

    def _believes(self, highest: float, least: float) -> bool:
        """Whether a solver's bound agrees with the best schedule, if that is one of the solver's plans."""
        if not self.found or least > self.reached or self.scheduler.allowed > STRICT:
            return True
        # As it stands, the grid may leave a bus dark, which the solver may not.
        dark = self.found[-1].opened is None and any(
            v.kind == "island" for v in self.run.standing().violations
        )
        return dark or not refutes(-self.capacity, -highest)
