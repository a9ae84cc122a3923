"""The general search, from a model to a checked plan and a bound. docs/methods/solvers.md describes it."""

import math
from contextlib import suppress
from functools import cached_property

from acnet.algorithms.general.heuristics import PrimalHeuristics
from acnet.algorithms.general.sites import SiteSearch
from acnet.algorithms.general.steps import Steps
from acnet.algorithms.incumbent import Incumbent, clearly_below
from acnet.algorithms.meshed.commitment import PeriodSearch
from acnet.algorithms.meshed.loops import LoopSearch, expected_seconds
from acnet.algorithms.meshed.neighbours import exchange, from_other_starts
from acnet.algorithms.problem import Problem
from acnet.case.sites import limits_sites
from acnet.errors import InputError
from acnet.formulations.derive import Derived
from acnet.formulations.hull import Hull
from acnet.formulations.registry import bounding_formulation
from acnet.formulations.sdp import Sdp
from acnet.solvers.catalogue import CLARABEL, HIGHS, IPOPT, SCIP, Solver, find
from acnet.solvers.job import Update
from acnet.solvers.presolve import Contradiction

_OTHER_CHOICES = 3  # of the integers, tried before the exact model goes to a global solver
# These search before HiGHS does, as they would have nothing left to find after it, and get the hull's cuts.
_COIN = ("bonmin", "couenne")
_HULL_SHARE = 0.9  # of their time
_ENDED = ("optimal", "local optimum", "infeasible", "nothing found")
_MESHED_SECONDS = 60.0  # for which it may look for better integers on a meshed grid
_ROUNDS = 4  # of the search by periods, which there must be time for if it is to use the semidefinite model
# The relaxations end at these shares of the time that the heuristics leave. A global solver has the rest.
_RELAXING, _BEFORE_NAMED = 0.85, 0.5


def search(problem: Problem) -> None:
    general = GeneralSearch(problem)
    try:
        general.first() if problem.any_answer else general.whole()
    except KeyboardInterrupt:  # a second one skips the last point
        problem.run.interrupt()
        general.steps.solve_pending(most=1)


def find_linearization_point(problem: Problem) -> None:
    """Solve the exact model first, if an approximation is to be linearized at its answer."""
    run, options = problem.run, problem.run.options
    models = [options.model, *([options.warm_start] if isinstance(options.warm_start, str) else [])]
    if problem.solved is not None or not any(map(problem.linearizes_at_solution, models)):
        return
    part = run.part(share=0.5, model="exact", solver="auto", warm_start=True, bound=False, prove=False)
    model = problem.model if problem.model.is_physical else None
    exact = Problem(part, problem.cases, problem.measure, model, needs_model=True)
    with part.until_stopped():
        search(exact)
    problem.solved = exact.solution()
    run.stages += part.stages


