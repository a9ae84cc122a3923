"""Commit first, dispatch in each scenario, for the least expected cost and risk. See docs/stochastic.md."""

from acnet.result import Result
from acnet.studies.answer import result_of
from acnet.studies.run import Run
from acnet.studies.stochastic.assess import assessment, distribution
from acnet.studies.stochastic.extensive import problem_of
from acnet.studies.stochastic.search import Search
from acnet.studies.stochastic.setting import Setting

__all__ = ["Search", "Setting", "problem_of", "solve"]


def solve(run: Run) -> Result:
    setting = Setting.of(run)
    search = Search(run, setting)
    search.complete()
    details = setting.details() | distribution(search)
    if setting.keys.assess and search.best is not None:
        details |= assessment(search)
    return result_of(run, search.answer, setting.risk.probabilities.tolist(), **details)
