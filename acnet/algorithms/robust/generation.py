"""Column-and-constraint generation: the master problem commits, and the subproblem finds its worst case."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.robust.stages import FeasibilityCut, TwoStage, Unsolved
from acnet.algorithms.robust.subproblem import Subproblem, subproblem_of
from acnet.algorithms.run import Run
from acnet.case.record import Array
from acnet.solvers import gateway
from acnet.solvers.catalogue import HIGHS, find
from acnet.solvers.job import Job, Update
from acnet.solvers.presolve import Contradiction
from acnet.solvers.program import Program

_FEW = 1000  # vertices. A set this small is searched to the end, whatever the gap
_PATIENCE = 10  # schedules in a row that may fail to lower the bound before the exact search takes over
_EXACT = 2e-8  # a share of the cost, below what any gap asks for


def iteration(
    number: int, lower: float | None, upper: float | None, worst: float | None, seconds: float
) -> dict[str, Any]:
    return {"iteration": number, "lower": lower, "upper": upper, "worst_found": worst, "seconds": seconds}


@dataclass
class ColumnAndConstraintGeneration:
    """`answer` holds both bounds. `u` is the worst case of its commitment, and `x` the dispatch there."""

    run: Run
    stages: TwoStage
    scale: float  # from the programs' costs to the objective's unit
    iterations: list[dict[str, Any]]
    units: Array  # marks the columns that say whether a unit is on
    answer: Incumbent = field(default_factory=Incumbent)
    x: Array | None = None
    worst_found: float | None = None

    def __post_init__(self) -> None:
        name = self.run.options.solver
        self.solver = HIGHS if name == "auto" else find(name)
        self.u = np.zeros(self.stages.deviations.shape)
        self.realizations: list[Array] = [self.u]
        self.feasibility_cuts: list[FeasibilityCut] = []
        self.few = math.prod(one.vertices for one in self.stages.ranges) <= _FEW
        # A commitment that the subproblem will upset is not worth polishing, so the master starts loosely.
        self.master_gap = self.run.gap * (0.1 if self.few else 10.0)
        self._loose = False  # whether an upper bound has stalled above its commitment's worst case
        self._unbounded = False  # whether the last commitment got no upper bound, for want of a policy
        self._cautious_with = 0  # realizations that the last cautious master knew
        self._insist = False  # on the exact search, however large the set
        self._subproblem: Subproblem | None = None

    @property
    def polished(self) -> bool:
        """Whether the master is solved so closely that a smaller gap would not help."""
        return self.master_gap <= (0.5 if self._loose else 0.01) * self.run.gap

    def close(self) -> None:
        """Iterate until the bounds meet. Those reached so far stand if a solver fails or time runs out."""
        try:
            while self.run.left() and not (self.answer.closed(self.run.gap) or self.answer.infeasible):
                surprise = self._iterate()
                as_expected, exactly = surprise <= self.master_gap, surprise <= _EXACT
                if self._unbounded and as_expected and self.master_gap <= 0.5 * self.run.gap:
                    self._commit_cautiously()
                elif self.polished and (as_expected if self._loose else exactly):
                    raise Unsolved  # another round would repeat this one
                elif as_expected or exactly:  # what is left of the gap is the master's own
                    self.master_gap = min(0.5 * self.run.gap, self.master_gap * (0.2 if exactly else 1.0))
        except (Unsolved, Contradiction):
            if self.run.left() > 0.1 * self.run.options.time_limit and not self.answer.closed(self.run.gap):
                self.run.notes.append("The solver could not bring the two bounds any closer.")
        except KeyboardInterrupt:
            self.run.interrupt()
        if self.answer.infeasible:
            self.run.notes.append(
                "No commitment serves every realization, with all of its discrete decisions made in advance: "
                "lower the error or the budget, or give loads a shedding price."
            )
        elif self.x is None:
            self.run.notes.append("No commitment was shown to serve every realization.")

    def _commit_cautiously(self) -> None:
        """The master's commitment has no policy, so try one that serves each joint extreme in all periods.

        If there is no such commitment, or it has no policy either, only the exact search is left.
        """
        known, subproblem = len(self.realizations), self._subproblem
        assert subproblem
        if self._cautious_with == known:
            if self.x is not None:
                raise Unsolved
            self._insist = True
            return
        self._cautious_with = known
        self._iterate([np.broadcast_to(pattern[:, None], self.u.shape) for pattern in subproblem.patterns])

    def _iterate(self, served: Sequence[Array] = ()) -> float:
        """One master problem and its answer. Returns by what share the master underrated its commitment."""
        subproblem, self._unbounded = None, False
        try:
            if (proposal := self._solve_master(served)) is None:
                return math.inf
            commitment, expected = proposal
            with self.run.stage(self.run.options.model, self.solver.name) as stage:
                stage.detail = f"worst case {len(self.iterations) + 1}"
                if not (self._subproblem and np.array_equal(self._subproblem.commitment, commitment)):
                    self._subproblem = subproblem_of(self.stages, commitment, self._search, self.run.left)
                unserved = self._find_worst_case(subproblem := self._subproblem)
                stage.outcome = "no dispatch" if unserved else "worst case found"
                stage.objective = None if unserved else self.scale * subproblem.worst.cost
        finally:
            self._record(subproblem)
        worst = subproblem.worst
        if new := not any(np.array_equal(worst.u, u) for u in self.realizations):
            self.realizations.append(worst.u)
        if unserved:
            return math.inf
        return (worst.cost - expected) / (abs(worst.cost) or 1.0) if new else 0.0

    def _solve_master(self, served: Sequence[Array]) -> tuple[Array, float] | None:
        """A commitment and what the master takes it to cost; None if there is none."""
        master = self.stages.master(self.realizations, self.feasibility_cuts, served)
        first = self.stages.first
        start = np.zeros(master.width)
        if self.x is not None:
            start[: first.sum()] = self.x[first]
        with self.run.stage(self.run.options.model, self.solver.name) as stage:
            found = self._search(master, self.master_gap, -math.inf, start, share=0.8)
            stage.outcome = found.outcome or "stopped"
            stage.detail = f"master problem {len(self.iterations) + 1}"
            stage.objective = None if found.x is None else self.scale * master.value(found.x)
        if served and found.x is None:
            return None
        if found.outcome == "infeasible":
            self.answer.prove_infeasible()
            if self.answer.infeasible:
                return None
        if found.bound is not None and not served:
            self.answer.raise_bound(self.scale * found.bound)
        if found.x is None:
            raise Unsolved
        x = self._with_most_units_on(master, found.x) if served else found.x
        return np.where(master.integer, np.round(x), x)[: first.sum()], master.value(x)

    def _with_most_units_on(self, master: Program, x: Array) -> Array:
        """Also keep on each unit that costs nothing more. The master may not need it, but a policy can."""
        units, uses, cost = np.zeros(master.width), abs(master.rows.matrix), master.value(x)
        units[np.flatnonzero(self.units[self.stages.first])] = 1.0
        # Only what shares a constraint with a unit's state may move, which leaves a small problem.
        held = np.flatnonzero((uses @ units > 0) @ uses + units == 0)
        as_cheap = master.with_rows(master.objective, -math.inf, cost + _EXACT * abs(cost))
        program = as_cheap.fixing(held, x[held])
        program = replace(program, lower=np.where(units, np.round(x), program.lower))
        found = self._search(program.with_cost(-units), 0.0, -math.inf, x, share=0.2)
        return x if found.x is None else found.x

    def _find_worst_case(self, subproblem: Subproblem) -> bool:
        """Search until the commitment is shown to be too dear or good enough.

        Says whether some realization has no dispatch at all.
        """
        if not subproblem.tried:
            feasibility_cuts = [cut for cut in subproblem.violated_cuts() if cut not in self.feasibility_cuts]
            self.feasibility_cuts += feasibility_cuts
            subproblem.climb(self.realizations)
            if feasibility_cuts:
                return True
        while (worst := subproblem.worst.cost) < math.inf:
            noise, tried = _EXACT * abs(worst), subproblem.tried
            lower = -math.inf if self.answer.bound is None else self.answer.bound / self.scale
            room = 0.0 if self.few else 0.99 * self.run.gap / (1 + self.run.gap) * abs(worst)
            enough = max(worst + noise, lower + room)  # for the gap to close, if it can with this lower bound
            stalled = tried >= 2 if self.few else subproblem.stalled(_PATIENCE, 0.01 * room)
            if subproblem.bound <= enough:
                return False
            # Only a better lower bound can close the gap; or that would do, and costs less than a proof.
            too_dear = worst - noise > lower + room and (subproblem.bound < math.inf or tried >= 4)
            master_is_cheaper = stalled and not self.polished and subproblem.bound <= worst + room
            if not self.few and (too_dear or master_is_cheaper):
                return False
            if stalled and not (subproblem.provable or self._insist):
                self._unbounded = subproblem.bound == math.inf
                self._loose |= not self._unbounded
                return False
            if stalled:
                subproblem.prove(enough)
            else:
                subproblem.tighten(0.02 * self.run.gap)
        return True

    def _record(self, subproblem: Subproblem | None) -> None:
        answer, worst = self.answer, None
        if subproblem and math.isfinite(subproblem.worst.cost):
            worst = self.scale * subproblem.worst.cost
            upper = self.scale * max(subproblem.bound, subproblem.worst.cost)
            if (
                subproblem.worst.x is not None
                and upper < math.inf
                and answer.offer(Incumbent(upper), margin=0.0)
            ):
                self.worst_found = worst
                self.x, self.u = subproblem.recourse.point(subproblem.worst.x), subproblem.worst.u
        self.iterations.append(
            iteration(len(self.iterations) + 1, answer.bound, answer.objective, worst, self.run.seconds())
        )
        self.run.show(self.run.stages[-1], answer.objective, answer.bound)

    def _search(
        self, program: Program, gap: float, below: float, start: Array | None = None, share: float = 1.0
    ) -> Update:
        """Stops early at a point whose objective is below `below`."""
        options, last = self.run.options, Update()
        if not (seconds := share * self.run.left()):
            raise Unsolved
        warm = start is not None and self.x is not None
        start = np.clip(np.zeros(program.width) if start is None else start, program.lower, program.upper)
        job = Job(
            program, start, seconds, gap, start_is_feasible=warm, seed=options.seed, verbose=options.verbose
        )
        with closing(gateway.updates(self.solver, job)) as updates:
            for update in updates:
                last = gateway.merged([last, update])
                if last.x is not None and program.value(last.x) < below:
                    break
        return last if last.x is None or program.violation(last.x) <= 1e-5 else replace(last, x=None)
