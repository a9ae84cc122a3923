"""All scenarios in one model."""

from functools import partial

import pyomo.environ as pyo

from acnet.model.build import Model
from acnet.model.risk import cvar, expected
from acnet.model.stages import tie
from acnet.studies.answer import Answer, measured
from acnet.studies.problem import Problem
from acnet.studies.run import Run
from acnet.studies.stochastic.setting import Setting
from acnet.verify import Verdict


def pose(run: Run, setting: Setting, model: Model) -> None:
    """One commitment for all, for the least expected objective plus the weight times its CVaR."""
    risk, probabilities = setting.risk, setting.risk.probabilities.tolist()
    tie(model, setting.keys.switching_first)
    goal = expected(model, run.objective, probabilities)
    if risk.weight:
        goal += risk.weight * cvar(model, run.objective, probabilities, risk.level)
    model.minimize(goal)


def measure(run: Run, setting: Setting, verdicts: list[Verdict]) -> float:
    return setting.risk.objective([measured(run.case, verdict, run.objective) for verdict in verdicts])


def problem_of(run: Run, setting: Setting | None = None) -> tuple[Problem, list[float]]:
    """The extensive form, not yet compiled, and its scenarios' probabilities."""
    setting = setting or Setting.of(run)
    model = Model(setting.cases, run.tick)
    pose(run, setting, model)
    problem = Problem(run, setting.cases, model, partial(measure, run, setting))
    return problem, setting.risk.probabilities.tolist()


def by_scenario(run: Run, whole: Answer, problem: Problem | None = None) -> list[Answer]:
    """The parts of a solved extensive form. They have no bounds of their own."""
    if problem is None or run.options.model == "exact":
        values = [measured(run.case, verdict, run.objective) for verdict in whole.verdicts]
    else:
        assert problem.x is not None
        problem.target.compiled.load(problem.x)
        values = [pyo.value(scenario.total(run.objective)) for scenario in problem.model.scenarios]
    return [
        Answer(value, plans=[plan], verdicts=[verdict], is_bound=whole.is_bound)
        for value, plan, verdict in zip(values, whole.plans, whole.verdicts, strict=True)
    ]
