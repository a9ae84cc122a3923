"""One study in progress: its case, options, clock and stages."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from acnet.case.case import Case, Objective
from acnet.case.feeding import without_unfed
from acnet.io.load import Loaded, load
from acnet.io.output import check_folder, check_names
from acnet.parallel.tasks import tasks_at_once
from acnet.result import Outcome, Stage
from acnet.solvers import process
from acnet.studies.options import Options

if TYPE_CHECKING:
    from acnet.verify import Verdict

O = TypeVar("O", bound=Outcome)  # noqa: E741

# Told of each stage as it starts, moves and ends, with the study's best objective and bound so far.
Listener = Callable[[Stage, float | None, float | None], None]
listener: ContextVar[Listener] = ContextVar("listener", default=lambda stage, best, bound: None)
# When the command began, on the monotonic clock. A study that is called from Python has none.
launched: ContextVar[float | None] = ContextVar("launched", default=None)

CHECK = "check"  # stands for the solver in a stage that needs none
# Time that is kept back for the end of a study, as a multiple of what one check takes.
_LAST_CHECKS = 2.0  # the last plan's check, and the result
_WRITING = 12.0  # the tables and the report of `out`
_MOST_KEPT = 0.75  # of the time limit


class OutOfTime(Exception):
    """The time limit passed while a model was being built."""


def start_of_study() -> float:
    return launched.get() or time.monotonic()


def sound_bound(bounds: Iterable[float], objective: float | None) -> float | None:
    """The best of some bounds. One above a checked answer, by more than the solvers' tolerance, is wrong."""
    if objective is None:
        return max(bounds, default=None)
    sound = [bound for bound in bounds if bound <= objective + 1e-5 * abs(objective) + 1e-6]
    return min(max(sound), objective) if sound else None


@dataclass
class Run:
    study: str
    case: Case
    options: Options
    loaded: Loaded
    started: float = field(default_factory=time.monotonic)
    stages: list[Stage] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    arguments: dict[str, Any] = field(default_factory=dict)  # the study's own, for the result's provenance
    parent: "Run | None" = None
    interrupted: bool = False  # by Ctrl-C: nothing new is started
    aside: bool = False  # its objective is not the study's, so its figures are not shown as the best
    offset: float = 0.0  # what the study's objective has beyond that of its model
    reserve: float = 0.0  # seconds that are kept back for the last check and the result
    overtime: float = 0.0  # seconds beyond its limit that it may take for as long as it has no answer
    _best: float | None = None
    _bound: float | None = None
    _standing: "tuple[Case, Verdict] | None" = None

    @staticmethod
    def start(study: str, source: Any, options: Options) -> "Run":
        """The clock starts before the input is read."""
        started = start_of_study()
        if options.out is not None:
            check_folder(Path(options.out))
        if study != "check":
            process.prepare(1, options.verbose)
        loaded = load(source, set=options.set, scale=options.scale, without=options.without)
        if options.out is not None and study in ("solve", "reconfigure", "validate", "check"):
            kinds = {device.kind for device in loaded.case.devices} | {"bus", "branch", "cost"}
            network = ["network.json"] if loaded.case.grid and loaded.case.periods == 1 else []
            check_names(Path(options.out), [*(f"{kind}.csv" for kind in sorted(kinds)), *network])
        return Run(study, without_unfed(loaded.case), options, loaded, started)

    def part(self, case: Case | None = None, *, share: float = 1.0, **changes: Any) -> "Run":
        """A solve within this study, with its own stages and a share of the time that is left."""
        changes = {"time_limit": max(share * (self.left() - self.overtime), 1e-3), "out": None, **changes}
        options = replace(self.options, **changes)
        aside = case is not None or options.model != self.options.model
        return Run(self.study, case or self.case, options, self.loaded, parent=self, aside=aside)

    def finish(self, outcome: O) -> O:
        if self.options.out is not None:
            outcome.save(self.options.out)
        return outcome

    @property
    def objective(self) -> Objective:
        if self.case.switching and self.case.switching.restoration:
            return "unserved"
        return self.options.objective or self.case.default_objective

    @property
    def gap(self) -> float:
        default = 1e-4 if self.case.periods == 1 else 1e-3
        return default if self.options.gap is None else self.options.gap

    @property
    def rough_gap(self) -> float:
        """Enough for a study that solves a large network's day many times, unless the user gives a gap.

        There the last tenths of a percent take most of the time. On other cases it is 0.
        """
        case = self.case
        buses = len(case.grid.buses) if case.grid and case.grid.branches else 0
        nodes = buses + (len(case.gas.nodes) if case.gas else 0)
        return 5e-3 if case.periods > 1 and nodes * case.periods > 100 else 0.0

    @property
    def cores(self) -> int:
        """That one solve may use. A task of a parallel study has one."""
        return tasks_at_once(self.options.scheduler)

    def seconds(self) -> float:
        return time.monotonic() - self.started

    def left(self) -> float:
        """Seconds for which the search may go on."""
        return 0.0 if self.interrupted else max(self._end() - self.seconds(), 0.0)

    def tick(self) -> None:
        if time.monotonic() - self.started > self._end():
            raise OutOfTime

    def _end(self) -> float:
        return self.options.time_limit + self.overtime - self.reserve

    def end_overtime(self) -> None:
        self.overtime = 0.0
        if self.parent:
            self.parent.end_overtime()

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Time a check, to learn how much has to be kept back for the end."""
        began = time.monotonic()
        yield
        self._keep_back(time.monotonic() - began)

    def _keep_back(self, check_seconds: float) -> None:
        checks = _LAST_CHECKS + _WRITING * (self.options.out is not None)
        self.reserve = max(self.reserve, min(checks * check_seconds, _MOST_KEPT * self.options.time_limit))
        if self.parent:
            self.parent._keep_back(check_seconds)

    def standing(self) -> "Verdict":
        """The check of the case as it stands, which is made once."""
        from acnet.verify import check

        if self.parent and self.parent.case is self.case:
            return self.parent.standing()
        if self._standing is None or self._standing[0] is not self.case:
            with self.checking():
                self._standing = self.case, check(self.case, {}, balance=True)
        return self._standing[1]

    def interrupt(self) -> None:
        if not self.interrupted:
            self.notes.append("Interrupted: this is the best answer so far.")
        self.interrupted = True
        if self.parent:
            self.parent.interrupt()

    @contextmanager
    def stage(self, model: str, solver: str) -> Iterator[Stage]:
        stage, began = Stage(model, solver), time.monotonic()
        self.stages.append(stage)
        self.show(stage)
        try:
            yield stage
        except KeyboardInterrupt:
            stage.outcome = "interrupted"
            raise
        finally:
            stage.seconds = time.monotonic() - began
            stage.outcome = "stopped" if stage.outcome == "running" else stage.outcome
            self.show(stage)

    def show(self, stage: Stage, best: float | None = None, bound: float | None = None) -> None:
        """Report a stage, and any checked objective and valid bound. The study's best are passed on."""
        if self.aside:
            best = bound = None
        if not self.options.bound:
            bound = None
        best, bound = (None if value is None else value + self.offset for value in (best, bound))
        if self.parent:
            return self.parent.show(stage, best, bound)
        self._best = min((value for value in (self._best, best) if value is not None), default=None)
        self._bound = sound_bound((value for value in (self._bound, bound) if value is not None), self._best)
        return listener.get()(stage, self._best, self._bound)
