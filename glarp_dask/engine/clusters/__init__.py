"""Starting, joining and describing Dask clusters."""
