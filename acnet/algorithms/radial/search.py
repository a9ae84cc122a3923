"""The radial search from first plan to proof. No step depends on the time limit, which only ends it."""

from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from acnet.algorithms.radial.dispatch import Dispatch
from acnet.algorithms.radial.plans import PlanSearch
from acnet.algorithms.radial.proof import BoundSearch
from acnet.algorithms.radial.study import BOUND, DISPATCH, TOPOLOGY, News, Request, Study

PATIENCE = 4  # rounds of annealing without a better plan, after which it ends


def search(study: Study, request: Request, send: Callable[[News], None]) -> None:
    """Ends when the gap is closed, when it can get no further, or when the time is up."""
    step, deadline = DISPATCH, monotonic() + request.seconds
    bounded = request.bound and not study.net.held_taps

    def begin(name: str) -> None:
        nonlocal step
        send(News(step := name))

    def found(plan: Dispatch) -> None:
        send(News(step, (plan.schedule, plan.x), plan.value))

    def raised(bound: float) -> None:
        if bounded:
            send(News(step, bound=bound))

    plans = PlanSearch(study, deadline, request.gap, found)
    proof = BoundSearch(plans, request.cores, raised)
    with suppress(TimeoutError):
        if not plans.start():
            return
        if not study.has_choice:
            if bounded or plans.best is None:  # the master's integers are plans too
                begin(BOUND)
                proof.for_one_topology()
            return
        if bounded:
            proof.without_losses()
        begin(TOPOLOGY)
        plans.improve()
        if bounded or plans.best is None:
            begin(BOUND)
            proof.for_all_topologies()
        if not proof.closed:
            begin(TOPOLOGY)
            plans.priced(0.05 * proof.tolerance)
        idle = 0
        while idle < PATIENCE and study.calendar.steps == 1 and not proof.closed:
            before = plans.value
            plans.explore(sweeps=16, count=4)
            idle = 0 if plans.value < before else idle + 1
