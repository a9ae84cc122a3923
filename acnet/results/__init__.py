"""What studies return."""

from acnet.results.result import Action, Outcome, Result, Solution, Stage, Status
from acnet.results.series import Points, Validation

__all__ = ["Action", "Outcome", "Points", "Result", "Solution", "Stage", "Status", "Validation"]
