"""Topologies through time: the best schedule among the candidates, and prices that part the snapshots."""

from dataclasses import dataclass, replace
from math import inf
from time import monotonic

import numpy as np

from acnet.algorithms.radial.candidates import Candidates
from acnet.algorithms.radial.study import Calendar, Opened, Schedule
from acnet.case.record import Array
from acnet.solvers.affine import Affine
from acnet.solvers.conic import Conic
from acnet.solvers.job import Job
from acnet.solvers.outer import OuterApproximation
from acnet.solvers.program import Program

CAPPED = 1500  # topologies times steps, among which a schedule with caps is chosen
NEAR = 0.03  # of a snapshot's priced loss: a neighbour that may come this near to its best is a candidate
GOOD = 0.1  # likewise: a candidate this near to its best shows what a new dispatch can gain
ADDED = 150_000  # nodes times snapshots, of the candidates that one round adds
ROWS = 12  # topologies a snapshot that each round adds to the program of the prices
DISPATCHED = 3000  # columns of the devices times topologies a snapshot, dispatched anew in each round
PULL = 1e-3  # of the prices towards their centre, which keeps them from favouring unknown topologies


def operation_prices(candidates: Candidates) -> Array:
    """By track, in the objective's unit."""
    return np.maximum(candidates.center.operation_price * candidates.study.devices.unit, 0)


def best_schedule(candidates: Candidates, strict: bool, least_gain: float = 0.0) -> Schedule:
    """The shortest path through the candidates, where an arc costs its operations.

    It is the dispatch's own schedule unless the path is shorter than that by `least_gain`.
    """
    calendar, deviations = candidates.study.calendar, candidates.deviations()
    costs = np.zeros((calendar.tracks * calendar.steps, len(deviations)))
    np.add.at(costs, calendar.slot, candidates.costs(strict, redispatched=not strict).T)
    # The operations that lead to each candidate: from the grid as it stands, and from each other candidate.
    start = deviations.sum(1)
    apart = start[:, None] + start - 2 * deviations @ deviations.T if calendar.steps > 1 else None
    paths, gain = [], 0.0
    for track, (own, price) in enumerate(
        zip(np.split(costs, calendar.tracks), operation_prices(candidates), strict=True)
    ):
        now = candidates.chosen[calendar.first[track]]
        price += 1e-7 * candidates.scale.mean()  # of equal schedules, the one with fewer operations
        first = own[0] + price * start
        if apart is None:
            chosen = np.array([np.where(start > calendar.max_operations, inf, first).argmin()])
        else:
            chosen = _shortest_path(first, own[1:], price * apart)
        counts = _operations(deviations[chosen])
        rules = _rules_on_choices(candidates, track)
        taken = np.eye(len(deviations))[chosen].ravel() if len(rules) else np.zeros(0)
        too_many = counts.sum() > calendar.max_operations or counts.max() > calendar.max_per_switch
        if too_many or (len(rules) and rules(taken).max() > 1e-6):
            capped = _within_caps(
                own, deviations, price, calendar, rules, np.append(now, chosen), candidates.deadline
            )
            chosen = now if capped is None else capped
        paths.append(chosen)
        spared = _operations(deviations[now]).sum() - _operations(deviations[chosen]).sum()
        gain += price * spared - own[np.arange(len(own)), chosen].sum()
    center = candidates.center
    if gain < least_gain and not center.strain and candidates.study.allows(center.schedule):
        return center.schedule
    return candidates.schedule(np.concatenate(paths)[calendar.slot])


def _shortest_path(first: Array, later: Array, change: Array) -> Array:
    """A candidate for each step, from their costs in the first and the later steps, and of each change."""
    total, before = first, []
    for step in later:
        arriving = total[:, None] + change
        before.append(arriving.argmin(0))
        total = arriving.min(0) + step
    path = [int(total.argmin())]
    for earlier in reversed(before):
        path.append(earlier[path[-1]])
    return np.array(path[::-1])


def _operations(deviations: Array) -> Array:
    """By edge, from whether each is not as it stands in each step."""
    return np.abs(np.diff(deviations, axis=0, prepend=0)).sum(0)


