"""The couenne, bonmin and ipopt programs. Pyomo writes their model and reads their answer.

They are started here, and not by Pyomo, because they count processor time: only a signal stops them by the
clock in a way that lets them write down their best point.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.core import Suffix
from pyomo.opt import ReaderFactory

from acnet.case.record import Array
from acnet.solvers.catalogue import Solver
from acnet.solvers.external import judged, write
from acnet.solvers.job import Job, Outcome, Send, Update, bonmin_options, by_tangents, ipopt_options

# By the hundreds of AMPL's result code. 100 is "solved, but an error is likely".
_OUTCOMES: dict[int, Outcome] = {
    0: "optimal",
    1: "local optimum",
    2: "nothing found",  # "infeasible", which even Couenne has said of a feasible model
    3: "unbounded",
    4: "time limit",
}
_NO_POINT = (410, 411)  # Bonmin's and Couenne's codes for a limit with no solution


def solve(solver: Solver, job: Job, send: Send) -> Update:
    last = _solve(solver, job, _options(solver, job))
    if solver.name == "couenne" and last.outcome == "nothing found":
        # Where equations fix the variables, it narrows their bounds until round-off crosses them.
        return _solve(solver, job, {**_options(solver, job), "feasibility_bt": "no"})
    return last


def _solve(solver: Solver, job: Job, options: dict[str, Any]) -> Update:
    # A folder for each solve, so that none reads another's options or answer.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder, model = Path(name), write(job, convex_cones=solver.name == "bonmin" and by_tangents(job))
        if job.branch_first is not None:
            model.priority = Suffix(direction=Suffix.EXPORT, datatype=Suffix.INT)
            for k in np.flatnonzero(job.program.integer).tolist():
                model.priority[model.x[k]] = 2 if job.branch_first[k] else 1
        _, symbols = model.write(str(folder / "model.nl"), format="nl")
        lines = "".join(f"{key} {value}\n" for key, value in options.items())
        (folder / f"{solver.name}.opt").write_text(lines, encoding="utf-8")
        status, stopped = _run(solver, job, folder)
        log = (folder / "log").read_text(encoding="utf-8", errors="replace")
        if status or not (folder / "model.sol").exists():
            if stopped:
                return Update(outcome="time limit", detail="stopped before it had an answer")
            last = (log.strip().splitlines() or ["no output"])[-1].strip()[:200]
            return Update(outcome="died", detail=f"its program ended with status {status}: {last}")
        try:
            results = ReaderFactory("sol")(str(folder / "model.sol"))
            x = _point(results, model.solutions.symbol_map[symbols].bySymbol, job.start)
        except (ValueError, KeyError):
            return Update(outcome="failed", detail="its answer cannot be read")
    code = results.solver.id
    # Interrupted, they drop the node at hand, and may then take the search for complete.
    outcome = "time limit" if stopped else _OUTCOMES.get(code // 100, "failed")
    bound = couenne_bound(log) if solver.name == "couenne" and code // 100 == (4 if stopped else 0) else None
    detail = results.solver.message.replace("\\x3a", ":")
    return judged(
        solver, job, Update(None if code in _NO_POINT or code // 100 == 2 else x, bound, outcome, detail)
    )


def _options(solver: Solver, job: Job) -> dict[str, Any]:
    if solver.name == "ipopt":
        return {**ipopt_options(job), "max_cpu_time": job.seconds_left()}
    if solver.name == "bonmin":
        return {f"bonmin.{name}": value for name, value in bonmin_options(job).items()}
    # With these ways of tightening bounds, Couenne has cut off the optimum and reported a bound above it.
    unsafe = dict.fromkeys(("aggressive_fbbt", "optimality_bt", "redcost_bt"), "no")
    options = {"time_limit": job.seconds_left(), "allowable_fraction_gap": job.gap, **unsafe}
    if job.start_is_feasible:  # a little above the start, as its bound counts only with a point of its own
        known = job.program.value(job.start)
        options["art_cutoff"] = known + 1e-3 * abs(known) + 1e-3
    return options


def _run(solver: Solver, job: Job, folder: Path) -> tuple[int, bool]:
    """The program's exit status, and whether its time ran out. The gateway ends one that will not stop."""
    assert solver.executable
    env, stopped = dict(os.environ), False
    env.pop(f"{solver.name}_options", None)  # it would override the options file
    for variable in ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):  # IDAES keeps the libraries beside them
        env[variable] = os.pathsep.join(filter(None, (env.get(variable), os.path.dirname(solver.executable))))
    command = [solver.executable, "model.nl", "-AMPL"]
    with open(folder / "log", "wb") as log, open(folder / "log", encoding="utf-8", errors="replace") as echo:
        program = subprocess.Popen(
            command, cwd=folder, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
        while program.returncode is None:
            try:
                program.wait(0.05)
            except subprocess.TimeoutExpired:
                if not stopped and job.seconds_left() <= 0.01 and os.name == "posix":
                    program.send_signal(signal.SIGINT)
                    stopped = True
            if job.verbose:
                print(echo.read(), end="", file=sys.stderr, flush=True)
    return program.returncode, stopped


def _point(results: Any, variables: dict[str, Any], start: Array) -> Array | None:
    """A variable that is in no row and not in the objective is not in the file, and keeps its start."""
    if not len(results.solution) or not results.solution[0].variable:
        return None
    x = start.copy()
    for symbol, entry in results.solution[0].variable.items():
        x[variables[symbol].index()] = entry["Value"]
    return x if np.isfinite(x).all() else None


def couenne_bound(log: str) -> float | None:
    """Couenne gives its bound only in the log."""
    found = re.findall(r"^Lower bound:\s+(\S+)", log, re.MULTILINE)
    try:
        bound = float(found[-1])
    except (IndexError, ValueError):
        return None
    # It prints six digits, which may be rounded up.
    return bound - 5e-6 * abs(bound) if abs(bound) < 1e12 else None
