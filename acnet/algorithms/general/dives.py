"""Plans for an unbalanced grid with integers, from the exact model with those integers relaxed.

A voltage limit mostly binds at the relaxed optimum, so the nearest taps often break it. The integers are then
chosen by a MILP on the model's tangents, which knows the limits.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from acnet.algorithms.general.heuristics import PrimalHeuristics, concentrated, nearest, relaxed
from acnet.algorithms.general.steps import Steps
from acnet.algorithms.general.tangents import PowerFlowRows, Tangents
from acnet.algorithms.incumbent import Incumbent, clearly_below
from acnet.case.plan import NETWORK, Plan
from acnet.case.record import Array
from acnet.model.decisions import without_voltages
from acnet.solvers import gateway
from acnet.solvers.catalogue import HIGHS
from acnet.solvers.program import Program

_TRIES = 3  # of the tangents, each at the power flow of the choice that has failed
_REACH = 2.0  # typical sizes, within which the tangents are trusted
_PULL = 1e-3  # of the objective: what a whole step away from the relaxed point is taken to cost
_ROOM = 1e-6
_TANGENT_GAP = 1e-4
_HELD, _ROUNDED, _ON_TANGENTS = "the network as it stands", "rounded", "rounded on the tangents"


class Dive(PrimalHeuristics):
    def __init__(self, steps: Steps) -> None:
        super().__init__(steps)
        self._power_flow_rows, self._tried = PowerFlowRows(self.target), set[bytes]()

    def search(self, plans: Sequence[Plan]) -> bool:
        """Says whether the best plan is as good as the relaxed optimum, so that no move is worth a try."""
        problem, program, columns = self.problem, self.program, self._columns
        start, switches = self._start(plans), columns.of(("closed",)) | columns.named(("energized",))
        if switches.any():
            self._on_topology_near(start, switches)
            if not self._enough() and (x := self._relaxed_optimum(program, start)) is not None:
                self._on_topology_near(x, switches)
            return False
        x = self._dive(program, start)
        if problem.x is None and columns.of(NETWORK).any() and self.run.left():
            held = columns.fixing(program, plans, NETWORK)
            if held.discrete:
                self._dive(held, start)
            else:
                self.fix_and_solve(np.clip(start, held.lower, held.upper), _HELD)
        return x is not None and self._reaches(x)

    def _enough(self) -> bool:
        problem = self.problem
        return problem.closed or not self.run.left() or (problem.any_answer and problem.x is not None)

    def _reaches(self, x: Array) -> bool:
        best, least = self.problem.at_x, self.target.value(x)
        return best is not None and Incumbent(best, min(least, best)).closed(self.run.gap)

    def _on_topology_near(self, x: Array, switches: Array) -> None:
        """With the topology that is allowed and nearest to x."""
        if (whole := self._rounded(self.program, x, self._columns, "the nearest topology")) is not None:
            start = self._power_flow(np.where(self.program.integer, whole, x))
            if (held := self.program.fixing(switches, whole[switches])).discrete:
                self._dive(held, start)
            else:
                self.fix_and_solve(start, "with the nearest topology")

    def _dive(self, program: Program, start: Array) -> Array | None:
        """Taps have the finest steps, so they are rounded last. Gives the relaxed optimum."""
        if (x := self._relaxed_optimum(program, start)) is None:
            return None
        x = concentrated(x, self._columns.units_by_period())
        free, taps = program.integer & (program.lower < program.upper), self._columns.of(("tap_position",))
        coarse, found = free & ~taps, False
        if coarse.any() and (free & taps).any():
            whole = next(self._choices(replace(program, integer=coarse), x, x), None)
            if whole is not None:
                held = program.fixing(coarse, whole[coarse])
                rest = self._relaxed_optimum(held, np.where(coarse, whole, x))
                found = rest is not None and self._round(held, rest)
        if found or self._round(program, x):
            self._step_taps(free & taps, x)
        return x

    def _round(self, program: Program, x: Array) -> bool:
        """Says whether a plan has come of it."""
        at, found = x, False
        for _ in range(_TRIES):
            failed = None
            for whole in self._choices(program, at, x):
                if (start := self._new_start(whole, x)) is not None:
                    solved = self._finish(start, _ON_TANGENTS)
                    found, failed = found or solved, failed if solved else start
                if self._enough() or self._reaches(x):
                    return found
            if found or failed is None:
                break
            at = failed
        if not found and (plain := self._rounded(program, x, self._columns, _ROUNDED)) is not None:
            start = self._new_start(plain, x)
            return start is not None and self._finish(start, _ROUNDED)
        return found

    def _step_taps(self, taps: Array, relaxed_optimum: Array) -> None:
        """Move any taps of the best plan by a step, for as long as its tangents promise a gain."""
        problem, x = self.problem, None
        while taps.any() and problem.x is not x and not (self._enough() or self._reaches(relaxed_optimum)):
            x = problem.x
            assert x is not None
            if not (problem.seconds() and (tangents := self._tangents(x))):
                return
            held = self.program.with_integers_at(x)
            steps = (np.clip(held.lower + k, self.program.lower, self.program.upper) for k in (-1, 1))
            lower, upper = (
                np.where(taps, *ends) for ends in zip(steps, (held.lower, held.upper), strict=True)
            )
            around = replace(held, lower=lower, upper=upper)
            for within in (_holding(around, tangents, x), _near(around, x)):
                whole = tangents.best(within, self._solve_milp)
                if whole is None or not clearly_below(held.value(whole), held.value(x), self.run.gap):
                    continue
                if problem.x is x and (start := self._new_start(whole, x)) is not None:
                    self._finish(start, "taps moved on the tangents")

    def _finish(self, start: Array, detail: str) -> bool:
        """Optimize from a power flow with rounded integers. That may itself be a first plan."""
        if self.problem.plain and not self.problem.optimized:
            self.problem.offer_plans(list(map(without_voltages, self.target.plans(start))))
        return self.fix_and_solve(start, detail, optimized=True)

    def _relaxed_optimum(self, program: Program, start: Array) -> Array | None:
        steps, seconds = self.steps, max(self._patience, self.problem.seconds() / 2)
        job = steps.job(relaxed(program), np.clip(start, program.lower, program.upper), seconds)
        last = steps.solve(self.run.options.model, steps.local, job, "integers relaxed")
        return None if last.outcome == "nothing found" else last.x

    def _choices(self, program: Program, at: Array, near: Array) -> Iterator[Array]:
        """Whole points next to `near` that keep the limits under the tangents at the point `at`.

        Tangents do not see what it costs to move a set point from its optimum, so at first none may move.
        """
        if not (tangents := self._tangents(at)):
            return
        distance, wide = nearest(program, near, self._columns.flows), _near(program, near)
        pull = _PULL * max(abs(program.value(near)), 1.0)
        lower = np.where(program.integer, distance.lower, wide.lower)
        upper = np.where(program.integer, distance.upper, wide.upper)
        narrow = replace(program, lower=lower, upper=upper)
        narrow = narrow.with_cost(
            program.cost + pull * distance.cost, program.offset + pull * distance.offset
        )
        found = False
        for within in (_holding(narrow, tangents, near), narrow, wide):
            if (
                not (found and within is wide)
                and (whole := tangents.best(within, self._solve_milp)) is not None
            ):
                found = True
                yield whole

    def _tangents(self, at: Array) -> Tangents | None:
        try:
            return Tangents(self.program, at, self._power_flow_rows)
        except RuntimeError:
            return None

    def _solve_milp(self, milp: Program) -> Array | None:
        job = self.steps.job(milp, np.clip(0.0, milp.lower, milp.upper), self._patience, gap=_TANGENT_GAP)
        return gateway.solve(HIGHS, job).x if job.seconds > 0 else None

    def _new_start(self, whole: Array, x: Array) -> Array | None:
        """The power flow with these integers and the set points of x, unless they have been tried."""
        if (choice := whole[self.program.integer].astype(int).tobytes()) in self._tried:
            return None
        self._tried.add(choice)
        return self._power_flow(np.where(self.program.integer, whole, x))

    def _power_flow(self, x: Array) -> Array:
        """With the set points and integers of x."""
        self.target.compiled.load(x)
        self.problem.model.fit_grid()
        return self.target.compiled.point()


def _near(program: Program, x: Array) -> Program:
    """Within the reach of the tangents."""
    lower, upper = (np.clip(x + k * _REACH, program.lower, program.upper) for k in (-1, 1))
    whole = program.integer
    return replace(
        program, lower=np.where(whole, np.ceil(lower), lower), upper=np.where(whole, np.floor(upper), upper)
    )


def _holding(program: Program, tangents: Tangents, x: Array) -> Program:
    """With the continuous set points that act on the grid held as x has them, or as good as that."""
    held = tangents.acts & ~program.integer & (program.lower < program.upper)
    lower, upper = (np.clip(x + k * _ROOM, program.lower, program.upper) for k in (-1, 1))
    return replace(
        program, lower=np.where(held, lower, program.lower), upper=np.where(held, upper, program.upper)
    )
