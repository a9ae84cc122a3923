"""Time and memory of building microgrid10's stochastic model, at ten times the scenarios and the periods.

Building is everything before a solver starts: the Pyomo model, and its exact and cone forms as sparse arrays.
Each size runs in a fresh process. Exits with 1 if ten times the size costs more than 15 times as much.
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from acnet.algorithms.run import Run
from acnet.algorithms.stochastic.program import StochasticProgram, extensive_form
from acnet.case.case import Case, Loaded
from acnet.io.load import load
from acnet.options import Options

MOST_GROWTH = 15


def repeated(case: Case, days: int) -> Case:
    def profiles(device: object) -> dict[str, tuple[float, ...]]:
        lists = {key: v for key, v in vars(device).items() if isinstance(v, tuple) and len(v) == case.periods}
        return {key: values * days for key, values in lists.items()}

    devices = tuple(device.replace(**profiles(device)) for device in case.devices)
    return case.replace(periods=case.periods * days, devices=devices)


def peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def build(scenarios: int, days: int) -> tuple[int, float, float]:
    """The count of variables, the processor's seconds, and the rise of the peak memory in MiB."""
    keys = {"samples": scenarios, "scenarios": scenarios, "cvar_weight": 0.3}
    case = repeated(load("microgrid10", set={"uncertainty": keys}).case, days)
    run = Run("solve", case, Options(time_limit=3600), Loaded(case))
    setting = StochasticProgram.of(run)
    memory, began = peak_mib(), time.process_time()
    problem = extensive_form(run, setting)
    problem.derived("soc")
    return len(problem.target.compiled.variables), time.process_time() - began, peak_mib() - memory


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=3, help="of the smallest model")
    base = parser.parse_args().scenarios
    print("| Scenarios | Periods | Variables | Seconds | MiB | Growth in time | Growth in memory |")
    print("|---|---|---|---|---|---|---|")
    rows, growths = [], []
    for scenarios, days in ((base, 1), (10 * base, 1), (base, 10)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            variables, seconds, memory = pool.submit(build, scenarios, days).result()
        rows.append((seconds, memory))
        growths += [seconds / rows[0][0], memory / rows[0][1]]
        sizes = f"| {scenarios} | {24 * days} | {variables:,} | {seconds:.1f} | {memory:.0f} "
        print(f"{sizes}| {growths[-2]:.1f} | {growths[-1]:.1f} |", flush=True)
    return int(max(growths) > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
