"""Tasks go in, and their results come out, from this machine's cores or from Dask, and are kept for resuming."""
