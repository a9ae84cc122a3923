"""A program on which HiGHS, with all of its presolve, proves a bound above the optimum."""

import gzip
from pathlib import Path

import numpy as np
import pyscipopt
import pytest
from model_cases import case_of, device, load, market

from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.case.case import Loaded
from acnet.options import Options
from acnet.solvers.job import Job
from acnet.solvers.outer import OuterApproximation

# The planes of a cone relaxation: six gas nodes with line pack and two compressors, over three periods.
PROGRAM = Path(__file__).parents[1] / "data" / "line-pack-relaxation.mps.gz"


def test_our_settings_of_highs_find_the_optimum_that_scip_finds(tmp_path):
    (path := tmp_path / "program.mps").write_bytes(gzip.decompress(PROGRAM.read_bytes()))
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.optimize()
    # Any program with integers gives the settings.
    case = case_of(market(50), load(1), device("generator", max_p_mw=1, committable=True))
    program = Problem.of(Run("solve", case, Options(), Loaded(case))).relaxation.compiled.program
    highs = OuterApproximation(Job(program, np.zeros(program.width), 60)).highs
    highs.readModel(str(path))
    highs.run()
    assert highs.getInfo().mip_dual_bound == pytest.approx(scip.getObjVal(), rel=1e-3)
