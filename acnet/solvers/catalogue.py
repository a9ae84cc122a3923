"""The solvers, what each can be trusted with, and where it is found."""

import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from acnet.errors import InputError

INSTALL_HINT = "run `acnet solvers --install`, which needs the internet, or put the program on PATH"


@dataclass(frozen=True)
class Solver:
    name: str
    adapter: str  # a module of this package
    integers: bool  # it honours integer variables
    nonconvex: bool  # it takes non-convex constraints
    proves: bool  # its bounds, and the outcome "infeasible" if it gives that, hold on everything it takes
    executable: str | None = None


HIGHS = Solver("highs", "highs", integers=True, nonconvex=False, proves=True)
SCIP = Solver("scip", "scip", integers=True, nonconvex=True, proves=True)
IPOPT = Solver("ipopt", "coin", integers=False, nonconvex=True, proves=False)
BONMIN = Solver("bonmin", "coin", integers=True, nonconvex=True, proves=False)
COUENNE = Solver("couenne", "ampl", integers=True, nonconvex=True, proves=True)

# Its bounds, and its word "infeasible", are proven from its duals.
CLARABEL = Solver("clarabel", "conic", integers=False, nonconvex=False, proves=False)
BUNDLED = (HIGHS, SCIP, IPOPT, BONMIN)
PROGRAMS = (IPOPT, BONMIN, COUENNE)

# Pyomo's other solvers by the start of their names. One that is not listed never sees an integer variable.
_GLOBAL = ("gurobi", "baron", "scip")
_MIXED_INTEGER = ("cplex", "xpress", "mosek", "cbc", "glpk", "highs")


def idaes_folder() -> Path:
    """IDAES's `bin_directory`, worked out by its rule because importing IDAES takes seconds."""
    home = Path(os.environ.get("LOCALAPPDATA", "")) / "idaes" if os.name == "nt" else Path.home() / ".idaes"
    return Path(os.environ.get("IDAES_DATA", home)) / "bin"


def program_in(folder: str | Path, solver: Solver) -> str | None:
    """The whole path is given, or Windows would first look in the current folder, and for scripts too."""
    return shutil.which(os.path.abspath(os.path.join(folder, solver.name + ".exe" * (os.name == "nt"))))


def installed(solver: Solver) -> Solver | None:
    """The solver as its own program, if that is on PATH or in IDAES's folder."""
    paths = (program_in(folder, solver) for folder in (*os.get_exec_path(), str(idaes_folder())))
    return next((replace(solver, adapter="ampl", executable=path) for path in paths if path), None)


def find(name: str) -> Solver:
    """The solver that a user names. An installed Ipopt or Bonmin is preferred, unless `-wheel` is added."""
    program = next((solver for solver in PROGRAMS if solver.name == name), None)
    if program and (found := installed(program)):
        return found
    for solver in BUNDLED:
        if name in (solver.name, f"{solver.name}-wheel"):
            return solver
    if program:
        raise InputError(f"solver {name} is not installed: {INSTALL_HINT}")
    return _from_pyomo(name)


def _from_pyomo(name: str) -> Solver:
    import pyomo.environ as pyo
    from pyomo.common.log import LoggingIntercept

    if name not in pyo.SolverFactory or name.startswith("_"):  # those are mocks, and a remote service
        own = ", ".join(solver.name for solver in (*BUNDLED, COUENNE))
        raise InputError(f"there is no solver {name!r}: use auto, {own}, or a name that Pyomo knows")
    with LoggingIntercept(module="pyomo"):
        if not pyo.SolverFactory(name).available(exception_flag=False):
            raise InputError(f"Pyomo cannot find solver {name}: install it, or leave out --solver")
    kind = name.removeprefix("appsi_")
    integers = kind.startswith(_GLOBAL + _MIXED_INTEGER)
    return Solver(name, "external", integers, nonconvex=not kind.startswith(_MIXED_INTEGER), proves=integers)
