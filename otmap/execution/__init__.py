"""Run jobs in worker processes or on Dask, for corrections and suites alike."""
