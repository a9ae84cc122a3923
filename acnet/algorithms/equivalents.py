"""The models that are another case: solve that case exactly, and check its plan in the real one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import Algorithm, Problem
from acnet.case.case import Case
from acnet.case.controlled import freed
from acnet.case.heat_balance import as_balances, merged_nodes
from acnet.case.line_pack import steady
from acnet.case.plan import Plan


class Equivalent(Protocol):
    @property
    def case(self) -> Case: ...

    def plan(self, state: Plan) -> Plan:
        """A checked plan of that case, as a plan for the real one."""


@dataclass(frozen=True)
class _SameElements:
    case: Case

    def plan(self, state: Plan) -> Plan:
        return state


def _balanced(case: Case) -> Equivalent:
    from acnet.multiphase.equivalent import Equivalent  # it loads scipy

    return Equivalent(case)


# One for each name in `problem.EQUIVALENTS`.
_MAKERS: dict[str, Callable[[Case], Equivalent]] = {
    "balanced": _balanced,
    "steady": lambda case: _SameElements(steady(case)),
    "heat_balance": lambda case: _SameElements(as_balances(case)),
    "central": lambda case: _SameElements(freed(case)),
}


def equivalent_case(solve: Callable[[Problem], Incumbent]) -> Algorithm:
    """`solve` is the strategy, which it calls for the other case."""
    return Algorithm("an equivalent case", _objection, partial(_run, solve))


def _objection(problem: Problem) -> str | None:
    if problem.equivalent is not None:
        return "it has been solved"
    return None if problem.run.options.model in _MAKERS else "the user has chosen none"


def _run(solve: Callable[[Problem], Incumbent], problem: Problem) -> None:
    run, name = problem.run, problem.run.options.model
    equivalents = [_MAKERS[name](case) for case in problem.cases]
    part = run.part(equivalents[0].case, model="exact")
    other = problem.equivalent = replace(problem, run=part, cases=[one.case for one in equivalents])
    found = solve(other)
    if found.verdicts:
        plans = [one.plan(verdict.state) for one, verdict in zip(equivalents, found.verdicts, strict=True)]
        real = Incumbent(found.objective, plans=plans, verdicts=run.check(problem.cases, plans, balance=True))
        if run.options.method == "deterministic":
            real.prices = other.priced().prices
        if real.prices and name == "heat_balance":  # each node has the price of the balance that it is in
            own = real.prices.nodal.setdefault("heat_node", {})
            own |= {node: own[first] for node, first in merged_nodes(run.case.heat).items() if first in own}
        problem.offer(real)
    problem.incumbent.raise_bound(found.claim)
    problem.searched = True
    run.notes += part.notes
    run.stages += [
        replace(stage, model=f"{name} {stage.model}".removesuffix(" exact")) for stage in part.stages
    ]
