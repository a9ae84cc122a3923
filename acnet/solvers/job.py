"""What a solver is asked and what it answers, and the options that Ipopt and Bonmin are given."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from acnet.case.record import Array
from acnet.parallel import LONGEST_SECONDS
from acnet.solvers.program import Program

# "infeasible" is a proof. A local solver that finds no point says "nothing found".
Outcome = Literal[
    "optimal",
    "local optimum",
    "infeasible",
    "unbounded",
    "nothing found",
    "time limit",
    "failed",
    "died",
    "stopped",
    "interrupted",
]


@dataclass(frozen=True)
class Job:
    program: Program
    start: Array
    seconds: float
    gap: float = 1e-4
    start_is_feasible: bool = False
    cutoff: float | None = None  # points with a higher objective are of no interest
    branch_first: Array | None = None  # marks integer columns, for a solver that takes priorities
    confirming: bool = False  # whether this is Bonmin's second search, for a point that its first missed
    brisk: bool = False  # for a tight program: HiGHS then spends little on heuristics and strong branching
    kinked: bool = False  # whether the optimum may well lie on a kink or at a jump
    near_optimum: bool = False  # whether the start is the optimum of a program that is nearly the same
    seed: int = 0
    verbose: bool = False
    issued: float = field(default_factory=time.time)

    def seconds_left(self) -> float:
        return min(max(self.issued + self.seconds - time.time(), 0.01), LONGEST_SECONDS)


@dataclass(frozen=True)
class Update:
    """News from a solver. The last one has an outcome. A point is a claim, to be measured by the receiver."""

    x: Array | None = None
    bound: float | None = None
    outcome: Outcome | None = None
    detail: str = ""


Send = Callable[[Update], None]


def ipopt_options(job: Job) -> dict[str, Any]:
    # The usual barrier first pushes the point far from thousands of voltage limits, and it may not return.
    near = {"mu_init": 1e-4, "bound_push": 1e-5, "bound_frac": 1e-5, "bound_mult_init_method": "mu-based"}
    return {
        **(near if job.near_optimum else {}),
        "print_level": 5 if job.verbose else 0,
        "tol": 1e-8,
        "max_iter": 1000,
        # The check allows 1e-6 of the demand over all rows together, so each row needs much less.
        "constr_viol_tol": 1e-9,
        "acceptable_constr_viol_tol": 1e-8,
        "bound_relax_factor": 1e-10,
        "min_refinement_steps": 0,  # a step is still refined if its residual asks for it
        "honor_original_bounds": "yes",
        # The adaptive rule saves iterations on cones, but can lose its way on a large meshed grid.
        "mu_strategy": "adaptive" if job.program.convex else "monotone",
    }


def by_tangents(job: Job) -> bool:
    """Whether Bonmin may solve linear programs of tangents, which is by far its quickest way."""
    return job.program.convex and job.program.discrete


def bonmin_options(job: Job) -> dict[str, Any]:
    options = {
        "algorithm": "B-BB",  # its other algorithms cut off solutions of a non-convex model
        "time_limit": job.seconds_left(),
        "allowable_fraction_gap": job.gap,
        "nlp_failure_behavior": "fathom",
        "bb_log_level": int(job.verbose),
        "nlp_log_level": 0,
    }
    if by_tangents(job):
        # Diving and strong branching would spend the time in Ipopt after all.
        options |= {"algorithm": "B-OA" if job.confirming else "B-QG", "heuristic_dive_fractional": "no"}
        options |= {
            "variable_selection": "most-fractional",
            "number_strong_branch": 0,
            "number_before_trust": 0,
        }
        options |= {"oa_log_level": int(job.verbose), "milp_log_level": 0}
    return options if job.cutoff is None else {**options, "cutoff": job.cutoff}
