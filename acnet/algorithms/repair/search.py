"""A repair is a series of problems, each capped by those before it.

First come the fewest changes of decisions, then the least energy moved, then the least change of the other
set points, and last the case's own objective.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from acnet.algorithms import strategy
from acnet.algorithms.general.bounds import CONE_MODEL, CONVEX_MODEL
from acnet.algorithms.general.unbalanced import BOUND
from acnet.algorithms.goals import Goal
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.meshed.algorithm import SEMIDEFINITE_MODEL
from acnet.algorithms.problem import Problem
from acnet.algorithms.repair import distances
from acnet.algorithms.repair.stated import SetPoint, Stated
from acnet.algorithms.run import Run
from acnet.case.plan import Decisions, Plan, Prices
from acnet.verify import Verdict

# A gap in MWh of this many times the round-off is narrow enough, however small the moves are.
_NARROW = 2.0
_PATIENCE = 3.0  # seconds for a second search among equally near plans, or as long as all before it took
_ROOM = 0.02  # of the round-off, under a cap
_FIRST_PLANS = strategy.STRATEGY[: strategy.STRATEGY.index(CONVEX_MODEL)]
_RELAXATIONS = [CONVEX_MODEL, CONE_MODEL, SEMIDEFINITE_MODEL, BOUND]


@dataclass
class Repair:
    """`answer` has the energy moved as its objective."""

    answer: Incumbent
    limits: Prices | None = None  # in MWh moved, at the nearest plan
    must_change: bool = False  # whether it is proven that no plan has all the stated decisions
    fewest_proven: bool = True
    ties_broken: bool = True


class RepairSearch:
    def __init__(self, run: Run, stated: Stated, known: Sequence[Verdict]) -> None:
        """`known` are checked plans to begin with, which need not hold."""
        self.run, self.stated, self.known = run, stated, list(known)
        self.fixed, self.caps = stated.choices | stated.sizes, list[tuple[Goal, float]]()
        self.objective = Goal.of(run.objective, [run.case])
        self.has_optimum = False
        self.start: Problem | None = None  # the last one that has a plan

    def repair(self, share: float) -> Repair:
        """Within this share of the time that is left."""
        whole, self.run = self.run, self.run.part(share=share)
        try:
            return self._in_turn()
        finally:
            whole.stages += self.run.stages
            whole.notes += self.run.notes

    def _in_turn(self) -> Repair:
        stated, moved = self.stated, distances.energy_moved(self.stated)
        found = Repair(Incumbent())
        if stated.settings and self.keeps_everything(share=0.15):
            self.fixed |= stated.steps
            self._cap_energy()
            self._cap_settings()
            nearest = Incumbent(0.0, 0.0)
        else:
            problem = self._nearest(moved, share=0.5 if stated.choices else 0.75)
            if not problem.incumbent.plans and stated.choices:
                fewest = self._fewest_changes()
                if not fewest.plans:
                    return Repair(Incumbent(infeasible=fewest.infeasible and not stated.sizes))
                found.fewest_proven = fewest.bound is not None and fewest.bound > self.caps[0][1] - 0.999
                found.must_change = problem.incumbent.infeasible or (fewest.bound or 0.0) > 1e-3
                problem = self._nearest(moved, share=0.6)
            if (nearest := problem.incumbent).objective is None:
                return Repair(Incumbent(infeasible=nearest.infeasible and not stated.sizes))
            if nearest.objective and (reader := problem.read_prices()):
                found.limits = reader.prices()
            self._cap_energy()
            if stated.settings:
                self._nearest_settings()
        found.ties_broken = self._cheapest()
        assert self.start
        found.answer = self._in_mwh(self.start.incumbent, nearest)
        found.answer.guaranteed = found.fewest_proven
        return found

    def keeps_everything(self, share: float, prove: bool = False) -> bool | None:
        """Whether the quantities left open can be set so that all else holds. None says: not known."""
        goal, fixed = distances.anything_changed(self.stated), self.fixed | self.stated.steps
        # Any bound above 0 answers the question.
        problem = self._problem(goal, share, fixed, bound=prove, gap=0.99)
        problem.incumbent.raise_bound(0.0)
        best = strategy.solve(problem, _FIRST_PLANS)
        if prove or not best.plans:
            best = strategy.solve(problem, _RELAXATIONS)
        self._take(problem, "with every set point kept")
        if best.objective == 0:
            return True
        return False if best.infeasible or (best.bound or 0.0) > 0 else None

    def _nearest(self, moved: Goal, share: float) -> Problem:
        # Few topologies have the losses that a plan allows for, and the distance hardly leads to them.
        if self._leaves_switches_open() and self.stated.energies and not self.has_optimum:
            self._try_optimum(share=0.2)
        problem = self._problem(moved, share, self.fixed)
        best, run = problem.incumbent, problem.run
        best.raise_bound(0.0)
        strategy.solve(problem, _FIRST_PLANS)
        if objective := problem.incumbent.objective:
            narrow = _NARROW * distances.round_off_mwh(self.stated) / objective
            run.options = replace(run.options, gap=min(max(run.gap, narrow), 0.99))
        strategy.solve(problem, strategy.STRATEGY[len(_FIRST_PLANS) :])
        self._take(problem, "energy moved")
        if problem.incumbent.plans and not (problem.closed or self.has_optimum) and self.run.options.bound:
            self._try_optimum(share=0.3)
            self._offer_known(problem)
        return problem

    def _leaves_switches_open(self) -> bool:
        case = self.run.case
        branches = case.grid.branches if case.grid and case.switching else ()
        return any(
            b.switchable and ("branch", b.id, "closed", 0) not in self.stated.choices for b in branches
        )

    def _nearest_settings(self) -> None:
        """The taps and banks that the plan states then stay where this leaves them."""
        stated = self.stated
        goal = distances.distance("settings", stated.settings, distances.round_off_share(stated))
        if stated.steps:  # the fast searches choose steps for what they do to the grid, and for nothing else
            goal = replace(goal, needs_flows=True)
        problem = self._problem(goal, 0.5, self.fixed, bound=False)
        problem.searched &= not stated.steps  # the last plan's steps were chosen for nothing at all
        strategy.solve(problem)
        self._take(problem, "other set points")
        assert self.start
        state = self.start.incumbent.verdicts[0].state
        self.fixed |= {(a, b, c, t): state[a][b][c][t] for a, b, c, t in stated.steps}
        self._cap_settings()

    def _cheapest(self) -> bool:
        """Choose among the plans within the caps. Says whether the time has sufficed for a first search."""
        assert self.start
        label, before = self.run.objective.name, self.start.incumbent.verdicts
        first = self._solve(self.objective, label, share=0.7, bound=False)
        had_time = bool(first.run.left())
        if self.caps and first.incumbent.verdicts[0] is before[0]:
            self._with_stated_held(before[0].state)
        # With integers, or without the whole model, a search that seeks a bound finds more than one without.
        if self.run.options.bound and (first.x is None or first.target.compiled.program.discrete):
            seconds = max(_PATIENCE, self.run.seconds())
            self._solve(self.objective, label, share=min(seconds / max(self.run.left(), 1e-3), 1.0))
        return had_time

    def _with_stated_held(self, state: Plan) -> None:
        """A cap leaves a local search little room. It has more if only the open quantities may move."""
        caps = self.caps
        self.caps = [cap for cap in caps if cap[0].name == distances.DECISIONS]
        for name, points, round_off in self._groups():
            held = [replace(one, target=one.target + one.difference(state)) for one in points]
            self._cap(name, held, round_off)
        self._solve(self.objective, self.run.objective.name, share=0.5, bound=False)
        assert self.start
        # The room under these caps has come on top of that under the others.
        reached = self.start.incumbent.verdicts
        self.caps = [(goal, max(most, goal.value(reached))) for goal, most in caps if goal.value]

    def _groups(self) -> list[tuple[str, list[SetPoint], float]]:
        """The energies and the other set points, each with its name and its round-off."""
        stated = self.stated
        return [
            (distances.MOVED, stated.energies, distances.round_off_mwh(stated)),
            ("settings", stated.settings, distances.round_off_share(stated)),
        ]

    def _try_optimum(self, share: float) -> None:
        """Add the case's own optimum to the known plans. A local search may end farther away than that."""
        start, self.has_optimum = self.start, True
        self.known += self._solve(self.objective, "the case's optimum", share, bound=False).incumbent.verdicts
        self.start = start

    def _fewest_changes(self) -> Incumbent:
        goal, self.fixed = distances.decisions_changed(self.stated.choices), dict(self.stated.sizes)
        # A count is proven once its bound is less than 1 below it.
        gap = max(0.9 / len(self.stated.choices), 1e-4)
        fewest = self._solve(goal, "fewest decisions changed", share=0.6, gap=gap).incumbent
        if fewest.objective is not None:
            self.caps.append((goal, fewest.objective))
        return fewest

    def _solve(self, goal: Goal, label: str, share: float = 1.0, **options: object) -> Problem:
        strategy.solve(problem := self._problem(goal, share, self.fixed, **options))
        self._take(problem, label)
        return problem

    def _problem(self, goal: Goal, share: float, fixed: Decisions, **options: object) -> Problem:
        run = self.run.part(share=share, **options)  # type: ignore[arg-type]
        run.aside = goal.name != distances.MOVED
        problem = Problem(run, [run.case], goal, caps=tuple(self.caps), fixed=fixed)
        self._offer_known(problem)
        # Under caps a search has little room, so it begins where the last one has ended.
        if self.caps and self.start:
            problem.searched, problem.start = True, self.start.solution() or None
        return problem

    def _offer_known(self, problem: Problem) -> None:
        for verdict in (*(self.start.incumbent.verdicts if self.start else ()), *self.known):
            if not isinstance(found := problem.accepted([verdict]), str):
                problem.offer(found)

    def _take(self, problem: Problem, label: str) -> None:
        self.run.take_stages(problem.run.stages, label)
        self.run.notes += problem.run.notes
        self.start = problem if problem.incumbent.plans else self.start

    def _cap_energy(self) -> None:
        self._cap(*self._groups()[0])

    def _cap_settings(self) -> None:
        self._cap(*self._groups()[1])

    def _cap(self, name: str, points: Sequence[SetPoint], round_off: float) -> None:
        """At the last plan's distance. A solver needs some room, which must still count as round-off."""
        assert self.start
        if points:
            reached = distances.summed(points, self.start.incumbent.verdicts[0].state)
            self.caps.append((distances.distance(name, points), reached + _ROOM * round_off))

    def _in_mwh(self, last: Incumbent, nearest: Incumbent) -> Incumbent:
        """The goal has counted only what lies beyond the round-off."""
        round_off, state = distances.round_off_mwh(self.stated), last.verdicts[0].state
        moved = distances.summed(self.stated.energies, state)
        bound = nearest.bound + round_off if nearest.bound else 0.0
        objective = moved if nearest.objective else 0.0
        return Incumbent(
            objective, bound, plans=last.plans, verdicts=last.verdicts, why_open=nearest.why_open
        )
