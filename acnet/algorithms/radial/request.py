"""What the radial search is asked, and what it says. The asking process need not import the search."""

from collections.abc import Callable
from dataclasses import dataclass

from acnet.algorithms.radial.study import Schedule, Study
from acnet.case.record import Array

DISPATCH, TOPOLOGY, BOUND = "dispatch", "topologies", "bound"  # its steps


@dataclass(frozen=True)
class News:
    """A plan, a bound, or only the step that has begun. A bound of infinity says that there is no plan."""

    step: str
    plan: tuple[Schedule, Array] | None = None
    value: float | None = None
    bound: float | None = None


@dataclass(frozen=True)
class Request:
    seconds: float
    gap: float
    bound: bool = True
    cores: int = 1

    def serve(self, study: Study, send: Callable[[News], None]) -> None:
        from acnet.algorithms.radial.search import search

        search(study, self, send)
