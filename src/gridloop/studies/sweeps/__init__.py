"""Many cases of one scenario, on local cores or a Dask cluster."""
