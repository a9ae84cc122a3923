"""One study in progress: its case, its options, the clock, and the log of its stages."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

from acnet.algorithms.incumbent import Incumbent, lies_above
from acnet.case.case import Case, Loaded
from acnet.case.load_cases import each_case, weights
from acnet.case.plan import Plan
from acnet.case.restoring import AfterGasOutage
from acnet.objectives import OBJECTIVES, UNSERVED, UNSERVED_ENERGY, Objective
from acnet.options import Options
from acnet.parallel import faults
from acnet.parallel.tasks import tasks_at_once
from acnet.results import Stage

if TYPE_CHECKING:
    from acnet.verify import Verdict

# Told of each stage as it starts, moves and ends, with the study's best objective and bound so far.
Listener = Callable[[Stage, float | None, float | None], None]
listener: ContextVar[Listener] = ContextVar("listener", default=lambda stage, best, bound: None)
# When the command began, on the monotonic clock. A study that is called from Python has none.
launched: ContextVar[float | None] = ContextVar("launched", default=None)
NO_TIME_TO_BUILD = "The time limit passed while a model was being built."
INTERRUPTED = "Interrupted: this is the best answer so far."
WITHIN_AIM = "On a network of this size the search ends within"  # how the note on `rough_gap` begins
IDLE, ENDED_WITH = "added nothing", "it ended with: "  # an idle stage's outcome, and its detail
_ALL_ENDED = "Each search that applies has ended, or could add nothing in the time that was left."
CHECK = "check"  # stands for the solver in a stage that needs none
# Time that is kept back for the end of a study, as a multiple of what one check takes.
_LAST_CHECKS = 2.0  # the last plan's check, and the result
_WRITING = 12.0  # the tables and the report of `out`
_MOST_KEPT = 0.75  # of the time limit
_MOST_FAULTS = 3


class OutOfTime(Exception):
    """The time limit passed while a model was being built."""


@dataclass
class Stop:
    reason: Literal["time limit", "interrupted"] | None = None  # None if the block ran to its end


def start_of_study() -> float:
    return launched.get() or time.monotonic()


@dataclass
class Run:
    """What all steps of one study share. A solve within the study gets a `part`, with a share of the time."""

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
    _earlier_faults: int = field(default_factory=faults.count)
    _shown: Incumbent = field(default_factory=Incumbent)
    _standing: "tuple[Case, Verdict] | None" = None
    _cases: tuple[Case, list[Case]] | None = None
    _standings: "tuple[Case, list[Verdict]] | None" = None

    def part(self, case: Case | None = None, *, share: float = 1.0, **changes: Any) -> "Run":
        """A solve within this study, with its own stages and a share of the time that is left."""
        changes = {"time_limit": max(share * (self.left() - self.overtime), 1e-3), "out": None, **changes}
        options = replace(self.options, **changes)
        aside = case is not None or options.model != self.options.model
        case, stopped = case or self.case, self.interrupted
        return Run(self.study, case, options, self.loaded, parent=self, interrupted=stopped, aside=aside)

    @property
    def cases(self) -> list[Case]:
        """One plain case for each load case, or the case itself."""
        if self.parent and self.parent.case is self.case:
            return self.parent.cases
        if self._cases is None or self._cases[0] is not self.case:
            self._cases = self.case, each_case(self.case)
        return self._cases[1]

    @property
    def weights(self) -> list[float]:
        """Each of those cases' share of the objective."""
        return weights(self.case)

    @property
    def objective(self) -> Objective:
        if type(self.case) is AfterGasOutage:
            return UNSERVED_ENERGY
        if self.case.switching and self.case.switching.restoration:
            return UNSERVED
        return OBJECTIVES[self.options.objective or self.case.default_objective]

    @property
    def gap(self) -> float:
        default = 1e-4 if self.case.periods == 1 and self.study != "repair" else 1e-3
        return default if self.options.gap is None else self.options.gap

    @property
    def rough_gap(self) -> float:
        """The gap at which a study that solves a large network's day many times stops by default.

        There the last tenths of a percent take most of the time. On other cases it is 0.
        """
        case = self.case
        buses = len(case.grid.buses) if case.grid and case.grid.branches else 0
        nodes = buses + (len(case.gas.nodes) if case.gas else 0)
        return 5e-3 if case.periods > 1 and nodes * case.periods > 100 else 0.0

    @property
    def cores(self) -> int:
        """The number of cores that one solve may use. A task of a parallel study has one."""
        return tasks_at_once(self.options.scheduler)

    @property
    def fault_notes(self) -> list[str]:
        """The first few faults that acnet has found in its own work since this run began."""
        return list(dict.fromkeys(faults.since(self._earlier_faults)))[:_MOST_FAULTS]

    def seconds(self) -> float:
        return time.monotonic() - self.started

    def left(self) -> float:
        """Seconds for which the search may go on."""
        return 0.0 if self.interrupted else max(self._end() - self.seconds(), 0.0)

    def why_ended(self) -> str | None:
        """For a search that ends now with its gap open, unless it is simply out of time."""
        return _ALL_ENDED if self.left() > max(0.1 * self.options.time_limit, 0.5) else None

    def tick(self) -> None:
        """Raise OutOfTime if the time limit has passed. Whatever builds a model calls this often."""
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

    def check(self, cases: Sequence[Case], plans: Sequence[Plan], *, balance: bool) -> "list[Verdict]":
        """The independent check of one plan for each case."""
        from acnet.verify import check  # it loads scipy, which a search can be started without

        with self.checking():
            return [check(case, plan, balance=balance) for case, plan in zip(cases, plans, strict=True)]

    def standing(self) -> "Verdict":
        """The check of the case as it stands, which is made once."""
        if self.parent and self.parent.case is self.case:
            return self.parent.standing()
        if self._standing is None or self._standing[0] is not self.case:
            self._standing = self.case, self.check([self.case], [{}], balance=True)[0]
        return self._standing[1]

    def standings(self) -> "list[Verdict]":
        """Likewise for each of `cases`."""
        if not self.case.load_cases:
            return [self.standing()]
        if self.parent and self.parent.case is self.case:
            return self.parent.standings()
        if self._standings is None or self._standings[0] is not self.case:
            self._standings = self.case, self.check(self.cases, [{}] * len(self.cases), balance=True)
        return self._standings[1]

    @contextmanager
    def until_stopped(self, note: str | None = None) -> Iterator["Stop"]:
        """End the block quietly at the time limit or at Ctrl-C. The note is added if time ran out."""
        stop = Stop()
        try:
            yield stop
        except OutOfTime:
            stop.reason = "interrupted" if self.interrupted else "time limit"
            self.notes += [note] if note and not self.interrupted else []
        except KeyboardInterrupt:
            stop.reason = "interrupted"
            self.interrupt()

    def interrupt(self) -> None:
        if not self.interrupted:
            self.notes.append(INTERRUPTED)
        self.interrupted = True
        if self.parent:
            self.parent.interrupt()

    @contextmanager
    def stage(self, model: str, solver: str) -> Iterator[Stage]:
        """Log one solve as a stage, which the block fills in."""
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

    def take_stages(self, stages: Iterable[Stage], label: str) -> None:
        """Add the stages of a part or a task to this run's, with a label before each one's detail."""
        self.stages += [replace(s, detail=f"{label}; {s.detail}".removesuffix("; ")) for s in stages]

    def show(self, stage: Stage, best: float | None = None, bound: float | None = None) -> None:
        """Report a stage, and any checked objective and valid bound. The study's best are passed on."""
        if self.aside:
            best = bound = None
        if not self.options.bound:
            bound = None
        best, bound = (None if value is None else value + self.offset for value in (best, bound))
        if self.parent:
            return self.parent.show(stage, best, bound)
        # The parts of a study may solve different problems, so one's plan refutes no other's bound.
        best = min((one for one in (best, self._shown.objective) if one is not None), default=None)
        bounds = (one for one in (bound, self._shown.bound) if one is not None)
        bound = max((one for one in bounds if best is None or not lies_above(one, best)), default=None)
        self._shown = Incumbent(best, bound)
        return listener.get()(stage, self._shown.objective, self._shown.bound)


def deadline_of(seconds: float, scheduler: str | None) -> float | None:
    """When a task in another process must end, by the system's clock.

    A cluster's clocks may differ, so its tasks get no deadline and have only their own limits.
    """
    return time.time() + seconds if scheduler in (None, "serial") else None


def before(options: Options, deadline: float | None) -> Options:
    """The options with the time limit cut to a deadline, for a task that starts now."""
    if deadline is None:
        return options
    return replace(options, time_limit=max(min(options.time_limit, deadline - time.time()), 1e-9))
