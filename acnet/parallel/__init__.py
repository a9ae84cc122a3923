"""Independent tasks on local processes or a Dask cluster."""

LONGEST_SECONDS = 1e9  # some thirty years. Solvers refuse far longer limits, or keep them in 32 bits
