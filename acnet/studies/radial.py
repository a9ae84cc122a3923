"""Studies of a radial grid by the radial search, which takes its devices from the exact model."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING

from acnet.algorithms.radial.scope import radial_grid
from acnet.case.case import Case
from acnet.case.feeding import listing
from acnet.result import Stage
from acnet.solvers import process
from acnet.studies.answer import Answer
from acnet.studies.run import OutOfTime, Run, sound_bound

if TYPE_CHECKING:
    from acnet.algorithms.radial.request import News
    from acnet.algorithms.radial.split import Split
    from acnet.model.build import Model
    from acnet.model.stages import Commitment
    from acnet.verify import Verdict

SOLVER = "radial search"
_LEAST_SECONDS = 2.0  # that it needs to build its models
_LARGE = 3000  # buses times snapshots, beyond which the general route has no hope of narrowing a gap


def applies(run: Run, commitment: "Commitment" = ()) -> bool:
    """It can hold the state of a unit, but not that of a switch."""
    options = run.options
    default = (options.model, options.solver, options.warm_start) == ("exact", "auto", True)
    held = any(table == "branch" for (table, _, _), _ in commitment)
    return default and not held and radial_grid(run.case) is not None


def is_final(run: Run, answer: Answer, scenarios: int = 1) -> bool:
    """Whether the general route need not follow this answer."""
    assert run.case.grid
    if (
        answer.infeasible
        or answer.closed(run.gap)
        or run.left() <= _LEAST_SECONDS * (answer.objective is not None)
    ):
        return True
    large = len(run.case.grid.buses) * run.case.periods * scenarios > _LARGE and answer.bound is not None
    return answer.objective is not None and (not run.options.bound or (large and not run.options.prove))


def search(
    run: Run,
    cases: Sequence[Case],
    pose: Callable[["Model"], None],
    measure: Callable[[list["Verdict"]], float],
    shared_switching: bool = False,
) -> Answer:
    """`pose` gives the model its objective and any more constraints. `measure` is the check's objective."""
    process.prepare(1, run.options.verbose, ["acnet.algorithms.radial.search"])
    watch = _Watch(run, cases, measure)
    try:
        if split := watch.split(pose, shared_switching):
            watch.follow(split)
    except (OutOfTime, TimeoutError):
        watch.end("time limit")
    except process.ChildFailed as error:
        watch.end("died" if isinstance(error, process.ChildDied) else "failed", str(error))
    except KeyboardInterrupt:
        run.interrupt()
        watch.end("interrupted")
    return watch.answer


class _Watch:
    """Checks each plan that the search sends, and keeps a stage for each of its steps."""

    def __init__(self, run: Run, cases: Sequence[Case], measure: Callable[[list["Verdict"]], float]) -> None:
        self.run, self.cases, self.measure = run, cases, measure
        self._best, self._bounds = Answer(), list[float]()
        self._begin("dispatch")

    @property
    def answer(self) -> Answer:
        bounds = [bound for bound in self._bounds if bound < math.inf]
        if self._best.objective is None and len(bounds) < len(self._bounds):
            return Answer(infeasible=True)
        return replace(self._best, bound=sound_bound(bounds, self._best.objective))

    def split(self, pose: Callable[["Model"], None], shared_switching: bool) -> "Split | None":
        from acnet.algorithms.radial.split import DeviceModel, Split
        from acnet.solvers.presolve import Contradiction

        model, grid = DeviceModel(self.cases, self.run.tick, shared_switching), radial_grid(self.run.case)
        assert grid
        pose(model)
        try:
            split = Split(model, grid)
        except Contradiction:
            self._bounds.append(math.inf)
            self.end("infeasible", "the devices' limits contradict each other")
            return None
        if held := split.study.net.held_taps:
            self._stage.detail += f"; with the taps of branch {listing(held)} as they stand, so with no bound"
        return split

    def follow(self, split: "Split") -> None:
        from acnet.algorithms.radial.request import Request

        run, seconds = self.run, self.run.left()
        request = Request(max(0.95 * seconds, seconds - 1), 0.99 * run.gap, run.options.bound, run.cores)
        with closing(process.stream(request.serve, (split.study,), seconds, run.options.verbose)) as batches:
            for batch in batches:
                self._take(split, batch)
        self.end("time limit" if run.left() < seconds - request.seconds + 0.02 * seconds else None)

    def end(self, outcome: str | None = None, detail: str = "") -> None:
        stage, answer = self._stage, self.answer
        if answer.infeasible or answer.closed(self.run.gap):
            outcome = "infeasible" if answer.infeasible else "optimal"
        elif outcome is None and stage.outcome == "running":
            outcome = (
                "stopped" if stage.model == "soc" else "local optimum" if answer.plans else "nothing found"
            )
        stage.outcome, stage.seconds = outcome or stage.outcome, self.run.seconds() - self._began
        stage.detail += f"; {detail}" if detail else ""
        self.run.show(stage, answer.objective, answer.bound)

    def _begin(self, step: str) -> None:
        self._step, self._began = step, self.run.seconds()
        self._stage = Stage("soc" if step == "bound" else "exact", SOLVER, detail=step)
        self.run.stages.append(self._stage)
        self.run.show(self._stage)

    def _take(self, split: "Split", batch: list["News"]) -> None:
        """Each plan is better than those before it, so of a step's plans the last is checked first."""
        for step in dict.fromkeys(news.step for news in batch):
            own = [news for news in batch if news.step == step]
            if step != self._step:
                self.end()
                self._begin(step)
            for news in reversed(own):
                if news.plan and self._check(split, news):
                    break
            self._bounds += [news.bound for news in own if news.bound is not None]
            answer = self.answer
            self._stage.objective, self._stage.bound = answer.objective, answer.bound
            self.run.show(self._stage, answer.objective, answer.bound)

    def _check(self, split: "Split", news: "News") -> bool:
        from acnet.verify import check

        assert news.plan
        with self.run.checking():
            plans = split.plans(*news.plan)
            verdicts = [check(case, plan) for case, plan in zip(self.cases, plans, strict=True)]
        if violations := [violation for verdict in verdicts for violation in verdict.violations]:
            self._stage.outcome, self._stage.detail = "failed the check", violations[0].message
            return False
        objective = self.measure(verdicts)
        self.run.end_overtime()
        if self._best.objective is None or objective < self._best.objective:
            self._best = Answer(objective, plans=[verdict.state for verdict in verdicts], verdicts=verdicts)
        return True
