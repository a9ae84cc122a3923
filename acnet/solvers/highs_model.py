"""A linear or mixed-integer program that stays in HiGHS, so that a solve starts from the last basis."""

from typing import Any

import highspy
import numpy as np

from acnet.case.record import Array

_OUTCOMES = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kTimeLimit": "time limit",
}


class HighsModel:
    """Every use of HiGHS goes through this class. It is silent and on one thread, so that results repeat."""

    def __init__(self, lower: Array, upper: Array, cost: Array, **options: Any) -> None:
        # HiGHS shares its threads in a process, and refuses to solve if an earlier user chose another count.
        highspy.Highs.resetGlobalScheduler(True)
        self.highs: Any = highspy.Highs()
        self.set(**{"output_flag": False, "threads": 1, **options})
        self.highs.addVars(len(cost), lower, upper)
        self.set_cost(cost)

    def set(self, **options: Any) -> None:
        for name, value in options.items():
            self.highs.setOptionValue(name, value)

    def set_cost(self, cost: Array) -> None:
        self.highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self.highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def add_rows(self, lower: Array, upper: Array, starts: Array, columns: Array, values: Array) -> None:
        """Row k has the entries from starts[k] up to starts[k + 1]."""
        self.highs.addRows(len(lower), lower, upper, len(values), starts[: len(lower)], columns, values)

    def delete_rows(self, rows: Array) -> None:
        self.highs.deleteRows(len(rows), rows.astype(np.int32))

    def optimize(self, seconds: float, *, integer: bool = False) -> Any:
        """Solve, and say how that ended in the words of `job.Outcome`."""
        # HiGHS holds a linear solve to its limit on the running total of all solves.
        self.set(time_limit=seconds + (0 if integer else self.highs.getRunTime()))
        self.highs.run()
        return _OUTCOMES.get(self.highs.getModelStatus().name, "failed")
