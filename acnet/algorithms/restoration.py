"""Restoration: serve as much load as possible, and then use as few operations as that allows."""

import math
from collections import Counter
from dataclasses import replace
from itertools import chain, combinations, product
from typing import TYPE_CHECKING

import numpy as np

from acnet.algorithms.feeder.algorithm import FEEDER_SEARCH
from acnet.algorithms.feeder.scope import is_bare_feeder, radial_grid
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.power_flow_plans import AS_IT_STANDS, GREEDY_RESTORATION
from acnet.algorithms.problem import Problem
from acnet.algorithms.radial.algorithm import RADIAL_SEARCH
from acnet.algorithms.run import Run
from acnet.algorithms.strategy import solve
from acnet.case.case import Case
from acnet.case.devices import Load
from acnet.case.feeding import DisjointSets, reached
from acnet.case.grid import Branch
from acnet.case.outage import forms_island
from acnet.case.record import Id, series
from acnet.objectives import UNSERVED, operations

if TYPE_CHECKING:
    from acnet.algorithms.feeder.restoration import PartialSearch
    from acnet.model.build import Model

_OPERATIONS_GAP = 0.01
_ANY = 0.999  # a gap that the first plan closes
_LEAST_SECONDS = 1.0
_ALL_SERVED = 1e-7  # unserved load up to this is round-off
_MOST_TRIALS = 1000


def restore(run: Run, unreachable: float) -> Incumbent:
    """`unreachable` is the load on buses that nothing can feed, which are not in the run's case."""
    part = run.part(share=0.7)
    part.stages, part.offset = run.stages, unreachable
    problem = Problem.of(part)
    solve(problem, (AS_IT_STANDS, GREEDY_RESTORATION))
    if not problem.closed and (found := _all_fed(part, None)):
        problem.offer(found)
    search = None if problem.closed and not problem.incumbent.objective else _partial_search(part)
    if search and not problem.closed:
        search.most_served(problem)
    served = best = problem.incumbent if problem.closed or (search and not part.left()) else solve(problem)
    if served.objective is None:
        return served
    if operations(run.case, served.verdicts[0]):
        best = _fewest_operations(run, served, search)
        if not best.closed(_OPERATIONS_GAP):
            run.notes.append("It is not proven that the load cannot be restored with fewer operations.")
    unserved = served.objective if best is served else UNSERVED.value(run.case, best.verdicts[0])
    found = replace(
        served, objective=unserved + unreachable, bound=None, plans=best.plans, verdicts=best.verdicts
    )
    found.raise_bound(None if served.bound is None else max(served.bound, 0.0) + unreachable)
    return found


def _bare_feeder(run: Run) -> Case | None:
    """None if there is more to decide than the switches, or the user has chosen how to solve."""
    assert run.case.switching
    case = run.case.model_copy(update={"switching": run.case.switching.replace(restoration=False)})
    return None if Problem.of(run).objection_to_radial_search() or not is_bare_feeder(case) else case


def _partial_search(run: Run) -> "PartialSearch | None":
    if (case := _bare_feeder(run)) is None:
        return None
    from acnet.algorithms.feeder.restoration import PartialSearch

    return PartialSearch(case)


def _all_fed(run: Run, most_operations: int | None) -> Incumbent | None:
    """Any plan that feeds every bus without islands, by the radial searches. None if they do not apply."""
    case, rules, grid = run.case, run.case.switching, run.case.grid
    assert rules and grid
    caps = [cap for cap in (most_operations, rules.max_operations) if cap is not None]
    rules = rules.replace(restoration=False, max_operations=min(caps, default=None), operation_loss_mwh=0.0)
    islands = {branch.id for branch in grid.branches if forms_island(branch)}
    kept = {
        "buses": tuple(bus for bus in grid.buses if bus.id not in islands),
        "branches": tuple(branch for branch in grid.branches if branch.id not in islands),
        "sources": tuple(source for source in grid.sources if source.bus not in islands),
    }
    whole = (
        d.model_copy(update={"shed_price_per_mwh": None}) if isinstance(d, Load) else d for d in case.devices
    )
    fed = case.model_copy(
        update={"switching": rules, "grid": grid.model_copy(update=kept), "devices": tuple(whole)}
    )
    if not (kept["sources"] and run.left() and radial_grid(fed)):
        return None
    problem = Problem.of(run.part(fed, share=0.3, objective="loss", gap=_ANY, bound=True, prove=False))
    found = solve(problem, (FEEDER_SEARCH, RADIAL_SEARCH))
    run.take_stages(
        problem.run.stages, "all buses fed" + f" by {most_operations} operations" * bool(most_operations)
    )
    checked = Problem.of(run).checked(found.plans) if found.plans else ""
    return Incumbent(infeasible=found.infeasible) if isinstance(checked, str) else checked


