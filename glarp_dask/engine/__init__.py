"""Tasks, rounds and checkpoints, on threads or a cluster: the only code that talks to Dask's workers."""
