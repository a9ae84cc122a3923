"""Why a study has no answer: its case is infeasible, or unbounded."""
