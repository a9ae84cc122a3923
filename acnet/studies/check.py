"""Someone else's plan under the exact physics, with no optimization."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from acnet import verify
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.options import Options
from acnet.algorithms.run import Run
from acnet.case.feeding import without_unfed
from acnet.case.plan import Plan
from acnet.case.record import Id
from acnet.errors import InputError, listing
from acnet.objectives import OBJECTIVES
from acnet.results import Points, Result
from acnet.studies.study import result_of, saved, start

_ROUNDED = 1e-4  # of a set point: other tools round their results


def check(case: Any, plan: Any = None, *, open: str | Iterable[Id] | None = None, **options: Any) -> Result:
    """Whether a plan keeps the exact physics and every limit. Nothing is optimized.

    Args:
        case: As for `solve`.
        plan: A Result, the path of a stored one, the path of a table of set points from any tool, or a
            mapping such as `{"generator": {"G1": {"p_mw": 40}}}`. With none, the case as it stands.
        open: All the open branches, such as `[6, 8, 13, 31, 36]`. They must leave the grid radial.
        **options: `objective`, `set`, `scale`, `without` and `out`, as for `solve`.
    """
    settings = Options.of(options, check)
    run = start("check", case, settings)
    stored, edited = _stored(plan, run)
    if isinstance(stored, Points):
        return saved(_points(run, case, stored, open), settings)
    return saved(_checked(run, stored, plan if edited or stored is None else None, open), settings)


def _checked(run: Run, stored: Result | None, given: Any, open: str | Iterable[Id] | None) -> Result:
    """A stored result brings its rules, and its plans unless others are given."""
    run.case = run.loaded.case
    if stored is not None:
        run.case = _ruled_as(run.case, stored)
        if run.options.objective is None and stored.minimized in OBJECTIVES:
            run.options = replace(run.options, objective=stored.minimized)
        run.notes += _changes(run, stored)
        run.arguments = {
            key: value
            for key, value in stored.provenance.get("options", {}).items()
            if key in ("outage", "ratings")
        }
    if own := stored is not None and given is None:
        probabilities, plans = (
            [s.probability for s in stored._solutions],
            [s.state for s in stored._solutions],
        )
    else:
        probabilities, plans = [1.0], [_given(given, run)]
        run.case = _radial(run.case) if _switches_a_feeder(run.case, plans[0]) else run.case
    cases = [run.case] if stored is None else _scenarios(run, stored)
    if open is not None:
        run.case = _radial(run.case)
        cases, plans = [_radial(one) for one in cases], [_opened(run.case, one, open) for one in plans]
    # Only acnet's own plans balance to the last digit. In any other, the sources take up the difference.
    balance = open is not None or not own
    stands = stored is None and not plans[0]
    verdicts = [run.standing()] if stands else run.check(cases, plans, balance=balance)
    run.notes += without_unfed(run.case).notes
    if balance:
        run.notes += _taken_up(plans[0], verdicts[0].state)
    return _result(run, plans, verdicts, probabilities)


def _points(run: Run, case: Any, stored: Points, open: str | Iterable[Id] | None) -> Result:
    """Each point of a sweep or a front, on the case as it was changed for it. One result stands for all."""
    results = {}
    for number, point in enumerate(stored.points):
        if point._solutions:
            made = {name: point.provenance["options"].get(name) for name in ("set", "scale", "without")}
            results[number] = _checked(
                start("check", case, replace(run.options, out=None, **made)), point, None, open
            )
    if not results:
        raise InputError("the result holds no plan, as none of its points has an answer")
    failed = [number for number, result in results.items() if not result.verified]
    shown = (failed or [stored.compromise or min(results)])[0]
    verdict = f"point {listing(failed)} failed" if failed else "all passed"
    results[shown].notes += [
        *run.notes,
        f"{len(results)} points were checked, and {verdict}. This is point {shown}.",
    ]
    return results[shown]


def _result(
    run: Run, plans: list[Plan], verdicts: list[verify.Verdict], probabilities: list[float]
) -> Result:
    objective = None
    if all(verdict.solved for verdict in verdicts):
        objective = float(np.dot(probabilities, [run.objective.value(run.case, v) for v in verdicts]))
    # A plan that fails is no answer, and it does not show that the case has none.
    passes = not any(verdict.violations for verdict in verdicts)
    answer = Incumbent(objective if passes else None, plans=plans, verdicts=verdicts)
    return replace(result_of(run, answer, probabilities), objective=objective)
