"""An outage that a user names, and the result of restoring it."""

from dataclasses import replace
from typing import Any

import numpy as np

from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.restoration import restore
from acnet.algorithms.run import Run
from acnet.case.case import Case
from acnet.case.devices import Load
from acnet.case.outage import ISLAND, Outage, after_outage, forms_island
from acnet.case.record import Id, series
from acnet.case.sites import site_groups
from acnet.errors import InputError, hint, listing
from acnet.io.branch_names import BranchNames
from acnet.objectives import in_energy_unit
from acnet.results import Result
from acnet.studies.study import result_of

SOURCE = "source:"


def elements(case: Case, words: list[str]) -> tuple[list[Id], list[Id]]:
    """The branches that these words name, and the buses of the sources ("source:BUS")."""
    assert case.grid
    sources = {f"{SOURCE}{source.bus}": source.bus for source in case.grid.sources}
    names = BranchNames(case.grid.branches)
    if unknown := [word for word in words if word not in sources and not names.get(word)]:
        known = [
            *sources,
            *(str(word) for b in case.grid.branches for word in (b.id, b.name) if word is not None),
        ]
        raise InputError(*(f"outage: there is no branch or source {w!r}{hint(w, known)}" for w in unknown))
    branches = [branch for word in words if word not in sources for branch in names.get(word)]
    return list(dict.fromkeys(branches)), list(
        dict.fromkeys(sources[word] for word in words if word in sources)
    )


def outage_of(case: Case, words: list[str], given: Case) -> Outage:
    """`given` is the case before candidates were chosen: any switch may isolate a fault."""
    assert case.switching and case.grid and given.grid
    if site_groups(case):
        raise InputError(
            "a candidate is not sited in a restoration: leave it out, or write it as it is built"
        )
    equipped = {branch.id for branch in (*case.grid.branches, *given.grid.branches) if branch.switchable}
    outage = after_outage(case, *elements(case, words), equipped)
    cut_out = set(outage.buses)
    shown = [bus.id for bus in case.grid.buses if bus.id in cut_out and not bus.internal]
    notes = [f"The nearest switches also cut out bus {listing(shown)}."] * bool(shown)
    changes = {"switching": case.switching.replace(restoration=True), "notes": (*case.notes, *notes)}
    return replace(outage, case=outage.case.model_copy(update=changes))


def restored(run: Run) -> Result:
    if run.options.method != "deterministic" or run.options.window:
        raise InputError(
            "restoration is deterministic, and takes all periods at once: leave out --method and --window"
        )
    return served(run, restore(run, unreachable(run)))


def unreachable(run: Run) -> float:
    """The objective's part that no plan can change: the load on buses that nothing can feed."""
    left = {device.name for device in run.case.devices}
    lost = (
        load.priority * _demand_mwh(run.case, load)
        for load in run.loaded.case.of(Load)
        if load.name not in left
    )
    return in_energy_unit(run.case, sum(lost))


def served(run: Run, answer: Incumbent, **details: Any) -> Result:
    """A result that says who has supply."""
    case, whole = run.case, run.loaded.case
    if answer.objective is None:
        return result_of(run, answer, **details)
    assert whole.grid and case.grid
    state, hours = answer.verdicts[0].state, case.periods * case.period_h
    fed = {bus for bus, row in state["bus"].items() if not np.isnan(row["vm_pu"]).any()}
    demand, rows = sum(_demand_mwh(case, load) for load in whole.of(Load)), state.get("load", {})
    unserved = sum(
        case.period_h * np.maximum(rows[load.name]["unserved_mw"], 0.0).sum()
        if load.name in rows
        else _demand_mwh(case, load)
        for load in whole.of(Load)
    )
    formed = [b for b in case.grid.branches if forms_island(b) and state["branch"][b.id]["closed"].any()]
    details = {
        "served_kw": 1e3 * (demand - unserved) / hours,
        "unserved_kw": 1e3 * unserved / hours,
        "unfed_buses": [bus.id for bus in whole.grid.buses if bus.id not in fed and not bus.internal],
        "islands": [str(branch.id).removeprefix(ISLAND) for branch in formed],
        **details,
    }
    return result_of(run, answer, **details)


def _demand_mwh(case: Case, load: Load) -> float:
    return case.period_h * float(np.maximum(series(load.p_mw, case.periods), 0.0).sum())
