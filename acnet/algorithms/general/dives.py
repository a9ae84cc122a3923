"""Plans for an unbalanced grid with integers, from the exact model with those integers relaxed.

A voltage limit mostly binds at the relaxed optimum, so the nearest taps often break it. The integers are then
chosen by a MILP on the model's tangents, which knows the limits.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from acnet.algorithms.general.heuristics import PrimalHeuristics, concentrated, nearest, relaxed
from acnet.algorithms.incumbent import Incumbent
from acnet.case.plan import NETWORK, Plan
from acnet.case.record import Array
from acnet.solvers.catalogue import HIGHS
from acnet.solvers.program import Program

_TRIES = 3  # of the tangents, each at the power flow of the choice that has failed
_REACH = 2.0  # typical sizes, within which the tangents are trusted
_PULL = 1e-3  # of the objective: what a whole step away from the relaxed point is taken to cost
_TANGENT_GAP = 1e-3
_HELD, _ROUNDED, _ON_TANGENTS = "the network as it stands", "rounded", "rounded on the tangents"


class Dive(PrimalHeuristics):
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
        if (coarse := free & ~taps).any() and (free & taps).any():
            whole = self._on_tangents(replace(program, integer=coarse), x, x)
            if whole is not None:
                held = program.fixing(coarse, whole[coarse])
                rest = self._relaxed_optimum(held, np.where(coarse, whole, x))
                if rest is not None and self._round(held, rest):
                    return x
        self._round(program, x)
        return x

    def _round(self, program: Program, x: Array) -> bool:
        """Says whether a plan has come of it."""
        tried, found, at = set[bytes](), False, x
        for attempt in range(1 + _TRIES):
            if attempt:
                whole = self._on_tangents(program, at, x)
            else:
                whole = self._rounded(program, x, self._columns, _ROUNDED)
            if whole is None or (choice := whole[program.integer].astype(int).tobytes()) in tried:
                if attempt:
                    break
                continue
            tried.add(choice)
            start = self._power_flow(np.where(program.integer, whole, x))
            found |= self.fix_and_solve(start, _ON_TANGENTS if attempt else _ROUNDED)
            if self._enough() or (found and (attempt or self._reaches(x))):
                break
            at = start if attempt else x
        return found

    def _relaxed_optimum(self, program: Program, start: Array) -> Array | None:
        steps, seconds = self.steps, max(self._patience, self.problem.seconds() / 2)
        job = steps.job(relaxed(program), np.clip(start, program.lower, program.upper), seconds)
        last = steps.solve(self.run.options.model, steps.local, job, "integers relaxed")
        return None if last.outcome == "nothing found" else last.x

    def _on_tangents(self, program: Program, at: Array, near: Array) -> Array | None:
        """The best whole point within a step or two of `near`, under the tangents at the point `at`."""
        tangents, whole = program.linearized(at, _REACH), program.integer
        distance = nearest(program, near, self._columns.flows)
        pull = _PULL * max(abs(program.value(near)), 1.0)
        for lower, upper in (
            (distance.lower, distance.upper),
            (np.ceil(tangents.lower), np.floor(tangents.upper)),
        ):
            lower, upper = np.where(whole, lower, tangents.lower), np.where(whole, upper, tangents.upper)
            milp = replace(tangents, lower=lower, upper=upper)
            milp = milp.with_cost(
                program.cost + pull * distance.cost, program.offset + pull * distance.offset
            )
            job = self.steps.job(milp, near, self._patience, gap=_TANGENT_GAP)
            last = self.steps.solve(self.run.options.model, HIGHS, job, "integers chosen on the tangents")
            if last.outcome != "infeasible":
                return None if last.x is None else np.where(whole, np.round(last.x), last.x)
        return None

    def _power_flow(self, x: Array) -> Array:
        """With the set points and integers of x."""
        self.target.compiled.load(x)
        self.problem.model.fit_grid()
        return self.target.compiled.point()
