"""A model as a file for any other solver."""

import logging
from os import PathLike
from pathlib import Path
from typing import Any

from acnet.algorithms.problem import Problem
from acnet.algorithms.run import OutOfTime
from acnet.algorithms.stochastic.program import StochasticProgram, extensive_form
from acnet.algorithms.strategy import find_linearization_point
from acnet.errors import InputError
from acnet.formulations.derive import formulated
from acnet.formulations.export import FORMATS, Quadratic, is_quadratic, texts
from acnet.io.output import write_files
from acnet.options import Options
from acnet.studies.combinations import refuse
from acnet.studies.study import is_model, start


def export(case: Any, file: str | PathLike[str], **options: Any) -> list[Path]:
    """Write the model that `solve` would solve with these options, and do not solve it.

    Args:
        case: As for `solve`. A model from `build_model` is written with your changes, and stays as it is.
        file: Its ending chooses the format: .lp, .mps or .nl.
        **options: As for `solve`, such as `model="lindistflow"`.

    Returns:
        The files that were written.
    """
    path, settings = Path(file), Options.of(options, export)
    if path.suffix.casefold() not in FORMATS:
        raise InputError(
            f"{path}: a model is exported as {', '.join(FORMATS)}: end the name with one of them"
        )
    if is_model(case):
        from acnet.studies.lent import lent

        with lent("export", case, options) as own:
            files = _written(own.problem(own.run), path)
            for note in own.rows.left_out_notes(own.run.options.model):
                logging.getLogger("acnet").warning("warning: %s", note)
            return files
    run = start("export", case, settings)
    stochastic = settings.method == "stochastic"
    return _written(extensive_form(run, StochasticProgram.of(run)) if stochastic else Problem.of(run), path)


def _written(problem: Problem, path: Path) -> list[Path]:
    run, settings = problem.run, problem.run.options
    problem.in_full = True
    try:
        find_linearization_point(problem)
        problem.model.charge_penalties(in_full=True)
        quadratic = settings.model == "exact" and path.suffix.casefold() != ".nl"
        with formulated(problem.model, Quadratic if quadratic else problem.formulation(settings.model)):
            beyond = not is_quadratic(problem.model.pyomo)
            refuse("export", settings, run.case, suffix=path.suffix.casefold(), beyond_quadratic=beyond)
            written = texts(problem.model.pyomo, path)
    except OutOfTime:
        raise InputError(f"{path}: the time limit passed while the model was being built") from None
    return write_files(path.parent, written, run.loaded.files)
