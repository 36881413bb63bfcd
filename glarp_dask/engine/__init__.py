"""Private. The only code that talks to Dask's workers."""
