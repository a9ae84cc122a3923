"""Options and numbers at the edge of what the solvers take."""

from dataclasses import replace

import numpy as np
import pytest
from derived_cases import three_buses
from solver_standins import disc

import acnet
from acnet.algorithms.robust.stages import Simplex, Unsolved
from acnet.solvers import gateway
from acnet.solvers.catalogue import HIGHS, find
from acnet.solvers.highs_model import HighsModel, Refused
from acnet.solvers.program import Program


def test_a_study_takes_any_long_time_limit_and_the_largest_seed():
    result = acnet.solve(three_buses(), solver="scip", warm_start=False, time_limit=10**400, seed=2**31 - 1)
    assert (result.status, result.objective) == ("optimal", pytest.approx(80))


@pytest.mark.parametrize("name", ["scip", "highs", "bonmin-wheel"])
def test_each_solver_takes_a_job_of_any_length(name):
    assert gateway.solve(find(name), disc(1e300)).x == pytest.approx([2, 1.5], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"seed": 1.5}, "whole number"),
        ({"time_limit": "30"}, "takes a number"),
        ({"gap": [0]}, "takes a number"),
    ],
)
def test_an_option_that_no_solver_would_take_is_refused(options, words):
    with pytest.raises(acnet.InputError, match=words):
        acnet.solve(three_buses(), **options)


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.add_rows([0.0], [1.0], [0], [0], [1e16]),
        lambda model: model.add_rows([0.0], [1.0], [0], [0], [np.nan]),
        lambda model: model.add_rows([0.0], [1.0], [0], [0, 0], [1.0, 1.0]),
        lambda model: model.set_bounds(np.array([0]), [1e21], [np.inf]),
        lambda model: model.delete_rows(np.array([3])),
        lambda model: model.set(mip_rel_gap=-1.0),
        lambda model: model.set(no_such_option=1),
    ],
)
def test_a_change_that_highs_refuses_is_an_error(change):
    with pytest.raises(Refused):
        change(HighsModel(np.zeros(1), np.ones(1), np.ones(1)))


def test_a_program_is_not_solved_without_the_rows_that_highs_refuses():
    program = Program.over(np.zeros(2), np.ones(2), -np.ones(2))
    program = program.with_rows(np.array([[1e16, -1e16], [1.0, 1.0]]), [0.0, 0.0], [0.0, 1.0])
    last = gateway.solve(HIGHS, replace(disc(), program=program))
    assert (last.outcome, last.x, last.bound) == ("failed", None, None) and "addRows" in last.detail
    with pytest.raises(Unsolved):
        Simplex(program, lambda: 10.0)
