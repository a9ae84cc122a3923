"""Restoration: serve as much load as possible, and then do as little as that allows."""

import math
from collections import Counter
from dataclasses import replace
from itertools import chain, combinations, product
from typing import TYPE_CHECKING

import numpy as np

from acnet.algorithms.feeder.algorithm import FEEDER_SEARCH
from acnet.algorithms.goals import Goal
from acnet.algorithms.grid.scope import is_bare_feeder, radial_grid
from acnet.algorithms.incumbent import Incumbent, clearly_below
from acnet.algorithms.power_flow_plans import AS_IT_STANDS, GREEDY_RESTORATION, restore_greedily
from acnet.algorithms.problem import Problem
from acnet.algorithms.radial.algorithm import RADIAL_SEARCH
from acnet.algorithms.restoration.least_change import least_change, switching_of, with_least_change
from acnet.algorithms.run import Run
from acnet.algorithms.strategy import solve
from acnet.case.case import Case
from acnet.case.devices import Load
from acnet.case.feeding import reached, zones
from acnet.case.grid import Branch
from acnet.case.outage import forms_island
from acnet.case.plan import Plan
from acnet.case.record import Id, series
from acnet.case.restoring import reactive_as_set, with_generation_free, with_loads_sheddable
from acnet.objectives import UNSERVED, operations

if TYPE_CHECKING:
    from acnet.algorithms.restoration.partial_search import PartialSearch
    from acnet.model.block import Expr
    from acnet.model.build import Model
    from acnet.verify import Verdict

_OPERATIONS_GAP = 0.01
_ANY = 0.999  # a gap that the first plan closes
_LEAST_SECONDS = 1.0
_ALL_SERVED = 1e-7  # unserved load up to this is round-off
_MOST_TRIALS = 1000
_CHANGE_SECONDS = 5.0  # for the least change of set points, or as long as the search took if that is more
_NO_GAIN = 1e-6  # of the unserved load
_IN_PART = "No switching alone keeps the limits, so any load may be shed in part."

# The best plan with its bound, and the search for a bare feeder if one has been set up for it.
Served = tuple[Incumbent, "PartialSearch | None"]


def restore(run: Run, unreachable: float, emergency: bool) -> Incumbent:
    """`unreachable` is the load on buses that nothing can feed, which are not in the run's case.

    In an `emergency`, generation is curtailed if that serves more load, and load is shed in part if nothing
    else keeps the limits. The run's case then becomes the one that allows what the plan does.
    """
    as_set = run.case
    free = with_generation_free(as_set) if emergency else as_set
    if free is as_set:
        served, search = _most_served(run, _problem(run, as_set, 0.7, unreachable))
    else:
        served, search = _most_served_curtailing(run, free, unreachable)
    if served.infeasible and emergency:
        run.case = with_loads_sheddable(free)
        run.notes.append(_IN_PART)
        served, search = _most_served(run, _problem(run, run.case, 0.7, unreachable))
    if served.objective is None:
        return served
    best = served
    if _effort(run.case, served.verdicts[0]):
        best = _fewest_operations(run, served, search)
        if not best.closed(_operations_gap(best)):
            run.notes.append("It is not proven that the load cannot be restored with fewer operations.")
    part = run.part(time_limit=max(min(0.8 * run.left(), max(_CHANGE_SECONDS, run.seconds())), 1e-3))
    part.stages, part.notes = run.stages, run.notes
    best = with_least_change(part, best, {} if run.case is as_set else reactive_as_set(as_set))
    unserved = UNSERVED.value(run.case, best.verdicts[0])
    found = Incumbent(
        unserved + unreachable, is_bound=served.is_bound, plans=best.plans, verdicts=best.verdicts
    )
    found.raise_bound(None if served.bound is None else max(served.bound, 0.0) + unreachable)
    return found


def _problem(run: Run, case: Case, share: float, unreachable: float) -> Problem:
    """The least unserved load in a case that is the run's, or allows more."""
    part = run.part(None if case is run.case else case, share=share)
    part.stages, part.offset, part.aside = run.stages, unreachable, False
    return Problem.of(part)


def _quick_plans(problem: Problem) -> None:
    solve(problem, (AS_IT_STANDS, GREEDY_RESTORATION))
    if not problem.closed and (found := _all_fed(problem.run, None)):
        problem.offer(found)


def _searched(problem: Problem, search: "PartialSearch | None") -> Incumbent:
    if search and not problem.closed:
        search.most_served(problem)
    return problem.incumbent if problem.closed or (search and not problem.run.left()) else solve(problem)


def _most_served(run: Run, problem: Problem) -> Served:
    _quick_plans(problem)
    search = None if problem.closed and not problem.incumbent.objective else _partial_search(run)
    return _searched(problem, search), search


