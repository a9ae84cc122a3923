"""Primal heuristics, which come before any bound. They run in one order, whatever the time limit.

Rounding each variable alone would break minimum times, leave a loop closed or choose two taps. So the nearest
whole point is found by a small MILP: the model's linear rows, without those of the power flow.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from acnet.algorithms.general.steps import Steps
from acnet.case.plan import DISCRETE, NETWORK, Plan
from acnet.case.record import Array
from acnet.errors import InputError
from acnet.formulations.derive import Derived, PlanColumns
from acnet.formulations.linear import Dc
from acnet.solvers.catalogue import HIGHS, IPOPT
from acnet.solvers.program import Program

# A solve that stalls must leave time for the search. It gets what one of its size can need: some seconds,
# and a multiple of the time that its model took to compile, which also tells how busy the machine is.
_SECONDS, _COMPILES = 3.0, 15.0
_FIXED_SHARE = 0.25  # of the time, if that is more, for the solve that makes a plan of it
_ROUGH = 0.02  # the gap of a plan that only has to come soon
_DC_GAP = 1e-3
_ROUNDING_GAP = 0.05  # of the distance to the relaxed point
# A unit is cheaper to leave on than to miss, so it is first rounded up from a small fraction. If that gives
# no plan, all units are tried, and then the nearest choice.
_UNITS_ON_FROM = (0.1, -0.1, 0.5)
_QUICK = 5000  # variables, up to which the cone search soon rounds its own relaxation
_HELD = "the network as it stands"
_ALL_ON = "every unit on"


class PrimalHeuristics:
    def __init__(self, steps: Steps) -> None:
        self.steps, self.problem, self.run = steps, steps.problem, steps.run
        self.target, self.program = self.problem.target, self.problem.target.compiled.program
        self._patience = _SECONDS + _COMPILES * self.problem.compile_seconds
        self._columns = PlanColumns(self.target)

    def from_flat(self) -> None:
        """A model with no integers needs only its dispatch optimized."""
        seconds = max(3 * self._patience, self.problem.seconds())  # it is the study's main solve
        self.problem.model.start_flat()
        self.steps.fix_and_solve(self.target.compiled.point(), seconds=seconds)

    def with_integers(self, plans: Sequence[Plan], until_one: bool) -> None:
        """Optimize the dispatch with the switches and taps of these plans, then round a relaxation.

        With `until_one`, stop at the first plan.
        """
        problem, program, layout = self.problem, self.program, self.problem.model.layout
        free, network = program.integer & (program.lower < program.upper), self._columns.of(NETWORK)
        switched, large = bool(np.any(free & network)), len(free) > _QUICK
        # The cone model knows nothing of loops, so on a meshed grid its integers may have no AC solution.
        meshed = bool(layout and layout.looped)
        if not (switched or large or until_one):
            # The search begins by rounding its own relaxation, and is soon there.
            self.steps.fallback = None if program.convex else partial(self._round_with_network_of, plans)
        elif not program.convex and (meshed or not np.any(free & ~network)):
            self._round_with_network_of(plans)
        elif switched or not program.convex:
            gap = self.run.gap if switched and not until_one else max(self.run.gap, _ROUGH)
            hopeless = self._search_with_network_of(plans, gap) == "infeasible"
            if problem.x is None and not (hopeless or program.convex):
                self._round_with_network_of(plans)
        enough = problem.closed or (until_one and problem.x is not None)
        if switched and large and not (program.convex or enough) and self.run.left():
            cones, x = problem.relaxation, problem.x
            start = cones.compiled.point() if x is None else cones.point_from(self.target, x)
            self._relax_and_round(cones, cones.compiled.program.convex_part(), start, "a rounded relaxation")

    def from_dc_schedule(self) -> None:
        """Commit the units under DC flow, which is quick, and dispatch them under AC flow."""
        with suppress(InputError):  # it cannot take every constraint of a user's
            self.steps.search(self.problem.derived(Dc.name, Dc), HIGHS, self.problem.seconds(), gap=_DC_GAP)

    def all_on(self, plans: Sequence[Plan]) -> None:
        """Optimize the dispatch with the network of these plans, and with every unit on that can be."""
        start, columns = self._start(plans), self._columns
        start[columns.of(("on",))] = 1.0
        whole = self._rounded(columns.fixing(self.program, plans, NETWORK), start, columns, _ALL_ON)
        if whole is not None:
            start = np.where(self.program.integer, whole, start)
            self.steps.fix_and_solve(start, seconds=self._patience / 2, other_starts=False, detail=_ALL_ON)

    def _search_with_network_of(self, plans: Sequence[Plan], gap: float) -> str | None:
        convex = self.target if self.program.convex else self.problem.relaxation
        held = PlanColumns(convex).fixing(convex.compiled.program, plans, NETWORK)
        self._start(plans)
        first = len(self.run.stages)
        last = self.steps.search(convex, HIGHS, self._patience, without=held, gap=gap)
        for stage in self.run.stages[first:]:
            stage.detail = stage.detail if stage.outcome in ("died", "failed", "failed the check") else _HELD
        return last.outcome

    def _round_with_network_of(self, plans: Sequence[Plan]) -> None:
        start, program, network = self._start(plans), self.program, self._columns.of(NETWORK)
        if network.any():
            whole = self._rounded(self._columns.fixing(program, plans, NETWORK), start, self._columns, _HELD)
            if whole is None:
                return
            program, start = program.fixing(network, whole[network]), np.where(network, whole, start)
        if program.discrete:
            self._relax_and_round(self.target, program, start, _HELD)
        else:
            self.fix_and_solve(start, _HELD)

    def adopt(self, plans: Sequence[Plan], objective: float | None, detail: str) -> None:
        """Find the model's point for checked plans, or a better one with the same integers."""
        columns, start = self._columns, self._start(plans)
        if objective is not None and self.problem.is_best(objective):
            self.problem.load_incumbent()
            start = self.target.compiled.point()
        held = columns.at_set_points(columns.fixing(self.program, plans, DISCRETE), plans)
        whole = self._rounded(held, start, columns, detail)
        if whole is None:  # they break a constraint that only the model has
            return
        start = np.where(self.program.integer, whole, start)
        self.fix_and_solve(start, detail, optimized=self.problem.optimized)
        found = self.problem.incumbent.objective
        if found is None or objective is None or found > objective + 1e-7 * abs(objective):
            self.steps.fix_and_solve(
                start, seconds=self._patience, within=held, other_starts=False, detail=detail
            )

    def complete(self, derived: Derived, held: Program, x: Array, detail: str) -> bool:
        """Make a plan of a relaxation's point, and say whether there is one.

        `held` fixes some integers, and the rest are rounded.
        """
        whole = self._rounded(held, x, PlanColumns(derived), detail) if held.discrete else x
        if whole is None:
            return False
        return self.fix_and_solve(self.target.point_from(derived, np.where(held.integer, whole, x)), detail)

    def _start(self, plans: Sequence[Plan]) -> Array:
        """A starting point: the plans' power flow if they have one, and else the flat start."""
        model = self.problem.model
        self.run.tick()
        if all(_has_flows(plan) for plan in plans):
            model.start_at(list(plans))
        else:
            model.start_flat()
        return self.target.compiled.point()

    def _relax_and_round(self, derived: Derived, program: Program, start: Array, detail: str) -> None:
        steps, problem, own = self.steps, self.problem, derived is self.target
        job, solver = steps.job(relaxed(program), start, self._patience), steps.local if own else IPOPT
        last = steps.solve(derived.formulation.name, solver, job, f"{detail}; integers relaxed")
        if last.bound is not None and not own:
            problem.incumbent.raise_bound(derived.compiled.objective_scale * last.bound)
            problem.show(self.run.stages[-1])
        # A solve that was cut short can still guide the rounding, but not one that gave up.
        if (point := last.x) is None or last.outcome == "nothing found" or problem.closed:
            return
        columns = self._columns if own else PlanColumns(derived)
        x, units = concentrated(point, columns.units_by_period()), columns.of(("on",))
        tried: set[bytes] = set()
        for threshold in _UNITS_ON_FROM if units.any() else (0.5,):
            whole = self._rounded(program, x, columns, detail, np.where(units, threshold, 0.5))
            if whole is None:
                return
            if (choice := whole[program.integer].astype(int).tobytes()) not in tried:
                tried.add(choice)
                if self.fix_and_solve(
                    self.target.point_from(derived, np.where(program.integer, whole, point)), detail
                ):
                    return

    def _rounded(
        self, program: Program, x: Array, columns: PlanColumns, detail: str, threshold: Array | float = 0.5
    ) -> Array | None:
        milp = nearest(program, x, columns.flows, threshold)
        job = self.steps.job(milp, x, self._patience, gap=_ROUNDING_GAP)
        whole = self.steps.solve(self.run.options.model, HIGHS, job, f"{detail}; integers chosen").x
        return None if whole is None else np.where(program.integer, np.round(whole), whole)

    def fix_and_solve(self, start: Array, detail: str, optimized: bool = False) -> bool:
        """Solve with the integers of `start` fixed, and from no other start, which may be `optimized`."""
        seconds = max(self._patience, _FIXED_SHARE * self.run.left())
        near = self.run.case.unbalanced and optimized
        return self.steps.fix_and_solve(
            start, seconds=seconds, other_starts=False, near_optimum=near, detail=detail
        )


