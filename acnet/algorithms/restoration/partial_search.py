"""The search for the most load that a feeder can serve, where only switches and curtailment are to decide."""

import math
from collections.abc import Callable
from contextlib import closing

import numpy as np

from acnet.algorithms.grid.network import Network
from acnet.algorithms.grid.scope import Supplier, output_range, skeleton
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import Problem
from acnet.algorithms.restoration.partial import PartialFeeding, Terms
from acnet.case.case import Case
from acnet.case.devices import Load
from acnet.case.plan import Plan
from acnet.case.record import Array, series
from acnet.case.restoring import with_generation_free
from acnet.objectives import UNSERVED, in_energy_unit
from acnet.solvers import gateway
from acnet.solvers.catalogue import HIGHS
from acnet.solvers.job import Job, Update


class PartialSearch:
    """`case` is the restoration as a bare feeder, which has no restoration in its rules.

    With `curtail`, plants may deliver less than they are set to. It finds a plan for given switch states.
    """

    def __init__(self, case: Case, curtail: Callable[[Plan], Incumbent] | None = None) -> None:
        self.net, shape, self._curtail = Network(case), skeleton(case), curtail
        self._has_cut = False  # whether the program has lost points, which are then no better than the best
        assert shape
        worth = np.zeros(self.net.size)
        for load in case.of(Load):
            mwh = case.period_h * np.maximum(series(load.p_mw, case.periods), 0.0).sum()
            worth[shape.node[load.bus]] += in_energy_unit(case, load.priority * mwh)
        heaviest = int(self.net.demand.sum(axis=(0, 1)).real.argmax())
        curtailable = np.zeros((4, self.net.size))
        for plant, freed in zip(case.devices, with_generation_free(case).devices, strict=True):
            if curtail and plant is not freed and isinstance(plant, Supplier):
                p, _, low_q, high_q = output_range(plant, case.periods)[:, heaviest]
                curtailable[:, shape.node[plant.bus]] += 0.0, max(p, 0.0), min(high_q, 0.0), max(low_q, 0.0)
        self.model = PartialFeeding(self.net, heaviest, worth, curtailable)

    def most_served(self, problem: Problem) -> None:
        self._search(problem, self.model.unserved, self.model.worth, lambda found: True)

    def fewest_operations(self, problem: Problem, most: float) -> None:
        """Among the plans that leave no more than this unserved."""
        self.model.require(self.model.unserved, -math.inf, most - self.model.worth + 1e-7 * self.model.worth)
        case = problem.run.case
        self._search(
            problem, self.model.operations, 0.0, lambda found: UNSERVED.value(case, found.verdicts[0]) <= most
        )

    def _search(
        self, problem: Problem, objective: Terms, offset: float, counts: Callable[[Incumbent], bool]
    ) -> None:
        """Each point is checked. If the program's best is no real plan, it is cut off and solved again."""
        run, scale = problem.run, max(abs(factor) for _, factor in objective) / 100 or 1.0
        with run.until_stopped(), run.stage("polyhedral", HIGHS.name) as stage:
            stage.detail = "by direction of supply" + ", with curtailment" * bool(self._curtail)
            while not problem.closed and run.left():
                program = self.model.program(
                    [(column, factor / scale) for column, factor in objective], offset / scale
                )
                best, last = problem.incumbent.objective, Update()
                cutoff = None if best is None else (best - 0.999 * run.gap * abs(best)) / scale
                job = Job(
                    program,
                    np.zeros(program.width),
                    run.left(),
                    gap=0.5 * run.gap,
                    cutoff=cutoff,
                    brisk=True,
                    seed=run.options.seed,
                    verbose=run.options.verbose,
                )
                tried: dict[bytes, Array] = {}
                with closing(gateway.news(HIGHS, job)) as news:
                    for updates in news:
                        last = gateway.merged([last, *updates])
                        for x in (update.x for update in updates if update.x is not None):
                            if (choice := np.round(x[program.integer]).astype(int).tobytes()) not in tried:
                                tried[choice] = x
                                self._try(problem, x, counts)
                        bound = math.inf if last.outcome == "infeasible" else last.bound
                        if bound is not None:
                            self._raise_bound(problem, scale * bound)
                        stage.objective, stage.bound = problem.incumbent.objective, problem.incumbent.bound
                        problem.show(stage)
                        if problem.closed:
                            break
                # Whether curtailing mends a choice takes a solve, so that is asked only of the best one.
                settled = list(tried.values())
                if self._curtail:
                    best_point = [] if last.x is None or problem.closed else [last.x]
                    settled = [x for x in best_point if self._try_curtailing(problem, x, counts)]
                stage.outcome = "optimal" if problem.closed else last.outcome or "stopped"
                if last.outcome != "optimal" or not settled:
                    return
                self._has_cut = True
                for x in tried.values():
                    self.model.tighten(x)
                for x in settled:
                    self.model.rule_out(x)

    def _raise_bound(self, problem: Problem, bound: float) -> None:
        """What the cutoff or a cut has taken from the program is no better than the best plan."""
        best = problem.incumbent.objective
        if best is not None and (self._has_cut or bound == math.inf):
            bound = min(bound, best)
        problem.incumbent.raise_bound(bound)

    def _switching(self, x: Array, periods: int) -> Plan:
        net, closed = self.net, self.model.closed(x)
        rows = {
            net.ids[e]: {"closed": np.full(periods, float(closed[e]))} for e in np.flatnonzero(net.switchable)
        }
        return {"branch": rows}

    def _try(self, problem: Problem, x: Array, counts: Callable[[Incumbent], bool]) -> None:
        found = problem.checked([self._switching(x, problem.run.case.periods)], balance=True)
        if not isinstance(found, str) and counts(found):
            problem.offer(found)

    def _try_curtailing(self, problem: Problem, x: Array, counts: Callable[[Incumbent], bool]) -> bool:
        """Says whether it is now known if these switch states have a plan."""
        assert self._curtail
        curtailed = self._curtail(self._switching(x, problem.run.case.periods))
        if not curtailed.plans or isinstance(found := problem.checked(curtailed.plans), str):
            return curtailed.infeasible
        if counts(found):
            problem.offer(found)
        return True
