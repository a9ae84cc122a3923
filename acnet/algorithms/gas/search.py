"""Rounds of a bound within the limits of the flows and pressures, and of tightening those limits."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from acnet.algorithms.gas.hulls import Laws
from acnet.algorithms.gas.periods import Period, tightened
from acnet.algorithms.general.steps import Steps
from acnet.case.record import Array
from acnet.formulations.derive import Derived, PlanColumns
from acnet.formulations.outline import Outline
from acnet.results import Stage
from acnet.solvers.affine import Affine, stack
from acnet.solvers.conic import Certificate, Conic
from acnet.solvers.program import Program

_PASSES = 5  # of solving and cutting, for one bound
_OUTSIDE = 1e-5  # of a law's span: a point that misses it by more gets a plane
_NEAR = -0.02  # likewise, planes this near to a known point are taken beforehand
_BINDS = 1e-5  # the least multiplier of a row that binds, where the largest cost is 100
_GAIN = 0.03  # of the gap, and of the ranges: a round that takes less from both is the last
_OF_THE_PIPES = 0.1  # the least share of the gap that must be theirs
_PLAY = 0.05  # that a flow has round the plan's, to see whether the gap is the pipes'
_OF_ARCS = ("pipe_", "valve_", "compressor_", "regulator_")


@dataclass(frozen=True)
class Relaxed:
    """A solve of the convex model with planes. The rows of its certificate start with the model's own."""

    bound: float
    found: Certificate
    planes: Affine  # those that bind


def relax(
    program: Program, laws: Laws, planes: Affine, points: list[Array], deadline: float, passes: int = _PASSES
) -> Relaxed | None:
    """With these planes, those near the points, and more where the optimum misses a law."""
    hulls, best = laws.hulls(program.lower, program.upper, points[-1]), None
    planes = stack(planes, *(hulls.rows(*hulls.facing(x, _NEAR), program.width) for x in points))
    for _ in range(passes):
        found = Conic(program.with_rows(planes, -math.inf, 0.0)).certificate(deadline - time.time())
        bound = found.bound() if found.solved or time.time() < deadline else -math.inf
        if math.isfinite(bound) and (best is None or bound > best.bound):
            binds = found.multipliers[len(program.rows) :][: len(planes)] > _BINDS
            best = Relaxed(bound, found, planes[np.flatnonzero(binds)])
        missed = hulls.facing(found.x, _OUTSIDE)
        if not (found.solved and len(missed[0])) or time.time() > deadline:
            break
        planes = stack(planes, hulls.rows(*missed, program.width))
    return best


