"""An outage in the gas network that a user names, and the power, heat and gas that it leaves unserved."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import Problem
from acnet.algorithms.restoration.fuel import holds_gas, least_unserved, periods_served
from acnet.algorithms.run import Run
from acnet.algorithms.strategy import solve
from acnet.case.case import Case
from acnet.case.equipment import RATINGS, with_ratings
from acnet.case.gas_outage import Part, ever_easier, gas_outages, with_plain_demands
from acnet.case.horizon import from_period
from acnet.case.line_pack import starting_like
from acnet.case.period_names import period_label
from acnet.case.record import Id
from acnet.case.restoring import Demand, demands
from acnet.errors import InputError, hint, listing
from acnet.io.branch_names import BranchNames
from acnet.objectives import in_energy_unit
from acnet.results import Result
from acnet.studies.outage import not_served
from acnet.studies.study import result_of

POWER, GAS = "power", "gas"  # for all outages of that network
_GROUPS = {"pipes": "pipe", "compressors": "compressor", "valves": "valve", "regulators": "regulator"}
_GROUPS |= {"supplies": "suppl", "stores": "store"}  # each with how the labels of its members begin
_PART = re.compile("(gas_)?(pipe|compressor|valve|regulator|supply|supplies|store)[: ]")
UNSERVED_FIELDS = ("unserved_kw", "unserved_heat_kw", "unserved_gas_m3_per_h")
_ROUND_OFF = 1e-6  # of a carrier's demand
_SERVED_LONGER = "The time limit ended the search for served_for_h, so all may be served for longer."


def word_for(label: str) -> str:
    """As `--outage` takes it: "pipe:3" for "pipe 3", and "supplies:A" for "supplies at A"."""
    kind, _, name = label.partition(" ")
    return f"{kind}:{name.removeprefix('at ') if kind == 'supplies' else name}"


def parted(case: Case, outage: Iterable[Id]) -> tuple[list[str], list[str]]:
    """The words that name something in the grid, and those for the gas network. A branch's name wins."""
    names = BranchNames(case.grid.branches if case.grid else ())
    words = names.split(outage)
    of_gas = [word for word in words if _is_of_gas(word) and not names.get(word)]
    return [word for word in words if word not in of_gas], of_gas


def _is_of_gas(word: str) -> bool:
    return word in (GAS, *_GROUPS) or bool(_PART.match(word))


def gas_faults(case: Case, words: Iterable[str]) -> dict[str, list[Part]]:
    """By label, the outages that these words name. A word may stand for all of a kind."""
    every, found, problems = gas_outages(case), dict[str, list[Part]](), []
    by_word = {word_for(label): label for label in every}
    for arc in (arc for arc in (case.gas.arcs if case.gas else ()) if arc.name):
        by_word.setdefault(f"{arc.kind}:{arc.name}", f"{arc.kind} {arc.id}")
    for word in words:
        if word in (GAS, *_GROUPS):
            labels = [label for label in every if label.startswith(_GROUPS.get(word, ""))]
        else:
            own = word.removeprefix("gas_")
            labels = [label for label in [by_word.get(own, own)] if label in every]
        found |= {label: every[label] for label in labels}
        if case.gas is None:
            problems.append(f"outage: {case.name} has no gas network, and so no {word!r}")
        elif not labels:
            problems.append(f"outage: the gas network has no {word!r} in service{hint(word, list(by_word))}")
    if problems:
        raise InputError(*problems)
    return found


def solve_without(run: Run, outage: Iterable[Id], period: int) -> Result:
    """The best plan with all of these out together."""
    of_grid, of_gas = parted(run.loaded.case, outage)
    if of_grid:
        known = [word_for(label) for label in gas_outages(run.case)]
        raise InputError(
            *(f"outage: {word!r} names no part of a gas network{hint(word, known)}" for word in of_grid),
            "solve takes out parts such as pipe:3, compressor:1 or supply:NAME. For a branch or a source, "
            "use contingency or reconfigure.",
        )
    labels = list(gas_faults(run.case, of_gas))
    run.case = at_the_outage(run, period)
    run.notes.append(f"Out of service: {listing(labels)}.")
    return unserved_after(run, labels, period, best=True)


def at_the_outage(run: Run, period: int) -> Case:
    """The case from this period on, with its pipes, stores and units as its own best plan leaves them."""
    case = run.case
    assert case.gas
    if not (isinstance(period, int | np.integer) and 1 <= period <= case.periods):
        raise InputError(f"the outage starts in a period from 1 to {case.periods}, not in {period!r}")
    if period == 1 and (case.gas.has_first_state or not case.gas.line_pack):
        source = "the case's first state"
    else:
        part = run.part(share=0.4, bound=False, prove=False)
        part.aside = True
        healthy = solve(Problem.of(part))
        run.take_stages(part.stages, "before the outage")
        if not healthy.verdicts:
            why = "has no plan" if healthy.infeasible else "got no plan in the time limit"
            raise InputError(f"{case.name}: {why} with nothing out, so its state at the outage is not known")
        source = f"the plan of least {run.objective.name} that was found with nothing out"
        case = from_period(case, healthy.verdicts[0].state, period - 1)
    assert case.gas
    notes = []
    if period > 1:
        notes.append(
            f"The outage starts in period {period_label(run.case, period)}, which is period 1 in its tables. "
            f"Stores and units then stand as in {source}."
        )
    if case.gas.line_pack:
        case = case.model_copy(update={"gas": case.gas.model_copy(update={"final": "free"})})
        notes.append(
            f"At the outage, the pipes hold the gas of {source}. It may be drawn down to the lowest "
            "pressures, and need not be put back. A lost pipe's own gas is lost."
        )
    if case.heat and case.heat.has_first_state:
        case = case.model_copy(update={"heat": case.heat.model_copy(update={"final": "free"})})
        notes.append("The heat in the heat network's pipes may be drawn down, and need not be put back.")
    elif case.heat and case.heat.stores_heat:
        notes.append(
            "The heat network has no first temperatures, so it ends as it begins, and lends no heat."
        )
    return case.model_copy(update={"notes": (*case.notes, *notes)})


