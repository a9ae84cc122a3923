"""One gateway to every solver. Each runs in a child process, under a hard time limit."""

# The modules that a solver's process imports while it waits for its first job.
ADAPTERS = tuple(f"acnet.solvers.{name}" for name in ("gateway", "coin", "highs"))