class PipeSearch:
    """Its limits hold for every plan that is no worse than the incumbent, so a bound within them is valid.

    All bounds here are in the scale of the compiled model.
    """

    def __init__(self, steps: Steps) -> None:
        self.steps, self.problem, self.run = steps, steps.problem, steps.run
        self.derived = self.problem.derived(Outline.name, Outline)
        compiled, outline = self.derived.compiled, self.derived.formulation
        assert isinstance(outline, Outline) and self.problem.x is not None
        self.program = replace(compiled.program.convex_part(), implied=None)
        self.planes = self.program.rows[np.arange(0)]
        self.plan = self.derived.point_from(self.problem.target, self.problem.x)
        places = [compiled.columns[id(x)] for law in outline.laws for x in law.variables]
        columns = np.array(places, int).reshape(-1, 3)
        shape, constant, shift = (
            np.array([getattr(law, field) for law in outline.laws])
            for field in ("shape", "constant", "shift")
        )
        self.laws = Laws(shape, columns, compiled.scale[columns], constant, shift)
        names = [v.parent_component().local_name if v.is_variable_type() else "" for v in compiled.variables]
        self.of_arcs = np.array([name.startswith(_OF_ARCS) for name in names])
        self.targets = np.isin(np.arange(len(names)), columns) | (self.of_arcs & self.program.integer)
        self.snapshot = PlanColumns(self.derived).grids()[1]
        self._bound_seconds = 0.0  # that the last bound took

    def search(self, seconds: float) -> None:
        end, problem = time.time() + seconds, self.problem
        if not len(self.laws):
            return
        with self.run.stage(Outline.name, "clarabel") as stage:
            last = self._bound(stage, [self.plan], end)
            if last and not problem.closed and self._gap_is_the_pipes(last, end):
                last = self._rounds(stage, last, end)
                problem.tighten_relaxations(self._within_limits)
            elif last:
                self.steps.pipes_are_bounded = True
            is_late = time.time() >= end - 3 * self._bound_seconds
            stage.outcome = "optimal" if problem.closed else "time limit" if is_late else "stopped"
        if last and not (problem.closed or self.steps.pipes_are_bounded):
            start = problem.target.point_from(self.derived, last.found.x)
            self.steps.try_starts([start], "from the point of the pipes' planes")

    def _gap_is_the_pipes(self, last: Relaxed, end: float) -> bool:
        """Whether, with the plan's integers, the bound rises enough once the flows stay near the plan's."""
        held = self.program.with_integers_at(self.plan)
        flows, lower, upper = self.laws.columns[:, 0], held.lower.copy(), held.upper.copy()
        play = _PLAY * (np.abs(self.plan[flows]) + np.abs(self.plan[flows]).mean()) + 1e-6
        lower[flows] = np.maximum(lower[flows], self.plan[flows] - play)
        upper[flows] = np.minimum(upper[flows], self.plan[flows] + play)
        programs = [replace(held, lower=lower, upper=upper), *[held] * self.program.discrete]
        calls = [(program, self.laws, self.planes, [self.plan], end, 2) for program in programs]
        solved = dict(self.steps.apart(relax, calls))
        near, free = solved.get(0), solved.get(1) or last
        return near is None or near.bound - free.bound > _OF_THE_PIPES * (self._cutoff - last.bound)

    def _rounds(self, stage: Stage, last: Relaxed, end: float) -> Relaxed:
        rounds, stage.solver = 0, "highs+clarabel"
        while not self.problem.closed and time.time() < end - 3 * self._bound_seconds:
            before, rounds = self._ranges(), rounds + 1
            self._tighten(last, end - 1.5 * self._bound_seconds)
            stage.detail = f"gas flows and pressures tightened in {rounds} round{'s' * (rounds > 1)}"
            if (found := self._bound(stage, [self.plan, last.found.x], end)) is None:
                break
            gain = (found.bound - last.bound) / max(self._cutoff - last.bound, 1e-12)
            last = found
            if gain < _GAIN and 1 - np.mean(self._ranges() / before) < _GAIN:
                break
        return last

    @property
    def _cutoff(self) -> float:
        """A little above the best plan, which so stays within all limits."""
        assert self.problem.incumbent.objective is not None
        objective = self.problem.incumbent.objective / self.derived.compiled.objective_scale
        return objective + 1e-5 * (abs(objective) + 1)

    def _ranges(self) -> Array:
        return np.clip((self.program.upper - self.program.lower)[self.targets], 1e-3, 1e9)

    def _bound(self, stage: Stage, points: list[Array], end: float) -> Relaxed | None:
        began, call = time.time(), (self.program, self.laws, self.planes, points, end)
        if relaxed := dict(self.steps.apart(relax, [call])).get(0):
            self.planes = relaxed.planes
            self.steps.raise_bound(stage, self.derived, relaxed.bound)
        self._bound_seconds = time.time() - began
        return relaxed

    def _tighten(self, relaxed: Relaxed, end: float) -> None:
        periods, program = self._periods(relaxed, end), self.program
        shares = [share for share in np.array_split(np.arange(len(periods)), self.run.cores) if len(share)]
        calls = [([periods[k] for k in share], program.lower, program.upper, end) for share in shares]
        for _, (lower, upper) in self.steps.apart(tightened, calls):
            lower, upper = np.maximum(self.program.lower, lower), np.minimum(self.program.upper, upper)
            self.program = replace(self.program, lower=np.minimum(lower, upper), upper=upper)

    def _periods(self, relaxed: Relaxed, end: float) -> list[Period]:
        """Each has the rows of its gas network. With line pack it also has the laws of the period before."""
        found, snapshot, periods = relaxed.found, self.snapshot, []
        uses = abs(found.linear.rows.matrix)
        is_own = np.arange(len(found.multipliers)) < len(self.program.rows)
        of_gas = (uses @ (self.targets | self.of_arcs) > 0) & (is_own | (found.multipliers > _BINDS))
        for number in np.unique(snapshot[self.laws.columns[:, 0]]).tolist():
            if time.time() > end:
                break
            own = snapshot == number
            rows = is_own & (uses @ (own & self.of_arcs) > 0)
            reached = np.isin(snapshot, snapshot[(rows @ uses > 0) & self.targets]) | own
            rows |= of_gas & (uses @ (~reached & (snapshot >= 0)) == 0)
            laws, targets = self.laws[reached[self.laws.columns[:, 0]]], np.flatnonzero(own & self.targets)
            periods.append(
                Period.cut_out(found.linear, found.x, found.multipliers, self._cutoff, rows, laws, targets)
            )
        return periods

    def _within_limits(self, other: Derived) -> Derived:
        """Another relaxation of the same model, with these limits and the planes that bind."""
        own, theirs = self.derived.compiled, other.compiled
        place = np.array([theirs.columns.get(id(variable), -1) for variable in own.variables])
        shared = np.flatnonzero(self.targets & (place >= 0))
        there, factor = place[shared], own.scale[shared] / theirs.scale[place[shared]]
        lower, upper = theirs.program.lower.copy(), theirs.program.upper.copy()
        lower[there] = np.maximum(lower[there], factor * self.program.lower[shared])
        upper[there] = np.maximum(np.minimum(upper[there], factor * self.program.upper[shared]), lower[there])
        moved = sparse.csr_array((1 / factor, (shared, there)), shape=(len(place), len(lower)))
        planes = self.planes[np.flatnonzero(abs(self.planes.matrix) @ (place < 0) == 0)]
        program = replace(theirs.program, lower=lower, upper=upper).with_rows(
            Affine(planes.matrix @ moved, planes.offset), -math.inf, 0.0
        )
        return replace(other, compiled=theirs.with_program(program))