def _most_served_curtailing(run: Run, free: Case, unreachable: float) -> Served:
    """Plan and bound are sought with the generation free. A plan that leaves it as set is preferred."""
    _quick_plans(as_set := _problem(run, run.case, 0.4, unreachable))
    if as_set.closed and not as_set.incumbent.objective:
        return as_set.incumbent, None
    problem = _problem(run, free, 0.65, unreachable)
    if as_set.incumbent.plans:
        problem.start_from(replace(as_set.incumbent, bound=None))
    problem.incumbent.raise_bound(0.0)
    if off := _plants_off(run.case, free):
        restore_greedily(problem, off)
    search = _partial_search(run, problem.run)
    if not (problem.closed or search) and (found := _all_fed(problem.run, None)):
        problem.offer(found)
    best = _searched(problem, search)
    # The bound with the generation free holds without too, so this search ends once it serves as much.
    rival = _problem(run, run.case, 0.3, unreachable)
    if best.objective is not None:
        rival.start_from(as_set.incumbent)
        rival.incumbent.raise_bound(best.bound)
        rival.offer_plans([switching_of(best.verdicts[0].state)])
        if best.objective > _ALL_SERVED and clearly_below(
            best.objective, rival.incumbent.objective, _NO_GAIN
        ):
            _searched(rival, _partial_search(run))
    if best.objective is None or clearly_below(best.objective, rival.incumbent.objective, _NO_GAIN):
        run.case = free
        return best, search
    served = replace(rival.incumbent, bound=None)
    served.raise_bound(best.bound)
    return served, None


def _plants_off(as_set: Case, free: Case) -> Plan:
    """Set points that keep the plants of the dead area off, as their protection has left them."""
    assert as_set.grid
    fed, zeros = reached(as_set.grid, (b for b in as_set.grid.branches if b.closed)), np.zeros(as_set.periods)
    plan: Plan = {}
    for plant, freed in zip(as_set.devices, free.devices, strict=True):
        if plant is not freed and plant.buses[0] not in fed:
            plan.setdefault(plant.kind, {})[plant.name] = {"p_mw": zeros, "q_mvar": zeros}
    return plan


def _bare_feeder(run: Run) -> Case | None:
    """None if there is more to decide than the switches, or the user has chosen how to solve."""
    assert run.case.switching
    case = run.case.model_copy(update={"switching": run.case.switching.replace(restoration=False)})
    return None if Problem.of(run).objection_to_radial_search() or not is_bare_feeder(case) else case


def _partial_search(run: Run, freed: Run | None = None) -> "PartialSearch | None":
    """`freed` has the run's case with its generation free, if the search is to curtail."""
    if (case := _bare_feeder(run)) is None:
        return None
    from acnet.algorithms.restoration.partial_search import PartialSearch

    if freed is None:
        return PartialSearch(case)

    def curtail(switching: Plan) -> Incumbent:
        part = run.part(freed.case, share=0.4)
        part.stages = run.stages
        return least_change(part, reactive_as_set(run.case), Incumbent(), switching=switching)

    return PartialSearch(case, curtail)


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
    grid, rules = case.grid, case.switching
    assert grid and rules
    closed = [b for b in grid.branches if b.closed]
    fed, feedable = (
        reached(grid, closed),
        reached(grid, (b for b in grid.branches if b.closed or b.switchable)),
    )
    area = zones(grid, closed)
    loaded = {load.bus for load in case.of(Load) if series(load.p_mw, case.periods).max() > 0}
    dead = {area[bus] for bus in feedable - fed}
    count = len(dead & {area[bus] for bus in loaded})
    # With a topology for each period, a load may be left dark for as long as it has no demand.
    pauses = rules.per_period and any(series(d.p_mw, case.periods).min() <= 0 for d in case.of(Load))
    if count < len(dead) or pauses or any(map(forms_island, grid.branches)):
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


def _duty_weight(case: Case) -> int:
    """More than all operations together."""
    assert case.grid and case.switching
    return 1 + sum(b.switchable for b in case.grid.branches) * (
        case.periods if case.switching.per_period else 1
    )


def _effort(case: Case, verdict: "Verdict") -> int:
    """The operations, and a charge for each device with unmet duties, so that none stays dark for ease."""
    return operations(case, verdict) + _duty_weight(case) * len(
        {duty.element for duty in verdict.unmet_duties}
    )


def _operations_gap(best: Incumbent) -> float:
    """Less than one operation."""
    return min(_OPERATIONS_GAP, 0.5 / max(best.objective or 0.0, 1.0))


def _fewest_operations(run: Run, served: Incumbent, search: "PartialSearch | None") -> Incumbent:
    """Among the plans that serve as much. The objective is the effort, and `served` is the plan to beat."""
    assert served.objective is not None and run.case.grid and run.case.switching
    best = replace(served, objective=_effort(run.case, served.verdicts[0]), bound=None)
    seconds = (
        min(0.25 * run.left(), max(0.5 * run.seconds(), _LEAST_SECONDS))
        if served.objective > _ALL_SERVED
        else 0.25 * run.left()
    )
    part, most = (
        run.part(time_limit=max(seconds, 1e-3), gap=_operations_gap(best)),
        served.objective * (1 + 1e-9) + 1e-9,
    )
    part.aside = True
    if served.objective <= _ALL_SERVED:
        _fewest_for_all(part, best)

    def effort(model: "Model") -> "Expr":
        system = model.scenarios[0].system
        return system.operations + _duty_weight(run.case) * system.total(system.excused)

    goal = Goal("effort", effort, lambda verdicts: _effort(run.case, verdicts[0]))
    problem = Problem(
        part, [run.case], goal, caps=[(replace(Goal.of(UNSERVED, [run.case]), value=None), most)]
    )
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
    if best.verdicts[0].unmet_duties or any(v.kind == "loop" for v in run.standing().violations):
        return
    while best.objective is not None and count < best.objective and (found := _all_fed(run, count)):
        if found.verdicts:
            best.offer(replace(found, objective=_effort(run.case, found.verdicts[0])))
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
            best.offer(replace(found, objective=_effort(run.case, found.verdicts[0])))
            break
    return True
