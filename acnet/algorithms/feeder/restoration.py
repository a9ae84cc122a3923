"""The search for the most load that a feeder can serve, where switching is all there is to decide."""

import math
from collections.abc import Callable
from contextlib import closing

import numpy as np

from acnet.algorithms.feeder.network import Network
from acnet.algorithms.feeder.partial import PartialFeeding, Terms
from acnet.algorithms.feeder.scope import skeleton
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import Problem
from acnet.case.case import Case
from acnet.case.devices import Load
from acnet.case.record import Array, series
from acnet.objectives import UNSERVED, in_energy_unit
from acnet.solvers import gateway
from acnet.solvers.catalogue import HIGHS
from acnet.solvers.job import Job, Update


class PartialSearch:
    """`case` is the restoration as a bare feeder, which has no restoration in its rules."""

    def __init__(self, case: Case) -> None:
        self.net, shape = Network(case), skeleton(case)
        assert shape
        worth = np.zeros(self.net.size)
        for load in case.of(Load):
            mwh = case.period_h * np.maximum(series(load.p_mw, case.periods), 0.0).sum()
            worth[shape.node[load.bus]] += in_energy_unit(case, load.priority * mwh)
        heaviest = int(self.net.demand.sum(axis=(0, 1)).real.argmax())
        self.model = PartialFeeding(self.net, heaviest, worth)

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
            stage.detail = "by direction of supply"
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
                        # What has been cut off was tried, so it is no better than the best plan.
                        bound = math.inf if last.outcome == "infeasible" else last.bound
                        if bound is not None:
                            best = problem.incumbent.objective
                            problem.incumbent.raise_bound(
                                min(scale * bound, math.inf if best is None else best)
                            )
                        stage.objective, stage.bound = problem.incumbent.objective, problem.incumbent.bound
                        problem.show(stage)
                        if problem.closed:
                            break
                stage.outcome = "optimal" if problem.closed else last.outcome or "stopped"
                if last.outcome != "optimal" or not tried:
                    return
                for x in tried.values():
                    self.model.rule_out(x)

    def _try(self, problem: Problem, x: Array, counts: Callable[[Incumbent], bool]) -> None:
        net, closed, periods = self.net, self.model.closed(x), problem.run.case.periods
        rows = {
            net.ids[e]: {"closed": np.full(periods, float(closed[e]))} for e in np.flatnonzero(net.switchable)
        }
        if not isinstance(found := problem.checked([{"branch": rows}], balance=True), str) and counts(found):
            problem.offer(found)
