"""Restoring an unbalanced grid: topologies by the load that they leave dark, until one keeps the limits."""

import math
from contextlib import suppress
from itertools import chain

from acnet.algorithms.grid.pickup import pick_up
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.run import OutOfTime
from acnet.algorithms.unbalanced.switching_periods import can_split, joined, offer_schedule, snapshot
from acnet.algorithms.unbalanced.switching_trials import Trials
from acnet.algorithms.unbalanced.topologies import Queue, Topology
from acnet.case.plan import Plan
from acnet.objectives import UNSERVED

_FIRST = 8  # topologies are tried as the set points stand, before the greedy search
_ONE_TOPOLOGY = 0.4  # of the time that is left, for the other decisions
_ONE_FOR_ALL = 0.3  # of the time, where each period may have its own topology


def restore(trials: Trials) -> None:
    """For the least unserved load, or for another goal under a cap on that load."""
    problem = trials.problem
    if not trials.by_period or not trials.topologies.switches:
        problem.incumbent.raise_bound(_one_for_all(trials, 0.0))
        return
    _one_for_all(trials, (1 - _ONE_FOR_ALL) * problem.seconds())
    # Whatever is fed in some period has to be fed by some topology, with at least its operations.
    first = next(iter(Queue(trials.topologies, most_unserved=trials.most_unserved)), None)
    if first is None:
        problem.incumbent.prove_infeasible()
    elif problem.goal.name == UNSERVED.name:
        problem.incumbent.raise_bound(
            _floor(trials, first) if trials.topologies.rules.max_operations is None else 0.0
        )
        if not problem.closed:
            _by_period(trials)


def _floor(trials: Trials, topology: Topology) -> float:
    """What the goal is at least, from the graph alone."""
    own = trials.topologies
    return (
        own.unserved(own.fed(topology))
        if trials.problem.goal.name == UNSERVED.name
        else trials.charge(topology)
    )


def _one_for_all(trials: Trials, kept: float) -> float | None:
    """Offer plans with one topology for all periods, and give their bound. `kept` seconds are left over."""
    problem, own = trials.problem, trials.topologies
    serving = problem.goal.name == UNSERVED.name
    most = None if serving else math.inf if trials.most_unserved is None else trials.most_unserved + 1e-7
    tried: list[Topology] = []
    queue = Queue(own, lambda: problem.seconds() > kept or not tried, most_unserved=most)

    def cannot_gain(floor: float) -> bool:
        best = problem.incumbent.objective
        return best is not None and Incumbent(best, min(floor, best)).closed(trials.run.gap)

    for topology in queue:
        tried.append(topology)
        if cannot_gain(floor := _floor(trials, topology)):
            break
        (trials.settle(topology, 0.0) if trials.only_switches else trials.as_set(topology))
        if cannot_gain(floor):
            break
        if len(tried) == _FIRST:
            _pick_up_greedily(trials) if serving else None
            break
    bounds, settled = [], []
    for topology in chain(tried, queue):
        floor, seconds = _floor(trials, topology), problem.seconds() - kept
        # With nothing to switch, the other decisions are left to the searches that follow.
        can_settle = topology in trials.survey.outcomes or (
            seconds > 0 and (own.switches or trials.only_switches)
        )
        if cannot_gain(floor) or not can_settle:
            bounds.append(floor)
            break
        if not trials.only_switches and topology not in tried:
            trials.as_set(topology)
        claim = None if cannot_gain(floor) else trials.settle(topology, _ONE_TOPOLOGY * seconds).claim
        bounds.append(max(floor, claim or 0.0))
        settled.append(topology)
        if cannot_gain(floor):
            bounds.append(floor)
            break
    else:
        unserved, operations = queue.front
        bounds.append(math.inf if queue.ended else unserved if serving else trials.price * operations)
    trials.note_divergence(settled if trials.only_switches else [])
    count = len({*tried, *settled})
    trials.stage.detail = f"{count:,} topolog{'y' if count == 1 else 'ies'}, by the load left dark"
    signed = (
        serving or trials.price or trials.most_unserved is not None
    )  # no goal of a restoration is below 0
    return min(bounds) if signed and (len(problem.cases) == 1 or "closed" in problem.shared) else None


def _pick_up_greedily(trials: Trials) -> None:
    own, flows, found = trials.topologies, trials.survey.flows, {}

    def unserved(plan: Plan) -> float | None:
        if not trials.going():
            raise OutOfTime
        topology = own.in_plan(plan)
        fed = own.fed(topology)
        topology ^= (topology ^ own.start) & ~own.touching(fed)  # in a dark area the switches stay
        if not (own.allows(topology) and flows(topology).holds):
            return None
        found[topology] = own.unserved(fed)
        return found[topology]

    with suppress(OutOfTime):
        pick_up(trials.case, unserved)
    for topology in sorted(found, key=lambda one: (found[one], own.operations(one))):
        if trials.as_set(topology).plans or not trials.going():
            break


def _by_period(trials: Trials) -> None:
    """Restore each period alone, and then find the best way through all topologies that have come up."""
    problem, own, periods = trials.problem, trials.topologies, trials.case.periods
    if not can_split(trials):
        offer_schedule(trials, list(trials.survey.flows.known), trials.survey.flows)
        return
    states, bound = [], 0.0
    for t in range(periods):
        alone, weight = snapshot(trials, t, problem.seconds() / (periods - t + 1))
        found = trials.solve(alone)
        states += [verdict.state for verdict in found.verdicts]
        bound += weight * (found.claim or 0.0)
    offer_schedule(trials, list({*trials.survey.flows.known, *map(own.in_plan, states)}), trials.survey.flows)
    if len(states) == periods:
        trials.offer(trials.checked([joined(states)]))
    problem.incumbent.raise_bound(bound)