def _has_flows(plan: Plan) -> bool:
    """A plan that the check has completed has none in a period with no AC solution."""
    voltages = [row["vm_pu"] for row in plan.get("bus", {}).values()]
    return not voltages or bool(np.isfinite(voltages).any(axis=0).all())


def relaxed(program: Program) -> Program:
    return replace(program, integer=np.zeros_like(program.integer))


def concentrated(x: Array, groups: Iterable[Sequence[int]]) -> Array:
    """Turn five like units that are each on by 0.3 into one that is on, one at 0.5 and three that are off.

    An interior-point method shares a load evenly among like units, and rounding would start all or none.
    Within a group, such as the units in one period, those with the same fraction are taken to be alike.
    """
    x = x.copy()
    for group in groups:
        columns = np.array(group)
        fractions = x[columns].round(4)
        for fraction in np.unique(fractions):
            alike = columns[fractions == fraction]
            x[alike] = np.clip(x[alike].sum() - np.arange(len(alike)), 0.0, 1.0)
    return x


def nearest(program: Program, x: Array, flows: Array, threshold: Array | float = 0.5) -> Program:
    """The MILP for the whole point nearest to x. A fraction above `threshold` prefers to round up.

    `flows` marks the columns of the branch flows, whose rows are left out.
    """
    keep = abs(program.rows.matrix) @ flows.astype(float) == 0
    keep[program.terms.row] = False
    # Each integer chooses between two neighbours, so its distance from x is linear.
    below = np.clip(np.floor(x), program.lower, np.maximum(program.upper - 1, program.lower))
    lower = np.where(program.integer, below, program.lower)
    upper = np.where(program.integer, np.minimum(below + 1, program.upper), program.upper)
    rising = np.where(program.integer & (lower < upper), threshold - (x - below), 0.0)
    # The distance counts from 1 at the nearest corner, so that a relative gap means something.
    least = rising @ np.where(program.integer, below, 0.0) + np.minimum(rising, 0.0).sum()
    milp = replace(Program.over(lower, upper, rising), integer=program.integer).with_cost(rising, 1.0 - least)
    return milp.with_rows(program.rows[keep], program.row_lower[keep], program.row_upper[keep])
