"""The best dispatch or schedule."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, Unpack

from acnet.result import Result
from acnet.studies import feeder, radial
from acnet.studies.answer import Answer, clearly_below, measured, result_of
from acnet.studies.options import Keywords, Options
from acnet.studies.restoration import restore
from acnet.studies.run import OutOfTime, Run, sound_bound

if TYPE_CHECKING:
    from acnet.model.build import Model
    from acnet.model.stages import Commitment
    from acnet.verify import Verdict


def solve(case: Any, **options: Unpack[Keywords]) -> Result:
    """The best dispatch or schedule of a case, checked and with a bound. One period is an optimal power flow.

    `case` is a built-in name, a path, a Case, a pandapower net or a networkx graph. The options are those of
    the command line: `solve("hub21", gap=0.01, scale={"load": 1.1}, without=["battery"])`.
    """
    if type(case).__module__.startswith("pyomo."):
        from acnet.studies.custom import solve_model

        return solve_model(case, options)
    run = Run.start("solve", case, Options(**options))
    return run.finish(by_method(run))


def by_method(run: Run) -> Result:
    if run.objective == "unserved":
        return restore(run)
    if run.options.method != "deterministic":
        return explained(run, import_module(f"acnet.studies.{run.options.method}").solve(run))
    return explained(run, result_of(run, best_answer(run)))


def explained(run: Run, result: Result) -> Result:
    """A result with no answer gets the reasons for it."""
    if result.objective is not None or result.violations or run.interrupted:
        return result
    from acnet.studies.explain import explain

    return explain(run, result)


def best_answer(run: Run, commitment: "Commitment" = ()) -> Answer:
    """By the search that suits a radial grid, and by the general route where that leaves anything to find.

    The decisions of `commitment` are held.
    """
    found = Answer()
    if not commitment and feeder.applies(run):
        found = _or_standing(run, feeder.search(run)[0])
    elif radial.applies(run, commitment):
        found = radial.search(run, [run.case], partial(_pose, run, commitment), partial(_measure, run))
        found = found if commitment else _or_standing(run, found)
    else:
        return _general(run, found, commitment)
    return found if radial.is_final(run, found) else _general(run, found, commitment)


def _pose(run: Run, commitment: "Commitment", model: "Model") -> None:
    from acnet.model.stages import hold

    model.minimize(model.scenarios[0].total(run.objective))
    hold(model, commitment)


def _measure(run: Run, verdicts: "list[Verdict]") -> float:
    return measured(run.case, verdicts[0], run.objective)


def _or_standing(run: Run, found: Answer) -> Answer:
    """The case as it stands, if a search was cut short before it had anything better."""
    from acnet.studies.standing import answer_of, as_it_stands

    stands = answer_of(run, run.standing()).objective
    if found.objective is not None and (stands is None or not clearly_below(stands, found.objective)):
        return found
    if found.infeasible and stands is None:  # a checked plan outweighs a claim that there is none
        return found
    standing = as_it_stands(run)
    return replace(
        standing, bound=sound_bound([] if found.bound is None else [found.bound], standing.objective)
    )


def _general(run: Run, found: Answer, commitment: "Commitment") -> Answer:
    try:
        from acnet.model.stages import hold
        from acnet.studies.problem import Problem
        from acnet.studies.route import follow

        problem = Problem.of(run)
        if found.objective is not None or found.bound is not None:
            problem.answer = found
        if commitment:
            hold(problem.model, commitment)
        return follow(problem)
    except OutOfTime:
        run.notes.append("The time limit passed while the model was being built.")
    except KeyboardInterrupt:
        run.interrupt()
    return found
