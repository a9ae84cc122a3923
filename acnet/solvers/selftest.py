"""Try each solver on a tiny model whose optimum is known."""

import subprocess
import sys
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from acnet.errors import InputError
from acnet.solvers import gateway
from acnet.solvers.catalogue import (
    BUNDLED,
    INSTALL_HINT,
    PROGRAMS,
    Solver,
    idaes_folder,
    installed,
    program_in,
)
from acnet.solvers.compile import compile_model
from acnet.solvers.job import Job

# `idaes get-extensions`, without relying on that command's being on PATH.
INSTALLER = (
    "from idaes.commands.base import command_base; command_base(['get-extensions'], prog_name='idaes')"
)


def check_solvers(install: bool = False) -> list[dict[str, Any]]:
    """Each solver's `name`, `source`, `status` (ok, missing or failed), `seconds` and `detail`.

    With `install`, IDAES's installer first fetches the Couenne, Bonmin and Ipopt programs from the internet.
    """
    if install:
        _install()
    rows = [_tried(solver, "wheel") for solver in BUNDLED]
    for solver in PROGRAMS:
        found = installed(solver)
        missing = {
            "name": solver.name,
            "source": "program",
            "status": "missing",
            "seconds": None,
            "detail": f"optional: {INSTALL_HINT}",
        }
        rows.append(_tried(found, "program") if found else missing)
    return rows


def _install() -> None:
    command = [sys.executable, "-P", "-c", INSTALLER]
    ended = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace")
    if ended.returncode or not any(program_in(idaes_folder(), solver) for solver in PROGRAMS):
        last = (ended.stdout.strip().splitlines() or ["no output"])[-1]
        raise InputError(f"`idaes get-extensions`, which needs the internet, installed no solver: {last}")


def _tried(solver: Solver, source: str) -> dict[str, Any]:
    """Maximize x + y on a disc of radius 2.5. With x whole, the best is (2, 1.5); otherwise x = y."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(domain=pyo.Integers, bounds=(0, 3)), pyo.Var(bounds=(0, 3))
    model.disc = pyo.Constraint(expr=model.x**2 + model.y**2 <= 6.25)
    model.goal = pyo.Objective(expr=-model.x - model.y)
    program, best = compile_model(model).program, 3.5
    if not solver.integers:
        program, best = replace(program, integer=np.zeros(2, dtype=bool)), 2.5 * 2**0.5
    began = time.monotonic()
    last = gateway.solve(solver, Job(program, np.ones(2), seconds=30, gap=1e-6))
    right = last.x is not None and program.violation(last.x) < 1e-4 and abs(last.x.sum() - best) < 1e-4
    ended = last.outcome in ("optimal", "local optimum")
    fault = "it did not find the optimum" if ended else f"{last.outcome}: {last.detail}".removesuffix(": ")
    return {
        "name": solver.name,
        "source": source,
        "status": "ok" if right else "failed",
        "seconds": time.monotonic() - began,
        "detail": (solver.executable or "") if right else fault,
    }