class GeneralSearch:
    """Primal heuristics first, then the relaxation for a bound, and a global solver for what is left."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.run, self.options = problem, problem.run, problem.run.options
        self.named = named = None if self.options.solver == "auto" else find(self.options.solver)
        self.steps = Steps(problem, named if named and named.nonconvex and not named.integers else IPOPT)
        self.given = problem.searched and problem.incumbent.objective is not None  # by another search
        self._span = 0.0  # seconds that the heuristics left

    def whole(self) -> None:
        if self._heuristics():
            self._search()

    def first(self) -> None:
        """A plan with the integers of the problem's start, or else any. The search is a last resort."""
        if start := self.problem.start:
            find_linearization_point(self.problem)
            compiled = self.problem.target.compiled
            self.problem.model.load(start)
            if PrimalHeuristics(self.steps).fix_and_solve(compiled.point(), "with the integers fixed"):
                return
        if self._heuristics(until_one=True) and self.problem.incumbent.objective is None:
            self._search()

    def _heuristics(self, until_one: bool = False) -> bool:
        """Try the primal heuristics, and say whether anything is left to do."""
        problem, run, options = self.problem, self.run, self.options
        plain = problem.plain
        if run.interrupted or (problem.closed and not self.named):
            return False
        program = self._target().compiled.program
        if not options.warm_start or problem.x is not None or (program.convex and self.named):
            return True
        heuristics, answer = PrimalHeuristics(self.steps), problem.incumbent
        if answer.objective is not None and self.given:
            heuristics.adopt(
                [verdict.state for verdict in answer.verdicts], answer.objective, "the plan in hand"
            )
            return True
        if program.discrete:
            plans = [verdict.state for verdict in answer.verdicts or self.steps.standing()]
            if self._splits:
                heuristics.all_on(plans)
            if problem.x is None or not self._splits:
                heuristics.with_integers(plans, until_one)
        elif not program.convex and options.warm_start is True:
            heuristics.from_flat()
        if not plain and (program.discrete or not program.convex):  # else the search is one exact solve
            self._standing_in_the_model(heuristics)
        return not problem.incumbent.infeasible

    def _standing_in_the_model(self, heuristics: PrimalHeuristics) -> None:
        """Try the case as it stands on a model that has constraints which the check does not know."""
        problem = self.problem
        if self.options.model != "exact" or problem.closed or not self.run.left():
            return
        verdicts, found = self.steps.standing(), problem.incumbent.objective
        if any(verdict.violations or not verdict.solved for verdict in verdicts):
            return
        # With an objective of the user's own, only the model can say what the plan is worth.
        objective = problem.measure(verdicts) if problem.measure else None
        if found is None or objective is None or clearly_below(objective, found):
            heuristics.adopt([v.state for v in verdicts], objective, "the case as it stands")

    def _target(self) -> Derived:
        """Build the model, and see that the named solver can take it."""
        find_linearization_point(self.problem)
        target, named = self.problem.target, self.named
        program = target.compiled.program
        if named and program.matrices and named is not HIGHS:
            raise InputError(f"{named.name} cannot solve a semidefinite model: leave out --solver")
        if named and not named.nonconvex and not (program.convex if named is HIGHS else program.linear):
            raise InputError(
                f"{named.name} cannot solve the {self.options.model} model of this case, "
                "which is not linear: choose another --solver or --model"
            )
        if named and not named.integers:
            if program.discrete:
                self.run.notes.append(
                    f"{named.name} knows no integers, so it solved the model once they were fixed."
                )
            self.named = None
        return target

    def _search(self) -> None:
        problem, named, program = self.problem, self.named, self.problem.target.compiled.program
        self._span = self.run.left()
        if program.convex and named in (None, HIGHS):
            last = self._relax(problem.target, 1.0 if program.linear else _RELAXING, named)
            if last.outcome in ("unbounded", "failed", "died") and not (
                named or problem.closed or program.matrices
            ):
                self._hand_over(SCIP, math.inf)
            return
        warm = self.options.warm_start and not program.convex
        if named and named.name in _COIN and warm and program.discrete:
            self._named_first(named)
            return
        if warm and not named and self._siting:
            with suppress(Contradiction):  # the cone search below says so too
                SiteSearch(self.steps).search(
                    _BEFORE_NAMED * self.run.left() if self._more_than_sites else 0.9 * self.run.left()
                )
        if self._splits and not problem.closed and self._by_periods():
            if self._optimized:
                return
        elif warm:
            self._from_relaxation()
        elif not named and not program.discrete:
            self._try_flat()
            if self.options.bound and not problem.closed and self.run.left():
                self._relax(problem.relaxation, _RELAXING)
        if (self._meshed and self._close_loops()) or problem.incumbent.infeasible:
            return
        if named:
            # With the gap closed it can add little, so it is not given long.
            self._hand_over(named, (0.1 if problem.closed and self.options.bound else 1.0) * self.run.left())
        elif seconds := self._worth_branching():
            self._hand_over(SCIP, seconds)

    @property
    def _siting(self) -> bool:
        return self.options.bound and not self.problem.closed and limits_sites(self.problem.cases[0])

    @property
    def _more_than_sites(self) -> bool:
        layout = self.problem.model.layout
        return bool(layout and (layout.free or layout.looped))

    @cached_property
    def _meshed(self) -> bool:
        """Whether the searches for meshed grids apply. A user's solver or relaxation takes their place."""
        model = self.problem.model
        own = not self.named and self.options.model == "exact" and bounding_formulation(model) == "soc"
        return bool(own and model.layout and model.layout.looped)

    @cached_property
    def _sdp_seconds(self) -> float:
        return expected_seconds(self.problem.model)

    @property
    def _splits(self) -> bool:
        """Whether the search by periods applies."""
        problem, program = self.problem, self.problem.target.compiled.program
        several = len(problem.cases) * problem.cases[0].periods > 1
        return self._meshed and several and program.discrete and self.options.warm_start is True

    def _by_periods(self) -> bool:
        """Says whether that has used the time."""
        problem = self.problem
        affordable = _ROUNDS * self._sdp_seconds / self.run.cores < self.run.left()
        derived = problem.derived(Sdp.name) if affordable else problem.relaxation
        return PeriodSearch(self.steps, derived).search(0.95 * self.run.left())

    def _close_loops(self) -> bool:
        """What the cone model cannot see on a meshed grid. Says whether a global solver would add nothing."""
        problem, run, prove = self.problem, self.run, self.options.prove
        if problem.closed or not run.left():
            return False
        discrete = problem.target.compiled.program.discrete
        span = run.left() if prove else min(_MESHED_SECONDS, run.left())
        end, loops = run.seconds() + 0.95 * span, None
        if self.options.bound and self._sdp_seconds > run.left():
            run.notes.append(
                "The bound is the cone model's. The semidefinite model's is closer, and needs about "
                f"{self._sdp_seconds:.0f} s more than the answer: raise --time-limit for it."
            )
        elif self.options.bound:
            loops = LoopSearch(self.steps)
            loops.bound(run.left())
        if discrete and not problem.closed:
            exchange(self.steps, (end - run.seconds()) / (4 if loops else 1))
        if loops and not problem.closed:
            from_other_starts(self.steps)
        if not (loops and (prove or discrete or not self._optimized)):
            return False
        end -= 0 if loops.is_complete and self._optimized else (end - run.seconds()) / 2
        if discrete and not problem.closed:
            seconds, cutoff = (end - run.seconds()) / (2 if prove else 1), self.steps.cutoff(loops.derived)
            last = self.steps.search(loops.derived, HIGHS, seconds, cutoff=cutoff)
            if last.outcome == "time limit" and not prove:
                return loops.is_complete and self._optimized
        if prove:
            loops.narrow((end - run.seconds()) / (4 if discrete else 1))
        return loops.branch(end - run.seconds()) and loops.is_complete and self._optimized

    def _named_first(self, named: Solver) -> None:
        """The solver starts from the cheap plans. The relaxation follows for what it leaves open."""
        problem = self.problem
        if isinstance(first := self.options.warm_start, str):
            self._relax(problem.derived(first), _BEFORE_NAMED / 2)
        ended = self._hand_over(named, _BEFORE_NAMED * self.run.left())
        if problem.closed or (ended and problem.x is not None and not self.options.bound):
            return
        self._span = self.run.left()
        self._relax(problem.relaxation, _RELAXING if ended else _BEFORE_NAMED)
        if not (ended or problem.closed):
            self._hand_over(named, self.run.left())

    def _until(self, share: float) -> float:
        """Seconds up to a fixed point in time, so that no step can take what belongs to a later one."""
        return max(self.run.left() - (1 - share) * self._span, 0.0)

    @property
    def _optimized(self) -> bool:
        """Whether a solver has worked on the incumbent, and not only a power flow."""
        return self.given or self.problem.x is not None

    def _worth_branching(self) -> float:
        """Seconds for a global solver. On a meshed grid it seldom closes the gap, so it must be asked for."""
        problem, layout = self.problem, self.problem.model.layout
        if problem.closed or (self._optimized and not self.options.bound):
            return 0.0
        if not self._optimized or self.options.prove or not (layout and layout.looped):
            return math.inf
        return _MESHED_SECONDS if problem.target.compiled.program.discrete else 0.0

    def _relax(self, derived: Derived, share: float, solver: Solver | None = None) -> Update:
        """Solve a convex model. With no integers, Clarabel and Ipopt are quicker than HiGHS's planes."""
        problem, steps, program = self.problem, self.steps, derived.compiled.program
        own, layout = derived is problem.target, problem.model.layout
        smooth = not (solver or program.discrete or program.linear)
        # Ipopt can stall on the cones of a large meshed grid, and its multipliers then prove next to nothing.
        if smooth and (program.matrices or (layout and layout.looped and self.options.solver == "auto")):
            last = steps.search(derived, CLARABEL, self._until(share))
            settled = last.outcome == "optimal" and not own
            if settled or last.outcome in ("infeasible", "time limit") or problem.closed:
                return last
        if smooth and not program.matrices:
            # With an answer in hand the model has a point, and a bound is all that is left to spend time on.
            seconds = self._until(share) if self._optimized else self.run.left() / 2
            last = steps.search(derived, steps.local if own else IPOPT, seconds)
            if last.outcome in ("optimal", "infeasible") or (
                last.bound is not None and problem.x is not None
            ):
                return last
        cutoff = self.steps.cutoff(derived) if derived.formulation.is_bound and not own else None
        return steps.search(derived, HIGHS, self._until(share), cutoff=cutoff)

    def _try_flat(self) -> None:
        """Solve a continuous model from a flat start, if it has no solution yet."""
        problem = self.problem
        if problem.x is None and not (problem.closed or problem.target.compiled.program.discrete):
            problem.model.start_flat()
            self.steps.fix_and_solve(problem.target.compiled.point())

    def _from_relaxation(self) -> None:
        problem, options = self.problem, self.options
        first = options.warm_start if isinstance(options.warm_start, str) else None
        share = _BEFORE_NAMED if self.named else _RELAXING
        if first and first != bounding_formulation(problem.model):
            self._relax(problem.derived(first), share / 2)
            if problem.x is not None and (self.named or not options.bound):
                return
        # With integers, the search beats the heuristics, so it runs even when no bound is wanted.
        settled = self._optimized and not (options.bound or problem.target.compiled.program.discrete)
        if problem.closed or settled or not self.run.left():
            return
        cones = problem.relaxation
        last = self._relax(cones, share)
        if first and last.x is None:
            self._try_flat()
        if last.outcome == "optimal" and cones.compiled.program.discrete and not (self.named or self._meshed):
            self._tighten(cones, last)

    def _tighten(self, cones: Derived, last: Update) -> None:
        """Close the relaxation's own gap if that would close ours, or else try its next best integers."""
        problem, run, program = self.problem, self.run, cones.compiled.program
        objective = problem.incumbent.objective
        if problem.closed or last.x is None or (self._optimized and not self.options.bound):
            return
        if objective and (room := run.gap - (objective - cones.value(last.x)) / abs(objective)) > 0:
            self.steps.search(
                cones, HIGHS, self._until(_RELAXING), gap=0.8 * room, cutoff=self.steps.cutoff(cones)
            )
        for _ in range(_OTHER_CHOICES):
            if problem.closed or last.x is None:
                return
            program, seconds = program.excluding(last.x), min(0.1 * self._span, self._until(_RELAXING))
            last = self.steps.search(cones, HIGHS, seconds, without=program)

    def _hand_over(self, solver: Solver, seconds: float) -> bool:
        """Give the model and the incumbent to a solver that branches. Says whether it got to the end."""
        problem = self.problem
        end = self.run.seconds() + 0.95 * min(seconds, self.run.left())
        if solver.name in _COIN and self.options.model == "exact" and Hull.suits(problem.model):
            hull = problem.derived(Hull.name, Hull)
            last = self._branch(hull, solver, _HULL_SHARE * (end - self.run.seconds()))
            ended, found = last.outcome in _ENDED, problem.incumbent.objective
            # It is a relaxation, so the exact model is only needed where its best is no real plan's.
            if found is not None and (ended or last.outcome == "time limit"):
                least = found if last.x is None else min(hull.value(last.x), found)
                if Incumbent(found, least).closed(self.run.gap):
                    return ended
        return self._branch(problem.target, solver, end - self.run.seconds()).outcome in _ENDED

    def _branch(self, derived: Derived, solver: Solver, seconds: float) -> Update:
        if self.problem.incumbent.objective is None and not self.options.warm_start:
            self.problem.model.start_flat()
        return self.steps.search(derived, solver, seconds, cutoff=self.steps.cutoff(derived))
