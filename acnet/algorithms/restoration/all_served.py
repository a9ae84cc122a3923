"""Plans that serve all load, from the radial searches, and how few operations those can take.

Each dead area takes one closing. With every bus fed, each further closing takes an opening too. So a search
that finds no plan within a count rules out the next count as well, unless that leaves an idle bus dark: one
with no load. On a large grid this is many times faster than the search by direction of supply.
"""

import math
from collections import Counter
from functools import partial
from itertools import chain, combinations, product

import numpy as np

from acnet.algorithms.controls.search import follow_rules
from acnet.algorithms.feeder.algorithm import FEEDER_SEARCH
from acnet.algorithms.grid.scope import is_bare_feeder, radial_grid
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import Problem
from acnet.algorithms.radial.algorithm import RADIAL_SEARCH
from acnet.algorithms.strategy import solve
from acnet.case.case import Case
from acnet.case.controlled import has_rules
from acnet.case.devices import Load
from acnet.case.feeding import reached, zones
from acnet.case.grid import Branch
from acnet.case.outage import forms_island
from acnet.case.record import Id, series
from acnet.objectives import UNSERVED

ALL_SERVED = 1e-7  # unserved load up to this is round-off
_SHARE = 0.3  # of the time that is left, for one search
_ANY = 0.999  # a gap that the first plan closes
_MOST_TRIALS = 1000
_EXCHANGE = 2  # operations: a closing and an opening
# The operations that it takes to leave an idle bus dark: at the end of a spur, and with load beyond it.
_DROPPING, _BYPASSING = 1, 3


def feed_all(problem: Problem, most_operations: int | None = None) -> Incumbent:
    """Offer any plan that feeds every bus, with no load shed and no island. Gives what the search found."""
    run, case = problem.run, _as_reconfiguration(problem.run.case, most_operations)
    if case is None or not run.left():
        return Incumbent()
    part = run.part(case, share=_SHARE, objective="loss", gap=_ANY, bound=True, prove=False)
    fed, search = Problem.of(part), partial(solve, only=(FEEDER_SEARCH, RADIAL_SEARCH))
    found = follow_rules(fed, search) if has_rules(case) else search(fed)
    run.take_stages(part.stages, "all buses fed")
    if found.plans and not isinstance(checked := problem.checked(found.plans), str):
        problem.offer(checked)
    return found


def count_exchanges(problem: Problem) -> None:
    """Offer plans and bounds to the problem of the least effort, whose incumbent serves all load."""
    case, best = problem.run.case, problem.incumbent
    assert case.grid and case.switching
    grid, closed = case.grid, [b for b in case.grid.branches if b.closed]
    feedable, area = (
        reached(grid, (b for b in grid.branches if b.closed or b.switchable)),
        zones(grid, closed),
    )
    demand = [(load.bus, series(load.p_mw, case.periods)) for load in case.of(Load)]
    loaded, dead = {bus for bus, mw in demand if mw.max() > 0}, feedable - reached(grid, closed)
    best.raise_bound(closings := len({area[bus] for bus in dead & loaded}))
    if problem.closed or best.verdicts[0].unmet_duties:
        return
    if any(violation.kind == "loop" for violation in problem.run.standing().violations):
        return
    idle = feedable - loaded - {source.bus for source in grid.sources}
    has_idle_area = closings < len({area[bus] for bus in dead})
    load_pauses = case.switching.per_period and any(mw.min() <= 0 for _, mw in demand)
    # The fewest operations of the plans that the radial searches do not see.
    unseen, spurs = math.inf, []
    if has_idle_area or load_pauses or any(map(forms_island, grid.branches)):
        unseen = closings
    elif has_rules(case) or not _harmless(case, idle):
        spurs = _spurs(closed, idle)
        unseen = closings + (_DROPPING if spurs else _BYPASSING)
    count = closings
    while count < (best.objective or 0) and feed_all(problem, count).infeasible:
        spur_could_pay = spurs and count == closings and unseen < (best.objective or 0)
        if spur_could_pay and _drop_each(problem, closings, spurs):
            unseen += 1
        count += _EXCHANGE
        best.raise_bound(min(count, unseen, best.objective or 0))


def _as_reconfiguration(case: Case, most_operations: int | None) -> Case | None:
    """The case with no bus dark, no load shed and no island. None unless that is a radial grid."""
    rules, grid = case.switching, case.grid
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
    return fed if kept["sources"] and radial_grid(fed) else None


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


def _spurs(closed: list[Branch], idle: set[Id]) -> list[Branch]:
    """The branches that have only idle buses beyond them."""
    links = {frozenset((branch.from_bus, branch.to_bus)) for branch in closed}
    while ends := {bus for bus, n in Counter(chain(*links)).items() if n == 1 and bus in idle}:
        links = {link for link in links if not link & ends}
    return [branch for branch in closed if frozenset((branch.from_bus, branch.to_bus)) not in links]


def _drop_each(problem: Problem, closings: int, spurs: list[Branch]) -> bool:
    """Check the plans that close this many ties and open one spur. Says whether that settles them all."""
    run, grid, rules = problem.run, problem.run.case.grid, problem.run.case.switching
    assert grid and rules
    ties = [branch for branch in grid.branches if branch.switchable and not branch.closed]
    is_bare = is_bare_feeder(run.case.model_copy(update={"switching": rules.replace(restoration=False)}))
    if math.comb(len(ties), closings) * len(spurs) > _MOST_TRIALS or not is_bare:
        return False
    closed, ones = [branch for branch in grid.branches if branch.closed], np.ones(run.case.periods)
    feedable = reached(grid, [*closed, *ties])
    choices = (some for some in combinations(ties, closings) if reached(grid, [*closed, *some]) == feedable)
    for chosen, spur in product(choices, (spur for spur in spurs if spur.switchable)):
        if not run.left():
            return False
        states = {tie.id: {"closed": ones} for tie in chosen} | {spur.id: {"closed": 0 * ones}}
        found = problem.checked([{"branch": states}], balance=True)
        if not isinstance(found, str) and UNSERVED.value(run.case, found.verdicts[0]) <= ALL_SERVED:
            problem.offer(found)
            break
    return True
