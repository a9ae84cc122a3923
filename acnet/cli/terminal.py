"""Progress on standard error, and the result on standard output."""

import json
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from acnet.results import Outcome, Stage

_PAUSE = 5.0  # seconds between lines, where they cannot be redrawn
_TICK = 0.1  # seconds between redrawings


class _Progress:
    """The time, the study's best objective and bound, and the stage that runs.

    On a terminal it is one line that `tick` redraws. Elsewhere, a line now and then, and when a stage ends.
    """

    def __init__(self, redraw: bool, started: float) -> None:
        self.redraw, self.started, self.last = redraw, started, started
        self.figures, self.doing = "", "reading the case"
        self.ended = threading.Event()

    def __call__(self, stage: "Stage", best: float | None, bound: float | None) -> None:
        before = self.figures, self.doing
        if (best, bound) != (None, None):
            self.figures = _figures(best, bound)
        self.doing = f"{stage.model} by {stage.solver}: {stage.outcome}"
        ended = stage.outcome != "running" and (self.figures, self.doing) != before
        if not self.redraw and (ended or time.monotonic() > self.last + _PAUSE):
            self.last = time.monotonic()
            print(self._line(), file=sys.stderr, flush=True)

    def tick(self) -> None:
        """Runs in a thread of its own, as a solver can be silent for minutes."""
        with suppress(OSError):  # the terminal may be gone
            while not self.ended.wait(_TICK):
                _draw(self._line())
            _draw("")

    def _line(self) -> str:
        return f"{time.monotonic() - self.started:6.1f} s  {self.figures}{self.doing}"


def _draw(line: str) -> None:
    """Spaces wipe out the last line, because an older Windows console prints escape codes as text."""
    width = (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1  # a wrapped line cannot be redrawn
    print(f"\r{line:<{width}.{width}}\r", end="", file=sys.stderr, flush=True)


def _figures(best: float | None, bound: float | None) -> str:
    from acnet.algorithms.incumbent import Incumbent

    gap = Incumbent(best, bound).gap
    words = [
        f"{label} {value:,.7g}" for label, value in (("best", best), ("bound", bound)) if value is not None
    ]
    return "".join(f"{word}  " for word in words) + ("" if gap is None else f"gap {gap:.3%}  ")


@contextmanager
def progress(quiet: bool, started: float) -> Iterator[None]:
    """Show stages as they run. Whatever a library prints meanwhile goes to standard error."""
    shown = _Progress(sys.stderr.isatty() and not quiet, started)
    ticking = threading.Thread(target=shown.tick, daemon=True)
    if shown.redraw:
        ticking.start()
    try:
        from acnet.algorithms.run import launched, listener

        with _set(listener, shown), _set(launched, started), redirect_stdout(sys.stderr):
            yield
    finally:
        shown.ended.set()
        if shown.redraw:
            ticking.join()


@contextmanager
def _set(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def show(outcome: "Outcome", as_json: bool, out: Path | None) -> int:
    """Print a result, and give the exit status."""
    from acnet.io.stored import members
    from acnet.report.wording import has_plan

    results = members(outcome)
    if as_json:
        for note in dict.fromkeys(note for result in results for note in result.notes):
            print(f"note: {note}", file=sys.stderr)
        print_json(outcome.to_dict())
    else:
        print(outcome)
    if out is not None:
        print(f"Written to {out}", file=sys.stderr)
    answered = (r.verified if r.study == "check" else has_plan(r) for r in results)
    return 0 if any(answered) else 1


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False))