def unserved_after(
    run: Run,
    labels: list[str],
    period: int,
    ratings: str | None = None,
    gap: float | None = None,
    best: bool = False,
) -> Result:
    """These go out together, for the whole of the run's case, which `at_the_outage` has given.

    With `best`, the plan is the best of those that serve the most, by the case's own objective.
    """
    whole, every = _in_an_emergency(run.case, ratings), gas_outages(run.case)
    run.arguments |= {"outage": list(map(word_for, labels))} | ({"ratings": ratings} if ratings else {})
    run.arguments |= {"from_period": period} if period > 1 else {}
    lost = {part for label in labels for part in every[label]}
    for outage in ever_easier(whole, lost):
        run.case, run.offset = outage.case, _cut_off(whole, outage.case)
        answer = least_unserved(run, gap or run.gap, best)
        if not answer.infeasible:
            break
    if answer.objective is None:
        return result_of(run, replace(answer, bound=None))
    total = Incumbent(answer.objective + run.offset, plans=answer.plans, verdicts=answer.verdicts)
    total.raise_bound((answer.bound or 0.0) + run.offset)
    if duties := answer.verdicts[0].unmet_duties:
        run.notes.append(not_served(duties))
    details: dict[str, Any] = _by_carrier(whole, answer) | {
        "unfed_gas_nodes": outage.unfed_nodes,
        "unmet_duties": duties,
    }
    if holds_gas(whole):
        details["served_for_h"] = whole.period_h * _periods_served(run, whole, answer)
    return result_of(run, total, **details)


def _in_an_emergency(case: Case, ratings: str | None) -> Case:
    if case.grid:
        grid, notes = with_ratings(case.grid, ratings or RATINGS[0])
        rules = case.switching and case.switching.replace(restoration=False)
        case = case.model_copy(update={"grid": grid, "switching": rules, "notes": (*case.notes, *notes)})
    return with_plain_demands(case)


def is_of_a_gas_outage(result: Result) -> bool:
    return "unfed_gas_nodes" in result.details


def after_its_outage(case: Case, result: Result) -> Case:
    """The case after the outage of a stored result, with the line pack that the outage found."""
    made, theirs = result.provenance["options"], result._case.gas
    if made.get("from_period"):
        raise InputError(
            f"the plan is for a gas outage from period {made['from_period']} on, and starts from a state "
            "that the case does not give: only a plan for an outage from the first period can be taken"
        )
    faults = gas_faults(case, made["outage"])
    if case.gas and case.gas.line_pack:
        gas = case.gas if case.gas.has_first_state or not theirs else starting_like(case.gas, theirs)
        case = case.model_copy(update={"gas": gas.model_copy(update={"final": "free"})})
    if case.heat and case.heat.has_first_state:
        case = case.model_copy(update={"heat": case.heat.model_copy(update={"final": "free"})})
    note = f"Out of service: {listing(list(faults))}. What the pipes hold need not be put back."
    case = case.model_copy(update={"notes": (*case.notes, note)})
    lost = {part for parts in faults.values() for part in parts}
    # Each step eases more limits and says so in a note, so the last whose notes the result has is its own.
    steps = [outage.case for outage in ever_easier(_in_an_emergency(case, made.get("ratings")), lost)]
    own = [step for step in steps if set(step.notes) - set(steps[0].notes) <= set(result.notes)]
    return own[-1]


def _left_out(whole: Case, after: Case) -> list[Demand]:
    left = {device.name for device in after.devices}
    return [one for one in demands(whole) if one.name not in left]


def _cut_off(whole: Case, after: Case) -> float:
    """The objective's part that no plan can change."""
    return in_energy_unit(whole, sum(one.weight * float(one.asked.sum()) for one in _left_out(whole, after)))


def _by_carrier(whole: Case, answer: Incumbent) -> dict[str, Any]:
    """Means over the periods."""
    state, own = answer.verdicts[0].state, demands(whole)

    def mean(kind: str) -> float:
        asked = sum(float(one.asked.mean()) for one in own if one.kind == kind)
        shed = sum((float(one.shed(state).mean()) for one in own if one.kind == kind), 0.0)
        return shed * (shed > _ROUND_OFF * asked)

    power = sum(float(one.asked.mean()) for one in own if one.kind == "load")
    details = {"served_kw": 1e3 * (power - mean("load")), "unserved_kw": 1e3 * mean("load")}
    if any(one.kind == "heat_load" for one in own):
        details["unserved_heat_kw"] = 1e3 * mean("heat_load")
    if any(one.kind == "gas_load" for one in own):
        details["unserved_gas_m3_per_h"] = mean("gas_load")
    return details


def _periods_served(run: Run, whole: Case, answer: Incumbent) -> int:
    """The plan that serves the most in all may shed early, so this has a search of its own."""
    cut_off = sum((one.asked for one in _left_out(whole, run.case)), np.zeros(whole.periods))
    most = int(np.argmax(np.r_[cut_off, 1] > 0))
    if not any(_by_carrier(run.case, answer).get(key) for key in UNSERVED_FIELDS):
        return most
    served, ended = periods_served(run, min(most, whole.periods - 1))
    run.notes += [_SERVED_LONGER] * (not ended)
    return served