def _least_operations(case: Case) -> tuple[int, float, list[Branch]]:
    """The fewest operations that can serve all load, the fewest with a bus left unfed, and the idle spurs.

    Each dead area with load takes one closing. To leave out a bus that has no load takes one opening more if
    it is on an idle spur. Elsewhere it takes two, and a closing for the load beyond it.
    """
    grid = case.grid
    assert grid
    closed, areas = [b for b in grid.branches if b.closed], DisjointSets(bus.id for bus in grid.buses)
    fed, feedable = (
        reached(grid, closed),
        reached(grid, (b for b in grid.branches if b.closed or b.switchable)),
    )
    for branch in closed:
        areas.join(branch.from_bus, branch.to_bus)
    loaded = {load.bus for load in case.of(Load) if series(load.p_mw, case.periods).max() > 0}
    dead = {areas.find(bus) for bus in feedable - fed}
    count = len(dead & {areas.find(bus) for bus in loaded})
    if count < len(dead) or any(map(forms_island, grid.branches)):
        return count, count, []
    idle = feedable - loaded - {source.bus for source in grid.sources}
    if _harmless(case, idle):
        return count, math.inf, []
    spurs = _spurs(closed, idle)
    return count, count + (1 if spurs else 3), spurs


def _spurs(closed: list[Branch], idle: set[Id]) -> list[Branch]:
    """The branches that have only idle buses beyond them."""
    links = {frozenset((branch.from_bus, branch.to_bus)) for branch in closed}
    while ends := {bus for bus, n in Counter(chain(*links)).items() if n == 1 and bus in idle}:
        links = {link for link in links if not link & ends}
    return [branch for branch in closed if frozenset((branch.from_bus, branch.to_bus)) not in links]


def _harmless(case: Case, buses: set[Id]) -> bool:
    """Whether feeding these buses draws nothing and breaks no limit, so that cutting them off never helps."""
    assert case.grid
    band = {bus.id: (bus.min_vm_pu, bus.max_vm_pu) for bus in case.grid.buses}
    return not any(buses.intersection(device.buses) for device in case.devices) and all(
        band[b.from_bus] == band[b.to_bus]
        and b.ratio == 1
        and not (b.g_from_pu or b.b_from_pu or b.g_to_pu or b.b_to_pu or b.shift_degree or b.taps)
        for b in case.grid.branches
        if b.from_bus in buses or b.to_bus in buses
    )


def _fewest_operations(run: Run, served: Incumbent, search: "PartialSearch | None") -> Incumbent:
    """Among the plans that serve as much. The objective is the count, and `served` is the plan to beat."""
    assert served.objective is not None and run.case.grid and run.case.switching
    best = replace(served, objective=operations(run.case, served.verdicts[0]), bound=None)
    seconds = (
        min(0.25 * run.left(), max(0.5 * run.seconds(), _LEAST_SECONDS))
        if served.objective > _ALL_SERVED
        else 0.25 * run.left()
    )
    part, most = (
        run.part(time_limit=max(seconds, 1e-3), gap=_OPERATIONS_GAP),
        served.objective * (1 + 1e-9) + 1e-9,
    )
    part.aside = True
    if served.objective <= _ALL_SERVED:
        _fewest_for_all(part, best)

    def pose(model: "Model") -> None:
        system = model.scenarios[0].system
        model.block.require("as_much_served", (0,), UNSERVED.expression(system) <= most)
        model.minimize(system.operations)

    problem = Problem(part, [run.case], lambda verdicts: operations(run.case, verdicts[0]), pose=pose)
    problem.start_from(best)
    if not problem.closed and (search := search or _partial_search(part)):
        search.fewest_operations(problem, most)
    elif not problem.closed:
        solve(problem)
    run.stages += [replace(stage, detail="for the fewest operations") for stage in part.stages]
    return problem.incumbent


def _fewest_for_all(run: Run, best: Incumbent) -> None:
    """In a radial grid with every bus fed, each closing beyond the least takes an opening too."""
    count, with_unfed, spurs = _least_operations(run.case)
    best.raise_bound(count)
    if any(violation.kind == "loop" for violation in run.standing().violations):
        return
    while best.objective is not None and count < best.objective and (found := _all_fed(run, count)):
        if found.verdicts:
            best.offer(replace(found, objective=operations(run.case, found.verdicts[0])))
        if not found.infeasible:
            return
        if spurs and count + 1 == with_unfed < best.objective and _drop_each(run, best, count, spurs):
            with_unfed = min(with_unfed + 1, best.objective)
        count += 2
        # The radial searches feed every bus and form no island, so they rule out no other plan.
        best.raise_bound(min(count, with_unfed))


def _drop_each(run: Run, best: Incumbent, closings: int, spurs: list[Branch]) -> bool:
    """Check the plans that close this many ties and open one spur. Says whether that settles them all."""
    assert run.case.grid
    ties = [branch for branch in run.case.grid.branches if branch.switchable and not branch.closed]
    if math.comb(len(ties), closings) * len(spurs) > _MOST_TRIALS or _bare_feeder(run) is None:
        return False
    grid, problem, ones = run.case.grid, Problem.of(run), np.ones(run.case.periods)
    closed = [branch for branch in grid.branches if branch.closed]
    feedable = reached(grid, [*closed, *ties])
    choices = (some for some in combinations(ties, closings) if reached(grid, [*closed, *some]) == feedable)
    for chosen, spur in product(choices, (spur for spur in spurs if spur.switchable)):
        if not run.left():
            return False
        states = {tie.id: {"closed": ones} for tie in chosen} | {spur.id: {"closed": 0 * ones}}
        found = problem.checked([{"branch": states}], balance=True)
        if not isinstance(found, str) and UNSERVED.value(run.case, found.verdicts[0]) <= _ALL_SERVED:
            best.offer(replace(found, objective=operations(run.case, found.verdicts[0])))
            break
    return True
