"""Independent tasks on local processes or a Dask cluster."""
