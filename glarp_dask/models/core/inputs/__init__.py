"""Outside inputs: their tables, and their values at the times of the data."""
