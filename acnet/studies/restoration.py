"""Serve as much load as possible after an outage, with as few operations as that allows."""

from dataclasses import replace

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import ExternalGrid, Load, Market
from acnet.case.feeding import listing
from acnet.case.record import series
from acnet.errors import InputError
from acnet.io.text import hint
from acnet.result import Result
from acnet.studies.answer import Answer, measured, operations, result_of
from acnet.studies.run import OutOfTime, Run

_OPERATIONS_GAP = 0.01


def with_outage(case: Case, words: list[str]) -> Case:
    """The case with these branches isolated, and these sources ("source:BUS") gone with what they supply."""
    grid, switching = case.grid, case.switching
    assert grid and switching
    sources = {f"source:{source.bus}": source.bus for source in grid.sources}
    known = [*sources, *(str(word) for b in grid.branches for word in (b.id, b.name) if word is not None)]
    if unknown := [word for word in words if word not in known]:
        raise InputError(*(f"outage: there is no branch or source {w!r}{hint(w, known)}" for w in unknown))
    lost = {sources[word] for word in words if word in sources}
    if len(lost) == len(sources):
        raise InputError("outage: no source is left, and acnet does not form islands round local generation")
    isolated = {"closed": False, "switchable": False, "opens_at": "both"}
    branches = (b.replace(**isolated) if str(b.id) in words or b.name in words else b for b in grid.branches)
    return case.replace(
        grid=grid.replace(
            branches=tuple(branches), sources=tuple(s for s in grid.sources if s.bus not in lost)
        ),
        devices=tuple(
            d for d in case.devices if not (isinstance(d, ExternalGrid | Market) and d.bus in lost)
        ),
        switching=switching.replace(restoration=True),
        notes=(*case.notes, f"Taken as isolated already: {listing(words)}."),
    )


def restore(run: Run) -> Result:
    """The load on buses that nothing can feed, which are not in the run's case, is unserved too."""
    case, whole = run.case, run.loaded.case
    if run.options.method != "deterministic":
        raise InputError("restoration is deterministic: leave out --method")
    beyond, per_kw = _demand(whole) - _demand(case), case.periods * case.period_h if case.periods > 1 else 1.0
    answer = _most_served(run, beyond)
    if answer.objective is None:
        return result_of(run, answer)
    if operations(case, answer.verdicts[0]):
        fewest = _fewest_operations(run, answer)
        unserved = measured(case, fewest.verdicts[0], "unserved")
        answer = replace(answer, objective=unserved, plans=fewest.plans, verdicts=fewest.verdicts)
        if not fewest.closed(_OPERATIONS_GAP):
            run.notes.append("It is not proven that the load cannot be restored with fewer operations.")
    assert answer.objective is not None
    answer.bound = None if answer.bound is None else min(max(answer.bound, 0.0), answer.objective) + beyond
    answer.objective += beyond
    assert whole.grid
    fed = {bus for bus, row in answer.verdicts[0].state["bus"].items() if not np.isnan(row["vm_pu"]).any()}
    unfed = [bus.id for bus in whole.grid.buses if bus.id not in fed and not bus.internal]
    served = (_demand(whole) - answer.objective) / per_kw
    return result_of(run, answer, served_kw=served, unserved_kw=answer.objective / per_kw, unfed_buses=unfed)


def _demand(case: Case) -> float:
    """In the objective's unit."""
    mw = sum(np.maximum(series(load.p_mw, case.periods), 0.0).sum() for load in case.of(Load))
    return 1e3 * float(mw) * (case.period_h if case.periods > 1 else 1.0)


def _most_served(run: Run, beyond: float) -> Answer:
    from acnet.studies.problem import Problem
    from acnet.studies.route import follow

    part = run.part(share=0.7)
    part.stages, part.offset = run.stages, beyond
    return follow(Problem.of(part))


def _fewest_operations(run: Run, served: Answer) -> Answer:
    """Among the plans that serve as much. The objective is the count, and `served` is the plan to beat."""
    from acnet.studies.problem import Problem
    from acnet.studies.route import follow

    assert served.objective is not None
    part = run.part(share=0.25, gap=_OPERATIONS_GAP)
    part.aside, problem = True, Problem.of(part)
    problem.measure = lambda verdicts: operations(run.case, verdicts[0])
    problem.answer = replace(served, objective=problem.measure(served.verdicts), bound=None)
    try:
        model, most = problem.model, served.objective * (1 + 1e-9) + 1e-9
        model.sheet.require("as_much_served", (0,), model.scenarios[0].total("unserved") <= most)
        model.minimize(model.scenarios[0].system.operations)
        follow(problem)
    except OutOfTime:
        pass
    except KeyboardInterrupt:
        run.interrupt()
    run.stages += [replace(stage, detail="for the fewest operations") for stage in part.stages]
    return problem.answer
