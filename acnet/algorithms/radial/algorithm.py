"""The radial search as an algorithm of the strategy. Its plans come from a child process to be checked."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

from acnet.algorithms.grid.scope import radial_grid
from acnet.algorithms.problem import FEASIBLE, Algorithm, Problem
from acnet.case.sites import limits_sites
from acnet.errors import listing
from acnet.parallel import process
from acnet.results import Stage

if TYPE_CHECKING:
    from acnet.algorithms.radial.split import Split
    from acnet.algorithms.radial.study import News, Schedule
    from acnet.case.record import Array
    from acnet.formulations.prices import PriceReader
    from acnet.model.build import Model

_SEARCH = "acnet.algorithms.radial.search"
_OF_THE_GRID = ("w", "vm")  # the devices' model has values for them only where a device needs them


def _objection(problem: Problem) -> str | None:
    reason = problem.objection_to_radial_search()
    return reason or (None if radial_grid(problem.run.case) else "the grid is not always radial and fed")


def _run(problem: Problem) -> None:
    process.prepare(1, problem.run.options.verbose, [_SEARCH])
    problem.searched = problem.searched_radially = True
    monitor = _Monitor(problem)
    try:
        with problem.run.until_stopped() as stop:
            if split := monitor.split():
                monitor.search(split)
        if stop.reason:
            monitor.end(stop.reason)
    except TimeoutError:
        monitor.end("time limit")
    except process.ChildFailed as error:
        monitor.end("died" if isinstance(error, process.ChildDied) else "failed", str(error))


@dataclass(frozen=True)
class _Point:
    objective: float | None
    split: Split
    schedule: Schedule
    x: Array

    def load_into(self, model: Model) -> None:
        self.split.plans(self.schedule, self.x)
        model.load({name: own for name, own in self.split.model.values().items() if name not in _OF_THE_GRID})

    def read_prices(self, seconds: float) -> PriceReader | None:
        from acnet.algorithms.radial.prices import read_prices

        return read_prices(self.split, self.schedule, self.x, seconds)


RADIAL_SEARCH = Algorithm("radial search", _objection, _run)


class _Monitor:
    """Checks each plan that the search sends, and keeps a stage for each of its steps."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.run = problem, problem.run
        self._begin("dispatch")

    def split(self) -> Split | None:
        """The model as devices and a grid, or None if the devices alone have no solution."""
        from acnet.algorithms.radial.split import DeviceModel, Split  # it loads Pyomo
        from acnet.solvers.presolve import Contradiction

        problem, grid = self.problem, radial_grid(self.run.cases[0])
        assert grid
        model = DeviceModel(problem.cases, self.run.tick, "closed" in problem.shared)
        problem.pose_on(model)
        near = [verdict.state for verdict in problem.incumbent.verdicts]
        try:
            split = Split(model, grid, near, "tap_position" in problem.shared)
        except Contradiction:
            problem.incumbent.prove_infeasible()
            self.end("infeasible", "the devices' limits contradict each other")
            return None
        if held := split.study.net.held_taps:
            self._stage.detail += f"; with the taps of branch {listing(held)} as they stand, so with no bound"
        if split.restricts:
            self._stage.detail += "; with very large limits cut, so with no bound"
        return split

    def search(self, split: Split) -> None:
        from acnet.algorithms.radial.study import Request

        run, seconds = self.run, self.run.left()
        # For one topology, branching over the sites gives the bound.
        siting = limits_sites(run.case)
        bound = run.options.bound and not split.restricts and not (siting and not split.study.has_choice)
        request = Request(max(0.95 * seconds, seconds - 1), 0.99 * run.gap, bound, run.cores)
        news = process.stream(f"{_SEARCH}:search", (split.study, request), seconds, run.options.verbose)
        with closing(news):
            for batch in news:
                self._take(split, batch)
                if self.problem.ceiling_spent:
                    break
        self.end("time limit" if run.left() < seconds - request.seconds + 0.02 * seconds else None)

    def end(self, outcome: str | None = None, detail: str = "") -> None:
        stage, best = self._stage, self.problem.incumbent
        if self.problem.closed:
            outcome = "infeasible" if best.infeasible else "optimal"
        elif outcome is None and stage.outcome == "running":
            outcome = (
                "stopped" if stage.model == "soc" else "local optimum" if best.plans else "nothing found"
            )
        stage.outcome, stage.seconds = outcome or stage.outcome, self.run.seconds() - self._began
        stage.detail += f"; {detail}" if detail else ""
        self.problem.show(stage)

    def _begin(self, step: str) -> None:
        self._step, self._began = step, self.run.seconds()
        self._stage = Stage("soc" if step == "bound" else "exact", RADIAL_SEARCH.name, detail=step)
        self.run.stages.append(self._stage)
        self.run.show(self._stage)

    def _take(self, split: Split, batch: list[News]) -> None:
        """Each plan is better than those before it, so of a step's plans the last is checked first."""
        best = self.problem.incumbent
        for step in dict.fromkeys(news.step for news in batch):
            own = [news for news in batch if news.step == step]
            if step != self._step:
                self.end()
                self._begin(step)
            for news in reversed(own):
                if news.plan and self._check(split, news):
                    break
            for news in own:
                best.raise_bound(news.bound)
            self._stage.objective, self._stage.bound = best.objective, best.bound
            self.problem.show(self._stage)

    def _check(self, split: Split, news: News) -> bool:
        assert news.plan
        with self.run.checking():
            found = self.problem.checked(split.plans(*news.plan))
        if not (isinstance(found, str) or self.problem.plain):  # the check does not know all of the problem
            if (violation := split.violation()) > FEASIBLE:
                found = f"its point breaks a constraint by {violation:.1e}"
            elif found.objective is None:
                found.objective = split.value(news.plan[1])
        if isinstance(found, str):
            self._stage.outcome, self._stage.detail = "failed the check", found
            return False
        self.problem.offer(found, margin=0.0)
        self.problem.device_point = _Point(found.objective, split, *news.plan)
        self.problem.note_penalty(split.model, news.value or 0.0)
        return True
