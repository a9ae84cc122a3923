"""A study's time limit, carried to tasks that may start late and in other processes."""

import time
from dataclasses import replace

from acnet.studies.options import Options


def deadline_of(seconds: float, scheduler: str | None) -> float | None:
    """By the system's clock. A cluster's clocks may differ, so its tasks have only their own limits."""
    return time.time() + seconds if scheduler in (None, "serial") else None


def before(options: Options, deadline: float | None) -> Options:
    """A task's options, at the moment that it starts."""
    if deadline is None:
        return options
    return replace(options, time_limit=max(min(options.time_limit, deadline - time.time()), 1e-9))