def _rules_on_choices(candidates: Candidates, track: int) -> Affine:
    """The study's rules, with a column for each step of a track and each candidate. All else stays."""
    study, first = candidates.study, candidates.study.calendar.first[track]
    if not len(study.rules):
        return study.rules
    held, edges = study.opened(candidates.center.schedule), len(study.net.ends)
    held[np.ix_(first, study.net.switchable)] = 0
    topology, edge = np.nonzero(
        np.abs(candidates.deviations() - ~study.net.stands_closed) * study.net.switchable
    )
    count, step = len(candidates.topologies), np.arange(len(first))[:, None]
    row, column = (first[:, None] * edges + edge).ravel(), (step * count + topology).ravel()
    return study.rules.of(
        Affine.from_entries(row, column, np.ones(len(row)), held.ravel(), len(first) * count)
    )


def _within_caps(
    costs: Array,
    deviations: Array,
    price: float,
    calendar: Calendar,
    rules: Affine,
    wanted: Array,
    deadline: float,
) -> Array | None:
    """The same path as a mixed-integer program, over the wanted topologies and the best others.

    Its columns: a binary for each step and topology, and then whether each edge operates in each step.
    """
    steps, away = len(costs), deviations.sum(1)
    regret = (costs - costs.min(1)[:, None]).sum(0)
    # The best for each number of operations come first, as the cap may leave few.
    order = np.lexsort((regret, away))
    rank = np.empty(len(away))
    rank[order] = np.arange(len(away)) - np.searchsorted(away[order], away[order])
    rank[away > calendar.max_operations] = inf
    kept = np.union1d(wanted, np.argsort(rank, kind="stable")[: max(CAPPED // steps, 8)])
    edges = np.flatnonzero(deviations[kept].any(0))
    topology, edge = np.nonzero(deviations[np.ix_(kept, edges)])
    choices, changes = steps * len(kept), steps * len(edges)
    dearer, width = (costs[:, kept] - costs[:, kept].min(1)[:, None]).ravel(), choices + changes
    cost = np.append(dearer, np.full(changes, price))
    size = max(np.quantile(dearer[dearer > 0], 0.25), price) if dearer.any() else price
    program = Program.over(np.zeros(width), np.ones(width), np.minimum(cost / size, 1e6))
    program = replace(program, integer=np.arange(width) < choices)

    def rows(row: Array, column: Array, count: int) -> Affine:
        return Affine.from_entries(row.ravel(), column.ravel(), np.ones(row.size), np.zeros(count), width)

    # `state` says whether an edge is not as it stands, and `moved` is its change from the step before.
    step, every = np.arange(steps)[:, None], np.arange(changes)
    state = rows(step * len(edges) + edge, step * len(kept) + topology, changes)
    moved = state + rows(step[1:] * len(edges) + edge, step[:-1] * len(kept) + topology, changes).times(-1.0)
    program = program.with_rows(rows(np.arange(choices) // len(kept), np.arange(choices), steps), 1.0, 1.0)
    for sign in (1.0, -1.0):
        program = program.with_rows(rows(every, choices + every, changes) + moved.times(sign), 0.0, inf)
    program = program.with_rows(rows(0 * every, choices + every, 1), 0.0, calendar.max_operations)
    program = program.with_rows(
        rows(every % len(edges), choices + every, len(edges)), 0.0, calendar.max_per_switch
    )
    if len(rules):
        on_kept = Affine(rules.matrix[:, (step * len(deviations) + kept).ravel()], rules.offset)
        program = program.with_rows(on_kept.widened(changes), -inf, 0.0)
    outer = OuterApproximation(Job(program, np.zeros(width), deadline - monotonic()))
    outer.set(mip_rel_gap=1e-3, mip_max_nodes=200)
    x = outer.run(whole=True)[1]
    return None if x is None else kept[x[:choices].reshape(steps, -1).argmax(1)]


@dataclass(frozen=True)
class SwitchPrices:
    """What a snapshot pays for each switch that is not as it stands, in the objective's unit.

    On each track, every schedule that is allowed pays at most per_operation × its operations + allowance.
    """

    deviation: Array  # by snapshot and edge
    per_operation: Array
    allowance: Array

    @staticmethod
    def of(deviation: Array, calendar: Calendar, per_operation: Array) -> "SwitchPrices":
        """Summed by parts, a track pays μ for each change of a switch, where μ is its prices from then on.

        Without a cap on each switch, μ is cut back to the price of an operation.
        """
        by_slot = np.zeros((calendar.tracks * calendar.steps, deviation.shape[1]))
        np.add.at(by_slot, calendar.slot, deviation)
        onward = by_slot.reshape(calendar.tracks, calendar.steps, -1)[:, ::-1].cumsum(1)[:, ::-1]
        # The first change of a switch can only be away from how it stands, so that μ has no lower limit.
        most = per_operation[:, None, None]
        kept = np.clip(onward, np.where(np.arange(calendar.steps)[:, None] > 0, -most, -inf), most)
        if calendar.max_per_switch < inf:
            allowance = calendar.max_per_switch * np.abs(onward - kept).max(1).sum(1)
            return SwitchPrices(deviation, per_operation, allowance)
        deviation = deviation.copy()
        deviation[calendar.first.ravel()] -= np.diff(kept, axis=1, append=0).reshape(by_slot.shape) + by_slot
        return SwitchPrices(deviation, per_operation, np.zeros(calendar.tracks))

    def paid(self, candidates: Candidates) -> Array:
        """The candidates' strict costs at these prices."""
        return candidates.costs(strict=True, redispatched=True) + candidates.deviations() @ self.deviation.T

    def rebate(self, candidates: Candidates) -> float:
        """What comes off the snapshots' sum to make it a change of the objective from the dispatch's."""
        study, price = candidates.study, operation_prices(candidates)
        beyond = np.maximum(self.per_operation - price, 0) * study.most_operations
        return float(
            (price * study.operations(candidates.center.schedule).sum(1) + beyond + self.allowance).sum()
        )


def switch_prices(
    candidates: Candidates, tolerance: float, rounds: int, start: SwitchPrices | None = None
) -> SwitchPrices:
    """Column generation: branch exchange at the prices, and the best prices for the candidates, in turn."""
    study, calendar = candidates.study, candidates.study.calendar
    track, price = calendar.slot // calendar.steps, operation_prices(candidates)
    share = candidates.scale / np.bincount(track, candidates.scale)[track]
    centre = np.outer(share * price[track], study.net.switchable)
    capped = min(calendar.max_operations, calendar.max_per_switch) < inf
    # If nothing ties the snapshots' topologies together, no other prices are better.
    apart = calendar.first.size == study.snapshots and (calendar.steps == 1 or not (capped or price.any()))
    prices = SwitchPrices.of(centre, calendar, price) if start is None or apart else start
    snapshots, known = np.arange(study.snapshots), np.zeros((0, study.snapshots), bool)
    least = np.full(study.snapshots, inf)  # what the last prices promised
    for number in range(rounds + 1):
        _exchange(candidates, prices)
        if rounds and len(study.port_node):
            count = int(np.clip(DISPATCHED // len(study.column_snapshot), 1, 3))
            candidates.redispatch(candidates.deviations() @ prices.deviation.T, count)
        paid = prices.paid(candidates)
        known = np.pad(known, ((0, len(paid) - len(known)), (0, 0)))
        missed = least - paid.min(0)
        if number == rounds or np.maximum(missed, 0).sum() <= tolerance:
            break
        known[np.argsort(np.where(known, inf, paid), axis=0)[: ROWS * (1 if number else 3)], snapshots] = True
        known[candidates.chosen, snapshots] = True
        if not apart:
            prices = _best_prices(candidates, known, centre) or prices
        least = np.where(known, prices.paid(candidates), inf).min(0)
    return prices


def _exchange(candidates: Candidates, prices: SwitchPrices) -> None:
    """Add those neighbours of each snapshot's best candidates that may be as good at these prices."""
    study, paid = candidates.study, prices.paid(candidates)
    opening = prices.deviation.T * np.where(study.net.stands_closed, 1, -1)[:, None]
    above, wanted = (paid - paid.min(0)) / candidates.scale, dict[Opened, float]()
    # A new dispatch gains about as much in a neighbour as the most that it has in any good candidate.
    by_dispatch = candidates.costs(strict=True) - candidates.costs(strict=True, redispatched=True)
    hope = (by_dispatch * (above < GOOD)).max(0)
    unseen = np.where([[topology in candidates.explored] for topology in candidates.topologies], inf, above)
    # For each snapshot: its best candidate, and the two best whose neighbours are not known yet.
    leaders = np.vstack([above.argmin(0), np.argsort(unseen, axis=0)[:2]])
    for number in np.unique(leaders).tolist():
        topology = candidates.topologies[number]
        near = candidates.neighbours(topology)
        change = (near.change + opening[near.edge] - opening[near.tie]) / candidates.scale
        best = (change + above[number] - 0.5 * hope / candidates.scale).min(1)
        found = {
            topology ^ {int(near.tie[k]), int(near.edge[k])}: best[k] for k in np.flatnonzero(best < NEAR)
        }
        # Exchanges on different loops often gain together.
        for column in change.T[leaders[0] == number]:
            opened = set(topology)
            for k in np.argsort(column)[: (column < 0).sum()].tolist():
                if int(near.tie[k]) in opened and int(near.edge[k]) not in opened:
                    opened ^= {int(near.tie[k]), int(near.edge[k])}
            found[frozenset(opened)] = -inf
        wanted |= {opened: min(value, wanted.get(opened, inf)) for opened, value in found.items()}
    fresh = (opened for opened in sorted(wanted, key=wanted.__getitem__) if opened not in candidates.index)
    allowed = [opened for opened in fresh if len(opened ^ study.standing) <= study.calendar.max_operations]
    candidates.add(allowed[: min(4 * study.snapshots + 8, max(ADDED // study.demand[0].size, 20))])


def _best_prices(candidates: Candidates, known: Array, centre: Array) -> SwitchPrices | None:
    """The dual of the program that mixes the known candidates in each snapshot.

    Its columns: each snapshot's least priced cost; its prices, less the centre; each slot's μ; and what each
    track adds to the price of an operation for its total cap, and for each switch's.
    """
    study, calendar, size = candidates.study, candidates.study.calendar, candidates.scale.mean() / 10
    deviations, price = candidates.deviations(), operation_prices(candidates) / size
    edges = np.flatnonzero(deviations[known.any(1)].any(0))
    count, slots = len(edges), calendar.tracks * calendar.steps
    sizes = [
        study.snapshots,
        study.snapshots * count,
        slots * count,
        calendar.tracks,
        calendar.tracks * count,
    ]
    least, own, onward, total, each = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    own = own.reshape(study.snapshots, count)
    onward = onward.reshape(slots, count)
    each = each.reshape(calendar.tracks, count)
    lower, upper, cost = np.full(sum(sizes), -inf), np.full(sum(sizes), inf), np.zeros(sum(sizes))
    cost[least] = -1
    for columns, cap in ((total, calendar.max_operations), (each, calendar.max_per_switch)):
        lower[columns], upper[columns], cost[columns] = (0, 0, 0) if cap == inf else (0, inf, cap)

    def rows(offset: Array, *parts: tuple[Array, Array, float]) -> Affine:
        entries = [[a.ravel() for a in np.broadcast_arrays(*part)] for part in parts]
        return Affine.from_parts(entries, offset.ravel(), len(cost))

    topology, snapshot = np.nonzero(known)
    # Prices count from the dispatch's own topologies, which keeps the rows short.
    now = deviations[candidates.chosen][:, edges]
    moved = deviations[:, edges][topology] - now[snapshot]
    row, edge = np.nonzero(moved)
    cost[own] = -now
    paid = (
        candidates.costs(strict=True, redispatched=True)[topology, snapshot]
        + (moved * centre[:, edges][snapshot]).sum(1)
    ) / size
    # A snapshot's least priced cost is at most that of each known candidate.
    below = rows(
        -np.minimum(paid, 1e3),
        (np.arange(len(paid)), least[snapshot], 1.0),
        (row, own[snapshot[row], edge], -moved[row, edge]),
    )
    at, track = np.arange(slots * count).reshape(slots, count), np.arange(slots) // calendar.steps
    followed, by_slot = (np.arange(slots) + 1) % calendar.steps > 0, np.zeros((slots, count))
    np.add.at(by_slot, calendar.slot, centre[:, edges] / size)
    # A slot's μ is its own prices plus the next slot's μ.
    summed = rows(
        by_slot,
        (at[calendar.slot], own, 1.0),
        (at, onward, -1.0),
        (at[followed], onward[1:][followed[:-1]], 1.0),
    )
    program = Program.over(lower, upper, cost).with_rows(below, -inf, 0.0).with_rows(summed, 0.0, 0.0)
    # No |μ| exceeds what an operation pays. In a track's first slot only its upper limit counts.
    for sign, some in ((1.0, at), (-1.0, at[np.arange(slots) % calendar.steps > 0])):
        parts = (at, onward, sign), (at, total[track][:, None], -1.0), (at, each[track], -1.0)
        program = program.with_rows(rows(-price[track].repeat(count), *parts)[some.ravel()], -inf, 0.0)
    pull = np.zeros(len(cost))
    pull[own] = PULL
    if (found := Conic(program).solve(pull, candidates.deadline - monotonic(), 1e-7)) is None:
        return None
    deviation = centre.copy()
    deviation[:, edges] += size * found.x[own]
    return SwitchPrices.of(deviation, calendar, size * (price + found.x[total]))
